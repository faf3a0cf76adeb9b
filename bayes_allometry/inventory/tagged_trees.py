"""The rows of a field sheet that are of one stem at different visits.

One stem that the visits name in two ways. It would otherwise die, and be recruited.

What became of the trees that are no longer counted.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..findings import Findings, Option, count
from ..labels import combined
from ..tables.table import NO_TREE, Table
from ..tables.units import UNITS
from .columns import CARRIED_ERRORS, IS_REMOVED, PART, STEM, TALLY, are_mixed, is_unwritten, key_of, loose_numbers
from .screening import skipped_rows
from .statuses import DEATHS, REMOVALS, marked, mentioning

BEFORE, FIRST, BETWEEN, SECOND, AFTER = -1, 0, 0.5, 1, 2  # a row's visit, against the two that are compared


@dataclass(frozen=True)
class PairedRows:
    """A tree table with all its visits, of which two are compared."""

    table: Table
    when: np.ndarray  # (rows,) as above, or NaN on a plot that is left out
    years: np.ndarray  # (rows,) between the two visits of the row's plot

    @cached_property
    def tree(self) -> np.ndarray:
        """A code for each tree. An untagged row is a tree of its own."""
        tags = self.table.labels("tree").codes
        return combined(self.table.labels("plot").codes, tags, np.where(tags < 0, np.arange(len(tags)), -1))

    @cached_property
    def stem(self) -> np.ndarray:
        return combined(self.tree, self.table.labels(PART).codes)

    @cached_property
    def is_live(self) -> np.ndarray:
        return self.has_status("live")

    @cached_property
    def is_compared(self) -> np.ndarray:
        return np.isin(self.when, (FIRST, SECOND))

    @cached_property
    def dbh(self) -> np.ndarray:
        return self.table.measure("dbh", UNITS["cm"])

    @cached_property
    def twin(self) -> np.ndarray:
        """The stem's live row at the other of the two visits, or -1."""
        return self.at_other_visit(self.is_live)

    def has_status(self, *statuses: str) -> np.ndarray:
        return np.asarray(self.table.labels("status").isin(statuses))

    def at_other_visit(self, among: np.ndarray, codes: np.ndarray | None = None) -> np.ndarray:
        """For each compared row, one of these rows that has its code at the other visit, or -1."""
        return twins(self.stem if codes is None else codes, self.when, among)

    def at(self, among: np.ndarray, *when: float) -> np.ndarray:
        """Whether each row's stem has one of these rows at one of these times."""
        return row_with_same(self.stem, among & np.isin(self.when, when)) >= 0

    def take(self, rows: np.ndarray) -> "PairedRows":
        return PairedRows(self.table.take(rows), self.when[rows], self.years[rows])

    def with_columns(self, **columns: object) -> "PairedRows":
        return replace(self, table=self.table.with_columns(**columns))

    def with_errors(self, rows: np.ndarray, dbh: np.ndarray, sds: Mapping[str, np.ndarray]) -> "PairedRows":
        """Of the diameters that were estimated for these rows, by kind."""
        columns = {}
        for kind, sd in sds.items():
            key = CARRIED_ERRORS[kind]
            columns[key] = self.table.numbers(key).copy() if key in self.table else np.zeros(len(self.table))
            columns[key][rows] = sd / dbh
        return self.with_columns(**columns)


def row_with_same(codes: np.ndarray, among: np.ndarray) -> np.ndarray:
    """For each row, one of these rows that has its code, or -1."""
    found = np.full(codes.max(initial=-1) + 1, -1)
    found[codes[among]] = np.flatnonzero(among)
    return found[codes]


def twins(codes: np.ndarray, visit: np.ndarray, among: np.ndarray | bool = True) -> np.ndarray:
    """For each row of the first or the second visit, one of these rows that has its code at the other, or -1."""
    first, second = (row_with_same(codes, among & (visit == each)) for each in (FIRST, SECOND))
    return np.select([visit == FIRST, visit == SECOND], [second, first], -1)


def with_lengths(table: Table, quantity: str, rows: np.ndarray, cm: np.ndarray) -> Table:
    """With new values in these rows, in the column's own unit and under each of its names."""
    if (found := table.column_of(quantity, UNITS["cm"])) is None or not len(rows):
        return table
    key, unit = found
    values = table.numbers(key).copy()
    values[rows] = cm / unit.factor_to(UNITS["cm"])
    origin = table.aliases.get(key, key)
    names = [name for name in table.columns if table.aliases.get(name, name) == origin]
    return table.with_columns(**dict.fromkeys(names, values * (np.pi if key in table.girths else 1)))


def with_tags_spelt_alike(trees: Table, visit: np.ndarray, findings: Findings) -> Table:
    """'1' and '001', or 'a 7' and 'A7', are one tag, unless one visit of the plot has both."""
    tags = trees.labels("tree")
    plain = tags.categories.str.lower().str.replace(" ", "").str.replace(r"(^|[^\d.])0+(\d)", r"\1\2", regex=True)
    if plain.is_unique:
        return trees
    tree = combined(trees.labels("plot").codes, np.append(pd.factorize(plain)[0], -1)[tags.codes])
    at_visit = combined(tree, visit)
    are_two = np.bincount(tree, are_mixed(at_visit, tags.codes)[at_visit]) > 0
    respelt = (are_mixed(tree, tags.codes) & ~are_two)[tree]
    source = np.where(respelt, row_with_same(tree, respelt), np.arange(len(trees)))
    if not (changed := np.flatnonzero(tags.codes != tags.codes[source])).size:
        return trees
    findings.notice(
        f"{trees.name}, {trees.rows(changed)}: tags such as '{tags[changed[0]]}' and '{tags[source[changed[0]]]}' at "
        "different visits of a plot are taken as one tree's."
    )
    return trees.with_columns(tree=tags[source])


def with_single_stems_numbered(rows: PairedRows, findings: Findings) -> PairedRows:
    """A stem with no number, as its tree had no other: the lowest number later on, or the nearest in size earlier."""
    table = rows.table
    if STEM not in table or PART not in table:
        return rows
    is_blank, everywhere = table.labels(STEM).isna(), np.ones(len(table), bool)
    is_unmatched = rows.is_compared & (rows.at_other_visit(everywhere) < 0)
    at_visit = combined(rows.tree, pd.factorize(rows.when)[0])
    single = is_unmatched & rows.is_live & is_blank & (np.bincount(at_visit)[at_visit] == 1)
    if diameter := key_of(table, "dbh"):
        single &= ~is_unwritten(table, diameter)  # a row with no dbh is for the whole tree
    own = rows.at_other_visit(single, rows.tree)
    others = np.flatnonzero(is_unmatched & ~is_blank & (own >= 0) & (rows.is_live | (rows.when == SECOND)))
    if not len(others):
        return rows
    dbh, stems = loose_numbers(table, "dbh"), table.labels(STEM)
    gap = np.where(rows.when == FIRST, np.abs(dbh - dbh[own]), 0)
    in_order = np.lexsort([np.asarray(stems[others], str), table.readable_numbers(STEM)[0][others], gap[others]])
    matched, first = np.unique(own[others[in_order]], return_index=True)
    findings.notice(
        f"{table.name}, {table.rows(matched)}: a tree's only stem has no '{table.header(STEM)}'. It is taken as the "
        "lowest number of the later visit, or as the nearest in size of the earlier. If it is another, fill it in."
    )
    source = np.full(rows.stem.max() + 1, -1)
    source[rows.stem[matched]] = others[in_order][first]
    source = np.where(source[rows.stem] < 0, np.arange(len(table)), source[rows.stem])
    return rows.with_columns(**{PART: table.labels(PART)[source]})


def warn_of_new_tags(rows: PairedRows, findings: Findings) -> None:
    """Plots on which no tag is found again, though both visits have several live trees."""
    plots, tagged = rows.table.labels("plot"), rows.is_live & ~rows.table.labels("tree").isna()
    is_found = rows.at_other_visit(np.ones(len(tagged), bool), rows.tree) >= 0
    first, second = (np.bincount(plots.codes, tagged & (rows.when == when)) for when in (FIRST, SECOND))
    if (renewed := (np.minimum(first, second) >= 3) & (np.bincount(plots.codes, is_found) == 0)).any():
        header = rows.table.header("tree")
        findings.warn(
            f"No tag in '{header}' is at both visits of {count(renewed.sum(), 'plot')}, such as "
            f"{plots.categories[int(np.argmax(renewed))]}, so all their trees count as lost and replaced. If they "
            f"are the same trees, give each one tag. For the net change alone, add {Option('ignore', header)}."
        )


def without_skipped_trees(rows: PairedRows, findings: Findings) -> PairedRows:
    """A tree whose row was skipped at one visit is left out of both. It would otherwise die, or be recruited."""
    skipped = skipped_rows(rows.table)
    if not (lone := (rows.at_other_visit(skipped) >= 0) & ~skipped).any():
        return rows
    findings.warn(
        f"{rows.table.name}, {rows.table.rows(lone)}: {Option('skip_bad_rows', True)} left out the other visit of "
        f"{count(lone.sum(), 'tree')}, so this one is left out too. Neither stock nor any part of the change has them."
    )
    return PairedRows(marked(rows.table, lone, NO_TREE), rows.when, rows.years)


def with_removals_marked(rows: PairedRows, findings: Findings) -> PairedRows:
    """A tree that is cut as a whole often has one row for all its stems, so a stem with no row follows its tree."""
    is_cut = rows.has_status(*REMOVALS) & np.isin(rows.when, (BETWEEN, SECOND))
    is_unlisted = ~rows.at(np.ones(len(is_cut), bool), SECOND) & ~rows.at(rows.has_status(*DEATHS), BETWEEN)
    cut_later = rows.at(is_cut, BETWEEN, SECOND) | (is_unlisted & (row_with_same(rows.tree, is_cut) >= 0))
    is_removed = np.where(rows.when == FIRST, cut_later, is_cut)

    lost = (rows.when == FIRST) & rows.is_live & (rows.twin < 0) & ~is_removed & ~rows.table.labels("tree").isna()
    remedy = (
        "For any that was felled, give a row with the status 'cut'. For any that was alive, give one with the status "
        "'live', and leave its dbh blank if it was not measured."
    )
    if (missing := lost & (rows.at_other_visit(rows.has_status("missing")) >= 0)).any():
        findings.warn(
            f"Mortality includes {count(missing.sum(), 'tree')} whose status at the second visit is 'missing' "
            f"({rows.table.name}, {rows.table.rows(missing)}). {remedy}"
        )
    if (unlisted := lost & is_unlisted).any():
        findings.notice(f"Mortality includes {count(unlisted.sum(), 'tree')} with no row at the second visit. {remedy}")
    if (doubtful := lost & rows.at(mentioning(rows.table, REMOVALS), BETWEEN, SECOND)).any():
        findings.warn(
            f"Mortality includes {count(doubtful.sum(), 'tree')} whose later status speaks of cutting "
            f"({rows.table.name}, {rows.table.rows(doubtful)}). If they were felled, add "
            f"{Option('status', {'CODE': 'cut'})}."
        )
    return rows.with_columns(**{IS_REMOVED: is_removed * _share_cut(rows, is_cut)})


def _share_cut(rows: PairedRows, is_cut: np.ndarray) -> np.ndarray:
    """Of the trees that a tally has lost. A cut row with no count stands for all that no other row accounts for."""
    share = np.ones(len(is_cut))
    if TALLY not in rows.table:
        return share
    tally = rows.table.readable_numbers(TALLY)[0]

    def summed(among: np.ndarray, blank: float, when: float = SECOND) -> np.ndarray:
        return np.bincount(rows.stem, np.nan_to_num(tally, nan=blank) * (among & (rows.when == when)))[rows.stem]

    lost = np.nan_to_num(tally, nan=1) - summed(rows.is_live, 1)
    cut = summed(is_cut, 0) + summed(is_cut, 0, BETWEEN)
    cut = np.where(cut > 0, cut, lost - summed(rows.has_status("dead", "fallen"), 0))
    return np.divide(cut, lost, out=share, where=(rows.when == FIRST) & (lost > 0)).clip(0, 1)


def warn_of_revivals(rows: PairedRows, findings: Findings) -> None:
    """Not mended, as the tree may have sprouted, or its tag may have gone to another."""
    is_dead = rows.is_compared & rows.has_status(*DEATHS)
    revived = is_dead & np.where(
        rows.when == FIRST,
        ~rows.at(rows.is_live, FIRST) & rows.at(rows.is_live, SECOND),
        ~rows.at(rows.is_live, SECOND) & rows.at(rows.is_live, AFTER),
    )
    if revived.any():
        findings.warn(
            f"{rows.table.name}, {rows.table.rows(revived)}: {count(revived.sum(), 'tree')} recorded as dead or cut "
            "and live at a later visit. Each counts as lost, and then as a recruit. For any that was alive all along, "
            "write 'live', and leave its dbh blank if it was not measured. Give a new stem a new tag."
        )
