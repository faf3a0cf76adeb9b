"""Sampling designs, each as weights on the plots' values per hectare."""

from dataclasses import dataclass, replace

import numpy as np

from ..messages import InputError, Notes, check_choice, count, listing, naming
from ..tables.inventory import Inventory, Strata
from .assistants import Assistant, Auxiliaries, make_assistant

DESIGNS = ("census", "srs", "stratified", "poststratified", "ratio", "greg")


@dataclass(frozen=True)
class Design:
    """The estimate is sum(weights * y), with variance sum(variance_weights * (y - its stratum's mean)²).

    There is no finite population correction: plots that tile the area are a census.
    """

    name: str
    weights: np.ndarray  # (plots,) the hectares that each stands for, or its share if the area is unknown
    stratum: np.ndarray  # (plots,)
    variance_weights: np.ndarray  # (strata,)
    degrees_of_freedom: float
    statistics: tuple[str, ...]  # those of 'per_ha' and 'total' that the inputs allow
    assistant: Assistant | None = None  # takes the place of the strata's means

    @property
    def area(self) -> float:
        """In hectares, or 1 if it is unknown."""
        return float(self.weights.sum() / (self.assistant.shares.sum() if self.assistant else 1))


def make_design(
    inventory: Inventory, name: str | None, area_ha: float | None, notes: Notes, auxiliaries: Auxiliaries | None = None
) -> Design:
    name = name or ("greg" if auxiliaries else inventory.default_design)
    check_choice("--design", name, DESIGNS)
    if (name in ("ratio", "greg")) != (auxiliaries is not None):
        raise InputError("The designs 'ratio' and 'greg', and only they, need --auxiliary COLUMN=MEAN or --cells FILE.")
    if area_ha is not None and not 0 < area_ha < np.inf:
        raise InputError("--area-ha must be above zero.")
    if not inventory.has_area and (name != "census" or area_ha is not None):
        raise InputError("The size of the plots is not known. Add a column 'plot_area_ha' or 'trees_per_ha'.")
    strata, n = inventory.strata, len(inventory.plot_names)
    if strata is not None:
        if area_ha is not None and not np.isclose(area_ha, strata.area_ha.sum(), rtol=1e-3):
            raise InputError(
                f"--area-ha is {area_ha:g}, but the strata add up to {strata.area_ha.sum():g} ha. Leave it out."
            )
        if name not in ("stratified", "poststratified"):
            notes.warn(
                f"The design '{name}' ignores the strata, and so any difference in how densely they are sampled."
            )
        area_ha = float(strata.area_ha.sum())
    if name == "census":
        return _census(inventory, area_ha, notes)
    if area_ha is not None and 1.001 * area_ha < (sampled := np.nansum(inventory.plot_area_ha)):
        notes.warn(
            f"The totals are for {area_ha:g} ha, less than the {sampled:g} ha of the plots. The area to give is that "
            "of the whole forest."
        )
    if name in ("srs", "ratio", "greg"):
        if n < 2:
            raise InputError(
                "One plot gives no sampling variance. Add plots, or use --design census for this plot alone."
            )
        if area_ha is None:
            notes.add("Results are per hectare only. For totals, give the population's area with --area-ha.")
        whole = Strata(["all"], np.array([area_ha or 1.0]), np.zeros(1, int))
        simple = _stratified(name, whole, np.zeros(n, int), has_total=area_ha is not None)
        return simple if auxiliaries is None else _assisted(simple, make_assistant(name, auxiliaries))
    if strata is None or inventory.plot_stratum is None:
        raise InputError(f"The design '{name}' needs --strata FILE, with the columns 'stratum' and 'area_ha'.")
    return _stratified(name, strata, inventory.plot_stratum, has_total=True)


def _stratified(name: str, strata: Strata, stratum: np.ndarray, has_total: bool) -> Design:
    """Cochran (1977), eq. 5.13, or if post-stratified, Bechtold and Patterson (2005), eq. 4.14."""
    n = np.bincount(stratum, minlength=len(strata.names))
    if (n < 2).any():
        small = listing(f"'{strata.names[h]}' ({count(n[h], 'plot')})" for h in np.flatnonzero(n < 2))
        first = int(np.argmax(n < 2))
        others = [other for h, other in enumerate(strata.names) if h != first and strata.unit[h] == strata.unit[first]]
        raise InputError(
            f"A stratum needs two plots for a variance, and these have fewer: {small}. Add plots, or merge each "
            f'with a similar stratum, as in --merge-strata "{strata.names[first]}={(others or ["OTHER"])[0]}".'
        )
    if name == "poststratified":
        unit_area, unit_n = (np.bincount(strata.unit, values)[strata.unit] for values in (strata.area_ha, n))
        share = strata.area_ha / unit_area
        per_variance = unit_area**2 * (share / unit_n + (1 - share) / unit_n**2)
    else:
        per_variance = strata.area_ha**2 / n
    statistics = ("per_ha", "total") if has_total else ("per_ha",)
    freedom = int(n.sum()) - len(n)
    return Design(name, (strata.area_ha / n)[stratum], stratum, per_variance / (n - 1), freedom, statistics)


def _assisted(simple: Design, assistant: Assistant) -> Design:
    """The variance is sum(e²) / (n (n - p)), as in McRoberts et al. (2016), eq. 8d."""
    n, area = len(simple.weights), simple.weights.sum()
    freedom = n - assistant.n_parameters
    variance_weight = (area * assistant.inflation) ** 2 / (n * freedom)
    return replace(
        simple,
        weights=area * assistant.shares,
        variance_weights=np.array([variance_weight]),
        degrees_of_freedom=freedom,
        assistant=assistant,
    )


def _census(inventory: Inventory, area_ha: float | None, notes: Notes) -> Design:
    areas = inventory.plot_area_ha
    unknown = np.isnan(inventory.plot_area_ha)
    statistics: tuple[str, ...] = ("per_ha", "total")
    if not inventory.has_area:
        areas, statistics = np.ones(1), ("total",)
    elif unknown.all():
        areas = np.ones(len(areas))
        statistics = statistics if area_ha else ("per_ha",)
        if len(areas) > 1:
            notes.add("No plot areas are given, so the census takes the plots to be of equal size.")
    elif unknown.any():
        raise InputError(
            f"A census needs the area of every plot, and {naming('plot', inventory.plot_names[unknown], 'has')} none. "
            "Give 'plot_area_ha' in the plot table."
        )
    elif area_ha is not None and not np.isclose(area_ha, areas.sum(), rtol=1e-3):
        notes.warn(
            f"The plots cover {areas.sum():g} ha but the total is for {area_ha:g} ha. A census has no sampling "
            "error, so the interval leaves out how the rest of the area may differ."
        )
    weights = areas * (area_ha / areas.sum() if area_ha else 1)
    return Design("census", weights, np.zeros(len(areas), int), np.zeros(1), np.inf, statistics)
