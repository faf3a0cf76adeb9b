"""Visits that are written as the endings of the names of plots."""

import re
from dataclasses import dataclass

import numpy as np

from ...findings import Findings, threshold
from ...labels import kinds_of, relabel
from ...tables.table import Table
from ..columns import CENSUS, loose_numbers
from ..steps import Draft
from .evidence import Sheet, rank_correlation

_ENDING = re.compile(r"(.+)[-_ .](\w+)")


@dataclass(frozen=True)
class VisitsInPlotNames:
    """A name such as 'P1-T0' is that of a plot and of a visit."""

    def apply(self, table: Table, findings: Findings) -> Table:
        plots = table.labels("plot")
        parts = [found.groups() if (found := _ENDING.fullmatch(name)) else (name, None) for name in plots.categories]
        plot, visit = (relabel(plots.codes, [each[i] for each in parts]) for i in (0, 1))
        return table.with_aliases({CENSUS: "plot"}).with_columns(**{"plot": plot, CENSUS: visit})


def read_visits_in_plot_names(draft: Draft, sheet: Sheet) -> None:
    """Ask whether plots that list the same trees, under names with other endings, are one plot's visits."""
    table = sheet.table
    if "plot" not in table or "plot" in table.twins or CENSUS in table or not len(table) or not sheet.is_tagged:
        return
    if not all(map(_ENDING.fullmatch, table.labels("plot").categories)):
        return
    parted = VisitsInPlotNames().apply(table, Findings())
    endings, tags = parted.labels(CENSUS), table.labels("tree").codes
    tree, first = kinds_of(parted.labels("plot").codes, tags)
    later = np.flatnonzero((endings.codes[first[tree]] != endings.codes) & (tags >= 0))
    dbh, alike = loose_numbers(table, "dbh"), threshold("possible-visit-or-group", "alike")
    before, after = dbh[first[tree[later]]], dbh[later]
    go_one_way = max((after < before).sum(), (after > before).sum()) >= alike * (np.abs(after - before) > 0).sum()
    is_full = len(later) >= threshold("possible-visit-or-group", "share") * len(table)
    if is_full and go_one_way and rank_correlation(before, after) > alike:
        draft.findings.add("visits-in-plot-names", **table.at(None, "plot"), endings=list(endings.categories))
        draft.take(VisitsInPlotNames() if "visits-in-plot-names" in table.answers.mend else None)
