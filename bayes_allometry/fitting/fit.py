"""A Fit: a model and joint draws of its parameters, whatever method made them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..files import PathLike
from ..messages import Note
from ..model.graph import PARENTS, Model
from .convergence import Convergence
from .effects import Effect, effect_draws
from .groups import Lineage


@dataclass(frozen=True)
class Equation:
    """One fitted regression or trait."""

    coefficients: Mapping[str, np.ndarray]  # (draws,) on their sampling scales
    effects: tuple[Effect, ...] = ()
    n_trees: int = 0
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # of its inputs in the harvest
    convergence: Convergence | None = None
    sampler: Mapping[str, np.ndarray] = field(default_factory=dict)  # (draws,) 'diverging' and 'energy'
    rows: pd.DataFrame | None = None  # what it was fitted on
    covers_all: bool = True  # False if it is a table of equations with none for other trees
    priors: Mapping[str, list[float]] = field(default_factory=dict)  # published 2.5%, 50% and 97.5% points

    def draws_of(self, effect: Effect, rows: np.ndarray | None = None) -> np.ndarray:
        """An effect's draws, (levels, draws), for all its levels or those at the given positions."""
        rows = np.arange(len(effect.levels)) if rows is None else rows
        return effect_draws(effect, rows, self.effects, self.coefficients)

    @property
    def records(self) -> pd.DataFrame | None:
        """The rows that it can be checked against: single trees, and not summaries of several."""
        single = None if self.rows is None else self.rows[self.rows["weight"] == 1]
        return None if single is None or single.empty else single

    def levels(self, grouping: str) -> pd.Index | None:
        """The levels that it has seen, or None if it does not vary by the grouping."""
        return next((effect.levels for effect in self.effects if effect.grouping == grouping), None)


@dataclass(frozen=True)
class Correlation:
    quantities: tuple[str, ...]
    draws: np.ndarray  # (quantities, quantities, draws)


@dataclass(frozen=True, repr=False)
class Fit:
    """A model with the draws of its equations. Users hold its subclass in `reporting.presented`."""

    model: Model
    equations: Mapping[str, Equation]
    lineage: Lineage
    method: str
    chains: int
    n_draws: int
    seed: int
    notes: tuple[Note, ...] = ()
    digests: Mapping[str, str] = field(default_factory=dict)  # SHA-256 of each table
    correlations: Mapping[str, Correlation] = field(default_factory=dict)  # by source

    @property
    def converged(self) -> bool:
        return not any(e.convergence.problems for e in self.equations.values() if e.convergence)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each parameter, on the published scale.

        Returns
        -------
        DataFrame
            ``quantity, group, parameter, estimate, se, lower, upper``. The estimate is the median of the draws.
            ``group`` is blank, except for a species that has an equation of its own, and for the one
            species or site of a harvest that has no other.
            SDs between groups (``a_sd_site``) are on the log scale for a parameter that multiplies the formula.
        """
        shares = [0.5, (1 - level) / 2, (1 + level) / 2]
        rows = []
        for quantity, equation in self.equations.items():
            general = (
                {"": published_draws(self, quantity) | _correlations(self, quantity)} if equation.covers_all else {}
            )
            for group, parameters in (
                general | _harvest_equation(self, quantity) | separate_equations(self, quantity)
            ).items():
                for name, draws in parameters.items():
                    middle, lower, upper = np.quantile(draws, shares)
                    rows.append((quantity, group, name, middle, (draws - middle).std(ddof=1), lower, upper))
        return pd.DataFrame(rows, columns=["quantity", "group", "parameter", "estimate", "se", "lower", "upper"])

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which `load_fit` and ``arviz.from_netcdf`` open."""
        from .storage import save_fit

        save_fit(self, path)

    def __repr__(self) -> str:
        return (
            f"<Fit of {self.model.name} ({self.method}, {self.n_draws} draws)>\n{self.summary().to_string(index=False)}"
        )


def published_draws(fit: Fit, quantity: str) -> dict[str, np.ndarray]:
    """Draws of a quantity's coefficients as a paper would print them, and of its SDs between groups."""
    equation, parameters = fit.equations[quantity], fit.model.regression(quantity).parameters
    draws = {name: parameters[name].scale.published(values) for name, values in equation.coefficients.items()}
    return draws | {effect.spread_name: effect.spread for effect in equation.effects if effect.spread is not None}


def separate_equations(fit: Fit, quantity: str) -> dict[str, dict[str, np.ndarray]]:
    """Published draws of the levels that have equations of their own, as in a paper's table by species."""
    equation, regression = fit.equations[quantity], fit.model.regression(quantity)
    parameters = regression.parameters
    sampled: dict[str, dict[str, np.ndarray]] = {}
    for effect in (effect for effect in equation.effects if effect.spread is None and not regression.is_trait):
        for level, offsets in zip(effect.levels, equation.draws_of(effect), strict=True):
            base = sampled.get(fit.lineage.get(effect.grouping, {}).get(level, ""), equation.coefficients)
            sampled.setdefault(level, {})[effect.parameter] = base[effect.parameter] + offsets
    return {level: {p: parameters[p].scale.published(v) for p, v in draws.items()} for level, draws in sampled.items()}


def _correlations(fit: Fit, quantity: str) -> dict[str, np.ndarray]:
    """A quantity's correlations with those listed before it."""
    return {
        f"{source}_correlation_with_{other}": correlation.draws[correlation.quantities.index(quantity), j]
        for source, correlation in fit.correlations.items()
        if quantity in correlation.quantities
        for j, other in enumerate(correlation.quantities[: correlation.quantities.index(quantity)])
    }


def _harvest_equation(fit: Fit, quantity: str) -> dict[str, dict[str, np.ndarray]]:
    """A harvest of one species at one site knows its own coefficients far better than the average one's."""
    equation, parameters = fit.equations[quantity], fit.model.regression(quantity).parameters
    if not equation.effects or any(len(e.levels) != 1 or e.spread is None for e in equation.effects):
        return {}
    sampled = {effect.parameter: equation.coefficients[effect.parameter] for effect in equation.effects}
    for effect in equation.effects:
        sampled[effect.parameter] = sampled[effect.parameter] + equation.draws_of(effect)[0]
    parents = {PARENTS.get(effect.grouping) for effect in equation.effects}
    group = ", ".join(dict.fromkeys(e.levels[0].strip() for e in equation.effects if e.grouping not in parents))
    return {group: {name: parameters[name].scale.published(draws) for name, draws in sampled.items()}}
