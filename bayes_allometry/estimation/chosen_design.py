"""Choosing a run's sampling design and estimator, from the inventory's columns and the options.

`choose_design` settles which plots were measured, and their strata, weights, clusters and auxiliaries, and hands them
to `survey`. It also asks about signs that the plots were not drawn as the run takes them to be.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from ..findings import Finding, Findings, Fix, InputError, threshold
from ..inventory.columns import are_mixed
from ..inventory.design_columns import design_role, field_plots, ignoring, plot_table, read_positions
from ..inventory.inventory import VISIT, Inventory, Strata
from ..inventory.unmeasured_plots import measured_plots
from ..io.grid import looks_numeric
from ..options.shared import DesignName, SurveyOptions
from ..survey.estimators import Auxiliaries, Estimator, no_model
from ..survey.named_designs import describe, one_phase, two_phase
from ..survey.sampling import Plots, census, one_stratum
from ..tables.table import Table, column_key
from .plot_clusters import find_clusters
from .plot_evidence import Evidence
from .plot_weights import Weighting, find_weighting, passed_on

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
    named: DesignName | None = options.design or ("greg" if has_auxiliaries else None)
    _check_options(inventory, named or inventory.default_design, options, has_auxiliaries)
    evidence, weighting = _measured_sample(Evidence(inventory, options), findings)
    inventory, table = evidence.inventory, evidence.table
    name = named or inventory.default_design
    inventory = _with_strata(inventory, table, name, weighting.weights is not None, findings)
    evidence = _under_design(evidence, inventory, weighting.weights, name)
    if inventory.strata is not None and name in _WITHOUT_STRATA:
        _report_ignored_strata(evidence, inventory, name, findings)
    cluster = _clusters(evidence, name, findings)
    if options.merge_strata:
        inventory = inventory.merge_strata({str(old): str(new) for old, new in options.merge_strata.items()})
    area_ha = options.area_ha
    if options.fia is None and name not in ("twophase", *_WITHOUT_STRATA):
        inventory, area_ha = _without_bare_strata(inventory, area_ha, findings)
    plots = _plots(inventory, weighting, cluster, name, area_ha, findings)
    if options.merge_strata and name not in ("poststratified", *_WITHOUT_STRATA) and options.fia is None:
        # Such strata may have been sampled at different rates, so they are merged for the variance only.
        plots = replace(plots, drawn_in=evidence.inventory.plot_stratum, drawn_weight_ha=evidence.weights)
    if VISIT in inventory.parts:
        _ask_of_changes_between_visits(evidence, plots, weighting.weight_column, findings)

    if name == "twophase":
        is_field = _second_phase(inventory, table)
        estimator = _two_phase_estimator(evidence, plots, is_field, weighting.weight_column, findings)
        inventory = inventory.keep_plots(is_field)
    elif name == "census":
        design = census(plots, inventory.has_area, options.design is not None, findings)
        estimator = Estimator(design, no_model(design))
    else:
        estimator = _one_phase_estimator(evidence, plots, name, cells, findings)
    return ChosenDesign(inventory, name, describe(name, plots, estimator), estimator)


def _measured_sample(listed: Evidence, findings: Findings) -> tuple[Evidence, Weighting]:
    """Find what the listed plots stand for, and leave out those that were not measured. Their land stays in."""
    inventory, table, options = listed.inventory, listed.table, listed.options
    is_measured = measured_plots(inventory, listed.totalled, findings, listed.is_inside, options.design == "twophase")
    if not is_measured.any():
        raise InputError("no-plot-measured", table=table.name)
    lacks_stratum = is_measured & (inventory.plot_stratum is not None and inventory.plot_stratum < 0)
    if lacks_stratum.any():
        raise InputError("no-stratum-column", **table.at(lacks_stratum))
    if "design-differs-between-visits" in table.answers.mend and inventory.strata is not None and "stratum" in table:
        earlier = pd.Index(inventory.strata.names).get_indexer(pd.Index(np.asarray(table.labels("stratum"))))
        assert inventory.plot_stratum is not None
        inventory = replace(inventory, plot_stratum=np.where(earlier < 0, inventory.plot_stratum, earlier))
    evidence = (
        listed if inventory is listed.inventory and is_measured.all() else Evidence(inventory, options, is_measured)
    )
    weighting = find_weighting(evidence, options.design, findings)
    if weighting.strata is not inventory.strata:
        inventory = replace(
            inventory, strata=weighting.strata, plot_stratum=weighting.plot_stratum, default_design="stratified"
        )
    if is_measured.all():
        return evidence if inventory is evidence.inventory else Evidence(inventory, options), weighting
    stratum = table.labels("stratum").codes if inventory.plot_stratum is None else inventory.plot_stratum
    is_field = field_plots(table)
    if is_field is not None and (is_field == is_measured).all() and not options.auxiliary_means:
        _ask_of_uneven_second_phase(evidence, np.arange(len(table)), stratum + 1, is_field, findings)
    if weighting.weights is not None:
        weighting = replace(weighting, weights=passed_on(weighting.weights, is_measured, stratum))
    return Evidence(inventory.keep_plots(is_measured), options), weighting


def _under_design(evidence: Evidence, inventory: Inventory, weights: np.ndarray | None, name: DesignName) -> Evidence:
    """The plots with their weights and strata, against which any other design is judged."""
    strata, stratum = inventory.strata, inventory.plot_stratum
    if strata is None or stratum is None or name in _WITHOUT_STRATA:
        return evidence if weights is None else replace(evidence, weights=weights)
    if weights is None and not np.isnan(strata.area_ha).any():
        weights = strata.area_ha[stratum] / np.bincount(stratum)[stratum]
    return replace(evidence, inventory=inventory, weights=weights, stratum=stratum)


def _report_ignored_strata(evidence: Evidence, inventory: Inventory, name: DesignName, findings: Findings) -> None:
    """Ask if the plots are spread over the strata too unevenly for a simple random sample, by Pearson's test."""
    code, by_area = "design-ignores-strata", _under_design(evidence, inventory, None, "stratified")
    if name == "srs" and evidence.weights is None and by_area.weights is not None and by_area.stratum is not None:
        assert inventory.strata is not None
        areas = inventory.strata.area_ha
        counts = np.bincount(by_area.stratum, minlength=len(areas))[areas > 0]
        expected = counts.sum() * areas[areas > 0] / areas.sum()
        if special.chdtrc(len(counts) - 1, ((counts - expected) ** 2 / expected).sum()) < threshold(code, "chance"):
            moves, fixes = evidence.effect(weights=by_area.weights).moves, [Fix("strata", {"design": "stratified"})]
            findings.add(code, design=name, is_uneven=True, moves=moves, fixes=fixes)
            return
    findings.add(code, level="note", design=name, is_uneven=False)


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
    is_asked = len(inventory.plot_names) > 1  # by 'no-plot-size', so the design goes on to its own questions
    if not (inventory.has_area or is_asked) and (name != "census" or options.area_ha is not None):
        raise InputError("design-needs-plot-size", plots=[], for_fpc=False)


def _with_strata(
    inventory: Inventory, table: Table, name: DesignName, has_weights: bool, findings: Findings
) -> Inventory:
    """Without a table of strata, take them from the plots, if weights or a first phase can give their areas."""
    if inventory.strata is not None:
        return inventory
    has_column = "stratum" in table and "stratum" not in table.ignored
    can_give_areas = name == "twophase" or (name == "stratified" and has_weights)
    if has_column and can_give_areas:
        labels = table.complete_labels("stratum").remove_unused_categories()
        n = len(labels.categories)
        strata = Strata(list(labels.categories), np.full(n, np.nan), np.zeros(n, int))
        return replace(inventory, strata=strata, plot_stratum=labels.codes.astype(int))
    if name in ("stratified", "poststratified"):
        raise InputError("design-needs-option", design=name, needed="strata")
    counts = table.labels("stratum").value_counts().tolist() if has_column and has_weights else []
    if len(counts) > 1 and min(counts) > 1:
        fix = Fix("stratified", {"design": "stratified"})
        findings.add("stratum-column-not-used", **table.at(None, "stratum"), fixes=[fix])
    return inventory


def _without_bare_strata(
    inventory: Inventory, area_ha: float | None, findings: Findings
) -> tuple[Inventory, float | None]:
    """Ask about strata with no plots, and go on without them. Their land then leaves the forest's area too."""
    strata, stratum = inventory.strata, inventory.plot_stratum
    if strata is None or stratum is None:
        return inventory, area_ha
    has_plots, names = np.bincount(stratum, minlength=len(strata.names)) > 0, np.array(strata.names)
    if has_plots.all():
        return inventory, area_ha
    bare = names[~has_plots]
    findings.add("stratum-without-plots", strata=bare, example={bare[0]: names[has_plots][0]})
    left = Strata(names[has_plots].tolist(), strata.area_ha[has_plots], strata.unit[has_plots])
    if np.isclose(area_ha or np.nan, strata.area_ha.sum(), rtol=threshold("area-given-twice", "tolerance")):
        area_ha = float(left.area_ha.sum())
    return replace(inventory, strata=left, plot_stratum=(np.cumsum(has_plots) - 1)[stratum]), area_ha


def _clusters(evidence: Evidence, name: DesignName, findings: Findings) -> np.ndarray:
    """Number each plot's cluster. A plot that is in none is a cluster of its own."""
    each_alone, strata = np.arange(len(evidence.inventory.plot_names)), evidence.inventory.strata
    if name == "census":
        return each_alone
    are_fixed = strata is not None and name != "poststratified" and (name != "twophase" or strata.area_ha.sum() > 0)
    cluster = find_clusters(evidence, are_fixed, findings)
    return each_alone if cluster is None else cluster


def _plots(
    inventory: Inventory,
    weighting: Weighting,
    cluster: np.ndarray,
    name: DesignName,
    area_ha: float | None,
    findings: Findings,
) -> Plots:
    """Gather what a design needs to know of the plots, and settle the population's area."""
    strata, stratum = inventory.strata, inventory.plot_stratum
    weights = weighting.weights
    if strata is not None:
        strata_ha = float(strata.area_ha.sum())
        if not np.isnan(strata_ha):
            tolerance = threshold("area-given-twice", "tolerance")
            if area_ha is not None and not np.isclose(area_ha, strata_ha, rtol=tolerance):
                raise InputError("area-given-twice", area_ha=area_ha, strata_ha=strata_ha)
            area_ha = None if weighting.is_relative else strata_ha
        elif area_ha is not None and weights is not None and name != "twophase":
            raise InputError("area-given-twice", area_ha=area_ha)
    if strata is None or stratum is None or name in _WITHOUT_STRATA or len(strata.names) == 1:
        strata = one_stratum(area_ha)
        stratum = np.zeros(len(inventory.plot_names), int)
    names, areas = inventory.plot_names, inventory.plot_area_ha
    return Plots(names, areas, cluster, weights, stratum, strata, area_ha, weighting.is_relative)


def _one_phase_estimator(
    evidence: Evidence, plots: Plots, name: DesignName, cells: Table | None, findings: Findings
) -> Estimator:
    table, options = evidence.table, evidence.options
    auxiliaries = _known_auxiliaries(table, options.auxiliary_means, cells, findings)
    if auxiliaries is not None and name != "ratio":
        _check_curve(auxiliaries, findings)
        if "cells-beyond-plots" in table.answers.mend:
            auxiliaries = replace(auxiliaries, cells=None)
    positions = None
    if name == "systematic":
        positions = read_positions(table, [*options.auxiliary_means, *evidence.totalled], findings)
    estimator = one_phase(name, plots, auxiliaries, positions, options.fpc, findings)
    if options.fpc and _ask_of_nested_plots(evidence.inventory, estimator, findings):
        return one_phase(name, plots, auxiliaries, positions, False, findings)
    return estimator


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
    """Check that the plots can carry GREG's curve, and ask about far cells, which may hold a code for no data."""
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
    values = {
        "low": low,
        "high": high,
        "n_far": is_far.sum(),
        "n_cells": len(cells),
        "farthest": cells[beyond.argmax()],
    }
    if beyond.max() > threshold("cells-beyond-plots", "out_of_reach"):
        raise InputError([Finding.of("cells-beyond-plots", level="error", columns=auxiliaries.names, **values)])
    # A random sample misses the ends of the cells' range, and the interval allows for that.
    has_gap = np.diff(np.sort(np.append(beyond[beyond > 0], 0))).max() > threshold("cells-beyond-plots", "far")
    if not has_gap and (1 - is_far.mean()) ** len(on_plots) > threshold("cells-beyond-plots", "by_chance"):
        return
    moves = threshold("cells-beyond-plots", "means_in_range") * (beyond * is_far).mean()
    findings.add("cells-beyond-plots", columns=auxiliaries.names, **values, moves=moves)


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
    evidence: Evidence, plots: Plots, is_field: np.ndarray, weight_column: str | None, findings: Findings
) -> Estimator:
    table, stated = evidence.table, evidence.options.auxiliary_means
    auxiliaries = _first_phase_auxiliaries(table, stated, is_field) if stated else None
    if auxiliaries is None and len(plots.strata.names) == 1:
        findings.add("first-phase-adds-nothing")
    _ask_of_uneven_second_phase(evidence, plots.cluster, plots.stratum_as_drawn, is_field, findings)
    if weight_column is not None:
        _ask_of_field_weights(plots, is_field, table.header(weight_column), findings)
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


def _ask_of_field_weights(plots: Plots, is_field: np.ndarray, header: str, findings: Findings) -> None:
    """Ask about weights that make up for the strata's rates of subsampling, which the estimator would do again."""
    if plots.weight_ha is None or not np.isnan(plots.strata.area_ha).any():
        return
    n = np.bincount(plots.stratum)
    of_all = np.bincount(plots.stratum, plots.weight_ha) / n
    of_field = np.bincount(plots.stratum, plots.weight_ha * is_field) / n
    all_differ = of_all.max() > threshold("weights-of-field-plots", "ratio") * of_all.min()
    field_plots_agree = np.allclose(of_field, of_field[0], rtol=threshold("weights-of-field-plots", "tolerance"))
    if all_differ and field_plots_agree:
        findings.add("weights-of-field-plots", fixes=[ignoring(header)])


def _ask_of_uneven_second_phase(
    evidence: Evidence, cluster: np.ndarray, stratum: np.ndarray, is_field: np.ndarray, findings: Findings
) -> None:
    """Within strata, test the field units against each column's classes or quartiles, by chi-squared."""
    most_classes = threshold("field-plots-uneven", "most_classes")
    table, first = evidence.table, np.unique(cluster, return_index=True)[1]
    is_drawn, stratum = is_field[first], stratum[first]
    rate = (np.bincount(stratum, is_drawn) / np.maximum(np.bincount(stratum), 1))[stratum]
    for key in [*(column.key for column in evidence.columns), *map(column_key, evidence.options.auxiliary_means)]:
        if design_role(key):
            continue
        cells = pd.Series(table.labels(key)[first])
        has_classes = cells.nunique() <= most_classes
        if not has_classes:
            cells = pd.qcut(pd.Series(table.readable_numbers(key)[0][first]).rank(), 4, labels=False, duplicates="drop")
        if cells.isna().any() or not 1 < cells.nunique() <= most_classes:
            continue
        codes = pd.factorize(cells)[0]
        if not are_mixed(codes, is_drawn.astype(int)).any():  # it only repeats which plots were measured
            continue
        excess = np.bincount(codes, is_drawn - rate)
        variance = np.bincount(codes, rate * (1 - rate))
        p_value = special.chdtrc(codes.max(), (excess**2 / np.maximum(variance, 1)).sum())
        if p_value < threshold("field-plots-uneven", "p_value"):
            can_be_strata = has_classes and "stratum" not in table and bool(np.bincount(codes, is_drawn).min() > 1)
            fixes = [Fix("strata", {"map": {table.header(key): "stratum"}, "design": "twophase"})] * can_be_strata
            findings.add("field-plots-uneven", **table.at(None, key), fixes=fixes)
            return


def _ask_of_changes_between_visits(
    evidence: Evidence, plots: Plots, weight_column: str | None, findings: Findings
) -> None:
    """The design reads a plot's weight, stratum and auxiliaries once, from one visit."""
    earlier, later = (plot_table(evidence.inventory, is_earlier) for is_earlier in (True, False))
    strata = ["stratum"] if len(plots.strata.names) > 1 else []
    for column in [*strata, *filter(None, [weight_column]), *evidence.options.auxiliary_means]:
        if column not in later:
            continue
        before, after = (pd.Series(np.asarray(table.labels(column), object)) for table in (earlier, later))
        has_changed = ((before != after) & before.notna() & after.notna()).to_numpy()
        moves = has_changed.mean()
        if column != "stratum":
            first, second = (table.readable_numbers(column)[0] for table in (earlier, later))
            moves = np.nansum(np.abs(second - first)) / (np.nansum(np.abs(second)) or np.nan)
        if has_changed.any():
            place = later.at(has_changed, column)
            findings.add("design-differs-between-visits", **place, n_plots=has_changed.sum(), moves=moves)


def _ask_of_nested_plots(inventory: Inventory, estimator: Estimator, findings: Findings) -> bool:
    """The correction is too large for trees that were sampled within their plot. Return whether to leave it out."""
    stands_for = inventory.trees_per_ha * inventory.plot_area_ha[inventory.tree_plot]
    n_nested = (stands_for > threshold("fpc-with-nested-plots", "most_trees")).sum()
    fractions = estimator.design.fractions
    if not n_nested or fractions is None:
        return False
    narrows = 1 - np.sqrt(1 - fractions.max())
    matters = narrows >= threshold("plots-in-groups", "widens")
    findings.add("fpc-with-nested-plots", n_trees=n_nested, narrows=narrows, moves=None if matters else 0)
    return "fpc-with-nested-plots" in inventory.parts.answers.mend
