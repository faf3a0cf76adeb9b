"""Names, numbers and dates as people write them in cells.

A column has one spelling of its numbers or its dates, and an ambiguous one is never guessed. The work is done on a
column's distinct texts, and only the untidy ones among them become Python strings.
"""

import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pyarrow import compute as pc

from ..io.files import GUARD
from ..labels import are_digits, are_matched, are_plain, as_arrow, as_they_appear, coded, relabel
from .units import UNITS, split_unit
from .vocabulary import without_accents

MISSING = frozenset({"", "na", "n/a", "n.a.", "nan", "null", "#n/a", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "."})

_ILL_SPACED = r"[^!-~ ]|^[ '=]| $|  "
_UNTIDY = rf"{_ILL_SPACED}|\.0$|^(?i:{'|'.join(map(re.escape, MISSING))})$"
_PLAIN = r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?"
_SPACED = "[+-]?[0-9]{1,3}([ '\N{RIGHT SINGLE QUOTATION MARK}][0-9]{3})+([.,][0-9]+)?"
_EITHER = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"  # 1,234 is a thousand or so, or one and a bit
_FULL_WIDTH = "[\uff01-\uff5e]"  # digits and signs as East Asian keyboards type them
_AS_FORMULA = re.compile(r'= ?(?:([+-]?[\d.,]+)|"([^"]*)")')  # how exports keep a spreadsheet from changing a cell
# No value of these comes near a thousand, so the mark in 1,234 is a decimal one.
_UNDER_A_THOUSAND = re.compile(
    r"(dbh|basal_diameter)_(cm|in|m)|(section_)?height_(m|ft)|wood_density_g_cm3|carbon_fraction|latitude|longitude"
)

# Forms of dates, with a space for any punctuation.
_UNAMBIGUOUS = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%b %d %Y", "%d %b %y", "%d%b%Y", "%Y %b %d")
_MONTHS = ("%Y %m", "%m %Y", "%b %Y")
_ORDERED = {"day-first": ("%d %m %Y", "%d %m %y"), "month-first": ("%m %d %Y", "%m %d %y")}
# How the months' names start in English, Spanish, Portuguese, French, German, Italian, Dutch, Polish and Indonesian.
_MONTH_NAMES = {
    "Jan": "jan|ene|genn|stycz",
    "Feb": "fe[bv]|lut[ye]",
    "Mar": "mar|mrz|maerz|maart",
    "Apr": "a[pbv]r|kwie",
    "May": "ma[yij]|magg|mei",
    "Jun": "jui?n|giu|czerw",
    "Jul": "jui?l|lug|lip[ic]",
    "Aug": "aug|ag[ou]|aou|sierp",
    "Sep": "se[pt]|wrze",
    "Oct": "o[ckut]t|pazdz",
    "Nov": "nov|listop",
    "Dec": "de[cz]|desemb|dic|grud",
}
_SPREADSHEET_EPOCH = pd.Timestamp("1899-12-30")
_EARLIEST_YEAR = 1800


@dataclass(frozen=True)
class Spelling:
    """What only a whole column of text can tell, so that any part of its rows can be read as the whole would be."""

    decimal: str  # the mark that settles '1,234', or '' if nothing does
    is_whole: bool  # whether it holds only whole numbers, so that '12.0' is the name '12'


class DateError(ValueError):
    """A text that is no date, or that could have either its day or its month first."""

    def __init__(self, text: str, orders: tuple[str, ...] = ()) -> None:
        super().__init__(text, orders)
        self.text = text
        self.orders = orders  # that it may have, the likelier first


def as_text(cell: Any) -> str:
    """A cell as text with single spaces and no guard against spreadsheets, and a whole number with no decimal point."""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    text = " ".join(unicodedata.normalize("NFC", str(cell)).replace("\N{ZERO WIDTH SPACE}", "").split())
    if not text.startswith(("'", "=")):
        return text
    text = re.sub(GUARD, r"\1", text).strip()
    formula = _AS_FORMULA.fullmatch(text)
    return (formula[1] or formula[2]).strip() if formula else text


def tidy_labels(cells: pd.Series, is_whole: bool | None = None) -> pd.Categorical:
    """The cells as tidy text, which is missing for a blank. The labels are in order of appearance.

    Programs write whole numbers as 12.0 in a column that has blanks. The ending is dropped if the column `is_whole`,
    which by default its own cells tell.
    """
    if isinstance(cells.array, pd.Categorical):
        written = as_they_appear(cells.array)
        codes, found = written.codes, written.categories
    else:
        codes, found = pd.factorize(cells)
    if found.dtype == "str" and not is_whole and _are_bare_numbers(found):
        return coded(codes, found)
    if found.dtype == "str" and not are_matched(found[~are_plain(found)], _UNTIDY).any():
        return coded(codes, found)
    distinct = pd.Series(found)
    if pd.api.types.is_integer_dtype(distinct):
        digits = distinct.astype("int64[pyarrow]" if distinct.dtype.kind == "i" else object).astype("str")
        return coded(codes, pd.Index(digits))
    if distinct.dtype != "str":
        distinct = pd.Series([as_text(cell) for cell in distinct], dtype="str")
    else:
        untidy = distinct[are_matched(distinct, _ILL_SPACED)]
        distinct = distinct.copy()
        distinct[untidy.index] = untidy.map(as_text)

    distinct = distinct.mask(distinct.str.lower().isin(MISSING))
    if is_whole is not False and distinct.str.endswith(".0").any():
        is_whole_number = distinct.str.fullmatch(r"\d+(\.0)?")
        if is_whole or is_whole_number[distinct.notna()].all():
            distinct = distinct.mask(is_whole_number, distinct.str.removesuffix(".0"))
    return relabel(codes, distinct)


def _are_bare_numbers(texts: pd.Index) -> bool:
    """Whether the texts are all digits, or all numbers of which some have decimals. Most columns are, and are tidy."""
    cells = as_arrow(texts)
    if pc.all(pc.ascii_is_decimal(cells)).as_py():
        return True
    are_numbers = pc.all(pc.match_substring_regex(cells, r"^-?[0-9]+([.,][0-9]+)?$")).as_py()
    return bool(are_numbers and pc.any(pc.match_substring_regex(cells, "[.,]0*[1-9]")).as_py())


def spelling_of(labels: pd.Index, usual_mark: str) -> Spelling:
    """The spelling of a column with these tidy labels, in a file whose usual decimal mark is given."""
    if are_digits(labels).all():
        return Spelling(usual_mark, is_whole=True)
    texts = labels[~are_plain(labels)]  # the others show no mark
    if not are_matched(texts, r"[^ -~]|,|\..*\." if usual_mark == "." else r"\pN").any():
        return Spelling(usual_mark, is_whole=False)
    return Spelling(decimal_mark(_bare_numbers(pd.Series(texts))[0]) or usual_mark, is_whole=False)


def decimal_mark(texts: pd.Series) -> str:
    """The decimal mark that the texts show beyond doubt, or '' if they show none or both."""
    fits_point = _is_written_with(texts, ".")
    fits_comma = _is_written_with(texts, ",")
    shows_point = (fits_point & ~fits_comma).any()
    shows_comma = (fits_comma & ~fits_point).any()
    if shows_point == shows_comma:
        return ""
    return "." if shows_point else ","


def parse_numbers(
    texts: pd.Index | pd.Series, usual_mark: str, column: str = "", is_settled: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The values, with NaN for what is no number, and which texts could be read in two ways.

    The texts' own decimal mark decides those, or else `usual_mark`. If that `is_settled` and the texts show the other,
    nothing decides them. The `column`'s key decides what '47%' is, and may rule out thousands.
    """
    if usual_mark == "." and are_matched(texts, f"^{_PLAIN}$").all():
        return np.array(as_arrow(texts).cast("float64")), np.zeros(len(texts), bool)
    texts, is_per_cent = _bare_numbers(pd.Series(texts))
    mark = decimal_mark(texts) or usual_mark
    if is_settled and mark != usual_mark:
        mark = ""
    is_either = texts.str.fullmatch(_EITHER).to_numpy(bool)
    is_small = _UNDER_A_THOUSAND.fullmatch(column) is not None
    values = np.full(len(texts), np.nan)
    for decimal, thousands in ((".", ","), (",", ".")):
        has_mark = texts.str.contains(decimal, regex=False).to_numpy(bool) if is_small else mark == decimal
        readable = _is_written_with(texts, decimal) & (~is_either | has_mark)
        values[readable] = texts[readable].str.replace(thousands, "").str.replace(decimal, ".").astype(float)
    # Rounding makes 47.3% the very number that 0.473 is.
    values[is_per_cent] = [float(f"{value:.15g}") for value in values[is_per_cent] * one_per_cent(column)]
    return values, is_either & (mark == "" and not is_small)


def one_per_cent(column: str) -> float:
    """What 1% is in a column's unit: 1 in per cent, 0.01 with no unit, and NaN for a length or the like."""
    unit = split_unit(column)[1]
    if unit.dimension != "ratio":
        return np.nan
    says_per_cent = re.search(r"(^|_)(pct|percent|percentage|per_cent)(_|$)", column)
    return 1 if says_per_cent else UNITS["%"].factor_to(unit)


def _bare_numbers(texts: pd.Series) -> tuple[pd.Series, np.ndarray]:
    """The texts in ASCII, with no per cent sign and no spaces between thousands, and which of them had that sign."""
    texts = texts.str.replace("\N{MINUS SIGN}", "-")
    is_wide = texts.str.contains(_FULL_WIDTH)
    if is_wide.any():
        texts = texts.mask(is_wide, texts[is_wide].str.normalize("NFKC"))
    is_per_cent = texts.str.endswith("%").to_numpy(bool)
    if is_per_cent.any():
        texts = texts.mask(is_per_cent, texts.str[:-1].str.rstrip())
    return texts.mask(texts.str.fullmatch(_SPACED), texts.str.replace(r"[^\d.,+-]", "", regex=True)), is_per_cent


def _is_written_with(texts: pd.Series, decimal: str) -> np.ndarray:
    point = re.escape(decimal)
    thousands = re.escape("," if decimal == "." else ".")
    grouped = rf"[+-]?[1-9]\d{{0,2}}({thousands}\d{{3}})+({point}\d+)?"
    plain = _PLAIN.replace(r"\.", point)
    return are_matched(texts, f"^({plain}|{grouped})$")


def month_number(text: str) -> int | None:
    """The month, from 1 to 12, that a name or its abbreviation stands for."""
    word = without_accents(text).strip(" .").lower()
    starts = enumerate(_MONTH_NAMES.values(), start=1)
    return next((number for number, start in starts if re.fullmatch(f"({start})[a-z]{{0,7}}", word)), None)


def parse_dates(texts: list[str], order: str | None = None) -> np.ndarray:
    """Dates as years with their fraction, or else a `DateError`.

    Whether the day or the month comes first is settled by any date that shows it, or else by the `order`.
    """
    if not texts:
        return np.empty(0)
    days = pd.Series([re.sub(r"[T ]\d{1,2}:\d\d.*", "", text) for text in texts])
    if days.str.fullmatch(r"(18|19|20)\d\d([.,]\d+)?").all():
        return days.str.replace(",", ".").to_numpy(float)
    if days.str.fullmatch(r"1\d{12}").all():  # milliseconds since 1970, as field apps write them
        return _years(pd.to_datetime(days.astype(float), unit="ms"))
    days = days.str.replace("[年月日년월일]", " ", regex=True)
    if days.str.fullmatch(r"\d{5}(\.\d+)?").all():
        return _years(_SPREADSHEET_EPOCH + pd.to_timedelta(days.astype(float), "D"))

    # Spreadsheets show a month as Nov-18.
    days = days.str.replace(r"^([^\W\d_]{3,})\.?[-/'](\d\d)$", lambda found: f"1 {found[1]} {found[2]}", regex=True)
    words = days.str.replace(r"(?<=\d)(st|nd|rd|th|er)\b|\b(de|del|of)\b", "", regex=True)
    words = words.str.replace(r"[^\W\d_]{3,}", _in_english, regex=True)
    words = words.str.replace(r"[-/.,\s]+", " ", regex=True).str.strip()
    plain = _in_forms(words, (*_UNAMBIGUOUS, *_MONTHS))
    if plain.notna().all():
        return _years(plain)
    readings = {name: _in_forms(words, forms).fillna(plain) for name, forms in _ORDERED.items()}
    fitting = {name: dates for name, dates in readings.items() if dates.notna().all()}
    if not fitting:
        raise DateError(texts[max(readings.values(), key=pd.Series.count).isna().argmax()])
    first, *others = fitting.values()
    if not others or first.equals(others[0]):
        # A spreadsheet of another country turns the dates that it can into others, and leaves the rest as text.
        is_year_first = words.str.match(r"\d{4} ")
        may_be_turned = first[is_year_first].dt.day.le(12).all() and first[~is_year_first].dt.day.gt(12).all()
        if is_year_first.any() and may_be_turned:
            raise DateError(texts[is_year_first.argmax()])
        return _years(first)
    differs = (first != others[0]).to_numpy()
    has_dots = days[differs].str.contains(".", regex=False).all()  # no country writes the month first with them
    if order is None and not has_dots:
        # Crews work on days that follow each other, and so in few months.
        likely = sorted(fitting, key=lambda name: fitting[name].dt.to_period("M").nunique())
        raise DateError(texts[differs.argmax()], tuple(likely))
    return _years(fitting[order or "day-first"])


def _in_english(word: re.Match[str]) -> str:
    month = month_number(word[0])
    return word[0] if month is None else list(_MONTH_NAMES)[month - 1]


def _in_forms(words: pd.Series, forms: tuple[str, ...]) -> pd.Series:
    """Each date by the first of these forms that it fits."""
    dates = pd.Series(pd.NaT, words.index, "datetime64[s]")
    for form in forms:
        if dates.isna().any():
            read = pd.to_datetime(words, format=form, errors="coerce")
            dates = dates.fillna(read.where(read.dt.year >= _EARLIEST_YEAR))
    return dates


def _years(dates: pd.Series) -> np.ndarray:
    return (dates.dt.year + (dates.dt.day_of_year - 1) / (365 + dates.dt.is_leap_year)).to_numpy(float)
