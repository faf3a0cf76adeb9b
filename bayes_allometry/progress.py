"""Progress on standard error: a bar in a terminal, one line otherwise.

The bar that `progress` shows in a terminal or a notebook.
"""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

Report = Callable[[float], None]


@contextmanager
def progress(title: str, quiet: bool, logged: bool = True) -> Iterator[Report]:
    """Yield a function to call with the share of the work that is done, from 0 to 1.

    A step that is mostly brief is not `logged` outside a terminal.
    """
    if not quiet and _may_be_watched():
        pass

        if can_be_shown():
            with shown(title) as report:
                yield report
            return
    if logged and not quiet and sys.stderr is not None:
        print(f"{title} ...", file=sys.stderr, flush=True)
    yield lambda share: None


def _may_be_watched() -> bool:
    """False only where rich would find neither a terminal nor a notebook."""
    is_forced = "FORCE_COLOR" in os.environ or "TTY_COMPATIBLE" in os.environ
    return is_forced or "IPython" in sys.modules or getattr(sys.stderr, "isatty", bool)()


def can_be_shown() -> bool:
    console = Console(stderr=True)
    return console.is_terminal or console.is_jupyter


@contextmanager
def shown(title: str) -> Iterator[Callable[[float], None]]:
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    with Progress(*columns, TimeElapsedColumn(), console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(title, total=None)
        yield lambda share: bar.update(task, total=1, completed=share)
