"""A table as CSV that is safe to open in a spreadsheet.

The text is what pandas would write. Arrow makes it, as pandas takes a Python call for each cell.
"""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute as pc

from ..labels import as_arrow, bytes_of, in_parts
from .files import Writer
from .grid import nested_as_text

_FORMULA = re.compile(r"(?!-$)(?![+-]?[\d.,]+([eE][+-]?\d+)?$)\s*[=+\-@]|[\t\r]")


def csv_writer(frame: pd.DataFrame) -> Writer:
    """Excel garbles accents unless a file starts with a byte order mark. Plain ASCII has no need of one."""

    def write(path: Path) -> None:
        flat = _binary_as_hex(nested_as_text(frame))
        with path.open("wb") as file:
            file.write(b"" if _is_ascii(flat) else codecs.BOM_UTF8)
            file.write(_lines([_cells(pd.Series([name], dtype=object)) for name in flat.columns]))
            for rows in in_parts(len(flat)):
                file.write(_lines([_cells(column) for _, column in flat.iloc[rows].items()]))

    return write


def _binary_as_hex(frame: pd.DataFrame) -> pd.DataFrame:
    """Such as GeoParquet's geometry. Bytes that are all UTF-8 are text, as some programs store it so."""
    flat = frame.copy(deep=False)
    for position, (_, cells) in enumerate(frame.items()):
        if pd.api.types.infer_dtype(cells) == "bytes":
            try:
                texts = cells.map(bytes.decode, na_action="ignore")
            except UnicodeDecodeError:
                texts = cells.map(bytes.hex, na_action="ignore")
            flat.isetitem(position, texts.array)
    return flat


def _is_ascii(frame: pd.DataFrame) -> bool:
    texts = (cells.drop_duplicates() for _, cells in frame.items() if not pd.api.types.is_numeric_dtype(cells))
    columns = (frame.columns.to_series(), *texts)
    return all(pc.all(pc.string_is_ascii(as_arrow(cells)), min_count=0).as_py() for cells in columns)


def _lines(columns: Sequence[pa.Array]) -> memoryview:
    if not columns:
        return memoryview(b"\n")
    blank = '""' if len(columns) == 1 else ""  # readers skip an empty line
    rows = pc.binary_join_element_wise(*columns, _text(","), null_handling="replace", null_replacement="")
    rows = pc.if_else(pc.equal(rows, ""), _text(blank), rows)
    content, bounds = bytes_of(pc.binary_join_element_wise(rows, _text(""), _text("\n")))
    return content[bounds[0] : bounds[-1]].data


def _cells(column: pd.Series) -> pa.Array:
    if column.dtype == np.float64:
        return _floats(column.to_numpy())
    texts = as_arrow(column)
    if pd.api.types.is_numeric_dtype(column):
        return texts
    # Few cells need a closer look, which is in Python.
    is_odd = pc.match_substring_regex(texts, '^[^0-9A-Za-z]|[,"\r\n]').fill_null(False)
    cells = column[np.asarray(is_odd)].tolist()
    return _replaced(texts, is_odd, [_quoted(_defused(cell)) for cell in cells])


def _floats(values: np.ndarray) -> pa.Array:
    """In the fewest digits that read back exactly."""
    texts = pa.array(values, from_pandas=True).cast(pa.large_string())
    # Arrow writes whole numbers with no point, and has its own rule for exponents.
    is_odd = (np.floor(values) == values) | (np.abs(values) < 1e-4) | (np.abs(values) >= 1e10)
    return _replaced(texts, pa.array(is_odd), [repr(value) for value in values[is_odd].tolist()])


def _defused(cell: object) -> str:
    """With an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else str(cell)


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if re.search('[,"\r\n]', text) else text


def _replaced(texts: pa.Array, where: pa.Array, others: list[str]) -> pa.Array:
    return pc.replace_with_mask(texts, where, pa.array(others, texts.type)) if others else texts


def _text(text: str) -> pa.Scalar:
    return pa.scalar(text, pa.large_string())
