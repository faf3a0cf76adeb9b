"""Estimates, budget, plots and draws as labelled tables."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from ..survey.combining import RULES, Combined, between_draws, combine, split_variance, t_quantile
from ..survey.designs import Design
from .domains import Domains
from .expansion import Estimated, Expanded
from .options import Settings
from .outputs import Output


class Tabulation:
    """One run's results. Every table is in the order of outputs, then domains, then statistics."""

    def __init__(
        self,
        expanded: Expanded,
        outputs: list[Output],
        domains: Domains,
        design: Design,
        settings: Settings,
        damping: float = 1.0,
    ) -> None:
        self._damping = damping
        self.expanded = expanded
        self.domains = domains
        self.design = design
        self.settings = settings
        self.outputs = [replace(output, system=settings.units) for output in outputs]
        self._main = expanded.scenarios[0]
        names: list[str] = [name for name in (*design.statistics, "mean") if name in self._main.of_draws]
        self.combined = {name: self._combine(name, self._main, settings.combine) for name in names}

    def _combine(self, statistic: str, scenario: Estimated, rule: str) -> Combined:
        within, of_means = (
            s[statistic].design_variance * self._factors(statistic) ** 2 for s in (scenario.of_draws, scenario.of_means)
        )
        draws = self._scaled(statistic, scenario.of_draws["total"].draws)
        if self._damping != 1:
            middle = draws.mean(axis=-1, keepdims=True)
            draws = middle + (draws - middle) / self._damping
        return combine(rule, draws, within, of_means, self.design.degrees_of_freedom, self.settings.seed)

    def _factors(self, statistic: str) -> np.ndarray:
        return np.array([output.factor(statistic) for output in self.outputs])

    def _scaled(self, statistic: str, totals: np.ndarray) -> np.ndarray:
        return totals * self._factors(statistic)[:, None] / self._main.of_draws[statistic].divisor[:, None, None]

    def _frame(self, columns: Mapping[str, Mapping[str, np.ndarray]]) -> pd.DataFrame:
        """From arrays of shape (domains, outputs), by statistic and then by column."""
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

    def estimates(self) -> pd.DataFrame:
        level, columns = self.settings.level, {}
        by_channel = self.expanded.n_trees.astype(int)
        n_trees = np.tile(by_channel, len(self.outputs) // by_channel.shape[1])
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
                "n_plots": np.array(len(self.design.weights)),
                "n_trees": n_trees,
                "area_basis": np.array(self.domains.area_basis if statistic == "per_ha" else [""])[:, None],
                "relative_efficiency": self._main.of_draws[statistic].relative_efficiency,
            }
        return self._frame(columns)

    def budget(self, sources: list[str] | None) -> pd.DataFrame:
        """`sources` name side scenarios, or sources with no effect. None leaves the budget empty."""
        parts = {}
        for statistic, combined in self.combined.items():
            by_source = {
                source: between_draws(self._scaled(statistic, self.expanded.side_totals[source]))
                if source in self.expanded.side_totals
                else np.zeros_like(combined.estimate)
                for source in sources or ()
            }
            correction = self._combine(statistic, self._main, "rubin").model_variance - combined.model_variance
            parts[statistic] = split_variance(combined, by_source, correction)
        wide = self._frame(parts).set_index(["quantity", "domain", "statistic"]).rename_axis(columns="source")
        long = pd.DataFrame(
            {"variance": wide.stack(), "share": wide.div(wide.sum(axis=1, skipna=False), axis=0).stack()}
        )
        return long.reset_index()[: 0 if sources is None else None]

    def half_widths(self) -> pd.DataFrame:
        """For the domain 'all': U, the half-width in per cent of the estimate, under each assumption."""
        rows = []
        for statistic, combined in self.combined.items():
            cases = {"all_sources": combined}
            for scenario in self.expanded.scenarios[1:]:
                cases["plots_as_sites"] = self._combine(statistic, scenario, self.settings.combine)
            for rule in set(RULES) - {self.settings.combine} if combined.deviations.shape[-1] > 1 else ():
                cases[rule] = self._combine(statistic, self._main, rule)
            for level in (0.9, 0.95):
                t = t_quantile((1 + level) / 2, self.design.degrees_of_freedom)
                widths = {"sampling_only": t * np.sqrt(combined.sampling_variance[0])}
                for case, variant in cases.items():
                    lower, upper = variant[0].limits(level)
                    widths[case] = (upper - lower) / 2
                for case, width in widths.items():
                    percent = 100 * _ratio(width, np.abs(combined.estimate[0]))
                    rows += [
                        (o.name, o.statistic(statistic), case, level, u)
                        for o, u in zip(self.outputs, percent, strict=True)
                        if o.has(statistic)
                    ]
        return pd.DataFrame(rows, columns=["quantity", "statistic", "assumption", "level", "half_width_pct"])

    def plots(self) -> pd.DataFrame:
        inventory = self.domains.inventory
        statistic = "per_ha" if inventory.has_area else "total"
        levels = [inventory.plot_names, [output.name for output in self.outputs]]
        frame = pd.MultiIndex.from_product(levels, names=["plot", "quantity"]).to_frame(index=False)
        frame["unit"] = np.tile([output.symbol(statistic) for output in self.outputs], len(inventory.plot_names))
        values = self.expanded.plots * self._factors(statistic)[:, None]
        frame[["estimate", "se", "lower", "upper"]] = values.reshape(-1, 4)
        return frame

    def draws(self) -> xr.DataTree:
        """'posterior' has both uncertainties. 'model' has the model's alone, so its domains add up in every draw."""
        groups: dict[str, dict[str, tuple]] = {"posterior": {}, "model": {}}
        for statistic, combined in self.combined.items():
            repeats = self.settings.draws // combined.deviations.shape[-1]
            drawn = {
                "posterior": combined.draws(repeats),
                "model": self._scaled(statistic, self._main.of_draws["total"].draws),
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
        return xr.DataTree.from_dict(
            {group: data.assign_coords(draw=np.arange(data.sizes["draw"])) for group, data in datasets.items()}
        )


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator > 0, denominator, np.nan)
