"""Figures of one fitted equation against its data and its groups. ArviZ draws the checks and the forests.

A regression's curves against its data: those of the harvest's own species and sites, and that of a new site.
"""

from dataclasses import dataclass

import arviz_plots
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from ..fitting.diagnostics.predictive import Loo, Predictive, typical_trees
from ..fitting.equation_table import GroupEquations, group_equations
from ..fitting.fitted_model import FittedModel
from ..fitting.starting_values import as_values, curve
from ..fitting.stored_effects import Effect
from ..model.graph import Regression, ancestors
from ..model.priors import IDENTITY, LOG
from ..numerics import even_shares
from .arviz_panels import BARE, axis_label, collection, forest, plain_ticks, plot_points, quietly
from .charts import BLUE, GREY, ORANGE, SKY
from .figures import WIDTH, literal

_MOST_LEVELS = 16
_REPLICATES = 30
_RESIDUAL = "Residual (SDs)"


def residual_figure(fit: FittedModel, fitted: Predictive) -> Figure:
    """Residuals by size, and the data's distribution among the model's own simulations of them."""
    figure = Figure((WIDTH, 2.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    name, residuals = fitted.regression.name, fitted.residuals
    size = fitted.sizes
    plot_points(left, size, residuals)
    tenths = pd.DataFrame({"x": size, "y": residuals}).groupby(
        pd.qcut(pd.Series(size), 10, duplicates="drop"), observed=True
    )
    if len(size) >= 50:
        left.plot(*tenths.mean().to_numpy().T, "o-", color=ORANGE, markersize=3, label="mean of each tenth")
    left.axhline(0, color=GREY)
    if size.min() > 0:
        left.set_xscale("log")
        plain_ticks(left.xaxis, size)
    against = fitted.regression.size
    left.set(xlabel=axis_label(fit, against) if against else f"Fitted {axis_label(fit, name)}", ylabel=_RESIDUAL)
    _predictive_check(right, fitted)
    right.set(xlabel=axis_label(fit, name), ylabel="Share of rows at or below")
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return figure


def _predictive_check(axes: Axes, fitted: Predictive) -> None:
    """ArviZ takes even steps, which would put most trees in the first, so it is given logarithms where they exist."""
    observed, simulated = fitted.observed, fitted.replicates(_REPLICATES).T
    is_logged = min(observed.min(), simulated.min()) > 0
    observed, simulated = (np.log(values) if is_logged else values for values in (observed, simulated))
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
    axes, data = figure.subplots(), xr.Dataset({"pit": ("row", loo.pit[np.isfinite(loo.pit)])})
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
    part = (
        f": the {len(shown)} {'first' if fitted is None else 'commonest'} of {len(counts):,}"
        if len(shown) < len(counts)
        else ""
    )
    above = next(iter(ancestors(effect.grouping)), "")
    nested = f", on top of its {above}" if equation.levels(above) is not None else ""
    figure.suptitle(literal(f"By {effect.grouping}{nested}{part}", 70), fontsize=10)
    return figure


_MOST_PANELS = 9
_MOST_DRAWS = 2000
_TREES_FOR_DEGREE = 4, 15  # to give another input a slope against size, and a curvature
_LIMITS = 0.025, 0.975


@dataclass(frozen=True)
class _Bands:
    sizes: np.ndarray  # (points,)
    curves: np.ndarray  # (points, draws)
    one_tree: np.ndarray  # (2, points)


def curve_figure(fit: FittedModel, quantity: str) -> Figure:
    """A panel for each of the commonest species and sites, with its own trees, curve and bands."""
    assert fit.equations[quantity].records is not None
    regression, groups = fit.model.regression(quantity), group_equations(fit, quantity)
    records = [trees[trees["weight"] == 1].dropna(subset=regression.inputs) for trees in groups.trees]
    ranked = sorted((i for i, trees in enumerate(records) if len(trees)), key=lambda i: -len(records[i]))
    shown = ranked[:_MOST_PANELS]
    n_columns = {1: 1, 2: 2, 4: 2}.get(len(shown), 3)
    n_rows = -(-len(shown) // n_columns)
    figure = Figure((WIDTH, 3.6 if n_rows == 1 else 0.9 + 2.0 * n_rows), layout="constrained")
    for position, group in enumerate(shown):
        axes, trees = figure.add_subplot(n_rows, n_columns, position + 1), records[group]
        _panel(axes, regression, trees, _own_bands(regression, groups, group, trees))
        title = groups.title(group) if n_columns == 1 else groups.title(group).replace(", ", "\n", 1)
        lines = [literal(line, 72 // n_columns) for line in title.splitlines()]
        axes.set_title("\n".join(lines) + f" (n = {len(trees):,})", fontsize=9)
        axes.tick_params(which="both", labelsize=8)
    part = f"The {len(shown)} commonest of {len(ranked):,} equations" if len(shown) < len(ranked) else None
    return _finished(figure, fit, regression, part)


def new_site_figure(fit: FittedModel, quantity: str) -> Figure:
    """All the data, with the equation for a site and species that the fit has not seen."""
    rows, regression = fit.equations[quantity].records, fit.model.regression(quantity)
    assert rows is not None
    along = Predictive(fit, quantity, typical_trees(fit, quantity))
    figure = Figure((WIDTH, 3.6), layout="constrained")
    bands = _Bands(along.sizes, regression.link.published(along.location), along.limits(0.95))
    _panel(figure.subplots(), regression, rows, bands)
    return _finished(figure, fit, regression, "For a site and species that the fit has not seen")


def _own_bands(regression: Regression, groups: GroupEquations, group: int, trees: pd.DataFrame) -> _Bands:
    """The curve holds other inputs, such as height, at their trend. The band of one tree lets them vary as they do."""
    assert regression.size is not None
    draws = {name: values[None, group, :: -(-values.shape[1] // _MOST_DRAWS)] for name, values in groups.draws.items()}
    own = {name: trees[name].to_numpy(float) for name in regression.inputs}
    scale = LOG if own[regression.size].min() > 0 else IDENTITY
    x = scale.sampled(own[regression.size])
    margin = 0.1 if np.ptp(x) == 0 and scale == LOG else 0
    along = np.linspace(x.min() - margin, x.max() + margin, 40)
    line, on_line = {regression.size: scale.published(along)}, dict(own)
    for name in (name for name in own if name != regression.size):
        line[name], on_line[name] = (_trend(x, own[name], at) for at in (along, x))
    centre, random = {name: values.mean() for name, values in draws.items()}, np.random.default_rng(0)
    with np.errstate(all="ignore"):
        found = curve(regression, draws, as_values({name: values[:, None] for name, values in line.items()}))
        actual, typical = (curve(regression, centre, as_values(inputs)).mean.plain for inputs in (own, on_line))
        ratios = np.nan_to_num(np.atleast_1d(actual / typical), nan=1)
        n_draws = next(iter(draws.values())).shape[1]
        location = np.broadcast_to(found.location, (len(along), n_draws))
        # All sizes share their noise, so that the band is smooth.
        scattered = regression.family.distribution(location, found.sd.plain).ppf(
            random.permutation(even_shares(n_draws))
        )
    one_tree = regression.link.published(scattered) * random.choice(ratios, n_draws)
    return _Bands(line[regression.size], regression.link.published(location), np.quantile(one_tree, _LIMITS, axis=1))


def _trend(x: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    scale = LOG if values.min() > 0 else IDENTITY
    terms = 1 + sum(len(np.unique(x)) >= least for least in _TREES_FOR_DEGREE)
    coefficients = np.linalg.lstsq(np.vander(x, terms), scale.sampled(values))[0]
    return np.asarray(scale.published(np.vander(at, terms) @ coefficients))


def _panel(axes: Axes, regression: Regression, rows: pd.DataFrame, bands: _Bands) -> None:
    x, y = rows[regression.size], rows["observed"]
    limits = np.quantile(bands.curves, _LIMITS, axis=1)
    axes.fill_between(bands.sizes, *bands.one_tree, color=SKY, alpha=0.25, linewidth=0, label="95%, one tree")
    axes.fill_between(bands.sizes, *limits, color=SKY, alpha=0.6, linewidth=0, label="95%, the curve")
    plot_points(axes, x, y)
    axes.plot(bands.sizes, np.median(bands.curves, axis=1), color=ORANGE, linewidth=1.2, label="the equation")
    if x.min() > 0 and y.min() > 0 and regression.bounds.kind != "logit":
        axes.set(xscale="log", yscale="log")
        for axis in (axes.xaxis, axes.yaxis):
            low, high = ends = np.array(axis.get_view_interval())
            plain_ticks(axis, ends)
            if high < 6 * low:  # too narrow for powers of ten
                axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5]))
                axis.set_minor_locator(NullLocator())


def _finished(figure: Figure, fit: FittedModel, regression: Regression, title: str | None) -> Figure:
    assert regression.size is not None
    figure.supxlabel(axis_label(fit, regression.size), fontsize=10)
    figure.supylabel(axis_label(fit, regression.name), fontsize=10)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, title=title, loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return figure
