"""What the usual rows of a table are like, so that those which are no trees, plots or areas can be told from them."""

import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute as pc

from ..labels import are_among, as_arrow, by_code
from .table import SOURCE_FILE, Table
from .units import NO_UNIT, split_unit

_LISTS = tomllib.loads(Path(__file__).with_name("words").joinpath("rows.toml").read_text("utf-8"))["rows"]
WORDS = {kind: f"(?:{'|'.join(text.split()).replace('_', ' ')})" for kind, text in _LISTS.items()}
OF_LAND = ("stratum", "from", "to", "class", "reference_class", "land_use", "activity", "period")
NAMING = ("plot", "tree", "species", "site", *OF_LAND)
_OF_PLACE = ("stratum", "site", "region", "latitude", "longitude")
OF_A_PLOT = ("plot_area", "plot_radius", "baf", "baf_m2_ha", "baf_ft2_acre", *_OF_PLACE)
MOST_TYPED = 20_000  # rows. A longer table was written by a program, and is judged by fewer of its columns
MOST_FOOTER_ROWS = 10
_MOST_AMOUNTS = 4
_MOST_IN_PYTHON = 1000  # labels. Arrow matches far faster, but compiles the pattern anew each time


def shape_of(name: str) -> str:
    """What a name looks like: 'North ridge 12' and 'Swamp 3' are both 'a9'."""
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d_](?:[^\W\d_]|[ '])*", "a", name))


@dataclass(frozen=True)
class Records:
    """A table's columns of names and of amounts. `others` are the run's other tables."""

    table: Table
    others: Sequence[Table] = ()

    @cached_property
    def own(self) -> list[str]:
        """The user's columns, each under its standard name if it has one."""
        standard = {old: new for new, old in self.table.aliases.items()}
        keys = [standard.get(key, key) for key, header in self.table.headers.items() if header != SOURCE_FILE]
        return [key for key in keys if key not in self.table.twins]

    @cached_property
    def naming(self) -> list[str]:
        """The columns that say what a row is."""
        return [key for key in NAMING if key in self.own]

    @cached_property
    def amounts(self) -> dict[str, np.ndarray]:
        """The numbers in the first few columns of measurements. Any diameters or areas come first."""
        keys = [key for key in self.own if key not in (*NAMING, "year", "date")]
        ranks = {key: 2 - (split_unit(key)[1] is not NO_UNIT) for key in keys}
        ranks |= {key: 0 for key in keys if split_unit(key)[0] in ("dbh", "area")}
        most = _MOST_AMOUNTS if len(self.table) <= MOST_TYPED else 1
        found: dict[str, np.ndarray] = {}
        for key in sorted(keys, key=ranks.__getitem__)[: 2 * _MOST_AMOUNTS]:
            if len(found) < most and self.has_numbers(key):
                found[key] = self.table.readable_numbers(key)[0]
        return found

    def has_numbers(self, key: str) -> bool:
        """Whether most of the first cells of a column are numbers."""
        if not self.is_text(key):
            return not pd.api.types.is_bool_dtype(self.table.frame[key])
        texts = self.table.labels(key).categories[:20].tolist()
        return bool(texts) and 2 * sum(text.lstrip("+-.,")[:1].isdigit() for text in texts) >= len(texts)

    @cached_property
    def has_amount(self) -> np.ndarray:
        """Which rows have a number among the amounts."""
        return np.any([np.zeros(len(self.table), bool), *map(np.isfinite, self.amounts.values())], axis=0)

    @property
    def is_of_areas(self) -> bool:
        """Whether each row is a stratum or a transition with its area."""
        is_of_samples = any(key in self.table for key in ("plot", "tree", "class", "reference_class"))
        has_diameters = any(key.startswith("dbh") for key in self.own)
        return bool({"stratum", "from"} & set(self.own) and self.amounts) and not (is_of_samples or has_diameters)

    def is_text(self, column: str) -> bool:
        """Whether the cells are text, and not typed numbers."""
        return not pd.api.types.is_numeric_dtype(self.table.frame[column])

    def is_blank(self, column: str) -> np.ndarray:
        """Which rows have nothing in the column."""
        return np.asarray((self.table.labels(column) if self.is_text(column) else self.table.frame[column]).isna())

    def matching(self, column: str, pattern: str) -> np.ndarray:
        """The rows whose text has this pattern, in any case. A number never has."""
        if not self.is_text(column):
            return np.zeros(len(self.table), bool)
        labels = self.table.labels(column)
        if column not in self._worded:
            texts = as_arrow(labels.categories)
            positions = np.flatnonzero(pc.binary_length(pc.ascii_trim(texts, "0123456789.,+-")))
            self._worded[column] = positions, texts.take(positions)
        positions, texts = self._worded[column]
        found = np.zeros(len(labels.categories) + 1, bool)
        if len(positions) > _MOST_IN_PYTHON:
            found[positions] = pc.match_substring_regex(texts, f"(?i){pattern}")
        else:
            found[positions] = [bool(re.search(pattern, text, re.IGNORECASE)) for text in texts.to_pylist()]
        return by_code(found, labels.codes) if found.any() else np.zeros(len(labels), bool)

    @cached_property
    def _worded(self) -> dict[str, tuple[np.ndarray, pa.Array]]:
        return {}

    def are_named_elsewhere(self, column: str) -> np.ndarray:
        """The rows whose name another table has too, as a tree table has a plot's."""
        labels = self.table.labels(column)
        classes = ("from", "to", "class", "land_use")
        found = np.zeros(len(labels.categories) + 1, bool)
        if column in ("class", "land_use"):
            found[:-1] = labels.categories.str.lower() == "all"  # which stands for every class
        for other in self.others:
            for key in classes if column in classes else {column} & {"plot", "stratum", "site"}:
                if key in other and key not in other.twins:
                    found[:-1] |= are_among(labels.categories, other.labels(key).categories)
        return found[labels.codes]

    def share(self, rows: np.ndarray) -> float:
        """What these rows add to the others, by their basal area, their area or else their number."""
        key, values = next(iter(self.amounts.items()), ("", np.zeros(0)))
        power = {"dbh": 2, "area": 1}.get(split_unit(key)[0])
        weights = np.ones(len(rows)) if power is None else np.abs(np.nan_to_num(values)) ** power
        return float(weights[rows].sum() / weights[~rows].sum()) if weights[~rows].any() else 1.0
