"""The commands. Each parses its options, calls the function of its name, and prints."""

import sys
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

import bayes_allometry as api

from ..findings import InputError, SamplerError
from ..options.commands import (
    ChangeOptions,
    CheckOptions,
    CompareOptions,
    DeductOptions,
    DemoOptions,
    EmissionsOptions,
    EquationsOptions,
    EstimateOptions,
    FitOptions,
    PlanOptions,
    PredictOptions,
    ReportOptions,
    ValidateOptions,
)
from . import printing, process
from .arguments import Command, call, with_flags

app = typer.Typer(
    help="How much wood and carbon a forest holds, and how sure you can be. Start with: bayes-allometry demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_PROPAGATING = ("estimate", "change", "predict", "demo")


def main() -> None:
    command = sys.argv[1] if len(sys.argv) > 1 else ""
    if command in _PROPAGATING:
        process.use_one_thread_for_linear_algebra()
    try:
        with process.sparing_the_collector():
            _app_for(command)(prog_name="bayes-allometry")
    except (InputError, SamplerError) as error:
        printing.show_error(error)
        sys.exit(2 if isinstance(error, InputError) else 1)


def _app_for(command: str) -> typer.Typer:
    """With only that command, if it is one. Typer builds the flags of all that it has."""
    only = copy(app)
    only.registered_commands = [c for c in app.registered_commands if c.callback and c.callback.__name__ == command]
    return only if only.registered_commands else app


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


@app.command(cls=Command)
@with_flags(DemoOptions, needs_output=False)
def demo(options: DemoOptions) -> None:
    """Run the whole job on a simulated forest, and leave its tables as templates."""
    printing.show_estimate(call(api.demo, options), Path(options.output) / "result", options.quiet)


@app.command()
def models(name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None) -> None:
    """List the models, or print one to copy and edit."""
    printing.show_models(api.models() if name is None else api.models(name))


@app.command(cls=Command)
@with_flags(CheckOptions, needs_output=False)
def check(options: CheckOptions) -> None:
    """Show how each column and code is read, the stands that follow, and every doubt."""
    found = call(api.check, options)
    printing.show_check(found, options.output, options.quiet)
    if found.problems:
        raise typer.Exit(2)


@app.command(cls=Command)
@with_flags(FitOptions)
def fit(options: FitOptions) -> None:
    """Fit a model to felled trees."""
    printing.show_fit(call(api.fit, options), options.output, options.quiet)


@app.command(cls=Command)
@with_flags(ReportOptions, needs_output=False)
def report(options: ReportOptions) -> None:
    """Write a page on a fit: its equations, its checks, and whether to trust it."""
    options = replace(options, output=options.output or Path(options.fit).with_suffix(".html"))
    call(api.report, options)
    printing.show_report(options.output, options.quiet)


@app.command(cls=Command)
@with_flags(EquationsOptions)
def equations(options: EquationsOptions) -> None:
    """Write the equation of each species and site in the harvest, ready to publish."""
    printing.show_equations(call(api.equations, options), options.output, options.model, options.quiet)


@app.command(cls=Command)
@with_flags(PredictOptions)
def predict(options: PredictOptions) -> None:
    """Predict each tree, with its interval."""
    printing.show_predictions(call(api.predict, options), options.output, options.quiet)


@app.command(cls=Command)
@with_flags(EstimateOptions)
def estimate(options: EstimateOptions) -> None:
    """Estimate a forest's totals, with their uncertainty split by source."""
    printing.show_estimate(call(api.estimate, options), options.output, options.quiet)


@app.command(cls=Command)
@with_flags(ChangeOptions)
def change(options: ChangeOptions) -> None:
    """Estimate the annual change between two visits of the same plots."""
    printing.show_estimate(call(api.change, options), options.output, options.quiet)


@app.command(cls=Command)
@with_flags(EmissionsOptions)
def emissions(options: EmissionsOptions) -> None:
    """Multiply areas of transitions by the carbon lost, for a reference level and a reduction."""
    printing.show_emissions(call(api.emissions, options), options.output, options.quiet)


@app.command(cls=Command)
@with_flags(CompareOptions)
def compare(options: CompareOptions) -> None:
    """Set the Bayesian interval beside the bootstrap's and the delta method's."""
    printing.show_comparison(call(api.compare, options), options.output, options.quiet)


@app.command(cls=Command)
@with_flags(ValidateOptions)
def validate(options: ValidateOptions) -> None:
    """Check a model on held-out sites, or a fit or a published equation on weighed trees."""
    printing.show_validation(call(api.validate, options), options.level, options.output, options.quiet)


@app.command(cls=Command)
@with_flags(PlanOptions, needs_output=False)
def plan(options: PlanOptions) -> None:
    """Forecast what more plots, felled trees or heights would buy."""
    options = replace(options, output=options.output or Path(options.result) / "plan")
    printing.show_plan(call(api.plan, options), options.output, options.quiet)


@app.command(cls=Command)
@with_flags(DeductOptions, needs_output=False)
def deduct(options: DeductOptions) -> None:
    """Work out what a crediting standard deducts for uncertainty."""
    options = replace(options, output=options.output or options.result)
    printing.show_deduction(call(api.deduct, options), options.output, options.quiet)
