"""A table's cells as a file of any format gives them, indexed by row number."""

import json
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa


@dataclass(frozen=True)
class Grid:
    cells: pd.DataFrame
    has_header: bool = False  # True if the columns are already named, and typed
    separator: str = ""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def typed_grid(cells: pd.DataFrame) -> Grid:
    named = [level for level in cells.index.names if level is not None and level not in cells.columns]
    cells = cells.reset_index(named) if named else cells
    return Grid(nested_as_text(cells).set_axis(pd.RangeIndex(1, len(cells) + 1)), has_header=True)


def top_rows(cells: pd.DataFrame, n: int) -> pd.DataFrame:
    """As text. pandas would first convert every label of the rows below."""
    texts = {key: column.cat.categories.take(column.cat.codes.to_numpy()) for key, column in cells[:n].items()}
    return pd.DataFrame(texts, dtype=str).set_axis(cells.index[:n])


def cells_from_rows(rows: list[list[str]]) -> pd.DataFrame:
    width = max(map(len, rows))
    padded = [row + [""] * (width - len(row)) for row in rows]
    return pd.DataFrame(padded, index=pd.RangeIndex(1, len(rows) + 1), dtype=str).astype("category")


def nested_as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Write lists and structs as JSON. As they are, they cannot be compared, counted or put in a cell."""

    def plain(value: object) -> object:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        return sorted(value, key=str) if isinstance(value, set) else str(value)

    def text(cell: object) -> object:
        if not isinstance(cell, list | tuple | dict | set | np.ndarray):
            return cell
        try:
            return json.dumps(cell, default=plain, ensure_ascii=False)
        except TypeError:  # a key that JSON does not allow
            return str(cell)

    flat = frame.copy(deep=False)
    for position, (_, cells) in enumerate(frame.items()):
        if isinstance(cells.dtype, pd.ArrowDtype):
            may_nest = pa.types.is_nested(cells.dtype.pyarrow_dtype)
        else:
            may_nest = cells.dtype == object and pd.api.types.infer_dtype(cells).startswith(("mixed", "unknown"))
        if may_nest:
            flat.isetitem(position, np.array([text(cell) for cell in cells], object))
    return flat
