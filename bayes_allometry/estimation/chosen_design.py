"""Choosing a run's sampling design and estimator, from the inventory's columns and the options.

`choose_design` settles the strata, clusters, weights and auxiliaries, and hands them to `survey`. It also warns of
signs that the plots were not drawn as the run takes them to be.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from ..findings import Finding, Findings, Fix, InputError, threshold
from ..inventory.columns import are_mixed
from ..inventory.design_columns import (
    design_role,
    field_plots,
    plot_table,
    read_clusters,
    read_positions,
    read_weights,
    used_columns,
)
from ..inventory.inventory import VISIT, Inventory, Strata
from ..io.grid import looks_numeric
from ..options.base import as_list
from ..options.shared import DesignName, SurveyOptions
from ..survey.estimators import Auxiliaries, Estimator, no_model
from ..survey.named_designs import describe, one_phase, two_phase
from ..survey.sampling import Plots, census, one_stratum
from ..tables.table import Table
from ..tables.vocabulary import is_named

_WITHOUT_STRATA = ("srs", "census")

Stated = Mapping[str, float | str | None]  # each auxiliary's population mean, or 'class', or nothing


@dataclass(frozen=True)
class ChosenDesign:
    """A run's design and estimator, with the inventory that they apply to."""

    inventory: Inventory  # of the plots that were measured
    name: DesignName
    description: str
    estimator: Estimator


def choose_design(
    inventory: Inventory, options: SurveyOptions, cells: Table | None, findings: Findings
) -> ChosenDesign:
    """Choose the design that the options name, or else the one that the tables imply."""
    has_auxiliaries = bool(options.auxiliary_means) or cells is not None
    name = options.design or ("greg" if has_auxiliaries else inventory.default_design)
    _check_options(inventory, name, options, has_auxiliaries)
    table = plot_table(inventory)
    inventory = _with_strata(inventory, table, name, findings)
    cluster = _clusters(inventory, table, name, findings)
    if options.merge_strata:
        apart = inventory
        inventory = inventory.merge_strata({str(old): str(new) for old, new in options.merge_strata.items()})
        if name not in ("poststratified", *_WITHOUT_STRATA) and options.fia is None:
            _warn_of_unlike_strata(apart, inventory, table, findings)
    plots = _plots(inventory, table, cluster, name, options.area_ha, findings)
    if len(table) == len(cluster):
        _warn_of_reused_cluster_names(table, plots, findings)
    if VISIT in inventory.parts:
        _warn_of_changes_between_visits(inventory, plots, list(options.auxiliary_means), findings)

    if name == "twophase":
        is_field = _second_phase(inventory, table)
        estimator = _two_phase_estimator(table, plots, is_field, options.auxiliary_means, findings)
        inventory = _with_plots(inventory, is_field)
    else:
        if name == "census":
            design = census(plots, inventory.has_area, findings)
            estimator = Estimator(design, no_model(design))
        else:
            estimator = _one_phase_estimator(table, plots, name, options, cells, findings)
        _warn_of_first_phase(table, findings)
    if options.fpc:
        _warn_of_nested_plots(inventory, findings)
    return ChosenDesign(inventory, name, describe(name, plots, estimator), estimator)


def _check_options(inventory: Inventory, name: DesignName, options: SurveyOptions, has_auxiliaries: bool) -> None:
    if name in ("ratio", "greg") and not has_auxiliaries:
        raise InputError("design-needs-option", design=name, needed="auxiliary")
    if name == "census" and has_auxiliaries:
        raise InputError("design-refuses-option", design=name, name="auxiliary" if options.auxiliary_means else "cells")
    if name == "twophase" and (options.fpc or options.cells is not None):
        raise InputError("design-refuses-option", design=name, name="fpc" if options.fpc else "cells")
    if options.fia is not None and (options.fpc or name in ("twophase", "systematic")):
        raise InputError("fia-design-is-fixed")
    if options.area_ha is not None and not 0 < options.area_ha < np.inf:
        raise InputError("option-out-of-range", name="area_ha", above=0)
    if not inventory.has_area and (name != "census" or options.area_ha is not None):
        raise InputError("design-needs-plot-size", plots=[], for_fpc=False)


def _with_strata(inventory: Inventory, table: Table, name: DesignName, findings: Findings) -> Inventory:
    """Without a table of strata, take them from the plots, if weights or a first phase can give their areas."""
    if inventory.strata is not None:
        return inventory
    has_weights = read_weights(table, Findings()) is not None
    has_column = "stratum" in table and "stratum" not in table.ignored
    can_give_areas = name == "twophase" or (name == "stratified" and has_weights)
    if has_column and can_give_areas:
        labels = table.complete_labels("stratum").remove_unused_categories()
        n = len(labels.categories)
        strata = Strata(list(labels.categories), np.full(n, np.nan), np.zeros(n, int))
        return replace(inventory, strata=strata, plot_stratum=labels.codes.astype(int))
    if name in ("stratified", "poststratified"):
        raise InputError("design-needs-option", design=name, needed="strata")
    if has_column and has_weights and table.frame["stratum"].nunique() > 1:
        fix = Fix("stratified", {"design": "stratified"})
        findings.add("stratum-column-not-used", **table.at(None, "stratum"), fixes=[fix])
    return inventory


def _clusters(inventory: Inventory, table: Table, name: DesignName, findings: Findings) -> np.ndarray:
    """Number each plot's cluster. A plot that is in none is a cluster of its own."""
    each_alone = np.arange(len(inventory.plot_names))
    if name == "census":
        return each_alone
    # Strata that the plots were drawn in hold whole clusters, whose names may then be used again in each.
    strata = inventory.strata
    are_fixed = strata is not None and name != "poststratified" and (name != "twophase" or strata.area_ha.sum() > 0)
    cluster = read_clusters(table, inventory.plot_stratum if are_fixed else None, findings)
    return each_alone if cluster is None else cluster


def _plots(
    inventory: Inventory, table: Table, cluster: np.ndarray, name: DesignName, area_ha: float | None, findings: Findings
) -> Plots:
    """Gather what a design needs to know of the plots, and settle the population's area."""
    strata, stratum = inventory.strata, inventory.plot_stratum
    weights = read_weights(table, findings)
    if strata is not None:
        strata_ha = float(strata.area_ha.sum())
        if not np.isnan(strata_ha):
            tolerance = threshold("area-given-twice", "tolerance")
            if area_ha is not None and not np.isclose(area_ha, strata_ha, rtol=tolerance):
                raise InputError("area-given-twice", area_ha=area_ha, strata_ha=strata_ha)
            area_ha = strata_ha
        elif area_ha is not None and weights is not None and name != "twophase":
            raise InputError("area-given-twice", area_ha=area_ha)
        if name in _WITHOUT_STRATA:
            findings.add("design-ignores-strata", design=name, has_weights=weights is not None)
    if strata is None or stratum is None or name in _WITHOUT_STRATA or len(strata.names) == 1:
        strata = one_stratum(area_ha)
        stratum = np.zeros(len(inventory.plot_names), int)
    return Plots(inventory.plot_names, inventory.plot_area_ha, cluster, weights, stratum, strata, area_ha)


def _one_phase_estimator(
    table: Table, plots: Plots, name: DesignName, options: SurveyOptions, cells: Table | None, findings: Findings
) -> Estimator:
    auxiliaries = _known_auxiliaries(table, options.auxiliary_means, cells, findings)
    if auxiliaries is not None and name != "ratio":
        _check_curve(auxiliaries, findings)
    positions = None
    if name == "systematic":
        totalled = getattr(options, "column", None) or ()  # `compare` totals no column
        if isinstance(totalled, str):
            totalled = as_list(totalled)
        positions = read_positions(table, [*options.auxiliary_means, *totalled], findings)
    return one_phase(name, plots, auxiliaries, positions, options.fpc, findings)


def _known_auxiliaries(table: Table, stated: Stated, cells: Table | None, findings: Findings) -> Auxiliaries | None:
    """Read the auxiliaries whose population means are stated, or the one that a table of cells holds."""
    names = list(stated)
    if cells is not None:
        if stated:
            raise InputError("options-conflict", name="cells", other="auxiliary")
        names = [column for column in cells.columns if column in table]
        if len(names) != 1:
            raise InputError("cells-need-one-column", table=cells.name, columns=names)
    if not names:
        return None
    values = np.column_stack([_auxiliary_values(table, name) for name in names])
    population = None if cells is None else _auxiliary_values(cells, names[0])
    try:
        means = np.array(list(stated.values()) if population is None else [population.mean()], float)
    except ValueError:
        means = np.array([np.nan])
    if not np.isfinite(means).all():
        raise InputError("auxiliary-needs-mean", columns=names)
    is_outside = (means < values.min(axis=0)) | (means > values.max(axis=0))
    if is_outside.any():
        findings.add("auxiliary-mean-outside-plots", table=table.name, columns=np.array(names)[is_outside])
    return Auxiliaries(names, values, means, population)


def _auxiliary_values(table: Table, column: str) -> np.ndarray:
    table.complete_labels(column, option="auxiliary")
    return table.numbers(column)


def _check_curve(auxiliaries: Auxiliaries, findings: Findings) -> None:
    """Check that the plots can carry GREG's curve. It is exponential, so one far cell can decide the total."""
    on_plots, cells = auxiliaries.values[:, 0], auxiliaries.cells
    if cells is None or not np.ptp(on_plots):  # `greg` refuses a constant
        return
    if len(np.unique(on_plots)) < 3:
        raise InputError("curve-needs-three-values", columns=auxiliaries.names, mean=cells.mean())
    low, high = on_plots.min(), on_plots.max()
    beyond = np.maximum(low - cells, cells - high) / (high - low)
    is_far = beyond > threshold("cells-beyond-plots", "far")
    if not is_far.any():
        return
    is_out_of_reach = beyond.max() > threshold("cells-beyond-plots", "out_of_reach")
    found = Finding.of(
        "cells-beyond-plots",
        level="error" if is_out_of_reach else "warning",
        columns=auxiliaries.names,
        low=low,
        high=high,
        n_far=is_far.sum(),
        n_cells=len(cells),
        farthest=cells[beyond.argmax()],
        mean=cells.mean(),
    )
    if is_out_of_reach:
        raise InputError([found])
    findings.extend([found])


def _second_phase(inventory: Inventory, table: Table) -> np.ndarray:
    """Mark the points of a two-phase sample that were measured in the field."""
    is_field = field_plots(table)
    if is_field is None or is_field.all() or not is_field.any():
        raise InputError("first-phase-missing", table=table.name)
    with_trees = np.unique(inventory.tree_plot[~is_field[inventory.tree_plot]])
    if len(with_trees):
        raise InputError("first-phase-has-trees", plots=inventory.plot_names[with_trees])
    return is_field


def _two_phase_estimator(
    table: Table, plots: Plots, is_field: np.ndarray, stated: Stated, findings: Findings
) -> Estimator:
    auxiliaries = _first_phase_auxiliaries(table, stated, is_field) if stated else None
    if auxiliaries is None and len(plots.strata.names) == 1:
        findings.add("first-phase-adds-nothing")
    _warn_of_uneven_second_phase(table, plots, is_field, findings)
    _warn_of_field_weights(plots, is_field, findings)
    return two_phase(plots, is_field, auxiliaries, findings)


def _first_phase_auxiliaries(table: Table, stated: Stated, is_field: np.ndarray) -> Auxiliaries:
    """Read the auxiliaries. Text, or what the user calls a class, gives an indicator of each class but its first."""
    columns = []
    for name, kind in stated.items():
        if kind not in (None, "class"):
            raise InputError("auxiliary-takes-no-mean", columns=[name])
        labels = table.complete_labels(name, option="auxiliary").remove_unused_categories()
        if kind is None and any(map(looks_numeric, labels.categories[:20])):
            columns.append(table.numbers(name))
            continue
        unvisited = set(labels) - set(labels[is_field])
        if unvisited:
            raise InputError("class-without-field-plot", table=table.name, columns=[name], classes=unvisited)
        indicators = [labels.codes == code for code in range(1, len(labels.categories))]
        columns += indicators or [np.zeros(len(table))]  # `greg` refuses a single class as a constant
    return Auxiliaries(list(stated), np.column_stack(columns).astype(float), np.full(len(columns), np.nan))


def _with_plots(inventory: Inventory, kept: np.ndarray) -> Inventory:
    """Keep these plots only. The others must have no trees."""
    kept_parts = kept[inventory.part_plot]
    return replace(
        inventory,
        tree_part=(np.cumsum(kept_parts) - 1)[inventory.tree_part],
        parts=inventory.parts.take(np.flatnonzero(kept_parts)),
        part_plot=(np.cumsum(kept) - 1)[inventory.part_plot[kept_parts]],
        part_share=inventory.part_share[kept_parts],
        plot_names=inventory.plot_names[kept],
        plot_area_ha=inventory.plot_area_ha[kept],
        plot_stratum=None if inventory.plot_stratum is None else inventory.plot_stratum[kept],
        years_between=None if inventory.years_between is None else inventory.years_between[kept],
    )


def _warn_of_first_phase(table: Table, findings: Findings) -> None:
    """Warn of a column 'field' that marks plots as not measured, in a design that counts them all."""
    is_field = field_plots(table, blank=False)
    has_blanks = field_plots(table) is None
    if is_field is None or is_field.all() or (has_blanks and not is_field.any()):
        return
    fixes = [Fix("ignore", {"ignore": ["field"]})]
    if not has_blanks:
        fixes.insert(0, Fix("twophase", {"design": "twophase"}))
    place = table.at(None, "field")
    findings.add("first-phase-not-declared", **place, fixes=fixes, n_plots=(~is_field).sum(), has_blanks=has_blanks)


def _warn_of_field_weights(plots: Plots, is_field: np.ndarray, findings: Findings) -> None:
    """Warn of weights that make up for the strata's rates of subsampling, which the estimator would do again."""
    if plots.weight_ha is None or not np.isnan(plots.strata.area_ha).any():
        return
    n = np.bincount(plots.stratum)
    of_all = np.bincount(plots.stratum, plots.weight_ha) / n
    of_field = np.bincount(plots.stratum, plots.weight_ha * is_field) / n
    all_differ = of_all.max() > threshold("weights-of-field-plots", "ratio") * of_all.min()
    field_plots_agree = np.allclose(of_field, of_field[0], rtol=threshold("weights-of-field-plots", "tolerance"))
    if all_differ and field_plots_agree:
        findings.add("weights-of-field-plots")


def _warn_of_uneven_second_phase(table: Table, plots: Plots, is_field: np.ndarray, findings: Findings) -> None:
    """Within strata, test the field units against each column's classes or quartiles, by chi-squared."""
    most_classes = threshold("field-plots-uneven", "most_classes")
    first = np.unique(plots.cluster, return_index=True)[1]
    is_drawn, stratum = is_field[first], plots.stratum[first]
    rate = (np.bincount(stratum, is_drawn) / np.maximum(np.bincount(stratum), 1))[stratum]
    for key in used_columns(table):
        if key == "plot" or design_role(key):
            continue
        cells = table.frame[key].iloc[first]
        if cells.nunique() > most_classes and pd.api.types.is_numeric_dtype(cells):
            cells = pd.qcut(cells.rank(), 4, labels=False, duplicates="drop")
        if cells.isna().any() or not 1 < cells.nunique() <= most_classes:
            continue
        codes = pd.factorize(cells)[0]
        excess = np.bincount(codes, is_drawn - rate)
        variance = np.bincount(codes, rate * (1 - rate))
        p_value = special.chdtrc(codes.max(), (excess**2 / np.maximum(variance, 1)).sum())
        if p_value < threshold("field-plots-uneven", "p_value"):
            findings.add("field-plots-uneven", **table.at(None, key))
            return


def _warn_of_unlike_strata(apart: Inventory, merged: Inventory, table: Table, findings: Findings) -> None:
    """A merged stratum's plots weigh alike, which biases the estimate unless they were laid out equally densely."""
    assert apart.strata is not None and apart.plot_stratum is not None and merged.plot_stratum is not None
    if read_weights(table, Findings()) is not None:
        return
    n_plots = np.bincount(apart.plot_stratum, minlength=len(apart.strata.names))
    stood_for = (apart.strata.area_ha / np.maximum(n_plots, 1))[apart.plot_stratum]
    ranges = pd.Series(stood_for).groupby(merged.plot_stratum).agg(["min", "max"])
    unlike = ranges[ranges["max"] > threshold("merged-strata-differ", "ratio") * ranges["min"]]
    if len(unlike):
        findings.add("merged-strata-differ", least_ha=unlike["min"].iloc[0], most_ha=unlike["max"].iloc[0])


def _warn_of_reused_cluster_names(table: Table, plots: Plots, findings: Findings) -> None:
    """Few clusters lie across a border. Where most names do, they are numbered anew on each side."""
    for key in used_columns(table):
        if not is_named(key, "plot_group") or design_role(key):
            continue
        labels = table.labels(key)
        groups_plots = 2 * len(labels.categories) <= len(labels)
        if groups_plots and are_mixed(plots.cluster, labels.codes).mean() > threshold("cluster-names-reused", "share"):
            findings.add("cluster-names-reused", **table.at(None, key))
            return


def _warn_of_changes_between_visits(
    inventory: Inventory, plots: Plots, auxiliaries: list[str], findings: Findings
) -> None:
    """The design reads a plot's weight, stratum and auxiliaries once, from the later visit."""
    parts = inventory.parts
    if plots.weight_ha is not None:
        earlier = np.flatnonzero(parts.numbers(VISIT) == 0)
        before = read_weights(parts.take(earlier), Findings())
        after = plots.weight_ha[inventory.part_plot[earlier]]
        tolerance = threshold("weights-differ-between-visits", "tolerance")
        if before is not None and not np.allclose(before, after, rtol=tolerance):
            findings.add("weights-differ-between-visits")
    strata = ["stratum"] if len(plots.strata.names) > 1 else []
    for column in [*strata, *auxiliaries]:
        if column not in parts:
            continue
        n_changed = are_mixed(inventory.part_plot, parts.labels(column).codes).sum()
        if n_changed:
            findings.add("design-differs-between-visits", **parts.at(None, column), n_plots=n_changed)


def _warn_of_nested_plots(inventory: Inventory, findings: Findings) -> None:
    """Warn that the finite population correction is too large for trees that were sampled within their plot."""
    stands_for = inventory.trees_per_ha * inventory.plot_area_ha[inventory.tree_plot]
    n_nested = (stands_for > threshold("fpc-with-nested-plots", "most_trees")).sum()
    if n_nested:
        findings.add("fpc-with-nested-plots", n_trees=n_nested)
