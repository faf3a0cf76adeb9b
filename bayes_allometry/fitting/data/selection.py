"""From a command's harvest tables and options to the rows to fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...findings import Findings, InputError, Option, count
from ...inventory.screening import screened
from ...model.conditions import columns_in, knows, parse_condition, require_columns, rows_where, unmatched_text
from ...model.graph import Model
from ...options.base import as_list
from ...options.shared import HarvestOptions
from ...tables.reader import for_table
from ...tables.table import Table, column_key
from ...tables.units import split_unit
from ...taxonomy.resolver import NameResolver, with_names_resolved
from .harvest import gather


def read_harvest(
    tables: dict[str, Table],
    models: Sequence[Model],
    options: HarvestOptions,
    findings: Findings,
    names: NameResolver,
) -> list[Table]:
    """The rows that meet the options' conditions, with their names resolved, once they are found sound."""

    def check(sound: dict[str, Table], findings: Findings) -> list[Table]:
        for model in models:
            gather(model, list(sound.values()), False, Findings())
        return list(sound.values())

    units = {name: unit for model in models for name, unit in model.harvest_units.items()}
    tables = dict(zip(tables, with_names_resolved(list(tables.values()), names, findings), strict=True))
    return screened(_select_harvest(tables, options, findings), units, check, options.skip_bad_rows, findings)


def _select_harvest(tables: dict[str, Table], options: HarvestOptions, findings: Findings) -> dict[str, Table]:
    names = [table.name for table in tables.values()]
    digests = [table.digest for table in tables.values()]
    for role, table in tables.items():
        if digests.count(table.digest) > 1:
            raise InputError(f"{table.name} is given twice, which would count its trees twice. Give it once.")
        if names.count(table.name) > 1:
            tables[role] = replace(table, name=f"{table.name} ({role})")
    for where in options.harvest_conditions:
        tables |= _select(tables, where, findings)
    for column in as_list(options.predictor_only):
        columns = {role: _columns(table, for_table(column, role, table)) for role, table in tables.items()}
        if not any(columns.values()):
            raise InputError(
                f"{Option('predictor_only', column)} names no column of the tables. Write it as TABLE:COLUMN."
            )
        tables = {role: replace(t, predictors_only=t.predictors_only | columns[role]) for role, t in tables.items()}
    return tables


def _columns(table: Table, name: str | None) -> set[str]:
    """The column that a name means, with or without its unit."""
    return {column for column in table.columns if name and column_key(name) in (column, split_unit(column)[0])}


def _select(tables: dict[str, Table], where: Option, findings: Findings) -> dict[str, Table]:
    """A condition applies to each table that it is addressed to and that has its columns."""
    name = Option(where.name)
    texts = {role: for_table(str(where.value), role, table) for role, table in tables.items()}
    addressed = {role: text for role, text in texts.items() if text is not None}
    if not addressed:
        names = ", ".join(table.name for table in tables.values())
        raise InputError(f"{where} names none of the tables. They are: {names}.")
    condition = parse_condition(next(iter(addressed.values())))
    require_columns([tables[role] for role in addressed], condition, name)
    able = {role: tables[role] for role in addressed if all(knows(tables[role], c) for c in columns_in(condition))}
    if not able:
        raise InputError(f"No one table has all the columns of {where}. Give one condition for each table.")
    unmatched = unmatched_text(list(able.values()), condition)
    selected = {role: table.take(np.flatnonzero(rows_where(table, condition))) for role, table in able.items()}
    if not any(len(table) for table in selected.values()):
        raise InputError(f"{where} leaves no rows. {' '.join(unmatched)}".strip())
    for sentence in unmatched:
        findings.warn(f"{where}: {sentence}")
    for role in addressed:
        if role in able:
            findings.add(
                f"{name} keeps {len(selected[role]):,} of the {count(len(able[role]), 'row')} of {able[role].name}."
            )
        else:
            findings.add(f"{where} does not apply to {tables[role].name}, which lacks its columns.")
    return selected
