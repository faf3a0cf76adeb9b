"""Sample regressions' posterior, and turn the sampler's coordinates into equations."""

import logging

import numpy as np
import pandas as pd
import pymc as pm

from ...messages import InputError, count, listing
from ...progress import progress
from ..convergence import diagnose
from ..effects import Effect
from ..fit import Equation
from ..harvest import Sample
from ..start import find_start
from .backends import Draws, Tensors
from .density import Density
from .nesting import descend
from .nuts import Effort, Trace, run_nuts

# A fit that has not converged is run once more, longer and with smaller steps.
_EFFORTS = Effort(tune=500, thin=1, target_accept=0.85), Effort(tune=1000, thin=2, target_accept=0.97)
_ELEMENTS_AT_ONCE = 1 << 20


def sample_posterior(
    samples: list[Sample], chains: int, draws: int, random: np.random.Generator, quiet: bool
) -> dict[str, Equation]:
    """The joint posterior of the regressions, keyed by quantity."""
    names = [sample.regression.name for sample in samples]
    title = f"Fitting {listing(names)} to {count(max(sample.n_trees for sample in samples), 'tree')}"
    densities = [Density(sample, find_start(sample)) for sample in samples]
    with pm.Model(check_bounds=False) as model:
        for name, density in zip(names, densities, strict=True):
            pm.Potential(name, density.state(Tensors()).log_density)
    for attempt, effort in enumerate(_EFFORTS):
        with progress(f"{title}{' again, more carefully' if attempt else ''}", quiet) as report:
            seed = int(random.integers(1, 2**62))
            try:
                trace = run_nuts(model, chains, draws, effort, seed, report)
            except RuntimeError as error:
                raise InputError(
                    f"The sampler could not fit {listing(names)}. Check the formulas and the data's units, "
                    "or give the parameters priors near their expected values."
                ) from error
            equations = [_read(density, trace, chains, random) for density in densities]
        steps, checks = trace.stats["n_steps"].mean(), [equation.convergence for equation in equations]
        logging.getLogger(__name__).debug("%s: %.0f steps a draw, %s", listing(names), steps, checks)
        if not any(check and check.problems for check in checks):
            break
    return dict(zip(names, equations, strict=True))


def _read(density: Density, trace: Trace, chains: int, random: np.random.Generator) -> Equation:
    n_draws = len(trace.stats["energy"])
    step = max(1, _ELEMENTS_AT_ONCE // len(density.sample))
    coefficients = {name: np.empty(n_draws) for name in density.names}
    labels = {(n.parameter, g): levels for n in density.nests for g, levels in zip(n.groupings, n.labels, strict=True)}
    effects = {key: np.empty((len(levels.categories), n_draws), np.float32) for key, levels in labels.items()}
    spreads = {key: np.empty(n_draws) for key in labels}
    for start in range(0, n_draws, step):
        part = slice(start, start + step)
        with np.errstate(divide="ignore"):
            state = density.state(Draws({name: values[:, part] for name, values in trace.point.items()}))
        for name, values in state.coefficients.items():
            coefficients[name][part] = values
        for nest, found in zip(density.nests, state.nests, strict=True):
            drawn = descend(nest, found.climb, found.spreads, found.totals, random)
            for grouping, values, spread in zip(nest.groupings, drawn, found.spreads, strict=True):
                effects[nest.parameter, grouping][:, part], spreads[nest.parameter, grouping][part] = values, spread
    # Integrated effects are exact draws given the rest, so they need no check of their own.
    sampled = [effects[n.parameter, n.groupings[0]] for n in density.nests if n is not density.integrated]
    checked: list[np.ndarray] = [*coefficients.values(), *spreads.values(), *sampled]
    return Equation(
        coefficients,
        tuple(
            Effect(*key, pd.Index(labels[key].categories, dtype=object), effects[key], spreads[key]) for key in labels
        ),
        convergence=diagnose(checked, chains, trace.divergences),
        sampler={name: trace.stats[name] for name in ("diverging", "energy")},
    )
