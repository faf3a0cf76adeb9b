"""What is validated: a model to refit in each fold, or a fit or a published equation to test as it stands."""

from dataclasses import dataclass, replace

from ..fitting.assemble import FitSettings, fit_model
from ..fitting.classical.mixed.remarks import MIXED_DOUBTS
from ..fitting.data.harvest import gather
from ..fitting.fitted_model import FittedModel
from ..messages import InputError, Notes, listing
from ..model.graph import Model
from ..options.commands import ValidatedCase, ValidatedMethod, ValidateOptions
from ..tables.table import Table
from .cases import allowed_cases, hidden_inputs, hideable_inputs
from .weighed_trees import part_to_fit, weighed_part


@dataclass(frozen=True)
class Candidate:
    model: Model  # with no more to fit than its cases need
    tested: list[Table]
    cases: list[ValidatedCase]  # beside 'as_given'
    fits: tuple[FittedModel, ...] = ()  # one for each method, if it is tested as it stands


def candidate(given: Model | FittedModel, harvest: list[Table], options: ValidateOptions, notes: Notes) -> Candidate:
    model, tested = weighed_part(given if isinstance(given, Model) else given.model, harvest, notes)
    hideable = hideable_inputs(model, tested)
    if isinstance(given, FittedModel):
        notes.extend(given.travelling_notes())
        cases = allowed_cases(options.chosen_cases(is_refitted=False), hideable)
        return Candidate(model, tested, cases, (replace(given, model=model),))
    is_refitted = bool(_to_refit(part_to_fit(model, tested), harvest))
    if not is_refitted:
        hideable = {name for name in hideable if not _to_refit(part_to_fit(model, tested, [name]), harvest)}
    cases = allowed_cases(options.chosen_cases(is_refitted), hideable)
    model = part_to_fit(model, tested, hidden_inputs(cases))
    if is_refitted:
        if advice := refit_advice(model, harvest):
            notes.notice(advice)
        return Candidate(model, tested, cases)
    fits = tuple(fit_model(model, [], _settings(method, options.seed), Notes()) for method in options.chosen_methods)
    notes.extend(fits[0].travelling_notes())
    return Candidate(model, tested, cases, fits)


def refit_advice(model: Model, harvest: list[Table]) -> str:
    names = [name for name in _to_refit(model, harvest) if model.regression(name).published is not None]
    if not names:
        return ""
    return (
        f"{model.name} has refit = true for {listing(names)}, so the form of the equation is validated, by refitting. "
        "To test the published coefficients, set refit = false."
    )


def refit(model: Model, tables: list[Table], method: ValidatedMethod, seed: int, notes: Notes) -> FittedModel:
    fitted = fit_model(model, [table for table in tables if len(table)], _settings(method, seed), Notes())
    if not fitted.converged:
        notes.warn(f"A fit of {model.name} has not converged, so its scores may be wrong. Fit it alone to see why.")
    notes.extend(note for note in fitted.notes if note.topic == MIXED_DOUBTS)
    return fitted


def refit_for_cases(
    chosen: Candidate, training: list[Table], method: ValidatedMethod, seed: int, notes: Notes
) -> tuple[FittedModel, list[ValidatedCase]]:
    """A fold's fit, and the cases that it can score. All the heights may be in the fold that is held out."""
    try:
        return refit(chosen.model, training, method, seed, notes), chosen.cases
    except InputError as error:
        plain = part_to_fit(chosen.model, chosen.tested)
        if plain == chosen.model:
            raise
        fitted = refit(plain, training, method, seed, notes)
        notes.warn(f"A fold of {plain.name} is left out of the cases that hide an input. {error.unspelled}")
        return fitted, allowed_cases(chosen.cases, ())


def _settings(method: ValidatedMethod, seed: int) -> FitSettings:
    return FitSettings(
        method, pooled=method == "bootstrap", draws=4000 if method == "bayes" else 1000, seed=seed, quiet=True
    )


def _to_refit(model: Model, harvest: list[Table]) -> list[str]:
    """As in `fit`, an equation with refit = true keeps its published coefficients only if no table has its response."""
    may_refit = any(r.published is not None and r.published.refit for r in model.regressions)
    with_rows = gather(model, harvest, False, Notes()).samples if may_refit else {}
    return [r.name for r in model.regressions if r.published is None or r.name in with_rows]
