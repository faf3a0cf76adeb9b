"""What the posterior adds to the same random effects by restricted likelihood, as a harvest grows.

Each method is fitted to the same subsamples of three real harvests, and predicts the weighed totals of other sites.

    python benchmarks/posterior_and_mixed.py [--cache DIR] [--seconds N] [--methods A,B] [--repeats N]
    python benchmarks/posterior_and_mixed.py --whole

Each fit's results are kept in the cache, so a run that stops after --seconds goes on from there the next time.
--whole scores mixed alone on the whole harvests, with the folds of `held_out.py coverage`.
"""

import argparse
import itertools
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from held_out import MODELS, REPORTING_SEED, biomass_only, harvest
from timing import ACCEPTED

import bayes_allometry as ba

METHODS = "bayes", "mixed", "bootstrap"
CELLS = [("sites", n) for n in (2, 3, 5, 10, 30)] + [("trees", n) for n in (10, 30, 100, 300, 1000)]
TREES_A_SITE, SITES_FOR_TREES, LARGE_SITE, SITES_SCORED = 15, 10, 60, 30
# What the classical methods do with a few sites is what is measured here.
OF_FEW_SITES = ["circular-test", "grouping-not-estimable", "site-sd-zero"]


def subsample(trees, kind, n, random):
    """`n` sites of 15 trees each, or `n` trees at random from ten large sites."""
    sizes = trees.site.value_counts().sort_index()
    if kind == "sites":
        sites = random.choice(sizes.index[sizes >= TREES_A_SITE], n, replace=False)
        return trees[trees.site.isin(sites)].groupby("site").sample(TREES_A_SITE, random_state=random)
    while True:
        sites = random.choice(sizes.index[sizes >= LARGE_SITE], SITES_FOR_TREES, replace=False)
        if sizes[sites].sum() >= n:
            return trees[trees.site.isin(sites)].sample(n, random_state=random)


def new_sites(trees, felled, random):
    """Sites of ten trees or more that share no site and no study with the felled trees."""
    unit = "study" if "study" in trees else "site"
    known = trees.site[trees[unit].isin(felled[unit])]
    sizes = trees.site[~trees.site.isin(known)].value_counts().sort_index()
    return trees[trees.site.isin(random.permutation(sizes.index[sizes >= 10])[:SITES_SCORED])]


def totals(name, trees, kind, n, repeat, method):
    random = np.random.default_rng([repeat, n, *f"{name} {kind}".encode()])
    felled = subsample(trees, kind, n, random)
    tested, started = new_sites(trees, felled, random), time.perf_counter()
    options = {"accept": [*ACCEPTED, *OF_FEW_SITES], "seed": repeat, "quiet": True}
    is_baseline = method == "bootstrap"  # as in the literature, with no error of sites
    classical = "bayes_allometry.fitting.classical"
    # The fits that a run would refuse are scored too, to show why it does.
    with mock.patch(f"{classical}.mixed.refuse"), mock.patch(f"{classical}.bootstrap_and_mvn.refuse"):
        fit = ba.fit(biomass_only(name), felled, method=method, pooled=is_baseline, felled_here=is_baseline, **options)
    seconds = time.perf_counter() - started
    found = ba.validate(fit, tested, min_trees=10, threads=1, **options).validation
    found = found[["group", "observed", "estimate", "lower", "upper"]]
    return found.assign(converged=fit.converged, seconds=seconds)


def run(cache, methods, repeats, seconds):
    """Whether all the fits are now in the cache."""
    deadline = time.monotonic() + seconds
    harvests = {name: harvest(name).drop(columns=["latitude", "longitude"]) for name in MODELS}
    for repeat, name, (kind, n), method in itertools.product(range(repeats), MODELS, CELLS, methods):
        if not (path := cache / f"{method}-{name}-{kind}-{n}-{repeat}.csv").exists():
            if time.monotonic() > deadline:
                return False
            labels = {"method": method, "harvest": name, "kind": kind, "n": n, "repeat": repeat}
            totals(name, harvests[name], kind, n, repeat, method).assign(**labels).to_csv(path, index=False)
    return True


def mean_and_error(of_fits):
    """The sites that one fit predicts err together, so the Monte Carlo error is that between fits, within harvests."""
    by_harvest = of_fits.groupby("harvest")
    return by_harvest.mean().mean(), np.sqrt((by_harvest.sem() ** 2).sum()) / by_harvest.ngroups


def show(cache, methods, repeats):
    found = pd.concat(map(pd.read_csv, sorted(cache.glob("*.csv")))).query("method in @methods and repeat < @repeats")
    miss = np.log(np.maximum(found.lower / found.observed, found.observed / found.upper)).clip(lower=0)
    found = found.assign(
        held=miss == 0,
        score=np.log(found.upper / found.lower) + 40 * miss,
        half_width=(found.upper - found.lower) / 2 / found.estimate,
        error=np.log(found.estimate / found.observed),
    )
    for (kind, n), cell in found.groupby(["kind", "n"]):
        fits = cell.groupby(["method", "harvest", "repeat"])[["held", "score"]].mean()
        texts = [
            "{:.0%} ({:.0f}), ±{:.0%}, {:.2f} ({:.2f})".format(
                *np.multiply(mean_and_error(fits.held[method]), [1, 100]),
                cell.half_width[cell.method == method].median(),
                *mean_and_error(fits.score[method]),
            )
            for method in methods
        ]
        if {"bayes", "mixed"} <= set(methods):
            texts.append("{:+.2f} ({:.2f})".format(*mean_and_error(fits.score["mixed"] - fits.score["bayes"])))
        print(f"| {n:,} {kind} | {' | '.join(texts)} |")
    print(found.groupby(["harvest", "method"])[["held", "score", "error"]].mean().round(3))
    fits = found.groupby(["method", "harvest", "kind", "n", "repeat"]).first().groupby("method")
    print(fits.agg(fits=("seconds", "size"), converged=("converged", "sum"), seconds=("seconds", "median")))


def whole_harvests():
    options = {"cases": "as_given", "methods": "mixed", "min_trees": 10, "seed": REPORTING_SEED, "quiet": True}
    for name in MODELS:
        found = ba.validate(biomass_only(name), harvest(name), **options).coverage.query("level in (0.5, 0.95)")
        print(name, found.round(3).to_string(index=False), sep="\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, default=Path(tempfile.gettempdir()) / "posterior_and_mixed")
    parser.add_argument("--seconds", type=float, default=np.inf)
    parser.add_argument("--methods", type=lambda text: text.split(","), default=METHODS)
    parser.add_argument("--repeats", type=int, default=3, help="subsamples of each harvest, for each size")
    parser.add_argument("--whole", action="store_true")
    chosen = parser.parse_args()
    chosen.cache.mkdir(exist_ok=True)
    if chosen.whole:
        whole_harvests()
    elif run(chosen.cache, chosen.methods, chosen.repeats, chosen.seconds):
        show(chosen.cache, chosen.methods, chosen.repeats)
    else:
        print("Out of time. Run it again to go on.")
