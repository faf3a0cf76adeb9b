"""The report of a fit: each equation, its checks, and whether to trust it."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats

from ..fitting.checking import HIGH_PARETO_K, Fitted, Loo
from ..fitting.fit import Fit
from ..messages import count, listing
from ..version import __version__
from . import fit_figures, words
from .figures import as_image
from .pages import render

_FEW_TREES, _FEW_SITES, _FEW_IN_GROUP = 20, 5, 5
_NOTABLE_BIAS, _FAR_OFF_SDS = 0.1, 6
_MOST_INFLUENTIAL, _MOST_PARAMETERS = 8, 60


@dataclass
class Section:
    """One equation's part of the page."""

    quantity: str
    parameters: pd.DataFrame
    images: dict[str, str] = field(default_factory=dict)  # by description
    doubts: list[str] = field(default_factory=list)
    loo: Loo | None = None
    influential: pd.DataFrame | None = None
    inside: float | None = None  # the share of rows in their own 95% intervals


def fit_page(fit: Fit) -> str:
    parts = dict(list(fit.summary().groupby("quantity", sort=False)))
    order = sorted(parts, key=lambda name: (name not in fit.model.outputs, fit.model.regression(name).is_trait))
    sections = [_section(fit, name, parts[name], brief=len(order) > 4) for name in order]
    run = {
        "versions": {"bayes-allometry": __version__},
        "seed": fit.seed,
        **{f"{level}s": [note.text for note in fit.notes if note.level == level] for level in ("note", "warning")},
    }
    doubts = [doubt for section in sections for doubt in section.doubts]
    return render("fit.html", fit=fit, run=run, sections=sections, doubts=doubts, most=_MOST_PARAMETERS)


def _section(fit: Fit, quantity: str, parameters: pd.DataFrame, brief: bool) -> Section:
    """A `brief` one shows only the first parameter's sites and species, so that a large system's page stays small."""
    equation, section = fit.equations[quantity], Section(quantity, parameters)
    fitted, figures = None if equation.records is None else Fitted(fit, quantity), {}
    if fitted is not None:
        if fitted.regression.inputs:
            figures["The data, the curve and its bands"] = fit_figures.curve_figure(fit, quantity)
        figures["Residuals by size, and a predictive check"] = fit_figures.residual_figure(fit, fitted)
        lower, upper = np.quantile(fitted.replicates(), [0.025, 0.975], axis=1)
        section.inside = float(np.mean((lower <= fitted.observed) & (fitted.observed <= upper)))
        if equation.sampler:
            section.loo = fitted.loo()
            section.influential = _influential(fitted, section.loo)
        section.doubts = _doubts(fit, fitted, section)
    effects = [e for e in equation.effects if e.grouping not in ("genus", "family") and len(e.levels) > 1]
    for effect in effects:
        if not brief or (effect.parameter == effects[0].parameter and effect.grouping != "region"):
            title = f"Effects of {effect.grouping} on {effect.parameter}"
            figures[title] = fit_figures.group_figure(fit, quantity, effect, fitted)
    if equation.sampler:
        figures["Priors, posteriors, traces and ranks"] = fit_figures.sampler_figure(fit, quantity)
        figures["The sampler's energy"] = fit_figures.energy_figure(fit, quantity)
    section.images = {title: as_image(figure, 70 if brief else 110) for title, figure in figures.items()}
    return section


def _influential(fitted: Fitted, loo: Loo) -> pd.DataFrame:
    worst = np.argsort(-np.nan_to_num(loo.pareto_k, nan=0))[:_MOST_INFLUENTIAL]
    shown = ["table", "row", *(name for name in ("site", "species") if name in fitted.rows), *fitted.regression.inputs]
    checks = {"residual (SDs)": fitted.residuals(), "Pareto k": loo.pareto_k}
    return fitted.rows[[*shown, "observed"]].assign(**checks).iloc[worst]


def _doubts(fit: Fit, fitted: Fitted, section: Section) -> list[str]:
    """Each says what is amiss and what to do."""
    name, n = section.quantity, len(fitted.rows)
    doubts: list[str] = []
    if fitted.regression.is_trait:
        return doubts
    sites = fit.equations[name].levels("site")
    if n < _FEW_TREES:
        doubts.append(f"{name} rests on {count(n, 'tree')}, so its priors matter. Fell more, large ones above all.")
    if sites is None or len(sites) < _FEW_SITES:
        doubts.append(
            f"{name} has no site effect, so its intervals hold only for the forest that its trees came from. "
            "To use it elsewhere, give the harvest a site column."
            if sites is None
            else f"{name} has seen {count(len(sites), 'site')}, so how much sites differ comes mostly from the prior. "
            "Trees from more sites would show it."
        )
    if section.inside is not None and stats.binom.cdf(round(section.inside * n), n, 0.92) < 0.01:
        doubts.append(f"Only {section.inside:.0%} of the rows of {name} are in their 95% intervals. Try other errors.")
    if len(far := fitted.rows[np.abs(fitted.residuals()) > _FAR_OFF_SDS]):
        places = [f"{table} row {row}" for table, row in zip(far["table"], far["row"], strict=True)]
        doubts.append(f"{name} misses {count(len(far), 'row')} by over {_FAR_OFF_SDS} SDs. Check {listing(places, 3)}.")
    largest = fitted.sizes() >= np.quantile(fitted.sizes(), 0.9)
    bias, residuals = fitted.bias(largest), fitted.residuals()[largest]
    if abs(bias) > _NOTABLE_BIAS and abs(residuals.sum()) > 3 * np.sqrt(len(residuals)):
        doubts.append(
            f"{name} is {abs(bias):.0%} too {'high' if bias > 0 else 'low'} for the largest tenth of its trees. If "
            "such trees matter to you, leave the smallest out with --where, or let the formula bend."
        )
    # A tree that is nearly alone in its group moves that group's effect, as it should.
    usual = np.ones(n, bool)
    for effect in fit.equations[name].effects:
        usual &= fitted.rows.groupby(effect.grouping)["observed"].transform("size").to_numpy() >= _FEW_IN_GROUP
    if section.loo is not None and (high := int((usual & (section.loo.pareto_k > HIGH_PARETO_K)).sum())) > 0.01 * n:
        doubts.append(f"In {name}, {count(high, 'tree')} can move the fit alone. Check the records named below.")
    return doubts


def fit_summary(fit: Fit) -> str:
    """What a notebook shows."""
    parts = fit.summary().groupby("quantity", sort=False)
    return render("fit_summary.html", fit=fit, parts=parts, most=_MOST_PARAMETERS, verdict=words.verdict(fit))
