"""A linear map under which a large posterior has about the same width in every direction.

Crossed effects leave hundreds of narrow ridges, more than a sampler can learn from its own early draws. The
Hessian shows them all, for the price of one gradient for each dimension.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .interpreter import stretched

_ROUND_ENOUGH = 0.4, 2.0  # curvatures in this range are left alone
_FLATTEST = 1e-3


@dataclass(frozen=True)
class Whitening:
    """point = centre + scale * (z + directions.T @ (stretch * (directions @ z)))"""

    centre: np.ndarray
    scale: np.ndarray
    directions: np.ndarray  # (rank, size), orthonormal
    stretch: np.ndarray

    @classmethod
    def identity(cls, size: int) -> "Whitening":
        return cls(np.zeros(size), np.ones(size), np.empty((0, size), np.float32), np.empty(0))

    def point(self, z: np.ndarray) -> np.ndarray:
        return self.centre + self.scale * stretched(z, self.directions, self.stretch)


def find_whitening(evaluate: Callable[[np.ndarray], np.ndarray], draws: np.ndarray) -> Whitening:
    """From a few rough draws, (draws, size), and a function that gives [log density, *gradient]."""
    centre = draws.mean(axis=0)
    at_centre = evaluate(centre)[1:]
    hessian = np.empty((len(centre), len(centre)), np.float32)
    for i in range(len(centre)):
        hessian[i] = (at_centre - evaluate(centre + 1e-5 * (np.arange(len(centre)) == i))[1:]) / 1e-5
    # At the centre, effects are too near zero to show an SD's curvature. The gradient's variance does.
    curvature = np.diag(hessian)
    typical = np.var([evaluate(draw)[1:] for draw in draws], axis=0)
    curvature = np.where(typical > 2 * curvature, typical, curvature)
    np.fill_diagonal(hessian, curvature)
    scale = curvature**-0.5
    hessian *= np.outer(scale, scale).astype(np.float32)
    if not np.isfinite(hessian).all():
        return Whitening.identity(len(centre))
    values, vectors = linalg.eigh(hessian, overwrite_a=True, driver="evd")
    kept = (values < _ROUND_ENOUGH[0]) | (values > _ROUND_ENOUGH[1])
    stretch = np.maximum(np.abs(values[kept]), _FLATTEST).astype(float) ** -0.5 - 1
    return Whitening(centre, scale.astype(float), np.ascontiguousarray(vectors.T[kept]), stretch)
