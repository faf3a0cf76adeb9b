"""Group effects, stored as draws or, for long lists of taxa, as conditional normals.

Differences between groups that no data show, and that are known from their priors alone.
"""

import hashlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd

from ..model.algebra import Array
from ..model.graph import PARENTS, Regression
from ..model.priors import default_spread
from ..taxonomy.names import RANKS
from .data.groups import ANONYMOUS, Lineage

MOST_TAXA_AS_DRAWS = 400
_MOST_NOISES_KEPT = 2048  # 16 kB each, for a fit of 2,000 draws


@dataclass(frozen=True)
class Kept:
    """The draws of a few levels, whose ties to a site's effects or to other equations a regression would lose."""

    rows: np.ndarray  # their positions among the levels, in order
    draws: np.ndarray  # (rows, draws)


@dataclass(frozen=True)
class Conditional:
    """Each level is normal given the coefficients and the summed effects of its ancestors.

    That keeps what matters to a total: a species with many records offsets whatever its genus draws.
    """

    intercept: np.ndarray  # (levels,)
    slopes: np.ndarray  # (levels, coefficients + 1): on each coefficient's deviation from its mean, then ancestors
    sd: np.ndarray  # (levels,)
    parent: np.ndarray  # (levels,) position among the parent grouping's levels, or -1
    # (levels, earlier effects): on the noise of this level in each parameter that comes before. Exponents err together.
    loadings: np.ndarray | None = None
    kept: Kept | None = None


@dataclass(frozen=True)
class Effect:
    """How one parameter differs between the levels of one grouping, on its sampling scale."""

    parameter: str
    grouping: str
    levels: pd.Index
    values: np.ndarray | Conditional  # (levels, draws)
    spread: np.ndarray | None  # (draws,) the SD of an unseen level. None if those just use the coefficient

    @property
    def spread_name(self) -> str:
        return f"{self.parameter}_sd_{self.grouping}"

    def with_draws(self, draws: np.ndarray) -> "Effect":
        values = self.values
        if not isinstance(values, Conditional):
            values = values[:, draws]
        elif values.kept is not None:
            values = replace(values, kept=Kept(values.kept.rows, values.kept.draws[:, draws]))
        return replace(self, values=values, spread=None if self.spread is None else self.spread[draws])

    def added_to(self, sampled: Mapping[str, Array], values: Array, regression: Regression) -> dict[str, Array]:
        """Levels that have separate equations differ in their coefficients as those are written, about no pivot."""
        if self.spread is None:
            return {**sampled, self.parameter: sampled[self.parameter] + values}
        return regression.with_effect(sampled, self.parameter, values)


def effect_draws(
    effect: Effect, rows: np.ndarray, effects: Sequence[Effect], coefficients: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Draws of the levels at `rows`. A conditional normal's noise follows the level's name, so it never changes."""
    if not isinstance(effect.values, Conditional):
        return effect.values[rows]
    stored, deviations = effect.values, _deviations(coefficients)
    draws = stored.intercept[rows, None] + stored.slopes[rows, :-1] @ deviations
    draws += stored.slopes[rows, -1:] * _inherited(effect, stored.parent[rows], effects, coefficients)
    draws += stored.sd[rows, None] * _noise(effect, rows, draws.shape[1])
    if stored.loadings is not None:
        siblings = (e for e in effects if e.grouping == effect.grouping and isinstance(e.values, Conditional))
        for loading, earlier in zip(stored.loadings[rows].T, siblings, strict=False):
            draws += loading[:, None] * _noise(earlier, rows, draws.shape[1])
    if stored.kept is not None:
        is_kept = np.isin(rows, stored.kept.rows)
        draws[is_kept] = stored.kept.draws[np.searchsorted(stored.kept.rows, rows[is_kept])]
    return draws.astype(np.float32)


def _noise(effect: Effect, rows: np.ndarray, draws: int) -> np.ndarray:
    assert isinstance(effect.values, Conditional)
    noise = np.empty((len(rows), draws))
    for values, level, sd in zip(noise, effect.levels[rows], effect.values.sd[rows], strict=True):
        values[:] = _noise_at(f"{effect.parameter}/{effect.grouping}/{level}/{sd:.4g}", draws)
    return noise


# A level's noise is asked for again by its descendants, by its other parameters, and by each reading of the plots.
@lru_cache(_MOST_NOISES_KEPT)
def _noise_at(address: str, draws: int) -> np.ndarray:
    key = int.from_bytes(hashlib.blake2b(address.encode(), digest_size=16).digest())
    return np.random.default_rng(key).standard_normal(draws)


def _deviations(coefficients: Mapping[str, np.ndarray]) -> np.ndarray:
    values = np.stack(list(coefficients.values()))
    return values - values.mean(axis=1, keepdims=True)


def _parent_effect(effect: Effect, effects: Sequence[Effect]) -> Effect | None:
    key = effect.parameter, PARENTS.get(effect.grouping)
    return next((other for other in effects if (other.parameter, other.grouping) == key), None)


def _inherited(
    effect: Effect, parents: np.ndarray, effects: Sequence[Effect], coefficients: Mapping[str, np.ndarray]
) -> np.ndarray:
    """The summed effects of the ancestors of levels with these parents."""
    distinct, position = np.unique(parents, return_inverse=True)
    total = np.zeros((len(distinct), len(next(iter(coefficients.values())))), np.float32)
    if (above := _parent_effect(effect, effects)) is not None and (known := distinct >= 0).any():
        assert isinstance(above.values, Conditional)
        total[known] = effect_draws(above, distinct[known], effects, coefficients)
        total[known] += _inherited(above, above.values.parent[distinct[known]], effects, coefficients)
    return total[position]


def drop_anonymous(effects: Sequence[Effect], lineage: Lineage) -> tuple[Effect, ...]:
    """Keep only the levels that a tree of an inventory can be in: the named ones, and their ancestors."""
    ancestors = {parent for parents in lineage.values() for parent in parents.values()}
    kept = []
    for effect in effects:
        assert isinstance(effect.values, np.ndarray)
        rows = np.array([not level.startswith(ANONYMOUS) or level in ancestors for level in effect.levels], bool)
        kept.append(replace(effect, levels=effect.levels[rows], values=effect.values[rows]))
    return tuple(kept)


def condense(
    effects: Sequence[Effect],
    coefficients: Mapping[str, np.ndarray],
    lineage: Lineage,
    most: int = MOST_TAXA_AS_DRAWS,
    keep: Collection[str] = (),
) -> tuple[Effect, ...]:
    """Replace the draws of any taxonomy of more than `most` levels by regressions on what they depend on.

    The taxa in `keep` keep their draws too.
    """
    taxonomic = [
        e for e in effects if e.grouping in RANKS and e.spread is not None and isinstance(e.values, np.ndarray)
    ]
    long = {effect.parameter for effect in taxonomic if len(effect.levels) > most}
    deviations = _deviations(coefficients)
    projection = np.linalg.pinv(deviations).astype(np.float32)
    condensed = {}
    noises: dict[str, list[np.ndarray]] = {rank: [] for rank in RANKS}
    totals: dict[tuple[str, str], np.ndarray] = {}
    for effect in sorted((e for e in taxonomic if e.parameter in long), key=lambda e: RANKS.index(e.grouping)):
        assert isinstance(effect.values, np.ndarray)
        parent = np.full(len(effect.levels), -1)
        inherited = np.zeros_like(effect.values)
        if (above := _parent_effect(effect, effects)) is not None:
            parents = pd.Index([lineage[effect.grouping].get(level, "") for level in effect.levels])
            parent = above.levels.get_indexer(parents)
            inherited[parent >= 0] = totals[above.parameter, above.grouping][parent[parent >= 0]]
        totals[effect.parameter, effect.grouping] = effect.values + inherited
        own, theirs = (v - v.mean(axis=1, keepdims=True) for v in (effect.values, inherited))
        on_own, on_theirs = own @ projection, theirs @ projection
        own -= on_own @ deviations.astype(np.float32)
        theirs -= on_theirs @ deviations.astype(np.float32)
        slope = (own * theirs).sum(axis=1) / np.maximum((theirs * theirs).sum(axis=1), 1e-20)
        left, loadings = own - slope[:, None] * theirs, []
        for earlier in noises[effect.grouping]:
            loadings.append((left * earlier).mean(axis=1))
            left -= loadings[-1][:, None] * earlier
        sd = left.std(axis=1)
        noises[effect.grouping].append(left / np.maximum(sd, 1e-10)[:, None])
        kept = np.flatnonzero(effect.levels.isin(keep))
        condensed[effect.parameter, effect.grouping] = Conditional(
            intercept=effect.values.mean(axis=1) - slope * inherited.mean(axis=1),
            slopes=np.column_stack([on_own - slope[:, None] * on_theirs, slope]),
            sd=sd,
            parent=parent.astype(np.int32),
            loadings=np.column_stack(loadings) if loadings else None,
            kept=Kept(kept, effect.values[kept]) if len(kept) else None,
        )
    return tuple(replace(e, values=condensed.get((e.parameter, e.grouping), e.values)) for e in effects)


def prior_effects(
    regression: Regression,
    which: Iterable[tuple[str, str]],
    draws: int,
    random: np.random.Generator,
    reach: Callable[[str], float] = lambda parameter: 1.0,
) -> tuple[Effect, ...]:
    """For each (parameter, grouping), an effect that has seen no level. `reach` scales a default prior."""
    effects = []
    for name, grouping in which:
        stated = regression.parameters[name].varies.get(grouping)
        prior = stated or default_spread(grouping, regression.is_trait, reach(name))
        spread = prior.scale.published(prior.draws(draws, prior.scale, random))
        effects.append(Effect(name, grouping, pd.Index([], dtype=object), np.empty((0, draws), np.float32), spread))
    return tuple(effects)
