"""Estimates and design variances for every draw, from plots that arrive a few at a time."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..messages import InputError
from ..sums import OpenSums, add_into, sum_by
from .assistants import Exponential
from .designs import Design


@dataclass(frozen=True)
class Statistic:
    draws: np.ndarray  # (domains, outputs, draws)
    design_variance: np.ndarray  # (domains, outputs), the mean over draws
    divisor: np.ndarray  # (domains,) what the total is divided by
    relative_efficiency: np.ndarray  # (domains, outputs) against a simple random sample; NaN with no auxiliaries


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
        self._sums = np.zeros((design.assistant.basis.shape[1] if design.assistant else 0, *shape))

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
        if self.design.assistant is None:
            self._close(
                *self._strata.add(*sum_by(stratum * self.n_domains + domain, values), stratum[-1] * self.n_domains)
            )
        else:
            for sums, column in zip(self._sums, self.design.assistant.basis[plot].T, strict=True):
                add_into(sums, domain, values, column)

    def finish(self) -> dict[str, Statistic]:
        self._close(*self._strata.add(np.empty(0, int), np.empty((0, *self._total.shape[1:])), np.inf))
        efficiency = np.full(self._variance.shape, np.nan) if self.design.assistant is None else self._assist()
        # Rounding can leave a variance of zero a little below it.
        results = {"total": Statistic(self._total, np.maximum(self._variance, 0), np.ones(self.n_domains), efficiency)}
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
            results[name] = Statistic(ratio, variance, divisor, np.where(x.variance[:, None] > 0, np.nan, efficiency))
        return results

    def _assist(self) -> np.ndarray:
        """Take what the auxiliaries explain off the variance. Gives McRoberts et al.'s (2016) eq. 9."""
        design, n = self.design, len(self.design.weights)
        assert design.assistant is not None
        explained, mean = design.assistant.fit(self._sums)
        squares = self._variance / design.variance_weights[0]
        simple = design.area**2 * (squares - (self._sums[0] ** 2).mean(axis=2) / n) / (n * (n - 1))
        self._variance -= design.variance_weights[0] * explained.mean(axis=2)
        if mean is not None:
            self._total = design.area * mean
        return simple / np.where(self._variance > 0, self._variance, np.nan)

    def _close(self, keys: np.ndarray, sums: np.ndarray) -> None:
        stratum, domain = np.divmod(keys, self.n_domains)
        add_into(self._variance, domain, (sums**2).mean(axis=2), -(self.design.variance_weights / self._n)[stratum])


class _Denominator:
    """The total that a ratio divides by, such as a domain's area, and its design variance."""

    def __init__(self, design: Design, values: sparse.csr_array) -> None:
        self._values = values
        self._stratum = design.stratum
        c = design.variance_weights[design.stratum]
        self.n_plots = (values > 0).sum(axis=0)
        squares, assistant = c @ values.power(2), design.assistant
        # The whole area is known, whatever the weights add up to.
        whole = (values == 1).sum(axis=0) == len(c)
        self.total = np.where(whole, design.area, design.weights @ values)
        if assistant is None:
            n = np.bincount(design.stratum)
            self._fitted = (
                sparse.csr_array((1 / n[design.stratum], (design.stratum, np.arange(len(c))))) @ values
            ).toarray()
            self.variance = squares - (design.variance_weights * n) @ self._fitted**2
        elif whole.all():
            self.variance = np.zeros(len(whole))
        elif isinstance(assistant, Exponential):
            raise InputError(
                "A GREG with --cells cannot give a ratio to part of the area. Leave out --by and --where on plot "
                "columns."
            )
        else:
            self._stratum = np.arange(len(c))
            self._fitted = np.where(whole, 1, assistant.basis @ assistant.form @ (assistant.basis.T @ values))
            self.variance = squares - c @ (values.toarray() * self._fitted)
        self.variance[whole | (self.variance <= 1e-12 * squares)] = 0

    def deviation(self, plot: np.ndarray, domain: np.ndarray) -> np.ndarray:
        column = domain if self._values.shape[1] > 1 else np.zeros_like(domain)
        return np.asarray(self._values[plot, column]).ravel() - self._fitted[self._stratum[plot], column]
