"""The components of change, and the quantities that a run reports for each of them.

A tree stands for F1 trees a hectare at the first visit and F2 at the second, with the values y1 and y2. The net change
is the sum of F2 y2 - F1 y1. On nested and prism plots F2 is not F1, and the components are

    growth                F1 (y2 - y1)    of the survivors, at their first weight (Grosenbaugh's estimator)
    mortality, removals   -F1 y1          of the trees that died, or were cut
    recruitment           F2 y2           of the trees that are new to the sample
                          (F2 - F1) y2    of the survivors

Some of the new trees are old ones that grew onto a larger plot. Recruitment is the final stock less the survivors'
share of it, F1 y2, so it is unbiased without telling the two kinds apart. Every sum is a Horvitz-Thompson estimate.
Roesch, Green and Scott (1991, Forest Science 37, 136) compare such compatible sets of estimators.

A survivor grows in the class that it had at the first visit. If it has another at the second, F1 y2 is then transferred
out of the one and into the other. A stand-in row, which is the later row again, holds y2 in the first class.

So each component is a sum over rows of factor x value x trees per hectare. `split_change` finds the factors, unless the
inventory states its own, as FIA's does. `components_of` adds those of the net change and of both stocks, and divides by
the years between the visits of each row's own plot to get rates.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from ..findings import Findings
from ..inventory.columns import IS_REMOVED, IS_STAND_IN, is_stand_in
from ..inventory.inventory import BETWEEN_VISITS, STATED_FACTOR, VISIT, Inventory
from ..inventory.like_with_like import IS_UNSPLIT
from ..inventory.tagged_trees import row_with_same, rows_at_other_visit
from ..inventory.tags import trees_per_row
from ..labels import coded
from ..prediction.tree_list import tree_keys
from ..tables.table import Table
from ..tables.units import ACRE_HA, Unit, reported_unit

OUTSIDE = -1  # the class of a row that does not count
Span = Literal["", "_per_year", "_over_period"]  # what a statistic's name ends with. A stock has none
PERIOD = "_period"  # what a quantity's name ends with, so that one name never has both a rate and a whole change
_IS_SURVIVOR = "_is_survivor"
_FACTORS_OF_STAND_INS = {"_growth": 1.0, "_transfers_out": -1.0}


@dataclass(frozen=True)
class Components:
    """The sums that make up a result: a stock, or else a change and its components, and both stocks.

    Each output is summed once for each component, with these factors. The first is the answer.
    """

    suffixes: list[str]  # of the output's name
    spans: list[Span]
    factors: np.ndarray  # (trees, components)
    counted: np.ndarray  # (trees, components) whether a row counts as a tree
    other_visit: np.ndarray | None  # (trees,) the same tree's row at the other visit, or -1. None for a stock


@dataclass(frozen=True)
class Output:
    """A reported quantity: its name, and its unit and factor for each statistic."""

    name: str
    unit: Unit
    is_per_tree: bool = True
    span: Span = ""
    system: str = "metric"
    is_column: bool = False  # totalled as the user asked, whatever its unit
    is_net: bool = False  # gains less losses, so it may have either sign
    is_loss: bool = False  # mortality or removals, which come in patches

    @property
    def adds_up(self) -> bool:
        """False for a concentration, a density or a length, whose mean matters and not its sum."""
        return self.unit.dimension in ("mass", "volume", "area") or self.is_column

    def has(self, statistic: str) -> bool:
        """Tell whether this statistic is reported. The mean of the trees is only for what does not add up."""
        return statistic != "mean" or not self.adds_up

    def factor(self, statistic: str) -> float:
        """Return what turns a statistic into its reported unit."""
        by_area = ACRE_HA if self.system == "us" and statistic == "per_ha" else 1
        return self.unit.factor_to(reported_unit(self.unit, self.system)) * by_area

    def symbol(self, statistic: str) -> str:
        """Return a statistic's reported unit, such as 'Mg/ha/yr'."""
        symbol = reported_unit(self.unit, self.system).symbol
        if statistic == "per_ha" and (symbol or self.is_per_tree or self.system == "us"):
            symbol += "/acre" if self.system == "us" else "/ha"
        return f"{symbol}/yr" if self.span == "_per_year" else symbol

    def statistic(self, name: str) -> str:
        """Return a statistic's reported name, such as 'per_acre_per_year'."""
        name = "per_acre" if name == "per_ha" and self.system == "us" else name
        return name + self.span

    def by_component(self, components: Components) -> list["Output"]:
        """List the quantities that are reported for it, one for each component."""
        return [
            replace(
                self,
                name=self.name + suffix,
                span=span,
                is_net=suffix in ("", PERIOD) and bool(span),
                is_loss=suffix.startswith(("_mortality", "_removals")),
            )
            for suffix, span in zip(components.suffixes, components.spans, strict=True)
        ]


def components_of(inventory: Inventory) -> Components:
    """List the components of a stock, or of a change whose rows have their factors."""
    trees = inventory.trees
    if inventory.years_between is None:
        shape = len(trees), 1
        return Components([""], [""], np.broadcast_to(1.0, shape), np.broadcast_to(True, shape), None)
    visit = trees.numbers(VISIT)
    codes = tree_codes(inventory)
    stocks = {"_start": visit == 0, "_end": (visit == 1) & ~is_stand_in(trees)}
    changes = {"": stocks["_end"].astype(float) - stocks["_start"]}
    changes |= {column.removeprefix(STATED_FACTOR): trees.numbers(column) for column in stated_factors(trees)}
    counted = {suffix: _counted(factor, codes) for suffix, factor in changes.items()}
    if _IS_SURVIVOR in trees:
        counted["_recruitment"] &= trees.numbers(_IS_SURVIVOR) == 0
    years = inventory.years_between[inventory.tree_plot]
    spans: dict[str, Span] = dict.fromkeys(changes, "_per_year")
    spans |= dict.fromkeys((suffix + PERIOD for suffix in changes), "_over_period")
    spans |= dict.fromkeys(stocks, "")
    return Components(
        list(spans),
        list(spans.values()),
        np.column_stack([*(factor / years for factor in changes.values()), *changes.values(), *stocks.values()]),
        np.column_stack([*counted.values(), *counted.values(), *stocks.values()]),
        rows_at_other_visit(codes, visit),
    )


def _counted(factor: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Mark one row of each tree in a component. A tree that is both taken away and added counts where it is added."""
    is_added = np.bincount(codes, factor > 0)[codes] > 0
    return (factor > 0) | ((factor < 0) & ~is_added)


def stated_factors(trees: Table) -> list[str]:
    """List the columns that hold the factors of components."""
    return [column for column in trees.columns if column.startswith(STATED_FACTOR)]


def tree_codes(inventory: Inventory) -> np.ndarray:
    """Give all the rows of each stem one code."""
    plots = coded(inventory.tree_plot, pd.RangeIndex(len(inventory.plot_names)).astype(str))
    return pd.factorize(tree_keys(inventory.trees, plots))[0]


def split_change(
    inventory: Inventory, classes: np.ndarray, is_measured: np.ndarray, findings: Findings
) -> tuple[Inventory, np.ndarray]:
    """Return the rows that count and the stand-ins, with a factor for each component, and the class of each row.

    A survivor whose later row is OUTSIDE and not `is_measured` leaves at its first value.
    """
    trees = inventory.trees
    per_ha = inventory.trees_per_ha
    inside = classes != OUTSIDE
    counted = np.flatnonzero(inside)
    untagged = trees.labels("tree").isna() & inside
    if untagged.any():
        findings.add("untagged-trees", **trees.at(untagged), n_records=untagged.sum())
    if untagged.any() or trees.flags(IS_UNSPLIT).any():
        return inventory.keep_trees(counted), classes[counted]

    visit = trees.numbers(VISIT)
    later = visit == 1
    partner = rows_at_other_visit(tree_codes(inventory), visit)
    live = np.asarray(trees.labels("status") == "live")
    in_sample = live & (later | inside | (per_ha > 0))
    survives = in_sample & (partner >= 0) & in_sample[partner]
    moves = survives & (classes != classes[partner])
    leaves_as_it_was = moves & ~later & ~(inside | is_measured)[partner]

    # F1 of the survivors, on both their rows. Of a tally, only as many trees survive as both visits have.
    n = trees_per_row(trees)
    surviving_per_ha = per_ha * np.minimum(1, np.divide(n[partner], n, out=np.ones(len(n)), where=n > 0))
    surviving_per_ha = np.where(later, surviving_per_ha[partner], surviving_per_ha)
    share = np.divide(surviving_per_ha, per_ha, out=np.zeros(len(n)), where=survives & (per_ha > 0))
    share[np.isclose(share, 1, rtol=1e-9)] = 1

    sign = np.where(later, 1.0, -1.0)
    rest = sign * (1 - share)
    is_gain = np.where(later, live, ~live & (partner >= 0) & live[partner])
    removed = trees.numbers(IS_REMOVED) if IS_REMOVED in trees else 0.0
    factors = {
        "_growth": sign * share * ~(moves & later) * ~leaves_as_it_was,
        "_recruitment": rest * is_gain,
        "_mortality": rest * ~is_gain * (1 - removed),
    }
    if IS_REMOVED in trees:
        factors["_removals"] = rest * ~is_gain * removed
    if (moves & inside).any():
        factors["_transfers_in"] = share * (moves & later)
        factors["_transfers_out"] = -share * leaves_as_it_was

    survivors = survives & later & inside
    reweighted = survivors & ~np.isclose(per_ha / n, (per_ha / n)[partner])
    if reweighted.any():
        findings.add("survivors-reweighted", table=trees.name, n_trees=reweighted.sum())
    if moves.any():
        findings.add("survivors-transferred", table=trees.name, n_trees=(moves & later).sum())

    stand_ins = np.flatnonzero(moves & later & inside[partner] & ~leaves_as_it_was[partner])
    rows = np.append(counted, stand_ins)
    is_copy = np.arange(len(rows)) >= len(counted)
    columns = {
        STATED_FACTOR + suffix: np.where(is_copy, _FACTORS_OF_STAND_INS.get(suffix, 0.0), factor[rows])
        for suffix, factor in factors.items()
    }
    split = inventory.keep_trees(rows)
    split = replace(
        split,
        trees=split.trees.with_columns(**columns, **{_IS_SURVIVOR: survives[rows], IS_STAND_IN: is_copy}),
        trees_per_ha=np.append(per_ha[counted], surviving_per_ha[stand_ins]),
    )
    return split, np.append(classes[counted], classes[partner[stand_ins]])


def with_stated_transfers(inventory: Inventory, classes: np.ndarray) -> tuple[Inventory, np.ndarray]:
    """Do as `split_change` does for FIA's components, in which a tree grows in its later class.

    So it is the first value that is transferred. That leaves the component 'other' of both classes, and a stand-in row
    holds it in the later one.
    """
    trees = inventory.trees
    other = STATED_FACTOR + "_other"
    counted = np.flatnonzero(classes != OUTSIDE)
    if other not in trees:
        return inventory.keep_trees(counted), classes[counted]
    visit = trees.numbers(VISIT)
    start_of_growth = row_with_same(tree_codes(inventory), trees.numbers(STATED_FACTOR + "_growth") < 0)
    later_class = classes[start_of_growth]
    moves = (visit == 0) & (start_of_growth >= 0) & (classes != later_class)
    if not moves.any():
        return inventory.keep_trees(counted), classes[counted]

    stand_ins = np.flatnonzero(moves & (later_class != OUTSIDE))
    rows = np.append(counted, stand_ins)
    is_copy = np.arange(len(rows)) >= len(counted)
    leaves = moves[rows] & ~is_copy
    columns = {key: trees.numbers(key)[rows] * ~is_copy for key in stated_factors(trees)}
    columns[other] += 1.0 * leaves - is_copy
    columns[STATED_FACTOR + "_transfers_in"] = 1.0 * is_copy
    columns[STATED_FACTOR + "_transfers_out"] = -1.0 * leaves
    columns |= {VISIT: np.where(is_copy, BETWEEN_VISITS, visit[rows]), IS_STAND_IN: is_copy}
    split = inventory.keep_trees(rows)
    split = replace(split, trees=split.trees.with_columns(**columns))
    return split, np.append(classes[counted], later_class[stand_ins])
