"""Measurement error, with its own uncertainty, from trees that several crews measured.

A measurement's SD is a + b x the size. A share of them are blunders, with that SD times k: heavy tails with a finite
variance. With four parameters, importance sampling does the work, so that applying a fit never needs PyMC.
"""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy  # it imports optimize on first use, which most runs never come to
from scipy import special

from ..findings import Findings, InputError, threshold
from ..model.graph import Model
from ..model.sources import MeasurementError
from ..tables.table import Table
from .data.sample import measured

_PROPOSALS = 3000
_DRAWS = 1000
_TAIL_FREEDOM = 5  # of the Student's t that proposes points
# The normal priors of log a (in typical sizes), log b, the logit of the share of blunders, and log (k - 1).
_PRIOR_MEAN = np.array([-5.0, -5.0, -3.0, 1.5])
_PRIOR_SD = np.array([1.5, 1.5, 1.0, 0.75])


def with_repeats(model: Model, table: Table, seed: int, findings: Findings) -> Model:
    """Return the model with an estimated error for every input that the table repeats."""
    tags = pd.DataFrame(
        {"plot": table.labels("plot").codes, "tree": table.complete_labels("tree", option="repeats").codes}
    )
    tree = tags.groupby(["plot", "tree"]).ngroup().to_numpy()
    errors = {}
    for name, unit in model.inventory_units.items():
        values = measured(table, model.quantities[name])
        rows = pd.DataFrame({"tree": tree, "value": values}).query("value > 0").sort_values("tree", kind="stable")
        if rows.empty:
            continue
        crews = rows.groupby("tree")["value"].transform("size")
        n_trees = rows["tree"][crews > 1].nunique()
        too_few_trees = n_trees < threshold("repeats-unsuitable", "fewest_trees")
        too_many_crews = crews.max() > threshold("repeats-unsuitable", "most_crews")
        if too_few_trees or too_many_crews:
            raise InputError("repeats-unsuitable", table=table.name, quantity=name, n_trees=n_trees)
        repeats = [rows["value"][crews == n].to_numpy().reshape(-1, n) for n in np.unique(crews[crews > 1])]
        draws = _posterior(repeats, np.random.default_rng(seed))
        errors[name] = MeasurementError(fitted=draws)
        a, b, share, k = np.median(draws, axis=1)
        findings.add(
            "error-from-repeats",
            table=table.name,
            quantity=name,
            unit=unit.symbol,
            n_trees=n_trees,
            n_unrepeated=(crews == 1).sum(),
            sd=a,
            cv=b,
            blunder_share=share,
            blunder_factor=k,
        )
    if not errors:
        raise InputError("repeats-without-inputs", table=table.name, inputs=list(model.inventory_units))
    return replace(model, errors={**model.errors, **errors})


def _posterior(repeats: list[np.ndarray], random: np.random.Generator) -> np.ndarray:
    """Draw (4, draws) of a, b, the share of blunders and k. Each array of `repeats` is (trees, crews)."""
    every = np.concatenate([array.ravel() for array in repeats])
    values = np.unique(every.round(9))
    typical = float(np.median(every))
    # Rounding alone gives this SD. Without it, the many exact repeats would make an SD of zero infinitely likely.
    floor = (np.diff(values).min() if len(values) > 1 else 0) / np.sqrt(12)

    def parameters(x: np.ndarray) -> np.ndarray:
        return np.array([floor + typical * np.exp(x[0]), np.exp(x[1]), special.expit(x[2]), 1 + np.exp(x[3])])

    def log_density(x: np.ndarray) -> float:
        a, b, share, k = parameters(x)
        total = -0.5 * np.sum(((x - _PRIOR_MEAN) / _PRIOR_SD) ** 2)
        for array in repeats:
            crews = array.shape[1]
            size = array.mean(axis=1, keepdims=True)
            blunders = np.array(list(itertools.product([0, 1], repeat=crews)))
            sd = a + b * size
            z = (array - size) / sd
            weights = np.where(blunders, k**-2, 1).T
            # The tree's true size is integrated out, for each way in which blunders can fall on the crews.
            squares = z**2 @ weights - (z @ weights) ** 2 / weights.sum(axis=0)
            chance = np.log(np.where(blunders, share / k, 1 - share)).sum(axis=1) - np.log(weights.sum(axis=0)) / 2
            total += np.logaddexp.reduce(chance - squares / 2, axis=1).sum() - (crews - 1) * np.log(sd).sum()
        return float(total)

    mode = scipy.optimize.minimize(lambda x: -log_density(x), _PRIOR_MEAN)
    centre = mode.x
    covariance = 2 * mode.hess_inv
    # The first round only adapts the proposal for the second.
    for n in (_PROPOSALS // 3, _PROPOSALS):
        t = random.standard_normal((n, 4)) / np.sqrt(random.chisquare(_TAIL_FREEDOM, (n, 1)) / _TAIL_FREEDOM)
        points = centre + t @ np.linalg.cholesky(covariance).T
        with np.errstate(all="ignore"):
            found = np.nan_to_num([log_density(point) for point in points], nan=-np.inf)
        weights = special.softmax(found + (_TAIL_FREEDOM + 4) / 2 * np.log1p((t**2).sum(axis=1) / _TAIL_FREEDOM))
        centre = weights @ points
        covariance = np.cov(points.T, aweights=weights, ddof=0) + covariance / 20
    return parameters(points[random.choice(len(points), _DRAWS, p=weights)].T)
