"""The units of a sheet's sizes, settled from their values.

A column that names no unit gets the only one that fits, or else is asked about. So is one whose values contradict its
header. Either way the run goes on with the likeliest reading, so that its other questions come at the same time.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd

from ..findings import Finding, Findings, Fix, InputError, threshold
from ..labels import distinct_rows, positions_among, relabel
from ..options.sheets import Choices
from ..tables.likely_units import (
    MOST_JUDGED,
    PLOT_SIZE_UNITS,
    ColumnUnit,
    Readings,
    Size,
    evenly_thinned,
    find_size,
    is_in_us_units,
    is_judged,
    judge,
    sizes_of,
    unit_fix,
    usual_height,
)
from ..tables.table import Table, column_key
from ..tables.units import NO_UNIT, PHYSICAL_LIMITS, STANDARD_UNITS, UNITS, Unit, column_name
from ..tables.vocabulary import words_in
from ..taxonomy.growth_forms import known_forms
from .columns import TALLY, Purpose, plot_size_columns, plot_visits
from .expansion_factors import basal_area_m2, expansion_factors
from .mixed_units import read_mixed_units, rescaled
from .steps import Draft

_PLOT_SIZES = ("plot_area", "plot_radius")
_WITH_UNIT = r"""^([0-9][0-9.,]*)[\s_]*(mm|cm|m|in|ft|'|")\.?$"""
_MARKS = {"'": "ft", '"': "in"}
_CM, _MM = ColumnUnit(UNITS["cm"]), ColumnUnit(UNITS["mm"])


@dataclass(frozen=True)
class InUnit:
    """A column that names no unit is read in this one."""

    column: str
    quantity: str
    option: ColumnUnit

    def apply(self, table: Table, findings: Findings) -> Table:
        name = column_key(column_name(self.quantity, self.option.unit))
        table = table.with_aliases({name: self.column})
        return replace(table, girths=table.girths | {name, self.column}) if self.option.is_girth else table


@dataclass(frozen=True)
class Rescaled:
    """A column's numbers are multiplied by this, while the question on its unit is open."""

    column: str
    factor: float

    def apply(self, table: Table, findings: Findings) -> Table:
        return rescaled(table, self.column, np.ones(len(table), bool), self.factor)


@dataclass(frozen=True)
class Swapped:
    """Two columns change places, while the question on them is open."""

    first: str
    second: str

    def apply(self, table: Table, findings: Findings) -> Table:
        first, second = table.frame[self.first], table.frame[self.second]
        return table.with_columns(**{self.first: second, self.second: first})


@dataclass(frozen=True)
class UnitInCells:
    """A column's cells have this unit after their numbers, as in '22.9 cm'."""

    column: str
    unit: Unit

    def apply(self, table: Table, findings: Findings) -> Table:
        labels = table.labels(self.column)
        numbers, units = _numbers_and_units(labels.categories)
        bare = relabel(labels.codes, numbers.where(units == self.unit.symbol, pd.Series(labels.categories)))
        return table.with_columns(**dict.fromkeys(table.names_of(self.column), bare))


@dataclass(frozen=True)
class NotMeasured:
    """These cells of a column stand for no measurement."""

    column: str
    texts: tuple[str, ...]

    def apply(self, table: Table, findings: Findings) -> Table:
        rows = np.asarray(table.labels(self.column).isin(self.texts))
        if rows.any():
            findings.add("value-taken-as-blank", **table.at(rows, self.column), texts=self.texts, suspects=())
        return table.with_numbers(self.column, rows, np.nan)


def settled_units(table: Table, quantities: Mapping[str, Unit], findings: Findings) -> Table:
    """Settle the units of a table that has no reading, such as a harvest."""
    draft = Draft(table, findings, findings)
    settle_units(draft, None, Purpose(Choices(), quantities, is_per_row=True))
    return draft.table


def settle_units(draft: Draft, plots: Table | None, purpose: Purpose, trees: Table | None = None) -> None:
    """Settle the units of a table of trees, which may have `plots`, or of a table of plots, which has `trees`."""
    of_plots = () if purpose.is_per_row else tuple(PLOT_SIZE_UNITS)
    wanted = [name for name, unit in purpose.quantities.items() if is_judged(name) and _is_usual(name, unit)]
    wanted = [*wanted, *of_plots] if trees is None else list(of_plots)
    among = {"dbh", "height", *wanted, *(("agb", "stem_volume") if purpose.is_per_row else ())}
    if trees is None:
        for quantity in ("dbh", "height"):
            _read_unit_in_cells(draft, quantity)
        draft.take(_unmeasured_heights(draft.table) if "height" in wanted else None)
        read_mixed_units(draft, wanted, among)
        _read_swapped(draft, wanted)
    stand = _Stand(draft.table, plots, purpose, among) if trees is None else _Stand(trees, draft.table, purpose, among)
    own = stand.sample if trees is None else draft.table
    before = draft.table
    is_explained = False
    for quantity in dict.fromkeys(["dbh", "height", *wanted] if trees is None else wanted):
        size = find_size(own, quantity)
        is_wanted = quantity in wanted
        if size is None:
            continue
        if size.stated is not None and (not is_wanted or quantity not in stand.sizes(size)):
            continue
        readings = stand.readings(size)
        if size.stated is None:
            _give_unit(draft, stand, size, readings, is_wanted)
        elif readings.doubt(quantity) >= threshold("wrong-unit", "doubt"):
            is_explained |= quantity in ("dbh", "height")
            _ask_about_header(draft, before, size, readings)
    if "height" in wanted and not is_explained:
        _ask_if_stout(draft, stand)


def _numbers_and_units(texts: pd.Index) -> tuple[pd.Series, pd.Series]:
    parts = pd.Series(texts).str.lower().str.extract(_WITH_UNIT)
    return parts[0], parts[1].replace(_MARKS)


def _read_unit_in_cells(draft: Draft, quantity: str) -> None:
    """Cells in several units, or in another than their header's, are left to be reported."""
    size = find_size(draft.table, quantity)
    if size is None or not draft.table.readable_numbers(size.column)[1]:
        return
    symbols = _numbers_and_units(draft.table.labels(size.column).categories)[1].dropna().unique()
    if len(symbols) == 1 and size.stated in (None, UNITS[symbols[0]]):
        draft.take(UnitInCells(size.column, UNITS[symbols[0]]))
        draft.take(None if size.stated else InUnit(size.column, quantity, ColumnUnit(UNITS[symbols[0]], size.is_girth)))


def _unmeasured_heights(table: Table) -> NotMeasured | None:
    """Find a few words among the heights, and a filler such as 1.3 that trees of every thickness share."""
    sample = evenly_thinned(table)
    sizes = sizes_of(sample, among=("dbh", "height"))
    if len(sizes) < 2:
        return None
    limit = partial(threshold, "value-taken-as-blank")
    column, dbh, height = sizes["height"].column, sizes["dbh"].written, sizes["height"].written
    unread = [found for error in sample.readable_numbers(column)[1] for found in error.findings]
    unread = [found for found in unread if found.code == "not-a-number"]
    are_few = sum(len(found.rows) for found in unread) <= limit("most_share") * np.count_nonzero(height > 0)
    texts = [text for found in unread for text in found.values["texts"] if text.isalpha() and are_few]

    is_least, is_other = (height == np.nanmin(height)) & (dbh > 0), (height > np.nanmin(height)) & (dbh > 0)
    if min(is_least.sum(), is_other.sum()) >= limit("fewest_filled"):
        is_far_below = np.quantile(height[is_other], 0.1) > limit("times_filler") * np.nanmin(height)
        are_as_thick = np.median(dbh[is_least]) > np.median(dbh[is_other]) / 2
        if is_far_below and are_as_thick and are_whole_trees(sample)[is_least].mean() > 0.5:
            texts += sample.labels(column)[is_least].unique().tolist()
    return NotMeasured(column, tuple(texts)) if texts else None


def _is_usual(quantity: str, unit: Unit) -> bool:
    """Whether a run's quantity is of the kind that its name suggests, unlike a column `agb` that is totalled."""
    return quantity not in STANDARD_UNITS or unit.dimension == STANDARD_UNITS[quantity].dimension


class _Stand:
    """What a run's tables show of their stand, from as many rows as it takes."""

    def __init__(self, trees: Table, plots: Table | None, purpose: Purpose, among: Collection[str]) -> None:
        self.trees, self.plots, self.purpose = trees, plots, purpose
        sample = evenly_thinned(trees)
        self.sample = sample
        self._is_unlike = ~are_whole_trees(sample)
        of_plots = [] if plots is None else list(sizes_of(plots, among=_PLOT_SIZES).values())
        self._sizes = {size.quantity: size for size in of_plots if size.quantity in among}
        self._sizes |= sizes_of(sample, among=among)
        self._basal_area = cache(self._mean_basal_area)

    def sizes(self, *given: Size) -> dict[str, Size]:
        """The sizes to judge together. Palms, snags and the like have proportions of their own."""
        sizes = self._sizes | {size.quantity: size for size in given}
        for name in sizes.keys() - {"dbh", *PLOT_SIZE_UNITS}:
            of_trees = np.where(self._is_unlike, np.nan, sizes[name].written)
            if sizes[name].stated is not None or not np.isnan(of_trees).all():
                sizes[name] = replace(sizes[name], written=of_trees)
        return {name: size for name, size in sizes.items() if size.stated is None or not np.isnan(size.written).all()}

    def readings(self, size: Size) -> Readings:
        """The readings of a size and the others.

        A basal area may be wrong for many reasons, so it may clear a header but never casts doubt on one by itself.
        """
        choices = self.purpose.choices
        options = f"{choices.plot_area or ''} {choices.baf or ''}".lower().strip()
        tables = [self.trees] if self.plots is None else [self.trees, self.plots]
        hints = [is_in_us_units(table) for table in tables]
        if options:
            hints.append("ac" in options or "ft" in options)
        in_us_units = next(iter(set(hints) - {None})) if len(set(hints) - {None}) == 1 else None
        judged = partial(judge, self.sizes(size), tables, in_us_units)
        plain = judged()
        is_believed = size.stated is not None and plain.doubt(size.quantity) < threshold("wrong-unit", "suspicion")
        if is_believed or self.purpose.is_per_row or "dbh" not in self._sizes:
            return plain
        return judged(lambda reading: self._basal_area(reading["dbh"], *(reading.get(name) for name in _PLOT_SIZES)))

    def may_be_of_giants(self, readings: Readings) -> bool:
        """Whether diameters that look like millimetres could be centimetres, with no height or weight to tell.

        Such stands are too rare for the frequencies to allow, but the species, plots or digits may hint at one.
        """
        dbh = readings.sizes["dbh"].written
        if (
            readings.sizes.keys() - {"dbh", *_PLOT_SIZES}
            or np.nanmax(dbh) > threshold("impossible-value", "highest")["dbh"]
        ):
            return False
        is_named = may_be_huge(self.sample)[dbh >= np.nanmedian(dbh)].mean() > 0.25
        has_decimals = np.nanmean(np.ceil(dbh % 1)) > 0.5
        of_plots = map(readings.likeliest().get, _PLOT_SIZES)
        basal_area = np.nan if self.purpose.is_per_row else self._basal_area(_CM, *of_plots)
        has_room = basal_area < threshold("column-without-unit", "densest")
        return bool(is_named or has_room or (has_decimals and np.isnan(basal_area)))

    def _mean_basal_area(self, dbh: ColumnUnit, area: ColumnUnit | None, radius: ColumnUnit | None) -> float:
        """The mean over some plots and visits in m2/ha, if the sizes are read so, or NaN if the plots have no size."""
        trees, plots, tree_plot, n_visits, trees_in_row = self._some_plots
        written = {"dbh": dbh, "plot_area": area, "plot_radius": radius}
        trees, plots = (_in_standard_units(table, written) for table in (trees, plots))
        try:
            per_ha, _ = expansion_factors(
                trees, plots, tree_plot, np.arange(len(trees)), self.purpose.choices, Findings()
            )
        except InputError:  # which is raised again where the factors are needed
            return np.nan
        if per_ha is None or not n_visits:
            return np.nan
        return float(np.nansum(per_ha * trees_in_row * basal_area_m2(trees.numbers("dbh_cm"))) / n_visits)

    @cached_property
    def _some_plots(self) -> tuple[Table, Table, np.ndarray, int, np.ndarray]:
        return _some_plots(self.trees, self.plots)


def _some_plots(trees: Table, plots: Table | None) -> tuple[Table, Table, np.ndarray, int, np.ndarray]:
    """The sizes of some plots' live trees and of the plots, each tree's plot, the visits, and each row's count."""
    visit = plot_visits(trees)
    is_chosen = visit % (1 + len(trees) // MOST_JUDGED) == 0
    status = trees.labels("status")
    trees = trees.take(np.flatnonzero(is_chosen & (status.isna() | (status == "live"))))
    names = trees.labels("plot")
    tree_plot = names.codes.clip(0).astype(int)
    if plots is None or "plot" not in plots or not len(plots):
        plots = Table(trees.name, pd.DataFrame(index=range(max(len(names.categories), 1))))
    elif len(names.categories):
        listed = pd.Series(np.arange(len(plots)), np.asarray(plots.labels("plot"), object))
        listed = listed[~listed.index.duplicated() & listed.index.notna()]
        tree_plot = np.append(listed.to_numpy(), 0)[positions_among(names.categories, listed.index)][tree_plot]
    in_row = np.nan_to_num(trees.readable_numbers(TALLY)[0], nan=1) if TALLY in trees else np.ones(len(trees))
    return _plain_sizes(trees), _plain_sizes(plots), tree_plot, len(np.unique(visit[is_chosen])), in_row


def _plain_sizes(table: Table) -> Table:
    """A table with only the numbers that give expansion factors. Those whose unit is judged are as they are written."""
    sizes = [size for name in ("dbh", *_PLOT_SIZES) if (size := find_size(table, name))]
    judged = {key for size in sizes for key in table.names_of(size.column)}
    others = [
        key for key in (*plot_size_columns(table), TALLY) if key in table and key not in judged | set(table.twins)
    ]
    others += [key for key in table.columns if key.startswith("subplot_below")]
    numbers = {size.quantity: size.written for size in sizes} | {key: table.readable_numbers(key)[0] for key in others}
    return Table(table.name, pd.DataFrame(numbers, range(len(table))))


def _in_standard_units(table: Table, reading: Mapping[str, ColumnUnit | None]) -> Table:
    frame = table.frame
    for quantity, option in reading.items():
        if quantity in frame:
            name = column_name(quantity, PLOT_SIZE_UNITS.get(quantity) or STANDARD_UNITS[quantity])
            converted = {name: frame[quantity] * option.factor(quantity)} if option else {}
            frame = frame.drop(columns=quantity).assign(**converted)
    return replace(table, frame=frame)


def are_whole_trees(table: Table) -> np.ndarray:
    """Mark the rows of live trees, and not those of palms, lianas, snags or stumps."""
    try:
        status = table.labels("status")
        return np.asarray(known_forms(table).isna() & (status.isna() | (status == "live")))
    except InputError:  # the columns' own fault is raised where they are needed
        return np.ones(len(table), bool)


def may_be_huge(table: Table) -> np.ndarray:
    """Mark the rows whose names are those of the giants among trees."""
    giants = set(threshold("suspect-diameter", "genera_of_giants").lower().split())
    try:
        kind, names = distinct_rows([table.labels("genus"), table.labels("species")])
    except InputError:  # as above
        return np.zeros(len(table), bool)
    return np.array([not giants.isdisjoint(words_in(" ".join(name))) for name in names], bool)[kind]


def _fix(table: Table, size: Size, option: ColumnUnit) -> Fix:
    return unit_fix(table, size.column, option.unit, option.is_girth if size.quantity == "dbh" else None)


def _give_unit(draft: Draft, stand: _Stand, size: Size, readings: Readings, is_wanted: bool) -> None:
    """A column that the run does not use is not asked about, unless some later stage needs it."""
    table, options = draft.table, readings.possible(size.quantity)
    if size.quantity == "dbh" and options == [_MM] and stand.may_be_of_giants(readings):
        options.append(_CM)
    place, likeliest = table.at(None, size.column), options[0]
    is_blank = np.isnan(size.written).all() and not (table.readable_numbers(size.column)[0] > 0).any()
    is_settled = len(options) == 1 and not size.is_contrary(likeliest)
    if is_blank:
        likeliest = size.options[0]
    elif is_settled:
        draft.findings.add("unit-from-values", **place, unit=likeliest.unit.spoken, is_girth=likeliest.is_girth)
    elif is_wanted:
        as_headed = max(size.options, key=lambda each: not size.is_contrary(each) and _chance(readings, size, each))
        if size.quantity == "dbh" and any(fix.name == "girth" for found in draft.findings for fix in found.fixes):
            options.append(ColumnUnit(UNITS["cm"], is_girth=True))  # as no header says that it is a diameter
        fixes = [_fix(table, size, option) for option in dict.fromkeys([*options, as_headed])]
        draft.findings.add("column-without-unit", **place, fixes=fixes)
    else:
        return
    draft.take(InUnit(size.column, size.quantity, likeliest))


def _chance(readings: Readings, size: Size, option: ColumnUnit) -> float:
    return float(readings.chances(size.quantity)[size.options.index(option)])


def _ask_about_header(draft: Draft, table: Table, size: Size, readings: Readings) -> None:
    """Each fix is a whole reading: one that makes the diameters inches also makes the heights feet, if they are."""
    quantity = size.quantity
    options = [option for option in readings.possible(quantity) if size.is_contrary(option)]
    fixes = []
    for option in options:
        fix, others = _fix(table, size, option), []
        for name, also in readings.likeliest(**{quantity: option}).items():
            other = readings.sizes[name]
            if {name, quantity} == {"dbh", "height"} and other.stated is not None and other.is_contrary(also):
                fix = replace(fix, options={"map": fix.options["map"] | _fix(table, other, also).options["map"]})
                others.append((table.header(other.column), also.unit.spoken))
        fixes.append(replace(fix, values={**fix.values, "others": others}))

    def median(name: str) -> float | None:
        other = readings.sizes.get(name)
        is_known = other is not None and other.stated is not None
        return float(np.nanmedian(other.written)) * other.as_stated.factor(name) if other and is_known else None

    standard = PLOT_SIZE_UNITS.get(quantity) or STANDARD_UNITS[quantity]
    is_of_stems = quantity not in (*PLOT_SIZE_UNITS, *PHYSICAL_LIMITS)
    found = Finding.of(
        "wrong-unit",
        **table.at(None, size.column),
        fixes=fixes,
        unit=options[0].unit.spoken,
        is_girth=options[0].is_girth,
        rivals=[(option.unit.spoken, option.is_girth) for option in options[1:]],
        median=median(quantity),
        standard=standard.symbol,
        dbh=median("dbh") if is_of_stems and quantity != "dbh" else None,
        height=median("height") if quantity == "dbh" else None,
        weight=median("agb") if quantity == "dbh" else None,
    )
    highest = {**threshold("impossible-value", "highest"), **PHYSICAL_LIMITS}
    if (median(quantity) or 0) > highest.get(quantity, np.inf):
        found = replace(found, fixes=tuple(fix for fix in found.fixes if fix.name != "accept"))
    is_asked_already = any(
        each.code == found.code and each.fixes[0].options == fixes[0].options for each in draft.findings
    )
    if not is_asked_already:
        draft.findings.extend([found])
    if "wrong-unit" not in table.answers.accept:
        draft.take(Rescaled(size.column, options[0].factor(quantity) / size.as_stated.factor(quantity)))


def _read_swapped(draft: Draft, wanted: Collection[str]) -> None:
    """Height levels off as trees thicken. With the two columns swapped, it would shoot up instead."""
    limit: Callable[[str], float] = partial(threshold, "columns-swapped")
    table = draft.table
    sizes = sizes_of(evenly_thinned(table), among=("dbh", "height")) if "height" in wanted else {}
    if len(sizes) < 2 or sizes["dbh"].is_girth or table.gathered:
        return
    names = {name: column_name(name, size.stated or NO_UNIT) for name, size in sizes.items()}
    has_both = ~np.isnan(sizes["dbh"].written + sizes["height"].written)
    if has_both.sum() < limit("fewest_trees") or not set(names.values()) <= {"dbh", "dbh_cm", "height", "height_m"}:
        return
    dbh, height = sizes["dbh"].written[has_both], sizes["height"].written[has_both]
    is_tall = height >= np.quantile(height, 0.8)
    shoots_up = np.log(height).std() > limit("spread") * np.log(dbh).std() > 0
    are_thin = np.median((height / dbh)[is_tall]) > limit("slenderness") and np.median(height[is_tall]) > limit(
        "height"
    )
    would_fit = np.median(dbh / usual_height(height)) > threshold("trees-very-stout", "least") * 2
    if shoots_up and are_thin and would_fit and np.corrcoef(np.log([dbh, height]))[0, 1] > limit("correlation"):
        first, second = sizes["dbh"].column, sizes["height"].column
        fix = Fix("swap", {"map": {table.header(first): names["height"], table.header(second): names["dbh"]}})
        draft.findings.add("columns-swapped", **table.at(None, first, second), fixes=[fix])
        if "columns-swapped" not in table.answers.accept:
            draft.take(Swapped(first, second))


def _ask_if_stout(draft: Draft, stand: _Stand) -> None:
    sizes = stand.sizes()
    if not {"dbh", "height"} <= sizes.keys():
        return
    reading = stand.readings(sizes["dbh"]).likeliest()
    dbh, height = (sizes[name].written * reading[name].factor(name) for name in ("dbh", "height"))
    tallness = (height / usual_height(dbh))[~np.isnan(dbh + height)]
    are_enough = len(tallness) >= threshold("column-without-unit", "fewest_trees")
    if are_enough and np.median(tallness) < threshold("trees-very-stout", "least"):
        column = sizes["height"].column
        fixes = [Fix("ignore", {"ignore": draft.table.header(column).split("', '")})]
        would_fit = np.nanmedian(height / usual_height(dbh / 10)) > 2 * threshold("trees-very-stout", "least")
        if would_fit and reading["dbh"] == _CM:
            fixes.insert(0, _fix(draft.table, sizes["dbh"], _MM))
        found = Finding.of(
            "trees-very-stout", **draft.table.at(None, column), fixes=fixes, tallness=np.median(tallness)
        )
        draft.findings.extend([found.with_accept()])
