"""change: the annual change between two visits of the same plots."""

import inspect
from dataclasses import replace
from typing import Any

from ..files import PathLike
from ..fitting.fit import Fit
from ..reporting.result import Estimate
from .estimate import estimate
from .estimation import run_estimate
from .surveys import Survey


def change(
    fit: Fit | PathLike | None = None, *, from_year: int | None = None, to_year: int | None = None, **options: Any
) -> Estimate:
    """Estimate the annual change, both stocks and, for tagged trees, growth, recruitment and mortality.

    Parameters
    ----------
    from_year, to_year
        The two censuses, where plots have more than two visits.
    options
        Those of `estimate`, except `year`.

    Returns
    -------
    Estimate
        For an output ``agb``, the quantity ``agb`` is the change. ``agb_growth``, ``agb_recruitment`` and
        ``agb_mortality`` (a loss, so negative) add up to it, and ``agb_start`` and ``agb_end`` are the stocks.
    """
    if "year" in options:
        raise TypeError("change() takes from_year and to_year, not year")
    bound = inspect.signature(estimate).bind(fit, **options)
    bound.apply_defaults()
    given = {**bound.arguments, "from_year": from_year, "to_year": to_year}
    return run_estimate("change", given, replace(Survey.of(given), visits=(from_year, to_year)))
