"""What the user should know of a fit by restricted likelihood."""

from ....messages import Notes, listing
from ....model.groupings import is_interaction, is_of_place
from ....option_names import Option
from .bootstrap import REFITS, Drawn
from .reml import Reml

MIXED_DOUBTS = "restricted likelihood"  # the topic of its warnings
_BAYES = Option("method", "bayes")
_OFTEN = 0.025  # of the refits, which is enough to reach the end of a 95% interval
# A new level of these comes with a new site or species, which has their variance or else the warning.
_COARSER = ("region", "study", "family", "genus")


def remark_on(fit: Reml, drawn: Drawn, notes: Notes, doubts: Notes) -> None:
    """`doubts` takes what may make intervals too narrow."""
    name = fit.regression.name
    if not fit.is_settled:
        text = f"The restricted likelihood of SUBJECT has not settled. Simplify the formula, or use {_BAYES}."
        doubts.add(text, about=name)
    if held := [p for p in fit.regression.mean_parameters if p not in fit.free]:
        doubts.add(
            f"The data say nothing of {listing(held)} in {name}. It is held at its prior's centre, with no error."
        )
    _on_terms_left_out(fit, notes, doubts)
    _on_estimates(fit, notes, doubts)
    _on_limits(fit, drawn, notes)
    notes.add(f"The draws of SUBJECT share {min(REFITS, drawn.spreads.shape[1])} refits of the SDs.", about=name)
    if any(term.grouping == "site" for term in fit.terms):
        notes.add("How far the site error of SUBJECT reaches, by coordinates, rests on a prior.", about=name)


def _on_terms_left_out(fit: Reml, notes: Notes, doubts: Notes) -> None:
    groups, name = fit.sample.groups, fit.regression.name
    kept = {(term.parameter, term.grouping) for term in fit.terms}
    left_out = [variation for variation in fit.sample.variations if variation not in kept]
    if left_out:
        notes.add(
            f"Left out of SUBJECT: {listing((f'{p}_sd_{g}' for p, g in left_out), 20)}. Each has one level, or cannot "
            "be told from another effect or from the residual.",
            about=name,
        )
    lost = (g for p, g in left_out if p not in fit.phi.names and all(g != other for _, other in kept))
    for grouping in (g for g in lost if not is_interaction(g) and g not in _COARSER):
        is_one = len(groups[grouping].categories) == 1
        why = f"are all of one {grouping}" if is_one else f"cannot tell the effect of {grouping} from other errors"
        doubts.add(
            f"The trees behind SUBJECT {why}, so restricted likelihood fits no {grouping} effect. Its intervals are "
            f"too narrow for any other {grouping}. For those, use {_BAYES}, whose priors allow for the difference.",
            about=name,
        )
    if of_sd := [f"{p}_sd_{g}" for p, g in left_out if p in fit.phi.names]:
        doubts.add(f"Only {_BAYES} lets a residual SD vary between groups, so {name} has no {listing(of_sd)}.")


def _on_estimates(fit: Reml, notes: Notes, doubts: Notes) -> None:
    name, spreads = fit.regression.name, dict(zip(fit.terms, fit.estimates.spreads, strict=True))
    if not spreads:
        return
    # A site's variance may have gone to its study, or to its species there. A new site draws those too.
    level = fit.regression.intercepts or fit.regression.mean_parameters
    of_site = {t: sd for t, sd in spreads.items() if is_of_place(t.grouping) and t.grouping != "region"}
    of_level = [sd for term, sd in of_site.items() if term.parameter in level]
    if of_level and not any(of_level):
        doubts.add(
            "Restricted likelihood puts the SD of SUBJECT between sites at zero, though real sites differ. Its "
            "bootstrap allows for more, but the intervals may be too narrow for a new site. Add sites, or use "
            f"{_BAYES}.",
            about=name,
        )


def _on_limits(fit: Reml, drawn: Drawn, notes: Notes) -> None:
    name = fit.regression.name
    names = ["the residual SD", *(f"{term.parameter}_sd_{term.grouping}" for term in fit.terms)]
    if limited := [f"{sd} ({_percent(share)})" for sd, share in zip(names, drawn.at_limit, strict=True) if share]:
        notes.add(f"Some refits of {name} were held at an upper limit, to keep totals finite: {listing(limited, 20)}.")
    if drawn.at_limit.max() > _OFTEN:
        notes.notice(
            "The harvest has too few groups to bound some SDs of SUBJECT, so an upper limit on them shapes the "
            f"intervals, and their long tails raise the estimates. {_BAYES} takes them from its priors.",
            travels=True,
            about=name,
        )
    if at_range := [f"{p} ({_percent(share)})" for p, share in drawn.at_range.items() if share]:
        notes.add(f"Some draws of the residual SD of {name} were kept within the model's range: {listing(at_range)}.")


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "under 1%"
