"""plan: what more plots, more felled trees or more heights would buy."""

import itertools
import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from ..files import PathLike
from ..messages import InputError, Notes, check_choice, listing
from ..reporting import words
from ..reporting.result import Estimate, Plan
from ..survey.planning import Forecast, detectable_change
from .record import run_record

_ACTIONS = ("plots", "felled", "heights")
_PLOT_MULTIPLES = (1, 1.5, 2, 3, 5, 10)
_TREES_SHOWN = (5, 10, 20, 50, 100, 200)
_MOST_PLOTS = 10_000_000


def plan(
    result: Estimate | PathLike,
    *,
    quantity: str | None = None,
    target: float | None = None,
    cost: Mapping[str, float | str] | None = None,
    plots: int | None = None,
    power: float = 0.8,
    output: PathLike | None = None,
) -> Plan:
    """Forecast the interval of a larger survey, from the result of `estimate` or `change`, or its folder.

    Parameters
    ----------
    quantity
        The one to plan for. Default: the first.
    target, cost
        A half-width in per cent of the estimate, and the cost of one each of ``plots``, ``felled`` and ``heights``.
        With both, the cheapest mix that gets there. What has no cost is not bought.
    plots
        A total number of plots to forecast for, beside the usual multiples.
    power
        Of the test for the smallest detectable change.
    output
        A folder to write the result files to.
    """
    options, notes = {**locals(), "seed": 0}, Notes()
    run, estimates, budget, learning = _read(result)
    rows = words.main_rows(estimates).query("domain == 'all'")
    if quantity is not None:
        check_choice("--quantity", quantity, rows["quantity"])
    row = rows.iloc[0] if quantity is None else rows[rows["quantity"] == quantity].iloc[0]
    if budget.empty or not (row["se_total"] > 0 and row["estimate"]):
        raise InputError(
            "A plan needs an estimate other than zero, with an uncertainty and its budget. Run again without "
            "--budget none."
        )
    if not 0.5 <= power < 1 or (target is not None and not target > 0) or (plots is not None and plots < 3):
        raise InputError("--power must be from 0.5 to below 1, --target above zero, and --plots 3 or more.")
    forecast, level = (
        _forecast(run, row, words.budget_of(budget, row), learning[learning["quantity"] == row["quantity"]]),
        row["level"],
    )
    is_census, n = run["design"] == "census", forecast.n_plots
    totals = [n] if is_census else sorted({round(n * multiple) for multiple in _PLOT_MULTIPLES} | {plots or n})
    mixes = [(total - n, 0, 0) for total in totals]
    mixes += [(0, k, 0) for k in _TREES_SHOWN if forecast.by_felling.any()] + [
        (0, 0, k) for k in _TREES_SHOWN if forecast.by_heights.any()
    ]
    answer = (
        _cheapest(forecast, row, target, _costs(cost), 0 if is_census else _MOST_PLOTS)
        if target is not None
        else (None, "")
    )
    mixes += [answer[0]] if answer[0] and answer[0] not in mixes else []
    table = pd.DataFrame(mixes, columns=[f"more_{action}" for action in _ACTIONS])
    table["se_total"], table["half_width"] = (
        [forecast.se(*mix) for mix in mixes],
        [forecast.half_width(level, *mix) for mix in mixes],
    )
    table = table.assign(
        half_width_pct=100 * table["half_width"] / abs(row["estimate"]),
        unit=row["unit"],
        is_cheapest=[mix == answer[0] for mix in mixes],
    )
    detectable = pd.DataFrame(columns=["n_plots", "unit", "from_sampling", "from_all_sources"])
    rates = estimates[
        (estimates["quantity"] == row["quantity"])
        & (estimates["domain"] == "all")
        & estimates["statistic"].str.endswith("year")
    ]
    for total in totals if len(rates) else ():
        rate, freedom = rates.iloc[0], max(forecast.degrees_of_freedom + total - n, 1)
        errors = rate["se_sampling"] * np.sqrt(n / total), forecast.se(total - n) * rate["se_total"] / row["se_total"]
        detectable.loc[len(detectable)] = (
            total,
            rate["unit"],
            *(detectable_change(se, freedom, power, level) for se in errors),
        )
    if forecast.by_felling.any() or forecast.by_heights.any():
        notes.add(
            "Trees to fell or measure are taken to be picked from this inventory in proportion to their basal area, "
            "and added with 'fit FIT new.csv'."
        )
    facts = {"quantity": row["quantity"], "level": level, "now": words.answer(row), "advice": answer[1]}
    found = Plan(run=run_record("plan", options, {}, notes, **facts), forecasts=table, detectable=detectable)
    if output is not None:
        if not isinstance(result, Estimate) and Path(output).resolve() == Path(result).resolve():
            raise InputError("A plan would overwrite the result's own report. Choose another folder with -o.")
        found.save(output)
    return found


def _read(result: Estimate | PathLike) -> tuple[dict, pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    if isinstance(result, Estimate):
        return result.run, result.estimates, result.budget, result.learning
    try:
        estimates, budget, learning = (
            pd.read_csv(Path(result) / f"{name}.csv", dtype={"domain": str, "quantity": str})
            for name in ("estimates", "budget", "learning")
        )
        return (
            json.loads((Path(result) / "run.json").read_text(encoding="utf-8")),
            estimates.fillna({"unit": ""}),
            budget,
            learning,
        )
    except (OSError, ValueError) as error:
        raise InputError(
            f"{result} is not a whole result folder of 'estimate' or 'change'. Run one with -o {result}."
        ) from error


def _forecast(run: dict, row: pd.Series, budget: pd.DataFrame, learning: pd.DataFrame) -> Forecast:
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


def _costs(cost: Mapping[str, float | str] | None) -> dict[str, float]:
    try:
        costs = {name if name in _ACTIONS else f"{name}s": float(value) for name, value in (cost or {}).items()}
    except ValueError:
        costs = {"": -1}
    if not set(costs) <= set(_ACTIONS) or not all(0 < value < np.inf for value in costs.values()):
        raise InputError("--cost takes plot=X, felled=X or height=X, each with a cost above zero.")
    return costs


def _cheapest(
    forecast: Forecast, row: pd.Series, target: float, costs: dict[str, float], most_plots: int
) -> tuple[tuple[int, int, int] | None, str]:
    level, width = row["level"], abs(row["estimate"]) * target / 100
    if forecast.half_width(level) <= width:
        return None, f"The half-width is already within {target:g}%."
    alone, floor = (
        forecast.plots_needed(width, level, 0, 0, most_plots),
        100 * forecast.half_width(level, most_plots) / abs(row["estimate"]),
    )
    said = (
        f"Plots alone cannot reach {target:g}%: any number leaves {floor:.1f}%."
        if alone is None
        else f"{alone:,} more plots would reach {target:g}%."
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
        f"{n:,} more {noun}" for n, noun in zip(best, ("plots", "felled trees", "heights"), strict=True) if n
    )
    return best, f"{said} The cheapest way there is {bought}, at a cost of {prices[best]:,.0f}."
