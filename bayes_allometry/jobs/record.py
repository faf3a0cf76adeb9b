"""run.json: all that is needed to trace and repeat a run."""

import inspect
import os
import platform
import shlex
from collections.abc import Mapping
from importlib import import_module, metadata
from typing import Any

from ..messages import Notes
from ..version import __version__
from .options import flatten

_LIBRARIES = ("numpy", "scipy", "pandas", "xarray", "numba", "pymc", "nutpie")
_POSITIONAL = ("fit", "model", "tables", "result")
_FLAGS = {"from_year": "from", "to_year": "to"}
_WITH_COMMAS = ("model", "sources", "methods", "dbh_classes")


def run_record(
    command: str, options: Mapping[str, Any], digests: Mapping[str, str], notes: Notes, **facts: Any
) -> dict[str, Any]:
    versions = {"bayes-allometry": __version__, "python": platform.python_version()}
    return {
        "command": command,
        "command_line": command_line(command, options),
        "versions": versions | {name: metadata.version(name) for name in _LIBRARIES},
        "seed": options["seed"],
        "options": {name: _plain(value) for name, value in options.items()},
        "input_sha256": dict(digests),
        **facts,
        "notes": notes.texts("note"),
        "warnings": notes.texts("warning"),
    }


def command_line(command: str, options: Mapping[str, Any]) -> str:
    """The command with these options. What was passed in memory, such as a DataFrame, is named in angle brackets."""
    own, of_estimate = (
        inspect.signature(getattr(import_module(f".{name}", __package__), name)).parameters
        for name in (command, "estimate")
    )
    parameters = {**own, **{name: of_estimate[name] for name in options if name in of_estimate and name not in own}}
    words = ["bayes-allometry", command]
    for name, parameter in parameters.items():
        value = _plain(options.get(name))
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
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "item") and getattr(value, "ndim", None) == 0:
        return value.item()
    return value if isinstance(value, str | int | float | None) else f"<{type(value).__name__}>"
