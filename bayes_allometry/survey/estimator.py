"""Estimates and design variances for every draw, from plots that arrive a few at a time."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..sums import OpenSums, add_into, sum_by
from .designs import Design


@dataclass(frozen=True)
class Statistic:
    draws: np.ndarray  # (domains, outputs, draws)
    design_variance: np.ndarray  # (domains, outputs), the mean over draws
    divisor: np.ndarray  # (domains,) what the total is divided by


class Estimator:
    """Totals, and their ratios to other totals (Bechtold and Patterson 2005, eqs 4.16 and 4.17).

    It keeps sums by domain, and by stratum only until that stratum's last plot has come.

    Parameters
    ----------
    denominators
        For each ratio, each plot's value of what it is divided by: (plots, domains), or (plots, 1) if that is
        the same for all domains.
    shape
        (domains, outputs, draws)
    """

    def __init__(
        self, design: Design, denominators: Mapping[str, sparse.csr_array], shape: tuple[int, int, int]
    ) -> None:
        self.design, self.n_domains = design, shape[0]
        self._n = np.bincount(design.stratum)
        self._denominators = {name: _Denominator(design, values) for name, values in denominators.items()}
        self._total, self._variance = np.zeros(shape), np.zeros(shape[:2])
        self._covariance = {name: np.zeros(shape) for name, x in self._denominators.items() if x.variance.any()}
        self._strata = OpenSums()

    def add(self, plot: np.ndarray, domain: np.ndarray, values: np.ndarray) -> None:
        """Values per hectare, (entries, outputs, draws), with the strata in order. What never comes is zero."""
        if not len(plot):
            return
        stratum = self.design.stratum[plot]
        c = self.design.variance_weights[stratum]
        add_into(self._total, domain, values, self.design.weights[plot])
        if not self.design.variance_weights.any():
            return
        add_into(self._variance, domain, np.einsum("eod,eod->eo", values, values) / values.shape[2], c)
        for name, covariance in self._covariance.items():
            add_into(covariance, domain, values, c * self._denominators[name].deviation(plot, domain))
        self._close(*self._strata.add(*sum_by(stratum * self.n_domains + domain, values), stratum[-1] * self.n_domains))

    def finish(self) -> dict[str, Statistic]:
        self._close(*self._strata.add(np.empty(0, int), np.empty((0, *self._total.shape[1:])), np.inf))
        # Rounding can leave a variance of zero a little below it.
        results = {"total": Statistic(self._total, np.maximum(self._variance, 0), np.ones(self.n_domains))}
        for name, x in self._denominators.items():
            divisor = np.broadcast_to(np.where(x.total > 0, x.total, np.nan), self.n_domains)
            ratio = self._total / divisor[:, None, None]
            variance = self._variance.copy()
            if name in self._covariance:
                variance += (ratio**2 * x.variance[:, None, None] - 2 * ratio * self._covariance[name]).mean(axis=2)
            variance = np.maximum(variance, 0) / divisor[:, None] ** 2
            if self.design.variance_weights.any():
                # A ratio within one plot has a variance of zero only because none can be estimated.
                variance[np.broadcast_to(x.n_plots < 2, self.n_domains)] = np.nan
            results[name] = Statistic(ratio, variance, divisor)
        return results

    def _close(self, keys: np.ndarray, sums: np.ndarray) -> None:
        stratum, domain = np.divmod(keys, self.n_domains)
        add_into(self._variance, domain, (sums**2).mean(axis=2), -(self.design.variance_weights / self._n)[stratum])


class _Denominator:
    def __init__(self, design: Design, values: sparse.csr_array) -> None:
        n = np.bincount(design.stratum)
        members = sparse.csr_array((1 / n[design.stratum], (design.stratum, np.arange(len(design.stratum)))))
        self._values, self._stratum, self._means = values, design.stratum, (members @ values).toarray()
        self.total = design.weights @ values
        self.n_plots = (values > 0).sum(axis=0)
        squares = design.variance_weights[design.stratum] @ values.power(2)
        self.variance = squares - (design.variance_weights * n) @ self._means**2
        self.variance[self.variance <= 1e-12 * squares] = 0

    def deviation(self, plot: np.ndarray, domain: np.ndarray) -> np.ndarray:
        column = domain if self._values.shape[1] > 1 else np.zeros_like(domain)
        return np.asarray(self._values[plot, column]).ravel() - self._means[self._stratum[plot], column]
