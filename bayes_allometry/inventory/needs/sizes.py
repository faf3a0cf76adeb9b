"""The needs of a tree's sizes: its diameter and its total height, and which of two columns holds each."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...findings import Finding, Findings, Fix, threshold
from ...tables.likely_units import fitting_units, is_in_us_units
from ...tables.reader import with_standard_names
from ...tables.table import Table
from ...tables.units import NO_UNIT, UNITS, Unit, column_name, split_unit
from ...tables.vocabulary import (
    DIAMETERS,
    GIRTH,
    Match,
    header_match,
    hints_at,
    is_of_the_past,
    is_ruled_out,
    size_meaning,
    squashed,
)
from ..columns import PART, is_point_of_measurement, key_of, loose_numbers
from .evidence import Candidate, Column, Need, Sheet, Stage, Use, Values, Verdict, rank_correlation, shown_by

OF_TREES = ("trees", "harvest")
# Between the units of length, and between girths and diameters.
_SIZE_RATIOS = np.array([1, 10, 100, 1000, 2.54, 25.4, 1 / 0.3048, np.pi, np.pi * 10, 100 / np.pi, np.pi / 2.54])
_ENOUGH_TO_RISE = 30  # heights, among which even a plantation's show that they rise with the diameter
_KIND_OF_HEIGHT = "_kind_of_height"
_MOST_OFFERED = 4  # other columns that may be the diameter


def lacks(sheet: Sheet, quantity: str) -> bool:
    """Say whether the run wants a quantity that no column gives. Two columns with its name are a fault of their own."""
    is_given_twice = any(split_unit(key)[0] == quantity for key in sheet.table.twins)
    is_wanted = quantity in sheet.purpose.quantities and not sheet.purpose.totalled
    return is_wanted and not sheet.has(quantity) and not is_given_twice


def is_another_measure(column: Column, role: str) -> bool:
    """Say whether a column is named as something else that crews measure, such as a distance or a crown's size."""
    if column.says_only(role) or (role == "diameter" and column.says_only("stem")):
        return False
    if role == "height" and _may_be_total(column):
        return False
    is_a_class = re.search(r"\d\s*-\s*\d", column.header)  # whose cells count trees
    is_of_another = is_a_class or is_ruled_out(column.name, role) or column.match("other_size", "none")
    return bool(is_of_another or (column.match("other_measure", "none") and not _is_hinted(column, role)))


def _may_be_total(column: Column) -> bool:
    """Whether it is called a height in words such as 'canopy height', which only its values can vouch for."""
    is_named = column.hints_at("height") and column.hints_at("total_height")
    return is_named and column.rise_with_dbh > threshold("possible-height", "correlation")


def _is_hinted(column: Column, role: str) -> bool:
    """Whether a word names a size. The words for a count, such as 'no', go with any other."""
    return role != "count" and column.match(role) >= Match.WORD


def _length_unit(column: Column) -> Unit:
    return column.unit if column.unit.dimension == "length" else NO_UNIT


def _may_be_a_size(column: Column, role: str) -> bool:
    """Whether it holds lengths of single trees. The 't' of 'h.t' is no unit."""
    is_length = column.unit is NO_UNIT or column.unit.dimension == "length"
    if (
        not (is_length or header_match(squashed(column.key), role) is Match.NAME)
        or is_another_measure(column, role)
        or column.numbers is None
    ):
        return False
    if is_point_of_measurement(column.key):
        return False
    n_positive, n_filled = (column.numbers > 0).sum(), (~np.isnan(column.numbers)).sum()
    n_negative = (column.numbers < 0).sum()
    has_few_codes = (column.distinct < 0).sum() <= 1 or n_negative < 0.05 * n_filled  # such as -999
    return bool(n_positive and has_few_codes and not column.holds_years and not column.numbers_the_rows)


def _positive(values: np.ndarray | None) -> np.ndarray:
    return np.where(np.asarray(values) > 0, values, np.nan)  # type: ignore[arg-type]


def _is_a_copy(column: Column, quantity: str) -> bool:
    """Whether it holds the same sizes in another unit, or as girths."""
    ratios = column.ratios_to(quantity)
    if not len(ratios) or len(ratios) < (np.asarray(column.numbers) > 0).sum():
        return False
    is_near = np.abs(np.log(np.outer(ratios, np.concatenate([_SIZE_RATIOS, 1 / _SIZE_RATIOS])))) < 0.012
    return bool(is_near.mean(axis=0).max() >= 0.9)


# The diameter


@dataclass(frozen=True)
class GirthAsDiameter:
    """The girth that was found serves as the diameter."""

    def apply(self, table: Table, findings: Findings) -> Table:
        return with_standard_names(table)


def _judge_diameter(column: Column) -> Values:
    """Nearly every tree has a diameter, and they differ widely within a plot."""
    if not _may_be_a_size(column, "diameter") or (column.match("height") > column.match("diameter")):
        return Values.RULE_OUT
    sizes = np.asarray(column.numbers)[np.asarray(column.numbers) > 0]
    is_filled = len(sizes) >= threshold("possible-diameter", "filled") * len(column.sheet.sample)
    least, most = threshold("possible-diameter", "spread")
    varies = least < np.log(sizes).std() < most and len(column.distinct) >= min(len(sizes), 6)
    is_of_trees = column.varies_within_plots and not column.sheet.has("basal_diameter")
    is_shown = is_filled and varies and is_of_trees and (column.sheet.role != "harvest" or _goes_with_another(column))
    return Values.SHOW if is_shown else Values.ALLOW


def _goes_with_another(column: Column) -> bool:
    """Whether some column rises steeply with it, as a felled tree's mass does. A table of traits has no diameters."""
    sheet = column.sheet
    keys = [key for key in sheet.table.headers if key != column.key and key not in sheet.table.twins]
    others = [sheet.column(key).numbers for key in keys]
    least = threshold("possible-diameter", "correlation")
    return any(rank_correlation(np.asarray(column.numbers), other) > least for other in others if other is not None)


def _likeness_to_diameters(column: Column) -> float:
    """Diameters are all measured, and have a longer upper tail than heights or positions."""
    sizes = _positive(column.numbers)
    return float((sizes > 0).mean() + min(np.nanmean(sizes) / np.nanmedian(sizes) - 1, 0.1) - 0.1 * column.is_whole)


def _diameter_name(column: Column) -> str:
    is_girth = column.match(GIRTH) > column.match("dbh") and column.match(GIRTH) >= column.match("diameter")
    return column_name(DIAMETERS[is_girth], _length_unit(column))


def _decide_diameter(candidate: Candidate) -> Verdict:
    """A run cannot go on without diameters, so the likeliest column is read, and is asked about unless it is plain."""
    if not candidate.header and any(rival.header and rival.column.says_only("diameter") for rival in candidate.rivals):
        return None
    column, name = candidate.column, _diameter_name(candidate.column)
    steps = (GirthAsDiameter(),) if name.startswith(GIRTH) else ()
    rivals = [rival for rival in candidate.rivals if rival.header or not candidate.header]
    rivals = [rival for rival in rivals if not (rival.header and _is_a_copy(rival.column, column.key))]
    is_plain = column.says_only("diameter") or (column.match("dbh") >= Match.WORD and candidate.values is Values.SHOW)
    if candidate.header and is_plain and not rivals:
        return Use(name, "the girth" if steps else "the diameter", steps=steps)
    others = [rival.column for rival in rivals[:_MOST_OFFERED]]
    fixes = [Fix("instead", other.renamed(_diameter_name(other)), {"other": other.header}) for other in others]
    if not candidate.header and not steps:
        fixes.insert(0, Fix("girth", column.renamed(column_name(GIRTH, _length_unit(column)))))
    question = Finding.of(
        "possible-diameter", **column.at(), is_girth=bool(steps), fixes=[Fix("use", column.renamed(name)), *fixes]
    )
    return Use(name, findings=(question,), steps=steps)


def _judge_second_diameter(column: Column) -> Values:
    meaning = size_meaning(column.key)
    is_high_on_the_stem = meaning is not None and (meaning.number or 0) > 5  # as d7, at 7 m
    is_named_stem = column.hints_at("stem") or not column.sheet.table.header(column.key)
    is_named = meaning.name in DIAMETERS if meaning else column.match("diameter") or is_named_stem
    if is_high_on_the_stem or column.match("height") > column.match("diameter"):
        return Values.RULE_OUT
    if not _may_be_a_size(column, "diameter") or _is_a_copy(column, "dbh") or not len(_ratios_to_dbh(column)):
        return Values.RULE_OUT
    if not is_named:
        return Values.SHOW if not meaning and _is_like_another_diameter(column) else Values.RULE_OUT
    if meaning or column.match("diameter"):
        return Values.SHOW
    is_unnamed = not column.sheet.table.header(column.key)
    if is_unnamed and lacks(column.sheet, "height") and _judge_height(column) is Values.SHOW:
        return Values.RULE_OUT
    ratios = _ratios_to_dbh(column)
    is_like_a_stem = len(ratios) < (column.sheet.dbh > 0).sum() and 0.2 < np.median(ratios) < 1.5
    return Values.SHOW if is_like_a_stem and not (column.is_whole and column.distinct[0] <= 1) else Values.RULE_OUT


def _is_like_another_diameter(column: Column) -> bool:
    """Whether it stays closer to the diameter than a height does, or is a lesser size of a minority of trees."""
    ratios, sheet = _ratios_to_dbh(column), column.sheet
    if column.rise_with_dbh > 0.97 and (np.abs(ratios - 1.1) < 0.25).mean() > 0.9:
        return bool(np.median(ratios) < 1.12)  # a diameter at the base is greater
    is_sparse = len(ratios) <= threshold("stems-in-columns", "with_last") * (sheet.dbh > 0).sum()
    is_lesser = (ratios <= 1).mean() > 0.9 and np.median(ratios) > 0.4 and column.rise_with_dbh > 0.6
    return bool(is_sparse and is_lesser and not lacks(sheet, "height"))


def _ratios_to_dbh(column: Column) -> np.ndarray:
    """Its sizes over the diameters, taking it to be in their unit unless it names its own."""
    table = column.sheet.table
    main = str(key_of(table, "dbh"))
    own, unit = _length_unit(column), split_unit(main)[1]
    factor = 1 if NO_UNIT in (own, unit) else own.factor_to(unit)
    return column.ratios_to("dbh") * factor / (np.pi if _is_girth(column) else 1)


def _is_girth(column: Column) -> bool:
    if column.match("diameter"):
        return _diameter_name(column).startswith(GIRTH)
    meaning, table = size_meaning(column.key), column.sheet.table
    return meaning.name == GIRTH if meaning else key_of(table, "dbh") in table.girths


def _decide_second_diameter(candidate: Candidate) -> Verdict:
    """Weigh it as a second reading if it is filled for most trees and is close to the first, and else as a stem."""
    column, dbh = candidate.column, candidate.column.sheet.dbh
    ratios, meaning = _ratios_to_dbh(column), size_meaning(column.key)
    if not 0.25 < np.median(ratios) < 2:
        return None
    basal_area = dbh[(dbh > 0) & (np.asarray(column.numbers) > 0)] ** 2
    is_close = np.quantile(np.abs(np.log(ratios / np.median(ratios))), 0.8) < 0.15
    is_repeat = is_close and (len(ratios) > 0.6 * (dbh > 0).sum() or len(ratios) >= 10)
    is_numbered = meaning is not None and meaning.number is not None
    if is_repeat and not is_numbered and np.median(ratios) < 1:
        return None  # at an earlier visit, under the bark or higher up
    moves = (basal_area * (ratios**2 - is_repeat)).sum() / np.nansum(dbh**2)
    order = column.sheet.table.columns.index
    n_before = sum(order(rival.column.key) < order(column.key) for rival in candidate.rivals)
    return second_diameter(column, moves, bool(is_repeat), n_before)


def second_diameter(column: Column, moves: float | None = None, is_repeat: bool = False, n_before: int = 0) -> Finding:
    """Make the question on a column that may be a further stem, a second reading, or another visit.

    The `n_before` such columns to its left are offered the lower numbers.
    """
    table = column.sheet.table
    main, meaning = str(key_of(table, "dbh")), size_meaning(column.key)
    kind = DIAMETERS[_is_girth(column)]
    unit = split_unit(main)[1] if _length_unit(column) is NO_UNIT else column.unit
    stems = [size.number or 0 for size in map(size_meaning, table.columns) if size and size.is_stem]
    stems += [int(part) for part in table.labels(PART).categories if part.isdecimal()]
    number = max((meaning and meaning.number) or 2, max(stems, default=1) + 1 + n_before)
    stem = Fix("stem", column.renamed(column_name(f"{kind}_stem{number}", unit)))
    crosswise = [Fix("crosswise", column.renamed(column_name("dbh_cross", unit)))] if kind == "dbh" else []
    is_one_column = "', '" not in table.header(main)  # and not gathered from several
    instead = [Fix("instead", _in_place_of(column, main, column_name(kind, unit)))] if is_one_column else []
    fixes = [*crosswise, *instead, stem] if is_repeat else [stem, *crosswise, *instead]
    details: dict[str, Any] = {"main": table.header(main), "kind": kind, "unit": unit.suffixes[0]}
    return Finding.of("possible-second-diameter", **column.at(), **details, moves=moves, fixes=column.fixes(*fixes))


def _in_place_of(column: Column, main: str, name: str) -> dict[str, object]:
    """The options that read a column in place of another. One that the user has mapped must be mapped anew."""
    table = column.sheet.table
    if table.aliases.get(main, main) in table.mapped:
        return {"map": {table.header(main): f"former_{main}", column.header: name}}
    return {"ignore": [table.header(main)], **column.renamed(name)}


# The height


def _height_units(sheet: Sheet, heights: np.ndarray, unit: Unit, limits: str = "slenderness") -> list[Unit]:
    """The units in which these could be the total heights of the trees. The diameters' own unit may not be known."""
    heights = _positive(heights)
    key = key_of(sheet.table, "dbh")
    own = NO_UNIT if key is None else split_unit(key)[1]
    may_be_in_metres = not (sheet.dbh > 5).any()
    to_cm = [each.factor_to(UNITS["cm"]) for each in _or_usual(own, ("cm", "mm", "in") + ("m",) * may_be_in_metres)]
    ratios = (heights / sheet.dbh)[(heights > 0) & (sheet.dbh > 0)]
    lowest, highest = threshold("possible-height", "median_m")
    stoutest, slenderest = threshold("possible-height", limits)

    def is_possible(to_m: float) -> bool:
        if not (heights > 0).any() or not lowest < np.nanmedian(heights) * to_m < highest:
            return False
        return not len(ratios) or any(stoutest < np.median(ratios) * to_m / each < slenderest for each in to_cm)

    units = ("ft", "m") if is_in_us_units(sheet.table) else ("m", "dm", "cm", "ft")
    return [each for each in _or_usual(unit, units) if is_possible(each.size)]


def _or_usual(unit: Unit, symbols: Sequence[str]) -> list[Unit]:
    return [UNITS[symbol] for symbol in symbols] if unit is NO_UNIT else [unit]


def _units_as_height(column: Column) -> list[Unit]:
    return _height_units(column.sheet, np.asarray(column.numbers), _length_unit(column))


def _units_to_offer(column: Column) -> list[Unit]:
    """Those that the reading would itself believe. That is slow to tell, so it waits for a question."""
    if _length_unit(column) is not NO_UNIT:
        return [column.unit]
    return fitting_units("height", np.asarray(column.numbers), column.sheet.sample) or _units_as_height(column)


def _rises_as_heights_do(heights: np.ndarray, dbh: np.ndarray) -> bool:
    """Height rises with diameter, but more slowly, and with scatter. A volume or a basal area does neither."""
    both = (heights > 0) & (dbh > 0)
    rise = rank_correlation(heights, dbh)
    if not rise > max(threshold("possible-height", "correlation"), 2 / np.sqrt(both.sum() or 1)):
        return False
    least, most = threshold("possible-height", "exponent")
    return bool(least < np.polyfit(np.log(dbh[both]), np.log(heights[both]), 1)[0] < most)


def _judge_height(column: Column) -> Values:
    if not _may_be_a_size(column, "height") or column.match("diameter") > column.match("height"):
        return Values.RULE_OUT
    units = _units_as_height(column)
    n_filled = (np.asarray(column.numbers) > 0).sum()
    has_several_a_plot = n_filled >= max(5, 3 * len(column.mixed_plots))
    is_of_plots = has_several_a_plot and not column.varies_within_plots  # as an altitude is
    is_constant = (is_of_plots or (len(column.distinct) == 1 and n_filled >= 5)) and column.match("height") < Match.NAME
    if not units or is_constant or (len(column.distinct) > 2 and _is_a_copy(column, "dbh")):
        return Values.RULE_OUT
    # An age in years is much like a height in feet, so feet must be the sheet's own unit.
    usual = _height_units(column.sheet, np.asarray(column.numbers), _length_unit(column), "usual_slenderness")
    is_like_an_age = usual == [UNITS["ft"]] and column.unit is NO_UNIT and not is_in_us_units(column.sheet.table)
    is_a_class = len(column.distinct) <= 6 and column.is_whole and column.distinct[0] <= 2
    is_usual = bool(usual) and not is_like_an_age and not is_a_class
    rises = is_usual and _rises_as_heights_do(np.asarray(column.numbers), column.sheet.dbh)
    return Values.SHOW if rises else Values.ALLOW


def _decide_height(candidate: Candidate) -> Verdict:
    """A header with a word that is not known may be that of a bole's height, so only a plain one is used unasked."""
    column = candidate.column
    plain_rivals = [rival for rival in candidate.rivals if rival.header and rival.column.says_only("height")]
    is_best = all(rival.rank < candidate.rank for rival in plain_rivals)
    fails_to_rise = (np.asarray(column.numbers) > 0).sum() >= _ENOUGH_TO_RISE and column.rise_with_dbh < 0.1
    if candidate.header and column.says_only("height") and is_best and not fails_to_rise:
        return Use(column_name("height", _length_unit(column)), "the total height")
    if not candidate.header and any(rival.header for rival in candidate.rivals):
        return None
    fixes = [
        Fix("unit", column.renamed(column_name("height", unit)), {"unit": unit.spoken})
        for unit in _units_to_offer(column)
    ]
    details: dict[str, Any] = {"main": None, "rises": candidate.values is Values.SHOW}
    return Finding.of("possible-height", **column.at(), **details, fixes=column.fixes(*fixes))


def _decide_other_height(candidate: Candidate) -> Verdict:
    """Ask if the column that is read cannot be total heights, or if this one has far more heights, or greater ones."""
    column, sheet = candidate.column, candidate.column.sheet
    main, meaning = str(key_of(sheet.table, "height")), size_meaning(column.key)
    is_of_a_stem = meaning is not None and meaning.number is not None
    if is_of_a_stem or is_of_the_past(column.name) or _is_a_copy(column, "height"):
        return None
    read, other = _positive(loose_numbers(sheet.sample, "height")), _positive(column.numbers)
    read_units, units = _height_units(sheet, read, split_unit(main)[1]), _units_as_height(column)
    moves = None
    if read_units:
        tops_it = candidate.values is Values.SHOW and _tops(other, read) and set(units) & set(read_units)
        fills_gaps = not ((other > 0) & (read > 0)).any()  # as heights that were judged by eye do
        if not (candidate.header or tops_it) or (column.match("modelled", "none") and not fills_gaps):
            return None
        ratio = _level(other, sheet.dbh) / _level(read, sheet.dbh)
        pairs = [(unit, own) for unit in units for own in read_units]
        same = [(unit, own) for unit, own in pairs if unit == own]
        ratios = np.array([ratio * unit.factor_to(own) for unit, own in same or pairs])
        moves = ratios[np.abs(np.log(ratios)).argmin()] - 1  # in one unit, or else in those that bring them closest
        is_taller = moves > threshold("possible-height", "taller")
        has_far_more = column.says_only("height") and (other > 0).sum() > 2 * (read > 0).sum()
        if not (is_taller or has_far_more):
            return None
    fixes = [
        Fix("unit", _in_place_of(column, main, column_name("height", unit)), {"unit": unit.spoken})
        for unit in _units_to_offer(column)
    ]
    counts = {"n": (other > 0).sum(), "n_main": (read > 0).sum(), "is_possible": bool(read_units)}
    details: dict[str, Any] = {"main": sheet.table.header(main), "rises": candidate.values is Values.SHOW, **counts}
    return Finding.of("possible-height", **column.at(), **details, moves=moves, fixes=column.fixes(*fixes))


def _tops(heights: np.ndarray, lower: np.ndarray) -> bool:
    """Whether they stand to the lower ones as trees do to their boles."""
    ratios = (heights / lower)[(heights > 0) & (lower > 0)]
    return rank_correlation(heights, lower) > 0.6 and bool((ratios >= 1).mean() > 0.95 and np.median(ratios) < 2.5)


def _level(heights: np.ndarray, dbh: np.ndarray) -> float:
    """How high a curve of the usual shape lies that runs through these heights."""
    levels = heights / np.sqrt(dbh)
    return float(np.nanmedian(levels if (levels > 0).any() else heights))


@dataclass(frozen=True)
class BoleHeightsBlanked:
    """The height is taken as not measured where this column says that it is of the bole."""

    def apply(self, table: Table, findings: Findings) -> Table:
        return table.with_numbers(str(key_of(table, "height")), _are_of_boles(table.labels(_KIND_OF_HEIGHT)), np.nan)


def _are_of_boles(kinds: pd.Categorical) -> np.ndarray:
    return kinds.isin([text for text in kinds.categories if hints_at(text, "bole")])


def _tells_kind_of_height(column: Column) -> bool:
    return column.hints_at("height", "none") and column.numbers is None and column.has_classes


def _decide_kind_of_height(candidate: Candidate) -> Verdict:
    column, table = candidate.column, candidate.column.sheet.table
    rows = _are_of_boles(column.labels) & (loose_numbers(table, "height") > 0)
    if not rows.any():
        return None
    question = Finding.of("heights-of-boles", **table.at(rows, column.key), moves=column.sheet.share(rows))
    is_mended = "heights-of-boles" in table.answers.mend
    return Use(_KIND_OF_HEIGHT, findings=(question,), steps=(BoleHeightsBlanked(),)) if is_mended else question


def _has(sheet: Sheet, quantity: str) -> bool:
    return quantity in sheet.purpose.quantities and sheet.has(quantity) and not sheet.purpose.totalled


DIAMETER = Need(
    "diameter",
    lambda sheet: lacks(sheet, "dbh"),
    _judge_diameter,
    _decide_diameter,
    Stage.DIAMETERS,
    OF_TREES,
    strength=_likeness_to_diameters,
)
HEIGHT = Need("height", lambda sheet: lacks(sheet, "height"), _judge_height, _decide_height, tables=OF_TREES)
OTHER_HEIGHT = replace(HEIGHT, is_lacking=lambda sheet: _has(sheet, "height"), decide=_decide_other_height)
KIND_OF_HEIGHT = replace(OTHER_HEIGHT, judge=shown_by(_tells_kind_of_height), decide=_decide_kind_of_height)
SECOND_DIAMETER = Need("diameter", lambda sheet: _has(sheet, "dbh"), _judge_second_diameter, _decide_second_diameter)
