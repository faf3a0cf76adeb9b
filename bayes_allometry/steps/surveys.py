"""From a command's inventory options to its domains and design."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from ..files import PathLike
from ..messages import InputError, Notes, listing
from ..model.conditions import columns_in, parse_condition
from ..survey.assistants import Auxiliaries
from ..survey.designs import Design, make_design
from ..tables.census import build_inventory
from ..tables.fia import read_fia
from ..tables.inventory import Inventory
from ..tables.layout import warn_of_layout
from ..tables.reader import Source
from ..tables.table import Table
from ..tables.visits import build_remeasurement
from .domains import Domains, find_domains
from .options import flatten, given


@dataclass(frozen=True)
class Survey:
    """The options are those of `estimate`."""

    trees: Source | None = None
    plots: Source | None = None
    strata: Source | None = None
    cells: Source | None = None
    fia: PathLike | Sequence[PathLike] | None = None
    evalid: int | Sequence[int] | None = None
    design: str | None = None
    area_ha: float | None = None
    auxiliary: Mapping[str, float | str] | None = None
    merge_strata: Mapping[str, str] | None = None
    by: str | None = None
    where: str | None = None
    year: int | None = None
    site: str | None = None
    map: Mapping[str, str] | None = None
    visits: tuple[int | None, int | None] | None = None  # for a change, the years if they are chosen

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Survey":
        visits = (options["from_year"], options["to_year"]) if "from_year" in options else None
        return cls(**{field.name: options[field.name] for field in fields(cls) if field.name in options}, visits=visits)

    @property
    def tables(self) -> dict[str, Source]:
        return given(trees=self.trees, plots=self.plots, strata=self.strata, cells=self.cells)

    @property
    def inputs(self) -> list[object]:
        return [*self.tables.values(), *flatten([self.fia])]

    def read(
        self,
        tables: Mapping[str, Table],
        notes: Notes,
        columns: Sequence[str] = (),
        statuses: Collection[str] = ("live",),
    ) -> tuple[Domains, Design]:
        """`columns` are any others that the run needs, as FIADB's are read only when named."""
        condition = parse_condition(self.where) if self.where else None
        if self.fia is None:
            if self.evalid is not None:
                raise InputError("--evalid chooses an FIA evaluation, so it needs --fia.")
            if "trees" in tables:
                warn_of_layout(tables["trees"], notes)
            if self.visits is None:
                inventory = build_inventory(tables, self.year, notes, statuses)
            else:
                inventory = build_remeasurement(tables, self.visits, notes, statuses)
        elif tables or self.year is not None or self.auxiliary or any(self.visits or ()):
            raise InputError(
                "--fia takes the place of --trees, --plots, --strata, years and auxiliaries. Give one or the other."
            )
        else:
            named = [*columns, *filter(None, [self.by, self.site]), *(columns_in(condition) if condition else [])]
            inventory = read_fia(
                [Path(path) for path in flatten([self.fia])],
                flatten([self.evalid]),
                named,
                notes,
                remeasured=self.visits is not None,
            )
        if self.merge_strata:
            inventory = inventory.merge_strata({str(old): str(new) for old, new in self.merge_strata.items()})
        design = make_design(
            inventory, self.design, self.area_ha, notes, self._auxiliaries(inventory, tables.get("cells"), notes)
        )
        return find_domains(inventory, self.by, condition, notes), design

    def _auxiliaries(self, inventory: Inventory, cells: Table | None, notes: Notes) -> Auxiliaries | None:
        plots, names = inventory.parts, list(self.auxiliary or ())
        if cells is not None:
            shared = [column for column in cells.frame if column in plots]
            if names or len(shared) != 1:
                raise InputError(
                    f"--cells takes the place of --auxiliary, and must share one column with the plot table. It shares "
                    f"{listing(shared) or 'none'}. Rename columns with --map cells:OLD=NEW."
                )
            names = shared
        if not names:
            return None
        # Of two visits, the later one's values count.
        values = np.zeros((len(inventory.plot_names), len(names)))
        values[inventory.part_plot] = np.column_stack([_complete(plots, name) for name in names])
        population = None if cells is None else _complete(cells, names[0])
        try:
            means = np.array(
                [float(m) for m in (self.auxiliary or {}).values()] if population is None else [population.mean()]
            )
        except ValueError:
            means = np.array([np.nan])
        if not np.isfinite(means).all():
            raise InputError("--auxiliary takes COLUMN=MEAN, with the column's mean over the whole population.")
        if (outside := (means < values.min(axis=0)) | (means > values.max(axis=0))).any():
            notes.warn(
                f"The population mean of {listing(np.array(names)[outside])} is outside its range on the plots. Check "
                "its unit."
            )
        return Auxiliaries(names, values, means, population)


def _complete(table: Table, column: str) -> np.ndarray:
    table.complete_labels(column, "is an auxiliary")
    return table.numbers(column)
