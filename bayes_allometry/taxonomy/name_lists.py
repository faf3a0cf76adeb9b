"""Reading the files of the option `names`: a user's own list, FIA's REF_SPECIES, or a checklist.

A list of codes, common names or synonyms, each with the Latin names that it leads to.

World Flora Online and WCVP downloads, in which each synonym's row has the id of its accepted name's row.
"""

import gzip
import hashlib
import lzma
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from ..findings import Findings, InputError, count, listing
from ..io.files import PathLike, split_sheet
from ..io.grid import Grid
from ..io.sources import TableLike, read_source
from ..options.base import flatten
from ..options.sheets import Choices, ReadingOptions
from ..tables.choices import with_saved
from ..tables.table import MISSING, as_text
from .names import parse_name

INFRASPECIFIC_RANKS = "subsp|ssp|var|subvar|f|fo|forma|nothosubsp|nothovar"

_PLAIN = re.compile(r"[A-Z][a-z]+ [a-z]+")
_NUMBER = re.compile(r"0*(\d+?)(?:[.,]0+)?")
_BINOMIAL = re.compile(
    r"(?:(?:cf|aff)\.? |\N{MULTIPLICATION SIGN} ?)?([^\W\d][\w-]+)[. ] ?"
    r"(?:(?:cf|aff|x)\.? |\N{MULTIPLICATION SIGN} ?)?([^\W\d][\w-]{2,})[.,?]*(?: (.*))?",
    re.IGNORECASE,
)
_BELOW_SPECIES = re.compile(rf"(?:^| )(?i:{INFRASPECIFIC_RANKS})\.? (?!ex )([a-z-]{{3,}})\b")
_PARTICLES = frozenset({"del", "des", "dos", "das", "sp", "spp", "indet"})


@dataclass(frozen=True, repr=False)
class NameList:
    """A name that is accepted leads to itself. One that leads to several taxa is for the caller to raise."""

    name: str
    targets: Mapping[str, tuple[str, ...]]  # by `keys_of`
    families: Mapping[str, str] = field(default_factory=dict)  # of genera, if the list tells
    digest: str = ""
    is_latin: bool = False  # whether it is a list of synonyms, and not of codes or common names

    @classmethod
    def of_pairs(cls, name: str, pairs: Iterable[tuple[str, str]], digest: str = "") -> "NameList":
        """From (name, Latin name). Every name on the right counts as accepted."""
        as_written: dict[str, tuple[str, ...]] = {}
        implied: dict[str, tuple[str, ...]] = {}
        tidied: dict[str, str] = {}
        for written, latin in pairs:
            target = tidied.get(latin) or tidied.setdefault(latin, tidy_name(latin))
            # The second key drops an authority. A third would let a variety speak for its whole species.
            for found, key in zip((as_written, implied), keys_of(written), strict=False):
                if target not in (others := found.get(key, ())):
                    found[key] = (*others, target)
        accepted = {folded(target): (target,) for target in tidied.values()}
        genera = {key.partition(" ")[0] for key in accepted}
        n_latin = sum(key.partition(" ")[0] in genera for key in as_written if " " in key)
        return cls(name, implied | as_written | accepted, digest=digest, is_latin=4 * n_latin > len(as_written))

    def leads_to(self, name: str) -> tuple[str, ...]:
        return next((self.targets[key] for key in self.keys_for(name) if key in self.targets), ())

    def keys_for(self, name: str) -> list[str]:
        """Among Latin names, whatever follows the epithet may be cut off."""
        keys = keys_of(name)
        is_long = self.is_latin and not _PLAIN.fullmatch(name)
        return [*keys, (parse_name(name)[1] or "").casefold()] if is_long else keys


def folded(text: str) -> str:
    """'ACRU' and 'acru' are one code, and so are 316, 316.0 and 0316."""
    text = " ".join(text.replace("_", " ").casefold().split())
    return number[1] if (number := _NUMBER.fullmatch(text)) else text


def keys_of(text: str) -> list[str]:
    """What to look a name up by, narrowest first: all of it, its variety, and its species.

    Further words are cut off only if they are an authority or a rank: 'pau brasil falso' is not 'pau brasil'.
    """
    if _PLAIN.fullmatch(text):
        return [text.lower()]
    keys = [folded(text)]
    parts = _BINOMIAL.fullmatch(" ".join(text.replace("_", " ").split()))
    if parts is None or parts[2].lower() in _PARTICLES:
        return keys
    species, rest = f"{parts[1]} {parts[2]}".casefold(), parts[3] or ""
    if (parse_name(text)[1] or "").casefold() != species:
        return keys
    if variety := _BELOW_SPECIES.search(rest):
        return [*keys, f"{species} {variety[1]}", species]
    is_authority = "." in rest or (rest.lstrip("(")[:1].isupper() and parts[2].islower())
    return [*keys, species] if is_authority or not rest else keys


def tidy_name(latin: str) -> str:
    """'Picea abies', 'Picea sp.' or 'indet'."""
    genus, species = parse_name(latin, known_genera=[latin] * latin.istitle())
    return species or (f"{genus} sp." if genus else "indet")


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
    """None if it is no checklist in delimited text. Only six columns of the file are ever in memory."""
    path, part = split_sheet(source)
    for opener in _openers(path, part):
        try:
            with opener() as stream:
                header = stream.readline(10_000).decode(errors="replace")
        except _DAMAGE:
            continue  # the reader of all other tables says what is wrong
        separator = max("\t|,;", key=header.count)
        # Lines that end in CR alone are left to the other reader.
        if "\r" not in header.rstrip() and (columns := checklist_columns(header.split(separator))):
            read = partial(_read, opener, separator, header.count(separator) + 1, columns)
            try:
                # WCVP quotes nothing and has stray quote marks, while the World Flora quotes some of its cells.
                rows, n_broken = read(is_quoted=False)
                if n_broken and len((again := read(is_quoted=True))[0]) >= len(rows):
                    rows, n_broken = again
            except _DAMAGE as error:
                raise InputError(f"{path.name} is damaged or incomplete. Copy it again.") from error
            if n_broken:
                findings.warn(
                    f"{path.name}: the names in {count(n_broken, 'row')} with too few or too many cells are not used. "
                    "If the file was cut short, download it again."
                )
            with path.open("rb") as stream:
                return as_name_list(path.name, rows, hashlib.file_digest(stream, "sha256").hexdigest())
    return None


def _openers(path: Path, part: str | None) -> list[_Opener]:
    """One for the file, or for each file of a zip that may be meant."""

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
    return [partial(gzip.open if start == b"\x1f\x8b" else open, path, "rb")] if part is None else []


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
        self._stream, self._left = stream, b""

    def read(self, size: int) -> bytes:
        if not self._left:
            self._left = (self._stream.read(size // 2) + self._stream.readline()).decode(errors="ignore").encode()
        block, self._left = self._left[:size], self._left[size:]
        return block


def as_name_list(name: str, rows: pa.Table, digest: str) -> NameList:
    """Of a name's homonyms, an accepted one stands alone. Misapplied and unplaced names lead nowhere."""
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
        raise InputError(f"{name} has the columns of a checklist, but no accepted species. Download it again.")
    keys = pc.utf8_rtrim(pc.utf8_lower(pc.binary_join_element_wise(species, variety, " ")), " ")

    def pairs(which: np.ndarray) -> Iterator[tuple[str, tuple[str]]]:
        codes, names = pd.factorize(species.take(target[which]).to_pandas())
        shared = [(each,) for each in names]  # a million names have far fewer targets
        texts = (text for chunk in keys.filter(which).chunks for text in chunk.to_pylist())
        return zip(texts, map(shared.__getitem__, codes), strict=True)

    pa.default_memory_pool().release_unused()
    targets: dict[str, tuple[str, ...]] = {}
    for key, one in pairs(is_keyed & ~is_accepted):
        if one[0] not in (others := targets.get(key, ())):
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


_ROWS_TO_SEARCH, _ROWS_TO_JUDGE = 20, 500
# The words of a header, with no accents.
_ACCEPTED = re.compile(r"accept|aceptado|aceito|\b(valid|current|new|correct|corrected|resolved|to)\b")
_LATIN = re.compile(r"latin|scienti|cientifico|wissenschaftlich|botani|binomial|\b(sci|sciname|taxon|genus species)\b")
_WRITTEN = re.compile(
    r"code|codigo|symbol|mnemonic|abbr|acronym|spcd|common|comun|comum|commun|vernac|vulgar|popular|english|synonym|"
    r"sinonimo|\b(local|trade|old|original|written|from)\b"
)
_VAGUE = re.compile(r"(species |sp |tree )?(name|id|no|number)|species|spp?|especie|espece|essence|baumart|art")
_GENUS, _EPITHET = re.compile("genus|genero|genre|gattung"), re.compile("species|especie|espece|(specific )?epithet")
_OF_FIA = ("spcd", "common name", "species symbol")


def name_sources(options: ReadingOptions) -> list[TableLike]:
    """Those of the option, and then those of the reading file."""
    given = flatten([options.names])
    saved = with_saved(Choices(), options.reading).names
    paths = {Path(source).resolve() for source in given if not isinstance(source, pd.DataFrame)}
    return [*given, *(path for path in saved if Path(path).resolve() not in paths)]


def read_name_lists(sources: Sequence[TableLike], findings: Findings, encoding: str | None = None) -> list[NameList]:
    lists: list[NameList] = []
    for i, source in enumerate(sources):
        found = None if isinstance(source, pd.DataFrame) else read_checklist(source, findings)
        found = found or _read_list(source, encoding, findings)
        is_namesake = any(found.name == other.name for other in lists)
        lists.append(replace(found, name=f"{found.name} ({i + 1})") if is_namesake else found)
        pa.default_memory_pool().release_unused()
    return lists


def _read_list(source: TableLike, encoding: str | None, findings: Findings) -> NameList:
    name, grid, digest = read_source(source, "names", encoding)
    for text in grid.notes:
        findings.add(text)
    for text in grid.warnings:
        findings.warn(text)
    headers, cells = _split(grid)
    if columns := checklist_columns(headers):
        rows = pa.table({role: pa.array(cells[i].tolist(), pa.string()) for role, i in columns.items()})
        return as_name_list(name, rows, digest)
    written, latin = _choose_columns(name, headers, cells)
    names = cells[latin[0]] if len(latin) == 1 else _joined(*(cells[i] for i in latin))
    pairs = [pair for i in written for pair in zip(cells[i].tolist(), names.tolist(), strict=True) if all(pair)]
    left, right = (listing(f"'{headers[i]}'" for i in side) for side in (written, latin))
    findings.add(f"{name} is read as a list that leads from {left} to {right}.")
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
    if any(_is_latin(cell) and not _is_known(_words(cell)) for cell in row) and not any(
        _WRITTEN.search(_words(cell)) and not _is_latin(cell) for cell in row
    ):
        return [f"column {i + 1}" for i in range(len(row))], cells.loc[first:]
    return row, cells.loc[first + 1 :]


def _texts(column: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(column)
    texts = ["" if text.lower() in MISSING else text for text in map(as_text, distinct.tolist())]
    return pd.Series([*texts, ""], dtype=object).iloc[codes].reset_index(drop=True)


def _choose_columns(name: str, headers: list[str], cells: pd.DataFrame) -> tuple[list[int], list[int]]:
    """Those of the names as written, and that of the Latin names, or its two: genus and epithet."""
    words = {i: _words(header) for i, header in enumerate(headers) if (cells[i] != "").any()}
    genus, epithet = ([i for i in words if pattern.fullmatch(words[i])][:1] for pattern in (_GENUS, _EPITHET))
    if genus and epithet and "spcd" in words.values():
        return [i for i in words if words[i] in _OF_FIA], genus + epithet
    free = [i for i in words if not _WRITTEN.search(words[i])]
    binomial = [i for i in free if _share(cells[i], _is_latin) > 0.5]
    worded = [i for i in free if _share(cells[i], lambda text: _is_latin(text.capitalize()) or text.istitle()) > 0.5]
    by_header = ([i for i in worded if pattern.search(words[i])] for pattern in (_ACCEPTED, _LATIN))
    latin = next(filter(None, by_header), [])
    latin = [i for i in latin if i in binomial] or latin
    is_in_two = not latin and genus and epithet and epithet[0] not in binomial
    latin = genus + epithet if is_in_two else latin or binomial or [i for i in worded if i in epithet]
    others = [i for i in words if i not in (*latin, *genus) and not (genus and i in epithet and i not in binomial)]
    written = others
    if len(others) > 1:
        written = [i for i in others if i not in free or (i in binomial and _is_known(words[i]))]
        # A bare number may only count the rows, so it serves for lack of anything else.
        vague = [i for i in others if i not in written and _VAGUE.fullmatch(words[i])]
        written = [*written, *(i for i in vague if _share(cells[i], str.isdigit) < 1)] or vague
    if not written or (len(latin) != 1 and not is_in_two):
        held = listing((f"'{headers[i]}'" for i in words), 12)
        raise InputError(
            f"{name}: cannot tell which column has the names as your tables write them, and which the Latin names to "
            f"use. {f'It has {held}.' if held else 'It has no rows with two cells.'} Head the two columns 'name' and "
            "'accepted_name', and write Latin names in full, as in 'Acer rubrum'."
        )
    return written, latin


def _joined(genus: pd.Series, epithet: pd.Series) -> pd.Series:
    # FIA files trees of unknown genus under "Tree".
    return (genus + " " + epithet).str.strip().mask(genus == "Tree", "indet").mask(genus == "", "")


def _words(header: str) -> str:
    plain = unicodedata.normalize("NFKD", header).encode("ascii", "ignore").decode()
    return " ".join(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", plain).lower()))


def _is_known(words: str) -> bool:
    return bool(_ACCEPTED.search(words) or _LATIN.search(words) or _WRITTEN.search(words) or _VAGUE.fullmatch(words))


def _is_latin(text: str) -> bool:
    genus, species = parse_name(text)
    return genus != species and re.match(r"[A-Z][a-z-]+[ _][a-z\N{MULTIPLICATION SIGN}]", text) is not None


def _share(column: pd.Series, test: Callable[[str], bool]) -> float:
    texts = column[column != ""][:_ROWS_TO_JUDGE]
    return sum(map(test, texts)) / len(texts)
