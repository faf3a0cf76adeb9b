"""run.json: all that is needed to trace and repeat a run."""

import os
import platform
from collections.abc import Mapping
from importlib import metadata
from typing import Any

from ..messages import Notes
from ..version import __version__

_LIBRARIES = ("numpy", "scipy", "pandas", "xarray", "numba", "pymc", "nutpie")


def run_record(
    command: str, options: Mapping[str, Any], digests: Mapping[str, str], notes: Notes, **facts: Any
) -> dict[str, Any]:
    versions = {"bayes-allometry": __version__, "python": platform.python_version()}
    return {
        "command": command,
        "versions": versions | {name: metadata.version(name) for name in _LIBRARIES},
        "seed": options["seed"],
        "options": {name: _plain(value) for name, value in options.items()},
        "input_sha256": dict(digests),
        **facts,
        "notes": notes.texts("note"),
        "warnings": notes.texts("warning"),
    }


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
