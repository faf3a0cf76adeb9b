"""Coordinates for two crossed sets of effects on one parameter, such as those of sites and of species.

In pure stands the data fix a site's effect plus its species', and hardly either alone. The width of that ridge follows
the SD between species, which makes a funnel. So the larger set is sampled with the smaller one's share in it:

    t_s = sampled_s - sum over l of w_sl t_l,    w_sl = I_sl / (I_s + 1 / v)

I_sl is the information of the rows in level s of the larger set and level l of the smaller, I_s its sum over l, and v a
typical variance of the larger set. This shear has a Jacobian of 1. It leaves level l the information

    sum over s of I_sl (1 - w_sl)
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...model.algebra import Array
from .backends import Backend
from .nesting import Nest


@dataclass(frozen=True)
class Crossing:
    shares: sparse.coo_array  # w, (levels of the larger, levels of the smaller)
    information: np.ndarray  # (levels of the smaller,)

    @classmethod
    def of(cls, larger: Nest, smaller: Nest, of_rows: np.ndarray, variance: float) -> "Crossing":
        cells = sparse.coo_array((of_rows, (larger.codes, smaller.codes)), (larger.size, smaller.size))
        cells.sum_duplicates()
        shares = cells.data / (cells.sum(axis=1) + 1 / variance)[cells.row]
        left = np.bincount(cells.col, cells.data * (1 - shares), smaller.size)
        return cls(sparse.coo_array((shares, cells.coords), cells.shape), left)

    def share_of(self, totals: Array, backend: Backend) -> Array:
        """The smaller set's, in each level of the larger."""
        w = self.shares
        return backend.total(backend.column(w.data) * totals[w.col.astype(int)], w.row, w.shape[0])
