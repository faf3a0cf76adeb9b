"""Each tree's outputs, with their uncertainty."""

import numpy as np
import pandas as pd
from scipy import sparse

from ..findings import Findings, InputError, count
from ..fitting.fitted_model import FittedModel
from ..fitting.synonyms import read_names
from ..inventory.columns import Purpose
from ..inventory.screening import Tables
from ..inventory.sheet import screened_sheets
from ..inventory.statuses import counted_rows
from ..numerics import OpenSums
from ..options.base import given
from ..options.commands import PredictOptions
from ..prediction.applicability import describe_trees
from ..prediction.local_calibration import localise
from ..prediction.matching import match_trees
from ..prediction.scenario import choose, select_parameters
from ..prediction.sums import Blocks, Request, propagate
from ..prediction.tree_list import TreeList
from ..progress import progress
from ..tables.choices import with_saved
from ..tables.reader import read_tables
from ..tables.units import column_name, tree_unit
from ..taxonomy.resolver import with_names_resolved
from .adjustments import adjusted
from .collector import summarise
from .in_parts.fallback import only_estimate

_STATISTICS = ("mean", "sd", "lower", "upper")


def predict_trees(fit: FittedModel, options: PredictOptions, findings: Findings) -> pd.DataFrame:
    """The rows as they were given, with four more columns for each output."""
    if options.scheduler is not None:
        only_estimate().tell(findings, options.quiet)
    tables = read_tables(given(trees=options.trees, repeats=options.repeats), options)
    table, model = tables["trees"], fit.model
    units = {name: tree_unit(model.quantities[name].unit, options.units) for name in model.outputs}
    factors = np.array([model.quantities[name].unit.factor_to(unit) for name, unit in units.items()])[:, None]
    columns = [f"{column_name(name, unit)}_{statistic}" for name, unit in units.items() for statistic in _STATISTICS]
    for column in columns:
        if column in table:
            raise InputError(f"{table.name} already has a column '{column}'. Remove or rename it.")

    names = read_names(options, findings, fit)

    def prepare(sound: Tables, findings: Findings) -> tuple[FittedModel, TreeList]:
        changed = adjusted(fit, options, sound.get("repeats"), findings)
        counted = counted_rows(sound["trees"], model.statuses, findings)
        (trees,) = with_names_resolved([sound["trees"].take(counted)], names, findings)
        return changed, match_trees(changed, trees, options.site, findings, options.coordinates)

    choices = with_saved(options.choices, options.reading)
    purpose = Purpose(choices, model.inventory_units, model.statuses, is_per_row=True)
    changed, tree_list = screened_sheets(tables, purpose, prepare, options.skip_bad_rows, findings)
    describe_trees(changed, tree_list, findings)
    # By distance or not, each tree has the same interval. Only what is learnt ties its prediction to other rows.
    if options.learn:
        changed, tree_list = localise(
            changed, tree_list, learn=True, seed=options.seed, findings=findings, draws=options.draws
        )
    # The stems of one row are added up.
    n, row = len(tree_list), table.frame.index.get_indexer(tree_list.table.frame.index)
    to_rows = sparse.csr_array((np.ones(n), row, np.arange(n + 1)), (n, len(table)))
    request, unfinished = Request(choose(changed, tree_list, options.chosen_sources), to_rows), OpenSums()
    parameters = select_parameters(changed, tree_list, options.draws, options.seed)
    values = np.full((len(table), len(columns)), np.nan)
    with progress(f"Predicting {count(len(tree_list), 'tree')} {options.draws:,} times", options.quiet) as report:
        for done, (sums,) in propagate(tree_list, parameters, [request], options.draws, Blocks.of(options)):
            keys, draws = unfinished.add(sums.keys, sums.values, row[done] if done < n else np.inf)
            values[keys] = (summarise(draws, options.level) * factors).reshape(len(keys), len(columns))
            report(done / len(tree_list))
    rows = options.trees if isinstance(options.trees, pd.DataFrame) else table.as_written()
    return pd.concat([rows, pd.DataFrame(values, rows.index, columns)], axis=1)
