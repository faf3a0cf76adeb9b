"""Lines of text under or amid a table: footnotes, captions and headers that are repeated.

A row with a name and no measurement may instead be a plot with no trees. It is one if its name is like the others.
"""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import cache
from typing import Literal

import numpy as np
import pandas as pd

from ..findings import Findings, threshold
from ..io.grid import looks_numeric
from ..labels import are_plain, are_used
from .cells import MISSING, as_text
from .footnotes import is_of_sizes, n_empty_plots, numbers_listed
from .records import MOST_FOOTER_ROWS, OF_LAND, WORDS, Records, shape_of
from .summary_rows import MAY_BE_SUMMARY
from .table import column_key
from .vocabulary import meaning_of, words_in

Kind = Literal["record", "text", "header", "other header", "doubtful"]

_COLON = "[:\N{FULLWIDTH COLON}]"
_NUMBER_SIGN = r"(?:\s*(?:n[or]?\.?|n[°º]|number|id|#)(?![a-z]))?"
_STARTS_NOTE = rf"^\W*{WORDS['note']}($|[ .(]|{_COLON})"
_LABELS_A_VALUE = rf"{_COLON}$|{_STARTS_NOTE}|^{WORDS['plot']}( n[or°º]?\.?)?$"
_A_DATE = r"^\d+[-/.]\d+[-/.]\d{4}$|^\d{4}-\d\d-\d\d$"
_IS_MARKED = rf"{_COLON}(\s|$|//)|^\W*{WORDS['note']}{_COLON}|^[*†‡#©]+\s*\S+\s|^\W+$|^\(\D*\d?\D+\)$|\w@\w|{_A_DATE}"
_NAMES_A_PLOT = (
    rf"(?<![a-z]){WORDS['plot']}{_NUMBER_SIGN}[\s:#]*(?P<name>[a-z]{{0,3}}[-_]?\d[\w-]*|(?<=[\s:#])[a-z](?!\w))"
)
_IS_OF_A_PAGE = rf"^\W*{WORDS['page']}\b"
_MOST_NAMES = 500  # that show what a column's names are like


def _has(pattern: str, text: str) -> re.Match[str] | None:
    return re.search(pattern, text, re.IGNORECASE)


def _has_word(kind: str, text: str) -> bool:
    return bool(_has(rf"\b{WORDS[kind]}\b", text))


@dataclass(frozen=True)
class Lines:
    """A table's rows that are no records. Those in `texts` are keyed by their positions."""

    is_left_out: np.ndarray
    texts: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True)
class _Names:
    """What the names in a column are like."""

    shapes: Collection[str]
    most_words: int
    longest: int
    has_linking_words: bool

    @classmethod
    def of(cls, records: Records, column: str) -> "_Names":
        labels = records.table.labels(column)
        used = are_used(labels[records.has_amount])[:-1]
        names = pd.Series(
            (labels.categories[used] if used.any() else labels.categories)[:_MOST_NAMES].tolist(), dtype=object
        )
        shapes, n_words = names.map(shape_of), names.map(lambda name: len(name.split()))
        if not used.any() and len(names) > 2:  # the lines are among them
            is_usual = shapes.duplicated(keep=False) & (n_words <= n_words.median() + 1)
            is_usual = is_usual if is_usual.any() else n_words <= n_words.median()
            names, shapes, n_words = names[is_usual], shapes[is_usual], n_words[is_usual]
        elif len(names) > 2 and len(names) < used.sum() + 1:  # as may be a footer with a number
            is_usual = shapes.duplicated(keep=False) | (names.index < len(names) / 2) | (shapes == shapes[0])
            names, shapes, n_words = names[is_usual], shapes[is_usual], n_words[is_usual]
        has_linking_words = any(_has_word("linking", name) for name in names[n_words > 1])
        return cls(set(shapes), max(n_words, default=1), max(map(len, names), default=0), has_linking_words)

    def are_like(self, text: str) -> bool:
        """Whether the text could be one more of these names."""
        is_code = len(text.split()) == 1 and any(map(str.isdigit, text))
        return is_code or (
            shape_of(text) in self.shapes and len(text.split()) <= self.most_words and not self.links(text)
        )

    def links(self, text: str) -> bool:
        """Whether the text has words such as 'by' and 'were', which these names lack."""
        return len(text.split()) > 2 and not self.has_linking_words and _has_word("linking", text)

    def is_prose(self, text: str) -> bool:
        """Whether the text is too wordy to be one more of these names."""
        n_more = len(text.split()) - self.most_words
        return n_more >= 3 or (n_more > 0 and self.links(text)) or len(text) > 2 * self.longest + 20


def find_lines(records: Records, merged: Collection[int], findings: Findings) -> Lines:
    """Find the rows to leave out as text, and ask about those that may be. `merged` rows are one cell of a workbook."""
    table = records.table
    is_left_out = np.zeros(len(table), bool)
    if not len(table) or not records.own:
        return Lines(is_left_out)
    is_merged, is_footer = table.frame.index.isin(merged), _footer(records)
    positions = np.flatnonzero(_candidates(records) | is_merged | is_footer)
    is_many = len(positions) > max(threshold("captions-skipped", "most_rows"), len(table) / 2)
    if is_many or not len(positions):
        return Lines(is_left_out)
    names = cache(lambda column: _Names.of(records, column))
    kinds: dict[int, Kind] = {}
    texts = {}
    for position, row in zip(
        positions.tolist(), table.frame[records.own].iloc[positions].to_numpy(object), strict=True
    ):
        written = {key: "" if pd.isna(cell) else as_text(cell) for key, cell in zip(records.own, row, strict=True)}
        cells = {key: text for key, text in written.items() if text.lower() not in MISSING}
        texts[position] = " ".join(cells.values())
        if not cells:
            kinds[position] = "text" if records.naming else "record"
        elif is_merged[position] and not _has_word("no_trees", texts[position]):
            kinds[position] = "text"
        else:
            column = "plot" if "plot" in cells else next(iter(cells))
            examined = _Row(records, position, cells, column, names(column), bool(is_footer[position]))
            kinds[position] = _as_header(records, cells) or _kind(examined)

    last = [position for position in kinds if position >= max(len(table) - MOST_FOOTER_ROWS, 1)]
    key = next((position for position in last if _has(rf"^{WORDS['key']}\W*$", texts[position])), len(table))
    if not records.has_amount[key:].any():
        kinds |= {position: "text" for position in last if position >= key}
    if kinds.get(0) == "doubtful" and _is_akin(texts[0], (texts[i] for i in kinds if kinds[i] == "text")):
        kinds[0] = "text"

    def rows(*wanted: Kind) -> np.ndarray:
        return np.isin(np.arange(len(table)), [position for position, kind in kinds.items() if kind in wanted])

    is_left_out = rows("text", "header")
    if is_left_out.all():
        return Lines(~is_left_out)
    if rows("other header").any():
        start = int(rows("other header").argmax())
        findings.add("second-table", **table.at(np.array([start])), text=texts[start][:60])
        is_left_out[start:] = True  # so that its cells raise nothing more
    in_doubt = rows("doubtful") & ~is_left_out
    if in_doubt.any():
        column = "plot" if "plot" in records.naming else records.own[0]
        n_plots = len(table.labels(column)[~is_left_out].unique())
        findings.add(
            "plot-or-remark",
            **table.at(in_doubt),
            texts=[texts[position][:60] for position in np.flatnonzero(in_doubt).tolist()],
            moves=in_doubt.sum() / n_plots,
        )
        is_left_out |= in_doubt & ("plot-or-remark" in table.answers.mend)
    worded = {position: text for position, text in texts.items() if kinds[position] == "text" and text}
    if worded:
        captions = [text[:80] for text in worded.values()]
        findings.add("captions-skipped", **table.at(np.array(list(worded))) | {"places": []}, captions=captions)
    if rows("header").any():
        findings.add("header-repeated", **table.at(rows("header")) | {"places": []})
    return Lines(is_left_out, worded)


def _footer(records: Records) -> np.ndarray:
    """The last few rows, if empty rows part them from a table that has no other gap."""
    gaps = np.flatnonzero(np.diff(records.table.frame.index) > 1) + 1
    n = len(records.table)
    is_footer = len(gaps) > 0 and n - gaps[0] <= min(MOST_FOOTER_ROWS, gaps[0])
    return np.arange(n) >= (gaps[0] if is_footer else n)


def _candidates(records: Records) -> np.ndarray:
    """The rows that need a closer look: those that start as a label does, or have no amount and no usual name."""
    key = "plot" if "plot" in records.naming else records.own[0]
    found = ~records.has_amount
    if not records.is_text(key):
        found &= records.is_blank(key)
    elif found.any():
        labels = records.table.labels(key)
        is_usual = are_used(labels[records.has_amount])
        is_usual[-1] = False
        if is_usual.any() or not records.amounts:
            is_usual[:-1] |= are_plain(pd.Series(labels.categories))
        rest = np.flatnonzero(~is_usual[:-1])
        if len(rest) > _MOST_NAMES:
            names = _Names.of(records, key)
            is_usual[rest] = list(map(names.are_like, labels.categories[rest]))
        found &= ~is_usual[labels.codes]
    return np.asarray(found | records.matching(records.own[0], _LABELS_A_VALUE))


def _as_header(records: Records, cells: dict[str, str]) -> Kind | None:
    """Whether the row repeats the table's header, or is that of other columns."""

    def meant(text: str) -> str:
        meaning = meaning_of(column_key(text))
        return meaning.key if meaning else column_key(text)

    if any(map(looks_numeric, cells.values())):
        return None
    headers = {key: meant(records.table.header(key)) for key in records.own}
    written = {key: meant(text) for key, text in cells.items()}
    if len(cells) >= min(2, len(headers)) and all(headers[key] in (name, "") for key, name in written.items()):
        return "header"
    n_known = sum(name in headers.values() or meaning_of(name) is not None for name in written.values())
    is_labelled = any(_has(_COLON, text) for text in cells.values())
    return "other header" if n_known >= 2 and 2 * len(cells) > len(headers) and not is_labelled else None


@dataclass(frozen=True)
class _Row:
    """A row that may be a line of text. Its name is its plot, or else its first cell."""

    records: Records
    position: int
    cells: dict[str, str]  # the filled ones
    column: str  # of its name
    names: _Names  # of that column
    is_apart: bool

    @property
    def name(self) -> str:
        return self.cells[self.column]

    @property
    def text(self) -> str:
        return " ".join(self.cells.values())

    @property
    def may_be_plot(self) -> bool:
        """A column of plots may go by a header that is not known yet."""
        records = self.records
        is_unnamed = "plot" not in records.naming and self.column not in (*records.naming, *records.amounts)
        return (self.column == "plot" or is_unnamed) and not records.is_of_areas

    def is_known(self, column: str) -> bool:
        """Whether its cell in this column is also on another row with an amount, or in another table."""
        codes, has_amount = self.records.table.labels(column).codes, self.records.has_amount
        n_rows = (has_amount & (codes == codes[self.position])).sum() - int(has_amount[self.position])
        return bool(n_rows or self.records.are_named_elsewhere(column)[self.position])


def _kind(row: _Row) -> Kind:
    records, cells, name, names = row.records, row.cells, row.name, row.names
    first, lead = next(iter(cells.items()))
    is_known, is_like, has_amount = row.is_known(row.column), names.are_like(name), records.has_amount[row.position]
    labels_a_value = _has(f"{_COLON}$", lead) and not (is_known and has_amount and row.column != first)
    if labels_a_value or _heads_a_plot(row):
        return "text"
    if has_amount or (looks_numeric(lead) and not _has(_A_DATE, lead)):
        if is_known or is_like or len(cells) > 2 or _has(MAY_BE_SUMMARY, lead):
            return "record"
        return "text" if _has(_STARTS_NOTE, lead) else "doubtful" if row.column == "plot" else "record"

    is_marked = _has(_IS_MARKED, name) and shape_of(name) not in names.shapes
    if is_known and not is_marked and (row.column == "plot" or len(cells) > 1 or "plot" not in records.naming):
        return "record"
    has_number = any(map(looks_numeric, cells.values()))
    is_note = (
        bool(_has(f"{_STARTS_NOTE}|{_IS_OF_A_PAGE}|{MAY_BE_SUMMARY}", name)) or meaning_of(column_key(name)) is not None
    )
    is_prose = names.is_prose(name) or (is_note and not is_like)
    if numbers_listed(name) and len(name.split()) > names.most_words + 2 and not has_number:
        return "text"
    if is_marked or (is_prose and (not has_number or len(cells) <= 2)):
        if not (row.may_be_plot and _has_word("no_trees", row.text)) or is_of_sizes(row.text):
            return "text"
        n_named = len(records.table.labels(row.column)[records.has_amount].dropna().unique())
        return "text" if n_empty_plots(row.text, n_named) else "doubtful"
    if "plot" in records.naming and row.column != "plot":
        return "record" if has_number or (len(cells) > 2 and not row.is_apart) else "text"
    if row.may_be_plot:
        return _plot_or_text(row, is_note)
    is_alone = len(cells) == 1 and row.column not in records.amounts
    is_of_land = (row.column in OF_LAND or records.is_of_areas) and bool(records.amounts)
    return "text" if is_alone and (row.is_apart or (is_of_land and (len(records.own) > 2 or not is_like))) else "record"


def _heads_a_plot(row: _Row) -> bool:
    """Whether the row names the plot of the trees below it, in a table whose trees name none."""
    records = row.records
    if "plot" in records.naming:
        if not records.is_blank("plot")[records.has_amount].all():
            return False
        if row.column == "plot" and records.has_amount.any():
            return True
    if not _has(f"^{_NAMES_A_PLOT}", row.text) or len(row.cells) > 2:
        return False
    is_label_and_number = len(row.cells) == 2 and not any(map(str.isdigit, row.name))
    return is_label_and_number or not row.names.are_like(row.name)


def _plot_or_text(row: _Row, is_note: bool) -> Kind:
    """Tell an empty plot from a short remark in the column of plots."""
    name, labels = row.name, row.records.table.labels(row.column)
    others = {key: text for key, text in row.cells.items() if key != row.column}
    if len(others) > 1 or any(
        looks_numeric(text) or _has_word("no_trees", text) or row.is_known(key) for key, text in others.items()
    ):
        return "record"
    if row.names.are_like(name):
        is_word = not any(map(str.isdigit, name))
        is_odd_code = shape_of(name) not in row.names.shapes and sum(map(str.isalpha, name)) > 2
        is_suspect = (is_word and is_note and len(name) > 3) or (row.is_apart and (is_word or is_odd_code))
        return "doubtful" if is_suspect else "record"
    if _has_word("no_trees", name):
        return "doubtful"
    following = labels[row.position + 1] if row.position + 1 < len(labels) else None
    is_caption = isinstance(following, str) and (following in name.split() or following in labels[: row.position])
    return "text" if is_caption or row.is_apart else "doubtful"


def _is_akin(text: str, others: Iterable[str]) -> bool:
    """Whether the text shares a word with any of the others, as 'Upper stand' does with 'Lower stand'."""
    words = {word for word in words_in(text) if len(word) > 2}
    return any(words.intersection(words_in(other)) for other in others)


@dataclass(frozen=True)
class Captions:
    """The caption over each row of a table."""

    texts: np.ndarray
    are_plots: bool
    of_empty_plots: np.ndarray  # which rows are captions of plots that have no trees


def read_captions(records: Records, lines: Lines, titles: list[str]) -> Captions | None:
    """Give each row the caption that it stands under, if there are several. The first may be among the titles."""
    n = len(records.table)
    kept = np.flatnonzero(~lines.is_left_out)
    if not lines.texts or not len(kept):
        return None
    has_plots = "plot" in records.naming and not records.is_blank("plot")[kept].all()
    texts = {i - len(titles): title for i, title in enumerate(titles)} | lines.texts
    plots = {} if has_plots else _plots_named(records, texts)
    if plots and min(plots) < kept[0]:
        chosen = plots
    else:
        asides = (_STARTS_NOTE, _IS_OF_A_PAGE, MAY_BE_SUMMARY, r"^[*†‡#©]|^\W+$")
        amid = {i: text for i, text in texts.items() if i < kept[-1] and not any(_has(each, text) for each in asides)}
        below = [text for i, text in amid.items() if i >= 0]
        chosen = {-len(titles) - 1: "first block"} | {
            i: text for i, text in amid.items() if i >= 0 or _is_akin(text, below)
        }
    starts = np.array(list(chosen))
    block = np.searchsorted(starts, np.arange(n), side="right") - 1
    of_rows = np.array(list(chosen.values()), object)[block]
    is_empty = np.isin(np.arange(n), starts) & ~np.isin(of_rows, of_rows[kept]) & (chosen is plots)
    return Captions(of_rows, chosen is plots, is_empty) if chosen is plots or len(set(of_rows[kept])) > 1 else None


def _plots_named(records: Records, texts: dict[int, str]) -> dict[int, str]:
    """The plot that each caption names. There are none if a name comes again, as in another stand or year."""
    plots: dict[int, str] = {}
    for position, text in texts.items():
        found = _has(_NAMES_A_PLOT, text)
        own = records.table.labels("plot")[position] if position >= 0 else None
        is_remark = found is None or (found.start() > 0 and _has(f"{_IS_MARKED}|{_STARTS_NOTE}", text))
        if found and not is_remark:
            name = found["name"]
        elif (
            isinstance(own, str)
            and len(own.split()) <= 2
            and not _has(f"{_IS_MARKED}|{_STARTS_NOTE}|{MAY_BE_SUMMARY}", own)
        ):
            name = own
        else:
            continue
        if name not in plots.values():
            plots[position] = name
        elif position > 0 and not (
            name == plots[max(plots)] and (_has_word("page", text) or text == texts[max(plots)])
        ):
            return {}
    return plots
