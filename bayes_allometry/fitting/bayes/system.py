"""Regressions that are fitted together, with correlated residuals or group effects."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm

from ...model.sources import RESIDUAL, source_named
from ..data.sample import Sample
from ..starting_values import find_start
from .backends import Draws, Tensors
from .copula import Overlap, correlation_matrix, log_copula
from .density import Density


@dataclass(frozen=True)
class Link:
    """One correlation matrix. Regions share that of sites, and genera that of species: too few are ever seen."""

    source: str
    members: list[int]  # positions among the densities
    overlaps: dict[str, Overlap]  # by grouping, or for 'residual'

    @property
    def shared(self) -> np.ndarray:
        return sum(overlap.shared for overlap in self.overlaps.values())  # type: ignore[return-value]


class System:
    def __init__(self, samples: list[Sample], sources: Collection[str]) -> None:
        sources = sources if len(samples) > 1 else ()
        linked = frozenset(kind for source in sources for kind in source_named(source).groupings or [source])
        self.densities = [Density(sample, find_start(sample), linked) for sample in samples]
        self.links = []
        for source in sources:
            kinds = source_named(source).groupings or [source]
            units = {kind: [_units(density, kind) for density in self.densities] for kind in kinds}
            members = [i for i in range(len(samples)) if any(found[i] is not None for found in units.values())]
            if len(members) > 1:
                overlaps = {kind: Overlap.of([found[i] for i in members]) for kind, found in units.items()}
                self.links.append(Link(source, members, overlaps))

    def pymc_model(self) -> pm.Model:
        backend = Tensors()
        with pm.Model(check_bounds=False) as model:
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


def _units(density: Density, kind: str) -> pd.Index | None:
    """The trees, or the levels of a grouping, that a regression has."""
    if kind == RESIDUAL.name:
        return density.sample.row_keys
    return density.sample.groups[kind].categories if kind in density.sample.groups else None
