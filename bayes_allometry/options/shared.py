"""Options that several commands share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from ..findings import InputError, Option
from .base import Options, Pairs, argument, as_list, as_numbers, flatten, given, option, with_options
from .sheets import INVENTORY, InventoryOptions, ReadingOptions, TreeSheetOptions

if TYPE_CHECKING:
    import os

    import pandas as pd

    PathLike = str | os.PathLike[str]
    TableLike = PathLike | pd.DataFrame

DesignName = Literal["census", "srs", "stratified", "poststratified", "systematic", "twophase", "ratio", "greg"]
CombiningRule = Literal["rubin", "corrected"]
UnitSystem = Literal["metric", "us"]

MAX_DRAWS = 1_000_000
DOMAINS, UNCERTAINTY = "Domains", "Uncertainty"


@with_options
class FolderOptions(Options):
    output: PathLike | None = option("The folder to write the result files to.", Path, "DIR")


@with_options
class SeedOptions(Options):
    seed: int = option("The seed of all random numbers.", int, "N", default=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.seed < 0:
            raise InputError(f"{Option('seed')} must be zero or more.")


@with_options
class HarvestOptions(ReadingOptions):
    model: PathLike = argument("A shipped model's name (see 'models'), or a .toml model file.", str, "MODEL")
    tables: Sequence[TableLike | Sequence[TableLike]] = argument(
        "Tables of felled trees or of traits. In Python, DataFrames are called harvest, or harvest1, harvest2 and so "
        "on.",
        list[Path],
        "TABLE...",
        default=None,
    )
    predictor_only: str | Sequence[str] | None = option(
        "Columns that serve as predictors, but to which nothing is fitted.", list[str], "[TABLE:]COLUMN"
    )

    @property
    def harvest_tables(self) -> dict[str, TableLike]:
        """By role."""
        tables = flatten(self.tables or ())
        return {f"harvest{i + 1 if len(tables) > 1 else ''}": table for i, table in enumerate(tables)}

    @property
    def harvest_conditions(self) -> list[Option]:
        """Each condition on the rows to fit, with the option that gave it."""
        return []


def check_draws_and_level(draws: int, level: float) -> None:
    if not 2 <= draws <= MAX_DRAWS:
        raise InputError(f"{Option('draws')} must be from 2 to {MAX_DRAWS:,}.")
    if not 0 < level < 1:
        raise InputError(f"{Option('level')} must be between 0 and 1, such as 0.95.")


@with_options
class DrawOptions(SeedOptions):
    draws: int = option("The number of Monte Carlo draws.", int, "N", default=2000)
    level: float = option("The probability of the intervals.", float, "P", default=0.95, panel=UNCERTAINTY)
    threads: int | None = option("The number of threads. Default: one for each core.", int, "N")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_draws_and_level(self.draws, self.level)
        if self.threads is not None and not 1 <= self.threads <= 1024:
            raise InputError(f"{Option('threads')} must be from 1 to 1,024.")


@with_options
class PredictionOptions(DrawOptions, TreeSheetOptions):
    """How a fit is applied to standing trees."""

    site: str | None = option(
        "The column that says which trees share a site effect. With 'plot', each plot is a site of its own.",
        metavar="COLUMN",
        panel=UNCERTAINTY,
    )
    location: str | Sequence[float] | None = option(
        f"Where the forest is, if the tables do not say: {Option('location', '-3.06,-60.02')}, in decimal degrees.",
        metavar="LAT,LON",
        panel=UNCERTAINTY,
    )
    learn: bool = option(
        "Let the heights and densities that some trees have inform those that others lack.",
        bool,
        default=True,
        panel=UNCERTAINTY,
    )
    error: Mapping[str, str] | None = option(
        f"Measurement errors, each an SD with its unit or in per cent: {Option('error', {'dbh': '0.5cm'})}.",
        Pairs,
        "NAME=SD",
        panel=UNCERTAINTY,
    )
    repeats: TableLike | None = option(
        "A table of trees that several crews measured, from which to estimate the measurement errors.",
        Path,
        "FILE",
        panel=UNCERTAINTY,
    )
    set: Mapping[str, str | float] | None = option(
        f"New values for constants of the model, as in {Option('set', {'stump_height': '1ft'})}.", Pairs, "NAME=VALUE"
    )
    units: UnitSystem = option(
        "metric, or us for short tons, cubic feet and acres.", metavar="SYSTEM", default="metric", choices=UnitSystem
    )
    scheduler: str | None = option("The address of a Dask scheduler, to run on its cluster.", metavar="ADDRESS")

    @property
    def coordinates(self) -> tuple[float, ...] | None:
        return None if self.location is None else as_numbers(Option("location"), self.location)


@with_options
class SourceOptions(Options):
    sources: str | Sequence[str] | None = option(
        "Switch on only these of parameters, site, species, residual and measurement. Write height.residual for one "
        "quantity's source, and -residual to leave one out. Default: all.",
        metavar="A,B",
        panel=UNCERTAINTY,
    )

    @property
    def chosen_sources(self) -> list[str] | None:
        return None if self.sources is None else as_list(self.sources)


@with_options
class SurveyOptions(InventoryOptions, PredictionOptions, FolderOptions):
    """An inventory, its sampling design, and the domains to report."""

    design: DesignName | None = option(
        "census, srs, stratified, poststratified, systematic, twophase, ratio or greg. The default follows from the "
        "tables.",
        metavar="NAME",
        panel=INVENTORY,
        choices=DesignName,
    )
    area_ha: float | None = option(
        "The area of the population, for totals where there are no strata.", float, "X", panel=INVENTORY
    )
    fpc: bool = option(
        "Apply the finite population correction, for plots that cover much of the area.",
        bool,
        default=False,
        panel=INVENTORY,
    )
    auxiliary: Mapping[str, float | str | None] | Sequence[str] | None = option(
        f"Plot columns to regress on, with their population means, as in {Option('auxiliary', {'lidar': 12.5})}. In a "
        "two-phase sample, their names alone.",
        Pairs,
        "NAME[=MEAN]",
        panel=INVENTORY,
    )
    cells: TableLike | None = option(
        "For a nonlinear greg: a table of one auxiliary's value in every cell of the population.",
        Path,
        "FILE",
        panel=INVENTORY,
    )
    heights: TableLike | None = option(
        "A table of further trees of this forest, with dbh and height, from which to learn its height curve.",
        Path,
        "FILE",
        panel=INVENTORY,
    )
    merge_strata: Mapping[str, str] | None = option(
        f"Strata to merge, the first into the second: {Option('merge_strata', {'young': 'mature'})}.",
        Pairs,
        "OLD=NEW",
        panel=INVENTORY,
    )
    by: str | None = option("Report each class of this column too.", metavar="COLUMN", panel=DOMAINS)
    where: str | None = option(
        f"Count only the trees or plots that meet a condition, as in {Option('where', 'dbh_cm >= 10')}.",
        metavar="EXPR",
        panel=DOMAINS,
    )
    combine: CombiningRule = option(
        "How sampling and model variance combine: rubin adds them, and corrected does not count the errors of single "
        "trees twice.",
        metavar="RULE",
        default="rubin",
        panel=UNCERTAINTY,
        choices=CombiningRule,
    )

    @property
    def auxiliary_means(self) -> Mapping[str, float | str | None]:
        return self.auxiliary if isinstance(self.auxiliary, Mapping) else dict.fromkeys(as_list(self.auxiliary))

    @property
    def survey_tables(self) -> dict[str, TableLike | Sequence[TableLike]]:
        """By role."""
        return given(
            trees=self.trees,
            plots=self.plots,
            strata=self.strata,
            cells=self.cells,
            heights=self.heights,
            repeats=self.repeats,
        )

    @property
    def survey_inputs(self) -> list[object]:
        return flatten([*self.survey_tables.values(), self.fia, self.reading])
