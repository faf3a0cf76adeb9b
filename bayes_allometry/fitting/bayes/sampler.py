"""Sample regressions' posterior, and turn the sampler's coordinates into equations."""

import logging
from collections.abc import Callable, Collection
from typing import TypeVar

import numpy as np
import pandas as pd
import pymc as pm

from ...memory import keep_freed_memory
from ...messages import InputError, count, listing
from ...progress import progress
from ..data.sample import Sample
from ..diagnostics.convergence import diagnose
from ..fitted_model import Correlation, Equation
from ..stored_effects import Effect
from .backends import Draws
from .density import Density
from .nesting import descend
from .nuts import Effort, Trace, run_nuts
from .system import System

# A fit that has not converged is run once more, longer and with smaller steps.
_EFFORTS = Effort(tune=500, thin=1, target_accept=0.85), Effort(tune=1000, thin=2, target_accept=0.97)
_ELEMENTS_AT_ONCE = 1 << 19
T = TypeVar("T")


def sample_posterior(
    samples: list[Sample], sources: Collection[str], chains: int, draws: int, random: np.random.Generator, quiet: bool
) -> tuple[dict[str, Equation], dict[str, Correlation]]:
    """The joint posterior of regressions that are correlated in these sources: equations, and matrices by source."""
    names = [sample.regression.name for sample in samples]
    noun = "record" if samples[0].regression.is_trait else "tree"
    title = f"Fitting {listing(names)} to {count(max(sample.n_trees for sample in samples), noun)}"
    system = System(samples, sources)

    def read(trace: Trace) -> tuple[dict[str, Equation], dict[str, Correlation]]:
        matrices = {link.source: system.correlations(link, trace.point) for link in system.links}
        entries = [matrix[np.tril_indices(len(matrix), -1)] for matrix in matrices.values()]
        equations = {d.regression.name: _read(d, trace, entries, chains, random) for d in system.densities}
        return equations, {
            link.source: Correlation(tuple(names[i] for i in link.members), matrices[link.source])
            for link in system.links
        }

    return sample_until_converged(system.pymc_model(), read, title, chains, draws, random, quiet)


def sample_until_converged(
    model: pm.Model,
    read: Callable[[Trace], tuple[dict[str, Equation], T]],
    title: str,
    chains: int,
    draws: int,
    random: np.random.Generator,
    quiet: bool,
) -> tuple[dict[str, Equation], T]:
    for attempt, effort in enumerate(_EFFORTS):
        with progress(f"{title}{' again, more carefully' if attempt else ''}", quiet) as report:
            try:
                trace = run_nuts(model, chains, draws, effort, int(random.integers(1, 2**62)), report)
            except RuntimeError as error:
                raise InputError(
                    f"{title} failed. Check the formulas and the data's units, or give the parameters priors near "
                    "their expected values."
                ) from error
            result = read(trace)
        checks = [equation.convergence for equation in result[0].values()]
        logging.getLogger(__name__).debug("%s: %.0f steps a draw, %s", title, trace.stats["n_steps"].mean(), checks)
        if not any(check and check.problems for check in checks):
            break
    return result


def _read(
    density: Density, trace: Trace, correlations: list[np.ndarray], chains: int, random: np.random.Generator
) -> Equation:
    n_draws = len(trace.stats["energy"])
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
            return random.standard_normal((levels, draws))

        with np.errstate(divide="ignore"):
            state = density.state(backend)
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
        convergence=diagnose(checked, sampled, chains, trace.divergences),
        sampler={name: trace.stats[name] for name in ("diverging", "energy")},
        priors=density.prior_intervals(),
    )
