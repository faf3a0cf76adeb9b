"""Which units a column can be in, by its values and its neighbours. One is advised only if the others are ruled out."""

import math
import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..findings import Option
from .units import STANDARD_UNITS, UNITS, Unit, split_unit
from .vocabulary import GIRTH

if TYPE_CHECKING:
    from .table import Table

_US_UNITS = ("in", "ft", "ft2", "acre", "ft3", "lb", "lb/ft3")
_US_WORDS = re.compile(r"\b(acres?|tpa|inch|inches|feet|ft)\b")
_USUAL_UNITS = {"dbh": ("cm", "mm", "in", "m"), "height": ("m", "ft", "dm", "cm"), "plot_area": ("m2", "ha", "acre")}
# What the median of a forest's trees can be, in the standard unit, and its height in m over its dbh in cm.
_TYPICAL = {"dbh": (1.0, 100.0), "height": (1.3, 60.0), "plot_area": (0.0005, 60.0)}
_TYPICAL_SLENDERNESS = 0.25, 1.8


class _Reading(NamedTuple):
    unit: Unit
    is_girth: bool = False


def unit_advice(table: "Table", column: str, quantity: str, unit: Unit, is_wrong: bool = False) -> str:
    """Sentences that say how to name the column. If it `is_wrong` as it is read now, that reading is not among them."""
    now = _Reading(split_unit(column)[1], column in table.girths)
    readings = [reading for reading in _readings(table, column, quantity, unit) if not (is_wrong and reading == now)]
    if not readings:
        return f"Add {table.renaming(column, 'UNIT')}, with its unit for UNIT."
    sentences: list[str] = []
    for reading in readings:
        kind = ("a girth " if reading.is_girth else "a diameter ") if quantity == "dbh" else ""
        option = table.renaming(column, reading.unit.suffixes[0], reading.is_girth if quantity == "dbh" else None)
        sentences.append(f"If {'' if sentences else 'it is '}{kind}in {reading.unit.spoken}, add {option}.")
    return " ".join(sentences)


def missing_column_advice(column: str) -> str:
    quantity, unit = split_unit(column)
    if quantity == "dbh":
        return (
            f"If another column holds diameters, add {Option('map', {'OLD': 'dbh_UNIT'})}, and if it holds girths, "
            f"{Option('map', {'OLD': f'{GIRTH}_UNIT'})}. UNIT is cm, mm, in or m."
        )
    own_unit = f", ending in that column's own unit if it is not {unit.symbol}" if unit.symbol else ""
    return f"To rename a column, add {Option('map', {'OLD': column})}{own_unit}."


def is_in_us_units(table: "Table") -> bool | None:
    """None if its headers have both kinds of unit, or neither."""
    symbols = {split_unit(key)[1].symbol for key in table.columns} - {"", "%", "yr"}
    us = bool(symbols & set(_US_UNITS)) or any(_US_WORDS.search(key.replace("_", " ")) for key in table.columns)
    return us if us != bool(symbols - set(_US_UNITS)) else None


def _readings(table: "Table", column: str, quantity: str, unit: Unit) -> list[_Reading]:
    if quantity not in _USUAL_UNITS:
        alike = [other for other in UNITS.values() if other.dimension == unit.dimension]
        return [_Reading(other) for other in alike] if len(alike) <= 3 else []
    readings = [_Reading(UNITS[symbol], column in table.girths) for symbol in _USUAL_UNITS[quantity]]
    if quantity == "dbh" and column not in table.girths:
        readings += [_Reading(UNITS[symbol], True) for symbol in ("cm", "in")]
    written = _median(table, column) * (math.pi if column in table.girths else 1)
    possible = [reading for reading in readings if _is_possible(table, quantity, written, reading)]
    # Metric sheets from the US often keep their inches and feet, so metric neighbours rule out less.
    if is_in_us_units(table):
        return [
            r for r in possible if r.unit.symbol in _US_UNITS and r.is_girth == (column in table.girths)
        ] or possible
    return [reading for reading in possible if not (reading.is_girth and reading.unit.symbol == "in")] or possible


def _is_possible(table: "Table", quantity: str, written: float, reading: _Reading) -> bool:
    size = written * reading.unit.factor_to(STANDARD_UNITS.get(quantity, UNITS["ha"]))
    size /= math.pi if reading.is_girth else 1
    low, high = _TYPICAL[quantity]
    if size < low or size > high:
        return False
    sizes = {"dbh": _known_median(table, "dbh"), "height": _known_median(table, "height"), quantity: size}
    slenderness = sizes["height"] / sizes["dbh"] if quantity in ("dbh", "height") else np.nan
    low, high = _TYPICAL_SLENDERNESS
    return not (slenderness < low or slenderness > high * (2 if sizes["dbh"] < 5 else 1))  # saplings are more slender


def _known_median(table: "Table", quantity: str) -> float:
    """NaN unless the table has the quantity with a unit."""
    standard = STANDARD_UNITS[quantity]
    for key in table.columns:
        name, unit = split_unit(key)
        if name == quantity and unit.dimension == standard.dimension and key not in table.twins:
            return _median(table, key) * unit.factor_to(standard)
    return np.nan


def _median(table: "Table", column: str) -> float:
    values = table.readable_numbers(column)[0]
    return float(np.median(values[values > 0])) if (values > 0).any() else np.nan
