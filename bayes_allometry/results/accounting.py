"""The results of `deduct` and `emissions`."""

import codecs
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from ..findings import InputError
from ..io.files import PathLike, check_outputs, write_whole
from ..reporting import accounting_words, pages
from .base import Result, writer_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Deduction(Result):
    """The result of `deduct`.

    Attributes
    ----------
    run : dict
        The record of the run, with its ``notes`` and ``warnings``. ``rules`` has the content of each rule's file.
    findings : list of Finding
        The run's warnings and notes, each with its code.
    deductions : DataFrame
        For each ``rule`` that fits: ``uncertainty_pct``, ``deduction_pct`` and what is ``credited``, with
        ``uncertainty_all_sources_pct`` beside them, and the ``more_plots`` that would reach the next step.

    Examples
    --------
    >>> ba.deduct("result", rule="cdm").save("result")
    """

    deductions: pd.DataFrame

    @classmethod
    def _paths(cls, folder: PathLike) -> list[Path]:
        return [Path(folder) / f"deductions.{suffix}" for suffix in ("json", "csv", "html")]

    def save(self, folder: PathLike) -> None:
        """Write deductions.csv, deductions.html and deductions.json, whole or not at all.

        Parameters
        ----------
        folder
            It may be the result's own, whose files are left alone. Earlier deductions in it are replaced.
        """
        record, table, page = paths = self._paths(folder)
        check_outputs(paths, ())
        present = [path for path in paths if path.exists()]
        if present and not _are_deductions(record, table):
            raise InputError("file-is-not-deductions", path=present[0])
        write_whole({record: writer_of(self.run), table: writer_of(self.deductions), page: writer_of(self._page())})

    def _page(self) -> str:
        return pages.deduction_page(self)

    def _lines(self) -> list[str]:
        header, *cells = accounting_words.cells(self.deductions)
        table = pd.DataFrame(cells, columns=header).to_string(index=False)
        by_rule = accounting_words.by_rule(self.deductions, self.run)
        return [accounting_words.headline(self.deductions), table, *by_rule, accounting_words.DISCLAIMER]


def _are_deductions(record: Path, table: Path) -> bool:
    """True if `deduct` wrote these files. A user's own may have the same name, and may even be an input."""
    if table.exists():
        return table.read_bytes().removeprefix(codecs.BOM_UTF8).startswith(b"rule,quantity,estimate,uncertainty_pct,")
    return record.exists() and b'"command": "deduct"' in record.read_bytes()


@dataclass(frozen=True, repr=False)
class Emissions(Result):
    """The result of `emissions`. docs/emissions.md explains every column.

    Attributes
    ----------
    run : dict
        The record of the run: ``versions``, ``options``, ``command_line``, ``input_sha256``, ``notes``, ``warnings``.
    findings : list of Finding
        The run's warnings and notes, each with its code.
    emissions : DataFrame
        The ``reference``, ``monitoring`` and ``reduction`` in tCO2e a year, in all and by activity or transition.
    budget : DataFrame
        Each ``input`` with its ``variance`` and ``share``, largest first.
    areas : DataFrame
        Each transition's or class's ``area_ha`` and ``area_se_ha``.
    stocks : DataFrame
        Each class's ``carbon_Mg_ha`` and ``carbon_se_Mg_ha``.
    draws : DataTree
        The group ``posterior`` has the draws of the emissions.

    Examples
    --------
    >>> import pandas as pd
    >>> stocks = pd.DataFrame({"class": ["forest", "crop"], "carbon_Mg_ha": [125, 5], "se": [10, 1]})
    >>> areas = pd.DataFrame({"from": ["forest"], "to": "crop", "area_ha": 500, "area_se_ha": 20, "years": 5})
    >>> ba.emissions(stocks=stocks, areas=areas).budget["input"][0]
    'carbon of forest'
    """

    emissions: pd.DataFrame
    budget: pd.DataFrame
    areas: pd.DataFrame
    stocks: pd.DataFrame
    draws: xr.DataTree

    def plot(self) -> "Figure":
        """A matplotlib figure of the inputs' shares of the variance: of the reduction, if there is one."""
        from ..reporting.figures import inputs_figure

        return inputs_figure(accounting_words.ranked_inputs(self.emissions, self.budget))

    def _page(self) -> str:
        return pages.emissions_page(self)

    def _lines(self) -> list[str]:
        return accounting_words.answers(self.emissions, self.budget)
