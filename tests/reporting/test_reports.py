import copy
import os
import pickle
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
from expect import finding, refused
from fakes import estimate, fake_fit, forest, full_fit, lognormal_cv, row
from playwright.sync_api import sync_playwright
from pytest import approx
from scipy import stats
from typer.testing import CliRunner

import bayes_allometry as ba
from bayes_allometry.accounting.held_result import as_co2e
from bayes_allometry.cli.main import app
from bayes_allometry.fitting.diagnostics.fit_checks import check_equation
from bayes_allometry.fitting.diagnostics.predictive import Predictive
from bayes_allometry.reporting import fit_page
from bayes_allometry.reporting.words import sentence, two_digits
from bayes_allometry.results.fit import unwrap_fit

HOSTILE = "<script>alert(1)</script> $x^$ <img src=http://localhost:9/x>"
MODEL = 'outputs = ["agb"]\n[agb]\nmean = "a * dbh**b"\nvaries = { a = ["site"] }'


@pytest.fixture(scope="module")
def harvest():
    random, site = np.random.default_rng(0), np.repeat(np.arange(6), 15)
    dbh = np.exp(random.uniform(1.6, 4, len(site)))
    agb = 0.1 * dbh**2.4 * np.exp(random.normal(0, 0.1, 6)[site] + random.normal(0, 0.2, len(site)))
    return pd.DataFrame({"site": [f"{i} {HOSTILE}" for i in site], "dbh_cm": dbh, "agb_kg": agb})


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    (path := tmp_path_factory.mktemp("model") / "power.toml").write_text(MODEL)
    return path


@pytest.fixture(scope="module")
def fit(model, harvest):
    return ba.fit(model, harvest, draws=2000, quiet=True)


@pytest.mark.slow
def test_every_report_loads_offline_with_no_error(fit, model, harvest, tmp_path):
    browser_path = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser_path:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed.")
    trees = forest().replace({"species": {"indet": HOSTILE}})
    visits = pd.concat([trees.assign(year=2010), trees.assign(year=2015, dbh_cm=trees.dbh_cm + 1)])
    ba.report(fit, output=tmp_path / "fit.html", quiet=True)
    results = [
        found := estimate(fit, trees=trees, by="species", output=tmp_path / "estimate"),
        ba.change(fit, trees=visits, quiet=True, output=tmp_path / "change"),
        ba.plan(found, output=tmp_path / "plan"),
        ba.compare(model, harvest, trees=trees, methods="bootstrap,mvn", quiet=True, output=tmp_path / "compare"),
        ba.validate(model, harvest, methods="bootstrap", folds=2, quiet=True, output=tmp_path / "validate"),
    ]
    for shown in (fit, *results):
        assert shown.plot().axes
        assert "<script" not in shown._repr_html_()
    paths = list(tmp_path.rglob("*.html"))
    assert len(paths) == 6
    with sync_playwright() as playwright:
        page, problems, requests = playwright.chromium.launch(executable_path=browser_path).new_page(), [], []
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda problem: problems.append(problem))
        page.on("request", lambda request: requests.append(request.url))
        for path in paths:
            page.goto(path.as_uri())
            assert path.stat().st_size < 5e6
            assert page.locator("img, figure").count()
            assert page.evaluate("[...document.images].every(i => i.naturalWidth > 0)")
            assert page.evaluate("document.scripts.length == 0 && document.documentElement.scrollWidth <= innerWidth")
    assert not problems
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri() for path in paths]


@pytest.mark.slow
def test_the_fit_report_names_a_mistyped_tree(model, harvest):
    slipped = harvest[:15].drop(columns="site").copy()
    slipped.loc[7, "agb_kg"] *= 5
    page = ba.report(ba.fit(model, slipped, draws=2000, accept="weight-out-of-proportion", quiet=True), quiet=True)
    assert "rests on 15 trees" in page
    assert "How much the priors matter" in page
    assert "<tr><td>the harvest table</td><td>8</td>" in page.partition("Pareto k</th></tr>")[2][:70]


def test_a_small_harvest_of_one_site_is_pointed_out(model, harvest):
    fit = unwrap_fit(ba.fit(model, harvest[:15].drop(columns="site"), method="mvn", draws=200, quiet=True))
    findings = check_equation(fit, Predictive(fit, "agb"), share_inside=0.6)
    finding(findings, "equation-has-few-trees", n_trees=15)
    finding(findings, "equation-intervals-too-narrow", share_inside=0.6)


@pytest.mark.slow
def test_a_fit_report_gives_up_figures_to_stay_within_its_size(fit, monkeypatch):
    whole = ba.report(fit, quiet=True)
    monkeypatch.setattr(fit_page, "_MOST_BYTES", len(whole.encode()))
    cut = ba.report(fit, quiet=True)
    assert len(cut) < len(whole)
    assert "figures are left out" in cut
    assert "figures are left out" not in whole
    assert cut.count("<tr>") == whole.count("<tr>")


@pytest.mark.slow
def test_the_log_likelihood_is_the_lognormals(fit, harvest):
    tree = fit.with_log_likelihood()
    draw = {name: tree["posterior"][f"agb.{name}"].values[1, 5] for name in ("a", "b", "sigma")}
    effect = tree["effects"]["agb.a.site"].sel({"agb.site": harvest.site[0]}).values[1, 5]
    median = draw["a"] * harvest.dbh_cm[0] ** draw["b"] * np.exp(effect)
    expected = stats.lognorm.logpdf(harvest.agb_kg[0], draw["sigma"], scale=median)
    first = np.argmin(tree["harvest"]["agb.row"].values)
    assert tree["log_likelihood"]["agb"].values[1, 5, first] == approx(expected, abs=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_arviz_takes_a_fit_as_it_is(fit):
    import arviz_plots
    import arviz_stats

    draws = fit["posterior"]["agb.b"].values
    assert float(arviz_stats.summary(fit, round_to=6).loc["agb.b", "sd"]) == approx(draws.std(), rel=0.01)
    assert arviz_stats.loo(fit.with_log_likelihood()).n_data_points == 90
    for plot in (arviz_plots.plot_trace, arviz_plots.plot_rank, arviz_plots.plot_energy):
        assert plot(fit, backend="none").viz.children


@pytest.mark.slow
def test_a_fit_survives_copying_and_a_selection_is_not_a_fit(fit):
    for copied in (copy.deepcopy(fit), pickle.loads(pickle.dumps(fit))):
        assert copied.summary().equals(fit.summary())
    with refused("not-a-fit"):
        estimate(fit.isel(draw=slice(10), missing_dims="ignore"), trees=forest())


@pytest.mark.slow
def test_loo_is_the_harmonic_mean_of_the_likelihood(fit):
    fitted = Predictive(unwrap_fit(fit), "agb")
    assert fitted.loo().elpd == approx(np.log(stats.hmean(np.exp(fitted.log_likelihood()), axis=1)).sum(), abs=1)


@pytest.mark.slow
def test_a_saved_fit_keeps_its_priors(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    prior = unwrap_fit(tmp_path / "fit.nc").equations["agb"].priors["sigma"]
    assert prior == approx(stats.halfnorm.ppf([0.025, 0.5, 0.975], scale=0.45))


def test_residuals_shrink_with_scale_and_the_site_does_not():
    trees = forest(16, 25).assign(dbh_cm=20.0, species="Acer rubrum")
    found = estimate(full_fit(), trees=trees).scales.set_index(["source", "scale"]).se_pct / 100
    assert list(found["residual"]) == approx(lognormal_cv(0.3) / np.array([1, 5, 20]), rel=0.1)
    assert list(found["site"]) == approx([lognormal_cv(0.15)] * 3, rel=0.1)


def test_co2e_is_carbon_times_the_ratio_of_molar_masses():
    text = 'outputs = ["carbon"]\n[agb]\nmean = "a * dbh**b"\n[carbon]\nunit = "kg"\nvalue = "agb / 2"'
    result = estimate(fake_fit(text, agb={"a": 0.1, "b": 2.4, "sigma": 0.2}), trees=forest(), area_ha=10)
    assert as_co2e(result.estimates).upper.iloc[-1] == approx(row(result).upper * 3.6667, rel=1e-4)


def test_the_reported_command_repeats_the_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    full_fit().save("my fit.nc")
    forest().rename(columns={"dbh_cm": "size"}).to_csv("trees.csv", index=False)
    options = {
        "where": "species != 'indet'",
        "map": {"size": "dbh_cm"},
        "sources": ["-site", "-species", "-extrapolation"],
        "seed": 3,
    }
    first = estimate("my fit.nc", trees="trees.csv", skip_bad_rows=True, **options)
    assert CliRunner().invoke(app, shlex.split(first.run["command_line"])[1:]).exit_code == 0
    assert pd.read_csv("result/estimates.csv").se_total.to_list() == approx(first.estimates.se_total.to_list())
    assert "model uncertainty were parameters and residual" in (tmp_path / "result/report.html").read_text()


@pytest.mark.parametrize(
    ("statistic", "unit", "upper", "expected"),
    [
        ("total", "Mg", 151.2, "totals 123 Mg (95% interval 99 to 151, ±21%)"),
        ("per_ha", "Mg/ha", 420.0, "averages 123 Mg/ha (95% interval 99 to 420)"),
        ("total_per_year", "Mg/yr", 151.2, "changes by 123 Mg/yr (95% interval 99 to 151)"),
    ],
)
def test_a_report_opens_with_a_sentence_in_plain_numbers(statistic, unit, upper, expected):
    numbers = {"estimate": 123.456, "lower": 99.2, "upper": upper, "se_total": 13.1, "level": 0.95}
    found = sentence(pd.Series({"quantity": "carbon", "statistic": statistic, "unit": unit, **numbers}))
    assert found == f"The forest's carbon {expected}."


@pytest.mark.parametrize(("value", "text"), [(9.97, "10"), (0.0996, "0.10"), (1234, "1,200"), (2.0, "2.0"), (0, "0")])
def test_an_uncertainty_has_two_significant_digits(value, text):
    assert two_digits(value) == text
