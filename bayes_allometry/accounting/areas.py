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

from ..findings import Findings, InputError, Option, listing, naming, suggest
from ..tables.table import Table
from ..tables.units import UNITS, split_unit
from ..tables.vocabulary import words_in
from .inputs import Formula, Inputs, amounts, first_of, texts, warn_of_unread

_ONE_SAMPLE = (
    "That column tells separate samples apart. With one sample for all periods, remove it, and let a point's class say "
    "when it changed, as in 'loss 2010s'."
)
_IF_A_TOTAL = "If the row is a total, remove it instead."
COLUMNS = ["period", "class", "area_ha", "area_se_ha"]
_OF_TRANSITIONS = ("from", "to", "years", "period", "activity")
_NAMES_A_POINT = {"point", "plot", "sample", "pixel", "id", "plotid", "sampleid", "fid"}
_DESCRIBES_A_POINT = _NAMES_A_POINT | {"x", "y", "lat", "lon", "long", "latitude", "longitude", "map", "class"}


@dataclass(frozen=True)
class Areas:
    of_transitions: list[Formula]  # in ha, for each row of the transitions
    table: pd.DataFrame


def stated_areas(
    transitions: Table, names: list[str], periods: np.ndarray, inputs: Inputs, findings: Findings
) -> Areas:
    area, se = (_hectares(transitions, name) for name in ("area", "area_se"))
    sizes = [_column(transitions, name) for name in ("area", "area_se")]
    warn_of_unread(transitions, [*_OF_TRANSITIONS, *sizes, "distribution"], findings)
    if (is_wide := (2 * se > area) & transitions.labels("distribution").isna()).any():
        findings.warn(
            f"{transitions.name}, {transitions.rows(is_wide)}: the SE is over half the area, so some draws of it are "
            "negative. To keep them positive, write 'gamma' in a column 'distribution'."
        )
    formulas = [
        inputs.add_row(f"area of {name}, {period}", transitions, row, area[row], se[row])
        for row, (name, period) in enumerate(zip(names, periods, strict=True))
    ]
    return Areas(formulas, pd.DataFrame(dict(zip(COLUMNS, (periods, names, area, se), strict=True))))


def sampled_areas(
    transitions: Table, periods: np.ndarray, points: Table, strata: Table, inputs: Inputs, findings: Findings
) -> Areas:
    """If the points have a column `period`, each period has a sample of its own."""
    column = first_of(transitions, "class", "reference_class")
    wanted = texts(transitions, column, "names each transition's points")
    warn_of_unread(transitions, [column, *_OF_TRANSITIONS], findings)
    _check_sample(points, strata, findings)
    samples = np.full(len(points), "", object), np.full(len(transitions), "", object)
    if "period" in points:
        if (blank := points.labels("period").isna()).any():
            raise points.column_error(blank, "'period' is blank", _ONE_SAMPLE)
        samples = texts(points, "period", "says which sample a point is of"), periods
        if (unused := ~pd.Index(samples[0]).isin(periods)).any():
            raise points.column_error(unused, "no transition has this period", _ONE_SAMPLE)
    elif "period" in strata:
        raise InputError(f"{strata.name} has a column 'period', so {points.name} needs one too.")
    if (again := pd.DataFrame({"class": wanted, "sample": samples[1]}).duplicated().to_numpy()).any():
        findings.warn(
            f"{transitions.name}, {transitions.rows(again)}: the whole area of an earlier row's class is counted "
            "again. Remove any copy. For several periods, give the points a column 'period' if each has its own "
            "sample, or else let a point's class say when it changed, as in 'loss 2010s'."
        )
    formulas: dict[int, Formula] = {}
    tables = []
    for sample in pd.unique(samples[1]):
        if not (rows := np.flatnonzero(samples[0] == sample)).size:
            raise InputError(f"{points.name} has no point of the period '{sample}'. {suggest(sample, set(samples[0]))}")
        own = strata.take(np.flatnonzero(strata.labels("period") == sample)) if "period" in strata else strata
        classes, area, se, deviations = _estimated(points.take(rows), own, inputs)
        name = inputs.add(f"areas from {points.name}{f', {sample}' if sample else ''}", area, deviations)
        tables.append(pd.DataFrame(dict(zip(COLUMNS, (sample, classes, area, se), strict=True))))
        used = np.flatnonzero(samples[1] == sample)
        formulas |= {
            int(row): _of_class(name, int(k))
            for row, k in zip(used, classes.get_indexer(pd.Index(wanted[used])), strict=True)
        }
        _describe(points, classes, set(wanted[used]), findings)
    sizes = [table["area_ha"].sum() for table in tables]
    if min(sizes) < 0.99 * max(sizes):
        findings.warn(
            f"The strata of {strata.name} add up to {min(sizes):,.0f} ha in one period and {max(sizes):,.0f} ha in "
            "another, so the periods' emissions are not of the same land."
        )
    return Areas([formulas[row] for row in range(len(transitions))], pd.concat(tables, ignore_index=True))


def _check_sample(points: Table, strata: Table, findings: Findings) -> None:
    """Every row is taken as a point of its own, drawn at random in its stratum. Other columns may say otherwise."""
    read = ["stratum", first_of(points, "reference_class", "class"), "count", "period"]
    warn_of_unread(points, read, findings, _DESCRIBES_A_POINT)
    warn_of_unread(strata, ["stratum", _column(strata, "area"), "period"], findings)
    within = [key for key in ("period", "stratum") if key in points]
    ids = [key for key in points.headers if key not in points.ignored and set(words_in(key)) <= _NAMES_A_POINT]
    for key in ids:
        if (again := (points.frame[[*within, key]].duplicated() & points.labels(key).notna()).to_numpy()).any():
            findings.warn(
                f"{points.name}, {points.rows(again)}: '{points.header(key)}' repeats, but each row is taken as a "
                "point drawn on its own. Copies and clusters of points make the SE too small: remove copies, and for "
                "clusters give the areas with their SEs."
            )
    # A table that has each stratum's class once is a summary, whatever its counts are called.
    pairs = [key for key in ("period", "stratum", "reference_class", "class") if key in points]
    if "count" not in points and pairs and not points.frame[pairs].duplicated().any():
        findings.warn(
            f"Each row of {points.name} is taken as one point. If a column counts them, add "
            f"{Option('map', {'OLD': 'count'})}."
        )


def _of_class(name: str, position: int) -> Formula:
    return lambda values: values[name][position] * (position >= 0)


def _describe(points: Table, classes: pd.Index, wanted: set[str], findings: Findings) -> None:
    if absent := sorted(wanted - set(classes)):
        findings.warn(
            f"No point of {points.name} has the class {listing(absent)}, so its area is zero, with no error. "
            f"{suggest(absent[0], classes)}"
        )
    if unused := [name for name in classes if name not in wanted]:
        findings.notice(f"Points of {listing(unused)} are in no transition, and so have no emissions.")
    for name in unused:
        # Classes that differ in a code or a year are no misspellings.
        alike = [other for other in sorted(wanted) if _digits(other) == _digits(name)]
        if close := difflib.get_close_matches(name, alike, n=1, cutoff=0.85):
            findings.warn(
                f"Points of '{name}' in {points.name} have no emissions. If they are of '{close[0]}', write so."
            )


def _digits(name: str) -> list[str]:
    return [word for word in words_in(name) if word.isdigit()]


def _estimated(points: Table, strata: Table, inputs: Inputs) -> tuple[pd.Index, np.ndarray, np.ndarray, np.ndarray]:
    """The classes, their areas and SEs, and their draws' deviations."""
    names, sizes = pd.Index(texts(strata, "stratum", "names each stratum")), _hectares(strata, "area")
    if (twice := names.duplicated(keep=False)).any():
        raise strata.column_error(twice, "a stratum is listed twice", "Keep one row for each.")
    stratum = names.get_indexer(pd.Index(texts(points, "stratum", "says where each point was drawn")))
    if (stratum < 0).any():
        raise points.column_error(stratum < 0, f"the stratum is not in {strata.name}", f"Add it there. {_IF_A_TOTAL}")
    column = first_of(points, "reference_class", "class")
    kind, classes = pd.factorize(pd.Index(texts(points, column, "is what each point was interpreted as")), sort=True)
    counts = np.zeros((len(names), len(classes)))
    each = amounts(points, "count", "counts points") if "count" in points else np.ones(len(points))
    if (is_part := each % 1 > 0).any():
        remedy = "Give the number of points, on which the SE depends, and not their share, weight or area."
        raise points.column_error(is_part, f"'{points.header('count')}' is no whole number", remedy)
    np.add.at(counts, (stratum, kind), each)
    n = counts.sum(axis=1)
    if (n < 2).any():
        raise InputError(
            f"{naming('Stratum', names[n < 2], 'has')} fewer than two points, and so no variance. Merge each with a "
            f"similar stratum, in both tables. {_IF_A_TOTAL}"
        )
    shares, deviations = counts / n[:, None], np.zeros((len(classes), inputs.n_draws))
    for size, own, share, total in zip(sizes, counts, shares, n, strict=True):
        drawn = inputs.random.dirichlet(own[own > 0], inputs.n_draws).T
        deviations[own > 0] += size * np.sqrt((total + 1) / (total - 1)) * (drawn - share[own > 0, None])
    return classes, sizes @ shares, np.sqrt(sizes**2 / (n - 1) @ (shares * (1 - shares))), deviations


def _column(table: Table, name: str) -> str:
    """In any unit of area."""
    found = table.column_of(name, UNITS["ha"])
    return f"{name}_ha" if found is None else found[0]


def _hectares(table: Table, name: str) -> np.ndarray:
    column = _column(table, name)
    purpose = "gives each area" if name == "area" else "gives each area's standard error, or 0 if it is exact"
    return amounts(table, column, purpose) * split_unit(column)[1].factor_to(UNITS["ha"])
