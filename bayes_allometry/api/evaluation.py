"""compare: the Bayesian interval beside those that the literature would give.

validate: do the intervals hold the weighed totals of groups that the fit has never seen?

plan: what more plots, more felled trees or more heights would buy.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from ..accounting.held_result import with_co2e
from ..estimation.learning_curves import TO_FELL_COLUMNS
from ..evaluation.comparison import compare_methods
from ..evaluation.planning import Survey, plan_survey
from ..evaluation.validation import run_validation
from ..findings import Findings
from ..fitting.fitted_model import FittedModel
from ..fitting.storage import is_fit
from ..io.files import PathLike
from ..model.graph import Model
from ..model.library import load_model
from ..options.commands import (
    ComparedMethod,
    CompareOptions,
    PlanOptions,
    ValidatedCase,
    ValidatedMethod,
    ValidateOptions,
)
from ..options.shared import CombiningRule, DesignName, UnitSystem
from ..options.sheets import StandingTrees
from ..reporting.words import answer
from ..results.base import check_folder
from ..results.estimate import Estimate
from ..results.evaluation import Comparison, Plan, Validation
from ..results.fit import Fit, unwrap_fit
from ..results.folders import ResultFolder
from ..results.run_record import run_record
from ..tables.reader import TableLike
from ..taxonomy.name_lists import name_sources
from .docstrings import documented


@documented(CompareOptions)
def compare(
    model: PathLike,
    *tables: TableLike | Sequence[TableLike],
    methods: ComparedMethod | Sequence[ComparedMethod] | str | None = None,
    species_specific: bool = False,
    independent: bool = False,
    dbh_classes: str | Sequence[float] | None = None,
    fit_where: str | Sequence[str] | None = None,
    predictor_only: str | Sequence[str] | None = None,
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
    error: Mapping[str, str] | None = None,
    repeats: TableLike | None = None,
    set: Mapping[str, str | float] | None = None,
    combine: CombiningRule = "rubin",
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
) -> Comparison:
    """Fit a model by several methods, and apply each to the same trees with the same random numbers.

    Returns
    -------
    Comparison
        Its ``comparison`` holds each method's estimates, and its ``parameters`` their draws of the coefficients.

    Examples
    --------
    >>> inventory = {"trees": "trees.csv", "plots": "plots.csv"}
    >>> result = ba.compare("biomass_dbh", "harvest.csv", methods=["mvn", "delta"], quiet=True, **inventory)
    >>> result.comparison["method"].unique().tolist()
    ['mvn', 'delta']
    """
    options = CompareOptions(
        model=model,
        tables=tables,
        methods=methods,
        species_specific=species_specific,
        independent=independent,
        dbh_classes=dbh_classes,
        fit_where=fit_where,
        predictor_only=predictor_only,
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
        error=error,
        repeats=repeats,
        set=set,
        combine=combine,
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
    if output is not None:
        inputs = [model, *options.harvest_tables.values(), *options.survey_inputs, *name_sources(options)]
        check_folder(Comparison, output, inputs)
    findings = Findings()
    found, findings = compare_methods(options)
    run = run_record(options, found.digests, findings, **found.design)
    result = Comparison(run, with_co2e(found.estimates), found.coefficients)
    if output is not None:
        result.save(output)
    return result


@documented(ValidateOptions)
def validate(
    model: PathLike | Fit | Sequence[PathLike | Fit],
    *tables: TableLike | Sequence[TableLike],
    hold_out: str = "site",
    split_studies: bool = False,
    folds: int = 5,
    min_trees: int = 1,
    methods: ValidatedMethod | Sequence[ValidatedMethod] | str | None = None,
    cases: ValidatedCase | Sequence[ValidatedCase] | str | None = None,
    learn: bool = True,
    tolerance: float = 10.0,
    where: str | Sequence[str] | None = None,
    predictor_only: str | Sequence[str] | None = None,
    skip_bad_rows: bool = False,
    draws: int = 2000,
    seed: int = 0,
    level: float = 0.95,
    map: Mapping[str, str] | None = None,
    ignore: str | Sequence[str] | None = None,
    blank: str | float | Sequence[str | float] | None = None,
    encoding: str | None = None,
    names: TableLike | Sequence[TableLike] | None = None,
    reading: PathLike | None = None,
    threads: int | None = None,
    quiet: bool = False,
    output: PathLike | None = None,
) -> Validation:
    """Compare weighed totals with their intervals.

    A model is refitted without whole groups of the harvest, and predicts them. A fit, or a model whose equations are
    all published, is tested on the trees as it stands.

    Returns
    -------
    Validation
        Its ``coverage`` says how often the intervals held the totals, and its ``verdict`` whether a fit is biased.
        `Validation` describes all its attributes.

    Examples
    --------
    >>> result = ba.validate("biomass_dbh", "harvest.csv", methods="bootstrap", folds=2, quiet=True)
    >>> len(result.validation)  # the demo's harvest has eight sites
    8
    >>> ba.validate("temperate", "harvest.csv", quiet=True).verdict[["n_trees", "n_groups"]].to_numpy().tolist()
    [[160, 8]]
    """
    options = ValidateOptions(
        model=model,
        tables=tables,
        hold_out=hold_out,
        split_studies=split_studies,
        folds=folds,
        min_trees=min_trees,
        methods=methods,
        cases=cases,
        learn=learn,
        tolerance=tolerance,
        where=where,
        predictor_only=predictor_only,
        skip_bad_rows=skip_bad_rows,
        draws=draws,
        seed=seed,
        level=level,
        map=map,
        ignore=ignore,
        blank=blank,
        encoding=encoding,
        names=names,
        reading=reading,
        threads=threads,
        quiet=quiet,
        output=output,
    )
    if output is not None:
        check_folder(
            Validation, output, [*options.chosen_models, *options.harvest_tables.values(), *name_sources(options)]
        )
    findings = Findings()
    chosen = options.chosen_models
    given = [_opened(each, f"fit{i + 1 if len(chosen) > 1 else ''}") for i, each in enumerate(chosen)]
    found = run_validation(given, options, findings)
    run = run_record(options, found.digests, findings, folds=found.folds, held_out=found.held_out)
    result = Validation(run, **found.tables)
    if output is not None:
        result.save(output)
    return result


def _opened(given: PathLike | Fit, name_in_memory: str) -> Model | FittedModel:
    """A fit goes by its file's name, as several may be of one model."""
    if not isinstance(given, Fit) and not is_fit(given):
        return load_model(given)
    fit = unwrap_fit(given)
    return replace(fit, model=replace(fit.model, name=name_in_memory if isinstance(given, Fit) else Path(given).name))


@documented(PlanOptions)
def plan(
    result: Estimate | PathLike,
    *,
    quantity: str | None = None,
    target: float | None = None,
    cost: Mapping[str, float | str] | None = None,
    plots: int | None = None,
    power: float = 0.8,
    quiet: bool = False,
    output: PathLike | None = None,
) -> Plan:
    """Forecast the interval that more plots, more felled trees or more heights would give.

    Returns
    -------
    Plan
        Its ``forecasts`` hold the half-widths to expect. `Plan` describes all its attributes.

    Examples
    --------
    >>> forecasts = ba.plan("result", target=20, cost={"plots": 400, "felled": 150}).forecasts
    >>> cheapest = forecasts.query("is_cheapest")
    """
    options = PlanOptions(
        result=result, quantity=quantity, target=target, cost=cost, plots=plots, power=power, quiet=quiet, output=output
    )
    findings = Findings()
    found = plan_survey(_survey(result), options, findings)
    row = found.row
    run = run_record(
        options, {}, findings, quantity=row["quantity"], level=row["level"], now=answer(row), advice=found.advice
    )
    planned = Plan(run, found.forecasts, found.detectable, found.to_fell)
    if output is not None:
        planned.save(output)
    return planned


def _survey(result: Estimate | PathLike) -> Survey:
    folder = ResultFolder(result, "estimate", "change")
    estimates, budget, learning = (folder.table(name) for name in ("estimates", "budget", "learning"))
    to_fell = folder.table("to_fell") if folder.has("to_fell") else pd.DataFrame()
    return Survey(
        estimates, budget, learning, folder.run, to_fell.reindex(columns=TO_FELL_COLUMNS).fillna({"species": ""})
    )
