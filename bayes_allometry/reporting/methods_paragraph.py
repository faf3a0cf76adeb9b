"""A methods paragraph and its references, written from the record of a run."""

from typing import Any

from ..findings import count, listing
from ..fitting.fitted_model import FittedModel
from ..model.sources import MEASUREMENT
from ..options.shared import SurveyOptions
from .words import METHOD_WORDS, design, equation, percent, verdict

_REFERENCES = {
    "Fortin et al. 2018": "Fortin, Manso and Schneider (2018). Parametric bootstrap estimators for hybrid inference in "
    "forest inventories. Forestry 91, 354-365.",
    "Holdaway et al. 2014": "Holdaway, McNeill, Mason and Carswell (2014). Propagating uncertainty in plot-based "
    "estimates of forest carbon stock and carbon stock change. Ecosystems 17, 627.",
    "McRoberts et al. 2016": "McRoberts, Chen, Domke, Ståhl, Saarela and Westfall (2016). Hybrid estimators for mean "
    "aboveground carbon per unit area. Forest Ecology and Management 378, 44-56.",
    "Westfall et al. 2025": "Westfall, Radtke, Walker and Coulston (2025). Model error propagation in a compatible "
    "tree volume, biomass, and carbon prediction system. doi:10.1186/s13021-025-00303-6.",
    "Yanai et al. 2024": "Yanai, Drake, Buckley, Case, Lilly, Woollons and Gamarra (2024). Propagating uncertainty in "
    "predicting individuals and means illustrated with foliar chemistry and forest biomass.",
}


def describe_fit(fit: FittedModel) -> dict[str, Any]:
    """What the record of a run keeps of its fit."""
    return {
        "model": fit.model.name,
        "method": fit.method,
        "converged": fit.converged,
        "convergence": verdict(fit),
        "equations": [equation(fit, name) for name in fit.model.upstream(fit.model.outputs) if name in fit.equations],
        "measurement_errors": list(fit.model.errors),
    }


def methods_paragraph(run: dict[str, Any], options: SurveyOptions, n_plots: int) -> str:
    sentences = [f"The inventory of {count(n_plots, 'plot')} was taken as {design(run)}."]
    if run["command"] == "change":
        sentences.append(
            "Change is the difference between each plot's two visits, per year and over the whole period. The notes "
            "say how any trees were treated that were missed, were measured at a new height or changed subplot."
        )
    sentences += _of_model(run, options) if run["fit"] else ["Values were totalled as given, with sampling error only."]
    if run.get("roots"):
        sentences.append(f"Roots were added by {run['roots']}, with any error of that drawn once for each draw.")
    sampling = "" if run["design"] == "census" else ", with Student's t for sampling error"
    sentences.append(f"Intervals are {percent(options.level)}{sampling}.")
    return " ".join(
        [*filter(None, sentences), f"The software was bayes-allometry {run['versions']['bayes-allometry']}."]
    )


def _of_model(run: dict[str, Any], options: SurveyOptions) -> list[str]:
    fit = run["fit"]
    sentences = [
        f"Trees were predicted with the model '{fit['model']}', using {METHOD_WORDS[fit['method']]}.",
        fit["convergence"],
    ]
    if run.get("learnt"):
        sentences.append(
            f"Missing values of {listing(run['learnt'])} were drawn given those measured in the inventory, with "
            "effects of site, plot and species."
        )
    if run.get("sites_by_distance"):
        sentences.append("The errors of sites were correlated by the distance between them.")
    if not run["sources"]:
        return [*sentences, "No source of model uncertainty was switched on."]
    sentences.append(
        f"The sources of model uncertainty were {listing(run['sources'])}. In each of {options.draws:,} draws, "
        "errors that trees share were drawn once, and the others once for each tree (Yanai et al. 2024)."
    )
    if MEASUREMENT.name in run["sources"]:
        measured = listing(fit["measurement_errors"], 20) or "the trees that have errors of their own"
        sentences.append(f"Errors of measurement were drawn for {measured}.")
    else:
        sentences.append("Measurements were taken as exact.")
    if run["command"] == "change":
        sentences.append(
            "Shared errors are the same at both visits, as are a tagged tree's residuals, and any errors of "
            "measurement are drawn anew (Holdaway et al. 2014)."
        )
    correction = ", less the trees' own errors, which that counts twice (Fortin et al. 2018)"
    sentences.append(
        "The variance is the mean design variance plus the variance between draws (Westfall et al. 2025)"
        f"{correction if options.combine == 'corrected' else ''}."
    )
    return sentences


def references(paragraph: str) -> list[str]:
    return [entry for citation, entry in _REFERENCES.items() if citation in paragraph]
