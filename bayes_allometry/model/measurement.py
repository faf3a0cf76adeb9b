"""Errors of measurement in the field."""

from dataclasses import dataclass

from ..messages import InputError
from ..tables.units import Unit, parse_amount
from .priors import IDENTITY, Prior
from .schema import ErrorSection


@dataclass(frozen=True)
class MeasurementError:
    """A measured value's SD is `sd` + `cv` x the value, times a draw from `factor` for each tree."""

    sd: float = 0.0  # in the quantity's unit
    cv: float = 0.0
    factor: Prior | None = None


def parse_error(error: str | ErrorSection, unit: Unit) -> MeasurementError | None:
    """From '0.5cm', '6%' or a distribution. None is no error."""
    if isinstance(error, ErrorSection):
        given = [entry for entry in (error.sd, error.cv) if entry is not None]
        if len(given) != 1:
            raise InputError("Give the distribution of either 'sd' or 'cv'.")
        factor = Prior.of(**given[0].model_dump(exclude_none=True))
        if factor.scale == IDENTITY or factor.scale.lower < 0:
            raise InputError("An SD cannot be negative, so its distribution must not reach below zero.")
        return MeasurementError(float(error.sd is not None), float(error.cv is not None), factor)
    size, stated = parse_amount(error)
    if size == 0:
        return None
    if stated.symbol == "%":
        return MeasurementError(cv=size / 100)
    if stated.dimension != unit.dimension:
        raise InputError(f"The error '{error}' needs a unit of {unit.dimension}: {size:g}{unit.symbol}, or {size:g}%.")
    return MeasurementError(sd=size * stated.factor_to(unit))
