"""The commands. Each parses its options, calls the function of its name, and prints."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import bayes_allometry as api

from ..messages import InputError
from ..signatures import with_options_of
from . import options as o
from . import printing

app = typer.Typer(
    help="How much wood and carbon a forest holds, and how sure you can be. Start with: bayes-allometry demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def main() -> None:
    try:
        app(prog_name="bayes-allometry")
    except InputError as error:
        printing.show_error(error)
        sys.exit(2)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(api.__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


@app.command()
def demo(output: o.Folder = Path("demo"), seed: o.Seed = 0, quiet: o.Quiet = False) -> None:
    """Run the whole job on a simulated forest, and leave its tables as templates."""
    printing.show_estimate(api.demo(**locals()), output / "result", quiet)


@app.command()
def models(name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None) -> None:
    """List the models, or print one to copy and edit."""
    printing.show_models(api.models() if name is None else api.models(name))


@app.command()
def fit(
    model: o.Model,
    tables: o.Tables = None,
    *,
    output: o.File,
    method: o.Method = "bayes",
    pooled: o.Pooled = False,
    independent: o.Independent = False,
    dbh_classes: o.DbhClasses = None,
    where: o.FitWhere = None,
    predictor_only: o.PredictorOnly = None,
    map: o.Map = None,
    skip_bad_rows: o.SkipBadRows = False,
    draws: o.Draws = 4000,
    seed: o.Seed = 0,
    quiet: o.Quiet = False,
) -> None:
    """Fit a model to felled trees."""
    options = o.arguments(locals())
    printing.show_fit(api.fit(options.pop("model"), options.pop("tables"), **options), output, quiet)


@app.command()
def report(
    fit: o.Fit,
    output: Annotated[Path | None, typer.Option("-o", "--output", metavar="FILE", help="Default: FIT.html.")] = None,
    quiet: o.Quiet = False,
) -> None:
    """Write a page on a fit: its equations, its checks, and whether to trust it."""
    output = output or Path(fit).with_suffix(".html")
    api.report(fit, output=output, quiet=quiet)
    printing.show_report(output, quiet)


@app.command()
def predict(
    fit: o.Fit,
    trees: Annotated[Path, typer.Argument(metavar="TREES", help="The trees to predict.")],
    output: o.File,
    site: o.Site = None,
    sources: o.Sources = None,
    error: o.Error = None,
    repeats: o.Repeats = None,
    set: o.Set = None,
    level: o.Level = 0.95,
    units: o.Units = "metric",
    map: o.Map = None,
    skip_bad_rows: o.SkipBadRows = False,
    draws: o.Draws = 2000,
    seed: o.Seed = 0,
    threads: o.Threads = None,
    scheduler: o.Scheduler = None,
    quiet: o.Quiet = False,
) -> None:
    """Predict each tree, with its interval."""
    printing.show_predictions(api.predict(**o.arguments(locals())), output, quiet)


@app.command()
def estimate(
    fit: o.OptionalFit = None,
    *,
    output: o.Folder,
    trees: o.Trees = None,
    plots: o.Plots = None,
    strata: o.Strata = None,
    fia: o.Fia = None,
    evalid: o.Evalid = None,
    design: o.Design = None,
    area_ha: o.Area = None,
    auxiliary: o.Auxiliary = None,
    cells: o.Cells = None,
    merge_strata: o.MergeStrata = None,
    year: o.Year = None,
    column: o.Column = None,
    by: o.By = None,
    where: o.Where = None,
    site: o.Site = None,
    sources: o.Sources = None,
    error: o.Error = None,
    repeats: o.Repeats = None,
    set: o.Set = None,
    combine: o.Combine = "rubin",
    budget: o.Budget = "source",
    level: o.Level = 0.95,
    units: o.Units = "metric",
    map: o.Map = None,
    skip_bad_rows: o.SkipBadRows = False,
    draws: o.Draws = 2000,
    seed: o.Seed = 0,
    threads: o.Threads = None,
    scheduler: o.Scheduler = None,
    quiet: o.Quiet = False,
) -> None:
    """Estimate a forest's totals, with their uncertainty split by source."""
    printing.show_estimate(api.estimate(**o.arguments(locals())), output, quiet)


@app.command()
@with_options_of(estimate, without=["year"])
def change(
    fit: o.OptionalFit = None, *, from_year: o.FromYear = None, to_year: o.ToYear = None, **options: Any
) -> None:
    """Estimate the annual change between two visits of the same plots."""
    printing.show_estimate(api.change(**o.arguments(locals())), options["output"], options["quiet"])


@app.command()
@with_options_of(estimate, without=["fit", "column", "sources", "budget"])
def compare(
    model: o.Model,
    tables: o.Tables = None,
    *,
    methods: o.Methods = None,
    species_specific: o.SpeciesSpecific = False,
    independent: o.Independent = False,
    dbh_classes: o.DbhClasses = None,
    fit_where: o.FitWhere = None,
    predictor_only: o.PredictorOnly = None,
    **options: Any,
) -> None:
    """Set the Bayesian interval beside the bootstrap's and the delta method's."""
    options = o.arguments(locals())
    result = api.compare(options.pop("model"), options.pop("tables"), **options)
    printing.show_comparison(result, options["output"], options["quiet"])


@app.command()
def validate(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="A model, or several to rank, with commas between.")],
    tables: o.Tables = None,
    *,
    output: o.Folder,
    hold_out: o.HoldOut = "site",
    folds: o.Folds = 5,
    min_trees: o.MinTrees = 1,
    methods: Annotated[str | None, typer.Option(metavar="A,B", help="Only these of bayes and bootstrap.")] = None,
    where: o.FitWhere = None,
    predictor_only: o.PredictorOnly = None,
    level: o.Level = 0.95,
    map: o.Map = None,
    skip_bad_rows: o.SkipBadRows = False,
    draws: o.Draws = 2000,
    seed: o.Seed = 0,
    threads: o.Threads = None,
    quiet: o.Quiet = False,
) -> None:
    """Check the intervals against the weighed totals of held-out sites."""
    options = o.arguments(locals())
    printing.show_validation(api.validate(options.pop("model"), options.pop("tables"), **options), output, quiet)


@app.command()
def plan(
    result: Annotated[Path, typer.Argument(metavar="DIR", help="The result folder of 'estimate' or 'change'.")],
    output: Annotated[Path | None, typer.Option("-o", "--output", metavar="DIR", help="Default: DIR/plan.")] = None,
    quantity: o.Quantity = None,
    target: o.Target = None,
    cost: o.Cost = None,
    plots: o.TotalPlots = None,
    power: o.Power = 0.8,
    quiet: o.Quiet = False,
) -> None:
    """Forecast what more plots, felled trees or heights would buy."""
    output = output or result / "plan"
    printing.show_plan(api.plan(**o.arguments(locals())), output, quiet)
