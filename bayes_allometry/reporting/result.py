"""The result of `estimate`, and its files."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ..files import PathLike, Writer, csv_writer, text_writer, write_whole
from .words import answer, largest_source, main_rows

_TABLES = ("estimates", "budget", "plots", "half_widths", "extrapolation")
FILES = (*(f"{name}.csv" for name in _TABLES), "draws.nc", "run.json", "report.html")


@dataclass(frozen=True, repr=False)
class Estimate:
    """Each attribute is the content of the result file of the same name (see docs/files.md)."""

    estimates: pd.DataFrame
    budget: pd.DataFrame
    plots: pd.DataFrame
    half_widths: pd.DataFrame
    extrapolation: pd.DataFrame
    draws: xr.DataTree
    run: dict[str, Any]

    def save(self, folder: PathLike) -> None:
        """Write all the result files, whole or not at all."""
        from .pages import estimate_page  # matplotlib is slow to import

        writers: dict[str, Writer] = {f"{name}.csv": csv_writer(getattr(self, name)) for name in _TABLES}
        writers["draws.nc"] = lambda path: self.draws.to_netcdf(path, engine="h5netcdf")
        writers["run.json"] = text_writer(json.dumps(self.run, indent=2, ensure_ascii=False) + "\n")
        writers["report.html"] = text_writer(estimate_page(self))
        write_whole({Path(folder) / name: writer for name, writer in writers.items()})

    def __repr__(self) -> str:
        rows = [row for _, row in main_rows(self.estimates).query("domain == 'all'").iterrows()]
        lines = [
            *map(answer, rows),
            largest_source(self.budget, rows[0]),
            *(f"Warning: {w}" for w in self.run["warnings"]),
        ]
        return "\n".join(filter(None, lines))
