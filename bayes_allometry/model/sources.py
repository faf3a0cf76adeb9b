"""The sources of uncertainty that a budget lists, and the errors of measurement that make up one of them.

To add a source, declare it here, say in `prediction.scenario` when it applies, and draw it.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..taxonomy.names import RANKS
from .priors import Prior
from .syntax import check_name

HARVEST_SITES = "sites of the harvest"  # the grouping of their mean effect, as in `fitting.another_forest`
MISTAKEN_SPECIES = "species_identity"
# Errors of a plot's visit rather than of a measurement, with the status of the rows that each one touches.
FIELD_ERRORS = {
    "plot_area": None,
    "live_count": "live",
    "dead_count": "dead",
    "fallen_volume": "fallen",
    MISTAKEN_SPECIES: None,
}
COUNT_ERRORS = ("live_count", "dead_count")


@dataclass(frozen=True)
class Source:
    """One reason why an estimate is uncertain. Sources are equal if their names are."""

    name: str
    meaning: str = field(compare=False)  # as reports explain it
    averages_out: bool = field(default=False, compare=False)  # it differs from plot to plot, so more plots shrink it
    moves_coefficients: bool = field(default=False, compare=False)  # so felling trees of this forest shrinks it
    groupings: tuple[str, ...] = field(default=(), compare=False)  # whose unseen levels it draws
    can_correlate: bool = field(default=False, compare=False)  # among regressions


SAMPLING = Source("sampling", "which plots were measured", averages_out=True)
PARAMETERS = Source("parameters", "how well the data fix the equations", moves_coefficients=True)
SITE = Source(
    "site",
    "how this forest differs from those in the data",
    moves_coefficients=True,
    groupings=("site", "region", HARVEST_SITES),
    can_correlate=True,
)
SPECIES = Source(
    "species",
    "how species that the data lack differ",
    moves_coefficients=True,
    groupings=RANKS[::-1],
    can_correlate=True,
)
EXTRAPOLATION = Source("extrapolation", "how the equations hold beyond the tree sizes in their data")
RESIDUAL = Source("residual", "how single trees differ from the equations", averages_out=True, can_correlate=True)
MEASUREMENT = Source("measurement", "errors in the field", averages_out=True)
FORM = Source("form", "which form of the equation is right")
ROOTS = Source("roots", "the ratio of roots to above-ground biomass")  # of the option, and of no model
INTERACTION = Source("interaction", "what the sources leave over together, and Monte Carlo noise")

# The sources that are drawn, and can be switched off. The budget lists them in this order, `form` if it applies.
USUAL_SOURCES = (PARAMETERS, SITE, SPECIES, RESIDUAL, MEASUREMENT, EXTRAPOLATION)
MODEL_SOURCES = (*USUAL_SOURCES, FORM)
_BY_NAME = {source.name: source for source in (SAMPLING, *MODEL_SOURCES, ROOTS, INTERACTION)}


def source_named(name: str) -> Source:
    """Return the source that has this name."""
    check_name("source", name, _BY_NAME)
    return _BY_NAME[name]


class BudgetLine(NamedTuple):
    """A source, of one quantity or of all. Result files name it as ``height.residual`` or ``residual``."""

    source: Source
    quantity: str | None = None

    @property
    def label(self) -> str:
        """The line's name in result files."""
        return f"{self.quantity}.{self.source.name}" if self.quantity else self.source.name

    @classmethod
    def labelled(cls, label: str) -> "BudgetLine":
        """Return the line that has this label."""
        quantity, _, name = label.rpartition(".")
        return cls(source_named(name), quantity or None)


def source_of(grouping: str) -> Source:
    """Return the source that an unseen group's effect belongs to. A user's own grouping counts as a kind of site."""
    return next((source for source in MODEL_SOURCES if grouping in source.groupings), SITE)


@dataclass(frozen=True)
class MeasurementError:
    """A measured value's SD is `sd` + `cv` x the value, times a draw from `factor` for each tree.

    For a field error, `cv` times `factor` is drawn for each visit of a plot: a CV, or the share of mistaken species.
    """

    sd: float = 0.0  # in the quantity's unit
    cv: float = 0.0
    factor: Prior | None = None
    # From repeat measurements, in place of those: draws of (sd, cv, share of blunders, their multiple of the SD).
    fitted: np.ndarray | None = None
    stems: float = 1.0  # for an error of counting: what each miscount adds or takes away
