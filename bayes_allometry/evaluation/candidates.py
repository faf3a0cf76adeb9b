"""What is validated: a model to refit in each fold, or a fit or a published equation to test as it stands.

Dealing a harvest's groups into folds, so that nothing of a held-out group reaches the fit that predicts it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..findings import Findings, InputError, Option, count, listing
from ..fitting.assemble import FitSettings, fit_model
from ..fitting.classical.mixed import MIXED_DOUBTS
from ..fitting.data.harvest import gather
from ..fitting.fitted_model import FittedModel
from ..model.conditions import labels_of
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


def candidate(
    given: Model | FittedModel, harvest: list[Table], options: ValidateOptions, findings: Findings
) -> Candidate:
    model, tested = weighed_part(given if isinstance(given, Model) else given.model, harvest, findings)
    hideable = hideable_inputs(model, tested)
    if isinstance(given, FittedModel):
        findings.extend(given.travelling_findings())
        cases = allowed_cases(options.chosen_cases(is_refitted=False), hideable)
        return Candidate(model, tested, cases, (replace(given, model=model),))
    is_refitted = bool(_to_refit(part_to_fit(model, tested), harvest))
    if not is_refitted:
        hideable = {name for name in hideable if not _to_refit(part_to_fit(model, tested, [name]), harvest)}
    cases = allowed_cases(options.chosen_cases(is_refitted), hideable)
    model = part_to_fit(model, tested, hidden_inputs(cases))
    if is_refitted:
        if advice := refit_advice(model, harvest):
            findings.notice(advice)
        return Candidate(model, tested, cases)
    fits = tuple(fit_model(model, [], _settings(method, options.seed), Findings()) for method in options.chosen_methods)
    findings.extend(fits[0].travelling_findings())
    return Candidate(model, tested, cases, fits)


def refit_advice(model: Model, harvest: list[Table]) -> str:
    names = [name for name in _to_refit(model, harvest) if model.regression(name).published is not None]
    if not names:
        return ""
    return (
        f"{model.name} has refit = true for {listing(names)}, so the form of the equation is validated, by refitting. "
        "To test the published coefficients, set refit = false."
    )


def refit(model: Model, tables: list[Table], method: ValidatedMethod, seed: int, findings: Findings) -> FittedModel:
    fitted = fit_model(model, [table for table in tables if len(table)], _settings(method, seed), Findings())
    if not fitted.converged:
        findings.warn(f"A fit of {model.name} has not converged, so its scores may be wrong. Fit it alone to see why.")
    findings.extend(note for note in fitted.findings if note.topic == MIXED_DOUBTS)
    return fitted


def refit_for_cases(
    chosen: Candidate, training: list[Table], method: ValidatedMethod, seed: int, findings: Findings
) -> tuple[FittedModel, list[ValidatedCase]]:
    """A fold's fit, and the cases that it can score. All the heights may be in the fold that is held out."""
    try:
        return refit(chosen.model, training, method, seed, findings), chosen.cases
    except InputError as error:
        plain = part_to_fit(chosen.model, chosen.tested)
        if plain == chosen.model:
            raise
        fitted = refit(plain, training, method, seed, findings)
        findings.warn(f"A fold of {plain.name} is left out of the cases that hide an input. {error.unspelled}")
        return fitted, allowed_cases(chosen.cases, ())


def _settings(method: ValidatedMethod, seed: int) -> FitSettings:
    return FitSettings(
        method, pooled=method == "bootstrap", draws=4000 if method == "bayes" else 1000, seed=seed, quiet=True
    )


def _to_refit(model: Model, harvest: list[Table]) -> list[str]:
    """As in `fit`, an equation with refit = true keeps its published coefficients only if no table has its response."""
    may_refit = any(r.published is not None and r.published.refit for r in model.regressions)
    with_rows = gather(model, harvest, False, Findings()).samples if may_refit else {}
    return [r.name for r in model.regressions if r.published is None or r.name in with_rows]


FEWEST_STUDIES = 3


@dataclass(frozen=True)
class Folds:
    column: str  # whose classes are the groups that are scored
    of_group: pd.Series  # each group's fold
    of_label: dict[str, pd.Series]  # for each column that holds rows out, the fold of each of its labels

    @property
    def unit(self) -> str:
        """What is held out whole."""
        return list(self.of_label)[-1]

    def groups(self, fold: int) -> list[str]:
        return list(self.of_group.index[self.of_group == fold])

    def training(self, harvest: Sequence[Table], fold: int) -> list[Table]:
        held = {column: folds.index[folds == fold] for column, folds in self.of_label.items()}
        masks = (np.any([labels_of(t, column).isin(held[column]) for column in held], axis=0) for t in harvest)
        return [table.take(np.flatnonzero(~is_held)) for table, is_held in zip(harvest, masks, strict=True)]


def scored_column(tested: Sequence[Table], options: ValidateOptions, findings: Findings) -> str:
    """The column whose classes are the groups."""
    if options.by_site and not names_in(tested, "site") and names_in(tested, "study"):
        findings.notice("The trees name no site, so each study's total is scored.")
        return "study"
    return "site" if options.by_site else options.hold_out


def joins_studies(tested: Sequence[Table], column: str, options: ValidateOptions) -> bool:
    return column == "site" and not options.split_studies and bool(names_in(tested, "study"))


def deal_folds(
    tested: Sequence[Table], harvest: Sequence[Table], options: ValidateOptions, findings: Findings
) -> Folds:
    column = scored_column(tested, options, findings)
    groups = names_in(tested, column)
    if not groups:
        tested[0].require(column, f"{Option('hold_out')} names")
    if len(groups) < 2 or options.folds < 2:
        raise InputError(f"Validation needs two classes of '{column}' or more, and 2 or more for {Option('folds')}.")

    def dealt(blocks: pd.Series) -> pd.Series:
        """The fold of each block that has a group to score."""
        distinct = pd.unique(blocks[groups])
        return pd.Series(np.random.default_rng(options.seed).permutation(len(distinct)) % options.folds, distinct)

    if joins_studies(tested, column, options):
        of_site, of_study = study_blocks(harvest)
        if len(fold_of := dealt(of_site)) >= min(options.folds, FEWEST_STUDIES):
            _describe(of_site[groups], of_study, findings)
            of_label = {"site": of_site.map(fold_of), "study": of_study.map(fold_of)}
            return Folds(column, of_site[groups].map(fold_of), of_label)
        findings.notice(
            f"The sites fall into only {count(len(fold_of), 'separate study', 'separate studies')}, so single sites "
            "are held out. Sites of one study err alike, so the scores may be better than a new study would find."
        )
    of_group = dealt(pd.Series(groups, groups))
    return Folds(column, of_group, {column: of_group})


def names_in(tables: Sequence[Table], column: str) -> list[str]:
    return sorted({name for table in tables for name in labels_of(table, column).dropna().unique()})


def study_blocks(harvest: Sequence[Table]) -> tuple[pd.Series, pd.Series]:
    """The block of each site and of each study: the connected parts of the graph in which a row links the two."""
    sites, studies = (pd.Index(names_in(harvest, column)) for column in ("site", "study"))
    site, study = (
        np.concatenate([names.get_indexer(pd.Index(np.asarray(table.labels(column)))) for table in harvest])
        for column, names in (("site", sites), ("study", studies))
    )
    both, n = (site >= 0) & (study >= 0), len(sites) + len(studies)
    links = sparse.coo_array((np.ones(both.sum()), (site[both], len(sites) + study[both])), (n, n))
    block = connected_components(links, directed=False)[1]
    return pd.Series(block[: len(sites)], sites), pd.Series(block[len(sites) :], studies)


def _describe(of_site: pd.Series, of_study: pd.Series, findings: Findings) -> None:
    of_study = of_study[of_study.isin(of_site)]
    findings.notice(
        f"Whole studies are held out ({len(of_study):,} in all), and each site's total is scored. To hold out single "
        f"sites, add {Option('split_studies', True)}."
    )
    if n_joined := of_study.duplicated(keep=False).sum():
        findings.add(f"{n_joined:,} studies share a site with another, and are held out together with it.")
    if n_loose := (~of_site.isin(of_study)).sum():
        findings.add(f"Sites of no study are dealt into the folds one by one: {n_loose:,} of {len(of_site):,}.")
