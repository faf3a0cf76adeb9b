"""Dask."""

from typing import Any

from ..findings import Findings


def sum_on_workers(*_: Any) -> tuple[Any, Findings]:
    return None, Findings()
