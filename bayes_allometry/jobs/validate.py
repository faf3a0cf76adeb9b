"""validate: do the intervals hold the weighed totals of groups that the fit has never seen?"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..files import PathLike
from ..fitting.checking import Fitted
from ..messages import InputError, Notes, check_choice, count
from ..model.conditions import labels_of
from ..model.library import load_model
from ..progress import progress
from ..reporting.result import Validation, check_folder
from ..steps.harvests import harvest_roles, read_harvest
from ..steps.holdout import deal_folds, predict_held_out, refit, weighed_part
from ..steps.options import Settings, as_list, flatten
from ..steps.record import run_record
from ..steps.scoring import bias_by_size, coverage_table, ranking_table, validation_table
from ..tables.reader import Source, read_tables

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
    options = dict(locals())
    settings, sources = Settings.of(options), flatten(tables)
    names = as_list(model) if isinstance(model, str) else list(model) if isinstance(model, Sequence) else [model]
    for method in (chosen := as_list(methods) or list(_METHODS)):
        check_choice("--methods", method, _METHODS)
    if output is not None:
        check_folder(Validation, output, [*names, *sources])
    notes, models = Notes(), [load_model(name) for name in names]
    if len({model.name for model in models}) < max(len(names), 1):
        raise InputError("Give one model, or several with different file names.")
    harvest = read_harvest(
        read_tables(harvest_roles(sources), map), models, where, predictor_only, skip_bad_rows, notes
    )
    weighed = {model.name: weighed_part(model, harvest) for model in models}
    fold_of = deal_folds([table for found in weighed.values() for table in found[1]], hold_out, folds, seed)
    runs = [(model, method, fold) for model in models for method in chosen for fold in np.unique(fold_of)]
    results, loo = [], []
    with progress(f"Refitting {count(len(runs), 'time')}", quiet) as report:
        for done, (full, method, fold) in enumerate(runs):
            (reduced, tested) = weighed[full.name]
            held = fold_of.index[fold_of == fold]
            training = [table.take(np.flatnonzero(~labels_of(table, hold_out).isin(held))) for table in harvest]
            fitted = refit(reduced, training, method, seed, notes)
            results += predict_held_out(fitted, tested, hold_out, held, replace(settings, seed=seed + int(fold)))
            report((done + 1) / len(runs))
        for reduced, _ in weighed.values() if len(models) > 1 else ():
            fitted = refit(reduced, harvest, "bayes", seed, notes)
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
            validate, options, {table.name: table.digest for table in harvest}, notes, folds=fold_of.to_dict()
        ),
        validation=validation_table(scored, level),
        coverage=coverage,
        bias=bias_by_size(results),
        ranking=ranking_table(coverage, loo, level),
    )
    if output is not None:
        result.save(output)
    return result
