"""The plain PyMC model beside the fast path, on small real harvests. It takes half an hour or more."""

import sys
import time

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from timing import ACCEPTED, DATA

import bayes_allometry as ba

PARTS = ["stem_wood_kg", "stem_bark_kg", "branch_kg", "leaf_kg"]


def canadian(n_sites=6, n_trees=90):
    """From several provinces, with a fifth of the parts blank."""
    trees = pd.read_csv(DATA / "harvest/enfor_canada.csv")
    trees = trees.rename(columns={"leaf_twig_kg": "leaf_kg", "province": "region"})
    trees = trees[(trees.dbh_cm >= 5) & (trees[PARTS] > 0).all(axis=1)]
    sites = trees.site.value_counts().loc[lambda n: n >= 30].sample(n_sites, random_state=0).index
    trees = trees[trees.site.isin(sites)].sample(n_trees, random_state=0)
    trees[PARTS] = trees[PARTS].mask(np.random.default_rng(0).random((n_trees, 4)) < 0.2)
    return [trees], trees


def pines(n_trees=60):
    """Real stems and profiles, beside Canadian masses."""
    stems, sections = (pd.read_csv(DATA / f"harvest/legacy_pine_{name}.csv") for name in ("stems", "taper"))
    stems = stems[stems.site.isin(stems.site.value_counts().index[:4])].sample(n_trees, random_state=0)
    masses = canadian(4, n_trees)[1]
    sections = sections[sections.tree.isin(stems.tree)]
    return [stems, sections, masses], pd.concat([stems, masses])


def compare(model, tables, trees):
    fits = {}
    for sampler in ("fast", "pymc"):
        start = time.perf_counter()
        fits[sampler] = fit = ba.fit(model, tables, sampler=sampler, accept=ACCEPTED, quiet=True)
        print(f"{model}, {sampler}: {time.perf_counter() - start:.0f} s, converged {fit.converged}", flush=True)
        print(*(f"  {found}" for found in fit.findings if found.code == "not-converged"), sep="\n")
    show_agreement(fits, trees)


def show_agreement(fits, trees):
    fast, plain = (sampled_values(fit) for fit in fits.values())
    for statistic, function in {"mean": np.mean, "sd": np.std}.items():
        difference = function(plain, axis=(1, 2)) - function(fast, axis=(1, 2))
        z = difference / np.hypot(*(array_stats.mcse(values, method=statistic) for values in (fast, plain)))
        print(f"  {len(z)} {statistic}s, in Monte Carlo SEs: RMS {np.sqrt(np.mean(z**2)):.2f}, most {abs(z).max():.1f}")
    standing = trees[["site", "species", "dbh_cm", "height_m"]]
    for label, inventory in {"its own sites": standing, "a new site": standing.drop(columns="site")}.items():
        for sampler, fit in fits.items():
            rows = ba.estimate(fit, trees=inventory, draws=8000, budget="none", quiet=True).estimates
            row = rows.query("quantity == 'agb' and statistic == 'total'").iloc[0]
            print(f"  agb at {label}, {sampler}: {row.estimate:.3f} {row.unit}, SE {row.se_model:.3f}", flush=True)


def sampled_values(fit):
    """(values, chains, draws) of every coefficient, SD, group effect and correlation."""
    core, values = fit._core, []
    for equation in (equation for equation in core.equations.values() if equation.convergence):
        values += equation.coefficients.values()
        for effect in sorted(equation.effects, key=lambda effect: effect.spread_name):
            values += [effect.spread, *equation.draws_of(effect)]
    for correlation in core.correlations.values():
        values += list(correlation.draws[np.tril_indices(len(correlation.quantities), -1)])
    return np.array(values, float).reshape(len(values), core.chains, -1)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["biomass", "components", "westfall2025"]:
        compare(name, *(pines() if name == "westfall2025" else canadian()))
