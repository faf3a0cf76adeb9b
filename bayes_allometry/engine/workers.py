"""Where blocks run: on threads, or on a Dask cluster. Either way their results come back in order.

Blocks on a Dask cluster.

The scheduler sees only bytes and the standard library, so it needs no copy of this package. Every worker must have the
very same code, or its part of a total would differ in silence.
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

from ..findings import InputError, Option, listing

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
    """function(shared, task) for each task, never more than a few results ahead of the reader."""
    if scheduler is None and threads == 1:
        yield from (function(shared, task) for task in tasks)
        return
    if scheduler is None:
        pool = _threads(function, shared, threads)
    else:
        pass

        pool = on_cluster(function, shared, scheduler)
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
    """Run it beside the body of the `with`, which gets a function to call once for the result."""
    if _count(threads) == 1:
        yield function
        return
    with ThreadPoolExecutor(1) as pool:
        yield pool.submit(copy_context().run, function).result


def _count(threads: int | None) -> int:
    return threads or (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


@contextmanager
def _threads(function: Callable[[Any, Any], Any], shared: object, threads: int | None) -> Iterator[Pool]:
    threads = _count(threads)
    pool = ThreadPoolExecutor(threads)
    try:
        yield (lambda task: pool.submit(function, shared, task).result), 2 * threads
    finally:
        pool.shutdown(cancel_futures=True)


_PATIENCE_SECONDS = 4
_SECONDS_WITH_NO_WORKER = 30  # long enough for a nanny to restart one


def _source_digest() -> str:
    """The version number does not tell apart two commits, nor does the digest depend on line ends."""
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
def on_cluster(
    function: Callable[[Any, Any], Any], shared: object, address: str
) -> Iterator[tuple[Callable[[Any], Callable[[], Any]], int]]:
    try:
        import distributed
    except ImportError as error:
        raise InputError(
            f"{Option('scheduler')} needs Dask. Install the package with its extra: pip install '.[dask]'"
        ) from error
    try:
        client = distributed.Client(address, timeout=_PATIENCE_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}. Start one with 'dask scheduler', or leave {Option('scheduler')} "
            "out."
        ) from error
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
                    raise InputError(
                        f"The cluster at {address} lost this run. Check that its scheduler is up, and that its workers "
                        "have memory enough and this very release installed."
                    ) from error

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
        raise InputError(
            f"The scheduler at {address} has no workers. Start some with 'dask worker {address}'."
        ) from error
    digests = client.run(pkgutil.resolve_name, f"{__name__}:SOURCE_DIGEST", on_error="return")
    if others := sorted(worker for worker, digest in digests.items() if digest != SOURCE_DIGEST):
        raise InputError(
            f"Some workers lack this package, or have another release of it: {listing(others, 3)}. Install the same "
            "files on every machine, and restart its workers."
        )


def _awaited(future: Any, client: Any, address: str) -> Any:
    """Dask itself would wait for a new worker for ever."""
    last_seen = time.monotonic()
    while time.monotonic() - last_seen < _SECONDS_WITH_NO_WORKER:
        try:
            return future.result(timeout=1)
        except TimeoutError:
            last_seen = time.monotonic() if client.nthreads() else last_seen
    raise InputError(f"The cluster at {address} has lost all its workers. Start some, and run again.")
