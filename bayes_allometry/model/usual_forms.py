"""The usual forms of an allometry, made into models from usual_forms.toml."""

import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from .graph import Model
from .library import load_model
from .loader import parse_model
from .syntax import parse


def _catalogue() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))


def usual_responses() -> list[str]:
    """List the responses that have usual forms, in the order in which they are looked for."""
    return list(_catalogue()["responses"])


def usual_forms(response: str) -> dict[str, Model]:
    """Return a response's usual forms by name. The first needs the diameter alone."""
    catalogue = _catalogue()
    kinds = catalogue["responses"][response]
    lenders = {name: tomllib.loads(load_model(name).text) for name in set(catalogue["borrowed"].values())}
    borrowed = {quantity: lenders[name][quantity] for quantity, name in catalogue["borrowed"].items()}
    outputs = [response, *catalogue["further_outputs"].get(response, [])]
    models = {}
    for name, own in (form for kind in kinds for form in catalogue["forms"][kind].items()):
        common = catalogue["common"][kinds[0]]
        section = own | common | {key: common[key] | own.get(key, {}) for key in ("varies", "priors")}
        if "varies" in own:
            section["pivot"] = {x: size for x, size in catalogue["pivot"].items() if x in parse(own["mean"]).names}
        sections = borrowed | {response: section}
        needed = parse_model(tomli_w.dumps({"outputs": outputs, **sections}), name).upstream(outputs)
        kept = {quantity: sections[quantity] for quantity in needed if quantity in sections}
        models[name] = parse_model(tomli_w.dumps({"outputs": outputs, **kept}), name)
    return models
