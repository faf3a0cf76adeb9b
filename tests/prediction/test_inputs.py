"""Inputs that are predicted, or measured with error."""

import numpy as np
import pandas as pd
import pytest
from expect import finding, refused
from fakes import cv, estimate, fake_fit, lognormal_cv, row
from pytest import approx

import bayes_allometry as ba

MODEL = 'outputs = ["agb"]\n[height]\nmean = "a * dbh**b"\n[agb]\nmean = "a * dbh**b * height**c"\n'
EQUATIONS = {"height": {"a": (2, 0.1), "b": 0.5, "sigma": 0.2}, "agb": {"a": 0.05, "b": 2, "c": 1, "sigma": 0.1}}
TREE = pd.DataFrame({"dbh_cm": [25.0], "height_m": [20.0]})


def test_height_is_predicted_only_where_it_is_not_measured():
    trees = pd.DataFrame({"dbh_cm": 25.0, "height_m": [20, None]})
    found = ba.predict(fake_fit(MODEL, **EQUATIONS), trees, draws=20_000, quiet=True)
    sds = np.sqrt([0.1**2, 0.1**2 + 0.1**2 + 0.2**2])
    assert found.agb_kg_mean.to_numpy() == approx(0.05 * 625 * np.array([20, 10]) * np.exp(sds**2 / 2), rel=0.01)
    assert (found.agb_kg_sd / found.agb_kg_mean).to_numpy() == approx(lognormal_cv(sds), rel=0.03)
    finding(found, "input-predicted", quantity="height", n_measured=1, n_predicted=1)


def test_the_detailed_budget_splits_each_source_by_quantity():
    result = estimate(fake_fit(MODEL, **EQUATIONS), trees=TREE[["dbh_cm"]], budget="detailed", draws=8000)
    parts = result.budget.set_index("source").variance
    assert parts.sum() == approx(row(result).se_total ** 2)
    for source, sd in {"height.parameters": 0.1, "height.residual": 0.2, "agb.residual": 0.1}.items():
        assert parts[source] ** 0.5 / row(result).estimate == approx(lognormal_cv(sd), rel=0.05)


@pytest.mark.parametrize(
    ("error", "expected"),
    [({"height": "6%"}, 0.06), ({"height": "150cm"}, 0.075), ({"dbh": "0.5cm"}, 0.04), ({"dbh": "0.01%"}, 2e-4)],
)
def test_measurement_error_has_its_sd_and_averages_away(error, expected):
    fit, options = fake_fit(MODEL, **EQUATIONS), {"error": error, "sources": "measurement", "draws": 8000}
    assert cv(estimate(fit, trees=TREE, **options)) == approx(expected, rel=0.03)
    assert cv(estimate(fit, trees=pd.concat([TREE] * 25), **options)) == approx(expected / 5, rel=0.03)


def test_a_large_error_leaves_values_positive_and_unbiased():
    options = {"error": {"height": "20m"}, "sources": "measurement", "quiet": True}
    found = ba.predict(fake_fit(MODEL, **EQUATIONS), pd.concat([TREE] * 200), **options)
    assert found.agb_kg_lower.min() > 0
    assert found.agb_kg_mean.mean() == approx(0.05 * 625 * 20 * np.exp(0.005), rel=0.01)


def test_the_error_can_be_a_distribution_in_the_model_file():
    text = MODEL.replace("[agb]", 'error.cv = { dist = "LogNormal", mu = -3.2, sigma = 0.5 }\n[agb]')
    fit, trees = fake_fit(text, **EQUATIONS), pd.concat([TREE] * 100)
    assert cv(estimate(fit, trees=trees, sources="measurement")) == approx(np.exp(-3.2 + 0.25) / 10, rel=0.05)
    assert cv(estimate(fit, trees=trees, sources="measurement", error={"height": "0"})) == 0
    finding(estimate(fit, trees=TREE[["dbh_cm"]]), "measurement-error-unused", quantity="height")


def test_an_unclear_error_is_refused():
    fit = fake_fit(MODEL, **EQUATIONS)
    with refused("measurement-error-without-unit"):
        estimate(fit, trees=TREE, error={"dbh": "0.5"})
    with refused("adjustment-not-in-model", name="error", value="hieght") as caught:
        estimate(fit, trees=TREE, error={"hieght": "1m"})
    assert "height" in caught.value.findings[0].values["choices"]
