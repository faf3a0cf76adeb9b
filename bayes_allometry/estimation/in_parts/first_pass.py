"""On a worker: what the driver needs to know of a part before any tree is predicted."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ...findings import Findings
from ...fitting.data.groups import LOCAL
from ...fitting.data.places import located_rows
from ...fitting.fitted_model import FittedModel
from ...labels import distinct_rows
from ...model.atlas import Atlas
from ...prediction.matching import match_trees
from ...prediction.scenario import Switch, switches
from ...prediction.tree_list import TreeList
from ...taxonomy.names import genera_in, parse_name
from ..learning_curves import basal_areas
from ..other_readings import Sites
from .decisions import Decisions
from .fallback import NeedsWholeTableError
from .part_notes import WORD
from .plot_index import Part
from .reading import Job, ReadPart, read_part


@dataclass(frozen=True)
class PlotFacts:
    """Each has an entry for each plot of a part."""

    positions: np.ndarray  # among the plots of the run
    columns: pd.DataFrame  # those that the trees gave to their plots
    area_ha: np.ndarray
    share: np.ndarray  # zero outside `where`
    domain: np.ndarray | None  # in the part's own `domain_names`, if the domains are areas
    n_trees: np.ndarray
    basal_area: dict[str, np.ndarray]  # of the trees that need each quantity, as in `learning_curves`


@dataclass(frozen=True)
class NameFacts:
    genera: set[str]  # that the names of several words show
    later_genera: set[str]  # and show once they are tidied and resolved
    lone_words: set[str]  # that were taken for codes, but would be genera beside such a name
    words: set[str]  # of its names of any kind, for `Wording`


@dataclass(frozen=True)
class PartFacts:
    decisions: Decisions
    plots: PlotFacts
    names: NameFacts
    domain_names: list[str]
    domain_trees: np.ndarray  # how many each has
    is_restricted: tuple[bool, bool]  # by `where`: the area, and the trees
    switches: list[Switch]
    measured: set[str]  # quantities that some tree has
    needed: set[str]  # and that some tree lacks
    sites: Sites
    regions: set[tuple[str, ...]]  # (site, region), for the sites that the fit has too
    climate: dict[str, np.ndarray]  # as from `Atlas.sums`


@dataclass(frozen=True, repr=False)
class _CountingAtlas(Atlas):
    """It keeps the sums of what it has looked up."""

    counted: dict[str, np.ndarray] = field(default_factory=dict)

    def values(self, cells: np.ndarray, rows: np.ndarray) -> dict[str, np.ndarray]:
        self.counted.update(self.sums(self.known(cells, rows)))
        return super().values(cells, rows)


def with_atlas(fit: FittedModel, atlas: Atlas | None) -> FittedModel:
    return replace(fit, model=replace(fit.model, atlas=atlas))


def examine_part(job: Job, part: Part) -> PartFacts:
    """Its notes are dropped, as the second pass makes them again, and knows more."""
    atlas = None if job.fit.model.atlas is None else _CountingAtlas(**vars(job.fit.model.atlas))
    fit, options = with_atlas(job.fit, atlas), job.options

    def examine(read: ReadPart, findings: Findings) -> PartFacts:
        domains = read.domains
        trees = match_trees(fit, domains.inventory.tree_table(), options.site, findings, options.coordinates)
        _check_felled_trees(fit, trees)
        return PartFacts(
            read.decisions,
            _of_plots(fit, read, trees, part),
            _of_names(read, trees),
            domains.names,
            domains.n_trees,
            (domains.area_restricted, domains.trees_restricted),
            switches(fit, trees) if len(trees) else [],
            set(trees.measured),
            {name for name, needs in trees.needs.items() if needs.any()},
            Sites.of(fit, trees),
            _regions(fit, trees),
            atlas.counted if atlas else {},
        )

    return read_part(job, part, examine, Findings())


def _of_plots(fit: FittedModel, read: ReadPart, trees: TreeList, part: Part) -> PlotFacts:
    domains, inventory = read.domains, read.domains.inventory
    added = [key for key in inventory.parts.columns if key != "plot" and (part.plots is None or key not in part.plots)]
    plot, n = inventory.tree_plot, len(read.positions)
    basal_area = basal_areas(trees, inventory.trees_per_ha)
    return PlotFacts(
        read.positions,
        inventory.parts.frame[added].set_axis(read.positions),
        inventory.plot_area_ha,
        domains.part_share,
        domains.part_domain,
        np.bincount(plot, minlength=n),
        {
            name: np.bincount(plot, needs * basal_area, n)
            for name, needs in trees.needs.items()
            if name in fit.equations
        },
    )


def _of_names(read: ReadPart, trees: TreeList) -> NameFacts:
    written, used = (table.labels("species").categories for table in (read.written_names, trees.table))
    codes = {species for name in (*written, *used) if " " not in name and (species := parse_name(name)[1])}
    others = [trees.table.labels(key).categories for key in ("site", "region", "genus", "family", "plot", "tree")]
    others = [names[~names.str.fullmatch(r"\w*\d\w*")] for names in others]
    words = {word for names in (written, used, *others) for name in names for word in WORD.findall(name)}
    return NameFacts(genera_in(written), genera_in(used), {code.capitalize() for code in codes}, words)


def _regions(fit: FittedModel, trees: TreeList) -> set[tuple[str, ...]]:
    _, pairs = distinct_rows([trees.table.labels("site"), trees.table.labels("region")])
    return {(site, region) for site, region in pairs if region and site in fit.lineage["site"]}


def _check_felled_trees(fit: FittedModel, trees: TreeList) -> None:
    if trees.places and LOCAL in fit.lineage["site"] and LOCAL in trees.groups["site"].categories:
        felled = located_rows(equation.rows for equation in fit.equations.values())
        if LOCAL not in set(felled["site"]):
            raise NeedsWholeTableError(
                f"the felled trees of the site '{LOCAL}' are weighed against the span of all plots",
                "Give them a latitude and a longitude, and fit again.",
            )
