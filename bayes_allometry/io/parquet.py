"""Parquet tables: one file, or a folder of parts.

A folder's parts are read one by one, because a dataset of pyarrow's takes the first part's columns and types for all,
and reads a folder called plot=0104 as plot 104.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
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
    """A folder's Parquet files in the order of their paths, and a warning if it has other files."""
    parts, others = parquet_parts(folder)
    if not parts:
        raise InputError("folder-without-parquet", path=folder)
    if (folder / "_delta_log").exists() or (folder / ".hoodie").exists() or any(folder.glob("metadata/*.avro")):
        raise InputError("versioned-parquet-table", table=name)
    unread = [other.relative_to(folder).as_posix() for other in others]
    return parts, [Finding.of("files-not-parquet", table=name, files=unread)] if unread else []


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
