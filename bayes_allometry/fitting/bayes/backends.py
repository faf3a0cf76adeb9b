"""The density is written once and run twice: by PyTensor to sample, and by NumPy to read the draws.

A backend supplies the few operations in which the two differ, and `xp` is its module of array functions.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import sparse

from ...model.algebra import Array


def untraced() -> Any:
    """Return a context in which PyTensor does not record where variables are made, which is a third of its time."""
    return pytensor.config.change_flags(traceback__limit=0)


class Tensors:
    """Builds the PyMC model in whose context it is used."""

    xp: Any = pt

    def free(self, name: str, size: int) -> Array:
        """Add coordinates for the sampler, which the caller arranges to be nearly independent and standard normal."""
        return pm.Flat(name, shape=size)

    def column(self, values: np.ndarray) -> Array:
        """Make a constant of one value for each row or level."""
        return pt.constant(np.asarray(values, float))

    def total(self, values: Array, codes: np.ndarray, size: int) -> Array:
        """Sum the values by their codes, into `size` totals."""
        return pt.zeros(size)[codes.astype(int)].inc(values)

    def times(self, matrix: np.ndarray, vector: Array) -> Array:
        """Multiply a constant matrix by a vector."""
        return (matrix * vector).sum(axis=1)


class Draws:
    """Has the methods of `Tensors`, and evaluates at many draws at once. Every array has the draws on its last axis."""

    xp: Any = np

    def __init__(self, point: dict[str, np.ndarray]) -> None:
        self.point = point

    def free(self, name: str, size: int) -> Array:
        """Return the sampler's draws of these coordinates."""
        return self.point[name]

    def column(self, values: np.ndarray) -> Array:
        """Give constants an axis for the draws."""
        return np.asarray(values, float)[:, None]

    def total(self, values: Array, codes: np.ndarray, size: int) -> Array:
        """Sum the values by their codes, into `size` totals for each draw."""
        members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), (size, len(codes)))
        return members @ np.broadcast_to(values, (len(codes), values.shape[-1]))

    def times(self, matrix: np.ndarray, vector: Array) -> Array:
        """Multiply a constant matrix by each draw of a vector."""
        return matrix @ vector


Backend = Tensors | Draws
