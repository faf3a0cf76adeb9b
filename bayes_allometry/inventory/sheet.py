"""TRANSITION: the old ways into `reading`."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from ..findings import Findings, InputError
from ..tables.table import Table
from . import reading
from .columns import Purpose
from .screening import Tables, screened

T = TypeVar("T")


def screened_sheets(  # TRANSITION
    tables: Mapping[str, Table],
    purpose: Purpose,
    prepare: Callable[[Tables, Findings], T],
    skip_bad_rows: bool,
    findings: Findings,
) -> T:
    sheets, own = reading.read_sheets(tables, purpose)
    findings.extend(own)
    try:
        return screened(sheets.tables, purpose.quantities, prepare, skip_bad_rows, findings, purpose.statuses)
    except InputError as error:
        raise InputError([*error.findings, *reading.doubts_among(own)]) from None


def read_sheets(tables: Mapping[str, Table], purpose: Purpose, findings: Findings) -> Tables:  # TRANSITION
    sheets, own = reading.read_sheets(tables, purpose)
    findings.extend(own)
    return sheets.tables
