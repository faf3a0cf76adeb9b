"""An inventory with its trees in the survey's order, so that a run needs no sorted copy beside it."""

from dataclasses import replace

import pandas as pd

from ..inventory.screening import Tables
from ..memory import return_freed_memory
from ..prediction.local_records import learnable
from ..tables.table import Table, same_label
from .model_totals import MatchedInventory
from .tree_order import tree_order, tree_ranks


def in_survey_order(matched: MatchedInventory) -> MatchedInventory:
    """Those with rows that serve others, such as earlier visits or a sample of heights, are left as they are."""
    population, inventory, tree_list = matched.population, matched.population.inventory, matched.tree_list
    if matched.twin is not None or len(tree_list) != len(inventory.trees):
        return matched
    if (order := tree_order(tree_ranks(population), tree_list.keys)) is None:
        return matched
    table = tree_list.table if learnable(matched.fit, tree_list) else _without_tags(tree_list.table)
    return_freed_memory(len(order))
    tree_list = replace(tree_list, table=replace(table, is_reordered=True)).take(order)
    # The tree list's table has the trees' own columns too.
    trees = replace(inventory.trees, frame=tree_list.table.frame[inventory.trees.columns], is_reordered=True)
    classes = population.domains.tree_domain
    domains = replace(
        population.domains,
        inventory=inventory.keep_trees(order, trees),
        tree_domain=None if classes is None else classes[order],
    )
    return replace(matched, population=replace(population, domains=domains), tree_list=tree_list)


def drop_rows(tables: Tables) -> None:
    """Of the tables as they were read, a matched run needs only the names and digests."""
    n_rows = sum(map(len, tables.values()))
    tables.update({role: replace(table, frame=pd.DataFrame()) for role, table in tables.items()})
    return_freed_memory(n_rows)


def _without_tags(table: Table) -> Table:
    """The trees' keys stand for them from here on, and they are the only text that grows with the trees."""
    columns = {"tree", table.aliases.get("tree", "tree")} & {*table.columns}
    others = {old for new, old in table.aliases.items() if new != "tree"}
    return table.with_columns(**dict.fromkeys(columns - others, same_label(None, len(table))))
