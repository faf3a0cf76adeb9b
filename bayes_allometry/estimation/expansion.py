"""How trees are expanded to plots and to the population, and how the plots' draws reach the survey's estimator."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from ..labels import by_code, compacted, taken
from ..prediction.plot_draws import KnownPlots, PlotBlock, PlotDraws, PlotWeights, in_small_blocks
from ..progress import Report
from ..survey.plot_sums import Entries, PlotSums, sum_plots
from .change_components import Components
from .population import Population
from .roots import Roots


def survey_order(population: Population, keys: np.ndarray | None) -> np.ndarray:
    """The order in which the trees are summed: by the survey's order of their plots, and then by their keys.

    A tree's two visits then come side by side, so that a tree that has not changed adds exactly zero to a change.
    """
    ranks = by_code(_part_ranks(population), population.inventory.tree_part)
    if keys is None:
        return np.argsort(ranks, kind="stable")
    follows = (ranks[1:] > ranks[:-1]) | ((ranks[1:] == ranks[:-1]) & (keys[1:] >= keys[:-1]))
    return np.arange(len(keys)) if follows.all() else np.lexsort([keys, ranks])


def _part_ranks(population: Population) -> np.ndarray:
    return np.argsort(population.plot_order).astype(np.int32)[population.inventory.part_plot]


class Expansion:
    """The weights of a population's trees. All are in `tree_order`, as from `survey_order`."""

    def __init__(
        self,
        population: Population,
        components: Components,
        roots: Roots | None,
        keys: np.ndarray | None = None,
        with_tree_means: bool = False,
    ) -> None:
        self.population, self.roots = population, roots
        inventory, plot_order = population.inventory, population.plot_order
        self.tree_order = survey_order(population, keys)
        ranks = by_code(_part_ranks(population), inventory.tree_part[self.tree_order])
        members = population.domains.members(taken(inventory.trees_per_ha, self.tree_order), self.tree_order)
        self.factors = taken(components.factors, self.tree_order)  # (trees, components)
        self.to_plots = self._plot_weights(members, ranks, self.factors, self.tree_order)
        self.to_domains = _scaled(members, by_code(population.estimator.weights[plot_order], ranks))  # (trees, domains)
        self.n_trees = population.domains.counts(components.counted)  # (domains, components)
        self.denominators = dict(population.area_denominators)
        if with_tree_means:
            self.denominators["mean"] = population.denominator(members, plot_order[ranks])

    @cached_property
    def tree_plot(self) -> np.ndarray:
        """Each tree's plot."""
        inventory = self.population.inventory
        return by_code(inventory.part_plot.astype(np.int32), inventory.tree_part[self.tree_order])

    @property
    def whole_weights(self) -> np.ndarray:
        """What each tree stands for in the total of the domain 'all'."""
        entries_per_tree = 1 if self.population.domains.tree_domain is None else 2
        return self.to_domains.data[::entries_per_tree]

    def known_plots(self, values: np.ndarray, per_tree: bool = True) -> PlotDraws:
        """The plots' sums of values with no error: (trees, outputs), or else (parts, outputs) per hectare."""
        if per_tree:
            return KnownPlots(values, self.to_plots)
        members, ones = self.population.domains.part_members, np.ones((len(values), 1))
        return KnownPlots(values, self._plot_weights(members, _part_ranks(self.population), ones, slice(None)))

    def with_roots(self, above_ground: PlotDraws, draws: int | None) -> PlotDraws:
        """The stream with the roots, if the run has any. Their error is drawn if it is on and `draws` are given."""
        if self.roots is None:
            return above_ground
        return _PlotsWithRoots(above_ground, self.roots, draws if self.roots.is_drawn else None)

    def survey(self, plot_draws: PlotDraws, level: float | None = None, report: Report | None = None) -> PlotSums:
        """Run the stream through the design's estimator. With a `level`, each plot is summarised too."""

        def entries() -> Iterator[Entries]:
            for block in plot_draws:
                yield block.plot, block.domain, block.values
                if report is not None:
                    report(block.share_done)

        population = self.population
        shape = len(population.domains.names), plot_draws.n_quantities, plot_draws.draws
        is_shared = None if population.whole is None else population.whole.is_shared
        return sum_plots(entries(), shape, population.estimator, self.denominators, level, is_shared)

    def _plot_weights(
        self, members: sparse.csr_array, ranks: np.ndarray, factors: np.ndarray, rows: np.ndarray | slice
    ) -> PlotWeights:
        """Each class of roots has sums of its own, beside those of the components."""
        if self.roots is not None:
            factors = self.roots.factors(factors, rows)
        return PlotWeights.of(members, ranks, factors, self.population.plot_order, len(self.population.domains.names))


class _PlotsWithRoots(PlotDraws):
    """A stream of sums by class of roots, as one of the reported quantities."""

    def __init__(self, above_ground: PlotDraws, roots: Roots, root_draws: int | None) -> None:
        self._above_ground, self._roots, self._root_draws = above_ground, roots, root_draws
        self.n_quantities = roots.added(np.empty((0, above_ground.n_quantities, 1)), None).shape[1]
        self.draws = root_draws or above_ground.draws

    def __iter__(self) -> Iterator[PlotBlock]:
        for block in self._above_ground:
            for piece in in_small_blocks(block, self.n_quantities * self.draws):
                yield piece._replace(values=self._roots.added(piece.values, self._root_draws))


def _scaled(members: sparse.csr_array, by_row: np.ndarray) -> sparse.csr_array:
    """The matrix with each row multiplied by a number. Every row must have as many entries."""
    data = members.data.reshape(len(by_row), members.nnz // max(len(by_row), 1)) * by_row[:, None]
    return sparse.csr_array((compacted(data.ravel()), members.indices, members.indptr), members.shape)
