"""Standing trees that have coordinates share the error of a site by how far apart they stand (`fitting.distance`).

`TreeList.places` holds each tree's 'coordinates', to the nearest hundred metres. Once sites are shared so, it also has
the key of the 'site' that the tree named.

The levels of one grouping that some trees are in, and the keys of their noise.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..engine.noise import combine_keys, keys_of
from ..findings import Findings, count
from ..fitting.data.groups import ANONYMOUS, LOCAL, OWN_STUDY
from ..fitting.data.places import SAME_SITE_KM, WIDE_KM, is_unnamed
from ..fitting.distance import GRIDS_OF_A_SIZE, cell_keys
from ..fitting.fitted_model import FittedModel
from ..labels import by_code, compacted, kinds_of
from ..model.graph import is_of_place, parts_of
from ..tables.coordinates import COLUMNS, distinct_places, in_space, span_km
from ..tables.table import relabel, same_label
from .tree_list import NOT_NAMED, TreeList, is_seen, replaced

PLACE = f"{ANONYMOUS}@"  # in the name of each level that is drawn by distance


@dataclass(frozen=True)
class Field:
    """Levels whose noise is a weighted sum over the cells of several grids, as in `fitting.distance`."""

    levels: np.ndarray  # their positions among all the levels
    keys: np.ndarray  # of the distinct cells
    cells: np.ndarray  # (levels, grids) positions in `keys`


@dataclass(frozen=True)
class Levels:
    keys: np.ndarray  # of their noise
    names: np.ndarray  # None for a tree that is a group of its own
    of_tree: np.ndarray
    field: Field | None

    def scores(self, noise: Callable[[np.ndarray, bool], np.ndarray], weights: np.ndarray) -> np.ndarray:
        """(levels, draws) standard normals. `noise` gives them for keys, and is told if those are of cells."""
        if self.field is None:
            return noise(self.keys, False)
        of_cells = noise(self.field.keys, True)
        summed = sum(float(w) * of_cells[cells] for w, cells in zip(weights, self.field.cells.T, strict=True))
        if len(self.field.levels) == len(self.keys):
            return np.asarray(summed)
        scores = noise(self.keys, False).copy()
        scores[self.field.levels] = summed
        return scores


def levels_of(
    grouping: str, labels: Mapping[str, np.ndarray], tree_keys: np.ndarray, places: Mapping[str, np.ndarray]
) -> Levels:
    codes, names = pd.factorize(labels[grouping])
    field = None
    if "site" in places and is_of_place(grouping) and len(located := np.flatnonzero(is_by_distance(names))):
        example = np.zeros(len(names) + 1, int)
        example[codes] = np.arange(len(codes))
        field = _field(grouping, located, example[located], labels, places)
    alone = np.flatnonzero(codes < 0)
    codes[alone] = len(names) + np.arange(len(alone))
    keys = np.concatenate([keys_of_levels(names), tree_keys[alone]])
    return Levels(keys, np.concatenate([names, np.full(len(alone), None)]), codes, field)


def keys_of_levels(names: pd.Index | np.ndarray) -> np.ndarray:
    """A site that is a study of its own has one key for both, so that their draws are stratified together."""
    texts = pd.Index(names, dtype="str")
    return keys_of(texts.str.removesuffix(OWN_STUDY) if texts.str.endswith(OWN_STUDY).any() else texts)


def is_by_distance(names: pd.Index | np.ndarray) -> np.ndarray:
    return np.asarray(pd.Index(names, dtype="str").str.contains(PLACE, regex=False), bool)


def keys_of_cells(grouping: str, coordinates: np.ndarray, sites: np.ndarray, parts: Sequence[np.ndarray]) -> np.ndarray:
    """(trees, grids), from the keys of their sites, and of the other parts of an interaction.

    As in a harvest, sites with different names never share the smallest cells.
    """
    is_new = np.append(True, (coordinates[1:] != coordinates[:-1]).any(axis=1))
    cells = cell_keys(np.nan_to_num(coordinates[is_new]))[np.cumsum(is_new) - 1]
    own = np.zeros(cells.shape, np.uint64)
    own[:, :GRIDS_OF_A_SIZE] = 0 if grouping == "region" else sites[:, None]
    keys = combine_keys(cells.ravel(), own.ravel())
    for part in parts:
        keys = combine_keys(keys, np.repeat(part, cells.shape[1]))
    return keys.reshape(cells.shape)


def _field(
    grouping: str,
    levels: np.ndarray,
    trees: np.ndarray,
    labels: Mapping[str, np.ndarray],
    places: Mapping[str, np.ndarray],
) -> Field:
    """From one tree of each level."""
    parts = [keys_of(labels[part][trees]) for part in parts_of(grouping)[1:]]
    keys = keys_of_cells(grouping, places["coordinates"][trees], places["site"][trees], parts)
    distinct, position = np.unique(keys, return_inverse=True)
    return Field(levels, distinct, position.reshape(keys.shape))


_CONTINENT_KM = 5000


def with_sites_of_felled_trees(fit: FittedModel, trees: TreeList, felled: pd.DataFrame, findings: Findings) -> TreeList:
    """Felled trees that named no site speak for the unnamed standing trees near them, and for no others."""
    sites, coordinates = trees.groups["site"], trees.places["coordinates"]
    unnamed = sites.isin([LOCAL, NOT_NAMED]) & ~np.isnan(coordinates[:, 0])
    felled = felled.loc[is_unnamed]
    is_anywhere = LOCAL in fit.lineage["site"] and LOCAL not in set(felled["site"])
    if not unnamed.any() or (felled.empty and not is_anywhere):
        return trees
    places, position = distinct_places(coordinates, unnamed)
    if is_anywhere and (span := span_km(places)) > WIDE_KM:
        findings.warn(
            f"The felled trees of the site '{LOCAL}' are taken to speak for the whole inventory, which spans "
            f"{span:,.0f} km. Unless they were picked from all over it, the interval is too narrow: give them a "
            "latitude and a longitude, and fit again."
        )
    if felled.empty:
        return trees
    from scipy.spatial import KDTree  # slow to import, and most runs never come here

    distance, nearest = KDTree(in_space(felled[list(COLUMNS)].to_numpy())).query(in_space(places))
    is_near = distance <= SAME_SITE_KM
    names = np.where(is_near, felled["site"].to_numpy(object)[nearest], LOCAL if is_anywhere else NOT_NAMED)
    findings.notice(
        f"{is_near[position[unnamed]].sum():,} of {count(len(trees), 'tree')} stand within {SAME_SITE_KM} km of felled "
        "trees, and share their site. To make any others share it, name the site alike in both tables."
    )
    regions = [fit.lineage["site"].get(name, NOT_NAMED) for name in names]
    moved = {"site": relabel(position, list(names)), "region": relabel(position, [*regions])}
    return trees.regrouped(fit, {g: replaced(trees.groups[g], unnamed, moved[g]) for g in moved if g in trees.groups})


def shared_by_distance(
    fit: FittedModel, trees: TreeList, findings: Findings, among: np.ndarray | None = None
) -> TreeList:
    """Each place becomes a site and a region, unless the fit has seen the tree's own.

    If the trees are a part of an inventory, `among` has the places of all its new sites.
    """
    if not trees.places:
        return trees
    sites, coordinates = trees.groups["site"], trees.places["coordinates"]
    is_new = ~is_seen(fit, "site", sites)
    places, position = distinct_places(coordinates, is_new)
    effects = (effect for equation in fit.equations.values() for effect in equation.effects)
    among = places if among is None else among
    if len(among) < 2 or not any(is_of_place(e.grouping) and e.spread is not None for e in effects):
        return trees
    points = in_space(among)
    places = np.vstack([places, among[np.argmin(np.linalg.norm(points - points.mean(axis=0), axis=1))]])
    if (lacking := is_new & (position < 0)).any():
        position[lacking] = len(places) - 1
        findings.notice(f"No coordinates are given for {count(lacking.sum(), 'tree')}, taken to stand amid the others.")
    describe_places(among, findings, _widest_plot_km(trees) if "plot" in trees.table else 0)
    # Places in the same cell of every grid are one level.
    alike = _positions_among_distinct(cell_keys(places))
    codes, first = kinds_of(by_code(alike.astype(np.int32), position), sites.codes)
    pairs = alike[position[first]] * len(sites.categories) + sites.codes[first]
    labels = relabel(codes, [f"{PLACE}{pair}" for pair in pairs.tolist()])
    moved = {"site": replaced(sites, is_new, labels)}
    if (regions := trees.groups.get("region")) is not None:
        moved["region"] = replaced(regions, is_new & ~is_seen(fit, "region", regions), labels)
    trees, named = trees.regrouped(fit, moved), compacted(by_code(keys_of(sites.categories), sites.codes))
    if lacking.any() or not is_new.all():
        coordinates = by_code(places, position)
    return replace(trees, places={"coordinates": coordinates, "site": named})


def _positions_among_distinct(rows: np.ndarray) -> np.ndarray:
    """In sorted order, as np.unique gives them far more slowly."""
    order, positions = np.lexsort(rows.T[::-1]), np.empty(len(rows), int)
    positions[order] = np.cumsum(np.append(False, np.diff(rows[order], axis=0).any(axis=1)))
    return positions


def describe_places(places: np.ndarray, findings: Findings, widest: float = 0) -> None:
    """Wrong coordinates scatter the plots, which narrows the interval."""
    span = span_km(places)
    findings.notice(
        f"Trees share the error of a site by how far apart they stand: {count(len(places), 'place')}, over about "
        f"{span:,.{0 if span > 10 else 1}f} km."
    )
    if span > _CONTINENT_KM or widest > WIDE_KM:
        what = f"one plot spans {widest:,.0f} km" if widest > WIDE_KM else f"the inventory spans {span:,.0f} km"
        findings.warn(
            f"By its coordinates, {what}. If that is wrong, the interval is too narrow. Look for a lost minus sign, "
            "a latitude and a longitude that are swapped, or metres in place of degrees."
        )


def _widest_plot_km(trees: TreeList) -> float:
    coordinates, plots = trees.places["coordinates"], trees.plots.codes
    is_other = np.append(True, np.any([column[1:] != column[:-1] for column in (plots, *coordinates.T)], axis=0))
    points = pd.DataFrame(in_space(coordinates[is_other])).groupby(plots[is_other])
    return float(np.nan_to_num(np.linalg.norm(points.max() - points.min(), axis=1)).max())


def as_one_site(fit: FittedModel, trees: TreeList, rows: np.ndarray) -> TreeList:
    """These trees as one new site in one new region."""
    new = same_label(NOT_NAMED, len(trees))
    return trees.regrouped(
        fit, {g: replaced(trees.groups[g], rows, new) for g in ("site", "region") if g in trees.groups}
    )
