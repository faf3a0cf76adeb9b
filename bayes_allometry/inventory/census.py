"""One census of a user's trees, plots and strata, as an inventory."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from rapidfuzz import process
from rapidfuzz.distance import OSA

from ..findings import Finding, Findings, Fix, InputError, RowError, threshold
from ..findings.finding import HARDLY
from ..labels import by_code, combined, compacted, positions_among, relabel
from ..tables.table import Table
from ..tables.units import NO_UNIT, UNITS, split_unit
from ..tables.vocabulary import hints_at
from ..taxonomy.names import with_species_tidied
from .columns import LONE_NAME, Purpose, plot_size_columns
from .design_columns import design_role, own_columns, part_table, with_design_columns
from .diameter_classes import with_classes_spread
from .expansion_factors import above_zero, expansion_factors
from .inventory import VISIT, Inventory, Strata
from .plot_marks import ROWS, Rows, with_marks
from .plot_names import one_spelling, question_of_plot_size, spelt_as
from .statuses import counted_rows
from .tags import with_stems_told_apart, with_tallies_spread
from .taper import at_breast_height
from .visits import one_visit

_PLOT_ATTRIBUTES = ("stratum", "site", "region")
_MOST_SLIPS = 20  # names that are mistyped. More are another list of plots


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
    return with_diameters_to_predict(build_inventory(tables, purpose, findings, visit), purpose, findings)


def with_diameters_to_predict(inventory: Inventory, purpose: Purpose, findings: Findings) -> Inventory:
    """Spread the trees of diameter classes, and bring raised diameters to breast height, if a fit is to use them."""
    if purpose.totalled or "dbh" not in purpose.quantities:
        return inventory
    inventory = with_classes_spread(inventory, findings)
    inventory = replace(inventory, trees=_with_lone_names(inventory, findings))
    return replace(inventory, trees=at_breast_height(inventory.trees, findings))


def _with_lone_names(inventory: Inventory, findings: Findings) -> Table:
    """Note the codes that one tree each has. A crew may give one to every tree that it cannot name."""
    trees, code = inventory.trees, "codes-of-single-trees"
    names, tags = trees.labels("species"), trees.labels("tree").codes
    is_code = ~np.asarray(names.categories.astype("str").str.fullmatch(r"[A-Z][a-z]+ ([a-z-]{3,}|sp\.)"))
    if is_code.sum() < threshold(code, "fewest_codes"):
        return trees
    rows = np.flatnonzero(by_code(np.append(is_code, False), names.codes))
    tree = combined(inventory.tree_plot[rows], tags[rows], np.where(tags[rows] < 0, rows, 0))
    n_trees = pd.Series(tree).groupby([names.codes[rows], trees.labels(VISIT).codes[rows]]).nunique()
    lone = n_trees.groupby(level=0).max().loc[lambda n: n == 1].index
    is_lone = np.isin(names.codes, lone)
    basal_area = np.nan_to_num(inventory.trees_per_ha * trees.measure("dbh", UNITS["cm"]) ** 2)
    if (
        len(lone) < threshold(code, "fewest_codes")
        or basal_area @ is_lone <= threshold(code, "share") * basal_area.sum()
    ):
        return trees
    findings.add(code, **trees.at(None, "species"), names=names.categories[lone])
    return trees.with_columns(**{LONE_NAME: trees.frame["species"].where(is_lone)})


def build_inventory(tables: Mapping[str, Table], purpose: Purpose, findings: Findings, visit: str | None) -> Inventory:
    """Join the tables `trees`, `plots` and `strata` of one visit.

    `visit` only tells findings which visit they are about. It is a name such as '2020', or 'first' or 'second' in a
    change.
    """
    if "trees" in tables:
        trees = tables["trees"]
    elif "plots" in tables:
        if "plot" not in (listed := tables["plots"]):
            findings.add("rows-may-be-plots", **listed.at())
            tables = {**tables, "plots": listed.with_columns(plot=np.arange(1, len(listed) + 1))}
        trees = Table(tables["plots"].name, pd.DataFrame({"plot": [], "status": []}))
    else:
        raise InputError("no-inventory")
    plots_named = trees.complete_labels("plot")
    plots = tables["plots"] if "plots" in tables else _plots_of_trees(trees, plots_named, findings)
    plots, trees, tree_plot = _joined(plots, trees, findings)
    plot_names = _distinct_names(plots, "plot")
    plots, trees = with_marks(plots, trees, tree_plot, purpose)
    plots = _with_plot_attributes(plots, trees, tree_plot, "strata" in tables)
    plots = with_design_columns(plots, trees, tree_plot, findings)

    counted = counted_rows(trees, purpose.statuses, findings, visit)
    per_ha, plot_area_ha = expansion_factors(trees, plots, tree_plot, counted, purpose.choices, findings)
    if per_ha is None and len(plots) > 1:
        question = question_of_plot_size(trees)
        if "plots" in tables or question.code in trees.answers.accept:
            raise InputError(question.code, table=trees.name, layout_advice=question.values["layout_advice"])
        findings.extend([question])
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
        inventory = _with_strata(inventory, tables["strata"], findings)
    return with_tallies_spread(inventory, findings)


def _plots_of_trees(trees: Table, plots_named: pd.Categorical, findings: Findings) -> Table:
    """Make a plot table from the plots that the tree table names."""
    if not len(trees):
        raise InputError("no-trees", table=trees.name, has_plots=False)
    names = plots_named.categories.sort_values()
    if len(names) > 1:
        findings.add("plots-from-trees", table=trees.name)
    frame = pd.DataFrame({"plot": names}).set_axis(names.tolist())
    return Table(trees.name, frame, decimal=trees.decimal, row_word="plot", answers=trees.answers)


def _with_strata(inventory: Inventory, strata: Table, findings: Findings) -> Inventory:
    plots = part_table(inventory)
    listed, named = _stratum_columns(strata, plots)
    names = _distinct_names(strata, listed)
    area_ha = _areas_ha(strata, findings)
    if named != "stratum":
        findings.add("strata-named-in", **plots.at(None, named), listed_in=strata.name)
    # A plot that was not measured needs no stratum. Which those are is settled with the design.
    placed = np.flatnonzero(~plots.labels(named).isna() | (plots.frame[ROWS] == Rows.TREES))
    plots, plot_stratum = plots.take(placed), np.full(len(plots), -1)
    plots = one_spelling(plots, named, names, strata.name, findings).apply(plots, findings)
    found = plot_stratum[placed] = _positions_in(plots, named, names)
    if (found < 0).any():
        raise RowError([_not_in_table(plots, named, found < 0, names, strata.name)])
    return replace(
        inventory,
        strata=Strata(list(names), area_ha, np.zeros(len(names), int)),
        plot_stratum=plot_stratum,
        default_design="stratified",
    )


def _names_land(key: str) -> bool:
    """Whether a column is named as an area of land, with its unit. A basal area in m2_ha is not."""
    name, unit = split_unit(key)
    return unit.dimension == "area" and split_unit(name)[1] is NO_UNIT and hints_at(name, "land_area")


def _areas_ha(strata: Table, findings: Findings) -> np.ndarray:
    """Read the strata's areas. Ask about another column of areas, unless it gives the same ones in another unit."""
    keys = sorted(filter(_names_land, own_columns(strata)), key=lambda key: split_unit(key)[0] != "area")
    if keys and "area" not in strata:
        name = f"area_{split_unit(keys[0])[1].suffixes[0]}"
        strata = replace(strata, ignored=strata.ignored | set(keys[1:]))
        strata = strata if split_unit(keys[0])[0] == "area" else strata.with_aliases({name: keys[0]})
    area_ha = above_zero(strata, strata.measure("area", UNITS["ha"]), "area_ha", complete=True)
    for key in keys[1:]:
        other = strata.readable_numbers(key)[0] * split_unit(key)[1].factor_to(UNITS["ha"])
        moves = np.abs(other - area_ha).sum() / area_ha.sum()
        is_like_them = (other > 0).all() and other.sum() >= threshold("strata-with-two-areas", "least") * area_ha.sum()
        if is_like_them and moves >= HARDLY:
            findings.add("strata-with-two-areas", **strata.at(None, keys[0], key), moves=moves)
            return other if "strata-with-two-areas" in strata.answers.mend else area_ha
    return area_ha


def _stratum_columns(strata: Table, plots: Table) -> tuple[str, str]:
    """Find the column that lists the strata, and the one that gives each plot's, by the names that they share."""
    if "stratum" in strata and "stratum" in plots:
        return "stratum", "stratum"
    pairs = []
    for listed in ["stratum"] if "stratum" in strata else own_columns(strata):
        names = strata.labels(listed).categories
        are_numbers = names.str.isdigit().all()  # which a crew or a class may have too
        for named in own_columns(plots) if len(names) == len(strata) else ():
            cells = plots.labels(named).categories
            may_be = 0 < len(cells) <= len(names) and (not are_numbers or named in (listed, "stratum"))
            if may_be and spelt_as(cells, names).isin(names).all():
                pairs.append((listed, named))
    if len(pairs) == 1:
        return pairs[0]
    strata.require("stratum")
    raise InputError("no-stratum-column", table=plots.name)


def _distinct_names(table: Table, column: str) -> pd.Index:
    """Read the names in a table that must list each plot, or each stratum, once."""
    names = pd.Index(np.asarray(table.complete_labels(column)), dtype=object)
    if not len(names):
        raise InputError("nothing-listed", table=table.name, kind=column)
    twice = names.duplicated(keep=False)
    if twice.any():
        raise RowError("listed-twice", **table.at(twice, column), kind=column, names=names[twice].unique())
    return names


def _positions_in(table: Table, column: str, names: pd.Index) -> np.ndarray:
    """Find each row's plot or stratum among the names that another table lists, or else -1."""
    labels = table.complete_labels(column)
    return by_code(positions_among(labels.categories, names).astype(int), labels.codes)


def _not_in_table(
    table: Table, column: str, unknown: np.ndarray, names: pd.Index, listed_in: str, **details: Any
) -> Finding:
    return Finding.of(
        "not-in-table",
        **table.at(unknown, column),
        kind="plot" if column == "plot" else "stratum",
        names=table.labels(column)[unknown].unique(),
        listed_in=listed_in,
        choices=names,
        **details,
    )


def _joined(plots: Table, trees: Table, findings: Findings) -> tuple[Table, Table, np.ndarray]:
    """Make the two tables agree on the plots, and find each tree's position among those."""
    names, answers = _distinct_names(plots, "plot"), trees.answers
    tree_plot = _positions_in(trees, "plot", names)
    if not (unknown := tree_plot < 0).any():
        return plots, trees, tree_plot
    codes, unlisted = pd.factorize(pd.Index(np.asarray(trees.labels("plot")[unknown])))
    meant = _mistyped(unlisted, names[np.bincount(tree_plot[~unknown], minlength=len(names)) == 0])
    # A plot that is added has no cells of its own.
    needs_cells = "stratum" in plots or any(map(design_role, plots.columns))
    can_add = not needs_cells and (bool(plot_size_columns(trees)) or not plot_size_columns(plots))
    if meant is not None and "names-respelt" in answers.mend:
        findings.add("names-respelt", **trees.at(None, "plot"), written=unlisted, listed=meant, listed_in=plots.name)
        tree_plot[unknown] = names.get_indexer(meant)[codes]
        return plots, trees.with_columns(plot=relabel(tree_plot, list(names))), tree_plot
    if can_add and "not-in-table" in answers.accept:
        findings.add("unlisted-plots", table=plots.name, plots=unlisted, are_counted=True)
        tree_plot[unknown] = len(names) + codes
        frame = plots.frame.reindex([*plots.frame.index, *(plots.frame.index.max() + 1 + np.arange(len(unlisted)))])
        flags = {key: frame[key].eq(True) for key in plots.columns if plots.frame[key].dtype == bool}
        return replace(plots, frame=frame.assign(plot=[*names, *unlisted], **flags)), trees, tree_plot
    if "not-in-table" in answers.mend:
        findings.add("unlisted-plots", table=plots.name, plots=unlisted, are_counted=False)
        return plots, trees.take(np.flatnonzero(~unknown)), tree_plot[~unknown]
    fixes = [] if meant is None else [Fix("respell", {"mend": ["names-respelt"]}, {"meant": meant})]
    fixes += [Fix("add", {"accept": ["not-in-table"]})] * can_add
    fixes += [Fix("leave_out", {"mend": ["not-in-table"]})] * (not unknown.all())
    level = "question" if fixes else "error"
    raise RowError([_not_in_table(trees, "plot", unknown, names, plots.name, level=level, fixes=fixes)])


def _mistyped(unlisted: pd.Index, treeless: pd.Index) -> pd.Index | None:
    """For each name that the plot table lacks, its one plot with no trees that is a slip away, if all have one."""
    if len(unlisted) > _MOST_SLIPS:
        return None
    near = [process.extract(name, list(treeless), scorer=OSA.distance, score_cutoff=1) for name in unlisted]
    return pd.Index([each[0][0] for each in near]) if all(len(each) == 1 for each in near) else None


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
