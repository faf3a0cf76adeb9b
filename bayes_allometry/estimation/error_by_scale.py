"""How large each source of model error is for one tree, for one plot and for the population."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..memory import return_freed_memory
from ..prediction.sums import Blocks, Request
from .budget import variance_alone
from .model_totals import ModelRun
from .side_runs import totals_of
from .tabulate import Tabulation

_MOST_TREES = 100
_MOST_PLOTS = 15
_TREES_IN_PLOTS = 2000
_MOST_DRAWS = 500
COLUMNS = ["quantity", "scale", "source", "se_pct"]


def scales_table(run: ModelRun, tabulation: Tabulation) -> pd.DataFrame:
    return_freed_memory(len(run.tree_list))
    plot = run.expansion.tree_plot[_weights(run) != 0]
    groups = spaced_groups(np.bincount(plot), pd.unique(plot))
    return scales_of_groups(group_variances(run, groups), tabulation, run.expansion.factors.shape[1] - 1)


def scales_of_groups(variances: pd.DataFrame, tabulation: Tabulation, stock: int) -> pd.DataFrame:
    """Each source's SE in per cent of the first output. For a change, they are those of the final `stock`.

    For trees and for plots, it is the root mean square over the `group_variances`.
    """
    means = variances.sort_values("group", kind="stable").groupby(["scale", "source"], sort=False)["variance"].mean()
    rows = [(*key, 100 * variance**0.5) for key, variance in zip(means.index, means, strict=True)]
    statistic = next(iter(tabulation.combined))
    if rows and (estimate := abs(tabulation.combined[statistic].estimate[0, stock])):
        of_sources: Counter[str] = Counter()
        for line, draws in tabulation.expanded.side_totals.items():
            of_sources[line.source.name] += variance_alone(tabulation, statistic, draws)[0, stock]
        rows += [("population", name, 100 * v**0.5 / estimate) for name, v in of_sources.items() if v > 0]
    return pd.DataFrame([(tabulation.outputs[stock].name, *row) for row in rows], columns=COLUMNS)


def spaced_groups(n_trees: np.ndarray, order: np.ndarray) -> pd.DataFrame:
    """Evenly spaced trees, and evenly spaced plots, from each plot's number of trees and the plots' order in the run.

    A group is its plot's trees from `start` to `stop`.
    """
    ends, plots = np.cumsum(n_trees[order]), np.flatnonzero(n_trees)
    trees = _spaced(n_trees.sum(), _MOST_TREES)
    rank = np.searchsorted(ends, trees, "right")
    within = trees - (ends - n_trees[order])[rank]
    groups = [("tree", plot, start, start + 1) for plot, start in zip(order[rank], within, strict=True)]
    if len(plots) > 1:
        n_plots = int(np.clip(_TREES_IN_PLOTS * len(plots) / n_trees.sum(), 1, _MOST_PLOTS))
        groups += [("plot", plot, 0, n_trees[plot]) for plot in plots[_spaced(len(plots), n_plots)]]
    return pd.DataFrame(groups, columns=["scale", "plot", "start", "stop"])


def group_variances(run: ModelRun, groups: pd.DataFrame) -> pd.DataFrame:
    """For each of these `spaced_groups` and each source: the variance of its sum, over the square of its mean."""
    tree_list, parameters = run.tree_list, run.parameters
    scenarios = {source.name: run.scenario.only(source) for source in run.sources}
    if not len(groups) or not scenarios:
        return pd.DataFrame(columns=["group", "scale", "source", "variance"])
    weights = _weights(run)
    plot = np.where(weights != 0, run.expansion.tree_plot, -1)
    near = np.flatnonzero(np.isin(plot, groups["plot"]))
    members = [near[plot[near] == own][start:stop] for own, start, stop in groups[["plot", "start", "stop"]].to_numpy()]
    rows = np.concatenate(members)
    taken, position = np.unique(rows, return_inverse=True)
    columns = np.repeat(np.arange(len(groups)), [len(trees) for trees in members])
    to_groups = sparse.csr_array((weights[rows], (position, columns)), (len(taken), len(groups)))
    first = replace(parameters, model=replace(parameters.model, outputs=parameters.model.outputs[:1]))
    requests = [Request(scenario, to_groups) for scenario in scenarios.values()]
    draws = min(run.options.draws, _MOST_DRAWS)
    sums = np.array(totals_of(tree_list.take(taken), first, requests, draws, Blocks(threads=1)))[:, :, 0]
    return pd.DataFrame(
        [
            (group, scale, source, values.var(ddof=1) / values.mean() ** 2)
            for group, scale, of_group in zip(groups.index, groups["scale"], sums.swapaxes(0, 1), strict=True)
            for source, values in zip(scenarios, of_group, strict=True)
            if values.mean()
        ],
        columns=["group", "scale", "source", "variance"],
    )


def _weights(run: ModelRun) -> np.ndarray:
    return run.expansion.whole_weights * run.expansion.factors[:, -1]  # the last component is the final stock


def _spaced(n_items: int, most: int) -> np.ndarray:
    n = min(most, n_items)
    return ((np.arange(n) + 0.5) * n_items / max(n, 1)).astype(int)
