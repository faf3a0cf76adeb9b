"""compare: the Bayesian interval beside those that the literature would give."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..files import PathLike, check_outputs
from ..fitting.assemble import FitOptions, fit_model
from ..fitting.fit import Fit, published_draws
from ..messages import Notes, check_choice
from ..model.library import load_model
from ..reporting.result import Comparison
from ..reporting.words import METHOD_WORDS
from ..tables.reader import Source, read_tables
from .application import aim, apply_fit
from .harvests import harvest_roles, read_harvest
from .options import Settings, adjusted, as_list, as_numbers, flatten
from .record import run_record
from .screening import quantities_of, screened
from .surveys import Survey

_FIT_METHOD = {"bayes_pooled": "bayes", "delta": "mvn", "sampling_only": "mvn"}
_FIRST_ORDER = 1 / 64  # errors this much smaller leave second-order terms under 1% of the first
_DRAWS_SHOWN = 1000


def compare(
    model: PathLike,
    *tables: Source | Sequence[Source],
    methods: str | Sequence[str] | None = None,
    species_specific: bool = False,
    independent: bool = False,
    dbh_classes: str | Sequence[float] | None = None,
    fit_where: str | Sequence[str] | None = None,
    predictor_only: str | Sequence[str] | None = None,
    error: Mapping[str, str] | None = None,
    repeats: Source | None = None,
    set: Mapping[str, str | float] | None = None,
    combine: str = "rubin",
    units: str = "metric",
    skip_bad_rows: bool = False,
    draws: int = 2000,
    seed: int = 0,
    level: float = 0.95,
    threads: int | None = None,
    scheduler: str | None = None,
    quiet: bool = False,
    output: PathLike | None = None,
    **inventory: Any,
) -> Comparison:
    """Fit a model by several methods, and apply each to the same trees with the same noise.

    Parameters
    ----------
    methods
        Of ``bayes, bayes_pooled, bootstrap, bootstrap_site, mvn, delta, sampling_only``. Default: all.
    species_specific
        Give species with enough trees their own least-squares equations. By default they are pooled.
    fit_where
        The `where` of `fit`.
    inventory
        The inventory and domain options of `estimate`, from `trees` to `site`, and `map`.

    The other parameters are those of `fit` and `estimate`.
    """
    options = {name: value for name, value in locals().items() if name != "inventory"} | inventory
    settings, survey, sources = (
        Settings(draws, seed, level, threads, quiet, combine, units, scheduler),
        Survey(**inventory),
        flatten(tables),
    )
    chosen, classes = (
        list(dict.fromkeys(as_list(methods))) or list(METHOD_WORDS),
        as_numbers("--dbh-classes", dbh_classes),
    )
    for method in chosen:
        check_choice("--methods", method, METHOD_WORDS)
    if output is not None:
        check_outputs(Comparison.paths(output), [model, repeats, *sources, *survey.inputs])
    notes, graph, roles = Notes(), load_model(model), harvest_roles(sources)
    read = read_tables(roles | survey.tables | ({} if repeats is None else {"repeats": repeats}), survey.map)
    repeated = read.pop("repeats", None)
    harvest = read_harvest(
        {role: read.pop(role) for role in roles}, [graph], fit_where, predictor_only, skip_bad_rows, notes
    )
    domains, design = screened(
        read,
        lambda role: quantities_of(graph),
        lambda sound, notes: survey.read(notes, tables=sound, statuses=graph.statuses),
        skip_bad_rows,
        notes,
    )
    fits: dict[tuple[str, bool], tuple[Fit, float]] = {}
    rows, clouds = [], []
    for method in chosen:
        kind, own_notes = _FIT_METHOD.get(method, method), Notes()
        pooled = method == "bayes_pooled" or (kind != "bayes" and not species_specific)
        if (kind, pooled) not in fits:
            started = time.perf_counter()
            how = FitOptions(
                kind,
                pooled,
                independent,
                classes if kind == "bootstrap" else (),
                max(draws, 4000 if kind == "bayes" else 100),
                seed,
                quiet,
            )
            fits[kind, pooled] = (
                adjusted(fit_model(graph, harvest, how, own_notes), error, set, repeated, own_notes),
                time.perf_counter() - started,
            )
            clouds += _cloud(method, fits[kind, pooled][0])
        (fitted, seconds), started = fits[kind, pooled], time.perf_counter()
        applied = apply_fit(
            aim(fitted, domains, design, survey.site, own_notes),
            replace(settings, quiet=True),
            own_notes,
            sources=["none"] if method == "sampling_only" else None,
            damping=_FIRST_ORDER if method == "delta" else 1.0,
        )
        estimates = applied.tables.estimates()
        rows.append(pd.DataFrame({"method": method, "seconds": seconds + time.perf_counter() - started, **estimates}))
        notes = Notes(
            [
                *notes,
                *(
                    note
                    for note in own_notes
                    if method == chosen[0] or note.level == "warning" or "failed" in note.text
                ),
            ]
        )
    digests = {table.name: table.digest for table in harvest} | dict(domains.inventory.digests)
    result = Comparison(
        run=run_record("compare", options, digests, notes, design=design.name),
        comparison=pd.concat(rows, ignore_index=True),
        parameters=pd.concat(clouds, ignore_index=True)
        if clouds
        else pd.DataFrame(columns=["method", "quantity", "parameter", "draw", "value"]),
    )
    if output is not None:
        result.save(output)
    return result


def _cloud(method: str, fit: Fit) -> list[pd.DataFrame]:
    kept = np.arange(0, fit.n_draws, -(-fit.n_draws // _DRAWS_SHOWN))
    return [
        pd.DataFrame(
            {
                "method": method,
                "quantity": r.name,
                "parameter": p,
                "draw": kept,
                "value": published_draws(fit, r.name)[p][kept],
            }
        )
        for r in fit.model.regressions
        if not r.is_trait
        for p in r.mean_parameters
    ]
