"""The options of `equations`."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..messages import InputError
from ..option_names import Option
from .base import Options, argument, option

if TYPE_CHECKING:
    from .shared import PathLike


@dataclass(frozen=True, kw_only=True)
class EquationsOptions(Options):
    command = "equations"

    fit: Any = argument("A fit to felled trees, or its file.", str, "FIT")
    output: PathLike | None = option("The CSV file to write.", Path, "FILE")
    model: PathLike | None = option("Also write a model file that reads the table back.", Path, "FILE")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.output is not None and Path(self.output).suffix.lower() not in ("", ".csv", ".txt"):
            raise InputError(f"Equations are written as CSV, so name the output {Path(self.output).stem}.csv.")
        if self.model is not None and self.output is None:
            raise InputError(f"{Option('model')} writes a file that names the table, so it needs {Option('output')}.")
        if self.model is not None and Path(self.model).suffix.lower() != ".toml":
            raise InputError(f"{Option('model')} is the model file to write, so name it {Path(self.model).stem}.toml.")
