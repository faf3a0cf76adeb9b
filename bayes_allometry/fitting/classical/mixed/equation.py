"""One regression by restricted likelihood, as an `Equation`, with what the user should know of it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ....messages import Notes, listing
from ....model.groupings import is_interaction, is_of_place, parts_of
from ....option_names import Option
from ...data.sample import Sample
from ...distance import fit_shares
from ...fitted_model import Equation
from ...starting_values import find_start
from ...stored_effects import Effect
from .bootstrap import REFITS, Drawn, bootstrap
from .reml import Reml

MIXED_DOUBTS = "restricted likelihood"  # the topic of its warnings
_BAYES = Option("method", "bayes")
_OFTEN = 0.025  # of the refits, which is enough to reach the end of a 95% interval


def fit_mixed(
    sample: Sample, draws: int, random: np.random.Generator, notes: Notes, report: Callable[[float], None]
) -> Equation:
    start = find_start(sample)
    with np.errstate(all="ignore"):
        fit = Reml(sample, dict(zip(sample.regression.parameters, start.centre, strict=True)))
        drawn = bootstrap(fit, np.array([start.reach[term.parameter] for term in fit.terms]), draws, random, report)
    _say_what_is_not_estimated(fit, notes)
    _say_what_is_estimated(fit, notes)
    _say_what_is_limited(fit, drawn, notes)
    notes.add(
        f"The {draws:,} draws of SUBJECT share {min(REFITS, draws)} refits of the SDs.", about=fit.regression.name
    )
    effects = (
        Effect(term.parameter, term.grouping, pd.Index(sample.groups[term.grouping].categories, dtype=object), *own)
        for term, *own in zip(fit.terms, drawn.effects, drawn.spreads, strict=True)
    )
    equation = Equation(drawn.coefficients, tuple(effects))
    if equation.levels("site") is not None:
        notes.add(
            "How far the site error of SUBJECT reaches between places with coordinates rests on a prior, as under bayes.",
            about=fit.regression.name,
        )
    return replace(equation, distance_shares=fit_shares(equation, sample))


def _say_what_is_not_estimated(fit: Reml, notes: Notes) -> None:
    sample, name = fit.sample, fit.regression.name
    if not fit.is_settled:
        _warn(notes, f"The restricted likelihood of {name} has not settled. Simplify the formula, or use {_BAYES}.")
    if held := [p for p in fit.regression.mean_parameters if p not in fit.free]:
        notes.warn(
            f"The data say nothing of {listing(held)} in {name}. It is held at its prior's centre, with no error."
        )
    kept = {(term.parameter, term.grouping) for term in fit.terms}
    left_out = [(p, g) for p, g in fit.regression.variations if g in sample.groups and (p, g) not in kept]
    if left_out:
        notes.add(
            f"{name} is fitted without {listing((f'{p}_sd_{g}' for p, g in left_out), 20)}. Each has one level, or "
            "cannot be told from another effect or from the residual."
        )
    for grouping in dict.fromkeys(g for _, g in left_out if all(g != other for _, other in kept)):
        # A level of these others always comes with a site or a species, which then has the variance or the warning.
        if is_interaction(grouping) or grouping in ("region", "study", "family", "genus"):
            continue
        n = len(sample.groups[grouping].categories)
        why = f"are all of one {grouping}" if n == 1 else f"cannot tell the effect of {grouping} from other errors"
        _warn(
            notes,
            f"The trees behind {name} {why}, so restricted likelihood gives it no {grouping} effect. The intervals are "
            f"too narrow for any other {grouping}. For those, use {_BAYES}, whose priors allow for the difference.",
        )
    if of_sd := [f"{p}_sd_{g}" for p, g in left_out if p in fit.phi.names]:
        _warn(notes, f"Only {_BAYES} lets a residual SD vary between groups, so {name} has no {listing(of_sd)}.")


def _say_what_is_estimated(fit: Reml, notes: Notes) -> None:
    name, spreads = fit.regression.name, dict(zip(fit.terms, fit.estimates.spreads, strict=True))
    if not spreads:
        return
    values = (f"{term.parameter}_sd_{term.grouping} {value:.3g}" for term, value in spreads.items())
    notes.add(f"The REML estimates for {name} are {listing(values, 30)}. The summary has the medians of the draws.")
    # A site's variance may have gone to its study or region, or to its species there.
    level = fit.regression.intercepts or [term.parameter for term in fit.terms]
    of_place = {t.grouping: sd for t, sd in spreads.items() if t.parameter in level and is_of_place(t.grouping)}
    if of_place.get("site") == 0:
        others = [grouping for grouping, sd in of_place.items() if sd > 0]
        if any("site" in parts_of(grouping) or grouping == "study" for grouping in others):
            notes.add(f"The SD of {name} between sites is estimated at zero, beside that of {listing(others)}.")
        else:
            _warn(
                notes,
                f"Restricted likelihood puts the SD of {name} between sites at zero, though real sites differ. Its "
                "bootstrap allows for more, but the intervals may be too narrow for a new site. Add sites, or use "
                f"{_BAYES}.",
            )


def _say_what_is_limited(fit: Reml, drawn: Drawn, notes: Notes) -> None:
    name = fit.regression.name
    names = ["the residual SD", *(f"{term.parameter}_sd_{term.grouping}" for term in fit.terms)]
    if limited := [f"{sd} ({_percent(share)})" for sd, share in zip(names, drawn.at_limit, strict=True) if share]:
        text = f"Some refits of {name} were held at an upper limit, which keeps totals finite: {listing(limited, 20)}."
        if drawn.at_limit.max() > _OFTEN:
            notes.notice(
                f"{text} The data say little of these SDs, which {_BAYES} takes from its priors.", travels=True
            )
        else:
            notes.add(text)
    if at_range := [f"{p} ({_percent(share)})" for p, share in drawn.at_range.items() if share]:
        notes.add(f"Some draws of the residual SD of {name} were kept within the model's range: {listing(at_range)}.")


def _warn(notes: Notes, text: str) -> None:
    notes.warn(text, MIXED_DOUBTS)


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "under 1%"
