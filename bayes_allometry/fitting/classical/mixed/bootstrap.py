"""A parametric bootstrap of the linearised model of `reml`, in pivotal form.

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

from dataclasses import dataclass

import numpy as np
from scipy import special

from ....numerics import even_shares
from ....progress import Report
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
