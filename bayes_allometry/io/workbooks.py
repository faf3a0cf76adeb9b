"""Workbooks in xlsx, xls and ods: choosing a sheet, and reading it as its author sees it.

python-calamine reads the values. It gives no number formats or hidden rows, no merges or error codes of an ods file,
and a blank or a zero for a formula that was never calculated. Each of those can change a result, so they are looked up
in the markup of xlsx and ods files. An xls file has none to look in.
"""

import datetime
import io
import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cache
from typing import Literal
from xml.etree import ElementTree
from zipfile import BadZipFile, ZipFile

import numpy as np
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, CellError, SheetTypeEnum, SheetVisibleEnum

from ..findings import Finding, InputError, threshold
from .grid import SPREADSHEET_ERROR, UNCALCULATED, Merge, Percentage, Sheet

_ODS_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OTHER_TABLES = ("trees", "plots", "strata", "harvest", "heights", "repeats", "areas", "stocks", "transitions")
_ROWS_FOR_HEADER = 20
_BUILT_IN_FORMATS = {"9": "0%", "10": "0.00%"}  # of xlsx, by their ids


@dataclass(frozen=True)
class _Markup:
    """What a sheet's values do not show. Cells are (row, column), counted from 0."""

    formats: dict[tuple[int, int], str] = field(default_factory=dict)  # only per cent, and leading zeros
    faults: dict[tuple[int, int], str] = field(default_factory=dict)  # the texts of formulas that have no value
    hidden_rows: set[int] = field(default_factory=set)
    merges: list[Merge] = field(default_factory=list)


def read_workbook(
    content: bytes, kind: Literal["xlsx", "xls", "ods"], name: str, title: str | None, role: str
) -> Sheet:
    """The sheet with this title. With no title it is the only visible sheet, or else the one named for the role."""
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        tabs = [tab for tab in book.sheets_metadata if tab.typ == SheetTypeEnum.WorkSheet]
        filled = [tab for tab in tabs if book.get_sheet_by_name(tab.name, load_merged_cells=False).end is not None]
        hidden = [tab.name for tab in filled if tab.visible != SheetVisibleEnum.Visible]
        chosen, findings = _choose_sheet([tab.name for tab in filled], hidden, name, title, role)

        sheet = _read_sheet(book, content, kind, chosen, name if title is None else f"{name}#{title}")
        passed = [tab.name for tab in filled if tab.name not in (chosen, *hidden)] if title is None else []
        titles = [other for other in passed if _may_continue(book, chosen, other)]
        sequels = tuple(_read_sheet(book, content, kind, other, f"{name}#{other}") for other in titles)
    except (CalamineError, BadZipFile, ElementTree.ParseError, KeyError, StopIteration) as error:
        raise InputError("unreadable-workbook", table=name, reason=str(error)) from error

    if sequels:
        findings.append(Finding.of("sheet-may-continue", table=name, sheet=chosen, sheets=titles))
    if kind == "xls":
        findings.append(Finding.of("xls-formats-unread", table=sheet.name))
    return replace(sheet, findings=tuple(findings), sequels=sequels)


def _read_sheet(book: CalamineWorkbook, content: bytes, kind: str, title: str, name: str) -> Sheet:
    page = book.get_sheet_by_name(title, load_merged_cells=kind != "ods")
    values = page.to_python(skip_empty_area=False, preserve_errors=True)
    if kind == "ods":
        markup = _ods_markup(ZipFile(io.BytesIO(content)), title)
    else:
        markup = _xlsx_markup(ZipFile(io.BytesIO(content)), title) if kind == "xlsx" else _Markup()
        for (top, left), (bottom, right) in page.merged_cell_ranges:
            markup.merges.append(Merge(range(top, bottom + 1), range(left, right + 1)))
    return Sheet(name, _rows_of_text(values, markup, name), markup.merges, markup.hidden_rows)


def _may_continue(book: CalamineWorkbook, chosen: str, other: str) -> bool:
    """Whether the other sheet has the chosen one's header, or has its title with a number and as many columns."""
    pages = [book.get_sheet_by_name(title, load_merged_cells=False) for title in (chosen, other)]

    def header(page: CalamineSheet) -> set[str]:
        worded = [row for row in page.to_python(nrows=_ROWS_FOR_HEADER) if all(isinstance(cell, str) for cell in row)]
        return max(({str(cell).strip().casefold() for cell in row if cell} for row in worded), key=len, default=set())

    own, others = map(header, pages)
    has_same_header = len(own & others) >= max(2, threshold("sheet-may-continue", "shared_headers") * len(own | others))
    is_numbered = re.fullmatch(rf"{re.escape(chosen)}[\W_]*(\d+|cont\w*)\W*", other, re.IGNORECASE) is not None
    is_other_table = other.strip().casefold() in _OTHER_TABLES
    return (has_same_header and not is_other_table) or (is_numbered and pages[0].width == pages[1].width)


def _choose_sheet(
    titles: list[str], hidden: list[str], name: str, wanted: str | None, role: str
) -> tuple[str, list[Finding]]:
    """The title of the sheet to read, and what to say of that choice."""
    visible = [title for title in titles if title not in hidden]
    candidates = visible if visible and wanted is None else titles
    by_name = {title.strip().casefold(): title for title in candidates}
    chosen = by_name.get((wanted or role).strip().casefold())
    if chosen is None:
        if wanted is not None:
            raise InputError("sheet-not-found", table=name, sheet=wanted, sheets=titles)
        if not candidates:
            raise InputError("empty-file", table=name)
        if len(candidates) > 1:
            raise InputError("several-sheets", table=name, sheets=candidates)
        chosen = candidates[0]

    findings = []
    if len(titles) > 1 or hidden:
        passed = [title for title in hidden if title != chosen and wanted is None]
        findings.append(Finding.of("sheet-chosen", table=name, sheet=chosen, is_hidden=chosen in hidden, hidden=passed))
    return chosen, findings


def _rows_of_text(values: list[list], markup: _Markup, name: str) -> list[list[str]]:
    """The cells as they are shown, up to the last row and column with something in them."""
    texts = {
        (row, column): _cell_text(value, markup.formats.get((row, column), ""))
        for row, cells in enumerate(values)
        for column, value in enumerate(cells)
        if value != ""
    }
    texts |= markup.faults
    if not texts:
        raise InputError("empty-file", table=name)
    last_row, last_column = map(max, zip(*texts, strict=True))
    return [[texts.get((row, column), "") for column in range(last_column + 1)] for row in range(last_row + 1)]


def _cell_text(value: object, number_format: str) -> str:
    if isinstance(value, CellError):
        return value.value
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    text = np.format_float_positional(value, trim="-") if isinstance(value, float) else str(value)
    if "%" in number_format:
        shown = Percentage(f"{Decimal(text).scaleb(2):f}%")
        shown.stored = text
        return shown
    return text.zfill(len(number_format)) if text.isdigit() else text  # a tag shown as 0104


@cache
def _changes_reading(number_format: str) -> bool:
    """Whether a format shows per cent or leading zeros. A % in quotes or after an escape is only a label."""
    shows_per_cent = "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^\]]*\]', "", number_format)
    return shows_per_cent or re.fullmatch("00+", number_format) is not None


def _xlsx_markup(archive: ZipFile, title: str) -> _Markup:
    def find(part: str, path: str) -> list[ElementTree.Element]:
        return ElementTree.fromstring(archive.read(part)).findall(path) if part in archive.namelist() else []

    sheet = next(each for each in find("xl/workbook.xml", ".//{*}sheet") if each.get("name") == title)
    link = next(value for key, value in sheet.items() if key.endswith("}id"))
    target = next(each.attrib["Target"] for each in find("xl/_rels/workbook.xml.rels", "*") if each.get("Id") == link)
    custom = {each.get("numFmtId"): each.get("formatCode", "") for each in find("xl/styles.xml", "{*}numFmts/*")}
    ids = [style.get("numFmtId", "") for style in find("xl/styles.xml", "{*}cellXfs/*")]
    formats = {str(i): custom.get(key) or _BUILT_IN_FORMATS.get(key, "") for i, key in enumerate(ids)}

    markup = _Markup()
    results = {}  # of the formulas
    row = -1
    for _, element in ElementTree.iterparse(archive.open(posixpath.join("xl", target).lstrip("/"))):
        if not element.tag.endswith("main}row"):
            continue
        row = int(float(element.get("r", row + 2))) - 1
        if element.get("hidden") in ("1", "true"):
            markup.hidden_rows.add(row)
        column = -1
        for cell in element:
            column = _column_number(cell.get("r", "").rstrip("0123456789"), column + 1)
            number_format = formats.get(cell.get("s", "0"), "")
            if _changes_reading(number_format):
                markup.formats[row, column] = number_format
            if len(cell) and cell[0].tag.endswith("}f") and cell.get("t") != "inlineStr":
                result = cell.findtext("{*}v")
                if result or cell.get("t") != "str":  # a formula of text may rightly come to nothing
                    results[row, column] = result
        element.clear()
    # XlsxWriter and R's writexl store 0 in place of every result, and ask Excel to calculate on opening.
    must_calculate = any(each.get("fullCalcOnLoad") in ("1", "true") for each in find("xl/workbook.xml", "{*}calcPr"))
    are_placeholders = must_calculate and set(results.values()) <= {"0", "", None}
    markup.faults.update((cell, UNCALCULATED) for cell, result in results.items() if are_placeholders or not result)
    return markup


@cache
def _column_number(letters: str, default: int) -> int:
    """0 for A, and 26 for AA."""
    return sum((ord(letter) - 64) * 26**i for i, letter in enumerate(letters[::-1])) - 1 if letters else default


def _ods_markup(archive: ZipFile, title: str) -> _Markup:
    tables = ElementTree.fromstring(archive.read("content.xml")).iter(f"{_ODS_TABLE}table")
    table = next(each for each in tables if each.get(f"{_ODS_TABLE}name") == title)
    markup = _Markup()
    for rows, line in _runs(table.iter(f"{_ODS_TABLE}table-row"), "rows"):
        if line.get(f"{_ODS_TABLE}visibility", "visible") != "visible" and any(map(len, line)):
            markup.hidden_rows.update(rows)
        for columns, cell in _runs(iter(line), "columns"):
            kind = cell.get(f"{_ODS_OFFICE}value-type")
            shown = cell.findtext("{*}p", "")
            places = ((row, column) for row in rows for column in columns)
            if shown == "#N/A" or re.fullmatch(SPREADSHEET_ERROR, shown):
                markup.faults.update(dict.fromkeys(places, shown))
            elif kind is None and not shown and cell.get(f"{_ODS_TABLE}formula"):
                markup.faults.update(dict.fromkeys(places, UNCALCULATED))
            elif kind == "percentage":
                markup.formats.update(dict.fromkeys(places, "0%"))
            elif kind == "float" and re.fullmatch(r"0\d+", shown):
                markup.formats.update(dict.fromkeys(places, "0" * len(shown)))
            height, width = (int(cell.get(f"{_ODS_TABLE}number-{axis}-spanned", 1)) for axis in ("rows", "columns"))
            if height * width > 1:
                markup.merges.append(Merge(range(rows[0], rows[0] + height), range(columns[0], columns[0] + width)))
    return markup


def _runs(elements: Iterator[ElementTree.Element], axis: str) -> Iterator[tuple[range, ElementTree.Element]]:
    """Each row or cell of an ods sheet with the positions that it stands for, as a run of like ones is stored once."""
    run = range(0)
    for element in elements:
        run = range(run.stop, run.stop + int(element.get(f"{_ODS_TABLE}number-{axis}-repeated", 1)))
        yield run, element
