"""One census of a user's trees, plots and strata, as an inventory.

A plot with no trees counts as zero, so one that was never measured must not pass for it.
"""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..findings import Findings, InputError, RowError
from ..labels import by_code, compacted, positions_among, relabel
from ..tables.table import NO_TREE, Table
from ..tables.units import UNITS
from ..tables.vocabulary import STATUS_WORDS, is_named, words_in
from ..taxonomy.names import with_species_tidied
from .columns import Purpose
from .design_columns import field_plots, with_design_columns
from .expansion_factors import above_zero, expansion_factors
from .inventory import Inventory, Strata
from .statuses import counted_rows, yes_or_no
from .tags import with_stems_told_apart, with_tallies_spread
from .visits import one_visit

_PLOT_ATTRIBUTES = ("stratum", "site", "region")
_NOT_MEASURED = re.compile(rf"(^|_)({'|'.join(STATUS_WORDS['not_measured'])})(_|$)")


def build_census(
    tables: Mapping[str, Table], visit: int | str | None, purpose: Purpose, findings: Findings
) -> Inventory:
    """Build the inventory of the visit that is named, or else of the only one that the tables hold."""
    chosen, name = one_visit(tables, visit, findings)
    return build_chosen_census(chosen, name, purpose, findings)


def build_chosen_census(
    tables: Mapping[str, Table], visit: str | None, purpose: Purpose, findings: Findings
) -> Inventory:
    """Build the inventory from what `one_visit` returns, or from some whole plots of it."""
    if "trees" in tables:
        trees = with_stems_told_apart(tables["trees"], np.zeros(len(tables["trees"]), int), purpose, findings)
        tables = {**tables, "trees": trees}
    return build_inventory(tables, purpose, findings, visit)


def build_inventory(tables: Mapping[str, Table], purpose: Purpose, findings: Findings, visit: str | None) -> Inventory:
    """Join the tables `trees`, `plots` and `strata` of one visit.

    `visit` only tells findings which visit they are about. It is a name such as '2020', or 'first' or 'second' in a
    change.
    """
    if "trees" in tables:
        trees = tables["trees"]
    elif "plots" in tables:
        trees = Table(tables["plots"].name, pd.DataFrame({"plot": [], "status": []}))
    else:
        raise InputError("no-inventory")
    plots_named = trees.complete_labels("plot")
    plots = tables["plots"] if "plots" in tables else _plots_of_trees(trees, plots_named, findings)
    plot_names = _distinct_names(plots, "plot")
    tree_plot = _positions_in(trees, "plot", plot_names, plots.name)
    plots = _with_plot_attributes(plots, trees, tree_plot, "strata" in tables)
    plots = with_design_columns(plots, trees, tree_plot, findings)

    counted = counted_rows(trees, purpose.statuses, findings, visit)
    per_ha, plot_area_ha = expansion_factors(trees, plots, tree_plot, counted, purpose.choices, findings)
    if per_ha is None and len(plots) > 1:
        layout_advice = [layout.plot_size for layout in trees.layouts if layout.plot_size]
        raise InputError("no-plot-size", table=trees.name, layout_advice=layout_advice)
    _check_empty_plots(trees, plots, tree_plot, visit, findings)
    if "trees" in tables and not len(trees):
        findings.add("no-trees", level="warning", table=trees.name, has_plots=True)

    trees = trees.take(counted)
    inventory = Inventory(
        trees=with_species_tidied(trees) if "species" in trees else trees,
        tree_part=tree_plot.astype(np.int32)[counted],
        trees_per_ha=compacted(np.ones(len(trees)) if per_ha is None else per_ha),
        parts=plots,
        part_plot=np.arange(len(plots)),
        part_share=np.ones(len(plots)),
        plot_names=plot_names,
        plot_area_ha=plot_area_ha,
        has_area=per_ha is not None,
        default_design="srs" if len(plots) > 1 else "census",
        digests={table.name: table.digest for table in tables.values()},
    )
    if "strata" in tables:
        if "plots" not in tables and "stratum" not in trees:
            raise InputError("no-stratum-column", table=trees.name)
        inventory = _with_strata(inventory, tables["strata"])
    return with_tallies_spread(inventory, findings)


def _plots_of_trees(trees: Table, plots_named: pd.Categorical, findings: Findings) -> Table:
    """Make a plot table from the plots that the tree table names."""
    if not len(trees):
        raise InputError("no-trees", table=trees.name, has_plots=False)
    names = plots_named.categories.sort_values()
    if len(names) > 1:
        findings.add("plots-from-trees", table=trees.name)
    return Table(trees.name, pd.DataFrame({"plot": names}).set_axis(names.tolist()), row_word="plot")


def _with_strata(inventory: Inventory, strata: Table) -> Inventory:
    names = _distinct_names(strata, "stratum")
    area_ha = above_zero(strata, strata.measure("area", UNITS["ha"]), "area_ha", complete=True)
    return replace(
        inventory,
        strata=Strata(list(names), area_ha, np.zeros(len(names), int)),
        plot_stratum=_positions_in(inventory.parts, "stratum", names, strata.name),
        default_design="stratified",
    )


def _distinct_names(table: Table, column: str) -> pd.Index:
    """Read the names in a table that must list each plot, or each stratum, once."""
    names = pd.Index(np.asarray(table.complete_labels(column)), dtype=object)
    if not len(names):
        raise InputError("nothing-listed", table=table.name, kind=column)
    twice = names.duplicated(keep=False)
    if twice.any():
        raise RowError("listed-twice", **table.at(twice, column), kind=column, names=names[twice].unique())
    return names


def _positions_in(table: Table, column: str, names: pd.Index, listed_in: str) -> np.ndarray:
    """Find each row's plot or stratum among the names that another table lists."""
    labels = table.complete_labels(column)
    position = by_code(positions_among(labels.categories, names).astype(int), labels.codes)
    unknown = position < 0
    if unknown.any():
        raise RowError(
            "not-in-table",
            **table.at(unknown, column),
            kind=column,
            names=labels[unknown].unique(),
            listed_in=listed_in,
            choices=names,
        )
    return position


def _with_plot_attributes(plots: Table, trees: Table, tree_plot: np.ndarray, has_strata: bool) -> Table:
    """Copy a stratum, site or region that only the tree table gives to the plots."""
    for column in _PLOT_ATTRIBUTES:
        if column in trees and column not in plots:
            labels = trees.labels(column)
            codes = np.full(len(plots), -1)
            codes[tree_plot] = labels.codes
            mixed = codes[tree_plot] != labels.codes
            if not mixed.any():
                plots = plots.with_columns(**{column: relabel(codes, list(labels.categories))})
            elif column == "stratum" and has_strata:
                raise RowError("plot-in-several-strata", **trees.at(mixed, column))
    return plots


def _check_empty_plots(
    trees: Table, plots: Table, tree_plot: np.ndarray, visit: str | None, findings: Findings
) -> None:
    """Name the plots that have no trees, and warn of any whose cells say that it was not measured."""
    is_marker = np.asarray(trees.labels("status") == NO_TREE)
    is_empty = np.bincount(tree_plot[~is_marker], minlength=len(plots)) == 0
    is_field = field_plots(plots)
    if is_field is not None:
        is_empty &= is_field  # the design accounts for the others
    if not len(trees) or not is_empty.any():
        return
    names = pd.Index(np.asarray(plots.labels("plot")))
    findings.add("empty-plots", table=trees.name, plots=names[is_empty], visit=visit)
    for table, row_plot in ((plots, np.arange(len(plots))), (trees, tree_plot)):
        rows = np.flatnonzero(is_empty[row_plot])
        empty = table.take(rows)
        for column in table.headers:
            if column in table.ignored or column in table.twins:
                continue
            labels = empty.labels(column)
            doubted = labels.isin([text for text in labels.categories if _says_not_measured(text, column)])
            if doubted.any():
                findings.add(
                    "plot-not-measured",
                    **empty.at(doubted, column),
                    cell=labels[doubted][0],
                    plots=names[row_plot[rows][doubted]].unique(),
                )


def _says_not_measured(text: str, column: str) -> bool:
    if is_named(column, "measured"):
        return yes_or_no(text) is False
    return _NOT_MEASURED.search("_".join(words_in(text))) is not None
