"""Normal effects of nested groups, such as species in genera in families, integrated out exactly.

What a set of observations says of a shift u common to them all is exp(score u - precision u² / 2). One
pass up the tree of groups turns each level's (precision, score) into its parent's, and one pass down draws
every effect from its conditional normal. The sampler then never meets these thousands of effects.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ...model.algebra import Array
from ...model.groupings import ancestors, is_interaction, parts_of
from ..data.sample import Sample
from .backends import Backend


@dataclass(frozen=True)
class Nest:
    """The groupings, each within the next, by which one parameter varies."""

    parameter: str
    groupings: tuple[str, ...]
    labels: tuple[pd.Categorical, ...]  # of each row

    @property
    def codes(self) -> np.ndarray:
        return self.labels[0].codes.astype(int)

    @property
    def size(self) -> int:
        return len(self.labels[0].categories)

    @cached_property
    def parents(self) -> list[np.ndarray]:
        """For each grouping but the last, its levels' positions in the next."""
        found = []
        for child, parent in zip(self.labels, self.labels[1:], strict=False):
            found.append(np.zeros(len(child.categories), int))
            found[-1][child.codes] = parent.codes
        return found


def find_nests(sample: Sample) -> list[Nest]:
    nests = []
    for name, parameter in sample.regression.parameters.items():
        left = [grouping for grouping in parameter.varies if grouping in sample.groups]
        left.sort(key=lambda grouping: (not is_interaction(grouping), -len(ancestors(grouping))))
        while left:
            finest = left[0]
            chain = [finest] + [g for g in _above(finest, left, sample) if g in left]
            nests.append(Nest(name, tuple(chain), tuple(sample.groups[g] for g in chain)))
            left = [grouping for grouping in left if grouping not in chain]
    return nests


def _above(grouping: str, left: list[str], sample: Sample) -> list[str]:
    """An interaction nests in each of its parts. The one with most levels is the hardest to tell from it."""
    parts = [part for part in parts_of(grouping) if part in left] if is_interaction(grouping) else []
    if not parts:
        return ancestors(grouping)
    largest = max(parts, key=lambda part: len(sample.groups[part].categories))
    return [largest, *ancestors(largest)]


@dataclass(frozen=True)
class Climb:
    """The result of the pass up."""

    log_evidence: Array  # with the shift common to all levels integrated out under a flat prior
    shift: Array  # that shift, at the sampler's standard normal for it
    messages: list[tuple[Array, Array]]  # each integrated grouping's (precision, score)


def climb(
    nest: Nest, first: int, precision: Array, score: Array, spreads: list[Array], z: Array, backend: Backend
) -> Climb:
    """Integrate out the groupings from `first` up. `precision` and `score` are those of the finest levels."""
    xp, log_evidence, messages = backend.xp, 0.0, []
    for i, spread in enumerate(spreads):
        if i > 0:
            parents, size = nest.parents[i - 1], len(nest.labels[i].categories)
            precision = backend.total(precision, parents, size)
            score = backend.total(score, parents, size)
        if i >= first:
            messages.append((precision, score))
            shrink = 1 / (1 + spread**2 * precision)
            log_evidence += 0.5 * (spread**2 * shrink * score**2 + xp.log(shrink)).sum(axis=0)
            precision, score = precision * shrink, score * shrink
    precision, score = precision.sum(axis=0), score.sum(axis=0)
    log_evidence += 0.5 * (score**2 / precision - xp.log(precision) - z**2)
    return Climb(log_evidence, score / precision + z / xp.sqrt(precision), messages)


def descend(
    nest: Nest,
    result: Climb,
    spreads: list[Array],
    totals: Array | None,
    normals: Callable[[str, int], Array],
    backend: Backend,
) -> list[Array]:
    """Each grouping's effects. `totals` are the finest levels' sums, where those were sampled.

    `normals` gives a standard normal for each level, from the grouping and its number of levels.
    """
    effects: list[Array] = []
    messages = list(result.messages)
    above = result.shift + backend.column(np.zeros(len(nest.labels[-1].categories)))
    for i in reversed(range(len(spreads))):
        if i == 0 and totals is not None:
            effect = totals - above
        else:
            precision, score = messages.pop()
            variance = spreads[i] ** 2 / (1 + spreads[i] ** 2 * precision)
            z = normals(nest.groupings[i], len(nest.labels[i].categories))
            effect = variance * (score - precision * above) + backend.xp.sqrt(variance) * z
        effects.insert(0, effect)
        if i > 0:
            above = (above + effect)[nest.parents[i - 1]]
    return effects
