"""A column that some plots, crews or visits have in another unit than the rest.

The rows are grouped by plot and visit, or by a coarser column. If the groups' mean sizes fall into two lots, which
differ as two units do, each lot is judged as a stand of its own. A young stand beside an old one passes that test.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..findings import Findings, threshold
from ..tables.likely_units import MOST_JUDGED, ColumnUnit, Size, find_size, is_cut_off, judge, sizes_of
from ..tables.table import SOURCE_FILE, Table
from ..tables.vocabulary import is_ruled_out
from .columns import CENSUS, are_mixed, key_of, plot_visits
from .steps import Draft

_MOST_ROWS = 200_000  # a larger table is judged by some of its plots
_SLOPE = 0.6  # of log height on log dbh, in a typical stand
_FIRST_CODE = 999  # nines from here up may stand for a missing value, and are left for the screening
_limit = partial(threshold, "mixed-units")


def rescaled(table: Table, column: str, rows: np.ndarray, factor: float) -> Table:
    """Multiply these rows' numbers in a column, but for codes."""
    values = table.readable_numbers(column)[0]
    is_code = np.isin(values, (_FIRST_CODE, 9999, 99_999))
    rows = rows & (values > 0) & ~is_code
    return table.with_numbers(column, rows, values[rows] * factor)


@dataclass(frozen=True)
class InOtherUnit:
    """The rows of some classes of a column, or else of the plots whose mean size is beyond a limit, are converted."""

    quantity: str
    factor: float
    by: str | None
    classes: tuple[str, ...]
    limit: float

    def rows(self, table: Table) -> np.ndarray:
        """Mark the rows that are in the other unit."""
        if self.by is not None:
            return np.asarray(table.labels(self.by).isin(self.classes))
        groups = plot_visits(table)
        means, _ = _means(_log_sizes(table, self.quantity), groups)
        return np.asarray(means > self.limit if self.factor < 1 else means < self.limit)[groups]

    def apply(self, table: Table, findings: Findings) -> Table:
        size = find_size(table, self.quantity)
        return table if size is None else rescaled(table, size.column, self.rows(table), self.factor)


def read_mixed_units(draft: Draft, wanted: Collection[str], among: Collection[str]) -> None:
    """Ask about diameters or heights that are in two units, and convert them unless the user confirms them."""
    for quantity in ("dbh", "height"):
        if quantity not in wanted or key_of(draft.table, quantity) is None:
            continue
        table = sample = draft.table
        if len(table) > _MOST_ROWS and "plot" in table and "plot" not in table.twins:
            sample = table.take(
                np.flatnonzero(table.labels("plot").codes % np.int32(1 + len(table) // _MOST_ROWS) == 0)
            )
        groupings = list(_groupings(sample))
        size = find_size(sample, quantity) if groupings else None
        if size is None:
            continue
        logs = _log_sizes(sample, quantity)
        for by, groups in groupings:
            found = _in_other_unit(sample, size, among, logs, by, groups)
            if found is not None:
                step, option = found
                size = find_size(table, quantity) or size
                rows = step.rows(table) & ~np.isnan(size.written)
                draft.findings.add(
                    "mixed-units",
                    **table.at(rows, size.column),
                    moves=_share_moved(table, size, rows, step.factor),
                    by=by and table.header(by),
                    classes=step.classes,
                    times=1 / step.factor,
                    unit=option.unit.spoken,
                    is_girth=option.is_girth and not size.is_girth,
                )
                if "mixed-units" not in table.answers.accept:
                    draft.take(step)
                break


def _groupings(table: Table) -> Iterator[tuple[str | None, np.ndarray]]:
    """The columns of sheets, visits and crews, and last the plots, each with its rows' groups."""
    crews = [key for key, header in table.headers.items() if is_ruled_out(header)]
    plots = plot_visits(table) if "plot" in table and "plot" not in table.twins else None
    for key in (SOURCE_FILE, "year", CENSUS, *crews):
        if key in table and key not in table.twins and len(table.labels(key).categories) > 1:
            groups = table.labels(key).codes.astype(int) + 1
            if key not in crews or (plots is not None and not are_mixed(plots, groups).any()):  # or else a remark
                yield key, groups
    if plots is not None:
        yield None, plots


def _log_sizes(table: Table, quantity: str) -> np.ndarray:
    """Each row's log diameter, or its log height less what its diameter explains."""
    dbh, size = find_size(table, "dbh"), find_size(table, quantity)
    if dbh is None or size is None:
        return np.full(len(table), np.nan)
    return np.log(dbh.written) if quantity == "dbh" else np.log(size.written) - _SLOPE * np.log(dbh.written)


def _means(values: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group's mean and its number of values."""
    is_known = ~np.isnan(values)
    n = np.bincount(groups, is_known)
    return np.bincount(groups, np.where(is_known, values, 0)) / np.where(n > 0, n, np.nan), n


def _in_other_unit(
    table: Table, size: Size, among: Collection[str], logs: np.ndarray, by: str | None, groups: np.ndarray
) -> tuple[InOtherUnit, ColumnUnit] | None:
    means, n = _means(logs, groups)
    ordered = np.sort(means[n >= _limit("fewest_trees")])
    if len(ordered) < 2 or np.diff(ordered).max() < np.log(_limit("gap")):
        return None
    widest = np.diff(ordered).argmax()
    limit = ordered[widest : widest + 2].mean()
    lots = [np.flatnonzero(side[groups] & ~np.isnan(logs)) for side in (means < limit, means > limit)]
    samples = [rows[:: 1 + len(rows) // MOST_JUDGED] for rows in lots]
    apart = np.median(logs[samples[1]]) - np.median(logs[samples[0]])

    # A plot of large trees has few of them, unlike one whose trees only seem large.
    n_lower, n_upper = (len(rows) / len(np.unique(plot_visits(table)[rows])) for rows in lots)
    if size.quantity == "dbh" and "plot" in table and n_lower / n_upper > np.exp(apart):
        return None

    # Below, axis 0 is the unit of the lower lot, and axis 1 that of the upper.
    sizes = [sizes_of(table.take(rows), among=among) for rows in samples]
    lower, upper = (judge(each, [table]) for each in sizes)
    support = np.outer(lower.support(size.quantity), upper.support(size.quantity))
    prior = lower.chances(size.quantity, lower.prior)
    factors = np.log([option.factor(size.quantity) for option in size.options])
    gaps = factors[:, None] - factors
    is_aligned = _are_aligned(size.quantity, sizes, gaps, apart)
    fits = (gaps > 0) & (np.abs(gaps - apart) < np.log(_limit("tolerance")))
    usual = np.array([size.frequency(option) for option in size.options]) ** 0.5
    of_pair = np.maximum(np.outer(prior, usual), np.outer(usual, prior))
    odds = fits * np.where(is_aligned, _limit("odds_if_aligned"), _limit("odds")) * of_pair * support
    if odds.sum() <= prior @ support.diagonal():
        return None

    low, high = np.unravel_index(odds.argmax(), odds.shape)
    is_upper_odd = prior[low] >= prior[high]
    own, other = (low, high) if is_upper_odd else (high, low)
    is_odd = means > limit if is_upper_odd else means < limit
    classes = () if by is None else tuple(table.labels(by).categories[np.flatnonzero(is_odd[1:])])
    step = InOtherUnit(size.quantity, float(np.exp(factors[other] - factors[own])), by, classes, float(limit))
    return replace(step, by=None, classes=()) if by and is_odd[0] else step, size.options[other]


def _are_aligned(quantity: str, lots: list[dict[str, Size]], gaps: np.ndarray, apart: float) -> np.ndarray:
    """Tell for each log factor between two lots whether they agree closely once it is taken out."""
    close = {name: np.log(times) for name, times in _limit("aligned").items()}
    if quantity == "height":
        return np.asarray(np.abs(gaps - apart) < close["height"])
    found = np.zeros(gaps.shape, bool)
    diameters = [lot["dbh"].written for lot in lots]
    if is_cut_off(max(diameters, key=len)):
        lower, upper = (np.log(np.quantile(each, 0.02)) for each in diameters)
        found |= np.abs(gaps - (upper - lower)) < close["dbh"]
    if all("height" in lot for lot in lots):
        lower, upper = (np.log(np.nanmedian(lot["height"].written)) for lot in lots)
        found |= abs(upper - lower) < close["height"]
    return found


def _share_moved(table: Table, size: Size, rows: np.ndarray, factor: float) -> float | None:
    """By how much the stock differs between the two readings. In a change, any difference may matter."""
    dbh = find_size(table, "dbh")
    if dbh is None or any(len(table.labels(key).categories) > 1 for key in ("year", CENSUS, "date")):
        return None
    as_written = np.nan_to_num(dbh.written) ** 2.5
    if size.quantity == "dbh":
        converted = as_written * np.where(rows, factor**2.5, 1)
        return float(as_written.sum() / converted.sum() - 1)
    return float((1 / factor - 1) * as_written[rows].sum() / as_written[~np.isnan(size.written)].sum())
