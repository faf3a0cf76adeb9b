"""Whole commands with their default options, timed in one run, on SIMULATED trees.

The cost of a further tree is the difference between a large and a small inventory, so it includes reading, checking and
writing. Plain NumPy is timed on the arithmetic alone.
"""

import compileall
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import DATA, in_rounds, machine, simulate, species_of, spread

import bayes_allometry as ba
from bayes_allometry.fitting.fitted_model import published_draws
from bayes_allometry.results.fit import unwrap_fit

DRAWS, SMALL, LARGE = 2000, 20_000, 1_020_000
NUMPY_TREES = 5000  # more would mostly time the system in finding it memory
COMMAND = sys.executable, "-m", "bayes_allometry"
ERRORS = {"dbh": 0.01, "height": 0.06}


def plain_numpy(fit, trees):
    """Mean agb and carbon in Mg/ha, as one would first write it: a trees x draws matrix for each noise term.

    It has none of the fit's effects of site and species, which spares it work.
    """
    normal, shape = np.random.default_rng(0).standard_normal, (len(trees), DRAWS)
    agb, fraction = ({p: v[:DRAWS] for p, v in published_draws(fit, q).items()} for q in ("agb", "carbon_fraction"))
    dbh = trees[["dbh_cm"]].to_numpy() * (1 + ERRORS["dbh"] * normal(shape))
    height = trees[["height_m"]].to_numpy() * (1 + ERRORS["height"] * normal(shape))
    size, sd = trees[["wood_density_g_cm3"]].to_numpy() * dbh**2 * height, agb["sigma"] * (dbh / 20) ** agb["k"]
    biomass = agb["a"] * size ** agb["b"] * np.exp(sd * normal(shape))
    carbon = biomass * (fraction["typical"] + fraction["sigma"] / 4 * normal(shape))
    starts, per_ha = np.flatnonzero(np.diff(trees["plot"], prepend=-1)), 1 / trees["plot_area_ha"].iloc[0] / 1000
    return [np.add.reduceat(values, starts).mean() * per_ha for values in (biomass, carbon)]


def twice_at_once(command, folder):
    """Two processes share nothing, so they show the most that the machine's second core can give."""
    commands = [(*command, "-o", folder / name) for name in "ab"]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(partial(subprocess.run, check=True, capture_output=True), commands))


def start_up(folder, random):
    trees = simulate(2000, random, species_of("world"))
    trees.to_csv(folder / "heights.csv", index=False)
    trees.drop(columns="height_m").to_csv(folder / "diameters.csv", index=False)
    jobs = {"imports": (sys.executable, "-c", "import pandas, xarray, numba"), "--help": (*COMMAND, "--help")}
    for name in ("heights", "diameters"):
        jobs[name] = *COMMAND, "estimate", "world", "--trees", folder / f"{name}.csv", "-o", folder / "out"
    jobs["Rhode Island"] = *COMMAND, "estimate", "world", "--fia", DATA / "inventory/fia_ri", "-o", folder / "out"
    seconds = in_rounds(25, jobs)  # on a shared machine, the median of seven moves by a quarter
    for name, own in seconds.items():
        print(f"{name}: {own.median():.2f} s, {spread(own / seconds['imports'])} times the imports", flush=True)


def further_trees(folder, random):
    harvest = pd.read_csv(DATA / "harvest/chave2014.csv").dropna(subset=["dbh_cm", "height_m", "agb_kg"])
    fit = ba.fit("biomass_density", harvest, quiet=True, output=folder / "fit.nc")
    tables = {}
    for n in (SMALL, LARGE):
        trees = simulate(n, random, species_of(fit))
        tables[n] = trees.assign(wood_density_g_cm3=random.uniform(0.3, 0.9, n).round(2))
        tables[n].to_csv(folder / f"{n}.csv", index=False)
    fitted = folder / "fit.nc", *(f"--error={name}={100 * cv:g}%" for name, cv in ERRORS.items())
    cases = {
        "1 thread, no budget": (*fitted, "--threads=1", "--budget=none"),
        "no budget": (*fitted, "--budget=none"),
        "default": fitted,
    }
    jobs = {
        (name, n): (*COMMAND, "estimate", *options, "--trees", folder / f"{n}.csv", "-o", folder / "out")
        for name, options in cases.items()
        for n in (SMALL, LARGE)
    }
    for n in (SMALL, LARGE):
        jobs["twice at once", n] = partial(twice_at_once, jobs["1 thread, no budget", n][:-2], folder)
    few = tables[SMALL][:NUMPY_TREES]
    seconds = in_rounds(5, jobs | {"NumPy": lambda: plain_numpy(unwrap_fit(fit), few)})
    each = {name: 1e9 * (seconds[name, LARGE] - seconds[name, SMALL]) / (LARGE - SMALL) / DRAWS for name, _ in jobs}
    of_two = each.pop("twice at once") / 2
    each["NumPy"] = 1e9 * seconds["NumPy"] / NUMPY_TREES / DRAWS
    for name, own in each.items():
        print(f"{name}: {spread(own)} ns a tree and draw, {spread(each['NumPy'] / own)} times NumPy")
    print(f"the budget: {spread(each['default'] / each['no budget'])} times the cost")
    print(f"two threads: {spread(each['1 thread, no budget'] / each['no budget'])} times as fast as one")
    print(f"two processes: {spread(each['1 thread, no budget'] / of_two)} times as fast as one")


def main():
    print(machine())
    compileall.compile_dir(Path(ba.__file__).parent, quiet=1)  # as pip does, except in an editable install
    with tempfile.TemporaryDirectory() as folder:
        for part in (start_up, further_trees):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part(Path(folder), np.random.default_rng(0))


if __name__ == "__main__":
    main()
