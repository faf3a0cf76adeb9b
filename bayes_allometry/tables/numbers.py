"""Numbers as people write them: with a decimal point or comma, and with or without thousands separators."""

import re

import numpy as np
import pandas as pd

_PLAIN = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_SPACED = "[+-]?[0-9]{1,3}([ '\N{RIGHT SINGLE QUOTATION MARK}][0-9]{3})+([.,][0-9]+)?"
_EITHER = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"  # 1,234 is a thousand or so, or one and a bit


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


def parse_numbers(texts: pd.Series, usual_mark: str) -> tuple[np.ndarray, np.ndarray]:
    """The values, with NaN for what is no number, and which texts could be read in two ways.

    A column's own decimal mark decides those, or else the file's `usual_mark`.
    """
    if usual_mark == "." and texts.str.fullmatch(_PLAIN).all():
        return texts.astype("float64[pyarrow]").to_numpy(float), np.zeros(len(texts), bool)
    texts = texts.str.replace("\N{MINUS SIGN}", "-")
    texts = texts.mask(texts.str.fullmatch(_SPACED), texts.str.replace(r"[^\d.,+-]", "", regex=True))
    mark = decimal_mark(texts) or usual_mark
    either = texts.str.fullmatch(_EITHER).to_numpy(bool)
    values = np.full(len(texts), np.nan)
    for decimal, thousands in ((".", ","), (",", ".")):
        readable = _written_with(texts, decimal).to_numpy(bool) & (~either | (mark == decimal))
        values[readable] = texts[readable].str.replace(thousands, "").str.replace(decimal, ".").astype(float)
    return values, either & (mark == "")
