"""Sources of model uncertainty, and which of them are switched on."""

from collections.abc import Collection
from dataclasses import dataclass

from ..fitting.fit import Fit
from ..messages import InputError, suggest
from ..model.graph import Regression, source_of
from .stand import Stand

SOURCES = ("parameters", "site", "species", "residual", "measurement")

Switch = tuple[str, str]  # (quantity, source)


@dataclass(frozen=True)
class Scenario:
    """A source that is off is replaced by its expected value."""

    on: frozenset[Switch] = frozenset()
    plots_as_sites: bool = False

    def only(self, source: str, quantity: str | None = None) -> "Scenario":
        return Scenario(
            frozenset(s for s in self.on if s[1] == source and quantity in (None, s[0])), self.plots_as_sites
        )


def switches(fit: Fit, stand: Stand) -> list[Switch]:
    """Every source that can move a result for these trees, in graph order."""
    found = []
    for name in stand.computed(fit):
        needs = stand.needs(fit, name)
        if isinstance(fit.model.quantities[name], Regression) and needs.any():
            groupings = {effect.grouping for effect in fit.equations[name].effects}
            new = {source_of(g) for g in groupings if (needs & stand.unseen(fit, name, g)).any()}
            found += [(name, source) for source in SOURCES if source in {"parameters", "residual", *new}]
    return found


def choose(fit: Fit, stand: Stand, sources: Collection[str] | None) -> Scenario:
    """Sources are named as ``residual``, or for one quantity as ``height.residual``. None is all of them."""
    valid = [*SOURCES, "none", *(f"{name}.{source}" for name in fit.model.quantities for source in SOURCES)]
    for source in sources or ():
        if source not in valid:
            raise InputError(
                f"--sources: there is no source '{source}'. {suggest(source, valid if '.' in source else SOURCES)}"
            )
    return Scenario(
        frozenset(s for s in switches(fit, stand) if sources is None or s[1] in sources or ".".join(s) in sources)
    )
