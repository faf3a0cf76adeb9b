"""The options of each command."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args

from ..findings import InputError, Option, check_choice
from .base import Options, Pairs, argument, as_list, as_numbers, flatten, option, with_options
from .shared import (
    UNCERTAINTY,
    DrawOptions,
    FolderOptions,
    HarvestOptions,
    PredictionOptions,
    SeedOptions,
    SourceOptions,
    SurveyOptions,
    check_draws_and_level,
)
from .sheets import INVENTORY, OneVisitOptions

if TYPE_CHECKING:
    from .shared import PathLike, TableLike

FitMethod = Literal["bayes", "bootstrap", "bootstrap_site", "mvn", "mixed"]
ComparedMethod = Literal[
    "bayes", "bayes_pooled", "bootstrap", "bootstrap_site", "mvn", "delta", "sampling_only", "mixed"
]
ValidatedMethod = Literal["bayes", "bootstrap", "mixed"]
ValidatedCase = Literal[
    "as_given",
    "every_height",
    "few_heights",
    "no_heights",
    "no_densities",
    "few_heights_no_densities",
    "no_heights_no_densities",
    "five_trees",
    "small_trees",
    "coordinates_alone",
    "one_site",
]
SamplerName = Literal["fast", "pymc"]
BudgetKind = Literal["none", "source", "detailed"]

_A_FIT = "A fit from 'fit', its file, or a ready-made fit's name: world, temperate or pantropical."


def _rows_to_fit(name: str) -> Any:
    return option(
        f"Fit only the rows that meet a condition, as in {Option(name, 'dbh_cm >= 5')}. For one table only, start it "
        "with TABLE:.",
        list[str],
        "[TABLE:]EXPR",
    )


def _chosen_methods(methods: str | Sequence[str] | None, choices: Any, default: Sequence[str] = ()) -> list[Any]:
    for method in as_list(methods):
        check_choice(Option("methods"), method, get_args(choices))
    return as_list(methods) or list(default or get_args(choices))


@with_options
class DemoOptions(SeedOptions):
    command = "demo"

    output: PathLike = option("The folder to write the tables and results to.", Path, "DIR", default="demo")


@with_options
class CheckOptions(OneVisitOptions):
    command = "check"

    tables: Sequence[TableLike | Sequence[TableLike]] = argument(
        "Any tables. Their columns tell whether they hold felled trees, standing trees, plots or strata.",
        list[Path],
        "[TABLE]...",
        default=None,
    )
    where: str | None = option("Count only the trees that meet a condition.", metavar="EXPR", panel=INVENTORY)
    output: PathLike | None = option(f"A file to save the choices to, for {Option('reading')}.", Path, "FILE")


@with_options
class CorrelationOptions(HarvestOptions):
    independent: bool = option("Ignore the model file's correlations among regressions.", bool, default=False)


@with_options
class StructureOptions(CorrelationOptions):
    """What `fit` and `pymc_model` share."""

    pooled: bool = option(
        "Fit one equation for all sites and species. Traits keep their taxonomy.", bool, default=False
    )
    where: str | Sequence[str] | None = _rows_to_fit("where")

    @property
    def harvest_conditions(self) -> list[Option]:
        return [Option("where", text) for text in flatten([self.where])]


@with_options
class PymcModelOptions(StructureOptions):
    command = "pymc_model"

    priors: Mapping[str, Any] | None = option(
        'PyMC distributions in place of the model file\'s priors, as in {"agb.b": pm.Normal.dist(2.4, 0.1)}.'
    )


@with_options
class RegressionOptions(CorrelationOptions):
    dbh_classes: str | Sequence[float] | None = option(
        "Limits, in cm, of the diameter classes within which the bootstrap resamples trees.", metavar="A,B"
    )

    @property
    def class_limits(self) -> tuple[float, ...]:
        return as_numbers(Option("dbh_classes"), self.dbh_classes)


@with_options
class FitOptions(StructureOptions, RegressionOptions, SeedOptions):
    command = "fit"

    model: Any = argument(
        "A shipped model's name (see 'models'), or a .toml model file. A fit in its place is updated with the tables.",
        str,
        "MODEL",
    )
    output: PathLike | None = option("The file to save the fit to.", Path, "FILE")
    method: FitMethod = option(
        "bayes; or least squares with a bootstrap of trees, a bootstrap_site of whole sites, or mvn, the normal "
        "approximation; or mixed, the random effects of bayes by restricted likelihood, with a parametric bootstrap.",
        metavar="NAME",
        default="bayes",
        choices=FitMethod,
    )
    draws: int = option("The number of draws of the parameters to keep.", int, "N", default=4000)
    sampler: SamplerName = option(
        "fast; or pymc, which samples the plain PyMC model in the ordinary way. The posterior is the same.",
        metavar="NAME",
        default="fast",
        choices=SamplerName,
    )
    posterior: Any = option(
        "Draws of pymc_model from any sampler, or their netCDF file, to take in place of sampling.", Path, "FILE"
    )
    arviz: bool = option(
        "Also save the groups that ArviZ needs for predictive checks and loo. The file is larger.", bool, default=False
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.arviz and self.output is None:
            raise InputError(f"{Option('arviz')} adds to the file, so it needs {Option('output')}. Or use to_arviz().")


@with_options
class ReportOptions(Options):
    command = "report"

    fit: Any = argument(_A_FIT, str, "FIT")
    output: PathLike | None = option("The file to write the page to. The command's default is FIT.html.", Path, "FILE")


@with_options
class EquationsOptions(Options):
    command = "equations"

    fit: Any = argument("A fit to felled trees, or its file.", str, "FIT")
    output: PathLike | None = option("The CSV file to write.", Path, "FILE")
    model: PathLike | None = option("Also write a model file that reads the table back.", Path, "FILE")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.output is not None and Path(self.output).suffix.lower() not in ("", ".csv", ".txt"):
            raise InputError(f"Equations are written as CSV, so name the output {Path(self.output).stem}.csv.")
        if self.model is not None and self.output is None:
            raise InputError(f"{Option('model')} writes a file that names the table, so it needs {Option('output')}.")
        if self.model is not None and Path(self.model).suffix.lower() != ".toml":
            raise InputError(f"{Option('model')} is the model file to write, so name it {Path(self.model).stem}.toml.")


@with_options
class PredictOptions(PredictionOptions, SourceOptions):
    command = "predict"

    fit: Any = argument(_A_FIT, str, "FIT")
    trees: TableLike = argument("The table of trees to predict.", Path, "TREES")
    output: PathLike | None = option("The CSV file to write.", Path, "FILE")
    learn: bool = option(
        "Let the heights and densities that some trees have inform those that others lack. A tree's prediction then "
        "depends on other rows.",
        bool,
        default=False,
        panel=UNCERTAINTY,
    )


@with_options
class TotalsOptions(SourceOptions, SurveyOptions):
    """What `estimate` and `change` share."""

    fit: Any = argument(f"{_A_FIT} Leave it out with {Option('column')}.", str, "[FIT]", default=None)
    column: str | Sequence[str] | None = option(
        "With no fit: columns of the inventory to total as they stand, with sampling error only.",
        list[str],
        "NAME",
        panel=INVENTORY,
    )
    roots: str | float | None = option(
        "Add bgb and total_carbon, by a root-to-shoot ratio with its SD (0.24+-0.05), an IPCC 2006 zone "
        "(ipcc:tropical-moist), or ar-tool14.",
        metavar="RATIO",
        panel=INVENTORY,
    )
    budget: BudgetKind = option(
        "How to split the variance: by source, detailed (by source and quantity), or none, which is faster.",
        metavar="KIND",
        default="source",
        panel=UNCERTAINTY,
        choices=BudgetKind,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.fit is not None) == bool(as_list(self.column)):
            raise InputError(
                f"Give either a fit, or {Option('column')} to total a column of the inventory as it stands."
            )
        of_a_fit = self.error, self.repeats, self.set, self.sources, self.site
        if self.fit is None and any(value is not None for value in of_a_fit):
            raise InputError(
                f"{Option('error')}, {Option('repeats')}, {Option('set')}, {Option('sources')} and {Option('site')} "
                f"apply to a fit's predictions, not to {Option('column')}."
            )


@with_options
class EstimateOptions(OneVisitOptions, TotalsOptions):
    command = "estimate"


@with_options
class ChangeOptions(TotalsOptions):
    command = "change"

    from_year: int | None = option(
        "The earlier census, where plots have more than two visits.", int, "YEAR", panel=INVENTORY
    )
    to_year: int | None = option("The later census.", int, "YEAR", panel=INVENTORY)

    @property
    def visits(self) -> tuple[int | None, int | None]:
        return self.from_year, self.to_year


@with_options
class CompareOptions(OneVisitOptions, SurveyOptions, RegressionOptions):
    command = "compare"

    methods: str | Sequence[str] | None = option(
        f"Only these of {', '.join(get_args(ComparedMethod))}. Default: all.", metavar="A,B"
    )
    species_specific: bool = option(
        "Give each species with enough trees its own least-squares equation. By default all share one.",
        bool,
        default=False,
    )
    fit_where: str | Sequence[str] | None = _rows_to_fit("fit_where")

    @property
    def harvest_conditions(self) -> list[Option]:
        return [Option("fit_where", text) for text in flatten([self.fit_where])]

    @property
    def chosen_methods(self) -> list[ComparedMethod]:
        return list(dict.fromkeys(_chosen_methods(self.methods, ComparedMethod)))


@with_options
class ValidateOptions(HarvestOptions, DrawOptions, FolderOptions):
    command = "validate"

    model: Any = argument(
        "A model's name or file, to refit without each fold. A fit, or a model of published equations, is tested as "
        "it stands. Several are ranked: put commas between.",
        str,
        "MODEL",
    )
    hold_out: str = option(
        "The column whose classes are held out and scored. Sites are held out with the rest of their study, if there "
        "is a study column.",
        metavar="COLUMN",
        default="site",
    )
    split_studies: bool = option(
        "Hold out single sites, though others of their study stay in the fit. For a fit, take sites as independent.",
        bool,
        default=False,
    )
    folds: int = option("The number of folds that the seed deals the classes into.", int, "N", default=5)
    min_trees: int = option("Classes with fewer trees are fitted and predicted, but not scored.", int, "N", default=1)
    methods: str | Sequence[str] | None = option(
        "Some of bayes, the pooled bootstrap, and mixed. Default: the first two.", metavar="A,B"
    )
    cases: str | Sequence[str] | None = option(
        f"What users may have, to score: all, or some of {', '.join(get_args(ValidatedCase))}. The trees as given are "
        "always scored, and the rest take time. Default: as_given for a fit, and for a model all that apply, "
        "by the first method, with updates at five sites at most.",
        metavar="A,B",
    )
    learn: bool = option(
        "Let the heights and densities that some trees of a group have inform those that others lack.",
        bool,
        default=True,
    )
    tolerance: float = option(
        "For the verdict on a fit or a published equation: the bias that is acceptable, in per cent.",
        float,
        "PCT",
        default=10.0,
    )
    where: str | Sequence[str] | None = _rows_to_fit("where")

    def __post_init__(self) -> None:
        super().__post_init__()
        for case in as_list(self.cases):
            check_choice(Option("cases"), case, [*get_args(ValidatedCase), "all"])
        if not self.tolerance > 0:
            raise InputError(f"{Option('tolerance')} must be above zero.")

    @property
    def by_site(self) -> bool:
        return self.hold_out.strip().lower() == "site"

    def chosen_cases(self, is_refitted: bool) -> list[ValidatedCase]:
        """Those beside 'as_given'."""
        wanted = as_list(self.cases) or ["all" if is_refitted else "as_given"]
        return [case for case in get_args(ValidatedCase)[1:] if case in wanted or "all" in wanted]

    @property
    def harvest_conditions(self) -> list[Option]:
        return [Option("where", text) for text in flatten([self.where])]

    @property
    def chosen_models(self) -> list[Any]:
        """Names, paths and fits."""
        if isinstance(self.model, str):
            return [*as_list(self.model)]
        return list(self.model) if isinstance(self.model, Sequence) else [self.model]

    @property
    def chosen_methods(self) -> list[ValidatedMethod]:
        return _chosen_methods(self.methods, ValidatedMethod, ("bayes", "bootstrap"))


@with_options
class PlanOptions(Options):
    command = "plan"

    result: Any = argument("The result of 'estimate' or 'change', or its folder.", Path, "DIR")
    output: PathLike | None = option(
        "The folder to write the result files to. The command's default is DIR/plan.", Path, "DIR"
    )
    quantity: str | None = option("The quantity to plan for. Default: the first.", metavar="NAME")
    target: float | None = option("The half-width wanted, in per cent of the estimate.", float, "PCT")
    cost: Mapping[str, float | str] | None = option(
        f"The cost of one each of plots, felled and heights, as in {Option('cost', {'plots': 400})}. With a target, "
        "this gives the cheapest mix. What has no cost is not bought.",
        Pairs,
        "NAME=X",
    )
    plots: int | None = option("A total number of plots to forecast for, beside the usual multiples.", int, "N")
    power: float = option("The power of the test for the smallest detectable change.", float, "P", default=0.8)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0.5 <= self.power < 1:
            raise InputError(f"{Option('power')} must be from 0.5 to below 1.")
        if self.target is not None and not self.target > 0:
            raise InputError(f"{Option('target')} must be above zero.")
        if self.plots is not None and self.plots < 3:
            raise InputError(f"{Option('plots')} must be 3 or more.")


@with_options
class EmissionsOptions(SeedOptions, FolderOptions):
    command = "emissions"

    stocks: Any = option(
        "A result of 'estimate', whose domains are the classes of land, or a table of their carbon with its SEs.",
        list[Path],
        "FILE|DIR",
    )
    areas: TableLike | None = option(
        "A table of transitions (period, from, to, area_ha, area_se_ha, years), or of interpreted points (stratum, "
        "reference_class).",
        Path,
        "FILE",
    )
    strata: TableLike | None = option("With points: their strata (stratum, area_ha).", Path, "FILE")
    transitions: TableLike | None = option(
        "With points: what their classes mean (class, period, from, to, years).", Path, "FILE"
    )
    quantity: str | None = option("A result's stock. Default: total_carbon, or else carbon.", metavar="NAME")
    map: Mapping[str, str] | None = option("Columns to rename.", Pairs, "OLD=NEW")
    ignore: str | Sequence[str] | None = option("Columns that are harmless.", list[str], "COLUMN")
    encoding: str | None = option("The encoding of text files that are not UTF-8. Default: a guess.", metavar="NAME")
    level: float = option("The probability of the intervals.", float, "P", default=0.95)
    draws: int = option("The number of Monte Carlo draws.", int, "N", default=20_000)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not flatten([self.stocks]) or self.areas is None:
            raise InputError(f"Give {Option('stocks')} and {Option('areas')}.")
        check_draws_and_level(self.draws, self.level)


@with_options
class DeductOptions(Options):
    command = "deduct"

    result: Any = argument("The result of 'estimate', 'change' or 'emissions', or its folder.", Path, "DIR")
    rule: PathLike | Sequence[PathLike] | None = option(
        "A shipped rule's name, or the path of a .toml rule file. Without it, the error lists the names.",
        list[str],
        "NAME",
    )
    quantity: str | None = option(
        "The quantity to deduct from. Default: total_carbon, carbon or else the first; of emissions, the reduction.",
        metavar="NAME",
    )
    baseline: bool = option(
        "The result is a baseline's, so raise it, by the rules that define that.", bool, default=False
    )
    output: PathLike | None = option(
        "The folder to write deductions.csv, its page and its record to. The command's default is DIR.", Path, "DIR"
    )
