"""`estimate` on a Dask cluster, whose workers map the stages of a run over the partitions of a Parquet table.

The driver holds the table's `Outline` and no more. Each partition goes through the stages twice:

1. as far as matching, which checks its rows and gives the few `Facts` that the others must know;
2. to the survey's sums, which the driver adds up.
"""

import os
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..engine.workers import map_in_order
from ..findings import HARDLY, Finding, Findings, InputError, count
from ..fitting.data.groups import LOCAL
from ..fitting.fitted_model import FittedModel
from ..inventory.census import build_chosen_census
from ..inventory.columns import CARRIED_ERRORS, CLASS_ERRORS, Purpose, are_mixed
from ..inventory.reading import NOT_USED, apply_reading, work_out_reading
from ..inventory.screening import Screening, Tables
from ..io.parquet import StoredTable, open_stored
from ..model.atlas import Atlas, amid_others
from ..model.sources import FIELD_ERRORS, MODEL_SOURCES
from ..options.base import flatten, given
from ..options.commands import TotalsOptions
from ..options.shared import DesignName
from ..prediction.calibration_records import can_calibrate
from ..prediction.places import describe_places
from ..prediction.plot_draws import PlotBlock, PlotDraws
from ..prediction.scenario import Switch, switches
from ..progress import progress
from ..survey.estimators import Estimator
from ..tables.reader import read_tables
from ..tables.table import Table
from ..taxonomy.resolver import with_names_resolved
from .change_components import Output
from .domains import ALL, Domains, in_order
from .forest_sums import ForestSums, SummedForest, sum_forest
from .learning_curves import basal_areas
from .outline import (
    MOST_ROWS,
    OF_ALL_NAMES,
    Layout,
    NeedsWholeTableError,
    Outline,
    Partition,
    doubts_on_columns,
    outline_of,
)
from .population import Population, Whole, checked_domains
from .predictions import MatchedTrees, Prediction, adjusted, check_size, match_population, prepare_prediction
from .roots import RootRatio
from .sensitivity import Sites

T = TypeVar("T")
_MOST_OPEN_VALUES = 10_000_000  # strata x domains x outputs x draws, which wait in the driver for their last plot
# The driver says these of the whole table, so a partition's own would only mislead.
_OF_THE_WHOLE = (*OF_ALL_NAMES, "site-error-by-distance")


@dataclass(frozen=True)
class _Job:
    """What all of a run's partitions share."""

    fit: FittedModel
    options: TotalsOptions
    ratio: RootRatio | None
    layout: Layout
    design_name: DesignName
    estimator: Estimator
    plot_columns: frozenset[str]  # that the outline took to describe whole plots
    domain_names: Sequence[str] = ()  # these two are known after the first pass
    whole: Whole | None = None


@dataclass(frozen=True)
class Facts:
    """What some partitions show that the others must know. They add up."""

    n_trees: pd.Series  # by the name of the domain
    basal_areas: list[float]  # that each partition stands for
    switches: set[Switch]
    measured: set[str]  # the quantities that some tree has
    needed: set[str]  # and those that some tree lacks
    sites: Sites
    climate: list[dict[str, np.ndarray]]  # as from `Atlas.sums`
    uses_coordinates: set[bool]

    def __add__(self, other: "Facts") -> "Facts":
        return Facts(
            self.n_trees.add(other.n_trees, fill_value=0),
            self.basal_areas + other.basal_areas,
            self.switches | other.switches,
            self.measured | other.measured,
            self.needed | other.needed,
            self.sites + other.sites,
            self.climate + other.climate,
            self.uses_coordinates | other.uses_coordinates,
        )


def sum_on_workers(
    fit: FittedModel, purpose: Purpose, ratio: RootRatio | None, options: TotalsOptions
) -> tuple[SummedForest | None, Findings]:
    """The stages from reading to the survey's sums. With None comes the reason why the driver must read the table."""
    try:
        return _sum_partitions(fit, _stored_trees(fit, options), purpose, ratio, options)
    except NeedsWholeTableError as error:
        (reason,) = error.args
    except InputError as error:
        codes = {finding.code for finding in error.findings}
        if "worker-cannot-open-file" in codes:
            reason = "out_of_sight"
        elif "value-not-in-reading" in codes:
            reason = "unlike_sample"
        elif options.skip_bad_rows:
            reason = "bad_rows"
        else:
            raise
    finding = Finding.of("driver-reads-table", reason=reason)
    if not options.quiet:  # at once, as a run that then lacks the memory never shows its findings
        print(finding.message, file=sys.stderr)
    return None, Findings([finding])


def _stored_trees(fit: FittedModel, options: TotalsOptions) -> StoredTable:
    """The tree table, unless what is known before it is read rules partitions out."""
    if len(options.visits) > 1:
        raise NeedsWholeTableError("change")
    if options.heights is not None:
        raise NeedsWholeTableError("local_calibration")
    if options.design == "twophase":
        raise NeedsWholeTableError("twophase")
    if not all(Output(name, fit.model.quantities[name].unit).adds_up for name in fit.model.outputs):
        raise NeedsWholeTableError("tree_means")
    sources = flatten([options.trees])
    is_one_path = options.fia is None and len(sources) == 1 and isinstance(sources[0], str | os.PathLike)
    stored = open_stored(Path(sources[0])) if is_one_path else None
    if stored is None:
        raise NeedsWholeTableError("not_parquet")
    return stored


def _sum_partitions(
    fit: FittedModel, stored: StoredTable, purpose: Purpose, ratio: RootRatio | None, options: TotalsOptions
) -> tuple[SummedForest, Findings]:
    tables = read_tables({**options.survey_tables, "trees": stored}, options)
    others = {role: table for role, table in tables.items() if role != "trees"}
    findings = Findings(tables["trees"].findings)
    Screening(others, purpose.quantities, False).passed(lambda *_: None, findings)  # their cells alone
    fit = adjusted(fit, options, tables.get("repeats"), findings)
    with progress("Listing the plots", options.quiet, logged=False):
        outline, of_outline = outline_of(stored, tables, purpose, options)
    findings.extend(of_outline)
    partition_of_plot = outline.deal(_kept_together(outline, fit, options))
    n_partitions = int(partition_of_plot.max()) + 1
    job = _job(fit, outline, ratio, options)

    title = f"Checking {count(stored.n_rows, 'row')} on the workers"
    facts, doubts = _added_up(_examine, job, outline.partitions(partition_of_plot), n_partitions, title, options)
    purpose.choices.answers.settle([*findings, *doubts])
    population, whole = _whole_population(outline, facts, partition_of_plot, job)
    job = replace(job, fit=_with_climate(fit, facts), domain_names=population.domains.names, whole=whole)

    ends = np.cumsum(facts.basal_areas) / (sum(facts.basal_areas) or 1)
    tasks = zip(outline.partitions(partition_of_plot), pairwise([0.0, *ends]), strict=True)
    title = f"Predicting {count(whole.n_trees[0], 'tree')} {options.draws:,} times on the workers"
    sums, of_partitions = _added_up(_sum, job, tasks, n_partitions, title, options)
    findings.add("workers-read-table", table=stored.name, n_rows=stored.n_rows, n_partitions=n_partitions)
    if sums.is_by_distance:
        describe_places(facts.sites.places, findings)
    said_again = {finding.code for finding in of_partitions}
    findings.extend([*(doubt for doubt in doubts if doubt.code not in said_again), *of_partitions])
    plot_draws = _PartitionedPlots(job, outline, partition_of_plot, options.scheduler, len(sums.outputs))
    digests = {table.name: table.digest for table in tables.values()}
    return SummedForest(sums, population, whole.denominators, fit, plot_draws, digests), findings


def _kept_together(outline: Outline, fit: FittedModel, options: TotalsOptions) -> np.ndarray:
    """Each plot's sampling unit. Where strata are very many, as those of a grid are, each small one counts as one."""
    design = outline.population.estimator.design
    n_strata, n_domains = len(design.units.counts), len(outline.population.domains.names)
    if n_strata * n_domains * len(fit.model.outputs) * options.draws <= _MOST_OPEN_VALUES:
        return design.unit
    is_small = np.bincount(design.stratum[outline.entries["plot"]], outline.entries["n"], n_strata) <= MOST_ROWS
    return pd.factorize(np.where(is_small[design.stratum], design.stratum, n_strata + design.unit))[0]


def _job(fit: FittedModel, outline: Outline, ratio: RootRatio | None, options: TotalsOptions) -> _Job:
    """The job has nothing in it that may be large, but the design. Dask gives each of a worker's threads a task."""
    no_tables = replace(options, fit="the job's", plots=None, strata=None, cells=None, repeats=None, names=None)
    for_workers = replace(no_tables, scheduler=None, threads=1, quiet=True, error=None, set=None)  # the fit has those
    population = outline.population
    _check_sites(fit, population.domains)
    columns = frozenset(population.inventory.parts.columns)
    return _Job(fit, for_workers, ratio, outline.layout, population.design_name, population.estimator, columns)


def _check_sites(fit: FittedModel, domains: Domains) -> None:
    """Whether a site is one that the fit has seen can rest on where all the other plots are."""
    trees = domains.inventory.tree_table()
    pairs = pd.DataFrame({"site": trees.labels("site"), "region": trees.labels("region")}).dropna().drop_duplicates()
    is_in_two_regions = pairs["site"][pairs["site"].duplicated()].isin(list(fit.lineage["site"])).any()
    may_share_a_site = LOCAL in fit.lineage["site"] or trees.labels("site").isin(list(fit.lineage["site"])).any()
    if is_in_two_regions or (may_share_a_site and "latitude" in trees):
        raise NeedsWholeTableError("sites")


def _whole_population(
    outline: Outline, facts: Facts, partition_of_plot: np.ndarray, job: _Job
) -> tuple[Population, Whole]:
    """The population with all its domains, and what each partition must know of it."""
    fit, model, domains = job.fit, job.fit.model, outline.population.domains
    if not facts.n_trees[ALL]:
        if job.layout.purpose.choices.where:
            raise InputError("where-leaves-nothing", table=job.layout.stored.name)
        raise NeedsWholeTableError("no_trees")
    measured, trees = set(facts.measured), outline.population.inventory.trees
    if job.options.visits[0] is not None:  # another visit may have the values
        measured |= {r.name for r in model.regressions if trees.column_of(r.name, r.unit)} - set(model.outputs)
    could_calibrate = [r for r in model.regressions if r.name in measured & facts.needed and can_calibrate(fit, r)]
    if job.options.learn and could_calibrate:
        raise NeedsWholeTableError("local_calibration")
    if len(facts.uses_coordinates) > 1:
        raise NeedsWholeTableError("unlike_sample")
    if domains.part_domain is None:  # the classes of trees are known only now
        domains = replace(domains, names=in_order(facts.n_trees.index[facts.n_trees > 0].drop(ALL)))
    check_size(len(domains.names), len(model.outputs), job.options.draws)
    population, order = replace(outline.population, domains=domains), [*model.quantities, *FIELD_ERRORS]
    return population, Whole(
        n_trees=facts.n_trees.reindex(domains.names, fill_value=0).to_numpy(int),
        switches=sorted(facts.switches, key=lambda own: (order.index(own.quantity), MODEL_SOURCES.index(own.source))),
        sites=facts.sites,
        denominators=population.area_denominators,
        is_shared=are_mixed(population.estimator.design.stratum, partition_of_plot),
    )


def _with_climate(fit: FittedModel, facts: Facts) -> FittedModel:
    """Trees with no place and no known name get the mean climate of all the others, and not of their partition's."""
    if fit.model.atlas is None:
        return fit
    climate = {name: np.sum([own[name] for own in facts.climate], axis=0) for name in facts.climate[0]}
    return _with_atlas(fit, replace(fit.model.atlas, amid=amid_others(climate)))


def _with_atlas(fit: FittedModel, atlas: Atlas | None) -> FittedModel:
    return replace(fit, model=replace(fit.model, atlas=atlas))


def _added_up(
    stages: Callable[[_Job, Any], tuple[T | None, Findings]],
    job: _Job,
    tasks: Iterable[object],
    n_tasks: int,
    title: str,
    options: TotalsOptions,
) -> tuple[T, list[Finding]]:
    """The sum of what the stages give on each partition, and their findings. It raises the errors of all at once."""
    total: Any = None
    findings, errors = [], []
    with progress(title, options.quiet) as report:
        results = map_in_order(partial(_guarded, stages), job, tasks, 1, options.scheduler)
        for n_done, result in enumerate(results, start=1):
            if isinstance(result, NeedsWholeTableError):
                raise result
            if isinstance(result, InputError):
                errors.append(result.findings)
            else:
                own, found = result
                findings.append([finding for finding in found if finding.code not in _OF_THE_WHOLE])
                if own is not None:
                    total = own if total is None else total + own
            report(n_done / n_tasks)
    if errors:
        raise InputError(_said_once(errors, n_tasks))
    units = {(each.columns, each.values["unit"]) for own in findings for each in own if each.code == "pom-without-unit"}
    if len(units) > len(dict(units)):  # partitions read one column in different units
        raise NeedsWholeTableError("unlike_sample")
    if any(each.code == "codes-of-single-trees" for own in findings for each in own):
        raise NeedsWholeTableError("lone_codes")
    return total, _said_once(findings, n_tasks)


def _said_once(by_partition: Sequence[Sequence[Finding]], n_partitions: int) -> list[Finding]:
    """Each kind of finding as the partition where it weighs most raised it, and never as if it counted the whole."""
    alike: dict[tuple[object, ...], list[Finding]] = {}
    for findings in by_partition:
        seen: Counter[tuple[object, ...]] = Counter()  # two findings of one partition are never the same one
        for finding in findings:
            kind = finding.code, finding.table, finding.columns
            seen[kind] += 1
            alike.setdefault((*kind, seen[kind]), []).append(finding)
    said = []
    for same in alike.values():
        first, *others = sorted(same, key=lambda each: (not each.is_stop, -(each.moves or 0)))
        has_counts = bool(first.rows) or any(type(value) in (int, float) for value in first.values.values())
        is_everywhere = len(same) == n_partitions and all(other == first for other in others)
        if n_partitions > 1 and (has_counts or not is_everywhere):
            scope = Finding.of("in-one-partition", n_partitions=n_partitions, n_others=len(others))
            first = replace(first, values={**first.values, "n_partitions": len(same)}, scope=scope)
        if "suspects" in first.values:
            suspects = [_in_the_whole(own, n_partitions) for each in same for own in each.values["suspects"]]
            first = replace(first, values={**first.values, "suspects": suspects})
        if all(each.moves is not None for each in same):  # partitions are about equal shares of the whole
            first = replace(first, moves=sum(each.moves or 0 for each in same) / n_partitions)
            if first.level == "question" and (first.moves or 0) < HARDLY:
                first = replace(first, level="note", fixes=())
        said.append(first)
    return said


def _in_the_whole(suspect: dict[str, Any], n_partitions: int) -> dict[str, Any]:
    return {**suspect, "share": suspect["share"] and suspect["share"] / n_partitions}


class _PartitionedPlots(PlotDraws):
    """The plots' draws, which the workers predict again. Their cluster must still be up."""

    def __init__(
        self, job: _Job, outline: Outline, partition_of_plot: np.ndarray, scheduler: str | None, n_quantities: int
    ) -> None:
        self._job, self._outline, self._scheduler = job, outline, scheduler
        self._partition_of_plot = partition_of_plot
        self.n_quantities, self.draws = n_quantities, job.options.draws

    def __iter__(self) -> Iterator[PlotBlock]:
        n_partitions, partitions = self._partition_of_plot.max() + 1, self._outline.partitions(self._partition_of_plot)
        for n_done, blocks in enumerate(map_in_order(_blocks, self._job, partitions, 1, self._scheduler), start=1):
            yield from (block._replace(share_done=n_done / n_partitions) for block in blocks)


# The rest runs on the workers.


def _guarded(stages: Callable[[_Job, Any], T], job: _Job, task: object) -> T | InputError | NeedsWholeTableError:
    """Errors come back as values, so that the driver sees those of every partition and no worker logs them."""
    try:
        return stages(job, task)
    except (InputError, NeedsWholeTableError) as error:
        return error


def _matched(job: _Job, partition: Partition, written: Table) -> tuple[MatchedTrees, Findings]:
    """The stages from reading to matching."""
    options, purpose = job.options, job.layout.purpose
    sheets, findings = apply_reading(job.layout.reading, {"trees": written})
    screening = Screening(sheets, purpose.quantities, options.skip_bad_rows, purpose.statuses)

    def match(sound: Tables, found: Findings) -> MatchedTrees:
        return match_population(job.fit, _population(job, partition, sound["trees"], found), options, found)

    return screening.passed(match, findings), findings


def _population(job: _Job, partition: Partition, trees: Table, findings: Findings) -> Population:
    """A partition's inventory in the design of the whole, with its plots and its domains numbered as those are."""
    options, purpose = job.options, job.layout.purpose
    inventory = build_chosen_census(given(trees=trees, plots=partition.plots), job.layout.visit, purpose, findings)
    if CARRIED_ERRORS[CLASS_ERRORS[0]] in inventory.trees:
        raise NeedsWholeTableError("classes")
    own = partition.names.get_indexer(inventory.plot_names)
    has_other_areas = options.fpc and not np.allclose(inventory.plot_area_ha, partition.areas_ha[own], equal_nan=True)
    if not job.plot_columns <= set(inventory.parts.columns) or not inventory.has_area or has_other_areas:
        raise NeedsWholeTableError("unlike_sample")
    (named,) = with_names_resolved([inventory.trees], purpose.names, findings)
    domains = checked_domains(replace(inventory, trees=named), options.by, purpose, findings, True)
    domains = replace(domains, inventory=replace(domains.inventory, part_plot=partition.positions[own]))
    if job.whole is not None:
        tree_domain = domains.tree_domain
        if tree_domain is not None:
            tree_domain = pd.Index(job.domain_names).get_indexer(pd.Index(domains.names))[tree_domain]
        domains = replace(domains, names=list(job.domain_names), tree_domain=tree_domain, part_domain=None)
    return Population(domains, job.design_name, "", job.estimator, whole=job.whole)


@dataclass(frozen=True, repr=False)
class _CountingAtlas(Atlas):
    """An atlas that keeps the sums of what it has looked up."""

    counted: list[dict[str, np.ndarray]] = field(default_factory=list)

    def values(self, cells: np.ndarray, rows: np.ndarray) -> dict[str, np.ndarray]:
        self.counted[:] = [self.sums(self.known(cells, rows))]
        return super().values(cells, rows)


def _examine(job: _Job, partition: Partition) -> tuple[Facts, Findings]:
    """The first pass. Its findings are only the doubts, which may stop the run. The second makes the rest."""
    written = partition.read(job.layout)
    atlas = None if job.fit.model.atlas is None else _CountingAtlas(**vars(job.fit.model.atlas))
    matched, findings = _matched(replace(job, fit=_with_atlas(job.fit, atlas)), partition, written)
    trees, domains = matched.own_trees, matched.population.domains
    weights = domains.inventory.trees_per_ha * job.estimator.weights[domains.inventory.tree_plot]
    has_bad_coordinates = any(finding.code == "coordinates-not-degrees" for finding in findings)
    facts = Facts(
        n_trees=pd.Series(domains.n_trees, domains.names),
        basal_areas=[float(basal_areas(trees, weights).sum())],
        switches=set(switches(job.fit, trees)) if len(trees) else set(),
        measured=matched.measured,
        needed={name for name, needs in trees.needs.items() if needs.any()},
        sites=Sites.of(job.fit, trees),
        climate=atlas.counted if atlas else [],
        uses_coordinates={not has_bad_coordinates} if len(trees) else set(),
    )
    doubts = Findings(finding for finding in findings if finding.is_stop or finding.moves is not None)
    with suppress(InputError):  # the partition alone may be too little to read, but the sample has been read
        own, of_reading = work_out_reading(given(trees=written, plots=partition.plots), job.layout.purpose)
        by_sample = job.layout.reading.column_uses["trees"]
        if any(by_sample[key] == NOT_USED != use for key, use in own.column_uses["trees"].items()):
            raise NeedsWholeTableError("unlike_sample")
        doubts.extend(doubts_on_columns(of_reading))
    return facts, doubts


def _predicted(job: _Job, partition: Partition) -> tuple[Prediction | None, MatchedTrees, Findings]:
    """The stages from reading to prediction. There is none if no tree of the partition counts."""
    matched, findings = _matched(job, partition, partition.read(job.layout))
    if not len(matched.tree_list):
        return None, matched, findings
    prediction, of_prediction = prepare_prediction(matched, job.options, job.options.chosen_sources, job.ratio)
    findings.extend(of_prediction)
    return prediction, matched, findings


def _sum(job: _Job, task: tuple[Partition, tuple[float, float]]) -> tuple[ForestSums | None, Findings]:
    """The second pass."""
    partition, span = task
    prediction, matched, findings = _predicted(
        replace(job, whole=job.whole and replace(job.whole, span=span)), partition
    )
    return None if prediction is None else sum_forest(prediction, matched, job.options), findings


def _blocks(job: _Job, partition: Partition) -> list[PlotBlock]:
    prediction, _, _ = _predicted(job, partition)
    return [] if prediction is None else list(prediction.plot_draws())
