"""One block of trees and one window of draws: its noise, and each tree's parameters."""

from collections.abc import Collection

import numpy as np

from ..model.algebra import Array
from ..model.graph import SOURCE_GROUPINGS, Regression, source_of
from ..model.priors import Prior
from . import noise
from .block import Block
from .parameters import DrawnEffect
from .scenario import Scenario

ByParameter = dict[str, Array]


class Window:
    """Scenarios share all that is computed here."""

    def __init__(self, block: Block, draws: range) -> None:
        self.block, self.draws, self.parameters = block, draws, block.parameters
        self._noise: dict[tuple[object, ...], np.ndarray] = {}
        self._coefficients: dict[tuple[str, Scenario], tuple[ByParameter, ByParameter]] = {}

    def noise(
        self, keys: np.ndarray, *address: object, variant: object = None, prior: Prior | None = None
    ) -> np.ndarray:
        """Standard normal, or from the prior, for each key and draw. `variant` tells other keys at one address."""
        if (*address, variant) not in self._noise:
            z = noise.draw(
                keys, noise.stream(self.parameters.seed, *address), self.draws, prior.table if prior else None
            )
            self._noise[*address, variant] = z.astype(self.parameters.dtype, copy=False)
        return self._noise[*address, variant]

    def residual_scores(self, name: str, scenario: Scenario) -> np.ndarray | None:
        if (name, "residual") not in scenario.on:
            return None
        if self.parameters.model.regression(name).shared:
            if not any(effect.grouping == "species" for effect in self.parameters.effects[name]):
                return self.noise(np.zeros(1, np.uint64), name, "residual")
            species = self.block.levels("species", False)
            return self.noise(species.keys, name, "residual")[species.of_tree]
        return self._scores(self.block.trees.keys, name, "residual", scenario.on, "residual")

    def _scores(
        self, keys: np.ndarray, name: str, source: str, on: Collection, *address: object, variant: bool = False
    ) -> np.ndarray:
        """Standard normals, correlated with those of other quantities as the fit found."""
        others, weights = self.parameters.mixing.get((name, source), ((name,), None))
        if weights is None:
            return self.noise(keys, name, *address, variant=variant)
        rows = weights.at(self.draws, (name, "parameters") in on)
        total = rows[0] * self.noise(keys, others[0], *address, variant=variant)
        for other, row in zip(others[1:], rows[1:], strict=True):
            total += row * self.noise(keys, other, *address, variant=variant)
        return total

    def coefficients(self, regression: Regression, scenario: Scenario) -> tuple[ByParameter, ByParameter]:
        """Each tree's parameters as sampled, and the variance of effects that are off and not yet allowed for."""
        own = frozenset(s for s in scenario.on if s[0] == regression.name and s[1] in ("parameters", "site", "species"))
        key = regression.name, Scenario(own, scenario.plots_as_sites)
        if key not in self._coefficients:
            self._coefficients[key] = self._draw_coefficients(regression, key[1])
        return self._coefficients[key]

    def _new_levels(self, name: str, effect: DrawnEffect, scenario: Scenario) -> np.ndarray:
        by_plot = scenario.plots_as_sites and effect.grouping == "site"
        keys = self.block.levels(effect.grouping, by_plot).keys
        source = source_of(effect.grouping)
        first = next(other for other in self.parameters.effects[name] if other.grouping == effect.grouping)
        if effect is first and effect.grouping in SOURCE_GROUPINGS[source]:
            return self._scores(keys, name, source, scenario.on, effect.grouping, variant=by_plot)
        return self.noise(keys, name, effect.grouping, effect.parameter, variant=by_plot)

    def _draw_coefficients(self, regression: Regression, scenario: Scenario) -> tuple[ByParameter, ByParameter]:
        name, by_plot = regression.name, scenario.plots_as_sites
        drawn = (name, "parameters") in scenario.on
        cells = self.block.cells(name, by_plot)
        sampled = {p: values.at(self.draws, drawn) for p, values in self.parameters.coefficients[name].items()}
        variances: ByParameter = {}
        for effect, stored in zip(self.parameters.effects[name], cells.stored, strict=True):
            seen, level = stored >= 0, cells.level[effect.grouping]
            spread = None if effect.spread is None or seen.all() else effect.spread.at(self.draws, drawn)
            if spread is not None and (name, source_of(effect.grouping)) in scenario.on:
                table = spread * self._new_levels(name, effect, scenario)
            else:
                table = np.zeros((len(seen), len(self.draws) if drawn else 1), self.parameters.dtype)
                if spread is not None:
                    variance = np.where(seen[level, None], 0, spread * spread)
                    variances[effect.parameter] = variances.get(effect.parameter, 0) + variance
            if seen.any():
                table[seen] = effect.values.at(self.draws, drawn, stored[seen])
            sampled[effect.parameter] = sampled[effect.parameter] + table[level]
        left_out = {}
        for parameter, variance in variances.items():
            scale = regression.parameters[parameter].scale
            if scale.kind != "identity":
                sampled[parameter] = scale.expected(sampled[parameter], variance)
            elif parameter in regression.mean.names:
                left_out[parameter] = variance

        def by_tree(tables: ByParameter) -> ByParameter:
            return {
                p: t if len(t) == 1 or cells.of_tree is None else t.take(cells.of_tree, 0) for p, t in tables.items()
            }

        return by_tree(sampled), by_tree(left_out)
