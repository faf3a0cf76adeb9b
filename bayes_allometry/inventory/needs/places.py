"""The need for coordinates: angles under any header, and x and y that are degrees or the metres of a projection."""

import re

import numpy as np

from ...tables.coordinates import COLUMNS, PROJECTED, pair_in, parse_angles
from ...tables.units import NO_UNIT
from ...tables.vocabulary import Match
from ..columns import is_text
from ..steps import ReadAs
from .evidence import Candidate, Column, Need, Sheet, Stage, Use, Values, Verdict

_TABLES = ("trees", "plots", "harvest")
_CELLS_JUDGED = 5
_HEMISPHERES = (re.compile(r"[NS] ?\d.*°.*|\d.*°.*[NS]"), re.compile(r"[EWO] ?\d.*°.*|\d.*°.*[EWO]"))
_LEAST_PROJECTED = 1e4  # metres. A map of stems, or a forest's own grid, has smaller numbers


def _first_texts(column: Column) -> list[str]:
    is_of_words = is_text(column.sheet.table, column.key) and column.numbers is None
    return column.cells.texts[:_CELLS_JUDGED] if is_of_words else []


def _holds_pairs(column: Column) -> bool:
    texts = _first_texts(column)
    return bool(texts) and all(map(pair_in, texts))


def _angle_need(axis: int) -> Need:
    """A header of either angle is believed whatever its numbers are, so that those that are no degrees are named."""
    name = COLUMNS[axis]

    def judge(column: Column) -> Values:
        texts = _first_texts(column)
        if _holds_pairs(column) or (texts and all(map(_HEMISPHERES[axis].fullmatch, texts))):
            return Values.SHOW
        header = column.match(name, "latitude")
        if header is Match.NONE or not column.cells.texts or _is_size(column):
            return Values.RULE_OUT
        angles = np.abs(parse_angles(column.cells.texts[:20], axis))
        if (angles <= 360).mean() > 0.5:
            return Values.SHOW if (angles[angles <= 360] % 1).any() else Values.ALLOW
        return Values.ALLOW if header >= Match.WORD and (angles > 360).any() else Values.RULE_OUT

    def decide(candidate: Candidate) -> Verdict:
        column = candidate.column
        if _holds_pairs(column):
            return Use(name, "the coordinates", steps=(ReadAs(column.key, COLUMNS[1 - axis]),))
        # A longitude is sought only beside a latitude, as 'long' is also a length.
        return Use(name, f"the {name}") if axis == 0 or "latitude" in column.sheet.table else None

    return Need(name, lambda sheet: name not in sheet.table, judge, decide, Stage.ROWS, _TABLES, unless="latitude")


def _is_size(column: Column) -> bool:
    """'lat_m' may be a northing, but a small number with a unit is no angle."""
    return column.unit is not NO_UNIT and np.abs(column.distinct).max(initial=0) < _LEAST_PROJECTED


def _lacks_place(sheet: Sheet) -> bool:
    return not any(all(column in sheet.table for column in pair) for pair in (COLUMNS, PROJECTED))


def _judge_northing(column: Column) -> Values:
    return Values.ALLOW if column.match("northing", "any") and len(column.distinct) else Values.RULE_OUT


def _decide_axes(candidate: Candidate) -> Verdict:
    north, sheet = candidate.column, candidate.column.sheet
    others = (sheet.column(key) for key in sheet.table.headers if key not in (north.key, *sheet.table.twins))
    for east in others:
        if east.key in sheet.table.ignored or not east.match("easting", "any") or not len(east.distinct):
            continue
        if _are_degrees(north, east):
            role = f"the latitude, and '{east.header}' as the longitude"
            return Use("latitude", role, steps=(ReadAs(east.key, "longitude"),))
        if min(np.median(np.abs(axis.distinct)) for axis in (north, east)) > _LEAST_PROJECTED:
            role = f"the northing of a projection such as UTM, and '{east.header}' as its easting"
            return Use("northing", role, steps=(ReadAs(east.key, "easting"),))
    return None


def _are_degrees(*axes: Column) -> bool:
    """Degrees have three decimals or more, and lie close together. Positions in a plot or on a grid start near 0."""
    values = [axis.distinct[axis.distinct != 0] for axis in axes]
    if not all(len(each) and np.abs(each).max() <= 180 for each in values):
        return False
    are_fine = all((np.round(each, 2) != each).mean() > 0.5 for each in values)
    return are_fine and any(np.abs(each).min() > np.ptp(each) for each in values)


NEEDS = (
    _angle_need(0),
    _angle_need(1),
    Need("northing", _lacks_place, _judge_northing, _decide_axes, Stage.ROWS, _TABLES, unless="any"),
)
