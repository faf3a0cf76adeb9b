"""The cases that are scored: the same weighed trees, as users who know more or less of them would have them.

A case hides heights or wood densities, hides where the trees stand, or fells a few of them to update the fit.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..findings import Findings, InputError
from ..fitting.assemble import FitSettings
from ..fitting.data.sample import measured
from ..fitting.fitted_model import FittedModel
from ..fitting.update import update_fit
from ..model.graph import Model, Regression
from ..options.commands import ValidatedCase, ValidateOptions
from ..tables.coordinates import COLUMNS as COORDINATES
from ..tables.table import Table
from .scoring import HeldOut, WeighedTrees, always_measured, columns_of, part_to_fit, predict_group

FEW_HEIGHTS = 8
LEAST_TREES_TO_UPDATE = 60
MOST_SMALL_TREES = 30
SITES_UPDATED_BY_DEFAULT = 5
_UPDATE_DRAWS = 2000
_PLACE_NAMES = ("site", "region", "study")

# What each case hides, wholly or in part.
_HIDDEN_INPUTS: Mapping[ValidatedCase, tuple[str, ...]] = {
    "every_height": (),
    "few_heights": ("height",),
    "no_heights": ("height",),
    "no_densities": ("wood_density",),
    "few_heights_no_densities": ("height", "wood_density"),
    "no_heights_no_densities": ("height", "wood_density"),
}
_HIDDEN_PLACES: Mapping[ValidatedCase, tuple[str, ...]] = {
    "coordinates_alone": _PLACE_NAMES,
    "one_site": (*_PLACE_NAMES, *COORDINATES),
}
UPDATES: tuple[ValidatedCase, ...] = ("five_trees", "small_trees")


def hideable_inputs(model: Model, tested: Sequence[Table]) -> set[str]:
    """Height and density, if the outputs rest on them, some tree has them, and the model can predict them."""
    hideable = set()
    for name in {"height", "wood_density"} - set(model.outputs):
        quantity = part_to_fit(model, tested, [name]).quantities.get(name)
        if isinstance(quantity, Regression) and any((~np.isnan(measured(table, quantity))).any() for table in tested):
            hideable.add(name)
    return hideable


def allowed_cases(wanted: Sequence[ValidatedCase], hideable: Collection[str]) -> list[ValidatedCase]:
    """The wanted cases whose inputs can be hidden. Whether the other cases apply is seen group by group."""
    needs = {**_HIDDEN_INPUTS, "every_height": ("height",)}
    return [case for case in wanted if all(name in hideable for name in needs.get(case, ()))]


def hidden_inputs(cases: Sequence[ValidatedCase]) -> set[str]:
    """The inputs that any of these cases hides."""
    return {name for case in cases for name in _HIDDEN_INPUTS.get(case, ())}


@dataclass
class CaseScorer:
    """Gathers the totals of the cases other than 'as_given'. One that fails is reported, and does not stop the run."""

    seed: int
    results: list[HeldOut] = field(default_factory=list)
    _failures: dict[tuple[str, str], list[InputError]] = field(default_factory=dict)  # by model and case
    _unconverged: Counter[tuple[str, str]] = field(default_factory=Counter)

    def score(
        self,
        fit: FittedModel,
        trees: WeighedTrees,
        group: str,
        cases: Sequence[ValidatedCase],
        not_updated: Collection[str],
        options: ValidateOptions,
        as_given: Sequence[HeldOut] = (),
    ) -> None:
        """Predict one group's totals in each case, and keep them.

        `not_updated` has the sites that the fit has seen, and any that are left out to save time. `as_given` is what
        these trees gave as they are, which serves a case that changes nothing.
        """
        for case in cases:
            if case in _HIDDEN_PLACES and not all(column in trees.table for column in COORDINATES):
                continue
            if case not in _HIDDEN_INPUTS and fit.method != "bayes":
                continue
            parts = large_sites(trees, group, not_updated) if case in UPDATES else [(group, trees)]
            for name, part in parts:
                # Every model and method meets the same picks, and so does each case that hides heights.
                random = np.random.default_rng([self.seed, *name.encode()])
                try:
                    used, seen = self._as_in(case, fit, part, random)
                    if as_given and used is fit and seen.table is trees.table:
                        found = as_given
                    else:
                        found = predict_group(used, seen, name, options) if len(seen) else []
                except InputError as error:
                    self._failures.setdefault((fit.model.name, case), []).append(error)
                else:
                    self.results += [replace(result, case=case) for result in found]

    def report(self, findings: Findings) -> None:
        """Warn of the totals that could not be scored, and of the updates that did not converge."""
        for (model, case), errors in self._failures.items():
            findings.add(
                "case-totals-left-out", model=model, case=case, n_totals=len(errors), causes=errors[0].findings
            )
        for (model, case), n in self._unconverged.items():
            findings.add("update-not-converged", model=model, case=case, n_updates=n)

    def _as_in(
        self, case: ValidatedCase, fit: FittedModel, trees: WeighedTrees, random: np.random.Generator
    ) -> tuple[FittedModel, WeighedTrees]:
        """The fit that the user would have, and the trees to predict: none, if the case does not apply."""
        if case in _HIDDEN_INPUTS:
            return fit, _with_fewer_inputs(case, fit.model, trees, random)
        if case in _HIDDEN_PLACES:
            return fit, _in_several_places(trees).without(_HIDDEN_PLACES[case])
        local = trees.without(_PLACE_NAMES)
        split = _spread_over_sizes if case == "five_trees" else _small_and_large
        felled, standing = split(local.dbh_cm, random)
        if not len(felled) or not len(standing):
            return fit, local.take(standing[:0])
        updated = _updated(fit, local.take(felled).table, local.take(standing).table, self.seed)
        if not updated.converged:
            self._unconverged[fit.model.name, case] += 1
        return updated, local.take(standing)


def _by_basal_area(dbh: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Pick the trees whose heights are kept. It is never more than half, or a small group would keep them all."""
    area = np.nan_to_num(dbh) ** 2
    n = min(FEW_HEIGHTS, int(np.count_nonzero(area)) // 2)
    return random.choice(len(dbh), n, replace=False, p=area / area.sum()) if n else np.empty(0, int)


def _spread_over_sizes(dbh: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Split into one tree at random from each fifth of the diameters, and the rest."""
    felled = np.sort([random.choice(fifth) for fifth in np.array_split(np.argsort(dbh, kind="stable"), 5)])
    return felled, np.setdiff1d(np.arange(len(dbh)), felled)


def _small_and_large(dbh: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Split into trees at random from below the median diameter, and all those above it."""
    small, large = np.flatnonzero(dbh < np.median(dbh)), np.flatnonzero(dbh > np.median(dbh))
    return np.sort(random.permutation(small)[:MOST_SMALL_TREES]), large


def _with_fewer_inputs(
    case: ValidatedCase, model: Model, trees: WeighedTrees, random: np.random.Generator
) -> WeighedTrees:
    # Only trees with a height take part, so that the cases of heights differ in nothing but what is hidden.
    if case != "no_densities":
        has_height = ~np.isnan(measured(trees.table, model.quantities["height"]))
        trees = trees.take(np.flatnonzero(has_height))
    for name in _HIDDEN_INPUTS[case]:
        is_few = name == "height" and case.startswith("few_heights")
        trees = trees.hiding(model.quantities[name], _by_basal_area(trees.dbh_cm, random) if is_few else None)
    return trees


def _in_several_places(trees: WeighedTrees) -> WeighedTrees:
    """The trees that have coordinates, or none if they all stand in one place."""
    places = pd.DataFrame({column: trees.table.labels(column) for column in COORDINATES}).dropna()
    if len(places.drop_duplicates()) < 2:
        return trees.take(np.empty(0, int))
    return trees.take(places.index.to_numpy())


def large_sites(trees: WeighedTrees, group: str, left_out: Collection[str]) -> Iterator[tuple[str, WeighedTrees]]:
    """The group's sites that have enough trees for an update. Trees that name no site are one."""
    sites = pd.Series(np.asarray(trees.table.labels("site")), dtype=object).fillna(group)[~np.isnan(trees.dbh_cm)]
    for site, rows in sites.groupby(sites).groups.items():
        if len(rows) >= LEAST_TREES_TO_UPDATE and site not in left_out:
            yield str(site), trees.take(np.asarray(rows))


def _updated(fit: FittedModel, felled: Table, standing: Table, seed: int) -> FittedModel:
    # No sampler is run for an input that every standing tree has.
    given = [fit.model.quantities[name] for name in always_measured(fit.model, [standing])]
    unfitted = {column for quantity in given for column in columns_of(felled, [quantity.name], quantity.unit)}
    # The rows are new to the fit, though their file is not.
    felled = replace(felled, digest="held out", predictors_only=felled.predictors_only | unfitted)
    return update_fit(fit, [felled], FitSettings(draws=_UPDATE_DRAWS, seed=seed, quiet=True), Findings())
