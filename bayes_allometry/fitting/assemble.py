"""Fit each part of a model by the method that suits it, and put the parts together."""

from dataclasses import replace

import numpy as np

from ..messages import InputError, Notes
from ..model.graph import Model, Regression
from ..tables.table import Table
from .fit import Equation, Fit
from .harvest import gather, no_rows_error

CHAINS = 4


def fit_model(
    model: Model, tables: list[Table], *, pooled: bool, draws: int, seed: int, quiet: bool, notes: Notes
) -> Fit:
    draws = CHAINS * -(-draws // CHAINS)
    harvest = gather(model, tables, pooled, notes)
    equations = {}
    for regression in model.regressions:
        if regression.name not in harvest.samples:
            if not regression.is_trait:
                raise no_rows_error(model, regression, tables)
            equations[regression.name] = _from_prior(regression, draws, _random(seed, regression.name), notes)
    for name, sample in harvest.samples.items():
        from .posterior import sample_posterior  # PyMC takes seconds to import

        fitted = sample_posterior([sample], CHAINS, draws, _random(seed, name), quiet)[name]
        equations[name] = replace(fitted, n_trees=sample.n_trees, ranges=sample.ranges, rows=sample.frame())
        if fitted.convergence and fitted.convergence.problems:
            notes.warn(fitted.convergence.warning(name))
    return Fit(
        model=model,
        equations={regression.name: equations[regression.name] for regression in model.regressions},
        lineage=harvest.lineage,
        method="bayes",
        chains=CHAINS,
        n_draws=draws,
        seed=seed,
        notes=tuple(notes),
        digests={table.name: table.digest for table in tables},
    )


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
        coefficients[name] = parameter.prior.quantiles(
            random.permutation((np.arange(draws) + 0.5) / draws), parameter.scale
        )
    typical = trait.bounds.published(coefficients["typical"])
    notes.add(
        f"No table has records of {trait.name}, so it keeps its prior: {typical.mean():.3g} with an SD of "
        f"{typical.std():.2g}, the same for every species.",
        travels=True,
    )
    return Equation(coefficients)
