"""estimate: totals and values per hectare, with their uncertainty.

change: the annual change between two visits of the same plots.

predict: each tree's outputs, with their uncertainty.

check: how the tables are read, with no fit and no draws.

demo: the whole job on a simulated forest, whose true biomass is known.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..accounting.held_result import with_co2e
from ..estimation.pipeline import run_estimation
from ..estimation.table_check import check_tables
from ..estimation.tree_predictions import predict_trees
from ..evaluation.planning import Survey, next_steps
from ..evaluation.simulated_forest import simulate
from ..findings import Findings, InputError, Option
from ..io.csv_writing import csv_writer
from ..io.files import PathLike, check_outputs, text_writer, write_whole
from ..memory import return_freed_memory
from ..options.base import flatten
from ..options.commands import (
    BudgetKind,
    ChangeOptions,
    CheckOptions,
    DemoOptions,
    EstimateOptions,
    PredictOptions,
    TotalsOptions,
)
from ..options.shared import CombiningRule, DesignName, UnitSystem
from ..options.sheets import StandingTrees
from ..progress import progress
from ..reporting.methods_paragraph import describe_fit
from ..reporting.words import caution
from ..results.base import check_folder
from ..results.estimate import Estimate
from ..results.evaluation import Check
from ..results.fit import Fit, unwrap_fit
from ..results.folders import note_earlier_deductions
from ..results.run_record import run_record
from ..tables.choices import as_toml, with_saved
from ..tables.reader import TableLike
from ..taxonomy.name_lists import name_sources
from .docstrings import documented
from .fitting import fit


@documented(EstimateOptions)
def estimate(
    fit: Fit | PathLike | None = None,
    *,
    trees: TableLike | Sequence[TableLike] | None = None,
    plots: TableLike | None = None,
    strata: TableLike | None = None,
    fia: PathLike | Sequence[PathLike] | None = None,
    evalid: int | Sequence[int] | None = None,
    standing: StandingTrees = "live",
    design: DesignName | None = None,
    area_ha: float | None = None,
    fpc: bool = False,
    auxiliary: Mapping[str, float | str | None] | Sequence[str] | None = None,
    cells: TableLike | None = None,
    heights: TableLike | None = None,
    merge_strata: Mapping[str, str] | None = None,
    by: str | None = None,
    where: str | None = None,
    year: int | None = None,
    site: str | None = None,
    location: str | Sequence[float] | None = None,
    learn: bool = True,
    column: str | Sequence[str] | None = None,
    sources: str | Sequence[str] | None = None,
    error: Mapping[str, str] | None = None,
    repeats: TableLike | None = None,
    set: Mapping[str, str | float] | None = None,
    combine: CombiningRule = "rubin",
    roots: str | float | None = None,
    budget: BudgetKind = "source",
    units: UnitSystem = "metric",
    skip_bad_rows: bool = False,
    draws: int = 2000,
    seed: int = 0,
    level: float = 0.95,
    map: Mapping[str, str] | None = None,
    visit: str | int | None = None,
    status: Mapping[str, str] | None = None,
    plot_area: str | None = None,
    baf: str | None = None,
    along_slope: bool = False,
    ignore: str | Sequence[str] | None = None,
    blank: str | float | Sequence[str | float] | None = None,
    encoding: str | None = None,
    names: TableLike | Sequence[TableLike] | None = None,
    reading: PathLike | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
    quiet: bool = False,
    output: PathLike | None = None,
) -> Estimate:
    """Estimate a forest's totals and values per hectare, with their uncertainty split by source.

    Tables are paths or DataFrames. Masses are in Mg and volumes in m3. Nothing is written unless `output` is given.

    Returns
    -------
    Estimate
        Its ``estimates`` hold the answer and its ``budget`` the sources. `Estimate` describes all its attributes.

    Examples
    --------
    >>> result = ba.estimate("fit.nc", trees="trees.csv", plots="plots.csv", strata="strata.csv", quiet=True)
    >>> totals = result.estimates.query("statistic == 'total'")
    >>> totals["quantity"].tolist()
    ['agb', 'carbon']
    """
    options = EstimateOptions(
        fit=fit,
        trees=trees,
        plots=plots,
        strata=strata,
        fia=fia,
        evalid=evalid,
        standing=standing,
        design=design,
        area_ha=area_ha,
        fpc=fpc,
        auxiliary=auxiliary,
        cells=cells,
        heights=heights,
        merge_strata=merge_strata,
        by=by,
        where=where,
        year=year,
        site=site,
        location=location,
        learn=learn,
        column=column,
        sources=sources,
        error=error,
        repeats=repeats,
        set=set,
        combine=combine,
        roots=roots,
        budget=budget,
        units=units,
        skip_bad_rows=skip_bad_rows,
        draws=draws,
        seed=seed,
        level=level,
        map=map,
        visit=visit,
        status=status,
        plot_area=plot_area,
        baf=baf,
        along_slope=along_slope,
        ignore=ignore,
        blank=blank,
        encoding=encoding,
        names=names,
        reading=reading,
        threads=threads,
        scheduler=scheduler,
        quiet=quiet,
        output=output,
    )
    return estimate_with(options)


def estimate_with(options: TotalsOptions) -> Estimate:
    """What `estimate` and `change` do once they have their options."""
    if options.output is not None:
        check_folder(Estimate, options.output, [options.fit, *options.survey_inputs, *name_sources(options)])
    fit = None if options.fit is None else unwrap_fit(options.fit)
    findings = Findings() if fit is None else fit.travelling_findings()
    if options.output is not None:
        note_earlier_deductions(options.output, findings)
    found, of_run = run_estimation(fit, options)
    findings.extend(of_run)
    cautions = [caution(name, row) for name, row in found.cautions.items()]
    for text in cautions:
        findings.add(text)
    design = found.design
    survey = Survey(found.estimates, found.budget, found.learning, design, found.to_fell)
    run = run_record(
        options,
        found.digests,
        findings,
        **design,
        fit=found.fit and describe_fit(found.fit),
        sources=[source.name for source in found.sources],
        roots=found.roots,
        sampling_errors_by_design=True,
        learnt=list(found.calibrated),
        sites_by_distance=found.is_by_distance,
        beside_the_answer=cautions,
        next_steps=next_steps(survey),
    )
    n_plots, draws = 0, found.draws
    return_freed_memory(n_plots)
    result = Estimate(
        run=run,
        estimates=with_co2e(found.estimates),
        budget=found.budget,
        plots=with_co2e(found.plots),
        half_widths=found.half_widths,
        extrapolation=found.extrapolation,
        scales=found.scales,
        learning=found.learning,
        to_fell=found.to_fell,
        draws=draws,
        names=found.names,
    )
    del found  # of very many plots, it is as large as the result
    return_freed_memory(n_plots)
    if options.output is not None:
        with progress("Writing the results", options.quiet, logged=False):
            result.save(options.output)
    return result


@documented(ChangeOptions)
def change(
    fit: Fit | PathLike | None = None,
    *,
    from_year: int | None = None,
    to_year: int | None = None,
    trees: TableLike | Sequence[TableLike] | None = None,
    plots: TableLike | None = None,
    strata: TableLike | None = None,
    fia: PathLike | Sequence[PathLike] | None = None,
    evalid: int | Sequence[int] | None = None,
    design: DesignName | None = None,
    area_ha: float | None = None,
    fpc: bool = False,
    auxiliary: Mapping[str, float | str | None] | Sequence[str] | None = None,
    cells: TableLike | None = None,
    heights: TableLike | None = None,
    merge_strata: Mapping[str, str] | None = None,
    by: str | None = None,
    where: str | None = None,
    site: str | None = None,
    location: str | Sequence[float] | None = None,
    learn: bool = True,
    column: str | Sequence[str] | None = None,
    sources: str | Sequence[str] | None = None,
    error: Mapping[str, str] | None = None,
    repeats: TableLike | None = None,
    set: Mapping[str, str | float] | None = None,
    combine: CombiningRule = "rubin",
    roots: str | float | None = None,
    budget: BudgetKind = "source",
    units: UnitSystem = "metric",
    skip_bad_rows: bool = False,
    draws: int = 2000,
    seed: int = 0,
    level: float = 0.95,
    map: Mapping[str, str] | None = None,
    status: Mapping[str, str] | None = None,
    plot_area: str | None = None,
    baf: str | None = None,
    along_slope: bool = False,
    ignore: str | Sequence[str] | None = None,
    blank: str | float | Sequence[str | float] | None = None,
    encoding: str | None = None,
    names: TableLike | Sequence[TableLike] | None = None,
    reading: PathLike | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
    quiet: bool = False,
    output: PathLike | None = None,
) -> Estimate:
    """Estimate the annual change between two visits of the same plots, and the stock at each.

    The trees need a ``year`` or a ``date``. With a ``tree`` tag on each, the change is split into its components.

    Returns
    -------
    Estimate
        For an output ``agb``, the quantity ``agb`` is the change. ``agb_growth``, ``agb_recruitment`` and the
        losses ``agb_mortality`` and ``agb_removals`` add up to it, with ``agb_transfers_in`` and ``agb_transfers_out``
        if trees move between domains. ``agb_period``, ``agb_growth_period`` and so on are the same over the whole
        period, and ``agb_start`` and ``agb_end`` are the stocks.

    Examples
    --------
    >>> import pandas as pd
    >>> first = pd.read_csv("trees.csv").assign(year=2015)
    >>> both = pd.concat([first, first.assign(year=2020, dbh_cm=first["dbh_cm"] + 1.5)])
    >>> result = ba.change("fit.nc", trees=both, plots="plots.csv", draws=200, quiet=True)
    >>> result.estimates["quantity"].tolist()[:4]
    ['agb', 'agb_growth', 'agb_recruitment', 'agb_mortality']
    """
    options = ChangeOptions(
        fit=fit,
        from_year=from_year,
        to_year=to_year,
        trees=trees,
        plots=plots,
        strata=strata,
        fia=fia,
        evalid=evalid,
        design=design,
        area_ha=area_ha,
        fpc=fpc,
        auxiliary=auxiliary,
        cells=cells,
        heights=heights,
        merge_strata=merge_strata,
        by=by,
        where=where,
        site=site,
        location=location,
        learn=learn,
        column=column,
        sources=sources,
        error=error,
        repeats=repeats,
        set=set,
        combine=combine,
        roots=roots,
        budget=budget,
        units=units,
        skip_bad_rows=skip_bad_rows,
        draws=draws,
        seed=seed,
        level=level,
        map=map,
        status=status,
        plot_area=plot_area,
        baf=baf,
        along_slope=along_slope,
        ignore=ignore,
        blank=blank,
        encoding=encoding,
        names=names,
        reading=reading,
        threads=threads,
        scheduler=scheduler,
        quiet=quiet,
        output=output,
    )
    return estimate_with(options)


@documented(PredictOptions)
def predict(
    fit: Fit | PathLike,
    trees: TableLike,
    *,
    site: str | None = None,
    location: str | Sequence[float] | None = None,
    learn: bool = False,
    sources: str | Sequence[str] | None = None,
    error: Mapping[str, str] | None = None,
    repeats: TableLike | None = None,
    set: Mapping[str, str | float] | None = None,
    units: UnitSystem = "metric",
    skip_bad_rows: bool = False,
    draws: int = 2000,
    seed: int = 0,
    level: float = 0.95,
    map: Mapping[str, str] | None = None,
    status: Mapping[str, str] | None = None,
    ignore: str | Sequence[str] | None = None,
    blank: str | float | Sequence[str | float] | None = None,
    encoding: str | None = None,
    names: TableLike | Sequence[TableLike] | None = None,
    reading: PathLike | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
    quiet: bool = False,
    output: PathLike | None = None,
) -> pd.DataFrame:
    """Predict each tree, with its interval.

    Do not add up the SDs or the limits. Trees err together, and `estimate` allows for that.

    Returns
    -------
    DataFrame
        The input rows, with ``agb_kg_mean``, ``agb_kg_sd``, ``agb_kg_lower``, ``agb_kg_upper`` and so on for each
        output, in the model's units. They are blank for trees that are not live. ``attrs["notes"]`` and
        ``attrs["warnings"]`` hold what the run had to say.

    Examples
    --------
    >>> import pandas as pd
    >>> trees = pd.DataFrame({"species": ["Acer rubrum"], "dbh_cm": [30.0]})
    >>> ba.predict("temperate", trees, quiet=True).columns.tolist()[:4]
    ['species', 'dbh_cm', 'agb_kg_mean', 'agb_kg_sd']
    """
    options = PredictOptions(
        fit=fit,
        trees=trees,
        site=site,
        location=location,
        learn=learn,
        sources=sources,
        error=error,
        repeats=repeats,
        set=set,
        units=units,
        skip_bad_rows=skip_bad_rows,
        draws=draws,
        seed=seed,
        level=level,
        map=map,
        status=status,
        ignore=ignore,
        blank=blank,
        encoding=encoding,
        names=names,
        reading=reading,
        threads=threads,
        scheduler=scheduler,
        quiet=quiet,
        output=output,
    )
    if output is not None:
        check_outputs([output], [fit, trees, repeats, reading, *name_sources(options)])
        if Path(output).suffix.lower() not in ("", ".csv", ".txt"):
            raise InputError(f"Predictions are written as CSV, so name the output {Path(output).stem}.csv.")
    fitted = unwrap_fit(fit)
    result, findings = predict_trees(fitted, options)
    result.attrs = {
        "notes": findings.texts("note"),
        "notices": findings.texts("notice"),
        "warnings": findings.texts("warning"),
    }
    if output is not None:
        write_whole({Path(output): csv_writer(result)})
    return result


@documented(CheckOptions)
def check(
    *tables: TableLike | Sequence[TableLike],
    trees: TableLike | Sequence[TableLike] | None = None,
    plots: TableLike | None = None,
    strata: TableLike | None = None,
    fia: PathLike | Sequence[PathLike] | None = None,
    evalid: int | Sequence[int] | None = None,
    standing: StandingTrees = "live",
    where: str | None = None,
    year: int | None = None,
    visit: str | int | None = None,
    map: Mapping[str, str] | None = None,
    status: Mapping[str, str] | None = None,
    plot_area: str | None = None,
    baf: str | None = None,
    along_slope: bool = False,
    ignore: str | Sequence[str] | None = None,
    blank: str | float | Sequence[str | float] | None = None,
    encoding: str | None = None,
    names: TableLike | Sequence[TableLike] | None = None,
    reading: PathLike | None = None,
    skip_bad_rows: bool = False,
    quiet: bool = False,
    output: PathLike | None = None,
) -> Check:
    """Show how each column and code is read, the stands that follow, and every doubt.

    What would stop a run does not stop this. It is among the result's ``problems``.

    Returns
    -------
    Check
        Its ``columns``, ``codes`` and ``plots`` show the reading, and its ``warnings`` and ``problems`` what to settle.

    Examples
    --------
    >>> found = ba.check("trees.csv", plot_area="0.05ha", output="reading.toml")
    >>> found.columns.query("column == 'dbh_cm'")["read_as"].item()
    'dbh in cm'
    >>> result = ba.estimate("fit.nc", trees="trees.csv", reading="reading.toml", quiet=True)
    """
    options = CheckOptions(
        tables=tables,
        trees=trees,
        plots=plots,
        strata=strata,
        fia=fia,
        evalid=evalid,
        standing=standing,
        where=where,
        year=year,
        visit=visit,
        map=map,
        status=status,
        plot_area=plot_area,
        baf=baf,
        along_slope=along_slope,
        ignore=ignore,
        blank=blank,
        encoding=encoding,
        names=names,
        reading=reading,
        skip_bad_rows=skip_bad_rows,
        quiet=quiet,
        output=output,
    )
    if output is not None:
        check_outputs([output], flatten([*tables, trees, plots, strata, fia, names]))
        if Path(output).suffix.lower() != ".toml":
            raise InputError(f"The choices are written as TOML, so name the output {Path(output).stem}.toml.")
    findings = Findings()
    found = check_tables(options, findings)
    warnings = findings.texts("warning")
    if output is not None:
        text = as_toml(with_saved(options.choices, reading), [*found.problems, *warnings], Path(output).parent)
        write_whole({Path(output): text_writer(text)})
    return Check(
        found.columns,
        found.codes,
        found.plots,
        found.problems,
        warnings,
        findings.texts("notice"),
        findings.texts("note"),
    )


_README = """\
Everything in this folder is SIMULATED. Use the three kinds of table as templates for your own:

  harvest.csv   felled and weighed trees
  trees.csv     standing trees, measured on plots
  plots.csv     every plot, also those with no trees, and strata.csv, the area of each stratum

The results in result/ came from these two commands, run in this folder:

  bayes-allometry fit biomass harvest.csv -o fit.nc
  bayes-allometry estimate fit.nc --trees trees.csv --plots plots.csv --strata strata.csv -o result
"""


@documented(DemoOptions)
def demo(output: PathLike = "demo", *, seed: int = 0, quiet: bool = False) -> Estimate:
    """Run the whole job on a simulated forest, and leave its tables as templates.

    Returns
    -------
    Estimate
        Its ``run["simulated_truth"]`` is the forest's true aboveground biomass in Mg.

    Examples
    --------
    >>> result = ba.demo("demo", quiet=True)  # doctest: +SKIP
    """
    options = DemoOptions(output=output, seed=seed, quiet=quiet)
    folder = Path(options.output)
    tables, truth = simulate(np.random.default_rng(options.seed))
    paths = {name: folder / f"{name}.csv" for name in tables}
    for name, path in paths.items():
        ours = tables[name].to_csv(index=False, lineterminator="\n")
        if path.exists() and path.read_text(encoding="utf-8-sig", errors="replace") != ours:
            raise InputError(f"{path} exists and is not this demo's. Choose another folder with {Option('output')}.")
    write_whole(
        {paths[name]: csv_writer(table) for name, table in tables.items()}
        | {folder / "SIMULATED.txt": text_writer(_README)}
    )
    fit("biomass", paths["harvest"], quiet=quiet, output=folder / "fit.nc")
    result = estimate(
        folder / "fit.nc", trees=paths["trees"], plots=paths["plots"], strata=paths["strata"], quiet=quiet
    )
    row = result.estimates.query("quantity == 'agb' and statistic == 'total'").iloc[0]
    verdict = "inside" if row["lower"] <= truth <= row["upper"] else "outside, as it should be once in twenty runs,"
    warning = f"This forest is simulated. Its true agb is {truth:,.0f} Mg, which is {verdict} the interval."
    result = replace(
        result, run={**result.run, "simulated_truth": truth, "warnings": [warning, *result.run["warnings"]]}
    )
    result.save(folder / "result")
    return result
