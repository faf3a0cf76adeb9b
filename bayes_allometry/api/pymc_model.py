"""pymc_model: a model and harvest tables as a PyMC model to hold."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..files import PathLike
from ..fitting.assemble import unfitted_pymc_model
from ..fitting.data.selection import read_harvest
from ..fitting.storage import is_fit
from ..fitting.synonyms import read_names
from ..messages import InputError, Notes
from ..model.library import load_model
from ..options.commands import PymcModelOptions
from ..results.fit import Fit
from ..tables.reader import TableLike, read_tables
from .docstrings import documented

if TYPE_CHECKING:
    import pymc as pm


@documented(PymcModelOptions)
def pymc_model(
    model: PathLike,
    *tables: TableLike | Sequence[TableLike],
    priors: Mapping[str, Any] | None = None,
    pooled: bool = False,
    independent: bool = False,
    where: str | Sequence[str] | None = None,
    predictor_only: str | Sequence[str] | None = None,
    skip_bad_rows: bool = False,
    map: Mapping[str, str] | None = None,
    ignore: str | Sequence[str] | None = None,
    blank: str | float | Sequence[str | float] | None = None,
    encoding: str | None = None,
    names: TableLike | Sequence[TableLike] | None = None,
    reading: PathLike | None = None,
    quiet: bool = False,
) -> "pm.Model":
    """The regressions that `fit` would sample, as an ordinary PyMC model.

    Sample it as you like. Then give `fit` the same model, tables and options, and the draws as ``posterior``.

    Returns
    -------
    pymc.Model
        With named priors (``agb.b``, ``agb.a_sd_site``), group effects (``agb.a.site``), inputs as ``pm.Data``
        (``agb.dbh``) and observed variables (``agb``). Its ``notes`` and ``warnings`` say how the tables were read.

    Examples
    --------
    >>> model = ba.pymc_model("biomass_dbh", "harvest.csv", pooled=True, quiet=True)
    >>> [variable.name for variable in model.observed_RVs]
    ['agb']
    """
    options = PymcModelOptions(
        model=model,
        tables=tables,
        priors=priors,
        pooled=pooled,
        independent=independent,
        where=where,
        predictor_only=predictor_only,
        skip_bad_rows=skip_bad_rows,
        map=map,
        ignore=ignore,
        blank=blank,
        encoding=encoding,
        names=names,
        reading=reading,
        quiet=quiet,
    )
    if isinstance(model, Fit) or is_fit(model):
        raise InputError("pymc_model takes a model's name or file, and not a fit. To update a fit, use 'fit'.")
    graph, notes = load_model(model), Notes()
    tables_read, resolver = read_tables(options.harvest_tables, options), read_names(options, notes, graph)
    harvest = read_harvest(tables_read, [graph], options, notes, resolver)
    built = unfitted_pymc_model(graph, harvest, pooled, independent, priors, notes)
    built.notes, built.warnings = notes.texts("note"), notes.texts("warning")
    for text in built.warnings:
        warnings.warn(text, stacklevel=2)
    return built
