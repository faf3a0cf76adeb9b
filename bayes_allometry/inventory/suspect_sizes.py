"""Sizes that stand out from those of a table's other trees, as slipped decimal points and codes do.

A diameter is judged by the gap between it and the rest, and by the tree's height and its other visit if it has them.
A height is judged by its distance from the table's own curve, on the log scale.
"""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..findings import threshold
from ..labels import combined
from ..numerics import positive_median
from ..tables.likely_units import MOST_JUDGED, Size, find_size
from ..tables.table import Table
from ..tables.units import HIGHEST, STANDARD_UNITS
from . import suspects
from .proportions import HeightCurve, are_whole_trees, may_be_huge
from .stand_checks import is_broken
from .suspects import IMPOSSIBLE, MASS_POWER, NINES, are_codes, has_mark, with_marks

_NO_ROWS = np.empty(0, int)
_of_codes = partial(threshold, "missing-value-code")
_of_diameters = partial(threshold, "suspect-diameter")
_of_heights = partial(threshold, "height-out-of-proportion")


def with_suspects_marked(table: Table, quantities: Collection[str], is_harvest: bool) -> Table:
    """Mark the suspect values of the quantities that a run uses, and blank those that no tree can have."""
    if "dbh" not in quantities:
        return table
    for name in quantities:
        is_weighed = is_harvest and name in STANDARD_UNITS and STANDARD_UNITS[name].dimension in ("mass", "volume")
        if name != "dbh" and (name in HIGHEST or is_weighed) and (size := find_size(table, name)):
            table = with_marks(table, name, _impossible(table, size), IMPOSSIBLE)
    for name, power in (("dbh", MASS_POWER), ("wood_density", 1)):
        if name in quantities and (size := find_size(table, name)) and size.stated:
            typical = positive_median(size.written[:: 1 + len(table) // MOST_JUDGED])
            rows = _codes(table, size, typical)
            table = with_marks(table, name, rows, suspects.CODE, (size.written[rows] / typical) ** power)
    size, heights = find_size(table, "dbh"), find_size(table, "height") if "height" in quantities else None
    if size is None:
        return table
    height = heights.written * heights.factor if heights else np.broadcast_to(np.nan, len(table))
    dbh = np.where(has_mark(table, "dbh"), np.nan, size.written * size.factor)
    curve = HeightCurve.of(table, dbh, height)
    if np.count_nonzero(dbh > 0) >= _of_diameters("fewest_trees"):
        table = _with_diameters_marked(table, dbh, _last_place(size), height, curve, is_harvest)
        dbh[has_mark(table, "dbh")] = np.nan
    return _with_heights_marked(table, dbh, height, curve, is_harvest)


def _impossible(table: Table, size: Size) -> np.ndarray:
    """Find the zeros and the codes, and the values beyond any tree's unless they are too many to be slips."""
    written = table.written_numbers(size.column)
    is_beyond = written * size.factor > HIGHEST.get(size.quantity, np.inf)
    if size.quantity in HIGHEST:
        is_blank = (written <= 0) | are_codes(written, is_beyond, least=99, times=_of_codes("times_next"))
    else:  # a part of a tree may weigh nothing
        is_blank = (written < 0) | are_codes(written, is_beyond)
    is_beyond &= ~is_blank
    return np.flatnonzero(is_blank | (is_beyond & _are_few(is_beyond.sum(), written)))


def _codes(table: Table, size: Size, typical: float) -> np.ndarray:
    """Find the rows of a heap at a value of all nines, or of the largest by far if it is such or is shared.

    A density is looked up by species, so it is the species that share one that count.
    """
    written, is_dbh = size.written, size.quantity == "dbh"
    distinct = np.sort(pd.unique(written[written > 0]))
    if len(distinct) < (_of_diameters("fewest_trees") // 2 if is_dbh else 2):
        return _NO_ROWS

    def n_sharing(rows: np.ndarray) -> int:
        by_species = not is_dbh and "species" in table and "species" not in table.twins
        return len(np.unique(table.labels("species").codes[rows] if by_species else _trees(table, rows)))

    gap = distinct[-1] / distinct[-2]
    for value in distinct[np.isin(distinct, NINES) & (distinct >= (max(99, 2 * typical) if is_dbh else typical))]:
        rows, near = np.flatnonzero(written == value), np.flatnonzero(np.isclose(written, value, rtol=0.1))
        is_heap = n_sharing(rows) >= max(_of_codes("fewest_in_a_heap"), n_sharing(np.setdiff1d(near, rows)))
        is_far = value == distinct[-1] and gap >= _of_codes("times_next")
        if is_heap or is_far:
            return rows
    is_giant = gap >= _of_diameters("gaps")["giant"] and distinct[-1] * size.factor >= _of_diameters("giant")
    rows = np.flatnonzero(written == distinct[-1]) if is_giant else _NO_ROWS
    return rows if len(rows) and n_sharing(rows) > 1 else _NO_ROWS


def _are_few(n: int | np.integer, values: np.ndarray) -> bool:
    return bool(n <= threshold("value-taken-as-blank", "most_share") * np.count_nonzero(values > 0))


def _last_place(size: Size) -> float:
    """The step in cm that ten times a measurement is a multiple of, and most others are not. It may be NaN."""
    sample = size.written[:: 1 + len(size.written) // MOST_JUDGED]
    steps = (step for step in (0.1, 1, 10) if _are_multiples(sample, step).sum() < 0.3 * np.count_nonzero(sample > 0))
    return next(steps, np.nan) * size.factor


def _are_multiples(values: np.ndarray, step: float) -> np.ndarray:
    return np.asarray(np.abs(values / step - np.round(values / step)) < 1e-6)


def _with_diameters_marked(
    table: Table, dbh: np.ndarray, step: float, height: np.ndarray, curve: HeightCurve, is_harvest: bool
) -> Table:
    """A height is the best witness of a slip. A felled tree has its weight for one, which the fit looks at."""
    distinct, near = np.sort(pd.unique(dbh[dbh > 0])), _of_diameters("near_least")

    def misfit(rows: np.ndarray, times: np.ndarray | float) -> np.ndarray:
        """Tell whether each tree's height fits its diameter far better once that is divided by this."""
        as_written, mended = (np.abs(curve.residuals(dbh[rows] / each, height[rows])) for each in (1, times))
        return np.asarray(mended < as_written / 2)

    def marked(rows: np.ndarray, reason: suspects.Reason, times: np.ndarray | float, by_others: Any) -> Table:
        """Mark those of these trees that are so many times too thick, by their heights or else `by_others`."""
        is_slip = np.where(height[rows] > 0, misfit(rows, times), np.logical_and(by_others, not is_harvest))
        is_slip &= ~has_mark(table, "dbh")[rows] & ~_are_confirmed(table, rows, dbh)
        times = np.broadcast_to(times, len(rows))[is_slip]
        return with_marks(table, "dbh", rows[is_slip], reason, times**MASS_POWER, 1 / times)

    rows, below = _large(dbh, distinct, step)
    if len(rows):
        times = 10.0 ** np.ceil(np.log10(dbh[rows] / below / _of_diameters("gaps")["giant"])).clip(1)
        times = np.where(misfit(rows, times) | np.isnan(height[rows]), times, 10)
        would_fit = dbh[rows] / times >= near * distinct[0]
        table = marked(rows, suspects.TOO_LARGE, times, would_fit & _stand_out(table, rows, dbh[rows], below, step))

    small, above = _small(dbh, distinct)
    if len(small) and not is_harvest:  # a few small trees are felled on purpose
        are_in_metres = 10 * dbh[small].min() < near * above
        times, room = (0.01, 3) if are_in_metres else (0.1, 1 / near)
        are_rare = len(small) <= min(_of_diameters("most_trees"), _of_diameters("share_below_least") * (dbh > 0).sum())
        rows = small[are_in_metres | ~_are_minor_stems(height, small)]
        table = marked(rows, suspects.TOO_SMALL, times, are_rare & (dbh[rows] / times <= room * distinct[-1]))

    # A slip may leave a tree among the others. Its height shows it, unless that has slipped or the top is lost.
    thick = np.flatnonzero((height > 0) & (dbh >= 10 * near * distinct[0]))
    thin = np.flatnonzero((height >= curve.tall) & (height <= 2.5 * curve.tall) & (10 * dbh <= 2 * distinct[-1]))
    thick, thin = thick[_are_multiples(dbh[thick], step)], np.setdiff1d(thin[~_are_minor_stems(height, thin)], small)
    for reason, rows, times in ((suspects.TOO_THICK, thick, 10), (suspects.TOO_THIN, thin, 0.1)):
        residuals = curve.residuals(dbh[rows], height[rows])
        is_nearer = np.abs(curve.residuals(dbh[rows] / times, height[rows])) < np.abs(residuals + np.log(times))
        rows = rows[(np.abs(residuals) > curve.far) & is_nearer]
        table = marked(rows[_are_intact(table, rows)], reason, times, False) if len(rows) else table
    return table


def _are_minor_stems(height: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Tell which rows have the height of the one above or below, as a tree's stems are often all given its height."""
    return np.asarray((height[rows] == height[rows - 1]) | (height[rows] == height[(rows + 1) % len(height)]))


def _large(dbh: np.ndarray, distinct: np.ndarray, step: float) -> tuple[np.ndarray, float]:
    """Find the rows above the lowest clear gap among the largest diameters, and the diameter below that gap.

    They are a few, or have all lost their last digit. Many such need no gap if they reach far beyond the rest.
    """
    most, lower, upper = _of_diameters("most_trees"), distinct[:-1], distinct[1:]
    finest = np.max(distinct[~_are_multiples(distinct, step)], initial=0)
    is_gap, n_above = upper >= _of_diameters("gap") * lower, np.arange(len(lower), 0, -1)
    reach_far = (lower == finest) & (n_above > most) & (distinct[-1] >= _of_diameters("gaps")["other"] * finest)
    for below in lower[(is_gap & ((n_above <= most) | (lower >= finest)) & (2 * n_above < len(distinct))) | reach_far]:
        rows = np.flatnonzero(dbh > below)
        if (len(rows) <= 2 * most or below >= finest) and _are_few(len(rows), dbh):
            return rows, below
    return _NO_ROWS, np.nan


def _stand_out(table: Table, rows: np.ndarray, dbh: np.ndarray, below: float, step: float) -> np.ndarray:
    """Tell which of the largest diameters are suspect with no height to judge by. Real forests have their giants.

    The gap below a tree must be wider if it is of a genus of giants, and less wide if it has lost its last digit.
    """
    top, gaps, lack_digit = np.unique(np.append(dbh, below)), _of_diameters("gaps"), _are_multiples(dbh, step)
    if len(rows) > _of_diameters("most_trees") and lack_digit.all():
        return lack_digit  # as they are too many for chance
    widest_below = np.maximum.accumulate(top[1:] / top[:-1])[np.searchsorted(top, dbh) - 1]
    gap = np.maximum(widest_below, dbh / below / _of_diameters("gap"))
    needed = np.where(dbh >= _of_diameters("giant"), gaps["giant"], gaps["other"])
    needed = np.where(may_be_huge(table.take(rows)), gaps["genus_of_giants"], needed)
    return np.asarray(gap >= needed * np.where(lack_digit, gaps["if_digit_lost"], 1))


def _small(dbh: np.ndarray, distinct: np.ndarray) -> tuple[np.ndarray, float]:
    """Find the few rows that are far below the diameter from which the others were measured, and that diameter."""
    bottom = distinct[: 1 + len(distinct) // 2]
    is_least = (bottom[1:] >= _of_diameters("gap") * bottom[:-1]) & (bottom[1:] >= _of_diameters("least_limit"))
    for above in bottom[1:][is_least][::-1]:
        rows = np.flatnonzero(dbh < above)
        if _are_few(len(rows), dbh):
            return rows, above
    return _NO_ROWS, np.nan


def _trees(table: Table, rows: np.ndarray) -> np.ndarray:
    """A number for the tree of each of these rows. One with no tag is known by its row."""
    plot, tag = (table.labels(key).codes[rows] for key in ("plot", "tree"))
    return combined(plot, tag, np.where(tag >= 0, -1, pd.factorize(table.frame.index[rows])[0]))


def _are_confirmed(table: Table, rows: np.ndarray, dbh: np.ndarray) -> np.ndarray:
    """Tell which of these rows have another of the same tree, with about the same diameter."""
    of_tree = pd.Series(dbh[rows]).groupby(_trees(table, rows))
    is_alike = of_tree.transform("max") < _of_diameters("gap") * of_tree.transform("min")
    return np.asarray(is_alike & (of_tree.transform("size") > 1))


def _are_intact(table: Table, rows: np.ndarray, is_short: np.ndarray | bool = True) -> np.ndarray:
    """Tell which of these rows are of live trees that, if they are short, are not said to be broken."""
    own = table.take(rows)
    return np.asarray(are_whole_trees(own) & ~(is_broken(own) & is_short))


def _with_heights_marked(
    table: Table, dbh: np.ndarray, height: np.ndarray, curve: HeightCurve, is_harvest: bool
) -> Table:
    measured = np.flatnonzero((dbh > 0) & (height > 0))
    residuals = curve.residuals(dbh[measured], height[measured])
    is_low = height[measured] < threshold("below-breast-height", "height")
    is_small = is_low & (dbh[measured] < threshold("below-breast-height", "thickest"))
    if not is_harvest:
        excess = 1 + np.exp(residuals[is_small])
        table = with_marks(table, "height", measured[is_small], suspects.BELOW_BREAST_HEIGHT, excess)

    far = np.flatnonzero((np.abs(residuals) > curve.far) & ~is_small)
    if not len(far):
        return table
    far = far[_are_intact(table, measured[far], residuals[far] < 0)]
    for key in ("plot", "stratum", "site", "species"):  # a far height may be usual on a bog, or among junipers
        if key in table and key not in table.twins:
            kinds = pd.Series(residuals).groupby(table.labels(key).codes[measured])
            usual, n = (kinds.transform(name).to_numpy()[far] for name in ("median", "size"))
            is_usual = (n >= _of_heights("fewest_of_a_kind")) & (np.abs(residuals[far] - usual) < curve.far)
            far = far[~is_usual | (residuals[far] >= np.log(_of_heights("slip")))]
    rows, times = measured[far], np.exp(residuals[far])
    tallest_other = np.max(np.delete(height[measured], far), initial=0)
    is_towering = (height[rows] > _of_heights("times_tallest") * tallest_other) & (times > _of_heights("slip"))
    is_towering &= np.isfinite(curve.sd) & _are_few(is_towering.sum(), height)
    is_short = (times < 1) & (times > 1 / _of_heights("slip"))
    is_slip = ~is_towering & ~is_short
    table = with_marks(table, "height", rows[is_towering], IMPOSSIBLE)
    table = with_marks(table, "height", rows[is_slip], suspects.OUT_OF_PROPORTION, times[is_slip])
    return table if is_harvest else with_marks(table, "height", rows[is_short], suspects.SHORT)
