"""Which units a column can be in, judged by its values and by its neighbours. None is taken unless the user says so."""

import math
import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..findings import Fix, threshold
from .units import STANDARD_UNITS, UNITS, Unit, split_unit

if TYPE_CHECKING:
    from .table import Table

_US_UNITS = frozenset({"in", "ft", "ft2", "acre", "ft3", "lb", "lb/ft3"})
_US_WORDS = re.compile(r"\b(acres?|tpa|inch|inches|feet|ft)\b")
_USUAL_UNITS = {"dbh": ("cm", "mm", "in", "m"), "height": ("m", "ft", "dm", "cm"), "plot_area": ("m2", "ha", "acre")}
_MOST_UNJUDGED = 3  # units that are offered for a quantity whose values tell nothing


class _Candidate(NamedTuple):
    unit: Unit
    is_girth: bool = False


def unit_fixes(table: "Table", column: str, quantity: str, unit: Unit) -> list[Fix]:
    """A fix named 'unit' for each way in which the column can hold the quantity. Its label sees `unit` and `is_girth`.

    There are none if too many units are possible, or none is.
    """
    fixes = []
    for candidate in _candidates(table, column, quantity, unit):
        is_girth = candidate.is_girth if quantity == "dbh" else None
        options = table.renaming(column, candidate.unit.suffixes[0], is_girth)
        fixes.append(Fix("unit", options, {"unit": candidate.unit.spoken, "is_girth": is_girth}))
    return fixes


def is_in_us_units(table: "Table") -> bool | None:
    """Whether the table's headers are in US units or in metric ones. None if they have both kinds, or neither."""
    symbols = {split_unit(key)[1].symbol for key in table.columns} - {"", "%", "yr"}
    has_us = bool(symbols & _US_UNITS) or any(_US_WORDS.search(key.replace("_", " ")) for key in table.columns)
    has_metric = bool(symbols - _US_UNITS)
    return has_us if has_us != has_metric else None


def _candidates(table: "Table", column: str, quantity: str, unit: Unit) -> list[_Candidate]:
    if quantity not in _USUAL_UNITS:
        alike = [_Candidate(other) for other in UNITS.values() if other.dimension == unit.dimension]
        return alike if len(alike) <= _MOST_UNJUDGED else []
    is_girth = column in table.girths
    candidates = [_Candidate(UNITS[symbol], is_girth) for symbol in _USUAL_UNITS[quantity]]
    if quantity == "dbh" and not is_girth:
        candidates += [_Candidate(UNITS[symbol], True) for symbol in ("cm", "in")]
    written = _median(table, column) * (math.pi if is_girth else 1)
    possible = [each for each in candidates if _is_possible(table, quantity, written, each)]
    # Metric sheets from the US often keep their inches and feet, so metric neighbours rule out less.
    if is_in_us_units(table):
        likely = [each for each in possible if each.unit.symbol in _US_UNITS and each.is_girth == is_girth]
    else:
        likely = [each for each in possible if not (each.is_girth and each.unit.symbol == "in")]
    return likely or possible


def _is_possible(table: "Table", quantity: str, written: float, candidate: _Candidate) -> bool:
    """Whether a forest can have this median, as it is written, if it is in the candidate's unit."""
    size = written * candidate.unit.factor_to(STANDARD_UNITS.get(quantity, UNITS["ha"]))
    if candidate.is_girth:
        size /= math.pi
    least, most = threshold("column-without-unit", "medians")[quantity]
    if size < least or size > most:
        return False
    if quantity == "plot_area":
        return True
    sizes = {"dbh": _known_median(table, "dbh"), "height": _known_median(table, "height"), quantity: size}
    slenderness = sizes["height"] / sizes["dbh"]
    least, most = threshold("column-without-unit", "slenderness")
    if sizes["dbh"] < 5:
        most *= 2  # saplings are more slender
    return not (slenderness < least or slenderness > most)  # so NaN rules nothing out


def _known_median(table: "Table", quantity: str) -> float:
    """The quantity's median in its standard unit, or NaN unless the table has it with a unit."""
    standard = STANDARD_UNITS[quantity]
    for key in table.columns:
        name, unit = split_unit(key)
        if name == quantity and unit.dimension == standard.dimension and key not in table.twins:
            return _median(table, key) * unit.factor_to(standard)
    return np.nan


def _median(table: "Table", column: str) -> float:
    values = table.readable_numbers(column)[0]
    return float(np.median(values[values > 0])) if (values > 0).any() else np.nan
