"""A fit as a table to publish, with a row for each regression, site and species of its harvest.

A row has the coefficients of the formula as it was written, with that group's effects added, and their errors.
`published.fitted_table` reads the table back.
"""

import re
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ..findings import Findings, InputError
from ..findings.phrases import spell
from ..labels import same_label
from ..model.algebra import as_values
from ..model.graph import Regression, ancestors, curve, is_interaction, parts_of
from ..model.priors import LOG
from ..numerics import jacobian
from ..tables.table import column_key
from ..taxonomy.names import RANKS, parse_name
from .data.groups import ANONYMOUS, Groups, crossed, filled, inherit, is_stated, studies_at
from .diagnostics.predictive import is_bent
from .fitted_model import Equation, FittedModel
from .published.fitted_table import covariance_column, loading_column, range_columns, slopes, statement
from .published.shared_errors import classes_of, find_loadings

Columns = list[tuple[str, Any]]  # each column's header and values
_UNNAMED = "unnamed"  # a site, or a class of another column, that the harvest left blank
_DIGITS = 8


@dataclass(frozen=True)
class GroupEquations:
    """One regression's equation for each group, in the order of the groups' names."""

    by: list[str]  # the groupings that tell them apart, with any taxon last
    names: pd.DataFrame  # a column for each of `by`. A blank taxon is any other, and 'Acer sp.' any other Acer
    trees: list[pd.DataFrame]  # each one's rows of the harvest, of which it may have none
    draws: dict[str, np.ndarray]  # (groups, draws) of each parameter as the formula has it, on its sampling scale

    def title(self, group: int) -> str:
        """Name a group for a reader, as in 'Acer rubrum, north'."""
        parts = [name or f"any other {key}" for key, name in self.names.iloc[group].items()]
        return ", ".join(reversed(parts)) or "all trees"


def equation_table(fit: FittedModel, findings: Findings) -> pd.DataFrame:
    """Return the table of a fit's equations. Its column 'warning' holds the warnings and doubts in `findings`."""
    if all(equation.rows is None for equation in fit.equations.values()):
        raise InputError("fit-has-no-equations", model=fit.model.name)
    parts = []
    for quantity in _fitted_quantities(fit):
        groups = group_equations(fit, quantity)
        parts.append(_sections(fit, quantity, groups))
        _describe(fit, quantity, groups, findings)
    joint = {name for correlation in fit.correlations.values() for name in correlation.quantities}
    if joint:
        findings.add("equations-omit-correlations", quantities=[name for name in fit.equations if name in joint])

    # Regressions differ in their columns. Taking them a section at a time keeps like columns together.
    order = dict.fromkeys(name for section in zip(*parts, strict=True) for columns in section for name, _ in columns)
    frames = [pd.DataFrame(dict(pair for columns in part for pair in columns)) for part in parts]
    table = pd.concat(frames, ignore_index=True)[list(order)]
    numbers = table.select_dtypes(float).columns
    table[numbers] = table[numbers].map(lambda value: float(f"{value:.{_DIGITS}g}"))
    warnings = [*findings.messages("warning"), *(question.statement(spell) for question in findings.questions)]
    if warnings:
        table.insert(list(table.columns).index("equation") + 1, "warning", " ".join(warnings))
    if joint:
        table["fitted_with"] = [" ".join(sorted(joint - {name})) if name in joint else "" for name in table["quantity"]]
    return table.mask(table == "")


def _fitted_quantities(fit: FittedModel) -> list[str]:
    """List the regressions that rest on data, and not only on a paper or a prior: outputs first, and traits last."""
    found = [
        r
        for r in fit.model.regressions
        if fit.equations[r.name].n_trees and (r.published is None or fit.equations[r.name].rows is not None)
    ]
    return [r.name for r in sorted(found, key=lambda r: (r.name not in fit.model.outputs, r.is_trait))]


def _describe(fit: FittedModel, quantity: str, groups: GroupEquations, findings: Findings) -> None:
    names = groups.names.to_numpy().ravel()
    if any(name == "" or name.endswith(" sp.") for name in names):
        findings.add("equation-for-other-species", subjects=[quantity])
    if _UNNAMED in names:
        findings.add("equation-for-unnamed-group", name=_UNNAMED, subjects=[quantity])
    regression = fit.model.regression(quantity)
    equation = fit.equations[quantity]
    if equation.records is not None and not regression.is_trait and is_bent(regression, equation, equation.records):
        findings.add("equations-far-from-linear", quantity=quantity)


def group_equations(fit: FittedModel, quantity: str) -> GroupEquations:
    """Work out a regression's equation for each group: the one that `estimate` would use for its trees."""
    equation = fit.equations[quantity]
    regression = fit.model.regression(quantity)
    by = _keys(equation)
    rows = pd.DataFrame(columns=["weight", *regression.inputs], dtype=float) if equation.rows is None else equation.rows
    served = _rows_to_serve(fit, quantity, by)
    has_general = equation.covers_all and any(effect.spread is None for effect in equation.effects)
    if has_general:
        served.append(pd.DataFrame(index=[0]))  # a tree with no name
    if by:
        names = pd.concat([_names(frame, by, equation) for frame in served])
        names = names.drop_duplicates().sort_values(by, ignore_index=True)
        group = pd.MultiIndex.from_frame(names).get_indexer(pd.MultiIndex.from_frame(_names(rows, by, equation)))
        trees = [rows[group == i] for i in range(len(names))]
    else:
        names = pd.DataFrame(index=[0])
        trees = [rows]
    if has_general and fit.method != "bayes":
        trees[0] = rows  # least squares fits the equation for all other species to every tree
    return GroupEquations(by, names, trees, _draws(fit, quantity, names))


def _draws(fit: FittedModel, quantity: str, names: pd.DataFrame) -> dict[str, np.ndarray]:
    """Add each group's effects to the general coefficients, giving (groups, draws) of each parameter."""
    equation = fit.equations[quantity]
    regression = fit.model.regression(quantity)
    levels = _levels(fit, names, equation)
    random = np.random.default_rng([fit.seed, *quantity.encode()])
    sampled = {name: values[None, :] for name, values in equation.coefficients.items()}
    for effect in equation.effects:
        labels = levels[effect.grouping]
        stored = effect.levels.get_indexer(labels.categories)
        values = np.zeros((len(stored), fit.n_draws))
        values[stored >= 0] = equation.draws_of(effect, stored[stored >= 0])
        if effect.spread is not None:
            # The fit keeps no levels of unnamed trees, so theirs is the wider equation of a new species or site.
            z = random.standard_normal(((stored < 0).sum(), fit.n_draws)) * effect.spread
            values[stored < 0] = z - z.mean(axis=1, keepdims=True)
        sampled = effect.added_to(sampled, values[labels.codes], regression)
    return {name: np.broadcast_to(sampled[name], (len(names), fit.n_draws)) for name in regression.parameters}


def _keys(equation: Equation) -> list[str]:
    """List the groupings that no other implies: a species has one genus, and a site one region and one study."""
    plain = {part for effect in equation.effects for part in parts_of(effect.grouping)}
    implied = {above for part in plain for above in ancestors(part)} | ({"study"} if "site" in plain else set())
    return sorted(plain - implied, key=lambda part: (part in RANKS, part != "site", part))


def _rows_to_serve(fit: FittedModel, quantity: str, by: list[str]) -> list[pd.DataFrame]:
    """Return the rows whose groups need an equation.

    A trait or an input is given for the felled trees, and not for a world's list of taxa.
    """
    if fit.model.regression(quantity).is_trait or quantity in fit.model.predictors:
        felled = [fit.equations[other.name].rows for other in fit.model.regressions if not other.is_trait]
        with_taxa = [rows for rows in felled if rows is not None and all(key in rows for key in by if key in RANKS)]
        if with_taxa:
            return with_taxa
    own = fit.equations[quantity].rows
    return [pd.DataFrame(index=[0]) if own is None else own]


def _names(rows: pd.DataFrame, by: list[str], equation: Equation) -> pd.DataFrame:
    """Name each row's group, with a column for each of `by`."""
    for grouping in filter(is_interaction, rows.columns):  # a model may vary by it, and not by its parts
        parts = parts_of(grouping)
        split = rows[grouping].str.rsplit(":", n=len(parts) - 1)
        rows = rows.assign(**{part: split.str[i] for i, part in enumerate(parts) if part not in rows})

    def named(grouping: str) -> pd.Series:
        labels = rows.reindex(columns=[grouping])[grouping].astype(object).fillna(ANONYMOUS)
        is_named = ~labels.map(lambda level: level.startswith(ANONYMOUS)).astype(bool)
        effects = [effect for effect in equation.effects if grouping in parts_of(effect.grouping)]
        if all(effect.spread is None and effect.grouping == grouping for effect in effects):
            is_named &= labels.isin([level for effect in effects for level in effect.levels])
        return labels.where(is_named, "")

    names = {key: named(key) if key in RANKS else named(key).replace("", _UNNAMED) for key in by}
    if "species" in names:
        genera = named("genus")
        names["species"] = names["species"].mask((names["species"] == "") & (genera != ""), genera + " sp.")
    return pd.DataFrame(names, rows.index, dtype=object)


def _levels(fit: FittedModel, names: pd.DataFrame, equation: Equation) -> Groups:
    """Find each group's level in every grouping. A level that the group does not name is new."""
    groups = {str(key): pd.Categorical(labels.mask(labels == "")) for key, labels in names.items()}
    if "species" in groups:
        is_genus = names["species"].str.endswith(" sp.")
        groups["genus"] = pd.Categorical(names["species"].str.removesuffix(" sp.").where(is_genus))
    groups = inherit(groups, fit.lineage)
    if "site" in groups:
        groups["study"] = studies_at(groups["site"], fit.lineage)
    new = same_label(ANONYMOUS, len(names))
    groupings = {effect.grouping for effect in equation.effects}
    plain = {part: filled(groups.get(part, new), new) for grouping in groupings for part in parts_of(grouping)}
    return plain | {g: crossed([plain[part] for part in parts_of(g)]) for g in groupings if is_interaction(g)}


def commonest_equations(fit: FittedModel, quantity: str) -> list[tuple[str, str]]:
    """List each group's title, with its trees' number and sizes, and its equation, for a report. Most trees first."""
    regression = fit.model.regression(quantity)
    if regression.is_trait or fit.equations[quantity].rows is None:
        return []
    groups = group_equations(fit, quantity)
    found = []
    for group, trees in sorted(enumerate(groups.trees), key=lambda entry: -entry[1]["weight"].sum()):
        if len(trees):
            sizes = [x for x in regression.inputs if x == regression.size or trees[x].min() < trees[x].max()]
            ranges = [f"{x} {trees[x].min():.4g} to {trees[x].max():.4g}" for x in sizes]
            basis = ", ".join([f"n = {round(trees['weight'].sum()):,}", *ranges])
            found.append((f"{groups.title(group)}: {basis}", _written_out(fit, quantity, groups, group)))
    return found


def _written_out(fit: FittedModel, quantity: str, groups: GroupEquations, group: int) -> str:
    """Write out the expected value of a tree, with the correction for back-transforming as its last factor."""
    regression = fit.model.regression(quantity)
    centre = {name: draws[group].mean() for name, draws in groups.draws.items()}
    numbers = {}
    for name, value in centre.items():
        # Five digits, as coefficients err together: rounding each to its SE would shift predictions.
        digits = f"{regression.parameters[name].scale.published(value):#.5g}".rstrip(".")
        numbers[name] = f"({digits})" if digits.startswith("-") else digits
    text = _substituted(regression.formula, numbers)
    if regression.link == LOG and not regression.is_bias_corrected:
        text = f"({text})" if regression.mean.op in ("add", "subtract") else text
        if set(regression.sd.names) <= set(centre):
            text += f" * {_scatter(fit, regression, centre, groups.trees[group])[1]:.4f}"
        else:
            sd = _substituted(regression.sd_formula, numbers | {"mean": f"({text})"})
            text += f" * exp(({sd})^2 / 2)"
    return f"{quantity} = {text}  ({statement(fit.model, regression)['units']})"


def _substituted(formula: str, texts: dict[str, str]) -> str:
    """Write a formula with text in place of some names, and with a spreadsheet's ^ for powers."""
    return re.sub(r"\b[A-Za-z_]\w*", lambda word: texts.get(word[0], word[0]), formula).replace("**", "^")


def _sections(fit: FittedModel, quantity: str, groups: GroupEquations) -> list[Columns]:
    """Return one regression's columns, from those that a reader wants first to those that only reading back needs."""
    regression = fit.model.regression(quantity)
    equation = fit.equations[quantity]
    names = list(regression.parameters)
    scales = [parameter.scale for parameter in regression.parameters.values()]
    draws = np.stack(list(groups.draws.values()), axis=1)  # (groups, parameters, draws)
    # Means on the sampling scale: for a power law, these give the posterior mean of every log prediction.
    centre = draws.mean(axis=2)
    errors = np.where(np.ptp(draws, axis=2, keepdims=True) > 0, draws - centre[:, :, None], 0)
    slope = slopes(scales, centre)[:, :, None]
    covariance = errors @ errors.transpose(0, 2, 1) / fit.n_draws * slope * slope.transpose(0, 2, 1)
    loadings = find_loadings(errors, _metric(regression, equation, centre.mean(axis=0)), classes_of(groups.names))
    points = [dict(zip(names, point, strict=True)) for point in centre]
    sd, correction = np.transpose([_scatter(fit, regression, *each) for each in zip(points, groups.trees, strict=True)])
    sections: list[Columns] = [
        [("quantity", [quantity] * len(centre))],
        _name_columns(fit, groups),
        [
            ("equation", [_written_out(fit, quantity, groups, i) for i in range(len(centre))]),
            ("n", [round(trees["weight"].sum()) for trees in groups.trees]),
        ],
        [
            (f"{x}_{end}", [getattr(trees[x], end)() for trees in groups.trees])
            for x in regression.inputs
            for end in ("min", "max")
        ],
        [(name, scale.published(centre[:, i])) for i, (name, scale) in enumerate(zip(names, scales, strict=True))],
        [("sd", sd), ("correction", correction)],
        [(f"{name}_se", np.sqrt(covariance[:, i, i])) for i, name in enumerate(names)],
        [(covariance_column(names[i], names[j]), covariance[:, i, j]) for i, j in combinations(range(len(names)), 2)],
        [*statement(fit.model, regression).items(), ("by", ", ".join(groups.by))],
        [pair for x, ends in equation.ranges.items() for pair in zip(range_columns(x), ends, strict=True)],
        [
            (loading_column(name, scope, k), each[:, i, k] * slope[:, i, 0])
            for scope, each in loadings.items()
            for k in range(each.shape[2])
            for i, name in enumerate(names)
            if name in regression.mean_parameters
        ],
    ]
    headers = pd.Index([column_key(name) for columns in sections for name, _ in columns])
    if headers.has_duplicates:
        raise InputError("equation-columns-clash", columns=headers[headers.duplicated()], quantity=quantity)
    return sections


def _name_columns(fit: FittedModel, groups: GroupEquations) -> Columns:
    """Return the columns that name the groups, with each site's region and any genus that a species' name hides."""
    columns: Columns = [(key, groups.names[key]) for key in groups.by]
    for child, parent in (("site", "region"), ("species", "genus")):
        if child not in groups.by:
            continue
        parents = []
        for level in groups.names[child]:
            above = fit.lineage[child].get(level, ANONYMOUS)
            is_obvious = child == "species" and above == parse_name(level)[0]
            parents.append(above if is_stated(above) and not is_obvious else "")
        if any(parents):
            columns.append((parent, parents))
    return columns


def _inputs(regression: Regression, equation: Equation, trees: pd.DataFrame | None) -> dict[str, np.ndarray]:
    """Return the inputs of these trees, with the middle of the harvest's range for any that are lacking."""
    inputs = {}
    for name in regression.inputs:
        values = np.array([np.nan]) if trees is None or trees.empty else trees[name].to_numpy(float)
        inputs[name] = np.where(np.isnan(values), np.mean(equation.ranges.get(name, 1.0)), values)
    return inputs


def _scatter(
    fit: FittedModel, regression: Regression, centre: dict[str, float], trees: pd.DataFrame
) -> tuple[float, float]:
    """Return the residual SD and the correction factor, each as one number for trees like these.

    With the formula's values m_i and the SDs s_i, sd² = sum(m_i s_i²) / sum(m_i), as large trees make up a total.
    The correction is sum(E y_i) / sum(m_i): under lognormal errors and a constant SD, exp(sd² / 2).
    """
    inputs = _inputs(regression, fit.equations[regression.name], trees)
    with np.errstate(divide="ignore"):
        found = curve(regression, centre, as_values(inputs))
    expected = regression.link.published(regression.family.expected(regression.bounds, found.location, found.sd.plain))
    mean, sd, expected = np.broadcast_arrays(found.mean.plain, found.sd.plain, expected)
    if not mean.sum() > 0:
        return float(sd.mean()), 1.0
    return float(np.sqrt(np.sum(mean * sd**2) / mean.sum())), float(expected.sum() / mean.sum())


def _metric(regression: Regression, equation: Equation, centre: np.ndarray) -> np.ndarray:
    """Return the mean of G G' over the harvest's mass, where G is the gradient of the log of the formula."""
    inputs = as_values(_inputs(regression, equation, equation.rows))

    def mean(point: np.ndarray) -> np.ndarray:
        return np.atleast_1d(curve(regression, dict(zip(regression.parameters, point, strict=True)), inputs).mean.plain)

    with np.errstate(all="ignore"):
        weighted = jacobian(mean, centre) / np.sqrt(mean(centre))[:, None]
    weighted = weighted[np.isfinite(weighted).all(axis=1)]
    return weighted.T @ weighted / np.nansum(mean(centre))
