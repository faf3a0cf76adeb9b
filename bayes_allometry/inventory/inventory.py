"""An inventory: which trees stand on which plots, and which plots stand for which land."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..findings import InputError, Option, suggest
from ..labels import by_code, taken
from ..options.shared import DesignName
from ..tables.table import Table
from ..tables.units import Unit

VISIT = "visit_number"  # 0 or 1; BETWEEN_VISITS for a row that is in neither stock, and only serves a component
BETWEEN_VISITS = 0.5
# A source that states its own components of change adds a column of the trees for each, such as "_factor_growth".
# A component over the whole period is the sum over rows of factor x value x trees per hectare.
STATED_FACTOR = "_factor"


@dataclass(frozen=True)
class Strata:
    """One entry for each stratum. Strata of one estimation unit are post-stratified together."""

    names: list[str]
    area_ha: np.ndarray
    unit: np.ndarray

    def merged(self, merges: Mapping[str, str]) -> tuple["Strata", np.ndarray]:
        """The strata after each key is merged into its value, and each old stratum's new position.

        A stratum that goes into another estimation unit takes its area and its plots there.
        """
        target = np.arange(len(self.names))
        for pair in merges.items():
            for name in pair:
                if name not in self.names:
                    raise InputError(f"{Option('merge_strata')} names no stratum '{name}'. {suggest(name, self.names)}")
            old, new = (self.names.index(name) for name in pair)
            target[target == target[old]] = target[new]
        kept, position = np.unique(target, return_inverse=True)
        return Strata([self.names[i] for i in kept], np.bincount(position, self.area_ha), self.unit[kept]), position

    def merges_for_two_plots(self, n_plots: np.ndarray) -> dict[str, str]:
        """Merges that give every stratum two plots: each into the nearest of its unit, or else of its region."""
        n, merges = dict(enumerate(n_plots)), {}
        regions = [name.split("/")[:-2] for name in self.names]  # see `join_inventories`
        while len(n) > 1 and (thin := [h for h in n if n[h] < 2]):
            old = thin[0]
            moved = n.pop(old)
            *_, new = min((self.unit[h] != self.unit[old], regions[h] != regions[old], abs(h - old), h) for h in n)
            n[new] += moved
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
    plot_stratum: np.ndarray | None = None
    default_design: DesignName = "srs"
    column_units: Mapping[str, Unit] = field(default_factory=dict)  # of columns that name none
    per_acre_columns: Collection[str] = ()  # of `parts`, that do not say so in their names
    blank_is_zero: bool = False
    digests: Mapping[str, str] = field(default_factory=dict)
    years_between: np.ndarray | None = None  # (plots,) if the trees are of two visits, told apart by VISIT

    @property
    def tree_plot(self) -> np.ndarray:
        return by_code(self.part_plot, self.tree_part)

    def keep_trees(self, rows: np.ndarray, trees: Table | None = None) -> "Inventory":
        """`trees` is the table of those rows, if it is at hand."""
        trees = self.trees.take(rows) if trees is None else trees
        return replace(self, trees=trees, tree_part=self.tree_part[rows], trees_per_ha=taken(self.trees_per_ha, rows))

    def merge_strata(self, merges: Mapping[str, str]) -> "Inventory":
        if self.strata is None or self.plot_stratum is None:
            raise InputError(f"{Option('merge_strata')} needs strata. Give {Option('strata')} or {Option('fia')}.")
        strata, position = self.strata.merged(merges)
        return replace(self, strata=strata, plot_stratum=position[self.plot_stratum])

    def tree_table(self) -> Table:
        """The trees, with their plots' columns beside their own."""
        shared = [column for column in self.parts.columns if column not in self.trees]
        inherited = self.parts.frame[shared].iloc[self.tree_part].set_axis(self.trees.frame.index)
        headers = {**self.parts.headers, **self.trees.headers}
        return replace(
            self.trees,
            frame=pd.concat([self.trees.frame, inherited], axis=1),
            headers=headers,
            twins={**self.parts.twins, **self.trees.twins},
        )


def join_inventories(regions: Mapping[str, Inventory]) -> Inventory:
    """Stratified inventories of different land as one. Each one's key goes before its strata's names."""
    parts = list(regions.values())
    if len(parts) == 1:
        return parts[0]
    strata = [part.strata for part in parts if part.strata is not None]

    def joined(name: str, sizes: list[int] | None = None, of: Sequence[object] = parts) -> np.ndarray:
        offsets = np.cumsum([0, *(sizes or [0] * len(of))])
        return np.concatenate([getattr(part, name) + offset for part, offset in zip(of, offsets, strict=False)])

    def table(name: str) -> Table:
        return replace(getattr(parts[0], name), frame=pd.concat([getattr(part, name).frame for part in parts]))

    names = [f"{key}/{name}" for key, own in zip(regions, strata, strict=True) for name in own.names]
    part_plot = joined("part_plot", [len(part.plot_names) for part in parts])
    plot_stratum = joined("plot_stratum", [len(own.names) for own in strata])
    return replace(
        parts[0],
        trees=table("trees"),
        tree_part=joined("tree_part", [len(part.parts) for part in parts]),
        trees_per_ha=joined("trees_per_ha"),
        parts=table("parts").with_columns(stratum=np.array(names)[plot_stratum[part_plot]]),
        part_plot=part_plot,
        part_share=joined("part_share"),
        plot_names=parts[0].plot_names.append([part.plot_names for part in parts[1:]]),
        plot_area_ha=joined("plot_area_ha"),
        strata=Strata(
            names, joined("area_ha", of=strata), joined("unit", [own.unit.max() + 1 for own in strata], strata)
        ),
        plot_stratum=plot_stratum,
        digests={name: digest for part in parts for name, digest in part.digests.items()},
        years_between=None if parts[0].years_between is None else joined("years_between"),
    )
