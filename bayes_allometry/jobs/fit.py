"""fit: from a model and harvest tables to a Fit."""

from collections.abc import Mapping, Sequence
from typing import cast

from ..files import PathLike, check_outputs
from ..fitting.assemble import FitOptions, fit_model
from ..fitting.storage import is_fit
from ..fitting.update import update_fit
from ..messages import Notes
from ..model.library import load_model
from ..reporting.presented import Fit, as_core, presented
from ..steps.harvests import harvest_roles, read_harvest
from ..steps.options import as_numbers, flatten
from ..tables.reader import Source, read_tables


def fit(
    model: PathLike | Fit,
    *tables: Source | Sequence[Source],
    method: str = "bayes",
    pooled: bool = False,
    independent: bool = False,
    dbh_classes: str | Sequence[float] | None = None,
    where: str | Sequence[str] | None = None,
    predictor_only: str | Sequence[str] | None = None,
    skip_bad_rows: bool = False,
    draws: int = 4000,
    seed: int = 0,
    map: Mapping[str, str] | None = None,
    quiet: bool = False,
    output: PathLike | None = None,
) -> Fit:
    """Fit a model to felled trees.

    Parameters
    ----------
    model
        A shipped model's name, or the path of a ``.toml`` model file. A fit in its place (a `Fit`, a ``.nc``
        file or a ready-made fit's name) is updated with the tables.
    tables
        Paths or DataFrames. DataFrames are called ``harvest``, or ``harvest1``, ``harvest2`` and so on.
    method
        ``bayes``; or least squares with a ``bootstrap`` of trees, a ``bootstrap_site`` of whole sites, or ``mvn``.
    pooled
        Drop the regressions' group effects. Traits keep their taxonomy.
    independent
        Ignore the model file's correlations among regressions.
    dbh_classes
        Limits in cm of the classes within which the bootstrap resamples trees.
    where
        Conditions, each ``[TABLE:]EXPR``, that pick the rows to fit.
    predictor_only
        Columns, each ``[TABLE:]COLUMN``, that serve as predictors but inform no trait or regression.
    skip_bad_rows
        Leave out rows that would stop the run. The fit says which.
    draws, seed
        The number of posterior draws to keep, and their seed.
    map
        Columns to rename, ``{old: new}``. An old name may start with ``TABLE:``.
    quiet
        Hide progress.
    output
        A file to save the fit to.
    """
    options = FitOptions(method, pooled, independent, as_numbers("--dbh-classes", dbh_classes), draws, seed, quiet)
    sources = flatten(tables)
    if output is not None:
        check_outputs([output], [model, *sources])
    old = as_core(model) if isinstance(model, Fit) or is_fit(model) else None
    graph = load_model(cast(PathLike, model)) if old is None else old.model
    notes = Notes()
    read = read_tables(harvest_roles(sources), map)
    harvest = read_harvest(read, [graph], where, predictor_only, skip_bad_rows, notes)
    fitted = presented(
        fit_model(graph, harvest, options, notes) if old is None else update_fit(old, harvest, options, notes)
    )
    if output is not None:
        fitted.save(output)
    return fitted
