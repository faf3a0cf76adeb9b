"""Figures of a result's draws, drawn by ArviZ. Each quantity has a panel of its own, as their units differ."""

from collections.abc import Iterator

import arviz_plots
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..estimation.main_rows import MOST_DOMAINS, domain_rows, whole_rows
from .arviz_panels import ONLY_THE_DENSITY, collection, forest, inner_level, quietly
from .charts import BLUE, ORANGE
from .figures import WIDTH, literal

_COLUMNS = 2


def forest_figure(draws: xr.DataTree, estimates: pd.DataFrame) -> Figure:
    """A row for the whole, and for each of the largest domains."""
    others = list(domain_rows(estimates)["domain"])
    domains, level = ["all", *others[:MOST_DOMAINS]], float(estimates["level"].iloc[0])
    figure = Figure(layout="constrained")
    for axes, name in _panels(figure, estimates, 0.7 + 0.22 * len(domains), sharey=True):
        values = _values(draws["posterior"].dataset[name], domains)
        forest(axes, values, domains, level)
        # A domain of one plot has no sampling error, and so no draws.
        for row in np.flatnonzero(np.isnan(values).all(axis=1)).tolist():
            axes.text(0.02, row, "no interval", transform=axes.get_yaxis_transform(), va="center", fontsize=8)
    part = f". The {MOST_DOMAINS} largest of {len(others):,} domains" if len(others) > MOST_DOMAINS else ""
    figure.suptitle(f"Medians, with {100 * inner_level(level):g}% and {100 * level:g}% intervals{part}", fontsize=10)
    return figure


def density_figure(draws: xr.DataTree, estimates: pd.DataFrame) -> Figure:
    """The whole population's value with all its uncertainty, and with the model's alone."""
    figure, shown = Figure(layout="constrained"), {}
    sources = {"posterior": ("all uncertainty", BLUE), "model": ("the model's alone", ORANGE)}
    for axes, name in _panels(figure, estimates, 2.0):
        axes.set_yticks([])
        for group, (label, colour) in sources.items():
            values = _values(draws[group].dataset[name], ["all"])[0]
            values = values[np.isfinite(values)]
            if len(values) and np.ptp(values) > 1e-6 * np.abs(values).max():
                data, shown[label] = xr.Dataset({"value": ("draw", values)}), Line2D([], [], color=colour)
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
    """One for each quantity's main statistic, with the name of its draws."""
    rows = whole_rows(estimates)
    n_rows = -(-len(rows) // _COLUMNS)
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
    """(domains, draws)"""
    return draws.sel(domain=domains).transpose("domain", ...).to_numpy().reshape(len(domains), -1)
