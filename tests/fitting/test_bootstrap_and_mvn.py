import numpy as np
import pandas as pd
import pytest
from expect import asked
from fakes import cv, estimate, row
from pytest import approx

import bayes_allometry as ba
from bayes_allometry.fitting.fitted_model import published_draws

AGB = 'outputs = ["agb"]\n[agb]\nmean = "a * dbh**b"\nvaries.a = ["site", "species"]\n'


def harvest(site_sd=0.0, n=400):
    random, site = np.random.default_rng(0), np.arange(n) % 40
    dbh = np.exp(random.normal(3, 0.5, n))
    agb = 0.1 * dbh**2.4 * np.exp(random.normal(0, site_sd, 40)[site] + random.normal(0, 0.2, n))
    return pd.DataFrame({"site": site, "dbh_cm": dbh, "agb_kg": agb})


@pytest.mark.parametrize(
    "options", [{"method": "mvn"}, {"method": "bootstrap"}, {"method": "bootstrap", "dbh_classes": "15,25"}]
)
def test_draws_have_the_mean_and_covariance_of_least_squares(model_file, options):
    trees = harvest()
    slope_first, covariance = np.polyfit(np.log(trees.dbh_cm), np.log(trees.agb_kg), 1, cov=True)
    drawn = ba.fit(model_file(AGB), trees, quiet=True, **options)._core.equations["agb"].coefficients
    assert [drawn["b"].mean(), drawn["a"].mean()] == approx(slope_first, abs=0.005)
    assert np.cov(drawn["b"], drawn["a"]) == approx(covariance, rel=0.2)
    assert np.exp(drawn["sigma"]) == approx(0.2, rel=0.1)


def test_resampling_sites_gives_the_error_of_the_mean_of_sites(model_file):
    trees = harvest(site_sd=0.3)
    fit = ba.fit(model_file(AGB), trees, method="bootstrap_site", quiet=True)
    site_means = np.log(trees.agb_kg / trees.dbh_cm**2.4).groupby(trees.site).mean()
    assert cv(estimate(fit, trees=pd.DataFrame({"dbh_cm": [20]}), sources="parameters")) == approx(
        site_means.sem(), rel=0.1
    )


def test_species_with_enough_trees_get_their_own_equation(model_file, tmp_path):
    trees = harvest().assign(species=["Acer rubrum"] * 300 + ["Pinus strobus"] * 90 + ["Tsuga canadensis"] * 10)
    trees.loc[300:, "agb_kg"] /= 2
    ba.fit(model_file(AGB), trees, method="bootstrap", quiet=True, output=tmp_path / "fit.nc")
    queries = pd.DataFrame({"dbh_cm": 20, "species": ["Acer rubrum", "Pinus strobus", "Tsuga canadensis", "New one"]})
    found = ba.predict(tmp_path / "fit.nc", queries, sources="none", quiet=True).agb_kg_mean
    pooled = ba.predict(
        ba.fit(model_file(AGB), trees, method="bootstrap", pooled=True, quiet=True), queries, sources="none", quiet=True
    )
    assert found[:2].tolist() == approx(0.1 * 20**2.4 * np.exp(0.02) * np.array([1, 0.5]), rel=0.05)
    # The fits order their rows differently, so resamples differ: an SE of 0.37 / sqrt(400 * 4000 / 2), or 0.04%.
    assert found[2:].tolist() == approx(pooled.agb_kg_mean[:2].tolist(), rel=0.002)


def test_failed_refits_are_counted(model_file):
    # One resample in nine of three trees is one tree three times.
    values = asked(ba.fit, "refits-replaced", model_file(AGB), harvest()[:3], method="bootstrap", draws=2000).values
    assert values["n_failed"] / values["n_tried"] == approx(1 / 9, abs=0.02)


def test_weighted_least_squares_agrees_with_gnls(data, reference, model_file):
    text = 'outputs = ["stem_wood_volume"]\n[stem_wood_volume]\nmean = "a * dbh**b * height**c"\nerrors = "normal"'
    expected, table = reference["fits"]["loblolly_power_variance"], data / "harvest/legacy_pine_stems.csv"
    for method in ("mvn", "bootstrap"):
        fit = ba.fit(model_file(text), table, where="species == 'Pinus taeda'", method=method, draws=2500, quiet=True)
        draws = published_draws(fit._core, "stem_wood_volume")
        for name, value in expected["coef"].items():
            assert draws[name].mean() == approx(value, abs=expected["se"][name])
            assert draws[name].std() == approx(expected["se"][name], rel=0.3)
        assert draws["phi2"].mean() == approx(expected["phi2"], abs=0.05)


TRAIT = 'outputs = ["wood_density"]\n[wood_density]\ntrait = ["species"]\n'
DENSITIES = pd.DataFrame(
    {"species": ["Acer rubrum", "Acer saccharum", "Pinus strobus"], "wood_density_g_cm3": [0.49, 0.56, 0.34]}
)
DENSITIES = DENSITIES.assign(wood_density_sd_g_cm3=0.04, wood_density_n=[16, 100, 25])


def test_traits_are_drawn_from_their_standard_errors(model_file):
    fit = ba.fit(model_file(TRAIT), DENSITIES, method="bootstrap", pooled=True, quiet=True)
    found = ba.predict(
        fit, pd.DataFrame({"species": ["Acer saccharum", "Acer negundo"]}), sources="parameters", quiet=True
    )
    assert found.wood_density_g_cm3_mean.tolist() == approx([0.56, 0.525], abs=0.005)
    assert found.wood_density_g_cm3_sd.tolist() == approx([0.004, 0.035], rel=0.12)


def test_a_shared_trait_is_drawn_once_for_each_species_or_for_the_forest_if_pooled(model_file):
    def se(trees, **options):
        fit = ba.fit(model_file(TRAIT + "shared = true"), DENSITIES, method="mvn", quiet=True, **options)
        return row(estimate(fit, trees=pd.DataFrame({"species": trees}), sources="residual"), "mean").se_model

    assert se(["Acer saccharum"] * 50) == approx(0.04, rel=0.12)
    assert se(["Acer saccharum", "Acer rubrum"] * 25) == approx(0.04 / 2**0.5, rel=0.12)
    assert se(["Acer saccharum", "Acer rubrum"] * 25, pooled=True) == approx(se(["Acer rubrum"], pooled=True))


@pytest.mark.slow
def test_pooled_methods_agree_on_chave_and_the_hierarchical_one_is_wider(data, model_file, tmp_path):
    chave = data / "harvest/chave2014.csv"
    model = model_file(AGB.replace("dbh**b", "(wood_density * dbh**2 * height)**b"))
    trees = pd.read_csv(chave).drop(columns=["site", "tree", "latitude", "longitude"])
    ba.compare(model, chave, trees=trees, draws=1000, quiet=True, output=tmp_path)
    found = pd.read_csv(tmp_path / "comparison.csv").set_index("method")
    pooled = found.loc[["bayes_pooled", "bootstrap", "mvn", "delta"]]
    assert pooled.estimate.max() < 1.03 * pooled.estimate.min()
    assert pooled.se_model.max() < 1.25 * pooled.se_model.min()
    assert found.se_model["bayes"] > 3 * pooled.se_model.max()
    assert found.se_model["sampling_only"] == 0


def test_species_known_by_common_names_have_equations_of_their_own():
    dbh = np.tile(np.linspace(8, 50, 40), 2)
    exponent, noise = np.repeat([2.3, 2.5], 40), np.random.default_rng(0).lognormal(0, 0.01, 80)
    names = np.repeat(["red maple", "white pine"], 40)
    trees = pd.DataFrame({"species": names, "dbh_cm": dbh, "agb_kg": 0.1 * dbh**exponent * noise})
    summary = ba.fit("biomass_dbh", trees, method="mvn", quiet=True).summary().query("parameter == 'b'")
    assert list(summary.set_index("group").estimate[["Red maple", "White pine"]]) == approx([2.3, 2.5], abs=0.01)
