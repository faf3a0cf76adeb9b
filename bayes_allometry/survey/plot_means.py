"""The plots' means over draws, from which a design's variance is split up and its estimates are correlated.

Normal scores that are correlated between estimates as their sampling errors are.

A design's covariance of two totals is a sum over units of a_u(x) a_u(y), where a_u = sqrt(c_u) e_u. So sum(a_u z_u),
with one standard normal z_u for each unit, has those covariances. A unit's z is keyed by a plot's name and its tables,
so results from the same tables are correlated too, and no others.
Very many units share a few thousand z, with random signs.

What the plots' means over draws tell of a variance beyond its size.

A variance that is the sum of the strata's v_h, each on n_h - 1 degrees of freedom, has about

    sum(v_h)² / sum(v_h² / (n_h - 1))

of them (Satterthwaite 1946; Cochran 1977, eq. 5.16). A first phase counts as one more stratum.
"""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from .estimators import Estimator
from .totals import Denominator, Statistic

_VALUES_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class PlotMeans:
    estimator: Estimator
    values: sparse.csc_array  # (plots, domains x outputs). Not kept in a census
    statistics: Mapping[str, Statistic]  # of these values
    denominators: Mapping[str, Denominator]

    @property
    def shape(self) -> tuple[int, ...]:
        """(domains, outputs)"""
        return self.statistics["total"].design_variance.shape

    def residuals(self, statistic: str) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """A few columns at a time: their positions, the working model's coefficients, and the plots' residuals.

        A ratio R = Y / X errs as the total of y - R x does.
        """
        model, x = self.estimator.model, self.denominators.get(statistic)
        divisors = None if x is None or not x.variance.any() else x.values.tocsc()
        step = max(_VALUES_AT_ONCE // self.values.shape[0], 1)
        for start in range(0, self.values.shape[1], step):
            columns = np.arange(start, min(start + step, self.values.shape[1]))
            values = self.values[:, columns].toarray()
            if x is not None and divisors is not None:
                own = x.column(columns // self.shape[1])
                ratios = np.nan_to_num(self.statistics[statistic].draws.ravel()[columns]) * (x.variance[own] > 0)
                values -= ratios * divisors[:, own].toarray()
            coefficients = model.coefficients(model.basis.T @ values)
            yield columns, coefficients, values - model.columns @ coefficients


_MOST_NORMALS, _MOST_DRAWS = 2048, 8192


class SamplingScores:
    def __init__(self, means: PlotMeans, plot_names: pd.Index, digests: Iterable[str], draws: int, seed: int) -> None:
        self._means, self._draws = means, draws
        estimator = means.estimator
        keys = np.zeros(len(estimator.design.units), np.uint64)
        np.maximum.at(keys, estimator.design.unit, pd.util.hash_array(np.asarray(plot_names, object)))
        signs = np.where(keys >> np.uint64(63), 1.0, -1.0)
        keys, row = np.unique(
            keys % np.uint64(_MOST_NORMALS) if len(keys) > _MOST_NORMALS else keys, return_inverse=True
        )
        self._to_normals = sparse.csr_array((signs, (row, np.arange(len(row)))))
        self._of_first_phase = np.empty((0, len(estimator.model.shift)))
        if estimator.first_phase is not None:
            variances, directions = np.linalg.eigh(estimator.first_phase.covariance)
            self._of_first_phase = (directions * np.sqrt(np.maximum(variances, 0))).T
        tables = zlib.crc32("".join(sorted(digests)).encode())
        addresses = [*((0, int(key)) for key in keys), *((1, i) for i in range(len(self._of_first_phase)))]
        n = min(draws, _MOST_DRAWS)
        self._normals = np.array(
            [np.random.default_rng([seed, tables, *each]).standard_normal(n, "f") for each in addresses]
        )
        self._random = np.random.default_rng(seed)

    def of(self, statistic: str) -> np.ndarray:
        """(domains, outputs, draws). Only their order counts."""
        estimator = self._means.estimator
        scores = np.empty((self._means.values.shape[1], self._draws), np.float32)
        for columns, coefficients, residuals in self._means.residuals(statistic):
            of_units = self._to_normals @ estimator.design.contrasts(residuals) * np.sqrt(estimator.model.inflation)
            loadings = np.vstack([of_units, self._of_first_phase @ coefficients])
            size = np.linalg.norm(loadings, axis=0)
            loadings[:, size == 0] = self._random.standard_normal((len(loadings), (size == 0).sum()))
            found = (loadings / np.where(size > 0, size, 1)).T.astype(np.float32) @ self._normals
            scores[columns] = found[:, np.arange(self._draws) % found.shape[1]]
        return scores.reshape(*self._means.shape, self._draws)


@dataclass(frozen=True)
class VarianceParts:
    """All are (domains, outputs). The last three are shares of the design variance."""

    degrees_of_freedom: np.ndarray
    of_first_phase: np.ndarray
    as_random: np.ndarray  # what it would be without the grid
    uncorrected: np.ndarray  # and without the finite population correction


def variance_parts(means: PlotMeans, statistic: str) -> VarianceParts:
    estimator, design = means.estimator, means.estimator.design
    found = np.tile(_without_parts(estimator), means.values.shape[1])
    is_plain = len(design.units.counts) == 1 and estimator.first_phase is None and design.fractions is None
    for columns, coefficients, residuals in () if design.is_census or is_plain else means.residuals(statistic):
        found[:, columns] = _of_totals(estimator, coefficients, residuals)
    return VarianceParts(*found.reshape(-1, *means.shape))


def _without_parts(estimator: Estimator) -> np.ndarray:
    return np.array([[estimator.degrees_of_freedom], [0.0], [1.0], [1.0]])


def _of_totals(estimator: Estimator, coefficients: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    design, model = estimator.design, estimator.model
    parts = model.inflation * design.stratum_variances(residuals)
    # The strata share the degrees of freedom that the slopes cost.
    freedom = (design.units.counts - 1) * estimator.degrees_of_freedom / (design.units.counts - 1).sum()
    first, squares = np.zeros(residuals.shape[1]), (1 / freedom) @ parts**2
    if (phase := estimator.first_phase) is not None:
        first = (coefficients * (phase.covariance @ coefficients)).sum(axis=0)
        squares += first**2 / phase.degrees_of_freedom
    variance = parts.sum(axis=0) + first
    as_random, uncorrected = (
        variance if other is None else model.inflation * other.stratum_variances(residuals).sum(axis=0)
        for other in (estimator.as_random, None if design.fractions is None else design.uncorrected)
    )
    with np.errstate(all="ignore"):
        found = np.array([variance**2 / squares, first / variance, as_random / variance, uncorrected / variance])
    return np.where(squares > 0, found, _without_parts(estimator))
