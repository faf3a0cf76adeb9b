"""Lists, counts, numbers, suggestions and options as they stand in a sentence.

An option is spelt as its reader types it: ``draws=`` in Python, and ``--draws`` in a terminal.
"""

import difflib
import json
import math
import re
import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, SupportsInt

_PLURALS = {"is": "are", "has": "have", "stratum": "strata", "Stratum": "Strata", "status": "statuses"}


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items as in 'a, b and c', or 'a, b and 7 more'."""
    words = [str(item) for item in items]
    if len(words) > most:
        words = [*words[:most], f"{len(words) - most:,} more"]
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)


def naming(noun: str, items: Iterable[object], verb: str, most: int = 8) -> str:
    """Name items as a sentence's subject, as in 'plot 1 has', or 'plots 1 and 2 have'."""
    items = list(items)
    if len(items) > 1:
        noun, verb = _PLURALS.get(noun, f"{noun}s"), _PLURALS[verb]
    return f"{noun} {listing(items, most)} {verb}"


def count(n: SupportsInt, noun: str, plural: str | None = None) -> str:
    """Count things, as in '1 tree' or '1,200 trees'."""
    return f"{int(n):,} {noun if n == 1 else plural or noun + 's'}"


def suggest(word: str, choices: Iterable[str], most: int = 20) -> str:
    """A sentence with the nearest valid choice, or else with all of them."""
    by_lower = {str(choice).lower(): str(choice) for choice in choices}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.65)
    if close and not word.isdigit():  # a number is no misspelling of another
        return f"Did you mean '{by_lower[close[0]]}'?"
    return f"The choices are {listing(by_lower.values(), most)}." if by_lower else ""


def rounded(value: float, se: float) -> str:
    """The value to the second significant digit of its standard error."""
    if not math.isfinite(value):
        return "n/a"
    if abs(value) < 1e-11:
        value = 0.0
    reference = se if math.isfinite(se) and se > abs(value) * 1e-7 else abs(value) / 1000
    # The exponent is that of the rounded reference: 9.97 has become 10.
    decimals = 1 - int(f"{reference:.1e}".partition("e")[2]) if reference > 0 else 0
    return f"{round(value, decimals) + 0:,.{max(decimals, 0)}f}"


def two_digits(value: float) -> str:
    """A measure of uncertainty to two digits, as its third is Monte Carlo noise."""
    return rounded(value, abs(value))


_OTHER_FLAGS = {"from_year": "--from", "to_year": "--to"}  # `from` cannot name an argument


@dataclass(frozen=True)
class Option:
    """An option by its name in Python, with the value to give it, if the message advises one."""

    name: str
    value: str | float | bool | Mapping[str, str | float] | list[str] | None = None

    @property
    def flag(self) -> str:
        """The option's name in a terminal."""
        return _OTHER_FLAGS.get(self.name, f"--{self.name.replace('_', '-')}")

    def in_python(self) -> str:
        """The option as a keyword argument."""
        if self.value is None or isinstance(self.value, bool):
            return f"{self.name}={'' if self.value is None else self.value}"
        return f"{self.name}={json.dumps(self.value, ensure_ascii=False)}"

    def in_terminal(self) -> str:
        """The option as it is typed in a shell."""
        if self.value is None or isinstance(self.value, bool):
            return f"--no-{self.flag[2:]}" if self.value is False else self.flag
        if isinstance(self.value, Mapping):
            return " ".join(f"{self.flag} {_quoted(f'{key}={value}')}" for key, value in self.value.items())
        if isinstance(self.value, list):
            return " ".join(Option(self.name, item).in_terminal() for item in self.value)
        text = str(self.value)
        if not re.fullmatch(r"[\w.,:/%+-]+", text):
            text = _quoted(text)
        return f"{self.flag}{'=' if text.startswith('-') else ' '}{text}"


def _quoted(text: str) -> str:
    """Double quotes serve in every shell, but do not protect these few marks."""
    return shlex.quote(text) if re.search(r'["$`\\]|!(?!=)', text) else f'"{text}"'


Spelling = Callable[[Option], str]
_spelling: ContextVar[Spelling] = ContextVar("spelling", default=Option.in_python)


@contextmanager
def for_the_terminal() -> Iterator[None]:
    """Within this, findings and reports name options by their flags."""
    token = _spelling.set(Option.in_terminal)
    try:
        yield
    finally:
        _spelling.reset(token)


def spell(name: str, value: Any = None) -> str:
    """An option as the reader of this run would type it, with its value if one is given."""
    return _spelling.get()(Option(name, value))
