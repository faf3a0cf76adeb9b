"""Draws of the plain PyMC model, from any sampler, as equations."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from ...findings import Findings, InputError, Option, listing
from ..data.groups import ANONYMOUS
from ..data.sample import Sample
from ..diagnostics.convergence import diagnose
from ..fitted_model import Correlation, Equation
from ..given_posterior import NOT_THESE_TABLES, GivenPosterior
from ..starting_values import find_start
from ..stored_effects import Effect
from .nuts import Sampling, Trace
from .plain_model import plain_model
from .sampler import fitting_title, sample_until_converged
from .system import find_links

Posterior = tuple[dict[str, Equation], dict[str, Correlation]]


def sample_plain_model(samples: list[Sample], sources: Collection[str], sampling: Sampling) -> Posterior:
    def read(trace: Trace) -> Posterior:
        return _read(trace, samples, sources, sampling.chains)

    model = plain_model([(samples, sources)])
    equations, correlations = sample_until_converged(
        model, read, fitting_title(samples), sampling, on_tape=False, has_funnels=True
    )
    for sample in samples:
        name = sample.regression.name
        equations[name] = replace(equations[name], priors=find_start(sample).prior_intervals(sample))
    return equations, correlations


def read_posterior(
    given: GivenPosterior, samples: list[Sample], sources: Collection[str], findings: Findings
) -> Posterior:
    """The user may have changed any prior, so these equations record none."""
    trace = Trace.of_arviz(given.posterior, given.sample_stats)
    equations, correlations = _read(trace, samples, sources, given.chains)
    for sample in samples:
        given.check_rows(sample, equations[sample.regression.name], findings)
    return equations, correlations


def _read(trace: Trace, samples: list[Sample], sources: Collection[str], chains: int) -> Posterior:
    correlations = {}
    for link in find_links(samples, sources):
        names = pd.Index([samples[i].regression.name for i in link.members])
        draws = _draws(trace, f"correlation.{link.source}", {f"{link.source}.{d}": names for d in ("row", "column")})
        correlations[link.source] = Correlation(tuple(names), draws)
    entries = [c.draws[np.tril_indices(len(c.quantities), -1)] for c in correlations.values()]
    return {s.regression.name: _equation(trace, s, entries, chains) for s in samples}, correlations


def _equation(trace: Trace, sample: Sample, correlations: list[np.ndarray], chains: int) -> Equation:
    name, coefficients, effects = sample.regression.name, {}, []
    for p, parameter in sample.regression.parameters.items():
        scale = parameter.scale
        coefficients[p] = scale.sampled(_within(trace, f"{name}.{p}", scale.lower, scale.upper))
    for p, grouping in sample.variations:
        levels = pd.Index(sample.groups[grouping].categories, dtype=object)
        values = _draws(trace, f"{name}.{p}.{grouping}", {f"{name}.{grouping}": levels}).astype(np.float32)
        effects.append(Effect(p, grouping, levels, values, _within(trace, f"{name}.{p}_sd_{grouping}", 0, np.inf)))
    checked = [*coefficients.values(), *(effect.spread for effect in effects), *correlations]
    convergence = diagnose(checked, [effect.values for effect in effects], chains, trace.divergences)  # type: ignore[arg-type,misc]
    return Equation(coefficients, tuple(effects), convergence=convergence, sampler=trace.stats)


def _within(trace: Trace, name: str, lower: float, upper: float) -> np.ndarray:
    values = _draws(trace, name, {})
    if not ((lower < values) & (values < upper)).all():
        raise InputError(
            f"{Option('posterior')} has draws of '{name}' outside {lower:g} to {upper:g}, its range in the model. Keep "
            "its prior within that range, or change the prior in a copy of the model file."
        )
    return values


def _draws(trace: Trace, name: str, dims: dict[str, pd.Index]) -> np.ndarray:
    """(..., draws), with each dimension in the order of its labels."""
    if name not in trace.point:
        raise InputError(f"{Option('posterior')} has no draws of '{name}'. {NOT_THESE_TABLES}")
    values = trace.point[name].astype(float)
    if values.shape[:-1] != tuple(len(labels) for labels in dims.values()):
        raise InputError(f"In {Option('posterior')}, '{name}' has another number of values. {NOT_THESE_TABLES}")
    for axis, (dim, labels) in enumerate(dims.items()):
        theirs = pd.Index(trace.levels.get(dim, ()), dtype=object).astype(str)
        found = theirs.get_indexer(labels) if theirs.is_unique else np.full(len(labels), -1)
        if (found < 0).any():
            lacking = [level if level[0] != ANONYMOUS else "unnamed ones" for level in labels[found < 0]]
            raise InputError(
                f"In {Option('posterior')}, the dimension '{dim}' lacks {listing(dict.fromkeys(lacking), 4)}. "
                f"{NOT_THESE_TABLES}"
            )
        values = values.take(found, axis)
    if not np.isfinite(values).all():
        raise InputError(f"{Option('posterior')} has draws of '{name}' that are not numbers. Sample again.")
    return values
