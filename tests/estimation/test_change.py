import numpy as np
import pandas as pd
import pytest
from expect import finding, has, refused
from fakes import cv, estimate, fake_fit, forest, full_fit, row
from pytest import approx

import bayes_allometry as ba

RATE = "total_per_year"


def change(fit=None, **options):
    return ba.change(fit, quiet=True, **options)


def twice(trees, growth=0.0):
    return pd.concat(
        [trees.assign(year=2010), trees.assign(year=2015, dbh_cm=trees.dbh_cm + growth)], ignore_index=True
    )


@pytest.mark.parametrize("budget", ["source", "detailed"])
def test_a_rate_over_two_undated_years_is_in_doubt_by_some_weeks(budget):
    trees = twice(forest().query("dbh_cm < 55"), 1.0).replace({"year": {2015: 2012}})
    fit, options = fake_fit(agb={"a": 0.1, "b": 2.4, "sigma": 1e-6}), {"design": "census", "budget": budget}
    undated = change(fit, trees=trees, **options)
    assert cv(undated, statistic=RATE) == approx(0.15 / 2, rel=0.01)
    assert cv(undated, statistic="total_over_period") == approx(0, abs=1e-4)
    largest = undated.budget.query("statistic == @RATE and quantity == 'agb'").nlargest(1, "share").iloc[0]
    assert largest.source.endswith("measurement")
    assert largest.share == approx(1, abs=0.01)
    dated = change(fit, trees=trees.assign(date=trees.year.astype(str) + "-06-01"), **options)
    assert cv(dated, statistic=RATE) == approx(0, abs=1e-4)
    exact = change(fit, trees=trees, sources="-measurement", **options)
    assert (row(exact, RATE).estimate, cv(exact, statistic=RATE)) == approx((row(undated, RATE).estimate, 0), abs=1e-4)


def test_fia_change_matches_rfia(data, reference):
    result = change(fia=data / "inventory/fia_ri", evalid=441803, column="DRYBIO_AG")
    for key, statistic, quantity in [
        ("change_annual", RATE, ""),
        ("time1", "total", "_start"),
        ("time2", "total", "_end"),
    ]:
        expected, found = (
            reference["surveys"]["fia_rhode_island"]["values"][f"paired_agb_{key}"],
            row(result, statistic, quantity=f"DRYBIO_AG{quantity}"),
        )
        assert np.array([found.estimate, found.se_total]) / 0.90718474 == approx(
            [expected["total"], expected["total_variance"] ** 0.5], rel=1e-9
        )


def test_sawtimber_changes_as_fia_has_it(data):
    """The figures are FIA's annual values of single trees, such as GROWBFSL_FOREST, expanded to the state."""
    result = change(fia=data / "inventory/fia_ri", evalid=441803, column="VOLBFNET")
    expected = {"ingrowth": 14_312_895, "growth": 60_253_949, "mortality": -13_600_255, "removals": -6_892_930}
    found = {part: row(result, RATE, quantity=f"VOLBFNET_{part}").estimate for part in expected}
    assert found == approx(expected, rel=1e-6)


def test_identical_censuses_change_by_exactly_zero_unless_there_is_measurement_error():
    trees = twice(forest()).sample(frac=1, random_state=0)
    exact = row(change("temperate", trees=trees, design="census"), RATE)
    assert (exact.estimate, exact.se_model) == (0, 0)
    assert row(change("temperate", trees=trees, design="census", error={"dbh": "1%"}), RATE).se_model > 0
    untagged = change("temperate", trees=trees.drop(columns="tree"), design="census")
    assert row(untagged, RATE).se_model > 0
    finding(untagged, "untagged-trees", n_records=len(trees))


def test_shared_errors_scale_the_change_and_do_not_add_to_it():
    result = change(full_fit(), trees=twice(forest(), 1.0), design="census", sources="site")
    assert cv(result, statistic=RATE) == approx(cv(result, quantity="agb_end"), rel=1e-4)


LEDGER = pd.DataFrame(
    [
        ("a", 1, "2010-01-01", "live", 10),
        ("a", 1, "2012-01-01", "live", 14),
        ("a", 2, "2010-01-01", "live", 6),
        ("a", 2, "2012-01-01", "dead", 6),
        ("a", 3, "2012-01-01", "live", 8),
        ("b", 1, "2011-01-01", "live", 5),
    ],
    columns=["plot", "tree", "date", "status", "value"],
).assign(plot_area_ha=1)
VISITS = pd.DataFrame({"plot": list("aabb"), "date": ["2010-01-01", "2012-01-01", "2011-01-01", "2016-01-01"]})


def test_each_plot_has_its_own_interval_and_the_components_add_up():
    found = change(trees=LEDGER, plots=VISITS, column="value", design="census").estimates
    found = found[found.statistic.str.startswith("total")].set_index("quantity").estimate.to_dict()
    assert [found.pop(f"value{part}_period") for part in ("", "_growth", "_recruitment", "_mortality")] == approx(
        [22 - 21, 4, 8, -6 - 5]
    )
    assert found.pop("value_removals") == found.pop("value_removals_period") == 0
    assert found == approx(
        {
            "value": 2,
            "value_growth": 2,
            "value_recruitment": 4,
            "value_mortality": -4,
            "value_start": 21,
            "value_end": 22,
        }
    )


@pytest.mark.parametrize("design", ["srs", "stratified", "poststratified", "ratio", "greg"])
def test_change_is_the_designs_estimate_of_the_plots_differences(design):
    trees = twice(forest(), np.random.default_rng(0).random(240))
    plots = pd.DataFrame({"plot": trees["plot"].unique(), "stratum": np.resize([1, 2], 12), "x": range(1, 13)})
    sums = trees.pivot_table("dbh_cm", "plot", "year", "sum")
    options = {"design": design, "auxiliary": {"x": 6} if design in ("ratio", "greg") else None}
    options["strata"] = pd.DataFrame({"stratum": [1, 2], "area_ha": [3, 7]}) if "stratified" in design else None
    plots = plots if "stratified" in design else plots.drop(columns="stratum")
    found = row(change(trees=trees, plots=plots, column="dbh_cm", **options), "per_ha_per_year")
    expected = row(
        estimate(plots=plots.assign(y=plots["plot"].map(sums[2015] - sums[2010]) / 0.25), column="y", **options),
        "per_ha",
    )
    assert (found.estimate, found.se_total) == approx((expected.estimate, expected.se_total))


def test_a_plot_seen_once_is_asked_about():
    with refused("plot-with-one-visit", plots=["b"]):
        change(trees=LEDGER, column="value")


def test_a_height_measured_once_follows_its_tree():
    text = 'outputs = ["agb"]\n[height]\nmean = "a * dbh**b"\n[agb]\nmean = "a * height"'
    fit = fake_fit(text, height={"a": 2, "b": 0.5, "sigma": 0.2}, agb={"a": 1000, "sigma": 1e-9})
    trees = pd.DataFrame({"tree": 1, "year": [2010, 2011], "dbh_cm": [16, 25], "height_m": [20, None]})
    found = change(fit, trees=trees, accept="suspect-diameter", learn=False)
    assert row(found, RATE).estimate == approx(5, rel=1e-4)


@pytest.mark.slow
def test_the_largest_classes_of_a_change_include_the_losses():
    trees = forest(3, 10).assign(dbh_cm=30.0, kind=[f"k{i}" for i in range(30)])
    visits = twice(trees, np.where(trees.kind == "k7", -5.0, 0.1))
    axes = change(full_fit(), trees=visits, by="kind").plot("intervals").axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()][:2] == ["all", "k7"]
    assert axes.figure.get_suptitle() == "The 25 largest of 30"


def test_each_component_of_a_change_counts_its_own_trees_once():
    visits = twice(forest(2, 5), 1.0).assign(status="live")
    visits.loc[[10, 11], "status"] = "dead"
    result = change(full_fit(), trees=visits.drop(index=[7, 8, 9]))
    counts = result.estimates.query("~quantity.str.endswith('period')").set_index("quantity").n_trees.to_dict()
    parts = {"agb_growth": 5, "agb_recruitment": 3, "agb_mortality": 2, "agb_removals": 0}
    assert counts == {"agb": 10, "agb_start": 7, "agb_end": 8, **parts}
    finding(result, "statuses-left-out", subjects=[{"visit": "second", "counts": {"dead": 2}}])


@pytest.mark.parametrize(
    "names", [(None, "Acer rubrum"), ("Acer rubrum", "Acer sp."), ("Pinus strobus", "Acer rubrum")]
)
def test_a_tree_that_is_named_anew_does_not_change(names):
    trees = pd.DataFrame({"plot": "a", "plot_area_ha": 1, "tree": 1, "year": [2010, 2020], "dbh_cm": 30.0})
    options = {"design": "census", "draws": 50}
    renamed = change(full_fit(), trees=trees.assign(species=names), **options)
    steady = change(full_fit(), trees=trees.assign(species="Acer rubrum"), **options)
    assert row(renamed, RATE).estimate == 0
    pd.testing.assert_frame_equal(renamed.estimates, steady.estimates)
    assert has(renamed, "name-differs-between-visits")


def test_a_density_measured_at_one_visit_is_no_change_in_a_model_that_tests_for_it():
    trees = pd.DataFrame({"plot": "a", "plot_area_ha": 1, "tree": 1, "year": [2010, 2020], "dbh_cm": 30.0})
    trees = trees.assign(species="Tectona grandis", wood_density_g_cm3=[0.5, None])
    assert row(change("world", trees=trees, design="census", draws=50), RATE).se_model == pytest.approx(0, abs=1e-7)
