"""Sample a model by `pymc.sample`, through public interfaces alone. It compiles each model, which takes a while."""

import inspect
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pymc as pm
from pymc.exceptions import SamplingError

from .trace import Effort, NoDensityError, Sampling, Trace


def run_pymc(model: pm.Model, sampling: Sampling, effort: Effort, seed: int) -> Trace:
    options = {
        "draws": sampling.draws // sampling.chains * effort.thin,
        "tune": 2 * effort.tune,
        "chains": sampling.chains,
        "cores": min(sampling.chains, os.cpu_count() or 1),
        "target_accept": effort.target_accept,
        "random_seed": seed,
        "model": model,
        "progressbar": False,
        "compute_convergence_checks": False,
    }
    with _silenced():
        try:
            result = pm.sample(**options, **_by_nutpie())
        except Exception as error:
            sampling.notes.add(f"nutpie failed ({first_line(error)}), so the draws are from PyMC's own NUTS.")
            try:
                result = pm.sample(**options, nuts_sampler="pymc")
            except SamplingError as failure:
                raise NoDensityError from failure
    # nutpie takes Ctrl-C for a wish to see the draws so far.
    if (result["posterior"].sizes["chain"], result["posterior"].sizes["draw"]) != (sampling.chains, options["draws"]):
        raise KeyboardInterrupt
    return Trace.of_arviz(result["posterior"], result["sample_stats"], effort.thin)


def low_rank() -> dict[str, Any]:
    """nutpie's argument for a mass matrix that learns correlations, which are near -1 in an allometry."""
    import nutpie

    is_recent = "adaptation" in inspect.signature(nutpie.sample).parameters
    return {"adaptation": "low_rank"} if is_recent else {"low_rank_modified_mass_matrix": True}


def first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0][:200]


def _by_nutpie() -> dict[str, Any]:
    return {"nuts_sampler": "nutpie", "nuts_sampler_kwargs" if pm.__version__.startswith("5.") else "nuts": low_rank()}


@contextmanager
def _silenced() -> Iterator[None]:
    """The fit checks convergence itself, and says what it finds."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)
