"""The tables of the Forest Vegetation Simulator: their system of units, their runs, and their sampling design.

A record of diameter d stands for Inv_Plot_Size trees on a unit of area if d is under Brk_DBH. From there on it stands
for F / g, where g is its basal area and F the Basal_Area_Factor, or for -F if that is negative. A stand's value is the
mean over its Num_Plots points, of which the empty ones need have no record.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..findings import Findings, Fix, InputError, threshold
from ..findings.finding import HARDLY
from ..labels import combined
from ..tables.exports import Layout
from ..tables.known_exports import column_headed
from ..tables.table import Table
from ..tables.units import ACRE_HA, UNITS, split_unit
from ..tables.vocabulary import BAF_UNITS, squashed
from .columns import Purpose, are_mixed, key_of, loose_numbers
from .export_steps import FACTOR, Key, WithoutKeys, keys_of, lacks_plot_sizes, looked_up
from .steps import Draft, ReadAs

_METRIC_VARIANTS = ("BC", "ON")
_MOST_RUNS_OFFERED = 6
_MOST_STANDS_LISTED = 50  # in the condition that picks a run
# For each entry of the design: what turns its US unit into the metric one, and FVS's default in the US unit.
_DESIGN = {
    "Brk_DBH": (UNITS["in"].factor_to(UNITS["cm"]), 5),
    "Inv_Plot_Size": (1 / ACRE_HA, 300),
    "Basal_Area_Factor": (BAF_UNITS["ft2_acre"], 40),
}


@dataclass(frozen=True)
class Renamed:
    """Some of the names that a layout gave are replaced by others."""

    names: Mapping[str, str]

    def apply(self, table: Table, findings: Findings) -> Table:
        table = table.with_aliases({new: old for old, new in self.names.items()})
        gone = set(self.names) - set(self.names.values())
        return replace(
            table,
            frame=table.frame.drop(columns=list(gone)),
            aliases={name: key for name, key in table.aliases.items() if name not in gone},
            mapped=(table.mapped - gone) | set(self.names.values()),
        )


# Units


def read_unit_system(draft: Draft, layout: Layout, plots: Draft | None, purpose: Purpose) -> None:
    """The metric variants have the same headers as the others."""
    table = draft.table
    names = {old: new for old, new in layout.metric.items() if old in table.aliases}
    if not names:
        return
    is_metric = _is_metric(table, layout, None if plots is None else plots.table, purpose)
    if is_metric is None:
        fixes = [
            Fix("metric", {"map": {table.header(old): new for old, new in names.items()}}),
            Fix("us", {"map": {table.header(old): old for old in names}}),
        ]
        median = np.nanmedian(loose_numbers(table, "dbh"))
        seems_metric = median > threshold("fvs-units", "usual_inches")
        fixes = fixes if seems_metric else fixes[::-1]
        draft.findings.add("fvs-units", **table.at(None, *names), fixes=fixes, median=median)
        draft.take(Renamed(names) if seems_metric else None)
    elif is_metric:
        draft.findings.add("fvs-metric", **table.at(None, *names))
        draft.take(Renamed(names))


def _is_metric(trees: Table, layout: Layout, plots: Table | None, purpose: Purpose) -> bool | None:
    """Judge by the user's word, the variant, the trees' shapes, and the units of the options. None is a doubt."""
    stated = {
        name in layout.metric.values() for pair in layout.metric.items() for name in pair if name in trees.headers
    }
    if stated:
        return any(stated)
    variant = None if plots is None else column_headed(plots, "Variant")
    if plots is not None and variant is not None and len(plots.labels(variant).categories):
        return bool(plots.labels(variant).categories.str.upper().isin(_METRIC_VARIANTS).all())
    dbh = loose_numbers(trees, "dbh")
    if not (dbh > 0).any():
        return False
    sizes = f"{purpose.choices.plot_area or ''} {purpose.choices.baf or ''}".lower()
    has_us_plots = "ac" in sizes or "ft" in sizes
    ratios = loose_numbers(trees, "height") / np.where(dbh > 0, dbh, np.nan)
    if not (ratios > 0).any():
        return False if has_us_plots else None
    if np.nanmedian(ratios) > threshold("fvs-units", "most_metres_per_cm"):
        return False
    return None if has_us_plots else True  # a woodland's trees are as squat in feet and inches


# Runs


def _run_numbers(table: Table, column: str) -> np.ndarray:
    """Number each row's run among those of its stand, from 0."""
    rows = pd.DataFrame({"stand": table.labels("plot").codes, "run": combined(table.labels(column).codes)})
    runs = rows.drop_duplicates()
    return rows.merge(runs.assign(n=runs.groupby("stand").cumcount()), how="left")["n"].to_numpy()


@dataclass(frozen=True)
class FirstRun:
    """Of the runs that this column tells apart, each stand keeps its first."""

    column: str

    def apply(self, table: Table, findings: Findings) -> Table:
        return table.take(np.flatnonzero(_run_numbers(table, self.column) == 0))


def read_runs(draft: Draft, layout: Layout, purpose: Purpose) -> None:
    """The output holds a stand once for each time that it was simulated. Those are neither added up nor more plots."""
    table = draft.table
    column = column_headed(table, layout.runs) if layout.runs else None
    if column is None:
        return
    _ask_if_cut_list(table, draft.findings)
    naming = [key for key in (column, "mgmtid", "runtitle") if key in table]
    is_unwanted = ~purpose.meeting(table, naming) if purpose.meeting else np.zeros(len(table), bool)
    if is_unwanted.any() and not is_unwanted.all():  # a stand with no run left is not known, rather than bare
        draft.take(WithoutKeys((column,), frozenset(keys_of(table.take(np.flatnonzero(is_unwanted)), [column]))))
        table = draft.table
    run = _run_numbers(table, column)
    if run.any():
        per_area = next(table.readable_numbers(key)[0] for key in table.columns if key in ("tpa", "tph"))
        stand_year = combined(table.labels("plot").codes, table.labels("year").codes)
        basal_area = pd.Series(loose_numbers(table, "dbh") ** 2 * per_area).groupby([stand_year, run]).sum().unstack()
        by_year = pd.Series(table.labels("year").codes).groupby(stand_year).first()
        spread = (basal_area.max(axis=1) - basal_area.min(axis=1)).groupby(by_year).sum()
        moves = (spread / basal_area.mean(axis=1).groupby(by_year).sum()).max()
        fixes = [] if moves < HARDLY else _fixes_for_runs(table, column, run)
        draft.findings.add("fvs-several-runs", **table.at(None, column), n_runs=run.max() + 1, moves=moves, fixes=fixes)
    draft.take(FirstRun(column))


def _ask_if_cut_list(table: Table, findings: Findings) -> None:
    """FVS_CutList has a tree list's headers. Only its name, or years that pass with no deaths, can tell it."""
    deaths = next(table.readable_numbers(key)[0] for key in table.columns if key in ("mortpa", "mortph"))
    has_years = are_mixed(table.labels("plot").codes, table.labels("year").codes).any()
    if not (deaths > 0).any() and (has_years or "cutlist" in squashed(table.name)):
        findings.add("fvs-cut-list", table=table.name)


def _fixes_for_runs(table: Table, column: str, run: np.ndarray) -> list[Fix]:
    """Offer each later run that all stands have."""
    n_stands, fixes = len(np.unique(table.labels("plot").codes)), []
    for number in range(1, min(run.max() + 1, _MOST_RUNS_OFFERED) if n_stands <= _MOST_STANDS_LISTED else 0):
        if len(np.unique(table.labels("plot").codes[run == number])) == n_stands:
            cases = ", ".join(map(repr, table.labels(column)[run == number].unique()))
            fixes.append(Fix("run", {"where": [f"{column} in ({cases},)"]}, {"number": number + 1}))
    return fixes


# The sampling design


@dataclass(frozen=True)
class FactorsOfStands:
    """Each stand's design, by its header and in metric units, gives its trees their expansion factors."""

    columns: tuple[str, ...]  # that name a row of the plot table
    design: Mapping[str, Mapping[Key, float]]
    n_points: Mapping[Key, float] | None  # if each stand is one plot. NaN is as many as have records

    def apply(self, table: Table, findings: Findings) -> Table:
        limit, of_small, baf = (looked_up(table, self.columns, self.design[header]) for header in _DESIGN)
        dbh = loose_numbers(table, "dbh") * split_unit(key_of(table, "dbh") or "")[1].factor_to(UNITS["cm"])
        dbh = np.where(dbh > 0, dbh, np.nan)
        of_large = np.where(baf < 0, -baf, baf / (np.pi * (dbh / 200) ** 2))
        factor = np.where(dbh.round(6) < limit.round(6), of_small, of_large)
        if self.n_points is not None:
            stand, point = table.labels(self.columns[0]).codes, table.labels("plot").codes
            n_listed = pd.Series(point).groupby(stand).transform("nunique").to_numpy()
            factor = factor / np.fmax(looked_up(table, self.columns, self.n_points), n_listed)
        return table.with_columns(**{FACTOR: np.where(factor > 0, factor, np.nan)})


@dataclass(frozen=True)
class PointsOfStand:
    """The one row of a stand becomes a row for each of its points."""

    names: tuple[str, ...]

    def apply(self, table: Table, findings: Findings) -> Table:
        return table.take(np.zeros(len(self.names), int)).with_columns(plot=list(self.names))


def read_stands(trees: Draft, plots: Draft, purpose: Purpose) -> None:
    """Read FVS_StandInit, or FVS_PlotInit. Each of several stands is one plot, and a lone stand's points are plots."""
    table = plots.table
    stand = column_headed(trees.table, "Stand_ID")
    if stand is None or not any(layout.sizes_stands for layout in table.layouts):
        return
    point = column_headed(trees.table, "Plot_ID")
    headers = ["Stand_ID", "Plot_ID"] if point and column_headed(table, "Plot_ID") else ["Stand_ID"]
    keys = keys_of(table, [str(column_headed(table, header)) for header in headers])
    n_points = _stated(table, "Num_Plots")
    stands_are_plots = len(headers) == 1 and (len(table) > 1 or point is None)
    if lacks_plot_sizes(trees.table, purpose):
        is_metric = "dbh_in" not in trees.table
        design = {header: dict(zip(keys, _in_metric(table, header, is_metric), strict=True)) for header in _DESIGN}
        columns = (stand, str(point))[: len(headers)]
        trees.take(
            FactorsOfStands(columns, design, dict(zip(keys, n_points, strict=True)) if stands_are_plots else None)
        )
    elif stands_are_plots and point is not None:
        raise InputError("fvs-sizes-twice", table=table.name)
    if stands_are_plots and len(set(np.nan_to_num(_stated(table, "Sam_Wt")))) > 1:
        plots.take(ReadAs(str(column_headed(table, "Sam_Wt")), "sampling_weight", is_mapped=True))
    if point is None or len(headers) > 1:
        return
    if stands_are_plots:
        trees.take(Renamed({"plot": "subplot", "plot_group": "plot"}))
        trees.findings.add("fvs-stands-as-plots", table=table.name)
    elif len(table):
        names = list(trees.table.labels("plot").categories)
        names += [f"empty {i}" for i in range(1, int(np.nan_to_num(n_points[0])) - len(names) + 1)]
        plots.take(PointsOfStand(tuple(names)))


def _stated(stands: Table, header: str) -> np.ndarray:
    column = column_headed(stands, header)
    return np.full(len(stands), np.nan) if column is None else stands.numbers(column)


def _in_metric(stands: Table, header: str, is_metric: bool) -> np.ndarray:
    scale, default = _DESIGN[header]
    stated = _stated(stands, header)
    if not is_metric:
        stated = stated * np.where(stated < 0, 1 / ACRE_HA, scale)  # a negative factor is the inverse of an area
    return np.where(np.isnan(stated), default * scale, stated)
