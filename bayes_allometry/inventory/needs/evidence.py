"""What the name and the values of a column show, beside the columns that are already read, and what a need is."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...findings import Finding, Fix
from ...io.grid import looks_numeric
from ...labels import combined, kinds_of
from ...tables.table import Table
from ...tables.units import Unit, split_unit
from ...tables.vocabulary import Match, header_match, hints_at, is_named, says_only
from ..columns import (
    CENSUS,
    EARLIER,
    IS_ALIVE,
    IS_DEAD,
    PART,
    STEM,
    TALLY,
    Purpose,
    are_mixed,
    are_repeats,
    group_columns,
    is_text,
    key_of,
    loose_numbers,
    plot_size_columns,
    plot_visits,
)
from ..steps import Step
from ..suspects import are_codes

REMARKS = "remarks"  # the topic of a doubt that stays when its column is used, as remarks say several things
_ROWS_FOR_VALUES = 5000
_WITH_UNIT = re.compile(r"(\d+(?:\.\d+)?)[ _]?[cm]m")
_MOST_CLASSES = 200
_STOCK_OVER_CHANGE = 5  # a forest changes by about a fifth or less between two visits


@dataclass(frozen=True)
class Cells:
    """What a sample of one column's cells shows by itself. It is worked out once, however many needs look at it."""

    sample: Table
    key: str

    @cached_property
    def is_text(self) -> bool:
        """Whether they are text, as all those of a CSV file are, and not typed numbers."""
        return is_text(self.sample, self.key)

    @cached_property
    def labels(self) -> pd.Categorical:
        """The cells as text."""
        return self.sample.labels(self.key)

    @cached_property
    def texts(self) -> list[str]:
        """The distinct cells."""
        return self.labels.categories.tolist()

    @cached_property
    def numbers(self) -> np.ndarray | None:
        """The cells as numbers, or None unless they are that, but for a few slips or a word for 'not measured'."""
        if self.is_text and self.texts and all(map(_WITH_UNIT.fullmatch, self.texts[:20])):
            sizes = pd.Series(self.texts).str.extract(_WITH_UNIT)[0].astype(float)
            return np.append(sizes, np.nan)[self.labels.codes]
        if self.is_text and not any(map(looks_numeric, self.texts[:20])):
            return None
        values, problems = self.sample.readable_numbers(self.key)
        is_number = ~np.isnan(values)
        if not problems:
            return values if is_number.any() else None
        words = self.labels.codes[~is_number & (self.labels.codes >= 0)]
        has_few_slips = len(words) <= 0.1 * (len(words) + is_number.sum())
        has_word_for_blank = len(np.unique(words)) <= 2 and len(np.unique(values[is_number])) >= 5
        return values if has_few_slips or has_word_for_blank else None

    @cached_property
    def distinct(self) -> np.ndarray:
        """The distinct numbers, in order."""
        return np.empty(0) if self.numbers is None else np.unique(self.numbers[~np.isnan(self.numbers)])

    @cached_property
    def is_empty(self) -> np.ndarray:
        """Which cells are blank, or are 0 among measurements."""
        return self.labels.isna() if len(self.distinct) < 10 else np.nan_to_num(np.asarray(self.numbers)) == 0


@dataclass(frozen=True)
class Sheet:
    """A table whose columns are being searched, with what else the run has."""

    table: Table
    other: Table | None  # the plot table beside a tree table, or the tree table beside a plot table
    purpose: Purpose
    has_strata: bool = False
    role: str = "trees"  # of the table: 'trees', 'plots' or 'harvest'
    cells: dict[str, Cells] = field(default_factory=dict)  # kept when the table gains a name for a column

    @cached_property
    def sample(self) -> Table:
        """Enough rows, from all over the table, to tell what a column's values are like."""
        return self.table.take(np.arange(0, len(self.table), len(self.table) // _ROWS_FOR_VALUES + 1))

    @cached_property
    def dbh(self) -> np.ndarray:
        """The diameters of the sample, in any unit."""
        dbh = loose_numbers(self.sample, "dbh")
        return np.where(dbh > 0, dbh, np.nan)

    @cached_property
    def basal_area(self) -> np.ndarray:
        """Each row's share of the table's basal area. With no diameters, the rows have equal shares."""
        table = self.table
        is_prism = self.purpose.choices.baf or any(key.startswith("baf") for key in self.plot_sizes)
        factor = next((key for key in ("trees_per_ha", "trees_per_acre", TALLY) if key in table), None)
        dbh = loose_numbers(table, "dbh")
        dbh = np.where(are_codes(dbh, np.zeros(len(dbh), bool)), np.nan, dbh)  # a 999 would outweigh all the trees
        sizes = np.ones(len(table)) if is_prism and not factor else dbh**2
        if factor:
            sizes = sizes * loose_numbers(table, factor)
        is_known = sizes >= 0
        if not sizes[is_known].any():
            return np.full(len(table), 1 / len(table))
        sizes = np.where(is_known, sizes, np.median(sizes[is_known]))
        return sizes / sizes.sum()

    def share(self, rows: np.ndarray) -> float:
        """Weigh a mask of rows: about how far the answer would move without them, as a share of it."""
        return float(self.basal_area[rows].sum())

    def loss(self, rows: np.ndarray) -> float:
        """Weigh the doubt whether these trees are live. It weighs far more on a change than on a stock."""
        share = self.share(rows)
        return max(share, min(share * _STOCK_OVER_CHANGE, 1)) if self.has_visits else share

    @cached_property
    def has_visits(self) -> bool:
        """Whether some plot has more than one visit."""
        table = self.table
        if EARLIER in table or {"plot", "year"} & set(table.twins):
            return EARLIER in table
        plot = combined(table.labels("plot").codes)
        return any(are_mixed(plot, table.labels(key).codes).any() for key in ("year", CENSUS) if key in table)

    @cached_property
    def plot(self) -> np.ndarray:
        """Each row's plot and visit, as far as they are known."""
        return plot_visits(self.table)

    @cached_property
    def is_tagged(self) -> bool:
        """Whether most trees have tags. Then a second visit, or a second plot of one name, shows as repeats."""
        return "tree" not in self.table.twins and bool(self.sample.labels("tree").isna().mean() < 0.5)

    @cached_property
    def repeated_tags(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows whose tag an earlier row of their plot and visit has, and for each the first such row."""
        tags = self.table.labels("tree") if self.is_tagged else None
        if tags is None or len(tags.categories) == len(tags):
            return np.empty(0, int), np.empty(0, int)
        tree, first = kinds_of(self.plot, tags.codes)
        later = np.flatnonzero((first[tree] != np.arange(len(tags))) & (tags.codes >= 0))
        return later, first[tree[later]]

    @cached_property
    def revisits(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of tagged trees that have a row further up at another visit, and for each the first such row."""
        if not (self.has_visits and self.is_tagged):
            return np.empty(0, int), np.empty(0, int)
        keys = [key for key in ("plot", *group_columns(self.table), STEM, PART, "tree") if key in self.table]
        tree, first = kinds_of(*(self.table.labels(key).codes for key in keys))
        later = np.flatnonzero((self.plot[first[tree]] != self.plot) & ~self.table.labels("tree").isna())
        return later, first[tree[later]]

    def column(self, key: str) -> "Column":
        """Take one column for examination."""
        return self._columns.setdefault(key, Column(self, key))

    @property
    def written(self) -> list["Column"]:
        """The user's columns, used or not, but for those that are ignored or share a name."""
        table = self.table
        return [self.column(key) for key in table.headers if key in table and key not in (*table.ignored, *table.twins)]

    @cached_property
    def _columns(self) -> dict[str, "Column"]:
        return {}

    @cached_property
    def plot_sizes(self) -> list[str]:
        """The columns of either table that give plot sizes."""
        return [*plot_size_columns(self.table), *plot_size_columns(self.other)]

    @property
    def has_plot_size(self) -> bool:
        """Whether a column or an option says how large the plots are."""
        return bool(self.plot_sizes or self.purpose.choices.plot_area or self.purpose.choices.baf)

    def once_mended(self, question: Finding, use: "Use") -> "Verdict":
        """Give a question, or the use that it offers if the user has chosen that."""
        return replace(use, findings=(question,)) if question.code in self.table.answers.mend else question

    def has(self, quantity: str) -> bool:
        """Say whether the table has a column for a quantity."""
        return key_of(self.table, quantity) is not None


@dataclass(frozen=True)
class Column:
    """One column under examination."""

    sheet: Sheet
    key: str

    @cached_property
    def header(self) -> str:
        """Its header as it was written."""
        return self.sheet.table.header(self.key) or self.key

    @property
    def is_mapped(self) -> bool:
        """Whether the user or a layout has named it."""
        return self.key in self.sheet.table.mapped

    @property
    def is_taken_in_hand(self) -> bool:
        """Whether another option names it, so that the user knows of it and has a use for it."""
        purpose = self.sheet.purpose
        return not self.is_mapped and self.key in (*purpose.conditioned, *purpose.totalled, *purpose.reported)

    @cached_property
    def name(self) -> str:
        """The words by which it is judged."""
        return self.key if self.is_mapped else self.header

    @cached_property
    def unit(self) -> Unit:
        """The unit that its name ends in, or has before a last number."""
        return split_unit(re.sub(r"_\d+$", "", self.key))[1]

    def is_named(self, role: str) -> bool:
        """Say whether its whole name is one that the vocabulary lists for a role."""
        return is_named(self.key, role) or is_named(split_unit(self.key)[0], role)

    def hints_at(self, role: str, unless: str | None = None) -> bool:
        """Say whether a word of its name hints at a role, and no other word rules that out."""
        return hints_at(self.name, role, unless)

    def match(self, role: str, unless: str | None = None) -> Match:
        """Say how closely its name matches the words for a role."""
        return header_match(self.name, role, unless)

    def says_only(self, role: str) -> bool:
        """Say whether its name has no word but those for a role, and such as add nothing."""
        return says_only(self.name, role)

    @cached_property
    def cells(self) -> Cells:
        """Its cells in the sample."""
        return self.sheet.cells.setdefault(self.key, Cells(self.sheet.sample, self.key))

    @property
    def has_classes(self) -> bool:
        """Whether it has few enough values to be codes or groups."""
        return len(self.cells.texts if self.cells.is_text else self.distinct) <= _MOST_CLASSES

    @property
    def labels(self) -> pd.Categorical:
        """All its cells, as text."""
        return self.cells.labels if self.sheet.sample is self.sheet.table else self.sheet.table.labels(self.key)

    @cached_property
    def texts(self) -> list[str]:
        """Its distinct cells, as text."""
        return self.labels.categories.tolist()

    @property
    def numbers(self) -> np.ndarray | None:
        """Its values in the sample, or None if it is not a column of numbers."""
        return self.cells.numbers

    @property
    def distinct(self) -> np.ndarray:
        """Its numbers, in order. There are none unless it is a column of numbers."""
        return self.cells.distinct

    @property
    def n_positive(self) -> int:
        """How many of its values in the sample are above 0."""
        return 0 if self.numbers is None else int((self.numbers > 0).sum())

    @cached_property
    def rise_with_dbh(self) -> float:
        """The correlation of its ranks with those of the diameters, or NaN if too few rows tell."""
        return np.nan if self.numbers is None else rank_correlation(self.numbers, self.sheet.dbh)

    @cached_property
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

    @cached_property
    def mixed_with_blanks(self) -> np.ndarray:
        """The same, with a blank as a value."""
        return are_mixed(self.sheet.plot, self.labels.codes.astype(np.int32) + 1)

    @cached_property
    def numbers_the_rows(self) -> bool:
        """Whether it mostly goes up by one from row to row of a plot."""
        if not self.is_whole:
            return False
        steps = np.diff(self.sheet.table.readable_numbers(self.key)[0])[np.diff(self.sheet.plot) == 0]
        return len(steps) >= 3 and bool((steps == 1).mean() > 0.8)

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
        dates = self.sheet.table.labels("date").codes
        return not are_repeats(combined(plot[starts], codes[starts], dates[starts])).any()

    @cached_property
    def sizes_by_class(self) -> pd.DataFrame | None:
        """Each class's value and range of diameters, from the thinnest, or None unless those ranges lie apart."""
        codes, dbh = self.cells.labels.codes, self.sheet.dbh
        rows = np.flatnonzero((codes >= 0) & (dbh > 0))
        classes, first = np.unique(codes[rows], return_index=True)
        if not 2 <= len(classes) <= 6 or len(rows) < 2 * len(classes):
            return None
        low, high = np.transpose([np.quantile(dbh[rows][codes[rows] == code], [0.03, 0.97]) for code in classes])
        order = np.argsort(low)
        if not (high[order][:-1] < low[order][1:]).all():
            return None
        values = np.nan if self.numbers is None else self.numbers[rows[first]]
        return pd.DataFrame({"low": low, "high": high, "value": values}, classes).iloc[order]

    def follows(self, other: str) -> bool:
        """Say whether another column fixes its value."""
        if other not in self.sheet.table or other in self.sheet.table.twins:
            return False
        return not are_mixed(self.sheet.sample.labels(other).codes, self.cells.labels.codes).any()

    def ratios_to(self, quantity: str) -> np.ndarray:
        """Divide its values by those of a quantity, in the rows of the sample where both are positive."""
        if self.numbers is None:
            return np.empty(0)
        other = loose_numbers(self.sheet.sample, quantity)
        both = (self.numbers > 0) & (other > 0)
        return self.numbers[both] / other[both]

    def at(self) -> dict[str, Any]:
        """Give the place of a finding about it."""
        return {"table": self.sheet.table.name, "columns": [self.header]}

    def renamed(self, name: str) -> dict[str, Any]:
        """Give the options that map it to a standard name."""
        return {"map": {self.header: name}}

    def fixes(self, *fixes: Fix) -> list[Fix]:
        """Add to these fixes the one that settles any doubt: to say that the column does not matter."""
        return [*fixes, Fix("ignore", {"ignore": self.header.split("', '")})]


def rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Spearman's correlation over the rows in which both are positive. It is NaN for under five, or for a constant."""
    both = (first > 0) & (second > 0)
    if both.sum() < 5 or not np.ptp(first[both]) or not np.ptp(second[both]):
        return np.nan
    return float(np.corrcoef(pd.Series(first[both]).rank(), pd.Series(second[both]).rank())[0, 1])


# What a need is


class Values(IntEnum):
    """What a column's values say of its supplying a need."""

    RULE_OUT = 0
    ALLOW = 1  # they could be that, as they could be much else. It takes a header to make the column a candidate
    SHOW = 2  # they have its marks, so the column is a candidate under any header


def shown_by(test: Callable[[Column], object]) -> Callable[[Column], Values]:
    """Make a judge for which a column's values either show the thing or rule it out."""
    return lambda column: Values.SHOW if test(column) else Values.RULE_OUT


class Stage(IntEnum):
    """When a need is searched for. The evidence of each stage rests on the columns that the earlier ones found."""

    DIAMETERS = 0
    ROWS = 1  # which plot, visit and stem a row is of
    TREES = 2  # what a tree is, and whether it counts
    AREAS = 3  # how many trees on a hectare a row stands for
    DESIGN = 4  # what a plot stands for
    REST = 5  # doubts of the columns that nothing has taken


@dataclass(frozen=True)
class Candidate:
    """A column that could supply a need, with the evidence for that."""

    column: Column
    values: Values
    header: Match
    rivals: tuple["Candidate", ...] = ()  # the other candidates, from the best

    @property
    def rank(self) -> tuple[bool, int, int]:
        """The user's word comes first. Values that show the thing count for as much as a word of the header."""
        return self.column.is_mapped, Match.WORD * (self.values is Values.SHOW) + self.header, self.values

    @property
    def is_plain(self) -> bool:
        """Whether its values and its header agree, and no other column has as much for it."""
        agree = self.header is Match.NAME or (self.values is Values.SHOW and self.header is not Match.NONE)
        return agree and all(rival.rank < self.rank for rival in self.rivals)


@dataclass(frozen=True)
class Use:
    """The decision that a column is read under a standard name."""

    name: str
    role: str = ""  # what the user is told that it is, as in the finding 'column-read-as'. Some uses need no telling
    is_lenient: bool = False  # for a status: codes that are not known are taken as live
    findings: tuple[Finding, ...] = ()  # anything else to say or to ask
    steps: tuple[Step, ...] = ()  # to take once it has that name. They add no rows and drop none

    @property
    def public_name(self) -> str:
        """The name that a user maps a column to for this use."""
        return {IS_ALIVE: "alive", IS_DEAD: "dead", TALLY: "count"}.get(self.name, self.name.strip("_"))


Verdict = Use | Finding | None  # a column is used, or is asked about, or is passed over


@dataclass(frozen=True)
class Need:
    """Something that a run may lack, and how to know a column that supplies it."""

    role: str  # under which `tables/words` lists its names and hints
    is_lacking: Callable[[Sheet], bool]
    judge: Callable[[Column], Values]
    decide: Callable[[Candidate], Verdict]  # of each candidate from the best, for as long as the need is lacking
    stage: Stage = Stage.TREES
    tables: tuple[str, ...] = ("trees",)  # the roles of those in which it is searched for
    unless: str | None = None  # the list of words that rule a header out, if not that of its role
    also: tuple[str, ...] = ()  # standard names whose columns are searched too, although they are in use
    topic: str = ""  # shared by the needs that would raise one and the same doubt of a column. By default, the role
    strength: Callable[[Column], float] = lambda column: 0  # orders the candidates of equal rank
    # For a column that is left unread only because of the values that it has: the step that stops at other values.
    guard: Callable[[Column], Step | None] | None = None
