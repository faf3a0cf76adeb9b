"""Sources of uncertainty. To add one, declare it here, say in `propagation.scenario` when it applies, and draw it."""

from dataclasses import dataclass, field
from typing import NamedTuple

from ..findings import InputError, suggest
from ..taxonomy.names import RANKS


@dataclass(frozen=True)
class Source:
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
    groupings=("site", "region"),
    can_correlate=True,
)
SPECIES = Source(
    "species",
    "how species that the data lack differ",
    moves_coefficients=True,
    groupings=RANKS[::-1],
    can_correlate=True,
)
RESIDUAL = Source("residual", "how single trees differ from the equations", averages_out=True, can_correlate=True)
MEASUREMENT = Source("measurement", "errors in the field", averages_out=True)
ROOTS = Source("roots", "the ratio of roots to above-ground biomass")  # of the option, and of no model
INTERACTION = Source("interaction", "what the sources leave over together, and Monte Carlo noise")

# Those that are drawn, and can be switched off. The budget lists them in this order.
MODEL_SOURCES = (PARAMETERS, SITE, SPECIES, RESIDUAL, MEASUREMENT)
_BY_NAME = {source.name: source for source in (SAMPLING, *MODEL_SOURCES, ROOTS, INTERACTION)}


def source_named(name: str) -> Source:
    if name not in _BY_NAME:
        raise InputError(f"There is no source of uncertainty '{name}'. {suggest(name, _BY_NAME)}")
    return _BY_NAME[name]


class BudgetLine(NamedTuple):
    """A source, of one quantity or of all. Result files name it as ``height.residual`` or ``residual``."""

    source: Source
    quantity: str | None = None

    @property
    def label(self) -> str:
        return f"{self.quantity}.{self.source.name}" if self.quantity else self.source.name

    @classmethod
    def labelled(cls, label: str) -> "BudgetLine":
        quantity, _, name = label.rpartition(".")
        return cls(source_named(name), quantity or None)


def source_of(grouping: str) -> Source:
    """The source to which an unseen group's effect belongs. A grouping of the user's own counts as a kind of site."""
    return next((source for source in MODEL_SOURCES if grouping in source.groupings), SITE)
