"""Below-ground biomass and total carbon, from the above-ground outputs.

    bgb = sum over classes k of error_k x sum over rows of ratio_k x agb,    total_carbon = carbon + the same of carbon

The option `roots` gives one ratio, an IPCC zone with a ratio for each class of stand biomass, or an equation. A row's
ratio is fixed by the expected biomass per hectare of its plot, at its visit. The errors have a mean of 1, and are drawn
once for each draw: all plots and both visits share them, and the classes err together.
"""

import re
import tomllib
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from importlib import resources
from typing import Any

import numpy as np
from scipy import special

from ..findings import Findings, Fix, InputError, threshold
from ..inventory.inventory import Inventory
from ..model.sources import ROOTS
from ..numerics import even_shares
from ..options.shared import SurveyOptions
from ..tables.units import UNITS
from ..tables.vocabulary import words_in
from .change_components import Components, Output
from .domains import Domains

_NUMBER = r"\s*(\d*\.?\d+)\s*"
_STATED = re.compile(rf"{_NUMBER}(?:(?:\+-|\+/-|\N{{PLUS-MINUS SIGN}}){_NUMBER}(%?))?\s*")
_RANGE_IN_SDS = 3.92  # a range is read as a 95% interval
_AGB = ("agb", "drybio_ag")  # our name, and FIADB's
_CARBON = ("carbon", "carbon_ag")


@dataclass(frozen=True)
class RootRatio:
    """How the ratio of roots to above-ground biomass follows from a stand's biomass.

    In the class that a stand of b Mg/ha is in, the ratio is `ratios` x b^`exponent`, with a lognormal error.
    """

    description: str
    starts: np.ndarray  # (classes,) in Mg/ha
    ratios: np.ndarray
    log_sds: np.ndarray
    exponent: float = 0

    @property
    def needs_stands(self) -> bool:
        """True if the ratio depends on the stand's biomass per hectare."""
        return bool(self.exponent or self.starts.any())

    def by_class(self, biomass: np.ndarray) -> np.ndarray:
        """Return (stands, classes), with each stand's ratio in its class's column and zero in the others."""
        own = np.maximum(np.searchsorted(self.starts, biomass, "right") - 1, 0)
        ratios = self.ratios[own] * np.where(biomass > 0, biomass, 1) ** self.exponent
        return ratios[:, None] * (own[:, None] == np.arange(len(self.ratios)))


def parse_roots(given: str | float, findings: Findings) -> RootRatio:
    """Read the value of the option `roots`."""
    text = str(given).strip()
    if text.lower().startswith("ipcc"):
        edition, _, zone = text.partition(":")
        if zone and words_in(edition.lower()) not in (["ipcc"], ["ipcc", "2006"]):
            raise InputError("unknown-ipcc-edition", edition=edition)
        return _ratio_of_zone(zone, findings)
    if "".join(words_in(text)) in ("artool14", "cdm"):
        findings.add("root-error-not-published", source="ar-tool14", sd=0)
        # The tool's equation is bgb = exp(-1.085 + 0.9256 ln agb).
        return RootRatio("AR-TOOL14's default equation", np.zeros(1), np.exp([-1.085]), np.zeros(1), 0.9256 - 1)
    return _stated_ratio(text, findings)


def _stated_ratio(text: str, findings: Findings) -> RootRatio:
    """Read a ratio such as '0.24', '0.24+-0.05' or '0.24+-20%'."""
    found = _STATED.fullmatch(text)
    if found is None or not 0 < float(found[1]) <= threshold("root-ratio-unreadable", "highest"):
        raise InputError("root-ratio-unreadable", value=text)
    ratio, sd, is_in_per_cent = float(found[1]), float(found[2] or 0), bool(found[3])
    cv = sd / 100 if is_in_per_cent else sd / ratio
    if cv > 1:
        raise InputError("root-sd-too-large", value=text)
    if found[2] is None:
        findings.add("root-ratio-exact", ratio=ratio)
    if ratio > 1:
        less_one = f"{ratio - 1:g}" + (f"+-{cv * ratio:g}" if cv else "")
        fixes = [Fix("factor", {"roots": less_one})] if cv * ratio <= ratio - 1 else []
        findings.add("root-ratio-above-one", ratio=ratio, fixes=fixes)
    description = f"a root-to-shoot ratio of {ratio:g} (SD {cv * ratio:.3g})"
    return RootRatio(description, np.zeros(1), np.array([ratio]), np.sqrt(np.log1p([cv**2])))


def _ratio_of_zone(name: str, findings: Findings) -> RootRatio:
    """Look up the one zone of IPCC's table that has all the words of this name."""
    zones = tomllib.loads(resources.files(__package__).joinpath("root_ratios.toml").read_text(encoding="utf-8"))
    words = set(words_in(name))
    matches = [key for key, zone in zones.items() if words <= set(words_in(f"{key} {zone.get('words', '')}"))]
    # The climate must be named: 'broadleaf' or 'humid' fit one row of the table, but forests of any climate.
    if len(matches) != 1 or matches[0].partition("-")[0] not in words:
        raise InputError("unknown-ipcc-zone", value=name, matches=matches, zones=list(zones))
    classes = zones[matches[0]]["classes"]
    typical = float(np.nanmedian([_log_sd(each) for zone in zones.values() for each in zone["classes"]]))
    log_sds = np.array([_log_sd(each) for each in classes])
    if np.isnan(log_sds).any():
        findings.add("root-error-not-published", source="ipcc", sd=typical)
    return RootRatio(
        f"the root-to-shoot ratios of IPCC 2006 (vol. 4, table 4.4) for {matches[0]}",
        np.array([each.get("from", 0.0) for each in classes]),
        np.array([each["ratio"] for each in classes]),
        np.nan_to_num(log_sds, nan=typical),
    )


def _log_sd(entry: dict[str, Any]) -> float:
    if "range" not in entry:
        return np.nan
    low, high = entry["range"]
    return float(np.log(high / low) / _RANGE_IN_SDS)


@dataclass(frozen=True)
class Roots:
    """A root ratio applied to one inventory, which adds 'bgb' and 'total_carbon' to its quantities."""

    ratios: np.ndarray  # (rows, classes)
    errors: np.ndarray  # (classes, draws)
    is_drawn: bool  # whether its source is on
    agb: int  # positions among the quantities
    carbon: int | None
    n_quantities: int

    def quantities(self, above_ground: Sequence[Output]) -> list[Output]:
        """The above-ground quantities, followed by those that the roots add."""
        sources = {"bgb": self.agb, "total_carbon": self.carbon}
        return [*above_ground, *(replace(above_ground[i], name=name) for name, i in sources.items() if i is not None)]

    def factors(self, components: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        """Extend factors of (rows, components) to (rows, (1 + classes) x components).

        The first block is the factors as they are. Each further block gives the roots of one class.
        """
        return np.hstack([components, *(components * ratio[:, None] for ratio in self.ratios[rows].T)])

    def added(self, sums: np.ndarray, draws: int | None) -> np.ndarray:
        """Turn sums by `factors` into the sums of `quantities`. With no number of draws, the errors are off."""
        n_classes = len(self.errors)
        n_components = sums.shape[1] // (self.n_quantities * (1 + n_classes))
        sums = sums.reshape(len(sums), self.n_quantities, 1 + n_classes, n_components, sums.shape[2])
        errors = np.ones((n_classes, 1, 1)) if draws is None else self.errors[:, None, :draws]
        outputs = [*sums[:, :, 0].swapaxes(0, 1), (sums[:, self.agb, 1:] * errors).sum(axis=1)]
        if self.carbon is not None:
            outputs.append(sums[:, self.carbon, 0] + (sums[:, self.carbon, 1:] * errors).sum(axis=1))
        return np.concatenate(np.broadcast_arrays(*outputs), axis=1)


def split_sources(sources: Collection[str] | None) -> tuple[Collection[str] | None, bool]:
    """Split the option `sources` into the model's own sources, and whether the root ratio's error is on."""
    if sources is None:
        return None, True
    others = [source for source in sources if source.removeprefix("-") != ROOTS.name]
    named = [source for source in sources if not source.startswith("-")]
    is_on = (not named or ROOTS.name in named) and f"-{ROOTS.name}" not in sources
    if named:
        others.append("none")  # so that naming roots alone switches the model's sources off
    return others, is_on


def roots_for(
    ratio: RootRatio,
    quantities: Sequence[Output],
    values_of: Callable[[int], np.ndarray],
    domains: Domains,
    components: Components,
    options: SurveyOptions,
    is_drawn: bool,
    findings: Findings,
) -> Roots:
    """Give each row its ratio, and draw the ratios' errors.

    `values_of` gives a quantity's expected value for each row, which is a tree or a hectare of a part of a plot.
    """
    agb, carbon = _positions(quantities, findings)
    inventory = domains.inventory
    is_per_tree = quantities[agb].is_per_tree
    part = inventory.tree_part if is_per_tree else np.arange(len(inventory.parts))
    biomass = np.zeros(len(inventory.parts))
    if ratio.needs_stands:
        biomass = values_of(agb) * quantities[agb].unit.factor_to(UNITS["Mg"])
        if is_per_tree:
            biomass = _stand_biomass(biomass, inventory, components)
        _describe_stands(ratio, biomass, domains, findings)
    z = np.random.default_rng([options.seed, 1]).permutation(special.ndtri(even_shares(options.draws)))
    errors = np.exp(ratio.log_sds[:, None] * z)
    errors /= errors.mean(axis=1, keepdims=True)
    is_drawn = is_drawn and bool(ratio.log_sds.any())
    return Roots(ratio.by_class(biomass)[part], errors, is_drawn, agb, carbon, len(quantities))


def _positions(quantities: Sequence[Output], findings: Findings) -> tuple[int, int | None]:
    """Find above-ground biomass among the quantities, and carbon if it is there."""
    masses = [quantity.name.lower() if quantity.unit.dimension == "mass" else "" for quantity in quantities]
    agb = next((i for i, name in enumerate(masses) if name in _AGB), None)
    carbon = next((i for i, name in enumerate(masses) if name in _CARBON), None)
    if agb is None:
        raise InputError("roots-need-biomass")
    clashes = {"bgb", "total_carbon", "root"} & set(masses)
    if clashes:
        raise InputError("roots-given-twice", quantity=min(clashes))
    findings.add("roots-without-carbon" if carbon is None else "carbon-of-roots")
    return agb, carbon


def _stand_biomass(masses: np.ndarray, inventory: Inventory, components: Components) -> np.ndarray:
    """The biomass of each part of a plot, per hectare of that part."""
    if not inventory.has_area:
        raise InputError("roots-need-plot-size")
    is_change = components.other_visit is not None
    in_a_stock = components.factors[:, -2:].sum(axis=1) if is_change else 1
    sums = np.bincount(inventory.tree_part, masses * inventory.trees_per_ha * in_a_stock, len(inventory.parts))
    # In a change, each visit's parts count for half of their plot.
    return sums / np.where(inventory.part_share > 0, inventory.part_share * (1 + is_change), np.inf)


def _describe_stands(ratio: RootRatio, biomass: np.ndarray, domains: Domains, findings: Findings) -> None:
    findings.add("root-ratio-by-plot")
    if domains.trees_restricted:
        findings.add("root-ratio-of-subset")
    n_below = ((biomass > 0) & (biomass < ratio.starts[0])).sum()
    if n_below:
        findings.add("stand-below-ipcc-class", least=ratio.starts[0], n_plots=n_below)
