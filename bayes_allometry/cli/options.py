"""The options of the commands, each declared once."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..messages import InputError


def _option(help: str, metavar: str | None = None, panel: str | None = None) -> Any:
    return Option(help=help, metavar=metavar, rich_help_panel=panel)


_INVENTORY = "Inventory"
_DOMAINS = "Domains"
_ERRORS = "Uncertainty"

Model = Annotated[
    str, Argument(metavar="MODEL", help="A model's name (see 'models') or a .toml file. A fit here is updated.")
]
Tables = Annotated[list[Path] | None, Argument(metavar="TABLE...", help="Tables of felled trees.")]
Fit = Annotated[str, Argument(metavar="FIT", help="A file written by 'fit', or pantropical or temperate.")]
OptionalFit = Annotated[
    str | None,
    Argument(metavar="[FIT]", help="A file written by 'fit', or pantropical or temperate. Leave it out with --column."),
]
File = Annotated[Path, Option("-o", "--output", metavar="FILE", help="The file to write.")]
Folder = Annotated[Path, Option("-o", "--output", metavar="DIR", help="The folder to write to.")]

Method = Annotated[str, _option("bayes; or least squares with bootstrap, bootstrap_site or mvn.", "NAME")]
Methods = Annotated[
    str | None,
    _option("Only these of bayes, bayes_pooled, bootstrap, bootstrap_site, mvn, delta, sampling_only.", "A,B"),
]
SpeciesSpecific = Annotated[bool, Option("--species-specific", help="Least-squares equations by species, not pooled.")]
DbhClasses = Annotated[str | None, _option("Resample trees within the classes that these limits in cm make.", "A,B")]
HoldOut = Annotated[str, _option("The column whose classes are held out.", "COLUMN")]
Folds = Annotated[int, _option("How many sets the classes are dealt into.", "N")]
MinTrees = Annotated[int, _option("Score only groups with this many trees.", "N")]
Pooled = Annotated[bool, Option("--pooled", help="One equation for all sites and species.")]
Independent = Annotated[bool, Option("--independent", help="Ignore the model's correlations among regressions.")]
FitWhere = Annotated[list[str] | None, _option('Fit only these rows, as in "dbh_cm >= 5". Repeatable.', "[TABLE:]EXPR")]
PredictorOnly = Annotated[
    list[str] | None, _option("Use this column as a predictor, but fit nothing to it. Repeatable.", "[TABLE:]COLUMN")
]

Trees = Annotated[Path | None, _option("Standing trees: plot, dbh_cm, plot_area_ha, ...", "FILE", _INVENTORY)]
Plots = Annotated[Path | None, _option("Every plot, also those with no trees.", "FILE", _INVENTORY)]
Strata = Annotated[Path | None, _option("Strata: stratum, area_ha.", "FILE", _INVENTORY)]
Fia = Annotated[
    list[Path] | None, _option("A FIADB folder, zip or SQLite file. Repeat it for several states.", "PATH", _INVENTORY)
]
Evalid = Annotated[list[int] | None, _option("An FIA evaluation. Default: each state's latest.", "N", _INVENTORY)]
Design = Annotated[
    str | None,
    _option("census, srs, stratified, poststratified, ratio or greg. Default: from the tables.", "NAME", _INVENTORY),
]
Area = Annotated[float | None, _option("The population's area, for totals.", "X", _INVENTORY)]
Auxiliary = Annotated[
    list[str] | None,
    _option("A plot column and its population mean, for ratio or greg. Repeatable.", "NAME=MEAN", _INVENTORY),
]
Cells = Annotated[
    Path | None, _option("The auxiliary in every cell of the population, for a nonlinear greg.", "FILE", _INVENTORY)
]
MergeStrata = Annotated[list[str] | None, _option("Merge one stratum into another. Repeatable.", "OLD=NEW", _INVENTORY)]
Year = Annotated[int | None, _option("The census to use, if the tables hold several.", "YEAR", _INVENTORY)]
FromYear = Annotated[
    int | None,
    Option("--from", metavar="YEAR", help="The earlier census, if plots have over two.", rich_help_panel=_INVENTORY),
]
ToYear = Annotated[int | None, Option("--to", metavar="YEAR", help="The later census.", rich_help_panel=_INVENTORY)]
Column = Annotated[list[str] | None, _option("With no FIT: total this column as it stands.", "NAME", _INVENTORY)]
By = Annotated[str | None, _option("Report each class of this column too.", "COLUMN", _DOMAINS)]
Where = Annotated[
    str | None, _option("Count only these trees or plots, as in \"species == 'Acer rubrum'\".", "EXPR", _DOMAINS)
]

Site = Annotated[
    str | None, _option("Which trees share a site's error. 'plot': each plot is its own.", "COLUMN", _ERRORS)
]
Sources = Annotated[
    str | None, _option("Switch on only these of parameters, site, species, residual, measurement.", "A,B", _ERRORS)
]
Error = Annotated[
    list[str] | None, _option("Measurement error, as in dbh=0.5cm or height=6%. Repeatable.", "NAME=SD", _ERRORS)
]
Repeats = Annotated[
    Path | None, _option("Estimate measurement error from trees that several crews measured.", "FILE", _ERRORS)
]
Set = Annotated[
    list[str] | None, _option("Change a constant of the model, as in stump_height=1ft. Repeatable.", "NAME=VALUE")
]
Combine = Annotated[str, _option("How sampling and model error combine: rubin or corrected.", "RULE", _ERRORS)]
Budget = Annotated[str, _option("Split the variance: source, detailed (by quantity too) or none.", "KIND", _ERRORS)]
Level = Annotated[float, _option("The probability of the intervals.", "P", _ERRORS)]

Quantity = Annotated[str | None, _option("The quantity to plan for. Default: the first.", "NAME")]
Target = Annotated[float | None, _option("The half-width wanted, in per cent of the estimate.", "PCT")]
Cost = Annotated[
    list[str] | None, _option("The cost of one plot, felled or height, as in plots=400. Repeatable.", "NAME=X")
]
TotalPlots = Annotated[int | None, _option("Forecast for this many plots in all, too.", "N")]
Power = Annotated[float, _option("The power of the test for a change.", "P")]

Draws = Annotated[int, _option("The number of draws.", "N")]
Seed = Annotated[int, _option("The seed of all random numbers.", "N")]
Map = Annotated[list[str] | None, _option("Rename a column, as in DBH=dbh_cm. Repeatable.", "OLD=NEW")]
Units = Annotated[str, _option("metric, or us for short tons, cubic feet and acres.", "SYSTEM")]
SkipBadRows = Annotated[bool, Option("--skip-bad-rows", help="Leave out rows of trees that would stop the run.")]
Scheduler = Annotated[str | None, _option("Run on the Dask cluster with this scheduler.", "ADDRESS")]
Threads = Annotated[int | None, _option("Default: all cores.", "N")]
Quiet = Annotated[bool, Option("--quiet", help="Print only warnings and errors.")]

_PAIRED = ("map", "merge_strata", "error", "set", "auxiliary", "cost")


def arguments(given: dict[str, Any]) -> dict[str, Any]:
    """A command's locals, with its ``**options``, as its function takes them: lists of OLD=NEW become dictionaries."""
    given = {name: value for name, value in given.items() if name != "options"} | given.get("options", {})
    return {name: _pairs(name, value) if name in _PAIRED and value else value for name, value in given.items()}


def _pairs(option: str, items: list[str]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for item in items:
        key, _, value = (part.strip() for part in item.rpartition("="))
        if not key or not value or key in pairs:
            raise InputError(f"--{option.replace('_', '-')} takes NAME=VALUE, once for each name. It got '{item}'.")
        pairs[key] = value
    return pairs
