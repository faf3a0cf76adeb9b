"""What the rows say of the stand: each plot's stocking, whether a forest can have it, and which trees are broken.

A basal area that no forest has, or that few do, points to a wrong unit, plot size or layout.
"""

import numpy as np
import pandas as pd

from ..findings import Finding, Findings, Fix, InputError, threshold
from ..labels import are_digits
from ..tables.table import Table
from ..tables.units import UNITS, split_unit
from ..tables.vocabulary import STATUS_WORDS, words_in
from .columns import WRITTEN_STATUS, is_stand_in, is_text, key_of
from .expansion_factors import basal_area_m2
from .inventory import Inventory

_COLUMNS_OF_NAMES = ("site", "region", "plot", "stratum", "species")  # which may hold one such as Broken Creek


def stands(inventory: Inventory) -> pd.DataFrame:
    """Tabulate each plot's counted rows, its stems and basal area per hectare, and its smallest and largest dbh."""
    key = key_of(inventory.trees, "dbh")
    has_dbh = key is not None and split_unit(key)[1].dimension == "length"
    dbh = inventory.trees.measure("dbh", UNITS["cm"]) if has_dbh else np.full(len(inventory.trees), np.nan)
    per_ha = inventory.trees_per_ha if inventory.has_area else np.full(len(dbh), np.nan)
    plot = inventory.tree_plot
    n_plots = len(inventory.plot_names)
    smallest, largest = np.full((2, n_plots), np.nan)
    np.fmin.at(smallest, plot, dbh)
    np.fmax.at(largest, plot, dbh)
    return pd.DataFrame(
        {
            "plot": inventory.plot_names,
            "n_trees": np.bincount(plot, minlength=n_plots),
            "stems_per_ha": np.bincount(plot, per_ha, n_plots),
            "basal_area_m2_ha": np.bincount(plot, per_ha * basal_area_m2(np.nan_to_num(dbh)), n_plots),
            "dbh_min_cm": smallest,
            "dbh_max_cm": largest,
        }
    )


def check_stands(inventory: Inventory, findings: Findings) -> None:
    """Warn of plots that are implausibly dense or sparse, and stop if no forest could be so dense."""
    is_copy = is_stand_in(inventory.trees)
    if is_copy.any():
        inventory = inventory.keep_trees(np.flatnonzero(~is_copy))
    trees = inventory.trees
    if not inventory.has_area or len(trees) < threshold("implausible-basal-area", "fewest_trees"):
        return
    n_visits = 1 if inventory.years_between is None else 2
    n_plots = len(inventory.plot_names)
    plots = stands(inventory).query("n_trees > 0")
    basal_area = plots["basal_area_m2_ha"] / n_visits
    mean = basal_area.sum() / n_plots
    median = basal_area.median()

    is_high = mean > threshold("implausible-basal-area", "high_mean")
    if is_high or median > threshold("implausible-basal-area", "high_median"):
        _report_high_basal_area(trees, mean, median, findings)
    else:
        limit = max(threshold("outlying-basal-area", "least"), threshold("outlying-basal-area", "medians") * median)
        outlying = basal_area > limit
        if outlying.any():
            findings.add(
                "outlying-basal-area", table=trees.name, plots=plots["plot"][outlying], basal_areas=basal_area[outlying]
            )
    _warn_of_divided_factors(trees, mean, n_plots, findings)

    stems_per_ha = plots["stems_per_ha"].median() / n_visits
    has_enough_trees = plots["n_trees"].median() >= threshold("few-stems", "trees_on_a_plot")
    if has_enough_trees and stems_per_ha < threshold("few-stems", "fewest_per_ha"):
        findings.add("few-stems", table=trees.name, stems_per_ha=stems_per_ha)


def _report_high_basal_area(trees: Table, mean: float, median: float, findings: Findings) -> None:
    column = str(key_of(trees, "dbh"))
    unit = split_unit(column)[1].suffixes[0]
    fixes = []
    if unit != "mm":
        fixes.append(Fix("millimetres", trees.renaming(column, "mm")))
    if column not in trees.girths:
        fixes.append(Fix("girths", trees.renaming(column, unit, True)))
    has_enough_trees = len(trees) >= threshold("implausible-basal-area", "fewest_trees_to_stop")
    is_impossible = has_enough_trees and mean > threshold("implausible-basal-area", "impossible_mean")
    found = Finding.of(
        "implausible-basal-area",
        level="error" if is_impossible else "warning",
        **trees.at(None, column),
        fixes=fixes,
        basal_area=max(mean, median),
        is_impossible=is_impossible,
    )
    if is_impossible:
        raise InputError([found])
    findings.extend([found])


def _warn_of_divided_factors(trees: Table, basal_area: float, n_plots: int, findings: Findings) -> None:
    """Stand exams often give each tree's share of the stand's mean, so that the whole column adds up to that mean."""
    is_thin = basal_area < threshold("factors-already-divided", "thin")
    least, most = threshold("factors-already-divided", "usual")
    sum_is_usual = least <= basal_area * n_plots < most
    for column in ("trees_per_ha", "trees_per_acre"):
        if is_thin and sum_is_usual and column in trees:
            factors = trees.numbers(column)
            if not np.allclose(factors, factors.round()):
                findings.add(
                    "factors-already-divided",
                    **trees.at(None, column),
                    fixes=[Fix("divided", {"map": {trees.header(column): f"stand_{column}"}})],
                    basal_area=basal_area,
                    n_plots=n_plots,
                )


def is_broken(table: Table) -> np.ndarray:
    """Find the trees that a sheet calls broken: by a word in any cell, or by a yes under a header with the word."""
    found = np.zeros(len(table), bool)
    passed_over = {*(table.aliases.get(name, name) for name in _COLUMNS_OF_NAMES), *table.ignored, *table.twins}
    for column, header in {**table.headers, WRITTEN_STATUS: ""}.items():
        if column in passed_over or column not in table:
            continue
        is_asked = _says_broken(header)
        if is_asked or is_text(table, column):
            labels = table.labels(column)
            may_say = np.flatnonzero(is_asked | ~are_digits(labels.categories))  # tags are too many to read
            says = np.zeros(len(labels.categories) + 1, bool)
            says[may_say] = [
                _says_broken(text) or (is_asked and text.lower() in STATUS_WORDS["yes"])
                for text in labels.categories[may_say].tolist()
            ]
            found |= says[labels.codes]
    return found


def _says_broken(text: str) -> bool:
    words = set(words_in(text))
    return bool(words & set(STATUS_WORDS["broken"])) and not words & set(STATUS_WORDS["negation"])
