"""The sums that a remeasurement is split into: the change, its components, and both stocks."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..fitting.fit import Fit
from ..messages import Notes, count
from ..model.graph import Regression
from ..propagation.engine import Blocks, Request, propagate
from ..propagation.parameters import select_parameters
from ..propagation.scenario import Scenario
from ..propagation.stand import Stand, bind_stand, tree_keys
from ..tables.inventory import VISIT, Inventory
from ..tables.table import Table
from ..tables.units import STANDARD_UNITS, column_name

_FASTEST_GROWTH_CM_A_YEAR = 5.0
_MOST_SHRINKAGE = 0.25


@dataclass(frozen=True)
class Channels:
    """Each output is summed once for each channel, with these factors."""

    suffixes: list[str]  # of the output's name
    per_year: list[bool]
    factors: np.ndarray  # (trees, channels)
    twin: np.ndarray | None  # (trees,) the same tree's row at the other visit, or -1

    @property
    def counted(self) -> np.ndarray:
        """(trees, channels) whether a row counts as a tree. One that is there at both visits counts at the later."""
        enters = self.factors != 0
        if self.twin is None:
            return enters
        return enters & ~((self.factors < 0) & (self.twin >= 0)[:, None] & enters[self.twin])


def channels_of(inventory: Inventory, notes: Notes) -> Channels:
    if inventory.years_between is None:
        return Channels([""], [False], np.broadcast_to(1.0, (len(inventory.trees), 1)), None)
    table = inventory.tree_table()
    later = table.numbers(VISIT) == 1
    years = inventory.years_between[inventory.tree_plot]
    twin = _twins(table)
    rate = np.where(later, 1, -1) / years
    factors = {"": rate}
    if (untagged := table.labels("tree").isna()).any():
        notes.add(
            f"{count(untagged.sum(), 'tree record')} have no tag, so their residuals are drawn anew at each visit, "
            "which widens the interval, and change is not split into growth, recruitment and mortality."
        )
    else:
        live = np.asarray(table.labels("status") == "live")
        twin_live = (twin >= 0) & live[twin]
        first = np.where(later, twin_live, live)
        second = np.where(later, live, twin_live)
        factors |= {
            "_growth": rate * (first & second),
            "_recruitment": rate * (~first & second),
            "_mortality": rate * ~second,
        }
        _flag_growth(table, later & first & second, twin, years, notes)
    stocks = {"_start": ~later, "_end": later}
    return Channels(
        [*factors, *stocks],
        [True] * len(factors) + [False] * 2,
        np.column_stack([*factors.values(), *stocks.values()]),
        twin,
    )


def _twins(table: Table) -> np.ndarray:
    keys = pd.Series(tree_keys(table, table.labels("plot")))
    order = np.argsort(keys.to_numpy(), kind="stable")
    paired = np.flatnonzero(np.diff(keys.to_numpy()[order]) == 0)
    twin = np.full(len(keys), -1)
    twin[order[paired]], twin[order[paired + 1]] = order[paired + 1], order[paired]
    return twin


def _flag_growth(table: Table, survivors: np.ndarray, twin: np.ndarray, years: np.ndarray, notes: Notes) -> None:
    dbh = table.measure("dbh", STANDARD_UNITS["dbh"])
    odd = survivors & (
        ((dbh - dbh[twin]) / years > _FASTEST_GROWTH_CM_A_YEAR) | (dbh < (1 - _MOST_SHRINKAGE) * dbh[twin])
    )
    if odd.any():
        notes.warn(
            f"{count(odd.sum(), 'tree')} grew over {_FASTEST_GROWTH_CM_A_YEAR:g} cm a year or shrank by over "
            f"{_MOST_SHRINKAGE:.0%} ({table.name}, {table.rows(odd)}). They are used as they are: check their tags "
            "and diameters."
        )


def with_inputs_carried(fit: Fit, stand: Stand, twin: np.ndarray, site: str | None, notes: Notes) -> Table:
    """A height that was measured at one visit only is carried to the other along the fitted curve.

    Predicting it afresh would count the tree's own departure from that curve as change.
    """
    table = stand.table
    for name, values in stand.measured.items():
        quantity = fit.model.quantities[name]
        gaps = np.isnan(values) & (twin >= 0) & ~np.isnan(values[twin])
        if isinstance(quantity, Regression) and name in stand.needs and (gaps := gaps & stand.needs[name]).any():
            alone = replace(fit, model=replace(fit.model, outputs=(name,)))
            pairs = bind_stand(alone, table.take(np.concatenate([np.flatnonzero(gaps), twin[gaps]])), site)
            request = Request(Scenario(), sparse.eye_array(len(pairs), format="csr"))
            blocks = propagate(pairs, select_parameters(alone, pairs, 1, 0), [request], 1, Blocks())
            here, there = np.concatenate([sums.values.ravel() for _, (sums,) in blocks]).reshape(2, -1)
            filled = values.copy()
            filled[gaps] = values[twin[gaps]] * here / there
            column, unit = table.column_of(name, quantity.unit) or (column_name(name, quantity.unit), quantity.unit)
            table = table.with_columns(**{column: filled * quantity.unit.factor_to(unit)})
            notes.add(
                f"{name} was measured at one visit only for {count(gaps.sum(), 'tree')}, and is carried to the other "
                "along the fitted curve."
            )
    return table
