"""Which rows of a result's tables are worth showing."""

import numpy as np
import pandas as pd

from ..model.sources import BudgetLine

KEYS = ["quantity", "domain", "statistic"]
MOST_DOMAINS = 25  # on a page or in a figure


def headline_rows(estimates: pd.DataFrame) -> pd.DataFrame:
    """For a quantity that has a mean per tree, its sums mean nothing. A change is shown per year."""
    quantities, is_mean = estimates["quantity"].to_numpy(), estimates["statistic"].to_numpy() == "mean"
    is_averaged = pd.Index(quantities, dtype=object).isin(quantities[is_mean])
    return estimates[(~is_averaged | is_mean) & ~_is_of_period(estimates).to_numpy()]


def of_the_whole(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows["domain"].to_numpy() == "all"]


def _is_of_period(estimates: pd.DataFrame) -> pd.Series:
    return estimates["statistic"].str.endswith("_over_period")


def stock_rows(estimates: pd.DataFrame) -> pd.DataFrame:
    return estimates[~estimates["statistic"].str.endswith("_per_year") & ~_is_of_period(estimates)]


def main_rows(estimates: pd.DataFrame) -> pd.DataFrame:
    """One row for each quantity and domain: its total, if it has one."""
    return headline_rows(estimates).drop_duplicates(["quantity", "domain"], keep="last")


def whole_rows(estimates: pd.DataFrame) -> pd.DataFrame:
    """One row for each quantity, of the domain 'all'. The first is the answer."""
    return of_the_whole(main_rows(estimates))


def domain_rows(estimates: pd.DataFrame) -> pd.DataFrame:
    """The first quantity in each domain, largest first. A large loss is as large as a gain."""
    rows = main_rows(estimates)
    rows = rows[(rows["domain"] != "all") & (rows["quantity"] == rows["quantity"].iloc[0])]
    return rows.sort_values("estimate", ascending=False, key=abs)


def _of_first_change(estimates: pd.DataFrame) -> pd.DataFrame:
    """The first output's change and its parts, which come before its stocks, each in its main statistic."""
    before_stocks = ~estimates.index.isin(stock_rows(estimates).index).cumsum().astype(bool)
    return estimates[before_stocks].drop_duplicates(["quantity", "domain"], keep="last")


def period_rows(estimates: pd.DataFrame) -> pd.DataFrame:
    """The first output's change over the whole period, and its parts. There are none for a stock."""
    rows = _of_first_change(estimates)
    return rows[_is_of_period(rows) & (rows["domain"] == "all")]


def parts_by_domain(estimates: pd.DataFrame, domains: pd.Series) -> pd.DataFrame:
    """The first output's annual change in these domains, with a column for each part. Empty if it has no parts."""
    rows = _of_first_change(estimates)
    rows = rows[~_is_of_period(rows)]
    if rows["quantity"].nunique() < 2 or domains.empty:
        return pd.DataFrame()
    net = rows["quantity"].iloc[0]
    table = rows.pivot(index="domain", columns="quantity", values="estimate").loc[domains, rows["quantity"].unique()]
    return table.rename(columns=lambda name: name.removeprefix(net).replace("_", " ").strip() or "net")


def whole_budget(budget: pd.DataFrame, estimates: pd.DataFrame) -> pd.DataFrame:
    return budget.merge(whole_rows(estimates)[KEYS]).dropna()


def budget_of(budget: pd.DataFrame, row: pd.Series) -> pd.DataFrame:
    return budget[np.all([budget[key].to_numpy() == row[key] for key in KEYS], axis=0)]


def source_names(budget: pd.DataFrame) -> pd.Series:
    """Each line's source, whichever quantity it is of."""
    return budget["source"].map(lambda label: BudgetLine.labelled(label).source.name)


def compared_rows(comparison: pd.DataFrame) -> pd.DataFrame:
    """Each method's row for the first quantity's main statistic, if it gave a figure."""
    return comparison[comparison["refusal"] == ""].merge(main_rows(comparison).iloc[:1][KEYS])
