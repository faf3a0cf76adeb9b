"""Diameters that were taken above breast height, as over a buttress, estimated at a lower point.

    d_low = d exp(b (h - h_low))        b = 0.156 - 0.023 ln d - 0.021 ln h

with d in cm measured at h in m (Cushman et al. 2021, Biotropica 53, 1442). The error grows with h - h_low. The SDs of b
are from a refit of that equation to the paper's 260 trees, by restricted likelihood with an effect of site, which also
gives these coefficients.
"""

import numpy as np

from ..findings import Findings, Fix, InputError, threshold
from ..labels import combined
from ..tables.cells import parse_numbers
from ..tables.likely_units import US_UNITS, is_in_us_units
from ..tables.table import Table
from ..tables.units import UNITS, Unit, split_unit
from ..taxonomy.growth_forms import known_forms
from .column_units import numbers_and_units
from .columns import CARRIED_ERRORS, DBH_SHIFT, MEASURED_AT, is_point_of_measurement, is_text, with_added
from .inventory import VISIT

BREAST_HEIGHT_M = 1.3
BREAST_HEIGHTS_M = (1.2, 1.5)  # the lowest and the highest in use
# Breast height as crews write it in each unit.
_WRITTEN_BREAST_HEIGHTS = {
    "m": (1.2, 1.3, 1.35, 1.37, 1.4, 1.5),
    "cm": (120, 130, 135, 137, 140, 150),
    "mm": (1200, 1300, 1350, 1370, 1400, 1500),
    "ft": (4.25, 4.3, 4.5),
    "in": (51, 54),
}
_MIDDLING_POM_M = 2.5  # between breast height and the usual height of raised points, on the scale of logarithms
_STRAY_SHARE = 0.05  # of points in feet, which may be as low as 1.5 below a fork
_LOWEST_CM = (5, 10)  # at which a tape goes round a thin stem, and round a thick one
_OTHER_UNIT, _TWO_UNITS = "pom-in-other-unit", "pom-in-two-units"
_TAPER = (0.156, -0.023, -0.021)
# b stops changing beyond the range of the paper's trees.
_DBH_OF_THE_DATA_CM = (19, 217)
_POM_OF_THE_DATA_M = (1.5, 7.2)
_TREE_SD = 0.024
_SHARED_SD = 0.0053  # 0.0046 between sites, and 0.0026 of the mean


def taper_factors(dbh: np.ndarray, pom: np.ndarray, drop: np.ndarray) -> np.ndarray:
    """Return (3, trees): d_low / d at `drop` m below the point, and the CVs of its own and its shared error."""
    b = _TAPER[0] + _TAPER[1] * np.log(np.clip(dbh, *_DBH_OF_THE_DATA_CM))
    b += _TAPER[2] * np.log(np.clip(pom, *_POM_OF_THE_DATA_M))
    return np.array([np.exp(b * drop), _TREE_SD * drop, _SHARED_SD * drop])


def at_breast_height(trees: Table, findings: Findings) -> Table:
    """Estimate at breast height the diameters that were taken above it. Palms and the like do not taper as trees do.

    In a change, the two diameters of a tree are for one height by now. Its own error of taper is the same at both
    visits, so it is not drawn.
    """
    keys = _pom_columns(trees)
    if not keys or trees.column_of("dbh", UNITS["cm"]) is None:
        return trees
    dbh, is_change = trees.measure("dbh", UNITS["cm"]), MEASURED_AT in trees
    pom = trees.numbers(MEASURED_AT) if is_change else heights_of_measurement(trees, dbh > 0, findings)
    is_raised = (pom > BREAST_HEIGHTS_M[1]) & (dbh > 0)
    if is_raised.any():
        is_raised &= known_forms(trees).isna()
    if not is_raised.any():
        return trees
    findings.add("diameters-at-breast-height", **trees.at(is_raised, keys[0]))
    factor, own, shared = taper_factors(dbh[is_raised], pom[is_raised], pom[is_raised] - BREAST_HEIGHT_M)
    added = {DBH_SHIFT: np.log(factor), CARRIED_ERRORS["taper"]: shared}
    return with_added(trees, is_raised, added if is_change else {**added, CARRIED_ERRORS["own"]: own})


def _pom_columns(table: Table) -> list[str]:
    keys = [key for key in table.columns if is_point_of_measurement(key) and key not in table.ignored]
    keys = [key for key in keys if split_unit(key)[1].dimension == "length"] or keys
    return sorted(keys, key=lambda key: split_unit(key)[0] not in ("pom", "hom"))


def shared_breast_height(values: np.ndarray) -> Unit | None:
    """Find the unit in which most of these values are breast height. A column that has 1.3 too is not in feet."""
    for symbol, heights in _WRITTEN_BREAST_HEIGHTS.items():
        is_at_breast = np.isin(values.round(2), heights)
        if 2 * is_at_breast.sum() > len(values):
            return UNITS[symbol]
        if symbol == "m" and is_at_breast.sum() > _STRAY_SHARE * len(values):
            break
    return None


def likely_units(values: np.ndarray, table: Table, are_thin: bool = False) -> list[Unit]:
    """Return the units that points of measurement with no stated unit may be in, likeliest first.

    Breast height shows the unit. Without it, the unit is of the table's own system, unless that puts the points
    higher than is usual, and the other system does not. Trees that `are_thin` have no tall buttresses.
    """
    if shared := shared_breast_height(values):
        return [shared]
    is_us, middle = is_in_us_units(table), np.median(values[values > 0])
    if is_us is None and (dbh := table.column_of("dbh", UNITS["cm"])):
        is_us = dbh[1].symbol in US_UNITS
    height = {symbol: middle * UNITS[symbol].factor_to(UNITS["m"]) for symbol in _WRITTEN_BREAST_HEIGHTS}
    nearest = sorted(height, key=lambda symbol: abs(np.log(height[symbol] / _MIDDLING_POM_M)))
    own = next(symbol for symbol in nearest if (symbol in US_UNITS) == bool(is_us))
    is_usual = height[own] <= threshold(_OTHER_UNIT, "usual_if_thin_m" if are_thin else "usual_m")
    lower = next((symbol for symbol in nearest if height[symbol] < height[own]), own)
    is_own_best = own == nearest[0] and not are_thin
    if is_usual or is_own_best or np.isin(values.round(2), _WRITTEN_BREAST_HEIGHTS[own]).any():
        return [UNITS[own]]
    is_possible = height[own] <= threshold("possible-pom", "highest_m")
    return [UNITS[own], UNITS[lower]] if is_possible else [UNITS[lower]]


def _in_metres(values: np.ndarray, unit: Unit, dbh: np.ndarray, plot: np.ndarray) -> np.ndarray:
    """Convert points that are written in this unit, except on the plots where a crew plainly used another.

    Breast height in the other unit shows that, if most of a plot's trees have it, or many that are too thin for a point
    so high. A plot that has breast height in this unit too takes each point in the unit that makes it the more usual.
    Among cm or mm, a point that would be at the ground is in m.
    """

    def on_plot(mask: np.ndarray) -> np.ndarray:
        return np.asarray(np.bincount(plot, mask)[plot])

    is_thin = dbh < threshold(_TWO_UNITS, "thin_cm")
    is_at_ground = (values < np.where(is_thin, *_LOWEST_CM)) & (unit.symbol in ("cm", "mm"))
    as_written = pom = np.where(is_at_ground, values, values * unit.factor_to(UNITS["m"]))
    is_too_high = (as_written > BREAST_HEIGHTS_M[1]) & is_thin
    for symbol, heights in _WRITTEN_BREAST_HEIGHTS.items():
        is_at_breast = np.isin(values.round(2), heights)
        if symbol == unit.symbol or not is_at_breast.any():
            continue
        n, other = on_plot(is_at_breast), values * UNITS[symbol].factor_to(UNITS["m"])
        are_most = (n >= threshold(_TWO_UNITS, "fewest_trees")) & (2 * n > on_plot(dbh > 0))
        are_thin = on_plot(is_at_breast & is_too_high) > threshold(_TWO_UNITS, "thin_share") * n
        is_one_crew = are_most & (on_plot(np.isin(values.round(2), _WRITTEN_BREAST_HEIGHTS.get(unit.symbol, ()))) == 0)
        is_more_usual = np.abs(np.log(other / _MIDDLING_POM_M)) < np.abs(np.log(as_written / _MIDDLING_POM_M))
        pom = np.where((are_most | are_thin) & (is_at_breast | is_one_crew | is_more_usual), other, pom)
    return pom


def basal_area_at_breast(dbh: np.ndarray, pom: np.ndarray) -> float:
    """Add up the squares of the diameters at breast height, by which two readings of the points are compared."""
    factor = np.where(pom > BREAST_HEIGHTS_M[1], taper_factors(dbh, pom, pom - BREAST_HEIGHT_M)[0], 1)
    return float(np.nansum((dbh * factor) ** 2))


def _with_own_units(table: Table, key: str) -> np.ndarray:
    """Read in m the cells that name their unit, as '4.5 ft' does. The others are NaN."""
    labels = table.labels(key)
    numbers, symbols = numbers_and_units(labels.categories)
    to_m = [UNITS[symbol].factor_to(UNITS["m"]) for symbol in symbols.fillna("m")]
    metres = parse_numbers(numbers.fillna(""), table.decimal)[0] * to_m
    return np.asarray(np.append(np.where(metres > 0, metres, np.nan), np.nan)[labels.codes])


def heights_of_measurement(table: Table, wanted: np.ndarray, findings: Findings) -> np.ndarray:
    """Read the `wanted` rows' points of measurement in m. A blank is breast height, as the sheet's others have it."""
    pom = np.full(len(table), np.nan)
    for key in _pom_columns(table):  # each sheet may have its own
        unit = split_unit(key)[1]
        if is_text(table, key):
            if unit.dimension != "length" and not table.labels(key).categories.str.contains(r"\d").any():
                continue  # remarks, and no heights
            pom = np.where(wanted & np.isnan(pom), _with_own_units(table, key), pom)
            if (impossible := pom > threshold("pom-out-of-range", "highest_m")).any():
                raise InputError("pom-out-of-range", **table.at(impossible, key))
        blank = np.flatnonzero(wanted & np.isnan(pom))
        values = table.take(blank).numbers(key)
        if not (values > 0).any():
            continue
        shared, dbh = shared_breast_height(values), table.measure("dbh", UNITS["cm"])
        if unit.dimension != "length":
            are_thin = np.median(dbh[blank[values > 0]]) < threshold(_TWO_UNITS, "thin_cm")
            unit, *rivals = likely_units(values, table, are_thin)
            for rival in rivals:
                points = np.tile(pom, (2, 1))
                points[:, blank] = [values * each.factor_to(UNITS["m"]) for each in (unit, rival)]
                as_read, as_rival = (basal_area_at_breast(dbh[wanted], each[wanted]) for each in points)
                fixes = [Fix("unit", table.renaming(key, rival.symbol))]
                doubt = {"unit": rival.symbol, "read_in": unit.symbol, "moves": 1 - as_rival / max(as_read, 1e-9)}
                findings.add(_OTHER_UNIT, **table.at(None, key), **doubt, fixes=fixes)
            findings.add("pom-without-unit", **table.at(None, key), unit=unit.symbol)
        written = np.where(values > 0, values, np.nan)
        pom[blank] = written * unit.factor_to(UNITS["m"])
        is_header_in_doubt = shared not in (None, unit) and len(values) >= threshold(_OTHER_UNIT, "fewest_trees")
        if not is_header_in_doubt:
            plot = combined(table.labels("plot").codes, table.labels(VISIT).codes)[blank]
            as_written, pom[blank] = pom.copy(), _in_metres(written, unit, dbh[blank], plot)
            if (is_other := np.abs(pom - as_written) > 0).any():
                findings.add(_TWO_UNITS, **table.at(is_other, key), unit=unit.symbol)
        impossible = pom > threshold("pom-out-of-range", "highest_m")
        if impossible.any():
            fixes = [Fix("centimetres", table.renaming(key, "cm"))]
            raise InputError("pom-out-of-range", **table.at(impossible, key), fixes=fixes)
        if shared and is_header_in_doubt:
            fixes = [Fix("unit", table.renaming(key, shared.symbol))]
            findings.add(_OTHER_UNIT, **table.at(None, key), unit=shared.symbol, read_in=None, fixes=fixes)
    at_breast = pom[(BREAST_HEIGHTS_M[0] <= pom) & (pom <= BREAST_HEIGHTS_M[1])]
    return np.nan_to_num(pom, nan=np.median(at_breast) if len(at_breast) else BREAST_HEIGHT_M)
