"""From NumPy code to a program for the interpreter, in two steps.

Tracing: a `Traced` value stands for an array of (trees, draws), and records its arithmetic in a `Trace` in place of
doing it. Truth is 1 and falsehood 0.

Lowering: `lower` turns the trace into arrays of instructions. Steps that do not vary between draws come first, and run
along the trees. The rest run along the draws, for one tree at a time. Of those, a tree runs only the ones that it needs
and whose inputs differ from those of the tree before it. So what a group of trees shares is computed once for a run of
them, and a branch that a tree does not take is never computed.
"""

import operator
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from . import root_finding
from .noise import orders
from .operations import Op

WIDTH = 500  # values in a register: the draws, or the trees, that are computed at a time
STRIDE = 528  # between registers, which keeps them on whole cache lines and off each other's sets
_WITH_A_SUM = {Op.MULTIPLY: Op.MULTIPLY_ADD, Op.SCALE: Op.SCALE_ADD}

Condition = tuple["Step", bool]  # a step that gives each tree a truth value, and the value that it must have
ByRows = Callable[[np.ndarray], np.ndarray]  # from the positions of some trees to a value for each


@dataclass(eq=False, slots=True)
class Step:
    """An operation. It comes after its arguments in its trace."""

    op: Op
    args: tuple["Step", ...]
    detail: Any  # what else the operation needs, such as a constant's value
    by_draw: bool  # whether it varies between draws
    is_own: bool  # whether it differs from one tree to the next, and not only between groups of trees
    unknowns: frozenset["Step"]  # of the unfinished searches for a root that it depends on


class Trace:
    """The steps of a computation, in order. Each distinct step is recorded once."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.columns: dict[Step, ByRows] = {}
        self.arrays: dict[int, np.ndarray] = {}  # by their ids, which steps hold as details
        self._known: dict[Hashable, Step] = {}

    def step(self, op: Op, *operands: Any, detail: Any = None, by_draw: bool = False, is_own: bool = False) -> "Traced":
        """Record an operation on traced values or numbers, and return its result."""
        args = tuple(each.step if isinstance(each, Traced) else self.constant(each).step for each in operands)
        step = self._known.get((op, args, detail))
        if step is None:
            unknowns: frozenset[Step] = frozenset()
            for arg in args:
                by_draw, is_own, unknowns = by_draw or arg.by_draw, is_own or arg.is_own, unknowns | arg.unknowns
            if op == Op.SOLVE:
                unknowns = unknowns - {args[0]}
            step = self._known[op, args, detail] = Step(op, args, detail, by_draw, is_own, unknowns)
            if op == Op.UNKNOWN:
                step.unknowns |= {step}
            self.steps.append(step)
        return Traced(self, step)

    def constant(self, value: Any) -> "Traced":
        """Record a number that is the same for all trees and draws."""
        return self.step(Op.CONSTANT, detail=float(value))

    def spread(self, value: Any) -> "Traced":
        """Repeat a value in every draw, unless it varies between them already or is a constant."""
        if not isinstance(value, Traced):
            return self.constant(value)
        is_spread = value.step.by_draw or value.step.op == Op.CONSTANT
        return value if is_spread else self.step(Op.SPREAD, value, by_draw=True)

    def column(self, name: Hashable, values: ByRows, is_own: bool = False, op: Op = Op.COLUMN) -> "Traced":
        """Record a number for each tree, or with `Op.KEY` a 64-bit key."""
        traced = self.step(op, detail=name, is_own=is_own)
        self.columns.setdefault(traced.step, values)
        return traced

    def held(self, array: np.ndarray) -> int:
        """Keep an array for the program, and return the name by which a step refers to it."""
        self.arrays[id(array)] = array
        return id(array)

    def row(self, values: np.ndarray, row: "int | Traced") -> Any:
        """Record a row of values of (rows, draws), which repeat in a longer run. A key picks each tree's row."""
        if isinstance(row, Traced):
            return self.step(Op.ROW_OF_TREE, row, detail=(self.held(values), 0), by_draw=True)
        return self.step(Op.ROW, detail=(self.held(values), row), by_draw=True)

    def solve(self, function: Callable[["Traced"], Any], lowest: Any, highest: Any) -> "Traced":
        """Record a search for the function's zero between two ends, as in `root_finding`."""
        ends = self.spread(lowest), self.spread(highest)
        unknown = self.step(Op.UNKNOWN, *ends, detail=len(self.steps), by_draw=True, is_own=True)
        return self.step(Op.SOLVE, unknown, self.spread(function(unknown)))


class Traced(NDArrayOperatorsMixin):
    """An array of (trees, draws) that is never computed here. NumPy's operators on it add steps to its trace."""

    __slots__ = ("step", "trace")

    def __init__(self, trace: Trace, step: Step) -> None:
        self.trace, self.step = trace, step

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc in _COMPOSITE:
            return _COMPOSITE[ufunc](*inputs)
        if ufunc not in _UFUNCS or method != "__call__":
            return NotImplemented
        op = _UFUNCS[ufunc]
        if op in _NEUTRAL and not isinstance(inputs[1], Traced) and inputs[1] == _NEUTRAL[op]:
            return inputs[0]
        if op in (Op.ADD, Op.MULTIPLY):
            first, second = sorted(inputs, key=lambda each: not _is_by_draw(each))
            if not isinstance(inputs[0], Traced) and inputs[0] == _NEUTRAL[op]:
                return inputs[1]
            if _is_by_draw(first) and not _is_by_draw(second):
                return self.trace.step(Op.SHIFT if op == Op.ADD else Op.SCALE, first, second)
        if op == Op.SUBTRACT and _is_by_draw(inputs[0]) and not _is_by_draw(inputs[1]):
            return inputs[0] + -inputs[1]
        return self.trace.step(op, *map(self.trace.spread, inputs) if any(map(_is_by_draw, inputs)) else inputs)

    def __array_function__(self, function: Callable[..., Any], types: Any, args: Any, options: Any) -> Any:
        if function is np.clip:
            return np.minimum(np.maximum(args[0], args[1]), args[2])
        if function is not np.where:
            return NotImplemented
        condition, yes, no = args
        if not isinstance(condition, Traced):
            return yes if condition else no
        if not any(map(_is_by_draw, args)):
            return self.trace.step(Op.WHERE, *args)
        op = Op.WHERE if _is_by_draw(condition) else Op.CHOOSE
        return self.trace.step(op, condition, self.trace.spread(yes), self.trace.spread(no))

    def entries_of(self, table: np.ndarray) -> "Traced":
        """Look up a table at these positions, as `numerics.entries` does for an array."""
        return self.trace.step(Op.TAKE, self.trace.spread(self), detail=self.trace.held(table), by_draw=True)

    def __bool__(self) -> bool:
        raise TypeError("A traced value is not known yet.")


def _is_by_draw(value: Any) -> bool:
    return isinstance(value, Traced) and value.step.by_draw


def _power(base: Traced, exponent: float) -> Any:
    """Raise to a fixed power. A whole exponent is multiplied out, which allows a negative base."""
    if exponent != round(exponent):
        return np.exp(exponent * np.log(base))
    if exponent <= 0:
        return 1 / _power(base, -exponent) if exponent else 1.0
    half = _power(base, exponent // 2)
    return half * half * (base if exponent % 2 else 1)


_UFUNCS: dict[np.ufunc, Op] = {
    np.add: Op.ADD,
    np.subtract: Op.SUBTRACT,
    np.multiply: Op.MULTIPLY,
    np.divide: Op.DIVIDE,
    np.maximum: Op.MAXIMUM,
    np.minimum: Op.MINIMUM,
    np.less: Op.LESS,
    np.less_equal: Op.AT_MOST,
    np.equal: Op.EQUAL,
    np.exp: Op.EXP,
    np.log: Op.LOG,
    np.sqrt: Op.SQRT,
    np.floor: Op.FLOOR,
}
_NEUTRAL = {Op.ADD: 0, Op.SUBTRACT: 0, Op.MULTIPLY: 1, Op.DIVIDE: 1}
_COMPOSITE: dict[np.ufunc, Callable[..., Any]] = {
    np.negative: lambda x: x * -1,
    np.absolute: lambda x: np.maximum(x, -x),
    np.sign: lambda x: np.where(np.isnan(x), x, (x > 0) - (x < 0)),
    np.greater: lambda x, y: np.less(y, x),
    np.greater_equal: lambda x, y: np.less_equal(y, x),
    np.isnan: lambda x: 1 - np.equal(x, x),
    np.logical_not: lambda x: np.equal(x, 0),
    np.bitwise_and: operator.mul,
    np.bitwise_or: np.maximum,
    np.tanh: lambda x: 1 - 2 / (np.exp(2 * x) + 1),
    np.power: _power,
}


class Program(NamedTuple):
    """What the interpreter runs.

    An instruction is (op, register, three arguments, three details). A set of instructions is bits in 64-bit words.
    """

    by_tree: np.ndarray  # (instructions, 8)
    by_draw: np.ndarray
    n_registers: int
    constants: np.ndarray
    rows: np.ndarray  # flat: the fit's draws
    tables: np.ndarray  # flat: quantiles
    orders: np.ndarray  # as in `noise`
    always: np.ndarray  # (words,) the instructions that every tree computes anew
    watched: np.ndarray  # registers of what groups of trees share
    dependents: np.ndarray  # (watched + keys, words) the instructions that a change in each puts out of date
    conditions: np.ndarray  # registers
    unneeded: np.ndarray  # (conditions, 2, words) if each is false, or true


class Lowered(NamedTuple):
    """A program, with the columns and keys that each block of trees must supply."""

    program: Program
    columns: list[Step]  # in the order of their rows in a block's arrays
    keys: list[Step]


def lower(trace: Trace, dtype: type) -> Lowered:
    """Turn the steps that the trace's sums rest on into a program, with its numbers in this type."""
    _join_products_to_sums(trace.steps)
    given = _conditions(trace.steps)
    steps = [step for step in trace.steps if step in given]
    keys, columns, constants = ([s for s in steps if s.op == op] for op in (Op.KEY, Op.COLUMN, Op.CONSTANT))
    by_tree = [step for step in steps if not step.by_draw and step.op != Op.KEY]
    varying = [step for step in steps if step.by_draw]
    by_draw = list(_with_loops_whole(varying, varying, frozenset()))
    register, n_registers = _registers(by_tree, by_draw)
    place = {step: STRIDE * i for step, i in register.items()} | {key: i for i, key in enumerate(keys)}
    position = {step: i for inputs in (columns, constants) for i, step in enumerate(inputs)}
    rows, tables = _Stack(trace, dtype), _Stack(trace, np.float32)

    def instruction(step: Step) -> list[int]:
        details: Sequence[int] = ()
        if step.op in (Op.COLUMN, Op.CONSTANT):
            details = [position[step]]
        elif step.op in (Op.ROW, Op.ROW_OF_TREE):
            n_draws = trace.arrays[step.detail[0]].shape[1]
            details = rows.start(step.detail[0]) + step.detail[1] * n_draws, n_draws
        elif step.op == Op.TAKE:
            details = tables.start(step.detail), trace.arrays[step.detail].size
        elif step.op == Op.FROM_QUANTILES:
            details = step.detail[0], tables.start(step.detail[1])
        elif step.op in (Op.NORMAL, Op.STRATIFIED_NORMAL, Op.SUM):
            details = step.detail
        args = [place[arg] for arg in step.args]
        return [step.op, place.get(step, 0), *(*args, 0, 0, 0)[:3], *(*map(int, details), 0, 0, 0)[:3]]

    code = [np.array([instruction(step) for step in part], np.uint64).reshape(-1, 8) for part in (by_tree, by_draw)]

    # A step that trees share is computed again only when one of the columns or keys that it rests on changes.
    shared = [step for step in by_draw if not step.is_own]
    watched = list({a: None for s in shared for a in s.args if not a.by_draw and a.op not in (Op.KEY, Op.CONSTANT)})
    inputs: dict[Step, frozenset[Step]] = {}
    for step in shared:
        inputs[step] = frozenset().union(*(inputs.get(arg, (arg,)) for arg in step.args))

    # A step is skipped for a tree that takes the other branch of every choice that it feeds.
    conditions = list({step.args[0]: None for step in by_draw if step.op == Op.CHOOSE})
    ruling_out = [(condition, not value) for condition in conditions for value in (False, True)]
    always = _bits([0], [[0] if step.is_own else [] for step in by_draw])[0]
    program = Program(
        code[0],
        code[1],
        n_registers,
        np.array([step.detail for step in constants], dtype),
        rows.flat(),
        tables.flat(),
        orders(),
        always,
        np.array([place[step] for step in watched], np.uint64),
        _bits([*watched, *keys], [inputs.get(step, ()) for step in by_draw]),
        np.array([place[step] for step in conditions], np.uint64),
        _bits(ruling_out, [given[step] for step in by_draw]).reshape(len(conditions), 2, len(always)),
    )
    return Lowered(program, columns, keys)


def _join_products_to_sums(steps: Sequence[Step]) -> None:
    """Fuse a product with its sum, where the product has no other use and is computed as often as the sum."""
    live = _conditions(steps)
    uses = Counter(arg for step in live for arg in step.args)
    for step in live:
        for product, other in (step.args, step.args[::-1]) if step.op == Op.ADD and step.by_draw else ():
            if product.op in _WITH_A_SUM and uses[product] == 1 and product.is_own and not step.unknowns:
                step.op, step.args = _WITH_A_SUM[product.op], (*product.args, other)
                break


def _conditions(steps: Sequence[Step]) -> dict[Step, frozenset[Condition]]:
    """Map each step that a sum rests on to what must hold of a tree for any sum to need it."""
    given: dict[Step, frozenset[Condition]] = {step: frozenset() for step in steps if step.op == Op.SUM}
    for step in reversed(steps):
        for i, arg in enumerate(step.args if step in given else ()):
            needed_if = given[step] | {(step.args[0], i == 1)} if step.op == Op.CHOOSE and i else given[step]
            given[arg] = given[arg] & needed_if if arg in given else needed_if
    return given


def _with_loops_whole(steps: list[Step], every: list[Step], unknowns: frozenset[Step]) -> Iterator[Step]:
    """Yield the steps in order, but with only what depends on an unknown between that unknown and its root."""
    for step in steps:
        if step.unknowns <= unknowns:
            if step.op == Op.SOLVE:
                body = [other for other in every if step.args[0] in other.unknowns]
                yield from _with_loops_whole(body, every, unknowns | {step.args[0]})
            yield step


def _registers(by_tree: list[Step], by_draw: list[Step]) -> tuple[dict[Step, int], int]:
    """Give each step a register, and count them.

    What a tree computes anew gives up its register after its last use, so that few are in the cache at a time.
    """
    register = {step: i for i, step in enumerate([*by_tree, *(step for step in by_draw if not step.is_own)])}
    last_use = {arg: step for step in by_draw for arg in step.args}
    n, depth = len(register), 0
    free: list[int] = []
    done: list[int] = []
    for step in (step for step in by_draw if step.is_own):
        if step.op == Op.UNKNOWN:
            register[step], n = n, n + root_finding.N_REGISTERS
        elif step.op != Op.SUM:
            register[step], n = (free.pop(), n) if free else (n, n + 1)
        done += [register[a] for a in dict.fromkeys(step.args) if a.by_draw and a.is_own and last_use[a] is step]
        depth += (step.op == Op.UNKNOWN) - (step.op == Op.SOLVE)
        if not depth:  # a loop reads its inputs again
            free, done = free + done, []
    return register, n


def _bits(items: Sequence[object], of_instructions: Sequence[Collection[object]]) -> np.ndarray:
    """Return (items, words): the set of instructions that have each item."""
    row = {item: i for i, item in enumerate(items)}
    has = np.zeros((len(items), -(-len(of_instructions) // 64) * 64), bool)
    for i, own in enumerate(of_instructions):
        for item in own:
            if item in row:
                has[row[item], i] = True
    return np.packbits(has, axis=1, bitorder="little").view("<u8").astype(np.uint64)


class _Stack:
    """A trace's arrays, one after another."""

    def __init__(self, trace: Trace, dtype: type) -> None:
        self._arrays, self._dtype, self._size = trace.arrays, dtype, 0
        self._starts: dict[int, int] = {}

    def start(self, name: int) -> int:
        """Return where an array starts, adding it at the end if it is new."""
        if name not in self._starts:
            self._starts[name], self._size = self._size, self._size + self._arrays[name].size
        return self._starts[name]

    def flat(self) -> np.ndarray:
        """Join the arrays that were asked for."""
        return np.concatenate([np.empty(0), *(self._arrays[name].ravel() for name in self._starts)], dtype=self._dtype)
