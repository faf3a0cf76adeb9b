"""The report of a fit: each equation, its checks, and whether to trust it.

What is amiss with an equation, judged against its own harvest, and what to do about it.

What each parameter's sensitivities to the priors and to the data mean.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from ..findings import Findings, Option, count, listing, spelled
from ..fitting.diagnostics.predictive import HIGH_PARETO_K, Loo, Predictive, loo_doubts
from ..fitting.diagnostics.priors import NOTABLE_SENSITIVITY, prior_sensitivity
from ..fitting.equation_table import commonest_equations
from ..fitting.fitted_model import Equation, FittedModel
from ..fitting.summary import summary_table
from ..version import __version__
from . import fit_figures, sampler_figures, words
from .figures import as_image
from .fit_figures import curve_figure, new_site_figure
from .pages import render

_FEW_TREES, _FEW_SITES, _FEW_IN_GROUP = 20, 5, 5
_NOTABLE_BIAS, _FAR_OFF_SDS = 0.1, 6


def cautions_about(fit: FittedModel, fitted: Predictive, inside: float, loo: Loo | None) -> list[str]:
    """Each says what is amiss and what to do."""
    name, n = fitted.regression.name, len(fitted.rows)
    cautions: list[str] = []
    if fitted.regression.is_trait:
        return cautions
    equation = fit.equations[name]
    sites, n_trees = equation.levels("site"), equation.n_trees
    # An updated ready-made fit also rests on trees and sites that it does not list.
    lists_all = equation.rows is not None and n_trees <= round(equation.rows["weight"].sum())
    if n_trees < _FEW_TREES:
        cautions.append(f"{name} rests on {count(n_trees, 'tree')}, so its priors matter. Fell more, large ones first.")
    if sites is None:
        in_model = "" if "site" in fitted.regression.groupings else "let a parameter vary by site in the model, and "
        cautions.append(
            f"{name} has no site effect, so its intervals hold only for the forest that its trees came from. "
            f"To use it elsewhere, {in_model}give the harvest a site column."
        )
    elif len(sites) < _FEW_SITES and (lists_all or fitted.regression.published is not None):
        cautions.append(
            f"{name} has seen {count(len(sites), 'site')}, so how much sites differ comes mostly from the prior. "
            "Trees from more sites would show it."
        )
    if special.bdtr(round(inside * n), n, 0.92) < 0.01:
        cautions.append(f"Only {inside:.0%} of the rows of {name} are in their 95% intervals. Try other errors.")
    if len(far := fitted.rows[np.abs(fitted.residuals) > _FAR_OFF_SDS]):
        places = [f"{table} row {row}" for table, row in zip(far["table"], far["row"], strict=True)]
        cautions.append(
            f"{name} misses {count(len(far), 'row')} by over {_FAR_OFF_SDS} SDs. Check {listing(places, 3)}."
        )
    largest = fitted.sizes >= np.quantile(fitted.sizes, 0.9)
    bias, residuals = fitted.bias(largest), fitted.residuals[largest]
    if abs(bias) > _NOTABLE_BIAS and abs(residuals.sum()) > 3 * np.sqrt(len(residuals)):
        cautions.append(
            f"{name} is {abs(bias):.0%} too {'high' if bias > 0 else 'low'} for the largest tenth of its trees. If "
            f"such trees matter to you, leave the smallest out with {Option('where')}, or let the formula bend."
        )
    # A tree that is nearly alone in its group moves that group's effect, as it should.
    usual = fitted.is_joint.copy()
    for effect in equation.effects:
        usual &= fitted.rows.groupby(effect.grouping)["observed"].transform("size").to_numpy() >= _FEW_IN_GROUP
    if loo is not None and (high := int((usual & (loo.pareto_k > HIGH_PARETO_K)).sum())) > 0.01 * n:
        cautions.append(
            f"In {name}, {count(high, 'tree')} can move the fit alone, besides any of a rare site or species. Check "
            "the records named below."
        )
    return [spelled(caution) for caution in cautions]


def sensitivity_table(sensitivity: pd.DataFrame, equation: Equation) -> pd.DataFrame:
    """The numbers as text, with a `reading` of each row."""
    readings = [
        _reading(prior, data, name not in equation.coefficients) for name, prior, data in sensitivity.itertuples()
    ]
    return sensitivity.map(lambda value: "n/a" if np.isnan(value) else f"{value:.2f}").assign(reading=readings)


def _reading(prior: float, data: float, is_spread: bool) -> str:
    if not prior >= NOTABLE_SENSITIVITY:
        return "The priors hardly matter"
    if np.isnan(data):
        return "The priors matter, as intended" if is_spread else "The priors matter"
    if data < NOTABLE_SENSITIVITY:
        return "Mostly from the priors, as intended" if is_spread else "Mostly from the priors: check that they suit"
    return "Priors and data both matter" + (", as intended" if is_spread else ": compare them above")


_MOST_INFLUENTIAL, _MOST_PARAMETERS = 8, 60
_MOST_BYTES = 5_000_000
_OWN_CURVES = "The harvest's own curves and trees"
_LOO_PIT = "Leave-one-out calibration (LOO-PIT)"


@dataclass
class Section:
    """One equation's part of the page."""

    quantity: str
    parameters: pd.DataFrame
    equations: list[tuple[str, str]]  # of the harvest's own sites and species, written out
    images: dict[str, str] = field(default_factory=dict)  # by description
    lost_its_images: bool = False  # to keep the page small
    cautions: list[str] = field(default_factory=list)
    loo: Loo | None = None
    loo_doubts: list[str] = field(default_factory=list)
    sensitivity: pd.DataFrame | None = None
    influential: pd.DataFrame | None = None
    inside: float | None = None  # the share of rows in their own 95% intervals


def fit_page(fit: FittedModel) -> str:
    parts = {str(name): rows for name, rows in summary_table(fit).groupby("quantity", sort=False)}
    order = sorted(parts, key=lambda name: (name not in fit.model.outputs, fit.model.regression(name).is_trait))
    sections = [_section(fit, name, parts[name], brief=len(order) > 4) for name in order]
    run = {
        "versions": {"bayes-allometry": __version__},
        "seed": fit.seed,
        "input_sha256": fit.digests,
        "notes": Findings(fit.findings).texts("note"),
        "warnings": Findings(fit.findings).texts("warning"),
    }
    cautions = [caution for section in sections for caution in section.cautions]
    constants = {"most": _MOST_PARAMETERS, "loo_pit": _LOO_PIT, "own_curves": _OWN_CURVES}
    while True:
        page = render("fit.html", fit=fit, run=run, sections=sections, cautions=cautions, **constants)
        illustrated = [section for section in sections if section.images]
        if len(page.encode()) < _MOST_BYTES or not illustrated:
            return page
        illustrated[-1].images, illustrated[-1].lost_its_images = {}, True


def _section(fit: FittedModel, quantity: str, parameters: pd.DataFrame, brief: bool) -> Section:
    """A `brief` one shows only the first parameter's sites and species, so that a large system's page stays small."""
    equation = fit.equations[quantity]
    section = Section(quantity, parameters, commonest_equations(fit, quantity))
    fitted = None if equation.records is None else Predictive(fit, quantity)
    # A user's own draws may come with no statistics of their sampler.
    is_sampled = bool(equation.sampler) or (fit.method == "bayes" and equation.rows is not None)
    figures = {}
    if fitted is not None:
        if fitted.regression.inputs:
            figures[_OWN_CURVES] = curve_figure(fit, quantity)
            if any(effect.spread is not None for effect in equation.effects):
                figures["The curve for a new site"] = new_site_figure(fit, quantity)
        figures["Residuals by size, and a predictive check"] = fit_figures.residual_figure(fit, fitted)
        section.inside = fitted.share_inside(0.95)
        if is_sampled:
            section.loo, section.loo_doubts = fitted.loo(), loo_doubts(fit, quantity, fitted.is_joint)
            figures[_LOO_PIT] = fit_figures.loo_pit_figure(section.loo)
            if (sensitivity := prior_sensitivity(fit, fitted)) is not None:
                section.sensitivity = sensitivity_table(sensitivity, equation)
            section.influential = _influential(fit, fitted, section.loo)
        section.cautions = cautions_about(fit, fitted, section.inside, section.loo)
    effects = [e for e in equation.effects if e.grouping not in ("genus", "family") and len(e.levels) > 1]
    for effect in effects:
        if not brief or (effect.parameter == effects[0].parameter and effect.grouping != "region"):
            title = f"Effects of {effect.grouping} on {effect.parameter}"
            figures[title] = fit_figures.group_figure(fit, quantity, effect, fitted)
    if is_sampled:
        figures["Priors, posteriors, traces and ranks"] = sampler_figures.sampler_figure(fit, quantity)
    if "energy" in equation.sampler:
        figures["The sampler's energy"] = sampler_figures.energy_figure(fit, quantity)
    section.images = {title: as_image(figure, 70 if brief else 110) for title, figure in figures.items()}
    return section


def _influential(fit: FittedModel, fitted: Predictive, loo: Loo) -> pd.DataFrame:
    worst = np.lexsort([-np.nan_to_num(loo.pareto_k), ~fitted.is_joint])[:_MOST_INFLUENTIAL]
    headings = {name: name for name in ("table", "row", "site", "species") if name in fitted.rows}
    headings |= {name: words.with_unit(fit, name) for name in fitted.regression.inputs}
    headings["observed"] = words.with_unit(fit, fitted.regression.name)
    checks = {"residual (SDs)": fitted.residuals, "Pareto k": loo.pareto_k}
    return fitted.rows[list(headings)].rename(columns=headings).assign(**checks).iloc[worst]


def fit_summary(fit: FittedModel) -> str:
    """What a notebook shows."""
    parts = summary_table(fit).groupby("quantity", sort=False)
    return render("fit_summary.html", fit=fit, parts=parts, most=_MOST_PARAMETERS, verdict=words.verdict(fit))
