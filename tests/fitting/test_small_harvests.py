"""Whatever a small harvest holds, every method gives a result that makes sense, or refuses."""

import numpy as np
import pandas as pd
import pytest

import bayes_allometry as ba

SPECIES = np.array(["Acer rubrum", "Pinus strobus", "Betula lenta"])
HEIGHTS = 'outputs = ["agb"]\n[agb]\nvalue = "0.035 * dbh**2 * height"\n[height]\nmean = '
FORMS = {
    "biomass": "biomass",
    "biomass_dbh": "biomass_dbh",
    "weighted": 'outputs = ["agb"]\n[agb]\nmean = "a * dbh**b"\nerrors = "normal"',
    "quadratic": 'outputs = ["agb"]\n[agb]\nmean = "a + b * dbh + c * dbh**2"\nerrors = "normal"',
    "linear": 'outputs = ["agb"]\n[agb]\nmean = "a + b * dbh**2"\nerrors = "normal"\nsd = "sigma * dbh**2"',
    "log_quadratic": 'outputs = ["agb"]\n[agb]\nmean = "exp(a + b * log(dbh) + c * log(dbh)**2)"',
    "weibull": HEIGHTS + '"1.3 + a * (1 - exp(-(dbh / b)**c))"',
    "michaelis_menten": HEIGHTS + '"1.3 + a * dbh / (b + dbh)"',
}


def simulated(seed):
    """A harvest of 5 to 25 trees, of one to three species and sites, and 100 trees that stand at another site."""
    random = np.random.default_rng(seed)
    n_felled, n_species, n_sites = random.integers(5, 26), *random.integers(1, 4, 2)
    n = n_felled + 100
    site = np.where(np.arange(n) < n_felled, np.arange(n) % n_sites, n_sites)
    species, dbh = random.integers(n_species, size=n), np.exp(random.uniform(np.log(7), np.log(50), n))
    height = 1.3 + 30 * (1 - np.exp(-dbh / 22)) * random.lognormal(0, 0.12, n)
    level = random.normal(0, 0.1, 4)[site] + random.normal(0, 0.1, 3)[species]
    agb = 0.035 * dbh**2 * height * random.lognormal(level, 0.15)
    trees = pd.DataFrame({"species": SPECIES[species], "dbh_cm": dbh, "height_m": height, "agb_kg": agb})
    return trees.assign(site=[f"s{each}" for each in site])[:n_felled], trees[n_felled:]


def total(model, method, seed):
    """The standing trees' total, checked for sense, or else the refusal."""
    felled, standing = simulated(seed)
    trees, options = standing[["species", "dbh_cm"]], {"draws": 400, "quiet": True}
    try:
        # A mixed fit to one site has no site effect, and asks.
        fit = ba.fit(model, felled, method=method, accept=["grouping-not-estimable", "site-sd-zero"], **options)
        estimates = ba.estimate(fit, trees=trees, budget="none", **options).estimates
        single = ba.predict(fit, trees, **options)
    except ba.InputError as refusal:
        return refusal
    assert estimates.eval("0 <= lower <= estimate <= upper < inf").all()
    assert single.eval("0 <= agb_kg_lower <= agb_kg_mean <= agb_kg_upper < inf").all()
    return estimates.iloc[0]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bootstrap", "bootstrap_site", "mvn", "mixed", "bayes"])
def test_a_small_harvest_gives_a_result_or_a_refusal(method, model_file):
    forms = list(FORMS.values())[1:2] if method == "bayes" else FORMS.values()
    models = (form if form.isidentifier() else model_file(form) for form in forms)
    found = [total(model, method, seed) for seed, model in enumerate(models)]
    n_refused = sum(isinstance(each, ba.InputError) for each in found)
    assert n_refused == len(found) if method == "bootstrap_site" else n_refused < len(found)
