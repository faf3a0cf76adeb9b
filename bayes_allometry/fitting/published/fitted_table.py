"""Draws for the equations of a table that `equations` wrote.

Its covariances are a posterior's. So nothing is rebuilt from the sizes, and nothing is widened for a small n.

How the errors of a table's equations go together, in a few columns.

Equations of one fit share coefficients and effects, so independent rows would understate the error of a total. The
covariance of all rows is too large to print, so it is kept as a factor model. Row i, with P parameters, errs by

    e_i = L_i z + L_i,site z_site(i) + L_i,species z_species(i) + d_i,    d_i ~ Normal(0, C_i - sum of L L')

Each z is a few standard normals: one set for the table, one for each site and one for each species. The loadings L
are (P, factors). So each row keeps its own covariance C_i exactly, and only those between rows are approximate.

The columns of the table that `equations` writes and a model file reads back.

The model file that reads a fit's table of equations back.
"""

import json
import re
import tomllib
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations, count, takewhile
from typing import Any

import numpy as np
import pandas as pd

from ...findings import Findings, InputError, listing, suggest
from ...model.algebra import Bindings, Value
from ...model.graph import Model, Regression, ancestors, grouping_named, parts_of
from ...model.priors import Scale
from ...model.schema import FORMAT, Header
from ...model.syntax import parse
from ...tables.table import Table
from ...taxonomy.names import RANKS, taxa
from ..fitted_model import Equation
from ..stored_effects import Effect, prior_effects

ALL = ""  # the scope of the factors that every row shares
_FACTORS_OF_ALL, _FACTORS_OF_A_CLASS = 6, 3
_STEPS = 40
_MOST_SHARED = 0.999  # of a row's SD in any direction, so that rounding leaves the rest a covariance

Loadings = dict[str, np.ndarray]  # by scope: (rows, P, factors)
Classes = Mapping[str, np.ndarray]  # by scope: each row's class, numbered from 0


def find_loadings(errors: np.ndarray, metric: np.ndarray, classes: Classes) -> Loadings:
    """From draws of (rows, P, draws), about their means.

    `metric` is (P, P): e' metric e is the mean square change that an error e makes in the log of a prediction. The
    factors are those that matter most by it. A parameter whose row of it is zero gets no loadings.
    """
    n_rows, n_parameters, n_draws = errors.shape
    left = errors @ errors.transpose(0, 2, 1) / n_draws
    values, vectors = np.linalg.eigh(metric)
    kept = values > 1e-10 * values.max(initial=0)
    to_scores, back = (vectors[:, kept] * np.sqrt(values[kept])).T, vectors[:, kept] / np.sqrt(values[kept])
    scores = (to_scores @ errors / np.sqrt(n_draws)).astype(np.float32)
    is_loaded = np.asarray(errors.any(axis=2) & metric.any(axis=1))
    found: Loadings = {}
    for scope, codes in classes.items():
        sizes = np.bincount(codes)
        if sizes.max() < 2 or (scope != ALL and len(sizes) < 2) or not kept.any():
            continue
        n_factors = min(_FACTORS_OF_ALL if scope == ALL else _FACTORS_OF_A_CLASS, kept.sum() * (sizes.max() - 1))
        loadings = np.zeros((n_rows, n_parameters, n_factors))
        for rows in (np.flatnonzero(codes == code) for code in np.flatnonzero(sizes > 1)):
            earlier = [to_scores @ _by_class(found[other][rows], classes[other][rows]) for other in found]
            taken = np.concatenate([scores[rows, :, :0], *earlier], axis=2)
            loadings[rows] = back @ _principal_factors(scores[rows], taken, n_factors)
        found[scope] = _within(loadings * is_loaded[:, :, None], left)
        left = left - found[scope] @ found[scope].transpose(0, 2, 1)
    return found


def draw_errors(
    covariance: np.ndarray, loadings: Loadings, classes: Classes, n: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """(rows, P, n) errors with a mean of zero, and the rows whose covariance (rows, P, P) cannot be one."""

    def normals(*shape: int) -> np.ndarray:
        z = random.standard_normal((*shape, n), np.float32)
        z -= z.mean(axis=-1, keepdims=True)
        return z / z.std(axis=-1, keepdims=True)

    sd = _sds(covariance)
    own = covariance - sum(each @ each.transpose(0, 2, 1) for each in loadings.values())
    values, vectors = np.linalg.eigh(own / (sd * sd.transpose(0, 2, 1)))
    errors = (sd * vectors * np.sqrt(np.maximum(values, 0))[:, None]).astype(np.float32) @ normals(*values.shape)
    for scope, each in loadings.items():
        errors += each.astype(np.float32) @ normals(classes[scope].max() + 1, each.shape[2])[classes[scope]]
    return errors, values[:, 0] < -1e-3


def _principal_factors(scores: np.ndarray, taken: np.ndarray, n_factors: int) -> np.ndarray:
    """The L for which L_i L_j' is nearest to S_ij = X_i X_j' - T_i T_j' over pairs of different rows.

    X is (rows, dimensions, draws), and T has the loadings on earlier factors. By iterated principal axis factoring,
    L holds the leading eigenvectors of S, in which each block S_ii is replaced by L_i L_i'. S itself is never formed.
    """
    shape = (*scores.shape[:2], -1)
    x, t = (part.reshape(shape[0] * shape[1], -1) for part in (scores, taken))
    blocks = scores @ scores.transpose(0, 2, 1) - taken @ taken.transpose(0, 2, 1)
    loadings, basis = np.zeros((*shape[:2], n_factors)), x[:, : 2 * n_factors + 4]
    for _ in range(_STEPS):
        basis = np.linalg.qr(basis)[0].astype(np.float32)
        swap = (loadings @ loadings.transpose(0, 2, 1) - blocks) @ basis.reshape(shape)
        image = x @ (x.T @ basis) - t @ (t.T @ basis) + swap.reshape(basis.shape)
        values, vectors = (part[..., ::-1][..., :n_factors] for part in np.linalg.eigh(basis.T @ image))
        loadings[..., : len(values)] = (basis @ vectors * np.sqrt(np.maximum(values, 0))).reshape(shape)
        basis = image
    return loadings


def _by_class(loadings: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """With columns of its own for each class's factors."""
    is_in = codes[:, None] == np.unique(codes)
    return (loadings[:, :, None, :] * is_in[:, None, :, None]).reshape(*loadings.shape[:2], -1)


def _within(loadings: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Shrunk where L L' would exceed a row's covariance."""
    sd = _sds(covariance)
    precision = np.linalg.inv(covariance / (sd * sd.transpose(0, 2, 1)) + 1e-9 * np.eye(sd.shape[1]))
    shares, ways = np.linalg.eigh((loadings / sd).transpose(0, 2, 1) @ precision @ (loadings / sd))
    shrink = _MOST_SHARED / np.sqrt(np.maximum(shares, _MOST_SHARED**2))
    return loadings @ (ways * shrink[:, None]) @ ways.transpose(0, 2, 1)


def _sds(covariance: np.ndarray) -> np.ndarray:
    """(rows, P, 1), and never zero."""
    return np.sqrt(np.maximum(np.einsum("rpp->rp", covariance), 1e-24))[:, :, None]


def statement(model: Model, regression: Regression) -> dict[str, str]:
    """What the numbers of a row mean, and so what a model file that reads them must say too."""
    units = [(name, model.quantities[name].unit.symbol) for name in (regression.name, *sorted(regression.inputs))]
    return {
        "formula": regression.formula,
        "sd_formula": " ".join(regression.sd_formula.split()),
        "errors": regression.family.name + (", bias corrected" if regression.is_bias_corrected else ""),
        "units": ", ".join(f"{name} in {symbol}" for name, symbol in units if symbol) or "no units",
    }


def covariance_column(first: str, second: str) -> str:
    return f"cov_{first}_{second}"


def loading_column(parameter: str, scope: str, factor: int) -> str:
    return "_".join(filter(None, [parameter, "shared", scope, str(factor + 1)]))


def range_columns(size: str) -> tuple[str, str]:
    """Of all the trees behind a regression. Its SD stops changing beyond them."""
    return f"harvest_{size}_min", f"harvest_{size}_max"


def classes_of(names: pd.DataFrame) -> dict[str, np.ndarray]:
    """For each scope of shared errors, the class of each row."""
    return {ALL: np.zeros(len(names), int)} | {str(key): pd.factorize(labels)[0] for key, labels in names.items()}


def slopes(scales: Sequence[Scale], sampled: np.ndarray) -> np.ndarray:
    """d published / d sampled, (rows, parameters). A table's errors are the sampled ones times this: a SD(log a)."""
    widths = [scale.upper - scale.lower if scale.kind == "logit" else 1 for scale in scales]
    return np.exp([scale.log_jacobian(x) for scale, x in zip(scales, sampled.T, strict=True)]).T * widths


_AGAIN = "Write the table again with 'equations', and keep all its columns and digits."


def is_fitted_table(table: Table, regression: Regression) -> bool:
    return "sd_formula" in table or any(loading_column(name, ALL, 0) in table for name in regression.parameters)


def from_fitted_table(
    model: Model,
    regression: Regression,
    table: Table,
    pooled: bool,
    n: int,
    random: np.random.Generator,
    findings: Findings,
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
    has_own_sd = _check_statement(model, regression, table, place, findings)
    names, genera = _names(table)
    if "site" in names and _texts(table, "region").ne("").any():
        findings.notice(f"Trees get the equations of {table.name} by their site's name, whatever their region.", True)
    drawn = _draws(regression, table, names, has_own_sd, n, random)
    _repeat_doubts(regression, table, findings)
    coefficients, effects, covers_all = _as_effects(names, genera, drawn)
    effects += _further_effects(regression, table, list(names.columns), pooled, n, random, findings)
    ends = {size: [_numbers(table, c) for c in range_columns(size) if c in table] for size in regression.inputs}
    ranges = {size: (float(np.min(found)), float(np.max(found))) for size, found in ends.items() if len(found) == 2}
    if lacking := [size for size in ends if size not in ranges and size in regression.sd.names]:
        findings.warn(f"{table.name} lacks the range of {listing(lacking)}, so the SD keeps changing beyond it.")
    n_trees = round(np.nansum(table.numbers("n"))) if "n" in table else 0
    return Equation(coefficients, tuple(effects), n_trees, ranges, covers_all=covers_all), genera


def _texts(table: Table, column: str) -> pd.Series:
    """Without the apostrophe that keeps a spreadsheet from running a cell as a formula."""
    cells = pd.Series(np.asarray(table.labels(column), object), dtype=object).fillna("")
    return cells.map(lambda text: re.sub(r"^'(?=[=+\-@])", "", text))


def _repeat_doubts(regression: Regression, table: Table, findings: Findings) -> None:
    """The warnings of the fit that wrote the table, and any sign that its coefficients were changed since."""
    for text in filter(None, _texts(table, "warning").unique()):
        findings.warn(f"Of the fit behind {table.name}: {text}")
    values = np.column_stack([_numbers(table, name) for name in regression.mean_parameters])
    is_changed = np.zeros(len(table), bool)
    for row, text in enumerate(_texts(table, "equation")):
        written = np.array(re.findall(r"\d+\.?\d*(?:e[-+]\d+)?", text), float)
        is_changed[row] = text and not np.isclose(np.abs(values[row, :, None]), written, 1e-3, 0).any(axis=1).all()
    if is_changed.any():
        findings.warn(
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


def _check_statement(model: Model, regression: Regression, table: Table, place: str, findings: Findings) -> bool:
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
        findings.warn(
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
    findings: Findings,
) -> list[Effect]:
    """A `varies` that names what the rows differ by is the fitted model's own, and its effects are in the rows."""
    held = {g for key in keys for g in (key, *ancestors(key))} | ({"study"} if "site" in keys else set())
    name, variations = regression.name, () if pooled or regression.is_trait else regression.variations
    if any(held & set(parts_of(grouping)) for _, grouping in variations):
        findings.notice(
            f"The rows of {table.name} already differ by {listing(keys)}, so 'varies' is not used for SUBJECT.",
            about=name,
        )
        variations = ()
    elif variations:
        findings.notice(
            f"'varies' adds the error of a new {listing(regression.groupings)} to the equations of SUBJECT in "
            f"{table.name}. For the forest that they were fitted in, remove it.",
            travels=True,
            about=name,
        )
    if "site" not in keys and not variations and not regression.is_trait:
        findings.add(
            f"The equations of SUBJECT in {table.name} name no site, so their trees are taken as a sample of the "
            'forest that is inventoried. For another forest, add varies = { a = ["site"] } to the model file.',
            travels=True,
            about=name,
        )
    return list(prior_effects(regression, variations, n, random))


def model_reading(model: Model, quantities: Collection[str], table: str) -> str:
    """The fit's own model, with these regressions taken from the table in place of being fitted."""
    document: dict[str, Any] = tomllib.loads(model.text) | {"format": FORMAT}
    document.pop("correlated", None)
    for name in quantities:
        regression = model.regression(name)
        section = {key: value for key, value in document[name].items() if key not in ("varies", "pivot", "summary")}
        # A parameter's prior sets the scale on which its error is normal.
        priors = {key: prior for key, prior in section.pop("priors", {}).items() if key in regression.parameters}
        published = {"table": table} | ({"bias_corrected": True} if regression.is_bias_corrected else {})
        document[name] = section | {"sd": regression.sd_formula, "priors": priors, "published": published}
    lines = [f"{key} = {_toml(document[key])}" for key in Header.model_fields if key in document]
    for name in (name for name in document if name not in Header.model_fields):
        lines += ["", f"[{name}]"]
        for key, value in document[name].items():
            entries = {f"{key}.{_key(k)}": v for k, v in value.items()} if isinstance(value, dict) else {key: value}
            lines += [f"{path} = {_toml(entry)}" for path, entry in entries.items()]
    return "\n".join(lines) + "\n"


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_]+", key) else _toml(key)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {_toml(item)}' for key, item in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False)
