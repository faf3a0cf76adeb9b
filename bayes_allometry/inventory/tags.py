"""Rows that are not one tree each: those that share a tag, and those that stand for several trees of one size.

Rows that share a tag may be the stems of one tree, namesakes in two subplots, or copies.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..findings import Finding, Findings, Fix, RowError, threshold
from ..labels import coded, combined, distinct_rows, relabel
from ..tables.table import Table
from .columns import COPY, PART, STEM, SUBPLOT, TALLY, Purpose, are_repeats, key_of, loose_numbers
from .inventory import Inventory
from .steps import not_covered

_MOST_COPIES = 100  # of a tally's row, beyond which its residual errors have as good as averaged out


def with_stems_told_apart(trees: Table, visit: np.ndarray, purpose: Purpose, findings: Findings) -> Table:
    """Add a `PART` wherever a tag alone would name two counted rows at one visit of a plot.

    The columns that serve for it depend on the visits that a run uses, so no `Reading` holds them. They are found
    here and left in the table's `told_apart_by`, unless the purpose gives them.
    """
    for column in purpose.told_apart_by or ():
        trees = _told_apart_by(trees, column, findings)
    if "tree" not in trees:
        return trees
    tags = trees.labels("tree").codes
    if len(trees.labels("tree").categories) == (tags >= 0).sum():
        return trees
    tree = combined(trees.labels("plot").codes, visit, tags)
    if not are_repeats(tree).any():
        return trees
    counted = np.asarray(trees.labels("status").isin(list(purpose.statuses))) & (tags >= 0)
    tree = combined(tree, np.where(counted, -1, np.arange(len(trees))))  # a row that does not count repeats none
    stem = combined(tree, trees.labels(PART).codes)
    for column in (STEM, SUBPLOT, *purpose.conditioned, *purpose.reported):
        twice = are_repeats(stem)
        if not twice.any() or column not in trees:
            continue
        told_apart = twice & ~are_repeats(combined(stem, trees.labels(column).codes))
        if told_apart.any():
            if purpose.told_apart_by is not None:
                raise not_covered(trees, told_apart, column)
            trees = _told_apart_by(trees, column, findings)
            stem = combined(tree, trees.labels(PART).codes)
    if not are_repeats(stem).any():
        return trees
    if not any(layout.stems_share_tags for layout in trees.layouts):
        _report_repeats(trees, stem, counted, findings)
    # What is left is numbered from the thickest stem, which itself has no number.
    rank = pd.Series(-loose_numbers(trees, "dbh")).fillna(0).groupby(stem).rank(method="first").to_numpy(int)
    return _with_part(trees, coded(rank - 2, pd.Index([str(i) for i in range(2, rank.max() + 1)])))


def _told_apart_by(trees: Table, column: str, findings: Findings) -> Table:
    if column == STEM:
        findings.add("stems-in-rows", **trees.at(None, STEM))
    return _with_part(replace(trees, told_apart_by=(*trees.told_apart_by, column)), trees.labels(column))


def _with_part(trees: Table, labels: pd.Categorical) -> Table:
    """Join these labels to each row's `PART`, as in '2/north'."""
    codes, pairs = distinct_rows([trees.labels(PART), labels])
    names = ["/".join(filter(None, pair)) or None for pair in pairs]
    return trees.with_columns(**{PART: relabel(codes, names)})


def _report_repeats(trees: Table, stem: np.ndarray, counted: np.ndarray, findings: Findings) -> None:
    """Stop the run, or only warn if the column is merely like a tag and few rows repeat it."""
    twice, diameter = are_repeats(stem), key_of(trees, "dbh")
    copies = twice & (diameter is not None and are_repeats(combined(stem, trees.labels(diameter).codes)))
    telling = _telling_apart(trees, stem)
    columns, fixes = ["tree"], [Fix("stems", {"ignore": [trees.header("tree")]})]
    if telling is not None:
        other = trees.header(telling)
        columns.append(telling)
        fixes[:0] = [
            Fix("visit", {"map": {other: "census"}}),
            Fix("group", {"map": {other: "plot_group"}}),
            Fix("stem", {"map": {other: "stem"}}),
        ]
    is_tag = "tree" not in trees.aliases or "tree" in trees.mapped
    are_many = twice.sum() > threshold("repeated-tag", "share") * counted.sum()
    stops = is_tag or (telling is not None and bool(are_many))
    finding = Finding.of(
        "repeated-tag",
        level="error" if stops else "warning",
        **trees.at(twice, *columns),
        tags=list(trees.labels("tree")[twice].unique()),
        copies=trees.at(copies)["rows"],
        are_counted=not stops,
        fixes=fixes,
    )
    if stops:
        raise RowError([finding], are_trees=bool((copies != twice).any()))
    findings.extend([finding])


def _telling_apart(trees: Table, stem: np.ndarray) -> str | None:
    """The unused column with the fewest values under which the tags do not repeat.

    One that parts the sheet into long blocks need only explain some of the repeats, as there may be two such columns.
    """
    used = {*trees.aliases.values(), "plot", "tree", "species", key_of(trees, "dbh"), key_of(trees, "height")}
    n_repeats, ranks = are_repeats(stem).sum(), {}
    for column in trees.headers:
        if column in used or column in trees.ignored or column in trees.twins:
            continue
        labels = trees.labels(column)
        if len(labels.categories) > min(50, len(trees) / 2):
            continue
        share_left = are_repeats(combined(stem, labels.codes)).sum() / n_repeats
        explains_most = share_left <= 0.1
        is_in_blocks = (np.diff(labels.codes) != 0).mean() < 0.1
        if explains_most or (share_left <= 0.8 and is_in_blocks):
            ranks[column] = not explains_most, len(labels.categories)
    return min(ranks, key=lambda column: ranks[column], default=None)


def with_tallies_spread(inventory: Inventory, findings: Findings) -> Inventory:
    """Turn a row of n trees into k = min(n, 100) rows that each stand for n / k, as each tree has its own errors."""
    trees = inventory.trees
    if TALLY not in trees:
        return inventory
    tally = trees.numbers(TALLY)
    if (tally < 0).any():
        raise RowError("negative-count", **trees.at(tally < 0, TALLY))
    is_blank = np.isnan(tally)
    if is_blank.any() and not any("count" in layout.zero_is_blank for layout in trees.layouts):
        findings.add("blank-count", **trees.at(is_blank, TALLY))
    tally = np.where(is_blank, 1, tally)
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
    """Find how many trees each row stands for once the tallies are spread, which is n / k."""
    tally = np.nan_to_num(trees.numbers(TALLY), nan=1) if TALLY in trees else np.ones(len(trees))
    return tally / _copies(tally)


def _copies(tally: np.ndarray) -> np.ndarray:
    return np.clip(np.ceil(tally), 1, _MOST_COPIES).astype(int)
