"""Weighted least squares for one regression, on its sample and on many resamples at once.

On the scale of its link, the coefficients minimise the sum over rows of c w (y - f(x))² / s². Here c is how often the
row is in the resample, w is its weight, and s is its SD by the 'sd' formula, which all resamples share. With J the
slopes of f, (rows, coefficients), and W the diagonal of c w / s², a Gauss-Newton step is

    (J' W J + D)^-1 J' W (y - f(x))

A curved formula may fit best at an infinite asymptote, or at the end of a parameter's range. So its coefficients have
limits, at which a step stops. The diagonal D, of 1 / (the distance between the limits)², shortens the steps that the
trees do not determine, and leaves the solution where it is. A formula that is linear on its link has neither.

Coefficients are on their sampling scales, except that one with two bounds is its own value: on a logit, a step could
not return from a bound.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from ...model.algebra import Array
from ...model.graph import Curve
from ...numerics import jacobian
from ..data.sample import Sample

_ROWS_IN_A_GROUP = 25  # whose residuals give one SD, for fitting the 'sd' formula
_ROUNDS = 3  # of the coefficients and the SD in turn
_MOST_STEPS = 100
_MOST_HALVINGS = 12
_SETTLED = 1e-4  # the gain in the sum of squares from a step of a hundredth of a standard error
_ELEMENTS_AT_ONCE = 1 << 17
_MARGIN = 1e-6  # of a range, which keeps a logit finite
# A resample with less than this share of the sample's information, on any combination of the coefficients, has too few
# distinct trees. Its error there would be five times the sample's.
_LEAST_INFORMATION = 0.04

Limits = Mapping[str, tuple[float, float]]  # of coefficients


@dataclass(frozen=True)
class ClassEffect:
    """One parameter's fixed effects by a class of trees. They are `contrasts` times the values of `names`."""

    parameter: str
    grouping: str
    contrasts: np.ndarray  # (levels, names)

    @property
    def names(self) -> list[str]:
        """The names of its coefficients, which no formula can have."""
        return [f"{self.parameter} by {self.grouping} {i}" for i in range(self.contrasts.shape[1])]


@dataclass(frozen=True)
class Solution:
    """The fit to the sample itself, from which the refits start."""

    centre: dict[str, float]  # every parameter
    free: list[str]  # those that the data determine
    precision: np.ndarray  # (rows,) w / s²
    slopes: np.ndarray  # (rows, free)
    is_linear: bool  # whether the slopes are the same everywhere
    limits: np.ndarray  # (2, free)

    @property
    def point(self) -> np.ndarray:
        """The values of the free parameters."""
        return np.array([self.centre[name] for name in self.free])

    @property
    def covariance(self) -> np.ndarray | None:
        """That of the free parameters, by the usual linear approximation. None if it has no meaning."""
        information = self.slopes.T * self.precision @ self.slopes
        is_inside = not np.isclose(self.point, self.limits).any()
        return np.linalg.inv(information) if is_inside and _invertible(information[None])[0] else None

    @cached_property
    def _basis(self) -> np.ndarray:
        """Orthonormal columns that span the weighted slopes, (rows, free)."""
        return np.linalg.qr(self.slopes * np.sqrt(self.precision)[:, None])[0]

    @property
    def leverage(self) -> np.ndarray:
        """The share of each row's error that the fit absorbs, and so its residual does not show, (rows,)."""
        return (self._basis**2).sum(axis=1)

    def are_informative(self, counts: np.ndarray) -> np.ndarray:
        """Mark the resamples, (resamples, rows), that have enough distinct trees. Their responses play no part."""
        basis = self._basis
        return np.linalg.eigvalsh(np.array([basis.T * each @ basis for each in counts]))[:, 0] > _LEAST_INFORMATION


class LeastSquares:
    """The fitter of one sample. Lognormal errors are fitted on the log scale, and others with weights from their SD."""

    def __init__(self, sample: Sample, effects: Sequence[ClassEffect], rows: np.ndarray) -> None:
        self.rows = rows  # the positions of those that it fits
        self.sample = sample.take(rows)
        self.regression = sample.regression
        self.observed = self.sample.on_link
        self._columns = [(each, each.contrasts[sample.groups[each.grouping].codes[rows]].T) for each in effects]
        scales = {name: self.regression.parameters[name].scale for name in self.regression.mean_parameters}
        self.bounded = {name: scale for name, scale in scales.items() if scale.kind == "logit"}

    def sampled(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Put the bounded coefficients on their sampling scales, within their bounds."""
        converted = dict(values)
        for name, scale in self.bounded.items():
            margin = _MARGIN * (scale.upper - scale.lower)
            converted[name] = scale.sampled(np.clip(values[name], scale.lower + margin, scale.upper - margin))
        return converted

    def curve(self, values: Mapping[str, Array]) -> Curve:
        """Each row's curve, with the effects of its classes. All values are on their sampling scales."""
        sampled = {name: values[name] for name in self.regression.parameters}
        for effect, columns in self._columns:
            by_row = sum(values[name] * column for name, column in zip(effect.names, columns, strict=True))
            sampled = self.regression.with_effect(sampled, effect.parameter, by_row)
        return self.sample.curve(sampled)

    def solve(self, start: Mapping[str, float], names: Collection[str], limits: Limits) -> Solution | None:
        """Fit these coefficients and the 'sd' formula in turn. The result is None if the data cannot determine them."""
        centre = dict(start)
        with np.errstate(all="ignore"):
            moves_curve = np.abs(self._slopes(centre, list(names))).max(axis=0) > 1e-7 * np.abs(self.observed).max()
            free = [name for name, moves in zip(names, moves_curve, strict=True) if moves]
            if not 0 < len(free) < self.sample.n_trees:
                return None
            for _ in range(_ROUNDS):
                solution = self._about(centre, free, limits)
                (point,), (settled,) = self.refit(solution, np.ones((1, len(self.sample))))
                if not settled:
                    return None
                centre = self._fit_sd(centre | dict(zip(free, point, strict=True)), len(free))
            solution = self._about(centre, free, limits)
        return solution if np.isfinite(solution.precision @ solution.slopes).all() else None

    def _about(self, centre: dict[str, float], free: list[str], limits: Limits) -> Solution:
        slopes = self._slopes(centre, free)
        moved = {name: centre[name] * 1.01 + 0.01 for name in free}
        is_linear = np.allclose(slopes, self._slopes(centre | moved, free), rtol=1e-4, atol=1e-6)
        ends = np.tile([[-np.inf], [np.inf]], len(free))
        solution = Solution(centre, free, self.sample.weight / self._sd(centre) ** 2, slopes, is_linear, ends)
        if is_linear and not self.bounded:
            return solution
        ends = np.array([limits.get(name, (-np.inf, np.inf)) for name in free]).T
        return replace(solution, is_linear=False, limits=ends)

    def refit(
        self, solution: Solution, counts: np.ndarray, noise: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give each resample's free coefficients, (resamples, free), and whether they settled.

        `counts` is how often each row is in each resample, (resamples, rows). `noise` is added to its response there.
        """
        size = max(1, _ELEMENTS_AT_ONCE // len(self.sample))
        batches = [slice(first, first + size) for first in range(0, len(counts), size)]
        added = np.broadcast_to(noise, counts.shape)
        with np.errstate(all="ignore"):
            parts = [self._gauss_newton(solution, counts[batch], added[batch]) for batch in batches]
        return np.concatenate([points for points, _ in parts]), np.concatenate([settled for _, settled in parts])

    def _gauss_newton(self, solution: Solution, counts: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = counts * solution.precision
        lower, upper = solution.limits
        nudges = np.diag(np.minimum(1e-4 / np.sqrt(solution.precision @ solution.slopes**2), 1e-5 * (upper - lower)))
        points = np.tile(np.clip(solution.point, lower, upper), (len(counts), 1))
        settled = np.zeros(len(counts), bool)
        active = np.arange(len(counts))  # the resamples that are still moving

        def errors(at: np.ndarray) -> np.ndarray:
            moved = dict(zip(solution.free, at.T[:, :, None], strict=True))
            return self.observed - self.curve(self.sampled(solution.centre | moved)).location

        residuals = errors(points[:1])
        for step_number in range(_MOST_STEPS):
            # All resamples start from one point, so the first step needs its slopes only once.
            at = points[active] if step_number else points[:1]
            w, added = weights[active], noise[active]
            if solution.is_linear:
                slopes = solution.slopes.T[None]
            else:
                slopes = np.stack([(residuals - errors(at + h)) / h.sum() for h in nudges], axis=1)
            weighted = slopes * w[:, None]
            information = weighted @ slopes.swapaxes(1, 2) + np.diag((upper - lower) ** -2.0)
            score = (weighted @ (residuals + added)[:, :, None])[:, :, 0]
            usable = _invertible(information)
            information[~usable] = np.eye(len(lower))
            step = _free_step(information, score, points[active], lower, upper)
            done = usable & (((step * score).sum(axis=1) < _SETTLED) | solution.is_linear)
            room = np.where(step > 0, upper - points[active], points[active] - lower) / np.abs(step)
            share = np.nan_to_num(room, nan=1).min(axis=1, initial=1)
            step *= share[:, None]
            points[active[done]] += step[done]
            settled[active[done]] = True
            going = usable & ~done
            cost = (w * (residuals + added) ** 2).sum(axis=1)[going]
            active, step, w, added = active[going], step[going], w[going], added[going]
            if not len(active):
                break
            residuals = errors(points[active] + step)
            for _ in range(_MOST_HALVINGS):
                worse = ~((w * (residuals + added) ** 2).sum(axis=1) <= cost)
                if not worse.any():
                    break
                step[worse] /= 2
                residuals[worse] = errors(points[active[worse]] + step[worse])
            points[active[~worse]] += step[~worse]
            # At a kink of the formula, or along a ridge, the steps gain nothing though they promise to.
            gain = cost - (w * (residuals + added) ** 2).sum(axis=1)
            is_stuck = worse | ((gain < _SETTLED) & (share[going] == 1))
            settled[active[is_stuck]] = True
            active, residuals = active[~is_stuck], residuals[~is_stuck]
            if not len(active):
                break
        return np.clip(points, lower, upper), settled & np.isfinite(points).all(axis=1)

    def _fit_sd(self, centre: dict[str, float], n_free: int) -> dict[str, float]:
        """Fit the 'sd' formula to the residuals' SD in groups of 25, ordered by prediction.

        With too few rows for the formula's parameters, each row is a group and the SD is taken about zero.
        """
        names = [name for name in self.regression.parameters if name not in self.regression.mean_parameters]
        if not names:
            return centre
        n = len(self.sample)
        location = self._location(centre)
        residuals = self.observed - location
        n_groups = n // _ROWS_IN_A_GROUP
        is_grouped = n_groups > len(names)
        group = np.empty(n, int)
        group[np.argsort(location, kind="stable")] = np.arange(n) * n_groups // n if is_grouped else np.arange(n)
        size = np.bincount(group)
        if is_grouped:
            means = np.bincount(group, residuals) / size
            variance = np.bincount(group, (residuals - means[group]) ** 2) / (size - 1)
        else:
            variance = np.bincount(group, residuals**2) * n / (n - n_free)

        def with_values(values: np.ndarray) -> dict[str, float]:
            return centre | dict(zip(names, values, strict=True))

        def cost(values: np.ndarray) -> float:
            """The normal likelihood of the groups' variances, as a negative logarithm."""
            sd = np.bincount(group, self._sd(with_values(values))) / size
            total = float(size @ (np.log(sd) + variance / (2 * sd**2)))
            return total if np.isfinite(total) else 1e300

        first = np.array([centre[name] for name in names])
        simplex = np.vstack([first, first + 0.1 * np.eye(len(first))])
        options = {"initial_simplex": simplex, "xatol": 1e-4, "fatol": 1e-4}
        return with_values(optimize.minimize(cost, first, method="Nelder-Mead", options=options).x)

    def _location(self, values: Mapping[str, float]) -> np.ndarray:
        return self.sample.each_row(self.curve(self.sampled(values)).location)

    def _sd(self, values: Mapping[str, float]) -> np.ndarray:
        return self.sample.each_row(self.curve(self.sampled(values)).sd.plain)

    def _slopes(self, centre: dict[str, float], names: list[str]) -> np.ndarray:
        point = np.array([centre[name] for name in names])
        return jacobian(lambda moved: self._location(centre | dict(zip(names, moved, strict=True))), point)


def _free_step(
    information: np.ndarray, score: np.ndarray, points: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The steps, (resamples, coefficients), with each coefficient held that is at a limit and would pass it."""
    at_lower, at_upper = points < lower + 1e-9, points > upper - 1e-9
    is_held = (at_lower & (score < 0)) | (at_upper & (score > 0))
    while True:
        matrices = np.where(is_held[:, :, None] | is_held[:, None, :], np.eye(len(lower)), information)
        step = np.linalg.solve(matrices, np.where(is_held, 0, score)[:, :, None])[:, :, 0]
        would_pass = ~is_held & ((at_lower & (step < 0)) | (at_upper & (step > 0)))
        if not would_pass.any():
            return step
        is_held |= would_pass


def _invertible(matrices: np.ndarray) -> np.ndarray:
    """Which of these (n, size, size) information matrices can be inverted, whatever the parameters' units."""
    scale = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    correlations = matrices / (scale[:, :, None] * scale[:, None, :])
    return np.linalg.eigvalsh(np.nan_to_num(correlations, nan=0, posinf=0, neginf=0))[:, 0] > 1e-9
