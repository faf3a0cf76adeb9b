"""Sites for felled trees that name none, but have coordinates.

The inputs that a model's atlas gives each tree, and what to tell the user of its place.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import scipy  # it imports spatial on first use, which most runs never come to
from scipy import sparse

from ...findings import Findings, Option, count, naming
from ...labels import by_code, in_parts, kinds_of
from ...model.atlas import Atlas
from ...model.graph import Model
from ...tables.coordinates import COLUMNS, distinct_places, in_space, read_coordinates
from ...tables.table import Table
from ...taxonomy.names import taxa
from .groups import LOCAL
from .sample import measured

SAME_SITE_KM, WIDE_KM = 5, 50
NEAR = "near "  # starts the name of such a site


def with_located_sites(table: Table, findings: Findings, held: Iterable[pd.DataFrame | None] = ()) -> Table:
    """Trees that are linked by steps of 5 km or less are one site, also with a fit's `held` rows that named none.

    If all are one site, they stay a sample of one forest.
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
    own = [*earlier["site"], *(f"{NEAR}{latitude:.2f}, {longitude:.2f}" for latitude, longitude in places)]
    names = pd.Series(own, dtype=object).groupby(site).transform("first").to_numpy()[len(earlier) :]
    whose = "Its coordinates and the fit's" if len(earlier) else "Its coordinates"
    findings.notice(f"{table.name} names no site. {whose} show {n_sites:,}, over {SAME_SITE_KM} km apart.")
    return table.with_columns(site=np.array([*names, None], object)[position])


def warn_of_far_namesakes(
    sites: pd.Categorical, coordinates: np.ndarray, felled: pd.DataFrame, findings: Findings
) -> None:
    """Sites match by name, and many a site is called 1. `felled` is from `located_rows`."""
    distances = {}
    for site, theirs in felled[felled["site"].isin(sites.categories) & ~is_unnamed(felled)].groupby("site"):
        if len(places := distinct_places(coordinates[sites == site])[0]):
            tree = scipy.spatial.KDTree(in_space(theirs[list(COLUMNS)].to_numpy()))
            distances[site] = tree.query(in_space(places))[0].min()
    if far := [site for site, distance in distances.items() if distance > WIDE_KM]:
        findings.warn(
            f"{naming('Site', far, 'is')} taken to be the fit's own, whose trees stood over {WIDE_KM} km away. If it "
            "is another forest, the result is biased and the interval too narrow: give the site another name."
        )


def located_rows(held: Iterable[pd.DataFrame | None]) -> pd.DataFrame:
    """The distinct sites and places among a fit's rows."""
    columns = ["site", *COLUMNS]
    tables = [rows[columns] for rows in held if rows is not None and set(columns) <= set(rows)]
    return pd.concat(tables).dropna().drop_duplicates() if tables else pd.DataFrame(columns=columns, dtype=object)


def is_unnamed(rows: pd.DataFrame) -> np.ndarray:
    return np.array([site == LOCAL or site.startswith(NEAR) for site in rows["site"]], bool)


_ZONE = "in_tropics"
_CHECK = "Look for a lost minus sign, or a latitude and a longitude that are swapped."
_REAL_SHARE, _NEARLY_ALL = 0.02, 0.8  # of the trees


def look_up(
    model: Model, table: Table, coordinates: np.ndarray, findings: Findings, is_settled: np.ndarray | bool = False
) -> dict[str, np.ndarray]:
    """`coordinates` is (trees, 2), with NaN where they are not known. A value that the table has is kept.

    No coordinates are asked for the trees that are `is_settled`.
    """
    if (atlas := model.atlas) is None or not len(table):
        return {}
    cells, rows = _cells(atlas, coordinates), _rows(atlas, table)
    found = atlas.values(cells, rows)
    _describe(atlas, table, ~np.isnan(coordinates[:, 0]), cells, rows, found[_ZONE], findings)
    if (is_unplaced := np.isnan(coordinates[:, 0]) & np.logical_not(is_settled)).any():
        _ask_for_coordinates(atlas, table, is_unplaced, (cells < 0).all() and (rows < 0).all(), found[_ZONE], findings)
    for name in (name for name in model.looked_up if name in table):
        given = measured(table, model.quantities[name])
        found[name] = np.where(np.isnan(given), found[name], given)
        findings.notice(f"{table.name} has a column '{table.header(name)}', which is used in place of the fit's value.")
    return {name: found[name] for name in model.looked_up}


def _cells(atlas: Atlas, coordinates: np.ndarray) -> np.ndarray:
    cells = np.full(len(coordinates), -1, np.int32)
    for rows in in_parts(len(cells)):
        if not np.isnan(coordinates[rows, 0]).all():
            cells[rows] = atlas.cells(coordinates[rows])
    return cells


def _rows(atlas: Atlas, table: Table) -> np.ndarray:
    found = taxa(table, set(atlas.taxa.index))
    kind, first = kinds_of(np.zeros(len(table), np.int8), *(labels.codes for labels in found.values()))
    return by_code(
        atlas.rows({rank: labels[first] for rank, labels in found.items()}, len(first)).astype(np.int32), kind
    )


def _describe(
    atlas: Atlas,
    table: Table,
    is_located: np.ndarray,
    cells: np.ndarray,
    rows: np.ndarray,
    zone: np.ndarray,
    findings: Findings,
) -> None:
    if (at_sea := is_located & (cells < 0)).any():
        findings.warn(
            f"{table.name}: the coordinates of {_these(table, at_sea)} are far from any land on the fit's map, so the "
            f"climate is judged from names. {_CHECK}"
        )
    if (is_novel := (cells >= 0) & atlas.is_novel.ravel()[cells]).any():
        say = findings.warn if is_novel.mean() >= _REAL_SHARE else findings.add
        say(
            f"{table.name}: the climate at the coordinates of {_these(table, is_novel)} is outside those of the "
            "fit's data. Predicted heights get a wider interval there, but may still be far off: measure some. If the "
            "place is not where you expect, check the coordinates."
        )
    if (is_checked := (cells >= 0) & (rows >= 0)).any():
        by_name = atlas.taxa[_ZONE].to_numpy()[rows]
        disagrees = np.abs(by_name - zone)[is_checked] > _NEARLY_ALL
        if disagrees.mean() > _NEARLY_ALL:
            where, whose = ("in", "temperate") if zone[is_checked].mean() > 0.5 else ("outside", "tropical")
            findings.warn(
                f"{table.name}: the place is {where} the tropics, but the species are {whose} ones. The place is "
                f"used. If it is wrong, check the coordinates, and those of any felled trees of this site. {_CHECK}"
            )


def _ask_for_coordinates(
    atlas: Atlas, table: Table, trees: np.ndarray, is_blind: np.bool_, zone: np.ndarray, findings: Findings
) -> None:
    has_one_zone = atlas.taxa[_ZONE].nunique() == 1
    advice = f"Give the columns latitude and longitude, or for standing trees {Option('location', 'LAT,LON')}."
    if is_blind and not has_one_zone and not atlas.amid:
        findings.warn(
            f"{table.name} has no coordinates and no known names, so its trees are taken as tropical. {advice}"
        )
        return
    tropical = "" if has_one_zone else f", by which they are {zone[trees].mean():.0%} tropical"
    findings.notice(
        f"{table.name}: with no coordinates, the climate of {_these(table, trees)} is judged from their "
        f"names{tropical}. {advice}"
    )


def _these(table: Table, trees: np.ndarray) -> str:
    return "the trees" if trees.all() else f"{count(trees.sum(), 'tree')} ({table.rows(trees)})"
