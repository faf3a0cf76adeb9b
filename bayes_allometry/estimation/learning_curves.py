"""How much of a result's model variance would go if n more trees of this forest were felled or measured.

This is a linear Bayesian forecast, on the run's own draws. K candidate trees are picked from the inventory in
proportion to their basal area. For one regression, on the scale of its link:

    x   (K,) the candidates' expected values, each in units of its own residual SD. They vary from draw to draw with
        the errors that trees share, and have the covariance S = U diag(s) U'
    T   the total, scaled to variance 1, with c = cov(x, T)

Measuring n trees is taken as measuring each candidate n / K times, which gives x with noise of variance K / n. The
share of the variance of T that this explains is

    c' (S + (K / n) I)^-1 c  =  sum over j of (U_j' c)² n / (n s_j + K)

The best trees to fell are picked one at a time: the candidate with the greatest c_k² / (S_kk + 1), given those before.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..model.conditions import labels_of
from ..model.graph import Model, Regression
from ..model.sources import RESIDUAL
from ..numerics import even_shares
from ..prediction.scenario import Scenario, Switch
from ..prediction.sums import Blocks, Request, propagate
from ..prediction.tree_list import TreeList
from ..tables.units import STANDARD_UNITS
from .change_components import Output
from .collector import Expanded
from .model_totals import ModelRun

COLUMNS = ["quantity", "measured", "n_trees", "share_of_model_variance_removed"]
TO_FELL_COLUMNS = ["quantity", "measured", "order", "species", "dbh_cm", "share_of_model_variance_removed"]
_MOST_TO_FELL = 20
_SAMPLE_SIZES = np.array([0, 1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100, 150, 200, 300, 500])
_CANDIDATES = 200


@dataclass(frozen=True)
class Candidates:
    x: np.ndarray  # less its mean, (candidates, draws)
    species: np.ndarray
    dbh: np.ndarray


def learning_tables(run: ModelRun, expanded: Expanded) -> tuple[pd.DataFrame, pd.DataFrame]:
    basal_area, candidates = basal_areas(run.tree_list, run.expansion.whole_weights), {}
    for name, needs in run.tree_list.needs.items():
        if can_be_measured(run.fit.model, run.scenario, name) and basal_area.any(where=needs):
            candidates[name] = candidates_at(run, name, picked(needs * basal_area)[0])
    return tables_of_candidates(candidates, run.fit.model, run.outputs, expanded)


def basal_areas(trees: TreeList, weights: np.ndarray) -> np.ndarray:
    """Up to a constant, of all that each tree stands for."""
    basal_area = np.abs(weights)
    basal_area *= trees.measured.get("dbh", 1.0) ** 2
    basal_area[np.isnan(basal_area)] = 0
    return basal_area


def can_be_measured(model: Model, scenario: Scenario, name: str) -> bool:
    quantity = model.quantities[name]
    is_of_trees = isinstance(quantity, Regression) and "section_height" not in quantity.inputs
    return is_of_trees and bool(scenario.of_coefficients(name).on)


def picked(chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The candidates' positions, and how far into its own chance each one falls, as a share of it.

    The `chances` are overwritten.
    """
    cumulative = np.cumsum(chances, out=chances)
    points = cumulative[-1] * even_shares(_CANDIDATES)
    positions = np.searchsorted(cumulative, points)
    before = np.where(positions > 0, cumulative[positions - 1], 0)
    return positions, (points - before) / (cumulative[positions] - before)


def candidates_at(run: ModelRun, name: str, rows: np.ndarray) -> Candidates:
    trees = run.tree_list.take(rows)
    species = pd.Series(np.asarray(labels_of(trees.table, "species"), object)).fillna("").to_numpy()
    x = _expected_values(run, run.fit.model.regression(name), trees)
    return Candidates(x, species, trees.table.measure("dbh", STANDARD_UNITS["dbh"]))


def tables_of_candidates(
    candidates: Mapping[str, Candidates], model: Model, outputs: Sequence[Output], expanded: Expanded
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """For each regression that could be measured and each output: a row for each n, and one for each tree to fell."""
    rows, to_fell = [], []
    for name, trees in candidates.items():
        s, c = _covariances(trees.x, expanded.of_draws["total"].draws[0])
        for output, own, curve in zip(outputs, c, _shares_removed(s, c), strict=True):
            rows += [(output.name, name, n, share) for n, share in zip(_SAMPLE_SIZES, curve, strict=True)]
            if not model.regression(name).is_trait and name not in model.predictors and own.any():
                to_fell += [(output.name, name, *tree) for tree in _best_trees(trees, s, own)]
    return pd.DataFrame(rows, columns=COLUMNS), pd.DataFrame(to_fell, columns=TO_FELL_COLUMNS)


def _expected_values(run: ModelRun, regression: Regression, trees: TreeList) -> np.ndarray:
    """x less its mean, (candidates, draws)."""
    scenarios = run.scenario.of_coefficients(regression.name), Scenario(frozenset({Switch(regression.name, RESIDUAL)}))
    requests = [Request(scenario, sparse.eye_array(len(trees), format="csr")) for scenario in scenarios]
    alone = replace(run.parameters, model=replace(run.fit.model, outputs=(regression.name,)))
    blocks = [sums for _, sums in propagate(trees, alone, requests, run.options.draws, Blocks(threads=1))]
    with np.errstate(all="ignore"):
        shared, own = (regression.link.sampled(np.concatenate([b[i].values[:, 0] for b in blocks])) for i in (0, 1))
        x = (shared - shared.mean(axis=1, keepdims=True)) / own.std(axis=1, keepdims=True)
    return np.nan_to_num(x, posinf=0, neginf=0)


def _covariances(x: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """S, and c of (outputs, candidates), from totals of (outputs, draws)."""
    draws = x.shape[1]
    deviations = totals - totals.mean(axis=1, keepdims=True)
    return x @ x.T / draws, deviations / np.maximum(deviations.std(axis=1, keepdims=True), 1e-300) @ x.T / draws


def _shares_removed(covariance: np.ndarray, c: np.ndarray) -> np.ndarray:
    """(outputs, sample sizes)"""
    s, directions = np.linalg.eigh(covariance)
    return (c @ directions) ** 2 @ (_SAMPLE_SIZES / (np.maximum(s, 0)[:, None] * _SAMPLE_SIZES + _CANDIDATES))


def _best_trees(trees: Candidates, covariance: np.ndarray, c: np.ndarray) -> list[tuple[int, str, float, float]]:
    """Each one's order, species and dbh, and the share that it removes with those before it."""
    removed, best = 0.0, []
    is_standing = np.ones(len(c), bool)
    for order in range(1, _MOST_TO_FELL + 1):
        variance = np.diag(covariance) + 1
        k = int(np.argmax(np.where(is_standing, c**2 / variance, -1)))
        removed += c[k] ** 2 / variance[k]
        gain, is_standing[k] = covariance[k] / variance[k], False
        c, covariance = c - gain * c[k], covariance - np.outer(gain, covariance[k])
        best.append((order, trees.species[k], trees.dbh[k], removed))
    return best
