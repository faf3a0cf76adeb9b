import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from expect import codes, finding, has, refused
from fakes import POWER_LAW, estimate
from pytest import approx
from scipy import stats

import bayes_allometry as ba
from bayes_allometry.fitting.bayes.tape import lowering
from bayes_allometry.fitting.bayes.tape.callbacks import CompiledDensity, Whitening

SPECIES = ["Acer rubrum", "Acer saccharum", "Acer negundo", "Pinus strobus", "Pinus rigida", "Tsuga canadensis"]


def harvest(n=36, n_sites=8, seed=0):
    random = np.random.default_rng(seed)
    site, species, dbh = np.arange(n) % n_sites, random.integers(0, 6, n), np.exp(random.uniform(1.5, 4, n))
    error = random.normal(0, 0.15, n_sites)[site] + random.normal(0, 0.2, 6)[species] + random.normal(0, 0.15, n)
    columns = {"site": site, "region": site % 3, "species": np.array(SPECIES)[species], "dbh_cm": dbh}
    return pd.DataFrame({**columns, "agb_kg": 0.1 * dbh**2.4 * np.exp(error)})


@pytest.mark.slow
@pytest.mark.parametrize("n_sites", [3, 8])
def test_the_changes_of_variable_leave_the_plain_hierarchical_model(n_sites, model_file):
    """Against importance sampling of the SDs from their priors, with all else integrated in closed form."""
    trees, random = harvest(n_sites=n_sites), np.random.default_rng(0)
    trees["genus"] = trees.species.str.split().str[0]
    stated = (
        'priors.a = { dist = "LogNormal", mu = -2, sigma = 2 }\npriors.b = { dist = "Normal", mu = 2.5, sigma = 0.5 }'
    )
    equation = ba.fit(model_file(POWER_LAW + stated), trees, draws=8000, quiet=True)._core.equations["agb"]
    priors = {"region": (2, 15), "site": (3, 17), "genus": (2, 15), "species": (2, 15)}
    sds = {name: random.beta(*shape, 20_000) for name, shape in priors.items()}
    sigma, x = random.uniform(0.05, 0.35, 20_000), np.log(trees.dbh_cm.to_numpy())
    same = {name: np.equal.outer(*[trees[name].to_numpy()] * 2) for name in priors}
    covariance = 2**2 + 0.5**2 * np.outer(x, x) + sigma[:, None, None] ** 2 * np.eye(len(x))
    covariance += sum(sds[name][:, None, None] ** 2 * same[name] for name in priors)
    residual = np.log(trees.agb_kg.to_numpy()) + 2 - 2.5 * x
    solved = np.linalg.solve(covariance, residual)
    weights = np.exp(-(solved @ residual + np.linalg.slogdet(covariance)[1]) / 2) * stats.halfnorm.pdf(
        sigma, scale=0.45
    )
    weights /= weights.sum()
    assert equation.coefficients["a"].mean() == approx(-2 + 4 * weights @ solved.sum(axis=1), abs=0.015)
    assert np.exp(equation.coefficients["sigma"]).mean() == approx(weights @ sigma, rel=0.02)
    for effect in equation.effects:
        sd = sds[effect.grouping]
        assert effect.spread.mean() == approx(weights @ sd, rel=0.04)
        members = trees[effect.grouping].astype(str).to_numpy()[:, None] == effect.levels.to_numpy()
        assert effect.values.mean(axis=1) == approx((weights * sd**2) @ solved @ members, abs=0.01)


def test_the_tape_gives_pytensors_own_values_and_gradients():
    with pm.Model() as model:
        x, y = pm.Flat("x", shape=4), pm.Flat("y", shape=2)
        rows = pt.exp(x[np.array([0, 0, 3, 2, 1])]) ** y[0] / (1 + pt.abs(y[1]))
        totals = pt.zeros(2)[np.array([0, 1, 1, 0, 1])].inc(pt.gammaln(rows) + pt.switch(rows > 0.9, rows, 1))
        matrix = pt.stack([totals, pt.maximum(y, 0.1)]) * np.array([[1.0, 2], [3, 4]])
        pm.Potential("p", pt.log1p(matrix.sum(axis=0) ** 2).mean() + pm.logp(pm.Gamma.dist(2, 3), pt.sqrt(rows)).sum())
    outputs = [model.logp(), *pt.grad(model.logp(), model.value_vars)]
    whitening = Whitening(
        np.full(6, 0.1), np.linspace(0.5, 1, 6), np.full((1, 6), 6**-0.5, np.float32), np.array([0.7])
    )
    ours = CompiledDensity(lowering.on_tape(model.value_vars, outputs), whitening)
    theirs = pytensor.function(model.value_vars, outputs, mode="FAST_COMPILE")
    slopes = np.array([whitening.point(step) - whitening.centre for step in np.eye(6)])
    for z in np.random.default_rng(0).normal(size=(5, 6)):
        value, *gradient = theirs(*np.split(whitening.point(z), [4]))
        assert ours(z) == approx([float(value), *slopes @ np.concatenate(gradient)], rel=1e-9)


@pytest.mark.slow
def test_default_priors_give_the_same_curve_in_any_units(model_file):
    def predicted(dbh_unit, agb_unit):
        text = f'outputs = ["agb"]\n[dbh]\nunit = "{dbh_unit}"\n[agb]\nunit = "{agb_unit}"\nmean = "a * dbh**b"'
        fit = ba.fit(model_file(text), harvest(), quiet=True)
        return estimate(fit, trees=harvest(), sources="parameters", draws=4000).estimates.iloc[0]

    metric, odd = predicted("cm", "kg"), predicted("mm", "Mg")
    assert odd.estimate == approx(metric.estimate, rel=0.01)
    assert odd.se_model == approx(metric.se_model, rel=0.08)


@pytest.mark.slow
def test_a_nonlinear_curve_with_a_varying_exponent_is_found_without_priors(model_file):
    random = np.random.default_rng(0)
    dbh = random.uniform(3, 90, 400)
    height = (1.3 + 30 * (1 - np.exp(-0.03 * dbh**1.1))) * random.lognormal(0, 0.08, 400)
    text = 'outputs = ["height"]\n[height]\nmean = "1.3 + a * (1 - exp(-b * dbh**c))"\nvaries.c = ["soil"]'
    fit = ba.fit(
        model_file(text), pd.DataFrame({"dbh_cm": dbh, "height_m": height, "soil": np.arange(400) % 8}), quiet=True
    )
    found = fit.summary(0.999).set_index("parameter")
    for name, truth in {"a": 30, "b": 0.03, "c": 1.1, "sigma": 0.08}.items():
        assert found.lower[name] < truth < found.upper[name]


@pytest.mark.slow
def test_a_fit_that_has_not_converged_says_so_in_every_result(tmp_path):
    fit = ba.fit("biomass_dbh", harvest(), draws=100, quiet=True, output=tmp_path / "fit.nc")
    assert not fit.converged
    assert codes(estimate(tmp_path / "fit.nc", trees=harvest()), "warning")[0] == "not-converged"
    assert codes(ba.predict(fit, harvest(), quiet=True), "warning")[0] == "not-converged"


@pytest.mark.slow
def test_rows_and_groupings_that_are_left_out_are_reported():
    trees = harvest().drop(columns=["site", "region"])
    trees.loc[0, "agb_kg"], trees.loc[1, "dbh_cm"] = 0, np.nan
    fit = ba.fit("biomass_dbh", trees, quiet=True)
    assert fit._core.equations["agb"].n_trees == 34
    finding(fit, "response-at-bound", rows=[1])
    finding(fit, "rows-lack-input", rows=[2])
    assert has(estimate(fit, trees=harvest()), "harvest-without-sites")


@pytest.mark.parametrize(
    ("text", "columns", "code", "values"),
    [
        (POWER_LAW, {"agb_kg": np.nan}, "regression-without-rows", {"needed": ["agb_kg", "dbh_cm"]}),
        (POWER_LAW, {"dbh_cm": 20}, "parameters-not-identified", {"parameters": ["a", "b"]}),
    ],
)
def test_a_harvest_that_cannot_be_fitted_says_why(model_file, text, columns, code, values):
    with refused(code, **values):
        ba.fit(model_file(text), harvest().assign(**columns), quiet=True)
