"""Workbooks, archives, Parquet folders and code pages are read as their authors see them."""

import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import xlwt
from expect import codes, finding, has, refused
from fakes import estimate, forest, full_fit
from pyarrow import parquet

import bayes_allometry as ba
from bayes_allometry.options.sheets import ReadingOptions
from bayes_allometry.tables.reader import read_tables

TREES = forest(3, 4)
CSV = "plot,dbh_cm\nA,20\nB,30\n"


class Shown:
    """A number with a format."""

    def __init__(self, value, form="0.0%"):
        self.value, self.form = value, form


def sheet(rows, merges=(), hidden_rows=(), hidden=False):
    """Merges are (top, bottom, left, right), inclusive. All counts are from 0."""
    return {"rows": rows, "merges": merges, "hidden_rows": hidden_rows, "hidden": hidden}


def cells(page):
    return ((r, c, value) for r, row in enumerate(page["rows"]) for c, value in enumerate(row) if value is not None)


def xlsx(sheets):
    book = openpyxl.Workbook()  # its first sheet stays empty
    for title, page in sheets.items():
        tab = book.create_sheet(title)
        tab.sheet_state = "hidden" if page["hidden"] else "visible"
        for r, c, value in cells(page):
            tab.cell(r + 1, c + 1, getattr(value, "value", value)).number_format = getattr(value, "form", "General")
        for top, bottom, left, right in page["merges"]:
            tab.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
        for r in page["hidden_rows"]:
            tab.row_dimensions[r + 1].hidden = True
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def xls(sheets):
    book = xlwt.Workbook()
    for title, page in sheets.items():
        tab = book.add_sheet(title, cell_overwrite_ok=True)
        tab.visibility = int(page["hidden"])
        for merge in page["merges"]:
            tab.merge(*merge)
        for r, c, value in cells(page):
            if str(value).startswith("#"):
                tab.row(r).set_cell_error(c, value)
            else:
                style = xlwt.easyxf(num_format_str=getattr(value, "form", "General"))
                tab.write(r, c, getattr(value, "value", value), style)
        for r in page["hidden_rows"]:
            tab.row(r).hidden = True
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def ods(sheets):
    def cell(value, r, c, merges):
        spans = ""
        for top, bottom, left, right in merges:
            if (r, c) == (top, left):
                spans = (
                    f'table:number-rows-spanned="{bottom - top + 1}" table:number-columns-spanned="{right - left + 1}"'
                )
            elif top <= r <= bottom and left <= c <= right:
                return "<table:covered-table-cell/>"
        if value is None or str(value).startswith("="):
            return f'<table:table-cell table:formula="of:{value}"/>' if value else "<table:table-cell/>"
        number = getattr(value, "value", value)
        kind = "percentage" if getattr(value, "form", "") == "0.0%" else "float"
        typed = (
            'office:value-type="string"'
            if isinstance(value, str)
            else f'office:value-type="{kind}" office:value="{number}"'
        )
        comment = "<office:annotation><text:p>checked</text:p></office:annotation>"
        return f"<table:table-cell {typed} {spans}>{comment}<text:p>{number}</text:p></table:table-cell>"

    edge = '<table:table-cell table:number-columns-repeated="16000"/>'
    body = ""
    for title, page in sheets.items():
        body += f'<table:table table:name="{title}" table:style-name="{"off" if page["hidden"] else "on"}">'
        for r, row in enumerate(page["rows"]):
            body += f'<table:table-row table:visibility="{"filter" if r in page["hidden_rows"] else "visible"}">'
            body += (
                "".join(cell(value, r, c, page["merges"]) for c, value in enumerate(row)) + f"{edge}</table:table-row>"
            )
        body += f'<table:table-row table:number-rows-repeated="1048000">{edge}</table:table-row></table:table>'
    return ods_around(body)


def ods_around(body):
    spaces = ("office", "style", "table", "text")
    declared = " ".join(f'xmlns:{space}="urn:oasis:names:tc:opendocument:xmlns:{space}:1.0"' for space in spaces)
    hiding = '<style:table-properties table:display="false"/>'
    styles = f'<style:style style:name="off" style:family="table">{hiding}</style:style>'
    xml = f"<office:automatic-styles>{styles}</office:automatic-styles>"
    xml += f"<office:body><office:spreadsheet>{body}</office:spreadsheet></office:body>"
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest/>",
            "content.xml": f"<office:document-content {declared}>{xml}</office:document-content>",
        }
    )


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def rewritten(book, old, new):
    archive = zipfile.ZipFile(io.BytesIO(book))
    return zipped({name: re.sub(old, new, archive.read(name)) for name in archive.namelist()})


def rows_of(frame):
    return [list(frame), *frame.astype(object).to_numpy().tolist()]


@pytest.fixture(params=[xlsx, xls, ods])
def book(request):
    return request.param


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "f").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "f"

    return save


@pytest.fixture
def read(saved):
    def read(content, part="", **options):
        return read_tables({"trees": f"{saved(content)}{part}"}, ReadingOptions(**options))["trees"]

    return read


def totals(trees, **options):
    return estimate(full_fit(), trees=trees, draws=10, **options).estimates.estimate.tolist()


def test_a_workbook_gives_the_result_of_its_values(book, saved):
    assert totals(saved(book({"a": sheet(rows_of(TREES))}))) == pytest.approx(totals(TREES), nan_ok=True)


@pytest.mark.parametrize(
    ("header", "expected"),
    [("carbon_fraction", 0.473), ("carbon_pct", 47.3), ("C (%)", 47.3), ("% cover", 47.3), ("carbon_mg_g", 473)],
)
@pytest.mark.parametrize("book", [xlsx, ods])
def test_per_cent_follows_the_unit_of_its_column(header, expected, book, read):
    contents = book({"a": sheet([["plot", header], [1, Shown(0.473)]])}), f"plot;{header}\n1;47,3 %\n"
    for content in (*contents, f"plot,{header}\n1,47.3%\n"):
        assert read(content).numbers(header).tolist() == [expected]


@pytest.mark.parametrize("book", [xlsx, ods])
def test_per_cent_follows_a_renaming_or_a_row_of_units(book, read):
    content = book({"a": sheet([["plot", "c"], [1, Shown(0.47)]])})
    assert read(content, map={"c": "carbon_fraction_pct"}).numbers("carbon_fraction_pct").tolist() == [47]
    assert read(book({"a": sheet([["plot", "c"], [None, "%"], [1, Shown(0.47)]])})).numbers("c_pct").tolist() == [47]


def test_an_xls_cell_that_may_show_per_cent_is_never_read_a_hundred_times_too_small(read):
    content = xls({"a": sheet([["c_pct", "c", "slope_pct"], [Shown(0.47), Shown(0.47), 12]])})
    table = read(content)
    assert [*table.numbers("c"), *table.numbers("slope_pct")] == [0.47, 12]
    with refused("per-cent-or-fraction", columns=["c_pct"]):
        table.numbers("c_pct")
    with refused("per-cent-or-fraction", columns=["c"]):
        read(content, map={"c": "carbon_fraction_pct"}).numbers("carbon_fraction_pct")


def test_a_per_cent_sign_that_is_a_label_or_a_slip_scales_nothing(book, read):
    table = read(book({"a": sheet([["c_pct", "dbh_cm"], [Shown(47, '0"%"'), Shown(12.5)]])}))
    assert [*table.numbers("c_pct"), *table.numbers("dbh_cm")] == [47, 12.5]
    with refused("not-a-number", texts=["12%"]):
        read("plot,dbh_cm\n1,12%\n").numbers("dbh_cm")


def test_full_width_digits(read):
    assert read("plot,c\n1,\uff11\uff12\uff0e\uff15\n2,47\uff05\n").numbers("c").tolist() == [12.5, 0.47]


def test_merged_cells_fill_the_data_but_not_the_heading(book, read):
    rows = [
        ["Survey of the north", None, None, None],
        ["site", "plot", "Size", None],
        [None, None, "dbh_cm", "height_m"],
        ["N", 1, 20, 15],
        [None, None, 30, 18],
        [None, 2, 40, None],
        ["Second day", None, None, None],
        [None, 3, 50, 25],
    ]
    merges = [(0, 0, 0, 3), (1, 2, 0, 0), (1, 2, 1, 1), (1, 1, 2, 3), (3, 5, 0, 0), (3, 4, 1, 1), (6, 6, 0, 3)]
    table = read(book({"a": sheet(rows, merges)}))
    assert table.as_written().to_dict("list") == {
        "site": ["N", "N", "N", ""],
        "plot": ["1", "1", "2", "3"],
        "dbh_cm": ["20", "30", "40", "50"],
        "height_m": ["15", "18", "", "25"],
        "caption": ["first block"] * 3 + ["Second day"],
    }
    assert table.frame.index.tolist() == [4, 5, 6, 8]
    finding(table, "captions-skipped", rows=[7], captions=["Second day"])
    finding(table, "merged-cells-filled", columns=["site", "plot"])


def test_a_header_merged_over_its_row_of_units(book, read):
    rows = [["plot", "tree", "dbh"], [None, None, "(cm)"], [1, 1, 20]]
    table = read(book({"a": sheet(rows, [(0, 1, 0, 0), (0, 1, 1, 1)])}))
    assert (table.columns, table.numbers("dbh_cm").tolist()) == (["plot", "tree", "dbh_cm"], [20])


def test_a_tree_two_rows_high_is_one_tree(book, read):
    rows = [["plot", "dbh_cm"], [None, None], [1, 20], [None, None], [1, 30]]
    merges = [(top, top + 1, column, column) for top in (0, 2) for column in (0, 1)]
    assert read(book({"a": sheet(rows, merges)})).numbers("dbh_cm").tolist() == [20, 30]


def test_a_hidden_sheet_is_read_only_by_name(book, read):
    content = book({"2024": sheet([["dbh_cm"], [20]]), "trees": sheet([["dbh_cm"], [99]], hidden=True)})
    assert read(content).numbers("dbh_cm").tolist() == [20]
    finding(read(content), "sheet-chosen", sheet="2024", hidden=["trees"])
    assert read(content, "#trees").numbers("dbh_cm").tolist() == [99]


def test_hidden_rows_are_read_and_counted(book, read):
    table = read(book({"a": sheet([["dbh_cm"], [20], [30], [None], [40]], hidden_rows=[2, 3, 4])}))
    assert table.numbers("dbh_cm").tolist() == [20, 30, 40]
    if book is xls:
        assert has(table, "xls-formats-unread")
    else:
        finding(table, "hidden-rows", rows=[3, 5], level="question")
        content = book({"a": sheet([["dbh_cm"], [20], [30], [2]], hidden_rows=[2])})
        assert read(content, mend="hidden-rows").numbers("dbh_cm").tolist() == [20, 2]
        finding(read(book({"a": sheet([["dbh_cm"], [20], [2]], hidden_rows=[2])})), "hidden-rows", level="note")


@pytest.mark.parametrize("book", [xlsx, ods, lambda s: rewritten(xlsx(s), rb"<v ?/>|<v></v>", b"<v>0</v>")])
@pytest.mark.slow
def test_formulas_never_calculated_stop_only_a_run_that_uses_them(book, saved):
    for column in ("dbh_cm", "plot"):
        path = saved(book({"a": sheet(rows_of(TREES.assign(**{column: "=1+1"})))}))
        with refused("formulas-not-calculated", columns=[column], level="error"):
            totals(path, skip_bad_rows=True)
    path = saved(book({"a": sheet(rows_of(TREES.assign(spare="=1+1")[["spare", *TREES]]))}))
    assert totals(path) == pytest.approx(totals(TREES), nan_ok=True)
    finding(estimate(full_fit(), trees=path, draws=10), "formulas-not-calculated", columns=["spare"], level="note")


def test_calculated_formulas_give_their_values(read):
    content = xlsx({"a": sheet([["plot", "height_m"], [1, "=2*6"], [2, '=""']])})
    content = rewritten(content, rb"<f>2\*6</f>(<v ?/>|<v></v>)", b"<f>2*6</f><v>12</v>")
    table = read(rewritten(content, rb'<c r="B3"', b'<c r="B3" t="str"'))
    np.testing.assert_array_equal(table.numbers("height_m"), [12, np.nan])


@pytest.mark.parametrize(("column", "code"), [("dbh_cm", "not-a-number"), ("plot", "spreadsheet-error")])
def test_an_error_cell_is_neither_a_blank_nor_a_name(column, code, book, saved):
    rows = rows_of(TREES)
    rows[2][rows[0].index(column)] = "#DIV/0!"
    with refused(code, rows=[3], columns=[column], texts=["#DIV/0!"]):
        totals(saved(book({"a": sheet(rows)})))


@pytest.mark.parametrize("stored", ['"string" office:string-value=""', '"float" office:value="0"'])
@pytest.mark.parametrize("shown", ["#DIV/0!", "Err:502", "#N/A"])
def test_an_ods_error_cell_is_read_as_it_is_shown_and_not_as_it_is_stored(stored, shown, read):
    cell = "<table:table-row><table:table-cell {}><text:p>{}</text:p></table:table-cell></table:table-row>".format
    rows = cell('office:value-type="string"', "height_m") + cell('office:value-type="float" office:value="9"', 9)
    rows += cell(f'table:formula="of:=1/0" office:value-type={stored}', shown)
    table = read(ods_around(f'<table:table table:name="a">{rows}</table:table>'))
    assert table.as_written()["height_m"].tolist() == ["9", shown]


def test_ods_stores_like_cells_and_rows_once(read):
    row = '<table:table-row table:number-rows-repeated="{}">{}</table:table-row>'.format
    names = "".join(
        f'<table:table-cell office:value-type="string"><text:p>{name}</text:p></table:table-cell>' for name in "abc"
    )
    five = 'office:value-type="float" office:value="5"'
    fives = f'<table:table-cell/><table:table-cell table:number-columns-repeated="2" {five}/>'
    table = read(ods_around(f'<table:table table:name="a">{row(1, names)}{row(3, "")}{row(2, fives)}</table:table>'))
    assert table.frame.to_dict("index") == {i: {"a": "", "b": "5", "c": "5"} for i in (5, 6)}
    wide = fives.replace('"2"', '"2000"')
    with refused("unreadable-workbook"):
        read(ods_around(f'<table:table table:name="a">{row(10**9, wide)}</table:table>'))


def test_a_zip_of_one_table(read):
    litter = {"__MACOSX/d/._a.csv": "\0", "d/.DS_Store": "\0", "d/README.txt": "Trees"}
    assert read(zipped({"d/a.csv": CSV, **litter})).numbers("dbh_cm").tolist() == [20, 30]


def test_a_zip_of_several_tables_is_chosen_from_as_sheets_are(read):
    two = xlsx({"x": sheet([["dbh_cm"], [1]]), "y": sheet([["dbh_cm"], [2]])})
    files = {"d/plots.csv": "plot\nA\n", "d/b.xlsx": two}
    assert read(zipped(files | {"d/Trees.csv": CSV})).numbers("dbh_cm").tolist() == [20, 30]
    with refused("several-zipped-files", table="f", files=["d/plots.csv", "d/b.xlsx"]):
        read(zipped(files))
    assert read(zipped(files), "#d/plots.csv").columns == read(zipped(files), "#plots").columns == ["plot"]
    with refused("several-sheets", table="f#d/b.xlsx", sheets=["x", "y"]):
        read(zipped(files), "#b.xlsx")
    assert read(zipped(files), "#d/b.xlsx#y").numbers("dbh_cm").tolist() == [2]


@pytest.mark.parametrize(
    ("make", "code"),
    [
        (lambda: zipped({"a.csv": bytes(101 << 20)}), "unpacks-too-large"),
        (lambda: zipped({"a.csv": CSV})[:-30], "damaged-file"),
        (lambda: zipped({"a.zip": zipped({"a.csv": CSV})}), "zip-needs-unpacking"),
        (lambda: zipped({"part-0.parquet": "", "part-1.parquet": ""}), "zip-needs-unpacking"),
        (lambda: zipped({}), "empty-file"),
        (lambda: xlsx({"a": sheet([[None] * 9999 + [1], *[[]] * 20_000, [1]])}), "unreadable-workbook"),
        (lambda: b"\xd0\xcf\x11\xe0" + bytes(600), "unreadable-workbook"),
    ],
)
def test_a_bad_archive_names_the_cause(make, code, read):
    with refused(code):
        read(make())


def test_a_csv_may_start_as_a_zip_does(read):
    assert read("PK,dbh_cm\n1,20\n").columns == ["pk", "dbh_cm"]


def test_a_folder_of_parquet_parts(tmp_path):
    def read():
        return read_tables({"trees": tmp_path})["trees"]

    pd.DataFrame({"plot": ["0104", "a/é", None], "dbh_cm": [1, 2, 3]}).to_parquet(tmp_path, partition_cols=["plot"])
    (tmp_path / "_SUCCESS").touch()
    table = read()
    assert table.numbers("dbh_cm").tolist() == [1, 3, 2]
    assert list(table.labels("plot").add_categories("").fillna("")) == ["0104", "", "a/é"]
    assert codes(table, "warning") == []
    (tmp_path / "plot=0104").rename(tmp_path / "plot=0105")
    renamed = read().digest
    pd.DataFrame({"dbh_cm": [2.5]}).to_parquet(next(tmp_path.glob("plot=a*/*")))
    assert len({table.digest, renamed, read().digest}) == 3
    (tmp_path / "more.csv").write_text(CSV)
    finding(read(), "files-not-parquet", files=["more.csv"])
    pd.DataFrame({"stratum": [1]}).to_parquet(tmp_path / "strata.parquet")
    with refused("parquet-parts-differ"):
        read()


@pytest.mark.parametrize("other", [pa.uint64(), pa.float64(), pa.string()])
def test_long_keys_stay_apart_where_parts_differ_in_type(other, tmp_path):
    keys = [10**16 + 1, 10**16 + 2, 10**16 + 3]
    parquet.write_table(pa.table({"plot": keys}), tmp_path / "a.parquet")
    parquet.write_table(pa.table({"plot": pa.array([7]).cast(other)}), tmp_path / "b.parquet")
    assert list(read_tables({"trees": tmp_path})["trees"].labels("plot")) == [*map(str, keys), "7"]


def test_predict_writes_parquets_other_cells_as_they_are(tmp_path):
    cells = {
        "photos": (pa.array([7, None], pa.int32()), ["7", ""]),
        "keys": ([[2**53 + 1, None], None], ["[9007199254740993, null]", ""]),
        "at": ([{"id": 2**53 + 1}, {"id": None}], ['{"id": 9007199254740993}', '{"id": null}']),
        "geometry": ([b"\x01\xff", b"A"], ["01ff", "41"]),
        "crew": (["=Zoë".encode(), None], ["'=Zoë", ""]),
    }
    columns = {name: stored for name, (stored, _) in cells.items()}
    parquet.write_table(pa.table({"dbh_cm": [20, 30], **columns}), tmp_path / "trees.parquet")
    ba.predict(full_fit(), tmp_path / "trees.parquet", draws=10, quiet=True, output=tmp_path / "out.csv")
    written = pd.read_csv(tmp_path / "out.csv", dtype=str, keep_default_na=False)
    assert written[list(cells)].to_dict("list") == {name: text for name, (_, text) in cells.items()}


def test_no_output_goes_into_a_parquet_folder(tmp_path):
    TREES.to_parquet(folder := tmp_path / "trees", partition_cols=["plot"])
    assert totals(folder, output=tmp_path / "result")[0] == pytest.approx(totals(TREES)[0], rel=0.2)
    with refused("output-overwrites-input", folder=str(folder)):
        totals(folder, output=folder)
    with refused("output-overwrites-input", folder=str(folder)):
        ba.predict(full_fit(), folder, output=folder / "predicted.csv")


@pytest.mark.parametrize("form", ["frame", "arrow", "parquet"])
def test_lists_and_structs_are_carried_along(form, saved, tmp_path):
    trees = TREES.assign(tags=[[1, 2]] * len(TREES), at=[{"x": 1.5}] * len(TREES))[["tags", "at", *TREES]]
    arrow = pa.Table.from_pandas(trees).to_pandas(types_mapper=pd.ArrowDtype)
    source = {"frame": trees, "arrow": arrow, "parquet": saved(trees.to_parquet())}[form]
    assert totals(source) == pytest.approx(totals(TREES), nan_ok=True)
    ba.predict(full_fit(), source, draws=10, quiet=True, output=tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv").iloc[0, :2].tolist() == ["[1, 2]", '{"x": 1.5}']


def with_sites(sites, codec):
    return ("dbh_cm,site\n" + "".join(f"20,{site}\n" for site in sites.split())).encode(codec)


@pytest.mark.parametrize(
    ("codec", "sites"),
    [
        ("gbk", "北京 云南"),
        ("gbk", "马尾松 杉木 A区"),
        ("cp932", "北海道 九州"),
        ("cp932", "スギ ヒノキ"),
        ("cp949", "소나무 잣나무 강원도"),
        ("cp950", "台灣杉 紅檜 南投"),
        ("cp1251", "Сосна Липа Ель"),
        ("cp1253", "Πεύκη Ελάτη Αθήνα Πίνδος"),
        ("cp1252", "Forêt général Área ÉTÉS"),
        ("cp1252", "Diâmetro Espécie Jatobá Maçaranduba"),
        ("cp1250", "výška tloušťka dřevina"),
    ],
)
def test_a_code_page_is_guessed_and_the_guess_is_shown(codec, sites, read):
    table = read(with_sites(sites, codec))
    assert list(table.labels("site")) == sites.split()
    finding(table, "encoding-guessed", level="note", examples=sites.split()[:3])


@pytest.mark.parametrize(
    ("codec", "site"),
    [
        ("cp1252", "Mélèze"),
        ("cp1252", "à côté"),
        ("cp1252", "d\N{RIGHT SINGLE QUOTATION MARK}Ivoire 20°C"),
        ("mac_roman", "Lärche, Föhre"),
    ],
)
def test_a_few_accents_among_many_numbers_are_read(codec, site, read):
    table = read(("dbh_cm;site\n" + f"20;{site}\n21;north\n" * 30).encode(codec))
    assert table.labels("site")[0] == site


def test_known_headers_settle_the_code_page(read):
    for codec in ("cp850", "mac_roman", "cp1252"):
        assert read("dbh_cm;Höhe (m)\n20;15\n".encode(codec)).numbers("height_m").tolist() == [15]


def test_an_accent_far_down_a_file_is_read(read):
    table = read(("dbh_cm,site\n" + "20,north\n" * 50_000 + "20,Weißtanne\n").encode("cp1252"))
    assert list(table.labels("site").categories) == ["north", "Weißtanne"]


def test_a_stated_encoding_is_for_text_that_is_not_unicode(read):
    contents = [with_sites("Łódź", codec) for codec in ("cp1250", "utf-8", "utf-8-sig", "utf-16")]
    for content in (*contents, zipped({"a.csv": contents[0]})):
        table = read(content, encoding="windows-1250")
        assert (list(table.labels("site")), codes(table, "warning")) == (["Łódź"], [])


@pytest.mark.parametrize(
    ("encoding", "code", "line"),
    [
        *((name, "unknown-encoding", None) for name in ("klingon", "hex", "")),
        *((name, "wrong-encoding", 2) for name in ("utf-8", "gb18030", "latin-1")),
        ("utf-16", "wrong-encoding", 2),
    ],
)
def test_an_unknown_or_wrong_encoding_is_refused(encoding, code, line, read):
    with refused(code, encoding=encoding, line=line):
        read(with_sites("Niš", "cp1252"), encoding=encoding)
