"""TRANSITION: `csv_writer` is in `files`."""

from .files import csv_writer

__all__ = ["csv_writer"]
