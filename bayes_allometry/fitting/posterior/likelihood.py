"""The likelihood of a regression's rows, given each row's coefficients."""

from collections.abc import Mapping

import numpy as np

from ...model.algebra import Array
from ..curve import curve
from ..sample import Sample
from .backends import Backend


class Likelihood:
    def __init__(self, sample: Sample, by_row: Mapping[str, Array], backend: Backend) -> None:
        self.sample, self.xp, regression = sample, backend.xp, sample.regression
        inputs = {name: backend.input(values) for name, values in sample.inputs.items()}
        self.fitted = curve(regression, by_row, inputs, backend.xp)
        self.weight = backend.column(sample.weight)
        self.residual = backend.column(regression.link.sampled(sample.response)) - self.fitted.location

    def log_density(self) -> Array:
        xp = self.xp
        sample = self.sample
        mean = self.fitted.mean
        sd = self.fitted.sd
        if sample.regression.errors == "gamma":
            log_shape = 2 * (mean.log - sd.log)
            log_ratio = np.log(sample.response) - mean.log
            shape = xp.exp(log_shape)
            return (self.weight * (shape * (log_shape + log_ratio - xp.exp(log_ratio)) - xp.gammaln(shape))).sum()
        if sd.log.ndim == 0:
            squares = (self.weight * self.residual**2).sum() + sample.scatter.sum()
            return -0.5 * squares / sd.plain**2 - sample.freedom.sum() * sd.log
        squares = self.weight * self.scores() ** 2 + (sample.scatter / sd.plain**2 if sample.scatter.any() else 0)
        return -0.5 * squares.sum() - (sample.freedom * sd.log).sum()

    def scores(self) -> Array:
        """The residuals as standard normals."""
        xp, mean, sd = self.xp, self.fitted.mean, self.fitted.sd
        if self.sample.regression.errors != "gamma":
            return self.residual * xp.exp(-sd.log)
        # Barndorff-Nielsen's r*, with its series where that would divide by zero.
        cv, u = sd.plain / mean.plain, np.log(self.sample.response) - mean.log
        near = xp.abs(u) < 1e-3
        safe = xp.switch(near, 1.0, u)
        root = xp.sign(safe) * xp.sqrt(2 * (xp.exp(safe) - 1 - safe))
        return xp.switch(
            near,
            u * (1 + u / 6) / cv + cv * (1 / 3 - u / 36),
            root / cv + cv * xp.log((xp.exp(safe) - 1) / root) / root,
        )
