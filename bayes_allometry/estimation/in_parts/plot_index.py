"""Which plot and visit each row of a stored table is of, and the parts that follow.

An entry is one distinct combination of the cells that may name a plot or a visit. The driver reads the list of entries
as it would the table, so plots get their names, and visits are chosen, once and for all rows.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import pandas as pd
import pyarrow as pa

from ...findings import Findings, InputError, Option
from ...inventory.census import distinct_names, look_up
from ...inventory.columns import CENSUS, GROUP, N_ROWS, Purpose
from ...inventory.design_columns import design_role
from ...inventory.sheet import with_full_plot_names
from ...inventory.unused_columns.accounting import account_for_columns, account_for_plot_columns
from ...inventory.unused_columns.evidence import Column, Sheet
from ...inventory.visits import one_visit
from ...io.parquet import as_frame
from ...io.partitions import FIRST, N, StoredTable, added_up, tally
from ...labels import positions_among
from ...options.commands import TotalsOptions
from ...tables.table import Table
from .dispatch import Failure, on_workers
from .fallback import NeedsWholeTableError, bad_rows

MOST_ROWS = 200_000  # of a part, unless one plot or cluster has more
_FEWEST_ROWS, _ENOUGH_PARTS = 50_000, 16  # a smaller table is cut finer, so that it keeps several workers busy
_AXES = (CENSUS, "year", "date")


@dataclass(frozen=True)
class Part:
    """Whole plots."""

    entries: pa.Table  # a tally of its rows
    is_chosen: np.ndarray  # (entries,) whether it is of the run's visit
    plots: Table | None  # its rows of the plot table, as they were written
    chosen_plots: pd.Index  # the numbers of those that are of the run's visit
    names: pd.Index  # of its plots
    positions: np.ndarray  # of those in the index's `names`


@dataclass(frozen=True)
class Layout:
    """What every part needs to know of how the table is read."""

    stored: StoredTable
    columns: list[str]  # as they are stored: those of the entries
    aliases: Mapping[str, str]  # of the columns that name visits, or groupings of plots
    visit: str  # in words


@dataclass(frozen=True)
class PlotIndex:
    layout: Layout
    names: pd.Index  # of the plots, in the order of the run
    entries: pa.Table
    entry_plot: np.ndarray  # position in `names`, or -1 for a plot that has no tree at the run's visit
    is_chosen: np.ndarray
    written_plots: Table | None
    row_plot: np.ndarray  # the same as `entry_plot`, for each row of that table
    plots: Table | None  # its rows of the run's visit, as they are read

    def dealt(self, unit: np.ndarray | None = None) -> np.ndarray:
        """Each plot's part. Plots of one `unit` stay together, and a part's rows are as near as the table has them."""
        unit = np.arange(len(self.names)) if unit is None else unit
        n_rows = self.rows_by(unit)
        order, total = pd.unique(unit[self.entry_plot[self.entry_plot >= 0]]), int(n_rows.sum())
        n_parts = max(-(-total // MOST_ROWS), min(total // _FEWEST_ROWS, _ENOUGH_PARTS))
        before = np.cumsum(n_rows[order]) - n_rows[order]
        filled = pd.factorize(before * n_parts // total)[0]
        part = np.arange(len(n_rows)) * (filled.max() + 1) // len(n_rows)  # which spreads the empty plots
        part[order] = filled
        return np.asarray(part[unit])

    def rows_by(self, group: np.ndarray) -> np.ndarray:
        """How many rows each group of plots has."""
        is_read = self.entry_plot >= 0
        n_rows = self.entries[N].to_numpy()[is_read]
        return np.bincount(group[self.entry_plot[is_read]], n_rows, group.max() + 1).astype(int)

    def parts(self, part_of_plot: np.ndarray) -> Iterator[Part]:
        of_entry, of_row = (np.append(part_of_plot, -1)[plot] for plot in (self.entry_plot, self.row_plot))
        for part in range(part_of_plot.max() + 1):
            own, positions = np.flatnonzero(of_entry == part), np.flatnonzero(part_of_plot == part)
            plots, chosen = None, pd.Index([], dtype=int)
            if self.written_plots is not None and self.plots is not None:
                plots = _rows_alone(self.written_plots, np.flatnonzero(of_row == part))
                chosen = plots.frame.index.intersection(self.plots.frame.index)
            yield Part(self.entries.take(own), self.is_chosen[own], plots, chosen, self.names[positions], positions)


def _rows_alone(table: Table, rows: np.ndarray) -> Table:
    """Without the texts of the other rows, which would travel with each part."""
    frame = table.frame.iloc[rows]
    coded = frame.select_dtypes("category").columns
    return replace(table, frame=frame.assign(**{key: frame[key].cat.remove_unused_categories() for key in coded}))


def index_plots(
    stored: StoredTable, tables: Mapping[str, Table], purpose: Purpose, options: TotalsOptions, findings: Findings
) -> PlotIndex:
    """The tree table among the `tables` has no rows."""
    header, written = tables["trees"], tables.get("plots")
    sources = _naming_columns(header, purpose)
    columns = list(dict.fromkeys(sources.values()))
    entries = _scan(stored, columns, options.scheduler)
    listed, plots = _with_plots_named(
        _as_table(header, sources, entries), written, purpose, "strata" in tables, findings
    )
    dated = {"trees": listed.with_columns(**{N_ROWS: entries[N].to_numpy()})}
    chosen, visit = _one_visit(dated | ({} if plots is None else {"plots": plots}), options.visits[0], findings)
    names = _plot_names(chosen["trees"], chosen.get("plots"), options.skip_bad_rows)
    is_chosen, entry_plot = listed.frame.index.isin(chosen["trees"].frame.index), _positions(listed, names)
    if len(names) < 2 or not is_chosen.any():
        raise NeedsWholeTableError("a part is made of whole plots, and there are too few")
    entry_plot[~np.isin(entry_plot, entry_plot[is_chosen])] = -1
    aliases = {new: old for new, old in listed.aliases.items() if new in _AXES or new.startswith(GROUP)}
    layout = Layout(stored, columns, {new: aliases[new] for new in aliases if new not in header}, visit)
    row_plot = np.empty(0, int) if plots is None else _positions(plots, names)
    return PlotIndex(layout, names, entries, entry_plot, is_chosen, written, row_plot, chosen.get("plots"))


def _naming_columns(header: Table, purpose: Purpose) -> dict[str, str]:
    """The columns that may name a plot or a visit, each with the stored column that holds it."""

    def may_name(column: Column) -> bool:
        is_group = column.key.startswith("plot_group") or design_role(column.key) == "cluster"
        return is_group or any(map(column.is_named, ("plot_group", "census", "year", "date")))

    sheet = Sheet(header, None, purpose)
    keys = [key for key in header.columns if key in ("plot", "year", "date") or may_name(sheet.column(key))]
    keys = [key for key in keys if key not in header.ignored]
    if "plot" not in keys or any(key in header.twins or not header.has_own(key) for key in keys):
        raise NeedsWholeTableError(
            f"no single column of {header.name} names its plots, or its visits",
            f"Name the column with {Option('map', {'OLD': 'plot'})}.",
        )
    return {key: header.header(key) for key in keys}


def _scan(stored: StoredTable, columns: list[str], scheduler: str | None) -> pa.Table:
    def tallies() -> Iterator[pa.Table]:
        tasks = (list(groups) for _, groups in groupby(stored.row_groups, lambda group: group.first // MOST_ROWS))
        for result in on_workers(tally, columns, tasks, scheduler):
            if isinstance(result, Failure):
                raise InputError(result.message)
            yield result

    return added_up(columns, tallies())


def _as_table(header: Table, sources: Mapping[str, str], entries: pa.Table) -> Table:
    """Each entry has the number of its first row."""
    cells = as_frame(entries.select(list(dict.fromkeys(sources.values()))))
    frame = pd.DataFrame({key: cells[source] for key, source in sources.items()})
    return replace(header, frame=frame.set_axis(entries[FIRST].to_numpy()))


def _with_plots_named(
    entries: Table, plots: Table | None, purpose: Purpose, has_strata: bool, findings: Findings
) -> tuple[Table, Table | None]:
    """With the columns of visits found, and with names like 'A/1' where plots are numbered anew."""
    own = Findings()
    sheet = Sheet(entries, plots, purpose, has_strata)
    read, _ = account_for_columns(sheet, own)
    findings.extend(note for note in own if note.level != "warning")  # a doubt needs the trees, so the parts raise it
    for key in entries.columns if plots is None else ():
        column = sheet.column(key)
        is_group = column.is_named("plot_group") or design_role(key) == "cluster"
        is_settled = key.startswith("plot_group") or key in (*purpose.conditioned, *entries.aliases.values())
        if is_group and not is_settled and key != "plot" and column.varies_within_plots:
            raise NeedsWholeTableError(
                f"it takes all the rows to tell whether plots are numbered anew in each '{column.header}'",
                f"If they are, add {Option('map', {column.header: 'plot_group'})}. If not, add "
                f"{Option('ignore', column.header)}.",
            )
    if plots is not None:
        plots = with_full_plot_names(account_for_plot_columns(plots, Sheet(read, plots, purpose), Findings()), read)
    return with_full_plot_names(read, read), plots


def _one_visit(
    tables: Mapping[str, Table], wanted: int | str | None, findings: Findings
) -> tuple[dict[str, Table], str]:
    """The entries have no tags and no statuses, so what hangs on those needs the whole table."""
    entries, own = tables["trees"], Findings()
    axes = [axis for axis in _AXES if axis in entries]
    has_several = wanted is None and bool(axes) and len(entries) > len(entries.labels("plot").categories)
    is_plain = axes == ["year"] and "year" not in entries.aliases
    unclear = NeedsWholeTableError(
        f"it takes all the rows to tell the visits of {entries.name} apart",
        f"Give every row its visit, and choose one with {Option('year')} or {Option('visit')}. If all are of one, "
        f"set their dates aside with {Option('ignore')}.",
    )
    try:
        found = one_visit(tables, wanted, own)
    except InputError as error:
        if (has_several and not is_plain) or any(entries.labels(axis).isna().any() for axis in axes):
            raise unclear from error
        raise
    if has_several and own.texts("warning"):
        raise unclear
    findings.extend(own)
    return found


def _plot_names(entries: Table, plots: Table | None, skips_bad_rows: bool) -> pd.Index:
    try:
        named = entries.complete_labels("plot", "says where each tree stands")
        if plots is None:
            return named.categories.sort_values()
        names = distinct_names(plots, "plot")
        look_up(entries, "plot", names, plots.name)
    except InputError as error:
        if skips_bad_rows:
            raise bad_rows() from error
        is_of_trees = error.unspelled.startswith(f"{entries.name},")
        raise InputError(error.unspelled + " Only each plot's first row is listed." * is_of_trees) from None
    return names.astype("str")


def _positions(table: Table, names: pd.Index) -> np.ndarray:
    labels = table.labels("plot")
    return np.append(positions_among(labels.categories, names), -1)[labels.codes]
