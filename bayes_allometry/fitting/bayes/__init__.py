"""The posterior, by PyMC and nutpie. No other part of the package imports them."""

import warnings

# PyMC 5 imports ArviZ 0.23, which once a day tells developers of its plans.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)

from .fit_as_prior import update_posterior  # noqa: E402
from .plain_model import plain_model, read_posterior, sample_plain_model  # noqa: E402
from .sampler import Sampling  # noqa: E402
from .system import sample_posterior  # noqa: E402

__all__ = ["Sampling", "plain_model", "read_posterior", "sample_plain_model", "sample_posterior", "update_posterior"]
