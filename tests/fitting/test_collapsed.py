"""The sampler of the ready-made fits, against the posterior of a small harvest by quadrature on dense matrices."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from ready_made.collapsed import sample_collapsed
from scipy import stats

from bayes_allometry.findings import Findings
from bayes_allometry.fitting.data.harvest import gather
from bayes_allometry.model.loader import parse_model
from bayes_allometry.tables.reader import read_tables

MODEL = """
outputs = ["agb"]
[agb]
mean = "a * (dbh / 20)**b"
varies.b = ["site"]
priors.a = { dist = "LogNormal", mu = 5, sigma = 1 }
priors.b = { dist = "Normal", mu = 2, sigma = 0.5 }
priors.sigma = { dist = "Beta", alpha = 2, beta = 6 }
priors.b_sd_site = { dist = "Beta", alpha = 3, beta = 12 }
"""


@pytest.mark.slow
def test_the_collapsed_sampler_draws_from_the_posterior():
    random, site = np.random.default_rng(0), np.repeat(np.arange(5), 6)
    d = random.uniform(-1, 1, 30)
    y = 5.2 + (2.4 + random.normal(0, 0.2, 5)[site]) * d + random.normal(0, 0.2, 30)
    trees = pd.DataFrame({"site": site, "dbh_cm": 20 * np.exp(d), "agb_kg": np.exp(y)})
    harvest = gather(parse_model(MODEL, "model"), list(read_tables({"trees": trees}).values()), False, Findings())
    found = sample_collapsed(harvest.samples["agb"], 1000, 1, random)

    weights, moments, left = [], [], y - 5 - 2 * d
    for sigma in np.linspace(0.08, 0.45, 25):
        for tau in np.linspace(0.01, 0.7, 25):
            covariance = 1 + np.outer(d, d) * (0.25 + tau**2 * (site[:, None] == site)) + sigma**2 * np.eye(30)
            prior = stats.beta.pdf([sigma, tau], [2, 3], [6, 12]).prod()
            weights.append(prior * stats.multivariate_normal.pdf(left, cov=covariance))
            gain = np.linalg.solve(covariance, 0.25 * d)
            b = 2 + gain @ left
            moments.append([sigma, tau, b, b**2 + 0.25 - 0.25 * gain @ d])
    sigma, tau, b, square = np.average(moments, 0, weights)
    drawn = found.coefficients["sigma"], found.effects[0].spread, found.coefficients["b"]
    drawn = 1 / (1 + np.exp(-drawn[0])), *drawn[1:]
    for values, expected in zip(drawn, (sigma, tau, b), strict=True):
        assert values.mean() == approx(expected, abs=4 * values.std() / np.sqrt(found.convergence.ess))
    assert drawn[2].std() == approx(np.sqrt(square - b**2), rel=0.1)
