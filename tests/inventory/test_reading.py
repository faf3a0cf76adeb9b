"""A reading is plain data, and applying it to some whole plots gives those rows of the whole table."""

import pickle

import numpy as np
import pandas as pd
import pytest
from expect import codes, finding, refused
from layouts import Writer
from sheets import sheet

from bayes_allometry.findings import Findings
from bayes_allometry.inventory.columns import PART, Purpose
from bayes_allometry.inventory.reading import apply_reading, read_sheets, work_out_reading
from bayes_allometry.inventory.tags import with_stems_told_apart
from bayes_allometry.options.sheets import Choices, ReadingOptions
from bayes_allometry.tables.reader import read_tables
from bayes_allometry.tables.units import STANDARD_UNITS

QUANTITIES = {name: STANDARD_UNITS[name] for name in ("dbh", "height")}


def purpose(**choices):
    return Purpose(Choices(**choices), QUANTITIES)


def written(trees, rows=slice(None)):
    """Some rows of a table, named afresh as a worker would name them, and with their own numbers."""
    table = read_tables({"trees": trees.iloc[rows]}, ReadingOptions())["trees"]
    table.frame.index = np.arange(1, len(trees) + 1)[rows]
    return {"trees": table}


def as_read(table):
    """Every column as the later stages see it, and the diameters as numbers."""
    cells = {key: np.asarray(table.labels(key), object) for key in table.columns}
    numbers = {f"{key} as a number": table.readable_numbers(key)[0] for key in table.columns if key.startswith("dbh")}
    return pd.DataFrame(cells | numbers, table.frame.index).astype(object).fillna("")


def assert_parts_agree(trees, wanted, random):
    """The reading is sent as it would be to a worker, and is applied to all plots, to one, and to about half."""
    reading, _ = work_out_reading(written(trees), wanted)
    sheets, _ = read_sheets(written(trees), wanted)
    sent = pickle.loads(pickle.dumps(reading))
    assert sent == sheets.reading
    whole = as_read(sheets.tables["trees"])
    names = whole["plot"].unique()
    for chosen in (names, names[-1:], random.permutation(names)[: (len(names) + 1) // 2]):
        expected = whole[whole["plot"].isin(chosen)]
        part, _ = apply_reading(sent, written(trees, expected.index.unique().to_numpy() - 1))
        pd.testing.assert_frame_equal(as_read(part["trees"]), expected, check_dtype=False)


@pytest.mark.parametrize("seeds", [range(4), pytest.param(range(4, 30), marks=pytest.mark.slow)])
def test_whole_plots_of_a_random_layout_are_read_as_in_the_whole_table(seeds):
    for seed in seeds:
        writer = Writer(seed)
        trees = writer.write()
        choices = {name: writer.options[name] for name in ("status", "plot_area") if name in writer.options}
        assert_parts_agree(trees.astype("str") if seed % 2 else trees, purpose(**choices), writer.random)


@pytest.mark.parametrize(
    "text",
    [
        "plot,dbh_cm\n1,20+15+12\n1,30\n2,25",
        "plot,dbh_cm\n1,10-20\n1,20-30\n2,35",
        "plot,DBH 10-20 cm,DBH 20-30 cm,DBH >30 cm\n1,3,,1\n2,0,0,0",
        "plot,dbh_2015_cm,dbh_2020_mm,status\n1,20,220,live\n1,30,,dead\n2,,150,live",
        "plot,dbh_cm,dbh_cross_mm\n1,20,220\n2,30,",
        "plot,dbh_cm,dead\n1,20,no\n1,30,yes\n2,25,",
        "plot,dbh_cm,condition\n1,20,good\n1,30,dead\n2,25,D",
        "plot,dbh_cm\n1,20\n2,",
        'plot,dbh_cm\n1,"20,5"\n2,"1,250"',
        "plot,dbh_cm\nA,20\n12.0,30",
    ],
)
def test_the_last_plot_does_not_decide_for_itself(text):
    assert_parts_agree(sheet(text), purpose(plot_area="0.05ha"), np.random.default_rng(0))


def test_a_visit_is_missed_by_one_plot_and_not_by_its_namesake():
    trees = sheet("""stand,plot,tree,dbh_2015_cm,dbh_2020_cm
        A,1,1,20,22
        A,2,1,20,22
        B,1,1,,31
        B,2,1,30,31""")
    sheets, findings = read_sheets(written(trees), purpose(plot_area="0.05ha"))
    read = as_read(sheets.tables["trees"])
    assert read.query("year == '2015'")["plot"].tolist() == ["A/1", "A/2", "B/2"]
    finding(findings, "visit-not-made", visits=[["1", 2015]])
    assert_parts_agree(trees, purpose(plot_area="0.05ha"), np.random.default_rng(0))


@pytest.mark.parametrize(
    ("column", "cells"),
    [
        ("status", ["live", "dead", "live", "7"]),
        ("condition", ["good", "dead", "good", "rotten"]),
        ("anything", ["alive", "alive", "alive", "dead"]),
        ("dead", ["", "", "", "x"]),
        ("count", ["1", "1", "1", "3"]),
        ("dbh_cm", ["20+10", "30", "20", "20+10+5"]),
    ],
)
def test_a_value_that_the_reading_has_not_met_is_an_error(column, cells):
    trees = pd.DataFrame({"plot": [1, 1, 2, 2], "dbh_cm": 20, column: cells})
    reading, _ = work_out_reading(written(trees, slice(2)), purpose(plot_area="0.05ha"))
    with refused("value-not-in-reading", columns=[column], rows=[4], cells=cells[3:]):
        apply_reading(reading, written(trees, slice(2, 4)))


def test_a_plot_number_that_first_comes_again_in_a_later_part_is_an_error():
    trees = pd.DataFrame({"stand": list("AAAB"), "plot": [1, 1, 2, 2], "dbh_cm": 20})
    reading, _ = work_out_reading(written(trees, slice(2)), purpose(plot_area="0.05ha"))
    with refused("value-not-in-reading", columns=["stand"], rows=[3, 4]):
        apply_reading(reading, written(trees, slice(2, 4)))


def test_codes_that_the_user_or_the_vocabulary_gives_need_not_have_been_met():
    trees = pd.DataFrame({"plot": [1, 2, 2], "dbh_cm": 20, "status": ["live", "9", "Standing dead"]})
    reading, _ = work_out_reading(written(trees, slice(1)), purpose(status={"9": "cut"}))
    tables, _ = apply_reading(reading, written(trees, slice(1, 3)))
    assert list(tables["trees"].labels("status")) == ["cut", "dead"]


def test_decisions_and_rows_each_have_their_own_findings():
    trees = pd.DataFrame({"plot": 1, "dbh_cm": [20, 30], "trees_per_ha": [20, 0], "vigor": [1, 5]})
    reading, on_decisions = work_out_reading(written(trees), purpose())
    assert codes(on_decisions) == ["possible-status"]
    assert codes(apply_reading(reading, written(trees))[1]) == ["zero-expansion-factor"]
    assert codes(read_sheets(written(trees), purpose())[1]) == ["possible-status", "zero-expansion-factor"]


def test_the_columns_that_tell_stems_apart_can_be_handed_on():
    trees = pd.DataFrame({"plot": [1, 1, 2], "tree": 1, "stem": [1, 2, 1], "dbh_cm": 20})

    def parts(rows, told_apart_by):
        table = read_sheets(written(trees, rows), purpose())[0].tables["trees"]
        wanted = Purpose(Choices(), told_apart_by=told_apart_by)
        return with_stems_told_apart(table, np.zeros(len(table), int), wanted, Findings())

    whole = parts(slice(None), None)
    assert list(whole.labels(PART)) == ["1", "2", "1"]
    assert list(parts(slice(2, 3), whole.told_apart_by).labels(PART)) == ["1"]
    with refused("value-not-in-reading", columns=["stem"], rows=[2]):
        parts(slice(2), ())
