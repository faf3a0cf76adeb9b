"""A user's table: cells as they were read, and typed views that name the row of any bad cell."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..messages import InputError, listing, suggest
from .dates import parse_dates
from .units import BY_SUFFIX, NO_UNIT, STANDARD_UNITS, Unit, column_name, split_unit

MISSING = frozenset({"", "na", "n/a", "nan", "null", "#n/a", "-", "."})


def column_key(header: object) -> str:
    """'DBH (cm)' and 'dbh.cm' are both 'dbh_cm'."""
    text = unicodedata.normalize("NFKC", str(header)).lower().replace("%", " pct ").replace("^", "")
    return re.sub(r"[\W_]+", "_", text).strip("_")


def as_text(cell: Any) -> str:
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return " ".join(unicodedata.normalize("NFC", str(cell)).split())


def relabel(codes: np.ndarray, names: list[str | None]) -> pd.Categorical:
    """Labels from codes into `names`, which may repeat or be None. A code of -1 is missing."""
    merged, categories = pd.factorize(np.array([*names, None], dtype=object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(categories, dtype=object))


def same_label(name: str | None, n: int) -> pd.Categorical:
    return relabel(np.zeros(n, int), [name])


@dataclass(frozen=True)
class Table:
    """Rows of one file or DataFrame.

    The frame's columns are `column_key`s, and its index is each row's number as the user sees it.
    """

    name: str
    frame: pd.DataFrame
    headers: Mapping[str, str] = field(default_factory=dict)  # each column as it was written
    digest: str = ""
    decimal: str = "."
    row_word: str = "row"
    predictors_only: frozenset[str] = frozenset()  # columns that must not be fitted as a response

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, column: str) -> bool:
        return column_key(column) in self.frame.columns

    def take(self, rows: np.ndarray) -> "Table":
        return replace(self, frame=self.frame.iloc[rows])

    def with_columns(self, **columns: Any) -> "Table":
        return replace(self, frame=self.frame.assign(**columns))

    def as_written(self) -> pd.DataFrame:
        return self.frame.rename(columns=dict(self.headers)).reset_index(drop=True)

    def header(self, column: str) -> str:
        return self.headers.get(column_key(column), column)

    def rows(self, which: np.ndarray) -> str:
        """'rows 4, 9 and 12', from a mask or positions."""
        numbers = self.frame.index[which].unique()
        return f"{self.row_word}{'s' if len(numbers) != 1 else ''} {listing(numbers)}"

    def error(self, which: np.ndarray, problem: str, remedy: str) -> InputError:
        return InputError(f"{self.name}, {self.rows(which)}: {problem}. {remedy}")

    def require(self, column: str, purpose: str) -> None:
        if column not in self:
            known = suggest(column, map(self.header, self.frame.columns))
            raise InputError(
                f"{self.name} has no column '{column}', which {purpose}. {known} "
                f"To rename a column, add --map OLD={column}."
            )

    def labels(self, column: str) -> pd.Categorical:
        """A column as text. Blank cells are missing, as is all of a column that the table lacks."""
        if column not in self:
            return same_label(None, len(self))
        codes, cells = pd.factorize(self.frame[column_key(column)])
        texts = map(as_text, cells.tolist())
        return relabel(codes, [None if text.lower() in MISSING else text for text in texts])

    def complete_labels(self, column: str, purpose: str) -> pd.Categorical:
        self.require(column, purpose)
        labels = self.labels(column)
        if labels.isna().any():
            raise self.error(labels.isna(), f"'{self.header(column)}' is blank", f"Fill it in: it {purpose}.")
        return labels

    def numbers(self, column: str) -> np.ndarray:
        """A column as floats, with NaN where it is blank."""
        cells = self.frame[column_key(column)]
        if pd.api.types.is_numeric_dtype(cells):
            values = cells.to_numpy(float, na_value=np.nan)
            unreadable = np.isinf(values)
        else:
            labels = self.labels(column)
            parsed = np.array([*map(self._number, labels.categories), np.nan])
            values = parsed[labels.codes]
            unreadable = ~np.isfinite(values) & (labels.codes >= 0)
        if unreadable.any():
            shown = listing([f"'{cell}'" for cell in cells[unreadable].unique()], 3)
            problem = f"'{self.header(column)}' has {shown} where a number belongs"
            raise self.error(unreadable, problem, "Correct the value, or leave the cell blank.")
        return values

    def _number(self, text: str) -> float:
        if "_" in text or (self.decimal == "," and "." in text):
            return np.nan
        try:
            return float(text.replace(self.decimal, "."))
        except ValueError:
            return np.nan

    def dates(self, column: str) -> np.ndarray:
        """A column as years with their fraction, and NaN where it is blank."""
        labels = self.labels(column)
        try:
            parsed = parse_dates(list(labels.categories))
        except ValueError as error:
            rows = np.asarray(labels == error.args[0])
            raise self.error(
                rows, f"'{error.args[0]}' in '{self.header(column)}' {error.args[1]}", "Write dates as 2024-03-31."
            ) from None
        return np.append(parsed, np.nan)[labels.codes]

    def column_of(self, quantity: str, unit: Unit) -> tuple[str, Unit] | None:
        """The column that holds a quantity, in any unit of the same kind, and that unit."""
        stem = column_key(quantity)
        found = [
            (column, other)
            for suffix, other in BY_SUFFIX.items()
            if other.dimension == unit.dimension and (column := f"{stem}_{suffix}".rstrip("_")) in self.frame
        ]
        if len(found) > 1:
            raise InputError(
                f"{self.name} gives {quantity} twice: in {listing(self.header(c) for c, _ in found)}. "
                f"Keep one, or set the other aside with --map {found[1][0]}=unused."
            )
        if not found and stem in self.frame:
            raise InputError(
                f"{self.name}: the column '{self.header(stem)}' names no unit. If it is in {unit.symbol}, "
                f'add --map "{self.header(stem)}={column_name(stem, unit)}".'
            )
        return found[0] if found else None

    def measure(self, quantity: str, unit: Unit) -> np.ndarray:
        """A quantity in the given unit, with NaN where it is blank or the table lacks it."""
        found = self.column_of(quantity, unit)
        if found is None:
            return np.full(len(self), np.nan)
        values, factor = self.numbers(found[0]), found[1].factor_to(unit)
        # Rounding makes 127 mm exactly 12.7 cm, so that it falls on the same side of a threshold.
        return values if factor == 1 else _round_significant(values * factor)

    def numbers_named(self, name: str) -> np.ndarray | None:
        """What a name in a condition means: a column, or a quantity in a stated or the standard unit."""
        if name in self:
            return self.numbers(name)
        stem, unit = split_unit(column_key(name))
        unit = STANDARD_UNITS.get(stem, unit) if unit is NO_UNIT else unit
        return self.measure(stem, unit) if self.column_of(stem, unit) else None


def _round_significant(values: np.ndarray, digits: int = 13) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        scale = 10.0 ** (digits - np.ceil(np.log10(np.abs(values))))
        return np.where(np.isfinite(scale), np.round(values * scale) / scale, values)
