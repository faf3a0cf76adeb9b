"""Models of the plots' values on auxiliary variables, for the ratio and GREG estimators.

Each is refitted in every draw from a few weighted sums over the plots, so the plots' draws need not be kept.
"""

from dataclasses import dataclass

import numpy as np

from ..messages import InputError, listing

_CURVATURES = np.linspace(-10, 10, 161)  # b3 times the range of x


@dataclass(frozen=True)
class Auxiliaries:
    names: list[str]
    values: np.ndarray  # (plots, auxiliaries)
    means: np.ndarray  # in the population
    cells: np.ndarray | None = None  # the one auxiliary's value in every cell of the population


@dataclass(frozen=True)
class Assistant:
    """With t = basis.T @ y, the residuals' sum of squares is y @ y - t @ form @ t. The basis starts with ones."""

    shares: np.ndarray  # (plots,) the estimate of the mean is shares @ y
    basis: np.ndarray  # (plots, sums)
    form: np.ndarray  # (sums, sums)
    n_parameters: int
    inflation: float = 1.0  # of the standard error

    def fit(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """From t on the first axis: the sum of squares explained, and the mean if it is not shares @ y."""
        return np.einsum("i...,i...->...", sums, np.tensordot(self.form, sums, 1)), None


@dataclass(frozen=True, kw_only=True)
class Exponential(Assistant):
    """y = b1 + b2 exp(b3 x), by least squares (McRoberts et al. 2016, eq. 7).

    Given b3 the model is linear. So the basis holds a centred unit vector for each b3 on a grid, and the best is
    found between grid points by a parabola. Its `shares` are those of the linear GREG, and serve the budget only.
    """

    population_means: np.ndarray  # of those vectors' functions over the cells

    def fit(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        n, slopes = len(self.basis), sums[1:]
        best = np.clip(np.abs(slopes).argmax(axis=0), 1, len(slopes) - 2)
        near = np.stack([best - 1, best, best + 1])
        t = np.take_along_axis(slopes, near, axis=0)
        bend = t[0] ** 2 - 2 * t[1] ** 2 + t[2] ** 2
        with np.errstate(all="ignore"):
            offset = np.clip(
                np.where(bend < 0, (t[0] ** 2 - t[2] ** 2) / (2 * bend), np.sign(t[2] ** 2 - t[0] ** 2)), -1, 1
            )
        lagrange = np.stack([offset * (offset - 1) / 2, 1 - offset**2, offset * (offset + 1) / 2])
        slope = (lagrange * t).sum(axis=0)
        shift = (lagrange * self.population_means[near]).sum(axis=0)
        return sums[0] ** 2 / n + slope**2, sums[0] / n + slope * shift


def make_assistant(design: str, auxiliaries: Auxiliaries) -> Assistant:
    x, n = auxiliaries.values, len(auxiliaries.values)
    if x.shape[1] != 1 and (design == "ratio" or auxiliaries.cells is not None):
        raise InputError("A ratio, and a GREG with --cells, take one auxiliary. Name it alone with --auxiliary.")
    if design == "ratio":
        return _ratio(x[:, 0], auxiliaries.means[0])
    p = 3 if auxiliaries.cells is not None else x.shape[1] + 1
    if n <= p:
        raise InputError(f"GREG has {p} parameters here, so it needs more than {p} plots.")
    spread = np.maximum(x.std(axis=0), 1e-300)
    basis = np.column_stack([np.ones(n), (x - x.mean(axis=0)) / spread])
    if np.linalg.matrix_rank(basis) < basis.shape[1] or (np.ptp(x, axis=0) == 0).any():
        raise InputError(
            f"On these plots, one of {listing(auxiliaries.names)} is constant or follows from the others. Drop it."
        )
    form = np.linalg.inv(basis.T @ basis)
    shares = basis @ form @ np.append(1, (auxiliaries.means - x.mean(axis=0)) / spread)
    if auxiliaries.cells is None:
        return Assistant(shares, basis, form, p)
    middle, width = (x.max() + x.min()) / 2, np.ptp(x)

    def curve(values: np.ndarray, curvature: float) -> np.ndarray:
        scaled = (values - middle) / width
        return np.expm1(curvature * scaled) / curvature if curvature else scaled

    curves = np.column_stack([curve(x[:, 0], curvature) for curvature in _CURVATURES])
    centre, norm = curves.mean(axis=0), curves.std(axis=0) * np.sqrt(n)
    means = np.array([curve(auxiliaries.cells, curvature).mean() for curvature in _CURVATURES])
    basis = np.column_stack([np.ones(n), (curves - centre) / norm])
    return Exponential(shares, basis, np.empty(0), p, population_means=(means - centre) / norm)


def _ratio(x: np.ndarray, population_mean: float) -> Assistant:
    """y = R x with R = sum(y) / sum(x). The variance is that of R's package survey."""
    if (x < 0).any() or not x.sum() > 0 or population_mean <= 0:
        raise InputError("The auxiliary of a ratio must be zero or more, with a mean above zero. Try --design greg.")
    total = x.sum()
    form = np.array([[-(x @ x) / total**2, 1 / total], [1 / total, 0]])
    basis = np.column_stack([np.ones(len(x)), x])
    return Assistant(np.full(len(x), population_mean / total), basis, form, 1, population_mean / x.mean())
