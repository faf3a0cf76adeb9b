"""Complete a model from its harvest: which names in its formulas are columns, and which classes a fixed effect has.

What is found is written into the model's text. So a fit holds it, and prediction asks for the same columns.
"""

import re
import tomllib
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ...findings import Findings, InputError, threshold
from ...model.algebra import Bindings, Value
from ...model.classes import with_classes
from ...model.conditions import knows, labels_of
from ...model.graph import Model, Regression
from ...model.loader import BY_CLASS, check_spelling, rewritten
from ...numerics import jacobian
from ...options.base import is_formula
from ...tables.table import Table, column_key
from ...tables.units import NO_UNIT, STANDARD_UNITS, split_unit
from .harvest import gather

_UNUSABLE = "formula-column-unusable"
_USUAL_PARAMETER = re.compile(r"([abck]|alpha|beta|gamma|phi|sigma)\d*")
_LETTER = re.compile(r"[a-z]\d*")
_MADE_UP_TREES = 200

_Columns = Mapping[str, tuple[Table, str]]  # by each name that a formula may use: the column's table and key


def with_columns(models: Sequence[Model], tables: Collection[Table], findings: Findings) -> list[Model]:
    """Return the models with a section for each column that their formulas name, in the column's unit.

    A name stays a parameter if the model treats it as one (by a prior, `varies` or a class), or if it is a usual one
    such as b. Any other single letter is a column only where it could not be a parameter, as D in a * D**b.
    A longer name that could be either stops the run.
    """
    keys = [(table, key) for table in tables for key in table.columns if key not in table.ignored]
    columns = {split_unit(key)[0]: (table, key) for table, key in reversed(keys)}
    columns |= {key: (table, key) for table, key in reversed(keys)}
    completed = [_with_columns(model, columns, findings) for model in models]
    for model in completed:
        if is_formula(model.name) and any(map(_lacks_coefficients, model.regressions)):
            raise InputError("formula-in-linear-notation", formula=model.name, has_groups=False)
    return completed


def _lacks_coefficients(regression: Regression) -> bool:
    """Whether a mean only lists terms, as log(dbh) + log(height) does in R. One with a paper's numbers does not."""
    has_decimals = re.search(r"\.\d", regression.formula) is not None
    return not regression.mean_parameters and not has_decimals


def _with_columns(model: Model, columns: _Columns, findings: Findings) -> Model:
    document = tomllib.loads(model.text)
    for regression in model.regressions:
        if regression.is_trait or regression.published is not None:
            continue
        if regression.unit == NO_UNIT and regression.observed in columns.keys() - STANDARD_UNITS.keys():
            document[regression.name]["unit"] = split_unit(columns[regression.observed][1])[1].symbol
        inputs = _inputs_among_parameters(regression, columns, findings)
        for name in inputs:
            table, key = columns[column_key(name)]
            if not _has_numbers(table, key):
                raise InputError(_UNUSABLE, **table.at(None, key), name=name, fault="text")
            stem, unit = split_unit(key)
            for namesake in regression.parameters:
                if namesake not in inputs and column_key(namesake) == stem:  # its section would take d along with D
                    raise InputError(_UNUSABLE, **table.at(None, key), name=namesake, fault="namesake")
            document.setdefault(stem, {"unit": unit.symbol})
            findings.add("column-in-formula", table=table.name, name=name, header=table.header(key), unit=unit.symbol)
    return model if document == tomllib.loads(model.text) else rewritten(model, document)


def _inputs_among_parameters(regression: Regression, columns: _Columns, findings: Findings) -> list[str]:
    """List the names that are columns. Stop at one that seems meant for a column and is none."""
    by_class = [name for name, _ in BY_CLASS.findall(f"{regression.formula} {regression.sd_formula}")]
    free = [name for name, parameter in regression.parameters.items() if parameter.prior is None]
    doubtful = [name for name in free if not regression.parameters[name].varies and name not in by_class]
    unusual = [name for name in doubtful if not _USUAL_PARAMETER.fullmatch(name.lower())]
    words = [name for name in unusual if not _LETTER.fullmatch(name.lower())]
    inputs = [name for name in words if column_key(name) in columns]
    for name in inputs:
        is_header = split_unit(column_key(name))[1] is not NO_UNIT
        could_be_fitted = name in regression.mean.names and not _is_tangled(regression, name, inputs)
        if could_be_fitted and not is_header:
            table, key = columns[column_key(name)]
            raise InputError(_UNUSABLE, **table.at(None, key), name=name, fault="either", key=key)
    for name in sorted(unusual, key=str.islower):  # of d and H in d * log(H), the capital is the likelier column
        if name not in words and column_key(name) in columns and _is_tangled(regression, name, inputs):
            inputs.append(name)

    known = [name for name in regression.parameters if name not in free]
    for name in [name for name in words if name not in inputs]:
        stems = [stem for stem, column in columns.items() if split_unit(stem)[0] == stem and _has_numbers(*column)]
        check_spelling(name, stems)
        if _is_tangled(regression, name, inputs, known):
            raise InputError(_UNUSABLE, name=name, fault="tangled", choices=stems)
    for name in doubtful:
        if name not in inputs and column_key(name) in columns:
            table, key = columns[column_key(name)]
            findings.add("parameter-named-as-column", table=table.name, name=name, header=table.header(key))
    return inputs


def _has_numbers(table: Table, key: str) -> bool:
    return not key.startswith("_") and bool(np.isfinite(table.readable_numbers(key)[0]).any())


def _is_tangled(regression: Regression, name: str, inputs: Collection[str], known: Collection[str] = ()) -> bool:
    """Whether no data could tell a parameter from the others, but for those that are `inputs` or are `known`.

    That is so if, at made-up trees of all sizes, the slope of log(mean) in it is a combination of the other slopes.
    """
    if name not in regression.mean.names:
        return False
    random = np.random.default_rng(0)
    others = [each for each in regression.mean_parameters if each not in (name, *inputs, *known)]
    values = {each: random.lognormal(1, 1.5, _MADE_UP_TREES) for each in regression.mean.names}
    values |= {each: random.uniform(0.5, 1, 1) for each in known}

    def mean(point: np.ndarray) -> np.ndarray:
        given = values | dict(zip([name, *others], point, strict=True))
        scope = Bindings({each: Value(value) for each, value in given.items()})
        return np.broadcast_to(scope(regression.mean).plain, _MADE_UP_TREES)

    point = random.uniform(0.5, 1, 1 + len(others))
    with np.errstate(all="ignore"):
        slopes = jacobian(mean, point)
        slopes = slopes / np.linalg.norm(slopes, axis=1, keepdims=True)  # so that no tree outweighs the rest
    slopes = slopes[np.isfinite(slopes).all(axis=1)]
    if len(slopes) <= len(point):
        return False
    own, rest = slopes[:, 0], slopes[:, 1:]
    left = own - rest @ np.linalg.lstsq(rest, own)[0]
    return bool(np.linalg.norm(left) < 1e-4 * np.linalg.norm(own))


def with_classes_found(model: Model, tables: list[Table], findings: Findings) -> Model:
    """Return the model with its terms such as a[origin] written out for the classes of the rows that it fits."""
    wanted = [(regression.name, column) for regression in model.regressions for column in regression.by_class]
    if not wanted:
        return model
    samples = gather(model, tables, True, Findings()).samples
    found: dict[str, dict[str, str]] = {column: {} for _, column in wanted}
    for name, column in wanted:
        if name not in samples:
            return model  # the lack of rows is reported later
        if not any(knows(table, column) for table in tables):
            headers = [header for table in tables for header in table.headers.values()]
            raise InputError(_UNUSABLE, name=column, fault="absent", choices=headers)
        for table in tables:
            is_used = table.frame.index.isin(samples[name].row[samples[name].table == table.name])
            for label in labels_of(table, column)[is_used].dropna().unique():
                found[column].setdefault(" ".join(label.split()).casefold(), label)
    classes = {
        column: model.classes.get(column) or [labels[k] for k in sorted(labels)] for column, labels in found.items()
    }
    for column, labels in classes.items():
        if not 2 <= len(labels) <= threshold(_UNUSABLE, "most"):
            raise InputError(_UNUSABLE, name=column, fault="classes", n_classes=len(labels))
        findings.add("classes-compared", column=column, reference=labels[0])
    return with_classes(model, classes)
