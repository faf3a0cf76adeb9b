"""The rows of one regression, as arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...model.graph import Regression
from ...tables import coordinates
from .groups import Groups


@dataclass(frozen=True)
class Sample:
    """The rows of one regression. Every array has one entry for each row.

    In an update, an input may be NaN. Its own regression then has the same row, with a response of NaN.
    """

    regression: Regression
    response: np.ndarray
    inputs: Mapping[str, np.ndarray]
    groups: Groups  # with no blanks, and each level within one parent
    table: np.ndarray  # the name of each row's table
    row: np.ndarray  # its number there
    tree: np.ndarray  # numbered from 0: the sections of a stem share one
    site: np.ndarray  # numbered from 0, whether or not the regression varies by site
    coordinates: np.ndarray  # (rows, 2), NaN where not known
    dbh_cm: np.ndarray
    weight: np.ndarray  # how many trees the row counts as
    freedom: np.ndarray  # how many it counts as in telling the residual SD
    scatter: np.ndarray  # the sum of squares within a row that is a summary

    def __len__(self) -> int:
        return len(self.response)

    def take(self, rows: np.ndarray) -> "Sample":
        arrays = {name: values[rows] for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        inputs = {name: values[rows] for name, values in self.inputs.items()}
        groups = {name: labels[rows].remove_unused_categories() for name, labels in self.groups.items()}
        return Sample(self.regression, inputs=inputs, groups=groups, **arrays)

    def in_standard_order(self, tags: np.ndarray) -> "Sample":
        """The order of a file's rows then changes no draw, and each group's rows are together."""
        groups = sorted(self.groups.values(), key=lambda labels: len(labels.categories))
        ordered = self.take(
            np.lexsort([tags, self.weight, *self.inputs.values(), self.response, *(g.codes for g in groups)])
        )
        return replace(ordered, tree=pd.factorize(ordered.tree)[0], site=pd.factorize(ordered.site)[0])

    @property
    def variations(self) -> list[tuple[str, str]]:
        """Each parameter with each grouping by which it varies, and which these rows have."""
        return [(name, grouping) for name, grouping in self.regression.variations if grouping in self.groups]

    @property
    def is_observed(self) -> np.ndarray:
        return ~np.isnan(self.response)

    @property
    def is_complete(self) -> np.ndarray:
        return np.asarray(~np.isnan([self.response, *self.inputs.values()]).any(axis=0))

    @property
    def n_trees(self) -> int:
        return round(self.weight[self.is_observed].sum())

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        known = {name: values[self.is_observed & ~np.isnan(values)] for name, values in self.inputs.items()}
        return {name: (float(values.min()), float(values.max())) for name, values in known.items() if len(values)}

    @property
    def row_keys(self) -> pd.Index:
        """The same for a row in every regression that it informs."""
        return pd.Index([f"{row} {table}" for table, row in zip(self.table, self.row, strict=True)])

    def frame(self) -> pd.DataFrame:
        """As a fit keeps the rows, with all that fitting them again would need."""
        labels = {name: np.asarray(levels, object) for name, levels in self.groups.items()}
        columns = {"table": self.table, "row": self.row, "weight": self.weight, "observed": self.response}
        if (self.weight != 1).any():
            columns |= {"freedom": self.freedom, "scatter": self.scatter}
        if self.regression.is_trait and not np.isnan(self.dbh_cm).all():
            columns["dbh_cm"] = self.dbh_cm
        if not np.isnan(self.coordinates).all():
            columns |= dict(zip(coordinates.COLUMNS, self.coordinates.T, strict=True))
        return pd.DataFrame({**labels, **columns, **self.inputs})

    @classmethod
    def of_frame(cls, regression: Regression, frame: pd.DataFrame, groupings: list[str]) -> "Sample":
        """The reverse of `frame`, for the posterior, which needs no `tree`."""
        optional = ["freedom", "scatter", "site", "dbh_cm", *coordinates.COLUMNS]
        frame = frame.reindex(columns=frame.columns.union(optional))
        numbers = frame.fillna({"freedom": 1, "scatter": 0})
        sample = cls(
            regression,
            response=frame["observed"].to_numpy(float),
            inputs={name: frame[name].to_numpy(float) for name in regression.inputs},
            groups={grouping: pd.Categorical(frame[grouping].to_numpy(object)) for grouping in groupings},
            table=frame["table"].to_numpy(object),
            row=frame["row"].to_numpy(),
            tree=np.arange(len(frame)),
            site=pd.factorize(frame["site"], use_na_sentinel=False)[0],
            coordinates=frame[list(coordinates.COLUMNS)].to_numpy(float),
            dbh_cm=frame["dbh_cm"].to_numpy(float),
            **{name: numbers[name].to_numpy(float) for name in ("weight", "freedom", "scatter")},
        )
        return sample.in_standard_order(np.zeros(len(frame)))
