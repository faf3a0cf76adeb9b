"""The layouts in which networks and programs export their tables, from exports.toml."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Caution:
    """A way in which an export can mislead, and the rows that show it."""

    code: str  # of the finding
    column: str = ""
    values: tuple[str, ...] = ()
    only_without_trees: bool = False  # of a plot table: only for plots that have no row of trees
    unless: str = ""  # a column, in any table, that settles it
    where: str = ""  # a condition that settles it


@dataclass(frozen=True)
class Layout:
    """How a network or a program exports its tables."""

    name: str
    headers: str
    map: Mapping[str, str]
    ignore: str = ""
    ignore_the_rest: bool = False
    status: Mapping[str, str] = field(default_factory=dict)
    zero_is_blank: str = ""
    no_tree: Mapping[str, list[str]] = field(default_factory=dict)
    constants: Mapping[str, float] = field(default_factory=dict)
    stems_share_tags: bool = False
    plot_size: str = ""  # where to find it
    cautions: tuple[Caution, ...] = ()


def _layout(entry: dict[str, Any]) -> Layout:
    cautions = tuple(Caution(**caution) for caution in entry.get("cautions", ()))
    return Layout(**{**entry, "cautions": cautions})


LAYOUTS = [_layout(entry) for entry in tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))["layouts"]]
