"""Opening a workbook, and choosing its sheet.

What every workbook format is read into.

From a sheet as it is laid out for the eye to plain rows and columns.

OpenDocument spreadsheets, as LibreOffice saves them.

Excel workbooks since 2007.

Excel workbooks of 1995 to 2003.

Spreadsheets, read as their authors see them.

Each format has its own reader because values alone are not enough. python-calamine reads all three, but gives no
number formats or hidden rows, and turns error cells and uncalculated formulas into blanks.
"""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cache, partial
from typing import Any, Literal, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, iterparse

import numpy as np
import xlrd

from ..findings import InputError, count, listing, suggest
from ..tables.headers import split_header
from ..tables.table import CALCULATE, UNCALCULATED, column_key, is_cell_error
from ..tables.units import BY_SUFFIX, split_unit
from .grid import Grid, cells_from_rows
from .text import check_unpacked_size


class Merge(NamedTuple):
    """Merged cells, counted from 0. The first of them holds the value."""

    rows: range
    columns: range


@dataclass(frozen=True)
class Sheet:
    rows: list[list[str]]  # from the sheet's first row and column, and of any lengths
    merges: list[Merge] = field(default_factory=list)
    hidden_rows: set[int] = field(default_factory=set)  # counted from 0


@dataclass(frozen=True)
class Tab:
    """A sheet with something in it, which is read only if it is chosen."""

    title: str
    is_hidden: bool
    read: Callable[[], Sheet]


class Percentage(str):
    """'47%', for a cell that stores 0.47. Its column's unit decides later which of the two numbers is meant."""

    stored: str


def cell_text(value: object, number_format: str = "") -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    text = np.format_float_positional(value, trim="-") if isinstance(value, float) else str(value)
    if _shows_per_cent(number_format):
        shown = Percentage(f"{Decimal(text).scaleb(2):f}%")
        shown.stored = text
        return shown
    if text.isdigit() and set(number_format) == {"0"}:
        return text.zfill(len(number_format))  # a tag shown as 0104
    return text


@cache
def _shows_per_cent(number_format: str) -> bool:
    """A sign in quotes or after an escape is only a label, and does not multiply by 100."""
    return "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^\]]*\]', "", number_format)


_TOP_ROWS = 100  # more than are searched for a header
_MOST_BLANKS = 100_000_000


def sheet_grid(sheet: Sheet, name: str) -> Grid:
    rows = _rectangle(sheet, name)
    merges = _tidied(sheet.merges, rows)
    # Which merges belong to the heading is not known until the header is found, so it is sought in a copy.
    top = [list(row) for row in rows[:_TOP_ROWS]]
    _lower_headers(top, merges)
    headers, units, below, _ = split_header(cells_from_rows(top))
    start = len(top) - len(below)
    heading, data = rows[:start], range(start, len(rows))
    _lower_headers(heading, merges)

    notes, warnings = [], []
    merges = [merge for merge in merges if merge.rows.start in data]
    if captions := _remove_captions(rows, merges, sum(map(bool, headers))):
        warnings.append(f"{name}: text merged across the table is taken as a caption, not as data: {captions}.")
    if filled := _fill(rows, merges):
        columns = listing(f"'{headers[column]}'" for column in filled)
        notes.append(f"{name}: the value of merged cells is used for each of them, in {columns}.")
    if hidden := [row + 1 for row in data if row in sheet.hidden_rows and any(rows[row])]:
        warnings.append(
            f"{name}: read {count(len(hidden), 'hidden or filtered row')} ({listing(hidden)}) like any other. "
            "To leave such rows out, delete them."
        )
    if waiting := sorted({i for row in rows if UNCALCULATED in row for i, c in enumerate(row) if c == UNCALCULATED}):
        columns = listing(f"'{headers[column]}'" for column in waiting)
        warnings.append(f"{name}: formulas in {columns} were never calculated, so they have no values. {CALCULATE}")
    for column, (header, unit) in enumerate(zip(headers, units, strict=True)):
        if (BY_SUFFIX[unit] if unit else split_unit(column_key(header))[1]).dimension != "ratio":
            _drop_per_cent_format(rows, column)
    return Grid(cells_from_rows(rows), notes=notes, warnings=warnings)


def _rectangle(sheet: Sheet, name: str) -> list[list[str]]:
    """Up to the last row and column with something in them. Formats alone often reach far beyond."""
    widths = [next(i for i in range(len(row), 0, -1) if row[i - 1]) if any(row) else 0 for row in sheet.rows]
    if not any(widths):
        raise InputError(f"{name} is empty.")
    height, width = max(i + 1 for i, n in enumerate(widths) if n), max(widths)
    if height * width - sum(widths) > _MOST_BLANKS:
        raise InputError(
            f"{name} is mostly empty, but has cells as far as row {height:,} and column {width:,}. Copy the table "
            "alone to a new workbook."
        )
    return [row[:width] + [""] * (width - len(row)) for row in sheet.rows[:height]]


def _tidied(merges: list[Merge], rows: list[list[str]]) -> list[Merge]:
    """Those with a value, cut to the sheet's size. What a merge covers is erased, as no one can see it."""
    tidy = []
    for whole in merges:
        merge = Merge(*(range(r.start, min(r.stop, n)) for r, n in zip(whole, (len(rows), len(rows[0])), strict=True)))
        if merge.rows and merge.columns and (value := rows[merge.rows.start][merge.columns.start]):
            for row in merge.rows:
                rows[row][merge.columns.start : merge.columns.stop] = [""] * len(merge.columns)
            rows[merge.rows.start][merge.columns.start] = value
            tidy.append(merge)
    return tidy


def _lower_headers(rows: list[list[str]], merges: list[Merge]) -> None:
    """In a header of two tiers, a name merged down both joins the lower tier, unless that is a row of units."""
    of_names = [sum(column_key(c) in BY_SUFFIX for c in row if c) < sum(map(bool, row)) / 2 for row in rows]
    for merge in merges:
        top, left = merge.rows.start, merge.columns.start
        if tiers := [row for row in merge.rows[1:] if row < len(rows) and of_names[row]]:
            rows[tiers[-1]][left], rows[top][left] = rows[top][left], ""


def _remove_captions(rows: list[list[str]], merges: list[Merge], n_columns: int) -> str:
    """Blank each subtitle or footnote that has a row to itself, and list them."""
    captions = []
    for merge in merges:
        row, left = rows[merge.rows.start], merge.columns.start
        is_alone = sum(bool(cell) for i in merge.rows for cell in rows[i]) == 1
        if len(merge.columns) > max(1, n_columns / 2) and is_alone and any(map(str.isalpha, row[left])):
            captions.append(f"row {merge.rows.start + 1} ('{row[left][:40]}')")
            row[left] = ""
    return listing(captions)


def _fill(rows: list[list[str]], merges: list[Merge]) -> list[int]:
    """Give merged cells their value, and return their columns.

    A row with nothing of its own stays empty, or a tree that is written two rows high would count twice.
    """
    has_own = [any(row) for row in rows]
    columns: set[int] = set()
    for merge in merges:
        if value := rows[merge.rows.start][merge.columns.start]:
            for row in (row for row in merge.rows if has_own[row]):
                rows[row][merge.columns.start : merge.columns.stop] = [value] * len(merge.columns)
            columns.update(merge.columns)
    return sorted(columns)


def _drop_per_cent_format(rows: list[list[str]], column: int) -> None:
    """On a length or a mass it is a stray format, and the stored number is the one that was typed."""
    for row in rows:
        if isinstance(cell := row[column], Percentage):
            row[column] = cell.stored


_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{space}:1.0}}" for space in ("office", "style", "table", "text")
)


def ods_tabs(content: bytes, name: str) -> list[Tab]:
    tabs, hiding_styles = [], set()
    sheet, row, n_cells = Sheet([]), 0, 0
    with zipfile.ZipFile(io.BytesIO(content)) as archive, archive.open("content.xml") as xml:
        for _, element in iterparse(xml):
            if element.tag == f"{_STYLE}style" and any(part.get(f"{_TABLE}display") == "false" for part in element):
                hiding_styles.add(element.get(f"{_STYLE}name"))
            elif element.tag == f"{_TABLE}table-row":
                repeats = _count(element, "rows-repeated")
                texts: list[str] = []
                # Runs of like cells are stored once, and blank ones reach to the sheet's edge.
                for columns, cell in _cells(element):
                    if text := _text(cell):
                        n_cells += (columns.stop - len(texts)) * repeats
                        check_unpacked_size(name, len(content), n_cells + row)
                        texts += [""] * (columns.start - len(texts)) + [text] * len(columns)
                    height, width = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
                    if text and height * width > 1:
                        sheet.merges.append(Merge(range(row, row + height), range(columns[0], columns[0] + width)))
                if texts:
                    sheet.rows.extend([] for _ in range(len(sheet.rows), row))
                    sheet.rows.extend(list(texts) for _ in range(repeats))
                    if element.get(f"{_TABLE}visibility", "visible") != "visible":
                        sheet.hidden_rows.update(range(row, row + repeats))
                row += repeats
                element.clear()
            elif element.tag == f"{_TABLE}table":
                if sheet.rows:
                    is_hidden = element.get(f"{_TABLE}style-name") in hiding_styles
                    tabs.append(_tab(element.get(f"{_TABLE}name", ""), is_hidden, sheet))
                sheet, row = Sheet([]), 0
    return tabs


def _tab(title: str, is_hidden: bool, sheet: Sheet) -> Tab:
    return Tab(title, is_hidden, lambda: sheet)


def _count(element: Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))


def _cells(row: Element) -> Iterator[tuple[range, Element]]:
    """Each cell that shows, with the columns over which it repeats."""
    columns = range(0)
    for cell in row:
        columns = range(columns.stop, columns.stop + _count(cell, "columns-repeated"))
        if cell.tag == f"{_TABLE}table-cell":
            yield columns, cell


def _text(cell: Element) -> str:
    kind, paragraphs = cell.get(f"{_OFFICE}value-type"), cell.findall(f"{_TEXT}p")  # not those of its comment
    shown = "\n".join(map(_words, paragraphs))
    if is_cell_error(shown) or shown == "#N/A":
        return shown
    if kind in ("float", "currency", "percentage") and (stored := cell.get(f"{_OFFICE}value")):
        if re.fullmatch(r"0\d+", shown) and int(shown) == float(stored):
            return shown  # a tag shown as 0104
        return cell_text(int(stored) if stored.isdigit() else float(stored), "%" if kind == "percentage" else "")
    if kind == "date":
        return cell.get(f"{_OFFICE}date-value", shown)[:10]
    if kind == "boolean":
        return cell_text(cell.get(f"{_OFFICE}boolean-value") == "true")
    if cell.get(f"{_TABLE}formula") and kind != "string" and not paragraphs:
        return UNCALCULATED
    return cell.get(f"{_OFFICE}string-value") or shown


def _words(element: Element) -> str:
    if element.tag in (f"{_TEXT}s", f"{_TEXT}tab", f"{_TEXT}line-break"):
        return " "
    return (element.text or "") + "".join(_words(part) + (part.tail or "") for part in element)


_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")


def xlsx_tabs(content: bytes) -> list[Tab]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    archive = zipfile.ZipFile(io.BytesIO(content))
    tabs = []
    for page in book.worksheets:
        page.reset_dimensions()  # some programs write a wrong size, which would cut rows off
        if any(cell is not None for row in page.values for cell in row) or _FORMULA.search(_xml(page, archive)):
            tabs.append(Tab(page.title, page.sheet_state != "visible", partial(_read, page, archive)))
    return tabs


def _xml(page: Any, archive: zipfile.ZipFile) -> bytes:
    return archive.read(page._worksheet_path)


def _read(page: Any, archive: zipfile.ZipFile) -> Sheet:
    sheet = Sheet([[cell_text(cell.value, cell.number_format or "") for cell in row] for row in page.iter_rows()])
    xml = _xml(page, archive)
    if b"mergeCell" in xml or re.search(rb"hidden=.[1t]", xml) or _FORMULA.search(xml):
        _add_what_values_omit(sheet, xml, _awaits_calculation(archive))
    return sheet


def _awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """Programs that write formulas but cannot work them out ask Excel to do so on opening."""
    books = [name for name in archive.namelist() if name.endswith("workbook.xml")]
    return any(re.search(rb"fullCalcOnLoad=.[1t]", archive.read(name)) for name in books)


def _add_what_values_omit(sheet: Sheet, xml: bytes, awaits_calculation: bool) -> None:
    """openpyxl gives merges, hidden rows and formulas only by holding the whole workbook in memory, twice."""
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    results: dict[tuple[int, int], str | None] = {}  # of the formulas
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        space, brace, tag = element.tag.rpartition("}")
        if tag == "mergeCell":
            left, top, right, bottom = range_boundaries(element.attrib["ref"])
            sheet.merges.append(Merge(range(top - 1, bottom), range(left - 1, right)))
        elif tag == "row" and "spreadsheetml" in space:
            row, column = int(float(element.get("r", row + 2))) - 1, -1
            if element.get("hidden") in ("1", "true"):
                sheet.hidden_rows.add(row)
            for cell in element:
                column = coordinate_to_tuple(cell.get("r"))[1] - 1 if cell.get("r") else column + 1
                if cell.find(f"{space}{brace}f") is not None and cell.get("t") != "inlineStr":
                    result = cell.findtext(f"{space}{brace}v")
                    # Only a formula of text can come to nothing.
                    results[row, column] = result if result or cell.get("t") == "str" else None
            element.clear()
    # XlsxWriter and R's writexl store 0 in place of every result.
    are_placeholders = awaits_calculation and set(results.values()) <= {"0", "", None}
    for (row, column), result in results.items():
        if result is None or are_placeholders:
            sheet.rows[row][column] = UNCALCULATED


Kind = Literal["xlsx", "xls", "ods"]


def read_workbook(content: bytes, kind: Kind, name: str, sheet: str | None, role: str) -> Grid:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions that do not touch the values
            tabs = _tabs(content, kind, name)
            tab = _choose(tabs, name, sheet, role)
            read = tab.read()
    except InputError:
        raise
    except Exception as error:  # the readers have no one exception for a file that they cannot read
        raise InputError(
            f"{name} is damaged, or has a password, or is not a workbook. Save it as xlsx or CSV, with no password."
        ) from error
    grid = sheet_grid(read, name if sheet is None else f"{name}#{sheet}")
    if len(tabs) == 1 and not tab.is_hidden:
        return grid
    passed = [f"'{other.title}'" for other in tabs if other.is_hidden and other is not tab and sheet is None]
    note = f"{name}: read the {'hidden ' * tab.is_hidden}sheet '{tab.title}'"
    sequels = [
        f"'{other.title}'"
        for other in tabs
        if other.title.startswith(tab.title) and other is not tab and not other.is_hidden
    ]
    if sequels and sheet is None:
        warning = f"{name}: only the sheet '{tab.title}' is read. If {listing(sequels)} goes on with it, join them."
        grid = replace(grid, warnings=[warning, *grid.warnings])
    return replace(grid, notes=[note + (f", and not the hidden {listing(passed)}." if passed else "."), *grid.notes])


def _tabs(content: bytes, kind: Kind, name: str) -> list[Tab]:
    if kind == "xls":
        pass

        return xls_tabs(content)
    return xlsx_tabs(content) if kind == "xlsx" else ods_tabs(content, name)


def _choose(tabs: list[Tab], name: str, sheet: str | None, role: str) -> Tab:
    if sheet is None:
        tabs = [tab for tab in tabs if not tab.is_hidden] or tabs
    by_name = {tab.title.strip().casefold(): tab for tab in tabs}
    titles = [tab.title for tab in tabs]
    if (wanted := (sheet or role).strip().casefold()) in by_name:
        return by_name[wanted]
    if sheet is not None:
        raise InputError(f"{name} has no sheet '{sheet}' with anything in it. {suggest(sheet, titles)}")
    if not tabs:
        raise InputError(f"{name} is empty.")
    if len(tabs) > 1:
        raise InputError(f"{name} has the sheets {listing(titles)}. Choose one, as in '{name}#{titles[0]}'.")
    return tabs[0]


def xls_tabs(content: bytes) -> list[Tab]:
    book = xlrd.open_workbook(file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
    return [
        Tab(page.name, page.visibility != 0, partial(_read_of_xls, page))
        for page in book.sheets()
        if any(value != "" for row in range(page.nrows) for value in page.row_values(row))
    ]


def _read_of_xls(page: Any) -> Sheet:
    return Sheet(
        [[_text_of_xls(cell, page.book) for cell in row] for row in page.get_rows()],
        [Merge(range(top, bottom), range(left, right)) for top, bottom, left, right in page.merged_cells],
        {row for row, info in page.rowinfo_map.items() if info.hidden},
    )


def _text_of_xls(cell: Any, book: Any) -> str:
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code.get(cell.value, "#VALUE!")
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return cell_text(bool(cell.value))
    if cell.ctype == xlrd.XL_CELL_DATE:
        try:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
        except OverflowError:
            return "#VALUE!"  # as for xlsx
        return cell_text(moment.time() if 0 <= cell.value < 1 else moment)
    form = book.format_map.get(book.xf_list[cell.xf_index].format_key)
    return cell_text(cell.value, (form and form.format_str) or "")
