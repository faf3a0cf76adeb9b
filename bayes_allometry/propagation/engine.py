"""Weighted sums of the outputs over trees, for every draw, without ever holding trees x draws."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numba
import numpy as np
from scipy import sparse

from ..messages import InputError
from .block import Block, Trees, trees_of
from .evaluate import Window
from .parameters import Parameters
from .scenario import Scenario
from .stand import Stand

T = TypeVar("T")
_SUMS_PER_BLOCK = 1 << 21


@dataclass(frozen=True)
class Blocks:
    """How the work is cut up. It never changes the results."""

    trees: int = 512
    draws: int = 256
    threads: int | None = None


@dataclass(frozen=True)
class Request:
    scenario: Scenario
    weights: sparse.csr_array  # (trees, sums): what each tree adds to each sum


@dataclass(frozen=True)
class Sums:
    """One block's part of the sums that its trees add to."""

    keys: np.ndarray  # columns of the request's weights, in order
    values: np.ndarray  # (keys, outputs, draws), in the model's units


def propagate(
    stand: Stand, parameters: Parameters, requests: Sequence[Request], draws: int, blocks: Blocks
) -> Iterator[tuple[int, list[Sums]]]:
    """For each block in order: how many trees are done, and its sums for each request."""
    per_tree = sum(len(np.unique(r.weights.indices)) for r in requests) / max(len(stand), 1)
    size = int(
        np.clip(
            _SUMS_PER_BLOCK / max(per_tree * len(parameters.model.outputs) * draws, 1),
            min(32, blocks.trees),
            blocks.trees,
        )
    )
    # Few trees take more draws at a time, so that a window keeps its size.
    width = blocks.draws * max(1, blocks.trees // min(size, max(len(stand), 1)))

    def work(start: int) -> tuple[int, list[Sums]]:
        rows = slice(start, min(start + size, len(stand)))
        parts = [Request(request.scenario, request.weights[rows]) for request in requests]
        try:
            return rows.stop, sum_block(trees_of(stand, rows), parameters, parts, draws, width)
        except NotFiniteError as error:
            problem = f"the model gives no usable number for {error.output}"
            remedy = "Check these trees' measurements, and that the formulas hold at their sizes."
            raise stand.table.error(start + error.trees, problem, remedy) from None

    return _in_order(work, range(0, len(stand), size), blocks.threads or _available_cores())


class NotFiniteError(InputError):
    def __init__(self, output: str, trees: np.ndarray) -> None:
        super().__init__(output, trees)
        self.output, self.trees = output, trees


def sum_block(trees: Trees, parameters: Parameters, requests: Sequence[Request], draws: int, width: int) -> list[Sums]:
    block, outputs = Block(trees, parameters), parameters.model.outputs
    positions = [np.unique(request.weights.indices, return_inverse=True) for request in requests]
    sums = [Sums(keys.astype(int), np.zeros((len(keys), len(outputs), draws))) for keys, _ in positions]
    with np.errstate(all="ignore"):
        for window_draws in _windows(draws, width, parameters.cycle):
            window, shape = Window(block, window_draws), (len(trees.keys), len(window_draws))
            for request, (_, position), result in zip(requests, positions, sums, strict=True):
                for i, output in enumerate(outputs):
                    values = window.value(output, request.scenario).plain
                    values = values if np.shape(values) == shape else np.broadcast_to(values, shape)
                    values = np.require(values, parameters.dtype, ["C", "W"])
                    starts, weights = request.weights.indptr.astype(int), request.weights.data
                    _accumulate(values, starts, position, weights, result.values, i, window_draws.start)
                    if not np.isfinite(result.values[:, i, window_draws.start : window_draws.stop].sum()):
                        raise NotFiniteError(output, np.flatnonzero(~np.isfinite(values).all(axis=1)))
    return sums


def _windows(draws: int, width: int, cycle: int) -> Iterator[range]:
    for first in range(0, draws, cycle):
        last = min(first + cycle, draws)
        yield from (range(start, min(start + width, last)) for start in range(first, last, width))


@numba.njit(cache=True, nogil=True)
def _accumulate(
    values: np.ndarray,
    starts: np.ndarray,
    position: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
    output: int,
    first: int,
) -> None:
    for tree in range(len(values)):
        row = values[tree]
        for entry in range(starts[tree], starts[tree + 1]):
            total, weight = out[position[entry], output, first:], weights[entry]
            for draw in range(len(row)):
                total[draw] += weight * row[draw]


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_order(work: Callable[[int], T], items: Iterable[int], threads: int) -> Iterator[T]:
    """Like `map`, on threads, and never more than a few results ahead of the reader."""
    pool, pending = ThreadPoolExecutor(threads), deque[Future[T]]()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
