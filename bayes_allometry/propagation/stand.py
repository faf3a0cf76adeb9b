"""Standing trees as a fit needs them: measurements, noise keys, and which of their groups it has seen."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..fitting.fit import Fit
from ..fitting.groups import ANONYMOUS, LOCAL, Groups, groups_of, inherit, qualified_sites
from ..fitting.measurements import measured
from ..messages import Notes, count, listing
from ..model.conditions import rows_where
from ..model.graph import Derived, Regression
from ..model.syntax import Node
from ..tables.table import Table, relabel, same_label
from ..tables.taxa import RANKS
from ..tables.units import column_name
from . import noise

_NOT_NAMED = f"{ANONYMOUS}not named"


@dataclass(frozen=True)
class Stand:
    """Every array has one entry for each tree."""

    keys: np.ndarray
    measured: Mapping[str, np.ndarray]  # in the model's units, NaN where not measured
    tests: Mapping[Node, np.ndarray]  # the outcome of each of the model's tests of text
    groups: Groups  # a tree with no label is a group of its own
    plots: pd.Categorical
    table: Table

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, rows: np.ndarray) -> "Stand":
        return Stand(
            self.keys[rows],
            {name: values[rows] for name, values in self.measured.items()},
            {node: values[rows] for node, values in self.tests.items()},
            {name: labels[rows] for name, labels in self.groups.items()},
            self.plots[rows],
            self.table.take(rows),
        )

    def with_plots_as_sites(self) -> "Stand":
        return replace(self, groups={**self.groups, "site": _unmatched(self.plots)})

    @property
    def names_no_site(self) -> bool:
        return "site" in self.groups and list(self.groups["site"].categories) == [_NOT_NAMED]

    def needs(self, fit: Fit, quantity: str) -> np.ndarray:
        """Which trees must have a quantity computed."""
        if quantity in self.measured and not (
            quantity in fit.model.outputs and fit.model.quantities[quantity].is_computed
        ):
            return np.isnan(self.measured[quantity])
        return np.ones(len(self), bool)

    def computed(self, fit: Fit) -> list[str]:
        """The quantities that the outputs depend on, given what is measured, in graph order."""
        model, known = fit.model, [name for name in self.measured if not self.needs(fit, name).any()]
        needed = model.needed(model.outputs, known)
        return [
            name
            for name in model.upstream(model.outputs, known)
            if name in needed or model.quantities[name].is_computed
        ]

    def unseen(self, fit: Fit, quantity: str, grouping: str) -> np.ndarray:
        labels, levels = self.groups[grouping], fit.equations[quantity].levels(grouping)
        return np.append(~labels.categories.isin(levels), True)[labels.codes]


def read_stand(fit: Fit, table: Table, site_column: str | None, notes: Notes) -> Stand:
    model, values = fit.model, {}
    for name in model.upstream(model.outputs):
        quantity = model.quantities[name]
        if name in model.outputs and quantity.is_computed:
            continue
        column = measured(table, quantity)
        if not np.isnan(column).all():
            values[name] = column
    formulas = [q.value for q in model.quantities.values() if isinstance(q, Derived)]
    tests = {node: rows_where(table, node) for f in formulas for node in f.walk() if node.op in ("is", "missing")}
    plots = table.labels("plot") if "plot" in table else same_label("all", len(table))
    stand = Stand(_tree_keys(table, plots), values, tests, _groups(fit, table, site_column), plots, table)
    if len(stand):
        _check_inputs(fit, stand)
        _describe(fit, stand, notes)
    return stand


def _tree_keys(table: Table, plots: pd.Categorical) -> np.ndarray:
    """(plot, tree), or the row's number for a tree with no tag."""
    tags = table.labels("tree")
    keys = np.append(noise.keys_of(tags.categories), np.uint64(0))[tags.codes]
    if tags.isna().any():
        keys = np.where(tags.isna(), pd.util.hash_array(table.frame.index.to_numpy()), keys)
    return noise.combine_keys(np.append(noise.keys_of(plots.categories), np.uint64(0))[plots.codes], keys)


def _groups(fit: Fit, table: Table, site_column: str | None) -> Groups:
    effects = [effect for equation in fit.equations.values() for effect in equation.effects]
    groupings = {effect.grouping for effect in effects}
    genera = {genus for effect in effects if effect.grouping == "genus" for genus in effect.levels}
    groups = groups_of(table, groupings, genera)
    if site_column is not None:
        table.require(site_column, "--site names")
        sites = table.labels(site_column)
        groups["site"] = _unmatched(sites) if site_column.lower() == "plot" else sites
    if fit.lineage["site"].get(LOCAL) == LOCAL and site_column is None:
        groups["site"] = _filled(table.labels("site"), same_label(LOCAL, len(table)))
    if "site" in groups:
        qualified = {
            name.partition("/")[2] for name, region in fit.lineage["site"].items() if name.startswith(f"{region}/")
        }
        groups["site"] = qualified_sites(groups, qualified)
    groups = inherit(groups, fit.lineage)
    for grouping in groupings:
        if grouping not in groups:
            # A tree of unknown family shares one with the rest of its genus.
            finer = grouping == "family" and "genus" in groups
            unnamed = grouping == "species" and "genus" in groups
            groups[grouping] = same_label(None if finer else _NOT_NAMED, len(table))
            if unnamed:
                groups[grouping] = _unmatched(groups["genus"])
        elif grouping not in RANKS:
            groups[grouping] = _filled(groups[grouping], same_label(_NOT_NAMED, len(table)))
    if "family" in groupings and "genus" in groups:
        groups["family"] = _filled(groups["family"], _unmatched(groups["genus"]))
    return {grouping: groups[grouping] for grouping in sorted(groupings)}


def _unmatched(labels: pd.Categorical) -> pd.Categorical:
    return labels.rename_categories([f"{ANONYMOUS}{name}" for name in labels.categories])


def _filled(labels: pd.Categorical, fallback: pd.Categorical) -> pd.Categorical:
    spare = np.where(fallback.codes < 0, -1, fallback.codes.astype(int) + len(labels.categories))
    filled = relabel(np.where(labels.codes < 0, spare, labels.codes), [*labels.categories, *fallback.categories])
    return filled.remove_unused_categories()


def _check_inputs(fit: Fit, stand: Stand) -> None:
    table = stand.table
    for name in stand.computed(fit):
        quantity = fit.model.quantities[name]
        if name in fit.equations and not fit.equations[name].covers_all:
            _check_covered(fit, stand, name)
        if quantity.is_computed:
            continue
        column = column_name(name, quantity.unit)
        if table.column_of(name, quantity.unit) is None:
            table.require(column, f"the model '{fit.model.name}' needs")
        lacking = stand.needs(fit, name)
        if lacking.any():
            problem = f"{count(lacking.sum(), 'live tree')} with no {name}"
            raise table.error(lacking, problem, f"Fill in '{column}'. Leaving such trees out would lower the total.")


def _check_covered(fit: Fit, stand: Stand, name: str) -> None:
    groupings = list(dict.fromkeys(e.grouping for e in fit.equations[name].effects if e.spread is None))
    lacking = stand.needs(fit, name) & np.all([stand.unseen(fit, name, grouping) for grouping in groupings], axis=0)
    if lacking.any():
        levels = [
            "unnamed trees" if pd.isna(n) or n.startswith(ANONYMOUS) else n
            for n in stand.groups[groupings[-1]][lacking].unique()
        ]
        remedy = "Add them to the model's table of coefficients, or give it coefficients for all other trees."
        raise stand.table.error(lacking, f"there is no published equation of {name} for {listing(levels)}", remedy)


def _describe(fit: Fit, stand: Stand, notes: Notes) -> None:
    """Say which groups matched by name, and what was assumed of the rest."""
    for name in stand.computed(fit):
        regression, needs = fit.model.quantities[name], stand.needs(fit, name)
        if regression.is_computed and name in stand.measured:
            notes.add(f"{name} is measured for {count((~needs).sum(), 'tree')}, and predicted for {needs.sum():,}.")
        elif isinstance(regression, Regression) and name in fit.model.predictors:
            notes.add(f"No tree has a measured {name}, so it is predicted for all.")
        if not isinstance(regression, Regression) or not needs.any():
            continue
        equation = fit.equations[name]
        for grouping in dict.fromkeys(e.grouping for e in equation.effects if e.grouping not in RANKS):
            seen = stand.groups[grouping][needs & ~stand.unseen(fit, name, grouping)].unique()
            if named := sorted(level for level in seen if not level.startswith(ANONYMOUS)):
                notes.add(f"Matched by name to the data behind SUBJECT: {grouping} {listing(named, 20)}.", about=name)
        left, counts = needs.copy(), []
        for rank in reversed([rank for rank in RANKS if equation.levels(rank) is not None]):
            found = left & ~stand.unseen(fit, name, rank)
            counts.append(f"{found.sum():,} by {rank}")
            left &= ~found
        if counts:
            notes.add(
                f"Trees matched to the data behind SUBJECT: {', '.join(counts)}, and {left.sum():,} not at all.",
                about=name,
            )
    for name in fit.model.errors:
        if stand.needs(fit, name).all():
            notes.add(f"No tree uses a measured {name}, so its measurement error has no effect.")
    if stand.names_no_site:
        notes.add("The trees name no site, so they are taken as one new site, whose error they all share.")
    if "species" in stand.groups and "species" not in stand.table:
        notes.add("The trees name no species, so they are taken as one new species (one for each genus, if named).")
