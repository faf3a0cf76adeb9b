"""Compare an update's rows with the fit: which of them it holds already, and whether it can learn from the others."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..findings import Finding, Findings, InputError, threshold
from .data.groups import ANONYMOUS, LOCAL, is_stated
from .data.places import located_rows, warn_of_far_namesakes
from .data.sample import Sample
from .diagnostics.predictive import Predictive
from .fitted_model import Equation, FittedModel


def are_new(sample: Sample, held: pd.DataFrame | None, is_output: bool, findings: Findings) -> np.ndarray:
    """Mark the rows that the fit does not hold. A held row accounts for one new row of the same size and value.

    Two heights or densities are often equal by chance, so those count only where most of a table repeats.
    """
    if held is None:
        return np.ones(len(sample), bool)
    most = threshold("rows-already-held", "share")
    compared = ["observed", *filter(None, [sample.regression.size])]
    pairs = _numbered(sample.frame(), compared).merge(
        _numbered(held, compared), on=[*compared, "nth"], suffixes=("", "_old")
    )
    pairs = pairs[pairs["observed"].notna() & ~_differ(pairs, "species")]
    n_observed = sample.is_observed.sum()
    n_in_held_tables = held["table"].isin(pairs["table_old"]).sum()
    if len(pairs) < most * min(n_observed, n_in_held_tables):
        pairs = pairs[~_differ(pairs, "site") & is_output]
    if is_output and len(pairs) < most * n_observed:
        _warn_of_rounded(sample, held, compared, findings)
    for table, rows in pairs.groupby("table")["row"]:
        findings.add("rows-already-held", table=table, rows=np.sort(rows), subjects=[sample.regression.name])
    return ~np.isin(np.arange(len(sample)), pairs["position"])


def _numbered(rows: pd.DataFrame, compared: list[str]) -> pd.DataFrame:
    """Round the compared columns to four digits, as a change of unit would, and number each row among its equals."""
    rows = rows.reindex(columns=[*compared, "table", "row", "site", "species"]).assign(position=np.arange(len(rows)))
    rows[compared] = rows[compared].map(lambda value: float(f"{value:.4g}"))
    rows = rows.sort_values(["species", "site"], kind="stable")
    return rows.assign(nth=rows.groupby(compared, dropna=False).cumcount())


def _differ(pairs: pd.DataFrame, grouping: str) -> pd.Series:
    """Mark the pairs whose new and old rows both name a level, and not the same one."""
    new = pairs[grouping].astype(object).fillna(ANONYMOUS)
    old = pairs[f"{grouping}_old"].astype(object).fillna(ANONYMOUS)
    return (new != old) & new.map(is_stated).astype(bool) & old.map(is_stated).astype(bool)


def _warn_of_rounded(sample: Sample, held: pd.DataFrame, compared: list[str], findings: Findings) -> None:
    """Warn of a whole table that repeats once rounded. Whole numbers agree too often by chance to drop a row for it."""
    new = sample.frame()[sample.is_observed]
    for table, old in held.groupby("table"):
        most = threshold("rows-already-held", "share") * max(len(new), len(old))
        needed = max(most, threshold("rows-held-but-rounded", "least_rows"))
        if min(len(new), len(old)) < needed:
            continue
        pairs = _numbered(new[compared].round(), compared).merge(
            _numbered(old[compared].round(), compared), on=[*compared, "nth"]
        )
        if len(pairs) >= needed:
            findings.add("rows-held-but-rounded", quantity=sample.regression.name, held_table=table)


def check_update(old: FittedModel, samples: Mapping[str, Sample], name: str, findings: Findings) -> None:
    """Refuse new rows that this equation cannot learn from, and say what may surprise in the others."""
    equation = old.equations[name]
    sample = samples[name]
    if not equation.has_scatter:
        raise InputError("update-without-scatter", quantity=name)
    if not equation.covers_all:
        _check_covered(equation, sample)
    n_effects = sum(effect.levels.isin(sample.groups[effect.grouping].categories).sum() for effect in equation.effects)
    if n_effects * threshold("too-many-effects-updated", "draws_per_effect") > old.n_draws:
        findings.add("too-many-effects-updated", quantity=name, n_effects=n_effects, n_draws=old.n_draws)
    _check_sites(equation, sample, findings)
    is_prior = sample.regression.is_trait and not equation.n_trees
    if sample.n_trees and not is_prior:
        _warn_of_surprise(old, name, _with_typical_inputs(old, samples, name, findings)[sample.is_observed], findings)


def _check_covered(equation: Equation, sample: Sample) -> None:
    """Refuse trees with no equation in a table. They would be taken for the mean of its rows, and move them all."""
    separate = [effect for effect in equation.effects if effect.spread is None]
    is_covered = np.any([sample.groups[effect.grouping].isin(effect.levels) for effect in separate], axis=0)
    if not is_covered.all():
        raise InputError(
            Finding.of("update-outside-table", table=str(table), rows=np.sort(rows), quantity=sample.regression.name)
            for table, rows in sample.frame()[~is_covered].groupby("table")["row"]
        )


def _check_sites(equation: Equation, sample: Sample, findings: Findings) -> None:
    name = sample.regression.name
    if "site" not in sample.groups:
        if not sample.regression.is_trait and sample.site.max() > 0:
            findings.add("update-ignores-sites", quantity=name)
        return
    warn_of_far_namesakes(sample.groups["site"], sample.coordinates, located_rows([equation.rows]), findings)
    held_sites = equation.levels("site")
    if held_sites is not None and LOCAL in held_sites and LOCAL in sample.groups["site"]:
        findings.add("new-rows-join-site", subjects=[name], site=LOCAL)


def _with_typical_inputs(
    old: FittedModel, samples: Mapping[str, Sample], name: str, findings: Findings
) -> pd.DataFrame:
    """A regression's new rows, with the old fit's prediction for each input that they lack."""
    sample = samples[name]
    rows = sample.frame()
    for other, values in sample.inputs.items():
        is_lacking = np.isnan(values)
        if is_lacking.any():
            findings.add("new-rows-lack-input", quantity=name, input=other, n_rows=is_lacking.sum())
            positions = samples[other].row_keys.get_indexer(sample.row_keys[is_lacking])
            predicted = Predictive(old, other, samples[other].frame().iloc[positions])
            rows.loc[is_lacking, other] = predicted.regression.link.published(predicted.location.mean(axis=1))
    return rows


def _warn_of_surprise(old: FittedModel, name: str, rows: pd.DataFrame, findings: Findings) -> None:
    """Warn of values far from the old fit. A wrong unit, or green weight for dry, would pass as a very odd site."""
    low, high = Predictive(old, name, rows).limits(threshold("new-values-unexpected", "probability"))
    observed = rows["observed"].to_numpy()
    most_outside = max(
        threshold("new-values-unexpected", "share") * len(rows), threshold("new-values-unexpected", "n_by_chance")
    )
    for side, n_outside in {"above": (observed > high).sum(), "below": (observed < low).sum()}.items():
        if n_outside > most_outside:
            findings.add("new-values-unexpected", quantity=name, side=side, n_outside=n_outside, n_rows=len(rows))
            return
    link = old.model.regression(name).link
    low, high, observed = (link.sampled(values) for values in (low, high, observed))
    in_widths = (observed - (low + high) / 2) / (high - low)
    is_far = np.abs(in_widths - np.median(in_widths)) > threshold("new-value-outlying", "widths")
    if is_far.mean() > threshold("new-value-outlying", "share"):
        for table, far in rows[is_far].groupby("table")["row"]:
            findings.add("new-value-outlying", table=table, rows=far, quantity=name)
