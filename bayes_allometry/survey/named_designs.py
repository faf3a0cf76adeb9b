"""The values of the option `design`. Each is a way of sampling, with an estimator."""

from collections.abc import Mapping

import numpy as np

from ..findings import Findings, InputError, Option
from ..options.shared import DesignName
from .estimators import Auxiliaries, Estimator, greg, no_model, ratio, with_stratum_means
from .sampling import Plots, corrected_for_finite_population, poststratified, stratified, with_neighbours_as_strata

_GREG = "with the generalised regression estimator (McRoberts et al. 2016)"
DESCRIPTIONS: Mapping[DesignName, str] = {
    "census": "a census of the area",
    "srs": "a simple random sample",
    "stratified": "a stratified random sample",
    "poststratified": "a post-stratified sample",
    "systematic": "a systematic sample, with the variance from blocks of four neighbours",
    "twophase": "the second phase of a two-phase sample",
    "ratio": "a random sample, with the ratio estimator",
    "greg": f"a random sample, {_GREG}",
}


def one_phase(
    name: DesignName,
    plots: Plots,
    auxiliaries: Auxiliaries | None,
    positions: np.ndarray | None,
    fpc: bool,
    findings: Findings,
) -> Estimator:
    """`positions` are those of a systematic sample's plots."""
    if name == "poststratified":
        design = poststratified(plots, findings)
    else:
        design = stratified(plots, findings, is_calibrated=auxiliaries is not None)
    if auxiliaries is not None and plots.weight_ha is not None and plots.whole_area_ha is None:
        findings.notice(f"The sum of the weights is taken as the exact area. If it is not, give {Option('area_ha')}.")
    if fpc:
        design = corrected_for_finite_population(design, plots)
    model = no_model(design)
    if auxiliaries is not None:
        model = (ratio if name == "ratio" else greg)(design, plots.stratum, auxiliaries)
    if name == "poststratified" and plots.straddles:
        if auxiliaries is not None and auxiliaries.cells is not None:
            raise InputError(f"{Option('cells')} needs each cluster to be in one stratum. Use {Option('auxiliary')}.")
        model = with_stratum_means(model, design, plots.stratum)
    if positions is None:
        return Estimator(design, model)
    return Estimator(with_neighbours_as_strata(design, positions), model, as_random=design)


def describe(name: DesignName, plots: Plots, estimator: Estimator) -> str:
    """As reports give it, after 'taken as'."""
    design, n_strata, words = estimator.design, len(plots.strata.names), [DESCRIPTIONS[name]]
    if estimator.first_phase is not None:
        words[0] += f" of {estimator.first_phase.n_plots:,} points"
    if n_strata > 1 and "stratified" not in name:
        words.append(f"in {n_strata:,} strata")
    if len(design.units) < design.n_plots:
        words.append(f"in {len(design.units):,} clusters")
    if plots.weight_ha is not None:
        words.append("with the plots' own weights")
    if estimator.model.n_slopes and name != "greg":
        words.append(_GREG)
    if design.fractions is not None:
        words.append("with the finite population correction")
    return ", ".join(words)
