"""What a footnote says of the rows above it: that some plots were empty or not visited, or that areas are thousands."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..findings import Findings
from .records import WORDS, Records
from .table import Table
from .units import split_unit

FOOTNOTE = "footnote"  # the header of the column that footnotes become
_NAME = r"[a-z]{0,3}[-_]?\d+"
_TO = r"\s*(?:[-\N{EN DASH}]|to|through|al?|à|bis)\s*"
_NAMES = rf"{_NAME}(?:(?:{_TO}|[\s,&]+|\s(?:and|y|et?|und)\s){_NAME})*"
_LISTS_PLOTS = (
    rf"^\W*(?:\w+:\s*)?(?:(?:the|las|les|as|die)\s)?{WORDS['plot']}[sn]?\s+(?:nos?\.?\s*)?(?P<names>{_NAMES})"
)
_IN_THOUSANDS = rf"(\b(in|en|em|x|units?:)\s+|[(\[]){WORDS['thousands']}(?![\w,.]\w)"
_SIZE = r"\d[\d.,]*\s*(?:[cm]?m|in|inch|inches)\b"
_MOST_IN_RANGE = 1000


def numbers_listed(text: str) -> list[int]:
    """The numbers of the plots that a text is about, as in 'Plots 3, 5 and 8-12 had no trees'."""
    found = re.search(_LISTS_PLOTS, text, re.IGNORECASE)
    names = found["names"] if found else ""
    numbers: list[int] = []
    for first, last in re.findall(rf"(\d+)(?:{_TO}[a-z]{{0,3}}(\d+))?", names, re.IGNORECASE):
        numbers += range(int(first), int(last or first) + 1)[:_MOST_IN_RANGE]
    return numbers


def n_empty_plots(text: str, n_named: int) -> int:
    """The plots that a text adds to those with trees, as 'Of the 30 plots 6 had no trees' does to 24."""
    numbers = sorted(map(int, re.findall(r"\d+", re.sub(_SIZE, "", text))))
    is_of_plots = all(re.search(rf"\b{WORDS[word]}", text, re.IGNORECASE) for word in ("plot", "no_trees"))
    is_count = is_of_plots and len(numbers) == 2 and not numbers_listed(text)
    return numbers[0] if is_count and numbers[1] - numbers[0] == n_named else 0


def is_of_sizes(text: str) -> bool:
    """Whether a text says that a size of tree was not found, and names no plot."""
    rest, n_sizes = re.subn(_SIZE, "", text)
    return bool(n_sizes and re.match(rf"\W*{WORDS['no_trees']}", rest, re.IGNORECASE) and not re.search(r"\d", rest))


def with_footnotes_on_plots(table: Table, texts: Sequence[str], others: Sequence[Table]) -> Table:
    """Write each footnote beside the plots that it names or marks, where it is read like any other remark.

    A tree table gains a row for each of them that has none, if it is said to be empty or another table lists it.
    """
    if "plot" not in Records(table).naming or FOOTNOTE in table or not len(table):
        return table
    names = table.labels("plot").categories
    listed = [name for other in others if "plot" in Records(other).naming for name in other.labels("plot").categories]
    by_number = {_number_in(name): name for name in (*listed, *names)}
    is_of_trees = any(key.startswith("dbh") for key in table.columns)
    said: dict[str, str] = {}
    for text in texts:
        mark = re.match(r"[*†‡]+", text)
        said |= {name: text for name in names if mark and re.search(rf"\w\s*{re.escape(mark[0])}$", name)}
        are_empty = is_of_trees and re.search(rf"\b{WORDS['no_trees']}\b", text, re.IGNORECASE)
        n_empty = n_empty_plots(text, len(names)) if are_empty and not listed else 0
        said |= {f"empty {number + 1}": text for number in range(n_empty)}
        for number in numbers_listed(text):
            if number in by_number or are_empty:
                said[by_number.get(number) or re.sub(r"\d+\D*$|$", str(number), names[-1], count=1)] = text
    new = [name for name in said if is_of_trees and name not in names]
    if not said:
        return table
    plots = pd.Series([*table.labels("plot"), *new], dtype=object)
    numbers = [*table.frame.index, *(table.frame.index.max() + 1 + np.arange(len(new)))]
    table = replace(table, frame=table.frame.reindex(numbers), headers={**table.headers, FOOTNOTE: FOOTNOTE})
    columns = dict.fromkeys(table.names_of("plot"), plots.to_numpy())
    return table.with_columns(**columns, **{FOOTNOTE: plots.map(said).to_numpy(object)})


def _number_in(name: str) -> int | None:
    found = re.fullmatch(r"\D*(\d+)\W*", name)
    return int(found[1]) if found else None


def in_stated_scale(table: Table, texts: Sequence[str], findings: Findings) -> Table:
    """Ask about a title or a footnote which says that the areas are in thousands."""
    text = next((text for text in texts if re.search(_IN_THOUSANDS, text, re.IGNORECASE)), None)
    keys = [key for key in Records(table).own if split_unit(key)[1].dimension == "area"]
    if text is None or not keys:
        return table
    findings.add("areas-in-thousands", **table.at(None, *keys), text=text[:80])
    for key in keys if "areas-in-thousands" in table.answers.mend else ():
        values = table.readable_numbers(key)[0]
        table = table.with_numbers(key, np.isfinite(values), 1000 * values[np.isfinite(values)])
    return table
