"""The units of a sheet's sizes, settled from their values.

A column that names no unit gets the only one that fits, or else is asked about. So is one whose values contradict its
header. Either way the run goes on with the likeliest reading, so that its other questions come at the same time.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd

from ..findings import Finding, Findings, Fix, InputError, threshold
from ..labels import positions_among, relabel
from ..numerics import positive_median
from ..options.sheets import Choices
from ..tables import likely_units
from ..tables.likely_units import JUDGED_UNITS, PLOT_SIZES, ColumnUnit, Reading, Readings, Size, find_size, sizes_of
from ..tables.table import Table, column_key
from ..tables.units import HIGHEST, UNITS, Unit, column_name
from .columns import TALLY, Purpose, plot_visits
from .expansion_factors import basal_area_m2, expansion_factors
from .mixed_units import Rescaled, read_mixed_units, read_swapped
from .proportions import are_whole_trees, may_be_huge
from .steps import Draft

_TOO_DENSE = "implausible-basal-area"
_OF_STEMS = ("dbh", "height")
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
class UnitInCells:
    """A column's cells have this unit after their numbers, as in '22.9 cm'."""

    column: str
    unit: Unit

    def apply(self, table: Table, findings: Findings) -> Table:
        labels = table.labels(self.column)
        numbers, units = numbers_and_units(labels.categories)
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
    wanted = [] if purpose.is_per_row else list(PLOT_SIZES)
    for name, unit in purpose.quantities.items():  # a column `agb` that is totalled may be of another dimension
        if likely_units.is_judged(name) and unit.dimension == JUDGED_UNITS[name].dimension:
            wanted.append(name)
    among = {*_OF_STEMS, *wanted, *(("agb", "stem_volume") if purpose.is_per_row else ())}
    if trees is not None:
        _settle(draft, _Stand(trees, draft.table, purpose, among), draft.table, [*PLOT_SIZES], wanted)
        return
    for quantity in _OF_STEMS:
        _read_unit_in_cells(draft, quantity)
    if "height" in wanted:
        draft.take(_unmeasured_heights(draft.table))
        read_swapped(draft)
    read_mixed_units(draft, wanted, among)
    stand = _Stand(draft.table, plots, purpose, among)
    in_doubt = _settle(draft, stand, stand.sample, [*_OF_STEMS, *wanted], wanted)
    if "height" in wanted and in_doubt.isdisjoint(_OF_STEMS):
        _ask_if_stout(draft, stand)


def _settle(draft: Draft, stand: "_Stand", sample: Table, names: list[str], wanted: Collection[str]) -> set[str]:
    """Give these quantities a unit, or ask about the one that they have. Return those whose headers are in doubt."""
    in_doubt: set[str] = set()
    for name in dict.fromkeys(names):
        size = find_size(sample, name)
        if size is not None and size.stated is None:
            _give_unit(draft, stand, size, name in wanted)
        elif size is not None and name in wanted and name not in in_doubt and name in stand.sizes(size):
            readings = stand.readings(size)
            if readings.doubt(name) >= threshold("wrong-unit", "doubt"):
                in_doubt |= _ask_about_header(draft, stand, size, readings)
    return in_doubt


def numbers_and_units(texts: pd.Index) -> tuple[pd.Series, pd.Series]:
    """Split texts such as '22.9 cm' into the number's text and the unit's symbol. Others are missing in both."""
    parts = pd.Series(texts).str.lower().str.extract(_WITH_UNIT)
    return parts[0], parts[1].replace(_MARKS)


def _read_unit_in_cells(draft: Draft, quantity: str) -> None:
    """Cells in several units, or in another than their header's, are left to be reported."""
    size = find_size(draft.table, quantity)
    if size is None or not draft.table.readable_numbers(size.column)[1]:
        return
    symbols = numbers_and_units(draft.table.labels(size.column).categories)[1].dropna().unique()
    if len(symbols) == 1 and size.stated in (None, UNITS[symbols[0]]):
        draft.take(UnitInCells(size.column, UNITS[symbols[0]]))
        draft.take(None if size.stated else InUnit(size.column, quantity, ColumnUnit(UNITS[symbols[0]], size.is_girth)))


def _unmeasured_heights(table: Table) -> NotMeasured | None:
    """Find a few words among the heights, and a filler such as 1.3 that trees of every thickness share."""
    sample = likely_units.evenly_thinned(table)
    sizes = sizes_of(sample, among=_OF_STEMS)
    if len(sizes) < 2:
        return None
    limit = partial(threshold, "value-taken-as-blank")
    column, dbh, height = sizes["height"].column, sizes["dbh"].written, sizes["height"].written
    unread = [error.findings[0] for error in sample.readable_numbers(column)[1]]
    few = [found for found in unread if len(found.rows) <= limit("most_share") * np.count_nonzero(height > 0)]
    texts = [text for found in few for text in found.values.get("texts", ()) if text.isalpha()]

    is_least, is_other = (height == np.nanmin(height)) & (dbh > 0), (height > np.nanmin(height)) & (dbh > 0)
    if min(is_least.sum(), is_other.sum()) >= limit("fewest_filled"):
        is_far_below = np.quantile(height[is_other], 0.1) > limit("times_filler") * np.nanmin(height)
        are_as_thick = np.median(dbh[is_least]) > np.median(dbh[is_other]) / 2
        if is_far_below and are_as_thick and are_whole_trees(sample)[is_least].mean() > 0.5:
            texts += sample.labels(column)[is_least].unique().tolist()
    return NotMeasured(column, tuple(texts)) if texts else None


class _Stand:
    """What a run's tables show of their stand, from as many rows as it takes."""

    def __init__(self, trees: Table, plots: Table | None, purpose: Purpose, among: Collection[str]) -> None:
        self.trees, self.plots, self.purpose = trees, plots, purpose
        self.sample = likely_units.evenly_thinned(trees)
        self._is_unlike = ~are_whole_trees(self.sample)
        self._sizes = {} if plots is None else sizes_of(plots, among={*PLOT_SIZES} & {*among})
        self._sizes |= sizes_of(self.sample, among=among)
        self._basal_area = cache(self._mean_basal_area)

    def sizes(self, *given: Size) -> dict[str, Size]:
        """The sizes to judge together. Palms, snags and the like have proportions of their own."""
        sizes = self._sizes | {size.quantity: size for size in given}
        for name in sizes.keys() - {"dbh", *PLOT_SIZES}:
            of_trees = replace(sizes[name], written=np.where(self._is_unlike, np.nan, sizes[name].written))
            sizes[name] = of_trees if of_trees.stated or not of_trees.is_blank else sizes[name]
        return {name: size for name, size in sizes.items() if not (size.stated and size.is_blank)}

    def readings(self, size: Size) -> Readings:
        """The readings of a size and the others.

        A basal area may be wrong for many reasons, so it may clear a header but never casts doubt on one by itself.
        """
        choices, tables = self.purpose.choices, [self.trees] if self.plots is None else [self.trees, self.plots]
        plain = likely_units.judge(self.sizes(size), tables, f"{choices.plot_area or ''}{choices.baf or ''}")
        is_believed = size.stated is not None and plain.doubt(size.quantity) < threshold("wrong-unit", "suspicion")
        return plain if is_believed else plain.with_basal_area(self.basal_area)

    def may_be_of_giants(self, readings: Readings) -> bool:
        """Whether diameters that look like millimetres could be centimetres, with no height or weight to tell.

        Such stands are too rare for the frequencies to allow, but the species, plots or digits may hint at one.
        """
        dbh = readings.sizes["dbh"].written
        if readings.sizes.keys() - {"dbh", *PLOT_SIZES} or np.nanmax(dbh) > HIGHEST["dbh"]:
            return False
        is_named = may_be_huge(self.sample)[dbh >= np.nanmedian(dbh)].mean() > 0.25
        has_decimals = np.nanmean(np.ceil(dbh % 1)) > 0.5
        basal_area = self.basal_area({**readings.likeliest(), "dbh": _CM})
        has_room = basal_area < threshold("column-without-unit", "densest")
        return bool(is_named or has_room or (has_decimals and np.isnan(basal_area)))

    def basal_area(self, reading: Reading) -> float:
        """The mean over some plots and visits in m2/ha, if the sizes are read so, or NaN if the plots have no size."""
        if self.purpose.is_per_row or "dbh" not in self._sizes:
            return np.nan
        return self._basal_area(**{name: reading[name] for name in ("dbh", *PLOT_SIZES) if name in reading})

    def _mean_basal_area(self, **reading: ColumnUnit) -> float:
        trees, plots, tree_plot, n_visits = self._some_plots
        trees, plots = _read_so(trees, reading), _read_so(plots, reading)
        try:
            every = np.arange(len(trees))
            per_ha, _ = expansion_factors(trees, plots, tree_plot, every, self.purpose.choices, Findings())
        except InputError:  # which is raised again where the factors are needed
            return np.nan
        if per_ha is None or not n_visits:
            return np.nan
        in_row = np.nan_to_num(trees.readable_numbers(TALLY)[0], nan=1) if TALLY in trees else 1
        return float(np.nansum(per_ha * in_row * basal_area_m2(trees.numbers("dbh_cm"))) / n_visits)

    @cached_property
    def _some_plots(self) -> tuple[Table, Table, np.ndarray, int]:
        """Some plots' live trees, a table of the plots, each tree's row in it, and the number of plots and visits."""
        visit, status, plots = plot_visits(self.trees), self.trees.labels("status"), self.plots
        is_chosen = visit % (1 + len(visit) // likely_units.MOST_JUDGED) == 0
        trees = self.trees.take(np.flatnonzero(is_chosen & (status.isna() | (status == "live"))))
        names = trees.labels("plot")
        if plots is None or "plot" not in plots or not len(plots):
            plots, rows = Table(trees.name, pd.DataFrame(index=range(len(names.categories) + 1))), names.codes
        else:
            listed = pd.Index(np.asarray(plots.labels("plot"), object), dtype="str")
            rows = np.append(positions_among(names.categories, listed), 0)[names.codes]
        return trees, plots, rows.clip(0).astype(int), len(np.unique(visit[is_chosen]))


def _read_so(table: Table, reading: Reading) -> Table:
    """The table with plain numbers in their standard units, in place of these sizes' cells."""
    frame = table.frame
    for name, option in reading.items():
        if size := find_size(table, name):
            frame = frame.drop(columns=table.names_of(size.column))
            frame[column_name(name, JUDGED_UNITS[name])] = size.written * option.factor(name)
    return replace(table, frame=frame, girths=frozenset())


def _give_unit(draft: Draft, stand: _Stand, size: Size, is_wanted: bool) -> None:
    """A column that the run does not use is not asked about, unless some later stage needs it."""
    table, name = draft.table, size.quantity
    if size.is_blank and not (table.written_numbers(size.column) > 0).any():
        draft.take(InUnit(size.column, name, size.options[0]))
        return
    readings = stand.readings(size)
    options, place = readings.possible(name), table.at(None, size.column)
    if name == "dbh" and options == [_MM] and stand.may_be_of_giants(readings):
        options.append(_CM)
    in_us_units = [each for each, option in readings.likeliest().items() if option.unit.symbol in likely_units.US_UNITS]
    is_exotic = in_us_units == [name] and name not in ("dbh", *PLOT_SIZES) and not likely_units.is_in_us_units(table)
    if name in _OF_STEMS and not likely_units.is_in_us_units(table) and readings.are_plainly_metric():
        options = [option for option in options if option.unit.symbol not in likely_units.US_UNITS]
    if len(options) == 1 and not size.is_contrary(options[0]) and not is_exotic:
        draft.findings.add("unit-from-values", **place, unit=options[0].unit.spoken, is_girth=size.is_girth)
    elif is_wanted:
        chances = readings.chances(name) * [not size.is_contrary(each) for each in size.options]
        options.append(size.options[chances.argmax()])
        if name == "dbh" and any(fix.name == "girth" for found in draft.findings for fix in found.fixes):
            options.append(ColumnUnit(UNITS["cm"], is_girth=True))  # as no header says that it is a diameter
        fixes = [likely_units.unit_fix(table, size.column, *option) for option in dict.fromkeys(options)]
        fixes += [Fix("ignore", {"ignore": table.header(size.column).split("', '")})] * is_exotic
        draft.findings.add("column-without-unit", **place, fixes=fixes)
    else:
        return
    draft.take(InUnit(size.column, name, options[0]))


def _ask_about_header(draft: Draft, stand: "_Stand", size: Size, readings: Readings) -> set[str]:
    """Each fix is a whole reading: one that makes the diameters inches also makes the heights feet, if they are.

    Return the quantities that the likeliest changes.
    """
    table, name, sizes = draft.table, size.quantity, readings.sizes
    partners = [each for each in _OF_STEMS if name in _OF_STEMS and each in sizes and sizes[each].stated]
    options = [option for option in readings.possible(name) if size.is_contrary(option)]
    changes, fixes = [], []
    for option in options:
        reading = readings.likeliest(**{name: option})
        changes.append({each: reading[each] for each in (name, *partners) if sizes[each].is_contrary(reading[each])})
        own = [likely_units.unit_fix(table, sizes[each].column, *unit) for each, unit in changes[-1].items()]
        renamed = {old: new for fix in own for old, new in fix.options["map"].items()}
        fixes.append(Fix("unit", {"map": renamed}, {"units": [fix.values for fix in own]}))

    medians = {each: np.nan_to_num(positive_median(other.written * other.factor)) for each, other in sizes.items()}
    basal_area = stand.basal_area({each: other.as_stated for each, other in sizes.items() if other.stated})
    is_dense = name == "dbh" and basal_area > threshold(_TOO_DENSE, "high_mean")
    found = Finding.of(
        "wrong-unit",
        **table.at(None, size.column),
        fixes=fixes,
        unit=options[0].unit.spoken,
        is_girth=options[0].is_girth,
        quantity=name,
        medians=medians,
        standard=JUDGED_UNITS[name].symbol,
        basal_area=basal_area if is_dense else None,
    )
    if is_dense:  # one answer confirms both, or the next run would stop for the same doubt
        both = {"accept": [found.code, _TOO_DENSE]}
        found = replace(found, fixes=tuple(replace(f, options=both) if f.name == "accept" else f for f in found.fixes))
    is_possible = medians[name] <= HIGHEST.get(name, np.inf)
    draft.findings.extend([found if is_possible else replace(found, fixes=found.fixes[: len(fixes)])])
    for each, unit in changes[0].items() if "wrong-unit" not in table.answers.accept else ():
        draft.take(Rescaled(each, unit.factor(each) / sizes[each].factor))
    return set(changes[0])


def _ask_if_stout(draft: Draft, stand: _Stand) -> None:
    sizes, least = stand.sizes(), threshold("trees-very-stout", "least")
    if not {*_OF_STEMS} <= sizes.keys():
        return
    reading = stand.readings(sizes["dbh"]).likeliest()
    dbh, height = (sizes[name].written * reading[name].factor(name) for name in _OF_STEMS)
    tallness, if_in_mm = (positive_median(height / likely_units.usual_height(each)) for each in (dbh, dbh / 10))
    if tallness < least and np.count_nonzero(dbh + height > 0) >= threshold("column-without-unit", "fewest_trees"):
        table, column = draft.table, sizes["height"].column
        would_fit = if_in_mm > 2 * least and reading["dbh"] == _CM
        fixes = [likely_units.unit_fix(table, sizes["dbh"].column, *_MM)] if would_fit else []
        fixes.append(Fix("ignore", {"ignore": table.header(column).split("', '")}))
        found = Finding.of("trees-very-stout", **table.at(None, column), fixes=fixes, tallness=tallness)
        draft.findings.extend([found.with_accept()])
