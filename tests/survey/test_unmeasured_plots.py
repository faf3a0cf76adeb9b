"""A plot that was not measured is left out, and one that has no trees is a zero."""

import numpy as np
import pandas as pd
import pytest
from expect import answered, asked, finding, refused
from fakes import estimate, row
from pytest import approx

import bayes_allometry as ba

NAMES = [f"P{i}" for i in range(10)]
TREES = pd.DataFrame({"plot": np.repeat(NAMES[:8], 5), "dbh_cm": 20, "plot_area_ha": 1})
LEFT_OUT, AS_ZEROS = 100, 80


def run(plots=None, trees=TREES, **options):
    return estimate(trees=trees, plots=plots, column="dbh_cm", **options)


def mean(result):
    return row(result, "per_ha").estimate


def listed(header, usual, on_empty):
    return pd.DataFrame({"plot": NAMES, header: [usual] * 8 + [on_empty] * 2})


def with_one_empty_plot_each(*columns):
    """A plot table in which each column has its usual value everywhere but on an empty plot of its own."""
    plots = pd.DataFrame({"plot": [*NAMES[:8], *(header for header, _, _ in columns)]})
    return plots.assign(
        **{header: [own if name == header else usual for name in plots["plot"]] for header, usual, own in columns}
    )


def test_words_and_flags_settle_it():
    unmeasured = [
        ("field", 1, 0),
        ("PlotVisited", "x", None),
        ("Inaccessible", False, True),
        ("not_sampled", None, "Y"),
        ("Estado", "medida", "no se pudo medir"),
        ("Bemerkung", None, "nicht aufgenommen"),
        ("obs", None, "placette non retrouvée"),
        ("comment", "ok", "Owner refused entry"),
    ]
    empty = [
        ("notes", None, "no measurable trees"),
        ("remarks", None, "clear-cut in 2019"),
        ("cover", "forest", "non-forest"),
        ("land_use", 1, 4),
        ("has_trees", "yes", "no"),
        ("top_height_m", 21.5, None),
    ]
    result = run(with_one_empty_plot_each(*unmeasured, *empty))
    assert set(result.plots["plot"]) == {*NAMES[:8], *(header for header, _, _ in empty)}
    assert mean(result) == approx(800 / 14)


def test_a_column_that_parts_empty_plots_from_the_others_is_asked_about():
    plots = with_one_empty_plot_each(
        ("Aufnahme", "14.5.2021", None),
        ("trees_measured", "yes", "no"),
        ("plot_status_cd", 1, 3),
        ("notes", None, "non-forest on the map, not visited"),
    )
    assert mean(answered(run, "plot-not-measured", "mend", plots)) == approx(LEFT_OUT)
    assert mean(run(plots, accept="plot-not-measured")) == approx(800 / 12)
    assert asked(run, "plot-not-measured", listed("Tila", "mitattu", "este")).values["plots"] == NAMES[8:]


@pytest.mark.parametrize(
    "cells", [[3, 1, 4, 1, 5, 9, 2, 6, None, None], ["a", "b"] * 4 + ["c", "c"], [5, 5, 5, 5, 5, 5, 5, 5, 0, 0]]
)
def test_any_column_may_part_them_unless_it_describes_the_trees(cells):
    assert asked(run, "plot-not-measured", pd.DataFrame({"plot": NAMES, "xyz": cells})).values["plots"] == NAMES[8:]
    assert mean(run(pd.DataFrame({"plot": NAMES, "basal_area": cells}))) == approx(AS_ZEROS)


def test_a_zero_in_a_column_that_follows_the_stock_is_an_empty_plot():
    stock = np.append(np.arange(10, 210, 10), np.zeros(8))
    plots = pd.DataFrame({"plot": range(28), "v": stock, "plot_area_ha": 1})
    assert mean(estimate(plots=plots.assign(p95=np.sqrt(stock)), column="v")) == approx(2100 / 28)
    unrelated = np.append(np.resize([410, 630, 520, 380, 700], 20) - np.arange(20), np.zeros(8))
    asked(estimate, "plot-not-measured", plots=plots.assign(p95=unrelated), column="v")


def test_a_plot_that_was_not_measured_needs_no_stratum():
    plots = listed("measured", "y", "n").assign(stratum=[*"aaaabbbb", None, None])
    strata = pd.DataFrame({"stratum": ["a", "b"], "area_ha": [10, 30]})
    assert row(run(plots, strata=strata)).estimate == approx(40 * LEFT_OUT)
    with refused("no-stratum-column"):
        run(plots.drop(columns="measured"), strata=strata)


@pytest.mark.parametrize("header", ["Remarks", "species", "dbh_cm"])
def test_the_tree_table_may_mark_the_plot(header):
    marks = pd.DataFrame({"plot": NAMES[8:], header: ["inaccessible", "no trees"], "plot_area_ha": 1})
    trees = pd.concat([TREES.assign(species="Picea abies"), marks])
    assert mean(run(trees=trees)) == approx(800 / 9)


def test_rows_with_no_names_may_each_be_a_plot():
    plots = pd.DataFrame({"v": [10.5, 20.5, 30.5, 18.5]})
    assert mean(answered(estimate, "rows-may-be-plots", "accept", plots=plots, column="v")) == approx(20)


def test_nearly_equal_counts_of_pixels_are_no_areas_of_strata():
    plots = pd.DataFrame({"plot": range(8), "v": np.arange(8) * 10 + 5, "pixels": [2499] * 4 + [2500] * 3 + [2501]})
    assert mean(estimate(plots=plots, column="v")) == approx(40)


def test_a_blank_value_is_no_zero():
    plots = listed("v", 100, None)
    assert mean(answered(estimate, "plot-not-measured", "mend", plots=plots, column="v")) == approx(LEFT_OUT)
    assert mean(estimate(plots=plots, column="v", accept="plot-not-measured")) == approx(AS_ZEROS)
    assert mean(estimate(plots=plots.assign(v=[0, *plots.v[1:]]), column="v")) == approx(700 / 8)


def test_the_land_of_a_plot_that_is_left_out_stays_in_the_total():
    plots = listed("measured", "y", "n").assign(weight_ha=np.resize([10, 30], 10))
    assert row(run(plots, TREES.assign(dbh_cm=np.resize(np.repeat([20, 40], 5), 40)))).estimate == approx(35_000)


def test_a_plot_that_was_not_measured_again_has_not_lost_its_trees():
    first = pd.DataFrame({"plot": NAMES, "tree": 1, "dbh_cm": 20, "plot_area_ha": 1, "year": 2010})
    trees = pd.concat([first, first[:8].assign(dbh_cm=22, year=2020)])
    plots = pd.concat(
        [listed("access", "ok", "ok").assign(year=2010), listed("access", "ok", "denied").assign(year=2020)]
    )
    result = ba.change(trees=trees, plots=plots, column="dbh_cm", quiet=True)
    assert row(result, "per_ha_per_year").estimate == approx(0.2)
    assert not any("P9" in str(each.places) and each.table == "the trees table" for each in result.findings)


def test_a_plot_table_of_a_whole_network_is_asked_about():
    plots = pd.DataFrame({"plot": [f"P{i}" for i in range(30)]})
    assert mean(answered(run, "many-empty-plots", "mend", plots)) == approx(LEFT_OUT)


@pytest.mark.parametrize("names", [[f"p-{i:02}" for i in range(10)], range(10)])
def test_the_tables_may_spell_a_plot_differently(names):
    result = run(pd.DataFrame({"plot": names}))
    assert mean(result) == approx(AS_ZEROS)
    finding(result, "names-respelt", level="note")


def test_trees_of_a_plot_that_is_not_listed_are_asked_about():
    plots = pd.DataFrame({"plot": [*NAMES[:7], "Q7"]})
    means = {fix.name: mean(run(plots, **fix.options)) for fix in asked(run, "not-in-table", plots).fixes}
    assert means == approx({"respell": 100, "add": 800 / 9, "leave_out": 700 / 8})


def test_a_plot_whose_trees_are_at_fault_was_measured():
    trees = pd.DataFrame({"plot": np.repeat(NAMES, 5), "dbh_cm": 20, "plot_area_ha": [1] * 40 + [None] * 10})
    with pytest.raises(ba.InputError) as stop:
        run(listed("Crew", "B", None), trees)
    assert [each.code for each in stop.value.findings] == ["trees-without-plot-size"]
