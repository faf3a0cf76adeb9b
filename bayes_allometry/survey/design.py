"""A sampling design: what each plot stands for, and the variance of a total.

Plots i, with weights w and values y, form sampling units u: clusters, or single plots. Units form strata h.

    Y_u = sum over the unit of w y,    total = sum of Y_u
    e_u = Y_u - m_u R_h,               R_h = sum over the stratum of Y_u / sum of m_u
    V(x, y) = sum of c_u e_u(x) e_u(y)

Where each stratum's area is known, m_u is the unit's weight, and V is the variance of a ratio to size (Cochran 1977,
chapter 9A). Where the weights themselves estimate the area, m_u is 1, and V is that of sampling with replacement.

A design's variance V for values that arrive a few plots at a time, and its covariance with values that are known.

In the symbols of `design`, with S_h = sum(c m Y) and K_h = sum(c m²) over a stratum,

    V(y, y) = sum(c Y²) - sum over strata of R_h (2 S_h - R_h K_h)

So a unit's or a stratum's sums are kept only until its last plot has come.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ..numerics import OpenSums, add_into, sum_by


@dataclass(frozen=True)
class Design:
    """The arrays have a value for each plot. All plots of a cluster have one stratum and one variance factor."""

    weights: np.ndarray  # w: the hectares that it stands for, or its share if no area is given
    cluster: np.ndarray
    stratum: np.ndarray  # numbered from 0, with none empty
    variance_factors: np.ndarray  # c. Zero in a census
    is_area_known: bool = True
    statistics: tuple[str, ...] = ("per_ha", "total")  # those that the inputs allow
    fractions: np.ndarray | None = None  # f, if c holds the finite population correction 1 - f

    @property
    def n_plots(self) -> int:
        return len(self.weights)

    @property
    def area(self) -> float:
        """In hectares, or 1 if none is given."""
        return float(self.weights.sum())

    @cached_property
    def is_census(self) -> bool:
        return not self.variance_factors.any()

    @cached_property
    def uncorrected(self) -> "Design":
        """Without the finite population correction. What was measured whole keeps its variance of zero."""
        left = 1 if self.fractions is None else np.where(self.fractions < 1, 1 - self.fractions, 1)
        return replace(self, variance_factors=self.variance_factors / left, fractions=None)

    @property
    def most_plots(self) -> int | None:
        """With a finite population: as many as fill the fullest stratum that has room, if all grow alike."""
        if self.fractions is None:
            return None
        return (
            round(self.n_plots / self.fractions[self.fractions < 1].max(initial=0))
            if not self.is_census
            else self.n_plots
        )

    @cached_property
    def unit(self) -> np.ndarray:
        """(plots,) each one's sampling unit. Units are numbered stratum by stratum."""
        cluster = pd.factorize(self.cluster)[0]
        return np.unique(self.stratum.astype(int) * self.n_plots + cluster, return_inverse=True)[1]

    @cached_property
    def units(self) -> "Units":
        first = np.unique(self.unit, return_index=True)[1]
        sizes = np.bincount(self.unit, self.weights) if self.is_area_known else np.ones(len(first))
        return Units(self.stratum[first], sizes, self.variance_factors[first])

    @cached_property
    def to_units(self) -> sparse.csr_array:
        """(units, plots), which turns y into Y."""
        return sparse.csr_array((self.weights, (self.unit, np.arange(self.n_plots))))

    def contrasts(self, values: np.ndarray) -> np.ndarray:
        """sqrt(c) e: (units, columns), from (plots, columns)."""
        units, sums = self.units, self.to_units @ values
        return np.sqrt(units.factors)[:, None] * (sums - units.sizes[:, None] * (units.to_ratios @ sums)[units.stratum])

    def stratum_variances(self, values: np.ndarray) -> np.ndarray:
        """Each stratum's part of V(y, y): (strata, columns)."""
        return self.units.by_stratum(np.ones(len(self.units))) @ self.contrasts(values) ** 2


@dataclass(frozen=True)
class Units:
    stratum: np.ndarray
    sizes: np.ndarray  # m
    factors: np.ndarray  # c

    def __len__(self) -> int:
        return len(self.stratum)

    @cached_property
    def counts(self) -> np.ndarray:
        """(strata,)"""
        return np.bincount(self.stratum)

    @cached_property
    def per_size(self) -> np.ndarray:
        """(strata,) 1 / sum(m), or zero for a stratum of no area."""
        sizes = np.bincount(self.stratum, self.sizes)
        return 1 / np.where(sizes > 0, sizes, np.inf)

    @cached_property
    def squared_sizes(self) -> np.ndarray:
        """(strata,) sum(c m²)"""
        return np.bincount(self.stratum, self.factors * self.sizes**2)

    @cached_property
    def to_ratios(self) -> sparse.csr_array:
        """(strata, units), which turns Y into R."""
        return self.by_stratum(self.per_size[self.stratum])

    def by_stratum(self, weights: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((weights, (self.stratum, np.arange(len(self)))))


Shape = tuple[int, int, int]  # (domains, outputs, draws)


@dataclass(frozen=True)
class PartVariance:
    """What some whole units add to V."""

    variance: np.ndarray
    of_strata: dict[int, np.ndarray]  # R and S, by stratum and domain, of the strata that have other units too

    def __add__(self, other: "PartVariance") -> "PartVariance":
        added = {key: self.of_strata.get(key, 0) + sums for key, sums in other.of_strata.items()}
        return PartVariance(self.variance + other.variance, self.of_strata | added)


class RunningVariance:
    """If it is given some of the units only, `is_shared` marks the strata that have others."""

    def __init__(self, design: Design, shape: Shape, is_shared: np.ndarray | None = None) -> None:
        self._design, self._shape, self._is_shared = design, shape, is_shared
        self._units, self._strata = OpenSums(), OpenSums()
        self._variance = np.zeros(shape[:2])
        self._of_shared: dict[int, np.ndarray] = {}

    def add(self, plot: np.ndarray, domain: np.ndarray, values: np.ndarray) -> None:
        """Values of (entries, outputs, draws), with the units in order. What never comes is zero."""
        design, n_domains = self._design, self._shape[0]
        unit, weights = design.unit[plot], design.weights[plot]
        if len(design.units) == design.n_plots:
            self._add_units(unit, domain, values, weights)
        else:
            self._close_units(*sum_by(unit * n_domains + domain, values, weights), unit[-1] * n_domains)

    def as_part(self) -> PartVariance:
        self._close_units(np.empty(0, int), np.empty((0, *self._shape[1:])), np.inf)
        self._close_strata(np.empty(0, int), np.empty((0, 2, *self._shape[1:])), np.inf)
        return PartVariance(self._variance, self._of_shared)

    def resume(self, part: PartVariance) -> None:
        self._variance, self._of_shared = part.variance, part.of_strata

    def finish(self) -> np.ndarray:
        """(domains, outputs), the mean over draws."""
        for key, sums in self.as_part().of_strata.items():
            self._take_off(np.array([key]), sums[None])
        return self._variance

    def _close_units(self, keys: np.ndarray, sums: np.ndarray, below: float) -> None:
        keys, sums = self._units.add(keys, sums, below)
        if len(keys):
            self._add_units(keys // self._shape[0], keys % self._shape[0], sums, np.ones(len(keys)))

    def _add_units(self, unit: np.ndarray, domain: np.ndarray, values: np.ndarray, scale: np.ndarray) -> None:
        """Y is scale x values."""
        units, (n_domains, _, draws) = self._design.units, self._shape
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
        self._take_off(keys, sums)

    def _take_off(self, keys: np.ndarray, sums: np.ndarray) -> None:
        stratum, domain = np.divmod(keys, self._shape[0])
        r, s, k = sums[:, 0], sums[:, 1], self._design.units.squared_sizes[stratum, None, None]
        add_into(self._variance, domain, (r * (2 * s - r * k)).mean(axis=2), -np.ones(len(keys)))


class KnownColumns:
    """Values x of (plots, columns) that are the same in every draw. V(x, y) is the sum over plots of `slopes` x y."""

    def __init__(self, design: Design, values: sparse.csr_array) -> None:
        units = design.units
        self._design, self._sums = design, sparse.csr_array(design.to_units @ values)
        self._r = (units.to_ratios @ self._sums).toarray()
        s = (units.by_stratum(units.factors * units.sizes) @ self._sums).toarray()
        left = s - self._r * units.squared_sizes[:, None]  # sum(c m e)
        self._offset = left * units.per_size[:, None]
        self.squares = units.factors @ self._sums.power(2)
        self.variance = self.squares - (self._r * (s + left)).sum(axis=0)

    def slopes(self, plot: np.ndarray, column: np.ndarray) -> np.ndarray:
        units, unit = self._design.units, self._design.unit[plot]
        stratum = units.stratum[unit]
        residuals = np.asarray(self._sums[unit, column]).ravel() - units.sizes[unit] * self._r[stratum, column]
        return self._design.weights[plot] * (units.factors[unit] * residuals - self._offset[stratum, column])


def covariance_slopes(design: Design, values: np.ndarray) -> np.ndarray:
    """`KnownColumns.slopes` of every plot and column."""
    if not values.size:
        return values
    plot, column = np.indices(values.shape).reshape(2, -1)
    return KnownColumns(design, sparse.csr_array(values)).slopes(plot, column).reshape(values.shape)
