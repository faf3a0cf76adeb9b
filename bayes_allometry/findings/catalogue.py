"""The kinds of finding: each code's level, thresholds and wording, from the TOML files in `wording`.

An entry looks like this::

    [plot-without-trees]
    level = "question"               # error, question, warning or note
    about = "A plot has no trees."   # its line in the manual
    text = "{{ where }}: {{ plots | count('plot') }} of the table have no trees."
    fixes.skip = "leave them out"    # a label for each fix that the code may offer, as an order
    accept = "count them as empty"   # of a question: what the option `accept` confirms, if it can be confirmed
    mend = "leave them out"          # and what the option `mend` has the run do, if the code can do that
    follows_from = ["possible-plots"]  # questions that may be its cause. While one is open, only that is told
    thresholds.share = 0.05          # what decides whether it is raised, with a comment on where that comes from
    routine = true                   # a note that cannot change the answer, which only --verbose prints
    travels = true                   # a fit's note that every result built on the fit repeats, as warnings always are

The text and the labels are Jinja templates. They see the finding's values and the entry's thresholds, and these:

- ``table``, ``columns``, ``rows``, and ``column``, which is the first of the columns;
- ``where``, as in 'trees.csv, row 4 (plot A, tree 9)', and ``which_rows``, which is that without the table;
- ``option(name)`` and ``option(name, value)``, spelt for the reader;
- the filters in `_FILTERS`.
"""

import re
import tomllib
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from .phrases import count, listing, naming, rounded, suggest, two_digits

if TYPE_CHECKING:
    import jinja2

Level = Literal["error", "question", "warning", "note"]
WORDING = Path(__file__).with_name("wording")


@dataclass(frozen=True)
class Kind:
    """One entry of the catalogue."""

    level: Level
    about: str
    text: str
    fixes: Mapping[str, str] = field(default_factory=dict)
    accept: str = ""
    mend: str = ""
    follows_from: Sequence[str] = ()
    thresholds: Mapping[str, Any] = field(default_factory=dict)
    routine: bool = False
    travels: bool = False


@cache
def kinds_in(topic: Path) -> dict[str, Kind]:
    """The entries of one file of wording, by code."""
    return {code: Kind(**entry) for code, entry in tomllib.loads(topic.read_text("utf-8")).items()}


@cache
def kind_of(code: str) -> Kind:
    """A code's entry. It alone is parsed, as a run uses few of them."""
    return Kind(**tomllib.loads(f"[{code}]{_entries()[code]}")[code])


@cache
def _entries() -> dict[str, str]:
    """The text of each code's entry."""
    texts = "\n".join(topic.read_text("utf-8") for topic in WORDING.glob("*.toml"))
    _, *parts = re.split(r"\n\[([a-z0-9-]+)\]", texts)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def is_code(code: str) -> bool:
    """Whether the catalogue has this code."""
    return code in _entries()


def all_codes() -> dict[str, Kind]:
    """The whole catalogue, by code."""
    return {code: kind for topic in WORDING.glob("*.toml") for code, kind in kinds_in(topic).items()}


def threshold(code: str, name: str) -> Any:
    """A limit that decides whether the finding with this code is raised, or at which level."""
    return kind_of(code).thresholds[name]


def _size(items: Sized | float) -> float:
    return len(items) if isinstance(items, Sized) else items


def _quoted(items: Iterable[object]) -> list[str]:
    return [f"'{item}'" for item in items]


_FILTERS: dict[str, Callable[..., Any]] = {
    # names | listing(3) is 'a, b, c and 2 more'.
    "listing": listing,
    # names | quoted | listing is "'a' and 'b'".
    "quoted": _quoted,
    # n | count('tree') is '1 tree' or '1,200 trees'. A list is counted.
    "count": lambda items, noun, plural=None: count(_size(items), noun, plural),
    # n | plural('is', 'are') is the word that agrees with a number, or with a list.
    "plural": lambda items, one, several: one if _size(items) == 1 else several,
    # plots | naming('plot', 'has') is 'plot 1 has' or 'plots 1 and 2 have'.
    "naming": lambda items, noun, verb, most=8: naming(noun, items, verb, most),
    # word | suggest(choices) is "Did you mean 'x'?", or else a sentence that lists the choices.
    "suggest": suggest,
    # x | number(',.1f') takes any of Python's formats.
    "number": lambda value, form=",.0f": format(value, form),
    # x | rounded(se) has the digits that its standard error supports.
    "rounded": rounded,
    "two_digits": two_digits,
}


@cache
def environment() -> "jinja2.Environment":
    """Jinja, with the filters. It is imported only once a message is read, so that a command's help need not wait."""
    import jinja2

    found = jinja2.Environment(undefined=jinja2.StrictUndefined, optimized=False)
    found.filters |= _FILTERS
    return found


@cache
def template(text: str) -> "jinja2.Template":
    """A compiled template. Its lines are joined, so they may be broken anywhere that a space belongs."""
    return environment().from_string(" ".join(text.split()))
