"""A fit applied to an inventory, in three steps.

1. `match_inventory` finds how the fit can predict each tree. It raises all that is wrong with the rows.
2. `prepare_run` learns from the inventory's own measurements, puts the trees in the survey's order, and picks the
   sources and the parameters' draws.
3. `ModelRun.expand` predicts every tree in every draw, and sums trees to plots and plots to the population.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..findings import Findings, InputError, Option, count
from ..fitting.fitted_model import FittedModel
from ..model.sources import MODEL_SOURCES, ROOTS, BudgetLine, Source
from ..options.commands import BudgetKind
from ..options.shared import SurveyOptions
from ..prediction.carried_inputs import (
    with_heights_kept,
    with_inputs_carried,
    with_names_carried,
    with_rows_before_entry,
)
from ..prediction.local_calibration import localise
from ..prediction.local_records import with_height_sample
from ..prediction.matching import match_trees
from ..prediction.scenario import Parameters, Scenario, choose, select_parameters, switches
from ..prediction.sums import Blocks, Request, expected_values
from ..prediction.tree_list import TreeList
from ..progress import progress
from .change_components import Components, Output, components_of
from .collector import Collected, Expanded
from .expansion import Expansion
from .population import Population
from .roots import RootRatio, Roots, roots_for, split_sources
from .side_runs import SideSums, Subsample, few_draws, side_sums, subsample_of
from .tabulate import Tabulation

MAX_RESULT_DRAWS = 200_000_000


@dataclass(frozen=True)
class MatchedInventory:
    """An inventory that a fit is known to be able to predict."""

    fit: FittedModel
    population: Population
    components: Components
    tree_list: TreeList  # in the order of the inventory's trees, then any rows before entry, and any sample of heights
    twin: np.ndarray | None  # of all but that sample
    root_ratio: RootRatio | None = None


def match_inventory(
    fit: FittedModel, population: Population, options: SurveyOptions, findings: Findings
) -> MatchedInventory:
    if not population.inventory.trees.headers:
        raise InputError(f"A fit is applied to trees. Give their table with {Option('trees')}.")
    components = components_of(population.inventory)
    table, twin = population.inventory.tree_table(), components.twin
    if twin is not None:
        table, twin = with_rows_before_entry(fit, table, twin, population.domains.before_entry)
        table = with_heights_kept(fit, with_names_carried(table, twin, findings), twin)
    tree_list = match_trees(fit, table, options.site, findings, options.coordinates)
    if population.height_sample is not None:
        tree_list = with_height_sample(
            fit, tree_list, population.inventory, population.height_sample, options, findings
        )
    return MatchedInventory(fit, population, components, tree_list, twin)


@dataclass(frozen=True)
class ModelRun:
    fit: FittedModel  # with what it has learnt from the inventory
    population: Population
    options: SurveyOptions
    outputs: list[Output]  # each of the model's, by component
    expansion: Expansion
    tree_list: TreeList  # in the expansion's order
    scenario: Scenario
    parameters: Parameters

    @property
    def sources(self) -> list[Source]:
        """Those that are on."""
        return [source for source in MODEL_SOURCES if self.scenario.only(source).on]

    @cached_property
    def expected(self) -> dict[str, np.ndarray]:
        """Of each tree, by quantity. One pass serves every table of shares."""
        return expected_values(self.tree_list, self.parameters, self.options.threads)

    def budget_lines(self, kind: BudgetKind) -> list[BudgetLine] | None:
        lines = [BudgetLine(source) for source in MODEL_SOURCES]
        if kind == "detailed":
            rest = self.population.rest
            found = switches(self.fit, self.tree_list) if rest is None else rest.switches
            lines = [BudgetLine(switch.source, switch.quantity) for switch in found]
        return None if kind == "none" else lines + [BudgetLine(ROOTS)] * bool(self.expansion.roots)

    @property
    def few_draws(self) -> int:
        rest = self.population.rest
        return few_draws(len(self.tree_list) if rest is None else rest.n_trees[0], self.options.draws)

    @cached_property
    def subsample(self) -> Subsample | None:
        """For `side_runs`, if they are cut short."""
        if self.few_draws == self.options.draws:
            return None
        sizes, expansion = self.expected[self.fit.model.outputs[0]], self.expansion
        rest = self.population.rest
        shares = 1 if rest is None else self.population.domains.n_trees / np.maximum(rest.n_trees, 1)
        return subsample_of(self.tree_list.keys, sizes, expansion.to_domains, expansion.sum_factors, shares)

    def expand(self, budget: Sequence[BudgetLine] = ()) -> Expanded:
        """Each line of a budget is run alone too, on the same noise."""
        draws, expansion = self.options.draws, self.expansion
        expanded = self.collect(draws).finish(expansion.estimator, expansion.denominators)
        return replace(expanded, side_totals=side_totals(self.side_sums(budget), expansion.roots, draws))

    def side_sums(self, budget: Sequence[BudgetLine]) -> dict[BudgetLine, SideSums]:
        alone = {line: only for line in budget if (only := self.scenario.only(line.source, line.quantity)).on}
        if BudgetLine(ROOTS) in budget and self.expansion.roots and self.expansion.roots.is_drawn:
            alone[BudgetLine(ROOTS)] = Scenario()
        if not alone:
            return {}
        trees, draws = self.tree_list, self.options.draws
        whole = Request(self.scenario, self.expansion.to_domains, self.expansion.sum_factors)
        with progress("Splitting the variance by source", self.options.quiet, logged=False):
            few, scenarios = self.few_draws, list(alone.values())
            sums = side_sums(
                trees, self.parameters, whole, scenarios, self.subsample, few, draws, Blocks.of(self.options)
            )
        return dict(zip(alone, sums, strict=True))

    def collect_briefly(self, sample: Subsample | None, aside: str) -> tuple[Collected, np.ndarray | None]:
        """With a sample, as a side run: a few draws of all trees, and the sample's totals in every draw."""
        draws, blocks = self.options.draws, Blocks.of(self.options)
        if sample is None:
            return self.collect(draws, aside), None
        (of_sample,) = sample.totals(self.tree_list, self.parameters, [self.scenario], draws, blocks)
        of_sample = self.expansion.with_roots(of_sample, self.expansion.root_draws(draws))
        return self.collect(self.few_draws, aside), of_sample

    def collect(self, draws: int, aside: str = "") -> Collected:
        """`aside` tells the user what a further run is for."""
        title = f"Predicting {count(len(self.tree_list), 'tree')} {draws:,} times{aside}"
        with progress(title, self.options.quiet) as report:
            blocks = Blocks.of(self.options)
            return self.expansion.collect_model(self.tree_list, self.parameters, self.scenario, draws, blocks, report)

    def tabulate(self, expanded: Expanded) -> Tabulation:
        return Tabulation(expanded, self.outputs, self.population, self.options)


def side_totals(sides: Mapping[BudgetLine, SideSums], roots: Roots | None, draws: int) -> dict[BudgetLine, np.ndarray]:
    totals = {line: sums.draws(draws) for line, sums in sides.items()}
    if roots is None:
        return totals
    return {line: roots.added(sums, draws if line.source == ROOTS else None) for line, sums in totals.items()}


def prepare_run(
    matched: MatchedInventory, options: SurveyOptions, sources: Collection[str] | None, findings: Findings
) -> ModelRun:
    population, components = matched.population, matched.components
    fit, tree_list = _localised(matched, options, findings)
    quantities = [Output(name, fit.model.quantities[name].unit) for name in fit.model.outputs]
    parameters, roots = select_parameters(fit, tree_list, options.draws, options.seed), None
    if matched.root_ratio is not None:
        sources, is_drawn = split_sources(sources)

        def expected(position: int) -> np.ndarray:
            return expected_values(tree_list, parameters, options.threads)[fit.model.outputs[position]]

        roots = roots_for(
            matched.root_ratio, quantities, expected, population.domains, components, options, is_drawn, findings
        )
        quantities = roots.quantities(quantities)
    outputs = [part for quantity in quantities for part in quantity.by_component(components)]
    check_size(len(population.domains.names), len(outputs), options.draws)
    tree_means = components.twin is None and not all(output.adds_up for output in outputs)
    expansion = Expansion(population, components, options.level, tree_means, tree_list.keys, roots)
    tree_list = tree_list.take(expansion.tree_order)
    scenario = _scenario(fit, tree_list, sources, population)
    return ModelRun(fit, population, options, outputs, expansion, tree_list, scenario, parameters)


def with_other_sites(run: ModelRun, matched: MatchedInventory, sources: Collection[str] | None) -> ModelRun:
    """The same trees in the same survey, as `matched` groups them."""
    fit, tree_list = _localised(matched, run.options, Findings())
    tree_list = tree_list.take(run.expansion.tree_order)
    scenario = _scenario(fit, tree_list, split_sources(sources)[0] if run.expansion.roots else sources, run.population)
    parameters = select_parameters(fit, tree_list, run.options.draws, run.options.seed)
    return replace(run, fit=fit, tree_list=tree_list, scenario=scenario, parameters=parameters)


def _scenario(fit: FittedModel, trees: TreeList, sources: Collection[str] | None, population: Population) -> Scenario:
    return choose(fit, trees, sources, () if population.rest is None else population.rest.switches)


def _localised(matched: MatchedInventory, options: SurveyOptions, findings: Findings) -> tuple[FittedModel, TreeList]:
    places = None if matched.population.rest is None else matched.population.rest.places
    fit, tree_list = localise(
        matched.fit,
        matched.tree_list,
        learn=options.learn,
        seed=options.seed,
        findings=findings,
        draws=options.draws,
        places=places,
    )
    if matched.twin is not None:
        tree_list = with_inputs_carried(fit, _first(tree_list, len(matched.twin)), matched.twin, findings)
    return fit, _first(tree_list, len(matched.population.inventory.trees))


def _first(tree_list: TreeList, n: int) -> TreeList:
    return tree_list if len(tree_list) == n else tree_list.take(np.arange(n))


def check_size(n_domains: int, n_outputs: int, draws: int) -> None:
    if n_domains * n_outputs * draws > MAX_RESULT_DRAWS:
        raise InputError(
            f"{n_domains:,} domains x {n_outputs} quantities x {draws:,} draws is more than the {MAX_RESULT_DRAWS:,} "
            f"values that a result may hold. Lower {Option('draws')}, or give {Option('by')} a column with fewer "
            "classes. For single trees, use 'predict'."
        )
