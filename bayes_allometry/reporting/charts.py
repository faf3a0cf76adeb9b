"""What an estimate's three charts show, and their colours.

`figures` draws them by matplotlib, and templates/charts.html as SVG.
"""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..estimation.main_rows import source_names
from ..model.sources import INTERACTION, MODEL_SOURCES, ROOTS, SAMPLING
from .words import percent

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
SKY = "#56B4E9"
RED = "#D55E00"
PINK = "#CC79A7"
GREY = "#8A8A8A"
YELLOW = "#F0E442"
BROWN = "#7F4F24"
PURPLE = "#5E3C99"
GRID = "#e4e4e4"
_PALETTE = itertools.cycle([BLUE, ORANGE, GREEN, PINK, SKY, RED, BROWN, PURPLE, YELLOW])
SOURCE_COLOURS = {source.name: next(_PALETTE) for source in (SAMPLING, *MODEL_SOURCES, ROOTS)}
SOURCE_COLOURS[INTERACTION.name] = GREY

_LEAST_LABELLED_SHARE = 4  # per cent
_MARKERS = "osD^vP"  # as matplotlib names them
_MOST_STEPS = 5  # between the ticks of an axis


class Bars(NamedTuple):
    """One source's part of each quantity's bar, in per cent."""

    source: str
    colour: str
    starts: np.ndarray
    shares: np.ndarray
    labels: list[str]


class BudgetChart(NamedTuple):
    """A stacked bar for each quantity, with each source's share of its variance."""

    quantities: list[str]
    sources: list[Bars]
    ends: tuple[float, float]
    axis_title: str = "Share of the variance (%)"


class Line(NamedTuple):
    """One source's SE at each scale, in per cent."""

    source: str
    colour: str
    marker: str
    values: np.ndarray


class ScalesChart(NamedTuple):
    """A line for each source, from one tree to the population."""

    scales: list[str]
    sources: list[Line]
    axis_title: str = "SE (% of the value)"


class IntervalChart(NamedTuple):
    """A row for each estimate, with its interval."""

    labels: list[str]
    estimates: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    axis_title: str


def budget_chart(budget: pd.DataFrame) -> BudgetChart:
    """One bar for each quantity, from the rows of one domain and statistic. Negative shares stack leftwards."""
    rows, quantities = budget["quantity"].factorize()
    columns, sources = source_names(budget).factorize()
    table = np.zeros((len(sources), len(quantities)))
    np.add.at(table, (columns, rows), 100 * np.nan_to_num(budget["share"].to_numpy(float), posinf=0, neginf=0))
    left = right = np.zeros(len(quantities))
    bars = []
    for source, shares in zip(sources, table, strict=True):
        if shares.any():
            labels = [f"{share:.0f}" if abs(share) >= _LEAST_LABELLED_SHARE else "" for share in shares]
            bars.append(Bars(source, SOURCE_COLOURS[source], np.where(shares < 0, left, right), shares, labels))
            left = left + np.minimum(shares, 0)
            right = right + np.maximum(shares, 0)
    return BudgetChart(list(quantities), bars, (left.min(), right.max()))


def scales_chart(scales: pd.DataFrame) -> ScalesChart:
    """Each source's SE for one tree, one plot and the whole."""
    columns, names = scales["scale"].factorize()
    rows, sources = scales["source"].factorize()
    table = np.full((len(sources), len(names)), np.nan)
    table[rows, columns] = scales["se_pct"].to_numpy(float)
    lines = [
        Line(source, SOURCE_COLOURS[source], marker, values)
        for source, marker, values in zip(sources, itertools.cycle(_MARKERS), table, strict=False)
    ]
    return ScalesChart([name if name == "population" else f"a typical {name}" for name in names], lines)


def interval_chart(rows: pd.DataFrame, label: str = "domain") -> IntervalChart:
    """Estimates of one quantity and statistic, with their intervals."""
    first = rows.iloc[0]
    unit = f" ({first['unit']})" if first["unit"] else ""
    title = f"{first['quantity']}{unit}, with its {percent(first['level'])} interval"
    estimates, lower, upper = (rows[column].to_numpy(float) for column in ("estimate", "lower", "upper"))
    return IntervalChart(list(rows[label]), estimates, lower, upper, title)


class Axis:
    """A linear axis with round ticks, for the charts that a page draws itself."""

    def __init__(self, values: Iterable[float], margin: float = 0.04) -> None:
        """Span the finite values. The `margin` is a share of that span, and is not added beyond an end at zero."""
        finite = [value for value in values if math.isfinite(value)]
        low, high = min(finite, default=0), max(finite, default=0)
        if math.isclose(low, high, rel_tol=1e-7):
            low, high = (low - abs(low) / 10, high + abs(high) / 10) if low else (0, 1)
        self.low = low - margin * (high - low) if low else 0
        self.high = high + margin * (high - low) if high else 0
        least = (high - low) / _MOST_STEPS
        power = 10.0 ** math.floor(math.log10(least))
        step = next(power * multiple for multiple in (1, 2, 2.5, 5, 10) if power * multiple >= least * (1 - 1e-9))
        first, last = math.ceil(self.low / step - 1e-9), math.floor(self.high / step + 1e-9)
        self.ticks = [i * step for i in range(first, last + 1)]

    def at(self, value: float) -> float:
        """The value's place, in per cent of the axis. What is beyond an end, as an infinite limit is, stops there."""
        return round(100 * min(max((value - self.low) / (self.high - self.low), 0), 1), 2)


def ink_on(colour: str) -> str:
    """The colour of text that can be read on this colour."""
    return "white" if colour == BLUE else "black"


def tick_label(value: float) -> str:
    """A tick's value with commas, and without the noise of floating point."""
    return f"{value:,.12g}"
