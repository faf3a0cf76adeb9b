"""From a file of any format to a grid of cells, indexed by row number."""

import csv
import datetime
import io
import warnings
import zipfile
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv
from pyarrow import parquet

from ..messages import InputError, count, listing, suggest
from .encoding import check_unpacked_size, to_utf8
from .labels import coded
from .numbers import looks_numeric

_SEPARATORS = ",;\t|"
_LINES_TO_SNIFF = 60


@dataclass(frozen=True)
class Grid:
    cells: pd.DataFrame
    has_header: bool = False  # True if the columns are already named, and typed
    separator: str = ""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def read_grid(content: bytes, name: str, sheet: str | None, role: str) -> Grid:
    if content[:2] == b"PK":
        return _workbook(content, name, sheet, role)
    if sheet is not None:
        raise InputError(f"{name} is not an xlsx workbook, so it has no sheet '{sheet}'.")
    if content[:4] == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{name} is an old or password-protected Excel file. Save it as xlsx or CSV.")
    return _parquet(content, name) if content[:4] == b"PAR1" else _delimited(content, name)


def _parquet(content: bytes, name: str) -> Grid:
    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        check_unpacked_size(name, len(content) * 50, 8 * file.metadata.num_rows * file.metadata.num_columns)
        # Whole numbers with blanks would otherwise become floats, and long keys would lose digits.
        cells = file.read().to_pandas(types_mapper={pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is a damaged or incomplete Parquet file. Copy it again.") from error
    return typed_grid(cells)


def typed_grid(cells: pd.DataFrame) -> Grid:
    named = [level for level in cells.index.names if level is not None and level not in cells.columns]
    cells = cells.reset_index(named) if named else cells
    return Grid(cells.set_axis(pd.RangeIndex(1, len(cells) + 1)), has_header=True)


def _workbook(content: bytes, name: str, sheet: str | None, role: str) -> Grid:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_unpacked_size(name, len(content), sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions that do not touch the values
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            for page in book.worksheets:
                page.reset_dimensions()  # some programs write a wrong size, which would cut rows off
            filled = {
                page.title: page for page in book.worksheets if any(c is not None for row in page.values for c in row)
            }
            title = _choose_sheet(list(filled), name, sheet, role)
            rows = [[_cell_text(cell) for cell in row] for row in filled[title].iter_rows()]
    except InputError:
        raise
    except Exception as error:  # openpyxl has no one exception for a file that it cannot read
        raise InputError(f"{name} is not an xlsx workbook, or is damaged. Save it as xlsx or CSV.") from error
    return Grid(_from_rows(rows), notes=[f"{name}: read the sheet '{title}'."] if len(filled) > 1 else [])


def _choose_sheet(titles: list[str], name: str, sheet: str | None, role: str) -> str:
    by_name = {title.strip().casefold(): title for title in titles}
    if (wanted := (sheet or role).casefold()) in by_name:
        return by_name[wanted]
    if sheet is not None:
        raise InputError(f"{name} has no sheet '{sheet}' with anything in it. {suggest(sheet, titles)}")
    if len(titles) != 1:
        raise InputError(
            f"{name} has the sheets {listing(titles)}. Choose one, as in '{name}#{titles[0]}'."
            if titles
            else f"{name} is empty."
        )
    return titles[0]


def _cell_text(cell: object) -> str:
    value, form = getattr(cell, "value", None), getattr(cell, "number_format", None) or ""
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, int) and set(form) == {"0"}:
        return str(value).zfill(len(form))  # a tag shown as 0104
    return (
        "" if value is None else np.format_float_positional(value, trim="-") if isinstance(value, float) else str(value)
    )


def _from_rows(rows: list[list[str]]) -> pd.DataFrame:
    width = max(map(len, rows))
    padded = [row + [""] * (width - len(row)) for row in rows]
    return pd.DataFrame(padded, index=pd.RangeIndex(1, len(rows) + 1), dtype=str).astype("category")


def _delimited(content: bytes, name: str) -> Grid:
    text, code_page = to_utf8(content, name)
    guessed = (
        [f"{name} is not UTF-8, so it was read as {code_page}. If names look wrong, save it as CSV UTF-8."]
        if code_page
        else []
    )
    if not text or text.isspace():
        raise InputError(f"{name} is empty.")
    separator, width = _sniff(text[:200_000].decode(errors="ignore").splitlines()[:_LINES_TO_SNIFF])
    short: list[int] = []
    names = [str(i) for i in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(text),
            arrow_csv.ReadOptions(column_names=names, block_size=1 << 22),
            arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=b'"' in text, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.dictionary(pa.int32(), pa.string()))),
        )
        cells = _as_frame(table)
        del table
        pa.default_memory_pool().release_unused()
    except pa.ArrowInvalid:
        cells, short = _ragged(text.decode(), separator, name)
    for _, column in cells.items() if b'"' in text else ():
        texts = column.cat.categories.astype(str)
        if (swallowing := texts[texts.str.contains("\n") & (texts.str.count(f"[{separator}]") >= width - 1)]).size:
            raise InputError(
                f"{name}, row {column.index[column == swallowing[0]][0]}: a quote mark is not closed, so it swallows "
                "later rows. Remove it."
            )
    cut = (
        [f"{name}: {count(len(short), 'row')} end early ({listing(short)}). Their last cells are taken as blank."]
        if short
        else []
    )
    return Grid(cells, separator=separator, warnings=[*guessed, *cut])


def _as_frame(table: pa.Table) -> pd.DataFrame:
    columns = {}
    for name in table.column_names:
        column = table[name].combine_chunks()
        columns[name] = coded(column.indices.to_numpy(), pd.Index(column.dictionary.to_pandas()))
    return pd.DataFrame(columns, pd.RangeIndex(1, table.num_rows + 1))


def _sniff(lines: list[str]) -> tuple[str, int]:
    """The separator that splits the most lines into one same number of cells, and that number."""
    lines = [line for line in lines if line.strip()]

    def evidence(separator: str) -> tuple[int, bool, int]:
        rows = [next(csv.reader([line[:100_000]], delimiter=separator)) for line in lines]
        width, n = max(Counter(map(len, rows)).items(), key=lambda item: (item[1], item[0]))
        # Decimal commas split every row of numbers evenly too, but never the header.
        widest_header = max(
            (len(row) for row in rows if not any(cell.strip()[:1].isdigit() for cell in row)), default=width
        )
        return (n if min(width, widest_header) > 1 else 0), separator != ",", max(width, widest_header)

    best = max(_SEPARATORS, key=evidence)
    if evidence(best)[0]:
        return best, evidence(best)[2]
    widths = (
        {
            separator: max(line.count(separator) for line in lines if not line.strip()[0].isdigit()) + 1
            for separator in _SEPARATORS
        }
        if any(not line.strip()[0].isdigit() for line in lines)
        else {";": 1}
    )
    best = max(widths, key=lambda separator: (widths[separator], separator == ";"))
    return best, widths[best]


def _ragged(text: str, separator: str, name: str) -> tuple[pd.DataFrame, list[int]]:
    """Rows of different lengths, as under a title. Also gives the rows among the data that end early."""
    rows: list[list[str]] = []
    try:
        rows.extend(csv.reader(io.StringIO(text), delimiter=separator, strict=True, skipinitialspace=True))
    except csv.Error:
        raise InputError(
            f"{name}, row {len(rows) + 1}: a quote mark is not closed, or is out of place. Remove it."
        ) from None
    worded = [row for row in rows[:_LINES_TO_SNIFF] if not any(looks_numeric(cell.strip()) for cell in row)]
    header = max(worded or rows[:_LINES_TO_SNIFF], key=lambda row: sum(bool(cell.strip()) for cell in row))
    first = rows.index(header)
    if long := [i + 1 for i, row in enumerate(rows) if i > first and any(cell.strip() for cell in row[len(header) :])]:
        raise InputError(
            f"{name}, row {listing(long)}: more cells than the header has. A '{separator}' inside a number or a name "
            "shifts the rest of its row. Remove it, or put the cell in quotes."
        )
    used = max((i + 1 for i, cell in enumerate(header) if cell.strip()), default=0)
    return _from_rows(rows), [
        i + 1 for i, row in enumerate(rows) if i > first and len(row) < used and any(map(str.strip, row))
    ]
