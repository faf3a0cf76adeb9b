"""Whether a fit can be updated with some rows, and what to tell the user of them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..messages import InputError, Notes, count, listing
from .data.groups import LOCAL
from .data.located_sites import located_rows, warn_of_far_namesakes
from .data.sample import Sample
from .diagnostics.predictive import Predictive
from .fitted_model import Equation, FittedModel


def check_update(old: FittedModel, samples: Mapping[str, Sample], name: str, notes: Notes) -> None:
    equation, sample = old.equations[name], samples[name]
    if not equation.has_scatter:
        raise InputError(
            f"Nothing is known of the error of the published equation of {name}, so new trees cannot be weighed "
            "against it."
        )
    if not equation.covers_all:
        _check_covered(equation, sample)
    shared = sum(e.levels.isin(sample.groups[e.grouping].categories).sum() for e in equation.effects)
    if shared > old.n_draws / 8:
        notes.warn(
            f"The new rows of {name} touch {shared:,} group effects, too many for the fit's {old.n_draws:,} draws to "
            "tell their correlations. The intervals may be too narrow. Fit all the data together if you can."
        )
    if "site" not in sample.groups and not sample.regression.is_trait and sample.site.max() > 0:
        notes.warn(
            f"The new rows name several sites, but this fit of {name} has no site effect. All its trees are taken as a "
            "sample of the one forest that is inventoried."
        )
    if "site" in sample.groups:
        warn_of_far_namesakes(sample.groups["site"], sample.coordinates, located_rows([equation.rows]), notes)
    if "site" in sample.groups and all(LOCAL in sites for sites in (sample.groups["site"], _sites(equation))):
        notes.notice(
            f"The new rows of SUBJECT are taken to be from the same forest as the fit's site '{LOCAL}'. If they are "
            "from another, name their site in a column 'site'.",
            about=name,
        )
    if sample.n_trees and (equation.n_trees or not sample.regression.is_trait):
        _warn_of_surprise(old, name, _with_typical_inputs(old, samples, name, notes)[sample.is_observed], notes)


def _check_covered(equation: Equation, sample: Sample) -> None:
    """Trees with no equation in a table would be taken for the mean of its rows, and move them all."""
    separate = [effect for effect in equation.effects if effect.spread is None]
    is_covered = np.any([sample.groups[effect.grouping].isin(effect.levels) for effect in separate], axis=0)
    if not is_covered.all():
        raise InputError(
            f"The table of equations of {sample.regression.name} has none for {count((~is_covered).sum(), 'new row')} "
            f"({listing(sample.row_keys[~is_covered].map(lambda key: 'row ' + key.replace(' ', ' of ', 1)), 3)}). "
            "Leave them out. If 'equations' wrote the table, update the fit that it came from."
        )


def _sites(equation: Equation) -> pd.Index:
    return pd.Index([]) if (levels := equation.levels("site")) is None else levels


def _with_typical_inputs(old: FittedModel, samples: Mapping[str, Sample], name: str, notes: Notes) -> pd.DataFrame:
    sample = samples[name]
    rows = sample.frame()
    for other, values in sample.inputs.items():
        if (lacking := np.isnan(values)).any():
            notes.notice(
                f"{count(lacking.sum(), 'new row')} of {name} without {other}: the update integrates over the values "
                "that it could have."
            )
            theirs = samples[other].frame().iloc[samples[other].row_keys.get_indexer(sample.row_keys[lacking])]
            predicted = Predictive(old, other, theirs)
            rows.loc[lacking, other] = predicted.regression.link.published(predicted.location.mean(axis=1))
    return rows


def _warn_of_surprise(old: FittedModel, name: str, rows: pd.DataFrame, notes: Notes) -> None:
    """A wrong unit, or green weight for dry, would otherwise be learnt as a very odd site."""
    low, high = Predictive(old, name, rows).limits(0.95)
    for side, outside in {"above": rows["observed"] > high, "below": rows["observed"] < low}.items():
        if outside.sum() > max(len(rows) / 2, 2):
            notes.warn(
                f"{outside.sum():,} of the {len(rows):,} new values of {name} are {side} the 95% intervals of the fit "
                "before its update. Check their unit, and that they measure the same thing."
            )
            return
    link = old.model.regression(name).link
    low, high, observed = (link.sampled(values) for values in (low, high, rows["observed"].to_numpy()))
    # The interval is about four SDs wide. Among many rows, a few far ones move nothing.
    scores = (observed - (low + high) / 2) / (high - low)
    is_far = np.abs(scores - np.median(scores)) > 1
    if is_far.mean() > 0.01:
        for table, far in rows[is_far].groupby("table"):
            notes.warn(
                f"{table}, row {listing(far['row'])}: {name} is far from what the fit and the other new "
                "rows lead one to expect, and moves the update. Look for a slipped decimal point."
            )
