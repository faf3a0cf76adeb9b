"""The method 'mixed': estimates from `reml`, and draws from a pivotal parametric bootstrap of its linearised model.

Refitted SDs scatter about the estimate, and mostly below it, where the true SD may lie far above. So each refit asks
the reverse: with this noise, which SDs would have given the statistics of the real harvest? In a balanced design that
gives the chi-square limits of a variance, and Student's t for a new site.

Let t = (f, tau_1, ..., tau_K), with f a factor on the residual SD. A simulated harvest is y = sum of t_k y_k, where
y_0 is the residuals and y_k = Z_k z_k, for standard normal z_k. With r what the fitted model's own predictor leaves of
y, and W the rows' precisions, REML rests on the statistics

    q_0 = r' W r,    q_j = |Z_j' W r|²

r is linear in y, so q_j = t' M_j t for a matrix M_j, (K + 1, K + 1). A refit solves q_j = the observed q_j, for t >= 0.
Given its t, each draw of the coefficients and effects is their prediction from the real harvest, plus the error of
that prediction in one more simulated harvest.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from ...findings import Findings, threshold
from ...model.graph import is_interaction, is_of_place
from ...numerics import even_shares
from ...progress import Report
from ..data.sample import Sample
from ..distance import fit_shares
from ..fitted_model import Equation
from ..starting_values import find_start
from ..stored_effects import Effect
from .reml import Linearised, Reml, Term
from .soundness import BY_BAYES, UNSOUND, check_errors, fault_of, refuse

# The codes of the findings that the intervals may be too narrow. A new fit to more rows says which of them still hold.
MIXED_DOUBTS = (
    UNSOUND,
    "grouping-not-estimable",
    "residual-sd-cannot-vary",
    "site-sd-zero",
    "too-few-groups-for-sds",
    "stored-mixed-fit-warning",
)
# A new level of these comes with a new site or species, which has their variance or else the finding.
_COARSER = ("region", "study", "family", "genus")
_REFITS = 500
# Two sites give Student's t on one degree of freedom, and then a total has no mean. So an SD is drawn up to this many
# times its estimate, or up to the SD that changes predictions by about _MOST_LOG_SD on the log scale, if that is more.
_MOST_TIMES_ESTIMATE = 3.0
_MOST_LOG_SD = 0.5
# Zero has no logarithm, which an update takes. So it is kept as the SD whose effect is this share of the residual SD.
_NEARLY_ZERO = 0.02
_SWEEPS = 100
_AVERAGED_SWEEPS = 40
_ELEMENTS_AT_ONCE = 1 << 22


def fit_mixed(sample: Sample, draws: int, random: np.random.Generator, report: Report, findings: Findings) -> Equation:
    """Fit a regression with the model's own random effects."""
    check_errors(sample, "mixed")
    parameters = sample.regression.parameters
    start = find_start(sample)
    with np.errstate(all="ignore"):
        fit = Reml(sample, dict(zip(parameters, start.centre, strict=True)))
        _describe_estimates(fit, findings)
        _describe_terms_left_out(fit, findings)
        reach = np.array([start.reach[term.parameter] for term in fit.terms])
        equation = _bootstrap(fit, reach, draws, random, report, findings)
    fault = fault_of(sample, equation, "mixed") if fit.is_settled else "unsettled"
    if fault is not None:
        refuse(sample, "mixed", fault, findings)
    found = fit.estimates
    estimates = {name: float(parameters[name].scale.published(value)) for name, value in found.coefficients.items()}
    estimates |= {term.spread_name: float(sd) for term, sd in zip(fit.terms, found.spreads, strict=True)}
    return replace(equation, estimates=estimates, distance_shares=fit_shares(equation, sample))


def _bootstrap(
    fit: Reml, reach: np.ndarray, draws: int, random: np.random.Generator, report: Report, findings: Findings
) -> Equation:
    """Draw every parameter and effect. `reach`, (terms,), is the effect that changes predictions e-fold."""
    linear = fit.linear
    found = fit.estimates
    refits = min(_REFITS, draws)
    sd_slopes = fit.sd_slopes(found)
    level = _level_direction(sd_slopes)
    estimate = np.append(1.0, found.spreads)
    of_one_tree = np.sqrt(linear.noise * fit.sample.weight.sum() / np.diff(linear.cuts))
    lowest = _NEARLY_ZERO * np.append(1.0, of_one_tree)
    # Where a few trees leave almost no residual, the truth may be as large as that of the pooled fit.
    largest = np.append(max(1.0, np.exp(np.log(fit.pooled_sd / linear.sd).mean())), found.spreads)
    highest = np.maximum(_MOST_TIMES_ESTIMATE * largest, np.append(0, _MOST_LOG_SD * reach))
    if level is None:
        lowest[0] = highest[0] = 1.0
    matrices, observed, freedom = _statistics(fit, refits, random)
    sds = _solved(matrices, observed, estimate, lowest, np.maximum(highest, lowest))
    refit = random.permutation(draws) % refits  # that each draw uses
    along, *by_term = np.split(_predicted(linear, sds, refit, random, report), linear.cuts[:-1])
    coefficients = {name: np.full(draws, value) for name, value in found.coefficients.items()}
    for name, delta in zip(fit.free, linear.to_coefficients @ along, strict=True):
        coefficients[name] += delta
    phi, at_range = _sd_parameters(fit, sd_slopes, level, sds[refit, 0], freedom, random)
    at_limit = np.mean(sds >= 0.999 * highest, axis=0) * (highest > lowest)
    _describe_draws(fit, refits, at_limit, at_range, findings)
    effects = (
        Effect(term.parameter, term.grouping, pd.Index(fit.sample.groups[term.grouping].categories, dtype=object), u, t)
        for term, u, t in zip(fit.terms, by_term, sds[refit, 1:].T.copy(), strict=True)
    )
    return Equation(coefficients | phi, tuple(effects))


def _statistics(fit: Reml, refits: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, float]:
    """Simulate M, (refits, j, k, l). Also give the observed q, (refits, j), and the residuals' degrees of freedom."""
    linear = fit.linear
    sample = fit.sample
    n = len(sample)
    model = linear.model()
    gain = model.gain(1.0, linear.by_column(fit.estimates.spreads))
    root = np.sqrt(linear.precision)[:, None]

    def parts(y: np.ndarray) -> list[np.ndarray]:
        """The vectors whose squares are the q_j, each (its length, harvests)."""
        residuals = y - linear.design @ gain(model.weighted @ y)
        return [root * residuals, *np.split(model.weighted @ residuals, linear.cuts[:-1])[1:]]

    designs = [linear.design[:, a:b] for a, b in zip(linear.cuts, linear.cuts[1:], strict=False)]
    sizes = [n, *np.diff(linear.cuts)]
    # The length of z_k decides most of its statistic, so lengths are evenly spaced quantiles, which steadies the tails.
    lengths = [np.sqrt(special.chdtri(size, random.permutation(even_shares(refits)))) for size in sizes]
    matrices = np.empty((refits, len(sizes), len(sizes), len(sizes)))
    step = max(1, _ELEMENTS_AT_ONCE // (sum(sizes) * len(sizes)))
    for block in (slice(start, start + step) for start in range(0, refits, step)):
        scores = [
            random.standard_normal((size, len(length[block]))) for size, length in zip(sizes, lengths, strict=True)
        ]
        scores = [z * (length[block] / np.linalg.norm(z, axis=0)) for z, length in zip(scores, lengths, strict=True)]
        harvests = [scores[0] / root, *(design @ z for design, z in zip(designs, scores[1:], strict=True))]
        for j, vectors in enumerate(zip(*map(parts, harvests), strict=True)):
            stacked = np.stack([each.T for each in vectors], axis=1)  # (refits, k, length)
            matrices[block, j] = stacked @ stacked.swapaxes(1, 2)
    observed = np.tile([np.sum(part**2) for part in parts(linear.response[:, None])], (refits, 1))
    observed[:, 0] += sample.scatter @ linear.sd**-2.0
    # At the estimates, q_0 averages the number of rows, less the effective number of parameters.
    of_rows = np.diag(matrices[:, 0].mean(axis=0)) @ np.append(1.0, fit.estimates.spreads) ** 2
    extra = sample.freedom.sum() - n
    freedom = max(of_rows + extra, min(of_rows, 0.5))
    if extra > 1e-6:  # the records within summaries
        matrices[:, 0, 0, 0] += random.chisquare(extra, refits)
    elif extra < -1e-6:  # sections count as shares of a stem, so q_0 varies more than that of independent rows
        nu = 1 / max(1 / freedom - 1 / of_rows, 1e-9)
        observed[:, 0] *= of_rows / freedom * nu / random.chisquare(nu, refits)
    return matrices, observed, float(freedom)


def _solved(
    matrices: np.ndarray, observed: np.ndarray, estimate: np.ndarray, lowest: np.ndarray, highest: np.ndarray
) -> np.ndarray:
    """t, (refits, K + 1), by Gauss-Seidel: each t_j is the larger root of its own quadratic, given the others.

    A root can vanish as the others move, and a refit then cycles. So the last sweeps' variances are averaged.
    """
    t = np.tile(np.clip(estimate, lowest, highest), (len(matrices), 1))
    variances = np.zeros_like(t)
    for sweep in range(_SWEEPS):
        for j in range(len(estimate)):
            t[:, j] = 0
            product = np.einsum("rkl,rl->rk", matrices[:, j], t)
            # a t_j² + 2 b t_j + c = 0
            a = matrices[:, j, j, j]
            b = product[:, j]
            c = np.einsum("rk,rk->r", product, t) - observed[:, j]
            discriminant = b**2 - a * c
            root = np.where(discriminant > 0, (np.sqrt(np.abs(discriminant)) - b) / a, 0)
            t[:, j] = np.clip(root, lowest[j], highest[j])
        if sweep >= _SWEEPS - _AVERAGED_SWEEPS:
            variances += t**2 / _AVERAGED_SWEEPS
    return np.sqrt(variances)


def _predicted(
    linear: Linearised, sds: np.ndarray, refit: np.ndarray, random: np.random.Generator, report: Report
) -> np.ndarray:
    """(columns of the design, draws): u* + K (y - y*), for simulated effects u* and rows y*, and the refit's gain K."""
    model = linear.model()
    n_coefficients = linear.cuts[0]
    units = np.empty((linear.design.shape[1], len(refit)), np.float32)
    for i, (factor, *spreads) in enumerate(sds):
        draws = np.flatnonzero(refit == i)
        tau = linear.by_column(np.array(spreads))
        effects = tau[:, None] * random.standard_normal((len(tau), len(draws)))
        effects[:n_coefficients] = 0
        noise = random.standard_normal((len(linear.sd), len(draws))) * (factor / np.sqrt(linear.precision))[:, None]
        left = linear.response[:, None] - linear.design @ effects - noise
        units[:, draws] = effects + model.gain(factor, tau)(model.weighted @ left)
        report((i + 1) / len(sds))
    return units


def _level_direction(sd_slopes: np.ndarray) -> np.ndarray | None:
    """The change of phi that multiplies every row's SD by e. None if the formula has no such factor."""
    direction = np.linalg.lstsq(sd_slopes, np.ones(len(sd_slopes)))[0]
    return direction if np.allclose(sd_slopes @ direction, 1, atol=1e-3) else None


def _sd_parameters(
    fit: Reml,
    slopes: np.ndarray,
    level: np.ndarray | None,
    factor: np.ndarray,
    freedom: float,
    random: np.random.Generator,
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Draw the parameters phi of the 'sd' formula, and give the share of each one's draws that left its range.

    The SD's level is each refit's factor f. Its shape is normal, with the information 2 sum of d_i g_i g_i'.
    g_i is the row's d log s / d phi, and d_i its share of the residuals' degrees of freedom.
    """
    if not fit.phi.names:
        return {}, {}
    share = fit.sample.freedom / fit.sample.freedom.sum()
    root = np.sqrt(2 * freedom * share)[:, None] * slopes
    size = np.maximum(np.linalg.norm(root, axis=0), 1e-300)
    _, values, axes = np.linalg.svd(root / size, full_matrices=False)
    known = values > 1e-5  # the others change no row's SD
    change = (axes[known].T / values[known]) @ random.standard_normal((known.sum(), len(factor))) / size[:, None]
    centre = fit.phi.point(fit.estimates.coefficients)
    phi = centre[:, None] + change
    is_out = np.zeros(change.shape, bool)
    for _ in range(2):  # a shape that is brought back into its range moves the level, which is then set again
        if level is not None:
            phi += level[:, None] * (np.log(factor) - share @ slopes @ (phi - centre[:, None]))
        clipped = np.clip(phi, fit.phi.lower[:, None], fit.phi.upper[:, None])
        is_out |= clipped != phi
        phi = clipped
    # A formula such as s0 + s1 * mean has a range that no one parameter states.
    if any(fit.regression.parameters[name].scale.kind == "identity" for name in fit.phi.names):
        is_invalid = np.array([not np.isfinite(fit.log_sd(fit.estimates, point)).all() for point in phi.T])
        phi[:, is_invalid] = centre[:, None]
        is_out[:, is_invalid] = True
    return fit.phi.coefficients(phi), dict(zip(fit.phi.names, is_out.mean(axis=1), strict=True))


def _describe_estimates(fit: Reml, findings: Findings) -> None:
    regression = fit.regression
    held = [parameter for parameter in regression.mean_parameters if parameter not in fit.free]
    if held:
        refuse(fit.sample, "mixed", "held", findings, parameters=held)
    # A site's variance may have gone to its study, or to its species there. A new site draws those too.
    of_level = regression.intercepts or regression.mean_parameters
    between_sites = [
        sd
        for term, sd in zip(fit.terms, fit.estimates.spreads, strict=True)
        if term.parameter in of_level and is_of_place(term.grouping) and term.grouping != "region"
    ]
    if between_sites and not any(between_sites):
        # Heights and traits only fill gaps, and a forest's own measurements set their level.
        if regression.is_trait or regression.name == "height":
            findings.add("site-sd-zero", level="note", subjects=[regression.name])
        else:
            findings.add("site-sd-zero", subjects=[regression.name], fixes=[BY_BAYES])


def _describe_terms_left_out(fit: Reml, findings: Findings) -> None:
    name = fit.regression.name
    left_out = [Term(*variation) for variation in fit.sample.variations if Term(*variation) not in fit.terms]
    if left_out:
        findings.add("group-sds-left-out", subjects=[name], parameters=[term.spread_name for term in left_out])
    fitted_groupings = {term.grouping for term in fit.terms}
    for term in left_out:
        is_lost = term.parameter not in fit.phi.names and term.grouping not in fitted_groupings
        if is_lost and not is_interaction(term.grouping) and term.grouping not in _COARSER:
            has_one_level = len(fit.sample.groups[term.grouping].categories) == 1
            # An equation for one species is the usual thing, and a run says so when it meets another.
            is_for_one_class = has_one_level and not is_of_place(term.grouping)
            findings.add(
                "grouping-not-estimable",
                level="note" if is_for_one_class else "question",
                fixes=[BY_BAYES],
                subjects=[name],
                grouping=term.grouping,
                has_one_level=has_one_level,
            )
    of_residual_sd = [term.spread_name for term in left_out if term.parameter in fit.phi.names]
    if of_residual_sd:
        findings.add("residual-sd-cannot-vary", quantity=name, parameters=of_residual_sd)


def _describe_draws(
    fit: Reml, refits: int, at_limit: np.ndarray, at_range: Mapping[str, float], findings: Findings
) -> None:
    """Say what share of the refits met each SD's upper limit, and of the draws each phi's range."""
    name = fit.regression.name
    sds = ["residual", *(term.spread_name for term in fit.terms)]
    if at_limit.any():
        findings.add("refits-at-limit", quantity=name, shares={sd: s for sd, s in zip(sds, at_limit, strict=True) if s})
    if at_limit.max() > threshold("too-few-groups-for-sds", "share"):
        has_site_effect = any(term.grouping == "site" for term in fit.terms)
        if has_site_effect and fit.sample.site.max() + 1 < threshold(UNSOUND, "fewest_sites"):
            refuse(fit.sample, "mixed", "tails", findings)
        else:
            findings.add("too-few-groups-for-sds", subjects=[name])
    if any(at_range.values()):
        findings.add("residual-sd-kept-in-range", quantity=name, shares={p: s for p, s in at_range.items() if s})
    findings.add("draws-share-refits", subjects=[name], n_refits=refits)
    if any(term.grouping == "site" for term in fit.terms):
        findings.add("site-reach-from-prior", subjects=[name])
