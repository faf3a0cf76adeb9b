"""Values that no tree can have, and the slips that lead to them.

The limits are wide: they catch a wrong unit or a code, and pass every harvest and inventory that we know of.
"""

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ..findings import Findings, InputError, Option, count, listing
from ..labels import are_digits, by_code
from ..tables.table import Table, broken_labels
from ..tables.units import PHYSICAL_LIMITS, STANDARD_UNITS, UNITS, Unit
from ..taxonomy.growth_forms import known_forms
from .stem_profiles import is_profile

_IDENTIFIERS = ("plot", "tree", "stratum", "species", "genus", "family", "site", "region", "status", "year", "date")
_OF_PLACES = ("study", "latitude", "longitude")
_HIGHEST = {"dbh": 1500, "height": 130, **PHYSICAL_LIMITS}  # in their standard units
_MOST_SLENDER_STAND = 1.7  # m per cm, above the median at each of some 500 harvested sites
_STOUTEST_STAND = 0.3  # girths taken for diameters give about 0.25
_SLIPS = {
    "dbh": ("in mm", "mm"),
    "height": ("in cm", "cm"),
    "wood_density": ("in kg/m3", "kg_m3"),
    "carbon_fraction": ("in per cent", "pct"),
}
_PARTS = {
    "agb": ("stem", "stem_wood", "stem_bark", "branch", "leaf"),
    "stem": ("stem_wood", "stem_bark"),
    "stem_volume": ("stem_wood_volume", "stem_bark_volume"),
}
_OF_INVENTORIES = {
    "plot_area": UNITS["ha"],
    "area": UNITS["ha"],
    "plot_radius": UNITS["m"],
    "subplot_area": UNITS["ha"],
    "subplot_radius": UNITS["m"],
    "trees_per_ha": UNITS[""],
    "trees_per_acre": UNITS[""],
}
_TOTALS = re.compile(r"((grand|sub|plot) ?)?(totals?|sum|mean|average)\b( .*|:)?|.* total", re.IGNORECASE)


def find_problems(
    table: Table, quantities: Mapping[str, Unit], is_harvest: bool, findings: Findings
) -> list[InputError]:
    """All that is wrong with the cells of the quantities that the run uses. What is only odd becomes a warning."""
    problems = list(broken_labels(table, (*_IDENTIFIERS, *(key for key in table.aliases if key.startswith("_")))))
    columns, values = {}, {}
    for name, unit in {**({} if is_harvest else _OF_INVENTORIES), **quantities}.items():
        try:
            if (found := table.column_of(name, unit)) is not None:
                raw, unreadable = table.readable_numbers(found[0])
                columns[name] = found
                values[name] = raw * found[1].factor_to(STANDARD_UNITS.get(name, unit))
                problems += unreadable
                written = np.round(raw * np.pi, 6) if found[0] in table.girths else raw
                if (coded := _codes(written, values[name] > _HIGHEST.get(name, np.inf))).any():
                    code = f"{written[coded][0]:.8g}"
                    problem = f"{code} in '{table.header(found[0])}' looks like a code for a missing value"
                    problems.append(table.error(coded, problem, f"If it is one, add {Option('blank', code)}."))
                    values[name][coded] = np.nan
        except InputError as error:
            # A bare 'area' means nothing in a table of trees or plots.
            problems += [error] if name != "area" else []
    totals = _totals_rows(table, values)
    if totals.any():
        problems.append(table.error(totals, "this looks like a row of totals", "Remove it.", are_trees=False))
        values = {name: np.where(totals, np.nan, column) for name, column in values.items()}
    with np.errstate(all="ignore"):
        problems += _impossible(table, values, {name: column for name, (column, _) in columns.items()})
        if not is_profile(table):
            _warn_of_oddities(table, values, is_harvest, findings)
    _list_columns(table, columns, findings)
    return problems


def _codes(raw: np.ndarray, impossible: np.ndarray) -> np.ndarray:
    if not (impossible | (raw >= 999) | (raw <= -999)).any():
        return impossible
    nines = np.isin(np.abs(raw), [99, 999, 999.9, 9999, 9999.9, 99_999, 999_999, 9_999_999])
    others = np.abs(raw[~nines & ~np.isnan(raw)])
    far = np.abs(raw) > 2.5 * others.max() if len(others) > 2 else np.abs(raw) >= 9999
    return nines & (impossible | (raw <= -999) | ((np.abs(raw) >= 999) & far))


def _totals_rows(table: Table, values: Mapping[str, np.ndarray]) -> np.ndarray:
    rows = np.zeros(len(table), bool)
    named = [column for column in ("plot", "tree", "stratum", "species", "site") if table.has_own(column)]
    for column in [*named, *table.columns[:1]]:
        if not pd.api.types.is_numeric_dtype(table.frame[column]) and column not in table.twins:
            labels = table.labels(column)
            is_total = np.append(~are_digits(labels.categories), False)
            is_total[is_total] = labels.categories[is_total[:-1]].str.fullmatch(_TOTALS.pattern, case=False)
            rows |= by_code(is_total, labels.codes)
    # Under no such word, a last row with no name that is the sum of the rest.
    if len(table) > 4 and all(pd.isna(table.labels(column)[-1]) for column in named):
        rows[-1] |= any(
            np.isclose(v[-1], np.nansum(v[:-1]), rtol=2e-3, atol=0) and (v[:-1] > 0).sum() > 3 for v in values.values()
        )
    return rows


def _median(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    return float(np.median(values)) if len(values) else np.nan


def _is_mostly_above(values: np.ndarray, limit: float, among: np.ndarray | bool = True) -> bool:
    """Whether the median is. A count settles that unless it is a tie, and is far quicker."""
    is_known = np.isfinite(values) & among
    lead = 2 * np.count_nonzero(is_known & (values > limit)) - np.count_nonzero(is_known)
    return bool(lead > 0 if lead else _median(values[is_known]) > limit)


def _is_mostly_below(values: np.ndarray, limit: float, among: np.ndarray | bool = True) -> bool:
    return _is_mostly_above(-values, -limit, among)


def _heights_of_trees(table: Table, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """Palms, lianas and the like have proportions of their own."""
    if "height" not in values:
        return np.full(len(table), np.nan)
    try:
        is_tree = known_forms(table).isna()
        return values["height"] if is_tree.all() else np.where(is_tree, values["height"], np.nan)
    except InputError:  # the names' own fault is raised where they are needed
        return values["height"]


def _impossible(table: Table, values: Mapping[str, np.ndarray], columns: Mapping[str, str]) -> Iterator[InputError]:
    def slip(name: str, rows: np.ndarray, looks: str, unit: str, other: str = "") -> InputError:
        remedy = f"If so, add {table.renaming(columns[name], unit)}.{other}"
        return table.column_error(rows, f"'{headers[name]}' looks as if it is {looks}", remedy)

    def or_dbh(looks: str, unit: str, is_girth: bool | None = None) -> str:
        return f" If instead '{headers['dbh']}' is {looks}, add {table.renaming(columns['dbh'], unit, is_girth)}."

    headers = {name: table.header(column) for name, column in columns.items()}
    blank = np.broadcast_to(np.nan, len(table))
    dbh, height, agb = values.get("dbh", blank), _heights_of_trees(table, values), values.get("agb", blank)
    n_sized = int((dbh > 0).sum())
    slenderness = height / dbh
    heaviness = _median((agb / (0.1 * dbh**2.4))[dbh >= 2]) if "agb" in values else np.nan
    slips = {name: _is_mostly_above(values[name], _HIGHEST[name]) for name in _HIGHEST if name in values}
    if n_sized:
        slips["dbh"] |= (n_sized > 4 and (_is_mostly_above(dbh, 200) or int((dbh > 500).sum()) > 0.02 * n_sized)) or (
            _is_mostly_above(dbh, 50) and _is_mostly_below(slenderness, 0.16, dbh >= 5)
        )
    for name, highest in _HIGHEST.items():
        if slips.get(name):
            is_stout = _is_mostly_below(slenderness, 0.1, dbh >= 5)
            could_be_girth = name == "dbh" and columns[name] not in table.girths and not is_stout
            other = or_dbh("a girth in cm", "cm", True) if could_be_girth else ""
            yield slip(name, values[name] >= _median(values[name]), *_SLIPS[name], other)
        elif name in values and (values[name] > highest).any():
            limit = f"{highest:g} {STANDARD_UNITS[name].symbol}".strip()
            yield table.error(values[name] > highest, f"{name} is above {limit}", "Correct it, or check its unit.")
    if any(slips.values()):
        return
    if n_sized and _is_mostly_above(slenderness, 12):
        yield slip("dbh", dbh > 0, "in m", "m")
    elif _looks_swapped(dbh, height):
        problem = f"'{headers['dbh']}' and '{headers['height']}' look swapped: the tallest trees are thin"
        yield table.column_error(slenderness > 1.5, problem, "If so, swap the two headers.")
    elif (dbh >= 10).sum() > 4 and _is_mostly_above(slenderness, 1.8, dbh >= 10):
        yield slip("height", slenderness > 1.8, "in feet", "ft", or_dbh("in inches", "in"))
    elif n_sized > 2 and (heaviness > 50 or 0 < heaviness < 1 / 50):
        yield slip("agb", agb > 0, *(("in g", "g") if heaviness > 1 else ("in tonnes", "Mg", or_dbh("in mm", "mm"))))
    if "wood_density" in values and _is_mostly_below(values["wood_density"], 0.02):
        yield slip("wood_density", values["wood_density"] > 0, "in g/cm3", "g_cm3")
    is_vast = "plot_area" in values and (values["plot_area"] >= 100).any() and _median(values["plot_area"]) >= 100
    if is_vast and n_sized < 1000 * table.labels("plot").categories.size:
        yield slip("plot_area", values["plot_area"] >= 100, "in m2", "m2")


def _looks_swapped(dbh: np.ndarray, height: np.ndarray) -> bool:
    """Height levels off as trees thicken. With the two swapped, it would shoot up instead."""
    both = (dbh > 0) & (height > 0)
    # The tallest are a fifth or more, and half of them must be slender.
    if both.sum() < 8 or (both & (height > 1.39 * dbh)).sum() < both.sum() // 12:
        return False
    dbh, height = dbh[both], height[both]
    tallest = height >= np.quantile(height, 0.8)
    return bool(
        np.log(height).std() > 1.15 * np.log(dbh).std()
        and np.median((height / dbh)[tallest]) > 1.4
        and np.median(height[tallest]) > 30
    )


def _warn_of_oddities(table: Table, values: Mapping[str, np.ndarray], is_harvest: bool, findings: Findings) -> None:
    def warn(rows: np.ndarray, text: str) -> None:
        if rows.any():
            findings.warn(f"{table.name}, {table.rows(rows)}: {text}. The values are used as they are.")

    if "dbh" in values and "height" in values:
        dbh, height = values["dbh"], _heights_of_trees(table, values)
        warn(
            ((height > 30) & (height > 2.5 * dbh)) | ((dbh > 100) & (height < dbh / 40)),
            "height is out of proportion to dbh, as if swapped or mistyped",
        )
        slenderness, is_sized = height / dbh, (dbh >= 5) & (height > 0)
        if is_sized.sum() > 4 and _is_mostly_above(slenderness, _MOST_SLENDER_STAND, is_sized):
            findings.warn(
                f"The trees of {table.name} are typically {100 * _median(slenderness[is_sized]):.0f} times as tall as "
                "they are thick. Check that the diameters are not in inches, nor the heights in feet."
            )
        if (dbh >= 10).sum() > 4 and _is_mostly_below(slenderness, _STOUTEST_STAND, dbh >= 10):
            stoutness = _median(slenderness[dbh >= 10])
            findings.warn(
                f"The trees of {table.name} are typically only {100 * stoutness:.0f} times as tall as they are thick. "
                "Check that the diameters are not girths, and that the heights are those of whole trees."
            )
    for whole, parts in _PARTS.items():
        if whole in values and (held := [part for part in parts if part in values]):
            warn(
                np.any([values[part] > 1.001 * values[whole] for part in held], axis=0),
                f"{' or '.join(held)} is above {whole}, which it is part of",
            )
    if is_harvest and "dbh" in values and len(values) > 1 and set(values) - {"dbh", "height"}:
        rows = pd.DataFrame(
            {**values, **{c: table.labels(c).codes for c in ("site", "plot", "species", "year") if c in table}}
        )
        repeated = (
            rows.duplicated().to_numpy() & rows[list(set(values) - {"dbh", "height"})].notna().any(axis=1).to_numpy()
        )
        warn(repeated, f"{count(repeated.sum(), 'row')} repeat the values of an earlier one")
    for column in (column for column in ("plot", "site", "stratum") if column in table):
        names = pd.Series(table.labels(column).categories)
        alike = names[names.str.lower().str.lstrip("0").duplicated(keep=False)]
        if len(alike):
            findings.warn(
                f"{table.name}: {column} {listing(map(repr, alike))} differ only in case or leading zeros. They are "
                "taken as different."
            )


def _list_columns(table: Table, columns: Mapping[str, tuple[str, Unit]], findings: Findings) -> None:
    read = {column: name + (f" in {unit.symbol}" if unit.symbol else "") for name, (column, unit) in columns.items()}
    read |= {column: column for column in (*_IDENTIFIERS, *_OF_PLACES) if table.has_own(column)}
    used = {*read, *table.aliases.values()}
    parts = [
        f"'{table.header(c)}' as {meaning}" if table.header(c) != meaning else meaning for c, meaning in read.items()
    ]
    others = [header or "(no header)" for column, header in table.headers.items() if column not in used]
    carried = f" Carried along: {listing(others, 12)}." if others else ""
    findings.add(f"Read {count(len(table), 'row')} of {table.name}{': ' if parts else ''}{', '.join(parts)}.{carried}")
