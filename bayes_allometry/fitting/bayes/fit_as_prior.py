"""A fit as the prior for new trees, without the trees that made it.

The old draws of all that the new rows touch (coefficients, SDs between groups, and the effects of levels that both
have) are taken as one multivariate normal. Everything else moves with those, by its regression on them.

A row's missing input x is sampled too, as link(x) = location + sd z with its own regression's values. So a weight
tells of the product of an equation and a density, and the draws of the two err in opposite ways. A tabled trait
gets the expected value of each taxon that it knows, as it will in prediction. A taxon that an earlier update
learnt from weights keeps its draws in both.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from ...model.algebra import Array, Value
from ...model.graph import curve
from ...model.sources import RESIDUAL, source_named
from ..data.groups import Lineage, are_untabled
from ..data.sample import Sample
from ..fitted_model import Correlation, Equation, diagnose
from ..stored_effects import Effect
from .backends import Backend, Draws, Tensors, untraced
from .copula import Overlap, log_copula
from .density import constant_inputs, observe
from .sampler import Posterior, Sampling, Trace, sample_until_converged

ByParameter = dict[str, Array]
_ROWS_FOR_HALF = 4  # in a level, at which they and the prior say about as much of its effect


def update_posterior(
    old: Mapping[str, Equation],
    samples: Mapping[str, Sample],
    correlations: Mapping[str, Correlation],
    lineage: Lineage,
    sampling: Sampling,
) -> dict[str, Equation]:
    """Update equations that were fitted together, of which at least one has a sample. Correlations stay as they are."""
    update = _Update(old, samples, lineage)
    with untraced(), pm.Model(check_bounds=False) as model:
        pm.Potential("update", update.log_density(correlations, Tensors()))
    read = partial(update.read, chains=sampling.chains)
    equations, _ = sample_until_converged(model, read, list(samples.values()), sampling, is_update=True)
    return equations


class _Update:
    """The old draws of what the new rows touch, as the normal prior `mean` + `factor` z, and the rows' likelihood."""

    def __init__(self, old: Mapping[str, Equation], samples: Mapping[str, Sample], lineage: Lineage) -> None:
        self.old = old
        self.samples = samples
        self.rows: dict[tuple[str, ...], slice] = {}  # where each touched thing is in the prior's vector
        self.seen: dict[tuple[str, int], np.ndarray] = {}  # each of the sample's levels among the old ones, or -1
        touched: list[np.ndarray] = []

        def touch(key: tuple[str, ...], values: np.ndarray) -> None:
            self.rows[key] = slice(len(touched), len(touched) + len(values))
            touched.extend(values)

        for name, sample in samples.items():
            for parameter, values in old[name].coefficients.items():
                touch((name, parameter), values[None])
            for i, effect in enumerate(old[name].effects):
                seen = self.seen[name, i] = effect.levels.get_indexer(sample.groups[effect.grouping].categories)
                touch((name, effect.parameter, effect.grouping), old[name].draws_of(effect, seen[seen >= 0]))
                if effect.spread is not None:
                    touch((name, effect.spread_name), np.log(effect.spread)[None])
        values = np.array(touched, float)
        self.mean = values.mean(axis=1)
        self.is_untabled = np.zeros(len(touched), bool)
        for (name, i), seen in self.seen.items():
            effect = old[name].effects[i]
            at = self.rows[name, effect.parameter, effect.grouping]
            self.is_untabled[at] = are_untabled(effect.levels[seen[seen >= 0]], lineage)
        sd = np.maximum(values.std(axis=1), 1e-9)
        # The old draws in the coordinates that the sampler uses: uncorrelated, with variance 1.
        vectors, sizes, z = np.linalg.svd((values - self.mean[:, None]) / sd[:, None], full_matrices=False)
        kept = sizes > 1e-4 * sizes[0]
        self.factor = sd[:, None] * (vectors * sizes)[:, kept] / np.sqrt(z.shape[1])
        self.old_z = z[kept] * np.sqrt(z.shape[1])

    def new_levels(self, name: str, i: int) -> pd.Index:
        """Return the levels of an equation's i-th effect that only the new rows have."""
        grouping = self.old[name].effects[i].grouping
        return self.samples[name].groups[grouping].categories[self.seen[name, i] < 0]

    def unpack(self, backend: Backend) -> tuple[Array, dict[tuple[str, int], Array], Array]:
        """Return the touched values, the standard normals u / tau of new levels, and the log prior of both.

        The sampler sees (u / tau) (tau / typical tau)^w. With many rows in a level w is near 1, and that is the
        effect itself, which the rows fix whatever tau is. With few, it is the standard normal.
        """
        old = backend.free("old", len(self.old_z))
        values = backend.column(self.mean) + backend.times(self.factor, old)
        log_prior = -0.5 * (old**2).sum(axis=0)
        new = {}
        for (name, i), seen in self.seen.items():
            effect = self.old[name].effects[i]
            if effect.spread is not None and (seen < 0).any():
                n_rows = np.bincount(self.samples[name].groups[effect.grouping].codes, minlength=len(seen))[seen < 0]
                at = self.rows[name, effect.spread_name].start
                log_jacobian = backend.column(n_rows / (n_rows + _ROWS_FOR_HALF)) * (self.mean[at] - values[at])
                new[name, i] = backend.free(f"new.{name}.{i}", len(n_rows)) * backend.xp.exp(log_jacobian)
                log_prior += (log_jacobian - 0.5 * new[name, i] ** 2).sum(axis=0)
        return values, new, log_prior

    def by_row(self, name: str, rows: np.ndarray, values: Array, new: Mapping[tuple[str, int], Array]) -> ByParameter:
        """Return the coefficients of these rows of a sample, with the effects of their groups."""
        sample = self.samples[name]
        sampled = {parameter: values[self.rows[name, parameter].start] for parameter in self.old[name].coefficients}
        for i, effect in enumerate(self.old[name].effects):
            seen = self.seen[name, i]
            fresh = pt.zeros((seen < 0).sum())
            if (name, i) in new:
                fresh = pt.exp(values[self.rows[name, effect.spread_name].start]) * new[name, i]
            by_level = _merged(values[self.rows[name, effect.parameter, effect.grouping]], fresh, seen < 0)
            codes = sample.groups[effect.grouping].codes[rows].astype(int)
            sampled = effect.added_to(sampled, by_level[codes], sample.regression)
        return sampled

    def log_density(self, correlations: Mapping[str, Correlation], backend: Tensors) -> Array:
        """Return the log prior, plus each sample's log likelihood, plus the copulas at their old mean correlations."""
        xp = backend.xp
        values, new, total = self.unpack(backend)
        scores: dict[str, dict[str, tuple[pd.Index, Array]]] = {}
        lacking: dict[str, tuple[pd.Index, Value]] = {}
        for name, whole in self.samples.items():
            for i, effect in enumerate(self.old[name].effects):
                if (name, i) in new:
                    levels = self.new_levels(name, i)
                    scores.setdefault(effect.grouping, {}).setdefault(name, (levels, new[name, i]))

            # Rows that lack this quantity get a value of it, for the regressions that take it as an input.
            rows = np.flatnonzero(~whole.is_observed)
            if len(rows):
                sample, is_tabled = whole.take(rows), whole.regression.tabled
                known = pt.where(self.is_untabled, values, backend.column(self.mean)) if is_tabled else values
                found = curve(
                    sample.regression, self.by_row(name, rows, known, new), constant_inputs(sample, backend), xp
                )
                location = found.location
                if not is_tabled:
                    z = backend.free(f"lacking.{name}", len(rows))
                    total -= 0.5 * (z**2).sum()
                    location += found.sd.plain * z
                lacking[name] = sample.row_keys, sample.regression.link.value(location, xp)

            rows = np.flatnonzero(whole.is_observed)
            if len(rows):
                sample, family = whole.take(rows), whole.regression.family
                gaps = [other for other, column in sample.inputs.items() if np.isnan(column).any()]
                predicted = {other: _with_gaps_filled(sample, other, *lacking[other]) for other in gaps}
                observed = observe(sample, self.by_row(name, rows, values, new), backend, predicted)
                total += family.log_likelihood(observed)
                scores.setdefault(RESIDUAL.name, {})[name] = sample.row_keys, family.normal_scores(observed)
        for source, correlation in correlations.items():
            matrix = [list(row[:i]) for i, row in enumerate(correlation.draws.mean(axis=2))]
            for kind in source_named(source).groupings or [source]:
                of_members = [scores.get(kind, {}).get(name, (None, None)) for name in correlation.quantities]
                units, z = zip(*of_members, strict=True)
                total += log_copula(matrix, Overlap.of(list(units)), list(z), backend)
        return total

    def read(self, trace: Trace, chains: int) -> Posterior:
        """Turn the sampler's draws into equations. Each old draw x becomes x + Cov(x, z) (new z - old z)."""
        values, new, _ = self.unpack(Draws(trace.point))
        change = trace.point["old"] - self.old_z

        def moved(draws: np.ndarray) -> np.ndarray:
            centred = draws - draws.mean(axis=-1, keepdims=True)
            return draws + ((centred @ self.old_z.T / self.old_z.shape[1]) @ change).astype(draws.dtype)

        convergence = diagnose([values], list(new.values()), chains, trace.divergences)
        equations = {}
        for name, old in self.old.items():
            effects = []
            for i, effect in enumerate(old.effects):
                levels = effect.levels
                draws = moved(old.draws_of(effect))
                spread = None if effect.spread is None else np.exp(moved(np.log(effect.spread)))
                if (name, i) in new:
                    levels = levels.append(self.new_levels(name, i))
                    draws = np.vstack([draws, (spread * new[name, i]).astype(draws.dtype)])
                effects.append(Effect(effect.parameter, effect.grouping, pd.Index(levels, dtype=object), draws, spread))
            equations[name] = replace(
                old,
                coefficients={parameter: moved(draws) for parameter, draws in old.coefficients.items()},
                effects=tuple(effects),
                convergence=convergence,
                sampler=trace.stats,
                estimates={},
            )
        return equations, {}


def _merged(first: Array, second: Array, is_second: np.ndarray) -> Array:
    """Interleave two vectors into one, which takes from the second where `is_second`."""
    parts = [part for part, has in ((first, ~is_second), (second, is_second)) if has.any()]
    return pt.concatenate(parts)[np.argsort(np.argsort(is_second, kind="stable"))]


def _with_gaps_filled(sample: Sample, name: str, keys: pd.Index, predicted: Value) -> Value:
    """Return a sample's input, with its blanks filled from the values predicted for the rows with these keys."""
    gaps = np.isnan(sample.inputs[name])
    theirs = predicted.log[keys.get_indexer(sample.row_keys[gaps])]
    return Value(log=_merged(pt.constant(np.log(sample.inputs[name][~gaps])), theirs, gaps), xp=pt)
