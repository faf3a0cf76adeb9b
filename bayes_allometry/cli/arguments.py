"""From a class of options to a command's flags, and from what was typed to a call of the command's function."""

import inspect
from collections.abc import Callable
from dataclasses import MISSING
from typing import Annotated, Any, TypeVar, get_origin

import typer
from typer.core import TyperCommand

from ..findings import InputError, Option, for_the_terminal, spelled
from ..options.base import Declaration, Options, Pairs, as_list
from .printing import VERBOSE, show_warning
from .process import start_collecting

Chosen = TypeVar("Chosen", bound=Options)
T = TypeVar("T")


def _verbose_flag() -> Any:
    """It changes only what is printed, so the functions have no such argument."""

    def remember(wanted: bool) -> None:
        VERBOSE.set(wanted)

    flag = typer.Option("-v", "--verbose", help="Print the routine notes too.", callback=remember, expose_value=False)

    def holder(verbose: Annotated[bool, flag] = False) -> None: ...

    app = typer.Typer(add_completion=False)
    app.command()(holder)
    return typer.main.get_command(app).params[0]


class Command(TyperCommand):
    """Adds --verbose, and says so when a flag that takes one value is given several, as only the last counts."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.params.append(_verbose_flag())

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        for flag in dict.fromkeys(flag for flag in given if given.count(flag) > 1 and not flag.multiple):
            show_warning(f"{flag.opts[-1]} is given more than once, and only the last counts. Put all in one.")
        return super().parse_args(ctx, args)


def with_flags(
    kind: type[Chosen], needs_output: bool = True
) -> Callable[[Callable[[Chosen], None]], Callable[..., None]]:
    """Turn a function of the options into one with a parameter for each, as Typer needs."""

    def decorate(command: Callable[[Chosen], None]) -> Callable[..., None]:
        def run(**typed: Any) -> None:
            pairs = {name: declared for name, _, declared in kind.declarations() if declared.terminal_type == Pairs}
            typed.update({name: _pairs(name, typed[name], pairs[name]) for name in pairs if typed[name]})
            with for_the_terminal():
                command(kind(**typed))

        parameters = [
            _parameter(name, MISSING if name == "output" and needs_output else default, declared)
            for name, default, declared in kind.declarations()
        ]
        run.__name__, run.__doc__ = command.__name__, command.__doc__
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def call(function: Callable[..., T], options: Options) -> T:
    """The public function of a command, with these options as its arguments."""
    positional, keywords = [], {}
    for name, _, declared in options.declarations():
        if declared.is_positional:
            positional.append(getattr(options, name))
        else:
            keywords[name] = getattr(options, name)
    start_collecting()
    return function(*positional, **keywords)


def _parameter(name: str, default: Any, declared: Declaration) -> inspect.Parameter:
    kind = list[str] if declared.terminal_type == Pairs else declared.terminal_type
    text = spelled(declared.help, Option.in_terminal)
    if declared.is_positional:
        info = typer.Argument(metavar=declared.metavar, help=text)
    else:
        flags = ["-o", Option(name).flag] if name == "output" else [Option(name).flag]
        if name == "methods":
            flags.insert(0, Option("method").flag)  # as `fit` spells it
        if default is True:
            flags = [f"{flags[0]}/{Option(name, False).in_terminal()}"]
        text += " Repeatable." if get_origin(kind) is list else ""
        info = typer.Option(*flags, help=text, metavar=declared.metavar, rich_help_panel=declared.panel)
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if default is MISSING else default,
        annotation=Annotated[kind | None if default is None else kind, info],
    )


def _pairs(name: str, items: list[str], declared: Declaration) -> dict[str, str | None]:
    pairs: dict[str, str | None] = {}
    for item in items:
        if "=" not in item and "[=" in str(declared.metavar):
            pairs |= dict.fromkeys(as_list(item))
            continue
        key, _, value = (part.strip() for part in item.rpartition("="))
        if not key or not value or key in pairs:
            raise InputError(f"{Option(name)} takes NAME=VALUE, once for each name. It got '{item}'.")
        pairs[key] = value
    return pairs
