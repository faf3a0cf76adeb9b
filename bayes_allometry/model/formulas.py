"""The short ways to write parts of a model file, such as "agb ~ a * dbh**b" and "Normal(2.4, 0.3)", as its tables."""

import re
from collections.abc import Mapping
from typing import Any

from ..findings import InputError
from ..tables.table import column_key
from ..tables.units import STANDARD_UNITS, split_unit
from .priors import ARGUMENTS, Prior
from .syntax import check_name, parse

_RESPONSE = re.compile(r"\s*(?:(?P<log>log|ln|log10)\s*\(\s*(?P<logged>\w+)\s*\)|(?P<plain>\w+))\s*")
_GROUP_TERM = re.compile(r"\([\w +()]+\|\s*[\w:/]+\s*\)")  # as lme4 writes it: (1 | site)
_DISTRIBUTIONS = {name.lower(): name for name in ARGUMENTS}


def formula_section(formula: str) -> tuple[str, dict[str, Any]]:
    """Return the name and the section of 'response ~ mean'. The response may carry its unit, or be a logarithm.

    A regression of log(y) with normal errors is one of y with lognormal errors, which is the default family.
    """
    left, _, mean = formula.partition("~")
    found = _RESPONSE.fullmatch(left)
    if found is None:
        raise InputError("response-unreadable", formula=formula)
    mean = " ".join(mean.split())
    if _GROUP_TERM.search(mean):
        raise InputError("formula-in-linear-notation", formula=formula, has_groups=True)
    if found["log"]:
        mean = f"10**({mean})" if found["log"] == "log10" else f"exp({mean})"
    response, unit = split_unit(column_key(found["logged"] or found["plain"]))
    is_usual = response in STANDARD_UNITS and unit.symbol in ("", STANDARD_UNITS[response].symbol)
    return response, {"mean": mean} if is_usual else {"unit": unit.symbol, "mean": mean}


def is_of_logarithm(formula: str) -> bool:
    """Return whether the response of 'response ~ mean' is a logarithm."""
    return "(" in formula.partition("~")[0]


def formula_document(formula: str) -> dict[str, Any]:
    """Return the content of the model file that 'response ~ mean' stands for."""
    response, section = formula_section(formula)
    return {"outputs": [response], response: section}


def prior_section(prior: Any) -> dict[str, Any]:
    """Return the table of a prior that is given as a table, as text, or as a PyMC distribution."""
    if isinstance(prior, Mapping):
        return dict(prior)
    if is_of_pymc(prior):
        return _of_pymc(prior)
    found = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", prior) if isinstance(prior, str) else None
    if found is None:
        raise InputError("prior-unreadable", prior=str(prior), choices=list(ARGUMENTS))
    values, named = [], {}
    for item in filter(str.strip, found[2].split(",")):
        key, _, text = item.rpartition("=")
        value = parse(text)
        if value.op != "number":
            raise InputError("prior-unreadable", prior=prior, choices=list(ARGUMENTS))
        if key:
            named[key.strip()] = float(value.value)
        else:
            values.append(float(value.value))
    return prior_of(found[1], *values, **named)


def prior_of(dist: str, *values: float, **named: float) -> dict[str, Any]:
    """Return the checked table of a prior whose arguments are given in PyMC's order, or by name."""
    dist = _DISTRIBUTIONS.get(dist.lower(), dist)
    check_name("distribution", dist, ARGUMENTS)
    by_position = dict(zip(ARGUMENTS[dist], values, strict=False))
    if len(by_position) < len(values) or by_position.keys() & named.keys():
        raise InputError("prior-arguments-wrong", dist=dist, needed=ARGUMENTS[dist])
    arguments = {key: float(value) for key, value in (by_position | named).items()}
    return {"dist": dist, **Prior.of(dist, **arguments).arguments}


def is_of_pymc(prior: Any) -> bool:
    """Return whether a prior is one of PyMC's variables. Importing PyMC to tell would take seconds."""
    return type(prior).__module__.startswith("pytensor")


def without_pymc(priors: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out PyMC's own distributions, which `pymc_model` puts straight into its model."""
    return {key: prior for key, prior in priors.items() if not is_of_pymc(prior)}


def _of_pymc(variable: Any) -> dict[str, Any]:
    op = getattr(variable.owner, "op", None)
    dist = _DISTRIBUTIONS.get(str(getattr(op, "name", "")))
    arguments = op.dist_params(variable.owner) if op is not None and dist else []
    if dist is None or variable.ndim > 0 or not all(map(_is_fixed, arguments)):
        raise InputError("prior-unreadable", prior=str(variable), choices=list(ARGUMENTS), is_of_pymc=True)
    values = [float(argument.eval(mode="FAST_COMPILE")) for argument in arguments]
    if dist == "Gamma":  # PyTensor keeps its scale, and PyMC names its rate
        values[1] = 1 / values[1]
    if dist == "HalfNormal":  # PyTensor keeps a location too
        values = values[1:]
    return prior_of(dist, *values)


def _is_fixed(variable: Any) -> bool:
    return hasattr(variable, "data") if variable.owner is None else all(map(_is_fixed, variable.owner.inputs))
