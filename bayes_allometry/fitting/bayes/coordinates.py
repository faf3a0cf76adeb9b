"""Coordinates for normal group effects, in which their posterior is easy to sample.

Effects of nested groups, such as species in genera in families, can be integrated out exactly. What a set of
observations says of a shift u common to them all is exp(score u - precision u² / 2). One pass up the tree of groups
(`climb`) turns each level's (precision, score) into its parent's, and one pass down (`descend`) draws every effect from
its conditional normal. The sampler then never meets these thousands of effects.

Where the sampler must explore a nest's finest levels, `contrasts` rescales them, and `Crossing` parts them from the
effects that they are crossed with.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ...model.algebra import Array
from ...model.graph import ancestors, is_interaction, parts_of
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
        """Each row's level of the finest grouping."""
        return self.labels[0].codes.astype(int)

    @property
    def size(self) -> int:
        """The number of finest levels."""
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
    """Sort each parameter's groupings into chains, each from a finest grouping up through those that hold it."""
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
    """List the groupings that hold this one.

    An interaction nests in each of its parts. The one with most levels is taken, as it is the hardest to tell from it.
    """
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
    """Integrate out the groupings from `first` up. `precision` and `score` are those of the finest levels.

    With k = 1 / (1 + tau² precision), a level leaves the factor sqrt(k) exp(tau² k score² / 2), and passes k precision
    and k score to its parent.
    """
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
    """Draw each grouping's effects. `totals` are the finest levels' sums, where those were sampled.

    Given the sum m of the effects above it, a level's effect is Normal(v (score - precision m), v), with the variance
    v = tau² / (1 + tau² precision). `normals` gives its standard normals, from a grouping and its number of levels.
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


@dataclass(frozen=True)
class Crossing:
    """Coordinates for two crossed sets of effects on one parameter, such as those of sites and of species.

    In pure stands the data fix a site's effect plus its species', and hardly either alone. The width of that ridge
    follows the SD between species, which makes a funnel. So the larger set is sampled with the smaller one's share in
    it:

        t_s = sampled_s - sum over l of w_sl t_l,    w_sl = I_sl / (I_s + 1 / v)

    I_sl is the information of the rows in level s of the larger set and level l of the smaller, I_s its sum over l, and
    v a typical variance of the larger set. This shear has a Jacobian of 1. It leaves level l the information

        sum over s of I_sl (1 - w_sl)
    """

    shares: sparse.coo_array  # w, (levels of the larger, levels of the smaller)
    information: np.ndarray  # (levels of the smaller,)

    @classmethod
    def of(cls, larger: Nest, smaller: Nest, of_rows: np.ndarray, variance: float) -> "Crossing":
        """Work out the shear from each row's Fisher information, and the larger set's typical variance."""
        cells = sparse.coo_array((of_rows, (larger.codes, smaller.codes)), (larger.size, smaller.size))
        cells.sum_duplicates()
        shares = cells.data / (cells.sum(axis=1) + 1 / variance)[cells.row]
        left = np.bincount(cells.col, cells.data * (1 - shares), smaller.size)
        return cls(sparse.coo_array((shares, cells.coords), cells.shape), left)

    def share_of(self, totals: Array, backend: Backend) -> Array:
        """Return the share of the smaller set's effects in each level of the larger."""
        w = self.shares
        return backend.total(backend.column(w.data) * totals[w.col.astype(int)], w.row, w.shape[0])


def contrasts(
    nest: Nest, z: Array, information: np.ndarray, spreads: list[Array], backend: Backend
) -> tuple[Array, Array]:
    """Return the sampled effects t, which sum to zero, and the log Jacobian. `spreads` are the SDs, finest first.

    For the L finest levels of a nest, let t be each level's effect plus those of its ancestors. The data fix t_l + the
    coefficient far better than either alone, so t is split into its average, which `climb` moves into the coefficient,
    and L - 1 contrasts. From the sampler's standard normals z, (L,), the contrasts come in two steps.

    1. Scale each level by its expected posterior SD, s_l = (I_l + 1 / v)^(-1/2). I_l is the Fisher information of its
       rows, and v the sum of the nest's variances. This is the centred form where a level has many trees, and the non-
       centred form where it has few. With C the matrix that subtracts the mean,

           t = C diag(s) C z

       On the L - 1 dimensions of the contrasts, its determinant is prod(s) x mean(1 / s).

    2. Siblings, the n_p levels of one parent p, differ by the finest SD sigma alone, however large v is. So their
       departures from their mean m_p are shrunk:

           t_l <- m_p + r_p (t_l - m_p),    r_p = ((J_p + 1 / v) / (J_p + 1 / sigma²))^(1/2)

       J_p is the siblings' typical information. Each parent has n_p - 1 departures, so the determinant is prod(r_p^(n_p
       - 1)).

    Both determinants depend on the SDs, so they are part of the posterior density.
    """
    xp = backend.xp
    prior_precision = 1 / sum(spread**2 for spread in spreads)
    scale = 1 / xp.sqrt(prior_precision + backend.column(information))
    scaled = scale * (z - z.mean(axis=0))
    totals = scaled - scaled.mean(axis=0)
    log_jacobian = xp.log(scale).sum(axis=0) + xp.log((1 / scale).mean(axis=0))
    if not nest.parents:
        return totals, log_jacobian

    parent = nest.parents[0]
    siblings = np.bincount(parent)
    typical = backend.column(np.expm1(np.bincount(parent, np.log1p(information)) / siblings))
    shrink = xp.sqrt((prior_precision + typical) / (1 / spreads[0] ** 2 + typical))
    means = (backend.total(totals, parent, len(siblings)) / backend.column(siblings))[parent]
    totals = means + shrink[parent] * (totals - means)
    return totals, log_jacobian + (backend.column(siblings - 1) * xp.log(shrink)).sum(axis=0)
