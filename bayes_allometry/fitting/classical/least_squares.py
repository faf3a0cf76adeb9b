"""Weighted nonlinear least squares, for thousands of resamples at once.

On the scale of its link, a regression's coefficients minimise the sum over rows of c w (y - f(x))² / s². Here c is how
often the row is in the resample, w is its weight, and s is its SD by the 'sd' formula, which all resamples share.
With J the slopes of f, (rows, coefficients), and W the diagonal of c w / s², a Gauss-Newton step is

    (J' W J)^-1 J' W (y - f(x))
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ...model.algebra import as_values
from ...model.graph import Curve, curve
from ...numerics import jacobian
from ..data.sample import Sample

_ROWS_IN_A_GROUP = 25  # whose residuals give one SD, for fitting the 'sd' formula
_ROUNDS = 3  # of the coefficients and the SD in turn
_MOST_STEPS = 40
_MOST_HALVINGS = 12
_SETTLED = 1e-2  # a step of this many standard errors, after which the next is far smaller
_ELEMENTS_AT_ONCE = 1 << 17


@dataclass(frozen=True)
class Solution:
    """The fit to the sample itself, from which the refits start."""

    centre: dict[str, float]  # every parameter, on its sampling scale
    free: list[str]  # those that the data determine
    covariance: np.ndarray  # of the free ones, by the usual linear approximation
    precision: np.ndarray  # (rows,) the weights: 1 / SD²
    slopes: np.ndarray | None  # (rows, free) if the formula is linear in them


class LeastSquares:
    """The fitter of one sample. Lognormal errors are fitted on the log scale, and others with weights from their SD."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.regression = sample.regression
        self.inputs = as_values(sample.inputs)
        self.observed = self.regression.link.sampled(sample.response)

    def solve(self, start: Mapping[str, float]) -> Solution | None:
        """Fit the coefficients and the 'sd' formula in turn. The result is None if the data cannot determine them."""
        centre = dict(start)
        names = self.regression.mean_parameters
        with np.errstate(all="ignore"):
            moves_curve = np.abs(self._slopes(centre, names)).max(axis=0) > 1e-7 * np.abs(self.observed).max()
            free = [name for name, moves in zip(names, moves_curve, strict=True) if moves]
            if self.sample.n_trees <= len(free):
                return None
            for _ in range(_ROUNDS):
                precision = self._rows(self._at(centre).sd.plain) ** -2.0
                slopes = self._slopes(centre, free)
                moved = {name: centre[name] * 1.01 + 0.01 for name in free}
                is_linear = np.allclose(slopes, self._slopes(centre | moved, free), rtol=1e-4, atol=1e-6)
                information = slopes.T * precision * self.sample.weight @ slopes
                if not _invertible(information[None])[0]:
                    return None
                solution = Solution(centre, free, np.linalg.inv(information), precision, slopes if is_linear else None)
                (point,), (settled,) = self.refit(solution, np.ones((1, len(self.sample))))
                if not settled:
                    return None
                centre = self._fit_sd(centre | dict(zip(free, point, strict=True)), len(free))
            precision = self._rows(self._at(centre).sd.plain) ** -2.0
            slopes = self._slopes(centre, free)
        covariance = np.linalg.inv(slopes.T * precision * self.sample.weight @ slopes)
        return Solution(centre, free, covariance, precision, slopes if is_linear else None)

    def refit(self, solution: Solution, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each resample's free coefficients, (resamples, free), and whether they settled.

        `counts` is how often each row is in each resample, (resamples, rows).
        """
        size = max(1, _ELEMENTS_AT_ONCE // len(self.sample))
        with np.errstate(all="ignore"):
            parts = [self._gauss_newton(solution, counts[i : i + size]) for i in range(0, len(counts), size)]
        return np.concatenate([points for points, _ in parts]), np.concatenate([settled for _, settled in parts])

    def _gauss_newton(self, solution: Solution, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = counts * (self.sample.weight * solution.precision)
        se = np.sqrt(np.diag(solution.covariance))
        points = np.tile([solution.centre[name] for name in solution.free], (len(counts), 1))
        settled = np.zeros(len(counts), bool)
        active = np.arange(len(counts))  # the resamples that are still moving

        def errors(at: np.ndarray) -> np.ndarray:
            moved = dict(zip(solution.free, at.T[:, :, None], strict=True))
            return self.observed - self._at(solution.centre | moved).location

        residuals = errors(points[:1])
        for step_number in range(_MOST_STEPS):
            # All resamples start from one point, so the first step needs its slopes only once.
            at = points[active] if step_number else points[:1]
            w = weights[active]
            if solution.slopes is None:
                slopes = np.stack([(residuals - errors(at + h)) / h.sum() for h in np.diag(1e-4 * se)], axis=1)
            else:
                slopes = solution.slopes.T[None]
            weighted = slopes * w[:, None]
            information = weighted @ slopes.swapaxes(1, 2)
            usable = _invertible(information)
            information[~usable] = np.eye(len(se))
            step = np.linalg.solve(information, weighted @ residuals[:, :, None])[:, :, 0]
            done = usable & ((np.abs(step) < _SETTLED * se).all(axis=1) | (solution.slopes is not None))
            points[active[done]] += step[done]
            settled[active[done]] = True
            going = usable & ~done
            cost = (w * residuals**2).sum(axis=1)[going]
            active, step, w = active[going], step[going], w[going]
            if not len(active):
                break
            residuals = errors(points[active] + step)
            for _ in range(_MOST_HALVINGS):
                worse = ~((w * residuals**2).sum(axis=1) <= cost)
                if not worse.any():
                    break
                step[worse] /= 2
                residuals[worse] = errors(points[active[worse]] + step[worse])
            points[active] += step
        return points, settled & np.isfinite(points).all(axis=1)

    def _fit_sd(self, centre: dict[str, float], n_free: int) -> dict[str, float]:
        """Fit the 'sd' formula to the residuals' SD in groups of 25, ordered by prediction.

        With too few rows for the formula's parameters, each row is a group and the SD is taken about zero.
        """
        names = [name for name in self.regression.parameters if name not in self.regression.mean_parameters]
        if not names:
            return centre
        n = len(self.sample)
        location = self._rows(self._at(centre).location)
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
            sd = np.bincount(group, self._rows(self._at(with_values(values)).sd.plain)) / size
            total = float(size @ (np.log(sd) + variance / (2 * sd**2)))
            return total if np.isfinite(total) else 1e300

        first = np.array([centre[name] for name in names])
        simplex = np.vstack([first, first + 0.1 * np.eye(len(first))])
        options = {"initial_simplex": simplex, "xatol": 1e-4, "fatol": 1e-4}
        return with_values(optimize.minimize(cost, first, method="Nelder-Mead", options=options).x)

    def _at(self, values: Mapping[str, float | np.ndarray]) -> Curve:
        return curve(self.regression, values, self.inputs)

    def _rows(self, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, len(self.sample))

    def _slopes(self, centre: dict[str, float], names: list[str]) -> np.ndarray:
        def location(point: np.ndarray) -> np.ndarray:
            return self._rows(self._at(centre | dict(zip(names, point, strict=True))).location)

        return jacobian(location, np.array([centre[name] for name in names]))


def _invertible(matrices: np.ndarray) -> np.ndarray:
    """Which of these (n, size, size) information matrices can be inverted, whatever the parameters' units."""
    scale = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    correlations = matrices / (scale[:, :, None] * scale[:, None, :])
    return np.linalg.eigvalsh(np.nan_to_num(correlations, nan=0, posinf=0, neginf=0))[:, 0] > 1e-9
