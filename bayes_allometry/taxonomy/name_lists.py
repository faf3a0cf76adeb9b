"""Reading the files of the option `names`: a user's own list, FIA's REF_SPECIES, or a checklist.

A user's list may have any headers, or none. Its columns are told apart by their headers and by what they hold.

In the checklists of World Flora Online and WCVP, each synonym's row has the id of its accepted name's row. They have
over a million rows and many long columns, so they are streamed, and only six columns are ever in memory.
"""

import gzip
import hashlib
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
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
from ..io.grid import Grid
from ..io.sources import TableLike
from ..options.base import flatten
from ..options.sheets import Choices, ReadingOptions
from ..tables.cells import MISSING, as_text
from ..tables.layout import read_cells
from ..tables.reader import with_saved
from ..tables.vocabulary import words_in
from .names import INFRASPECIFIC_RANKS, NameList, parse_name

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

_ROWS_TO_SEARCH = 20  # for the header
_ROWS_TO_JUDGE = 500  # of a column, to tell what it holds
# The words of a header, with no accents.
_ACCEPTED = re.compile(r"accept|aceptado|aceito|\b(valid|current|new|correct|corrected|resolved|to)\b")
_LATIN = re.compile(
    r"latin|scienti|cientifico|wissenschaftlich|botani|binomial|\b(sci|sciname|taxon|lib cdref|genus species)\b"
)
_WRITTEN = re.compile(
    r"code|codigo|symbol|mnemonic|abbr|acronym|spcd|common|comun|comum|commun|vernac|vulgar|popular|english|synonym|"
    r"sinonimo|\b(espar|local|trade|old|original|written|from)\b"
)
_VAGUE = re.compile(r"(species |sp |tree )?(name|id|no|number)|species|spp?|especie|espece|essence|baumart|art")
_GENUS = re.compile("genus|genero|genre|gattung")
_EPITHET = re.compile("species|especie|espece|(specific )?epithet")
_OF_FIA = ("spcd", "common name", "species symbol")


def name_sources(options: ReadingOptions) -> list[TableLike]:
    """The lists that the option gives, and then those of the reading file."""
    given = flatten([options.names])
    saved = with_saved(Choices(), options.reading).names
    paths = {Path(source).resolve() for source in given if not isinstance(source, pd.DataFrame)}
    return [*given, *(path for path in saved if Path(path).resolve() not in paths)]


def read_name_lists(sources: Sequence[TableLike], findings: Findings, encoding: str | None = None) -> list[NameList]:
    """Read each list. Their names in messages are made distinct."""
    lists: list[NameList] = []
    for i, source in enumerate(sources):
        found = None if isinstance(source, pd.DataFrame) else read_checklist(source, findings)
        found = found or _read_list(source, encoding, findings)
        is_namesake = any(found.name == other.name for other in lists)
        lists.append(replace(found, name=f"{found.name} ({i + 1})") if is_namesake else found)
        pa.default_memory_pool().release_unused()
    return lists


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


def _read_list(source: TableLike, encoding: str | None, findings: Findings) -> NameList:
    name, grid, digest = read_cells(source, "names", encoding)
    findings.extend(grid.findings)
    headers, cells = _split(grid)
    columns = checklist_columns(headers)
    if columns:
        rows = pa.table({role: pa.array(cells[i].tolist(), pa.string()) for role, i in columns.items()})
        return as_name_list(name, rows, digest)
    written, latin = _choose_columns(name, headers, cells)
    names = cells[latin[0]] if len(latin) == 1 else _joined(*(cells[i] for i in latin))
    pairs = [pair for i in written for pair in zip(cells[i].tolist(), names.tolist(), strict=True) if all(pair)]
    findings.add("name-list-read", table=name, written=[headers[i] for i in written], latin=[headers[i] for i in latin])
    return NameList.of_pairs(name, pairs, digest)


def _split(grid: Grid) -> tuple[list[str], pd.DataFrame]:
    """The headers, and the cells as text under their positions. A list may have a title, or no header."""
    cells = pd.DataFrame({i: _texts(column) for i, (_, column) in enumerate(grid.cells.items())})
    if grid.has_header:
        return [str(header) for header in grid.cells], cells
    top = cells[(cells != "").sum(axis=1) > 1][:_ROWS_TO_SEARCH]
    if top.empty:
        return [], cells[[]]
    filled = (top != "").sum(axis=1)
    first = filled.index[filled >= filled.median()][0]
    row = cells.loc[first].tolist()
    has_latin_name = any(_is_latin(cell) and not _is_known(_words(cell)) for cell in row)
    has_header_word = any(_WRITTEN.search(_words(cell)) and not _is_latin(cell) for cell in row)
    if has_latin_name and not has_header_word:
        return [f"column {i + 1}" for i in range(len(row))], cells.loc[first:]
    return row, cells.loc[first + 1 :]


def _texts(column: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(column)
    texts = ["" if text.lower() in MISSING else text for text in map(as_text, distinct.tolist())]
    return pd.Series([*texts, ""], dtype=object).iloc[codes].reset_index(drop=True)


def _choose_columns(name: str, headers: list[str], cells: pd.DataFrame) -> tuple[list[int], list[int]]:
    """The columns of the names as written, and the column of the Latin names, or their two: genus and epithet."""
    words = {i: _words(header) for i, header in enumerate(headers) if (cells[i] != "").any()}
    genus = [i for i in words if _GENUS.fullmatch(words[i])][:1]
    epithet = [i for i in words if _EPITHET.fullmatch(words[i])][:1]
    if genus and epithet and "spcd" in words.values():
        return [i for i in words if words[i] in _OF_FIA], genus + epithet

    # Latin names are sought by their header, then as a genus and an epithet, and then by their look alone.
    free = [i for i in words if not _WRITTEN.search(words[i])]
    binomial = [i for i in free if _share(cells[i], _is_latin) > 0.5]
    worded = [i for i in free if _share(cells[i], lambda text: _is_latin(text.capitalize()) or text.istitle()) > 0.5]
    headed = [i for i in worded if _ACCEPTED.search(words[i])] or [i for i in worded if _LATIN.search(words[i])]
    has_epithets = bool(genus and epithet and epithet[0] not in binomial)
    is_in_two = has_epithets and not headed
    if is_in_two:
        latin = genus + epithet
    else:
        latin = [i for i in headed if i in binomial] or headed or binomial or [i for i in worded if i in epithet]

    taken = {*latin, *genus, *(epithet if has_epithets else ())}
    written = others = [i for i in words if i not in taken]
    if len(others) > 1:
        written = [i for i in others if i not in free or (i in binomial and _is_known(words[i]))]
        # A bare number may only count the rows, so it serves for lack of anything else.
        vague = [i for i in others if i not in written and _VAGUE.fullmatch(words[i])]
        written = [*written, *(i for i in vague if _share(cells[i], str.isdigit) < 1)] or vague
    if not written or (len(latin) != 1 and not is_in_two):
        raise InputError("name-list-columns-unclear", table=name, columns=[headers[i] for i in words])
    return written, latin


def _joined(genus: pd.Series, epithet: pd.Series) -> pd.Series:
    # FIA files trees of unknown genus under "Tree".
    return (genus + " " + epithet).str.strip().mask(genus == "Tree", "indet").mask(genus == "", "")


def _words(header: str) -> str:
    return " ".join(word for word in words_in(header) if not word.isdigit())


def _is_known(words: str) -> bool:
    return bool(_ACCEPTED.search(words) or _LATIN.search(words) or _WRITTEN.search(words) or _VAGUE.fullmatch(words))


def _is_latin(text: str) -> bool:
    genus, species = parse_name(text)
    return genus != species and re.match(r"[A-Z][a-z-]+[ _][a-z\N{MULTIPLICATION SIGN}]", text) is not None


def _share(column: pd.Series, test: Callable[[str], bool]) -> float:
    texts = column[column != ""][:_ROWS_TO_JUDGE]
    return sum(map(test, texts)) / len(texts)
