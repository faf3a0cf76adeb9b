"""Figures of the sampler's work on one equation, drawn by ArviZ: priors and posteriors, traces, ranks and energy."""

import inspect
from collections.abc import Mapping
from typing import Any

import arviz_plots
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ..fitting.diagnostics.priors import TopPrior, priors_of
from ..fitting.fitted_model import FittedModel
from ..fitting.storage import in_chains
from ..fitting.summary import published_draws
from ..numerics import even_shares
from .arviz_panels import BARE, ONLY_THE_DENSITY, collection, quietly
from .charts import BLUE, GREEN, GREY, ORANGE, PINK
from .figures import WIDTH, literal

_CHAIN_COLOURS = BLUE, ORANGE, GREEN, PINK
_MOST_RANKS = 200  # in each chain


def sampler_figure(fit: FittedModel, quantity: str) -> Figure:
    """A row for each parameter: its prior against its posterior, its trace, and its ranks in each chain."""
    draws, priors = published_draws(fit, quantity), priors_of(fit, quantity)
    titles = {
        "Prior (grey) and posterior" if priors else "Density of the draws": "Value",
        "Trace of each chain": "Draw",
    }
    if fit.chains > 1:
        titles["Ranks: should stay in the band"] = "Share of all draws"
    figure = Figure((WIDTH, 0.7 + 0.75 * len(draws)), layout="constrained")
    panels = figure.subplots(len(draws), len(titles), squeeze=False)
    columns = [dict(zip(draws, column, strict=True)) for column in panels.T]
    with quietly():
        _beliefs(draws, priors, columns[0])
        _traces(fit, quantity, columns[1])
        if fit.chains > 1:
            _ranks(fit, quantity, columns[2])
    for name, axes in columns[0].items():
        axes.set_ylabel(literal(name, 20), rotation=0, ha="right", va="center", fontsize=8)
    for axes in panels.flat:
        axes.tick_params(labelsize=7)
    for top, bottom, (title, label) in zip(panels[0], panels[-1], titles.items(), strict=True):
        top.set_title(title, fontsize=9)
        bottom.set_xlabel(label, fontsize=9)
    return figure


def _beliefs(draws: Mapping[str, np.ndarray], priors: Mapping[str, TopPrior], panels: Mapping[str, Axes]) -> None:
    """A parameter whose prior spans orders of magnitude is shown by its logarithm."""
    variables = {}
    for name, values in draws.items():
        both = np.array([values, *([priors[name].quantiles(even_shares(len(values)))] if priors else [])])
        low, high = np.quantile(both[-1], [0.025, 0.975], method="nearest")
        panels[name].xaxis.set_major_locator(MaxNLocator(4))
        if both.min() >= 0 and low < high / 200:
            both = np.log10(both.clip(1e-300, 1e300))
            panels[name].xaxis.set_major_locator(MaxNLocator(4, integer=True))
            panels[name].xaxis.set_major_formatter(lambda power, _: f"{10 ** min(power, 300):.3g}")
        panels[name].set_yticks([])
        if np.ptp(values) > 0:
            variables[name] = ("belief", "draw"), both
        else:
            panels[name].axvline(both[0, 0], color=BLUE)
    if variables:
        data = xr.Dataset(variables, {"belief": ["posterior", "prior"][: 1 + bool(priors)]})
        arviz_plots.plot_dist(
            data,
            sample_dims=["draw"],
            kind="kde",
            plot_collection=collection(data, panels, aes={"color": ["belief"]}, color=[BLUE, GREY]),
            visuals=ONLY_THE_DENSITY | {"dist": {"width": 1.2}},
        )


def _posterior(fit: FittedModel, quantity: str) -> xr.Dataset:
    variables = {name: in_chains(fit.chains, values) for name, values in published_draws(fit, quantity).items()}
    return xr.Dataset(variables, {"chain": np.arange(fit.chains), "draw": np.arange(fit.n_draws // fit.chains)})


def _by_chain(data: xr.Dataset, panels: Mapping[str, Axes]) -> Any:
    return collection(data, panels, aes={"color": ["chain"]}, color=_CHAIN_COLOURS)


def _traces(fit: FittedModel, quantity: str, panels: Mapping[str, Axes]) -> None:
    """With a tick at each divergence."""
    groups = {"posterior": (data := _posterior(fit, quantity))}
    if (diverging := fit.equations[quantity].sampler.get("diverging")) is not None:
        groups["sample_stats"] = xr.Dataset({"diverging": in_chains(fit.chains, diverging)}, data.coords)
    arviz_plots.plot_trace(
        xr.DataTree.from_dict(groups),
        sample_dims=["chain", "draw"],
        plot_collection=_by_chain(data, panels),
        aes_by_visuals={"divergence": ["color"]},
        visuals={"trace": {"width": 0.4, "alpha": 0.6, "rasterized": True}}
        | dict.fromkeys(("title", "xlabel", "ticklabels"), False),
    )
    for axes in panels.values():
        axes.set_xticks([0, data.sizes["draw"]])
        axes.locator_params(axis="y", nbins=2)
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:.4g}")


def _ranks(fit: FittedModel, quantity: str, panels: Mapping[str, Axes]) -> None:
    """The band is for independent draws, so the chains are thinned to about as many as they are worth."""
    convergence, length = fit.equations[quantity].convergence, fit.n_draws // fit.chains
    worth = convergence.ess / fit.chains if convergence and np.isfinite(convergence.ess) else length
    step = int(np.ceil(length / np.clip(worth, 25, _MOST_RANKS)))
    data = _posterior(fit, quantity).isel(draw=slice(None, None, step))
    data = data[[name for name, values in data.items() if np.ptp(values.to_numpy()) > 0]]
    for axes in panels.values():
        axes.set(xticks=[0, 1], yticks=[])
    if not data.data_vars:
        return
    has_tests = "method" in inspect.signature(arviz_plots.plot_rank).parameters  # 0.8 has only the band
    arviz_plots.plot_rank(
        data,
        sample_dims=["chain", "draw"],
        plot_collection=_by_chain(data, panels),
        visuals=BARE | {"xlabel": False, "ecdf_lines": {"width": 0.8, "rasterized": True}},
        # ArviZ's band for several chains can swell to the whole panel. That for one is steady, and about as wide.
        stats={"ecdf_pit": {"n_chains": 1}},
        **({"method": "envelope", "thin": False} if has_tests else {}),
    )
    for axes in panels.values():
        for band in axes.collections:
            band.set_rasterized(True)


def energy_figure(fit: FittedModel, quantity: str) -> Figure:
    """Each chain's Bayesian fraction of missing information (BFMI), and the energies that it compares."""
    energy = in_chains(fit.chains, fit.equations[quantity].sampler["energy"])
    stats = xr.Dataset({"energy": energy}, {"chain": np.arange(fit.chains)})
    figure = Figure((WIDTH, 1.8), layout="constrained")
    left, right = panels = figure.subplots(1, 2, width_ratios=[1, 3])
    kinds = xr.Dataset(coords={"energy": ["marginal", "transition"], "column": ["bfmi", "energy"]})
    kinds["Energy"] = kinds["energy"]
    plots = collection(kinds, left, aes={"color": ["energy"]}, color=[BLUE, ORANGE])
    plots.viz["plot"] = xr.DataArray(panels, {"column": kinds["column"]})
    with quietly():
        arviz_plots.plot_energy(
            xr.DataTree.from_dict({"sample_stats": stats}),
            sample_dims=["chain", "draw"],
            kind="kde",
            plot_collection=plots,
            backend="matplotlib",
            visuals=BARE | {"legend": False},
        )
    left.set(xlabel="BFMI: should pass 0.3", yticks=range(fit.chains), ylim=(-0.6, fit.chains - 0.4), xlim=(0, None))
    right.set(xlabel="Energy of the sampler, about its mean. The two should be alike", yticks=[])
    lines = [Line2D([], [], color=colour) for colour in (BLUE, ORANGE)]
    right.legend(lines, ["all draws", "each step"], frameon=False, fontsize=9)
    return figure
