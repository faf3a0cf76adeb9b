"""Felled trees whose weights are amiss: all too heavy, or a sum that lacks a part."""

from functools import partial

import numpy as np

from ...findings import Findings, threshold
from ...numerics import positive_median
from ...tables.likely_units import find_size, unit_fix
from ...tables.table import Table
from ...tables.units import UNITS
from .influence import SLIP
from .weights import Trees, terms_of

_limit = partial(threshold, SLIP)


def doubt_heavy_trees(table: Table, findings: Findings) -> None:
    """Ask if all the trees are as heavy as fresh ones, or as pounds make them, unless the user named the column."""
    size = find_size(table, "agb")
    if size is None or size.column in table.mapped | table.predictors_only or len(table) < _limit("fewest_trees"):
        return
    trees = Trees(table)
    heaviness = trees.heaviness(trees.size("agb"))
    are_saplings = positive_median(trees.dbh) < 2 * _limit("sapling_dbh")
    if not are_saplings and heaviness > threshold("weights-too-heavy", "heaviest")[len(trees.sizes) - 1]:
        may_be_pounds = size.stated is UNITS["kg"] and table.has_own(size.column)
        fixes = [unit_fix(table, size.column, UNITS["lb"])] if may_be_pounds else []
        findings.add("weights-too-heavy", **table.at(None, size.column), fixes=fixes, heaviness=heaviness)


def without_partial_sums(table: Table, findings: Findings) -> Table:
    """Ask about the trees whose mass is the sum of their parts though one is blank, and blank it if that is chosen."""
    size = find_size(table, "agb")
    numbers = (table.readable_numbers(key)[0] for key in table.headers if key not in table.twins)
    if size is None or not any(0 < np.isnan(each).mean() < 1 for each in numbers):
        return table
    columns = Trees(table).columns("mass")
    whole = next((each for each in columns if each.column.key in table.names_of(size.column)), None)
    terms = terms_of(whole, columns) if whole else []
    if not whole or not terms:
        return table
    mass = np.where(size.written > 0, whole.of_all_rows(), np.nan)
    shares = np.array([each.of_all_rows() for each in terms]) / mass
    is_sum = np.abs(np.nansum(shares, axis=0) - 1) < threshold("response-in-doubt", "rounding")
    lacking = np.nan_to_num([positive_median(each) for each in shares]) @ np.isnan(shares) * is_sum
    if not lacking.any():
        return table
    blank = [each.column.key for each, share in zip(terms, shares, strict=True) if np.isnan(share[lacking > 0]).any()]
    moves = np.nansum(lacking * mass) / np.nansum(mass)
    findings.add("whole-lacks-part", **table.at(lacking > 0, size.column, *blank), moves=moves)
    return table.with_numbers(size.column, lacking > 0, np.nan) if "whole-lacks-part" in table.answers.mend else table
