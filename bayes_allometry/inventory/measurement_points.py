"""Trees whose point of measurement was raised or lowered between the visits.

The higher measurement is replaced by a diameter at the lower point. There are two estimates of that, and each tree gets
the one with the smaller SD. One is carried from the other visit, as for a missed tree. The other follows the taper:

    d_low = d exp(b (h - h_low))        b = 0.156 - 0.023 ln d - 0.021 ln h

with d in cm measured at h in m (Cushman et al. 2021, Biotropica 53, 1442). Its error grows with the move, so it serves
for short ones. The SDs of b are from a refit of that equation to the paper's 260 trees, by restricted likelihood with
an effect of site, which also gives these coefficients.
"""

import numpy as np

from ..findings import Findings, Fix, InputError, threshold
from ..tables.table import Table, is_in_us_units
from ..tables.units import UNITS, split_unit
from ..tables.vocabulary import without_year
from .carried_trees import FEWEST_REFERENCE_TREES, Diameters, carried_diameters
from .columns import LOWERED_DBH, is_point_of_measurement
from .tagged_trees import PairedRows, with_lengths

_BREAST_HEIGHT_M = 1.3
_BREAST_HEIGHTS_M = (1.2, 1.5)  # the lowest and the highest in use
_LEAST_MOVE_M = 0.005
_TAPER = (0.156, -0.023, -0.021)
# b stops changing beyond the range of the paper's trees.
_DBH_OF_THE_DATA_CM = (19, 217)
_POM_OF_THE_DATA_M = (1.5, 7.2)
_TREE_SD = 0.024
_SHARED_SD = 0.0053  # 0.0046 between sites, and 0.0026 of the mean


def with_lowered_diameters(rows: PairedRows, pom: np.ndarray, references: np.ndarray, findings: Findings) -> PairedRows:
    """Estimate the higher measurements' diameters at the lower point.

    They go in a column apart, as the measured diameter still says on which subplot, or with what chance, a tree was
    tallied.
    """
    higher = np.flatnonzero(_is_higher(rows, pom))
    if not len(higher):
        return rows
    tapered = _by_taper(rows.dbh[higher], pom[higher], pom[rows.partner[higher]])
    carried = carried_diameters(rows, higher, references)
    by_taper = tapered.sd < carried.sd
    lowered = np.full(len(rows.table), np.nan)
    lowered[higher] = np.where(by_taper, tapered.dbh, carried.dbh)
    sds = {
        "own": np.where(by_taper, tapered.own_sd, carried.own_sd),
        "growth": carried.shared_sd * ~by_taper,
        "taper": tapered.shared_sd * by_taper,
    }
    findings.add(
        "diameters-lowered",
        **rows.table.at(higher),
        n_by_taper=by_taper.sum(),
        n_carried=(~by_taper).sum(),
        n_references=len(references),
        fewest_references=FEWEST_REFERENCE_TREES,
    )
    return rows.with_errors(higher, lowered[higher], sds).with_columns(**{LOWERED_DBH: lowered})


def with_lowered_diameters_used(trees: Table) -> Table:
    """Put the lowered diameters in place of the measured ones, once the expansion factors are known."""
    if LOWERED_DBH not in trees:
        return trees
    lowered = trees.numbers(LOWERED_DBH)
    rows = np.flatnonzero(~np.isnan(lowered))
    return with_lengths(trees, "dbh", rows, lowered[rows])


def warn_of_moved_points(rows: PairedRows, pom: np.ndarray, findings: Findings) -> None:
    """Warn of moved points of measurement, in a run that cannot correct for them."""
    higher = _is_higher(rows, pom)
    if higher.any():
        findings.add("moved-pom-not-corrected", **rows.table.at(higher), n_trees=higher.sum())


def heights_of_measurement(rows: PairedRows, findings: Findings) -> np.ndarray:
    """Read each survivor's point of measurement in m. A blank is breast height, as the sheet's other trees have it."""
    table = rows.table
    keys = [key for key in table.columns if is_point_of_measurement(key) and key not in table.ignored]
    keys.sort(key=lambda key: split_unit(key)[0] not in ("pom", "hom"))
    with_unit = [key for key in keys if split_unit(key)[1].dimension == "length"]
    if not with_unit:
        for key in keys:
            _warn_if_moved_without_unit(rows, key, findings)
        return np.full(len(table), _BREAST_HEIGHT_M)

    highest_m = threshold("pom-out-of-range", "highest_m")
    pom = np.full(len(table), np.nan)
    suspect = with_unit[0]
    for key in with_unit:  # each visit's sheet may have its own name or unit
        blank = np.flatnonzero(rows.is_survivor & np.isnan(pom))
        pom[blank] = table.take(blank).numbers(key) * split_unit(key)[1].factor_to(UNITS["m"])
        if (pom[blank] > highest_m).any():
            suspect = key
    usual = pom[_is_breast_height(pom)]
    pom[np.isnan(pom)] = np.median(usual) if len(usual) else _BREAST_HEIGHT_M
    impossible = is_moved(rows, pom) & ((pom <= 0) | (pom > highest_m))
    if impossible.any():
        fixes = [Fix("centimetres", table.renaming(suspect, "cm"))]
        raise InputError("pom-out-of-range", **table.at(impossible, suspect), fixes=fixes)
    return pom


def is_moved(rows: PairedRows, pom: np.ndarray) -> np.ndarray:
    """Find both rows of each survivor that was measured at two heights."""
    moved = rows.is_survivor & (np.abs(pom - pom[rows.partner]) > _LEAST_MOVE_M)
    if not moved.any():  # then the diameters need not be readable
        return moved
    return moved & (rows.dbh > 0) & (rows.dbh[rows.partner] > 0)


def _is_higher(rows: PairedRows, pom: np.ndarray) -> np.ndarray:
    return is_moved(rows, pom) & (pom > pom[rows.partner])


def _is_breast_height(metres: np.ndarray) -> np.ndarray:
    return (_BREAST_HEIGHTS_M[0] <= metres) & (metres <= _BREAST_HEIGHTS_M[1])


def _warn_if_moved_without_unit(rows: PairedRows, key: str, findings: Findings) -> None:
    table = rows.table
    values = table.readable_numbers(key)[0]
    # A blank is breast height, so it differs from a value that is breast height in no likely unit.
    units = ["m", "cm", "mm", "ft", "in"] if is_in_us_units(table) else ["m", "cm", "mm"]
    is_usual = _is_breast_height(values[:, None] * [UNITS[unit].factor_to(UNITS["m"]) for unit in units]).any(axis=1)
    is_above_a_blank = (values > 0) & ~is_usual & np.isnan(values[rows.partner])
    higher = rows.is_survivor & ((values > values[rows.partner]) | is_above_a_blank)
    if not higher.any():
        return
    renamed = {table.header(key): "pom_UNIT"}
    if key in table.gathered:  # side by side, each column keeps its year
        years = {header: without_year(header)[1] for header in table.header(key).split("', '")}
        renamed = {header: f"pom_{year}_UNIT" if year else "pom_UNIT" for header, year in years.items()}
    findings.add(
        "pom-without-unit",
        **table.at(higher) | {"columns": list(renamed)},
        fixes=[Fix("ignore", {"ignore": list(renamed)})],
        n_trees=higher.sum(),
        renamed=renamed,
    )


def _by_taper(dbh: np.ndarray, pom: np.ndarray, lower: np.ndarray) -> Diameters:
    b = _TAPER[0] + _TAPER[1] * np.log(np.clip(dbh, *_DBH_OF_THE_DATA_CM))
    b += _TAPER[2] * np.log(np.clip(pom, *_POM_OF_THE_DATA_M))
    move = pom - lower
    lowered = dbh * np.exp(b * move)
    return Diameters(lowered, _TREE_SD * move * lowered, _SHARED_SD * move * lowered)
