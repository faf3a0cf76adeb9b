"""A model's quantities for one block of trees and one window of draws.

Arrays are (trees, draws), with either axis of length 1 for as long as nothing varies along it. Scenarios
share the window's noise, and any quantity that their switches do not reach.
"""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from ..model.algebra import Array, Bindings, Scope, Value
from ..model.graph import Derived, Regression, source_of
from ..model.priors import Prior
from ..model.syntax import Node
from . import fastmath, noise
from .block import Block
from .scenario import Scenario

_value = partial(Value, xp=fastmath)


class Window:
    def __init__(self, block: Block, draws: range) -> None:
        self.block, self.draws, self.parameters = block, draws, block.parameters
        self._noise: dict[tuple[object, ...], np.ndarray] = {}
        self._values: dict[tuple[str, Scenario], Value] = {}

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

    def value(self, name: str, scenario: Scenario) -> Value:
        """A quantity as measured where it is, and as computed elsewhere."""
        upstream = self.parameters.model.ancestry[name]
        scenario = Scenario(frozenset(s for s in scenario.on if s[0] in upstream), scenario.plots_as_sites)
        if (name, scenario) not in self._values:
            self._values[name, scenario] = _Pass(self, scenario).quantity(name)
        return self._values[name, scenario]


class _Pass(Scope):
    xp = fastmath

    def __init__(self, window: Window, scenario: Scenario) -> None:
        super().__init__()
        self.window, self.block, self.scenario = window, window.block, scenario

    def lookup(self, name: str) -> Value:
        return self.window.value(name, self.scenario)

    def special(self, node: Node) -> Value:
        return _value(self.block.trees.tests[node][:, None])

    def quantity(self, name: str) -> Value:
        quantity, measured = self.block.parameters.model.quantities[name], self.measured(name)
        if not quantity.is_computed:
            return _value(math.nan) if measured is None else measured
        # The form of the value must not depend on the block, or its rounding would.
        in_logs = isinstance(quantity, Regression) and quantity.errors == "lognormal"
        if measured is not None and name not in self.block.blank:
            return _value(log=measured.log) if in_logs else _value(measured.plain, positive=measured.positive)
        if isinstance(quantity, Derived):
            computed = self(quantity.value)
        else:
            computed = self.regression(self.block.parameters.model.regression(name))
        if measured is None:
            return computed
        if in_logs:
            return _value(log=np.where(self.block.blank[name], computed.log, measured.log))
        return _value(np.where(self.block.blank[name], computed.plain, measured.plain), positive=measured.positive)

    def measured(self, name: str) -> Value | None:
        """Measurement error is a lognormal factor with mean 1, so that values stay positive and unbiased."""
        value, keys = self.block.measured.get(name), self.block.trees.keys
        if value is None or (name, "measurement") not in self.scenario.on:
            return value
        error, z = self.window.parameters.model.errors[name], self.window.noise(keys, name, "measurement")
        cv = error.sd / np.abs(value.plain) + error.cv
        if error.factor is not None:
            cv = cv * self.window.noise(keys, name, "measurement", "size", prior=error.factor)
        if not value.positive:
            exact = np.where(value.plain == 0, 0, cv)
            return _value(value.plain * fastmath.exp(_log_factor(exact, z)))
        return _value(log=value.log + _log_factor(cv, z))

    def regression(self, regression: Regression) -> Value:
        sampled, left_out = self.coefficients(regression)
        inputs = {name: self.lookup(name) for name in regression.inputs}
        if regression.is_trait:
            return self.trait(regression, sampled)
        scope = _bind(regression, sampled, inputs)
        mean = scope(regression.mean)
        for name, variance in left_out.items():
            # The mean over a normal effect on an exponent, by three-point Gauss-Hermite quadrature.
            step = np.sqrt(3 * variance)
            ends = [
                _bind(regression, {**sampled, name: sampled[name] + s}, inputs)(regression.mean) for s in (step, -step)
            ]
            ratio = (ends[0].plain + ends[1].plain) / scope(regression.mean).plain
            mean = _value(log=mean.log + np.log(np.where(variance > 0, (4 + ratio) / 6, 1)))
        scope.values["mean"] = mean
        if regression.errors == "lognormal":
            sd = scope(regression.sd).plain
            z = self.residual_scores(regression)
            median = (
                mean.log - sd * sd / 2 if regression.published and regression.published.bias_corrected else mean.log
            )
            return _value(log=median + (sd * sd / 2 if z is None else sd * z))
        if (z := self.residual_scores(regression)) is None:
            return _value(
                np.where(mean.plain >= 0, mean.plain, np.nan) if not mean.positive else mean.plain, positive=True
            )
        return _value(_within_bounds(regression, mean.plain, scope(regression.sd).plain, z), positive=True)

    def trait(self, trait: Regression, sampled: Mapping[str, Array]) -> Value:
        sd, z = _bind(trait, sampled, {})(trait.sd).plain, self.residual_scores(trait)
        typical = sampled["typical"]
        return trait.bounds.value(trait.bounds.expected(typical, sd * sd) if z is None else typical + sd * z, fastmath)

    def residual_scores(self, regression: Regression) -> np.ndarray | None:
        if (regression.name, "residual") not in self.scenario.on:
            return None
        return self.window.noise(self.block.trees.keys, regression.name, "residual")

    def coefficients(self, regression: Regression) -> tuple[dict[str, Array], dict[str, Array]]:
        """Each tree's parameters as sampled, and the variance of effects that are off and not yet allowed for."""
        name, window, by_plot = regression.name, self.window, self.scenario.plots_as_sites
        drawn, cells = (name, "parameters") in self.scenario.on, self.block.cells(name, by_plot)
        sampled = {p: values.at(window.draws, drawn) for p, values in window.parameters.coefficients[name].items()}
        variances: dict[str, Array] = {}
        for effect, stored in zip(window.parameters.effects[name], cells.stored, strict=True):
            seen, level = stored >= 0, cells.level[effect.grouping]
            spread = None if effect.spread is None or seen.all() else effect.spread.at(window.draws, drawn)
            if spread is not None and (name, source_of(effect.grouping)) in self.scenario.on:
                keys = self.block.levels(effect.grouping, by_plot).keys
                variant = by_plot and effect.grouping == "site"
                table = spread * window.noise(keys, name, effect.parameter, effect.grouping, variant=variant)
            else:
                table = np.zeros((len(seen), len(window.draws) if drawn else 1), window.parameters.dtype)
                if spread is not None:
                    variance = np.where(seen[level, None], 0, spread * spread)
                    variances[effect.parameter] = variances.get(effect.parameter, 0) + variance
            if seen.any():
                table[seen] = effect.values.at(window.draws, drawn, stored[seen])
            sampled[effect.parameter] = sampled[effect.parameter] + table[level]
        left_out = {}
        for parameter, variance in variances.items():
            scale = regression.parameters[parameter].scale
            if scale.kind != "identity":
                sampled[parameter] = scale.expected(sampled[parameter], variance)
            elif parameter in regression.mean.names:
                left_out[parameter] = variance

        def by_tree(tables: dict[str, Array]) -> dict[str, Array]:
            return {
                p: t if len(t) == 1 or cells.of_tree is None else t.take(cells.of_tree, 0) for p, t in tables.items()
            }

        return by_tree(sampled), by_tree(left_out)


def _log_factor(cv: np.ndarray, z: np.ndarray) -> np.ndarray:
    # log(1 + x) in float32 would lose a small x.
    squared = cv * cv
    variance = np.where(squared < 0.01, squared * (1 - squared * (1 / 2 - squared / 3)), fastmath.log(1 + squared))
    return np.sqrt(variance) * z - variance / 2


def _bind(regression: Regression, sampled: Mapping[str, Array], inputs: Mapping[str, Value]) -> Bindings:
    return Bindings(
        {**inputs, **{name: regression.parameters[name].scale.value(v, fastmath) for name, v in sampled.items()}},
        fastmath,
    )


def _within_bounds(regression: Regression, mean: Array, sd: Array, z: np.ndarray) -> np.ndarray:
    """Noise with this mean and SD that stays in bounds: a gamma, turned away from the nearer one."""
    lower, upper = regression.bounds.lower, regression.bounds.upper
    if upper == math.inf:
        return lower + noise.gamma_noise(mean - lower, sd, z) if lower else noise.gamma_noise(mean, sd, z)
    high = mean > (lower + upper) / 2
    room = noise.gamma_noise(np.maximum(np.where(high, upper - mean, mean - lower), 0), sd, np.where(high, -z, z))
    room = np.minimum(room, upper - lower)
    return np.where(high, upper - room, lower + room)
