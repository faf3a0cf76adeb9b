"""run.json: all that is needed to trace and repeat a run."""

import hashlib
import os
import platform
import shlex
import sys
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from ..findings import Findings, Option
from ..io.migrations import RESULT_FORMAT
from ..options.base import Options, flatten
from ..options.shared import SeedOptions
from ..options.sheets import ReadingOptions
from ..version import __version__
from .fit import Fit

_LIBRARIES = ("numpy", "scipy", "pandas", "xarray", "numba", "pymc", "nutpie")


def run_record(options: Options, digests: Mapping[str, str], findings: Findings, **facts: Any) -> dict[str, Any]:
    """Make the content of run.json. What was passed in memory, such as a DataFrame, is named in angle brackets."""
    versions = {"bayes-allometry": __version__, "python": platform.python_version()}
    return {
        "format": RESULT_FORMAT,
        "command": options.command,
        "command_line": _command_line(options),
        "versions": versions | {name: _version_of(name) for name in _LIBRARIES},
        "seed": _plain(options.seed) if isinstance(options, SeedOptions) else None,
        "options": {name: _plain(value) for name, value in vars(options).items()},
        "input_sha256": {**digests, **_reading_digest(options)},
        **facts,
        "findings": [finding.record() for finding in findings],
        "notes": findings.messages("note"),
        "notices": findings.messages("note", with_routine=False),
        "warnings": findings.messages("warning"),
    }


def _version_of(library: str) -> str:
    """A library's version. One that is imported knows its own, which saves a search of the installed packages."""
    return getattr(sys.modules.get(library), "__version__", None) or metadata.version(library)


def _reading_digest(options: Options) -> dict[str, str]:
    if not isinstance(options, ReadingOptions) or options.reading is None:
        return {}
    path = Path(options.reading)
    return {path.name: hashlib.sha256(path.read_bytes()).hexdigest()}


def _command_line(options: Options) -> str:
    """The command that repeats the run, which has to have an output."""
    words = ["bayes-allometry", options.command]
    for name, default, declared in options.declarations():
        value = _plain(getattr(options, name))
        if name == "output":
            value = value or "result"
        if value is None or value == default or name == "quiet":
            continue
        if isinstance(value, dict):
            items = [key if item is None else f"{key}={item}" for key, item in value.items()]
        else:
            items = [str(item) for item in flatten(flatten([value]))]
        if declared.terminal_type is str:
            items = [",".join(items)]
        if declared.is_positional:
            words += items
        elif isinstance(value, bool):
            words.append(Option(name, value).in_terminal())
        else:
            words += [f"{Option(name).flag}={item}" for item in items]
    return shlex.join(words)


def _plain(value: Any) -> Any:
    """An option's value as JSON holds it."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping) and not isinstance(value, Fit):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "item") and getattr(value, "ndim", None) == 0:
        return value.item()
    return value if isinstance(value, str | int | float | None) else f"<{type(value).__name__}>"
