"""What the rows of a known export mean, beyond the names of its columns. The rules are in tables/exports.toml."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..findings import Finding, Findings, Fix
from ..labels import combined, distinct_rows, relabel
from ..tables.exports import Doubt, Layout, LeftOut, Rule, SampledArea, StatusRule
from ..tables.known_exports import column_headed, rows_of
from ..tables.table import Table
from ..tables.units import UNITS, split_unit
from .columns import Purpose, key_of, loose_numbers
from .export_steps import FACTOR, Key, WithoutKeys, columns_headed, is_mended, keys_of, lacks_plot_sizes, looked_up
from .forms import read_parents, read_places, read_unit_columns
from .fvs import read_runs, read_stands, read_unit_system
from .steps import Draft

# The constants of Lambert 93, in metres and degrees.
_POLE, _MERIDIAN = (700_000, 12_655_612.05), 3
_CONE, _CONE_RADIUS, _FLATTENING = 0.725607765, 11_754_255.426, 1 / 298.257


def read_exports(drafts: Mapping[str, Draft], purpose: Purpose) -> None:
    """Take the steps that the tables' layouts call for. The drafts are keyed by their roles."""
    trees, plots = drafts.get("trees"), drafts.get("plots")
    for role, draft in drafts.items():
        for layout in draft.table.layouts:
            for column in filter(None, (key_of(draft.table, name) for name in layout.zero_is_blank.split())):
                draft.take(ZeroIsBlank(column))
            axes = columns_headed(draft.table, layout.lambert_93.split())
            draft.take(FromLambert93(*axes) if axes and "latitude" not in draft.table else None)
            read_unit_columns(draft, layout)
            read_places(draft, layout)
            read_unit_system(draft, layout, plots, purpose)
            if not purpose.is_per_row:
                _leave_out(draft, layout, trees if role == "plots" else None, has_plots=plots is not None)
            rules = tuple(rule for rule in layout.statuses if "dbh" in purpose.quantities or "dbh" not in rule.when)
            draft.take(StatusesByRule(rules) if rules else None)
    if trees is None or purpose.is_per_row:
        return
    for layout in trees.table.layouts:
        read_runs(trees, layout, purpose)
        read_parents(trees, plots, layout)
        if layout.has_views:
            _read_views(trees, plots)
        if lacks_plot_sizes(trees.table, purpose):
            _read_sampled_areas(trees, plots, layout)
    if plots is not None:
        read_stands(trees, plots, purpose)
        _ask_of_plots_without_rows(trees.table, plots)
    sheets = [trees.table] if plots is None else [trees.table, plots.table]
    for table in sheets:
        for doubt in (doubt for layout in table.layouts for doubt in layout.doubts):
            if not _is_settled(doubt, sheets, purpose):
                _ask(doubt, table, trees.findings)


@dataclass(frozen=True)
class ZeroIsBlank:
    """An export writes 0 in this column for a value that was not measured."""

    column: str

    def apply(self, table: Table, findings: Findings) -> Table:
        is_zero = table.readable_numbers(self.column)[0] == 0
        return table.with_columns(**{self.column: table.frame[self.column].mask(is_zero)})


@dataclass(frozen=True)
class FromLambert93:
    """These columns give the place in metres, in France's conformal conic projection."""

    x: str
    y: str

    def apply(self, table: Table, findings: Findings) -> Table:
        east, south = table.readable_numbers(self.x)[0] - _POLE[0], _POLE[1] - table.readable_numbers(self.y)[0]
        conformal = 2 * np.arctan((_CONE_RADIUS / np.hypot(east, south)) ** (1 / _CONE)) - np.pi / 2
        latitude = conformal + _FLATTENING * np.sin(2 * conformal)  # the next term is some ten metres
        longitude = _MERIDIAN + np.degrees(np.arctan2(east, south) / _CONE)
        return table.with_columns(latitude=np.degrees(latitude), longitude=longitude)


@dataclass(frozen=True)
class StatusesByRule:
    """Other cells overrule the status column. Without one, the rows that fit no rule are live."""

    rules: tuple[StatusRule, ...]

    def apply(self, table: Table, findings: Findings) -> Table:
        written = table.labels("status")
        names = [*written.categories, "live"]
        codes = written.codes if "status" in table else np.zeros(len(table), int)
        fitting = [rows_of(table, rule) for rule in self.rules]
        codes = np.select(fitting, list(len(names) + np.arange(len(self.rules))), codes.astype(int))
        return table.with_columns(status=relabel(codes, [*names, *(rule.status for rule in self.rules)]))


# Rows that are not of the sample


@dataclass(frozen=True)
class RowsLeftOut:
    """The rows that fit a rule go, or else the whole visits that they are of."""

    rule: LeftOut
    visit: tuple[str, ...]  # the columns that name one

    def apply(self, table: Table, findings: Findings) -> Table:
        rows = rows_of(table, self.rule)
        if not rows.any():
            return table
        if self.rule.visit_share is not None and self.visit:
            visit = combined(*(table.labels(key).codes for key in self.visit))
            rows = (np.bincount(visit, rows) / np.bincount(visit) > self.rule.visit_share)[visit]
        if rows.any():
            findings.add("export-rows-left-out", **table.at(rows), reason=self.rule.reason)
        return table.take(np.flatnonzero(~rows))


@dataclass(frozen=True)
class LastOfRepeats:
    """Rows that agree in all these columns, and leave none blank, are one record. The last by date holds."""

    columns: tuple[str, ...]

    def apply(self, table: Table, findings: Findings) -> Table:
        codes = pd.DataFrame({key: table.labels(key).codes for key in self.columns})
        by_date = codes.iloc[pd.Series(np.asarray(table.labels("date"), object)).sort_values(kind="stable").index]
        is_repeat = by_date.duplicated(keep="last").sort_index().to_numpy() & (codes >= 0).all(axis=1).to_numpy()
        if is_repeat.any():
            findings.add("export-rows-repeated", **table.at(is_repeat, *self.columns))
        return table.take(np.flatnonzero(~is_repeat))


def _leave_out(draft: Draft, layout: Layout, its_trees: Draft | None, has_plots: bool) -> None:
    record = columns_headed(draft.table, layout.one_row_per.split())
    draft.take(LastOfRepeats(record) if record else None)
    before, visit = draft.table, columns_headed(draft.table, layout.visit.split())
    for rule in layout.left_out:
        draft.take(None if rule.needs_no_plot_table and has_plots else RowsLeftOut(rule, visit))
    if its_trees is None or len(draft.table) == len(before):
        return
    of_trees, of_plots = _join(its_trees.table, before, layout)
    if of_trees:
        gone = set(keys_of(before, of_plots)) - set(keys_of(draft.table, of_plots))
        its_trees.take(WithoutKeys(of_trees, frozenset(gone)))


def _join(trees: Table, plots: Table, layout: Layout) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The columns of each table that lead from a tree to its plot's row. There are none if either table lacks one."""
    ways = [(layout.visit.split(),) * 2, *(([own], [other]) for own, other in layout.parent.items())]
    found = [(columns_headed(trees, own), columns_headed(plots, other)) for own, other in ways]
    return next(filter(all, found), ((), ()))


def _ask_of_plots_without_rows(trees: Table, plots: Draft) -> None:
    """A plot that is said to have trees, and has no rows, was not recorded or else was filtered to nothing."""
    for layout in plots.table.layouts:
        table = plots.table
        of_trees, of_plots = _join(trees, table, layout)
        if not layout.has_trees or not of_trees or not len(trees):
            continue
        with_rows = dict.fromkeys(distinct_rows([trees.labels(key) for key in of_trees])[1], 1.0)
        lacking = rows_of(table, Rule(when=layout.has_trees)) & np.isnan(looked_up(table, of_plots, with_rows))
        if lacking.any():
            place = table.at(lacking, *columns_headed(table, list(layout.has_trees)))
            finding = Finding.of("plots-lack-their-trees", **place, moves=lacking.mean())
            plots.findings.extend([finding])
            if is_mended(finding, table):
                plots.take(WithoutKeys(of_plots, frozenset(keys_of(table.take(np.flatnonzero(lacking)), of_plots))))


def _read_views(trees: Draft, plots: Draft | None) -> None:
    """Plots that share trees are views of one plot. The one with the most rows is kept."""
    table = trees.table
    rows = pd.DataFrame({key: table.labels(key).codes for key in ("plot", "tree")}).query("plot >= 0 and tree >= 0")
    rows = rows.assign(n=rows.groupby("plot")["tree"].transform("size")).drop_duplicates()
    is_again = rows.sort_values(["n", "plot"], ascending=[False, True]).duplicated("tree")
    shares = is_again.groupby(rows["plot"]).mean()
    names = table.labels("plot").categories[shares.index[shares > 0.5]]
    if len(names):
        finding = Finding.of("plot-in-several-views", table=table.name, plots=names, moves=len(names) / len(shares))
        trees.findings.extend([finding])
        for draft in filter(None, (trees, plots)) if is_mended(finding, table) else ():
            draft.take(WithoutKeys(("plot",), frozenset((name,) for name in names)))


# The area on which each tree was tallied


@dataclass(frozen=True)
class AreasByClass:
    """Each class of trees has its own area, in m2, on each visit of a plot."""

    visit: tuple[str, ...]
    areas: tuple[tuple[SampledArea, Mapping[Key, float]], ...]

    def apply(self, table: Table, findings: Findings) -> Table:
        classes = [rows_of(table, rule) for rule, _ in self.areas]
        area = np.select(classes, [looked_up(table, self.visit, areas) for _, areas in self.areas], np.nan)
        return table.with_columns(**{FACTOR: UNITS["ha"].size / np.where(area > 0, area, np.nan)})


@dataclass(frozen=True)
class ConcentricCircles:
    """Each circle, with its radius in m, holds from a diameter in cm. That is the mean of two calliper readings."""

    from_dbh: tuple[float, ...]
    radii: tuple[float, ...]

    def apply(self, table: Table, findings: Findings) -> Table:
        readings = {}
        for key in filter(None, (key_of(table, "dbh"), key_of(table, "dbh_cross"))):
            readings[key] = table.readable_numbers(key)[0] * split_unit(key)[1].factor_to(UNITS["cm"])
        dbh = pd.DataFrame(readings, range(len(table))).mean(axis=1).round(6).to_numpy(float)
        radius = np.array(self.radii)[np.searchsorted(self.from_dbh, dbh, "right") - 1]
        return table.with_columns(**{FACTOR: UNITS["ha"].size / (np.pi * radius**2)})


def _read_sampled_areas(trees: Draft, plots: Draft | None, layout: Layout) -> None:
    if layout.radii and (plots is None or not any(key.startswith("subplot_") for key in plots.table.columns)):
        from_dbh, radii = zip(*layout.radii, strict=True)
        trees.take(ConcentricCircles(from_dbh, radii))
    if plots is None or not layout.areas:
        return
    of_trees, of_plots = _join(trees.table, plots.table, layout)
    areas = []
    for rule in layout.areas:
        column = column_headed(plots.table, rule.column)
        if of_trees and column is not None:
            sizes = plots.table.readable_numbers(column)[0]
            areas.append((rule, dict(zip(keys_of(plots.table, of_plots), sizes, strict=True))))
    trees.take(AreasByClass(of_trees, tuple(areas)) if areas else None)


# What is known to be amiss in some exports


def _is_settled(doubt: Doubt, sheets: Sequence[Table], purpose: Purpose) -> bool:
    """Whether a further table or column, or the user's own condition, leaves no doubt."""
    conditioned = {split_unit(key)[0] for key in purpose.conditioned}
    has_nested_plots = ":" in f"{purpose.choices.plot_area}{purpose.choices.baf}"
    is_of_sizes = bool(doubt.settled_by)
    return (
        (doubt.needs_no_plot_table and len(sheets) > 1)
        or any(column in table for column in doubt.settled_by.split() for table in sheets)
        or (is_of_sizes and has_nested_plots)
        or (doubt.needs_a_fit and bool(purpose.totalled))
        or any(name in doubt.where.lower() for name in conditioned & {"dbh", *map(str.lower, doubt.when)})
    )


def _ask(doubt: Doubt, table: Table, findings: Findings) -> None:
    if not doubt.when:
        findings.add(doubt.code, table=table.name)
        return
    size: Any = np.ones(len(table))
    if key_of(table, "dbh"):
        size = np.nan_to_num(loose_numbers(table, "dbh") ** 2)
    for column in (FACTOR, "trees_per_acre"):
        if column in table:
            size = size * np.nan_to_num(table.readable_numbers(column)[0])
    rows = rows_of(table, doubt) & (size > 0)
    if rows.any():
        columns = columns_headed(table, list(doubt.when))
        cells = ", ".join(map(repr, table.labels(columns[0])[rows].unique()))
        fixes = [Fix("where", {"where": [doubt.where.format(cells=cells)]})] if doubt.where else []
        moves = doubt.weight * size[rows].sum() / size.sum()
        findings.add(doubt.code, **table.at(rows, *columns), fixes=fixes, moves=moves)
