"""From trees to plots to the population: the engine's sums, fed to the survey's estimator."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..labels import by_code, compacted, sorted_distinct, taken
from ..model.sources import ROOTS, BudgetLine
from ..numerics import OpenSums
from ..prediction.scenario import Parameters, Scenario
from ..prediction.sums import Blocks, Request, propagate
from ..prediction.tree_list import TreeList
from ..progress import Report
from ..survey.estimators import Estimator
from ..survey.totals import Denominator
from .change_components import Components
from .collector import Collected, Collector, Expanded
from .population import Population
from .roots import Roots
from .tree_order import plot_order, tree_order, tree_ranks

_VALUES_AT_ONCE = 1 << 21


class Expansion:
    """Sums by plot and domain are keyed so that they come out by stratum, then by cluster, then by plot."""

    def __init__(
        self,
        population: Population,
        components: Components,
        level: float,
        with_tree_means: bool = False,
        keys: np.ndarray | None = None,
        roots: Roots | None = None,
    ) -> None:
        domains, inventory = population.domains, population.inventory
        self.domains = domains
        self.estimator = population.estimator
        self.level, self.roots = level, roots
        self.n_domains = len(domains.names)
        self._plot_at = plot_order(population)
        self._rank = np.argsort(self._plot_at)
        ranks = tree_ranks(population)
        self._order = tree_order(ranks, keys)
        self.factors = self._ordered(components.factors)
        ranks, per_ha = self._ordered(ranks), self._ordered(inventory.trees_per_ha)
        members = domains.members(per_ha, self._order)
        self._to_plots = self._keyed(members, ranks)
        self.to_domains = _scaled(members, by_code(self.estimator.weights[self._plot_at], ranks))
        self._n_trees = domains.counts(components.counted)
        rest = population.rest
        self._is_shared = None if rest is None else rest.is_shared
        self.denominators = area_denominators(population) if rest is None else dict(rest.denominators)
        if with_tree_means:
            self.denominators["mean"] = _denominator(self.estimator, members, self._plot_at[ranks])

    @property
    def tree_order(self) -> np.ndarray:
        """The inventory's trees as they are summed."""
        return np.arange(len(self.factors)) if self._order is None else self._order

    @property
    def tree_plot(self) -> np.ndarray:
        """In `tree_order`."""
        inventory = self.domains.inventory
        return by_code(inventory.part_plot.astype(np.int32), self._ordered(inventory.tree_part))

    @property
    def whole_weights(self) -> np.ndarray:
        """(trees,) what each stands for in the total of the domain 'all'."""
        return self.to_domains.data[:: 1 if self.domains.tree_domain is None else 2]

    def of_values(self, values: np.ndarray, per_tree: bool, draws: int | None = None) -> Expanded:
        """Values with no model error: (trees, outputs) for each tree, or (parts, outputs) per hectare.

        With a number of draws, the root ratio's error is drawn.
        """
        expanded = self.collect_values(values, per_tree, draws).finish(self.estimator, self.denominators)
        return replace(expanded, side_totals={BudgetLine(ROOTS): expanded.of_draws["total"].draws} if draws else {})

    def collect_values(self, values: np.ndarray, per_tree: bool, draws: int | None = None) -> Collected:
        if per_tree:
            weights, values, factors = self._to_plots, self._ordered(values), self.sum_factors
        else:
            weights = self._keyed(self.domains.part_members, self._rank[self.domains.inventory.part_plot])
            factors = self._factors(np.ones((len(values), 1)), slice(None))
        keys, position = sorted_distinct(weights.indices, weights.shape[1])
        compact = sparse.csc_array(
            (np.ascontiguousarray(weights.data), position, weights.indptr), (len(keys), len(values))
        )
        sums = np.column_stack([compact @ (column * factor) for column in values.T for factor in factors.T])[:, :, None]
        n_outputs = self.with_roots(sums[:0], None).shape[1]
        collector = self._start(n_outputs, draws or 1)
        step = max(_VALUES_AT_ONCE // (n_outputs * (draws or 1)), 1)
        for rows in (slice(start, start + step) for start in range(0, len(keys), step)):
            self._add(collector, keys[rows].astype(int), self.with_roots(sums[rows], draws))
        return collector.collected(self._n_trees)

    def collect_model(
        self,
        tree_list: TreeList,
        parameters: Parameters,
        scenario: Scenario,
        draws: int,
        blocks: Blocks,
        report: Report,
    ) -> Collected:
        """`tree_list` is in `tree_order`."""
        n_sums = len(parameters.model.outputs) * self.sum_factors.shape[1]
        collector = self._start(self.with_roots(np.empty((0, n_sums, 1)), None).shape[1], draws)
        request, unfinished = Request(scenario, self._to_plots, self.sum_factors), OpenSums()
        for done, (sums,) in propagate(tree_list, parameters, [request], draws, blocks):
            next_key = int(self._to_plots.indices[self._to_plots.indptr[done]]) if done < len(tree_list) else np.inf
            keys, values = unfinished.add(sums.keys, sums.values, next_key)
            self._add(collector, keys, self.with_roots(values, self.root_draws(draws)))
            report(done / len(tree_list))
        return collector.collected(self._n_trees)

    @cached_property
    def sum_factors(self) -> np.ndarray:
        """(trees, sums of one output): the components, and those of each class of roots."""
        return self._factors(self.factors, slice(None) if self._order is None else self._order)

    def root_draws(self, draws: int) -> int | None:
        return draws if self.roots and self.roots.is_drawn else None

    def _ordered(self, values: np.ndarray) -> np.ndarray:
        return values if self._order is None else taken(values, self._order)

    def _factors(self, components: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        return components if self.roots is None else self.roots.factors(components, rows)

    def with_roots(self, sums: np.ndarray, draws: int | None) -> np.ndarray:
        return sums if self.roots is None else self.roots.added(sums, draws)

    def _start(self, n_outputs: int, draws: int) -> Collector:
        shape = self.n_domains, n_outputs, draws
        return Collector(self.estimator, self.denominators, shape, self.level, self._is_shared)

    def _add(self, collector: Collector, keys: np.ndarray, values: np.ndarray) -> None:
        collector.add(self._plot_at[keys // self.n_domains], keys % self.n_domains, values)

    def _keyed(self, members: sparse.csr_array, ranks: np.ndarray) -> sparse.csr_array:
        n_keys = len(self._rank) * self.n_domains
        keys = ranks.astype(np.int32 if n_keys < 2**31 else np.int64, copy=False)
        if self.n_domains > 1:
            keys = np.repeat(keys, np.diff(members.indptr)) * self.n_domains + members.indices
        return sparse.csr_array((members.data, keys, members.indptr), (len(ranks), n_keys))


def area_denominators(population: Population) -> dict[str, Denominator]:
    domains, estimator = population.domains, population.estimator
    if "per_ha" not in estimator.design.statistics:
        return {}
    return {"per_ha": _denominator(estimator, domains.part_members, domains.inventory.part_plot)}


def _denominator(estimator: Estimator, members: sparse.csr_array, plot: np.ndarray) -> Denominator:
    rows = np.repeat(plot, np.diff(members.indptr))
    values = sparse.csr_array(
        (members.data.copy(), (rows, members.indices)), (estimator.design.n_plots, members.shape[1])
    )
    return Denominator(estimator, values)


def _scaled(members: sparse.csr_array, by_row: np.ndarray) -> sparse.csr_array:
    """Every row has as many entries."""
    data = members.data.reshape(len(by_row), members.nnz // max(len(by_row), 1)) * by_row[:, None]
    return sparse.csr_array((compacted(data.ravel()), members.indices, members.indptr), members.shape)
