"""Parquet tables: one file, or a folder of parts.

A folder's parts are read one by one, because a dataset of pyarrow's takes the first part's columns and types for all,
and reads a folder called plot=0104 as plot 104.

A `StoredTable` stays on disk, and any machine that sees it can read some of its rows. They keep their numbers in the
whole table, and are picked by their key, which is a hash of a few columns' cells.
"""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from ..findings import Finding, InputError
from .files import check_unpacked_size, parquet_parts, read_bytes
from .grid import Grid, typed_grid

_BLANK_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_USUAL_COMPRESSION = 50  # Parquet packs a column of equal cells into almost nothing, so it is allowed this much more


def read_parquet(content: bytes, name: str) -> Grid:
    """The typed cells of one Parquet file."""
    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        n_cells = file.metadata.num_rows * file.metadata.num_columns
        check_unpacked_size(name, len(content) * _USUAL_COMPRESSION, 8 * n_cells)
        return typed_grid(as_frame(file.read()))
    except (pa.ArrowException, OSError) as error:
        raise InputError("damaged-file", table=name, kind="Parquet") from error


def read_parquet_folder(folder: Path, name: str) -> tuple[Grid, str]:
    """The rows of a folder's parts in the order of their paths, and a digest of the parts and those paths."""
    parts, findings = files_of_folder(folder, name)
    digests = {}
    frames = {}
    for part in parts:
        path = part.relative_to(folder)
        content = read_bytes(part)
        digests[path.as_posix()] = hashlib.sha256(content).hexdigest()
        cells = read_parquet(content, f"{name}/{path.as_posix()}").cells
        added = {key: pd.Series(value, cells.index, dtype="str") for key, value in partitions(path).items()}
        frames[path.as_posix()] = cells.assign(**{key: column for key, column in added.items() if key not in cells})
    frames = {file: frame for file, frame in frames.items() if len(frame)} or frames

    first = next(iter(frames))
    for file, frame in frames.items():
        unshared = set(frame.columns) ^ set(frames[first].columns)
        if unshared:
            raise InputError("parquet-parts-differ", table=name, columns=unshared, files=[first, file])
    grid = typed_grid(_stacked(list(frames.values())))
    joined = Finding.of("parquet-parts-joined", table=name, files=list(frames))
    return replace(grid, findings=(joined, *findings)), folder_digest(digests)


def as_frame(rows: pa.Table) -> pd.DataFrame:
    """Arrow's rows in pandas. Whole numbers stay whole beside blanks and in lists, so long keys keep their digits."""

    def exact_type(kind: pa.DataType) -> pd.api.extensions.ExtensionDtype | None:
        if pa.types.is_integer(kind):
            return pd.arrays.IntegerArray(np.empty(0, kind.to_pandas_dtype()), np.empty(0, bool)).dtype
        return pd.ArrowDtype(kind) if pa.types.is_nested(kind) else None

    return rows.to_pandas(types_mapper=exact_type)


def files_of_folder(folder: Path, name: str) -> tuple[list[Path], list[Finding]]:
    """A folder's Parquet files in the order of their paths, and a finding if it has other files."""
    parts, others = parquet_parts(folder)
    if not parts:
        raise InputError("folder-without-parquet", path=folder)
    if (folder / "_delta_log").exists() or (folder / ".hoodie").exists() or any(folder.glob("metadata/*.avro")):
        raise InputError("versioned-parquet-table", table=name)
    unread = [other.relative_to(folder).as_posix() for other in others]
    may_hold_rows = any(file.lower().endswith((".csv", ".tsv", ".gz", ".xlsx", ".xls", ".ods")) for file in unread)
    finding = Finding.of("files-not-parquet", level="question" if may_hold_rows else "note", table=name, files=unread)
    return parts, [finding] if unread else []


def folder_digest(digests: Mapping[str, str]) -> str:
    """One digest for a folder, from the digest of each file by its path within the folder."""
    entries = (path.encode(errors="replace") + b"\0" + bytes.fromhex(digest) for path, digest in digests.items())
    return hashlib.sha256(b"".join(entries)).hexdigest()


def partitions(path: Path) -> dict[str, str | None]:
    """The columns that folders such as plot=0104 stand for. They are text, so that a name keeps its zeros."""
    pairs = (folder.split("=", 1) for folder in path.parts[:-1] if "=" in folder)
    return {unquote(key): None if value == _BLANK_PARTITION else unquote(value) for key, value in pairs}


def _stacked(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """The parts as one. Where they differ in a column's type pandas makes floats, in which long keys do not fit."""

    def is_too_long(cells: pd.Series) -> bool:
        return pd.api.types.is_integer_dtype(cells) and bool((cells.abs() > 2**53).any())

    first = parts[0].dtypes
    unlike = {key for part in parts for key, kind in part.dtypes.items() if kind != first.get(key)}
    exact = {key: object for key in unlike if any(is_too_long(part[key]) for part in parts)}
    return pd.concat([part.astype(exact) for part in parts], ignore_index=True)


_ROWS_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class RowGroup:
    """One of Parquet's row groups, which is the least that can be read by itself."""

    path: Path
    digest: str  # of its file
    path_columns: dict[str, str | None]  # the columns that its file's folders stand for
    position: int  # in its file
    first: int  # the numbers of its rows in the table, from 1
    last: int


@dataclass(frozen=True)
class StoredTable:
    """What is known of a Parquet file, or of a folder of them, without reading a row."""

    name: str
    digest: str  # as if it were read whole
    header: Grid  # with no rows
    row_groups: list[RowGroup]

    @property
    def n_rows(self) -> int:
        """The number of rows in all its files."""
        return self.row_groups[-1].last


def open_stored(path: Path) -> StoredTable | None:
    """The table at this path, if it is Parquet, has rows, and stores each column by name and in one type throughout."""
    path, is_folder = path.absolute(), path.is_dir()
    name = path.resolve().name if is_folder else path.name
    files, findings = files_of_folder(path, name) if is_folder else ([path], [])
    digests: dict[str, str] = {}
    groups: list[RowGroup] = []
    headers = []
    for file in files:
        try:
            schema, metadata = parquet.read_schema(file), parquet.read_metadata(file)
        except (pa.ArrowException, OSError):
            return None  # the ordinary reader says what is wrong
        within = file.relative_to(path)
        digests[within.as_posix()] = digest = _digest(file)
        path_columns = {key: value for key, value in partitions(within).items() if key not in schema.names}
        for position in range(metadata.num_row_groups):
            first = groups[-1].last + 1 if groups else 1
            last = first + metadata.row_group(position).num_rows - 1
            if last >= first:
                groups.append(RowGroup(file, digest, path_columns, position, first, last))
        if metadata.num_rows:
            headers.append(_with_path_columns(schema.empty_table(), path_columns))
    types = [_column_types(header.schema) for header in headers]
    if not groups or any(own is None or own != types[0] for own in types):
        return None
    header = typed_grid(as_frame(headers[0]))
    if not is_folder:
        return StoredTable(name, digest, header, groups)
    joined = Finding.of("parquet-parts-joined", table=name, files=list(digests))
    return StoredTable(name, folder_digest(digests), replace(header, findings=(joined, *findings)), groups)


def read_batches(groups: Iterable[RowGroup]) -> Iterator[pd.DataFrame]:
    """The rows of these groups, a few at a time and indexed by their numbers. A row group may be the whole table."""
    for group in groups:
        first = group.first
        try:
            if _digest(group.path) != group.digest:
                raise InputError("worker-has-other-file", path=group.path)
            with parquet.ParquetFile(group.path, buffer_size=1 << 20, pre_buffer=False) as opened:
                for batch in opened.iter_batches(_ROWS_AT_ONCE, [group.position], use_threads=False):
                    rows = _with_path_columns(pa.Table.from_batches([batch]), group.path_columns)
                    yield typed_grid(as_frame(rows)).cells.set_axis(pd.RangeIndex(first, first + len(batch)))
                    first += len(batch)
        except pa.ArrowException as error:
            raise InputError("damaged-file", table=group.path.name, kind="Parquet") from error
        except OSError as error:
            raise InputError("worker-cannot-open-file", path=group.path) from error


def row_keys(rows: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    """Each row's key."""
    return pd.util.hash_pandas_object(rows[list(columns)], index=False).to_numpy()


def read_keyed_rows(table: StoredTable, columns: Sequence[str], wanted: pd.DataFrame) -> pd.DataFrame:
    """The rows that have the keys in the index of `wanted`, which lists each key's `first` and `last` row."""
    first, last, kept = wanted["first"].to_numpy(), wanted["last"].to_numpy(), []
    for group in table.row_groups:
        is_here = (first <= group.last) & (last >= group.first)
        for rows in read_batches([group]) if is_here.any() else ():
            if rows.index[-1] >= first[is_here].min():
                kept.append(rows[wanted.index.get_indexer(pd.Index(row_keys(rows, columns))) >= 0])
            if rows.index[-1] >= last[is_here].max():
                break
    return pd.concat(kept)[table.header.cells.columns]


def _column_types(schema: pa.Schema) -> dict[str, pa.DataType] | None:
    """Each column's type, or None if one has no name of its own or is an index that pandas did not store."""
    indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    if len(set(schema.names)) < len(schema) or any(isinstance(index, dict) and index["name"] for index in indexes):
        return None
    types = {
        field.name: field.type.value_type if pa.types.is_dictionary(field.type) else field.type for field in schema
    }
    return {name: pa.string() if pa.types.is_large_string(kind) else kind for name, kind in types.items()}


def _with_path_columns(rows: pa.Table, columns: dict[str, str | None]) -> pa.Table:
    for key, value in columns.items():
        rows = rows.append_column(key, pa.repeat(pa.scalar(value, pa.string()), len(rows)))
    return rows


def _digest(path: Path) -> str:
    status = path.stat()
    return _digest_of(path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@cache
def _digest_of(path: Path, *status: int) -> str:
    """A worker comes back to a file for each of its partitions, and hashes it again only if it has changed."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
