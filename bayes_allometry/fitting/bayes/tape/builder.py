"""Build a tape for `interpreter.run` from operations on arrays.

An operand is a constant array, or `Cells`: an array of addresses. Slicing, stacking and broadcasting
only rearrange addresses, so they cost nothing when the tape runs.
"""

from bisect import bisect_right
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from . import interpreter


@dataclass(frozen=True)
class Program:
    """A finished tape, as `interpreter.evaluate` takes it."""

    instructions: np.ndarray
    addresses: np.ndarray
    memory: np.ndarray  # with the constants in place
    first: int  # where the log density is left, before its gradient


@dataclass(frozen=True)
class Cells:
    """An array whose values are not known until the tape runs, as their addresses in its memory."""

    addresses: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.addresses.shape


Operand = Cells | np.ndarray


@dataclass(frozen=True)
class _Instruction:
    op: int
    n: int
    out: int
    operands: tuple[int, ...] = ()  # where each starts
    detail: int = 0  # which operand is a scalar, or how many values are summed
    table: np.ndarray | None = None  # addresses to gather from, or positions to scatter to

    def reads(self, starts: np.ndarray) -> list[int]:
        """List the buffers that it needs, among those that begin at these addresses."""
        gathered = self.table if self.op == interpreter.GATHER else self.operands
        return np.unique(np.searchsorted(starts, gathered, "right") - 1).tolist()  # type: ignore[call-overload]


class Tape:
    """A tape that is being written. Each distinct instruction and constant is recorded once."""

    def __init__(self, n_inputs: int) -> None:
        self._starts, self._sizes = [0], [n_inputs]  # of buffers, before memory is shared among them
        self._instructions: list[_Instruction] = []
        self._constants: dict[bytes, int] = {}
        self._emitted: dict[tuple, int] = {}
        self.inputs = Cells(np.arange(n_inputs))

    def addresses(self, operand: Operand) -> np.ndarray:
        """Return where an operand's values are, giving a constant a place in memory if it has none."""
        if isinstance(operand, Cells):
            return operand.addresses
        values = np.asarray(operand, float)
        uniform = values.size > 0 and bool((values == values.flat[0]).all())
        key = (values.flat[0] if uniform else values).tobytes()
        if key not in self._constants:
            self._constants[key] = self._allocate(len(key) // 8)
        offsets = np.zeros(values.shape, int) if uniform else np.arange(values.size).reshape(values.shape)
        return np.asarray(self._constants[key] + offsets)

    def apply(self, op: int, *operands: Operand) -> Operand:
        """Record an elementwise operation, with broadcasting. Adding 0 and multiplying by 1 record nothing."""
        shape = np.broadcast_shapes(*(operand.shape for operand in operands))
        neutral = {interpreter.ADD: 0, interpreter.SUB: 0, interpreter.MUL: 1, interpreter.DIV: 1}.get(op)
        for i in () if neutral is None else (1, 0) if op in (interpreter.ADD, interpreter.MUL) else (1,):
            if not isinstance(operands[i], Cells) and np.all(operands[i] == neutral):
                return self.broadcast(operands[1 - i], shape)
        flat = [np.broadcast_to(self.addresses(operand), shape).ravel() for operand in operands]
        scalar = [bool((addresses == addresses[0]).all()) for addresses in flat]
        if all(scalar):
            return Cells(np.full(shape, self._emit(op, 1, tuple(int(addresses[0]) for addresses in flat))))
        detail = scalar.index(True) + 1 if op <= interpreter.DIV and any(scalar) else 0
        starts = tuple(int(a[0]) if i + 1 == detail else self._contiguous(a) for i, a in enumerate(flat))
        return Cells(self._emit(op, flat[0].size, starts, detail) + np.arange(flat[0].size).reshape(shape))

    def broadcast(self, operand: Operand, shape: tuple[int, ...]) -> Operand:
        """Repeat an operand to this shape, which takes no instruction."""
        if isinstance(operand, Cells):
            return Cells(np.broadcast_to(operand.addresses, shape))
        return np.broadcast_to(operand, shape)

    def add_into(self, values: Operand, positions: np.ndarray, shape: tuple[int, ...]) -> Cells:
        """Record totals of the given shape, each of the values whose position is its flat index."""
        addresses, positions = (a.ravel() for a in np.broadcast_arrays(self.addresses(values), positions))
        size = int(np.prod(shape))
        if size == 1:
            start = self._emit(interpreter.SUM, 1, (self._contiguous(addresses),), len(addresses))
        else:
            start = self._emit(interpreter.SCATTER, size, (self._contiguous(addresses),), len(addresses), positions)
        return Cells(np.asarray(start + np.arange(size).reshape(shape)))

    def finish(self, result: np.ndarray) -> Program:
        """Drop what the result does not need, and lay out the memory.

        `result` has the addresses of the log density and its gradient.
        """
        out = self._emit(interpreter.GATHER, len(result), table=result)
        starts = np.array(self._starts)
        needed, last_use = [], {self._buffer(out): len(self._instructions)}
        for step, instruction in reversed(list(enumerate(self._instructions))):
            if self._buffer(instruction.out) in last_use:
                needed.append((step, instruction))
                for buffer in instruction.reads(starts):
                    last_use.setdefault(buffer, step)
        needed.reverse()
        offset, size = self._share_memory(needed, last_use, starts)

        def place(addresses: np.ndarray | int) -> np.ndarray:
            return addresses + offset[np.searchsorted(starts, addresses, "right") - 1]

        rows, tables, table_start = [], [], 0
        for _, instruction in needed:
            operands = [int(place(start)) for start in instruction.operands] or [0]
            a, b, c = (*operands, operands[0], operands[0])[:3]
            if instruction.table is not None:
                tables.append(place(instruction.table) if instruction.op == interpreter.GATHER else instruction.table)
                b, table_start = table_start, table_start + len(instruction.table)
            has_detail = instruction.op <= interpreter.DIV or instruction.op >= interpreter.GATHER
            rows.append(
                (instruction.op, instruction.n, place(instruction.out), a, b, instruction.detail if has_detail else c)
            )
        initial = np.zeros(size)
        for content, start in self._constants.items():
            if self._buffer(start) in last_use:
                initial[place(start) :][: len(content) // 8] = np.frombuffer(content)
        return Program(np.array(rows), np.concatenate(tables), initial, int(place(out)))

    def _share_memory(
        self, needed: list[tuple[int, _Instruction]], last_use: dict[int, int], starts: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """Reuse each buffer once it is dead, to stay in the cache. Gives each buffer's move, and the size."""
        offset, size = np.zeros(len(self._starts), int), 0
        fixed = {0, *(self._buffer(start) for start in self._constants.values())}
        for buffer in sorted(fixed & {0, *last_use}):
            offset[buffer] = size - self._starts[buffer]
            size = size + self._sizes[buffer]
        free: dict[int, list[int]] = defaultdict(list)
        for step, instruction in needed:
            if not free[instruction.n]:
                free[instruction.n].append(size)
                size += instruction.n
            offset[self._buffer(instruction.out)] = free[instruction.n].pop() - instruction.out
            for buffer in instruction.reads(starts):
                if last_use[buffer] == step and buffer not in fixed:
                    free[self._sizes[buffer]].append(self._starts[buffer] + offset[buffer])
        return offset, size

    def _allocate(self, size: int) -> int:
        # The gap keeps a run of addresses from spanning two buffers.
        self._starts.append(self._starts[-1] + self._sizes[-1] + 1)
        self._sizes.append(size)
        return self._starts[-1]

    def _buffer(self, address: int) -> int:
        return bisect_right(self._starts, address) - 1

    def _contiguous(self, addresses: np.ndarray) -> int:
        """Return where these values start as one run, gathering them into one if they are scattered."""
        if (np.diff(addresses) == 1).all():
            return int(addresses[0])
        return self._emit(interpreter.GATHER, len(addresses), table=addresses)

    def _emit(
        self, op: int, n: int, operands: tuple[int, ...] = (), detail: int = 0, table: np.ndarray | None = None
    ) -> int:
        """Record an instruction, unless it is there already, and return where its n results start."""
        key = op, n, operands, detail, None if table is None else table.tobytes()
        if key not in self._emitted:
            self._emitted[key] = self._allocate(n)
            self._instructions.append(_Instruction(op, n, self._emitted[key], operands, detail, table))
        return self._emitted[key]
