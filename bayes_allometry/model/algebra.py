"""The algebra of parsed formulas: their values on NumPy arrays or PyTensor tensors, and their structure.

Allometries are products of powers, so a value is kept as its logarithm for as long as possible: a whole
chain of equations then costs one exponential, and a lognormal likelihood costs none.

The functions at the end find the parameters that scale a formula, or that its logarithm is linear in. Fitting and
prediction treat those exactly.
"""

import math
import operator
from collections.abc import Callable, Collection, Mapping
from functools import cache, reduce
from typing import Any

import numpy as np

from .syntax import Node, number

Array = Any  # a float, a NumPy array or a PyTensor tensor

_OPERATORS: dict[str, Callable[..., Array]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negate": operator.neg,
    "abs": abs,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_ELEMENTARY = frozenset({"power", "exp", "log", "where", "not", "and", "or", "==", "min", "max"})


class Value:
    """A number for each tree or draw, known as itself or as its logarithm, whichever came first."""

    __slots__ = ("_log", "_plain", "logged", "positive", "xp")

    def __init__(self, plain: Array = None, log: Array = None, positive: bool = False, xp: Any = np) -> None:
        self._plain = plain
        self._log = log
        self.xp = xp  # the array library
        self.logged = plain is None or log is not None
        self.positive = positive or log is not None

    @property
    def plain(self) -> Array:
        """The number itself."""
        if self._plain is None:
            self._plain = _on_floats(np.exp, self._log) if type(self._log) is float else self.xp.exp(self._log)
        return self._plain

    @property
    def log(self) -> Array:
        """Its natural logarithm."""
        if self._log is None:
            self._log = _on_floats(np.log, self._plain) if type(self._plain) is float else self.xp.log(self._plain)
        return self._log


def as_values(columns: Mapping[str, np.ndarray]) -> dict[str, Value]:
    """Wrap columns of numbers, noting which are positive throughout and so may be kept as logarithms."""
    return {name: Value(column, positive=bool((column > 0).all())) for name, column in columns.items()}


def _is_symbolic(xp: Any) -> bool:
    return hasattr(xp, "as_tensor")


def _on_floats(function: Callable[..., Any], *args: float) -> float:
    # Plain floats, unlike NumPy's scalars, never widen a float32 array.
    with np.errstate(all="ignore"):
        return float(function(*args))


class Scope:
    """Evaluates formulas, each distinct part once. Subclasses say what names and labels mean."""

    xp: Any = np

    def __init__(self) -> None:
        self._values: dict[Node, Value] = {}

    def lookup(self, name: str) -> Value:
        """Return the value that a name stands for."""
        raise NotImplementedError

    def special(self, node: Node) -> Value:
        """Evaluate a test of a column's text, or another operation that only some scopes know."""
        raise NotImplementedError

    def __call__(self, node: Node) -> Value:
        if node not in self._values:
            self._values[node] = self._compute(node)
        return self._values[node]

    def _compute(self, node: Node) -> Value:
        xp = self.xp
        op = node.op
        if op == "number":
            return Value(node.value, positive=float(node.value) > 0, xp=xp)
        if op == "name":
            return self.lookup(str(node.value))
        if op not in _OPERATORS and op not in _ELEMENTARY:
            return self.special(node)
        args = [self(arg) for arg in node.args]
        positive = all(arg.positive for arg in args)
        if op in ("multiply", "divide") and positive and any(arg.logged for arg in args):
            return Value(log=args[0].log + args[1].log if op == "multiply" else args[0].log - args[1].log, xp=xp)
        if op == "power":
            return self._power(args[0], args[1].plain)
        if op == "exp":
            return Value(log=args[0].plain, xp=xp)
        if op == "log":
            return Value(args[0].log, xp=xp)
        if op == "where":
            return self.choose(args[0].plain, args[1], args[2])
        plain = [arg.plain for arg in args]
        if all(type(item) is float for item in plain) and op == "divide":
            return Value(_on_floats(np.divide, *plain), positive=positive, xp=xp)
        if op in _OPERATORS:
            keeps_sign = op in ("add", "multiply", "divide")
            return Value(_OPERATORS[op](*plain), positive=positive and keeps_sign, xp=xp)
        if op == "not":
            return Value(~xp.as_tensor(plain[0]) if _is_symbolic(xp) else np.logical_not(plain[0]), xp=xp)
        if op in ("and", "or"):
            return Value(reduce(operator.and_ if op == "and" else operator.or_, plain), xp=xp)
        if op == "==":
            return Value(xp.eq(*plain) if _is_symbolic(xp) else np.equal(*plain), xp=xp)
        positive = positive or (op == "max" and any(arg.positive for arg in args))
        return Value((xp.maximum if op == "max" else xp.minimum)(*plain), positive=positive, xp=xp)

    def choose(self, condition: Array, yes: Value, no: Value) -> Value:
        """Take `yes` where the condition holds and `no` elsewhere, staying with logarithms if both allow it."""
        if yes.positive and no.positive and (yes.logged or no.logged):
            return Value(log=self.xp.where(condition, yes.log, no.log), xp=self.xp)
        return Value(self.xp.where(condition, yes.plain, no.plain), positive=yes.positive and no.positive, xp=self.xp)

    def _power(self, base: Value, exponent: Array) -> Value:
        if base.positive:
            return Value(log=exponent * base.log, xp=self.xp)
        if type(exponent) is float and type(base.plain) is float:
            return Value(_on_floats(np.power, base.plain, exponent), xp=self.xp)
        if type(exponent) is float:
            return Value(base.plain**exponent, xp=self.xp)
        if not _is_symbolic(self.xp):
            return Value(log=exponent * base.log, xp=self.xp)
        # A base of exactly zero, as at the tip of a stem, would leave no gradient.
        tiny = self.xp.switch(self.xp.eq(base.plain, 0), math.ulp(1.0) ** 2, base.plain)
        return Value(log=exponent * self.xp.log(tiny), xp=self.xp)


class Bindings(Scope):
    """A scope in which each name stands for a given value."""

    def __init__(self, values: dict[str, Value], xp: Any = np) -> None:
        super().__init__()
        self.values = values
        self.xp = xp

    def lookup(self, name: str) -> Value:
        """Return the value that was given for a name."""
        return self.values[name]


def factors(node: Node) -> list[Node]:
    """List the parts that multiply the whole formula: a, dbh**b and height**c in a * dbh**b * height**c."""
    if node.op == "multiply":
        return [*factors(node.args[0]), *factors(node.args[1])]
    return factors(node.args[0]) if node.op == "divide" else [node]


def terms(node: Node) -> list[Node]:
    """List the parts that are added to make the whole formula."""
    if node.op == "add":
        return [*terms(node.args[0]), *terms(node.args[1])]
    return terms(node.args[0]) if node.op == "subtract" else [node]


def scaling_names(node: Node, among: Collection[str]) -> list[str]:
    """List those of the names that scale the formula and appear nowhere else in it. A constant may be added to it."""
    varying = [term for term in terms(node) if term.op != "number"]
    subtracts_a_variable = node.op == "subtract" and node.args[1].op != "number"
    if len(varying) != 1 or subtracts_a_variable:
        return []
    return [str(f.value) for f in factors(varying[0]) if f.op == "name" and f.value in among and _once(f, node)]


def log_offsets(node: Node) -> tuple[list[str], list[str]]:
    """Find the names that only shift the formula's logarithm, in two lists.

    The first has the factors, as a in a * dbh**b. The second has the terms of an exponential, as a in exp(a + b * x).
    """
    parts = factors(node)
    added = [term for part in parts if part.op == "exp" for term in terms(part.args[0])]

    def names(nodes: list[Node]) -> list[str]:
        return [str(part.value) for part in nodes if part.op == "name" and _once(part, node)]

    return names(parts), names(added)


def _once(leaf: Node, node: Node) -> bool:
    return sum(part == leaf for part in node.walk()) == 1


class _NotLinearError(Exception):
    """The logarithm of the formula is not linear in the parameter."""


@cache
def log_slope(formula: Node, name: str) -> Node | None:
    """Return d log(formula) / d parameter as a formula, or None if it depends on that parameter.

    For a * dbh**(b + c * x), the slope in b is log(dbh), and in c it is x * log(dbh).
    """
    try:
        return _slope_of_log(formula, name)
    except _NotLinearError:
        return None


def _slope_of_log(node: Node, name: str) -> Node:
    has_it = [name in arg.names for arg in node.args]
    if node.op == "exp":
        return _slope_of_value(node.args[0], name)
    if node.op == "power" and has_it == [False, True]:
        return Node("multiply", (_slope_of_value(node.args[1], name), Node("log", node.args[:1])))
    if node.op in ("multiply", "divide") and sum(has_it) == 1:
        slope = _slope_of_log(node.args[has_it.index(True)], name)
        return Node("negate", (slope,)) if node.op == "divide" and has_it[1] else slope
    raise _NotLinearError


def _slope_of_value(node: Node, name: str) -> Node:
    has_it = [name in arg.names for arg in node.args]
    if node.op == "name":
        return number(1)
    if node.op not in ("add", "subtract", "negate", "multiply") or sum(has_it) != 1:
        raise _NotLinearError
    slope = _slope_of_value(node.args[has_it.index(True)], name)
    if node.op == "multiply":
        return Node("multiply", (slope, node.args[has_it.index(False)]))
    is_negated = node.op == "negate" or (node.op == "subtract" and has_it[1])
    return Node("negate", (slope,)) if is_negated else slope
