"""Regressions that are fitted together, with correlated residuals or group effects."""

from collections.abc import Collection

import numpy as np
import pymc as pm

from ..data.sample import Sample
from ..starting_values import find_start
from .backends import Draws, Tensors, untraced
from .copula import correlation_matrix, log_copula
from .density import Density
from .links import Link, find_links


class System:
    def __init__(self, samples: list[Sample], sources: Collection[str]) -> None:
        self.links = find_links(samples, sources)
        linked = frozenset(kind for link in self.links for kind in link.units)
        self.densities = [Density(sample, find_start(sample), linked) for sample in samples]

    def pymc_model(self) -> pm.Model:
        backend = Tensors()
        with untraced(), pm.Model(check_bounds=False) as model:
            states = [density.state(backend) for density in self.densities]
            for density, state in zip(self.densities, states, strict=True):
                pm.Potential(density.regression.name, state.log_density)
            for link in self.links:
                matrix, log_density = correlation_matrix(f"correlation.{link.source}", link.shared, backend)
                for kind, overlap in link.overlaps.items():
                    log_density += log_copula(
                        matrix, overlap, [states[i].scores.get(kind) for i in link.members], backend
                    )
                pm.Potential(f"copula.{link.source}", log_density)
        return model

    def correlations(self, link: Link, point: dict[str, np.ndarray]) -> np.ndarray:
        """(quantities, quantities, draws)"""
        lower = correlation_matrix(f"correlation.{link.source}", link.shared, Draws(point))[0]
        matrix = np.ones((len(lower), len(lower), len(lower[1][0])))
        for i, j in zip(*np.tril_indices(len(lower), -1), strict=True):
            matrix[i, j] = matrix[j, i] = lower[i][j]
        return matrix
