"""A map of the expected height curve and its uncertainty, from the climate.

With d = log(dbh / 20), the heights are fitted by the linear mixed model

    log H = level(x) + slope(x) d + the curve and the effects that `world.toml` has too + residual

`level` and `slope` are linear in the terms of `_climate_terms`. Water limits height only where it is warm. Sites and
regions differ more there, and more still where it is dry: `spread` is the SD that this adds. The variances are those
of maximum likelihood.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, sparse
from scipy.spatial import KDTree

from bayes_allometry.fitting.linear_mixed import LinearMixedModel
from bayes_allometry.tables.coordinates import in_space

from .sources import DATA, PLACE
from .tables import is_conifer

LEVEL_TERMS = ("tropics", "tropical seasons", "temperate seasons", "cold", "water")
_SHARED = ("one", "d", "d2", "conifer", "conifer d", *LEVEL_TERMS, "water d")
_OF_CLIMATE = (("site", "warm"), ("region", "warm"), ("site", "dry"))
_EFFECTS = (
    *_OF_CLIMATE,
    *((grouping, "one") for grouping in ("region", "study", "site", "genus", "species", "site:species")),
    *(("site", "d"), ("species", "d"), ("site", "d2")),
)
_COAST_KM = 120  # The grid lacks small islands, and cells that are mostly sea
# Climates are compared in steps of 5 degrees C, and of 0.5 in the logs of the rainfall and of the seasons' range.
_STEPS = np.array([5, 0.5, 0.5])
# Beyond one step from every site, each further step adds about the SD between sites, for two steps at most.
_SD_OF_A_STEP = 0.2
_MOST_STEPS = 2


@cache
def climate() -> pd.DataFrame:
    """Every cell of the grid from its north-west corner. One near the coast has the climate of the nearest land."""
    cells = xr.open_dataset(DATA / "climate/w5e5_bioclim.nc").to_dataframe().reset_index()
    land, points = cells["bio1"].notna().to_numpy(), in_space(cells[["lat", "lon"]].to_numpy())
    distance, nearest = KDTree(points[land]).query(points)
    filled = cells[land].iloc[nearest].reset_index(drop=True).assign(lat=cells["lat"], lon=cells["lon"])
    return filled[distance <= _COAST_KM].reindex(cells.index)


def cells_of(trees: pd.DataFrame) -> np.ndarray:
    """A site with no coordinates gets those of its study's middle, if that has any. Otherwise its cell is -1."""
    place = trees[PLACE].fillna(trees.groupby("study")[PLACE].transform("median"))
    cell = ((90 - place["latitude"]) // 0.5) * 720 + (place["longitude"] + 180) // 0.5
    return cell.fillna(-1).to_numpy(int)


def _climate_terms() -> pd.DataFrame:
    cells = climate()
    tropics = ((30 - cells["lat"].abs()) / 5).clip(0, 1)
    seasons = np.log(cells["bio4"].clip(lower=10) / 300)
    warm = ((cells["bio1"] - 5) / 10).clip(0, 1)
    # De Martonne's index of aridity, above 60 of which more rain adds nothing.
    water = warm * np.log((cells["bio12"] / (cells["bio1"].clip(lower=0) + 10)).clip(0.1, 60) / 40)
    terms = {"tropics": tropics, "tropical seasons": tropics * seasons, "temperate seasons": (1 - tropics) * seasons}
    return pd.DataFrame(terms | {"cold": (cells["bio1"] - 5).clip(upper=0) / 10, "water": water, "warm": warm})


@dataclass(frozen=True)
class HeightMap:
    """The map's values in every cell of the grid. They are NaN at sea."""

    layers: pd.DataFrame  # the four inputs of the model that belong to a place
    error: np.ndarray  # the posterior SD of map_level

    def with_doubts(self, sampled: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
        """The layers for new places, and whether each cell's climate is unlike those of the `sampled` cells."""
        cells = climate().dropna()
        points = np.column_stack([cells["bio1"], np.log(cells[["bio12", "bio4"]].clip(lower=10))]) / _STEPS
        steps = pd.Series(KDTree(points[cells.index.isin(sampled)]).query(points)[0], cells.index)
        beyond = (steps - 1).clip(0, _MOST_STEPS).reindex(self.layers.index)
        spread = np.sqrt(self.layers["map_spread"] ** 2 + self.error**2 + (_SD_OF_A_STEP * beyond) ** 2)
        return self.layers.assign(map_spread=spread), (beyond > 0).to_numpy()


def fit_height_map(heights: pd.DataFrame) -> HeightMap:
    """Fit the mixed model to the heights that have a place, and work it out for every cell."""
    cells = cells_of(heights)
    trees, terms = heights[cells >= 0].reset_index(drop=True), _climate_terms()
    # The map goes no further than the data in any term, and its level is 0 at the average site.
    sampled = terms.loc[np.unique(cells[cells >= 0])]
    terms = terms.clip(sampled.min(), sampled.max(), axis=1)
    terms["dry"] = np.sqrt(-terms["water"].clip(upper=0))
    centred = terms[list(LEVEL_TERMS)] - sampled[list(LEVEL_TERMS)].mean()
    d, conifer = np.log(trees["dbh_cm"] / 20), is_conifer(trees["family"])
    x = terms.assign(**centred).loc[cells[cells >= 0]].reset_index(drop=True)
    x = x.assign(one=1.0, d=d, d2=d**2, conifer=conifer, **{"conifer d": conifer * d, "water d": x["water"] * d})
    design, term = _design(trees, x)
    # As in the final fit, small trees and tropical ones scatter more.
    scatter = np.exp(-0.2 * d + 0.2 * terms["tropics"].to_numpy()[cells[cells >= 0]])
    y = np.log(trees["height_m"].to_numpy())
    model = LinearMixedModel(design, scatter.to_numpy() ** -2.0, y, len(y))

    def sds(point: np.ndarray) -> tuple[float, np.ndarray]:
        return np.exp(point[-1]), np.append(np.exp(point[:-1]), 10)[term]

    start = np.full(len(_EFFECTS) + 1, -2.3)
    best = optimize.minimize(
        lambda point: -model.log_evidence(*sds(point)) / 100,
        start,
        bounds=[(-5, 0)] * len(start),
        tol=1e-7,
        options={"eps": 1e-4},
    ).x
    solve, n = model.gain(*sds(best)), len(_SHARED)
    mean = pd.Series(solve(model.weighted @ y)[:n], _SHARED)
    covariance = pd.DataFrame(solve(np.eye(design.shape[1], n))[:n] * sds(best)[0] ** 2, _SHARED, _SHARED)
    added = sum((np.exp(best[i]) * terms[column]) ** 2 for i, (_, column) in enumerate(_OF_CLIMATE))
    layers = {
        "in_tropics": terms["tropics"],
        "map_level": centred @ mean[centred.columns],
        "map_slope": centred["water"] * mean["water d"],
        "map_spread": np.sqrt(added),
    }
    variance = (centred @ covariance.loc[centred.columns, centred.columns] * centred).sum(axis=1)
    return HeightMap(pd.DataFrame(layers), np.sqrt(variance.to_numpy()))


def _design(trees: pd.DataFrame, x: pd.DataFrame) -> tuple[sparse.csr_array, np.ndarray]:
    """Z, and the effect of each of its columns, which is -1 for the shared ones."""
    groups = trees.assign(**{rank: trees[rank].fillna(trees["site"]) for rank in ("genus", "species")})
    groups["site:species"] = groups["site"] + groups["species"]
    blocks = [sparse.csr_array(x[list(_SHARED)].to_numpy(float))]
    blocks += [sparse.csr_array((x[by], (x.index, pd.factorize(groups[grouping])[0]))) for grouping, by in _EFFECTS]
    term = np.repeat(np.arange(-1, len(_EFFECTS)), [block.shape[1] for block in blocks])
    return sparse.hstack(blocks, format="csr"), term
