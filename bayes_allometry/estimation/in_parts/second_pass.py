"""Each part through the ordinary run, as a part of the whole population, and the sum of them all.

A worker reduces its plots' draws to the design's running totals, so what comes back does not grow with plots x draws.
That takes whole sampling units, so the plots are dealt again.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ...findings import Finding, Findings, count
from ...inventory.columns import are_mixed
from ...options.commands import TotalsOptions
from ...options.shared import DesignName
from ...prediction.places import describe_places
from ...progress import Report
from ...survey.estimators import Estimator
from .. import error_by_scale, learning_curves
from ..domains import Domains
from ..learning_curves import Candidates
from ..model_totals import MatchedInventory, ModelRun, match_inventory, prepare_run
from ..other_readings import Sites
from ..population import Population, Rest
from ..roots import RootRatio
from ..run_sums import RunSums, sums_of
from . import plot_index
from .decisions import Decisions, agreed
from .dispatch import Failure, on_workers
from .fallback import NeedsWholeTableError
from .part_notes import add_notes, one_error
from .plot_index import Part, PlotIndex
from .reading import Job, ReadPart, read_part
from .whole import Whole, domain_positions, wording_for

_MOST_OPEN_VALUES = 10_000_000  # strata x domains x outputs x draws, which wait in the driver for their last plot


@dataclass(frozen=True)
class _Run:
    """What the parts are told of the whole."""

    job: Job
    design_name: DesignName
    estimator: Estimator
    domain_names: list[str]
    rest: Rest
    sites: Sites
    root_ratio: RootRatio | None
    groups: pd.DataFrame  # as from `spaced_groups`
    candidates: Mapping[str, tuple[np.ndarray, np.ndarray]]  # by regression: their plots, and how far into those


@dataclass(frozen=True)
class _Done:
    findings: list[Finding]
    decisions: Decisions
    sums: RunSums | None = None  # if any of its trees counts
    variances: pd.DataFrame | None = None  # as from `group_variances`
    candidates: Mapping[str, tuple[np.ndarray, Candidates]] = field(default_factory=dict)  # after their positions


@dataclass(frozen=True)
class Predicted:
    sums: RunSums
    variances: list[pd.DataFrame]
    candidates: dict[str, Candidates]


def predict_parts(
    whole: Whole, index: PlotIndex, ratio: RootRatio | None, options: TotalsOptions, findings: Findings, report: Report
) -> Predicted:
    part_of_plot = index.dealt(_kept_together(whole, index, options.draws))
    wording, decisions = wording_for(index, part_of_plot, whole.words), whole.decisions
    run, sums, done = _told(whole, part_of_plot, ratio), None, []
    for i, result in enumerate(on_workers(_predict_part, run, index.parts(part_of_plot), options.scheduler)):
        if isinstance(result, Failure):
            raise one_error({i: result.message}, wording)
        decisions = agreed(decisions, result.decisions)
        if result.sums is not None:
            sums = result.sums if sums is None else sums + result.sums
        done.append(replace(result, sums=None))
        report((i + 1) / len(wording.part_rows))
    if sums is None or (sums.main.n_trees[:, 0] != whole.domain_trees).any():
        raise _unsteady()
    findings.notice(
        f"Workers read the {count(wording.n_rows, 'row')} of {index.layout.stored.name} in {count(len(done), 'part')}."
    )
    if sums.is_by_distance:
        describe_places(whole.sites.places, findings)
    add_notes([part.findings for part in done], wording, findings)
    variances = [part.variances for part in done if part.variances is not None]
    return Predicted(sums, variances, dict(_all_candidates(run, done)))


def _kept_together(whole: Whole, index: PlotIndex, draws: int) -> np.ndarray:
    """Each plot's sampling unit. Where strata are very many, as those of a grid are, each small one counts as one."""
    design = whole.population.estimator.design
    n_strata, n_outputs = len(design.units.counts), len(whole.job.fit.model.outputs)
    if n_strata * len(whole.population.domains.names) * n_outputs * draws <= _MOST_OPEN_VALUES:
        return design.unit
    is_small = index.rows_by(design.stratum) <= plot_index.MOST_ROWS
    return pd.factorize(np.where(is_small[design.stratum], design.stratum, n_strata + design.unit))[0]


def _told(whole: Whole, part_of_plot: np.ndarray, ratio: RootRatio | None) -> _Run:
    population, estimator = whole.population, whole.population.estimator
    is_shared = are_mixed(estimator.design.stratum, part_of_plot)
    rest = Rest(whole.domain_trees, whole.switches, whole.sites.places, whole.denominators, is_shared)
    order, candidates = np.argsort(estimator.design.unit, kind="stable"), {}
    for name, basal_area in whole.basal_area.items():
        if (chances := (np.abs(estimator.weights) * basal_area)[order]).any():
            positions, how_far = learning_curves.picked(chances)
            candidates[name] = order[positions], how_far
    groups = error_by_scale.spaced_groups(whole.n_trees * (estimator.weights != 0), order)
    names = population.domains.names
    return _Run(whole.job, population.design_name, estimator, names, rest, whole.sites, ratio, groups, candidates)


def _predict_part(told: _Run, part: Part) -> _Done:
    job, options, findings = told.job, told.job.options, Findings()

    def match(read: ReadPart, findings: Findings) -> tuple[MatchedInventory, Decisions]:
        population = Population(
            _in_the_whole(read, told.domain_names), told.design_name, "", told.estimator, None, told.rest
        )
        return replace(
            match_inventory(job.fit, population, options, findings), root_ratio=told.root_ratio
        ), read.decisions

    matched, decisions = read_part(job, part, match, findings)
    if not len(matched.tree_list):
        return _Done(list(findings), decisions)
    run = prepare_run(matched, options, options.chosen_sources, findings)
    done = _Done(list(findings), decisions, sums_of(run, matched, options, told.sites))
    if options.budget == "none":
        return done
    variances = error_by_scale.group_variances(run, told.groups[told.groups["plot"].isin(part.positions)])
    return replace(done, variances=variances, candidates=dict(_candidates(run, told, part)))


def _in_the_whole(read: ReadPart, names: list[str]) -> Domains:
    """With its plots and its domains numbered as those of the run are."""
    domains, position = read.domains, domain_positions(read.domains.names, names)
    if (position < 0).any():
        raise _unsteady()
    return replace(
        domains,
        names=names,
        inventory=replace(domains.inventory, part_plot=read.positions),
        tree_domain=None if domains.tree_domain is None else position[domains.tree_domain],
        part_domain=None if domains.part_domain is None else position[domains.part_domain],
    )


def _unsteady() -> NeedsWholeTableError:
    return NeedsWholeTableError("which of its trees count in a domain depends on how it is cut into parts")


def _candidates(run: ModelRun, told: _Run, part: Part) -> Iterator[tuple[str, tuple[np.ndarray, Candidates]]]:
    """Those of `learning_curves` that stand on the part's plots."""
    tree_plot = run.expansion.tree_plot
    basal_area = learning_curves.basal_areas(run.tree_list, run.expansion.whole_weights)
    for name, (plots, how_far) in told.candidates.items():
        own, rows = np.flatnonzero(np.isin(plots, part.positions)), []
        if len(own) and learning_curves.can_be_measured(run.fit.model, run.scenario, name):
            for plot, share in zip(plots[own], how_far[own], strict=True):
                trees = np.flatnonzero((tree_plot == plot) & run.tree_list.needs[name] & (basal_area > 0))
                cumulative = np.cumsum(basal_area[trees])
                rows.append(trees[np.searchsorted(cumulative[:-1], share * cumulative[-1])])
            yield name, (own, learning_curves.candidates_at(run, name, np.array(rows)))


def _all_candidates(run: _Run, done: list[_Done]) -> Iterator[tuple[str, Candidates]]:
    for name in run.candidates:
        if found := [part.candidates[name] for part in done if name in part.candidates]:
            order = np.argsort(np.concatenate([positions for positions, _ in found]))
            columns = zip(*(vars(candidates).values() for _, candidates in found), strict=True)
            yield name, Candidates(*(np.concatenate(column)[order] for column in columns))
