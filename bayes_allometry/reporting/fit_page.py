"""The report of a fit: each equation, its checks, and whether to trust it."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..findings import Finding
from ..fitting.diagnostics.fit_checks import check_equation
from ..fitting.diagnostics.predictive import Loo, Predictive, loo_doubts
from ..fitting.diagnostics.priors import NOTABLE_SENSITIVITY, prior_sensitivity
from ..fitting.equation_table import commonest_equations
from ..fitting.fitted_model import Equation, FittedModel, summary_table
from ..version import __version__
from . import fit_figures, words
from .figures import as_image
from .pages import render

_MOST_INFLUENTIAL = 8
_MOST_EQUATIONS = 9
_MOST_PARAMETERS = 60
_MOST_IN_FULL = 4  # equations: with more, each section is brief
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
    cautions: list[Finding] = field(default_factory=list)
    loo: Loo | None = None
    loo_doubts: list[str] = field(default_factory=list)
    sensitivity: pd.DataFrame | None = None
    influential: pd.DataFrame | None = None
    inside: float | None = None  # the share of rows in their own 95% intervals


def fit_page(fit: FittedModel) -> str:
    """The report of a fit. If it is too large, its last equations lose their figures."""
    parts = {str(name): rows for name, rows in summary_table(fit).groupby("quantity", sort=False)}
    order = sorted(parts, key=lambda name: (name not in fit.model.outputs, fit.model.regression(name).is_trait))
    sections = [_section(fit, name, parts[name], brief=len(order) > _MOST_IN_FULL) for name in order]
    run = {"versions": {"bayes-allometry": __version__}, "seed": fit.seed, "input_sha256": fit.digests}
    cautions = [caution for section in sections for caution in section.cautions]
    while True:
        page = render(
            "fit.html",
            fit=fit,
            run=run,
            findings=fit.findings,
            sections=sections,
            cautions=cautions,
            most=_MOST_PARAMETERS,
            most_equations=_MOST_EQUATIONS,
            loo_pit=_LOO_PIT,
            own_curves=_OWN_CURVES,
        )
        illustrated = [section for section in sections if section.images]
        if len(page.encode()) < _MOST_BYTES or not illustrated:
            return page
        illustrated[-1].images = {}
        illustrated[-1].lost_its_images = True


def _section(fit: FittedModel, quantity: str, parameters: pd.DataFrame, brief: bool) -> Section:
    """One equation's part. If `brief`, it shows the groups' effects on the first parameter alone, to save space."""
    equation = fit.equations[quantity]
    section = Section(quantity, parameters, commonest_equations(fit, quantity))
    fitted = None if equation.records is None else Predictive(fit, quantity)
    # A user's own draws may come with no statistics of their sampler.
    is_sampled = bool(equation.sampler) or (fit.method == "bayes" and equation.rows is not None)
    figures = {}
    if fitted is not None:
        if fitted.regression.inputs:
            figures[_OWN_CURVES] = fit_figures.curve_figure(fit, quantity)
            if any(effect.spread is not None for effect in equation.effects):
                figures["The curve for a new site"] = fit_figures.new_site_figure(fit, quantity)
        figures["Residuals by size, and a predictive check"] = fit_figures.residual_figure(fit, fitted)
        section.inside = fitted.share_inside(0.95)
        if is_sampled:
            section.loo = fitted.loo()
            section.loo_doubts = [str(doubt) for doubt in loo_doubts(fit, quantity, fitted.is_joint)]
            figures[_LOO_PIT] = fit_figures.loo_pit_figure(section.loo)
            sensitivity = prior_sensitivity(fit, fitted)
            if sensitivity is not None:
                section.sensitivity = _sensitivity_table(sensitivity, equation)
            section.influential = _influential(fit, fitted, section.loo)
        section.cautions = list(check_equation(fit, fitted, section.inside, section.loo))
    effects = [e for e in equation.effects if e.grouping not in ("genus", "family") and len(e.levels) > 1]
    for effect in effects:
        if not brief or (effect.parameter == effects[0].parameter and effect.grouping != "region"):
            title = f"Effects of {effect.grouping} on {effect.parameter}"
            figures[title] = fit_figures.group_figure(fit, quantity, effect, fitted)
    if is_sampled:
        figures["Priors, posteriors, traces and ranks"] = fit_figures.sampler_figure(fit, quantity)
    if "energy" in equation.sampler:
        figures["The sampler's energy"] = fit_figures.energy_figure(fit, quantity)
    section.images = {title: as_image(figure, 70 if brief else 110) for title, figure in figures.items()}
    return section


def _sensitivity_table(sensitivity: pd.DataFrame, equation: Equation) -> pd.DataFrame:
    """The sensitivities as text, with a `reading` of each row."""
    readings = [
        _reading(prior, data, name not in equation.coefficients) for name, prior, data in sensitivity.itertuples()
    ]
    return sensitivity.map(lambda value: "n/a" if np.isnan(value) else f"{value:.2f}").assign(reading=readings)


def _reading(prior: float, data: float, is_spread: bool) -> str:
    """What a parameter's sensitivities to the priors and to the data mean. The priors of SDs are meant to matter."""
    if not prior >= NOTABLE_SENSITIVITY:
        return "The priors hardly matter"
    if np.isnan(data):
        return "The priors matter, as intended" if is_spread else "The priors matter"
    if data < NOTABLE_SENSITIVITY:
        return "Mostly from the priors, as intended" if is_spread else "Mostly from the priors: check that they suit"
    return "Priors and data both matter" + (", as intended" if is_spread else ": compare them above")


def _influential(fit: FittedModel, fitted: Predictive, loo: Loo) -> pd.DataFrame:
    """The rows with the highest Pareto k."""
    worst = np.lexsort([-np.nan_to_num(loo.pareto_k), ~fitted.is_joint])[:_MOST_INFLUENTIAL]
    headings = {name: name for name in ("table", "row", "site", "species") if name in fitted.rows}
    headings |= {name: words.with_unit(fit, name) for name in fitted.regression.inputs}
    headings["observed"] = words.with_unit(fit, fitted.regression.name)
    checks = {"residual (SDs)": fitted.residuals, "Pareto k": loo.pareto_k}
    return fitted.rows[list(headings)].rename(columns=headings).assign(**checks).iloc[worst]


def fit_summary(fit: FittedModel) -> str:
    """The equations and parameters of a fit, as a notebook shows them."""
    parts = summary_table(fit).groupby("quantity", sort=False)
    return render("fit_summary.html", fit=fit, parts=parts, most=_MOST_PARAMETERS, verdict=words.verdict(fit))
