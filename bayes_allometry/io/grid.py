"""A table's cells as a file of any format gives them, before any column has a meaning."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ..findings import Finding

# A spreadsheet's formula with no stored result. It is kept as text, so that it stops only a run that uses its column.
UNCALCULATED = "#UNCALCULATED"
# #DIV/0!, #NAME? and the like in any language, and LibreOffice's own codes. #N/A is a blank.
SPREADSHEET_ERROR = r"#[^\s#]{3,14}[!?]|Err:\d{3}"


@dataclass(frozen=True)
class Grid:
    """The cells of one table, indexed by row number from 1.

    Unless it `has_header`, every column is categorical text, and titles and headers are among its rows.
    """

    cells: pd.DataFrame
    has_header: bool = False  # True if the columns are already named, and typed
    separator: str = ""  # of delimited text
    findings: tuple[Finding, ...] = ()  # on how it was read
    merged_rows: Sequence[int] = ()  # that are one cell of text across the table
    hidden_rows: Sequence[int] = ()
    short_rows: Sequence[int] = ()  # that have fewer cells than the header
    is_cut_short: bool = False  # whether the last line has no end
    sequels: "tuple[Sheet, ...]" = ()


class Merge(NamedTuple):
    """A block of merged cells, counted from 0. The first of them holds the value."""

    rows: range
    columns: range


@dataclass(frozen=True)
class Sheet:
    """A workbook's sheet, as it is laid out for the eye. Its rows are equally long, and are counted from 0."""

    name: str  # in messages
    rows: list[list[str]]
    merges: list[Merge]
    hidden_rows: set[int]
    findings: tuple[Finding, ...] = ()
    sequels: "tuple[Sheet, ...]" = ()  # other sheets in which its table may go on


class Percentage(str):
    """The text '47%' of a cell that stores 0.47. Its column's unit decides later which of the two is meant."""

    stored: str


def looks_numeric(text: str) -> bool:
    """Whether the text could be a number, with any decimal mark and thousands separator."""
    return re.fullmatch(r"[+-]?[\d., ']*\d[\d., ']*([eE][+-]?\d+)?", text) is not None


def typed_grid(cells: pd.DataFrame) -> Grid:
    """The grid of a DataFrame. The named levels of its index become columns."""
    named = [level for level in cells.index.names if level is not None and level not in cells.columns]
    if named:
        cells = cells.reset_index(named)
    return Grid(nested_as_text(cells).set_axis(pd.RangeIndex(1, len(cells) + 1)), has_header=True)


def cells_from_rows(rows: list[list[str]]) -> pd.DataFrame:
    """A grid's cells from rows of text, of which the shorter ones are filled with blanks."""
    width = max(map(len, rows))
    padded = [row + [""] * (width - len(row)) for row in rows]
    return pd.DataFrame(padded, index=pd.RangeIndex(1, len(rows) + 1), dtype=str).astype("category")


def top_rows(cells: pd.DataFrame, n: int) -> pd.DataFrame:
    """The first rows of a grid as plain text. pandas' own conversion would convert the labels of all rows."""
    texts = {key: column.cat.categories.take(column.cat.codes.to_numpy()) for key, column in cells[:n].items()}
    return pd.DataFrame(texts, dtype=str).set_axis(cells.index[:n])


def nested_as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its lists and structs as JSON. As they are, they cannot be compared, counted or put in a cell."""
    flat = frame.copy(deep=False)
    for position, (_, cells) in enumerate(frame.items()):
        if isinstance(cells.dtype, pd.ArrowDtype):
            may_nest = pa.types.is_nested(cells.dtype.pyarrow_dtype)
        else:
            may_nest = cells.dtype == object and pd.api.types.infer_dtype(cells).startswith(("mixed", "unknown"))
        if may_nest:
            flat.isetitem(position, np.array([_as_json(cell) for cell in cells], object))
    return flat


def _as_json(cell: object) -> object:
    def plain(value: object) -> object:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        return sorted(value, key=str) if isinstance(value, set) else str(value)

    if not isinstance(cell, list | tuple | dict | set | np.ndarray):
        return cell
    try:
        return json.dumps(cell, default=plain, ensure_ascii=False)
    except TypeError:  # a key that JSON does not allow
        return str(cell)
