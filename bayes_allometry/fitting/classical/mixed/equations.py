"""Regressions by restricted likelihood, as `Equation`s."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ....messages import Notes, count
from ....progress import Report, progress
from ...data.sample import Sample
from ...distance import fit_shares
from ...fitted_model import Equation
from ...starting_values import find_start
from ...stored_effects import Effect
from .bootstrap import bootstrap
from .remarks import MIXED_DOUBTS, remark_on
from .reml import Reml


def fit_mixed(
    samples: Mapping[str, Sample], draws: int, random: Callable[[str], np.random.Generator], quiet: bool, notes: Notes
) -> dict[str, Equation]:
    """`random` gives each regression's stream."""
    equations, doubts = {}, Notes()
    for name, sample in samples.items():
        with progress(f"Fitting {name} to {count(sample.n_trees, 'tree')} (mixed)", quiet) as report:
            equations[name] = _equation(sample, draws, random(name), report, notes, doubts)
    for doubt in doubts:  # each once, for all the regressions that share it
        notes.warn(doubt.text, MIXED_DOUBTS)
    return equations


def _equation(
    sample: Sample, draws: int, random: np.random.Generator, report: Report, notes: Notes, doubts: Notes
) -> Equation:
    start = find_start(sample)
    with np.errstate(all="ignore"):
        fit = Reml(sample, dict(zip(sample.regression.parameters, start.centre, strict=True)))
        drawn = bootstrap(fit, np.array([start.reach[term.parameter] for term in fit.terms]), draws, random, report)
    remark_on(fit, drawn, notes, doubts)
    effects = (
        Effect(term.parameter, term.grouping, pd.Index(sample.groups[term.grouping].categories, dtype=object), u, tau)
        for term, u, tau in zip(fit.terms, drawn.effects, drawn.spreads, strict=True)
    )
    found, parameters = fit.estimates, sample.regression.parameters
    estimates = {name: float(parameters[name].scale.published(value)) for name, value in found.coefficients.items()}
    estimates |= {f"{t.parameter}_sd_{t.grouping}": float(sd) for t, sd in zip(fit.terms, found.spreads, strict=True)}
    equation = Equation(drawn.coefficients, tuple(effects), estimates=estimates)
    return replace(equation, distance_shares=fit_shares(equation, sample))
