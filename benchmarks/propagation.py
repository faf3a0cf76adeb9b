"""Propagation against plain NumPy, timed in one run: 20,000 simulated trees and 1,000 draws.

The job is carbon = a (density D² H)^b x fraction, summed by plot.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import best_of, machine

import bayes_allometry as ba
from bayes_allometry.fitting.fit import published_draws
from bayes_allometry.jobs.components import channels_of
from bayes_allometry.jobs.domains import find_domains
from bayes_allometry.jobs.expansion import Expansion
from bayes_allometry.messages import Notes
from bayes_allometry.propagation.engine import Blocks
from bayes_allometry.propagation.matching import read_stand
from bayes_allometry.propagation.parameters import select_parameters
from bayes_allometry.propagation.scenario import SOURCES, choose
from bayes_allometry.survey.designs import make_design
from bayes_allometry.tables.inventory import build_inventory
from bayes_allometry.tables.reader import read_tables

TREES, PLOTS, DRAWS = 20_000, 200, 1000


def simulate(n, plots, random):
    dbh = 5 + random.gamma(2, 10, n)
    trees = pd.DataFrame(
        {
            "plot": np.arange(n) * plots // n,
            "plot_area_ha": 0.1,
            "dbh_cm": dbh,
            "height_m": 3 * dbh**0.55 * random.lognormal(0, 0.15, n),
            "wood_density_g_cm3": random.uniform(0.3, 0.9, n),
        }
    )
    size = trees.wood_density_g_cm3 * dbh**2 * trees.height_m
    return trees.assign(agb_kg=0.065 * size**0.975 * random.lognormal(0, 0.35, n))


def plain_numpy(fit, trees):
    """As one would first write it: a trees x draws matrix for every term."""
    random, shape = np.random.default_rng(0), (len(trees), DRAWS)
    agb = {name: draws[:DRAWS] for name, draws in published_draws(fit, "agb").items()}
    fraction = {name: draws[:DRAWS] for name, draws in published_draws(fit, "carbon_fraction").items()}
    dbh, height, density = (trees[[column]].to_numpy() for column in ("dbh_cm", "height_m", "wood_density_g_cm3"))
    biomass = agb["a"] * (density * dbh**2 * height) ** agb["b"] * np.exp(agb["sigma"] * random.standard_normal(shape))
    carbon = biomass * (fraction["typical"] + fraction["sigma"] / 4 * random.standard_normal(shape))
    return np.add.reduceat(carbon, np.flatnonzero(np.diff(trees["plot"], prepend=-1))).mean(axis=0) / 0.1


def engine(fit, trees, threads, budget=False, draws=DRAWS):
    """All from the prepared inventory to the estimates: the plots' intervals and the design's variance too."""
    notes = Notes()
    inventory = build_inventory(read_tables({"trees": trees}), None, notes)
    expansion = Expansion(
        find_domains(inventory, None, None, notes),
        make_design(inventory, None, None, notes),
        channels_of(inventory, notes),
        0.95,
    )
    stand = read_stand(fit, inventory.tree_table(), None, notes).take(expansion.tree_order)
    scenario = choose(fit, stand, None)
    sides = {source: scenario.only(source) for source in SOURCES if budget and scenario.only(source).on}

    def run():
        parameters = select_parameters(fit, stand, draws, 0)
        expanded = expansion.of_model(stand, parameters, [scenario], sides, draws, Blocks(threads=threads), float)
        return expanded.scenarios[0].of_draws["per_ha"].draws[0]

    return run


def main():
    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder) / "carbon.toml"
        model.write_text(ba.models("biomass_density").replace('["agb", "carbon"]', '["carbon"]'))
        fit = ba.fit(model, simulate(1000, 1, random), quiet=True)
    trees = simulate(TREES, PLOTS, random).drop(columns="agb_kg")
    baseline, expected = best_of(3, lambda: plain_numpy(fit, trees))
    print(machine())
    print(f"plain NumPy: {baseline / TREES / DRAWS * 1e9:.1f} ns a tree and draw")
    for label, options in {"1 thread": (1,), "2 threads": (2,), "2 threads, with the budget": (2, True)}.items():
        seconds, draws = best_of(5, engine(fit, trees, *options))
        assert abs(draws.mean() / expected.mean() - 1) < 0.01, "the two do not compute the same thing"
        print(f"{label}: {seconds / TREES / DRAWS * 1e9:.1f} ns, {baseline / seconds:.1f} times plain NumPy")


if __name__ == "__main__":
    main()
