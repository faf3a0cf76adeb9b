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
from fakes import estimate, forest, full_fit, said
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
                spans = f't:number-rows-spanned="{bottom - top + 1}" t:number-columns-spanned="{right - left + 1}"'
            elif top <= r <= bottom and left <= c <= right:
                return "<t:covered-table-cell/>"
        if value is None or str(value).startswith("="):
            return f'<t:table-cell t:formula="of:{value}"/>' if value else "<t:table-cell/>"
        number = getattr(value, "value", value)
        kind = "percentage" if getattr(value, "form", "") == "0.0%" else "float"
        typed = 'o:value-type="string"' if isinstance(value, str) else f'o:value-type="{kind}" o:value="{number}"'
        comment = "<o:annotation><x:p>checked</x:p></o:annotation>"
        return f"<t:table-cell {typed} {spans}>{comment}<x:p>{number}</x:p></t:table-cell>"

    edge = '<t:table-cell t:number-columns-repeated="16000"/>'
    body = ""
    for title, page in sheets.items():
        body += f'<t:table t:name="{title}" t:style-name="{"off" if page["hidden"] else "on"}">'
        for r, row in enumerate(page["rows"]):
            body += f'<t:table-row t:visibility="{"filter" if r in page["hidden_rows"] else "visible"}">'
            body += "".join(cell(value, r, c, page["merges"]) for c, value in enumerate(row)) + f"{edge}</t:table-row>"
        body += f'<t:table-row t:number-rows-repeated="1048000">{edge}</t:table-row></t:table>'
    return ods_around(body)


def ods_around(body):
    spaces = {"o": "office", "s": "style", "t": "table", "x": "text"}
    declared = " ".join(f'xmlns:{k}="urn:oasis:names:tc:opendocument:xmlns:{v}:1.0"' for k, v in spaces.items())
    styles = '<o:automatic-styles><s:style s:name="off"><s:table-properties t:display="false"/></s:style>'
    xml = f"{styles}</o:automatic-styles><o:body><o:spreadsheet>{body}</o:spreadsheet></o:body>"
    return zipped({"content.xml": f"<o:document-content {declared}>{xml}</o:document-content>"})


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


def notes(table, level="warning"):
    return " ".join(note.text for note in table.notes if note.level == level)


def totals(trees, **options):
    return estimate(full_fit(), trees=trees, draws=10, **options).estimates.estimate.tolist()


def test_a_workbook_gives_the_result_of_its_values(book, saved):
    assert totals(saved(book({"a": sheet(rows_of(TREES))}))) == pytest.approx(totals(TREES), nan_ok=True)


@pytest.mark.parametrize(
    ("header", "expected"),
    [("carbon_fraction", 0.473), ("carbon_pct", 47.3), ("C (%)", 47.3), ("% cover", 47.3), ("carbon_mg_g", 473)],
)
def test_per_cent_follows_the_unit_of_its_column(header, expected, book, read):
    contents = book({"a": sheet([["plot", header], [1, Shown(0.473)]])}), f"plot;{header}\n1;47,3 %\n"
    for content in (*contents, f"plot,{header}\n1,47.3%\n"):
        assert read(content).numbers(header).tolist() == [expected]


def test_per_cent_follows_a_renaming_or_a_row_of_units(book, read):
    content = book({"a": sheet([["plot", "c"], [1, Shown(0.47)]])})
    assert read(content, map={"c": "carbon_fraction_pct"}).numbers("carbon_fraction_pct").tolist() == [47]
    assert read(book({"a": sheet([["plot", "c"], [None, "%"], [1, Shown(0.47)]])})).numbers("c_pct").tolist() == [47]


def test_a_per_cent_sign_that_is_a_label_or_a_slip_scales_nothing(book, read):
    table = read(book({"a": sheet([["c_pct", "dbh_cm"], [Shown(47, '0"%"'), Shown(12.5)]])}))
    assert [*table.numbers("c_pct"), *table.numbers("dbh_cm")] == [47, 12.5]
    with pytest.raises(ba.InputError, match="'12%' where a number belongs"):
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
    }
    assert table.frame.index.tolist() == [4, 5, 6, 8]
    assert "row 7 ('Second day')" in notes(table)
    assert "in 'site' and 'plot'" in notes(table, "note")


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
    assert "not the hidden 'trees'" in notes(read(content), "note")
    assert read(content, "#trees").numbers("dbh_cm").tolist() == [99]


def test_hidden_rows_are_read_and_counted(book, read):
    table = read(book({"a": sheet([["dbh_cm"], [20], [30], [None], [40]], hidden_rows=[2, 3, 4])}))
    assert table.numbers("dbh_cm").tolist() == [20, 30, 40]
    assert "2 hidden or filtered rows (3 and 5)" in notes(table)


@pytest.mark.parametrize("book", [xlsx, ods, lambda s: rewritten(xlsx(s), rb"<v ?/>|<v></v>", b"<v>0</v>")])
def test_formulas_never_calculated_stop_only_a_run_that_uses_them(book, saved):
    for column in ("dbh_cm", "plot"):
        path = saved(book({"a": sheet(rows_of(TREES.assign(**{column: "=1+1"})))}))
        with pytest.raises(ba.InputError, match=f"'{column}' has formulas that were never calculated. Open"):
            totals(path, skip_bad_rows=True)
    path = saved(book({"a": sheet(rows_of(TREES.assign(spare="=1+1")[["spare", *TREES]]))}))
    assert totals(path) == pytest.approx(totals(TREES), nan_ok=True)
    assert "formulas in 'spare' were never" in said(estimate(full_fit(), trees=path, draws=10))


def test_calculated_formulas_give_their_values(read):
    content = xlsx({"a": sheet([["plot", "height_m"], [1, "=2*6"], [2, '=""']])})
    content = rewritten(content, rb"<f>2\*6</f>(<v ?/>|<v></v>)", b"<f>2*6</f><v>12</v>")
    table = read(rewritten(content, rb'<c r="B3"', b'<c r="B3" t="str"'))
    np.testing.assert_array_equal(table.numbers("height_m"), [12, np.nan])


@pytest.mark.parametrize("column", ["dbh_cm", "plot"])
def test_an_error_cell_is_neither_a_blank_nor_a_name(column, book, saved):
    rows = rows_of(TREES)
    rows[2][rows[0].index(column)] = "#DIV/0!"
    with pytest.raises(ba.InputError, match=f"row 3: '{column}' has .*#DIV/0!"):
        totals(saved(book({"a": sheet(rows)})))


def test_ods_stores_like_cells_and_rows_once(read):
    row = '<t:table-row t:number-rows-repeated="{}">{}</t:table-row>'.format
    names = "".join(f"<t:table-cell><x:p>{name}</x:p></t:table-cell>" for name in "abc")
    fives = '<t:table-cell/><t:table-cell t:number-columns-repeated="2" o:value-type="float" o:value="5"/>'
    table = read(ods_around(f'<t:table t:name="a">{row(1, names)}{row(3, "")}{row(2, fives)}</t:table>'))
    assert table.frame.to_dict("index") == {i: {"a": "", "b": "5", "c": "5"} for i in (5, 6)}
    with pytest.raises(ba.InputError, match="unpacks to more than"):
        read(ods_around(f"<t:table>{row(10**9, fives)}</t:table>"))


def test_a_zip_of_one_table(read):
    litter = {"__MACOSX/d/._a.csv": "\0", "d/.DS_Store": "\0", "d/README.txt": "Trees"}
    assert read(zipped({"d/a.csv": CSV, **litter})).numbers("dbh_cm").tolist() == [20, 30]


def test_a_zip_of_several_tables_is_chosen_from_as_sheets_are(read):
    two = xlsx({"x": sheet([["dbh_cm"], [1]]), "y": sheet([["dbh_cm"], [2]])})
    files = {"d/plots.csv": "plot\nA\n", "d/b.xlsx": two}
    assert read(zipped(files | {"d/Trees.csv": CSV})).numbers("dbh_cm").tolist() == [20, 30]
    with pytest.raises(ba.InputError, match=r"Choose one, as in 'f#d/plots\.csv'"):
        read(zipped(files))
    assert read(zipped(files), "#d/plots.csv").columns == read(zipped(files), "#plots").columns == ["plot"]
    with pytest.raises(ba.InputError, match=r"Choose one, as in 'f#d/b\.xlsx#x'"):
        read(zipped(files), "#b.xlsx")
    assert read(zipped(files), "#d/b.xlsx#y").numbers("dbh_cm").tolist() == [2]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: zipped({"a.csv": bytes(101 << 20)}), "unpacks to more than"),
        (lambda: zipped({"a.csv": CSV})[:-30], "damaged or incomplete"),
        (lambda: zipped({"a.zip": zipped({"a.csv": CSV})}), "zip within a zip"),
        (lambda: zipped({"part-0.parquet": "", "part-1.parquet": ""}), "Unpack it, and give its folder"),
        (lambda: zipped({}), "is empty"),
        (lambda: xlsx({"a": sheet([[None] * 9999 + [1], *[[]] * 20_000, [1]])}), "as far as row 20,002"),
        (lambda: b"\xd0\xcf\x11\xe0" + bytes(600), "damaged, or has a password"),
    ],
)
def test_a_bad_archive_names_the_cause(make, message, read):
    with pytest.raises(ba.InputError, match=message):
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
    assert not notes(table)
    (tmp_path / "plot=0104").rename(tmp_path / "plot=0105")
    renamed = read().digest
    pd.DataFrame({"dbh_cm": [2.5]}).to_parquet(next(tmp_path.glob("plot=a*/*")))
    assert len({table.digest, renamed, read().digest}) == 3
    (tmp_path / "more.csv").write_text(CSV)
    assert "not more.csv" in notes(read())
    pd.DataFrame({"stratum": [1]}).to_parquet(tmp_path / "strata.parquet")
    with pytest.raises(ba.InputError, match="not parts of one table"):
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
    with pytest.raises(ba.InputError, match="would change the input"):
        totals(folder, output=folder)
    with pytest.raises(ba.InputError, match="would change the input"):
        ba.predict(full_fit(), folder, output=next(folder.glob("*/*")))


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
        ("cp1252", "d\N{RIGHT SINGLE QUOTATION MARK}Ivoire 20°C CONCEIÇÃO"),
    ],
)
def test_a_code_page_is_guessed_and_the_guess_is_shown(codec, sites, read):
    table = read(with_sites(sites, codec))
    assert list(table.labels("site")) == sites.split()
    assert sites.split()[0] in notes(table)
    assert 'encoding="gb18030"' in notes(table)


def test_a_stated_encoding_is_for_text_that_is_not_unicode(read):
    contents = [with_sites("Łódź", codec) for codec in ("cp1250", "utf-8", "utf-8-sig", "utf-16")]
    for content in (*contents, zipped({"a.csv": contents[0]})):
        table = read(content, encoding="windows-1250")
        assert (list(table.labels("site")), notes(table)) == (["Łódź"], "")


@pytest.mark.parametrize(
    ("encoding", "message"),
    [
        *((name, "is not a known encoding") for name in ("klingon", "hex", "")),
        *((name, f"is not in {name}: line 2") for name in ("utf-8", "gb18030", "latin-1")),
        ("utf-16", "is not in utf-16"),
    ],
)
def test_an_unknown_or_wrong_encoding_is_refused(encoding, message, read):
    with pytest.raises(ba.InputError, match=message):
        read(with_sites("Niš", "cp1252"), encoding=encoding)
