"""Sizes that stand out from those of a table's other trees, as slipped decimal points and codes do.

A diameter is judged by the gap between it and the rest, and by the tree's height and its other visit if it has them.
A height is judged by its distance from the table's own curve, on the log scale.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ..findings import threshold
from ..tables.likely_units import MOST_JUDGED, Size, find_size, usual_height
from ..tables.table import Table
from ..tables.units import PHYSICAL_LIMITS, STANDARD_UNITS
from .column_units import are_whole_trees, may_be_huge
from .stand_checks import is_broken
from .suspects import (
    BELOW_BREAST_HEIGHT,
    CODE,
    IMPOSSIBLE,
    MASS_POWER,
    OUT_OF_PROPORTION,
    SHORT,
    TOO_LARGE,
    TOO_SMALL,
    TOO_THICK,
    TOO_THIN,
    has_mark,
    with_marks,
)

_NINES_FROM = 999  # smaller ones are codes in any column only if no tree can have them
_NINES = (99, 99.9, 99.99, 999, 999.9, 9999, 9999.9, 99_999, 999_999, 9_999_999)
_MAD_OF_A_NORMAL = 0.6745
_NO_ROWS = np.empty(0, int)
_of_diameters = partial(threshold, "suspect-diameter")
_of_heights = partial(threshold, "height-out-of-proportion")


def with_suspects_marked(table: Table, quantities: Collection[str], is_harvest: bool) -> Table:
    """Mark the suspect values of the quantities that a run uses, and blank those that no tree can have."""
    if "dbh" not in quantities:
        return table
    for quantity in ("height", *PHYSICAL_LIMITS):
        if quantity in quantities:
            table = with_marks(table, quantity, _impossible(table, quantity), IMPOSSIBLE)
    for quantity in quantities if is_harvest else ():
        if quantity in STANDARD_UNITS and STANDARD_UNITS[quantity].dimension in ("mass", "volume"):
            size = find_size(table, quantity)
            if size is not None:
                weights = table.readable_numbers(size.column)[0]
                is_code = (weights < 0) | are_codes(weights, np.zeros(len(table), bool))
                table = with_marks(table, quantity, np.flatnonzero(is_code), IMPOSSIBLE)
    dbh, written = _values(table, "dbh")
    height = _values(table, "height")[0] if "height" in quantities else np.broadcast_to(np.nan, len(table))
    curve = _Curve.of(table, dbh, height)
    table = _with_diameters_marked(table, dbh, written, height, curve, is_harvest)
    return _with_heights_marked(table, np.where(has_mark(table, "dbh"), np.nan, dbh), height, curve, is_harvest)


def _values(table: Table, quantity: str) -> tuple[np.ndarray, np.ndarray]:
    """A quantity in its standard unit and as it is written, with NaN unless it is above zero."""
    size = find_size(table, quantity)
    if size is None:
        return np.broadcast_to(np.nan, len(table)), np.broadcast_to(np.nan, len(table))
    return size.written if _factor(size) == 1 else size.written * _factor(size), size.written


def _factor(size: Size) -> float:
    """What turns a size into its standard unit. That is NaN if it lacks a unit that it needs."""
    if size.stated is None:
        return 1 if size.quantity == "carbon_fraction" else np.nan
    return size.as_stated.factor(size.quantity)


def _impossible(table: Table, quantity: str) -> np.ndarray:
    """Find the zeros and the codes, and the values beyond any tree's unless they are too many to be slips."""
    size = find_size(table, quantity)
    if size is None:
        return _NO_ROWS
    written = table.readable_numbers(size.column)[0]
    highest = {**threshold("impossible-value", "highest"), **PHYSICAL_LIMITS}[quantity]
    is_beyond, is_blank = written > highest / _factor(size), written <= 0
    if (written >= _NINES[0]).any():
        is_nines = np.isin(written, _NINES)
        largest_other = np.max(written[~is_nines & ~is_beyond & (written > 0)], initial=0)
        is_far = (written > threshold("missing-value-code", "times_next") * largest_other) & (largest_other > 0)
        is_blank |= is_nines & (is_beyond | is_far)
    is_beyond &= ~is_blank
    return np.flatnonzero(is_blank | (is_beyond & _are_few(is_beyond.sum(), np.count_nonzero(written > 0))))


def are_codes(written: np.ndarray, is_impossible: np.ndarray) -> np.ndarray:
    """Which values are all nines, and are also impossible, negative or far above the others."""
    if not (is_impossible | (np.abs(written) >= _NINES_FROM)).any():
        return is_impossible
    sizes = np.abs(written)
    is_nines = np.isin(sizes, _NINES)
    others = sizes[~is_nines & ~np.isnan(sizes)]
    if len(others) > 2:
        is_far = sizes > threshold("missing-value-code", "times_largest") * others.max()
    else:
        is_far = sizes >= 9999
    return is_nines & (is_impossible | (written <= -_NINES_FROM) | ((sizes >= _NINES_FROM) & is_far))


def _are_few(n: int | np.integer, n_all: int | np.integer) -> bool:
    return bool(n <= threshold("value-taken-as-blank", "most_share") * n_all)


@dataclass(frozen=True)
class _Curve:
    """A table's own heights: log(height / usual height) = level + slope (log dbh - middle), with this SD."""

    level: float = 0
    slope: float = 0
    middle: float = 0
    sd: float = np.inf
    tall: tuple[float, float] = (np.inf, np.inf)  # the range of heights that its largest trees may have

    @classmethod
    def of(cls, table: Table, dbh: np.ndarray, height: np.ndarray) -> "_Curve":
        """Fit it to the medians of the thinner and the thicker half, so that slips do not bend it."""
        rows = np.flatnonzero((dbh > 0) & (height > 0))
        rows = rows[:: 1 + len(rows) // MOST_JUDGED]
        if len(rows) >= _of_heights("fewest_trees"):
            rows = rows[are_whole_trees(table.take(rows))]
        if len(rows) < _of_heights("fewest_trees"):
            return cls()
        x, y = np.log(dbh[rows]), np.log(height[rows] / usual_height(dbh[rows]))
        thin, thick = np.array_split(np.argsort(x), 2)
        run = np.median(x[thick]) - np.median(x[thin])
        slope = (np.median(y[thick]) - np.median(y[thin])) * run / (run**2 + _of_heights("short_run") ** 2)
        level = np.median(y - slope * (x - np.median(x)))
        scatter = np.median(np.abs(y - level - slope * (x - np.median(x)))) / _MAD_OF_A_NORMAL
        tall = float(np.quantile(height[rows], 0.9))
        return cls(float(level), float(slope), float(np.median(x)), float(scatter), (tall, 2.5 * tall))

    def residuals(self, dbh: np.ndarray, height: np.ndarray) -> np.ndarray:
        """Each tree's log height less the curve's."""
        dbh, height = dbh.astype(np.float32), height.astype(np.float32)  # which is faster
        bend = self.slope * np.clip(np.log(dbh) - self.middle, -1.5, 1.5)
        return np.asarray(np.log(height / usual_height(dbh)) - self.level - bend)

    @property
    def far(self) -> float:
        """The size from which a residual stands out."""
        return float(np.clip(_of_heights("sds") * self.sd, *np.log(_of_heights("times"))))


def _with_diameters_marked(
    table: Table, dbh: np.ndarray, written: np.ndarray, height: np.ndarray, curve: _Curve, is_harvest: bool
) -> Table:
    known = dbh[dbh > 0]
    if len(known) < _of_diameters("fewest_trees"):
        return table
    distinct = np.sort(pd.unique(known))
    typical = float(np.median(known[:: 1 + len(known) // MOST_JUDGED]))
    codes = _codes(table, dbh, written, distinct, typical)
    distinct = distinct[~np.isin(distinct, dbh[codes])]
    table = with_marks(table, "dbh", codes, CODE, (dbh[codes] / typical) ** MASS_POWER)
    dbh = np.where(has_mark(table, "dbh"), np.nan, dbh) if len(codes) else dbh

    def misfits(rows: np.ndarray, shift: np.ndarray | float) -> np.ndarray:
        """Tell whether each tree's height fits its diameter far better once that is divided by this."""
        as_written, mended = (np.abs(curve.residuals(dbh[rows] / each, height[rows])) for each in (1, shift))
        return np.asarray(mended < as_written / 2)

    # A height is the better witness. A felled tree has its weight for one, which the fit looks at.
    near = _of_diameters("near_least")
    rows, below = _large(dbh, distinct)
    stands_out = (
        _stand_out(table, rows, written, dbh, below) if len(rows) and not is_harvest else np.zeros(len(rows), bool)
    )
    tenfold = np.flatnonzero(dbh >= 10 * near * distinct[0])
    many, below_many = _many_large(dbh, written, distinct, tenfold)
    if len(many) > len(rows):
        rows, below, stands_out = many, below_many, np.full(len(many), not is_harvest)
    shift = 10.0 ** np.ceil(np.log10(dbh[rows] / below / _of_diameters("gaps")["giant"])).clip(1)
    shift = np.where(misfits(rows, shift), shift, np.where(height[rows] > 0, 10, shift))
    is_slip = np.where(height[rows] > 0, misfits(rows, shift), stands_out & (dbh[rows] / shift >= near * distinct[0]))
    is_slip &= ~_are_confirmed(table, rows, dbh)
    table = with_marks(table, "dbh", rows[is_slip], TOO_LARGE, shift[is_slip] ** MASS_POWER, 1 / shift[is_slip])

    # A slip may leave a tree among the others. Its height shows it, unless that has slipped or the top is lost.
    small, above = _small(dbh, distinct)
    thick = tenfold[_lack_last_digit(written, tenfold) & ~has_mark(table, "dbh")[tenfold]]
    low, high = curve.tall
    thin = np.flatnonzero((height >= low) & (height <= high) & (10 * dbh <= 2 * distinct[-1]))
    thin = np.setdiff1d(thin[~_are_minor_stems(height, thin)], small)
    for reason, rows, times in ((TOO_THICK, thick, 10), (TOO_THIN, thin, 0.1)):
        residuals = curve.residuals(dbh[rows], height[rows])
        is_nearer = np.abs(curve.residuals(dbh[rows] / times, height[rows])) < np.abs(residuals + np.log(times))
        rows = rows[(np.abs(residuals) > curve.far) & is_nearer & misfits(rows, times)]
        if len(rows):
            rows = rows[_are_intact(table, rows) & ~_are_confirmed(table, rows, dbh)]
            table = with_marks(table, "dbh", rows, reason, times**MASS_POWER, 1 / times)

    rows = small
    are_in_metres = 10 * np.min(dbh[rows], initial=np.inf) < near * above
    shift = np.full(len(rows), 100.0 if are_in_metres else 10.0)
    are_rare = len(rows) <= min(_of_diameters("most_trees"), _of_diameters("share_below_least") * len(known))
    would_fit = (shift * dbh[rows] <= (3 if are_in_metres else 1 / near) * distinct[-1]) & are_rare
    is_slip = np.where(height[rows] > 0, misfits(rows, 1 / shift), would_fit) & ~_are_confirmed(table, rows, dbh)
    is_slip &= are_in_metres | ~_are_minor_stems(height, rows)
    is_slip &= not is_harvest  # a few small trees are felled on purpose, and their weights show any slip
    return with_marks(table, "dbh", rows[is_slip], TOO_SMALL, shift[is_slip] ** -MASS_POWER, shift[is_slip])


def _are_minor_stems(height: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Tell which rows have the height of the one above or below, as a tree's stems are often all given its height."""
    return np.asarray((height[rows] == height[rows - 1]) | (height[rows] == height[(rows + 1) % len(height)]))


def _codes(table: Table, dbh: np.ndarray, written: np.ndarray, distinct: np.ndarray, typical: float) -> np.ndarray:
    """Find the rows of a heap at a diameter of all nines, or of the largest by far if it is such or is shared."""
    if len(distinct) < _of_diameters("fewest_trees") // 2:
        return _NO_ROWS
    first = np.argmax(dbh > 0)
    for nines in np.array(_NINES) * dbh[first] / written[first]:
        if np.isclose(distinct, nines).any() and nines > 2 * typical:
            rows = np.flatnonzero(np.isclose(dbh, nines))
            n_near = np.isclose(dbh, nines, rtol=0.1).sum() - len(rows)
            if len(np.unique(_trees(table, rows))) >= max(threshold("missing-value-code", "fewest_in_a_heap"), n_near):
                return rows
    rows, gap = np.flatnonzero(dbh == distinct[-1]), distinct[-1] / distinct[-2]
    if gap < threshold("missing-value-code", "times_next"):
        return _NO_ROWS
    is_nines = np.isin(written[rows[0]].round(6), _NINES)
    is_shared = len(np.unique(_trees(table, rows))) > 1 and gap >= _of_diameters("gaps")["giant"]
    is_beyond_classes = distinct[-1] >= _of_diameters("giant") or is_nines
    return rows if (is_nines or is_shared) and is_beyond_classes else _NO_ROWS


def _large(dbh: np.ndarray, distinct: np.ndarray) -> tuple[np.ndarray, float]:
    """Find the few rows above the lowest clear gap among the largest diameters, and the diameter below that gap."""
    top = distinct[-1 - _of_diameters("most_trees") :]
    top = top[top >= distinct[len(distinct) // 2]]
    for below in top[:-1][top[1:] >= _of_diameters("gap") * top[:-1]]:
        rows = np.flatnonzero(dbh > below)
        if len(rows) <= 2 * _of_diameters("most_trees") and _are_few(len(rows), np.count_nonzero(dbh > 0)):
            return rows, below
    return _NO_ROWS, np.nan


def _many_large(
    dbh: np.ndarray, written: np.ndarray, distinct: np.ndarray, tenfold: np.ndarray
) -> tuple[np.ndarray, float]:
    """Find the largest trees that have all lost their last digit, and the diameter below them.

    They count if they are too many for chance, and stand clear of the rest or reach far beyond them.
    """
    is_whole = _lack_last_digit(written, tenfold)
    rows = tenfold[is_whole & (dbh[tenfold] > np.max(dbh[tenfold[~is_whole]], initial=0))]
    if len(rows) <= _of_diameters("most_trees"):
        return _NO_ROWS, np.nan
    rows = rows[np.argsort(-dbh[rows], kind="stable")]
    below = distinct[np.maximum(np.searchsorted(distinct, dbh[rows]) - 1, 0)]
    is_clear = (dbh[rows] >= _of_diameters("gap") * below) & (np.arange(len(rows)) >= _of_diameters("most_trees"))
    is_clear[-1] |= dbh[rows[0]] >= _of_diameters("gaps")["other"] * below[-1]
    n = np.max(np.flatnonzero(is_clear), initial=-1) + 1
    return (np.sort(rows[:n]), below[n - 1]) if n and _are_few(n, np.count_nonzero(dbh > 0)) else (_NO_ROWS, np.nan)


def _stand_out(table: Table, rows: np.ndarray, written: np.ndarray, dbh: np.ndarray, below: float) -> np.ndarray:
    """Tell which of the largest diameters are suspect with no height to judge by. Real forests have their giants.

    The gap below a tree must be wider if it is of a genus of giants, and less wide if it has lost its last digit.
    """
    top = np.unique(np.append(dbh[rows], below))
    widest_below = np.maximum.accumulate(top[1:] / top[:-1])[np.searchsorted(top, dbh[rows]) - 1]
    gap = np.maximum(widest_below, dbh[rows] / below / _of_diameters("gap"))
    gaps = _of_diameters("gaps")
    needed = np.where(dbh[rows] >= _of_diameters("giant"), gaps["giant"], gaps["other"])
    needed = np.where(may_be_huge(table.take(rows)), gaps["genus_of_giants"], needed)
    return np.asarray(gap >= needed * np.where(_lack_last_digit(written, rows), gaps["if_digit_lost"], 1))


def _lack_last_digit(written: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Tell which rows have a zero in the last place that the others use, as ten times a measurement has."""

    def are_multiples(values: np.ndarray, step: float) -> np.ndarray:
        return np.isclose(values / step, np.round(values / step), rtol=0, atol=1e-6)

    sample = written[:: 1 + len(written) // MOST_JUDGED]
    for step in (0.1, 1, 10) if len(rows) and (sample > 0).any() else ():
        if are_multiples(sample[sample > 0], step).mean() < 0.3:
            return are_multiples(written[rows], step)
    return np.zeros(len(rows), bool)


def _small(dbh: np.ndarray, distinct: np.ndarray) -> tuple[np.ndarray, float]:
    """Find the few rows that are far below the diameter from which the others were measured, and that diameter."""
    bottom = distinct[: 1 + len(distinct) // 2]
    is_least = (bottom[1:] >= _of_diameters("gap") * bottom[:-1]) & (bottom[1:] >= _of_diameters("least_limit"))
    for above in bottom[1:][is_least][::-1]:
        rows = np.flatnonzero(dbh < above)
        if _are_few(len(rows), np.count_nonzero(dbh > 0)):
            return rows, above
    return _NO_ROWS, np.nan


def _trees(table: Table, rows: np.ndarray) -> np.ndarray:
    """A number for the tree of each of these rows. One with no tag is known by its row."""
    plot, tag = (table.labels(key).codes[rows].astype(np.int64) for key in ("plot", "tree"))
    return np.where(tag >= 0, (plot + 1) * 2**32 + tag, -1 - pd.factorize(table.frame.index[rows])[0])


def _are_confirmed(table: Table, rows: np.ndarray, dbh: np.ndarray) -> np.ndarray:
    """Tell which of these rows have another of the same tree, with about the same diameter."""
    if not len(rows):
        return np.zeros(0, bool)
    of_tree = pd.Series(dbh[rows]).groupby(_trees(table, rows))
    is_alike = of_tree.transform("max") < _of_diameters("gap") * of_tree.transform("min")
    return np.asarray(is_alike & (of_tree.transform("size") > 1))


def _are_intact(table: Table, rows: np.ndarray, is_short: np.ndarray | bool = True) -> np.ndarray:
    """Tell which of these rows are of live trees that, if they are short, are not said to be broken."""
    own = table.take(rows)
    return np.asarray(are_whole_trees(own) & ~(is_broken(own) & is_short))


def _with_heights_marked(table: Table, dbh: np.ndarray, height: np.ndarray, curve: _Curve, is_harvest: bool) -> Table:
    measured = np.flatnonzero((dbh > 0) & (height > 0))
    if not len(measured):
        return table
    residuals = curve.residuals(dbh[measured], height[measured])
    is_low = height[measured] < threshold("below-breast-height", "height")
    is_small = is_low & (dbh[measured] < threshold("below-breast-height", "thickest"))
    if not is_harvest:
        table = with_marks(table, "height", measured[is_small], BELOW_BREAST_HEIGHT, 1 + np.exp(residuals[is_small]))

    far = np.flatnonzero((np.abs(residuals) > curve.far) & ~is_small)
    if not len(far):
        return table
    far = far[_are_intact(table, measured[far], residuals[far] < 0)]
    far = far[~_are_like_their_kind(table, measured, residuals, far, curve.far)]
    rows, times = measured[far], np.exp(residuals[far])
    tallest_other = np.max(np.delete(height[measured], far), initial=0)
    is_towering = (height[rows] > _of_heights("times_tallest") * tallest_other) & (times > _of_heights("slip"))
    is_towering &= np.isfinite(curve.sd) & _are_few(is_towering.sum(), len(measured))
    is_short = (times < 1) & (times > 1 / _of_heights("slip"))
    is_slip = ~is_towering & ~is_short
    table = with_marks(table, "height", rows[is_towering], IMPOSSIBLE)
    table = with_marks(table, "height", rows[is_slip], OUT_OF_PROPORTION, times[is_slip])
    return table if is_harvest else with_marks(table, "height", rows[is_short], SHORT)


def _are_like_their_kind(
    table: Table, measured: np.ndarray, residuals: np.ndarray, far: np.ndarray, limit: float
) -> np.ndarray:
    """Tell which of the far heights are usual for their plot, site or species, as on a bog or among junipers."""
    found = np.zeros(len(far), bool)
    for key in ("plot", "stratum", "site", "species"):
        if key in table and key not in table.twins:
            codes = table.labels(key).codes[measured]
            is_near = np.isin(codes, codes[far], kind="table")
            kinds = pd.Series(residuals[is_near]).groupby(codes[is_near]).agg(["median", "size"]).loc[codes[far]]
            is_known = kinds["size"].to_numpy() >= _of_heights("fewest_of_a_kind")
            is_usual = np.abs(residuals[far] - kinds["median"].to_numpy()) < limit
            found |= is_known & is_usual & (residuals[far] < np.log(_of_heights("slip")))
    return found
