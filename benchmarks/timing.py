"""What the benchmarks share."""

import os
import platform
import time
from pathlib import Path

DATA = Path(os.environ.get("BAYES_ALLOMETRY_DATA", Path(__file__).parents[2] / "shared")) / "data"


def best_of(repeats, function):
    """The shortest time in seconds, and the function's result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def machine():
    return f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
