"""What the rows of a known export mean, beyond the names of its columns."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from ..findings import Finding, Findings, Fix
from ..tables.exports import Caution
from ..tables.table import Table
from ..tables.units import split_unit
from ..tables.vocabulary import DIAMETERS
from .columns import Purpose
from .screening import Tables
from .steps import Draft


def read_exports(drafts: Mapping[str, Draft], purpose: Purpose) -> None:
    """Take the steps that the tables' layouts call for. The drafts are keyed by their roles."""
    for draft in drafts.values():
        for layout in draft.table.layouts:
            for column in layout.zero_is_blank.split():
                if column in draft.table:
                    draft.take(ZeroIsBlank(column))


@dataclass(frozen=True)
class ZeroIsBlank:
    """An export writes 0 in this column for a value that was not measured."""

    column: str

    def apply(self, table: Table, findings: Findings) -> Table:
        is_zero = table.readable_numbers(self.column)[0] == 0
        return table.with_columns(**{self.column: table.frame[self.column].mask(is_zero)})


# What is known to be amiss in some exports


def find_cautions(tables: Tables, purpose: Purpose, findings: Findings) -> dict[str, tuple[Caution, ...]]:
    """Warn of the cautions that hold for a whole table, and return those that hold only for rows with some value."""
    if purpose.is_per_row or "trees" not in tables:
        return {}
    sheets = {role: tables[role] for role in ("trees", "plots") if role in tables}
    on_values: dict[str, tuple[Caution, ...]] = {}
    for role, table in sheets.items():
        cautions = [caution for layout in table.layouts for caution in layout.cautions]
        cautions = [caution for caution in cautions if _is_open(caution, table, sheets.values(), purpose)]
        findings.extend(_warning(caution, table) for caution in cautions if not caution.values)
        on_values[role] = tuple(caution for caution in cautions if caution.values)
    return on_values


def _is_open(caution: Caution, table: Table, tables: Collection[Table], purpose: Purpose) -> bool:
    """Whether a caution can hold here, and neither another column nor the user's condition has settled it."""
    if caution.unless and any(caution.unless in other for other in tables):
        return False
    if not caution.column:
        return True
    conditioned = {split_unit(key)[0] for key in purpose.conditioned}
    is_limited_by_size = caution.where.startswith("dbh") and bool(conditioned & set(DIAMETERS))
    return caution.column in table and caution.column.lower() not in conditioned and not is_limited_by_size


def warn_of_values(cautions: Mapping[str, tuple[Caution, ...]], tables: Tables, findings: Findings) -> None:
    for role, table in tables.items():
        for caution in cautions.get(role, ()):
            rows = table.labels(caution.column).isin(caution.values)
            if caution.only_without_trees:
                if "trees" not in tables:
                    continue
                rows &= ~table.labels("plot").isin(tables["trees"].labels("plot").categories)
            if rows.any():
                findings.extend([_warning(caution, table)])


def _warning(caution: Caution, table: Table) -> Finding:
    columns = [caution.column] if caution.column else []
    fixes = [Fix("where", {"where": [caution.where]})] if caution.where else []
    return Finding.of(caution.code, **table.at(None, *columns), fixes=fixes)
