"""Stands that no forest has, or that few do, which point to a wrong unit, plot size or layout.

Trees that a sheet calls broken, whose height says nothing of whole ones.
"""

import numpy as np
import pandas as pd

from ..findings import Findings, InputError, Option, listing, naming
from ..labels import are_digits
from ..tables.table import Table
from ..tables.units import UNITS, split_unit
from ..tables.vocabulary import STATUS_WORDS, words_in
from .columns import WRITTEN_STATUS, is_stand_in, key_of
from .inventory import Inventory

# Basal areas in m2/ha. Most closed forests have 20 to 60, and the densest on Earth under 400.
_LOW, _HIGH, _IMPOSSIBLE = 6, 90, 600
_FEWEST_TREES = 10  # from which to judge
_FEWEST_STEMS_PER_HA = 5


def stands(inventory: Inventory) -> pd.DataFrame:
    """For each plot: its counted rows, stems and basal area per hectare, and its smallest and largest dbh."""
    key = key_of(inventory.trees, "dbh")
    has_dbh = key is not None and split_unit(key)[1].dimension == "length"
    dbh = inventory.trees.measure("dbh", UNITS["cm"]) if has_dbh else np.full(len(inventory.trees), np.nan)
    plot, n = inventory.tree_plot, len(inventory.plot_names)
    per_ha = inventory.trees_per_ha if inventory.has_area else np.full(len(dbh), np.nan)
    smallest, largest = np.full(n, np.nan), np.full(n, np.nan)
    np.fmin.at(smallest, plot, dbh)
    np.fmax.at(largest, plot, dbh)
    return pd.DataFrame(
        {
            "plot": inventory.plot_names,
            "n_trees": np.bincount(plot, minlength=n),
            "stems_per_ha": np.bincount(plot, per_ha, n),
            "basal_area_m2_ha": np.bincount(plot, per_ha * np.pi * (np.nan_to_num(dbh) / 200) ** 2, n),
            "dbh_min_cm": smallest,
            "dbh_max_cm": largest,
        }
    )


def check_stands(inventory: Inventory, findings: Findings) -> None:
    if (is_copy := is_stand_in(inventory.trees)).any():
        inventory = inventory.keep_trees(np.flatnonzero(~is_copy))
    trees, n_visits = inventory.trees, 1 if inventory.years_between is None else 2
    if not inventory.has_area or len(trees) < _FEWEST_TREES:
        return
    plots = stands(inventory).query("n_trees > 0")
    basal_area = plots["basal_area_m2_ha"] / n_visits
    mean = basal_area.sum() / len(inventory.plot_names)
    if mean > _HIGH or basal_area.median() > 1.5 * _HIGH:
        said = f"The trees of {trees.name} have a basal area of {max(mean, basal_area.median()):,.0f} m2/ha"
        if mean > _IMPOSSIBLE and len(trees) >= 20:
            raise InputError(f"{said}, which no forest has. {_causes(inventory)}")
        findings.warn(f"{said}, where most forests have under 60. {_causes(inventory)}")
    elif (odd := (basal_area > 3 * _HIGH) & (basal_area > 8 * basal_area.median())).any():
        findings.warn(
            f"{naming('Plot', plots['plot'][odd], 'has')} a basal area of "
            f"{listing(f'{value:,.0f}' for value in basal_area[odd])} m2/ha, far above the rest. Check the largest "
            "diameters and the plot's size."
        )
    _warn_of_divided_factors(inventory, mean, findings)
    if (stems := plots["stems_per_ha"].median() / n_visits) < _FEWEST_STEMS_PER_HA and plots["n_trees"].median() >= 5:
        findings.warn(
            f"The plots of {trees.name} typically have only {stems:.2g} stems a hectare. Check the unit of their size."
        )


def _warn_of_divided_factors(inventory: Inventory, basal_area: float, findings: Findings) -> None:
    """Stand exams often give each tree's share of the stand's mean, so that the whole column adds up to it."""
    trees, n_plots = inventory.trees, len(inventory.plot_names)
    for column in (column for column in ("trees_per_ha", "trees_per_acre") if column in trees):
        factors = trees.numbers(column)
        is_thin = basal_area < _LOW <= basal_area * n_plots / 2 and basal_area * n_plots < _HIGH
        if is_thin and not np.allclose(factors, factors.round()):
            findings.warn(
                f"The trees of {trees.name} have a basal area of only {basal_area:.1f} m2/ha. If "
                f"'{trees.header(column)}' is already divided by the {n_plots} plots, add "
                f"{Option('map', {trees.header(column): f'stand_{column}'})}."
            )


def _causes(inventory: Inventory) -> str:
    trees = inventory.trees
    column = str(key_of(trees, "dbh"))
    unit = split_unit(column)[1].suffixes[0]
    girths = "" if column in trees.girths else f" If they are girths, add {trees.renaming(column, unit, True)}."
    millimetres = "" if unit == "mm" else f" If they are in mm, add {trees.renaming(column, 'mm')}."
    return (
        f"Check the diameters in '{trees.header(column)}'.{millimetres}{girths} Check too that each plot has its own "
        f"name, one visit and the right size ({Option('plot_area')} takes nested ones)."
    )


_NAMES = frozenset({"site", "region", "plot", "stratum", "species"})  # as in Broken Creek


def is_broken(table: Table) -> np.ndarray:
    """By a word in any cell, or by a yes under a header that has the word."""
    found = np.zeros(len(table), bool)
    names = {table.aliases.get(name, name) for name in _NAMES}
    for column, header in {**table.headers, WRITTEN_STATUS: ""}.items():
        if column in names or column in table.ignored or column in table.twins or column not in table:
            continue
        is_asked = _says_broken(header)
        if is_asked or not pd.api.types.is_numeric_dtype(table.frame[column]):
            labels = table.labels(column)
            says = np.append(is_asked | ~are_digits(labels.categories), False)
            texts = labels.categories[says[:-1]].tolist()
            says[says] = [_says_broken(t) or (is_asked and t.lower() in STATUS_WORDS["yes"]) for t in texts]
            found |= says[labels.codes]
    return found


def _says_broken(text: str) -> bool:
    words = set(words_in(text))
    return bool(words & set(STATUS_WORDS["broken"])) and not words & set(STATUS_WORDS["negation"])
