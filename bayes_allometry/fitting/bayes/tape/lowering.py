"""From a PyMC model to the tape of its log density and gradient, checked against PyTensor's own results.

PyTensor's graph is walked node by node. A node of constants is computed at once, and any other becomes instructions.
"""

from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import io_toposort

from ..backends import untraced
from . import interpreter as ops
from .builder import Cells, Operand, Program, Tape
from .callbacks import CompiledDensity, Whitening

# PyTensor's operations, by the names of their classes. These elementwise ones have an instruction of their own.
_SAME = {
    **{"Add": ops.ADD, "Sub": ops.SUB, "Mul": ops.MUL, "TrueDiv": ops.DIV, "AND": ops.MUL, "OR": ops.MAXIMUM},
    **{"Maximum": ops.MAXIMUM, "ScalarMaximum": ops.MAXIMUM, "Minimum": ops.MINIMUM, "ScalarMinimum": ops.MINIMUM},
    **{"EQ": ops.EQ, "LT": ops.LT, "LE": ops.LE, "Exp": ops.EXP, "Log": ops.LOG, "Log1p": ops.LOG1P, "Sqrt": ops.SQRT},
    **{"Abs": ops.ABS, "Sign": ops.SIGN, "GammaLn": ops.GAMMALN, "Psi": ops.PSI},
}
# These only rearrange values, so they are performed on the addresses.
_MOVES = {"DimShuffle", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Alloc", "Reshape", "Split"}
_JOINS = {"Join", "MakeVector"}
# These hand on their first argument.
_PASSES = {"SpecifyShape", "CheckAndRaise", "Assert", "CheckParameterValue", "ViewOp", "TypeCastingOp"}
_ONE = np.array(1.0)
_POINTS = 3  # at which a tape is checked
_TOLERANCE = 1e-6


def checked_tape(model: Any) -> tuple[Program, bool]:
    """Return the tape of the log density and its gradient, and whether they were finite at any point tried.

    All of the model's variables are flat, so its density is that of its potentials.
    """
    log_density = sum(term.sum() for term in model.logp(model.potentials, sum=False))
    inputs = model.value_vars
    with untraced():
        outputs = [log_density, *pt.grad(log_density, inputs)]
    program, ends = on_tape(inputs, outputs), np.cumsum([variable.type.shape[0] for variable in inputs])
    evaluate, is_finite = CompiledDensity(program, Whitening.identity(ends[-1])), False
    for point in np.random.default_rng(0).uniform(-1, 1, (_POINTS, ends[-1])):
        ours, theirs = evaluate(point), by_pytensor(inputs, np.split(point, ends[:-1]), outputs)
        # The sampler rejects a point with any value that is not finite, whichever that is.
        if not np.isfinite(ours).all() and not np.isfinite(theirs).all():
            continue
        is_finite = True
        if not np.allclose(ours, theirs, rtol=_TOLERANCE, atol=_TOLERANCE * max(1.0, np.median(np.abs(theirs[1:])))):
            raise ArithmeticError("its density or gradient is not PyTensor's")
    return program, is_finite


def on_tape(inputs: list[Any], outputs: list[Any]) -> Program:
    """Record the outputs, one after another, as a function of these vectors."""
    ends = np.cumsum([variable.type.shape[0] for variable in inputs])
    tape = Tape(int(ends[-1]))
    given: list[Operand] = [Cells(part) for part in np.split(tape.inputs.addresses, ends[:-1])]
    with np.errstate(all="ignore"):
        results = _lower_graph(tape, inputs, given, outputs)
    return tape.finish(np.concatenate([tape.addresses(result).ravel() for result in results]))


def by_pytensor(inputs: list[Any], values: list[np.ndarray], outputs: list[Any]) -> np.ndarray:
    """Return the outputs at one point. With no cells among the operands, PyTensor's own code runs each operation."""
    with np.errstate(all="ignore"):
        return np.concatenate([np.ravel(result) for result in _lower_graph(Tape(0), inputs, values, outputs)])


def _lower_graph(tape: Tape, inputs: list[Any], given: list[Any], outputs: list[Any]) -> list[Any]:
    known = dict(zip(inputs, given, strict=True))

    def value(variable: Any) -> Any:
        return variable.data if isinstance(variable, Constant) else known[variable]

    for node in io_toposort(inputs, outputs):
        known.update(zip(node.outputs, _lower(tape, node, [value(v) for v in node.inputs]), strict=True))
    return [value(variable) for variable in outputs]


def _perform(node: Any, args: list[Any]) -> list[Any]:
    """Run a node by PyTensor's own Python code."""
    storage = [[None] for _ in node.outputs]
    node.op.perform(node, args, storage)
    return [cell[0] for cell in storage]


def _lower(tape: Tape, node: Any, args: list[Any]) -> list[Any]:
    """Return one node's outputs, as constants or as cells. An operation that the tape lacks is an error."""
    op, kind = node.op, type(node.op).__name__
    if hasattr(op, "inner_outputs"):
        return _lower_graph(tape, op.inner_inputs, args, op.inner_outputs)
    if not any(isinstance(arg, Cells) for arg in args):
        if kind == "Elemwise" and node.outputs[0].dtype.startswith("float"):
            # PyTensor's Python fallback takes the reciprocal of an integer in integers.
            args = [np.asarray(arg, float) for arg in args]
        return _perform(node, args)
    if kind == "Elemwise":
        return [_elementwise(tape, _operation(node), args)]
    if kind in _PASSES:
        return args[:1]
    if kind in ("Shape", "Shape_i"):
        return _perform(node, [args[0].addresses])
    if kind in _MOVES or kind in _JOINS:
        moved = [
            tape.addresses(arg).astype(float) if getattr(variable.type, "dtype", "").startswith("float") else arg
            for arg, variable in zip(args, node.inputs, strict=True)
        ]
        if any(isinstance(arg, Cells) for arg in moved):
            return (
                [Cells(_perform(node, [args[0].addresses, *args[1:]])[0])] if kind == "DimShuffle" else _unknown(kind)
            )
        return [Cells(np.asarray(result).astype(int)) for result in _perform(node, moved)]
    if kind == "Sum":
        return [_sum(tape, args[0], op.axis)]
    if kind == "Any":
        return [tape.apply(ops.LT, np.array(0.0), _sum(tape, args[0], op.axis))]
    if kind == "All":
        return [tape.apply(ops.EQ, np.array(0.0), _sum(tape, tape.apply(ops.SUB, _ONE, args[0]), op.axis))]
    if kind == "IncSubtensor" and not op.set_instead_of_inc:
        placed = _perform(node, [np.zeros(args[0].shape), tape.addresses(args[1]) + 1.0, *args[2:]])[0].astype(int)
        return [tape.apply(ops.ADD, args[0], Cells(np.where(placed > 0, placed - 1, tape.addresses(np.array(0.0)))))]
    if (
        kind.startswith("AdvancedIncSubtensor")
        and not op.set_instead_of_inc
        and len(args) == 3
        and len(args[0].shape) == 1
    ):
        return [tape.apply(ops.ADD, args[0], tape.add_into(args[1], args[2], args[0].shape))]
    return _unknown(kind)


def _operation(node: Any) -> str:
    """Name an elementwise operation. One that would differ in the tape's float64 gets a name that is refused."""
    kind, dtypes = type(node.op.scalar_op).__name__, [variable.dtype for variable in (*node.inputs, *node.outputs)]
    rounds = kind == "Cast" and not np.can_cast(dtypes[0], dtypes[-1], "safe")
    is_bitwise = kind in ("AND", "OR", "Invert") and set(dtypes) != {"bool"}
    return f"{kind} of {dtypes[0]} to {dtypes[-1]}" if rounds or is_bitwise else kind


def _unknown(kind: str) -> list[Any]:
    raise NotImplementedError(kind)


def _sum(tape: Tape, operand: Operand, axes: tuple[int, ...] | None) -> Cells:
    summed = range(len(operand.shape)) if axes is None else axes
    kept = [1 if axis in summed else size for axis, size in enumerate(operand.shape)]
    shape = tuple(size for axis, size in enumerate(operand.shape) if axis not in summed)
    if tuple(kept) == operand.shape:
        return Cells(tape.addresses(operand).reshape(shape))
    return tape.add_into(operand, np.arange(int(np.prod(kept))).reshape(kept), shape)


def _elementwise(tape: Tape, kind: str, args: list[Operand]) -> Operand:
    x = args[0]
    if kind in _SAME:
        op = _SAME[kind]
        return tape.apply(op, x) if op >= ops.EXP else reduce(lambda a, b: tape.apply(op, a, b), args)
    match kind:
        case "Cast" | "Identity":
            return x
        case "Second":
            return tape.broadcast(args[1], np.broadcast_shapes(x.shape, args[1].shape))
        case "Switch":
            return tape.apply(ops.SWITCH, *args)
        case "GT" | "GE":
            return tape.apply(ops.LT if kind == "GT" else ops.LE, args[1], x)
        case "NEQ":
            return tape.apply(ops.SUB, _ONE, tape.apply(ops.EQ, *args))
        case "Invert":
            return tape.apply(ops.SUB, _ONE, x)
        case "Neg":
            return tape.apply(ops.MUL, x, -_ONE)
        case "Sqr":
            return tape.apply(ops.MUL, x, x)
        case "Reciprocal":
            return tape.apply(ops.DIV, _ONE, x)
        case "Pow":
            for power in () if isinstance(args[1], Cells) else (1, 2, 3):
                if np.all(args[1] == power):
                    return reduce(lambda a, b: tape.apply(ops.MUL, a, b), [x] * power)
            return tape.apply(ops.POW, *args)
    raise NotImplementedError(kind)
