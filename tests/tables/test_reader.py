"""Files as people save them give the clean file's result, or a message that names the cause."""

import csv
import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from expect import finding, refused
from fakes import POWER_LAW, estimate, forest, full_fit, row
from pytest import approx

import bayes_allometry as ba
from bayes_allometry.io.files import csv_writer
from bayes_allometry.options.sheets import ReadingOptions
from bayes_allometry.tables.cells import DateError, parse_dates, parse_numbers
from bayes_allometry.tables.reader import read_tables

TREES = (
    forest(4, 6)
    .assign(plot=np.repeat(["0104", "104", "445874783489998123", "Forêt"], 6), height_m=15.25)
    .drop(columns="plot_area_ha")
)
PLOTS = pd.DataFrame({"plot": TREES["plot"].unique(), "plot_area_m2": 1250.5, "remark": ["a, b; c", "", "x", "y"]})
HARVEST = TREES.assign(site=TREES["plot"], agb_kg=(0.9 * TREES.dbh_cm**2.4 * np.resize([0.9, 1, 1.1], 24)).round(2))


def text(frame, **options):
    return frame.to_csv(index=False, **{"lineterminator": "\n"} | options)


def grouped(frame, marks):
    return frame.map(
        lambda cell: f"{cell:,}".translate(str.maketrans(",.", marks)) if isinstance(cell, float) else cell
    )


def with_row_of_units(frame, above):
    names, units = zip(*((name.rpartition("_")[::2] if "_" in name else (name, "")) for name in frame), strict=True)
    rows = [",".join(names), ",".join(f"({unit})" if unit else "" for unit in units)]
    return "\n".join(rows[::-1] if above else rows) + "\n" + text(frame, header=False)


def workbook(frame, **options):
    frame.to_excel(buffer := io.BytesIO(), index=False, **options)
    return buffer.getvalue()


FORMS = {
    "tsv": lambda f: text(f, sep="\t"),
    "spaces": lambda f: text(f, sep=" ", quoting=csv.QUOTE_NONNUMERIC),
    "gzip": lambda f: gzip.compress(text(f).encode()),
    "xlsx": workbook,
    "xlsx away from the corner": lambda f: workbook(f, startrow=3, startcol=2),
    "parquet": lambda f: f.to_parquet(),
    **{codec: lambda f, c=codec: text(f).encode(c) for codec in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "decimal commas": lambda f: text(f, sep=";", decimal=","),
    "thousands with commas": lambda f: text(grouped(f, ",.")),
    "thousands with points": lambda f: text(grouped(f, ".,"), sep=";"),
    "thousands with spaces": lambda f: text(grouped(f, "\N{NO-BREAK SPACE},"), sep=";"),
    **{f"line end {end!r}": lambda f, e=end: text(f, lineterminator=e) for end in ("\r\n", "\r")},
    "empty rows and columns": lambda f: "\n" + "".join(f",{line},,\n\n" for line in text(f).splitlines()),
    "title": lambda f: f"Survey of 2024\nBy the crew, in May\n\n{text(f)}",
    "units above": lambda f: with_row_of_units(f, True),
    "units below": lambda f: with_row_of_units(f, False),
    **{
        f"blank as {mark}": lambda f, m=mark: text(f.assign(stem_kg=np.nan, status="live"), na_rep=m)
        for mark in ("NA", "n/a", "-", ".")
    },
    "headers": lambda f: text(
        f.rename(
            columns={
                "dbh_cm": "Trunk.diameter..cm.",
                "plot": "Plot ID",
                "agb_kg": "AGB [kg]",
                "plot_area_m2": "Plot area (m²)",
            }
        )
    ),
}


def results(trees=TREES, plots=PLOTS, harvest=HARVEST, model="biomass_dbh"):
    accept = ["names-nearly-equal", "wrong-unit"]  # the names test leading zeros, and the weights thousands
    fit = ba.fit(model, harvest, method="bootstrap", draws=100, quiet=True, accept=accept)
    found = estimate(fit, trees=trees, plots=plots, draws=20, budget="none", accept=accept)
    return [*found.plots["plot"], *found.estimates.estimate.round(6), *found.estimates.se_total.round(6)]


@pytest.fixture(scope="module")
def clean():
    return results()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(form, clean, tmp_path):
    for role, frame in {"trees": TREES, "plots": PLOTS, "harvest": HARVEST}.items():
        content = FORMS[form](frame)
        (tmp_path / role).write_bytes(content.encode() if isinstance(content, str) else content)
    assert results(*(tmp_path / role for role in ("trees", "plots", "harvest"))) == clean


@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16", "cp1252"])
def test_model_files_in_any_encoding(codec, clean, tmp_path):
    (tmp_path / "m.toml").write_bytes(("# Modèle\n" + ba.models("biomass_dbh")).replace("\n", "\r\n").encode(codec))
    assert results(model=tmp_path / "m.toml") == clean


def test_sheets_are_chosen_by_name_and_never_guessed(tmp_path, clean):
    with pd.ExcelWriter(tmp_path / "all.xlsx") as book:
        for name, frame in {"Plots": PLOTS, "Standing": TREES, "Felled": HARVEST}.items():
            frame.to_excel(book, sheet_name=name, index=False)
    assert results(f"{tmp_path}/all.xlsx#standing", tmp_path / "all.xlsx", f"{tmp_path}/all.xlsx#Felled") == clean
    with refused("several-sheets", sheets=["Standing", "Felled", "Plots"]):
        results(trees=tmp_path / "all.xlsx")


def test_a_tag_keeps_the_zeros_that_its_cell_shows(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["plot"]), book.active.append([104])
    book.active["A2"].number_format = "0000"
    book.save(tmp_path / "a.xlsx")
    assert list(read_tables({"a": tmp_path / "a.xlsx"})["a"].labels("plot")) == ["0104"]


@pytest.mark.slow
def test_units_girths_and_two_column_names_change_nothing():
    trees = forest().assign(height_m=lambda t: 3 * t.dbh_cm**0.5)
    rest = trees.drop(columns=["dbh_cm", "height_m", "plot_area_ha"])
    genus, epithet = trees.species.str.split(expand=True).T.to_numpy()
    forms = [
        rest.assign(dbh_mm=10 * trees.dbh_cm, height_mm=1000 * trees.height_m, plot_area_m2=500),
        rest.assign(
            **{"DBH (in)": trees.dbh_cm / 2.54, "Height [ft]": trees.height_m / 0.3048, "tpa": 20 * 0.40468564224}
        ),
        trees.drop(columns="dbh_cm").assign(girth_cm=np.pi * trees.dbh_cm, genus=genus, species=epithet),
        trees.sample(frac=1, random_state=0),
    ]
    options = {"draws": 50, "area_ha": 10, "budget": "none"}
    expected = estimate("temperate", trees=trees, **options)
    for form in forms:
        pd.testing.assert_frame_equal(
            estimate("temperate", trees=form, **options).estimates, expected.estimates, rtol=1e-5
        )
    us = estimate("temperate", trees=trees, draws=50, area_ha=10, units="us")
    assert row(us).upper * 0.90718474 == approx(row(expected).upper)
    assert row(us, "per_acre").se_total * 0.90718474 / 0.40468564224 == approx(row(expected, "per_ha").se_total)
    read = finding(estimate("temperate", trees=forms[1], draws=10), "columns-read").values["read"]
    assert {"header": "DBH (in)", "name": "dbh", "unit": "in"} in read


@pytest.mark.slow
def test_shuffling_a_harvest_changes_no_draw(model_file):
    options = {"draws": 400, "quiet": True, "accept": ["names-nearly-equal", "wrong-unit"]}
    fits = [ba.fit(model_file(POWER_LAW), rows, **options) for rows in (HARVEST, HARVEST[::-1])]
    pd.testing.assert_frame_equal(fits[0].summary(), fits[1].summary())


@pytest.mark.parametrize(
    ("content", "code", "expected"),
    [
        (b"tree;dbh_mm\n1;1.234\n2;567\n", "ambiguous-number", {"rows": [2], "text": "1.234", "columns": ["dbh_mm"]}),
        (b"tree,dbh_cm\n1,20\n2,20,5\n3,7\n", "too-many-cells", {"rows": [3]}),
        (b'tree,dbh_cm,note\n1,20,"a\n2,30,b\n3,9,c"\n', "unclosed-quote", {"rows": [2]}),
        (b"dbh_cm,DBH (cm)\n20,30\n", "duplicate-columns", {"columns": ["dbh_cm", "DBH (cm)"]}),
        ("note,dbh_cm\néé,20\néé,20\n".encode() + b"\xe9,20\n", "mixed-encodings", {"line": 4}),
        (gzip.compress(b"dbh_cm\n20\n" * 99, mtime=0)[:-9], "damaged-file", {}),
        (b"PK\x03\x04", "damaged-file", {}),
        (b"PAR1", "damaged-file", {}),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\0\x01\0\0\0\x01\x08", "not-text", {}),
        (b"", "empty-file", {}),
    ],
)
def test_an_ambiguous_or_damaged_file_names_the_cause(content, code, expected, tmp_path):
    (tmp_path / "trees.csv").write_bytes(content)
    with refused(code, **expected):
        estimate(full_fit(), trees=tmp_path / "trees.csv")


def test_a_missing_unit_is_offered_and_never_guessed():
    with refused("column-without-unit", columns=["dbh"]) as caught:
        estimate(full_fit(), trees=pd.DataFrame({"dbh": [20]}))
    assert caught.value.findings[0].fixes[0].options == {"map": {"dbh": "dbh_cm"}}


def test_one_column_with_decimal_commas(tmp_path):
    (tmp_path / "a.csv").write_text("dbh_cm\n12,5\n30,25\n7\n")
    assert read_tables({"a": tmp_path / "a.csv"})["a"].numbers("dbh_cm").tolist() == [12.5, 30.25, 7]


@pytest.mark.parametrize(
    "written",
    [
        *("2021-07-02", "2021/7/2 10:30", "20210702", "2.7.2021", "2 July 2021", "Jul 2nd, 2021", "02-Jul-21", "44379"),
        *("2 de julio de 2021", "2 juil. 2021", "2. Juli 2021", "02jul2021"),
    ],
)
def test_dates(written):
    assert parse_dates([written]) == approx([2021 + 182 / 365], abs=1e-9)


def test_day_and_month_are_told_apart_by_the_column_or_not_at_all():
    assert parse_dates(["02/07/2021", "25/12/2021"])[0] == parse_dates(["07/02/2021", "12/25/2021"])[0]
    with pytest.raises(DateError) as caught:
        parse_dates(["02/07/2021"])
    assert caught.value.orders == ("day-first", "month-first")
    with pytest.raises(DateError) as caught:
        parse_dates(["3/1/2016", "3/2/2016"])
    assert caught.value.orders == ("month-first", "day-first")


def test_the_stated_order_serves_only_where_the_column_shows_none():
    def day_of_year(cells, order):
        table = read_tables({"a": pd.DataFrame({"date": cells})}, ReadingOptions(dates=order))["a"]
        return round(365 * (table.dates("date")[0] - 2021)) + 1

    assert day_of_year(["1/3/2021"], "day-first") == day_of_year(["1/3/2021", "13/3/2021"], "month-first") == 60
    assert day_of_year(["1/3/2021", "2025-06-20"], "month-first") == 3
    with refused("ambiguous-date", level="question", fixes=[{"dates": "day-first"}, {"dates": "month-first"}]):
        day_of_year(["1/3/2021"], None)
    with refused("bad-date", rows=[1]):  # a spreadsheet has turned 12/3 into the third of December
        day_of_year(["2021-12-03", "13/3/2021"], None)


def test_cells_that_are_guarded_against_spreadsheets_are_read_bare(tmp_path):
    csv_writer(pd.DataFrame({"plot": ["-10N", "'t Hof"], "dbh_mm": ["=108", '="95"']}))(tmp_path / "a.csv")
    table = read_tables({"a": tmp_path / "a.csv"})["a"]
    assert [*table.labels("plot"), *table.numbers("dbh_mm")] == ["-10N", "'t Hof", 108, 95]


def test_a_value_that_cannot_be_a_thousand_has_decimals_whatever_the_mark():
    for mark in (".", ",", ""):
        assert parse_numbers(pd.Series(["12,345", "12.345"]), mark, "dbh_cm")[0].tolist() == [12.345, 12.345]


def test_a_file_that_unpacks_without_end_is_refused(tmp_path):
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(bytes(1 << 22), mtime=0) * 100)
    with refused("unpacks-too-large"):
        estimate(full_fit(), trees=tmp_path / "bomb.gz")


@pytest.mark.slow
def test_files_as_their_authors_saved_them(data, model_file):
    model, options = (
        model_file('outputs = ["agb"]\n[agb]\nmean = "a * (wood_density * dbh**2 * height)**b"'),
        {"method": "mvn", "quiet": True},
    )
    tidy, saved = data / "harvest/chave2014.csv", data / "as_saved/Allometry-database-2012m_data.csv"
    raw = pd.read_csv(saved)
    found = ba.fit(model, raw[raw.number.isin(pd.read_csv(tidy).tree)], **options)
    assert found.summary().estimate.tolist() == approx(
        ba.fit(model, tidy, **options).summary().estimate.tolist(), rel=1e-4
    )
    assert (
        ba.fit("biomass", data / "as_saved/Martin1998.csv", map={"m.tot": "agb"}, **options)
        ._core.equations["agb"]
        .n_trees
        > 80
    )


def test_full_width_digits_among_plain_numbers():
    assert list(parse_numbers(pd.Series(["\uff12\uff15", "3.5"], dtype=object), ".")[0]) == [25, 3.5]
