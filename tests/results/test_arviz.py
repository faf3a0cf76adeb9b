"""A fit in ArviZ. With known SDs a mixed model's posterior is normal, so its draws and exact LOO need no sampler."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from expect import finding, refused
from fakes import estimate, forest, full_fit
from pytest import approx
from scipy import stats

import bayes_allometry as ba
from bayes_allometry.findings import Findings
from bayes_allometry.fitting.diagnostics.arviz_groups import arviz_groups
from bayes_allometry.fitting.diagnostics.predictive import Predictive
from bayes_allometry.fitting.diagnostics.priors import TopPrior, prior_sensitivity
from bayes_allometry.fitting.fitted_model import Correlation, Equation, FittedModel
from bayes_allometry.fitting.stored_effects import Effect, condense, drop_anonymous
from bayes_allometry.model.loader import parse_model
from bayes_allometry.model.priors import LKJ_SHAPE, LOG, Prior
from bayes_allometry.results.fit import wrap_fit

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz as az

pytestmark = pytest.mark.filterwarnings("ignore:::(arviz|xarray).*")

MODEL = """
outputs = ["agb"]
[agb]
mean = "a * dbh**b"
varies = { a = ["species"] }
genus = false
priors.a = { dist = "LogNormal", mu = -2, sigma = 1 }
"""
SIGMA, TAU, DRAWS = 0.2, 0.3, 4000
SHARES = [0.025, 0.5, 0.975]
# As the sampler records them. Those of b and of the SD between species stand for defaults scaled to a harvest.
PRIORS = {
    "a": stats.lognorm(1, scale=np.exp(-2)),
    "b": stats.norm(2.4, 0.5),
    "sigma": stats.halfnorm(scale=0.45),
    "a_sd_species": stats.beta(2, 15, scale=1.5),
}
SPECIES = pd.Index(["Acer rubrum", "$x^$", "Pinus strobus", "\tone", "\ttwo"], dtype=object)
CODES = np.arange(40) % len(SPECIES)
DBH = np.geomspace(5, 60, len(CODES))
DESIGN = np.column_stack([np.ones(len(DBH)), np.log(DBH), np.eye(len(SPECIES))[CODES]])
PRIOR_MEAN, PRIOR_SD = np.array([-2, 2.4, 0, 0, 0, 0, 0]), np.array([1, 0.5, *[TAU] * 5])
LOG_AGB = DESIGN @ [-2.2, 2.4, 0.1, -0.2, 0, 0.4, -0.4] + np.random.default_rng(0).normal(0, SIGMA, len(DBH))


@pytest.fixture(scope="module")
def core():
    """Like a real fit, it has its rows by species, and has dropped the effects of the unnamed ones."""
    covariance = np.linalg.inv(DESIGN.T @ DESIGN / SIGMA**2 + np.diag(PRIOR_SD**-2.0))
    mean = covariance @ (DESIGN.T @ LOG_AGB / SIGMA**2 + PRIOR_MEAN / PRIOR_SD**2)
    log_a, b, *effects = np.random.default_rng(1).multivariate_normal(mean, covariance, DRAWS).T
    rows = pd.DataFrame({"species": SPECIES[CODES], "row": range(2, 42), "observed": np.exp(LOG_AGB), "dbh": DBH})
    equation = Equation(
        {"a": log_a, "b": b, "sigma": np.full(DRAWS, np.log(SIGMA))},
        drop_anonymous([Effect("a", "species", SPECIES, np.array(effects, np.float32), np.full(DRAWS, TAU))], {}),
        n_trees=len(rows),
        ranges={"dbh": (5.0, 60.0)},
        sampler={"diverging": np.arange(DRAWS) == 7, "energy": np.random.default_rng(2).normal(size=DRAWS)},
        rows=rows.assign(table="t.csv", weight=1.0).sort_values("species", ignore_index=True),
        priors={name: prior.ppf(SHARES).tolist() for name, prior in PRIORS.items()},
    )
    lineage = {"species": {}, "genus": {}, "site": {}}
    return FittedModel(parse_model(MODEL, "exact"), {"agb": equation}, lineage, "bayes", 4, DRAWS, 0)


@pytest.fixture(scope="module")
def idata(core):
    return wrap_fit(core).to_arviz()


@pytest.fixture(scope="module")
def left_out():
    """Each log(agb) given the others, from their joint normal distribution."""
    precision = np.linalg.inv(DESIGN * PRIOR_SD**2 @ DESIGN.T + SIGMA**2 * np.eye(len(DBH)))
    variance = 1 / np.diag(precision)
    return stats.norm(LOG_AGB - variance * (precision @ (LOG_AGB - DESIGN @ PRIOR_MEAN)), np.sqrt(variance))


def changed(core, **changes):
    return replace(core, equations={"agb": replace(core.equations["agb"], **changes)})


def findings_for_arviz(core):
    findings = Findings()
    arviz_groups(core, None, 400, findings)
    return findings


def groups(idata):
    return set(idata.children if isinstance(idata, xr.DataTree) else idata.groups())


def pointwise_elpd(idata):
    loo = az.loo(idata, pointwise=True)
    return np.asarray(loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i)


def test_loo_is_exact_in_the_order_of_the_table_even_for_unnamed_trees(idata, left_out):
    assert groups(idata) >= {"prior", "prior_predictive", "posterior_predictive", "log_prior", "sample_stats"}
    assert idata["observed_data"]["agb"].values == approx(np.exp(LOG_AGB))
    assert idata["constant_data"]["agb.dbh"].values == approx(DBH)
    assert pointwise_elpd(idata) == approx(left_out.logpdf(LOG_AGB) - LOG_AGB, abs=0.1)
    assert "notes" not in idata.attrs


def test_loo_pit_is_the_probability_of_a_lower_value_given_the_other_trees(core, idata, left_out):
    pit = az.loo_pit(idata)["agb"] if isinstance(idata, xr.DataTree) else az.loo_pit(idata, y="agb")
    assert np.asarray(pit) == approx(left_out.cdf(LOG_AGB), abs=0.04)
    fitted = Predictive(core, "agb", most_draws=DRAWS)
    assert fitted.loo().pit == approx(left_out.cdf(LOG_AGB)[fitted.rows["row"] - 2], abs=0.02)


def test_compare_pairs_the_rows_of_fits_that_sort_them_differently(core, idata):
    other = wrap_fit(changed(core, rows=core.equations["agb"].rows[::-1])).to_arviz()
    assert az.compare({"one": idata, "other": other})["dse"].max() < 0.2


def test_a_fit_saved_with_the_groups_opens_in_arviz_and_here(core, idata, tmp_path):
    wrap_fit(core).save(tmp_path / "fit.nc", arviz=True)
    assert pointwise_elpd(az.from_netcdf(tmp_path / "fit.nc")) == approx(pointwise_elpd(idata))
    again = ba.load_fit(tmp_path / "fit.nc").to_arviz(draws=400)
    assert again["posterior"]["agb.a.species"].values == approx(idata["posterior"]["agb.a.species"].values[:, ::10])
    assert groups(again) == groups(idata)


def test_the_prior_groups_are_of_the_stated_and_the_default_priors(idata):
    for name, prior in PRIORS.items():
        assert stats.kstest(idata["prior"][f"agb.{name}"].values[0], prior.cdf).statistic < 0.01
        assert idata["log_prior"][f"agb.{name}"].values == approx(prior.logpdf(idata["posterior"][f"agb.{name}"]))
    assert len(idata["log_prior"].data_vars) == len(PRIORS)
    variance = 1 + (0.5 * np.log(DBH[0])) ** 2 + PRIORS["sigma"].moment(2) + PRIORS["a_sd_species"].moment(2)
    assert np.log(idata["prior_predictive"]["agb"].values[0, :, 0]).var() == approx(variance, rel=0.15)


def test_a_prior_is_cut_to_its_parameters_range():
    cut, expected = TopPrior(Prior.of("Normal", mu=0.1, sigma=0.2), LOG), stats.truncnorm(-0.5, np.inf, 0.1, 0.2)
    assert cut.log_density(np.array([0.05, 0.4])) == approx(expected.logpdf([0.05, 0.4]))
    assert cut.quantiles(np.array(SHARES)) == approx(expected.ppf(SHARES))


@pytest.mark.parametrize("sampler", [{}, {"diverging": np.zeros(DRAWS, bool)}])
def test_unknown_priors_are_left_out_and_a_sampler_may_lack_its_statistics(core, sampler, caplog):
    without_priors = changed(core, priors={}, sampler=sampler)
    found = wrap_fit(without_priors).to_arviz(draws=400)
    assert not groups(found) & {"prior", "prior_predictive", "log_prior"}
    assert ("sample_stats" in groups(found)) == bool(sampler)
    note = finding(findings_for_arviz(without_priors), "arviz-without-priors", quantities=["agb"])
    assert note.message in found.attrs["notes"]
    assert note.message in caplog.text


def test_loo_is_exact_for_taxa_that_are_stored_as_distributions(core, left_out):
    equation = core.equations["agb"]
    found = wrap_fit(changed(core, effects=condense(equation.effects, equation.coefficients, {}, most=0))).to_arviz()
    assert pointwise_elpd(found) == approx(left_out.logpdf(LOG_AGB) - LOG_AGB, abs=0.1)
    assert "notes" not in found.attrs


def test_draws_that_are_not_the_joint_posterior_are_said_to_be_so(core):
    equation = core.equations["agb"]
    condensed = condense(equation.effects, equation.coefficients, {}, most=0)
    for doubted, code, values in (
        (changed(core, effects=condensed, n_trees=500), "loo-without-effects", {"n_rows": 24}),
        (replace(core, method="mvn", chains=1), "loo-without-posterior", {"method": "mvn"}),
        (
            replace(core, model=parse_model(MODEL.replace("a * dbh**b", "a * dbh**b + 1"), "bent")),
            "loo-without-effects",
            {"n_rows": 16},
        ),
    ):
        finding(findings_for_arviz(doubted), code, **values)


def test_correlated_regressions_are_simulated_together_under_an_lkj_prior(core):
    names = "stem", "branch", "leaf"
    text = 'outputs = ["agb"]\n[agb]\nunit = "kg"\nvalue = "stem + branch + leaf"\n'
    text += "".join(f'[{name}]\nunit = "kg"\nmean = "a * dbh**b"\n' for name in names)
    fixed = {name: np.full(DRAWS, values[0]) for name, values in core.equations["agb"].coefficients.items()}
    one = replace(core.equations["agb"], coefficients=fixed, effects=())
    equations = {"stem": one, "branch": replace(one, rows=one.rows[one.rows["row"] > 2]), "leaf": one}
    matrix = np.array([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]])
    correlations = {"residual": Correlation(names, np.repeat(matrix[..., None], DRAWS, axis=2))}
    fit = wrap_fit(replace(core, model=parse_model(text, "parts"), equations=equations, correlations=correlations))
    of_the_sum = fit.to_arviz(draws=100)
    assert list(of_the_sum["log_likelihood"]) == ["agb"]
    assert of_the_sum["observed_data"]["agb"].sum() == approx(3 * equations["branch"].rows["observed"].sum())
    found = fit.to_arviz("all", draws=1000)
    same_tree = [np.log(found["posterior_predictive"][name].values[..., -1]).ravel() for name in names]
    assert np.corrcoef(same_tree) == approx(matrix, abs=0.1)
    # Each correlation of an LKJ matrix of size d is a Beta(shape - 1 + d / 2) on (-1, 1).
    marginal = stats.beta(*[LKJ_SHAPE - 1 + len(names) / 2] * 2, -1, 2)
    for i, j in ((1, 0), (2, 0), (2, 1)):
        assert stats.kstest(found["prior"]["correlation.residual"].values[0, :, i, j], marginal.cdf).pvalue > 0.001
    with refused("unknown-choice", value="stems", choices=list(names)):
        fit.to_arviz("stems")


def test_the_reports_sensitivities_are_those_of_arviz(core, idata):
    import arviz_stats

    found = prior_sensitivity(core, Predictive(core, "agb")).loc[["a", "b"]]
    expected = arviz_stats.psense_summary(idata, var_names=["agb.a", "agb.b"])
    assert found["prior"].to_list() == approx(expected["prior"].to_list(), abs=0.005)
    assert found["data"].to_list() == approx(expected["likelihood"].to_list(), abs=0.02)


@pytest.mark.slow
def test_a_report_of_ones_own_draws_says_that_it_has_no_priors(core):
    from matplotlib import pyplot

    before = pyplot.get_fignums()
    page = ba.report(wrap_fit(changed(core, priors={}, sampler={}).with_draws(np.arange(400))), quiet=True)
    assert "LOO-PIT" in page
    assert "does not hold this equation's priors" in page
    assert pyplot.get_fignums() == before


@pytest.mark.slow
def test_a_results_forest_and_density_show_its_draws():
    result = estimate(full_fit(), trees=forest().replace({"species": {"Acer rubrum": "$x^$"}}), by="species")
    draws = result.draws["posterior"]["agb_per_ha"].sel(domain="all").values
    figure = result.plot("forest")
    figure.draw_without_rendering()
    assert figure.axes[0].get_yticklabels()[0].get_text() == "all"
    assert figure.axes[0].lines[0].get_xdata() == approx(np.quantile(draws, [0.025, 0.975]))
    x, density = result.plot("density").axes[0].lines[0].get_data()
    assert np.trapezoid(x * density, x) == approx(draws.mean(), rel=0.02)
