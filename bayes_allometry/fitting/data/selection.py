"""TRANSITION: import this from `harvest`."""

from .harvest import read_harvest

__all__ = ["read_harvest"]
