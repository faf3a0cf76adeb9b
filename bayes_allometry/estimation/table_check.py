"""A dry run of reading: as far as an estimate would get without a fit."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..findings import Findings, InputError, Option, count, spelled
from ..fitting.synonyms import read_names
from ..inventory.columns import WRITTEN_STATUS, Purpose, key_of, plot_size_columns
from ..inventory.expansion_factors import missing_size_advice
from ..inventory.inventory import Inventory
from ..inventory.readings import readings
from ..inventory.screening import Tables, screened
from ..inventory.sheet import read_sheets
from ..inventory.side_by_side import class_columns, sizes_in
from ..inventory.stand_checks import stands
from ..inventory.visits import SeveralVisits
from ..options.base import flatten, given
from ..options.commands import CheckOptions
from ..tables.choices import with_saved
from ..tables.reader import read_tables
from ..tables.table import Table
from ..tables.units import STANDARD_UNITS, UNITS
from ..tables.vocabulary import STATUSES
from ..taxonomy.resolver import with_names_resolved
from .inventory_source import checked_domains, conditioned_columns, read_inventory

_OF_STANDING_TREES = {
    name: STANDARD_UNITS[name] for name in ("dbh", "height", "basal_diameter", "wood_density", "carbon_fraction")
}
_OF_FELLED_TREES = {name: unit for name, unit in STANDARD_UNITS.items() if name not in ("elevation", "stem")}


@dataclass(frozen=True)
class Checked:
    columns: pd.DataFrame
    codes: pd.DataFrame
    plots: pd.DataFrame
    problems: list[str]


def check_tables(options: CheckOptions, findings: Findings) -> Checked:
    unsorted = {f"given{f' ({i + 1})' if i else ''}": table for i, table in enumerate(flatten(options.tables or ()))}
    written = _by_role(
        read_tables(given(trees=options.trees, plots=options.plots, strata=options.strata) | unsorted, options)
    )
    if not written and options.fia is None:
        raise InputError(f"There is nothing to check. Give tables, or {Option('fia')}.")
    choices = with_saved(options.choices, options.reading)
    purpose = Purpose(choices, _OF_STANDING_TREES, conditioned=conditioned_columns(options.where))
    problems: list[str] = []
    with _recorded(problems):
        purpose = replace(purpose, names=read_names(options, findings))
    harvests = {role: table for role, table in written.items() if role.startswith("harvest")}
    sheets = {role: table for role, table in written.items() if role not in harvests}
    plots = pd.DataFrame()
    with _recorded(problems):
        if any("species" in table for table in harvests.values()):
            with_names_resolved(list(harvests.values()), purpose.names, findings)  # for its notes
        screened(harvests, _OF_FELLED_TREES, lambda *_: None, options.skip_bad_rows, findings)
    if "trees" in sheets or "plots" in sheets or options.fia is not None:
        with _recorded(problems):
            sheets = read_sheets(sheets, purpose, findings)
            plots = screened(
                sheets,
                purpose.quantities,
                lambda sound, findings: _stands_by_visit(sound, options, purpose, findings),
                options.skip_bad_rows,
                findings,
                purpose.statuses,
            )
    doubts = " ".join([*problems, *findings.texts("warning")])
    rows = [
        (table.name, header, "in doubt" if meaning == "not used" and f"'{header}'" in doubts else meaning)
        for role, table in written.items()
        for header, meaning in readings(
            table, sheets.get(role, table), _OF_FELLED_TREES if role in harvests else _OF_STANDING_TREES
        )
    ]
    return Checked(
        pd.DataFrame(rows, columns=["table", "column", "read_as"]), _codes(sheets.get("trees")), plots, problems
    )


@contextmanager
def _recorded(problems: list[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        problems.append(spelled(error.unspelled))


def _by_role(tables: Mapping[str, Table]) -> dict[str, Table]:
    found = {role: table for role, table in tables.items() if not role.startswith("given")}
    for given_as, table in tables.items():
        if given_as not in found:
            role = _role_of(table, "trees" in found).replace("harvest", f"harvest_{given_as}")
            if role in found:
                raise InputError(f"{found[role].name} and {table.name} both look like {role}. Check one at a time.")
            found[role] = table
    return found


def _role_of(table: Table, has_trees: bool) -> str:
    is_weighed = any(key_of(table, name) for name in _OF_FELLED_TREES.keys() - _OF_STANDING_TREES.keys())
    if (is_weighed and not plot_size_columns(table)) or (key_of(table, "wood_density") and not key_of(table, "dbh")):
        return "harvest"
    if key_of(table, "dbh") or "tree" in table or sizes_in(table) or class_columns(table):
        return "trees"
    if "stratum" in table and "plot" not in table:
        return "strata"
    with suppress(InputError):
        if has_trees or ("plot" in table and table.labels("plot").value_counts().max() == 1):
            return "plots"
    return "trees"


def _stands_by_visit(tables: Tables, options: CheckOptions, purpose: Purpose, findings: Findings) -> pd.DataFrame:
    def of_visit(chosen: CheckOptions) -> pd.DataFrame:
        inventory = read_inventory(tables, chosen, purpose, findings)
        domains = checked_domains(inventory, None, options.where, purpose, findings)
        if "trees" in tables:
            _require_sizes(domains.inventory)
        return stands(domains.inventory)[
            np.bincount(inventory.part_plot, domains.part_share, len(inventory.plot_names)) > 0
        ]

    try:
        by_visit = {str(options.visits[0] or ""): of_visit(options)}
    except SeveralVisits as several:
        findings.notice(f"For 'estimate': {several.unspelled}")
        by_visit = {name: of_visit(replace(options, visit=name)) for name in several.names}
    return pd.concat(by_visit, names=["visit"]).reset_index(level=0).reset_index(drop=True)


def _require_sizes(inventory: Inventory) -> None:
    trees = inventory.trees
    if not key_of(trees, "dbh") and not key_of(trees, "basal_diameter"):
        trees.require("dbh_cm", "most models need")
    size = "dbh" if key_of(trees, "dbh") else "basal_diameter"
    if (lacking := ~(trees.measure(size, UNITS["cm"]) > 0)).any():
        problem = f"{count(lacking.sum(), 'live tree')} with no {size}"
        raise trees.error(lacking, problem, missing_size_advice(trees, f"{size}_cm"))


def _codes(trees: Table | None) -> pd.DataFrame:
    if trees is None or WRITTEN_STATUS not in trees:
        return pd.DataFrame(columns=["code", "read_as", "n_rows"])
    codes = pd.DataFrame({"code": trees.labels(WRITTEN_STATUS), "read_as": trees.labels("status")})
    counts = codes.groupby(["code", "read_as"], dropna=False).size().reset_index(name="n_rows").astype(object)
    return counts.assign(
        code=counts["code"].fillna("(blank)"),
        read_as=np.where(counts["read_as"].isin(STATUSES), counts["read_as"], "not known"),
    )
