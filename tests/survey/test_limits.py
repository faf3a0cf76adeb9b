"""The limits of a sampling error: its degrees of freedom, its skewness and the error of a regression's slopes."""

import numpy as np
import pandas as pd
import pytest
from expect import answered, finding
from fakes import estimate, forest, full_fit, row
from pytest import approx
from scipy import stats

import bayes_allometry as ba

REPEATS = 1000  # each a column of one table, so that a share of 95% has an SE of 0.7 points


def share_held(values, truth, plots=None, domain="all", **options):
    columns = [f"y{i}" for i in range(values.shape[1])]
    table = pd.DataFrame(values, columns=columns).assign(plot=range(len(values)), **(plots or {}))
    found = estimate(plots=table, column=columns, draws=2, budget="none", **options).estimates
    found = found[found.domain == domain]
    assert (found.lower >= 0).all()
    return ((found.lower <= truth) & (truth <= found.upper)).mean()


def test_a_district_of_three_plots_has_two_degrees_of_freedom_and_students_width():
    y = np.append([1990, 2000, 2010], np.arange(300) + 1000)
    plots = pd.DataFrame({"plot": range(303), "district": np.repeat(["small", "rest"], [3, 300]), "y": y})
    found = row(estimate(plots=plots, column="y", by="district"), "per_ha", "small")
    lower, upper = stats.t.interval(0.95, 2, 2000, 10 / 3**0.5)
    assert found.degrees_of_freedom == approx(2)
    assert (found.lower, found.upper) == approx((lower, upper), abs=0.02 * (upper - lower))


def test_many_plots_that_differ_little_have_students_limits():
    y = np.random.default_rng(0).normal(200, 20, 400)
    found = row(estimate(plots=pd.DataFrame({"plot": range(400), "y": y}), column="y"), "per_ha")
    assert (found.lower, found.upper) == approx(stats.t.interval(0.95, 399, y.mean(), stats.sem(y)), abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("n_plots", "share", "log_sd"), [(20, 1, 1), (50, 0.08, 0.5), (10, 1, 0.2)])
def test_skewed_and_rare_stocks_are_held(n_plots, share, log_sd):
    random, shape = np.random.default_rng(1), (n_plots, REPEATS)
    values = random.lognormal(3, log_sd, shape) * (random.random(shape) < share)
    assert 0.92 <= share_held(values, share * np.exp(3 + log_sd**2 / 2)) <= 0.98


def test_three_heavy_plots_among_light_ones_have_few_degrees_of_freedom():
    plots = pd.DataFrame({"plot": range(30), "weight_ha": [1000] * 3 + [1] * 27, "y": np.resize([80, 100, 130], 30)})
    assert 2 <= row(estimate(plots=plots, column="y"), "per_ha").degrees_of_freedom < 3.5


def test_a_stratum_of_one_plot_borrows_the_variance_of_the_one_that_it_is_merged_with():
    y = np.array([1000, *np.resize([990, 1010], 10)])
    plots = pd.DataFrame({"plot": range(11), "stratum": ["a"] + ["b"] * 10, "y": y})
    strata = pd.DataFrame({"stratum": ["a", "b"], "area_ha": 500})
    found = row(estimate(plots=plots, strata=strata, column="y", merge_strata={"a": "b"}), "per_ha")
    se = y.std(ddof=1) * np.sqrt(0.5**2 + 10 * 0.05**2)
    assert (found.lower, found.upper) == approx(stats.t.interval(0.95, 10, 1000, se), abs=0.2)


@pytest.mark.parametrize(("n_open", "trace"), [(20, 0), (2, 0), (20, 0.01)])
def test_a_stratum_whose_plots_are_all_empty_is_not_taken_as_certain(n_open, trace):
    plots = pd.DataFrame(
        {"plot": range(40), "stratum": ["open"] * 20 + ["forest"] * 20, "y": [0] * 20 + [199, 201] * 10}
    )
    plots = plots[20 - n_open :].replace({"y": {0: trace}})
    strata = pd.DataFrame({"stratum": ["open", "forest"], "area_ha": [800, 200]})
    result = estimate(plots=plots, strata=strata, column="y", by="stratum")
    unseen_share = 1 - 0.05 ** (1 / n_open)  # the binomial's mid-p limit for none of them
    assert row(result).upper == approx(200 * (200 + 800 * unseen_share), rel=0.05)
    assert row(result, domain="forest").upper == approx(200 * 200, rel=0.01)


def test_a_regressions_limits_are_those_of_least_squares_at_a_distant_mean():
    """With equal residuals the variance with leverages is near the classical one, which counts the slope's error."""
    x = np.arange(40.0)
    plots = pd.DataFrame({"plot": range(40), "x": x, "y": 5000 + 3 * x + np.resize([9, -9, -9, 9], 40)})
    found = row(estimate(plots=plots, column="y", auxiliary={"x": 38}), "per_ha")
    se = np.sqrt(81 * 40 / 38 * (1 / 40 + (38 - x.mean()) ** 2 / (40 * x.var())))
    assert found.se_sampling == approx(np.sqrt(81 / 38))  # the textbook's
    assert (found.upper - found.lower) / 2 == approx(stats.t.ppf(0.975, found.degrees_of_freedom) * se, rel=0.03)


@pytest.mark.slow
def test_a_curve_that_is_carried_beyond_its_plots_is_held():
    random, x, cells = np.random.default_rng(2), np.linspace(5, 30, 30), np.linspace(5, 40, 500)
    values = (60 + 8 * np.exp(0.09 * x))[:, None] + random.normal(0, 15, (30, REPEATS))
    truth = (60 + 8 * np.exp(0.09 * cells)).mean()
    assert 0.92 <= share_held(values, truth, {"x": x}, cells=pd.DataFrame({"x": cells})) <= 0.98


@pytest.mark.slow
def test_a_curve_on_twenty_plots_of_skewed_noise_is_held():
    random = np.random.default_rng(3)
    cells, held = random.gamma(9, 2, 2000), []
    for _ in range(10):
        values, x = 100 - random.gamma(0.5, 6, (20, 100)), random.choice(cells, 20)
        held.append(share_held(values, 97, {"x": x}, cells=pd.DataFrame({"x": cells})))
    assert 0.92 <= np.mean(held) <= 0.98


@pytest.mark.slow
def test_mortality_on_a_quarter_of_twenty_plots_is_held():
    random, columns = np.random.default_rng(4), [f"y{i}_kg" for i in range(400)]
    masses = (random.random((20, 400)) < 0.25) * random.gamma(0.5, 2000, (20, 400))
    first = pd.DataFrame(np.vstack([masses, np.full((20, 400), 500)]), columns=columns).assign(
        plot=[*range(20)] * 2, tree=range(40), status="live", year=2020
    )
    second = first.assign(status=np.repeat(["dead", "live"], 20), year=2025)
    options = {"column": columns, "plot_area": "1ha", "draws": 2, "budget": "none", "quiet": True}
    found = ba.change(trees=pd.concat([first, second]), **options).estimates
    found = found[found.quantity.str.endswith("_mortality") & (found.statistic == "per_ha_per_year")]
    assert 0.92 <= ((found.lower <= -0.05) & (found.upper >= -0.05)).mean() <= 0.98


def test_no_draw_of_a_stock_is_negative_and_the_draws_have_its_limits():
    trees = forest(3, 4).assign(dbh_cm=[5] * 11 + [60])
    result = estimate(full_fit(), trees=trees, draws=4000)
    found, draws = row(result, "per_ha"), result.draws["posterior"]["agb_per_ha"].to_numpy()
    assert draws.min() > 0
    assert [(draws < found.lower).mean(), (draws > found.upper).mean()] == approx([0.025, 0.025], abs=0.006)


def test_a_net_gain_on_every_plot_may_be_a_loss_but_mortality_is_never_a_gain():
    first = pd.DataFrame({"plot": [1, 2, 3, 3], "tree": [1, 1, 1, 2], "mass_kg": 100, "status": "live", "year": 2020})
    second = first.assign(mass_kg=[101, 102, 240, 100], status=["live", "live", "live", "dead"], year=2025)
    result = ba.change(trees=pd.concat([first, second]), column="mass_kg", plot_area="0.1ha", quiet=True)
    assert row(result, "per_ha_per_year", quantity="mass").lower < 0
    assert row(result, "per_ha_per_year", quantity="mass_mortality").upper < 0


def test_a_stock_that_a_regression_takes_below_zero_is_asked_about():
    plots = pd.DataFrame({"plot": range(10), "x": range(10), "y": [50] + [0] * 9})
    found = row(
        answered(estimate, "regression-below-zero", "accept", plots=plots, column="y", auxiliary={"x": 8.5}), "per_ha"
    )
    assert found.estimate < found.lower == 0 < found.upper
    checked = ba.check(plots=plots, column="y", auxiliary={"x": 8.5}, quiet=True)
    assert [each.code for each in checked.findings if each.is_stop] == ["regression-below-zero"]


def test_strata_are_ignored_without_a_question_only_if_they_were_sampled_alike():
    plots = pd.DataFrame({"plot": range(20), "stratum": ["a", "b"] * 10, "y": [100, 10, 120, 30] * 5})
    options = {"plots": plots, "column": "y", "design": "srs"}
    alike, uneven = (pd.DataFrame({"stratum": ["a", "b"], "area_ha": [a, 100 - a]}) for a in (45, 10))
    assert row(estimate(strata=alike, **options), "per_ha").estimate == pytest.approx(65)
    weighted = answered(estimate, "design-ignores-strata", "strata", strata=uneven, **options)
    assert row(weighted, "per_ha").estimate == pytest.approx(0.1 * 110 + 0.9 * 20)


def test_a_quantity_that_no_plot_holds_says_how_much_land_may():
    result = estimate(plots=pd.DataFrame({"plot": range(30), "y": 0}), column="y")
    assert finding(result, "nothing-on-plots").values["share"] == approx(stats.beta.ppf(0.975, 1, 30))
