"""Evaluate a parsed formula on NumPy arrays or PyTensor tensors.

Allometries are products of powers, so a value is kept as its logarithm for as long as possible: a whole
chain of equations then costs one exponential, and a lognormal likelihood costs none.

The slope of a formula's logarithm in one of its parameters, where it does not depend on that parameter.
"""

import math
import operator
from collections.abc import Callable, Collection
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
        self._plain, self._log, self.xp = plain, log, xp
        self.logged = plain is None or log is not None
        self.positive = positive or log is not None

    @property
    def plain(self) -> Array:
        if self._plain is None:
            self._plain = _on_floats(np.exp, self._log) if type(self._log) is float else self.xp.exp(self._log)
        return self._plain

    @property
    def log(self) -> Array:
        if self._log is None:
            self._log = _on_floats(np.log, self._plain) if type(self._plain) is float else self.xp.log(self._plain)
        return self._log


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
        raise NotImplementedError

    def special(self, node: Node) -> Value:
        """A test of a column's text, or another operation that only some scopes know."""
        raise NotImplementedError

    def __call__(self, node: Node) -> Value:
        if (value := self._values.get(node)) is None:
            value = self._values[node] = self._compute(node)
        return value

    def _compute(self, node: Node) -> Value:
        xp, op = self.xp, node.op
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
    """A scope over given values."""

    def __init__(self, values: dict[str, Value], xp: Any = np) -> None:
        super().__init__()
        self.values, self.xp = values, xp

    def lookup(self, name: str) -> Value:
        return self.values[name]


def factors(node: Node) -> list[Node]:
    """The parts that multiply the whole formula: a, dbh**b and height**c in a * dbh**b * height**c."""
    if node.op == "multiply":
        return [*factors(node.args[0]), *factors(node.args[1])]
    return factors(node.args[0]) if node.op == "divide" else [node]


def terms(node: Node) -> list[Node]:
    """The parts that are added to make the whole formula."""
    if node.op == "add":
        return [*terms(node.args[0]), *terms(node.args[1])]
    return terms(node.args[0]) if node.op == "subtract" else [node]


def scaling_names(node: Node, among: Collection[str]) -> list[str]:
    """Names that scale the formula and appear nowhere else in it. A constant offset is allowed."""
    varying = [term for term in terms(node) if term.op != "number"]
    if len(varying) != 1 or (node.op == "subtract" and node.args[1].op != "number"):
        return []
    return [str(f.value) for f in factors(varying[0]) if f.op == "name" and f.value in among and _once(f, node)]


def log_offsets(node: Node) -> tuple[list[str], list[str]]:
    """Names whose logarithms, and names that themselves, are simply added to the formula's logarithm."""
    parts = factors(node)
    added = [term for part in parts if part.op == "exp" for term in terms(part.args[0])]

    def names(nodes: list[Node]) -> list[str]:
        return [str(part.value) for part in nodes if part.op == "name" and _once(part, node)]

    return names(parts), names(added)


def _once(leaf: Node, node: Node) -> bool:
    return sum(part == leaf for part in node.walk()) == 1


class _NotLinearError(Exception):
    pass


@cache
def log_slope(formula: Node, name: str) -> Node | None:
    """For a * dbh**(b + c * x), that in b is log(dbh), and in c it is x * log(dbh). None if there is no such slope."""
    try:
        return _of_log(formula, name)
    except _NotLinearError:
        return None


def _of_log(node: Node, name: str) -> Node:
    has_it = [name in arg.names for arg in node.args]
    if node.op == "exp":
        return _of_value(node.args[0], name)
    if node.op == "power" and has_it == [False, True]:
        return Node("multiply", (_of_value(node.args[1], name), Node("log", node.args[:1])))
    if node.op in ("multiply", "divide") and sum(has_it) == 1:
        slope = _of_log(node.args[has_it.index(True)], name)
        return Node("negate", (slope,)) if node.op == "divide" and has_it[1] else slope
    raise _NotLinearError


def _of_value(node: Node, name: str) -> Node:
    has_it = [name in arg.names for arg in node.args]
    if node.op == "name":
        return number(1)
    if node.op not in ("add", "subtract", "negate", "multiply") or sum(has_it) != 1:
        raise _NotLinearError
    slope = _of_value(node.args[has_it.index(True)], name)
    if node.op == "multiply":
        return Node("multiply", (slope, node.args[has_it.index(False)]))
    return Node("negate", (slope,)) if node.op == "negate" or (node.op == "subtract" and has_it[1]) else slope
