"""Which units a table's sizes can be in, judged from their values.

A reading gives each size a unit. Its probability is in proportion to

    (how often sheets with such headers are in those units) x (how common the stand is that the reading makes)

A stand is known by its smallest and its largest trees, by how tall and how heavy they are for their diameters, and by
its basal area. The digits and the least diameter tell of the unit too. Every reading of the sizes together is tried,
as an array with an axis for each. The frequencies are in the entry `column-without-unit` of the catalogue.
"""

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..findings import Fix, threshold
from .units import NO_UNIT, STANDARD_UNITS, UNITS, Unit, split_unit
from .vocabulary import words_in

if TYPE_CHECKING:
    from .table import Table

PLOT_SIZE_UNITS = {
    f"{kind}_{size}": UNITS[symbol]
    for kind in ("plot", "subplot")
    for size, symbol in (("area", "ha"), ("radius", "m"))
}
MOST_JUDGED = 5000  # rows

_US_UNITS = frozenset({"in", "ft", "ft2", "acre", "ft3", "lb", "lb/ft3", "short ton"})
_US_WORDS = re.compile(r"\b(acres?|tpa|inch|inches|feet|ft)\b")
_OF_BOTH_SYSTEMS = frozenset({"", "%", "yr", "g/cm3"})  # the last is also a specific gravity
_JUDGED_TOGETHER = (("dbh",), ("height",), ("plot_area", "plot_radius"), ("agb", "stem_volume"))  # one of each
_known = partial(threshold, "column-without-unit")


class ColumnUnit(NamedTuple):
    """One way to read a column."""

    unit: Unit
    is_girth: bool = False

    def factor(self, quantity: str) -> float:
        """What turns a cell into the quantity's standard unit."""
        standard = PLOT_SIZE_UNITS.get(quantity) or STANDARD_UNITS[quantity]
        return self.unit.factor_to(standard) / (math.pi if self.is_girth else 1)


@dataclass(frozen=True)
class Size:
    """A column of one quantity, with its numbers as they are written and NaN unless they are above zero."""

    quantity: str
    column: str
    written: np.ndarray
    stated: Unit | None = None
    is_girth: bool = False

    @property
    def options(self) -> list[ColumnUnit]:
        """The ways to read it. Diameters may be girths, whatever their header says."""
        found = [ColumnUnit(UNITS[symbol], self.is_girth) for symbol in self._usual]
        if self.stated is not None and self.as_stated not in found:
            found.append(self.as_stated)
        if self.quantity == "dbh" and not self.is_girth:
            found += [ColumnUnit(unit, True) for unit in ([self.stated] if self.stated else (UNITS["cm"], UNITS["in"]))]
        return found

    @property
    def as_stated(self) -> ColumnUnit:
        """The way that its header gives."""
        assert self.stated is not None
        return ColumnUnit(self.stated, self.is_girth)

    def is_contrary(self, option: ColumnUnit) -> bool:
        """Whether this way to read it goes against its header."""
        return option.is_girth != self.is_girth or self.stated not in (None, option.unit)

    def frequency(self, option: ColumnUnit) -> float:
        """How often such a column is in this unit, against the commonest. A slip favours no unit as strongly."""
        if option.unit == self.stated:
            return 1
        usual = float(self._usual[option.unit.symbol])
        return min(1, 10 * usual) if self.stated else usual

    @property
    def _usual(self) -> Mapping[str, float]:
        units = _known("units")
        if self.is_girth:
            return dict(units["girth"])
        return dict(units.get(self.quantity.removeprefix("sub")) or units[STANDARD_UNITS[self.quantity].dimension])


@dataclass(frozen=True)
class Readings:
    """Every reading of some sizes, with an axis for each."""

    sizes: Mapping[str, Size]
    prior: np.ndarray
    likelihood: np.ndarray

    def chances(self, quantity: str, weights: np.ndarray | None = None) -> np.ndarray:
        """The probability of each of a size's options, by the posterior unless other weights are given."""
        weights = self.prior * self.likelihood if weights is None else weights
        axis = list(self.sizes).index(quantity)
        return np.asarray(np.moveaxis(weights, axis, 0).reshape(weights.shape[axis], -1).sum(axis=1) / weights.sum())

    def support(self, quantity: str) -> np.ndarray:
        """How likely the values are under each of a size's options, whatever its header says."""
        return self.chances(quantity) / self.chances(quantity, self.prior)

    def doubt(self, quantity: str) -> float:
        """The probability that a size's header is wrong."""
        size = self.sizes[quantity]
        return float(self.chances(quantity) @ [size.is_contrary(option) for option in size.options])

    def possible(self, quantity: str) -> list[ColumnUnit]:
        """A size's options that are not ruled out, likeliest first. A header is believed unless it is in real doubt."""
        size, chances = self.sizes[quantity], self.chances(quantity)
        if self.doubt(quantity) < threshold("wrong-unit", "doubt"):
            chances = chances * [not size.is_contrary(option) for option in size.options]
        order = np.argsort(-chances, kind="stable")
        return [size.options[i] for i in order if chances[i] >= _known("ruled_out") * chances.sum()]

    def likeliest(self, **given: ColumnUnit) -> dict[str, ColumnUnit]:
        """The likeliest reading of all the sizes, among those that read some as given."""
        weights = self.prior * self.likelihood
        for quantity, option in given.items():
            weights = weights * _along(self.sizes, quantity, lambda each, option=option: each == option)  # type: ignore[misc]
        best = np.unravel_index(weights.argmax(), weights.shape)
        return {quantity: size.options[i] for (quantity, size), i in zip(self.sizes.items(), best, strict=True)}


def is_judged(quantity: str) -> bool:
    """Whether the values of this quantity can tell its unit."""
    return quantity in ("dbh", "height", *PLOT_SIZE_UNITS, *_known("of_any_tree"), *_known("share_of_mass"))


def find_size(table: "Table", quantity: str, column: str | None = None) -> Size | None:
    """A quantity's column, if the table has just one, or else this column taken for the quantity."""
    standard = PLOT_SIZE_UNITS.get(quantity) or STANDARD_UNITS[quantity]
    keys = [column] if column else [key for key in table.columns if split_unit(key)[0] == quantity]
    with_unit = [key for key in keys if split_unit(key)[1].dimension == standard.dimension]
    is_stem_number = quantity == "stem" and "tree" in table
    keys = with_unit or [key for key in keys if split_unit(key)[1] is NO_UNIT and not is_stem_number]
    if len(keys) != 1 or keys[0] in table.twins:
        return None
    is_girth = keys[0] in table.girths
    values = table.readable_numbers(keys[0])[0] * (math.pi if is_girth else 1)
    stated = split_unit(keys[0])[1] if with_unit else None
    return Size(quantity, keys[0], np.where(values > 0, values, np.nan), stated, is_girth)


def sizes_of(table: "Table", *given: Size, among: Collection[str] | None = None) -> dict[str, Size]:
    """The given sizes, and those of the table that bear on their units and have any values."""
    sizes = {size.quantity: size for size in given}
    for rivals in _JUDGED_TOGETHER:
        for quantity in rivals:
            if not sizes.keys() & set(rivals) and (among is None or quantity in among):
                size = find_size(table, quantity)
                if size is not None and not np.isnan(size.written).all():
                    sizes[quantity] = size
    return sizes


def evenly_thinned(table: "Table") -> "Table":
    """As many of a table's rows as it takes to judge it."""
    return table.take(np.arange(0, len(table), 1 + len(table) // MOST_JUDGED))


def judge(
    sizes: Mapping[str, Size],
    tables: Iterable["Table"] = (),
    in_us_units: bool | None = None,
    basal_area: Callable[[Mapping[str, ColumnUnit]], float] | None = None,
) -> Readings:
    """Weigh the readings of these sizes.

    `tables` are those whose headers hint at the units, unless `in_us_units` says more. `basal_area` gives the stand's,
    in m2/ha, under a reading of the diameters and of the plots' size.
    """
    tables = list(tables)
    hints = {in_us_units} if in_us_units is not None else {is_in_us_units(table) for table in tables} - {None}
    words = {word for table in tables for header in table.headers.values() for word in words_in(header)}
    is_foreign = bool(words & set(_known("foreign_words").split())) or any(map(_is_from_abroad, tables))
    prior = _prior(sizes, hints.pop() if len(hints) == 1 else None, is_foreign)
    likelihood = np.ones(prior.shape)
    for size in sizes.values():
        if not np.isnan(size.written).all():
            likelihood *= _likelihood(size, sizes)
    if basal_area is not None and "dbh" in sizes:
        likelihood *= _of_basal_area(sizes, basal_area)
    return Readings(sizes, prior, likelihood)


def _is_from_abroad(table: "Table") -> bool:
    """Whether its decimal commas or its coordinates show that it is not from the US."""

    def is_within(key: str, least: float, most: float) -> bool:
        degrees = table.readable_numbers(key)[0] if key in table and key not in table.twins else np.empty(0)
        return bool(degrees[~np.isnan(degrees)].any() and not ((degrees < least) | (degrees > most)).any())

    return table.decimal == "," or all(is_within(key, *ends) for key, ends in _known("foreign_degrees").items())


def usual_height(dbh_cm: np.ndarray) -> np.ndarray:
    """The height in m of a typical tree, over the stands that the catalogue's frequencies come from."""
    return 1.3 + 1.8 * dbh_cm**0.68


def _along(sizes: Mapping[str, Size], quantity: str, value: Callable[[ColumnUnit], object]) -> np.ndarray:
    """A value for each option of one size, on that size's axis."""
    shape = [-1 if name == quantity else 1 for name in sizes]
    return np.reshape([value(option) for option in sizes[quantity].options], shape)


def _factors(sizes: Mapping[str, Size], quantity: str) -> np.ndarray:
    return _along(sizes, quantity, lambda option: option.factor(quantity))


def _prior(sizes: Mapping[str, Size], in_us_units: bool | None, is_foreign: bool) -> np.ndarray:
    """A sheet seldom mixes the two systems, and its headers are seldom wrong."""
    odds, slip = _known("systems"), threshold("wrong-unit", "slips")
    prior = np.ones([len(size.options) for size in sizes.values()])
    has_us, has_metric, has_us_tapes = (
        np.array(in_us_units is True),
        np.array(in_us_units is False),
        np.array("dbh" in sizes),
    )
    in_other_system = []
    for quantity, size in sizes.items():
        is_contrary = _along(sizes, quantity, size.is_contrary)
        is_us = _along(sizes, quantity, lambda option: option.unit.symbol in _US_UNITS)
        is_neutral = _along(sizes, quantity, lambda option: option.unit.symbol in _OF_BOTH_SYSTEMS)
        prior *= _along(sizes, quantity, size.frequency) * np.where(is_contrary, slip, 1)
        if is_foreign:
            prior *= np.where(is_us & (is_contrary | (size.stated is None)), odds["us_if_foreign"], 1)
        if size.stated is not None:
            if quantity in ("dbh", "height"):
                in_other_system.append(is_us != (size.stated.symbol in _US_UNITS))
            is_us, is_neutral = (
                np.array(size.stated.symbol in _US_UNITS),
                np.array(size.stated.symbol in _OF_BOTH_SYSTEMS),
            )
        has_us, has_metric = has_us | is_us, has_metric | (~is_us & ~is_neutral)
        if quantity in ("dbh", "height"):
            has_us_tapes = has_us_tapes & is_us
    if len(in_other_system) == 2:  # inches and feet under metric headers are one slip
        prior /= np.where(in_other_system[0] & in_other_system[1], slip, 1)
    mixed = np.where(has_us_tapes, odds["us_tapes_among_metric"], odds["mixed"])
    if "height" in sizes:
        in_feet = _along(sizes, "height", lambda option: (sizes["height"].stated or option.unit).symbol == "ft")
        of_feet = odds["feet_among_metric"]["whole" if _are_whole(sizes["height"].written) else "decimal"]
        mixed = np.where(in_feet & ~has_us_tapes, of_feet, mixed)
    return np.asarray(prior * np.where(has_us & has_metric, mixed, np.where(has_us & (not in_us_units), odds["us"], 1)))


def _how_common(feature: str, values: np.ndarray) -> np.ndarray:
    """How often stands have such values, against the commonest."""
    knots, frequencies = np.log(_known("frequency")[feature]).T
    return np.asarray(np.exp(np.interp(np.log(values), knots, frequencies)))


def _likelihood(size: Size, sizes: Mapping[str, Size]) -> np.ndarray:
    """That of one size's values, given the diameters."""
    quantity, factor = size.quantity, _factors(sizes, size.quantity)
    if quantity == "dbh":
        return _of_diameters(size, sizes)
    median = np.nanmedian(size.written) * factor
    if quantity in PLOT_SIZE_UNITS:
        return _how_common("plot_area", median if quantity.endswith("area") else np.pi * median**2 / UNITS["ha"].size)
    has_both = ~np.isnan(size.written + sizes["dbh"].written) if "dbh" in sizes else np.array([False])
    if quantity in _known("of_any_tree") or not has_both.any():
        return _how_common(quantity, median) if quantity in _known("frequency") else np.ones(factor.shape)
    median = np.median(size.written[has_both]) * factor
    dbh = np.median(sizes["dbh"].written[has_both]) * _factors(sizes, "dbh")
    if quantity == "height":
        return _how_common("tallness", median / usual_height(dbh)) * _of_digits(size, sizes)
    share, steadiness = _known("share_of_mass")[quantity]
    usual_kg = 0.15 + 0.1 * dbh**2.4
    return _how_common("heaviness", (median / (share * usual_kg)) ** steadiness)


def _of_diameters(size: Size, sizes: Mapping[str, Size]) -> np.ndarray:
    values, factor = size.written[~np.isnan(size.written)], _factors(sizes, "dbh")
    least, large = np.quantile(values, [0.01, 0.9], method="lower")
    common = _how_common("large_dbh", large * factor)
    if len(values) < _known("fewest_trees"):
        return np.sqrt(common)  # a few trees may have been picked for their size
    common = np.minimum(common, _how_common("least_dbh", least * factor))  # which say much the same
    if is_cut_off(values):
        common = common * np.where(_along(sizes, "dbh", partial(_is_usual_limit, least)), 1, _known("unusual_limit"))
    return np.asarray(common * _of_digits(size, sizes))


def is_cut_off(dbh: np.ndarray) -> bool:
    """Whether trees were measured from a least diameter: they are then about as frequent there as in the middle."""
    least, middle = np.quantile(dbh, [0.01, 0.5], method="lower")
    n_least, n_middle = (np.count_nonzero((dbh >= start) & (dbh <= 1.15 * start)) for start in (least, middle))
    return bool(n_least >= max(_known("fewest_trees"), _known("at_limit") * n_middle))


def _is_usual_limit(least: float, option: ColumnUnit) -> bool:
    """Whether the smallest trees are just above a size from which crews often measure."""
    limits = _known("limits")
    if option.unit.symbol == "in" and not option.is_girth:
        usual = np.array(limits["in"])
    else:
        usual = np.array(limits["cm"]) / option.factor("dbh")
        if option.is_girth:
            usual = np.append(usual, np.array(limits["girth_cm"]) / option.unit.factor_to(UNITS["cm"]))
    return bool(((0.99 * usual <= least) & (least <= 1.05 * usual)).any())


def _of_digits(size: Size, sizes: Mapping[str, Size]) -> np.ndarray:
    """Crews write whole millimetres and whole feet, and seldom whole metres of a diameter."""
    values = size.written[~np.isnan(size.written)]
    shares = _known("in_whole_numbers")[size.quantity]
    whole = _along(sizes, size.quantity, lambda option: shares.get(option.unit.symbol, 0.5))
    if len(values) < 2 * _known("fewest_trees"):
        return np.ones(whole.shape)
    return whole if _are_whole(values) else 1 - whole


def _are_whole(values: np.ndarray) -> bool:
    return bool(np.isclose(values, values.round()).sum() > 0.9 * np.isfinite(values).sum())


def _of_basal_area(sizes: Mapping[str, Size], basal_area: Callable[[Mapping[str, ColumnUnit]], float]) -> np.ndarray:
    """A stand of thin trees has less, in proportion to their diameters."""
    plot_size = next((name for name in ("plot_area", "plot_radius") if name in sizes), None)
    areas = np.ones([len(size.options) if name in ("dbh", plot_size) else 1 for name, size in sizes.items()])
    for position in np.ndindex(areas.shape):
        reading = {name: size.options[i] for (name, size), i in zip(sizes.items(), position, strict=True)}
        areas[position] = basal_area(reading)
    if not (areas > 0).all():
        return np.ones(areas.shape)
    large = np.nanquantile(sizes["dbh"].written, 0.9) * _factors(sizes, "dbh")
    return _how_common("basal_area", areas / np.minimum(1, large / _known("closed_stand_dbh")))


def possible_units(table: "Table", column: str, quantity: str) -> list[ColumnUnit]:
    """The ways to read a column as this quantity, likeliest first. There are none if no forest has such values."""
    sample = evenly_thinned(table)
    size = find_size(sample, quantity, column)
    return [] if size is None else _possible(size, sample)


def fitting_units(quantity: str, written: np.ndarray, table: "Table | None" = None) -> list[Unit]:
    """The same for plain numbers. If they are of a table's rows, they are judged beside its other sizes."""
    size = Size(quantity, "", np.where(written > 0, written, np.nan))
    is_of_rows = table is not None and len(table) == len(written)
    return list(dict.fromkeys(option.unit for option in _possible(size, table if is_of_rows else None)))


def _possible(size: Size, table: "Table | None") -> list[ColumnUnit]:
    sizes = {size.quantity: size} if table is None else sizes_of(table, size)
    tables = [] if table is None else [table]
    readings = judge(sizes, tables)
    without = judge({**sizes, size.quantity: replace(size, written=size.written * np.nan)}, tables)
    fit = (readings.prior * readings.likelihood).sum() / (without.prior * without.likelihood).sum()
    return readings.possible(size.quantity) if fit > _known("fits_no_forest") else []


def unit_fixes(table: "Table", column: str, quantity: str, unit: Unit) -> list[Fix]:
    """A fix for each way in which the column can hold the quantity. If its values tell nothing, those are the usual."""
    options = possible_units(table, column, quantity) if is_judged(quantity) else []
    usual = _known("units").get(unit.dimension) or [each for each in UNITS if UNITS[each].dimension == unit.dimension]
    options = options or [
        ColumnUnit(UNITS[each], column in table.girths) for each in dict.fromkeys([unit.symbol, *usual])
    ]
    return [unit_fix(table, column, each.unit, each.is_girth if quantity == "dbh" else None) for each in options]


def unit_fix(table: "Table", column: str, unit: Unit, is_girth: bool | None = None) -> Fix:
    """The fix named 'unit', which reads a column in this unit. Its label sees `header`, `unit` and `is_girth`."""
    options = table.renaming(column, unit.suffixes[0], is_girth)
    return Fix("unit", options, {"header": table.header(column), "unit": unit.spoken, "is_girth": is_girth})


def is_in_us_units(table: "Table") -> bool | None:
    """Whether the table's headers are in US units or in metric ones. None if they have both kinds, or neither."""
    symbols = {split_unit(key)[1].symbol for key in table.columns} - _OF_BOTH_SYSTEMS
    has_us = bool(symbols & _US_UNITS) or any(_US_WORDS.search(key.replace("_", " ")) for key in table.columns)
    has_metric = bool(symbols - _US_UNITS)
    return has_us if has_us != has_metric else None
