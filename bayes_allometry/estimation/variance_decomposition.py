"""The variance decomposition: the totals with one source of error on at a time, on the same noise as the answer.

For a large inventory these runs are cut short. Every tree is then predicted
in a few draws only, which gives the totals T. Those are extended to all draws d:

- If the errors are independent between groups g of trees, the groups' draws are paired anew:

      T*[d + few k] = sum over g of T_g[(d + g k) mod few],    k = 0, 1, ...

  That gains nothing where one tree holds most of the error. So the largest are in no group, and have all draws.

- Otherwise a weighted subsample of the trees is predicted in every draw. Its total S is a control variate:

      T*[d] = b S[d] + (T - b S)[d mod few],    b = cov(T, S) / var(S) in the few draws

  What trees share is in S, and has the precision of all draws. What S misses has that of a few, but is never lost.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from ..engine.noise import SMALLEST_LATTICE, combine_keys, keys_of
from ..model.sources import FIELD_ERRORS, MODEL_SOURCES, ROOTS, USUAL_SOURCES, BudgetLine
from ..options.commands import BudgetKind
from ..prediction.scenario import Parameters, Scenario
from ..prediction.sums import Blocks, Request, propagate
from ..prediction.tree_list import TreeList
from ..progress import progress
from .predictions import Prediction
from .roots import Roots

_SAMPLE_SIZE = 1500  # trees for the whole, and as many again for all its domains
_MOST_TREES_IN_FULL = 5000
_N_GROUPS = 16


@dataclass(frozen=True)
class Subsample:
    """Weighted trees that stand for all, and that are predicted in every draw."""

    rows: np.ndarray  # in the tree list
    weights: sparse.csr_array  # (rows, domains)
    factors: np.ndarray  # (rows, components)
    certain: np.ndarray  # those of the rows that stand for themselves alone

    def only(self, rows: np.ndarray) -> "Subsample":
        """The subsample of some of the `certain` rows alone."""
        own = np.searchsorted(self.rows, rows)
        return Subsample(rows, self.weights[own], self.factors[own], rows)

    def totals(
        self, trees: TreeList, parameters: Parameters, scenarios: Sequence[Scenario], draws: int, blocks: Blocks
    ) -> list[np.ndarray]:
        """S in each scenario, as (domains, sums, draws)."""
        requests = [Request(scenario, self.weights, self.factors) for scenario in scenarios]
        return totals_of(trees.take(self.rows), parameters, requests, draws, blocks)


@dataclass(frozen=True)
class SourceSums:
    """The totals with one source on. Those of two partitions add up, as both have as many draws and groups."""

    of_groups: np.ndarray  # (groups, domains, sums, few draws)
    of_sample: np.ndarray | None  # (domains, sums, draws)
    of_largest: np.ndarray | int  # the same, of the trees that are in no group

    def __add__(self, other: "SourceSums") -> "SourceSums":
        of_sample = None if self.of_sample is None or other.of_sample is None else self.of_sample + other.of_sample
        return SourceSums(self.of_groups + other.of_groups, of_sample, self.of_largest + other.of_largest)

    def draws(self, n: int) -> np.ndarray:
        """T*, as (domains, sums, n)."""
        if self.of_sample is not None:
            return with_control_variate(self.of_groups[0], self.of_sample)
        few = self.of_groups.shape[-1]
        k, d = np.divmod(np.arange(n), few)
        paired = [group[..., (d + g * k) % few] for g, group in enumerate(self.of_groups)]
        return np.sum(paired, axis=0) + self.of_largest


def budget_lines(prediction: Prediction, kind: BudgetKind) -> list[BudgetLine]:
    """The lines of the budget that are model error: one for each source, or for each source of each quantity."""
    if kind == "none":
        return []
    if kind == "detailed":
        lines = [BudgetLine(switch.source, switch.quantity) for switch in prediction.switches]
    else:
        listed = {*USUAL_SOURCES, *(switch.source for switch in prediction.switches)}
        lines = [BudgetLine(source) for source in MODEL_SOURCES if source in listed]
    return lines if prediction.expansion.roots is None else [*lines, BudgetLine(ROOTS)]


def sums_by_source(
    prediction: Prediction, lines: Sequence[BudgetLine], sample: Subsample | None
) -> dict[BudgetLine, SourceSums]:
    """Run each line of the budget alone, unless it is off. With no `sample`, every tree is predicted in every draw."""
    scenarios = {line: prediction.scenario.only(line.source, line.quantity) for line in lines}
    alone = {line: scenario for line, scenario in scenarios.items() if scenario.on}
    roots = prediction.expansion.roots
    if BudgetLine(ROOTS) in lines and roots is not None and roots.is_drawn:
        alone[BudgetLine(ROOTS)] = Scenario()  # its error is drawn after the trees are summed
    if not alone:
        return {}
    with progress("Splitting the variance by source", prediction.options.quiet, logged=False):
        return dict(zip(alone, _sums_in(prediction, list(alone.values()), sample), strict=True))


def totals_by_source(
    sums: Mapping[BudgetLine, SourceSums], roots: Roots | None, draws: int
) -> dict[BudgetLine, np.ndarray]:
    """Each line's totals of the reported quantities, as (domains, quantities, draws)."""
    totals = {line: own.draws(draws) for line, own in sums.items()}
    if roots is None:
        return totals
    return {line: roots.added(own, draws if line.source == ROOTS else None) for line, own in totals.items()}


def few_draws(prediction: Prediction) -> int:
    """The number of draws in which every tree is predicted: a sixteenth, in whole lattices, if that saves much."""
    whole, draws = prediction.population.whole, prediction.options.draws
    n_trees = len(prediction.tree_list) if whole is None else whole.n_trees[0]
    few = SMALLEST_LATTICE * max(draws // (16 * SMALLEST_LATTICE), 1)
    return draws if n_trees <= _MOST_TREES_IN_FULL or draws <= 2 * few else few


def with_control_variate(totals: np.ndarray, of_sample: np.ndarray) -> np.ndarray:
    """T*, from the totals T in a few draws and the subsample's totals S in all."""
    few = totals.shape[-1]
    t, s = (each[..., :few] - each[..., :1] for each in (totals, of_sample))  # so that a constant is exactly zero
    s = s - s.mean(axis=-1, keepdims=True)
    squares = (s * s).sum(axis=-1, keepdims=True)
    b = (t * s).sum(axis=-1, keepdims=True) / np.where(squares > 0, squares, np.inf)
    return b * of_sample + (totals - b * of_sample[..., :few])[..., np.arange(of_sample.shape[-1]) % few]


def subsample_of(prediction: Prediction) -> Subsample | None:
    """The subsample, if the runs are cut short.

    A tree's chance follows its share of each domain's total of each component, and its two visits go together. A
    partition takes its share of each domain's sample.
    """
    if few_draws(prediction) == prediction.options.draws:
        return None
    keys, sizes = prediction.tree_list.keys, prediction.expected[prediction.fit.model.outputs[0]]
    to_domains, factors = prediction.expansion.to_domains, prediction.expansion.to_plots.factors
    population = prediction.population
    shares = 1 if population.whole is None else population.domains.n_trees / np.maximum(population.whole.n_trees, 1)
    n_domains, magnitudes, chances = to_domains.shape[1], abs(to_domains), np.zeros(len(keys))
    wanted = shares * _SAMPLE_SIZE / factors.shape[1] / np.append(1, np.full(n_domains - 1, n_domains - 1))
    for factor in factors.T:
        own = np.abs(sizes * factor)
        totals = own @ magnitudes
        chances += own * (magnitudes @ (wanted / np.where(totals > 0, totals, np.inf)))
    first = np.flatnonzero(keys[1:] == keys[:-1])
    chances[first] = chances[first + 1] = np.maximum(chances[first], chances[first + 1])
    rows = np.flatnonzero(keys < chances * 2.0**64)
    weights = sparse.diags_array(1 / np.minimum(chances[rows], 1)) @ to_domains[rows]
    return Subsample(rows, sparse.csr_array(weights), factors[rows], rows[chances[rows] >= 1])


def _sums_in(prediction: Prediction, scenarios: Sequence[Scenario], sample: Subsample | None) -> list[SourceSums]:
    trees, parameters, to_domains = prediction.tree_list, prediction.parameters, prediction.expansion.to_domains
    draws, blocks = prediction.options.draws, Blocks.of(prediction.options)
    n_domains = to_domains.shape[1]
    of_largest: dict[Scenario, np.ndarray] = {}
    grouped = [each for each in scenarios if sample is not None and all(s.source.averages_out for s in each.on)]
    weights = dict.fromkeys(scenarios, to_domains)
    for by_plot in (False, True):
        alike = [each for each in grouped if by_plot == any(s.quantity in FIELD_ERRORS for s in each.on)]
        if alike and sample is not None:
            groups, rows = _independent_groups(trees, parameters, by_plot, sample.certain)
            weights |= dict.fromkeys(alike, _to_groups(to_domains, groups, rows))
            largest = sample.only(rows)
            of_largest |= zip(alike, largest.totals(trees, parameters, alike, draws, blocks), strict=True)
    requests = [Request(scenario, weights[scenario], prediction.expansion.to_plots.factors) for scenario in scenarios]
    totals = totals_of(trees, parameters, requests, few_draws(prediction), blocks)
    shared = [scenario for scenario in scenarios if scenario not in grouped]
    of_sample = (
        dict(zip(shared, sample.totals(trees, parameters, shared, draws, blocks), strict=True)) if sample else {}
    )
    return [
        SourceSums(total.reshape(-1, n_domains, *total.shape[1:]), of_sample.get(scenario), of_largest.get(scenario, 0))
        for scenario, total in zip(scenarios, totals, strict=True)
    ]


def _to_groups(to_domains: sparse.csr_array, groups: np.ndarray, left_out: np.ndarray) -> sparse.csr_array:
    n_domains, n_entries, weights = to_domains.shape[1], np.diff(to_domains.indptr), to_domains.data
    columns = np.repeat(groups, n_entries).astype(np.int32) * n_domains + to_domains.indices
    if len(left_out):
        is_kept = np.ones(len(groups), bool)
        is_kept[left_out] = False
        weights = weights * np.repeat(is_kept, n_entries)
    return sparse.csr_array((weights, columns, to_domains.indptr), (len(groups), _N_GROUPS * n_domains))


def totals_of(
    trees: TreeList, parameters: Parameters, requests: Sequence[Request], draws: int, blocks: Blocks
) -> list[np.ndarray]:
    """Each request's sums over all the trees, as (its sums, outputs x components, draws)."""
    n_outputs = len(parameters.model.outputs)
    totals = [np.zeros((each.weights.shape[1], n_outputs * each.n_components, draws)) for each in requests]
    for _, found in propagate(trees, parameters, requests, draws, blocks) if requests else ():
        for total, sums in zip(totals, found, strict=True):
            total[sums.keys] += sums.values
    return totals


def _independent_groups(
    trees: TreeList, parameters: Parameters, by_plot: bool, large: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each tree's group, such that no two groups share a residual or an error of measurement.

    The first group has all the trees that such errors tie together. With the groups come those
    of the `large` rows that share no such error with any smaller tree.
    """
    is_tied = np.zeros(len(trees), bool)
    for regression in parameters.model.regressions:
        if regression.shared and regression.name in trees.needs:
            is_tied |= trees.needs[regression.name]
    for kind, errors in trees.carried_errors.items():
        is_tied |= (errors != 0) & (kind != "own")
    keys = keys_of(trees.plots.categories)[trees.plots.codes] if by_plot else trees.keys
    groups = (combine_keys(keys, keys) % np.uint64(_N_GROUPS)).astype(np.int8)
    if is_tied.any():
        groups[np.isin(keys, keys[is_tied])] = 0
    large = large[~is_tied[large]]
    if len(large):
        others = np.setdiff1d(np.flatnonzero(pd.Index(keys).isin(keys[large])), large)
        large = large[~np.isin(keys[large], keys[others])]
    return groups, large
