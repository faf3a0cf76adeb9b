"""Errors of measurement in the field."""

import math
import re
from dataclasses import dataclass

from ..messages import InputError
from ..tables.units import Unit, unit_named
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
    found = re.fullmatch(r"\s*(\d*\.?\d+(?:[eE]-?\d+)?)\s*(.*?)\s*", error)
    if found is None or not math.isfinite(size := float(found[1])):
        raise InputError(f"Cannot read the error '{error}'. Write an SD such as 0.5cm, or 6%.")
    if size == 0:
        return None
    if found[2] == "%":
        return MeasurementError(cv=size / 100)
    stated = unit_named(found[2])
    if stated.dimension != unit.dimension:
        raise InputError(
            f"The error '{error}' needs a unit of {unit.dimension}: {found[1]}{unit.symbol}, or {found[1]}%."
        )
    return MeasurementError(sd=size * stated.factor_to(unit))
