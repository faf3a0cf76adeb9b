"""Combining sampling and model uncertainty into one variance and one interval.

Each of m model draws gives an estimate and its design variance. B is the variance of the estimates between draws, W is
the mean of their design variances, and D is the design variance of the plots' means over draws. The two rules are

    rubin        W + (1 + 1/m) B          Westfall et al. (2025), eqs 14 to 16
    corrected    D + max(B + D - W, 0)    after Fortin, Manso and Schneider (2018)

The first term is the sampling variance and the second the model variance. The errors of single trees are in both W
and B, so `rubin` counts them twice, and `corrected` does not.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..numerics import even_shares
from ..options.shared import CombiningRule

MOST_DEGREES_OF_FREEDOM = 1e9  # stands for infinity
_LEAST_SAMPLES = 20_000  # model draws are reused up to this many, so that the sampling part of a limit is exact
_KNOTS = 257  # at which the quantiles of t are worked out


@dataclass(frozen=True)
class Combined:
    """Estimates with both kinds of error. The arrays have one shape, such as (domains, outputs)."""

    estimate: np.ndarray
    sampling_variance: np.ndarray
    model_variance: np.ndarray
    deviations: np.ndarray  # (..., draws) from the estimate, scaled to the model variance
    degrees_of_freedom: np.ndarray
    seed: int

    def __getitem__(self, index: int) -> "Combined":
        return Combined(
            self.estimate[index],
            self.sampling_variance[index],
            self.model_variance[index],
            self.deviations[index],
            self.degrees_of_freedom[index],
            self.seed,
        )

    @property
    def variance(self) -> np.ndarray:
        """The total variance, from sampling and from the model."""
        return self.sampling_variance + self.model_variance

    def draws(self, repeats: int, scores: np.ndarray | None) -> np.ndarray:
        """Use each model draw `repeats` times, and add a Student's t sampling error to each use.

        The sampling errors are put in the order of `scores`, which correlates them. A census has no scores.
        """
        draws = self.estimate[..., None] + np.tile(self.deviations, repeats)
        if scores is not None:
            for index, errors in self._sampling_errors(draws.shape[-1]):
                draws[index][np.argsort(scores[index], kind="stable")] += errors
        return draws

    def limits(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The interval's limits, as quantiles of the model draws with sampling errors added."""
        m = self.deviations.shape[-1]
        if not self.deviations.any():
            half_width = np.sqrt(self.sampling_variance) * t_quantile((1 + level) / 2, self.degrees_of_freedom)
            return self.estimate - half_width, self.estimate + half_width
        limits = np.empty((*self.estimate.shape, 2))
        order = np.random.default_rng(self.seed).permutation(m * math.ceil(_LEAST_SAMPLES / m)).reshape(-1, m)
        for index, sampling in self._sampling_errors(order.size):
            errors = self.deviations[index] + sampling[order]
            limits[index] = np.quantile(errors, [(1 - level) / 2, (1 + level) / 2], method="hazen")
        return self.estimate + limits[..., 0], self.estimate + limits[..., 1]

    def _sampling_errors(self, n: int) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
        """For each estimate, n evenly spaced quantiles, which have far less noise than random variates.

        The quantiles of t are slow to work out, but smooth against the normal's, so they are interpolated.
        """
        scores = special.ndtri(even_shares(n))
        knots = np.linspace(scores[0], scores[-1], _KNOTS)
        freedom, t = None, scores
        for index in np.ndindex(self.estimate.shape):
            if self.degrees_of_freedom[index] != freedom:
                freedom = self.degrees_of_freedom[index]
                t = np.sinh(np.interp(scores, knots, np.arcsinh(t_quantile(special.ndtr(knots), freedom))))
            yield index, np.sqrt(self.sampling_variance[index]) * t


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
    degrees_of_freedom: np.ndarray,
    seed: int,
) -> Combined:
    """Combine the errors by a rule. `draws` has the draws on its last axis, `within` is W and `of_means` is D."""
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
    return Combined(estimate, sampling, model, deviations, degrees_of_freedom, seed)
