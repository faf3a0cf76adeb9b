"""run.json: all that is needed to trace and repeat a run."""

import inspect
import os
import platform
import shlex
from collections.abc import Callable, Mapping
from importlib import metadata
from typing import Any

from ..messages import Notes
from ..reporting.presented import Fit
from ..version import __version__
from .options import flatten

_LIBRARIES = ("numpy", "scipy", "pandas", "xarray", "numba", "pymc", "nutpie")
_POSITIONAL = ("fit", "model", "tables", "result")
_FLAGS = {"from_year": "from", "to_year": "to"}
_WITH_COMMAS = ("model", "sources", "methods", "dbh_classes")


def run_record(
    command: Callable[..., Any], options: Mapping[str, Any], digests: Mapping[str, str], notes: Notes, **facts: Any
) -> dict[str, Any]:
    """`command` is the public function, and `options` has its arguments."""
    versions = {"bayes-allometry": __version__, "python": platform.python_version()}
    plain = {name: _plain(options[name]) for name in inspect.signature(command).parameters}
    return {
        "command": command.__name__,
        "command_line": _command_line(command, plain),
        "versions": versions | {name: metadata.version(name) for name in _LIBRARIES},
        "seed": plain.get("seed"),
        "options": plain,
        "input_sha256": dict(digests),
        **facts,
        "notes": notes.texts("note"),
        "warnings": notes.texts("warning"),
    }


def _command_line(command: Callable[..., Any], options: Mapping[str, Any]) -> str:
    """What was passed in memory, such as a DataFrame, is named in angle brackets."""
    words = ["bayes-allometry", command.__name__]
    for name, parameter in inspect.signature(command).parameters.items():
        value = options[name]
        if name == "output":
            value = value or "result"
        if value is None or value == parameter.default or name == "quiet":
            continue
        items = (
            [f"{k}={v}" for k, v in value.items()]
            if isinstance(value, dict)
            else [str(v) for v in flatten(flatten([value]))]
        )
        items = [",".join(items)] if name in _WITH_COMMAS else items
        flag = f"--{_FLAGS.get(name, name).replace('_', '-')}"
        if name in _POSITIONAL:
            words += items
        else:
            words += [flag] if value is True else [f"{flag}={item}" for item in items]
    return shlex.join(words)


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping) and not isinstance(value, Fit):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "item") and getattr(value, "ndim", None) == 0:
        return value.item()
    return value if isinstance(value, str | int | float | None) else f"<{type(value).__name__}>"
