"""Reading the files of the option `names`: a user's own list, FIA's REF_SPECIES, or a checklist.

A user's list may have any headers, or none. Its columns are told apart by their headers and by what they hold.
"""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow as pa

from ..findings import Findings, InputError
from ..io.grid import Grid
from ..io.sources import TableLike
from ..options.base import flatten
from ..options.sheets import Choices, ReadingOptions
from ..tables.cells import MISSING, as_text
from ..tables.choices import with_saved
from ..tables.layout import read_cells
from .checklists import as_name_list, checklist_columns, read_checklist
from .names import NameList, parse_name

_ROWS_TO_SEARCH = 20  # for the header
_ROWS_TO_JUDGE = 500  # of a column, to tell what it holds
# The words of a header, with no accents.
_ACCEPTED = re.compile(r"accept|aceptado|aceito|\b(valid|current|new|correct|corrected|resolved|to)\b")
_LATIN = re.compile(r"latin|scienti|cientifico|wissenschaftlich|botani|binomial|\b(sci|sciname|taxon|genus species)\b")
_WRITTEN = re.compile(
    r"code|codigo|symbol|mnemonic|abbr|acronym|spcd|common|comun|comum|commun|vernac|vulgar|popular|english|synonym|"
    r"sinonimo|\b(local|trade|old|original|written|from)\b"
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
