"""Run nutpie on the tape of a PyMC model, alike on PyMC 5 and 6.

nutpie is handed the tape in place of a model that it has compiled, which takes its private fields.
"""

from dataclasses import fields, replace
from typing import Any

import numpy as np
import nutpie
from nutpie.compile_pymc import CompiledPyMCModel

from ....progress import Report
from ..sampler import Effort, NoDensityError, Sampling, Trace, low_rank
from . import callbacks
from .builder import Program
from .callbacks import CompiledDensity, Whitening, find_whitening
from .lowering import checked_tape

# nutpie's own low-rank adaptation serves smaller posteriors, and larger ones' Hessians would not fit in memory.
_WHITENED_SIZES = 40, 12_000
_SECONDS_BETWEEN_REPORTS = 0.25


def run_nuts(model: Any, sampling: Sampling, effort: Effort, seed: int, report: Report) -> Trace:
    """Sample a model whose variables are all flat vectors, once its tape has been checked against PyTensor."""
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
    """Sample in whitened coordinates, which a short pilot run finds, and return the draws in the model's own."""
    size = sum(sizes.values())
    per_chain = sampling.draws // sampling.chains * effort.thin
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
    """Fill in a compiled model. Its other fields serve PyTensor's shared variables, and differ between releases."""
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
