"""Sending tasks to the workers, and bringing back what went wrong there."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from ...engine.workers import map_in_order
from ...findings import InputError, for_another_process
from ...io.partitions import OtherFileError, OutOfSightError
from .fallback import NeedsWholeTableError

T = TypeVar("T")


@dataclass(frozen=True)
class Failure:
    """An `InputError` as a value. Raised, it would lose its options' marks, and fill the worker's log."""

    message: str
    stops_the_run: bool  # at once, without a look at the other parts


def on_workers(
    function: Callable[[Any, Any], T], shared: object, tasks: Iterable[object], scheduler: str | None
) -> Iterator[T | Failure]:
    for result in map_in_order(partial(_guarded, function), shared, tasks, 1, scheduler):
        if isinstance(result, NeedsWholeTableError):
            raise result
        if isinstance(result, Failure) and result.stops_the_run:
            raise InputError(result.message)
        yield result


def _guarded(function: Callable[[Any, Any], T], shared: object, task: object) -> T | Failure | NeedsWholeTableError:
    try:
        with for_another_process():
            return function(shared, task)
    except OutOfSightError as error:
        return NeedsWholeTableError(
            f"a worker cannot open {error}", "Put it where every worker has it under that path."
        )
    except NeedsWholeTableError as error:
        return NeedsWholeTableError(*error.args)
    except InputError as error:
        return Failure(error.unspelled, isinstance(error, OtherFileError))
