"""change: the annual change between two visits of the same plots."""

from typing import Any

from ..files import PathLike
from ..reporting.presented import Fit
from ..reporting.result import Estimate
from ..signatures import with_options_of
from ..steps.estimation import run_estimate
from .estimate import estimate


@with_options_of(estimate, without=["year"])
def change(
    fit: Fit | PathLike | None = None, *, from_year: int | None = None, to_year: int | None = None, **options: Any
) -> Estimate:
    """Estimate the annual change, both stocks and, for tagged trees, growth, recruitment and mortality.

    The other parameters are those of `estimate`.

    Parameters
    ----------
    from_year, to_year
        The two censuses, where plots have more than two visits.

    Returns
    -------
    Estimate
        For an output ``agb``, the quantity ``agb`` is the change. ``agb_growth``, ``agb_recruitment`` and
        ``agb_mortality`` (a loss, so negative) add up to it, and ``agb_start`` and ``agb_end`` are the stocks.
    """
    return run_estimate(change, {"fit": fit, "from_year": from_year, "to_year": to_year, **options})
