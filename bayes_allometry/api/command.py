"""A public function, made from a class of options and a body that takes them.

The function has an argument for each option, and shows them to `help`, `inspect` and notebooks. Editors and type
checkers run no code, so they read the same signatures from __init__.pyi, which scripts/build_api_reference.py writes.
"""

import functools
import inspect
import textwrap
from collections.abc import Callable, Collection
from dataclasses import MISSING, fields
from inspect import Parameter
from typing import Any, TypeVar, get_origin

from ..findings import Finding, InputError, Option
from ..options.base import DOMAINS, INVENTORY, READING, UNCERTAINTY, Options

Chosen = TypeVar("Chosen", bound=Options)
Returned = TypeVar("Returned")

_PANEL_ORDER = [INVENTORY, DOMAINS, UNCERTAINTY, None, READING]
_LAST = ["quiet", "output"]


def command(
    kind: type[Chosen], also_positional: Collection[str] = ()
) -> Callable[[Callable[[Chosen], Returned]], Callable[..., Returned]]:
    """Turn a function of the options into one that takes each as an argument. The former stays as ``__wrapped__``.

    The options named in `also_positional` are flags in a terminal, and may be given by position in Python.
    """

    def decorate(body: Callable[[Chosen], Returned]) -> Callable[..., Returned]:
        returns = inspect.signature(body).return_annotation
        signature = inspect.Signature(_parameters(kind, also_positional), return_annotation=returns)

        @functools.wraps(body)
        def answered(options: Chosen) -> Returned:
            try:
                return body(options)
            except InputError as error:
                error.findings = _without_answered(error.findings, options)
                raise

        @functools.wraps(answered, assigned=("__module__", "__name__", "__qualname__"))
        def function(*args: Any, **kwargs: Any) -> Returned:
            try:
                given = signature.bind(*args, **kwargs)
            except TypeError as error:
                raise TypeError(f"{body.__name__}() {error}") from None
            given.apply_defaults()
            return answered(kind(**given.arguments))

        function.__signature__ = signature  # type: ignore[attr-defined]
        function.__doc__ = _docstring(body, kind, signature)
        return function

    return decorate


def _without_answered(findings: list[Finding], options: Options) -> list[Finding]:
    """An error takes along all the questions met on the way to it, also those that the options answer."""
    if all(finding.level != "question" for finding in findings):  # the fault may be the reading file's
        return findings
    from ..tables.reader import answers_in

    return [finding for finding in answers_in(options).applied(findings) if finding.answer is None]


def _parameters(kind: type[Options], also_positional: Collection[str]) -> list[Parameter]:
    """A parameter for each option: the positional ones, and then the keywords by their headings in --help."""
    types = {field.name: str(field.type) for field in fields(kind)}
    panels = {name: declared.panel for name, _, declared in kind.declarations()}
    positional, keywords = [], []
    for name, default, declared in kind.declarations():
        details = {"annotation": types[name], "default": Parameter.empty if default is MISSING else default}
        if declared.is_positional and get_origin(declared.terminal_type) is list:
            of_each = types[name].removeprefix("Sequence[").removesuffix("]")
            positional.append(Parameter(name, Parameter.VAR_POSITIONAL, annotation=of_each))
        elif declared.is_positional or name in also_positional:
            positional.append(Parameter(name, Parameter.POSITIONAL_OR_KEYWORD, **details))
        else:
            keywords.append(Parameter(name, Parameter.KEYWORD_ONLY, **details))
    keywords.sort(key=lambda keyword: (keyword.name in _LAST, _PANEL_ORDER.index(panels[keyword.name])))
    return positional + keywords


def _docstring(body: Callable[..., Any], kind: type[Options], signature: inspect.Signature) -> str:
    """The body's docstring, with a section of Parameters before its Returns."""
    texts = {name: declared.described(name, Option.in_python) for name, _, declared in kind.declarations()}
    lines = ["Parameters", "----------"]
    for name in signature.parameters:
        lines += [name, textwrap.indent(textwrap.fill(texts[name], 96, break_on_hyphens=False), "    ")]
    return inspect.cleandoc(body.__doc__ or "").replace("Returns\n", "\n".join([*lines, "", "Returns\n"]), 1)
