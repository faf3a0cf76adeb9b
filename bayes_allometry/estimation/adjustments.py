"""A fit with one run's measurement errors and constants."""

from dataclasses import replace

from ..findings import Findings
from ..fitting.fitted_model import FittedModel
from ..fitting.repeat_measurements import with_repeats
from ..model.library import with_constants, with_errors
from ..options.shared import PredictionOptions
from ..tables.table import Table


def adjusted(fit: FittedModel, options: PredictionOptions, repeats: Table | None, findings: Findings) -> FittedModel:
    """The option `error` wins over repeat measurements, and both over the model file."""
    model = fit.model if repeats is None else with_repeats(fit.model, repeats, fit.seed, findings)
    return replace(fit, model=with_constants(with_errors(model, options.error or {}), options.set or {}))
