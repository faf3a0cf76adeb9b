"""Errors of measurement in the field."""

from dataclasses import dataclass

import numpy as np

from ..findings import InputError
from ..tables.units import Unit, parse_amount
from .priors import Prior
from .schema import ErrorSection

MISTAKEN_SPECIES = "species_identity"
# Errors of a plot's visit rather than of a measurement, with the status of the rows that each one touches.
FIELD_ERRORS = {
    "plot_area": None,
    "live_count": "live",
    "dead_count": "dead",
    "fallen_volume": "fallen",
    MISTAKEN_SPECIES: None,
}
COUNT_ERRORS = ("live_count", "dead_count")


@dataclass(frozen=True)
class MeasurementError:
    """A measured value's SD is `sd` + `cv` x the value, times a draw from `factor` for each tree.

    For a field error, `cv` times `factor` is drawn for each visit of a plot: a CV, or the share of mistaken species.
    """

    sd: float = 0.0  # in the quantity's unit
    cv: float = 0.0
    factor: Prior | None = None
    # From repeat measurements, in place of those: draws of (sd, cv, share of blunders, their multiple of the SD).
    fitted: np.ndarray | None = None
    stems: float = 1.0  # for an error of counting: what each miscount adds or takes away


def parse_error(error: str | ErrorSection, unit: Unit | None) -> MeasurementError | None:
    """From '0.5cm', '6%' or a distribution. None is no error. A field error has no unit, so it must be relative."""
    if isinstance(error, ErrorSection):
        given = [entry for entry in (error.sd, error.cv) if entry is not None]
        if len(given) != 1 or (unit is None and error.cv is None):
            raise InputError(f"Give the distribution of {'either sd or ' if unit else ''}cv.")
        return MeasurementError(
            float(error.sd is not None), float(error.cv is not None), Prior.of(**given[0].model_dump(exclude_none=True))
        )
    size, stated = parse_amount(error)
    if size == 0:
        return None
    if stated.symbol == "%":
        return MeasurementError(cv=size / 100)
    if unit is None:
        raise InputError(f"The error '{error}' must be in per cent.")
    if stated.dimension != unit.dimension:
        raise InputError(f"The error '{error}' needs a unit of {unit.dimension}: {size:g}{unit.symbol}, or {size:g}%.")
    return MeasurementError(sd=size * stated.factor_to(unit))
