"""Sensitivity to the assumption of which trees share a site's error. Each other assumption is run too."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..findings import count
from ..fitting.data.groups import LOCAL
from ..fitting.fitted_model import FittedModel
from ..fitting.stored_effects import prior_effects
from ..labels import are_used, kinds_of, same_label
from ..model.graph import parts_of
from ..model.sources import SITE
from ..options.commands import TotalsOptions
from ..prediction.places import as_one_site
from ..prediction.sums import Blocks
from ..prediction.tree_list import NOT_NAMED, TreeList, is_seen, unmatched
from ..progress import progress
from ..survey.estimators import Estimator
from ..survey.plot_sums import PlotSums, SurveyEstimates
from ..survey.totals import Denominator
from ..tables.coordinates import distinct_places
from .predictions import MatchedTrees, Prediction, regrouped
from .variance_decomposition import Subsample, few_draws, with_control_variate

PLOTS_AS_SITES, ONE_SITE, ANOTHER_FOREST = "plots_as_sites", "one_site", "another_forest"


@dataclass(frozen=True)
class _Assumption:
    name: str  # its `assumption` in half_widths
    fit: FittedModel
    regroup: Callable[[], TreeList]  # only called for one that is run, as it may make a level for nearly every tree
    is_caution: bool = False  # True if this wider interval is printed beside the main one


@dataclass(frozen=True)
class AssumptionSums:
    """The plots' sums under another assumption. Those of two partitions add up."""

    plots: PlotSums
    of_sample: np.ndarray | None  # the subsample's totals in every draw, if `plots` has a few draws only
    is_caution: bool
    is_wanted: bool  # False if the user has switched off the error of sites

    def __add__(self, other: "AssumptionSums") -> "AssumptionSums":
        of_sample = None if self.of_sample is None or other.of_sample is None else self.of_sample + other.of_sample
        return AssumptionSums(self.plots + other.plots, of_sample, self.is_caution, self.is_wanted or other.is_wanted)

    def finish(self, estimator: Estimator, denominators: Mapping[str, Denominator]) -> SurveyEstimates:
        """Finish the sums. With a subsample, only the totals have every draw."""
        found = self.plots.finish(estimator, denominators)
        if self.of_sample is None:
            return found
        return found.with_totals(with_control_variate(found.of_draws["total"].draws, self.of_sample))


@dataclass(frozen=True)
class Sites:
    """What decides which other assumptions an inventory is run under. Those of two partitions add up."""

    plots_in: pd.Series  # the number of plots of each site
    n_plots: int
    any_is_new: bool
    places: np.ndarray  # of the new ones, as from `distinct_places`

    @classmethod
    def of(cls, fit: FittedModel, trees: TreeList) -> "Sites":
        """The sites of these trees."""
        sites, plots = trees.groups["site"], trees.plots.codes
        is_new = ~is_seen(fit, "site", sites)
        one_of_each_pair = kinds_of(sites.codes, plots)[1]
        plots_in = pd.Series(np.bincount(sites.codes[one_of_each_pair], minlength=len(sites.categories)))
        places = distinct_places(trees.places["coordinates"], is_new)[0] if trees.places else np.empty((0, 2))
        return cls(plots_in.set_axis(sites.categories), int(are_used(trees.plots).sum()), bool(is_new.any()), places)

    def __add__(self, other: "Sites") -> "Sites":
        return Sites(
            pd.concat([self.plots_in, other.plots_in]).groupby(level=0).sum(),
            self.n_plots + other.n_plots,
            self.any_is_new or other.any_is_new,
            distinct_places(np.concatenate([self.places, other.places]))[0],
        )

    @property
    def are_not_named(self) -> bool:
        """Whether no tree names a site."""
        return list(self.plots_in.index) == [NOT_NAMED]

    @property
    def repeat_plots(self) -> bool:
        """Whether most plots have a site to themselves."""
        return self.any_is_new and self.n_plots > 1 and bool((self.plots_in == 1).sum() > self.n_plots / 2)


def sums_by_assumption(
    prediction: Prediction, matched: MatchedTrees, options: TotalsOptions, sample: Subsample | None
) -> dict[str, AssumptionSums]:
    """Run each other assumption. A caution is run in full, and the rest only if there is a budget, on its `sample`."""
    whole, found = prediction.population.whole, {}
    sites = Sites.of(matched.fit, matched.tree_list) if whole is None else whole.sites
    for assumption in _other_assumptions(matched.fit, matched.tree_list, sites, options):
        if not assumption.is_caution and options.budget == "none":
            continue
        otherwise = replace(matched, fit=assumption.fit, tree_list=assumption.regroup())
        other = regrouped(prediction, otherwise, options.chosen_sources)
        is_wanted = options.chosen_sources is None or SITE in other.sources
        if is_wanted or whole is not None:  # another partition may want it
            plots, of_sample = _run(other, None if assumption.is_caution else sample, assumption.name)
            found[assumption.name] = AssumptionSums(plots, of_sample, assumption.is_caution, is_wanted)
    return found


def _run(prediction: Prediction, sample: Subsample | None, name: str) -> tuple[PlotSums, np.ndarray | None]:
    """With a sample, all trees are predicted in a few draws, and the sample's totals come in every draw."""
    options, roots = prediction.options, prediction.expansion.roots
    draws, of_sample = options.draws, None
    if sample is not None:
        (of_sample,) = sample.totals(
            prediction.tree_list, prediction.parameters, [prediction.scenario], draws, Blocks.of(options)
        )
        if roots is not None:
            of_sample = roots.added(of_sample, draws if roots.is_drawn else None)
        draws = few_draws(prediction)
    title = f"Predicting {count(len(prediction.tree_list), 'tree')} {draws:,} times ({name.replace('_', ' ')})"
    with progress(title, options.quiet) as report:
        return prediction.expansion.survey(prediction.plot_draws(draws), report=report), of_sample


def _other_assumptions(
    fit: FittedModel, trees: TreeList, sites: Sites, options: TotalsOptions
) -> Iterator[_Assumption]:
    unplaced = replace(trees, places={})
    if any(equation.levels("site") is not None for equation in fit.equations.values()):
        if sites.are_not_named and sites.n_plots > 1:
            yield _Assumption(PLOTS_AS_SITES, fit, lambda: unplaced.regrouped(fit, {"site": unmatched(trees.plots)}))
        if sites.repeat_plots or len(sites.places) > 1:
            is_new, is_caution = ~is_seen(fit, "site", trees.groups["site"]), sites.repeat_plots and not options.site
            yield _Assumption(ONE_SITE, fit, lambda: as_one_site(fit, unplaced, is_new), is_caution)
    elsewhere, is_local = _with_site_priors(fit, options.seed), np.asarray(trees.groups["site"] == LOCAL)
    if elsewhere is not fit or (sites.plots_in.get(LOCAL, 0) and LOCAL in fit.lineage["site"]):
        groupings = {effect.grouping for equation in elsewhere.equations.values() for effect in equation.effects}
        parts = {part for grouping in groupings for part in (grouping, *parts_of(grouping))}
        moved = replace(trees, groups={g: same_label(NOT_NAMED, len(trees)) for g in sorted(parts)} | trees.groups)
        yield _Assumption(ANOTHER_FOREST, elsewhere, lambda: as_one_site(elsewhere, moved, is_local), True)


def _with_site_priors(fit: FittedModel, seed: int) -> FittedModel:
    """The fit with the effects that it would have if its harvest had named one site.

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
