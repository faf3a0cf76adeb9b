"""Numbers as people write them: with a decimal point or comma, and with or without thousands separators.

Dates in their usual spellings. A column has one spelling, and an ambiguous one is never guessed.
"""

import itertools
import re

import numpy as np
import pandas as pd

from .units import UNITS, split_unit

_PLAIN = r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?"
_SPACED = "[+-]?[0-9]{1,3}([ '\N{RIGHT SINGLE QUOTATION MARK}][0-9]{3})+([.,][0-9]+)?"
_EITHER = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"  # 1,234 is a thousand or so, or one and a bit
_FULL_WIDTH = "[\uff01-\uff5e]"  # digits and signs as East Asian keyboards type them


def looks_numeric(text: str) -> bool:
    return re.fullmatch(r"[+-]?[\d., ']*\d[\d., ']*([eE][+-]?\d+)?", text) is not None


def _written_with(texts: pd.Series, decimal: str) -> pd.Series:
    point = re.escape(decimal)
    thousands = re.escape("," if decimal == "." else ".")
    grouped = rf"[+-]?[1-9]\d{{0,2}}({thousands}\d{{3}})+({point}\d+)?"
    return texts.str.fullmatch(_PLAIN.replace(r"\.", point)) | texts.str.fullmatch(grouped)


def decimal_mark(texts: pd.Series) -> str:
    """The one that the texts show beyond doubt, or '' if they show none or both."""
    point, comma = _written_with(texts, "."), _written_with(texts, ",")
    shown = [mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()]
    return shown[0] if len(shown) == 1 else ""


def _one_per_cent(column: str) -> float:
    """What 1% is in a column's unit: 1 in per cent, 0.01 with no unit, and NaN for a length or the like."""
    unit = split_unit(column)[1]
    if unit.dimension != "ratio":
        return np.nan
    says_per_cent = re.search(r"(^|_)(pct|percent|percentage|per_cent)(_|$)", column)
    return 1 if says_per_cent else UNITS["%"].factor_to(unit)


def parse_numbers(texts: pd.Series, usual_mark: str, column: str = "") -> tuple[np.ndarray, np.ndarray]:
    """The values, with NaN for what is no number, and which texts could be read in two ways.

    A column's own decimal mark decides those, or else the file's `usual_mark`. The unit in the `column`'s key
    decides what '47%' is.
    """
    if usual_mark == "." and texts.str.fullmatch(_PLAIN).all():
        return texts.astype("float64[pyarrow]").to_numpy(float), np.zeros(len(texts), bool)
    texts = texts.str.replace("\N{MINUS SIGN}", "-")
    if (wide := texts.str.contains(_FULL_WIDTH)).any():
        texts = texts.mask(wide, texts[wide].str.normalize("NFKC"))
    if (per_cent := texts.str.endswith("%").to_numpy(bool)).any():
        texts = texts.mask(per_cent, texts.str[:-1].str.rstrip())
    texts = texts.mask(texts.str.fullmatch(_SPACED), texts.str.replace(r"[^\d.,+-]", "", regex=True))
    mark = decimal_mark(texts) or usual_mark
    either = texts.str.fullmatch(_EITHER).to_numpy(bool)
    values = np.full(len(texts), np.nan)
    for decimal, thousands in ((".", ","), (",", ".")):
        readable = _written_with(texts, decimal).to_numpy(bool) & (~either | (mark == decimal))
        values[readable] = texts[readable].str.replace(thousands, "").str.replace(decimal, ".").astype(float)
    # Rounding makes 47.3% the very number that 0.473 is.
    values[per_cent] = [float(f"{value:.15g}") for value in values[per_cent] * _one_per_cent(column)]
    return values, either & (mark == "")


_UNAMBIGUOUS = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%d%b%Y", "%Y %b %d")
_MONTHS = ("%Y %m", "%m %Y", "%b %Y", "%B %Y")
_DAY_OR_MONTH_FIRST = (("%d %m %Y", "%m %d %Y"), ("%d %m %y", "%m %d %y"))
_SPREADSHEET_EPOCH = pd.Timestamp("1899-12-30")


def parse_dates(texts: list[str]) -> np.ndarray:
    """Years with their fraction. A ValueError has the text at fault, and what is wrong with it."""
    if not texts:
        return np.empty(0)
    days = pd.Series([re.sub(r"[T ]\d{1,2}:\d\d.*", "", text) for text in texts])
    if days.str.fullmatch(r"(18|19|20)\d\d([.,]\d+)?").all():
        return days.str.replace(",", ".").to_numpy(float)
    if days.str.fullmatch(r"\d{5}(\.\d+)?").all():
        return _years(_SPREADSHEET_EPOCH + pd.to_timedelta(days.astype(float), "D"))
    words = (
        days.str.replace(r"(?<=\d)(st|nd|rd|th)\b", "", regex=True)
        .str.replace(r"[-/.,\s]+", " ", regex=True)
        .str.strip()
    )
    readings = {
        form: pd.to_datetime(words, format=form, errors="coerce")
        for form in (*_UNAMBIGUOUS, *itertools.chain(*_DAY_OR_MONTH_FIRST), *_MONTHS)
    }
    complete = {form: dates for form, dates in readings.items() if (dates.dt.year >= 1800).all()}
    for day_first, month_first in _DAY_OR_MONTH_FIRST:
        # No country writes the month first with dots.
        if day_first in complete and month_first in complete and "." not in days[0]:
            differs = (complete[day_first] != complete[month_first]).to_numpy()
            if differs.any():
                raise ValueError(texts[differs.argmax()], "could have its day or its month first")
    if not complete:
        best = max(readings.values(), key=lambda dates: (dates.dt.year >= 1800).sum())
        raise ValueError(
            texts[(~(best.dt.year >= 1800)).to_numpy().argmax()], "is not a date, or is not written like the others"
        )
    return _years(next(iter(complete.values())))


def _years(dates: pd.Series) -> np.ndarray:
    return (dates.dt.year + (dates.dt.day_of_year - 1) / (365 + dates.dt.is_leap_year)).to_numpy(float)
