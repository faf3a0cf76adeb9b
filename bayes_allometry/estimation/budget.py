"""The uncertainty budget: the variance of each estimate, split by source.

`sampling` is the variance with every source off. A source's variance is that between draws when it alone is on, on the
same noise, with its part of W - D: the model error that shows as differences between plots. `rubin` adds that part and
`corrected` takes it off. What is left, of either sign, is the interaction, so the lines add up to the total variance.

The table of scales shows how large each source is for one tree, for one plot and for the population.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..model.sources import INTERACTION, SAMPLING, BudgetLine
from ..prediction.sums import Blocks, Request
from ..survey.combining import between_draws
from .main_rows import KEYS
from .population import Population
from .predictions import Prediction
from .tabulate import Tabulation
from .variance_decomposition import totals_of

Variances = dict[BudgetLine, np.ndarray]  # (domains, outputs)


def budget_table(
    tabulation: Tabulation, exact: Tabulation, lines: Sequence[BudgetLine], totals: Mapping[BudgetLine, np.ndarray]
) -> pd.DataFrame:
    """The table of variances, from each line's `totals` when it alone is on. `exact` has every source off.

    A line that has no totals has no variance.
    """
    columns = {}
    for statistic, combined in tabulation.combined.items():
        alone = {line: np.zeros_like(combined.estimate) for line in lines}
        alone |= {line: variance_alone(tabulation, statistic, draws) for line, draws in totals.items()}
        rubin, corrected = (tabulation.combine(statistic, rule) for rule in ("rubin", "corrected"))
        parts = _shared_out(np.maximum(rubin.sampling_variance - corrected.sampling_variance, 0), alone)
        sign = 1 if tabulation.options.combine == "rubin" else -1
        alone = {line: np.maximum(variance + sign * parts[line], 0) for line, variance in alone.items()}
        sampling = exact.combined[statistic].sampling_variance
        columns[statistic] = {
            SAMPLING.name: sampling,
            **{line.label: variance for line, variance in alone.items()},
            INTERACTION.name: combined.variance - sampling - sum(alone.values()),
        }
    wide = tabulation.frame(columns).set_index(KEYS).rename_axis(columns="source")
    shares = wide.div(wide.sum(axis=1, skipna=False), axis=0)
    return pd.DataFrame({"variance": wide.stack(), "share": shares.stack()}).reset_index()


def variance_alone(tabulation: Tabulation, statistic: str, totals: np.ndarray) -> np.ndarray:
    """A statistic's variance between the draws of the totals with one source on."""
    return between_draws(tabulation.scaled(statistic, totals))


def _shared_out(excess: np.ndarray, between: Mapping[BudgetLine, np.ndarray]) -> Variances:
    """W - D by source, in proportion to their variances between draws.

    An error that is independent between plots adds as much to W as it has between draws. So the errors that average
    out take up to that much first, and then the effects of groups. The rest is from errors that scale all plots alike.
    """
    parts = {line: np.zeros_like(excess) for line in between}
    for lines, most in (
        ([line for line in between if line.source.averages_out], 1),
        ([line for line in between if line.source.groupings], 1),
        (list(between), np.inf),
    ):
        available = sum((between[line] for line in lines), np.zeros_like(excess))
        ratio = np.minimum(excess / np.where(available > 0, available, np.inf), most)
        parts |= {line: parts[line] + ratio * between[line] for line in lines}
        excess = excess - ratio * available
    return parts


_MOST_TREES = 100
_MOST_PLOTS = 15
_TREES_IN_PLOTS = 2000
_MOST_DRAWS = 500
SCALES_COLUMNS = ["quantity", "scale", "source", "se_pct"]


def scales_table(
    variances: pd.DataFrame, tabulation: Tabulation, totals: Mapping[BudgetLine, np.ndarray], stock: int
) -> pd.DataFrame:
    """Each source's SE in per cent of the first output. `stock` is its position, which for a change is the end's.

    For trees and for plots, it is the root mean square over the `sampled_variances`. For the population, it is from
    the `totals` with each source on alone.
    """
    means = variances.groupby(["scale", "source"], sort=False)["variance"].mean()
    rows = [(*key, 100 * variance**0.5) for key, variance in zip(means.index, means, strict=True)]
    rows.sort(key=lambda row: row[0] != "tree")
    statistic = next(iter(tabulation.combined))
    estimate = abs(tabulation.combined[statistic].estimate[0, stock])
    if rows and estimate:
        of_sources: Counter[str] = Counter()
        for line, draws in totals.items():
            of_sources[line.source.name] += variance_alone(tabulation, statistic, draws)[0, stock]
        rows += [("population", name, 100 * v**0.5 / estimate) for name, v in of_sources.items() if v > 0]
    return pd.DataFrame([(tabulation.outputs[stock].name, *row) for row in rows], columns=SCALES_COLUMNS)


def sampled_variances(prediction: Prediction) -> pd.DataFrame:
    """For evenly spaced trees and plots, and for each source: the variance of the value over its squared mean."""
    expansion, parameters = prediction.expansion, prediction.parameters
    weights = expansion.whole_weights * expansion.factors[:, -1]  # the last component is the final stock
    groups = _spaced_groups(prediction, np.flatnonzero(weights))
    scenarios = {source.name: prediction.scenario.only(source) for source in prediction.sources}
    found = []
    if groups and scenarios:
        rows = np.concatenate([trees for _, trees in groups])
        taken, position = np.unique(rows, return_inverse=True)
        group = np.repeat(np.arange(len(groups)), [len(trees) for _, trees in groups])
        to_groups = sparse.csr_array((weights[rows], (position, group)), (len(taken), len(groups)))
        of_first_output = replace(parameters, model=replace(parameters.model, outputs=parameters.model.outputs[:1]))
        requests = [Request(scenario, to_groups) for scenario in scenarios.values()]
        draws = min(prediction.options.draws, _MOST_DRAWS)
        sums = totals_of(prediction.tree_list.take(taken), of_first_output, requests, draws, Blocks(threads=1))
        for i, (scale, _) in enumerate(groups):
            for source, of_source in zip(scenarios, sums, strict=True):
                values = of_source[i, 0]
                if values.mean():
                    found.append((scale, source, values.var(ddof=1) / values.mean() ** 2))
    return pd.DataFrame(found, columns=["scale", "source", "variance"]).astype({"variance": float})


def _spaced_groups(prediction: Prediction, counted: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Some of the `counted` trees one by one, and then those of some plots, each after the name of its scale."""
    population = prediction.population
    plot = prediction.expansion.tree_plot[counted]
    plots = np.unique(plot)
    groups = [("tree", counted[[i]]) for i in _spaced(population, len(counted), _MOST_TREES)]
    if len(plots) > 1:
        n_plots = int(np.clip(_TREES_IN_PLOTS * len(plots) / len(counted), 1, _MOST_PLOTS))
        groups += [("plot", counted[plot == plots[i]]) for i in _spaced(population, len(plots), n_plots)]
    return groups


def _spaced(population: Population, n_items: int, most: int) -> np.ndarray:
    positions = population.evenly_spaced(most, n_items) * n_items
    return np.minimum(positions.round(6).astype(int), n_items - 1)  # rounding must not move a whole number down
