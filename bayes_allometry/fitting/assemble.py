"""Fit each part of a model by the method that suits it, and put the parts together."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..messages import InputError, Notes, check_choice, check_seed, count
from ..model.graph import Model, Regression
from ..progress import progress
from ..tables.table import Table
from . import frequentist
from .effects import condense, drop_anonymous
from .fit import Correlation, Equation, Fit
from .groups import Lineage
from .harvest import Harvest, gather, no_rows_error
from .published import from_published
from .sample import Sample
from .trait_means import fit_trait_means

CHAINS = 4
_DRAWS = 100, 100_000


@dataclass(frozen=True)
class FitOptions:
    method: str = "bayes"
    pooled: bool = False
    independent: bool = False
    dbh_classes: Sequence[float] = ()
    draws: int = 4000
    seed: int = 0
    quiet: bool = False

    def __post_init__(self) -> None:
        check_choice("--method", self.method, ("bayes", *frequentist.METHODS))
        if not _DRAWS[0] <= self.draws <= _DRAWS[1]:
            raise InputError(f"--draws must be from {_DRAWS[0]} to {_DRAWS[1]:,} for a fit.")
        check_seed(self.seed)
        if self.dbh_classes and self.method != "bootstrap":
            raise InputError("--dbh-classes says how trees are resampled, so it needs --method bootstrap.")

    @property
    def chains(self) -> int:
        return CHAINS if self.method == "bayes" else 1

    @property
    def n_draws(self) -> int:
        return self.chains * -(-self.draws // self.chains)

    def random(self, *quantities: str) -> np.random.Generator:
        """Each quantity has its own stream, so adding one to a model leaves the others' draws alone."""
        return np.random.default_rng([self.seed, *" ".join(quantities).encode()])


def fit_model(model: Model, tables: list[Table], options: FitOptions, notes: Notes) -> Fit:
    harvest = gather(model, tables, options.pooled, notes)
    model = _without_optional(model, harvest, notes)
    equations = {}
    lineage = {grouping: dict(parents) for grouping, parents in harvest.lineage.items()}
    samples = {name: sample for name, sample in harvest.samples.items() if name in model.quantities}
    for regression in (regression for regression in model.regressions[::-1] if regression.name not in samples):
        name, random = regression.name, options.random(regression.name)
        if regression.published is not None:
            equations[name], genera = from_published(model, regression, options.pooled, options.n_draws, random, notes)
            lineage["species"] = genera | lineage["species"]
        elif regression.is_trait:
            equations[name] = _from_prior(regression, options.n_draws, random, notes)
        else:
            raise no_rows_error(model, regression, tables)
    if options.method == "bayes":
        fitted, correlations = by_posterior(model, samples, lineage, options, notes)
    else:
        fitted = _by_least_squares(model, samples, options, notes)
        correlations = {}
    for name, sample in samples.items():
        equations[name] = replace(fitted[name], n_trees=sample.n_trees, ranges=sample.ranges, rows=sample.frame())
    return Fit(
        model=model,
        equations={regression.name: equations[regression.name] for regression in model.regressions},
        lineage=lineage,
        method=options.method,
        chains=options.chains,
        n_draws=options.n_draws,
        seed=options.seed,
        notes=tuple(notes),
        digests={table.name: table.digest for table in tables},
        correlations=correlations,
    )


def by_posterior(
    model: Model, samples: Mapping[str, Sample], lineage: Lineage, options: FitOptions, notes: Notes
) -> tuple[dict[str, Equation], dict[str, Correlation]]:
    equations: dict[str, Equation] = {}
    correlations: dict[str, Correlation] = {}
    for names, sources in _systems(model, samples, options.independent):
        from .posterior import sample_posterior  # PyMC takes seconds to import

        together = [samples[name] for name in names]
        fitted, found = sample_posterior(
            together, sources, CHAINS, options.n_draws, options.random(*names), options.quiet
        )
        correlations |= found
        equations |= finished(fitted, lineage, notes)
    return equations, correlations


def finished(sampled: Mapping[str, Equation], lineage: Lineage, notes: Notes) -> dict[str, Equation]:
    """Equations from the sampler as a fit keeps them, with a warning for each that has not converged."""
    equations = {}
    for name, equation in sampled.items():
        effects = condense(drop_anonymous(equation.effects, lineage), equation.coefficients, lineage)
        equations[name] = replace(equation, effects=effects)
        if equation.convergence and equation.convergence.problems:
            notes.warn(equation.convergence.warning(name))
    return equations


def _by_least_squares(
    model: Model, samples: Mapping[str, Sample], options: FitOptions, notes: Notes
) -> dict[str, Equation]:
    equations = {}
    for name, sample in samples.items():
        random = options.random(name)
        if sample.regression.is_trait:
            equations[name] = fit_trait_means(sample, options.n_draws, random)
            continue
        with progress(f"Fitting {name} to {count(sample.n_trees, 'tree')} ({options.method})", options.quiet):
            equations[name] = frequentist.fit_frequentist(
                sample, options.method, options.dbh_classes, options.n_draws, random, notes
            )
    notes.add(
        f"The method '{options.method}' draws no error for a new site or species, as in the literature. Its intervals "
        "are too narrow for a forest that the harvest is not a sample of.",
        travels=True,
    )
    if model.correlated is not None:
        notes.add(f"The method '{options.method}' takes the regressions as independent.")
    return equations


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
    for name in lacking:
        consequence = "it must be measured on every tree" if name in reduced.quantities else "the fit does without it"
        notes.add(f"No table has SUBJECT, so {consequence}.", about=name)
    return reduced


def prior_topic(trait: str) -> str:
    return f"prior of {trait}"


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
        topic=prior_topic(trait.name),
    )
    return Equation(coefficients)
