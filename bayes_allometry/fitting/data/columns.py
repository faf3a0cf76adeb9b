"""Searching a harvest table for each thing that the models want and that it lacks.

Sizes, names and places are found as in a table of standing trees. The masses and volumes are then judged beside them.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...findings import Findings, InputError
from ...inventory.column_units import settled_units
from ...inventory.columns import Purpose, key_of
from ...inventory.needs.evidence import Candidate, Column, Need, Sheet, Stage, Use, Values
from ...inventory.needs.search import NEEDS, search
from ...inventory.stem_profiles import with_sections_found
from ...inventory.steps import Draft
from ...model.graph import Model
from ...options.sheets import Choices
from ...tables.coordinates import COLUMNS as COORDINATES
from ...tables.table import Table
from ...tables.vocabulary import Match, hints_at
from .responses import KNOWN_RESPONSES, with_response
from .weights import Trees


def _could_name_sites(column: Column) -> Values:
    has_repeats = 0 < len(column.cells.texts) <= len(column.sheet.sample) / 2
    are_names = column.numbers is None or np.mean(column.distinct % 1 == 0) > 0.9  # stand 12 may have a part 12.1
    return Values.ALLOW if has_repeats and are_names else Values.RULE_OUT


def _lacks_sites(sheet: Sheet) -> bool:
    """Coordinates give sites too."""
    is_placed = "site" in sheet.table or all(column in sheet.table for column in COORDINATES)
    return sheet.has("dbh") and not is_placed


def _as_site(candidate: Candidate) -> Use | None:
    return Use("site", "the site") if candidate.header >= Match.WORD else None


# Stands are the sites only if no column names wider places.
_SITES = tuple(
    Need(role, _lacks_sites, _could_name_sites, _as_site, Stage.REST, tables=("harvest",))
    for role in ("felled_site", "felled_stand")
)


def with_needs_met(table: Table, models: Sequence[Model], choices: Choices, findings: Findings) -> Table:
    """Return the table with a standard name for each column that the models want."""
    units = {name: unit for model in models for name, unit in model.harvest_units.items()}
    fitted = {each.observed: each.unit for model in models for each in model.regressions}
    responses = {name: unit for name, unit in fitted.items() if name in KNOWN_RESPONSES}
    with findings, np.errstate(all="ignore"):
        table = with_sections_found(table, findings)
        if key_of(table, "section_height") or not len(table):
            return table
        draft = Draft(_without_derived(table, models), findings, findings)
        purpose = Purpose(choices, units, is_per_row=True)
        search(draft, Sheet(draft.table, None, purpose, role="harvest"), (*NEEDS, *_SITES))
        table = settled_units(draft.table, {name: units[name] for name in units if name not in responses}, findings)
        if "dbh" in units and key_of(table, "dbh") in (None, "dbh"):  # with no unit, it shows nothing of the weights
            return table
        trees = Trees(table)
        for quantity, unit in responses.items():
            if key_of(table, quantity) in (None, quantity):
                table = with_response(table, trees, quantity, unit.dimension, findings)
    return table


def _without_derived(table: Table, models: Sequence[Model]) -> Table:
    """Pass over logarithms, and a column such as 'Carbon', with no unit and the name of one of the models' formulas."""
    logarithms = {key for key, header in table.headers.items() if hints_at(header, "logarithm")}
    table = replace(table, ignored=table.ignored | (logarithms - table.mapped))
    fitted = {name for model in models for name in (*model.predictors, *(each.observed for each in model.regressions))}
    formulas = {name for model in models for name, q in model.quantities.items() if q.is_computed and q.unit.symbol}
    keys = {key: f"ignored_{key}" for key in (formulas - fitted) & set(table.headers) if key not in KNOWN_RESPONSES}
    headers = {keys.get(key, key): header for key, header in table.headers.items()}
    return replace(table, frame=table.frame.rename(columns=keys), headers=headers)


def first_suited(table: Table, models: Sequence[Model], choices: Choices, is_named: bool = False) -> Model | None:
    """Return the first of these models for which the table has a response. If `is_named`, a header must hint at it."""
    for model in models:
        found, read = Findings(), table
        with suppress(InputError):
            read = with_needs_met(table, [model], choices, found)
        columns = [each.observed for each in model.regressions if each.name in model.outputs]
        columns += ["section_height"] * ("stem_volume" in columns)
        is_fresh = any(finding.code == "weights-are-fresh" for finding in found)
        is_guess = is_named and any("unnamed" in finding.values.get("doubts", ()) for finding in found)
        if is_fresh or (any(key_of(read, name) for name in columns) and not is_guess):
            return model
    return None
