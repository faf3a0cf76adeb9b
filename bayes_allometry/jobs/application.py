"""A fit applied to an inventory: the step that `estimate` and `compare` share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from ..fitting.fit import Fit
from ..messages import InputError, Notes, count
from ..progress import progress
from ..propagation.extrapolation import extrapolation_shares
from ..propagation.parameters import select_parameters
from ..propagation.scenario import SOURCES, choose, switches
from ..propagation.stand import read_stand
from ..survey.designs import Design
from .domains import Domains
from .expansion import Expansion
from .options import Settings
from .tabulate import Output, Tabulation

BUDGETS = ("none", "source", "detailed")
_EXTRAPOLATION_WORDS = {
    "outside_size_range": "trees outside the harvest's range of sizes",
    "unseen_species": "species that the harvest lacks",
    "imputed_inputs": "trees with an input that is predicted, not measured",
}


@dataclass(frozen=True)
class Applied:
    tables: Tabulation
    sources: list[str] | None  # those of the budget, if there is one
    extrapolation: pd.DataFrame


def apply_fit(
    fit: Fit,
    domains: Domains,
    design: Design,
    settings: Settings,
    notes: Notes,
    *,
    site: str | None = None,
    sources: Sequence[str] | None = None,
    budget: str = "none",
    damping: float = 1.0,
) -> Applied:
    if not domains.inventory.trees.headers:
        raise InputError("A fit is applied to trees. Give their table with --trees.")
    outputs = [Output(name, fit.model.quantities[name].unit) for name in fit.model.outputs]
    expansion = Expansion(domains, design, settings.level, with_tree_means=not all(o.adds_up for o in outputs))
    stand = read_stand(fit, domains.inventory.tree_table(), site, notes).take(expansion.tree_order)
    scenarios = [scenario := choose(fit, stand, sources)]
    split = {source: scenario.only(source) for source in SOURCES}
    if budget == "detailed":
        split = {f"{name}.{source}": scenario.only(source, name) for name, source in switches(fit, stand)}
    if budget != "none" and stand.names_no_site and scenario.only("site").on and len(design.weights) > 1:
        scenarios.append(replace(scenario, plots_as_sites=True))
    sides = {name: alone for name, alone in split.items() if alone.on and budget != "none"}
    parameters = select_parameters(fit, stand, settings.draws, settings.seed, damping=damping)
    with progress(f"Predicting {count(len(stand), 'tree')} {settings.draws:,} times", settings.quiet) as report:
        expanded = expansion.of_model(stand, parameters, scenarios, sides, settings.draws, settings.blocks, report)
    shares = extrapolation_shares(fit, stand, parameters, expansion.to_domains, settings.blocks)
    for kind, words in _EXTRAPOLATION_WORDS.items():
        if (share := shares[kind][0, 0]) > 0:
            say = notes.warn if kind == "outside_size_range" and share > 0.1 else notes.add
            say(f"{share:.{0 if share > 0.01 else 2}%} of the total {fit.model.outputs[0]} is in {words}.")
    index = pd.MultiIndex.from_product([fit.model.outputs, domains.names], names=["quantity", "domain"])
    return Applied(
        Tabulation(expanded, outputs, domains, design, settings, damping),
        None if budget == "none" else list(split),
        pd.DataFrame({kind: values.T.ravel() for kind, values in shares.items()}, index).reset_index(),
    )
