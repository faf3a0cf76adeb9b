"""Trees without a Latin name: what felled ones tell of standing ones, and what a code tells."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from fakes import cv, estimate, fake_fit, lognormal_cv, row
from pytest import approx

import bayes_allometry as ba
from bayes_allometry.results.fit import unwrap_fit, wrap_fit

MODEL = 'outputs = ["agb"]\n[agb]\nmean = "a * dbh**b"\nvaries.a = ["site", "species"]\n'
CURVE = {"a": 0.1, "b": 2.4, "sigma": 0.001}
TAXA = {"a/genus": (0.1, {}), "a/species": (0.2, {})}


@pytest.fixture(scope="module")
def harvest_fit(tmp_path_factory):
    """Simulated trees, whose taxa differ widely. Unnamed ones weigh 1.5 or 0.7 times the curve at site 0."""
    random = np.random.default_rng(0)
    names = ["indet", "Inga sp.", "Inga alba", "Inga edulis", "Acer rubrum", "Acer negundo", "Pinus nigra"]
    factors = np.exp(random.normal(0, 0.3, len(names)) + random.normal(0, 0.05, (6, 1)))
    factors[:, :2] = np.exp(random.normal(0, 0.3, (6, 2)))
    factors[0, :2] = 1.5, 0.7
    site, kind, _ = np.indices((6, len(names), 12)).reshape(3, -1)
    dbh = random.uniform(10, 40, len(site))
    agb = 0.1 * dbh**2.4 * factors[site, kind] * np.exp(random.normal(0, 0.05, len(site)))
    trees = pd.DataFrame({"site": site, "species": np.array(names)[kind], "dbh_cm": dbh, "agb_kg": agb})
    path = tmp_path_factory.mktemp("unnamed") / "model.toml"
    path.write_text(MODEL)
    return ba.fit(path, trees, method="mixed", draws=1000, quiet=True), factors


@pytest.mark.parametrize(("name", "kind"), [("indet", 0), ("Inga sp.", 1)])
def test_unnamed_felled_trees_inform_the_unnamed_of_their_own_forest_only(harvest_fit, name, kind):
    fit, factors = harvest_fit
    stand = pd.DataFrame({"dbh_cm": np.full(50, 20.0), "species": name})
    curve = 50 * 0.1 * 20**2.4 / 1000
    at_site = estimate(fit, trees=stand.assign(site=0), accept="places-share-numbers")
    assert row(at_site).estimate == approx(curve * factors[0, kind], rel=0.05)
    assert cv(at_site) < 0.04  # twelve trees with an SD of 0.05
    assert cv(estimate(fit, trees=stand.assign(site="elsewhere"))) > 0.15
    whole_forest = estimate(fit, trees=stand, felled_here=True)
    assert row(whole_forest).estimate == approx(curve * np.exp(np.log(factors[:, kind]).mean()), rel=0.05)


def test_codes_are_different_species_but_not_different_genera():
    trees = pd.DataFrame({"dbh_cm": 20.0, "species": [f"NI-{i}" for i in range(40)] * 2})
    fit = fake_fit(MODEL, agb=CURVE | TAXA)
    assert cv(estimate(fit, trees=trees, draws=4000)) == approx(lognormal_cv(np.sqrt(0.1**2 + 0.2**2 / 40)), rel=0.05)


@pytest.mark.parametrize("label", ["NI-{}", "Indet{}", "Morfo {}", "Inga M{}"])
def test_a_new_code_for_every_tree_narrows_nothing(label):
    trees = pd.DataFrame({"dbh_cm": 20.0, "species": [label.format(i) for i in range(40)]})
    fit = fake_fit(MODEL, agb=CURVE | TAXA)
    assert cv(estimate(fit, trees=trees, draws=4000)) == approx(lognormal_cv(np.hypot(0.1, 0.2)), rel=0.05)


def test_codes_stay_their_own_genera_if_the_harvest_has_such_names():
    trees = pd.DataFrame({"dbh_cm": 20.0, "species": [f"NI-{i}" for i in range(40)] * 2})
    fit = unwrap_fit(fake_fit(MODEL, agb=CURVE | TAXA))
    rows = pd.DataFrame({"table": "felled", "weight": 1.0, "dbh": [8.0, 25.0], "species": "MATA", "genus": "MATA"})
    fit = wrap_fit(replace(fit, equations={"agb": replace(fit.equations["agb"], rows=rows)}))
    found = estimate(fit, trees=trees, draws=4000, felled_here=True)
    assert cv(found) == approx(lognormal_cv(np.hypot(0.1, 0.2)) / np.sqrt(40), rel=0.05)
