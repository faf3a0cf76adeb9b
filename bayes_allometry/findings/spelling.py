"""Options as their reader types them: ``draws=`` in Python, and ``--draws`` in a terminal."""

import json
import re
import shlex
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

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
