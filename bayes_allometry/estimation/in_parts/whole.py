"""In the driver: the first pass over the parts, and what their findings make of the whole inventory."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...findings import Findings, InputError, Option, listing
from ...fitting.fitted_model import FittedModel
from ...inventory.census import build_inventory
from ...inventory.columns import Purpose
from ...inventory.inventory import Inventory
from ...inventory.plausibility import find_problems
from ...model.atlas import amid_others
from ...model.measurement_error import FIELD_ERRORS
from ...model.sources import MODEL_SOURCES
from ...options.commands import TotalsOptions
from ...options.sheets import Choices
from ...prediction.local_records import can_learn
from ...prediction.scenario import Switch
from ...progress import Report
from ...survey.totals import Denominator
from ...tables.coordinates import distinct_places
from ...tables.table import Table
from ..chosen_design import choose_design
from ..domains import Domains, in_order
from ..expansion import area_denominators
from ..model_totals import check_size
from ..other_readings import Sites
from ..population import Population
from .decisions import Decisions, agreed
from .dispatch import Failure, on_workers
from .fallback import NeedsWholeTableError, bad_rows
from .first_pass import PartFacts, examine_part, with_atlas
from .part_notes import WORD, Wording, one_error
from .plot_index import PlotIndex
from .reading import Job


@dataclass(frozen=True)
class Whole:
    job: Job  # with what the parts must be told of names and of the climate
    population: Population  # whose inventory has no trees
    denominators: dict[str, Denominator]
    decisions: Decisions
    switches: list[Switch]
    sites: Sites
    n_trees: np.ndarray  # (plots,)
    domain_trees: np.ndarray  # (domains,)
    basal_area: dict[str, np.ndarray]  # as in `PlotFacts`
    words: set[str]  # of its names


def examine_whole(
    job: Job, index: PlotIndex, tables: Mapping[str, Table], options: TotalsOptions, findings: Findings, report: Report
) -> Whole:
    part_of_plot = index.dealt()
    found = _examined(job, index, part_of_plot, options, report)
    genera = set().union(*(part.names.genera for part in found))
    if any(part.names.lone_words & genera for part in found):
        job = replace(job, genera=frozenset(genera))
        found = _examined(job, index, part_of_plot, options, report)
    _check_names(found, genera)
    _check_learning(job.fit, found, options)
    decisions: Decisions = {}
    for part in found:
        decisions = agreed(decisions, part.decisions)
    positions = [part.plots.positions for part in found]
    n_trees = _by_plot(positions, [part.plots.n_trees for part in found])
    if not n_trees.any():
        if options.where:
            raise InputError(f"{Option('where')} leaves no trees. Check the condition.")
        raise NeedsWholeTableError("none of its trees counts")
    chosen = choose_design(_inventory(index, found, tables, findings), options, tables.get("cells"), findings)
    population = Population(_domains(chosen.inventory, found), chosen.name, chosen.description, chosen.estimator, None)
    basal_area = {
        name: _by_plot(positions, [part.plots.basal_area.get(name, 0.0 * part.plots.share) for part in found])
        for name in job.fit.model.quantities
        if name in job.fit.equations
    }
    names = population.domains.names
    check_size(len(names), len(job.fit.model.outputs), options.draws)
    domain_trees = np.zeros(len(names), int)
    for part in found:
        domain_trees[domain_positions(part.domain_names, names)[:-1]] += part.domain_trees
    job = replace(job, fit=_with_climate(job.fit, found), genera=frozenset(genera))
    switches, sites, words = _switches(job.fit, found), _sites(found), _words(job.fit, found)
    denominators = area_denominators(population)
    return Whole(job, population, denominators, decisions, switches, sites, n_trees, domain_trees, basal_area, words)


def _examined(
    job: Job, index: PlotIndex, part_of_plot: np.ndarray, options: TotalsOptions, report: Report
) -> list[PartFacts]:
    found, failures = [], {}
    for i, result in enumerate(on_workers(examine_part, job, index.parts(part_of_plot), options.scheduler)):
        if isinstance(result, Failure):
            failures[i] = result.message
        else:
            found.append(result)
        report((i + 1) / (part_of_plot.max() + 1))
    if failures and options.skip_bad_rows:
        raise bad_rows()
    if failures:
        raise one_error(failures, wording_for(index, part_of_plot, _words(job.fit, found)))
    return found


def wording_for(index: PlotIndex, part_of_plot: np.ndarray, words: set[str]) -> Wording:
    stored, of_plots = index.layout.stored, () if index.plots is None else index.plots.headers.values()
    headers = {word for header in (*stored.header.cells, *of_plots) for word in WORD.findall(str(header))}
    return Wording(index.rows_by(part_of_plot).tolist(), stored.n_rows, words, {w for w in headers if not w.isdigit()})


def _words(fit: FittedModel, found: Sequence[PartFacts]) -> set[str]:
    """The fit's too, as messages suggest its names."""
    names = (name for rank in ("species", "genus") for name in fit.lineage[rank])
    return {word for name in names for word in name.split()}.union(*(part.names.words for part in found))


def _check_names(found: Sequence[PartFacts], handed_over: set[str]) -> None:
    genera = set().union(*(part.names.later_genera for part in found)) - handed_over
    if unsure := set().union(*(part.names.lone_words & (genera - part.names.later_genera) for part in found)):
        raise NeedsWholeTableError(
            f"it takes all the names to tell whether {listing(sorted(unsure), 3)} is a genus or a code",
            "Write 'sp.' after a genus that stands alone.",
        )
    regions = Counter(site for site, _ in set().union(*(part.regions for part in found)))
    if namesakes := sorted(site for site, n in regions.items() if n > 1):
        raise NeedsWholeTableError(
            f"the fit's site {listing(namesakes, 3)} is named in several regions", "Give each site a name of its own."
        )


def _check_learning(fit: FittedModel, found: Sequence[PartFacts], options: TotalsOptions) -> None:
    measured, needed = (set().union(*sets) for sets in zip(*((p.measured, p.needed) for p in found), strict=True))
    for regression in fit.model.regressions if options.learn else ():
        if regression.name in measured & needed and can_learn(fit, regression):
            raise NeedsWholeTableError(
                f"the missing {regression.name} of some trees is learnt from that of the others",
                f"With {Option('learn', False)} the fit alone predicts it, which gives another result.",
            )


def _by_plot(positions: Sequence[np.ndarray], values: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate(values)[np.argsort(np.concatenate(positions))]


def _inventory(
    index: PlotIndex, found: Sequence[PartFacts], tables: Mapping[str, Table], findings: Findings
) -> Inventory:
    """A column of the trees describes plots if it does so in every part."""
    stored, plots = index.layout.stored, index.plots
    if plots is None:
        plots = Table(stored.name, pd.DataFrame({"plot": index.names}, index.names), row_word="plot")
    frames = [part.plots.columns for part in found]
    shared = [key for key in frames[0].columns if key not in plots and all(key in frame for frame in frames)]
    added = {key: pd.concat([frame[key].astype("str") for frame in frames]).sort_index().array for key in shared}
    # Two names that are nearly one may be in two parts.
    named = pd.DataFrame(added | ({"plot": index.names} if index.plots is None else {}))
    find_problems(Table(stored.name, named), {}, False, of_names := Findings())
    findings.extend(note for note in of_names if note.level == "warning")
    own = {"plots": plots.with_columns(**added)} | ({"strata": tables["strata"]} if "strata" in tables else {})
    return replace(
        build_inventory(own, Purpose(Choices()), Findings(), ""),
        plot_area_ha=_by_plot([part.plots.positions for part in found], [part.plots.area_ha for part in found]),
        digests={table.name: table.digest for role, table in tables.items() if role not in ("heights", "repeats")},
    )


def _domains(inventory: Inventory, found: Sequence[PartFacts]) -> Domains:
    names = in_order({name for part in found for name in part.domain_names[1:]})
    positions, part_domain = [part.plots.positions for part in found], None
    if found[0].plots.domain is not None:
        in_whole = [domain_positions(part.domain_names, names)[part.plots.domain] for part in found]
        part_domain = _by_plot(positions, in_whole)
    share = _by_plot(positions, [part.plots.share for part in found])
    tree_domain = np.empty(0, int) if len(names) > 1 else None
    return Domains(names, inventory, tree_domain, part_domain, share, *found[0].is_restricted)


def domain_positions(own: Sequence[str], names: Sequence[str]) -> np.ndarray:
    """Of a part's domains among the run's. A plot that `where` leaves out is in domain 1, even if the part has none."""
    return np.append(pd.Index(names).get_indexer(pd.Index(own)), 1)


def _with_climate(fit: FittedModel, found: Sequence[PartFacts]) -> FittedModel:
    if (atlas := fit.model.atlas) is None:
        return fit
    counted = [part.climate for part in found if part.climate]
    sums = {name: np.sum([each[name] for each in counted], axis=0) for name in counted[0]}
    return with_atlas(fit, replace(atlas, amid=amid_others(sums)))


def _switches(fit: FittedModel, found: Sequence[PartFacts]) -> list[Switch]:
    """Those of any part, in the order of `switches`."""
    order = [*fit.model.quantities, *FIELD_ERRORS]
    on = {switch for part in found for switch in part.switches}
    return sorted(on, key=lambda switch: (order.index(switch.quantity), MODEL_SOURCES.index(switch.source)))


def _sites(found: Sequence[PartFacts]) -> Sites:
    sites = [part.sites for part in found if part.sites.n_plots]
    return Sites(
        pd.concat([each.plots_in for each in sites]).groupby(level=0).sum(),
        sum(each.n_plots for each in sites),
        any(each.any_is_new for each in sites),
        distinct_places(np.concatenate([each.places for each in sites]))[0],
    )
