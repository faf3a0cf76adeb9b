"""The keys of a model file."""

import math
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, PositiveFloat, PositiveInt

from .sources import RESIDUAL, SITE

FORMAT = 2


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class PriorSection(Section):
    dist: str
    mu: float | None = None
    sigma: float | None = None
    alpha: float | None = None
    beta: float | None = None
    lower: float | None = None
    upper: float | None = None


class ErrorSection(Section):
    """The distribution, over trees, of the measurement error's SD or of its coefficient of variation."""

    sd: PriorSection | None = None
    cv: PriorSection | None = None


class SummarySection(Section):
    mean: PositiveFloat
    sd: PositiveFloat
    n: PositiveInt


class SizeSection(Section):
    min: PositiveFloat | None = None
    max: PositiveFloat | None = None
    mean: PositiveFloat | None = None
    sd: PositiveFloat | None = None
    log_mean: float | None = None
    log_sd: PositiveFloat | None = None


class PublishedSection(Section):
    coefficients: dict[str, float] = {}
    se: dict[str, NonNegativeFloat] = {}
    covariance: list[list[float]] | None = None
    n: PositiveInt | None = None
    sd: PositiveFloat | None = None
    r2: Annotated[float, Field(gt=0, lt=1)] | None = None
    sizes: dict[str, SizeSection] = {}
    log_base: Annotated[float, Field(gt=1)] = math.e
    bias_corrected: bool = False
    refit: bool = False
    table: str | None = None
    by: str = "species"


class QuantitySection(Section):
    unit: str | None = None
    description: str = ""
    value: str | None = None
    pool: str | None = None
    mean: str | None = None
    trait: list[str] | None = None
    errors: str | None = None
    sd: str | None = None
    bounds: tuple[float, float] | None = None
    varies: dict[str, list[str]] = {}
    pivot: dict[str, PositiveFloat] = {}
    genus: bool = True
    priors: dict[str, PriorSection] = {}
    observed: str | None = None
    where: str | None = None
    replaces: str | None = None
    optional: bool = False
    individual: bool = True
    shared: bool = False
    tabled: bool = False
    summary: SummarySection | None = None
    published: PublishedSection | None = None
    error: str | ErrorSection | None = None


class CorrelatedSection(Section):
    quantities: list[str]
    sources: list[str] = [RESIDUAL.name, SITE.name]


class Header(Section):
    format: int = FORMAT
    title: str = ""
    description: str = ""
    outputs: list[str]
    atlas: str | None = None
    correlated: CorrelatedSection | None = None


_ALWAYS = {"unit", "description", "error"}
_FITTED = {*_ALWAYS, "sd", "bounds", "genus", "priors", "observed", "where", "optional", "individual", "shared"}
KEYS_OF = {
    "measured": _ALWAYS,
    "value": {*_ALWAYS, "pool"},
    "mean": {*_FITTED, "errors", "varies", "pivot", "published", "replaces"},
    "trait": {*_FITTED, "summary", "tabled", "published"},
}


def nested_keys() -> list[str]:
    inner = [kind for kind in Section.__subclasses__() if kind not in (Header, QuantitySection)]
    return [key for kind in inner for key in kind.model_fields]
