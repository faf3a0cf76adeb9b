"""Finding the mass or the volume that a model fits, in a harvest that has it under another name or only in parts.

Each way to get it from the columns is a `_Way`. If the evidence leaves one way and no doubt, it is used with a note.
Otherwise the run asks, and goes on with the likeliest so as to gather its other questions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...findings import Finding, Findings, Fix, threshold
from ...findings.finding import HARDLY
from ...tables.table import Table
from ...tables.units import STANDARD_UNITS, UNITS, Unit, column_name, split_unit
from .weights import Trees, Weighed, is_us, median, terms_of, weighed_columns

_STEMS = {"stem", "stem_wood", "wood"}
_CROWNS = {"branch", "leaf", "crown"}
_WHOLES = ("agb", "total", "")
# For each quantity: the parts that are it, and those that may be.
_PARTS = {
    "stem": (("stem",), ("wood",)),
    "stem_wood": (("stem_wood",), ("wood", "stem")),
    "stem_bark": (("stem_bark",), ()),
    "branch": (("branch",), ()),
    "leaf": (("leaf",), ()),
    "root": (("root",), ()),
    "stem_volume": (("stem", "total", ""), ("wood", "stem_wood", "piece", "agb")),
    "stem_wood_volume": (("stem_wood",), ()),
    "stem_bark_volume": (("stem_bark",), ()),
}
_MOST_FIXES = 6
_MOST_OF_A_CROWN = 0.8  # against its stem
KNOWN_RESPONSES = ("agb", *_PARTS)


@dataclass(frozen=True)
class _Way:
    """One column, or a sum of several, less any others."""

    added: Sequence[Weighed]
    doubts: tuple[str, ...] = ()  # as the wording of 'response-in-doubt' names them
    less: Sequence[Weighed] = ()
    may_be_roots: Sequence[Weighed] = ()  # among the columns that add up to it

    @property
    def columns(self) -> list[Weighed]:
        return [*self.added, *self.less]

    @property
    def is_one_column(self) -> bool:
        return len(self.columns) == 1

    @property
    def values(self) -> np.ndarray:
        return np.sum([each.values for each in self.added], axis=0) - np.sum(
            [each.values for each in self.less], axis=0
        )

    def doubting(self, **doubts: bool) -> "_Way":
        return replace(self, doubts=(*self.doubts, *(doubt for doubt, holds in doubts.items() if holds)))


def with_response(table: Table, trees: Trees, quantity: str, unit: Unit, findings: Findings) -> Table:
    """Give the table a column for a mass or a volume that it lacks, if any of its columns can supply that.

    A quantity that only the model knows is sought as a whole tree's, and is always asked about.
    """
    found = weighed_columns(trees, unit.dimension)
    dry = [each for each in found if not each.is_fresh and not _has_dry_twin(each, found)]
    sought = quantity if quantity in KNOWN_RESPONSES else {"mass": "agb", "volume": "stem_volume"}[unit.dimension]
    ways = _distinct(_ways_to(sought, dry))
    if not ways or not ways[0].added[0].is_named:
        fresh = [each for each in found if each.is_fresh]
        for way in _ways_to(sought, fresh)[:1]:
            findings.add("weights-are-fresh", **_at(table, way), quantity=quantity, fixes=[_ignoring([way])])
            return table
    if not ways:
        return table

    if "response-from-parts" in table.answers.mend:
        ways.sort(key=lambda way: way.is_one_column)
    best = ways[0]
    units = _units_of(best, dry, trees)
    best = best.doubting(
        rivals=len(ways) > 1,
        unknown=sought != quantity,
        computed=any(each.is_computed for each in best.columns) or bool(trees.sheet.plot_sizes),
        pounds=len(units) > 1,
        fresh=_may_be_fresh(best, found, trees, units[0]),
    )
    _say(table, [best, *ways[1:]], units, quantity, findings)
    return _with_column(table, best, units[0], quantity)


def _has_dry_twin(weighed: Weighed, columns: list[Weighed]) -> bool:
    """Whether it is about twice another column of the same part that is called dry, and so is fresh."""
    least, most = threshold("response-in-doubt", "fresh_over_twin")
    twins = [each for each in columns if each.part == weighed.part and each.says("dry")]
    return not weighed.says("dry") and any(least < median(weighed.values / twin.values) < most for twin in twins)


def _ways_to(quantity: str, columns: list[Weighed]) -> list[_Way]:
    """List the ways to a quantity, from the likeliest. Those that the evidence speaks against are left out."""
    return _ways_to_agb(columns) if quantity == "agb" else _ways_to_part(quantity, columns)


def _ways_to_agb(columns: list[Weighed]) -> list[_Way]:
    wholes = [each for each in columns if each.part in _WHOLES and _is_heavy_enough(each)]
    named = _best_of([each for each in wholes if each.part == "agb"])
    if named and not named[0].is_computed:
        return [_Way([each]) for each in named]

    # A whole that is the sum of other columns shows what it holds.
    for whole in _best_of(wholes, is_ranked_only=True):
        terms = terms_of(whole, columns)
        above = [each for each in terms if each.part != "root"]
        kinds = {each.part for each in above}
        if above and len(above) < len(terms) and (len(above) == 1 or kinds & {*_CROWNS, ""}):
            return [_Way(above)]
        unknown = [each for each in terms[1:] if each.part in ("", "piece")]
        if unknown and whole.part != "agb" and len(above) == len(terms):
            return [_Way([whole], ("roots",), may_be_roots=unknown)]
        if (kinds & (_STEMS | {""}) and kinds & {"leaf", "crown"}) or (kinds & _STEMS and _is_all(above, columns)):
            return [_Way([whole])]

    roots = _without_subtotals([each for each in columns if each.part == "root"])
    summed = _sum_of_parts(columns)
    wholes = _best_of([each for each in wholes if each.is_named] or ([] if summed else wholes))
    ways = [
        _Way([each]).doubting(unnamed=not each.is_named, roots=each.part == "total" or bool(roots and not each.part))
        for each in wholes
    ]
    if roots and ways and not summed and wholes[0].part != "agb":
        return [_Way(wholes[:1], ("roots",), roots), *ways]
    # Beside lighter columns of unknown parts, which do not add up to it, a mass may be only the stem's.
    for head in [] if summed else (wholes or [each for each in columns if each.part in _STEMS])[:1]:
        others = [each for each in columns if each.is_named >= head.is_named and each.part != "root"]
        lighter = [each for each in others if median(each.values / head.values) < _MOST_OF_A_CROWN]
        may_be_stem = head.part in ("", *_STEMS) and not terms_of(head, columns)
        if may_be_stem and any(not each.part for each in lighter):
            return [_Way([head, *_without_subtotals(lighter)], ("part", "overlap")), *ways]
    if summed and wholes and wholes[0].is_computed:
        return summed
    woody = [_Way([each], ("part",)) for each in columns if each.part == "wood"]
    return [*summed, *ways] or woody


def _is_heavy_enough(whole: Weighed) -> bool:
    """A column that names no part, and is far lighter than any tree, is not of the whole."""
    return bool(whole.part) or not whole.trees.heaviness(whole.values, whole.dimension) < whole.trees.spread**-2


def _is_all(terms: list[Weighed], columns: list[Weighed]) -> bool:
    """Whether a sum has the branches, in a harvest that weighed no leaves."""
    return any(each.part == "branch" for each in terms) and not any(each.part in ("leaf", "crown") for each in columns)


def _sum_of_parts(columns: list[Weighed]) -> list[_Way]:
    """The way that adds up stem and crown, if both were weighed."""
    parts = _without_subtotals([each for each in columns if each.part not in (*_WHOLES, "root")])
    kinds = [each.part for each in parts]
    if not (set(kinds) & _STEMS and set(kinds) & _CROWNS):
        return []
    has_branches = bool({"branch", "crown", "wood"} & set(kinds))
    has_leaves = bool({"leaf", "crown"} & set(kinds))
    may_overlap = (
        "piece" in kinds
        or sum(kind in _STEMS for kind in kinds) > 1
        or ("stem_bark" in kinds and "stem" in kinds)
        or ("crown" in kinds and len(set(kinds) & _CROWNS) > 1)
    )
    lacks_bark = "stem_wood" in kinds and "stem_bark" not in kinds
    has_others = any(not each.part and each.is_named and not _is_heavy_enough(each) for each in columns)
    is_partial = not has_branches or not has_leaves or lacks_bark or has_others
    return [_Way(parts).doubting(overlap=may_overlap, partial=is_partial)]


def _without_subtotals(parts: list[Weighed]) -> list[Weighed]:
    """Drop the columns that are already counted in one of the others."""
    counted = [term for each in parts for term in terms_of(each, parts)]
    return [each for each in parts if each not in counted]


def _ways_to_part(quantity: str, columns: list[Weighed]) -> list[_Way]:
    plain, possible = _PARTS[quantity]
    kinds = {each.part for each in columns}
    if quantity == "stem_wood" and {"stem_bark", "branch"} <= kinds:
        plain = (*plain, "wood")
    own = [each for each in columns if each.part in plain and each.is_named]
    if quantity in ("branch", "root", "leaf") and len(_without_subtotals(own)) > 1:  # by thickness or by age
        own = _without_subtotals(own)
        return [_Way(own, ("overlap",)), *(_Way([each]) for each in own)]
    if own:
        return [_Way([each]) for each in _best_of(_without_subtotals(own))]
    halves = [each for each in columns if each.part in ("stem_wood", "stem_bark")]
    if quantity in ("stem", "stem_volume") and len({each.part for each in halves}) == len(halves) == 2:
        return [_Way(halves)]
    others = [each for each in columns if each.part in (*plain, *possible) and _is_heavy_enough(each)]
    return [_Way([each], ("part" if each.is_named else "unnamed",)) for each in _best_of(others)]


def _best_of(columns: list[Weighed], is_ranked_only: bool = False) -> list[Weighed]:
    """Keep the columns that were weighed and are called dry, if any are, from the one of the most usual heaviness."""

    def merit(each: Weighed) -> tuple[bool, bool, bool]:
        return not each.is_computed, each.is_named, each.says("dry")

    def oddness(each: Weighed) -> float:
        return abs(np.log(each.trees.heaviness(each.values, each.dimension)))

    if is_ranked_only:
        return sorted(columns, key=merit, reverse=True)
    best = max(map(merit, columns), default=None)
    return sorted((each for each in columns if merit(each) == best), key=oddness)


def _distinct(ways: list[_Way]) -> list[_Way]:
    """Drop the ways that give what an earlier one does, as one mass in two units would."""
    kept: list[_Way] = []
    for way in ways:
        ratios = np.array([median(way.values / other.values) for other in kept])
        is_copy = (np.abs(ratios - 1) < HARDLY).any()
        if not is_copy:
            kept.append(way)
    return kept


def _heaviness_of_whole(way: _Way, columns: list[Weighed], trees: Trees) -> float:
    """The heaviness of the whole trees, of which the way may give a part. It is NaN if no stem was weighed."""
    kinds = {each.part for each in way.added}
    is_whole = bool(kinds & set(_WHOLES) or (kinds & _STEMS and kinds & _CROWNS))
    for whole in [way] if is_whole else _ways_to_agb(columns):
        return trees.heaviness(whole.values)
    return trees.heaviness(way.values) / 0.8 if kinds & _STEMS else np.nan


def _units_of(way: _Way, columns: list[Weighed], trees: Trees) -> list[Unit]:
    """List what the way's unlabelled masses may be in, from the likeliest, if pounds are in question."""
    kg, lb = UNITS["kg"], UNITS["lb"]
    if not all(each.may_be_in_pounds for each in way.columns):
        return [kg]
    heaviness = _heaviness_of_whole(way, columns, trees)
    possible = [unit for unit in (lb, kg) if trees.is_usual(heaviness * unit.factor_to(kg))]
    if is_us(trees):
        return possible or [lb, kg]
    return [kg, lb] if possible == [lb] else [kg]  # a metric table is in pounds only if nothing else explains it


def _may_be_fresh(way: _Way, columns: list[Weighed], trees: Trees, unit: Unit) -> bool:
    """Whether the weights are heavy enough to be fresh, with no word that they or their parts are dry."""
    related = [*way.columns, *terms_of(way.added[0], columns)]
    is_called_dry = any(each.says("dry") or _is_standard(each) for each in related)
    has_fresh_twin = any(each.is_fresh and each.part == way.added[0].part for each in columns)
    if way.added[0].dimension != "mass" or is_called_dry or has_fresh_twin:
        return False
    dried = _heaviness_of_whole(way, columns, trees) * unit.size / threshold("response-in-doubt", "fresh_over_dry")
    return not dried < 1 / trees.spread


def _is_standard(weighed: Weighed) -> bool:
    """Whether it has one of the package's own names, which all mean a dry mass."""
    return split_unit(weighed.column.key)[0] in KNOWN_RESPONSES


def _unit_of(weighed: Weighed, unlabelled: Unit) -> Unit:
    return unlabelled if weighed.may_be_in_pounds else weighed.unit


def _at(table: Table, way: _Way) -> dict[str, Any]:
    return table.at(None, *(each.column.key for each in way.columns))


def _ignoring(ways: list[_Way]) -> Fix:
    return Fix("ignore", {"ignore": list(dict.fromkeys(each.column.header for way in ways for each in way.columns))})


def _say(table: Table, ways: list[_Way], units: list[Unit], quantity: str, findings: Findings) -> None:
    """Record how the quantity is read, as a question with a fix for each way if there is any doubt."""
    best = ways[0]
    fixes = []
    for way in (way for way in ways if way.is_one_column):
        header = way.added[0].column.header
        for unit in dict.fromkeys(_unit_of(way.added[0], each) for each in units):
            renaming = {"map": {header: column_name(quantity, unit)}}
            fixes.append(Fix("read", renaming, {"header": header, "unit": unit.symbol}))
    summed = next((way for way in ways if not way.is_one_column), None)
    if summed and "pounds" in best.doubts:
        renaming = {"map": {each.column.header: column_name(each.column.key, units[1]) for each in summed.columns}}
        fixes.append(Fix("unit", renaming, {"unit": units[1].symbol}))
    if summed and "overlap" in summed.doubts and quantity == "agb":
        inner = [each for each in summed.added[1:] if each.part in ("stem_bark", "piece", "")]
        fixes += [
            replace(_ignoring([_Way([each])]), name="within", values={"header": each.column.header}) for each in inner
        ]
    for each in best.may_be_roots:
        renaming = {"map": {each.column.header: column_name("root", each.unit)}}
        fixes.append(Fix("roots", renaming, {"header": each.column.header}))
    first = best.added[0]
    doubts: dict[str, Any] = {"doubts": best.doubts, "quantity": quantity}
    fixes = [*fixes[:_MOST_FIXES], _ignoring(ways)]
    if summed:
        causes = [Finding.of("response-in-doubt", level="note", **_at(table, best), **doubts)] if best.doubts else []
        found = Finding.of(
            "response-from-parts",
            **_at(table, summed),
            level="question" if best.doubts else "note",
            fixes=fixes if best.doubts else [],
            quantity=quantity,
            unit=_unit_of(summed.added[0], units[0]).symbol,
            n_added=len(summed.added),
            causes=causes,
        )
        findings.extend([found.with_first("mend") if summed is best else found])
    elif best.doubts:
        findings.add("response-in-doubt", **_at(table, best), fixes=fixes, **doubts)
    else:
        role = f"{quantity} in {_unit_of(first, units[0]).symbol}"
        findings.add("column-read-as", **_at(table, best), role=role, fixes=[_ignoring(ways)])


def _with_column(table: Table, way: _Way, unlabelled: Unit, quantity: str) -> Table:
    """Add the quantity's column. A tree that lacks one of the parts has no sum."""
    first = way.added[0]
    if way.is_one_column:
        return table.with_aliases({column_name(quantity, _unit_of(first, unlabelled)).lower(): first.column.key})
    standard = STANDARD_UNITS["agb" if first.dimension == "mass" else "stem_volume"]
    total = np.zeros(len(table))
    for each in way.columns:
        values = table.readable_numbers(each.column.key)[0] * _unit_of(each, unlabelled).factor_to(standard)
        total += np.where(values >= 0, values, np.nan) * (1 if each in way.added else -1)
    return table.with_columns(**{column_name(quantity, standard): total})
