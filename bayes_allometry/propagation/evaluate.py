"""A model's quantities for one block of trees and one window of draws.

Arrays are (trees, draws), with either axis of length 1 for as long as nothing varies along it. Scenarios
share any quantity that their switches do not reach.
"""

import math
from collections.abc import Mapping
from functools import cached_property, partial

import numpy as np

from ..model.algebra import Array, Bindings, Scope, Value
from ..model.graph import POSITIVE, Derived, Regression
from ..model.measurement import MISTAKEN_SPECIES
from ..model.syntax import Node
from ..model.syntax import name as name_node
from . import fastmath, noise
from .field import is_mistaken, tally_factor, with_error
from .roots import solve
from .scenario import Scenario
from .window import ByParameter, Window

_value = partial(Value, xp=fastmath)


class Evaluator:
    def __init__(self, window: Window) -> None:
        self.window, self.model = window, window.parameters.model
        self._values: dict[tuple[str, Scenario], Value] = {}
        self._tallies: dict[Scenario, np.ndarray | None] = {}

    def output(self, name: str, scenario: Scenario) -> Array:
        """What each tree adds to a sum."""
        if scenario not in self._tallies:
            self._tallies[scenario] = tally_factor(self.window, scenario)
        value = self.value(name, scenario).plain
        factor = self._tallies[scenario]
        return value if factor is None else value * factor

    def coefficients(self, regression: Regression, scenario: Scenario) -> tuple[ByParameter, ...]:
        """As the window has them, but for the trees that are taken for another species."""
        own = self.window.coefficients(regression, scenario)
        if (MISTAKEN_SPECIES, "measurement") not in scenario.on or not self.window.parameters.effects[regression.name]:
            return own
        window, wrong = self._mistaken
        return tuple(
            {p: np.where(wrong, theirs.get(p, 0), ours.get(p, 0)) for p in {**ours, **theirs}}
            for ours, theirs in zip(own, window.coefficients(regression, scenario), strict=True)
        )

    @cached_property
    def _mistaken(self) -> tuple[Window, np.ndarray]:
        return Window(self.window.block.mistaken, self.window.draws), is_mistaken(self.window)

    def value(self, name: str, scenario: Scenario) -> Value:
        """A quantity as measured where it is, and as computed elsewhere."""
        key = name, scenario.reaching(self.model.ancestry[name])
        if key not in self._values:
            self._values[key] = _Pass(self, key[1]).quantity(name)
        return self._values[key]


class _Pass(Scope):
    xp = fastmath

    def __init__(self, evaluator: Evaluator, scenario: Scenario) -> None:
        super().__init__()
        self.evaluator = evaluator
        self.model = evaluator.model
        self.scenario = scenario
        self.window, self.block = evaluator.window, evaluator.window.block

    def lookup(self, name: str) -> Value:
        return self.evaluator.value(name, self.scenario)

    def special(self, node: Node) -> Value:
        if node.op == "coefficient":
            regression = self.model.regression(str(node.args[0].value))
            parameter = str(node.value)
            sampled = self.evaluator.coefficients(regression, self.scenario)[0][parameter]
            return regression.parameters[parameter].scale.value(sampled, fastmath)
        if node.op not in ("at", "solve"):
            return _value(self.block.trees.tests[node][:, None])
        formula, given = node.args[0], str(node.args[1].value)
        if node.op == "at":
            return _Given(self, given, _value(self.array(node.args[2])))(formula)
        return _value(solve(lambda x: _Given(self, given, _value(x))(formula).plain, *map(self.array, node.args[2:])))

    def array(self, node: Node) -> np.ndarray:
        return np.atleast_2d(np.asarray(self(node).plain, self.window.parameters.dtype))

    def quantity(self, name: str) -> Value:
        quantity, measured = self.model.quantities[name], self.measured(name)
        if not quantity.is_computed:
            return measured or _value(np.full((1, 1), np.nan, self.window.parameters.dtype), positive=name in POSITIVE)
        # The form of the value must not depend on the block, or its rounding would.
        in_logs = isinstance(quantity, Regression) and quantity.errors == "lognormal"
        if measured is not None and name not in self.block.blank:
            return _value(log=measured.log) if in_logs else _value(measured.plain, positive=measured.positive)
        if isinstance(quantity, Derived):
            computed = self(quantity.value)
        else:
            computed = self.regression(self.model.regression(name))
        if measured is None:
            return computed
        if in_logs:
            return _value(log=np.where(self.block.blank[name], computed.log, measured.log))
        return _value(np.where(self.block.blank[name], computed.plain, measured.plain), positive=measured.positive)

    def measured(self, name: str) -> Value | None:
        value = self.block.measured.get(name)
        return with_error(self.window, name, value) if value and (name, "measurement") in self.scenario.on else value

    def regression(self, regression: Regression) -> Value:
        sampled, left_out = self.evaluator.coefficients(regression, self.scenario)
        inputs = {name: self(name_node(name)) for name in regression.inputs}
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
        z = self.window.residual_scores(regression.name, self.scenario)
        damping = self.window.parameters.damping
        if regression.errors == "lognormal":
            sd = scope(regression.sd).plain
            median = (
                mean.log - sd * sd / 2 if regression.published and regression.published.bias_corrected else mean.log
            )
            return _value(log=self.scattered(regression, median, sd, z))
        if z is None:
            return _value(mean.plain if mean.positive else np.where(mean.plain >= 0, mean.plain, np.nan), positive=True)
        sd = scope(regression.sd).plain
        return _value(_within_bounds(regression, mean.plain, sd if damping == 1 else damping * sd, z), positive=True)

    def trait(self, trait: Regression, sampled: Mapping[str, Array]) -> Value:
        sd = _bind(trait, sampled, {})(trait.sd).plain
        z = self.window.residual_scores(trait.name, self.scenario)
        return trait.bounds.value(self.scattered(trait, sampled["typical"], sd, z), fastmath)

    def scattered(self, regression: Regression, median: Array, sd: Array, z: np.ndarray | None) -> Array:
        """On the log or logit scale. Whatever scatter is not drawn is replaced by its expected effect."""
        damping = 0 if z is None else self.window.parameters.damping
        if damping != 1:
            median = regression.bounds.expected(median, sd * sd * (1 - damping**2))
        return median if z is None else median + (damping * sd) * z


class _Given(_Pass):
    """A pass in which one input has another value. All that does not depend on it comes from the outer pass."""

    def __init__(self, outer: _Pass, name: str, value: Value) -> None:
        super().__init__(outer.evaluator, outer.scenario)
        self.outer, self.name, self.value = outer, name, value

    def _compute(self, node: Node) -> Value:
        depends = node.op != "coefficient" and any(self.name in self.model.ancestry[name] for name in node.names)
        return super()._compute(node) if depends else self.outer(node)

    def lookup(self, name: str) -> Value:
        return self.value if name == self.name else self.quantity(name)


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
