"""Run nutpie on a PyMC model, alike on PyMC 5 and 6."""

import inspect
import itertools
import timeit
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from ...progress import Report
from .lowering import density_and_gradient

# Below this many seconds for a gradient, threads only queue for Python's lock. The draws are the same.
_WORTH_THREADS = 40e-6


@dataclass(frozen=True)
class Effort:
    tune: int
    thin: int
    target_accept: float


@dataclass(frozen=True)
class Trace:
    """Draws are on the last axis of every array, one chain after another."""

    point: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    divergences: int  # also among the draws that thinning left out


def run_nuts(model: Any, chains: int, draws: int, effort: Effort, seed: int, report: Report) -> Trace:
    """`draws` are kept in all."""
    sizes = {variable.name: variable.type.shape[0] for variable in model.value_vars}
    size, per_chain = sum(sizes.values()), draws // chains * effort.thin
    make, finished = density_and_gradient(model), itertools.count(1)

    def make_density() -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        evaluate = make()

        def density(point: np.ndarray) -> tuple[float, np.ndarray]:
            values = evaluate(point)
            return values[0], values[1:]

        return density

    def record(point: np.ndarray) -> dict[str, np.ndarray]:
        report(next(finished) / (chains * (effort.tune + per_chain)))
        return {"point": point.copy()}

    def first_point(chain_seed: int) -> np.ndarray:
        return np.random.default_rng(chain_seed).uniform(-1, 1, size)

    compiled = from_pyfunc(
        size,
        make_density,
        lambda *seeds: record,
        [np.dtype(float)],
        [(size,)],
        ["point"],
        make_initial_point_fn=first_point,
    )
    newer = "adaptation" in inspect.signature(nutpie.sample).parameters
    sampler = nutpie.sample(
        compiled,
        chains=chains,
        cores=1 if _seconds_per_call(make(), size) < _WORTH_THREADS else None,
        tune=effort.tune,
        draws=per_chain,
        target_accept=effort.target_accept,
        seed=seed,
        save_warmup=False,
        progress_bar=False,
        blocking=False,  # a blocking run would swallow Ctrl-C and return a part of the draws
        **({"adaptation": "low_rank"} if newer else {"low_rank_modified_mass_matrix": True}),
    )
    try:
        result = sampler.wait()
    except KeyboardInterrupt:
        sampler.cancel()
        raise

    def kept(variable: Any) -> np.ndarray:
        values = variable.to_numpy()[:, :: effort.thin]
        return values.reshape(draws, *values.shape[2:]).T

    stats, parts = (
        result["sample_stats"],
        np.split(kept(result["posterior"]["point"]), np.cumsum(list(sizes.values()))[:-1]),
    )
    return Trace(
        point=dict(zip(sizes, parts, strict=True)),
        stats={name: kept(stats[name]) for name in ("diverging", "energy", "n_steps")},
        divergences=int(stats["diverging"].sum()),
    )


def _seconds_per_call(evaluate: Callable[[np.ndarray], np.ndarray], size: int) -> float:
    return min(timeit.repeat(lambda: evaluate(np.zeros(size)), number=1, repeat=10))
