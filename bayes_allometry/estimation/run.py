"""A whole run of `estimate` or `change`: from its options to its tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from ..findings import Findings, InputError, Option, listing, naming
from ..fitting.fitted_model import FittedModel
from ..fitting.synonyms import read_names
from ..inventory.columns import Purpose
from ..inventory.screening import Tables
from ..inventory.sheet import screened_sheets
from ..io.partitions import StoredTable
from ..memory import return_freed_memory
from ..model.sources import MODEL_SOURCES, ROOTS, BudgetLine, Source
from ..options.base import as_list, given
from ..options.commands import TotalsOptions
from ..prediction.local_calibration import is_learnt
from ..progress import progress
from ..survey.totals import Denominator
from ..tables.reader import read_tables
from ..tables.table import column_key
from ..tables.units import split_unit
from ..taxonomy.resolver import NameResolver
from . import error_by_scale, extrapolation, learning_curves, name_matches
from .adjustments import adjusted
from .budget import budget_table
from .collector import Expanded
from .column_totals import expand_columns
from .domains import ALL
from .in_parts.fallback import NeedsWholeTableError, stored_trees
from .in_parts.run import run_in_parts
from .in_parts.second_pass import Predicted
from .in_parts.whole import Whole
from .inventory_source import purpose_of
from .main_rows import stock_rows, whole_rows
from .model_totals import MatchedInventory, match_inventory, prepare_run, side_totals
from .ordered_inventory import drop_rows, in_survey_order
from .population import Population, read_population
from .roots import RootRatio, parse_roots
from .run_sums import RunSums, sums_of
from .tabulate import AS_RANDOM, Tabulation

_HIGHEST_STOCK = {"Mg/ha": 1000, "short ton/acre": 450}


@dataclass(frozen=True)
class Estimation:
    """What a run finds. The fields with defaults need a fit."""

    population: Population
    tabulation: Tabulation
    exact: Tabulation  # with every source of model error off
    estimates: pd.DataFrame
    budget: pd.DataFrame
    digests: dict[str, str] = field(default_factory=dict)  # of its inputs
    roots: str | None = None  # how they were found, in words
    fit: FittedModel | None = None  # with the run's adjustments
    learnt: Sequence[str] = ()  # the quantities that the inventory's own measurements informed
    is_by_distance: bool = False  # whether sites were shared so
    sources: Sequence[Source] = ()
    readings: Mapping[str, Tabulation] = field(default_factory=dict)  # as in `other_readings`
    cautions: Mapping[str, pd.Series] = field(default_factory=dict)  # the answer by those that stand beside it
    extrapolation: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=extrapolation.COLUMNS))
    scales: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=error_by_scale.COLUMNS))
    learning: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=learning_curves.COLUMNS))
    to_fell: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=learning_curves.TO_FELL_COLUMNS))
    names: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=name_matches.COLUMNS))


def run_estimation(fit: FittedModel | None, options: TotalsOptions, findings: Findings) -> Estimation:
    if options.scheduler is not None:
        own = Findings()  # those of a try that is given up are dropped
        try:
            found = _estimation(fit, options, stored_trees(fit, options), own)
        except NeedsWholeTableError as error:
            error.tell(findings, options.quiet)
        else:
            findings.extend(own)
            return_freed_memory(len(found.population.inventory.plot_names))
            return found
    return _estimation(fit, options, None, findings)


def _estimation(
    fit: FittedModel | None, options: TotalsOptions, stored: StoredTable | None, findings: Findings
) -> Estimation:
    """With a `stored` tree table, the workers read its rows."""
    with progress("Reading the tables", options.quiet, logged=False):
        tables = read_tables({**options.survey_tables, **given(trees=stored)}, options)
        names = read_names(options, findings, fit)
    ratio = None if options.roots is None else parse_roots(options.roots, findings)
    if fit is None:
        found = _of_columns(tables, names, ratio, options, findings)
    else:
        if (sources := options.chosen_sources) is not None:
            findings.notice(
                f"The model's sources of uncertainty are limited by {Option('sources', ','.join(sources))}."
            )
        purpose = purpose_of(options, fit.model.inventory_units, fit.model.statuses, names=names)
        if stored is None:
            found = _of_model(fit, tables, purpose, ratio, options, findings)
        else:
            found = _of_parts(*run_in_parts(fit, stored, tables, purpose, ratio, options, findings), options, findings)
    _note_precision(found.estimates, findings)
    _warn_of_stock(found.estimates, findings)
    _warn_of_long_tail(found.estimates, findings)
    if found.population.estimator.as_random is not None:
        as_random = whole_rows(found.tabulation.as_random().estimates()).iloc[0]
        found = replace(found, cautions={**found.cautions, AS_RANDOM: as_random})
    digests = {table.name: table.digest for table in tables.values()} | names.digests
    return replace(
        found,
        roots=ratio.description if ratio else None,
        digests={**(fit.digests if fit else {}), **digests, **found.population.inventory.digests},
    )


def _of_columns(
    tables: Tables, names: NameResolver, ratio: RootRatio | None, options: TotalsOptions, findings: Findings
) -> Estimation:
    if "heights" in tables:
        raise InputError(f"{Option('heights')} informs a fit, and {Option('column')} uses none. Leave one out.")
    columns = as_list(options.column)
    units = dict(split_unit(column_key(column)) for column in columns)
    purpose = purpose_of(options, units, totalled=columns, names=names)

    def prepare(sound: Tables, findings: Findings) -> tuple[Population, Tabulation, Tabulation]:
        population = read_population(sound, options, purpose, findings)
        return population, *expand_columns(columns, population, ratio, options, findings)

    with progress("Checking the inventory", options.quiet, logged=False):
        population, tabulation, exact = screened_sheets(tables, purpose, prepare, options.skip_bad_rows, findings)
    lines = (
        None
        if options.budget == "none"
        else [BudgetLine(source) for source in (*MODEL_SOURCES, *[ROOTS] * bool(ratio))]
    )
    return Estimation(
        population, tabulation, exact, tabulation.estimates(exact), budget_table(tabulation, exact, lines)
    )


def _of_model(
    fit: FittedModel,
    tables: Tables,
    purpose: Purpose,
    ratio: RootRatio | None,
    options: TotalsOptions,
    findings: Findings,
) -> Estimation:
    def prepare(sound: Tables, findings: Findings) -> MatchedInventory:
        changed = adjusted(fit, options, sound.pop("repeats", None), findings)
        population = read_population(sound, options, purpose, findings)
        return replace(match_inventory(changed, population, options, findings), root_ratio=ratio)

    with progress("Checking the inventory", options.quiet, logged=False):
        matched = screened_sheets(tables, purpose, prepare, options.skip_bad_rows, findings)
    matched = in_survey_order(matched)
    drop_rows(tables)
    run = prepare_run(matched, options, options.chosen_sources, findings)
    found = _of_sums(
        sums_of(run, matched, options), matched.fit, run.population, run.expansion.denominators, options, findings
    )
    found = replace(found, learnt=[name for name, equation in run.fit.equations.items() if is_learnt(equation)])
    if options.budget == "none":
        return found
    scales = error_by_scale.scales_table(run, found.tabulation)
    learning, to_fell = learning_curves.learning_tables(run, found.tabulation.expanded)
    return replace(found, scales=scales, learning=learning, to_fell=to_fell)


def _of_parts(
    fit: FittedModel, whole: Whole, predicted: Predicted, options: TotalsOptions, findings: Findings
) -> Estimation:
    return_freed_memory(len(whole.n_trees))
    found = _of_sums(predicted.sums, fit, whole.population, whole.denominators, options, findings)
    if options.budget == "none":
        return found
    scales = error_by_scale.scales_of_groups(pd.concat(predicted.variances), found.tabulation, stock=0)
    learning, to_fell = learning_curves.tables_of_candidates(
        predicted.candidates, fit.model, predicted.sums.outputs, found.tabulation.expanded
    )
    return replace(found, scales=scales, learning=learning, to_fell=to_fell)


def _of_sums(
    sums: RunSums,
    fit: FittedModel,
    population: Population,
    denominators: Mapping[str, Denominator],
    options: TotalsOptions,
    findings: Findings,
) -> Estimation:
    def tabulated(expanded: Expanded) -> Tabulation:
        return Tabulation(expanded, sums.outputs, population, options)

    survey, sides = (population.estimator, denominators), side_totals(sums.sides, sums.roots, options.draws)
    tabulation = tabulated(replace(sums.main.finish(*survey), side_totals=sides))
    exact = tabulated(sums.exact.finish(*survey))
    readings = {name: tabulated(each.finish(*survey)) for name, each in sums.readings.items() if each.is_wanted}
    return Estimation(
        population,
        tabulation,
        exact,
        tabulation.estimates(exact),
        budget_table(tabulation, exact, sums.lines),
        fit=fit,
        is_by_distance=sums.is_by_distance,
        sources=sums.sources,
        readings=readings,
        cautions={
            name: whole_rows(reading.estimates()).iloc[0]
            for name, reading in readings.items()
            if sums.readings[name].is_caution
        },
        extrapolation=extrapolation.shares_table(sums.amounts, fit.model.outputs, population.domains.names, findings),
        names=name_matches.names_table(sums.names),
    )


def _warn_of_stock(estimates: pd.DataFrame, findings: Findings) -> None:
    stocks = estimates[estimates["quantity"].isin(["agb", "agb_end"]) & (estimates["domain"] == ALL)]
    for stock, unit in zip(stocks["estimate"], stocks["unit"], strict=True):
        if stock > _HIGHEST_STOCK.get(unit, float("inf")):
            findings.warn(
                f"{stock:,.0f} {unit} is more biomass than nearly any forest holds. Check the units, the plots' sizes "
                "and that the rows are of one visit. 'check' shows how the tables are read."
            )


def _warn_of_long_tail(estimates: pd.DataFrame, findings: Findings) -> None:
    """A stock is positive, so a model error as large as itself means draws that are very skewed."""
    stocks = stock_rows(estimates[estimates["domain"] == ALL])
    if len(skewed := stocks.query("se_model > estimate > 0")["quantity"].unique()):
        findings.warn(
            f"The model error of {listing(skewed, 3)} is larger than its estimate. That is a mean, which a few "
            "very large draws raise far above the likely value. Read the interval, and fit more trees or sites."
        )


def _note_precision(estimates: pd.DataFrame, findings: Findings) -> None:
    single = estimates["domain"][estimates["se_sampling"].isna() & estimates["estimate"].notna()].unique()
    if len(single):
        findings.warn(
            f"{naming('Domain', single, 'is')} on one plot or cluster only, so a ratio has no SE or interval."
        )
    below = stock_rows(estimates).query("lower < 0 < estimate")["domain"].unique()
    if len(below):
        findings.add(
            f"The lower limit is below zero for {listing(below, 3)}: too few plots hold the domain to say more."
        )
    if (efficiency := estimates["relative_efficiency"].iloc[0]) > 0:
        findings.add(
            f"Relative efficiency {efficiency:.2f}: without auxiliaries, this precision would take that many times "
            "the plots."
        )
