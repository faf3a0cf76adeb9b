"""A crediting rule: a deduction in steps of U, the interval's half-width in per cent of the estimate.

Finding and parsing rule files: the shipped ones by name, and the user's by path.
"""

import hashlib
import math
import os
import tomllib
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from statistics import NormalDist
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from ..findings import InputError, Option, listing, suggest
from ..io.files import PathLike
from ..options.base import as_list, flatten

Kind = Literal["stock", "change"]

_DECIMALS = 9  # so that 9 / 60 is 15%, whatever its last bit
_ROUNDING_OF_Z = 0.05  # allows 2 for 1.96
_STRICT = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Step(BaseModel):
    """The deduction, in per cent of the estimate, is percent + times (U - less) / divided_by."""

    model_config = _STRICT

    up_to: float | None = Field(None, gt=0)
    below: float | None = Field(None, gt=0)
    percent: float = Field(0, ge=0, le=100)
    times: float = Field(0, ge=0)
    less: float = Field(0, ge=0)
    divided_by: float = Field(1, gt=0)

    @property
    def limit(self) -> float:
        return self.up_to or self.below or math.inf

    @property
    def largest(self) -> float:
        """The largest U in the step."""
        return self.limit - (10**-_DECIMALS if self.below else 0)

    def deduction(self, u: float) -> float:
        return self.percent + self.times * max(u - self.less, 0) / self.divided_by


class Rule(BaseModel):
    """The content of a rule file. docs/deductions.md describes each key."""

    model_config = _STRICT

    document: str = Field(min_length=1)
    version: str
    clause: str
    read: Literal["text", "implementation", "summary"]
    read_from: str = ""
    errors: Literal["sampling", "all"]
    level: float = Field(ge=0.5, lt=1)
    interval: Literal["t", "z", "draws"]
    z: float | None = Field(None, gt=0)
    degrees_of_freedom: Literal["effective", "design"] = "effective"
    relative_to: Literal["mean", "median"] = "mean"
    written_for: Kind | None = None
    refuses_other: bool = False
    raises_baseline: bool = False
    decimals: int | None = Field(None, ge=0, le=6)
    steps: list[Step] = Field(min_length=1)
    remarks: list[str] = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        limits = [step.limit for step in self.steps]
        exact_z = NormalDist().inv_cdf((1 + self.level) / 2)
        faults = {
            "a step takes up_to or below, not both": any(step.up_to and step.below for step in self.steps),
            "each step needs a higher up_to or below than the one before, and only the last has neither": (
                limits[-1] < math.inf or any(low >= high for low, high in pairwise(limits))
            ),
            "the deduction must not fall from one step to the next": any(
                min(a.deduction(a.limit), 100) > b.deduction(a.limit) + 1e-9 for a, b in pairwise(self.steps)
            ),
            'errors = "sampling" takes interval = "t" or "z", and errors = "all" takes "draws" or "z"': (
                (self.errors, self.interval) in (("sampling", "draws"), ("all", "t"))
            ),
            'z needs interval = "z"': self.z is not None and self.interval != "z",
            f"z does not fit level, whose two-sided interval has {exact_z:.3f}": (
                self.z is not None and abs(self.z / exact_z - 1) > _ROUNDING_OF_Z
            ),
            'degrees_of_freedom needs interval = "t"': self.degrees_of_freedom == "design" and self.interval != "t",
            'relative_to = "median" needs interval = "draws"': self.relative_to == "median"
            and self.interval != "draws",
            "refuses_other needs written_for": self.refuses_other and not self.written_for,
        }
        if found := [text for text, is_so in faults.items() if is_so]:
            raise ValueError(found[0])
        return self

    @property
    def citation(self) -> str:
        return f"{self.document}, version {self.version}, {self.clause}"

    def step_at(self, u: float) -> int:
        u = round(u, _DECIMALS)
        return next(i for i, step in enumerate(self.steps) if (u < step.limit if step.below else u <= step.limit))

    def deduction(self, u: float, is_baseline: bool = False) -> float:
        """In per cent. No more than everything can be taken off, but a baseline can be raised by more."""
        percent = self.steps[self.step_at(u)].deduction(u)
        if self.decimals is not None:  # halves go up, as in a spreadsheet
            percent = math.floor(round(percent * 10**self.decimals, _DECIMALS) + 0.5) / 10**self.decimals
        return percent if is_baseline else min(percent, 100)

    def next_step(self, u: float) -> Step | None:
        """The nearest step under that of U that deducts less, if there is one."""
        lower = reversed(self.steps[: self.step_at(u)])
        return next((step for step in lower if self.deduction(step.largest, True) < self.deduction(u, True)), None)


_SHIPPED = Path(__file__).with_name("shipped_rules")


def read_rules(wanted: PathLike | Sequence[PathLike] | None) -> tuple[dict[str, Rule], dict[str, str]]:
    """The rules by name, and their files' SHA-256. A user's keeps its .toml, so it cannot pass for a shipped one."""
    shipped = {path.stem: path for path in sorted(_SHIPPED.glob("*.toml"))}
    texts = map(os.fspath, flatten([wanted]))
    items = [item for text in texts for item in ([text] if Path(text).is_file() else as_list(text))]
    if not items:
        raise InputError(f"Give {Option('rule')}: the path of a .toml rule file, or some of {listing(shipped)}.")
    rules, digests = {}, {}
    for item in items:
        if item not in shipped and not item.lower().endswith(".toml"):
            raise InputError(f"There is no rule '{item}'. {suggest(item, shipped)} A rule file's name ends in .toml.")
        path = shipped.get(item, Path(item))
        name = item if item in shipped or path.name in rules else path.name
        rules[name], digests[f"rule {name}"] = _parse(path)
    return rules, digests


def _parse(path: Path) -> tuple[Rule, str]:
    try:
        content = path.read_bytes()
        return Rule.model_validate(tomllib.loads(content.decode("utf-8-sig"))), hashlib.sha256(content).hexdigest()
    except OSError as error:
        raise InputError(f"Cannot read the rule file {path}: {error.strerror}.") from error
    except ValidationError as error:
        faults = "; ".join(_fault(fault["loc"], fault["type"], fault["msg"]) for fault in error.errors())
        raise InputError(f"The rule file {path} cannot be used: {faults}.") from error
    except ValueError as error:
        raise InputError(f"The rule file {path} is not TOML in UTF-8: {error}.") from error


def _fault(place: Sequence[int | str], kind: str, message: str) -> str:
    key = " ".join(f"no. {part + 1}" if isinstance(part, int) else part for part in place)
    said = {"missing": "is missing", "extra_forbidden": "is not a key of a rule"}.get(kind)
    return f"{key} {said or message.removeprefix('Value error, ').removeprefix('Input ')}".strip()
