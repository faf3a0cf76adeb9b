"""Run a sampler until its draws pass the checks, and another sampler if it fails."""

import logging
from collections.abc import Callable
from typing import TypeVar

import pymc as pm

from ...messages import InputError, SamplerError
from ...option_names import Option
from ...progress import Report, progress
from ..fitted_model import Equation
from .pymc_sampler import first_line, run_pymc
from .trace import Effort, NoDensityError, Sampling, Trace

# A fit that has not converged is run once more, longer and with smaller steps.
_EFFORTS = Effort(tune=500, thin=1, target_accept=0.85), Effort(tune=1000, thin=2, target_accept=0.97)
_WITH_SMALL_STEPS = Effort(tune=500, thin=1, target_accept=0.95), Effort(tune=1000, thin=2, target_accept=0.99)
T = TypeVar("T")


def sample_until_converged(
    model: pm.Model,
    read: Callable[[Trace], tuple[dict[str, Equation], T]],
    title: str,
    sampling: Sampling,
    *,
    on_tape: bool = True,
    has_funnels: bool = False,
) -> tuple[dict[str, Equation], T]:
    """A posterior that `has_funnels` diverges at the usual steps, so it starts with smaller ones."""
    for attempt, effort in enumerate(_WITH_SMALL_STEPS if has_funnels else _EFFORTS):
        seed = int(sampling.random.integers(1, 2**62))
        with progress(f"{title}{' again, more carefully' if attempt else ''}", sampling.quiet) as report:
            try:
                trace = _on_tape(model, sampling, effort, seed, report) if on_tape else None
                trace = trace or run_pymc(model, sampling, effort, seed)
            except NoDensityError as error:
                raise InputError(
                    f"{title} failed, as the model gives these data no probability. Check the formulas and the data's "
                    "units, or give the parameters priors near their expected values."
                ) from error
            except Exception as error:
                raise SamplerError(
                    f"{title} failed inside the sampler ({first_line(error)}). Nothing points to the tables. Install "
                    f"bayes-allometry afresh in a new environment, or use {Option('method', 'mixed')}, which needs no "
                    "sampler."
                ) from error
            result = read(trace)
        checks = [equation.convergence for equation in result[0].values()]
        logging.getLogger(__name__).debug("%s: %s", title, checks)
        if not any(check and check.problems for check in checks):
            break
    return result


def _on_tape(model: pm.Model, sampling: Sampling, effort: Effort, seed: int, report: Report) -> Trace | None:
    """None if the fast path cannot be trusted. It reaches into PyTensor and nutpie, so even its import may fail."""
    try:
        from .nuts import run_nuts

        return run_nuts(model, sampling, effort, seed, report)
    except NoDensityError:
        raise
    except Exception as error:
        sampling.notes.notice(
            f"The fast sampler could not be used ({first_line(error)}), so PyMC compiled and sampled the same "
            "posterior. That is slower, and no less right."
        )
        return None
