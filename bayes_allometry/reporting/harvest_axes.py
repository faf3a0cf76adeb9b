"""Points, ticks and labels that the figures of a harvest share."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator

from ..fitting.fitted_model import FittedModel
from .figures import literal
from .words import with_unit


def plot_points(axes: Axes, x: np.ndarray | pd.Series, y: np.ndarray | pd.Series) -> None:
    few = len(x) < 300
    axes.plot(x, y, ".", color="black", markersize=5 if few else 2, alpha=0.7 if few else 0.2, rasterized=not few)


def plain_ticks(axis: Axis, values: np.ndarray | pd.Series) -> None:
    """A log axis labelled as a forester would write it."""
    decades = np.log10(values.max() / values.min())
    digits = "" if decades > 2 else "25" if decades > 0.7 else "2345678"
    axis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    axis.set_major_locator(LogLocator(numticks=5))
    axis.set_minor_formatter(lambda value, _: f"{value:,.10g}" if f"{value:.0e}"[0] in digits else "")


def axis_label(fit: FittedModel, quantity: str) -> str:
    return literal(with_unit(fit, quantity), 60)
