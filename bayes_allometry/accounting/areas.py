"""The areas of transitions: stated with their SEs, or estimated from a stratified sample of interpreted points.

With n_h points in a stratum of area A_h, of which a share p_hk is in class k (Olofsson et al. 2014),

    area_k = sum(A_h p_hk),    var(area_k) = sum(A_h² p_hk (1 - p_hk) / (n_h - 1))

A stratum's shares are drawn from a Dirichlet distribution, whose spread is scaled to that variance. So a rare class is
skewed, and the classes add up to the whole area in every draw.
"""

import difflib
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..findings import Findings, InputError, threshold
from ..tables.table import Table
from ..tables.units import UNITS, split_unit
from ..tables.vocabulary import words_in
from .inputs import Formula, Inputs, amounts, first_of, texts, warn_of_unread

_A_TOTAL = r"(?i)\s*(grand |sub-?)?totals?\s*"
_COLUMNS_BESIDE_AREA = ("from", "to", "years", "period", "activity")
_NAMES_A_POINT = {"point", "plot", "sample", "pixel", "id", "plotid", "sampleid", "fid"}
_DESCRIBES_A_POINT = _NAMES_A_POINT | {"x", "y", "lat", "lon", "long", "latitude", "longitude", "map", "class"}


@dataclass(frozen=True)
class Areas:
    """The area of each transition as a formula of the inputs, and the table that reports the areas."""

    of_transitions: list[Formula]  # in ha
    table: pd.DataFrame


def stated_areas(
    transitions: Table, names: list[str], periods: np.ndarray, inputs: Inputs, findings: Findings
) -> Areas:
    """Read each transition's area and its SE from the table of transitions itself."""
    _warn_of_copies_and_totals(transitions, findings)
    area, se = _hectares(transitions, "area"), _hectares(transitions, "area_se")
    sizes = [_area_column(transitions, name) for name in ("area", "area_se")]
    warn_of_unread(transitions, [*_COLUMNS_BESIDE_AREA, *sizes, "distribution"], findings)
    is_wide = (se > threshold("area-may-draw-negative", "share") * area) & transitions.labels("distribution").isna()
    if is_wide.any():
        findings.add("area-may-draw-negative", **transitions.at(is_wide, sizes[1]))
    formulas = [
        inputs.add_row(f"area of {name}, {period}", transitions, row, area[row], se[row])
        for row, (name, period) in enumerate(zip(names, periods, strict=True))
    ]
    return Areas(formulas, pd.DataFrame({"period": periods, "class": names, "area_ha": area, "area_se_ha": se}))


def _warn_of_copies_and_totals(transitions: Table, findings: Findings) -> None:
    cells = transitions.frame.astype(str)
    # Rows of one transition may be of different regions, so only whole copies count.
    is_copy = cells.duplicated().to_numpy()
    if is_copy.any():
        findings.add("area-counted-twice", **transitions.at(is_copy), from_points=False)
    is_total = cells.apply(lambda column: column.str.fullmatch(_A_TOTAL)).any(axis=1).to_numpy()
    if is_total.any():
        findings.add("total-counted-as-area", **transitions.at(is_total))


def sampled_areas(
    transitions: Table, periods: np.ndarray, points: Table, strata: Table, inputs: Inputs, findings: Findings
) -> Areas:
    """Estimate each transition's area from the points of its class.

    If the points have a column `period`, each period has a sample of its own.
    """
    column = first_of(transitions, "class", "reference_class")
    wanted = texts(transitions, column)
    warn_of_unread(transitions, [column, *_COLUMNS_BESIDE_AREA], findings)
    _check_sample(points, strata, findings)
    point_sample, transition_sample = _samples(points, strata, periods)
    is_repeat = pd.DataFrame({"class": wanted, "sample": transition_sample}).duplicated().to_numpy()
    if is_repeat.any():
        findings.add("area-counted-twice", **transitions.at(is_repeat, column), from_points=True)

    formulas: dict[int, Formula] = {}
    tables = []
    for sample in pd.unique(transition_sample):
        rows = np.flatnonzero(point_sample == sample)
        if not len(rows):
            raise InputError(
                "sample-periods-differ", table=points.name, reason="no_points", period=sample, periods=set(point_sample)
            )
        own_strata = strata.take(np.flatnonzero(strata.labels("period") == sample)) if "period" in strata else strata
        classes, area, se, deviations = _estimate(*_count_points(points.take(rows), own_strata), inputs)
        name = inputs.add(f"areas from {points.name}" + (f", {sample}" if sample else ""), area, deviations)
        tables.append(pd.DataFrame({"period": sample, "class": classes, "area_ha": area, "area_se_ha": se}))
        used = np.flatnonzero(transition_sample == sample)
        for row, position in zip(used, classes.get_indexer(pd.Index(wanted[used])), strict=True):
            formulas[int(row)] = _area_of_class(name, int(position))
        _compare_classes(points, classes, set(wanted[used]), findings)

    sizes = [table["area_ha"].sum() for table in tables]
    if min(sizes) < (1 - threshold("sample-areas-differ", "tolerance")) * max(sizes):
        findings.add("sample-areas-differ", table=strata.name, least_ha=min(sizes), most_ha=max(sizes))
    return Areas([formulas[row] for row in range(len(transitions))], pd.concat(tables, ignore_index=True))


def _samples(points: Table, strata: Table, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sample of each point and of each transition: its period, or '' if one sample serves all periods."""
    if "period" not in points:
        if "period" in strata:
            raise InputError("sample-periods-differ", table=points.name, reason="no_column")
        return np.full(len(points), "", object), np.full(len(periods), "", object)
    is_blank = points.labels("period").isna()
    if is_blank.any():
        raise InputError("sample-periods-differ", **points.at(is_blank, "period"), reason="blank")
    of_points = texts(points, "period")
    is_unused = ~pd.Index(of_points).isin(periods)
    if is_unused.any():
        raise InputError("sample-periods-differ", **points.at(is_unused, "period"), reason="no_transition")
    return of_points, periods


def _check_sample(points: Table, strata: Table, findings: Findings) -> None:
    """Every row is taken as a point of its own, drawn at random in its stratum. Warn if columns say otherwise."""
    read = ["stratum", first_of(points, "reference_class", "class"), "count", "period"]
    warn_of_unread(points, read, findings, _DESCRIBES_A_POINT)
    warn_of_unread(strata, ["stratum", _area_column(strata, "area"), "period"], findings)
    within = [key for key in ("period", "stratum") if key in points]
    ids = [key for key in points.headers if key not in points.ignored and set(words_in(key)) <= _NAMES_A_POINT]
    for key in ids:
        is_repeat = (points.frame[[*within, key]].duplicated() & points.labels(key).notna()).to_numpy()
        if is_repeat.any():
            findings.add("point-repeated", **points.at(is_repeat, key))
    # A table that has each stratum's class once is a summary, whatever its counts are called.
    keys = [key for key in ("period", "stratum", "reference_class", "class") if key in points]
    if "count" not in points and keys and not points.frame[keys].duplicated().any():
        findings.add("points-not-counted", table=points.name)


def _count_points(points: Table, strata: Table) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the number of points by stratum (rows) and class (columns), and the strata's areas."""
    names = pd.Index(texts(strata, "stratum"))
    sizes = _hectares(strata, "area")
    if names.has_duplicates:
        raise InputError("map-stratum-repeated", **strata.at(names.duplicated(keep=False), "stratum"))
    stratum = names.get_indexer(pd.Index(texts(points, "stratum")))
    if (stratum < 0).any():
        raise InputError("map-stratum-unknown", **points.at(stratum < 0, "stratum"), strata_table=strata.name)
    kind, classes = pd.factorize(pd.Index(texts(points, first_of(points, "reference_class", "class"))), sort=True)
    each = amounts(points, "count") if "count" in points else np.ones(len(points))
    if (each % 1 > 0).any():
        raise InputError("point-count-not-whole", **points.at(each % 1 > 0, "count"))
    counts = np.zeros((len(names), len(classes)))
    np.add.at(counts, (stratum, kind), each)
    is_thin = counts.sum(axis=1) < 2
    if is_thin.any():
        raise InputError("stratum-with-one-point", table=points.name, strata=names[is_thin])
    return pd.DataFrame(counts, names, classes), sizes


def _estimate(
    counted: pd.DataFrame, sizes: np.ndarray, inputs: Inputs
) -> tuple[pd.Index, np.ndarray, np.ndarray, np.ndarray]:
    """Return the classes, their areas, the areas' SEs, and the deviations of their draws as (classes, draws)."""
    counts = counted.to_numpy()
    n = counts.sum(axis=1)
    shares = counts / n[:, None]
    deviations = np.zeros((len(counted.columns), inputs.n_draws))
    for size, own, share, total in zip(sizes, counts, shares, n, strict=True):
        drawn = inputs.random.dirichlet(own[own > 0], inputs.n_draws).T
        deviations[own > 0] += size * np.sqrt((total + 1) / (total - 1)) * (drawn - share[own > 0, None])
    return counted.columns, sizes @ shares, np.sqrt(sizes**2 / (n - 1) @ (shares * (1 - shares))), deviations


def _area_of_class(name: str, position: int) -> Formula:
    """A class that no point has is at the position -1, and has no area."""
    return lambda values: values[name][position] * (position >= 0)


def _compare_classes(points: Table, classes: pd.Index, wanted: set[str], findings: Findings) -> None:
    """Report the transitions' classes that no point has, and the points' classes that no transition has."""
    absent = sorted(wanted - set(classes))
    if absent:
        findings.add("class-without-points", table=points.name, classes=absent, choices=classes)
    unused = [name for name in classes if name not in wanted]
    if unused:
        findings.add("points-without-transition", table=points.name, classes=unused)
    for name in unused:
        # Classes that differ in a code or a year are no misspellings.
        alike = [other for other in sorted(wanted) if _digits(other) == _digits(name)]
        close = difflib.get_close_matches(name, alike, n=1, cutoff=threshold("point-class-misspelt", "similarity"))
        if close:
            findings.add("point-class-misspelt", table=points.name, written=name, likely=close[0])


def _digits(name: str) -> list[str]:
    return [word for word in words_in(name) if word.isdigit()]


def _area_column(table: Table, name: str) -> str:
    """The column that has this name in any unit of area, or else its name in hectares."""
    found = table.column_of(name, UNITS["ha"])
    return f"{name}_ha" if found is None else found[0]


def _hectares(table: Table, name: str) -> np.ndarray:
    column = _area_column(table, name)
    return amounts(table, column) * split_unit(column)[1].factor_to(UNITS["ha"])
