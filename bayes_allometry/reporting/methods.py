"""A methods paragraph and its references, written from the record of a run."""

from typing import Any

from ..messages import count, listing
from .words import METHOD_WORDS, percent

_DESIGNS = {
    "census": "a census of the area",
    "srs": "a simple random sample",
    "stratified": "a stratified random sample",
    "poststratified": "a post-stratified sample",
    "ratio": "a random sample, with the ratio estimator",
    "greg": "a random sample, with the generalised regression estimator (McRoberts et al. 2016)",
}
_REFERENCES = {
    "McRoberts et al. 2016": "McRoberts et al. (2016). Hybrid estimators for mean aboveground carbon per unit area.",
    "Westfall et al. 2025": "Westfall, Radtke, Walker and Coulston (2025). Model error propagation in a compatible "
    "tree volume, biomass, and carbon prediction system.",
}


def methods_paragraph(run: dict[str, Any], n_plots: int) -> str:
    options, fit = run["options"], run["fit"]
    sentences = [
        f"The inventory's {count(n_plots, 'plot')} were taken as {_DESIGNS.get(run['design'], run['design'])}."
    ]
    if run["command"] == "change":
        sentences.append(
            "Change is the difference between each plot's two visits, per year. Shared errors are the same at "
            "both, as are a tagged tree's residuals. Errors of measurement are drawn anew."
        )
    if fit is None:
        sentences.append("Values were totalled as given, so the intervals hold sampling error only.")
    else:
        sentences.append(
            f"Trees were predicted with the model '{fit['model']}', using {METHOD_WORDS[fit['method']]}: "
            f"{'; '.join(fit['equations'])}."
        )
        sentences.append(
            f"The sources of model uncertainty were {listing(run['sources'])}. In each of {options['draws']:,} draws, "
            "errors that trees share were drawn once, and the others once for each tree."
            if run["sources"]
            else "No source of model uncertainty was switched on."
        )
        sentences.append(
            "The variance is the mean design variance plus the variance between draws (Westfall et al. 2025)"
            + (", less the trees' own errors, which that counts twice." if options["combine"] == "corrected" else ".")
        )
    sentences.append(
        f"Intervals are {percent(options['level'])}, with Student's t for sampling error. The software was "
        f"bayes-allometry {run['versions']['bayes-allometry']}."
    )
    return " ".join(sentences)


def references(paragraph: str) -> list[str]:
    return [entry for citation, entry in _REFERENCES.items() if citation in paragraph]
