# TRANSITION: import these from fitted_model.
from ..fitted_model import Convergence, diagnose

__all__ = ["Convergence", "diagnose"]
