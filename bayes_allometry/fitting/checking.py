"""A fit beside its own harvest: predictions for its rows, and leave-one-out cross-validation."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from .curve import as_values, curve
from .fit import Fit

_MOST_DRAWS = 1000


@dataclass(frozen=True)
class Loo:
    elpd: float
    se: float
    pareto_k: np.ndarray  # (rows,) above 0.7, a row alone moves the fit too much for the estimate to hold


class Fitted:
    """The distribution of each harvest row, (rows, draws), given its own groups."""

    def __init__(self, fit: Fit, quantity: str) -> None:
        equation, self.regression = fit.equations[quantity], fit.model.regression(quantity)
        assert equation.rows is not None
        self.rows, random = equation.rows, np.random.default_rng(0)
        draws = np.arange(0, fit.n_draws, -(-fit.n_draws // _MOST_DRAWS))
        sampled = {name: values[None, draws] for name, values in equation.coefficients.items()}
        for effect in equation.effects:
            codes, levels = pd.factorize(self.rows[effect.grouping])
            stored = effect.levels.get_indexer(levels)
            # The fit does not keep the levels of unnamed trees, so those are drawn anew.
            table = random.standard_normal((len(levels), len(draws))) * (
                0 if effect.spread is None else effect.spread[draws]
            )
            table[stored >= 0] = equation.draws_of(effect, stored[stored >= 0])[:, draws]
            sampled[effect.parameter] = sampled[effect.parameter] + table[codes]
        inputs = as_values({name: self.rows[[name]].to_numpy(float) for name in self.regression.inputs})
        with np.errstate(divide="ignore"):
            found, shape = curve(self.regression, sampled, inputs), (len(self.rows), len(draws))
        self.location, self.sd = np.broadcast_to(found.location, shape), np.broadcast_to(found.sd.plain, shape)
        self.observed = self.rows["observed"].to_numpy(float)

    def log_likelihood(self) -> np.ndarray:
        """Of the response in its own unit, so that error families can be compared."""
        link = self.regression.link
        value = link.sampled(self.observed)[:, None]
        if self.regression.errors == "gamma":
            return stats.gamma.logpdf(value, (self.location / self.sd) ** 2, scale=self.sd**2 / self.location)
        width = np.log(link.upper - link.lower) if link.kind == "logit" else 0
        return stats.norm.logpdf(value, self.location, self.sd) - link.log_jacobian(value) - width

    def loo(self) -> Loo:
        import arviz_stats

        values = self.log_likelihood().T[None]
        groups: dict[str, dict] = {
            "posterior": {"unused": (("chain", "draw"), values[..., 0])},
            "log_likelihood": {"y": (("chain", "draw", "row"), values)},
        }
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # the callers report high Pareto k themselves
            found = arviz_stats.loo(
                xr.DataTree.from_dict({name: xr.Dataset(data) for name, data in groups.items()}),
                pointwise=True,
                reff=1.0,
            )
        return Loo(float(found.elpd), float(found.se), found.pareto_k.to_numpy())
