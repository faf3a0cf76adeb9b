"""Whether a fit can predict a tree list, and what to tell the user of how their trees were matched.

Give standing trees the inputs that the model's atlas has for them.

Names that a fit does not know, but that look like slips for ones that it does.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..findings import Findings, Option, count, listing, naming
from ..fitting.data.groups import ANONYMOUS, LOCAL
from ..fitting.data.places import located_rows, look_up, warn_of_far_namesakes
from ..fitting.fitted_model import FittedModel
from ..fitting.synonyms import SYNONYMS, families_of
from ..inventory.expansion_factors import missing_size_advice
from ..labels import compacted, distinct_rows
from ..model.conditions import rows_where
from ..model.graph import Derived, Regression, is_interaction, parts_of
from ..model.measurement_error import FIELD_ERRORS
from ..tables.coordinates import COLUMNS, as_places, parse_location, read_coordinates
from ..tables.table import Table
from ..tables.units import column_name
from ..taxonomy.names import RANKS, Speller, taxa
from .places import with_sites_of_felled_trees
from .tree_list import TreeList, bind_trees, is_seen


def with_looked_up(fit: FittedModel, trees: TreeList, coordinates: np.ndarray, findings: Findings) -> TreeList:
    if fit.model.atlas is None:
        return trees
    if "plot" in trees.table and 0 < np.isnan(coordinates[:, 0]).sum() < len(trees):
        # A plot that was located at one visit only would otherwise change its climate.
        of_plots = pd.DataFrame(coordinates).groupby(trees.plots.codes).transform("first").to_numpy()
        coordinates = np.where(np.isnan(coordinates), of_plots, coordinates)
    if (is_fitted := is_seen(fit, "site", trees.groups["site"])).any():
        coordinates = _as_fitted(fit, trees.groups["site"], is_fitted, coordinates, findings)
    found = look_up(fit.model, trees.table, coordinates, findings, is_fitted)
    needs = {name: np.broadcast_to(False, len(trees)) if name in found else rows for name, rows in trees.needs.items()}
    return replace(trees, measured={**trees.measured, **{name: compacted(found[name]) for name in found}}, needs=needs)


def _as_fitted(
    fit: FittedModel, sites: pd.Categorical, is_fitted: np.ndarray, coordinates: np.ndarray, findings: Findings
) -> np.ndarray:
    """A site's effects are departures from what was looked up for its felled trees, so its others must match those.

    If they had no coordinates, the effects hold the site's climate already, and the map would add it a second time.
    """
    felled = located_rows(equation.rows for equation in fit.equations.values())
    places = felled.groupby("site")[list(COLUMNS)].first().reindex(sites.categories).to_numpy(float)[sites.codes]
    if (unused := is_fitted & np.isnan(places[:, 0]) & ~np.isnan(coordinates[:, 0])).any():
        findings.notice(
            f"{count(unused.sum(), 'tree')} stand at a site whose trees were fitted with no coordinates, so the map of "
            "heights is not used for them. To use it, give both tables coordinates."
        )
    if (lent := is_fitted & ~np.isnan(places[:, 0]) & np.isnan(coordinates[:, 0])).any():
        findings.notice(
            f"{count(lent.sum(), 'tree')} with no coordinates take those of the felled trees of their site. If they "
            "stand elsewhere, give their own."
        )
    return np.where(is_fitted[:, None] & (np.isnan(places) | np.isnan(coordinates)), places, coordinates)


_REAL_SHARE = 0.05  # of the trees


def near_misses(fit: FittedModel, table: Table) -> dict[str, tuple[str, int]]:
    """For each such species, or 'Genus sp.': the suggestion, and the number of trees. The commonest come first."""
    species, genera = (_levels(fit, rank) for rank in ("species", "genus"))
    if not (species or genera) or "species" not in table:
        return {}
    genera |= {genus for name in species if (genus := fit.lineage["species"].get(name))}
    found = taxa(table, genera)
    labels = [found.get(rank, table.labels(rank)) for rank in ("species", "genus", "family")]
    kind, texts = distinct_rows(labels)
    # A code or a common name is its own genus. But one word, not in capitals, may be a misspelt Latin genus.
    unknown = [
        (name, genus, family, n)
        for (name, genus, family), n in zip(texts, np.bincount(kind), strict=True)
        if name not in species and (name != genus or (name.isalpha() and name.istitle()))
    ]
    if not unknown:
        return {}
    synonyms = [old for old, new in fit.lineage.get(SYNONYMS, {}).items() if new in species and old.count(" ") == 1]
    speller = Speller([*species, *synonyms], genera, families_of(fit))
    misses: dict[str, tuple[str, int]] = {}
    for name, genus, family, n in unknown:
        first, _, epithet = (name or genus).partition(" ")
        if (suggestion := speller.suggestion(first, epithet, family)) not in (None, name):
            shown, meant = (name, suggestion) if name else (f"{genus} sp.", f"{suggestion} sp.")
            misses[shown] = str(meant), int(n) + misses.get(shown, ("", 0))[1]
    return dict(sorted(misses.items(), key=lambda item: -item[1][1]))


def raise_near_misses(fit: FittedModel, table: Table, findings: Findings) -> None:
    if misses := near_misses(fit, table):
        n_trees = sum(n for _, n in misses.values())
        say = findings.warn if n_trees >= _REAL_SHARE * len(table) else findings.notice
        pairs = listing((f"{meant} for '{name}'" for name, (meant, _) in misses.items()), 10)
        say(
            f"{count(len(misses), 'name')}, of {count(n_trees, 'tree')}, nearly matched the fit but did not. Did you "
            f"mean {pairs}? If so, correct the spelling, or give {Option('names')} a list with the columns 'name' and "
            "'accepted_name'. If a name is right as it is, leave it."
        )


def _levels(fit: FittedModel, rank: str) -> set[str]:
    seen = (equation.levels(rank) for equation in fit.equations.values())
    return {level for levels in seen if levels is not None for level in levels.tolist()}


def match_trees(
    fit: FittedModel,
    table: Table,
    site_column: str | None,
    findings: Findings,
    location: tuple[float, ...] | None = None,
) -> TreeList:
    """`location` stands for the coordinates that trees lack. With a column for the sites, none share by distance."""
    tree_list = bind_trees(fit, table, site_column)
    if len(tree_list):
        has_places = location is not None or all(column in table for column in COLUMNS)
        coordinates = np.broadcast_to(np.nan, (len(table), 2))
        if has_places and (site_column is None or fit.model.looked_up):
            coordinates = read_coordinates(table, findings)
            if location is not None:
                coordinates = compacted(np.where(np.isnan(coordinates), parse_location(location), coordinates))
        if has_places and site_column is None:
            tree_list = replace(tree_list, places={"coordinates": compacted(as_places(coordinates))})
            felled = located_rows(equation.rows for equation in fit.equations.values())
            warn_of_far_namesakes(tree_list.groups["site"], coordinates, felled, findings)
            tree_list = with_sites_of_felled_trees(fit, tree_list, felled, findings)
        tree_list = with_looked_up(fit, tree_list, coordinates, findings)
        _check_inputs(fit, tree_list)
        _describe(fit, tree_list, findings)
    return tree_list


def _check_inputs(fit: FittedModel, tree_list: TreeList) -> None:
    table = tree_list.table
    if fit.model.pools and (outside := ~np.any([rows_where(table, pool) for pool in fit.model.pools], axis=0)).any():
        raise table.error(
            outside, "this is in none of the model's pools", "Check its status and growth form, or add a pool."
        )
    for name in tree_list.needs:
        quantity = fit.model.quantities[name]
        if name in fit.equations and not fit.equations[name].covers_all:
            _check_covered(fit, tree_list, name)
        if quantity.is_computed or not tree_list.needs[name].any():
            continue
        column = column_name(name, quantity.unit)
        if table.column_of(name, quantity.unit) is None:
            table.require(column, f"the model '{fit.model.name}' needs")
        problem = f"{count(tree_list.needs[name].sum(), 'tree' if fit.model.pools else 'live tree')} with no {name}"
        remedy = f"Fill in '{column}'. Leaving such trees out would lower the total."
        raise table.error(
            tree_list.needs[name], problem, missing_size_advice(table, column) if name == "dbh" else remedy
        )


def _check_covered(fit: FittedModel, tree_list: TreeList, name: str) -> None:
    groupings = list(dict.fromkeys(e.grouping for e in fit.equations[name].effects if e.spread is None))
    lacking = tree_list.needs[name] & np.all([tree_list.unseen(fit, name, grouping) for grouping in groupings], axis=0)
    if lacking.any():
        parts = parts_of(groupings[-1])
        kinds = pd.DataFrame({part: tree_list.groups[part][lacking] for part in parts[::-1]}).drop_duplicates()
        unnamed = ["unnamed trees", *(f"an unnamed {part}" for part in kinds.columns[1:])]
        levels = [
            " at ".join(
                blank if pd.isna(n) or n.startswith(ANONYMOUS) else n for n, blank in zip(kind, unnamed, strict=True)
            )
            for kind in kinds.to_numpy(object)
        ]
        remedy = (
            "Add them to the model's table of coefficients, or give it coefficients for all other trees. If "
            "'equations' wrote the table, use the fit that it came from."
        )
        if is_interaction(groupings[-1]):
            remedy = (
                f"Name their {listing(parts)} as the model's table of equations does. If they are from elsewhere, use "
                "the fit that the table came from, which allows for new sites and species."
            )
        raise tree_list.table.error(lacking, f"there is no published equation of {name} for {listing(levels)}", remedy)


def _describe(fit: FittedModel, tree_list: TreeList, findings: Findings) -> None:
    """Say which groups matched by name, and what was assumed of the rest."""
    for name in tree_list.needs:
        regression, needs = fit.model.quantities[name], tree_list.needs[name]
        if regression.is_computed and name in tree_list.measured:
            findings.add(
                f"{name} is measured for {count((~np.isnan(tree_list.measured[name])).sum(), 'tree')}, and predicted "
                "for "
                f"{needs.sum():,}."
            )
        elif isinstance(regression, Derived) and regression.value.op == "number" and name in fit.model.predictors:
            findings.add(f"No tree has a measured {name}, so it is taken as {regression.value.value:g}.")
        elif isinstance(regression, Regression) and name in fit.model.predictors and needs.any():
            findings.add(f"No tree has a measured {name}, so it is predicted for all.")
        if isinstance(regression, Regression) and needs.any():
            _describe_groups(fit, tree_list, name, findings)
            _describe_sizes(fit, tree_list, name, findings)
    _warn_of_unknown_names(fit, tree_list, findings)
    raise_near_misses(fit, tree_list.table, findings)
    _describe_namesakes(fit, tree_list, findings)
    if LOCAL in fit.lineage["site"] and LOCAL not in tree_list.groups["site"] and not tree_list.names_no_site:
        findings.warn(
            f"The fit has trees of the site '{LOCAL}', and this inventory's sites have other names, so what "
            "they show hardly changes its result. If they are one forest, name the site alike in both tables."
        )
    for name in fit.model.errors:
        if name not in tree_list.measured and name not in FIELD_ERRORS:
            findings.add(f"No tree uses a measured {name}, so its measurement error has no effect.")
    if "species" in tree_list.groups and "species" not in tree_list.table:
        findings.add("The trees name no species, so they are taken as one new species (one for each genus, if named).")


def _describe_groups(fit: FittedModel, tree_list: TreeList, name: str, findings: Findings) -> None:
    equation, needs = fit.equations[name], tree_list.needs[name]
    for grouping in dict.fromkeys(e.grouping for e in equation.effects if e.grouping not in (*RANKS, "study")):
        if is_interaction(grouping):
            continue
        seen = tree_list.groups[grouping][needs & ~tree_list.unseen(fit, name, grouping)].unique()
        if named := sorted(level for level in seen if not level.startswith(ANONYMOUS)):
            findings.add(f"Matched by name to the data behind SUBJECT: {grouping} {listing(named, 20)}.", about=name)
    left, counts = needs.copy(), []
    for rank in reversed([rank for rank in RANKS if equation.levels(rank) is not None]):
        found = left & ~tree_list.unseen(fit, name, rank)
        counts.append(f"{found.sum():,} by {rank}")
        left &= ~found
    if counts:
        findings.add(
            f"Trees matched to the data behind SUBJECT: {', '.join(counts)}, and {left.sum():,} not at all.", about=name
        )


def _describe_sizes(fit: FittedModel, tree_list: TreeList, name: str, findings: Findings) -> None:
    for size, outside in tree_list.outside_ranges(fit, name).items():
        if outside.any():
            (low, high), values = tree_list.ranges(fit, name, size), tree_list.measured[size]
            rows = np.flatnonzero(outside)
            beyond = np.maximum(values[rows] / high[rows], low[rows] / np.maximum(values[rows], 1e-9))
            furthest = rows[np.argmax(beyond)]
            unit, seen = fit.model.quantities[size].unit.symbol, (low[furthest], high[furthest])
            whose = "the" if seen == tuple(fit.equations[name].ranges[size]) else "the site's own"
            findings.add(
                f"{size} is outside the {seen[0]:.4g} to {seen[1]:.4g} {unit} of {whose} data behind SUBJECT in "
                f"{count(outside.sum(), 'tree')}. The furthest out is {values[furthest]:.4g} {unit}, in "
                f"{tree_list.table.rows(np.array([furthest]))}.",
                about=name,
            )


def _describe_namesakes(fit: FittedModel, tree_list: TreeList, findings: Findings) -> None:
    written = tree_list.table.labels("site")
    if "region" not in tree_list.table:
        return
    is_namesake = written.isin(list(fit.lineage["site"])) & ~is_seen(fit, "site", tree_list.groups["site"])
    if is_namesake.any():
        findings.notice(
            f"{naming('Site', written[is_namesake].unique(), 'is')} in the fit too, but not in the same region, and so "
            "taken as new."
        )


def _warn_of_unknown_names(fit: FittedModel, tree_list: TreeList, findings: Findings) -> None:
    """Common names and codes match nothing, and then every tree is an average one."""
    fitted = [name for name in tree_list.needs if name in fit.equations]
    ranks = [(name, rank) for name in fitted for rank in RANKS if fit.equations[name].levels(rank) is not None]
    if not ranks or "species" not in tree_list.table:
        return
    names = tree_list.table.labels("species")
    # The name of a plant with an equation of its own has served, whether or not any data have it.
    is_general = np.ones(len(tree_list), bool)
    for condition in (node for regression in fit.model.regressions for node in regression.substitutes.values()):
        is_general &= ~tree_list.tests[condition]
    unnamed = is_general & ("species" in tree_list.groups and tree_list.groups["species"].isna())
    if unnamed.sum() > max(len(tree_list) / 2, 1):
        findings.warn(
            f"{unnamed.mean():.0%} of the trees are not named to species. Each is taken as a species of its own, so "
            "those errors cancel. If they are mostly of one or a few, the interval is too narrow: give each of those a "
            "name, such as 'Picea first'."
        )
    unknown = is_general & ~names.isna()
    for name, rank in ranks:
        unknown &= tree_list.unseen(fit, name, rank)
    if unknown.mean() > 0.5:
        commonest = pd.Series(names[unknown]).value_counts().loc[lambda n: n > 0].index
        findings.warn(
            f"The fit knows neither the species nor the genus of {unknown.mean():.0%} of the trees "
            f"({listing(commonest, 5)}), and takes them as average ones. If these are common names or codes, give "
            f"{Option('names')} a list with the columns 'name' and 'accepted_name', or FIA's REF_SPECIES. It must lead "
            "to the names that the harvest used: for a ready-made fit, in Latin and in full."
        )
