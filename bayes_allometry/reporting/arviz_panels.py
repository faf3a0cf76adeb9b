"""ArviZ's plots, drawn on axes of ours. Left to itself it makes figures with pyplot, which keeps and shows them.

`arviz_plots` is the plotting part of ArviZ 1. Its 0.8 installs beside ArviZ 0.23, so one code path serves both.

Points, ticks and labels that the figures of a harvest share.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import arviz_plots
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator

from ..fitting.fitted_model import FittedModel
from .charts import BLUE
from .figures import literal
from .words import with_unit

# Our figures have their own titles, as ArviZ's would read a $ in a user's label as a formula.
BARE = {"title": False, "remove_axis": False}
ONLY_THE_DENSITY = BARE | dict.fromkeys(("credible_interval", "point_estimate", "point_estimate_text"), False)


@contextmanager
def quietly() -> Iterator[None]:
    """ArviZ warns of draws that are constant or whole numbers, which a reader of the figure can do nothing about."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def collection(data: xr.Dataset, panels: Axes | Mapping[str, Axes], **aesthetics: Any) -> Any:
    """ArviZ's handle on one panel for everything, or on one for each variable."""
    if isinstance(panels, Axes):
        viz = xr.DataTree(xr.Dataset({"figure": _held(panels.figure), "plot": _held(panels)}))
    else:
        figure = xr.Dataset({"figure": _held(next(iter(panels.values())).figure)})
        plots = xr.Dataset({name: _held(axes) for name, axes in panels.items()})
        viz = xr.DataTree.from_dict({"/": figure, "plot": plots})
    return arviz_plots.PlotCollection(data, viz, backend="matplotlib", **aesthetics)


def _held(artist: object) -> np.ndarray:
    return np.array(artist, dtype=object)


def inner_level(level: float) -> float:
    """Of a forest's thick bars."""
    return 0.5 if level > 0.5 else level / 2


def forest(axes: Axes, draws: np.ndarray, labels: Sequence[str], level: float = 0.95) -> None:
    """A row for each of (rows, draws), from the top: its median and two intervals."""
    rows = np.arange(len(draws))
    data = xr.Dataset({"value": (("row", "draw"), draws)}, {"row": rows})
    with quietly():
        arviz_plots.plot_forest(
            data,
            sample_dims=["draw"],
            combined=True,
            point_estimate="median",
            ci_kind="eti",
            ci_probs=(inner_level(level), level),
            labels=[],
            plot_collection=collection(data, axes, aes={"y": ["row"]}, y=rows),
            visuals={
                "ticklabels": False,
                "remove_axis": False,
                "twig": {"color": BLUE, "width": 1.2},
                "trunk": {"color": BLUE, "width": 3},
                "point_estimate": {"color": "black", "facecolor": "white", "size": 14, "zorder": 3},
            },
        )
    axes.set_yticks(rows, [literal(label, 30) for label in labels], fontsize=8)
    axes.set_ylim(len(rows) - 0.4, -0.6)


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
