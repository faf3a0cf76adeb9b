"""Effects whose posterior draws a fit does not keep, drawn again given their rows.

Those of unnamed trees are dropped, and long lists of taxa are stored without their ties to the sites' effects. Each
draw of all else, with a draw of these effects u given it and the data, is a draw of the joint posterior. Where
link(y) is normal and linear in u, as in a power law with lognormal errors, a level's conditional is

    u ~ Normal(sum(g r / s²) / P, 1 / P),    P = 1 / tau² + sum(g² / s²)

with sums over its rows. r is the residual without u, g = d location / d u, s is the residual SD, and tau the SD
between levels. A row can be in several such levels, so they are drawn in turn (Gibbs sampling).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..fitted_model import Equation
from ..stored_effects import Conditional, Effect

# Effects that share many rows trade places slowly, but their sum, which is all that the rows see, is then within
# about a tenth of its SD.
_SWEEPS = 10


@dataclass(frozen=True)
class PlainEffect(Effect):
    """An effect as draws, which remembers how it was stored."""

    is_summarised: np.ndarray  # (levels,)


def summarised_levels(effect: Effect) -> np.ndarray:
    """Which levels the fit holds only as conditional normals."""
    if isinstance(effect, PlainEffect):
        return effect.is_summarised
    found = np.full(len(effect.levels), isinstance(effect.values, Conditional))
    if isinstance(effect.values, Conditional) and effect.values.kept is not None:
        found[effect.values.kept.rows] = False
    return found


@dataclass(frozen=True)
class Levels:
    """One effect, at the levels that some rows are in."""

    effect: Effect
    codes: np.ndarray  # (rows,)
    values: np.ndarray  # (levels, draws). A level that the fit does not hold is drawn from the SD between levels
    spread: np.ndarray  # (draws,) tau
    is_joint: np.ndarray  # (levels,) whether its values are draws of the joint posterior
    is_free: np.ndarray  # (levels,) whether they are not, and these rows are all that the fit knows of it

    @classmethod
    def of(
        cls, equation: Equation, effect: Effect, rows: pd.DataFrame, draws: np.ndarray, random: np.random.Generator
    ) -> "Levels":
        codes, levels = pd.factorize(rows[effect.grouping])
        stored = effect.levels.get_indexer(levels)
        spread = np.zeros(len(draws)) if effect.spread is None else effect.spread[draws]
        values = random.standard_normal((len(levels), len(draws))) * spread
        values[stored >= 0] = equation.draws_of(effect, stored[stored >= 0])[:, draws]
        is_dropped = (stored < 0) & (effect.spread is not None)
        is_summarised = np.append(summarised_levels(effect), False)[stored]
        is_free = is_dropped | (is_summarised & (len(rows) == equation.n_trees))
        return cls(effect, codes, values, spread, ~(is_dropped | is_summarised), is_free)

    def take(self, rows: np.ndarray, draws: slice) -> "Levels":
        return replace(self, codes=self.codes[rows], values=self.values[:, draws], spread=self.spread[draws])

    def plus(self, change: float | np.ndarray) -> "Levels":
        """With a change to the free levels alone."""
        return replace(self, values=self.values + self.is_free[:, None] * change)


def posterior_residuals(
    effects: Sequence[tuple[Levels, np.ndarray]], residuals: np.ndarray, sd: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """The residuals once the free levels are drawn again. They, the SDs and each effect's g are (rows, draws)."""
    residuals, parts = residuals.copy(), []
    for levels, slopes in effects:
        rows = np.flatnonzero(levels.is_free[levels.codes])
        codes, slope = (np.cumsum(levels.is_free) - 1)[levels.codes[rows]], slopes[rows]
        shape = levels.is_free.sum(), len(rows)
        by_level = sparse.csr_array((np.ones(len(rows)), (codes, np.arange(len(rows)))), shape)
        weight = slope / sd[rows] ** 2
        information = by_level @ (weight * slope)
        variance = 1 / (information + levels.spread**-2.0)
        parts.append((rows, codes, slope, by_level, weight, information, variance, levels.values[levels.is_free]))
    for _ in range(_SWEEPS):
        for rows, codes, slope, by_level, weight, information, variance, u in parts:
            mean = variance * (by_level @ (weight * residuals[rows]) + information * u)
            step = mean + np.sqrt(variance) * random.standard_normal(u.shape) - u
            residuals[rows] -= slope * step[codes]
            u += step
    return residuals
