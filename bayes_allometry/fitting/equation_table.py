"""A fit as a table to publish: a row for each regression, site and species. `published.fitted_table` reads it.

The equation of each species at each site of a harvest: the coefficients with that group's effects added.
"""

import re
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ..findings import Findings, InputError, listing
from ..model.graph import Regression, ancestors, is_interaction, parts_of
from ..model.priors import LOG
from ..numerics import jacobian
from ..tables.table import column_key, same_label
from ..taxonomy.names import RANKS, parse_name
from .data.groups import ANONYMOUS, Groups, crossed, filled, inherit, is_stated, studies_at
from .diagnostics.at_draws import is_bent
from .fitted_model import Equation, FittedModel
from .published.fitted_table import (
    classes_of,
    covariance_column,
    find_loadings,
    loading_column,
    range_columns,
    slopes,
    statement,
)
from .starting_values import as_values, curve

UNNAMED = "unnamed"  # a site, or a class of another column, that the harvest left blank


@dataclass(frozen=True)
class GroupEquations:
    """Those of one regression, in the order of their names."""

    by: list[str]  # the groupings that tell them apart, with any taxon last
    names: pd.DataFrame  # a column for each of `by`. A blank taxon is any other, and 'Acer sp.' any other Acer
    trees: list[pd.DataFrame]  # each one's rows of the harvest, of which it may have none
    draws: dict[str, np.ndarray]  # (groups, draws) of each parameter as the formula has it, on its sampling scale

    def title(self, group: int) -> str:
        parts = [name or f"any other {key}" for key, name in self.names.iloc[group].items()]
        return ", ".join(reversed(parts)) or "all trees"


def fitted_quantities(fit: FittedModel) -> list[str]:
    """Those that rest on data, and not only on a paper or a prior. The outputs come first and the traits last."""
    found = [
        r
        for r in fit.model.regressions
        if fit.equations[r.name].n_trees and (r.published is None or fit.equations[r.name].rows is not None)
    ]
    return [r.name for r in sorted(found, key=lambda r: (r.name not in fit.model.outputs, r.is_trait))]


def group_equations(fit: FittedModel, quantity: str) -> GroupEquations:
    """Each is what `estimate` would use for a tree of that name at that site."""
    equation, regression = fit.equations[quantity], fit.model.regression(quantity)
    by = _keys(equation)
    rows = pd.DataFrame(columns=["weight", *regression.inputs], dtype=float) if equation.rows is None else equation.rows
    own = _names(rows, by, equation)
    wanted = pd.concat([_names(frame, by, equation) for frame in _rows_to_serve(fit, quantity, by)])
    has_general = equation.covers_all and any(effect.spread is None for effect in equation.effects)
    if has_general:
        wanted = pd.concat([wanted, _names(pd.DataFrame(index=[0]), by, equation)])
    names = wanted.drop_duplicates().sort_values(by, ignore_index=True) if by else pd.DataFrame(index=[0])
    group = pd.MultiIndex.from_frame(names).get_indexer(pd.MultiIndex.from_frame(own)) if by else np.zeros(len(rows))
    trees = [rows[group == i] for i in range(len(names))]
    if has_general and fit.method != "bayes" and by:
        trees[0] = rows  # least squares fits the equation for all other species to every tree
    levels, random = _levels(fit, names, equation), np.random.default_rng([fit.seed, *quantity.encode()])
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
    draws = {name: np.broadcast_to(sampled[name], (len(names), fit.n_draws)) for name in regression.parameters}
    return GroupEquations(by, names, trees, draws)


def _keys(equation: Equation) -> list[str]:
    """The groupings that no other implies: a species has one genus, and a site one region and one study."""
    plain = {part for effect in equation.effects for part in parts_of(effect.grouping)}
    implied = {above for part in plain for above in ancestors(part)} | ({"study"} if "site" in plain else set())
    return sorted(plain - implied, key=lambda part: (part in RANKS, part != "site", part))


def _rows_to_serve(fit: FittedModel, quantity: str, by: list[str]) -> list[pd.DataFrame]:
    """A trait, or an input with no rows here, is given for the felled trees, and not for a world's list of taxa."""
    rows, regression = fit.equations[quantity].rows, fit.model.regression(quantity)
    own = [] if rows is None else [rows]
    others = [
        theirs
        for other in fit.model.regressions
        if not other.is_trait and (theirs := fit.equations[other.name].rows) is not None
    ]
    if regression.is_trait or quantity in fit.model.predictors:
        others = [theirs for theirs in others if all(key in theirs for key in by if key in RANKS)]
        own = others or own
    return own or [pd.DataFrame(index=[0])]


def _names(rows: pd.DataFrame, by: list[str], equation: Equation) -> pd.DataFrame:
    """Of the group of each row."""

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

    names = {key: named(key) if key in RANKS else named(key).replace("", UNNAMED) for key in by}
    if "species" in names:
        genera = named("genus")
        names["species"] = names["species"].mask((names["species"] == "") & (genera != ""), genera + " sp.")
    return pd.DataFrame(names, rows.index, dtype=object)


def _levels(fit: FittedModel, names: pd.DataFrame, equation: Equation) -> Groups:
    """Each group's level in every grouping. One that it does not name is new."""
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


Columns = list[tuple[str, Any]]
_DIGITS = 8


def equation_table(fit: FittedModel, findings: Findings) -> pd.DataFrame:
    if all(equation.rows is None for equation in fit.equations.values()):
        raise InputError(
            f"The fit of {fit.model.name} holds no felled trees, so it has no equations for their species and sites. "
            "Update it with yours first: bayes-allometry fit FIT HARVEST. For its general coefficients, run 'report'."
        )
    parts = []
    for quantity in fitted_quantities(fit):
        groups = group_equations(fit, quantity)
        parts.append(_sections(fit, quantity, groups))
        _describe(quantity, groups, findings)
        regression, rows = fit.model.regression(quantity), fit.equations[quantity].records
        if rows is not None and not regression.is_trait and is_bent(regression, fit.equations[quantity], rows):
            findings.warn(
                f"The formula of {quantity} is far from linear in its parameters, so means and covariances describe "
                "its fit badly. Its written equations may be some per cent off, and their errors too large. For "
                "totals, use the fit."
            )
    if joint := {name for correlation in fit.correlations.values() for name in correlation.quantities}:
        findings.warn(
            f"The fit correlates {listing(name for name in fit.equations if name in joint)}, and the table does not. "
            "Read back, each has its right error, but the error of their sum is too small. For that, use the fit."
        )
    order = dict.fromkeys(name for section in zip(*parts, strict=True) for columns in section for name, _ in columns)
    frames = [pd.DataFrame(dict(pair for columns in part for pair in columns)) for part in parts]
    table = pd.concat(frames, ignore_index=True)[list(order)]
    numbers = table.select_dtypes(float).columns
    table[numbers] = table[numbers].map(lambda value: float(f"{value:.{_DIGITS}g}"))
    if doubts := findings.texts("warning"):  # which reading back repeats
        table.insert(list(table.columns).index("equation") + 1, "warning", " ".join(doubts))
    return table.mask(table == "")


def commonest_equations(fit: FittedModel, quantity: str) -> list[tuple[str, str]]:
    """For a page: each group's name with its trees' number and sizes, and its equation. Most trees first."""
    regression = fit.model.regression(quantity)
    if regression.is_trait or fit.equations[quantity].rows is None:
        return []
    groups, found = group_equations(fit, quantity), []
    for group, trees in sorted(enumerate(groups.trees), key=lambda entry: -entry[1]["weight"].sum()):
        if len(trees):
            sizes = [x for x in regression.inputs if x == regression.size or trees[x].min() < trees[x].max()]
            ranges = [f"{x} {trees[x].min():.4g} to {trees[x].max():.4g}" for x in sizes]
            basis = ", ".join([f"n = {round(trees['weight'].sum()):,}", *ranges])
            found.append((f"{groups.title(group)}: {basis}", _written_out(fit, quantity, groups, group)))
    return found


def _written_out(fit: FittedModel, quantity: str, groups: GroupEquations, group: int) -> str:
    """The expected value of a tree, with the correction for back-transforming as its last factor."""
    regression = fit.model.regression(quantity)

    def with_numbers(formula: str, more: dict[str, str]) -> str:
        # Five digits, as coefficients err together: rounding each to its SE would shift predictions.
        numbers = {name: f"{value:#.5g}".rstrip(".") for name, value in published.items()}
        numbers = {name: f"({text})" if text.startswith("-") else text for name, text in numbers.items()} | more
        return re.sub(r"\b[A-Za-z_]\w*", lambda word: numbers.get(word[0], word[0]), formula).replace("**", "^")

    centre = {name: draws[group].mean() for name, draws in groups.draws.items()}
    published = {name: regression.parameters[name].scale.published(value) for name, value in centre.items()}
    text = with_numbers(regression.formula, {})
    if regression.link == LOG and not regression.is_bias_corrected:
        text = f"({text})" if regression.mean.op in ("add", "subtract") else text
        if set(regression.sd.names) <= set(centre):
            text += f" * {_scatter(fit, regression, centre, groups.trees[group])[1]:.4f}"
        else:
            text += f" * exp(({with_numbers(regression.sd_formula, {'mean': f'({text})'})})^2 / 2)"
    return f"{quantity} = {text}  ({statement(fit.model, regression)['units']})"


def _sections(fit: FittedModel, quantity: str, groups: GroupEquations) -> list[Columns]:
    """One regression's columns, from those that a reader wants first to those that only reading back needs."""
    regression, equation = fit.model.regression(quantity), fit.equations[quantity]
    names, scales = list(regression.parameters), [p.scale for p in regression.parameters.values()]
    errors = np.stack(list(groups.draws.values()), axis=1)
    # Means on the sampling scale: for a power law, these give the posterior mean of every log prediction.
    centre = errors.mean(axis=2)
    errors = np.where(np.ptp(errors, axis=2, keepdims=True) > 0, errors - centre[:, :, None], 0)
    per_unit = slopes(scales, centre)[:, :, None]
    covariance = errors @ errors.transpose(0, 2, 1) / fit.n_draws * per_unit * per_unit.transpose(0, 2, 1)
    loadings = find_loadings(errors, _metric(regression, equation, centre.mean(axis=0)), classes_of(groups.names))
    points = [dict(zip(names, point, strict=True)) for point in centre]
    sd, correction = np.transpose([_scatter(fit, regression, *each) for each in zip(points, groups.trees, strict=True)])
    sections: list[Columns] = [
        [("quantity", [quantity] * len(centre))],
        _keys_of_equation_table(fit, groups),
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
            (loading_column(name, scope, k), each[:, i, k] * per_unit[:, i, 0])
            for scope, each in loadings.items()
            for k in range(each.shape[2])
            for i, name in enumerate(names)
            if name in regression.mean_parameters
        ],
    ]
    headers = pd.Index([column_key(name) for columns in sections for name, _ in columns])
    if headers.has_duplicates:
        raise InputError(
            f"The table of {quantity} would have two columns '{headers[headers.duplicated()][0]}'. Give that parameter "
            "another name in the model file, and fit again."
        )
    return sections


def _keys_of_equation_table(fit: FittedModel, groups: GroupEquations) -> Columns:
    """With each site's region, and a genus that its species' name does not tell."""
    columns: Columns = [(key, groups.names[key]) for key in groups.by]
    for child, parent in (("site", "region"), ("species", "genus")):
        levels = list(groups.names[child]) if child in groups.by else []
        parents = [fit.lineage[child].get(level, ANONYMOUS) for level in levels]
        stated = [
            "" if not is_stated(above) or (child == "species" and above == parse_name(level)[0]) else above
            for level, above in zip(levels, parents, strict=True)
        ]
        columns += [(parent, stated)] if any(stated) else []
    return columns


def _inputs(regression: Regression, equation: Equation, trees: pd.DataFrame | None) -> dict[str, np.ndarray]:
    """Of these trees, or else of the middle of the harvest's sizes."""
    inputs = {}
    for name in regression.inputs:
        values = np.array([np.nan]) if trees is None or trees.empty else trees[name].to_numpy(float)
        inputs[name] = np.where(np.isnan(values), np.mean(equation.ranges.get(name, 1.0)), values)
    return inputs


def _scatter(
    fit: FittedModel, regression: Regression, centre: dict[str, float], trees: pd.DataFrame
) -> tuple[float, float]:
    """The residual SD and the correction factor, each as one number for trees like these.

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
    """The mean of G G' over the harvest's mass, where G is the gradient of the log of the formula."""
    inputs = as_values(_inputs(regression, equation, equation.rows))

    def mean(point: np.ndarray) -> np.ndarray:
        return np.atleast_1d(curve(regression, dict(zip(regression.parameters, point, strict=True)), inputs).mean.plain)

    with np.errstate(all="ignore"):
        weighted = jacobian(mean, centre) / np.sqrt(mean(centre))[:, None]
    weighted = weighted[np.isfinite(weighted).all(axis=1)]
    return weighted.T @ weighted / np.nansum(mean(centre))


def _describe(quantity: str, groups: GroupEquations, findings: Findings) -> None:
    names = groups.names.to_numpy().ravel()
    if any(name == "" or name.endswith(" sp.") for name in names):
        findings.notice(
            "For SUBJECT, a row with a blank species, or such as 'Acer sp.', is for the trees that have no other.",
            about=quantity,
        )
    if UNNAMED in names:
        findings.notice(
            f"For SUBJECT, the rows of the site or class '{UNNAMED}' have the wider error of a new one.", about=quantity
        )
