"""The four tables that are fitted, with accepted names and one taxonomy."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from bayes_allometry.fitting.synonyms import accepted_names
from bayes_allometry.taxonomy.names import parse_name

from .screening import screened
from .sources import DATA, SYNONYMS, TRAITS, felled_trees, genera, has_sizes, standing_trees

# Slips in the sources, model-labelled. Each would otherwise be a taxon of its own.
_MISSPELT = {
    "Bridealia": "Bridelia",
    "Camnosperma": "Campnosperma",
    "Cratoxylon": "Cratoxylum",
    "Gleditschia": "Gleditsia",
    "Heretiera": "Heritiera",
    "Isoberlina": "Isoberlinia",
    "Julbernadia": "Julbernardia",
    "Sclerocaria": "Sclerocarya",
    "hirsute": "hirsuta",
    "menziensii": "menziesii",
}
_MOST_SITES_OF_A_STUDY = 40
_MOST_HEIGHTS_OF_A_SITE = 50
_FEWEST_STANDING = 5  # Smaller samples are mostly record trees, which were picked for their height


@dataclass(frozen=True)
class Tables:
    """The felled trees, the standing trees with heights, and the records of the two traits."""

    felled: pd.DataFrame
    standing: pd.DataFrame
    density: pd.DataFrame
    carbon: pd.DataFrame
    synonyms: dict[str, str]  # of every source, whether or not its rows are fitted

    def keeping(self, felled: np.ndarray, standing: np.ndarray) -> "Tables":
        """Keep only the marked trees, as a fold of a cross-validation does."""
        return replace(self, felled=self.felled[felled].reset_index(drop=True), standing=self.standing[standing])

    def heights(self) -> pd.DataFrame:
        """So that no study outweighs the rest, each gives a limited number of sites and trees, at random."""
        standing = self.standing[self.standing.groupby("site")["site"].transform("size") >= _FEWEST_STANDING]
        trees = pd.concat([self.felled, standing], ignore_index=True)[standing.columns]
        trees = trees.sample(frac=1, random_state=0).groupby(["study", "site"]).head(_MOST_HEIGHTS_OF_A_SITE)
        sites = trees[["study", "site"]].drop_duplicates().sort_values(["study", "site"])
        return trees.merge(sites.sample(frac=1, random_state=0).groupby("study").head(_MOST_SITES_OF_A_STUDY))


@cache
def load_tables() -> Tables:
    """Read, name and screen the real data."""
    felled, standing = felled_trees(), standing_trees()
    gwdd, cirad, carbon = (pd.read_csv(DATA / f"traits/{name}.csv") for name in TRAITS)
    (felled, standing, gwdd, cirad, carbon), synonyms = _with_taxonomy([felled, standing, gwdd, cirad, carbon])
    # Some of Cirad's trees are behind GWDD's means, so they serve only for the species that it lacks.
    density = pd.concat([gwdd, cirad[~cirad["species"].isin(gwdd["species"])]], ignore_index=True)
    return Tables(
        felled=screened(felled)[0].reset_index(drop=True),
        standing=standing[has_sizes(standing)],
        density=density.dropna(subset="genus"),
        carbon=carbon.query("tissue == 'stem' and status == 'alive'").dropna(subset="genus"),
        synonyms=synonyms,
    )


def _with_taxonomy(tables: list[pd.DataFrame]) -> tuple[list[pd.DataFrame], dict[str, str]]:
    written = pd.concat([table["species"] for table in tables]).dropna().unique()
    spelt = [" ".join(_MISSPELT.get(word, word) for word in name.split()) for name in written]
    names = pd.DataFrame({"species": accepted_names(spelt, SYNONYMS)}, written, dtype=object)
    names["genus"] = [
        parse_name(species or name, known_genera=genera().index)[0]
        for species, name in zip(names["species"], spelt, strict=True)
    ]
    tidied = pd.Series([parse_name(name)[1] for name in written], written, dtype=object)
    is_synonym = tidied.notna() & names["species"].notna() & (tidied != names["species"])
    synonyms = dict(zip(tidied[is_synonym], names["species"][is_synonym], strict=True))
    # A genus that is newer than the list of families is in the family of its species' old genus.
    old = pd.Series([name.split()[0] for name in spelt], written).map(genera()["family"])
    by_old = old.groupby(names["genus"]).first()
    names["family"] = names["genus"].map(genera()["family"]).fillna(names["genus"].map(by_old))
    columns = {"species": "species", "genus": "genus", "family": "family"}
    renamed = [table.assign(**{to: table["species"].map(names[of]) for to, of in columns.items()}) for table in tables]
    return renamed, {old: new for old, new in sorted(synonyms.items()) if old not in set(names["species"])}


def is_conifer(family: pd.Series) -> np.ndarray:
    """Give 1 for each family of conifers, and 0 for any other."""
    return family.isin(genera().query("order == 'Pinales'")["family"]).to_numpy(float)
