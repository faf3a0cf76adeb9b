"""Sheets as users have written them give the right figure, or stop with a question whose right answer gives it.

Every fix that is offered on the way is followed. Each must clear its finding, and none may lead in a circle.
The right figure is worked out by hand, or is that of the same trees in a clean table.
"""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import bayes_allometry as ba

pytestmark = pytest.mark.slow
MOST_ANSWERS = 5
QUICK = {"draws": 50, "sources": "none", "budget": "none", "quiet": True}
read = pd.read_csv


@cache
def world():
    return ba.load_fit("world")


def run(command, options):
    if command == "emissions":
        return ba.emissions(**options, draws=2000, quiet=True)
    if command == "fit":
        return ba.fit("biomass", options["harvest"], method="mvn", quiet=True, **_without(options, "harvest"))
    if "column" in options:
        return ba.estimate(**options, quiet=True)
    return getattr(ba, command)(**{"fit": world(), **QUICK, **options})


def _without(options, name):
    return {key: value for key, value in options.items() if key != name}


def figures(result):
    """The estimate and its sampling error, which is wrong wherever the plots are."""
    if isinstance(result, ba.Fit):
        return result.summary().query("quantity == 'agb'")["estimate"].tolist()[:3]
    if isinstance(result, ba.Emissions):
        return [result.emissions["estimate"].iloc[0]]
    rows = result.estimates.query("domain == 'all'")
    rows = rows[rows["quantity"] == rows["quantity"].iloc[0]]
    return rows[["estimate", "se_sampling"]].fillna(0).to_numpy().ravel().tolist()


def outcomes(command, options, settled=()):
    """The results at the ends of all chains of fixes. `settled` are the findings that earlier fixes were for.

    Every fix of the first stop is followed. After that the findings are taken in order, as `check` asks them.
    """
    try:
        return [run(command, options)]
    except ba.InputError as error:
        stops = [each for each in error.findings if each.is_stop]
    names = [(stop.code, stop.columns) for stop in stops]
    assert not set(names) & set(settled), f"A fix did not clear its finding, or led back to it: {options}"
    assert len(settled) < MOST_ANSWERS, f"The fixes lead on and on: {settled}"
    return [
        result
        for stop, name in list(zip(stops, names, strict=True))[: 1 if settled else None]
        for fix in stop.fixes
        for result in outcomes(command, fix.added_to(options), (*settled, name))
    ]


@dataclass
class Case:
    """Tables are named by their files in the case's folder, or are made by a function."""

    folder: str
    given: dict = field(default_factory=dict)
    right: dict = field(default_factory=lambda: {"trees": "right.csv"})
    command: str = "estimate"
    both: dict = field(default_factory=dict)
    tolerance: float = 0.005

    def options(self, own):
        options = {"trees": "trees.csv", **self.both, **own}
        return {name: value() if callable(value) else value for name, value in options.items() if value is not None}


def rows(file, condition):
    return lambda: read(file).query(condition)


def second_lot():
    trees = read("trees.csv")
    return trees[trees["date"] == trees["date"].max()]


BY_COLUMN = {"trees": None, "column": "agb_Mg_ha"}
PLOTS = {"plots": "plots.csv"}
FRENCH = {"C13": "girth_m", "HTOT": "height_m"}
CASES = {
    "height-header": Case("height-header"),
    "alive-flag": Case("alive-flag"),
    "species-density-header": Case("species-density-header"),
    "stump-height": Case("stump-height", {"map": {"HEIGHT": "height_m"}, "blank": ["<Null>"]}),
    "stratum-area-in-plots": Case(
        "stratum-area-in-plots",
        {"plots": "plots_for_trees.csv", "area_ha": 10_000},
        {"plots": lambda: read("plots_for_trees.csv")[["plot", "stratum"]], "strata": "strata.csv"},
    ),
    "stratum-area-in-plots, by column": Case(
        "stratum-area-in-plots", PLOTS, {"plots": "no_areas.csv", "strata": "strata.csv"}, both=BY_COLUMN
    ),
    "clusters-by-coordinates": Case("clusters-by-coordinates", PLOTS, {"plots": "right.csv"}, both=BY_COLUMN),
    "footnote, trees": Case("footnote", both={"plot_area": "0.01ha"}),
    "footnote, plots": Case(
        "footnote",
        PLOTS,
        {"plots": lambda: read("plots.csv")[:-1]},
        both={"plot_area": "0.01ha", "trees": "right.csv"},
    ),
    "decimal-comma": Case("decimal-comma", PLOTS, {"plots": "plots_right.csv"}),
    "split-date": Case("split-date", command="change"),
    "split-date, as was advised": Case("split-date", {"map": {"date_year": "year"}}, command="change"),
    **{
        f"dates-added, {name}": Case("dates-added", {"trees": f"{name}.csv"}, {"trees": second_lot}, tolerance=0.1)
        for name in ("trees", "within_10_weeks", "same_tags", "retagged")
    },
    **{
        f"min-dbh-moved, {name}": Case(
            "min-dbh-moved", {"trees": f"{name}.csv"}, {"trees": rows(f"{name}.csv", "dbh_cm >= 10")}, "change"
        )
        for name in ("trees", "raised")
    },
    "dbh-slip-change": Case("dbh-slip-change", {}, {"trees": "clean.csv"}, "change", tolerance=0.03),
    "overlooked-recruit": Case(
        "overlooked-recruit", {}, {"trees": "../dbh-slip-change/clean.csv"}, "change", tolerance=0.1
    ),
    "slipped-height": Case("slipped-height", right={"trees": "clean.csv"}, tolerance=0.03),
    "field-zero": Case("field-zero", PLOTS, {}),
    "inaccessible-plots": Case("inaccessible-plots", PLOTS, {}),
    "inaccessible-plots, by a flag": Case("inaccessible-plots", {"plots": "plots_measured_no.csv"}, {}),
    "plot-not-revisited": Case(
        "plot-not-revisited", {**PLOTS, "year": 2020}, {"trees": rows("trees.csv", "year == 2020")}
    ),
    "swapped-latlon": Case("swapped-latlon"),
    "emissions-total-row": Case(
        "emissions-total-row",
        {"areas": "areas.csv"},
        {"areas": lambda: read("areas.csv")[:-1]},
        "emissions",
        {"trees": None, "stocks": "stocks.csv"},
    ),
    "below-breast-height": Case("below-breast-height", tolerance=0.02),
    "harvest-loop": Case(
        "harvest-loop",
        {"harvest": "harvest.csv", "map": {"d.bh": "dbh_cm"}},
        {"harvest": "right.csv"},
        "fit",
        {"trees": None},
    ),
    "form-export": Case("form-export"),
    "zero-height": Case("zero-height"),
    "fvs, four runs": Case("fvs", {"trees": "four_runs.csv"}, {"trees": "one_run.csv"}, tolerance=0.1),
    "fvs, metric": Case(
        "fvs",
        {"trees": "metric_init_noht.csv"},
        {"trees": "metric_init_noht.csv", "map": {"DBH": "dbh_cm", "Ht": "height_m"}},
        both={"baf": "4m2/ha"},
    ),
    "fvs, site trees": Case("fvs", {"trees": "site_trees.csv"}, {"trees": "us.csv"}, both={"plot_area": "1/10acre"}),
}


@pytest.fixture
def enter(shared, monkeypatch):
    return lambda folder: monkeypatch.chdir(shared / "cases/reading" / folder)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_figure_is_right_or_an_answer_makes_it_so(enter, case):
    enter(case.folder)
    expected = figures(run(case.command, case.options(case.right)))
    found = [figures(result) for result in outcomes(case.command, case.options(case.given))]
    assert approx(expected, rel=case.tolerance) in found


@pytest.mark.parametrize("case", [case for case in CASES.values() if case.command in ("estimate", "change")])
def test_check_stops_where_the_command_does(enter, case):
    enter(case.folder)
    options = case.options(case.given)
    try:
        run(case.command, options)
        stops = set()
    except ba.InputError as error:
        stops = {each.code for each in error.findings if each.is_stop} - {"several-visits"}  # check shows each
    assert {each.code for each in ba.check(**options).findings if each.is_stop} == stops


def test_thinned_trees_do_not_go_on_growing(enter):
    enter("thinned")
    trees = read("trees.csv").query("Condition == 'Alive'")
    stocks = np.exp(-2.134 + 2.530 * np.log(trees["dbh_cm"])).groupby(trees["year"]).sum() / 1000
    expected = (stocks[2025] - stocks[2020]) / 0.02 / trees["plot"].nunique() / 5
    options = {"fit": ba.fit("model.toml", quiet=True), "trees": "trees.csv", "plot_area": "0.02ha"}
    assert approx(expected, rel=1e-4) in [figures(result)[0] for result in outcomes("change", options)]


@pytest.mark.parametrize("options", [{}, {"map": FRENCH}])
def test_the_french_inventory_has_its_stems_and_basal_area(enter, options):
    enter("nfi-short-codes")
    found = ba.check("trees.csv", **options)
    assert not found.problems
    assert found.plots[["stems_per_ha", "basal_area_m2_ha"]].mean().tolist() == approx([404, 14.8], rel=0.005)


def test_a_code_for_a_diameter_is_named_and_never_counted_unasked(enter):
    enter("giant-code")
    with pytest.raises(ba.InputError) as caught:
        run("estimate", {"trees": "trees.csv"})
    assert [stop.rows for stop in caught.value.findings if stop.is_stop] == [(42, 83)]
    found = [figures(result) for result in outcomes("estimate", {"trees": "trees.csv"})]
    assert approx(figures(run("estimate", {"trees": "right.csv"})), rel=0.04) in found


def test_plants_below_breast_height_are_named(enter):
    enter("below-breast-height")
    rows = tuple(read("trees.csv").query("height_m < 1.3").index + 2)
    assert rows in [each.rows for each in run("estimate", {"trees": "trees.csv"}).findings if each.level == "note"]
