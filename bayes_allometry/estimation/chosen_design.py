"""From an inventory's columns and a run's options to its sampling design and estimator.

Signs that the plots were not drawn as the run takes them to be.

From the options `auxiliary` and `cells` to the auxiliaries' values on the plots, and their population means.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from ..findings import Findings, InputError, Option, count, listing, naming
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
from ..options.shared import DesignName, SurveyOptions
from ..survey.estimators import Auxiliaries, Estimator, no_model, two_phase
from ..survey.named_designs import describe, one_phase
from ..survey.sampling import Plots, census, one_stratum
from ..tables.cells import looks_numeric
from ..tables.table import Table
from ..tables.vocabulary import is_named

_MOST_CLASSES, _BY_CHANCE = 20, 1e-4
_UNLIKE_DENSITIES, _ROUNDING = 1.25, 0.02


def warn_of_first_phase(table: Table, findings: Findings) -> None:
    is_field, has_blanks = field_plots(table, blank=False), field_plots(table) is None
    if is_field is not None and not is_field.all() and (is_field.any() or not has_blanks):
        findings.warn(
            f"'field' is {'blank or ' * has_blanks}0 for {count((~is_field).sum(), 'plot')}, which count as measured, "
            f"and as zero if they have no trees. If they are the first phase of the sample, "
            f"{'write 0 in each and ' * has_blanks}add {Option('design', 'twophase')}. If it does not matter, add "
            f"{Option('ignore', 'field')}."
        )


def warn_of_field_weights(plots: Plots, is_field: np.ndarray, findings: Findings) -> None:
    """Weights that make up for the strata's rates of subsampling, which the estimator would do again."""
    if plots.weight_ha is None or not np.isnan(plots.strata.area_ha).any():
        return
    n = np.bincount(plots.stratum)
    of_all, of_field = (np.bincount(plots.stratum, plots.weight_ha * among) / n for among in (1, is_field))
    if of_all.max() > _UNLIKE_DENSITIES * of_all.min() and np.allclose(of_field, of_field[0], rtol=_ROUNDING):
        findings.warn(
            "The weights look like the areas that field plots stand for, but are taken as those of the first phase's "
            "points. Give each point its own share of the area, or leave the weights out and give "
            f"{Option('area_ha')}."
        )


def warn_of_unlike_strata(apart: Inventory, merged: Inventory, table: Table, findings: Findings) -> None:
    """A merged stratum's plots weigh alike, which biases the estimate unless they were laid out equally densely."""
    assert apart.strata is not None and apart.plot_stratum is not None and merged.plot_stratum is not None
    if read_weights(table, Findings()) is not None:
        return
    each = apart.strata.area_ha / np.maximum(np.bincount(apart.plot_stratum, minlength=len(apart.strata.names)), 1)
    ranges = pd.Series(each[apart.plot_stratum]).groupby(merged.plot_stratum).agg(["min", "max"])
    if len(unlike := ranges[ranges["max"] > _UNLIKE_DENSITIES * ranges["min"]]):
        findings.warn(
            f"Plots that stood for {unlike['min'].iloc[0]:.3g} and for {unlike['max'].iloc[0]:.3g} ha weigh alike once "
            "their strata are merged, which biases the estimate if the strata differ. To keep their weights, add a "
            "column 'weight_ha' with each plot's share of its own stratum's area."
        )


def warn_of_uneven_second_phase(table: Table, plots: Plots, is_field: np.ndarray, findings: Findings) -> None:
    """Within strata, a chi-squared test of the field units against each column's classes, or its quartiles."""
    first = np.unique(plots.cluster, return_index=True)[1]
    is_drawn, stratum = is_field[first], plots.stratum[first]
    rate = (np.bincount(stratum, is_drawn) / np.maximum(np.bincount(stratum), 1))[stratum]
    for key in (key for key in used_columns(table) if key != "plot" and not design_role(key)):
        cells = table.frame[key].iloc[first]
        if cells.nunique() > _MOST_CLASSES and pd.api.types.is_numeric_dtype(cells):
            cells = pd.qcut(cells.rank(), 4, labels=False, duplicates="drop")
        if cells.isna().any() or not 1 < cells.nunique() <= _MOST_CLASSES:
            continue
        codes = pd.factorize(cells)[0]
        excess, variance = np.bincount(codes, is_drawn - rate), np.bincount(codes, rate * (1 - rate))
        if special.chdtrc(codes.max(), (excess**2 / np.maximum(variance, 1)).sum()) < _BY_CHANCE:
            findings.warn(
                f"The share of points that are field plots differs with '{table.header(key)}', but they are taken as "
                "a random subsample of each stratum. If they were drawn at different rates, the result is biased or "
                "too sure: name the classes of those rates in a column 'stratum'."
            )
            return


def warn_of_shared_cluster_names(table: Table, plots: Plots, findings: Findings) -> None:
    """Few clusters lie across a border. Where most names do, they are numbered anew on each side."""
    for key in (key for key in used_columns(table) if is_named(key, "plot_group") and not design_role(key)):
        labels = table.labels(key)
        if 2 * len(labels.categories) <= len(labels) and are_mixed(plots.cluster, labels.codes).mean() > 0.5:
            findings.warn(
                f"Most clusters' names occur in more than one '{table.header(key)}', and each name is taken as one "
                "cluster. If they are numbered anew in each, the SE is wrong: give every cluster a name of its own."
            )
            return


def warn_of_changed_weights(inventory: Inventory, plots: Plots, findings: Findings) -> None:
    if plots.weight_ha is None or VISIT not in inventory.parts:
        return
    earlier = np.flatnonzero(inventory.parts.numbers(VISIT) == 0)
    weights = read_weights(inventory.parts.take(earlier), Findings())
    if weights is not None and not np.allclose(weights, plots.weight_ha[inventory.part_plot[earlier]], rtol=0.01):
        findings.warn(
            "The plots' weights differ between the visits. Those of the later one serve for both, so the change "
            "leaves out any change in area."
        )


def warn_of_changed_columns(inventory: Inventory, columns: list[str], findings: Findings) -> None:
    """Of those that the design reads once for each plot."""
    parts = inventory.parts
    for column in (column for column in columns if VISIT in parts and column in parts):
        if (changed := are_mixed(inventory.part_plot, parts.labels(column).codes)).any():
            findings.warn(
                f"'{parts.header(column)}' differs between the visits of {count(changed.sum(), 'plot')}, and the later "
                "one's serves for both. The population's areas or means must be of that date. If they are of the "
                "earlier, or the plots were drawn by it, write the earlier value at both visits."
            )


def warn_of_nested_plots(inventory: Inventory, findings: Findings) -> None:
    is_nested = inventory.trees_per_ha * inventory.plot_area_ha[inventory.tree_plot] > 1.05
    if is_nested.any():
        findings.warn(
            f"{Option('fpc', True)} takes each plot to be measured whole, but {count(is_nested.sum(), 'tree')} stand "
            "for more than themselves on it, as in nested plots. Their sampling error is understated."
        )


_CLASSES = "class"
# How far a cell is beyond the plots' values, over their range. The steepest curve grows 150-fold in the first.
_FAR, _OUT_OF_REACH = 0.5, 30

Stated = Mapping[str, float | str | None]


def known_auxiliaries(plots: Table, stated: Stated, cells: Table | None, findings: Findings) -> Auxiliaries | None:
    names = list(stated)
    if cells is not None:
        shared = [column for column in cells.columns if column in plots]
        if names or len(shared) != 1:
            raise InputError(
                f"{Option('cells')} takes the place of {Option('auxiliary')}, and must share one column with the plot "
                f"table. It shares {listing(shared) or 'none'}. Rename columns with "
                f"{Option('map', {'cells:OLD': 'NEW'})}."
            )
        names = shared
    if not names:
        return None
    values = np.column_stack([_complete(plots, name) for name in names])
    population = None if cells is None else _complete(cells, names[0])
    try:
        means = np.array(list(stated.values()) if population is None else [population.mean()], float)
    except ValueError:
        means = np.array([np.nan])
    if not np.isfinite(means).all():
        raise InputError(
            f"{Option('auxiliary')} takes each column with a number, its mean over the whole population. If the means "
            f"are to come from further rows of the plot table, add {Option('design', 'twophase')}."
        )
    if (outside := (means < values.min(axis=0)) | (means > values.max(axis=0))).any():
        findings.warn(
            f"The population mean of {listing(np.array(names)[outside])} is outside its range on the plots. Check "
            "its unit."
        )
    return Auxiliaries(names, values, means, population)


def check_curve(auxiliaries: Auxiliaries, findings: Findings) -> None:
    """GREG's curve is exponential, so one cell far from the plots can decide the total."""
    name, on_plots, cells = auxiliaries.names[0], auxiliaries.values[:, 0], auxiliaries.cells
    if cells is None or not np.ptp(on_plots):  # `greg` refuses a constant
        return
    mean = Option("auxiliary", {name: f"{cells.mean():.6g}"})
    line = f"give {mean} in place of {Option('cells')}, which fits a line"
    if len(np.unique(on_plots)) < 3:
        raise InputError(f"A curve needs three values of '{name}' or more on the plots. With two, {line}.")
    low, high = on_plots.min(), on_plots.max()
    beyond = np.maximum(low - cells, cells - high) / (high - low)
    if beyond.max() > _FAR:
        farthest = f"{cells[beyond.argmax()]:g}"
        found = (
            f"'{name}' runs from {low:g} to {high:g} on the plots, and is far outside that in "
            f"{(beyond > _FAR).sum():,} of {len(cells):,} cells, so the curve is not known there."
        )
        advice = f"If {farthest} is a code for no data, remove those cells. Otherwise {line}."
        if beyond.max() > _OUT_OF_REACH:
            raise InputError(f"{found} {advice}")
        findings.warn(f"{found} The estimate, its interval and its budget may be far off. {advice}")


def first_phase_auxiliaries(plots: Table, stated: Stated, is_field: np.ndarray) -> Auxiliaries | None:
    """A column of text, or one that the user calls a class, gives an indicator of each class but its first."""
    if not stated:
        return None
    columns = []
    for name, kind in stated.items():
        if kind not in (None, _CLASSES):
            raise InputError(
                f"In a two-phase sample the first phase gives the means. Name '{name}' alone, or for numbered classes "
                f"write {Option('auxiliary', {name: _CLASSES})}. If its mean is known, keep only the field plots and "
                f"use {Option('design', 'greg')}."
            )
        labels = plots.complete_labels(name, "is an auxiliary").remove_unused_categories()
        if kind is None and any(map(looks_numeric, labels.categories[:20])):
            columns.append(plots.numbers(name))
        elif unvisited := sorted(set(labels) - set(labels[is_field])):
            raise InputError(f"No field plot has the '{name}' {listing(unvisited)}. Merge each with a similar class.")
        else:
            columns += [labels.codes == code for code in range(1, len(labels.categories))] or [np.zeros(len(plots))]
    return Auxiliaries(list(stated), np.column_stack(columns).astype(float), np.full(len(columns), np.nan))


def _complete(table: Table, column: str) -> np.ndarray:
    table.complete_labels(column, "is an auxiliary")
    return table.numbers(column)


_ASSISTED = ("ratio", "greg")


@dataclass(frozen=True)
class ChosenDesign:
    inventory: Inventory  # of the plots that were measured
    name: DesignName
    description: str
    estimator: Estimator


def choose_design(
    inventory: Inventory, options: SurveyOptions, cells: Table | None, findings: Findings
) -> ChosenDesign:
    has_auxiliaries = bool(options.auxiliary_means) or cells is not None
    name = options.design or ("greg" if has_auxiliaries else inventory.default_design)
    _check_options(inventory, name, options, has_auxiliaries)
    table = plot_table(inventory)
    inventory = _with_strata(inventory, table, name, findings)
    cluster = _clusters(inventory, table, name, findings)
    if options.merge_strata:
        apart = inventory
        inventory = inventory.merge_strata({str(old): str(new) for old, new in options.merge_strata.items()})
        if name not in ("poststratified", "srs", "census") and options.fia is None:
            warn_of_unlike_strata(apart, inventory, table, findings)
    plots = _plots(inventory, table, cluster, name, options.area_ha, findings)
    if len(table) == len(cluster):
        warn_of_shared_cluster_names(table, plots, findings)
    warn_of_changed_weights(inventory, plots, findings)
    strata = ["stratum"] if len(plots.strata.names) > 1 else []
    warn_of_changed_columns(inventory, [*strata, *options.auxiliary_means], findings)
    if name == "twophase":
        is_field = _second_phase(inventory, table)
        auxiliaries = first_phase_auxiliaries(table, options.auxiliary_means, is_field)
        if auxiliaries is None and len(plots.strata.names) == 1:
            findings.warn(f"With no 'stratum' and no {Option('auxiliary')}, the first phase adds nothing.")
        warn_of_uneven_second_phase(table, plots, is_field, findings)
        warn_of_field_weights(plots, is_field, findings)
        estimator, inventory = two_phase(plots, is_field, auxiliaries, findings), _with_plots(inventory, is_field)
    elif name == "census":
        design = census(plots, inventory.has_area, findings)
        estimator = Estimator(design, no_model(design))
    else:
        auxiliaries = known_auxiliaries(table, options.auxiliary_means, cells, findings)
        if auxiliaries is not None and name != "ratio":
            check_curve(auxiliaries, findings)
        positions = read_positions(table, _columns_of_values(options), findings) if name == "systematic" else None
        estimator = one_phase(name, plots, auxiliaries, positions, options.fpc, findings)
    if name != "twophase":
        warn_of_first_phase(table, findings)
    if options.fpc:
        warn_of_nested_plots(inventory, findings)
    return ChosenDesign(inventory, name, describe(name, plots, estimator), estimator)


def _columns_of_values(options: SurveyOptions) -> list[str]:
    """`compare` totals no column."""
    column = getattr(options, "column", None) or ()
    return [*options.auxiliary_means, *(map(str.strip, column.split(",")) if isinstance(column, str) else column)]


def _check_options(inventory: Inventory, name: DesignName, options: SurveyOptions, has_auxiliaries: bool) -> None:
    if name in _ASSISTED and not has_auxiliaries:
        raise InputError(f"The designs 'ratio' and 'greg' need {Option('auxiliary')} or {Option('cells')}.")
    if name == "census" and has_auxiliaries:
        raise InputError(f"A census has no use for {Option('auxiliary')} or {Option('cells')}.")
    if name == "twophase" and (options.fpc or options.cells is not None):
        raise InputError(f"{Option('design', name)} takes neither {Option('fpc', True)} nor {Option('cells')}.")
    if options.fia is not None and (options.fpc or name in ("twophase", "systematic")):
        raise InputError(f"FIA's own estimator has no {Option('fpc', True)}, second phase or variance from a grid.")
    if options.area_ha is not None and not 0 < options.area_ha < np.inf:
        raise InputError(f"{Option('area_ha')} must be above zero.")
    if not inventory.has_area and (name != "census" or options.area_ha is not None):
        raise InputError("The size of the plots is not known. Add a column 'plot_area_ha' or 'trees_per_ha'.")


def _with_strata(inventory: Inventory, table: Table, name: DesignName, findings: Findings) -> Inventory:
    """Without a table of strata, the plots' weights or a first phase can give their areas."""
    has_weights = read_weights(table, Findings()) is not None
    has_column = "stratum" in table and "stratum" not in table.ignored
    if inventory.strata is None and has_column and (name == "twophase" or (name == "stratified" and has_weights)):
        labels = table.complete_labels("stratum", "is a part of the design").remove_unused_categories()
        n = len(labels.categories)
        strata = Strata(list(labels.categories), np.full(n, np.nan), np.zeros(n, int))
        inventory = replace(inventory, strata=strata, plot_stratum=labels.codes.astype(int))
    elif inventory.strata is None and "stratified" in name:
        raise InputError(f"This design needs {Option('strata')}, a table with the columns 'stratum' and 'area_ha'.")
    elif inventory.strata is None and has_column and has_weights and table.frame["stratum"].nunique() > 1:
        findings.notice(
            f"'{table.header('stratum')}' is not used, which errs wide. If the plots were drawn by stratum, add "
            f"{Option('design', 'stratified')}."
        )
    return inventory


def _clusters(inventory: Inventory, table: Table, name: DesignName, findings: Findings) -> np.ndarray:
    """Strata that the plots were drawn in hold whole clusters, whose names may then be used again in each."""
    strata = inventory.strata
    are_fixed = strata is not None and name != "poststratified" and (name != "twophase" or strata.area_ha.sum() > 0)
    cluster = (
        None if name == "census" else read_clusters(table, inventory.plot_stratum if are_fixed else None, findings)
    )
    return np.arange(len(inventory.plot_names)) if cluster is None else cluster


def _plots(
    inventory: Inventory, table: Table, cluster: np.ndarray, name: DesignName, area_ha: float | None, findings: Findings
) -> Plots:
    n, strata, stratum = len(inventory.plot_names), inventory.strata, inventory.plot_stratum
    weights = read_weights(table, findings)
    if strata is not None and not np.isnan(of_strata := float(strata.area_ha.sum())):
        if area_ha is not None and not np.isclose(area_ha, of_strata, rtol=1e-3):
            raise InputError(f"The strata add up to {of_strata:g} ha, not {area_ha:g}. Leave out {Option('area_ha')}.")
        area_ha = of_strata
    elif strata is not None and area_ha is not None and weights is not None and name != "twophase":
        raise InputError(
            f"The weights give each stratum's area. Leave out {Option('area_ha')}, or give {Option('strata')}."
        )
    if strata is not None and name in ("srs", "census"):
        lost = "" if weights is not None else ", and so any difference in how densely they are sampled"
        findings.warn(f"The design '{name}' ignores the strata{lost}.")
    if strata is None or stratum is None or name in ("srs", "census") or len(strata.names) == 1:
        strata, stratum = one_stratum(area_ha), np.zeros(n, int)
    return Plots(inventory.plot_names, inventory.plot_area_ha, cluster, weights, stratum, strata, area_ha)


def _second_phase(inventory: Inventory, table: Table) -> np.ndarray:
    is_field = field_plots(table)
    if is_field is None or is_field.all() or not is_field.any():
        raise InputError(
            f"{Option('design', 'twophase')} needs {Option('plots')} to list every point of the first phase, with a "
            "column 'field' that is 1 for those measured on the ground and 0 for the others."
        )
    if len(with_trees := np.unique(inventory.tree_plot[~is_field[inventory.tree_plot]])):
        raise InputError(
            f"{naming('Plot', inventory.plot_names[with_trees], 'has', 3)} trees, but 'field' is 0. Make the two agree."
        )
    return is_field


def _with_plots(inventory: Inventory, kept: np.ndarray) -> Inventory:
    """The others have no trees."""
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
