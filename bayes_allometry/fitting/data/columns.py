"""Searching a harvest table for each thing that the models want and that it lacks.

Sizes, names and places are found as in a table of standing trees. The masses and volumes are then judged beside them.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...findings import Findings, Fix, InputError
from ...inventory.column_units import settled_units
from ...inventory.columns import Purpose, key_of
from ...inventory.needs.evidence import Candidate, Column, Need, Sheet, Stage, Use, Values
from ...inventory.needs.search import NEEDS, search
from ...inventory.steps import Draft
from ...model.graph import Model
from ...options.sheets import Choices
from ...tables.coordinates import COLUMNS as COORDINATES
from ...tables.reader import with_standard_names
from ...tables.table import Table, column_key
from ...tables.units import Unit
from ...tables.vocabulary import Match, words_in
from .responses import KNOWN_RESPONSES, with_response
from .weights import Trees, weighed_columns

_LOG = re.compile(r"(log10|log 10|loge|log|ln|lg)(?!g) ?(.+)|(.+) (log 10|log|ln)")
_BASES = {"ln": np.e, "loge": np.e, "log10": 10.0, "log 10": 10.0, "lg": 10.0}
_LARGEST_LOGARITHM = 20  # of the grams of the largest tree


def _could_name_sites(column: Column) -> Values:
    n_sites = len(column.cells.texts)
    has_repeats = 0 < n_sites <= len(column.sheet.sample) / 2
    return Values.ALLOW if has_repeats and (column.numbers is None or column.is_whole) else Values.RULE_OUT


def _lacks_sites(sheet: Sheet) -> bool:
    """Coordinates give sites too."""
    is_placed = "site" in sheet.table or all(column in sheet.table for column in COORDINATES)
    return sheet.has("dbh") and not is_placed


def _as_site(candidate: Candidate) -> Use | None:
    return Use("site", "the site") if candidate.header >= Match.WORD else None


_SITE = Need("felled_site", _lacks_sites, _could_name_sites, _as_site, Stage.REST, tables=("harvest",))


def with_needs_met(
    table: Table, models: Sequence[Model], others: Sequence[Table], choices: Choices, findings: Findings
) -> Table:
    """Return the table with a standard name for each column that the models want. `others` are the run's other tables.

    Columns of logarithms are passed over, unless the table has no weights of usual trees without them.
    """
    if key_of(table, "section_height") or not len(table):
        return table
    table = _without_bare_formulas(table, models)
    logs = _logarithms(table)
    plain = replace(table, ignored=table.ignored | (set(logs) - table.mapped))
    tries = [plain, *(_unlogged(table, logs, base) for base in (10.0, np.e) if logs)]
    results = []
    for each in tries:
        found = Findings()
        with findings, found, np.errstate(all="ignore"):
            read = _searched(each, models, others, choices, found)
            results.append((read, found))
            if not logs or _has_usual_trees(read, choices):
                break
    else:
        read, found = results[0]
    findings.extend(found)
    if read is not results[0][0]:
        findings.add("logarithms-undone", **table.at(None, *logs))
    return read


def _without_bare_formulas(table: Table, models: Sequence[Model]) -> Table:
    """Pass over a column such as 'Carbon', which has no unit and the name of something that is only ever worked out."""
    fitted = {name for model in models for name in (*model.predictors, *(each.observed for each in model.regressions))}
    formulas = {name for model in models for name, q in model.quantities.items() if q.is_computed and q.unit.symbol}
    keys = {key: f"ignored_{key}" for key in (formulas - fitted) & set(table.headers) if key not in KNOWN_RESPONSES}
    return _rekeyed(table, keys) if keys else table


def _rekeyed(table: Table, keys: dict[str, str]) -> Table:
    headers = {keys.get(key, key): header for key, header in table.headers.items()}
    return replace(table, frame=table.frame.rename(columns=keys), headers=headers)


def _searched(
    table: Table, models: Sequence[Model], others: Sequence[Table], choices: Choices, findings: Findings
) -> Table:
    units = {name: unit for model in models for name, unit in model.harvest_units.items()}
    purpose = Purpose(choices, units, is_per_row=True)
    draft = _with_sizes(table, purpose)
    is_unsure = any(found.code == "possible-diameter" for found in draft.findings)
    if "dbh" in units and (is_unsure or not any(key_of(each, "dbh") for each in (draft.table, *others))):
        draft = _with_diameter_by_weights(table, purpose) or draft
    findings.extend(draft.findings)
    responses = _responses(models, [table, *others])
    sizes = {name: unit for name, unit in units.items() if name not in responses}
    table = settled_units(draft.table, sizes, findings)
    if "dbh" in units and key_of(table, "dbh") in (None, "dbh"):
        return table
    trees = Trees(Sheet(table, None, purpose, role="harvest"))
    for quantity, unit in responses.items():
        if key_of(table, quantity) in (None, quantity):  # or it has no unit
            table = with_response(table, trees, quantity, unit, findings)
    return table


def _with_sizes(table: Table, purpose: Purpose) -> Draft:
    findings = Findings()
    draft = Draft(table, findings, findings)
    search(draft, Sheet(table, None, purpose, role="harvest"), (*NEEDS, _SITE))
    return draft


def _with_diameter_by_weights(table: Table, purpose: Purpose) -> Draft | None:
    """With no header to go by, ask about the columns beside which, as diameters in cm, another has usual weights."""
    sheet = Sheet(table, None, purpose, role="harvest")
    free = [key for key in table.headers if key not in table.ignored | table.mapped and key not in table.twins]
    numbers = [key for key in free if sheet.column(key).numbers is not None]
    keys = [key for key in numbers if _has_usual_trees(table.with_aliases({"dbh_cm": key}), purpose.choices, False)]
    if not keys:
        return None
    draft = _with_sizes(table.with_aliases({"dbh_cm": keys[0]}), purpose)
    fixes = [Fix("read", {"map": {table.header(key): "dbh_cm"}}, {"header": table.header(key)}) for key in keys]
    draft.findings.add("diameter-by-weights", **table.at(None, *keys), fixes=fixes)
    return draft


def _responses(models: Sequence[Model], tables: Sequence[Table]) -> dict[str, Unit]:
    """The masses and volumes to seek: the usual ones, and any other that a model must have and that no table has."""
    return {
        each.observed: each.unit
        for model in models
        for each in model.regressions
        if each.unit.dimension in ("mass", "volume")
        if each.observed in KNOWN_RESPONSES
        or (each.name in model.outputs and not each.optional and not any(key_of(t, each.observed) for t in tables))
    }


def _logarithms(table: Table) -> dict[str, tuple[str, float | None]]:
    """For each column that is called a logarithm and could be one: the key of what it is of, and any stated base."""
    found = {}
    for key, header in table.headers.items():
        named = _LOG.fullmatch(" ".join(words_in(header)))
        if named and key not in table.ignored and key not in table.twins:
            values = table.readable_numbers(key)[0]
            if np.isfinite(values).any() and np.nanmax(np.abs(values)) < _LARGEST_LOGARITHM:
                found[key] = column_key(named[2] or named[3]), _BASES.get(named[1] or named[4])
    return found


def _unlogged(table: Table, logs: dict[str, tuple[str, float | None]], base: float) -> Table:
    """The table with its logarithms undone, in this base where a header names none."""
    logs = {key: log for key, log in logs.items() if key in table.mapped or log[0] not in table}
    table = table.with_columns(
        **{key: (own or base) ** table.readable_numbers(key)[0] for key, (_, own) in logs.items()}
    )
    keys = {
        key: bare for key, (bare, _) in logs.items() if key not in table.mapped and key not in table.aliases.values()
    }
    table = with_standard_names(_rekeyed(table, keys))
    return replace(table, mapped=table.mapped | set(keys.values()))  # so that they are judged by their new keys


def _has_usual_trees(table: Table, choices: Choices, is_named: bool = True) -> bool:
    """Whether some column goes with the diameters as a mass or a volume does, and is about as large.

    If `is_named`, its header must agree.
    """
    trees = Trees(Sheet(table, None, Purpose(choices), role="harvest"))
    columns = [each for dimension in ("mass", "volume") for each in weighed_columns(trees, dimension)]
    return any(each.is_shown and (each.is_named or not is_named) and each.has_usual_size for each in columns)


def first_suited(table: Table, models: Sequence[Model], choices: Choices, is_named: bool = False) -> Model | None:
    """Return the first of these models for which the table has a response. If `is_named`, a header must hint at it."""
    for model in models:
        found = Findings()
        try:
            read = with_needs_met(table, [model], [], choices, found)
        except InputError:
            read = table
        has_response = any(key_of(read, each.observed) for each in model.regressions if each.name in model.outputs)
        is_fresh = any(finding.code == "weights-are-fresh" for finding in found)
        is_guess = is_named and any("unnamed" in finding.values.get("doubts", ()) for finding in found)
        if is_fresh or (has_response and not is_guess):
            return model
    return None
