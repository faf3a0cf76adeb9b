"""estimate: totals and values per hectare, with their uncertainty."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..files import PathLike, check_outputs
from ..fitting.fit import Fit
from ..messages import InputError, Notes, check_choice, count, listing
from ..progress import progress
from ..propagation.extrapolation import KINDS, extrapolation_shares
from ..propagation.parameters import select_parameters
from ..propagation.scenario import SOURCES, Scenario, choose, switches
from ..propagation.stand import read_stand
from ..reporting.result import FILES, Estimate
from ..survey.designs import Design
from ..tables.reader import Source
from .columns import expand_columns
from .domains import Domains
from .expansion import Expansion
from .options import Settings, as_fit, as_list, read_survey
from .record import run_record
from .tabulate import PLOTS_AS_SITES, Output, Tabulation

_EXTRAPOLATION_WORDS = {
    "outside_size_range": "trees outside the harvest's range of sizes",
    "unseen_species": "species that the harvest lacks",
    "imputed_inputs": "trees with an input that is predicted, not measured",
}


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
    merge_strata: Mapping[str, str] | None = None,
    by: str | None = None,
    where: str | None = None,
    year: int | None = None,
    site: str | None = None,
    column: str | Sequence[str] | None = None,
    sources: str | Sequence[str] | None = None,
    error: Mapping[str, str] | None = None,
    set: Mapping[str, str | float] | None = None,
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
        ``census``, ``srs``, ``stratified`` or ``poststratified``. The default follows from the tables.
    area_ha
        The population's area, where there are no strata.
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
    settings, columns = Settings(draws, seed, level, threads, quiet), as_list(column)
    check_choice("--budget", budget, ("none", "source", "detailed"))
    if (fit is None) != bool(columns):
        raise InputError("Give either a fit, or --column NAME to total a column of the inventory as it stands.")
    if fit is None and (error or set or sources or site):
        raise InputError("--error, --set, --sources and --site apply to a fit's predictions, not to --column.")
    if output is not None:
        check_outputs([Path(output) / name for name in FILES], [fit, trees, plots, strata, fia])
    fitted = None if fit is None else as_fit(fit, error, set)
    notes = Notes(note for note in (fitted.notes if fitted else ()) if note.travels)
    domains, plan = read_survey(
        trees=trees,
        plots=plots,
        strata=strata,
        fia=fia,
        evalid=evalid,
        design=design,
        area_ha=area_ha,
        by=by,
        where=where,
        year=year,
        merge_strata=merge_strata,
        renames=map,
        columns=[*columns, *([site] if site else [])],
        notes=notes,
    )
    if fitted is None:
        tables = Tabulation(*expand_columns(columns, domains, plan, level, notes), domains, plan, settings)
        split, shares = list(SOURCES), pd.DataFrame(columns=["quantity", "domain", *KINDS])
    else:
        chosen = None if sources is None else as_list(sources)
        tables, split, shares = _from_fit(fitted, domains, plan, site, chosen, budget, settings, notes)
    estimates = tables.estimates()
    _note_weak_domains(estimates, notes)
    digests = {**(fitted.digests if fitted else {}), **domains.inventory.digests}
    described = fitted and {"model": fitted.model.name, "method": fitted.method, "converged": fitted.converged}
    result = Estimate(
        estimates=estimates,
        budget=tables.budget(None if budget == "none" else split),
        plots=tables.plots(),
        half_widths=tables.half_widths(),
        extrapolation=shares,
        draws=tables.draws(),
        run=run_record("estimate", options, digests, notes, design=plan.name, fit=described),
    )
    if output is not None:
        result.save(output)
    return result


def _from_fit(
    fit: Fit,
    domains: Domains,
    design: Design,
    site: str | None,
    sources: list[str] | None,
    budget: str,
    settings: Settings,
    notes: Notes,
) -> tuple[Tabulation, list[str], pd.DataFrame]:
    """The tables, the sources in the budget, and the extrapolation shares."""
    if "dbh" in fit.model.quantities and not len(
        domains.inventory.trees.frame.columns.difference(["plot", "trees_per_ha"])
    ):
        raise InputError("A fit is applied to trees. Give their table with --trees.")
    outputs = [Output(name, fit.model.quantities[name].unit) for name in fit.model.outputs]
    expansion = Expansion(domains, design, settings.level, with_tree_means=not all(o.adds_up for o in outputs))
    stand = read_stand(fit, domains.inventory.tree_table(), site, notes).take(expansion.tree_order)
    scenario = choose(fit, stand, sources)
    if sources is not None:
        notes.add(f"The model's sources of uncertainty are limited by --sources {','.join(sources)}.")
    split = {source: scenario.only(source) for source in SOURCES}
    if budget == "detailed":
        split = {f"{name}.{source}": scenario.only(source, name) for name, source in switches(fit, stand)}
    sides: dict[str, Scenario] = {}
    if budget != "none":
        sides = {name: alone for name, alone in split.items() if alone.on}
        if stand.names_no_site and scenario.only("site").on and len(design.weights) > 1:
            sides[PLOTS_AS_SITES] = replace(scenario, plots_as_sites=True)
    parameters = select_parameters(fit, stand, settings.draws, settings.seed)
    with progress(f"Predicting {count(len(stand), 'tree')} {settings.draws:,} times", settings.quiet) as report:
        expanded = expansion.of_model(stand, parameters, scenario, sides, settings.draws, settings.blocks, report)
    shares = extrapolation_shares(fit, stand, parameters, expansion.to_domains, settings.blocks)
    index = pd.MultiIndex.from_product([fit.model.outputs, domains.names], names=["quantity", "domain"])
    table = pd.DataFrame({kind: values.T.ravel() for kind, values in shares.items()}, index).reset_index()
    headline = fit.model.outputs[0]
    for kind, words in _EXTRAPOLATION_WORDS.items():
        if (share := shares[kind][0, 0]) > 0:
            say = notes.warn if kind == "outside_size_range" and share > 0.1 else notes.add
            say(f"{share:.{0 if share > 0.01 else 2}%} of the total {headline} is in {words}.")
    return Tabulation(expanded, outputs, domains, design, settings), list(split), table


def _note_weak_domains(estimates: pd.DataFrame, notes: Notes) -> None:
    single = estimates["domain"][estimates["se_sampling"].isna() & estimates["estimate"].notna()].unique()
    if len(single):
        notes.warn(f"Domain {listing(single)} is on one plot only, so its ratio has no sampling error or interval.")
    below = estimates["domain"][(estimates["lower"] < 0) & np.greater(estimates["estimate"], 0)].unique()
    if len(below):
        notes.add(f"The lower limit is below zero for {listing(below, 3)}: too few plots hold the domain to say more.")
