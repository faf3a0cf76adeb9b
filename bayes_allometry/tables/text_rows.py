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
from .records import OF_LAND, WORDS, Records
from .summary_rows import MAY_BE_SUMMARY
from .table import column_key
from .vocabulary import meaning_of, words_in

Kind = Literal["record", "text", "header", "other header", "doubtful"]

_COLON = "[:\N{FULLWIDTH COLON}]"
_NUMBER_SIGN = r"(?:\s*(?:n[or]?\.?|n[°º]|number|id|#)(?![a-z]))?"
_STARTS_NOTE = rf"^\W*{WORDS['note']}($|[ .(]|{_COLON})"
_LABELS_A_VALUE = rf"{_COLON}$|{_STARTS_NOTE}|^{WORDS['plot']}( n[or°º]?\.?)?$"
_IS_MARKED = (
    rf"{_COLON}(\s|$)|^\W*{WORDS['note']}{_COLON}|^[*†‡#©]+\s*\S+\s|^\W+$|^\d+[-/.]\d+[-/.]\d{{4}}$|^\d{{4}}-\d\d-\d\d$"
)
_NAMES_A_PLOT = (
    rf"(?<![a-z]){WORDS['plot']}{_NUMBER_SIGN}[\s:#]*(?P<name>[a-z]{{0,3}}[-_]?\d[\w-]*|(?<=[\s:#])[a-z](?!\w))"
)
_IS_OF_A_PAGE = rf"^\W*{WORDS['page']}\b"
_MOST_NAMES = 500  # that show what a column's names are like
_MOST_FOOTER_ROWS = 10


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
        shapes, n_words = names.map(_shape), names.map(lambda name: len(name.split()))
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
            _shape(text) in self.shapes and len(text.split()) <= self.most_words and not self.links(text)
        )

    def links(self, text: str) -> bool:
        """Whether the text has words such as 'by' and 'were', which these names lack."""
        return len(text.split()) > 2 and not self.has_linking_words and _has_word("linking", text)

    def is_prose(self, text: str) -> bool:
        """Whether the text is too wordy to be one more of these names."""
        n_more = len(text.split()) - self.most_words
        return n_more >= 3 or (n_more > 0 and self.links(text)) or len(text) > 2 * self.longest + 20


def _shape(name: str) -> str:
    """'North ridge 12' and 'Swamp 3' are both 'a9'."""
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d_](?:[^\W\d_]|[ '])*", "a", name))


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
            is_apart = bool(is_footer[position])
            kinds[position] = _as_header(records, cells) or _kind(records, position, cells, names(column), is_apart)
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
            texts=[texts[position][:60] for position in np.flatnonzero(in_doubt)],
            moves=in_doubt.sum() / n_plots,
        )
        is_left_out |= in_doubt & ("plot-or-remark" in table.answers.mend)
    worded = {position: text for position, text in texts.items() if kinds[position] == "text" and text}
    if worded:
        captions = [text[:40] for text in worded.values()]
        findings.add("captions-skipped", **table.at(np.array(list(worded))) | {"places": []}, captions=captions)
    if rows("header").any():
        findings.add("header-repeated", **table.at(rows("header")) | {"places": []})
    return Lines(is_left_out, worded)


def _footer(records: Records) -> np.ndarray:
    """The last few rows, if empty rows part them from a table that has no other gap."""
    gaps = np.flatnonzero(np.diff(records.table.frame.index) > 1) + 1
    n = len(records.table)
    is_footer = len(gaps) > 0 and n - gaps[0] <= min(_MOST_FOOTER_ROWS, gaps[0])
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
    return "other header" if n_known >= 2 and not is_labelled else None


def _kind(records: Records, position: int, cells: dict[str, str], names: _Names, is_apart: bool) -> Kind:
    """What a row with these filled cells is. The `names` are those of the plots, or else of its first cell's column."""
    first, lead = next(iter(cells.items()))
    column = "plot" if "plot" in cells else first
    text, name = " ".join(cells.values()), cells[column]
    labels = records.table.labels(column)
    rows = labels.codes == labels.codes[position]
    is_known = (rows & records.has_amount).sum() > records.has_amount[position]
    is_known = is_known or bool(records.are_named_elsewhere(column)[position])
    has_number = any(map(looks_numeric, cells.values()))
    may_be_plot = column == "plot" or (
        "plot" not in records.naming and column not in (*records.naming, *records.amounts)
    )
    may_be_plot &= not records.is_of_areas
    as_text: Kind = "doubtful" if may_be_plot and _has_word("no_trees", text) else "text"

    if _has(f"{_COLON}$", lead):
        return "text"
    has_own_plots = "plot" in records.naming and not records.is_blank("plot")[records.has_amount].all()
    if (
        _has(f"^{_NAMES_A_PLOT}", text)
        and not has_own_plots
        and not (lead == name and names.are_like(name) and is_known)
    ):
        is_bare_label = not any(map(str.isdigit, lead)) and len(cells) == 2
        if is_bare_label or (len(cells) <= 2 and not names.are_like(name)):
            return "text"
    if column == "plot" and records.amounts and not has_own_plots and records.has_amount.any():
        return "text"  # the plots' names stand over their trees
    if records.has_amount[position] or (looks_numeric(lead) and not _has(_IS_MARKED, lead)):
        if is_known or names.are_like(name) or len(cells) > 2:
            return "record"
        if _has(_STARTS_NOTE, lead):
            return "text"
        return "doubtful" if column == "plot" and not _has(MAY_BE_SUMMARY, lead) else "record"
    if _has(_IS_MARKED, lead) and not (is_known and _shape(name) in names.shapes):
        return as_text
    if is_known and (column == "plot" or len(cells) > 1 or "plot" not in records.naming):
        return "record"
    is_note = _has(_STARTS_NOTE, lead) or _has(_IS_OF_A_PAGE, lead) or _has(MAY_BE_SUMMARY, lead)
    is_sparse = not has_number or len(cells) <= 2
    if is_sparse and (names.is_prose(name if column == first else text) or (is_note and not names.are_like(name))):
        return as_text
    if "plot" in records.naming and column != "plot":
        return "record" if has_number or (len(cells) > 2 and not is_apart) else "text"
    if may_be_plot:
        return _plot_or_text(records, position, cells, names.are_like(name), is_apart, bool(is_note))
    is_alone = len(cells) == 1 and column not in records.amounts
    is_of_land = column in OF_LAND or records.is_of_areas
    is_unlike = len(records.own) > 2 or not names.are_like(name)
    return "text" if is_alone and (is_apart or (is_of_land and is_unlike and bool(records.amounts))) else "record"


def _plot_or_text(
    records: Records, position: int, cells: dict[str, str], is_like: bool, is_apart: bool, is_note: bool
) -> Kind:
    """Tell an empty plot from a short remark in the column of plots."""
    column = "plot" if "plot" in cells else next(iter(cells))
    name = cells[column]
    others = [text for key, text in cells.items() if key != column]
    if len(others) > 1 or any(looks_numeric(text) or _has_word("no_trees", text) for text in others):
        return "record"
    if is_like:
        is_word = not any(map(str.isdigit, name))
        return "doubtful" if is_word and (is_apart or (is_note and len(name) > 3)) else "record"
    if _has_word("no_trees", name):
        return "doubtful"
    labels = records.table.labels(column)
    following = labels[position + 1] if position + 1 < len(labels) else None
    is_caption = isinstance(following, str) and (following in name.split() or following in labels[:position])
    return "text" if is_caption or is_apart else "doubtful"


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
