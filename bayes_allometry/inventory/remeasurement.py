"""Plots that were measured twice, as one inventory.

Each plot's two visits are chosen, and the rows of its tagged trees are reconciled between them. Each visit then
becomes an inventory as a census does, and the two are paired.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..findings import Findings, Fix, InputError
from ..tables.table import Table
from .carried_trees import warn_of_unestimated, with_diameters_estimated, with_lowered_diameters_used
from .census import build_inventory
from .columns import Purpose
from .inventory import Inventory, pair_visits
from .tagged_trees import (
    AFTER,
    BEFORE,
    BETWEEN,
    FIRST,
    SECOND,
    PairedRows,
    warn_of_new_tags,
    warn_of_odd_histories,
    with_removals_marked,
    with_single_stems_numbered,
    with_tags_spelt_alike,
    without_skipped_trees,
)
from .tags import with_stems_told_apart
from .visits import Visits, find_visits


def build_remeasurement(
    tables: Mapping[str, Table], years: tuple[int | None, int | None], purpose: Purpose, findings: Findings
) -> Inventory:
    """Build the inventory of the visits in these two years or, with none given, of each plot's own two visits."""
    if "trees" not in tables:
        raise InputError("change-needs-trees")
    visits = find_visits(tables, True, findings)
    if visits is None or "trees" not in visits.of_row:
        raise InputError("no-visit-column", table=tables["trees"].name)
    trees = with_tags_spelt_alike(tables["trees"], visits.of_row["trees"], findings)
    trees = with_stems_told_apart(trees, visits.of_row["trees"], purpose, findings)
    earlier, later = _two_visits(visits, years, findings)
    between = _years_between(earlier.set_index("plot"), later.set_index("plot"), findings)
    rows = _reconciled(_paired_rows(trees, visits, earlier, later, between), purpose, findings)

    def inventory_of(chosen: pd.DataFrame, visit: int, name: str) -> Inventory:
        own = visits.rows_of(tables, visits.listed.index.isin(chosen.index))
        own["trees"] = rows.table.take(np.flatnonzero(rows.visit == visit))
        inventory = build_inventory(own, purpose, findings, name)
        return replace(inventory, trees=with_lowered_diameters_used(inventory.trees))

    first = inventory_of(earlier, FIRST, "first")
    second = inventory_of(later, SECOND, "second")
    listed_once = sorted(set(first.plot_names) ^ set(second.plot_names))
    if listed_once:
        raise InputError("visit-not-in-plot-table", table=second.parts.name, plots=listed_once)
    # A plot that is empty at both visits changes by zero, over any time.
    return pair_visits(first, second, between.reindex(second.plot_names).fillna(1).to_numpy())


def _two_visits(
    visits: Visits, years: tuple[int | None, int | None], findings: Findings
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Choose the earlier and the later visit of each plot, as rows of `visits.listed`."""
    table = visits.table.name
    seen = visits.listed
    start, end = years
    if start is not None or end is not None:
        if start is None or end is None or start >= end:
            raise InputError("invalid-period", table=table, fixes=_periods(visits), visits=visits.names)
        seen = seen[visits.matching(start) | visits.matching(end)]
    n_visits = seen.groupby("plot").size()
    if (n_visits > 2).any():
        plots = n_visits.index[n_visits > 2]
        raise InputError("more-than-two-visits", table=table, fixes=_periods(visits), plots=plots, visits=visits.names)
    if (n_visits == 1).any():
        plots = n_visits.index[n_visits == 1]
        raise InputError("plot-with-one-visit", table=table, plots=plots, plots_are_dated="plots" in visits.of_row)
    n_left_out = visits.listed["plot"].nunique() - len(n_visits)
    if n_left_out:
        findings.add("plots-outside-period", table=table, n_plots=n_left_out)
    if seen["year"].isna().any():
        raise InputError("visits-without-years", table=table, visits=visits.names)
    ordered = seen.sort_values(["plot", "year", "order"])
    return ordered[::2], ordered[1::2]


def _periods(visits: Visits) -> list[Fix]:
    """Offer the whole period and the latest one, among the visits that all plots have."""
    n_plots = visits.listed["name"].value_counts()
    complete = n_plots.index[n_plots == visits.listed["plot"].nunique()]
    years = sorted(int(name) for name in complete if name.isdigit())
    if len(years) < 2:
        return []
    return [
        Fix("period", {"from_year": start, "to_year": years[-1]}, {"start": start, "end": years[-1]})
        for start in sorted({years[0], years[-2]})
    ]


def _years_between(earlier: pd.DataFrame, later: pd.DataFrame, findings: Findings) -> pd.Series:
    """Find each plot's interval from its dates, or else from its years."""
    by_dates = later["date"] - earlier["date"]
    between = by_dates.fillna(later["year"] - earlier["year"])
    if (between <= 0).any():
        raise InputError("visits-out-of-order", plots=between.index[between <= 0])
    findings.add(
        "years-between-visits",
        shortest=between.min(),
        longest=between.max(),
        n_plots=len(between),
        n_undated=by_dates.isna().sum(),
    )
    return between


def _paired_rows(
    trees: Table, visits: Visits, earlier: pd.DataFrame, later: pd.DataFrame, between: pd.Series
) -> PairedRows:
    """Place each row in time against the two visits of its plot."""
    listed = visits.listed
    start = listed["plot"].map(earlier.set_index("plot")["order"])
    end = listed["plot"].map(later.set_index("plot")["order"])
    cases = {
        FIRST: listed.index.isin(earlier.index),
        SECOND: listed.index.isin(later.index),
        BEFORE: (listed["order"] < start).to_numpy(),
        AFTER: (listed["order"] > end).to_numpy(),
        BETWEEN: ((start < listed["order"]) & (listed["order"] < end)).to_numpy(),
    }

    def by_row(of_visits: np.ndarray) -> np.ndarray:
        return np.append(of_visits, np.nan)[visits.of_row["trees"]]

    visit = np.select(list(cases.values()), list(cases), np.nan)
    return PairedRows(trees, by_row(visit), by_row(listed["plot"].map(between).to_numpy(float)))


def _reconciled(rows: PairedRows, purpose: Purpose, findings: Findings) -> PairedRows:
    """Make each tagged tree's rows agree. Diameters are estimated only for a fit, which can carry their errors."""
    if "tree" not in rows.table:
        return rows
    rows = with_single_stems_numbered(rows, findings)
    rows = without_skipped_trees(rows, findings)
    warn_of_new_tags(rows, findings)
    warn_of_odd_histories(rows, findings)
    if purpose.totalled or "dbh" not in purpose.quantities:
        warn_of_unestimated(rows, findings)
    else:
        rows = with_diameters_estimated(rows, findings)
    return with_removals_marked(rows, findings)
