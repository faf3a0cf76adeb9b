"""Results as sentences, rounded to the precision that their uncertainty supports."""

import math
import re
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from ..estimation.main_rows import budget_of, compared_rows
from ..findings import count, listing
from ..fitting.data.groups import ANONYMOUS
from ..fitting.fitted_model import FittedModel
from ..model.sources import INTERACTION, BudgetLine
from ..survey.named_designs import DESCRIPTIONS

METHOD_WORDS = {
    "bayes": "the posterior of the model, whose effects of site and species, if any, are drawn afresh for new ones",
    "bayes_pooled": "the posterior of one equation for all sites and species",
    "bootstrap": "least squares, refitted to resamples of the trees",
    "bootstrap_site": "least squares, refitted to resamples of whole sites",
    "mvn": "least squares, with coefficients drawn from their normal approximation",
    "delta": "the same, carried to the total to first order",
    "sampling_only": "least squares, with the equations taken as exact",
    "mixed": "restricted likelihood and a parametric bootstrap, with any effects of site and species drawn afresh for "
    "new ones",
}
ASSUMPTION_WORDS = {
    "all_sources": ("All sources", "as in the estimates above"),
    "sampling_only": ("Sampling alone", "with the equations taken as exact"),
    "as_random": ("As a random sample", "with no credit for the grid, which is the cautious reading"),
    "plots_as_sites": ("Each plot its own site", "if no two plots shared a site's error, which is the bold reading"),
    "one_site": ("All one site", "if all plots shared one site's error, which is the cautious reading"),
    "another_forest": ("Another forest", "if the felled trees that name no site were not from this forest"),
    "corrected": ("The rule 'corrected'", "without counting single trees' errors in both sampling and model variance"),
    "rubin": ("The rule 'rubin'", "with sampling and model variance simply added"),
}
_CAUTIONS = {
    "as_random": "The sampling error is from neighbouring plots. Taken as a random sample, the grid gives {}.",
    "one_site": "Plots have sites of their own, so their errors largely cancel. If the plots are of one forest, "
    "leave out the column 'site': that gives {}.",
    "another_forest": "Felled trees that name no site are taken as a sample of this very forest. If they are from "
    "another, expect {}, and name their site in a column 'site'.",
}
_PLAIN_NAMES = {"agb": "aboveground biomass (agb)"}


def rounded(value: float, se: float) -> str:
    """The value to the second significant digit of its standard error."""
    if not math.isfinite(value):
        return "n/a"
    if abs(value) < 1e-11:
        value = 0.0
    reference = se if math.isfinite(se) and se > abs(value) * 1e-7 else abs(value) / 1000
    # The exponent is that of the rounded reference: 9.97 has become 10.
    decimals = 1 - int(f"{reference:.1e}".partition("e")[2]) if reference > 0 else 0
    return f"{round(value, decimals) + 0:,.{max(decimals, 0)}f}"


def two_digits(value: float) -> str:
    """For a measure of uncertainty, whose third digit is Monte Carlo noise."""
    return rounded(value, abs(value))


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def interval(row: pd.Series) -> str:
    return f"{rounded(row['lower'], row['se_total'])} to {rounded(row['upper'], row['se_total'])}"


def answer(row: pd.Series) -> str:
    """One line, for a terminal or a list."""
    return f"{row['quantity']}{', annual change' if _is_change(row) else ''}: {_amount(row)}"


def sentence(row: pd.Series) -> str:
    """The answer as a report opens with it."""
    name = _PLAIN_NAMES.get(row["quantity"], row["quantity"])
    if _is_change(row):
        return f"The forest's {name} changes by {_amount(row)}."
    return f"The forest's {name} {'totals' if row['statistic'] == 'total' else 'averages'} {_amount(row)}."


def parts_cells(parts: pd.DataFrame) -> list[list[str]]:
    """Each domain and its parts of a change, all to the third digit of the largest, so that they are seen to add up."""
    step = float(parts.abs().to_numpy().max()) / 10
    return [[str(domain), *(rounded(value, step) for value in row)] for domain, row in parts.iterrows()]


def caution(reading: str, row: pd.Series) -> str:
    """Why the answer may be too sure, with the answer by another reading of the sites or the design."""
    return _CAUTIONS[reading].format(_amount(row))


def design(run: Mapping[str, Any]) -> str:
    """The first release recorded only the design's name."""
    return str(run.get("design_in_words") or DESCRIPTIONS[run["design"]])


def _is_change(row: pd.Series) -> bool:
    return bool(row["statistic"].endswith("year"))


def _amount(row: pd.Series) -> str:
    value = f"{rounded(row['estimate'], row['se_total'])} {row['unit']}".strip()
    if not row["se_total"] > 0:
        return value
    width = ""
    if row["estimate"] and not _is_change(row):
        width = f", \N{PLUS-MINUS SIGN}{two_digits(50 * (row['upper'] - row['lower']) / abs(row['estimate']))}%"
    return f"{value} ({percent(row['level'])} interval {interval(row)}{width})"


def largest_source(budget: pd.DataFrame, row: pd.Series) -> str:
    parts = budget_of(budget, row).dropna()
    parts = parts[parts["source"] != INTERACTION.name]
    if parts.empty:
        return ""
    largest = parts.iloc[int(parts["variance"].argmax())]
    source, quantity = BudgetLine.labelled(largest["source"])
    return (
        f"The largest source of uncertainty in {row['quantity']} is {source.name}{f' ({quantity})' if quantity else ''}"
        f", with {min(largest['share'], 1):.0%} of the variance: {source.meaning}."
    )


def felling_advice(to_fell: pd.DataFrame) -> str:
    """Of the regression whose trees tell most, the first ten by species."""
    if to_fell.empty:
        return ""
    shares = to_fell["share_of_model_variance_removed"]
    best = to_fell[(to_fell["measured"] == to_fell["measured"].iloc[int(shares.argmax())]) & (to_fell["order"] <= 10)]
    kinds = []
    for species, dbh in best.groupby("species", sort=False)["dbh_cm"]:
        sizes = " to ".join(dict.fromkeys(f"{size:.0f}" for size in dbh.agg(["min", "max"]).dropna()))
        kinds.append(f"{len(dbh)} {str(species) or 'of any species'}" + (f" ({sizes} cm)" if sizes else ""))
    return (
        f"The {len(best)} best trees to fell are {listing(kinds, len(kinds))}. They would remove "
        f"{min(shares[best.index].max(), 1):.0%} of the model's variance."
    )


def budget_line(label: str) -> str:
    """A source with its meaning. A detailed budget's many lines go without."""
    line = BudgetLine.labelled(label)
    return label if line.quantity else f"{label}: {line.source.meaning}"


def equation(fit: FittedModel, quantity: str) -> str:
    """The formula as the model file has it, with its units and what it was fitted to."""
    regression = fit.model.regression(quantity)
    n = fit.equations[quantity].n_trees
    units = [(name, fit.model.quantities[name].unit.symbol) for name in (quantity, *regression.inputs)]
    stated = ", ".join(f"{name} in {symbol}" for name, symbol in units if symbol)
    basis = count(n, "record" if regression.is_trait else "tree") if n else "no data"
    if regression.published is not None and fit.equations[quantity].rows is None:
        basis = f"published, from {basis}" if n else "published"
    formula = "" if regression.is_trait else f" = {regression.formula}"
    errors = f"{regression.family.name} errors" + (
        f" with SD {regression.sd_formula}" if regression.sd.op != "name" else ""
    )
    return f"{quantity}{formula}  ({'; '.join(filter(None, [stated, errors, basis]))})"


def with_unit(fit: FittedModel, quantity: str) -> str:
    return f"{quantity} ({fit.model.quantities[quantity].unit.symbol or 'no unit'})"


def written_out(fit: FittedModel, parameters: pd.DataFrame) -> str:
    """From one quantity's rows of the summary: a line with its formula in numbers, and the sizes that it has seen."""
    quantity = parameters["quantity"].iloc[0]
    general = parameters[parameters["group"] == ""]
    regression = fit.model.regression(quantity)
    if regression.is_trait or general.empty:
        return ""
    # Rounding an exponent to its SE would shift predictions, as coefficients err together.
    numbers = {row.parameter: f"{row.estimate:.5g}" for row in general.itertuples()}
    numbers = {name: f"({text})" if text.startswith("-") else text for name, text in numbers.items()}
    formula = re.sub(r"\b[A-Za-z_]\w*", lambda word: numbers.get(word[0], word[0]), regression.formula)
    ranges = [f"{name} {low:.4g} to {high:.4g}" for name, (low, high) in fit.equations[quantity].ranges.items()]
    return f"\n{quantity} = {formula}" + (f"  (for {listing(ranges)})" if ranges else "")


def cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return "unnamed" if str(value).startswith(ANONYMOUS) else str(value)


def verdict(fit: FittedModel) -> str:
    checks = [equation.convergence for equation in fit.equations.values() if equation.convergence]
    if not checks:
        return ""
    if not fit.converged:
        return "The fit has NOT converged, so do not rely on it. The warnings say why."
    return (
        f"The fit converged: {fit.chains} independent runs agree (R-hat {max(c.r_hat for c in checks):.3f}), "
        f"and the draws are worth at least {min(c.ess for c in checks):,.0f} independent ones."
    )


def differences(comparison: pd.DataFrame) -> list[str]:
    """Why the methods' intervals differ, from their own figures."""
    rows = compared_rows(comparison).set_index("method")
    se, found = (100 * rows["se_model"] / rows["estimate"]).to_dict(), []
    pooled = [method for method in ("bayes_pooled", "bootstrap", "mvn", "delta") if se.get(method, 0) > 0]
    if len(pooled) > 1:
        low = min(se[method] for method in pooled)
        high = max(se[method] for method in pooled)
        why = (
            "They agree, as they should: all take the felled trees as independent, and as a sample of this forest."
            if high < 1.25 * low
            else "All take the felled trees as independent. They differ because only the posterior allows for an "
            "uncertain residual SD, only the bootstrap for errors unlike those assumed, and because their traits "
            "and species' equations are estimated differently. That matters most in a small harvest."
        )
        span = " to ".join(dict.fromkeys(f"{value:.1f}%" for value in (low, high)))
        found.append(f"{listing(pooled)} give model SEs of {span} of the estimate. {why}")
    if pooled and "bootstrap_site" in se:
        found.append(
            f"bootstrap_site gives {se['bootstrap_site']:.1f}%. Where the harvest names enough sites, it resamples "
            "them whole. That shows how well the average site is known, but not how far this forest may be from that "
            "average."
        )
    if pooled and "bayes" in se:
        ratio = se["bayes"] / se[pooled[0]]
        shift = 100 * (rows["estimate"]["bayes"] / rows["estimate"][pooled[0]] - 1)
        why = (
            "It adds the error that all trees of a new site or species share, which no number of trees averages away."
            if ratio > 1.25
            else "The harvest has seen this forest's sites and species, or names none, so there is little to add."
        )
        found.append(f"bayes gives {se['bayes']:.1f}%, {ratio:.1f} times that of {pooled[0]}. {why}")
        found.append(
            f"The estimate of bayes differs from that of {pooled[0]} by {shift:+.1f}%, as it weighs sites and "
            "species, and not only trees."
        )
    if "mixed" in se:
        found.append(_of_mixed(se))
    if "sampling_only" in se:
        found.append("sampling_only leaves the equations' error out altogether, as most inventories do.")
    return found


def _of_mixed(se: dict[Hashable, float]) -> str:
    start = f"mixed gives {se['mixed']:.1f}%."
    if not se.get("bayes", 0) > 0:
        return f"{start} It has the model's effects of site and species, which the least-squares methods lack."
    if 0.8 < se["mixed"] / se["bayes"] < 1.25:
        return f"{start} It has the effects that bayes has, and no priors, so here the priors add little."
    why = (
        "A few sites or species cannot rule out large differences between them, and the priors of bayes do."
        if se["mixed"] > se["bayes"]
        else "It allows only for the differences that this harvest shows, and the priors of bayes allow for more."
    )
    return f"{start} It has the effects that bayes has, where the harvest can estimate them, and no priors. {why}"
