"""Below-ground biomass and total carbon, from the above-ground outputs.

    bgb = sum over classes k of error_k x sum over rows of ratio_k x agb,    total_carbon = carbon + the same of carbon

A row's ratio is fixed by the expected biomass per hectare of its plot, at its visit. The errors have a mean of 1,
and are drawn once for each draw: all plots and both visits share them, and the classes err together.

The values of the option `roots`: how the ratio of roots to above-ground biomass follows from a stand's biomass.
"""

import re
import tomllib
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from importlib import resources
from typing import Any

import numpy as np
from scipy import special

from ..findings import Findings, InputError, Option, count, listing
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
_HIGHEST_RATIO = 5


@dataclass(frozen=True)
class RootRatio:
    """In the class that a stand of b Mg/ha is in, the ratio is `ratios` x b^`exponent`, with a lognormal error."""

    description: str
    starts: np.ndarray  # (classes,) in Mg/ha
    ratios: np.ndarray
    log_sds: np.ndarray
    exponent: float = 0

    @property
    def needs_stands(self) -> bool:
        return bool(self.exponent or self.starts.any())

    def by_class(self, biomass: np.ndarray) -> np.ndarray:
        """(stands, classes): each stand's ratio in its class's column, and zero in the others."""
        own = np.maximum(np.searchsorted(self.starts, biomass, "right") - 1, 0)
        ratios = self.ratios[own] * np.where(biomass > 0, biomass, 1) ** self.exponent
        return ratios[:, None] * (own[:, None] == np.arange(len(self.ratios)))


def parse_roots(given: str | float, findings: Findings) -> RootRatio:
    text = str(given).strip()
    if text.lower().startswith("ipcc"):
        edition, _, zone = text.partition(":")
        if zone and words_in(edition.lower()) not in (["ipcc"], ["ipcc", "2006"]):
            raise InputError(
                f"{Option('roots')} has the ratios of IPCC 2006 only, as ipcc:ZONE. For those of '{edition}', give the "
                f"ratio with its SD, as in {Option('roots', '0.24+-0.05')}."
            )
        return _of_zone(zone, findings)
    if "".join(words_in(text)) in ("artool14", "cdm"):
        findings.notice("AR-TOOL14 gives no error for its equation of roots, so the interval has none.")
        return RootRatio("AR-TOOL14's default equation", np.zeros(1), np.exp([-1.085]), np.zeros(1), 0.9256 - 1)
    found = _STATED.fullmatch(text)
    if found is None or not 0 < float(found[1]) <= _HIGHEST_RATIO:
        raise InputError(
            f"{Option('roots')} takes the ratio of roots to above-ground biomass with its SD, as in "
            f"{Option('roots', '0.24+-0.05')}; an IPCC zone, as in {Option('roots', 'ipcc:tropical-moist')}; or "
            f"{Option('roots', 'ar-tool14')}. It got '{text}'."
        )
    ratio, sd = float(found[1]), float(found[2] or 0)
    cv = sd / 100 if found[3] else sd / ratio
    if cv > 1:
        raise InputError(f"The SD in {Option('roots')} is larger than the ratio. If it is in per cent, end it with %.")
    if found[2] is None:
        findings.warn(f"The root ratio is taken as exact. Give its SD, as in {Option('roots', f'{ratio:g}+-0.05')}.")
    if ratio > 1:
        findings.warn(
            f"A root ratio of {ratio:g} gives more roots than trunks and crowns. If it is a factor for the whole tree, "
            f"give {ratio - 1:g}."
        )
    words = f"a root-to-shoot ratio of {ratio:g} (SD {cv * ratio:.3g})"
    return RootRatio(words, np.zeros(1), np.array([ratio]), np.sqrt(np.log1p([cv**2])))


def _of_zone(name: str, findings: Findings) -> RootRatio:
    zones = tomllib.loads(resources.files(__package__).joinpath("root_ratios.toml").read_text(encoding="utf-8"))
    words = set(words_in(name))
    found = [key for key, zone in zones.items() if words <= set(words_in(f"{key} {zone.get('words', '')}"))]
    if len(found) != 1:
        raise InputError(
            f"'{name}' names {'several zones' if found else 'no zone'} of IPCC's table of root ratios. Write ipcc: "
            f"and one of {listing(found or zones, len(zones))}."
        )
    # Such as 'broadleaf' or 'humid' fit one row of the table, but forests of any climate.
    if (climate := found[0].partition("-")[0]) not in words:
        raise InputError(f"'{name}' names no climate. If it is {climate}, write {Option('roots', f'ipcc:{found[0]}')}.")
    classes = zones[found[0]]["classes"]
    typical = float(np.nanmedian([_log_sd(each) for zone in zones.values() for each in zone["classes"]]))
    log_sds = np.array([_log_sd(each) for each in classes])
    if np.isnan(log_sds).any():
        findings.notice(f"IPCC gives no range for this root ratio, so its SD is the table's median, {typical:.0%}.")
    return RootRatio(
        f"the root-to-shoot ratios of IPCC 2006 (vol. 4, table 4.4) for {found[0]}",
        np.array([each.get("from", 0.0) for each in classes]),
        np.array([each["ratio"] for each in classes]),
        np.nan_to_num(log_sds, nan=typical),
    )


def _log_sd(entry: dict[str, Any]) -> float:
    return float(np.log(entry["range"][1] / entry["range"][0]) / _RANGE_IN_SDS) if "range" in entry else np.nan


_AGB, _CARBON = ("agb", "drybio_ag"), ("carbon", "carbon_ag")  # ours, and FIADB's


@dataclass(frozen=True)
class Roots:
    ratios: np.ndarray  # (rows, classes)
    errors: np.ndarray  # (classes, draws)
    is_drawn: bool  # whether its source is on
    agb: int  # positions among the quantities
    carbon: int | None
    n_quantities: int

    def quantities(self, above_ground: Sequence[Output]) -> list[Output]:
        sources = {"bgb": self.agb, "total_carbon": self.carbon}
        return [*above_ground, *(replace(above_ground[i], name=name) for name, i in sources.items() if i is not None)]

    def factors(self, components: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        """(rows, components) to (rows, (1 + classes) x components): as they are, and then for each class's roots."""
        return np.hstack([components, *(components * ratio[:, None] for ratio in self.ratios[rows].T)])

    def added(self, sums: np.ndarray, draws: int | None) -> np.ndarray:
        """From sums by `factors` to those of `quantities`. With no number of draws, the errors are off."""
        n_classes = len(self.errors)
        n_components = sums.shape[1] // (self.n_quantities * (1 + n_classes))
        sums = sums.reshape(len(sums), self.n_quantities, 1 + n_classes, n_components, sums.shape[2])
        errors = np.ones((n_classes, 1, 1)) if draws is None else self.errors[:, None, :draws]
        outputs = [*sums[:, :, 0].swapaxes(0, 1), (sums[:, self.agb, 1:] * errors).sum(axis=1)]
        if self.carbon is not None:
            outputs.append(sums[:, self.carbon, 0] + (sums[:, self.carbon, 1:] * errors).sum(axis=1))
        return np.concatenate(np.broadcast_arrays(*outputs), axis=1)


def split_sources(sources: Collection[str] | None) -> tuple[Collection[str] | None, bool]:
    """The model's own sources, and whether the root ratio's error is on."""
    if sources is None:
        return None, True
    others = [source for source in sources if source.removeprefix("-") != ROOTS.name]
    named = [source for source in sources if not source.startswith("-")]
    is_on = (not named or ROOTS.name in named) and f"-{ROOTS.name}" not in sources
    return [*others, "none"] if named else others, is_on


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
    """`values_of` gives a quantity's expected value for each row: a tree, or a part of a plot, per hectare."""
    agb, carbon = _positions(quantities, findings)
    inventory, per_tree = domains.inventory, quantities[agb].is_per_tree
    part = inventory.tree_part if per_tree else np.arange(len(inventory.parts))
    biomass = np.zeros(len(inventory.parts))
    if ratio.needs_stands:
        biomass = values_of(agb) * quantities[agb].unit.factor_to(UNITS["Mg"])
        biomass = _of_stands(biomass, inventory, components) if per_tree else biomass
        _describe_stands(ratio, biomass, domains, findings)
    z = np.random.default_rng([options.seed, 1]).permutation(special.ndtri(even_shares(options.draws)))
    errors = np.exp(ratio.log_sds[:, None] * z)
    errors /= errors.mean(axis=1, keepdims=True)
    return Roots(
        ratio.by_class(biomass)[part], errors, is_drawn and bool(ratio.log_sds.any()), agb, carbon, len(quantities)
    )


def _positions(quantities: Sequence[Output], findings: Findings) -> tuple[int, int | None]:
    names = [quantity.name.lower() if quantity.unit.dimension == "mass" else "" for quantity in quantities]
    agb, carbon = (next((i for i, name in enumerate(names) if name in wanted), None) for wanted in (_AGB, _CARBON))
    if agb is None:
        raise InputError(
            f"{Option('roots')} needs above-ground biomass: a fit with the output 'agb', or a column such as 'agb_kg' "
            "or 'agb_Mg_ha'."
        )
    if clashes := {"bgb", "total_carbon", "root"} & set(names):
        raise InputError(f"The run gives '{min(clashes)}' already. Leave out {Option('roots')}.")
    if carbon is None:
        findings.notice("There is no quantity 'carbon', so the roots give 'bgb' alone.")
    else:
        findings.add("'carbon' is taken to be above ground, and roots to have its carbon fraction.")
    return agb, carbon


def _of_stands(masses: np.ndarray, inventory: Inventory, components: Components) -> np.ndarray:
    """(parts,) per hectare of the part itself. In a change, each visit's parts count for half of their plot."""
    if not inventory.has_area:
        raise InputError(
            f"This root ratio depends on the biomass per hectare. Give the plots' size, or a ratio such as "
            f"{Option('roots', '0.24+-0.05')}."
        )
    is_change = components.twin is not None
    in_a_stock = components.factors[:, -2:].sum(axis=1) if is_change else 1
    sums = np.bincount(inventory.tree_part, masses * inventory.trees_per_ha * in_a_stock, len(inventory.parts))
    return sums / np.where(inventory.part_share > 0, inventory.part_share * (1 + is_change), np.inf)


def _describe_stands(ratio: RootRatio, biomass: np.ndarray, domains: Domains, findings: Findings) -> None:
    findings.notice("Each plot's root ratio follows from its own biomass per hectare.")
    if domains.trees_restricted:
        findings.warn(
            f"A plot's root ratio follows from the trees that {Option('where')} keeps, not from its whole stand. For "
            f"one kind of tree, use {Option('by')} instead."
        )
    if n_below := ((biomass > 0) & (biomass < ratio.starts[0])).sum():
        findings.warn(
            f"IPCC gives this ratio from {ratio.starts[0]:g} Mg/ha. It is used for {count(n_below, 'plot')} with less."
        )
