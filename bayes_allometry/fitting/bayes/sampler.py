"""Sample regressions' posterior, and turn the sampler's coordinates into equations.

Run a sampler until its draws pass the checks, and another sampler if it fails.
"""

import logging
from collections.abc import Callable, Collection
from typing import TypeVar

import numpy as np
import pandas as pd
import pymc as pm

from ...findings import InputError, Option, SamplerError, count, listing
from ...memory import keep_freed_memory
from ...progress import Report, progress
from ..data.sample import Sample
from ..diagnostics.convergence import diagnose
from ..fitted_model import Correlation, Equation
from ..stored_effects import Effect
from .backends import Draws
from .coordinates import descend
from .nuts import Effort, NoDensityError, Sampling, Trace, first_line, run_pymc
from .system import System

# A fit that has not converged is run once more, longer and with smaller steps.
_EFFORTS = Effort(tune=500, thin=1, target_accept=0.85), Effort(tune=1000, thin=2, target_accept=0.97)
_WITH_SMALL_STEPS = Effort(tune=500, thin=1, target_accept=0.95), Effort(tune=1000, thin=2, target_accept=0.99)
T = TypeVar("T")


def sample_until_converged(
    model: pm.Model,
    read: Callable[[Trace], tuple[dict[str, Equation], T]],
    title: str,
    sampling: Sampling,
    *,
    on_tape: bool = True,
    has_funnels: bool = False,
) -> tuple[dict[str, Equation], T]:
    """A posterior that `has_funnels` diverges at the usual steps, so it starts with smaller ones."""
    for attempt, effort in enumerate(_WITH_SMALL_STEPS if has_funnels else _EFFORTS):
        seed = int(sampling.random.integers(1, 2**62))
        with progress(f"{title}{' again, more carefully' if attempt else ''}", sampling.quiet) as report:
            try:
                trace = _on_tape(model, sampling, effort, seed, report) if on_tape else None
                trace = trace or run_pymc(model, sampling, effort, seed)
            except NoDensityError as error:
                raise InputError(
                    f"{title} failed, as the model gives these data no probability. Check the formulas and the data's "
                    "units, or give the parameters priors near their expected values."
                ) from error
            except Exception as error:
                raise SamplerError(
                    f"{title} failed inside the sampler ({first_line(error)}). Nothing points to the tables. Install "
                    f"bayes-allometry afresh in a new environment, or use {Option('method', 'mixed')}, which needs no "
                    "sampler."
                ) from error
            result = read(trace)
        checks = [equation.convergence for equation in result[0].values()]
        logging.getLogger(__name__).debug("%s: %s", title, checks)
        if not any(check and check.problems for check in checks):
            break
    return result


def _on_tape(model: pm.Model, sampling: Sampling, effort: Effort, seed: int, report: Report) -> Trace | None:
    """None if the fast path cannot be trusted. It reaches into PyTensor and nutpie, so even its import may fail."""
    try:
        from .nuts import run_nuts

        return run_nuts(model, sampling, effort, seed, report)
    except NoDensityError:
        raise
    except Exception as error:
        sampling.findings.notice(
            f"The fast sampler could not be used ({first_line(error)}), so PyMC compiled and sampled the same "
            "posterior. That is slower, and no less right."
        )
        return None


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
