"""The real data behind the ready-made fits, as tables with the same columns."""

import hashlib
import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

DATA = Path(os.environ.get("BAYES_ALLOMETRY_DATA", Path(__file__).parents[3] / "shared")) / "data"
SYNONYMS = DATA / "names/tree_synonyms.csv.gz"
HARVESTS = ("chave2014", "enfor_canada", "eurasia", "hubbard_brook_harvest", "baad_part")
TRAITS = ("wood_density_gwdd", "wood_density_cirad", "wood_carbon_glowcad")
PLACE = ["latitude", "longitude"]
LEAST_DBH_CM = 2.5
BREAST_HEIGHT_M = 1.3
_TREES = ["source", "study", "site", *PLACE, "species", "dbh_cm", "height_m"]
_PARTS = ["stem_kg", "branch_kg", "leaf_kg"]
_REGION_DEGREES = 10


def felled_trees() -> pd.DataFrame:
    """Every row of the five harvests. Chave's sites and Canada's provinces stand in for their studies."""
    tables = {name: pd.read_csv(DATA / f"harvest/{name}.csv") for name in HARVESTS}
    chave = tables["chave2014"]
    chave["study"] = chave["site"]
    # Densities from a database are set aside, so that the fit meets the same tabled ones as its users.
    is_measured = chave["wood_density_source"].isin(["original.values", "this study"])
    chave["wood_density_g_cm3"] = chave["wood_density_g_cm3"].where(is_measured)
    tables["enfor_canada"] = tables["enfor_canada"].rename(columns={"province": "study", "leaf_twig_kg": "leaf_kg"})
    trees = pd.concat([table.assign(source=name) for name, table in tables.items()], ignore_index=True)
    trees["species"] = trees["species"].fillna(trees["genus"] + " sp.")
    return _with_regions(trees[[*_TREES, "wood_density_g_cm3", "agb_kg", *_PARTS]])


def standing_trees() -> pd.DataFrame:
    """The measured heights of Tallo and of Rhode Island."""
    tallo = pd.read_csv(DATA / "inventory/tallo_heights.csv.gz")
    tallo = tallo.assign(source="tallo", study="Tallo " + tallo["study"].astype(str), site="Tallo " + tallo["site"])
    return _with_regions(pd.concat([tallo, _rhode_island()], ignore_index=True)[_TREES])


def _rhode_island() -> pd.DataFrame:
    """Live, unbroken trees whose height was measured in the field, at each plot's last visit."""
    folder = DATA / "inventory/fia_ri"
    trees, plots, species = (
        pd.read_csv(folder / f"{name}.csv.gz", low_memory=False) for name in ("RI_TREE", "RI_PLOT", "REF_SPECIES")
    )
    site = "Rhode Island " + trees["COUNTYCD"].astype(str) + "/" + trees["PLOT"].astype(str)
    is_last = trees["INVYR"] == trees["INVYR"].groupby(site).transform("max")
    plots, species = plots.set_index("CN"), species.set_index("SPCD")
    columns = {
        "source": "fia",
        "study": "Rhode Island",
        "site": site,
        "latitude": trees["PLT_CN"].map(plots["LAT"]),
        "longitude": trees["PLT_CN"].map(plots["LON"]),
        "species": trees["SPCD"].map(species["GENUS"] + " " + species["SPECIES"]),
        "dbh_cm": trees["DIA"] * 2.54,
        "height_m": trees["HT"] * 0.3048,
    }
    is_sound = (trees["STATUSCD"] == 1) & (trees["HTCD"] == 1) & (trees["ACTUALHT"] == trees["HT"])
    return pd.DataFrame(columns)[is_last & is_sound]


def _with_regions(trees: pd.DataFrame) -> pd.DataFrame:
    """A region is a box of 10 degrees. A site with no coordinates is in that of its study's middle."""
    middle = trees.groupby("study")[PLACE].transform("median")
    place = trees.groupby("site")[PLACE].transform("first").fillna(middle)
    corner = (np.floor(place / _REGION_DEGREES) * _REGION_DEGREES).astype("Int64").astype(str)
    region = (corner["latitude"] + " " + corner["longitude"]).where(place["latitude"].notna(), trees["study"])
    return trees.assign(region=region.groupby(trees["site"]).transform("first"))


def digests() -> dict[str, str]:
    """By these a fit, which keeps no rows, still knows the files that it must not be updated or tested with."""
    paths = [DATA / f"harvest/{name}.csv" for name in HARVESTS] + [DATA / f"traits/{name}.csv" for name in TRAITS]
    return {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}


def has_sizes(trees: pd.DataFrame) -> pd.Series:
    """Mark the trees whose diameter and height are both known and large enough."""
    return (trees["dbh_cm"] >= LEAST_DBH_CM) & (trees["height_m"] > BREAST_HEIGHT_M)


@cache
def genera() -> pd.DataFrame:
    """Each genus's family, order and group."""
    return pd.read_csv(DATA / "names/genus_family.csv.gz").drop_duplicates("genus").set_index("genus")
