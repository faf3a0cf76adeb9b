"""models: list the shipped models, or give one's text."""

from typing import overload

import pandas as pd

from ..model.library import load_model, shipped_models


@overload
def models() -> pd.DataFrame: ...
@overload
def models(name: str) -> str: ...


def models(name: str | None = None) -> pd.DataFrame | str:
    """The shipped models (``name, title, outputs``), or the text of one, to copy and edit."""
    if name is not None:
        return load_model(name).text
    found = map(load_model, shipped_models())
    return pd.DataFrame([(m.name, m.title, ", ".join(m.outputs)) for m in found], columns=["name", "title", "outputs"])
