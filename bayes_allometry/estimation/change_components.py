"""Change split into growth, recruitment, mortality and removals, and into transfers between classes.

A tree stands for F1 trees a hectare at the first visit and F2 at the second, with the values y1 and y2. The net change
is the sum of F2 y2 - F1 y1. On nested and prism plots F2 is not F1, and the parts are

    growth                F1 (y2 - y1)    of the survivors, at their first weight (Grosenbaugh's estimator)
    mortality, removals   -F1 y1          of the trees that died, or were cut
    recruitment           F2 y2           of the trees that are new to the sample
                          (F2 - F1) y2    of the survivors

Some of the new trees are old ones that grew onto a larger plot. Recruitment is the final stock less the survivors'
part of it, F1 y2, so it is unbiased without telling the two kinds apart. Every sum is a Horvitz-Thompson estimate.
Roesch, Green and Scott (1991, Forest Science 37, 136) compare such compatible sets of estimators.

A survivor grows in the class that it had at the first visit. If it has another at the second, F1 y2 then goes out of
the one and into the other. A stand-in row, which is the later row again, holds y2 in the first class.

Remeasurements that look like slips of the field.

The components of a result: a stock, or else a change and its parts, per year and in all, and both stocks.

Each is a sum over tree records of factor x value. Over the whole period, the net change has the factor +1 for a record
of the later visit and -1 for one of the earlier. The parts have the factors that the inventory states, or that
`parts_of_change` found. Per year, each is divided by the years between the visits of the record's own plot.

A reported quantity: its name, and its unit and factor for each statistic.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from ..findings import Findings, count, listing
from ..inventory.carried_trees import FASTEST_GROWTH_CM_A_YEAR, MOST_SHRINKAGE, is_implausible
from ..inventory.columns import IS_REMOVED, IS_STAND_IN, is_stand_in
from ..inventory.inventory import BETWEEN_VISITS, STATED_FACTOR, VISIT, Inventory
from ..inventory.tagged_trees import row_with_same, twins
from ..inventory.tags import trees_per_row
from ..labels import coded
from ..prediction.tree_list import tree_keys
from ..tables.table import Table
from ..tables.units import ACRE_HA, STANDARD_UNITS, Unit, reported_unit

_MUCH_OF_THE_AREA = 0.1


def warn_of_odd_growth(inventory: Inventory, survivors: np.ndarray, twin: np.ndarray, findings: Findings) -> None:
    trees, (dbh, years) = inventory.trees, _sizes_and_years(inventory)
    if (odd := survivors & is_implausible(dbh[twin], dbh, years)).any():
        findings.warn(
            f"{count(odd.sum(), 'tree')} grew over {FASTEST_GROWTH_CM_A_YEAR:g} cm a year or shrank by over "
            f"{MOST_SHRINKAGE:.0%} ({trees.name}, {trees.rows(odd)}). They are used as they are: check their tags "
            "and diameters."
        )


def warn_of_large_recruits(inventory: Inventory, recruits: np.ndarray, findings: Findings) -> None:
    """They are not carried back, as a tree with a new tag is in the first stock already.

    The smallest tree with the same expansion factor bounds the size at which a tree enters that plot or subplot.
    """
    trees, (dbh, years) = inventory.trees, _sizes_and_years(inventory)
    limit = pd.Series(np.where(dbh > 0, dbh, np.nan)).groupby(inventory.trees_per_ha).transform("min").to_numpy()
    if (large := recruits & (dbh > limit + FASTEST_GROWTH_CM_A_YEAR * years)).any():
        findings.warn(
            f"Recruitment includes {count(large.sum(), 'tree')} too large to have grown in since the first visit "
            f"({trees.name}, {trees.rows(large)}). For any that was overlooked, add a row at the first visit with the "
            "status 'live' and a blank dbh. For any with a new tag, give both visits the same."
        )


def warn_of_moved_area(
    inventory: Inventory, classes: np.ndarray, is_known: np.ndarray, columns: list[str], findings: Findings
) -> None:
    """`classes` are those of the plots' parts, and negative outside the domain.

    Land that only one visit has, in whatever class, has not moved.
    """
    later = inventory.parts.numbers(VISIT) == 1
    share = inventory.part_share * is_known
    parts = pd.DataFrame({"plot": inventory.part_plot, "class": classes, "1": share * ~later, "2": share * later})
    areas = parts.groupby(["plot", "class"]).sum()
    inside = areas[areas.index.get_level_values("class") >= 0]
    stays = areas.min(axis=1)
    changes = areas.groupby("plot").sum().min(axis=1) - stays.groupby("plot").sum()
    moved = changes.sum()
    if moved > max(_MUCH_OF_THE_AREA * (whole := moved + inside.min(axis=1).sum()), 1e-9):
        findings.warn(
            f"By {listing(map(repr, columns))}, {moved / whole:.0%} of the area is in its domain at one visit only, "
            "so the domain's net change includes that land's whole stock. That is right for land that changed class. "
            "To choose plots by a date, a crew or the like, use a column that has one value at both visits of a plot."
        )


def _sizes_and_years(inventory: Inventory) -> tuple[np.ndarray, np.ndarray]:
    assert inventory.years_between is not None
    return inventory.trees.measure("dbh", STANDARD_UNITS["dbh"]), inventory.years_between[inventory.tree_plot]


OUTSIDE = -1  # the class of a row that does not count
IS_SURVIVOR = "_is_survivor"


def stated_factors(trees: Table) -> list[str]:
    return [column for column in trees.columns if column.startswith(STATED_FACTOR)]


def tree_codes(inventory: Inventory) -> np.ndarray:
    """One for all the rows of a stem."""
    plots = coded(inventory.tree_plot, pd.RangeIndex(len(inventory.plot_names)).astype(str))
    return pd.factorize(tree_keys(inventory.trees, plots))[0]


def split_change(
    inventory: Inventory, classes: np.ndarray, is_measured: np.ndarray, findings: Findings
) -> tuple[Inventory, np.ndarray]:
    """The rows that count and the stand-ins, with a STATED_FACTOR for each part, and the class of each.

    A survivor whose later row is OUTSIDE and not `is_measured` leaves at its first value.
    """
    trees, per_ha, inside = inventory.trees, inventory.trees_per_ha, classes != OUTSIDE
    if (untagged := trees.labels("tree").isna() & inside).any():
        findings.notice(
            f"{count(untagged.sum(), 'tree record')} have no tag, so their residuals are drawn anew at each visit, "
            "which widens the interval, and change is not split into its parts."
        )
        return inventory.keep_trees(np.flatnonzero(inside)), classes[inside]
    visit = trees.numbers(VISIT)
    twin, later = twins(tree_codes(inventory), visit), visit == 1
    live = np.asarray(trees.labels("status") == "live")
    in_sample = live & (later | inside | (per_ha > 0))
    survives = in_sample & (twin >= 0) & in_sample[twin]

    # Of a tally, only as many trees survive as both visits have.
    n = trees_per_row(trees)
    surviving_per_ha = per_ha * np.minimum(1, np.divide(n[twin], n, out=np.ones(len(n)), where=n > 0))
    surviving_per_ha = np.where(later, surviving_per_ha[twin], surviving_per_ha)
    share = np.divide(surviving_per_ha, per_ha, out=np.zeros(len(n)), where=survives & (per_ha > 0))
    share[np.isclose(share, 1, rtol=1e-9)] = 1
    moves = survives & (classes != classes[twin])
    leaves_as_it_was = moves & ~later & ~(inside | is_measured)[twin]

    sign = np.where(later, 1.0, -1.0)
    rest = sign * (1 - share)
    is_gain = np.where(later, live, ~live & (twin >= 0) & live[twin])
    removed = trees.numbers(IS_REMOVED) if IS_REMOVED in trees else 0.0
    factors = {
        "_growth": sign * share * ~(moves & later) * ~leaves_as_it_was,
        "_recruitment": rest * is_gain,
        "_mortality": rest * ~is_gain * (1 - removed),
    }
    if IS_REMOVED in trees:
        factors["_removals"] = rest * ~is_gain * removed
    if (moves & inside).any():
        factors |= {"_transfers_in": share * (moves & later), "_transfers_out": -share * leaves_as_it_was}

    warn_of_odd_growth(inventory, survives & later & inside, twin, findings)
    if IS_REMOVED in trees:  # a field sheet, whose rows the user can mend
        warn_of_large_recruits(inventory, later & live & (twin < 0) & inside, findings)
    _describe(survives & later & inside & ~np.isclose(per_ha / n, (per_ha / n)[twin]), moves & later, findings)

    counted = np.flatnonzero(inside)
    doubled = np.flatnonzero(moves & later & inside[twin] & ~leaves_as_it_was[twin])
    of_stand_ins = {"_growth": 1.0, "_transfers_out": -1.0}
    columns = {
        STATED_FACTOR + part: np.append(factor[counted], np.full(len(doubled), of_stand_ins.get(part, 0.0)))
        for part, factor in factors.items()
    }
    rows = np.append(counted, doubled)
    split = inventory.keep_trees(rows)
    columns |= {IS_SURVIVOR: survives[rows], IS_STAND_IN: np.arange(len(rows)) >= len(counted)}
    weights = np.append(per_ha[counted], surviving_per_ha[doubled])
    split = replace(split, trees=split.trees.with_columns(**columns), trees_per_ha=weights)
    return split, np.append(classes[counted], classes[twin[doubled]])


def with_stated_transfers(inventory: Inventory, classes: np.ndarray) -> tuple[Inventory, np.ndarray]:
    """The same for FIA's parts, in which a tree grows in its later class. So it is the first value that moves.

    That value leaves the part 'other' of both classes, and a stand-in row holds it in the later one.
    """
    trees, other = inventory.trees, STATED_FACTOR + "_other"
    counted, moved = np.flatnonzero(classes != OUTSIDE), np.zeros(len(trees), bool)
    if other in trees:
        visit = trees.numbers(VISIT)
        start = row_with_same(tree_codes(inventory), trees.numbers(STATED_FACTOR + "_growth") < 0)
        moved = (visit == 0) & (start >= 0) & (classes != classes[start])
    if not moved.any():
        return inventory.keep_trees(counted), classes[counted]
    entering = np.flatnonzero(moved & (classes[start] != OUTSIDE))
    rows = np.append(counted, entering)
    stands_in = np.arange(len(rows)) >= len(counted)
    leaves = moved[rows] & ~stands_in
    columns = {key: trees.numbers(key)[rows] * ~stands_in for key in stated_factors(trees)}
    columns[other] += 1.0 * leaves - stands_in
    columns |= {STATED_FACTOR + "_transfers_in": 1.0 * stands_in, STATED_FACTOR + "_transfers_out": -1.0 * leaves}
    columns |= {VISIT: np.where(stands_in, BETWEEN_VISITS, visit[rows]), IS_STAND_IN: stands_in}
    split = inventory.keep_trees(rows)
    split = replace(split, trees=split.trees.with_columns(**columns))
    return split, np.append(classes[counted], classes[start[entering]])


def _describe(is_reweighted: np.ndarray, moves: np.ndarray, findings: Findings) -> None:
    if is_reweighted.any():
        findings.notice(
            f"The expansion factor of {count(is_reweighted.sum(), 'survivor')} differs between the visits, as on "
            "nested and prism plots. Growth uses the first (Grosenbaugh's estimator). The difference goes to "
            "recruitment, where it offsets the trees that grew into the sample, so on few plots recruitment can be "
            "negative."
        )
    if moves.any():
        findings.notice(
            f"{count(moves.sum(), 'survivor')} moved into or out of a domain. Each one's growth counts where it was "
            "at the first visit, and its final value is a transfer."
        )


Span = Literal["", "_per_year", "_over_period"]  # what a statistic's name ends with. A stock has none
PERIOD = "_period"  # and a quantity's, so that one name never has both a rate and a whole change


@dataclass(frozen=True)
class Components:
    """Each output is summed once for each component, with these factors. The first is the answer."""

    suffixes: list[str]  # of the output's name
    spans: list[Span]
    factors: np.ndarray  # (trees, components)
    counted: np.ndarray  # (trees, components) whether a row counts as a tree
    twin: np.ndarray | None  # (trees,) the same tree's row at the other visit, or -1


def components_of(inventory: Inventory) -> Components:
    trees = inventory.trees
    if inventory.years_between is None:
        shape = len(trees), 1
        return Components([""], [""], np.broadcast_to(1.0, shape), np.broadcast_to(True, shape), None)
    visit, codes = trees.numbers(VISIT), tree_codes(inventory)
    stocks = {"_start": visit == 0, "_end": (visit == 1) & ~is_stand_in(trees)}
    changes = {"": stocks["_end"].astype(float) - stocks["_start"]}
    changes |= {column.removeprefix(STATED_FACTOR): trees.numbers(column) for column in stated_factors(trees)}
    counted = {part: _counted(factor, codes) for part, factor in changes.items()}
    if IS_SURVIVOR in trees:
        counted["_recruitment"] &= trees.numbers(IS_SURVIVOR) == 0
    years = inventory.years_between[inventory.tree_plot]
    spans: dict[str, Span] = dict.fromkeys(changes, "_per_year")
    spans |= dict.fromkeys((part + PERIOD for part in changes), "_over_period")
    spans |= dict.fromkeys(stocks, "")
    return Components(
        list(spans),
        list(spans.values()),
        np.column_stack([*(factor / years for factor in changes.values()), *changes.values(), *stocks.values()]),
        np.column_stack([*counted.values(), *counted.values(), *stocks.values()]),
        twins(codes, visit),
    )


def _counted(factor: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """A tree that is both taken away and added counts where it is added."""
    is_added = np.bincount(codes, factor > 0)[codes] > 0
    return (factor > 0) | ((factor < 0) & ~is_added)


@dataclass(frozen=True)
class Output:
    name: str
    unit: Unit
    is_per_tree: bool = True
    span: Span = ""
    system: str = "metric"
    is_column: bool = False  # totalled as the user asked, whatever its unit

    @property
    def adds_up(self) -> bool:
        """False for a concentration, a density or a length, whose mean matters and not its sum."""
        return self.unit.dimension in ("mass", "volume", "area") or self.is_column

    def has(self, statistic: str) -> bool:
        return statistic != "mean" or not self.adds_up

    def factor(self, statistic: str) -> float:
        by_area = ACRE_HA if self.system == "us" and statistic == "per_ha" else 1
        return self.unit.factor_to(reported_unit(self.unit, self.system)) * by_area

    def symbol(self, statistic: str) -> str:
        symbol = reported_unit(self.unit, self.system).symbol
        if statistic == "per_ha" and (symbol or self.is_per_tree or self.system == "us"):
            symbol += "/acre" if self.system == "us" else "/ha"
        return f"{symbol}/yr" if self.span == "_per_year" else symbol

    def statistic(self, name: str) -> str:
        name = "per_acre" if name == "per_ha" and self.system == "us" else name
        return name + self.span

    def by_component(self, components: Components) -> list["Output"]:
        return [
            replace(self, name=self.name + suffix, span=span)
            for suffix, span in zip(components.suffixes, components.spans, strict=True)
        ]
