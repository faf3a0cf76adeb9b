"""TRANSITION: `split_header` is in `layout`."""

from .layout import split_header

__all__ = ["split_header"]
