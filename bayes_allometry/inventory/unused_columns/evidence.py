"""What the name and the values of a column show, beside those of the columns that are already read.

What an examiner makes of a column.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ...findings import Option
from ...labels import combined
from ...tables.cells import looks_numeric
from ...tables.table import Table
from ...tables.units import Unit, split_unit
from ...tables.vocabulary import hints_at, is_named
from ..columns import CENSUS, GROUP, IS_ALIVE, IS_DEAD, TALLY, Purpose, are_mixed, are_repeats, key_of, loose_numbers

_ROWS_FOR_VALUES = 5000
_MOST_CLASSES = 200


@dataclass(frozen=True)
class Sheet:
    trees: Table
    plots: Table | None
    purpose: Purpose
    has_strata: bool = False

    @cached_property
    def sample(self) -> Table:
        """Enough rows, from all over the table, to tell what a column's values are like."""
        return self.trees.take(np.arange(0, len(self.trees), len(self.trees) // _ROWS_FOR_VALUES + 1))

    @cached_property
    def dbh(self) -> np.ndarray:
        """Of the sample, in any unit."""
        dbh = loose_numbers(self.sample, "dbh")
        return np.where(dbh > 0, dbh, np.nan)

    @cached_property
    def plot(self) -> np.ndarray:
        """Each row's plot and visit, as far as they are known."""
        keys = [key for key in self.trees.columns if key in ("plot", "year", CENSUS) or key.startswith(GROUP)]
        codes = [self.trees.labels(key).codes for key in keys if key not in self.trees.twins]
        return combined(np.zeros(len(self.trees), int), *codes)

    @cached_property
    def is_tagged(self) -> bool:
        """Then a second visit, or a second plot of one name, shows as tags that repeat."""
        tags = self.sample.labels("tree") if "tree" not in self.trees.twins else None
        return tags is not None and bool(tags.isna().mean() < 0.5)

    def column(self, key: str) -> "Column":
        return Column(self, key)

    def has(self, quantity: str) -> bool:
        return key_of(self.trees, quantity) is not None


@dataclass(frozen=True)
class Column:
    sheet: Sheet
    key: str

    @property
    def header(self) -> str:
        return self.sheet.trees.header(self.key) or self.key

    @property
    def is_mapped(self) -> bool:
        return self.key in self.sheet.trees.mapped

    @property
    def name(self) -> str:
        return self.key if self.is_mapped else self.header

    @property
    def unit(self) -> Unit:
        return split_unit(self.key)[1]

    def is_named(self, role: str) -> bool:
        return is_named(self.key, role) or is_named(split_unit(self.key)[0], role)

    def hints_at(self, role: str, unless: str | None = None) -> bool:
        return hints_at(self.name, role, unless)

    @cached_property
    def has_classes(self) -> bool:
        return self.sheet.sample.frame[self.key].nunique() <= _MOST_CLASSES

    @property
    def labels(self) -> pd.Categorical:
        return self.sheet.trees.labels(self.key)

    @property
    def texts(self) -> list[str]:
        return list(self.labels.categories)

    @cached_property
    def numbers(self) -> np.ndarray | None:
        """Of the sample, or None if it is not a column of numbers."""
        cells = self.sheet.sample.frame[self.key]
        if not pd.api.types.is_numeric_dtype(cells) and not any(
            map(looks_numeric, self.sheet.sample.labels(self.key).categories[:20])
        ):
            return None
        values, _ = self.sheet.sample.readable_numbers(self.key)
        n_filled = (~self.sheet.sample.labels(self.key).isna()).sum()
        return values if n_filled and (~np.isnan(values)).sum() >= 0.9 * n_filled else None

    @cached_property
    def distinct(self) -> np.ndarray:
        """Its numbers, in order. There are none unless it is a column of numbers."""
        return np.empty(0) if self.numbers is None else np.unique(self.numbers[~np.isnan(self.numbers)])

    @property
    def is_whole(self) -> bool:
        return len(self.distinct) > 0 and bool((self.distinct % 1 == 0).all() and self.distinct[0] >= 0)

    @property
    def holds_years(self) -> bool:
        return self.is_whole and bool(self.distinct[0] >= 1850 and self.distinct[-1] <= 2200)

    @cached_property
    def mixed_plots(self) -> np.ndarray:
        return are_mixed(self.sheet.plot, self.labels.codes)

    @property
    def varies_within_plots(self) -> bool:
        return bool(self.mixed_plots.any())

    @cached_property
    def is_in_blocks(self) -> bool:
        """Whether plots come again further down the sheet, each time under another of its values."""
        plot, codes = self.sheet.plot, self.labels.codes
        starts = np.flatnonzero(np.diff(plot, prepend=-1))
        run = np.cumsum(np.diff(plot, prepend=-1) != 0) - 1
        n_again = are_repeats(plot[starts]).sum()
        is_long = len(plot) >= 2 * len(starts)
        return bool(
            n_again >= 2
            and is_long
            and not are_mixed(run, codes).any()
            and not are_repeats(
                combined(plot[starts], codes[starts], self.sheet.trees.labels("date").codes[starts])
            ).any()
        )

    @cached_property
    def sizes_by_class(self) -> pd.DataFrame | None:
        """If its classes are ranges of diameter: the number and the median dbh of each, from the thinnest."""
        codes = self.sheet.sample.labels(self.key).codes
        rows = pd.DataFrame({"code": codes, "dbh": self.sheet.dbh, "value": self.numbers}).query("code >= 0")
        classes = rows.dropna(subset="dbh").groupby("code")
        if not 2 <= classes.ngroups <= 6 or classes.size().sum() < 2 * classes.ngroups:
            return None
        sizes = classes["dbh"].quantile(np.array([0.03, 0.97])).unstack().set_axis(["low", "high"], axis=1)
        sizes = sizes.assign(value=classes["value"].first()).sort_values("low")
        return sizes if (sizes["high"].to_numpy()[:-1] < sizes["low"].to_numpy()[1:]).all() else None

    def follows(self, other: str) -> bool:
        """Whether another column fixes its value."""
        if other not in self.sheet.trees or other in self.sheet.trees.twins:
            return False
        return not are_mixed(self.sheet.sample.labels(other).codes, self.sheet.sample.labels(self.key).codes).any()

    def ratios_to(self, quantity: str) -> np.ndarray:
        if self.numbers is None:
            return np.empty(0)
        other = loose_numbers(self.sheet.sample, quantity)
        both = (self.numbers > 0) & (other > 0)
        return self.numbers[both] / other[both]


@dataclass(frozen=True)
class Use:
    name: str  # under which it is read
    meaning: str = ""  # if the user should be told
    is_lenient: bool = False  # for a status: codes that are not known are taken as live


@dataclass(frozen=True)
class Doubt:
    may_be: str
    remedy: str
    stops: bool = False


def mapping(column: Column, name: str) -> Option:
    return Option("map", {column.header: name})


def mapping_for(column: Column, use: Use) -> Option:
    return mapping(column, {IS_ALIVE: "alive", IS_DEAD: "dead", TALLY: "count"}.get(use.name, use.name.strip("_")))


def is_taken_in_hand(column: Column) -> bool:
    purpose = column.sheet.purpose
    return not column.is_mapped and column.key in (*purpose.conditioned, *purpose.totalled, *purpose.reported)
