"""What the readers of known exports share: keys that lead from one table to another, and the steps that use them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..findings import Finding, Findings
from ..labels import distinct_rows
from ..tables.known_exports import column_headed
from ..tables.table import Table
from .columns import Purpose, plot_size_columns

FACTOR = "tree_factor_ha"
Key = tuple[str, ...]  # a row's cells in some columns


def columns_headed(table: Table, headers: Sequence[str]) -> tuple[str, ...]:
    """Find the columns with these headers. There are none unless the table has them all."""
    keys = tuple(filter(None, (column_headed(table, header) for header in headers)))
    return keys if len(keys) == len(headers) else ()


def keys_of(table: Table, columns: Sequence[str]) -> list[Key]:
    """List each row's key."""
    if not len(table):
        return []
    codes, keys = distinct_rows([table.labels(column) for column in columns])
    return [keys[code] for code in codes]


def looked_up(table: Table, columns: Sequence[str], values: Mapping[Key, float]) -> np.ndarray:
    """Give each row the value of its key, or NaN."""
    if not len(table):
        return np.empty(0)
    codes, keys = distinct_rows([table.labels(column) for column in columns])
    return np.array([values.get(key, np.nan) for key in keys])[codes]


@dataclass(frozen=True)
class WithoutKeys:
    """The rows that have one of these keys are left out."""

    columns: tuple[str, ...]
    keys: frozenset[Key]

    def apply(self, table: Table, findings: Findings) -> Table:
        return table.take(np.flatnonzero(np.isnan(looked_up(table, self.columns, dict.fromkeys(self.keys, 1.0)))))


def lacks_plot_sizes(trees: Table, purpose: Purpose) -> bool:
    """Say whether the user has left the plot sizes to the export's own rules."""
    return not (plot_size_columns(trees) or purpose.choices.plot_area or purpose.choices.baf)


def is_mended(finding: Finding, table: Table) -> bool:
    """For a question whose `mend` is the likelier reading: whether the user chose that, or it hardly matters."""
    return finding.code in table.answers.mend or (finding.level == "note" and finding.code not in table.answers.accept)
