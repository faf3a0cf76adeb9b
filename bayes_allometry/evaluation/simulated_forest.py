"""The demo's simulated forest: a harvest, an inventory, and the true biomass."""

import numpy as np
import pandas as pd

# Each species' share of the trees, and its log biomass relative to the average. None of the last is felled.
_SPECIES = {
    "Acer rubrum": (0.25, 0.05),
    "Acer saccharum": (0.2, 0.15),
    "Betula papyrifera": (0.15, 0.0),
    "Picea rubens": (0.15, -0.1),
    "Pinus strobus": (0.15, -0.2),
    "Quercus rubra": (0.1, 0.15),
}
_N_SITES = 8
_FELLED_AT_A_SITE = 20
_SHARE_OF_CLEARINGS = 0.05  # of the plots
_SITE_SD = 0.1
_RESIDUAL_SD = 0.2
_PLOT_AREA_HA = 0.05
# Stratum: its area in ha, its plots in the sample, its mean trees on a plot, and its typical dbh in cm.
_STRATA = {"young": (150, 15, 40, 14), "mature": (250, 25, 25, 27)}


def simulate(random: np.random.Generator) -> tuple[dict[str, pd.DataFrame], float]:
    """Return the tables of a harvest and an inventory by name, and the whole forest's true biomass in Mg."""
    site = np.repeat(np.arange(_N_SITES), _FELLED_AT_A_SITE)
    dbh = np.exp(random.uniform(np.log(5), np.log(90), len(site)))
    harvest = _trees(random, dbh, random.normal(0, _SITE_SD, _N_SITES)[site], are_felled=True)
    harvest.insert(0, "site", [f"simulated {i + 1}" for i in site])

    forest_effect = random.normal(0, _SITE_SD)
    truth = 0.0
    trees = []
    plots = []
    for stratum, (area, sampled, stocking, size) in _STRATA.items():
        n_plots = round(area / _PLOT_AREA_HA)
        expected_trees = random.gamma(9, stocking / 9, n_plots) * (random.random(n_plots) > _SHARE_OF_CLEARINGS)
        plot = np.repeat(np.arange(n_plots), random.poisson(expected_trees))
        forest = _trees(random, 5 + random.gamma(3, (size - 5) / 3, len(plot)), forest_effect, are_felled=False)
        truth += forest.pop("agb_kg").sum() / 1000
        forest.insert(0, "tree", forest.groupby(plot).cumcount() + 1)
        trees.append(forest[plot < sampled].assign(plot=[f"{stratum}-{i + 1}" for i in plot[plot < sampled]]))
        plots += [(f"{stratum}-{i + 1}", stratum, area, _PLOT_AREA_HA) for i in range(sampled)]
    tables = {
        "harvest": harvest,
        "trees": pd.concat(trees)[["plot", "tree", "species", "dbh_cm", "height_m"]],
        "plots": pd.DataFrame(plots, columns=["plot", "stratum", "stratum_area_ha", "plot_area_ha"]),
        "strata": pd.DataFrame([(name, values[0]) for name, values in _STRATA.items()], columns=["stratum", "area_ha"]),
    }
    return tables, truth


def _trees(
    random: np.random.Generator, dbh: np.ndarray, site_effect: np.ndarray | float, are_felled: bool
) -> pd.DataFrame:
    """Give trees of these diameters a species, a height and a biomass."""
    shares, effects = np.array(list(_SPECIES.values()))[: -1 if are_felled else None].T
    species = random.choice(len(shares), len(dbh), p=shares / shares.sum())
    dbh = dbh.round(1)
    height = ((1.3 + 30 * (1 - np.exp(-0.04 * dbh))) * random.lognormal(0, 0.12, len(dbh))).round(1)
    log_error = effects[species] + site_effect + random.normal(0, _RESIDUAL_SD, len(dbh))
    agb = 0.05 * dbh**2.05 * height**0.65 * np.exp(log_error)
    return pd.DataFrame(
        {"species": np.array(list(_SPECIES))[species], "dbh_cm": dbh, "height_m": height, "agb_kg": agb.round(1)}
    )
