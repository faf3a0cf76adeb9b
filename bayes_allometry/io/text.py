"""From a file's bytes to its text.

Text that is not Unicode: checking a stated code page, and guessing one.
"""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Callable
from pathlib import Path

from ..findings import InputError, Option

EXAMPLES = (
    f"{Option('encoding', 'gb18030')} for Chinese (cp932 is Japanese, cp949 Korean, cp1250 central European, "
    "cp1251 Cyrillic and cp1252 western)"
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "mac_roman", "cp850"]
_BYTES_TO_JUDGE = 1 << 21
_LEAST_EVERYDAY_SHARE = 0.8


def check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(f"{Option('encoding', encoding)} is not a known encoding. Give one like {EXAMPLES}.") from None


def decode_as_stated(content: bytes, name: str, encoding: str) -> str:
    try:
        text = content.decode(encoding)
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
    else:
        # Latin-1 takes any bytes, but makes control codes of those that it lacks. UTF-16 swallows the line ends.
        control = re.search("[\x80-\x9f]", text)
        if control is None and ("\n" in text) == (b"\n" in content):
            return text
        line = text.count("\n", 0, control.start() if control else 0) + 1
    raise InputError(
        f"{name} is not in {encoding}: line {line} cannot be read so. Save it as CSV UTF-8, or leave out "
        f"{Option('encoding')} to have it guessed, or state another, like {EXAMPLES}."
    )


def sample(text: bytes) -> str:
    """The first few cells of UTF-8 text that a wrong code page would garble."""
    cells = [cell.decode(errors="ignore").strip('" ') for cell in _cells_beyond_ascii(text)[:3]]
    starts = [max(0, next((i for i, c in enumerate(cell) if not c.isascii()), 0) - 20) for cell in cells]
    return ", ".join(f"'{cell[start : start + 40]}'" for cell, start in zip(cells, starts, strict=True))


def guess_code_page(content: bytes) -> str | None:
    """A table is mostly digits and Latin names, so only its distinct other cells are judged."""
    import charset_normalizer

    cells = b"\n".join(_cells_beyond_ascii(content)[:2000])
    shares = {page: _everyday_share(cells, page) for page in _IS_EVERYDAY}
    for page in sorted(shares, key=lambda page: -shares[page]):
        if shares[page] >= _LEAST_EVERYDAY_SHARE and _decodes(content, page):
            return page
    # Scattered accents are too few to tell code pages apart, and are mostly Windows' western one.
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", content) is None:
        return "cp1252"
    if (alphabet := _alphabet(cells)) and _decodes(content, alphabet):
        return alphabet
    best = charset_normalizer.from_bytes(content, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else None


def _cells_beyond_ascii(content: bytes) -> list[bytes]:
    first = re.search(rb"[\x80-\xff]", content)
    start = max(content.rfind(end, 0, first.start()) for end in b"\r\n") + 1 if first else 0
    cells = re.split(rb"[\r\n,;\t]", content[start : start + _BYTES_TO_JUDGE])
    whole = cells if len(content) <= start + _BYTES_TO_JUDGE else cells[:-1]
    return [cell for cell in dict.fromkeys(whole) if not cell.isascii()]


def _decodes(content: bytes, page: str) -> bool:
    try:
        content.decode(page)
    except UnicodeError:
        return False
    return True


def _alphabet(cells: bytes) -> str | None:
    """Greek or Cyrillic, if whole words are in its letters. The two use the same bytes."""
    words = re.findall(r"[^\W\d_]{3,}", cells.decode("cp1251", errors="replace"))
    words = [word for word in words if not word.isascii()]
    letters = "".join(words).lower()
    if not re.fullmatch("[\u0430-\u045f\u0491]+", letters):
        return None
    # A Greek word has one accent. As Cyrillic, most of those are capitals in mid-word.
    accents = [len(re.findall("[άέήίόύώ]", word.encode("cp1251").decode("cp1253", "replace"))) for word in words]
    if accents.count(1) > len(words) / 2 and any(re.search("[\u0430-\u044f][\u042c-\u042f]", w) for w in words):
        return "cp1253"
    if accents.count(1) > 0.7 * len(words):
        return None
    return "cp1251" if sum(letter in "аеёиоуыэюя" for letter in letters) >= 0.3 * len(letters) else None


def _is_plain_hangul(character: str, code: bytes) -> bool:
    """A syllable with no doubled consonant and no rare ending, as nearly all in names are."""
    syllable = ord(character) - 0xAC00
    initial, final = syllable // 588, syllable % 28
    return (
        0 <= syllable < 11172
        and min(code) > 0xA0
        and initial not in (1, 4, 8, 10, 13)
        and final in (0, 1, 4, 8, 16, 17, 19, 21)
    )


# Each standard keeps its punctuation and its commonest characters in one block of first bytes. Korean's block lies
# within that of Chinese, so it has the stricter test, and wins a tie.
_IS_EVERYDAY: dict[str, Callable[[str, bytes], bool]] = {
    "cp949": _is_plain_hangul,
    "gb18030": lambda _, code: (
        len(code) == 2 and code[1] > 0xA0 and (0xB0 <= code[0] <= 0xD7 or code[0] in b"\xa1\xa3")
    ),
    "cp932": lambda _, code: len(code) == 2 and (0x81 <= code[0] <= 0x83 or 0x88 <= code[0] <= 0x98),
    "cp950": lambda _, code: len(code) == 2 and 0xA1 <= code[0] <= 0xC6,
}


def _everyday_share(cells: bytes, page: str) -> float:
    """How much of the text would be everyday characters of an East Asian code page."""
    if not _decodes(cells, page):
        return 0
    text = cells.decode(page)
    # An accent and the letter after it can pass for one character, but not for a word that stands apart.
    words = re.findall(r"(?<![A-Za-z\x80-\U0010ffff])[^\x00-\x7f]+(?![A-Za-z\x80-\U0010ffff])", text)
    if not any(len(word) > 1 or min(word.encode(page, "replace")) > 0x7F for word in words):
        return 0
    characters = re.findall(r"[^\x00-\x7f]", text)
    return sum(_IS_EVERYDAY[page](c, c.encode(page, "replace")) for c in characters) / len(characters)


MOST_UNPACKED_BYTES = 4 << 30
_FREE_UNPACKED_BYTES = 100 << 20
_MOST_EXPANSION = 200
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the file and its path.") from error


def check_unpacked_size(name: str, packed: int, unpacked: int) -> None:
    if unpacked > min(max(_FREE_UNPACKED_BYTES, _MOST_EXPANSION * packed), MOST_UNPACKED_BYTES):
        raise InputError(
            f"{name} unpacks to more than {MOST_UNPACKED_BYTES >> 30} GB, or to over {_MOST_EXPANSION} times its size. "
            "If it really is a table, unpack it yourself or save it as Parquet."
        )


def unpack(content: bytes, name: str) -> bytes:
    if content[:2] != b"\x1f\x8b":
        return content
    unpacked = io.BytesIO()
    try:
        with gzip.open(io.BytesIO(content)) as stream:
            while unpacked.write(stream.read(1 << 24)):
                check_unpacked_size(name, len(content), unpacked.tell())
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name} is a damaged or incomplete gzip file. Copy it again.") from error
    return unpacked.getvalue()


def to_utf8(content: bytes, name: str, stated: str | None = None, remedy: str = "") -> tuple[bytes, str | None]:
    """The text as UTF-8 with plain line ends, and its code page, stated or guessed, if it was not Unicode.

    `remedy` says how to state one, where the caller has a way.
    """
    marked = next((codec for mark, codec in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    head, code_page = content[:2000], None
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        if marked is not None:
            content = content.decode(marked).encode()
        elif not content.isascii():
            content.decode()
    except UnicodeError as error:
        has_mark = content.startswith(codecs.BOM_UTF8)
        if marked is None and (has_mark or (stated is None and _is_mostly_utf8(content))):
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"{name} is UTF-8, but line {line} has a character in another encoding. Type it again."
                + (f" If none of the file is UTF-8, {remedy}." if remedy and not has_mark else "")
            ) from None
        code_page = None if marked else stated or guess_code_page(content)
        if code_page is None:
            other = f", or {remedy}" if remedy and not marked else ""
            raise InputError(f"{name} is not text in a known encoding. Save it as CSV UTF-8{other}.") from None
        content = (decode_as_stated(content, name, stated) if stated else content.decode(code_page)).encode()
    if b"\0" in content:
        raise InputError(f"{name} is not a text file, or is damaged. Save it as CSV UTF-8.")
    if codecs.BOM_UTF8[:1] in content:  # one byte is found far faster than three
        content = content.replace(codecs.BOM_UTF8, b"")
    content = content.removesuffix(b"\x1a")
    return (_with_plain_line_ends(content) if b"\r" in content else content), code_page


def _with_plain_line_ends(content: bytes) -> bytes:
    # A regular expression keeps a piece for each line, so the usual ends are replaced without one.
    plain = content.replace(b"\r\n", b"\n")
    return re.sub(rb"\r+\n?", b"\n", content) if b"\r" in plain else plain


def _is_mostly_utf8(content: bytes) -> bool:
    readable = content.decode(errors="replace")
    return 2 * readable.count("\ufffd") < len(re.findall("[^\\x00-\\x7f]", readable))
