"""The visit that a stock or a change is not of, where its heights or densities can stand in for those that it lacks."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..findings import Findings, InputError, threshold
from ..tables.table import Table
from .census import build_chosen_census
from .columns import Purpose
from .date_parts import with_dates_of_visits
from .inventory import Inventory
from .visits import find_visits

_UNUSABLE = "other-visit-unusable"


def other_visit_of(
    tables: Mapping[str, Table],
    wanted: Sequence[int | str | None],
    own: Inventory,
    purpose: Purpose,
    findings: Findings,
) -> Inventory | None:
    """Build the inventory of each plot's nearest other visit, among those with most of the inputs that `own` lacks."""
    lacking = {
        name: unit
        for name, unit in purpose.quantities.items()
        if name != "dbh" and own.trees.column_of(name, unit) and np.isnan(own.trees.measure(name, unit)).any()
    }
    is_change = len(wanted) == 2
    if not lacking or "trees" not in tables or (not is_change and wanted[0] is None):
        return None
    tables = with_dates_of_visits(tables, Findings()) if is_change else tables
    visits = find_visits(tables, is_change, Findings(), splits_lots="-" in str(wanted[0]))
    if visits is None or "trees" not in visits.of_row:
        return None
    listed, of_row = visits.listed, visits.of_row["trees"]
    masks = [visits.matching(each) for each in wanted if each is not None]
    # A change that names no years is from each plot's first visit to its last.
    ends = (listed.groupby("plot")["order"].transform(end) for end in ("min", "max"))
    masks = masks or [np.asarray(listed["order"] == end) for end in ends]
    is_own = np.any(masks, axis=0)
    own_time = listed["plot"].map(listed[is_own].groupby("plot")["order"].mean())
    try:
        has_values = [~np.isnan(tables["trees"].measure(name, unit)) for name, unit in lacking.items()]
        n_inputs = np.sum([listed.index.isin(of_row[rows]) for rows in has_values], axis=0)
        others = listed.assign(n_lacking=len(lacking) - n_inputs, gap=(listed["order"] - own_time).abs())
        others = others[~is_own & (n_inputs > 0) & listed["plot"].isin(own.plot_names)]
        if others.empty:
            return None
        nearest = others.sort_values(["n_lacking", "gap", "order", "name"]).drop_duplicates("plot")
        return build_chosen_census(visits.rows_of(tables, listed.index.isin(nearest.index)), None, purpose, Findings())
    except InputError as error:  # the visits that were asked for are sound
        moves = max(_worth_of_measuring(own.trees.measure(name, unit)) for name, unit in lacking.items())
        findings.add(_UNUSABLE, table=tables["trees"].name, causes=error.findings[:1], moves=moves)
        return None


def _worth_of_measuring(values: np.ndarray) -> float:
    """About how far another visit's measurements could move the answer, given this visit's own."""
    is_blank = np.isnan(values)
    left_to_learn = 1 / np.sqrt(1 + (~is_blank).sum() / threshold(_UNUSABLE, "worth_of_prior"))
    return float(threshold(_UNUSABLE, "between_sites") * is_blank.mean() * left_to_learn)
