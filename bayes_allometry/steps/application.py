"""A fit applied to an inventory: the step that `estimate` and `compare` share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..fitting.fit import Fit
from ..messages import InputError, Notes, count
from ..progress import progress
from ..propagation.extrapolation import KINDS, extrapolation_shares
from ..propagation.learning import SAMPLE_SIZES, learning_curves
from ..propagation.matching import read_stand
from ..propagation.parameters import select_parameters
from ..propagation.scales import errors_by_scale
from ..propagation.scenario import SOURCES, choose, switches
from ..propagation.stand import Stand
from ..survey.designs import Design
from .channels import Channels, channels_of, with_inputs_carried
from .domains import Domains
from .expansion import Expansion
from .options import Settings, check_size
from .outputs import Output
from .tabulate import Tabulation

BUDGETS = ("none", "source", "detailed")
_LEARNING_COLUMNS = ["quantity", "measured", "n_trees", "share_of_model_variance_removed"]
_EXTRAPOLATION_WORDS = {
    "outside_size_range": "trees outside the harvest's range of sizes",
    "unseen_species": "species that the harvest lacks",
    "predicted_inputs": "trees with an input that is predicted, not measured",
}


@dataclass(frozen=True)
class Applied:
    tabulation: Tabulation
    sources: list[str] | None  # those of the budget, if there is one
    fit: Fit | None = None  # with the run's changes to it
    extrapolation: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=["quantity", "domain", *KINDS]))
    learning: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=_LEARNING_COLUMNS))
    switched_on: Sequence[str] = ()
    scales: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # SE in per cent, by scale and source


@dataclass(frozen=True)
class Target:
    """An inventory that a fit is known to be able to predict."""

    fit: Fit
    domains: Domains
    design: Design
    channels: Channels
    stand: Stand  # in the order of the inventory's trees


def aim(fit: Fit, domains: Domains, design: Design, site: str | None, notes: Notes) -> Target:
    if not domains.inventory.trees.headers:
        raise InputError("A fit is applied to trees. Give their table with --trees.")
    channels = channels_of(domains.inventory, notes)
    table = domains.inventory.tree_table()
    if channels.twin is not None:
        table = with_inputs_carried(fit, read_stand(fit, table, site, Notes()), channels.twin, site, notes)
    return Target(fit, domains, design, channels, read_stand(fit, table, site, notes))


def apply_fit(
    target: Target,
    settings: Settings,
    notes: Notes,
    *,
    sources: Sequence[str] | None = None,
    budget: str = "none",
    damping: float = 1.0,
) -> Applied:
    fit = target.fit
    domains = target.domains
    design = target.design
    channels = target.channels
    outputs = [
        part
        for name in fit.model.outputs
        for part in Output(name, fit.model.quantities[name].unit).in_channels(channels)
    ]
    check_size(len(domains.names), len(outputs), settings.draws)
    means = channels.twin is None and not all(output.adds_up for output in outputs)
    expansion = Expansion(domains, design, channels, settings.level, with_tree_means=means, keys=target.stand.keys)
    stand = target.stand.take(expansion.tree_order)
    scenarios = [scenario := choose(fit, stand, sources)]
    split = by_source = {source: scenario.only(source) for source in SOURCES}
    if budget == "detailed":
        split = {f"{name}.{source}": scenario.only(source, name) for name, source in switches(fit, stand)}
    if budget != "none" and stand.names_no_site and by_source["site"].on and len(design.weights) > 1:
        scenarios.append(replace(scenario, plots_as_sites=True))
    sides = {name: alone for name, alone in split.items() if alone.on and budget != "none"}
    parameters = select_parameters(fit, stand, settings.draws, settings.seed, damping=damping)
    with progress(f"Predicting {count(len(stand), 'tree')} {settings.draws:,} times", settings.quiet) as report:
        expanded = expansion.of_model(stand, parameters, scenarios, sides, settings.draws, settings.blocks, report)
    shares = extrapolation_shares(fit, stand, parameters, expansion.to_domains, settings.blocks)
    switched_on = {source: alone for source, alone in by_source.items() if alone.on}
    applied = Applied(
        Tabulation(expanded, outputs, domains, design, settings, damping),
        sources=None,
        fit=fit,
        extrapolation=_extrapolation_table(shares, fit.model.outputs, domains.names, notes),
        switched_on=list(switched_on),
    )
    if budget == "none":
        return applied
    weights = expansion.to_domains[:, [0]].toarray().ravel()
    totals = expanded.scenarios[0].of_draws["total"].draws[0]
    stock = weights * expansion.channels[:, -1]  # of a change, the final stock
    plot = domains.inventory.tree_plot[expansion.tree_order]
    return replace(
        applied,
        sources=list(split),
        learning=_learning_table(learning_curves(fit, stand, parameters, scenario, weights, totals), outputs),
        scales=errors_by_scale(stand, parameters, switched_on, plot, stock, settings.draws),
    )


def _extrapolation_table(
    shares: Mapping[str, np.ndarray], outputs: Sequence[str], domains: Sequence[str], notes: Notes
) -> pd.DataFrame:
    for kind, words in _EXTRAPOLATION_WORDS.items():
        if (share := shares[kind][0, 0]) > 0:
            say = notes.warn if kind == "outside_size_range" and share > 0.1 else notes.add
            say(f"{share:.{0 if share > 0.01 else 2}%} of the total {outputs[0]} is in {words}.")
    index = pd.MultiIndex.from_product([outputs, domains], names=["quantity", "domain"])
    return pd.DataFrame({kind: values.T.ravel() for kind, values in shares.items()}, index).reset_index()


def _learning_table(curves: Mapping[str, np.ndarray], outputs: Sequence[Output]) -> pd.DataFrame:
    rows = [
        (output.name, name, n, share)
        for name, curve in curves.items()
        for output, removed in zip(outputs, curve, strict=True)
        for n, share in zip(SAMPLE_SIZES, removed, strict=True)
    ]
    return pd.DataFrame(rows, columns=_LEARNING_COLUMNS)
