"""A model's quantities for every tree and draw, as steps of a trace.

Scenarios share any quantity that their switches do not reach.

Comparisons that rounding does not decide.

Measurements are round numbers, so many trees lie exactly on a formula's threshold. A product or a power is computed
through logs in float32, and would put each of those trees on either side of it.

Errors made in the field, drawn anew at each visit.

Each tree's coefficients: those of the fit, plus the effects of its site, its species and its other groups.

    coefficient of a tree = b + sum over its groups g of u_g

For a level that the fit has seen, u_g is its stored draw. For a new one, u_g = tau z: the SD between groups times a
standard normal that all trees of the level share. With that source off, the variance tau² is allowed for instead, so
that the expected total stays the same.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..engine.operations import Op
from ..engine.program import Traced
from ..model.algebra import Array, Bindings, Scope, Value, log_slope
from ..model.graph import POSITIVE, Derived, Regression
from ..model.measurement_error import COUNT_ERRORS, FIELD_ERRORS, MISTAKEN_SPECIES, MeasurementError
from ..model.priors import LOG, Prior, Scale
from ..model.sources import MEASUREMENT, PARAMETERS, source_of
from ..model.syntax import Node
from ..model.syntax import name as name_node
from .program_inputs import Flag, RunNoise, where
from .scenario import DrawnEffect, Scenario

_ROUNDING = 4e-6  # relative: a few units in the last place of a log of about 10


class TracedScope(Scope):
    """Computed values that differ by rounding alone are equal."""

    def _compute(self, node: Node) -> Value:
        if node.op not in ("<", "<=", ">", ">=", "==") or all(map(self._is_exact, node.args)):
            return super()._compute(node)
        left, right = (self(arg).plain for arg in node.args)
        # What cancels in x**2 - 400 > 0 leaves its rounding behind.
        sums = [arg for arg in node.args if arg.op in ("add", "subtract")]
        margin = _ROUNDING * sum(map(self._smaller_side, sums), self._smaller_side(node))
        if node.op == "==":
            return Value(abs(left - right) <= margin)
        low, high = (left, right) if node.op in ("<", "<=") else (right, left)
        return Value(low <= high + margin if node.op in ("<=", ">=") else low + margin < high)

    def _smaller_side(self, node: Node) -> Array:
        return np.minimum(*(abs(self(arg).plain) for arg in node.args))

    def _is_exact(self, node: Node) -> bool:
        return node.op in ("number", "name") and not self(node).logged


_UNIFORM = Prior.of("Uniform", lower=0, upper=1)


def with_error(noise: RunNoise, name: str, value: Value) -> Value:
    """A measured value times a lognormal factor with mean 1, so that it stays positive and unbiased.

    A tree's own SD comes before the model's.
    """
    error = noise.parameters.model.errors.get(name, MeasurementError())
    keys = noise.trees.visit_keys
    size = np.where(value.plain == 0, np.inf, np.abs(value.plain))
    cv: Array
    if error.fitted is not None:
        sd, cv, share, multiple = (noise.trace.row(error.fitted, i) for i in range(4))
        cv = (sd / size + cv) * np.where(noise.at(keys, name, "blunder", prior=_UNIFORM) < share, multiple, 1)
    else:
        cv = error.sd / size + error.cv if error.sd else noise.trace.constant(error.cv)
    if error.factor is not None:
        cv = cv * noise.at(keys, name, "size of error", prior=error.factor)
    if (sds := noise.trees.tree_list.measurement_sds.get(name)) is not None:
        own = noise.trees.number(("sd", name), sds)
        cv = np.where(np.isnan(own), cv, own / size)
    factor = _log_factor(cv, noise.at(keys, name, MEASUREMENT.name))
    if name == "dbh":
        factor = _with_carried_errors(noise, factor)
    if value.positive:
        return Value(log=value.log + factor)
    return Value(value.plain * np.exp(factor))


def _with_carried_errors(noise: RunNoise, factor: Array) -> Array:
    """A dbh that was carried or corrected has further errors: its own, and those that all such trees share."""
    for kind, errors in noise.trees.tree_list.carried_errors.items():
        if errors.any():
            cv, address = noise.trees.number(("carried", kind), errors), ("dbh", "carried", kind)
            z = (
                noise.at(noise.trees.visit_keys, *address)
                if kind == "own"
                else noise.shared(noise.trees.same_key, *address)
            )
            factor = np.where(np.equal(cv, 0), factor, factor + _log_factor(cv, np.sign(cv) * z))
    return factor


def _log_factor(cv: Array, z: Array) -> Array:
    # log(1 + x) in float32 would lose a small x.
    squared = cv * cv
    variance = np.where(squared < 0.01, squared * (1 - squared * (1 / 2 - squared / 3)), np.log(1 + squared))
    return np.sqrt(variance) * z - variance / 2


def _size_by_visit(noise: RunNoise, name: str) -> Array:
    error = noise.parameters.model.errors[name]
    if error.factor is None:
        return noise.trace.constant(error.cv)
    return np.abs(noise.at(noise.trees.plot_visit_keys, name, "size of error", prior=error.factor)) * error.cv


def _picked(noise: RunNoise, name: str, share: Array) -> Array:
    """Trees at random, in the given share on each plot's visit."""
    return noise.at(noise.trees.visit_keys, name, "picked", prior=_UNIFORM) < share


def is_mistaken(noise: RunNoise) -> Array:
    return _picked(noise, MISTAKEN_SPECIES, _size_by_visit(noise, MISTAKEN_SPECIES))


def tally_factor(noise: RunNoise, scenario: Scenario) -> Array:
    """What each row counts for, given errors in the plot's area, its counts of stems and its fallen volume."""
    total: Array = 1.0
    for name, status in FIELD_ERRORS.items():
        if not scenario.has(name, MEASUREMENT) or name == MISTAKEN_SPECIES:
            continue
        cv = _size_by_visit(noise, name)
        z = noise.at(noise.trees.plot_visit_keys, name, MEASUREMENT.name)
        if name in COUNT_ERRORS:
            # Whole stems are missed or counted twice.
            factor = 1 + noise.parameters.model.errors[name].stems * np.sign(z) * _picked(noise, name, np.abs(cv * z))
        else:
            factor = np.exp(_log_factor(cv, z))
        total = total * (factor if status is None else where(noise.trees.has_status(status), factor, 1))
    return total


ByParameter = dict[str, Array]


class Coefficients(NamedTuple):
    sampled: ByParameter  # on their sampling scales
    left_out: ByParameter  # the variance of effects that are off, and that `sampled` could not allow for


def tree_coefficients(noise: RunNoise, regression: Regression, scenario: Scenario) -> Coefficients:
    name, parameters = regression.name, noise.parameters
    drawn = scenario.has(name, PARAMETERS)
    sampled: ByParameter = {p: noise.drawn(values, drawn) for p, values in parameters.coefficients[name].items()}
    variances: ByParameter = {}
    random: ByParameter = {}
    for effect in parameters.effects[name]:
        is_seen, stored = _seen_levels(noise, name, effect, drawn)
        new: Array = 0.0
        if effect.spread is not None and is_seen is not True:
            spread = noise.drawn(effect.spread, drawn)
            if scenario.has(name, source_of(effect.grouping)):
                new = spread * _new_levels(noise, name, effect, scenario)
            else:
                variances[effect.parameter] = variances.get(effect.parameter, 0) + where(is_seen, 0, spread * spread)
        added_to = sampled if effect.spread is None else random  # separate equations turn about no pivot
        added_to[effect.parameter] = added_to.get(effect.parameter, 0) + where(is_seen, stored, new)
    for parameter, values in random.items():
        sampled = regression.with_effect(sampled, parameter, values)
    left_out = {}
    for parameter, variance in variances.items():
        scale = regression.parameters[parameter].scale
        if scale.kind != "identity":
            sampled[parameter] = scale.expected(sampled[parameter], variance)
        elif parameter in regression.mean.names:
            left_out[parameter] = variance
    return Coefficients(sampled, left_out)


def _seen_levels(noise: RunNoise, name: str, effect: DrawnEffect, drawn: bool) -> tuple[Flag, Array]:
    """Whether the fit has seen each tree's level, and if so its effect."""
    trees, grouping, own = noise.trees, effect.grouping, (name, effect.grouping, effect.parameter)
    if not len(effect.levels):
        return False, 0.0
    rows = trees.levels(grouping).positions_in(effect.levels)
    is_seen = trees.level_flag(("seen", *own), grouping, rows >= 0)
    rows = np.maximum(rows, 0)
    if not drawn:
        return is_seen, trees.of_levels(("mean", *own), grouping, effect.values.mean[rows, 0])
    keys = trees.of_levels(("row", *own), grouping, rows.astype(np.uint64), Op.KEY)
    return is_seen, noise.trace.row(effect.values.values, keys)


def _new_levels(noise: RunNoise, name: str, effect: DrawnEffect, scenario: Scenario) -> Array:
    """z. By distance, it is summed from the largest cells down, as those change least from tree to tree."""
    trees, by_distance = noise.trees, noise.trees.is_by_distance(effect.grouping)
    of_cells: Array = 0.0
    own: Array = 0.0
    if by_distance is not False:
        grids = list(zip(noise.parameters.grid_weights[name], trees.cell_keys(effect.grouping), strict=True))
        of_cells = sum(float(weight) * noise.of_effect(keys, name, effect, scenario) for weight, keys in grids[::-1])
    if by_distance is not True:
        own = noise.of_effect(trees.level_keys(effect.grouping), name, effect, scenario)
    return where(by_distance, of_cells, own)


class Evaluator:
    def __init__(self, noise: RunNoise) -> None:
        self.noise, self.model = noise, noise.parameters.model
        self._values: dict[tuple[str, Scenario], Value] = {}
        self._tallies: dict[Scenario, Array] = {}
        self._coefficients: dict[tuple[RunNoise, str, Scenario], Coefficients] = {}

    def output(self, name: str, scenario: Scenario) -> Array:
        """What each tree adds to a sum."""
        if scenario not in self._tallies:
            self._tallies[scenario] = tally_factor(self.noise, scenario)
        return self.value(name, scenario).plain * self._tallies[scenario]

    def coefficients(self, regression: Regression, scenario: Scenario) -> Coefficients:
        """A tree that is taken for another species has that one's."""
        own = self._coefficients_of(self.noise, regression, scenario)
        if not scenario.has(MISTAKEN_SPECIES, MEASUREMENT) or not self.noise.parameters.effects[regression.name]:
            return own
        as_others, wrong = self._mistaken
        return Coefficients._make(
            {p: np.where(wrong, theirs.get(p, 0), ours.get(p, 0)) for p in {**ours, **theirs}}
            for ours, theirs in zip(own, self._coefficients_of(as_others, regression, scenario), strict=True)
        )

    def _coefficients_of(self, noise: RunNoise, regression: Regression, scenario: Scenario) -> Coefficients:
        key = noise, regression.name, scenario.of_coefficients(regression.name)
        if key not in self._coefficients:
            self._coefficients[key] = tree_coefficients(noise, regression, key[2])
        return self._coefficients[key]

    @cached_property
    def _mistaken(self) -> tuple[RunNoise, Array]:
        return RunNoise(self.noise.trees.mistaken, self.noise.parameters), is_mistaken(self.noise)

    def value(self, name: str, scenario: Scenario) -> Value:
        """A quantity as measured where it is, and as computed elsewhere."""
        key = name, scenario.reaching(self.model.ancestry[name])
        if key not in self._values:
            self._values[key] = _Pass(self, key[1]).quantity(name)
        return self._values[key]


class _Bindings(Bindings, TracedScope):
    """For the formulas of a regression."""


class _Pass(TracedScope):
    def __init__(self, evaluator: Evaluator, scenario: Scenario) -> None:
        super().__init__()
        self.evaluator = evaluator
        self.model = evaluator.model
        self.scenario = scenario
        self.noise, self.trees = evaluator.noise, evaluator.noise.trees

    def lookup(self, name: str) -> Value:
        return self.evaluator.value(name, self.scenario)

    def _compute(self, node: Node) -> Value:
        """A product such as agb x carbon_fraction needs no log and exp, as both are wanted as they are anyway."""
        value = super()._compute(node)
        if node.op == "multiply" and value.logged:
            first, second = map(self, node.args)
            if all(not self(arg).logged or (arg.op == "name" and arg.value in self.model.outputs) for arg in node.args):
                return Value(first.plain * second.plain, positive=True)
        return value

    def special(self, node: Node) -> Value:
        if node.op == "coefficient":
            regression = self.model.regression(str(node.args[0].value))
            parameter = str(node.value)
            sampled = self.evaluator.coefficients(regression, self.scenario).sampled[parameter]
            return regression.parameters[parameter].scale.value(sampled)
        if node.op not in ("at", "solve"):
            return Value(self.traced(self.trees.test(node)))
        formula, given, values = node.args[0], str(node.args[1].value), [self(arg).plain for arg in node.args[2:]]
        if node.op == "at":
            return _Given(self, given, Value(self.traced(values[0])))(formula)
        return Value(self.noise.trace.solve(lambda x: _Given(self, given, Value(x))(formula).plain, *values))

    def traced(self, value: Array) -> Traced:
        return value if isinstance(value, Traced) else self.noise.trace.constant(value)

    def quantity(self, name: str) -> Value:
        quantity, (values, is_blank) = self.model.quantities[name], self.trees.measured(name)
        measured = Value(values, positive=name in POSITIVE)
        if is_blank is not True and self.scenario.has(name, MEASUREMENT):
            measured = with_error(self.noise, name, measured)
        if not quantity.is_computed:
            return measured
        # The form of the value must not depend on the other trees, or its rounding would.
        # A measurement stays beside its log, as exp(log(height)) is not quite the height.
        in_logs = isinstance(quantity, Regression) and quantity.link == LOG
        if is_blank is False:
            return Value(measured.plain, measured.log if in_logs else None, measured.positive)
        if isinstance(quantity, Derived):
            computed = self(quantity.value)
        else:
            computed = self.with_substitutes(self.model.regression(name), in_logs)
        if is_blank is True:
            return computed
        log = where(is_blank, computed.log, measured.log) if in_logs else None
        return Value(where(is_blank, computed.plain, measured.plain), log, measured.positive)

    def with_substitutes(self, regression: Regression, in_logs: bool) -> Value:
        """Where several apply to a plant, the first does."""
        value = self.regression(regression)
        for other, condition in reversed(list(regression.substitutes.items())):
            if (picked := self.trees.test(condition)) is not False:
                theirs = self.lookup(other)
                if in_logs:
                    value = Value(log=where(picked, theirs.log, value.log))
                else:
                    value = Value(where(picked, theirs.plain, value.plain), positive=True)
        return value

    def regression(self, regression: Regression) -> Value:
        coefficients = self.evaluator.coefficients(regression, self.scenario)
        inputs = {name: self(name_node(name)) for name in regression.inputs}
        scope = _bind(regression, coefficients.sampled, inputs)
        family, bounds = regression.family, regression.bounds
        z = self.noise.residual_scores(regression.name, self.scenario)
        if regression.is_trait:
            location = coefficients.sampled["typical"]
        else:
            mean = scope.values["mean"] = _mean(regression, scope, coefficients, inputs)
            if z is None and not family.on_link:
                return Value(_within(bounds, mean), positive=True)
            location = mean.log if family.on_link else mean.plain
        sd = self._within_the_data(regression, scope, coefficients, inputs)(regression.sd).plain
        if regression.is_bias_corrected:
            # The paper's formula gives the mean, so the median is below it.
            location = location - family.expected(bounds, 0, sd)
        value = family.expected(bounds, location, sd) if z is None else family.draw(bounds, location, sd, z)
        return bounds.value(value) if family.on_link else Value(value, positive=True)

    def _within_the_data(
        self, regression: Regression, scope: Bindings, coefficients: Coefficients, inputs: Mapping[str, Value]
    ) -> Bindings:
        """For the `sd` formula: a relative SD that changes with size stops changing beyond the sizes of the data."""
        by_mean = "mean" in regression.sd.names and not regression.is_trait
        ranges = self.noise.parameters.ranges[regression.name]
        held = {
            name: Value(np.clip(inputs[name].plain, float(low), float(high)), positive=inputs[name].positive)
            for name, (low, high) in ranges.items()
            if regression.family.on_link and name in inputs and (by_mean or name in regression.sd.names)
        }
        if not held:
            return scope
        within = _bind(regression, coefficients.sampled, {**inputs, **held})
        if by_mean:
            within.values["mean"] = within(regression.mean)
        return within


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


def _within(bounds: Scale, mean: Value) -> Array:
    """A mean as its draws treat it: held between two bounds, and no value below a single one."""
    if bounds.upper < np.inf:
        return np.clip(mean.plain, bounds.lower, bounds.upper)
    if mean.positive and bounds.lower <= 0:
        return mean.plain
    return np.where(mean.plain >= max(bounds.lower, 0), mean.plain, np.nan)


def _bind(regression: Regression, sampled: Mapping[str, Array], inputs: Mapping[str, Value]) -> Bindings:
    return _Bindings(
        {**inputs, **{name: regression.parameters[name].scale.value(v) for name, v in sampled.items()}},
    )


def _mean(regression: Regression, scope: Bindings, coefficients: Coefficients, inputs: Mapping[str, Value]) -> Value:
    """The `mean` formula f, averaged over each normal effect on an exponent that is switched off.

    With variance v, and the slope x of log f in that exponent, the average is f exp(v x² / 2). If the slope is not
    constant, three-point Gauss-Hermite quadrature gives (f(-h) + 4 f(0) + f(h)) / 6, where h² = 3 v.
    """
    mean, sampled = scope(regression.mean), coefficients.sampled
    for name, variance in coefficients.left_out.items():
        if (slope := log_slope(regression.mean, name)) is not None:
            x = scope(slope).plain - regression.pivots.get(name, 0.0)
            mean = Value(log=mean.log + variance * (x * x / 2))
            continue
        step = np.sqrt(3 * variance)
        moved = (regression.with_effect(sampled, name, h) for h in (step, -step))
        ends = [_bind(regression, each, inputs)(regression.mean) for each in moved]
        ratio = (ends[0].plain + ends[1].plain) / scope(regression.mean).plain
        mean = Value(log=mean.log + np.log(np.where(variance > 0, (4 + ratio) / 6, 1)))
    return mean
