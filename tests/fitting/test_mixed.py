"""The method `mixed`, against R and against the closed forms of a balanced design."""

import numpy as np
import pandas as pd
import pytest
import typer
from expect import asked, codes, finding, refused
from pytest import approx
from scipy import stats
from typer.testing import CliRunner

import bayes_allometry as ba
from bayes_allometry.cli.main import app
from bayes_allometry.fitting.classical.reml import Reml
from bayes_allometry.fitting.data.sample import Sample
from bayes_allometry.fitting.fitted_model import published_draws

AGB = 'outputs = ["agb"]\n[agb]\n'
BY_SITE = AGB + 'mean = "a * dbh**b"\nvaries.a = ["site"]'
# lme4's species are ENFOR's common names.
LME4 = {
    "chave_site": ('mean = "a * (wood_density * dbh**2 * height)**b"\nvaries.a = ["site"]', "chave2014", []),
    "enfor_site_species": (
        'mean = "a * dbh**b * height**c"\nvaries.a = ["site", "common_name"]',
        "enfor_canada",
        ["--where", "dbh_cm >= 5"],
    ),
}
SD_NAMES = {"Residual": "sigma", "site": "a_sd_site", "species": "a_sd_common_name"}
DBH = np.geomspace(8, 60, 10)


def reml_of(fit, name="agb"):
    """The point estimates behind a fit's draws."""
    equation = fit._core.equations[name]
    groupings = list(dict.fromkeys(effect.grouping for effect in equation.effects))
    sample = Sample.of_frame(fit._core.model.regression(name), equation.rows, groupings)
    return Reml(sample, {p: float(np.median(values)) for p, values in equation.coefficients.items()})


def balanced(site_effects, sd=0.05):
    """The same sizes at each site, and residuals that sum to zero at each."""
    noise = np.random.default_rng(0).normal(0, sd, (len(site_effects), len(DBH)))
    noise += np.array(site_effects)[:, None] - noise.mean(axis=1, keepdims=True)
    sites = np.repeat([f"s{i}" for i in range(len(site_effects))], len(DBH))
    dbh = np.tile(DBH, len(site_effects))
    return pd.DataFrame({"site": sites, "dbh_cm": dbh, "agb_kg": 0.1 * dbh**2.4 * np.exp(noise.ravel())})


@pytest.mark.slow
@pytest.mark.parametrize("case", LME4)
def test_the_command_agrees_with_lme4(case, data, reference, model_file, tmp_path):
    body, table, options = LME4[case]
    arguments = [model_file(AGB + body), data / f"harvest/{table}.csv", *options, "-o", tmp_path / "fit.nc"]
    assert CliRunner().invoke(app, ["fit", *map(str, arguments), "--method", "mixed"]).exit_code == 0
    fit, expected = ba.load_fit(tmp_path / "fit.nc"), reference["fits"][case]
    draws, reml = fit._core.equations["agb"].coefficients, reml_of(fit)
    coefficients, errors = (list(expected[key].values()) for key in ("coef", "se"))
    assert [np.median(draws[name]) for name in reml.free] == approx(coefficients, rel=0.02)
    printed = fit.summary().set_index("parameter").estimate
    assert {name: printed[SD_NAMES[name]] for name in expected["sd"]} == approx(expected["sd"], rel=1e-3)
    # Student's t for some 45 groups adds 2.4% to an SE, and three Monte Carlo errors are 3.4%.
    assert [draws[name].std() for name in reml.free] == approx(errors, rel=0.06)

    linear, found = reml.linear, reml.estimates
    assert [found.coefficients[name] for name in reml.free] == approx(coefficients, rel=1e-3)
    assert [*found.spreads, linear.sd[0]] == approx(list(expected["sd"].values()), rel=1e-3)
    first = np.eye(linear.design.shape[1], len(reml.free))
    covariance = first.T @ linear.model().gain(1.0, linear.by_column(found.spreads))(first)
    assert np.diag(linear.to_coefficients @ covariance @ linear.to_coefficients.T) ** 0.5 == approx(errors, rel=1e-3)


def test_with_no_genus_effect_the_unnamed_trees_of_a_genus_are_one_species(model_file):
    trees = balanced([0.1, -0.1, 0, 0.2]).assign(species=np.resize(["Carya sp.", "Acer rubrum", "Pinus rigida"], 40))
    text = AGB + 'mean = "a * dbh**b"\nvaries.a = ["site", "species"]\ngenus = false'
    rows = ba.fit(model_file(text), trees, method="mixed", draws=100, quiet=True)._core.equations["agb"].rows
    assert rows.species.nunique() == 3


def test_an_update_is_the_fit_to_all_the_trees(model_file):
    trees = balanced([0.1, -0.1, 0, 0.2, -0.2])
    first = ba.fit(model_file(BY_SITE), trees[:40], method="mixed", draws=400, quiet=True)
    whole = ba.fit(model_file(BY_SITE), trees, method="mixed", draws=400, quiet=True)
    updated = ba.fit(first, trees[40:], draws=400, quiet=True)
    assert updated.summary().estimate.tolist() == approx(whole.summary().estimate.tolist(), rel=1e-3)


def test_gamma_errors_agree_with_glm(data, reference, model_file):
    body = 'mean = "a * (dbh**2 * height)**b"\nerrors = "gamma"\nsd = "cv * mean"'
    model = model_file(f'outputs = ["stem_volume"]\n[stem_volume]\n{body}')
    fit = ba.fit(model, data / "harvest/chile_volume.csv", method="mixed", draws=100, quiet=True)
    found, expected = reml_of(fit, "stem_volume").estimates.coefficients, reference["fits"]["chile_gamma"]
    assert [found["a"], found["b"]] == approx(list(expected["coef"].values()), rel=1e-3)
    assert np.exp(found["cv"]) == approx(expected["cv"], rel=1e-3)


def test_five_balanced_sites_give_chi_square_limits_and_students_t(model_file):
    effects = np.array([-0.12, -0.05, 0.0, 0.03, 0.14])
    fit = ba.fit(model_file(BY_SITE), balanced(effects), method="mixed", quiet=True)
    draws, equation = published_draws(fit._core, "agb"), fit._core.equations["agb"]
    # The variance of a site's mean is 4 s² over a chi-square on 4 degrees of freedom. Bounds are 3 binomial SEs.
    pivot = 4 * effects.var(ddof=1) / (draws["a_sd_site"] ** 2 + draws["sigma"] ** 2 / 10)
    for share in (0.05, 0.5, 0.95):
        assert np.mean(pivot < stats.chi2.ppf(share, 4)) == approx(share, abs=3 * (share * (1 - share) / 500) ** 0.5)
    centre = np.log(draws["a"] / 0.1) + (draws["b"] - 2.4) * np.log(DBH).mean()
    limit = stats.t.ppf(0.975, 4) * effects.std(ddof=1) * np.sqrt(1 + 1 / 5)
    new_site = stats.norm(centre, np.sqrt(4 * effects.var(ddof=1) / pivot))
    assert np.mean(new_site.cdf(limit) - new_site.cdf(-limit)) == approx(0.95, abs=0.015)
    # A seen site's level is known from its own ten trees, though its effect and the coefficient are not.
    assert (centre + equation.effects[0].values[2]).std() == approx(np.sqrt(np.mean(draws["sigma"] ** 2) / 10), rel=0.1)


def test_sites_that_do_not_differ_are_asked_about_and_the_fit_still_serves(model_file, tmp_path):
    model, trees = model_file(BY_SITE), balanced([0] * 4)
    assert asked(ba.fit, "site-sd-zero", model, trees, method="mixed", draws=100).fixes[0].options == {
        "method": "bayes"
    }
    ba.fit(model, trees, method="mixed", accept="site-sd-zero", draws=200, quiet=True, output=tmp_path / "fit.nc")
    fit = ba.load_fit(tmp_path / "fit.nc")
    finding(fit, "site-sd-zero", level="note", subjects=["agb"])
    assert np.isfinite(np.log(published_draws(fit._core, "agb")["a_sd_site"])).all()
    total = ba.estimate(fit, trees=trees[["dbh_cm"]], draws=200, budget="none", quiet=True).estimates.iloc[0]
    assert total.lower < trees.agb_kg.sum() / 1000 < total.upper


def test_groupings_that_cannot_be_estimated_are_left_out_and_named(model_file):
    model = model_file(BY_SITE.replace('"site"', '"region", "site", "species", "site:species"'))
    trees = balanced([-0.1, 0, 0.1, 0.05, -0.05]).assign(species="Acer rubrum")
    options = {"method": "mixed", "draws": 100, "quiet": True}
    fit = ba.fit(model, trees.assign(region=trees.site), **options)
    assert [effect.grouping for effect in fit._core.equations["agb"].effects] == ["site"]
    finding(fit, "grouping-not-estimable", grouping="species", has_one_level=True)
    with refused("grouping-not-estimable", level="question", grouping="site", has_one_level=True):
        ba.fit(model, trees[:10], **options)


@pytest.mark.slow
def test_compare_and_validate_give_it_the_site_effect(model_file):
    model, trees = model_file(BY_SITE), balanced(np.linspace(-0.3, 0.3, 8))
    options = {"methods": "mvn,mixed", "draws": 200, "quiet": True}
    se = ba.compare(model, trees, trees=trees[["dbh_cm"]], **options).comparison.set_index("method").se_model
    assert se["mixed"] > 3 * se["mvn"]
    found = ba.validate(model, trees, methods="mixed", folds=2, draws=200, quiet=True).validation
    assert set(found.method) == {"mixed"}
    # Without a site effect, ten trees with this scatter would have an interval of about 15% each way.
    assert (found.upper / found.lower > 1.5).all()


@pytest.mark.parametrize("command", ["compare", "validate"])
def test_method_is_another_spelling_of_methods(command):
    flags = {option.name: option.opts for option in typer.main.get_command(app).commands[command].params}
    assert flags["methods"] == ["--method", "--methods"]


def test_two_sites_are_refused_and_their_row_of_a_comparison_says_why():
    trees = balanced([-0.2, 0.2], sd=0.15).assign(species=np.resize(["Acer rubrum", "Pinus strobus"], 20))
    trees = trees.assign(height_m=3 * trees.dbh_cm**0.55 * np.random.default_rng(1).lognormal(0, 0.1, 20))
    options = {"trees": trees[["dbh_cm"]], "draws": 200, "quiet": True}
    result = ba.compare("biomass", trees, methods="mixed,mvn", **options)
    rows = result.comparison.drop_duplicates("method").set_index("method")
    assert rows.estimate.isna().to_dict() == (rows.refusal != "").to_dict() == {"mvn": False, "mixed": True}
    assert "method-unsound" in codes(finding(result, "method-left-out", method="mixed").values["causes"])
    assert list(result.draws.children) == ["mvn"]
    with refused("method-unsound", fixes=[{"method": "bayes"}]):
        ba.fit("biomass", trees, method="mixed", draws=200, quiet=True)


def test_the_log_likelihood_does_not_depend_on_the_models_unit(model_file):
    fits = [
        ba.fit(
            model_file(f'{BY_SITE}\nunit = "{unit}"'),
            balanced([0.1, -0.1, 0, 0]),
            method="mixed",
            draws=100,
            quiet=True,
        )
        for unit in ("kg", "Mg")
    ]
    in_kg, in_mg = (float(fit.with_log_likelihood()["log_likelihood"]["agb"].mean()) for fit in fits)
    assert in_mg == approx(in_kg, abs=0.01)
