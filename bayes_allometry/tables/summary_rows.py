"""Rows of totals, subtotals and means, which are told by their words and by their values.

A row is suspect if it is called a total, or lacks the names that the others have, or stands where a sum would. It is
then compared with the sum and the mean of each group that it could summarise. A match counts for more the less likely
it is by chance, which is the step to which the value is rounded over the range in which it could have fallen.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..findings import Findings, threshold
from ..labels import combined
from .records import MOST_FOOTER_ROWS, MOST_TYPED, WORDS, Records, shape_of

_CODE = "row-of-totals"
_CALLED_TOTAL = rf"^\W*{WORDS['total']}( {WORDS['qualifier']})?\W*$"
_PUNCTUATION = "[ :.,(/=_*-]"
MAY_BE_SUMMARY = rf"(^|{_PUNCTUATION}){WORDS['total']}($|{_PUNCTUATION}|[0-9])|^{WORDS['summary']}($|[ :.(=])"
_STEPS = 10.0 ** np.arange(3, -7, -1)


def find_summaries(records: Records, findings: Findings) -> np.ndarray:
    """Mark the rows to leave out as totals or means, and ask about those that may be."""
    table = records.table
    worded, called_total, word = _worded(records)
    if len(table) < 2 or (len(table) > MOST_TYPED and not worded.any()):
        return np.zeros(len(table), bool)
    nameless = _nameless(records, worded) & (records.has_amount | worded)
    nameless &= worded | ~_are_amid_a_plot(records, nameless)
    closing = _closing_rows(records, worded, nameless)
    placed = _placed_as_sums(records, worded | nameless | closing)
    suspect = worded | nameless | closing | placed
    if not suspect.any() or (not (records.has_amount & ~suspect).any() and records.amounts):
        return np.zeros(len(table), bool)
    chance, is_sum = _chances(records, suspect)
    fits = chance <= threshold(_CODE, "fitting_chance")

    # Among many suspects some fit by chance, unless most of them do.
    is_summary = (called_total & (nameless | np.isfinite(chance))) | (nameless & is_sum & records.is_of_areas)
    for kind, limit in ((nameless & ~worded, "nameless_chance"), (placed, "usual_chance")):
        n_fitting = int((kind & fits).sum())
        if n_fitting >= max(threshold(_CODE, "fewest_subtotals"), kind.sum() / 2):
            is_summary |= kind & np.isfinite(chance)
        is_summary |= kind & (chance <= threshold(_CODE, limit) / max(kind.sum(), 1))
    # A word is a name or a summary's wherever it stands.
    seems_summary = nameless | (chance <= threshold(_CODE, "nameless_chance"))
    is_summary |= worded & (pd.Series(seems_summary).groupby(word).transform("mean").to_numpy() > 0.5)
    # The statistics under a table go together: an SD follows a mean, and a maximum a minimum.
    if (is_summary & closing).any() or (len(set(word[closing & worded])) > 1 and _are_words(records, closing)):
        is_summary |= closing & (records.has_amount | worded)

    is_lone_word = worded & (np.bincount(word + 1)[word + 1] == 1)
    is_summary |= is_lone_word & closing & is_sum & records.is_of_areas
    is_statistic = _are_statistics(records, is_lone_word & closing, suspect)
    is_summary |= is_statistic & _are_words(records, closing)
    is_unlikely = chance <= threshold(_CODE, "fitting_chance") / max((placed | nameless).sum(), 1)
    is_exception = (nameless.sum() < threshold(_CODE, "fewest_subtotals")) | (np.arange(len(table)) == len(table) - 1)
    may_be_sum = (placed | (nameless & is_exception)) & is_sum & (is_unlikely | records.is_of_areas)
    may_be_mean = is_lone_word & np.isfinite(chance) & (fits | is_sum)
    in_doubt = (called_total | may_be_sum | may_be_mean | is_statistic) & ~is_summary
    if is_summary.any():
        findings.add("totals-left-out", **table.at(is_summary))
    if in_doubt.any():
        kept = Records(table.take(np.flatnonzero(~is_summary)))
        moves = kept.share(in_doubt[~is_summary])
        if "plot" in records.naming:  # a total that passes for a plot also adds to their number
            plots = table.labels("plot")
            moves += len(set(plots[in_doubt]) - set(plots[~in_doubt])) / max(len(plots.categories), 1)
        adds_up = bool((np.isfinite(chance) | is_statistic)[in_doubt].all())
        findings.add(_CODE, **table.at(in_doubt), moves=moves, adds_up=adds_up)
    return is_summary | (in_doubt & (_CODE in table.answers.mend))


def _worded(records: Records) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows with a word for a summary, those called just a total, and a code for each row's word, or -1."""
    table = records.table
    diameters = [key for key in records.own if key.startswith("dbh")][:1]
    columns = [*records.naming, *diameters]
    # In any other column, 'total' may be a part of a tree or a degree of damage, unless the row has no name.
    is_unnamed = np.any([np.zeros(len(table), bool), *map(records.is_blank, records.naming)], axis=0)
    is_free = records.is_of_areas or not records.naming
    others = [key for key in records.own[: None if records.is_of_areas else 3] if key not in columns]
    word, called_total = np.full(len(table), -1), np.zeros(len(table), bool)
    for column in (*columns, *(others if is_free or is_unnamed.any() else ())):
        rows = records.matching(column, MAY_BE_SUMMARY)
        if column in others and not (records.is_of_areas or (is_free and column == records.own[0])):
            rows &= is_unnamed
        if not rows.any() or rows.all():
            continue
        codes = table.labels(column).codes.astype(int)
        is_total = rows & records.matching(column, _CALLED_TOTAL)
        is_run = np.append(codes[1:] == codes[:-1], False)
        is_name = np.isin(codes, codes[is_run & np.roll(is_run, 1)]) | records.are_named_elsewhere(column)
        rows &= is_total | ~is_name
        called_total |= is_total
        word[rows] = word.max() + 1 + codes[rows]
    return word >= 0, called_total, word


def _nameless(records: Records, worded: np.ndarray) -> np.ndarray:
    """The rows that lack the names that nearly all the others have, or that have a word where those have a number."""
    found = np.zeros(len(records.table), bool)
    if worded.all():
        return found
    usual = threshold(_CODE, "usual_share")
    of_a_tree = []
    for column in records.naming or [key for key in records.own[:1] if key not in records.amounts]:
        lacks = records.is_blank(column)
        if column != "species" and column != "site":
            has_no_digit = records.matching(column, "^[^0-9]+$")
            if has_no_digit.any() and (has_no_digit | lacks)[~worded].mean() <= 1 - usual:
                is_rare = worded | _are_lone(records, column)
                lacks = lacks | (has_no_digit & is_rare & ~records.are_named_elsewhere(column))
        if lacks[~worded].mean() <= 1 - usual:
            if column in ("tree", "species"):
                of_a_tree.append(lacks)
            elif column != "site":
                found |= lacks
    if not of_a_tree:
        return found
    # A tree may lack its tag or its species. A total lacks both, or has its word in place of one.
    return found | np.all(of_a_tree, axis=0) | (worded & np.any(of_a_tree, axis=0))


def _are_statistics(records: Records, rows: np.ndarray, suspect: np.ndarray) -> np.ndarray:
    """Those of these rows whose first amount is an extreme, the median or a measure of spread of the usual rows'."""
    if not rows.any() or not records.amounts or records.is_of_areas:
        return np.zeros(len(rows), bool)
    values = next(iter(records.amounts.values()))
    terms = pd.Series(values[~suspect])
    if terms.nunique() < threshold(_CODE, "fewest_terms"):
        return np.zeros(len(rows), bool)
    statistics = [*terms.agg(["min", "max", "median", "std", "sem", "var"]), terms.std(ddof=0)]
    is_near = np.abs(values[rows, None] - statistics) <= np.minimum(_steps(values[rows]), 1)[:, None] / 2
    return np.isin(np.arange(len(rows)), np.flatnonzero(rows)[is_near.any(axis=1)])


def _are_words(records: Records, rows: np.ndarray) -> bool:
    """Whether these rows are named in words, and not in codes such as N and SE."""
    return any(records.matching(key, "(?-i:[a-z]{3})")[rows].all() for key in records.naming or records.own[:1])


def _closing_rows(records: Records, worded: np.ndarray, nameless: np.ndarray) -> np.ndarray:
    """The last few rows from a word for a summary on, as long as none of them has a name like those above."""
    n, closing = len(worded), np.zeros(len(worded), bool)
    first = max(n - MOST_FOOTER_ROWS, 1)
    if not worded[first:].any():
        return closing
    labels = records.table.labels((records.naming or records.own)[0])
    for start in first + np.flatnonzero(worded[first:]):
        usual = {shape_of(name) for name in labels[max(start - 200, 0) : start].dropna()}
        is_odd = [pd.isna(name) or shape_of(name) not in usual for name in labels[start:]]
        is_lone = _are_lone(records, (records.naming or records.own)[0])[start:]
        if (worded[start:] | nameless[start:] | (np.array(is_odd) & is_lone & (not records.is_of_areas))).all():
            closing[start:] = True
            break
    return closing


def _are_amid_a_plot(records: Records, nameless: np.ndarray) -> np.ndarray:
    """The rows that have named trees of their own plot both before and after them, as no subtotal has."""
    if "plot" not in records.naming or not nameless.any():
        return np.zeros(len(nameless), bool)
    plots = pd.Series(records.table.labels("plot").codes)
    named = plots.mask(nameless)
    return ((plots == named.ffill()) & (plots == named.bfill())).to_numpy()


def _placed_as_sums(records: Records, suspect: np.ndarray) -> np.ndarray:
    """The rows that look like any other, but are about the sum or the mean of those that they end or start."""
    table, found = records.table, np.zeros(len(suspect), bool)
    rows = np.flatnonzero(records.has_amount & ~suspect)
    if len(rows) < 3 or "element" in table:
        return found
    first = np.nan_to_num(next(iter(records.amounts.values()))[rows])
    if records.is_of_areas:
        found[rows] = _sums_of_neighbours(first) | _sums_of_neighbours(first[::-1])[::-1]
    elif len(rows) > threshold(_CODE, "fewest_terms"):
        blocks = [np.array([0])]
        if "plot" in records.naming:
            blocks.append(np.flatnonzero(np.diff(table.labels("plot").codes[rows], prepend=-2)))
        # One row is the mean of the rest too often by chance, unless it has a name of its own.
        is_lone = np.zeros(len(rows), bool)
        if records.naming:
            is_lone = (
                _are_lone(records, records.naming[0])[rows] & records.matching(records.naming[0], "^[^0-9]+$")[rows]
            )
        for values, starts in itertools.product(records.amounts.values(), blocks):
            may_be_mean = is_lone | (len(starts) >= threshold(_CODE, "fewest_subtotals"))
            found[rows[_ends_that_summarise(np.nan_to_num(values[rows]), starts, may_be_mean)]] = True
    if found.any() and "tree" in records.naming:  # a row with a tag is a tree
        found &= records.is_blank("tree") | records.matching("tree", "^[^0-9]+$")
    key = next((key for key in ("plot", "stratum", "from", "class") if key in records.naming), None)
    if found.any() and key:
        found &= ~(_are_lone(records, key) & records.are_named_elsewhere(key))
    return found


def _are_lone(records: Records, column: str) -> np.ndarray:
    """The rows whose name no other row has."""
    return ~pd.Series(records.table.labels(column).codes).duplicated(keep=False).to_numpy()


def _sums_of_neighbours(areas: np.ndarray) -> np.ndarray:
    """Which areas are the sum of all those before them, or of those since the last such sum."""
    found = np.zeros(len(areas), bool)
    whole, block, n_terms = 0.0, 0.0, 0
    for i, area in enumerate(areas.tolist()):
        sums = ([block] if n_terms > 1 else []) + ([whole] if whole > block else [])
        found[i] = any(abs(area - each) < threshold(_CODE, "rounding") * area for each in sums)
        whole, block, n_terms = (whole, 0.0, 0) if found[i] else (whole + area, block + area, n_terms + (area > 0))
    return found


def _ends_that_summarise(values: np.ndarray, starts: np.ndarray, may_be_mean: np.ndarray) -> np.ndarray:
    """The positions of the blocks' last or first values that are near the sum or the mean of the rest, if most are."""
    ends = np.append(starts[1:], len(values)) - 1
    sums, n_terms = np.add.reduceat(values, starts), np.maximum(ends - starts, 1)
    # Where values are as alike as coordinates are, any of them is near the mean.
    highest = np.maximum.reduceat(values, starts)
    varies = highest - np.minimum.reduceat(values, starts) > 10 * threshold(_CODE, "rounding") * np.abs(highest)
    for edge, can_be_mean in ((ends, may_be_mean[ends]), (starts, may_be_mean[starts] & (len(starts) == 1))):
        own, rest = values[edge], sums - values[edge]
        gap = np.minimum(np.abs(own - rest), np.where(can_be_mean, np.abs(own - rest / n_terms), np.inf))
        is_near = varies & (gap < threshold(_CODE, "rounding") * own)
        if 2 * is_near.sum() > len(starts):
            return np.asarray(edge[is_near])
    return np.zeros(0, int)


def _groups(records: Records, suspect: np.ndarray) -> Iterator[np.ndarray]:
    """The ways in which rows may be summarised: all together, a block at a time, or by their names."""
    table = records.table
    yield np.zeros(len(table), int)
    is_apart = np.diff(table.frame.index, prepend=0) > 1
    yield np.cumsum(~suspect & (is_apart | np.roll(suspect, 1)))
    yield np.cumsum(suspect & ~np.roll(suspect, 1))
    if "plot" in records.naming:  # a subtotal may have its own name in place of that of the plot above it
        yield pd.Series(table.labels("plot").codes).mask(suspect).ffill().fillna(-1).to_numpy(int) + 1
    for keys in (["plot"], ["stratum"], ["period"], ["period", "from", "to"]):
        codes = [table.labels(key).codes for key in keys if key in records.naming]
        if codes:
            yield combined(*codes)


def _chances(records: Records, suspect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row: the chance of so good a match, which is infinite if there is none, and whether it is of a sum."""
    best, is_sum = np.full(len(suspect), np.inf), np.zeros(len(suspect), bool)
    for group in _groups(records, suspect):
        matches = [_match(values, group, suspect) for values in records.amounts.values()]
        if not matches:
            break
        chances, sums = map(np.array, zip(*matches, strict=True))
        is_matched = chances < 1
        against = threshold(_CODE, "unexplained_odds") ** np.isinf(chances).sum(axis=0)
        chance = np.where(is_matched.any(axis=0), against * np.prod(chances, axis=0, where=is_matched), np.inf)
        best[suspect] = np.minimum(best[suspect], chance)
        is_sum[suspect] |= sums[0] if records.is_of_areas else sums.any(axis=0)
    return best, is_sum


def _match(values: np.ndarray, group: np.ndarray, suspect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same for the suspects in one column. A value that is blank, or that all its group have, tells nothing."""
    is_term = np.isfinite(values) & ~suspect
    terms, own, size = values[is_term], values[suspect], int(group.max()) + 1
    if not len(terms):
        return np.ones(len(own)), np.zeros(len(own), bool)
    n, total, squares = (np.bincount(group[is_term], terms**power, size)[group[suspect]] for power in range(3))
    usual_step = _steps(terms[:200]).min()
    step = np.minimum(_steps(own), max(usual_step, 1))
    rounding = threshold(_CODE, "rounding") * np.abs(own)
    slack = np.minimum(np.minimum(step, 1) / 2, 2 * rounding) + 1e-9 * np.abs(own)
    with np.errstate(all="ignore"):
        mean = total / n
        varies = squares / n - mean**2 > 1e-9 * mean**2
        # The terms were rounded after they were added. Standard errors add in squares.
        wider = slack + np.minimum(min(usual_step, 1) / 2 * np.sqrt(n), rounding / 5)
        is_sum = (n > 0) & (np.abs(own - total) <= wider) & (own != 0)
        is_root = (n > 1) & (np.abs(own - np.sqrt(squares)) <= wider) & (own != 0)
        miss = np.abs(own - np.where(is_sum, total, np.sqrt(squares)))
        of_sum = np.where(is_sum | is_root, np.maximum(step, 2 * miss) / np.abs(own), np.inf)
        spread = np.sqrt(2 * np.pi) * terms.std()
        of_mean = np.where(np.abs(own - mean) <= slack, np.where(varies, np.minimum(step / spread, 1), 1), np.inf)
    return np.where(np.isfinite(own), np.minimum(of_sum, of_mean), 1), is_sum & (n > 1)


def _steps(values: np.ndarray) -> np.ndarray:
    """The largest power of ten that each value is a multiple of."""
    multiples = np.nan_to_num(values)[:, None] / _STEPS
    is_whole = np.abs(multiples - np.rint(multiples)) <= 1e-12 * np.abs(multiples)
    return np.where(is_whole, _STEPS, _STEPS[-1]).max(axis=1)
