"""estimate: totals and values per hectare, with their uncertainty."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..files import PathLike, check_outputs
from ..fitting.fit import Fit
from ..messages import InputError, Notes, check_choice, listing
from ..propagation.extrapolation import KINDS
from ..propagation.scenario import SOURCES
from ..reporting.result import Estimate
from ..tables.reader import Source
from .application import BUDGETS, Applied, apply_fit
from .columns import expand_columns
from .options import Settings, as_fit, as_list
from .record import run_record
from .surveys import Survey
from .tabulate import Tabulation


def estimate(
    fit: Fit | PathLike | None = None,
    *,
    trees: Source | None = None,
    plots: Source | None = None,
    strata: Source | None = None,
    fia: PathLike | None = None,
    evalid: int | None = None,
    design: str | None = None,
    area_ha: float | None = None,
    auxiliary: Mapping[str, float | str] | None = None,
    cells: Source | None = None,
    merge_strata: Mapping[str, str] | None = None,
    by: str | None = None,
    where: str | None = None,
    year: int | None = None,
    site: str | None = None,
    column: str | Sequence[str] | None = None,
    sources: str | Sequence[str] | None = None,
    error: Mapping[str, str] | None = None,
    set: Mapping[str, str | float] | None = None,
    combine: str = "rubin",
    budget: str = "source",
    draws: int = 2000,
    seed: int = 0,
    level: float = 0.95,
    map: Mapping[str, str] | None = None,
    threads: int | None = None,
    quiet: bool = False,
    output: PathLike | None = None,
) -> Estimate:
    """Estimate a forest's totals and values per hectare. Masses are in Mg and volumes in m3.

    Parameters
    ----------
    fit
        A `Fit` or its file. Leave it out to total a `column` as it stands.
    trees, plots, strata
        The inventory's tables, as paths or DataFrames.
    fia, evalid
        A FIADB folder, zip or SQLite file in their place, and its evaluation (default: the latest for volume).
    design
        ``census``, ``srs``, ``stratified``, ``poststratified``, ``ratio`` or ``greg``.
        The default follows from the tables.
    area_ha
        The population's area, where there are no strata.
    auxiliary, cells
        For ``ratio`` and ``greg``: the population means of plot columns, or a table of one such column's value
        in every cell of the population, which makes GREG nonlinear.
    merge_strata
        Strata to merge, each key into its value.
    by, where
        A column whose classes are reported apart, and a condition on the trees or plots that count.
    year
        The census to use, where a table holds several.
    site
        The column that says which trees share a site effect.
    column
        Columns to total with sampling error only.
    sources
        The sources of model uncertainty to switch on. Default: all.
    error
        Measurement errors by quantity, such as ``{"dbh": "0.5cm", "height": "6%"}``.
    set
        New values for constants of the model, such as ``{"stump_height": "1ft"}``.
    combine
        ``rubin``, or ``corrected``, which does not count independent tree errors twice.
    budget
        ``source`` splits the variance by source, ``detailed`` by quantity too, and ``none`` skips that.
    draws, seed, level
        The number of Monte Carlo draws, their seed, and the probability of the intervals.
    map
        Columns to rename, ``{old: new}``.
    threads, quiet
        How many threads to use (default: all cores), and whether to hide progress.
    output
        A folder to write the result files to.
    """
    options = dict(locals())
    settings, survey, columns = (
        Settings(draws, seed, level, threads, quiet, combine),
        Survey.of(options),
        as_list(column),
    )
    check_choice("--budget", budget, BUDGETS)
    if (fit is None) != bool(columns):
        raise InputError("Give either a fit, or --column NAME to total a column of the inventory as it stands.")
    if fit is None and (error or set or sources or site):
        raise InputError("--error, --set, --sources and --site apply to a fit's predictions, not to --column.")
    if output is not None:
        check_outputs(Estimate.paths(output), [fit, *survey.inputs])
    fitted = None if fit is None else as_fit(fit, error, set)
    notes = Notes(note for note in (fitted.notes if fitted else ()) if note.travels)
    domains, plan = survey.read(notes, columns)
    if fitted is None:
        tables = Tabulation(*expand_columns(columns, domains, plan, level, notes), domains, plan, settings)
        applied = Applied(
            tables, None if budget == "none" else list(SOURCES), pd.DataFrame(columns=["quantity", "domain", *KINDS])
        )
    else:
        chosen = None if sources is None else as_list(sources)
        if chosen is not None:
            notes.add(f"The model's sources of uncertainty are limited by --sources {','.join(chosen)}.")
        applied = apply_fit(fitted, domains, plan, settings, notes, site=site, sources=chosen, budget=budget)
    tables = applied.tables
    estimates = tables.estimates()
    _note_weak_domains(estimates, notes)
    if (efficiency := estimates["relative_efficiency"].iloc[0]) > 0:
        notes.add(
            f"Relative efficiency {efficiency:.2f}: without auxiliaries, this precision would take that many times "
            "the plots."
        )
    digests = {**(fitted.digests if fitted else {}), **domains.inventory.digests}
    described = fitted and {"model": fitted.model.name, "method": fitted.method, "converged": fitted.converged}
    result = Estimate(
        estimates=estimates,
        budget=tables.budget(applied.sources),
        plots=tables.plots(),
        half_widths=tables.half_widths(),
        extrapolation=applied.extrapolation,
        draws=tables.draws(),
        run=run_record("estimate", options, digests, notes, design=plan.name, fit=described),
    )
    if output is not None:
        result.save(output)
    return result


def _note_weak_domains(estimates: pd.DataFrame, notes: Notes) -> None:
    single = estimates["domain"][estimates["se_sampling"].isna() & estimates["estimate"].notna()].unique()
    if len(single):
        notes.warn(f"Domain {listing(single)} is on one plot only, so its ratio has no sampling error or interval.")
    below = estimates["domain"][(estimates["lower"] < 0) & np.greater(estimates["estimate"], 0)].unique()
    if len(below):
        notes.add(f"The lower limit is below zero for {listing(below, 3)}: too few plots hold the domain to say more.")
