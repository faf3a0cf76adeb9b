"""The fast path: run nutpie on the tape of a PyMC model, alike on PyMC 5 and 6.

What is asked of a sampler, and what any sampler gives back.

Sample a model by `pymc.sample`, through public interfaces alone. It compiles each model, which takes a while.
"""

import inspect
import logging
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import nutpie
import pymc as pm
from nutpie.compile_pymc import CompiledPyMCModel
from pymc.exceptions import SamplingError

from ...findings import Findings
from ...progress import Report
from .tape import callbacks
from .tape.builder import Program
from .tape.callbacks import CompiledDensity, Whitening, find_whitening
from .tape.lowering import checked_tape


@dataclass(frozen=True)
class Sampling:
    chains: int
    draws: int  # kept in all
    random: np.random.Generator
    quiet: bool
    findings: Findings


@dataclass(frozen=True)
class Effort:
    tune: int
    thin: int
    target_accept: float


@dataclass(frozen=True)
class Trace:
    """Draws are on the last axis of every array, one chain after another."""

    point: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]  # 'diverging' and 'energy', if the sampler has them
    divergences: int  # also among the draws that thinning left out
    levels: Mapping[str, np.ndarray] = field(default_factory=dict)  # the labels along each named dimension

    @classmethod
    def of_arviz(cls, posterior: Any, stats: Any, thin: int = 1) -> "Trace":
        """From two xarray datasets, whose variables have the dimensions chain and draw."""

        def kept(variable: Any) -> np.ndarray:
            values = variable.transpose(..., "chain", "draw").to_numpy()[..., ::thin]
            return values.reshape(*values.shape[:-2], -1)

        return cls(
            point={name: kept(v) for name, v in posterior.data_vars.items() if {"chain", "draw"} <= set(v.dims)},
            stats={name: kept(stats[name]) for name in ("diverging", "energy") if name in stats},
            divergences=int(stats["diverging"].sum()) if "diverging" in stats else 0,
            levels={name: labels.to_numpy() for name, labels in posterior.coords.items()},
        )


class NoDensityError(Exception):
    """The model has no finite density where sampling would start. That is the fault of its formulas or data."""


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
            sampling.findings.add(f"nutpie failed ({first_line(error)}), so the draws are from PyMC's own NUTS.")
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


# nutpie's own low-rank adaptation serves smaller posteriors, and larger ones' Hessians would not fit in memory.
_WHITENED_SIZES = 40, 12_000
_SECONDS_BETWEEN_REPORTS = 0.25


def run_nuts(model: Any, sampling: Sampling, effort: Effort, seed: int, report: Report) -> Trace:
    program, is_finite = checked_tape(model)
    try:
        return _run(program, {v.name: v.type.shape[0] for v in model.value_vars}, sampling, effort, seed, report)
    except RuntimeError as error:
        if is_finite:
            raise
        raise NoDensityError from error


def _run(
    program: Program, sizes: dict[str, int], sampling: Sampling, effort: Effort, seed: int, report: Report
) -> Trace:
    size, per_chain = sum(sizes.values()), sampling.draws // sampling.chains * effort.thin
    options: dict[str, Any] = {"target_accept": effort.target_accept, "seed": seed}
    whitening, tune = Whitening.identity(size), effort.tune
    if _WHITENED_SIZES[0] <= size <= _WHITENED_SIZES[1]:
        density = CompiledDensity(program, whitening)
        pilot = _sample(density, lambda share: None, chains=2, tune=100, draws=40, maxdepth=6, seed=seed + 1)
        whitening = find_whitening(density, pilot["posterior"]["z"].to_numpy().reshape(-1, size))
        tune //= 2
    else:
        options |= low_rank()
    result = _sample(CompiledDensity(program, whitening), report, sampling.chains, tune, per_chain, **options)
    trace = Trace.of_arviz(result["posterior"], result["sample_stats"], effort.thin)
    points = np.array([whitening.point(np.ascontiguousarray(z)) for z in trace.point["z"].T]).T
    parts = np.split(points, np.cumsum(list(sizes.values()))[:-1])
    return replace(trace, point=dict(zip(sizes, parts, strict=True)))


def _sample(density: CompiledDensity, report: Report, chains: int, tune: int, draws: int, **options: Any) -> Any:
    options |= {"chains": chains, "tune": tune, "draws": draws, "save_warmup": False, "progress_bar": False}
    # A blocking run would swallow Ctrl-C and return a part of the draws.
    sampler = nutpie.sample(_as_nutpie_takes_it(density), blocking=False, **options)
    try:
        while True:
            try:
                return sampler.wait(timeout=_SECONDS_BETWEEN_REPORTS)
            except TimeoutError:
                report(density.draws_made / (chains * (tune + draws)))
    except KeyboardInterrupt:
        sampler.cancel()
        raise


def _as_nutpie_takes_it(density: CompiledDensity) -> Any:
    """The other fields serve PyTensor's shared variables, and differ between nutpie's releases."""
    size = density.size
    used = {
        "compiled_logp_func": callbacks.log_density,
        "compiled_expand_func": callbacks.record_draw,
        "initial_point_func": lambda chain_seed: np.random.default_rng(chain_seed).uniform(-1, 1, size),
        "user_data": density.table,
        "logp_func": density,  # which the sampler then keeps alive
        "n_expanded": size,
        "shape_info": (["z"], [slice(0, size)], [(size,)]),
        "_n_dim": size,
        "_shapes": {"z": (size,)},
        "_coords": {},
        "dims": {},
    }
    return CompiledPyMCModel(**{field.name: None for field in fields(CompiledPyMCModel)} | used)
