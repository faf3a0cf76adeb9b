"""A fit in the groups that ArviZ's functions look for. See docs/arviz.md."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...findings import Findings, InputError, Option, check_choice, count, listing
from ...model.sources import RESIDUAL
from ..data.groups import ANONYMOUS
from ..fitted_model import Equation, FittedModel
from ..storage import in_chains, sample_stats
from ..stored_effects import Effect
from ..summary import published_draws
from .predictive import PlainEffect, Predictive, correlated_scores, loo_doubts, summarised_levels
from .priors import log_lkj, prior_fit, priors_of

_MOST_ELEMENTS = 10_000_000  # rows and levels x draws, before draws are thinned
_FEWEST_DRAWS, _PRIOR_DRAWS = 1000, 1000
_ELEMENTS_AT_ONCE = 1 << 20
_Variables = dict[str, Any]


def arviz_groups(
    fit: FittedModel, quantities: str | Sequence[str] | None, draws: int | None, findings: Findings
) -> xr.DataTree:
    """`posterior` and `prior` are of every equation. The groups of rows, and `log_prior`, are of `quantities`."""
    chosen = _chosen(fit, quantities)
    random = np.random.default_rng([fit.seed, *b"arviz"])
    fit = _as_plain_draws(fit, _kept_draws(fit, chosen, draws, findings))
    rows: dict[str, pd.DataFrame] = {name: fit.equations[name].records for name in chosen}  # type: ignore[misc]
    groups = {"posterior": _parameters(fit), "sample_stats": sample_stats(fit)}
    groups["posterior_predictive"], groups["log_likelihood"], is_joint = _predictions(fit, rows, random)
    groups["observed_data"] = {name: (f"{name}.index", own["observed"].to_numpy(float)) for name, own in rows.items()}
    groups["constant_data"] = _constants(fit, rows)
    groups |= _prior_groups(fit, rows, random, findings)
    if not chosen:
        findings.add(
            f"The fit of {fit.model.name} holds no harvest rows, so it has no data, predictions or likelihood."
        )
    for name in chosen:
        if (n_left := fit.equations[name].n_trees - len(rows[name])) > 0:
            findings.add(
                f"The data and log likelihood of {name} leave out {count(n_left, 'tree')} that the fit does not hold "
                "as single, complete rows."
            )
        for doubt in loo_doubts(fit, name, is_joint[name]):
            findings.warn(doubt)
    datasets = {name: _dataset(variables) for name, variables in groups.items() if variables}
    said = "\n".join([*findings.texts("warning"), *findings.texts("note")])
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs={"notes": said} if said else {}), **datasets})


def _chosen(fit: FittedModel, quantities: str | Sequence[str] | None) -> list[str]:
    with_rows = [name for name, equation in fit.equations.items() if equation.records is not None]
    if quantities is None:
        # The nearest to the outputs: stem before the height that it rests on.
        nearest = list(fit.model.outputs)
        for name in nearest:
            nearest += [parent for parent in fit.model.quantities[name].parents if parent not in nearest]
        found = [name for name in (*nearest, *with_rows) if name in with_rows]
        return sorted(found, key=lambda name: name not in fit.model.outputs and fit.model.regression(name).is_trait)[:1]
    if isinstance(quantities, str) and quantities == "all":
        return with_rows
    names = [quantities] if isinstance(quantities, str) else list(dict.fromkeys(quantities))
    if not with_rows or not names:
        why = "That names no equation" if with_rows else f"The fit of {fit.model.name} holds no harvest rows"
        raise InputError(f"{why}, so leave out {Option('quantities')}.")
    for name in names:
        check_choice(Option("quantities"), name, with_rows)
    return names


def _kept_draws(fit: FittedModel, chosen: list[str], most: int | None, findings: Findings) -> np.ndarray:
    """Their positions, evenly spaced in each chain."""
    if most is None:
        size = sum(len(effect.levels) for equation in fit.equations.values() for effect in equation.effects)
        size += sum(len(fit.equations[name].records) for name in chosen)  # type: ignore[arg-type, misc]
        most = max(_MOST_ELEMENTS // max(size, 1), _FEWEST_DRAWS)
        if most < fit.n_draws:
            most -= most % fit.chains
            findings.add(f"To save memory, {most:,} of the fit's {fit.n_draws:,} draws are kept. For more, set draws=.")
    elif not isinstance(most, int | np.integer) or most < min(100, fit.n_draws):
        raise InputError(f"{Option('draws')} must be a whole number, of 100 or more.")
    length = fit.n_draws // fit.chains
    kept = int(np.clip(most // fit.chains, 1, length))
    return (length * np.arange(fit.chains)[:, None] + np.arange(kept) * length // kept).ravel()


def _as_plain_draws(fit: FittedModel, draws: np.ndarray) -> FittedModel:
    """With these draws alone, every effect as draws, and rows in their tables' order.

    A fit sorts its rows by its own groups, but `compare` pairs the rows of two fits by their position.
    """

    def plain(equation: Equation, effect: Effect) -> Effect:
        values = np.empty((len(effect.levels), len(draws)), np.float32)
        for levels in _blocks(len(values), fit.n_draws):
            values[levels] = equation.draws_of(effect, levels)[:, draws]
        spread = None if effect.spread is None else effect.spread[draws]
        return PlainEffect(effect.parameter, effect.grouping, effect.levels, values, spread, summarised_levels(effect))

    thinned, equations = fit.with_draws(draws), {}
    for name, equation in fit.equations.items():
        rows = None if equation.rows is None else equation.rows.sort_values(["table", "row", "observed"])
        effects = tuple(plain(equation, effect) for effect in equation.effects)
        equations[name] = replace(thinned.equations[name], effects=effects, rows=rows)
    return replace(thinned, equations=equations)


def _blocks(n: int, width: int) -> Iterator[np.ndarray]:
    step = max(_ELEMENTS_AT_ONCE // max(width, 1), 1)
    return (np.arange(start, min(start + step, n)) for start in range(0, n, step))


def _parameters(fit: FittedModel) -> _Variables:
    variables: _Variables = {}
    for quantity, equation in fit.equations.items():
        for name, values in published_draws(fit, quantity).items():
            variables[f"{quantity}.{name}"] = in_chains(fit.chains, values)
        for effect in (effect for effect in equation.effects if len(effect.levels)):
            assert isinstance(effect.values, np.ndarray)
            dim = f"{quantity}.{effect.grouping}"
            variables[dim] = dim, _labels(effect.levels)
            variables[f"{quantity}.{effect.parameter}.{effect.grouping}"] = in_chains(fit.chains, effect.values, dim)
    for source, correlation in fit.correlations.items():
        dims = f"{source}.row", f"{source}.column"
        variables |= {dim: (dim, list(correlation.quantities)) for dim in dims}
        variables[f"correlation.{source}"] = in_chains(fit.chains, correlation.draws, *dims)
    return variables


def _labels(levels: pd.Index | pd.Series) -> np.ndarray:
    """No font has the mark of an anonymous level."""
    texts = ("" if pd.isna(level) else str(level) for level in levels)
    return np.array([f"(unnamed) {t.replace(ANONYMOUS, '')}" if ANONYMOUS in t else t for t in texts], object)


def _constants(fit: FittedModel, rows: Mapping[str, pd.DataFrame]) -> _Variables:
    variables: _Variables = {}
    for name, own in rows.items():
        groupings = [effect.grouping for effect in fit.equations[name].effects]
        columns = {column: _labels(own[column]) for column in ("table", *groupings)}
        columns |= {column: own[column].to_numpy() for column in ("row", *fit.model.regression(name).inputs)}
        # 'agb.species' is the dimension of the effects, so each row's label has another name.
        names = {grouping: f"{grouping}_of_row" for grouping in groupings}
        variables |= {f"{name}.{names.get(key, key)}": (f"{name}.index", cells) for key, cells in columns.items()}
    return variables


def _predictions(
    fit: FittedModel, rows: Mapping[str, pd.DataFrame], random: np.random.Generator, is_prior: bool = False
) -> tuple[_Variables, _Variables, dict[str, np.ndarray]]:
    """A simulated harvest for each draw and, of a posterior, each row's log likelihood and `Predictive.is_joint`."""
    kind = float if is_prior else np.float32  # a weak prior's trees overflow a float32
    simulated = {name: np.empty((fit.n_draws, len(own)), kind) for name, own in rows.items()}
    log_likelihood = {} if is_prior else {name: np.empty_like(values) for name, values in simulated.items()}
    trees = {name: pd.Index(own["row"].astype(str) + " " + own["table"].astype(str)) for name, own in rows.items()}
    is_joint: dict[str, np.ndarray] = {}
    for draws in _blocks(fit.n_draws if rows else 0, sum(map(len, rows.values()))):
        part = fit.with_draws(draws)
        scores = correlated_scores(trees, part.correlations.get(RESIDUAL.name), len(draws), random)
        for name, own in rows.items():
            with np.errstate(all="ignore"):
                predictive = Predictive(part, name, own if is_prior else None, len(draws), random)
                simulated[name][draws] = predictive.at_scores(scores[name]).T
            if not is_prior:
                log_likelihood[name][draws] = predictive.log_likelihood().T
                is_joint[name] = predictive.is_joint & is_joint.get(name, True)

    def variables(arrays: Mapping[str, np.ndarray]) -> _Variables:
        return {name: in_chains(fit.chains, values.T, f"{name}.index") for name, values in arrays.items()}

    return variables(simulated), variables(log_likelihood), is_joint


def _prior_groups(
    fit: FittedModel, rows: Mapping[str, pd.DataFrame], random: np.random.Generator, findings: Findings
) -> dict[str, _Variables]:
    priors = {name: own for name in fit.equations if (own := priors_of(fit, name))}
    if lacking := [name for name in fit.equations if name not in priors]:
        findings.add(f"The fit holds no priors of {listing(lacking)}, so the prior groups have nothing for them.")
    if not priors:
        return {}
    prior = prior_fit(fit, priors, min(fit.n_draws, _PRIOR_DRAWS), random)
    simulated = _predictions(prior, {name: rows[name] for name in rows if name in priors}, random, is_prior=True)[0]
    for name, (_, values) in simulated.items():
        if share := float(np.mean(~np.isfinite(values))):
            findings.add(f"Under its priors, {100 * share:.2g}% of the predictions of {name} are not finite numbers.")
    # Power-scaling varies these alone. The density of the effects given their SDs is structure, not belief.
    scaled = [name for name in rows or priors if name in priors]
    densities = {
        f"{quantity}.{name}": priors[quantity][name].log_density(values)
        for quantity in scaled
        for name, values in published_draws(fit, quantity).items()
    }
    for source in prior.correlations:
        if set(scaled) & set(fit.correlations[source].quantities):
            densities[f"correlation.{source}"] = log_lkj(fit.correlations[source])
    log_prior = {name: in_chains(fit.chains, values) for name, values in densities.items()}
    with np.errstate(over="ignore"):
        return {"prior": _parameters(prior), "prior_predictive": simulated, "log_prior": log_prior}


def _dataset(variables: _Variables) -> xr.Dataset:
    """Chains, draws and rows are numbered from 0."""
    data = xr.Dataset(variables)
    return data.assign_coords({dim: np.arange(size) for dim, size in data.sizes.items() if dim not in data.coords})
