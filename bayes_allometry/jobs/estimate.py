"""estimate: totals and values per hectare, with their uncertainty."""

from collections.abc import Mapping, Sequence

from ..files import PathLike
from ..reporting.presented import Fit
from ..reporting.result import Estimate
from ..steps.estimation import run_estimate
from ..tables.reader import Source


def estimate(
    fit: Fit | PathLike | None = None,
    *,
    trees: Source | None = None,
    plots: Source | None = None,
    strata: Source | None = None,
    fia: PathLike | Sequence[PathLike] | None = None,
    evalid: int | Sequence[int] | None = None,
    design: str | None = None,
    area_ha: float | None = None,
    auxiliary: Mapping[str, float | str] | None = None,
    cells: Source | None = None,
    merge_strata: Mapping[str, str] | None = None,
    by: str | None = None,
    where: str | None = None,
    year: int | None = None,
    site: str | None = None,
    column: str | Sequence[str] | None = None,
    sources: str | Sequence[str] | None = None,
    error: Mapping[str, str] | None = None,
    repeats: Source | None = None,
    set: Mapping[str, str | float] | None = None,
    combine: str = "rubin",
    budget: str = "source",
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
) -> Estimate:
    """Estimate a forest's totals and values per hectare. Masses are in Mg and volumes in m3.

    Parameters
    ----------
    fit
        A `Fit` or its file. Leave it out to total a `column` as it stands.
    trees, plots, strata
        The inventory's tables, as paths or DataFrames.
    fia, evalid
        A FIADB folder, zip or SQLite file in their place, and its evaluation (default: the latest for volume).
        Lists of them combine several states.
    design
        ``census``, ``srs``, ``stratified``, ``poststratified``, ``ratio`` or ``greg``.
        The default follows from the tables.
    area_ha
        The population's area, where there are no strata.
    auxiliary, cells
        For ``ratio`` and ``greg``: the population means of plot columns, or a table of one such column's value
        in every cell of the population, which makes GREG nonlinear.
    merge_strata
        Strata to merge, each key into its value.
    by, where
        A column whose classes are reported apart, and a condition on the trees or plots that count.
    year
        The census to use, where a table holds several.
    site
        The column that says which trees share a site effect.
    column
        Columns to total with sampling error only.
    sources
        The sources of model uncertainty to switch on. Default: all.
    error
        Measurement errors by quantity, such as ``{"dbh": "0.5cm", "height": "6%"}``.
    repeats
        A table of trees measured by several crews, from which to estimate those errors.
    set
        New values for constants of the model, such as ``{"stump_height": "1ft"}``.
    combine
        ``rubin``, or ``corrected``, which does not count independent tree errors twice.
    budget
        ``source`` splits the variance by source, ``detailed`` by quantity too, and ``none`` skips that.
    units
        ``metric``, or ``us`` for short tons, cubic feet and acres.
    skip_bad_rows
        Leave out rows of trees that would stop the run. The result says which.
    draws, seed, level
        The number of Monte Carlo draws, their seed, and the probability of the intervals.
    map
        Columns to rename, ``{old: new}``.
    threads, scheduler, quiet
        How many threads to use (default: all cores) or a Dask scheduler's address, and whether to hide progress.
    output
        A folder to write the result files to.
    """
    return run_estimate(estimate, dict(locals()))
