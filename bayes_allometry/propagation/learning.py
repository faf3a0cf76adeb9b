"""How much of a result's model variance would go if more trees of this forest were felled or measured.

This is a linear Bayesian forecast. Candidate trees are drawn from the inventory in proportion to their basal area,
and predicted on the run's own noise. Measuring them would remove the part of the result that they covary with.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..fitting.fit import Fit
from ..model.graph import Regression
from ..numerics import even_shares
from .engine import Blocks, Request, propagate
from .parameters import Parameters
from .scenario import Scenario
from .stand import Stand

SAMPLE_SIZES = np.array([0, 1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100, 150, 200, 300, 500])
_CANDIDATES = 200


def learning_curves(
    fit: Fit, stand: Stand, parameters: Parameters, scenario: Scenario, weights: np.ndarray, totals: np.ndarray
) -> dict[str, np.ndarray]:
    """For each regression, the share of the variance of `totals` (outputs, draws) removed at each of SAMPLE_SIZES."""
    draws, curves = totals.shape[1], {}
    deviations = totals - totals.mean(axis=1, keepdims=True)
    deviations /= np.maximum(np.linalg.norm(deviations, axis=1, keepdims=True), 1e-300)
    basal_area = np.nan_to_num(np.abs(weights) * stand.measured.get("dbh", 1.0) ** 2)
    for name, needs in stand.needs.items():
        regression = fit.model.quantities[name]
        shared = frozenset(s for s in scenario.on if s[0] == name and s[1] in ("parameters", "site", "species"))
        if (
            not isinstance(regression, Regression)
            or "section_height" in regression.inputs
            or not shared
            or not (needs * basal_area).any()
        ):
            continue
        cumulative = np.cumsum(needs * basal_area)
        trees = stand.take(np.searchsorted(cumulative, cumulative[-1] * even_shares(_CANDIDATES)))
        requests = [
            Request(Scenario(on), sparse.eye_array(_CANDIDATES, format="csr"))
            for on in (shared, frozenset({(name, "residual")}))
        ]
        alone = replace(parameters, model=replace(fit.model, outputs=(name,)))
        blocks = [results for _, results in propagate(trees, alone, requests, draws, Blocks(threads=1))]
        signal, noise = (np.concatenate([results[i].values[:, 0] for results in blocks]) for i in (0, 1))
        with np.errstate(all="ignore"):
            signal, noise = (regression.link.sampled(values) for values in (signal, noise))
            scaled = np.nan_to_num(
                (signal - signal.mean(axis=1, keepdims=True)) / noise.std(axis=1, keepdims=True), posinf=0, neginf=0
            )
        sizes, directions = np.linalg.eigh(scaled @ scaled.T / draws)
        # n trees are taken as n / 200 of each candidate.
        shares = (deviations @ scaled.T @ directions) ** 2 / draws
        curves[name] = shares @ (SAMPLE_SIZES / (np.maximum(sizes, 0)[:, None] * SAMPLE_SIZES + _CANDIDATES))
    return curves
