"""How much each parameter's posterior depends on the priors, and how much on the data, by power-scaling.

Raising the priors, or the likelihood, to a power alpha reweights each draw by density^(alpha - 1). A sensitivity is
the distance that a parameter's distribution then moves, for each doubling of alpha: ArviZ's `psense`. As there, the
priors are the top-level ones, scaled together.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import special

from ..fitted_model import FittedModel
from ..summary import published_draws
from .predictive import Predictive, loo_doubts
from .prior_draws import priors_of

NOTABLE_SENSITIVITY = 0.05  # ArviZ's threshold
_ALPHAS = 0.99, 1.01
_MOST_ELEMENTS = 2_000_000


def prior_sensitivity(fit: FittedModel, fitted: Predictive) -> pd.DataFrame | None:
    """`prior` and `data` for each parameter, or None if the priors are not known.

    `data` is NaN where the fit does not hold the likelihood of all its trees under the joint posterior.
    """
    quantity = fitted.regression.name
    if not (priors := priors_of(fit, quantity)):
        return None
    draws = published_draws(fit, quantity)
    values = np.array(list(draws.values()))
    on_prior = _sensitivity(values, np.sum([priors[name].log_density(draws[name]) for name in draws], axis=0))
    on_data = np.full(len(draws), np.nan)
    if len(fitted.rows) == fit.equations[quantity].n_trees and not loo_doubts(fit, quantity, fitted.is_joint):
        # Monte Carlo noise alone can pass the threshold with a thousand draws, so a small harvest uses them all.
        if (most := _MOST_ELEMENTS // len(fitted.rows)) >= 2 * len(fitted.draws):
            fitted = Predictive(fit, quantity, most_draws=most)
        on_data = _sensitivity(values[:, fitted.draws], fitted.log_likelihood().sum(axis=0))
    return pd.DataFrame({"prior": on_prior, "data": on_data}, list(draws))


def _sensitivity(values: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """Of (parameters, draws). Powers so near 1 give even weights, which need no Pareto smoothing."""
    from arviz_stats.base import array_stats

    weights = [special.softmax((alpha - 1) * log_density)[None] for alpha in _ALPHAS]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # of a parameter that does not vary
        return np.array([float(array_stats.power_scale_sense(own[None], *weights, *_ALPHAS)) for own in values])
