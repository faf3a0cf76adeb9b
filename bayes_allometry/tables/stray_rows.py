"""Leaving out the rows of a sheet that are no trees, plots, strata, areas or stocks, and asking about those in doubt.

`text_rows` finds footnotes, captions and repeated headers, and `summary_rows` finds totals and means. Here their
verdicts are carried out, along with those on rows that a workbook hides or that a text file cuts short.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..findings import Finding, Findings, Fix, threshold
from ..io.grid import Grid
from .footnotes import in_stated_scale, with_footnotes_on_plots
from .records import MOST_TYPED, OF_A_PLOT, Records
from .summary_rows import find_summaries
from .table import Table
from .text_rows import Captions, find_lines, read_captions
from .units import split_unit
from .vocabulary import STATUSES, is_named, words_in

CAPTION = "caption"  # the header of the column that captions become
_MOST_ROWS_COMPARED = 2000
_OF_A_VISIT = ("plot_group", "census", "year", "date")


def without_stray_rows(
    table: Table,
    grid: Grid,
    titles: list[str],
    others: Sequence[Table],
    with_captions: Callable[[np.ndarray], Table],
    is_harvest: bool = False,
) -> Table:
    """The table's records. `with_captions` gives the table again, with one more column named as the user chose."""
    findings, records = Findings(), Records(table, others)
    has_marked_rows = any(map(len, (grid.merged_rows, grid.hidden_rows, grid.short_rows)))
    if len(table) > MOST_TYPED and not has_marked_rows and not any(map(has_stray_rows, _likely_places(records))):
        return table
    lines = find_lines(records, grid.merged_rows, findings)
    captions = read_captions(records, lines, titles)
    is_kept = ~lines.is_left_out
    if captions and captions.are_plots:
        table = _with_plots(table, captions)
        is_kept |= captions.of_empty_plots
        findings.add("captions-name-plots", table=table.name, plots=pd.unique(captions.texts[is_kept]))
    elif captions:
        table = with_captions(captions.texts)
        if not is_harvest:
            is_kept &= ~_ask_about_captions(records, table, captions, is_kept, findings)
    if captions or not is_kept.all():
        records = Records(table.take(np.flatnonzero(is_kept)), others)

    is_left_out = find_summaries(records, findings)
    is_hidden = records.table.frame.index.isin(grid.hidden_rows) & ~is_left_out
    if is_hidden.any():
        findings.add("hidden-rows", **records.table.at(is_hidden), moves=records.share(is_hidden))
        is_left_out |= is_hidden & ("hidden-rows" in table.answers.mend)
    is_short = records.table.frame.index.isin(grid.short_rows) & ~is_left_out
    if is_short.any():
        _judge_short_rows(records, is_short, grid.is_cut_short, findings)
    table = records.table.take(np.flatnonzero(~is_left_out))
    if records.is_of_areas:
        table = in_stated_scale(table, [*titles, *lines.texts.values()], findings)
    elif lines.texts and not captions and not is_harvest:
        table = with_footnotes_on_plots(table, list(lines.texts.values()), others)
    return replace(table, findings=(*table.findings, *findings)) if list(findings) else table


def has_stray_rows(table: Table) -> bool:
    """Whether some rows of a table with no layout, such as one in Parquet, would be left out or asked about."""
    findings, records = Findings(), Records(table)
    return bool(
        find_lines(records, (), findings).is_left_out.any() or find_summaries(records, findings).any() or list(findings)
    )


def with_plots_filled_down(table: Table) -> Table:
    """Carry down a plot's name that is written on its first tree only, with any facts beside it, or a visit's."""
    records = Records(table)
    if "plot" not in records.naming or not len(table):
        return table

    def is_written_once(key: str) -> bool:
        is_blank = records.is_blank(key)
        return bool(not is_blank[0] and is_blank.mean() > threshold("blank-cells", "most_share"))

    is_start = ~records.is_blank("plot")
    keys = [key for key in records.own if key == "year" or is_named(key, "census")]
    if is_written_once("plot") and np.diff(table.labels("plot").codes[is_start]).all():
        facts = ("plot", *OF_A_PLOT, *_OF_A_VISIT)
        keys = [key for key in records.own if split_unit(key)[0] in facts or any(is_named(key, x) for x in _OF_A_VISIT)]
        keys = [key for key in keys if records.is_blank(key)[~is_start].all()]
    keys = list(filter(is_written_once, keys))
    if not keys:
        return table
    columns: dict[str, Any] = {}
    for key in keys:
        # Only a visit or a grouping runs on into the next plot. A blank size or place there is not known.
        is_source = is_start if split_unit(key)[0] in OF_A_PLOT else ~records.is_blank(key)
        source = np.maximum.accumulate(np.where(is_source, np.arange(len(table)), 0))
        columns |= dict.fromkeys(table.names_of(key), table.frame[key].array.take(source))
    note = Finding.of("plots-filled-down", **table.at(None, *keys))
    return replace(table.with_columns(**columns), findings=(*table.findings, note))


def _likely_places(records: Records) -> list[Table]:
    """Where a long table's stray rows would show: at its start, among the rows with no amount, and at its end."""
    n = len(records.table)
    is_early = np.arange(n) < _MOST_ROWS_COMPARED
    parts = np.flatnonzero(is_early | ~records.has_amount), np.arange(n - _MOST_ROWS_COMPARED, n)
    return [records.table.take(rows) for rows in parts]


def _with_plots(table: Table, captions: Captions) -> Table:
    """The table with its captions as plots. A caption with no trees under it stays, as the row of an empty plot."""
    own = {name for key in Records(table).own for name in table.names_of(key)}
    columns: dict[Hashable, Any] = {
        key: cells.mask(captions.of_empty_plots) for key, cells in table.frame.items() if key in own
    }
    columns |= dict.fromkeys({"plot", table.aliases.get("plot", "plot")}, captions.texts)
    headers = table.headers if table.has_own("plot") else {**table.headers, "plot": "plot"}
    return replace(table.with_columns(**{str(key): cells for key, cells in columns.items()}), headers=headers)


def _ask_about_captions(
    records: Records, captioned: Table, captions: Captions, is_kept: np.ndarray, findings: Findings
) -> np.ndarray:
    """Ask what captions mean if they part trees that nothing else does. Mark the rows that the answer leaves out."""
    table, key = records.table, list(captioned.headers)[-1]
    is_later = is_kept & (captions.texts != captions.texts[is_kept][0])
    is_of_trees = any(key.startswith("dbh") for key in records.own)
    if "plot" in records.naming:
        pairs = pd.DataFrame({"plot": table.labels("plot").codes, CAPTION: captions.texts})[is_kept].drop_duplicates()
        matters, names = bool(pairs["plot"].duplicated().any()), ["plot_group", "census"]
    else:
        matters, names = is_of_trees, ["plot", "census"]
    if not matters or key in captioned.mapped | captioned.ignored:
        return np.zeros(len(table), bool)
    fixes = [Fix(name, {"map": {CAPTION: name}}) for name in names if name not in table]
    dead = {"dead", *(word for word in STATUSES["dead"] if len(word) > 3)}
    statuses = {text: "dead" if dead & set(words_in(text)) else "live" for text in pd.unique(captions.texts[is_kept])}
    if "dead" in statuses.values() and "status" not in table:
        fixes.insert(0, Fix("status", {"map": {CAPTION: "status"}, "status": statuses}))
    findings.add(
        "captions-part-rows",
        table=table.name,
        columns=[CAPTION],
        captions=pd.unique(captions.texts[is_later]),
        rows=table.frame.index[is_later][:1],
        fixes=[*fixes, Fix("ignore", {"ignore": [CAPTION]})],
    )
    return is_later & ("captions-part-rows" in table.answers.mend)


def _judge_short_rows(records: Records, is_short: np.ndarray, is_cut_short: bool, findings: Findings) -> None:
    """Some programs leave out the blanks at a row's end. But a cell that is unlike its column has slipped into it."""
    table = records.table
    compared = np.union1d(
        np.flatnonzero(is_short)[:_MOST_ROWS_COMPARED], np.flatnonzero(~is_short)[:_MOST_ROWS_COMPARED]
    )
    has_slipped = np.zeros(len(table), bool)
    for column in records.own:
        labels = table.labels(column)[compared]
        texts = pd.Series(labels).astype("str")
        is_number = texts.str.fullmatch(r"[+-]?[\d.,]*\d").to_numpy(bool)
        has_decimals = is_number & texts.str.contains(r"[.,]\d").to_numpy(bool)
        is_full = ~is_short[compared] & ~labels.isna()
        if is_full.any():
            is_unlike = is_number & ~is_number[is_full].any()
            if column not in records.amounts or column == "year":
                is_unlike |= has_decimals & ~has_decimals[is_full].any()
                is_unlike |= ~is_number & ~labels.isna() & is_number[is_full].all() & (column != "plot")
            has_slipped[compared] |= is_unlike & is_short[compared]
    if has_slipped.any():
        moves = has_slipped.mean()
        findings.add("rows-end-early", level="question", **table.at(has_slipped), reason="slipped", moves=moves)
    elif is_cut_short and is_short[-1] and is_short.sum() == 1:
        findings.add("rows-end-early", level="question", **table.at(is_short), reason="cut")
    else:
        findings.add("rows-end-early", **table.at(is_short), reason="blank")
