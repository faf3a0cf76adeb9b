"""Runs a tape: a list of simple array instructions over one block of memory.

PyTensor's own back ends take half a minute to compile each new model, which then samples in seconds.
This one loop is compiled once for all models.
"""

import math

import numba
import numpy as np

from ....compiled import kernel

# The first four also take a single number as either operand.
ADD, SUB, MUL, DIV = range(4)
MAXIMUM, MINIMUM, POW, EQ, LT, LE, SWITCH = range(4, 11)
EXP, LOG, LOG1P, SQRT, ABS, SIGN, GAMMALN, PSI = range(11, 19)
GATHER, SCATTER, SUM = range(19, 22)
FIRST_IS_SCALAR, SECOND_IS_SCALAR = 1, 2


_EXP_TERMS = tuple(1 / math.factorial(n) for n in reversed(range(13)))
_kernel = kernel(error_model="numpy")
_inlined = numba.njit(error_model="numpy", inline="always")


@_kernel
def _digamma(x: float) -> float:
    if not x > 0:
        return math.nan
    shift = 0.0
    while x < 8:
        shift -= 1 / x
        x += 1
    r = 1 / (x * x)
    return shift + math.log(x) - 0.5 / x - r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))


@_kernel
def _function(op: int, x: float, y: float, z: float) -> float:
    """Apply one of the rarer operations to single numbers."""
    if op == SWITCH:
        return y if x != 0 else z
    if op in (MAXIMUM, MINIMUM):
        return math.nan if math.isnan(x + y) and x != -y else max(x, y) if op == MAXIMUM else min(x, y)
    if op in (EQ, LT, LE):
        return 1.0 if (x == y and op != LT) or (x < y and op != EQ) else 0.0
    if op in (ABS, SIGN):
        return abs(x) if op == ABS else np.sign(x)
    if op in (GAMMALN, PSI):
        return math.lgamma(x) if op == GAMMALN else _digamma(x)
    return x**y if op == POW else np.log1p(x)


@kernel(fastmath={"reassoc"})
def _sum(values: np.ndarray) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@_inlined
def _arithmetic(op: int, x: float, y: float) -> float:
    return x + y if op == ADD else x - y if op == SUB else x * y if op == MUL else x / y


@_inlined
def _arithmetic_loop(op: int, scalar: int, out: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    first, second = x[0], y[0]
    if scalar == FIRST_IS_SCALAR:
        for i in range(len(out)):
            out[i] = _arithmetic(op, first, y[i])
    elif scalar == SECOND_IS_SCALAR:
        for i in range(len(out)):
            out[i] = _arithmetic(op, x[i], second)
    else:
        for i in range(len(out)):
            out[i] = _arithmetic(op, x[i], y[i])


@_kernel
def _vector_arithmetic(op: int, scalar: int, out: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    # A constant operation in each branch lets its loops vectorise.
    if op == ADD:
        _arithmetic_loop(ADD, scalar, out, x, y)
    elif op == SUB:
        _arithmetic_loop(SUB, scalar, out, x, y)
    elif op == MUL:
        _arithmetic_loop(MUL, scalar, out, x, y)
    else:
        _arithmetic_loop(DIV, scalar, out, x, y)


@kernel(error_model="numpy", fastmath={"contract"})
def _exp(out: np.ndarray, values: np.ndarray) -> None:
    """2^k e^r by a Taylor series, good to the last place. Unlike the C library's, it vectorises."""
    for i in range(len(out)):
        x = values[i]
        k = np.floor(x * (1 / math.log(2)) + 0.5)
        r = x - k * 0.693145751953125 - k * 1.4286068203094173e-06
        series = 0.0
        for term in _EXP_TERMS:
            series = series * r + term
        # Adding 2^52 leaves the biased exponent in the low bits.
        y: float = series * np.int64(np.float64(k + (2.0**52 + 1023)).view(np.int64) << 52).view(np.float64)
        y = 0.0 if x < -708 else y
        out[i] = np.inf if x > 709 else y


@_kernel
def _scatter(out: np.ndarray, values: np.ndarray, positions: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = 0.0
    # Rows of one group mostly follow each other, so a run is summed before it is stored.
    current, total = positions[0], 0.0
    for i in range(len(values)):
        if positions[i] != current:
            out[current] += total
            current, total = positions[i], 0.0
        total += values[i]
    out[current] += total


@_kernel
def run(instructions: np.ndarray, addresses: np.ndarray, memory: np.ndarray) -> None:
    """Run a tape over its memory.

    Each instruction is (op, n, out, a, b, c): n results from `out`, of operands from a, b and c.

    In arithmetic, c says which operand is a scalar. GATHER and SCATTER list their addresses from b, and
    SCATTER and SUM add up c values.
    """
    for k in range(len(instructions)):
        op = instructions[k, 0]
        n = instructions[k, 1]
        start = instructions[k, 2]
        a, b, c = instructions[k, 3], instructions[k, 4], instructions[k, 5]
        if op <= DIV and n == 1:
            memory[start] = _arithmetic(op, memory[a], memory[b])
            continue
        out, x = memory[start : start + n], memory[a:]
        if op <= DIV:
            _vector_arithmetic(op, c, out, x, memory[b:])
        elif op == EXP:
            _exp(out, x)
        elif op == LOG:
            for i in range(n):
                out[i] = np.log(x[i])
        elif op == SQRT:
            for i in range(n):
                out[i] = np.sqrt(x[i])
        elif op == GATHER:
            sources = addresses[b:]
            for i in range(n):
                out[i] = memory[sources[i]]
        elif op == SCATTER:
            _scatter(out, x[:c], addresses[b:])
        elif op == SUM:
            out[0] = _sum(x[:c])
        else:
            for i in range(n):
                out[i] = _function(op, x[i], memory[b + i], memory[c + i])


@kernel(fastmath={"reassoc", "contract"})
def stretched(z: np.ndarray, directions: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """Return z + directions.T @ (stretch * (directions @ z)). Four directions to a pass over z take half the time."""
    out, last = z.copy(), len(directions) - 1
    for k in range(0, len(directions), 4):
        d0, d1 = directions[k], directions[min(k + 1, last)]
        d2, d3 = directions[min(k + 2, last)], directions[min(k + 3, last)]
        a0 = a1 = a2 = a3 = 0.0
        for i in range(len(z)):
            a0 += d0[i] * z[i]
            a1 += d1[i] * z[i]
            a2 += d2[i] * z[i]
            a3 += d3[i] * z[i]
        a0 *= stretch[k]
        a1 *= stretch[k + 1] if k + 1 <= last else 0.0
        a2 *= stretch[k + 2] if k + 2 <= last else 0.0
        a3 *= stretch[k + 3] if k + 3 <= last else 0.0
        for i in range(len(z)):
            out[i] += a0 * d0[i] + a1 * d1[i] + a2 * d2[i] + a3 * d3[i]
    return out


@_kernel
def evaluate(
    instructions: np.ndarray, addresses: np.ndarray, memory: np.ndarray, first: int, z: np.ndarray, whitening: tuple
) -> np.ndarray:
    """Return [log density, *gradient] at a whitened point."""
    centre, scale, directions, stretch = whitening
    moved = stretched(z, directions, stretch)
    for i in range(len(z)):
        memory[i] = centre[i] + scale[i] * moved[i]
    run(instructions, addresses, memory)
    for i in range(len(z)):
        moved[i] = scale[i] * memory[first + 1 + i]
    gradient = stretched(moved, directions, stretch)
    values = np.empty(len(z) + 1)
    for i in range(len(values)):
        values[i] = gradient[i - 1] if i else memory[first]
    return values
