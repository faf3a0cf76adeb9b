"""What the terminal shows: the answer first. Heavy imports wait until there is something to print."""

import os
import re
import shlex
import shutil
import sys
import textwrap
from collections.abc import Iterable, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..findings import InputError, Option, SamplerError, count, spelled

if TYPE_CHECKING:
    import pandas as pd

    from ..results.accounting import Deduction, Emissions
    from ..results.base import Result
    from ..results.estimate import Estimate
    from ..results.evaluation import Check, Comparison, Plan, Validation
    from ..results.fit import Fit

Output = str | os.PathLike[str] | None
VERBOSE = ContextVar("verbose", default=False)
_MOST_DOMAINS = 10
_MOST_QUANTITIES = 12  # with all their statistics
_MOST_PARAMETERS = 24
_MOST_EQUATIONS = 5  # of each quantity


def show_error(error: InputError | SamplerError) -> None:
    _say(f"Error: {spelled(error.unspelled, Option.in_terminal)}", to_errors=True)


def show_warning(text: str) -> None:
    _say(f"Warning: {text}", to_errors=True)


def show_models(models: "pd.DataFrame | str") -> None:
    if isinstance(models, str):
        sys.stdout.write(models)
    else:
        _table(["name", "kind", "title"], models[["name", "kind", "title"]].to_numpy(), n_text=3)
        _say("\nTo see or edit one: bayes-allometry models NAME > my_model.toml")


def show_fit(fit: "Fit", path: Output, quiet: bool) -> None:
    from ..reporting import words
    from ..results.fit import unwrap_fit

    if not quiet:
        core = unwrap_fit(fit)
        _say(words.verdict(core))
        summary = fit.summary()
        for quantity in sorted(summary["quantity"].unique(), key=lambda name: core.model.regression(name).is_trait):
            rows = summary[summary["quantity"] == quantity]
            _say(f"\n{words.equation(core, quantity)}")
            cells = [
                [
                    f"{r.group} {r.parameter}".strip(),
                    *(words.rounded(x, r.se) for x in (r.estimate, r.se, r.lower, r.upper)),
                ]
                for r in _rows(rows[:_MOST_PARAMETERS])
            ]
            _table(["parameter", "estimate", "SE", "2.5%", "97.5%"], cells)
            if len(rows) > _MOST_PARAMETERS:
                _say(f"  and {len(rows) - _MOST_PARAMETERS:,} more")
    _close(
        fit.notes, fit.warnings, f"Saved {path}. To check it: bayes-allometry report {shlex.quote(str(path))}", quiet
    )


def show_check(found: "Check", path: Output, quiet: bool) -> None:
    if not quiet:
        for name, columns in found.columns.groupby("table", sort=False):
            _say(str(name))
            is_unused = columns["read_as"] == "not used"
            _table(["column", "read as"], columns[["column", "read_as"]][~is_unused].to_numpy(), n_text=2)
            if is_unused.any():
                _say(f"  Not used: {', '.join(columns['column'][is_unused])}")
            print()
        if len(found.codes):
            _table(["code", "read as", "rows"], [[r.code, r.read_as, f"{r.n_rows:,}"] for r in _rows(found.codes)], 2)
            print()
        if len(found.plots):
            _stands(found.plots)
    last = f"Saved the choices. To use them: --reading {shlex.quote(str(path))}" if path else ""
    is_clear = not found.problems and not found.warnings
    _close(found.notes if VERBOSE.get() else found.notices, found.warnings, last or "No doubts." * is_clear, quiet)
    for problem in found.problems:
        _say(f"Error: {problem}", to_errors=True)


def _stands(plots: "pd.DataFrame") -> None:
    def cells(name: str, row: Any) -> list[str]:
        sizes = f"{row.dbh_min_cm:.1f} to {row.dbh_max_cm:.1f}"
        numbers = [f"{row.n_trees:,.0f}", f"{row.stems_per_ha:,.0f}", f"{row.basal_area_m2_ha:,.2f}", sizes]
        return [name, *("" if "nan" in number else number for number in numbers)]

    for visit, own in plots.groupby("visit", sort=False):
        shown = own if VERBOSE.get() else own[:_MOST_DOMAINS]
        rows = [cells(row.plot, row) for row in _rows(shown)]
        ways = dict.fromkeys(("n_trees", "stems_per_ha", "basal_area_m2_ha"), "mean")
        rows.append(cells(f"mean of {len(own):,}", own.agg(ways | {"dbh_min_cm": "min", "dbh_max_cm": "max"})))
        if len(shown) < len(own):
            rows.insert(-1, ["...", "", "", "", ""])
        _table([f"plot, in {visit!s}" if visit else "plot", "trees", "stems/ha", "basal area, m2/ha", "dbh, cm"], rows)


def show_report(path: Output, quiet: bool) -> None:
    _close([], [], f"Report: {path}", quiet)


def show_equations(table: "pd.DataFrame", path: Output, model: Output, quiet: bool) -> None:
    for _, rows in () if quiet else table.groupby("quantity", sort=False):
        for _, row in rows.sort_values("n", ascending=False, kind="stable")[:_MOST_EQUATIONS].iterrows():
            names = row.dropna().reindex(str(row["by"]).split(", ")).dropna()
            _say(f"{', '.join([*names[::-1], f'n = {row.n:,}'])}\n  {row['equation']}")
        if len(rows) > _MOST_EQUATIONS:
            _say(f"and {len(rows) - _MOST_EQUATIONS:,} more")
    last = f"Saved {count(len(table), 'equation')} to {path}."
    if model is not None:
        last += f" To read them back: bayes-allometry fit {shlex.quote(str(model))} -o published.nc"
    _close(table.attrs["notes"], table.attrs["warnings"], last, quiet)


def show_predictions(trees: "pd.DataFrame", path: Output, quiet: bool) -> None:
    notes = trees.attrs["notes" if VERBOSE.get() else "notices"]
    _close(notes, trees.attrs["warnings"], f"Saved {len(trees):,} rows to {path}", quiet)


def show_estimate(result: "Estimate", folder: Output, quiet: bool) -> None:
    from ..estimation import main_rows
    from ..reporting import words

    if not quiet:
        whole = main_rows.whole_rows(result.estimates)
        domains = main_rows.domain_rows(result.estimates)
        first = whole.iloc[0]
        _say("\n".join([words.answer(first), *result.run["beside_the_answer"]]))
        _say("\n".join(filter(None, [words.largest_source(result.budget, first), result.run["next_steps"]])))
        every_statistic = main_rows.of_the_whole(main_rows.headline_rows(result.estimates))
        _estimates(every_statistic if len(whole) <= _MOST_QUANTITIES else whole, "quantity")
        if len(period := main_rows.period_rows(result.estimates)):
            _estimates(period, "quantity", "whole period")
        if len(domains):
            _estimates(domains[:_MOST_DOMAINS], "domain", first["quantity"])
        if len(parts := main_rows.parts_by_domain(result.estimates, domains["domain"][:_MOST_DOMAINS])):
            print()
            _table([f"{first['quantity']}, {first['unit']}", *parts.columns], words.parts_cells(parts))
        if len(domains) > _MOST_DOMAINS:
            _say(f"  and {len(domains) - _MOST_DOMAINS:,} more in estimates.csv")
    _close_result(result, folder, quiet)


def show_emissions(result: "Emissions", folder: Output, quiet: bool) -> None:
    from ..reporting import accounting_words as emissions_words

    if not quiet:
        _say("\n".join(emissions_words.answers(result.emissions, result.budget)))
        if len(ranked := emissions_words.ranked_inputs(result.emissions, result.budget)):
            print()
            _table(
                ["input", "share of the variance"], [[r.input, f"{r.share:.1%}"] for r in _rows(ranked[:_MOST_DOMAINS])]
            )
    _close_result(result, folder, quiet)


def show_deduction(result: "Deduction", folder: Output, quiet: bool) -> None:
    from ..reporting import accounting_words as words

    if not quiet:
        _say(f"{words.headline(result.deductions)}\n\n")
        header, *cells = words.cells(result.deductions)
        _table(header, cells, n_text=2)
        _say("\nU is the half-width of the rule's interval, in per cent.")
        _say("\n".join(result._by_rule()))
    last = f"{words.DISCLAIMER} Each rule's steps and limits: {Path(folder or '') / 'deductions.html'}"
    _close(result.run["notices"], result.run["warnings"], last, quiet)


def show_comparison(result: "Comparison", folder: Output, quiet: bool) -> None:
    from ..estimation.main_rows import compared_rows
    from ..reporting import words

    if not quiet:
        rows = compared_rows(result.comparison)
        _say(f"By {rows['method'].iloc[0]}, {words.answer(rows.iloc[0])}")
        _estimates(rows, "method")
        _say("\n" + "\n".join(words.differences(result.comparison)))
    _close_result(result, folder, quiet)


def show_validation(result: "Validation", level: float, folder: Output, quiet: bool) -> None:
    from ..options.commands import ValidateOptions
    from ..reporting import validation_words as words

    if not quiet:
        _say("\n".join(words.validation_sentences(result.coverage, result.verdict, ValidateOptions.of_run(result.run))))
        if len(result.verdict):
            _bias_by_size(words.reported_rows(result.bias, result.verdict))
        if len(refitted := words.refitted_rows(result.coverage, result.verdict)):
            _coverage(refitted[refitted["level"].isin([0.5, level])])
        if len(cases := words.further_cases(result.cases, result.verdict)):
            _cases(cases[cases["quantity"] == cases["quantity"].iloc[0]])
        if result.ranking["model"].nunique() > 1:
            print()
            cells = [
                [r.quantity, r.model, f"{r.interval_score:.3f}", f"{r.elpd_loo:.0f}".replace("nan", "n/a")]
                for r in _rows(result.ranking)
            ]
            _table(["quantity", "model, best first", "score", "LOO elpd"], cells, n_text=2)
    _close_result(result, folder, quiet)


def _bias_by_size(bias: "pd.DataFrame") -> None:
    first = bias[bias["quantity"] == bias["quantity"].iloc[0]]
    cells = [[r.quantity, r.model, r.method, r.dbh_cm, f"{r.n_trees:,}", f"{r.bias_pct:+.1f}%"] for r in _rows(first)]
    print()
    _table(["quantity", "model", "method", "dbh, cm", "trees", "bias"], cells, n_text=4)


def _scores(row: Any) -> list[str]:
    return [f"{row.coverage:.1%}", f"{row.median_half_width_pct:.1f}%", f"{row.interval_score:.3f}"]


def _coverage(coverage: "pd.DataFrame") -> None:
    from ..reporting.words import percent

    cells = [[r.quantity, r.model, r.method, percent(r.level), *_scores(r)] for r in _rows(coverage)]
    print()
    _table(["quantity", "model", "method", "level", "coverage", "half-width", "score"], cells, n_text=3)


def _cases(cases: "pd.DataFrame") -> None:
    for (quantity, model, method), rows in cases.groupby(["quantity", "model", "method"], sort=False):
        _say(f"\n{quantity!s} of {model!s} by {method!s}, by what the user has. Errors are of log totals.")
        cells = [
            [r.case, f"{r.n_groups:,}", *_scores(r), f"{r.mean_log_error:+.3f}", f"{r.rms_log_error:.3f}"]
            for r in _rows(rows)
        ]
        _table(["case", "totals", "coverage", "half-width", "score", "mean error", "RMS error"], cells)


def show_plan(result: "Plan", folder: Output, quiet: bool) -> None:
    from ..reporting.words import felling_advice, two_digits

    if not quiet:
        _say(f"{result.run['advice']}\nNow, {result.run['now']}\n".lstrip() + "\n")
        cells = [
            [r.more_plots, r.more_felled, r.more_heights, f"{r.half_width_pct:.1f}%"] for r in _rows(result.forecasts)
        ]
        _table(["more plots", "more felled trees", "more heights", "half-width"], cells, n_text=0)
        if len(result.to_fell):
            _say(f"\n{felling_advice(result.to_fell)}")
        if len(result.detectable):
            _say(f"\nThe smallest detectable change, in {result.detectable['unit'].iloc[0]}:")
            cells = [
                [r.n_plots, two_digits(r.from_sampling), two_digits(r.from_all_sources)]
                for r in _rows(result.detectable)
            ]
            _table(["plots", "from the plots' spread", "with all sources"], cells, n_text=0)
    _close_result(result, folder, quiet)


def _estimates(rows: "pd.DataFrame", label: str, title: str = "") -> None:
    from ..reporting import words

    cells = [
        [
            row[label],
            row["unit"],
            words.rounded(row["estimate"], row["se_total"]),
            words.interval(row),
            *(words.two_digits(row[column]) for column in ("se_sampling", "se_model")),
        ]
        for _, row in rows.iterrows()
    ]
    print()
    _table(
        [
            title,
            "unit",
            "estimate",
            f"{words.percent(rows['level'].iloc[0])} interval",
            "SE sampling",
            "SE model",
        ],
        cells,
        n_text=2,
    )


def _close_result(result: "Result", folder: Output, quiet: bool) -> None:
    notes = result.run["notes" if VERBOSE.get() else "notices"]
    n_more = len(result.run["notes"]) - len(notes)
    more = f" (it has {count(n_more, 'routine note')}, which --verbose prints)" if n_more else ""
    _close(notes, result.run["warnings"], f"Report: {Path(folder or '') / 'report.html'}{more}", quiet)


def _close(notes: Sequence[str], warnings: Sequence[str], last: str, quiet: bool) -> None:
    if (notes or warnings) and not quiet:
        print()
    for warning in warnings:
        show_warning(warning)
    for note in () if quiet else notes:
        _say(f"Note: {note}")
    if last and not quiet:
        print(f"\n{_printable(last)}")


def _rows(table: "pd.DataFrame") -> Iterable[Any]:
    return table.itertuples()


def _table(header: Sequence[str], rows: Iterable[Sequence[object]], n_text: int = 1) -> None:
    lines = [[_printable(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (
            cell.ljust(w) if i < n_text else cell.rjust(w) for i, (cell, w) in enumerate(zip(line, widths, strict=True))
        )
        print(f"  {'  '.join(cells)}".rstrip())


def _say(text: str, to_errors: bool = False) -> None:
    """Wrapped in a terminal only, so that a log keeps each message on one line."""
    stream = sys.stderr if to_errors else sys.stdout
    width = min(shutil.get_terminal_size().columns, 110) if stream.isatty() else sys.maxsize
    sys.stdout.flush()
    for line in _printable(text).splitlines():
        print(
            textwrap.fill(line, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False),
            file=stream,
        )


def _printable(text: str) -> str:
    """Users' text can neither steer the terminal nor fail to encode."""
    encoding = sys.stdout.encoding or "utf-8"
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text).encode(encoding, "replace").decode(encoding)
