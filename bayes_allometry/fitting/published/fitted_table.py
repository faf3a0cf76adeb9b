"""Draws for the equations of a table that `equations` wrote.

Its covariances are a posterior's. So nothing is rebuilt from the sizes, and nothing is widened for a small n.
"""

import re
from itertools import combinations, count, takewhile

import numpy as np
import pandas as pd

from ...messages import InputError, Notes, listing, suggest
from ...model.algebra import Bindings, Value
from ...model.graph import Model, Regression
from ...model.groupings import ancestors, grouping_named, parts_of
from ...model.syntax import parse
from ...tables.table import Table
from ...tables.taxa import RANKS, taxa
from ..fitted_model import Equation
from ..prior_effects import prior_effects
from ..stored_effects import Effect
from .shared_errors import ALL, draw_errors
from .table_columns import classes_of, covariance_column, loading_column, range_columns, slopes, statement

_AGAIN = "Write the table again with 'equations', and keep all its columns and digits."


def is_fitted_table(table: Table, regression: Regression) -> bool:
    return "sd_formula" in table or any(loading_column(name, ALL, 0) in table for name in regression.parameters)


def from_fitted_table(
    model: Model, regression: Regression, table: Table, pooled: bool, n: int, random: np.random.Generator, notes: Notes
) -> tuple[Equation, dict[str, str]]:
    """The equation, and the genus of each species."""
    place = f"{model.name}, [{regression.name}]"
    assert regression.published is not None
    if extra := regression.published.model_fields_set - {"table", "by", "refit", "bias_corrected"}:
        raise InputError(f"{place}: {table.name} has all that is needed, so remove {listing(sorted(extra))}.")
    quantities = table.complete_labels("quantity", "says which regression each row is for")
    if regression.name not in quantities:
        advice = suggest(regression.name, quantities.categories)
        raise InputError(f"{place}: {table.name} has no equation of {regression.name}. {advice}")
    table = table.take(np.flatnonzero(quantities == regression.name))
    has_own_sd = _check_statement(model, regression, table, place, notes)
    names, genera = _names(table)
    if "site" in names and _texts(table, "region").ne("").any():
        notes.notice(f"Trees get the equations of {table.name} by their site's name, whatever their region.", True)
    drawn = _draws(regression, table, names, has_own_sd, n, random)
    _repeat_doubts(regression, table, notes)
    coefficients, effects, covers_all = _as_effects(names, genera, drawn)
    effects += _further_effects(regression, table, list(names.columns), pooled, n, random, notes)
    ends = {size: [_numbers(table, c) for c in range_columns(size) if c in table] for size in regression.inputs}
    ranges = {size: (float(np.min(found)), float(np.max(found))) for size, found in ends.items() if len(found) == 2}
    if lacking := [size for size in ends if size not in ranges and size in regression.sd.names]:
        notes.warn(f"{table.name} lacks the range of {listing(lacking)}, so the SD keeps changing beyond it.")
    n_trees = round(np.nansum(table.numbers("n"))) if "n" in table else 0
    return Equation(coefficients, tuple(effects), n_trees, ranges, covers_all=covers_all), genera


def _texts(table: Table, column: str) -> pd.Series:
    """Without the apostrophe that keeps a spreadsheet from running a cell as a formula."""
    cells = pd.Series(np.asarray(table.labels(column), object), dtype=object).fillna("")
    return cells.map(lambda text: re.sub(r"^'(?=[=+\-@])", "", text))


def _repeat_doubts(regression: Regression, table: Table, notes: Notes) -> None:
    """The warnings of the fit that wrote the table, and any sign that its coefficients were changed since."""
    for text in filter(None, _texts(table, "warning").unique()):
        notes.warn(f"Of the fit behind {table.name}: {text}")
    values = np.column_stack([_numbers(table, name) for name in regression.mean_parameters])
    is_changed = np.zeros(len(table), bool)
    for row, text in enumerate(_texts(table, "equation")):
        written = np.array(re.findall(r"\d+\.?\d*(?:e[-+]\d+)?", text), float)
        is_changed[row] = text and not np.isclose(np.abs(values[row, :, None]), written, 1e-3, 0).any(axis=1).all()
    if is_changed.any():
        notes.warn(
            f"{table.name}, {table.rows(np.flatnonzero(is_changed))}: the coefficients of {regression.name} are not "
            "those of its 'equation'. They are used, but the errors are still those of the old ones, so the intervals "
            "may be wrong. To scale an equation, multiply it in a 'value' of the model file."
        )


def _numbers(table: Table, column: str) -> np.ndarray:
    if column not in table:
        raise InputError(f"{table.name} has no column '{column}'. {_AGAIN}")
    values = table.numbers(column)
    if np.isnan(values).any():
        raise table.column_error(np.isnan(values), f"'{column}' is blank", _AGAIN)
    return values


def _check_statement(model: Model, regression: Regression, table: Table, place: str, notes: Notes) -> bool:
    """Whether the model has the table's formula for the SD. Any other difference would change what the numbers mean."""
    ours, theirs = statement(model, regression), {}
    for column in ours:
        texts = _texts(table, column)
        if (odd := ((texts == "") | (texts != texts[0])).to_numpy()).any():
            raise table.column_error(odd, f"'{column}' is blank, or not the same for all of {regression.name}", _AGAIN)
        theirs[column] = texts[0]
    family, _, corrected = theirs["errors"].partition(", ")
    has_own_sd = _are_alike(ours["sd_formula"], theirs["sd_formula"])
    sd_line, may_be_constant = f'sd = "{theirs["sd_formula"]}"', ours["sd_formula"] == "sigma" and family == "lognormal"
    lines = [
        *([] if _are_alike(ours["formula"], theirs["formula"]) else [f'mean = "{theirs["formula"]}"']),
        *([] if family == regression.family.name else [f'errors = "{family}"']),
        *([] if has_own_sd or may_be_constant else [sd_line]),
    ]
    if bool(corrected) != regression.is_bias_corrected:
        lines.append(f"published.bias_corrected = {str(bool(corrected)).lower()}")
    if lines:
        raise InputError(f"{place}: the equations in {table.name} have another form. Write {listing(lines)}.")
    if not set(ours["units"].split(", ")) <= set(theirs["units"].split(", ")):
        raise InputError(
            f"{place}: {table.name} has {theirs['units']}, and the model has {ours['units']}. Give each quantity the "
            "table's unit in the model file."
        )
    if not has_own_sd:
        notes.warn(
            f"The SD of {regression.name} in {table.name} changes with size, and the model's does not. So each row's "
            f"'sd' is used, which suits trees like those felled. For any others, add {sd_line} to [{regression.name}]."
        )
    return has_own_sd


def _are_alike(first: str, second: str) -> bool:
    """Whether two formulas give the same values, however they are written."""
    formulas, random = (parse(first), parse(second)), np.random.default_rng(0)
    if formulas[0] == formulas[1] or set(formulas[0].names) != set(formulas[1].names):
        return formulas[0] == formulas[1]
    values = {name: Value(np.exp(random.normal(0, 2, 200)), positive=True) for name in formulas[0].names}
    with np.errstate(all="ignore"):
        ours, theirs = (Bindings(dict(values))(formula).plain for formula in formulas)
        return bool(np.mean(np.isclose(ours, theirs, atol=0) | ~np.isfinite(ours * theirs)) == 1)


def _names(table: Table) -> tuple[pd.DataFrame, dict[str, str]]:
    """A column for each key that any row fills in, and the genus of each species."""
    if "by" not in table:
        raise InputError(f"{table.name} has no column 'by'. {_AGAIN}")
    names, genera = pd.DataFrame(index=range(len(table))), {}
    for key in filter(None, re.split(r"\s*,\s*", _texts(table, "by")[0])):
        if (texts := _texts(table, key)).eq("").all():
            continue
        if key not in RANKS and texts.eq("").any():
            raise table.column_error(texts.eq("").to_numpy(), f"'{key}' is blank", "Fill it in, or empty the column.")
        names[key] = texts
    if "species" in names:
        found = {rank: np.asarray(labels, object) for rank, labels in taxa(table).items()}
        pairs = list(zip(found["species"], found["genus"], strict=True))
        genera = {species: genus for species, genus in pairs if not pd.isna(species)}
        names["species"] = [s if s in genera else "" if pd.isna(genus) else f"{genus} sp." for s, genus in pairs]
    repeated = names.duplicated(keep=False).to_numpy() if len(names.columns) else np.full(len(table), len(table) > 1)
    if repeated.any():
        raise table.column_error(repeated, "several equations are for the same trees", "Keep one of each.")
    return names, genera


def _draws(
    regression: Regression, table: Table, names: pd.DataFrame, has_own_sd: bool, n: int, random: np.random.Generator
) -> dict[str, np.ndarray]:
    """(rows, draws) of each parameter, on its sampling scale."""
    drawn = list(regression.parameters) if has_own_sd else regression.mean_parameters
    centre = {}
    for name, parameter in regression.parameters.items():
        values, scale = _numbers(table, name if name in drawn else "sd"), parameter.scale
        if scale.kind == "log" and (values == 0).any():
            raise table.column_error(values == 0, f"{name} is zero, perhaps by rounding", _AGAIN)
        if (outside := (values < scale.lower) | (values > scale.upper)).any():
            problem = f"{name} must lie between {scale.lower:g} and {scale.upper:g} in this model"
            raise table.column_error(outside, problem, "Correct it, or remove its prior from the model file.")
        # Least squares can end at a limit, to within the table's digits.
        margin = 1e-9 * (scale.upper - scale.lower) if scale.kind == "logit" else 1e-300
        centre[name] = scale.sampled(np.clip(values, scale.lower + margin, scale.upper - margin))
    scales = [regression.parameters[name].scale for name in drawn]
    per_unit = slopes(scales, np.column_stack([centre[name] for name in drawn]))[:, :, None]
    covariance = np.zeros((len(table), len(drawn), len(drawn)))
    for i, name in enumerate(drawn):
        covariance[:, i, i] = _numbers(table, f"{name}_se") ** 2
    for i, j in combinations(range(len(drawn)), 2):
        columns = [covariance_column(*pair) for pair in ((drawn[j], drawn[i]), (drawn[i], drawn[j]))]
        is_reversed = columns[0] in table and not np.isnan(table.numbers(columns[0])).all()
        covariance[:, i, j] = covariance[:, j, i] = _numbers(table, columns[not is_reversed])
    classes = classes_of(names)
    loadings = {scope: each / per_unit for scope in classes if (each := _loadings(table, drawn, scope)).any()}
    errors, is_wrong = draw_errors(covariance / (per_unit * per_unit.transpose(0, 2, 1)), loadings, classes, n, random)
    if is_wrong.any():
        raise table.column_error(is_wrong, "the standard errors, covariances and loadings disagree", _AGAIN)
    if len(table) > 1 and not any(loading_column(name, ALL, 0) in table for name in drawn):
        raise InputError(
            f"{table.name} has no column '{loading_column(drawn[0], ALL, 0)}'. Without those that say how its "
            f"equations err together, the error of a total would be too small. {_AGAIN}"
        )
    by_name = dict(zip(drawn, errors.transpose(1, 0, 2), strict=True))
    return {name: values[:, None] + by_name.get(name, np.zeros(n)) for name, values in centre.items()}


def _loadings(table: Table, parameters: list[str], scope: str) -> np.ndarray:
    """(rows, parameters, factors). A blank is zero, as another regression of the table may have more factors."""
    factors = list(takewhile(lambda k: any(loading_column(p, scope, k) in table for p in parameters), count()))
    loadings = np.zeros((len(table), len(parameters), len(factors)))
    for i, name in enumerate(parameters):
        for k in (k for k in factors if loading_column(name, scope, k) in table):
            loadings[:, i, k] = np.nan_to_num(table.numbers(loading_column(name, scope, k)))
    return loadings


def _as_effects(
    names: pd.DataFrame, genera: dict[str, str], drawn: dict[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], list[Effect], bool]:
    """Each row as an offset from the row that its trees would have without it: of their genus, or of any species."""

    def chain(row: dict[str, str]) -> list[tuple[str, str]]:
        """The (grouping, level) of a row, and then of each that could stand in for it."""
        place = {key: name for key, name in row.items() if key not in RANKS}
        taxa_ = [{key: name} for key, name in row.items() if key in RANKS and name]
        if species := row.get("species"):
            genus = {"genus": genera.get(species, species.removesuffix(" sp."))}
            taxa_ = [*taxa_, genus] if species in genera else [genus]
        keys = [place | taxon for taxon in (*taxa_, {})]
        groupings = [grouping_named(":".join(key)) for key in keys]
        return [
            (g, ":".join(key.get(part, "") for part in parts_of(g))) for g, key in zip(groupings, keys, strict=True)
        ]

    chains = [chain({str(key): name for key, name in row.items()}) for _, row in names.iterrows()]
    position = {links[0]: i for i, links in enumerate(chains)}
    general = position.get(("", ""))
    base = {name: values.mean(axis=0) if general is None else values[general] for name, values in drawn.items()}
    parents = np.array([next((position[link] for link in links[1:] if link in position), -1) for links in chains])
    effects = []
    for grouping in sorted({g for g, _ in position} - {""}, key=lambda g: (len(parts_of(g)), g)):
        levels = {level: i for (g, level), i in position.items() if g == grouping}
        rows = np.array(list(levels.values()))
        for name, values in drawn.items():
            offsets = values[rows] - np.where(parents[rows, None] < 0, base[name], values[parents[rows]])
            effects.append(Effect(name, grouping, pd.Index(levels, dtype=object), offsets.astype(np.float32), None))
    return base, effects, general is not None


def _further_effects(
    regression: Regression,
    table: Table,
    keys: list[str],
    pooled: bool,
    n: int,
    random: np.random.Generator,
    notes: Notes,
) -> list[Effect]:
    """A `varies` that names what the rows differ by is the fitted model's own, and its effects are in the rows."""
    held = {g for key in keys for g in (key, *ancestors(key))} | ({"study"} if "site" in keys else set())
    name, variations = regression.name, () if pooled or regression.is_trait else regression.variations
    if any(held & set(parts_of(grouping)) for _, grouping in variations):
        notes.notice(
            f"The rows of {table.name} already differ by {listing(keys)}, so 'varies' is not used for SUBJECT.",
            about=name,
        )
        variations = ()
    elif variations:
        notes.notice(
            f"'varies' adds the error of a new {listing(regression.groupings)} to the equations of SUBJECT in "
            f"{table.name}. For the forest that they were fitted in, remove it.",
            travels=True,
            about=name,
        )
    if "site" not in keys and not variations and not regression.is_trait:
        notes.add(
            f"The equations of SUBJECT in {table.name} name no site, so their trees are taken as a sample of the "
            'forest that is inventoried. For another forest, add varies = { a = ["site"] } to the model file.',
            travels=True,
            about=name,
        )
    return list(prior_effects(regression, variations, n, random))
