"""Visits or stems that a sheet has in columns, gathered into rows.

A stand table: a column for each diameter class, whose cells count trees.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..findings import Findings, InputError, count, listing
from ..labels import combined
from ..tables.reader import with_standard_names
from ..tables.table import Table, relabel
from ..tables.units import NO_UNIT, split_unit
from ..tables.vocabulary import DIAMETERS, GIRTH, Meaning, hints_at, is_named, size_meaning, without_year, words_in
from .columns import EARLIER, PART, TALLY, UNMEASURED, are_mixed, is_point_of_measurement, is_unwritten, key_of

Sources = Sequence[str | None]  # for each visit or stem, its column


def sizes_in(table: Table) -> dict[str, Meaning]:
    """The columns of diameters and heights that no standard name stands for."""
    taken = table.ignored | set(table.aliases) | set(table.aliases.values()) | set(table.twins)
    meanings = {key: meaning for key in table.columns if key not in taken and (meaning := size_meaning(key))}
    return {key: meaning for key, meaning in meanings.items() if meaning.year or meaning.number is not None}


def with_visits_in_rows(table: Table, findings: Findings) -> Table:
    """Columns such as dbh_2015_cm, dbh_2020_cm and status_2020 become one row for each year."""
    sizes = {key: meaning for key, meaning in sizes_in(table).items() if meaning.year}
    years = sorted({meaning.year for meaning in sizes.values() if meaning.year and meaning.name in DIAMETERS})
    if not years or key_of(table, "dbh"):
        return table
    families: dict[str, dict[int, str]] = {}
    for key in (key for key in table.headers if key not in table.ignored):
        rest, year = without_year(key)
        if year in years and rest and (key in sizes or rest not in table):
            name = f"{sizes[key].name.replace(GIRTH, 'dbh')}{sizes[key].number or ''}" if key in sizes else rest
            if families.setdefault(name, {}).setdefault(year, key) != key:
                return table  # two diameters of one year, which the user must choose between
    sources = {}
    for name, keys in families.items():
        if size := _first_with_unit([sizes[key] for key in keys.values() if key in sizes]):
            name = replace(size, year=None).spelling
        if is_point_of_measurement(name):  # it stays where it was until a column says that it moved
            sources[name] = [keys.get(max((y for y in keys if y <= year), default=0)) for year in years]
        elif (
            size
            or len(keys) > 1
            or any(is_named(name, role) for role in ("status", "alive", "dead"))
            or name == "status"
        ):
            sources[name] = [keys.get(year) for year in years]
    if "tree" not in table:
        table = table.with_columns(tree=table.frame.index.to_numpy())
    table = with_standard_names(gathered_into_rows(table, sources, len(years)))
    of_row = np.resize(years, len(table))
    table = replace(table.with_columns(year=of_row), aliases={k: v for k, v in table.aliases.items() if k != "year"})
    unmeasured = is_unwritten(table, key_of(table, "dbh") or next(iter(sources)))
    if len(years) > 1:
        findings.notice(
            f"{table.name} has the visits of {listing(years, 20)} side by side. A tree with neither a diameter nor a "
            "status at a visit is taken as not there."
        )
        table = table.with_columns(**{UNMEASURED: unmeasured, EARLIER: of_row < years[-1]})
        table = _without_plots_not_visited(table, of_row, unmeasured, findings)
    return table


def _without_plots_not_visited(table: Table, year: np.ndarray, unmeasured: np.ndarray, findings: Findings) -> Table:
    """A plot's visit with no cell filled in was not made, unless the plot is empty at every visit."""
    plot = combined(table.labels("plot").codes)
    visit = combined(plot, year)
    written = ~unmeasured | (~table.labels("status").isna() & (("status" in table.gathered) | (year == year.max())))
    skipped = (np.bincount(visit, written) == 0)[visit] & are_mixed(plot, written.astype(int))[plot]
    if skipped.any():
        visits = dict.fromkeys(f"{p} in {y}" for p, y in zip(table.labels("plot")[skipped], year[skipped], strict=True))
        findings.warn(
            f"{table.name} has no diameters for plot {listing(visits)}, so that visit is taken as not made. If the "
            "plot had no live trees then, say so in a column such as 'status_YEAR'."
        )
    return table.take(np.flatnonzero(~skipped))


def with_sums_split(table: Table) -> Table:
    """A cell such as 20+19+18 becomes three columns."""
    column = key_of(table, "dbh")
    if column is None or pd.api.types.is_numeric_dtype(table.frame[column]):
        return table
    labels = table.labels(column)
    is_sum = labels.categories.str.fullmatch(r"[\d.,]+( ?\+ ?[\d.,]+)+")
    if not is_sum.any():
        return table
    texts = pd.Series(labels.categories)
    parts = texts.where(is_sum).str.split("+", expand=True)
    parts[0] = parts[0].fillna(texts)
    first, *further = (relabel(labels.codes, parts[i].str.strip()) for i in parts)
    meaning = _meaning_of(table, column)
    stems = {replace(meaning, number=i, is_stem=True).spelling: cells for i, cells in enumerate(further, start=2)}
    header = table.header(column)
    table = replace(table, gathered={**table.gathered, **{key: {header: meaning.name} for key in stems}})
    return replace(
        table.with_columns(**{column: first}, **stems), headers={**table.headers, **dict.fromkeys(stems, header)}
    )


def with_stems_in_rows(table: Table, further: Sequence[str], findings: Findings) -> Table:
    """Each stem is a tree of its own. It has its row's height and status, unless a column gives its own."""
    main = key_of(table, "dbh")
    if main is None or not further:
        return table
    sizes = sizes_in(table)
    sources: dict[str, Sources] = {_meaning_of(table, main).spelling: [main, *further]}
    heights = {meaning.number: key for key, meaning in sizes.items() if meaning.name == "height" and not meaning.year}
    if height := key_of(table, "height") or heights.get(1):
        own = [heights.get(sizes[key].number, height) for key in further]
        sources[replace(_meaning_of(table, height), number=None, is_stem=False).spelling] = [height, *own]
    statuses = [
        next((k for k in (f"status{n}", f"status_{n}") if k in table), None)
        for n in (1, *(sizes[key].number for key in further))
    ]
    if any(statuses[1:]):
        first = "status" if "status" in table else statuses[0]
        sources["status"] = [first, *(key or first for key in statuses[1:])]
    is_stem = np.column_stack([np.ones(len(table), bool), *(~is_unwritten(table, key) for key in further)]).ravel()
    headers = listing(dict.fromkeys(repr(table.header(key)) for key in further))
    n_rows, table = len(table), with_standard_names(gathered_into_rows(table, sources, 1 + len(further)))
    number = relabel(np.resize(np.arange(-1, len(further)), len(table)), [str(i + 2) for i in range(len(further))])
    findings.notice(
        f"{table.name} has {count(is_stem.sum() - n_rows, 'further stem')} in {headers}. Each stem is predicted as a "
        "tree of its own, and the stems are added up."
    )
    return table.with_columns(**{PART: number}).take(np.flatnonzero(is_stem))


def with_readings_averaged(table: Table, crosswise: str, findings: Findings) -> Table:
    """Two calliper readings at right angles give their mean."""
    main = key_of(table, "dbh")
    if main is None:
        return table
    readings = pd.DataFrame({main: table.numbers(main), crosswise: table.numbers(crosswise)})
    meaning = _meaning_of(table, main)
    readings[crosswise] *= _factor(_meaning_of(table, crosswise.replace("_cross", "")), replace(meaning, name="dbh"))
    findings.notice(f"{table.name}: dbh is the mean of '{table.header(main)}' and '{table.header(crosswise)}'.")
    mean = readings.mask(readings == 0).mean(axis=1).to_numpy()
    return table.with_columns(**{main: mean * (math.pi if main in table.girths else 1)})


def _meaning_of(table: Table, column: str) -> Meaning:
    """Of a column's cells, which may be girths."""
    meaning = size_meaning(column)
    assert meaning is not None
    return replace(meaning, name=GIRTH) if column in table.girths else meaning


def _first_with_unit(meanings: Sequence[Meaning]) -> Meaning | None:
    return min(meanings, key=lambda meaning: meaning.unit is NO_UNIT, default=None)


def _factor(source: Meaning, target: Meaning) -> float:
    """A column that names no unit is like its fellows."""
    if NO_UNIT in (source.unit, target.unit):
        return 1
    return source.unit.factor_to(target.unit) * math.pi ** ((target.name == GIRTH) - (source.name == GIRTH))


def gathered_into_rows(table: Table, sources: Mapping[str, Sources], n: int) -> Table:
    """Each row n times in a row, with a new column in place of each set of sources."""
    old = {key for keys in sources.values() for key in keys if key}
    origins = {table.aliases.get(key, key) for key in old}
    gone = old | origins | {alias for alias, origin in table.aliases.items() if origin in origins}
    headers = {key: header for key, header in table.headers.items() if key not in gone}
    columns, gathered = {}, dict(table.gathered)
    for name, keys in sources.items():
        columns[name] = _interleaved(table, keys, size_meaning(name))
        headers[name] = "', '".join(dict.fromkeys(table.header(key) for key in keys if key))
        gathered[name] = {}
        if size_meaning(name):
            gathered[name] = {
                header: stem
                for key in filter(None, keys)
                for header, stem in (
                    table.gathered.get(table.aliases.get(key, key))
                    or {table.header(key): _meaning_of(table, key).before_unit}
                ).items()
            }
    frame = table.frame.drop(columns=list(gone)).iloc[np.repeat(np.arange(len(table)), n)].assign(**columns)
    aliases = {alias: origin for alias, origin in table.aliases.items() if alias not in gone}
    return replace(table, frame=frame, headers=headers, aliases=aliases, gathered=gathered, girths=table.girths - gone)


def _interleaved(table: Table, keys: Sources, target: Meaning | None) -> pd.Categorical:
    """As text, so that a cell that is no number is still reported with its row."""
    codes = np.full((len(table), len(keys)), -1)
    texts: list[str | None] = []
    for i, key in enumerate(keys):
        if key is None:
            continue
        labels = table.labels(key)
        if target and (factor := _factor(_meaning_of(table, key), target)) != 1:
            written = table.numbers(key) * (math.pi if key in table.girths else 1)
            # Six decimals cannot be taken for a thousands separator.
            positions, values = pd.factorize(written * factor)
            labels = relabel(positions, [f"{value:.6f}" for value in values])
        codes[:, i] = np.where(labels.codes < 0, -1, labels.codes.astype(int) + len(texts))
        texts += list(labels.categories)
    return relabel(codes.ravel(), texts)


_NUMBER = r"(\d+(?:[.,]\d+)?)"
_RANGE = re.compile(rf"{_NUMBER}\s*(?:[-_\N{{EN DASH}}]|to|a|bis)\s*{_NUMBER}")
_OPEN_END = re.compile(rf"[>\N{{GREATER-THAN OR EQUAL TO}}]=?\s*{_NUMBER}|{_NUMBER}\s*\+")


def class_columns(table: Table) -> dict[str, tuple[float, float]]:
    """The two ends of each, if the table is a stand table."""
    ends = {key: found for key in table.headers if key not in table.ignored and (found := _ends(table, key))}
    return ends if len(ends) >= 3 and not key_of(table, "dbh") else {}


def with_classes_in_rows(table: Table, findings: Findings) -> Table:
    """Each class stands for its middle. One with no upper end is given the width of the class below."""
    if not (ends := class_columns(table)):
        return table
    keys = sorted(ends, key=lambda key: ends[key])
    units = {split_unit(key)[1] for key in keys} - {NO_UNIT}
    if len(units) != 1:
        raise InputError(
            f"{table.name} has a column for each diameter class, as in '{table.header(keys[0])}', but not one unit for "
            "them. Write it in a header, as in '10-20 cm'."
        )
    low, high = np.array([ends[key] for key in keys]).T
    if np.isinf(high[-1]):
        high[-1] = low[-1] + high[-2] - low[-2]
        if (table.readable_numbers(keys[-1])[0] > 0).any():
            findings.warn(
                f"{table.name}: the trees in '{table.header(keys[-1])}' are given a diameter of "
                f"{(low[-1] + high[-1]) / 2:g}. If they are thicker, write the class's upper end in its header."
            )
    findings.notice(
        f"{table.name} counts trees by class in {listing(map(repr, map(table.header, keys)), 2)}. Each class is taken "
        "at its middle."
    )
    n_rows, table = len(table), gathered_into_rows(table, {TALLY: keys}, len(keys))
    table = table.with_columns(**{f"dbh_{units.pop().suffixes[0]}": np.tile((low + high) / 2, n_rows)})
    tally = table.labels(TALLY)
    tally = tally if "0" in tally.categories else tally.add_categories(["0"])
    return table.with_columns(**{TALLY: tally.fillna("0")})


def _ends(table: Table, key: str) -> tuple[float, float] | None:
    header = table.header(key)
    words = [word for word in words_in(split_unit(key)[0]) if not word.isdigit() and word not in ("to", "a", "bis")]
    if words and not hints_at(header, "diameter", "any"):
        return None
    if found := _RANGE.search(header):
        low, high = (float(end.replace(",", ".")) for end in found.groups())
        return (low, high) if low < high < 1800 else None  # and not a span of years
    found = _OPEN_END.search(header)
    return (float((found[1] or found[2]).replace(",", ".")), np.inf) if found else None
