"""Rows that share a tag: the stems of one tree, namesakes in two subplots, or copies.

Rows that stand for several trees of one size.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..findings import Findings, Option, count, naming
from ..labels import coded, combined
from ..tables.table import Table, relabel
from .columns import COPY, PART, STEM, SUBPLOT, TALLY, Purpose, are_repeats, key_of, loose_numbers
from .inventory import Inventory


def with_stems_told_apart(trees: Table, visit: np.ndarray, purpose: Purpose, findings: Findings) -> Table:
    """With a `PART` wherever a tag alone would name two counted rows at one visit of a plot."""
    if "tree" not in trees:
        return trees
    tags = trees.labels("tree").codes
    if len(trees.labels("tree").categories) == (tags >= 0).sum():
        return trees
    counted = np.asarray(trees.labels("status").isin(list(purpose.statuses))) & (tags >= 0)
    key = combined(trees.labels("plot").codes, visit, tags)
    if not are_repeats(key).any():
        return trees
    key = combined(key, np.where(counted, -1, np.arange(len(trees))))  # a row that does not count repeats none
    for column in (STEM, SUBPLOT, *purpose.conditioned, *purpose.reported):
        n_repeats = are_repeats(parts := combined(key, trees.labels(PART).codes)).sum()
        if not n_repeats:
            return trees
        if column in trees and are_repeats(combined(parts, trees.labels(column).codes)).sum() < n_repeats:
            trees = _with_part(replace(trees, told_apart_by=(*trees.told_apart_by, column)), trees.labels(column))
            if column == STEM:
                findings.notice(
                    f"{trees.name}: '{trees.header(STEM)}' numbers the stems of a tree. Each stem is predicted as a "
                    "tree of its own, and the stems are added up."
                )
    key = combined(key, trees.labels(PART).codes)
    if not (twice := are_repeats(key)).any():
        return trees
    if not any(layout.stems_share_tags for layout in trees.layouts):
        _raise_repeats(trees, key, twice, counted, findings)
    rank = pd.Series(-loose_numbers(trees, "dbh")).fillna(0).groupby(key).rank(method="first").to_numpy(int)
    return _with_part(trees, coded(rank - 2, pd.Index([str(i) for i in range(2, rank.max() + 1)])))


def _with_part(trees: Table, labels: pd.Categorical) -> Table:
    old = trees.labels(PART)
    codes = combined(old.codes, labels.codes)
    first = np.flatnonzero(~are_repeats(codes))
    names = [
        "/".join(part for part in pair if isinstance(part, str)) for pair in zip(old[first], labels[first], strict=True)
    ]
    return trees.with_columns(**{PART: relabel(codes, [name or None for name in names])})


def _raise_repeats(trees: Table, key: np.ndarray, twice: np.ndarray, counted: np.ndarray, findings: Findings) -> None:
    """A column that is only like a tag, and that few rows repeat, does not stop a run."""
    header, diameter = trees.header("tree"), key_of(trees, "dbh")
    copies = twice & (diameter is not None and are_repeats(combined(key, trees.labels(diameter).codes)))
    are_copies = bool((copies == twice).all())
    problem = f"{naming('tree', trees.labels('tree')[twice].unique(), 'is')} listed more than once on one plot"
    remedies = [f"If each row is a stem of its own, add {Option('ignore', header)}."]
    telling = _telling_apart(trees, key, twice)
    if telling is not None:
        other = trees.header(telling)
        remedies.insert(
            0,
            f"'{other}' tells them apart. If it names visits, add {Option('map', {other: 'census'})}. If plots are "
            f"numbered anew in each of its classes, add {Option('map', {other: 'plot_group'})}. If it numbers stems, "
            f"add {Option('map', {other: 'stem'})}.",
        )
    if copies.any():
        remedies.insert(0, f"The diameter is repeated too in {trees.rows(copies)}. Remove any that is a copy.")
    is_tag = "tree" not in trees.aliases or "tree" in trees.mapped
    if is_tag or (telling is not None and twice.sum() > 0.3 * counted.sum()):
        raise trees.error(twice, problem, " ".join(remedies), are_trees=not are_copies)
    findings.warn(
        f"{trees.name}, {trees.rows(twice)}: {problem}, by '{header}'. The {count(twice.sum(), 'further row')} are "
        f"counted as stems. {' '.join(remedies)}"
    )


def _telling_apart(trees: Table, key: np.ndarray, twice: np.ndarray) -> str | None:
    """The unused column with the fewest values under which the tags do not repeat.

    One that parts the sheet into long blocks need only explain some of the repeats, as there may be two such columns.
    """
    used = {*trees.aliases.values(), "plot", "tree", "species", key_of(trees, "dbh"), key_of(trees, "height")}
    found = {}
    for column in (column for column in trees.headers if column not in used | trees.ignored | set(trees.twins)):
        labels = trees.labels(column)
        if len(labels.categories) <= min(50, len(trees) / 2):
            left = are_repeats(combined(key, labels.codes)).sum() / twice.sum()
            if left <= 0.1 or (left <= 0.8 and (np.diff(labels.codes) != 0).mean() < 0.1):
                found[column] = left > 0.1, len(labels.categories)
    return min(found, key=lambda column: found[column], default=None)


_MOST_COPIES = 100  # beyond which a row's residual errors have as good as averaged out


def with_tallies_spread(inventory: Inventory, findings: Findings) -> Inventory:
    """A row of n trees becomes k = min(n, 100) rows that each stand for n / k, as each tree has its own errors."""
    trees = inventory.trees
    if TALLY not in trees:
        return inventory
    tally, header = trees.numbers(TALLY), trees.header(TALLY)
    if (tally < 0).any():
        raise trees.error(tally < 0, f"'{header}' is negative", "Correct it.")
    if (blank := np.isnan(tally)).any() and not any("count" in layout.zero_is_blank for layout in trees.layouts):
        findings.warn(
            f"{trees.name}, {trees.rows(blank)}: '{header}' is blank, so each of these {count(blank.sum(), 'row')} is "
            "taken as one tree. Write 0 where there is none."
        )
    tally = np.where(blank, 1, tally)
    copies = _copies(tally)
    rows = np.repeat(np.arange(len(trees)), copies)
    spread = inventory.keep_trees(rows)
    number = np.arange(len(rows)) - (np.cumsum(copies) - copies)[rows]
    return replace(
        spread,
        trees=spread.trees.with_columns(**{COPY: np.where(number > 0, number, np.nan)}),
        trees_per_ha=spread.trees_per_ha * (tally / copies)[rows],
    )


def trees_per_row(trees: Table) -> np.ndarray:
    """n / k, once the tallies are spread."""
    tally = np.nan_to_num(trees.numbers(TALLY), nan=1) if TALLY in trees else np.ones(len(trees))
    return tally / _copies(tally)


def _copies(tally: np.ndarray) -> np.ndarray:
    return np.clip(np.ceil(tally), 1, _MOST_COPIES).astype(int)
