"""How many trees on a hectare each row stands for.

A tree tallied on a ha stands for 1 / a. One tallied with a prism of factor F m2/ha stands for F / g, where g is its
basal area in m2. On ground with a slope s, an area laid out along it is a cos(s) on the map.

Plot sizes and prism factors that are given as options, each for the trees from some diameter up.
"""

import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..findings import Findings, InputError, Option, count, listing
from ..labels import taken
from ..options.sheets import Choices
from ..tables.table import Table
from ..tables.unit_advice import is_in_us_units
from ..tables.units import ACRE_HA, BY_SUFFIX, UNITS
from ..tables.vocabulary import BAF_UNITS
from .columns import STAND_FACTORS, SUBPLOT, TALLY, TREE_FACTORS, are_mixed, key_of, plot_size_columns
from .inventory import VISIT

_NUMBER = r"(\d*\.?\d+)"
_AMOUNT = re.compile(rf"(r)?=?{_NUMBER}(?:[a-z]*([x/]){_NUMBER})?([a-z]\w*)")


@dataclass(frozen=True)
class PlotSize:
    from_dbh_cm: float
    area_ha: float = math.nan
    baf_m2_ha: float = math.nan


def plot_sizes(choices: Choices) -> list[PlotSize]:
    """In order of their diameters."""
    sizes = [PlotSize(start, area_ha=_area(text)) for start, text in _entries(choices.plot_area)]
    sizes += [PlotSize(start, baf_m2_ha=_baf(text)) for start, text in _entries(choices.baf)]
    if len({size.from_dbh_cm for size in sizes}) < len(sizes):
        raise InputError(
            "Two plot sizes start at the same diameter. Write each further one after the diameter at which it starts, "
            f"as in {Option('plot_area', '0.01ha,20cm:0.1ha')} or {Option('baf', '5in:10ft2/acre')}."
        )
    return sorted(sizes, key=lambda size: size.from_dbh_cm)


def _entries(option: str | None) -> list[tuple[float, str]]:
    text = re.sub(r"[\s^]", "", str(option or "").lower().replace("²", "2").replace("\N{MULTIPLICATION SIGN}", "x"))
    entries = [entry.rpartition(":") for entry in text.split(",") if entry]
    return [(_diameter(start) if start else 0.0, size) for start, _, size in entries]


def _diameter(text: str) -> float:
    found = re.fullmatch(rf"{_NUMBER}(mm|cm|in)", text)
    if found is None:
        raise InputError(f"Cannot read '{text}' as the diameter at which a plot size starts. Write it as 20cm or 5in.")
    return round(float(found[1]) * UNITS[found[2]].factor_to(UNITS["cm"]), 10)


def _area(text: str) -> float:
    found = _AMOUNT.fullmatch(text)
    if found and (unit := BY_SUFFIX.get(found[5])) and float(found[2]) > 0 and float(found[4] or 1) > 0:
        is_radius, first, sign, second = bool(found[1]), float(found[2]), found[3], float(found[4] or 1)
        if unit.dimension == "area" and not is_radius and sign != "x":
            return first / second * unit.factor_to(UNITS["ha"])
        if unit.dimension == "length" and (sign == "x") != is_radius and sign != "/":
            return (math.pi * first**2 if is_radius else first * second) * unit.size**2 / UNITS["ha"].size
    raise InputError(
        f"{Option('plot_area')} cannot be '{text}'. Write an area (0.05ha, 500m2, 1/20acre), two sides (20x25m) or a "
        "radius (r12.62m), with a decimal point."
    )


def _baf(text: str) -> float:
    found = re.fullmatch(rf"{_NUMBER}(m2/ha|ft2/acre|ft2/ac)", text)
    if found is None or not float(found[1]) > 0:
        raise InputError(f"{Option('baf')} cannot be '{text}'. Write it with its unit, as 2m2/ha or 10ft2/acre.")
    return float(found[1]) * BAF_UNITS["m2_ha" if found[2] == "m2/ha" else "ft2_acre"]


_PER_HA = {"trees_per_ha": 1, "trees_per_acre": 1 / ACRE_HA}
_PER_HA_AND_TREE = dict(zip(TREE_FACTORS, _PER_HA.values(), strict=True))
_PER_HA_OF_THE_STAND = dict(zip(STAND_FACTORS, _PER_HA.values(), strict=True))


@dataclass(frozen=True)
class ExpansionFactors:
    per_ha: np.ndarray | None  # (trees,) NaN where unknown, or None if nothing gives an area
    plot_area_ha: np.ndarray  # (plots,) NaN where unknown


def above_zero(table: Table, values: np.ndarray, column: str, complete: bool = False) -> np.ndarray:
    if complete and np.isnan(values).all():
        table.require(column, "gives each one's size")
    bad = (values <= 0) | (np.isnan(values) & complete)
    if bad.any():
        raise table.error(bad, f"'{column}' is not a number above zero", "Correct it.")
    return values


def expansion_factors(
    rows: Table, plots: Table, row_plot: np.ndarray, counted: np.ndarray, choices: Choices, findings: Findings
) -> ExpansionFactors:
    """For one tree of each `counted` row. The other rows may still tell the size of their plot."""
    trees, tree_plot = rows.take(counted), row_plot[counted]
    stated, largest = (
        above_zero(plots, _area_of_expansion_factors(plots, "plot"), "plot_area_ha"),
        np.full(len(plots), np.nan),
    )
    searched = _area_of_expansion_factors(rows, "plot")
    np.fmax.at(largest, row_plot, np.where(searched > 0, searched, np.nan))
    if (too_large := largest > stated * (1 + 1e-6)).any():
        problem = f"'plot_area_ha' is smaller than the area that {trees.name} gives the plot's trees"
        raise plots.error(too_large, problem, "Make the two agree.")
    plot_area = _first(stated, largest)  # the largest of a set of nested plots is the plot

    if sizes := plot_sizes(choices):
        _refuse_second_size(rows, plots)
        per_ha = _of_options(trees, sizes)
        plot_area = np.full(len(plots), np.max([size.area_ha for size in sizes]))
    else:
        whole = _first(above_zero(trees, searched[counted], "plot_area_ha"), stated[tree_plot])
        per_ha = _of_columns(trees, plots, tree_plot, whole, findings)
    is_sizeless = not sizes and np.isnan(per_ha).all() and np.isnan(plot_area).all()
    if len(rows) and is_sizeless and (len(trees) or not plot_size_columns(rows)):
        return ExpansionFactors(None, plot_area)
    if choices.along_slope:
        cosine = _cosine_of_slope(rows, plots, row_plot, np.isin(np.arange(len(plots)), tree_plot))
        findings.notice(f"Plot areas are projected onto the map, which makes them {1 - cosine.mean():.1%} smaller.")
        return ExpansionFactors(per_ha / cosine[tree_plot], plot_area * cosine)
    return ExpansionFactors(per_ha, plot_area)


def _first(*choices: np.ndarray) -> np.ndarray:
    """For each row, the first value that is not NaN."""
    values = choices[0]
    for other in choices[1:]:
        if (is_blank := np.isnan(values)).all():
            values = other
        elif is_blank.any():
            values = np.where(is_blank, other, values)
    return values


def _area_of_expansion_factors(table: Table, kind: str) -> np.ndarray:
    area = table.measure(f"{kind}_area", UNITS["ha"])
    if table.column_of(f"{kind}_radius", UNITS["m"]) is None:
        return area
    radius = table.measure(f"{kind}_radius", UNITS["m"])
    return _first(area, np.pi * radius * np.abs(radius) / UNITS["ha"].size)


def _factor(table: Table, columns: dict[str, float]) -> np.ndarray:
    found = [above_zero(table, table.numbers(key) * scale, key) for key, scale in columns.items() if key in table]
    return _first(*found) if found else np.broadcast_to(np.nan, len(table))


def _of_columns(trees: Table, plots: Table, tree_plot: np.ndarray, whole: np.ndarray, findings: Findings) -> np.ndarray:
    """A row's own factor comes first, then its subplot, its plot, and its prism."""
    own = _factor(trees, _PER_HA)
    if any(key in trees for key in _PER_HA_OF_THE_STAND):
        own = _first(own, _factor(trees, _PER_HA_OF_THE_STAND) * len(plots))
    if TALLY in trees:
        own = own / np.nan_to_num(trees.numbers(TALLY), nan=1)  # it is for the whole row
    own = _first(own, _factor(trees, _PER_HA_AND_TREE))
    nested = np.broadcast_to(np.nan, len(trees))
    if any(key.startswith("subplot_") for table in (trees, plots) for key in table.columns):
        nested = _own_subplots(trees, plots, tree_plot, np.where(np.isnan(own), whole, np.nan), findings)
    for table, position in ((trees, slice(None)), (plots, tree_plot)):
        if table.column_of("subplot_below", UNITS["cm"]):
            is_small = trees.measure("dbh", UNITS["cm"]) < table.measure("subplot_below", UNITS["cm"])[position]
            nested = np.where(
                is_small, _area_of_expansion_factors(table, "subplot")[position], nested if table is plots else np.nan
            )
            whole = np.where(is_small, np.nan, whole)
    fixed = own if np.isnan(nested).all() else _first(own, 1 / nested)
    baf = _first(
        _baf_of_expansion_factors(trees, findings), taken(_baf_of_expansion_factors(plots, findings), tree_plot)
    )
    if (both := np.isnan(fixed) & ~np.isnan(whole) & ~np.isnan(baf)).any():
        _warn_of_area_and_prism(trees, plots, both, findings)
    fixed = _first(fixed, 1 / whole)
    return fixed if np.isnan(baf).all() else _first(fixed, _by_prism(trees, baf))


def _own_subplots(
    trees: Table, plots: Table, tree_plot: np.ndarray, whole: np.ndarray, findings: Findings
) -> np.ndarray:
    """A subplot size that is the same for all of a plot's trees does not say which of them were tallied on it."""
    nested = above_zero(trees, _area_of_expansion_factors(trees, "subplot"), "subplot_area_ha")
    table = plots if np.isnan(nested).all() else trees
    size = nested if table is trees else _area_of_expansion_factors(plots, "subplot")[tree_plot]
    if np.isnan(size).all() or np.isnan(whole).all() or table.column_of("subplot_below", UNITS["cm"]):
        return nested
    if are_mixed(tree_plot, pd.factorize(size, use_na_sentinel=False)[0]).any():
        return nested
    are_quadrats = are_mixed(tree_plot, trees.labels(SUBPLOT).codes).any()
    if (size < whole).any() and not are_quadrats:
        header = table.header(str(key_of(table, "subplot_area") or key_of(table, "subplot_radius")))
        findings.warn(
            f"{table.name}: '{header}' is the same for all of a plot's trees, so they are given the whole plot's "
            "size. If it is for the trees under some diameter, add a column 'subplot_below_cm' with that diameter. "
            f"If it does not matter, add {Option('ignore', header)}."
        )
    return np.where(np.isnan(whole), nested, np.nan)


def _baf_of_expansion_factors(table: Table, findings: Findings) -> np.ndarray:
    if "baf" in table:
        units = {"ft2_acre": "ft2/acre"} | ({} if is_in_us_units(table) else {"m2_ha": "m2/ha"})
        options = (
            f"If it is in {symbol}, add {Option('map', {table.header('baf'): f'baf_{unit}'})}."
            for unit, symbol in units.items()
        )
        problem = f"{table.name}: the column '{table.header('baf')}' names no unit"
        if len(sizes := plot_size_columns(table)) == 1:
            raise InputError(f"{problem}. {' '.join(options)}")
        if not set(sizes) & set(_PER_HA):
            findings.warn(f"{problem}, so no tree is taken as tallied with a prism. {' '.join(options)}")
    return _factor(table, {f"baf_{unit}": scale for unit, scale in BAF_UNITS.items()})


def _by_prism(trees: Table, baf: np.ndarray) -> np.ndarray:
    return baf / (np.pi * (_diameters(trees) / 200) ** 2)


def _diameters(trees: Table) -> np.ndarray:
    if trees.column_of("dbh", UNITS["cm"]) is None:
        trees.require("dbh_cm", "nested and prism plots need")
    dbh = trees.measure("dbh", UNITS["cm"])
    return np.where(dbh > 0, dbh, np.nan)


def check_expansion(trees: Table, per_ha: np.ndarray, choices: Choices) -> None:
    """Of the trees that are left once a condition has been applied."""
    if not (unknown := np.isnan(per_ha)).any():
        return
    dbh = trees.measure("dbh", UNITS["cm"])
    if key_of(trees, "dbh") and (lacking := unknown & ~(dbh > 0)).any():
        raise trees.error(
            lacking, f"{count(lacking.sum(), 'live tree')} with no dbh", missing_size_advice(trees, "dbh_cm")
        )
    remedy = "Fill in 'plot_area_ha' or 'trees_per_ha'."
    if sizes := plot_sizes(choices):
        larger = Option("where", f"dbh_cm >= {sizes[0].from_dbh_cm:g}")
        remedy = f"Give one for the smallest trees with {Option('plot_area')}. To leave them out, add {larger}."
    raise trees.error(unknown, f"{count(unknown.sum(), 'tree')} with no plot area", remedy)


def missing_size_advice(trees: Table, column: str) -> str:
    if VISIT in trees:
        return (
            f"Fill in '{column}'. It is carried only for a tagged tree that has one, and is live, at its other visit."
        )
    return (
        f"Fill in '{column}', as leaving a tree out lowers the total. If these rows are below the inventory's smallest "
        f"size, add {Option('where', f'{column} > 0')}."
    )


def _warn_of_area_and_prism(trees: Table, plots: Table, both: np.ndarray, findings: Findings) -> None:
    headers = {key: table.header(key) for table in (trees, plots) for key in plot_size_columns(table)}
    area, prism = (next(h for key, h in headers.items() if key.startswith(kind)) for kind in ("plot_", "baf"))
    findings.warn(
        f"{count(both.sum(), 'tree')} of {trees.name} have both '{area}', which is used, and '{prism}'. If they were "
        f"tallied with a prism, add {Option('ignore', area)}. If not, add {Option('ignore', prism)}."
    )


def _refuse_second_size(trees: Table, plots: Table) -> None:
    """A plot's own trees per hectare are a result, and no size."""
    for table in (trees, plots):
        keys = [key for key in plot_size_columns(table) if table is trees or key not in _PER_HA]
        if headers := list(dict.fromkeys(map(table.header, keys))):
            raise InputError(
                f"{table.name} gives plot sizes already, in {listing(map(repr, headers))}. Leave out "
                f"{Option('plot_area')} and {Option('baf')}, or add "
                f"{Option('ignore', headers)}."
            )


def _of_options(trees: Table, sizes: list[PlotSize]) -> np.ndarray:
    if len(sizes) == 1 and not sizes[0].from_dbh_cm and sizes[0].area_ha > 0:
        return np.full(len(trees), 1 / sizes[0].area_ha)
    position = np.searchsorted([size.from_dbh_cm for size in sizes], np.nan_to_num(_diameters(trees), nan=-1), "right")
    area, baf = np.array([(np.nan, np.nan), *((size.area_ha, size.baf_m2_ha) for size in sizes)])[position].T
    return _first(1 / area, _by_prism(trees, baf))


def _cosine_of_slope(rows: Table, plots: Table, row_plot: np.ndarray, has_trees: np.ndarray) -> np.ndarray:
    """Of each plot: from the plot table, or else the mean over its rows."""
    for table, plot in ((plots, np.arange(len(plots))), (rows, row_plot)):
        for column in (column for column in ("slope_deg", "slope_pct") if column in table):
            slope = np.abs(table.numbers(column))
            angle = np.radians(slope) if column == "slope_deg" else np.arctan(slope / 100)
            if (steep := angle > np.radians(80)).any():
                raise table.column_error(steep, f"'{table.header(column)}' is over 80 degrees", "Check its unit.")
            n = np.bincount(plot, ~np.isnan(angle), len(plots))
            if (blank := (has_trees & (n == 0))[plot]).any():
                raise table.column_error(blank, f"'{table.header(column)}' is blank", "Fill it in, with 0 if level.")
            return np.where(n > 0, np.bincount(plot, np.nan_to_num(np.cos(angle)), len(plots)) / np.maximum(n, 1), 1)
    raise InputError(
        f"{Option('along_slope', True)} needs each plot's slope. Name its column with "
        f"{Option('map', {'OLD': 'slope_deg'})} or {Option('map', {'OLD': 'slope_pct'})}."
    )
