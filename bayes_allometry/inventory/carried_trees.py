"""Trees that were alive at a visit and not measured.

The diameter that a tree probably had at one visit, from its diameter at the other and the growth of its fellows.

The annual increment of tree i, in size class c on plot p, is

    g_i = m_c + u_p + e_i

Classes have equal numbers of remeasured trees, by their dbh at the visit from which the tree is carried. m_c is the
class's mean, with the variance s_c² / n_c. The plots' effects have the variance t², by the analysis of variance of a
one-way random model with the residual variance w². A plot with n_p trees, whose residuals sum to R_p, then has

    E u_p = t² R_p / (n_p t² + w²)        Var u_p = t² w² / (n_p t² + w²)

The errors of m_c and u_p are taken as shared by all carried trees, which errs wide. e_i is each tree's own.

The cells of a missed tree that follow from its plot, its visit and its size, and not from its other visit.

Trees whose point of measurement was raised or lowered between the visits.

The higher measurement is replaced by a diameter at the lower point. There are two estimates of that, and each tree gets
the one with the smaller SD. One is carried from the other visit, as for a missed tree. The other follows the taper:

    d_low = d exp(b (h - h_low))        b = 0.156 - 0.023 ln d - 0.021 ln h

with d in cm measured at h in m (Cushman et al. 2021, Biotropica 53, 1442). Its error grows with the move, so it serves
for short ones. The SDs of b are from a refit of that equation to the paper's 260 trees, by restricted likelihood with
an effect of site, which also gives these coefficients.

What a tagged tree's rows say of one another: its fate, a diameter that was missed, and one taken at a new height.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..findings import Findings, Option, count
from ..labels import combined
from ..tables.table import Table
from ..tables.unit_advice import is_in_us_units
from ..tables.units import UNITS, split_unit
from ..tables.vocabulary import without_year
from .columns import (
    IS_CARRIED,
    LOWERED_DBH,
    STAND_FACTORS,
    TALLY,
    TREE_FACTORS,
    UNMEASURED,
    are_mixed,
    is_point_of_measurement,
    is_unwritten,
    key_of,
    plot_size_columns,
)
from .statuses import DEATHS, mentioning
from .tagged_trees import AFTER, BEFORE, FIRST, SECOND, PairedRows, row_with_same, with_lengths

FASTEST_GROWTH_CM_A_YEAR = 5.0
MOST_SHRINKAGE = 0.25
FEWEST_FELLOWS = 10
# With fewer, growth is not known. This is the root mean square for stems of 10 cm and more at SCBI, 2008 to 2013.
_UNKNOWN_GROWTH_CM_A_YEAR = 0.5
_TREES_IN_A_CLASS, _MOST_CLASSES = 30, 10


@dataclass(frozen=True)
class Diameters:
    """Estimates and the SDs of their errors, in cm."""

    dbh: np.ndarray
    own_sd: np.ndarray
    shared_sd: np.ndarray  # negative where the shared error works the other way

    @property
    def sd(self) -> np.ndarray:
        return np.hypot(self.own_sd, self.shared_sd)


def is_implausible(first: np.ndarray, second: np.ndarray, years: np.ndarray) -> np.ndarray:
    return ((second - first) / years > FASTEST_GROWTH_CM_A_YEAR) | (second < (1 - MOST_SHRINKAGE) * first)


def fellows_of(rows: PairedRows, is_moved: np.ndarray) -> np.ndarray:
    """The later rows of the survivors that were measured twice at one height, with a plausible result."""
    later = np.flatnonzero((rows.when == SECOND) & rows.is_live & (rows.twin >= 0) & ~is_moved)
    first, second = rows.dbh[rows.twin[later]], rows.dbh[later]
    return later[(first > 0) & (second > 0) & ~is_implausible(first, second, rows.years[later])]


def carried_diameters(rows: PairedRows, wanted: np.ndarray, fellows: np.ndarray) -> Diameters:
    """For the `wanted` rows. No tree is carried below the smallest diameter that was measured."""
    plot, known = rows.table.labels("plot").codes, rows.dbh[rows.twin[wanted]]
    increments = (rows.dbh[fellows] - rows.dbh[rows.twin[fellows]]) / rows.years[fellows]
    is_backward = rows.when[wanted] == FIRST
    growth = np.zeros((3, len(wanted)))
    if len(fellows) < FEWEST_FELLOWS:
        growth[2] = max(_UNKNOWN_GROWTH_CM_A_YEAR, np.sqrt(np.sum(increments**2) / max(len(fellows), 1)))
    else:
        backward, forward = (
            _annual_growth(increments, rows.dbh[start], plot[fellows], known, plot[wanted])
            for start in (fellows, rows.twin[fellows])
        )
        growth = np.where(is_backward, backward, forward)
    mean, own_sd, shared_sd = growth * rows.years[wanted] * np.where(is_backward, -1, 1)
    smallest = np.min(rows.dbh[rows.is_compared & rows.is_live & (rows.dbh > 0)], initial=np.inf)
    return Diameters(np.maximum(known + mean, smallest), np.abs(own_sd), shared_sd)


def _annual_growth(
    increments: np.ndarray, sizes: np.ndarray, plots: np.ndarray, at_sizes: np.ndarray, at_plots: np.ndarray
) -> np.ndarray:
    """(3, trees): the expected increment, and the SDs of its own and its shared error."""
    n_classes = int(np.clip(len(sizes) // _TREES_IN_A_CLASS, 1, _MOST_CLASSES))
    order = np.argsort(sizes, kind="stable")
    of_fellow = np.argsort(order) * n_classes // len(sizes)
    n = np.bincount(of_fellow)
    at_class = np.searchsorted(sizes[order][np.cumsum(n)[:-1]], at_sizes, "right")
    means = np.bincount(of_fellow, increments) / n
    residuals = increments - means[of_fellow]
    variances = np.bincount(of_fellow, residuals**2) / (n - 1)
    effect, effect_variance, share_within = _plot_effects(residuals, plots, at_plots)
    own, shared = variances[at_class] * share_within, (variances / n)[at_class] + effect_variance
    return np.array([means[at_class] + effect, np.sqrt(own), np.sqrt(shared)])


def _plot_effects(
    residuals: np.ndarray, plots: np.ndarray, at_plots: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """E u_p and Var u_p at these plots, and w² / (t² + w²)."""
    size = int(max(plots.max(), at_plots.max(initial=0))) + 1
    n, sums = np.bincount(plots, minlength=size), np.bincount(plots, residuals, size)
    n_trees, n_plots, none = len(plots), np.count_nonzero(n), np.zeros(len(at_plots))
    if not 1 < n_plots < n_trees:
        return none, none, 1.0
    plot_means = (sums / np.maximum(n, 1))[plots]
    within = np.sum((residuals - plot_means) ** 2) / (n_trees - n_plots)
    between = (np.sum(plot_means**2) - (n_plots - 1) * within) / (n_trees - np.sum(n**2) / n_trees)
    if between <= 0:
        return none, none, 1.0
    n, sums = n[at_plots], sums[at_plots]
    weight = np.divide(n * between, n * between + within, out=none, where=n > 0)
    return weight * sums / np.maximum(n, 1), (1 - weight) * between, float(within / (within + between))


_FEWEST_IN_A_CLASS = 3  # on average. A prism gives nearly every tree a factor of its own


def rows_to_copy(rows: PairedRows, key: str, missed: np.ndarray) -> np.ndarray:
    """A neighbour's, if the column has one value on each plot at each visit, or else each one's own other row."""
    codes, twin, place = rows.table.labels(key).codes, rows.twin[missed], _plot_and_visit(rows)
    measured = _is_measured(rows)
    if are_mixed(place[measured], codes[measured] + 1).any():  # a column with blanks is of single trees
        return twin
    neighbour = row_with_same(place, measured & (codes >= 0))[missed]
    is_shared = (codes[twin] >= 0) & (np.bincount(place, measured)[place[twin]] > 1)
    return np.where(is_shared & (neighbour >= 0), neighbour, twin)


def rows_of_the_same_subplot(rows: PairedRows, key: str, missed: np.ndarray, dbh: np.ndarray) -> np.ndarray:
    """For a column of plot sizes that goes by classes of dbh, the measured row nearest to each carried dbh, or -1.

    The classes are those of all plots and both visits, or failing that those of the tree's own plot and visit.
    """
    codes, found = rows.table.labels(key).codes, np.full(len(missed), -1)
    measured, place = np.flatnonzero(_is_measured(rows)), _plot_and_visit(rows)
    is_nested = are_mixed(place[measured], codes[measured] + 1)  # a blank is a class too: that of the whole plot
    if not is_nested.any():
        return found
    if (found := _nearest_of_classes(measured, codes, rows.dbh, dbh)).min() >= 0:
        return found
    measured = measured[is_nested[place[measured]]]
    on_plots = pd.Series(measured).groupby(place[measured]).indices
    for own, which in pd.Series(missed).groupby(place[missed]).indices.items():
        if own in on_plots:
            found[which] = _nearest_of_classes(measured[on_plots[own]], codes, rows.dbh, dbh[which])
    return found


def _nearest_of_classes(among: np.ndarray, codes: np.ndarray, measured: np.ndarray, dbh: np.ndarray) -> np.ndarray:
    """All are -1 unless each code has a range of diameters to itself."""
    among = among[np.lexsort([codes[among], measured[among]])]
    n_classes = len(np.unique(codes[among]))
    if np.count_nonzero(np.diff(codes[among])) >= n_classes or len(among) < _FEWEST_IN_A_CLASS * n_classes:
        return np.full(len(dbh), -1)
    return among[np.searchsorted((measured[among[1:]] + measured[among[:-1]]) / 2, dbh)]


def _is_measured(rows: PairedRows) -> np.ndarray:
    return rows.is_live & rows.is_compared & (rows.dbh > 0)


def _plot_and_visit(rows: PairedRows) -> np.ndarray:
    return combined(rows.table.labels("plot").codes, (rows.when == SECOND).astype(int))


_FACTORS = ("trees_per_ha", "trees_per_acre", *TREE_FACTORS, *STAND_FACTORS)
_IS_COPY = "_is_copy_of_other_visit"
_ROUNDING = 0.03  # of a written expansion factor, as a share of it


def lacking_a_live_row(rows: PairedRows) -> np.ndarray:
    """The rows of live stems that must have been alive at the other visit too, where they are missing or unlisted.

    A stem was alive if it is live both before and after. One that is 'missing' at the first visit had a tag by then.
    A live tree of which no stem was measured may have one row for them all.
    """
    is_missing = rows.has_status("missing")
    says_nothing = is_missing
    if UNMEASURED in rows.table:
        says_nothing = is_missing | (rows.has_status("absent") & rows.table.frame[UNMEASURED].to_numpy())
    before, after = (rows.at(rows.is_live, when) for when in (BEFORE, AFTER))
    was_alive = np.where(rows.when == FIRST, after, before | (rows.at_other_visit(is_missing) >= 0))
    if diameter := key_of(rows.table, "dbh"):
        measured = rows.is_live & ~is_unwritten(rows.table, diameter)
        is_listed, is_measured = (rows.at_other_visit(among, rows.tree) >= 0 for among in (rows.is_live, measured))
        was_alive |= is_listed & ~is_measured
    return rows.is_compared & rows.is_live & was_alive & (rows.at_other_visit(~says_nothing) < 0)


def with_missed_trees_listed(rows: PairedRows) -> PairedRows:
    """Each gets a copy of its other row, with no dbh or height, in place of any row that it had."""
    sources = np.flatnonzero(lacking_a_live_row(rows) & (rows.dbh > 0))
    if not len(sources):
        return rows
    kept = np.flatnonzero(rows.at_other_visit(np.isin(np.arange(len(rows.when)), sources)) < 0)
    rows = rows.take(np.concatenate([kept, sources]))
    is_new = np.arange(len(rows.when)) >= len(kept)
    blank = {key: rows.table.frame[key].mask(is_new) for key in _columns_of_size(rows)}
    table = rows.table.with_columns(**blank, **{_IS_COPY: is_new})
    return PairedRows(table, np.where(is_new, FIRST + SECOND - rows.when, rows.when), rows.years)


def with_diameters_carried(rows: PairedRows, fellows: np.ndarray, findings: Findings) -> PairedRows:
    """A live tree with no dbh gets one from its other visit. Its other blank cells are filled, but for its height."""
    is_missed = rows.is_live & np.isnan(rows.dbh) & (rows.twin >= 0) & (rows.dbh[rows.twin] > 0)
    if not len(missed := np.flatnonzero(is_missed)):
        return rows
    carried = carried_diameters(rows, missed, fellows)
    findings.notice(
        f"{rows.table.name}, {rows.table.rows(missed)}: {count(len(missed), 'live tree')} with no dbh at one visit. "
        f"Each is carried from the other {how_carried(fellows)}, and the interval allows for that."
    )
    if (doubtful := is_missed & mentioning(rows.table, DEATHS)).any():
        findings.warn(
            f"{rows.table.name}, {rows.table.rows(doubtful)}: {count(doubtful.sum(), 'tree')} with no dbh carried as "
            f"live, though the status speaks of death or cutting. If they are gone, add "
            f"{Option('status', {'CODE': 'cut'})} or {Option('status', {'CODE': 'dead'})}."
        )
    table = rows.table.with_columns(**_filled_cells(rows, missed, carried.dbh, findings), **{IS_CARRIED: is_missed})
    table = with_lengths(table, "dbh", missed, carried.dbh)
    table = table.with_columns(**_prism_factors(rows, missed, carried.dbh, findings))
    return replace(rows, table=table).with_errors(
        missed, carried.dbh, {"own": carried.own_sd, "growth": carried.shared_sd}
    )


def _filled_cells(rows: PairedRows, missed: np.ndarray, dbh: np.ndarray, findings: Findings) -> dict[str, object]:
    """What the sheet says of a missed tree at that visit is kept."""
    table, own = rows.table, rows.table.take(missed)
    is_copy = own.frame[_IS_COPY].to_numpy() if _IS_COPY in own else np.zeros(len(missed), bool)
    sizes = {table.aliases.get(key, key) for key in plot_size_columns(table)}
    columns: dict[str, object] = {}
    crossed = np.zeros(len(table), bool)
    for key in set(table.columns) - set(table.twins) - {_IS_COPY, *_columns_of_size(rows)}:
        if not (is_open := own.labels(key).isna() | is_copy).any():
            continue
        blank, source = missed[is_open], np.arange(len(table))
        source[blank] = rows_to_copy(rows, key, blank)
        if table.aliases.get(key, key) in sizes:
            alike, codes = rows_of_the_same_subplot(rows, key, blank, dbh[is_open]), table.labels(key).codes
            source[blank] = np.where(alike >= 0, alike, source[blank])
            crossed[blank] |= (alike >= 0) & (codes[alike] != codes[rows.twin[blank]])
        columns[key] = table.frame[key].array.take(source)
    if crossed.any():
        findings.notice(
            f"{table.name}, {table.rows(crossed)}: the plot size of {count(crossed.sum(), 'missed tree')} differs from "
            "that at the other visit. It is that of the measured trees of the carried dbh, as on nested plots."
        )
    return columns


def _prism_factors(rows: PairedRows, missed: np.ndarray, dbh: np.ndarray, findings: Findings) -> dict[str, np.ndarray]:
    """Under a prism it is factor x dbh² that a tree keeps, and on a fixed area the factor.

    A tree was tallied with a prism if more trees share the first with it than the second, and no fewer on its plot.
    """
    table, twin, columns = rows.table, rows.twin[missed], {}
    measured = rows.is_live & rows.is_compared & (rows.dbh > 0)

    def n_alike(values: np.ndarray, group: np.ndarray | int) -> np.ndarray:
        with np.errstate(all="ignore"):
            line = np.log(values) + 1000.0 * group
        ordered = np.sort(line[measured & np.isfinite(line)])
        return np.searchsorted(ordered, line[twin] + _ROUNDING) - np.searchsorted(ordered, line[twin] - _ROUNDING)

    for key in (key for key in _FACTORS if key in table):
        written = factor = table.numbers(key)
        if TALLY in table and key not in TREE_FACTORS:
            factor = written / np.fmax(table.readable_numbers(TALLY)[0], 1)
        in_all, on_plot = (
            n_alike(factor * rows.dbh**2, group) - n_alike(factor, group) for group in (0, table.labels("plot").codes)
        )
        is_copied = np.isnan(written[missed]) | (written[missed] == written[twin])
        if (by_prism := is_copied & (in_all > 0) & (on_plot >= 0)).any():
            columns[key] = written.copy()
            columns[key][missed[is_copied]] = (written[twin] * (rows.dbh[twin] / dbh) ** (2 * by_prism))[is_copied]
            findings.notice(
                f"'{table.header(key)}' falls with basal area, as under a prism, so that of "
                f"{count(by_prism.sum(), 'missed tree')} follows the carried dbh."
            )
    return columns


def warn_of_trees_missed_twice(rows: PairedRows, findings: Findings) -> None:
    is_passed_over = rows.at(rows.is_live, AFTER) & ~rows.at(rows.is_live | rows.has_status(*DEATHS), FIRST, SECOND)
    is_known = (rows.is_live & (rows.when == BEFORE)) | (rows.has_status("missing") & (rows.when == FIRST))
    if (missed := is_known & is_passed_over).any():
        findings.warn(
            f"{rows.table.name}, {rows.table.rows(missed)}: neither stock has "
            f"{count(len(np.unique(rows.stem[missed])), 'tree')} missed at both visits and found alive later. Give "
            "each a live row at both, with values between its earlier and its later ones."
        )


def how_carried(fellows: np.ndarray) -> str:
    if len(fellows) < FEWEST_FELLOWS:
        return f"unchanged, as fewer than {FEWEST_FELLOWS} trees were measured alike at both"
    return "by the growth of trees of its size and plot"


def warn_of_missed_trees(rows: PairedRows, findings: Findings) -> None:
    """For a run that cannot carry them."""
    if (missed := lacking_a_live_row(rows)).any():
        findings.warn(
            f"{rows.table.name}, {rows.table.rows(missed)}: {count(missed.sum(), 'tree')} must have been alive at the "
            "other visit too, but with no values there each counts as dead or new. Give each a live row with "
            "estimated values."
        )


def _columns_of_size(rows: PairedRows) -> list[str]:
    table = rows.table
    keys = [found[0] if (found := table.column_of("dbh", UNITS["cm"])) else None, key_of(table, "height")]
    origins = {table.aliases.get(key, key) for key in keys if key}
    return [key for key in table.columns if table.aliases.get(key, key) in origins]


_BREAST_HEIGHT_M, _BREAST_HEIGHTS_M, _HIGHEST_M = 1.3, (1.2, 1.5), 30
_LEAST_MOVE_M = 0.005
_TAPER = (0.156, -0.023, -0.021)
_DBH_OF_THE_DATA_CM, _POM_OF_THE_DATA_M = (19, 217), (1.5, 7.2)  # b stops changing beyond them
_TREE_SD = 0.024
_SHARED_SD = 0.0053  # 0.0046 between sites, and 0.0026 of the mean


def heights_of_measurement(rows: PairedRows, findings: Findings) -> np.ndarray:
    """Of the survivors, in m. A blank is breast height, as the sheet's other trees have it."""
    table = rows.table
    keys = [key for key in table.columns if is_point_of_measurement(key) and key not in table.ignored]
    keys.sort(key=lambda key: split_unit(key)[0] not in ("pom", "hom"))
    lengths = [key for key in keys if split_unit(key)[1].dimension == "length"]
    if not lengths:
        for bare in keys:
            _warn_if_moved(rows, bare, findings)
        return np.full(len(table), _BREAST_HEIGHT_M)
    pom, survivors = np.full(len(table), np.nan), np.flatnonzero(rows.is_live & (rows.twin >= 0))
    key = lengths[0]
    for each in lengths:  # each visit's sheet may have its own name or unit
        blank = survivors[np.isnan(pom[survivors])]
        pom[blank] = table.take(blank).numbers(each) * split_unit(each)[1].factor_to(UNITS["m"])
        key = each if (pom[blank] > _HIGHEST_M).any() else key
    usual = pom[(_BREAST_HEIGHTS_M[0] <= pom) & (pom <= _BREAST_HEIGHTS_M[1])]
    pom = np.where(np.isnan(pom), np.median(usual) if len(usual) else _BREAST_HEIGHT_M, pom)
    if (bad := is_moved(rows, pom) & ((pom <= 0) | (pom > _HIGHEST_M))).any():
        raise table.column_error(
            bad,
            f"'{table.header(key)}' is not between 0 and {_HIGHEST_M} m",
            f"Correct it, or leave it blank for breast height. If it is in cm, add {table.renaming(key, 'cm')}.",
        )
    return pom


def is_moved(rows: PairedRows, pom: np.ndarray) -> np.ndarray:
    """Both rows of each survivor that was measured at two heights."""
    moved = rows.is_live & (rows.twin >= 0) & (np.abs(pom - pom[rows.twin]) > _LEAST_MOVE_M)
    return moved & (rows.dbh > 0) & (rows.dbh[rows.twin] > 0) if moved.any() else moved


def _is_higher(rows: PairedRows, pom: np.ndarray) -> np.ndarray:
    return is_moved(rows, pom) & (pom > pom[rows.twin])


def _warn_if_moved(rows: PairedRows, key: str, findings: Findings) -> None:
    values, header = rows.table.readable_numbers(key)[0], rows.table.header(key)
    # A blank is breast height, so it differs from a value that is breast height in no likely unit.
    units = ("m", "cm", "mm", *(("ft", "in") if is_in_us_units(rows.table) else ()))
    metres = values[:, None] * [UNITS[unit].factor_to(UNITS["m"]) for unit in units]
    is_usual = ((_BREAST_HEIGHTS_M[0] <= metres) & (metres <= _BREAST_HEIGHTS_M[1])).any(axis=1)
    differs = (values > values[rows.twin]) | ((values > 0) & ~is_usual & np.isnan(values[rows.twin]))
    if (higher := rows.is_live & (rows.twin >= 0) & differs).any():
        headers = header.split("', '") if key in rows.table.gathered else [header]  # side by side, each keeps its year
        years = [without_year(each)[1] if key in rows.table.gathered else None for each in headers]
        named = {each: f"pom_{year}_UNIT" if year else "pom_UNIT" for each, year in zip(headers, years, strict=True)}
        findings.warn(
            f"{rows.table.name}: '{header}' differs between the visits of {count(higher.sum(), 'tree')}, and names no "
            f"unit. To correct their diameters, add {Option('map', named)}, with m, cm, mm or ft for "
            f"UNIT. If they are corrected already, add {Option('ignore', headers if headers[1:] else header)}."
        )


def warn_of_moved_points(rows: PairedRows, pom: np.ndarray, findings: Findings) -> None:
    """For a run that cannot correct them."""
    if (higher := _is_higher(rows, pom)).any():
        findings.warn(
            f"{rows.table.name}, {rows.table.rows(higher)}: the point of measurement of {count(higher.sum(), 'tree')} "
            "moved between the visits. Their values are used as they are: only a run with a fit corrects them."
        )


def with_lowered_diameters(rows: PairedRows, pom: np.ndarray, fellows: np.ndarray, findings: Findings) -> PairedRows:
    """In a column apart, as the measured diameter still says on which subplot, or with what chance, it was tallied."""
    table = rows.table
    if not len(higher := np.flatnonzero(_is_higher(rows, pom))):
        return rows
    tapered = _by_taper(rows.dbh[higher], pom[higher], pom[rows.twin[higher]])
    carried = carried_diameters(rows, higher, fellows)
    by_taper = tapered.sd < carried.sd
    lowered = np.full(len(table), np.nan)
    lowered[higher] = np.where(by_taper, tapered.dbh, carried.dbh)
    sds = {
        "own": np.where(by_taper, tapered.own_sd, carried.own_sd),
        "growth": carried.shared_sd * ~by_taper,
        "taper": tapered.shared_sd * by_taper,
    }
    ways = {"by a taper equation": by_taper, f"carried from the other visit {how_carried(fellows)}": ~by_taper}
    findings.notice(
        f"{table.name}, {table.rows(higher)}: the point of measurement of {count(len(higher), 'tree')} is higher than "
        "at the other visit. The dbh is estimated at the lower point "
        f"({'; '.join(f'{which.sum():,} {way}' for way, which in ways.items() if which.any())}), and the interval "
        "allows for that."
    )
    return rows.with_errors(higher, lowered[higher], sds).with_columns(**{LOWERED_DBH: lowered})


def with_lowered_diameters_used(trees: Table) -> Table:
    if LOWERED_DBH not in trees:
        return trees
    lowered = trees.numbers(LOWERED_DBH)
    rows = np.flatnonzero(~np.isnan(lowered))
    return with_lengths(trees, "dbh", rows, lowered[rows])


def _by_taper(dbh: np.ndarray, pom: np.ndarray, lower: np.ndarray) -> Diameters:
    b = _TAPER[0] + _TAPER[1] * np.log(np.clip(dbh, *_DBH_OF_THE_DATA_CM))
    b += _TAPER[2] * np.log(np.clip(pom, *_POM_OF_THE_DATA_M))
    move = pom - lower
    lowered = dbh * np.exp(b * move)
    return Diameters(lowered, _TREE_SD * move * lowered, _SHARED_SD * move * lowered)
