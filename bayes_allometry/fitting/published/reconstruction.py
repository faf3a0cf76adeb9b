"""The joint uncertainty of one published equation, rebuilt from what its paper reports.

Coefficients of an allometry are correlated at about -0.95, so their standard errors alone would overstate the
error of a prediction many times. The correlation follows from the sizes of the felled trees, so a stand-in for
those trees is made from their range or their mean and SD, and least-squares theory is applied to it.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from ...messages import InputError, listing
from ...model.graph import Model, Regression
from ...model.priors import LOG
from ...model.schema import PublishedSection, SizeSection
from ...numerics import even_shares, jacobian, normal_draws
from ...tables.units import STANDARD_UNITS
from ..curve import Curve, as_values, curve
from ..fitted_model import NO_SCATTER

_STAND_INS = 500
_SIZE_CORRELATION = 0.85  # of diameter and height in a harvest


class Reconstruction:
    def __init__(self, model: Model, regression: Regression, paper: PublishedSection, place: str) -> None:
        self.model = model
        self.regression = regression
        self.paper = paper
        self.place = place
        self.free = regression.mean_parameters
        self.assumptions: list[str] = []
        stated = dict(paper.coefficients)
        self._sd_factor = "sigma" if "sigma" in regression.parameters and "sigma" not in stated else None
        self.centre = self._sampled(stated | ({"sigma": 1.0} if self._sd_factor else {}))
        self.knows_residuals = self._sd_factor is None or paper.sd is not None or paper.r2 is not None
        if paper.n is not None and paper.n <= len(self.free):
            raise self._error(f"n must be more than the {len(self.free)} coefficients.")
        if self._sd_factor:
            self.centre["sigma"] = math.log(self._residual_sd())
        self.covariance = self._covariance()

    def draws(self, n: int, random: np.random.Generator) -> dict[str, np.ndarray]:
        """On the sampling scales. With the paper's n, the residual SD is uncertain too, and widens the rest."""
        drawn = {name: np.full(n, self.centre[name]) for name in self.regression.parameters}
        widening = np.ones(n)
        if self.paper.n is not None and self.knows_residuals:
            widening = self._sd_ratios(random.permutation(even_shares(n)), self.paper.n - len(self.free))
            if self._sd_factor:
                drawn["sigma"] += np.log(widening)
        if self.covariance is not None:
            errors = normal_draws(self.covariance, n, random) * widening
            errors -= errors.mean(axis=1, keepdims=True)  # with parameters off, a run uses the paper's own values
            drawn |= {name: drawn[name] + error for name, error in zip(self.free, errors, strict=True)}
        return drawn

    def reach(self, name: str) -> float:
        """The change in a parameter that changes predictions about e-fold."""
        if name in self.regression.intercepts or name not in self.free:
            return 1.0
        trees = self._stand_ins({**self._usual_sizes(50), **self.paper.sizes})
        slope = jacobian(lambda point: self._curve(trees, point).mean.log, self._point())[:, self.free.index(name)]
        return float(np.mean(slope**2) ** -0.5)

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self.place}: {problem}")

    def _sampled(self, stated: Mapping[str, float]) -> dict[str, float]:
        if lacking := [name for name in self.regression.parameters if name not in stated]:
            raise self._error(f"no value is given for {listing(lacking)}. Add it to the coefficients.")
        for name, parameter in self.regression.parameters.items():
            if not parameter.scale.lower < stated[name] < parameter.scale.upper:
                raise self._error(
                    f"{name} cannot be {stated[name]:g}. If the paper gives its logarithm, write the formula as it "
                    "does: exp(a + b * log(dbh))."
                )
        return {name: float(p.scale.sampled(stated[name])) for name, p in self.regression.parameters.items()}

    def _point(self) -> np.ndarray:
        return np.array([self.centre[name] for name in self.free])

    def _curve(self, trees: Mapping[str, np.ndarray], point: np.ndarray) -> Curve:
        return curve(self.regression, self.centre | dict(zip(self.free, point, strict=True)), as_values(trees))

    def _residual_sd(self) -> float:
        paper = self.paper
        if paper.sd is not None:
            return paper.sd * (math.log(paper.log_base) if self.regression.link == LOG else 1)
        if paper.r2 is None:
            return NO_SCATTER
        explained = np.var(self._curve(self._stand_ins(paper.sizes), self._point()).location)
        return math.sqrt(
            explained * (1 - paper.r2) / paper.r2 * (paper.n / (paper.n - len(self.free)) if paper.n else 1)
        )

    def _covariance(self) -> np.ndarray | None:
        paper, parameters = self.paper, self.regression.parameters
        # A standard error of a is one of log a, once divided by a.
        per_unit = np.array(
            [1e-6 / np.ptp(parameters[p].scale.published(self.centre[p] + np.array([0, 1e-6]))) for p in self.free]
        )
        if paper.covariance is not None:
            order = [name for name in paper.coefficients if name in self.free]
            if len(paper.covariance) != len(order) or any(len(row) != len(order) for row in paper.covariance):
                raise self._error(
                    f"the covariance needs a row and a column for each of {listing(order)}, in that order."
                )
            positions = [order.index(name) for name in self.free]
            matrix = np.array(paper.covariance)[np.ix_(positions, positions)] * np.outer(per_unit, per_unit)
            if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] < -1e-9 * np.trace(matrix):
                raise self._error("this is not a covariance matrix. Check its signs, and give more digits if you can.")
            return matrix
        if paper.se:
            if lacking := [name for name in self.free if name not in paper.se]:
                raise self._error(f"no standard error is given for {listing(lacking)}. Give 0 for a fixed coefficient.")
            return self._with_correlations(np.array([paper.se[name] for name in self.free]) * per_unit)
        if paper.n is None or not self.knows_residuals:
            return None
        return self._least_squares_covariance(paper.sizes, np.ones(len(self.free), bool)) / paper.n

    def _with_correlations(self, se: np.ndarray) -> np.ndarray:
        estimated, correlation = se > 0, np.eye(len(se))
        if estimated.sum() > 1:
            candidates = [self.paper.sizes]
            if any(name not in self.paper.sizes for name in self.regression.inputs):
                # The ratios of standard errors tell how large the trees were.
                candidates = [
                    {**self._usual_sizes(largest), **self.paper.sizes} for largest in np.geomspace(8, 300, 40)
                ]
                self.assumptions.append(
                    "the felled trees' sizes are inferred from the standard errors; give 'sizes' if you can"
                )
            matrices = [self._least_squares_covariance(sizes, estimated) for sizes in candidates]
            best = min(matrices, key=lambda matrix: np.var(np.log(np.diag(matrix) / se[estimated] ** 2)))
            correlation[np.ix_(estimated, estimated)] = best / np.sqrt(np.outer(np.diag(best), np.diag(best)))
        return correlation * np.outer(se, se)

    def _least_squares_covariance(self, sizes: Mapping[str, SizeSection], estimated: np.ndarray) -> np.ndarray:
        """For a harvest of one tree."""
        trees = self._stand_ins(sizes)
        with np.errstate(all="ignore"):
            slopes = jacobian(lambda point: self._curve(trees, point).location, self._point())[:, estimated]
            slopes /= np.broadcast_to(self._curve(trees, self._point()).sd.plain, _STAND_INS)[:, None]
        if (
            not np.isfinite(slopes).all()
            or np.linalg.matrix_rank(slopes / np.abs(slopes).max(axis=0).clip(1e-300), 1e-6) < estimated.sum()
        ):
            raise self._error(
                "the coefficients' correlations cannot be rebuilt for this formula. Give their 'covariance'."
            )
        return np.linalg.inv(slopes.T @ slopes / _STAND_INS)

    def _usual_sizes(self, largest_dbh_cm: float) -> dict[str, SizeSection]:
        dbh = np.array([largest_dbh_cm / 8, largest_dbh_cm])
        usual = {"dbh": dbh, "height": 2.5 * dbh**0.6, "wood_density": np.array([0.3, 0.9])}
        factors = {
            n: STANDARD_UNITS[n].factor_to(self.model.quantities[n].unit) for n in usual if n in self.regression.inputs
        }
        return {n: SizeSection(min=usual[n][0] * factor, max=usual[n][1] * factor) for n, factor in factors.items()}

    def _stand_ins(self, sizes: Mapping[str, SizeSection]) -> dict[str, np.ndarray]:
        random, trees = np.random.default_rng(0), {}
        size = random.standard_normal(_STAND_INS)
        lengths = [name for name in self.regression.inputs if name in ("dbh", "height")]
        if len(lengths) > 1:
            self.assumptions.append(
                f"the felled trees' dbh and height are taken to have a correlation of {_SIZE_CORRELATION}"
            )
        for name in self.regression.inputs:
            if name not in sizes:
                raise self._error(
                    f"give the range of {name} in the paper's trees: sizes.{name} = {{ min = ..., max = ... }}."
                )
            shared = _SIZE_CORRELATION if name in lengths else 0.0
            score = math.sqrt(shared) * size + math.sqrt(1 - shared) * random.standard_normal(_STAND_INS)
            trees[name] = self._quantiles(name, sizes[name], (score.argsort().argsort() + 0.5) / _STAND_INS)
        return trees

    def _quantiles(self, name: str, size: SizeSection, shares: np.ndarray) -> np.ndarray:
        # A paper's SD has the divisor n - 1.
        shrink = math.sqrt(1 - 1 / self.paper.n) if self.paper.n else 1.0
        if size.log_mean is not None and size.log_sd:
            z = special.ndtri(shares)
            return self.paper.log_base ** (size.log_mean + shrink * size.log_sd * z / z.std())
        if size.min and size.max and size.min < size.max:
            if not (size.mean and size.sd):
                # Harvests lie between an even spread of sizes and an even spread of their logarithms.
                return (size.min**0.5 + shares * (size.max**0.5 - size.min**0.5)) ** 2
            width = size.max - size.min
            mean = (size.mean - size.min) / width
            variance = (shrink * size.sd / width) ** 2
            if (count := mean * (1 - mean) / variance - 1) > 0:
                return size.min + width * special.betaincinv(mean * count, (1 - mean) * count, shares)
        elif size.mean and size.sd:
            shape = (size.mean / (shrink * size.sd)) ** 2
            return size.mean / shape * special.gammaincinv(shape, shares)
        raise self._error(
            f"the sizes of {name} need min below max, or mean and sd that fit them, or log_mean and log_sd."
        )

    def _sd_ratios(self, shares: np.ndarray, freedom: int) -> np.ndarray:
        """Quantiles of the true residual SD over the reported one, as a fit to the raw data would give them."""
        log_ratio = np.linspace(-1, 1, 4001) * min(8 / math.sqrt(2 * freedom), math.log(5))
        log_density = -freedom * (log_ratio + np.exp(-2 * log_ratio) / 2)
        if self._sd_factor and (prior := self.regression.parameters["sigma"].prior) is not None:
            log_density += log_ratio + prior.frozen().logpdf(np.exp(self.centre["sigma"] + log_ratio))
        cumulative = np.cumsum(np.exp(log_density - log_density.max()))
        return np.exp(np.interp(shares, cumulative / cumulative[-1], log_ratio))
