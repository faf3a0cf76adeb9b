"""The effects of levels that a fit does not keep, such as the species of unnamed trees, drawn again given their rows.

Each draw of all else, with a draw of these effects u given it and the data, is a draw of the joint posterior. Where
link(y) is normal and linear in u, as in a power law with lognormal errors, a level's conditional is

    u ~ Normal(sum(g r / s²) / P, 1 / P),    P = 1 / tau² + sum(g² / s²)

with sums over its rows. r is the residual without u, g = d location / d u, s is the residual SD, and tau the SD
between levels. A row can be in several such levels, so they are drawn in turn (Gibbs sampling).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

# Effects that share many rows trade places slowly, but their sum, which is all that the rows see, is then within
# about a tenth of its SD.
_SWEEPS = 10


@dataclass(frozen=True)
class Unnamed:
    """One effect's levels that were not kept."""

    codes: np.ndarray  # (rows,) each row's position among them, or -1
    slope: np.ndarray  # (rows, draws) g
    spread: np.ndarray  # (draws,) tau
    start: np.ndarray  # (levels, draws) from their prior


def posterior_residuals(
    effects: Sequence[Unnamed], residuals: np.ndarray, sd: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """From the residuals with the effects at their `start` to those with the effects drawn. All are (rows, draws)."""
    residuals, parts = residuals.copy(), []
    for effect in effects:
        rows = np.flatnonzero(effect.codes >= 0)
        codes, slope = effect.codes[rows], effect.slope[rows]
        by_level = sparse.csr_array((np.ones(len(rows)), (codes, np.arange(len(rows)))), (len(effect.start), len(rows)))
        weight = slope / sd[rows] ** 2
        information = by_level @ (weight * slope)
        variance = 1 / (information + effect.spread**-2.0)
        parts.append((rows, codes, slope, by_level, weight, information, variance, effect.start.copy()))
    for _ in range(_SWEEPS):
        for rows, codes, slope, by_level, weight, information, variance, u in parts:
            mean = variance * (by_level @ (weight * residuals[rows]) + information * u)
            step = mean + np.sqrt(variance) * random.standard_normal(u.shape) - u
            residuals[rows] -= slope * step[codes]
            u += step
    return residuals
