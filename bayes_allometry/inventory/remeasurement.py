"""Plots that were measured twice, as one inventory."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..findings import Findings, InputError, Option, count, listing, naming
from ..tables.table import Table
from .carried_trees import (
    fellows_of,
    heights_of_measurement,
    is_moved,
    warn_of_missed_trees,
    warn_of_moved_points,
    warn_of_trees_missed_twice,
    with_diameters_carried,
    with_lowered_diameters,
    with_lowered_diameters_used,
    with_missed_trees_listed,
)
from .census import build_inventory
from .columns import Purpose
from .inventory import VISIT, Inventory
from .tagged_trees import (
    AFTER,
    BEFORE,
    BETWEEN,
    FIRST,
    SECOND,
    PairedRows,
    warn_of_new_tags,
    warn_of_revivals,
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
    """With no years given, each plot's own two visits."""
    if "trees" not in tables:
        raise InputError(f"Change needs the trees of both visits. Give {Option('trees')} or {Option('fia')}.")
    visits = find_visits(tables, True, findings)
    if visits is None or "trees" not in visits.of_row:
        raise InputError(
            f"Nothing in {tables['trees'].name} says which visit each row is of. If a column does, add "
            f"{Option('map', {'OLD': 'year'})} or {Option('map', {'OLD': 'date'})}."
        )
    trees = with_tags_spelt_alike(tables["trees"], visits.of_row["trees"], findings)
    trees = with_stems_told_apart(trees, visits.of_row["trees"], purpose, findings)
    earlier, later = _pair(visits, years, findings)
    between = _years_between(earlier.set_index("plot"), later.set_index("plot"), findings)
    rows = _reconciled(_paired_rows(trees, visits, earlier, later, between), purpose, findings)

    def inventory_of(chosen: pd.DataFrame, when: int, words: str) -> Inventory:
        own = visits.rows_of(tables, visits.listed.index.isin(chosen.index))
        own["trees"] = rows.table.take(np.flatnonzero(rows.when == when))
        inventory = build_inventory(own, purpose, findings, words)
        return replace(inventory, trees=with_lowered_diameters_used(inventory.trees))

    first, second = inventory_of(earlier, FIRST, " at the first visit"), inventory_of(later, SECOND, " at the second")
    if lacking := sorted(set(first.plot_names) ^ set(second.plot_names)):
        raise InputError(f"The plot table has only one of the two visits of plot {listing(lacking)}. Add the other.")
    # A plot that is empty at both visits changes by zero, over any time.
    return pair_visits(first, second, between.reindex(second.plot_names).fillna(1).to_numpy())


def _paired_rows(
    trees: Table, visits: Visits, earlier: pd.DataFrame, later: pd.DataFrame, between: pd.Series
) -> PairedRows:
    listed = visits.listed
    start, end = (listed["plot"].map(chosen.set_index("plot")["order"]) for chosen in (earlier, later))
    cases = {
        FIRST: listed.index.isin(earlier.index),
        SECOND: listed.index.isin(later.index),
        BEFORE: (listed["order"] < start).to_numpy(),
        AFTER: (listed["order"] > end).to_numpy(),
        BETWEEN: ((start < listed["order"]) & (listed["order"] < end)).to_numpy(),
    }
    of_visits = np.select(list(cases.values()), list(cases), np.nan), listed["plot"].map(between).to_numpy(float)
    return PairedRows(trees, *(np.append(values, np.nan)[visits.of_row["trees"]] for values in of_visits))


def _reconciled(rows: PairedRows, purpose: Purpose, findings: Findings) -> PairedRows:
    """Diameters are estimated only for a fit, which can carry their errors into the result."""
    if "tree" not in rows.table:
        return rows
    rows = without_skipped_trees(with_single_stems_numbered(rows, findings), findings)
    warn_of_new_tags(rows, findings)
    warn_of_revivals(rows, findings)
    warn_of_trees_missed_twice(rows, findings)
    if purpose.totalled or "dbh" not in purpose.quantities:
        warn_of_missed_trees(rows, findings)
        warn_of_moved_points(rows, heights_of_measurement(rows, findings), findings)
    else:
        rows = with_missed_trees_listed(rows)
        pom = heights_of_measurement(rows, findings)
        fellows = fellows_of(rows, is_moved(rows, pom))
        rows = with_diameters_carried(with_lowered_diameters(rows, pom, fellows, findings), fellows, findings)
    return with_removals_marked(rows, findings)


def _pair(
    visits: Visits, years: tuple[int | None, int | None], findings: Findings
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The earlier and the later visit of each plot, as rows of `visits.listed`."""
    seen, (start, end) = visits.listed, years
    if (start is None) != (end is None) or (start is not None and end is not None and start >= end):
        raise InputError(
            f"Give both {Option('from_year')} and {Option('to_year')}, with the earlier year first. The tables hold "
            f"{visits.names}."
        )
    if start is not None and end is not None:
        seen = seen[visits.matching(start) | visits.matching(end)]
    sizes = seen.groupby("plot").size()
    if (sizes > 2).any():
        raise InputError(
            f"{naming('Plot', sizes.index[sizes > 2], 'has', 3)} more than two visits. Choose from {visits.names} "
            f"with {Option('from_year')} and {Option('to_year')}."
        )
    if (once := sizes.index[sizes == 1]).size:
        table = "the plot table"
        if "plots" not in visits.of_row:
            table = f"a table of visits ({Option('plots')}, with 'plot' and 'year')"
        raise InputError(
            f"{naming('Plot', once, 'is')} seen at one visit only. If it had no trees at the other, list both visits "
            f"in {table}. If it was not measured then, remove its rows."
        )
    if (n_others := visits.listed["plot"].nunique() - len(sizes)) > 0:
        findings.notice(f"Left out: {count(n_others, 'plot')} with a visit in neither year.")
    if seen["year"].isna().any():
        raise InputError(
            f"Nothing says when the censuses {visits.names} were made, so there is no change per year. Add a column "
            "'year' or 'date'."
        )
    ordered = seen.sort_values(["plot", "year", "order"])
    return ordered[::2], ordered[1::2]


def _years_between(earlier: pd.DataFrame, later: pd.DataFrame, findings: Findings) -> pd.Series:
    by_dates = later["date"] - earlier["date"]
    between = by_dates.fillna(later["year"] - earlier["year"])
    if (between <= 0).any():
        raise InputError(
            f"The second visit of plot {listing(between.index[between <= 0])} is not dated after the first. Correct "
            "the dates."
        )
    undated = by_dates.isna()
    basis = "their years" if undated.all() else "their dates" + ", or years where one is blank" * bool(undated.any())
    span = " to ".join(dict.fromkeys(f"{years:.3g}" for years in (between.min(), between.max())))
    findings.notice(f"The plots' visits are {span} years apart, by {basis}.")
    return between


def pair_visits(first: Inventory, second: Inventory, years_between: np.ndarray) -> Inventory:
    """Two inventories of the same plots as one. Each visit counts for half of a plot's area."""

    def stacked(a: Table, b: Table) -> Table:
        frames = [table.frame.assign(**{VISIT: visit}) for visit, table in enumerate((a, b))]
        return replace(b, frame=pd.concat(frames))

    return replace(
        second,
        trees=stacked(first.trees, second.trees),
        tree_part=np.concatenate([first.tree_part, second.tree_part + len(first.parts)]),
        trees_per_ha=np.concatenate([first.trees_per_ha, second.trees_per_ha]),
        parts=stacked(first.parts, second.parts),
        part_plot=np.concatenate([second.plot_names.get_indexer(first.plot_names)[first.part_plot], second.part_plot]),
        part_share=np.concatenate([first.part_share, second.part_share]) / 2,
        plot_area_ha=np.where(
            np.isnan(second.plot_area_ha),
            first.plot_area_ha[first.plot_names.get_indexer(second.plot_names)],
            second.plot_area_ha,
        ),
        has_area=first.has_area and second.has_area,
        years_between=years_between,
    )
