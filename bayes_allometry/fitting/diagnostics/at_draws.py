# TRANSITION: import this from predictive.
from .predictive import is_bent

__all__ = ["is_bent"]
