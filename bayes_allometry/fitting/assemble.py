"""Fit each part of a model by the method that suits it, and put the parts together."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ..messages import InputError, Notes, listing
from ..model.graph import Model, Regression
from ..tables.table import Table
from .effects import condense, drop_anonymous
from .fit import Correlation, Equation, Fit
from .harvest import Harvest, gather, no_rows_error
from .published import from_published

CHAINS = 4


def fit_model(
    model: Model,
    tables: list[Table],
    *,
    pooled: bool,
    independent: bool,
    draws: int,
    seed: int,
    quiet: bool,
    notes: Notes,
) -> Fit:
    draws = CHAINS * -(-draws // CHAINS)
    harvest = gather(model, tables, pooled, notes)
    model = _without_optional(model, harvest, notes)
    equations, lineage = {}, {grouping: dict(parents) for grouping, parents in harvest.lineage.items()}
    for regression in model.regressions:
        random = _random(seed, regression.name)
        if regression.published is not None:
            equations[regression.name], genera = from_published(model, regression, pooled, draws, random, notes)
            lineage["species"] = genera | lineage["species"]
        elif regression.name not in harvest.samples:
            if not regression.is_trait:
                raise no_rows_error(model, regression, tables)
            equations[regression.name] = _from_prior(regression, draws, random, notes)
    samples = {name: sample for name, sample in harvest.samples.items() if name in model.quantities}
    correlations: dict[str, Correlation] = {}
    for names, sources in _systems(model, samples, independent):
        from .posterior import sample_posterior  # PyMC takes seconds to import

        random = _random(seed, " ".join(names))
        fitted, found = sample_posterior([samples[name] for name in names], sources, CHAINS, draws, random, quiet)
        correlations |= found
        for name, equation in fitted.items():
            effects, sample = (
                condense(drop_anonymous(equation.effects, lineage), equation.coefficients, lineage),
                samples[name],
            )
            equations[name] = replace(
                equation, effects=effects, n_trees=sample.n_trees, ranges=sample.ranges, rows=sample.frame()
            )
            if equation.convergence and equation.convergence.problems:
                notes.warn(equation.convergence.warning(name))
    return Fit(
        model=model,
        equations={regression.name: equations[regression.name] for regression in model.regressions},
        lineage=lineage,
        method="bayes",
        chains=CHAINS,
        n_draws=draws,
        seed=seed,
        notes=tuple(notes),
        correlations=correlations,
        digests={table.name: table.digest for table in tables},
    )


def _systems(model: Model, fitted: Collection[str], independent: bool) -> list[tuple[list[str], Sequence[str]]]:
    """The sets of quantities to fit together, each with the sources in which they are correlated."""
    if independent or model.correlated is None:
        return [([name], ()) for name in fitted]
    joint = [name for name in model.correlated.quantities if name in fitted]
    apart: list[tuple[list[str], Sequence[str]]] = [([name], ()) for name in fitted if name not in joint]
    return [*apart, (joint, model.correlated.sources)] if joint else apart


def _without_optional(model: Model, harvest: Harvest, notes: Notes) -> Model:
    lacking = [
        r.name for r in model.regressions if r.optional and r.published is None and r.name not in harvest.samples
    ]
    reduced = model.without(lacking)
    if not reduced.outputs:
        return model
    if lacking:
        notes.add(
            f"No table has {listing(lacking)}, so the fit does without "
            f"{listing(n for n in model.quantities if n not in reduced.quantities)}."
        )
    return reduced


def _random(seed: int, quantity: str) -> np.random.Generator:
    """Each quantity has its own stream, so adding one to a model leaves the others' draws alone."""
    return np.random.default_rng([seed, *quantity.encode()])


def _from_prior(trait: Regression, draws: int, random: np.random.Generator, notes: Notes) -> Equation:
    coefficients = {}
    for name, parameter in trait.parameters.items():
        if parameter.prior is None:
            raise InputError(
                f"No table has records of {trait.name}, and the model gives it no prior. Add a table of "
                f"records, or priors.{name} to [{trait.name}] in the model file."
            )
        coefficients[name] = parameter.prior.draws(draws, parameter.scale, random)
    typical = trait.bounds.published(coefficients["typical"])
    notes.add(
        f"No table has records of {trait.name}, so it keeps its prior: {typical.mean():.3g} with an SD of "
        f"{typical.std():.2g}, the same for every species.",
        travels=True,
    )
    return Equation(coefficients)
