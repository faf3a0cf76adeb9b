"""FIT.nc: one netCDF file with the draws, the model's text and the harvest rows. See docs/files.md."""

import hashlib
import json
from collections import defaultdict
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..findings import Finding, InputError, Note
from ..io.files import PathLike, write_whole
from ..io.netcdf import netcdf_writer, read_netcdf
from ..model.atlas import Atlas
from ..model.graph import Model
from ..model.library import shipped_fits
from ..model.loader import parse_model
from ..version import __version__
from .diagnostics.convergence import Convergence
from .fitted_model import Correlation, Equation, FittedModel
from .stored_effects import Conditional, Effect, Kept
from .summary import published_draws

FORMAT = 2
_DRAWS = ("chain", "draw")
_CONDITIONAL = ("intercept", "slopes", "sd", "parent")
# Groups that only ArviZ reads, and that can be large.
_UNREAD = ("prior", "prior_predictive", "posterior_predictive", "log_likelihood", "log_prior", "constant_data")
Variable = tuple[tuple[str, ...], np.ndarray]
_Groups = dict[str, dict[str, np.ndarray]]


def save_fit(fit: FittedModel, path: PathLike, for_arviz: xr.DataTree | None = None) -> None:
    """`for_arviz` is `arviz_groups` with every draw. Its posterior holds all that the plain file's does."""
    tree = to_datatree(fit)
    if for_arviz is not None:
        tree.attrs |= for_arviz.attrs
        for name, group in for_arviz.children.items():
            tree[name] = group.to_dataset()
    write_whole({Path(path): netcdf_writer(tree, is_packed=fit.model.atlas is not None)})


def is_fit(path: PathLike) -> bool:
    """Whether a command's MODEL is a fit."""
    return str(path) in shipped_fits() or Path(path).suffix.lower() == ".nc"


def load_fit(path: PathLike) -> FittedModel:
    """From a file, or a ready-made fit's name."""
    path = shipped_fits().get(str(path), path)
    if not Path(path).is_file():
        raise InputError(
            f"There is no fit file '{path}'. Make one with 'bayes-allometry fit', or use {' or '.join(shipped_fits())}."
        )
    try:
        attributes, groups = read_netcdf(path, skip=_UNREAD)
        if (version := int(attributes["bayes_allometry_format"])) > FORMAT:
            raise InputError(f"{path} is in fit format {version}. Upgrade bayes-allometry to read it.")
        fit = _from_arrays(attributes, groups)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AssertionError) as error:
        raise InputError(f"{path} is damaged, or is not a fit file. Run 'bayes-allometry fit' again.") from error
    with Path(path).open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return replace(fit, digests={**fit.digests, Path(path).name: digest})


def in_chains(chains: int, values: np.ndarray, *dims: str) -> Variable:
    """From (..., draws) to a variable of (chain, draw, ...). A matrix must be symmetric."""
    return (*_DRAWS, *dims), values.T.reshape(chains, values.shape[-1] // chains, *values.shape[:-1])


def sample_stats(fit: FittedModel) -> dict[str, Variable]:
    """Each equation's, and those of all samplers together. A user's own draws may come with some or none."""
    stats = {f"{q}.{name}": values for q, e in fit.equations.items() for name, values in e.sampler.items()}
    for name, combine in (("diverging", np.any), ("energy", np.sum)):
        # Equations that were fitted together share one sampler. Independent samplers' energies add up.
        if own := {e.sampler[name].tobytes(): e.sampler[name] for e in fit.equations.values() if name in e.sampler}:
            stats[name] = combine(list(own.values()), axis=0)
    return {name: in_chains(fit.chains, values) for name, values in stats.items()}


def to_datatree(fit: FittedModel) -> xr.DataTree:
    by_chain = partial(in_chains, fit.chains)
    groups: dict[str, dict[str, Any]] = defaultdict(dict)
    for quantity, equation in fit.equations.items():
        for name, values in published_draws(fit, quantity).items():
            groups["posterior"][f"{quantity}.{name}"] = by_chain(values)
        for effect in equation.effects:
            dim = f"{quantity}.{effect.grouping}"
            groups["effects"][dim] = dim, effect.levels.to_numpy(object)
            name = f"{quantity}.{effect.parameter}.{effect.grouping}"
            if isinstance(effect.values, Conditional):
                for part in _CONDITIONAL:
                    values = getattr(effect.values, part)
                    groups["effects"][f"{name}.{part}"] = (dim, f"{quantity}.on")[: values.ndim], values
                if effect.values.loadings is not None:
                    groups["effects"][f"{name}.loadings"] = (dim, f"{name}.earlier"), effect.values.loadings
                if effect.values.kept is not None:
                    groups["effects"][f"{name}.kept.level"] = f"{name}.kept.index", effect.values.kept.rows
                    groups["effects"][f"{name}.kept"] = by_chain(effect.values.kept.draws, f"{name}.kept.index")
            else:
                groups["effects"][name] = by_chain(effect.values, dim)
        for column, cells in () if equation.rows is None else equation.rows.items():
            groups["harvest"][f"{quantity}.{column}"] = f"{quantity}.index", cells.to_numpy()
    for source, correlation in fit.correlations.items():
        dims = f"{source}.row", f"{source}.column"
        groups["correlations"] |= {dim: (dim, list(correlation.quantities)) for dim in dims}
        groups["correlations"][source] = by_chain(correlation.draws, *dims)
    groups["sample_stats"] = sample_stats(fit)
    coords = {"chain": np.arange(fit.chains), "draw": np.arange(fit.n_draws // fit.chains)}
    datasets = {name: xr.Dataset(data, None if name == "harvest" else coords) for name, data in groups.items() if data}
    if fit.model.atlas is not None:
        datasets["atlas"] = fit.model.atlas.to_dataset()
    attrs = {
        "bayes_allometry_format": FORMAT,
        "bayes_allometry_version": __version__,
        "model": fit.model.text,
        "description": json.dumps(_describe(fit)),
    }
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **datasets})


def _describe(fit: FittedModel) -> dict[str, Any]:
    equations = {
        quantity: {
            "effects": [(effect.parameter, effect.grouping) for effect in equation.effects],
            "n_trees": equation.n_trees,
            "covers_all": equation.covers_all,
            "ranges": equation.ranges,
            "priors": equation.priors,
            "convergence": equation.convergence and asdict(equation.convergence),
        }
        | ({"distance_shares": equation.distance_shares} if equation.distance_shares else {})
        | ({"estimates": equation.estimates} if equation.estimates else {})
        | ({"refitted": True} if _is_of_given_draws(fit, quantity) else {})
        for quantity, equation in fit.equations.items()
    }
    plain = {key: getattr(fit, key) for key in ("lineage", "method", "chains", "n_draws", "seed", "digests", "pooled")}
    return {"model_name": fit.model.name, "equations": equations, "notes": [n.record() for n in fit.findings], **plain}


def _is_of_given_draws(fit: FittedModel, quantity: str) -> bool:
    """A user's own draws have rows and no priors, which would otherwise mark a paper's equation that was updated."""
    equation, is_published = fit.equations[quantity], fit.model.regression(quantity).published is not None
    return fit.method == "bayes" and equation.rows is not None and not equation.priors and not is_published


def _from_arrays(attributes: dict[str, Any], groups: _Groups) -> FittedModel:
    described = json.loads(attributes["description"])
    model = parse_model(attributes["model"], described.pop("model_name"))
    if "atlas" in groups:
        model = replace(model, atlas=Atlas.of_arrays(groups["atlas"]))
    model = model.without({regression.name for regression in model.regressions} - set(described["equations"]))
    entries = described.pop("equations")
    equations = {name: _equation(groups, model, name, entry) for name, entry in entries.items()}
    model = model.refitted([name for name, entry in entries.items() if entry.get("refitted")])
    # A paper's equation that was only updated has rows too, but no priors of its own.
    is_bayes = described["method"] == "bayes"
    model = model.refitted([name for name, e in equations.items() if e.rows is not None and (e.priors or not is_bayes)])
    findings = tuple(Finding.of_record(note) if "code" in note else Note(**note) for note in described.pop("notes"))
    matrices = groups.get("correlations", {})
    correlations = {
        source: Correlation(tuple(matrices[f"{source}.row"]), _flat(matrix))
        for source, matrix in matrices.items()
        if f"{source}.row" in matrices
    }
    return FittedModel(model=model, equations=equations, findings=findings, correlations=correlations, **described)


def _equation(groups: _Groups, model: Model, quantity: str, described: dict[str, Any]) -> Equation:
    def variables(group: str) -> dict[str, np.ndarray]:
        prefix = f"{quantity}."
        return {key.removeprefix(prefix): v for key, v in groups.get(group, {}).items() if key.startswith(prefix)}

    def effect_values(name: str) -> np.ndarray | Conditional:
        if name in stored:
            return _flat(stored[name])
        kept = Kept(stored[f"{name}.kept.level"], _flat(stored[f"{name}.kept"])) if f"{name}.kept" in stored else None
        parts = {part: stored[f"{name}.{part}"] for part in _CONDITIONAL}
        return Conditional(**parts, loadings=stored.get(f"{name}.loadings"), kept=kept)

    posterior = variables("posterior")
    stored = variables("effects")
    rows = variables("harvest")
    effects = tuple(
        Effect(
            parameter,
            grouping,
            levels=pd.Index(stored[grouping], dtype=object),
            values=effect_values(f"{parameter}.{grouping}"),
            spread=_flat(posterior[spread]) if (spread := f"{parameter}_sd_{grouping}") in posterior else None,
        )
        for parameter, grouping in described["effects"]
    )
    parameters = model.regression(quantity).parameters
    return Equation(
        coefficients={name: p.scale.sampled(_flat(posterior[name])) for name, p in parameters.items()},
        effects=effects,
        n_trees=described["n_trees"],
        covers_all=described["covers_all"],
        priors=described["priors"],
        estimates=described.get("estimates", {}),
        ranges={name: (low, high) for name, (low, high) in described["ranges"].items()},
        convergence=described["convergence"] and Convergence(**described["convergence"]),
        sampler={name: _flat(values) for name, values in variables("sample_stats").items()},
        rows=pd.DataFrame(rows) if rows else None,
        distance_shares=tuple(described["distance_shares"]) if "distance_shares" in described else None,
    )


def _flat(values: np.ndarray) -> np.ndarray:
    """From (chain, draw, ...) to (..., draws)."""
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:]).T
