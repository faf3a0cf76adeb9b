"""What `estimate` and `change` share: from their options to their result."""

from typing import Any

import numpy as np
import pandas as pd

from ..files import check_outputs
from ..messages import InputError, Notes, check_choice, listing
from ..progress import progress
from ..propagation.extrapolation import KINDS
from ..propagation.scenario import SOURCES
from ..reporting.result import Estimate
from ..reporting.words import budget_of, equation, main_rows
from ..tables.reader import read_tables
from ..tables.table import Table
from .application import BUDGETS, LEARNING_COLUMNS, Applied, Target, aim, apply_fit
from .columns import expand_columns
from .options import Settings, adjusted, as_fit, as_list
from .record import run_record
from .screening import columns_as_quantities, quantities_of, screened
from .surveys import Survey
from .tabulate import Tabulation


def run_estimate(command: str, options: dict[str, Any], survey: Survey) -> Estimate:
    fit, budget, output, columns = options["fit"], options["budget"], options["output"], as_list(options["column"])
    settings = Settings(
        *(options[name] for name in ("draws", "seed", "level", "threads", "quiet", "combine", "units", "scheduler"))
    )
    check_choice("--budget", budget, BUDGETS)
    if (fit is None) != bool(columns):
        raise InputError("Give either a fit, or --column NAME to total a column of the inventory as it stands.")
    if fit is None and any(options[name] is not None for name in ("error", "repeats", "set", "sources", "site")):
        raise InputError(
            "--error, --repeats, --set, --sources and --site apply to a fit's predictions, not to --column."
        )
    if output is not None:
        check_outputs(Estimate.paths(output), [fit, options["repeats"], *survey.inputs])
    fitted = None if fit is None else as_fit(fit)
    notes = Notes(note for note in (fitted.notes if fitted else ()) if note.travels)
    with progress("Reading the tables", settings.quiet, logged=False):
        read = read_tables(
            survey.tables | ({} if options["repeats"] is None else {"repeats": options["repeats"]}), survey.map
        )
    digests = {**(fitted.digests if fitted else {}), **{table.name: table.digest for table in read.values()}}
    chosen = None if options["sources"] is None else as_list(options["sources"])
    if chosen is not None:
        notes.add(f"The model's sources of uncertainty are limited by --sources {','.join(chosen)}.")

    def of_columns(tables: dict[str, Table], notes: Notes) -> Applied:
        domains, design = survey.read(notes, columns, tables)
        found = Tabulation(*expand_columns(columns, domains, design, settings.level, notes), domains, design, settings)
        empty = pd.DataFrame(columns=["quantity", "domain", *KINDS]), pd.DataFrame(columns=LEARNING_COLUMNS)
        return Applied(found, None if budget == "none" else list(SOURCES), *empty)

    def of_fit(tables: dict[str, Table], notes: Notes) -> Target:
        assert fitted is not None
        changed = adjusted(fitted, options["error"], options["set"], tables.pop("repeats", None), notes)
        return aim(changed, *survey.read(notes, tables=tables, statuses=changed.model.statuses), survey.site, notes)

    with progress("Checking the inventory", settings.quiet, logged=False):
        if fitted is None:
            applied = screened(
                read, lambda role: columns_as_quantities(columns), of_columns, options["skip_bad_rows"], notes
            )
        else:
            target = screened(read, lambda role: quantities_of(fitted.model), of_fit, options["skip_bad_rows"], notes)
    if fitted is not None:
        applied = apply_fit(target, settings, notes, sources=chosen, budget=budget)
    domains, plan = applied.tables.domains, applied.tables.design
    tables = applied.tables
    estimates = tables.estimates()
    _note_weak_domains(estimates, notes)
    if (efficiency := estimates["relative_efficiency"].iloc[0]) > 0:
        notes.add(
            f"Relative efficiency {efficiency:.2f}: without auxiliaries, this precision would take that many times "
            "the plots."
        )
    digests |= domains.inventory.digests
    described = fitted and {
        "model": fitted.model.name,
        "method": fitted.method,
        "converged": fitted.converged,
        "equations": [equation(fitted, name) for name in fitted.equations],
    }
    split = tables.budget(applied.sources)
    result = Estimate(
        estimates=estimates,
        budget=split,
        scales=_scales(applied, estimates, split),
        plots=tables.plots(),
        half_widths=tables.half_widths(),
        extrapolation=applied.extrapolation,
        learning=applied.learning,
        draws=tables.draws(),
        run=run_record(
            command,
            options,
            digests,
            notes,
            design=plan.name,
            degrees_of_freedom=float(min(plan.degrees_of_freedom, 1e9)),
            fit=described,
            sources=list(applied.switched_on),
        ),
    )
    if output is not None:
        with progress("Writing the results", settings.quiet, logged=False):
            result.save(output)
    return result


def _scales(applied: Applied, estimates: pd.DataFrame, budget: pd.DataFrame) -> pd.DataFrame:
    """Each source's SE for a tree, a plot and the population. For a change, those of the final stock."""
    stocks = main_rows(estimates).query("domain == 'all'")
    stocks = stocks[~stocks["statistic"].str.endswith("year")]
    is_end = stocks["quantity"] == f"{estimates['quantity'].iloc[0]}_end"
    whole = (stocks[is_end] if is_end.any() else stocks).iloc[0]
    errors = dict(applied.scales)
    if errors and whole["estimate"]:
        parts = budget_of(budget, whole).query("source != 'interaction' and variance > 0")
        variances = parts.groupby(parts["source"].map(lambda name: name.rpartition(".")[2]), sort=False)[
            "variance"
        ].sum()
        errors["population"] = (100 * variances**0.5 / abs(whole["estimate"])).to_dict()
    rows = [(whole["quantity"], scale, *item) for scale, by_source in errors.items() for item in by_source.items()]
    return pd.DataFrame(rows, columns=["quantity", "scale", "source", "se_pct"])


def _note_weak_domains(estimates: pd.DataFrame, notes: Notes) -> None:
    single = estimates["domain"][estimates["se_sampling"].isna() & estimates["estimate"].notna()].unique()
    if len(single):
        notes.warn(f"Domain {listing(single)} is on one plot only, so its ratio has no sampling error or interval.")
    below = estimates["domain"][
        (estimates["lower"] < 0) & np.greater(estimates["estimate"], 0) & ~estimates["statistic"].str.endswith("year")
    ].unique()
    if len(below):
        notes.add(f"The lower limit is below zero for {listing(below, 3)}: too few plots hold the domain to say more.")
