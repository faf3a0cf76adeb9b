"""Correlation among regressions, as a Gaussian copula on top of their own densities.

A unit (a tree, or a level of a grouping) with standard normal scores z and the correlation matrix R adds

    log c(z) = -(log det R + z' (R⁻¹ - I) z) / 2

Each unit uses the rows and columns of R for whichever values it has, so unbalanced data need no imputing.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from ...model.algebra import Array
from ...model.priors import LKJ_SHAPE
from .backends import Backend

Matrix = list[list[Array]]  # a lower triangle, row by row


@dataclass(frozen=True)
class Overlap:
    """Which units have a value of which quantities."""

    position: np.ndarray  # (units, quantities) in each quantity's own values, or -1
    pattern: np.ndarray  # (units,) in order
    has: np.ndarray  # (patterns, quantities)

    @classmethod
    def of(cls, units: list[pd.Index | None]) -> "Overlap":
        """Match up each quantity's units. Those with one value say nothing of correlation, and are left out."""
        columns = [pd.Series(dtype=float) if own is None else pd.Series(np.arange(len(own)), own) for own in units]
        position = pd.concat(columns, axis=1, sort=False).fillna(-1).to_numpy(int)
        position = position[(position >= 0).sum(axis=1) > 1]
        has, pattern = np.unique(position >= 0, axis=0, return_inverse=True)
        order = np.argsort(pattern, kind="stable")
        return cls(position[order], pattern[order], has)

    @property
    def shared(self) -> np.ndarray:
        """How many units each pair of quantities shares, (quantities, quantities)."""
        present = (self.position >= 0).astype(int)
        return present.T @ present


def correlation_factor(name: str, shared: np.ndarray, backend: Backend) -> tuple[Matrix, Array]:
    """Return a Cholesky factor from partial correlations, and its log LKJ prior (Lewandowski, Kurowicka and Joe 2009).

    Each sampled coordinate is scaled by about the posterior SD that its pair's `shared` units leave.
    """
    xp, size = backend.xp, len(shared)
    rows, columns = np.tril_indices(size, -1)
    sampled = backend.free(name, len(rows)) * backend.column((shared[rows, columns] + 10.0) ** -0.5)
    partial = 1 - 2 / (1 + xp.exp(2 * sampled))
    log_prior = (backend.column(LKJ_SHAPE + (size - 2 - columns) / 2) * xp.log(1 - partial**2)).sum(axis=0)
    factor: Matrix = []
    for i in range(size):
        factor.append([])
        left = 1.0
        for k in np.flatnonzero(rows == i):
            factor[i].append(partial[k] * left)
            left = left * xp.sqrt(1 - partial[k] ** 2)
        factor[i].append(left)
    return factor, log_prior


def correlations_of(factor: Matrix) -> Matrix:
    """Return the correlations below the diagonal, from their Cholesky factor."""
    return [
        [sum(a * b for a, b in zip(row, factor[j], strict=False)) for j in range(i)] for i, row in enumerate(factor)
    ]


def log_copula(correlation: Matrix, overlap: Overlap, scores: list[Array], backend: Backend) -> Array:
    """Sum log c(z) over the units. `scores` are each quantity's z.

    R is factored and inverted entry by entry, for all patterns of missing values at once.
    """
    if not len(overlap.pattern):
        return 0.0
    xp = backend.xp
    size = len(correlation)
    has = overlap.has.astype(float)
    factor: Matrix = [[] for _ in range(size)]
    inverse: Matrix = [[] for _ in range(size)]
    log_density = 0.0
    for i in range(size):
        for j in range(i):
            entry = correlation[i][j] * backend.column(has[:, i] * has[:, j])
            factor[i].append((entry - sum(factor[i][k] * factor[j][k] for k in range(j))) * inverse[j][j])
        diagonal = 1 / xp.sqrt(backend.column(np.ones(len(has))) - sum(entry * entry for entry in factor[i]))
        inverse[i] = [-diagonal * sum(factor[i][k] * inverse[k][j] for k in range(j, i)) for j in range(i)] + [diagonal]
        log_density += (backend.column(np.bincount(overlap.pattern)) * xp.log(diagonal)).sum()
    for j, i in combinations_with_replacement(range(size), 2):
        both = (overlap.position[:, [i, j]] >= 0).all(axis=1)
        if both.any():
            products = scores[i][overlap.position[both, i]] * scores[j][overlap.position[both, j]]
            precision = sum(inverse[k][i] * inverse[k][j] for k in range(i, size))
            weight = (precision - 1) / 2 if i == j else precision
            log_density -= (weight * backend.total(products, overlap.pattern[both], len(has))).sum()
    return log_density


class CorrelatedNormals:
    """Coordinates for the correlated effects that the data hardly inform: coarser levels, and a nest's average.

    Those are standard normals z, which the copula correlates among regressions. Sampled as they are, they close into a
    funnel as the correlation matrix nears a singular one. So, with L its Cholesky factor, the sampler sees e, where

        z_k = sum of L_kj e_j + s_k e_k,    s_k² = 1 - sum of L_kj²

    The sums are over the earlier regressions j that have the same level. The Jacobian is the product of the s_k.
    """

    def __init__(self, factors: Mapping[str, tuple[list[str], Matrix]], backend: Backend) -> None:
        """`factors` has, for each source, the regressions that it correlates and their L."""
        self._factors = factors
        self._backend = backend
        self._earlier: dict[tuple[str, str], dict[int, tuple[pd.Index, Array]]] = defaultdict(dict)

    def free(self, name: str, regression: str, source: str, kind: str, levels: pd.Index) -> tuple[Array, Array]:
        """Return z for each level, and the log Jacobian. Values of one `kind` correspond among regressions."""
        backend = self._backend
        members, factor = self._factors.get(source, ([], []))
        e = backend.free(name, len(levels))
        if regression not in members:
            return e, 0.0
        k = members.index(regression)
        earlier = self._earlier[source, kind]
        mean, variance = 0.0, backend.column(np.ones(len(levels)))
        for j, (their_levels, theirs) in earlier.items():
            if j < k:
                position = their_levels.get_indexer(levels)
                loading = factor[k][j] * backend.column(position >= 0)
                mean = mean + loading * theirs[np.maximum(position, 0)]
                variance = variance - loading**2
        earlier.setdefault(k, (levels, e))
        return mean + backend.xp.sqrt(variance) * e, backend.xp.log(variance).sum(axis=0) / 2
