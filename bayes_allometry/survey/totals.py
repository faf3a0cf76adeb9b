"""Totals, ratios and their design variances for every draw, from plots that arrive a few at a time.

For a ratio R = Y / X of two totals, var R = (var Y + R² var X - 2 R cov(X, Y)) / X² (Bechtold and Patterson 2005,
eqs 4.16 and 4.17).
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..numerics import add_into
from .design import KnownColumns, PartVariance, RunningVariance, Shape
from .estimators import Estimator, Fitted


@dataclass(frozen=True)
class Statistic:
    draws: np.ndarray  # (domains, outputs, draws)
    design_variance: np.ndarray  # (domains, outputs), the mean over draws
    divisor: np.ndarray  # (domains,) what the total is divided by
    relative_efficiency: np.ndarray  # (domains, outputs) against the same design with no auxiliaries, if it has any


class Denominator:
    """The total that a ratio divides by, such as a domain's area, and its design variance.

    `values` are the plots' X: (plots, domains), or (plots, 1) if all domains share one.
    """

    def __init__(self, estimator: Estimator, values: sparse.csr_array) -> None:
        design, self.values = estimator.design, values
        self.n_units = (design.to_units @ values > 0).sum(axis=0)
        # A whole area that is known stays so, whatever the estimator's weights add up to.
        is_known = ((values == 1).sum(axis=0) == design.n_plots) & design.is_area_known
        self.total = np.where(is_known, design.area, estimator.weights @ values)
        self.variance = np.zeros(len(is_known))
        if not is_known.all():
            estimator.model.require_linear()
            self.known, self.fitted = KnownColumns(design, values), estimator.fitted(estimator.functionals.T @ values)
            variance = estimator.covariance(self.known.variance, self.fitted, self.fitted)
            self.variance = np.where(is_known | (variance <= 1e-12 * self.known.squares), 0, variance)

    def column(self, domain: np.ndarray) -> np.ndarray:
        return domain if self.values.shape[1] > 1 else np.zeros_like(domain)


@dataclass(frozen=True)
class PartTotals:
    """What some whole sampling units add to `RunningTotals`."""

    total: np.ndarray
    sums: np.ndarray
    covariance: Mapping[str, np.ndarray]
    variance: PartVariance

    def __add__(self, other: "PartTotals") -> "PartTotals":
        covariance = {name: own + other.covariance[name] for name, own in self.covariance.items()}
        return PartTotals(self.total + other.total, self.sums + other.sums, covariance, self.variance + other.variance)


class RunningTotals:
    """`is_shared` is for a part of the plots, as in `RunningVariance`."""

    def __init__(
        self,
        estimator: Estimator,
        denominators: Mapping[str, Denominator],
        shape: Shape,
        is_shared: np.ndarray | None = None,
    ) -> None:
        self._estimator, self._denominators = estimator, denominators
        self._total, self._variance = np.zeros(shape), RunningVariance(estimator.design, shape, is_shared)
        self._sums = np.zeros((estimator.functionals.shape[1], *shape))
        self._covariance = {name: np.zeros(shape) for name, x in denominators.items() if x.variance.any()}

    def add(self, plot: np.ndarray, domain: np.ndarray, values: np.ndarray) -> None:
        """Values per hectare, (entries, outputs, draws), with the sampling units in order. What never comes is zero."""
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
        return PartTotals(self._total, self._sums, self._covariance, self._variance.as_part())

    def resume(self, part: PartTotals) -> None:
        """Go on from these. Their arrays are taken over, as they may be large."""
        self._total, self._sums, self._covariance = part.total, part.sums, dict(part.covariance)
        self._variance.resume(part.variance)

    def finish(self) -> dict[str, Statistic]:
        unassisted = self._variance.finish()
        # Rounding can leave a variance of zero a little below it.
        of_total = np.maximum(self._with_working_model(unassisted), 0)
        efficiency = unassisted / np.where((of_total > 0) & self._estimator.model.is_assisted, of_total, np.nan)
        results = {"total": Statistic(self._total, of_total, np.ones(len(of_total)), efficiency)}
        for name, x in self._denominators.items():
            column = x.column(np.arange(len(of_total)))
            divisor, of_divisor = np.where(x.total > 0, x.total, np.nan)[column], x.variance[column, None, None]
            ratio = self._total / divisor[:, None, None]
            variance = of_total.copy()
            if name in self._covariance:
                variance += (ratio**2 * of_divisor - 2 * ratio * self._covariance[name] * (of_divisor > 0)).mean(axis=2)
            variance = np.maximum(variance, 0) / divisor[:, None] ** 2
            if not self._estimator.design.is_census:
                # A ratio within one unit has a variance of zero only because none can be estimated.
                variance[x.n_units[column] < 2] = np.nan
            results[name] = Statistic(ratio, variance, divisor, np.where(of_divisor[:, 0] > 0, np.nan, efficiency))
        return results

    def _with_working_model(self, unassisted: np.ndarray) -> np.ndarray:
        """Turn the design's totals and covariances into the estimator's, and give its variance."""
        estimator, variance = self._estimator, unassisted.copy()
        for domain in range(len(variance)) if len(self._sums) else ():
            y = estimator.fitted(self._sums[:, domain])
            self._total[domain] += np.tensordot(estimator.model.shift, y.coefficients, 1)
            variance[domain] = estimator.covariance(unassisted[domain, :, None], y, y).mean(axis=1)
            for name, covariance in self._covariance.items():
                x = self._denominators[name]
                own = Fitted(*(each[:, x.column(np.array(domain)), None, None] for each in x.fitted))
                covariance[domain] = estimator.covariance(covariance[domain], own, y)
        return variance
