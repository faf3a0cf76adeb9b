"""Prior distributions, the default priors, and the scales on which parameters are sampled.

A parameter has two forms. Its *published* value is the one in the formula, and its *sampled* value is that on an
unbounded scale: the value itself, its log, or its logit.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..findings import InputError
from ..numerics import even_shares
from .algebra import Array, Value
from .syntax import check_name

# PyMC's names and arguments. A Beta may be stretched from (0, 1) to (lower, upper).
ARGUMENTS = {
    "Normal": ("mu", "sigma"),
    "LogNormal": ("mu", "sigma"),
    "HalfNormal": ("sigma",),
    "Gamma": ("alpha", "beta"),
    "Beta": ("alpha", "beta"),
    "Uniform": ("lower", "upper"),
}


@dataclass(frozen=True)
class Scale:
    """The range of a value. It is sampled as itself, as its log, or as its logit within the range."""

    lower: float = -math.inf
    upper: float = math.inf

    @property
    def kind(self) -> str:
        """The transformation from published to sampled values: 'identity', 'log' or 'logit'."""
        if self.lower == -math.inf:
            return "identity"
        return "log" if self.upper == math.inf else "logit"

    def value(self, sampled: Array, xp: Any = np) -> Value:
        """Convert a sampled value to the `Value` that formulas use."""
        if self.kind == "log":
            return Value(log=sampled, xp=xp)
        if self.kind == "identity":
            return Value(sampled, xp=xp)
        plain = (self.upper - self.lower) / (1 + xp.exp(-sampled))
        return Value(plain + self.lower if self.lower else plain, positive=self.lower >= 0, xp=xp)

    def published(self, sampled: Array) -> Array:
        """Convert a sampled value to the published one."""
        return self.value(sampled).plain

    def sampled(self, published: Array, xp: Any = np) -> Array:
        """Convert a published value to the sampled one."""
        if self.kind == "identity":
            return published
        return xp.log(published if self.kind == "log" else (published - self.lower) / (self.upper - published))

    def expected(self, sampled: Array, variance: Array) -> Array:
        """Return the sampled value that stands for the published mean, when normal noise of this variance is left out.

        It is exact for the log, and good to second order for the logit.
        """
        if self.kind == "logit":
            return sampled - variance / 2 * np.tanh(sampled / 2)
        return sampled + variance / 2 if self.kind == "log" else sampled

    def slope(self, sampled: Array) -> Array:
        """Return d published / d sampled."""
        width = self.upper - self.lower if self.kind == "logit" else 1
        return np.exp(self.log_jacobian(sampled)) * width

    def log_slope(self, sampled: Array, xp: Any = np) -> Array:
        """Return log |d published / d sampled|."""
        return self.log_jacobian(sampled, xp) + (np.log(self.upper - self.lower) if self.kind == "logit" else 0)

    def log_jacobian(self, sampled: Array, xp: Any = np) -> Array:
        """Return `log_slope` up to a constant, which is all that a sampler needs."""
        if self.kind == "logit":
            return sampled - 2 * xp.log1p(xp.exp(sampled))
        return sampled if self.kind == "log" else 0 * sampled


IDENTITY = Scale()
LOG = Scale(0.0)


@dataclass(frozen=True)
class Prior:
    """A distribution for a parameter's published value, with PyMC's names for it and its arguments."""

    dist: str
    arguments: Mapping[str, float]

    @classmethod
    def of(cls, dist: str, **arguments: float) -> "Prior":
        """Make a prior, and check its arguments."""
        check_name("distribution", dist, ARGUMENTS)
        optional = {"lower", "upper"} if dist == "Beta" else set()
        if set(arguments) - optional != set(ARGUMENTS[dist]):
            raise InputError("prior-arguments-wrong", dist=dist, needed=ARGUMENTS[dist])
        if not arguments.get("lower", 0) < arguments.get("upper", 1):
            raise InputError("prior-arguments-wrong", dist=dist)
        for key, value in arguments.items():
            if key in ("sigma", "alpha", "beta") and value <= 0:
                raise InputError("prior-arguments-wrong", dist=dist, not_positive=key)
        return cls(dist, arguments)

    @property
    def scale(self) -> Scale:
        """The range of values that the prior allows."""
        if self.dist in ("Beta", "Uniform"):
            return Scale(self.arguments.get("lower", 0.0), self.arguments.get("upper", 1.0))
        return IDENTITY if self.dist == "Normal" else LOG

    @property
    def has_light_tail(self) -> bool:
        """Whether, as the SD of a logarithm, it leaves predictions a finite mean and variance."""
        half_normal = self.dist == "HalfNormal" and self.arguments["sigma"] < 0.5
        return half_normal or (self.scale.kind == "logit" and self.scale.lower >= 0)

    def frozen(self) -> Any:
        """Return the prior as a frozen SciPy distribution."""
        from scipy import stats  # slow to import, and not needed to apply a fit

        a = self.arguments
        match self.dist:
            case "Normal":
                return stats.norm(a["mu"], a["sigma"])
            case "LogNormal":
                return stats.lognorm(a["sigma"], scale=math.exp(a["mu"]))
            case "HalfNormal":
                return stats.halfnorm(scale=a["sigma"])
            case "Gamma":
                return stats.gamma(a["alpha"], scale=1 / a["beta"])
        return stats.beta(a.get("alpha", 1), a.get("beta", 1), self.scale.lower, self.scale.upper - self.scale.lower)

    def quantiles(self, shares: np.ndarray, scale: Scale) -> np.ndarray:
        """Return quantiles, on a sampling scale, of the part of the prior that lies in that scale's range."""
        frozen = self.frozen()
        low, high = frozen.cdf([scale.lower, scale.upper])
        return scale.sampled(frozen.ppf(low + shares * (high - low)))

    @cached_property
    def table(self) -> np.ndarray:
        """65,536 equally likely values, for the engine to draw from."""
        return self.frozen().ppf(even_shares(1 << 16)).astype(np.float32)

    def draws(self, n: int, scale: Scale, random: np.random.Generator) -> np.ndarray:
        """Return n evenly spaced quantiles on a sampling scale, in a random order."""
        return self.quantiles(random.permutation(even_shares(n)), scale)

    def normal_approximation(self, scale: Scale) -> tuple[float, float]:
        """Return the mean and SD of the normal that has the prior's median and central 68% width on a scale."""
        low, middle, high = self.quantiles(np.array([0.1587, 0.5, 0.8413]), scale)
        return float(middle), float(high - low) / 2


# Between-site SDs of log biomass are 0.07 to 0.19 in the large harvests of Canada, Eurasia and the
# tropics. These priors carry that knowledge to a harvest from too few sites to show it. All are bounded,
# so that predictions keep a finite variance, and vanish at zero, which no forest is known to reach.
SITE_SPREAD = Prior.of("Beta", alpha=3, beta=17)  # mean 0.15; 95% in 0.03 to 0.33
OTHER_SPREAD = Prior.of("Beta", alpha=2, beta=15)  # mean 0.12; 95% in 0.02 to 0.30
TRAIT_SPREAD = Prior.of("Beta", alpha=2, beta=8)  # mean 0.2, on the log or logit scale
LOG_RESIDUAL_SD = Prior.of("HalfNormal", sigma=0.45)
LKJ_SHAPE = 2  # of a correlation matrix
SD_POWER = Prior.of("Normal", mu=1, sigma=0.3)


def default_spread(grouping: str, is_trait: bool, reach: float) -> Prior:
    """Return the default prior for the SD of a parameter between groups.

    `reach` is the change in the parameter that changes predictions e-fold, so the prior does not depend on units.
    """
    if is_trait:
        default = TRAIT_SPREAD
    elif grouping == "site":
        default = SITE_SPREAD
    else:
        default = OTHER_SPREAD
    return Prior.of("Beta", **default.arguments, upper=float(f"{reach:.3g}"))
