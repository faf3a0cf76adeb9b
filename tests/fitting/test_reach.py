"""The mixed model's algebra, how far site errors reach, and sites from a harvest's coordinates."""

import numpy as np
import pandas as pd
import pytest
from fakes import fake_fit
from pytest import approx
from scipy import sparse, stats

import bayes_allometry as ba
from bayes_allometry.findings import Findings
from bayes_allometry.fitting.data.harvest import gather
from bayes_allometry.fitting.distance import fit_shares
from bayes_allometry.fitting.linear_mixed import LinearMixedModel
from bayes_allometry.tables.reader import read_tables

MODEL = 'outputs = ["agb"]\n[agb]\nmean = "a * dbh**b"\nvaries.a = ["site", "study"]'
CURVE = {"a": 0.1, "b": 2.4, "sigma": 0.1}


def sample_of(model, trees):
    return gather(model, list(read_tables({"harvest": trees}).values()), False, Findings()).samples["agb"]


@pytest.mark.parametrize("n_effects", [5, 30], ids=["by effects", "by rows"])
def test_the_mixed_model_agrees_with_the_dense_normal(n_effects):
    random = np.random.default_rng(0)
    z, y = random.normal(size=(12, n_effects)) * (random.random((12, n_effects)) < 0.5), random.normal(size=12)
    weight, tau = random.uniform(0.5, 2, 12), random.uniform(0.2, 2, n_effects)
    model = LinearMixedModel(sparse.csr_array(z), weight, y, 12)

    def covariance(sigma, tau):
        return z * tau**2 @ z.T + np.diag(sigma**2 / weight)

    other = np.append(2 * tau[:3], tau[3:])
    first, second = (stats.multivariate_normal(cov=covariance(*sds)).logpdf(y) for sds in ((0.7, tau), (1.3, other)))
    assert model.log_evidence(0.7, tau) - model.log_evidence(1.3, other) == approx(first - second)
    assert model.gain(0.7, tau)(model.weighted @ y) == approx(tau**2 * (z.T @ np.linalg.solve(covariance(0.7, tau), y)))


def test_flat_coefficients_among_many_effects_are_those_of_generalised_least_squares():
    random = np.random.default_rng(0)
    x, z, y = random.normal(size=(12, 2)), random.normal(size=(12, 30)), random.normal(size=12)
    model = LinearMixedModel(sparse.csr_array(np.hstack([x, z])), np.ones(12), y, 12)
    found = model.gain(0.1, np.repeat([1e6, 0.05], [2, 30]))(model.weighted @ y)
    scaled = np.linalg.solve(0.05**2 * z @ z.T + 0.1**2 * np.eye(12), x)
    assert found[:2] == approx(np.linalg.solve(scaled.T @ x, scaled.T @ y))


@pytest.mark.parametrize(("shared_by", "reaches_far"), [("site", False), ("continent", True), ("study", False)])
def test_the_reach_is_long_only_where_neighbours_of_different_studies_are_alike(shared_by, reaches_far):
    random, site = np.random.default_rng(0), np.arange(160)
    groups = {"site": site, "continent": site // 10, "study": site // 10 if shared_by == "study" else site % 7}
    latitude, longitude = np.array([site // 40 * 30 - 45, site // 10 % 4 * 80 - 120]) + random.uniform(0, 5, (2, 160))
    error = random.normal(0, 0.2, 160)[groups[shared_by]] + random.normal(0, 0.03, 160)
    trees = pd.DataFrame({**groups, "latitude": latitude, "longitude": longitude, "dbh_cm": 20.0})
    trees = trees.assign(agb_kg=0.1 * 20**2.4 * np.exp(error)).loc[np.repeat(site, 10)].reset_index(drop=True)
    fit = fake_fit(MODEL, agb=CURVE | {"a/site": (0.14, {}), "a/study": (0.14, {})})._core
    assert (sum(fit_shares(fit.equations["agb"], sample_of(fit.model, trees))[2:]) > 0.5) == reaches_far


def test_felled_trees_far_apart_are_separate_sites():
    trees = pd.DataFrame({"latitude": [50, 50.03, 50.06, 50.2], "longitude": 10, "dbh_cm": 20.0, "agb_kg": 130.0})
    sample = sample_of(fake_fit(MODEL)._core.model, trees)
    assert sorted(pd.Series(sample.groups["site"]).value_counts()) == [1, 3]


def test_a_refitted_equation_is_not_corrected_for_bias_twice(model_file):
    dbh, z = np.linspace(10, 50, 200), stats.norm.ppf((np.arange(200) + 0.5) / 200)
    trees = pd.DataFrame({"dbh_cm": np.tile(dbh, 2), "agb_kg": np.tile(0.1 * dbh**2.4, 2) * np.exp(0.4 * np.r_[z, -z])})
    text = 'outputs = ["agb"]\n[agb]\nmean = "a * dbh**b"\n[agb.published]\ncoefficients = { a = 0.1, b = 2.4 }\n'
    fit = ba.fit(model_file(text + "sd = 0.4\nbias_corrected = true\nrefit = true"), trees, method="mvn", quiet=True)
    found = ba.predict(fit, pd.DataFrame({"dbh_cm": [30.0]}), sources="none", quiet=True).agb_kg_mean[0]
    assert found == approx(0.1 * 30**2.4 * np.exp(0.08), rel=0.01)
