"""What the plots' means over draws tell of a sampling error beyond its size: its correlations and its parts.

Correlations. A design's covariance of two totals is a sum over units of a_u(x) a_u(y), where a_u = sqrt(c_u) e_u. So
the scores sum(a_u z_u), with one standard normal z_u for each unit, have those covariances. A unit's z is keyed by a
plot's name and its tables, so results from the same tables are correlated too, and no others.

Degrees of freedom. A variance that is the sum of the strata's v_h, each on n_h - 1 degrees of freedom, has about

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
_MOST_NORMALS = 2048  # more sampling units than this share their z, with random signs
_MOST_DRAWS = 8192  # more draws than this repeat their scores


@dataclass(frozen=True)
class PlotMeans:
    """Each plot's mean over draws, with the statistics that the estimator gives for those means."""

    estimator: Estimator
    values: sparse.csc_array  # (plots, domains x outputs). Not kept in a census
    statistics: Mapping[str, Statistic]  # of these values
    denominators: Mapping[str, Denominator]

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of domains and of outputs."""
        return self.statistics["total"].design_variance.shape

    def residuals(self, statistic: str) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield a few columns at a time: their positions, the working model's coefficients, and the residuals.

        A ratio R = Y / X errs as the total of y - R x does.
        """
        model = self.estimator.model
        x = self.denominators.get(statistic)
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


class SamplingScores:
    """Normal scores that are correlated between estimates as their sampling errors are."""

    def __init__(self, means: PlotMeans, plot_names: pd.Index, digests: Iterable[str], draws: int, seed: int) -> None:
        self._means, self._draws = means, draws
        estimator = means.estimator
        keys = np.zeros(len(estimator.design.units), np.uint64)
        np.maximum.at(keys, estimator.design.unit, pd.util.hash_array(np.asarray(plot_names, object)))
        signs = np.where(keys >> np.uint64(63), 1.0, -1.0)
        if len(keys) > _MOST_NORMALS:
            keys %= np.uint64(_MOST_NORMALS)
        keys, row = np.unique(keys, return_inverse=True)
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
        """The scores of a statistic, as (domains, outputs, draws). Only their order is used."""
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
    """Properties of a design variance, each (domains, outputs). The last three are shares of that variance."""

    degrees_of_freedom: np.ndarray
    of_first_phase: np.ndarray
    as_random: np.ndarray  # what it would be without the grid
    uncorrected: np.ndarray  # and without the finite population correction


def variance_parts(means: PlotMeans, statistic: str) -> VarianceParts:
    """Split a statistic's design variance into its parts, and find its effective degrees of freedom."""
    estimator = means.estimator
    design = estimator.design
    found = np.tile(_without_parts(estimator), means.values.shape[1])
    has_parts = len(design.units.counts) > 1 or estimator.first_phase is not None or design.fractions is not None
    if has_parts and not design.is_census:
        for columns, coefficients, residuals in means.residuals(statistic):
            found[:, columns] = _parts_of(estimator, coefficients, residuals)
    return VarianceParts(*found.reshape(-1, *means.shape))


def _without_parts(estimator: Estimator) -> np.ndarray:
    """The fields of `VarianceParts` for a variance that has no parts, as one column."""
    return np.array([[estimator.degrees_of_freedom], [0.0], [1.0], [1.0]])


def _parts_of(estimator: Estimator, coefficients: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The fields of `VarianceParts`, for each column of the residuals."""
    design, model, phase = estimator.design, estimator.model, estimator.first_phase
    of_strata = model.inflation * design.stratum_variances(residuals)
    # The strata share the degrees of freedom that the slopes cost.
    freedom = (design.units.counts - 1) * estimator.degrees_of_freedom / (design.units.counts - 1).sum()
    squares = (1 / freedom) @ of_strata**2
    first = np.zeros(residuals.shape[1])
    if phase is not None:
        first = (coefficients * (phase.covariance @ coefficients)).sum(axis=0)
        squares += first**2 / phase.degrees_of_freedom
    variance = as_random = uncorrected = of_strata.sum(axis=0) + first
    if estimator.as_random is not None:
        as_random = model.inflation * estimator.as_random.stratum_variances(residuals).sum(axis=0)
    if design.fractions is not None:
        uncorrected = model.inflation * design.uncorrected.stratum_variances(residuals).sum(axis=0)
    with np.errstate(all="ignore"):
        found = np.array([variance**2 / squares, first / variance, as_random / variance, uncorrected / variance])
    return np.where(squares > 0, found, _without_parts(estimator))
