"""The interpreter's operations, and the arithmetic ones on whole registers.

A register is a run of values in one flat array: one for each of some draws of a tree, or for each of some trees.
Positions are unsigned, which spares the loops a test for negative indices and so lets them use SIMD.
"""

from enum import IntEnum, auto

import numba
import numpy as np

from .fastmath import exp, log


class Op(IntEnum):
    """The operations. The interpreter tells their kinds apart by their order."""

    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    MAXIMUM = auto()
    MINIMUM = auto()
    LESS = auto()
    AT_MOST = auto()
    EQUAL = auto()
    EXP = auto()
    LOG = auto()
    SQRT = auto()
    FLOOR = auto()
    WHERE = auto()
    MULTIPLY_ADD = auto()
    # The second argument of these is one number for the tree.
    SHIFT = auto()
    SCALE = auto()
    SCALE_ADD = auto()
    # And of these the first.
    SPREAD = auto()
    CHOOSE = auto()  # a WHERE whose other branch is not computed
    # Inputs.
    CONSTANT = auto()
    COLUMN = auto()
    KEY = auto()
    ROW = auto()
    ROW_OF_TREE = auto()
    TAKE = auto()
    NORMAL = auto()
    FROM_QUANTILES = auto()
    STRATIFIED_NORMAL = auto()
    # The steps between these two are repeated until the root is found.
    UNKNOWN = auto()
    SOLVE = auto()
    SUM = auto()


@numba.njit(error_model="numpy", _nrt=False)
def arithmetic(op: int, r: np.ndarray, n: np.uint64, out: np.uint64, a: np.uint64, b: np.uint64, c: np.uint64) -> None:
    """Apply one operation to n values. `r` holds all registers, and `out`, a, b and c are positions in it.

    `out` is never one of the arguments. Every product is rounded, and a NaN passes through, as in NumPy.
    """
    if op == Op.ADD:
        for i in range(n):
            r[out + i] = r[a + i] + r[b + i]
    elif op == Op.MULTIPLY:
        for i in range(n):
            r[out + i] = r[a + i] * r[b + i]
    elif op == Op.SHIFT:
        x = r[b]
        for i in range(n):
            r[out + i] = r[a + i] + x
    elif op == Op.SCALE:
        x = r[b]
        for i in range(n):
            r[out + i] = r[a + i] * x
    elif op == Op.MULTIPLY_ADD:
        for i in range(n):
            r[out + i] = r[a + i] * r[b + i] + r[c + i]
    elif op == Op.SCALE_ADD:
        x = r[b]
        for i in range(n):
            r[out + i] = r[a + i] * x + r[c + i]
    elif op == Op.SPREAD:
        x = r[a]
        for i in range(n):
            r[out + i] = x
    elif op == Op.CHOOSE:
        chosen = b if r[a] else c
        for i in range(n):
            r[out + i] = r[chosen + i]
    elif op == Op.SUBTRACT:
        for i in range(n):
            r[out + i] = r[a + i] - r[b + i]
    elif op == Op.DIVIDE:
        for i in range(n):
            r[out + i] = r[a + i] / r[b + i]
    elif op == Op.EXP:
        for i in range(n):
            r[out + i] = exp(r[a + i])
    elif op == Op.LOG:
        for i in range(n):
            r[out + i] = log(r[a + i])
    elif op == Op.MAXIMUM:
        for i in range(n):
            x, y = r[a + i], r[b + i]
            r[out + i] = x if (x > y) | (x != x) else y
    elif op == Op.MINIMUM:
        for i in range(n):
            x, y = r[a + i], r[b + i]
            r[out + i] = x if (x < y) | (x != x) else y
    elif op == Op.LESS:
        for i in range(n):
            r[out + i] = r[a + i] < r[b + i]
    elif op == Op.AT_MOST:
        for i in range(n):
            r[out + i] = r[a + i] <= r[b + i]
    elif op == Op.EQUAL:
        for i in range(n):
            r[out + i] = r[a + i] == r[b + i]
    elif op == Op.SQRT:
        for i in range(n):
            r[out + i] = np.sqrt(r[a + i])
    elif op == Op.FLOOR:
        for i in range(n):
            r[out + i] = np.floor(r[a + i])
    elif op == Op.WHERE:
        for i in range(n):
            x, y = r[b + i], r[c + i]
            r[out + i] = x if r[a + i] else y
