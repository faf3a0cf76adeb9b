"""The parameters phi of an 'sd' formula, in coordinates in which log s is nearly linear.

A bounded prior makes a parameter a logit, on which an estimate at the bound is infinite. So here it is its own value,
or the log of that if it is positive, and the range is a constraint.
"""

from collections.abc import Mapping

import numpy as np

from ....model.algebra import Array
from ....model.graph import Regression
from ....model.priors import IDENTITY, LOG

_MARGIN = 1e-4  # of a range, which keeps the logit finite


class SdCoordinates:
    def __init__(self, regression: Regression) -> None:
        self.names = [name for name in regression.parameters if name not in regression.mean_parameters]
        self._scales = [regression.parameters[name].scale for name in self.names]
        self._own = [s if s.kind != "logit" else LOG if s.lower >= 0 else IDENTITY for s in self._scales]
        self.lower, self.upper = np.full(len(self.names), -np.inf), np.full(len(self.names), np.inf)
        for i, (scale, own) in enumerate(zip(self._scales, self._own, strict=True)):
            if scale.kind == "logit":
                margin = _MARGIN * (scale.upper - scale.lower)
                self.lower[i], self.upper[i] = own.sampled(np.array([scale.lower + margin, scale.upper - margin]))

    def point(self, coefficients: Mapping[str, float]) -> np.ndarray:
        parts = zip(self.names, self._scales, self._own, strict=True)
        values = [own.sampled(scale.published(coefficients[name])) for name, scale, own in parts]
        return np.asarray(np.clip(values, self.lower, self.upper))

    def coefficients(self, point: np.ndarray) -> dict[str, Array]:
        """On their sampling scales, from (phi,) or (phi, draws)."""
        parts = zip(self.names, self._scales, self._own, point, strict=True)
        return {name: v if own == scale else scale.sampled(own.published(v)) for name, scale, own, v in parts}
