"""The search for what each plot stands for: its stratum's area or share, or a weight of its own.

A stratum's area is the same on all its plots, differs between strata, and is far larger than a plot. Shares add up to
1 or 100 over the strata, and weights to the forest's area over the plots. A column is used if its values and its
header agree. If only one of them speaks for it, and the answer would move, the run asks.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..findings import Findings, Fix, InputError, threshold
from ..inventory.columns import are_mixed
from ..inventory.design_columns import design_role, field_plots, ignoring
from ..inventory.expansion_factors import above_zero
from ..inventory.inventory import Strata
from ..inventory.plot_marks import mentions
from ..io.grid import looks_numeric
from ..labels import combined
from ..options.shared import DesignName
from ..tables.table import Table
from ..tables.units import BY_SUFFIX, NO_UNIT, UNITS, Unit, split_unit
from ..tables.vocabulary import Match, header_match, hints_at, is_named, is_ruled_out, words_in
from .plot_evidence import Evidence

_AREA_UNITS = [UNITS[symbol] for symbol in ("ha", "acre", "km2", "m2")]
_CODE = "strata-without-areas"


@dataclass(frozen=True)
class Weighting:
    """What the plots stand for. With neither strata nor weights, they weigh alike."""

    strata: Strata | None = None
    plot_stratum: np.ndarray | None = None
    weights: np.ndarray | None = None
    weight_column: str | None = None
    is_relative: bool = False  # whether the areas or the weights are only shares, which give no totals


class _Areas(NamedTuple):
    """A column with one value for each class of another, which may be those classes' areas."""

    column: str
    classes: str
    values: np.ndarray  # of each class
    unit: Unit | None  # NO_UNIT for shares
    is_settled: bool


def find_weighting(
    evidence: Evidence, is_measured: np.ndarray, name: DesignName | None, findings: Findings
) -> Weighting:
    """Find what the plots stand for. `name` is the design that the user has named, if any."""
    inventory, table, area_ha = evidence.inventory, evidence.table, evidence.options.area_ha
    found = Weighting(inventory.strata, inventory.plot_stratum)
    for key in evidence.columns:
        if design_role(key) == "plot weight":
            findings.add("plot-weights", **table.at(None, key), is_relative=False)
            found = replace(found, weights=stated_weights(table, key, is_measured), weight_column=key)
            break
    if evidence.options.fia is not None or name == "census" or len(table) < 2:
        return found
    numbers = {key: evidence.numbers(key) for key in evidence.columns if key != found.weight_column}
    positive = {key: values for key, values in numbers.items() if values is not None}
    if found.weights is None and found.strata is None:
        found = _plain_weights(evidence, positive, is_measured, findings) or found
    candidates = (
        [] if found.strata else sorted(_areas(evidence, positive, is_measured), key=lambda each: not each.is_settled)
    )
    if candidates and candidates[0].is_settled:
        found = _with_areas(found, candidates[0], evidence, is_measured, findings)
    elif found.weights is None and name != "twophase":
        if found.strata is None and name not in ("srs", "systematic", "stratified", "poststratified"):
            _ask_for_areas(evidence, candidates, is_measured, findings)
        _ask_of_weights(
            evidence,
            found,
            {key: positive[key] for key in positive if key not in [each.column for each in candidates]},
            is_measured,
            findings,
        )
    return _scaled(found, area_ha) if found.is_relative else found


def stated_weights(table: Table, key: str, is_needed: np.ndarray) -> np.ndarray:
    """Read the hectares that each plot stands for. Those that are needed must be above zero."""
    needed = table.take(np.flatnonzero(is_needed))
    needed.complete_labels(key)
    above_zero(needed, needed.numbers(key), key, complete=True)
    return split_unit(key)[1].factor_to(UNITS["ha"]) * np.nan_to_num(table.readable_numbers(key)[0])


def passed_on(weights: np.ndarray, is_measured: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    """Share the weight of each plot that was not measured among those of its stratum, or else of its own weight."""
    weights = np.nan_to_num(weights)
    for group in (stratum + 1, pd.factorize(weights)[0], np.zeros_like(stratum)):
        whole, left = np.bincount(group, weights), np.bincount(group, weights * is_measured)
        if np.count_nonzero(whole) > 1 and (left[whole > 0] > 0).all():
            break
    return (weights * (whole / np.where(left > 0, left, 1))[group])[is_measured]


def _scaled(found: Weighting, area_ha: float | None) -> Weighting:
    """Make shares add up to the forest's area, or to 1 if that is not known."""
    if found.strata is not None:
        shares = found.strata.area_ha / found.strata.area_ha.sum()
        found = replace(found, strata=replace(found.strata, area_ha=shares * (area_ha or 1)))
    elif found.weights is not None:
        found = replace(found, weights=found.weights / np.nansum(found.weights) * (area_ha or 1))
    return replace(found, is_relative=area_ha is None)


# What headers and sums show


def _area_unit(key: str) -> Unit | None:
    starts = (key.split("_")[0], *words_in(key)[:1])
    units = split_unit(key)[1], *(BY_SUFFIX.get(start, NO_UNIT) for start in starts)
    return next((unit for unit in units if unit.dimension == "area"), None)


def _names_an_area(table: Table, key: str) -> bool:
    is_per_area = split_unit(split_unit(key)[0])[1] is not NO_UNIT  # as in m2_ha
    if is_per_area or is_ruled_out(key, "land_area") or is_ruled_out(table.header(key), "land_area"):
        return False
    return _area_unit(key) is not None or _matches(table, key, "land_area")


def _matches(table: Table, key: str, role: str) -> bool:
    names = [key] if key in table.mapped else [key, table.header(key)]
    return any(header_match(name, role) for name in names)


def _unit_that_adds_up(total: float, key: str, area_ha: float | None) -> Unit | None:
    """Find the unit in which a sum is the forest's area."""
    own, tolerance = _area_unit(key), threshold("weights-used-as-given", "tolerance")
    units = [own] if own else _AREA_UNITS
    fitting = (unit for unit in units if np.isclose(total * unit.factor_to(UNITS["ha"]), area_ha or -1, rtol=tolerance))
    return next(fitting, None)


def _are_large(values: np.ndarray, key: str, evidence: Evidence) -> bool:
    """Whether these areas are far larger than a plot. With no unit, they are taken as hectares."""
    known = evidence.inventory.plot_area_ha[evidence.inventory.plot_area_ha > 0]
    plot_ha = np.median(known) if len(known) else threshold(_CODE, "usual_plot_ha")
    hectares = values * (_area_unit(key) or UNITS["ha"]).factor_to(UNITS["ha"])
    return bool(np.nanmedian(hectares) >= threshold(_CODE, "plots") * plot_ha)


# Weights of single plots


def _may_be_weights(evidence: Evidence, values: np.ndarray, is_measured: np.ndarray) -> bool:
    """Weights vary, and not as the number of trees does that one tree of the plot stands for."""
    own, per_plot = values[is_measured], (values * evidence.inventory.plot_area_ha)[is_measured]
    return not np.isnan(own).any() and np.ptp(own) > 0 and not np.allclose(per_plot, per_plot[0], rtol=0.02)


def _plain_weights(
    evidence: Evidence, positive: dict[str, np.ndarray], is_measured: np.ndarray, findings: Findings
) -> Weighting | None:
    """Use weights that are named as such, or that sound so and add up to the forest's area."""
    table, area_ha = evidence.table, evidence.options.area_ha
    for key, values in positive.items():
        is_chance = is_named(key, "probability")
        sounds_so = _matches(table, key, "weight") or _names_an_area(table, key)
        sums = np.nansum(values), np.nansum(values * evidence.inventory.plot_area_ha)
        adds_up = sounds_so and any(_unit_that_adds_up(total, key, area_ha) for total in sums)
        labels = table.labels("stratum").remove_unused_categories()
        are_by_stratum = not labels.isna().any() and not are_mixed(labels.codes, table.labels(key).codes).any()
        # Beside plots of known size, a factor that goes by stratum is no number of trees per hectare.
        is_of_design = are_by_stratum and mentions(key, "expansion") and evidence.inventory.plot_area_ha.min() > 0
        is_of_design = is_of_design and _may_be_weights(evidence, values, is_measured)
        if not (is_chance or is_named(key, "sampling_weight") or adds_up or is_of_design):
            continue
        if np.isnan(values[is_measured]).any() or not np.ptp(values[is_measured]):
            table.take(np.flatnonzero(is_measured)).complete_labels(key)
            continue
        findings.add("plot-weights", **table.at(None, key), is_relative=True, fixes=[ignoring(table.header(key))])
        weights = np.nan_to_num(1 / np.where(values > 0, values, np.nan) if is_chance else values)
        n_measured = np.bincount(labels.codes[is_measured] + 1, minlength=len(labels.categories) + 1)[1:]
        if are_by_stratum and (n_measured > 1).all():
            strata = Strata(list(labels.categories), np.bincount(labels.codes, weights), np.zeros(len(n_measured), int))
            return Weighting(strata, labels.codes.astype(int), is_relative=True)
        return Weighting(weights=weights, weight_column=key, is_relative=True)
    return None


def _ask_of_weights(
    evidence: Evidence, found: Weighting, positive: dict[str, np.ndarray], is_measured: np.ndarray, findings: Findings
) -> None:
    table = evidence.table
    for key, values in positive.items():
        is_area = _names_an_area(table, key) and _area_unit(key) and _are_large(values, key, evidence)
        adds_up = _unit_that_adds_up(np.nansum(values), key, evidence.options.area_ha)
        if not (is_area or adds_up or _matches(table, key, "weight")) or not _may_be_weights(
            evidence, values, is_measured
        ):
            continue
        is_chance, header = "prob" in key and np.nanmax(values) <= 1, table.header(key)
        weights = 1 / np.where(values > 0, values, np.nan) if is_chance else values
        own = _area_unit(key) or adds_up
        names = [f"weight_{unit.suffixes[0]}" for unit in ([own] if own else _AREA_UNITS[:2])]
        if found.strata is not None and found.plot_stratum is not None:  # only weights within the strata are in doubt
            stratum, of_strata = found.plot_stratum, found.strata.area_ha[found.plot_stratum]
            evidence = replace(evidence, weights=of_strata / np.bincount(stratum)[stratum])
            weights = of_strata * weights / np.bincount(stratum, np.nan_to_num(weights))[stratum]
        elif is_chance:
            names = ["inclusion_probability"]
        elif not own:
            names.insert(0, "sampling_weight")
        fixes = [Fix("weight", {"map": {header: name}}, {"name": name}) for name in names] + [ignoring(header)]
        moves = evidence.effect(weights=weights).moves
        if moves > 1e-9 or np.isnan(moves):
            findings.add("possible-weights", **table.at(None, key), fixes=fixes, moves=moves)


# Areas of strata


def _areas(evidence: Evidence, positive: dict[str, np.ndarray], is_measured: np.ndarray) -> Iterator[_Areas]:
    table = evidence.table
    for key, values in positive.items():
        is_area = _names_an_area(table, key)
        sounds_like_share = _matches(table, key, "share") and not is_ruled_out(key, "of_the_land")
        is_of_strata = _matches(table, key, "stratum") and (is_area or sounds_like_share)
        if not is_area and not sounds_like_share and is_ruled_out(table.header(key), "of_the_land"):
            continue
        # Textbooks give each stratum's size as the number of plots that it would hold.
        in_plots = np.nansum(np.unique(values)) * evidence.inventory.plot_area_ha.max()
        counts_plots = _unit_that_adds_up(in_plots, "ha", evidence.options.area_ha) is not None
        classes = _classes_of(evidence, key, values, is_measured, is_of_strata, is_area or counts_plots)
        if classes is None:
            continue
        codes = table.labels(classes).remove_unused_categories().codes
        own = pd.Series(values).groupby(codes).first().drop(-1, errors="ignore").to_numpy()
        if np.isnan(own).any() or len(own) < 2 or (not np.ptp(own) and not is_of_strata):
            continue
        are_strata = classes != key and _matches(table, classes, "stratum")
        adds_up = _unit_that_adds_up(own.sum(), key, evidence.options.area_ha)
        are_shares = not _area_unit(key) and np.isclose(own.sum(), [1, 100], rtol=threshold(_CODE, "rounding")).any()
        are_shares = are_shares and (sounds_like_share or is_area or are_strata or len(own) > 2)
        are_shares |= counts_plots and not adds_up
        if header_match(table.header(key), "weight") >= Match.WORD and not (are_shares or adds_up or is_of_strata):
            continue  # it is asked about as the weight of each plot
        are_large = _are_large(own, key, evidence)
        has_unit = is_area and are_large and _area_unit(key) is not None
        is_settled = bool(
            (is_of_strata and (is_area or are_shares or key == "stratum_share"))
            or (
                are_strata
                and (
                    (has_unit and not _parts_of(evidence, classes, key))
                    or adds_up
                    or (are_shares and (sounds_like_share or is_area))
                )
            )
            or (is_area and adds_up)
        )
        # Under a header that says nothing, numbers that are close together are more likely codes or climates.
        are_far_apart = own.max() >= threshold(_CODE, "spread") * own.min() and own.min() >= threshold(_CODE, "least")
        are_names = is_named(key, "plot_group") or hints_at(key, "place", "plot")
        stand_out = are_far_apart and split_unit(key)[1] is NO_UNIT and len(own) <= threshold(_CODE, "most_classes")
        stand_out = stand_out and not are_names and not any(map(looks_numeric, table.labels(classes).categories[:5]))
        if is_settled or adds_up or are_shares or (are_large and (is_area or are_strata or stand_out)):
            may_be_shares = are_shares or (evidence.options.area_ha is not None and not is_settled)
            unit = _area_unit(key) or adds_up or (NO_UNIT if may_be_shares else None)
            yield _Areas(key, classes, own, unit, is_settled)


def _classes_of(
    evidence: Evidence, key: str, values: np.ndarray, is_measured: np.ndarray, is_of_strata: bool, is_area: bool
) -> str | None:
    """Find the column within whose classes these values are constant. An area may be its own."""
    table, codes = evidence.table, pd.factorize(values)[0]
    n_values = codes.max() + 1
    most = len(table) - 1 if is_area or is_of_strata else len(table) / 2
    named = [other for other in evidence.columns if other != key and _is_stratum(evidence, other)]
    for other in dict.fromkeys([*named, *evidence.columns]) if n_values <= most else ():
        labels = table.labels(other)
        n_classes = len(np.unique(labels.codes))
        is_as_fine = other in named or n_values >= threshold(_CODE, "distinct") * n_classes
        if other == key or n_classes > most or not is_as_fine or labels.isna()[is_measured].any():
            continue
        is_a_measure = other not in named and not is_area and evidence.numbers(other) is not None
        if not is_a_measure and not are_mixed(labels.codes, codes).any():
            return other
    if is_of_strata and is_area and named:
        mixed = are_mixed(table.labels(named[0]).codes + 1, codes)[table.labels(named[0]).codes + 1]
        table.take(np.flatnonzero(is_measured)).complete_labels(named[0])
        raise InputError("stratum-areas-differ", **table.at(mixed, key), fixes=[ignoring(table.header(key))])
    repeats = n_values <= len(table) / 2 and not np.isnan(values[is_measured]).any()
    return key if (is_of_strata or is_area) and repeats else None


def _parts_of(evidence: Evidence, classes: str, key: str) -> str | None:
    """Find stands within these classes, each with one value in this column. The areas may then be theirs."""
    table = evidence.table
    for other in (other for other in evidence.columns if is_named(other, "plot_group") and other != classes):
        codes = table.labels(other).codes
        is_finer = (
            are_mixed(table.labels(classes).codes, codes).any()
            and not are_mixed(codes, table.labels(classes).codes).any()
        )
        if is_finer and not are_mixed(codes, table.labels(key).codes).any():
            return other
    return None


def _is_stratum(evidence: Evidence, key: str) -> bool:
    table = evidence.table
    is_a_size = _names_an_area(table, key) or _matches(table, key, "share")
    return _matches(table, key, "stratum") and (not is_a_size or evidence.numbers(key) is None)


def _with_areas(
    found: Weighting, areas: _Areas, evidence: Evidence, is_measured: np.ndarray, findings: Findings
) -> Weighting:
    table = evidence.table
    labels, header = table.labels(areas.classes).remove_unused_categories(), table.header(areas.column)
    is_relative = areas.unit is None or areas.unit is NO_UNIT
    area_ha = areas.values * (1 if areas.unit is None or is_relative else areas.unit.factor_to(UNITS["ha"]))
    n_plots = np.bincount(labels.codes[is_measured], minlength=len(area_ha))
    can_stratify = n_plots.min() != 1 or bool(evidence.options.merge_strata) or found.weights is not None
    findings.add(
        "strata-from-plots",
        **table.at(None, areas.classes, areas.column),
        n_strata=len(area_ha),
        area_ha=None if is_relative else area_ha.sum(),
        can_stratify=can_stratify,
        fixes=[*_readings(header, None if areas.unit is None else ()), ignoring(header)],
    )
    if can_stratify:
        strata = Strata(list(labels.categories), area_ha, np.zeros(len(area_ha), int))
        return replace(found, strata=strata, plot_stratum=labels.codes.astype(int), is_relative=is_relative)
    weights = np.where(is_measured, (area_ha / n_plots)[labels.codes], 0)
    return Weighting(weights=weights, weight_column=areas.column, is_relative=is_relative)


def _readings(header: str, units: tuple[Unit, ...] | None) -> list[Fix]:
    """Offer to read a column as the strata's areas in each of these units, or in the usual ones."""
    return [
        Fix(
            "areas",
            {"map": {header: "stratum_share" if unit is NO_UNIT else f"stratum_area_{unit.suffixes[0]}"}},
            {"header": header, "unit": unit.spoken},
        )
        for unit in (_AREA_UNITS[:2] if units is None else units)
    ]


def _tells_of_density(table: Table, key: str) -> bool:
    """Whether a column's classes are grids of their own, or have areas in their names, as in 'young (800 ha)'."""
    cells = table.frame[key].iloc[:1000].dropna().astype(str).unique()
    if not 2 <= len(cells) <= min(threshold(_CODE, "most_classes"), len(table) / 2):
        return False
    have_areas = all(re.search(r"[^\W\d]{2}.*[1-9][\d.,]+ ?(ha|acres?|km2|km²)\b", cell) for cell in cells)
    is_spacing = split_unit(key)[1].dimension == "length" or len(words_in(key)) == 1 or "intens" in key
    return have_areas or (is_spacing and hints_at(table.header(key), "density_of_plots", "cluster"))


def _ask_for_areas(evidence: Evidence, candidates: list[_Areas], is_measured: np.ndarray, findings: Findings) -> None:
    """Ask of classes that are called strata, or that have what may be areas."""
    table = evidence.table
    named = [key for key in evidence.columns if _is_stratum(evidence, key) or _tells_of_density(table, key)]
    for classes in dict.fromkeys([*(each.classes for each in candidates), *named[:1]]):
        codes = table.labels(classes).remove_unused_categories().codes
        if len(np.unique(codes[is_measured])) < 2:
            continue
        own = [each for each in candidates if each.classes == classes]
        fixes, moves = [], [evidence.spread_between(codes)] if classes in named else []
        for areas in own:
            header = table.header(areas.column)
            fixes += _readings(header, None if areas.unit is None else (areas.unit,))
            if areas.unit is not NO_UNIT and (areas.column == classes or (classes in named and areas.unit is None)):
                fixes.append(Fix("weights", {"map": {header: "sampling_weight"}}, {"header": header}))
            stands = _parts_of(evidence, classes, areas.column)
            if stands and areas.unit:
                names = {table.header(classes): "class", table.header(stands): "stratum"}
                fixes.append(Fix("stands", {"map": names}, {"header": header, "stands": table.header(stands)}))
            n_plots = np.bincount(combined(codes), is_measured)[combined(codes)]
            moves.append(evidence.effect(weights=areas.values[codes] / np.maximum(n_plots, 1)).moves)
        is_field = field_plots(table)
        if classes == "stratum" and is_field is not None and not is_field.all():
            fixes.append(Fix("twophase", {"design": "twophase"}))
        place = table.at(None, *dict.fromkeys([classes, *(each.column for each in own)]))
        findings.add(_CODE, **place, fixes=fixes, moves=np.max(moves), has_own_areas=bool(own))
