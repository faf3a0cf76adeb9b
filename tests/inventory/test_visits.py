import pandas as pd
import pytest
from expect import codes, finding, refused
from fakes import estimate, row
from pytest import approx
from sheets import basal_area, sheet, stand

import bayes_allometry as ba

TWICE = pd.DataFrame({"plot": [1, 1, 2, 2], "plot_area_ha": 0.05, "dbh_cm": [30.0, 31, 32, 35]})
LATER = (2, 20, basal_area([31, 35], 10))


def growth(trees, **options):
    result = ba.change(trees=trees, column="dbh_cm", quiet=True, **options)
    return row(result, "per_ha_per_year").estimate


@pytest.mark.parametrize(
    ("header", "values", "choice"),
    [
        ("date", ["2015-06-01", "2020-06-01"] * 2, {"year": 2020}),
        ("date", ["01/06/15", "01/06/20", "02/06/15", "02/06/20"], {"year": 2020}),
        ("date", [2015.5, 2020.5] * 2, {"year": 2020}),
        ("date", ["2015-06-01", "2019-12-28", "2015-06-01", "2020-01-04"], {"year": 2020}),
        ("date", ["2020-03-01", "2020-11-01"] * 2, {"visit": "2020-11"}),
        ("INVYR", [2015, 2020] * 2, {"year": 2020}),
        ("year", [2015, 2020, 2014, 2019], {"visit": "latest"}),
        ("census", [1, 2] * 2, {"visit": 2}),
        ("visit", ["before", "after"] * 2, {"visit": "After"}),
    ],
)
def test_two_visits_are_never_added_up(header, values, choice):
    trees = TWICE.assign(**{header: values})
    with refused("several-visits", columns=[header]) as caught:
        estimate(trees=trees, column="dbh_cm")
    assert stand(ba.check(trees=trees, **choice)) == approx(LATER)
    for fix in finding(caught.value, "several-visits").fixes:
        estimate(trees=trees, column="dbh_cm", **fix.options)


def test_each_visit_is_offered_and_tags_that_repeat_rule_out_one_census():
    trees = TWICE.assign(year=[2015, 2020] * 2)
    with refused(
        "several-visits", visits=["2015", "2020"], fixes=[{"year": 2015}, {"year": 2020}, {"ignore": ["year"]}]
    ):
        estimate(trees=trees, column="dbh_cm")
    with refused("several-visits", fixes=[{"year": 2015}, {"year": 2020}]):
        estimate(trees=trees.assign(tree=1), column="dbh_cm")
    with refused("visit-not-found", wanted=2019, visits=["2015", "2020"]):
        estimate(trees=trees, column="dbh_cm", year=2019)


def test_a_change_among_three_visits_offers_the_whole_period_and_the_last():
    trees = pd.DataFrame({"plot": 1, "plot_area_ha": 1, "tree": 1, "year": [2010, 2015, 2020], "dbh_cm": [10, 20, 25]})
    with refused("more-than-two-visits") as caught:
        growth(trees)
    fixes = finding(caught.value, "more-than-two-visits").fixes
    assert [growth(trees, **fix.options) for fix in fixes] == approx([15 / 10, 5 / 5])


def test_dates_some_weeks_apart_are_one_visit_even_over_new_year():
    trees = TWICE.assign(date=["2010-12-20", "2011-01-25", "2011-02-01", "2011-02-01"])
    for table in (trees, trees.assign(year=[2010, 2011, 2011, 2011])):
        found = ba.check(trees=table)
        assert (codes(found, "warning"), stand(found)[1]) == ([], 40)


def test_a_stray_date_is_doubted_and_its_tree_counted():
    trees = pd.DataFrame({"plot": 1, "plot_area_ha": 1, "dbh_cm": 20.0, "date": ["2020-05-01"] * 9 + ["2002-05-01"]})
    found = ba.check(trees=trees)
    assert stand(found)[1] == 10
    finding(found, "visits-taken-as-one", level="warning", plots_repeat=True)


def test_a_plot_that_lacks_the_chosen_visit_is_named():
    found = ba.check(trees=TWICE.assign(year=[2015, 2020, 2015, 2015]), year=2020)
    finding(found, "plots-lack-visit", level="warning", plots=["2"], chosen=["2020"], listed_in=None)


def test_change_over_new_year_and_by_census():
    trees = sheet("""plot,plot_area_ha,tree,date,dbh_cm
        1,0.1,1,2010-12-30,10
        1,0.1,2,2011-01-03,20
        1,0.1,1,2016-01-01,12
        1,0.1,2,2016-01-01,23""")
    assert growth(trees) == approx(10)
    assert growth(trees, from_year=2010, to_year=2016) == approx(10)
    assert growth(trees.assign(census=[1, 1, 2, 2]), from_year=1, to_year=2) == approx(10)
    with refused("visits-without-years"):
        growth(trees.assign(census=[1, 1, 2, 2]).drop(columns="date"))


def test_one_status_beside_two_visits_is_that_of_the_last():
    trees = sheet("plot,plot_area_ha,dbh_2015_cm,dbh_2020_cm,status\n1,0.1,60,62,live\n1,0.1,20,,dead\n1,0.1,,11,live")
    parts = ba.change(trees=trees, column="dbh_cm", quiet=True).estimates.query("statistic == 'per_ha_per_year'")
    assert parts.estimate.tolist() == approx([-14, 4, 22, -40, 0])


def test_visits_side_by_side():
    trees = sheet("""plot,plot_area_ha,DBH 2015 (cm),DBH 2020 (mm)
        1,0.1,60,620
        1,0.1,20,
        1,0.1,,110""")
    assert stand(ba.check(trees=trees, year=2020)) == approx((1, 20, basal_area([62, 11], 10)))
    parts = ba.change(trees=trees, column="dbh_cm", quiet=True).estimates.query("statistic == 'per_ha_per_year'")
    assert parts.estimate.tolist() == approx([-14, 4, 22, -40, 0])
    dead = trees.assign(status_2015="live", status_2020=["dead", "dead", "live"])
    assert stand(ba.check(trees=dead, year=2020)) == approx((1, 10, basal_area(11, 10)))
