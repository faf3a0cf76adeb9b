"""Errors made in the field, drawn anew at each visit."""

import numpy as np

from ..model.algebra import Value
from ..model.measurement import FIELD_ERRORS, MISTAKEN_SPECIES
from ..model.priors import Prior
from . import fastmath
from .scenario import Scenario
from .window import Window

_UNIFORM = Prior.of("Uniform", lower=0, upper=1)


def with_error(window: Window, name: str, value: Value) -> Value:
    """A measured value times a lognormal factor with mean 1, so that it stays positive and unbiased."""
    error = window.parameters.model.errors[name]
    keys = window.block.visit_keys
    size = np.where(value.plain == 0, np.inf, np.abs(value.plain))
    if error.fitted is not None:
        sd, cv, share, multiple = error.fitted[:, np.array(window.draws) % error.fitted.shape[1]].astype(size.dtype)
        cv = (sd / size + cv) * np.where(window.noise(keys, name, "blunder", prior=_UNIFORM) < share, multiple, 1)
    else:
        cv = error.sd / size + error.cv
    if error.factor is not None:
        cv = cv * window.noise(keys, name, "size of error", prior=error.factor)
    factor = _log_factor(window.parameters.damping * cv, window.noise(keys, name, "measurement"))
    if value.positive:
        return Value(log=value.log + factor, xp=fastmath)
    return Value(value.plain * fastmath.exp(factor), xp=fastmath)


def _log_factor(cv: np.ndarray, z: np.ndarray) -> np.ndarray:
    # log(1 + x) in float32 would lose a small x.
    squared = cv * cv
    variance = np.where(squared < 0.01, squared * (1 - squared * (1 / 2 - squared / 3)), fastmath.log(1 + squared))
    return np.sqrt(variance) * z - variance / 2


def _size_by_visit(window: Window, name: str) -> np.ndarray:
    error = window.parameters.model.errors[name]
    (keys, _) = window.block.plot_visits
    if error.factor is None:
        return np.full((len(keys), 1), error.cv, window.parameters.dtype)
    return np.abs(window.noise(keys, name, "size of error", prior=error.factor))


def _picked(window: Window, name: str, share: np.ndarray) -> np.ndarray:
    """Trees at random, in the given share on each plot's visit."""
    return window.noise(window.block.visit_keys, name, "picked", prior=_UNIFORM) < share[window.block.plot_visits[1]]


def is_mistaken(window: Window) -> np.ndarray:
    return _picked(window, MISTAKEN_SPECIES, _size_by_visit(window, MISTAKEN_SPECIES))


def tally_factor(window: Window, scenario: Scenario) -> np.ndarray | None:
    """What each row counts for, given errors in the plot's area, its counts of stems and its fallen volume."""
    total = None
    for name, status in FIELD_ERRORS.items():
        if (name, "measurement") not in scenario.on or name == MISTAKEN_SPECIES:
            continue
        keys, visit = window.block.plot_visits
        cv = _size_by_visit(window, name)
        z = window.noise(keys, name, "measurement")
        if name.endswith("_count"):
            # Whole stems are missed or counted twice.
            factor = 1 + window.parameters.damping * np.sign(z)[visit] * _picked(window, name, np.abs(cv * z))
        else:
            factor = fastmath.exp(_log_factor(window.parameters.damping * cv, z))[visit]
        if status is not None:
            factor = np.where((window.block.trees.labels["status"] == status)[:, None], factor, 1)
        total = factor if total is None else total * factor
    return total
