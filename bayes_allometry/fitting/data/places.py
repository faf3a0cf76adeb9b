"""What the coordinates of trees tell a model.

They give sites to felled trees that name none, show when two sites only share a name, and say where to look up the
inputs that a model's atlas holds, such as the expected height at a place.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import scipy  # it imports spatial on first use, which most runs never come to
from scipy import sparse

from ...findings import Findings, threshold
from ...labels import by_code, in_parts, kinds_of
from ...model.atlas import Atlas
from ...model.graph import Model
from ...tables.coordinates import COLUMNS, distinct_places, in_space, read_coordinates
from ...tables.table import Table
from ...taxonomy.names import taxa
from .groups import LOCAL
from .sample import measured

SAME_SITE_KM = 5  # trees this close are of one site
WIDE_KM = 50  # and trees this far apart can hardly be
_NEAR = "near "  # starts the name of a site that was found from coordinates
_ZONE = "in_tropics"  # the atlas's measure, from 0 to 1, of how tropical a place or a taxon is


def with_located_sites(table: Table, findings: Findings, held: Iterable[pd.DataFrame | None] = ()) -> Table:
    """Give sites to a table that names none: trees that are linked by steps of `SAME_SITE_KM` or less are one.

    `held` are the rows of a fit, whose unnamed sites the new trees may join. If all are one site, they stay unnamed,
    as a sample of one forest.
    """
    if not table.labels("site").isna().all():
        return table
    places, position = distinct_places(read_coordinates(table, findings))
    if not len(places):
        return table
    earlier = located_rows(held).loc[is_unnamed]
    every = np.concatenate([earlier[list(COLUMNS)].to_numpy(float), places])
    links = scipy.spatial.KDTree(in_space(every)).query_pairs(SAME_SITE_KM, output_type="ndarray")
    graph = sparse.csr_array((np.ones(len(links)), tuple(links.T)), (len(every), len(every)))
    n_sites, site = sparse.csgraph.connected_components(graph, directed=False)
    if n_sites < 2 and set(earlier["site"]) <= {LOCAL}:
        return table
    own = [*earlier["site"], *(f"{_NEAR}{latitude:.2f}, {longitude:.2f}" for latitude, longitude in places)]
    names = pd.Series(own, dtype=object).groupby(site).transform("first").to_numpy()[len(earlier) :]
    findings.add(
        "sites-from-coordinates", table=table.name, n_sites=n_sites, km=SAME_SITE_KM, with_fit=len(earlier) > 0
    )
    return table.with_columns(site=np.array([*names, None], object)[position])


def warn_of_far_namesakes(
    sites: pd.Categorical, coordinates: np.ndarray, felled: pd.DataFrame, findings: Findings
) -> None:
    """Warn of sites that are far from the fit's site of the same name. `felled` is from `located_rows`.

    Sites are matched by name, and many a site is called 1.
    """
    far = []
    for site, theirs in felled[felled["site"].isin(sites.categories) & ~is_unnamed(felled)].groupby("site"):
        places = distinct_places(coordinates[sites == site])[0]
        if len(places):
            distances = scipy.spatial.KDTree(in_space(theirs[list(COLUMNS)].to_numpy())).query(in_space(places))[0]
            if distances.min() > WIDE_KM:
                far.append(site)
    if far:
        findings.add("site-far-from-namesake", sites=far, km=WIDE_KM)


def located_rows(held: Iterable[pd.DataFrame | None]) -> pd.DataFrame:
    """Return the distinct sites and places among a fit's rows."""
    columns = ["site", *COLUMNS]
    tables = [rows[columns] for rows in held if rows is not None and set(columns) <= set(rows)]
    return pd.concat(tables).dropna().drop_duplicates() if tables else pd.DataFrame(columns=columns, dtype=object)


def is_unnamed(rows: pd.DataFrame) -> np.ndarray:
    """Mark those of a fit's rows whose table gave their site no name."""
    return np.array([site == LOCAL or site.startswith(_NEAR) for site in rows["site"]], bool)


def look_up(
    model: Model, table: Table, coordinates: np.ndarray, findings: Findings, is_settled: np.ndarray | bool = False
) -> dict[str, np.ndarray]:
    """Return each tree's value of the inputs that the model's atlas gives. A value that the table has is kept.

    `coordinates` is (trees, 2), with NaN where they are not known. None are asked for the trees that are `is_settled`.
    """
    atlas = model.atlas
    if atlas is None or not len(table):
        return {}
    cells = _map_cells(atlas, coordinates)
    taxon_rows = _taxon_rows(atlas, table)
    found = atlas.values(cells, taxon_rows)

    is_located = ~np.isnan(coordinates[:, 0])
    _check_places(atlas, table, is_located, cells, findings)
    _check_species_suit_place(atlas, table, cells, taxon_rows, found[_ZONE], findings)
    is_unplaced = ~is_located & np.logical_not(is_settled)
    if is_unplaced.any():
        has_one_zone = atlas.taxa[_ZONE].nunique() == 1
        nothing_is_known = (cells < 0).all() and (taxon_rows < 0).all() and not atlas.amid
        if nothing_is_known and not has_one_zone:
            findings.add("climate-unknown", table=table.name)
        else:
            share = None if has_one_zone else found[_ZONE][is_unplaced].mean()
            findings.add("climate-from-names", **_these_trees(table, is_unplaced), tropical_share=share)

    for name in model.looked_up:
        if name in table:
            given = measured(table, model.quantities[name])
            found[name] = np.where(np.isnan(given), found[name], given)
            findings.add("column-replaces-atlas", **table.at(None, name))
    return {name: found[name] for name in model.looked_up}


def _map_cells(atlas: Atlas, coordinates: np.ndarray) -> np.ndarray:
    """Apply `Atlas.cells` to a few rows at a time, to save memory."""
    cells = np.full(len(coordinates), -1, np.int32)
    for rows in in_parts(len(cells)):
        if not np.isnan(coordinates[rows, 0]).all():
            cells[rows] = atlas.cells(coordinates[rows])
    return cells


def _taxon_rows(atlas: Atlas, table: Table) -> np.ndarray:
    """Apply `Atlas.rows` once for each distinct taxon, and give each tree the result."""
    ranks = taxa(table, set(atlas.taxa.index))
    taxon, first_tree = kinds_of(np.zeros(len(table), np.int8), *(labels.codes for labels in ranks.values()))
    rows = atlas.rows({rank: labels[first_tree] for rank, labels in ranks.items()}, len(first_tree))
    return by_code(rows.astype(np.int32), taxon)


def _check_places(atlas: Atlas, table: Table, is_located: np.ndarray, cells: np.ndarray, findings: Findings) -> None:
    is_at_sea = is_located & (cells < 0)
    if is_at_sea.any():
        findings.add("coordinates-at-sea", **_these_trees(table, is_at_sea))
    is_novel = (cells >= 0) & atlas.is_novel.ravel()[cells]
    if is_novel.any():
        level = "warning" if is_novel.mean() >= threshold("climate-outside-data", "share") else "note"
        findings.add("climate-outside-data", level=level, **_these_trees(table, is_novel))


def _check_species_suit_place(
    atlas: Atlas, table: Table, cells: np.ndarray, taxon_rows: np.ndarray, zone: np.ndarray, findings: Findings
) -> None:
    has_both = (cells >= 0) & (taxon_rows >= 0)
    if not has_both.any():
        return
    zone_of_name = atlas.taxa[_ZONE].to_numpy()[taxon_rows]
    disagrees = np.abs(zone_of_name - zone)[has_both] > threshold("place-and-species-disagree", "difference")
    if disagrees.mean() > threshold("place-and-species-disagree", "share"):
        findings.add("place-and-species-disagree", table=table.name, is_tropical=zone[has_both].mean() > 0.5)


def _these_trees(table: Table, mask: np.ndarray) -> dict[str, Any]:
    """Return the place of a finding about some trees. It lists no rows if it is about them all."""
    return {**table.at(None if mask.all() else mask), "n_trees": mask.sum()}
