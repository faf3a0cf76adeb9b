"""How each name of an inventory was matched, with its wood density and its share of the first total."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ..labels import in_parts, kinds_of
from ..prediction.applicability import own_equations
from ..prediction.matching import near_misses
from ..prediction.sums import DENSITY
from ..tables.units import UNITS
from ..taxonomy.names import RANKS, WRITTEN_SPECIES, tidy_species
from ..taxonomy.resolver import AS_WRITTEN, RESOLVED_BY
from .predictions import Prediction

COLUMNS = [
    "name",
    "name_used",
    "resolved_by",
    "density_match",
    "equation_match",
    "did_you_mean",
    "n_trees",
    "wood_density_g_cm3",
    "quantity",
    "share",
]


def names_table(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The table of names, from the `name_sums` of each partition of an inventory. The largest shares come first."""
    if not parts:
        return pd.DataFrame(columns=COLUMNS)
    ways = dict.fromkeys(COLUMNS[2:6], "max") | dict.fromkeys(["n_trees", "densities", "n_densities", "total"], "sum")
    names = pd.concat(parts).groupby(["name", "name_used", "quantity"], sort=False).agg(ways).reset_index()
    names["wood_density_g_cm3"] = names["densities"] / names["n_densities"]
    names["share"] = names["total"] / (names["total"].sum() or np.nan)
    return names[COLUMNS].sort_values(["share", "name"], ascending=[False, True], ignore_index=True)


def name_sums(prediction: Prediction) -> pd.DataFrame:
    """For each name as it is written and as it is used: how it was matched, and the sums over its trees."""
    table, model, output = prediction.tree_list.table, prediction.fit.model, prediction.fit.model.outputs[0]
    written, used = table.labels(WRITTEN_SPECIES), tidy_species(table)
    kind, first = kinds_of(written.codes, used.codes)
    row, example = kind.astype(np.intp), np.zeros(len(first), int)
    for rows in in_parts(len(row)):
        example[row[rows]] = np.arange(rows.start, min(rows.stop, len(row)))
    examples = table.take(example)
    names = pd.DataFrame(
        {"name": written[example], "name_used": used[example], "resolved_by": examples.labels(RESOLVED_BY)}
    )
    names = names.astype(object).fillna({"name": "", "name_used": "", "resolved_by": AS_WRITTEN})
    suggestions = {name: meant for name, (meant, _) in near_misses(prediction.fit, examples).items()}
    totals = np.bincount(
        row, prediction.expansion.whole_weights * prediction.expansion.factors[:, 0] * prediction.expected[output]
    )
    densities, n_densities = _densities(prediction, row)
    return names.assign(
        density_match=_ranks(prediction, [DENSITY], example),
        equation_match=_ranks(prediction, own_equations(model, output), example),
        did_you_mean=[suggestions.get(name, "") for name in names["name_used"]],
        n_trees=np.bincount(row) - np.bincount(row[_is_second_visit(prediction, kind)], minlength=len(first)),
        densities=densities,
        n_densities=n_densities,
        quantity=prediction.outputs[0].name,
        total=totals,
    )


def _is_second_visit(prediction: Prediction, row: np.ndarray) -> np.ndarray:
    """The later rows of the trees that had the same name at both visits. A tree's two rows are side by side."""
    keys = prediction.tree_list.keys
    return np.append(False, (keys[1:] == keys[:-1]) & (row[1:] == row[:-1]))


def _ranks(prediction: Prediction, quantities: Iterable[str], trees: np.ndarray) -> np.ndarray:
    """The finest rank at which any of these equations has seen each tree. Blank if the run uses none of them."""
    tree_list = prediction.tree_list.take(trees)
    names = [name for name in quantities if name in prediction.fit.equations and name in tree_list.needs]
    ranks = np.full(len(trees), "none" if names else "", object)
    for rank in (rank for rank in RANKS if rank in tree_list.groups):
        for name in names:
            ranks[~tree_list.unseen(prediction.fit, name, rank)] = rank
    return ranks


def _densities(prediction: Prediction, row: np.ndarray) -> tuple[np.ndarray | int, np.ndarray | int]:
    """The sum over each name's trees, measured or predicted, and how many have one."""
    values = prediction.expected.get(DENSITY)
    if values is None:
        return 0, 0
    n_names = row.max() + 1
    is_blank = np.isnan(values)
    if is_blank.any():
        row, values = row[~is_blank], values[~is_blank]
    factor = prediction.fit.model.quantities[DENSITY].unit.factor_to(UNITS["g/cm3"])
    return factor * np.bincount(row, values, n_names), np.bincount(row, minlength=n_names)
