"""A fit's parameters as a paper would print them."""

import numpy as np
import pandas as pd

from ..model.graph import ancestors, is_interaction, parts_of
from .fitted_model import FittedModel


def summary_table(fit: FittedModel, level: float = 0.95) -> pd.DataFrame:
    """One row for each parameter: its estimate, or else the median of its draws, with their SD and interval."""
    rows = []
    for quantity, equation in fit.equations.items():
        groups = {"": published_draws(fit, quantity) | _correlations(fit, quantity)} if equation.covers_all else {}
        groups |= _harvest_equation(fit, quantity) | _separate_equations(fit, quantity)
        for group, parameters in groups.items():
            for name, draws in parameters.items():
                middle, lower, upper = np.quantile(draws, [0.5, (1 - level) / 2, (1 + level) / 2])
                middle = middle if group else equation.estimates.get(name, middle)
                rows.append((quantity, group, name, middle, (draws - middle).std(ddof=1), lower, upper))
    return pd.DataFrame(rows, columns=["quantity", "group", "parameter", "estimate", "se", "lower", "upper"])


def published_draws(fit: FittedModel, quantity: str) -> dict[str, np.ndarray]:
    """Draws of a quantity's coefficients as a paper would print them, and of its SDs between groups."""
    equation = fit.equations[quantity]
    parameters = fit.model.regression(quantity).parameters
    draws = {name: parameters[name].scale.published(values) for name, values in equation.coefficients.items()}
    return draws | {effect.spread_name: effect.spread for effect in equation.effects if effect.spread is not None}


def _separate_equations(fit: FittedModel, quantity: str) -> dict[str, dict[str, np.ndarray]]:
    """Published draws of the levels that have equations of their own, as in a paper's table by species."""
    equation = fit.equations[quantity]
    regression = fit.model.regression(quantity)
    parameters = regression.parameters
    sampled: dict[str, dict[str, np.ndarray]] = {}
    is_shown = not regression.is_trait or regression.published is not None
    for effect in (effect for effect in equation.effects if effect.spread is None and is_shown):
        for level, offsets in zip(effect.levels, equation.draws_of(effect), strict=True):
            # An offset is from the equation of the genus, or else from that of the site, if there is one.
            *place, last = level.rsplit(":", is_interaction(effect.grouping))
            above = fit.lineage.get(parts_of(effect.grouping)[-1], {}).get(last, "")
            parent = sampled.get(":".join([*place, above])) or sampled.get(":".join(place), {})
            base = parent.get(effect.parameter, equation.coefficients[effect.parameter])
            sampled.setdefault(level, {})[effect.parameter] = base + offsets
    return {level: {p: parameters[p].scale.published(v) for p, v in draws.items()} for level, draws in sampled.items()}


def _correlations(fit: FittedModel, quantity: str) -> dict[str, np.ndarray]:
    """A quantity's correlations with those listed before it."""
    return {
        f"{source}_correlation_with_{other}": correlation.draws[correlation.quantities.index(quantity), j]
        for source, correlation in fit.correlations.items()
        if quantity in correlation.quantities
        for j, other in enumerate(correlation.quantities[: correlation.quantities.index(quantity)])
    }


def _harvest_equation(fit: FittedModel, quantity: str) -> dict[str, dict[str, np.ndarray]]:
    """A harvest of one species at one site knows its own coefficients far better than the average one's."""
    equation = fit.equations[quantity]
    regression = fit.model.regression(quantity)
    if not equation.effects or any(len(e.levels) != 1 or e.spread is None for e in equation.effects):
        return {}
    sampled = dict(equation.coefficients)
    for effect in equation.effects:
        sampled = regression.with_effect(sampled, effect.parameter, equation.draws_of(effect)[0])
    plain = [effect for effect in equation.effects if not is_interaction(effect.grouping)]
    coarser = {grouping for effect in plain for grouping in ancestors(effect.grouping)}
    group = ", ".join(dict.fromkeys(e.levels[0].strip() for e in plain if e.grouping not in coarser))
    own = {name: draws for name, draws in sampled.items() if draws is not equation.coefficients[name]}
    return {group: {name: regression.parameters[name].scale.published(draws) for name, draws in own.items()}}
