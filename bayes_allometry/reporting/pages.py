"""The reports of `compare`, `validate` and `plan`. Each is one file that opens offline.

Compiled templates on disk, as compiling a page takes far longer than filling it in.

From a template to HTML.

The report of `estimate` and `change`. It draws its own charts, as matplotlib would take longer than a small run.

The report of an emissions account.
"""

import math
import os
import sys
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from jinja2.bccache import Bucket
from matplotlib.figure import Figure

from ..accounting.held_result import as_co2e
from ..caches import if_intact, private_folder, with_checksum
from ..estimation import main_rows
from ..options.commands import PlanOptions, ValidateOptions
from ..options.shared import SurveyOptions
from ..version import __version__
from . import accounting_words as emissions_words
from . import charts as palette
from . import figures, validation_words, words
from .charts import BLUE, Axis, budget_chart, interval_chart, scales_chart, tick_label
from .methods_paragraph import methods_paragraph, references


class TemplateCache(jinja2.BytecodeCache):
    """Jinja itself sees a change in a template's text. No failure here stops a page."""

    def __init__(self) -> None:
        usual = Path(__file__).parent / "__pycache__"
        self._folder = usual if os.access(usual, os.W_OK) else private_folder()

    def load_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError):
            if self._folder and (content := if_intact((self._folder / _file_name(bucket)).read_bytes())):
                bucket.bytecode_from_string(content)

    def dump_bytecode(self, bucket: Bucket) -> None:
        if self._folder is None:
            return
        draft = self._folder / f"{uuid.uuid4().hex}.partial"
        with suppress(OSError):
            try:
                draft.write_bytes(with_checksum(bucket.bytecode_to_string()))
                draft.replace(self._folder / _file_name(bucket))
            finally:
                draft.unlink(missing_ok=True)


def _file_name(bucket: Bucket) -> str:
    return f"{bucket.key}-{__version__}-{jinja2.__version__}-{sys.implementation.cache_tag}.jinja"


Run = dict[str, Any]  # as in run.json


def render(template: str, **context: Any) -> str:
    return _environment().get_template(template).render(**context)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        bytecode_cache=TemplateCache(),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {f.__name__: f for f in (words.rounded, words.two_digits, words.percent, tick_label)}
    environment.tests["finite"] = math.isfinite
    environment.globals |= {"words": words, "palette": palette, "Axis": Axis}
    return environment


def comparison_page(run: Run, comparison: pd.DataFrame, parameters: pd.DataFrame) -> str:
    compared = main_rows.compared_rows(comparison)
    return render(
        "comparison.html",
        as_image=figures.as_image,
        run=run,
        rows=compared,
        differences=words.differences(comparison),
        intervals=figures.interval_figure(compared, "method"),
        clouds=[figures.clouds_figure(draws) for _, draws in parameters.groupby("quantity", sort=False)],
    )


def validation_page(
    run: Run,
    validation: pd.DataFrame,
    coverage: pd.DataFrame,
    bias: pd.DataFrame,
    ranking: pd.DataFrame,
    cases: pd.DataFrame,
    verdict: pd.DataFrame,
    single_trees: pd.DataFrame,
) -> str:
    options = ValidateOptions.of_run(run)
    validation, coverage, bias = (validation_words.reported_rows(t, verdict) for t in (validation, coverage, bias))
    by_quantity = validation.groupby("quantity", sort=False)
    return render(
        "validation.html",
        as_image=figures.as_image,
        run=run,
        options=options,
        held_out=run.get("held_out", options.hold_out),
        coverage=coverage,
        bias=bias,
        ranking=ranking,
        cases=validation_words.further_cases(cases, verdict),
        case_words=validation_words.CASE_WORDS,
        audits=[
            (row, validation_words.verdict_sentences(row, options), figures.tree_errors_figure(single_trees, row))
            for _, row in verdict.iterrows()
        ],
        sentences=validation_words.validation_sentences(coverage, verdict, options, brief=True),
        figures={name: figures.calibration_figure(p) if p["group"].nunique() > 1 else None for name, p in by_quantity},
    )


def plan_page(run: Run, forecasts: pd.DataFrame, detectable: pd.DataFrame, to_fell: pd.DataFrame) -> str:
    options, figure = PlanOptions.of_run(run), figures.plan_figure(forecasts)
    return render(
        "plan.html",
        as_image=figures.as_image,
        run=run,
        options=options,
        forecasts=forecasts,
        detectable=detectable,
        to_fell=to_fell,
        figure=figure,
    )


def estimate_page(
    run: Run,
    estimates: pd.DataFrame,
    budget: pd.DataFrame,
    half_widths: pd.DataFrame,
    extrapolation: pd.DataFrame,
    scales: pd.DataFrame,
) -> str:
    options = SurveyOptions.of_run(run)
    whole = main_rows.whole_rows(estimates)
    domains = main_rows.domain_rows(estimates)
    first, largest = whole.iloc[0], domains[: main_rows.MOST_DOMAINS]
    of_whole = main_rows.whole_budget(budget, estimates)
    widths = half_widths.merge(whole[["quantity", "statistic"]])
    shown = main_rows.of_the_whole(main_rows.headline_rows(estimates))
    methods = methods_paragraph(run, options, first["n_plots"])
    return render(
        "estimate.html",
        methods=methods,
        references=references(methods),
        scales=scales,
        scales_chart=None if scales.empty else scales_chart(scales),
        run=run,
        options=options,
        design=words.design(run),
        first=first,
        largest_source=words.largest_source(budget, first),
        whole=pd.concat([shown, as_co2e(shown)]),
        budget=main_rows.budget_of(of_whole[of_whole["variance"] != 0], first),
        budget_chart=None if of_whole.empty else budget_chart(of_whole),
        widths=widths.set_index(["quantity", "assumption", "level"])["half_width_pct"].unstack([1, 2], sort=False),
        period=main_rows.period_rows(estimates),
        parts=main_rows.parts_by_domain(estimates, largest["domain"]),
        domains=largest,
        n_domains=len(domains),
        domain_chart=None if largest.empty else interval_chart(largest),
        extrapolation=main_rows.of_the_whole(extrapolation),
    )


_MOST_INPUTS, _MOST_ROWS = 15, 60


def inputs_figure(ranked: pd.DataFrame) -> Figure:
    shown = ranked[:_MOST_INPUTS]
    figure, axes = figures.rows_figure(list(shown["input"]) or [""], "Share of the variance (%)")
    bars = axes.barh(range(len(shown)), 100 * shown["share"], color=BLUE)
    axes.bar_label(bars, fmt="{:.1f}", padding=3, fontsize=8)
    return figure


def emissions_page(
    run: Run, emissions: pd.DataFrame, budget: pd.DataFrame, areas: pd.DataFrame, stocks: pd.DataFrame
) -> str:
    ranked = emissions_words.ranked_inputs(emissions, budget)
    return render(
        "emissions.html",
        as_image=figures.as_image,
        run=run,
        answers=emissions_words.answers(emissions, budget),
        emissions=pd.concat([emissions.query("domain == 'all'"), emissions.query("domain != 'all'")[:_MOST_ROWS]]),
        ranked=ranked,
        figure=None if ranked.empty else inputs_figure(ranked),
        areas=areas[:_MOST_ROWS],
        stocks=stocks[:_MOST_ROWS],
        is_cut=max(len(emissions.query("domain != 'all'")), len(areas), len(stocks)) > _MOST_ROWS,
    )
