"""What is asked of a sampler, and what any sampler gives back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...messages import Notes


@dataclass(frozen=True)
class Sampling:
    chains: int
    draws: int  # kept in all
    random: np.random.Generator
    quiet: bool
    notes: Notes


@dataclass(frozen=True)
class Effort:
    tune: int
    thin: int
    target_accept: float


@dataclass(frozen=True)
class Trace:
    """Draws are on the last axis of every array, one chain after another."""

    point: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]  # 'diverging' and 'energy', if the sampler has them
    divergences: int  # also among the draws that thinning left out
    levels: Mapping[str, np.ndarray] = field(default_factory=dict)  # the labels along each named dimension

    @classmethod
    def of_arviz(cls, posterior: Any, stats: Any, thin: int = 1) -> "Trace":
        """From two xarray datasets, whose variables have the dimensions chain and draw."""

        def kept(variable: Any) -> np.ndarray:
            values = variable.transpose(..., "chain", "draw").to_numpy()[..., ::thin]
            return values.reshape(*values.shape[:-2], -1)

        return cls(
            point={name: kept(v) for name, v in posterior.data_vars.items() if {"chain", "draw"} <= set(v.dims)},
            stats={name: kept(stats[name]) for name in ("diverging", "energy") if name in stats},
            divergences=int(stats["diverging"].sum()) if "diverging" in stats else 0,
            levels={name: labels.to_numpy() for name, labels in posterior.coords.items()},
        )


class NoDensityError(Exception):
    """The model has no finite density where sampling would start. That is the fault of its formulas or data."""
