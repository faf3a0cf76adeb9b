"""Emissions from changes of land, and their reduction between two periods.

    emissions of a period = sum over its transitions of area x (stock before - stock after) x 44/12 / its years
    reduction = reference - monitoring

Each is linear in every input, so its mean is its value at the inputs' means. An input's variance is that between draws
when it alone is drawn.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from ..estimation.domains import ALL
from ..findings import Findings, InputError, Option, count, listing
from ..model.sources import INTERACTION
from ..options.commands import EmissionsOptions
from ..tables.table import Table
from .areas import Areas, sampled_areas, stated_areas
from .held_result import CO2_PER_CARBON, HeldResult
from .inputs import Formula, Inputs, Values, amounts, texts
from .stocks import Stocks, result_stocks

REFERENCE, MONITORING, REDUCTION = "reference", "monitoring", "reduction"
STATISTIC, UNIT = "total_per_year", "tCO2e/yr"
_MOST_VALUES = 50_000_000  # transitions x draws
_MOST_YEARS = 200


@dataclass(frozen=True)
class Account:
    emissions: pd.DataFrame
    budget: pd.DataFrame
    areas: pd.DataFrame
    stocks: pd.DataFrame
    draws: xr.DataTree


def account_for(
    tables: Mapping[str, Table], results: Sequence[HeldResult], options: EmissionsOptions, findings: Findings
) -> Account:
    transitions, inputs = _transitions_table(tables), Inputs(options.draws, np.random.default_rng(options.seed))
    if len(transitions) * options.draws > _MOST_VALUES:
        raise InputError(f"There are too many transitions for so many draws. Lower {Option('draws')}.")
    before, after = (texts(transitions, end, "names a class of land") for end in ("from", "to"))
    names = [f"{old} to {new}" for old, new in zip(before, after, strict=True)]
    periods, per_year = _periods(transitions, findings)
    _warn_of_lone_transitions(names, per_year, findings)
    of_tables = [table for role, table in tables.items() if role.startswith("stocks")]
    known = Stocks(of_tables, result_stocks(results, options.quantity, inputs, findings), inputs, findings)
    stocks = {name: known.of(name) for name in dict.fromkeys([*before, *after])}
    _warn_of_unlike_pools(known, set(zip(before, after, strict=True)), findings)
    areas = _areas(tables, names, periods, inputs, findings)

    def of_transitions(values: Values) -> np.ndarray:
        """(transitions, draws) in tCO2e over their period."""
        carbon = {name: formula(values) for name, formula in stocks.items()}
        lost = [
            area(values) * (carbon[old] - carbon[new])
            for area, old, new in zip(areas.of_transitions, before, after, strict=True)
        ]
        return CO2_PER_CARBON * np.array(np.broadcast_arrays(*lost))

    activities = (
        texts(transitions, "activity", "groups the transitions") if "activity" in transitions else np.array(names)
    )
    domains = {ALL: np.ones(len(names))} | {
        f'"{name}"' if name == ALL else name: activities == name for name in activities
    }
    weights = np.array([[factors * is_in for is_in in domains.values()] for factors in per_year.values()])
    draws = weights @ of_transitions(inputs.drawn)  # (quantities, domains, draws)
    means = (weights @ of_transitions(inputs.means))[..., 0]
    alone = {
        name: (weights[:, 0] @ of_transitions(inputs.means | {name: drawn})).var(axis=1)
        for name, drawn in inputs.drawn.items()
    }
    return Account(
        _summary(list(per_year), list(domains), means, draws, options.level),
        _budget(list(per_year), alone, draws[:, 0].var(axis=1)),
        areas.table,
        _stocks_table(stocks, inputs),
        _as_tree(list(per_year), list(domains), draws),
    )


def _transitions_table(tables: Mapping[str, Table]) -> Table:
    if ("strata" in tables) != ("transitions" in tables) or (
        "transitions" not in tables and "from" not in tables["areas"]
    ):
        raise InputError(
            f"{Option('areas')} takes a table with 'from', 'to', 'area_ha', 'area_se_ha' and 'years'. Or it takes "
            f"interpreted points, with 'stratum' and 'reference_class', and then needs {Option('strata')} and "
            f"{Option('transitions')} too."
        )
    table = tables.get("transitions") or tables["areas"]
    if not len(table):
        raise InputError(f"{table.name} has no rows.")
    return table


def _areas(
    tables: Mapping[str, Table], names: list[str], periods: np.ndarray, inputs: Inputs, findings: Findings
) -> Areas:
    if "transitions" not in tables:
        _warn_of_repeats(tables["areas"], findings)
        _warn_of_totals(tables["areas"], findings)
        return stated_areas(tables["areas"], names, periods, inputs, findings)
    return sampled_areas(tables["transitions"], periods, tables["areas"], tables["strata"], inputs, findings)


def _periods(transitions: Table, findings: Findings) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each row's period, and for each quantity the rows' factors. A period may come in parts, such as 'reference 1'."""
    periods = np.full(len(transitions), REFERENCE, object)
    if "period" in transitions:
        periods = texts(transitions, "period", "says when each transition took place")
    years = pd.Series(amounts(transitions, "years", "is the length of the period over which the area changed"))
    if (is_date := (years > _MOST_YEARS).to_numpy()).any():
        raise transitions.column_error(is_date, "'years' looks like a date", "Give the period's length.")
    if (bad := ((years == 0) | (years != years.groupby(periods).transform("first"))).to_numpy()).any():
        remedy = (
            "Scale the areas of rows that run side by side to one length. Only if the rows follow one another in time, "
            "name their periods as in 'reference 1' and 'reference 2'."
        )
        raise transitions.column_error(bad, "'years' is zero, or differs within a period", remedy)
    is_in = {kind: np.array([name.lower().startswith(kind) for name in periods]) for kind in (REFERENCE, MONITORING)}
    if (unknown := ~(is_in[REFERENCE] | is_in[MONITORING])).any():
        raise transitions.column_error(
            unknown, "the period is not known", f"Start it with '{REFERENCE}' or '{MONITORING}'."
        )
    per_year = {}
    for kind, rows in is_in.items():
        if len(lengths := years[rows].groupby(periods[rows]).first()):
            per_year[kind] = rows / lengths.sum()
            if len(lengths) > 1 and len({tuple(re.findall(r"\d+", name)) for name in lengths.index}) < len(lengths):
                findings.warn(
                    f"{listing(map(repr, lengths.index))} are taken to follow one another, so their years add up. If "
                    f"they run side by side, as regions do, call them all '{kind}'. If not, number them."
                )
            parts = f", in {len(lengths)} parts that follow one another" if len(lengths) > 1 else ""
            span = "one year" if lengths.sum() == 1 else f"{lengths.sum():g} years"
            findings.notice(f"The {kind} period's areas are totals over {span}{parts}.")
    return periods, per_year | ({REDUCTION: per_year[REFERENCE] - per_year[MONITORING]} if len(per_year) == 2 else {})


def _warn_of_repeats(transitions: Table, findings: Findings) -> None:
    """Rows of one transition may be of different regions, so only whole copies are raised."""
    if (twice := transitions.frame.astype(str).duplicated().to_numpy()).any():
        findings.warn(
            f"{transitions.name}, {transitions.rows(twice)}: {count(twice.sum(), 'area')} of an earlier row is counted "
            "again. Remove any that is a copy."
        )


def _warn_of_totals(transitions: Table, findings: Findings) -> None:
    cells = transitions.frame.astype(str).apply(
        lambda column: column.str.fullmatch(r"(?i)\s*(grand |sub-?)?totals?\s*")
    )
    if (is_total := cells.any(axis=1).to_numpy()).any():
        findings.warn(
            f"{transitions.name}, {transitions.rows(is_total)}: a row called a total is counted as one more area. If "
            "it is the sum of other rows, remove it."
        )


def _warn_of_lone_transitions(names: list[str], per_year: Mapping[str, np.ndarray], findings: Findings) -> None:
    if REDUCTION not in per_year:
        return
    before, after = (set(np.array(names, object)[per_year[kind] > 0]) for kind in (REFERENCE, MONITORING))
    if lone := sorted(before ^ after):
        findings.warn(
            f"Only one period has {listing(map(repr, lone))}. The area in the other is taken as zero, so all of those "
            "emissions count in the reduction. Give a row for both periods, even if the area is zero."
        )


def _warn_of_unlike_pools(stocks: Stocks, pairs: set[tuple[str, str]], findings: Findings) -> None:
    for old, new in sorted(pairs):
        if lone := sorted(set(stocks.other_pools(old)) ^ set(stocks.other_pools(new))):
            findings.warn(
                f"Only one of '{old}' and '{new}' has {listing(lone)}, so all of it counts as lost or gained. Give it "
                "for both, with 0 if that is so."
            )


def _summary(
    quantities: list[str], domains: list[str], means: np.ndarray, draws: np.ndarray, level: float
) -> pd.DataFrame:
    lower, upper, low, high, median = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2, 0.05, 0.95, 0.5], axis=2)
    columns = {
        "estimate": means,
        "median": median,
        "se_total": draws.std(axis=2, ddof=1),
        "lower": lower,
        "upper": upper,
    }
    for name, centre in (("uncertainty_pct", means), ("uncertainty_of_median_pct", median)):
        columns[name] = 50 * (high - low) / np.where(centre != 0, np.abs(centre), np.nan)
    frame = pd.MultiIndex.from_product([quantities, domains], names=["quantity", "domain"]).to_frame(index=False)
    return frame.assign(statistic=STATISTIC, unit=UNIT, **{name: v.ravel() for name, v in columns.items()}, level=level)


def _budget(quantities: list[str], alone: Mapping[str, np.ndarray], whole: np.ndarray) -> pd.DataFrame:
    """The inputs that matter to each quantity, largest first."""
    rows = []
    for i, quantity in enumerate(quantities):
        own = sorted(((name, v[i]) for name, v in alone.items() if v[i] > 1e-12 * whole[i] > 0), key=lambda x: -x[1])
        own += [(INTERACTION.name, whole[i] - sum(variance for _, variance in own))] if own else []
        rows += [(quantity, name, variance, variance / whole[i]) for name, variance in own]
    return pd.DataFrame(rows, columns=["quantity", "input", "variance", "share"])


def _stocks_table(stocks: Mapping[str, Formula], inputs: Inputs) -> pd.DataFrame:
    rows = [(name, stock(inputs.means).item(), stock(inputs.drawn).std()) for name, stock in stocks.items()]
    return pd.DataFrame(rows, columns=["class", "carbon_Mg_ha", "carbon_se_Mg_ha"])


def _as_tree(quantities: list[str], domains: list[str], draws: np.ndarray) -> xr.DataTree:
    variables = {
        f"{quantity}_{STATISTIC}": (("chain", "draw", "domain"), values.T[None], {"units": UNIT})
        for quantity, values in zip(quantities, draws, strict=True)
    }
    coordinates = {"chain": [0], "draw": np.arange(draws.shape[2]), "domain": np.array([*map(str, domains)], object)}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables, coordinates)})
