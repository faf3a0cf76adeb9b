"""The columns of the table that `equations` writes and a model file reads back."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...model.graph import Model, Regression
from ...model.priors import Scale
from .shared_errors import ALL


def statement(model: Model, regression: Regression) -> dict[str, str]:
    """What the numbers of a row mean, and so what a model file that reads them must say too."""
    units = [(name, model.quantities[name].unit.symbol) for name in (regression.name, *sorted(regression.inputs))]
    return {
        "formula": regression.formula,
        "sd_formula": " ".join(regression.sd_formula.split()),
        "errors": regression.family.name + (", bias corrected" if regression.is_bias_corrected else ""),
        "units": ", ".join(f"{name} in {symbol}" for name, symbol in units if symbol) or "no units",
    }


def covariance_column(first: str, second: str) -> str:
    return f"cov_{first}_{second}"


def loading_column(parameter: str, scope: str, factor: int) -> str:
    return "_".join(filter(None, [parameter, "shared", scope, str(factor + 1)]))


def range_columns(size: str) -> tuple[str, str]:
    """Of all the trees behind a regression. Its SD stops changing beyond them."""
    return f"harvest_{size}_min", f"harvest_{size}_max"


def classes_of(names: pd.DataFrame) -> dict[str, np.ndarray]:
    """For each scope of shared errors, the class of each row."""
    return {ALL: np.zeros(len(names), int)} | {str(key): pd.factorize(labels)[0] for key, labels in names.items()}


def slopes(scales: Sequence[Scale], sampled: np.ndarray) -> np.ndarray:
    """d published / d sampled, (rows, parameters). A table's errors are the sampled ones times this: a SD(log a)."""
    widths = [scale.upper - scale.lower if scale.kind == "logit" else 1 for scale in scales]
    return np.exp([scale.log_jacobian(x) for scale, x in zip(scales, sampled.T, strict=True)]).T * widths
