"""Cells that stop a run: values that no tree can have, and codes for a missing value. Also what is odd in a harvest.

Wrong units are for `column_units`, and values that are only unlikely are for `suspect_sizes`.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ..findings import Findings, Fix, InputError, RowError, threshold
from ..labels import relabel
from ..tables.likely_units import JUDGED_UNITS, PLOT_SIZES, find_size
from ..tables.table import Table
from ..tables.units import HIGHEST, PHYSICAL_LIMITS, STANDARD_UNITS, UNITS, Unit
from .proportions import are_whole_trees
from .suspects import CODE, TOO_LARGE, are_codes, blanking, has_mark

_IDENTIFIERS = ("plot", "tree", "stratum", "species", "genus", "family", "site", "region", "status", "year", "date")
_OF_PLACES = ("study", "latitude", "longitude")
_OF_INVENTORIES = {
    **{name: JUDGED_UNITS[name] for name in PLOT_SIZES},
    "area": UNITS["ha"],
    "trees_per_ha": UNITS[""],
    "trees_per_acre": UNITS[""],
}
_PARTS = {
    "agb": ("stem", "stem_wood", "stem_bark", "branch", "leaf"),
    "stem": ("stem_wood", "stem_bark"),
    "stem_volume": ("stem_wood_volume", "stem_bark_volume"),
}
_WEIGHED_WITH = {"branch": "leaf", "stem_bark": "stem_wood"}  # the part that holds another that was not taken off


def find_problems(
    table: Table, quantities: Mapping[str, Unit], is_harvest: bool, findings: Findings
) -> list[InputError]:
    """All that is wrong with the cells of the quantities that the run uses."""
    problems = list(table.broken_labels([*_IDENTIFIERS, *(key for key in table.aliases if key.startswith("_"))]))
    meanings: dict[str, tuple[str, str]] = {}  # each column's quantity and unit
    for name, unit in (quantities if is_harvest else {**_OF_INVENTORIES, **quantities}).items():
        try:
            found = table.column_of(name, unit)
            if found is None:
                continue
            numbers, unreadable = table.readable_numbers(found[0])
        except InputError as error:
            if name != "area":  # a bare 'area' means nothing in a table of trees or plots
                problems.append(error)
            continue
        problems += unreadable
        meanings[found[0]] = name, found[1].symbol
        is_beyond = numbers * found[1].factor_to(STANDARD_UNITS.get(name, unit)) > HIGHEST.get(name, np.inf)
        problems += _impossible(table, name, found[0], is_beyond, is_harvest)
    _list_columns(table, meanings, findings)
    return problems


def _impossible(table: Table, name: str, column: str, is_beyond: np.ndarray, is_harvest: bool) -> Iterator[InputError]:
    """The errors for a quantity's codes, unless they are a question, and for other values beyond any tree's."""
    written, diameter = table.written_numbers(column), column if name == "dbh" and not is_harvest else None
    is_code = are_codes(written, is_beyond) & (is_beyond | ~has_mark(table, name, CODE))
    if is_code.any():
        place, fixes = table.at(is_code, column), [blanking(written[is_code], diameter)]
        yield RowError("missing-value-code", level="error", **place, value=written[is_code][0], fixes=fixes)
    rows = is_beyond & ~is_code
    if rows.any():
        fixes = [Fix("decimal", {"mend": [TOO_LARGE.code]})] if has_mark(table, name, TOO_LARGE)[rows].all() else []
        if len(np.unique(written[rows])) <= threshold("suspect-diameter", "most_trees"):
            fixes.append(blanking(written[rows], diameter))
        place, unit = table.at(rows, column), STANDARD_UNITS[name].symbol
        yield RowError("impossible-value", **place, fixes=fixes, quantity=name, limit=HIGHEST[name], unit=unit)


def with_felled_trees_checked(table: Table, quantities: Mapping[str, Unit], findings: Findings) -> Table:
    """Ask about parts that outweigh their whole, and about trees that are listed twice. Mend them if that is chosen.

    A tree whose branches or bark weigh nothing was not taken apart.
    """
    sizes = [size for name in quantities if name in STANDARD_UNITS and (size := find_size(table, name)) and size.stated]
    columns = {size.quantity: size.column for size in sizes}
    values = {size.quantity: size.written * size.factor for size in sizes}
    for part, other in _WEIGHED_WITH.items():
        if part in columns and "dbh" in values and not np.isnan(values[part]).all():
            is_zero = table.readable_numbers(columns[part])[0] == 0
            is_zero &= (values["dbh"] >= threshold("parts-not-separated", "least_dbh")) & are_whole_trees(table)
            keys = [columns[name] for name in (part, other) if name in columns and is_zero.any()]
            for key in keys:
                table = table.with_numbers(key, is_zero, np.nan)
            if keys:
                findings.add("parts-not-separated", **table.at(is_zero, *keys))

    for whole, all_parts in _PARTS.items():
        parts = [part for part in all_parts if part in values and whole in values]
        times = np.fmax.reduce([np.zeros(len(table)), *(values[part] / values[whole] for part in parts)])
        is_slip = times > threshold("part-above-whole", "slip")
        is_above = is_slip if is_slip.any() else times > 1 + threshold("part-above-whole", "rounding")
        if is_above.any():
            keys = [columns[name] for name in (*parts, whole)]
            moves = np.log(times[is_slip]).sum() / len(table)
            findings.add("part-above-whole", **table.at(is_above, *keys), moves=moves, parts=parts, whole=whole)
            for key in keys if "part-above-whole" in table.answers.mend else ():
                table = table.with_numbers(key, is_above, np.nan)

    # Two felled trees may well have the same size, but hardly the same weight too.
    weighed = list(set(values) - {"dbh", "height", *PHYSICAL_LIMITS, "elevation"})
    if "dbh" not in values or not weighed:
        return table
    keys = [key for key in ("site", "plot", "species", "year") if key in table and key not in table.twins]
    rows = pd.DataFrame({**values, **{key: table.labels(key).codes for key in keys}})
    is_repeat = (rows.duplicated() & rows[weighed].notna().any(axis=1)).to_numpy()
    if is_repeat.any():
        moves = is_repeat.mean() * threshold("felled-trees-repeated", "effect")
        findings.add("felled-trees-repeated", **table.at(is_repeat), moves=moves)
    return table.take(np.flatnonzero(~is_repeat)) if "felled-trees-repeated" in table.answers.mend else table


def with_alike_names_checked(tables: Mapping[str, Table], findings: Findings) -> dict[str, Table]:
    """Ask about names that differ only in case or leading zeros, and spell them alike if that is chosen.

    Two strata that their own table lists are two.
    """
    found = dict(tables)
    for column, listing in (("site", None), ("stratum", "strata")):
        having = {role: table for role, table in found.items() if column in table and column not in table.twins}
        listed = pd.Series(having[listing].labels(column).categories if listing in having else [], dtype="str")
        for role, table in having.items():
            labels = table.labels(column)
            names = pd.Series(labels.categories)
            plain = _plain_names(names)
            if role == listing or plain.is_unique:
                continue
            is_alike = plain.duplicated(keep=False) & ~names.isin(listed).groupby(plain).transform("all")
            if is_alike.any():
                moves = plain[is_alike].duplicated().sum() / len(names)
                moves *= threshold("felled-trees-repeated", "effect") if column == "site" else 1  # only on the interval
                findings.add("names-nearly-equal", **table.at(None, column), moves=moves, names=names[is_alike])
            if "names-nearly-equal" in table.answers.mend:
                spellings = pd.concat([listed, names.sort_values()], ignore_index=True)
                first = spellings.groupby(_plain_names(spellings)).first()
                respelt = relabel(labels.codes, names.mask(is_alike, plain.map(first)))
                found[role] = table.with_columns(**dict.fromkeys(table.names_of(column), respelt))
    return found


def _plain_names(names: pd.Series) -> pd.Series:
    return names.str.lower().str.lstrip("0")


def _list_columns(table: Table, meanings: dict[str, tuple[str, str]], findings: Findings) -> None:
    """Record what each column was read as, and which were only carried along."""
    meanings |= {column: (column, "") for column in (*_IDENTIFIERS, *_OF_PLACES) if table.has_own(column)}
    used = {*meanings, *table.aliases.values()}
    findings.add(
        "columns-read",
        table=table.name,
        n_rows=len(table),
        read=[{"header": table.header(key), "name": name, "unit": unit} for key, (name, unit) in meanings.items()],
        carried=[header for column, header in table.headers.items() if column not in used],
    )
