"""Whether a fit can predict a stand, and what to tell the user of how their trees were matched."""

import numpy as np
import pandas as pd

from ..fitting.fit import Fit
from ..fitting.groups import ANONYMOUS, LOCAL
from ..messages import Notes, count, listing
from ..model.conditions import rows_where
from ..model.graph import Derived, Regression
from ..model.measurement import FIELD_ERRORS
from ..tables.table import Table
from ..tables.taxa import RANKS
from ..tables.units import column_name
from .extrapolation import outside_ranges
from .stand import Stand, bind_stand


def read_stand(fit: Fit, table: Table, site_column: str | None, notes: Notes) -> Stand:
    stand = bind_stand(fit, table, site_column)
    if len(stand):
        _check_inputs(fit, stand)
        _describe(fit, stand, notes)
    return stand


def _check_inputs(fit: Fit, stand: Stand) -> None:
    table = stand.table
    if fit.model.pools and (outside := ~np.any([rows_where(table, pool) for pool in fit.model.pools], axis=0)).any():
        raise table.error(
            outside, "this is in none of the model's pools", "Check its status and growth form, or add a pool."
        )
    for name in stand.needs:
        quantity = fit.model.quantities[name]
        if name in fit.equations and not fit.equations[name].covers_all:
            _check_covered(fit, stand, name)
        if quantity.is_computed or not stand.needs[name].any():
            continue
        column = column_name(name, quantity.unit)
        if table.column_of(name, quantity.unit) is None:
            table.require(column, f"the model '{fit.model.name}' needs")
        problem = f"{count(stand.needs[name].sum(), 'tree' if fit.model.pools else 'live tree')} with no {name}"
        raise table.error(
            stand.needs[name], problem, f"Fill in '{column}'. Leaving such trees out would lower the total."
        )


def _check_covered(fit: Fit, stand: Stand, name: str) -> None:
    groupings = list(dict.fromkeys(e.grouping for e in fit.equations[name].effects if e.spread is None))
    lacking = stand.needs[name] & np.all([stand.unseen(fit, name, grouping) for grouping in groupings], axis=0)
    if lacking.any():
        levels = [
            "unnamed trees" if pd.isna(n) or n.startswith(ANONYMOUS) else n
            for n in stand.groups[groupings[-1]][lacking].unique()
        ]
        remedy = "Add them to the model's table of coefficients, or give it coefficients for all other trees."
        raise stand.table.error(lacking, f"there is no published equation of {name} for {listing(levels)}", remedy)


def _describe(fit: Fit, stand: Stand, notes: Notes) -> None:
    """Say which groups matched by name, and what was assumed of the rest."""
    for name in stand.needs:
        regression, needs = fit.model.quantities[name], stand.needs[name]
        if regression.is_computed and name in stand.measured:
            notes.add(
                f"{name} is measured for {count((~np.isnan(stand.measured[name])).sum(), 'tree')}, and predicted for "
                f"{needs.sum():,}."
            )
        elif isinstance(regression, Derived) and regression.value.op == "number" and name in fit.model.predictors:
            notes.add(f"No tree has a measured {name}, so it is taken as {regression.value.value:g}.")
        elif isinstance(regression, Regression) and name in fit.model.predictors and needs.any():
            notes.add(f"No tree has a measured {name}, so it is predicted for all.")
        if isinstance(regression, Regression) and needs.any():
            _describe_groups(fit, stand, name, notes)
            _describe_sizes(fit, stand, name, notes)
    _warn_of_unknown_names(fit, stand, notes)
    if fit.lineage["site"].get(LOCAL) == LOCAL and "site" in stand.groups and LOCAL not in stand.groups["site"]:
        notes.warn(
            f"The fit was updated with trees of the site '{LOCAL}', and this inventory's sites have other names, so "
            "the update hardly tells on it. If they are one forest, name the site alike in both tables."
        )
    for name in fit.model.errors:
        if name not in stand.measured and name not in FIELD_ERRORS:
            notes.add(f"No tree uses a measured {name}, so its measurement error has no effect.")
    if stand.names_no_site:
        notes.add("The trees name no site, so they are taken as one new site, whose error they all share.")
    if "species" in stand.groups and "species" not in stand.table:
        notes.add("The trees name no species, so they are taken as one new species (one for each genus, if named).")


def _describe_groups(fit: Fit, stand: Stand, name: str, notes: Notes) -> None:
    equation, needs = fit.equations[name], stand.needs[name]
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
            f"Trees matched to the data behind SUBJECT: {', '.join(counts)}, and {left.sum():,} not at all.", about=name
        )


def _describe_sizes(fit: Fit, stand: Stand, name: str, notes: Notes) -> None:
    for size, outside in outside_ranges(fit, stand, name).items():
        if outside.any():
            (low, high), values = fit.equations[name].ranges[size], stand.measured[size]
            furthest = np.argmax(np.where(outside, np.maximum(values / high, low / np.maximum(values, 1e-9)), 0))
            unit = fit.model.quantities[size].unit.symbol
            notes.add(
                f"{size} is outside the {low:.4g} to {high:.4g} {unit} of the data behind SUBJECT in "
                f"{count(outside.sum(), 'tree')}. The furthest out is {values[furthest]:.4g} {unit}, in "
                f"{stand.table.rows(np.array([furthest]))}.",
                about=name,
            )


def _warn_of_unknown_names(fit: Fit, stand: Stand, notes: Notes) -> None:
    """Common names and codes match nothing, and then every tree is an average one."""
    fitted = [name for name in stand.needs if name in fit.equations]
    ranks = [(name, rank) for name in fitted for rank in RANKS if fit.equations[name].levels(rank) is not None]
    if not ranks or "species" not in stand.table:
        return
    names = stand.table.labels("species")
    unknown = ~names.isna()
    for name, rank in ranks:
        unknown &= stand.unseen(fit, name, rank)
    if unknown.mean() > 0.5:
        commonest = pd.Series(names[unknown]).value_counts().loc[lambda n: n > 0].index
        notes.warn(
            f"The fit knows neither the species nor the genus of {unknown.mean():.0%} of the trees "
            f"({listing(commonest, 5)}), and takes them as average ones. Write names as its harvest did: for a "
            "ready-made fit, in Latin and in full."
        )
