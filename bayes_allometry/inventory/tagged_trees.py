"""The rows of a field sheet that are of one stem at different visits, and what they say of its fate.

A stem that the visits name in two ways would die and be recruited, so its names are made to agree. A stem that is no
longer counted has either died or been cut.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..findings import Findings, Fix, threshold
from ..labels import combined
from ..tables.table import NO_TREE, Table
from ..tables.units import UNITS
from .columns import (
    CARRIED_ERRORS,
    IS_REMOVED,
    PART,
    SKIPPED,
    STEM,
    TALLY,
    are_mixed,
    is_unwritten,
    key_of,
    loose_numbers,
)
from .design_columns import plain_spelling
from .statuses import DEATHS, REMOVALS, marked, mentioning

BEFORE, FIRST, BETWEEN, SECOND, AFTER = -1, 0, 0.5, 1, 2  # a row's visit, against the two that are compared


@dataclass(frozen=True)
class PairedRows:
    """A tree table with all its visits, of which two are compared."""

    table: Table
    visit: np.ndarray  # (rows,) from BEFORE to AFTER, or NaN on a plot that is left out
    years: np.ndarray  # (rows,) between the two visits of the row's plot

    @cached_property
    def tree(self) -> np.ndarray:
        """A code for each tree. An untagged row is a tree of its own."""
        tags = self.table.labels("tree").codes
        return combined(self.table.labels("plot").codes, tags, np.where(tags < 0, np.arange(len(tags)), -1))

    @cached_property
    def stem(self) -> np.ndarray:
        """A code for each stem."""
        return combined(self.tree, self.table.labels(PART).codes)

    @cached_property
    def is_live(self) -> np.ndarray:
        """Whether each row is of a live stem."""
        return self.has_status("live")

    @cached_property
    def is_compared(self) -> np.ndarray:
        """Whether each row is of the first or the second visit."""
        return np.isin(self.visit, (FIRST, SECOND))

    @cached_property
    def is_measured(self) -> np.ndarray:
        """Whether each row is of a live stem with a diameter, at the first or the second visit."""
        return self.is_live & self.is_compared & (self.dbh > 0)

    @cached_property
    def is_survivor(self) -> np.ndarray:
        """Whether each row is one of the two of a stem that is live at both visits."""
        return self.is_live & (self.partner >= 0)

    @cached_property
    def dbh(self) -> np.ndarray:
        """Each row's diameter in cm."""
        return self.table.measure("dbh", UNITS["cm"])

    @cached_property
    def partner(self) -> np.ndarray:
        """The position of the same stem's live row at the other visit, or -1."""
        return self.at_other_visit(self.is_live)

    def has_status(self, *statuses: str) -> np.ndarray:
        """Tell whether each row has one of these statuses."""
        return np.asarray(self.table.labels("status").isin(statuses))

    def at_other_visit(self, among: np.ndarray | bool = True, codes: np.ndarray | None = None) -> np.ndarray:
        """Find for each compared row one of these rows with its stem, or its code, at the other visit, or else -1."""
        return rows_at_other_visit(self.stem if codes is None else codes, self.visit, among)

    def stem_has(self, among: np.ndarray | bool, *visits: float) -> np.ndarray:
        """Tell whether each row's stem has one of these rows at one of these visits."""
        return row_with_same(self.stem, among & np.isin(self.visit, visits)) >= 0

    def take(self, rows: np.ndarray) -> "PairedRows":
        """Keep the rows at these positions."""
        return PairedRows(self.table.take(rows), self.visit[rows], self.years[rows])

    def with_columns(self, **columns: object) -> "PairedRows":
        """Add or replace columns of the table."""
        return replace(self, table=self.table.with_columns(**columns))

    def with_errors(self, rows: np.ndarray, dbh: np.ndarray, sds: Mapping[str, np.ndarray]) -> "PairedRows":
        """Record the SDs, by kind of error, of the diameters that were estimated for these rows."""
        columns = {}
        for kind, sd in sds.items():
            key = CARRIED_ERRORS[kind]
            columns[key] = self.table.numbers(key).copy() if key in self.table else np.zeros(len(self.table))
            columns[key][rows] = sd / dbh
        return self.with_columns(**columns)


def row_with_same(codes: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Find for each row one of these rows that has its code, or else -1."""
    found = np.full(codes.max(initial=-1) + 1, -1)
    found[codes[among]] = np.flatnonzero(among)
    return found[codes]


def rows_at_other_visit(codes: np.ndarray, visit: np.ndarray, among: np.ndarray | bool = True) -> np.ndarray:
    """Find for each row of the first or second visit one of these rows that has its code at the other, or else -1."""
    first = row_with_same(codes, among & (visit == FIRST))
    second = row_with_same(codes, among & (visit == SECOND))
    return np.select([visit == FIRST, visit == SECOND], [second, first], -1)


def with_lengths(table: Table, quantity: str, rows: np.ndarray, cm: np.ndarray) -> Table:
    """Write new lengths in these rows, in the column's own unit and under each of its names."""
    found = table.column_of(quantity, UNITS["cm"])
    if found is None or not len(rows):
        return table
    key, unit = found
    values = table.numbers(key).copy()
    values[rows] = cm / unit.factor_to(UNITS["cm"])
    return table.with_columns(**dict.fromkeys(table.names_of(key), values * (np.pi if key in table.girths else 1)))


def with_tags_spelt_alike(trees: Table, visit: np.ndarray, findings: Findings) -> Table:
    """Take '1' and '001', or 'a 7' and 'A7', as one tag, unless one visit of the plot has both."""
    tags = trees.labels("tree")
    plain = plain_spelling(tags.categories)
    if plain.is_unique:
        return trees
    tree = combined(trees.labels("plot").codes, np.append(pd.factorize(plain)[0], -1)[tags.codes])
    at_visit = combined(tree, visit)
    are_two_trees = np.bincount(tree, are_mixed(at_visit, tags.codes)[at_visit]) > 0
    respelt = (are_mixed(tree, tags.codes) & ~are_two_trees)[tree]
    source = np.where(respelt, row_with_same(tree, respelt), np.arange(len(trees)))
    changed = np.flatnonzero(tags.codes != tags.codes[source])
    if not len(changed):
        return trees
    findings.add("tag-spellings", **trees.at(changed, "tree"), examples=[tags[changed[0]], tags[source[changed[0]]]])
    return trees.with_columns(tree=tags[source])


def with_single_stems_numbered(rows: PairedRows, findings: Findings) -> PairedRows:
    """Match a stem that has no number, as its tree had no other, to one of the tree's stems at the other visit.

    It is the lowest number of the later visit, or the nearest in size of the earlier.
    """
    table = rows.table
    if STEM not in table or PART not in table:
        return rows
    stems = table.labels(STEM)
    is_unmatched = rows.is_compared & (rows.at_other_visit() < 0)
    at_visit = combined(rows.tree, pd.factorize(rows.visit)[0])
    is_single = is_unmatched & rows.is_live & stems.isna() & (np.bincount(at_visit)[at_visit] == 1)
    diameter = key_of(table, "dbh")
    if diameter:
        is_single &= ~is_unwritten(table, diameter)  # a row with no dbh is for the whole tree
    single = rows.at_other_visit(is_single, rows.tree)
    candidates = np.flatnonzero(is_unmatched & ~stems.isna() & (single >= 0) & (rows.is_live | (rows.visit == SECOND)))
    if not len(candidates):
        return rows

    dbh = loose_numbers(table, "dbh")
    gap = np.where(rows.visit == FIRST, np.abs(dbh - dbh[single]), 0)
    numbers = table.readable_numbers(STEM)[0]
    candidates = candidates[np.lexsort([np.asarray(stems[candidates], str), numbers[candidates], gap[candidates]])]
    matched, best = np.unique(single[candidates], return_index=True)
    findings.add("stem-without-number", **table.at(matched, STEM))
    match_of_stem = np.full(rows.stem.max() + 1, -1)
    match_of_stem[rows.stem[matched]] = candidates[best]
    source = np.where(match_of_stem[rows.stem] < 0, np.arange(len(table)), match_of_stem[rows.stem])
    return rows.with_columns(**{PART: table.labels(PART)[source]})


def without_skipped_trees(rows: PairedRows, findings: Findings) -> PairedRows:
    """Leave out of both visits a tree whose row was skipped at one. It would otherwise die, or be recruited."""
    skipped = rows.table.flags(SKIPPED)
    is_alone = (rows.at_other_visit(skipped) >= 0) & ~skipped
    if not is_alone.any():
        return rows
    findings.add("other-visit-skipped", **rows.table.at(is_alone), n_trees=is_alone.sum())
    return replace(rows, table=marked(rows.table, is_alone, NO_TREE))


def warn_of_new_tags(rows: PairedRows, findings: Findings) -> None:
    """Warn of plots on which no tag is found again."""
    plots = rows.table.labels("plot")
    is_tagged = rows.is_live & ~rows.table.labels("tree").isna()
    n_first = np.bincount(plots.codes, is_tagged & (rows.visit == FIRST))
    n_second = np.bincount(plots.codes, is_tagged & (rows.visit == SECOND))
    n_found_again = np.bincount(plots.codes, rows.at_other_visit(codes=rows.tree) >= 0)
    has_enough_trees = np.minimum(n_first, n_second) >= threshold("plots-tagged-anew", "fewest_trees")
    retagged = np.flatnonzero(has_enough_trees & (n_found_again == 0))
    if len(retagged):
        findings.add(
            "plots-tagged-anew",
            **rows.table.at(None, "tree"),
            fixes=[Fix("ignore", {"ignore": [rows.table.header("tree")]})],
            plots=plots.categories[retagged],
        )


def warn_of_odd_histories(rows: PairedRows, findings: Findings) -> None:
    """Warn of trees that came back to life, and of trees that both visits missed.

    The first are not mended, as the tree may have sprouted, or its tag may have gone to another.
    """
    lives_again = np.where(
        rows.visit == FIRST,
        ~rows.stem_has(rows.is_live, FIRST) & rows.stem_has(rows.is_live, SECOND),
        ~rows.stem_has(rows.is_live, SECOND) & rows.stem_has(rows.is_live, AFTER),
    )
    revived = rows.is_compared & rows.has_status(*DEATHS) & lives_again
    if revived.any():
        findings.add("dead-then-live", **rows.table.at(revived), n_trees=revived.sum())

    was_known = (rows.is_live & (rows.visit == BEFORE)) | (rows.has_status("missing") & (rows.visit == FIRST))
    was_seen = rows.stem_has(rows.is_live | rows.has_status(*DEATHS), FIRST, SECOND)
    missed = was_known & ~was_seen & rows.stem_has(rows.is_live, AFTER)
    if missed.any():
        findings.add("trees-missed-twice", **rows.table.at(missed), n_trees=len(np.unique(rows.stem[missed])))


def with_removals_marked(rows: PairedRows, findings: Findings) -> PairedRows:
    """Add the column IS_REMOVED, and report the losses that count as mortality although they may not be.

    A tree that is cut as a whole often has one row for all its stems, so a stem with no row follows its tree.
    """
    is_cut = rows.has_status(*REMOVALS) & np.isin(rows.visit, (BETWEEN, SECOND))
    is_unlisted = ~rows.stem_has(True, SECOND) & ~rows.stem_has(rows.has_status(*DEATHS), BETWEEN)
    tree_is_cut = row_with_same(rows.tree, is_cut) >= 0
    is_cut_later = rows.stem_has(is_cut, BETWEEN, SECOND) | (is_unlisted & tree_is_cut)
    is_removed = np.where(rows.visit == FIRST, is_cut_later, is_cut)

    is_tagged = ~rows.table.labels("tree").isna()
    died = (rows.visit == FIRST) & rows.is_live & is_tagged & ~rows.is_survivor & ~is_removed
    missing = died & (rows.at_other_visit(rows.has_status("missing")) >= 0)
    if missing.any():
        findings.add("lost-trees-as-dead", **rows.table.at(missing), n_trees=missing.sum(), has_row=True)
    unlisted = died & is_unlisted
    if unlisted.any():
        place = rows.table.at(unlisted)
        findings.add("lost-trees-as-dead", level="note", **place, n_trees=unlisted.sum(), has_row=False)
    may_be_cut = died & rows.stem_has(mentioning(rows.table, REMOVALS), BETWEEN, SECOND)
    if may_be_cut.any():
        findings.add("mortality-may-be-cut", **rows.table.at(may_be_cut), n_trees=may_be_cut.sum())
    return rows.with_columns(**{IS_REMOVED: is_removed * _share_cut(rows, is_cut)})


def _share_cut(rows: PairedRows, is_cut: np.ndarray) -> np.ndarray:
    """Find the share of a tally's lost trees that were cut. A cut row with no count stands for all the rest."""
    share = np.ones(len(is_cut))
    if TALLY not in rows.table:
        return share
    tally = rows.table.readable_numbers(TALLY)[0]

    def n_trees(among: np.ndarray, visit: float, if_blank: float = 0) -> np.ndarray:
        return np.bincount(rows.stem, np.nan_to_num(tally, nan=if_blank) * (among & (rows.visit == visit)))[rows.stem]

    lost = np.nan_to_num(tally, nan=1) - n_trees(rows.is_live, SECOND, if_blank=1)
    cut = n_trees(is_cut, SECOND) + n_trees(is_cut, BETWEEN)
    cut = np.where(cut > 0, cut, lost - n_trees(rows.has_status("dead", "fallen"), SECOND))
    return np.divide(cut, lost, out=share, where=(rows.visit == FIRST) & (lost > 0)).clip(0, 1)
