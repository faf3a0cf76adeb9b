"""On a worker: one part through the ordinary reading and checks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd

from ...findings import Findings
from ...fitting.fitted_model import FittedModel
from ...inventory.columns import Purpose
from ...inventory.screening import Tables
from ...inventory.sheet import screened_sheets
from ...io.partitions import read_rows
from ...options.commands import TotalsOptions
from ...tables.reader import name_columns
from ...tables.table import Table
from ..chosen_design import warn_of_nested_plots
from ..domains import Domains
from ..inventory_source import checked_domains, read_inventory
from .decisions import Decisions, of_inventory, of_sheets
from .fallback import NeedsWholeTableError
from .plot_index import Layout, Part

T = TypeVar("T")


@dataclass(frozen=True)
class Job:
    """What all parts of a run share."""

    fit: FittedModel
    options: TotalsOptions  # with no tables in them
    purpose: Purpose
    layout: Layout
    has_strata: bool
    genera: frozenset[str] = frozenset()  # see `Table.genera`


@dataclass(frozen=True)
class ReadPart:
    domains: Domains
    positions: np.ndarray  # of its inventory's plots among those of the run
    written_names: Table  # the trees that count, before their names were tidied
    decisions: Decisions


def read_part(job: Job, part: Part, then: Callable[[ReadPart, Findings], T], findings: Findings) -> T:
    """What `then` makes of the part. It is called among the checks, so all that is wrong is said at once."""
    layout = job.layout
    cells, entry = read_rows(layout.stored, layout.columns, part.entries)
    written = _as_table(job, cells)
    tables = {"trees": written} | ({} if part.plots is None else {"plots": part.plots})
    chosen = {"trees": cells.index[part.is_chosen[entry]], "plots": part.chosen_plots}
    purpose = replace(job.purpose, visit_of_part=layout.visit)

    def prepare(sound: Tables, findings: Findings) -> T:
        decisions = of_sheets(tables, sound, purpose)
        sound = {role: t.take(np.flatnonzero(t.frame.index.isin(chosen[role]))) for role, t in sound.items()}
        inventory = read_inventory(sound, job.options, purpose, findings)
        if job.options.fpc:  # the driver's inventory has no trees to show it
            warn_of_nested_plots(inventory, findings)
        domains = checked_domains(inventory, job.options.by, job.options.where, purpose, findings)
        decisions |= of_inventory(domains, job.has_strata)
        position = part.names.get_indexer(inventory.plot_names)
        if len(position) != len(part.names) or (position < 0).any():
            raise NeedsWholeTableError("a part names its plots otherwise than the whole", "Write each name one way.")
        counted = sound["trees"].take(np.flatnonzero(sound["trees"].labels("status").isin(list(purpose.statuses))))
        return then(ReadPart(domains, part.positions[position], counted, decisions), findings)

    return screened_sheets(tables, purpose, prepare, False, findings)


def _as_table(job: Job, cells: pd.DataFrame) -> Table:
    headers, units = [str(header) for header in cells], [""] * cells.shape[1]
    table, _ = name_columns(Table(job.layout.stored.name, cells), headers, units, "trees", job.purpose.choices)
    return replace(table, findings=(), genera=job.genera).with_aliases(job.layout.aliases)
