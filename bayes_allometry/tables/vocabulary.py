"""The words of vocabulary.toml, and how a header or a cell is compared with them.

Knowing a column by its usual names.
"""

import re
import tomllib
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from .units import ACRE_HA, BY_SUFFIX, FOOT_M, NO_UNIT, STANDARD_UNITS, Unit, split_unit

_WORDS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))


@dataclass(frozen=True)
class Caution:
    text: str
    column: str = ""
    values: tuple[str, ...] = ()
    only_without_trees: bool = False  # of a plot table: only for plots that have no row of trees
    unless: str = ""  # a column, in any table, that settles it
    where: str = ""  # a condition that settles it


@dataclass(frozen=True)
class Layout:
    """How a network or a program exports its tables."""

    name: str
    headers: str
    map: Mapping[str, str]
    ignore: str = ""
    ignore_the_rest: bool = False
    status: Mapping[str, str] = field(default_factory=dict)
    zero_is_blank: str = ""
    no_tree: Mapping[str, list[str]] = field(default_factory=dict)
    constants: Mapping[str, float] = field(default_factory=dict)
    stems_share_tags: bool = False
    plot_size: str = ""  # where to find it
    cautions: tuple[Caution, ...] = ()


def _lists(section: str) -> dict[str, list[str]]:
    return {name: text.split() for name, text in _WORDS[section].items()}


def _layout(entry: dict[str, Any]) -> Layout:
    cautions = tuple(Caution(**caution) for caution in entry.get("cautions", ()))
    return Layout(**{**entry, "cautions": cautions})


NAMES, OTHER_NAMES, STATUSES = _lists("names"), _lists("other_names"), _lists("statuses")
STATUS_WORDS = _lists("status_words")
CODES: Mapping[str, Mapping[str, str]] = _WORDS["codes"]
LAYOUTS = [_layout(entry) for entry in _WORDS["layouts"]]
_ROLES, _HINTS, _UNLESS = _lists("roles"), _lists("hints"), _lists("unless")


def without_accents(text: str) -> str:
    if text.isascii():
        return text
    plain = unicodedata.normalize("NFKD", text.replace("ß", "ss").replace("º", ""))
    return "".join(letter for letter in plain if not unicodedata.combining(letter))


def words_in(text: str) -> list[str]:
    """'plantStatus' and 'Plant status' both give plant and status."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", without_accents(text))
    return re.findall(r"[^\W\d_]+|\d+", spaced.lower())


def squashed(text: str) -> str:
    """'Plot ID', 'plot_id' and 'plotID' are all 'plotid'."""
    return "".join(words_in(text))


@cache
def _names_of(role: str) -> frozenset[str]:
    return frozenset(map(squashed, _ROLES[role]))


def is_named(header: str, role: str) -> bool:
    return squashed(header) in _names_of(role)


def hints_at(header: str, role: str, unless: str | None = None) -> bool:
    words = set(words_in(header))
    return bool(words & set(_HINTS[role])) and not is_ruled_out(header, unless or role)


def is_of_the_past(header: str) -> bool:
    return bool(set(words_in(header)) & set(_UNLESS["past"]))


def is_ruled_out(header: str, role: str = "any") -> bool:
    return bool(set(words_in(header)) & {*_UNLESS["any"], *_UNLESS.get(role, ())})


GIRTH = "girth"
DIAMETERS = ("dbh", GIRTH)
_DIMENSIONS = {name: unit.dimension for name, unit in STANDARD_UNITS.items()} | {
    GIRTH: "length",
    "plot_area": "area",
    "plot_radius": "length",
}
# Basal area factors, in m2/ha. Other columns' units are never taken to be per hectare, so these are not among `UNITS`.
BAF_UNITS = {"m2_ha": 1.0, "ft2_acre": FOOT_M**2 / ACRE_HA}
# Any one of these says how many trees on a hectare a row stands for.
PLOT_SIZES = ("plot_area", "plot_radius", "baf", "baf_m2_ha", "baf_ft2_acre", "trees_per_ha", "trees_per_acre")

_USUAL = {other: name for name, others in NAMES.items() for other in others}
_USUAL |= {name: name for name in (*NAMES, *OTHER_NAMES, *_DIMENSIONS)}
_LESS_USUAL = {
    squashed(other): (name, rank + 100 * (name == GIRTH))  # a girth gives way to a diameter
    for name in {*NAMES, *OTHER_NAMES}
    for rank, other in enumerate([name, *NAMES.get(name, ()), *OTHER_NAMES.get(name, ())], start=1)
}
_YEAR = re.compile(r"(?<!\d)(?:19|20)\d\d(?!\d)")
_NUMBER = re.compile(r"(stem|fuste|tallo|tige|stamm)?_?(?<!\d)(\d\d?)(?!\d)")


@dataclass(frozen=True)
class Meaning:
    name: str
    unit: Unit = NO_UNIT
    rank: int = 0  # 0 for a usual name. Among the less usual, the lowest is taken
    year: int | None = None  # as in dbh_2015_cm
    number: int | None = None  # as in dbh2_cm
    is_stem: bool = False  # as in dbh_stem2_cm

    @property
    def key(self) -> str:
        return f"{self.name}_{self.unit.suffixes[0].lower()}".rstrip("_")

    @property
    def spelling(self) -> str:
        return f"{self.before_unit}_{self.unit.suffixes[0]}".rstrip("_")

    @property
    def lacks_unit(self) -> bool:
        return self.unit is NO_UNIT and _DIMENSIONS.get(self.name, "ratio") != "ratio"

    @property
    def before_unit(self) -> str:
        """How to spell it so that it keeps its meaning."""
        number = "" if self.number is None else f"{'_stem' * self.is_stem}{self.number}"
        return f"{self.name}{number}{f'_{self.year}' if self.year else ''}"


def meaning_of(key: str) -> Meaning | None:
    """Of a `column_key` that names a quantity, a plot, a tree or a taxon."""
    key = without_accents(key)
    if len(key) > 1 and (found := _named(key, NO_UNIT)):
        return found
    stem, unit = split_unit(key)
    if unit is NO_UNIT and (glued := re.fullmatch(r"(\w{2,}?)(mm|cm|m2|ha|in|ft|kg|lb|m)", key)):
        stem, unit = glued[1], BY_SUFFIX[glued[2]]
    if (of := re.fullmatch(r"sd_(\w+)|(\w+?)_?sd", key)) or (of := re.fullmatch(r"sd_(\w+)|(\w+?)_?sd", stem)):
        size = meaning_of(f"{of[1] or of[2]}{'' if of[0] == key else f'_{unit.suffixes[0]}'}")
        is_usable = size is not None and size.name in STANDARD_UNITS and not size.lacks_unit
        return Meaning(f"{size.name}_sd", size.unit, 1) if size and is_usable else None
    found = _named(re.sub(r"_(in|en|em)$", "", stem), unit) if unit is not NO_UNIT else None
    return found if found and _DIMENSIONS.get(found.name) == unit.dimension else None


def _named(word: str, unit: Unit) -> Meaning | None:
    name, rank = (_USUAL[word], 0) if word in _USUAL else _LESS_USUAL.get(squashed(word), ("", 0))
    if name not in (*_DIMENSIONS, *PLOT_SIZES):
        name, implied = split_unit(name)
        unit = implied if unit is NO_UNIT else unit
    return Meaning(name, unit, rank) if name else None


def without_year(key: str) -> tuple[str, int | None]:
    """'dbh_2015_cm' gives ('dbh_cm', 2015)."""
    years = _YEAR.findall(key)
    return (_tidy(_YEAR.sub("_", key)), int(years[0])) if len(years) == 1 else (key, None)


def size_meaning(key: str) -> Meaning | None:
    """Of a diameter or a height, which may be one of several: of a year, or with a number."""
    rest, year = without_year(key)
    one_letter = Meaning(_USUAL[rest]) if year and rest in ("d", "h") else None
    found = meaning_of(rest) or one_letter
    for number in () if found else _NUMBER.finditer(rest):
        bare = _tidy(f"{rest[: number.start()]}_{rest[number.end() :]}")
        if found := meaning_of(bare) or (Meaning(_USUAL[bare]) if bare in ("d", "h") else None):
            found = replace(found, number=int(number[2]), is_stem=bool(number[1]))
            break
    return replace(found, year=year) if found and found.name in (*DIAMETERS, "height") else None


def _tidy(key: str) -> str:
    return re.sub("_+", "_", key).strip("_")


def standard_names(keys: list[str], fixed: Collection[str]) -> dict[str, str]:
    """For each column that goes by another name, its standard one. `fixed` columns were named by the user."""
    meanings = {key: meaning for key in keys if (meaning := meaning_of(key))}
    own = {key for key in meanings if key in fixed or has_standard_name(key)}
    held = {meanings[key].name for key in own} | {split_unit(key)[0] for key in keys if key not in meanings}
    found = {}
    for key, meaning in meanings.items():
        # Of two usual names for one quantity, neither is taken.
        rivals = [other for k, other in meanings.items() if k != key and _kind(other, meaning) == _kind(meaning, other)]
        if key in own or meaning.name in held or any(other.rank <= meaning.rank for other in rivals):
            continue
        if not (meaning.rank and meaning.lacks_unit and meaning.name not in DIAMETERS):
            found[key] = meaning.key
    return found


def has_standard_name(key: str) -> bool:
    return (meaning := meaning_of(key)) is not None and meaning.name in (key, split_unit(key)[0])


def _kind(meaning: Meaning, rival: Meaning) -> str:
    """A less usual name gives way to any column that does the same job."""
    jobs = [job for job in (DIAMETERS, PLOT_SIZES) if meaning.name in job and (meaning.rank or rival.rank)]
    return jobs[0][0] if jobs else meaning.name
