"""HTML reports: each is one file that opens offline."""

from typing import TYPE_CHECKING, Any

import jinja2
import pandas as pd

from . import figures, rows, words
from .methods import methods_paragraph, references

if TYPE_CHECKING:
    from .result import Comparison, Estimate, Plan, Validation


def render(template: str, **context: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {f.__name__: f for f in (words.rounded, words.two_digits, words.percent)}
    environment.filters["image"] = figures.as_image
    return environment.get_template(template).render(words=words, **context)


def estimate_page(result: "Estimate") -> str:
    whole = rows.whole_rows(result.estimates)
    domains = rows.domain_rows(result.estimates)
    first, largest = whole.iloc[0], domains[: rows.MOST_DOMAINS]
    budget = rows.whole_budget(result.budget, result.estimates)
    widths = result.half_widths.merge(whole[["quantity", "statistic"]])
    shown = rows.headline_rows(result.estimates).query("domain == 'all'")
    methods = methods_paragraph(result.run, first["n_plots"])
    return render(
        "estimate.html",
        methods=methods,
        references=references(methods),
        scales=result.scales,
        scales_figure=None if result.scales.empty else figures.scales_figure(result.scales),
        run=result.run,
        first=first,
        largest_source=words.largest_source(result.budget, first),
        whole=pd.concat([shown, rows.as_co2e(shown)]),
        budget=rows.budget_of(budget, first).query("variance != 0"),
        budget_figure=None if budget.empty else figures.budget_figure(budget),
        widths=widths.set_index(["quantity", "assumption", "level"])["half_width_pct"].unstack([1, 2], sort=False),
        domains=largest,
        n_domains=len(domains),
        domain_figure=None if largest.empty else figures.interval_figure(largest),
        extrapolation=result.extrapolation.query("domain == 'all'"),
    )


def comparison_page(result: "Comparison") -> str:
    compared = rows.compared_rows(result.comparison)
    return render(
        "comparison.html",
        run=result.run,
        rows=compared,
        differences=words.differences(result.comparison),
        intervals=figures.interval_figure(compared, "method"),
        clouds=[figures.clouds_figure(draws) for _, draws in result.parameters.groupby("quantity", sort=False)],
    )


def validation_page(result: "Validation") -> str:
    return render(
        "validation.html",
        result=result,
        run=result.run,
        sentences=words.coverage_sentences(result.coverage, result.run["options"]["level"]),
        figures={
            name: figures.calibration_figure(part) for name, part in result.validation.groupby("quantity", sort=False)
        },
    )


def plan_page(result: "Plan") -> str:
    return render("plan.html", result=result, run=result.run, figure=figures.plan_figure(result.forecasts))
