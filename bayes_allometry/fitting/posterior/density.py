"""The log posterior density of one regression, in coordinates that are easy to sample.

The model is the plain one: coefficients with their priors, normal group effects, and the errors of the
model file. Only the coordinates are chosen for speed, and every change of variable carries its Jacobian.
"""

from dataclasses import dataclass

import numpy as np
import pymc as pm

from ...model.algebra import Array
from ...model.priors import IDENTITY, Prior, Scale
from ..sample import Sample
from ..start import Start
from .backends import Backend, Tensors
from .likelihood import Likelihood
from .nesting import Climb, Nest, climb, find_nests


@dataclass(frozen=True)
class NestState:
    spreads: list[Array]
    climb: Climb
    totals: Array | None  # sampled effects of the finest levels, with those of their ancestors


@dataclass(frozen=True)
class State:
    coefficients: dict[str, Array]  # on their sampling scales
    nests: list[NestState]
    log_density: Array
    scores: dict[str, Array]  # standard normal under the model: of 'residual', and of each grouping's levels


class Density:
    def __init__(self, sample: Sample, start: Start, alone: frozenset[str] = frozenset(), joint: bool = False) -> None:
        """A `joint` density is linked to others, so its finest effects, and those in `alone`, are all sampled."""
        self.sample = sample
        self.start = start
        self.regression = sample.regression
        self.names = list(self.regression.parameters)
        self.nests = find_nests(sample, alone)
        priors = {(n.parameter, g): start.spread_prior(sample, n.parameter, g) for n in self.nests for g in n.groupings}
        self.spread_priors = {key: (prior, prior.normal_approximation(prior.scale)) for key, prior in priors.items()}
        regression = self.regression
        exact = not joint and regression.is_transformed_normal and "mean" not in regression.sd.names
        candidates = [nest for nest in self.nests if exact and nest.parameter in regression.intercepts]
        # Crossed effects cannot all be integrated out, so the largest set is.
        self.integrated = max(candidates, key=lambda nest: nest.size, default=None)

    def state(self, backend: Backend) -> State:
        regression = self.regression
        z = backend.free(f"{regression.name}.coefficients", len(self.names))
        whitened = backend.column(self.start.centre) + backend.times(self._whitening(), z)
        coefficients = {name: whitened[i] for i, name in enumerate(self.names)}
        sampled = [self._spreads(nest, backend) for nest in self.nests]
        spreads = [sds for sds, _ in sampled]
        log_density = sum(log_prior for _, log_prior in sampled)
        by_row = dict(coefficients)
        states: dict[int, NestState] = {}
        scores: dict[str, Array] = {}
        for i, nest in enumerate(self.nests):
            if nest is not self.integrated:
                states[i], term = self._sampled_effects(nest, spreads[i], backend)
                by_row[nest.parameter] = by_row[nest.parameter] + states[i].totals[nest.codes]  # type: ignore[index]
                log_density += term
                scores.setdefault(nest.groupings[0], (states[i].totals - states[i].climb.shift) / spreads[i][0])
        if isinstance(backend, Tensors) or self.integrated is not None:
            likelihood = Likelihood(self.sample, by_row, backend)
            if isinstance(backend, Tensors):
                log_density += likelihood.log_density()
                scores["residual"] = likelihood.scores()
        for i, nest in enumerate(self.nests):
            if nest is self.integrated:
                precision, score = self._evidence(nest, likelihood, backend)
                result = climb(nest, 0, precision, score, spreads[i], z[self.names.index(nest.parameter)], backend)
                states[i] = NestState(spreads[i], result, None)
            coefficients[nest.parameter] = coefficients[nest.parameter] + states[i].climb.shift
            log_density += states[i].climb.log_evidence
        log_density += sum(self._coefficient_prior(name, value, backend) for name, value in coefficients.items())
        return State(coefficients, [states[i] for i in range(len(self.nests))], log_density, scores)

    def _whitening(self) -> np.ndarray:
        """An integrated intercept stays at its start here: `climb` moves it."""
        moving = np.array([self.integrated is None or name != self.integrated.parameter for name in self.names])
        matrix = np.zeros_like(self.start.covariance)
        matrix[np.ix_(moving, moving)] = np.linalg.cholesky(self.start.covariance[np.ix_(moving, moving)])
        return matrix

    def _spreads(self, nest: Nest, backend: Backend) -> tuple[list[Array], Array]:
        """The SDs between the nest's groups, and their log prior."""
        z = backend.free(f"{self.regression.name}.{nest.parameter}_sd_{nest.groupings[0]}", len(nest.groupings))
        spreads, log_prior = [], 0.0
        for i, grouping in enumerate(nest.groupings):
            prior, (middle, width) = self.spread_priors[nest.parameter, grouping]
            sampled = middle + width / 2 * z[i]
            spreads.append(prior.scale.value(sampled, backend.xp).plain)
            log_prior += _log_prior(prior, prior.scale, sampled, backend)
        return spreads, log_prior

    def _sampled_effects(self, nest: Nest, spreads: list[Array], backend: Backend) -> tuple[NestState, Array]:
        """Effects of the finest levels, with their ancestors', as differences from their average.

        Each is scaled by its expected posterior SD: centred where a level has many trees, and non-centred
        where it has few. The average itself is moved into the coefficient, where the data fix it.
        """
        xp = backend.xp
        z = backend.free(f"{self.regression.name}.{nest.parameter}.{nest.groupings[0]}", nest.size)
        information = np.bincount(nest.codes, self.start.information[nest.parameter], nest.size)
        prior_precision = 1 / sum(spread**2 for spread in spreads)
        scale = 1 / xp.sqrt(prior_precision + backend.column(information))
        z_mean = z.mean(axis=0)
        scaled = scale * (z - z_mean)
        totals = scaled - scaled.mean(axis=0)
        log_jacobian = xp.log(scale).sum(axis=0) + xp.log((1 / scale).mean(axis=0))
        if nest.parents:
            # Levels of one parent differ by the finest SD alone, however large the others are.
            parent, siblings = nest.parents[0], np.bincount(nest.parents[0])
            typical = backend.column(np.expm1(np.bincount(parent, np.log1p(information)) / siblings))
            shrink = xp.sqrt((prior_precision + typical) / (1 / spreads[0] ** 2 + typical))
            means = (backend.total(totals, parent, len(siblings)) / backend.column(siblings))[parent]
            totals = means + shrink[parent] * (totals - means)
            log_jacobian += (backend.column(siblings - 1) * xp.log(shrink)).sum(axis=0)
        precision = backend.column(np.ones(nest.size)) / spreads[0] ** 2
        result = climb(nest, 1, precision, totals * precision, spreads, z_mean * np.sqrt(nest.size), backend)
        log_prior = 0.5 * (xp.log(precision) - precision * totals**2).sum(axis=0)
        return NestState(spreads, result, totals), log_prior + log_jacobian

    def _evidence(self, nest: Nest, likelihood: Likelihood, backend: Backend) -> tuple[Array, Array]:
        """The precision and score of each of the finest levels."""
        residual = likelihood.residual
        weight = likelihood.weight
        sd = likelihood.fitted.sd
        codes = nest.codes
        if sd.log.ndim < residual.ndim:
            trees = backend.column(np.bincount(codes, self.sample.weight, nest.size))
            return trees / sd.plain**2, backend.total(weight * residual, codes, nest.size) / sd.plain**2
        precision = weight * backend.xp.exp(-sd.log) ** 2
        return backend.total(precision, codes, nest.size), backend.total(precision * residual, codes, nest.size)

    def _coefficient_prior(self, name: str, sampled: Array, backend: Backend) -> Array:
        return _log_prior(*self._prior_of(name), sampled, backend)

    def _prior_of(self, name: str) -> tuple[Prior, Scale]:
        """A coefficient's prior, and the scale that leads from its sampled value to the prior's variable."""
        parameter = self.regression.parameters[name]
        if parameter.prior is not None:
            return parameter.prior, parameter.scale
        centre = self.start.centre[self.names.index(name)]
        return Prior.of("Normal", mu=centre, sigma=self.start.weak_sd[name]), IDENTITY

    def prior_intervals(self) -> dict[str, list[float]]:
        shares, found = np.array([0.025, 0.5, 0.975]), {}
        for name, parameter in self.regression.parameters.items():
            prior, scale = self._prior_of(name)
            with np.errstate(over="ignore"):
                found[name] = parameter.scale.published(prior.quantiles(shares, scale)).tolist()
        for (name, grouping), (prior, _) in self.spread_priors.items():
            found[f"{name}_sd_{grouping}"] = prior.frozen().ppf(shares).tolist()
        return found


def _log_prior(prior: Prior, scale: Scale, sampled: Array, backend: Backend) -> Array:
    if not isinstance(backend, Tensors):
        return 0.0
    value = scale.value(sampled, backend.xp).plain
    arguments = {k: np.float64(v) for k, v in prior.arguments.items()}
    if prior.dist == "Beta":
        lower, upper = arguments.pop("lower", 0.0), arguments.pop("upper", 1.0)
        value = (value - lower) / (upper - lower)
    return pm.logp(getattr(pm, prior.dist).dist(**arguments), value) + scale.log_jacobian(sampled, backend.xp)
