"""Progress on standard error: a bar in a terminal or a notebook, and one line otherwise."""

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
    console = Console(stderr=True)
    if not quiet and (console.is_terminal or console.is_jupyter):
        columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
        with Progress(*columns, console=console, transient=True) as bar:
            task = bar.add_task(title, total=None)
            yield lambda share: bar.update(task, total=1, completed=share)
    else:
        if logged and not quiet:
            console.out(f"{title} ...", highlight=False)
        yield lambda share: None
