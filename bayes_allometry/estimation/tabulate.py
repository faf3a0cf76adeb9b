"""The last stage of a run: the survey's estimates as labelled tables, with their errors joined by `combining`."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np
import pandas as pd
import xarray as xr

from ..findings import InputError, threshold
from ..options.shared import CombiningRule, SurveyOptions
from ..prediction.plot_draws import PlotDraws
from ..survey.combining import Combined, combine
from ..survey.plot_sums import SurveyEstimates
from ..survey.sampling_scores import SamplingScores
from .change_components import Output
from .plot_sample import ATTRIBUTE, PlotSample
from .population import Population

AS_RANDOM = "as_random"


@dataclass(frozen=True)
class LabelledPlotDraws:
    """A run's plot draws, which are predicted again when someone asks for them."""

    stream: PlotDraws
    plot_names: pd.Index
    units: Mapping[str, str]  # by quantity
    factors: np.ndarray  # (quantities,) from the model's units to those

    def to_xarray(self) -> xr.DataArray:
        """All the draws, as plots x quantities x draws."""
        n_plots, n_quantities, draws = len(self.plot_names), len(self.units), self.stream.draws
        if n_plots * n_quantities * draws > threshold("plot-draws-too-large", "most_values"):
            raise InputError("plot-draws-too-large", n_plots=n_plots, n_quantities=n_quantities, draws=draws)
        values = self.stream.of_plots(n_plots)
        values *= self.factors[:, None]
        coordinates = {
            "plot": np.asarray(self.plot_names.astype("str"), object),
            "quantity": list(self.units),
            "draw": np.arange(draws),
            "unit": ("quantity", list(self.units.values())),
        }
        return xr.DataArray(values, coordinates, ("plot", "quantity", "draw"), name="plot_draws")


class Tabulation:
    """One run's results. Every table is in the order of outputs, then domains, then statistics."""

    def __init__(
        self,
        survey: SurveyEstimates,
        outputs: list[Output],
        n_trees: np.ndarray,
        population: Population,
        options: SurveyOptions,
    ) -> None:
        self._n_trees = n_trees  # (domains, components)
        self.survey, self.options = survey, options
        self.domains, self.estimator = population.domains, population.estimator
        self.outputs = [replace(output, system=options.units) for output in outputs]
        names = [name for name in (*self.estimator.design.statistics, "mean") if name in self.survey.of_draws]
        self.combined = {name: self.combine(name, options.combine) for name in names}

    def combine(self, statistic: str, rule: CombiningRule) -> Combined:
        """One statistic's sampling and model variance, combined by this rule."""
        survey, squared_factors = self.survey, self._factors(statistic) ** 2
        within = survey.of_draws[statistic].design_variance * squared_factors
        of_means = survey.means.statistics[statistic].design_variance * squared_factors
        draws = self.scaled(statistic, survey.of_draws["total"].draws)
        is_net = np.array([output.is_net for output in self.outputs])
        is_loss = np.array([output.is_loss for output in self.outputs])
        return combine(rule, draws, within, of_means, survey.shapes[statistic], is_net, is_loss, self.options.seed)

    def _factors(self, statistic: str) -> np.ndarray:
        return np.array([output.factor(statistic) for output in self.outputs])

    def scaled(self, statistic: str, totals: np.ndarray) -> np.ndarray:
        """Totals of (domains, outputs, draws) as this statistic, in the reported units."""
        return totals * self._factors(statistic)[:, None] / self.survey.of_draws[statistic].divisor[:, None, None]

    def frame(self, columns: Mapping[str, Mapping[str, np.ndarray]]) -> pd.DataFrame:
        """A table of estimates, from arrays of shape (domains, outputs), by statistic and then by column."""
        levels = [[output.name for output in self.outputs], self.domains.names, list(columns)]
        frame = pd.MultiIndex.from_product(levels, names=["quantity", "domain", "statistic"]).to_frame(index=False)
        shape = len(self.domains.names), len(self.outputs)
        for name in next(iter(columns.values())):
            frame[name] = np.stack(
                [np.broadcast_to(arrays[name], shape).T for arrays in columns.values()], axis=-1
            ).ravel()
        outputs = {output.name: output for output in self.outputs}
        pairs = [
            (outputs[name], statistic) for name, statistic in zip(frame["quantity"], frame["statistic"], strict=True)
        ]
        frame["statistic"] = [output.statistic(statistic) for output, statistic in pairs]
        return frame[[output.has(statistic) for output, statistic in pairs]].reset_index(drop=True)

    def estimates(self, exact: "Tabulation | None" = None) -> pd.DataFrame:
        """The table of estimates. `exact` is the same run with every source of model error off."""
        level, columns = self.options.level, {}
        by_component = self._n_trees.astype(int)
        n_trees = np.tile(by_component, len(self.outputs) // by_component.shape[1])
        for statistic, combined in self.combined.items():
            sampling = np.sqrt(combined.sampling_variance)
            total = np.sqrt(combined.variance)
            lower, upper = combined.limits(level)
            columns[statistic] = {
                "unit": np.array([output.symbol(statistic) for output in self.outputs]),
                "estimate": combined.estimate,
                "se_sampling": sampling,
                "se_model": np.sqrt(combined.model_variance),
                "se_total": total,
                "lower": lower,
                "upper": upper,
                "level": np.array(level),
                "se_increase_pct": 100 * _ratio(total - sampling, sampling),
                "sampling_error_increase_pct": 100 * _ratio(total - sampling, np.abs(combined.estimate)),
                "n_plots": np.array(self.estimator.design.n_plots),
                "n_trees": n_trees,
                "area_basis": np.array(self.domains.area_basis if statistic == "per_ha" else [""])[:, None],
                "relative_efficiency": self.survey.of_draws[statistic].relative_efficiency,
                "se_shared": np.sqrt(self.combine(statistic, "corrected").model_variance),
                "degrees_of_freedom": combined.degrees_of_freedom,
                **self._of_the_design(statistic),
                **({"se_sampling_only": np.sqrt(exact.combined[statistic].sampling_variance)} if exact else {}),
            }
        return self.frame(columns)

    def _of_the_design(self, statistic: str) -> dict[str, np.ndarray]:
        parts, variance = self.survey.shapes[statistic], self.combined[statistic].sampling_variance
        columns = {}
        if self.estimator.first_phase is not None:
            columns["se_first_phase"] = np.sqrt(parts.of_first_phase * variance)
        if self.estimator.as_random is not None:
            columns["se_as_random"] = np.sqrt(parts.as_random * variance)
        if self.estimator.design.fractions is not None:
            columns["sampling_fraction"] = 1 - 1 / parts.uncorrected
        return columns

    def as_random(self) -> "Tabulation":
        """A systematic sample's results with the variance of a random one."""
        other = copy(self)
        other.combined = {
            name: replace(combined, sampling_variance=self.survey.shapes[name].as_random * combined.sampling_variance)
            for name, combined in self.combined.items()
        }
        return other

    def half_widths(self, exact: "Tabulation", assumptions: Mapping[str, "Tabulation"]) -> pd.DataFrame:
        """U, the half-width in per cent of the estimate, of the domain 'all' under each assumption."""
        rows = []
        assumptions = assumptions if self.estimator.as_random is None else {AS_RANDOM: self.as_random(), **assumptions}
        for statistic, combined in self.combined.items():
            cases = {"sampling_only": exact.combined[statistic], "all_sources": combined}
            cases |= {name: other.combined[statistic] for name, other in assumptions.items()}
            has_draws = combined.deviations.shape[-1] > 1
            for rule in get_args(CombiningRule):
                if has_draws and rule != self.options.combine:
                    cases[rule] = self.combine(statistic, rule)
            for level in (0.9, 0.95):
                for case, variant in cases.items():
                    lower, upper = variant[0].limits(level)
                    percent = 100 * _ratio((upper - lower) / 2, np.abs(variant.estimate[0]))
                    rows += [
                        (o.name, o.statistic(statistic), case, level, u)
                        for o, u in zip(self.outputs, percent, strict=True)
                        if o.has(statistic)
                    ]
        return pd.DataFrame(rows, columns=["quantity", "statistic", "assumption", "level", "half_width_pct"])

    @property
    def _of_a_plot(self) -> str:
        return "per_ha" if self.domains.inventory.has_area else "total"

    def labelled(self, stream: PlotDraws) -> "LabelledPlotDraws":
        """The stream that these results came from, with the names and units to show it by."""
        units = {output.name: output.symbol(self._of_a_plot) for output in self.outputs}
        return LabelledPlotDraws(stream, self.domains.inventory.plot_names, units, self._factors(self._of_a_plot))

    def plots(self) -> pd.DataFrame:
        """The table of each plot's estimates."""
        inventory, statistic = self.domains.inventory, self._of_a_plot
        plot, output = np.indices((len(inventory.plot_names), len(self.outputs)), np.int32).reshape(2, -1)
        frame = pd.DataFrame(  # by taking from arrays of text, which needs no Python string for each row
            {
                "plot": inventory.plot_names.astype("str").take(plot),
                "quantity": pd.Index([each.name for each in self.outputs]).take(output),
                "unit": pd.Index([each.symbol(statistic) for each in self.outputs]).take(output),
            }
        )
        values = self.survey.plots * self._factors(statistic)[:, None]
        frame[["estimate", "se", "lower", "upper"]] = values.reshape(-1, 4)
        return frame

    def draws(self) -> xr.DataTree:
        """The draws, with the sample of plots that they rest on."""
        tree = xr.DataTree.from_dict(self.groups_of_draws())
        tree.attrs[ATTRIBUTE] = PlotSample.of(self.domains.inventory, self.survey.plots[:, 0, 0]).to_json()
        return tree

    def groups_of_draws(self) -> dict[str, xr.Dataset]:
        """'posterior' has both errors, and 'model' the model's alone, so its domains add up in each draw."""
        groups: dict[str, dict[str, tuple]] = {"posterior": {}, "model": {}}
        inventory, scores = self.domains.inventory, None
        if not self.estimator.design.is_census:
            scores = SamplingScores(self.survey.means, inventory.plot_names, self.options.draws, self.options.seed)
        for statistic, combined in self.combined.items():
            repeats = self.options.draws // combined.deviations.shape[-1]
            drawn = {
                "posterior": combined.draws(repeats, scores.of(statistic) if scores else None),
                "model": self.scaled(statistic, self.survey.of_draws["total"].draws),
            }
            for group, values in drawn.items():
                for i, output in enumerate(self.outputs):
                    if output.has(statistic):
                        name = f"{output.name}_{output.statistic(statistic)}".replace("/", "_")
                        groups[group][name] = (
                            ("chain", "draw", "domain"),
                            values[:, i].T[None],
                            {"units": output.symbol(statistic)},
                        )
        datasets = {
            group: xr.Dataset(data, {"chain": [0], "domain": np.array(self.domains.names, object)})
            for group, data in groups.items()
        }
        return {group: data.assign_coords(draw=np.arange(data.sizes["draw"])) for group, data in datasets.items()}


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator > 0, denominator, np.nan)
