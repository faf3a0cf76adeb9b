"""Tables of a FIADB download: a folder of CSV or CSV.gz files, a zip of them, or SQLite, zipped or not.

Which of a run's paths hold a state, and which the reference tables.

What a run asks of FIADB.

Joins of FIADB's tables that neither multiply rows nor lose them unseen.
"""

import hashlib
import os
import re
import shutil
import sqlite3
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import IO
from urllib.parse import quote

import pandas as pd

from ...findings import InputError, Option, listing, naming
from ...io.text import check_unpacked_size
from ...options.sheets import StandingTrees

SQLITE_SUFFIXES = (".db", ".sqlite", ".sqlite3")
# The columns that the reader computes with.
_NUMBERS = re.compile(
    r"DIA|(ACTUAL)?HT|REMPER|AREA_USED|EVALID|END_INVYR|CONDID|PREVCOND|(STATUS|RESERV|SITECL|SP|AGENT|DIAHT|HT)CD|"
    r"COND_STATUS_CD|STANDING_DEAD_CD|MACRO_BREAKPOINT_DIA|ADJ_FACTOR_.*|P[12]\w+CNT(_EU)?|.*_UNADJ.*|.*SUBPTYP.*"
)


class Fiadb:
    def __init__(self, path: Path, state: str = "") -> None:
        self.path, self.state = path, state
        self._frames: dict[tuple[str, ...], pd.DataFrame] = {}
        self._headers: dict[str, dict[str, str]] = {}  # by table: each column, and its header as written
        self.digests: dict[str, str] = {}
        self._sqlite: Path | None = None
        with self._reading(""):
            if path.is_dir():
                self._members = sorted(file.name for file in path.iterdir())
            elif zipfile.is_zipfile(path):
                with zipfile.ZipFile(path) as archive:
                    self._members = sorted(archive.namelist())
                self._sqlite = None if "POP_EVAL" in self else self._unpacked_database()
            else:
                path.stat()
                self._sqlite = path
            if self._sqlite is not None:
                with _connect(self._sqlite) as database:
                    self._members = [name for (name,) in database.execute("SELECT name FROM sqlite_master")]

    def by_state(self) -> list["Fiadb"]:
        """A folder may hold the files of several states, each with its prefix."""
        states = [Path(member).name[:3] for member in self._matches("POP_EVAL")]
        return [Fiadb(self.path, state) for state in states] if len(states) > 1 and not self.state else [self]

    def __contains__(self, table: str) -> bool:
        return bool(self._matches(table))

    def columns(self, table: str) -> list[str]:
        if table not in self._headers:
            with self._reading(table):
                written = self._read(self._member(table), None).columns
            headers = {header.strip().upper(): header for header in written}
            if not any(map(_is_key, headers)) and "SPCD" not in headers:
                raise InputError(
                    f"The {table} table in {self.path} does not start with FIA's headers, with commas between them. "
                    "Use the file as it was downloaded."
                )
            self._headers[table] = headers
        return list(self._headers[table])

    def read(self, table: str, required: Collection[str], optional: Collection[str] = ()) -> pd.DataFrame:
        """Only the named columns. Keys (CN and *_CN) are text, so that they lose no digit."""
        held = self.columns(table)
        for column in required:
            if column not in held:
                raise InputError(f"The {table} table in {self.path} has no column {column}. Download it whole.")
        columns = [column for column in held if column in required or column in optional]
        if (table, *columns) in self._frames:
            return self._frames[table, *columns]
        with self._reading(table):
            frame = self._read(self._member(table), [self._headers[table][column] for column in columns])
        frame = self._frames[table, *columns] = frame.set_axis(columns, axis=1)
        for column in filter(_NUMBERS.fullmatch, columns):
            numbers = pd.to_numeric(frame[column], errors="coerce")
            if len(texts := frame[column][numbers.isna()].dropna()):
                raise InputError(
                    f"The {table} table in {self.path} has '{texts.iloc[0]}' in {column}, where a number belongs. "
                    "Correct it, or download the state again."
                )
        content = pd.util.hash_pandas_object(frame, index=False).to_numpy().tobytes()
        self.digests[f"{self.path.name}/{self._member(table)}"] = hashlib.sha256(content).hexdigest()
        return frame

    def _unpacked_database(self) -> Path | None:
        """SQLite cannot read inside a zip. The copy lasts as long as this object."""
        found = [m for m in self._members if m.lower().endswith(SQLITE_SUFFIXES) and not Path(m).name.startswith(".")]
        if not found:
            return None
        if len(found) > 1:
            raise InputError(f"{self.path} holds several databases. Unpack it, and give each with {Option('fia')}.")
        folder = Path(tempfile.mkdtemp(prefix="fiadb-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        with self._open(found[0]) as packed, (folder / "unpacked.db").open("wb") as unpacked:
            shutil.copyfileobj(packed, unpacked)
        return folder / "unpacked.db"

    def _matches(self, table: str) -> list[str]:
        prefix = re.escape(self.state) or "[A-Z]{2}_|ENTIRE_"
        pattern = table if self._sqlite else rf"(.*/)?({prefix})?{table}\.csv(\.gz)?"
        return [member for member in self._members if re.fullmatch(pattern, member, re.IGNORECASE)]

    def _member(self, table: str) -> str:
        matches = self._matches(table)
        if not matches:
            raise InputError(
                f"{self.path} has no {table} table. {Option('fia')} takes a state's FIADB folder, zip or SQLite file."
            )
        if len(matches) > 1:
            raise InputError(f"{self.path} has several {table} tables: {', '.join(matches)}. Keep one in it.")
        return matches[0]

    def _read(self, member: str, columns: list[str] | None) -> pd.DataFrame:
        """With no columns, the header alone."""
        keys = [column for column in columns or () if _is_key(column)]
        if self._sqlite is not None:
            return _query(self._sqlite, member, columns, keys)
        with self._open(member) as stream:
            return pd.read_csv(
                stream,
                compression="gzip" if member.lower().endswith(".gz") else None,
                usecols=columns,
                nrows=None if columns else 0,
                dtype=dict.fromkeys(keys, str),
                encoding_errors="replace",
                skipinitialspace=True,
                low_memory=False,
            )

    @contextmanager
    def _open(self, member: str) -> Iterator[IO[bytes]]:
        if self.path.is_dir():
            with (self.path / member).open("rb") as stream:
                yield stream
        else:
            with zipfile.ZipFile(self.path) as archive, archive.open(member) as stream:
                sizes = archive.getinfo(member)
                try:
                    check_unpacked_size(member, sizes.compress_size, sizes.file_size)
                except InputError as error:
                    raise InputError(
                        f"{member} is too large to read inside {self.path}. Unpack the zip, and give "
                        f"{Option('fia')} the folder."
                    ) from error
                yield stream

    @contextmanager
    def _reading(self, table: str) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (OSError, EOFError, ValueError, RuntimeError, zlib.error, zipfile.BadZipFile, sqlite3.Error) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(
                f"Cannot read {f'{table} in ' if table else ''}{self.path}: {reason}. "
                f"{Option('fia')} takes a FIADB folder, zip or SQLite file."
            ) from error


def _is_key(header: str) -> bool:
    return bool(re.fullmatch(r"(\w+_)?CN", header.strip().upper()))


def sqlite_uri(path: PurePath) -> str:
    """Of an absolute path. SQLite refuses a host in the URI, so that of a network path stays in the path."""
    return f"file://{'' if path.as_posix().startswith('/') else '/'}{quote(os.fsencode(path.as_posix()), safe='/:')}"


def _connect(path: Path) -> closing[sqlite3.Connection]:
    path = path.resolve()
    # A network share may grant no locks, and 'immutable' asks for none. It would overlook changes in a journal.
    has_journal = any(Path(f"{path}-{kind}").exists() for kind in ("wal", "journal"))
    return closing(sqlite3.connect(f"{sqlite_uri(path)}?mode=ro{'' if has_journal else '&immutable=1'}", uri=True))


def _query(path: Path, table: str, columns: list[str] | None, keys: Collection[str]) -> pd.DataFrame:
    """Typed as a CSV file would be, although SQLite lets any cell have any type."""

    def field(column: str) -> str:
        cell = f"NULLIF(\"{column}\", '')"
        if column in keys:
            cell = f"CAST(CASE typeof({cell}) WHEN 'real' THEN CAST({cell} AS INTEGER) ELSE {cell} END AS TEXT)"
        return f'{cell} AS "{column}"'

    query = f'SELECT {", ".join(map(field, columns or ())) or "*"} FROM "{table}"{"" if columns else " LIMIT 0"}'
    with _connect(path) as database:
        frame = pd.read_sql_query(query, database)
    for column in frame.columns.difference(list(keys)):
        with suppress(ValueError):
            frame[column] = pd.to_numeric(frame[column])
    return frame


REFERENCE_ZIP = "FIADB_REFERENCE.zip"
_STATE_ZIP = re.compile(r"([A-Z]{2}_CSV|SQLite_FIADB_[A-Z]{2})\.zip", re.IGNORECASE)


def open_downloads(paths: Sequence[Path]) -> tuple[list[Fiadb], Fiadb | None]:
    """One database for each state, and one with REF_SPECIES for the states that lack it."""
    opened = [database for path in paths for database in _opened(path)]
    references = [database for database in opened if "REF_SPECIES" in database and "POP_EVAL" not in database]
    states = [state for database in opened if database not in references for state in database.by_state()]
    if not states:
        raise InputError(f"{paths[0]} holds reference tables only. Give a state's download too, with {Option('fia')}.")
    if not references and any("REF_SPECIES" not in state for state in states):
        nearby = [(path if path.is_dir() else path.parent) / REFERENCE_ZIP for path in paths]
        references = [Fiadb(path) for path in nearby if path.is_file()]
    return states, next((database for database in references if "REF_SPECIES" in database), None)


def _opened(path: Path) -> list[Fiadb]:
    """A folder with no state's tables stands for the downloads in it."""
    database = Fiadb(path)
    if not path.is_dir() or "POP_EVAL" in database:
        return [database]
    inside = [
        Fiadb(file)
        for file in sorted(path.iterdir())
        if _STATE_ZIP.fullmatch(file.name) or (file.suffix.lower() in SQLITE_SUFFIXES and "FIADB" in file.name.upper())
    ]
    return [*inside, database] if "REF_SPECIES" in database or not inside else inside


@dataclass(frozen=True)
class FiaRequest:
    paths: Sequence[Path]
    evalids: Sequence[int] = ()
    totalled: Sequence[str] = ()  # columns
    classing: Sequence[str] = ()  # columns that define domains or sites
    standing: StandingTrees = "live"
    remeasured: bool = False
    may_approximate_design: bool = False  # as the user has named one, or the run gives no interval


def join(left: pd.DataFrame, right: pd.DataFrame, keys: list[str], path: Path) -> pd.DataFrame:
    """An inner join. Where both have a column, the left one is kept."""
    check_listed_once(right, keys, path)
    return left.merge(right[[c for c in right if c in keys or c not in left]], on=keys)


def check_listed_once(rows: pd.DataFrame, keys: list[str], path: Path) -> None:
    if (twice := rows.duplicated(keys)).any():
        raise InputError(f"{path}: {naming(keys[0], rows[keys[0]][twice], 'is')} listed twice. Remove the copies.")


def check_all_present(keys: pd.Series, held: pd.Series, table: str, path: Path) -> None:
    absent = keys[~keys.isin(held)]
    if len(absent):
        raise InputError(f"{path}: {table} lacks {keys.name} {listing(absent)}. Download the state again.")


def check_filled(rows: pd.DataFrame, column: str, key: str, path: Path) -> None:
    if (blank := rows[column].isna()).any():
        raise InputError(
            f"{path}: {column} is blank for {key} {listing(rows[key][blank].unique())}. Fill it in, or download the "
            "state again."
        )
