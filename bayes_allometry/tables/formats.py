"""Telling a file's format, and reading workbooks and Parquet."""

import datetime
import io
import warnings
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from ..messages import InputError, listing, suggest
from .delimited import read_delimited
from .encoding import check_unpacked_size
from .grid import Grid, cells_from_rows, typed_grid


def read_grid(content: bytes, name: str, sheet: str | None, role: str) -> Grid:
    if content[:2] == b"PK":
        return _workbook(content, name, sheet, role)
    if sheet is not None:
        raise InputError(f"{name} is not an xlsx workbook, so it has no sheet '{sheet}'.")
    if content[:4] == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{name} is an old or password-protected Excel file. Save it as xlsx or CSV.")
    return _parquet(content, name) if content[:4] == b"PAR1" else read_delimited(content, name)


def _parquet(content: bytes, name: str) -> Grid:
    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        check_unpacked_size(name, len(content) * 50, 8 * file.metadata.num_rows * file.metadata.num_columns)
        # Whole numbers with blanks would otherwise become floats, and long keys would lose digits.
        cells = file.read().to_pandas(types_mapper={pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is a damaged or incomplete Parquet file. Copy it again.") from error
    return typed_grid(cells)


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
    return Grid(cells_from_rows(rows), notes=[f"{name}: read the sheet '{title}'."] if len(filled) > 1 else [])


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
    value = getattr(cell, "value", None)
    form = getattr(cell, "number_format", None) or ""
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, int) and set(form) == {"0"}:
        return str(value).zfill(len(form))  # a tag shown as 0104
    return (
        "" if value is None else np.format_float_positional(value, trim="-") if isinstance(value, float) else str(value)
    )
