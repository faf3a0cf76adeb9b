"""Robust against lognormal errors on simulated forests: the coverage, width and bias of a stand's total.

Each forest has a harvest from the stand itself and 500 standing trees. The posterior of a power law with a constant SD
is found by importance sampling from the families' own densities, which is far quicker than `fit`.

    python benchmarks/robust_errors.py [FORESTS]
"""

import sys
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import stats

from bayes_allometry.model.families import FAMILIES, Family
from bayes_allometry.model.priors import LOG, LOG_RESIDUAL_SD

SD = 0.15
N_STANDING = 500
N_PROPOSED = 1500
N_DRAWS = 400
PRIOR = LOG_RESIDUAL_SD.frozen()

Scatter = Callable[[np.random.Generator, int], np.ndarray]
TRUTHS: dict[str, Scatter] = {
    "clean": lambda random, n: random.normal(0, SD, n),
    "one slipped decimal": lambda random, n: random.normal(0, SD, n),
    "10% with 3 times the SD": lambda random, n: random.normal(0, SD * np.where(random.random(n) < 0.1, 3, 1)),
    "5% with 5 times the SD": lambda random, n: random.normal(0, SD * np.where(random.random(n) < 0.05, 5, 1)),
    "5% hollow, at half the mass": lambda random, n: random.normal(np.log(0.5) * (random.random(n) < 0.05), SD),
}


def posterior(family: Family, x: np.ndarray, y: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Draw the level, the slope and the log SD, as (3, draws). The proposal adapts twice."""
    residuals = y - np.polyval(np.polyfit(x, y, 1), x)
    kept = np.abs(residuals - np.median(residuals)) < (1 if family.resists_outliers else np.inf)
    slope, level = np.polyfit(x[kept], y[kept], 1)
    sd = np.std((y - level - slope * x)[kept])
    centre = np.array([level, slope, np.log(sd)])
    covariance = 2 * np.diag([sd**2, sd**2 / x.var(), 0.5]) / len(x)
    for _ in range(3):
        proposal = stats.multivariate_t(centre, covariance, df=5, seed=random)
        points = proposal.rvs(N_PROPOSED)
        levels, slopes, log_sds = points.T
        rows = family.distribution(levels + slopes * x[:, None], np.exp(log_sds)).logpdf(y[:, None])
        log_weights = rows.sum(axis=0) + PRIOR.logpdf(np.exp(log_sds)) + log_sds - proposal.logpdf(points)
        weights = np.exp(log_weights - log_weights.max())
        centre, covariance = np.average(points, axis=0, weights=weights), np.cov(points.T, aweights=weights)
    return points[random.choice(N_PROPOSED, N_DRAWS, p=weights / weights.sum())].T


def forest(truth: str, n_felled: int, random: np.random.Generator) -> list[dict[str, object]]:
    """Simulate one forest, and judge each family's interval for its total."""
    x, standing = (random.uniform(-1.15, 1.15, n) for n in (n_felled, N_STANDING))  # log dbh, from 5 to 50 cm
    y = 2.4 * x + TRUTHS[truth](random, n_felled)
    y[0] += np.log(10) * (truth == "one slipped decimal")
    total = np.exp(2.4 * standing + TRUTHS[truth](random, N_STANDING)).sum()
    results = []
    for name in ("lognormal", "robust"):
        level, slope, log_sd = posterior(FAMILIES[name], x, y, random)
        z = random.standard_normal((N_STANDING, N_DRAWS))
        ratios = np.exp(FAMILIES[name].draw(LOG, level + slope * standing[:, None], np.exp(log_sd), z)).sum(0) / total
        low, high = np.quantile(ratios, [0.025, 0.975])
        judged = {"covered": low < 1 < high, "width": high - low, "bias": ratios.mean() - 1}
        results.append({"felled": n_felled, "truth": truth, "errors": name, **judged})
    return results


if __name__ == "__main__":
    n_forests = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    generator = np.random.default_rng(0)
    for felled in (30, 150):
        found = [row for truth in TRUTHS for _ in range(n_forests) for row in forest(truth, felled, generator)]
        print(pd.DataFrame(found).groupby(["felled", "truth", "errors"], sort=False).mean().round(3), flush=True)
