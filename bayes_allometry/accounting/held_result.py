"""What accounting needs of a result, of any release.

Carbon as carbon dioxide.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..findings import InputError, Option
from ..model.sources import MODEL_SOURCES, ROOTS
from ..options.base import as_list


@dataclass(frozen=True)
class HeldResult:
    name: str
    run: Mapping[str, Any]
    estimates: pd.DataFrame
    draws: xr.DataTree
    budget: pd.DataFrame | None  # these two are of plots only
    half_widths: pd.DataFrame | None

    @property
    def has_plots(self) -> bool:
        return bool(self.run["command"] != "emissions")

    def draws_of(self, row: pd.Series, group: str = "posterior") -> np.ndarray:
        """(domains, draws) of the row's quantity and statistic. The first domain is 'all'."""
        name = f"{row['quantity']}_{row['statistic']}".replace("/", "_")
        if name not in self.draws[group]:
            raise InputError(f"{self.name} has no draws of {row['quantity']}. Run '{self.run['command']}' again.")
        return np.asarray(self.draws[group][name].to_numpy()[0].T)

    @property
    def errors_left_out(self) -> str:
        """In words, if there are any."""
        options = self.run.get("options", {}) if self.has_plots else {}
        if options.get("column"):
            return f"{self.name} totals a column as if it were exact, so it has no error of equations."
        sources = as_list(options.get("sources"))
        every = {source.name for source in (*MODEL_SOURCES, *[ROOTS] * bool(options.get("roots")))}
        if sources and (any(source.startswith("-") for source in sources) or not every <= set(sources)):
            return f"{self.name} was made with {Option('sources', ','.join(sources))}, which leaves errors out."
        return ""


CO2_PER_CARBON = 44 / 12
_SCALED = ("estimate", "lower", "upper", "se", "se_sampling", "se_model", "se_total")
_IN_FILES = ("estimate", "lower", "upper", "se", "se_total")


def is_carbon(rows: pd.DataFrame) -> pd.Series:
    """Masses of carbon, and their changes."""
    is_named = rows["quantity"].str.contains(r"(?i)(?:^|_)carbon(?:_|$)") & ~rows["quantity"].str.contains(
        "(?i)co2|dioxide"
    )
    return is_named & rows["unit"].str.match("Mg|short ton")


def with_co2e(rows: pd.DataFrame) -> pd.DataFrame:
    """With columns such as `estimate_co2e`, if any row is a mass of carbon. They are blank in the other rows."""
    if not (found := is_carbon(rows)).any():
        return rows
    return rows.assign(
        **{f"{name}_co2e": rows[name].where(found) * CO2_PER_CARBON for name in _IN_FILES if name in rows}
    )


def as_co2e(estimates: pd.DataFrame) -> pd.DataFrame:
    """The rows of the whole of the carbon, as the carbon dioxide that holds as much."""
    rows = estimates[estimates["quantity"].str.fullmatch(r"(total_)?carbon") & is_carbon(estimates)]
    scaled = {name: rows[name] * CO2_PER_CARBON for name in _SCALED if name in rows}
    return rows.assign(quantity=rows["quantity"] + " as CO2e", **scaled)
