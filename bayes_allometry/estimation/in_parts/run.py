"""In the driver: a run in parts, from its options to its sums."""

from dataclasses import replace

from ...findings import Findings, count
from ...fitting.fitted_model import FittedModel
from ...inventory.columns import Purpose
from ...inventory.screening import Tables, screened
from ...io.partitions import StoredTable
from ...memory import return_freed_memory
from ...options.commands import TotalsOptions
from ...progress import progress
from ..adjustments import adjusted
from ..roots import RootRatio
from .decisions import check_header
from .plot_index import index_plots
from .reading import Job
from .second_pass import Predicted, predict_parts
from .whole import Whole, examine_whole


def run_in_parts(
    fit: FittedModel,
    stored: StoredTable,
    tables: Tables,
    purpose: Purpose,
    ratio: RootRatio | None,
    options: TotalsOptions,
    findings: Findings,
) -> tuple[FittedModel, Whole, Predicted]:
    """The tree table among the `tables` has no rows. The fit comes back with the run's adjustments."""

    def adjust(sound: Tables, findings: Findings) -> FittedModel:
        return adjusted(fit, options, sound.get("repeats"), findings)

    check_header(tables["trees"], tables.get("plots"))
    findings.extend(tables["trees"].findings)
    with progress("Listing the plots", options.quiet, logged=False):
        index = index_plots(stored, tables, purpose, options, findings)
    return_freed_memory(len(index.names))
    held = {role: table for role, table in tables.items() if role != "trees"}
    fit = screened(held, purpose.quantities, adjust, options.skip_bad_rows, findings)
    job = Job(fit, _for_workers(options), purpose, index.layout, "strata" in tables)
    with progress(f"Checking {count(stored.n_rows, 'row')} on the workers", options.quiet) as report:
        whole = examine_whole(job, index, tables, options, findings, report)
    return_freed_memory(len(index.names))
    title = f"Predicting {count(whole.n_trees.sum(), 'tree')} {options.draws:,} times on the workers"
    with progress(title, options.quiet) as report:
        return fit, whole, predict_parts(whole, index, ratio, options, findings, report)


def _for_workers(options: TotalsOptions) -> TotalsOptions:
    """With nothing that may be large. Dask gives each of a worker's threads a part of its own."""
    alone = replace(options, fit="the job's", plots=None, strata=None, cells=None, repeats=None, names=None)
    return replace(alone, scheduler=None, threads=1, quiet=True)
