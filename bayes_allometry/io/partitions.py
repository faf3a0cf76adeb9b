"""A Parquet table that stays on disk, and of which any machine that sees it can read some rows.

Rows are picked by their key: the cells of a few columns, joined as text. They keep their numbers in the whole table.
"""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute, parquet

from ..findings import InputError
from .grid import Grid, typed_grid
from .parquet import as_frame, damaged, files_of_folder, folder_digest, partitions, read_as_one

# Columns of a tally, under names that no header has.
FIRST, LAST, N = "\tfirst row", "\tlast row", "\trows"
_ROWS_AT_ONCE = 1 << 16


class OutOfSightError(Exception):
    """This machine cannot open the file."""


class OtherFileError(InputError):
    """This machine has other bytes under the file's path."""


@dataclass(frozen=True)
class _File:
    path: Path
    digest: str
    partitions: dict[str, str | None]  # the columns that its folders stand for


@dataclass(frozen=True)
class RowGroup:
    file: _File
    position: int  # in its file
    first: int  # the numbers of its rows in the table, from 1
    last: int


@dataclass(frozen=True)
class StoredTable:
    name: str
    digest: str  # as if it were read whole
    header: Grid  # with no rows
    row_groups: list[RowGroup]
    is_uniform: bool  # whether all its files store the same columns, of the same types

    @property
    def n_rows(self) -> int:
        return self.row_groups[-1].last if self.row_groups else 0


def open_stored(path: Path) -> StoredTable | None:
    """None if it is not Parquet."""
    path, is_folder = path.absolute(), path.is_dir()
    name = path.resolve().name if is_folder else path.name
    if not is_folder and not _is_parquet(path):
        return None
    paths, warnings = files_of_folder(path, name) if is_folder else ([path], [])
    digests: dict[str, str] = {}
    groups: list[RowGroup] = []
    headers, layouts = {}, []
    for own in paths:
        within = own.relative_to(path)
        try:
            digests[within.as_posix()] = digest = _digest(own)
            with parquet.ParquetFile(own) as opened:
                schema, metadata = opened.schema_arrow, opened.metadata
        except (pa.ArrowException, OSError) as error:
            raise damaged(f"{name}/{within.as_posix()}" if is_folder else name) from error
        file = _File(own, digest, {key: value for key, value in partitions(within).items() if key not in schema.names})
        for i in range(metadata.num_row_groups):
            if n_rows := metadata.row_group(i).num_rows:
                first = groups[-1].last + 1 if groups else 1
                groups.append(RowGroup(file, i, first, first + n_rows - 1))
        if metadata.num_rows:
            headers[within.as_posix()] = _with_partitions(schema.empty_table(), file)
            layouts.append(_layout(headers[within.as_posix()].schema))
    header = typed_grid(as_frame(next(iter(headers.values()))) if headers else pd.DataFrame())
    is_uniform = all(layout is not None and layout == layouts[0] for layout in layouts)
    if not is_folder:
        return StoredTable(name, digest, header, groups, is_uniform)
    header = replace(header, notes=[read_as_one(name, headers)], warnings=warnings)
    return StoredTable(name, folder_digest(digests), header, groups, is_uniform)


def _is_parquet(path: Path) -> bool:
    try:
        with path.open("rb") as stream:
            return stream.read(4) == b"PAR1"
    except OSError:
        return False  # the ordinary reader says what is wrong


def _layout(schema: pa.Schema) -> dict[str, pa.DataType] | None:
    """Each column's type. None if some column has no name of its own, or is a range that pandas did not store."""
    indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    if len(set(schema.names)) < len(schema) or any(isinstance(index, dict) and index["name"] for index in indexes):
        return None
    return {field.name: _plain_type(field.type) for field in schema}


def _plain_type(kind: pa.DataType) -> pa.DataType:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return pa.string() if pa.types.is_large_string(kind) else kind


def _digest(path: Path) -> str:
    status = path.stat()
    return _digest_of(path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@cache
def _digest_of(path: Path, *status: int) -> str:
    """A worker comes back to a file for each of its parts, and hashes it again only if it has changed."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _with_partitions(rows: pa.Table, file: _File) -> pa.Table:
    for key, value in file.partitions.items():
        rows = rows.append_column(key, pa.repeat(pa.scalar(value, pa.string()), len(rows)))
    return rows


def _batches(group: RowGroup, columns: Sequence[str] | None = None) -> Iterator[tuple[np.ndarray, pa.Table]]:
    """A few rows at a time, after their numbers. A row group may be the whole table."""
    file, first = group.file, group.first
    try:
        digest = _digest(file.path)
    except OSError as error:
        raise OutOfSightError(str(file.path)) from error
    if digest != file.digest:
        raise OtherFileError(
            f"A worker has another file at {file.path} than this machine had when the run began. Give every machine "
            "the same file, and leave it as it is during a run."
        )
    stored = None if columns is None else [column for column in columns if column not in file.partitions]
    try:
        with parquet.ParquetFile(file.path, buffer_size=1 << 20, pre_buffer=False) as opened:
            for batch in opened.iter_batches(_ROWS_AT_ONCE, [group.position], stored, use_threads=False):
                yield np.arange(first, first + len(batch)), _with_partitions(pa.Table.from_batches([batch]), file)
                first += len(batch)
    except (pa.ArrowException, OSError) as error:
        raise damaged(file.path.name) from error


def _joined_cells(rows: pa.Table, columns: Sequence[str]) -> pa.ChunkedArray:
    texts = [rows[column].cast(pa.string()).fill_null("\0") for column in columns]
    return compute.binary_join_element_wise(*texts, "\x1f")


def tally(columns: Sequence[str], groups: Iterable[RowGroup]) -> pa.Table:
    """The distinct cells of these columns, each with its FIRST and LAST row and its N rows."""

    def of_batch(numbers: np.ndarray, rows: pa.Table) -> pa.Table:
        cells = {column: rows[column].cast(_plain_type(rows[column].type)) for column in columns}
        return pa.table({**cells, FIRST: numbers, LAST: numbers, N: np.ones(len(numbers), int)})

    return added_up(columns, (of_batch(*batch) for group in groups for batch in _batches(group, columns)))


def added_up(columns: Sequence[str], tallies: Iterable[pa.Table]) -> pa.Table:
    """Those of successive rows as one, in the order of the first rows."""

    def merged(held: list[pa.Table]) -> pa.Table:
        rows = pa.concat_tables(held)
        codes = _joined_cells(rows, columns).combine_chunks().dictionary_encode().indices.to_numpy()
        first = np.unique(codes, return_index=True)[1]
        last = np.zeros(len(first), int)
        np.maximum.at(last, codes, rows[LAST].to_numpy())
        n = np.bincount(codes, rows[N].to_numpy()).astype(int)
        return pa.table({**{key: rows[key].take(first) for key in (*columns, FIRST)}, LAST: last, N: n})

    held: list[pa.Table] = []
    for each in tallies:
        held.append(each)
        if sum(map(len, held)) > 2 * len(held[0]):  # so memory follows the distinct cells, and not the rows
            held = [merged(held)]
    return merged(held)


def read_rows(table: StoredTable, columns: Sequence[str], wanted: pa.Table) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows that are in a tally of these columns, by their numbers, and each one's position in that tally."""
    keys = _joined_cells(wanted, columns).combine_chunks()
    first, last = wanted[FIRST].to_numpy(), wanted[LAST].to_numpy()
    frames, numbers, positions = [], [], []
    for group in table.row_groups:
        if not (is_here := (first <= group.last) & (last >= group.first)).any():
            continue
        start, end, kept = first[is_here].min(), last[is_here].max(), []
        for own, rows in _batches(group):
            if own[-1] >= start:
                position = compute.index_in(_joined_cells(rows, columns), keys).fill_null(-1).to_numpy()
                kept.append(rows.filter(position >= 0))
                numbers.append(own[position >= 0])
                positions.append(position[position >= 0])
            if own[-1] >= end:
                break
        if sum(map(len, kept)):
            frames.append(typed_grid(as_frame(pa.concat_tables(kept))).cells)
    cells = pd.concat(frames)[table.header.cells.columns].set_axis(np.concatenate(numbers))
    if len(cells) != wanted[N].to_numpy().sum():
        raise OtherFileError(f"{table.name} changed during the run. Run it again.")
    return cells, np.concatenate(positions)
