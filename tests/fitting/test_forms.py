"""Several forms at once. All the harvests are simulated."""

from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
from expect import refused
from fakes import DRAWS, fake_fit
from pytest import approx
from scipy import integrate, special, stats

import bayes_allometry as ba
from bayes_allometry.findings import Findings
from bayes_allometry.fitting import forms
from bayes_allometry.fitting.diagnostics import held_out
from bayes_allometry.fitting.diagnostics.held_out import Trees, stacking_weights, unit_densities
from bayes_allometry.fitting.diagnostics.response import Response
from bayes_allometry.fitting.fitted_model import Correlation
from bayes_allometry.model.library import load_model
from bayes_allometry.options.commands import FitOptions
from bayes_allometry.options.sheets import Choices
from bayes_allometry.results.fit import unwrap_fit
from bayes_allometry.tables.table import Table

DBH = np.array([8.0, 15.0, 24.0, 41.0])
AGB = np.array([19.0, 80.0, 310.0, 900.0])
SUM = 'outputs = ["agb"]\n[agb]\nvalue = "stem + leaf"\n' + "".join(
    f'[{part}]\nmean = "a * dbh**b"\nvaries.a = ["site"]\n' for part in ("stem", "leaf")
)
PRIORS = {
    "a": {"dist": "LogNormal", "mu": -2, "sigma": 2},
    "b": {"dist": "Normal", "mu": 2, "sigma": 1},
    "sigma": {"dist": "Uniform", "lower": 0, "upper": 1},
}


def harvest(n=40, seed=0):
    random = np.random.default_rng(seed)
    dbh = np.exp(random.uniform(np.log(6), np.log(60), n))
    height = 2.5 * dbh**0.6 * np.exp(random.normal(0, 0.15, n))
    agb = 0.06 * dbh**2.2 * height**0.45 * np.exp(random.normal(0, 0.15, n))
    return pd.DataFrame({"dbh_cm": dbh, "height_m": height, "agb_kg": agb})


def density_of_one_site(fit, agb=AGB, dbh=DBH):
    fit = fit.with_draws(np.arange(2))
    response = Response(fit.model, "agb")
    rows = {part.name: pd.DataFrame({"dbh": dbh, "site": "new"}) for part in response.parts}
    return unit_densities(fit, Trees(response, rows, agb, np.zeros(len(agb), int)), are_fitted=False)[0, 0]


def test_stacking_weights_are_the_shares_of_units_that_only_one_form_predicts():
    log_density = np.full((10, 3), -900.0)
    log_density[:7, 0] = log_density[7:, 1] = -5
    assert stacking_weights(log_density) == approx([0.7, 0.3, 0], abs=1e-5)


def test_a_new_site_has_the_multivariate_lognormal_density():
    text = 'outputs = ["agb"]\n[agb]\nmean = "a * dbh**b"\nvaries = { a = ["site"], b = ["site"] }\npivot.dbh = 20'
    fit = fake_fit(text, agb={"a": 0.1, "b": 2.4, "sigma": 0.15, "a/site": (0.2, {"x": 1}), "b/site": (0.1, {"x": 1})})
    x = np.log(DBH / 20)
    covariance = 0.15**2 * np.eye(4) + 0.2**2 + 0.1**2 * np.outer(x, x)
    exact = stats.multivariate_normal(np.log(0.1 * DBH**2.4), covariance).logpdf(np.log(AGB)) - np.log(AGB).sum()
    assert density_of_one_site(unwrap_fit(fit)) == approx(exact, abs=1e-4)


def test_a_new_site_with_gamma_errors_has_the_density_of_quadrature():
    text = 'outputs = ["agb"]\n[agb]\nmean = "a * dbh**b"\nerrors = "gamma"\nsd = "cv * mean"\nvaries.a = ["site"]'
    fit = fake_fit(text, agb={"a": 0.1, "b": 2.4, "cv": 0.2, "a/site": (0.25, {"x": 1})})

    def joint(u):
        return stats.gamma(25, scale=0.1 * DBH**2.4 * np.exp(u) / 25).pdf(AGB).prod() * stats.norm.pdf(u, 0, 0.25)

    u = np.linspace(-1, 1, 101)
    assert density_of_one_site(unwrap_fit(fit)) == approx(np.log(np.trapezoid([joint(x) for x in u], u)), abs=0.02)


@pytest.mark.parametrize("agb", [110.0, 170.0, 280.0])
def test_a_sum_has_the_density_of_its_correlated_parts_convolved(agb):
    stem = {"a": 0.1, "b": 2.4, "sigma": 0.15, "a/site": (0.1, {"x": 1})}
    leaf = {"a": 0.1, "b": 2, "sigma": 0.4, "a/site": (0.2, {"x": 1})}
    correlations = {
        source: Correlation(("stem", "leaf"), np.repeat(np.array([[1, r], [r, 1]])[..., None], DRAWS, axis=2))
        for source, r in (("residual", 0.5), ("site", 0.8))
    }
    fit = replace(unwrap_fit(fake_fit(SUM, stem=stem, leaf=leaf)), correlations=correlations)
    shared = 0.5 * 0.15 * 0.4 + 0.8 * 0.1 * 0.2
    logs = stats.multivariate_normal(np.log([0.1 * 20**2.4, 40]), [[0.15**2 + 0.01, shared], [shared, 0.4**2 + 0.04]])
    exact = integrate.quad(lambda x: logs.pdf(np.log([agb - x, x])) / (agb - x) / x, 0, agb)[0]
    assert density_of_one_site(fit, np.array([agb]), np.array([20.0])) == approx(np.log(exact), abs=0.05)


@pytest.mark.parametrize(
    ("change", "response", "n_forms"),
    [
        (lambda trees: trees, "agb", 6),
        (lambda trees: trees.assign(wood_density_g_cm3=0.6), "agb", 9),
        (lambda trees: trees.assign(height_m=trees["height_m"][:10]), "agb", 2),
        (lambda trees: trees.drop(columns="agb_kg"), "height", 5),
        (lambda trees: trees.assign(stem_volume_m3=trees.pop("agb_kg") / 600), "stem_volume", 6),
    ],
)
def test_the_usual_forms_are_those_that_the_columns_allow(change, response, n_forms):
    frame = change(harvest())
    tables = [Table("harvest", frame, {column: column for column in frame})]
    allowed = forms.allowed_forms(forms.usual_forms_for(tables, "candidates", Choices()), tables, Findings())
    assert (forms.shared_response(allowed), len(allowed)) == (response, n_forms)


@pytest.mark.parametrize(
    ("models", "options", "code"),
    [
        ("biomass,biomass_dbh", {"method": "bootstrap"}, "forms-need-posteriors"),
        (["biomass_dbh", "height ~ a * dbh**b"], {}, "forms-share-no-response"),
        ("biomass,biomass", {}, "forms-need-own-names"),
        ("biomass,world", {}, "form-is-a-fit"),
    ],
)
def test_forms_that_cannot_be_weighed_are_refused(models, options, code):
    with refused(code):
        ba.fit(models, harvest(), quiet=True, **options)


def exact_elpd(x, agb, units):
    """Each unit's log predictive density under PRIORS. Given sigma, log agb is multivariate normal."""
    design, y = np.column_stack([np.ones(len(x)), np.log(x)]), np.log(agb)
    variances = np.linspace(0.005, 1, 400)[:, None] ** 2

    def evidence(rows):
        values, vectors = np.linalg.eigh(design[rows] @ np.diag([4, 1]) @ design[rows].T)
        residuals = vectors.T @ (y[rows] - design[rows] @ [-2, 2])
        return special.logsumexp(stats.norm.logpdf(residuals, 0, np.sqrt(values + variances)).sum(axis=1))

    whole = evidence(np.ones(len(y), bool))
    return np.array([whole - evidence(units != unit) - y[units == unit].sum() for unit in np.unique(units)])


@pytest.mark.slow
def test_the_table_agrees_with_hand_calculations_exact_loo_and_arviz():
    trees = harvest(41)
    trees.loc[40, "height_m"] = np.nan
    models = {"d": "agb ~ a * dbh**b", "d2h": "agb ~ a * (dbh**2 * height)**b", "rho": "agb ~ a * wood_density**b"}
    fit = ba.fit(models, trees, priors=PRIORS, quiet=True)
    table = fit.candidates.set_index("form")
    assert table.loc["rho", "weight"] == 0
    assert "wood_density" in table.loc["rho", "note"]
    assert table["elpd_loo"].dropna().is_monotonic_decreasing

    trees = trees.dropna()
    agb, dbh = trees["agb_kg"].to_numpy(), trees["dbh_cm"].to_numpy()
    alone, exact = {}, {}
    for name, x in (("d", dbh), ("d2h", dbh**2 * trees["height_m"].to_numpy())):
        alone[name] = ba.fit(models[name], trees, priors=PRIORS, quiet=True).to_arviz()
        a, b, sigma = (alone[name]["posterior"][f"agb.{p}"].to_numpy().reshape(-1, 1) for p in PRIORS)
        expected = (a * x**b * np.exp(sigma**2 / 2)).mean(axis=0)
        row, is_large = table.loc[name], dbh >= np.sort(dbh)[-13]
        assert row["n"] == 40
        assert row["r2"] == approx(1 - ((agb - expected) ** 2).sum() / ((agb - agb.mean()) ** 2).sum(), abs=1e-3)
        assert row["rmse"] == approx(np.sqrt(np.mean((agb - expected) ** 2)), rel=0.01)
        assert row["bias_large_pct"] == approx(100 * (expected[is_large].sum() / agb[is_large].sum() - 1), abs=0.3)
        exact[name] = exact_elpd(x, agb, np.arange(40))
        assert row["elpd_loo"] == approx(exact[name].sum(), abs=0.3)
        assert row["se"] == approx(np.sqrt(40) * exact[name].std(), rel=0.02)
    assert table["dse"].max() == approx(np.sqrt(40) * (exact["d"] - exact["d2h"]).std(), rel=0.05)
    weights = az.compare(alone)["weight"]
    assert table.loc[weights.index, "weight"].tolist() == approx(weights.tolist(), abs=0.01)


@pytest.mark.slow
def test_sites_that_move_the_fit_are_refitted_and_agree_with_exact_loo(monkeypatch):
    sites = np.repeat([0, 1, 2, 3], [25, 5, 5, 5])
    trees = harvest().assign(site=[f"site {each}" for each in sites])
    trees["agb_kg"] *= np.where(sites == 0, 1.1, 1)
    refitted, refit = [], held_out._refit
    monkeypatch.setattr(held_out, "_refit", lambda *given: refitted.append(1) or refit(*given))
    row = ba.fit(["agb ~ a * dbh**b"], trees, priors=PRIORS, quiet=True).candidates.iloc[0]
    assert refitted
    assert row["held_out"] == "site"
    assert row["elpd_loo"] == approx(exact_elpd(trees["dbh_cm"], trees["agb_kg"].to_numpy(), sites).sum(), abs=0.4)


def test_validate_holds_out_trees_where_there_are_no_sites():
    trees = harvest(12)
    formulas = "agb ~ a * max(dbh, 1)**b"
    result = ba.validate(formulas, trees, methods="bootstrap", folds=2, draws=200, quiet=True)
    assert sorted(result.validation["observed"] * 1000) == approx(sorted(trees["agb_kg"]))
    assert result.validation["estimate"].sum() == approx(result.validation["observed"].sum(), rel=0.3)


def test_a_fit_in_memory_is_one_model_to_update_though_it_is_a_mapping():
    fit = fake_fit(agb={"a": 0.1, "b": 2.4, "sigma": 0.15})
    assert not FitOptions(model=fit).has_several_forms


@pytest.mark.parametrize(("other", "unit"), [("agb_lb ~ a * dbh**b", "lb"), ("log10(agb_g) ~ a + b * log10(dbh)", "g")])
def test_responses_in_different_units_are_refused_before_any_fit(monkeypatch, other, unit):
    monkeypatch.delattr(forms, "fit_model")
    with refused("forms-differ-in-unit", quantity="agb", units=["kg", unit]):
        ba.fit(["agb ~ a * dbh**b * height**c", other], harvest(), quiet=True)


@pytest.mark.parametrize(("written", "shown"), [("agb", "agb"), ("agb_kg", "agb"), ("agb_lb", "agb_lb")])
def test_the_table_shows_a_unit_that_is_not_the_standard_one(written, shown):
    model = load_model(f"{written} ~ a * dbh**b")
    assert forms._formula(model, "agb") == f"{shown} ~ a * dbh**b"


@pytest.mark.parametrize("has_sites", [True, False])
def test_holding_out_a_whole_class_is_named_as_the_cause(has_sites):
    trees = harvest(30).assign(site=["x", "y", "z"] * 10 if has_sites else "x", origin="natural")
    trees.loc[trees["site"] == "y" if has_sites else [4], "origin"] = "planted"
    models = ["agb ~ a[origin] * dbh**b", "agb ~ a * dbh**b[origin]"]
    with refused("class-held-out", name="planted", **({"held": ["y"]} if has_sites else {})):
        ba.validate(models[0], trees, quiet=True)
    held = "'y'" if has_sites else r"row \d+'"
    with pytest.raises(ba.InputError, match=f"{held} leaves no tree whose origin is 'planted'"):
        ba.fit(models, trees, quiet=True)
