"""How far a site's error reaches.

The effect of a place x is a sum over grids g of cubic cells, each cell with a standard normal z of its own:

    u(x) = tau sum over g of sqrt(w_g) z[g, cell of x in g],    sum of w_g = 1

So one place has the SD tau, as a named site does, and two are correlated by the summed w_g of the cells that they
share. Each size of cell has a share of the variance, split between several staggered grids, so that no one border
parts two neighbours. A cell's key depends on its position alone, which gives its noise an address.
"""

import numpy as np
import pandas as pd
import scipy  # it imports optimize on first use, which most runs never come to
from scipy import linalg, sparse, special

from ..model.graph import Regression, is_of_place
from ..tables.coordinates import in_space
from .data.sample import Sample
from .fitted_model import Equation

CELL_SIZES_KM = (10, 60, 400, 2500)
GRIDS_OF_A_SIZE = 3
N_GRIDS = len(CELL_SIZES_KM) * GRIDS_OF_A_SIZE
# Given height, the large harvests' sites are nearly independent, or alike over some 20 km, and provinces add a little.
# Height itself follows the climate, and most of its variance between sites reaches over 1,000 km.
_GIVEN_HEIGHT = (0.4, 0.3, 0.2, 0.1)
_WITH_CLIMATE = (0.25, 0.15, 0.2, 0.4)
_PRIOR_WEIGHT = 8  # of the Dirichlet prior, about in places
_FEWEST_SITES = 3
_MOST_SITES = 800


def cell_keys(coordinates: np.ndarray) -> np.ndarray:
    """The key of each place's cell in each grid, (places, grids)."""
    sizes = np.repeat(CELL_SIZES_KM, GRIDS_OF_A_SIZE)
    grid = np.arange(len(sizes))
    stagger = grid / GRIDS_OF_A_SIZE + grid // GRIDS_OF_A_SIZE * 0.137
    corner = np.floor(in_space(coordinates)[:, None, :] / sizes[:, None] + stagger[:, None] % 1).astype(np.int64)
    return ((corner + 2048) @ (1 << np.array([0, 12, 24])) + (grid << 36)).astype(np.uint64)


def grid_weights(regression: Regression, equation: Equation) -> np.ndarray:
    """The weight sqrt(w_g) of each grid."""
    shares = equation.distance_shares or prior_shares(regression)
    return np.sqrt(np.repeat(shares, GRIDS_OF_A_SIZE) / GRIDS_OF_A_SIZE)


def prior_shares(regression: Regression) -> tuple[float, ...]:
    """Each cell size's share of the variance between sites, where the harvest cannot tell."""
    return _GIVEN_HEIGHT if regression.is_trait or "height" in regression.inputs else _WITH_CLIMATE


def fit_shares(equation: Equation, sample: Sample) -> tuple[float, ...] | None:
    """Each cell size's share w, at its posterior mode on the softmax scale. None if the harvest cannot tell.

    y_s is the mean departure of site s from the equation without the effects of places on its level. With v the
    variance of those effects between two sites at one spot, and R(w) the sites' correlation,

        y ~ Normal(constant, lambda v * R(w) + kappa v * (same study) + the variance of the means)

    Two sites of a harvest differ however near they are, so here the smallest cells are shared by none. What a study's
    sites share at any distance is its crew's doing, and no sign of a long reach. It is added to the smallest cells.
    """
    regression = sample.regression
    located = ~np.isnan(sample.coordinates[:, 0])
    has_located_sites = "site" in sample.groups and len(set(sample.site[located])) >= _FEWEST_SITES
    if not regression.family.is_conjugate or not has_located_sites:
        return None
    on_level = [e for e in equation.effects if e.parameter in regression.intercepts and is_of_place(e.grouping)]
    if not on_level:
        return None
    sampled = {name: values.mean() for name, values in equation.coefficients.items()}
    for effect in equation.effects:
        if not any(effect is other for other in on_level):
            means = equation.draws_of(effect).mean(axis=1)
            sampled = effect.added_to(sampled, means[sample.groups[effect.grouping].codes], regression)
    fitted = sample.curve(sampled)
    precision = located * sample.weight / fitted.sd.plain**2
    by_site = sparse.csr_array((precision, (sample.site, np.arange(len(sample)))))
    information = by_site.sum(axis=1)
    sites = np.argsort(-information, kind="stable")[: min(_MOST_SITES, np.count_nonzero(information))]
    averaging = sparse.diags_array(1 / information[sites]) @ by_site[sites]
    y = averaging @ (sample.on_link - fitted.location)

    def overlap(grouping: str) -> np.ndarray:
        """(sites, sites): how far two sites' means are made of the same levels."""
        codes = sample.groups[grouping].codes
        mix = averaging @ sparse.csr_array((np.ones(len(sample)), (np.arange(len(sample)), codes)))
        return np.asarray((mix @ mix.T).toarray())

    variance = np.zeros((len(sites), len(sites)))
    for effect in on_level:
        assert effect.spread is not None
        crossed_with = effect.grouping.partition(":")[2]
        variance += np.mean(effect.spread**2) * (overlap(crossed_with) if crossed_with else 1)
    has_studies = any(effect.grouping == "study" for effect in on_level)
    of_crews = np.diag(variance).mean() * overlap("study") if has_studies else 0
    keys = cell_keys(pd.DataFrame(sample.coordinates).groupby(sample.site).first().to_numpy()[sites])
    shared = (keys[:, None] == keys).reshape(len(sites), len(sites), -1, GRIDS_OF_A_SIZE).mean(axis=3)
    shared[..., 0] = np.eye(len(sites))
    by_size, by_crews = _posterior_mode(
        y, np.diag(1 / information[sites]), variance, shared, of_crews, np.array(prior_shares(regression))
    )
    if has_studies:
        by_size[0] += by_crews
    return tuple((by_size / by_size.sum()).round(4).tolist())


def _posterior_mode(
    y: np.ndarray,
    of_means: np.ndarray,
    variance: np.ndarray,
    shared: np.ndarray,
    of_crews: np.ndarray | float,
    prior: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Find lambda w and kappa. The covariances are (sites, sites), and `shared` is (sites, sites, cell sizes)."""

    def cost(point: np.ndarray) -> float:
        """The point is log(lambda w), and then log(kappa). Both log(lambda) and log(kappa) are normal a priori."""
        by_size = point[:-1]
        log_kappa = point[-1]
        covariance = variance * (shared @ np.exp(by_size)) + np.exp(log_kappa) * of_crews + of_means
        factor = linalg.cholesky(1 + covariance, lower=True)
        misfit = np.sum(linalg.solve_triangular(factor, y, lower=True) ** 2) / 2 + np.log(np.diag(factor)).sum()
        of_scales = (special.logsumexp(by_size) ** 2 + (log_kappa + 1) ** 2) / 2
        return float(misfit - _PRIOR_WEIGHT * prior @ special.log_softmax(by_size) + of_scales)

    start = np.append(np.log(prior), -1)
    found = scipy.optimize.minimize(cost, start, bounds=[(-8, 3)] * len(start), tol=1e-6, options={"eps": 1e-5})
    best = np.exp(found.x)
    return best[:-1], best[-1]
