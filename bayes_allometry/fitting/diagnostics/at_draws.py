"""A regression's curve on its own rows at a few draws, to see whether the draws suit the rows."""

import numpy as np
import pandas as pd
from scipy import special

from ...model.graph import Regression
from ..fitted_model import Equation
from ..starting_values import Curve, as_values, curve

_DRAWS = 100
_MOST_BEND = 0.5  # at which a normal distribution of the parameters adds about a quarter to a total's variance


def is_bent(regression: Regression, equation: Equation, rows: pd.DataFrame) -> bool:
    """Whether the curve is too far from linear in its parameters for a mean and a covariance to describe them.

    With T the rows' total, c the parameters' mean and d a draw's departure from it, T(c + d) - T(c) has the odd part
    (T(c + d) - T(c - d)) / 2, and an even part that is zero where T is linear. Their root mean squares are compared.
    """
    centre, drawn = _by_row(regression, equation, rows)
    mirrored = {name: 2 * centre[name] - values for name, values in drawn.items()}
    with np.errstate(all="ignore"):
        # On the log scale, so that a wide but plain factor is not taken for a bend.
        plus, minus, middle = (
            np.log(_curve(regression, sampled, rows).mean.plain.sum(axis=0)) for sampled in (drawn, mirrored, centre)
        )
        even, odd = (plus + minus) / 2 - middle, (plus - minus) / 2
        return not np.mean(even**2) <= _MOST_BEND**2 * np.mean(odd**2) + 1e-12


def standard_residuals(regression: Regression, equation: Equation, rows: pd.DataFrame) -> np.ndarray:
    """(rows, draws), in SDs on the scale of the fit."""
    with np.errstate(all="ignore"):
        fitted = _curve(regression, _by_row(regression, equation, rows)[1], rows)
        return (regression.link.sampled(rows[["observed"]].to_numpy(float)) - fitted.location) / fitted.sd.plain


def are_off_centre(residuals: np.ndarray, weight: np.ndarray, codes: np.ndarray) -> bool:
    """Whether the residuals' means by level fail a chi-squared test, at one chance in 10,000."""
    sums = pd.DataFrame(weight[:, None] * residuals).groupby(codes).sum().to_numpy()
    statistic = np.median((sums**2 / pd.Series(weight).groupby(codes).sum().to_numpy()[:, None]).sum(axis=0))
    return bool(statistic > special.chdtri(len(sums), 1e-4))


def _curve(regression: Regression, sampled: dict[str, np.ndarray], rows: pd.DataFrame) -> Curve:
    return curve(regression, sampled, as_values({name: rows[[name]].to_numpy(float) for name in regression.inputs}))


def _by_row(
    regression: Regression, equation: Equation, rows: pd.DataFrame
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Each row's mean coefficients, (rows, 1), and their draws. A level that the fit lacks has no effect."""
    n_draws = len(next(iter(equation.coefficients.values())))
    few, zeros = np.arange(0, n_draws, max(n_draws // _DRAWS, 1)), np.zeros((len(rows), 1))

    def with_mean(values: np.ndarray) -> np.ndarray:
        return np.column_stack([values.mean(axis=1, dtype=float), values[:, few]])

    sampled = {name: zeros + with_mean(values[None]) for name, values in equation.coefficients.items()}
    for effect in (effect for effect in equation.effects if effect.grouping in rows):
        stored, codes = np.unique(effect.levels.get_indexer(pd.Index(rows[effect.grouping])), return_inverse=True)
        values = np.zeros((len(stored), 1 + len(few)))
        values[stored >= 0] = with_mean(equation.draws_of(effect, stored[stored >= 0]))
        sampled = effect.added_to(sampled, values[codes], regression)
    return {name: v[:, :1] for name, v in sampled.items()}, {name: v[:, 1:] for name, v in sampled.items()}
