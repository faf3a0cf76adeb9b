"""What the name and the values of a column show, beside those of the columns that are already read."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...findings import Finding, Fix
from ...io.grid import looks_numeric
from ...labels import combined
from ...tables.table import Table
from ...tables.units import Unit, split_unit
from ...tables.vocabulary import hints_at, is_named
from ..columns import (
    IS_ALIVE,
    IS_DEAD,
    TALLY,
    Purpose,
    are_mixed,
    are_repeats,
    is_text,
    key_of,
    loose_numbers,
    plot_size_columns,
    plot_visits,
)

_ROWS_FOR_VALUES = 5000
_MOST_CLASSES = 200


@dataclass(frozen=True)
class Use:
    """An examiner's decision that a column is read under a standard name."""

    name: str
    role: str = ""  # what the user is told that it is, as in the finding 'column-read-as'. Some uses need no telling
    is_lenient: bool = False  # for a status: codes that are not known are taken as live

    @property
    def public_name(self) -> str:
        """The name that a user maps a column to for this use."""
        return {IS_ALIVE: "alive", IS_DEAD: "dead", TALLY: "count"}.get(self.name, self.name.strip("_"))


Verdict = Use | Finding | None  # a column is used, or is in doubt, or is not what the examiner looks for


@dataclass(frozen=True)
class Sheet:
    """A tree table whose columns are being examined, with what else the run has."""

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
        """The diameters of the sample, in any unit."""
        dbh = loose_numbers(self.sample, "dbh")
        return np.where(dbh > 0, dbh, np.nan)

    @cached_property
    def plot(self) -> np.ndarray:
        """Each row's plot and visit, as far as they are known."""
        return plot_visits(self.trees)

    @cached_property
    def is_tagged(self) -> bool:
        """Whether most trees have tags. Then a second visit, or a second plot of one name, shows as repeats."""
        return "tree" not in self.trees.twins and bool(self.sample.labels("tree").isna().mean() < 0.5)

    def column(self, key: str) -> "Column":
        """Take one column for examination."""
        return Column(self, key)

    @property
    def plot_sizes(self) -> list[str]:
        """The columns of either table that give plot sizes."""
        return [*plot_size_columns(self.trees), *plot_size_columns(self.plots)]

    def has(self, quantity: str) -> bool:
        """Say whether the tree table has a column for a quantity."""
        return key_of(self.trees, quantity) is not None


@dataclass(frozen=True)
class Column:
    """One column under examination."""

    sheet: Sheet
    key: str

    @property
    def header(self) -> str:
        """Its header as it was written."""
        return self.sheet.trees.header(self.key) or self.key

    @property
    def is_mapped(self) -> bool:
        """Whether the user or a layout has named it."""
        return self.key in self.sheet.trees.mapped

    @property
    def is_taken_in_hand(self) -> bool:
        """Whether another option names it, so that the user knows of it and has a use for it."""
        purpose = self.sheet.purpose
        return not self.is_mapped and self.key in (*purpose.conditioned, *purpose.totalled, *purpose.reported)

    @property
    def name(self) -> str:
        """The words by which it is judged."""
        return self.key if self.is_mapped else self.header

    @property
    def unit(self) -> Unit:
        """The unit that its name ends in."""
        return split_unit(self.key)[1]

    def is_named(self, role: str) -> bool:
        """Say whether its whole name is one that the vocabulary lists for a role."""
        return is_named(self.key, role) or is_named(split_unit(self.key)[0], role)

    def hints_at(self, role: str, unless: str | None = None) -> bool:
        """Say whether a word of its name hints at a role, and no other word rules that out."""
        return hints_at(self.name, role, unless)

    @cached_property
    def has_classes(self) -> bool:
        """Whether it has few enough values to be codes or groups."""
        return self.sheet.sample.frame[self.key].nunique() <= _MOST_CLASSES

    @property
    def labels(self) -> pd.Categorical:
        """All its cells, as text."""
        return self.sheet.trees.labels(self.key)

    @property
    def texts(self) -> list[str]:
        """Its distinct cells, as text."""
        return list(self.labels.categories)

    @cached_property
    def numbers(self) -> np.ndarray | None:
        """Its values in the sample, or None if it is not a column of numbers."""
        sample = self.sheet.sample
        labels = sample.labels(self.key)
        if is_text(sample, self.key) and not any(map(looks_numeric, labels.categories[:20])):
            return None
        values, _ = sample.readable_numbers(self.key)
        n_filled = (~labels.isna()).sum()
        return values if n_filled and (~np.isnan(values)).sum() >= 0.9 * n_filled else None

    @cached_property
    def distinct(self) -> np.ndarray:
        """Its numbers, in order. There are none unless it is a column of numbers."""
        return np.empty(0) if self.numbers is None else np.unique(self.numbers[~np.isnan(self.numbers)])

    @property
    def is_whole(self) -> bool:
        """Whether it holds whole numbers from 0 up."""
        return len(self.distinct) > 0 and bool((self.distinct % 1 == 0).all() and self.distinct[0] >= 0)

    @property
    def holds_years(self) -> bool:
        """Whether all its numbers could be years."""
        return self.is_whole and bool(self.distinct[0] >= 1850 and self.distinct[-1] <= 2200)

    @cached_property
    def mixed_plots(self) -> np.ndarray:
        """For each plot and visit, whether its rows have more than one value."""
        return are_mixed(self.sheet.plot, self.labels.codes)

    @property
    def varies_within_plots(self) -> bool:
        """Whether any plot has more than one value at one visit."""
        return bool(self.mixed_plots.any())

    @cached_property
    def is_in_blocks(self) -> bool:
        """Whether plots come again further down the sheet, each time under another of its values."""
        plot, codes = self.sheet.plot, self.labels.codes
        is_start = np.diff(plot, prepend=-1) != 0  # of a block, which is a run of one plot's rows
        starts, block = np.flatnonzero(is_start), np.cumsum(is_start) - 1
        plots_come_again = are_repeats(plot[starts]).sum() >= 2
        blocks_are_long = len(plot) >= 2 * len(starts)
        if not plots_come_again or not blocks_are_long or are_mixed(block, codes).any():
            return False
        dates = self.sheet.trees.labels("date").codes
        return not are_repeats(combined(plot[starts], codes[starts], dates[starts])).any()

    @cached_property
    def sizes_by_class(self) -> pd.DataFrame | None:
        """Each class's value and range of diameters, from the thinnest, or None unless those ranges lie apart."""
        codes = self.sheet.sample.labels(self.key).codes
        rows = pd.DataFrame({"code": codes, "dbh": self.sheet.dbh, "value": self.numbers}).query("code >= 0")
        classes = rows.dropna(subset="dbh").groupby("code")
        if not 2 <= classes.ngroups <= 6 or classes.size().sum() < 2 * classes.ngroups:
            return None
        sizes = classes["dbh"].quantile(np.array([0.03, 0.97])).unstack().set_axis(["low", "high"], axis=1)
        sizes = sizes.assign(value=classes["value"].first()).sort_values("low")
        return sizes if (sizes["high"].to_numpy()[:-1] < sizes["low"].to_numpy()[1:]).all() else None

    def follows(self, other: str) -> bool:
        """Say whether another column fixes its value."""
        if other not in self.sheet.trees or other in self.sheet.trees.twins:
            return False
        return not are_mixed(self.sheet.sample.labels(other).codes, self.sheet.sample.labels(self.key).codes).any()

    def ratios_to(self, quantity: str) -> np.ndarray:
        """Divide its values by those of a quantity, in the rows of the sample where both are positive."""
        if self.numbers is None:
            return np.empty(0)
        other = loose_numbers(self.sheet.sample, quantity)
        both = (self.numbers > 0) & (other > 0)
        return self.numbers[both] / other[both]

    def at(self) -> dict[str, Any]:
        """Give the place of a finding about it."""
        return {"table": self.sheet.trees.name, "columns": [self.header]}

    def renamed(self, name: str) -> dict[str, Any]:
        """Give the options that map it to a standard name."""
        return {"map": {self.header: name}}

    def fixes(self, *fixes: Fix) -> list[Fix]:
        """Add to these fixes the one that settles any doubt: to say that the column does not matter."""
        return [*fixes, Fix("ignore", {"ignore": [self.header]})]
