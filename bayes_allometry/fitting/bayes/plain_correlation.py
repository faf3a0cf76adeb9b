"""Correlated standard normal scores, one regression after another, so that PyMC can both fit and simulate them.

Each unit (a tree, or a level of a grouping) has scores z for some of the regressions. With L the Cholesky factor of
their part of the correlation matrix, z = L e for independent standard normals e. So, given the earlier ones,

    z_k ~ Normal(sum over j < k of L_kj e_j, L_kk²)
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from ...model.algebra import Array
from ...model.priors import LKJ_SHAPE


def correlation_prior(source: str, quantities: list[str]) -> Array:
    """PyMC's LKJ prior comes with SDs, which nothing here uses."""
    name, dims = f"correlation.{source}", (f"{source}.row", f"{source}.column")
    pm.modelcontext(None).add_coords(dict.fromkeys(dims, quantities))
    _, matrix, _ = pm.LKJCholeskyCov(
        f"{name}.packed", n=len(quantities), eta=LKJ_SHAPE, sd_dist=pm.LogNormal.dist(0, 0.2), store_in_trace=False
    )
    return pm.Deterministic(name, matrix, dims=dims)


class Conditionals:
    def __init__(self, matrix: Array, units: list[pd.Index | None]) -> None:
        """`units` are those that each regression has."""
        every = pd.Index(np.unique(np.concatenate([own.to_numpy(object) for own in units if own is not None])))
        self._positions = [np.zeros(0, int) if own is None else every.get_indexer(own) for own in units]
        has = np.column_stack([np.isin(np.arange(len(every)), own) for own in self._positions])
        patterns, self._pattern = np.unique(has, axis=0, return_inverse=True)
        # A regression that a unit lacks is given no correlations, which leaves the factor of the rest as it is.
        both = patterns[:, :, None] & patterns[:, None, :]
        self._factors = pt.linalg.cholesky(pt.where(both, matrix, np.eye(len(units))))  # (patterns, K, K)
        self._innovations: dict[int, Array] = {}  # e of every unit

    def given_earlier(self, k: int) -> tuple[Array, Array]:
        """The mean and SD of the score of each of regression k's units."""
        own = self._positions[k]
        mean = sum(self._factors[:, k, j][self._pattern[own]] * e[own] for j, e in self._innovations.items())
        return mean, self._factors[:, k, k][self._pattern[own]]

    def record(self, k: int, innovations: Array) -> None:
        self._innovations[k] = pt.zeros(len(self._pattern))[self._positions[k]].set(innovations)
