"""Scoring weighed totals against their intervals: the tables of a result of `validate`."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import get_args

import numpy as np
import pandas as pd

from ..fitting.diagnostics.predictive import HIGH_PARETO_K, Loo
from ..options.commands import ValidatedCase

SIZE_CLASSES_CM = (10, 20, 40, 70)
_LEVELS = (0.5, 0.8, 0.9, 0.95)
_KEYS = ["method", "quantity", "model"]


@dataclass(frozen=True)
class HeldOut:
    """One group's total of one quantity, as it was weighed and as a model predicts it."""

    model: str
    method: str
    quantity: str
    unit: str
    group: str
    trees_by_size: np.ndarray
    by_size: np.ndarray  # (2, size classes): observed, and predicted
    draws: np.ndarray
    case: ValidatedCase = "as_given"

    @property
    def n_trees(self) -> int:
        """The number of weighed trees in the total."""
        return int(self.trees_by_size.sum())

    @property
    def observed(self) -> float:
        """The weighed total."""
        return float(self.by_size[0].sum())


def validation_table(results: Sequence[HeldOut], level: float) -> pd.DataFrame:
    """List each total with its interval, and with `pit`, the share of its draws that are not above it."""
    return pd.DataFrame(
        {
            "method": r.method,
            "quantity": r.quantity,
            "group": r.group,
            "n_trees": r.n_trees,
            "observed": r.observed,
            "estimate": r.draws.mean(),
            "lower": np.quantile(r.draws, (1 - level) / 2),
            "upper": np.quantile(r.draws, (1 + level) / 2),
            "pit": np.mean(r.draws <= r.observed),
            "unit": r.unit,
            "model": r.model,
        }
        for r in results
    )


def coverage_table(results: Sequence[HeldOut], level: float) -> pd.DataFrame:
    """Say how often the intervals hold their totals, at several levels."""
    levels = sorted({*_LEVELS, level}, reverse=True)
    table = pd.concat(_scores(validation_table(results, each), each, _KEYS) for each in levels).reset_index()
    return table[[*table.columns.drop(["model", "mean_log_error", "rms_log_error"]), "model"]]


def case_totals(results: Sequence[HeldOut], level: float) -> pd.DataFrame:
    """List the columns of `validation_table` for every case."""
    ordered = sorted(results, key=lambda r: get_args(ValidatedCase).index(r.case))
    table = validation_table(ordered, level)
    table.insert(0, "case", [r.case for r in ordered])
    return table


def case_summary(results: Sequence[HeldOut], level: float) -> pd.DataFrame:
    """Score each case, with the cases of one quantity, model and method together."""
    keys = ["quantity", "model", "method"]
    table = _scores(case_totals(results, level), level, [*keys, "case"]).reset_index()
    return table.iloc[np.argsort(table.groupby(keys, sort=False).ngroup(), kind="stable")].reset_index(drop=True)


def _scores(totals: pd.DataFrame, level: float, keys: list[str]) -> pd.DataFrame:
    """Summarise the totals by these keys. A total's error is log(estimate / observed).

    The interval score (Gneiting and Raftery 2007) is the width plus 2 / (1 - level) times any miss, in logs.
    """
    with np.errstate(divide="ignore"):
        observed, estimate, lower, upper = (np.log(totals[c]) for c in ("observed", "estimate", "lower", "upper"))
    miss = np.maximum(np.maximum(lower - observed, observed - upper), 0)
    rows = totals.assign(
        level=level,
        held=miss == 0,
        width=50 * (totals["upper"] - totals["lower"]) / totals["estimate"],
        score=upper - lower + 2 / (1 - level) * miss,
        error=estimate - observed,
    )
    return rows.groupby([*keys, "level"], sort=False).agg(
        coverage=("held", "mean"),
        n_groups=("held", "size"),
        median_half_width_pct=("width", "median"),
        interval_score=("score", "mean"),
        mean_log_error=("error", "mean"),
        rms_log_error=("error", lambda errors: np.sqrt(np.mean(errors**2))),
    )


def bias_by_size(results: Sequence[HeldOut]) -> pd.DataFrame:
    """Give the bias in each class of diameter. Totals are mostly in large trees, so a bias there matters most."""
    limits = [0, *SIZE_CLASSES_CM]
    names = [f"{low} to {high}" for low, high in pairwise(limits)] + [f"{limits[-1]} and more"]
    rows = [
        (r.method, r.quantity, r.model, *cells)
        for r in results
        for cells in zip(names, r.trees_by_size, *r.by_size, strict=True)
    ]
    table = pd.DataFrame(rows, columns=[*_KEYS, "dbh_cm", "n_trees", "observed", "estimate"])
    table = table.groupby([*_KEYS, "dbh_cm"], sort=False).sum().query("n_trees > 0").reset_index()
    return table.assign(bias_pct=100 * (table["estimate"] / table["observed"] - 1))


def ranking_table(coverage: pd.DataFrame, loo: Sequence[tuple[str, str, Loo]], level: float) -> pd.DataFrame:
    """Rank the models by their held-out score. LOO leaves out single trees, so it rewards another kind of skill."""
    first_method = coverage.groupby("model")["method"].transform("first")
    rows = coverage[(coverage["level"] == level) & (coverage["method"] == first_method)]
    rows = rows[["quantity", "model", "interval_score", "coverage", "n_groups"]].sort_values(
        ["quantity", "interval_score"]
    )
    found = [(model, quantity, r.elpd, r.se, int((r.pareto_k > HIGH_PARETO_K).sum())) for model, quantity, r in loo]
    table = pd.DataFrame(found, columns=["model", "quantity", "elpd_loo", "elpd_loo_se", "n_high_pareto_k"])
    return rows.merge(table.astype({"model": str, "quantity": str}), how="left")
