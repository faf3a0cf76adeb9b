"""The search for what each plot stands for: its stratum's area or share, or a weight of its own.

A stratum's area is the same on all its plots, differs between strata, and is far larger than a plot. Shares add up to
1 or 100 over the strata, and weights to the forest's area over the plots. A column is used if its values and its
header agree. If only one of them speaks for it, and the answer would move, the run asks.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..findings import Findings, Fix, InputError, threshold
from ..findings.finding import HARDLY
from ..inventory.columns import are_mixed
from ..inventory.design_columns import design_role, field_plots
from ..inventory.expansion_factors import above_zero
from ..inventory.inventory import Strata
from ..inventory.needs.evidence import Column
from ..inventory.plot_marks import mentions
from ..io.grid import looks_numeric
from ..options.shared import DesignName
from ..tables.units import BY_SUFFIX, NO_UNIT, UNITS, Unit, split_unit
from ..tables.vocabulary import Match, header_match, hints_at, is_named, is_ruled_out, says_only
from .plot_evidence import Evidence

_HA = UNITS["ha"]
_AREA_UNITS = [UNITS[symbol] for symbol in ("ha", "acre", "km2", "m2")]
_POWERS = {"sampling_weight": 1, "inclusion_probability": -1, "grid_spacing": 2}  # that turn each into a weight
_AREA_IN_NAME = r"[^\W\d]{2}.*?(\d+(?:[ ,.]\d{3})*)(?:[.,](\d\d?))? ?(ha|acre|km2)s?\b"  # as in 'young (1,800 ha)'
_CODE = "strata-without-areas"


@dataclass(frozen=True)
class Weighting:
    """What the plots stand for. With neither strata nor weights, they weigh alike."""

    strata: Strata | None = None
    plot_stratum: np.ndarray | None = None
    weights: np.ndarray | None = None
    weight_column: str | None = None
    is_relative: bool = False  # whether the areas or the weights are only shares, which give no totals


@dataclass(frozen=True)
class _Land:
    """A column of amounts above zero, which may be of the land that each plot or each class of plots stands for."""

    evidence: Evidence
    column: Column
    values: np.ndarray
    unit: Unit | None  # of area, if its header or its cells give one
    is_in_names: bool = False

    @classmethod
    def of(cls, evidence: Evidence, column: Column) -> "_Land | None":
        """Read a column of numbers, or the areas that are written in the names of its classes."""
        if column.numbers is not None or (column.cells.is_text and "%" in "".join(column.texts[:1])):
            values, problems = evidence.table.readable_numbers(column.key)
            units = column.unit, BY_SUFFIX.get(column.key.split("_")[0], NO_UNIT)
            unit = next((unit for unit in units if unit.dimension == "area"), None)
            are_amounts = not (problems or np.isnan(values).all() or (evidence.is_measured & (values <= 0)).any())
            return cls(evidence, column, values, unit) if are_amounts else None
        if not column.cells.is_text or not column.has_classes or not column.texts:
            return None
        found = pd.Series(column.texts).str.extract(_AREA_IN_NAME)
        if found[0].isna().any():
            return None
        areas = (found[0].str.replace(r"\D", "", regex=True) + "." + found[1].fillna("0")).astype(float)
        hectares = np.append(areas * [UNITS[symbol].factor_to(_HA) for symbol in found[2]], np.nan)
        return cls(evidence, column, hectares[column.labels.codes], _HA, is_in_names=True)

    @cached_property
    def names_an_area(self) -> bool:
        is_per_area = split_unit(split_unit(self.column.key)[0])[1] is not NO_UNIT  # as in m2_ha
        is_other = is_per_area or is_ruled_out(self.column.name, "land_area")
        return self.is_in_names or (not is_other and bool(self.unit or self.column.match("land_area")))

    @cached_property
    def names_a_share(self) -> bool:
        return bool(header_match(self.column.key, "share")) and not is_ruled_out(self.column.key, "of_the_land")

    @cached_property
    def names_strata(self) -> bool:
        """Whether its header says that these are the strata's sizes."""
        return bool(self.column.match("stratum")) and (self.names_an_area or self.names_a_share)

    def unit_of_sum(self, values: np.ndarray) -> Unit | None:
        """The unit in which these add up to the forest's area. It is NO_UNIT if they count the plots that it holds."""
        hectares = {unit: unit.factor_to(_HA) for unit in ([self.unit] if self.unit else _AREA_UNITS)}
        hectares[NO_UNIT] = self.evidence.inventory.plot_area_ha.max()
        area_ha, tolerance = self.evidence.options.area_ha or -1, threshold("weights-used-as-given", "tolerance")
        fitting = (unit for unit, size in hectares.items() if abs(np.nansum(values) * size / area_ha - 1) <= tolerance)
        return next(fitting, None)

    @cached_property
    def are_large(self) -> bool:
        """Whether they are far larger than a plot. With no unit, they are taken as hectares."""
        known = self.evidence.inventory.plot_area_ha[self.evidence.inventory.plot_area_ha > 0]
        plot_ha = np.median(known) if len(known) else threshold(_CODE, "usual_plot_ha")
        typical = np.nanmedian(np.unique(self.values)) * (self.unit or _HA).factor_to(_HA)
        return bool(typical >= threshold(_CODE, "plots") * plot_ha)

    @cached_property
    def weight_name(self) -> str:
        """Which of `_POWERS` it would be."""
        key = self.column.key
        if is_named(key, "probability") or "intens" in key or ("prob" in key and np.nanmax(self.values) <= 1):
            return "inclusion_probability"
        return "grid_spacing" if says_only(key, "density_of_plots") and not self.unit else "sampling_weight"

    @cached_property
    def weights(self) -> np.ndarray:
        """The plots' relative weights, if it gives them."""
        return np.nan_to_num(np.where(self.values > 0, self.values, np.nan) ** _POWERS[self.weight_name])

    @cached_property
    def may_be_weights(self) -> bool:
        """Weights vary, and not as the number of trees does that one tree of the plot stands for."""
        is_measured = np.broadcast_to(self.evidence.is_measured, len(self.values))
        own, per_plot = self.values[is_measured], (self.values * self.evidence.inventory.plot_area_ha)[is_measured]
        return np.ptp(own) > 0 and not (
            self.weight_name == "sampling_weight" and np.allclose(per_plot, per_plot[0], 0.02)
        )

    @cached_property
    def classes(self) -> Column | None:
        """The column within whose classes the values are constant. An area may be its own."""
        evidence, table, codes = self.evidence, self.evidence.table, pd.factorize(self.values)[0]
        is_area = self.names_an_area or self.unit_of_sum(np.unique(self.values)) is not None
        n_values, most = codes.max() + 1, len(table) - 1 if is_area or self.names_strata else len(table) / 2
        others = [other for other in evidence.columns if other.key != self.column.key]
        named = list(filter(_is_stratum, others))
        for other in [*named, *others] if n_values <= most and not self.is_in_names else ():
            n_classes, is_named_so = len(np.unique(other.labels.codes)), _is_stratum(other)
            is_as_fine = n_values >= threshold(_CODE, "distinct") * n_classes and (is_area or other.numbers is None)
            is_filled = not (other.labels.isna() & evidence.is_measured).any()
            if (
                (is_named_so or is_as_fine)
                and n_classes <= most
                and is_filled
                and not are_mixed(other.labels.codes, codes).any()
            ):
                return other
        if self.names_strata and is_area and named and not self.is_in_names:
            stratum = named[0].labels.codes + 1
            table.take(np.flatnonzero(evidence.is_measured & (stratum == 0))).complete_labels(named[0].key)
            place = table.at(are_mixed(stratum, codes)[stratum], self.column.key)
            raise InputError("stratum-areas-differ", **place, fixes=self.column.fixes())
        repeats = n_values <= len(table) / 2 and not (evidence.is_measured & np.isnan(self.values)).any()
        return self.column if (self.names_strata or is_area) and repeats else None


@dataclass(frozen=True)
class _Areas:
    """The areas that a column may give to the classes of another."""

    land: _Land
    classes: Column
    unit: Unit | None  # NO_UNIT for shares
    is_plain: bool  # whether its values and the headers agree on that

    @property
    def readings(self) -> list[Fix]:
        """The options that say so, in its unit or else in the usual ones."""
        column = self.land.column
        if self.land.is_in_names:
            return [Fix("in_names", column.renamed("stratum"))]
        return [
            Fix(
                "areas",
                column.renamed("stratum_share" if unit is NO_UNIT else f"stratum_area_{unit.suffixes[0]}"),
                {"header": column.header, "unit": unit.spoken},
            )
            for unit in ([self.unit] if self.unit else _AREA_UNITS[:2])
        ]


def find_weighting(evidence: Evidence, name: DesignName | None, findings: Findings) -> Weighting:
    """Find what the plots stand for. `name` is the design that the user has named, if any."""
    inventory, table, area_ha = evidence.inventory, evidence.table, evidence.options.area_ha
    found = Weighting(inventory.strata, inventory.plot_stratum)
    key = next((column.key for column in evidence.columns if design_role(column.key) == "plot weight"), None)
    if key:
        needed = table.take(np.flatnonzero(np.broadcast_to(evidence.is_measured, len(table))))
        needed.complete_labels(key)
        above_zero(needed, needed.numbers(key), key, complete=True)
        findings.add("plot-weights", **table.at(None, key), is_relative=False)
        weights = split_unit(key)[1].factor_to(_HA) * np.nan_to_num(table.readable_numbers(key)[0])
        found = replace(found, weights=weights, weight_column=key)
    if evidence.options.fia is not None or name == "census" or len(table) < 2:
        return found
    lands = [land for column in evidence.columns if column.key != key and (land := _Land.of(evidence, column))]
    plain = None if key or found.strata else next(filter(_are_plainly_weights, lands), None)
    if plain:
        found = _with_weights(plain, findings)
    areas = [] if found.strata else list(filter(None, map(_as_areas, lands)))
    settled = next((each for each in areas if each.is_plain), None)
    if settled:
        found = _with_areas(found, settled, findings)
    elif found.weights is None and name != "twophase":
        for land in lands:
            if not any(land is each.land for each in areas):
                _ask_of_weights(land, found, findings)
        if found.strata is None and name not in ("srs", "systematic", "stratified", "poststratified"):
            _ask_for_areas(evidence, areas, findings)
    if found.is_relative and found.strata is not None:
        shares = found.strata.area_ha / found.strata.area_ha.sum()
        found = replace(found, strata=replace(found.strata, area_ha=shares * (area_ha or 1)))
    elif found.is_relative and found.weights is not None:
        found = replace(found, weights=found.weights / found.weights.sum() * (area_ha or 1))
    return replace(found, is_relative=found.is_relative and area_ha is None)


def passed_on(weights: np.ndarray, is_measured: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    """Share the weight of each plot that was not measured among those of its stratum, or else of its own weight."""
    weights = np.nan_to_num(weights)
    for group in (stratum + 1, pd.factorize(weights)[0], np.zeros_like(stratum)):
        whole, left = np.bincount(group, weights), np.bincount(group, weights * is_measured)
        if np.count_nonzero(whole) > 1 and (left[whole > 0] > 0).all():
            break
    return (weights * (whole / np.where(left > 0, left, 1))[group])[is_measured]


# Weights of single plots


def _goes_by_stratum(column: Column) -> bool:
    stratum = column.sheet.table.labels("stratum")
    return not stratum.isna().any() and not are_mixed(stratum.codes, column.labels.codes).any()


def _names_a_density(column: Column) -> bool:
    """Whether a column's classes may be grids of their own, or intensities of sampling."""
    return says_only(column.key, "density_of_plots") and 2 * len(column.texts) <= len(column.sheet.table)


def _are_plainly_weights(land: _Land) -> bool:
    """Whether they are named as such, or sound so and add up to the forest's area."""
    column, evidence = land.column, land.evidence
    is_named_so = any(is_named(column.key, role) for role in ("probability", "sampling_weight", "grid_spacing"))
    adds_up = (column.match("weight") or land.names_an_area) and land.unit_of_sum(land.values)
    # Beside plots of known size, a factor that goes by stratum is no number of trees per hectare.
    is_of_design = mentions(column.key, "expansion") and evidence.inventory.plot_area_ha.min() > 0
    if not (is_named_so or adds_up or (is_of_design and _goes_by_stratum(column) and land.may_be_weights)):
        return False
    measured = np.flatnonzero(np.broadcast_to(evidence.is_measured, len(land.values)))
    evidence.table.take(measured).complete_labels(column.key)
    return bool(np.ptp(land.values[measured]))


def _with_weights(land: _Land, findings: Findings) -> Weighting:
    findings.add("plot-weights", **land.column.at(), is_relative=True, fixes=land.column.fixes())
    labels = land.evidence.table.labels("stratum").remove_unused_categories()
    if _goes_by_stratum(land.column) and (_n_measured(labels.codes, land.evidence) > 1).all():
        strata = Strata(
            list(labels.categories), np.bincount(labels.codes, land.weights), np.zeros(len(labels.categories), int)
        )
        return Weighting(strata, labels.codes.astype(int), is_relative=True)
    return Weighting(weights=land.weights, weight_column=land.column.key, is_relative=True)


def _n_measured(codes: np.ndarray, evidence: Evidence) -> np.ndarray:
    """Count each class's plots that were measured."""
    return np.bincount(codes[evidence.is_measured & (codes >= 0)], minlength=codes.max() + 1)


def _ask_of_weights(land: _Land, found: Weighting, findings: Findings) -> None:
    evidence, column, weights = land.evidence, land.column, land.weights
    unit = land.unit or land.unit_of_sum(land.values)
    is_area = (land.names_an_area and land.are_large) if land.unit else unit
    if (
        not (is_area or _names_a_density(column) or column.match("weight"))
        or not land.may_be_weights
        or land.is_in_names
    ):
        return
    names = [f"weight_{each.suffixes[0]}" for each in ([unit] if unit else _AREA_UNITS[:2]) if each is not NO_UNIT]
    if found.strata is not None and found.plot_stratum is not None:  # only weights within the strata are in doubt
        stratum, of_strata = found.plot_stratum.clip(0), found.strata.area_ha[found.plot_stratum]
        evidence = replace(evidence, weights=of_strata / np.bincount(stratum)[stratum])
        weights = of_strata * weights / np.bincount(stratum, weights)[stratum]
    elif land.weight_name != "sampling_weight":
        names = [land.weight_name]
    elif unit in (None, NO_UNIT):
        names.insert(0, land.weight_name)
    moves = evidence.effect(weights=weights).moves
    if not moves <= 1e-9:
        fixes = column.fixes(*(Fix("weight", column.renamed(name), {"name": name}) for name in names))
        findings.add("possible-weights", **column.at(), fixes=fixes, moves=moves)


# Areas of strata


def _is_stratum(column: Column) -> bool:
    """Whether a column is named as strata, and not as their sizes."""
    if column.key != "stratum" and not column.match("stratum"):
        return False
    is_a_size = column.unit is not NO_UNIT or column.match("land_area") or column.match("share")
    return not is_a_size or column.numbers is None


def _of_classes(land: _Land, classes: Column) -> tuple[pd.Categorical, np.ndarray]:
    """Each plot's class, and each class's value."""
    labels = classes.labels.remove_unused_categories()
    return labels, pd.Series(land.values).groupby(labels.codes).first().drop(-1, errors="ignore").to_numpy()


def _stands_in(land: _Land, classes: Column) -> Column | None:
    """Find stands within these classes. The areas may then be theirs."""
    stands = (each for each in land.evidence.columns if is_named(each.key, "plot_group"))
    return next((each for each in stands if classes.follows(each.key) and not each.follows(classes.key)), None)


def _as_areas(land: _Land) -> _Areas | None:
    """Weigh what the values and the headers say for a column's giving the areas or the shares of classes."""
    column, sounds_so = land.column, land.names_an_area or land.names_a_share
    if (not sounds_so and is_ruled_out(column.name, "of_the_land")) or land.classes is None:
        return None
    labels, own = _of_classes(land, land.classes)
    if np.isnan(own).any() or len(own) < 2:
        return None
    # Nearly equal values that no other column classes are the plots' own, as their counts of pixels are.
    least_range = HARDLY * own.min() if land.classes.key == column.key else 0
    if np.ptp(own) <= least_range and not land.names_strata:
        return None
    are_strata, adds_up = _is_stratum(land.classes), land.unit_of_sum(own)
    make_a_whole = not land.unit and np.isclose(own.sum(), [1, 100], rtol=threshold(_CODE, "rounding")).any()
    are_shares = make_a_whole and (sounds_so or are_strata or len(own) > 2)
    is_weight = column.match("weight") >= Match.WORD or _names_a_density(column)
    if is_weight and not (are_shares or adds_up or land.names_strata):
        return None  # it is asked about as the weight of each plot
    are_areas = land.names_an_area and land.unit and land.are_large
    is_plain = (
        (land.names_strata and (land.names_an_area or are_shares or column.key == "stratum_share"))
        or (land.names_an_area and adds_up)
        or (
            are_strata and (adds_up or (are_shares and sounds_so) or (are_areas and not _stands_in(land, land.classes)))
        )
    )
    # Under a header that says nothing, numbers that are close together are more likely codes or climates.
    are_far_apart = own.max() >= threshold(_CODE, "spread") * own.min() and own.min() >= threshold(_CODE, "least")
    are_names = is_named(column.key, "plot_group") or hints_at(column.key, "place", "plot")
    have_words = len(own) <= threshold(_CODE, "most_classes") and not any(map(looks_numeric, labels.categories[:5]))
    stand_out = are_far_apart and column.unit is NO_UNIT and have_words and not are_names
    if not (is_plain or adds_up or are_shares or (land.are_large and (land.names_an_area or are_strata or stand_out))):
        return None
    may_be_shares = are_shares or (land.evidence.options.area_ha is not None and not is_plain)
    return _Areas(land, land.classes, land.unit or adds_up or (NO_UNIT if may_be_shares else None), bool(is_plain))


def _with_areas(found: Weighting, areas: _Areas, findings: Findings) -> Weighting:
    evidence, column = areas.land.evidence, areas.land.column
    labels, values = _of_classes(areas.land, areas.classes)
    is_relative = areas.unit is None or areas.unit is NO_UNIT
    area_ha = values * (1 if areas.unit is None or is_relative else areas.unit.factor_to(_HA))
    n_plots = _n_measured(labels.codes, evidence)
    can_stratify = n_plots.min() != 1 or bool(evidence.options.merge_strata) or found.weights is not None
    findings.add(
        "strata-from-plots",
        **evidence.table.at(None, areas.classes.key, column.key),
        n_strata=len(area_ha),
        area_ha=None if is_relative else area_ha.sum(),
        can_stratify=can_stratify,
        fixes=column.fixes(*([] if areas.unit else areas.readings)),
    )
    if can_stratify:
        strata = Strata(list(labels.categories), area_ha, np.zeros(len(area_ha), int))
        return replace(found, strata=strata, plot_stratum=labels.codes.astype(int), is_relative=is_relative)
    weights = np.where(evidence.is_measured, (area_ha / n_plots)[labels.codes], 0)
    return Weighting(weights=weights, weight_column=column.key, is_relative=is_relative)


def _ask_for_areas(evidence: Evidence, areas: list[_Areas], findings: Findings) -> None:
    """Ask of classes that have what may be areas, or else of those that are called strata or grids."""
    table = evidence.table
    grids = [each for each in evidence.columns if _names_a_density(each) and each.numbers is None]
    is_field = field_plots(table)
    asked = [each.classes for each in areas] or [*filter(_is_stratum, evidence.columns), *grids][:1]
    for classes in {column.key: column for column in asked}.values():
        codes = classes.labels.remove_unused_categories().codes
        n_plots, own = _n_measured(codes, evidence), [each for each in areas if each.classes.key == classes.key]
        if np.count_nonzero(n_plots) < 2:
            continue
        fixes, moves = [], [evidence.spread_between(codes)] * (_is_stratum(classes) or not own)
        for each in own:
            column = each.land.column
            fixes += each.readings
            may_be_of_plots = column.key == classes.key or (each.unit is None and _is_stratum(classes))
            if may_be_of_plots and each.unit is not NO_UNIT and not each.land.is_in_names:
                fixes.append(Fix("weights", column.renamed("sampling_weight"), {"header": column.header}))
            if each.unit and _is_stratum(classes) and (stands := _stands_in(each.land, classes)):
                names = {classes.header: "class", stands.header: "stratum"}
                fixes.append(Fix("stands", {"map": names}, {"header": column.header, "stands": stands.header}))
            moves.append(evidence.effect(weights=(_of_classes(each.land, classes)[1] / n_plots.clip(1))[codes]).moves)
        if classes.key == "stratum" and is_field is not None and not is_field.all():
            fixes.append(Fix("twophase", {"design": "twophase"}))
        place = table.at(None, *dict.fromkeys([classes.key, *(each.land.column.key for each in own)]))
        findings.add(_CODE, **place, fixes=fixes, moves=np.max(moves), has_own_areas=bool(own))
