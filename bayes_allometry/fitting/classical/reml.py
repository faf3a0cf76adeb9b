"""Restricted maximum likelihood (REML) for any regression, by the alternation of Lindstrom and Bates (1990).

On the scale of its link, and linearised about the present coefficients and effects, the regression is

    y = X delta + sum over k of Z_k u_k + e,    u_k ~ Normal(0, tau_k² I),    e_i ~ Normal(0, s_i(phi)² / w_i)

y is (rows,), the residual plus the effects' part of the curve. X is (rows, coefficients), delta is their change, and
Z_k is (rows, levels) for the term k. The SDs maximise the likelihood with delta and u integrated out, at the present
mean. Then Gauss-Newton steps move the coefficients and effects, and so on in turn. A curve that is linear on its link
needs one round. Gamma errors enter by their mean and SD alone, which is quasi-likelihood.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import optimize, sparse

from ...findings import InputError
from ...model.algebra import Array
from ...model.graph import Curve, Regression, is_interaction
from ...model.priors import IDENTITY, LOG, Scale
from ...numerics import jacobian
from ..data.sample import Sample
from ..linear_mixed import LinearMixedModel

_MOST_ROUNDS = 15
_MOST_STEPS = 50  # of Gauss-Newton, in one round
_SETTLED = 3e-3  # the relative change of the linear model at which the rounds end
_FLAT = 1e6  # an SD of the coefficients, in standard errors, that is as good as infinite
_LEAST_RESIDUAL = 0.03  # of the pooled fit's. A few trees can be fitted exactly, where the algebra would be singular
_MARGIN = 1e-4  # of a range, which keeps the logit finite
_NOTHING_LEFT = 1e-6  # as a share of a square; the slopes are numerical, and good to about 1e-7
# Of groupings that divide the rows alike, the earliest takes their variance. Any new forest is a new site, so that
# errs wide. Groupings of the user's own come after these, and interactions last.
_PRECEDENCE = ("site", "species", "genus", "family", "study", "region")


@dataclass(frozen=True)
class Term:
    """One parameter's effects by one grouping."""

    parameter: str
    grouping: str

    @property
    def spread_name(self) -> str:
        """The name of tau, as a fit's summary gives it."""
        return f"{self.parameter}_sd_{self.grouping}"

    def design(self, sample: Sample, slopes: Mapping[str, np.ndarray]) -> sparse.csr_array:
        """Z_k, (rows, levels), from the slopes of the location in each parameter."""
        turn = sample.regression.with_effect(dict.fromkeys(sample.regression.parameters, 0.0), self.parameter, 1.0)
        slope = sum(turn[name] * values for name, values in slopes.items())
        labels = sample.groups[self.grouping]
        return sparse.csr_array((slope, (np.arange(len(sample)), labels.codes)), (len(sample), len(labels.categories)))


@dataclass(frozen=True)
class Estimates:
    """The parameters and effects at one stage of the search."""

    coefficients: dict[str, float]  # every parameter, on its sampling scale
    effects: list[np.ndarray]  # (levels,) for each term
    spreads: np.ndarray  # (terms,) tau


@dataclass(frozen=True)
class Linearised:
    """The linear mixed model that approximates the regression about some estimates."""

    design: sparse.csr_array  # X, made orthonormal, and then each Z_k
    to_coefficients: np.ndarray  # from the first columns' values to delta
    cuts: np.ndarray  # where the columns of X, and of each term, end
    response: np.ndarray  # y
    sd: np.ndarray  # s
    precision: np.ndarray  # w / s²

    def model(self, precision: np.ndarray | None = None) -> LinearMixedModel:
        """Its solver, with its own precisions unless others are given."""
        weight = self.precision if precision is None else precision
        return LinearMixedModel(self.design, weight, self.response, len(weight))

    @property
    def noise(self) -> np.ndarray:
        """(terms,) the variance with which its own rows would tell a typical level's effect."""
        information = np.split(self.precision @ self.design**2, self.cuts[:-1])[1:]
        return np.array([len(values) / values.sum() for values in information])

    def by_column(self, spreads: np.ndarray) -> np.ndarray:
        """tau for each column of the design. The solver divides by it, so zero is a tiny number."""
        return np.repeat([_FLAT, *np.maximum(spreads, 1e-12)], np.diff(self.cuts, prepend=0))


class Reml:
    """The fit of one regression, which is made on construction and left in `estimates` and `linear`.

    `start` is a pooled fit, which also gives any coefficient that the harvest cannot estimate.
    """

    def __init__(self, sample: Sample, start: dict[str, float]) -> None:
        self.sample = sample
        self.regression = sample.regression
        self.phi = SdCoordinates(self.regression)
        self._observed = sample.on_link
        self.terms: list[Term] = []
        pooled = Estimates(start, [], np.zeros(0))
        self.pooled_sd = self._sd(pooled)
        slopes = {name: v * np.sqrt(sample.weight) / self.pooled_sd for name, v in self._slopes(pooled).items()}
        self.free = free_coefficients(slopes) if slopes else []
        if not self.free or sample.freedom.sum() < len(self.free) + 1 - 1e-9:
            raise self._failure()
        self.terms = estimable_terms(sample, slopes, self.free)
        effects = [np.zeros(len(sample.groups[term.grouping].categories)) for term in self.terms]
        found = replace(pooled, effects=effects)
        found = self._with_effects(replace(found, spreads=np.sqrt(self._linearised(found).noise)))
        for _ in range(_MOST_ROUNDS):
            found = self._with_sds(found)
            before = self._linearised(found)
            found = self._with_effects(found)
            self.linear = self._linearised(found)
            self.is_settled = _change(before, self.linear) < _SETTLED
            if self.is_settled:
                break
        self.estimates = found

    def curve(self, at: Estimates, **changed: Array) -> Curve:
        """Each row's curve with its groups' effects, and with any coefficients that are `changed`."""
        sampled = at.coefficients | changed
        for term, values in zip(self.terms, at.effects, strict=True):
            codes = self.sample.groups[term.grouping].codes
            sampled = self.regression.with_effect(sampled, term.parameter, values[codes])
        return self.sample.curve(sampled)

    def log_sd(self, at: Estimates, phi: np.ndarray) -> np.ndarray:
        """log s at these values of phi, (rows,)."""
        return self.sample.each_row(self.curve(at, **self.phi.coefficients(phi)).sd.log)

    def sd_slopes(self, at: Estimates) -> np.ndarray:
        """d log s / d phi, (rows, phi)."""
        if not self.phi.names:
            return np.zeros((len(self.sample), 0))
        return jacobian(lambda phi: self.log_sd(at, phi), self.phi.point(at.coefficients))

    def _with_sds(self, at: Estimates) -> Estimates:
        """Maximise the restricted likelihood at the present mean.

        The search is on phi and log(tau² + noise), which reaches tau = 0 with a slope. Its steps are scaled to about
        one standard error.
        """
        linear = self._linearised(at)
        sample = self.sample
        m = len(self.phi.names)
        noise = linear.noise
        first = np.concatenate([self.phi.point(at.coefficients), np.log(at.spreads**2 + noise)])
        if not len(first):
            return at
        information = np.concatenate([2 * sample.freedom @ self.sd_slopes(at) ** 2, np.diff(linear.cuts) / 2])
        unit = np.maximum(information, 0.1) ** -0.5
        least = np.log(_LEAST_RESIDUAL * self.pooled_sd).mean()

        @lru_cache(maxsize=m + 1)
        def weighted(*phi: float) -> tuple[LinearMixedModel | None, float]:
            """The model at these residual SDs, if they are valid, and the part of the cost that is theirs alone."""
            log_sd = self.log_sd(at, np.array(phi))
            precision = np.exp(-2 * log_sd)
            if not np.isfinite(precision).all() or not precision.all():
                return None, 0.0
            own = sample.freedom @ log_sd + sample.scatter @ precision / 2
            return linear.model(sample.weight * precision), own + 100 * max(least - log_sd.mean(), 0) ** 2

        def spreads(point: np.ndarray) -> np.ndarray:
            variances = np.exp(point[m:]) - noise
            return np.sqrt(np.where(variances > 1e-9 * noise, variances, 0))

        def cost(step: np.ndarray) -> float:
            point = first + unit * step
            model, own = weighted(*point[:m])
            try:
                value = np.inf if model is None else own - model.log_evidence(1.0, linear.by_column(spreads(point)))
            except RuntimeError:  # a trial step so far out that the matrix is singular
                value = np.inf
            return float(value) if np.isfinite(value) else 1e12

        lower = np.concatenate([self.phi.lower, np.log(noise)])
        upper = np.concatenate([self.phi.upper, np.log(noise) + 20])
        bounds = optimize.Bounds((lower - first) / unit, (upper - first) / unit)
        options = {"eps": 1e-4, "gtol": 2e-3, "ftol": 1e-5 / (10 + abs(cost(0 * first))), "maxcor": 30}
        best = first + unit * optimize.minimize(cost, 0 * first, method="L-BFGS-B", bounds=bounds, options=options).x
        return Estimates(at.coefficients | self.phi.coefficients(best[:m]), at.effects, spreads(best))

    def _with_effects(self, at: Estimates) -> Estimates:
        """Penalised least squares, by Gauss-Newton steps that are halved until they lower it."""
        for _ in range(_MOST_STEPS):
            linear = self._linearised(at)
            model = linear.model()
            tau = linear.by_column(at.spreads)
            now = np.concatenate([np.zeros(len(self.free)), *at.effects])
            step = model.gain(1.0, tau)(model.weighted @ linear.response) - now
            is_last = np.abs(linear.design @ step / linear.sd).max() < _SETTLED / 10
            cost = self._misfit(at, linear) + np.sum((now / tau) ** 2)
            for share in 0.5 ** np.arange(20):
                units = now + share * step
                along, *effects = np.split(units, linear.cuts[:-1])
                delta = zip(self.free, linear.to_coefficients @ along, strict=True)
                moved = Estimates(at.coefficients | {p: at.coefficients[p] + d for p, d in delta}, effects, at.spreads)
                if is_last or self._misfit(moved, linear) + np.sum((units / tau) ** 2) <= cost:
                    break
            else:
                return at  # at a kink of the formula, where no step gains
            if is_last:
                return moved
            at = moved
        return at

    def _linearised(self, at: Estimates) -> Linearised:
        slopes = self._slopes(at)
        sd = self._sd(at)
        precision = self.sample.weight / sd**2
        fixed = np.column_stack([slopes[name] for name in self.free])
        if not np.isfinite(fixed * precision[:, None]).all():
            raise self._failure()
        try:
            to_coefficients = np.linalg.inv(np.linalg.qr(fixed * np.sqrt(precision)[:, None], mode="r"))
        except np.linalg.LinAlgError:
            raise self._failure() from None
        blocks = [sparse.csr_array(fixed @ to_coefficients), *(term.design(self.sample, slopes) for term in self.terms)]
        design = sparse.hstack(blocks, format="csr")
        response = self._observed - self.curve(at).location
        response = response + design @ np.concatenate([np.zeros(len(self.free)), *at.effects])
        return Linearised(design, to_coefficients, np.cumsum([b.shape[1] for b in blocks]), response, sd, precision)

    def _misfit(self, at: Estimates, linear: Linearised) -> float:
        fitted = self.curve(at)
        is_valid = np.all(fitted.sd.plain > 0)
        return float(linear.precision @ (self._observed - fitted.location) ** 2) if is_valid else np.inf

    def _slopes(self, at: Estimates) -> dict[str, np.ndarray]:
        names = self.regression.mean_parameters

        def location(point: np.ndarray) -> np.ndarray:
            return self.sample.each_row(self.curve(at, **dict(zip(names, point, strict=True))).location)

        point = np.array([at.coefficients[name] for name in names])
        return dict(zip(names, jacobian(location, point).T, strict=True)) if names else {}

    def _sd(self, at: Estimates) -> np.ndarray:
        return self.sample.each_row(self.curve(at).sd.plain)

    def _failure(self) -> InputError:
        return InputError(
            "classical-fit-failed", method="mixed", quantity=self.regression.name, n_trees=self.sample.n_trees
        )


def _change(before: Linearised, after: Linearised) -> float:
    """How far the linear model has moved: the RMS relative change of the residual SDs, or of the effects' slopes."""
    old, new = (sparse.diags_array(1 / each.sd) @ each.design[:, each.cuts[0] :] for each in (before, after))
    of_slopes = np.sum((old - new).data ** 2) / max(np.sum(new.data**2), 1e-300)
    return float(np.sqrt(max(of_slopes, np.mean(np.log(after.sd / before.sd) ** 2))))


def _sd_scale(scale: Scale) -> Scale:
    if scale.kind != "logit":
        return scale
    return LOG if scale.lower >= 0 else IDENTITY


class SdCoordinates:
    """The parameters phi of an 'sd' formula, in coordinates in which log s is nearly linear.

    A bounded prior makes a parameter a logit, on which an estimate at the bound is infinite. So here it is its own
    value, or the log of that if it is positive, and its range is a constraint.
    """

    def __init__(self, regression: Regression) -> None:
        self.names = [name for name in regression.parameters if name not in regression.mean_parameters]
        self._scales = [regression.parameters[name].scale for name in self.names]
        self._own = [_sd_scale(scale) for scale in self._scales]
        self.lower = np.full(len(self.names), -np.inf)
        self.upper = np.full(len(self.names), np.inf)
        for i, (scale, own) in enumerate(zip(self._scales, self._own, strict=True)):
            if scale.kind == "logit":
                margin = _MARGIN * (scale.upper - scale.lower)
                self.lower[i], self.upper[i] = own.sampled(np.array([scale.lower + margin, scale.upper - margin]))

    def point(self, coefficients: Mapping[str, float]) -> np.ndarray:
        """Turn parameters on their sampling scales into phi, within its range."""
        parts = zip(self.names, self._scales, self._own, strict=True)
        values = [own.sampled(scale.published(coefficients[name])) for name, scale, own in parts]
        return np.asarray(np.clip(values, self.lower, self.upper))

    def coefficients(self, point: np.ndarray) -> dict[str, Array]:
        """Turn (phi,) or (phi, draws) into parameters on their sampling scales."""
        parts = zip(self.names, self._scales, self._own, point, strict=True)
        return {name: v if own == scale else scale.sampled(own.published(v)) for name, scale, own, v in parts}


def free_coefficients(slopes: Mapping[str, np.ndarray]) -> list[str]:
    """The coefficients whose slopes, in residual SDs, are no combination of the earlier ones'."""
    columns = np.column_stack(list(slopes.values()))
    # A slope that is only rounding error would otherwise look independent of all the others.
    columns = columns * (np.abs(columns).max(axis=0) > 1e-5)
    return [list(slopes)[i] for i in _independent(columns.T @ columns, np.sum(columns**2, axis=0), 1e-10)]


def estimable_terms(sample: Sample, slopes: Mapping[str, np.ndarray], free: list[str]) -> list[Term]:
    """The terms whose SDs the harvest can estimate, in the model's order. `slopes` are in residual SDs.

    Restricted likelihood sees the rows only through M, the projection away from the coefficients' slopes. Their
    covariance is then the sum of tau_k² M Z_k Z_k' M over the terms k, and the residual's sigma² M. An SD can be
    estimated if its matrix is no combination of the others, which is read from their inner products |Z_j' M Z_k|².
    """
    terms = [Term(*variation) for variation in sample.variations]
    tried = sorted((term for term in terms if _has_repeats(sample, term.grouping)), key=_precedence)
    basis = np.linalg.qr(np.column_stack([slopes[name] for name in free]))[0]
    designs = [term.design(sample, slopes) for term in tried]
    along = [z.T @ basis for z in designs]  # (levels, coefficients)
    products = np.zeros((len(tried) + 1,) * 2)  # the residual comes first
    whole = np.zeros(len(tried) + 1)  # each one's square before the projection
    products[0, 0] = whole[0] = max(sample.freedom.sum(), len(sample)) - len(free)
    for j, (z, b) in enumerate(zip(designs, along, strict=True), 1):
        products[0, j] = products[j, 0] = np.sum(z.data**2) - np.sum(b**2)
        for k, (other, c) in enumerate(zip(designs[:j], along, strict=False), 1):
            cross = z.T @ other
            whole[j] = np.sum(cross.data**2)  # the last is that of z with itself
            products[j, k] = products[k, j] = whole[j] - 2 * np.sum(b * (cross @ c)) + np.sum(b.T @ b * (c.T @ c))
    kept = [tried[i - 1] for i in _independent(products, whole, _NOTHING_LEFT) if i]
    return [term for term in terms if term in kept]


def _has_repeats(sample: Sample, grouping: str) -> bool:
    """With one level its effect is the coefficient's, and with one tree in each it is the residual."""
    labels = sample.groups[grouping]
    return len(labels.categories) > 1 and bool(np.bincount(labels.codes, sample.freedom).max() > 1.5)


def _precedence(term: Term) -> tuple[bool, int]:
    rank = _PRECEDENCE.index(term.grouping) if term.grouping in _PRECEDENCE else len(_PRECEDENCE)
    return is_interaction(term.grouping), rank


def _independent(products: np.ndarray, whole: np.ndarray, least: float) -> list[int]:
    """Gram-Schmidt on inner products: the vectors of which the earlier ones leave more than `least` of `whole`."""
    left = products.copy()
    kept = []
    for i in range(len(left)):
        if left[i, i] > least * whole[i]:
            kept.append(i)
            left -= np.outer(left[i], left[i]) / left[i, i]
    return kept
