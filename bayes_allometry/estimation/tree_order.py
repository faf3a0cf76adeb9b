"""The order in which trees are summed: by their plots' places in the survey, and then by their keys."""

import numpy as np

from ..labels import by_code, in_parts
from .population import Population

U = np.uint64


def plot_order(population: Population) -> np.ndarray:
    """By stratum, then by cluster."""
    return np.argsort(population.estimator.design.unit, kind="stable")


def tree_ranks(population: Population) -> np.ndarray:
    """The place of each tree's plot in `plot_order`."""
    inventory = population.inventory
    return by_code(np.argsort(plot_order(population)).astype(np.int32)[inventory.part_plot], inventory.tree_part)


def tree_order(ranks: np.ndarray, keys: np.ndarray | None) -> np.ndarray | None:
    """np.lexsort([keys, ranks]), or None if the trees are in that order.

    In order of their keys, a tree's two visits come side by side, so that no change sums to exactly zero.
    """
    is_sound = ranks[1:] >= ranks[:-1]
    if keys is not None:
        is_sound &= (ranks[1:] > ranks[:-1]) | (keys[1:] >= keys[:-1])
    if is_sound.all():
        return None
    if keys is None:
        return np.argsort(ranks, kind="stable")
    # NumPy sorts numbers ten times as fast as it orders them, so a rank, a key's first bits and a row make one number.
    for_rank, for_row = int(ranks.max()).bit_length() + 1, len(ranks).bit_length()
    packed = np.empty(len(ranks), U)
    for rows in in_parts(len(ranks)):
        lead = (ranks[rows].astype(U) << U(64 - for_rank)) | (keys[rows] >> U(for_rank))
        packed[rows] = (lead >> U(for_row) << U(for_row)) + np.arange(rows.start, rows.start + len(lead), dtype=U)
    packed.sort()
    is_tied = (packed[1:] ^ packed[:-1]) < U(1 << for_row)
    packed &= U((1 << for_row) - 1)
    order, tied = packed.view(np.int64), np.flatnonzero(np.append(is_tied, False) | np.append(False, is_tied))
    order[tied] = order[tied][np.lexsort([keys[order[tied]], ranks[order[tied]]])]
    return order
