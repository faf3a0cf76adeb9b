"""The model file that reads a fit's table of equations back."""

import json
import re
import tomllib
from collections.abc import Collection
from typing import Any

from ...model.graph import Model
from ...model.schema import FORMAT, Header


def model_reading(model: Model, quantities: Collection[str], table: str) -> str:
    """The fit's own model, with these regressions taken from the table in place of being fitted."""
    document: dict[str, Any] = tomllib.loads(model.text) | {"format": FORMAT}
    document.pop("correlated", None)
    for name in quantities:
        regression = model.regression(name)
        section = {key: value for key, value in document[name].items() if key not in ("varies", "pivot", "summary")}
        # A parameter's prior sets the scale on which its error is normal.
        priors = {key: prior for key, prior in section.pop("priors", {}).items() if key in regression.parameters}
        published = {"table": table} | ({"bias_corrected": True} if regression.is_bias_corrected else {})
        document[name] = section | {"sd": regression.sd_formula, "priors": priors, "published": published}
    lines = [f"{key} = {_toml(document[key])}" for key in Header.model_fields if key in document]
    for name in (name for name in document if name not in Header.model_fields):
        lines += ["", f"[{name}]"]
        for key, value in document[name].items():
            entries = {f"{key}.{_key(k)}": v for k, v in value.items()} if isinstance(value, dict) else {key: value}
            lines += [f"{path} = {_toml(entry)}" for path, entry in entries.items()]
    return "\n".join(lines) + "\n"


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_]+", key) else _toml(key)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {_toml(item)}' for key, item in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False)
