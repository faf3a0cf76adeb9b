"""The one reader of users' tables."""

import csv
import gzip
import hashlib
import io
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..files import PathLike
from ..messages import InputError, listing, suggest
from .table import Table, column_key

Source: TypeAlias = PathLike | pd.DataFrame


def read_tables(sources: Mapping[str, Source], renames: Mapping[str, str] | None = None) -> dict[str, Table]:
    """Read the tables of one run, keyed by their roles, which also name those given as DataFrames.

    `renames` maps ``OLD`` or ``TABLE:OLD`` to a new column name. Each must fit at least one table.
    """
    raw = {role: _read(source, role) for role, source in sources.items()}
    unused = dict(renames or {})
    tables = {}
    for role, table in raw.items():
        headers = [str(header) for header in table.frame.columns]
        keys = [column_key(header) or f"column_{i + 1}" for i, header in enumerate(headers)]
        renamed = list(keys)
        for old, new in (renames or {}).items():
            column = for_table(old, role, table)
            if column is not None and column_key(column) in keys:
                renamed[keys.index(column_key(column))] = column_key(new)
                unused.pop(old, None)
        _check_distinct(table.name, renamed, headers)
        frame = table.frame.set_axis(renamed, axis=1)
        tables[role] = Table(table.name, frame, dict(zip(renamed, headers, strict=True)), table.digest, table.decimal)
    for old in unused:
        known = [header for table in tables.values() for header in table.headers.values()]
        raise InputError(f"--map names the column '{old}', which no table has. {suggest(old, known)}")
    return tables


def for_table(option: str, role: str, table: Table) -> str | None:
    """What an option of the form ``[TABLE:]TEXT`` says to this table, or None if it is for another."""
    prefix, colon, text = option.partition(":")
    if not colon or any(mark in prefix for mark in "'\"=<>"):
        return option
    names = {role, table.name, table.name.split(".")[0]}
    return text.strip() if Path(prefix.strip()).name in names else None


def _check_distinct(name: str, keys: Sequence[str], headers: Sequence[str]) -> None:
    for key in keys:
        if keys.count(key) > 1:
            twins = [f"'{header}'" for other, header in zip(keys, headers, strict=True) if other == key]
            raise InputError(f"{name}: the columns {listing(twins)} would both be '{key}'. Rename one.")


def _read(source: Source, role: str) -> Table:
    if isinstance(source, pd.DataFrame):
        digest = hashlib.sha256(pd.util.hash_pandas_object(source, index=False).to_numpy().tobytes())
        frame = source.set_axis(pd.RangeIndex(1, len(source) + 1))
        return Table(f"the {role} table", frame, digest=digest.hexdigest())
    path = Path(source)
    try:
        content = path.read_bytes()
        digest = hashlib.sha256(content)
        if content[:2] == b"\x1f\x8b":
            content = gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {reason}. Check the file and its path.") from error
    frame, decimal = _parse(_decode(content, path.name), path.name)
    return Table(path.name, frame, digest=digest.hexdigest(), decimal=decimal)


def _decode(content: bytes, name: str) -> str:
    try:
        return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise InputError(f"{name} is not UTF-8 or UTF-16 text. Save it as CSV UTF-8.") from error


def _parse(text: str, name: str) -> tuple[pd.DataFrame, str]:
    first_line = text[:100_000].lstrip().partition("\n")[0]
    separator = max(",;\t", key=first_line.count)
    try:
        cells = pd.read_csv(
            io.StringIO(text, newline=None),
            sep=separator,
            header=None,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
        )
    except (pd.errors.ParserError, pd.errors.EmptyDataError, csv.Error) as error:
        detail = str(error).rpartition("error: ")[2].strip()
        raise InputError(f"{name} is not a table with its header on the first line ({detail}).") from error
    cells.index += 1
    frame = cells.iloc[1:].set_axis(cells.iloc[0].tolist(), axis=1)
    frame = frame[np.any([(column != "").to_numpy() for _, column in frame.items()], axis=0)]
    commas = separator != "," and any(column.str.fullmatch(r"-?\d+,\d+").any() for _, column in frame.items())
    return frame, "," if commas else "."
