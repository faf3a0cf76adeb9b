"""Parse formulas and conditions against a whitelist, into a small tree of `Node`s. Nothing is ever executed.

Python's own parser reads the text. Only arithmetic, comparisons and a few functions are then accepted, and synonyms
are reduced to one form: sqrt(x) becomes x**0.5, and a != b becomes not (a == b).
"""

import ast
import gc
import math
import operator
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property

from ..findings import InputError, threshold

_BINARY = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power"}
_ON_NUMBERS: dict[str, Callable[[float, float], float]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": math.pow,
}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "=="}
_ARITY = {
    "exp": 1,
    "log": 1,
    "ln": 1,
    "log10": 1,
    "sqrt": 1,
    "abs": 1,
    "min": 2,
    "max": 2,
    "where": 3,
    "missing": 1,
    "solve": 4,
    "coefficient": 2,
}
# The positions of the arguments that must be plain names.
_NAMED_ARGUMENTS = {"missing": (0,), "coefficient": (0, 1), "solve": (1,)}
CONDITIONS = frozenset({*_COMPARISONS.values(), "and", "or", "not", "is", "missing"})
ONE_OF = "one_of"  # takes any number of quantities, each followed by its weight
# Operations on other quantities, which only the engine can evaluate.
GRAPH_OPERATIONS = frozenset({"at", "solve", "coefficient", ONE_OF})
RESERVED = frozenset({*_ARITY, ONE_OF, "pi", "mean"})
_OTHER_SPELLINGS = {"^": "**", "&&": " and ", "&": " and ", "||": " or ", "|": " or ", "\n": " "}


@dataclass(frozen=True)
class Node:
    """An operation on its arguments, or a leaf: a `number`, `text` or `name` with its value."""

    op: str
    args: tuple["Node", ...] = ()
    value: float | str = ""
    _hash: int = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_hash", hash((self.op, self.args, self.value)))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[type, tuple]:
        # Text hashes differently in another process.
        return Node, (self.op, self.args, self.value)

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all those below it."""
        yield self
        for arg in self.args:
            yield from arg.walk()

    @cached_property
    def names(self) -> list[str]:
        """The names that stand for numbers, in order of first use."""
        return list(dict.fromkeys(str(node.value) for node in self.walk() if node.op == "name"))

    def uses(self, operations: Collection[str]) -> bool:
        """Return whether any part of the formula is one of these operations."""
        return any(node.op in operations for node in self.walk())

    @property
    def labels(self) -> list[str]:
        """The columns that are compared with text or tested for blanks."""
        return list(dict.fromkeys(str(node.value) for node in self.walk() if node.op in ("is", "missing")))


def number(value: float) -> Node:
    """Make the leaf for a number."""
    return Node("number", value=float(value))


def name(identifier: str) -> Node:
    """Make the leaf for a quantity, a parameter or a column."""
    return Node("name", value=identifier)


def check_name(kind: str, given: str, choices: Collection[str]) -> None:
    """Refuse a name in a model file unless it is one of the choices. `kind` is what it names, such as 'parameter'."""
    if given not in choices:
        raise InputError("unknown-name-in-model", kind=kind, name=given, choices=list(choices))


def parse(text: str) -> Node:
    """Parse a formula. R's ^, & and | may stand for **, and, or."""
    if len(text) > threshold("formula-too-large", "length"):
        raise InputError("formula-too-large", limit="length")
    source = re.sub(r"""'[^']*'|"[^"]*"|&&|\|\||[\^&|\n]""", lambda m: _OTHER_SPELLINGS.get(m[0], m[0]), text)
    try:
        tree = _python_expression(source.strip())
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(
            "formula-unreadable",
            formula=text,
            reason=getattr(error, "msg", None),
            has_single_equals=re.search(r"[^=!<>]=[^=]", text) is not None,
        ) from None
    return _convert(tree, 0)


def _python_expression(source: str) -> ast.expr:
    # Some releases of Python 3.11 fail if a collection runs code that parses too (python/cpython#106905).
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source, mode="eval").body
    finally:
        if was_collecting:
            gc.enable()


def _convert(tree: ast.expr, depth: int) -> Node:
    """Convert Python's syntax tree to ours, and refuse anything that is not on the whitelist."""
    if depth > threshold("formula-too-large", "depth"):
        raise InputError("formula-too-large", limit="depth")

    def convert(child: ast.expr) -> Node:
        return _convert(child, depth + 1)

    match tree:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return _finite(float(value) if abs(value) < 1e300 else math.inf, tree)
        case ast.Name(id=identifier):
            return number(math.pi) if identifier == "pi" else name(identifier)
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return convert(operand)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            inner = convert(operand)
            return number(-float(inner.value)) if inner.op == "number" else Node("negate", (inner,))
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return Node("not", (as_condition(convert(operand)),))
        case ast.BinOp(op=op, left=left, right=right) if type(op) in _BINARY:
            return _arithmetic(_BINARY[type(op)], convert(left), convert(right), tree)
        case ast.BoolOp(op=op, values=values):
            return Node("and" if isinstance(op, ast.And) else "or", tuple(as_condition(convert(v)) for v in values))
        case ast.Compare(left=left, ops=ops, comparators=others):
            if sum(isinstance(part, ast.Compare) for part in ast.walk(tree)) > 1:
                raise InputError("comparison-not-allowed", is_nested=True)
            pairs = zip([left, *others], ops, others, strict=False)
            tests = tuple(_comparison(a, op, b, depth + 1) for a, op, b in pairs)
            return tests[0] if len(tests) == 1 else Node("and", tests)
        case ast.Call(func=ast.Name(id=function), args=args, keywords=[]):
            return _call(function, [convert(arg) for arg in args])
        case ast.Call(func=ast.Name(id=quantity), args=[], keywords=[ast.keyword(arg=str() as input_, value=given)]):
            return Node("at", (name(quantity), name(input_), convert(given)))
    raise InputError("formula-part-not-allowed", part=_shown(tree), functions=list(_ARITY))


def as_condition(node: Node) -> Node:
    """Return the node, which must be true or false for each row."""
    if node.op not in CONDITIONS:
        raise InputError("condition-not-comparison")
    return node


def _arithmetic(op: str, left: Node, right: Node, tree: ast.expr) -> Node:
    """Join two operands. If both are numbers, the result is worked out at once."""
    if op == "power" and right.op == "number" and abs(float(right.value)) > threshold("formula-too-large", "exponent"):
        raise InputError("formula-too-large", limit="exponent", part=_shown(tree))
    if left.op != "number" or right.op != "number":
        return Node(op, (left, right))
    try:
        value = _ON_NUMBERS[op](float(left.value), float(right.value))
    except (ArithmeticError, ValueError):
        value = math.nan
    return _finite(value, tree)


def _finite(value: float, tree: ast.expr) -> Node:
    if not math.isfinite(value):
        raise InputError("formula-not-finite", part=_shown(tree))
    return number(value)


def _shown(tree: ast.expr) -> str:
    try:
        return ast.unparse(tree)[:60]
    except (ValueError, RecursionError):
        return "..."


def _comparison(left: ast.expr, op: ast.cmpop, right: ast.expr, depth: int) -> Node:
    """Convert one comparison. That of a column with text becomes the operation 'is'."""
    if isinstance(op, ast.NotEq | ast.NotIn):
        return Node("not", (_comparison(left, ast.Eq() if isinstance(op, ast.NotEq) else ast.In(), right, depth),))
    if isinstance(op, ast.Eq) and _is_text(left):
        left, right = right, left
    if isinstance(op, ast.In | ast.Eq):
        options = right.elts if isinstance(op, ast.In) and isinstance(right, ast.Tuple | ast.List) else [right]
        if isinstance(left, ast.Name) and options and all(map(_is_text, options)):
            return Node("is", tuple(Node("text", value=ast.literal_eval(option)) for option in options), left.id)
        tests = tuple(Node("==", (_convert(left, depth), _convert(option, depth))) for option in options)
        if tests:
            return tests[0] if len(tests) == 1 else Node("or", tests)
    if type(op) not in _COMPARISONS:
        raise InputError("comparison-not-allowed", is_nested=False)
    return Node(_COMPARISONS[type(op)], (_convert(left, depth), _convert(right, depth)))


def _is_text(tree: ast.expr) -> bool:
    return isinstance(tree, ast.Constant) and isinstance(tree.value, str)


def options_of(one_of: Node) -> list[tuple[str, float]]:
    """List the quantities that a `one_of` picks among, each with its chance."""
    return [(str(q.value), float(w.value)) for q, w in zip(one_of.args[::2], one_of.args[1::2], strict=True)]


def _one_of(args: list[Node]) -> Node:
    """Scale the weights to add up to 1, and drop the quantities that have none."""
    pairs = list(zip(args[::2], args[1::2], strict=False))
    are_weighted = all(q.op == "name" and w.op == "number" and float(w.value) >= 0 for q, w in pairs)
    if len(args) % 2 or not are_weighted or not any(w.value for _, w in pairs):
        raise InputError("function-arguments-wrong", function=ONE_OF, n_needed=len(args), n_given=len(args))
    total = sum(float(w.value) for _, w in pairs)
    return Node(ONE_OF, tuple(arg for q, w in pairs if w.value for arg in (q, number(float(w.value) / total))))


def _call(function: str, args: list[Node]) -> Node:
    check_name("function", function, [*_ARITY, ONE_OF])
    if function == ONE_OF:
        return _one_of(args)
    if len(args) != _ARITY[function] or any(args[i].op != "name" for i in _NAMED_ARGUMENTS.get(function, ())):
        raise InputError("function-arguments-wrong", function=function, n_needed=_ARITY[function], n_given=len(args))
    match function:
        case "missing":
            return Node("missing", value=args[0].value)
        case "coefficient":
            return Node("coefficient", (args[0],), args[1].value)
        case "ln":
            return Node("log", tuple(args))
        case "log10":
            return Node("multiply", (Node("log", tuple(args)), number(1 / math.log(10))))
        case "sqrt":
            return Node("power", (args[0], number(0.5)))
        case "where":
            as_condition(args[0])
    return Node(function, tuple(args))
