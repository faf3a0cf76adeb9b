"""predict: each tree's outputs, with their uncertainty."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from ..files import PathLike, check_outputs, csv_writer, write_whole
from ..fitting import fit as fitting
from ..messages import InputError, Notes, count
from ..progress import progress
from ..propagation.engine import Request, propagate
from ..propagation.matching import read_stand
from ..propagation.parameters import select_parameters
from ..propagation.scenario import choose
from ..propagation.stand import Stand
from ..reporting.presented import Fit, as_core
from ..steps.expansion import summarise
from ..steps.options import Settings, adjusted, as_list, given
from ..steps.screening import quantities_of, screened
from ..tables.reader import Source, read_tables
from ..tables.statuses import counted_rows
from ..tables.table import Table
from ..tables.units import column_name, tree_unit


def predict(
    fit: Fit | PathLike,
    trees: Source,
    *,
    site: str | None = None,
    sources: str | Sequence[str] | None = None,
    error: Mapping[str, str] | None = None,
    repeats: Source | None = None,
    set: Mapping[str, str | float] | None = None,
    units: str = "metric",
    skip_bad_rows: bool = False,
    draws: int = 2000,
    seed: int = 0,
    level: float = 0.95,
    map: Mapping[str, str] | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
    quiet: bool = False,
    output: PathLike | None = None,
) -> pd.DataFrame:
    """Predict each tree. The options are those of `estimate`, and `output` is a CSV file.

    Returns
    -------
    DataFrame
        The input rows, with ``agb_kg_mean``, ``agb_kg_sd``, ``agb_kg_lower``, ``agb_kg_upper`` and so on for
        each output, in the model's units. They are blank for trees that are not live. The run's notes and
        warnings are in ``attrs``. Do not add the SDs or limits up: trees err together, and `estimate`
        allows for that.
    """
    settings = Settings(draws, seed, level, threads, quiet, units=units, scheduler=scheduler)
    if output is not None:
        check_outputs([output], [fit, trees, repeats])
        if Path(output).suffix.lower() not in ("", ".csv", ".txt"):
            raise InputError(f"Predictions are written as CSV, so name the output {Path(output).stem}.csv.")
    fitted = as_core(fit)
    read = read_tables({"trees": trees} | given(repeats=repeats), map)
    table, notes = read["trees"], fitted.travelling_notes()
    model = fitted.model
    shown = {name: tree_unit(model.quantities[name].unit, units) for name in model.outputs}
    factors = np.array([model.quantities[name].unit.factor_to(unit) for name, unit in shown.items()])[:, None]
    names = [f"{column_name(name, unit)}_{s}" for name, unit in shown.items() for s in ("mean", "sd", "lower", "upper")]
    for name in names:
        if name in table:
            raise InputError(f"{table.name} already has a column '{name}'. Remove or rename it.")

    def prepare(tables: dict[str, Table], notes: Notes) -> tuple[fitting.Fit, Stand]:
        changed = adjusted(fitted, error, set, tables.get("repeats"), notes)
        tidy, counted = counted_rows(tables["trees"], model.statuses, notes)
        return changed, read_stand(changed, tidy.take(counted), site, notes)

    fitted, stand = screened(read, quantities_of(model), prepare, skip_bad_rows, notes)
    live = table.frame.index.get_indexer(stand.table.frame.index)
    request = Request(
        choose(fitted, stand, None if sources is None else as_list(sources)), sparse.eye_array(len(stand), format="csr")
    )
    parameters = select_parameters(fitted, stand, draws, seed)
    values = np.full((len(table), len(names)), np.nan)
    with progress(f"Predicting {count(len(stand), 'tree')} {draws:,} times", quiet) as report:
        for done, (sums,) in propagate(stand, parameters, [request], draws, settings.blocks):
            values[live[sums.keys]] = (summarise(sums.values, level) * factors).reshape(len(sums.keys), -1)
            report(done / len(stand))
    rows = trees if isinstance(trees, pd.DataFrame) else table.as_written()
    result = pd.concat([rows, pd.DataFrame(values, rows.index, names)], axis=1)
    result.attrs = {"notes": notes.texts("note"), "warnings": notes.texts("warning")}
    if output is not None:
        write_whole({Path(output): csv_writer(result)})
    return result
