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

from ..findings import Findings, InputError, count, listing
from ..model.graph import Model
from ..model.measurement_error import MeasurementError
from ..tables.table import Table
from .data.sample import measured

_FEWEST_TREES, _MOST_CREWS = 10, 6
_PROPOSALS, _DRAWS, _TAIL_FREEDOM = 3000, 1000, 5
# Of log a (in typical sizes), log b, the logit of the share of blunders, and log (k - 1).
_PRIOR_MEAN = np.array([-5.0, -5.0, -3.0, 1.5])
_PRIOR_SD = np.array([1.5, 1.5, 1.0, 0.75])


def with_repeats(model: Model, table: Table, seed: int, findings: Findings) -> Model:
    """The model with the error of every input that the table repeats."""
    tags = pd.DataFrame(
        {"plot": table.labels("plot").codes, "tree": table.complete_labels("tree", "pairs the repeats").codes}
    )
    tree, errors = tags.groupby(["plot", "tree"]).ngroup().to_numpy(), {}
    for name in model.inventory_units:
        values = measured(table, model.quantities[name])
        symbol = model.quantities[name].unit.symbol
        rows = pd.DataFrame({"tree": tree, "value": values}).query("value > 0").sort_values("tree", kind="stable")
        crews = rows.groupby("tree")["value"].transform("size")
        if rows.empty:
            continue
        if crews.max() > _MOST_CREWS or (n := rows["tree"][crews > 1].nunique()) < _FEWEST_TREES:
            raise InputError(
                f"{table.name} must repeat {name} on {_FEWEST_TREES} trees or more, with a row for each of 2 to "
                f"{_MOST_CREWS} crews. Rows are of one tree if their 'tree' and 'plot' are the same."
            )
        repeats = [rows["value"][crews == m].to_numpy().reshape(-1, m) for m in np.unique(crews[crews > 1])]
        draws = _posterior(repeats, np.random.default_rng(seed))
        errors[name] = MeasurementError(fitted=draws)
        (a, b, share, k) = np.median(draws, axis=1)
        once = f" {count((crews == 1).sum(), 'tree')} measured only once say nothing." if (crews == 1).any() else ""
        findings.add(
            f"From {count(n, 'tree')} in {table.name}, the error of {name} has an SD of {a:.2g} {symbol} + {b:.2%} of "
            f"its size, and {k:.0f} times that in {share:.1%} of measurements.{once}"
        )
    if not errors:
        raise InputError(f"{table.name} has none of the model's inputs: {listing(model.inventory_units)}.")
    return replace(model, errors={**model.errors, **errors})


def _posterior(repeats: list[np.ndarray], random: np.random.Generator) -> np.ndarray:
    """(4, draws) of a, b, the share of blunders and k. Each array is (trees, crews)."""
    values = np.unique(np.concatenate([array.ravel() for array in repeats]).round(9))
    typical = float(np.median(np.concatenate([array.ravel() for array in repeats])))
    # Rounding alone gives this SD. Without it, the many exact repeats would make an SD of zero infinitely likely.
    floor = (np.diff(values).min() if len(values) > 1 else 0) / np.sqrt(12)

    def parameters(x: np.ndarray) -> np.ndarray:
        return np.array([floor + typical * np.exp(x[0]), np.exp(x[1]), special.expit(x[2]), 1 + np.exp(x[3])])

    def log_density(x: np.ndarray) -> float:
        a, b, share, k = parameters(x)
        total = -0.5 * np.sum(((x - _PRIOR_MEAN) / _PRIOR_SD) ** 2)
        for array in repeats:
            crews, size = array.shape[1], array.mean(axis=1, keepdims=True)
            blunders = np.array(list(itertools.product([0, 1], repeat=crews)))
            sd = a + b * size
            z, weights = (array - size) / sd, np.where(blunders, k**-2, 1).T
            # The tree's true size is integrated out, for each way in which blunders can fall on the crews.
            squares = z**2 @ weights - (z @ weights) ** 2 / weights.sum(axis=0)
            chance = np.log(np.where(blunders, share / k, 1 - share)).sum(axis=1) - np.log(weights.sum(axis=0)) / 2
            total += np.logaddexp.reduce(chance - squares / 2, axis=1).sum() - (crews - 1) * np.log(sd).sum()
        return float(total)

    mode = scipy.optimize.minimize(lambda x: -log_density(x), _PRIOR_MEAN)
    centre, covariance = mode.x, 2 * mode.hess_inv
    for n in (_PROPOSALS // 3, _PROPOSALS):
        t = random.standard_normal((n, 4)) / np.sqrt(random.chisquare(_TAIL_FREEDOM, (n, 1)) / _TAIL_FREEDOM)
        points = centre + t @ np.linalg.cholesky(covariance).T
        with np.errstate(all="ignore"):
            found = np.nan_to_num([log_density(point) for point in points], nan=-np.inf)
        weights = special.softmax(found + (_TAIL_FREEDOM + 4) / 2 * np.log1p((t**2).sum(axis=1) / _TAIL_FREEDOM))
        centre = weights @ points
        covariance = np.cov(points.T, aweights=weights, ddof=0) + covariance / 20
    return parameters(points[random.choice(len(points), _DRAWS, p=weights)].T)
