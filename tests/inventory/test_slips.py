"""What is read right, and may still surprise."""

import pandas as pd
from expect import asked, codes, finding
from fakes import estimate, forest, full_fit, row
from pytest import approx

import bayes_allometry as ba

TREES = forest(4, 10).assign(height_m=lambda trees: 2.5 * trees.dbh_cm**0.6)


def run(trees, **options):
    return estimate("temperate", trees=trees, draws=50, **options)


def test_a_sound_table_has_no_warning():
    assert codes(run(TREES.assign(count=1, stand=TREES["plot"] > "p1"), area_ha=0.2), "warning") == []


def test_common_names_are_said_to_be_unknown_to_the_fit():
    result = run(TREES.assign(species="sugar maple"))
    finding(result, "names-unknown-to-fit", level="warning", n_unknown=40, names=["Sugar maple"])


def test_a_forest_smaller_than_its_plots_is_doubted():
    assert asked(run, "area-below-plot-area", TREES, area_ha=0.05).values["plots_ha"] == approx(0.2)


def test_usual_headers_of_plot_and_status_are_read():
    trees = TREES.assign(status=["dead", "live"] * 20)
    typed = trees.rename(columns={"plot": "Sample point", "status": "Live/Dead"})
    found, expected = (row(estimate(trees=table, column="dbh_cm"), "per_ha") for table in (typed, trees))
    assert found.estimate == approx(trees.dbh_cm[1::2].sum() / 0.2)
    assert found.se_total == expected.se_total


def test_plot_names_on_first_rows_only_hold_for_the_rows_below():
    trees = TREES.assign(plot=TREES["plot"].mask(TREES["plot"].duplicated()))
    assert row(estimate(trees=trees, column="dbh_cm"), "per_ha").estimate == approx(TREES.dbh_cm.sum() / 0.2)


def test_the_tree_furthest_outside_the_harvest_is_named():
    trees = pd.DataFrame({"dbh_cm": [20, 61, 228, 4]})
    for result in (estimate(full_fit(), trees=trees), ba.predict(full_fit(), trees, quiet=True)):
        finding(result, "size-outside-fit", low=5, high=60, subjects=["agb"], n_trees=3, furthest=228, rows=[3])
