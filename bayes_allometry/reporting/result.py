"""What the commands return. Each attribute is the content of the result file of the same name."""

import json
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd
import xarray as xr

from ..files import PathLike, Writer, csv_writer, netcdf_writer, text_writer, write_whole
from . import words

_SUFFIXES = {pd.DataFrame: "csv", xr.DataTree: "nc", dict[str, Any]: "json"}


@dataclass(frozen=True, repr=False)
class Result:
    page: ClassVar[str]  # the function of `pages` that makes its report
    run: dict[str, Any]

    @classmethod
    def paths(cls, folder: PathLike) -> list[Path]:
        return [*(Path(folder) / f"{f.name}.{_SUFFIXES[f.type]}" for f in fields(cls)), Path(folder) / "report.html"]

    def save(self, folder: PathLike) -> None:
        """Write all the result files (see docs/files.md), whole or not at all."""
        from . import pages  # matplotlib is slow to import

        contents = [*(getattr(self, field.name) for field in fields(self)), getattr(pages, self.page)(self)]
        write_whole(dict(zip(self.paths(folder), map(_writer, contents), strict=True)))

    def _lines(self) -> list[str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(filter(None, [*self._lines(), *(f"Warning: {text}" for text in self.run["warnings"])]))


def _writer(content: Any) -> Writer:
    if isinstance(content, pd.DataFrame):
        return csv_writer(content)
    if isinstance(content, xr.DataTree):
        return netcdf_writer(content)
    return text_writer(
        content if isinstance(content, str) else json.dumps(content, indent=2, ensure_ascii=False) + "\n"
    )


@dataclass(frozen=True, repr=False)
class Estimate(Result):
    """The result of `estimate` or `change`."""

    page = "estimate_page"
    estimates: pd.DataFrame
    budget: pd.DataFrame
    plots: pd.DataFrame
    half_widths: pd.DataFrame
    extrapolation: pd.DataFrame
    learning: pd.DataFrame
    draws: xr.DataTree

    def _lines(self) -> list[str]:
        rows = [row for _, row in words.main_rows(self.estimates).query("domain == 'all'").iterrows()]
        return [*map(words.answer, rows), words.largest_source(self.budget, rows[0])]


@dataclass(frozen=True, repr=False)
class Comparison(Result):
    """The result of `compare`."""

    page = "comparison_page"
    comparison: pd.DataFrame
    parameters: pd.DataFrame

    def _lines(self) -> list[str]:
        return [f"{row['method']}, {words.answer(row)}" for _, row in words.compared_rows(self.comparison).iterrows()]


@dataclass(frozen=True, repr=False)
class Validation(Result):
    """The result of `validate`."""

    page = "validation_page"
    validation: pd.DataFrame
    coverage: pd.DataFrame
    bias: pd.DataFrame
    ranking: pd.DataFrame

    def _lines(self) -> list[str]:
        return words.coverage_sentences(self.coverage, self.run["options"]["level"])


@dataclass(frozen=True, repr=False)
class Plan(Result):
    """The result of `plan`."""

    page = "plan_page"
    forecasts: pd.DataFrame
    detectable: pd.DataFrame

    def _lines(self) -> list[str]:
        return [self.run["advice"], self.forecasts.to_string(index=False)]
