"""What all results share. Each table, tree of draws and record is the content of the result file of its name."""

import json
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ..findings import Finding, Findings, InputError
from ..io.files import PathLike, Writer, check_outputs, csv_writer, text_writer, write_whole
from ..io.netcdf import netcdf_writer
from ..reporting.pages import render

_SUFFIXES: dict[object, str] = {pd.DataFrame: "csv", xr.DataTree: "nc", dict[str, Any]: "json"}
# Each kind of result is known by its first table.
_FIRST_TABLES = {"estimates", "comparison", "validation", "forecasts", "emissions"}


@dataclass(frozen=True, repr=False)
class Result:
    """A run's record and findings. Subclasses add the tables, and say how they are shown."""

    run: dict[str, Any]
    findings: list[Finding]

    @classmethod
    def _files(cls) -> dict[str, str]:
        """The name of the file that each attribute is saved in. The findings have none, as they are in the record."""
        return {f.name: f"{f.name}.{_SUFFIXES[f.type]}" for f in fields(cls) if f.type in _SUFFIXES}

    @classmethod
    def _paths(cls, folder: PathLike) -> list[Path]:
        """All the files of a saved result, with its page last."""
        return [Path(folder, name) for name in (*cls._files().values(), "report.html")]

    def save(self, folder: PathLike) -> None:
        """Write run.json, a file for each table and for the draws, and report.html, whole or not at all.

        Parameters
        ----------
        folder
            It is made if need be. An earlier result of the same command in it is replaced.
        """
        check_folder(type(self), folder)
        contents = [*(getattr(self, name) for name in self._files()), self._page()]
        write_whole(dict(zip(self._paths(folder), map(writer_of, contents), strict=True)))

    def _page(self) -> str:
        """The report, as one piece of HTML."""
        raise NotImplementedError

    def _lines(self) -> list[str]:
        """The answer in sentences, for `repr` and for a notebook."""
        raise NotImplementedError

    def _shown(self) -> tuple[pd.DataFrame | None, str]:
        """The rows of estimates that a notebook shows, and the column that names them."""
        return None, ""

    def _repr_html_(self) -> str:
        shown, label = self._shown()
        return render("result_summary.html", lines=self._lines(), rows=shown, label=label, findings=self.findings)

    def __repr__(self) -> str:
        warnings = [f"Warning: {finding.message}" for finding in self.findings if finding.level == "warning"]
        return "\n".join(filter(None, [*self._lines(), *warnings]))


def check_folder(kind: type[Result], folder: PathLike, inputs: Iterable[object] = ()) -> None:
    """Refuse a folder where a result would overwrite an input, or the report and record of another kind of result."""
    check_outputs(kind._paths(folder), inputs)
    others = _FIRST_TABLES - set(kind._files())
    if Path(folder, "run.json").exists() and any(Path(folder, f"{name}.csv").exists() for name in others):
        raise InputError("folder-holds-other-result", folder=folder)


def writer_of(content: pd.DataFrame | xr.DataTree | dict[str, Any] | str) -> Writer:
    """What writes a table as CSV, draws as netCDF, a record as JSON, or a page as it is."""
    if isinstance(content, pd.DataFrame):
        return csv_writer(content)
    if isinstance(content, xr.DataTree):
        return netcdf_writer(content)
    if isinstance(content, str):
        return text_writer(content)
    return text_writer(json.dumps(content, indent=2, ensure_ascii=False) + "\n")


def table_attrs(findings: Findings) -> dict[Hashable, Any]:
    """The `attrs` of a DataFrame that is a command's whole result. Parquet stores them, so they are plain data."""
    return {
        "findings": [finding.record() for finding in findings],
        "notes": findings.messages("note"),
        "notices": findings.messages("note", with_routine=False),
        "warnings": findings.messages("warning"),
    }
