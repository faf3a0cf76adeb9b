"""The fit makes a tree's mass in Mg its dbh in cm, so each result is a sum of diameters."""

import numpy as np
import pandas as pd
import pytest
from expect import answered, finding, refused
from fakes import fake_fit, row
from pytest import approx

import bayes_allometry as ba

FIT = fake_fit(agb={"a": 1000, "b": 1, "sigma": 1e-9})
GROWTH = np.resize([1.0, 3.0], 20)  # in five years: mean 2, variance 20 / 19
REFERENCES = [(f"f{i}", year, 20 + i + grown) for i in range(20) for year, grown in ((2010, 0), (2015, GROWTH[i]))]


def sheet(*rows, more="", references=REFERENCES):
    own = pd.DataFrame(rows, columns=["tree", "year", "dbh_cm", *more.split()])
    trees = pd.concat([own, pd.DataFrame(references, columns=own.columns[:3])]) if references else own
    return trees.assign(plot="a", plot_area_ha=1, status=trees["status"].fillna("live") if "status" in own else "live")


def change(trees, fit=FIT, **options):
    options = {"sources": "none", "draws": 2, "budget": "none"} | options
    return ba.change(fit, trees=trees, design="census", quiet=True, **options)


def whole(result, part=""):
    return row(result, "total_over_period", quantity=f"agb{part}_period")


def test_a_tree_that_was_alive_and_not_measured_grows_like_the_others():
    histories = {
        "blank at the second": [(2010, 50, "live"), (2015, None, "live")],
        "blank at the first": [(2010, None, "live"), (2015, 50, "live")],
        "missing at the first": [(2010, None, "missing"), (2015, 50, "live")],
        "missing, then found": [(2010, 50, "live"), (2015, None, "missing"), (2020, 60, "live")],
        "unlisted, then found": [(2010, 50, "live"), (2020, 60, "live")],
        "unlisted at the first": [(2005, 40, "live"), (2015, 50, "live")],
    }
    rows = [(name, *visit, None) for name, visits in histories.items() for visit in visits]
    rows += [("two stems", 2010, 50, "live", 30), ("two stems", 2015, None, "live", None)]
    result = change(sheet(*rows, more="status dbh_stem2_cm"), from_year=2010, to_year=2015)
    assert [whole(result, part).estimate for part in ("", "_growth")] == approx([40 + 8 * 2] * 2, rel=1e-5)
    finding(result, "diameters-carried", n_trees=8, n_references=20)


def test_the_error_of_the_mean_growth_does_not_average_away():
    missed = [(i, year, dbh) for i in range(30) for year, dbh in ((2010, 50), (2015, None))]
    result = change(sheet(*missed), sources=None, draws=4000, budget="source")
    variance = 20 / 19 * (30 + 30**2 / 20)
    assert whole(result).se_model == approx(variance**0.5, rel=0.04)
    line = result.budget.query("quantity == 'agb_period' and source == 'measurement'").iloc[-1]
    assert line.variance == approx(variance, rel=0.08)


def test_a_missed_tree_grows_like_its_own_plot_and_size():
    rows = [
        (plot, f"{size}/{i}", year, size + (year - 2010) * (rate + size / 100))
        for plot, rate in (("slow", 0.1), ("fast", 1))
        for size in (20, 60)
        for i in range(15)
        for year in (2010, 2015)
    ]
    trees = pd.DataFrame(rows, columns=["plot", "tree", "year", "dbh_cm"]).assign(plot_area_ha=1)
    missed = trees.assign(dbh_cm=trees.dbh_cm.mask(trees.index == len(trees) - 1))
    missed = pd.concat([missed, trees[-2:].assign(tree="another")])  # so that both classes have 30 trees
    assert whole(change(missed)).estimate == approx(30 * 5 * (0.2 + 2 * 0.4 + 0.9) + 5 * 1.6, rel=1e-5)


def test_with_few_trees_to_go_by_a_missed_tree_keeps_its_size_and_its_class():
    trees = sheet((1, 2010, 50, "oak"), (1, 2015, None, None), more="kind", references=[])
    trees = trees.assign(girth_mm=trees.pop("dbh_cm") * 10 * np.pi, plot_area_ha=[1, None])
    result = change(trees, by="kind", sources=None, draws=4000)
    assert set(result.estimates.domain) == {"all", "oak"}
    assert (whole(result).estimate, whole(result).se_model) == approx((0, 0.5 * 5), abs=0.15)


def test_a_missed_tree_keeps_a_height_that_the_model_cannot_predict():
    fit = fake_fit('outputs = ["agb"]\n[agb]\nvalue = "100 * dbh * height"')
    trees = sheet((1, 2010, 50, 20), (1, 2015, None, None), more="height_m", references=[])
    assert row(change(trees, fit), quantity="agb_end").estimate == approx(100)


def test_a_skipped_row_takes_its_tree_out_of_both_visits():
    result = change(sheet((1, 2010, 50), (1, 2015, "5o")), skip_bad_rows=True)
    assert whole(result).estimate == approx(40, rel=1e-5)
    finding(result, "other-visit-skipped", n_trees=1)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_short_move_of_the_point_of_measurement_follows_the_published_taper(sign):
    years = (2010, 2015)[::sign]
    rows = [each for i in range(50) for each in ((i, years[0], 50, None), (i, years[1], 48, 1.6))]
    result = change(sheet(*rows, more="pom_m", references=[]), sources=None, draws=4000)
    lowered = 48 * np.exp(0.3 * (0.156 - 0.023 * np.log(48) - 0.021 * np.log(1.6)))
    sd = 0.3 * lowered * np.sqrt(50 * 0.024**2 + 50**2 * 0.0053**2)
    assert whole(result).estimate == approx(sign * 50 * (lowered - 50), abs=3 * sd / 4000**0.5)
    assert whole(result).se_model == approx(sd, rel=0.04)
    finding(result, "diameters-lowered", n_by_taper=50, n_carried=0)


def test_a_stock_is_brought_to_breast_height_and_agrees_with_the_change():
    rows = [(i, year, 25 + i + (year > 2010), 3.3) for i in range(40) for year in (2010, 2015)]
    trees = sheet(*rows, more="pom_m", references=[])
    dbh = 26.0 + np.arange(40)
    lowered = dbh * np.exp(2 * (0.156 - 0.023 * np.log(dbh) - 0.021 * np.log(3.3)))
    options = {"trees": trees, "year": 2015, "design": "census", "draws": 4000, "quiet": True, "budget": "none"}
    options["sources"] = "measurement"
    stock = row(ba.estimate(FIT, **options), "total")
    sd = 2 * np.sqrt(0.024**2 * np.sum(lowered**2) + (0.0053 * lowered.sum()) ** 2)
    assert (stock.estimate, stock.se_model) == (approx(lowered.sum(), rel=2e-3), approx(sd, rel=0.05))
    assert row(change(trees), "total", quantity="agb_end").estimate == approx(lowered.sum(), rel=1e-5)
    assert row(ba.estimate(FIT, ignore="pom_m", **options), "total").estimate == approx(dbh.sum(), rel=1e-5)
    each = ba.predict(FIT, trees[trees.year == 2015], sources="none", draws=2, quiet=True)
    assert each.agb_kg_mean.to_numpy() == approx(1000 * lowered, rel=1e-5)


def test_over_a_long_move_the_growth_of_other_trees_says_more_than_taper():
    rows = ("up", 2010, 90, 130), ("up", 2015, 70, 500), ("down", 2010, 60, 400), ("down", 2015, 85, 130)
    assert whole(change(sheet(*rows, more="pom_cm"))).estimate == approx(40 + 2 * 2, rel=1e-5)
    finding(change(sheet(*rows, more="hom")), "pom-without-unit", columns=["hom"], unit="cm")
    with refused("pom-out-of-range", fixes=[{"map": {"pom_m": "pom_cm"}}]):
        change(sheet(*rows, more="pom_m"))


def test_a_prism_tallies_a_tree_by_the_diameter_that_was_measured():
    trees = sheet((1, 2010, 90, 1.3), (1, 2015, 70, 5), more="pom_m", references=[]).drop(columns="plot_area_ha")
    result = ba.change(FIT, trees=trees, baf="2m2/ha", sources="none", draws=2, budget="none", quiet=True)
    assert row(result, "per_ha", quantity="agb_end").estimate == approx(90 * 2 / (np.pi * 0.35**2), rel=1e-5)


def test_a_column_is_not_corrected_but_such_trees_can_be_left_out():
    rows = (
        (1, 2010, 90, 1.3, "live"),
        (1, 2015, 70, 5, "live"),
        (2, 2010, None, None, "missing"),
        (2, 2015, 30, 1.3, "live"),
    )
    trees = sheet(*rows, more="pom_m status")
    with refused("moved-pom-not-corrected", n_trees=1) as caught:
        ba.change(trees=trees, column="dbh_cm", quiet=True)
    finding(caught.value, "missed-trees-not-carried", n_trees=1)
    mended = ba.change(trees=trees, column="dbh_cm", mend=[each.code for each in caught.value.findings], quiet=True)
    assert row(mended, "per_ha_over_period").estimate == approx(40)


def test_a_tree_that_is_live_after_its_death_was_alive_unless_it_is_a_sprout():
    rows = [
        ("back", 2010, 30, "dead"),
        ("back", 2015, 32, "live"),
        ("sprout", 2010, 60, "cut"),
        ("sprout", 2015, 21, "live"),
    ]
    result = change(sheet(*rows, more="status"))
    assert [whole(result, part).estimate for part in ("_growth", "_recruitment")] == approx([42, 21], rel=1e-5)


def test_a_missing_tree_that_matters_is_asked_about():
    trees = sheet((1, 2010, 50, "live"), (1, 2015, None, "missing"), more="status")
    found = [whole(answered(change, "lost-trees-as-dead", fix, trees)).estimate for fix in ("accept", "mend")]
    assert found == approx([40 - 50, 40 + 2], rel=1e-5)


def test_a_missed_tree_keeps_its_basal_area_under_a_prism():
    trees = sheet(("missed", 2010, 50), ("missed", 2015, None)).drop(columns="plot_area_ha")
    result = change(trees.assign(trees_per_ha=10_000 / trees.dbh_cm**2))
    end = sum(10_000 / dbh for dbh in [52, *(dbh for _, year, dbh in REFERENCES if year == 2015)])
    assert row(result, "per_ha", quantity="agb_end").estimate == approx(end, rel=1e-5)


def test_a_point_of_measurement_is_found_in_a_lone_column_of_any_usual_name():
    trees = sheet(("raised", 2010, 50), ("raised", 2015, 40))
    wide = trees.pivot(index=["plot", "plot_area_ha", "tree"], columns="year", values="dbh_cm")
    wide = wide.rename(columns="dbh_{}_cm".format).reset_index()
    wide["measurement_height_2015"] = np.where(wide.tree == "raised", 6, np.nan)
    assert whole(change(wide)).estimate == approx(40 + 2, rel=1e-5)


def test_a_tree_that_enters_a_domain_brings_its_measured_height():
    text = 'outputs = ["agb"]\n[height]\nunit = "m"\nmean = "a * dbh"\n[agb]\nunit = "kg"\nvalue = "1000 * height"'
    trees = sheet((1, 2010, 20, 30), (1, 2015, 30, None), more="height_m", references=None)
    result = change(trees, fake_fit(text, height={"a": 1, "sigma": 1e-9}), where="dbh_cm >= 25", learn=False)
    assert whole(result, "_transfers_in").estimate == approx(30 * 30 / 20, rel=1e-5)


@pytest.mark.parametrize("column", ["plot_area_ha", "trees_per_ha"])
@pytest.mark.parametrize(
    "visits", [[(2010, 29, "live"), (2015, None, "live")], [(2010, None, "missing"), (2015, 31, "live")]]
)
def test_a_missed_tree_that_crosses_a_subplots_limit_changes_its_weight(visits, column):
    trees = sheet(*[("missed", *visit) for visit in visits], more="status").reset_index(drop=True)
    per_ha = (trees.dbh_cm * 0 + np.where(trees.dbh_cm < 30, 5, 1)).rename("trees_per_ha")
    signed = (trees.dbh_cm * per_ha * np.where(trees.year == 2015, 1, -1))[trees.tree != "missed"]
    trees = trees.drop(columns="plot_area_ha").assign(**{column: per_ha if column == "trees_per_ha" else 1 / per_ha})
    found = row(change(trees), "per_ha_over_period", quantity="agb_period")
    assert found.estimate == approx(signed.sum() + 31 - 5 * 29, rel=1e-5)


def test_a_missed_tree_has_its_plots_cells_of_that_visit():
    trees = sheet(("missed", 2010, None, "missing"), ("missed", 2015, 50, "live"), more="status")
    later = trees.year == 2015
    trees = trees.assign(plot_area_ha=np.where(later, 0.5, 1), use=np.where(later, "park", "wood"))
    result = change(trees, by="use", accept=["same-trees-other-area", "area-changes-domain"])
    start = sum(range(20, 40)) + 48
    assert row(result, "per_ha", "wood", "agb_start").estimate == approx(start, rel=1e-5)
    assert row(result, "per_ha", "park", "agb_end").estimate == approx(2 * (start + 42), rel=1e-5)


def test_each_visit_may_give_the_point_of_measurement_in_its_own_unit():
    trees = sheet(("raised", 2010, 50, 1.3, None), ("raised", 2015, 40, None, 600), more="pom_m pom_cm")
    assert whole(change(trees)).estimate == approx(40 + 2, rel=1e-5)


def test_sizes_that_were_copied_forward_grow_like_the_others():
    text = 'outputs = ["agb"]\n[height]\nunit = "m"\nmean = "a * dbh"\n[agb]\nunit = "kg"\nvalue = "1000 * height"'
    trees = sheet(*REFERENCES, references=None)
    trees["height_m"] = trees.groupby("tree").dbh_cm.transform("first") * 0.8
    fit = fake_fit(text, height={"a": 1, "sigma": 1e-9})
    assert whole(change(trees, fit, learn=False)).estimate == approx(0.8 * 40, rel=1e-5)
    rounded = trees.assign(height_m=trees.height_m.where(trees.year == 2010, trees.height_m.round()))
    assert whole(change(rounded, fit, learn=False)).estimate == approx(0.8 * 40, rel=1e-5)
    copied = sheet(*[(i, year, 20.1 + i) for i in range(30) for year in (2010, 2015)])
    assert whole(answered(change, "diameters-copied", "mend", copied)).estimate == approx(50 * 2, rel=1e-5)


def test_a_point_of_measurement_that_only_a_remark_shows_is_asked_about():
    trees = sheet((1, 2010, 90, "buttress"), (1, 2015, 86, "POM raised to 3.5 m"), more="notes")
    assert whole(answered(change, "moved-pom-not-corrected", "mend", trees)).estimate == approx(42, rel=1e-5)
