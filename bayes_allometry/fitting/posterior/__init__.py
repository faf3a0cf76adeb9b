"""The posterior, by PyMC and nutpie. No other part of the package imports them."""

from .sampler import sample_posterior
from .updating import update_posterior

__all__ = ["sample_posterior", "update_posterior"]
