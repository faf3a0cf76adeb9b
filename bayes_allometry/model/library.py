"""Find a model by its shipped name or by its path.

Changes to a model that need no new fit: its measurement errors and its constants.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from ..findings import InputError, Option, suggest
from ..io.files import PathLike
from ..io.netcdf import read_netcdf
from ..io.text import read_bytes, to_utf8
from ..tables.units import Unit, parse_amount
from .atlas import Atlas
from .graph import Derived, Model
from .loader import parse_model
from .measurement_error import FIELD_ERRORS, parse_error
from .syntax import number

_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".parquet", ".gz", ".zip")
_INSTALLED = Path(__file__).parent / "shipped"
SHIPPED = _INSTALLED if _INSTALLED.is_dir() else Path(__file__).parents[2] / "models"


def shipped_models() -> dict[str, Path]:
    return {path.stem: path for path in sorted(SHIPPED.glob("*.toml"))}


def shipped_fits() -> dict[str, Path]:
    return {path.stem: path for path in sorted(SHIPPED.glob("*.nc"))}


def load_model(model: PathLike) -> Model:
    shipped = shipped_models()
    path = shipped.get(str(model), Path(model))
    if not path.is_file():
        raise InputError(
            f"There is no model or file called '{model}'. {suggest(str(model), [*shipped, *shipped_fits()])}"
        )
    if path.suffix.lower() in _TABLE_SUFFIXES:
        raise InputError(f"{path.name} is a table, not a model. Name a model before it, such as 'biomass'.")
    text = to_utf8(read_bytes(path), path.name)[0].decode()
    parsed = parse_model(text, str(model) if str(model) in shipped else path.name)
    return replace(parsed, folder=path.parent, atlas=_atlas_of(parsed))


def _atlas_of(model: Model) -> Atlas | None:
    if model.atlas_name is None:
        return None
    fits = shipped_fits()
    if model.atlas_name not in fits:
        raise InputError(f"{model.name}: there is no atlas '{model.atlas_name}'. {suggest(model.atlas_name, fits)}")
    return Atlas.of_arrays(read_netcdf(fits[model.atlas_name])[1]["atlas"])


def with_errors(model: Model, errors: Mapping[str, str]) -> Model:
    units: dict[str, Unit | None] = {**model.inventory_units, **dict.fromkeys(FIELD_ERRORS)}
    for name in errors:
        if name not in units:
            raise InputError(
                f"{Option('error')} names '{name}', which is not an input of this model. {suggest(name, units)}"
            )
    merged = {**model.errors, **{name: parse_error(str(text), units[name]) for name, text in errors.items()}}
    return replace(model, errors={name: error for name, error in merged.items() if error is not None})


def with_constants(model: Model, constants: Mapping[str, str | float]) -> Model:
    """A constant is a quantity whose value is a number. One that a regression was fitted with cannot change."""
    quantities = dict(model.quantities)
    free = {
        n: q
        for n, q in quantities.items()
        if isinstance(q, Derived) and q.value.op == "number" and n not in model.predictors
    }
    for name, text in constants.items():
        if name not in free:
            raise InputError(
                f"{Option('set')} names '{name}', which is not a constant that can be set. {suggest(name, free)}"
            )
        size, unit = parse_amount(str(text))
        if unit.symbol and unit.dimension != free[name].unit.dimension:
            raise InputError(
                f"In {Option('set')}, {name} is a {free[name].unit.dimension}, so it cannot be in {unit.symbol}."
            )
        quantities[name] = replace(
            free[name], value=number(size * (unit.factor_to(free[name].unit) if unit.symbol else 1))
        )
    return replace(model, quantities=quantities)
