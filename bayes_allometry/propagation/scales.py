"""How large each source of model error is for one tree and for one plot."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from .engine import Blocks, Request, propagate
from .parameters import Parameters
from .scenario import Scenario
from .stand import Stand

_MOST_TREES = 100
_MOST_PLOTS = 15
_TREES_IN_PLOTS = 2000
_MOST_DRAWS = 500


def errors_by_scale(
    stand: Stand,
    parameters: Parameters,
    scenarios: Mapping[str, Scenario],
    plot: np.ndarray,
    weights: np.ndarray,
    draws: int,
) -> dict[str, dict[str, float]]:
    """The first output's SE in per cent, by scale and source: the RMS over evenly spaced trees and plots."""
    counted = np.flatnonzero(weights)
    if not len(counted) or not scenarios:
        return {}
    plots = np.unique(plot[counted])
    members = {"tree": [np.array([tree]) for tree in _spaced(counted, _MOST_TREES)]}
    if len(plots) > 1:
        n_plots = int(np.clip(_TREES_IN_PLOTS * len(plots) / len(counted), 1, _MOST_PLOTS))
        members["plot"] = [counted[plot[counted] == each] for each in _spaced(plots, n_plots)]
    groups = [trees for scale in members.values() for trees in scale]
    rows = np.concatenate(groups)
    taken, position = np.unique(rows, return_inverse=True)
    columns = np.repeat(np.arange(len(groups)), [len(trees) for trees in groups])
    to_groups = sparse.csr_array((weights[rows], (position, columns)), (len(taken), len(groups)))
    first = replace(parameters, model=replace(parameters.model, outputs=parameters.model.outputs[:1]))
    requests = [Request(scenario, to_groups) for scenario in scenarios.values()]
    draws = min(draws, _MOST_DRAWS)
    sums = np.zeros((len(requests), len(groups), draws))
    for _, results in propagate(stand.take(taken), first, requests, draws, Blocks(threads=1)):
        for total, found in zip(sums, results, strict=True):
            total[found.keys] += found.values[:, 0]
    scale = np.repeat(list(members), [len(each) for each in members.values()])
    means = np.abs(sums.mean(axis=2))
    return {
        name: {
            source: 100 * float(np.mean(values[kept].var(axis=1, ddof=1) / mean[kept] ** 2)) ** 0.5
            for source, values, mean in zip(scenarios, sums, means, strict=True)
            if (kept := (scale == name) & (mean > 0)).any()
        }
        for name in members
    }


def _spaced(items: np.ndarray, most: int) -> np.ndarray:
    n = min(most, len(items))
    return items[((np.arange(n) + 0.5) * len(items) / n).astype(int)]
