"""The joint posterior of a system: one regression, or several with correlated residuals or group effects.

Each regression has its own `Density`, and each source of correlation adds a copula that links them. The sampler's
coordinates are then turned into the coefficients and effects of equations.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm

from ...findings import Fix, InputError
from ...model.algebra import Array
from ...model.sources import RESIDUAL, source_named
from ..data.sample import Sample
from ..fitted_model import Correlation, Equation, diagnose
from ..starting_values import find_start
from ..stored_effects import Effect
from .backends import Backend, Draws, Tensors, untraced
from .coordinates import descend
from .copula import CorrelatedNormals, Matrix, Overlap, correlation_factor, correlations_of, log_copula
from .density import Density, State
from .sampler import Posterior, Sampling, Trace, sample_until_converged

_ELEMENTS_AT_ONCE = 1 << 19  # rows x draws, when the draws are read
_FEW_UNITS = 50  # trees or groups behind a correlation


def sample_posterior(samples: list[Sample], sources: Collection[str], sampling: Sampling) -> Posterior:
    """Sample regressions that are correlated in these sources. Return their equations, and the matrices by source."""
    names = [sample.regression.name for sample in samples]
    system = System(samples, sources)

    def read(trace: Trace) -> Posterior:
        matrices = {link.source: system.correlations(link, trace.point) for link in system.links}
        entries = [matrix[np.tril_indices(len(matrix), -1)] for matrix in matrices.values()]
        equations = {name: _equation_of(system, i, trace, entries, sampling) for i, name in enumerate(names)}
        correlations = {
            link.source: Correlation(tuple(names[i] for i in link.members), matrices[link.source])
            for link in system.links
        }
        return equations, correlations

    # Few groups or trees leave their correlations free to near a singular matrix.
    has_funnels = any(link.shared.max() < _FEW_UNITS for link in system.links)
    return sample_until_converged(system.pymc_model(), read, samples, sampling, has_funnels=has_funnels)


@dataclass(frozen=True)
class Link:
    """One correlation matrix, with the regressions that it joins and the trees or groups through which it does.

    Regions share the matrix of sites, and genera that of species, as too few of them are ever seen.
    """

    source: str
    members: list[int]  # positions among the samples
    units: dict[str, list[pd.Index | None]]  # by grouping, or for 'residual': each member's levels, or its trees

    @cached_property
    def overlaps(self) -> dict[str, Overlap]:
        """Which members each unit has a value of, for each kind of unit."""
        return {kind: Overlap.of(units) for kind, units in self.units.items()}

    @property
    def shared(self) -> np.ndarray:
        """How many units each pair of members shares, (members, members)."""
        return sum(overlap.shared for overlap in self.overlaps.values())  # type: ignore[return-value]


def find_links(samples: list[Sample], sources: Collection[str]) -> list[Link]:
    """Return a link for each source that at least two of the samples have."""
    links = []
    for source in sources:
        kinds = source_named(source).groupings or [source]
        units = {kind: [_units(sample, kind) for sample in samples] for kind in kinds}
        members = [i for i in range(len(samples)) if any(found[i] is not None for found in units.values())]
        robust = [samples[i].regression.name for i in members if samples[i].regression.family.resists_outliers]
        if len(members) > 1 and robust and source == RESIDUAL.name:
            fixes = [Fix("independent", {"independent": True})]
            raise InputError("robust-errors-correlated", quantities=robust, fixes=fixes)
        if len(members) > 1:
            links.append(Link(source, members, {kind: [found[i] for i in members] for kind, found in units.items()}))
    return links


def _units(sample: Sample, kind: str) -> pd.Index | None:
    if kind == RESIDUAL.name:
        return sample.row_keys
    return sample.groups[kind].categories if kind in sample.groups else None


class System:
    """The densities of regressions that are fitted together, and the links between them."""

    def __init__(self, samples: list[Sample], sources: Collection[str]) -> None:
        self.links = find_links(samples, sources)
        linked = frozenset(kind for link in self.links for kind in link.units)
        self.densities = [Density(sample, find_start(sample), linked) for sample in samples]

    def states(self, backend: Backend) -> tuple[list[State], dict[str, tuple[Matrix, Array]]]:
        """Return each regression's state, and each link's Cholesky factor with its log prior."""
        factors = {link.source: _factor(link, backend) for link in self.links}
        names = {link.source: [self.densities[i].regression.name for i in link.members] for link in self.links}
        normals = CorrelatedNormals({source: (names[source], factors[source][0]) for source in factors}, backend)
        return [density.state(backend, normals) for density in self.densities], factors

    def pymc_model(self) -> pm.Model:
        """Build a PyMC model of flat variables, whose potentials add up to the log posterior density."""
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
        """Return a link's matrix at each draw, (quantities, quantities, draws)."""
        lower = correlations_of(_factor(link, Draws(point))[0])
        matrix = np.ones((len(lower), len(lower), len(lower[1][0])))
        for i, j in zip(*np.tril_indices(len(lower), -1), strict=True):
            matrix[i, j] = matrix[j, i] = lower[i][j]
        return matrix


def _factor(link: Link, backend: Backend) -> tuple[Matrix, Array]:
    return correlation_factor(f"correlation.{link.source}", link.shared, backend)


def _equation_of(
    system: System, index: int, trace: Trace, correlations: list[np.ndarray], sampling: Sampling
) -> Equation:
    """Turn the sampler's draws into one regression's equation. Effects that were integrated out are drawn here."""
    density, n_draws = system.densities[index], sampling.draws
    step = max(1, _ELEMENTS_AT_ONCE // len(density.sample))
    coefficients = {name: np.empty(n_draws) for name in density.names}
    labels = {(n.parameter, g): levels for n in density.nests for g, levels in zip(n.groupings, n.labels, strict=True)}
    effects = {key: np.empty((len(levels.categories), n_draws), np.float32) for key, levels in labels.items()}
    spreads = {key: np.empty(n_draws) for key in labels}
    for start in range(0, n_draws, step):
        part = slice(start, min(start + step, n_draws))
        backend = Draws({name: values[:, part] for name, values in trace.point.items()})

        def normals(grouping: str, levels: int, draws: int = part.stop - start) -> np.ndarray:
            return sampling.random.standard_normal((levels, draws))

        with np.errstate(divide="ignore"):
            state = system.states(backend)[0][index]
        for name, values in state.coefficients.items():
            coefficients[name][part] = values
        for nest, found in zip(density.nests, state.nests, strict=True):
            drawn = found.effects or descend(nest, found.climb, found.spreads, found.totals, normals, backend)
            for grouping, values, spread in zip(nest.groupings, drawn, found.spreads, strict=True):
                effects[nest.parameter, grouping][:, part] = values
                spreads[nest.parameter, grouping][part] = spread
    # Integrated effects are exact draws given the rest, so they need no check of their own.
    sampled = [
        effects[nest.parameter, grouping]
        for nest, found in zip(density.nests, state.nests, strict=True)
        if nest is not density.integrated
        for grouping in (nest.groupings if found.effects else nest.groupings[:1])
    ]
    checked: list[np.ndarray] = [*coefficients.values(), *spreads.values(), *correlations]
    levels = {key: pd.Index(labels[key].categories, dtype=object) for key in labels}
    return Equation(
        coefficients,
        tuple(Effect(*key, levels[key], effects[key], spreads[key]) for key in labels),
        convergence=diagnose(checked, sampled, sampling.chains, trace.divergences),
        sampler=trace.stats,
        priors=density.start.prior_intervals(density.sample),
    )
