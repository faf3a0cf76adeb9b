"""Totals, ratios and their design variances for every draw, from plots that arrive a few at a time.

In the symbols of `design`, with S_h = sum(c m Y) and K_h = sum(c m²) over a stratum,

    V(y, y) = sum(c Y²) - sum over strata of R_h (2 S_h - R_h K_h)

So a unit's or a stratum's sums are kept only until its last plot has come. For a ratio R = Y / X of two totals,

    var R = (var Y + R² var X - 2 R cov(X, Y)) / X²        (Bechtold and Patterson 2005, eqs 4.16 and 4.17)
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..numerics import OpenSums, add_into, sum_by
from .design import Design, KnownColumns, Shape
from .estimators import Estimator, Fitted


@dataclass(frozen=True)
class Statistic:
    """The draws of a total or a ratio, with its design variance."""

    draws: np.ndarray  # (domains, outputs, draws)
    design_variance: np.ndarray  # (domains, outputs), the mean over draws
    divisor: np.ndarray  # (domains,) what the total is divided by
    relative_efficiency: np.ndarray  # (domains, outputs) against the same design with no auxiliaries, if it has any


class Denominator:
    """The total that a ratio divides by, such as a domain's area, and its design variance.

    `values` are the plots' X: (plots, domains), or (plots, 1) if all domains share one.
    """

    def __init__(self, estimator: Estimator, values: sparse.csr_array) -> None:
        design = estimator.design
        self.values = values
        self.n_units = (design.to_units @ values > 0).sum(axis=0)
        # A whole area that is known stays so, whatever the estimator's weights add up to.
        is_known = ((values == 1).sum(axis=0) == design.n_plots) & design.is_area_known
        self.total = np.where(is_known, design.area, estimator.weights @ values)
        self.variance = np.zeros(len(is_known))
        if not is_known.all():
            estimator.model.require_linear()
            self.known = KnownColumns(design, values)
            self.fitted = estimator.fitted(estimator.functionals.T @ values)
            variance = estimator.covariance(self.known.variance, self.fitted, self.fitted)
            self.variance = np.where(is_known | (variance <= 1e-12 * self.known.squares), 0, variance)

    def column(self, domain: np.ndarray) -> np.ndarray:
        """The column of `values` that serves each of these domains."""
        return domain if self.values.shape[1] > 1 else np.zeros_like(domain)


class RunningVariance:
    """Accumulates V(y, y) over plots that arrive in the order of their sampling units.

    If it is given some of the units only, `is_shared` marks the strata that have other units too.
    """

    def __init__(self, design: Design, shape: Shape, is_shared: np.ndarray | None = None) -> None:
        self._design, self._shape, self._is_shared = design, shape, is_shared
        self._units, self._strata = OpenSums(), OpenSums()
        self._variance = np.zeros(shape[:2])
        self._of_shared: dict[int, np.ndarray] = {}

    def add(self, plot: np.ndarray, domain: np.ndarray, values: np.ndarray) -> None:
        """Add values of (entries, outputs, draws). A plot and domain that never come count as zero."""
        design, n_domains = self._design, self._shape[0]
        unit, weights = design.unit[plot], design.weights[plot]
        if len(design.units) == design.n_plots:
            self._add_units(unit, domain, values, weights)
        else:
            self._close_units(*sum_by(unit * n_domains + domain, values, weights), unit[-1] * n_domains)

    def close(self) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """Close the open sums, and return the last two fields of `PartTotals`."""
        self._close_units(np.empty(0, int), np.empty((0, *self._shape[1:])), np.inf)
        self._close_strata(np.empty(0, int), np.empty((0, 2, *self._shape[1:])), np.inf)
        return self._variance, self._of_shared

    def _close_units(self, keys: np.ndarray, sums: np.ndarray, below: float) -> None:
        keys, sums = self._units.add(keys, sums, below)
        if len(keys):
            self._add_units(keys // self._shape[0], keys % self._shape[0], sums, np.ones(len(keys)))

    def _add_units(self, unit: np.ndarray, domain: np.ndarray, values: np.ndarray, scale: np.ndarray) -> None:
        """Add whole units, whose Y is `scale` times `values`."""
        units = self._design.units
        n_domains, _, draws = self._shape
        c, m, stratum = units.factors[unit], units.sizes[unit], units.stratum[unit]
        add_into(self._variance, domain, np.einsum("eod,eod->eo", values, values) / draws, c * scale**2)
        keys, r = sum_by(stratum * n_domains + domain, values, scale * units.per_size[stratum])
        _, s = sum_by(stratum * n_domains + domain, values, scale * c * m)
        self._close_strata(keys, np.stack([r, s], axis=1), stratum[-1] * n_domains)

    def _close_strata(self, keys: np.ndarray, sums: np.ndarray, below: float) -> None:
        keys, sums = self._strata.add(keys, sums, below)
        if self._is_shared is not None:
            waits = self._is_shared[keys // self._shape[0]]
            self._of_shared |= dict(zip(keys[waits].tolist(), sums[waits], strict=True))
            keys, sums = keys[~waits], sums[~waits]
        _take_off(self._variance, self._design, keys, sums)


def _take_off(variance: np.ndarray, design: Design, keys: np.ndarray, sums: np.ndarray) -> None:
    """Subtract the term R (2 S - R K) of whole strata from the variance."""
    stratum, domain = np.divmod(keys, len(variance))
    r, s, k = sums[:, 0], sums[:, 1], design.units.squared_sizes[stratum, None, None]
    add_into(variance, domain, (r * (2 * s - r * k)).mean(axis=2), -np.ones(len(keys)))


@dataclass(frozen=True)
class PartTotals:
    """The sums over some whole sampling units, which can be added to those of others."""

    total: np.ndarray  # (domains, outputs, draws)
    sums: np.ndarray  # the same for each of the estimator's functionals
    covariance: Mapping[str, np.ndarray]  # V(x, y), with each denominator that has a variance
    variance: np.ndarray  # V(y, y) as (domains, outputs), averaged over draws, but for the terms of the next
    of_strata: dict[int, np.ndarray]  # R and S, by stratum and domain, of the strata that have other units too

    def __add__(self, other: "PartTotals") -> "PartTotals":
        return PartTotals(
            self.total + other.total,
            self.sums + other.sums,
            {name: own + other.covariance[name] for name, own in self.covariance.items()},
            self.variance + other.variance,
            self.of_strata | {key: self.of_strata.get(key, 0) + sums for key, sums in other.of_strata.items()},
        )

    def statistics(self, estimator: Estimator, denominators: Mapping[str, Denominator]) -> dict[str, Statistic]:
        """From the sums of all units, give the statistic 'total', and a ratio under the name of each denominator.

        The arrays may be large, so they are changed in place, and this can be done only once.
        """
        for key, sums in self.of_strata.items():
            _take_off(self.variance, estimator.design, np.array([key]), sums[None])
        # Rounding can leave a variance of zero a little below it.
        of_total = np.maximum(self._with_working_model(estimator, denominators), 0)
        efficiency = self.variance / np.where((of_total > 0) & estimator.model.is_assisted, of_total, np.nan)
        results = {"total": Statistic(self.total, of_total, np.ones(len(of_total)), efficiency)}
        for name, x in denominators.items():
            column = x.column(np.arange(len(of_total)))
            divisor = np.where(x.total > 0, x.total, np.nan)[column]
            of_divisor = x.variance[column, None, None]
            ratio = self.total / divisor[:, None, None]
            variance = of_total.copy()
            if name in self.covariance:
                variance += (ratio**2 * of_divisor - 2 * ratio * self.covariance[name] * (of_divisor > 0)).mean(axis=2)
            variance = np.maximum(variance, 0) / divisor[:, None] ** 2
            if not estimator.design.is_census:
                # A ratio within one unit has a variance of zero only because none can be estimated.
                variance[x.n_units[column] < 2] = np.nan
            results[name] = Statistic(ratio, variance, divisor, np.where(of_divisor[:, 0] > 0, np.nan, efficiency))
        return results

    def _with_working_model(self, estimator: Estimator, denominators: Mapping[str, Denominator]) -> np.ndarray:
        """Turn the design's totals and covariances into the estimator's, and give its variance."""
        if not len(self.sums):
            return self.variance
        variance = np.empty_like(self.variance)
        for domain in range(len(variance)):
            y = estimator.fitted(self.sums[:, domain])
            self.total[domain] += np.tensordot(estimator.model.shift, y.coefficients, 1)
            variance[domain] = estimator.covariance(self.variance[domain, :, None], y, y).mean(axis=1)
            for name, covariance in self.covariance.items():
                x = denominators[name]
                own = Fitted(*(each[:, x.column(np.array(domain)), None, None] for each in x.fitted))
                covariance[domain] = estimator.covariance(covariance[domain], own, y)
        return variance


class RunningTotals:
    """Accumulates an estimator's totals and ratios over plots that arrive in the order of their sampling units.

    `is_shared` is needed only for a part of the plots, as in `RunningVariance`.
    """

    def __init__(
        self,
        estimator: Estimator,
        denominators: Mapping[str, Denominator],
        shape: Shape,
        is_shared: np.ndarray | None = None,
    ) -> None:
        self._estimator, self._denominators = estimator, denominators
        self._total = np.zeros(shape)
        self._variance = RunningVariance(estimator.design, shape, is_shared)
        self._sums = np.zeros((estimator.functionals.shape[1], *shape))
        self._covariance = {name: np.zeros(shape) for name, x in denominators.items() if x.variance.any()}

    def add(self, plot: np.ndarray, domain: np.ndarray, values: np.ndarray) -> None:
        """Add values per hectare, (entries, outputs, draws). A plot and domain that never come count as zero."""
        if not len(plot):
            return
        add_into(self._total, domain, values, self._estimator.design.weights[plot])
        for sums, column in zip(self._sums, self._estimator.functionals[plot].T, strict=True):
            add_into(sums, domain, values, column)
        if not self._estimator.design.is_census:
            self._variance.add(plot, domain, values)
        for name, covariance in self._covariance.items():
            x = self._denominators[name]
            add_into(covariance, domain, values, x.known.slopes(plot, x.column(domain)))

    def as_part(self) -> PartTotals:
        """Return the sums so far, which can be added to those of other sampling units."""
        return PartTotals(self._total, self._sums, self._covariance, *self._variance.close())
