"""The reading file: a user's choices about a layout, settled once."""

import json
import os
import re
import textwrap
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from ..findings import InputError, suggest
from ..io.files import PathLike
from ..io.text import read_bytes, to_utf8
from ..options.sheets import Choices

_KINDS: dict[str, type] = {
    "map": dict,
    "status": dict,
    "ignore": list,
    "blank": list,
    "along_slope": bool,
    "names": list,
}


def with_saved(given: Choices, path: PathLike | None) -> Choices:
    """The file's choices, with the given ones on top."""
    if path is None:
        return given
    saved = _load(Path(path))
    plot_size = given if given.plot_area or given.baf else saved
    return replace(
        plot_size,
        map={**saved.map, **given.map},
        status={**saved.status, **given.status},
        ignore=list(dict.fromkeys([*saved.ignore, *given.ignore])),
        blank=list(dict.fromkeys([*saved.blank, *given.blank])),
        encoding=given.encoding or saved.encoding,
        along_slope=given.along_slope or saved.along_slope,
        names=list(
            dict.fromkeys([*given.names, *(os.path.normpath(Path(path).parent / name) for name in saved.names)])
        ),
    )


def _load(path: Path) -> Choices:
    try:
        entries = tomllib.loads(to_utf8(read_bytes(path), path.name)[0].decode())
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path.name} is not a reading file, as 'check' writes them: {error}.") from None
    names = [field.name for field in fields(Choices)]
    for name, value in entries.items():
        if name not in names:
            raise InputError(f"{path.name} has the entry '{name}', which is no choice. {suggest(name, names)}")
        if not isinstance(value, kind := _KINDS.get(name, str)):
            example = {dict: '{ OLD = "new" }', list: '["A", "B"]', bool: "true", str: '"text"'}[kind]
            raise InputError(f"In {path.name}, write '{name}' in the form {name} = {example}.")
    return Choices(**{name: _as_text(value) for name, value in entries.items()})


def _as_text(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: str(item) for key, item in value.items()}
    return [str(item) for item in value] if isinstance(value, list) else value


def as_toml(choices: Choices, open_questions: Iterable[str], folder: Path) -> str:
    """For a file in this folder, from which the paths in it start."""
    choices = replace(choices, names=list(dict.fromkeys(_from_folder(name, folder) for name in choices.names)))
    lines = ["# How to read these tables. Give this file to any command as its reading."]
    for question in open_questions:
        printable = re.sub(r"[\x00-\x1f\x7f]", " ", f"Not settled: {question}")
        lines += textwrap.wrap(printable, 110, initial_indent="# ", subsequent_indent="#   ")
    chosen = {name: value for name, value in asdict(choices).items() if value}
    lines += [f"{name} = {_toml(value)}" for name, value in chosen.items() if not isinstance(value, Mapping)]
    for name, pairs in chosen.items():
        if isinstance(pairs, Mapping):
            lines += ["", f"[{name}]", *(f"{_toml(key)} = {_toml(value)}" for key, value in pairs.items())]
    return "\n".join(lines) + "\n"


def _from_folder(path: str, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # on another drive
        return Path(path).resolve().as_posix()


def _toml(value: object) -> str:
    """JSON's strings, lists and booleans are TOML's too."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
