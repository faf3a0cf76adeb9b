"""The posterior of a large regression that is linear on the log scale, with all its effects integrated out.

NUTS would have to explore some 6,000 effects. Given theta, the few SDs and the parameters of the residual SD s, the
regression is a linear mixed model:

    log y - offset = Z u + e,    u_j ~ Normal(0, tau_j(theta)²),    e_i ~ Normal(0, s_i(theta)²)

Here u holds the coefficients, less their priors' means, and every effect. So p(theta | y) is known up to a constant,
and is sampled by Metropolis-Hastings with independent proposals from a t distribution. Those are of the SDs
themselves, as their logarithms have long lower tails. Each draw of theta then gets an exact draw of u, by Matheron's
rule.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, sparse, special, stats

from bayes_allometry.fitting.assemble import CHAINS
from bayes_allometry.fitting.data.sample import Sample
from bayes_allometry.fitting.fitted_model import Equation, diagnose
from bayes_allometry.fitting.linear_mixed import LinearMixedModel, Solver
from bayes_allometry.fitting.stored_effects import Effect
from bayes_allometry.model.algebra import as_values
from bayes_allometry.model.graph import curve
from bayes_allometry.model.priors import default_spread

_WARM_UP = 20  # steps: with independent proposals, a chain soon forgets its start
_FREEDOM = 15  # of the proposal, whose tails must be heavier than the posterior's


@dataclass(frozen=True)
class _State:
    theta: np.ndarray
    log_density: float
    sd: np.ndarray  # s, of each row
    tau: np.ndarray  # of each column of Z
    model: LinearMixedModel
    gain: Solver


class Collapsed:
    """The marginal posterior of theta for one regression's rows, and the draws of u given theta."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.regression = sample.regression
        self.inputs = as_values(sample.inputs)
        parameters = self.regression.parameters
        self.means = self.regression.mean_parameters
        self.of_sd = [name for name in parameters if name not in self.means]
        self.variations = [(p, g) for p, g in self.regression.variations if g in sample.groups]
        self.priors = [parameters[name].prior for name in self.of_sd]
        self.priors += [parameters[p].varies[g] or default_spread(g, False, 1) for p, g in self.variations]
        assert all(prior.scale.kind == "logit" for prior in self.priors)
        self.lower, self.upper = np.array([(prior.scale.lower, prior.scale.upper) for prior in self.priors]).T
        self.frozen = [prior.frozen() for prior in self.priors]
        assert all(parameters[name].prior.dist in ("Normal", "LogNormal") for name in self.means)
        self.centre = {name: parameters[name].prior.arguments["mu"] for name in self.means}
        self.centre |= dict.fromkeys(self.of_sd, 0.0)
        self.prior_sd = [parameters[name].prior.arguments["sigma"] for name in self.means]

        offset = self._location(self.centre)
        slopes = {name: self._location({**self.centre, name: self.centre[name] + 1}) - offset for name in self.means}
        is_linear = np.allclose(
            self._location({n: v + 2 for n, v in self.centre.items()}) - offset, 2 * sum(slopes.values())
        )
        assert is_linear and not self.regression.pivots and (sample.weight == 1).all()
        rows = np.arange(len(sample))
        blocks = [sparse.csr_array(np.column_stack(list(slopes.values())))]
        blocks += [sparse.csr_array((slopes[p], (rows, sample.groups[g].codes))) for p, g in self.variations]
        self.design = sparse.hstack(blocks, format="csr")
        self.sizes = [block.shape[1] for block in blocks[1:]]
        self.design.eliminate_zeros()
        self.response = np.log(sample.response) - offset
        self._last: tuple[np.ndarray, LinearMixedModel] | None = None

    def _location(self, sampled: dict[str, float]) -> np.ndarray:
        return curve(self.regression, sampled, self.inputs).location

    def sampled(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """The residual SD's parameters, on the scales on which a fit keeps them."""
        return {name: prior.scale.sampled(x) for name, prior, x in zip(self.of_sd, self.priors, theta, strict=False)}

    def state(self, theta: np.ndarray) -> _State:
        """Solve the linear mixed model at theta, and give the log posterior density there."""
        sd = curve(self.regression, self.centre | self.sampled(theta), self.inputs).sd.plain
        sd = np.broadcast_to(sd, len(self.sample))
        if self._last is None or not np.array_equal(sd, self._last[0]):
            self._last = sd, LinearMixedModel(self.design, sd**-2, self.response, len(sd))
        tau = np.concatenate([self.prior_sd, np.repeat(theta[len(self.of_sd) :], self.sizes)])
        log_evidence, gain = self._last[1].solved(1, tau)
        log_prior = sum(frozen.logpdf(value) for frozen, value in zip(self.frozen, theta, strict=True))
        return _State(theta, log_evidence - np.log(sd).sum() + log_prior, sd, tau, self._last[1], gain)

    def laplace(self) -> tuple[np.ndarray, np.ndarray]:
        """The mode of theta and the covariance there. The search is on logits, each scaled by its curvature."""

        def theta(logits: np.ndarray) -> np.ndarray:
            return self.lower + (self.upper - self.lower) * special.expit(logits)

        def cost(logits: np.ndarray) -> float:
            return -self.state(theta(logits)).log_density

        def scales(point: np.ndarray, step: np.ndarray) -> np.ndarray:
            here = cost(point)
            second = np.array([cost(point + way) - 2 * here + cost(point - way) for way in np.diag(step)]) / step**2
            return np.maximum(second, 4) ** -0.5

        mode = np.array([prior.normal_approximation(prior.scale)[0] for prior in self.priors])
        for iterations in (4, 30):
            scale, start = scales(mode, np.full(len(mode), 0.05)), mode
            options = {"eps": 1e-3, "maxiter": iterations, "gtol": 0.05, "ftol": 0}
            search = optimize.minimize(
                lambda z, a=start, b=scale: cost(a + b * z), 0 * mode, options=options, method="L-BFGS-B"
            )
            mode = start + scale * search.x
        ways = np.diag(scale)
        here = cost(mode)
        hessian = np.empty_like(ways)
        ahead = [cost(mode + way) for way in ways]
        behind = [cost(mode - way) for way in ways]
        for i, j in zip(*np.tril_indices(len(mode)), strict=True):
            both = 0 if i == j else cost(mode + ways[i] + ways[j]) + cost(mode - ways[i] - ways[j]) - 2 * here
            own = [ahead[k] + behind[k] - 2 * here for k in (i, j)]
            hessian[i, j] = hessian[j, i] = own[0] if i == j else (both - sum(own)) / 2
        steps = (theta(mode + scale) - theta(mode - scale)) / 2
        return theta(mode), np.linalg.inv(hessian) * np.outer(steps, steps)

    def draw(self, state: _State, random: np.random.Generator) -> np.ndarray:
        """Draw u given theta."""
        prior = state.tau * random.standard_normal(len(state.tau))
        left = self.response - self.design @ prior - state.sd * random.standard_normal(len(state.sd))
        return prior + state.gain(state.model.weighted @ left)


def sample_collapsed(sample: Sample, draws: int, thin: int, random: np.random.Generator) -> Equation:
    """Sample the posterior, keeping one in every `thin` steps of each chain."""
    posterior = Collapsed(sample)
    proposal = stats.multivariate_t(*posterior.laplace(), df=_FREEDOM, seed=random)
    thetas, units = [], []
    for _ in range(CHAINS):
        state, weight = None, -np.inf
        for step, theta in enumerate(proposal.rvs(_WARM_UP + draws // CHAINS * thin), 1 - _WARM_UP):
            if ((posterior.lower < theta) & (theta < posterior.upper)).all():
                proposed = posterior.state(theta)
                own = proposed.log_density - proposal.logpdf(theta)
                if own - weight > np.log(random.random()):
                    state, weight = proposed, own
            if step > 0 and step % thin == 0:
                thetas.append(state.theta)
                units.append(posterior.draw(state, random))
    theta = np.transpose(thetas)
    n = len(posterior.of_sd)
    of_means, *of_effects = np.split(np.transpose(units), np.cumsum([len(posterior.means), *posterior.sizes])[:-1])
    found = {name: posterior.centre[name] + values for name, values in zip(posterior.means, of_means, strict=True)}
    found |= posterior.sampled(theta)
    effects = [
        Effect(name, grouping, pd.Index(sample.groups[grouping].categories, dtype=object), u.astype(np.float32), tau)
        for (name, grouping), u, tau in zip(posterior.variations, of_effects, theta[n:], strict=True)
    ]
    return Equation(
        {name: found[name] for name in sample.regression.parameters},
        tuple(effects),
        convergence=diagnose([*of_means, *theta], [], CHAINS, 0),
    )
