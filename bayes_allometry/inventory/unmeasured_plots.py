"""Telling the plots that were not measured from those that have no trees. The first are left out, the second are zeros.

Each column is read on the empty plots, beside what it holds on the others. Words and flags settle it. A blank or a
code that only empty plots have leaves a doubt, unless the column describes the trees, by its header or its values.
"""

from collections.abc import Collection, Iterator
from enum import Enum
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..findings import Findings, Fix, threshold
from ..findings.finding import HARDLY
from ..io.grid import looks_numeric
from ..tables.table import Table
from ..tables.units import UNITS
from ..tables.vocabulary import Match, header_match, hints_at, is_named, words_in
from .columns import is_text, key_of, plot_size_columns
from .design_columns import field_plots, ignoring, own_columns, part_table
from .inventory import VISIT, Inventory
from .plot_marks import ROWS, SAID, Rows, mark_in, mentions
from .statuses import yes_or_no
from .visits import IS_LEFT_OUT


class Says(Enum):
    """What a cell says of a plot that has no trees."""

    UNMEASURED = "it was not measured"
    DOUBTFUL = "it may not have been"
    TREELESS = "it has none"


class Sign(NamedTuple):
    """Cells of one column that say the same of some plots at some visits."""

    says: Says
    parts: np.ndarray  # a mask
    header: str
    cell: str | None = None  # None for a blank


def measured_plots(
    inventory: Inventory,
    totalled: Collection[str],
    findings: Findings,
    is_inside: np.ndarray | bool = True,
    is_two_phase: bool = False,
) -> np.ndarray:
    """Mark the plots that stay in the sample. One that was not measured at either of two visits is left out of both.

    Only the plots that are `is_inside` the run's conditions are asked about.
    """
    parts, part_plot, n_plots = part_table(inventory), inventory.part_plot, len(inventory.plot_names)
    if ROWS not in parts:  # FIADB says itself what was sampled
        return np.ones(n_plots, bool)

    def whole(mask: np.ndarray) -> np.ndarray:
        return (np.bincount(part_plot, mask, n_plots) > 0)[part_plot]

    is_blank, is_empty = _empty(parts, inventory, totalled)
    is_field = field_plots(parts)
    is_meant = is_field if is_two_phase and is_field is not None else np.ones(len(parts), bool)
    is_empty &= is_meant  # the design accounts for the points of a first phase
    signs = list(_signs(parts, inventory, totalled, is_blank & is_meant, is_empty, is_meant & ~whole(is_empty)))
    is_treeless = np.any([is_empty & False, *(sign.parts for sign in signs if sign.says is Says.TREELESS)], axis=0)
    is_out, is_asked = whole(parts.flags(IS_LEFT_OUT)), np.zeros(len(parts), bool)

    def ask(code: str, mask: np.ndarray, **details: object) -> None:
        mask = mask & ~is_out & ~is_asked & np.broadcast_to(is_inside, n_plots)[part_plot]
        if mask.any():
            moves = _share(whole(mask), ~is_out, parts)
            findings.add(code, **{**parts.at(mask), **details}, plots=_names(parts, mask), moves=moves)
            is_asked[mask] = True
            is_out[whole(mask)] |= code in parts.answers.mend

    for sign in signs:
        # Land that is known to have no forest is often not visited, and is a zero all the same.
        mask = sign.parts & ~is_out & ~is_treeless
        if sign.says is Says.UNMEASURED and mask.any():
            is_first_phase = sign.header == parts.header("field") and is_field is not None
            place = parts.at(mask) | {"columns": [sign.header]}
            fixes = [Fix("twophase", {"design": "twophase"})] * is_first_phase
            fixes += [ignoring(sign.header)] if sign.cell else []
            findings.add("unmeasured-plots-left-out", **place, plots=_names(parts, mask), cell=sign.cell, fixes=fixes)
            is_out |= whole(mask)
    for sign in signs:
        mask = {Says.UNMEASURED: sign.parts, Says.DOUBTFUL: sign.parts & ~is_treeless}.get(sign.says)
        if mask is not None:
            ask("plot-not-measured", mask, columns=[sign.header], cell=sign.cell)
    # A plot table may list a whole network, beside the trees of some of its plots.
    rows, is_in = parts.frame[ROWS].to_numpy(), is_meant & ~is_out
    is_unexplained = is_empty & is_in & (rows == Rows.NONE) & ~(is_treeless | is_asked | is_blank)
    if is_unexplained.sum() >= max(2, threshold("many-empty-plots", "share") * is_in.sum()) and len(inventory.trees):
        n_trees = np.bincount(inventory.tree_part)
        if np.median(n_trees[n_trees > 0]) >= threshold("many-empty-plots", "trees_on_a_plot"):
            ask("many-empty-plots", is_unexplained, n_plots=n_plots)
    is_zero = np.isin(rows, [Rows.NONE, Rows.NO_TREE]) & is_meant & ~is_out & (len(inventory.trees) > 0)
    visit = parts.numbers(VISIT) if VISIT in parts else None
    for name, at_visit in ({None: True} if visit is None else {"first": visit == 0, "second": visit == 1}).items():
        if (is_zero & at_visit).any():
            findings.add("empty-plots", table=inventory.trees.name, plots=_names(parts, is_zero & at_visit), visit=name)
    return np.bincount(part_plot, is_out, n_plots) == 0


def _empty(parts: Table, inventory: Inventory, totalled: Collection[str]) -> tuple[np.ndarray, np.ndarray]:
    """Mark the parts whose own values are all blank, and those that have no trees or no value above zero."""
    keys = [key for key in totalled if key in parts and key not in inventory.trees]
    if not keys:
        return np.zeros(len(parts), bool), (parts.frame[ROWS] != Rows.TREES).to_numpy(copy=True)
    values = np.array([parts.readable_numbers(key)[0] for key in keys])
    return np.isnan(values).all(axis=0), ~np.nan_to_num(values).any(axis=0)


def _signs(
    parts: Table,
    inventory: Inventory,
    totalled: Collection[str],
    is_blank: np.ndarray,
    is_empty: np.ndarray,
    is_stocked: np.ndarray,
) -> Iterator[Sign]:
    rows = parts.frame[ROWS].to_numpy()
    if not is_stocked.any():
        return
    said = parts.frame[SAID]
    for text in said.dropna().unique():
        header, cell = text.split("\n", 1)
        yield from _in_words((said == text).to_numpy(bool, na_value=False) & is_empty, header, cell)
    stock = _stock(parts, inventory, totalled) if is_empty.any() else np.zeros(len(parts))
    for key in (*own_columns(parts), *plot_size_columns(parts)):
        is_read = is_empty.any() or is_named(key, "measured")
        if is_read and key not in totalled:
            signs = _in_column(parts, key, is_empty, is_stocked, stock)
            # A plot with no rows in the tree table has none of its cells, whether or not it was measured.
            yield from (sign for sign in signs if sign.cell or key in inventory.parts)
        if key not in totalled and is_empty.any() and mentions(parts.header(key), "stock"):
            yield from _in_stock(parts, key, is_empty, is_stocked)
    if is_blank.any():
        # Where zeros are written out, a blank is something else.
        says = Says.UNMEASURED if (is_empty & ~is_blank).any() else Says.DOUBTFUL
        yield Sign(says, is_blank, parts.header(next(iter(totalled))))
    yield Sign(Says.DOUBTFUL, is_empty & (rows == Rows.ALL_MISSING), inventory.trees.header("status"), "missing")
    if dbh := key_of(inventory.trees, "dbh"):
        yield Sign(Says.DOUBTFUL, is_empty & (rows == Rows.ALL_CODED), inventory.trees.header(dbh))


def _stock(parts: Table, inventory: Inventory, totalled: Collection[str]) -> np.ndarray:
    """Return a measure of how much each part holds: the value that is totalled, or else its basal area."""
    trees, key = inventory.trees, next(iter(totalled), "")
    if key in parts and key not in trees:
        return parts.readable_numbers(key)[0]
    dbh = None if key in trees else trees.column_of("dbh", UNITS["cm"])
    amounts = trees.readable_numbers(key)[0] if key in trees else trees.readable_numbers(dbh[0])[0] ** 2 if dbh else 1
    return np.bincount(inventory.tree_part, np.nan_to_num(amounts * inventory.trees_per_ha), len(parts))


def _rises_with(stock: np.ndarray, values: np.ndarray) -> bool:
    """Whether a column follows the stock of the plots that have any, as a canopy's height does."""
    ranks = pd.DataFrame({"stock": stock, "values": values})[stock > 0].dropna().rank()
    if (ranks.nunique() < 2).any():
        return False
    correlation = ranks.corr().to_numpy()[0, 1]
    return bool(correlation >= max(threshold("plot-not-measured", "correlation"), 2 / np.sqrt(len(ranks) - 1)))


def _in_stock(parts: Table, key: str, is_empty: np.ndarray, is_stocked: np.ndarray) -> Iterator[Sign]:
    """A plot table may give an empty plot as many trees, or as much basal area, as the others have."""
    values = parts.readable_numbers(key)[0]
    if (values[is_stocked] > 0).all() and key not in plot_size_columns(parts) and np.ptp(values[is_stocked]):
        has_trees = is_empty & (values > 0)
        if (values[has_trees] >= values[is_stocked].min()).any():
            yield Sign(Says.DOUBTFUL, has_trees, parts.header(key), parts.labels(key)[has_trees][0])


def _in_words(mask: np.ndarray, header: str, cell: str) -> Iterator[Sign]:
    for says, is_said in zip((Says.UNMEASURED, Says.TREELESS), mark_in(cell), strict=True):
        if is_said:
            yield Sign(says, mask, header, cell)


def _in_column(
    parts: Table, key: str, is_empty: np.ndarray, is_stocked: np.ndarray, stock: np.ndarray
) -> Iterator[Sign]:
    """Read the cells that the empty plots have."""
    labels, header = parts.labels(key), parts.header(key)
    usual = np.unique(labels.codes[is_stocked])
    of_header, is_of_a_part = mark_in(header), mentions(header, "not_the_plot")
    names_the_work = not is_of_a_part and (of_header.is_unmeasured or mentions(header, "visited"))
    names_the_land = not names_the_work and (of_header.is_treeless or header_match(header, "land_class") >= Match.WORD)
    if names_the_work and len(labels.categories) <= 3 and None not in map(yes_or_no, labels.categories):
        yield from _in_flag(labels, header, of_header.is_unmeasured, is_empty, is_stocked)
        return
    is_of_trees = mentions(header, "trees") and len(words_in(header)) > 1
    names_a_state = mentions(header, "plot_state") and not (is_of_trees or is_of_a_part)
    is_of_fieldwork = mentions(header, "fieldwork") or hints_at(header, "visit")
    is_of_stand = names_the_land or mentions(header, "of_the_stand") or len(header) <= 2  # such as N, G or Dg
    is_of_stand &= key not in plot_size_columns(parts)
    most_codes = min(threshold("plot-not-measured", "codes"), np.inf if names_a_state else is_stocked.sum() / 3)
    has_few_codes = len(usual) <= most_codes
    may_be_codes = has_few_codes and not is_of_fieldwork and (names_a_state or not (is_of_stand or is_of_a_part))
    many = max(is_empty.sum() / 2, threshold("plot-not-measured", "sharing"))
    own = np.setdiff1d(labels.codes[is_empty], usual)
    is_blank, is_unknown = np.zeros((2, len(parts)), bool)
    for code in own[: threshold("plot-not-measured", "most_texts")]:
        mask, cell = is_empty & (labels.codes == code), None if code < 0 else str(labels.categories[code])
        in_words = list(_in_words(mask, header, cell)) if cell and is_text(parts, key) and not is_of_a_part else []
        if in_words:
            yield from in_words
        elif cell is None:
            is_blank = mask & (is_of_fieldwork or names_a_state or not is_of_stand)
        elif names_the_land and not names_a_state and not is_of_a_part:
            if has_few_codes or not looks_numeric(cell) or not cell.strip("0.,"):  # unlike a cover of 80
                yield Sign(Says.TREELESS, mask, header, cell)
        elif may_be_codes or (mask.sum() >= many and not is_of_stand):
            is_unknown |= mask
    is_telling = names_a_state or names_the_work or is_of_fieldwork
    if is_unknown.any() and not is_telling and key not in plot_size_columns(parts):
        values = parts.readable_numbers(key)[0]
        is_unknown &= ~((values == 0) & _rises_with(stock, values))
    for mask in (is_blank, is_unknown):
        by_chance = (is_empty.sum() / (is_empty | is_stocked).sum()) ** mask.sum()
        if mask.any() and (is_telling or by_chance <= threshold("plot-not-measured", "chance")):
            yield Sign(Says.DOUBTFUL, mask, header, None if mask is is_blank else str(labels[mask][0]))


def _in_flag(
    labels: pd.Categorical, header: str, is_reversed: bool, is_empty: np.ndarray, is_stocked: np.ndarray
) -> Iterator[Sign]:
    """Read a column of yes and no, under a header such as 'measured' or, if `is_reversed`, 'inaccessible'."""
    answers = np.array([*map(yes_or_no, labels.categories), False], bool)[labels.codes]
    is_marked = answers == is_reversed
    # 'Trees measured: no' is as true of a plot that has none.
    may_be_either = mentions(header, "trees") or mentions(header, "finds")
    for has_cell in () if is_marked.all() else (True, False):
        mask = is_marked & (labels.isna() != has_cell)
        is_contradicted = (mask & is_stocked).any()
        if not (is_contradicted and has_cell and is_named(header, "measured")):
            mask = mask & is_empty
        if mask.any():
            says = Says.DOUBTFUL if is_contradicted or may_be_either else Says.UNMEASURED
            yield Sign(says, mask, header, labels[mask][0] if has_cell else None)


def _share(mask: np.ndarray, is_in: np.ndarray, parts: Table) -> float:
    """By how much a mean rises if these zeros go. Any stratum may hold most of the total, so the worst one counts."""
    stratum = parts.labels("stratum").codes + 1
    left = np.bincount(stratum, is_in & ~mask)
    shares = np.bincount(stratum, mask) / np.maximum(left, 1)
    return float(shares.max() if mask.sum() < HARDLY * left.sum() else mask.sum() / max(left.sum(), 1))


def _names(parts: Table, mask: np.ndarray) -> list[str]:
    return list(parts.labels("plot")[mask].unique())
