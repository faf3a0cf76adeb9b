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
    found = row(change(trees=trees, plots=plots, column="dbh_cm", **options), "per_ha_per_year")
    expected = row(
        estimate(plots=plots.assign(y=plots["plot"].map(sums[2015] - sums[2010]) / 0.25), column="y", **options),
        "per_ha",
    )
    assert (found.estimate, found.se_total) == approx((expected.estimate, expected.se_total))


def test_a_plot_seen_once_stops_the_run():
    with refused("plot-with-one-visit", plots=["b"]):
        change(trees=LEDGER, column="value")


def test_implausible_growth_is_flagged_and_kept():
    result = change(trees=twice(forest(1, 3), np.array([0, 40, 0])), column="dbh_cm")
    finding(result, "implausible-growth", n_trees=1, cm_a_year=5)
    assert row(result, RATE).estimate == approx(8)


def test_a_height_measured_once_follows_its_tree():
    text = 'outputs = ["agb"]\n[height]\nmean = "a * dbh**b"\n[agb]\nmean = "a * height"'
    fit = fake_fit(text, height={"a": 2, "b": 0.5, "sigma": 0.2}, agb={"a": 1000, "sigma": 1e-9})
    trees = pd.DataFrame({"tree": 1, "year": [2010, 2011], "dbh_cm": [16, 25], "height_m": [20, None]})
    assert row(change(fit, trees=trees), RATE).estimate == approx(5, rel=1e-4)


def test_repeats_recover_a_heavy_tailed_error_that_grows_with_size():
    random = np.random.default_rng(0)
    true, crews = np.repeat(random.uniform(5, 100, 1500), 3), np.resize([True, True, True, True, True, False], 4500)
    sd = (0.1 + 0.005 * true) * np.where(random.random(4500) < 0.05, 8, 1)
    repeats = pd.DataFrame({"tree": np.arange(4500) // 3, "dbh_mm": (10 * random.normal(true, sd)).round()})[crews]
    fit = fake_fit(agb={"a": 1, "b": 1, "sigma": 1e-9})
    found = ba.predict(
        fit, pd.DataFrame({"dbh_cm": [10, 90]}), repeats=repeats, sources="measurement", draws=50_000, quiet=True
    )
    assert found.agb_kg_sd.tolist() == approx(np.array([0.15, 0.55]) * np.sqrt(0.95 + 0.05 * 64), rel=0.15)
    assert ((found.agb_kg_upper - found.agb_kg_lower) < 3.5 * found.agb_kg_sd).all()


POOLS = pd.DataFrame(
    [
        {"status": "live", "dbh_cm": 30, "height_m": 20},
        {"status": "live", "growth_form": "Tree fern", "dbh_cm": 15, "height_m": 4},
        {"status": "snag", "dbh_cm": 30, "height_m": 20, "snag_height_m": 10, "decay_class": 2},
        {"status": "fallen", "length_m": 5, "large_end_cm": 40, "small_end_cm": 20, "decay_class": 3},
        {"status": "cut"},
    ]
).assign(wood_density_kg_m3=500)


@pytest.fixture(scope="module")
def holdaway():
    return ba.fit("holdaway2014")


def test_each_pool_follows_its_published_equation(holdaway):
    found = estimate(holdaway, trees=POOLS, sources="none").estimates.set_index("quantity").estimate * 1000
    taper = 1 - 0.06501 * 0.5**2 - 2.92127 * 0.5**3 + 3.37103 * 0.5**4 - 1.35551 * 0.5**5
    expected = {
        "live_carbon": 0.5 * 0.905 * 500 * 4.83e-5 * 18000**0.978 + 0.0175 * 30**2.2 + 0.0171 * 30**1.75,
        "fern_carbon": 0.0027 * 900**1.19,
        "standing_dead_carbon": 250 * 0.66 * 4.54e-5 * 30**1.735 * (400 / 18.7) ** 1.235 * taper,
        "fallen_carbon": 250 * 0.47 * np.pi * 5 * (0.2**2 + 0.1**2 + 0.02) / 3,
    }
    assert found.to_dict() == approx({"carbon": sum(expected.values()), **expected}, rel=1e-5)
    with refused("tree-without-input", rows=[4]):
        estimate(holdaway, trees=POOLS.assign(length_m=np.nan))


def test_the_stem_volume_equation_has_the_papers_error(holdaway):
    """Its 95% intervals of one beech's biomass are 6.0% wide at 10 cm and 7.7% at 50 cm. It gives no heights."""
    trees = pd.DataFrame({"dbh_cm": [10, 50], "height_m": [9, 18], "status": "live"})
    found = ba.predict(holdaway, trees, sources="stem_volume.parameters", draws=4000, quiet=True)
    widths = (found.carbon_kg_upper - found.carbon_kg_lower) / found.carbon_kg_mean
    assert widths.tolist() == approx([0.060, 0.077], rel=0.1)
    assert not has(holdaway, "published-error-unknown")


@pytest.mark.parametrize(
    ("error", "touched", "mean", "sd"),
    [
        ("plot_area", "carbon", 0.0238, 0.0137),
        ("live_count", "live_carbon", 0.0301, 0.0184),
        ("dead_count", "standing_dead_carbon", 0.1356, 0.1838),
        ("fallen_volume", "fallen_carbon", 0.2007, 0.1281),
    ],
)
def test_a_plots_errors_are_shared_by_its_rows_and_touch_their_own_pool(holdaway, error, touched, mean, sd):
    result = estimate(
        holdaway, trees=pd.concat([POOLS] * 500), sources=f"{error}.measurement", budget="none", draws=6000
    )
    assert cv(result, quantity=touched) == approx(np.hypot(mean, sd), rel=0.08)
    others = result.estimates.query("quantity not in ('carbon', 'fern_carbon', @touched)")
    assert error == "plot_area" or not others.se_model.any()


def test_a_mistaken_tree_takes_another_species_of_its_plot():
    fit = fake_fit(
        agb={"a": 1, "b": 1, "sigma": 1e-9, "a/species": (1e-9, {"Acer rubrum": np.log(2), "Pinus strobus": 0})}
    )
    trees = pd.DataFrame({"plot": [1, 1, 2], "dbh_cm": 10, "species": ["Acer rubrum", "Pinus strobus", "Acer rubrum"]})
    found = ba.predict(fit, trees, error={"species_identity": "20%"}, draws=20_000, quiet=True)
    assert found.agb_kg_mean.tolist() == approx([18, 12, 20], rel=0.01)


@pytest.mark.slow
def test_holdaway_fits_its_height_and_volume_when_given_data():
    random = np.random.default_rng(0)
    trees = pd.DataFrame({"dbh_cm": random.uniform(5, 90, 150), "elevation_m": random.uniform(0, 1200, 150)})
    trees["height_m"] = (
        1.35 + 25 * (1 - 0.03 * trees.elevation_m / 100) * (1 - np.exp(-0.05 * trees.dbh_cm))
    ) * random.lognormal(0, 0.1, 150)
    trees["stem_volume_m3"] = 6e-5 * (trees.dbh_cm**2 * trees.height_m) ** 0.95 * random.gamma(100, 0.01, 150)
    found = ba.fit("holdaway2014", trees, draws=2000, quiet=True).summary().set_index(["quantity", "parameter"])
    for key, truth in {("stem_volume", "b"): 0.95, ("height", "b"): 0.03, ("height", "a"): 25}.items():
        assert found.estimate[key] == approx(truth, abs=3 * found.se[key])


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
