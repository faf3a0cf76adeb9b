"""How an option is declared."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform, get_args

from ..findings import InputError, Option, check_choice

T = TypeVar("T")
Pairs = dict[str, str]  # in a terminal, the flag is repeated with NAME=VALUE


@dataclass(frozen=True)
class Declaration:
    """What the help and the command line need to know of one option."""

    help: str
    terminal_type: Any  # what is typed: str, int, float, bool, Path, a list of one of them, or Pairs
    metavar: str | None
    panel: str | None  # its heading in --help
    choices: tuple[str, ...]
    is_positional: bool


def option(
    help: str,
    terminal_type: Any = str,
    metavar: str | None = None,
    *,
    default: Any = None,
    panel: str | None = None,
    choices: Any = None,
    is_positional: bool = False,
) -> Any:
    """A field of an `Options` class. `choices` is a Literal."""
    declaration = Declaration(help, terminal_type, metavar, panel, get_args(choices), is_positional)
    return field(default=default, metadata={Declaration: declaration})


def argument(help: str, terminal_type: Any, metavar: str, default: Any = MISSING) -> Any:
    """An option that is given by its position."""
    return option(help, terminal_type, metavar, default=default, is_positional=True)


@dataclass_transform(kw_only_default=True, frozen_default=True)
def with_options(kind: type[T]) -> type[T]:
    """A frozen dataclass. Options are never compared or printed, and every command would wait for those methods."""
    return dataclass(frozen=True, kw_only=True, eq=False, repr=False)(kind)


@with_options
class Options:
    """Subclasses add fields, and check their limits in ``__post_init__``."""

    command: ClassVar[str]

    quiet: bool = option("Show no progress, and print only warnings and errors.", bool, default=False)

    def __post_init__(self) -> None:
        for name, default, declared in self.declarations():
            value = getattr(self, name)
            if declared.terminal_type not in (Path, list[Path]) and not declared.is_positional:
                object.__setattr__(self, name, value := _built_in(value, declared.terminal_type == Pairs))
            if declared.choices and (value or default is not None):
                check_choice(Option(name), value, declared.choices)

    @classmethod
    def declarations(cls) -> list[tuple[str, Any, Declaration]]:
        """Each option's name and default, with the positional ones first."""
        found = [(f.name, f.default, f.metadata[Declaration]) for f in fields(cls)]
        return sorted(found, key=lambda entry: not entry[2].is_positional)

    @classmethod
    def of_run(cls, run: Mapping[str, Any]) -> Self:
        """From the record of a run by any release. An option that the release lacked has its default."""
        return cls(**{f.name: run["options"][f.name] for f in fields(cls) if f.name in run["options"]})


def _built_in(value: Any, is_mapping: bool) -> Any:
    """NumPy's and pandas' numbers and collections as Python's own."""
    if is_mapping and hasattr(value, "items"):
        return {key: _built_in(item, False) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str | Mapping):
        return [_built_in(item, False) for item in value]
    return value


def as_list(value: str | Iterable[str] | None) -> list[str]:
    """'a,b' and ['a', 'b'] are the same."""
    items = [value] if isinstance(value, str) else value or []
    return [part.strip() for item in items for part in item.split(",") if part.strip()]


def as_numbers(name: Option, value: str | Sequence[float] | None) -> tuple[float, ...]:
    try:
        return tuple(float(item) for item in (as_list(value) if isinstance(value, str) else value or ()))
    except ValueError:
        raise InputError(f"{name} takes numbers with commas between, such as 10,20,40.") from None


def flatten(items: Sequence[Any]) -> list[Any]:
    """Things may be given one by one, or in a list, or not at all."""
    return [each for item in items for each in (item if isinstance(item, list | tuple) else [item]) if each is not None]


def given(**values: T | None) -> dict[str, T]:
    return {name: value for name, value in values.items() if value is not None}
