"""validate: do the intervals hold the weighed totals of groups that the fit has never seen?"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..files import PathLike, check_outputs
from ..fitting.assemble import FitOptions, fit_model
from ..fitting.checking import Fitted
from ..fitting.fit import Fit
from ..fitting.measurements import Measurements
from ..messages import InputError, Notes, check_choice, count, listing
from ..model.conditions import labels_of
from ..model.graph import Model, Quantity
from ..model.library import load_model
from ..progress import progress
from ..propagation.engine import Request, propagate
from ..propagation.matching import read_stand
from ..propagation.parameters import select_parameters
from ..propagation.scenario import choose
from ..reporting.result import Validation
from ..tables.profiles import is_profile
from ..tables.reader import Source, read_tables
from ..tables.table import Table
from ..tables.units import STANDARD_UNITS, reported_unit
from .harvests import harvest_roles, read_harvest
from .options import Settings, as_list, flatten
from .record import run_record
from .scoring import SIZE_CLASSES_CM, HeldOut, bias_by_size, coverage_table, ranking_table, validation_table

_METHODS = ("bayes", "bootstrap")


def validate(
    model: PathLike | Sequence[PathLike],
    *tables: Source | Sequence[Source],
    hold_out: str = "site",
    folds: int = 5,
    min_trees: int = 1,
    methods: str | Sequence[str] | None = None,
    where: str | Sequence[str] | None = None,
    predictor_only: str | Sequence[str] | None = None,
    skip_bad_rows: bool = False,
    draws: int = 2000,
    seed: int = 0,
    level: float = 0.95,
    map: Mapping[str, str] | None = None,
    threads: int | None = None,
    quiet: bool = False,
    output: PathLike | None = None,
) -> Validation:
    """Hold out whole groups, refit, and compare each group's weighed total with its interval.

    Parameters
    ----------
    model
        A model, or several to rank: a list, or names with commas between.
    hold_out, folds
        The column whose classes are held out, and how many sets they are dealt into.
    min_trees
        Smaller groups are fitted and predicted, but not scored.
    methods
        Of ``bayes`` and the pooled ``bootstrap``. Default: both.

    The other parameters are those of `fit` and `estimate`. The seed also deals the folds.
    """
    options, settings, sources = dict(locals()), Settings(draws, seed, level, threads, quiet), flatten(tables)
    names = as_list(model) if isinstance(model, str) else list(model) if isinstance(model, Sequence) else [model]
    for method in (chosen := as_list(methods) or list(_METHODS)):
        check_choice("--methods", method, _METHODS)
    if output is not None:
        check_outputs(Validation.paths(output), [*names, *sources])
    notes, models = Notes(), [load_model(name) for name in names]
    if len({model.name for model in models}) < max(len(names), 1):
        raise InputError("Give one model, or several with different file names.")
    harvest = read_harvest(
        read_tables(harvest_roles(sources), map), models, where, predictor_only, skip_bad_rows, notes
    )
    weighed = {model.name: _weighed(model, harvest) for model in models}
    fold_of = _deal([table for found in weighed.values() for table in found[1]], hold_out, folds, seed)
    runs = [(model, method, fold) for model in models for method in chosen for fold in np.unique(fold_of)]
    results, loo = [], []
    with progress(f"Refitting {count(len(runs), 'time')}", quiet) as report:
        for done, (full, method, fold) in enumerate(runs):
            (reduced, tested), held = weighed[full.name], fold_of.index[fold_of == fold]
            training = [table.take(np.flatnonzero(~labels_of(table, hold_out).isin(held))) for table in harvest]
            fitted = _fit(reduced, training, method, seed, notes)
            results += _predict(fitted, tested, hold_out, held, replace(settings, seed=seed + int(fold)))
            report((done + 1) / len(runs))
        for reduced, _ in weighed.values() if len(models) > 1 else ():
            fitted = _fit(reduced, harvest, "bayes", seed, notes)
            loo += [
                (reduced.name, q, Fitted(fitted, q).loo())
                for q in reduced.outputs
                if q in fitted.equations and fitted.equations[q].records is not None
            ]
    scored = [result for result in results if result.n_trees >= min_trees and result.observed > 0]
    if not scored:
        raise InputError(f"No {hold_out} has {min_trees} trees. Lower --min-trees.")
    if len(scored) < len(results):
        notes.add(
            f"{count(len({r.group for r in results} - {r.group for r in scored}), 'group')} with under {min_trees} "
            "trees, or a total of zero, are not scored."
        )
    coverage = coverage_table(scored, level)
    result = Validation(
        run=run_record(
            "validate", options, {table.name: table.digest for table in harvest}, notes, folds=fold_of.to_dict()
        ),
        validation=validation_table(scored, level),
        coverage=coverage,
        bias=bias_by_size(results),
        ranking=ranking_table(coverage, loo, level),
    )
    if output is not None:
        result.save(output)
    return result


def _weighed(model: Model, harvest: list[Table]) -> tuple[Model, list[Table]]:
    """The model cut down to the outputs that were weighed, and the rows that have one and can be predicted."""
    inputs = [name for name in model.needed(model.outputs) if not model.quantities[name].is_computed]
    tested, outputs, gaps = [], set(), set()
    for table in (table for table in harvest if not is_profile(table)):
        values = Measurements(model, table)
        known = np.array([~np.isnan(values[name]) for name in model.outputs])
        rows = known.any(axis=0) & np.all([~np.isnan(values[name]) for name in inputs], axis=0)
        if rows.any():
            tested.append(table.take(np.flatnonzero(rows)))
            outputs |= {name for name, has in zip(model.outputs, known, strict=True) if has[rows].any()}
            gaps |= {name for name in model.predictors if np.isnan(values[name][rows]).any()}
    if not tested:
        raise InputError(
            f"No row has {listing(inputs)} and one of the outputs of {model.name}: {listing(model.outputs)}."
        )
    # An input that every tree has measured needs no fit.
    always = model.predictors - gaps - outputs
    kept = {
        n: Quantity(n, model.quantities[n].unit) if n in always else model.quantities[n]
        for n in model.upstream(outputs, always)
    }
    return replace(model, quantities=kept, outputs=tuple(name for name in model.outputs if name in outputs)), tested


def _deal(tested: list[Table], column: str, folds: int, seed: int) -> pd.Series:
    """Each group's fold."""
    groups = sorted({name for table in tested for name in labels_of(table, column).dropna().unique()})
    if not groups:
        tested[0].require(column, "--hold-out names")
    if len(groups) < 2 or folds < 2:
        raise InputError(f"Validation needs two classes of '{column}' or more, and --folds of 2 or more.")
    return pd.Series(np.random.default_rng(seed).permutation(len(groups)) % folds, groups)


def _fit(model: Model, tables: list[Table], method: str, seed: int, notes: Notes) -> Fit:
    options = FitOptions(
        method, pooled=method != "bayes", draws=4000 if method == "bayes" else 1000, seed=seed, quiet=True
    )
    fitted = fit_model(model, [table for table in tables if len(table)], options, Notes())
    if not fitted.converged:
        notes.warn(f"A fit of {model.name} has not converged, so its scores may be wrong. Fit it alone to see why.")
    return fitted


def _predict(fit: Fit, tested: list[Table], column: str, held: pd.Index, settings: Settings) -> list[HeldOut]:
    model, n_classes = fit.model, len(SIZE_CLASSES_CM) + 1
    shape = len(held), n_classes, len(model.outputs)
    observed, n_trees, predicted = np.zeros(shape), np.zeros(shape, int), np.zeros((*shape, settings.draws))
    for whole in tested:
        table = whole.take(np.flatnonzero(labels_of(whole, column).isin(held)))
        values, stand = Measurements(model, table), read_stand(fit, table, None, Notes())
        size = np.searchsorted(SIZE_CLASSES_CM, np.nan_to_num(table.measure("dbh", STANDARD_UNITS["dbh"])), "right")
        cell, requests = held.get_indexer(np.asarray(labels_of(table, column))) * n_classes + size, []
        for i, name in enumerate(model.outputs):
            rows = np.flatnonzero(~np.isnan(values[name]))
            np.add.at(observed[..., i], np.divmod(cell[rows], n_classes), values[name][rows])
            np.add.at(n_trees[..., i], np.divmod(cell[rows], n_classes), 1)
            weights = sparse.csr_array((np.ones(len(rows)), (rows, cell[rows])), (len(table), len(held) * n_classes))
            requests.append(Request(choose(fit, stand, None), weights))
        parameters = select_parameters(fit, stand, settings.draws, settings.seed)
        for _, results in propagate(stand, parameters, requests, settings.draws, settings.blocks):
            for i, sums in enumerate(results):
                predicted[*np.divmod(sums.keys, n_classes), i] += sums.values[:, i]
    found = []
    for g, i in zip(*np.nonzero(n_trees.sum(axis=1)), strict=True):
        unit = model.quantities[model.outputs[i]].unit
        factor = unit.factor_to(reported_unit(unit))
        by_size = factor * np.stack([observed[g, :, i], predicted[g, :, i].mean(axis=1)])
        draws = factor * predicted[g, :, i].sum(axis=0)
        found.append(
            HeldOut(
                model.name,
                fit.method,
                model.outputs[i],
                reported_unit(unit).symbol,
                held[g],
                n_trees[g, :, i],
                by_size,
                draws,
            )
        )
    return found
