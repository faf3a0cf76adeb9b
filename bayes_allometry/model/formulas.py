"""A model of one line, such as "agb ~ a * dbh**b", as the document that its model file would hold."""

import re
from typing import Any

from ..findings import InputError
from ..tables.table import column_key
from ..tables.units import STANDARD_UNITS, split_unit

_RESPONSE = re.compile(r"\s*(?:(?P<log>log|ln|log10)\s*\(\s*(?P<logged>\w+)\s*\)|(?P<plain>\w+))\s*")


def formula_document(formula: str) -> dict[str, Any]:
    """Return the document of 'response ~ mean'. The response may carry its unit, and may be a logarithm.

    A regression of log(y) with normal errors is one of y with lognormal errors, which is the default family.
    """
    left, _, mean = formula.partition("~")
    found = _RESPONSE.fullmatch(left)
    if found is None:
        raise InputError("response-unreadable", formula=formula)
    mean = " ".join(mean.split())
    if found["log"]:
        mean = f"10**({mean})" if found["log"] == "log10" else f"exp({mean})"
    response, unit = split_unit(column_key(found["logged"] or found["plain"]))
    is_usual = response in STANDARD_UNITS and unit.symbol in ("", STANDARD_UNITS[response].symbol)
    section = {"mean": mean} if is_usual else {"unit": unit.symbol, "mean": mean}
    return {"outputs": [response], response: section}
