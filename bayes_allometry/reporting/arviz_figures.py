"""ArviZ's plots on axes of ours, and the figures of a result's draws that are made of them.

Left to itself, ArviZ makes figures with pyplot, which keeps and shows them. `arviz_plots` is the plotting part of
ArviZ 1. Its 0.8 installs beside ArviZ 0.23, so one code path serves both.
"""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import arviz_plots
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..estimation.main_rows import MOST_DOMAINS, domain_rows, whole_rows
from .charts import BLUE, ORANGE
from .figures import WIDTH, literal

# Our figures have their own titles, as ArviZ's would read a $ in a user's label as a formula.
BARE = {"title": False, "remove_axis": False}
ONLY_THE_DENSITY = BARE | dict.fromkeys(("credible_interval", "point_estimate", "point_estimate_text"), False)
_COLUMNS = 2  # of panels: each quantity has its own, as their units differ


def forest_figure(draws: xr.DataTree, estimates: pd.DataFrame) -> Figure:
    """The draws of the whole and of the largest domains, as a forest plot for each quantity."""
    others = list(domain_rows(estimates)["domain"])
    domains = ["all", *others[:MOST_DOMAINS]]
    level = float(estimates["level"].iloc[0])
    figure = Figure(layout="constrained")
    for axes, name in _panels(figure, estimates, 0.7 + 0.22 * len(domains), sharey=True):
        values = _values(draws["posterior"].dataset[name], domains)
        forest(axes, values, domains, level)
        # A domain of one plot has no sampling error, and so no draws.
        for row in np.flatnonzero(np.isnan(values).all(axis=1)).tolist():
            axes.text(0.02, row, "no interval", transform=axes.get_yaxis_transform(), va="center", fontsize=8)
    part = f". The {MOST_DOMAINS} largest of {len(others):,} domains" if len(others) > MOST_DOMAINS else ""
    figure.suptitle(f"Medians, with {100 * _inner_level(level):g}% and {100 * level:g}% intervals{part}", fontsize=10)
    return figure


def density_figure(draws: xr.DataTree, estimates: pd.DataFrame) -> Figure:
    """The whole population's value with all its uncertainty, and with the model's alone."""
    figure = Figure(layout="constrained")
    shown = {}
    sources = {"posterior": ("all uncertainty", BLUE), "model": ("the model's alone", ORANGE)}
    for axes, name in _panels(figure, estimates, 2.0):
        axes.set_yticks([])
        for group, (label, colour) in sources.items():
            values = _values(draws[group].dataset[name], ["all"])[0]
            values = values[np.isfinite(values)]
            if len(values) and np.ptp(values) > 1e-6 * np.abs(values).max():
                shown[label] = Line2D([], [], color=colour)
                data = xr.Dataset({"value": ("draw", values)})
                with quietly():
                    arviz_plots.plot_dist(
                        data,
                        sample_dims=["draw"],
                        kind="kde",
                        plot_collection=collection(data, axes),
                        visuals=ONLY_THE_DENSITY | {"dist": {"color": colour}},
                    )
            elif len(values):  # a value with no error has no density
                shown[label] = Line2D([], [], color=colour)
                axes.axvline(values[0], color=colour)
    figure.legend(list(shown.values()), list(shown), loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    return figure


def _panels(figure: Figure, estimates: pd.DataFrame, height: float, sharey: bool = False) -> Iterator[tuple[Axes, str]]:
    """A panel for each quantity's main statistic, with the name of its draws."""
    rows = whole_rows(estimates)
    n_rows = math.ceil(len(rows) / _COLUMNS)
    figure.set_size_inches(WIDTH, 0.4 + height * n_rows)
    panels = figure.subplots(n_rows, min(len(rows), _COLUMNS), sharey=sharey, squeeze=False).ravel()
    for spare in panels[len(rows) :]:
        spare.remove()
    for axes, (_, row) in zip(panels, rows.iterrows(), strict=False):
        unit = f" ({row['unit']})" if pd.notna(row["unit"]) and row["unit"] else ""
        axes.set_xlabel(literal(f"{row['quantity']}, {row['statistic'].replace('_', ' ')}{unit}", 50))
        axes.locator_params(axis="x", nbins=4)
        axes.xaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
        yield axes, f"{row['quantity']}_{row['statistic']}".replace("/", "_")


def _values(draws: xr.DataArray, domains: list[str]) -> np.ndarray:
    """The draws of these domains, with the shape (domains, draws)."""
    return draws.sel(domain=domains).transpose("domain", ...).to_numpy().reshape(len(domains), -1)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence ArviZ's warnings of draws that are constant or whole numbers, which a reader can do nothing about."""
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


def _inner_level(level: float) -> float:
    """The probability of the thick bars in a forest plot."""
    return 0.5 if level > 0.5 else level / 2


def forest(axes: Axes, draws: np.ndarray, labels: Sequence[str], level: float = 0.95) -> None:
    """Draw a forest plot of draws with the shape (rows, draws): each row's median and two intervals, from the top."""
    rows = np.arange(len(draws))
    data = xr.Dataset({"value": (("row", "draw"), draws)}, {"row": rows})
    with quietly():
        arviz_plots.plot_forest(
            data,
            sample_dims=["draw"],
            combined=True,
            point_estimate="median",
            ci_kind="eti",
            ci_probs=(_inner_level(level), level),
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
