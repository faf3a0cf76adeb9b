"""The equation of each species at each site of a harvest: the coefficients with that group's effects added."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..model.groupings import ancestors, is_interaction, parts_of
from ..tables.table import same_label
from ..tables.taxa import RANKS
from .data.groups import ANONYMOUS, Groups, crossed, filled, inherit, studies_at
from .fitted_model import Equation, FittedModel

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
