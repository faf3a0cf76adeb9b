"""Weighted nonlinear least squares, for thousands of resamples at once."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ...memory import keep_freed_memory
from ...numerics import jacobian
from ..data.sample import Sample
from ..starting_values import Curve, as_values, curve

GROUP_SIZE = 25
_MOST_STEPS = 40
_SETTLED = 1e-2  # a step of this many standard errors, after which the next is far smaller
_ELEMENTS_AT_ONCE = 1 << 17


@dataclass(frozen=True)
class Solution:
    centre: dict[str, float]  # every parameter, on its sampling scale
    free: list[str]  # those that the data determine
    covariance: np.ndarray  # of the free ones, by the usual linear approximation
    precision: np.ndarray  # (rows,) the weights: 1 / SD²
    slopes: np.ndarray | None  # (rows, free) if the formula is linear in them


class LeastSquares:
    """Lognormal errors are fitted on the log scale, and others with weights from their SD."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.regression = sample, sample.regression
        self.inputs = as_values(sample.inputs)
        self.observed = self.regression.link.sampled(sample.response)

    def solve(self, start: Mapping[str, float]) -> Solution | None:
        """Coefficients and the model of the SD, in turn. None if the data cannot determine them."""
        centre, names = dict(start), self.regression.mean_parameters
        with np.errstate(all="ignore"):
            free = [
                name
                for name, column in zip(names, self._slopes(centre, names).T, strict=True)
                if np.abs(column).max() > 1e-7 * np.abs(self.observed).max()
            ]
            if self.sample.n_trees <= len(free):
                return None
            for _ in range(3):
                precision = self._rows(self._at(centre).sd.plain) ** -2.0
                slopes = self._slopes(centre, free)
                moved = {name: centre[name] * 1.01 + 0.01 for name in free}
                linear = np.allclose(slopes, self._slopes(centre | moved, free), rtol=1e-4, atol=1e-6)
                information = slopes.T * precision * self.sample.weight @ slopes
                if not _invertible(information[None])[0]:
                    return None
                solution = Solution(centre, free, np.linalg.inv(information), precision, slopes if linear else None)
                (point,), (settled,) = self.refit(solution, np.ones((1, len(self.sample))))
                if not settled:
                    return None
                centre = self._fit_sd(centre | dict(zip(free, point, strict=True)), len(free))
            precision = self._rows(self._at(centre).sd.plain) ** -2.0
            slopes = self._slopes(centre, free)
        covariance = np.linalg.inv(slopes.T * precision * self.sample.weight @ slopes)
        return Solution(centre, free, covariance, precision, slopes if linear else None)

    def refit(self, solution: Solution, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of `counts`, how often each row is in a resample: its coefficients, and if they settled."""
        keep_freed_memory()
        size = max(1, _ELEMENTS_AT_ONCE // len(self.sample))
        with np.errstate(all="ignore"):
            parts = [self._gauss_newton(solution, counts[i : i + size]) for i in range(0, len(counts), size)]
        return np.concatenate([points for points, _ in parts]), np.concatenate([settled for _, settled in parts])

    def _gauss_newton(self, solution: Solution, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = counts * (self.sample.weight * solution.precision)
        se = np.sqrt(np.diag(solution.covariance))
        points = np.tile([solution.centre[name] for name in solution.free], (len(counts), 1))
        settled, active = np.zeros(len(counts), bool), np.arange(len(counts))

        def errors(at: np.ndarray) -> np.ndarray:
            moved = dict(zip(solution.free, at.T[:, :, None], strict=True))
            return self.observed - self._at(solution.centre | moved).location

        residuals = errors(points[:1])
        for step_number in range(_MOST_STEPS):
            # All resamples start from one point, so the first step needs its slopes only once.
            at, w = points[active] if step_number else points[:1], weights[active]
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
            for _ in range(12):
                if not (worse := ~((w * residuals**2).sum(axis=1) <= cost)).any():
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
        location, n = self._rows(self._at(centre).location), len(self.sample)
        order = np.argsort(location, kind="stable")
        grouped = n // GROUP_SIZE > len(names)
        group = np.empty(n, int)
        group[order] = np.arange(n) * (n // GROUP_SIZE) // n if grouped else np.arange(n)
        size, residuals = np.bincount(group), self.observed - location
        if grouped:
            variance = np.bincount(group, (residuals - (np.bincount(group, residuals) / size)[group]) ** 2) / (size - 1)
        else:
            variance = np.bincount(group, residuals**2) * n / (n - n_free)

        def cost(values: np.ndarray) -> float:
            sd = (
                np.bincount(group, self._rows(self._at(centre | dict(zip(names, values, strict=True))).sd.plain)) / size
            )
            total = float(size @ (np.log(sd) + variance / (2 * sd**2)))
            return total if np.isfinite(total) else 1e300

        if not names:
            return centre
        first = np.array([centre[name] for name in names])
        options = {
            "initial_simplex": np.vstack([first, first + 0.1 * np.eye(len(first))]),
            "xatol": 1e-4,
            "fatol": 1e-4,
        }
        return centre | dict(
            zip(names, optimize.minimize(cost, first, method="Nelder-Mead", options=options).x, strict=True)
        )

    def _at(self, values: Mapping[str, float | np.ndarray]) -> Curve:
        return curve(self.regression, values, self.inputs)

    def _rows(self, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, len(self.sample))

    def _slopes(self, centre: dict[str, float], names: list[str]) -> np.ndarray:
        def location(point: np.ndarray) -> np.ndarray:
            return self._rows(self._at(centre | dict(zip(names, point, strict=True))).location)

        return jacobian(location, np.array([centre[name] for name in names]))


def _invertible(matrices: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    correlations = matrices / (scale[:, :, None] * scale[:, None, :])
    return np.linalg.eigvalsh(np.nan_to_num(correlations, nan=0, posinf=0, neginf=0))[:, 0] > 1e-9
