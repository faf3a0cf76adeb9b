"""Regressions by restricted likelihood, as `Equation`s.

A parametric bootstrap of the linearised model of `reml`, in pivotal form.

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

What the user should know of a fit by restricted likelihood.

The model's own random effects by restricted likelihood, with a parametric bootstrap.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from ...findings import Findings, Option, count, listing
from ...model.graph import is_interaction, is_of_place
from ...numerics import even_shares
from ...progress import Report, progress
from ..data.sample import Sample
from ..distance import fit_shares
from ..fitted_model import Equation
from ..starting_values import find_start
from ..stored_effects import Effect
from .reml import Linearised, Reml

REFITS = 500
# Two sites give Student's t on one degree of freedom, and then a total has no mean. So an SD is drawn up to this many
# times its estimate, or up to the SD that changes predictions by about MOST_LOG_SD on the log scale, if that is more.
MOST_TIMES_ESTIMATE, MOST_LOG_SD = 3.0, 0.5
# Zero has no logarithm, which an update takes. So it is kept as the SD whose effect is this share of the residual SD.
ZERO = 0.02
_SWEEPS, _AVERAGED_SWEEPS = 100, 40
_ELEMENTS_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class Drawn:
    coefficients: dict[str, np.ndarray]  # (draws,) on their sampling scales
    effects: list[np.ndarray]  # (levels, draws) for each term
    spreads: np.ndarray  # (terms, draws)
    at_limit: np.ndarray  # (1 + terms,) the share of refits in which the residual SD, and each tau, met its limit
    at_range: dict[str, float]  # the share of draws in which each parameter of 'sd' met the end of its range


def bootstrap(fit: Reml, reach: np.ndarray, draws: int, random: np.random.Generator, report: Report) -> Drawn:
    """`reach`, (terms,), is the effect that changes predictions e-fold."""
    linear, found, refits = fit.linear, fit.estimates, min(REFITS, draws)
    sd_slopes = fit.sd_slopes(found)
    level = _level_direction(sd_slopes)
    estimate = np.append(1.0, found.spreads)
    of_one_tree = np.sqrt(linear.noise * fit.sample.weight.sum() / np.diff(linear.cuts))
    lowest = ZERO * np.append(1.0, of_one_tree)
    # Where a few trees leave almost no residual, the truth may be as large as that of the pooled fit.
    largest = np.append(max(1.0, np.exp(np.log(fit.pooled_sd / linear.sd).mean())), found.spreads)
    highest = np.maximum(MOST_TIMES_ESTIMATE * largest, np.append(0, MOST_LOG_SD * reach))
    if level is None:
        lowest[0] = highest[0] = 1.0
    matrices, observed, freedom = _statistics(fit, refits, random)
    sds = _solved(matrices, observed, estimate, lowest, np.maximum(highest, lowest))
    refit = random.permutation(draws) % refits
    along, *effects = np.split(_predicted(linear, sds, refit, random, report), linear.cuts[:-1])
    coefficients = {name: np.full(draws, value) for name, value in found.coefficients.items()}
    for name, delta in zip(fit.free, linear.to_coefficients @ along, strict=True):
        coefficients[name] += delta
    phi, at_range = _sd_parameters(fit, sd_slopes, level, sds[refit, 0], freedom, random)
    at_limit = np.mean(sds >= 0.999 * highest, axis=0) * (highest > lowest)
    return Drawn(coefficients | phi, effects, sds[refit, 1:].T.copy(), at_limit, at_range)


def _statistics(fit: Reml, refits: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, float]:
    """M, (refits, j, k, l); the observed q, (refits, j); and the residuals' degrees of freedom."""
    linear, sample = fit.linear, fit.sample
    model, n = linear.model(), len(sample)
    gain, root = model.gain(1.0, linear.by_column(fit.estimates.spreads)), np.sqrt(linear.precision)[:, None]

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
            a, b, c = matrices[:, j, j, j], product[:, j], np.einsum("rk,rk->r", product, t) - observed[:, j]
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
    model, fixed = linear.model(), linear.cuts[0]
    units = np.empty((linear.design.shape[1], len(refit)), np.float32)
    for i, (factor, *spreads) in enumerate(sds):
        draws, tau = np.flatnonzero(refit == i), linear.by_column(np.array(spreads))
        effects = tau[:, None] * random.standard_normal((len(tau), len(draws)))
        effects[:fixed] = 0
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
    """The SD's level is each refit's factor f. Its shape is normal, with the information 2 sum of d_i g_i g_i'.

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
    phi, is_out = centre[:, None] + change, np.zeros(change.shape, bool)
    for _ in range(2):  # a shape that is brought back into its range moves the level, which is then set again
        if level is not None:
            phi += level[:, None] * (np.log(factor) - share @ slopes @ (phi - centre[:, None]))
        drawn, phi = phi, np.clip(phi, fit.phi.lower[:, None], fit.phi.upper[:, None])
        is_out |= phi != drawn
    # A formula such as s0 + s1 * mean has a range that no one parameter states.
    if any(fit.regression.parameters[name].scale.kind == "identity" for name in fit.phi.names):
        is_invalid = np.array([not np.isfinite(fit.log_sd(fit.estimates, point)).all() for point in phi.T])
        phi[:, is_invalid], is_out[:, is_invalid] = centre[:, None], True
    return fit.phi.coefficients(phi), dict(zip(fit.phi.names, is_out.mean(axis=1), strict=True))


MIXED_DOUBTS = "restricted likelihood"  # the topic of its warnings
_BAYES = Option("method", "bayes")
_OFTEN = 0.025  # of the refits, which is enough to reach the end of a 95% interval
# A new level of these comes with a new site or species, which has their variance or else the warning.
_COARSER = ("region", "study", "family", "genus")


def remark_on(fit: Reml, drawn: Drawn, findings: Findings, doubts: Findings) -> None:
    """`doubts` takes what may make intervals too narrow."""
    name = fit.regression.name
    if not fit.is_settled:
        text = f"The restricted likelihood of SUBJECT has not settled. Simplify the formula, or use {_BAYES}."
        doubts.add(text, about=name)
    if held := [p for p in fit.regression.mean_parameters if p not in fit.free]:
        doubts.add(
            f"The data say nothing of {listing(held)} in {name}. It is held at its prior's centre, with no error."
        )
    _on_terms_left_out(fit, findings, doubts)
    _on_estimates(fit, findings, doubts)
    _on_limits(fit, drawn, findings)
    findings.add(f"The draws of SUBJECT share {min(REFITS, drawn.spreads.shape[1])} refits of the SDs.", about=name)
    if any(term.grouping == "site" for term in fit.terms):
        findings.add("How far the site error of SUBJECT reaches, by coordinates, rests on a prior.", about=name)


def _on_terms_left_out(fit: Reml, findings: Findings, doubts: Findings) -> None:
    groups, name = fit.sample.groups, fit.regression.name
    kept = {(term.parameter, term.grouping) for term in fit.terms}
    left_out = [variation for variation in fit.sample.variations if variation not in kept]
    if left_out:
        findings.add(
            f"Left out of SUBJECT: {listing((f'{p}_sd_{g}' for p, g in left_out), 20)}. Each has one level, or cannot "
            "be told from another effect or from the residual.",
            about=name,
        )
    lost = (g for p, g in left_out if p not in fit.phi.names and all(g != other for _, other in kept))
    for grouping in (g for g in lost if not is_interaction(g) and g not in _COARSER):
        is_one = len(groups[grouping].categories) == 1
        why = f"are all of one {grouping}" if is_one else f"cannot tell the effect of {grouping} from other errors"
        doubts.add(
            f"The trees behind SUBJECT {why}, so restricted likelihood fits no {grouping} effect. Its intervals are "
            f"too narrow for any other {grouping}. For those, use {_BAYES}, whose priors allow for the difference.",
            about=name,
        )
    if of_sd := [f"{p}_sd_{g}" for p, g in left_out if p in fit.phi.names]:
        doubts.add(f"Only {_BAYES} lets a residual SD vary between groups, so {name} has no {listing(of_sd)}.")


def _on_estimates(fit: Reml, findings: Findings, doubts: Findings) -> None:
    name, spreads = fit.regression.name, dict(zip(fit.terms, fit.estimates.spreads, strict=True))
    if not spreads:
        return
    # A site's variance may have gone to its study, or to its species there. A new site draws those too.
    level = fit.regression.intercepts or fit.regression.mean_parameters
    of_site = {t: sd for t, sd in spreads.items() if is_of_place(t.grouping) and t.grouping != "region"}
    of_level = [sd for term, sd in of_site.items() if term.parameter in level]
    if of_level and not any(of_level):
        doubts.add(
            "Restricted likelihood puts the SD of SUBJECT between sites at zero, though real sites differ. Its "
            "bootstrap allows for more, but the intervals may be too narrow for a new site. Add sites, or use "
            f"{_BAYES}.",
            about=name,
        )


def _on_limits(fit: Reml, drawn: Drawn, findings: Findings) -> None:
    name = fit.regression.name
    names = ["the residual SD", *(f"{term.parameter}_sd_{term.grouping}" for term in fit.terms)]
    if limited := [f"{sd} ({_percent(share)})" for sd, share in zip(names, drawn.at_limit, strict=True) if share]:
        findings.add(
            f"Some refits of {name} were held at an upper limit, to keep totals finite: {listing(limited, 20)}."
        )
    if drawn.at_limit.max() > _OFTEN:
        findings.notice(
            "The harvest has too few groups to bound some SDs of SUBJECT, so an upper limit on them shapes the "
            f"intervals, and their long tails raise the estimates. {_BAYES} takes them from its priors.",
            travels=True,
            about=name,
        )
    if at_range := [f"{p} ({_percent(share)})" for p, share in drawn.at_range.items() if share]:
        findings.add(
            f"Some draws of the residual SD of {name} were kept within the model's range: {listing(at_range)}."
        )


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "under 1%"


def fit_mixed(
    samples: Mapping[str, Sample],
    draws: int,
    random: Callable[[str], np.random.Generator],
    quiet: bool,
    findings: Findings,
) -> dict[str, Equation]:
    """`random` gives each regression's stream."""
    equations, doubts = {}, Findings()
    for name, sample in samples.items():
        with progress(f"Fitting {name} to {count(sample.n_trees, 'tree')} (mixed)", quiet) as report:
            equations[name] = _equation(sample, draws, random(name), report, findings, doubts)
    for doubt in doubts:  # each once, for all the regressions that share it
        findings.warn(doubt.text, MIXED_DOUBTS)
    return equations


def _equation(
    sample: Sample, draws: int, random: np.random.Generator, report: Report, findings: Findings, doubts: Findings
) -> Equation:
    start = find_start(sample)
    with np.errstate(all="ignore"):
        fit = Reml(sample, dict(zip(sample.regression.parameters, start.centre, strict=True)))
        drawn = bootstrap(fit, np.array([start.reach[term.parameter] for term in fit.terms]), draws, random, report)
    remark_on(fit, drawn, findings, doubts)
    effects = (
        Effect(term.parameter, term.grouping, pd.Index(sample.groups[term.grouping].categories, dtype=object), u, tau)
        for term, u, tau in zip(fit.terms, drawn.effects, drawn.spreads, strict=True)
    )
    found, parameters = fit.estimates, sample.regression.parameters
    estimates = {name: float(parameters[name].scale.published(value)) for name, value in found.coefficients.items()}
    estimates |= {f"{t.parameter}_sd_{t.grouping}": float(sd) for t, sd in zip(fit.terms, found.spreads, strict=True)}
    equation = Equation(drawn.coefficients, tuple(effects), estimates=estimates)
    return replace(equation, distance_shares=fit_shares(equation, sample))
