"""plan: what more plots, more felled trees or more heights would buy."""

import json
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from ..files import PathLike
from ..messages import InputError, Notes, check_choice
from ..reporting.result import Estimate, Plan
from ..reporting.rows import budget_of, whole_rows
from ..reporting.words import answer
from ..steps.forecasting import cheapest_mix, detectable_table, forecast_from, forecast_table, parse_costs, plot_counts
from ..steps.record import run_record


def plan(
    result: Estimate | PathLike,
    *,
    quantity: str | None = None,
    target: float | None = None,
    cost: Mapping[str, float | str] | None = None,
    plots: int | None = None,
    power: float = 0.8,
    quiet: bool = False,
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
    quiet
        Taken as by every command. A plan has no progress to hide.
    output
        A folder to write the result files to.
    """
    options, notes = dict(locals()), Notes()
    run, estimates, budget, learning = _read(result)
    rows = whole_rows(estimates)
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
    forecast = forecast_from(run, row, budget_of(budget, row), learning[learning["quantity"] == row["quantity"]])
    is_census = run["design"] == "census"
    counts = [forecast.n_plots] if is_census else plot_counts(forecast, plots)
    cheapest, advice = (
        (None, "") if target is None else cheapest_mix(forecast, row, target, parse_costs(cost), is_census)
    )
    if forecast.by_felling.any() or forecast.by_heights.any():
        notes.add(
            "Trees to fell or measure are taken to be picked from this inventory in proportion to their basal area, "
            "and added with 'fit FIT new.csv'. Each tells on every tree of its site. Where one site stands for a "
            "large or varied area, expect to need more, spread over it."
        )
    facts = {"quantity": row["quantity"], "level": row["level"], "now": answer(row), "advice": advice}
    found = Plan(
        run=run_record(plan, options, {}, notes, **facts),
        forecasts=forecast_table(forecast, row, counts, cheapest),
        detectable=detectable_table(forecast, row, estimates, counts, power),
    )
    if output is not None:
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
