"""What the limits must know of a sampling error beyond its textbook variance. The symbols are those of `design`.

Leverage. Residuals are too small where a unit helped to fit its own mean, and the textbook variance leaves out the
error of a regression's slopes. With g_u the estimator's weight over the design's, and h_u the unit's leverage,

    v* = sum((1 - f_u) (g e)_u² / (1 - h_u)),    f_u the sampling fraction

has neither fault (after Bell and McCaffrey 2002). h_u is the unit's share of its stratum or of a ratio's divisor,
whichever is larger, plus its leverage on the slopes. For a plain mean v* is the textbook's, and it is never taken to be
less. For post-strata it is the variance given the plots that each happened to get. The plots of merged strata are said
to vary alike. So they count alike here, and v* is at least their pooled variance.

A curve on few plots can bend to the noise of one, which its tangent does not show. So v* rises to the variance of the
jackknife, in which the curve is fitted anew without each unit. It gains at most the square of what the bend adds to a
straight line's total, as the jackknife errs wide where a fit jumps.

Degrees of freedom. A variance that is the sum of the strata's v_h has about

    sum(v_h)² / sum(v_h² / d_h)

of them (Satterthwaite 1946; Cochran 1977, eq. 5.16). d_h is n_h - 1, less the stratum's share of the slopes. If only
k_h units hold any of the quantity, it is at most k_h / (1 - k_h / n_h). A ratio has at most the units of its divisor,
less one. Units of very unequal size m count as sum(m²)² / sum(m⁴), and unequal g likewise. A first phase counts as one
more stratum.

Skewness is the third moment of the total over the cube of its SE. A regression bends to its largest values, so its
error is taken to be at least as skewed as they are. A small sample of a long-tailed quantity mostly lacks the tail, and
so shows too little. For a quantity of one sign the skewness is therefore also found as if a share p of a stratum's n
units held lognormal values, and the rest none. With r the relative variance of the stratum's total, and q - 1 the
values' squared coefficient of variation, that is

    sqrt(r) (q³ - 3 p q + 2 p²) / (q - p)²

Trees die and are felled in patches, so two or three small losses are no sign that all are small. For a loss, q rises
by (1 - p) (4 - q) / sum(k), as if one more unit had shown the q of mortality on Rhode Island's FIA plots. So does v*.

A stratum whose plots hold next to none has no variance, but is not certain. The skewness is at least what one more unit
there, with a typical value, would add to the total, in SEs.
"""

from dataclasses import astuple, dataclass

import numpy as np

from .design import Design
from .estimators import Estimator, Exponential, WorkingModel
from .plot_means import Block, PlotMeans

_MOST_LEVERAGE = 0.99  # a unit that is fitted exactly has no residual to scale
_TRACE = 0.01  # of a typical unit's value. A stratum with less holds next to nothing
_Q_OF_LOSSES = 4.0  # the mean square over the squared mean, among the 131 remeasured plots that lost trees
_MOST_TO_JACKKNIFE = 100  # units. With more, no one of them bends a curve much
_EVEN_ENOUGH = 0.75  # units whose effective number is over this share of them keep their n - 1, as in R's survey


@dataclass(frozen=True)
class ErrorShape:
    """Properties of each estimate's sampling error. The arrays have one shape, such as (domains, outputs)."""

    degrees_of_freedom: np.ndarray
    widening: np.ndarray  # v* over the textbook variance
    skewness: np.ndarray  # of the sample
    least_skewness: np.ndarray  # away from zero, if the quantity has one sign
    least_skewness_of_loss: np.ndarray  # the same, if it is mortality or removals
    widening_of_loss: np.ndarray  # and then a further factor of v*
    sign: np.ndarray  # 1 or -1 if no plot has a value of the other sign, and otherwise 0
    # As shares of the textbook variance:
    of_first_phase: np.ndarray
    as_random: np.ndarray  # what it would be without the grid
    uncorrected: np.ndarray  # and without the finite population correction


def error_shapes(means: PlotMeans) -> dict[str, ErrorShape]:
    """The shape of each statistic's sampling error. A ratio to what is known has that of the total."""
    of_totals = _error_shape(means, "total")
    ratios = {name: _error_shape(means, name) for name, x in means.denominators.items() if x.variance.any()}
    return {name: ratios.get(name, of_totals) for name in means.statistics}


def _error_shape(means: PlotMeans, statistic: str) -> ErrorShape:
    estimator = means.estimator
    plain = np.array([estimator.degrees_of_freedom, 1, 0, 0, 0, 1, 0, 0, 1, 1], float)[:, None]
    found = np.tile(plain, means.values.shape[1])
    for block in () if estimator.design.is_census else means.blocks(statistic):
        for own, tangent in estimator.model.tangents(block.coefficients):
            part = Block(*(each[..., own] for each in block))
            with np.errstate(divide="ignore", invalid="ignore"):
                shape = np.array(astuple(_shape_of(estimator, tangent, part)))
            found[:, part.columns] = np.where(np.isfinite(shape), shape, plain)
    return ErrorShape(*found.reshape(-1, *means.shape))


def _shape_of(estimator: Estimator, model: WorkingModel, block: Block) -> ErrorShape:
    """The shape for each column of a block, all of which have this linear working model. NaN if it has no variance."""
    design, phase = estimator.as_random or estimator.design, estimator.first_phase
    inflation = estimator.model.inflation
    first = np.zeros(len(block.columns))
    if phase is not None:
        first = (block.coefficients * (phase.covariance @ block.coefficients)).sum(axis=0)

    def textbook(of: Design) -> np.ndarray:
        return inflation * of.stratum_variances(block.residuals).sum(axis=0) + first

    sample = _Sample(design, block)
    contrasts = sample.leveraged_contrasts(model)
    of_strata = sample.by_stratum @ contrasts**2
    if design.has_merged_strata:
        of_strata = np.fmax(of_strata, sample.pooled(contrasts))
    variance = of_strata.sum(axis=0)

    squares = (of_strata**2 / sample.freedom_of_strata(estimator, model)).sum(axis=0)
    squares = np.maximum(squares, variance**2 / sample.most_freedom)
    if estimator.as_random is not None:
        of_blocks = estimator.design.stratum_variances(block.residuals)
        shares = of_blocks / of_blocks.sum(axis=0)
        squares = np.maximum(squares, variance**2 * ((1 / (estimator.design.units.counts - 1)) @ shares**2))
    if phase is not None:
        squares += first**2 / phase.degrees_of_freedom

    whole, as_random = variance + first, textbook(design)
    reported = as_random if estimator.as_random is None else textbook(estimator.design)
    of_residuals, of_values, of_field = _skewness(contrasts), _skewness(sample.unassisted), (variance / whole) ** 1.5
    of_unseen = sample.unseen_unit() / np.sqrt(whole)
    _, of_any = sample.if_lognormal(of_strata / variance, expected_q=1)
    gain_of_loss, of_loss = sample.if_lognormal(of_strata / variance, _Q_OF_LOSSES)
    of_bend: np.ndarray | float = 0.0
    if isinstance(estimator.model, Exponential) and len(design.units) <= _MOST_TO_JACKKNIFE:
        of_bend = sample.variance_of_bend(estimator.model, variance)
    return ErrorShape(
        degrees_of_freedom=whole**2 / squares,
        widening=np.maximum((whole + of_bend) / as_random, 1),
        skewness=np.where(np.abs(of_values) > np.abs(of_residuals), of_values, of_residuals) * of_field,
        least_skewness=np.maximum(of_any * of_field, of_unseen),
        least_skewness_of_loss=np.maximum(of_loss * of_field, of_unseen),
        widening_of_loss=(gain_of_loss * variance + first) / whole,
        sign=1.0 * (block.values > 0).any(axis=0) - (block.values < 0).any(axis=0),
        of_first_phase=first / reported,
        as_random=as_random / reported,
        uncorrected=(reported if design.fractions is None else textbook(estimator.design.uncorrected)) / reported,
    )


def _skewness(contrasts: np.ndarray) -> np.ndarray:
    squares = contrasts**2
    return (squares * contrasts).sum(axis=0) / squares.sum(axis=0) ** 1.5


class _Sample:
    """A block's values by sampling unit and by stratum."""

    def __init__(self, design: Design, block: Block) -> None:
        self._design, self._block, self._residuals = design, block, block.residuals
        units = design.units
        self.by_stratum = units.by_stratum(np.ones(len(units)))
        self.unassisted = design.contrasts(block.errors)  # the terms of the variance with no working model
        self._sums = np.abs(design.to_units @ block.values)  # (units, columns)
        self._n_holding = self.by_stratum @ (self._sums > 0)  # k
        self._divisors = design.to_units @ block.divisors
        self._is_ratio = self._divisors.any(axis=0)
        # The units whose values can vary: those of a ratio's divisor, or else all.
        self._n_units = np.where(self._is_ratio, self.by_stratum @ (self._divisors > 0), units.counts[:, None])
        self._land = design.to_units @ block.is_inside  # each unit's hectares that can hold the quantity
        self._sizes = np.ones(len(units)) if design.has_merged_strata else units.sizes
        self._squared_sizes = np.where(self._is_ratio, self._divisors, self._sizes[:, None]) ** 2

    def leveraged_contrasts(self, model: WorkingModel) -> np.ndarray:
        """The terms whose squares add up to v*, as (units, columns)."""
        design, units = self._design, self._design.units
        weighted = self._residuals + (model.added_weights / design.weights)[:, None] * self._centred(self._residuals)
        of_stratum = self._sizes / np.bincount(units.stratum, self._sizes)[units.stratum]
        of_divisor = self._divisors / np.where(self._is_ratio, self._divisors.sum(axis=0), 1)
        of_slopes = np.bincount(design.unit, (model.basis * self._centred(model.columns)).sum(axis=1))
        leverage = np.minimum(np.maximum(of_stratum[:, None], of_divisor) + of_slopes[:, None], _MOST_LEVERAGE)
        left = np.ones(len(units))
        if design.fractions is not None:
            left[design.unit] = 1 - design.fractions
        scale = np.where(units.factors > 0, left / units.factors, 0)[:, None]  # takes c out of the contrasts
        return design.contrasts(weighted) * np.sqrt(scale / (1 - leverage))

    def variance_of_bend(self, curve: Exponential, of_tangent: np.ndarray) -> np.ndarray:
        """What v* gains because the working model is a curve."""
        design, units, block = self._design, self._design.units, self._block
        x, y = self._centred(curve.columns), self._centred(block.errors)
        sums, terms = curve.basis.T @ y, np.zeros((len(units), y.shape[1]))
        for unit, n in enumerate(units.counts[units.stratum]):
            own = design.unit == unit
            basis = curve.basis[own] * n / max(n - 1, 1)
            left = np.sqrt(1 - np.minimum((basis * x[own]).sum(axis=0), _MOST_LEVERAGE))[:, None]
            without = curve.coefficients((sums - basis.T @ y[own]) / left) / left
            of_slopes = curve.shift @ (without - block.coefficients) * (n - 1) / n
            terms[unit] = design.weights[own] @ (y[own] - x[own] @ without) - of_slopes
        bend = curve.shift @ block.coefficients - curve.added_weights @ block.errors
        return np.clip(units.factors @ (terms - terms.mean(axis=0)) ** 2 - of_tangent, 0, bend**2)

    def pooled(self, contrasts: np.ndarray) -> np.ndarray:
        """Each stratum's variance if all its units vary alike per hectare, as (strata, columns)."""
        units = self._design.units
        mean_square = np.bincount(units.stratum, units.sizes**2) / units.counts
        return self.by_stratum @ (contrasts / units.sizes[:, None]) ** 2 * mean_square[:, None]

    def _centred(self, values: np.ndarray) -> np.ndarray:
        """Values of (plots, columns), less their stratum's mean."""
        design = self._design
        areas = np.bincount(design.stratum, design.weights)[:, None]
        return values - (self.by_stratum @ (design.to_units @ values) / np.where(areas > 0, areas, 1))[design.stratum]

    def freedom_of_strata(self, estimator: Estimator, model: WorkingModel) -> np.ndarray:
        """d, as (strata, columns)."""
        design, n = self._design, self._design.units.counts[:, None]
        g = np.bincount(design.unit, design.weights + model.added_weights) / np.bincount(design.unit, design.weights)
        effective_share = np.nanmean(g**2) ** 2 / np.nanmean(g**4)
        left_by_slopes = 1 - estimator.model.n_slopes / (n - 1).sum()
        k = np.maximum(self._n_holding, 1)
        of_few = np.minimum(k / (1 - k / np.maximum(self._n_units, k)), np.maximum(self._n_units, 1))
        of_sizes = (self.by_stratum @ self._squared_sizes) ** 2 / (self.by_stratum @ self._squared_sizes**2)
        of_slopes = np.maximum((n - 1) * effective_share, 1) * left_by_slopes
        return np.fmin(np.minimum(of_slopes, of_few), of_sizes / _EVEN_ENOUGH)

    @property
    def most_freedom(self) -> np.ndarray:
        """The most degrees of freedom that each column can have."""
        of_sizes = self._squared_sizes.sum(axis=0) ** 2 / (self._squared_sizes**2).sum(axis=0) / _EVEN_ENOUGH
        n = self._n_units.sum(axis=0)
        return np.maximum(np.where(self._is_ratio, np.minimum(n, of_sizes), n) - 1, 1)

    def unseen_unit(self) -> np.ndarray:
        """The most that one unit would add to each total, if it were a typical one in a stratum that has none such."""
        units = self._design.units
        per_ha = np.where(self._sums > 0, self._sums / self._land, 0)
        typical = (per_ha**2).sum(axis=0) / per_ha.sum(axis=0)  # weighted by the values, so that traces do not count
        n = np.maximum(self.by_stratum @ (self._land > 0), 1)
        emptiness = np.maximum(1 - self.by_stratum @ per_ha / n / (_TRACE * typical), 0)
        # With few units, the binomial's limit for none of n is below Poisson's, as a stratum can be no more than full.
        share = n * np.expm1(np.log(0.05) / n) / np.log(0.05)
        return typical * (self._land * (units.factors > 0)[:, None] * (emptiness * share)[units.stratum]).max(axis=0)

    def if_lognormal(self, shares: np.ndarray, expected_q: float) -> np.ndarray:
        """Each total's gain in variance and its skewness, from its strata's shares of the variance.

        A ratio is one mean across the strata.
        """
        parts = self.by_stratum @ self.unassisted**2, self.by_stratum @ self._sums, self._n_units, self._n_holding
        gains, skewnesses = _if_lognormal(expected_q, *parts)
        gain = (gains * shares).sum(axis=0)
        of_strata = gain, (skewnesses * (gains * shares / gain) ** 1.5).sum(axis=0)
        return np.where(self._is_ratio, _if_lognormal(expected_q, *(each.sum(axis=0) for each in parts)), of_strata)


def _if_lognormal(
    expected_q: float, variance: np.ndarray, total: np.ndarray, n: np.ndarray, k: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For a total of n units, of which k hold lognormal values: the factor by which q raises r, and the skewness."""
    r, p = np.minimum(variance / total**2, 1), k / n  # values of one sign cannot give r above 1
    seen = 1 + np.maximum(p * ((n - 1) * r + 1) - 1, 0) * k / np.maximum(k - 1, 1)
    q = seen + (1 - p) * np.maximum(expected_q - seen, 0) / np.atleast_2d(k).sum(axis=0)
    gain = np.where(q > seen, (q - p) / (seen - p), 1)
    return gain, np.nan_to_num(np.sqrt(r * gain) * np.maximum(q**3 - 3 * p * q + 2 * p**2, 0) / (q - p) ** 2, posinf=0)
