"""From plots' draws, which come a few plots at a time, to the design's estimates and a summary of each plot."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..model.sources import BudgetLine
from ..survey.design import Shape
from ..survey.estimators import Estimator
from ..survey.plot_means import PlotMeans, VarianceParts, variance_parts
from ..survey.totals import Denominator, PartTotals, RunningTotals, Statistic


@dataclass(frozen=True)
class Expanded:
    of_draws: Mapping[str, Statistic]  # by name
    means: PlotMeans
    parts: Mapping[str, VarianceParts]
    plots: np.ndarray  # (plots, outputs, 4): estimate, SE, lower and upper, per hectare
    side_totals: Mapping[BudgetLine, np.ndarray]  # (domains, outputs, draws) in each side scenario
    n_trees: np.ndarray  # (domains, components)


@dataclass(frozen=True)
class Collected:
    """What is kept of some whole sampling units. That of two sets of them adds up."""

    of_draws: PartTotals
    of_means: PartTotals
    means: list[tuple[np.ndarray, np.ndarray, np.ndarray]]  # plots, domains, and their means over draws
    plots: list[tuple[np.ndarray, np.ndarray]]  # plots, and their rows of `Expanded.plots`
    n_trees: np.ndarray

    def __add__(self, other: "Collected") -> "Collected":
        return Collected(*(own + more for own, more in zip(vars(self).values(), vars(other).values(), strict=True)))

    def without_plots(self) -> "Collected":
        return replace(self, plots=[])

    def finish(self, estimator: Estimator, denominators: Mapping[str, Denominator]) -> Expanded:
        """Once, when it has all the units."""

        def statistics(part: PartTotals) -> dict[str, Statistic]:
            totals = RunningTotals(estimator, denominators, (n_domains, n_outputs, part.total.shape[2]))
            totals.resume(part)
            return totals.finish()

        (n_domains, n_outputs, _), n_plots = self.of_draws.total.shape, estimator.design.n_plots
        plot, domain, kept = map(np.concatenate, zip(*self.means, strict=True))
        places = np.repeat(plot, n_outputs), (domain[:, None] * n_outputs + np.arange(n_outputs)).ravel()
        values = sparse.csc_array((kept.ravel(), places), (n_plots, n_domains * n_outputs))
        means = PlotMeans(estimator, values, statistics(self.of_means), denominators)
        plots = np.zeros((n_plots, n_outputs, 4))
        for rows, summaries in self.plots:
            plots[rows] = summaries
        parts = {name: variance_parts(means, name) for name in means.statistics}
        return Expanded(statistics(self.of_draws), means, parts, plots, {}, self.n_trees)


class Collector:
    """`is_shared` is for a part of the plots, as in `RunningTotals`."""

    def __init__(
        self,
        estimator: Estimator,
        denominators: Mapping[str, Denominator],
        shape: Shape,
        level: float,
        is_shared: np.ndarray | None,
    ) -> None:
        self._is_census, self._level = estimator.design.is_census, level
        self._draws = RunningTotals(estimator, denominators, shape, is_shared)
        self._means = RunningTotals(estimator, denominators, (*shape[:2], 1), is_shared)
        self._kept = [(np.empty(0, int), np.empty(0, int), np.empty((0, shape[1])))]
        self._plots = [(np.empty(0, int), np.empty((0, shape[1], 4)))]

    def add(self, plot: np.ndarray, domain: np.ndarray, values: np.ndarray) -> None:
        self._draws.add(plot, domain, values)
        means = values.mean(axis=2)
        self._means.add(plot, domain, means[:, :, None])
        if not self._is_census:
            self._kept.append((plot, domain, means))
        self._plots.append((plot[domain == 0], summarise(values[domain == 0], self._level)))

    def collected(self, n_trees: np.ndarray) -> Collected:
        plot, domain, means = map(np.concatenate, zip(*self._kept, strict=True))
        kept = plot.astype(np.int32), domain.astype(np.int32), means
        rows, summaries = map(np.concatenate, zip(*self._plots, strict=True))
        return Collected(self._draws.as_part(), self._means.as_part(), [kept], [(rows, summaries)], n_trees)


def summarise(draws: np.ndarray, level: float) -> np.ndarray:
    """Mean, SD and limits of the last axis, which they replace."""
    sd = (draws - draws[..., :1]).std(axis=-1, ddof=1) if draws.shape[-1] > 1 else np.zeros(draws.shape[:-1])
    # Sorting uses SIMD, and beats the selection that np.quantile does.
    ordered = np.sort(draws, axis=-1)
    position = np.array([1 - level, 1 + level]) / 2 * (draws.shape[-1] - 1)
    below = ordered[..., np.floor(position).astype(int)]
    above = ordered[..., np.ceil(position).astype(int)]
    return np.concatenate(
        [draws.mean(axis=-1)[..., None], sd[..., None], below + position % 1 * (above - below)], axis=-1
    )
