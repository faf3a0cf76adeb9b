"""What the rows of a plot with no trees say of it: that it was not measured, or that it truly has none."""

import re
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..findings import Findings
from ..labels import relabel
from ..tables.table import NO_TREE, Table
from ..tables.vocabulary import STATUS_WORDS, words_in
from .columns import SKIPPED, TALLY, WRITTEN_STATUS, Purpose, is_text, is_unwritten, key_of, plot_visits
from .inventory import OF_TREES
from .statuses import marked
from .visits import N_ROWS

ROWS = f"{OF_TREES}_rows"  # a plot's `Rows`
SAID = f"{OF_TREES}_said"  # a telling cell of a plot's row with no tree, after its header and a line break


class Rows(IntEnum):
    """What the tree table has for a plot."""

    TREES = 0
    NONE = 1
    ALL_MISSING = 2
    NO_TREE = 3  # only rows that hold none
    ALL_CODED = 4  # only rows with a code, such as 999, in place of the diameter


class Mark(NamedTuple):
    """What a text says of a plot. 'Non-forest, not visited' says both."""

    is_unmeasured: bool
    is_treeless: bool


@cache
def _one_of(name: str) -> str:
    return "(?:" + "|".join(word.replace("-", r"\w*") for word in STATUS_WORDS[name]) + ")"


def mentions(text: str, name: str) -> bool:
    """Say whether a text has a word of this list of status words."""
    return re.search(rf"\b{_one_of(name)}\b", " ".join(words_in(text))) is not None


def mark_in(text: str) -> Mark:
    """Read a cell or a header. 'No measurable trees' is about the trees, and 'trees not measured' about the work."""
    words = " ".join(words_in(text))
    negated = rf"\b{_one_of('not')} (?:{_one_of('between')} )*"
    rest, n_treeless = re.subn(rf"{negated}(?:{_one_of('visited')} )?{_one_of('trees')}\b(?! data)", "", words)
    is_unmeasured = mentions(rest, "not_measured") or bool(re.search(rf"{negated}{_one_of('visited')}\b", rest))
    is_unmeasured |= n_treeless > 0 and "trees measured" in words  # which may be for want of time
    return Mark(is_unmeasured, n_treeless > 0 or mentions(rest, "too_small" if is_unmeasured else "treeless"))


@dataclass(frozen=True)
class RemarksAsDiameters:
    """A plot's only row may say 'inaccessible' or 'no trees' in place of a diameter. That cell holds no number."""

    def apply(self, table: Table, findings: Findings) -> Table:
        key = key_of(table, "dbh")
        if key is None or not is_text(table, key):
            return table
        labels = table.labels(key)
        in_words = labels.isin(labels.categories[labels.categories.str.fullmatch(r"\D{4,}")])
        if not in_words.any():
            return table
        plot = plot_visits(table)
        remarks = labels[in_words & (np.bincount(plot) == 1)[plot]].unique()
        return replace(table, blanks=table.blanks | {text for text in remarks if any(mark_in(text))})


def with_marks(plots: Table, trees: Table, tree_plot: np.ndarray, purpose: Purpose) -> tuple[Table, Table]:
    """Give each plot its `ROWS` and what is `SAID` of it. A row that only says 'not measured' is then no tree."""
    n_plots, status = len(plots), trees.labels("status")
    n_rows = np.bincount(tree_plot, trees.frame.get(N_ROWS), n_plots)
    is_bare = np.array(status == NO_TREE)
    alone = np.flatnonzero((n_rows == 1)[tree_plot])
    is_bare[alone] |= _hold_no_tree(trees.take(alone), purpose)
    bare, said = np.flatnonzero(is_bare), np.full(n_plots, None, object)
    if len(bare):
        said[tree_plot[bare]] = _telling_cells(trees.take(bare))
        unknown = [text for text in status[bare].dropna().unique() if mark_in(text).is_unmeasured]
        trees = marked(trees, is_bare & status.isin(unknown), NO_TREE)

    def count(rows: np.ndarray) -> np.ndarray:
        return np.bincount(tree_plot[rows], minlength=n_plots)

    # Trees that are set aside for a fault were measured all the same. A lone row at fault may be a remark.
    is_set_aside = trees.flags(SKIPPED) & (n_rows > 1)[tree_plot]
    cases = {
        Rows.NONE: n_rows == 0,
        Rows.ALL_CODED: count(_have_coded_dbh(trees, purpose)) >= n_rows,
        Rows.NO_TREE: count(is_bare & ~is_set_aside) >= n_rows,
        Rows.ALL_MISSING: (count(np.asarray(status == "missing")) >= n_rows) & (n_rows > 2),
    }
    rows = np.select(list(cases.values()), list(cases), Rows.TREES).astype(np.int8)
    codes, texts = pd.factorize(said)
    return plots.with_columns(**{ROWS: rows, SAID: relabel(codes, list(texts))}), trees


def _have_coded_dbh(trees: Table, purpose: Purpose) -> np.ndarray:
    """Mark the rows that may be live trees, and whose diameter is a code that stands for 'not measured'."""
    key, status = key_of(trees, "dbh"), trees.labels("status")
    if not trees.blanks or key is None or key in trees.twins or (purpose.totalled and key not in purpose.totalled):
        return np.zeros(len(trees), bool)
    written = replace(trees, blanks=frozenset()).readable_numbers(key)[0]
    is_word = np.isnan(written) & trees.labels(key).isin(list(trees.blanks))
    is_coded = is_unwritten(trees, key) & ((np.abs(written) > 0) | is_word)
    return np.asarray(is_coded & (status.isna() | status.isin(["live", NO_TREE])) & (trees.labels(TALLY) != "0"))


def _hold_no_tree(rows: Table, purpose: Purpose) -> np.ndarray:
    """Mark the rows with no size and no tag."""
    sizes = [key for key in (key_of(rows, "dbh"), *purpose.totalled) if key and key in rows and key not in rows.twins]
    if not sizes or not len(rows) or "tree" in rows.twins:
        return np.zeros(len(rows), bool)
    return np.all([rows.labels("tree").isna(), *(is_unwritten(rows, key) for key in sizes)], axis=0)


def _telling_cells(rows: Table) -> np.ndarray:
    """For each row, a cell which says that its plot was not measured, or else one which says that it has no trees."""
    found = np.full((2, len(rows)), None, object)
    for key in (*rows.headers, WRITTEN_STATUS):
        is_read = key in rows and key not in rows.ignored and key not in rows.twins and is_text(rows, key)
        if not is_read or key in ("plot", rows.aliases.get("plot")) or mentions(key, "not_the_plot"):
            continue
        labels = rows.labels(key)
        for text in labels.dropna().unique() if key != "status" else ():
            found[np.ix_(mark_in(text), np.asarray(labels == text))] = f"{rows.header(key)}\n{text}"
    return np.where(pd.isna(found[0]), found[1], found[0])
