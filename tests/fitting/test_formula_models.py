"""Formulas that use a harvest's own columns and classes, and priors and sampler settings given to `fit`.

The trees are simulated. Every model is linear in logarithms, so NumPy's least squares gives the right answer.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from expect import has, refused
from pytest import approx
from scipy import stats

import bayes_allometry as ba

WITH_BOTH = "agb ~ a[origin] * dbh**b * crown_width**c"
CLASSES = ["coppice", "natural", "Planted out"]


def simulated(n=90):
    random = np.random.default_rng(3)
    dbh = random.uniform(8, 50, n).round(1)
    crown = (dbh**0.6 * random.lognormal(-0.5, 0.3, n)).round(2)
    origin = np.arange(n) % 3
    agb = np.array([0.08, 0.1, 0.13])[origin] * dbh**2.2 * crown**0.4 * random.lognormal(0, 0.1, n)
    return pd.DataFrame({"dbh_cm": dbh, "crown_width_m": crown, "origin": np.array(CLASSES)[origin], "agb_kg": agb})


TREES = simulated()


def design(trees):
    logs = np.log(trees[["dbh_cm", "crown_width_m"]])
    return np.column_stack([np.ones(len(trees)), logs, *(trees["origin"] == name for name in CLASSES[1:])])


LEAST_SQUARES = np.linalg.lstsq(design(TREES), np.log(TREES["agb_kg"]))[0]
NAMES = ["a", "b", "c", "a_natural_vs_coppice", "a_planted_out_vs_coppice"]


def quick_fit(model, trees=TREES, **options):
    return ba.fit(model, trees, method="mvn", quiet=True, **options)


def means(fit):
    return {name.removeprefix("agb."): float(draws.mean()) for name, draws in fit["posterior"].data_vars.items()}


@pytest.mark.parametrize("method", ["mvn", "bootstrap", pytest.param("bayes", marks=pytest.mark.slow)])
def test_columns_and_classes_give_the_least_squares_fit(method):
    found = means(ba.fit(WITH_BOTH, TREES, method=method, draws=1000, quiet=True))
    assert [found[name] for name in NAMES[1:]] == approx(LEAST_SQUARES[1:], abs=0.01)


def test_a_saved_fit_predicts_from_its_columns_in_any_unit_and_refuses_new_classes(tmp_path):
    quick_fit(WITH_BOTH, output=tmp_path / "fit.nc")
    standing = TREES.drop(columns="agb_kg").head(6)
    in_feet = standing.assign(crown_width_ft=standing["crown_width_m"] / 0.3048).drop(columns="crown_width_m")
    predicted = ba.predict(tmp_path / "fit.nc", in_feet, sources="none", quiet=True)["agb_kg_mean"]
    assert predicted.to_numpy() == approx(np.exp(design(standing) @ LEAST_SQUARES), rel=0.015)
    for origin, names in (("sown", ["sown"]), (None, [])):
        with refused("class-not-fitted", names=names):
            ba.predict(tmp_path / "fit.nc", standing.assign(origin=[origin, *CLASSES, *CLASSES[:2]]), quiet=True)


def test_only_the_fitted_rows_give_classes():
    trees = TREES.assign(origin=TREES["origin"].mask(TREES.index < 3))
    fit = quick_fit("agb ~ a * dbh**b[origin]", trees, where="origin != 'coppice'")
    kept = trees[trees["origin"].isin(CLASSES[1:])]
    x = np.log(kept["dbh_cm"])
    columns = np.column_stack([np.ones(len(x)), x, x * (kept["origin"] == CLASSES[2])])
    expected = np.linalg.lstsq(columns, np.log(kept["agb_kg"]))[0]
    assert means(fit)["b_planted_out_vs_natural"] == approx(expected[2], abs=0.002)


def test_a_letter_is_a_column_only_where_it_cannot_be_a_parameter():
    trees = TREES.assign(a=1.0, b=TREES["dbh_cm"] % 7, d=TREES["dbh_cm"] % 5, W=TREES["crown_width_m"])
    fit = quick_fit("agb ~ a * dbh**b * W**d", trees)
    expected = np.linalg.lstsq(design(TREES)[:, :3], np.log(TREES["agb_kg"]))[0]
    assert [means(fit)[name] for name in "bd"] == approx(expected[1:], abs=0.01)
    assert has(fit, "parameter-named-as-column")
    with refused("formula-column-unusable", name="w", fault="namesake"):
        quick_fit("agb ~ a * dbh**b * W**w", trees)


@pytest.mark.parametrize(
    ("mean", "code", "values"),
    [
        ("a * dbh**b + crown_widht", "parameter-like-quantity", {"quantity": "crown_width"}),
        ("a * dbh**b * age_yr**c", "formula-column-unusable", {"name": "age_yr", "fault": "tangled"}),
        ("a * dbh**b * origin", "formula-column-unusable", {"fault": "text"}),
        ("dbh + crown_width_m", "formula-in-linear-notation", {"has_groups": False}),
        ("a * dbh**b + (1 | origin)", "formula-in-linear-notation", {"has_groups": True}),
        ("a * (dbh + crown_width)**b", "formula-column-unusable", {"fault": "either", "key": "crown_width_m"}),
        ("a[orign] * dbh**b", "formula-column-unusable", {"fault": "absent"}),
    ],
)
def test_a_name_that_is_no_usable_column_stops(mean, code, values):
    with refused(code, **values):
        quick_fit(f"agb ~ {mean}")


@pytest.mark.parametrize(
    "mean",
    [
        "level * dbh**first * max(dbh / knot, 1)**second",
        "level * dbh**first * min(dbh / 20, 1)**second",
        "1.3 + top * (1 - exp(-(dbh / scale)**shape))",
    ],
)
def test_parameters_may_be_words(mean):
    assert "agb" in ba.pymc_model(f"agb ~ {mean}", TREES, quiet=True).named_vars


def test_a_response_of_ones_own_takes_the_unit_of_its_column():
    fit = quick_fit(ba.Model(crown_width=ba.Regression("a * dbh**b")))
    assert "crown_width_m_mean" in ba.predict(fit, TREES[["dbh_cm"]], quiet=True)


def test_the_pymc_model_has_the_likelihood_of_the_formula():
    model = ba.pymc_model(ba.Model(WITH_BOTH, sd="0.1"), TREES, quiet=True)
    values = dict(zip(NAMES, [np.exp(LEAST_SQUARES[0]), *LEAST_SQUARES[1:]], strict=True))
    fixed = pm.do(model, {f"agb.{name}": value for name, value in values.items()})
    expected = stats.lognorm(0.1, scale=np.exp(design(TREES) @ LEAST_SQUARES)).logpdf(TREES["agb_kg"]).sum()
    assert fixed.observedlogp.eval(mode="FAST_COMPILE") == approx(expected)


def test_every_spelling_of_a_prior_gives_the_same_density():
    spellings = ["Gamma(50, 20)", ba.Prior("Gamma", 50, 20), {"dist": "Gamma", "alpha": 50, "beta": 20}]
    spellings += [pm.Gamma.dist(50, 20)]
    for prior in spellings:
        model = ba.pymc_model("agb ~ a * dbh**b", TREES, priors={"b": prior}, quiet=True)
        found = pm.logp(model["agb.b"], 2.0).eval(mode="FAST_COMPILE")
        assert found == approx(stats.gamma(50, scale=0.05).logpdf(2), abs=1e-5)  # PyMC 5 may keep constants as float32


def test_pymcs_distributions_become_those_of_the_model_file():
    pairs = {"Gamma(50, 20)": pm.Gamma.dist(50, 20), "HalfNormal(3)": pm.HalfNormal.dist(3)}
    pairs |= {"LogNormal(1, 2)": pm.LogNormal.dist(1, 2), "Beta(2, 3)": pm.Beta.dist(2, 3)}
    for text, prior in pairs.items():
        found = ba.Regression("a * dbh**b", priors={"b": prior})["priors"]["b"]
        assert found == approx(dict(ba.Prior(text)))
    with refused("prior-unreadable"):
        ba.fit("agb ~ a * dbh**b", TREES, priors={"b": pm.StudentT.dist(3)})


@pytest.mark.slow
def test_a_prior_and_the_samplers_settings_give_the_conjugate_posterior():
    """With a known SD and a flat prior on log a, the slope's posterior is the precision-weighted mean."""
    x, y = np.log(TREES[["dbh_cm", "agb_kg"]]).to_numpy().T
    precision = np.array([((x - x.mean()) ** 2).sum() / 0.25**2, 0.05**-2])
    expected = precision @ [np.polyfit(x, y, 1)[0], 2.0] / precision.sum()
    settings = {"chains": 2, "tune": 300, "target_accept": 0.9, "draws": 2000}
    fit = ba.fit(ba.Model("agb ~ a * dbh**b", sd=0.25), TREES, priors={"b": "Normal(2, 0.05)"}, quiet=True, **settings)
    draws = fit["posterior"]["agb.b"]
    assert draws.shape == (2, 1000)
    assert float(draws.mean()) == approx(expected, abs=0.005)
    assert float(draws.std()) == approx(precision.sum() ** -0.5, rel=0.1)


@pytest.mark.parametrize("option", [{"priors": {"b": "Normal(2, 1)"}}, {"tune": 300}, {"chains": 2}])
def test_a_classical_method_refuses_what_it_would_ignore(option):
    with refused("option-needs-method", name=next(iter(option))):
        quick_fit("agb ~ a * dbh**b", **option)


def test_a_run_records_the_text_of_a_model_in_memory():
    model = ba.Model(WITH_BOTH)
    plots = TREES.drop(columns="agb_kg").assign(plot=np.arange(len(TREES)) % 5)
    result = ba.compare(model, TREES, trees=plots, plot_area="0.05ha", methods="mvn", draws=200, quiet=True)
    assert ba.Model.from_toml(result.run["options"]["model"]) == model
    assert not ba.check(model, TREES).problems
