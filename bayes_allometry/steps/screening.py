"""Find all that is wrong with a run's tables before any work is done, and say it in one message."""

from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

import numpy as np

from ..messages import InputError, Notes, RowError, count
from ..model.graph import Model, Regression
from ..tables.plausibility import find_problems
from ..tables.table import Table, column_key
from ..tables.units import Unit, split_unit

T = TypeVar("T")
_NEVER_THINNED = ("plots", "strata", "cells")  # leaving their rows out would change the design


def quantities_of(*models: Model, is_harvest: bool = False) -> dict[str, Unit]:
    """Those that are read from a table."""
    return {
        q.observed if is_harvest and isinstance(q, Regression) else name: q.unit
        for model in models
        for name, q in model.quantities.items()
        if is_harvest or not (name in model.outputs and q.is_computed)
    }


def columns_as_quantities(columns: Iterable[str]) -> dict[str, Unit]:
    return dict(split_unit(column_key(column)) for column in columns)


def screened(
    tables: Mapping[str, Table],
    quantities: Mapping[str, Unit],
    prepare: Callable[[dict[str, Table], Notes], T],
    skip_bad_rows: bool,
    notes: Notes,
) -> T:
    """What `prepare` makes of the tables, once they are sound. `quantities` are those to check.

    `prepare` stops at its first problem, so it is run again without the rows at fault, until it passes.
    """
    tables, problems = dict(tables), []
    for role, table in tables.items():
        notes.extend(table.notes)
        problems += find_problems(table, quantities, role.startswith("harvest"), notes)
    thinnable = {table.name: role for role, table in tables.items() if role not in _NEVER_THINNED}
    pending = list(problems)
    sizes = {role: len(table) for role, table in tables.items()}
    while all(isinstance(problem, RowError) and problem.table in thinnable for problem in pending):
        before = sum(map(len, tables.values()))
        for problem in (problem for problem in pending if isinstance(problem, RowError)):
            table = tables[thinnable[problem.table]]
            tables[thinnable[problem.table]] = table.take(np.flatnonzero(~table.frame.index.isin(problem.rows)))
        if pending and (
            sum(map(len, tables.values())) == before or any(sizes[r] and not len(t) for r, t in tables.items())
        ):
            break
        try:
            result = prepare(dict(tables), own := Notes())
        except InputError as error:
            # Once rows are out, an error that names none may be the result of that, and no fault of the file.
            problems += [error] if isinstance(error, RowError) or skip_bad_rows or not problems else []
            pending = [error]
            continue
        if problems and not skip_bad_rows:
            raise InputError(f"{_together(problems)}\nTo leave such rows out instead, add --skip-bad-rows.")
        for role, table in tables.items():
            if lost := sizes[role] - len(table):
                reasons = " ".join(str(p) for p in problems if isinstance(p, RowError) and p.table == table.name)
                notes.warn(
                    f"--skip-bad-rows left out {count(lost, 'row')} of {table.name}, which no result includes. "
                    f"{reasons}"
                )
        notes.extend(own)
        return result
    raise InputError(_together(problems))


def _together(problems: list[InputError]) -> str:
    texts = list(dict.fromkeys(map(str, problems)))
    return texts[0] if len(texts) == 1 else f"{len(texts)} problems:\n" + "\n".join(f"- {text}" for text in texts)
