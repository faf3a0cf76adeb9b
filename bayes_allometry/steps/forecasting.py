"""From a result to what a larger survey would give, as tables and advice."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..messages import InputError, count, listing
from ..survey.planning import Forecast, detectable_change

_ACTIONS = ("plots", "felled", "heights")
_PLOT_MULTIPLES = (1, 1.5, 2, 3, 5, 10)
_TREES_SHOWN = (5, 10, 20, 50, 100, 200)
_MOST_PLOTS = 10_000_000

Mix = tuple[int, int, int]  # how many more plots, felled trees and heights


def forecast_from(run: dict, row: pd.Series, budget: pd.DataFrame, learning: pd.DataFrame) -> Forecast:
    shrinking = (
        "sampling",
        "residual",
        "measurement",
        *(["site"] if str(run["options"].get("site")).lower() == "plot" else []),
    )
    by_plots = float(budget["variance"][budget["source"].str.endswith(shrinking)].sum())
    removed = (
        learning.pivot(index="n_trees", columns="measured", values="share_of_model_variance_removed")
        * row["se_model"] ** 2
    )
    removed = removed if len(removed) else pd.DataFrame(index=[0])
    heights = removed.reindex(columns=["height"], fill_value=0.0)["height"]
    felling = removed.drop(columns=["height", "wood_density", "carbon_fraction"], errors="ignore").sum(axis=1)
    shared = max(row["se_total"] ** 2 - by_plots, 0)
    return Forecast(
        int(row["n_plots"]),
        run["degrees_of_freedom"],
        by_plots,
        shared,
        removed.index.to_numpy(),
        felling.to_numpy(float),
        heights.to_numpy(float),
    )


def parse_costs(cost: Mapping[str, float | str] | None) -> dict[str, float]:
    try:
        costs = {name if name in _ACTIONS else f"{name}s": float(value) for name, value in (cost or {}).items()}
    except ValueError:
        costs = {"": -1}
    if not set(costs) <= set(_ACTIONS) or not all(0 < value < np.inf for value in costs.values()):
        raise InputError("--cost takes plots=X, felled=X or heights=X, each with a cost above zero.")
    return costs


def cheapest_mix(
    forecast: Forecast, row: pd.Series, target: float, costs: dict[str, float], is_census: bool
) -> tuple[Mix | None, str]:
    """The cheapest that reaches a half-width in per cent, if there is one, and advice in words."""
    most_plots = 0 if is_census else _MOST_PLOTS
    level, width = row["level"], abs(row["estimate"]) * target / 100
    if forecast.half_width(level) <= width:
        return None, f"The half-width is already within {target:g}%."
    alone = forecast.plots_needed(width, level, 0, 0, most_plots)
    floor = 100 * forecast.half_width(level, most_plots) / abs(row["estimate"])
    said = (
        f"Plots alone cannot reach {target:g}%: any number leaves {floor:.1f}%."
        if alone is None
        else f"{count(alone, 'more plot')} would reach {target:g}%."
    )
    if not costs:
        return None, f"{said} For the cheapest mix, give --cost."
    trees = [forecast.sizes.tolist() if action in costs else [0] for action in _ACTIONS[1:]]
    needed = [
        (forecast.plots_needed(width, level, f, h, most_plots if "plots" in costs else 0), f, h)
        for f, h in itertools.product(*trees)
    ]
    prices = {
        (p, f, h): sum(costs.get(a, 0) * n for a, n in zip(_ACTIONS, (p, f, h), strict=True))
        for p, f, h in needed
        if p is not None
    }
    if not prices:
        return None, f"{said} Nor can any mix of what has a cost, with up to {forecast.sizes[-1]} trees."
    best = min(prices, key=lambda mix: prices[mix])
    bought = listing(
        count(n, f"more {noun}") for n, noun in zip(best, ("plot", "felled tree", "height"), strict=True) if n
    )
    return best, f"{said} The cheapest way there is {bought}, at a cost of {prices[best]:,.0f}."


def plot_counts(forecast: Forecast, asked: int | None) -> list[int]:
    return sorted({round(forecast.n_plots * multiple) for multiple in _PLOT_MULTIPLES} | {asked or forecast.n_plots})


def forecast_table(forecast: Forecast, row: pd.Series, counts: list[int], cheapest: Mix | None) -> pd.DataFrame:
    """More of one thing at a time, and the cheapest mix."""
    mixes = [(n - forecast.n_plots, 0, 0) for n in counts]
    mixes += [(0, n, 0) for n in _TREES_SHOWN if forecast.by_felling.any()]
    mixes += [(0, 0, n) for n in _TREES_SHOWN if forecast.by_heights.any()]
    mixes += [cheapest] if cheapest and cheapest not in mixes else []
    widths = np.array([forecast.half_width(row["level"], *mix) for mix in mixes])
    return pd.DataFrame(mixes, columns=[f"more_{action}" for action in _ACTIONS]).assign(
        se_total=[forecast.se(*mix) for mix in mixes],
        half_width=widths,
        half_width_pct=100 * widths / abs(row["estimate"]),
        unit=row["unit"],
        is_cheapest=[mix == cheapest for mix in mixes],
    )


def detectable_table(
    forecast: Forecast, row: pd.Series, estimates: pd.DataFrame, counts: list[int], power: float
) -> pd.DataFrame:
    """Empty unless the row is of a change."""
    own = estimates[(estimates["quantity"] == row["quantity"]) & (estimates["domain"] == "all")]
    rates, rows = own[own["statistic"].str.endswith("year")], []
    for n in counts if len(rates) else ():
        rate, more = rates.iloc[0], n - forecast.n_plots
        freedom = max(forecast.degrees_of_freedom + more, 1)
        of_plots = rate["se_sampling"] * np.sqrt(forecast.n_plots / n)
        of_all = forecast.se(more) * rate["se_total"] / row["se_total"]
        rows.append(
            (n, rate["unit"], *(detectable_change(se, freedom, power, row["level"]) for se in (of_plots, of_all)))
        )
    return pd.DataFrame(rows, columns=["n_plots", "unit", "from_sampling", "from_all_sources"])
