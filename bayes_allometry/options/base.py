"""How an option is declared and checked, and helpers for the values that may be given in several forms."""

from __future__ import annotations

import operator
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform, get_args

from ..findings import InputError, Option, check_choice

T = TypeVar("T")
Pairs = dict[str, str]  # in a terminal, the flag is repeated with NAME=VALUE

# The headings under which --help lists the options.
INVENTORY = "Inventory"
DOMAINS = "Domains"
UNCERTAINTY = "Uncertainty"
READING = "Reading the tables"

_IS_WITHIN = {"least": operator.ge, "most": operator.le, "above": operator.gt, "below": operator.lt}


@dataclass(frozen=True)
class Declaration:
    """All that is known of one option, beside its name, type and default."""

    help: str  # '$example' stands for this option with its example, and '$name' for the option of that name
    terminal_type: Any  # what is typed: str, int, float, bool, Path, a list of one of them, or Pairs
    metavar: str | None
    panel: str | None  # its heading in --help
    choices: tuple[str, ...]
    limits: Mapping[str, float]  # of a number: any of 'least', 'most', 'above' and 'below'
    example: Any
    is_positional: bool

    def described(self, name: str, spelling: Callable[[Option], str]) -> str:
        """The help of the option with this name, with the options in it spelt for Python or for the terminal."""

        def spelt(placeholder: re.Match[str]) -> str:
            return spelling(Option(name, self.example) if placeholder[1] == "example" else Option(placeholder[1]))

        return re.sub(r"\$(\w+)", spelt, self.help)


def option(
    help: str,
    terminal_type: Any = str,
    metavar: str | None = None,
    *,
    default: Any = None,
    panel: str | None = None,
    choices: Any = None,
    limits: Mapping[str, float] | None = None,
    example: Any = None,
    is_positional: bool = False,
) -> Any:
    """Declare a field of an `Options` class. `choices` is a Literal, and `Declaration` describes the rest."""
    declared = Declaration(help, terminal_type, metavar, panel, get_args(choices), limits or {}, example, is_positional)
    return field(default=default, metadata={Declaration: declared})


def argument(help: str, terminal_type: Any, metavar: str, default: Any = MISSING) -> Any:
    """Declare an option that is given by its position. One that is a list takes all the remaining positions."""
    return option(help, terminal_type, metavar, default=default, is_positional=True)


@dataclass_transform(kw_only_default=True, frozen_default=True)
def with_options(kind: type[T]) -> type[T]:
    """Make a frozen dataclass. It gets no `==` or `repr`, as every command would wait for those to be compiled."""
    return dataclass(frozen=True, kw_only=True, eq=False, repr=False)(kind)


@with_options
class Options:
    """The options of every command. Subclasses add fields, and check how they combine in ``__post_init__``."""

    command: ClassVar[str]

    quiet: bool = option("Show no progress, and print only warnings and errors.", bool, default=False)

    def __post_init__(self) -> None:
        for name, default, declared in self.declarations():
            may_hold_data = declared.is_positional or declared.terminal_type in (Path, list[Path])
            if may_hold_data:
                continue
            value = _built_in(getattr(self, name), declared.terminal_type == Pairs)
            object.__setattr__(self, name, value)
            if value is None and default is None:
                continue
            if declared.choices and (value or default is not None):
                check_choice(name, value, declared.choices)
            if not all(_IS_WITHIN[side](value, limit) for side, limit in declared.limits.items()):
                raise InputError("option-out-of-range", name=name, default=default, **declared.limits)

    @classmethod
    def declarations(cls) -> list[tuple[str, Any, Declaration]]:
        """Each option's name, default and declaration, with the positional ones first."""
        found = [(f.name, f.default, f.metadata[Declaration]) for f in fields(cls)]
        return sorted(found, key=lambda entry: not entry[2].is_positional)

    @classmethod
    def of_run(cls, run: Mapping[str, Any]) -> Self:
        """The options in the record of a run. One that the record lacks has its default."""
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
    """The names in an option, which may be given as 'a,b' or as ['a', 'b']."""
    items = [value] if isinstance(value, str) else value or []
    return [part.strip() for item in items for part in item.split(",") if part.strip()]


def _is_file(text: str) -> bool:
    return os.path.isfile(text)  # noqa: PTH113  (Path.is_file raises for text that is too long to be a name)


def is_toml(model: object) -> bool:
    """Whether a model is given as the text of its file."""
    return isinstance(model, str) and re.search(r"(?m)^\s*\[.+\]", model) is not None and "\n" in model


def is_formula(model: object) -> bool:
    """Whether a model is given as 'response ~ mean'. A path may hold a tilde too, as '~/m.toml' and 'PROGRA~1' do."""
    if not isinstance(model, str) or "~" not in model or is_toml(model) or _is_file(model):
        return False
    return not (model.startswith("~/") or model.lower().endswith((".toml", ".nc", ".csv")))


def as_models(value: Any) -> list[Any]:
    """The models in an option: one, a list, or text with commas between. A comma within brackets is a formula's."""
    if not isinstance(value, str):
        return list(value) if isinstance(value, Sequence) else [value]
    if is_toml(value) or _is_file(value):
        return [value]
    models: list[str] = []
    for part in value.split(","):
        is_open = bool(models) and is_formula(models[-1]) and models[-1].count("(") > models[-1].count(")")
        models.append(f"{models.pop()},{part}" if is_open else part)
    return [model.strip() for model in models if model.strip()]


def as_priors(value: Mapping[str, Any] | str | Sequence[str] | None) -> dict[str, Any]:
    """The priors in an option, by parameter: a mapping, or text such as 'b=Normal(2.4, 0.3)'."""
    if isinstance(value, Mapping):
        return dict(value)
    priors = {}
    for item in flatten([value]):
        for text in re.split(r"(?<=\))\s*[,;]", str(item)):
            found = re.fullmatch(r"\s*([\w.:]+)\s*[=~](.+)", text)
            if found is None:
                raise InputError("option-not-pairs", name="priors", value=text)
            priors[found[1]] = found[2]
    return priors


def as_numbers(name: str, value: str | Sequence[float] | None) -> tuple[float, ...]:
    """The numbers in the option with this name, which may be given as '1,2' or as [1, 2]."""
    items = as_list(value) if isinstance(value, str) else value or ()
    try:
        return tuple(float(item) for item in items)
    except ValueError:
        raise InputError("option-not-numbers", name=name, value=value) from None


def flatten(items: Sequence[Any]) -> list[Any]:
    """One list of things that were each given singly, in a list, or as None."""
    lists = [item if isinstance(item, list | tuple) else [item] for item in items]
    return [each for items in lists for each in items if each is not None]


def given(**values: T | None) -> dict[str, T]:
    """Those of the values that are not None."""
    return {name: value for name, value in values.items() if value is not None}
