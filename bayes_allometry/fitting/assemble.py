"""Fit each part of a model by the method that suits it, and put the parts together."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..findings import Findings, InputError, Option, count, listing
from ..model.graph import Model, Regression
from ..options.commands import FitMethod, SamplerName
from ..progress import progress
from ..tables.table import Table
from .classical.bootstrap_and_mvn import fit_frequentist, fit_trait_means
from .classical.mixed import fit_mixed
from .data.groups import Lineage
from .data.harvest import Harvest, gather, no_rows_error
from .data.sample import Sample
from .diagnostics.at_draws import is_bent
from .distance import fit_shares
from .fitted_model import Correlation, Equation, FittedModel
from .given_posterior import GivenPosterior
from .published.equations import from_published
from .stored_effects import Effect, condense, drop_anonymous, prior_effects

CHAINS = 4
_DRAWS = 100, 100_000


@dataclass(frozen=True)
class FitSettings:
    """How one fit is made."""

    method: FitMethod = "bayes"
    pooled: bool = False
    independent: bool = False
    dbh_classes: Sequence[float] = ()
    draws: int = 4000
    seed: int = 0
    quiet: bool = False
    sampler: SamplerName = "fast"
    posterior: GivenPosterior | None = None  # in place of sampling

    def __post_init__(self) -> None:
        if self.method != "bayes" and (self.sampler != "fast" or self.posterior is not None):
            raise InputError(f"{Option('sampler')} and {Option('posterior')} are for {Option('method', 'bayes')}.")
        if self.posterior is not None:
            if self.sampler != "fast" or self.draws not in (FitSettings.draws, self.n_draws):
                raise InputError(
                    f"With {Option('posterior')} nothing is sampled, so leave out {Option('sampler')} and "
                    f"{Option('draws')}."
                )
            if not _DRAWS[0] <= self.n_draws <= _DRAWS[1]:
                raise InputError(f"{Option('posterior')} must hold from {_DRAWS[0]} to {_DRAWS[1]:,} draws in all.")
        if not _DRAWS[0] <= self.draws <= _DRAWS[1]:
            raise InputError(f"{Option('draws')} must be from {_DRAWS[0]} to {_DRAWS[1]:,} for a fit.")
        if self.dbh_classes and self.method != "bootstrap":
            raise InputError(
                f"{Option('dbh_classes')} says how trees are resampled, so it needs {Option('method', 'bootstrap')}."
            )

    @property
    def chains(self) -> int:
        if self.posterior is not None:
            return self.posterior.chains
        return CHAINS if self.method == "bayes" else 1

    @property
    def n_draws(self) -> int:
        if self.posterior is not None:
            return self.posterior.n_draws
        return self.chains * -(-self.draws // self.chains)

    def random(self, *quantities: str) -> np.random.Generator:
        """Each quantity has its own stream, so adding one to a model leaves the others' draws alone."""
        return np.random.default_rng([self.seed, *" ".join(quantities).encode()])


def _samples(
    model: Model, tables: list[Table], pooled: bool, findings: Findings
) -> tuple[Model, dict[str, Sample], dict[str, dict[str, str]]]:
    """The model as far as these tables can fit it, the rows of each regression that has some, and their lineage."""
    harvest = gather(model, tables, pooled, findings)
    model = _without_optional(model, harvest, findings).refitted(harvest.samples)
    lineage = {grouping: dict(parents) for grouping, parents in harvest.lineage.items()}
    samples = {
        name: replace(sample, regression=model.regression(name))
        for name, sample in harvest.samples.items()
        if name in model.quantities
    }
    for regression in model.regressions[::-1]:
        if regression.name not in samples and regression.published is None and not regression.is_trait:
            raise no_rows_error(model, regression, tables)
    return model, samples, lineage


def unfitted_pymc_model(
    model: Model,
    tables: list[Table],
    pooled: bool,
    independent: bool,
    priors: Mapping[str, Any] | None,
    findings: Findings,
) -> Any:
    model, samples, _ = _samples(model, tables, pooled, findings)
    if not samples:
        raise InputError(f"No table has rows for any regression of {model.name}, so there is nothing to sample.")
    if left := [regression.name for regression in model.regressions if regression.name not in samples]:
        findings.add(
            f"With no rows, {listing(left)} is not in the PyMC model. The fit adds its prior or published form."
        )
    from .bayes import plain_model

    systems = _systems(model, samples, independent)
    return plain_model([([samples[name] for name in names], sources) for names, sources in systems], priors)


def fit_model(model: Model, tables: list[Table], settings: FitSettings, findings: Findings) -> FittedModel:
    model, samples, lineage = _samples(model, tables, settings.pooled, findings)
    equations = {}
    for regression in (regression for regression in model.regressions[::-1] if regression.name not in samples):
        name, random = regression.name, settings.random(regression.name)
        if regression.published is not None:
            equations[name], genera = from_published(
                model, regression, settings.pooled, settings.n_draws, random, findings
            )
            lineage["species"] = genera | lineage["species"]
        else:
            equations[name] = _from_prior(regression, settings.n_draws, random, findings)
    if settings.method == "bayes":
        fitted, correlations = by_posterior(model, samples, lineage, settings, findings)
    elif settings.method == "mixed":
        fitted, correlations = by_restricted_likelihood(model, samples, lineage, settings, findings), {}
    else:
        fitted = _by_least_squares(model, samples, settings, findings)
        correlations = {}
    for name, sample in samples.items():
        equations[name] = replace(fitted[name], n_trees=sample.n_trees, ranges=sample.ranges, rows=sample.frame())
    return FittedModel(
        model=model,
        equations={regression.name: equations[regression.name] for regression in model.regressions},
        lineage=lineage,
        method=settings.method,
        chains=settings.chains,
        n_draws=settings.n_draws,
        seed=settings.seed,
        findings=tuple(findings),
        digests={table.name: table.digest for table in tables},
        correlations=correlations,
        pooled=settings.pooled,
    )


def by_posterior(
    model: Model, samples: Mapping[str, Sample], lineage: Lineage, settings: FitSettings, findings: Findings
) -> tuple[dict[str, Equation], dict[str, Correlation]]:
    equations: dict[str, Equation] = {}
    correlations: dict[str, Correlation] = {}
    for names, sources in _systems(model, samples, settings.independent):
        from . import bayes

        together = [samples[name] for name in names]
        if settings.posterior is not None:
            fitted, found = bayes.read_posterior(settings.posterior, together, sources, findings)
        else:
            sample = bayes.sample_plain_model if settings.sampler == "pymc" else bayes.sample_posterior
            sampling = bayes.Sampling(CHAINS, settings.n_draws, settings.random(*names), settings.quiet, findings)
            fitted, found = sample(together, sources, sampling)
        correlations |= found
        for name, equation in fitted.items():
            effects = equation.effects + _site_prior(samples[name], settings)
            fitted[name] = replace(equation, effects=effects, distance_shares=fit_shares(equation, samples[name]))
        equations |= finished(fitted, lineage, findings)
    if settings.posterior is not None:
        settings.posterior.describe(samples, correlations, findings)
    return equations, correlations


def _site_prior(sample: Sample, settings: FitSettings) -> tuple[Effect, ...]:
    """Records of a trait with no site and no diameters are from the literature, and no sample of this forest."""
    regression = sample.regression
    if settings.pooled or not regression.is_trait or "site" in sample.groups or not np.isnan(sample.dbh_cm).all():
        return ()
    by_site = [variation for variation in regression.variations if variation[1] == "site"]
    return prior_effects(regression, by_site, settings.n_draws, settings.random(regression.name, "site"))


def finished(
    sampled: Mapping[str, Equation], lineage: Lineage, findings: Findings, keep: Collection[str] = ()
) -> dict[str, Equation]:
    """Equations from the sampler as a fit keeps them, with a warning for each that has not converged."""
    equations = {}
    for name, equation in sampled.items():
        effects = condense(drop_anonymous(equation.effects, lineage), equation.coefficients, lineage, keep=keep)
        equations[name] = replace(equation, effects=effects)
        if equation.convergence and equation.convergence.problems:
            findings.warn(equation.convergence.warning(name))
    return equations


def by_restricted_likelihood(
    model: Model, samples: Mapping[str, Sample], lineage: Lineage, settings: FitSettings, findings: Findings
) -> dict[str, Equation]:
    equations = fit_mixed(samples, settings.n_draws, settings.random, settings.quiet, findings)
    _warn_of_bends(equations, samples, findings)
    for name, equation in equations.items():
        if by_site := _site_prior(samples[name], settings):
            findings.add(
                "The records of SUBJECT name no site, so its SD between sites is the prior's.", True, about=name
            )
            equations[name] = replace(equation, effects=equation.effects + by_site)
    if model.correlated is not None:
        findings.add("The method 'mixed' takes the regressions as independent.")
    return finished(equations, lineage, findings)


def _by_least_squares(
    model: Model, samples: Mapping[str, Sample], settings: FitSettings, findings: Findings
) -> dict[str, Equation]:
    equations = {}
    for name, sample in samples.items():
        random = settings.random(name)
        if sample.regression.is_trait:
            equations[name] = fit_trait_means(sample, settings.n_draws, random)
            continue
        with progress(f"Fitting {name} to {count(sample.n_trees, 'tree')} ({settings.method})", settings.quiet):
            equations[name] = fit_frequentist(
                sample, settings.method, settings.dbh_classes, settings.n_draws, random, findings
            )
    if settings.method == "mvn":
        _warn_of_bends(equations, samples, findings)
    findings.notice(
        f"The method '{settings.method}' draws no error for a new site or species, as in the literature. Its intervals "
        "are too narrow for a forest that the harvest is not a sample of.",
        travels=True,
    )
    if model.correlated is not None:
        findings.add(f"The method '{settings.method}' takes the regressions as independent.")
    return equations


def _warn_of_bends(equations: Mapping[str, Equation], samples: Mapping[str, Sample], findings: Findings) -> None:
    """For methods that draw the parameters from a linear approximation."""
    curves = {name: sample for name, sample in samples.items() if not sample.regression.is_trait}
    if bent := [name for name, s in curves.items() if is_bent(s.regression, equations[name], s.frame())]:
        findings.warn(
            f"The formula of {listing(bent)} is far from linear in its parameters, as far as these trees fix them. So "
            f"this method's draws stray from the data, and totals are biased. Use {Option('method', 'bayes')}."
        )


def _systems(model: Model, fitted: Collection[str], independent: bool) -> list[tuple[list[str], Sequence[str]]]:
    """The sets of quantities to fit together, each with the sources in which they are correlated."""
    if independent or model.correlated is None:
        return [([name], ()) for name in fitted]
    joint = [name for name in model.correlated.quantities if name in fitted]
    apart: list[tuple[list[str], Sequence[str]]] = [([name], ()) for name in fitted if name not in joint]
    return [*apart, (joint, model.correlated.sources)] if joint else apart


def _without_optional(model: Model, harvest: Harvest, findings: Findings) -> Model:
    lacking = [
        r.name for r in model.regressions if r.optional and r.published is None and r.name not in harvest.samples
    ]
    reduced = model.without(lacking)
    if not reduced.outputs:
        return model
    for name in lacking:
        consequence = "it must be measured on every tree" if name in reduced.quantities else "the fit does without it"
        findings.add(f"No table has SUBJECT, so {consequence}.", about=name)
    return reduced


def prior_topic(trait: str) -> str:
    return f"prior of {trait}"


def _from_prior(trait: Regression, draws: int, random: np.random.Generator, findings: Findings) -> Equation:
    coefficients = {}
    for name, parameter in trait.parameters.items():
        if parameter.prior is None:
            raise InputError(
                f"No table has records of {trait.name}, and the model gives it no prior. Add a table of "
                f"records, or priors.{name} to [{trait.name}] in the model file."
            )
        coefficients[name] = parameter.prior.draws(draws, parameter.scale, random)
    typical = trait.bounds.published(coefficients["typical"])
    findings.add(
        f"No table has records of {trait.name}, so it keeps its prior: {typical.mean():.3g} with an SD of "
        f"{typical.std():.2g}, the same for every species.",
        travels=True,
        topic=prior_topic(trait.name),
    )
    return Equation(coefficients)
