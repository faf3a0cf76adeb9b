"""The figures of one fitted equation: its curves, its residuals, its groups' effects, and the sampler's work on it."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import arviz_plots
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ..fitting.diagnostics.fit_checks import Bands, group_bands
from ..fitting.diagnostics.predictive import Loo, Predictive
from ..fitting.diagnostics.priors import TopPrior, priors_of
from ..fitting.equation_table import group_equations
from ..fitting.fitted_model import FittedModel, published_draws
from ..fitting.storage import in_chains
from ..fitting.stored_effects import Effect
from ..model.graph import Regression, ancestors
from ..numerics import even_shares
from .arviz_figures import BARE, ONLY_THE_DENSITY, collection, forest, quietly
from .charts import BLUE, GREEN, GREY, ORANGE, PINK, SKY
from .figures import WIDTH, literal
from .fit_paper_figures import log_axes, plain_ticks, plot_points, quantity_label

_MOST_PANELS = 9
_MOST_LEVELS = 16
_MOST_RANKS = 200  # in each chain
_REPLICATES = 30
_RESIDUAL = "Residual (SDs)"
_CHAIN_COLOURS = BLUE, ORANGE, GREEN, PINK


def curve_figure(fit: FittedModel, quantity: str) -> Figure:
    """A panel for each of the commonest species and sites, with its own trees, curve and bands."""
    assert fit.equations[quantity].records is not None
    regression = fit.model.regression(quantity)
    groups = group_equations(fit, quantity)
    records = [trees[trees["weight"] == 1].dropna(subset=regression.inputs) for trees in groups.trees]
    ranked = sorted((i for i, trees in enumerate(records) if len(trees)), key=lambda i: -len(records[i]))
    shown = ranked[:_MOST_PANELS]
    n_columns = {1: 1, 2: 2, 4: 2}.get(len(shown), 3)
    n_rows = math.ceil(len(shown) / n_columns)
    figure = Figure((WIDTH, 3.6 if n_rows == 1 else 0.9 + 2.0 * n_rows), layout="constrained")
    for position, group in enumerate(shown):
        axes = figure.add_subplot(n_rows, n_columns, position + 1)
        trees = records[group]
        _panel(axes, regression, trees, group_bands(regression, groups, group, trees))
        title = groups.title(group) if n_columns == 1 else groups.title(group).replace(", ", "\n", 1)
        lines = [literal(line, 72 // n_columns) for line in title.splitlines()]
        axes.set_title("\n".join(lines) + f" (n = {len(trees):,})", fontsize=9)
        axes.tick_params(which="both", labelsize=8)
    part = f"The {len(shown)} commonest of {len(ranked):,} equations" if len(shown) < len(ranked) else None
    return _finished(figure, fit, regression, part)


def _panel(axes: Axes, regression: Regression, rows: pd.DataFrame, bands: Bands) -> None:
    """Draw an equation's curve and bands through these rows of its harvest."""
    x, y = rows[regression.size], rows["observed"]
    axes.fill_between(bands.sizes, *bands.one_tree, color=SKY, alpha=0.25, linewidth=0, label="95%, one tree")
    axes.fill_between(bands.sizes, *bands.curve, color=SKY, alpha=0.6, linewidth=0, label="95%, the curve")
    plot_points(axes, x, y)
    axes.plot(bands.sizes, bands.median, color=ORANGE, linewidth=1.2, label="the equation")
    if x.min() > 0 and y.min() > 0 and regression.bounds.kind != "logit":
        log_axes(axes)


def _finished(figure: Figure, fit: FittedModel, regression: Regression, title: str | None) -> Figure:
    """The figure of curves, with the labels and the legend that its panels share."""
    assert regression.size is not None
    figure.supxlabel(quantity_label(fit, regression.size), fontsize=10)
    figure.supylabel(quantity_label(fit, regression.name), fontsize=10)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, title=title, loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return figure


def residual_figure(fit: FittedModel, fitted: Predictive) -> Figure:
    """Residuals by size, and the data's distribution among the model's own simulations of them."""
    figure = Figure((WIDTH, 2.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    name = fitted.regression.name
    residuals = fitted.residuals
    size = fitted.sizes
    plot_points(left, size, residuals)
    if len(size) >= 50:
        tenth = pd.qcut(pd.Series(size), 10, duplicates="drop")
        tenths = pd.DataFrame({"x": size, "y": residuals}).groupby(tenth, observed=True)
        left.plot(*tenths.mean().to_numpy().T, "o-", color=ORANGE, markersize=3, label="mean of each tenth")
    left.axhline(0, color=GREY)
    if size.min() > 0:
        left.set_xscale("log")
        plain_ticks(left.xaxis, size)
    against = fitted.regression.size
    left.set(
        xlabel=quantity_label(fit, against) if against else f"Fitted {quantity_label(fit, name, False)}",
        ylabel=_RESIDUAL,
    )
    _predictive_check(right, fitted)
    right.set(xlabel=quantity_label(fit, name), ylabel="Share of rows at or below")
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return figure


def _predictive_check(axes: Axes, fitted: Predictive) -> None:
    """Draw the data's distribution among the model's simulations.

    ArviZ takes even steps, which would put most trees in the first, so it is given logarithms where they exist.
    """
    observed = fitted.observed
    simulated = fitted.replicates(_REPLICATES).T
    is_logged = min(observed.min(), simulated.min()) > 0
    if is_logged:
        observed, simulated = np.log(observed), np.log(simulated)
    groups = {
        "observed_data": xr.Dataset({"y": ("row", observed)}),
        "posterior_predictive": xr.Dataset({"y": (("draw", "row"), simulated)}, {"draw": range(len(simulated))}),
    }
    stacked = groups["posterior_predictive"].stack(sample=["draw"])
    with quietly():
        arviz_plots.plot_ppc_dist(
            xr.DataTree.from_dict(groups),
            sample_dims=["draw"],
            kind="ecdf",
            num_samples=len(simulated),
            plot_collection=collection(stacked, axes, aes={"overlay_ppc": ["sample"]}),
            visuals=BARE | {"predictive_dist": {"color": SKY, "rasterized": True}, "observed_dist": {"width": 1}},
        )
    axes.lines[0].set_label("simulated by the model")
    axes.lines[-1].set_label("observed")
    if is_logged:
        for line in axes.lines:
            line.set_xdata(np.exp(line.get_xdata()))
        axes.relim()
        axes.set_xscale("log")
        axes.autoscale_view()
        plain_ticks(axes.xaxis, fitted.observed)


def loo_pit_figure(loo: Loo) -> Figure:
    """How far the rows' leave-one-out probabilities are from being uniform, as they are under a right model."""
    figure = Figure((WIDTH, 2.2), layout="constrained")
    axes = figure.subplots()
    data = xr.Dataset({"pit": ("row", loo.pit[np.isfinite(loo.pit)])})
    with quietly():
        arviz_plots.plot_ecdf_pit(
            xr.DataTree.from_dict({"loo_pit": data}),
            group="loo_pit",
            sample_dims=["row"],
            plot_collection=collection(data, axes),
            visuals=BARE | {"ecdf_lines": {"color": BLUE, "rasterized": len(loo.pit) > 300}},
            stats={"ecdf_pit": {"n_simulations": 200}},
        )
    axes.set(xlabel="LOO-PIT: the chance of a lower value than the row's, by the fit without it", ylabel="Excess share")
    return figure


def group_figure(fit: FittedModel, quantity: str, effect: Effect, fitted: Predictive | None) -> Figure:
    """The effects of the levels with the most rows, and those rows' residuals."""
    equation = fit.equations[quantity]
    groups = pd.Series([], dtype=object) if fitted is None else fitted.rows[effect.grouping]
    counts = groups.value_counts().reindex(effect.levels, fill_value=0).to_numpy()
    shown = np.argsort(-counts, kind="stable")[:_MOST_LEVELS]
    draws = equation.draws_of(effect, shown)
    order = np.argsort(-np.median(draws, axis=1))
    shown, draws = shown[order], draws[order]
    regression = fit.model.regression(quantity)
    kind = regression.parameters[effect.parameter].scale.kind
    unit = {"log": "%", "logit": "logit", "identity": "added"}[kind]
    figure = Figure((WIDTH, 1.0 + 0.2 * len(shown)), layout="constrained")
    panels = figure.subplots(1, 1 if fitted is None else 2, sharey=True, squeeze=False)[0]
    forest(panels[0], 100 * np.expm1(draws) if kind == "log" else draws, [n.strip() for n in effect.levels[shown]])
    panels[0].set_xlabel(literal(f"Effect on {effect.parameter} ({unit})"))
    if fitted is not None:
        position = effect.levels[shown].get_indexer(pd.Index(groups))
        plot_points(panels[1], fitted.residuals[position >= 0], position[position >= 0])
        panels[1].set_xlabel(_RESIDUAL)
    for axes in panels:
        axes.axvline(0, color=GREY, linewidth=1)
    which = "first" if fitted is None else "commonest"
    part = f": the {len(shown)} {which} of {len(counts):,}" if len(shown) < len(counts) else ""
    above = next(iter(ancestors(effect.grouping)), "")
    nested = f", on top of its {above}" if equation.levels(above) is not None else ""
    figure.suptitle(literal(f"By {effect.grouping}{nested}{part}", 70), fontsize=10)
    return figure


def sampler_figure(fit: FittedModel, quantity: str) -> Figure:
    """A row for each parameter: its prior against its posterior, its trace, and its ranks in each chain."""
    draws = published_draws(fit, quantity)
    priors = priors_of(fit, quantity)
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
    """Draw each prior with its posterior, by their logarithms if the prior spans orders of magnitude."""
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
        data = xr.Dataset(variables, {"belief": ["posterior", "prior"] if priors else ["posterior"]})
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
    """Draw each chain's trace, with a tick at each divergence."""
    data = _posterior(fit, quantity)
    groups = {"posterior": data}
    diverging = fit.equations[quantity].sampler.get("diverging")
    if diverging is not None:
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
    """Draw each chain's ranks. The band is for independent draws, so chains are thinned to what they are worth."""
    convergence = fit.equations[quantity].convergence
    length = fit.n_draws // fit.chains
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
