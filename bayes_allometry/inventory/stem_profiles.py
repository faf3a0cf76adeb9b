"""Stem profiles: diameters along each stem, turned into volumes and volume ratios."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..findings import Findings, InputError, Option, count, listing, naming
from ..tables.table import Table
from ..tables.units import UNITS, split_unit
from ..taxonomy.names import tidy_species

_OF_SECTIONS = ("section_height", "dob", "dib", "ratio_ob", "ratio_ib")
_VOLUMES = {"dob": ("stem_volume", "ratio_ob"), "dib": ("stem_wood_volume", "ratio_ib")}
_FEWEST_SECTIONS = 3
M = UNITS["m"]


def is_profile(table: Table) -> bool:
    return table.column_of("section_height", M) is not None


def with_profiles_joined(tables: list[Table], findings: Findings) -> list[Table]:
    """Each profile table's trees are put in a table of whole trees, once each, with their volumes."""
    whole, profiles = [t for t in tables if not is_profile(t)], []
    for table in filter(is_profile, tables):
        tags = table.complete_labels("tree", "says which sections are of one stem")
        partner = _partner(table, tags, whole, findings)
        position = np.full(len(tags.categories), -1)
        if partner is not None:
            position = _positions(whole[partner], tags.categories)
            table = _with_columns_of(table, whole[partner], position[tags.codes])
        table, volumes = _integrate(table, tags, findings)
        trees = _with_volumes(_one_row_each(table, tags), volumes)
        if partner is not None:
            rows = np.full(len(whole[partner]), -1)
            rows[position[position >= 0]] = np.flatnonzero(position >= 0)
            whole[partner] = _with_columns_of(whole[partner], trees, rows)
        whole += [trees.take(np.flatnonzero(position < 0))] if (position < 0).any() else []
        profiles.append(table)
    return whole + profiles


def _positions(table: Table, tags: pd.Index) -> np.ndarray:
    own = pd.Series(np.asarray(table.labels("tree"))).dropna().drop_duplicates(keep=False)
    return np.append(own.index, -1)[pd.Index(own).get_indexer(tags)]


def _partner(profile: Table, tags: pd.Categorical, whole: list[Table], findings: Findings) -> int | None:
    """The table that has the same trees. Many number theirs from 1, so sizes and species must agree too."""
    found = []
    for i, table in enumerate(whole):
        position = _positions(table, tags.categories)[tags.codes]
        if not (shared := position >= 0).any():
            continue
        sizes = [
            profile.measure(size, M)[shared] / table.measure(size, M)[position[shared]] for size in ("dbh", "height")
        ]
        species = [np.asarray(tidy_species(t))[rows] for t, rows in ((profile, shared), (table, position[shared]))]
        differs = (np.abs(np.array(sizes) - 1) > 0.05).any(axis=0) | (
            (species[0] != species[1]) & pd.notna(species).all(axis=0)
        )
        if differs.mean() > 0.1:
            findings.add(
                f"{profile.name} is not joined to {table.name}: their trees share tags but differ in size or species."
            )
        else:
            found.append(i)
    if len(found) > 1:
        raise InputError(
            f"The trees of {profile.name} could be those of {listing(whole[i].name for i in found)}. "
            f"Set the others' tags aside with {Option('map', {'TABLE:tree': 'tag'})}."
        )
    if found:
        findings.add(
            f"{profile.name} is joined to {whole[found[0]].name} on 'tree'. A stated volume wins over a derived one."
        )
    return found[0] if found else None


def _with_columns_of(table: Table, other: Table, rows: np.ndarray) -> Table:
    """Fill what the table lacks from the other's `rows`, where those are not -1."""
    added = {}
    for column in other.columns:
        stem, unit = split_unit(column)
        own = table.column_of(stem, unit) if unit.symbol else (column, unit) if column in table else None
        if unit.symbol:
            name, unit = own or (column, unit)
            mine = table.measure(stem, unit)
            theirs = np.append(other.measure(stem, unit), np.nan)[rows]
            added[name] = np.where(np.isnan(mine), theirs, mine)
        elif own is None:
            added[column] = other.frame[column].reset_index(drop=True).reindex(rows).to_numpy()
    return replace(table.with_columns(**added), predictors_only=table.predictors_only | other.predictors_only)


def _one_row_each(profile: Table, tags: pd.Categorical) -> Table:
    for size in ("dbh", "height"):
        values = pd.Series(profile.measure(size, M)).groupby(tags.codes)
        if (mixed := (values.transform("max") > values.transform("min")).to_numpy()).any():
            raise profile.error(
                mixed,
                f"{naming('tree', tags[mixed].unique(), 'has')} more than one {size}",
                "Give each stem a tag of its own.",
            )
    columns = [column for column in profile.columns if split_unit(column)[0] not in _OF_SECTIONS]
    cells = profile.frame[columns].mask(
        pd.DataFrame({c: profile.labels(c).isna() for c in columns}, profile.frame.index)
    )
    first = profile.frame.index[np.unique(tags.codes, return_index=True)[1]]
    return replace(profile, frame=cells.groupby(tags.codes).first().set_axis(first))


def _with_volumes(trees: Table, volumes: dict[str, np.ndarray]) -> Table:
    derived = Table(trees.name, pd.DataFrame({f"{name}_m3": values for name, values in volumes.items()}))
    return _with_columns_of(trees, derived, np.arange(len(trees))) if volumes else trees


def _integrate(profile: Table, tags: pd.Categorical, findings: Findings) -> tuple[Table, dict[str, np.ndarray]]:
    """Smalian's formula between sections, a cylinder below the lowest, and a cone from the highest to the tip."""
    at, tree = profile.measure("section_height", M), tags.codes
    height = pd.Series(profile.measure("height", M)).groupby(tree).transform("max").to_numpy()
    if (bad := (at < 0) | (at > height * (1 + 1e-6))).any():
        raise profile.error(
            bad,
            "the section is below the ground or above the tree's height",
            f"Correct it, or leave the tree out with {Option('where')}.",
        )
    diameters = {name: profile.measure(name, M) for name in _VOLUMES}
    if (bad := np.any([values < 0 for values in diameters.values()], axis=0)).any():
        raise profile.error(bad, "a diameter is negative", "Correct it, or leave it blank.")
    if (swapped := diameters["dib"] > diameters["dob"]).any():
        findings.warn(f"{profile.name}, {profile.rows(swapped)}: dib is above dob. The values are used as they are.")
    volumes, ratios = {}, {}
    for name, (volume, ratio) in _VOLUMES.items():
        if np.isnan(diameters[name]).all():
            continue
        sections = pd.DataFrame({"tree": tree, "at": at, "area": np.pi / 4 * diameters[name] ** 2, "height": height})
        sections = sections.dropna().sort_values(["tree", "at"])
        sections = sections[sections.groupby("tree")["at"].transform("nunique") >= _FEWEST_SECTIONS]
        below = sections.groupby("tree")[["at", "area"]].shift().fillna({"at": 0, "area": sections["area"]})
        sections["volume"] = (
            ((sections["at"] - below["at"]) * (sections["area"] + below["area"]) / 2).groupby(sections["tree"]).cumsum()
        )
        top = sections.groupby("tree").last()
        total = top["volume"] + top["area"] * (top["height"] - top["at"]) / 3
        volumes[volume] = total.reindex(range(len(tags.categories))).to_numpy()
        # At the ground and the tip the ratio is 0 or 1 by definition, and says nothing.
        inside = (sections["at"] > 0) & (sections["at"] < sections["height"])
        derived = (sections["volume"] / sections["tree"].map(total))[inside].reindex(range(len(profile))).to_numpy()
        stated = profile.numbers(ratio) if ratio in profile else derived
        ratios[ratio] = np.where(np.isnan(stated), derived, stated)
        lacking = len(tags.categories) - len(total)
        why = (
            f" {lacking:,} more have no height, or under {_FEWEST_SECTIONS} sections with a {name}." if lacking else ""
        )
        findings.add(
            f"{profile.name} gives {volume} and {ratio} for {count(len(total), 'stem')}, from the ground to the "
            f"tip.{why}"
        )
    if len(volumes) == 2:
        bark = volumes["stem_volume"] - volumes["stem_wood_volume"]
        if (bark <= 0).any():
            findings.warn(
                f"{profile.name} gives no bark volume for {listing(tags.categories[bark <= 0])}: it would be zero or "
                "less."
            )
        volumes["stem_bark_volume"] = np.where(bark > 0, bark, np.nan)
    return profile.with_columns(**ratios), volumes
