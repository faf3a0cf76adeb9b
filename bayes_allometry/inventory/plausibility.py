"""Values that no tree can have, and the slips that lead to them.

The limits are wide: they catch a wrong unit or a code, and pass every harvest and inventory that we know of. They are
in the catalogue, beside the findings that they decide. Slenderness is a tree's height in m over its dbh in cm.
"""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd

from ..findings import Findings, Fix, InputError, RowError, threshold
from ..labels import are_digits, by_code
from ..tables.table import Table, unit_fix
from ..tables.units import PHYSICAL_LIMITS, STANDARD_UNITS, UNITS, Unit
from ..taxonomy.growth_forms import known_forms
from .columns import is_text
from .stem_profiles import is_profile

Values = Mapping[str, np.ndarray]  # of each quantity that a table has, in its standard unit

_IDENTIFIERS = ("plot", "tree", "stratum", "species", "genus", "family", "site", "region", "status", "year", "date")
_OF_PLACES = ("study", "latitude", "longitude")
_OF_INVENTORIES = {
    "plot_area": UNITS["ha"],
    "area": UNITS["ha"],
    "plot_radius": UNITS["m"],
    "subplot_area": UNITS["ha"],
    "subplot_radius": UNITS["m"],
    "trees_per_ha": UNITS[""],
    "trees_per_acre": UNITS[""],
}
# The unit that a quantity is likely to be in, if most of its values are too large.
_SMALLER_UNITS = {"dbh": "mm", "height": "cm", "wood_density": "kg/m3", "carbon_fraction": "%"}
_PARTS = {
    "agb": ("stem", "stem_wood", "stem_bark", "branch", "leaf"),
    "stem": ("stem_wood", "stem_bark"),
    "stem_volume": ("stem_wood_volume", "stem_bark_volume"),
}
_NINES = (99, 999, 999.9, 9999, 9999.9, 99_999, 999_999, 9_999_999)
_TOTALS = r"((grand|sub|plot) ?)?(totals?|sum|mean|average)\b( .*|:)?|.* total"


def find_problems(
    table: Table, quantities: Mapping[str, Unit], is_harvest: bool, findings: Findings
) -> list[InputError]:
    """All that is wrong with the cells of the quantities that the run uses. What is only odd becomes a warning."""
    problems = list(table.broken_labels([*_IDENTIFIERS, *(key for key in table.aliases if key.startswith("_"))]))
    columns: dict[str, str] = {}
    units: dict[str, Unit] = {}
    values: dict[str, np.ndarray] = {}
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
        columns[name], units[name] = found
        values[name] = numbers * units[name].factor_to(STANDARD_UNITS.get(name, unit))
        written = np.round(numbers * np.pi, 6) if columns[name] in table.girths else numbers
        is_code = _are_missing_value_codes(written, values[name] > _highest().get(name, np.inf))
        if is_code.any():
            code = written[is_code][0]
            fixes = [Fix("blank", {"blank": [f"{code:.8g}"]})]
            problems.append(RowError("missing-value-code", **table.at(is_code, columns[name]), value=code, fixes=fixes))
            values[name][is_code] = np.nan

    is_total = _are_totals(table, values)
    if is_total.any():
        problems.append(RowError("row-of-totals", **table.at(is_total), are_trees=False))
        values = {name: np.where(is_total, np.nan, column) for name, column in values.items()}
    with np.errstate(all="ignore"):
        problems += _impossible(table, values, columns)
        if not is_profile(table):
            _warn_of_proportions(table, values, columns, findings)
            _warn_of_parts(table, values, columns, findings)
            if is_harvest:
                _warn_of_repeats(table, values, findings)
            _warn_of_alike_names(table, findings)
    _list_columns(table, columns, units, findings)
    return problems


def _highest() -> dict[str, float]:
    """The largest value that each quantity can have, in its standard unit."""
    return {**threshold("impossible-value", "highest"), **PHYSICAL_LIMITS}


def _are_missing_value_codes(written: np.ndarray, is_impossible: np.ndarray) -> np.ndarray:
    """Which values are all nines, and are also impossible, negative or far above the others."""
    if not (is_impossible | (written >= 999) | (written <= -999)).any():
        return is_impossible
    sizes = np.abs(written)
    is_nines = np.isin(sizes, _NINES)
    others = sizes[~is_nines & ~np.isnan(sizes)]
    if len(others) > 2:
        is_far = sizes > threshold("missing-value-code", "times_largest") * others.max()
    else:
        is_far = sizes >= 9999
    return is_nines & (is_impossible | (written <= -999) | ((sizes >= 999) & is_far))


def _are_totals(table: Table, values: Values) -> np.ndarray:
    """Which rows are called a total or a mean. So is a last row with no name that is the sum of the rest."""
    rows = np.zeros(len(table), bool)
    named = [column for column in ("plot", "tree", "stratum", "species", "site") if table.has_own(column)]
    for column in [*named, *table.columns[:1]]:
        if is_text(table, column) and column not in table.twins:
            labels = table.labels(column)
            worded = np.flatnonzero(~are_digits(labels.categories))
            is_total = np.zeros(len(labels.categories) + 1, bool)
            is_total[worded] = labels.categories[worded].str.fullmatch(_TOTALS, case=False)
            rows |= by_code(is_total, labels.codes)

    def ends_in_sum(column: np.ndarray) -> bool:
        is_sum = np.isclose(column[-1], np.nansum(column[:-1]), rtol=threshold("row-of-totals", "rounding"), atol=0)
        return bool(is_sum and (column[:-1] > 0).sum() >= threshold("row-of-totals", "fewest_terms"))

    if len(table) > 1 and all(pd.isna(table.labels(column)[-1]) for column in named):
        rows[-1] |= any(map(ends_in_sum, values.values()))
    return rows


def _impossible(table: Table, values: Values, columns: Mapping[str, str]) -> Iterator[InputError]:
    """The errors for single values that are too large, and for whole columns that are in another unit."""
    blank = np.broadcast_to(np.nan, len(table))
    dbh = values.get("dbh", blank)
    height = _heights_of_trees(table, values)
    slenderness = height / dbh
    highest = {name: limit for name, limit in _highest().items() if name in values}
    too_large = [
        name
        for name, limit in highest.items()
        if _is_mostly_above(values[name], limit) or (name == "dbh" and _looks_like_mm(dbh, slenderness))
    ]
    for name, limit in highest.items():
        if name in too_large:
            fixes = [unit_fix(table, columns[name], UNITS[_SMALLER_UNITS[name]])]
            is_too_stout_for_girths = _is_mostly_below(
                slenderness, threshold("wrong-unit", "girth_slenderness"), dbh >= 5
            )
            if name == "dbh" and columns[name] not in table.girths and not is_too_stout_for_girths:
                fixes.append(unit_fix(table, columns[name], UNITS["cm"], is_girth=True))
            yield _wrong_unit(table, values[name] >= _median(values[name]), columns[name], fixes)
        elif (values[name] > limit).any():
            place = table.at(values[name] > limit, columns[name])
            yield RowError("impossible-value", **place, quantity=name, limit=limit, unit=STANDARD_UNITS[name].symbol)
    if not too_large:
        yield from _out_of_proportion(table, dbh, height, values.get("agb", blank), columns)
        yield from _other_wrong_units(table, values, columns, int((dbh > 0).sum()))


def _looks_like_mm(dbh: np.ndarray, slenderness: np.ndarray) -> bool:
    limit = partial(threshold, "wrong-unit")
    n_trees = int((dbh > 0).sum())
    has_many_giants = int((dbh > limit("giant_dbh")).sum()) > limit("giant_share") * n_trees
    if n_trees >= limit("fewest_trees") and (has_many_giants or _is_mostly_above(dbh, limit("median_dbh"))):
        return True
    return _is_mostly_above(dbh, limit("stout_dbh")) and _is_mostly_below(
        slenderness, limit("mm_slenderness"), dbh >= 5
    )


def _out_of_proportion(
    table: Table, dbh: np.ndarray, height: np.ndarray, agb: np.ndarray, columns: Mapping[str, str]
) -> list[InputError]:
    """The error, if any, for the first slip that would explain heights or weights that do not fit the diameters."""
    limit = partial(threshold, "wrong-unit")

    def fix(name: str, symbol: str) -> Fix:
        return unit_fix(table, columns[name], UNITS[symbol])

    n_trees = int((dbh > 0).sum())
    slenderness = height / dbh
    if n_trees and _is_mostly_above(slenderness, limit("m_slenderness")):
        return [_wrong_unit(table, dbh > 0, columns["dbh"], [fix("dbh", "m")])]
    if _looks_swapped(dbh, height):
        return [InputError("columns-swapped", **table.at(slenderness > 1.5, columns["dbh"], columns["height"]))]
    feet = limit("ft_slenderness")
    if (dbh >= 10).sum() >= limit("fewest_trees") and _is_mostly_above(slenderness, feet, dbh >= 10):
        return [_wrong_unit(table, slenderness > feet, columns["height"], [fix("height", "ft"), fix("dbh", "in")])]
    if "agb" in columns and n_trees > 2:
        heaviness = _median((agb / (0.1 * dbh**2.4))[dbh >= 2])  # against a rough equation for any tree
        if heaviness > limit("times_usual_mass"):
            return [_wrong_unit(table, agb > 0, columns["agb"], [fix("agb", "g")])]
        if 0 < heaviness < 1 / limit("times_usual_mass"):
            return [_wrong_unit(table, agb > 0, columns["agb"], [fix("agb", "Mg"), fix("dbh", "mm")])]
    return []


def _other_wrong_units(table: Table, values: Values, columns: Mapping[str, str], n_trees: int) -> Iterator[InputError]:
    """The errors for wood that is far too light, and for plots that are far too large for their trees."""
    limit = partial(threshold, "wrong-unit")
    if "wood_density" in values and _is_mostly_below(values["wood_density"], limit("lightest_wood")):
        column = columns["wood_density"]
        yield _wrong_unit(table, values["wood_density"] > 0, column, [unit_fix(table, column, UNITS["g/cm3"])])
    if "plot_area" in values:
        is_vast = values["plot_area"] >= limit("vast_plot_ha")
        are_most_vast = is_vast.any() and _median(values["plot_area"]) >= limit("vast_plot_ha")
        if are_most_vast and n_trees < limit("trees_of_vast_plot") * table.labels("plot").categories.size:
            column = columns["plot_area"]
            yield _wrong_unit(table, is_vast, column, [unit_fix(table, column, UNITS["m2"])])


def _wrong_unit(table: Table, rows: np.ndarray, column: str, fixes: list[Fix]) -> InputError:
    """The first of the fixes is the likeliest."""
    return InputError("wrong-unit", **table.at(rows, column), unit=fixes[0].values["unit"], fixes=fixes)


def _looks_swapped(dbh: np.ndarray, height: np.ndarray) -> bool:
    """Height levels off as trees thicken. With the two columns swapped, it would shoot up instead."""
    limit = partial(threshold, "columns-swapped")
    has_both = (dbh > 0) & (height > 0)
    # A quick way out: the tallest are a fifth or more, and half of them must be slender.
    n_slender = (has_both & (height > 0.99 * limit("slenderness") * dbh)).sum()
    if has_both.sum() < limit("fewest_trees") or n_slender < has_both.sum() // 12:
        return False
    dbh, height = dbh[has_both], height[has_both]
    is_tall = height >= np.quantile(height, 0.8)
    return bool(
        np.log(height).std() > limit("spread") * np.log(dbh).std()
        and np.median((height / dbh)[is_tall]) > limit("slenderness")
        and np.median(height[is_tall]) > limit("height")
    )


def _warn_of_proportions(table: Table, values: Values, columns: Mapping[str, str], findings: Findings) -> None:
    if "dbh" not in values or "height" not in values:
        return
    dbh = values["dbh"]
    height = _heights_of_trees(table, values)
    slenderness = height / dbh
    sizes = columns["dbh"], columns["height"]

    limit = partial(threshold, "height-out-of-proportion")
    is_spindly = (height > limit("tall")) & (height > limit("most_slender") * dbh)
    is_squat = (dbh > limit("thick")) & (height < limit("least_slender") * dbh)
    if (is_spindly | is_squat).any():
        findings.add("height-out-of-proportion", **table.at(is_spindly | is_squat, *sizes))

    fewest = threshold("wrong-unit", "fewest_trees")
    judged = (dbh >= 5) & (height > 0)
    if judged.sum() >= fewest and _is_mostly_above(slenderness, threshold("trees-very-slender", "most"), judged):
        findings.add("trees-very-slender", **table.at(None, *sizes), slenderness=_median(slenderness[judged]))
    judged = dbh >= 10
    if judged.sum() >= fewest and _is_mostly_below(slenderness, threshold("trees-very-stout", "least"), judged):
        findings.add("trees-very-stout", **table.at(None, *sizes), slenderness=_median(slenderness[judged]))


def _warn_of_parts(table: Table, values: Values, columns: Mapping[str, str], findings: Findings) -> None:
    for whole, all_parts in _PARTS.items():
        parts = [part for part in all_parts if part in values]
        if whole in values and parts:
            most = (1 + threshold("part-above-whole", "rounding")) * values[whole]
            is_above = np.any([values[part] > most for part in parts], axis=0)
            if is_above.any():
                place = table.at(is_above, *(columns[name] for name in (*parts, whole)))
                findings.add("part-above-whole", **place, parts=parts, whole=whole)


def _warn_of_repeats(table: Table, values: Values, findings: Findings) -> None:
    """Two felled trees may well have the same size, but hardly the same weight too."""
    weighed = list(set(values) - {"dbh", "height"})
    if "dbh" in values and weighed:
        names = {key: table.labels(key).codes for key in ("site", "plot", "species", "year") if key in table}
        rows = pd.DataFrame({**values, **names})
        is_repeat = (rows.duplicated() & rows[weighed].notna().any(axis=1)).to_numpy()
        if is_repeat.any():
            findings.add("felled-trees-repeated", **table.at(is_repeat))


def _warn_of_alike_names(table: Table, findings: Findings) -> None:
    for column in ("plot", "site", "stratum"):
        names = pd.Series(table.labels(column).categories)
        alike = names[names.str.lower().str.lstrip("0").duplicated(keep=False)]
        if len(alike):
            findings.add("names-nearly-equal", **table.at(None, column), names=alike)


def _list_columns(table: Table, columns: Mapping[str, str], units: Mapping[str, Unit], findings: Findings) -> None:
    """Record what each column was read as, and which were only carried along."""
    meanings = {column: (name, units[name].symbol) for name, column in columns.items()}
    meanings |= {column: (column, "") for column in (*_IDENTIFIERS, *_OF_PLACES) if table.has_own(column)}
    used = {*meanings, *table.aliases.values()}
    findings.add(
        "columns-read",
        table=table.name,
        n_rows=len(table),
        read=[{"header": table.header(key), "name": name, "unit": unit} for key, (name, unit) in meanings.items()],
        carried=[header for column, header in table.headers.items() if column not in used],
    )


def _heights_of_trees(table: Table, values: Values) -> np.ndarray:
    """The heights, with NaN for palms, lianas and the like, which have proportions of their own."""
    if "height" not in values:
        return np.full(len(table), np.nan)
    try:
        is_tree = known_forms(table).isna()
    except InputError:  # the names' own fault is raised where they are needed
        return values["height"]
    return values["height"] if is_tree.all() else np.where(is_tree, values["height"], np.nan)


def _median(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    return float(np.median(values)) if len(values) else np.nan


def _is_mostly_above(values: np.ndarray, limit: float, among: np.ndarray | bool = True) -> bool:
    """Whether the median is above the limit. A count settles that unless it is a tie, and is far quicker."""
    is_known = np.isfinite(values) & among
    lead = 2 * np.count_nonzero(is_known & (values > limit)) - np.count_nonzero(is_known)
    return bool(lead > 0 if lead else _median(values[is_known]) > limit)


def _is_mostly_below(values: np.ndarray, limit: float, among: np.ndarray | bool = True) -> bool:
    return _is_mostly_above(-values, -limit, among)
