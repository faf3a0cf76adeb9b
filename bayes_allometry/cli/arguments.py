"""From a class of options to a command's flags, and from what was typed to those options."""

import argparse
import inspect
from collections.abc import Callable
from dataclasses import MISSING
from inspect import Parameter
from typing import Annotated, Any, TypeVar, get_origin

import typer
from typer.core import TyperCommand

from ..findings import InputError, Option, for_the_terminal
from ..options.base import Declaration, Options, Pairs, as_list

Chosen = TypeVar("Chosen", bound=Options)

# This flag changes only what is printed, so it is no option of the functions.
_VERBOSE = Parameter(
    "verbose",
    Parameter.KEYWORD_ONLY,
    default=False,
    annotation=Annotated[bool, typer.Option("-v", "--verbose", help="Print the routine notes too.")],
)


class Command(TyperCommand):
    """A command that stops when a flag that takes one value is given several times, as only the last would count."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Refuse repeated flags, and then parse as usual."""
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        for flag in given:
            if given.count(flag) > 1 and not flag.multiple and not getattr(flag, "is_flag", False):
                raise InputError("flag-repeated", name=flag.name, takes=flag.metavar)
        return super().parse_args(ctx, args)


def with_flags(
    kind: type[Chosen], needs_output: bool = True
) -> Callable[[Callable[[Chosen, bool], None]], Callable[..., None]]:
    """Turn a function of the options and of --verbose into one with a parameter for each flag, as Typer needs."""

    def decorate(command: Callable[[Chosen, bool], None]) -> Callable[..., None]:
        def run(verbose: bool, **typed: Any) -> None:
            with for_the_terminal():
                for name, _, declared in kind.declarations():
                    if declared.terminal_type == Pairs and typed[name]:
                        typed[name] = _pairs(name, typed[name], declared)
                command(kind(**typed), verbose)

        parameters = [
            _parameter(name, MISSING if name == "output" and needs_output else default, declared)
            for name, default, declared in kind.declarations()
        ]
        parameters.append(_VERBOSE)
        run.__name__ = command.__name__
        run.__doc__ = command.__doc__
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def call(function: Any, options: Options) -> Any:
    """Run a public function on options that are already made, by the body that `api.command` wrapped."""
    return function.__wrapped__(options)


def typed_options(kind: type[Options], words: list[str]) -> dict[str, Any]:
    """The options that some flags give, by their names in Python. It raises ValueError for any other words."""
    parser = argparse.ArgumentParser(add_help=False, exit_on_error=False, allow_abbrev=False)
    declarations = {name: declared for name, _, declared in kind.declarations() if not declared.is_positional}
    for name, declared in declarations.items():
        how: dict[str, Any] = {"type": declared.terminal_type}
        if declared.terminal_type is bool:
            how = {"action": argparse.BooleanOptionalAction}
        elif get_origin(declared.terminal_type):
            how = {"action": "append"}
        parser.add_argument(Option(name).flag, dest=name, default=argparse.SUPPRESS, **how)
    try:
        found, others = parser.parse_known_args(words)
    except argparse.ArgumentError as error:
        raise ValueError(words) from error
    if others:
        raise ValueError(others)
    return {
        name: _pairs(name, value, declarations[name]) if declarations[name].terminal_type == Pairs else value
        for name, value in vars(found).items()
    }


def _parameter(name: str, default: Any, declared: Declaration) -> Parameter:
    """One option as Typer takes it."""
    kind = list[str] if declared.terminal_type == Pairs else declared.terminal_type
    text = declared.described(name, Option.in_terminal)
    if declared.is_positional:
        info = typer.Argument(metavar=declared.metavar, help=text)
    else:
        if get_origin(kind) is list:
            text += " Repeatable."
        info = typer.Option(*_flags(name, default), help=text, metavar=declared.metavar, rich_help_panel=declared.panel)
    return Parameter(
        name,
        Parameter.KEYWORD_ONLY,
        default=Parameter.empty if default is MISSING else default,
        annotation=Annotated[kind | None if default is None else kind, info],
    )


def _flags(name: str, default: Any) -> list[str]:
    flag = Option(name).flag
    if name == "output":
        return ["-o", flag]
    if name == "methods":
        return ["--method", flag]  # as `fit` spells it
    if default is True:
        return [f"{flag}/{Option(name, False).in_terminal()}"]
    return [flag]


def _pairs(name: str, items: list[str], declared: Declaration) -> dict[str, str | None]:
    """The mapping that a repeated flag of NAME=VALUE gives. With the metavar NAME[=VALUE], names may stand alone.

    Of two values for one name the later counts, so that a fix can be added to the end of any command.
    """
    may_lack_value = "[=" in str(declared.metavar)
    pairs: dict[str, str | None] = {}
    for item in items:
        if may_lack_value and "=" not in item:
            pairs |= dict.fromkeys(as_list(item))
            continue
        key, _, value = (part.strip() for part in item.rpartition("="))
        if not key or not value:
            raise InputError("option-not-pairs", name=name, value=item)
        pairs[key] = value
    return pairs
