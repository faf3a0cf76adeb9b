"""Write docs/api.md from the public docstrings, which are in NumPy's style, and __init__.pyi from the signatures.

The stub is for editors and type checkers. They run no code, so they cannot see the signatures that `api.command` makes.
"""

import inspect
import json
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import bayes_allometry as ba

_INTRODUCTION = """\
# API reference

`scripts/build_api_reference.py` writes this page from the docstrings. The examples follow
`import bayes_allometry as ba`, in the folder that `bayes-allometry demo` leaves.
"""
_STUB_HEADER = """\
# scripts/build_api_reference.py writes this file from the declarations in `options`. Do not edit it.
# ruff: noqa: I001

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import pymc as pm

from .options.commands import BudgetKind, ComparedMethod, FitMethod, SamplerName, ValidatedCase, ValidatedMethod
from .options.shared import CombiningRule, DesignName, PathLike, TableLike, UnitSystem
from .options.sheets import DateOrder, StandingTrees
from .results.base import Result
from .version import __version__ as __version__
"""
_SECTION = re.compile(r"(?m)^(\w+)\n-{3,}\n")
_PUBLIC = {name: getattr(ba, name) for name in ba.__all__ if name != "__version__"}


def stub() -> str:
    """The text of __init__.pyi: the signature of each command, and an import of each other public name."""
    commands = {name: found for name, found in _PUBLIC.items() if hasattr(found, "__wrapped__")}
    imports = [
        f"from {found.__module__.removeprefix(ba.__name__)} import {name} as {name}\n"
        for name, found in _PUBLIC.items()
        if name not in commands
    ]
    return "".join([_STUB_HEADER, *sorted(imports), "\n", *(_stub_of(name, found) for name, found in commands.items())])


def _stub_of(name: str, function: Any) -> str:
    signature = inspect.signature(function)
    lines = [f"def {name}("]
    has_star = False
    for parameter in signature.parameters.values():
        if parameter.kind == parameter.KEYWORD_ONLY and not has_star:
            lines.append("    *,")
        has_star = parameter.kind != parameter.POSITIONAL_OR_KEYWORD
        text = f"{parameter.name}: {parameter.annotation}"
        if parameter.kind == parameter.VAR_POSITIONAL:
            text = f"*{text}"
        elif parameter.default is not parameter.empty:
            text += f" = {json.dumps(parameter.default) if isinstance(parameter.default, str) else parameter.default}"
        lines.append(f"    {text},")
    returns = getattr(signature.return_annotation, "__name__", signature.return_annotation)
    return "\n".join([*lines, f") -> {returns.replace('DataFrame', 'pd.DataFrame')}: ...\n"])


def reference() -> str:
    """The text of docs/api.md."""
    names = sorted(_PUBLIC, key=lambda name: (inspect.isclass(_PUBLIC[name]), name))
    contents = ", ".join(f"[`{name}`](#{name.lower()}{'-class' * inspect.isclass(_PUBLIC[name])})" for name in names)
    blocks = [_INTRODUCTION.strip(), contents]
    for name in names:
        blocks += (
            _class(name, _PUBLIC[name]) if inspect.isclass(_PUBLIC[name]) else _function(f"## {name}", _PUBLIC[name])
        )
    return "\n\n".join(blocks).replace("``", "`") + "\n"


def _class(name: str, kind: type) -> Iterator[str]:
    yield f"## {name} (class)"
    yield from _docstring(kind, {})
    ours = [base for base in kind.__mro__ if base.__module__.startswith("bayes_allometry")]
    for member in sorted({member for base in ours for member in vars(base) if not member.startswith("_")}):
        found = getattr(kind, member)
        if isinstance(found, property | cached_property):
            yield f"### {name}.{member}\n\n{inspect.getdoc(found)}"
        elif inspect.isfunction(found):
            yield from _function(f"### {name}.{member}()", found)


def _function(heading: str, function: Any) -> Iterator[str]:
    yield heading
    shown = {
        name: str(parameter.replace(annotation=parameter.empty))
        for name, parameter in inspect.signature(function).parameters.items()
    }
    yield from _docstring(function, shown)


def _docstring(owner: Any, parameters: dict[str, str]) -> Iterator[str]:
    summary, *sections = _SECTION.split(inspect.getdoc(owner) or "")
    yield summary.strip()
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            yield textwrap.indent(body.replace("  # doctest: +SKIP", "").strip(), "    ")
            continue
        rows = [f"| {title} | |", "|---|---|"]
        for term, text in re.findall(r"(?m)^(\S.*)\n((?: +.*\n?)+)", body):
            cells = f"`{parameters.get(term, term)}`", " ".join(text.split())
            rows.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
        yield "\n".join(rows)


if __name__ == "__main__":
    root = Path(__file__).parents[1]
    (root / "docs/api.md").write_text(reference(), encoding="utf-8")
    (root / "bayes_allometry/__init__.pyi").write_text(stub(), encoding="utf-8")
