"""Categorical fixed effects: `a[origin]` gives the parameter `a` a value for each class of the column `origin`.

The term is written out once the harvest shows the classes. As in R, `a` is then the value of the first class, and each
other class has a contrast with it, with no pooling. With the indicator I = 1 for the planted trees and 0 for the rest,

    a * exp(a_planted_vs_natural * I)     for a factor of the whole formula, which must stay positive
    b + b_planted_vs_natural * I          for any other parameter

So the result is an ordinary formula, which every method fits, and `a` can still vary by site.
"""

import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from ..findings import InputError, RowError
from ..tables.table import Table, column_key
from .conditions import knows, labels_of, rows_where
from .graph import Model, Regression
from .loader import BY_CLASS, rewritten
from .priors import LOG
from .syntax import Node


def with_classes(model: Model, classes: Mapping[str, Sequence[str]]) -> Model:
    """Return the model with each term written out for these classes of its column, the first being the reference."""
    document = tomllib.loads(model.text)

    def written_out(regression: Regression, term: re.Match[str]) -> str:
        parameter, column = term[1], column_key(term[2])
        reference, *others = _names(classes[column])
        document[column] = {"classes": list(classes[column])}
        for name, label in zip(others, classes[column][1:], strict=True):
            document[f"{column}_is_{name}"] = {"unit": "", "value": f"where({column} == {label!r}, 1, 0)"}
        contrasts = " + ".join(f"{parameter}_{name}_vs_{reference} * {column}_is_{name}" for name in others)
        is_factor = regression.parameters[parameter].scale == LOG
        return f"({parameter} * exp({contrasts}))" if is_factor else f"({parameter} + {contrasts})"

    for regression in (each for each in model.regressions if each.by_class):
        section = document[regression.name]
        for key in section.keys() & {"mean", "sd"}:
            section[key] = BY_CLASS.sub(partial(written_out, regression), section[key])
    return rewritten(model, document)


def _names(labels: Sequence[str]) -> list[str]:
    """Spell each class as part of a name in a formula. Those that cannot be told apart so are numbered."""
    names = [re.sub(r"[^a-z0-9_]", "", column_key(label)) for label in labels]
    return [name if name and names.count(name) == 1 else f"class{i}" for i, name in enumerate(names, 1)]


def lacking_class(model: Model, column: str, table: Table, rows: np.ndarray) -> np.ndarray:
    """Mark those of these rows that name no class of a column. One that names a class with no coefficient stops."""
    if not knows(table, column):
        return rows
    labels = labels_of(table, column)
    is_known = Node("is", tuple(Node("text", value=label) for label in model.classes[column]), column)
    is_new = rows & ~labels.isna() & ~rows_where(table, is_known)
    if is_new.any():
        names = list(labels[is_new].unique())
        raise RowError("class-not-fitted", **table.at(is_new), column=column, names=names, known=model.classes[column])
    return rows & labels.isna()


def check_classes(model: Model, table: Table, needs: Mapping[str, np.ndarray]) -> None:
    """Refuse trees whose class has no coefficient. `needs` marks the trees that each quantity is predicted for."""
    for name, rows in needs.items():
        for column in model.class_columns(name):
            is_blank = lacking_class(model, column, table, rows)
            if is_blank.any():
                known = model.classes[column]
                raise RowError("class-not-fitted", **table.at(is_blank), column=column, names=[], known=known)


def check_classes_remain(
    model: Model, regressions: Iterable[Regression], tables: Sequence[Table], folds: np.ndarray, names: np.ndarray
) -> None:
    """Refuse to hold out all the trees of a class at once, as nothing would be left to fit its coefficient.

    For each row of the tables in turn, `folds` has the fold that holds it out, or NaN, and `names` its site or tree.
    """
    fitted = (each for each in regressions if each.published is None)
    for column in dict.fromkeys(c for each in fitted for c in (*each.by_class, *model.class_columns(each.name))):
        labels = pd.Series(np.concatenate([np.asarray(labels_of(table, column), object) for table in tables]))
        classes = labels.map(lambda label: " ".join(label.split()).casefold(), na_action="ignore")
        if classes.nunique() < 2:
            continue  # the fit itself reports that
        for rows in classes.groupby(classes).indices.values():
            if len(set(folds[rows])) == 1 and not np.isnan(folds[rows[0]]):
                held = list(dict.fromkeys(names[rows]))
                raise InputError("class-held-out", model=model.name, column=column, name=labels[rows[0]], held=held)
