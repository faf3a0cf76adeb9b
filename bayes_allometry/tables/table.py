"""A user's table: cells as they were read, and typed views that name the row of any bad cell.

Cells where a spreadsheet has no value to give: its error codes, and formulas that it never calculated.

They are kept as text, so that they stop only a run that uses their column.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..findings import Finding, InputError, Option, RowError, listing, suggest
from ..labels import are_plain, as_they_appear, by_code, code_type, coded
from .cells import parse_dates, parse_numbers
from .unit_advice import missing_column_advice, unit_advice
from .units import BY_SUFFIX, NO_UNIT, STANDARD_UNITS, Unit, split_unit
from .vocabulary import DIAMETERS, GIRTH, Layout

if TYPE_CHECKING:
    pass


UNCALCULATED = "#UNCALCULATED"
CALCULATE = "Open the file in Excel or LibreOffice, recalculate it (Ctrl+Alt+F9, or Ctrl+Shift+F9), and save it."
# #DIV/0!, #NAME? and the like in any language, and LibreOffice's own codes. #N/A is a blank.
_ERROR = r"#[^\s#]{3,14}[!?]|Err:\d{3}"


def is_cell_error(text: str) -> bool:
    return re.fullmatch(_ERROR, text) is not None


def uncalculated(table: "Table", column: str) -> InputError | None:
    """Leaving such rows out is no remedy, as they are sound."""
    labels = table.labels(column)
    if not (labels.categories == UNCALCULATED).any():
        return None
    problem = f"'{table.header(column)}' has formulas that were never calculated"
    return table.column_error(np.asarray(labels == UNCALCULATED), problem, CALCULATE)


def broken_labels(table: "Table", columns: Iterable[str]) -> Iterator[InputError]:
    """Among names, such cells would pass for one more plot or species."""
    for column in (column for column in columns if column in table and column not in table.twins):
        if pd.api.types.is_numeric_dtype(table.frame[column]):
            continue
        labels = table.labels(column)
        if not labels.categories.str.startswith(("#", "Err:")).any():
            continue
        if problem := uncalculated(table, column):
            yield problem
        if (broken := np.asarray(labels.categories.str.fullmatch(_ERROR))).any():
            text = f"'{table.header(column)}' has the spreadsheet error {listing(labels.categories[broken], 3)}"
            yield table.error(np.append(broken, False)[labels.codes], text, "Mend the formula, or type the value.")


MISSING = frozenset({"", "na", "n/a", "n.a.", "nan", "null", "#n/a", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "."})
SOURCE_FILE = "source_file"  # the column that numbers stacked tables
NO_TREE = "empty"  # the status of a row that only keeps its plot in the sample


def column_key(header: object) -> str:
    """'DBH (cm)' and 'dbh.cm' are both 'dbh_cm'."""
    text = unicodedata.normalize("NFKC", str(header)).lower().replace("%", " pct ").replace("^", "")
    return re.sub(r"[\W_]+", "_", text).strip("_")


def _key(name: str) -> str:
    """Of a name that the user or the package gives. The package's own columns start with an underscore."""
    return name if re.fullmatch(r"_[a-z_]+\d*", name) else column_key(name)


def as_text(cell: Any) -> str:
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return " ".join(unicodedata.normalize("NFC", str(cell)).replace("\u200b", "").split())


def relabel(codes: np.ndarray, names: list[str | None] | pd.Series) -> pd.Categorical:
    """Labels from codes into `names`, which may repeat or be None. A code of -1 is missing."""
    merged, categories = pd.factorize(pd.Series(names, dtype="str"))
    kind = code_type(len(categories))
    if len(categories) == len(merged):
        return coded(codes.astype(kind, copy=False), categories)
    return coded(by_code(np.append(merged, -1).astype(kind), codes), categories)


def _tidy_labels(cells: pd.Series) -> pd.Categorical:
    """The cells as tidy text, which is missing for a blank. The labels are in order of appearance."""
    if isinstance(cells.array, pd.Categorical):
        written = as_they_appear(cells.array)
        codes, distinct = written.codes, pd.Series(written.categories)
    else:
        codes, found = pd.factorize(cells)
        distinct = pd.Series(found)
    if pd.api.types.is_integer_dtype(distinct):
        distinct = distinct.astype("int64[pyarrow]" if distinct.dtype.kind == "i" else object).astype("str")
        return coded(codes, pd.Index(distinct))
    if distinct.dtype != "str":
        return relabel(codes, _tidied(pd.Series([as_text(cell) for cell in distinct], dtype="str")))
    doubtful = distinct[~are_plain(distinct)]
    untidy = doubtful.str.contains(r"[^!-~ ]|^ | $|  ")
    if untidy.any():
        distinct = distinct.copy()
        distinct[untidy.index[untidy]] = doubtful[untidy].map(as_text)
    elif not (doubtful.str.lower().isin(MISSING) | doubtful.str.endswith(".0")).any():
        return coded(codes, pd.Index(distinct))
    return relabel(codes, _tidied(distinct))


def _tidied(distinct: pd.Series) -> pd.Series:
    distinct = distinct.mask(distinct.str.lower().isin(MISSING))
    # Programs write whole numbers as 12.0 in a column that has blanks.
    if distinct.str.endswith(".0").any() and distinct.dropna().str.fullmatch(r"\d+(\.0)?").all():
        distinct = distinct.str.removesuffix(".0")
    return distinct


def same_label(name: str | None, n: int) -> pd.Categorical:
    codes = np.broadcast_to(np.int8(-1 if name is None else 0), n)
    return coded(codes, pd.Index([] if name is None else [name], dtype="str"))


def are_all_rows(rows: np.ndarray, n: int) -> bool:
    """Whether these positions leave n rows as they are."""
    return len(rows) == n and bool((rows[1:] > rows[:-1]).all())


@dataclass(frozen=True)
class Table:
    """Rows of one file or DataFrame.

    The frame's columns are `column_key`s, and its index is each row's number as the user sees it.
    """

    name: str
    frame: pd.DataFrame
    headers: Mapping[str, str] = field(default_factory=dict)  # each column as it was written
    digest: str = ""
    decimal: str = "."  # the file's usual mark, or '' if it shows none
    aliases: Mapping[str, str] = field(default_factory=dict)  # columns added under a standard name, and their sources
    twins: Mapping[str, list[str]] = field(default_factory=dict)  # names that several headers have
    findings: tuple[Finding, ...] = ()  # on how it was read
    row_word: str = "row"
    mapped: frozenset[str] = frozenset()  # columns that the user or a layout has named
    ignored: frozenset[str] = frozenset()  # and those that they call harmless
    blanks: frozenset[str] = frozenset()  # the user's codes for a missing number
    girths: frozenset[str] = frozenset()  # diameters whose cells hold girths
    gathered: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # see `renaming`
    is_reordered: bool = False  # then messages put its rows back in order
    layouts: tuple[Layout, ...] = ()
    predictors_only: frozenset[str] = frozenset()  # columns that must not be fitted as a response
    genera: frozenset[str] = frozenset()  # if these rows are a part of a table: those that its other names show
    told_apart_by: tuple[str, ...] = ()  # the columns that part the rows that share a tag

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, column: str) -> bool:
        return _key(column) in self.frame.columns

    def has_own(self, column: str) -> bool:
        """Whether the user wrote it, under any name."""
        return column in self.headers or column in self.aliases

    @property
    def columns(self) -> list[str]:
        return list(self.frame.columns)

    def take(self, rows: np.ndarray) -> "Table":
        return self if are_all_rows(rows, len(self)) else replace(self, frame=self.frame.iloc[rows])

    def with_columns(self, **columns: Any) -> "Table":
        table = replace(self, frame=self.frame.assign(**columns))
        table._labels.update({key: labels for key, labels in self._labels.items() if key not in columns})
        return table

    def with_aliases(self, sources: Mapping[str, str]) -> "Table":
        """Each of these new names for a column, beside its own."""
        aliases = {new: self.aliases.get(old, old) for new, old in sources.items()}
        table = replace(self, aliases={**self.aliases, **aliases})
        table._labels.update(self._labels)
        return table.with_columns(**{new: self.frame[old] for new, old in sources.items()})

    def as_written(self) -> pd.DataFrame:
        return self.frame[list(self.headers)].set_axis(list(self.headers.values()), axis=1).reset_index(drop=True)

    def header(self, column: str) -> str:
        return self.headers.get(self.aliases.get(_key(column), _key(column)), column)

    def renaming(self, column: str, unit: str, is_girth: bool | None = None) -> Option:
        """The option that gives a column another unit. One that was gathered from several renames them all."""
        stem = GIRTH if column in self.girths else split_unit(column)[0]
        stems = dict(self.gathered.get(self.aliases.get(column, column)) or {self.header(column): stem})
        if split_unit(column)[1] is NO_UNIT:
            stems = dict(list(stems.items())[:1])  # the others follow it
        if is_girth is not None:
            stems = {header: re.sub(f"^(dbh|{GIRTH})", DIAMETERS[is_girth], stem) for header, stem in stems.items()}
        return Option("map", {header: f"{stem}_{unit}" for header, stem in stems.items()})

    def rows(self, which: np.ndarray) -> str:  # TRANSITION
        """'rows 4, 9 and 12', from a mask or positions."""
        numbers = self.frame.index[which].unique()
        numbers = numbers.sort_values() if self.is_reordered else numbers
        return f"{self.row_word}{'s' if len(numbers) != 1 else ''} {listing(numbers)}"

    def at(self, which: np.ndarray | None = None, *columns: str) -> dict[str, Any]:
        """The place of a finding: this table, these rows (a mask or positions), and these columns."""
        place: dict[str, Any] = {"table": self.name, "columns": [self.header(column) for column in columns]}
        if which is not None:
            numbers = self.frame.index[which].unique()
            place["rows"] = numbers.sort_values() if self.is_reordered else numbers
        return place if self.row_word == "row" else {**place, "row_word": self.row_word}

    def error(self, which: np.ndarray, problem: str, remedy: str, are_trees: bool = True) -> RowError:  # TRANSITION
        message = self.column_error(which, problem, remedy).unspelled
        return RowError(message, self.name, self.frame.index[which], are_trees)

    def column_error(self, which: np.ndarray, problem: str, remedy: str) -> InputError:  # TRANSITION
        return InputError(f"{self.name}, {self.rows(which)}: {problem}. {remedy}")

    def require(self, column: str, purpose: str) -> None:
        if column not in self:
            has_unit = split_unit(column)[1] is not NO_UNIT  # then a near name may be another quantity
            headers = [header for header in self.headers.values() if header]
            known = f"It has {listing(headers, 20)}." if has_unit else suggest(column, headers)
            advice = missing_column_advice(column)
            raise InputError(f"{self.name} has no column '{column}', which {purpose}. {known} {advice}")

    def labels(self, column: str) -> pd.Categorical:
        """A column as text. Blank cells are missing, as is all of a column that the table lacks."""
        if column not in self:
            return same_label(None, len(self))
        if (key := _key(column)) not in self._labels:
            self._labels[key] = _tidy_labels(self._cells(key))
            pa.default_memory_pool().release_unused()
        return self._labels[key]

    @cached_property
    def _labels(self) -> dict[str, pd.Categorical]:
        return {}

    def _cells(self, column: str) -> pd.Series:
        if twins := self.twins.get(key := _key(column)):
            raise InputError(
                f"{self.name} has {len(twins)} columns that are '{key}': {listing(map(repr, twins))}. Remove or "
                "rename all but one."
            )
        return self.frame[key]

    def complete_labels(self, column: str, purpose: str) -> pd.Categorical:
        self.require(column, purpose)
        labels = self.labels(column)
        if (blank := labels.isna()).any():
            problem = f"'{self.header(column)}' is blank"
            if blank.mean() > 0.5:
                raise self.column_error(blank, problem, f"Write it on every row: it {purpose}.")
            raise self.error(blank, problem, f"Fill it in: it {purpose}.")
        return labels

    def numbers(self, column: str) -> np.ndarray:
        """A column as floats, with NaN where it is blank."""
        values, problems = self.readable_numbers(column)
        if problems:
            raise problems[0]
        return values

    def readable_numbers(self, column: str) -> tuple[np.ndarray, list[InputError]]:
        """The same, with NaN too where a cell cannot be read, and the errors that say so."""
        cells, problems = self._cells(column), []
        if pd.api.types.is_numeric_dtype(cells):
            values = cells.to_numpy(float, na_value=np.nan)
            values = np.where(self._is_blank_code(values), np.nan, values) if self.blanks else values
            unreadable = np.isinf(values)
        else:
            labels = self.labels(column)
            if waiting := uncalculated(self, column):
                return np.full(len(self), np.nan), [waiting]
            parsed, ambiguous = parse_numbers(pd.Series(labels.categories), self.decimal, _key(column))
            filled = np.ones(len(parsed), bool)
            if self.blanks:
                filled = ~(self._is_blank_code(parsed) | labels.categories.isin(self.blanks))
            values = by_code(np.append(np.where(filled, parsed, np.nan), np.nan), labels.codes)
            unreadable = by_code(np.append(~np.isfinite(parsed) & filled & ~ambiguous, False), labels.codes)
            ambiguous = by_code(np.append(ambiguous & filled, False), labels.codes)
            if ambiguous.any():
                problem = f"'{cells[ambiguous].iloc[0]}' in '{self.header(column)}' may have a thousands separator"
                remedy = "Save the numbers with no thousands separator, and with two or four decimals."
                problems.append(self.column_error(ambiguous, problem, remedy))
        if unreadable.any():
            shown = listing([f"'{cell}'" for cell in cells[unreadable].unique()], 3)
            problem = f"'{self.header(column)}' has {shown} where a number belongs"
            texts = [as_text(cell) for cell in cells[unreadable].unique()[:3]]
            code = Option("blank", texts if len(texts) > 1 else texts[0])
            problems.append(self.error(unreadable, problem, f"Correct it. If it means 'not measured', add {code}."))
            values = np.where(unreadable, np.nan, values)
        return values / np.pi if _key(column) in self.girths else values, problems

    def _is_blank_code(self, values: np.ndarray) -> np.ndarray:
        codes = pd.to_numeric(pd.Series([code.replace(",", ".") for code in self.blanks]), errors="coerce")
        return np.isin(values, codes.dropna())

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
                f"Keep one, or set the other aside with {Option('ignore', self.header(found[1][0]))}."
            )
        # Beside a tree's tag, a bare 'stem' is a stem's number, and no mass.
        if not found and stem in self.frame and not (stem == "stem" and "tree" in self):
            advice = unit_advice(self, stem, stem, unit)
            raise InputError(f"{self.name}: the column '{self.header(stem)}' names no unit. {advice}")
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
