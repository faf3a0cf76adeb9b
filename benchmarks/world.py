"""The ready-made fit `world` at sites of studies that it has not seen, and on real inventories.

`python benchmarks/world.py held_out [FOLDER]` rebuilds it five times, map and all, and keeps those fits in the folder
for the next run. `python benchmarks/world.py inventories` uses the shipped fit.
"""

import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree
from timing import ACCEPTED, DATA, best_of

import bayes_allometry as ba
from bayes_allometry.fitting.assemble import FitSettings
from bayes_allometry.fitting.storage import load_fit, save_fit
from bayes_allometry.model.library import shipped_fits
from bayes_allometry.tables.coordinates import in_space

sys.path.insert(0, str(Path(__file__).parents[1] / "scripts"))
from ready_made.publishing import published
from ready_made.sources import PLACE
from ready_made.tables import is_conifer, load_tables
from ready_made.world import fit_traits, fit_world

REPORTING_SEED, FOLDS, SAME_PLACE_KM = 0, 5, 25  # the structure was chosen on other folds
SETTINGS = FitSettings(draws=1000, quiet=True)
SIZES, STANDS = [5, 10, 20, 40, 70, np.inf], [0, 22, 45, np.inf]
# What the user has beside diameters, and the columns that are hidden for it.
CASES = {
    "names, place, heights, densities": [],
    "names, place, heights": ["wood_density_g_cm3"],
    "names, place, eight heights": ["wood_density_g_cm3"],
    "names, place": ["wood_density_g_cm3", "height_m"],
    "names": ["wood_density_g_cm3", "height_m", *PLACE],
    "place": ["wood_density_g_cm3", "height_m", "species"],
    "heights": ["wood_density_g_cm3", "species", *PLACE],
    "diameters alone": ["wood_density_g_cm3", "height_m", "species", *PLACE],
}


def folds_of(felled):
    """Studies that share a site are held out together."""
    study, site = (pd.factorize(felled[column])[0] for column in ("study", "site"))
    n = study.max() + site.max() + 2
    links = sparse.coo_array((np.ones(len(study)), (study, study.max() + 1 + site)), (n, n))
    block = pd.factorize(sparse.csgraph.connected_components(links, directed=False)[1][study])[0]
    return (np.random.default_rng(REPORTING_SEED).permutation(block.max() + 1) % FOLDS)[block]


@cache
def traits():
    """No fold leaves out a record of a trait, so all share one fit of them."""
    return fit_traits(load_tables(), SETTINGS)


def fit_without(tables, is_held, path):
    """Tallo has some of the felled trees too, so its heights near a held-out site are held out as well."""
    held = KDTree(in_space(tables.felled.loc[is_held, PLACE].dropna().to_numpy()))
    is_far = held.query(in_space(tables.standing[PLACE].to_numpy()))[0] > SAME_PLACE_KM
    rest = tables.keeping(~is_held, is_far)
    fit, height_map = fit_world(rest, traits(), SETTINGS, thin=1)
    save_fit(published(fit, "world", rest, height_map), path)


def scores(fit, trees):
    """Each site's total in each case, and each tree's estimate."""
    totals, singles = [], []
    for case, hidden in CASES.items():
        own = "few_heights" if "eight" in case.split() else "as_given"
        result = ba.validate(fit, trees.drop(columns=hidden), cases=own, min_trees=10, accept=ACCEPTED, quiet=True)
        totals.append(result.case_totals.query("case == @own and quantity == 'agb'").assign(case=case))
        singles += [result.single_trees.assign(case=case)] if own == "as_given" else []
    return pd.concat(totals), pd.concat(singles)


def whole_studies(fit, trees, hidden):
    """The totals of studies of several places, whose errors partly cancel by distance."""
    options = {"hold_out": "study", "cases": "coordinates_alone", "min_trees": 10, "draws": 1000, "quiet": True}
    totals = ba.validate(fit, trees.drop(columns=hidden), accept=ACCEPTED, **options).case_totals
    return totals.query("case == 'coordinates_alone' and quantity == 'agb'").assign(
        hidden=" ".join(hidden) or "nothing"
    )


def summary(sites):
    miss = np.maximum(np.log(sites.lower / sites.observed), np.log(sites.observed / sites.upper)).clip(lower=0)
    return pd.Series(
        {
            "sites": len(sites),
            "covered": 100 * (miss == 0).mean(),
            "half_width": (50 * (sites.upper - sites.lower) / sites.estimate).median(),
            "score": (np.log(sites.upper / sites.lower) + 40 * miss).mean(),
            "mean_error": 100 * np.expm1(np.log(sites.estimate / sites.observed).mean()),
            "rms": np.sqrt((np.log(sites.estimate / sites.observed) ** 2).mean()),
        }
    )


def held_out(folder=None):
    folder, tables = Path(folder or tempfile.mkdtemp()), load_tables()
    felled, found, spread = tables.felled, [], []
    fold = folds_of(felled)
    folder.mkdir(parents=True, exist_ok=True)
    for held in range(FOLDS):
        if not (path := folder / f"fold{held}.nc").exists():
            fit_without(tables, fold == held, path)
        trees = felled[(fold == held) & (felled.dbh_cm >= SIZES[0])]
        trees = trees.assign(species=trees.species.fillna(trees.genus + " sp."))
        columns = ["site", *PLACE, "species", "dbh_cm", "height_m", "wood_density_g_cm3", "agb_kg"]
        checks = [equation.convergence for equation in load_fit(path).equations.values() if equation.convergence]
        print(
            f"Fold {held}: R-hat {max(c.r_hat for c in checks):.3f}, ESS {min(c.ess for c in checks):.0f}", flush=True
        )
        found.append(scores(path, trees[columns]))
        spread += [whole_studies(path, trees[["study", *columns]], hidden) for hidden in ([], ["height_m"])]
    totals, singles = (pd.concat(part) for part in zip(*found, strict=True))
    conifers = (felled.agb_kg * is_conifer(felled.family)).groupby(felled.site).sum()
    sites = felled.groupby("site").agg(latitude=("latitude", "first"), source=("source", "first"), kg=("agb_kg", "sum"))
    forest = np.select([sites.latitude.abs() < 27.5, conifers > sites.kg / 2], ["tropics", "conifers"], "broadleaves")
    # Tropical sites, by the geometric mean dbh of their felled trees, weighted by basal area.
    basal_area = felled.dbh_cm**2
    log_dbh = (basal_area * np.log(felled.dbh_cm)).groupby(felled.site).sum() / basal_area.groupby(felled.site).sum()
    stand = pd.cut(np.exp(log_dbh), STANDS).where(forest == "tropics")
    sites = sites.assign(forest=forest, stand=stand, all="all")
    totals, singles = totals.join(sites, on="group"), singles.join(sites, on="group")
    for by in ("all", "forest", "source", "stand"):
        print(totals.groupby(["case", by], sort=False, observed=True).apply(summary).round(2).to_string())
    print(pd.concat(spread).groupby("hidden").apply(summary).round(2).to_string())
    sums = singles.groupby(["case", "forest", pd.cut(singles.dbh_cm, SIZES, right=False)], observed=True)
    print((100 * (sums["estimate"].sum() / sums["observed"].sum() - 1)).round().unstack().to_string())
    print(sums.size().unstack().loc["names"].to_string())
    print(singles.observed.between(singles.lower, singles.upper).groupby(singles.case).mean().round(3).to_string())


def inventories():
    def show(name, **options):
        row = ba.estimate("world", quiet=True, **options).estimates.query("quantity == 'agb'").iloc[-1]
        width = 50 * (row.upper - row.lower) / row.estimate
        print(f"{name}: {row.estimate:,.0f} {row.unit} ({row.lower:,.0f} to {row.upper:,.0f}, {width:.0f}%)")

    folder = DATA / "inventory"
    karnataka, nouragues = pd.read_csv(folder / "karnataka_trees.csv.gz"), pd.read_csv(folder / "nouragues_heights.csv")
    show("Karnataka", trees=karnataka)
    show("Karnataka with no coordinates", trees=karnataka.drop(columns=PLACE))
    census = {"plot_area": "1ha", "design": "census"}
    show("Nouragues with every height", trees=nouragues.dropna(subset="height_m"), **census)
    show("Nouragues with none", trees=nouragues.dropna(subset="height_m").drop(columns="height_m"), **census)
    show("Rhode Island", fia=folder / "fia_ri")
    show("SCBI", trees=folder / "scbi_trees.csv.gz", year=2018)
    for name, path in shipped_fits().items():
        seconds = best_of(3, lambda name=name: ba.load_fit(name))[0]
        print(f"{name}: {path.stat().st_size / 1e6:.1f} MB, loads in {seconds:.2f} s")


if __name__ == "__main__":
    {"held_out": held_out, "inventories": inventories}[sys.argv[1]](*sys.argv[2:])
