"""Saplings in a harvest must not bend the equation of the larger trees."""

import numpy as np
import pandas as pd
import pytest
from expect import asked, codes, finding
from pytest import approx

import bayes_allometry as ba

CODE = "saplings-bend-equation"


def harvest(mass_at_no_dbh):
    """Simulated: a power law, and the mass that a tree has when it reaches breast height."""
    dbh = np.geomspace(0.8, 40, 60)
    of_height, of_mass = np.random.default_rng(0).lognormal(0, 0.1, (2, 60))
    height = 3 * dbh**0.55 * of_height
    mass = (0.035 * dbh**2 * height + mass_at_no_dbh) * of_mass
    return pd.DataFrame({"dbh_cm": dbh, "height_m": height, "agb_kg": mass})


@pytest.mark.slow
def test_saplings_get_a_term_that_a_saved_fit_keeps(tmp_path):
    fit = ba.fit("biomass", harvest(0.3), felled_here=True, draws=400, quiet=True, output=tmp_path / "fit.nc")
    assert finding(fit, CODE).level == "note"
    found = ba.predict(tmp_path / "fit.nc", pd.DataFrame({"dbh_cm": [35.0], "height_m": 21.0}), quiet=True)
    assert found.filter(like="agb").iloc[0, 0] == approx(0.035 * 35**2 * 21, rel=0.08)


@pytest.mark.parametrize("method", ["mvn", "bootstrap", "mixed"])
def test_a_classical_fit_gains_the_same_term(method):
    fit = ba.fit("biomass", harvest(0.3), method=method, felled_here=True, draws=400, quiet=True)
    found = ba.predict(fit, pd.DataFrame({"dbh_cm": [35.0], "height_m": 21.0}), quiet=True)
    assert found.agb_kg_mean[0] == approx(0.035 * 35**2 * 21, rel=0.08)


def test_an_update_that_needs_the_term_asks():
    larger = harvest(0.3).query("dbh_cm >= 5")
    fit = ba.fit("biomass", larger * 1.01, method="mixed", draws=100, quiet=True)
    fixes = asked(ba.fit, "saplings-in-update", fit, harvest(0.3), draws=100, quiet=True).fixes
    assert fixes[0].options == {"where": "dbh_cm >= 5"}


def test_saplings_that_follow_the_power_law_change_nothing():
    assert CODE not in codes(ba.fit("biomass", harvest(0), method="mvn", pooled=True, quiet=True))
