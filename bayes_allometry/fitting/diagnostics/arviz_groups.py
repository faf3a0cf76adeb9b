"""A fit in the groups that ArviZ's functions look for. See docs/arviz.md."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...findings import Findings, InputError, check_choice
from ...model.sources import RESIDUAL
from ..data.groups import ANONYMOUS
from ..fitted_model import Equation, FittedModel, published_draws
from ..storage import in_chains, sample_stats
from ..stored_effects import Effect
from .predictive import PlainEffect, Predictive, correlated_scores, loo_doubts, summarised_levels
from .priors import log_lkj, prior_fit, priors_of
from .response import Response, tree_keys

_MOST_ELEMENTS = 10_000_000  # rows and levels x draws, before draws are thinned
_FEWEST_DRAWS = 1000  # that thinning leaves
_FEWEST_DRAWS_ASKED = 100
_PRIOR_DRAWS = 1000
_ELEMENTS_AT_ONCE = 1 << 20
_Variables = dict[str, Any]


def arviz_groups(
    fit: FittedModel, quantities: str | Sequence[str] | None, draws: int | None, findings: Findings
) -> xr.DataTree:
    """Build the groups. `posterior` and `prior` are of every equation, and the others of `quantities` alone."""
    total = _total(fit, quantities)
    chosen = _chosen(fit, quantities) if total is None else [part.name for part in total.parts]
    random = np.random.default_rng([fit.seed, *b"arviz"])
    fit = _as_plain_draws(fit, _kept_draws(fit, chosen, draws, findings))
    rows = {name: _records(fit, name) for name in chosen}
    groups = {"posterior": _parameters(fit), "sample_stats": sample_stats(fit)}
    if total is not None:
        rows = {name: own[tree_keys(own).isin(_trees_with_all(fit, total))] for name, own in rows.items()}
    groups["posterior_predictive"], groups["log_likelihood"], is_joint = _predictions(fit, rows, total, random)
    groups["observed_data"] = {name: (f"{name}.index", values) for name, values in _observed(rows, total).items()}
    groups["constant_data"] = _constants(fit, rows, total)
    groups |= _prior_groups(fit, rows, total, random, findings)
    if quantities is None and total is None and chosen and chosen[0] not in fit.model.outputs:
        # ArviZ would compare it with any other model's likelihood, whatever that is of.
        del groups["log_likelihood"]
        findings.add("arviz-response-not-scored", quantity=fit.model.outputs[0], names=_chosen(fit, "all"))
    if not chosen:
        findings.add("arviz-without-rows", model=fit.model.name)
    for name in chosen:
        n_left_out = fit.equations[name].n_trees - len(rows[name])
        if n_left_out > 0:
            findings.add("arviz-rows-left-out", quantity=name, n_trees=n_left_out)
        findings.extend(loo_doubts(fit, name, is_joint[name]))
    datasets = {name: _dataset(variables) for name, variables in groups.items() if variables}
    said = "\n".join([*findings.messages("warning"), *findings.messages("note")])
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs={"notes": said} if said else {}), **datasets})


def _total(fit: FittedModel, quantities: str | Sequence[str] | None) -> Response | None:
    """The sum, or other formula of regressions, whose rows are asked for. By default, that is the first output."""
    names = (
        [quantities]
        if isinstance(quantities, str)
        else list(fit.model.outputs[:1] if quantities is None else quantities)
    )
    if len(names) != 1 or names[0] not in fit.model.quantities:
        return None
    total = Response(fit.model, names[0])
    has_rows = all(fit.equations[part.name].records is not None for part in total.parts)
    return total if total.is_formula and total.parts and has_rows and len(_trees_with_all(fit, total)) else None


def _trees_with_all(fit: FittedModel, total: Response) -> pd.Index:
    return reduce(pd.Index.intersection, (tree_keys(_records(fit, part.name)) for part in total.parts))


def _observed(rows: Mapping[str, pd.DataFrame], total: Response | None) -> dict[str, np.ndarray]:
    observed = {name: own["observed"].to_numpy(float) for name, own in rows.items()}
    return observed if total is None else {total.name: total.of(observed)}


def _chosen(fit: FittedModel, quantities: str | Sequence[str] | None) -> list[str]:
    """The equations whose rows are to be given."""
    with_rows = [name for name, equation in fit.equations.items() if equation.records is not None]
    if quantities is None:
        return _nearest_to_outputs(fit, with_rows)[:1]
    if isinstance(quantities, str) and quantities == "all":
        return with_rows
    if not with_rows:
        raise InputError("fit-without-rows", model=fit.model.name, name="quantities")
    names = [quantities] if isinstance(quantities, str) else list(dict.fromkeys(quantities))
    if not names:
        raise InputError("no-equation-chosen")
    for name in names:
        check_choice("quantities", name, with_rows)
    return names


def _nearest_to_outputs(fit: FittedModel, names: list[str]) -> list[str]:
    """Order equations from the outputs back, such as stem before the height that it rests on, with traits last."""
    nearest = list(fit.model.outputs)
    for name in nearest:
        nearest += [parent for parent in fit.model.quantities[name].parents if parent not in nearest]
    ordered = [name for name in (*nearest, *names) if name in names]
    return sorted(ordered, key=lambda name: name not in fit.model.outputs and fit.model.regression(name).is_trait)


def _records(fit: FittedModel, name: str) -> pd.DataFrame:
    records = fit.equations[name].records
    assert records is not None
    return records


def _kept_draws(fit: FittedModel, chosen: list[str], most: int | None, findings: Findings) -> np.ndarray:
    """The positions of the draws to keep, evenly spaced in each chain."""
    if most is None:
        size = sum(len(effect.levels) for equation in fit.equations.values() for effect in equation.effects)
        size += sum(len(_records(fit, name)) for name in chosen)
        most = max(_MOST_ELEMENTS // max(size, 1), _FEWEST_DRAWS)
        if most < fit.n_draws:
            most -= most % fit.chains
            findings.add("arviz-draws-thinned", n_kept=most, n_draws=fit.n_draws)
    elif not isinstance(most, int | np.integer) or most < min(_FEWEST_DRAWS_ASKED, fit.n_draws):
        raise InputError("draws-not-whole", least=_FEWEST_DRAWS_ASKED)
    length = fit.n_draws // fit.chains
    kept = int(np.clip(most // fit.chains, 1, length))
    return (length * np.arange(fit.chains)[:, None] + np.arange(kept) * length // kept).ravel()


def _as_plain_draws(fit: FittedModel, draws: np.ndarray) -> FittedModel:
    """Keep these draws alone, turn every effect into draws, and put the rows in their tables' order.

    A fit sorts its rows by its own groups, but `compare` pairs the rows of two fits by their position.
    """

    def plain(equation: Equation, effect: Effect) -> Effect:
        values = np.empty((len(effect.levels), len(draws)), np.float32)
        for levels in _blocks(len(values), fit.n_draws):
            values[levels] = equation.draws_of(effect, levels)[:, draws]
        spread = None if effect.spread is None else effect.spread[draws]
        return PlainEffect(effect.parameter, effect.grouping, effect.levels, values, spread, summarised_levels(effect))

    thinned = fit.with_draws(draws)
    equations = {}
    for name, equation in fit.equations.items():
        rows = None if equation.rows is None else equation.rows.sort_values(["table", "row", "observed"])
        effects = tuple(plain(equation, effect) for effect in equation.effects)
        equations[name] = replace(thinned.equations[name], effects=effects, rows=rows)
    return replace(thinned, equations=equations)


def _blocks(n: int, width: int) -> Iterator[np.ndarray]:
    """Split n positions into blocks that are small in memory, if each position has `width` values."""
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
    """Write levels for a plot. No font has the mark of an anonymous level."""
    texts = ("" if pd.isna(level) else str(level) for level in levels)
    return np.array([f"(unnamed) {t.replace(ANONYMOUS, '')}" if ANONYMOUS in t else t for t in texts], object)


def _constants(fit: FittedModel, rows: Mapping[str, pd.DataFrame], total: Response | None) -> _Variables:
    variables: _Variables = {}
    for name, own in rows.items():
        groupings = [effect.grouping for effect in fit.equations[name].effects]
        columns = {column: _labels(own[column]) for column in ("table", *groupings)}
        columns |= {column: own[column].to_numpy() for column in ("row", *fit.model.regression(name).inputs)}
        # 'agb.species' is the dimension of the effects, so each row's label has another name.
        names = {grouping: f"{grouping}_of_row" for grouping in groupings}
        owner = name if total is None else total.name
        variables |= {f"{owner}.{names.get(key, key)}": (f"{owner}.index", cells) for key, cells in columns.items()}
    return variables


def _predictions(
    fit: FittedModel,
    rows: Mapping[str, pd.DataFrame],
    total: Response | None,
    random: np.random.Generator,
    is_prior: bool = False,
) -> tuple[_Variables, _Variables, dict[str, np.ndarray]]:
    """A simulated harvest for each draw and, of a posterior, each row's log likelihood and `Predictive.is_joint`.

    With a `total`, the rows are those of its parts for the same trees, and the first two are of the total alone.
    """
    observed = _observed(rows, total)
    kind = float if is_prior else np.float32  # a weak prior's trees overflow a float32
    simulated = {name: np.empty((fit.n_draws, len(own)), kind) for name, own in observed.items()}
    log_likelihood = {} if is_prior else {name: np.empty_like(values) for name, values in simulated.items()}
    trees = {name: tree_keys(own) for name, own in rows.items()}
    is_joint: dict[str, np.ndarray] = {}
    for draws in _blocks(fit.n_draws if rows else 0, sum(map(len, rows.values()))):
        part = fit.with_draws(draws)
        scores = correlated_scores(trees, part.correlations.get(RESIDUAL.name), len(draws), random)
        values, curves = {}, {}
        with np.errstate(all="ignore"):
            for name, own in rows.items():
                are_all_rows = not is_prior and len(own) == len(_records(fit, name))
                predictive = Predictive(part, name, None if are_all_rows else own, len(draws), random)
                values[name] = predictive.at_scores(scores[name])
                curves[name] = predictive.location, predictive.sd
                is_joint[name] = predictive.is_joint & is_joint.get(name, True)
            for name in simulated:
                response = total or Response(fit.model, name)
                simulated[name][draws] = response.of(values).T
                if not is_prior:
                    log_likelihood[name][draws] = response.density(observed[name], curves, part)[0].T

    def variables(arrays: Mapping[str, np.ndarray]) -> _Variables:
        return {name: in_chains(fit.chains, values.T, f"{name}.index") for name, values in arrays.items()}

    return variables(simulated), variables(log_likelihood), is_joint


def _prior_groups(
    fit: FittedModel,
    rows: Mapping[str, pd.DataFrame],
    total: Response | None,
    random: np.random.Generator,
    findings: Findings,
) -> dict[str, _Variables]:
    """The groups `prior`, `prior_predictive` and `log_prior`, for the equations whose priors are known."""
    of_all = {name: priors_of(fit, name) for name in fit.equations}
    priors = {name: own for name, own in of_all.items() if own}
    if len(priors) < len(of_all):
        findings.add("arviz-without-priors", quantities=[name for name in of_all if name not in priors])
    if not priors:
        return {}
    prior = prior_fit(fit, priors, min(fit.n_draws, _PRIOR_DRAWS), random)
    with_priors = {name: rows[name] for name in rows if name in priors}
    lacks_a_part = total is not None and len(with_priors) < len(rows)
    simulated = {} if lacks_a_part else _predictions(prior, with_priors, total, random, is_prior=True)[0]
    for name, (_, values) in simulated.items():
        if not np.isfinite(values).all():
            findings.add("prior-predictions-not-finite", quantity=name, share=np.mean(~np.isfinite(values)))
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
    """Make a group, with its chains, draws and rows numbered from 0."""
    data = xr.Dataset(variables)
    return data.assign_coords({dim: np.arange(size) for dim, size in data.sizes.items() if dim not in data.coords})
