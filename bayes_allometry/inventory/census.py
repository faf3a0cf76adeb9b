"""One census of a user's trees, plots and strata as an inventory.

A plot with no trees counts as zero, so one that was never measured must not pass for it.
"""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..findings import Findings, InputError, Option, naming, suggest
from ..labels import by_code, compacted, positions_among
from ..tables.table import NO_TREE, Table, relabel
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

_NOT_MEASURED = re.compile(rf"(^|_)({'|'.join(STATUS_WORDS['not_measured'])})(_|$)")


def check_empty_plots(trees: Table, plots: Table, tree_plot: np.ndarray, when: str, findings: Findings) -> None:
    is_marker = np.asarray(trees.labels("status") == NO_TREE)
    is_empty = np.bincount(tree_plot[~is_marker], minlength=len(plots)) == 0
    if (is_field := field_plots(plots)) is not None:
        is_empty &= is_field  # the design speaks of the others
    if not len(trees) or not is_empty.any():
        return
    names = pd.Index(np.asarray(plots.labels("plot")))
    findings.notice(
        f"{naming('Plot', names[is_empty], 'has', 4)} no tree in {trees.name}{when}. An empty plot counts as zero."
    )
    for table, plot in ((plots, np.arange(len(plots))), (trees, tree_plot)):
        rows = np.flatnonzero(is_empty[plot])
        empty = table.take(rows)
        for column in (column for column in table.headers if column not in table.ignored | set(table.twins)):
            labels = empty.labels(column)
            doubted = labels.isin([text for text in labels.categories if _says_not_measured(text, column)])
            if doubted.any():
                findings.warn(
                    f"{table.name}: '{table.header(column)}' says '{labels[doubted][0]}', but "
                    f"{naming('plot', names[plot[rows][doubted]].unique(), 'is', 4)} counted as measured and empty. "
                    "Remove the rows of any plot that was not measured."
                )


def _says_not_measured(text: str, column: str) -> bool:
    if is_named(column, "measured"):
        return yes_or_no(text) is False
    return _NOT_MEASURED.search("_".join(words_in(text))) is not None


_PLOT_ATTRIBUTES = ("stratum", "site", "region")


def build_census(
    tables: Mapping[str, Table], visit: int | str | None, purpose: Purpose, findings: Findings
) -> Inventory:
    """Of the one visit that the tables hold, or of the one that is named."""
    if purpose.visit_of_part is None:
        chosen, when = one_visit(tables, visit, findings)
    else:
        chosen, when = dict(tables), purpose.visit_of_part
    if "trees" in chosen:
        trees = chosen["trees"]
        chosen["trees"] = with_stems_told_apart(trees, np.zeros(len(trees), int), purpose, findings)
    return build_inventory(chosen, purpose, findings, when)


def build_inventory(tables: Mapping[str, Table], purpose: Purpose, findings: Findings, when: str) -> Inventory:
    """From the `trees`, `plots` and `strata` of one visit. `when` says which it is, in notes."""
    trees = tables.get("trees")
    plots = tables.get("plots")
    strata = tables.get("strata")
    if trees is None:
        if plots is None:
            raise InputError(f"There is no inventory. Give {Option('trees')}, {Option('plots')} or {Option('fia')}.")
        trees = Table(plots.name, pd.DataFrame({"plot": [], "status": []}))
    tree_plots = trees.complete_labels("plot", "says where each tree stands")
    if plots is None:
        if not len(trees):
            raise InputError(f"{trees.name} has no trees. For plots that are all empty, give {Option('plots')} too.")
        plots = Table(trees.name, pd.DataFrame({"plot": tree_plots.categories.sort_values()}), row_word="plot")
        plots = replace(plots, frame=plots.frame.set_axis(plots.frame["plot"].tolist()))
        if len(plots) > 1:
            findings.notice(
                "The plots are those named in the tree table. Plots with no trees need a plot table "
                f"({Option('plots')})."
            )
    plot_names = distinct_names(plots, "plot")
    tree_plot = look_up(trees, "plot", plot_names, plots.name)
    plots = _with_plot_attributes(plots, trees, tree_plot, strata is not None)
    plots = with_design_columns(plots, trees, tree_plot, findings)
    counted = counted_rows(trees, purpose.statuses, findings, when)
    factors = expansion_factors(trees, plots, tree_plot, counted, purpose.choices, findings)
    if factors.per_ha is None and len(plots) > 1:
        raise InputError(f"{trees.name} does not say how large its plots are. {plot_size_advice(trees)}")
    check_empty_plots(trees, plots, tree_plot, when, findings)
    if "trees" in tables and not len(trees):
        findings.warn(f"{trees.name} has no trees, so every plot is a zero.")
    trees = trees.take(counted)
    inventory = Inventory(
        trees=with_species_tidied(trees) if "species" in trees else trees,
        tree_part=tree_plot.astype(np.int32)[counted],
        trees_per_ha=compacted(np.ones(len(trees)) if factors.per_ha is None else factors.per_ha),
        parts=plots,
        part_plot=np.arange(len(plots)),
        part_share=np.ones(len(plots)),
        plot_names=plot_names,
        plot_area_ha=factors.plot_area_ha,
        has_area=factors.per_ha is not None,
        default_design="srs" if len(plots) > 1 else "census",
        digests={table.name: table.digest for table in tables.values()},
    )
    if strata is not None:
        if "plots" not in tables and "stratum" not in trees:
            raise InputError(
                f"Nothing gives each plot's stratum. Add a column 'stratum' to the trees, or to {Option('plots')}."
            )
        names = distinct_names(strata, "stratum")
        area = above_zero(strata, strata.measure("area", UNITS["ha"]), "area_ha", complete=True)
        inventory = replace(
            inventory,
            strata=Strata(list(names), area, np.zeros(len(names), int)),
            plot_stratum=look_up(plots, "stratum", names, strata.name),
            default_design="stratified",
        )
    return with_tallies_spread(inventory, findings)


def plot_size_advice(trees: Table) -> str:
    documented = "".join(f" {layout.plot_size}" for layout in trees.layouts if layout.plot_size)
    return (
        f"If all have one size, add it as in {Option('plot_area', '0.05ha')}, {Option('plot_area', '20x25m')} or, for "
        f"a radius, {Option('plot_area', 'r12.62m')}. For nested plots, write "
        f"{Option('plot_area', '0.01ha,20cm:0.1ha')}, and for a prism, {Option('baf', '10ft2/acre')} or "
        f"{Option('baf', '2m2/ha')}. If a column gives it, add {Option('map', {'OLD': 'plot_area_UNIT'})}, with ha, "
        f"m2 or acre for UNIT.{documented}"
    )


def distinct_names(table: Table, column: str) -> pd.Index:
    names = pd.Index(np.asarray(table.complete_labels(column, f"names each {column}")), dtype=object)
    if not len(names):
        raise InputError(f"{table.name} has no rows. List each {column} in it.")
    twice = names.duplicated(keep=False)
    if twice.any():
        problem = f"{naming(column, names[twice].unique(), 'is')} listed more than once"
        raise table.error(twice, problem, f"Keep one row for each {column}.")
    return names


def look_up(table: Table, column: str, names: pd.Index, listed_in: str) -> np.ndarray:
    labels = table.complete_labels(column, f"joins it to {listed_in}")
    position = by_code(positions_among(labels.categories, names).astype(int), labels.codes)
    if (position < 0).any():
        unknown = labels[position < 0].unique()
        problem = f"{naming(column, unknown, 'is')} not in {listed_in}"
        raise table.error(
            position < 0, problem, f"Add it there, or correct the name. {suggest(str(unknown[0]), names, 5)}"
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
                raise trees.error(mixed, "trees of one plot are in different strata", "Give each plot one stratum.")
    return plots
