"""From what a user gives as a table (a file, a folder or a DataFrame) to its cells.

Zip files, which may be workbooks or may hold tables.

Telling a file's format from its bytes, whatever its name.
"""

import hashlib
import io
import lzma
import re
import zipfile
import zlib
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Literal, NamedTuple, TypeAlias

import pandas as pd

from ..findings import InputError, listing, suggest
from .delimited import read_delimited
from .files import PathLike, split_sheet
from .grid import Grid, nested_as_text, typed_grid
from .parquet import read_parquet, read_parquet_folder
from .partitions import StoredTable
from .text import check_encoding, check_unpacked_size, read_bytes, unpack
from .workbooks import read_workbook

_TABLE = re.compile(r"\.(csv|tsv|tab|txt|dat|xlsx|xlsm|xls|ods|parquet|pq)(\.gz)?$", re.IGNORECASE)
_ABOUT = re.compile(r"read_?me|licen[cs]e|citation|manifest", re.IGNORECASE)
_LITTER = re.compile(r"(^|/)(__MACOSX/|\.[^./]|~\$)")  # of macOS, and Excel's lock files
_IN_DOWNLOADS = {"names": "REF_SPECIES"}  # the table that serves each role, in FIADB_REFERENCE.zip


def open_zip(content: bytes, name: str) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(io.BytesIO(content))
    except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
        raise InputError(f"{name} is damaged or incomplete. Copy it again, or save it as xlsx or CSV.") from error


def workbook_kind(archive: zipfile.ZipFile) -> Literal["xlsx", "ods"] | None:
    names = archive.namelist()
    return "xlsx" if "[Content_Types].xml" in names else "ods" if "content.xml" in names else None


def choose_member(archive: zipfile.ZipFile, name: str, part: str | None, role: str) -> tuple[str, str | None, bool]:
    """The file to read, what is left of `part` to name a sheet of it, and whether there were other tables."""
    files = [i.filename for i in archive.infolist() if not i.is_dir() and not _LITTER.search(i.filename)]
    tables = [file for file in files if _TABLE.search(file) and not _ABOUT.match(PurePosixPath(file).name)] or files
    if not tables:
        raise InputError(f"{name} is empty.")
    if part is None:
        found, sheet = _named(tables, role) or _named(tables, _IN_DOWNLOADS.get(role, role)) or tables, None
    elif found := _named(files, part, tables):
        sheet = None
    else:
        member, _, sheet = part.partition("#")
        if not (sheet and (found := _named(files, member, tables))):
            if len(tables) > 1 or not re.search(r"\.(xls.?|ods)$", tables[0], re.IGNORECASE):
                raise InputError(f"{name} holds no file '{part}'. {suggest(part, tables)}")
            found, sheet = tables, part
    if len(found) == 1:
        return found[0], sheet, len(tables) > 1
    if all(re.search(r"(=.*/|(^|/)part).*\.parquet$", file) for file in found):
        raise InputError(f"{name} holds a Parquet table in {len(found)} parts. Unpack it, and give its folder.")
    raise InputError(f"{name} holds the files {listing(found)}. Choose one, as in '{name}#{found[0]}'.")


def _named(files: list[str], wanted: str, tables: list[str] | None = None) -> list[str]:
    """By whole path, or else by file name, or else by that of a table without its ending."""
    if wanted in files:
        return [wanted]
    wanted = wanted.casefold()
    return [file for file in files if wanted in (file.casefold(), PurePosixPath(file).name.casefold())] or [
        file for file in tables or files if _TABLE.sub("", PurePosixPath(file).name).casefold() == wanted
    ]


def read_member(archive: zipfile.ZipFile, member: str, name: str, packed: int) -> bytes:
    # zipfile gives no more bytes than the size that is stated.
    check_unpacked_size(name, packed, archive.getinfo(member).file_size)
    try:
        return archive.read(member)
    except RuntimeError as error:
        raise InputError(f"{name} has a password, or an unusual compression. Unpack it yourself.") from error
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, ValueError) as error:
        raise InputError(f"{name} is damaged or incomplete. Copy it again.") from error


_ZIP = (b"PK\x03\x04", b"PK\x05\x06", b"PK\x07\x08")
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


def read_grid(
    content: bytes, name: str, part: str | None, role: str, encoding: str | None = None, is_zipped: bool = False
) -> Grid:
    """`part` names a sheet of a workbook, or a file of a zip."""
    content = unpack(content, name)
    if content.startswith(_ZIP):
        archive = open_zip(content, name)
        if kind := workbook_kind(archive):
            check_unpacked_size(name, len(content), sum(member.file_size for member in archive.infolist()))
            return read_workbook(content, kind, name, part, role)
        if is_zipped:
            raise InputError(f"{name} is a zip within a zip. Unpack it yourself.")
        member, sheet, has_others = choose_member(archive, name, part, role)
        inner = read_member(archive, member, name, len(content))
        grid = read_grid(inner, f"{name}#{member}", sheet, role, encoding, is_zipped=True)
        return replace(grid, notes=[f"{name}: read the file '{member}'.", *grid.notes]) if has_others else grid
    if content.startswith(_OLD_OFFICE):
        return read_workbook(content, "xls", name, part, role)
    if part is not None:
        raise InputError(f"{name} is not a workbook or a zip, so it has no sheet '{part}'.")
    return read_parquet(content, name) if content[:4] == b"PAR1" else read_delimited(content, name, encoding)


TableLike: TypeAlias = PathLike | pd.DataFrame


class Source(NamedTuple):
    name: str  # in messages
    grid: Grid
    digest: str


def read_source(source: TableLike | StoredTable, role: str, encoding: str | None = None) -> Source:
    """`role` names a DataFrame, and chooses among sheets or zipped files. `encoding` is for text that is not UTF."""
    if encoding is not None:
        check_encoding(encoding)
    if isinstance(source, StoredTable):
        return Source(source.name, source.header, source.digest)
    if isinstance(source, pd.DataFrame):
        frame = nested_as_text(source)
        content = (
            pd.util.hash_pandas_object(frame, index=False).to_numpy().tobytes() + repr(list(frame)).encode()
            if frame.size
            else b""
        )
        return Source(f"the {role} table", typed_grid(frame), hashlib.sha256(content).hexdigest())
    path, part = split_sheet(source)
    if path.is_dir():
        name = path.resolve().name
        return Source(name, *read_parquet_folder(path, name))
    content, suffix = read_bytes(path), f"#{part}" if part else ""
    grid = read_grid(content, path.name, part, role, encoding)
    return Source(path.name + suffix, grid, hashlib.sha256(content).hexdigest() + suffix)
