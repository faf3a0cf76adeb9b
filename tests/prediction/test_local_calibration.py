"""Heights and densities that the inventory has measured inform those that it lacks."""

import numpy as np
import pandas as pd
import pytest
from expect import codes, finding, has, refused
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
    found = predicted(curve_fit(a_site=TAU, b_site=0.15), trees)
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
    height = {"a": 40, "b": 0.03, "sigma": SIGMA, "a/site": (0.3, {}), "b/site": (0.02, {})}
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
def test_heights_that_were_picked_by_height_are_warned_of(kept, are_smaller):
    trees = stand()
    found = estimate(curve_fit(a_site=TAU), trees=measured_where(trees, trees.eval(kept)))
    finding(found, "measured-trees-unrepresentative", level="warning", are_smaller=are_smaller)


def test_a_stratum_with_no_heights_is_named():
    trees = stand().assign(plot=np.arange(200) % 4, plot_area_ha=0.1, stratum=["bog", "hill"] * 100)
    strata = pd.DataFrame({"stratum": ["bog", "hill"], "area_ha": 10})
    found = estimate(curve_fit(a_site=TAU), trees=measured_where(trees, trees.stratum == "hill"), strata=strata)
    finding(found, "stratum-without-measurements", level="warning", strata=["bog"], quantity="height")


@pytest.mark.parametrize("shift", [1, 1.1])
def test_heights_that_shift_between_visits_are_pointed_out(shift):
    first = stand().assign(year=2010, plot=np.arange(200) % 4, plot_area_ha=0.1)
    second = first.assign(year=2020, dbh_cm=first.dbh_cm * 1.1, height_m=first.height_m * 1.1**0.5 * shift)
    trees = pd.concat([measured_where(visit, visit.tree < 100) for visit in (first, second)])
    found = ba.change(curve_fit(a_site=TAU), trees=trees, draws=100, budget="none", quiet=True)
    if shift > 1:
        finding(found, "curve-shifts-between-visits", level="warning", shift=approx(0.1, abs=0.005))
    else:
        assert not has(found, "curve-shifts-between-visits")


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
