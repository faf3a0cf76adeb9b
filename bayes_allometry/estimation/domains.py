"""Domains: which trees count, in which domain, and which area each domain is divided by."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ..findings import Findings, InputError, Option, count
from ..inventory.columns import are_mixed, key_of, loose_numbers
from ..inventory.inventory import VISIT, Inventory
from ..inventory.tagged_trees import twins
from ..model.conditions import columns_in, knows, labels_of, require_columns, rows_where, unmatched_text
from ..model.syntax import Node
from ..prediction.carried_inputs import with_blanks_carried, with_names_carried
from ..tables.table import Table
from .change_components import (
    OUTSIDE,
    split_change,
    stated_factors,
    tree_codes,
    warn_of_moved_area,
    with_stated_transfers,
)

ALL, BLANK = "all", "(blank)"
UNMATCHED = "unmatched text"  # the topic of a warning


@dataclass(frozen=True)
class Domains:
    """Domain 0 is all that meets the condition `where`. The others, if any, divide it."""

    names: list[str]
    inventory: Inventory  # with only the trees that count
    tree_domain: np.ndarray | None
    part_domain: np.ndarray | None  # set if the domains are areas
    part_share: np.ndarray  # zero outside `where`
    area_restricted: bool
    trees_restricted: bool
    before_entry: Table | None = None  # the earlier rows of the survivors that came to meet `where`

    def members(self, weights: np.ndarray, order: np.ndarray | None = None) -> sparse.csr_array:
        """(trees, domains): a tree's weight in domain 0, and then in any other. `order` is that of the weights."""
        classes = self.tree_domain
        return self._membership(classes if classes is None or order is None else classes[order], weights)

    @cached_property
    def part_members(self) -> sparse.csr_array:
        """The shares, as (parts, domains), or (parts, 1) if every domain is divided by the same area."""
        return self._membership(self.part_domain, self.part_share)

    @property
    def n_trees(self) -> np.ndarray:
        """(domains,)"""
        return self.counts(np.ones((len(self.inventory.trees), 1), bool))[:, 0].astype(int)

    def counts(self, counted: np.ndarray) -> np.ndarray:
        """(domains, kinds) from a mask of (trees, kinds)."""
        found = np.zeros((len(self.names), counted.shape[1]))
        if self.tree_domain is not None:
            found[:] = np.transpose([np.bincount(self.tree_domain[own], minlength=len(found)) for own in counted.T])
        found[0] = np.count_nonzero(counted, axis=0)
        return found

    def _membership(self, domain: np.ndarray | None, weights: np.ndarray) -> sparse.csr_array:
        n = len(weights)
        columns = np.zeros((n, 1 if domain is None else 2), np.int32)
        if domain is not None:
            columns[:, 1], weights = domain, np.repeat(weights, 2)
        starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=np.int32)
        return sparse.csr_array((weights, columns.ravel(), starts), (n, 1 if domain is None else len(self.names)))

    @property
    def area_basis(self) -> list[str]:
        """What each domain's value per hectare is divided by."""
        first = "domain" if self.area_restricted else "whole"
        rest = "domain" if self.part_domain is not None else "all" if self.area_restricted else "whole"
        return [first] + [rest] * (len(self.names) - 1)


def find_domains(
    inventory: Inventory,
    by: str | None,
    where: Node | None,
    findings: Findings,
    totalled: Collection[str] = (),
    may_be_empty: bool = False,
) -> Domains:
    """A change is split into its parts here, as that needs a tree's rows on both sides of a domain's limit."""
    if inventory.years_between is None:
        return _of_rows(inventory, by, where, findings, may_be_empty)[0]
    judged, twin, is_stated = inventory, None, bool(stated_factors(inventory.trees))
    if (by or where) and not is_stated:
        twin = twins(tree_codes(inventory), inventory.trees.numbers(VISIT))
        inventory = replace(inventory, trees=with_names_carried(inventory.trees, twin, findings))
        # Only the domains are found from the filled cells, so no value that is added up is made up.
        filled = with_blanks_carried(inventory.trees, _classing(by, where), totalled, twin, findings)
        judged = replace(inventory, trees=filled)
    domains, kept = _of_rows(judged, by, where, findings)
    _check_areas(judged, by, where, findings)
    classes = np.full(len(kept), OUTSIDE)
    classes[kept] = 0 if domains.tree_domain is None else domains.tree_domain
    if is_stated:
        split, classes = with_stated_transfers(inventory, classes)
    else:
        is_measured = _is_measured(judged, where)
        split, classes = split_change(inventory, classes, is_measured, findings)
        if twin is not None:
            enters = ~kept & is_measured & (twin >= 0) & kept[twin] & (inventory.trees.numbers(VISIT) == 0)
            domains = replace(domains, before_entry=inventory.keep_trees(np.flatnonzero(enters)).tree_table())
    return replace(domains, inventory=split, tree_domain=None if domains.tree_domain is None else classes)


def _classing(by: str | None, where: Node | None) -> list[str]:
    """The columns that make the domains, but for those whose blanks the condition asks about."""
    asked = [node.value for node in where.walk() if node.op == "missing"] if where else []
    return [name for name in (by, *(columns_in(where) if where else ())) if name and name not in asked]


def _check_areas(inventory: Inventory, by: str | None, where: Node | None, findings: Findings) -> None:
    """Of each criterion that sorts whole plots, even if it stands in the tree table, as a date or a crew may."""
    criteria: list[tuple[list[str], Node | None]] = [(columns_in(c), c) for c in (_clauses(where) if where else ())]
    for names, clause in criteria + ([([by], None)] if by else []):
        is_of_area = all(_is_of_area(inventory, name) for name in names)
        table = inventory.parts if is_of_area else inventory.tree_table()
        # A class is 0 or more, and OUTSIDE is the rest.
        codes = rows_where(table, clause) - 1 if clause else labels_of(table, names[0]).codes.astype(int) + 1
        is_known = np.ones(len(inventory.parts), bool)
        if not is_of_area:
            part, n_trees = inventory.tree_part, np.bincount(inventory.tree_part, minlength=len(is_known))
            is_own = any(name not in table or are_mixed(part, table.labels(name).codes).any() for name in names)
            if is_own or n_trees.max(initial=0) < 2:
                continue
            of_trees, codes, is_known = codes, np.full(len(is_known), OUTSIDE), n_trees > 0
            codes[part] = of_trees
        warn_of_moved_area(inventory, codes, is_known, names, findings)


def _is_measured(inventory: Inventory, where: Node | None) -> np.ndarray:
    """False for the rows that a condition such as dbh_cm > 0 is there to leave out."""
    trees = inventory.trees
    found = loose_numbers(trees, "dbh") > 0 if key_of(trees, "dbh") else np.ones(len(trees), bool)
    for column in columns_in(where) if where is not None else ():
        if knows(trees, column):
            found &= ~rows_where(trees, Node("missing", value=column))
    return found


def _of_rows(
    inventory: Inventory, by: str | None, where: Node | None, findings: Findings, may_be_empty: bool = False
) -> tuple[Domains, np.ndarray]:
    """Each row is judged by itself. With the domains comes a mask of the rows that count."""
    inside, kept = np.ones(len(inventory.parts), bool), np.ones(len(inventory.trees), bool)
    area_restricted = trees_restricted = False
    if where is not None:
        table = inventory.tree_table()
        require_columns([table], where, Option("where"))
        unmatched = unmatched_text([table, inventory.parts], where)
        for clause in _clauses(where):
            if all(_is_of_area(inventory, name) for name in columns_in(clause)):
                inside = inside & rows_where(inventory.parts, clause)
                area_restricted = True
            else:
                kept, trees_restricted = kept & rows_where(table, clause), True
        kept &= inside[inventory.tree_part]
        if not may_be_empty and (not inside.any() or (len(table) and not kept.any())):
            raise InputError(f"{Option('where')} leaves no trees. {' '.join(unmatched) or 'Check the condition.'}")
        for sentence in unmatched:
            findings.warn(f"In {Option('where')}: {sentence}", topic=UNMATCHED)
        basis = "the area that meets it" if area_restricted else "the whole area"
        findings.notice(
            f"{Option('where')} keeps {kept.sum():,} of {count(len(kept), 'live tree')}. Values per hectare divide by "
            f"{basis}."
        )
        _note_blanks(table, where, ~kept, findings)
        inventory = inventory.keep_trees(np.flatnonzero(kept))
    share = inventory.part_share * inside
    whole = Domains([ALL], inventory, None, None, share, area_restricted, trees_restricted)
    if by is None:
        return whole, kept
    if _is_of_area(inventory, by):
        names, part_domain = _classes(labels_of(inventory.parts, by), inside)
        findings.add(
            f"'{by}' describes plots, so each of its classes' values per hectare divides by that class's own area."
        )
        return replace(whole, names=names, tree_domain=part_domain[inventory.tree_part], part_domain=part_domain), kept
    if by not in inventory.trees and by.lower() != "genus":
        inventory.tree_table().require(by, f"{Option('by')} names")
    names, tree_domain = _classes(labels_of(inventory.trees, by), np.ones(len(inventory.trees), bool))
    findings.add(f"'{by}' describes trees, so its classes' values per hectare all divide by the same area, and add up.")
    return replace(whole, names=names, tree_domain=tree_domain), kept


def _clauses(condition: Node) -> list[Node]:
    return [part for arg in condition.args for part in _clauses(arg)] if condition.op == "and" else [condition]


def _is_of_area(inventory: Inventory, column: str) -> bool:
    of_trees = column.lower() not in ("plot", "stratum", "site", "region") and knows(inventory.trees, column)
    return knows(inventory.parts, column) and not of_trees


def _note_blanks(table: Table, where: Node, left_out: np.ndarray, findings: Findings) -> None:
    for column in columns_in(where):
        blank = left_out & rows_where(table, Node("missing", value=column))
        if blank.any():
            findings.notice(
                f"Among those that {Option('where')} leaves out are {count(blank.sum(), 'tree')} with no '{column}'."
            )


def _classes(labels: pd.Categorical, counted: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Domain names in order, and each row's domain. Blanks are a class too, so that classes add up."""
    names = [*labels.categories, BLANK]
    codes = np.where(labels.codes < 0, len(names) - 1, labels.codes)
    present = sorted(pd.unique(codes[counted]), key=lambda code: _natural(names[code]))
    domain = np.ones(len(names), np.int32)
    domain[present] = 1 + np.arange(len(present))
    return [ALL, *(f'"{ALL}"' if names[code] == ALL else names[code] for code in present)], domain[codes]


def in_order(classes: Collection[str]) -> list[str]:
    """The names of the domains, from those of their classes."""
    return [ALL, *sorted(classes, key=lambda name: _natural(ALL if name == f'"{ALL}"' else name))]


def _natural(name: str) -> tuple[bool, float, str]:
    number = pd.to_numeric(name, errors="coerce")
    return name == BLANK, np.inf if np.isnan(number) else number, name
