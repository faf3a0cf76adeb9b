"""One inventory by each of several methods, on the same noise."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import pandas as pd

from ..fitting.assemble import FitOptions
from ..fitting.fit import Fit
from ..fitting.frequentist import FAILED_REFITS
from ..fitting.summary import published_draws
from ..messages import Notes
from .application import Target, apply_fit
from .options import Settings

_FIT_METHOD = {"bayes_pooled": "bayes", "delta": "mvn", "sampling_only": "mvn"}
_FIRST_ORDER = 1 / 64  # errors this much smaller leave second-order terms under 1% of the first
_DRAWS_SHOWN = 1000


def fit_options(
    method: str, species_specific: bool, independent: bool, dbh_classes: Sequence[float], settings: Settings
) -> FitOptions:
    kind = _FIT_METHOD.get(method, method)
    return FitOptions(
        method=kind,
        pooled=method == "bayes_pooled" or (kind != "bayes" and not species_specific),
        independent=independent,
        dbh_classes=tuple(dbh_classes) if kind == "bootstrap" else (),
        draws=max(settings.draws, 4000 if kind == "bayes" else 100),
        seed=settings.seed,
        quiet=settings.quiet,
    )


def by_each_method(
    methods: dict[str, FitOptions], prepare: Callable[[FitOptions, Notes], Target], settings: Settings, notes: Notes
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Their estimates, and their draws of the coefficients. `prepare` fits the model and aims it at the inventory."""
    targets: dict[FitOptions, tuple[Target, float]] = {}
    estimates: list[pd.DataFrame] = []
    coefficients = []
    for method, how in methods.items():
        own = Notes()
        if how not in targets:
            started = time.perf_counter()
            targets[how] = prepare(how, own), time.perf_counter() - started
            coefficients += _coefficients(method, targets[how][0].fit)
        target, seconds = targets[how]
        started = time.perf_counter()
        applied = apply_fit(
            target,
            replace(settings, quiet=True),
            own,
            sources=["none"] if method == "sampling_only" else None,
            damping=_FIRST_ORDER if method == "delta" else 1.0,
        )
        table = applied.tabulation.estimates()
        # Most notes would be the same for every method.
        notes.extend(note for note in own if not estimates or note.level == "warning" or note.topic == FAILED_REFITS)
        estimates.append(pd.DataFrame({"method": method, "seconds": seconds + time.perf_counter() - started, **table}))
    parameters = pd.DataFrame(coefficients, columns=["method", "quantity", "parameter", "draw", "value"])
    return pd.concat(estimates, ignore_index=True), parameters


def _coefficients(method: str, fit: Fit) -> list[tuple[str, str, str, int, float]]:
    kept = range(0, fit.n_draws, -(-fit.n_draws // _DRAWS_SHOWN))
    return [
        (method, regression.name, parameter, draw, values[draw])
        for regression in fit.model.regressions
        for parameter, values in published_draws(fit, regression.name).items()
        if parameter in regression.mean_parameters and not regression.is_trait
        for draw in kept
    ]
