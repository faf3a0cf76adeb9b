"""Running the examiners over the unused columns, and turning what they find into the steps of a reading."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ...findings import Finding, Fix
from ...tables.table import Table
from ...tables.units import split_unit
from ...tables.vocabulary import DIAMETERS
from ..columns import SUBPLOT, TALLY, Purpose, plot_size_columns
from ..statuses import plain_status, status_column
from ..steps import Draft, ReadAs, Step, UnreadWhileUniform, UnreadWithValues
from .evidence import Column, Sheet, Use, Verdict
from .plots import (
    as_missing_name,
    as_plot_group,
    as_plot_size,
    as_second_list,
    as_slope,
    as_stem_or_subplot,
    as_subplot_size,
    as_visit,
    may_group_plots,
    may_size_subplots,
)
from .trees import as_count, as_inclusion, as_live_crown, as_second_size, as_status

Examiner = Callable[[Column], Verdict]
_ALWAYS_READ = ("plot", "tree", "species", "genus", "family", "year", "date", "status")
_ALWAYS_MEASURED = (*DIAMETERS, "height", "dbh_cross", "subplot_below")
# First come the columns that say what a row is, as the evidence on the others rests on them.
_FINDING_USES = (as_visit, as_stem_or_subplot, as_plot_group, as_status, as_subplot_size, as_count, as_slope)
_DOUBTING_A_TREE = (as_missing_name, as_second_size)
_DOUBTING_A_TOTAL = (as_inclusion, as_live_crown, as_plot_size, as_second_list)


def account_for_columns(draft: Draft, sheet: Sheet) -> bool:
    """Put each plain column of a tree table to use, and warn of the doubtful ones.

    The result says whether the status is to be read leniently.
    """
    examiners: list[Examiner] = [*_FINDING_USES, *_DOUBTING_A_TREE]
    if not sheet.purpose.is_per_row:
        examiners += _DOUBTING_A_TOTAL
    sheet, uses = _examine(draft, sheet, examiners)
    for key in _unused(sheet):
        draft.take(_guard(sheet.column(key)))
    return any(use.is_lenient for use in uses)


def account_for_plot_columns(draft: Draft, trees: Table, purpose: Purpose) -> None:
    """Read a plot table's visits and slopes as those of a tree table are read."""
    _examine(draft, Sheet(draft.table, trees, purpose), [lambda column: as_visit(column) or as_slope(column)])


def _examine(draft: Draft, sheet: Sheet, examiners: Sequence[Examiner]) -> tuple[Sheet, list[Use]]:
    """A column that some examiner can use is in no doubt. Any other is raised once, for its first doubt."""
    uses: list[Use] = []
    doubts: dict[str, Finding] = {}
    if not len(sheet.trees):
        return sheet, uses
    for examiner in examiners:
        # A subplot's name is in use, but may still tell its size.
        for key in _unused(sheet, with_subplot=examiner is as_plot_size):
            column = sheet.column(key)
            verdict = examiner(column)
            if isinstance(verdict, Finding):
                doubts.setdefault(key, verdict)
            elif verdict is not None:
                doubts.pop(key, None)
                uses.append(verdict)
                draft.take(ReadAs(key, verdict.name, column.is_mapped))
                sheet = replace(sheet, trees=draft.table)
                if verdict.role and not column.is_mapped:
                    fixes = [Fix("ignore", {"ignore": [column.header]})]
                    draft.findings.add("column-read-as", **column.at(), role=verdict.role, fixes=fixes)
    draft.findings.extend(doubts.values())
    return sheet, uses


def _unused(sheet: Sheet, with_subplot: bool = False) -> list[str]:
    """The columns that nothing reads yet. Those that the user has named come first."""
    trees = sheet.trees
    aliases = {new: old for new, old in trees.aliases.items() if not (with_subplot and new == SUBPLOT)}
    already_found = {old for new, old in aliases.items() if new.startswith("_") and new != SUBPLOT}
    settled = {*aliases.values(), *trees.ignored, *trees.twins, *plot_size_columns(trees), *_ALWAYS_READ}
    return [
        key
        for key in sorted(trees.columns, key=lambda key: key not in trees.mapped)
        if not (key in settled or key.startswith("_") or aliases.get(key) in already_found or _is_input(key, sheet))
    ]


def _is_input(key: str, sheet: Sheet) -> bool:
    """A bare 'stem' is a stem's number, even if the model has a quantity of that name."""
    quantity = split_unit(key)[0].removesuffix("_sd")
    return key != "stem" and (quantity in sheet.purpose.quantities or quantity in _ALWAYS_MEASURED)


def _guard(column: Column) -> Step | None:
    """For a column that other values would have put to use, make the step that stops at such values."""
    sheet, purpose = column.sheet, column.sheet.purpose
    if column.key in (*purpose.conditioned, *purpose.totalled):
        return None
    if (may_group_plots(column) or may_size_subplots(column)) and not column.varies_within_plots:
        return UnreadWhileUniform(column.key)
    if not column.has_classes:
        return None
    is_count = column.is_named("count") and TALLY not in sheet.trees and not purpose.is_per_row
    if (is_count and (column.distinct == 1).all()) or _may_be_status(column):
        return UnreadWithValues(column.key, frozenset(column.texts))
    return None


def _may_be_status(column: Column) -> bool:
    if status_column(column.sheet.trees):
        return False
    is_named = column.hints_at("status") or any(map(column.is_named, ("status", "alive", "dead")))
    return is_named or (column.numbers is None and bool(column.texts) and all(map(plain_status, column.texts)))
