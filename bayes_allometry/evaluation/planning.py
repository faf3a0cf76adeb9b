"""From a result to what a larger survey would give, as tables and advice.

What a larger survey would give.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy  # it imports optimize on first use, which most runs never come to
from scipy import special

from ..estimation.main_rows import budget_of, whole_rows
from ..findings import Findings, InputError, Option, check_choice, count, listing, spelled
from ..model.sources import BudgetLine
from ..options.commands import PlanOptions
from ..survey.combining import t_quantile


def detectable_change(se: float, degrees_of_freedom: float, power: float, level: float) -> float:
    """The smallest true change that a two-sided paired t test finds with this power."""
    freedom = min(degrees_of_freedom, 1e6)
    critical = float(t_quantile((1 + level) / 2, freedom))

    def shortfall(shift: float) -> float:
        return float(np.nan_to_num(special.nctdtr(freedom, shift, critical))) - (1 - power)

    return se * scipy.optimize.brentq(shortfall, 0, 10 * critical + 10)


@dataclass(frozen=True)
class Forecast:
    """One estimate's variance, by what would shrink each part."""

    n_plots: int
    degrees_of_freedom: float
    plots_per_unit: float  # above 1 in clusters
    most_plots: int  # that could be added
    sampling_fraction: float  # f, if the variance is corrected for it
    by_plots: float  # sampling, and errors that differ from plot to plot
    shared: float  # the rest
    sizes: np.ndarray  # numbers of trees, at which the next two are known
    by_felling: np.ndarray  # variance removed by what only felled trees tell
    by_heights: np.ndarray  # and by heights, which felled trees give too

    def plots_share(self, plots: int) -> float:
        """What this many more plots leave of `by_plots`: (n / (n + n') - f) / (1 - f)."""
        f = self.sampling_fraction
        return max(self.n_plots / (self.n_plots + plots) - f, 0) / (1 - f)

    def freedom_after(self, plots: int) -> float:
        """New plots are taken to be spread over the strata as the present ones are."""
        return max((self.degrees_of_freedom + 1) * (1 + plots / self.n_plots) - 1, 1)

    def in_words(self, plots: int) -> str:
        clusters = f" in {count(round(plots / self.plots_per_unit), 'new cluster')}" if self.plots_per_unit > 1 else ""
        return count(plots, "more plot") + clusters

    def shared_after(self, felled: float, heights: float) -> float:
        removed = np.interp(felled, self.sizes, self.by_felling) + np.interp(
            felled + heights, self.sizes, self.by_heights
        )
        return max(self.shared - float(removed), 0)

    def se(self, plots: int = 0, felled: int = 0, heights: int = 0) -> float:
        """With this many more of each."""
        return float(np.sqrt(self.by_plots * self.plots_share(plots) + self.shared_after(felled, heights)))

    def half_width(self, level: float, plots: int = 0, felled: int = 0, heights: int = 0) -> float:
        """Only the plots' part of the variance is estimated from few degrees of freedom (Satterthwaite 1946)."""
        se = self.se(plots, felled, heights)
        of_plots = self.by_plots * self.plots_share(plots)
        freedom = self.freedom_after(plots) * (se**2 / of_plots) ** 2 if of_plots > 0 else np.inf
        return float(se * t_quantile((1 + level) / 2, freedom))

    def plots_needed(self, half_width: float, level: float, felled: int, heights: int, most: int) -> int | None:
        """How many more plots reach the half-width, in whole clusters, if `most` or fewer do."""
        if self.half_width(level, most, felled, heights) > half_width:
            return None
        low, high = -1, most
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (
                (low, middle) if self.half_width(level, middle, felled, heights) <= half_width else (middle, high)
            )
        return min(math.ceil(math.ceil(high / self.plots_per_unit) * self.plots_per_unit - 1e-9), most)


_ACTIONS = ("plots", "felled", "heights")
_PLOT_MULTIPLES = (1, 1.5, 2, 3, 5, 10)
_TREES_SHOWN = (5, 10, 20, 50, 100, 200)
_MOST_PLOTS = 10_000_000
_FEW_HEIGHTS, _FEW_FELLED, _CLEARLY_NARROWER = 20, 10, 0.9

Mix = tuple[int, int, int]  # how many more plots, felled trees and heights


@dataclass(frozen=True)
class Survey:
    """What a plan needs of the result of `estimate` or `change`."""

    estimates: pd.DataFrame
    budget: pd.DataFrame
    learning: pd.DataFrame
    run: Mapping[str, Any]  # its record, or the part on its design. The first release's has fewer entries
    to_fell: pd.DataFrame

    @property
    def is_census(self) -> bool:
        return bool(self.run["design"] == "census")


@dataclass(frozen=True)
class Planned:
    row: pd.Series  # of the estimate that is planned for
    advice: str
    forecasts: pd.DataFrame
    detectable: pd.DataFrame
    to_fell: pd.DataFrame


def plan_survey(survey: Survey, options: PlanOptions, findings: Findings) -> Planned:
    rows = whole_rows(survey.estimates)
    if options.quantity is not None:
        check_choice(Option("quantity"), options.quantity, rows["quantity"])
        rows = rows[rows["quantity"] == options.quantity]
    row = rows.iloc[0]
    if survey.budget.empty or not (row["se_total"] > 0 and row["estimate"]):
        raise InputError(
            "A plan needs an estimate other than zero, with an uncertainty and its budget. Run again without "
            f"{Option('budget', 'none')}."
        )
    forecast = forecast_for(survey, row)
    counts = _plot_counts(forecast, options.plots)
    cheapest, advice = None, ""
    if options.target is not None:
        cheapest, advice = _cheapest_mix(forecast, row, options.target, _costs(options.cost))
    if forecast.by_felling.any() or forecast.by_heights.any():
        findings.notice(
            "Trees to fell or measure are taken to be picked from this inventory in proportion to their basal area. "
            "Add heights to the inventory, and felled trees with 'fit FIT new.csv', with the inventory's site or "
            "coordinates. Where one site stands for a large or varied area, expect to need more, spread over it."
        )
    forecasts = _forecast_table(forecast, row, counts, cheapest)
    detectable = _detectable_table(forecast, row, survey.estimates, counts, options.power)
    to_fell = survey.to_fell[survey.to_fell["quantity"] == row["quantity"]].reset_index(drop=True)
    return Planned(row, spelled(advice), forecasts, detectable, to_fell)


def next_steps(survey: Survey) -> str:
    """What would narrow the first answer most, of a modest number of heights, plots or felled trees."""
    row = whole_rows(survey.estimates).iloc[0]
    if survey.budget.empty or not (row["se_total"] > 0 and row["estimate"]):
        return ""
    forecast = forecast_for(survey, row)
    steps = {f"measuring {_FEW_HEIGHTS} heights of large trees": (0, 0, _FEW_HEIGHTS)}
    if more := min(forecast.n_plots, forecast.most_plots):
        steps[f"measuring {forecast.in_words(more)}"] = more, 0, 0
    steps[f"weighing {_FEW_FELLED} of its trees"] = 0, _FEW_FELLED, 0
    ratios = {
        step: forecast.half_width(row["level"], *mix) / forecast.half_width(row["level"]) for step, mix in steps.items()
    }
    # The steps are in order of cost. A dearer one is named only if it does clearly more.
    best = 1.0
    named: list[str] = []
    for step, ratio in ratios.items():
        if ratio < _CLEARLY_NARROWER * best:
            best, named = ratio, [*named, step]
    if not named:
        return ""
    if row["statistic"].endswith("year"):
        first, *rest = (f"by about {1 - ratios[step]:.0%}" for step in named)
        first = f"narrow this interval {first}"
    else:
        now = 50 * (row["upper"] - row["lower"]) / abs(row["estimate"])
        first, *rest = (f"to about {_half_width(now * ratios[step])}" for step in named)
        first = f"take this from {_half_width(now)} {first}"
    others = "".join(f"; {step}, {gain}" for step, gain in zip(named[1:], rest, strict=True))
    # The forecast picks trees by basal area. The largest alone would leave the slope of a curve open.
    hint = " Include a few smaller trees." if any(steps[step][1:] != (0, 0) for step in named) else ""
    return f"{named[0].capitalize()} would {first}{others}.{hint}"


def _half_width(percent: float) -> str:
    return f"\N{PLUS-MINUS SIGN}{float(f'{percent:.2g}'):,g}%"


def forecast_for(survey: Survey, row: pd.Series) -> Forecast:
    learning = survey.learning[survey.learning["quantity"] == row["quantity"]]
    by_plots = _variance_of_plots(survey, row)
    removed = (
        learning.pivot(index="n_trees", columns="measured", values="share_of_model_variance_removed")
        * row["se_model"] ** 2
    )
    removed = removed if len(removed) else pd.DataFrame(index=[0])
    heights = removed.reindex(columns=["height"], fill_value=0.0)["height"]
    felling = removed.drop(columns=["height", "wood_density", "carbon_fraction"], errors="ignore").sum(axis=1)
    shared = max(row["se_total"] ** 2 - by_plots, 0)
    # What felled trees tell of the errors of the present plots alone is no gain for the population.
    scale = min(shared / most, 1) if (most := heights.iloc[-1] + felling.iloc[-1]) > 0 else 1
    n, run = int(row["n_plots"]), survey.run
    return Forecast(
        n,
        row.get("degrees_of_freedom", run["degrees_of_freedom"]),
        n / run.get("n_sampling_units", n),
        0 if survey.is_census else min((run.get("most_plots") or n + _MOST_PLOTS) - n, _MOST_PLOTS),
        row.get("sampling_fraction", 0),
        by_plots,
        shared,
        removed.index.to_numpy(),
        scale * felling.to_numpy(float),
        scale * heights.to_numpy(float),
    )


def _variance_of_plots(survey: Survey, row: pd.Series) -> float:
    """The part that falls as 1 / n: all but a first phase's, and the errors that plots share.

    An older result does not state those.
    """
    if "se_shared" in row and not survey.is_census:
        return float(max(row["se_total"] ** 2 - row["se_shared"] ** 2 - row.get("se_first_phase", 0) ** 2, 0))
    budget = budget_of(survey.budget, row)
    return float(budget["variance"][[BudgetLine.labelled(name).source.averages_out for name in budget["source"]]].sum())


def _costs(cost: Mapping[str, float | str] | None) -> dict[str, float]:
    try:
        costs = {name if name in _ACTIONS else f"{name}s": float(value) for name, value in (cost or {}).items()}
    except ValueError:
        costs = {"": -1}
    if not set(costs) <= set(_ACTIONS) or not all(0 < value < np.inf for value in costs.values()):
        raise InputError(f"{Option('cost')} takes plots, felled or heights, each with a cost above zero.")
    return costs


def _cheapest_mix(forecast: Forecast, row: pd.Series, target: float, costs: dict[str, float]) -> tuple[Mix | None, str]:
    """The cheapest that reaches a half-width in per cent, if there is one, and advice in words."""
    most_plots = forecast.most_plots
    level, width = row["level"], abs(row["estimate"]) * target / 100
    if forecast.half_width(level) <= width:
        return None, f"The half-width is already within {target:g}%."
    alone = forecast.plots_needed(width, level, 0, 0, most_plots)
    floor = 100 * forecast.half_width(level, most_plots) / abs(row["estimate"])
    most = (
        f"the {most_plots:,} more that this design has room for leave"
        if 0 < most_plots < _MOST_PLOTS
        else "any number leaves"
    )
    said = (
        f"Plots alone cannot reach {target:g}%: {most} {floor:.1f}%."
        if alone is None
        else f"{forecast.in_words(alone)} would reach {target:g}%."
    )
    if not costs:
        return None, f"{said} For the cheapest mix, give {Option('cost')}."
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
    items = forecast.in_words(best[0]), count(best[1], "more felled tree"), count(best[2], "more height")
    bought = listing(item for item, n in zip(items, best, strict=True) if n)
    return best, f"{said} The cheapest way there is {bought}, at a cost of {prices[best]:,.0f}."


def _plot_counts(forecast: Forecast, asked: int | None) -> list[int]:
    most = forecast.n_plots + forecast.most_plots
    if asked and asked > most and forecast.most_plots:
        raise InputError(f"{Option('plots')} cannot be above {most:,}, the most that this design has room for.")
    counts = {round(forecast.n_plots * multiple) for multiple in _PLOT_MULTIPLES} | {asked or forecast.n_plots}
    return sorted({min(n, most) for n in counts}) if forecast.most_plots else [most]


def _forecast_table(forecast: Forecast, row: pd.Series, counts: list[int], cheapest: Mix | None) -> pd.DataFrame:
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


def _detectable_table(
    forecast: Forecast, row: pd.Series, estimates: pd.DataFrame, counts: list[int], power: float
) -> pd.DataFrame:
    """Empty unless the row is of a change."""
    own = estimates[(estimates["quantity"] == row["quantity"]) & (estimates["domain"] == "all")]
    rates, rows = own[own["statistic"].str.endswith("year")], []
    for n in counts if len(rates) else ():
        rate, more = rates.iloc[0], n - forecast.n_plots
        freedom, kept = forecast.freedom_after(more), rate.get("se_first_phase", 0) ** 2
        of_plots = np.sqrt((rate["se_sampling"] ** 2 - kept) * forecast.plots_share(more) + kept)
        of_all = forecast.se(more) * rate["se_total"] / row["se_total"]
        rows.append(
            (n, rate["unit"], *(detectable_change(se, freedom, power, row["level"]) for se in (of_plots, of_all)))
        )
    return pd.DataFrame(rows, columns=["n_plots", "unit", "from_sampling", "from_all_sources"])
