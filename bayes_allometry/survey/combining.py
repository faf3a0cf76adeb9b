"""Combining sampling and model uncertainty into one variance and one interval.

Each of m model draws gives an estimate and its design variance. B is the variance of the estimates between draws, W is
the mean of their design variances, and D is the design variance of the plots' means over draws. The two rules are

    rubin        W + (1 + 1/m) B          Westfall et al. (2025), eqs 14 to 16
    corrected    D + max(B + D - W, 0)    after Fortin, Manso and Schneider (2018)

The first term is the sampling variance and the second the model variance. The errors of single trees are in both W
and B, so `rubin` counts them twice, and `corrected` does not.

The limits are T + d sqrt(v), where v is the sampling variance with the leverages of `error_shape`. With t and z the
same quantile of Student's t and of the normal,

    d = s ± sqrt(t² + s²)

On the side of the long tail s = skewness x (2 z t + 1) / 6, which is the Cornish-Fisher term of a studentised mean
where t = z, in the form of limit of Andersson (2004).

On the other side s = 0, but a quantity of one sign has s = t² sqrt(v) / (2 T) on the side of zero. That is
the score limit of a count, which never crosses zero. Its sampling errors multiply the model's draws, and others' add.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np
from scipy import special

from ..numerics import even_shares
from ..options.shared import CombiningRule
from .error_shape import ErrorShape

MOST_DEGREES_OF_FREEDOM = 1e9  # stands for infinity
_LEAST_SAMPLES = 20_000  # model draws are reused up to this many, so that the sampling part of a limit is exact
_KNOTS = 257  # at which the sampling error is worked out


@dataclass(frozen=True)
class Combined:
    """Estimates with both kinds of error. The arrays have one shape, such as (domains, outputs)."""

    estimate: np.ndarray
    sampling_variance: np.ndarray
    model_variance: np.ndarray
    deviations: np.ndarray  # (..., draws) from the estimate, scaled to the model variance
    degrees_of_freedom: np.ndarray
    widening: np.ndarray  # of the sampling variance, for the limits
    skewness: np.ndarray
    sign: np.ndarray  # 1 or -1 if the true value has that sign, and 0 if it may have either
    seed: int

    def __getitem__(self, index: int | tuple[int, ...]) -> "Combined":
        arrays = {each.name: getattr(self, each.name)[index] for each in fields(self) if each.name != "seed"}
        return Combined(**arrays, seed=self.seed)

    @property
    def variance(self) -> np.ndarray:
        """The total variance, from sampling and from the model."""
        return self.sampling_variance + self.model_variance

    def draws(self, repeats: int, scores: np.ndarray | None) -> np.ndarray:
        """Use each model draw `repeats` times, with a sampling error in each use.

        The sampling errors are put in the order of `scores`, which correlates them. A census has no scores.
        """
        draws = self.estimate[..., None] + np.tile(self.deviations, repeats)
        if scores is not None:
            for index, errors in self._spaced_errors(draws.shape[-1]):
                order = np.argsort(scores[index], kind="stable")
                draws[index][order] = self[index]._joined(draws[index][order], errors)
        return draws

    def limits(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The interval's limits, as quantiles of the model draws with sampling errors."""
        m, shares = self.deviations.shape[-1], np.array([1 - level, 1 + level]) / 2
        if not self.deviations.any():
            limits = self._joined(self.estimate[..., None], self._sampling_errors(special.ndtri(shares)))
            return limits[..., 0], limits[..., 1]
        limits = np.empty((*self.estimate.shape, 2))
        order = np.random.default_rng(self.seed).permutation(m * math.ceil(_LEAST_SAMPLES / m)).reshape(-1, m)
        for index, errors in self._spaced_errors(order.size):
            one = self[index]
            limits[index] = np.quantile(
                one._joined(one.estimate + one.deviations, errors[order]), shares, method="hazen"
            )
        return limits[..., 0], limits[..., 1]

    @property
    def _is_relative(self) -> np.ndarray:
        """Whether the estimate has the sign that the truth must have. Only a regression can give it the other."""
        return self.sign * self.estimate > 0

    def _joined(self, of_model: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Model draws, on a last axis, with these sampling errors."""
        estimate, sign = self.estimate[..., None], self.sign[..., None]
        scale = np.divide(of_model, estimate, out=np.ones_like(of_model), where=self._is_relative[..., None])
        joined = of_model + scale * errors
        return np.where(sign * joined < 0, 0, joined)

    def _sampling_errors(self, z: np.ndarray) -> np.ndarray:
        """d sqrt(v) at each of these quantiles of the standard normal, on a last axis."""
        se, skewness = np.sqrt(self.sampling_variance * self.widening)[..., None], self.skewness[..., None]
        t = t_quantile(special.ndtr(z), self.degrees_of_freedom[..., None])
        shift = np.where(z * skewness > 0, skewness * (2 * z * t + 1) / 6, 0)
        # Near the median the constant term would leave a gap between the two sides.
        shift *= np.minimum(np.abs(z), 1)
        d = shift + np.sign(z) * np.hypot(t, shift)
        is_relative = self._is_relative[..., None]
        half = np.abs(t * se / np.where(is_relative, self.estimate[..., None], 1)) / 2
        towards_zero = t / (half + np.hypot(1, half))  # the same root, in a form whose terms do not cancel
        return se * np.where(is_relative & (z * self.sign[..., None] < 0), towards_zero, d)

    def _spaced_errors(self, n: int) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
        """For each estimate, n evenly spaced quantiles of d, which have far less noise than random variates.

        They are slow to work out, but smooth against the normal's, so they are interpolated.
        """
        scores = special.ndtri(even_shares(n))
        knots = np.linspace(scores[0], scores[-1], _KNOTS)
        for index in np.ndindex(self.estimate.shape):
            yield index, np.interp(scores, knots, self[index]._sampling_errors(knots))


def t_quantile(shares: np.ndarray | float, degrees_of_freedom: np.ndarray | float) -> np.ndarray:
    """The quantiles of Student's t. The degrees of freedom may be infinite."""
    return special.stdtrit(np.minimum(degrees_of_freedom, MOST_DEGREES_OF_FREEDOM), shares)


def between_draws(draws: np.ndarray) -> np.ndarray:
    """The variance (1 + 1/m) B, from the m draws on the last axis."""
    m = draws.shape[-1]
    return (1 + 1 / m) * (draws - draws[..., :1]).var(axis=-1, ddof=1) if m > 1 else np.zeros(draws.shape[:-1])


def combine(
    rule: CombiningRule,
    draws: np.ndarray,
    within: np.ndarray,
    of_means: np.ndarray,
    shape: ErrorShape,
    is_net: np.ndarray,
    is_loss: np.ndarray,
    seed: int,
) -> Combined:
    """Combine the errors by a rule. `draws` has the draws on its last axis, `within` is W and `of_means` is D.

    `is_net` marks the outputs that may have either sign whatever the plots show, and `is_loss` mortality and removals.
    """
    estimate = draws.mean(axis=-1)
    m = draws.shape[-1]
    inflated = between_draws(draws)
    between = inflated / (1 + 1 / m)
    if rule == "rubin":
        sampling, model = within, inflated
    else:
        sampling, model = of_means, np.maximum(between + of_means - within, 0)
    scale = np.sqrt(model / np.where(between > 0, between, np.inf))
    deviations = (draws - estimate[..., None]) * scale[..., None]
    sign = np.where(is_net, 0, shape.sign)
    least = np.where(is_loss, shape.least_skewness_of_loss, shape.least_skewness)
    skewness = np.where(sign, sign * np.maximum(sign * shape.skewness, least), shape.skewness)
    widening = shape.widening * np.where(is_loss, shape.widening_of_loss, 1)
    return Combined(estimate, sampling, model, deviations, shape.degrees_of_freedom, widening, skewness, sign, seed)
