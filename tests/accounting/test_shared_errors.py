"""Two results as two stocks: they share the errors of the same plots and of one forest, and no others."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from expect import answered, asked, codes
from fakes import estimate, fake_fit, row
from pytest import approx
from scipy import stats

import bayes_allometry as ba

N_PLOTS = 60
ONE_HECTARE = pd.DataFrame({"from": ["wet"], "to": "dry", "area_ha": 12 / 44, "area_se_ha": 0, "years": 1})
MODEL = (
    'outputs = ["carbon"]\n[agb]\nmean = "a * dbh**b"\nvaries.a = ["site"]\n[carbon]\nunit = "kg"\nvalue = "agb / 2"'
)
WET = np.random.default_rng(0).normal(100, 15, N_PLOTS)
DRY = WET - np.random.default_rng(1).normal(20, 5, N_PLOTS)
PAIRED, INDEPENDENT = pd.Series(WET - DRY).sem(), np.hypot(pd.Series(WET).sem(), pd.Series(DRY).sem())


@pytest.fixture(scope="module")
def fit():
    return fake_fit(MODEL, agb={"a": 0.1, "b": 2.4, "sigma": 0.2, "a/site": (0.15, {})})


def of_column(name, values, seed=0, **columns):
    plots = pd.DataFrame({"plot": range(len(values)), "kind": name, "carbon_Mg_ha": values, **columns})
    return estimate(plots=plots, column="carbon_Mg_ha", by="kind", budget="none", seed=seed)


def stand(seed):
    dbh = np.random.default_rng(seed).uniform(10, 40, 5 * N_PLOTS)
    return pd.DataFrame({"plot": np.arange(len(dbh)) // 5, "tree": np.arange(len(dbh)) % 5, "dbh_cm": dbh}).assign(
        plot_area_ha=0.01
    )


def of_trees(fit, name, trees, **options):
    plots = pd.DataFrame({"plot": range(N_PLOTS), "kind": name})
    return estimate(fit, trees=trees, plots=plots, by="kind", budget="none", **options)


def se(result):
    return result.emissions.se_total[0]


def test_two_files_of_the_same_tagged_trees_give_the_error_of_their_change(fit):
    before = stand(0)
    after = before.assign(dbh_cm=before.dbh_cm + np.random.default_rng(1).uniform(0, 2, len(before)))
    both = pd.concat([before.assign(year=2019), after.assign(year=2020)], ignore_index=True)
    change = row(ba.change(fit, trees=both, budget="none", quiet=True), "per_ha_over_period")
    found = ba.emissions(stocks=[of_trees(fit, "wet", after), of_trees(fit, "dry", before)], areas=ONE_HECTARE)
    assert (found.emissions.estimate[0], se(found)) == approx((change.estimate, change.se_total), rel=0.06)
    assert codes(found, "warning") == []


def scattered(n, seed=0):
    latitude, longitude = np.random.default_rng(seed).uniform(0, 0.2, (2, n))
    return pd.DataFrame({"latitude": 5.4 + latitude, "longitude": 20.4 + longitude})


@pytest.mark.parametrize(("shift", "expected"), [(0, PAIRED), (5, INDEPENDENT)])
def test_places_tell_whether_plots_of_one_name_are_one_plot(shift, expected):
    places = scattered(N_PLOTS)
    fixed_again = places + shift + np.random.default_rng(1).normal(0, 0.0001, places.shape)
    stocks = [of_column("wet", WET, **places), of_column("dry", DRY, **fixed_again)]
    assert se(ba.emissions(stocks=stocks, areas=ONE_HECTARE)) == approx(expected, rel=0.08)


@pytest.mark.parametrize("n", [12, 500])
def test_renamed_plots_are_asked_about_and_other_plots_are_not(n):
    values, places = np.random.default_rng(0).normal(100, 15, n), scattered(n)
    wet = of_column("wet", values, **places)
    for names in ([f"Q{i}" for i in range(n - 1)], range(n - 1, 0, -1)):
        renamed = of_column("dry", values[:-1] - 20, plot=names, **places[:-1])
        asked(ba.emissions, "results-may-rename-plots", stocks=[wet, renamed], areas=ONE_HECTARE)
    others = of_column("dry", values - 20, plot=range(n, 2 * n), **scattered(n, 1))
    found = ba.emissions(stocks=[wet, others], areas=ONE_HECTARE)
    assert se(found) == approx(np.sqrt(2) * stats.sem(values), rel=0.08)


def test_a_result_is_the_same_if_its_plots_lie_some_kilometres_away():
    here, there = (of_column("wet", WET, **scattered(N_PLOTS) + shift).draws.attrs for shift in (0, 0.063))
    assert here == there
    assert json.loads(here["plot_sample"])["centre"] == [5.5, 20.5]


def test_a_loss_on_few_skewed_plots_has_the_paired_limits_and_a_stock_keeps_its_own():
    before, loss = np.array([40, 55, 70, 80, 95, 130, 190, 420.0]), np.array([21, 14, 25, 18, 16, 24, 22, 19])
    wet, dry = of_column("wet", before, **scattered(8)), of_column("dry", before - loss, **scattered(8))
    bare = pd.DataFrame({"class": ["bare"], "carbon_Mg_ha": 0, "se": 0})
    areas = pd.concat([ONE_HECTARE, ONE_HECTARE.assign(**{"from": "dry", "to": "bare"})], ignore_index=True)
    rows = ba.emissions(stocks=[wet, dry, bare], areas=areas).emissions.set_index("domain")
    lost, paired = rows.loc["wet to dry"], stats.ttest_1samp(loss, 0).confidence_interval()
    assert lost.se_total == approx(stats.sem(loss), rel=0.1)
    assert (lost.lower - loss.mean(), lost.upper - loss.mean()) == approx(np.array(paired) - loss.mean(), rel=0.1)
    for domain, result in (("dry to bare", dry), ("all", wet)):
        columns = ["se_total", "lower", "upper"]
        assert list(rows.loc[domain, columns]) == approx(list(result.estimates.iloc[0][columns]), rel=0.02)


@pytest.mark.parametrize(("answer", "expected"), [("accept", PAIRED), ("mend", INDEPENDENT)])
def test_where_nothing_tells_the_user_is_asked(answer, expected):
    stocks = [of_column("wet", WET), of_column("dry", DRY)]
    found = answered(ba.emissions, "results-may-share-plots", answer, stocks=stocks, areas=ONE_HECTARE)
    assert se(found) == approx(expected, rel=0.08)


def test_plots_whose_values_are_unrelated_are_independent():
    stocks = [of_column("wet", WET), of_column("dry", 180 - DRY)]
    assert se(ba.emissions(stocks=stocks, areas=ONE_HECTARE)) == approx(INDEPENDENT, rel=0.08)


def test_the_same_plots_need_the_same_random_numbers():
    place = {"latitude": 5 + np.arange(N_PLOTS) / 100, "longitude": 20}
    wet = of_column("wet", WET, **place)
    asked(ba.emissions, "results-differ-in-draws", stocks=[wet, of_column("dry", DRY, 1, **place)], areas=ONE_HECTARE)
    earlier = replace(wet, draws=wet.draws.copy())
    earlier.draws.attrs = {}
    asked(ba.emissions, "results-differ-in-draws", stocks=[earlier, of_column("dry", DRY, **place)], areas=ONE_HECTARE)


def test_other_plots_share_a_sites_error_only_in_one_forest(fit):
    def stocks(*places):
        return [
            of_trees(fit, name, stand(seed), location=place)
            for seed, (name, place) in enumerate(zip(("wet", "dry"), places, strict=True))
        ]

    near, far = stocks((5, 20), (5, 20.01)), stocks((5, 20), (-15, 60))
    wet, dry = (each.estimates.iloc[0] for each in near)
    in_one_forest = np.linalg.norm([wet.se_sampling, dry.se_sampling, 0.15 * (wet.estimate - dry.estimate)])
    assert se(ba.emissions(stocks=near, areas=ONE_HECTARE)) == approx(in_one_forest, rel=0.1)
    assert se(ba.emissions(stocks=far, areas=ONE_HECTARE)) == approx(np.hypot(wet.se_total, dry.se_total), rel=0.1)
    asked(ba.emissions, "results-may-share-site", stocks=stocks(None, None), areas=ONE_HECTARE)


def test_a_stock_that_lacks_some_errors_is_asked_about(fit):
    stocks = [of_trees(fit, "wet", stand(0), sources="residual"), of_column("dry", DRY)]
    asked(ba.emissions, "errors-left-out", stocks=stocks, areas=ONE_HECTARE)
