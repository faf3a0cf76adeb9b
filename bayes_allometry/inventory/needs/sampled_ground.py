"""The needs that make the ground on which trees were tallied differ from a size that the table states.

A plot may lie on a slope, may have been measured only in part, may be made of several subplots of that size, or may
hold a smaller plot for the small trees.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...findings import Finding, Findings, Fix, threshold
from ...labels import relabel
from ...tables.table import Table
from ...tables.units import NO_UNIT
from ...tables.vocabulary import hints_at, is_named, words_in
from ..columns import SUBPLOT, TALLY, are_mixed, is_text, key_of, loose_numbers, plot_visits
from ..expansion_factors import SHARE_MEASURED, read_area_ha
from ..plot_marks import mentions
from ..statuses import yes_or_no
from ..steps import Draft
from .evidence import Candidate, Column, Need, Sheet, Stage, Use, Values, Verdict, shown_by
from .plot_sizes import BOTH_TABLES, has_one_size, has_trees

_FIRST_ROWS, _FIRST_CELLS = 1000, 20  # in which remarks are read
_JUMP = "jump-in-diameters"

# Slopes


def _judge_slope(column: Column) -> Values:
    is_angle = len(column.distinct) > 0 and column.unit.dimension == "ratio" and column.hints_at("slope")
    return Values.SHOW if is_angle else Values.RULE_OUT


def _decide_slope(candidate: Candidate) -> Verdict:
    """Use a slope if plots were laid out along the ground, or ask if a table hints at that.

    Crews nearly always correct for slope, and most plot tables have one. So by itself it is only noted.
    """
    column, sheet = candidate.column, candidate.column.sheet
    slope, name = np.abs(np.asarray(column.numbers)), None
    if any(is_named(word, "degrees") for word in words_in(column.key)) or "°" in column.name:
        name = "slope_deg"
    elif column.unit is not NO_UNIT or np.nanmax(slope) > threshold("possible-slope", "most_degrees"):
        name = "slope_pct"
    units = [
        Fix("degrees", {"along_slope": True, **column.renamed("slope_deg")}),
        Fix("per_cent", {"along_slope": True, **column.renamed("slope_pct")}),
    ]
    if sheet.purpose.choices.along_slope:
        return Use(name) if name and name != column.key else None
    has_area = sheet.purpose.choices.plot_area or any("plot_" in key for key in sheet.plot_sizes)
    is_of_trees = "plot" in sheet.table and column.mixed_plots.mean() > 0.5  # as a stem's lean is
    if not has_area or not _has_areas(sheet) or is_of_trees:
        return None
    is_corrected = _says_corrected(sheet)
    angle = np.arctan(slope / 100) if name == "slope_pct" else np.radians(np.minimum(slope, 80))
    increase = np.nanmean(1 / np.cos(angle)) - 1
    if increase < threshold("possible-slope", "least_increase") or is_corrected:
        return None
    fixes = [Fix("project", {"along_slope": True})] if name else units
    if is_corrected is None:
        return Finding.of("possible-slope", level="note", **column.at(), moves=increase, fixes=fixes)
    return Finding.of("possible-slope", **column.at(), moves=increase, fixes=column.fixes(*fixes))


def _says_corrected(sheet: Sheet) -> bool | None:
    """Whether a header or a remark says that areas are horizontal, or that they are not. None if nothing does."""
    said = []
    for table in filter(None, (sheet.table, sheet.other)):
        first = table.take(np.arange(min(len(table), _FIRST_ROWS)))
        for key in (key for key in table.headers if key not in (*table.ignored, *table.twins)):
            cells = list(first.labels(key).categories[:_FIRST_CELLS]) if is_text(table, key) else []
            header = table.header(key)
            if hints_at(header, "horizontal", "none"):
                said.append(not any(yes_or_no(cell) is False for cell in first.labels(key).categories[:3]))
            for text in (header, *cells):
                is_denied = mentions(text, "not") and hints_at(text, "horizontal", "none")
                is_along = hints_at(text, "along", "none") and hints_at(text, "slope", "none")
                said += [False] * (is_denied or is_along)
    return all(said) if said else None


# Plots that were measured in part


def _has_areas(sheet: Sheet) -> bool:
    has_factors = any(key.startswith("trees_per") for key in sheet.plot_sizes)
    return sheet.has_plot_size and has_trees(sheet) and not has_factors and not sheet.purpose.is_per_row


def _judge_share(column: Column) -> Values:
    """Most plots are whole, and have 1 or 100."""
    shares = column.distinct
    is_hinted = column.hints_at("share", "none") and column.hints_at("measured_part", "none")
    if not is_hinted or column.hints_at("not_the_ground", "none") or len(shares) < 2 or shares[-1] not in (1, 100):
        return Values.RULE_OUT
    are_most_whole = (column.numbers == shares[-1]).mean() >= 0.5
    is_flag = shares.tolist() == [0, 1]
    return Values.SHOW if are_most_whole and not is_flag and not column.varies_within_plots else Values.RULE_OUT


def _doubt_of_share(candidate: Candidate) -> Verdict:
    column = candidate.column
    if column.key.removesuffix("_pct") == SHARE_MEASURED or column.is_taken_in_hand:
        return None
    whole, shares = column.distinct[-1], np.asarray(column.numbers)
    fix = Fix("part", column.renamed(SHARE_MEASURED + "_pct" * bool(whole == 100)))
    moves = np.mean(whole / shares[shares > 0]) - 1
    return Finding.of("possible-partial-plots", **column.at(), moves=moves, fixes=column.fixes(fix))


def _is_half(text: str) -> bool:
    return hints_at(text, "half", "none") and (len(words_in(text)) == 1 or hints_at(text, "plot", "none"))


@dataclass(frozen=True)
class HalfPlots:
    """A cell such as 'half plot' says that half of the plot was measured."""

    def apply(self, table: Table, findings: Findings) -> Table:
        labels = table.labels(SHARE_MEASURED)
        shares: list[str | None] = ["0.5" if _is_half(text) else "1" for text in labels.categories]
        return table.with_columns(**{SHARE_MEASURED: relabel(labels.codes, shares)})


def _says_half(column: Column) -> bool:
    if not column.cells.is_text or column.numbers is not None or not column.has_classes:
        return False
    said = [text for text in column.cells.texts if _is_half(text)]
    is_of_plots = column.hints_at("plot", "none") or any(hints_at(text, "plot", "none") for text in said)
    return bool(said) and is_of_plots and not column.varies_within_plots and SHARE_MEASURED not in column.sheet.table


def _decide_halves(candidate: Candidate) -> Verdict:
    column = candidate.column
    question = Finding.of("half-plots", **column.at())
    is_mended = question.code in column.sheet.table.answers.mend
    return Use(SHARE_MEASURED, findings=(question,), steps=(HalfPlots(),)) if is_mended else question


def _weighs_trees(column: Column) -> bool:
    """A tree on the plot's edge may count as half."""
    is_free = TALLY not in column.sheet.table and column.unit is NO_UNIT and not column.is_taken_in_hand
    is_weight = is_free and column.distinct.tolist() == [0.5, 1] and not column.sheet.purpose.is_per_row
    return bool(is_weight and np.mean(column.numbers == 0.5) < 0.5 and column.varies_within_plots)


def _doubt_of_weights(candidate: Candidate) -> Verdict:
    column = candidate.column
    moves = column.sheet.share(column.sheet.table.readable_numbers(column.key)[0] == 0.5) / 2
    fixes = column.fixes(Fix("use", column.renamed("count")))
    return Finding.of("possible-count", **column.at(), factor=None, moves=moves, fixes=fixes)


# Plots that are made of subplots


@dataclass(frozen=True)
class AreaOfSubplots:
    """A plot's area is that of this many subplots or, with None, of those that its rows name."""

    n_subplots: int | None

    def apply(self, table: Table, findings: Findings) -> Table:
        n_subplots = self.n_subplots or _subplots_named(table).clip(lower=1).to_numpy()
        return table.with_columns(plot_area_ha=n_subplots * read_area_ha(table, "subplot"))


def _subplots_named(table: Table) -> pd.Series:
    """For each row, the number of subplots that its plot names."""
    return pd.Series(table.labels(SUBPLOT)).groupby(table.labels("plot").codes).transform("nunique")


def read_equal_subplots(draft: Draft, sheet: Sheet) -> None:
    """Add up a plot's subplots, if they are of one size and that is all that the tables give."""
    table = sheet.table
    key = key_of(table, "subplot_area") or key_of(table, "subplot_radius")
    if key is None or sheet.plot_sizes != [key] or SUBPLOT not in table or "plot" in table.twins:
        return
    n_named = _subplots_named(table)
    if are_mixed(sheet.plot, table.labels(key).codes).any() or not n_named.max() > 1:
        return
    most = int(n_named.max())
    by_plot = n_named.groupby(table.labels("plot").codes).first().clip(lower=1)
    draft.findings.add("subplots-added-up", **table.at(None, SUBPLOT, key), n=most, moves=(most / by_plot).mean() - 1)
    draft.take(AreaOfSubplots(None if "subplots-added-up" in table.answers.mend else most))


# Nested plots that only the diameters show


def ask_of_jump_in_diameters(sheet: Sheet, findings: Findings) -> None:
    """Stands thin out with size, or peak smoothly. A step up at a round diameter is where a larger plot starts."""
    is_asked = any(each.code in ("possible-nested-plots", "possible-plot-size") for each in findings.questions)
    if is_asked or not has_one_size(sheet) or "dbh_cm" not in sheet.table or TALLY in sheet.table:
        return
    dbh = loose_numbers(sheet.sample, "dbh")
    distances = [
        each for each in sheet.written if each.match("distance") and len(each.distinct) and each.varies_within_plots
    ]
    for start in range(50, 5, -5):
        for distance in distances:
            reach = np.asarray(distance.numbers)
            inner = reach[(dbh < start) & (reach >= 0)]
            are_enough = len(inner) >= threshold(_JUMP, "fewest") / 2
            if are_enough and inner.max() < threshold(_JUMP, "reach") * np.nanquantile(reach, 0.95):
                findings.add(_JUMP, **sheet.table.at(None, "dbh_cm", distance.key), start=start)
                return
        lower, near_below, near_above, upper = np.histogram(dbh, start + np.arange(-5, 6, 2.5) - 0.01)[0]
        below, above = int(lower + near_below), int(near_above + upper)
        n_smaller = ((dbh >= start - 10) & (dbh < start - 5)).sum() if start > 10 else 2 * lower
        thins_out = n_smaller >= max(below, threshold(_JUMP, "fewest") / 2) and near_below <= 1.5 * lower + 2
        is_step = (
            above >= max(threshold(_JUMP, "times") * below, threshold(_JUMP, "fewest"))
            and near_above >= 0.75 * upper > 0
        )
        if thins_out and is_step:
            moves = np.nansum(dbh[dbh < start] ** 2) / np.nansum(dbh**2) * (above / max(below, 1) - 1)
            findings.add(_JUMP, **sheet.table.at(None, "dbh_cm"), start=start, below=below, above=above, moves=moves)
            return


def ask_of_odd_areas(table: Table, findings: Findings) -> None:
    """Ask about plot areas that a spreadsheet has counted up, or that are in two units."""
    key = key_of(table, "plot_area")
    areas = loose_numbers(table, "plot_area")
    if key is None or (areas > 0).sum() < 4:
        return
    is_next = np.diff(areas, prepend=np.nan) == 1
    is_series, is_vast = is_next.mean() > 0.5, areas > threshold("odd-plot-areas", "times") * areas[areas > 0].min()
    if is_series or (is_vast.any() and not are_mixed(plot_visits(table), is_vast.astype(int)).all()):
        findings.add("odd-plot-areas", **table.at(is_next if is_series else is_vast, key), is_series=is_series)


NEEDS = (
    Need("slope", lambda sheet: True, _judge_slope, _decide_slope, Stage.AREAS, BOTH_TABLES),
    Need("share", _has_areas, _judge_share, _doubt_of_share, Stage.REST, BOTH_TABLES),
    Need("share", _has_areas, shown_by(_says_half), _decide_halves, Stage.REST, BOTH_TABLES),
    Need("count", lambda sheet: sheet.has_plot_size, shown_by(_weighs_trees), _doubt_of_weights, Stage.REST),
)
