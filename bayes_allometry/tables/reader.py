"""The one reader of users' tables: from files and DataFrames to a `Table` for each role, with its columns named.

A column is named by the user's choices, or else by a known layout, or else by the usual names for it. Naming needs
only the headers. Then footnotes and totals are left out, and sheets are stacked. What the rows mean is left to
`inventory.reading`.

The user's choices come from the options, and from the reading file that `check` saves as TOML.
"""

import os
import re
import textwrap
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd
import tomli_w

from ..findings import Answers, Finding, InputError, check_choice
from ..io.files import PathLike
from ..io.grid import Grid, top_rows
from ..io.parquet import StoredTable
from ..io.sources import TableLike
from ..io.text import CODE_PAGES, read_text
from ..labels import as_they_appear, by_code, same_label
from ..options.base import Options, flatten
from ..options.sheets import AnswerOptions, Choices, DateOrder, ReadingOptions
from .cells import as_text, decimal_mark
from .known_exports import harmless_columns, layouts_of, with_layout, without_groups
from .layout import read_cells, sheet_grid, split_header
from .stacking import stacked
from .stray_rows import CAPTION, without_stray_rows
from .table import SOURCE_FILE, Table, column_key
from .units import BY_SUFFIX, NO_UNIT, split_unit
from .vocabulary import DIAMETERS, GIRTH, has_standard_name, meaning_of, size_meaning, standard_names

_ALSO_READ = ("year", "date", "region")  # by their names alone, though the vocabulary does not list them
_COEFFICIENTS = "coefficients"  # the role of a table of equations, in which 'total' and 'all' are rows like any other
_ROWS_FOR_DECIMAL_MARK = 2000


def with_saved(given: Choices, path: PathLike | None) -> Choices:
    """Put the given choices on top of those in a reading file. A given plot size replaces the file's altogether."""
    if path is None:
        return given
    saved = _load(Path(path))
    saved_names = [os.path.normpath(Path(path).parent / name) for name in saved.names]
    plot_size = given if given.plot_area or given.baf else saved
    return Choices(
        map={**saved.map, **given.map},
        status={**saved.status, **given.status},
        ignore=_distinct([*saved.ignore, *given.ignore]),
        blank=_distinct([*saved.blank, *given.blank]),
        encoding=given.encoding or saved.encoding,
        plot_area=plot_size.plot_area,
        baf=plot_size.baf,
        along_slope=given.along_slope or saved.along_slope,
        names=_distinct([*given.names, *saved_names]),
        dates=given.dates or saved.dates,
        where=_distinct([*saved.where, *given.where]),
        accept=_distinct([*(code for code in saved.accept if code not in given.mend), *given.accept]),
        mend=_distinct([*(code for code in saved.mend if code not in given.accept), *given.mend]),
    )


def answers_in(options: Options) -> Answers:
    """The answers that a command's options give, with those of its reading file."""
    if isinstance(options, ReadingOptions):
        return with_saved(options.choices, options.reading).answers
    return options.choices.answers if isinstance(options, AnswerOptions) else Answers()


def _distinct(items: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(items))


def _load(path: Path) -> Choices:
    try:
        entries = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError("not-a-reading-file", file=path.name, reason=str(error)) from None
    defaults = asdict(Choices())
    for name, value in entries.items():
        if name not in defaults:
            raise InputError("unknown-reading-entry", file=path.name, name=name, choices=list(defaults))
        kind = str if defaults[name] is None else list if defaults[name] == () else type(defaults[name])
        if not isinstance(value, kind):
            raise InputError("bad-reading-entry", file=path.name, name=name, kind=kind.__name__)
    if "dates" in entries:
        check_choice("dates", entries["dates"], get_args(DateOrder))
    return Choices(**{name: _as_text(value) for name, value in entries.items()})


def _as_text(value: Any) -> Any:
    """A code such as -999 may be written as a number."""
    if isinstance(value, dict):
        return {key: str(item) for key, item in value.items()}
    return [str(item) for item in value] if isinstance(value, list) else value


def as_toml(choices: Choices, open_questions: Iterable[str], folder: Path) -> str:
    """Write a reading file for this folder, from which the paths in it start. The questions become comments."""
    lines = ["# How to read these tables. Give this file to any command as its reading."]
    for question in open_questions:
        printable = re.sub(r"[\x00-\x1f\x7f]", " ", f"Not settled: {question}")
        lines += textwrap.wrap(printable, 110, initial_indent="# ", subsequent_indent="#   ")
    choices = replace(choices, names=_distinct(_from_folder(name, folder) for name in choices.names))
    chosen = {name: value for name, value in asdict(choices).items() if value}
    return "\n".join([*lines, tomli_w.dumps(chosen)])


def _from_folder(path: str, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # on another drive
        return Path(path).resolve().as_posix()


class _Unnamed(NamedTuple):
    """A sheet whose columns are not named yet."""

    table: Table
    headers: list[str]
    units: list[str]  # the suffix that a row of units gives each column, or ''
    grid: Grid  # for what it says of the rows. Its cells are let go
    titles: list[str]

    def with_column(self, header: str, cells: np.ndarray | pd.Categorical) -> "_Unnamed":
        """The sheet with one more column."""
        frame = self.table.frame.assign(**{f"_{header}": cells})
        return self._replace(
            table=replace(self.table, frame=frame), headers=[*self.headers, header], units=[*self.units, ""]
        )


def read_tables(
    sources: Mapping[str, TableLike | Sequence[TableLike] | StoredTable], options: ReadingOptions | None = None
) -> dict[str, Table]:
    """Read the tables of one run, keyed by their roles, which also name those given as DataFrames.

    Each column that an option names must be in some table. One that the reading file names need not.
    """
    options = options or ReadingOptions()
    choices = with_saved(options.choices, options.reading)
    fitted: set[str] = set()
    headers: list[str] = []

    def named(sheet: _Unnamed, role: str, captions: np.ndarray | None = None) -> Table:
        if captions is not None:
            sheet = sheet.with_column(CAPTION, captions)
        table, entries = name_columns(sheet.table, sheet.headers, sheet.units, role, choices)
        fitted.update(entries)
        headers.extend(table.headers.values())
        return table

    unnamed = [(role, sheet) for role, source in sources.items() for sheet in _sheets(source, role, choices)]
    written = [(role, named(sheet, role)) for role, sheet in unnamed]
    sheets: dict[str, list[Table]] = {role: [] for role in sources}
    for (role, sheet), (_, table) in zip(unnamed, written, strict=True):
        if role != _COEFFICIENTS:
            others = [other for own, other in written if own != role]
            table = without_stray_rows(table, role, sheet.grid, sheet.titles, others, partial(named, sheet, role))
        sheets[role].append(table)
    for option, names in (("map", options.choices.map), ("ignore", options.choices.ignore)):
        unknown = [name for name in names if name not in fitted]
        if unknown:
            raise InputError("column-in-no-table", option_name=option, name=unknown[0], headers=_distinct(headers))
    return {role: stacked(tables, role) for role, tables in sheets.items()}


def _sheets(sources: TableLike | Sequence[TableLike] | StoredTable, role: str, choices: Choices) -> list[_Unnamed]:
    """The sheets of one role. Several are numbered in a column, which may tell visits apart like any other."""
    sheets = []
    for source in flatten([sources]):
        try:
            name, grid, digest = read_cells(source, role, choices.encoding)
        except InputError as error:
            name, grid, digest = _only_fitting_sheet(source, role, choices, error)
        sheet = _with_header(name, grid, digest)
        likelier = _likelier_code_page(sheet)
        if likelier:
            name, grid, digest = read_cells(source, role, likelier)
            sheet = _with_header(name, grid, digest)
        sheets.append(sheet)
        if "sheet-may-continue" in choices.mend:
            sheets += [_with_header(each.name, sheet_grid(each), f"{digest}#{each.name}") for each in grid.sequels]
    if len(sheets) == 1:
        return sheets
    return [sheet.with_column(SOURCE_FILE, same_label(str(i + 1), len(sheet.table))) for i, sheet in enumerate(sheets)]


def _only_fitting_sheet(source: object, role: str, choices: Choices, error: InputError) -> tuple[str, Grid, str]:
    """Of a workbook's several sheets, the only one whose headers are those of trees, or of plots. Else the error."""
    stop = error.findings[0]
    if stop.code != "several-sheets" or role not in ("trees", "harvest", "plots") or "#" in str(source):
        raise error
    fitting = {}
    for title in stop.values["sheets"]:
        with suppress(InputError):
            name, grid, digest = read_cells(f"{source}#{title}", role, choices.encoding)
            sheet = _with_header(name, grid, digest)
            table = name_columns(sheet.table, sheet.headers, sheet.units, role, choices)[0]
            has_trees = any(size.name in DIAMETERS for size in map(size_meaning, table.columns) if size)
            if ("plot" in table and not has_trees) if role == "plots" else has_trees:
                note = Finding.of("sheet-chosen", table=stop.table, sheet=title, is_hidden=False, hidden=[])
                fitting[title] = name, replace(grid, findings=(*grid.findings, note)), digest
    if len(fitting) != 1:
        titles = _distinct([*fitting, *stop.values["sheets"]])
        raise InputError("several-sheets", table=stop.table, sheets=titles) from None
    return next(iter(fitting.values()))


def _with_header(name: str, grid: Grid, digest: str) -> _Unnamed:
    findings, titles = list(grid.findings), []
    if grid.has_header:
        headers = [str(header) for header in grid.cells]
        units = [""] * len(headers)
        cells = grid.cells
    else:
        headers, units, cells, rows = split_header(grid.cells)
        if rows:
            titles = [as_text(" ".join(row)) for row in top_rows(grid.cells, rows[-1]).loc[rows].to_numpy()]
            findings.append(Finding.of("title-rows", table=name, rows=rows, titles=titles))
        headers, units, cells = _without_empty(headers, units, cells)
    table = Table(name, cells, digest=digest, decimal=_usual_decimal_mark(cells, grid), findings=tuple(findings))
    return _Unnamed(table, headers, units, replace(grid, cells=pd.DataFrame()), titles)


def _likelier_code_page(sheet: _Unnamed) -> str | None:
    """Another code page than the guessed one, if more of the headers are known names in it."""
    guess = next((each.values["encoding"] for each in sheet.table.findings if each.code == "encoding-guessed"), None)
    if guess is None:
        return None
    written = [header.encode(guess, "replace") for header in sheet.headers if not header.isascii()]

    def n_known(code_page: str) -> int:
        texts = (header.decode(code_page, "replace") for header in written)
        return sum(
            meaning_of(column_key(text)) is not None for text in texts if "\N{REPLACEMENT CHARACTER}" not in text
        )

    best = max((guess, *CODE_PAGES), key=n_known)
    return None if best == guess else best


def _without_empty(
    headers: list[str], units: list[str], cells: pd.DataFrame
) -> tuple[list[str], list[str], pd.DataFrame]:
    """Drop rows with nothing in them, and columns with no header either."""

    def is_filled(labels: pd.Categorical) -> np.ndarray:
        return by_code(~labels.categories.astype(str).str.strip().isin(["", "-"]), labels.codes)

    columns = {key: as_they_appear(pd.Categorical(column, copy=False)) for key, column in cells.items()}
    kept = [i for i, labels in enumerate(columns.values()) if headers[i] or is_filled(labels).any()]
    rows = np.zeros(len(cells), bool)
    for labels in sorted(columns.values(), key=lambda labels: len(labels.categories)):  # the quickest first
        if not rows.all():
            rows |= is_filled(labels)
    cells = pd.DataFrame(columns, cells.index, copy=False).iloc[:, kept]
    return [headers[i] for i in kept], [units[i] for i in kept], cells if rows.all() else cells[rows]


def _usual_decimal_mark(cells: pd.DataFrame, grid: Grid) -> str:
    """The file's decimal mark, or '' where nothing tells whether 1,234 or 1.234 is a thousand or so."""
    if grid.has_header or not grid.separator:
        return "."
    texts = pd.Series(top_rows(cells, _ROWS_FOR_DECIMAL_MARK).to_numpy(object).ravel(), dtype=str).str.strip()
    may_use_commas = grid.separator == ";" or texts.str.fullmatch(r"[+-]?\d+,\d+").any()
    return decimal_mark(texts) or ("" if may_use_commas else ".")


def name_columns(
    table: Table, headers: list[str], units: list[str], role: str, choices: Choices
) -> tuple[Table, set[str]]:
    """Name a table's columns from their headers, and list the entries of `map` and `ignore` that fitted it."""
    written, headers = headers, without_groups(headers)
    plain = [column_key(header) or f"column_{i + 1}" for i, header in enumerate(headers)]
    keys = list(map(_with_unit, plain, units))

    def positions(entry: str) -> list[int]:
        # A header may hold a colon itself.
        wanted = {column_key(name) for name in (for_table(entry, role, table), entry) if name}
        return [
            i for i, names in enumerate(zip(plain, keys, map(column_key, written), strict=True)) if wanted & set(names)
        ]

    mapped = {i: column_key(new) for old, new in choices.map.items() for i in positions(old)}
    ignored = {i for entry in choices.ignore for i in positions(entry)} - set(mapped)
    fitted = {entry for entry in (*choices.map, *choices.ignore) if positions(entry)}
    layouts = layouts_of(headers)
    ignored_by_layouts = harmless_columns(headers, layouts) - set(mapped)

    for i, new in mapped.items():
        if units[i] and split_unit(new)[1] not in (NO_UNIT, BY_SUFFIX[units[i]]):
            unit = BY_SUFFIX[units[i]].symbol
            raise InputError("unit-contradicted", table=table.name, columns=[headers[i]], unit=unit, name=new)
        keys[i] = _with_unit(new, units[i])
    for i in ignored | ignored_by_layouts:
        if has_standard_name(keys[i]) or keys[i] in _ALSO_READ:  # its name would have it read
            keys[i] = f"ignored_{keys[i]}"

    table = _with_keys(table, keys, headers)
    columns = table.columns
    table = replace(
        table,
        mapped=frozenset(columns[i] for i in mapped),
        ignored=frozenset(columns[i] for i in ignored),
        blanks=frozenset(choices.blank),
        answers=choices.answers,
        date_order=choices.dates,
    )
    for layout in layouts:
        table = with_layout(table, layout)
    table = replace(table, ignored=table.ignored | {columns[i] for i in ignored_by_layouts})
    return with_standard_names(table), fitted


def for_table(option: str, role: str, table: Table) -> str | None:
    """Find what an option of the form ``[TABLE:]TEXT`` says to this table, or None if it is for another."""
    prefix, colon, text = option.partition(":")
    if not colon or any(mark in prefix for mark in "'\"=<>"):
        return option
    names = {role, table.name, table.name.split(".")[0], table.name.partition("#")[2]}
    return text.strip() if Path(prefix.strip()).name in names else None


def _with_unit(key: str, unit: str) -> str:
    return f"{key}_{unit}" if unit and split_unit(key)[1] is NO_UNIT else key


def _with_keys(table: Table, keys: list[str], headers: list[str]) -> Table:
    """Columns that share a name can be carried along, but not used."""
    twins = {
        key: [header for other, header in zip(keys, headers, strict=True) if other == key]
        for key in keys
        if keys.count(key) > 1
    }
    distinct = [f"{key}_column_{i + 1}" if key in keys[:i] else key for i, key in enumerate(keys)]
    frame = table.frame.set_axis(distinct, axis=1)
    return replace(table, frame=frame, headers=dict(zip(distinct, headers, strict=True)), twins=twins)


def with_standard_names(table: Table) -> Table:
    """Give each column that has a usual name its standard one too. With no diameter, a girth serves as one."""
    taken = table.ignored | set(table.aliases.values())
    names = standard_names([key for key in table.columns if key not in taken], table.mapped)
    table = table.with_aliases({new: old for old, new in names.items() if old not in table.twins})
    by_quantity = {split_unit(key)[0]: key for key in table.columns if key not in table.aliases.values()}
    if GIRTH not in by_quantity or "dbh" in by_quantity:
        return table
    dbh = by_quantity[GIRTH].replace(GIRTH, "dbh")
    return replace(table.with_aliases({dbh: by_quantity[GIRTH]}), girths=frozenset({dbh}))
