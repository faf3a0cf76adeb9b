"""What the benchmarks share."""

import os
import platform
import subprocess
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_allometry.results.fit import unwrap_fit

DATA = Path(os.environ.get("BAYES_ALLOMETRY_DATA", Path(__file__).parents[2] / "shared")) / "data"
# The benchmarks take their harvests as they are, however few trees they draw from them.
ACCEPTED = [
    "felled-trees-repeated",
    "new-value-outlying",
    "new-values-unexpected",
    "part-above-whole",
    "response-at-bound",
    "weight-out-of-proportion",
    "weights-too-heavy",
    "whole-lacks-part",
    "wrong-unit",
]


def best_of(repeats, function):
    """The shortest time in seconds, and the function's result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def in_rounds(repeats, jobs):
    """Seconds of each command or function, a row for each round. A machine's speed drifts, so compare within rows."""
    runs = {
        name: job if callable(job) else partial(subprocess.run, job, check=True, capture_output=True)
        for name, job in jobs.items()
    }
    return pd.DataFrame([{name: best_of(1, run)[0] for name, run in runs.items()} for _ in range(repeats)])


def spread(values):
    return f"{values.median():.2f} ({values.min():.2f} to {values.max():.2f})"


def species_of(fit):
    """Sixty that its equation of agb has seen."""
    seen = [name for name in unwrap_fit(fit).equations["agb"].levels("species") if name[0].isalpha()]
    return seen[:: len(seen) // 60][:60]


def simulate(n, random, species):
    """Tagged trees, 33 to a plot. A few species are common, and most are rare."""
    dbh, abundance = 5 + random.gamma(2, 10, n), 1 / np.arange(1, len(species) + 1)
    return pd.DataFrame(
        {
            "plot": np.arange(n) // 33,
            "plot_area_ha": 0.1,
            "tree": np.arange(n),
            "species": pd.Categorical.from_codes(
                random.choice(len(species), n, p=abundance / abundance.sum()), species
            ),
            "dbh_cm": dbh.round(1),
            "height_m": (3 * dbh**0.55 * random.lognormal(0, 0.15, n)).round(1),
        }
    )


def machine():
    return f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
