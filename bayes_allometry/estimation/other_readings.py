"""Other ways to read which trees share a site's error. Each is run too, to show how much rests on that."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..fitting.data.groups import LOCAL
from ..fitting.fitted_model import FittedModel
from ..fitting.stored_effects import prior_effects
from ..labels import are_used, kinds_of
from ..memory import return_freed_memory
from ..model.graph import parts_of
from ..prediction.places import as_one_site
from ..prediction.tree_list import NOT_NAMED, TreeList, is_seen, unmatched
from ..tables.coordinates import distinct_places
from ..tables.table import same_label

PLOTS_AS_SITES, ONE_SITE, ANOTHER_FOREST = "plots_as_sites", "one_site", "another_forest"


@dataclass(frozen=True)
class Reading:
    name: str  # its `assumption` in half_widths
    fit: FittedModel
    regroup: Callable[[], TreeList]
    is_caution: bool = False  # whether the run's own reading is bold enough for this one to stand beside the answer

    @cached_property
    def tree_list(self) -> TreeList:
        """Only made for a reading that is run, as it may have a level for nearly every tree."""
        trees = self.regroup()
        return_freed_memory(len(trees))
        return trees


@dataclass(frozen=True)
class Sites:
    """What decides which readings an inventory has."""

    plots_in: pd.Series  # the number of plots of each site
    n_plots: int
    any_is_new: bool
    places: np.ndarray  # of the new ones, as from `distinct_places`

    @classmethod
    def of(cls, fit: FittedModel, trees: TreeList) -> "Sites":
        sites, plots = trees.groups["site"], trees.plots.codes
        is_new = ~is_seen(fit, "site", sites)
        one_of_each_pair = kinds_of(sites.codes, plots)[1]
        plots_in = pd.Series(np.bincount(sites.codes[one_of_each_pair], minlength=len(sites.categories)))
        places = distinct_places(trees.places["coordinates"], is_new)[0] if trees.places else np.empty((0, 2))
        return cls(plots_in.set_axis(sites.categories), int(are_used(trees.plots).sum()), bool(is_new.any()), places)

    @property
    def are_not_named(self) -> bool:
        return list(self.plots_in.index) == [NOT_NAMED]

    @property
    def repeat_plots(self) -> bool:
        """Whether most plots have a site to themselves."""
        return self.any_is_new and self.n_plots > 1 and bool((self.plots_in == 1).sum() > self.n_plots / 2)


def other_readings(
    fit: FittedModel, trees: TreeList, site_column: str | None, seed: int, sites: Sites | None = None
) -> Iterator[Reading]:
    """If the trees are a part of an inventory, `sites` are those of the whole."""
    return_freed_memory(len(trees))
    unplaced, sites = replace(trees, places={}), sites or Sites.of(fit, trees)
    if any(equation.levels("site") is not None for equation in fit.equations.values()):
        if sites.are_not_named and sites.n_plots > 1:
            yield Reading(PLOTS_AS_SITES, fit, lambda: unplaced.regrouped(fit, {"site": unmatched(trees.plots)}))
        if sites.repeat_plots or len(sites.places) > 1:
            is_new, is_caution = ~is_seen(fit, "site", trees.groups["site"]), sites.repeat_plots and not site_column
            yield Reading(ONE_SITE, fit, lambda: as_one_site(fit, unplaced, is_new), is_caution)
    elsewhere, is_local = _with_site_priors(fit, seed), np.asarray(trees.groups["site"] == LOCAL)
    if elsewhere is not fit or (sites.plots_in.get(LOCAL, 0) and LOCAL in fit.lineage["site"]):
        groupings = {effect.grouping for equation in elsewhere.equations.values() for effect in equation.effects}
        parts = {part for grouping in groupings for part in (grouping, *parts_of(grouping))}
        moved = replace(trees, groups={g: same_label(NOT_NAMED, len(trees)) for g in sorted(parts)} | trees.groups)
        yield Reading(ANOTHER_FOREST, elsewhere, lambda: as_one_site(elsewhere, moved, is_local), True)


def _with_site_priors(fit: FittedModel, seed: int) -> FittedModel:
    """With the effects that the fit would have if its harvest had named one site.

    The coefficients hold the harvest's own effects, so another forest differs from them by two effects, not one.
    """
    changed = {}
    for regression in fit.model.regressions if fit.method == "bayes" and not fit.pooled else ():
        equation = fit.equations[regression.name]
        if "site" in regression.groupings and equation.rows is not None and equation.levels("site") is None:
            known = {"site", *(effect.grouping for effect in equation.effects)}
            lacking = [(p, g) for p, g in regression.variations if "site" in parts_of(g) and known >= set(parts_of(g))]
            effects = prior_effects(regression, lacking, fit.n_draws, np.random.default_rng(seed))
            doubled = (replace(effect, spread=np.sqrt(2) * np.asarray(effect.spread)) for effect in effects)
            changed[regression.name] = replace(equation, effects=(*equation.effects, *doubled))
    return replace(fit, equations={**fit.equations, **changed}) if changed else fit
