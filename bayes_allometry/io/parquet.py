"""Parquet: one file, or a folder of parts."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from ..findings import InputError, listing
from .files import parquet_parts
from .grid import Grid, typed_grid
from .text import check_unpacked_size, read_bytes

_BLANK_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def read_parquet(content: bytes, name: str) -> Grid:
    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        check_unpacked_size(name, len(content) * 50, 8 * file.metadata.num_rows * file.metadata.num_columns)
        cells = as_frame(file.read())
    except (pa.ArrowException, OSError) as error:
        raise damaged(name) from error
    return typed_grid(cells)


def as_frame(rows: pa.Table) -> pd.DataFrame:
    return rows.to_pandas(types_mapper=_exact_type)


def _exact_type(kind: pa.DataType) -> pd.api.extensions.ExtensionDtype | None:
    """Whole numbers with blanks, also in lists, would otherwise become floats, and long keys would lose digits."""
    if pa.types.is_integer(kind):
        return pd.arrays.IntegerArray(np.empty(0, kind.to_pandas_dtype()), np.empty(0, bool)).dtype
    return pd.ArrowDtype(kind) if pa.types.is_nested(kind) else None


def damaged(name: str) -> InputError:
    return InputError(f"{name} is a damaged or incomplete Parquet file. Copy it again.")


def files_of_folder(folder: Path, name: str) -> tuple[list[Path], list[str]]:
    """Its Parquet files in the order of their paths, and a warning of any others."""
    parts, others = parquet_parts(folder)
    if not parts:
        raise InputError(f"{folder} is a folder with no Parquet files. Give the table's own file.")
    if (folder / "_delta_log").exists() or (folder / ".hoodie").exists() or any(folder.glob("metadata/*.avro")):
        raise InputError(
            f"{name} is a Delta, Hudi or Iceberg table, whose files hold deleted rows too. Export it as Parquet."
        )
    left = listing(other.relative_to(folder).as_posix() for other in others)
    return parts, [f"{name}: only Parquet files are read, so not {left}."] if others else []


def folder_digest(digests: Mapping[str, str]) -> str:
    """From the digest of each file, by its path within the folder."""
    entries = (path.encode(errors="replace") + b"\0" + bytes.fromhex(digest) for path, digest in digests.items())
    return hashlib.sha256(b"".join(entries)).hexdigest()


def read_as_one(name: str, paths: Iterable[str]) -> str:
    return f"{name}: read {listing(paths, 3)} as one table."


def read_parquet_folder(folder: Path, name: str) -> tuple[Grid, str]:
    """The parts' rows in the order of their paths, and a digest of the parts and those paths."""
    parts, warnings = files_of_folder(folder, name)
    digests, frames = {}, {}
    for part in parts:
        path, content = part.relative_to(folder), read_bytes(part)
        digests[path.as_posix()] = hashlib.sha256(content).hexdigest()
        cells = read_parquet(content, f"{name}/{path.as_posix()}").cells
        added = {key: pd.Series(value, cells.index, dtype="str") for key, value in partitions(path).items()}
        frames[path.as_posix()] = cells.assign(**{key: column for key, column in added.items() if key not in cells})
    frames = {path: frame for path, frame in frames.items() if len(frame)} or frames
    (first, columns), *rest = ((file, set(frame.columns)) for file, frame in frames.items())
    for file, other in rest:
        if other != columns:
            raise InputError(
                f"{name}: {first} and {file} are not parts of one table, as only one of them has "
                f"{listing(sorted(map(repr, other ^ columns)))}. Give one file, or a folder of like parts."
            )
    grid = typed_grid(_stacked(list(frames.values())))
    return replace(grid, notes=[read_as_one(name, frames)], warnings=warnings), folder_digest(digests)


def _stacked(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Where parts differ in a column's type, pandas makes floats of its whole numbers. Long keys do not fit in one."""

    def is_too_long(cells: pd.Series) -> bool:
        return pd.api.types.is_integer_dtype(cells) and bool((cells.abs() > 2**53).any())

    first = parts[0].dtypes
    unlike = {key for part in parts for key, kind in part.dtypes.items() if kind != first.get(key)}
    exact = {key: object for key in unlike if any(is_too_long(part[key]) for part in parts)}
    return pd.concat([part.astype(exact) for part in parts], ignore_index=True)


def partitions(path: Path) -> dict[str, str | None]:
    """The columns that folders such as plot=0104 stand for. They are text, so that a name keeps its zeros."""
    pairs = (folder.split("=", 1) for folder in path.parts[:-1] if "=" in folder)
    return {unquote(key): None if value == _BLANK_PARTITION else unquote(value) for key, value in pairs}
