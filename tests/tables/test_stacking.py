"""Sheets stack by what their columns hold, and findings name each sheet's own rows."""

import numpy as np
import pandas as pd
import pytest
from expect import codes, finding, refused
from pytest import approx

from bayes_allometry.options.sheets import ReadingOptions
from bayes_allometry.tables.reader import read_tables
from bayes_allometry.tables.units import UNITS

FIRST = pd.DataFrame({"plot": [1, 1, 2], "tree": [1, 2, 1], "dbh_cm": [20.5, 30, 40], "height_m": [15, 20, 25]})
SECOND = FIRST.assign(dbh_cm=[22.5, 31, 43])
BOTH = [20.5, 30, 40, 22.5, 31, 43]


def read(*sheets, **options):
    return read_tables({"trees": list(sheets)}, ReadingOptions(**options))["trees"]


@pytest.mark.parametrize(("header", "factor"), [("DAP (mm)", 10), ("dbh_in", 1 / 2.54), ("girth_m", np.pi / 100)])
def test_other_headers_and_units_are_one_column(header, factor):
    second = SECOND.assign(**{header: SECOND.dbh_cm * factor, "crew": "x"}).drop(columns="dbh_cm")
    second = second.rename(columns={"height_m": "Altura (m)", "plot": "Parcela"})
    for sheets, expected in (((FIRST, second), BOTH), ((second, FIRST), BOTH[3:] + BOTH[:3])):
        table = read(*sheets)
        assert table.measure("dbh", UNITS["cm"]) == approx(expected)
        assert (table.numbers("height_m").tolist(), codes(table, "question")) == ([15, 20, 25] * 2, [])


def test_each_sheet_has_its_own_decimal_mark_and_choices(tmp_path):
    FIRST.rename(columns={"dbh_cm": "D"}).to_csv(tmp_path / "a.csv", index=False, sep=";", decimal=",")
    SECOND.assign(dbh_cm=[225, 310, -999]).rename(columns={"dbh_cm": "D"}).to_csv(tmp_path / "b.csv", index=False)
    table = read(*sorted(tmp_path.iterdir()), map={"a.csv:D": "dbh_cm", "b.csv:D": "dbh_mm"}, blank=-999)
    np.testing.assert_array_equal(table.numbers("dbh_cm"), [*BOTH[:5], np.nan])


@pytest.mark.parametrize(("header", "factor"), [("dbh", 1), ("Diameter", 10), ("girth", np.pi)])
def test_a_unit_that_one_sheet_lacks_is_told_by_the_values(header, factor):
    second = SECOND.assign(**{header: SECOND.dbh_cm * factor}).drop(columns="dbh_cm")
    for sheets, expected in (((FIRST, second), BOTH), ((second, FIRST), BOTH[3:] + BOTH[:3])):
        assert read(*sheets).measure("dbh", UNITS["cm"]) == approx(expected)


def test_a_unit_is_not_taken_from_a_sheet_of_other_trees():
    with refused("column-without-unit", columns=["dbh"]):
        read(FIRST, SECOND.assign(dbh=SECOND.dbh_cm * 0.6).drop(columns=["dbh_cm", "height_m"]))


def test_what_is_known_of_a_tree_or_a_plot_serves_the_other_sheet():
    table = read(FIRST.assign(species=list("abc"), plot_area_m2=[400, 400, 500]), SECOND[::-1])
    assert (list(table.labels("species")[3:]), list(table.numbers("plot_area_m2")[3:])) == (
        list("cba"),
        [500, 400, 400],
    )
    assert codes(table, "question") == []


def test_a_column_that_one_sheet_lacks_is_asked_about_if_it_matters():
    finding(read(FIRST, SECOND.drop(columns="height_m")), "stacked-columns-differ", level="note")
    table = read(FIRST, SECOND.assign(status=["live", "dead", "live"]))
    finding(table, "stacked-columns-differ", level="note", columns=["status"])
    assert list(table.labels("status")) == ["live"] * 4 + ["dead", "live"]
    sheets = FIRST, SECOND.rename(columns={"height_m": "korkeus"})
    table = read(*sheets, **finding(read(*sheets), "stacked-columns-differ", level="question").fixes[0].options)
    assert (table.numbers("height_m").tolist(), codes(table, "question")) == ([15, 20, 25] * 2, [])


def test_a_workbook_that_goes_on_is_stacked_on_request_and_keeps_its_row_numbers(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        FIRST.to_excel(book, sheet_name="Trees", index=False)
        SECOND.to_excel(book, sheet_name="South", index=False, startrow=3)
        FIRST[["plot"]].to_excel(book, sheet_name="Trees, read me", index=False)
    finding(read(tmp_path / "a.xlsx"), "sheet-may-continue", sheets=["South"], level="question")
    named = read(f"{tmp_path}/a.xlsx#Trees", f"{tmp_path}/a.xlsx#South")
    for table in (read(tmp_path / "a.xlsx", mend="sheet-may-continue"), named):
        assert table.numbers("dbh_cm").tolist() == BOTH
        assert table.at(np.array([2, 3]))["places"][1] == ("a.xlsx#South", 5, "1", "1")
    with refused("table-given-twice"):
        read(tmp_path / "a.xlsx", f"{tmp_path}/a.xlsx#Trees")


def test_the_only_sheet_with_diameters_has_the_trees(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        FIRST[["plot"]].assign(slope=5).to_excel(book, sheet_name="Parcelas", index=False)
        FIRST.to_excel(book, sheet_name="Pies", index=False)
    tables = read_tables({"trees": tmp_path / "a.xlsx", "plots": tmp_path / "a.xlsx"})
    assert [table.name for table in tables.values()] == ["a.xlsx#Pies", "a.xlsx#Parcelas"]
