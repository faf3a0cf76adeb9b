"""Inputs, such as a height or a name, that were recorded at only one of a tree's two visits."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..findings import Findings, count
from ..fitting.data.sample import measured as measured_values
from ..fitting.fitted_model import FittedModel
from ..inventory.columns import IS_CARRIED, key_of, loose_numbers
from ..inventory.inventory import VISIT
from ..inventory.tagged_trees import twins, with_lengths
from ..model.graph import Regression
from ..tables.table import Table, column_key
from ..tables.units import UNITS, split_unit
from ..taxonomy.growth_forms import KNOWN_FORM, form_column, known_forms
from ..taxonomy.names import RANKS, WRITTEN_SPECIES, taxa
from ..taxonomy.resolver import RESOLVED_BY
from .scenario import Scenario, select_parameters
from .sums import Blocks, Request, propagate
from .tree_list import TreeList, tree_keys


def with_names_carried(table: Table, twin: np.ndarray, findings: Findings) -> Table:
    """A tree keeps its fuller name at both visits, or else its later one. A new name would count as change."""
    found = {KNOWN_FORM: known_forms(table), **taxa(table)}
    differs = (twin >= 0) & np.any([labels.codes != labels.codes[twin] for labels in found.values()], axis=0)
    if not differs.any():
        return table
    merit = table.numbers(VISIT)
    for power, rank in enumerate((KNOWN_FORM, *RANKS), 1):
        merit = merit + 2**power * ~found[rank].isna() if rank in found else merit
    renamed = differs & (merit < merit[twin])
    findings.notice(
        f"{table.name}, {table.rows(renamed)}: the tree has another name at its other visit. The fuller name, or else "
        "the later, serves for both. If they are two trees, give them different tags."
    )
    source = np.where(renamed, twin, np.arange(len(table)))
    columns = [key for key in (*RANKS, WRITTEN_SPECIES, RESOLVED_BY, form_column(table)) if key and key in table]
    return table.with_columns(**{column: table.labels(column)[source] for column in columns})


def with_blanks_carried(
    table: Table, names: Collection[str], totalled: Collection[str], twin: np.ndarray, findings: Findings
) -> Table:
    """A survivor's blank in these columns is what its other visit has, if the row has what the run adds up."""
    live = np.asarray(table.labels("status") == "live")
    can_count = live & (twin >= 0) & live[twin]
    for key in (key for key in totalled if key in table):
        can_count &= ~np.isnan(table.readable_numbers(key)[0])
    if not totalled and key_of(table, "dbh"):
        can_count &= loose_numbers(table, "dbh") > 0
    for name in map(column_key, names):
        if column := name if name in table else key_of(table, split_unit(name)[0]):
            blank = table.labels(column).isna()
            if (filled := can_count & blank & ~blank[twin]).any():
                findings.notice(
                    f"{table.name}, {table.rows(filled)}: '{table.header(column)}' is blank at one visit, so the tree "
                    "stays in the domain of its other visit. If a blank is a class of its own, write a name for it."
                )
                source = np.where(filled, twin, np.arange(len(table)))
                table = table.with_columns(**{column: table.frame[column].array.take(source)})
    return table


def with_rows_before_entry(
    fit: FittedModel, table: Table, twin: np.ndarray, earlier: Table | None
) -> tuple[Table, np.ndarray]:
    """The trees, then the rows outside the domain that have a height or the like to carry, and the twins of all."""
    if earlier is None or not len(earlier):
        return table, twin
    useful = np.zeros(len(earlier), bool)
    for regression in fit.model.regressions:
        if regression.name not in fit.model.outputs and np.isnan(measured_values(table, regression)).any():
            useful |= ~np.isnan(measured_values(earlier, regression))
    if not useful.any():
        return table, twin
    rows = earlier.frame[useful]
    rows = rows.assign(
        **{key: np.zeros(len(rows), table.frame[key].to_numpy().dtype) for key in table.columns if key not in rows}
    )
    table = replace(table, frame=pd.concat([table.frame, rows]))
    return table, twins(pd.factorize(tree_keys(table, table.labels("plot")))[0], table.numbers(VISIT))


def with_heights_kept(fit: FittedModel, table: Table, twin: np.ndarray) -> Table:
    """Where the model has no curve to carry it along, a missed tree keeps the height of its other visit."""
    height = fit.model.quantities.get("height")
    if IS_CARRIED not in table or height is None or isinstance(height, Regression):
        return table
    cm = table.measure("height", UNITS["cm"])
    rows = np.flatnonzero((table.numbers(IS_CARRIED) > 0) & np.isnan(cm) & (twin >= 0))
    return with_lengths(table, "height", rows, cm[twin[rows]])


def with_inputs_carried(fit: FittedModel, tree_list: TreeList, twin: np.ndarray, findings: Findings) -> TreeList:
    """A height that was measured at one visit only is carried to the other along the fitted curve.

    Predicting it afresh would count the tree's own departure from that curve as change.
    """
    measured, needs, tests = dict(tree_list.measured), dict(tree_list.needs), dict(tree_list.tests)
    for name, values in tree_list.measured.items():
        if not isinstance(fit.model.quantities[name], Regression) or name not in needs:
            continue
        gaps = needs[name] & (twin >= 0) & ~np.isnan(values[twin])
        if gaps.any():
            pairs = tree_list.take(np.concatenate([np.flatnonzero(gaps), twin[gaps]]))
            here, there = _expected(fit, pairs, name).reshape(2, -1)
            measured[name], needs[name] = values.copy(), needs[name] & ~gaps
            measured[name][gaps] = values[twin[gaps]] * here / there
            tests |= {test: met & ~gaps for test, met in tests.items() if (test.op, test.value) == ("missing", name)}
            findings.add(
                f"{name} was measured at one visit only for {count(gaps.sum(), 'tree')}, and is carried to the other "
                "along the fitted curve."
            )
    return replace(tree_list, measured=measured, needs=needs, tests=tests)


def _expected(fit: FittedModel, trees: TreeList, name: str) -> np.ndarray:
    alone = replace(fit, model=replace(fit.model, outputs=(name,)))
    trees = replace(trees, measured={other: values for other, values in trees.measured.items() if other != name})
    request = Request(Scenario(), sparse.eye_array(len(trees), format="csr"))
    blocks = propagate(trees, select_parameters(alone, trees, 1, 0), [request], 1, Blocks())
    return np.concatenate([sums.values.ravel() for _, (sums,) in blocks])
