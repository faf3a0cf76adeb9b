"""Results as sentences, rounded to the precision that their uncertainty supports."""

import math

import pandas as pd

from ..fitting.fit import Fit
from ..messages import count

SOURCE_WORDS = {
    "sampling": "sampling: which plots were measured",
    "parameters": "parameters: how well the data fix the equations",
    "site": "site: how this forest differs from those in the data",
    "species": "species: how species that the data lack differ",
    "residual": "residual: how single trees differ from the equations",
    "measurement": "measurement: errors in the field",
    "interaction": "interaction among the sources, and Monte Carlo noise",
}


def rounded(value: float, se: float) -> str:
    """The value to the second significant digit of its standard error."""
    if not math.isfinite(value):
        return "n/a"
    if abs(value) < 1e-11:
        value = 0.0
    reference = se if math.isfinite(se) and se > abs(value) * 1e-7 else abs(value) / 1000
    decimals = 1 - math.floor(math.log10(reference)) if reference > 0 else 0
    return f"{round(value, decimals) + 0:,.{max(decimals, 0)}f}"


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def headline_rows(estimates: pd.DataFrame) -> pd.DataFrame:
    """The rows worth showing: for a quantity that has a mean per tree, its sums mean nothing."""
    averaged = estimates["quantity"].isin(estimates["quantity"][estimates["statistic"] == "mean"])
    return estimates[~averaged | (estimates["statistic"] == "mean")]


def main_rows(estimates: pd.DataFrame) -> pd.DataFrame:
    """One row for each quantity and domain: its total, if it has one."""
    return headline_rows(estimates).drop_duplicates(["quantity", "domain"], keep="last")


def interval(row: pd.Series) -> str:
    return f"{rounded(row['lower'], row['se_total'])} to {rounded(row['upper'], row['se_total'])}"


def answer(row: pd.Series) -> str:
    value = f"{rounded(row['estimate'], row['se_total'])} {row['unit']}".strip()
    if not row["se_total"] > 0:
        return f"{row['quantity']}: {value}"
    width = (
        f", \N{PLUS-MINUS SIGN}{50 * (row['upper'] - row['lower']) / abs(row['estimate']):.2g}%"
        if row["estimate"]
        else ""
    )
    return f"{row['quantity']}: {value} ({percent(row['level'])} interval {interval(row)}{width})"


def budget_of(budget: pd.DataFrame, row: pd.Series) -> pd.DataFrame:
    keys = ["quantity", "domain", "statistic"]
    return budget[(budget[keys] == row[keys]).all(axis=1)]


def largest_source(budget: pd.DataFrame, row: pd.Series) -> str:
    parts = budget_of(budget, row).dropna().query("source != 'interaction'")
    if parts.empty:
        return ""
    largest = parts.loc[parts["variance"].idxmax()]
    quantity, _, source = largest["source"].rpartition(".")
    name, meaning = SOURCE_WORDS[source].split(": ")
    return (
        f"The largest source of uncertainty in {row['quantity']} is {name}{f' ({quantity})' if quantity else ''}, "
        f"with {min(largest['share'], 1):.0%} of the variance: {meaning}."
    )


def equation(fit: Fit, quantity: str) -> str:
    """The formula as the model file has it, with its units and what it was fitted to."""
    regression, n = fit.model.regression(quantity), fit.equations[quantity].n_trees
    units = [(name, fit.model.quantities[name].unit.symbol) for name in (quantity, *regression.inputs)]
    stated = ", ".join(f"{name} in {symbol}" for name, symbol in units if symbol)
    basis = count(n, "record" if regression.is_trait else "tree") if n else "no data"
    if regression.published is not None:
        basis = f"published, from {basis}" if n else "published"
    formula = "" if regression.is_trait else f" = {regression.formula}"
    return f"{quantity}{formula}  ({'; '.join(filter(None, [stated, f'{regression.errors} errors', basis]))})"


def verdict(fit: Fit) -> str:
    checks = [equation.convergence for equation in fit.equations.values() if equation.convergence]
    if not checks:
        return ""
    if not fit.converged:
        return "The fit has NOT converged, so do not rely on it. The warnings say why."
    return (
        f"The fit converged: {fit.chains} independent runs agree (R-hat {max(c.r_hat for c in checks):.3f}), "
        f"and the draws are worth at least {min(c.ess for c in checks):,.0f} independent ones."
    )
