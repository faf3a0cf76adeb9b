"""Find all that is wrong with a run's tables before any work is done, and say it in one message.

The cells are checked first. Then the run's own `prepare` is tried. That stops at its first problem, so the rows at
fault are set aside and it is tried again, until it passes or meets a problem that no rows explain. If it passes with
rows set aside, the user gets either every problem at once or, if bad rows may be skipped, the result with a warning.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TypeVar

import numpy as np

from ..findings.finding import InputError, Notes, RowError, count
from ..findings.spelling import Option
from ..tables.table import NO_TREE, Table, relabel
from ..tables.units import Unit, split_unit
from ..tables.vocabulary import STATUSES
from .plausibility import find_problems

T = TypeVar("T")
Tables = dict[str, Table]  # by role
_SKIPPED = "_skipped"
_NEVER_THINNED = ("plots", "strata", "cells")  # leaving their rows out would change the design


def screened(
    tables: Mapping[str, Table],
    quantities: Mapping[str, Unit],
    prepare: Callable[[Tables, Notes], T],
    skip_bad_rows: bool,
    notes: Notes,
    statuses: Collection[str] = (),
) -> T:
    """What `prepare` makes of the tables, once they are sound.

    `quantities` are those whose cells to check, and `statuses` those of the standing trees that count.
    """
    problems: list[InputError] = []
    for role, table in tables.items():
        notes.extend(table.notes)
        problems += find_problems(table, quantities, role.startswith("harvest"), notes)

    left = _without_rows(dict(tables), problems, quantities)
    while left is not None:
        own_notes = Notes()  # those of a failed try are dropped
        try:
            result = prepare(dict(left), own_notes)
        except InputError as error:
            # Once rows are out, an error that names none may be the result of that, and no fault of the file.
            if isinstance(error, RowError) or skip_bad_rows or not problems:
                problems.append(error)
            left = _without_rows(left, [error], quantities)
            continue
        if problems and not skip_bad_rows:
            is_safe = not any(_loses_trees(problem, tables, statuses) for problem in problems)
            advice = f"\nTo leave such rows out instead, add {Option('skip_bad_rows', True)}." if is_safe else ""
            raise InputError(f"{_together(problems)}{advice}")
        _warn_of_lost_rows(tables, left, problems, notes)
        notes.extend(own_notes)
        return result
    raise InputError(_together(problems))


def _loses_trees(problem: InputError, tables: Mapping[str, Table], statuses: Collection[str]) -> bool:
    """Leaving out a felled tree only costs precision, but leaving out a standing one lowers the total."""
    trees = tables.get("trees")
    if trees is None or not isinstance(problem, RowError) or problem.table != trees.name or not problem.are_trees:
        return False
    status = trees.labels("status")[trees.frame.index.isin(problem.rows)]
    return not status.isin([name for name in STATUSES if name not in statuses]).all()


def _without_rows(tables: Tables, problems: Sequence[InputError], quantities: Collection[str]) -> Tables | None:
    """The tables less the rows that these problems name, or None if leaving rows out cannot mend them."""
    roles = {table.name: role for role, table in tables.items() if role not in _NEVER_THINNED}
    left = dict(tables)
    for problem in problems:
        if not isinstance(problem, RowError) or problem.table not in roles:
            return None
        role = roles[problem.table]
        rows = left[role].frame.index.isin(problem.rows)
        if (
            role == "trees"
            and problem.are_trees
            and not tables[role].frame.index[skipped_rows(tables[role])].isin(problem.rows).any()
        ):
            left[role] = _emptied(left[role], rows, quantities)
        else:
            left[role] = left[role].take(np.flatnonzero(~rows))
    none_went = all(
        len(left[role]) == len(table) and _n_kept(left[role]) == _n_kept(table) for role, table in tables.items()
    )
    all_went = any(len(table) and not _n_kept(left[role]) for role, table in tables.items())
    return None if problems and (none_went or all_went) else left


def _emptied(trees: Table, rows: np.ndarray, quantities: Collection[str]) -> Table:
    """The rows stay, with no tree on them, so that their plot keeps its place in the sample."""
    sizes = [key for key in trees.columns if split_unit(key)[0] in quantities or key.startswith("trees_per")]
    status = trees.labels("status")
    return trees.with_columns(
        **{key: trees.frame[key].mask(rows) for key in sizes},
        **{_SKIPPED: skipped_rows(trees) | rows},
        status=relabel(np.where(rows, len(status.categories), status.codes), [*status.categories, NO_TREE]),
    )


def skipped_rows(table: Table) -> np.ndarray:
    return table.frame[_SKIPPED].to_numpy() if _SKIPPED in table else np.zeros(len(table), bool)


def _n_kept(table: Table) -> int:
    return int((~skipped_rows(table)).sum())


def _warn_of_lost_rows(tables: Mapping[str, Table], left: Tables, problems: Sequence[InputError], notes: Notes) -> None:
    for role, table in tables.items():
        if _n_kept(left[role]) < len(table):
            lost = table.frame.index.difference(left[role].frame.index[~skipped_rows(left[role])]).size
            reasons = " ".join(p.unspelled for p in problems if isinstance(p, RowError) and p.table == table.name)
            notes.warn(
                f"{Option('skip_bad_rows', True)} left out {count(lost, 'row')} of {table.name}, which no result "
                f"includes. {reasons}"
            )


def _together(problems: Sequence[InputError]) -> str:
    texts = list(dict.fromkeys(problem.unspelled for problem in problems))
    return texts[0] if len(texts) == 1 else f"{len(texts)} problems:\n" + "\n".join(f"- {text}" for text in texts)
