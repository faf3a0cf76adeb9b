"""What all estimators share. A working model predicts the plots' values y from p known columns F:

    g = basis' y                                       its coefficients
    total = sum(w y) + shift' g                        shift is F's total in the population, less sum(w F)
    variance = inflation x V(y - F g) + g' P g         P is the variance of F's totals, if a first phase estimated them

The direct estimator has no such columns. V(y - F g) = V(y, y) - 2 g' V(F, y) + g' V(F, F) g, so the model is refitted
in every draw from a few sums over the plots, and the plots' draws need not be kept.

The working models of the ratio and generalised regression (GREG) estimators.

The regression has an intercept for each stratum, and common slopes. They are fitted to the sampling units' means,
weighted as the units are. For a simple random sample with p parameters and a population of area A, the variance is
then A² sum(e²) / (n (n - p)) (McRoberts et al. 2016, eq. 8d).

Two-phase sampling: a large first sample has strata or auxiliaries, and a part of it is measured in the field.

The first phase's estimates take the place of the strata's areas and the auxiliaries' means, and add the variance of
the total of its fitted values. For strata that is Cochran's (1977) unbiased form, for a large population:

    sum((n1_h - 1) / (n1 - 1) W_h s_h² / n_h) + sum(W_h (mean_h - mean)²) / (n1 - 1)

For a regression it is the external variance of Mandallaz: var(fitted) / n1 + var(residual) / n.

Estimators of a total from a design's plots: direct, ratio and GREG.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..findings import Findings, InputError, Option, listing
from ..inventory.inventory import Strata
from .design import Design, covariance_slopes
from .sampling import Plots, one_stratum, poststratified, stratified


@dataclass(frozen=True)
class WorkingModel:
    columns: np.ndarray  # F, (plots, p)
    basis: np.ndarray  # (plots, p)
    shift: np.ndarray  # (p,)
    n_slopes: int = 0  # that cost a degree of freedom each
    inflation: float = 1.0
    is_assisted: bool = False  # whether the design's own variance is what the run would have without the auxiliaries

    def coefficients(self, sums: np.ndarray) -> np.ndarray:
        """From basis' y, on the first axis."""
        return sums

    @property
    def added_weights(self) -> np.ndarray:
        return self.basis @ self.shift

    def require_linear(self) -> None:
        """A ratio to an estimated area needs coefficients that are linear in y."""


def no_model(design: Design) -> WorkingModel:
    return WorkingModel(np.empty((design.n_plots, 0)), np.empty((design.n_plots, 0)), np.empty(0))


class FirstPhase(NamedTuple):
    covariance: np.ndarray  # P, (p, p)
    degrees_of_freedom: int
    n_plots: int


class Fitted(NamedTuple):
    """The working model, fitted to some values. Both are (p, ...)."""

    coefficients: np.ndarray
    covariances: np.ndarray  # V(F, y)


@dataclass(frozen=True)
class Estimator:
    design: Design
    model: WorkingModel
    first_phase: FirstPhase | None = None
    as_random: Design | None = None  # the same plots, if `design` takes its variance from neighbours on a grid

    @cached_property
    def weights(self) -> np.ndarray:
        """(plots,) such that the total is sum(weights x y)."""
        return self.design.weights + self.model.added_weights

    @property
    def degrees_of_freedom(self) -> float:
        """Of all strata together."""
        units = self.design.units
        return np.inf if self.design.is_census else len(units) - len(units.counts) - self.model.n_slopes

    @cached_property
    def functionals(self) -> np.ndarray:
        """(plots, 2 p), whose products with y give basis' y and V(F, y)."""
        return np.hstack([self.model.basis, covariance_slopes(self.design, self.model.columns)])

    def fitted(self, sums: np.ndarray) -> Fitted:
        """From functionals' y, on the first axis."""
        of_basis, covariances = np.split(sums, 2)
        return Fitted(self.model.coefficients(of_basis), covariances)

    def covariance(self, unassisted: np.ndarray, x: Fitted, y: Fitted) -> np.ndarray:
        """Of the estimated totals of x and y, from V(x, y)."""
        explained = (x.coefficients * y.covariances + y.coefficients * x.covariances).sum(axis=0)
        of_columns = (x.coefficients * np.tensordot(self._of_columns, y.coefficients, 1)).sum(axis=0)
        return self.model.inflation * (unassisted - explained) + of_columns

    @cached_property
    def _of_columns(self) -> np.ndarray:
        within = self.model.inflation * self.model.columns.T @ self.functionals[:, len(self.model.shift) :]
        return within if self.first_phase is None else within + self.first_phase.covariance


_CURVATURES = np.linspace(-10, 10, 161)  # b3 times the range of x


@dataclass(frozen=True)
class Auxiliaries:
    names: list[str]
    values: np.ndarray  # (plots, columns); a class variable has a column for each class but its first
    means: np.ndarray  # in the population. NaN where a first phase is to estimate them
    cells: np.ndarray | None = None  # the one auxiliary's value in every cell of the population


@dataclass(frozen=True)
class Exponential(WorkingModel):
    """y = b1 + b2 exp(b3 x), by least squares (McRoberts et al. 2016, eq. 7).

    Given b3 the model is linear. So there is a column for each b3 on a grid, scaled so that its slope squared is the
    sum of squares that it explains. The best b3 is found between grid points by a parabola.
    """

    linear: WorkingModel = field(kw_only=True)  # whose weights serve the budget

    def coefficients(self, sums: np.ndarray) -> np.ndarray:
        best = np.clip(np.abs(sums).argmax(axis=0), 1, len(sums) - 2)
        near = np.stack([best - 1, best, best + 1])
        s = np.take_along_axis(sums, near, axis=0)
        bend = s[0] ** 2 - 2 * s[1] ** 2 + s[2] ** 2
        with np.errstate(all="ignore"):
            offset = np.clip(
                np.where(bend < 0, (s[0] ** 2 - s[2] ** 2) / (2 * bend), np.sign(s[2] ** 2 - s[0] ** 2)), -1, 1
            )
        lagrange = np.stack([offset * (offset - 1) / 2, 1 - offset**2, offset * (offset + 1) / 2])
        coefficients = np.zeros_like(sums)
        np.put_along_axis(coefficients, near, lagrange * s, axis=0)
        return coefficients

    @property
    def added_weights(self) -> np.ndarray:
        return self.linear.added_weights

    def require_linear(self) -> None:
        raise InputError(
            f"A GREG with {Option('cells')} cannot give a ratio to part of the area. Leave out {Option('by')} and "
            f"{Option('where')} on plot columns."
        )


def ratio(design: Design, stratum: np.ndarray, auxiliaries: Auxiliaries) -> WorkingModel:
    """y = R x, with one R for all strata. As in R's package survey, the SE is scaled by X / sum(w x)."""
    x, known = _the_only(auxiliaries), design.area * auxiliaries.means[0]
    if (x < 0).any() or not x.sum() > 0 or known <= 0:
        raise InputError(
            f"The auxiliary of a ratio must be zero or more, with a mean above zero. Try {Option('design', 'greg')}."
        )
    sampled = design.weights @ x
    return WorkingModel(
        x[:, None],
        design.weights[:, None] / sampled,
        np.array([known - sampled]),
        inflation=(known / sampled) ** 2,
        is_assisted=True,
    )


def greg(design: Design, stratum: np.ndarray, auxiliaries: Auxiliaries) -> WorkingModel:
    """Linear in the auxiliaries, or exponential in one whose value is known in every cell of the population."""
    n_slopes = auxiliaries.values.shape[1] if auxiliaries.cells is None else 2
    freedom = len(design.units) - len(design.units.counts)
    if freedom <= n_slopes:
        n_parameters, units = len(design.units.counts) + n_slopes, "plots or clusters"
        raise InputError(f"GREG has {n_parameters} parameters here, so it needs more than {n_parameters} {units}.")
    inflation = freedom / (freedom - n_slopes)
    x, instruments, shift = _centred(design, stratum, auxiliaries.values, auxiliaries.means)
    products = instruments.T @ x
    # Standardised by each column's size before centring, so that rounding does not pass for variation.
    size = np.maximum(np.sqrt(design.weights @ auxiliaries.values**2), 1e-300)
    if np.linalg.eigvalsh(products / np.outer(size, size))[0] < 1e-15:
        raise InputError(
            f"On these plots, one of {listing(auxiliaries.names)} is constant or follows from the others or from the "
            "strata. Drop it."
        )
    linear = WorkingModel(x, np.linalg.solve(products, instruments.T).T, shift, n_slopes, inflation, True)
    if auxiliaries.cells is None:
        return linear
    x, instruments, shift = _centred(design, stratum, *_curves(_the_only(auxiliaries), auxiliaries.cells))
    norm = np.sqrt((instruments * x).sum(axis=0))
    return Exponential(x / norm, instruments / norm, shift / norm, n_slopes, inflation, True, linear=linear)


def with_stratum_means(model: WorkingModel, design: Design, stratum: np.ndarray) -> WorkingModel:
    """With a further column for each stratum, whose coefficient is the stratum's mean. Its shift is zero."""
    is_in = stratum[:, None] == np.arange(stratum.max() + 1)
    to_means = design.weights[:, None] * is_in / (design.weights @ is_in)
    of_residuals = to_means - model.basis @ (model.columns.T @ to_means)
    return WorkingModel(
        np.hstack([model.columns, is_in]),
        np.hstack([model.basis, of_residuals]),
        np.append(model.shift, np.zeros(is_in.shape[1])),
        model.n_slopes,
        model.inflation,
    )


def _centred(
    design: Design, stratum: np.ndarray, values: np.ndarray, means: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x about its mean in the sample; z, such that the slopes solve z' x b = z' y; and the shift."""
    w = design.weights

    def group_means(columns: np.ndarray, group: np.ndarray) -> np.ndarray:
        sums = pd.DataFrame(w[:, None] * columns).groupby(group).transform("sum").to_numpy()
        return sums / np.bincount(group, w)[group, None]

    sample_means = w @ values / design.area
    x = values - sample_means
    of_units = group_means(x - group_means(x, stratum), design.unit)
    return x, w[:, None] * (of_units - group_means(of_units, stratum)), design.area * (means - sample_means)


def _the_only(auxiliaries: Auxiliaries) -> np.ndarray:
    if auxiliaries.values.shape[1] != 1:
        raise InputError(
            f"A ratio, and a GREG with {Option('cells')}, take one auxiliary. Name it alone with {Option('auxiliary')}."
        )
    return auxiliaries.values[:, 0]


def _curves(x: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """exp(b3 x) for each b3 on the grid, up to a linear change: on the plots, and its mean over the cells."""
    middle, width = (x.max() + x.min()) / 2, np.ptp(x)

    def curve(values: np.ndarray, curvature: float) -> np.ndarray:
        scaled = (values - middle) / width
        return np.expm1(curvature * scaled) / curvature if curvature else scaled

    on_plots = np.column_stack([curve(x, curvature) for curvature in _CURVATURES])
    return on_plots, np.array([curve(cells, curvature).mean() for curvature in _CURVATURES])


_MOST_OVERFITTING = 1.2


def two_phase(plots: Plots, is_field: np.ndarray, auxiliaries: Auxiliaries | None, findings: Findings) -> Estimator:
    """Strata of no given area are estimated from the first phase. The estimator is of the field plots alone."""
    are_estimated = len(plots.strata.names) > 1 and bool(np.isnan(plots.strata.area_ha).any())
    whole = replace(plots, stratum=np.zeros_like(plots.stratum), strata=one_stratum(plots.whole_area_ha))
    first = stratified(whole if are_estimated else plots, findings, is_calibrated=True)
    areas = np.bincount(plots.stratum, first.weights, len(plots.strata.names))
    field = replace(plots, weight_ha=first.weights, strata=Strata(plots.strata.names, areas, plots.strata.unit))
    field = field.take(is_field)
    design = poststratified(field, Findings()) if are_estimated else stratified(field, Findings(), is_calibrated=True)
    design = replace(design, statistics=first.statistics)
    if are_estimated and not field.straddles:
        n1, n = plots.units_by_stratum, len(first.units)
        design = replace(design, variance_factors=design.variance_factors * ((1 - 1 / n1) / (1 - 1 / n))[field.stratum])

    model, columns = no_model(design), np.empty((first.n_plots, 0))
    if auxiliaries is not None:
        columns = auxiliaries.values
        means = first.weights @ columns / first.area
        model = greg(design, field.stratum, replace(auxiliaries, values=columns[is_field], means=means))
        columns = columns - design.weights @ columns[is_field] / design.area  # as the model's are centred
        if model.inflation > _MOST_OVERFITTING:
            findings.warn(
                f"{model.n_slopes} slopes are many for this field sample, so the sampling variance is too small, by "
                f"{1 - 1 / model.inflation:.0%} or more. Use fewer auxiliaries."
            )
        model = replace(model, inflation=1.0)
    if are_estimated:
        model = with_stratum_means(model, design, field.stratum)
        columns = np.hstack([columns, plots.stratum[:, None] == np.arange(len(areas))])
    covariance = columns.T @ covariance_slopes(first, columns)
    return Estimator(design, model, FirstPhase(covariance, len(first.units) - len(first.units.counts), first.n_plots))
