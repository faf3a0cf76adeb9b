"""Text files: from bytes to text, and from CSV and its kin to cells, whatever their separator."""

import codecs
import csv
import io
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from ..findings import Finding, InputError
from ..labels import as_index, coded
from .files import read_bytes
from .grid import Grid, cells_from_rows, looks_numeric

# What spreadsheets save. A table has too few accents to tell these from the many rarer code pages as well.
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "mac-roman", "cp850")
_CODE_PAGES_OF_EAST_ASIA = ("cp932", "gb18030", "cp949", "big5")
_HEAD_START: dict[str | None, float] = {
    "cp1252": 0.02
}  # a few accents fit several equally badly, and are mostly western
_WIDE_UNICODE = ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
_SEPARATORS = ",;\t|"
_LINES_TO_SNIFF = 60


def read_text(path: Path) -> str:
    """The text of a small file, such as a model, in any usual encoding."""
    return to_utf8(read_bytes(path), path.name)[0].decode()


def check_encoding(encoding: str) -> None:
    """Refuse the option `encoding` unless it names an encoding of text."""
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise InputError("unknown-encoding", encoding=encoding) from None


def to_utf8(content: bytes, name: str, stated: str | None = None, is_table: bool = False) -> tuple[bytes, str | None]:
    """The text as UTF-8 with plain line ends, and its code page, stated or guessed, if it was not Unicode.

    A stated encoding is only for text that is not Unicode, as one option serves all the tables of a run.
    """
    code_page = None
    if b"\0" in content[:2000]:
        content = _decoded(content, name, _guess_encoding(content, _WIDE_UNICODE), is_table=False)
    elif (fault := _first_byte_not_utf8(content)) is not None:
        has_mark = content.startswith(codecs.BOM_UTF8)
        if has_mark or (stated is None and _is_mostly_utf8(content)):
            line = content.count(b"\n", 0, fault) + 1
            raise InputError("mixed-encodings", table=name, line=line, can_be_stated=is_table and not has_mark)
        # Rows of numbers would drown the evidence, so the guess is made from the distinct cells that have accents.
        cells = re.split(rb"[\r\n,;\t]", content[max(0, fault - 100) : fault + 1_000_000])
        accented = b" ".join(cell for cell in dict.fromkeys(cells) if not cell.isascii())
        code_page = stated or _guess_encoding(accented, CODE_PAGES + _CODE_PAGES_OF_EAST_ASIA)
        content = _decoded_as_stated(content, name, stated) if stated else _decoded(content, name, code_page, is_table)
    if b"\0" in content:
        raise InputError("not-text", table=name, can_be_stated=False)
    if codecs.BOM_UTF8[:1] in content:  # one byte is found far faster than three
        content = content.replace(codecs.BOM_UTF8, b"")
    return _with_plain_line_ends(content.removesuffix(b"\x1a")), code_page


def _guess_encoding(content: bytes, candidates: tuple[str, ...]) -> str | None:
    import chardet

    guesses = chardet.detect_all(
        content, ignore_threshold=True, include_encodings=candidates, no_match_encoding=None, compat_names=False
    )
    best = max(guesses, key=lambda guess: guess["confidence"] + _HEAD_START.get(guess["encoding"], 0))
    return best["encoding"]


def _first_byte_not_utf8(content: bytes) -> int | None:
    try:
        if not content.isascii():
            content.decode()
    except UnicodeDecodeError as error:
        return error.start
    return None


def _is_mostly_utf8(content: bytes) -> bool:
    readable = content.decode(errors="replace")
    return 2 * readable.count("\N{REPLACEMENT CHARACTER}") < len(re.findall(r"[^\x00-\x7f]", readable))


def _decoded(content: bytes, name: str, guess: str | None, is_table: bool) -> bytes:
    try:
        return content.decode(guess or "ascii").encode()
    except UnicodeError:
        raise InputError("not-text", table=name, can_be_stated=is_table) from None


def _decoded_as_stated(content: bytes, name: str, encoding: str) -> bytes:
    try:
        text = content.decode(encoding)
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
    else:
        # Latin-1 takes any bytes, but makes control codes of those that it lacks. UTF-16 swallows the line ends.
        control = re.search("[\x80-\x9f]", text)
        if control is None and ("\n" in text) == (b"\n" in content):
            return text.encode()
        line = text.count("\n", 0, control.start() if control else 0) + 1
    raise InputError("wrong-encoding", table=name, encoding=encoding, line=line)


def _with_plain_line_ends(content: bytes) -> bytes:
    if b"\r" not in content:
        return content
    # A regular expression keeps a piece for each line, so the usual ends are replaced without one.
    plain = content.replace(b"\r\n", b"\n")
    return re.sub(rb"\r+\n?", b"\n", content) if b"\r" in plain else plain


def read_delimited(content: bytes, name: str, encoding: str | None = None) -> Grid:
    """The cells of delimited text. Its separator is found from its first lines."""
    text, code_page = to_utf8(content, name, encoding, is_table=True)
    if not text or text.isspace():
        raise InputError("empty-file", table=name)
    findings = []
    if code_page and encoding:
        findings.append(Finding.of("encoding-stated", table=name, encoding=code_page, examples=_accented_cells(text)))
    elif code_page:
        findings.append(Finding.of("encoding-guessed", table=name, encoding=code_page, examples=_accented_cells(text)))

    separator, width = _find_separator(text[:200_000].decode(errors="ignore").splitlines()[:_LINES_TO_SNIFF])
    short_rows: list[int] = []
    try:
        cells = _read_even_rows(text, separator, width)
    except pa.ArrowInvalid:
        cells, short_rows = _read_uneven_rows(text.decode(), separator, name)
    if b'"' in text:
        _check_quotes_are_closed(cells, separator, width, name)
    return Grid(
        cells,
        separator=separator,
        findings=tuple(findings),
        short_rows=short_rows,
        is_cut_short=not text.endswith(b"\n"),
    )


def _accented_cells(text: bytes) -> list[str]:
    """The first few cells that a wrong code page would garble, each cut short around its first accent."""
    examples: dict[str, None] = {}
    for n, accents in enumerate(re.finditer(rb"[\x80-\xff][^\n,;\t]*", text)):
        before = re.split(rb"[\n,;\t]", text[max(0, accents.start() - 20) : accents.start()])[-1]
        examples[(before + accents[0]).decode(errors="ignore").strip('" ')[:40]] = None
        if len(examples) == 3 or n == 1000:
            break
    return list(examples)


def _find_separator(lines: list[str]) -> tuple[str, int]:
    """The separator that splits the most lines into the same number of cells, and the table's width."""
    lines = [line for line in lines if line.strip()]
    splits = {separator: _split_by(separator, lines) for separator in _SEPARATORS}
    # A comma loses a tie, as it may be a decimal mark.
    best = max(_SEPARATORS, key=lambda separator: (splits[separator][0], separator != ",", splits[separator][1]))
    n_agreeing, width = splits[best]
    if n_agreeing:
        return best, width

    # R's write.table parts cells by spaces. Names have spaces too, so this needs every line to agree.
    n_agreeing, width = _split_by(" ", lines)
    if len(lines) > 1 and n_agreeing >= len(lines) - lines[0].startswith('"') and width >= 3:
        return " ", width

    # Most lines have one cell, so only the header can tell.
    worded = [line for line in lines if not line.strip()[0].isdigit()]
    if not worded:
        return ";", 1
    widths = {separator: max(line.count(separator) for line in worded) + 1 for separator in _SEPARATORS}
    best = max(widths, key=lambda separator: (widths[separator], separator == ";"))
    return best, widths[best]


def _split_by(separator: str, lines: list[str]) -> tuple[int, int]:
    """How many lines have the commonest number of cells, or 0 if that is one cell, and the table's width."""
    rows = [next(csv.reader([line[:100_000]], delimiter=separator)) for line in lines]
    width, n_agreeing = max(Counter(map(len, rows)).items(), key=lambda item: (item[1], item[0]))
    # Decimal commas split every row of numbers evenly too, but never the header.
    worded = [row for row in rows if not any(cell.strip()[:1].isdigit() for cell in row)]
    header_width = max(map(len, worded), default=width)
    return (n_agreeing if min(width, header_width) > 1 else 0), max(width, header_width)


def _read_even_rows(text: bytes, separator: str, width: int) -> pd.DataFrame:
    """The cells of rows that all have this width. No cell becomes a Python string."""
    names = [str(i) for i in range(width)]
    table = arrow_csv.read_csv(
        pa.BufferReader(text),
        arrow_csv.ReadOptions(column_names=names, block_size=1 << 22),
        arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=b'"' in text, ignore_empty_lines=False),
        arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    index = pd.RangeIndex(1, table.num_rows + 1)
    columns = {}
    for name in names:
        blocks = table[name].dictionary_encode().chunks  # which share one dictionary
        codes = np.concatenate([block.indices for block in blocks])
        columns[name] = coded(codes, as_index(blocks[-1].dictionary))
        table = table.drop_columns(name)
        pa.default_memory_pool().release_unused()
    return pd.DataFrame(columns, index, copy=False)


def _read_uneven_rows(text: str, separator: str, name: str) -> tuple[pd.DataFrame, list[int]]:
    """The cells of rows of different lengths, as under a title, and the numbers of the data rows that end early."""
    rows: list[list[str]] = []
    lines = text.split("\n")

    def is_prose(row: list[str], line: str) -> bool:
        """In a sentence a space follows each comma. So it may in a table, but then in its other lines too."""
        is_spaced = 0 < line.count(f"{separator} ") == len(row) - 1 and " " in row[0].strip()
        return is_spaced and 2 * n_spaced < len(lines)

    n_spaced = sum(0 < line.count(f"{separator} ") == line.count(separator) for line in lines)
    try:
        rows.extend(csv.reader(io.StringIO(text), delimiter=separator, strict=True, skipinitialspace=True))
    except csv.Error:
        raise InputError("unclosed-quote", table=name, rows=[len(rows) + 1]) from None
    for i, (row, line) in enumerate(zip(rows, lines, strict=False)):
        if is_prose(row, line):
            rows[i] = [f"{separator} ".join(row)]
    top = rows[:_LINES_TO_SNIFF]
    worded = [row for row in top if not any(looks_numeric(cell.strip()) for cell in row)]
    header = max(worded or top, key=lambda row: sum(bool(cell.strip()) for cell in row))
    below = list(enumerate(rows, start=1))[rows.index(header) + 1 :]

    long_rows = [number for number, row in below if any(map(str.strip, row[len(header) :]))]
    names = {row[0] for _, row in below if len(row) == len(header) + 1}
    # R's write.table gives no header to its row names. With commas, a decimal mark looks the same but for their quotes.
    if long_rows and len(names) == len(below) and (separator != "," or lines[long_rows[0] - 1].startswith('"')):
        return cells_from_rows([row[-len(header) :] for row in rows]), []
    if long_rows:
        raise InputError("too-many-cells", table=name, rows=long_rows, separator=separator)
    n_headed = max((i + 1 for i, cell in enumerate(header) if cell.strip()), default=0)
    short_rows = [number for number, row in below if len(row) < n_headed and any(map(str.strip, row))]
    return cells_from_rows(rows), short_rows


def _check_quotes_are_closed(cells: pd.DataFrame, separator: str, width: int, name: str) -> None:
    """Refuse a cell that holds a line end and a row's worth of separators. It has swallowed later rows."""
    for _, column in cells.items():
        texts = column.cat.categories.astype(str)
        swallowing = texts[texts.str.contains("\n") & (texts.str.count(f"[{separator}]") >= width - 1)]
        if len(swallowing):
            raise InputError("unclosed-quote", table=name, rows=column.index[column == swallowing[0]][:1])
