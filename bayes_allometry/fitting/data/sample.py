"""The rows of one regression, as arrays.

What a table has measured of a model's quantities.

A table's values of one response: single trees, or summaries of several.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...findings import Findings
from ...model.algebra import Value
from ...model.conditions import RowScope
from ...model.graph import POSITIVE, Derived, Model, Quantity, Regression
from ...tables import coordinates
from ...tables.table import Table
from ...tables.units import STANDARD_UNITS, column_name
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


def measured(table: Table, quantity: Quantity) -> np.ndarray:
    """A quantity's column in the model's unit, with NaN where it is blank or the table lacks it."""
    values = table.measure(quantity.name, quantity.unit)
    never_negative = isinstance(quantity, Regression) or quantity.name in set(STANDARD_UNITS) - {"elevation"}
    bad = values <= 0 if quantity.name in POSITIVE else (values < 0) & never_negative
    if bad.any():
        limit = "zero or less" if quantity.name in POSITIVE else "negative"
        raise table.error(bad, f"{quantity.name} is {limit}", "Correct it. Where it was not measured, leave it blank.")
    if isinstance(quantity, Regression) and (values > quantity.bounds.upper).any():
        problem = f"{quantity.name} is above {quantity.bounds.upper:g} {quantity.unit.symbol}".rstrip()
        raise table.error(values > quantity.bounds.upper, problem, "Correct it, or check the column's unit.")
    return values


class Measurements(RowScope):
    """Quantities as a table has them. A formula's quantity is computed from measured values alone."""

    def __init__(self, model: Model, table: Table) -> None:
        super().__init__(table)
        self.model = model
        self._columns: dict[str, np.ndarray] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._columns:
            quantity = self.model.quantities[name]
            values = measured(self.table, quantity)
            if isinstance(quantity, Derived):
                with np.errstate(all="ignore"):
                    values = np.where(np.isnan(values), self(quantity.value).plain, values)
            self._columns[name] = values
        return self._columns[name]

    def lookup(self, name: str) -> Value:
        return Value(self[name]) if name in self.model.quantities else super().lookup(name)


@dataclass(frozen=True)
class Responses:
    """One entry for each row of the table. The last three are as in `Sample`."""

    values: np.ndarray
    weight: np.ndarray
    freedom: np.ndarray
    scatter: np.ndarray


def read_responses(regression: Regression, table: Table, findings: Findings) -> Responses:
    name, ones = regression.observed, np.ones(len(table))
    values = measured(table, replace(regression, name=name))
    found = table.column_of(name, regression.unit)
    if found is not None and found[0] in table.predictors_only:
        findings.add(
            f"{table.header(found[0])} of {table.name} is a predictor only: it does not inform {regression.name}."
        )
        values = np.full(len(table), np.nan)
    responses = Responses(values, ones, ones, 0 * ones)
    return _with_summaries(regression, table, responses) if regression.is_trait and found else responses


def stated_summary(trait: Regression) -> Table:
    """The summary that a model file gives, as a table of one row."""
    assert trait.summary is not None
    mean, sd = (column_name(name, trait.unit).lower() for name in (trait.observed, f"{trait.observed}_sd"))
    columns = {mean: trait.summary.mean, sd: trait.summary.sd, f"{trait.observed}_n": trait.summary.n}
    return Table("the model file's summary", pd.DataFrame(columns, index=[1]))


def _with_summaries(trait: Regression, table: Table, responses: Responses) -> Responses:
    """A mean, SD and n become the sufficient statistics of n values on the log or logit scale."""
    column, scale = f"{trait.observed}_n", trait.bounds
    sd = table.measure(f"{trait.observed}_sd", trait.unit)
    n = table.numbers(column) if column in table else np.full(len(table), np.nan)
    bad = ~np.isnan(responses.values) & ((np.isnan(n) & ~np.isnan(sd)) | (n < 1) | (sd < 0))
    if bad.any():
        raise table.error(
            bad,
            f"the summary of {trait.observed} is incomplete",
            f"Give '{column}' of 1 or more, and an SD that is not negative.",
        )
    n, known = np.where(np.isnan(n), 1, n), (sd > 0) & (n > 1)
    with np.errstate(all="ignore"):
        mean = scale.sampled(responses.values)
        slope = np.exp(scale.log_jacobian(mean)) * (scale.upper - scale.lower if scale.kind == "logit" else 1)
        variance = np.log1p((sd / slope) ** 2) if scale.kind == "log" else (sd / slope) ** 2
        median = scale.published(2 * mean - scale.expected(mean, variance))
    known &= np.isfinite(median)
    return Responses(
        np.where(known, median, responses.values), n, np.where(known, n, 1), np.where(known, (n - 1) * variance, 0)
    )
