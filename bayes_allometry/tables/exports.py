"""The layouts in which networks and programs export their tables, from exports.toml."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Rule:
    """Some rows: those that have a listed value in each column of `when`, and in no column of `unless`.

    A value is a number, 'blank', or a text in any case, in which * stands for any letters. `dbh` is the diameter, under
    whichever header.
    """

    when: Mapping[str, list[str]] = field(default_factory=dict)
    unless: Mapping[str, list[str]] = field(default_factory=dict)
    needs_no_plot_table: bool = False  # whether it holds only in a run that has none


@dataclass(frozen=True, kw_only=True)
class StatusRule(Rule):
    """These rows have this status, whatever the status column says. The first rule that fits a row holds."""

    status: str


@dataclass(frozen=True, kw_only=True)
class LeftOut(Rule):
    """These rows are not of the sample. A row of a plot table takes its trees along."""

    reason: str
    visit_share: float | None = None  # if given, a plot's whole visit goes once more than this share of its rows fit


@dataclass(frozen=True, kw_only=True)
class SampledArea(Rule):
    """These trees were tallied on the area, in m2, that this column of the plot table gives."""

    column: str


@dataclass(frozen=True, kw_only=True)
class Doubt(Rule):
    """These rows raise a question."""

    code: str
    where: str = ""  # a condition that answers it, in which {cells} lists those of the first column that fit
    settled_by: str = ""  # columns, in either table, that leave no doubt
    needs_a_fit: bool = False  # whether totals of the export's own columns are free of it
    weight: float = 1  # how far the answer could move, for each share of the basal area or of the plots that fit


@dataclass(frozen=True)
class Layout:
    """How a network or a program exports its tables. The head of exports.toml says what each entry means."""

    name: str
    headers: str
    lacks: str = ""
    map: Mapping[str, str] = field(default_factory=dict)
    metric: Mapping[str, str] = field(default_factory=dict)
    spelt_out: Mapping[str, str] = field(default_factory=dict)
    unit_suffixes: str = ""
    group_separator: str = ""
    ignore: str = ""
    ignore_the_rest: bool = False
    status: Mapping[str, str] = field(default_factory=dict)
    zero_is_blank: str = ""
    constants: Mapping[str, float] = field(default_factory=dict)
    stems_share_tags: bool = False
    lambert_93: str = ""
    visit: str = ""
    parent: Mapping[str, str] = field(default_factory=dict)
    one_row_per: str = ""
    runs: str = ""
    has_views: bool = False
    has_trees: Mapping[str, list[str]] = field(default_factory=dict)
    radii: list[list[float]] = field(default_factory=list)
    sizes_stands: bool = False
    plot_size: str = ""
    remark: str = ""
    statuses: tuple[StatusRule, ...] = ()
    left_out: tuple[LeftOut, ...] = ()
    areas: tuple[SampledArea, ...] = ()
    doubts: tuple[Doubt, ...] = ()


_RULES: dict[str, type[Rule]] = {"statuses": StatusRule, "left_out": LeftOut, "areas": SampledArea, "doubts": Doubt}


def _layout(entry: dict[str, Any]) -> Layout:
    rules: dict[str, Any] = {name: tuple(kind(**rule) for rule in entry.get(name, ())) for name, kind in _RULES.items()}
    return Layout(**(entry | rules))


LAYOUTS = [_layout(entry) for entry in tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))["layouts"]]
