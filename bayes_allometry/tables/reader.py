"""The one reader of users' tables.

From a table's headers to its columns' names: by the user's choices, by a known layout, and by the usual names.
"""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..findings import InputError, Note, Option, listing, suggest
from ..io.grid import Grid, top_rows
from ..io.partitions import StoredTable
from ..io.sources import TableLike, read_source
from ..labels import as_they_appear, by_code
from ..options.base import flatten
from ..options.sheets import Choices, ReadingOptions
from .cells import decimal_mark
from .choices import with_saved
from .headers import split_header
from .table import SOURCE_FILE, Table, column_key
from .units import BY_SUFFIX, NO_UNIT, split_unit
from .vocabulary import GIRTH, LAYOUTS, Layout, has_standard_name, meaning_of, squashed, standard_names

_ALSO_READ = ("year", "date", "region")


def name_columns(
    table: Table, headers: list[str], units: list[str], role: str, choices: Choices
) -> tuple[Table, set[str]]:
    """The table with named columns, and the entries of `map` and `ignore` that fitted it."""
    plain = [column_key(header) or f"column_{i + 1}" for i, header in enumerate(headers)]
    keys = [
        f"{key}_{unit}" if unit and split_unit(key)[1] is NO_UNIT else key
        for key, unit in zip(plain, units, strict=True)
    ]

    def positions(option: str) -> list[int]:
        # A header may hold a colon itself.
        wanted = {column_key(name) for name in (for_table(option, role, table), option) if name}
        return [i for i, pair in enumerate(zip(plain, keys, strict=True)) if wanted & set(pair)]

    mapped = {i: new for old, new in choices.map.items() for i in positions(old)}
    ignored = {i for name in choices.ignore for i in positions(name)} - set(mapped)
    fitted = {entry for entry in (*choices.map, *choices.ignore) if positions(entry)}
    layouts = [layout for layout in LAYOUTS if _fits(layout, headers)]
    keys = [_renamed(table.name, headers[i], units[i], mapped[i]) if i in mapped else key for i, key in enumerate(keys)]

    by_layouts = {i for i, header in enumerate(headers) if _is_listed(header, layouts)} - set(mapped)
    keys = [_set_aside(key) if i in ignored | by_layouts else key for i, key in enumerate(keys)]
    table = _with_columns_named(table, keys, headers)
    columns = table.columns
    table = replace(
        table,
        mapped=frozenset(columns[i] for i in mapped),
        ignored=frozenset(columns[i] for i in ignored),
        blanks=frozenset(choices.blank),
    )
    for layout in layouts:
        table = _with_layout(table, layout)
    table = replace(table, ignored=table.ignored | {columns[i] for i in by_layouts})
    return with_standard_names(table), fitted


def for_table(option: str, role: str, table: Table) -> str | None:
    """What an option of the form ``[TABLE:]TEXT`` says to this table, or None if it is for another."""
    prefix, colon, text = option.partition(":")
    if not colon or any(mark in prefix for mark in "'\"=<>"):
        return option
    names = {role, table.name, table.name.split(".")[0], table.name.partition("#")[2]}
    return text.strip() if Path(prefix.strip()).name in names else None


def _renamed(name: str, header: str, unit: str, new: str) -> str:
    """A column keeps the unit of a row of units, and may not contradict it."""
    key = column_key(new)
    stated = split_unit(key)[1]
    if unit and stated is not NO_UNIT and stated != BY_SUFFIX[unit]:
        raise InputError(
            f"{name} says that '{header}' is in {BY_SUFFIX[unit].symbol}, so it cannot be {new}. Correct one of the "
            "two."
        )
    return f"{key}_{unit}" if unit and stated is NO_UNIT else key


def _set_aside(key: str) -> str:
    """An ignored column keeps its name, unless that name would have it read."""
    return f"ignored_{key}" if has_standard_name(key) or key in _ALSO_READ else key


def _with_columns_named(table: Table, keys: list[str], headers: list[str]) -> Table:
    """Columns that share a name can be carried along, but not used."""
    twins = {
        key: [header for other, header in zip(keys, headers, strict=True) if other == key]
        for key in keys
        if keys.count(key) > 1
    }
    distinct = [f"{key}_column_{i + 1}" if key in keys[:i] else key for i, key in enumerate(keys)]
    return replace(
        table,
        frame=table.frame.set_axis(distinct, axis=1),
        headers=dict(zip(distinct, headers, strict=True)),
        twins=twins,
    )


def _fits(layout: Layout, headers: Sequence[str]) -> bool:
    return set(map(squashed, layout.headers.split())) <= set(map(squashed, headers))


def _is_listed(header: str, layouts: Collection[Layout]) -> bool:
    return any(squashed(header) in map(squashed, layout.ignore.split()) for layout in layouts)


def _with_layout(table: Table, layout: Layout) -> Table:
    """The user's own choices come first."""
    free = {squashed(header): key for key, header in table.headers.items() if key not in table.mapped | table.ignored}
    for header, new in layout.map.items():
        if (old := free.get(squashed(header))) is not None:
            rivals = set(table.columns) - {old} - set(table.aliases.values())
            if _quantity(new) not in map(_quantity, rivals):
                table = table.with_aliases({new: old}) if new != old else table
                table = replace(table, mapped=table.mapped | {new})
    return replace(
        table.with_columns(**{name: value for name, value in layout.constants.items() if name not in table}),
        layouts=(*table.layouts, layout),
        ignored=table.ignored | (set(table.headers) - table.mapped if layout.ignore_the_rest else set()),
        findings=(*table.findings, Note("notice", f"{table.name} is read as {layout.name}.")),
    )


def _quantity(key: str) -> str:
    meaning = meaning_of(key)
    return meaning.name.replace(GIRTH, "dbh") if meaning and has_standard_name(key) else key


def with_standard_names(table: Table) -> Table:
    taken = table.ignored | set(table.aliases.values())
    names = standard_names([key for key in table.columns if key not in taken], table.mapped)
    aliases = {new: old for old, new in names.items() if old not in table.twins}
    return _with_girth_as_diameter(table.with_aliases(aliases))


def _with_girth_as_diameter(table: Table) -> Table:
    """A girth gives way to a diameter."""
    by_quantity = {split_unit(key)[0]: key for key in table.columns if key not in table.aliases.values()}
    if GIRTH not in by_quantity or "dbh" in by_quantity:
        return table
    girth = by_quantity[GIRTH]
    dbh = girth.replace(GIRTH, "dbh")
    return replace(table.with_aliases({dbh: girth}), girths=frozenset({dbh}))


_ROWS_FOR_DECIMAL_MARK = 2000


def read_tables(
    sources: Mapping[str, TableLike | Sequence[TableLike] | StoredTable], options: ReadingOptions | None = None
) -> dict[str, Table]:
    """Read the tables of one run, keyed by their roles, which also name those given as DataFrames.

    Each column that an option names must be in some table. One that the reading file names need not.
    """
    options = options or ReadingOptions()
    given, choices = options.choices, with_saved(options.choices, options.reading)
    tables: dict[str, Table] = {}
    fitted: set[str] = set()
    for role, source in sources.items():
        tables[role], entries = name_columns(*_stacked(flatten([source]), role, choices.encoding), role, choices)
        fitted |= entries
    for option, names in ((Option("map"), given.map), (Option("ignore"), given.ignore)):
        for name in (name for name in names if name not in fitted):
            known = [header for table in tables.values() for header in table.headers.values()]
            raise InputError(f"{option} names the column '{name}', which no table has. {suggest(name, known)}")
    return tables


def _stacked(sources: Sequence[TableLike], role: str, encoding: str | None) -> tuple[Table, list[str], list[str]]:
    """Tables with the same columns as one. Row numbers run on from each to the next."""
    (first, headers, units), *others = (_read(source, role, encoding) for source in sources)
    keys, frames, findings = (
        list(zip(map(column_key, headers), units, strict=True)),
        [first.frame],
        list(first.findings),
    )
    tables = [first, *(table for table, _, _ in others)]
    for table, own_headers, own_units in others:
        own = list(zip(map(column_key, own_headers), own_units, strict=True))
        if sorted(own) != sorted(keys) or (own != keys and len(set(own)) < len(own)):
            unlike = listing(sorted({key for key, _ in set(own) ^ set(keys)})) or "their order"
            raise InputError(f"{first.name} and {table.name} differ in their columns: {unlike}. Give them the same.")
        offset = max((frame.index.max() for frame in frames if len(frame)), default=0)
        cells = table.frame if own == keys else table.frame.iloc[:, [own.index(key) for key in keys]]
        frames.append(cells.set_axis(first.frame.columns, axis=1).set_axis(cells.index + offset))
        findings += [
            *table.findings,
            Note("notice", f"The rows of {table.name} are numbered on: its row 2 is row {offset + 2}."),
        ]
    if not others:
        return first, headers, units
    if len(digests := {table.digest for table in tables}) < len(tables):
        raise InputError(f"Two of the {role} tables are the same, so their rows would count twice. Give each once.")
    if len(marks := {table.decimal for table in tables} - {""}) > 1:
        raise InputError(f"The {role} tables have different decimal marks. Save them alike.")
    frame = pd.concat([frame.astype(object) for frame in frames]).infer_objects()
    # As a column, the file is examined like any other that may tell visits apart.
    frame.insert(len(headers), "_file", np.repeat([f"{i + 1}" for i in range(len(frames))], [len(f) for f in frames]))
    headers, units = [*headers, SOURCE_FILE], [*units, ""]
    digest, name = hashlib.sha256("".join(sorted(digests)).encode()).hexdigest(), " + ".join(t.name for t in tables)
    return (
        replace(first, name=name, frame=frame, digest=digest, decimal=min(marks, default=""), findings=tuple(findings)),
        headers,
        units,
    )


def _read(source: TableLike, role: str, encoding: str | None) -> tuple[Table, list[str], list[str]]:
    """The table with its columns still unnamed, their headers, and their units."""
    name, grid, digest = read_source(source, role, encoding)
    findings = [*(Note("note", text) for text in grid.notes), *(Note("warning", text) for text in grid.warnings)]
    if grid.has_header:
        headers = [str(header) for header in grid.cells]
        units = [""] * grid.cells.shape[1]
        cells = grid.cells
    else:
        headers, units, cells, skipped = split_header(grid.cells)
        if skipped:
            findings.append(Note("note", f"{name}: row {listing(skipped)}, above the header, is taken as a title."))
        headers, units, cells = _without_empty(headers, units, cells)
    table = Table(name, cells, digest=digest, decimal=_usual_decimal_mark(cells, grid), findings=tuple(findings))
    return table, headers, units


def _without_empty(
    headers: list[str], units: list[str], cells: pd.DataFrame
) -> tuple[list[str], list[str], pd.DataFrame]:
    """Drop rows with nothing in them, and columns with no header either."""

    def is_filled(labels: pd.Categorical) -> np.ndarray:
        return by_code(~labels.categories.astype(str).str.strip().isin(["", "-"]), labels.codes)

    columns = {key: as_they_appear(pd.Categorical(column, copy=False)) for key, column in cells.items()}
    kept = [i for i, labels in enumerate(columns.values()) if headers[i] or is_filled(labels).any()]
    rows = np.zeros(len(cells), bool)
    for labels in sorted(columns.values(), key=lambda labels: len(labels.categories)):
        if not rows.all():
            rows |= is_filled(labels)
    cells = pd.DataFrame(columns, cells.index, copy=False).iloc[:, kept]
    return [headers[i] for i in kept], [units[i] for i in kept], cells if rows.all() else cells[rows]


def _usual_decimal_mark(cells: pd.DataFrame, grid: Grid) -> str:
    """'' where nothing in the file tells whether 1,234 or 1.234 is a thousand or so."""
    if grid.has_header or not grid.separator:
        return "."
    texts = pd.Series(top_rows(cells, _ROWS_FOR_DECIMAL_MARK).to_numpy(object).ravel(), dtype=str).str.strip()
    has_commas = texts.str.fullmatch(r"[+-]?\d+,\d+").any()
    return decimal_mark(texts) or ("" if has_commas or grid.separator == ";" else ".")
