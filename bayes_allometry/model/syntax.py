"""Formulas and conditions, parsed against a whitelist into a small tree. Nothing is ever executed."""

import ast
import gc
import math
import operator
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property

from ..findings import InputError, suggest

MAX_LENGTH = 4000
MAX_DEPTH = 60
MAX_EXPONENT = 100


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
        yield self
        for arg in self.args:
            yield from arg.walk()

    @cached_property
    def names(self) -> list[str]:
        """The names that stand for numbers, in order of first use."""
        return list(dict.fromkeys(str(node.value) for node in self.walk() if node.op == "name"))

    def uses(self, operations: Collection[str]) -> bool:
        return any(node.op in operations for node in self.walk())

    @property
    def labels(self) -> list[str]:
        """The columns that are compared with text or tested for blanks."""
        return list(dict.fromkeys(str(node.value) for node in self.walk() if node.op in ("is", "missing")))


def number(value: float) -> Node:
    return Node("number", value=float(value))


def name(identifier: str) -> Node:
    return Node("name", value=identifier)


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
CONDITIONS = frozenset({*_COMPARISONS.values(), "and", "or", "not", "is", "missing"})
# Operations on other quantities, which only the engine can evaluate.
GRAPH_OPERATIONS = frozenset({"at", "solve", "coefficient"})
RESERVED = frozenset({*_ARITY, "pi", "mean"})
_OTHER_SPELLINGS = {"^": "**", "&&": " and ", "&": " and ", "||": " or ", "|": " or ", "\n": " "}


def parse(text: str) -> Node:
    """Parse a formula. R's ^, & and | may stand for **, and, or."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"A formula may have {MAX_LENGTH} characters at most. Split it into several quantities.")
    source = re.sub(r"""'[^']*'|"[^"]*"|&&|\|\||[\^&|\n]""", lambda m: _OTHER_SPELLINGS.get(m[0], m[0]), text)
    try:
        tree = _python_expression(source.strip())
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        hint = " To compare, write ==." if re.search(r"[^=!<>]=[^=]", text) else ""
        raise InputError(f"Cannot read {text!r}: {getattr(error, 'msg', 'it is malformed')}.{hint}") from None
    return _convert(tree, 0)


def _python_expression(source: str) -> ast.expr:
    # Some releases of Python 3.11 fail if a collection runs code that parses too (python/cpython#106905).
    if was_collecting := gc.isenabled():
        gc.disable()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(source, mode="eval").body
    finally:
        if was_collecting:
            gc.enable()


def _convert(tree: ast.expr, depth: int) -> Node:
    if depth > MAX_DEPTH:
        raise InputError(f"A formula may nest {MAX_DEPTH} deep at most. Split it into several quantities.")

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
                raise InputError("One comparison cannot be inside another. Give the inner one a quantity of its own.")
            pairs = zip([left, *others], ops, others, strict=False)
            tests = tuple(_comparison(a, op, b, depth + 1) for a, op, b in pairs)
            return tests[0] if len(tests) == 1 else Node("and", tests)
        case ast.Call(func=ast.Name(id=function), args=args, keywords=[]):
            return _call(function, [convert(arg) for arg in args])
        case ast.Call(func=ast.Name(id=quantity), args=[], keywords=[ast.keyword(arg=str() as input_, value=given)]):
            return Node("at", (name(quantity), name(input_), convert(given)))
    raise InputError(
        f"'{_shown(tree)}' is not allowed. A formula has numbers, names, + - * / **, comparisons, "
        f"and the functions {', '.join(_ARITY)}."
    )


def as_condition(node: Node) -> Node:
    if node.op not in CONDITIONS:
        raise InputError("A condition must be a comparison, such as dbh_cm >= 10 or species == 'Acer rubrum'.")
    return node


def _arithmetic(op: str, left: Node, right: Node, tree: ast.expr) -> Node:
    if op == "power" and right.op == "number" and abs(float(right.value)) > MAX_EXPONENT:
        raise InputError(f"'{_shown(tree)}': an exponent may be {MAX_EXPONENT} at most.")
    if left.op != "number" or right.op != "number":
        return Node(op, (left, right))
    a, b = float(left.value), float(right.value)
    try:
        return _finite(_ON_NUMBERS[op](a, b), tree)
    except (ArithmeticError, ValueError):
        return _finite(math.nan, tree)


def _finite(value: float, tree: ast.expr) -> Node:
    if not math.isfinite(value):
        raise InputError(f"'{_shown(tree)}' is not a finite number.")
    return number(value)


def _shown(tree: ast.expr) -> str:
    try:
        return ast.unparse(tree)[:60]
    except (ValueError, RecursionError):
        return "..."


def _comparison(left: ast.expr, op: ast.cmpop, right: ast.expr, depth: int) -> Node:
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
        raise InputError("Compare with <, <=, >, >=, ==, != or 'in' and a list. For a blank, write missing(column).")
    return Node(_COMPARISONS[type(op)], (_convert(left, depth), _convert(right, depth)))


def _is_text(tree: ast.expr) -> bool:
    return isinstance(tree, ast.Constant) and isinstance(tree.value, str)


def _call(function: str, args: list[Node]) -> Node:
    if function not in _ARITY:
        raise InputError(f"There is no function '{function}'. {suggest(function, _ARITY)}")
    if len(args) != _ARITY[function]:
        raise InputError(f"{function}() takes {_ARITY[function]} argument(s), not {len(args)}.")
    match function:
        case "missing" if args[0].op == "name":
            return Node("missing", value=args[0].value)
        case "missing":
            raise InputError("missing() takes the name of a column.")
        case "coefficient" if args[0].op == args[1].op == "name":
            return Node("coefficient", (args[0],), args[1].value)
        case "coefficient":
            raise InputError("coefficient() takes the names of a regression and of its parameter.")
        case "solve" if args[1].op != "name":
            raise InputError("Write solve(formula, input, lowest, highest), with the name of the input to solve for.")
        case "ln":
            return Node("log", tuple(args))
        case "log10":
            return Node("multiply", (Node("log", tuple(args)), number(1 / math.log(10))))
        case "sqrt":
            return Node("power", (args[0], number(0.5)))
        case "where":
            as_condition(args[0])
    return Node(function, tuple(args))
