"""From what a user gives as a table (a file, a folder or a DataFrame) to its cells.

A file's format is told from its bytes, whatever its name. It may be in a gzip or a zip.
"""

import gzip
import hashlib
import io
import lzma
import re
import zipfile
import zlib
from dataclasses import replace
from pathlib import PurePosixPath
from typing import TypeAlias

import pandas as pd

from ..findings import Finding, InputError
from .files import PathLike, check_unpacked_size, read_bytes, split_sheet
from .grid import Grid, Sheet, nested_as_text, typed_grid
from .parquet import StoredTable, read_parquet, read_parquet_folder
from .text import check_encoding, read_delimited
from .workbooks import read_workbook

TableLike: TypeAlias = PathLike | pd.DataFrame

# The first bytes of each format.
_GZIP = b"\x1f\x8b"
_ZIP = (b"PK\x03\x04", b"PK\x05\x06", b"PK\x07\x08")
_XLS = b"\xd0\xcf\x11\xe0"
_PARQUET = b"PAR1"

# The names of files in a zip.
_TABLE = re.compile(r"\.(csv|tsv|tab|txt|dat|xlsx|xlsm|xls|ods|parquet|pq)(\.gz)?$", re.IGNORECASE)
_WORKBOOK = re.compile(r"\.(xls.?|ods)$", re.IGNORECASE)
_PARQUET_PART = re.compile(r"(=.*/|(^|/)part).*\.parquet$")
_ABOUT = re.compile(r"read_?me|licen[cs]e|citation|manifest", re.IGNORECASE)
_LITTER = re.compile(r"(^|/)(__MACOSX/|\.[^./]|~\$)")  # of macOS, and Excel's lock files
_IN_DOWNLOADS = {"names": "REF_SPECIES"}  # the table that serves each role, in FIADB_REFERENCE.zip


def open_table(
    source: TableLike | StoredTable, role: str, encoding: str | None = None
) -> tuple[str, Grid | Sheet, str]:
    """A table's name in messages, its cells, and a digest of its content.

    The `role` names a DataFrame, and chooses among sheets or zipped files. `encoding` is for text that is not Unicode.
    """
    if encoding is not None:
        check_encoding(encoding)
    if isinstance(source, StoredTable):
        return source.name, source.header, source.digest
    if isinstance(source, pd.DataFrame):
        frame = nested_as_text(source)
        return f"the {role} table", typed_grid(frame), _frame_digest(frame)
    path, part = split_sheet(source)
    if path.is_dir():
        name = path.resolve().name
        return name, *read_parquet_folder(path, name)
    content = read_bytes(path)
    suffix = f"#{part}" if part else ""
    cells = _read_file(content, path.name, part, role, encoding)
    return path.name + suffix, cells, hashlib.sha256(content).hexdigest() + suffix


def _frame_digest(frame: pd.DataFrame) -> str:
    digest = hashlib.sha256()
    if frame.size:
        digest.update(pd.util.hash_pandas_object(frame, index=False).to_numpy().tobytes())
        digest.update(repr(list(frame)).encode())
    return digest.hexdigest()


def _read_file(
    content: bytes, name: str, part: str | None, role: str, encoding: str | None, is_zipped: bool = False
) -> Grid | Sheet:
    """The cells of a file of any format. `part` names a sheet of a workbook, or a file of a zip."""
    if content.startswith(_GZIP):
        content = _unpack_gzip(content, name)
    if content.startswith(_XLS):
        return read_workbook(content, "xls", name, part, role)
    if content.startswith(_ZIP):
        return _read_zip(content, name, part, role, encoding, is_zipped)
    if part is not None:
        raise InputError("not-a-workbook", table=name, sheet=part)
    if content.startswith(_PARQUET):
        return read_parquet(content, name)
    return read_delimited(content, name, encoding)


def _unpack_gzip(content: bytes, name: str) -> bytes:
    unpacked = io.BytesIO()
    try:
        with gzip.open(io.BytesIO(content)) as stream:
            while unpacked.write(stream.read(1 << 24)):
                check_unpacked_size(name, len(content), unpacked.tell())
    except (OSError, EOFError, zlib.error) as error:
        raise InputError("damaged-file", table=name, kind="gzip") from error
    return unpacked.getvalue()


def _read_zip(
    content: bytes, name: str, part: str | None, role: str, encoding: str | None, is_zipped: bool
) -> Grid | Sheet:
    """The cells of a zip, which is either a workbook or holds the table as one of its files."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
    except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
        raise InputError("damaged-file", table=name, kind="zip or workbook") from error
    is_xlsx = "[Content_Types].xml" in archive.namelist()
    if is_xlsx or "content.xml" in archive.namelist():
        check_unpacked_size(name, len(content), sum(member.file_size for member in archive.infolist()))
        return read_workbook(content, "xlsx" if is_xlsx else "ods", name, part, role)
    if is_zipped:
        raise InputError("zip-needs-unpacking", table=name, holds="zip")

    files = [each.filename for each in archive.infolist() if not each.is_dir() and not _LITTER.search(each.filename)]
    tables = [file for file in files if _TABLE.search(file) and not _ABOUT.match(PurePosixPath(file).name)] or files
    member, sheet = _choose_member(files, tables, name, part, role)
    check_unpacked_size(name, len(content), archive.getinfo(member).file_size)  # zipfile gives no more than that
    try:
        inner = archive.read(member)
    except RuntimeError as error:
        raise InputError("zip-needs-unpacking", table=name, holds="password") from error
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, ValueError) as error:
        raise InputError("damaged-file", table=name, kind="zip") from error
    cells = _read_file(inner, f"{name}#{member}", sheet, role, encoding, is_zipped=True)
    if len(tables) == 1:
        return cells
    return replace(cells, findings=(Finding.of("zipped-file-chosen", table=name, file=member), *cells.findings))


def _choose_member(
    files: list[str], tables: list[str], name: str, part: str | None, role: str
) -> tuple[str, str | None]:
    """The file of a zip to read, and what is left of `part` to name a sheet of it."""
    if not tables:
        raise InputError("empty-file", table=name)
    sheet = None
    if part is None:
        found = _named(role, tables, tables) or _named(_IN_DOWNLOADS.get(role, role), tables, tables) or tables
    else:
        found = _named(part, files, tables)
        if not found:
            member, _, sheet = part.partition("#")
            found = _named(member, files, tables) if sheet else []
        if not found and len(tables) == 1 and _WORKBOOK.search(tables[0]):
            return tables[0], part
    if not found:
        raise InputError("zipped-file-not-found", table=name, file=part, files=tables)
    if len(found) == 1:
        return found[0], sheet
    if all(map(_PARQUET_PART.search, found)):
        raise InputError("zip-needs-unpacking", table=name, holds="parquet")
    raise InputError("several-zipped-files", table=name, files=found)


def _named(wanted: str, files: list[str], tables: list[str]) -> list[str]:
    """The files with this whole path, or else with this file name, or else the tables with it before their ending."""
    if wanted in files:
        return [wanted]
    wanted = wanted.casefold()
    by_name = [file for file in files if wanted in (file.casefold(), PurePosixPath(file).name.casefold())]
    return by_name or [file for file in tables if _TABLE.sub("", PurePosixPath(file).name).casefold() == wanted]
