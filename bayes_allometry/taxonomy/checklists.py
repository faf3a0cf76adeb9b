"""World Flora Online and WCVP downloads, in which each synonym's row has the id of its accepted name's row.

They have over a million rows and many long columns, so they are streamed, and only six columns are ever in memory.
"""

import gzip
import hashlib
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from ..findings import Findings, InputError
from ..io.files import PathLike, split_sheet
from .names import INFRASPECIFIC_RANKS, NameList

# Darwin Core's headers, then those of wcvp_names.csv. WCVP's Darwin Core file does misspell 'scientific'.
_HEADERS = {
    "id": ("taxonid", "plantnameid"),
    "accepted_id": ("acceptednameusageid", "acceptedplantnameid"),
    "name": ("scientificname", "scientfiicname", "taxonname"),
    "status": ("taxonomicstatus", "taxonstatus"),
    "rank": ("taxonrank",),
    "family": ("family",),
}
_NEEDED = {"id", "accepted_id", "name", "status"}
_HYBRID = "(?:\N{MULTIPLICATION SIGN} ?|x )?"
_NAME = (
    rf"^{_HYBRID}(?P<genus>\p{{Lu}}[\p{{Ll}}-]+) {_HYBRID}(?P<epithet>\p{{Ll}}[\p{{Ll}}-]+)"
    rf"(?:(?: .*)? (?:{INFRASPECIFIC_RANKS})\. (?P<variety>[a-z-]{{3,}}))?"
)
_MOST_STEPS = 4  # from a synonym to an accepted name, as some point to other synonyms
_DAMAGE = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, pa.ArrowInvalid)
_Opener = Callable[[], AbstractContextManager[Any]]


def checklist_columns(headers: Sequence[str]) -> dict[str, int] | None:
    """The position of each column that is read, if these are a checklist's headers."""
    plain = [re.sub("[^a-z]", "", header.lower()) for header in headers]
    found = {role: plain.index(name) for role, names in _HEADERS.items() for name in names if name in plain}
    return found if set(found) >= _NEEDED else None


def read_checklist(source: PathLike, findings: Findings) -> NameList | None:
    """The file's names, or None unless it is a checklist in delimited text, which may be compressed."""
    path, part = split_sheet(source)
    for opener in _openers(path, part):
        try:
            with opener() as stream:
                header = stream.readline(10_000).decode(errors="replace")
        except _DAMAGE:
            continue  # the reader of all other tables says what is wrong
        separator = max("\t|,;", key=header.count)
        columns = checklist_columns(header.split(separator))
        if columns is None or "\r" in header.rstrip():  # lines that end in CR alone are left to the other reader
            continue
        read = partial(_read, opener, separator, header.count(separator) + 1, columns)
        try:
            # WCVP quotes nothing and has stray quote marks, while the World Flora quotes some of its cells.
            rows, n_broken = read(is_quoted=False)
            if n_broken:
                rows, n_broken = max(read(is_quoted=True), (rows, n_broken), key=lambda found: len(found[0]))
        except _DAMAGE as error:
            raise InputError("damaged-file", table=path.name) from error
        if n_broken:
            findings.add("checklist-rows-broken", table=path.name, n_rows=n_broken)
        with path.open("rb") as stream:
            return as_name_list(path.name, rows, hashlib.file_digest(stream, "sha256").hexdigest())
    return None


def _openers(path: Path, part: str | None) -> list[_Opener]:
    """A function that opens the file, or one for each file of a zip that may be meant."""

    @contextmanager
    def member(name: str) -> Iterator[Any]:
        with zipfile.ZipFile(path) as archive, archive.open(name) as stream:
            yield stream

    try:
        with path.open("rb") as stream:
            start = stream.read(2)
        if start == b"PK":
            with zipfile.ZipFile(path) as archive:
                files = [PurePosixPath(name) for name in archive.namelist() if not name.endswith("/")]
            return [partial(member, str(file)) for file in files if part in (None, str(file), file.name, file.stem)]
    except _DAMAGE:
        return []
    if part is not None:
        return []
    return [partial(gzip.open if start == b"\x1f\x8b" else open, path, "rb")]


def _read(
    opener: _Opener, separator: str, width: int, columns: dict[str, int], is_quoted: bool
) -> tuple[pa.Table, int]:
    """The rows, and the number of those that have another width."""
    n_broken = 0

    def skip(_: object) -> str:
        nonlocal n_broken
        n_broken += 1
        return "skip"

    wanted = [str(position) for position in columns.values()]
    with opener() as stream:
        rows = arrow_csv.read_csv(
            _Utf8(stream),
            arrow_csv.ReadOptions(column_names=[str(i) for i in range(width)], skip_rows=1, use_threads=False),
            arrow_csv.ParseOptions(
                delimiter=separator,
                quote_char=is_quoted and '"',
                newlines_in_values=is_quoted,
                invalid_row_handler=skip,
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted),
        )
    return rows.rename_columns(list(columns)), n_broken


class _Utf8:
    """A stream without the bytes that are not UTF-8. They are in authors and remarks, as Latin names are plain."""

    closed = False

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self._left = b""

    def read(self, size: int) -> bytes:
        """At most so many bytes. Whole lines are decoded at once, so that no character is cut in two."""
        if not self._left:
            self._left = (self._stream.read(size // 2) + self._stream.readline()).decode(errors="ignore").encode()
        block, self._left = self._left[:size], self._left[size:]
        return block


def as_name_list(name: str, rows: pa.Table, digest: str) -> NameList:
    """The list in which each name of a checklist leads to its accepted species.

    Of a name's homonyms, an accepted one stands alone. Misapplied and unplaced names lead nowhere.
    """
    cells = {role: pc.utf8_trim(rows[role], '" ') for role in rows.column_names}
    status = pc.utf8_lower(cells.pop("status"))
    parts = pc.extract_regex(pc.replace_substring(cells.pop("name"), "\N{NO-BREAK SPACE}", " "), _NAME)
    genus, epithet, variety = (pc.struct_field(parts, part) for part in ("genus", "epithet", "variety"))
    species = pc.binary_join_element_wise(genus, epithet, " ")
    is_accepted = _mask(pc.equal(status, "accepted")) | _mask(pc.equal(cells["id"], cells["accepted_id"]))
    target = _accepted_rows(cells["id"], cells["accepted_id"], is_accepted)
    is_named = _mask(pc.is_valid(species))
    is_keyed = is_named & (target >= 0) & is_named[target] & ~_mask(pc.equal(status, "misapplied"))
    if "rank" in cells:
        # Or a nameless form would speak for its whole species.
        is_keyed &= _mask(pc.equal(pc.utf8_lower(cells["rank"]), "species")) | _mask(pc.not_equal(variety, ""))
    if not is_keyed.any():
        raise InputError("checklist-without-species", table=name)
    keys = pc.utf8_rtrim(pc.utf8_lower(pc.binary_join_element_wise(species, variety, " ")), " ")

    def pairs(which: np.ndarray) -> Iterator[tuple[str, tuple[str]]]:
        codes, names = pd.factorize(species.take(target[which]).to_pandas())
        shared = [(each,) for each in names]  # a million names have far fewer targets
        texts = (text for chunk in keys.filter(which).chunks for text in chunk.to_pylist())
        return zip(texts, map(shared.__getitem__, codes), strict=True)

    pa.default_memory_pool().release_unused()
    targets: dict[str, tuple[str, ...]] = {}
    for key, one in pairs(is_keyed & ~is_accepted):
        others = targets.get(key, ())
        if one[0] not in others:
            targets[key] = others + one
    targets.update(pairs(is_keyed & is_accepted))
    families = {}
    if "family" in cells:
        placed = is_keyed & is_accepted & _mask(pc.not_equal(cells["family"], ""))
        families = dict(zip(*(each.filter(placed).to_pylist() for each in (genus, cells["family"])), strict=True))
    return NameList(name, targets, families, digest, is_latin=True)


def _accepted_rows(ids: pa.ChunkedArray, accepted_ids: pa.ChunkedArray, is_accepted: np.ndarray) -> np.ndarray:
    """For each row, the position of its accepted name's, or -1."""
    pointed = np.where(_mask(pc.equal(accepted_ids, "")), -1, pc.index_in(accepted_ids, ids).fill_null(-1).to_numpy())
    step = target = np.where(is_accepted, np.arange(len(ids)), pointed)
    for _ in range(_MOST_STEPS):
        target = np.where(target < 0, -1, step[target])
    return np.where((target >= 0) & is_accepted[target], target, -1)


def _mask(values: pa.ChunkedArray) -> np.ndarray:
    return np.array(values.fill_null(False).to_numpy(), bool)
