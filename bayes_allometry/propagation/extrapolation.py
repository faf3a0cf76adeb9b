"""The share of each total that rests on trees unlike those of the harvest."""

import numpy as np
import pandas as pd
from scipy import sparse

from ..fitting.fit import Fit
from ..model.graph import Regression
from .engine import Blocks, Request, propagate
from .parameters import Parameters
from .scenario import Scenario
from .stand import Stand

KINDS = ("outside_size_range", "unseen_species", "predicted_inputs")


def extrapolation_shares(
    fit: Fit, stand: Stand, parameters: Parameters, weights: sparse.csr_array, blocks: Blocks
) -> dict[str, np.ndarray]:
    """For each kind, shares of shape (domains, outputs). `weights` are (trees, domains).

    A share is NaN where the fit cannot tell, as for unseen species when no equation varies by species.
    """
    flags = _flags(fit, stand)
    outputs = fit.model.outputs
    n_domains = weights.shape[1]
    pattern = np.zeros(len(stand), np.int32)
    for flag in flags.values():
        pattern = pd.factorize(2 * pattern + flag, size_hint=64)[0].astype(np.int32)
    example = np.flatnonzero(~pd.Series(pattern).duplicated())
    columns = np.repeat(pattern, np.diff(weights.indptr)) * n_domains + weights.indices
    by_pattern = sparse.csr_array(
        (weights.data, columns, weights.indptr), (len(stand), max(len(example), 1) * n_domains)
    )
    totals = np.zeros((len(example) * n_domains, len(outputs)))
    for _, (sums,) in propagate(
        stand, parameters, [Request(Scenario(), by_pattern)], 1, Blocks(16384, 1, blocks.threads)
    ):
        totals[sums.keys] += sums.values[:, :, 0]
    totals = totals.reshape(len(example), n_domains, len(outputs))
    shares = {kind: np.full(totals.shape[1:], np.nan) for kind in KINDS}
    shares["predicted_inputs"][:] = 0
    for kind in KINDS:
        for i, output in enumerate(outputs):
            found = [
                flag[example] for (k, name), flag in flags.items() if k == kind and name in fit.model.ancestry[output]
            ]
            if found:
                with np.errstate(invalid="ignore"):
                    shares[kind][:, i] = totals[np.any(found, axis=0), :, i].sum(axis=0) / totals[:, :, i].sum(axis=0)
    return shares


def _flags(fit: Fit, stand: Stand) -> dict[tuple[str, str], np.ndarray]:
    model, flags = fit.model, {}
    regressions = [q for name in stand.needs if isinstance(q := model.quantities[name], Regression)]
    for regression in regressions:
        name, needs = regression.name, stand.needs[regression.name]
        if name in model.predictors:
            flags["predicted_inputs", name] = needs
        elif not regression.is_trait and fit.equations[name].levels("species") is not None:
            flags["unseen_species", name] = needs & stand.unseen(fit, name, "species")
        if outside := outside_ranges(fit, stand, name):
            flags["outside_size_range", name] = np.any(list(outside.values()), axis=0)
    return flags


def outside_ranges(fit: Fit, stand: Stand, quantity: str) -> dict[str, np.ndarray]:
    """For each measured size, the trees that an equation predicts beyond the range of its data."""
    return {
        size: stand.needs[quantity] & ((stand.measured[size] < low) | (stand.measured[size] > high))
        for size, (low, high) in fit.equations[quantity].ranges.items()
        if size in stand.measured and fit.model.quantities[size].unit.dimension == "length"
    }
