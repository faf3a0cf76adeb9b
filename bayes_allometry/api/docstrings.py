"""The Parameters section of a public function, from the declarations of its options."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from ..findings import Option, spelled
from ..options.base import Options

F = TypeVar("F", bound=Callable[..., Any])


def documented(options: type[Options]) -> Callable[[F], F]:
    """Put the section before the docstring's Returns. The function itself is unchanged."""

    def decorate(function: F) -> F:
        texts = {name: spelled(declared.help, Option.in_python) for name, _, declared in options.declarations()}
        entries = [
            f"{name}\n{textwrap.indent(textwrap.fill(texts[name], 96, break_on_hyphens=False), '    ')}"
            for name in inspect.signature(function).parameters
        ]
        section = "\n".join(["Parameters", "----------", *entries, "", "Returns\n"])
        function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("Returns\n", section, 1)
        return function

    return decorate
