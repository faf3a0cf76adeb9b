"""Finding the header among titles and rows of units."""

import re

import numpy as np
import pandas as pd

from ..io.grid import top_rows
from .cells import looks_numeric
from .table import column_key
from .units import BY_SUFFIX
from .vocabulary import meaning_of

_ROWS_TO_SEARCH = 40


def split_header(cells: pd.DataFrame) -> tuple[list[str], list[str], pd.DataFrame, list[int]]:
    """Each column's header and unit suffix (if a row of units gives one), the data, and the rows above the header."""
    top = top_rows(cells, _ROWS_TO_SEARCH).map(str.strip)
    filled = (top != "").sum(axis=1).to_numpy()
    wide = filled >= max(filled.max() / 2, min(filled.max(), 2))
    numeric = top.map(looks_numeric).any(axis=1).to_numpy()
    # The header is the fullest row of words, known ones above all, above the first full row with a number.
    later = np.cumsum(wide & ~numeric) > 0
    first_data = np.argmax(np.append(wide & numeric & later, True))
    names = [
        sum(1 + 2 * (meaning_of(column_key(cell)) is not None) for cell in set(row) if cell and not _unit_in(cell))
        * (i < first_data and not numeric[i])
        for i, row in enumerate(top.to_numpy())
    ]
    header = names.index(max(names)) if max(names) else int(np.argmax(wide))
    units = [""] * cells.shape[1]
    start = header + 1
    above = np.flatnonzero(filled[:header]).tolist()
    for row in (header + 1, header - 1):
        if 0 <= row < len(top) and not numeric[row]:
            found = [_unit_in(cell) for cell in top.iloc[row]]
            if any(found) and sum(map(bool, found)) >= sum(cell not in ("", "-") for cell in top.iloc[row]) / 2:
                units = found
                start = max(start, row + 1)
                above = [i for i in above if i != row]
                break
    return top.iloc[header].tolist(), units, cells[start:], [int(top.index[i]) for i in above]


def _unit_in(cell: str) -> str:
    """'(kg)' and 'kg dry weight' give 'kg'. 'kg/m2' and 'm.tot' give nothing."""
    key = column_key(re.sub(r"(?<=\S)\s*\(.*|\s+(dry|fresh|oven)\b.*", "", cell))
    return key if key in BY_SUFFIX else ""
