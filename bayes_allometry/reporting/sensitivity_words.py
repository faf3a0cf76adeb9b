"""What each parameter's sensitivities to the priors and to the data mean."""

import numpy as np
import pandas as pd

from ..fitting.diagnostics.sensitivity import NOTABLE_SENSITIVITY
from ..fitting.fitted_model import Equation


def sensitivity_table(sensitivity: pd.DataFrame, equation: Equation) -> pd.DataFrame:
    """The numbers as text, with a `reading` of each row."""
    readings = [
        _reading(prior, data, name not in equation.coefficients) for name, prior, data in sensitivity.itertuples()
    ]
    return sensitivity.map(lambda value: "n/a" if np.isnan(value) else f"{value:.2f}").assign(reading=readings)


def _reading(prior: float, data: float, is_spread: bool) -> str:
    if not prior >= NOTABLE_SENSITIVITY:
        return "The priors hardly matter"
    if np.isnan(data):
        return "The priors matter, as intended" if is_spread else "The priors matter"
    if data < NOTABLE_SENSITIVITY:
        return "Mostly from the priors, as intended" if is_spread else "Mostly from the priors: check that they suit"
    return "Priors and data both matter" + (", as intended" if is_spread else ": compare them above")
