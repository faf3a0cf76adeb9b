from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from expect import answered, asked, codes, finding, refused
from fakes import estimate, fake_fit, forest, row
from pytest import approx
from scipy import optimize, stats

import bayes_allometry as ba

STOCKS = pd.DataFrame({"class": ["wood", "crop"], "carbon_Mg_ha": [100, 10], "se": [20, 0]})
AREAS = pd.DataFrame(
    {"period": ["reference", "monitoring"], "from": "wood", "to": "crop", "area_ha": [1000, 100], "years": [5, 2]}
).assign(area_se_ha=0)
POINTS = {
    "areas": pd.DataFrame({"stratum": 1, "reference_class": ["loss", "stable"], "n": [10, 90]}),
    "strata": pd.DataFrame({"stratum": [1], "area_ha": 100}),
    "transitions": pd.DataFrame({"class": ["loss"], "from": "wood", "to": "crop", "years": 1}),
}
COUNTED = POINTS | {"areas": POINTS["areas"].rename(columns={"n": "count"})}
EACH_POINT = pd.DataFrame({"stratum": 1, "reference_class": ["loss", "loss", "stable", "stable"]})
TWO_PERIODS = pd.DataFrame({"period": ["reference", "monitoring"]})
ONE_HECTARE = pd.DataFrame({"from": ["wet"], "to": "dry", "area_ha": 12 / 44, "area_se_ha": 0, "years": 1})


def whole(result, quantity="reference"):
    return result.emissions.query("domain == 'all' and quantity == @quantity").iloc[0]


def test_a_stock_serves_both_periods(tmp_path):
    result = ba.emissions(stocks=STOCKS, areas=AREAS, output=tmp_path)
    found = whole(result, "reduction")
    assert (found.estimate, found.se_total) == approx(np.array([90, 20]) * (200 - 50) * 44 / 12, rel=1e-4)
    assert result.budget.query("quantity == 'reduction'").iloc[0][["input", "share"]].tolist() == [
        "carbon of wood",
        approx(1),
    ]
    assert "carbon of wood" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_parts_of_a_period_are_weighed_by_their_years():
    parts = AREAS.assign(period=["reference 1", "Reference 2"])
    assert whole(ba.emissions(stocks=STOCKS, areas=parts)).estimate == approx(1100 / 7 * 90 * 44 / 12)


def test_areas_from_points_are_olofssons(data, reference):
    expected, folder = reference["designs"]["area_olofsson"]["survey"], data / "accounting"
    transitions = pd.DataFrame({"class": ["deforestation"], "from": "wood", "to": "crop", "years": 1})
    result = ba.emissions(
        stocks=STOCKS.assign(se=0),
        areas=folder / "olofsson_sample.csv",
        strata=folder / "olofsson_strata.csv",
        transitions=transitions,
    )
    assert list(result.areas.area_ha) == approx(expected["estimate"], rel=1e-9)
    assert list(result.areas.area_se_ha) == approx(expected["se"], rel=1e-9)
    assert whole(result).se_total == approx(expected["se"][0] * 90 * 44 / 12, rel=0.02)


def mid_p(n_found, n_points, tail):
    """The share at which a count of `n_found` has this mid-p probability below it."""
    return optimize.brentq(lambda p: stats.binom.cdf([n_found - 1, n_found], n_points, p).mean() - tail, 0, 1)


@pytest.mark.parametrize("n_found", [0, 1, 6])
def test_the_limits_of_an_area_are_the_binomials(n_found):
    points = pd.DataFrame({"stratum": 1, "reference_class": ["loss", "stable"], "count": [n_found, 400 - n_found]})
    result = ba.emissions(stocks=STOCKS.assign(se=0), **POINTS | {"areas": points})
    limits = [100 * mid_p(n_found, 400, 0.975) if n_found else 0, 100 * mid_p(n_found, 400, 0.025)]
    assert result.areas[["lower_ha", "upper_ha"]].iloc[0].tolist() == approx(limits, rel=0.04, abs=0.002)
    assert [whole(result).lower / 330, whole(result).upper / 330] == approx(limits, rel=0.04, abs=0.002)
    assert whole(result).estimate == approx(n_found / 4 * 330)


def test_change_that_no_point_found_may_lie_in_either_period():
    """Ten empty strata of 200 points hide no more than one of 2,000 does."""
    strata = pd.DataFrame({"stratum": range(11), "area_ha": [10] + [1000] * 10})
    points = strata[["stratum"]].assign(reference_class=["early"] + ["stable"] * 10, count=200)
    transitions = TWO_PERIODS.assign(**{"class": ["early", "late"], "from": "wood", "to": "crop", "years": 1})
    result = ba.emissions(stocks=STOCKS.assign(se=0), areas=points, strata=strata, transitions=transitions)
    hidden = 10_000 * mid_p(0, 2000, 0.025)
    found = whole(result, "reduction")
    assert [found.lower / 330, found.upper / 330] == approx([10 - hidden, 10 + hidden], abs=0.02 * hidden)
    assert whole(result, "monitoring").lower == 0
    assert codes(result, "warning") == []


def test_mocaredds_reduction(data, reference):
    expected, folder = reference["designs"]["redd_mocaredd"], data / "accounting"
    found = whole(ba.emissions(stocks=folder / "mocaredd_stocks.csv", areas=folder / "mocaredd_areas.csv"), "reduction")
    assert found.estimate == approx(expected["documented"]["reduction_arithmetic"], rel=1e-5)
    assert found.uncertainty_of_median_pct == approx(66, abs=3)


def test_fijis_deforestation_from_its_clusters_and_points(data, reference):
    carbon = estimate(
        plots=data / "designs/fiji_clusters.csv",
        map={"cluster": "plot"},
        design="stratified",
        column="carbon_Mg_ha",
        where="accounting_area == 1",
        by="zone",
    )
    result = ba.emissions(
        stocks=[carbon, pd.DataFrame({"class": ["grass"], "carbon_Mg_ha": 17.11364, "se": (25.96 - 8.31) / 3.29})],
        areas=data / "accounting/fiji_area_sample.csv",
        strata=data / "accounting/fiji_area_strata.csv",
        transitions=pd.DataFrame({"class": [171, 172], "from": ["lowland", "upland"], "to": "grass", "years": 10}),
    )
    expected = reference["designs"]["redd_fiji"]
    assert whole(result).estimate == approx(
        expected["documented"]["deforestation_tCO2e_yr"]["aa_em_tco2e_yr"], rel=1e-6
    )
    assert list(result.stocks.carbon_se_Mg_ha[:2]) == approx(expected["survey_carbon"]["se"], rel=0.01)


def test_two_classes_of_one_fit_keep_their_correlation():
    text = 'outputs = ["carbon"]\n[agb]\nmean = "a * dbh**b"\nvaries.a = ["site"]\n'
    text += '[carbon]\nunit = "kg"\nvalue = "agb / 2"'
    fit = fake_fit(text, agb={"a": 0.1, "b": 2.4, "sigma": 0.2, "a/site": (0.25, {})})
    plots = pd.DataFrame({"plot": [f"p{i}" for i in range(12)], "kind": ["wet", "dry"] * 6})
    result = estimate(fit, trees=forest(), plots=plots, by="kind", units="us")
    draws = result.draws["posterior"]["carbon_per_acre"] * 0.90718474 / 0.40468564224
    wet, dry = (draws.sel(domain=name) for name in ("wet", "dry"))
    found = whole(ba.emissions(stocks=result, areas=ONE_HECTARE))
    assert [found.lower, found.upper] == approx(np.quantile(wet - dry, [0.025, 0.975]), rel=0.01)
    assert found.se_total < 0.6 * np.hypot(wet.std(), dry.std())


@pytest.mark.parametrize("cluster", [np.arange(60), np.arange(60) // 2], ids=["apart", "together"])
def test_two_classes_have_the_designs_covariance(cluster):
    random = np.random.default_rng(0)
    y = random.normal(100, 20, 60)[cluster] + random.normal(0, 10, 60)
    plots = pd.DataFrame({"plot": range(60), "cluster": cluster, "kind": ["wet", "dry"] * 30, "carbon_Mg_ha": y})
    result = estimate(plots=plots, column="carbon_Mg_ha", by="kind")
    se = whole(ba.emissions(stocks=result, areas=ONE_HECTARE)).se_total
    independent = np.hypot(*(row(result, "per_ha", name).se_total for name in ("wet", "dry")))
    is_paired = cluster.max() < 59
    assert se == approx(pd.Series(y[::2] - y[1::2]).sem() if is_paired else independent, rel=0.08)
    if is_paired:  # The first release's draws have no such covariance.
        older = replace(result, run={**result.run, "sampling_errors_by_design": False})
        assert whole(ba.emissions(stocks=older, areas=ONE_HECTARE)).se_total == approx(independent, rel=0.08)


def test_a_class_of_trees_is_no_class_of_land():
    trees = pd.DataFrame({"plot": range(6), "plot_area_ha": 1, "kind": ["wet", "dry"] * 3, "carbon_kg": range(6)})
    with refused("domain-of-trees", name="wet"):
        ba.emissions(stocks=estimate(trees=trees, column="carbon_kg", by="kind"), areas=ONE_HECTARE)
    diluted = estimate(trees=trees, column="carbon_kg", where="kind == 'wet'")
    asked(
        ba.emissions, "stock-of-some-trees", stocks=[diluted, STOCKS], areas=AREAS.assign(**{"from": "all"}), draws=10
    )


def elements(*rows):
    table = pd.DataFrame([("crop", "carbon", 5), *rows], columns=["class", "element", "value"])
    return table.assign(se=0)


@pytest.mark.parametrize(
    ("tables", "code", "values"),
    [
        ({"stocks": STOCKS[:1]}, "class-without-stock", {"name": "crop"}),
        ({"stocks": STOCKS.drop(columns="se")}, "missing-column", {"name": "se"}),
        ({"stocks": [STOCKS, STOCKS]}, "stock-given-twice", {"name": "wood", "rows": [1]}),
        ({"stocks": elements(("wood", "AGB", 200))}, "biomass-without-carbon-fraction", {}),
        ({"stocks": elements(("wood", "AGB", 200), ("all", "CF", 47))}, "stock-too-large", {"element": "CF"}),
        ({"areas": AREAS.drop(columns="years")}, "missing-column", {"name": "years"}),
        ({"areas": AREAS.assign(period="reference")}, "years-differ-in-period", {"rows": [2]}),
        ({"areas": AREAS.assign(period=["2010", "2020"])}, "unknown-period", {"rows": [1, 2]}),
        ({"areas": AREAS.assign(area_ha=[-1, 1])}, "amount-negative", {"rows": [1]}),
        ({"areas": AREAS.assign(period=["reference", "Reference"])}, "name-in-two-cases", {}),
        (
            {"areas": AREAS.rename(columns={"area_ha": "area_ha_yr"}), "map": {"area_ha_yr": "area_ha"}},
            "amount-in-other-unit",
            {"meaning": "yearly"},
        ),
        ({"stocks": STOCKS.rename(columns={"se": "se_relative"})}, "amount-in-other-unit", {"meaning": "relative"}),
        ({"stocks": STOCKS.assign(unit="tCO2e/ha")}, "amount-in-other-unit", {"meaning": "co2"}),
        ({"stocks": STOCKS.assign(se=["20%", "0"])}, "amount-in-per-cent", {"columns": ["se"]}),
        ({"areas": AREAS.assign(area_se_ha="10%")}, "amount-in-per-cent", {"columns": ["area_se_ha"]}),
        ({"stocks": STOCKS.assign(unit="t d.m./ha")}, "dry-matter-for-carbon", {}),
        ({"stocks": STOCKS.assign(unit="Mg/km2")}, "amount-in-other-unit", {"written": "Mg/km2"}),
        (
            {"stocks": STOCKS.rename(columns={"carbon_Mg_ha": "agb"}), "map": {"agb": "carbon_Mg_ha"}},
            "dry-matter-for-carbon",
            {},
        ),
        (
            {"stocks": elements(("wood", "AGB", 90), ("all", "CF", 0.5)).assign(unit="tC/ha")},
            "carbon-fraction-twice",
            {},
        ),
        (
            {"stocks": elements(("wood", "AGB", 90), ("all", "CF", 0.5)).assign(se=2.7)},
            "ratio-se-too-large",
            {"element": "CF"},
        ),
        (
            {"areas": AREAS.rename(columns={"area_ha": "acres"}), "map": {"acres": "area_ha"}},
            "renamed-to-other-unit",
            {"unit": "acres"},
        ),
        (
            {"areas": AREAS.rename(columns={"years": "months"}), "map": {"months": "years"}},
            "renamed-to-other-unit",
            {"unit": "months"},
        ),
        (
            {"areas": AREAS.rename(columns={"area_se_ha": "ci95"}), "map": {"ci95": "area_se_ha"}},
            "not-a-standard-error",
            {},
        ),
        (
            POINTS | {"areas": POINTS["areas"].assign(period=["reference", "none"])},
            "sample-periods-differ",
            {"reason": "no_transition"},
        ),
        (COUNTED | {"areas": COUNTED["areas"].assign(count=[10.5, 89.5])}, "point-count-not-whole", {}),
    ],
)
def test_what_would_give_a_wrong_figure_is_refused(tables, code, values):
    with refused(code, **values):
        ba.emissions(**{"stocks": STOCKS, "areas": AREAS} | tables)


@pytest.mark.parametrize(
    ("tables", "code", "values"),
    [
        (
            {"stocks": elements(("wood", "carbon", 90), ("wood", "SOC", 60))},
            "pool-in-one-class",
            {"before": "wood", "after": "crop", "pools": ["SOC"]},
        ),
        ({"stocks": elements(("wood", "carbon", 90), ("wod", "RS", 0.2))}, "stock-elements-not-used", {"name": "wod"}),
        ({"stocks": STOCKS.assign(SOC=50)}, "account-columns-not-used", {"fixes": [{"ignore": ["SOC"]}]}),
        (
            {"stocks": elements(("wood", "AGB", 90), ("all", "CF", 0.5), ("wet", "RS", 0.2))},
            "class-without-roots",
            {"name": "wood"},
        ),
        (POINTS, "points-not-counted", {}),
        (
            POINTS
            | {
                "areas": EACH_POINT.assign(reference_class=["loss", "loss", "degraded", "stable"]),
                "transitions": POINTS["transitions"].iloc[[0, 0]].assign(**{"class": ["loss", "degradation"]}),
            },
            "class-without-points",
            {"classes": ["degradation"]},
        ),
        (POINTS | {"areas": EACH_POINT.assign(n=[4, 6, 40, 50])}, "points-not-counted", {"columns": ["n"]}),
        (POINTS | {"areas": EACH_POINT.assign(psu=[1, 1, 2, 2])}, "account-columns-not-used", {"columns": ["psu"]}),
        (POINTS | {"areas": EACH_POINT.assign(reference_class=list("aabb"))}, "class-without-points", {}),
        (
            {"areas": AREAS.rename(columns={"period": "phase"}).assign(years=5)},
            "account-columns-not-used",
            {"columns": ["phase"]},
        ),
        (POINTS | {"areas": EACH_POINT.assign(point=[1, 1, 2, 2])}, "point-repeated", {"columns": ["point"]}),
        (
            POINTS | {"areas": EACH_POINT.assign(reference_class=["loss", "los", "a", "a"])},
            "point-class-misspelt",
            {"likely": "loss"},
        ),
        (COUNTED | {"strata": POINTS["strata"].assign(unit="km2")}, "account-columns-not-used", {"columns": ["unit"]}),
        (
            COUNTED | {"transitions": POINTS["transitions"].merge(TWO_PERIODS, how="cross")},
            "area-counted-twice",
            {"from_points": True},
        ),
        (
            {name: table.merge(TWO_PERIODS, how="cross") for name, table in COUNTED.items()}
            | {"strata": TWO_PERIODS.assign(stratum=1, area_ha=[100, 10])},
            "sample-areas-differ",
            {"least_ha": 10, "most_ha": 100},
        ),
        ({"areas": AREAS.iloc[[0, 0, 1]]}, "area-counted-twice", {"from_points": False}),
        ({"areas": AREAS.assign(period=["reference north", "reference south"])}, "period-parts-not-numbered", {}),
        ({"areas": AREAS.assign(to=["crop", "wood"])}, "transition-in-one-period", {}),
    ],
)
def test_what_may_change_the_figure_is_asked_and_each_answer_settles_it(tables, code, values):
    options = {"stocks": STOCKS, "areas": AREAS, "draws": 10} | tables
    question = finding([asked(ba.emissions, code, **options)], code, **values)
    for fix in question.fixes:
        try:
            left = ba.emissions(**fix.added_to(options))
        except ba.InputError as error:
            left = error
        assert code not in codes(left, "question")


@pytest.mark.parametrize(
    ("tables", "code", "hectares", "carbon"),
    [
        ({"areas": AREAS.iloc[[0, 0]]}, "area-counted-twice", 200, 90),
        ({"areas": AREAS.assign(period=["reference north", "reference south"])}, "period-parts-not-numbered", 250, 90),
        (
            {"areas": pd.concat([AREAS, AREAS[:1].assign(**{"from": "crop", "to": "wood"})])},
            "transition-in-one-period",
            200,
            90,
        ),
        (
            {"stocks": elements(("wood", "carbon", 90), ("wood", "SOC", 60), ("wood", "LI", 3))},
            "pool-in-one-class",
            200,
            88,
        ),
        (
            POINTS | {"areas": EACH_POINT.assign(reference_class=["loss", "los", "a", "a"])},
            "point-class-misspelt",
            50,
            90,
        ),
        (POINTS | {"areas": EACH_POINT.assign(point=[1, 1, 2, 3])}, "point-repeated", 100 / 3, 90),
    ],
)
def test_mending_gives_the_other_reading(tables, code, hectares, carbon):
    found = answered(ba.emissions, code, "mend", **{"stocks": STOCKS, "areas": AREAS, "draws": 10} | tables)
    assert whole(found).estimate == approx(hectares * carbon * 44 / 12)


def test_harmless_columns_and_classes_raise_no_question():
    stocks = STOCKS.assign(n_plots=[40, 9], survey=2019, co2e=STOCKS.carbon_Mg_ha * 3.67, zone=["wet", "dry"])
    ba.emissions(stocks=stocks, areas=AREAS.assign(province="north", annual=[200, 50], unit="ha"), draws=10)
    points = EACH_POINT.assign(
        reference_class=["deforestation", "reforestation"] * 2, confidence=[3, 1, 2, 3], weight=25
    )
    transitions = POINTS["transitions"].assign(**{"class": "deforestation"})
    ba.emissions(
        stocks=STOCKS, areas=points, strata=POINTS["strata"].assign(pixels=1111), transitions=transitions, draws=10
    )


def test_a_very_uncertain_area_is_never_drawn_negative():
    found = whole(ba.emissions(stocks=STOCKS.assign(se=0), areas=AREAS[:1].assign(area_se_ha=1000), draws=2000))
    assert found.lower == approx(-np.log(0.975) * found.estimate, rel=0.05)  # a gamma of shape 1 is exponential


@pytest.mark.parametrize(
    ("unit", "agb", "fraction"), [("t d.m./ha", 200, "50%"), ("Mg ha-1", 200, 0.5), ("tonnes C per hectare", 100, 1)]
)
def test_units_that_fit_are_read(unit, agb, fraction):
    stocks = elements(("wood", "AGB", agb), ("all", "CF", fraction)).assign(unit=["tC/ha", unit, "t C/t d.m."])
    areas = AREAS[:1].rename(columns={"area_ha": "acres"})
    found = ba.emissions(stocks=stocks, areas=areas, map={"acres": "area_acres"}, draws=10)
    assert whole(found).estimate == approx(200 * 0.40468564224 * 95 * 44 / 12)


def test_a_sample_for_each_period_needs_no_warning():
    tables = {name: table.merge(TWO_PERIODS, how="cross") for name, table in (POINTS | {"areas": EACH_POINT}).items()}
    tables["areas"] = tables["areas"].assign(point_id=np.arange(8) // 2, latitude=5).drop(index=1)
    found = ba.emissions(stocks=STOCKS, **tables, draws=10)
    assert whole(found, "reduction").estimate == approx(100 * (2 / 4 - 1 / 3) * 90 * 44 / 12)
    assert codes(found, "warning") == []


def test_the_elements_of_all_serve_a_class_that_lacks_its_own():
    stocks = elements(("wood", "AGB", 200), ("all", "BGB", 40), ("all", "CF", 0.5))
    found = ba.emissions(stocks=stocks, **POINTS, map={"n": "count"}, draws=10)
    assert whole(found).estimate == approx(10 * (120 - 5) * 44 / 12)


def test_a_row_of_totals_is_no_area():
    areas = AREAS.iloc[[0, 0, 0]].assign(activity=["fire", "mining", "Total"], area_ha=[700, 300, 1000])
    assert whole(ba.emissions(stocks=STOCKS, areas=areas, draws=10)).estimate == approx(200 * 90 * 44 / 12)


def test_a_whole_tree_factor_is_asked_about():
    rows = [("wood", "AGB", 200), ("wood", "RS", 1.24), ("all", "CF", 0.47), ("crop", "carbon", 5)]
    stocks = pd.DataFrame(rows, columns=["class", "element", "value"]).assign(se=0)
    assert asked(ba.emissions, "root-ratio-above-one", stocks=stocks, areas=AREAS).rows == (2,)
    with refused("degraded-ratio-for-all", rows=[3]):
        ba.emissions(stocks=stocks.replace({"element": {"CF": "DG_ratio"}}), areas=AREAS)


def test_a_part_of_the_row_above_is_not_added():
    areas = AREAS.drop(columns="period").assign(activity=["clearing", "dont palmier"], years=5)
    found = answered(ba.emissions, "area-counted-twice", "mend", stocks=STOCKS, areas=areas)
    assert whole(found).estimate == approx(200 * 90 * 44 / 12)


def test_points_under_cloud_are_no_unchanged_land():
    points = pd.DataFrame({"stratum": 1, "reference_class": ["loss", "stable", "Nubes"], "count": [10, 90, 25]})
    found = answered(ba.emissions, "points-not-interpreted", "mend", stocks=STOCKS, **POINTS | {"areas": points})
    assert whole(found).estimate == approx(10 * 90 * 44 / 12)


def test_a_remark_that_gives_another_unit_is_asked_about():
    asked(ba.emissions, "remark-gives-other-unit", stocks=STOCKS, areas=AREAS.assign(note="ha per year"))


def test_a_result_with_too_few_draws_for_an_interval_is_asked_about():
    plots = pd.DataFrame({"plot": range(8), "kind": ["wet", "dry"] * 4, "carbon_Mg_ha": [90, 20, 110, 30] * 2})
    result = estimate(plots=plots, column="carbon_Mg_ha", by="kind", draws=20)
    answered(ba.emissions, "result-has-few-draws", "accept", stocks=result, areas=ONE_HECTARE)
