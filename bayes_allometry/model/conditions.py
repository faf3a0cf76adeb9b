"""Conditions on the rows of a table, as in the option `where`."""

import numpy as np
import pandas as pd

from ..findings import InputError, Option, suggest
from ..labels import by_code
from ..tables.table import Table, column_key
from ..taxonomy.growth_forms import KNOWN_FORM, known_forms
from ..taxonomy.names import WRITTEN_SPECIES, parse_name, taxa, tidy_species
from ..taxonomy.resolver import RESOLVED_BY
from .algebra import Scope, Value
from .syntax import GRAPH_OPERATIONS, Node, as_condition, parse


def parse_condition(text: str) -> Node:
    condition = as_condition(parse(text))
    if condition.uses(GRAPH_OPERATIONS):
        raise InputError(f"The condition {text!r} can use only the table's columns.")
    return condition


def columns_in(condition: Node) -> list[str]:
    return [*condition.names, *condition.labels]


def knows(table: Table, name: str) -> bool:
    is_derived = name == KNOWN_FORM or (column_key(name) == "genus" and "species" in table)
    return name in table or is_derived or table.numbers_named(name) is not None


def rows_where(table: Table, condition: Node) -> np.ndarray:
    """A mask of the rows that meet the condition. A comparison with a blank is false."""
    with np.errstate(all="ignore"):
        return np.broadcast_to(RowScope(table)(condition).plain, len(table)).astype(bool)


def require_columns(tables: list[Table], condition: Node, option: Option) -> None:
    for name in columns_in(condition):
        if not any(knows(table, name) for table in tables):
            known = [table.header(column) for table in tables for column in table.columns if not column.startswith("_")]
            raise InputError(
                f"{option} refers to '{name}', which is not a column of {tables[0].name}. "
                f"{suggest(name, known)} Put text in quotes, as in species == 'Acer rubrum'."
            )


def unmatched_text(tables: list[Table], condition: Node) -> list[str]:
    """A sentence for each text in the condition that no row has: most likely a typo."""
    found = []
    for node in condition.walk():
        if node.op == "is":
            column = str(node.value)
            held = [name for table in tables for labels in _spellings(table, column) for name in labels.categories]
            for text in node.args:
                if _comparable(column, str(text.value)) not in {_comparable(column, name) for name in held}:
                    found.append(f"No row has {column} '{text.value}'. {suggest(str(text.value), held, 8)}".strip())
    return found


def labels_of(table: Table, column: str) -> pd.Categorical:
    """A column's text, with species and genera spelt one way."""
    key = column_key(column)
    if key == KNOWN_FORM:
        return known_forms(table)
    if key == "species" and key in table:
        return tidy_species(table)
    if key == "genus" and "genus" in (found := taxa(table)):
        return found["genus"]
    return table.labels(column)


def _spellings(table: Table, column: str) -> list[pd.Categorical]:
    """A species that was renamed still answers to the name that its row has in the file."""
    is_renamed = column_key(column) == "species" and RESOLVED_BY in table
    return [labels_of(table, column), *([table.labels(WRITTEN_SPECIES)] if is_renamed else [])]


def _comparable(column: str, text: str) -> str:
    if column_key(column) == "species":
        genus, species = parse_name(text)
        text = species or f"{genus} sp."
    return " ".join(text.split()).casefold()


class RowScope(Scope):
    def __init__(self, table: Table) -> None:
        super().__init__()
        self.table = table

    def lookup(self, name: str) -> Value:
        values = self.table.numbers_named(name)
        return Value(np.full(len(self.table), np.nan) if values is None else values)

    def special(self, node: Node) -> Value:
        column = str(node.value)
        if node.op == "missing" and column not in self.table and column not in ("genus", KNOWN_FORM):
            return Value(np.isnan(self.lookup(column).plain))
        if node.op == "missing":
            return Value(labels_of(self.table, column).isna())
        wanted = {_comparable(column, str(text.value)) for text in node.args}
        matches = [
            by_code(np.array([*(_comparable(column, name) in wanted for name in each.categories), False]), each.codes)
            for each in _spellings(self.table, column)
        ]
        return Value(np.any(matches, axis=0))
