"""Get the model for a run: find it by its shipped name or its path, and make the changes that need no new fit."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import tomli_w

from ..findings import InputError
from ..io.files import PathLike
from ..io.netcdf import read_netcdf
from ..io.text import read_text
from ..options.base import is_formula
from ..tables.units import Unit, parse_amount
from .atlas import Atlas
from .formulas import formula_document
from .graph import Derived, Model
from .loader import parse_error, parse_model
from .sources import FIELD_ERRORS
from .syntax import check_name, number

_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".parquet", ".gz", ".zip")
_INSTALLED = Path(__file__).parent / "shipped"
SHIPPED = _INSTALLED if _INSTALLED.is_dir() else Path(__file__).parents[2] / "models"


def shipped_models() -> dict[str, Path]:
    """Return the path of each model file that comes with the package, by name."""
    return {path.stem: path for path in sorted(SHIPPED.glob("*.toml"))}


def shipped_fits() -> dict[str, Path]:
    """Return the file of each ready-made fit, by name. One file holds `world` and its variants for a fixed zone."""
    return dict.fromkeys(("pantropical", "temperate", "world"), SHIPPED / "world.nc")


def load_model(model: PathLike) -> Model:
    """Read a model by its shipped name, its path or its formula, with any atlas that it names."""
    if is_formula(model):
        return parse_model(tomli_w.dumps(formula_document(str(model))), " ".join(str(model).split()))
    shipped = shipped_models()
    path = shipped.get(str(model), Path(model))
    if not path.is_file():
        raise InputError("model-not-found", model=str(model), choices=[*shipped, *shipped_fits()])
    if path.suffix.lower() in _TABLE_SUFFIXES:
        raise InputError("model-is-table", model=path.name)
    parsed = parse_model(read_text(path), str(model) if str(model) in shipped else path.name)
    return replace(parsed, folder=path.parent, atlas=_atlas_of(parsed))


def _atlas_of(model: Model) -> Atlas | None:
    if model.atlas_name is None:
        return None
    fits = shipped_fits()
    with model.at("", "atlas"):
        check_name("atlas", model.atlas_name, fits)
    _, groups = read_netcdf(fits[model.atlas_name], ["atlas"], variant=model.atlas_name)
    return Atlas.of_arrays(groups["atlas"])


def with_errors(model: Model, errors: Mapping[str, str]) -> Model:
    """Return the model with these errors of measurement, such as '0.5cm', in place of its own. Zero removes one."""
    units: dict[str, Unit | None] = {**model.inventory_units, **dict.fromkeys(FIELD_ERRORS)}
    for name in errors:
        if name not in units:
            raise InputError("adjustment-not-in-model", name="error", value=name, choices=list(units))
    merged = {**model.errors, **{name: parse_error(str(text), units[name]) for name, text in errors.items()}}
    return replace(model, errors={name: error for name, error in merged.items() if error is not None})


def with_constants(model: Model, constants: Mapping[str, str | float]) -> Model:
    """Return the model with new values for some of its constants, each a number with or without a unit.

    A constant is a quantity whose formula is a number. One that a regression was fitted with cannot change.
    """
    quantities = dict(model.quantities)
    settable = {
        name: quantity
        for name, quantity in quantities.items()
        if isinstance(quantity, Derived) and quantity.value.op == "number" and name not in model.predictors
    }
    for name, text in constants.items():
        if name not in settable:
            raise InputError("adjustment-not-in-model", name="set", value=name, choices=list(settable))
        size, given = parse_amount(str(text))
        unit = settable[name].unit
        if given.symbol and given.dimension != unit.dimension:
            raise InputError(
                "quantity-unit-wrong",
                name="set",
                quantity=name,
                dimension=unit.dimension,
                unit=given.symbol,
                usual=unit.symbol,
            )
        factor = given.factor_to(unit) if given.symbol else 1
        quantities[name] = replace(settable[name], value=number(size * factor))
    return replace(model, quantities=quantities)
