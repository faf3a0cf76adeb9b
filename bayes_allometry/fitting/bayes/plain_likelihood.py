"""A regression's response as an observed variable of the plain PyMC model."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ...model.algebra import Array, Value
from ...model.families import Observed
from ...model.graph import Regression
from ..curve import Curve
from ..data.sample import Sample
from .plain_correlation import Conditionals


def observed_variable(sample: Sample, fitted: Curve, correlated: tuple[Conditionals, int] | None) -> None:
    """A mean of n records has the SD over sqrt(n). One of K sections has its density to the power 1/K."""
    regression = sample.regression
    name, rows = regression.name, f"{regression.name}.index"
    mu, sigma = fitted.location, fitted.sd.plain
    if (sample.weight > 1).any():
        _observed_scatter(sample, sigma)
        sigma = sigma / np.sqrt(np.maximum(sample.weight, 1))
    mean, sd = (0.0, 1.0) if correlated is None else correlated[0].given_earlier(correlated[1])
    power = np.minimum(sample.weight, 1) if (sample.weight < 1).any() else 1.0

    shared = {"observed": pm.Data(f"{name}.observed", sample.response, dims=rows), "dims": rows}
    is_normal, link = regression.family.pymc_name == "Normal", regression.link.kind
    if np.all(power == 1) and correlated is None and link == "identity":
        y = getattr(pm, regression.family.pymc_name)(name, mu=mu, sigma=sigma, **shared)
    elif np.all(power == 1) and is_normal and link != "logit":
        centre, width = (mu, sigma) if correlated is None else (mu + sigma * mean, sigma * sd)
        y = (pm.LogNormal if link == "log" else pm.Normal)(name, mu=centre, sigma=width, **shared)
    else:
        functions = {
            "dist": partial(_simulated, regression),
            "logp": partial(_log_density, regression, bool(correlated)),
        }
        y = pm.CustomDist(name, mu, sigma, mean, sd, power, **functions, class_name=regression.family.name, **shared)
    if correlated is not None:
        correlated[0].record(correlated[1], (_scores(regression, y, mu, sigma) - mean) / sd)


def _observed_scatter(sample: Sample, sigma: Array) -> None:
    """A summary's sum of squares is sigma² times a chi-squared variate on n - 1 degrees of freedom."""
    rows = np.flatnonzero(sample.freedom > 1)
    if len(rows):
        name, variance = f"{sample.regression.name}.scatter", pt.broadcast_to(sigma, (len(sample),))[rows] ** 2
        pm.modelcontext(None).add_coord(f"{name}.index", list(sample.row_keys[rows]))
        shape = (sample.freedom[rows] - 1) / 2
        pm.Gamma(name, alpha=shape, beta=1 / (2 * variance), observed=sample.scatter[rows], dims=f"{name}.index")


def _marginal(regression: Regression, mu: Array, sigma: Array) -> Array:
    return getattr(pm, regression.family.pymc_name).dist(mu=mu, sigma=sigma)


def _scores(regression: Regression, y: Array, mu: Array, sigma: Array) -> Array:
    residual, ones = regression.link.sampled(y, pt) - mu, np.ones(1)
    rows = Observed(y, residual, Value(mu, xp=pt), Value(sigma, xp=pt), ones, ones, 0 * ones, pt)
    return regression.family.normal_scores(rows)


def _simulated(regression: Regression, mu: Array, sigma: Array, mean: Array, sd: Array, _: Array, size: Any) -> Array:
    share = pm.math.invprobit(pm.Normal.dist(mean, sd, size=size))
    return regression.link.value(pm.icdf(_marginal(regression, mu, sigma), share), pt).plain


def _log_density(
    regression: Regression, is_correlated: bool, y: Array, mu: Array, sigma: Array, mean: Array, sd: Array, power: Array
) -> Array:
    """The row's own density to its power, times the copula's: Normal(z | mean, sd) / Normal(z | 0, 1)."""
    link = regression.link
    x = link.sampled(y, pt)
    log_slope = link.log_jacobian(x, pt) + (np.log(link.upper - link.lower) if link.kind == "logit" else 0)
    own = power * (pm.logp(_marginal(regression, mu, sigma), x) - log_slope)
    if not is_correlated:
        return own
    z = _scores(regression, y, mu, sigma)
    return own + (z**2 - ((z - mean) / sd) ** 2) / 2 - pt.log(sd)
