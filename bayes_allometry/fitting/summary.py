# TRANSITION: import these from fitted_model.
from .fitted_model import published_draws, summary_table

__all__ = ["published_draws", "summary_table"]
