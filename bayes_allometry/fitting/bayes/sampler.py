"""Sample regressions' posterior, and turn the sampler's coordinates into equations."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from ...memory import keep_freed_memory
from ...messages import count, listing
from ..data.sample import Sample
from ..diagnostics.convergence import diagnose
from ..fitted_model import Correlation, Equation
from ..stored_effects import Effect
from .attempts import sample_until_converged
from .backends import Draws
from .nesting import descend
from .system import System
from .trace import Sampling, Trace

_ELEMENTS_AT_ONCE = 1 << 19
_FEW_UNITS = 50


def sample_posterior(
    samples: list[Sample], sources: Collection[str], sampling: Sampling
) -> tuple[dict[str, Equation], dict[str, Correlation]]:
    """The joint posterior of regressions that are correlated in these sources: equations, and matrices by source."""
    names = [sample.regression.name for sample in samples]
    system = System(samples, sources)

    def read(trace: Trace) -> tuple[dict[str, Equation], dict[str, Correlation]]:
        matrices = {link.source: system.correlations(link, trace.point) for link in system.links}
        entries = [matrix[np.tril_indices(len(matrix), -1)] for matrix in matrices.values()]
        equations = {
            d.regression.name: _read(system, i, trace, entries, sampling) for i, d in enumerate(system.densities)
        }
        return equations, {
            link.source: Correlation(tuple(names[i] for i in link.members), matrices[link.source])
            for link in system.links
        }

    # Few groups or trees leave their correlations free to near a singular matrix.
    has_funnels = any(link.shared.max() < _FEW_UNITS for link in system.links)
    return sample_until_converged(system.pymc_model(), read, fitting_title(samples), sampling, has_funnels=has_funnels)


def fitting_title(samples: list[Sample]) -> str:
    noun = "record" if samples[0].regression.is_trait else "tree"
    names = listing(sample.regression.name for sample in samples)
    return f"Fitting {names} to {count(max(sample.n_trees for sample in samples), noun)}"


def _read(system: System, index: int, trace: Trace, correlations: list[np.ndarray], sampling: Sampling) -> Equation:
    density, n_draws = system.densities[index], sampling.draws
    keep_freed_memory()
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
    return Equation(
        coefficients,
        tuple(
            Effect(*key, pd.Index(labels[key].categories, dtype=object), effects[key], spreads[key]) for key in labels
        ),
        convergence=diagnose(checked, sampled, sampling.chains, trace.divergences),
        sampler=trace.stats,
        priors=density.start.prior_intervals(density.sample),
    )
