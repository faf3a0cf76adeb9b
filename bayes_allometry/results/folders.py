"""A result that a later command builds on, as an object or as its folder. The folder may be of any release."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ..accounting.held_result import HeldResult
from ..findings import Findings, InputError, Option
from ..io.files import PathLike
from .base import Result

_TEXTS = dict.fromkeys(("domain", "quantity", "species", "unit", "area_basis"), str)
_NEEDED = ["quantity", "domain", "statistic", "unit", "estimate", "se_total"]


class ResultFolder:
    def __init__(self, source: Result | PathLike, *commands: str) -> None:
        """It must be a result of one of these commands."""
        self._source, self._wanted = source, " or ".join(f"'{command}'" for command in commands)
        self.name = "result" if isinstance(source, Result) else Path(source).resolve().name
        with self._whole():
            self.run: dict[str, Any] = (
                source.run if isinstance(source, Result) else json.loads(Path(source, "run.json").read_text("utf-8"))
            )
            command = self.run["command"]
        if command not in commands:
            raise InputError(f"{self.name} is a result of '{command}', where one of {self._wanted} is needed.")
        self._main = "emissions" if command == "emissions" else "estimates"

    def has(self, table: str) -> bool:
        source = self._source
        return hasattr(source, table) if isinstance(source, Result) else Path(source, f"{table}.csv").exists()

    def table(self, name: str) -> pd.DataFrame:
        if isinstance(self._source, Result):
            return pd.DataFrame(getattr(self._source, name))
        with self._whole():
            table = pd.read_csv(Path(self._source, f"{name}.csv"), encoding="utf-8-sig", dtype=_TEXTS)
        return table.fillna({"unit": ""})

    def held(self) -> HeldResult:
        estimates = self.table(self._main)
        with self._whole():
            estimates[_NEEDED].astype({"estimate": float, "se_total": float})  # raises if the table is damaged
            if isinstance(self._source, Result):
                draws = vars(self._source)["draws"]
            else:
                with xr.open_datatree(Path(self._source, "draws.nc"), engine="h5netcdf") as tree:
                    draws = tree.load()
        of_plots = (self.table(name) if self._main == "estimates" else None for name in ("budget", "half_widths"))
        return HeldResult(self.name, self.run, estimates, draws, *of_plots)

    @property
    def digests(self) -> dict[str, str]:
        if isinstance(self._source, Result):
            return {}
        paths = [Path(self._source, name) for name in (f"{self._main}.csv", "draws.nc")]
        return {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}

    @contextmanager
    def _whole(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, KeyError, TypeError) as error:
            where = self.name if isinstance(self._source, Result) else str(self._source)
            raise InputError(
                f"{where} is not a whole result folder of {self._wanted}. Run one with {Option('output', where)}."
            ) from error


def note_earlier_deductions(folder: PathLike, findings: Findings) -> None:
    if Path(folder, "deductions.csv").exists():
        findings.notice("The folder's deductions.csv is of the result that this one replaces. Run 'deduct' again.")
