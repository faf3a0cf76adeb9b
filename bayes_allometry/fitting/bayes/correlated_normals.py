"""Coordinates for the parts of correlated effects that the data hardly inform: coarser levels, and a nest's average.

Those are standard normals z, which the copula correlates among regressions. Sampled as they are, they close into a
funnel as the correlation matrix nears a singular one. So, with L its Cholesky factor, the sampler sees e, where

    z_k = sum of L_kj e_j + s_k e_k,    s_k² = 1 - sum of L_kj²

The sums are over the earlier regressions j that have the same level. The Jacobian is the product of the s_k.
"""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ...model.algebra import Array
from .backends import Backend
from .copula import Matrix


class CorrelatedNormals:
    def __init__(self, factors: Mapping[str, tuple[list[str], Matrix]], backend: Backend) -> None:
        """For each source: the regressions that it correlates, and L."""
        self._factors, self._backend = factors, backend
        self._earlier: dict[tuple[str, str], dict[int, tuple[pd.Index, Array]]] = defaultdict(dict)

    def free(self, name: str, regression: str, source: str, kind: str, levels: pd.Index) -> tuple[Array, Array]:
        """z for each level, and the log Jacobian. Values of one `kind` correspond among regressions."""
        backend, (members, factor) = self._backend, self._factors.get(source, ([], []))
        e = backend.free(name, len(levels))
        if regression not in members:
            return e, 0.0
        k, earlier = members.index(regression), self._earlier[source, kind]
        mean, variance = 0.0, backend.column(np.ones(len(levels)))
        for j, (their_levels, theirs) in earlier.items():
            if j < k:
                position = their_levels.get_indexer(levels)
                loading = factor[k][j] * backend.column(position >= 0)
                mean, variance = mean + loading * theirs[np.maximum(position, 0)], variance - loading**2
        earlier.setdefault(k, (levels, e))
        return mean + backend.xp.sqrt(variance) * e, backend.xp.log(variance).sum(axis=0) / 2
