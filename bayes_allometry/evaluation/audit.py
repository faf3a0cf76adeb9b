"""Testing a fit or a published equation on weighed trees, with no refit: its bias, its coverage and a verdict.

The bias of the predicted total gets its interval from the scatter of the weighed trees, and not from the fit. Trees
that the fit was made from are recognised, as they would make the test circular.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..findings import Findings
from ..fitting.data.groups import ANONYMOUS
from ..fitting.data.sample import Measurements
from ..fitting.fitted_model import FittedModel
from ..model.conditions import labels_of
from ..model.graph import Regression
from ..options.commands import ValidateOptions
from ..prediction.applicability import describe_trees
from ..prediction.matching import match_trees
from ..tables.table import Table
from ..tables.units import reported_unit
from .candidates import FEWEST_STUDIES, joins_studies, scored_column, study_blocks
from .scoring import GroupTotals, HeldOut, WeighedTrees, as_notes, reporting_factors, tree_draws

WITHIN_TOLERANCE = "within tolerance"
OVERESTIMATES = "overestimates"
UNDERESTIMATES = "underestimates"
TOO_FEW = "too few to tell"
FEWEST_TREES = 3  # for an interval of the bias
VERDICT_COLUMNS = [
    *("model", "method", "quantity", "verdict", "bias_pct", "bias_lower_pct", "bias_upper_pct", "level"),
    *("sampling_unit", "n_units", "largest_unit_share", "n_trees", "n_trees_in_fit", "unit", "observed", "estimate"),
    *("lower", "upper", "total_is_inside", "tree_coverage", "grouping", "n_groups", "group_coverage"),
]
TREE_COLUMNS = [
    *("model", "quantity", "table", "row", "group", "dbh_cm", "unit", "observed", "estimate", "lower", "upper"),
    "is_in_fit",
]


class Bias(NamedTuple):
    """A bias in per cent of the weighed total. The limits are NaN if there is no scatter to take them from."""

    estimate: float
    lower: float = math.nan
    upper: float = math.nan

    def verdict(self, tolerance: float) -> str:
        """Judge the bias by its whole interval, against a tolerance in per cent."""
        if -tolerance <= self.lower and self.upper <= tolerance:
            return WITHIN_TOLERANCE
        if self.lower > 0:
            return OVERESTIMATES
        return UNDERESTIMATES if self.upper < 0 else TOO_FEW


def bias_of_total(predicted: np.ndarray, observed: np.ndarray, units: np.ndarray, level: float) -> Bias:
    """A jackknife interval for r = log(sum P / sum O), as the bias 100 (exp(r) - 1). All arrays are (trees,).

    `units` labels the n sampling units: trees, sites or studies. With P_j and O_j the predicted and weighed totals
    of unit j, and r_(j) the value of r without it,

        v = (n - 1) / n  sum_j (r_(j) - mean r_(.))^2,      limits = r -+ t(df) sqrt(v),
        df = max((sum P_j)^2 / sum P_j^2 - 1, 1).

    A few large units make up most of a total, so df counts the effective units (Kish's), and not all n.
    """
    if not (observed.sum() > 0 and predicted.sum() > 0):
        return Bias(math.nan)
    r = math.log(predicted.sum() / observed.sum())
    if len(observed) < FEWEST_TREES:
        return Bias(100 * math.expm1(r))
    codes = np.unique(units, return_inverse=True)[1]
    p, o = np.bincount(codes, predicted), np.bincount(codes, observed)
    with np.errstate(all="ignore"):
        variance = (len(p) - 1) * np.log((p.sum() - p) / (o.sum() - o)).var()
        freedom = max(p.sum() ** 2 / (p**2).sum() - 1, 1)
        half_width = special.stdtrit(freedom, (1 + level) / 2) * np.sqrt(variance)
        lower, upper = 100 * np.expm1([r - half_width, r + half_width])
    return Bias(100 * math.expm1(r), float(lower), float(upper))


def against_chance(held: int, n: int, level: float) -> str:
    """Judge how `held` of `n` totals compares with the level, by a two-sided binomial test at 5%."""
    if special.bdtr(held, n, level) < 0.025:
        return "too few"
    is_too_many = special.bdtrc(held - 1, n, level) < 0.025
    return "more than they need to" if is_too_many else "as many as they should, within chance"


@dataclass(frozen=True)
class Audit:
    """The groups' totals, the verdict on each quantity, and each tree's prediction."""

    totals: list[HeldOut]  # of each group
    verdict: pd.DataFrame
    trees: pd.DataFrame


@dataclass(frozen=True)
class Grouping:
    """The groups of weighed trees whose totals are scored."""

    column: str
    labels: list[np.ndarray]  # each table's. Trees with none are one group
    study_of_site: pd.Series | None  # studies that share a site are one


def grouping_of(tested: Sequence[Table], options: ValidateOptions, findings: Findings) -> Grouping:
    """Group the trees by site, or by the column that the options name."""
    column = scored_column(tested, options, findings)
    labels = [pd.Series(np.asarray(labels_of(table, column)), dtype=object) for table in tested]
    n_blank = sum(part.isna().sum() for part in labels)
    n_trees = sum(map(len, labels))
    if n_blank == n_trees and not options.by_site:
        tested[0].require(column, option="hold_out")
    if 0 < n_blank < n_trees:
        findings.add("trees-without-group", columns=[column], n_trees=n_blank)
    filled = [part.fillna("all" if n_blank == n_trees else f"(no {column})").to_numpy() for part in labels]
    return Grouping(column, filled, study_blocks(tested)[0] if joins_studies(tested, column, options) else None)


def _sampling_units(groups: pd.Series, grouping: Grouping) -> tuple[str, np.ndarray]:
    """The widest kind of unit of which there are several, and each tree's. The trees of one unit err alike."""
    if grouping.study_of_site is not None:
        studies = groups.map(grouping.study_of_site).fillna(-1)
        if studies.nunique() >= FEWEST_STUDIES:
            return "study", studies.to_numpy()
    if groups.nunique() > 1:
        return grouping.column, groups.to_numpy()
    return "tree", np.arange(len(groups))


def audit(
    fit: FittedModel, tested: Sequence[Table], grouping: Grouping, options: ValidateOptions, findings: Findings
) -> Audit:
    """Predict the weighed trees, and judge the fit by them.

    All the trees are one inventory here, so that the draws of their total keep the errors that groups share.
    """
    model = fit.model
    trees = WeighedTrees.of(model, tested)
    names, codes = np.unique(np.concatenate(grouping.labels), return_inverse=True)
    totals = GroupTotals(fit, trees, list(names), codes, options.draws)
    limits = np.zeros((2, *trees.observed.shape))
    tree_list = match_trees(fit, trees.table, None, findings)
    on_suiting = Findings()
    describe_trees(fit, tree_list, on_suiting)
    for rows, values in tree_draws(fit, tree_list, options, on_suiting):
        totals.add(rows, values)
        limits[:, rows] = np.quantile(values, _tails(options.level), axis=2)
    findings.extend(as_notes(on_suiting))
    origins = pd.DataFrame(
        {
            "model": model.name,
            "table": np.concatenate([np.full(len(table), table.name, object) for table in tested]),
            "row": np.concatenate([table.frame.index for table in tested]),
            "group": names[codes],
            "dbh_cm": trees.dbh_cm,
            "is_in_fit": trees_in_fit(fit, tested, Findings()),
        }
    )
    by_group = totals.results()
    verdicts, singles = [], []
    for i, (name, factor) in enumerate(zip(model.outputs, reporting_factors(model), strict=True)):
        unit = model.quantities[name].unit
        amounts = {"observed": trees.observed, "estimate": totals.means, "lower": limits[0], "upper": limits[1]}
        own = origins.assign(quantity=name, unit=unit.symbol, **{key: x[:, i] / factor for key, x in amounts.items()})
        own = own.dropna(subset="observed")
        singles.append(own)
        groups = [result for result in by_group if result.quantity == name]
        about = {"model": model.name, "method": fit.method, "quantity": name, "unit": reported_unit(unit).symbol}
        verdicts.append(about | _verdict(own, groups, grouping, options))
    return Audit(by_group, pd.DataFrame(verdicts)[VERDICT_COLUMNS], pd.concat(singles)[TREE_COLUMNS])


def _tails(level: float) -> list[float]:
    return [(1 - level) / 2, (1 + level) / 2]


def _verdict(
    trees: pd.DataFrame, groups: Sequence[HeldOut], grouping: Grouping, options: ValidateOptions
) -> dict[str, object]:
    sampling_unit, units = _sampling_units(trees["group"], grouping)
    tails = _tails(options.level)
    bias = bias_of_total(trees["estimate"].to_numpy(), trees["observed"].to_numpy(), units, options.level)
    observed = sum(group.observed for group in groups)
    draws = np.sum([group.draws for group in groups], axis=0)
    lower, upper = np.quantile(draws, tails)
    limits = np.quantile([group.draws for group in groups], tails, axis=1)
    is_held = pd.Series([group.observed for group in groups]).between(*limits)
    return {
        "verdict": bias.verdict(options.tolerance),
        "bias_pct": bias.estimate,
        "bias_lower_pct": bias.lower,
        "bias_upper_pct": bias.upper,
        "level": options.level,
        "sampling_unit": sampling_unit,
        "n_units": len(set(units)),
        "largest_unit_share": trees["estimate"].groupby(units).sum().max() / trees["estimate"].sum(),
        "n_trees": len(trees),
        "grouping": grouping.column,
        "n_groups": len(groups),
        "n_trees_in_fit": trees["is_in_fit"].sum(),
        "observed": observed,
        "estimate": draws.mean(),
        "lower": lower,
        "upper": upper,
        "total_is_inside": lower <= observed <= upper,
        "tree_coverage": trees["observed"].between(trees["lower"], trees["upper"]).mean(),
        "group_coverage": is_held.mean() if len(groups) > 1 else np.nan,
    }


def trees_in_fit(fit: FittedModel, tables: Sequence[Table], findings: Findings) -> np.ndarray:
    """Mark the trees that the fit was made from, among those of all the tables in order."""
    model = fit.model
    ancestors = {name for output in model.outputs for name in model.ancestry[output]}
    tested = ancestors - (model.predictors - set(model.outputs))
    regressions = [r for r in model.regressions if r.name in tested and not r.is_trait]
    # A ready-made fit, and an update of one, keep none of its rows. They know its files by their digests.
    keeps_no_rows = any(r.published is None and _lacks_rows(fit, r.name) for r in regressions)
    found = []
    for table in tables:
        is_in_fit = np.zeros(len(table), bool)
        for regression in regressions:
            is_in_fit |= _matches(fit, regression, table)
        if is_in_fit.any():
            findings.add("circular-test", **table.at(is_in_fit), model=model.name, n_trees=len(table))
        elif keeps_no_rows and table.digest in fit.digests.values():
            is_in_fit[:] = True
            findings.add("circular-test", table=table.name, model=model.name, n_trees=len(table))
        elif keeps_no_rows:
            findings.add("test-may-be-circular", model=model.name)
        found.append(is_in_fit)
    return np.concatenate(found)


def _lacks_rows(fit: FittedModel, name: str) -> bool:
    rows = fit.equations[name].rows
    return rows is None or round(rows["weight"].sum()) < fit.equations[name].n_trees


def _matches(fit: FittedModel, regression: Regression, table: Table) -> np.ndarray:
    """Mark the trees that have the values of a fitted tree, as files are renamed, sorted and cut. Blanks match all."""
    rows = fit.equations[regression.name].records
    values = Measurements(fit.model, table)
    if rows is None or regression.size is None:
        return np.zeros(len(table), bool)
    keys = ["observed", regression.size]
    theirs = rows[["observed", *regression.inputs]].astype(np.float32)
    ours = pd.DataFrame({"observed": values[regression.name], **{name: values[name] for name in regression.inputs}})
    ours = ours.astype(np.float32)
    # Small trees often agree in weight and diameter by chance. Densities are left aside, as users look them up.
    further = [n for n in regression.inputs if n not in keys and fit.model.quantities[n].unit.dimension == "length"]
    if "species" in rows:
        theirs["species"] = rows["species"].mask(rows["species"].str.startswith(ANONYMOUS, na=False)).astype(object)
        ours["species"] = pd.Series(np.asarray(labels_of(table, "species")), dtype=object)
        further.append("species")
    pairs = ours.reset_index(names="position").merge(theirs, on=keys, suffixes=("", " fitted"))
    for name in further:
        one, other = pairs[name], pairs[f"{name} fitted"]
        pairs = pairs[(one == other) | one.isna() | other.isna()]
    return np.isin(np.arange(len(table)), pairs["position"])
