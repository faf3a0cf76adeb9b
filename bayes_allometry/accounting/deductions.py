"""Rules applied to one estimate: the rows of deductions.csv.

U, the interval's half-width in per cent, as a rule defines it, and the plots that would lower it.

Which estimate a deduction is of, whether a rule fits it, and what its reader must be told.
"""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..estimation import learning_curves
from ..estimation.main_rows import budget_of
from ..evaluation.planning import Survey, forecast_for
from ..findings import Findings, InputError, Option, check_choice
from ..model.sources import SAMPLING
from ..survey.combining import MOST_DEGREES_OF_FREEDOM, t_quantile
from ..tables.units import UNITS
from .held_result import CO2_PER_CARBON, HeldResult, is_carbon
from .rules import Kind, Rule


def sampling_se(held: HeldResult, row: pd.Series) -> float | None:
    """With every source of model error off. None if an older result with no budget does not state it."""
    if "se_sampling_only" in row:
        return float(row["se_sampling_only"])
    if held.budget is None or held.budget.empty:
        return None
    return float(np.sqrt(budget_of(held.budget, row).set_index("source")["variance"][SAMPLING.name]))


def _counted_se(rule: Rule, held: HeldResult, row: pd.Series) -> float:
    if rule.errors == "all":
        return float(row["se_total"])
    se = sampling_se(held, row)
    return float(row["se_sampling"]) if se is None else se


def _freedom(rule: Rule, held: HeldResult, row: pd.Series) -> float:
    """The design's are units less strata. They would be too many for a part of the land, which keeps its own."""
    of_design = held.run["degrees_of_freedom"]
    bases = held.estimates["area_basis"][held.estimates["domain"] == row["domain"]]  # a total has none
    if rule.degrees_of_freedom == "design" and not (bases == "domain").any():
        return float(of_design)
    return float(row.get("degrees_of_freedom", of_design))


def own_uncertainty(rule: Rule, held: HeldResult, row: pd.Series) -> float:
    if rule.interval == "draws":
        return drawn_uncertainty(rule, held, row)
    share = (1 + rule.level) / 2
    is_t = rule.interval == "t"
    multiple = t_quantile(share, _freedom(rule, held, row)) if is_t else rule.z or special.ndtri(share)
    return float(100 * multiple * _counted_se(rule, held, row) / row["estimate"])


def drawn_uncertainty(rule: Rule, held: HeldResult, row: pd.Series) -> float:
    """From all sources, at the rule's level. NaN if it is relative to a median that is not above zero."""
    draws = held.draws_of(row)[0]
    lower, median, upper = np.quantile(draws, [(1 - rule.level) / 2, 0.5, (1 + rule.level) / 2], method="hazen")
    half_width = (upper - lower) / 2
    if held.half_widths is not None:
        # The same quantiles with less Monte Carlo noise, and the figure that the result's own report shows.
        key = [row["quantity"], row["statistic"], "all_sources", rule.level]
        stated = held.half_widths[
            (held.half_widths[["quantity", "statistic", "assumption", "level"]] == key).all(axis=1)
        ]
        if len(stated):
            half_width = stated["half_width_pct"].iloc[0] * row["estimate"] / 100
    centre = median if rule.relative_to == "median" else row["estimate"]
    return float(100 * half_width / centre) if centre > 0 else np.nan


def plots_to_reach(target: float, u: float, rule: Rule, held: HeldResult, row: pd.Series) -> tuple[int | None, float]:
    """How many more plots take U to the target, if any number does, and the least U that plots can give.

    It is `plan`'s forecast, for the errors that the rule counts. The least U is NaN if there is no forecast.
    """
    if held.budget is None or not held.has_plots:
        return None, np.nan
    if rule.errors == "all" and held.budget.empty and "se_shared" not in row:
        return None, np.nan
    no_trees = pd.DataFrame(columns=learning_curves.COLUMNS)
    forecast = forecast_for(Survey(held.estimates, held.budget, no_trees, held.run, pd.DataFrame()), row)
    if rule.errors == "sampling":
        variance = _counted_se(rule, held, row) ** 2
        kept = variance * (row.get("se_first_phase", 0) / row["se_sampling"]) ** 2
        forecast = replace(forecast, by_plots=variance - kept, shared=kept)
    if rule.interval == "t":
        forecast = replace(forecast, degrees_of_freedom=_freedom(rule, held, row))
    if rule.interval == "z":
        forecast = replace(forecast, degrees_of_freedom=MOST_DEGREES_OF_FREEDOM)
    per_point = forecast.half_width(rule.level) / u
    least = forecast.half_width(rule.level, forecast.most_plots) / per_point
    return forecast.plots_needed(target * per_point, rule.level, 0, 0, forecast.most_plots), least


_DEFAULT_QUANTITIES = ("total_carbon", "carbon")
_GROSS_GAIN = re.compile(r"(.+)_(?:growth|recruitment)(_period)?")
_KIND_WORDS = {"stock": "a stock", "change": "a change or an emission reduction"}


def chosen_row(held: HeldResult, quantity: str | None) -> pd.Series:
    """Of the domain 'all': the total, if there is one. It is refused if no rule could apply to it."""
    rows = held.estimates[held.estimates["domain"] == "all"]
    names = list(rows["quantity"].unique())
    if quantity is None and not held.has_plots:
        if (quantity := "reduction") not in names:
            raise InputError("The result has no reduction. Run 'emissions' with a reference and a monitoring period.")
    elif quantity is None:
        quantity = next((name for name in _DEFAULT_QUANTITIES if name in names), names[0])
    check_choice(Option("quantity"), quantity, names)
    row = rows[rows["quantity"] == quantity].iloc[-1]
    if row["statistic"].startswith("mean"):
        raise InputError(f"{quantity} does not add up, so it cannot be credited. Choose another {Option('quantity')}.")
    if quantity == "monitoring" and not held.has_plots:
        raise InputError("To deduct from monitored emissions would raise the credit. A deduction is of the reduction.")
    if not row["estimate"] > 0:
        what = "a loss" if row["estimate"] < 0 else "no gain"
        raise InputError(
            f"{quantity} is {row['estimate']:,.6g} {row['unit']}: {what}, so there is nothing to credit or deduct from."
        )
    if not row["se_total"] > 0:
        raise InputError(
            f"{quantity} has no standard error, as in a census of a column, so there is no uncertainty to deduct for."
        )
    return row


def kind_of(row: pd.Series) -> Kind:
    return "change" if row["statistic"].endswith(("_per_year", "_over_period")) else "stock"


def misfit(rule: Rule, held: HeldResult, row: pd.Series, is_baseline: bool) -> str:
    """Why the rule gives no figure, to follow its name. Empty if it fits."""
    if rule.errors == "sampling" and not held.has_plots:
        return "counts the plots' sampling error alone, which a result of 'emissions' does not hold apart."
    if is_baseline and not rule.raises_baseline:
        return f"defines no adjustment of a baseline. If this is the project's result, leave out {Option('baseline')}."
    if is_baseline and row["quantity"] == "reduction" and not held.has_plots:
        return f"would raise the credit, as a reduction is no baseline. Leave out {Option('baseline')}."
    if rule.refuses_other and rule.written_for != kind_of(row):
        is_so = f"{row['quantity']} is a {kind_of(row)}"
        return f"needs a {rule.written_for}, and {is_so}. {_way_to_other_kind(held, row)}"
    if rule.errors == "sampling" and (held.run["design"] == "census" or not own_uncertainty(rule, held, row) > 1e-9):
        why = "is a census, which has none" if held.run["design"] == "census" else "has none"
        return f"counts sampling error alone, and this result {why}. Choose a rule that counts all errors."
    if pd.isna(drawn_uncertainty(rule, held, row)):
        return f"divides by the median of {row['quantity']}, which is not above zero."
    return ""


def _way_to_other_kind(held: HeldResult, row: pd.Series) -> str:
    names = set(held.estimates["quantity"])
    # The longest, as one output's name may start with another's.
    outputs = [name for name in names if f"{name}_end" in names and f"{row['quantity']}_".startswith(f"{name}_")]
    output = max(outputs, key=len, default=None)
    if kind_of(row) == "stock":
        return f"Give {Option('quantity', output)}." if output else "Run 'change' on two visits, and give its result."
    if output:
        return f"For the stock at the later visit, give {Option('quantity', f'{output}_end')}."
    return "Run 'estimate', and give its result."


def note_result(held: HeldResult, row: pd.Series, rules: dict[str, Rule], findings: Findings) -> None:
    """For the rules that fit."""
    for text in held.run.get("warnings", ()):
        findings.warn(text)
    for text in held.run.get("beside_the_answer", ()):
        findings.notice(text)
    if lack := held.errors_left_out:
        findings.warn(
            f"{lack} So the figures for all sources, and those of rules that count all errors, are too small."
        )
    if row["quantity"] == "reference" and not held.has_plots:
        findings.warn("A reference level is no credit: the monitored emissions have not been taken off it.")
    names = set(held.estimates["quantity"])
    if (gross := _GROSS_GAIN.fullmatch(row["quantity"])) and (net := gross[1] + (gross[2] or "")) in names:
        findings.warn(
            f"{row['quantity']} leaves out the trees that died or were removed. For the net gain, which standards "
            f"credit, give {Option('quantity', net)}."
        )
    for name, rule in rules.items():
        if 0 < max((n for step in rule.steps for n in (step.up_to, step.below, step.less) if n), default=0) <= 1:
            findings.warn(f"No limit of the rule {name} is above 1%. Its steps are in per cent: write 10 for 10%.")
        if rule.written_for not in (None, kind_of(row)):
            meant = _KIND_WORDS[str(rule.written_for)]
            findings.notice(
                f"{row['quantity']} is a {kind_of(row)}, but {meant} is the usual input of SUBJECT.", about=name
            )
        if rule.errors == "sampling" and sampling_se(held, row) is None:
            findings.notice(
                "The result has no budget, so its sampling error holds some of single trees' model error. For "
                f"sampling alone, run it again without {Option('budget', 'none')}."
            )
    if row["statistic"].startswith("per_"):
        findings.notice(f"The result has no total, so the figures are in {row['unit']}.")
    if row["statistic"].endswith("_per_year") and (period := f"{row['quantity']}_period") in names:
        findings.notice(f"The figures are for one year. For the whole period, give {Option('quantity', period)}.")


def deduction_table(
    held: HeldResult, rules: dict[str, Rule], quantity: str | None, is_baseline: bool, findings: Findings
) -> pd.DataFrame:
    """A rule that does not fit has a warning and no row. If none fits, that is an error."""
    row = chosen_row(held, quantity)
    reasons = {name: misfit(rule, held, row, is_baseline) for name, rule in rules.items()}
    refusals = [f"No figure for the rule {name}: it {reason}" for name, reason in reasons.items() if reason]
    fitting = {name: rule for name, rule in rules.items() if not reasons[name]}
    if not fitting:
        raise InputError("\n".join(refusals))
    for text in refusals:
        findings.warn(text)
    note_result(held, row, fitting, findings)
    table = pd.DataFrame({"rule": name, **_deduction(rule, held, row, is_baseline)} for name, rule in fitting.items())
    return table.astype({"more_plots": "Int64", "deduction_pct": float, "deduction_all_sources_pct": float})


def _deduction(rule: Rule, held: HeldResult, row: pd.Series, is_baseline: bool) -> dict[str, Any]:
    def credited(u: float) -> float:
        return float(row["estimate"] * (1 + (1 if is_baseline else -1) * rule.deduction(u, is_baseline) / 100))

    u = own_uncertainty(rule, held, row)
    of_all = u if rule.errors == "all" else drawn_uncertainty(rule, held, row)
    step = rule.next_step(u)
    more_plots, least = plots_to_reach(step.largest, u, rule, held, row) if step else (None, np.nan)
    to_co2e, co2e_unit = _to_co2e(row)
    return {
        "quantity": row["quantity"],
        "estimate": row["estimate"],
        "uncertainty_pct": u,
        "deduction_pct": rule.deduction(u, is_baseline),
        "credited": credited(u),
        "uncertainty_all_sources_pct": of_all,
        "deduction_all_sources_pct": rule.deduction(of_all, is_baseline),
        "credited_all_sources": credited(of_all),
        "statistic": row["statistic"],
        "unit": row["unit"],
        "credited_co2e": credited(u) * to_co2e,
        "co2e_unit": co2e_unit,
        "is_baseline": is_baseline,
        "errors": rule.errors,
        "level": rule.level,
        "next_step_uncertainty_pct": step.limit if step else np.nan,
        "next_step_deduction_pct": rule.deduction(step.largest, is_baseline) if step else np.nan,
        "more_plots": more_plots,
        "least_uncertainty_pct": least,
        "follows": rule.citation,
        "read": rule.read,
    }


def _to_co2e(row: pd.Series) -> tuple[float, str]:
    """The factor and the unit. Credits are in metric tonnes, whatever the result's units."""
    mass, slash, per = row["unit"].partition("/")
    if mass == "tCO2e":
        return 1, row["unit"]
    if is_carbon(row.to_frame().T).item():
        return UNITS[mass].factor_to(UNITS["Mg"]) * CO2_PER_CARBON, f"tCO2e{slash}{per}"
    return np.nan, ""
