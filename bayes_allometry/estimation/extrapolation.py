"""The share of each total that rests on trees unlike those of the harvest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..findings import Findings
from ..fitting.fitted_model import FittedModel
from ..inventory.columns import is_stand_in
from ..labels import kinds_of
from ..model.graph import Regression
from ..prediction.applicability import (
    OTHER_FORM,
    UNSEEN_GENUS,
    Judgement,
    Pools,
    describe_total,
    judge_trees,
    pools_of,
    summed_by_genus,
)
from ..prediction.tree_list import TreeList
from .model_totals import ModelRun

_WORDS = {
    "outside_size_range": "trees outside the harvest's range of sizes",
    "unseen_species": "species that the harvest lacks",
    "predicted_inputs": "trees with an input that is predicted, not measured",
}
KINDS = (*_WORDS, "unseen_genera", "other_growth_forms")
COLUMNS = ["quantity", "domain", *KINDS]


@dataclass(frozen=True)
class Amounts:
    """Expected totals, which add up over the parts of an inventory."""

    whole: np.ndarray  # (domains, outputs)
    of_kinds: dict[str, np.ndarray]  # the same for each kind, and NaN where the fit cannot tell
    judged: str | None  # the first output that has equations
    of_genera: pd.DataFrame | None  # in its total, as from `summed_by_genus`
    pools: Pools

    def __add__(self, other: "Amounts") -> "Amounts":
        def added(own: np.ndarray, more: np.ndarray) -> np.ndarray:
            return np.where(np.isnan(own), more, own + np.nan_to_num(more))

        of_kinds = {kind: added(own, other.of_kinds[kind]) for kind, own in self.of_kinds.items()}
        of_genera = self.of_genera
        if of_genera is not None and other.of_genera is not None:
            of_genera = of_genera.add(other.of_genera, fill_value=0)
        return replace(self, whole=self.whole + other.whole, of_kinds=of_kinds, of_genera=of_genera)


def extrapolation_table(run: ModelRun, findings: Findings) -> pd.DataFrame:
    return shares_table(amounts_of(run), run.fit.model.outputs, run.population.domains.names, findings)


def amounts_of(run: ModelRun) -> Amounts:
    judgement, of_genera = judge_trees(run.fit, run.tree_list), None
    if (output := next(iter(judgement.verdicts), None)) is not None:
        totals = _totals(run, _of_all(run.expansion.to_domains), judgement.cells(output), math.prod(judgement.shape))
        of_kinds = totals[:, 0, run.fit.model.outputs.index(output)].reshape(judgement.shape)
        of_genera = summed_by_genus(judgement, of_kinds)
    return Amounts(*_by_kind(run, judgement), output, of_genera, pools_of(run.tree_list))


def shares_table(amounts: Amounts, outputs: Sequence[str], domains: Sequence[str], findings: Findings) -> pd.DataFrame:
    """The shares of the first total go into the notes too."""
    with np.errstate(invalid="ignore"):
        shares = {kind: values / amounts.whole for kind, values in amounts.of_kinds.items()}
    shares["predicted_inputs"][np.isnan(amounts.of_kinds["predicted_inputs"])] = 0
    for kind, words in _WORDS.items():
        if (share := shares[kind][0, 0]) > 0:
            say = findings.warn if kind == "outside_size_range" and share > 0.1 else findings.add
            say(f"{share:.{0 if share > 0.01 else 2}%} of the total {outputs[0]} is in {words}.")
    if amounts.judged is not None and amounts.of_genera is not None:
        describe_total(amounts.of_genera, amounts.pools, amounts.judged, findings)
    index = pd.MultiIndex.from_product([outputs, domains], names=COLUMNS[:2])
    return pd.DataFrame({kind: values.T.ravel() for kind, values in shares.items()}, index).reset_index()


def _of_all(weights: sparse.csr_array) -> sparse.csr_array:
    return weights if weights.shape[1] == 1 else weights[:, [0]]


def _by_kind(run: ModelRun, judgement: Judgement) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The whole, and each kind's amount. The expected values are summed once for each pattern of flags and verdicts.

    An amount is NaN where the fit cannot tell, as for unseen species when no equation varies by species.
    """
    fit, tree_list = run.fit, run.tree_list
    flags = _flags(fit, tree_list)
    codes = [flag.view(np.int8) for flag in flags.values()] + list(judgement.verdicts.values())
    pattern, example = kinds_of(np.zeros(len(tree_list), np.int8), *codes)
    totals = _totals(run, run.expansion.to_domains, pattern, len(example))
    amounts = {kind: np.full(totals.shape[1:], np.nan) for kind in KINDS}
    for i, output in enumerate(fit.model.outputs):
        flagged: dict[str, np.ndarray] = {}
        for (kind, name), flag in flags.items():
            if name in fit.model.ancestry[output]:
                flagged[kind] = flagged.get(kind, False) | flag[example]
        if output in judgement.verdicts:
            flagged["other_growth_forms"] = judgement.verdicts[output][example] >= OTHER_FORM
        if output in judgement.tells_genera:
            flagged["unseen_genera"] = judgement.verdicts[output][example] == UNSEEN_GENUS
        for kind, patterns in flagged.items():
            amounts[kind][:, i] = totals[patterns, :, i].sum(axis=0)
    return totals.sum(axis=0), amounts


def _totals(run: ModelRun, weights: sparse.csr_array, classes: np.ndarray, n_classes: int) -> np.ndarray:
    """Expected totals, (classes, domains, outputs), from each tree's class and its weights in the domains."""
    n_domains, n_outputs = weights.shape[1], len(run.fit.model.outputs)
    columns = classes.astype(np.int32 if n_classes * n_domains < 2**31 else np.int64)
    if n_domains > 1 or weights.nnz < len(classes):
        columns = np.repeat(columns, np.diff(weights.indptr)) * n_domains + weights.indices
    by_class = sparse.csr_array((weights.data, columns, weights.indptr), (len(classes), max(n_classes, 1) * n_domains))
    counts = ~is_stand_in(run.tree_list.table)
    totals = np.column_stack([(run.expected[name] * counts) @ by_class for name in run.fit.model.outputs])
    return totals[: n_classes * n_domains].reshape(n_classes, n_domains, n_outputs)


def _flags(fit: FittedModel, tree_list: TreeList) -> dict[tuple[str, str], np.ndarray]:
    model, flags = fit.model, {}
    regressions = [q for name in tree_list.needs if isinstance(q := model.quantities[name], Regression)]
    for regression in regressions:
        name, needs = regression.name, tree_list.needs[regression.name]
        if name in model.predictors:
            flags["predicted_inputs", name] = needs
        elif not regression.is_trait and fit.equations[name].levels("species") is not None:
            flags["unseen_species", name] = needs & tree_list.unseen(fit, name, "species")
        if outside := tree_list.outside_ranges(fit, name):
            flags["outside_size_range", name] = np.any(list(outside.values()), axis=0)
    return flags
