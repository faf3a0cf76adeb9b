"""fit: from a model and harvest tables to a Fit."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

from ..files import PathLike, check_outputs
from ..fitting.assemble import FitSettings, fit_model
from ..fitting.data.selection import read_harvest
from ..fitting.given_posterior import GivenPosterior
from ..fitting.storage import is_fit
from ..fitting.synonyms import read_names, with_synonyms
from ..fitting.update import update_fit
from ..messages import Notes
from ..model.library import load_model
from ..options.commands import FitMethod, FitOptions, SamplerName
from ..results.fit import Fit, unwrap_fit, wrap_fit
from ..tables.name_files import name_sources
from ..tables.reader import TableLike, read_tables
from .docstrings import documented


@documented(FitOptions)
def fit(
    model: PathLike | Fit,
    *tables: TableLike | Sequence[TableLike],
    method: FitMethod = "bayes",
    pooled: bool = False,
    independent: bool = False,
    dbh_classes: str | Sequence[float] | None = None,
    where: str | Sequence[str] | None = None,
    predictor_only: str | Sequence[str] | None = None,
    skip_bad_rows: bool = False,
    draws: int = 4000,
    seed: int = 0,
    sampler: SamplerName = "fast",
    posterior: Any = None,
    map: Mapping[str, str] | None = None,
    ignore: str | Sequence[str] | None = None,
    blank: str | float | Sequence[str | float] | None = None,
    encoding: str | None = None,
    names: TableLike | Sequence[TableLike] | None = None,
    reading: PathLike | None = None,
    quiet: bool = False,
    output: PathLike | None = None,
    arviz: bool = False,
) -> Fit:
    """Fit a model to felled trees, or update a fit with more of them.

    Returns
    -------
    Fit
        The model with the draws of its parameters. Check its ``converged`` and its ``warnings``.

    Examples
    --------
    >>> fit = ba.fit("biomass_dbh", "harvest.csv", method="mvn", pooled=True, quiet=True)
    >>> fit.summary().query("quantity == 'agb'")["parameter"].tolist()
    ['a', 'b', 'sigma', 'k']
    """
    options = FitOptions(
        model=model,
        tables=tables,
        method=method,
        pooled=pooled,
        independent=independent,
        dbh_classes=dbh_classes,
        where=where,
        predictor_only=predictor_only,
        skip_bad_rows=skip_bad_rows,
        draws=draws,
        seed=seed,
        sampler=sampler,
        posterior=posterior,
        map=map,
        ignore=ignore,
        blank=blank,
        encoding=encoding,
        names=names,
        reading=reading,
        quiet=quiet,
        output=output,
        arviz=arviz,
    )
    given = None if posterior is None else GivenPosterior.of(posterior)
    settings = FitSettings(
        method, pooled, independent, options.class_limits, options.draws, options.seed, quiet, sampler, given
    )
    if output is not None:
        check_outputs([output], [model, posterior, *options.harvest_tables.values(), *name_sources(options)])
    old = unwrap_fit(model) if isinstance(model, Fit) or is_fit(model) else None
    graph = load_model(cast(PathLike, model)) if old is None else old.model
    notes = Notes()
    tables_read, resolver = read_tables(options.harvest_tables, options), read_names(options, notes, old or graph)
    harvest = read_harvest(tables_read, [graph], options, notes, resolver)
    fitted = fit_model(graph, harvest, settings, notes) if old is None else update_fit(old, harvest, settings, notes)
    result = wrap_fit(with_synonyms(fitted, harvest, resolver))
    if output is not None:
        result.save(output, arviz=arviz)
    return result
