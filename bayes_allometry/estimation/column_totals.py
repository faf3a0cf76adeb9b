"""Totals of the inventory's own values, with sampling error only."""

import re

import numpy as np

from ..findings import Findings, InputError, Option
from ..inventory.fia.reader import note_blanks
from ..inventory.inventory import Inventory
from ..options.shared import SurveyOptions
from ..tables.table import Table, column_key
from ..tables.units import ACRE_HA, NO_UNIT, Unit, split_unit
from .change_components import Output, components_of
from .expansion import Expansion
from .population import Population
from .roots import RootRatio, roots_for
from .tabulate import Tabulation


def expand_columns(
    columns: list[str], population: Population, ratio: RootRatio | None, options: SurveyOptions, findings: Findings
) -> tuple[Tabulation, Tabulation]:
    """With the root ratio's error and without.

    A column of the trees is a value for each tree. One of the plots is a value per hectare, or per acre.
    """
    domains, inventory = population.domains, population.inventory
    of_trees = [column in inventory.trees or column not in inventory.parts for column in columns]
    if len(set(of_trees)) > 1:
        raise InputError(
            f"Some {Option('column')} values are of trees and some of plots. Total the two kinds in separate runs."
        )
    if not of_trees[0] and (
        (domains.tree_domain is not None and domains.part_domain is None) or domains.trees_restricted
    ):
        raise InputError(
            f"'{columns[0]}' is a value for each plot, so {Option('by')} and {Option('where')} must use plot columns."
        )
    if not of_trees[0] and inventory.years_between is not None:
        raise InputError(
            f"For a change, {Option('column')} must be a column of the trees, and '{columns[0]}' is one of the plots."
        )
    table = inventory.trees if of_trees[0] else inventory.parts
    counted = np.ones(len(table), bool) if of_trees[0] else domains.part_share > 0
    values = np.stack([_values(inventory, table, column, counted, findings) for column in columns], axis=1)
    outputs = [
        Output(*_name_and_unit(inventory, column, of_trees[0]), is_per_tree=of_trees[0], is_column=True)
        for column in columns
    ]
    for column in () if of_trees[0] else columns:
        _warn_if_per_plot(inventory, column, findings)
    findings.add("The values are taken as exact, so their intervals hold sampling error only.")
    components, roots = components_of(inventory), None
    if ratio is not None:
        roots = roots_for(ratio, outputs, lambda i: values[:, i], domains, components, options, True, findings)
        outputs = roots.quantities(outputs)
    outputs = [part for output in outputs for part in output.by_component(components)]
    expansion = Expansion(population, components, options.level, roots=roots)

    def tabulated(draws: int | None) -> Tabulation:
        return Tabulation(expansion.of_values(values, of_trees[0], draws), outputs, population, options)

    exact = tabulated(None)
    return tabulated(options.draws) if roots and roots.is_drawn else exact, exact


def _values(inventory: Inventory, table: Table, column: str, counted: np.ndarray, findings: Findings) -> np.ndarray:
    if column not in table:
        (inventory.tree_table() if len(inventory.trees) else inventory.parts).require(
            column, f"{Option('column')} names"
        )
    values = table.numbers(column)
    blank = np.isnan(values) & counted
    if blank.any() and not inventory.blank_is_zero:
        remedy = "Fill it in, with 0 if there is none."
        if inventory.years_between is not None:
            remedy += " For a live tree that was missed, write an estimate, or use a fit, which carries its dbh."
        raise table.error(blank, f"'{column}' is blank", remedy)
    if blank.any():
        note_blanks(table, column, blank, counted, findings)
    is_per_acre = table is inventory.parts and _is_per_acre(inventory, column_key(column))
    return np.nan_to_num(values) / (ACRE_HA if is_per_acre else 1)


def _warn_if_per_plot(inventory: Inventory, column: str, findings: Findings) -> None:
    """A name such as volume_m3, beside the plots' areas."""
    unit, areas = split_unit(column_key(column))[1], inventory.plot_area_ha
    is_amount = unit.dimension in ("mass", "volume", "area") and unit.symbol not in ("ha", "acre")
    if is_amount and (np.abs(areas - 1) > 0.01).any():
        findings.warn(
            f"'{column}' is taken as a value per hectare. If it is the sum on each plot, give its table as "
            f"{Option('trees')}. If not, end its name with _ha."
        )


def _is_per_acre(inventory: Inventory, key: str) -> bool:
    return key in inventory.per_acre_columns or key.endswith(("_ac", "_acre"))


def _name_and_unit(inventory: Inventory, column: str, per_tree: bool) -> tuple[str, Unit]:
    key = column_key(column)
    if key in inventory.column_units:
        return column, inventory.column_units[key]
    if not per_tree:
        key = re.sub(r"(_per)?_(ha|ac|acre)$", "", key)
    name, unit = split_unit(key)
    return (column, NO_UNIT) if unit is NO_UNIT else (name, unit)
