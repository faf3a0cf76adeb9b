"""Telling a known export by its headers, naming its columns, and finding the rows that one of its rules is about."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase, translate
from functools import lru_cache

import numpy as np
import pandas as pd

from ..findings import Finding
from ..labels import by_code
from .exports import LAYOUTS, Layout, Rule
from .table import SOURCE_FILE, Table, column_key
from .units import BY_SUFFIX, NO_UNIT, split_unit
from .vocabulary import GIRTH, has_standard_name, is_named, meaning_of, squashed

_BLANK = "blank"
# Columns that a user may have added to an export, and that have no entry among the usual names.
_ADDED = frozenset({"alive", "dead", "count", "census", "year", "date", "cluster", "weight", "field", SOURCE_FILE})
_FEWEST_IN_A_GROUP = 3  # headers that start alike, in a table that shows no other sign of a form


@lru_cache(4096)
def _plain(header: str) -> str:
    """A form's own `_status` is not the question `status`."""
    return "_" * header.startswith("_") + squashed(header)


def _fitting(headers: Sequence[str], patterns: Iterable[str]) -> set[int]:
    """The positions of the headers that fit any of these patterns."""
    patterns = list(patterns)
    whole = {_plain(pattern) for pattern in patterns if "*" not in pattern and not pattern.startswith("=")}
    loose = [pattern.lower() for pattern in patterns if "*" in pattern]
    return {
        i
        for i, header in enumerate(headers)
        if _plain(header) in whole
        or f"={header}" in patterns
        or any(fnmatchcase(header.lower(), pattern) for pattern in loose)
    }


def layouts_of(headers: Sequence[str]) -> list[Layout]:
    """List the layouts that these headers are of."""
    return [
        layout
        for layout in LAYOUTS
        if all(_fitting(headers, either.split("|")) for either in layout.headers.split())
        and not _fitting(headers, layout.lacks.split())
    ]


def without_groups(headers: Sequence[str]) -> list[str]:
    """Shorten a form's headers, such as 'plot/tree/dbh', to the questions' own names, where those are distinct."""
    if not any("/" in header or "-" in header for header in headers):
        return list(headers)
    separators = [layout.group_separator for layout in layouts_of(headers) if layout.group_separator]
    separator = separators[0] if separators else "/"
    paths = [re.split(rf"{separator}(?![^(\[]*[)\]])", header) for header in headers]  # but not that of '(g/cm3)'
    n_in_group = Counter(path[0] for path in paths if len(path) > 1)

    def shortened(header: str, path: list[str]) -> str:
        is_of_a_form = bool(separators) or n_in_group[path[0]] >= _FEWEST_IN_A_GROUP
        is_a_choice = separator.join(path[:-1]) in headers  # of a question that allows several
        if not is_of_a_form:
            return header
        if is_a_choice:
            return separator.join(path[-2:])
        ends = [separator.join(path[start:]) for start in range(len(path))]
        if column_key(path[-1]) in BY_SUFFIX:
            ends = ends[:-1] or ends
        return next((end for end in ends if meaning_of(column_key(end))), ends[-1])

    short = list(map(shortened, headers, paths))
    n_named = Counter(map(_plain, short))
    return [new if n_named[_plain(new)] == 1 else old for old, new in zip(headers, short, strict=True)]


def _spelt_out(headers: Iterable[str], layout: Layout) -> Iterator[tuple[str, str, str]]:
    """Each header that spells out a column of codes, with that column's header and what it holds."""
    for header in headers:
        for suffix, name in layout.spelt_out.items():
            codes = header.removesuffix(suffix)
            meaning = meaning_of(column_key(codes)) if codes != header else None
            if meaning is not None and meaning.name == name:
                yield header, codes, name


def harmless_columns(headers: Sequence[str], layouts: Iterable[Layout]) -> set[int]:
    """Find the positions of the columns that the layouts would not have read by their names."""
    patterns = []
    for layout in layouts:
        patterns += layout.ignore.split()
        patterns += [codes + suffix for _, codes, _ in _spelt_out(headers, layout) for suffix in ("", "_code")]
        for header in headers if layout.group_separator else ():
            question, _, choice = header.rpartition(layout.group_separator)
            if question and question in headers and not is_named(choice, "dead") and not is_named(choice, "alive"):
                patterns.append(header)
    return _fitting(headers, patterns)


def with_layout(table: Table, layout: Layout) -> Table:
    """A layout names only the columns that the user has not, and only for what no other column gives."""
    free = {_plain(header): key for key, header in table.headers.items() if key not in table.mapped | table.ignored}
    spelt_out = {header: name for header, _, name in _spelt_out(table.headers.values(), layout)}
    for header, names in {**layout.map, **spelt_out}.items():
        old = free.get(_plain(header))
        if old is None:
            continue
        given = set(map(_quantity, set(table.columns) - {old} - set(table.aliases.values())))
        new = next((name for name in names.split() if _quantity(name) not in given), None)
        if new is not None:
            table = table if new == old else table.with_aliases({new: old})
            table = replace(table, mapped=table.mapped | {new})
    unnamed = set(table.headers) - table.mapped - set(table.aliases.values()) if layout.ignore_the_rest else set()
    note = Finding.of("known-export", table=table.name, layout=layout.name, remark=layout.remark)
    return replace(
        table.with_columns(**{name: value for name, value in layout.constants.items() if name not in table}),
        layouts=(*table.layouts, layout),
        ignored=table.ignored | {key for key in unnamed if not _has_a_use(key)},
        findings=(*table.findings, note),
    )


def _has_a_use(key: str) -> bool:
    return key in _ADDED or meaning_of(key) is not None or split_unit(key)[1] is not NO_UNIT


def _quantity(key: str) -> str:
    """What a column with a standard name gives, whatever its unit. A girth gives a diameter."""
    meaning = meaning_of(key)
    return meaning.name.replace(GIRTH, "dbh") if meaning and has_standard_name(key) else key


def column_headed(table: Table, header: str) -> str | None:
    """Find a column by its header, whatever it is read as. The header 'dbh' stands for the diameter."""
    if header == "dbh":
        return max((key for key in table.columns if split_unit(key)[0] == "dbh"), key=len, default=None)
    return next((key for key, own in table.headers.items() if _plain(own) == _plain(header)), None)


def rows_of(table: Table, rule: Rule) -> np.ndarray:
    """Mark the rows that a rule is about."""
    rows = np.ones(len(table), bool)
    for header, values in rule.when.items():
        rows &= _has_one_of(table, header, values)
    for header, values in rule.unless.items():
        rows &= ~_has_one_of(table, header, values)
    return rows


def _has_one_of(table: Table, header: str, values: Sequence[str]) -> np.ndarray:
    key = column_headed(table, header)
    if key is None or key in table.twins:
        return np.zeros(len(table), bool)
    labels = table.labels(key)
    pattern = re.compile("|".join(map(translate, values)), re.IGNORECASE)
    texts = pd.Series(labels.categories, dtype=object)
    numbers = [float(value) for value in values if value.isdigit()]
    fits = texts.str.match(pattern).to_numpy(bool) | pd.to_numeric(texts, errors="coerce").isin(numbers).to_numpy()
    return by_code(np.append(fits, _BLANK in values), labels.codes)
