"""What `estimate` and `change` share: from their options to their result."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from ..fitting.fit import Fit
from ..messages import InputError, Notes, check_choice, listing, naming
from ..progress import progress
from ..propagation.scenario import SOURCES
from ..reporting.methods import describe_fit
from ..reporting.presented import as_core
from ..reporting.result import Estimate, check_folder
from ..reporting.rows import budget_of, whole_rows
from ..tables.reader import read_tables
from ..tables.table import Table
from .application import BUDGETS, Applied, Target, aim, apply_fit
from .columns import expand_columns
from .options import Settings, adjusted, as_list, given
from .record import run_record
from .screening import columns_as_quantities, quantities_of, screened
from .surveys import Survey
from .tabulate import Tabulation

Options = Mapping[str, Any]


def run_estimate(command: Callable[..., Estimate], options: Options) -> Estimate:
    settings, survey = Settings.of(options), Survey.of(options)
    _check_options(options, survey)
    fit = None if options["fit"] is None else as_core(options["fit"])
    notes = Notes() if fit is None else fit.travelling_notes()
    with progress("Reading the tables", settings.quiet, logged=False):
        tables = read_tables(survey.tables | given(repeats=options["repeats"]), survey.map)
    digests = {**(fit.digests if fit else {}), **{table.name: table.digest for table in tables.values()}}
    if fit is None:
        applied = _total_columns(tables, options, survey, settings, notes)
    else:
        applied = _apply(fit, tables, options, survey, settings, notes)

    tabulation = applied.tabulation
    estimates = tabulation.estimates()
    budget = tabulation.budget(applied.sources)
    _note_precision(estimates, notes)
    run = run_record(
        command,
        options,
        digests | dict(tabulation.domains.inventory.digests),
        notes,
        design=tabulation.design.name,
        degrees_of_freedom=float(min(tabulation.design.degrees_of_freedom, 1e9)),
        fit=applied.fit and describe_fit(applied.fit),
        sources=list(applied.switched_on),
    )
    result = Estimate(
        run=run,
        estimates=estimates,
        budget=budget,
        plots=tabulation.plots(),
        half_widths=tabulation.half_widths(),
        extrapolation=applied.extrapolation,
        scales=_scales(applied, estimates, budget),
        learning=applied.learning,
        draws=tabulation.draws(),
    )
    if options["output"] is not None:
        with progress("Writing the results", settings.quiet, logged=False):
            result.save(options["output"])
    return result


def _check_options(options: Options, survey: Survey) -> None:
    check_choice("--budget", options["budget"], BUDGETS)
    has_fit = options["fit"] is not None
    if has_fit == bool(as_list(options["column"])):
        raise InputError("Give either a fit, or --column NAME to total a column of the inventory as it stands.")
    if not has_fit and any(options[name] is not None for name in ("error", "repeats", "set", "sources", "site")):
        raise InputError(
            "--error, --repeats, --set, --sources and --site apply to a fit's predictions, not to --column."
        )
    if options["output"] is not None:
        check_folder(Estimate, options["output"], [options["fit"], options["repeats"], *survey.inputs])


def _total_columns(
    tables: dict[str, Table], options: Options, survey: Survey, settings: Settings, notes: Notes
) -> Applied:
    columns = as_list(options["column"])

    def prepare(sound: dict[str, Table], notes: Notes) -> Tabulation:
        domains, design = survey.read(sound, notes, columns)
        return Tabulation(*expand_columns(columns, domains, design, settings.level, notes), domains, design, settings)

    with progress("Checking the inventory", settings.quiet, logged=False):
        tabulation = screened(tables, columns_as_quantities(columns), prepare, options["skip_bad_rows"], notes)
    return Applied(tabulation, None if options["budget"] == "none" else list(SOURCES))


def _apply(
    fit: Fit, tables: dict[str, Table], options: Options, survey: Survey, settings: Settings, notes: Notes
) -> Applied:
    sources = None if options["sources"] is None else as_list(options["sources"])
    if sources is not None:
        notes.add(f"The model's sources of uncertainty are limited by --sources {','.join(sources)}.")

    def prepare(sound: dict[str, Table], notes: Notes) -> Target:
        changed = adjusted(fit, options["error"], options["set"], sound.pop("repeats", None), notes)
        return aim(changed, *survey.read(sound, notes, statuses=changed.model.statuses), survey.site, notes)

    with progress("Checking the inventory", settings.quiet, logged=False):
        target = screened(tables, quantities_of(fit.model), prepare, options["skip_bad_rows"], notes)
    return apply_fit(target, settings, notes, sources=sources, budget=options["budget"])


def _scales(applied: Applied, estimates: pd.DataFrame, budget: pd.DataFrame) -> pd.DataFrame:
    """Each source's SE for a tree, a plot and the population. For a change, those of the final stock."""
    stocks = whole_rows(estimates)
    stocks = stocks[~stocks["statistic"].str.endswith("year")]
    is_end = stocks["quantity"] == f"{estimates['quantity'].iloc[0]}_end"
    whole = (stocks[is_end] if is_end.any() else stocks).iloc[0]
    errors = dict(applied.scales)
    if errors and whole["estimate"]:
        parts = budget_of(budget, whole).query("source != 'interaction' and variance > 0")
        source = parts["source"].map(lambda name: name.rpartition(".")[2])
        variances = parts["variance"].groupby(source, sort=False).sum()
        errors["population"] = (100 * variances**0.5 / abs(whole["estimate"])).to_dict()
    rows = [(whole["quantity"], scale, *item) for scale, by_source in errors.items() for item in by_source.items()]
    return pd.DataFrame(rows, columns=["quantity", "scale", "source", "se_pct"])


def _note_precision(estimates: pd.DataFrame, notes: Notes) -> None:
    single = estimates["domain"][estimates["se_sampling"].isna() & estimates["estimate"].notna()].unique()
    if len(single):
        notes.warn(f"{naming('Domain', single, 'is')} on one plot only, so a ratio has no SE or interval.")
    stocks = estimates[~estimates["statistic"].str.endswith("year")]
    below = stocks.query("lower < 0 < estimate")["domain"].unique()
    if len(below):
        notes.add(f"The lower limit is below zero for {listing(below, 3)}: too few plots hold the domain to say more.")
    if (efficiency := estimates["relative_efficiency"].iloc[0]) > 0:
        notes.add(
            f"Relative efficiency {efficiency:.2f}: without auxiliaries, this precision would take that many times "
            "the plots."
        )
