"""What all results share. Each attribute is the content of the result file of the same name."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ..findings import InputError
from ..io.csv_writing import csv_writer
from ..io.files import PathLike, Writer, check_outputs, text_writer, write_whole
from ..io.netcdf import netcdf_writer

_SUFFIXES: dict[object, str] = {pd.DataFrame: "csv", xr.DataTree: "nc", dict[str, Any]: "json"}
_FIRST_TABLES = (
    "estimates",
    "comparison",
    "validation",
    "forecasts",
    "emissions",
)  # each kind of result is known by one


@dataclass(frozen=True, repr=False)
class Result:
    run: dict[str, Any]

    @classmethod
    def _paths(cls, folder: PathLike) -> list[Path]:
        return [*(Path(folder) / f"{f.name}.{_SUFFIXES[f.type]}" for f in fields(cls)), Path(folder) / "report.html"]

    def save(self, folder: PathLike) -> None:
        """Write one file for each attribute, and report.html, whole or not at all.

        Parameters
        ----------
        folder
            It is made if need be. An earlier result of the same command in it is replaced.
        """
        check_folder(type(self), folder)
        contents = [*(getattr(self, field.name) for field in fields(self)), self._page()]
        write_whole(dict(zip(self._paths(folder), map(writer_of, contents), strict=True)))

    def _page(self) -> str:
        """Subclasses import their page and figures only when they draw, as Jinja and matplotlib are slow."""
        raise NotImplementedError

    def _lines(self) -> list[str]:
        raise NotImplementedError

    def _shown(self) -> tuple[pd.DataFrame | None, str]:
        """The rows of estimates that a notebook shows, and the column that names them."""
        return None, ""

    def _repr_html_(self) -> str:
        from ..reporting.pages import render

        shown, label = self._shown()
        return render("result_summary.html", lines=self._lines(), rows=shown, label=label, run=self.run)

    def __repr__(self) -> str:
        return "\n".join(filter(None, [*self._lines(), *(f"Warning: {text}" for text in self.run["warnings"])]))


def check_folder(kind: type[Result], folder: PathLike, inputs: Iterable[object] = ()) -> None:
    """Refuse a folder where a result would overwrite an input, or the report and record of another kind of result."""
    check_outputs(kind._paths(folder), inputs)
    for first_table in set(_FIRST_TABLES) - {fields(kind)[1].name}:
        if all((Path(folder) / name).exists() for name in ("run.json", f"{first_table}.csv")):
            raise InputError(f"{folder} holds another command's result, whose report would be lost. Choose another.")


def writer_of(content: Any) -> Writer:
    if isinstance(content, pd.DataFrame):
        return csv_writer(content)
    if isinstance(content, xr.DataTree):
        return netcdf_writer(content)
    return text_writer(
        content if isinstance(content, str) else json.dumps(content, indent=2, ensure_ascii=False) + "\n"
    )
