"""What the commands return. Each attribute is the content of the result file of the same name."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd
import xarray as xr

from ..files import PathLike, Writer, check_outputs, csv_writer, netcdf_writer, text_writer, write_whole
from ..messages import InputError, check_choice
from . import rows, words

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = {pd.DataFrame: "csv", xr.DataTree: "nc", dict[str, Any]: "json"}


@dataclass(frozen=True, repr=False)
class Result:
    _page: ClassVar[str]  # the function of `pages` that makes its report
    run: dict[str, Any]

    @classmethod
    def _paths(cls, folder: PathLike) -> list[Path]:
        return [*(Path(folder) / f"{f.name}.{_SUFFIXES[f.type]}" for f in fields(cls)), Path(folder) / "report.html"]

    def save(self, folder: PathLike) -> None:
        """Write all the result files (see docs/files.md), whole or not at all."""
        from . import pages  # matplotlib is slow to import

        check_folder(type(self), folder)
        contents = [*(getattr(self, field.name) for field in fields(self)), getattr(pages, self._page)(self)]
        write_whole(dict(zip(self._paths(folder), map(_writer, contents), strict=True)))

    def _lines(self) -> list[str]:
        raise NotImplementedError

    def _shown(self) -> tuple[pd.DataFrame | None, str]:
        """The rows of estimates that a notebook shows, and the column that names them."""
        return None, ""

    def _repr_html_(self) -> str:
        from .pages import render

        shown, label = self._shown()
        return render("result_summary.html", lines=self._lines(), rows=shown, label=label, run=self.run)

    def __repr__(self) -> str:
        return "\n".join(filter(None, [*self._lines(), *(f"Warning: {text}" for text in self.run["warnings"])]))


def check_folder(kind: type[Result], folder: PathLike, inputs: Iterable[object] = ()) -> None:
    """Refuse a folder where a result would overwrite an input, or the report and record of another kind of result."""
    check_outputs(kind._paths(folder), inputs)
    for other in Result.__subclasses__():
        if other is not kind and all(path.exists() for path in other._paths(folder)[:2]):
            raise InputError(f"{folder} holds another command's result, whose report would be lost. Choose another.")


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

    _page = "estimate_page"
    estimates: pd.DataFrame
    budget: pd.DataFrame
    plots: pd.DataFrame
    half_widths: pd.DataFrame
    extrapolation: pd.DataFrame
    scales: pd.DataFrame
    learning: pd.DataFrame
    draws: xr.DataTree

    def _lines(self) -> list[str]:
        answers = [row for _, row in rows.whole_rows(self.estimates).iterrows()]
        return [*map(words.answer, answers), words.largest_source(self.budget, answers[0])]

    def _shown(self) -> tuple[pd.DataFrame, str]:
        return rows.headline_rows(self.estimates).query("domain == 'all'"), "quantity"

    def plot(self, kind: str = "budget") -> "Figure":
        """The ``budget`` by source, the sources at three ``scales``, or ``intervals`` by domain."""
        from . import figures

        check_choice("kind", kind, ("budget", "scales", "intervals"))
        if kind == "intervals":
            whole, domains = rows.whole_rows(self.estimates)[:1], rows.domain_rows(self.estimates)
            figure = figures.interval_figure(pd.concat([whole, domains[: rows.MOST_DOMAINS]]))
            if len(domains) > rows.MOST_DOMAINS:
                figure.suptitle(f"The {rows.MOST_DOMAINS} largest of {len(domains):,}", fontsize=10)
            return figure
        table = self.scales if kind == "scales" else rows.whole_budget(self.budget, self.estimates)
        if table.empty:
            raise InputError(f"This result has no {kind} to plot: it needs a fit, and a budget other than 'none'.")
        return (figures.scales_figure if kind == "scales" else figures.budget_figure)(table)


@dataclass(frozen=True, repr=False)
class Comparison(Result):
    """The result of `compare`."""

    _page = "comparison_page"
    comparison: pd.DataFrame
    parameters: pd.DataFrame

    def _lines(self) -> list[str]:
        return [f"{row['method']}, {words.answer(row)}" for _, row in rows.compared_rows(self.comparison).iterrows()]

    def _shown(self) -> tuple[pd.DataFrame, str]:
        return rows.compared_rows(self.comparison), "method"

    def plot(self) -> "Figure":
        """Each method's estimate and interval."""
        from . import figures

        return figures.interval_figure(*self._shown())


@dataclass(frozen=True, repr=False)
class Validation(Result):
    """The result of `validate`."""

    _page = "validation_page"
    validation: pd.DataFrame
    coverage: pd.DataFrame
    bias: pd.DataFrame
    ranking: pd.DataFrame

    def _lines(self) -> list[str]:
        return words.coverage_sentences(self.coverage, self.run["options"]["level"])

    def plot(self) -> "Figure":
        """Stated against real coverage, for the first quantity."""
        from . import figures

        return figures.calibration_figure(
            self.validation[self.validation["quantity"] == self.validation["quantity"].iloc[0]]
        )


@dataclass(frozen=True, repr=False)
class Plan(Result):
    """The result of `plan`."""

    _page = "plan_page"
    forecasts: pd.DataFrame
    detectable: pd.DataFrame

    def _lines(self) -> list[str]:
        return [self.run["advice"], self.forecasts.to_string(index=False)]

    def plot(self) -> "Figure":
        """The half-width against more plots, felled trees and heights."""
        from . import figures

        return figures.plan_figure(self.forecasts)
