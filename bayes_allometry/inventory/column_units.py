"""The units of a sheet's sizes, settled from their values."""

from collections.abc import Mapping

from ..findings import Findings
from ..tables.table import Table
from ..tables.units import Unit
from .columns import Purpose
from .steps import Draft


def settle_units(draft: Draft, plots: Table | None, purpose: Purpose, trees: Table | None = None) -> None:
    """Give a unit to each size that names none."""


def settled_units(table: Table, quantities: Mapping[str, Unit], findings: Findings) -> Table:
    """Do the same for a table that has no reading, such as a harvest."""
    return table
