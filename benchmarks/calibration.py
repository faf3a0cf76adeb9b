"""Simulation-based calibration of the agb regression of `biomass` (Talts et al. 2018). About 15 minutes.

Parameters are drawn from their priors and a harvest from the parameters. If the posterior is right, the true
values' ranks among its draws are uniform. An argument is another seed for the harvests.
"""

import sys

import numpy as np
import pandas as pd
from held_out import biomass_only
from scipy import stats
from timing import ACCEPTED

import bayes_allometry as ba
from bayes_allometry.fitting.fitted_model import published_draws

REPEATS, TREES = 200, 64
PRIORS = {
    "a": stats.lognorm(2, scale=np.exp(-3)),
    "b": stats.norm(2, 0.5),
    "c": stats.norm(0.75, 0.5),
    "sigma": stats.beta(1.5, 4),
    "k": stats.beta(5, 6, -0.6, 1),
}
SPREADS = {
    "a_sd_site": stats.beta(3, 17),
    **{f"a_sd_{grouping}": stats.beta(2, 15) for grouping in ("region", "genus", "species")},
    "a_sd_study": stats.beta(4, 36),
    "a_sd_site:species": stats.beta(4, 42),
    "b_sd_site": stats.beta(4, 30),
    **{f"b_sd_{rank}": stats.beta(3, 27) for rank in ("genus", "species")},
    **{f"c_sd_{rank}": stats.beta(3, 15) for rank in ("genus", "species")},
}


def simulated(truth, random):
    """A harvest, and the effects of its levels."""
    site, species, dbh = np.arange(TREES) % 8, random.integers(0, 6, TREES), np.exp(random.uniform(1.6, 4.2, TREES))
    height = 2.5 * dbh**0.6 * random.lognormal(0, 0.15, TREES)
    groups = {"site": site, "region": site // 3, "study": site % 4, "species": species, "genus": species // 2}
    groups["site:species"] = 6 * site + species
    slopes = {"a": 1, "b": np.log(dbh / 20), "c": np.log(height / 15)}
    effects = {name: random.normal(0, truth[name], 48) for name in SPREADS}
    error = sum(slopes[name[0]] * values[groups[name[5:]]] for name, values in effects.items())
    error += random.normal(0, truth["sigma"] * (dbh / 20) ** truth["k"])
    names = [f"Genus{'abc'[s // 2]} kind{'xy'[s % 2]}" for s in species]
    trees = pd.DataFrame({name: groups[name] for name in ("site", "region", "study")})
    mass = truth["a"] * dbh ** truth["b"] * height ** truth["c"] * np.exp(error)
    return trees.assign(species=names, dbh_cm=dbh, height_m=height, mass_kg=mass), effects


def main(harvest_seed=0):
    random, ranks = np.random.default_rng(harvest_seed), []
    # The priors allow trees too heavy to pass the checks on a column called agb.
    model = biomass_only("eurasia")
    model.write_text(model.read_text().replace("agb", "mass"))
    for seed in range(REPEATS):
        truth = {name: prior.rvs(random_state=random) for name, prior in (PRIORS | SPREADS).items()}
        trees, effects = simulated(truth, random)
        fit = ba.fit(model, trees, draws=2000, accept=ACCEPTED, seed=seed, quiet=True)
        rank = {name: np.mean(draws < truth[name]) for name, draws in published_draws(fit._core, "mass").items()}
        for effect in (effect for effect in fit._core.equations["mass"].effects if effect.grouping == "site"):
            rank[f"{effect.parameter} of one site"] = np.mean(effect.values[0] < effects[effect.spread_name][0])
        ranks.append(rank | {"converged": fit.converged})
    table = pd.DataFrame(ranks)
    print(f"{table.pop('converged').sum()} of {REPEATS} converged")
    for name, values in table.items():
        print(
            f"{name}: ranks by fifth {np.histogram(values, 5, (0, 1))[0]}, Kolmogorov-Smirnov p "
            f"{stats.kstest(values, 'uniform').pvalue:.2f}"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
