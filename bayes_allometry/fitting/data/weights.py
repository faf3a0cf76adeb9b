"""The columns of a harvest that hold masses or volumes, and what their headers and values show of each.

Any tree weighs about 0.06 x density x dbh² x height, and its stem fills half of that cylinder. A column's *heaviness*
is its median ratio to such a rough equation. That tells its unit, and often whether it is dry.
"""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...findings import InputError, threshold
from ...inventory.needs.evidence import Column, Sheet
from ...tables.likely_units import is_in_us_units
from ...tables.units import NO_UNIT, STANDARD_UNITS, UNITS, Unit, split_unit
from ...tables.vocabulary import Match, header_match, is_ruled_out, meaning_of, words_in

# About how much of the aboveground mass each part is: the medians of some 400 harvested sites.
_SHARES = {"stem_bark": 0.08, "branch": 0.12, "leaf": 0.04, "crown": 0.16, "root": 0.22, "piece": 0.1}
_SHARES |= dict.fromkeys(("stem", "stem_wood", "wood"), 0.8)
_SCALES = {"mass": ("kg", "g", "Mg"), "volume": ("m3", "dm3", "cm3", "ft3")}  # too far apart to be confused
_SAY_NOTHING = ("measured", "obs", "observed")
_MOST_TERMS = 10  # of a sum, as all their subsets are tried


def _limit(name: str) -> float:
    return float(threshold("response-in-doubt", name))


@dataclass(frozen=True)
class Trees:
    """The sizes of a harvest's sample of rows, and the mass and volume that such trees usually have."""

    sheet: Sheet

    def size(self, quantity: str) -> np.ndarray:
        """A size in its standard unit, or NaN if it cannot be read. The screening says what is wrong with it."""
        sample, unit = self.sheet.sample, STANDARD_UNITS[quantity]
        try:
            found = sample.column_of(quantity, unit)
            values = sample.readable_numbers(found[0])[0] * found[1].factor_to(unit) if found else np.nan
        except InputError:
            values = np.nan
        return np.where(values > 0, values, np.full(len(sample), np.nan))

    @cached_property
    def dbh(self) -> np.ndarray:
        """In cm."""
        return self.size("dbh")

    @cached_property
    def usual(self) -> dict[str, np.ndarray]:
        """The aboveground mass in kg and the stem's volume in m3. Saplings are left out if there are trees.

        The mass is that of Chave et al. (2014), and the other constants are the middles of some 400 harvested sites.
        """
        dbh = np.where(self.dbh >= min(5, median(self.dbh)), self.dbh, np.nan)
        if not self._has("height"):
            return {"mass": 0.115 * dbh**2.4, "volume": 1.45e-4 * dbh**2.5}
        cylinder = dbh**2 * self.size("height")
        density = self.size("wood_density") if self._has("wood_density") else 0.47
        return {"mass": 0.0673 * (density * cylinder) ** 0.976, "volume": 0.5 * np.pi / 4e4 * cylinder}

    @cached_property
    def spread(self) -> float:
        """The factor by which the heaviness of a dry harvest can differ from one."""
        return _limit("spread_with_density" if self.n_sizes == 3 else "spread")

    @property
    def n_sizes(self) -> int:
        """How many of dbh, height and density the usual mass rests on."""
        return 1 + self._has("height") + (self._has("height") and self._has("wood_density"))

    def _has(self, quantity: str) -> bool:
        return bool(np.isfinite(self.size(quantity)).mean() > 0.5)

    def heaviness(self, values: np.ndarray, dimension: str = "mass") -> float:
        """The median ratio of values in kg or m3 to the usual ones."""
        return median(values / self.usual[dimension])

    def is_usual(self, heaviness: float) -> bool:
        """Whether whole dry trees can have this heaviness."""
        return 1 / self.spread <= heaviness <= self.spread

    def exponent(self, values: np.ndarray) -> float:
        """The power of dbh that the values go as, from the thinnest and the thickest third of the trees."""
        known = (values > 0) & (self.dbh > 0)
        logs = np.log([self.dbh[known], values[known]])[:, np.argsort(self.dbh[known])]
        third = known.sum() // 3
        if not third:
            return np.nan
        run, rise = np.median(logs[:, -third:], axis=1) - np.median(logs[:, :third], axis=1)
        return float(rise / run) if run else np.nan

    def scatter(self, values: np.ndarray) -> float:
        """The SD of the logarithms about a power law of the sizes, or NaN if too few trees tell."""
        sizes = [self.size(name) for name in ("dbh", "height", "wood_density") if self._has(name)]
        logs = np.vstack([np.log([np.where(values > 0, values, np.nan), *sizes]), np.ones(len(values))])
        logs = logs[:, np.isfinite(logs).all(axis=0)]
        if logs.shape[1] < 2 * len(logs):
            return np.nan
        return float(np.std(logs[0] - np.linalg.lstsq(logs[1:].T, logs[0])[0] @ logs[1:]))


@dataclass(frozen=True, eq=False)
class Weighed:
    """A column that may hold a mass or a volume."""

    column: Column
    trees: Trees
    dimension: str

    def says(self, role: str) -> bool:
        """Whether the header has a word for this, as listed under 'weighed_' and the role."""
        return _says(self.column, role)

    @cached_property
    def written(self) -> np.ndarray:
        """Its numbers in the sample, with NaN for any code below zero."""
        assert self.column.numbers is not None
        return np.where(self.column.numbers >= 0, self.column.numbers, np.nan)

    @cached_property
    def part(self) -> str:
        """What the header says that it is of, or '' if it does not say. A 'total' may or may not have roots."""
        says = self.says
        is_crown = says("crown") or (says("branch") and says("leaf"))
        if says("root"):
            return "total" if says("agb") or says("with") else "agb" if says("without") else "root"
        if says("piece"):
            return "piece"
        if is_crown or says("leaf") or says("branch") or says("twig"):
            if says("stem") or says("agb"):
                return "wood" if says("without") or not (is_crown or says("leaf")) else ""
            return "crown" if is_crown else "leaf" if says("leaf") else "branch"
        if says("without") and (says("bark") or says("stem") or self.dimension == "volume"):
            return "stem_wood"
        if says("bark"):
            return "stem" if says("with") or says("wood") else "stem_bark"
        if says("stem"):
            return "stem_wood" if says("wood") else "stem"
        return next((part for part in ("wood", "agb", "total") if says(part)), "")

    @property
    def is_named(self) -> bool:
        """Whether the header says that it is a mass or a volume, or of which part it is."""
        return self.column.unit.dimension == self.dimension or self.says(self.dimension) or bool(self.part)

    @property
    def is_fresh(self) -> bool:
        """Whether the header says that it was weighed before drying."""
        return self.says("fresh") and not {"dry", "seco", "seca"} & set(words_in(self.column.name))

    @cached_property
    def is_computed(self) -> bool:
        """Whether it seems to come from an equation, and not from a scale."""
        return self.says("computed") or self.trees.scatter(self.written) < _limit("least_scatter")

    @cached_property
    def stated_unit(self) -> Unit | None:
        """The header's unit. The 't' of 'm.t' and the 'l' of 'V.l' are none, unless the values agree."""
        unit = self.column.unit
        if unit.dimension != self.dimension:
            spelt = [UNITS[word] for word in words_in(self.column.name) if word in ("kg", "lb")]
            return spelt[0] if spelt and self.dimension == "mass" else None
        may_be_initial = self.column.key[-2:] in ("_t", "_l")
        return None if may_be_initial and unit is not self._nearest_unit else unit

    @cached_property
    def _nearest_unit(self) -> Unit:
        standard, *_ = units = [UNITS[symbol] for symbol in _SCALES[self.dimension]]
        heaviness = self.trees.heaviness(self.written, self.dimension) / _SHARES.get(self.part, 1)
        return min(units, key=lambda unit: abs(np.log(heaviness * unit.factor_to(standard))))

    @property
    def unit(self) -> Unit:
        """The stated unit, or else the likeliest. Whether kilograms are pounds is judged of the whole tree."""
        return self.stated_unit or self._nearest_unit

    @property
    def may_be_in_pounds(self) -> bool:
        """Whether it is only taken to be in kilograms."""
        return self.stated_unit is None and self.unit.symbol == "kg"

    @cached_property
    def values(self) -> np.ndarray:
        """In kg or m3."""
        return self.written * self.unit.factor_to(UNITS[_SCALES[self.dimension][0]])

    @property
    def has_usual_size(self) -> bool:
        """Whether dry trees can have such values of its part. A crown's share varies far more than a stem's."""
        heaviness = self.trees.heaviness(self.values, self.dimension)
        share = _SHARES.get(self.part, 1)
        return share < 0.5 or self.trees.is_usual(heaviness / share) or (self.may_be_in_pounds and is_us(self.trees))

    @cached_property
    def is_shown(self) -> bool:
        """Whether its values go with the diameters as a mass does, and not exactly as a basal area."""
        exponent = self.trees.exponent(self.written)
        least, most = threshold("response-in-doubt", "exponents")
        is_area = abs(exponent - 2) < _limit("least_scatter") and self.is_computed
        return least <= exponent <= most and self.column.rise_with_dbh > _limit("correlation") and not is_area

    @property
    def is_possible(self) -> bool:
        """Whether its values show a mass or a volume, or its header does and the values allow it."""
        is_slow = self.trees.exponent(self.written) < 1 and self.column.rise_with_dbh > _limit("correlation")
        has_plain_name = self.stated_unit is not None or (self.is_named and len(self.column.key) > 1 and self._is_told)
        return bool((self.written > 0).any()) and (self.is_shown or (has_plain_name and not is_slow))

    @property
    def _is_told(self) -> bool:
        """A bare 'stem' may be a stem's number, so it takes a word for mass, or values that grow with the tree."""
        return bool(self.part or self.dimension == "volume") and (
            self.says(self.dimension) or self.column.rise_with_dbh > _limit("correlation")
        )


def _telling_words(column: Column) -> str:
    """The words of a header, with 'stemwood' as two, and without those that would pass for a remark."""
    words = " ".join(word for word in words_in(column.name) if word not in _SAY_NOTHING)
    return re.sub(r"(stem|bole)(?=wood|bark)", r"\1 ", words)


def _says(column: Column, role: str) -> bool:
    least = Match.WORD if role in ("with", "without", "computed") else Match.LOOSE
    return header_match(_telling_words(column), f"weighed_{role}") >= least


def weighed_columns(trees: Trees, dimension: str) -> list[Weighed]:
    """List the columns that may hold a mass, or a volume, from the largest."""
    sheet, table = trees.sheet, trees.sheet.table
    found = []
    for key in table.headers:
        column = sheet.column(key)
        meanings = {split_unit(name)[0] for name in table.names_of(key)} | {getattr(meaning_of(key), "name", key)}
        is_other = any(STANDARD_UNITS[name].dimension != dimension for name in meanings & set(STANDARD_UNITS))
        is_label = bool(meanings & {"tree", "plot", "site", "species", "year"})
        if is_other or is_label or key in table.ignored or key in table.twins or column.numbers is None:
            continue
        has_other_unit = column.unit is not NO_UNIT and column.unit.dimension != dimension
        is_volume = _says(column, "volume") or column.unit.dimension == "volume"
        is_mass = _says(column, "mass") or column.unit.dimension == "mass"
        is_other_kind = is_volume if dimension == "mass" else is_mass and not is_volume
        is_barred = dimension == "mass" and is_ruled_out(_telling_words(column), "weighed_mass")
        weighed = Weighed(column, trees, dimension)
        if not (has_other_unit or is_other_kind or is_barred) and weighed.is_possible:
            found.append(weighed)
    return sorted(found, key=lambda each: -np.nan_to_num(trees.heaviness(each.values, dimension)))


def terms_of(whole: Weighed, columns: Sequence[Weighed]) -> list[Weighed]:
    """Find the fewest columns, two or more, that add up to another in most rows. There may be none."""
    wholes = np.where(whole.values > 0, whole.values, np.nan)
    smaller = [each for each in columns if median(each.values / wholes) < 1 - _limit("rounding")][:_MOST_TERMS]
    rows = np.flatnonzero(whole.values > 0)[:200]
    subsets = np.array([each for each in itertools.product((0, 1), repeat=len(smaller)) if sum(each) > 1])
    if not len(subsets) or not len(rows):
        return []
    sums = subsets @ np.nan_to_num([each.values[rows] for each in smaller])
    misses = np.median(np.abs(sums / whole.values[rows] - 1), axis=1)
    best = subsets[np.lexsort([subsets.sum(axis=1), misses.round(3)])[0]]
    return list(itertools.compress(smaller, best)) if misses.min() < _limit("rounding") else []


def is_us(trees: Trees) -> bool:
    """Whether the table's other columns are in inches and feet."""
    table = trees.sheet.table
    found = table.column_of("dbh", STANDARD_UNITS["dbh"])
    return bool(is_in_us_units(table)) or (found is not None and found[1].symbol == "in")


def median(values: np.ndarray) -> float:
    """The median of the values that are positive and finite, or NaN."""
    known = values[np.isfinite(values) & (values > 0)]
    return float(np.median(known)) if len(known) else np.nan
