"""Standard normal values that are correlated between regressions, for simulating from a fit's Gaussian copula."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..fitted_model import Correlation


def correlated_scores(
    units: Mapping[str, pd.Index], correlation: Correlation | None, n: int, random: np.random.Generator
) -> dict[str, np.ndarray]:
    """(units, n) for each quantity. A tree or site that several have gets z = L e, where L L' is that draw's matrix."""
    linked = [name for name in units if correlation is not None and name in correlation.quantities]
    scores = {name: random.standard_normal((len(own), n)) for name, own in units.items() if name not in linked}
    if linked:
        assert correlation is not None
        at = [correlation.quantities.index(name) for name in linked]
        factor = np.linalg.cholesky(correlation.draws[np.ix_(at, at)].T)
        every = pd.Index(np.concatenate([units[name] for name in linked])).unique()
        z = np.einsum("nij,jun->iun", factor, random.standard_normal((len(linked), len(every), n)))
        scores |= {name: own[every.get_indexer(units[name])] for name, own in zip(linked, z, strict=True)}
    return scores
