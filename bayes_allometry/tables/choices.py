"""The reading file: a user's choices about a layout, saved by `check` as TOML and given to any command."""

import os
import re
import textwrap
import tomllib
from collections.abc import Iterable
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import tomli_w

from ..findings import InputError
from ..io.files import PathLike
from ..io.text import read_text
from ..options.sheets import Choices

_NOT_TEXT: dict[str, type] = {
    "map": dict,
    "status": dict,
    "ignore": list,
    "blank": list,
    "names": list,
    "along_slope": bool,
}


def with_saved(given: Choices, path: PathLike | None) -> Choices:
    """Put the given choices on top of those in a reading file. A given plot size replaces the file's altogether."""
    if path is None:
        return given
    saved = _load(Path(path))
    saved_names = [os.path.normpath(Path(path).parent / name) for name in saved.names]
    plot_size = given if given.plot_area or given.baf else saved
    return Choices(
        map={**saved.map, **given.map},
        status={**saved.status, **given.status},
        ignore=_distinct([*saved.ignore, *given.ignore]),
        blank=_distinct([*saved.blank, *given.blank]),
        encoding=given.encoding or saved.encoding,
        plot_area=plot_size.plot_area,
        baf=plot_size.baf,
        along_slope=given.along_slope or saved.along_slope,
        names=_distinct([*given.names, *saved_names]),
    )


def _distinct(items: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(items))


def _load(path: Path) -> Choices:
    try:
        entries = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError("not-a-reading-file", file=path.name, reason=str(error)) from None
    names = [field.name for field in fields(Choices)]
    for name, value in entries.items():
        if name not in names:
            raise InputError("unknown-reading-entry", file=path.name, name=name, choices=names)
        kind = _NOT_TEXT.get(name, str)
        if not isinstance(value, kind):
            raise InputError("bad-reading-entry", file=path.name, name=name, kind=kind.__name__)
    return Choices(**{name: _as_text(value) for name, value in entries.items()})


def _as_text(value: Any) -> Any:
    """A code such as -999 may be written as a number."""
    if isinstance(value, dict):
        return {key: str(item) for key, item in value.items()}
    return [str(item) for item in value] if isinstance(value, list) else value


def as_toml(choices: Choices, open_questions: Iterable[str], folder: Path) -> str:
    """Write a reading file for this folder, from which the paths in it start. The questions become comments."""
    lines = ["# How to read these tables. Give this file to any command as its reading."]
    for question in open_questions:
        printable = re.sub(r"[\x00-\x1f\x7f]", " ", f"Not settled: {question}")
        lines += textwrap.wrap(printable, 110, initial_indent="# ", subsequent_indent="#   ")
    choices = replace(choices, names=_distinct(_from_folder(name, folder) for name in choices.names))
    chosen = {name: value for name, value in asdict(choices).items() if value}
    return "\n".join([*lines, tomli_w.dumps(chosen)])


def _from_folder(path: str, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # on another drive
        return Path(path).resolve().as_posix()
