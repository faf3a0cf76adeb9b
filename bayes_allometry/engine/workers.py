"""Where blocks run: on threads, or on a Dask cluster. Either way their results come back in order.

A Dask scheduler sees only bytes and the standard library, so it needs no copy of this package. Every worker must have
the very same code, or its part of a total would differ in silence.
"""

import hashlib
import operator
import os
import pickle
import pkgutil
import time
import warnings
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from ..findings import InputError

_PATIENCE_SECONDS = 4  # for a scheduler to answer, and to have a worker
_SECONDS_WITH_NO_WORKER = 30  # long enough for a nanny to restart one

T = TypeVar("T")

# A function that starts one task and gives a function that waits for its result, and how many to keep started.
Pool = tuple[Callable[[Any], Callable[[], Any]], int]


def map_in_order(
    function: Callable[[Any, Any], T],
    shared: object,
    tasks: Iterable[object],
    threads: int | None,
    scheduler: str | None,
) -> Iterator[T]:
    """Yield function(shared, task) for each task, never running more than a few tasks ahead of the reader."""
    if scheduler is None and threads == 1:
        yield from (function(shared, task) for task in tasks)
        return
    pool = _on_threads(function, shared, threads) if scheduler is None else on_cluster(function, shared, scheduler)
    with pool as (submit, ahead):
        pending: deque[Any] = deque()
        for task in tasks:
            pending.append(submit(task))
            if len(pending) > ahead:
                yield pending.popleft()()
        while pending:
            yield pending.popleft()()


@contextmanager
def meanwhile(function: Callable[[], T], threads: int | None) -> Iterator[Callable[[], T]]:
    """Run a function beside the body of the `with`, which gets a function to call once for the result."""
    if _n_threads(threads) == 1:
        yield function
        return
    with ThreadPoolExecutor(1) as pool:
        yield pool.submit(copy_context().run, function).result


def _n_threads(threads: int | None) -> int:
    """Return the number asked for, or else that of the cores which this process may use."""
    if threads:
        return threads
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def _on_threads(function: Callable[[Any, Any], Any], shared: object, threads: int | None) -> Iterator[Pool]:
    threads = _n_threads(threads)
    pool = ThreadPoolExecutor(threads)
    try:
        yield (lambda task: pool.submit(function, shared, task).result), 2 * threads
    finally:
        pool.shutdown(cancel_futures=True)


def _source_digest() -> str:
    """Hash the package's source, whatever its line ends. The version number does not tell two commits apart."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix)
    return hashlib.sha256(b"".join(file.read_bytes().replace(b"\r\n", b"\n") for file in files)).hexdigest()


SOURCE_DIGEST = _source_digest()


@dataclass
class _Job:
    """What all of a run's tasks share. A task is bytes too, or Dask would search its arrays for more tasks."""

    digest: str
    packed: bytes  # the function, and its first argument

    @cached_property
    def _opened(self) -> Any:
        return pickle.loads(zlib.decompress(self.packed))

    def __call__(self, task: bytes) -> Any:
        if self.digest != SOURCE_DIGEST:  # a worker that joined during the run
            raise ImportError("another release")
        function, shared = self._opened
        return function(shared, pickle.loads(task))


@contextmanager
def on_cluster(function: Callable[[Any, Any], Any], shared: object, address: str) -> Iterator[Pool]:
    """Connect to a Dask scheduler, check its workers, and send them what all tasks share."""
    try:
        import distributed
    except ImportError as error:
        raise InputError("dask-not-installed") from error
    try:
        client = distributed.Client(address, timeout=_PATIENCE_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError("scheduler-not-answering", address=address) from error
    with client:
        _check_workers(client, address)
        # Dask copies it several times on its way, and a design's arrays shrink to almost nothing.
        packed = zlib.compress(pickle.dumps((function, shared)), 1)
        # As the result of a task, and not scattered, it is made again if its worker is lost.
        job = _submitted(client, pickle.loads, pickle.dumps(_Job(SOURCE_DIGEST, packed)))

        def submit(task: object) -> Callable[[], Any]:
            future = _submitted(client, operator.call, job, pickle.dumps(task))

            def result() -> Any:
                try:
                    return _awaited(future, client, address)
                except (distributed.KilledWorker, CancelledError, ImportError, AttributeError, OSError) as error:
                    raise InputError("cluster-lost-run", address=address) from error

            return result

        yield submit, 3 * sum(client.nthreads().values())


def _submitted(client: Any, *call: object) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # its advice is to scatter
        return client.submit(*call, pure=False)


def _check_workers(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=_PATIENCE_SECONDS)
    except TimeoutError as error:
        raise InputError("cluster-without-workers", address=address, were_lost=False) from error
    digests = client.run(pkgutil.resolve_name, f"{__name__}:SOURCE_DIGEST", on_error="return")
    others = sorted(worker for worker, digest in digests.items() if digest != SOURCE_DIGEST)
    if others:
        raise InputError("workers-have-another-release", workers=others)


def _awaited(future: Any, client: Any, address: str) -> Any:
    """Wait for a result while the cluster has a worker. Dask itself would wait for a new one for ever."""
    last_seen = time.monotonic()
    while time.monotonic() - last_seen < _SECONDS_WITH_NO_WORKER:
        try:
            return future.result(timeout=1)
        except TimeoutError:
            if client.nthreads():
                last_seen = time.monotonic()
    raise InputError("cluster-without-workers", address=address, were_lost=True)
