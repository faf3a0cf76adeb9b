"""The felled trees' rows as the user wrote them, kept with a fit so that residuals can be set against any column."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from ..tables.table import Table
from .fitted_model import FittedModel

KEYS = ["table", "row"]  # what identifies a tree in a fit


def with_own_columns(fit: FittedModel, tables: Iterable[Table]) -> FittedModel:
    """Keep every column of the rows that the fit's regressions rest on, beside any that it holds already."""
    held = [fit.equations[r.name].records for r in fit.model.regressions if not r.is_trait]
    used = {key for rows in held if rows is not None for key in zip(rows["table"], rows["row"], strict=True)}
    # An update renames a table whose name the fit already has.
    names = {digest: name for name, digest in fit.digests.items()}
    frames = [] if fit.own_columns is None else [fit.own_columns]
    for table in tables:
        name = names.get(table.digest, table.name)
        rows = table.take(np.flatnonzero([(name, row) in used for row in table.frame.index]))
        if len(rows):
            frames.append(pd.DataFrame({"table": name, "row": rows.frame.index, **_typed_columns(rows)}))
    if not frames:
        return fit
    return replace(fit, own_columns=pd.concat(frames, ignore_index=True).drop_duplicates(KEYS))


def _typed_columns(table: Table) -> dict[str, np.ndarray]:
    """Read each column under its own header: as numbers if all its cells are, and otherwise as text."""
    columns = {}
    for key, header in table.headers.items():
        if header and key in table:
            is_numbers = table.frame[key].dtype.kind not in "bM" and not table.readable_numbers(key)[1]
            values = table.written_numbers(key) if is_numbers else np.asarray(table.labels(key), object)
            if is_numbers and np.all((values % 1 == 0) & (np.abs(values) < 2**53)):
                values = values.astype(int)
            columns[f"own {header}" if header in KEYS else header] = values
    return columns
