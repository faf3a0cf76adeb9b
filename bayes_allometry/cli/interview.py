"""In a terminal, `check` asks its questions one by one, and saves the answers as a reading."""

import shlex
from collections.abc import Callable
from dataclasses import fields, replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..findings import Finding, Fix, InputError, spell
from ..options.commands import CheckOptions
from ..options.sheets import Choices
from .arguments import typed_options
from .printing import as_flags, say, show_error

if TYPE_CHECKING:
    from ..results.evaluation import Check


def interview(options: CheckOptions, check: Callable[[CheckOptions], "Check"]) -> tuple[CheckOptions, dict[str, Any]]:
    """Ask until nothing is open. It gives the options with the answers, and those answers that no reading can hold.

    The tables are read again after each answer, as it may settle other questions or raise new ones.
    """
    answers: dict[str, Any] = {}
    passed_over: list[str] = []
    found = check(replace(options, output=None))
    while True:
        stops = [each for each in found.findings if each.is_stop and each.message not in passed_over]
        if not stops:
            break
        try:
            fix = _ask(stops[0], len(stops))
            if fix is None:
                passed_over.append(stops[0].message)
                continue
            answered = replace(options, **fix.added_to({name: getattr(options, name) for name in fix.options}))
            found = check(replace(answered, output=None))
        except InputError as error:
            show_error(str(error))
            continue
        except EOFError:
            break
        options, answers = answered, fix.added_to(answers)
    if answers and options.output is None:
        options = replace(options, output=_free_name())
    saved = {field.name for field in fields(Choices)}
    return options, {name: value for name, value in answers.items() if name not in saved}


def _ask(stop: Finding, n_open: int) -> Fix | None:
    """The choice that the user makes, or None if they pass it over."""
    names = {field.name for field in fields(CheckOptions)}
    fixes = [fix for fix in stop.fixes if names.issuperset(fix.options)]
    say(f"\n{stop.level.capitalize()} ({n_open} open): {stop.statement(spell)}")
    for number, fix in enumerate(fixes, start=1):
        say(f"  {number}. {fix.label[:1].upper()}{fix.label[1:]}: {as_flags(fix.options)}")
    typed = input(f"Type {'a number or ' if fixes else ''}options, or press Enter to leave it open: ").strip()
    if not typed:
        return None
    if typed.isdecimal() and 1 <= int(typed) <= len(fixes):
        return fixes[int(typed) - 1]
    try:
        return Fix("", typed_options(CheckOptions, shlex.split(typed)))
    except ValueError:
        raise InputError("answer-not-understood", typed=typed) from None


def _free_name() -> Path:
    """A file that exists may hold the user's own comments, so it is written over only if they name it."""
    paths = (Path(f"reading{number if number > 1 else ''}.toml") for number in count(1))
    return next(path for path in paths if not path.exists())
