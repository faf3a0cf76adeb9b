"""What the ordinary reading decides from all the rows together, and which no one hands to a part.

Each is of a kind that the whole table decides as its parts do, if they all agree. A part with no evidence abstains.
Where agreement would prove nothing, the part asks for the whole table.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from ...findings import Findings, Option
from ...inventory.columns import CENSUS, GROUP, TALLY, Purpose, key_of
from ...inventory.side_by_side import class_columns, sizes_in
from ...inventory.statuses import plain_status, read_codes, status_column
from ...inventory.unused_columns.evidence import Sheet, Use, mapping_for
from ...inventory.unused_columns.trees import as_count
from ...tables.cells import decimal_mark
from ...tables.coordinates import COLUMNS, read_coordinates
from ...tables.table import Table
from ...tables.units import UNITS
from ...tables.vocabulary import CODES, squashed
from ...taxonomy.resolver import takes_families_from_rows
from ..domains import Domains
from .fallback import NeedsWholeTableError

_NEVER_NUMBERS = ("plot", "tree", "species")


class Question(NamedTuple):
    what: str  # follows 'its parts differ in'
    remedy: str


Decisions = dict[Question, object]


def agreed(earlier: Decisions, own: Decisions) -> Decisions:
    for question in own:
        if earlier.get(question, own[question]) != own[question]:
            raise NeedsWholeTableError(f"its parts differ in {question.what}", question.remedy)
    return earlier | own


def check_header(header: Table, plots: Table | None) -> None:
    """Some layouts are read by what all their rows show, whatever those are."""
    diameter = key_of(header, "dbh")
    is_text = diameter is not None and not pd.api.types.is_numeric_dtype(header.frame[diameter])
    if is_text or sizes_in(header) or class_columns(header):
        raise NeedsWholeTableError(
            f"{header.name} has diameters as text, or sizes side by side",
            "Give each stem a row, with a number for each.",
        )
    for table in (header,) if plots is None else (header, plots):
        _check_plot_sizes(table)


def _check_plot_sizes(table: Table) -> None:
    has_subplots = key_of(table, "subplot_area") or key_of(table, "subplot_radius")
    is_by_size = table.column_of("subplot_below", UNITS["cm"]) is not None
    if (has_subplots and not is_by_size) or any(key.startswith("stand_trees_per") for key in table.columns):
        raise NeedsWholeTableError(
            f"the plot sizes in {table.name} are read from all its plots together",
            "Give each tree its own 'plot_area_ha' or 'trees_per_ha' instead.",
        )


def of_sheets(written: Mapping[str, Table], read: Mapping[str, Table], purpose: Purpose) -> Decisions:
    """From a part's tables before and after `read_sheets`."""
    trees = read["trees"]
    found: Decisions = {}
    _check_plot_sizes(trees)
    for table in written.values():
        found |= _of_texts(table)
    uses = {new: old for new, old in trees.aliases.items() if new not in written["trees"]}
    # The status has replaced its codes by now, so they are read from the columns as written.
    sheet = Sheet(
        written["trees"].with_aliases({new: old for new, old in uses.items() if old in written["trees"]}), None, purpose
    )
    for key in sheet.trees.headers:
        names = sorted(new for new, old in uses.items() if old == key)
        found[Question(f"what '{trees.header(key)}' is taken for", _settle(trees.header(key)))] = names
        if any(name in (CENSUS, "year", "date") or name.startswith(GROUP) for name in names):
            raise _unsure(trees.header(key))  # the index of plots did not take it so
    _check_counts(sheet)
    if (column := status_column(sheet.trees)) is None:
        _check_no_status(sheet.trees)
    else:
        if column in uses:
            _check_guessed_status(sheet, column)
        remedy = f"Say so with {Option('status', {'blank': 'MEANING'})}."
        found[Question("what a blank status means", remedy)] = read_codes(sheet.trees, column, purpose)[-1]
    if takes_families_from_rows(trees, purpose.names):
        raise NeedsWholeTableError(
            f"{Option('names')} moves trees to genera whose families only other rows tell",
            "Write the accepted names in the table.",
        )
    return found


def of_inventory(domains: Domains, has_strata: bool) -> Decisions:
    inventory = domains.inventory
    if not inventory.has_area:
        raise NeedsWholeTableError("some plots have no size", "Give each its 'plot_area_ha'.")
    tags = Question(
        "the columns that tell apart the rows that share a tag", "Give every stem of a plot a tag of its own."
    )
    areas = Question("whether a domain's column describes plots or trees", "Give each plot one value of it.")
    found: Decisions = {
        tags: inventory.trees.told_apart_by,
        areas: (domains.area_restricted, domains.trees_restricted, domains.part_domain is None),
    }
    if has_strata and "stratum" in inventory.trees and "stratum" not in inventory.parts:
        raise NeedsWholeTableError("the trees of some plot are in different strata", "Give each plot one.")
    if len(inventory.trees) and all(column in (table := inventory.tree_table()) for column in COLUMNS):
        read_coordinates(table, findings := Findings())
        found[Question("whether their coordinates can be used", "Write all as decimal degrees.")] = not list(findings)
    return found


def _text_columns(table: Table) -> Iterable[str]:
    used = [key for key in table.headers if key not in table.ignored and key not in table.twins]
    return [key for key in used if not pd.api.types.is_numeric_dtype(table.frame[key])]


def _of_texts(table: Table) -> Decisions:
    """A column's other cells decide whether '12.0' is the name '12', and whether '1,234' is a thousand or so."""
    found: Decisions = {}
    for key in _text_columns(table):
        texts, header = pd.Series(table.labels(key).categories), f"'{table.header(key)}' of {table.name}"
        are_whole = texts.str.fullmatch(r"\d+").all()
        if not are_whole or table.frame[key].astype("str").str.strip().str.endswith(".0").any():
            found[Question(f"whether {header} holds whole numbers", "Write them without '.0'.")] = are_whole
        if key not in _NEVER_NUMBERS and len(marked := texts[texts.str.fullmatch(r"[+-]?[\d.,]*[.,][\d.,]*")]):
            mark = decimal_mark(marked) or table.decimal
            found[Question(f"the decimal mark of {header}", "Store its numbers as numbers.")] = mark
    return found


def _settle(header: str) -> str:
    return f"Say what it is with {Option('map', {header: 'NAME'})}, or add {Option('ignore', header)}."


def _unsure(header: str, remedy: str = "") -> NeedsWholeTableError:
    return NeedsWholeTableError(f"it takes all the rows to tell what '{header}' is", remedy or _settle(header))


def _check_counts(sheet: Sheet) -> None:
    """A count that each species has one of may be a tally, or the number of that species' rows in the table."""
    trees = sheet.trees
    unread = Sheet(replace(trees, frame=trees.frame.drop(columns=TALLY, errors="ignore")), None, sheet.purpose)
    for column in map(unread.column, set(trees.headers) - trees.ignored - trees.mapped - set(trees.twins)):
        if column.is_named("count") and as_count(column) is not None and column.follows("species"):
            raise _unsure(column.header)


def _check_no_status(trees: Table) -> None:
    """Any column is a status if it says both live and not, even if no one part has both."""
    for key in _text_columns(trees):
        texts = trees.labels(key).categories
        if all(map(plain_status, texts)) and set(map(plain_status, texts)) - {"live"}:
            raise _unsure(trees.header(key))


def _check_guessed_status(sheet: Sheet, name: str) -> None:
    """One code that is not known changes how the others are read."""
    column = sheet.column(sheet.trees.aliases[name])
    is_plain = not sheet.purpose.choices.status and all(read_codes(sheet.trees, name, sheet.purpose)[:-1])
    if not (is_plain or column.is_mapped or squashed(column.header) in CODES):
        raise _unsure(column.header, f"If it is the status, add {mapping_for(column, Use(name))}.")
