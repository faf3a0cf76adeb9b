"""An inventory: which trees stand on which plots, and which plots stand for which land."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..findings import InputError
from ..labels import by_code, taken
from ..options.shared import DesignName
from ..tables.table import Table
from ..tables.units import Unit

VISIT = "visit_number"  # a column of the trees and the parts: 0 or 1, or BETWEEN_VISITS
BETWEEN_VISITS = 0.5  # for a row that is in neither stock, and only serves a component of change
# Each component of change is a column of the trees, such as "_factor_growth". FIA states its own.
# A component over the whole period is the sum over rows of factor x value x trees per hectare.
STATED_FACTOR = "_factor"
OF_TREES = "_of_trees_"  # starts the name of a column of the parts that the tree table gave
_OF_PLACES = ("latitude", "longitude", "easting", "northing")


@dataclass(frozen=True)
class Strata:
    """The strata, with one entry for each. Those of one estimation unit are post-stratified together."""

    names: list[str]
    area_ha: np.ndarray
    unit: np.ndarray

    def merged(self, merges: Mapping[str, str]) -> tuple["Strata", np.ndarray]:
        """Merge each key's stratum into its value's. Return the new strata, and each old one's position among them.

        A stratum that goes into another estimation unit takes its area and its plots there.
        """
        target = np.arange(len(self.names))
        for old, new in merges.items():
            is_merged = target == target[self._position(old)]
            target[is_merged] = target[self._position(new)]
        kept, position = np.unique(target, return_inverse=True)
        return Strata([self.names[i] for i in kept], np.bincount(position, self.area_ha), self.unit[kept]), position

    def _position(self, name: str) -> int:
        if name not in self.names:
            raise InputError("unknown-stratum", stratum=name, choices=self.names)
        return self.names.index(name)

    def merges_for_two_plots(self, n_plots: np.ndarray) -> dict[str, str]:
        """Propose merges that give every stratum two plots: each into the nearest of its unit, or of its region."""
        regions = [name.split("/")[:-2] for name in self.names]  # see `join_inventories`

        def distance(one: int, other: int) -> tuple[bool, bool, int]:
            return self.unit[one] != self.unit[other], regions[one] != regions[other], abs(one - other)

        left = dict(enumerate(n_plots))
        merges = {}
        while len(left) > 1 and min(left.values()) < 2:
            old = next(stratum for stratum, n in left.items() if n < 2)
            moved = left.pop(old)
            _, new = min((distance(old, other), other) for other in left)
            left[new] += moved
            merges[self.names[old]] = self.names[new]
        return merges


@dataclass(frozen=True)
class Inventory:
    """Trees, the parts of plots that they stand on, and the plots.

    A part is a whole plot, except in FIA, where it is one forest condition of a plot. The columns
    of `parts` define area domains and those of `trees` define tree domains.
    """

    trees: Table
    tree_part: np.ndarray  # (trees,) position in `parts`
    trees_per_ha: np.ndarray  # (trees,) what each tree stands for; 1 where no area is known
    parts: Table
    part_plot: np.ndarray  # (parts,) position in `plot_names`
    part_share: np.ndarray  # (parts,) share of the plot's area
    plot_names: pd.Index
    plot_area_ha: np.ndarray  # (plots,) NaN where unknown
    has_area: bool = True
    strata: Strata | None = None
    plot_stratum: np.ndarray | None = None  # (plots,) position in `strata`
    default_design: DesignName = "srs"
    column_units: Mapping[str, Unit] = field(default_factory=dict)  # of columns that name none
    per_acre_columns: Collection[str] = ()  # of `parts`, that do not say so in their names
    blank_is_zero: bool = False
    digests: Mapping[str, str] = field(default_factory=dict)
    years_between: np.ndarray | None = None  # (plots,) if the trees are of two visits, told apart by VISIT
    lacks_dates: np.ndarray | None = None  # (plots,) if that is in whole years, and so short that months matter

    @property
    def tree_plot(self) -> np.ndarray:
        """Each tree's position in `plot_names`."""
        return by_code(self.part_plot, self.tree_part)

    def keep_trees(self, rows: np.ndarray, trees: Table | None = None) -> "Inventory":
        """Keep the trees at these positions, and all the plots. `trees` is those rows' table, if it is at hand."""
        trees = self.trees.take(rows) if trees is None else trees
        return replace(self, trees=trees, tree_part=self.tree_part[rows], trees_per_ha=taken(self.trees_per_ha, rows))

    def keep_plots(self, kept: np.ndarray) -> "Inventory":
        """Keep the plots of this mask, with their trees."""
        kept_parts = kept[self.part_plot]
        left = self.keep_trees(np.flatnonzero(kept_parts[self.tree_part]))
        return replace(
            left,
            tree_part=(np.cumsum(kept_parts, dtype=np.int32) - 1)[left.tree_part],
            parts=self.parts.take(np.flatnonzero(kept_parts)),
            part_plot=(np.cumsum(kept) - 1)[self.part_plot[kept_parts]],
            part_share=self.part_share[kept_parts],
            plot_names=self.plot_names[kept],
            plot_area_ha=self.plot_area_ha[kept],
            plot_stratum=None if self.plot_stratum is None else self.plot_stratum[kept],
            years_between=None if self.years_between is None else self.years_between[kept],
            lacks_dates=None if self.lacks_dates is None else self.lacks_dates[kept],
        )

    def merge_strata(self, merges: Mapping[str, str]) -> "Inventory":
        """Merge each key's stratum into its value's."""
        if self.strata is None or self.plot_stratum is None:
            raise InputError("no-strata-to-merge")
        strata, position = self.strata.merged(merges)
        return replace(self, strata=strata, plot_stratum=position[self.plot_stratum])

    def tree_table(self) -> Table:
        """Return the trees, with their plots' columns beside their own."""
        shared = [
            column for column in self.parts.columns if column not in self.trees and not column.startswith(OF_TREES)
        ]
        places = {new: old for new, old in self.parts.aliases.items() if new in _OF_PLACES and new in shared}
        spellings = {key: spelling for key, spelling in self.parts.spellings.items() if key in shared}
        inherited = self.parts.frame[shared].iloc[self.tree_part].set_axis(self.trees.frame.index)
        return replace(
            self.trees,
            frame=pd.concat([self.trees.frame, inherited], axis=1),
            headers={**self.parts.headers, **self.trees.headers},
            spellings={**spellings, **self.trees.spellings},
            aliases={**places, **self.trees.aliases},
            twins={**self.parts.twins, **self.trees.twins},
        )


def pair_visits(first: Inventory, second: Inventory, years_between: np.ndarray) -> Inventory:
    """Join two inventories of the same plots, in the second's order. Each visit counts for half of a plot's area."""

    def stacked(earlier: Table, later: Table) -> Table:
        frames = [table.frame.assign(**{VISIT: visit}) for visit, table in enumerate((earlier, later))]
        return replace(later, frame=pd.concat(frames))

    first_plots = second.plot_names.get_indexer(first.plot_names)[first.part_plot]
    first_areas = first.plot_area_ha[first.plot_names.get_indexer(second.plot_names)]
    return replace(
        second,
        trees=stacked(first.trees, second.trees),
        tree_part=np.concatenate([first.tree_part, second.tree_part + len(first.parts)]),
        trees_per_ha=np.concatenate([first.trees_per_ha, second.trees_per_ha]),
        parts=stacked(first.parts, second.parts),
        part_plot=np.concatenate([first_plots, second.part_plot]),
        part_share=np.concatenate([first.part_share, second.part_share]) / 2,
        plot_area_ha=np.where(np.isnan(second.plot_area_ha), first_areas, second.plot_area_ha),
        has_area=first.has_area and second.has_area,
        years_between=years_between,
    )


def join_inventories(regions: Mapping[str, Inventory]) -> Inventory:
    """Join stratified inventories of different land. Each one's key goes before its strata's names."""
    inventories = list(regions.values())
    first = inventories[0]
    if len(inventories) == 1:
        return first
    strata = [each.strata for each in inventories if each.strata is not None]

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(each, name) for each in inventories])

    def positions(name: str, sizes: Sequence[int], owners: Sequence[object] = inventories) -> np.ndarray:
        """Join arrays of positions in lists of these sizes, as the lists are put end to end."""
        starts = np.cumsum([0, *sizes[:-1]])
        return np.concatenate([getattr(owner, name) + start for owner, start in zip(owners, starts, strict=True)])

    names = [f"{key}/{name}" for key, own in zip(regions, strata, strict=True) for name in own.names]
    units = positions("unit", [own.unit.max() + 1 for own in strata], strata)
    part_plot = positions("part_plot", [len(each.plot_names) for each in inventories])
    plot_stratum = positions("plot_stratum", [len(own.names) for own in strata])
    parts = replace(first.parts, frame=pd.concat([each.parts.frame for each in inventories]))
    return replace(
        first,
        trees=replace(first.trees, frame=pd.concat([each.trees.frame for each in inventories])),
        tree_part=positions("tree_part", [len(each.parts) for each in inventories]),
        trees_per_ha=joined("trees_per_ha"),
        parts=parts.with_columns(stratum=np.array(names)[plot_stratum[part_plot]]),
        part_plot=part_plot,
        part_share=joined("part_share"),
        plot_names=first.plot_names.append([each.plot_names for each in inventories[1:]]),
        plot_area_ha=joined("plot_area_ha"),
        strata=Strata(names, np.concatenate([own.area_ha for own in strata]), units),
        plot_stratum=plot_stratum,
        digests={name: digest for each in inventories for name, digest in each.digests.items()},
        years_between=None if first.years_between is None else joined("years_between"),
    )
