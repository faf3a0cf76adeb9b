"""Whether diameters that are written as plain numbers stand for classes, and what the limits of those may be.

A class shows as a heap: a value that many trees share, with few or none beside it. Heaps are classes on the plots that
have nothing between them. So other plots, and smaller or larger trees, may have exact diameters.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..findings import threshold

QUESTION = "class-limits-or-middles"
_rule = partial(threshold, QUESTION)
_MOST_JUDGED = 100_003
_INCH_CM = 2.54
_USUAL_STEPS_CM = (4, 2 * _INCH_CM)  # of classes that are named by their middles
_ROUNDING_CM = 0.06  # of a value that was converted from a girth or from inches, and written to the mm
_OFF_STEP = 0.02  # of a step, by which a rare class may miss the steps of the common ones


@dataclass(frozen=True)
class Classes:
    """The classes that one visit's diameters are in."""

    values: np.ndarray  # (classes,) in cm, rising
    step: float | None  # None if they are of unequal width
    of_tree: np.ndarray  # (trees,) a position in `values`, or -1 for an exact diameter

    def limits(self, are_lower: bool) -> np.ndarray:
        """Return (2, trees): the limits in cm if the values are lower limits, or else middles. NaN where exact."""
        values = self.values
        if self.step is not None:
            low = values if are_lower else np.maximum(values - self.step / 2, 0)
            limits = np.array([low, low + self.step])
        else:
            edges = np.append(values, np.inf) if are_lower else _edges_about(values)
            limits = np.array([edges[:-1], edges[1:]])
        return np.where(self.of_tree >= 0, limits[:, self.of_tree], np.nan)

    def are_plainly_middles(self, to_cm: float) -> bool:
        """15, 25, 35 are middles. 10, 20, 30 may be lower limits, and so may 10, 30, 50, as diameters or as girths.

        By convention 8, 12, 16 cm are middles too, and so are even inches.
        """
        if self.step is None:
            return False
        if any(
            abs(self.step - usual) < _ROUNDING_CM and _are_multiples(self.values, usual) for usual in _USUAL_STEPS_CM
        ):
            return True
        least = self.values[0]
        is_round = _are_multiples(least, 10 * to_cm) or _are_multiples(np.array([least, self.step]), 10 / np.pi)
        return abs(least / self.step % 1 - 0.5) < _OFF_STEP and not is_round


def find_classes(dbh: np.ndarray, plot: np.ndarray, per_ha: np.ndarray, to_cm: float, is_named: bool) -> Classes | None:
    """Find the classes of one visit's diameters. `to_cm` is the diameter of one cm or inch as the crew measured it.

    If the header says that they are classes (`is_named`), it takes no number of trees to show that.
    """
    every = 1 + len(dbh) // _MOST_JUDGED
    values, position = np.unique(dbh[::every], return_inverse=True)
    n_trees = _trees_in_rows(dbh, per_ha, values)
    n = np.bincount(position, n_trees[::every])
    are_apart = (np.diff(values) >= _rule("least_width_cm") - 1e-6).all()
    are_few = n.sum() < _rule("trees_for_heaps")
    heaps = values if are_apart and (is_named or are_few) else _heaps(values, n)
    if len(heaps) < 2:
        return None
    are_whole_inches = np.diff(heaps).min() < 1.5 * _INCH_CM and _are_multiples(heaps, _INCH_CM)
    if are_whole_inches:
        return None
    step, nominal = _on_even_steps(dbh, heaps, values, n) or (None, _on_uneven_steps(dbh, heaps, values))

    is_classed = ~np.isnan(nominal)
    is_among = (heaps[0] <= dbh) & (dbh <= heaps[-1])
    is_on_plot = np.bincount(plot, is_among & is_classed) >= _rule("share") * np.bincount(plot, is_among)
    is_classed &= is_on_plot[plot]
    for beyond in (dbh < heaps[0], dbh > heaps[-1]):  # where a few exact diameters fall on a step by chance
        if 2 * (beyond & is_classed).sum() <= (beyond & is_on_plot[plot]).sum():
            is_classed &= ~beyond
    if is_classed.mean() < _rule("share") and np.diff(heaps).min() < _rule("least_width_among_exact_cm"):
        return None
    classes, position = np.unique(nominal[is_classed], return_inverse=True)
    counts = np.bincount(position, n_trees[is_classed])
    of_tree = np.full(len(dbh), -1)
    of_tree[is_classed] = position
    if is_named and len(classes) >= (2 if step else _rule("fewest_classes")):
        return Classes(classes, step, of_tree)
    fewest = _rule("fewest_trees") if is_classed.all() else _rule("trees_for_heaps")
    if counts.sum() < max(fewest, 2 * len(classes), n_trees[np.isin(dbh, heaps)].sum() / 2) or len(classes) < 2:
        return None

    # A list of sizes to predict has each about as often as any other, which no stand does.
    is_a_stand = len(classes) >= _rule("fewest_classes") and counts.max() >= _rule("commonest_to_rarest") * counts.min()
    exact = np.unique(dbh[dbh > classes[-1]])
    goes_on_exactly = step is not None and len(exact) >= _rule("fewest_exact") and exact[0] < classes[-1] + 1.5 * step
    # Two sizes may be a typed example, unless they are neighbours whose shares differ from plot to plot.
    shares = np.bincount(plot, n_trees * (of_tree == 0)) / np.maximum(np.bincount(plot, n_trees * is_classed), 1)
    mixtures = shares[(shares > 0) & (shares < 1)]
    do_differ = len(mixtures) >= _rule("fewest_mixtures") and np.ptp(mixtures) > 0
    are_neighbours = len(classes) == 2 and _rule("least_width_among_exact_cm") <= np.ptp(classes) <= _rule("pair_cm")
    is_a_tally = are_neighbours and is_classed.all() and do_differ
    if not (is_a_stand or goes_on_exactly or is_a_tally):
        return None
    if step is None:  # any few sizes have uneven steps, so it takes more to show these
        are_round = _are_multiples(classes, 2.5 * to_cm) and counts.sum() >= _rule("trees_for_heaps")
        do_recur = is_classed.sum() >= _rule("fewest_uneven") and len(np.unique(plot[dbh == heaps[0]])) > 2
        if not (are_round or do_recur):
            return None
    return Classes(classes, step, of_tree)


def written_step(dbh: np.ndarray) -> float:
    """Find the step in which all these diameters are written, to the nearest mm."""
    return float(np.gcd.reduce(np.rint(10 * dbh).astype(int)) / 10)


def _trees_in_rows(dbh: np.ndarray, per_ha: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A row is one tree, unless this is a stand table, where each size has a number per hectare of its own.

    Nested plots have few such numbers, and under a prism they follow from the diameter.
    """
    if len(values) > 1 and np.diff(values).min() >= _rule("least_width_cm") - 1e-6 and (per_ha > 0).any():
        factors, basal_areas = np.unique(per_ha[per_ha > 0].round(6)), (per_ha * dbh**2)[per_ha > 0]
        is_by_prism = basal_areas.max() < 1.05 * basal_areas.min()
        do_differ = factors[-1] >= _rule("commonest_to_rarest") * factors[0]
        if len(factors) >= max(_rule("fewest_factors"), len(values) / 2) and do_differ and not is_by_prism:
            return np.asarray(per_ha / min(factors[0], 1))
    return np.ones(len(dbh))


def _heaps(values: np.ndarray, n: np.ndarray) -> np.ndarray:
    common = np.flatnonzero(n >= max(_rule("heap_trees"), _rule("heap_share") * n.sum()))
    apart = np.abs(values - values[common, None])
    beside = np.where((apart > 0) & (apart < _rule("least_width_cm") - 1e-6), n, 0).max(axis=1, initial=0)
    return np.asarray(values[common[n[common] >= _rule("heap_to_neighbour") * beside]])


def _on_even_steps(
    dbh: np.ndarray, heaps: np.ndarray, values: np.ndarray, n: np.ndarray
) -> tuple[float, np.ndarray] | None:
    """Return the heaps' step, and each tree's value on those steps or NaN. There are none if the classes widen."""
    gaps = np.diff(heaps)
    strides = np.rint(gaps / gaps.min())
    numbers = np.append(0, strides.cumsum())
    step, first = np.polyfit(numbers, heaps, 1).round(6)
    # In 10, 20, 30, 50, 80 the last two are wide. In 10, 20, 50, 60 two classes are empty.
    do_widen = strides[-1] > 1 and n[values == heaps[-1]].sum() >= _rule("fewest_in_wide_class")
    if do_widen or np.abs(first + step * numbers - heaps).max() > _ROUNDING_CM:
        return None
    nominal = first + step * np.rint((dbh - first) / step)
    return float(step), np.where(np.abs(dbh - nominal) < _OFF_STEP * step, nominal, np.nan)


def _on_uneven_steps(dbh: np.ndarray, heaps: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each tree's class or NaN. Rare values beyond the heaps are classes too, if they lie as far apart."""
    classes = [heaps]
    for rare in (values[values <= heaps[0]], values[values >= heaps[-1]]):
        if (np.diff(rare) >= np.diff(heaps).min() / 2).all():
            classes.append(rare)
    return np.where(np.isin(dbh, np.concatenate(classes)), dbh, np.nan)


def _edges_about(middles: np.ndarray) -> np.ndarray:
    """Return the edges of uneven classes. Each is about as wide as the geometric mean of the gaps on its two sides."""
    gaps = np.diff(middles)
    padded = np.concatenate([[gaps[0] ** 2 / gaps[1]], gaps, [gaps[-1] ** 2 / gaps[-2]]])
    widths = np.sqrt(padded[:-1] * padded[1:])
    inner = middles[:-1] + gaps * widths[:-1] / (widths[:-1] + widths[1:])
    return np.concatenate([[max(2 * middles[0] - inner[0], 0)], inner, [2 * middles[-1] - inner[-1]]])


def _are_multiples(sizes: np.ndarray | float, of: float) -> bool:
    return bool(np.all(np.abs(sizes - of * np.rint(sizes / of)) < _ROUNDING_CM))
