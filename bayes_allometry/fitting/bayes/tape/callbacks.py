"""A tape as the two C functions that nutpie calls, so that its threads never enter Python.

A call into Python from such a thread costs more than a small model's gradient, and holds the other chains up. The
functions take their point in whitened coordinates.
"""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic
from scipy import linalg

from ....compiled import callback
from . import interpreter
from .builder import Program
from .interpreter import stretched

# Checksums of the modules that are compiled into this one: see `compiled`.
INLINES = {"interpreter": 3113968123}

_ROUND_ENOUGH = 0.4, 2.0  # curvatures in this range are left alone
_FLATTEST = 1e-3

# The C functions get one table of integers: seven arrays' addresses, their sizes, a counter and a lock for each memory.
_INSTRUCTIONS, _ADDRESSES, _MEMORIES, _CENTRE, _SCALE, _DIRECTIONS, _STRETCH = range(7)
_N_INSTRUCTIONS, _N_ADDRESSES, _MEMORY_SIZE, _RANK, _FIRST, _DRAWS, _LOCKS = range(7, 14)
_N_MEMORIES = 4  # one for each thread at work. Any further thread waits
_TABLE_SIZE = _LOCKS + _N_MEMORIES
_REJECTED = 1  # nutpie takes a positive code for a divergence
_DOUBLES = types.CPointer(types.float64)


@dataclass(frozen=True)
class Whitening:
    """A linear map under which a large posterior has about the same width in every direction:

    point = centre + scale * (z + directions.T @ (stretch * (directions @ z)))
    """

    centre: np.ndarray
    scale: np.ndarray
    directions: np.ndarray  # (rank, size), orthonormal
    stretch: np.ndarray

    @classmethod
    def identity(cls, size: int) -> "Whitening":
        """Return the map that changes nothing."""
        return cls(np.zeros(size), np.ones(size), np.empty((0, size), np.float32), np.empty(0))

    def point(self, z: np.ndarray) -> np.ndarray:
        """Map the sampler's z to the model's coordinates."""
        return self.centre + self.scale * stretched(z, self.directions, self.stretch)


def find_whitening(evaluate: Callable[[np.ndarray], np.ndarray], draws: np.ndarray) -> Whitening:
    """Find a whitening from a few rough draws, (draws, size), and a function that gives [log density, *gradient].

    Crossed effects leave hundreds of narrow ridges, more than a sampler can learn from its own early draws. The Hessian
    shows them all, for the price of one gradient for each dimension.
    """
    centre = draws.mean(axis=0)
    at_centre = evaluate(centre)[1:]
    hessian = np.empty((len(centre), len(centre)), np.float32)
    for i in range(len(centre)):
        hessian[i] = (at_centre - evaluate(centre + 1e-5 * (np.arange(len(centre)) == i))[1:]) / 1e-5
    # At the centre, effects are too near zero to show an SD's curvature. The gradient's variance does.
    curvature = np.diag(hessian)
    typical = np.var([evaluate(draw)[1:] for draw in draws], axis=0)
    curvature = np.where(typical > 2 * curvature, typical, curvature)
    np.fill_diagonal(hessian, curvature)
    scale = curvature**-0.5
    hessian *= np.outer(scale, scale).astype(np.float32)
    if not np.isfinite(hessian).all():
        return Whitening.identity(len(centre))
    values, vectors = linalg.eigh(hessian, overwrite_a=True, driver="evd")
    kept = (values < _ROUND_ENOUGH[0]) | (values > _ROUND_ENOUGH[1])
    stretch = np.maximum(np.abs(values[kept]), _FLATTEST).astype(float) ** -0.5 - 1
    return Whitening(centre, scale.astype(float), np.ascontiguousarray(vectors.T[kept]), stretch)


class CompiledDensity:
    """The log density and gradient at a whitened point. It keeps alive the arrays that its table points to."""

    def __init__(self, program: Program, whitening: Whitening) -> None:
        self.size = len(whitening.centre)
        self._arrays = [
            np.ascontiguousarray(values, dtype)
            for values, dtype in (
                (program.instructions, np.int64),
                (program.addresses, np.uint32),
                (np.tile(program.memory, _N_MEMORIES), np.float64),
                (whitening.centre, np.float64),
                (whitening.scale, np.float64),
                (whitening.directions, np.float32),
                (whitening.stretch, np.float64),
            )
        ]
        sizes = map(len, (program.instructions, program.addresses, program.memory, whitening.stretch))
        self.table = np.zeros(_TABLE_SIZE, np.int64)
        self.table[:_DRAWS] = [*(array.ctypes.data for array in self._arrays), *sizes, program.first]

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """Return [log density, *gradient], by the very function that the sampler calls."""
        values, z = np.empty(self.size + 1), np.array(z, float).reshape(self.size)
        pointers = (array.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for array in (z, values[1:], values))
        log_density.ctypes(self.size, *pointers, self.table.ctypes.data)
        return values

    @property
    def draws_made(self) -> int:
        """How many draws the sampler has made. It is rough, as threads count without a lock."""
        return int(self.table[_DRAWS])


@intrinsic
def _pointer(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), generate


@intrinsic
def _exchange(typing_context: Any, address: Any, value: Any) -> Any:
    """Store an integer and give the one that was there, in one atomic step."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = builder.inttoptr(args[0], context.get_value_type(types.CPointer(types.int64)))
        return builder.atomic_rmw("xchg", pointer, args[1], "seq_cst")

    return types.int64(types.int64, types.int64), generate


@callback(types.int64(types.int64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr))
def log_density(size: int, point: Any, gradient: Any, value: Any, data: Any) -> int:
    """Write the log density and its gradient at a point, using whichever copy of the tape's memory is free."""
    table = numba.carray(data, _TABLE_SIZE, np.int64)
    locks, slot = np.int64(table.ctypes.data) + 8 * _LOCKS, 0
    while _exchange(locks + 8 * slot, 1):
        slot = (slot + 1) % _N_MEMORIES
    values = interpreter.evaluate(
        numba.carray(_pointer(table[_INSTRUCTIONS]), (table[_N_INSTRUCTIONS], 6), np.int64),
        numba.carray(_pointer(table[_ADDRESSES]), table[_N_ADDRESSES], np.uint32),
        numba.carray(_pointer(table[_MEMORIES] + 8 * slot * table[_MEMORY_SIZE]), table[_MEMORY_SIZE], np.float64),
        table[_FIRST],
        numba.carray(point, size),
        (
            numba.carray(_pointer(table[_CENTRE]), size, np.float64),
            numba.carray(_pointer(table[_SCALE]), size, np.float64),
            numba.carray(_pointer(table[_DIRECTIONS]), (table[_RANK], size), np.float32),
            numba.carray(_pointer(table[_STRETCH]), table[_RANK], np.float64),
        ),
    )
    _exchange(locks + 8 * slot, 0)
    value[0] = values[0]
    is_finite = np.isfinite(values[0])
    for i in range(size):
        gradient[i] = values[i + 1]
        is_finite &= np.isfinite(values[i + 1])
    return 0 if is_finite else _REJECTED


@callback(types.int64(types.int64, types.int64, _DOUBLES, _DOUBLES, types.voidptr))
def record_draw(size: int, size_kept: int, point: Any, kept: Any, data: Any) -> int:
    """Keep a draw as it is, and count it for the progress bar."""
    numba.carray(data, _TABLE_SIZE, np.int64)[_DRAWS] += 1
    for i in range(size):
        kept[i] = point[i]
    return 0
