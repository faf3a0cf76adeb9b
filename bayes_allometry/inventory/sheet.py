"""From a field sheet as it was laid out to rows that each are one stem, or one tally, at one visit."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from ..findings import Findings, InputError, Option, count
from ..labels import combined
from ..tables.table import Table, relabel, same_label
from ..tables.units import split_unit
from ..tables.vocabulary import DIAMETERS, Caution, meaning_of
from .census import plot_size_advice
from .columns import GROUP, SUBPLOT, Purpose, are_repeats, key_of, plot_size_columns
from .design_columns import design_role
from .screening import Tables, screened
from .side_by_side import with_classes_in_rows, with_readings_averaged, with_sums_split, with_visits_in_rows
from .statuses import status_column, with_statuses
from .stem_columns import with_stem_columns_read
from .unused_columns.accounting import DOUBT, account_for_columns, account_for_plot_columns
from .unused_columns.evidence import Sheet

T = TypeVar("T")


def screened_sheets(
    tables: Mapping[str, Table],
    purpose: Purpose,
    prepare: Callable[[Tables, Findings], T],
    skip_bad_rows: bool,
    findings: Findings,
) -> T:
    """What `prepare` makes of the sheets. If it fails, the doubts about their columns may be why, so they are added."""
    own = Findings()
    try:
        return screened(
            read_sheets(tables, purpose, own), purpose.quantities, prepare, skip_bad_rows, own, purpose.statuses
        )
    except InputError as error:
        doubts = [note.text for note in own if note.topic == DOUBT]
        raise (InputError("\n".join([error.unspelled, *doubts])) if doubts else error) from None
    finally:
        findings.extend(own)


def read_sheets(tables: Mapping[str, Table], purpose: Purpose, findings: Findings) -> dict[str, Table]:
    """The same tables with their columns accounted for. Faults of single rows are left for the run's screening."""
    tables = dict(tables)
    plots = tables.get("plots")
    if "heights" in tables:
        tables["heights"] = _as_single_trees(tables["heights"], purpose, findings)
    if "trees" not in tables:
        return tables if plots is None else tables | {"plots": _with_clusters_as_plots(plots)}
    trees = _with_zeros_blank(tables["trees"])
    if not purpose.is_per_row:
        trees = with_classes_in_rows(with_visits_in_rows(trees, findings), findings)
    trees = with_stem_columns_read(
        Sheet(with_sums_split(_with_class_midpoints(trees, findings)), plots, purpose), findings
    )
    if crosswise := key_of(trees, "dbh_cross"):
        trees = with_readings_averaged(trees, crosswise, findings)
    trees, is_lenient = account_for_columns(Sheet(trees, plots, purpose, "strata" in tables), findings)
    if purpose.choices.status and status_column(trees) is None:
        raise InputError(
            f"{Option('status')} gives codes, but {trees.name} has no status column. Name it with "
            f"{Option('map', {'OLD': 'status'})}."
        )
    trees = with_statuses(trees, purpose, is_lenient, findings)
    if plots is not None:
        plots = account_for_plot_columns(plots, Sheet(trees, plots, purpose), findings)
        tables["plots"] = with_full_plot_names(plots, trees)
    if not purpose.is_per_row:
        _raise_cautions([table for table in (trees, plots) if table is not None], purpose, findings)
        trees = with_full_plot_names(trees, trees)
        trees = _as_one_plot_if_need_be(trees, purpose, findings) if plots is None else trees
    return {**tables, "trees": trees}


def _with_clusters_as_plots(plots: Table) -> Table:
    """A summary with a row for each cluster names no plots."""
    keys = [key for key in plots.columns if design_role(key) == "cluster"]
    is_summary = "plot" not in plots and len(keys) == 1 and plots.frame[keys[0]].is_unique
    return plots.with_aliases({"plot": keys[0]}) if is_summary else plots


def _as_single_trees(table: Table, purpose: Purpose, findings: Findings) -> Table:
    """Status codes that were given for the inventory need no column here."""
    choices = purpose.choices if status_column(table) else replace(purpose.choices, status={})
    return read_sheets({"trees": table}, replace(purpose, choices=choices, is_per_row=True), findings)["trees"]


def _as_one_plot_if_need_be(trees: Table, purpose: Purpose, findings: Findings) -> Table:
    """With no plot sizes, the trees can still be added up. That is done unless the plots go by their usual name."""
    has_size = plot_size_columns(trees) or purpose.choices.plot_area or purpose.choices.baf
    if "plot" not in trees and has_size:
        findings.warn(
            f"{trees.name} has no column 'plot', so its {count(trees.frame.index.nunique(), 'row')} are taken as one "
            f"plot. If another column names the plots, add {Option('map', {'OLD': 'plot'})}.",
            topic=DOUBT,
        )
    elif "plot" not in trees:
        findings.notice(f"{trees.name} names no plots and no plot size, so the result is the sum of its trees.")
    else:
        meaning = meaning_of(trees.aliases.get("plot", "plot"))
        if has_size or "plot" in trees.mapped or meaning is None or not meaning.rank:
            return trees
        findings.warn(
            f"{trees.name} does not say how large the plots in '{trees.header('plot')}' are, so the result is the sum "
            f"of its trees, and nothing per hectare. {plot_size_advice(trees)}"
        )
        trees = trees.with_columns(**{SUBPLOT: trees.labels("plot")})
    return trees.with_columns(plot=same_label("all", len(trees)))


def _with_zeros_blank(table: Table) -> Table:
    for column in (column for layout in table.layouts for column in layout.zero_is_blank.split() if column in table):
        is_zero = table.readable_numbers(column)[0] == 0
        table = table.with_columns(**{column: table.frame[column].mask(is_zero)})
    return table


def _with_class_midpoints(table: Table, findings: Findings) -> Table:
    """A diameter class such as 10-15 stands for its middle."""
    column = key_of(table, "dbh")
    if column is None or pd.api.types.is_numeric_dtype(table.frame[column]):
        return table
    labels = table.labels(column)
    texts = pd.Series(labels.categories)
    is_range = texts.str.fullmatch("[0-9.,]+ ?[-\N{EN DASH}] ?[0-9.,]+")
    if not len(texts) or is_range.mean() < 0.5:
        return table
    ends = [[float(end.replace(",", ".")) for end in re.findall(r"\d+(?:[.,]\d+)?", text)] for text in texts[is_range]]
    texts[is_range] = np.array([f"{np.mean(pair):.4f}" for pair in ends])
    findings.notice(f"{table.name}: each class in '{table.header(column)}' is taken at its middle.")
    return table.with_columns(**{column: relabel(labels.codes, texts)})


def with_full_plot_names(table: Table, trees: Table) -> Table:
    """Plot 1 of stand A is 'A/1'."""
    groups = [trees.aliases[key] for key in trees.columns if key.startswith(GROUP)]
    if not groups or "plot" not in table:
        return table
    columns = []
    for group in groups:
        own = next((key for key in table.columns if group in (key, table.aliases.get(key))), None)
        own = own or next((key for key, old in trees.aliases.items() if old == group and key in table), None)
        if own is None:
            raise InputError(
                f"The plots of {trees.name} are numbered anew in each '{trees.header(group)}', which {table.name} "
                "lacks. Add that column to it."
            )
        columns.append(table.labels(own))
    columns.append(table.labels("plot"))
    codes = combined(*(labels.codes for labels in columns))
    first = np.flatnonzero(~are_repeats(codes))
    parts = zip(*(np.asarray(labels[first], object) for labels in columns), strict=True)
    names = [
        None if pd.isna(list(each)).any() else "/".join(part.replace("/", "//") for part in each) for each in parts
    ]
    return table.with_columns(plot=relabel(codes, names))


def _raise_cautions(tables: list[Table], purpose: Purpose, findings: Findings) -> None:
    for table in tables:
        for caution in (caution for layout in table.layouts for caution in layout.cautions):
            if _applies(caution, table, tables[0], purpose) and not any(
                caution.unless in other for other in tables if caution.unless
            ):
                remedy = f": add {Option('where', caution.where)}" if caution.where else ""
                findings.warn(f"{table.name} {caution.text}{remedy}.")


def _applies(caution: Caution, table: Table, trees: Table, purpose: Purpose) -> bool:
    if not caution.column:
        return True
    named = {split_unit(key)[0] for key in purpose.conditioned}
    is_settled = caution.column.lower() in named or (caution.where.startswith("dbh") and bool(named & set(DIAMETERS)))
    if caution.column not in table or is_settled:
        return False
    rows = table.labels(caution.column).isin(caution.values) if caution.values else np.ones(len(table), bool)
    if caution.only_without_trees:
        rows &= ~table.labels("plot").isin(trees.labels("plot").categories)
    return bool(rows.any())
