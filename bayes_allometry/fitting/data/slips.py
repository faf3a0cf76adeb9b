"""Felled trees whose weight is out of all proportion to their size, as when a decimal point has slipped.

They are found from a power law that is fitted without them. What they could move is the difference that they make to
its total for the other trees, with the correction for back-transforming, which a slip inflates.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd

from ...findings import Findings, threshold
from ...inventory.columns import Purpose
from ...inventory.needs.evidence import Sheet
from ...model.graph import Model
from ...options.sheets import Choices
from ...tables.likely_units import find_size, unit_fix
from ...tables.table import Table
from ...tables.units import STANDARD_UNITS, UNITS
from .responses import KNOWN_RESPONSES
from .weights import Trees, median, terms_of, weighed_columns

SLIP = "weight-out-of-proportion"
_limit = partial(threshold, SLIP)
_MOST_FOR_SLOPES = 200  # trees, all of whose pairs give the first slope
_ROUNDS = 3
_SD_PER_MAD = 1.4826


def without_slips(table: Table, models: Iterable[Model], findings: Findings) -> Table:
    """Ask about the trees that are far from the others, and leave them out if the user chooses that."""
    if not table.column_of("dbh", STANDARD_UNITS["dbh"]):
        return table
    responses = {
        each.observed: each
        for model in models
        for each in model.regressions
        if each.observed in KNOWN_RESPONSES or (each.size == "dbh" and each.unit.dimension in ("mass", "volume"))
    }
    is_left_out = np.zeros(len(table), bool)
    for name, regression in responses.items():
        column = table.column_of(name, regression.unit)
        if column is None or column[0] in table.predictors_only:
            continue
        with np.errstate(all="ignore"):
            response = np.log(table.measure(name, regression.unit))
            dbh = np.log(table.measure("dbh", STANDARD_UNITS["dbh"]))
        rows = np.flatnonzero(np.isfinite(response + dbh))
        if len(rows) < _limit("fewest_trees") or not np.ptp(dbh[rows]):
            continue
        groups = [table.labels(grouping).codes[rows] for grouping in ("site", "species")]
        residuals, is_far = _far_off(dbh[rows], response[rows], groups)
        if not regression.family.on_link:  # a mass near zero is far only on the log scale
            is_far &= residuals > 0
        if is_far.any():
            findings.add(
                SLIP,
                **table.at(rows[is_far], column[0]),
                moves=_total(dbh[rows], response[rows], is_far, True) / _total(dbh[rows], response[rows], is_far) - 1,
                quantity=name,
                ratios=np.exp(residuals[is_far]),
            )
            is_left_out[rows[is_far]] = SLIP in table.answers.mend
    return table.take(np.flatnonzero(~is_left_out))


def doubt_heavy_trees(table: Table, findings: Findings) -> None:
    """Ask if all the trees are as heavy as fresh ones, or as pounds make them, unless the user named the column."""
    size = find_size(table, "agb")
    if size is None or size.column in table.mapped | table.predictors_only:
        return
    trees = Trees(Sheet(table, None, Purpose(Choices()), role="harvest"))
    heaviness = trees.heaviness(trees.size("agb"))
    are_saplings = median(trees.dbh) < 2 * _limit("sapling_dbh")
    can_tell = len(table) >= _limit("fewest_trees") and not are_saplings
    if can_tell and heaviness > threshold("weights-too-heavy", "heaviest")[trees.n_sizes - 1]:
        fixes = (
            [unit_fix(table, size.column, UNITS["lb"])]
            if size.stated is UNITS["kg"] and table.has_own(size.column)
            else []
        )
        findings.add("weights-too-heavy", **table.at(None, size.column), fixes=fixes, heaviness=heaviness)


def without_partial_sums(table: Table, findings: Findings) -> Table:
    """Ask about the trees whose mass is the sum of their parts though one is blank, and blank it if that is chosen."""
    size = find_size(table, "agb")
    numbers = [table.readable_numbers(key)[0] for key in table.headers if key not in table.twins]
    if size is None or not any(0 < np.isnan(each).mean() < 1 for each in numbers):
        return table
    columns = weighed_columns(Trees(Sheet(table, None, Purpose(Choices()), role="harvest")), "mass")
    wholes = [each for each in columns if each.column.key in table.names_of(size.column)]
    terms = terms_of(wholes[0], columns) if wholes else []
    if not terms:
        return table
    parts = [table.readable_numbers(each.column.key)[0] * each.unit.factor_to(wholes[0].unit) for each in terms]
    shares = np.array(parts) / size.written
    is_sum = np.abs(np.nansum(shares, axis=0) - 1) < threshold("response-in-doubt", "rounding")
    lacking = np.nan_to_num([median(each) for each in shares]) @ np.isnan(shares) * is_sum
    if not lacking.any():
        return table
    blank = [each.column.key for each, share in zip(terms, shares, strict=True) if np.isnan(share[lacking > 0]).any()]
    moves = np.nansum(lacking * size.written) / np.nansum(size.written)
    findings.add("whole-lacks-part", **table.at(lacking > 0, size.column, *blank), moves=moves)
    return table.with_numbers(size.column, lacking > 0, np.nan) if "whole-lacks-part" in table.answers.mend else table


def _far_off(x: np.ndarray, y: np.ndarray, groups: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each tree's residual from a line that the far ones do not move, and whether it is far."""
    some = np.argsort(x)[:: len(x) // _MOST_FOR_SLOPES + 1]
    run, rise = (np.subtract.outer(values[some], values[some]) for values in (x, y))
    slope = np.median(rise[run > 0] / run[run > 0]) if (run > 0).any() else 0
    line = slope * x + np.median(y - slope * x)
    # A sapling is mostly below breast height, so its diameter says little of its weight.
    leeway = np.where(x < np.log(_limit("sapling_dbh")), 2, 1)
    for _ in range(_ROUNDS):
        residuals = y - line
        for codes in groups:
            by_group = pd.Series(residuals).groupby(codes)
            is_large = by_group.transform("size") >= _limit("fewest_trees")
            residuals = residuals - by_group.transform("median").where(is_large, 0).to_numpy()
        sd = _SD_PER_MAD * np.median(np.abs(residuals))
        is_far = np.abs(residuals) > leeway * max(np.log(_limit("factor")), _limit("sds") * sd)
        if not is_far.any() or not np.ptp(x[~is_far]):
            break
        line = np.polyval(np.polyfit(x[~is_far], y[~is_far], 1), x)
    return residuals, is_far


def _total(x: np.ndarray, y: np.ndarray, is_far: np.ndarray, with_far: bool = False) -> float:
    """The total that a power law gives for the trees that are not far."""
    used = ~is_far | with_far
    design = np.column_stack([np.ones(len(x)), x])
    fitted = design @ np.linalg.lstsq(design[used], y[used])[0]
    return float(np.exp(fitted[~is_far] + (y - fitted)[used].var() / 2).sum())
