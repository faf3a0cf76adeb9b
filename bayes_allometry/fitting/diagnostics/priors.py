"""The priors that a fit was sampled under: their densities, their draws, and how much they matter.

A stated prior is in the model. A default one was scaled to the harvest, and is found again from the three quantiles
in `Equation.priors`: a coefficient's is a normal on its sampling scale, and an SD's is a beta stretched to its median.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from ...model.priors import IDENTITY, LKJ_SHAPE, Prior, Scale, default_spread
from ...model.sources import source_named
from ...numerics import even_shares
from ..fitted_model import Correlation, Equation, FittedModel, published_draws
from .predictive import Predictive, correlated_scores, loo_doubts

NOTABLE_SENSITIVITY = 0.05  # ArviZ's threshold
_SHARES = np.array([0.025, 0.5, 0.975])  # of the quantiles that an equation stores
_ALPHAS = 0.99, 1.01
_MOST_ELEMENTS = 2_000_000  # rows x draws of the log likelihood


@dataclass(frozen=True)
class TopPrior:
    """The prior of a coefficient or of an SD between groups, cut to the range of its `scale`."""

    prior: Prior
    scale: Scale
    is_of_sampled: bool = False  # whether `prior` is of the value on its sampling scale, not of the published one

    def sampled_quantiles(self, shares: np.ndarray) -> np.ndarray:
        """The quantiles on the sampling scale."""
        return self.prior.quantiles(shares, IDENTITY if self.is_of_sampled else self.scale)

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """The quantiles on the published scale."""
        with np.errstate(over="ignore"):
            return self.scale.published(self.sampled_quantiles(shares))

    def log_density(self, published: np.ndarray) -> np.ndarray:
        """The log density of values on the published scale."""
        frozen = self.prior.frozen()
        scale = self.scale
        if not self.is_of_sampled:
            return frozen.logpdf(published) - np.log(frozen.cdf(scale.upper) - frozen.cdf(scale.lower))
        sampled = scale.sampled(published)
        return frozen.logpdf(sampled) - scale.log_slope(sampled)


def priors_of(fit: FittedModel, quantity: str) -> dict[str, TopPrior]:
    """An equation's priors, by the names of `published_draws`. There are none if they are not all known."""
    equation = fit.equations[quantity]
    regression = fit.model.regression(quantity)
    stored = equation.priors
    # A trait with no records is drawn from its prior, which matters only beside equations that have priors.
    is_unfitted = regression.is_trait and not equation.n_trees and regression.published is None
    if not stored and not (is_unfitted and any(other.priors for other in fit.equations.values())):
        return {}
    priors = {}
    for name, parameter in regression.parameters.items():
        prior = parameter.prior or _normal_through(stored.get(name), parameter.scale)
        if prior is None:
            return {}
        priors[name] = TopPrior(prior, parameter.scale, is_of_sampled=parameter.prior is None)
    for effect in (effect for effect in equation.effects if effect.spread is not None):
        prior = regression.parameters[effect.parameter].varies.get(effect.grouping)
        if prior is None:
            prior = default_spread(effect.grouping, regression.is_trait, 1.0)
            if effect.spread_name in stored:
                reach = stored[effect.spread_name][1] / prior.frozen().median()
                prior = default_spread(effect.grouping, regression.is_trait, reach)
        priors[effect.spread_name] = TopPrior(prior, prior.scale)
    # The release that made the file may have had other defaults.
    agree = all(np.allclose(priors[name].quantiles(_SHARES), stored[name], 1e-4, 0) for name in stored.keys() & priors)
    return priors if agree else {}


def _normal_through(quantiles: list[float] | None, scale: Scale) -> Prior | None:
    """The normal on the sampling scale with these published quantiles, of which one end may have overflowed."""
    if quantiles is None:
        return None
    with np.errstate(all="ignore"):
        low, middle, high = scale.sampled(np.array(quantiles))
    half_width = middle - low if np.isfinite(low) else high - middle
    if not np.isfinite(half_width):
        return None
    return Prior.of("Normal", mu=middle, sigma=half_width / special.ndtri(_SHARES[-1]))


def log_lkj(correlation: Correlation) -> np.ndarray:
    """(shape - 1) log det R, the log prior of a correlation matrix R up to a constant."""
    return (LKJ_SHAPE - 1) * np.linalg.slogdet(correlation.draws.T)[1]


def prior_fit(
    fit: FittedModel, priors: Mapping[str, Mapping[str, TopPrior]], n: int, random: np.random.Generator
) -> FittedModel:
    """Make a fit of n draws from the joint prior of these equations, with an effect for each level that they hold."""
    correlations = {
        source: replace(correlation, draws=_lkj_draws(len(correlation.quantities), n, random))
        for source, correlation in fit.correlations.items()
        if set(correlation.quantities) <= set(priors)
    }
    # As in the fit, it is each regression's first effect of a grouping that is correlated with the others'.
    scores: dict[tuple[str, str], np.ndarray] = {}
    for source, correlation in correlations.items():
        for grouping in source_named(source).groupings:
            held = {name: fit.equations[name].levels(grouping) for name in correlation.quantities}
            units: dict[str, pd.Index] = {name: levels for name, levels in held.items() if levels is not None}
            scores |= {(name, grouping): z for name, z in correlated_scores(units, correlation, n, random).items()}
    equations = {}
    for quantity, own in priors.items():
        equation = fit.equations[quantity]
        effects = []
        sampled = {name: prior.sampled_quantiles(random.permutation(even_shares(n))) for name, prior in own.items()}
        for effect in (effect for effect in equation.effects if effect.spread is not None):
            spread = own[effect.spread_name].scale.published(sampled.pop(effect.spread_name))
            z = scores.pop((quantity, effect.grouping), None)
            if z is None:
                z = random.standard_normal((len(effect.levels), n), np.float32)
            effects.append(replace(effect, values=(z * spread).astype(np.float32), spread=spread))
        equations[quantity] = Equation(sampled, tuple(effects), ranges=equation.ranges, rows=equation.rows)
    return replace(fit, equations=equations, correlations=correlations, chains=1, n_draws=n)


def _lkj_draws(size: int, n: int, random: np.random.Generator) -> np.ndarray:
    """(size, size, n), from partial correlations that are betas on (-1, 1) (Lewandowski, Kurowicka and Joe 2009)."""
    factor = np.zeros((size, size, n))
    for i in range(size):
        left = np.ones(n)
        for j in range(i):
            shape = LKJ_SHAPE + (size - 2 - j) / 2
            partial = 2 * random.beta(shape, shape, n) - 1
            factor[i, j] = partial * left
            left = left * np.sqrt(1 - partial**2)
        factor[i, i] = left
    matrix = np.einsum("ikn,jkn->ijn", factor, factor)
    matrix[np.diag_indices(size)] = 1
    return matrix


def prior_sensitivity(fit: FittedModel, fitted: Predictive) -> pd.DataFrame | None:
    """How much each parameter depends on the `prior` and on the `data`, or None if the priors are not known.

    Raising the priors, or the likelihood, to a power alpha reweights each draw by density^(alpha - 1). A sensitivity
    is the distance that a parameter's distribution then moves, for each doubling of alpha: ArviZ's `psense`. As there,
    the priors are the top-level ones, scaled together.

    `data` is NaN where the fit does not hold the likelihood of all its trees under the joint posterior.
    """
    quantity = fitted.regression.name
    priors = priors_of(fit, quantity)
    if not priors:
        return None
    draws = published_draws(fit, quantity)
    values = np.array(list(draws.values()))
    on_prior = _sensitivity(values, np.sum([priors[name].log_density(draws[name]) for name in draws], axis=0))
    on_data = np.full(len(draws), np.nan)
    if len(fitted.rows) == fit.equations[quantity].n_trees and not loo_doubts(fit, quantity, fitted.is_joint):
        # Monte Carlo noise alone can pass the threshold with a thousand draws, so a small harvest uses them all.
        most = _MOST_ELEMENTS // len(fitted.rows)
        if most >= 2 * len(fitted.draws):
            fitted = Predictive(fit, quantity, most_draws=most)
        on_data = _sensitivity(values[:, fitted.draws], fitted.log_likelihood().sum(axis=0))
    return pd.DataFrame({"prior": on_prior, "data": on_data}, list(draws))


def _sensitivity(values: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """The sensitivity of each row of (parameters, draws). Powers so near 1 need no Pareto smoothing of the weights."""
    from arviz_stats.base import array_stats

    weights = [special.softmax((alpha - 1) * log_density)[None] for alpha in _ALPHAS]
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):  # of a parameter that does not vary
        return np.array([float(array_stats.power_scale_sense(own[None], *weights, *_ALPHAS)) for own in values])
