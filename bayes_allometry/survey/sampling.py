"""From what is known of the plots to a `Design`: their weights, and each stratum's variance factor.

A stratum h of area A_h with n_h sampling units has c = n_h / (n_h - 1), which for single plots of equal weight gives
the variance A_h² s_h² / n_h (Cochran 1977, eq. 5.13). The finite population correction multiplies c by 1 - f, where f
is the share of the area that was measured.

The variance of a systematic sample, from blocks of four neighbouring units that are taken as strata.

A grid covers a trend evenly, so the trend adds little to the error of its mean. Differences within blocks leave most
of the trend out, where the variance of a random sample counts it all.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..findings import Findings, InputError, Option, count, listing, naming
from ..inventory.inventory import Strata
from ..labels import combined
from .design import Design

_SAME_AREA, _WEIGHTS_AGREE, _WEIGHTS_DISAGREE = 0.001, 0.005, 0.05


@dataclass(frozen=True)
class Plots:
    """The arrays have a value for each plot."""

    names: pd.Index
    area_ha: np.ndarray  # NaN where unknown
    cluster: np.ndarray
    weight_ha: np.ndarray | None  # as the user states it
    stratum: np.ndarray
    strata: Strata  # their areas are NaN if none is given
    whole_area_ha: float | None  # if it is given

    def take(self, rows: np.ndarray) -> "Plots":
        weights = None if self.weight_ha is None else self.weight_ha[rows]
        arrays = self.names[rows], self.area_ha[rows], self.cluster[rows], weights, self.stratum[rows]
        return Plots(*arrays, self.strata, self.whole_area_ha)

    @cached_property
    def units_by_stratum(self) -> np.ndarray:
        first_of_each = np.unique(combined(self.stratum, self.cluster), return_index=True)[1]
        return np.bincount(self.stratum[first_of_each], minlength=len(self.strata.names))

    @cached_property
    def straddles(self) -> bool:
        """Whether a cluster has plots in two strata."""
        return bool(self.units_by_stratum.sum() > len(np.unique(self.cluster)))


def one_stratum(area_ha: float | None) -> Strata:
    return Strata(["all"], np.array([np.nan if area_ha is None else area_ha], float), np.zeros(1, int))


def stratified(plots: Plots, findings: Findings, is_calibrated: bool = False) -> Design:
    """The number of units in each stratum was fixed before they were drawn. A simple random sample has one stratum.

    A calibrated design takes the strata's areas as known, even where the plots have weights of their own.
    """
    n = _units_by_stratum(plots)
    weights, is_area_known = _weights(plots, is_calibrated, findings)
    statistics: tuple[str, ...] = ("per_ha", "total")
    if plots.weight_ha is None and np.isnan(plots.strata.area_ha).any():
        findings.add(f"Results are per hectare only. For totals, give the population's area with {Option('area_ha')}.")
        statistics = statistics[:1]
    elif (1 + _SAME_AREA) * weights.sum() < (sampled := np.nansum(plots.area_ha)):
        findings.warn(
            f"The totals are for {weights.sum():g} ha, less than the {sampled:g} ha of the plots. The area to give is "
            "that of the whole forest."
        )
    return Design(weights, plots.cluster, plots.stratum, (n / (n - 1))[plots.stratum], is_area_known, statistics)


def poststratified(plots: Plots, findings: Findings) -> Design:
    """The plots were sorted into strata after they were drawn.

    A_h² / n_h is then replaced by A² (W_h / n + (1 - W_h) / n²) (Bechtold and Patterson 2005, eq. 4.14), where A and n
    are of the stratum's estimation unit, and W_h is its share of A. That takes all units to have had equal chances.
    Clusters that straddle strata are one stratum here, and the working model takes out the strata's means.
    """
    design = stratified(plots, findings, is_calibrated=True)
    if plots.straddles:
        n_units, whole = len(np.unique(plots.cluster)), np.zeros_like(plots.stratum)
        return replace(design, stratum=whole, variance_factors=np.full(len(whole), n_units / (n_units - 1)))
    if plots.weight_ha is not None:
        return design
    area, n, estimation_unit = plots.strata.area_ha, plots.units_by_stratum, plots.strata.unit
    unit_area, unit_n = (np.bincount(estimation_unit, values)[estimation_unit] for values in (area, n))
    share = np.where(area > 0, area / unit_area, 1)
    relative = (share / unit_n + (1 - share) / unit_n**2) * n / share**2
    return replace(design, variance_factors=design.variance_factors * relative[plots.stratum])


def census(plots: Plots, has_area: bool, findings: Findings) -> Design:
    """The plots tile the area, so there is no sampling error."""
    areas, unknown, area_ha = plots.area_ha, np.isnan(plots.area_ha), plots.whole_area_ha
    statistics: tuple[str, ...] = ("per_ha", "total")
    if not has_area:
        areas, statistics = np.ones(1), ("total",)
    elif plots.weight_ha is not None:
        areas = plots.weight_ha
    elif unknown.all():
        areas = np.ones(len(areas))
        statistics = statistics if area_ha else ("per_ha",)
        if len(areas) > 1:
            findings.add("No plot areas are given, so the census takes the plots to be of equal size.")
    elif unknown.any():
        raise InputError(
            f"A census needs the area of every plot, and {naming('plot', plots.names[unknown], 'has')} none. "
            "Give 'plot_area_ha' in the plot table."
        )
    weights = areas * (area_ha / areas.sum() if area_ha else 1)
    covered = plots.area_ha.sum()
    if has_area and not unknown.any() and not np.isclose(weights.sum(), covered, rtol=_SAME_AREA):
        findings.warn(
            f"The plots cover {covered:g} ha but the total is for {weights.sum():g} ha. A census has no sampling "
            "error, so the interval leaves out how the rest of the area may differ."
        )
    n = len(weights)
    return Design(weights, np.arange(n), np.zeros(n, int), np.zeros(n), statistics=statistics)


def corrected_for_finite_population(design: Design, plots: Plots) -> Design:
    """f is a stratum's, or each unit's own if the user states the weights."""
    if "total" not in design.statistics:
        raise InputError(f"{Option('fpc', True)} needs the population's area. Give {Option('area_ha')}.")
    if (unknown := np.isnan(plots.area_ha)).any():
        raise InputError(
            f"{Option('fpc', True)} needs the area of every plot, and {naming('plot', plots.names[unknown], 'has', 3)} "
            f"none. Give 'plot_area_ha' in the plot table. Prism points have no area: leave out {Option('fpc', True)}."
        )
    is_one = len(design.units.counts) == 1
    group = design.unit if plots.weight_ha is not None else design.stratum if is_one else plots.stratum
    fraction = (np.bincount(group, plots.area_ha) / np.bincount(group, design.weights))[group]
    if (too_large := fraction > 1 + _SAME_AREA).any():
        raise InputError(
            f"{naming('Plot', plots.names[too_large], 'is', 3)} larger than the area stood for, so "
            f"{Option('fpc', True)} cannot be applied. Check the areas of the plots, and of the strata or the forest."
        )
    fraction = np.where(fraction > 1 - 1e-9, 1, fraction)
    return replace(design, variance_factors=design.variance_factors * (1 - fraction), fractions=fraction)


def _weights(plots: Plots, is_calibrated: bool, findings: Findings) -> tuple[np.ndarray, bool]:
    """And whether they add up to areas that are known, where a user's own weights only estimate them."""
    area, stated = plots.strata.area_ha, plots.weight_ha
    if stated is None:
        return (np.nan_to_num(area, nan=1) / np.bincount(plots.stratum))[plots.stratum], True
    sums = np.bincount(plots.stratum, stated)
    if np.isnan(area).any():
        return stated, is_calibrated
    if not is_calibrated and np.allclose(sums, area, rtol=_WEIGHTS_AGREE):
        findings.add(f"The plots' weights are used as they are, and add up to {sums.sum():,.6g} ha.")
        return stated, False
    if not np.allclose(sums, area, rtol=_WEIGHTS_DISAGREE):
        worst = int(np.argmax(np.abs(np.log(sums / area))))
        where = f" in stratum '{plots.strata.names[worst]}'" if len(area) > 1 else ""
        findings.warn(
            f"The plots' weights add up to {sums[worst]:g} ha{where}, whose area is {area[worst]:g} ha. Check that no "
            "plot is missing, and that each has its own weight and not its cluster's."
        )
    findings.notice("The plots' weights are scaled to add up to the area that is given.")
    return stated * (area / sums)[plots.stratum], True


def _units_by_stratum(plots: Plots) -> np.ndarray:
    strata, n = plots.strata, plots.units_by_stratum
    if (n >= 2).all():
        return n
    if len(n) == 1:
        raise InputError(
            f"One plot gives no sampling variance. Add plots, or use {Option('design', 'census')} for this plot alone."
        )
    noun = "plot" if n.sum() == len(plots.names) else "cluster"
    small = listing(f"'{strata.names[h]}' ({count(n[h], noun)})" for h in np.flatnonzero(n < 2))
    first = int(np.argmax(n < 2))
    others = sorted(set(range(len(n))) - {first}, key=lambda h: (strata.unit[h] != strata.unit[first], h))
    merge = Option("merge_strata", {strata.names[first]: strata.names[others[0]]})
    raise InputError(
        f"A stratum needs two {noun}s for a variance, and these have fewer: {small}. Add {noun}s, or merge each "
        f"with a similar stratum, as in {merge}."
    )


_BLOCK = 4


def with_neighbours_as_strata(design: Design, positions: np.ndarray) -> Design:
    """`positions` is (plots, axes). Blocks lie within the design's own strata."""
    units, size = design.units, np.bincount(design.unit)
    centres = np.column_stack([np.bincount(design.unit, axis) / size for axis in positions.T])
    block = np.zeros(len(units), int)
    for stratum in range(len(units.counts)):
        own = np.flatnonzero(units.stratum == stratum)
        if len(np.unique(centres[own], axis=0)) < len(own):
            raise InputError(
                "Several plots have one place, so their neighbours are not known. If they form clusters, name those "
                "in a column 'cluster'."
            )
        block[own] = _blocks(centres[own]) + (block.max() + 1 if stratum else 0)
    in_stratum, in_block = units.counts[units.stratum], np.bincount(block)[block]
    factors = units.factors * (in_stratum - 1) / in_stratum * in_block / (in_block - 1)
    return replace(design, stratum=block[design.unit], variance_factors=factors[design.unit])


def _blocks(points: np.ndarray) -> np.ndarray:
    """Sweep from a corner. Each point not yet in a block starts one, with the three nearest such points.

    On a regular grid that gives squares of 2 x 2. A last single point joins its nearest neighbour's block.
    """
    from scipy import spatial  # slow to import, and most runs never come here

    tree, block, n_blocks = spatial.KDTree(points), np.full(len(points), -1), 0
    for start in np.argsort(points.sum(axis=1), kind="stable"):
        if block[start] >= 0:
            continue
        near = free = np.array([start])
        while len(free) < _BLOCK and len(near) < len(points):
            near = np.asarray(tree.query(points[start], min(16 * len(near), len(points)))[1])
            free = near[block[near] < 0]
        if len(free) == 1:
            block[start] = block[near[1]]
        else:
            block[free[:_BLOCK]], n_blocks = n_blocks, n_blocks + 1
    return block
