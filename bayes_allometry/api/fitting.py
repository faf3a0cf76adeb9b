"""fit: from a model and harvest tables to a Fit.

load_fit: a Fit from its file.

models: list the shipped models, or give one's text.

equations: a fit's equations by species and site, ready to publish.

pymc_model: a model and harvest tables as a PyMC model to hold.

report: a page on a fit.
"""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast, overload

import pandas as pd

from ..findings import Findings, InputError
from ..fitting import storage
from ..fitting.assemble import FitSettings, fit_model, unfitted_pymc_model
from ..fitting.data.selection import read_harvest
from ..fitting.equation_table import equation_table
from ..fitting.given_posterior import GivenPosterior
from ..fitting.published.fitted_table import model_reading
from ..fitting.storage import is_fit
from ..fitting.synonyms import read_names, with_synonyms
from ..fitting.update import update_fit
from ..io.csv_writing import csv_writer
from ..io.files import PathLike, check_outputs, text_writer, write_whole
from ..model.library import load_model, shipped_fits, shipped_models
from ..options.commands import EquationsOptions, FitMethod, FitOptions, PymcModelOptions, ReportOptions, SamplerName
from ..progress import progress
from ..reporting.fit_page import fit_page
from ..results.fit import Fit, unwrap_fit, wrap_fit
from ..tables.reader import TableLike, read_tables
from ..taxonomy.name_lists import name_sources
from .docstrings import documented

if TYPE_CHECKING:
    import pymc as pm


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
    findings = Findings()
    tables_read, resolver = read_tables(options.harvest_tables, options), read_names(options, findings, old or graph)
    harvest = read_harvest(tables_read, [graph], options, findings, resolver)
    fitted = (
        fit_model(graph, harvest, settings, findings) if old is None else update_fit(old, harvest, settings, findings)
    )
    result = wrap_fit(with_synonyms(fitted, harvest, resolver))
    if output is not None:
        result.save(output, arviz=arviz)
    return result


def load_fit(path: PathLike) -> Fit:
    """Read a saved fit.

    Parameters
    ----------
    path
        A file written by `fit` or `Fit.save`, or a ready-made fit's name: world, temperate or pantropical.

    Returns
    -------
    Fit
        As it was saved.

    Examples
    --------
    >>> ba.load_fit("temperate").converged
    True
    """
    return wrap_fit(storage.load_fit(path))


@overload
def models() -> pd.DataFrame: ...
@overload
def models(name: str) -> str: ...


def models(name: str | None = None) -> pd.DataFrame | str:
    """List the shipped models and ready-made fits, or give the text of one, to copy and edit.

    Parameters
    ----------
    name
        A model's or a fit's name, or its file.

    Returns
    -------
    DataFrame or str
        With no name, a row for each: ``name, kind, title, outputs``. With one, its model file.

    Examples
    --------
    >>> "biomass" in ba.models()["name"].tolist()
    True
    >>> text = ba.models("biomass")
    """
    if name is not None:
        return (storage.load_fit(name).model if is_fit(name) else load_model(name)).text
    found = [(load_model(model), "model") for model in shipped_models()] + [
        (storage.load_fit(fit).model, "ready-made fit") for fit in shipped_fits()
    ]
    return pd.DataFrame(
        [(m.name, kind, m.title, ", ".join(m.outputs)) for m, kind in found],
        columns=["name", "kind", "title", "outputs"],
    )


@documented(EquationsOptions)
def equations(
    fit: Fit | PathLike,
    *,
    output: PathLike | None = None,
    model: PathLike | None = None,
    quiet: bool = False,
) -> pd.DataFrame:
    """Give the equation of each species at each site of the harvest, ready to publish.

    A model file reads the table back with ``published = { table = "equations.csv" }``.

    Returns
    -------
    DataFrame
        A row for each ``quantity``, ``site`` and ``species``: the ``equation`` written out, ``n``, the range of each
        size, the coefficients with their standard errors and covariances, the residual ``sd``, and the ``correction``
        for back-transforming. The last columns say how the rows err together. ``attrs["notes"]`` and
        ``attrs["warnings"]`` hold what the run had to say.

    Examples
    --------
    >>> table = ba.equations("fit.nc", quiet=True)
    >>> table.columns.tolist()[:3]
    ['quantity', 'site', 'species']
    """
    options = EquationsOptions(fit=fit, output=output, model=model, quiet=quiet)
    check_outputs(filter(None, [options.output, options.model]), [fit])
    fitted = unwrap_fit(fit)
    findings = Findings(note for note in fitted.travelling_findings() if note.level == "warning")
    with progress("Working out each equation", quiet):
        table = equation_table(fitted, findings)
    table.attrs = {"notes": findings.texts("note"), "warnings": findings.texts("warning")}
    if output is not None:
        writers = {Path(output): csv_writer(table)}
        if model is not None:
            path = _path_from(Path(model).resolve().parent, Path(output).resolve())
            writers[Path(model)] = text_writer(model_reading(fitted.model, table["quantity"].unique(), path))
        write_whole(writers)
    return table


def _path_from(folder: Path, file: Path) -> str:
    """Relative, so that the two files can be moved together, unless they are on different drives."""
    return Path(os.path.relpath(file, folder) if folder.anchor == file.anchor else file).as_posix()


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
    graph, findings = load_model(model), Findings()
    tables_read, resolver = read_tables(options.harvest_tables, options), read_names(options, findings, graph)
    harvest = read_harvest(tables_read, [graph], options, findings, resolver)
    built = unfitted_pymc_model(graph, harvest, pooled, independent, priors, findings)
    built.notes, built.warnings = findings.texts("note"), findings.texts("warning")
    for text in built.warnings:
        warnings.warn(text, stacklevel=2)
    return built


@documented(ReportOptions)
def report(
    fit: Fit | PathLike,
    *,
    output: PathLike | None = None,
    quiet: bool = False,
) -> str:
    """Make a page on a fit: its equations, its checks, and whether to trust it.

    Returns
    -------
    str
        The page, as one piece of HTML that needs no network.

    Examples
    --------
    >>> page = ba.report("temperate", output="temperate.html", quiet=True)
    """
    options = ReportOptions(fit=fit, output=output, quiet=quiet)
    if options.output is not None:
        check_outputs([options.output], [fit])
    fitted = unwrap_fit(fit)
    with progress("Checking the fit against its harvest", quiet):
        page = fit_page(fitted)
    if options.output is not None:
        write_whole({Path(options.output): text_writer(page)})
    return page
