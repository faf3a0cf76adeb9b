"""The keys of a model file."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

FORMAT = 1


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


class QuantitySection(Section):
    unit: str | None = None
    description: str = ""
    value: str | None = None
    mean: str | None = None
    trait: list[str] | None = None
    errors: Literal["lognormal", "gamma", "normal"] | None = None
    sd: str | None = None
    bounds: tuple[float, float] | None = None
    varies: dict[str, list[str]] = {}
    genus: bool = True
    priors: dict[str, PriorSection] = {}


class Header(Section):
    format: int = FORMAT
    title: str = ""
    description: str = ""
    outputs: list[str]


_ALWAYS = {"unit", "description"}
_FITTED = {*_ALWAYS, "sd", "bounds", "genus", "priors"}
KEYS_OF = {"measured": _ALWAYS, "value": _ALWAYS, "mean": {*_FITTED, "errors", "varies"}, "trait": _FITTED}


def nested_keys() -> list[str]:
    inner = [kind for kind in Section.__subclasses__() if kind not in (Header, QuantitySection)]
    return [key for kind in inner for key in kind.model_fields]
