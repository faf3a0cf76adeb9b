"""A dry run of reading, which goes as far as an estimate would without a fit, and shows what it found."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..findings import Finding, Findings, InputError
from ..fitting.synonyms import read_names
from ..inventory.columns import WRITTEN_STATUS, Purpose, key_of, plot_size_columns
from ..inventory.expansion_factors import missing_size_error
from ..inventory.reading import NOT_USED, column_uses, read_sheets
from ..inventory.screening import Screening, Tables
from ..inventory.side_by_side import class_columns, sizes_in
from ..inventory.stand_checks import stands
from ..options.base import flatten, given
from ..options.commands import CheckOptions
from ..tables.reader import read_tables, with_saved
from ..tables.table import Table
from ..tables.units import STANDARD_UNITS, UNITS
from ..tables.vocabulary import STATUSES
from ..taxonomy.resolver import with_names_resolved
from .population import checked_domains, conditioned_columns, read_inventory

_OF_STANDING_TREES = {
    name: STANDARD_UNITS[name] for name in ("dbh", "height", "basal_diameter", "wood_density", "carbon_fraction")
}
_OF_FELLED_TREES = {name: unit for name, unit in STANDARD_UNITS.items() if name not in ("elevation", "stem")}


@dataclass(frozen=True)
class Checked:
    """How each column and each status code is read, and the stand that follows for each plot and visit."""

    columns: pd.DataFrame
    codes: pd.DataFrame
    plots: pd.DataFrame


def check_tables(options: CheckOptions, findings: Findings) -> Checked:
    """Read the tables as a run would. What would stop that run is not raised, but comes last among the findings."""
    written = _tables_by_role(options)
    if not written and options.fia is None:
        raise InputError("nothing-to-check")
    choices = with_saved(options.choices, options.reading)
    purpose = Purpose(choices, _OF_STANDING_TREES, conditioned=conditioned_columns(choices.condition))
    problems: list[Finding] = []
    with _recorded(problems, findings):
        purpose = replace(purpose, names=read_names(options, findings))

    harvests = {role: table for role, table in written.items() if role.startswith("harvest")}
    with _recorded(problems, findings):
        _check_harvests(harvests, purpose, options.skip_bad_rows, findings)

    # Until the sheets are read, only their headers say what their columns are.
    uses = {
        role: column_uses(table, table, _OF_FELLED_TREES if role in harvests else _OF_STANDING_TREES)
        for role, table in written.items()
    }
    tables = {role: table for role, table in written.items() if role not in harvests}
    plots = pd.DataFrame()
    if "trees" in tables or "plots" in tables or options.fia is not None:
        with _recorded(problems, findings):
            sheets, on_reading = read_sheets(tables, purpose)
            findings.extend(on_reading)
            tables = sheets.tables
            uses |= {role: dict(each) for role, each in sheets.reading.column_uses.items()}
            plots = _screened_stands(tables, options, purpose, findings)
    findings.extend(problems)
    return Checked(_columns(written, uses, findings), _codes(tables.get("trees")), plots)


@contextmanager
def _recorded(problems: list[Finding], findings: Findings) -> Iterator[None]:
    """Keep an error and its advice among the problems, and the warnings that came with it among the findings."""
    try:
        yield
    except InputError as error:
        findings.extend(finding for finding in error.findings if finding.level == "warning")
        problems.extend(finding for finding in error.findings if finding.level != "warning")


def _tables_by_role(options: CheckOptions) -> Tables:
    """A table that is given without a role is known by its columns. There may be several harvests."""
    named = given(trees=options.trees, plots=options.plots, strata=options.strata)
    unnamed = {f"given ({i + 1})" if i else "given": table for i, table in enumerate(flatten(options.tables or ()))}
    tables = read_tables(named | unnamed, options)
    by_role = {role: tables[role] for role in named}
    for name in unnamed:
        role = _role_of(tables[name], has_trees="trees" in by_role)
        if role in by_role:
            raise InputError("tables-share-role", tables=[by_role[role].name, tables[name].name], role=role)
        by_role[f"harvest_{name}" if role == "harvest" else role] = tables[name]
    return by_role


def _role_of(table: Table, has_trees: bool) -> str:
    is_weighed = any(key_of(table, name) for name in _OF_FELLED_TREES.keys() - _OF_STANDING_TREES.keys())
    is_of_densities = key_of(table, "wood_density") and not key_of(table, "dbh")
    if (is_weighed and not plot_size_columns(table)) or is_of_densities:
        return "harvest"
    if key_of(table, "dbh") or "tree" in table or sizes_in(table) or class_columns(table):
        return "trees"
    if "stratum" in table and "plot" not in table:
        return "strata"
    with suppress(InputError):  # two columns called 'plot' are reported later
        if has_trees or ("plot" in table and table.labels("plot").value_counts().max() == 1):
            return "plots"
    return "trees"


def _check_harvests(harvests: Tables, purpose: Purpose, skip_bad_rows: bool, findings: Findings) -> None:
    if any("species" in table for table in harvests.values()):
        with_names_resolved(list(harvests.values()), purpose.names, findings)  # for its findings
    screening = Screening(harvests, _OF_FELLED_TREES, skip_bad_rows)
    findings.extend(screening.findings)
    findings.extend(screening.conclude())


def _screened_stands(tables: Tables, options: CheckOptions, purpose: Purpose, findings: Findings) -> pd.DataFrame:
    screening = Screening(tables, purpose.quantities, options.skip_bad_rows, purpose.statuses)
    findings.extend(screening.findings)
    while True:
        try:
            plots, on_stands = _stands_by_visit(screening.tables, options, purpose)
            break
        except InputError as error:
            screening.set_aside(error)
    findings.extend([*screening.conclude(), *on_stands])
    return plots


def _stands_by_visit(tables: Tables, options: CheckOptions, purpose: Purpose) -> tuple[pd.DataFrame, Findings]:
    """Where a run would ask for one visit to be chosen, each is shown."""
    findings = Findings()
    try:
        by_visit = {str(options.visits[0] or ""): _stands(tables, options, purpose, findings)}
    except InputError as error:
        several = error.findings[0]
        if several.code != "several-visits":
            raise
        findings.add("each-visit-checked", causes=[several])
        by_visit = {
            name: _stands(tables, replace(options, visit=name), purpose, findings) for name in several.values["visits"]
        }
    return pd.concat(by_visit, names=["visit"]).reset_index(level=0).reset_index(drop=True), findings


def _stands(tables: Tables, options: CheckOptions, purpose: Purpose, findings: Findings) -> pd.DataFrame:
    inventory = read_inventory(tables, options, purpose, findings)
    domains = checked_domains(inventory, None, purpose, findings)
    if "trees" in tables:
        _require_diameters(domains.inventory.trees)
    meets_condition = np.bincount(inventory.part_plot, domains.part_share, len(inventory.plot_names)) > 0
    return stands(domains.inventory)[meets_condition]


def _require_diameters(trees: Table) -> None:
    size = "dbh" if key_of(trees, "dbh") else "basal_diameter"
    if not key_of(trees, size):
        trees.require("dbh_cm")
    lacking = ~(trees.measure(size, UNITS["cm"]) > 0)
    if lacking.any():
        raise missing_size_error(trees, lacking, size, f"{size}_cm")


def _columns(written: Tables, uses: Mapping[str, Mapping[str, str]], findings: Findings) -> pd.DataFrame:
    """A column that is not used is in doubt if a warning or an error is about it."""
    doubted = {(each.table, column) for each in findings if each.level != "note" for column in each.columns}
    rows = []
    for role, table in written.items():
        for key, header in table.headers.items():
            is_in_doubt = uses[role][key] == NOT_USED and (table.name, header or key) in doubted
            rows.append((table.name, header or "(no header)", "in doubt" if is_in_doubt else uses[role][key]))
    return pd.DataFrame(rows, columns=["table", "column", "read_as"])


def _codes(trees: Table | None) -> pd.DataFrame:
    if trees is None or WRITTEN_STATUS not in trees:
        return pd.DataFrame(columns=["code", "read_as", "n_rows"])
    codes = pd.DataFrame({"code": trees.labels(WRITTEN_STATUS), "read_as": trees.labels("status")})
    counts = codes.groupby(["code", "read_as"], dropna=False).size().reset_index(name="n_rows").astype(object)
    return counts.assign(
        code=counts["code"].fillna("(blank)"),
        read_as=np.where(counts["read_as"].isin(STATUSES), counts["read_as"], "not known"),
    )
