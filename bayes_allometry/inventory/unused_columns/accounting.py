"""Running the examiners over the unused columns, and acting on what they find."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from ...findings import Findings, InputError, Option
from ...tables.table import Table
from ...tables.units import split_unit
from ...tables.vocabulary import DIAMETERS
from ..columns import SUBPLOT, plot_size_columns
from .evidence import Column, Doubt, Sheet, Use
from .plots import (
    as_missing_name,
    as_plot_group,
    as_plot_size,
    as_second_list,
    as_slope,
    as_stem_or_subplot,
    as_subplot_size,
    as_visit,
)
from .trees import as_count, as_inclusion, as_live_crown, as_second_size, as_status

DOUBT = "doubt"
_ALWAYS_READ = ("plot", "tree", "species", "genus", "family", "year", "date", "status")
_ALWAYS_MEASURED = (*DIAMETERS, "height", "dbh_cross", "subplot_below")


Examiner = Callable[[Column], Use | Doubt | None]
# First the columns that say what a row is, as the evidence on the others rests on them.
_FINDING_USES: tuple[Examiner, ...] = (
    as_visit,
    as_stem_or_subplot,
    as_plot_group,
    as_status,
    as_subplot_size,
    as_count,
    as_slope,
)
_DOUBTING_A_TREE: tuple[Examiner, ...] = (as_missing_name, as_second_size)
_DOUBTING_A_TOTAL: tuple[Examiner, ...] = (as_inclusion, as_live_crown, as_plot_size, as_second_list)


def account_for_columns(sheet: Sheet, findings: Findings) -> tuple[Table, bool]:
    """The trees with every plain column in use, and whether their status is to be read leniently."""
    doubts: dict[str, Doubt] = {}
    is_lenient = False
    examiners = (*_FINDING_USES, *_DOUBTING_A_TREE, *(() if sheet.purpose.is_per_row else _DOUBTING_A_TOTAL))
    for examiner in examiners if len(sheet.trees) else ():
        for key in _unused(sheet, examiner):
            found = examiner(column := sheet.column(key))
            if isinstance(found, Doubt):
                doubts.setdefault(key, found)
            elif found is not None:
                sheet, is_lenient = _with_use(column, found, findings), is_lenient or found.is_lenient
                doubts.pop(key, None)
    raise_doubts(sheet.trees, doubts, findings)
    return sheet.trees, is_lenient


def account_for_plot_columns(plots: Table, sheet: Sheet, findings: Findings) -> Table:
    """A plot table's visits and groupings are read as those of its trees."""
    own = Sheet(plots, sheet.trees, sheet.purpose)
    doubts: dict[str, Doubt] = {}
    for key in _unused(own, as_visit) if len(plots) else ():
        found = as_visit(column := own.column(key)) or as_slope(column)
        if isinstance(found, Doubt):
            doubts[key] = found
        elif found is not None:
            own = _with_use(column, found, findings)
    raise_doubts(plots, doubts, findings)
    return own.trees


def _with_use(column: Column, use: Use, findings: Findings) -> Sheet:
    sheet, trees = column.sheet, column.sheet.trees
    if use.meaning and not column.is_mapped:
        findings.notice(
            f"{trees.name}: '{column.header}' is read as {use.meaning}. If it is not, add "
            f"{Option('ignore', column.header)}."
        )
    trees = trees.with_aliases({use.name: column.key})
    return replace(sheet, trees=replace(trees, mapped=trees.mapped | ({use.name} if column.is_mapped else set())))


def _unused(sheet: Sheet, examiner: Examiner) -> Iterator[str]:
    """The columns that the user has named come first. A subplot's name is in use, but may still tell its size."""
    trees = sheet.trees
    aliases = {new: old for new, old in trees.aliases.items() if not (new == SUBPLOT and examiner is as_plot_size)}
    already_found = {old for new, old in aliases.items() if new.startswith("_") and new != SUBPLOT}
    settled = {*aliases.values(), *trees.ignored, *trees.twins, *plot_size_columns(trees), *_ALWAYS_READ}
    for key in sorted(trees.columns, key=lambda key: key not in trees.mapped):
        if not (key in settled or key.startswith("_") or aliases.get(key) in already_found or _is_input(key, sheet)):
            yield key


def _is_input(key: str, sheet: Sheet) -> bool:
    """A bare 'stem' is a stem's number, even if the model has a quantity of that name."""
    quantity = split_unit(key)[0].removesuffix("_sd")
    return key != "stem" and (quantity in sheet.purpose.quantities or quantity in _ALWAYS_MEASURED)


def raise_doubts(table: Table, doubts: dict[str, Doubt], findings: Findings) -> None:
    texts = {
        f"{table.name}: '{table.header(key) or key}' may be {doubt.may_be}. {doubt.remedy} If it does not matter, add "
        f"{Option('ignore', table.header(key) or key)}.": doubt.stops
        for key, doubt in doubts.items()
    }
    if any(texts.values()):
        raise InputError("\n".join(texts))
    for text in texts:
        findings.warn(text, topic=DOUBT)
