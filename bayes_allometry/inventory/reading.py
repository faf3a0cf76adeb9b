"""From field sheets as they were laid out, to rows that each are one stem, or one tally, at one visit.

This is done in two parts. `work_out_reading` looks at the rows and decides what they mean, which gives a `Reading`.
`apply_reading` carries those decisions out and makes none of its own. So a reading that is worked out on some plots
can be applied to others, in another process. `read_sheets` does both at once, for tables that are held whole.

Faults of single cells are left for the run's `Screening`.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..findings import Findings, Fix, InputError
from ..labels import distinct_rows, relabel, same_label
from ..tables.cells import Spelling, decimal_mark
from ..tables.coordinates import COLUMNS, PROJECTED
from ..tables.table import Table
from ..tables.units import NO_UNIT, split_unit
from .census import question_of_plot_size
from .column_units import settle_units
from .columns import (
    CENSUS,
    GROUP,
    IS_ALIVE,
    IS_DEAD,
    MARKS,
    STEM,
    SUBPLOT,
    TALLY,
    Purpose,
    group_columns,
    is_point_of_measurement,
    plot_size_columns,
)
from .date_parts import DAY, read_date_parts
from .design_columns import design_role, lists_full_names, plain_spelling
from .expansion_factors import SHARE_MEASURED
from .exports import read_exports
from .needs.evidence import Sheet
from .needs.places import read_plots_at_places
from .needs.plot_sizes import LENGTH, WIDTH, read_written_sizes, refuse_plotless
from .needs.plots import ask_of_places_in_one_plot
from .needs.sampled_ground import ask_of_jump_in_diameters, ask_of_odd_areas, read_equal_subplots
from .needs.search import account_for_columns, account_for_plot_columns
from .needs.taxa import read_dittos
from .needs.visit_names import read_visits_in_plot_names
from .plot_marks import RemarksAsDiameters
from .screening import Tables
from .side_by_side import find_unvisited_plots, read_classes, read_visits
from .statuses import read_statuses, status_column
from .stem_columns import read_crosswise, read_stems, read_sums
from .steps import Draft, ReadAs, Spellings, Step

NOT_USED = "not used"
_CONTINUED = r"(?i)(\d)\W*(cont|contd|cont'd|continued|continuaci.n|continua..o|suite|forts|fortsetzung)\W*$"
_FIRST_ROWS = 1000
_SHEET_ROLES = ("heights", "trees", "plots")
_USES = {
    **{name: name for name in ("plot", "species", "genus", "family", "site", "region", "stratum", "year", "date")},
    "tree": "tree's tag",
    "status": "status",
    IS_ALIVE: "whether alive",
    IS_DEAD: "whether dead",
    TALLY: "number of trees",
    CENSUS: "census",
    STEM: "stem's number",
    SUBPLOT: "subplot",
    GROUP: "grouping of plots",
    **{name: name for name in COLUMNS},
    **{name: f"{name}, for distances but not for the climate" for name in PROJECTED},
    LENGTH: "side of the plot",
    WIDTH: "side of the plot",
    MARKS: "marks of trees that do not count",
    **dict.fromkeys((SHARE_MEASURED, f"{SHARE_MEASURED}_pct"), "share of the plot that was measured"),
    "growth_form": "growth form",
    DAY: "day of the date",
    "area_ha": "area in ha",
    "cluster": "cluster of plots",
    "plot weight": "area that a plot stands for",
    "field": "whether measured in the field, for a two-phase design",
}


@dataclass(frozen=True)
class Reading:
    """What a run's tables mean, as plain data. Each mapping is keyed by a table's role."""

    steps: Mapping[str, tuple[Step, ...]]  # the decisions, in the order in which they are applied
    column_uses: Mapping[str, Mapping[str, str]]  # what each column is read as, in words


@dataclass(frozen=True)
class Sheets:
    """A run's tables once they are read, by role, and the reading that gave them."""

    tables: Tables
    reading: Reading


def read_sheets(tables: Mapping[str, Table], purpose: Purpose) -> tuple[Sheets, Findings]:
    """Work out the reading of the tables and apply it, in one pass over their rows."""
    sheets, findings, row_findings = _worked_out(tables, purpose)
    findings.extend(row_findings)
    return sheets, findings


def work_out_reading(tables: Mapping[str, Table], purpose: Purpose) -> tuple[Reading, Findings]:
    """Decide what the tables mean. The findings are those on the decisions, and none that `apply_reading` gives."""
    sheets, findings, _ = _worked_out(tables, purpose)
    return sheets.reading, findings


def apply_reading(reading: Reading, tables: Mapping[str, Table]) -> tuple[Tables, Findings]:
    """Read the rows of whole plots as was decided. The findings are those on these rows.

    The tables have the columns of those from which the reading was worked out, though some roles may be absent.
    A value on which nothing was decided stops the run.
    """
    read, findings = dict(tables), Findings()
    for role in tables:
        for step in reading.steps.get(role, ()):
            read[role] = step.apply(read[role], findings)
    return read, findings


def _worked_out(tables: Mapping[str, Table], purpose: Purpose) -> tuple[Sheets, Findings, Findings]:
    """The sheets, the findings on the decisions, and those on rows."""
    findings, row_findings = Findings(), Findings()
    drafts = {role: Draft(tables[role], findings, row_findings) for role in _SHEET_ROLES if role in tables}
    with row_findings, findings:
        _decide(drafts, purpose, has_strata="strata" in tables)
    read = {**tables, **{role: draft.table for role, draft in drafts.items()}}
    reading = Reading(
        steps={role: tuple(draft.steps) for role, draft in drafts.items()},
        column_uses={role: column_uses(table, read[role], purpose.quantities) for role, table in tables.items()},
    )
    return Sheets(read, reading), findings, row_findings


def _decide(drafts: Mapping[str, Draft], purpose: Purpose, has_strata: bool) -> None:
    heights, trees, plots = (drafts.get(role) for role in _SHEET_ROLES)
    for draft in drafts.values():
        _fix_spellings(draft)
    read_exports(drafts, purpose)
    if heights is not None:
        # Status codes that were given for the inventory need no column here.
        choices = purpose.choices if status_column(heights.table) else replace(purpose.choices, status={})
        _decide_trees(heights, None, replace(purpose, choices=choices, is_per_row=True), has_strata=False)
    if trees is not None:
        _decide_trees(trees, None if plots is None else plots.table, purpose, has_strata)
    if plots is not None:
        _decide_plots(plots, None if trees is None else trees.table, purpose, has_strata)
    if trees is None or purpose.is_per_row:
        return
    refuse_plotless(Sheet(trees.table, None if plots is None else plots.table, purpose))
    plot_column = trees.table.aliases.get("plot")
    if heights is not None and plot_column and "plot" not in heights.table and plot_column in heights.table:
        heights.take(ReadAs(plot_column, "plot"))
    trees.take(_full_plot_names(trees.table, trees.table))
    listed = None if plots is None else plots.table
    trees.take(_plots_spelt_alike(trees) if listed is None else None)
    read_plots_at_places(trees, Sheet(trees.table, listed, purpose))
    read_equal_subplots(trees, Sheet(trees.table, listed, purpose))
    sheet = Sheet(trees.table, listed, purpose)
    ask_of_jump_in_diameters(sheet, trees.findings)
    for draft in filter(None, (trees, plots)):
        ask_of_odd_areas(draft.table, draft.findings)
    if plots is None:
        ask_of_places_in_one_plot(sheet, trees.findings)
        read_visits_in_plot_names(trees, sheet)
        trees.take(_one_plot(trees.table, purpose, trees.findings))


def _decide_plots(draft: Draft, trees: Table | None, purpose: Purpose, has_strata: bool) -> None:
    if trees is None:
        draft.take(_clusters_as_plots(draft.table))
    read_date_parts(draft)
    account_for_plot_columns(draft, trees, purpose, has_strata)
    read_written_sizes(draft)
    settle_units(draft, None, purpose, trees=trees)
    if trees is not None:
        draft.take(_full_plot_names(draft.table, trees))


def _decide_trees(draft: Draft, plots: Table | None, purpose: Purpose, has_strata: bool) -> None:
    """First the table is given a row for each stem and visit, and then its other columns are given their meanings."""
    if not purpose.is_per_row:
        read_visits(draft)
        read_date_parts(draft)
    unvisited_plots = find_unvisited_plots(draft.table)
    read_classes(draft, may_be_in_columns=not purpose.is_per_row)
    read_sums(draft)
    read_stems(draft, purpose)
    _fix_spellings(draft)  # of the columns that were gathered from several
    read_crosswise(draft)
    is_lenient = account_for_columns(draft, Sheet(draft.table, plots, purpose, has_strata))
    draft.take(unvisited_plots)  # only now is it known whether plots are numbered anew in each stand
    draft.take(None if purpose.is_per_row else RemarksAsDiameters())
    read_dittos(draft, purpose)
    read_statuses(draft, purpose, is_lenient)
    if not purpose.is_per_row:
        read_written_sizes(draft)
    settle_units(draft, plots, purpose)


def _fix_spellings(draft: Draft) -> None:
    """A column whose first rows show the file's own decimal mark needs no look at the rest, which may be slow."""
    table = draft.table
    if len(table) > _FIRST_ROWS and table.decimal:
        first = table.take(np.arange(_FIRST_ROWS))
        marks = {key: decimal_mark(pd.Series(first.labels(key).categories)) for key in first.find_spellings()}
        settled = {key: Spelling(mark, is_whole=False) for key, mark in marks.items() if mark == table.decimal}
        draft.take(Spellings(settled) if settled else None)
    spellings = draft.table.find_spellings()
    draft.take(Spellings(spellings) if spellings else None)


# The names of plots


def _clusters_as_plots(plots: Table) -> Step | None:
    """A summary with a row for each cluster names no plots."""
    keys = [key for key in plots.columns if design_role(key) == "cluster"]
    is_summary = "plot" not in plots and len(keys) == 1 and plots.frame[keys[0]].is_unique
    return ReadAs(keys[0], "plot") if is_summary else None


@dataclass(frozen=True)
class FullPlotNames:
    """Plots are numbered anew in each class of these columns, so plot 1 of stand A is named 'A/1'."""

    groups: tuple[str, ...]

    def apply(self, table: Table, findings: Findings) -> Table:
        codes, rows = distinct_rows([table.labels(key) for key in (*self.groups, "plot")])
        names = ["/".join(part.replace("/", "//") for part in parts) if all(parts) else None for parts in rows]
        return table.with_columns(plot=relabel(codes, names))


def _full_plot_names(table: Table, trees: Table) -> Step | None:
    """Find, in a table of trees or of plots, each column by which the trees' plots are grouped."""
    groups = [trees.aliases[key] for key in group_columns(trees)]
    if not groups or "plot" not in table:
        return None
    if table is not trees and lists_full_names(table, trees, groups):
        return None
    columns = []
    for group in groups:
        by_header = [key for key in table.columns if group in (key, table.aliases.get(key))]
        by_standard_name = [name for name, key in trees.aliases.items() if key == group and name in table]
        if not by_header and not by_standard_name:
            raise InputError("plot-group-missing", **trees.at(None, group), plot_table=table.name)
        columns.append([*by_header, *by_standard_name][0])
    return FullPlotNames(tuple(columns))


@dataclass(frozen=True)
class PlotsRespelt:
    """Each of these names is another spelling of a plot's."""

    names: Mapping[str, str]

    def apply(self, table: Table, findings: Findings) -> Table:
        plots = table.labels("plot")
        return table.with_columns(plot=relabel(plots.codes, [self.names.get(name, name) for name in plots.categories]))


def _plots_spelt_alike(draft: Draft) -> Step | None:
    table = draft.table
    if "plot" not in table or "plot" in table.twins or "names-respelt" in table.answers.accept:
        return None
    names = table.labels("plot").categories
    plain = plain_spelling(names.str.replace(_CONTINUED, r"\1", regex=True))
    if plain.is_unique:
        return None
    is_other = plain.duplicated()
    written, first = names[is_other], pd.Series(names, plain)[~is_other][plain[is_other]]
    fixes = [Fix("apart", {"accept": ["names-respelt"]})]
    draft.findings.add(
        "names-respelt", **table.at(None, "plot"), written=written, listed=first, listed_in=None, fixes=fixes
    )
    return PlotsRespelt(dict(zip(written, first, strict=True)))


@dataclass(frozen=True)
class OnePlot:
    """All the rows are of one plot. Any plots that they name are its subplots."""

    def apply(self, table: Table, findings: Findings) -> Table:
        if "plot" in table:
            table = table.with_columns(**{SUBPLOT: table.labels("plot")})
        return table.with_columns(plot=same_label("all", len(table)))


def _one_plot(trees: Table, purpose: Purpose, findings: Findings) -> Step | None:
    """With no plot sizes, the trees can still be added up. If they are in several plots, the user must say so."""
    has_size = bool(plot_size_columns(trees) or purpose.choices.plot_area or purpose.choices.baf)
    if "plot" in trees:
        if has_size or "plot" in trees.twins or len(trees.labels("plot").categories) < 2:
            return None
        findings.extend([question_of_plot_size(trees)])
        if "no-plot-size" not in trees.answers.accept:
            return None
    elif has_size:
        findings.add("taken-as-one-plot", table=trees.name, n_rows=trees.frame.index.nunique())
    else:
        findings.add("sum-of-trees", table=trees.name)
    return OnePlot()


# What each column is read as


def column_uses(written: Table, read: Table, quantities: Collection[str]) -> dict[str, str]:
    """Say in words what each column of a table is read as, from the names that it has once it is read."""
    uses = {}
    for key, header in written.headers.items():
        if key in read.headers:
            columns, suffix = [key], ""
        else:
            columns = [name for name, headers in read.headers.items() if header in headers.split("', '")]
            suffix = ", among others side by side"
        names = [name for name in columns if name not in read.ignored]
        names += [name for name, column in read.aliases.items() if column in columns]
        meanings = list(filter(None, (_in_words(name, read, quantities) for name in names)))
        if set(COLUMNS) <= set(meanings):
            uses[key] = "latitude and longitude"
        elif meanings:
            uses[key] = meanings[-1] + suffix
        else:
            uses[key] = "ignored" if key in written.ignored and not written.layouts else NOT_USED
    return uses


def _in_words(key: str, table: Table, quantities: Collection[str]) -> str | None:
    role = next((start for start in (GROUP, MARKS, TALLY) if key.startswith(start)), design_role(key) or key)
    if role in _USES:
        return _USES[role]
    name, unit = split_unit(key)
    if is_point_of_measurement(name) and unit.dimension == "length":
        return f"point of measurement in {unit.spoken}, for a change"
    is_plot_size = key in plot_size_columns(table)
    if is_plot_size and not name.endswith(("area", "radius")):
        return key.replace("_", " ")
    if not is_plot_size and name.removesuffix("_sd").removesuffix("_cross") not in quantities:
        return None
    words = "girth" if key in table.girths else name.replace("_", " ")
    if unit is not NO_UNIT:
        return f"{words} in {unit.spoken}"
    return words if "fraction" in words else f"{words}, with no unit"
