"""CSV and its kin, whatever their separator."""

import csv
import io
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from ..findings import InputError, count, listing, spelled
from ..labels import are_surely_distinct, as_index, coded
from ..tables.cells import looks_numeric
from .grid import Grid, cells_from_rows
from .text import EXAMPLES, sample, to_utf8

_SEPARATORS = ",;\t|"
_LINES_TO_SNIFF = 60


def read_delimited(content: bytes, name: str, encoding: str | None = None) -> Grid:
    remedy = f"state its encoding, like {EXAMPLES}"
    text, code_page = to_utf8(content, name, encoding, remedy)
    notes, warnings = [], []
    if code_page and encoding:
        notes.append(f"{name} was read as {code_page}, which gives {sample(text)}.")
    elif code_page:
        warnings.append(
            f"{name} is not UTF-8, so it was read as {code_page}, which gives {sample(text)}. If that looks wrong, "
            f"{spelled(remedy)}."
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
    if short:
        warnings.append(
            f"{name}: {count(len(short), 'row')} end early ({listing(short)}). Their last cells are taken as blank."
        )
    return Grid(cells, separator=separator, notes=notes, warnings=warnings)


def _as_frame(table: pa.Table) -> pd.DataFrame:
    columns = {name: _as_labels(table[name]) for name in table.column_names}
    return pd.DataFrame(columns, pd.RangeIndex(1, table.num_rows + 1), copy=False)


def _as_labels(column: pa.ChunkedArray) -> pd.Categorical:
    """Each block of the file has a dictionary of its own. To merge those of tags is slow, and finds nothing."""
    sizes = [len(block.dictionary) for block in column.chunks]
    if len(sizes) > 1 and 2 * sum(sizes) > len(column):
        texts = pa.concat_arrays([block.dictionary.cast(pa.large_string()) for block in column.chunks])
        if are_surely_distinct(texts):
            starts = np.cumsum([0, *sizes], dtype=np.int32)
            codes = [block.indices.to_numpy() + start for block, start in zip(column.chunks, starts, strict=False)]
            return coded(np.concatenate(codes), as_index(texts))
    merged = column.combine_chunks()
    return coded(merged.indices.to_numpy(), as_index(merged.dictionary))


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
    # R's write.table parts cells by spaces. Names have spaces too, so this needs every line to agree.
    if len(lines) > 1 and evidence(" ")[0] == len(lines) and evidence(" ")[2] >= 3:
        return " ", evidence(" ")[2]
    worded = [line for line in lines if not line.strip()[0].isdigit()]
    if not worded:
        return ";", 1
    widths = {separator: max(line.count(separator) for line in worded) + 1 for separator in _SEPARATORS}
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
    short = [i + 1 for i, row in enumerate(rows) if i > first and len(row) < used and any(map(str.strip, row))]
    return cells_from_rows(rows), short
