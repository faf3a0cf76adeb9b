"""The results of `validate` as sentences, and which of their rows are shown."""

import math

import pandas as pd

from ..evaluation.audit import FEWEST_TREES, TOO_FEW, WITHIN_TOLERANCE, against_chance
from ..evaluation.cases import FEW_HEIGHTS, MOST_SMALL_TREES
from ..findings import count, spell
from ..options.commands import ValidatedCase, ValidateOptions
from .words import percent, rounded

_DOMINANT_SHARE = 1 / 3  # of the predicted total: a site or tree with more is pointed out
CASE_WORDS: dict[ValidatedCase, str] = {
    "as_given": "the trees as the tables have them",
    "every_height": "only the trees that have a height",
    "few_heights": f"the same trees, with up to {FEW_HEIGHTS} heights in each group, picked by basal area",
    "no_heights": "the same trees, with no height",
    "no_densities": "the trees as given, with wood density from names alone",
    "few_heights_no_densities": "a few heights, and wood density from names alone",
    "no_heights_no_densities": "diameters and names alone",
    "five_trees": "an update with five of a site's trees, spread over its sizes, predicts the rest",
    "small_trees": f"an update with up to {MOST_SMALL_TREES} trees from below a site's median dbh predicts those above",
    "coordinates_alone": "a group that spans several places, with its coordinates and no names of sites",
    "one_site": "the same group, with neither, and so taken as one site",
}


def refitted_rows(table: pd.DataFrame, verdict: pd.DataFrame) -> pd.DataFrame:
    """The rows of the models that were refitted, which have no verdict."""
    return table[~table["model"].isin(verdict["model"])] if len(verdict) else table


def reported_rows(table: pd.DataFrame, verdict: pd.DataFrame) -> pd.DataFrame:
    """The rows to report. A published equation is drawn by each method, and reported by that of its verdict."""
    if verdict.empty:
        return table
    method = table["model"].map(dict(zip(verdict["model"], verdict["method"], strict=True)))
    return table[method.isna() | (method == table["method"])]


def further_cases(cases: pd.DataFrame, verdict: pd.DataFrame) -> pd.DataFrame:
    """The scores by case, without the models and methods for which only the trees as given were scored."""
    if cases.empty:
        return cases
    return reported_rows(cases[cases.duplicated(["quantity", "model", "method"], keep=False)], verdict)


def validation_sentences(
    coverage: pd.DataFrame, verdict: pd.DataFrame, options: ValidateOptions, brief: bool = False
) -> list[str]:
    """Each verdict, with the reasons for the first quantity's unless `brief`, and the coverage of refitted models."""
    sentences = []
    for _, row in verdict.iterrows():
        headline, *reasons = verdict_sentences(row, options)
        sentences.append(headline)
        if not brief and row["quantity"] == verdict["quantity"].iloc[0]:
            sentences += reasons
    refitted = refitted_rows(coverage, verdict)
    for _, row in refitted[refitted["level"] == options.level].iterrows():
        if row["quantity"] == refitted["quantity"].iloc[0]:
            held = round(row["coverage"] * row["n_groups"])
            sentences.append(
                f"{row['model']} by {row['method']}: {percent(options.level)} intervals hold {held} of "
                f"{row['n_groups']} held-out totals of {row['quantity']} ({row['coverage']:.0%}), which is "
                f"{against_chance(held, row['n_groups'], options.level)}."
            )
    return sentences


def verdict_sentences(row: pd.Series, options: ValidateOptions) -> list[str]:
    """One row's verdict, and then the reasons for it."""
    level = percent(row["level"])
    n_trees, n_groups = row["n_trees"], row["n_groups"]
    sentences = [_headline(row, options)]
    if math.isfinite(row["bias_lower_pct"]):
        sentences.append(_basis_of_interval(row))
    spread = (row["upper"] - row["lower"]) / 4
    observed, estimate, lower, upper = (rounded(row[c], spread) for c in ("observed", "estimate", "lower", "upper"))
    sentences.append(
        f"The weighed total, {observed} {row['unit']}, is {'inside' if row['total_is_inside'] else 'OUTSIDE'} the "
        f"{level} predictive interval of {lower} to {upper}, about an estimate of {estimate}."
    )
    # Trees of one site err together, so their count is not judged against the binomial.
    sentences.append(
        f"{level} intervals hold {round(row['tree_coverage'] * n_trees):,} of {count(n_trees, 'single tree')} "
        f"({row['tree_coverage']:.0%})."
    )
    if n_groups > 1:
        held = round(row["group_coverage"] * n_groups)
        groups = f"{n_groups:,} {_plural(row['grouping'])}"
        sentences.append(
            f"They hold the totals of {held:,} of the {groups} ({row['group_coverage']:.0%}), which is "
            f"{against_chance(held, n_groups, row['level'])}."
        )
    return sentences


def _basis_of_interval(row: pd.Series) -> str:
    """Where the interval of the bias comes from, and so what it is an interval of."""
    has_groups = row["n_groups"] > 1
    units = f"{row['n_units']:,} {_plural(row['sampling_unit'])}"
    text = f"The interval of the bias comes from the scatter among the {units}"
    text += ", and not from the fit's errors." if has_groups else ", so it is of their forest alone."
    if row["largest_unit_share"] > max(_DOMINANT_SHARE, 2 / row["n_units"]):
        text += f" One of them is {row['largest_unit_share']:.0%} of the predicted total, which widens it."
    if has_groups and row["verdict"] == TOO_FEW:
        text += f" To test one of them alone, choose its rows with {spell('where')}."
    return text


def _headline(row: pd.Series, options: ValidateOptions) -> str:
    units = _plural(row["sampling_unit"])
    verdict = f"too few {units} to tell" if row["verdict"] == TOO_FEW else row["verdict"]
    start = f"{row['model']} on {row['quantity']}: {verdict}"
    start += " (but it was fitted to some of these trees)." if row["n_trees_in_fit"] else "."
    bias = f"The bias of the total is {_signed(row['bias_pct'])}"
    if not math.isfinite(row["bias_lower_pct"]):
        return f"{start} {bias}, and an interval needs {FEWEST_TREES} trees or more, with weights above zero."
    limits = f"{_signed(row['bias_lower_pct'])} to {_signed(row['bias_upper_pct'])}"
    tolerance = f"\N{PLUS-MINUS SIGN}{options.tolerance:g}%"
    more = "trees, and large ones above all" if row["n_groups"] == 1 else units
    ending = {
        WITHIN_TOLERANCE: f", which is within {tolerance}.",
        TOO_FEW: f". That neither shows a bias nor keeps it within {tolerance}: it would take more {more}.",
    }
    return f"{start} {bias} ({percent(row['level'])} interval {limits}){ending.get(row['verdict'], '.')}"


def _plural(column: str) -> str:
    return {"tree": "trees", "site": "sites", "study": "studies"}.get(column, f"classes of '{column}'")


def _signed(pct: float) -> str:
    if math.isnan(pct):
        return "unknown"
    if pct > 1000:
        return "over +1,000%"
    return f"{pct:+.1f}%" if abs(pct) < 20 else f"{pct:+.0f}%"
