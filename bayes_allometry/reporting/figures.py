"""The figures of results. They are made without pyplot, so they need no screen and leave no global state."""

import base64
import io
import itertools
import re
import warnings
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .charts import (
    BLUE,
    GREEN,
    GREY,
    GRID,
    ORANGE,
    PINK,
    RED,
    SKY,
    budget_chart,
    ink_on,
    interval_chart,
    scales_chart,
    tick_label,
)
from .words import percent

WIDTH = 7.5  # inches
_MOST_INPUTS = 15
# Every label repeats the list of fonts, so it is short.
_SVG_STYLE: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "", "font.sans-serif": ["DejaVu Sans"]}


def literal(text: object, most: int = 40) -> str:
    """A user's text as a label, which is never read as a formula and is never wider than the figure."""
    text = str(text)
    return (text if len(text) <= most else text[: most - 1] + "\N{HORIZONTAL ELLIPSIS}").replace("$", r"\$")


def _rows_figure(labels: list[str], x_label: str, extra_height: float = 0) -> tuple[Figure, Axes]:
    """An empty figure with a row for each label, from the top."""
    figure = Figure((WIDTH, 0.9 + extra_height + 0.27 * len(labels)), layout="constrained")
    axes = figure.subplots()
    axes.set_yticks(range(len(labels)), [literal(label) for label in labels])
    axes.set(xlabel=literal(x_label, 90), ylim=(len(labels) - 0.4, -0.6))
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def budget_figure(budget: pd.DataFrame) -> Figure:
    """Each source's share of the variance of each quantity."""
    chart = budget_chart(budget)
    figure, axes = _rows_figure(chart.quantities, chart.axis_title, extra_height=0.5)
    rows = range(len(chart.quantities))
    for bars in chart.sources:
        drawn = axes.barh(rows, bars.shares, left=bars.starts, color=bars.colour, label=bars.source, edgecolor="white")
        axes.bar_label(drawn, bars.labels, label_type="center", fontsize=8, color=ink_on(bars.colour))
    figure.legend(loc="outside upper center", ncols=8, frameon=False, fontsize=9, columnspacing=1, handlelength=1)
    return figure


def interval_figure(rows: pd.DataFrame, label: str = "domain") -> Figure:
    """Rows of estimates with their intervals, each named by its value in the column `label`."""
    chart = interval_chart(rows, label)
    figure, axes = _rows_figure(chart.labels, chart.axis_title)
    axes.hlines(range(len(rows)), chart.lower, chart.upper, color=BLUE, linewidth=2)
    axes.plot(chart.estimates, range(len(rows)), "o", color="black", markersize=4)
    axes.xaxis.set_major_formatter(lambda value, _: tick_label(value))
    axes.locator_params(axis="x", nbins=5)
    axes.grid(axis="x", color=GRID)
    return figure


def as_image(figure: Figure, dpi: int = 150) -> str:
    """The figure as a data URL, so that the page is one file."""
    buffer = io.StringIO()
    with matplotlib.rc_context(_SVG_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser, not matplotlib, draws the text
        figure.savefig(buffer, format="svg", dpi=dpi, metadata={"Date": None})
    # Indentation and the names of groups are a fifth of the file.
    svg = re.sub(r'<g id="[^"]*"', "<g", re.sub(r">\n *<", "><", buffer.getvalue()))
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.encode()).decode()}"


def clouds_figure(parameters: pd.DataFrame) -> Figure:
    """Each method's draws of one equation's first two coefficients, on the same axes."""
    draws = parameters.pivot(index=["method", "draw"], columns="parameter", values="value")
    x, y = (list(parameters["parameter"].unique()) * 2)[:2]
    methods = list(parameters["method"].unique())
    quantity = parameters["quantity"].iloc[0]
    figure = Figure((WIDTH, 2.3), layout="constrained")
    panels = figure.subplots(1, len(methods), sharex=True, sharey=True, squeeze=False)[0]
    for axes, method in zip(panels, methods, strict=True):
        axes.plot(draws.loc[method, x], draws.loc[method, y], ".", color=BLUE, markersize=2, alpha=0.4, rasterized=True)
        axes.set_title(method, fontsize=9)
        axes.tick_params(labelsize=7)
        axes.locator_params(nbins=3)
    figure.supxlabel(f"{x} in the equation of {quantity}", fontsize=9)
    panels[0].set_ylabel(y)
    return figure


def calibration_figure(validation: pd.DataFrame) -> Figure:
    """For one quantity: stated against real coverage, and each group's error with its interval."""
    figure = Figure((WIDTH, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    levels = np.linspace(0, 1, 101)
    n = validation["group"].nunique()
    chance = 100 * np.clip(levels + np.outer([-2, 2], np.sqrt(levels * (1 - levels) / n)), 0, 1)
    left.fill_between(100 * levels, *chance, color=GRID, label="chance")
    runs = list(validation.groupby(["model", "method"], sort=False))
    colours = itertools.cycle([BLUE, ORANGE, GREEN, PINK, SKY, RED])
    for (model, method), rows in runs:
        held = (np.abs(2 * rows["pit"].to_numpy() - 1)[:, None] < levels).mean(axis=0)
        left.plot(
            100 * levels,
            100 * held,
            color=next(colours),
            linestyle={"bayes": "-", "mixed": "-."}.get(str(method), "--"),
            label=literal(f"{model}, {method}"),
        )
    left.set(xlabel="Level of the interval (%)", ylabel="Held-out totals inside it (%)", xlim=(0, 100), ylim=(0, 100))
    (model, method), rows = runs[0]
    relative = 100 * (rows[["lower", "upper", "observed"]].div(rows["estimate"], axis=0) - 1)
    inside = relative["observed"].between(relative["lower"], relative["upper"])
    right.vlines(rows["n_trees"], relative["lower"], relative["upper"], color=SKY, linewidth=1, alpha=0.6)
    right.plot(rows["n_trees"][inside], relative["observed"][inside], "o", color="black", markersize=3)
    right.plot(rows["n_trees"][~inside], relative["observed"][~inside], "x", color=RED, label="outside its interval")
    right.set(xscale="log", xlabel="Trees in the group (count)", ylabel="Weighed total against estimate (%)")
    right.set_title(literal(f"{model}, {method}"), fontsize=9)
    right.xaxis.set_major_formatter(lambda value, _: f"{value:g}")
    right.xaxis.set_minor_formatter(lambda value, _: f"{value:g}" if f"{value:.0e}"[0] in "25" else "")
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=8)
    return figure


def tree_errors_figure(single_trees: pd.DataFrame, verdict: pd.Series) -> Figure:
    """For one row of the verdicts: each tree's estimate against its weight, by size, and the bias of their total."""
    trees = single_trees[(single_trees[["model", "quantity"]] == verdict[["model", "quantity"]]).all(axis=1)]
    trees = trees[trees["observed"] > 0]
    has_dbh = trees["dbh_cm"].notna().all()
    size = trees["dbh_cm" if has_dbh else "estimate"]
    ratio = trees["estimate"] / trees["observed"]
    inside = trees["observed"].between(trees["lower"], trees["upper"])
    figure = Figure((WIDTH, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.set(xscale="log", yscale="log", ylabel="Estimate against weighed (%)")
    axes.set_xlabel("dbh (cm)" if has_dbh else literal(f"Estimate ({verdict['quantity']})"))
    axes.axhline(1, color=GREY, linewidth=1)
    style: dict[str, Any] = {"markersize": 4 if len(trees) < 300 else 2, "rasterized": len(trees) > 1000}
    axes.plot(size[inside], ratio[inside], "o", color="black", label="a tree", **style)
    axes.plot(size[~inside], ratio[~inside], "x", color=RED, label="outside its interval", **style)
    low = min(1, ratio.min()) / 1.15
    high = max(1, ratio.max()) * 1.15
    axes.set_ylim(low, high)
    bias, lower, upper = 1 + verdict[["bias_pct", "bias_lower_pct", "bias_upper_pct"]].to_numpy(float) / 100
    axes.axhline(bias, color=BLUE, label="bias of the total", zorder=3)
    if np.isfinite(lower):
        band = max(lower, low), min(upper, high)
        axes.axhspan(*band, color=SKY, alpha=0.3, linewidth=0, label=f"its {percent(verdict['level'])} interval")
    if high / low < 3:
        steps = [0.7, 0.8, 0.9, 1, 1.1, 1.25, 1.5]
    elif high / low < 20:
        steps = [0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5, 10]
    else:
        steps = [0.01, 0.1, 0.25, 0.5, 1, 2, 4, 10, 100]
    ticks = [step for step in steps if low <= step <= high]
    axes.set_yticks(ticks, [f"{100 * (tick - 1):+.0f}" if tick != 1 else "0" for tick in ticks])
    axes.set_yticks([], minor=True)
    axes.xaxis.set_major_formatter(lambda value, _: f"{value:g}")
    axes.xaxis.set_minor_formatter(lambda value, _: f"{value:g}" if f"{value:.0e}"[0] in "235" else "")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return figure


def plan_figure(forecasts: pd.DataFrame) -> Figure:
    """The half-width against more of one thing at a time."""
    labels = {"more_plots": "More plots", "more_felled": "More felled trees", "more_heights": "More heights"}
    shown = [column for column in labels if forecasts[column].any()] or ["more_plots"]
    figure = Figure((WIDTH, 2.7), layout="constrained")
    panels = figure.subplots(1, len(shown), sharey=True, squeeze=False)[0]
    for axes, column in zip(panels, shown, strict=True):
        rows = forecasts[forecasts[list(labels)].drop(columns=column).eq(0).all(axis=1)].sort_values(column)
        axes.plot(rows[column], rows["half_width_pct"], "o-", color=BLUE, markersize=4)
        axes.set_xlabel(f"{labels[column]} (count)")
        axes.grid(color=GRID)
    panels[0].set(ylabel="Half-width (% of the estimate)", ylim=(0, None))
    return figure


def inputs_figure(ranked: pd.DataFrame) -> Figure:
    """The inputs with the largest shares of the variance of emissions."""
    shown = ranked[:_MOST_INPUTS]
    figure, axes = _rows_figure(list(shown["input"]) or [""], "Share of the variance (%)")
    bars = axes.barh(range(len(shown)), 100 * shown["share"], color=BLUE)
    axes.bar_label(bars, fmt="{:.1f}", padding=3, fontsize=8)
    return figure


def scales_figure(scales: pd.DataFrame) -> Figure:
    """Each source's SE for one tree, one plot and the population."""
    chart = scales_chart(scales)
    figure = Figure((WIDTH, 2.9), layout="constrained")
    axes = figure.subplots()
    n = len(chart.scales)
    for line in chart.sources:
        axes.plot(range(n), line.values, marker=line.marker, color=line.colour, label=line.source)
    axes.set_xticks(range(n), chart.scales)
    axes.set(ylabel=chart.axis_title, ylim=(0, None), xlim=(-0.2, n - 0.8))
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=6, frameon=False, fontsize=9, columnspacing=1)
    return figure
