"""What a run tells its user: errors that stop it, and notes that travel with its result."""

import difflib
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, SupportsInt

from .spelling import Option, options_in, spelled

_PLURALS = {"is": "are", "has": "have", "stratum": "strata", "Stratum": "Strata", "status": "statuses"}


class InputError(ValueError):
    """A file, table or option that cannot be used. The message names the cause and the remedy.

    Attributes
    ----------
    options : list of str
        The names of the arguments that the message refers to.

    Examples
    --------
    >>> try:
    ...     ba.estimate("temperate", trees="trees.csv", draws=1)
    ... except ba.InputError as error:
    ...     print(error.options, error)
    ['draws'] draws= must be from 2 to 1,000,000.
    """

    def __init__(self, message: str = "") -> None:
        super().__init__(spelled(message, Option.in_python))
        self.unspelled = message  # for the terminal, or to become part of another message
        self.options = list(dict.fromkeys(option.name for option in options_in(message)))


class RowError(InputError):
    """One that would go if these rows of the table were left out. Totals and copies are rows, but not trees."""

    def __init__(self, message: str, table: str = "", rows: Collection[object] = (), are_trees: bool = True) -> None:
        super().__init__(message)
        self.table, self.rows, self.are_trees = table, rows, are_trees


class SamplerError(RuntimeError):
    """A failure of the sampling libraries, for which the user's input is not to blame."""

    def __init__(self, message: str = "") -> None:
        super().__init__(spelled(message, Option.in_python))
        self.unspelled = message


@dataclass(frozen=True)
class Note:
    level: Literal["note", "notice", "warning"]  # a notice is a note that could change the answer
    text: str
    travels: bool = False  # whether a fit's note is repeated in every result built on it
    topic: str = ""  # for code that must find it again, as its wording may change


class Notes:
    """The notes of one run, in order, each said once."""

    def __init__(self, notes: Iterable[Note] = ()) -> None:
        self._subjects: dict[Note, list[str]] = {note: [] for note in notes}

    def add(self, text: str, travels: bool = False, about: str | None = None, topic: str = "") -> None:
        """Notes that differ only in what they are `about` become one, with the list in place of SUBJECT."""
        self._add(Note("note", spelled(text), travels, topic), about)

    def notice(self, text: str, travels: bool = False, about: str | None = None) -> None:
        self._add(Note("notice", spelled(text), travels), about)

    def _add(self, note: Note, about: str | None) -> None:
        subjects = self._subjects.setdefault(note, [])
        if about is not None and about not in subjects:
            subjects.append(about)

    def warn(self, text: str, topic: str = "") -> None:
        self._subjects.setdefault(Note("warning", spelled(text), True, topic), [])

    def extend(self, notes: Iterable[Note]) -> None:
        for note in notes:
            self._subjects.setdefault(note, [])

    def texts(self, level: Literal["note", "notice", "warning"]) -> list[str]:
        """Notices are among the notes."""
        return [note.text for note in self if note.level == level or (note.level, level) == ("notice", "note")]

    def __iter__(self) -> Iterator[Note]:
        for note, subjects in self._subjects.items():
            yield replace(note, text=note.text.replace("SUBJECT", listing(subjects, 20), 1)) if subjects else note


def listing(items: Iterable[object], most: int = 8) -> str:
    """'a, b and c', or 'a, b and 7 more'."""
    words = [str(item) for item in items]
    if len(words) > most:
        words = [*words[:most], f"{len(words) - most:,} more"]
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)


def naming(noun: str, items: Iterable[object], verb: str, most: int = 8) -> str:
    """'plot 1 has', or 'plots 1 and 2 have'."""
    items = list(items)
    if len(items) > 1:
        noun, verb = _PLURALS.get(noun, f"{noun}s"), _PLURALS[verb]
    return f"{noun} {listing(items, most)} {verb}"


def count(n: SupportsInt, noun: str, plural: str | None = None) -> str:
    return f"{int(n):,} {noun if n == 1 else plural or noun + 's'}"


def suggest(word: str, choices: Iterable[str], most: int = 20) -> str:
    """A sentence with the nearest valid choice, or else with all of them."""
    by_lower = {str(choice).lower(): str(choice) for choice in choices}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.65)
    if close and not word.isdigit():  # a number is no misspelling of another
        return f"Did you mean '{by_lower[close[0]]}'?"
    return f"The choices are {listing(by_lower.values(), most)}." if by_lower else ""


def check_choice(option: Option, value: str, choices: Iterable[str]) -> None:
    choices = list(choices)
    if value not in choices:
        raise InputError(f"{option} cannot be '{value}'. {suggest(value, choices)}")
