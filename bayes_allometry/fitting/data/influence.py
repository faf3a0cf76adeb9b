"""Felled trees that move an equation alone, found by least squares before any method fits it.

The log of the response is regressed on the logs of the inputs, X, once each large site, species or class has a level.
With e a tree's residual and h = x (X'X)^-1 x' its leverage, the other trees miss it by d = e / (1 - h), and leaving it
out moves the coefficients by -(X'X)^-1 x' d. A tree is *far* if d is a large factor, and too large for chance:

    t = d sqrt(1 - h) / s,    s the SD without it,    by Student's t, with Bonferroni's allowance for n trees

Far trees can hide each other, so those that a median line suspects are all left out of X. The run asks about far trees
if they move the harvest's total. A tree that moves it, and is not far, is only named.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from ...findings import Finding, Findings, Fix, threshold
from ...findings.finding import HARDLY
from ...model.conditions import rows_where
from ...model.graph import Model, Regression, is_interaction
from ...tables.table import Table
from ...tables.units import STANDARD_UNITS
from .responses import KNOWN_RESPONSES
from .weights import robust_slope

SLIP = "weight-out-of-proportion"
INFLUENTIAL = "trees-move-equation"
_limit = partial(threshold, SLIP)
_SD_PER_MAD = 1.4826
_ABOVE_SITE_OR_SPECIES = ("region", "study", "genus", "family")


@dataclass(frozen=True)
class Influence:
    """What each tree does to an equation. Arrays have one entry for each tree."""

    ratios: np.ndarray  # of its response to what the others give
    is_far: np.ndarray
    far_moves: float  # the share by which the far trees together move the total
    moves: np.ndarray  # the same for each tree alone, and 0 for a far one
    se: float  # of the total, as a share
    gross_moves: float  # `far_moves` of those alone that are beyond all that real trees do

    @property
    def is_worth_asking(self) -> bool:
        """Whether the far trees matter. Ones that may be real must move the total further than slips must."""
        return abs(self.gross_moves) >= HARDLY or abs(self.far_moves) > max(_limit("least_move"), self.se)


def without_slips(table: Table, models: Iterable[Model], findings: Findings) -> Table:
    """Name the trees that move an equation, ask about the far ones, and leave those out if the user chooses that."""
    by_response: dict[str, list[tuple[Model, Regression]]] = {}
    for model in models:
        for each in model.regressions:
            is_amount = each.size == "dbh" and each.unit.dimension in ("mass", "volume")
            is_log_output = each.name in model.outputs and each.family.on_link and each.size is not None
            if each.observed in KNOWN_RESPONSES or is_amount or is_log_output:
                by_response.setdefault(each.observed, []).append((model, each))
    is_left_out = np.zeros(len(table), bool)
    for name, forms in by_response.items():
        model, regression = min(forms, key=lambda form: len(form[1].inputs))
        column = table.column_of(name, regression.unit)
        if column is None or column[0] in table.predictors_only:
            continue
        rows, found = _influence_in(table, model, regression, is_only_form=len(forms) == 1)
        if found is None:
            continue
        if found.is_far.any():
            is_robust = all(each.family.resists_outliers for _, each in forms)
            findings.add(
                SLIP,
                level=None if found.is_worth_asking and not is_robust else "note",
                **table.at(rows[found.is_far], column[0]),
                moves=0 if is_robust else found.far_moves,
                quantity=name,
                ratios=found.ratios[found.is_far],
                is_robust=is_robust,
            )
            is_left_out[rows[found.is_far]] = SLIP in table.answers.mend
        least = max(threshold(INFLUENTIAL, "share"), threshold(INFLUENTIAL, "ses") * found.se)
        is_named = ~found.is_far & (np.abs(found.moves) > least)
        if is_named.any():
            findings.add(
                INFLUENTIAL, **table.at(rows[is_named], column[0]), quantity=name, shares=found.moves[is_named]
            )
    return table.take(np.flatnonzero(~is_left_out))


def offering_robust_errors(findings: Iterable[Finding], models: Sequence[Model]) -> list[Finding]:
    """Add robust errors to the fixes of each question about far trees, if the option would reach its equation."""
    last = [each for model in models for each in model.regressions if each.name not in model.predictors]
    can_be_robust = all(each.family.on_link for each in last) and not any(model.correlated for model in models)
    responses = {each.observed for each in last if can_be_robust}
    offered = []
    for found in findings:
        if found.code == SLIP and found.is_stop and found.values["quantity"] in responses:
            fix = Fix("robust", {"errors": "robust"})
            found = replace(found, fixes=Finding.of(SLIP, rows=found.rows, fixes=[fix], **found.values).fixes)
        offered.append(found)
    return offered


def _influence_in(
    table: Table, model: Model, regression: Regression, is_only_form: bool
) -> tuple[np.ndarray, Influence | None]:
    """The positions of the rows that can be judged, and their influence. That is None if they are too few."""
    has_dbh = table.column_of("dbh", STANDARD_UNITS["dbh"]) is not None
    size = "dbh" if has_dbh and regression.observed in KNOWN_RESPONSES else regression.size or "dbh"
    units = {size: STANDARD_UNITS.get(size) or model.quantities[size].unit}
    units |= {name: model.quantities[name].unit for name in regression.inputs if name != size}
    with np.errstate(all="ignore"):
        y = np.log(table.measure(regression.observed, regression.unit))
        x = np.log([table.measure(name, unit) for name, unit in units.items()]).T
    is_used = np.isfinite(x[:, 0] + y)
    if regression.where is not None and is_only_form:
        is_used &= rows_where(table, regression.where)
    rows = np.flatnonzero(is_used)
    if len(rows) < _limit("fewest_trees") or not np.ptp(x[rows, 0]):
        return rows, None
    x = x[rows][:, np.isfinite(x[rows]).all(axis=0)]
    classes = [*regression.by_class, *model.class_columns(regression.name)]
    own = [grouping for grouping in regression.groupings if grouping not in _ABOVE_SITE_OR_SPECIES]
    groupings = [each for each in dict.fromkeys(["site", "species", *classes, *own]) if not is_interaction(each)]
    groups = [table.labels(grouping).codes[rows] for grouping in groupings]
    is_sapling = (x[:, 0] < np.log(_limit("sapling_dbh"))) & (size == "dbh")
    # A mass near zero is far only on the log scale.
    return rows, influence(x, y[rows], groups, is_sapling, low_can_be_far=regression.family.on_link)


def influence(
    x: np.ndarray, y: np.ndarray, groups: list[np.ndarray], is_sapling: np.ndarray, low_can_be_far: bool = True
) -> Influence:
    """Judge each tree by the others. x is (trees, inputs) with the size first, and both x and y are logs."""
    line = robust_slope(x[:, 0], y) * x[:, 0]
    residuals, has_peers, n_levels = _about_medians(y - line, groups)
    # A sapling is mostly below breast height, so its diameter says little of its weight.
    distance = np.where(is_sapling, 0.5, 1) * np.abs(residuals)
    spread = _SD_PER_MAD * np.median(np.abs(residuals))
    is_gross = distance > max(np.log(_limit("factor")), _limit("sds") * spread)
    is_suspect = distance > max(np.log(_limit("least_factor")), _limit("suspect_sds") * spread)

    plain = np.column_stack([np.ones(len(y)), x - x.mean(axis=0)])
    # A curve that bends is lack of fit, and no fault of the tree at its end.
    design = np.column_stack([plain, plain[:, 1] ** 2]) if len(y) >= _limit("fewest_to_bend") else plain
    missed, chance = _missed_by_others(design, line + residuals, ~is_suspect, n_levels)
    is_odd = (chance * len(y) < _limit("chance")) & (np.abs(missed) > np.log(_limit("least_factor")))
    is_far = is_gross | (is_odd & has_peers & ~is_sapling)
    missed = np.where(is_gross, residuals, missed)
    is_far &= (missed > 0) | low_can_be_far

    sound = ~is_far
    without, moves, se = _total(plain[sound], y[sound], plain[sound])
    each = np.zeros(len(y))
    each[sound] = moves
    with_all = _total(plain, y, plain[sound])[0]
    real = ~(is_gross & is_far)
    gross_moves = with_all / _total(plain[real], y[real], plain[sound])[0] - 1
    return Influence(np.exp(missed), is_far, with_all / without - 1, each, se, gross_moves)


def _about_medians(residuals: np.ndarray, groups: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, int]:
    """The residuals less the medians of their large groups, which trees are in large groups only, and the count."""
    has_peers = np.ones(len(residuals), bool)
    n_levels = 0
    for codes in (np.zeros(len(residuals)), *groups):
        by_group = pd.Series(residuals).groupby(codes)
        is_large = by_group.transform("size").to_numpy() >= _limit("fewest_trees")
        residuals = residuals - by_group.transform("median").to_numpy() * is_large
        has_peers &= is_large
        n_levels += max(len(np.unique(codes[is_large])) - 1, 0)
    return residuals, has_peers, n_levels


def _missed_by_others(
    design: np.ndarray, y: np.ndarray, is_kept: np.ndarray, n_levels: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each tree's d from the kept trees other than itself, and the two-sided probability of so large a t."""
    inverse = np.linalg.pinv(design[is_kept])
    residuals = y - design @ (inverse @ y[is_kept])
    leverage = np.einsum("ij,jk,ik->i", design, inverse @ inverse.T, design)
    freedom = is_kept.sum() - np.round(leverage[is_kept].sum()) - n_levels - is_kept
    with np.errstate(all="ignore"):  # a tree that alone fixes a coefficient cannot be judged
        missed = np.where(is_kept, residuals / (1 - leverage), residuals)
        squares = (residuals[is_kept] ** 2).sum() - is_kept * residuals * missed
        variance = np.maximum(squares, 0) / freedom * np.where(is_kept, 1 / (1 - leverage), 1 + leverage)
        return missed, 2 * special.stdtr(freedom, -np.abs(missed) / np.sqrt(variance))


def _total(design: np.ndarray, y: np.ndarray, of: np.ndarray) -> tuple[float, np.ndarray, float]:
    """A power law's total for the trees `of`, the share by which each fitted tree moves it, and its relative SE.

    The total has the correction for back-transforming, which slips raise.
    """
    inverse = np.linalg.pinv(design)
    coefficients = inverse @ y
    residuals = y - design @ coefficients
    each = np.exp(of @ coefficients + residuals.var() / 2)
    weights = (each / each.sum()) @ of @ inverse  # d log total / d y
    spare = np.maximum(1 - np.einsum("ij,ji->i", design, inverse), 1e-6)  # 1 - h
    sd = np.sqrt((residuals**2).sum() / spare.sum())
    return float(each.sum()), np.expm1(weights * residuals / spare), float(sd * np.linalg.norm(weights))
