"""Sources of model uncertainty, and which of them are switched on."""

from collections.abc import Collection
from dataclasses import dataclass

from ..fitting.fit import Fit
from ..messages import InputError, suggest
from ..model.graph import Regression, source_of
from ..model.measurement import FIELD_ERRORS, MISTAKEN_SPECIES
from .stand import Stand

SOURCES = ("parameters", "site", "species", "residual", "measurement")

Switch = tuple[str, str]  # (quantity, source)


@dataclass(frozen=True)
class Scenario:
    """A source that is off is replaced by its expected value."""

    on: frozenset[Switch] = frozenset()
    plots_as_sites: bool = False

    def reaching(self, quantities: frozenset[str]) -> "Scenario":
        """Only what can move these quantities, so that scenarios which differ elsewhere share their values."""
        on = frozenset(s for s in self.on if s[0] in quantities or s[0] == MISTAKEN_SPECIES)
        return Scenario(on, self.plots_as_sites and any(source == "site" for _, source in on))

    def only(self, source: str, quantity: str | None = None) -> "Scenario":
        return Scenario(
            frozenset(s for s in self.on if s[1] == source and quantity in (None, s[0])), self.plots_as_sites
        )


def switches(fit: Fit, stand: Stand) -> list[Switch]:
    """Every source that can move a result for these trees, in graph order."""
    found = []
    for name in stand.needs:
        needs = stand.needs[name]
        if isinstance(fit.model.quantities[name], Regression) and needs.any():
            groupings = {effect.grouping for effect in fit.equations[name].effects if effect.spread is not None}
            new = {source_of(g) for g in groupings if (needs & stand.unseen(fit, name, g)).any()}
            new |= {"parameters", "residual"} if fit.model.regression(name).individual else {"parameters"}
            found += [(name, source) for source in SOURCES if source in new]
        if name in fit.model.errors and name in stand.measured:
            found.append((name, "measurement"))
    for name, status in FIELD_ERRORS.items():
        touched = bool(stand.mistaken) if name == MISTAKEN_SPECIES else status is None or (stand.status == status).any()
        if name in fit.model.errors and touched:
            found.append((name, "measurement"))
    return found


def choose(fit: Fit, stand: Stand, sources: Collection[str] | None) -> Scenario:
    """Sources are named as ``residual``, or for one quantity as ``height.residual``. None is all of them.

    A leading minus leaves a source out.
    """
    valid = [*SOURCES, "none", *(f"{name}.{source}" for name in fit.model.quantities for source in SOURCES)]
    valid += [f"{name}.measurement" for name in FIELD_ERRORS]
    for source in (source.removeprefix("-") for source in sources or ()):
        if source not in valid:
            choices = valid if "." in source else SOURCES
            raise InputError(f"--sources: there is no source '{source}'. {suggest(source, choices)}")
    left_out = {source[1:] for source in sources or () if source.startswith("-")}
    wanted = {source for source in sources or () if not source.startswith("-")} or set(SOURCES)
    names = {switch: {switch[1], ".".join(switch)} for switch in switches(fit, stand)}
    return Scenario(frozenset(switch for switch, called in names.items() if called & wanted and not called & left_out))
