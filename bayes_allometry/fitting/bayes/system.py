"""Regressions that are fitted together, with correlated residuals or group effects.

Which regressions a correlation matrix joins, and through which trees or groups.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm

from ...model.algebra import Array
from ...model.sources import RESIDUAL, source_named
from ..data.sample import Sample
from ..starting_values import find_start
from .backends import Backend, Draws, Tensors, untraced
from .copula import CorrelatedNormals, Matrix, Overlap, correlation_factor, correlations_of, log_copula
from .density import Density, State


@dataclass(frozen=True)
class Link:
    """One correlation matrix. Regions share that of sites, and genera that of species: too few are ever seen."""

    source: str
    members: list[int]  # positions among the samples
    units: dict[str, list[pd.Index | None]]  # by grouping, or for 'residual': each member's levels, or its trees

    @cached_property
    def overlaps(self) -> dict[str, Overlap]:
        return {kind: Overlap.of(units) for kind, units in self.units.items()}

    @property
    def shared(self) -> np.ndarray:
        return sum(overlap.shared for overlap in self.overlaps.values())  # type: ignore[return-value]


def find_links(samples: list[Sample], sources: Collection[str]) -> list[Link]:
    links = []
    for source in sources:
        kinds = source_named(source).groupings or [source]
        units = {kind: [_units(sample, kind) for sample in samples] for kind in kinds}
        members = [i for i in range(len(samples)) if any(found[i] is not None for found in units.values())]
        if len(members) > 1:
            links.append(Link(source, members, {kind: [found[i] for i in members] for kind, found in units.items()}))
    return links


def _units(sample: Sample, kind: str) -> pd.Index | None:
    if kind == RESIDUAL.name:
        return sample.row_keys
    return sample.groups[kind].categories if kind in sample.groups else None


class System:
    def __init__(self, samples: list[Sample], sources: Collection[str]) -> None:
        self.links = find_links(samples, sources)
        linked = frozenset(kind for link in self.links for kind in link.units)
        self.densities = [Density(sample, find_start(sample), linked) for sample in samples]

    def states(self, backend: Backend) -> tuple[list[State], dict[str, tuple[Matrix, Array]]]:
        """Each regression's, and each link's Cholesky factor with its log prior."""
        factors = {link.source: _factor(link, backend) for link in self.links}
        names = {link.source: [self.densities[i].regression.name for i in link.members] for link in self.links}
        normals = CorrelatedNormals({source: (names[source], factors[source][0]) for source in factors}, backend)
        return [density.state(backend, normals) for density in self.densities], factors

    def pymc_model(self) -> pm.Model:
        backend = Tensors()
        with untraced(), pm.Model(check_bounds=False) as model:
            states, factors = self.states(backend)
            for density, state in zip(self.densities, states, strict=True):
                pm.Potential(density.regression.name, state.log_density)
            for link in self.links:
                factor, log_density = factors[link.source]
                matrix = correlations_of(factor)
                for kind, overlap in link.overlaps.items():
                    scores = [states[i].scores.get(kind) for i in link.members]
                    log_density += log_copula(matrix, overlap, scores, backend)
                pm.Potential(f"copula.{link.source}", log_density)
        return model

    def correlations(self, link: Link, point: dict[str, np.ndarray]) -> np.ndarray:
        """(quantities, quantities, draws)"""
        lower = correlations_of(_factor(link, Draws(point))[0])
        matrix = np.ones((len(lower), len(lower), len(lower[1][0])))
        for i, j in zip(*np.tril_indices(len(lower), -1), strict=True):
            matrix[i, j] = matrix[j, i] = lower[i][j]
        return matrix


def _factor(link: Link, backend: Backend) -> tuple[Matrix, Array]:
    return correlation_factor(f"correlation.{link.source}", link.shared, backend)
