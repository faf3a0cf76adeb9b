"""A model with another family of errors than its file names."""

import tomllib

from ..findings import InputError
from .families import FAMILIES
from .graph import Model
from .loader import rewritten
from .syntax import check_name


def with_error_family(model: Model, errors: str | None) -> Model:
    """Return the model with these errors in each fitted equation that gives no input of another, as heights do."""
    if errors is None:
        return model
    check_name("errors", errors, FAMILIES)
    document = tomllib.loads(model.text)
    for regression in model.regressions:
        is_fitted = regression.published is None or regression.published.refit
        if is_fitted and not regression.is_trait and regression.name not in model.predictors:
            section = document[regression.name]
            if "sd" in section and regression.family.on_link != FAMILIES[errors].on_link:
                raise InputError("errors-need-other-sd", quantity=regression.name, errors=errors)
            section["errors"] = errors
    return rewritten(model, document)
