"""Inputs that a model looks up for each tree: by its place, or failing that by its taxon.

A quantity of a place, such as the expected height there, has a value in each cell of a map. A taxon has the mean of the
places where it was recorded. A quantity of taxa alone, such as being a conifer, has no map.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from ..taxonomy.names import RANKS

_CELLS = ("latitude", "longitude")


@dataclass(frozen=True, repr=False)
class Atlas:
    """Maps of the Earth and a table of taxa, which give a value of each looked-up input for any tree."""

    maps: Mapping[str, np.ndarray]  # (latitudes, longitudes) of the whole Earth from its north-west corner, NaN at sea
    is_novel: np.ndarray  # the same shape: whether the data have no climate like the cell's
    taxa: pd.DataFrame  # a row for each species, genus and family, and a column for each quantity
    unknown: Mapping[str, float]  # for a tree of which nothing is known
    amid: Mapping[str, float] | None = None  # for a part of an inventory: `amid_others` of the whole

    def cells(self, coordinates: np.ndarray) -> np.ndarray:
        """Find each place's position in the flattened maps, or -1 if it is at sea or not known."""
        height, width = self.is_novel.shape
        latitude, longitude = np.nan_to_num(coordinates).T
        row = np.minimum((90 - latitude) * height / 180, height - 1).astype(int)
        cells = row * width + ((longitude + 180) * width / 360).astype(int) % width
        is_land = ~np.isnan(next(iter(self.maps.values())).ravel()[cells])
        return np.where(is_land & ~np.isnan(coordinates[:, 0]), cells, -1)

    def rows(self, taxa: Mapping[str, pd.Categorical], n: int) -> np.ndarray:
        """Find the row of `self.taxa` for each of n trees, at the finest rank that is known, or -1."""
        rows = np.full(n, -1)
        for labels in (taxa[rank] for rank in RANKS if rank in taxa):
            found = np.append(self.taxa.index.get_indexer(labels.categories), -1)[labels.codes]
            rows = np.where(found < 0, rows, found)
        return rows

    def values(self, cells: np.ndarray, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Look up each tree's inputs. One with neither a place nor a known name gets the mean of the other trees."""
        known = self.known(cells, rows)
        amid = amid_others(self.sums(known)) if self.amid is None else self.amid
        return {name: np.nan_to_num(values, nan=amid.get(name, self.unknown[name])) for name, values in known.items()}

    def known(self, cells: np.ndarray, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Look up each tree's inputs by its place, or else by its name. They are NaN if it has neither."""
        found = {name: np.append(self.taxa[name].to_numpy(), np.float32("nan"))[rows] for name in self.unknown}
        for name in found.keys() & self.maps.keys():
            found[name] = np.where(cells < 0, found[name], self.maps[name].ravel()[cells])
        return found

    def sums(self, known: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the sum of the known values of each quantity of a place, and their number."""
        return {
            name: np.array([np.nansum(values, dtype=float), (~np.isnan(values)).sum()])
            for name, values in known.items()
            if name in self.maps
        }

    def to_dataset(self) -> xr.Dataset:
        """Convert the atlas to the form in which a fit's file stores it."""
        maps = {f"map.{name}": (_CELLS, values) for name, values in self.maps.items()}
        taxa = {f"taxon.{name}": ("taxon", values.to_numpy(np.float32)) for name, values in self.taxa.items()}
        unknown = {f"unknown.{name}": value for name, value in self.unknown.items()}
        height, width = self.is_novel.shape
        coords = {
            "latitude": 90 - (np.arange(height) + 0.5) * 180 / height,
            "longitude": (np.arange(width) + 0.5) * 360 / width - 180,
            "taxon": self.taxa.index.to_numpy(object),
        }
        return xr.Dataset({**maps, **taxa, **unknown, "is_novel": (_CELLS, self.is_novel.astype(np.int8))}, coords)

    @classmethod
    def of_arrays(cls, stored: Mapping[str, np.ndarray]) -> "Atlas":
        """Rebuild an atlas from the variables that `to_dataset` stored."""

        def part(prefix: str) -> dict[str, np.ndarray]:
            return {name.removeprefix(prefix): values for name, values in stored.items() if name.startswith(prefix)}

        taxa = pd.DataFrame(part("taxon."), pd.Index(stored["taxon"], dtype=object))
        unknown = {name: float(value) for name, value in part("unknown.").items()}
        return cls(part("map."), stored["is_novel"].astype(bool), taxa, unknown)


def amid_others(sums: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Turn `Atlas.sums` into means. They are rounded, so that the order of the rows changes nothing."""
    return {name: round(float(total / n), 4) for name, (total, n) in sums.items() if n}
