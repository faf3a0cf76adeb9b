"""Heights and densities that the inventory has measured inform those that it lacks."""

import numpy as np
import pandas as pd
import pytest
from expect import answered, codes, finding, refused
from fakes import estimate, fake_fit, row
from pytest import approx
from scipy import stats

import bayes_allometry as ba

SIGMA, TAU = 0.15, 0.2
# The output is the height itself, so that its calibration can be read off.
CURVE = """
outputs = ["length"]
[height]
mean = "{}"
varies = {{ a = ["site", "species"], b = ["site"] }}
[length]
unit = "m"
value = "height"
"""
DENSITY = """
outputs = ["agb"]
[wood_density]
trait = ["site", "species"]
[agb]
value = "100 * wood_density"
"""


def curve_fit(**effects):
    effects = {key.replace("_", "/"): (sd, {}) for key, sd in effects.items()}
    return fake_fit(CURVE.format("a * (dbh / 20)**b"), height={"a": 20, "b": 0.5, "sigma": SIGMA, **effects})


def scatter(n):
    """Residuals with a mean of exactly zero and exactly the fit's SD."""
    z = stats.norm.ppf((np.arange(n) + 0.5) / n)
    return np.exp(SIGMA * np.random.default_rng(0).permutation(z / z.std(ddof=1)))


def with_gaps(measured, **lacking):
    return pd.concat([pd.DataFrame(measured), pd.DataFrame(lacking)], ignore_index=True)


def predicted(fit, trees, **options):
    found = ba.predict(fit, trees, quiet=True, **{"learn": True, "sources": "-residual"} | options)
    return found[trees.height_m.isna()]


@pytest.mark.parametrize("n", [4, 40])
def test_the_site_effect_has_its_conjugate_posterior(n):
    trees = with_gaps({"dbh_cm": 20.0, "height_m": 20 * np.exp(-0.3) * scatter(n)}, dbh_cm=[20.0])
    found = predicted(curve_fit(a_site=TAU), trees).iloc[0]
    variance = 1 / (1 / TAU**2 + n / SIGMA**2)
    mean = -0.3 * n / SIGMA**2 * variance
    assert found.length_m_mean == approx(20 * np.exp(mean + (variance + SIGMA**2) / 2), rel=0.015)
    assert found.length_m_sd / found.length_m_mean == approx(variance**0.5, rel=0.1)


def test_heights_of_small_trees_leave_the_slope_in_doubt():
    trees = with_gaps({"dbh_cm": 10.0, "height_m": 20 * 0.5**0.5 * scatter(60)}, dbh_cm=[10.0, 60.0])
    found = predicted(curve_fit(a_site=TAU, b_site=0.15), trees, sources=["-residual", "-extrapolation"])
    prior, x = np.diag([TAU**2, 0.15**2]), np.array([[1, np.log(0.5)], [1, np.log(3)]])
    posterior = np.linalg.inv(np.linalg.inv(prior) + 60 * np.outer(x[0], x[0]) / SIGMA**2)
    assert list(found.length_m_sd / found.length_m_mean) == approx(np.diag(x @ posterior @ x.T) ** 0.5, rel=0.08)


@pytest.mark.parametrize("grouping", ["plot", "species", "site"])
def test_each_group_gets_its_own_heights(grouping):
    names = ["Acer rubrum", "Pinus strobus"]
    measured = {grouping: np.repeat(names, 50), "dbh_cm": 20.0, "height_m": np.r_[15 * scatter(50), 25 * scatter(50)]}
    found = predicted(curve_fit(a_site=TAU, a_species=TAU), with_gaps(measured, dbh_cm=20.0, **{grouping: names}))
    assert list(found.length_m_mean) == approx(np.array([15, 25]) * np.exp(SIGMA**2 / 2), rel=0.02)


def test_a_curve_that_is_not_linear_in_logarithms_is_calibrated():
    height = {"a": 40, "b": 0.03, "sigma": SIGMA, "a/site": (0.3, {}), "b/site": (0.02 / 0.03, {})}  # of log b
    fit, dbh = fake_fit(CURVE.format("a * (1 - exp(-b * dbh))"), height=height), np.linspace(5, 60, 600)
    trees = with_gaps({"dbh_cm": dbh, "height_m": 22 * -np.expm1(-0.07 * dbh) * scatter(600)}, dbh_cm=[8.0, 50.0])
    truth = 22 * -np.expm1(-0.07 * np.array([8, 50])) * np.exp(SIGMA**2 / 2)
    assert list(predicted(fit, trees).length_m_mean) == approx(truth, rel=0.03)


def test_a_stand_that_scatters_more_than_the_harvest_gets_wider_intervals():
    trees = with_gaps({"dbh_cm": 20.0, "height_m": 20 * scatter(400) ** 2}, dbh_cm=[20.0])
    found = predicted(curve_fit(a_site=TAU), trees, sources="residual").iloc[0]
    assert np.log(found.length_m_upper / found.length_m_lower) == approx(2 * 1.96 * 2 * SIGMA, rel=0.07)


def test_predict_calibrates_only_when_asked_and_estimate_unless_told_not_to():
    trees = with_gaps({"dbh_cm": 20.0, "height_m": 12 * scatter(30)}, dbh_cm=np.full(30, 20.0))
    fit = curve_fit(a_site=TAU)
    uncalibrated = 20 * np.exp((SIGMA**2 + TAU**2) / 2)
    assert ba.predict(fit, trees, quiet=True).length_m_mean.iloc[-1] == approx(uncalibrated, rel=0.02)
    calibrated, as_fitted = estimate(fit, trees=trees), estimate(fit, trees=trees, learn=False)
    assert row(calibrated).estimate == approx(60 * 12.15, rel=0.02)
    assert row(as_fitted).estimate == approx(30 * (12.15 + uncalibrated), rel=0.02)
    finding(calibrated, "calibrated-locally", n_trees=30, n_used=30, fixes=[{"learn": False}])
    assert "--no-learn" in as_fitted.run["command_line"]


def test_the_trees_of_a_tally_are_one_measurement():
    trees = with_gaps({"dbh_cm": [20.0], "height_m": 15.0}, dbh_cm=[20.0]).assign(count=[50, 1])
    found = row(estimate(curve_fit(a_site=TAU), trees=trees, sources="-residual"))
    assert found.se_model / (found.estimate - 750) == approx((1 / TAU**2 + 1 / SIGMA**2) ** -0.5, rel=0.12)


def test_densities_that_were_looked_up_count_once_and_measured_ones_each():
    trait = {"typical": 0.75, "sigma": SIGMA, "typical/site": (TAU, {}), "typical/species": (0.01, {})}

    def sd_of_logit(densities):
        trees = with_gaps({"dbh_cm": 20.0, "wood_density_g_cm3": densities}, dbh_cm=[20.0])
        found = ba.predict(fake_fit(DENSITY, wood_density=trait), trees, learn=True, sources="-residual", quiet=True)
        return found.agb_kg_sd.iloc[-1] / 100 / (1.5 / 4)

    assert sd_of_logit(np.full(25, 0.75)) == approx((1 / TAU**2 + 1 / SIGMA**2) ** -0.5, rel=0.12)
    assert sd_of_logit(1.5 / (1 + scatter(25))) == approx((1 / TAU**2 + 25 / SIGMA**2) ** -0.5, rel=0.12)


def test_heights_inform_near_plots_more_than_far_ones():
    measured = {"plot": "a", "latitude": 50.0, "dbh_cm": 20.0, "height_m": 12 * scatter(80)}
    trees = with_gaps(measured, plot=["near", "far"], latitude=[50.002, -30], dbh_cm=20.0).assign(longitude=10.0)
    near, far = predicted(curve_fit(a_site=0.4), trees).length_m_mean
    assert near == approx(12.5, rel=0.08)
    assert far == approx(20 * np.exp((0.4**2 + SIGMA**2) / 2), rel=0.04)


def test_the_order_of_rows_changes_nothing():
    trees = with_gaps({"dbh_cm": np.linspace(8, 50, 30), "height_m": 15 * scatter(30)}, dbh_cm=np.arange(10.0, 40))
    trees = trees.assign(tree=np.arange(60), plot=np.arange(60) % 4, plot_area_ha=0.1)
    fit = curve_fit(a_site=TAU, b_site=0.1)
    first, second = (row(estimate(fit, trees=t, budget="none"), "per_ha") for t in (trees, trees[::-1]))
    assert (first.estimate, first.se_total) == approx((second.estimate, second.se_total), rel=1e-4)


@pytest.mark.parametrize(
    ("column", "odd", "usual"),
    [
        ("remarks", "Broken top", "not broken"),
        ("broken", "yes", "no"),
        ("top_broken", 1, 0),
        ("status", "live broken top", "live"),
        ("species", "Euterpe precatoria", "Acer rubrum"),
    ],
)
def test_broken_trees_and_palms_inform_no_whole_tree(column, odd, usual):
    trees = with_gaps({"dbh_cm": 20.0, "height_m": np.r_[8 * scatter(30), 20 * scatter(30)]}, dbh_cm=np.full(30, 20.0))
    found = estimate(curve_fit(a_site=TAU), trees=trees.assign(**{column: [odd] * 30 + [usual] * 60}))
    assert row(found).estimate == approx(30 * (8 + 20 + 20) * np.exp(SIGMA**2 / 2), rel=0.01)
    finding(found, "calibrated-locally", n_used=30)
    finding(
        found,
        "left-out-of-calibration",
        rows=list(range(1, 31)),
        reason="growth_form" if column == "species" else "broken",
    )


def stand(n=200):
    dbh = np.random.default_rng(1).permutation(np.geomspace(10, 60, n))
    return pd.DataFrame({"tree": range(n), "dbh_cm": dbh, "height_m": 20 * (dbh / 20) ** 0.5 * scatter(n)})


def measured_where(trees, kept):
    return trees.assign(height_m=trees.height_m.where(kept))


def test_heights_of_trees_of_all_sizes_raise_no_warning():
    trees = stand()
    assert codes(estimate(curve_fit(a_site=TAU), trees=measured_where(trees, trees.tree < 20)), "warning") == []


@pytest.mark.parametrize(("kept", "are_smaller"), [("height_m < 17", True), ("height_m > 34", False)])
def test_heights_that_were_picked_by_height_are_asked_about(kept, are_smaller):
    trees = stand()
    with refused("measured-trees-unrepresentative", are_smaller=are_smaller):
        estimate(curve_fit(a_site=TAU), trees=measured_where(trees, trees.eval(kept)))


def test_heights_of_the_thickest_trees_are_not_asked_about():
    trees = stand()
    assert codes(estimate(curve_fit(a_site=TAU), trees=measured_where(trees, trees.dbh_cm > 50)), "warning") == []


def two_forests(ratio, n_plots=24):
    """Plots of 20 trees of 20 cm. Those of the hills are 20 m tall, and those of the bog `ratio` times that."""
    plot = np.arange(20 * n_plots) // 20
    trees = pd.DataFrame({"plot": plot, "tree": np.arange(len(plot)), "plot_area_ha": 1.0, "dbh_cm": 20.0})
    heights = np.tile(20 * scatter(20), n_plots) * np.where(plot % 2, ratio, 1)
    return trees.assign(forest=np.where(plot % 2, "bog", "hill"), height_m=heights)


def by_plot(trees, **options):
    """The mean and SD of the predicted heights, for each plot that lacks some."""
    found = predicted(curve_fit(a_site=TAU, b_site=0.1), trees, draws=500, **options)
    return found.groupby("plot")[["length_m_mean", "length_m_sd"]].mean()


@pytest.mark.parametrize("column", ["forest", "elevation"])
def test_plots_with_no_heights_follow_their_class(column):
    trees = two_forests(0.7)
    if column == "elevation":
        trees = trees.assign(elevation=trees["plot"] + np.where(trees.pop("forest") == "bog", 100, 700))
    found = by_plot(measured_where(trees, ~trees["plot"].isin([10, 11]))).length_m_mean
    assert list(found) == approx(np.array([20, 14]) * np.exp(SIGMA**2 / 2), rel=0.04)


def test_a_class_with_no_heights_may_differ_and_idle_columns_cost_little():
    trees = two_forests(1)
    bare = by_plot(measured_where(trees, trees.forest == "hill"))
    assert (bare.length_m_mean - 1.96 * bare.length_m_sd < 0.8 * 20).all()
    trees = measured_where(trees, trees["plot"] < 16).drop(columns="forest")
    idle = {f"column_{i}": np.random.default_rng(i).choice(list("abc"), 24)[trees["plot"]] for i in range(8)}
    assert by_plot(trees.assign(**idle)).length_m_sd.mean() < 1.2 * by_plot(trees).length_m_sd.mean()


def test_classes_may_differ_in_slope():
    trees = two_forests(1).assign(dbh_cm=np.tile(np.geomspace(10, 40, 20), 24))
    trees["height_m"] *= (trees.dbh_cm / 20) ** np.where(trees.forest == "bog", 0.3, 0.6)
    found = predicted(curve_fit(a_site=TAU, b_site=0.1), measured_where(trees, trees["plot"] < 22), draws=500)
    ends = found.groupby("forest").length_m_mean.agg(["first", "last"])
    slopes = np.log(ends["last"] / ends["first"]) / np.log(4)
    assert slopes["hill"] - slopes["bog"] == approx(0.3, abs=0.04)


@pytest.mark.parametrize(("by", "name"), [("forest", "bog"), ("layer", "top")])
def test_a_domain_is_the_same_by_a_column_and_by_a_condition(by, name):
    trees = two_forests(0.7, 8).assign(layer=["top", "low", "low", "low"] * 40)
    trees = measured_where(trees, (trees.layer == "low") & (trees["plot"] < 5))
    options = {"trees": trees, "draws": 250, "budget": "none"}
    divided = row(estimate(curve_fit(a_site=TAU), by=by, **options), "per_ha", name)
    alone = row(estimate(curve_fit(a_site=TAU), where=f"{by} == '{name}'", **options), "per_ha")
    assert (alone.estimate, alone.se_model) == approx((divided.estimate, divided.se_model), rel=1e-4)


def test_a_tree_that_the_condition_leaves_out_need_not_be_predictable():
    trees = with_gaps({"dbh_cm": 20.0, "height_m": 12 * scatter(30)}, dbh_cm=[20.0, np.nan])
    found = estimate(curve_fit(a_site=TAU), trees=trees, where="dbh_cm > 0", draws=250, budget="none")
    assert row(found).estimate == approx(31 * 12.15, rel=0.01)


def test_trees_with_no_heights_follow_a_shift_between_visits_and_share_its_error():
    first = two_forests(1, 1).loc[np.tile(np.arange(20), 10)].assign(tree=np.arange(200), year=2010)
    first = first.reset_index(drop=True)
    renewed = np.random.default_rng(2).permutation(scatter(40)) ** (1 / 3)
    second = first.assign(year=2011, dbh_cm=20.5, height_m=first.height_m * 1.1 * np.resize(renewed, 200))
    trees = pd.concat([measured_where(visit, visit.tree < 40) for visit in (first, second)])
    options = {"draws": 1000, "budget": "none", "quiet": True, "sources": "-residual"}
    found = row(ba.change(curve_fit(a_site=TAU), trees=trees, **options), "per_ha_over_period")
    assert found.estimate == approx(200 * 2.02, rel=0.05)
    # The mean of 40 paired differences, for 160 trees of 22 m.
    assert found.se_model == approx(160 * 22.2 * SIGMA / 3 / 40**0.5, rel=0.2)


def test_a_table_of_heights_with_no_plots_is_a_sample_of_the_whole_inventory():
    trees = two_forests(1).drop(columns=["height_m", "forest"])
    trees = trees.assign(latitude=trees["plot"] * 2.0, longitude=10.0)
    heights = pd.DataFrame({"dbh_cm": 20.0, "height_m": 14 * scatter(300)})
    found = row(estimate(curve_fit(a_site=0.3), trees=trees, heights=heights, draws=250, budget="none"), "per_ha")
    assert found.estimate == approx(20 * 14 * np.exp(SIGMA**2 / 2), rel=0.02)
    assert found.se_model < 0.04 * found.estimate


def test_a_separate_table_of_heights_calibrates_the_curve_and_adds_to_no_total():
    trees = pd.DataFrame({"plot": "a", "plot_area_ha": 1, "girth_mm": [200 * np.pi] * 3})
    heights = pd.DataFrame({"plot": "a", "dbh_in": 20 / 2.54, "height_ft": 20 * np.exp(-0.3) * scatter(40) / 0.3048})
    stumps = heights[:9].assign(height_ft=5, status=["Dead", "L", "L"] * 3, remarks=["", "broken top", "broken"] * 3)
    heights = pd.concat([heights.assign(status="Alive"), stumps], ignore_index=True)
    found = row(estimate(curve_fit(a_site=TAU), trees=trees, heights=heights, sources="-residual"))
    variance = 1 / (1 / TAU**2 + 40 / SIGMA**2)
    mean = -0.3 * 40 / SIGMA**2 * variance
    assert (found.estimate, found.n_trees) == approx((60 * np.exp(mean + (variance + SIGMA**2) / 2), 3), rel=0.015)
    with refused("height-sample-unusable"):
        estimate(fake_fit(agb={"a": 0.1, "b": 2.4, "sigma": 0.3}), trees=trees, heights=heights)


QUICK = {"draws": 250, "budget": "none"}
MEAN = np.exp(SIGMA**2 / 2)


def visits_of(trees, ratios):
    """The same trees in each year, with heights times that year's ratio. None is for no heights."""
    return pd.concat(trees.assign(year=year, height_m=trees.height_m * (k or np.nan)) for year, k in ratios.items())


@pytest.mark.parametrize("where", [None, "forest == 'bog'"])
def test_the_heights_of_the_nearest_other_visit_calibrate_a_stock(where):
    trees = visits_of(two_forests(1, 6), {1990: 0.5, 2010: 0.7, 2014: None, 2015: None})
    found = row(estimate(curve_fit(a_site=TAU), trees=trees, year=2015, where=where, **QUICK), "per_ha")
    assert found.estimate == approx((10 if where else 20) * 14 * MEAN, rel=0.02)


def test_a_stock_follows_its_own_heights_where_the_other_visit_differs():
    trees = visits_of(two_forests(1, 6), {2010: 0.7, 2015: 1})
    trees = measured_where(trees, (trees.year == 2010) | (trees["plot"] < 3))
    found = row(estimate(curve_fit(a_site=TAU), trees=trees, year=2015, **QUICK), "per_ha")
    assert found.estimate == approx(20 * 20 * MEAN, rel=0.02)


def test_a_fault_in_another_visit_stops_a_stock_only_if_its_heights_matter():
    trees = visits_of(two_forests(1, 2), {2010: 0.7, 2015: None})
    trees["plot_area_ha"] = np.where((trees.year == 2010) & (trees.tree < 5), 0.0, 1.0)
    fit = curve_fit(a_site=TAU)
    answered(estimate, "other-visit-unusable", "accept", fit, trees=trees, year=2015, **QUICK)
    trees["height_m"] = trees.height_m.fillna(trees.dbh_cm.where(trees.tree > 0) * 0.7)
    finding(estimate(fit, trees=trees, year=2015, **QUICK), "other-visit-unusable", level="note")


def test_carried_heights_share_the_error_of_the_shift():
    first = two_forests(1, 10).assign(plot=0, year=2010).drop(columns="forest")
    first["dbh_cm"] += np.resize([-1, 1], 200)
    renewed = np.random.default_rng(2).permutation(scatter(40)) ** (1 / 3)
    second = first.assign(year=2011, dbh_cm=first.dbh_cm + 0.5, height_m=first.height_m * 1.1)
    second["height_m"] *= np.resize(renewed, 200)
    trees = pd.concat([first, measured_where(second, second.tree < 40)])
    found = row(ba.change(curve_fit(a_site=TAU), trees=trees, quiet=True, **QUICK), "per_ha_over_period")
    assert found.estimate == approx(200 * 2.02, rel=0.05)
    assert found.se_model == approx(160 * 22.2 * SIGMA / 3 / 40**0.5, rel=0.2)


def test_carried_heights_share_the_error_of_a_turn_of_the_curve():
    """Trees of 14 to 28 cm show that the curve turned. It is carried to 160 trees of 60 cm."""
    x = np.resize([-0.35, 0.35], 40)
    dbh = np.append(20 * np.exp(x), np.full(160, 60.0))
    first = pd.DataFrame({"plot": 0, "plot_area_ha": 1, "tree": np.arange(200), "year": 2010, "dbh_cm": dbh})
    first["height_m"] = 20 * (dbh / 20) ** 0.5 * scatter(200)
    renewed = np.random.default_rng(2).permutation(scatter(40)) ** (1 / 3)
    later = np.append(first.height_m[:40] * np.exp(0.1 * x) * renewed, np.full(160, np.nan))
    trees = pd.concat([first, first.assign(year=2015, dbh_cm=dbh * 1.02, height_m=later * 1.01)])
    found = row(ba.change(curve_fit(a_site=TAU), trees=trees, quiet=True, **QUICK), "per_ha_over_period")
    # The standard error of a straight line through 40 paired differences, at log 3, for trees of about 39 m.
    assert found.se_model == approx(160 * 39 * SIGMA / 3 * (1 / 40 + np.log(3) ** 2 / (x @ x)) ** 0.5, rel=0.3)


def test_a_shift_that_no_heights_show_is_in_doubt_by_the_years_between():
    trees = visits_of(two_forests(1, 4), {2010: 1, 2020: None})
    trees["dbh_cm"] += (trees.year - 2010) / 5
    found = ba.change(curve_fit(a_site=TAU), trees=trees, quiet=True, **QUICK).estimates.iloc[0]
    # The root mean square of a lognormal SD, in each of the years, for 20 trees of 21.2 m.
    assert found.se_model == approx(20 * 21.2 * SIGMA * 0.016 * np.exp(0.5**2), rel=0.2)


def apart(trees, column):
    """An inventory with no heights, and a table of its heights with this column."""
    return trees.drop(columns="height_m"), trees[[column, "dbh_cm", "height_m"]]


@pytest.mark.parametrize("column", ["plot", "forest"])
def test_a_table_of_heights_may_spell_plots_and_classes_otherwise(column):
    trees = two_forests(0.6, 8)
    trees, heights = apart(trees.assign(plot="p0" + trees["plot"].astype(str)), column)
    heights = heights.assign(**{column: heights[column].str.upper().str.replace("P0", "P-")})
    found = estimate(curve_fit(a_site=TAU), trees=trees, heights=heights, by="forest", **QUICK)
    assert row(found, "per_ha", "bog").estimate == approx(10 * 12 * MEAN, rel=0.03)
    assert "height-sample-names-unknown" not in codes(found)


@pytest.mark.parametrize(
    ("here", "there"),
    [({"site": "Ridge"}, {"site": "Delta"}), ({"latitude": 50, "longitude": 9}, {"latitude": 44, "longitude": 9})],
)
def test_heights_from_elsewhere_are_asked_about(here, there):
    trees, heights = apart(two_forests(1, 4), "plot")
    heights = heights.assign(height_m=0.7 * heights.height_m, **there)
    fit, options = curve_fit(a_site=TAU), {"trees": trees.assign(**here), "heights": heights, **QUICK}
    with refused("height-sample-elsewhere"):
        estimate(fit, **options)
    left_out, taken = (estimate(fit, **options, **{key: "height-sample-elsewhere"}) for key in ("mend", "accept"))
    assert row(left_out, "per_ha").estimate == approx(20 * 20 * MEAN * np.exp(TAU**2 / 2), rel=0.02)
    assert row(taken, "per_ha").estimate == approx(20 * 14 * MEAN, rel=0.03)


def test_heights_from_nearby_are_local_whatever_their_site_is_called():
    trees, heights = apart(two_forests(1, 4).assign(site="Ridge", latitude=50, longitude=9), "plot")
    heights = heights.assign(height_m=0.7 * heights.height_m, site="Camp", latitude=50, longitude=9)
    found = estimate(curve_fit(a_site=TAU), trees=trees, heights=heights, **QUICK)
    assert row(found, "per_ha").estimate == approx(20 * 14 * MEAN, rel=0.03)


@pytest.mark.parametrize(
    ("ratios", "period"),
    [
        ({2010: 0.7, 2015: None, 2020: None}, {"from_year": 2015, "to_year": 2020}),
        ({2015: None, 2017: 0.7, 2020: None}, {"mend": "more-than-two-visits"}),
        ({2010: 0.5, 2015: None, 2020: 0.7}, {"from_year": 2015, "to_year": 2020}),  # a shift before the period
    ],
)
def test_the_heights_of_a_third_visit_calibrate_a_change(ratios, period):
    trees = visits_of(two_forests(1, 6), ratios)
    trees["dbh_cm"] += (trees.year - 2020) / 5
    trees["height_m"] *= (trees.dbh_cm / 20) ** 0.5
    trees = measured_where(trees, (trees.year < 2020) | (trees["plot"] < 3))
    found = ba.change(curve_fit(a_site=TAU), trees=trees, quiet=True, **period, **QUICK).estimates.iloc[0]
    assert found.estimate == approx(20 * 14 * MEAN * (1 - 0.95**0.5) / 5, rel=0.08)


def labelled_heights(**columns):
    """The options of a run whose table of heights has these columns, each made from the inventory."""
    trees = two_forests(0.6, 8)
    heights = trees.assign(**columns)[[*columns, "dbh_cm", "height_m"]]
    trees = trees.assign(plot="P0" + trees["plot"].astype(str)).drop(columns="height_m")
    return {"trees": trees, "heights": heights, "by": "forest", **QUICK}


def numbered(word):
    return lambda trees: word + trees["plot"].astype(str)


@pytest.mark.parametrize(
    "columns",
    [
        {"plot": numbered("Plot ")},
        {"habitat": lambda trees: trees.forest.str.title()},
        {"plot": numbered("H"), "kind": lambda trees: trees.forest},
    ],
)
def test_the_values_in_a_table_of_heights_settle_its_plots_and_classes(columns):
    found = estimate(curve_fit(a_site=TAU), **labelled_heights(**columns))
    assert row(found, "per_ha", "bog").estimate == approx(10 * 12 * MEAN, rel=0.03)


@pytest.mark.parametrize(
    "columns",
    [
        {"plot": numbered("H")},
        {"forest": lambda trees: trees.forest.replace("bog", "mire")},
        {"kind": lambda trees: trees.forest.map({"bog": "wet", "hill": "dry"})},
    ],
)
def test_names_that_hide_the_classes_of_heights_are_asked_about(columns):
    fit, options = curve_fit(a_site=TAU), labelled_heights(**columns)
    with refused("height-sample-names-unknown"):
        estimate(fit, **options)
    finding(estimate(fit, **options, accept="height-sample-names-unknown"), "height-sample-names-unknown")


def test_further_plots_of_heights_need_no_answer_if_the_inventory_has_no_classes():
    options = labelled_heights(plot=numbered("H"))
    found = estimate(curve_fit(a_site=TAU), **options | {"trees": options["trees"].drop(columns="forest"), "by": None})
    assert row(found, "per_ha").estimate == approx(20 * 16 * MEAN, rel=0.05)
