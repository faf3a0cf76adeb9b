"""Diameters that must be estimated at one of two visits: of missed trees, and where the point of measurement moved.

A tree that was alive at a visit and not measured has its diameter carried from its other visit. The growth comes from
reference trees, which were measured alike at both visits. The annual increment of tree i, in size class c on plot p, is

    g_i = m_c + u_p + e_i

Classes have equal numbers of reference trees, by their dbh at the visit from which the tree is carried. m_c is the
class's mean, with the variance s_c² / n_c. The plots' effects have the variance t², by the analysis of variance of a
one-way random model with the residual variance w². A plot with n_p trees, whose residuals sum to R_p, then has

    E u_p = t² R_p / (n_p t² + w²)        Var u_p = t² w² / (n_p t² + w²)

The errors of m_c and u_p are taken as shared by all carried trees, which errs wide. e_i is each tree's own.

A missed tree's other cells come from its other visit too, unless they follow from its plot or from its size.

Where the point of measurement moved, the higher measurement is replaced by a diameter at the lower point. Of two
estimates, each tree gets the one with the smaller SD. One is carried, as for a missed tree. The other is by the taper:

    d_low = d exp(b (h - h_low))        b = 0.156 - 0.023 ln d - 0.021 ln h

with d in cm measured at h in m (Cushman et al. 2021, Biotropica 53, 1442). Its error grows with the move, so it serves
for short ones. The SDs of b are from a refit of that equation to the paper's 260 trees, by restricted likelihood with
an effect of site, which also gives these coefficients.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..findings import Findings, Fix, InputError, threshold
from ..labels import combined
from ..tables.likely_units import is_in_us_units
from ..tables.table import Table
from ..tables.units import UNITS, Unit, split_unit
from ..tables.vocabulary import without_year
from .columns import (
    IS_CARRIED,
    LOWERED_DBH,
    STAND_FACTORS,
    TALLY,
    TREE_FACTORS,
    are_mixed,
    is_point_of_measurement,
    is_unwritten,
    key_of,
    plot_size_columns,
)
from .statuses import DEATHS, marked, mentioning
from .suspect_growth import with_growth_judged
from .suspects import IS_SUSPECT, WAS_MISSED
from .tagged_trees import AFTER, BEFORE, FIRST, SECOND, PairedRows, row_with_same, with_lengths, without_trees

_FEWEST_REFERENCE_TREES = 10
# With fewer, growth is not known. This is the root mean square for stems of 10 cm and more at SCBI, 2008 to 2013.
_UNKNOWN_GROWTH_CM_A_YEAR = 0.5
_TREES_IN_A_CLASS = 30
_MOST_CLASSES = 10
_FEWEST_ON_A_SUBPLOT = 3  # on average. A prism gives nearly every tree a factor of its own
_ROUNDING = 0.03  # of a written expansion factor, as a share of it
_FACTORS = ("trees_per_ha", "trees_per_acre", *TREE_FACTORS, *STAND_FACTORS)
_IS_COPY = "_is_copy_of_other_visit"
_POM = "_pom_in_metres"

_BREAST_HEIGHT_M = 1.3
_BREAST_HEIGHTS_M = (1.2, 1.5)  # the lowest and the highest in use
_LEAST_MOVE_M = 0.005
_USUAL_POM_M = (1, 12)  # the medians that a column of such heights can have, even if it lists only raised ones
_MASS_LOST_A_METRE = 0.1  # about, as a share, when the point of measurement rises
_TAPER = (0.156, -0.023, -0.021)
# b stops changing beyond the range of the paper's trees.
_DBH_OF_THE_DATA_CM = (19, 217)
_POM_OF_THE_DATA_M = (1.5, 7.2)
_TREE_SD = 0.024
_SHARED_SD = 0.0053  # 0.0046 between sites, and 0.0026 of the mean


@dataclass(frozen=True)
class _Diameters:
    """Estimated diameters and the SDs of their errors, in cm."""

    dbh: np.ndarray
    own_sd: np.ndarray
    shared_sd: np.ndarray  # negative where the shared error works the other way

    @property
    def sd(self) -> np.ndarray:
        """The SD of both errors together."""
        return np.hypot(self.own_sd, self.shared_sd)


def with_diameters_estimated(rows: PairedRows, findings: Findings) -> PairedRows:
    """Estimate the diameters of missed trees, and of trees whose point of measurement moved."""
    rows = _without_doubtful_survivors(rows, findings)
    pom = _heights_of_measurement(rows, findings)
    rows = with_growth_judged(rows, _is_moved(rows, pom), True, findings)
    rows = _with_missed_trees_listed(rows.with_columns(**{_POM: pom}))
    pom = rows.table.numbers(_POM)
    references = _reference_trees(rows, pom)
    rows = _with_lowered_diameters(rows, pom, references, findings)
    return _with_diameters_carried(rows, references, findings)


def without_estimates(rows: PairedRows, findings: Findings) -> PairedRows:
    """Ask about missed trees and moved points of measurement, in a run that can only leave such trees out."""
    pom = _heights_of_measurement(rows, findings)
    rows = with_growth_judged(rows, _is_moved(rows, pom), False, findings)
    missed = _lack_a_live_row(rows)
    left_out = missed & rows.table.flags(WAS_MISSED)  # the user has answered for these
    doubts = {
        "missed-trees-not-carried": (missed & ~left_out, rows.amount),
        "moved-pom-not-corrected": (
            _is_higher(rows, pom),
            rows.amount * _MASS_LOST_A_METRE * (pom - pom[rows.partner]),
        ),
    }
    for code, (doubted, shift) in doubts.items():
        if doubted.any():
            findings.add(code, **rows.table.at(doubted), n_trees=doubted.sum(), **rows.weighed(shift[doubted]))
            left_out |= doubted & (code in rows.table.answers.mend)
    return without_trees(rows, left_out)


def _without_doubtful_survivors(rows: PairedRows, findings: Findings) -> PairedRows:
    """Ask about live trees with no later dbh whose status speaks of death, before they are carried."""
    doubted = rows.is_survivor & (rows.visit == SECOND) & np.isnan(rows.dbh) & mentioning(rows.table, DEATHS)
    if not doubted.any():
        return rows
    weight = rows.weighed(rows.amount[doubted])
    findings.add("carried-may-be-dead", **rows.table.at(doubted), n_trees=doubted.sum(), **weight)
    is_mended = "carried-may-be-dead" in rows.table.answers.mend
    return replace(rows, table=marked(rows.table, doubted & is_mended, "dead"))


def _with_missed_trees_listed(rows: PairedRows) -> PairedRows:
    """Give each missed tree a copy of its other row, with no dbh or height, in place of any row that it had."""
    is_source = _lack_a_live_row(rows) & (rows.dbh > 0)
    if not is_source.any():
        return rows
    kept = np.flatnonzero(rows.at_other_visit(is_source) < 0)
    rows = rows.take(np.concatenate([kept, np.flatnonzero(is_source)]))
    is_new = np.arange(len(rows.table)) >= len(kept)
    blanked = {key: rows.table.frame[key].mask(is_new) for key in _columns_of_size(rows.table)}
    table = rows.table.with_columns(**blanked, **{_IS_COPY: is_new})
    return PairedRows(table, np.where(is_new, FIRST + SECOND - rows.visit, rows.visit), rows.years)


def _with_diameters_carried(rows: PairedRows, references: np.ndarray, findings: Findings) -> PairedRows:
    """Give a live tree with no dbh one from its other visit, and fill its other blank cells but for its height."""
    is_missed = rows.is_survivor & np.isnan(rows.dbh) & (rows.dbh[rows.partner] > 0)
    if not is_missed.any():
        return rows
    missed = np.flatnonzero(is_missed)
    carried = _carried_diameters(rows, missed, references)
    findings.add(
        "diameters-carried",
        **rows.table.at(missed),
        n_trees=len(missed),
        n_references=len(references),
        fewest_references=_FEWEST_REFERENCE_TREES,
    )
    table = rows.table.with_columns(**_filled_cells(rows, missed, carried.dbh, findings), **{IS_CARRIED: is_missed})
    table = with_lengths(table, "dbh", missed, carried.dbh)
    table = table.with_columns(**_prism_factors(rows, missed, carried.dbh, findings))
    sds = {"own": carried.own_sd, "growth": carried.shared_sd}
    return replace(rows, table=table).with_errors(missed, carried.dbh, sds)


def _lack_a_live_row(rows: PairedRows) -> np.ndarray:
    """Find the rows of live stems that must have been alive at the other visit too, but are missing or unlisted there.

    A stem was alive if it is live both before and after. One that is 'missing' at the first visit had a tag by then.
    A live tree of which no stem was measured may have one row for them all.
    """
    was_alive = rows.table.flags(WAS_MISSED) | np.where(
        rows.visit == FIRST,
        rows.stem_has(rows.is_live, AFTER),
        rows.stem_has(rows.is_live, BEFORE) | (rows.at_other_visit(rows.has_status("missing")) >= 0),
    )
    diameter = key_of(rows.table, "dbh")
    if diameter:
        tree_is_listed = rows.at_other_visit(rows.is_live, rows.tree) >= 0
        tree_is_measured = rows.at_other_visit(rows.is_live & ~is_unwritten(rows.table, diameter), rows.tree) >= 0
        was_alive |= tree_is_listed & ~tree_is_measured
    return rows.is_compared & rows.is_live & was_alive & (rows.at_other_visit(~rows.says_nothing) < 0)


def _columns_of_size(table: Table) -> list[str]:
    """List the columns of dbh and height, under all their names."""
    diameter = table.column_of("dbh", UNITS["cm"])
    return [*table.names_of(diameter[0] if diameter else None), *table.names_of(key_of(table, "height"))]


def _reference_trees(rows: PairedRows, pom: np.ndarray) -> np.ndarray:
    """Find the later rows of the survivors that were measured twice at one height, and are not suspect."""
    is_sound = rows.is_measured & ~rows.table.flags(IS_SUSPECT) & ~_is_moved(rows, pom)
    return np.flatnonzero((rows.visit == SECOND) & rows.is_survivor & is_sound & is_sound[rows.partner])


def _carried_diameters(rows: PairedRows, wanted: np.ndarray, references: np.ndarray) -> _Diameters:
    """Estimate the diameters of the `wanted` rows. None is carried below the smallest that was measured."""
    plot = rows.table.labels("plot").codes
    known = rows.dbh[rows.partner[wanted]]
    first = rows.dbh[rows.partner[references]]
    second = rows.dbh[references]
    increments = (second - first) / rows.years[references]
    is_backward = rows.visit[wanted] == FIRST
    if len(references) < _FEWEST_REFERENCE_TREES:
        root_mean_square = np.sqrt(np.sum(increments**2) / max(len(references), 1))
        growth = np.array([[0], [0], [max(_UNKNOWN_GROWTH_CM_A_YEAR, root_mean_square)]])
    else:
        backward = _annual_growth(increments, second, plot[references], known, plot[wanted])
        forward = _annual_growth(increments, first, plot[references], known, plot[wanted])
        growth = np.where(is_backward, backward, forward)
    mean, own_sd, shared_sd = growth * rows.years[wanted] * np.where(is_backward, -1, 1)
    smallest = np.min(rows.dbh[rows.is_measured], initial=np.inf)
    return _Diameters(np.maximum(known + mean, smallest), np.abs(own_sd), shared_sd)


def _annual_growth(
    increments: np.ndarray, sizes: np.ndarray, plots: np.ndarray, at_sizes: np.ndarray, at_plots: np.ndarray
) -> np.ndarray:
    """Predict g_i at these sizes and plots, as (3, trees): its mean, and the SDs of its own and its shared error."""
    n_classes = int(np.clip(len(sizes) // _TREES_IN_A_CLASS, 1, _MOST_CLASSES))
    order = np.argsort(sizes, kind="stable")
    size_class = np.argsort(order) * n_classes // len(sizes)
    n = np.bincount(size_class)
    at_class = np.searchsorted(sizes[order][np.cumsum(n)[:-1]], at_sizes, "right")
    means = np.bincount(size_class, increments) / n
    residuals = increments - means[size_class]
    variances = np.bincount(size_class, residuals**2) / (n - 1)
    effect, effect_variance, share_within = _plot_effects(residuals, plots, at_plots)
    own_variance = variances[at_class] * share_within
    shared_variance = (variances / n)[at_class] + effect_variance
    return np.array([means[at_class] + effect, np.sqrt(own_variance), np.sqrt(shared_variance)])


def _plot_effects(
    residuals: np.ndarray, plots: np.ndarray, at_plots: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return E u_p and Var u_p at these plots, and w² / (t² + w²)."""
    size = int(max(plots.max(), at_plots.max(initial=0))) + 1
    n = np.bincount(plots, minlength=size)
    sums = np.bincount(plots, residuals, size)
    n_trees = len(plots)
    n_plots = np.count_nonzero(n)
    zeros = np.zeros(len(at_plots))
    if not 1 < n_plots < n_trees:
        return zeros, zeros, 1.0
    plot_means = (sums / np.maximum(n, 1))[plots]
    within = np.sum((residuals - plot_means) ** 2) / (n_trees - n_plots)
    between = (np.sum(plot_means**2) - (n_plots - 1) * within) / (n_trees - np.sum(n**2) / n_trees)
    if between <= 0:
        return zeros, zeros, 1.0
    n_at = n[at_plots]
    weight = np.divide(n_at * between, n_at * between + within, out=zeros, where=n_at > 0)
    return weight * sums[at_plots] / np.maximum(n_at, 1), (1 - weight) * between, float(within / (within + between))


def _filled_cells(rows: PairedRows, missed: np.ndarray, dbh: np.ndarray, findings: Findings) -> dict[str, object]:
    """Return the columns in which missed trees' blanks are filled. What the sheet says at that visit is kept."""
    table = rows.table
    own = table.take(missed)
    plot_sizes = {name for key in plot_size_columns(table) for name in table.names_of(key)}
    columns: dict[str, object] = {}
    changes_subplot = np.zeros(len(table), bool)
    for key in set(table.columns) - {*table.twins, _IS_COPY, *_columns_of_size(table)}:
        is_open = own.labels(key).isna() | own.flags(_IS_COPY)
        if not is_open.any():
            continue
        blank = missed[is_open]
        source = np.arange(len(table))
        source[blank] = _rows_to_copy(rows, key, blank)
        if key in plot_sizes:
            alike = _rows_of_the_same_subplot(rows, key, blank, dbh[is_open])
            source[blank] = np.where(alike >= 0, alike, source[blank])
            codes = table.labels(key).codes
            changes_subplot[blank] |= (alike >= 0) & (codes[alike] != codes[rows.partner[blank]])
        columns[key] = table.frame[key].array.take(source)
    if changes_subplot.any():
        findings.add("carried-to-other-subplot", **table.at(changes_subplot), n_trees=changes_subplot.sum())
    return columns


def _rows_to_copy(rows: PairedRows, key: str, missed: np.ndarray) -> np.ndarray:
    """Choose a neighbour's row if the column has one value on each plot at each visit, or else the tree's other row."""
    codes = rows.table.labels(key).codes
    partner = rows.partner[missed]
    place = _plot_and_visit(rows)
    measured = rows.is_measured
    if are_mixed(place[measured], codes[measured] + 1).any():  # a column with blanks is of single trees
        return partner
    neighbour = row_with_same(place, measured & (codes >= 0))[missed]
    is_shared = (codes[partner] >= 0) & (np.bincount(place, measured)[place[partner]] > 1)
    return np.where(is_shared & (neighbour >= 0), neighbour, partner)


def _rows_of_the_same_subplot(rows: PairedRows, key: str, missed: np.ndarray, dbh: np.ndarray) -> np.ndarray:
    """Find the measured row nearest to each carried dbh, if these plot sizes go by classes of dbh, or else -1.

    The classes are those of all plots and both visits, or failing that those of the tree's own plot and visit.
    """
    codes = rows.table.labels(key).codes
    measured = np.flatnonzero(rows.is_measured)
    place = _plot_and_visit(rows)
    is_nested = are_mixed(place[measured], codes[measured] + 1)  # a blank is a class too: that of the whole plot
    if not is_nested.any():
        return np.full(len(missed), -1)
    found = _nearest_of_classes(measured, codes, rows.dbh, dbh)
    if found.min() >= 0:
        return found
    measured = measured[is_nested[place[measured]]]
    measured_at = pd.Series(measured).groupby(place[measured]).indices
    for own, which in pd.Series(missed).groupby(place[missed]).indices.items():
        if own in measured_at:
            found[which] = _nearest_of_classes(measured[measured_at[own]], codes, rows.dbh, dbh[which])
    return found


def _nearest_of_classes(among: np.ndarray, codes: np.ndarray, measured: np.ndarray, dbh: np.ndarray) -> np.ndarray:
    """Find which of these rows is nearest to each dbh. All are -1 unless each code has a range of dbh to itself."""
    among = among[np.lexsort([codes[among], measured[among]])]
    n_classes = len(np.unique(codes[among]))
    classes_overlap = np.count_nonzero(np.diff(codes[among])) >= n_classes
    if classes_overlap or len(among) < _FEWEST_ON_A_SUBPLOT * n_classes:
        return np.full(len(dbh), -1)
    midpoints = (measured[among[1:]] + measured[among[:-1]]) / 2
    return among[np.searchsorted(midpoints, dbh)]


def _plot_and_visit(rows: PairedRows) -> np.ndarray:
    return combined(rows.table.labels("plot").codes, (rows.visit == SECOND).astype(int))


def _prism_factors(rows: PairedRows, missed: np.ndarray, dbh: np.ndarray, findings: Findings) -> dict[str, np.ndarray]:
    """Return the columns of expansion factors in which those of missed trees follow their carried dbh.

    Under a prism a tree keeps factor x dbh², and on a fixed area the factor. It was tallied with a prism if more trees
    share the first with it than the second, and no fewer on its own plot.
    """
    table = rows.table
    partner = rows.partner[missed]

    def n_alike(values: np.ndarray, group: np.ndarray | int) -> np.ndarray:
        with np.errstate(all="ignore"):
            line = np.log(values) + 1000.0 * group  # groups lie far apart on it, so one sort serves for all
        ordered = np.sort(line[rows.is_measured & np.isfinite(line)])
        return np.searchsorted(ordered, line[partner] + _ROUNDING) - np.searchsorted(ordered, line[partner] - _ROUNDING)

    def lead_of_prism(factor: np.ndarray, group: np.ndarray | int) -> np.ndarray:
        return n_alike(factor * rows.dbh**2, group) - n_alike(factor, group)

    columns = {}
    for key in (key for key in _FACTORS if key in table):
        written = factor = table.numbers(key)
        if TALLY in table and key not in TREE_FACTORS:
            factor = written / np.fmax(table.readable_numbers(TALLY)[0], 1)
        is_copied = np.isnan(written[missed]) | (written[missed] == written[partner])
        by_prism = is_copied & (lead_of_prism(factor, 0) > 0) & (lead_of_prism(factor, table.labels("plot").codes) >= 0)
        if by_prism.any():
            carried = written[partner] * np.where(by_prism, (rows.dbh[partner] / dbh) ** 2, 1)
            columns[key] = written.copy()
            columns[key][missed[is_copied]] = carried[is_copied]
            findings.add("carried-under-prism", **table.at(missed[by_prism], key), n_trees=by_prism.sum())
    return columns


# Moved points of measurement


def _with_lowered_diameters(
    rows: PairedRows, pom: np.ndarray, references: np.ndarray, findings: Findings
) -> PairedRows:
    """Estimate the higher measurements' diameters at the lower point.

    They go in a column apart, as the measured diameter still says on which subplot, or with what chance, a tree was
    tallied.
    """
    higher = np.flatnonzero(_is_higher(rows, pom))
    if not len(higher):
        return rows
    tapered = _by_taper(rows.dbh[higher], pom[higher], pom[rows.partner[higher]])
    carried = _carried_diameters(rows, higher, references)
    by_taper = tapered.sd < carried.sd
    lowered = np.full(len(rows.table), np.nan)
    lowered[higher] = np.where(by_taper, tapered.dbh, carried.dbh)
    sds = {
        "own": np.where(by_taper, tapered.own_sd, carried.own_sd),
        "growth": carried.shared_sd * ~by_taper,
        "taper": tapered.shared_sd * by_taper,
    }
    findings.add(
        "diameters-lowered",
        **rows.table.at(higher),
        n_by_taper=by_taper.sum(),
        n_carried=(~by_taper).sum(),
        n_references=len(references),
        fewest_references=_FEWEST_REFERENCE_TREES,
    )
    return rows.with_errors(higher, lowered[higher], sds).with_columns(**{LOWERED_DBH: lowered})


def with_lowered_diameters_used(trees: Table) -> Table:
    """Put the lowered diameters in place of the measured ones, once the expansion factors are known."""
    if LOWERED_DBH not in trees:
        return trees
    lowered = trees.numbers(LOWERED_DBH)
    rows = np.flatnonzero(~np.isnan(lowered))
    return with_lengths(trees, "dbh", rows, lowered[rows])


def _heights_of_measurement(rows: PairedRows, findings: Findings) -> np.ndarray:
    """Read each survivor's point of measurement in m. A blank is breast height, as the sheet's other trees have it."""
    table = rows.table
    keys = [key for key in table.columns if is_point_of_measurement(key) and key not in table.ignored]
    keys.sort(key=lambda key: split_unit(key)[0] not in ("pom", "hom"))
    units = {key: split_unit(key)[1] for key in keys if split_unit(key)[1].dimension == "length"}
    if not units:
        units = {key: unit for key in keys if (unit := _unit_by_values(rows, key, findings))}
    if not units:
        return np.full(len(table), _BREAST_HEIGHT_M)

    highest_m = threshold("pom-out-of-range", "highest_m")
    pom = np.full(len(table), np.nan)
    suspect = next(iter(units))
    for key, unit in units.items():  # each visit's sheet may have its own name or unit
        blank = np.flatnonzero(rows.is_survivor & np.isnan(pom))
        pom[blank] = table.take(blank).numbers(key) * unit.factor_to(UNITS["m"])
        if (pom[blank] > highest_m).any():
            suspect = key
    usual = pom[_is_breast_height(pom)]
    pom[np.isnan(pom)] = np.median(usual) if len(usual) else _BREAST_HEIGHT_M
    impossible = _is_moved(rows, pom) & ((pom <= 0) | (pom > highest_m))
    if impossible.any():
        fixes = [Fix("centimetres", table.renaming(suspect, "cm"))]
        raise InputError("pom-out-of-range", **table.at(impossible, suspect), fixes=fixes)
    return pom


def _is_moved(rows: PairedRows, pom: np.ndarray) -> np.ndarray:
    """Find both rows of each survivor that was measured at two heights."""
    moved = rows.is_survivor & (np.abs(pom - pom[rows.partner]) > _LEAST_MOVE_M)
    if not moved.any():  # then the diameters need not be readable
        return moved
    return moved & (rows.dbh > 0) & (rows.dbh[rows.partner] > 0)


def _is_higher(rows: PairedRows, pom: np.ndarray) -> np.ndarray:
    return _is_moved(rows, pom) & (pom > pom[rows.partner])


def _is_breast_height(metres: np.ndarray) -> np.ndarray:
    return (_BREAST_HEIGHTS_M[0] <= metres) & (metres <= _BREAST_HEIGHTS_M[1])


def _unit_by_values(rows: PairedRows, key: str, findings: Findings) -> Unit | None:
    """Find the one unit in which a column that names none holds points of measurement, if any of them moved."""
    table = rows.table
    values, problems = table.readable_numbers(key)
    # A blank is breast height, so it differs from a value that is breast height in no likely unit.
    symbols = np.array(["m", "cm", "mm", "ft", "in"] if is_in_us_units(table) else ["m", "cm", "mm"])
    metres = values[:, None] * [UNITS[symbol].factor_to(UNITS["m"]) for symbol in symbols]
    is_above_a_blank = (values > 0) & ~_is_breast_height(metres).any(axis=1) & np.isnan(values[rows.partner])
    higher = rows.is_survivor & ((values > values[rows.partner]) | is_above_a_blank)
    if not higher.any():
        return None
    metres = metres[rows.is_survivor & ~np.isnan(values)]
    median = np.median(metres, axis=0)
    is_possible = (metres.min(axis=0) > 0) & (metres.max(axis=0) <= threshold("pom-out-of-range", "highest_m"))
    fits = is_possible & (_USUAL_POM_M[0] < median) & (median <= _USUAL_POM_M[1])
    if (fits & _is_breast_height(median)).any():
        fits &= _is_breast_height(median)
    headers = table.header(key).split("', '") if key in table.gathered else [table.header(key)]
    about = {**table.at(higher), "columns": headers, "n_trees": higher.sum()}
    fixes = [Fix("ignore", {"ignore": headers})]
    if fits.sum() == 1 and not problems:
        findings.add("pom-without-unit", level="note", **about, unit=symbols[fits][0], fixes=fixes)
        return UNITS[symbols[fits][0]]
    years = {header: without_year(header)[1] if key in table.gathered else None for header in headers}
    for symbol in symbols[fits][::-1]:  # side by side, each column keeps its year
        renamed = {header: f"pom_{year}_{symbol}" if year else f"pom_{symbol}" for header, year in years.items()}
        fixes.insert(0, Fix("unit", {"map": renamed}, {"symbol": symbol}))
    weight = rows.weighed(_MASS_LOST_A_METRE * rows.amount[higher])
    findings.add("pom-without-unit", **about, unit=None, fixes=fixes, **weight)
    return None


def _by_taper(dbh: np.ndarray, pom: np.ndarray, lower: np.ndarray) -> _Diameters:
    b = _TAPER[0] + _TAPER[1] * np.log(np.clip(dbh, *_DBH_OF_THE_DATA_CM))
    b += _TAPER[2] * np.log(np.clip(pom, *_POM_OF_THE_DATA_M))
    move = pom - lower
    lowered = dbh * np.exp(b * move)
    return _Diameters(lowered, _TREE_SD * move * lowered, _SHARED_SD * move * lowered)
