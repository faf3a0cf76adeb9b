"""The error of a rate whose visits have years and no dates.

If a campaign was in another season than the last, all its intervals are off alike. So each draw d of a rate gains

    R s z[d],    s = the mean over plots of 0.15 / years between the visits

where R is the rate, and z a standard normal that all domains and components share. Its mean is zero, so no estimate
moves. It is an error of measurement. What differs between the plots' intervals is in the sampling error already.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..engine.noise import shuffled, stream
from ..findings import threshold
from ..inventory.inventory import Inventory
from ..model.sources import MEASUREMENT
from ..numerics import even_shares
from .change_components import Output

INTERVAL = "interval"  # the quantity that is in error, as a detailed budget names it


@dataclass(frozen=True)
class RateErrors:
    """The error of each total, which is zero unless it is a rate."""

    sds: np.ndarray  # R s, as (domains, outputs, 1)
    seed: int

    @classmethod
    def of(
        cls, inventory: Inventory, outputs: Sequence[Output], totals: np.ndarray, sources: Collection[str], seed: int
    ) -> "RateErrors | None":
        """From the expected totals, (domains, outputs, 1). None if no dates are missed, or `sources` leaves it out."""
        named = [source for source in sources if not source.startswith("-")]
        is_on = (not named or MEASUREMENT.name in named) and f"-{MEASUREMENT.name}" not in sources
        if not is_on or inventory.years_between is None or inventory.lacks_dates is None:
            return None
        share = np.mean(inventory.lacks_dates * threshold("years-between-visits", "sd_years") / inventory.years_between)
        is_rate = np.array([output.span == "_per_year" for output in outputs])
        return cls(totals * is_rate[:, None] * share, seed) if share else None

    def draws(self, n: int) -> np.ndarray:
        """The errors, as (domains, outputs, n)."""
        return self.sds * special.ndtri(even_shares(n))[shuffled(n, stream(self.seed, INTERVAL))]
