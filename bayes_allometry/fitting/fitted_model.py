"""A fitted model: a model and joint draws of its parameters, whatever method made them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..findings import Finding, Findings
from ..model.graph import Model
from .data.groups import Lineage
from .diagnostics.convergence import Convergence
from .stored_effects import Effect, effect_draws

NO_SCATTER = 1e-12  # the residual SD where none is known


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
    distance_shares: tuple[float, ...] | None = None  # of its site variance, as in `distance`. None: the prior's
    estimates: Mapping[str, float] = field(default_factory=dict)  # published, where a method has its own

    def draws_of(self, effect: Effect, rows: np.ndarray | None = None) -> np.ndarray:
        """An effect's draws, (levels, draws), for all its levels or those at the given positions."""
        rows = np.arange(len(effect.levels)) if rows is None else rows
        return effect_draws(effect, rows, self.effects, self.coefficients)

    def with_draws(self, draws: np.ndarray) -> "Equation":
        """Only these draws, in this order."""
        coefficients, sampler = ({n: v[draws] for n, v in part.items()} for part in (self.coefficients, self.sampler))
        effects = tuple(effect.with_draws(draws) for effect in self.effects)
        return replace(self, coefficients=coefficients, effects=effects, sampler=sampler)

    @property
    def has_scatter(self) -> bool:
        """A published equation may come with no word of its error."""
        return "sigma" not in self.coefficients or np.exp(self.coefficients["sigma"]).max() >= 10 * NO_SCATTER

    @property
    def records(self) -> pd.DataFrame | None:
        """The rows that it can be checked against: single trees with all their inputs, and not summaries."""
        single = None if self.rows is None else self.rows[self.rows["weight"] == 1].dropna(subset=list(self.ranges))
        return None if single is None or single.empty else single

    def levels(self, grouping: str) -> pd.Index | None:
        """The levels that it has seen, or None if it does not vary by the grouping."""
        return next((effect.levels for effect in self.effects if effect.grouping == grouping), None)


@dataclass(frozen=True)
class Correlation:
    quantities: tuple[str, ...]
    draws: np.ndarray  # (quantities, quantities, draws)


@dataclass(frozen=True, repr=False)
class FittedModel:
    """A model with the draws of its equations. Users hold it inside a `results.fit.Fit`."""

    model: Model
    equations: Mapping[str, Equation]
    lineage: Lineage
    method: str
    chains: int
    n_draws: int
    seed: int
    findings: tuple[Finding, ...] = ()
    digests: Mapping[str, str] = field(default_factory=dict)  # SHA-256 of each table
    correlations: Mapping[str, Correlation] = field(default_factory=dict)  # by source
    pooled: bool = False  # whether it was asked to leave its model's groupings out

    @property
    def converged(self) -> bool:
        return not any(e.convergence.problems for e in self.equations.values() if e.convergence)

    def with_draws(self, draws: np.ndarray) -> "FittedModel":
        equations = {name: equation.with_draws(draws) for name, equation in self.equations.items()}
        correlations = {source: replace(c, draws=c.draws[..., draws]) for source, c in self.correlations.items()}
        return replace(self, equations=equations, correlations=correlations, n_draws=len(draws))

    def travelling_findings(self) -> Findings:
        """Those that every result built on it repeats."""
        return Findings(note for note in self.findings if note.travels)
