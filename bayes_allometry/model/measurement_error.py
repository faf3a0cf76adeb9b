"""TRANSITION: import these from `sources`."""

from .sources import COUNT_ERRORS, FIELD_ERRORS, MISTAKEN_SPECIES, MeasurementError

__all__ = ["COUNT_ERRORS", "FIELD_ERRORS", "MISTAKEN_SPECIES", "MeasurementError"]
