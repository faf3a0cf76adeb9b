"""All that a run takes from its trees, as sums. Those of the parts of an inventory add up to those of the whole."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..engine.workers import meanwhile
from ..model.sources import SITE, BudgetLine, Source
from ..options.commands import TotalsOptions
from ..survey.estimators import Estimator
from ..survey.totals import Denominator
from .change_components import Output
from .collector import Collected, Expanded
from .extrapolation import Amounts, amounts_of
from .model_totals import MatchedInventory, ModelRun, with_other_sites
from .name_matches import name_sums
from .other_readings import Sites, other_readings
from .roots import Roots
from .side_runs import SideSums, with_control_variate


@dataclass(frozen=True)
class ReadingSums:
    collected: Collected
    of_sample: np.ndarray | None  # the subsample's totals in every draw, if `collected` has a few only
    is_caution: bool
    is_wanted: bool  # false if the user has switched off the error of sites

    def __add__(self, other: "ReadingSums") -> "ReadingSums":
        of_sample = None if self.of_sample is None or other.of_sample is None else self.of_sample + other.of_sample
        is_wanted = self.is_wanted or other.is_wanted
        return ReadingSums(self.collected + other.collected, of_sample, self.is_caution, is_wanted)

    def finish(self, estimator: Estimator, denominators: Mapping[str, Denominator]) -> Expanded:
        """With a subsample, only the totals have every draw."""
        expanded = self.collected.finish(estimator, denominators)
        if self.of_sample is None:
            return expanded
        total = expanded.of_draws["total"]
        total = replace(total, draws=with_control_variate(total.draws, self.of_sample))
        return replace(expanded, of_draws={**expanded.of_draws, "total": total})


@dataclass(frozen=True)
class RunSums:
    # The same in every part:
    outputs: list[Output]
    sources: list[Source]
    lines: list[BudgetLine] | None  # of the budget
    roots: Roots | None  # with no rows
    # These add up:
    main: Collected
    exact: Collected  # with every source of model error off
    sides: Mapping[BudgetLine, SideSums]
    readings: Mapping[str, ReadingSums]  # as in `other_readings`
    amounts: Amounts
    names: list[pd.DataFrame]  # as from `name_sums`
    is_by_distance: bool  # whether sites were shared so

    def __add__(self, other: "RunSums") -> "RunSums":
        return replace(
            self,
            main=self.main + other.main,
            exact=self.exact + other.exact,
            sides={line: own + other.sides[line] for line, own in self.sides.items()},
            readings={name: own + other.readings[name] for name, own in self.readings.items()},
            amounts=self.amounts + other.amounts,
            names=self.names + other.names,
            is_by_distance=self.is_by_distance or other.is_by_distance,
        )


def sums_of(run: ModelRun, matched: MatchedInventory, options: TotalsOptions, sites: Sites | None = None) -> RunSums:
    """If the run is of a part, `sites` are those of the whole."""
    lines, roots = run.budget_lines(options.budget), run.expansion.roots

    def of_expected_values() -> tuple[Collected, Amounts, list[pd.DataFrame]]:
        exact = _without_model_error(run).without_plots()
        return exact, amounts_of(run), [name_sums(run)] if len(run.tree_list) else []

    with meanwhile(of_expected_values, options.threads) as result:
        main = run.collect(options.draws)
        exact, amounts, names = result()
    return RunSums(
        run.outputs,
        run.sources,
        lines,
        roots and replace(roots, ratios=roots.ratios[:0]),
        main,
        exact,
        run.side_sums(lines or ()),
        _of_other_readings(run, matched, options, sites),
        amounts,
        names,
        "site" in run.tree_list.places,
    )


def _without_model_error(run: ModelRun) -> Collected:
    values = np.empty((len(run.tree_list), len(run.fit.model.outputs)))
    for column, name in zip(values.T, run.fit.model.outputs, strict=True):
        column[run.expansion.tree_order] = run.expected[name]
    return run.expansion.collect_values(values, per_tree=True)


def _of_other_readings(
    first: ModelRun, matched: MatchedInventory, options: TotalsOptions, sites: Sites | None
) -> dict[str, ReadingSums]:
    """With no budget, only those that are a caution. The others are side runs."""
    found = {}
    for reading in other_readings(matched.fit, matched.tree_list, options.site, options.seed, sites):
        if reading.is_caution or options.budget != "none":
            other = replace(matched, fit=reading.fit, tree_list=reading.tree_list)
            run = with_other_sites(first, other, options.chosen_sources)
            is_wanted = options.chosen_sources is None or SITE in run.sources
            if is_wanted or sites is not None:  # another part may want it
                sample = None if reading.is_caution else first.subsample
                collected, of_sample = run.collect_briefly(sample, f" ({reading.name})")
                found[reading.name] = ReadingSums(collected.without_plots(), of_sample, reading.is_caution, is_wanted)
    return found
