"""Draws as the literature makes them: bootstrap refits, or a multivariate normal about least squares.

A trait as the literature takes it: each taxon's mean, drawn from its standard error.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...findings import Findings, InputError, Option, count, listing
from ...numerics import normal_draws
from ...taxonomy.names import RANKS
from ..data.groups import ANONYMOUS
from ..data.sample import Sample
from ..fitted_model import Equation
from ..starting_values import find_start
from ..stored_effects import Conditional, Effect
from .least_squares import LeastSquares, Solution

ENOUGH_TREES = 30  # for a species to have its own equation
FAILED_REFITS = "failed refits"  # the topic of notes on them
_RESAMPLES_AT_ONCE = 250
Fits = dict[str, tuple[LeastSquares, Solution, np.ndarray]]  # by species, with its rows


@dataclass(frozen=True)
class Resampling:
    """Units (trees or sites) are drawn with replacement within each class."""

    unit: np.ndarray  # of each row
    classes: list[np.ndarray]  # the units in each

    def counts(self, n: int, random: np.random.Generator) -> np.ndarray:
        """(n, rows)"""
        n_units = self.unit.max() + 1
        drawn = np.hstack([units[random.integers(len(units), size=(n, len(units)))] for units in self.classes])
        counts = np.bincount((drawn + n_units * np.arange(n)[:, None]).ravel(), minlength=n * n_units)
        return counts.reshape(n, -1)[:, self.unit]


def fit_frequentist(
    sample: Sample,
    method: str,
    dbh_classes: Sequence[float],
    draws: int,
    random: np.random.Generator,
    findings: Findings,
) -> Equation:
    """One equation from all trees, and one more for each species with enough, if the sample has species."""
    name, general = sample.regression.name, LeastSquares(sample)
    solution = general.solve(dict(zip(sample.regression.parameters, find_start(sample).centre, strict=True)))
    if solution is None:
        raise InputError(
            f"Least squares cannot fit {name} to its {count(sample.n_trees, 'tree')}. Add trees, simplify the "
            f"formula, or use {Option('method', 'bayes')}."
        )
    if held := [p for p in sample.regression.mean_parameters if p not in solution.free]:
        findings.warn(
            f"The data say nothing of {listing(held)} in {name}. It is held at its prior's centre, with no error."
        )
    fits = {"": (general, solution, np.arange(len(sample))), **_by_species(sample, solution, findings)}
    if method == "mvn":
        points = {key: _centre(s) + normal_draws(s.covariance, draws, random).T for key, (_, s, _) in fits.items()}
    else:
        points = _bootstrap(name, fits, _resampling(sample, method, dbh_classes, findings), draws, random, findings)
    drawn = {
        key: {p: np.full(draws, value) for p, value in fits[key][1].centre.items()}
        | dict(zip(fits[key][1].free, values.T, strict=True))
        for key, values in points.items()
    }
    base, species = drawn.pop(""), pd.Index(drawn, dtype=object)
    if "species" in sample.groups:
        findings.add(
            f"{count(len(species), 'species', 'species')} with {ENOUGH_TREES} trees or more have their own equation "
            "of SUBJECT. The rest share the one from all trees.",
            about=name,
        )
    effects = [
        Effect(p, "species", species, np.array([own[p] - base[p] for own in drawn.values()]), None)
        for p in base
        if drawn
    ]
    return Equation(base, tuple(effects))


def _centre(solution: Solution) -> np.ndarray:
    return np.array([solution.centre[name] for name in solution.free])


def _by_species(sample: Sample, general: Solution, findings: Findings) -> Fits:
    fits, labels = {}, sample.groups.get("species")
    for code, species in enumerate(() if labels is None else labels.categories):
        rows = np.flatnonzero(sample.groups["species"].codes == code)
        if sample.weight[rows].sum() >= ENOUGH_TREES - 1e-9 and not species.startswith(ANONYMOUS):
            own = LeastSquares(sample.take(rows))
            if (solution := own.solve(general.centre)) is None:
                findings.add(
                    f"Least squares failed on {sample.regression.name} of SUBJECT, which use the equation from all "
                    "trees.",
                    about=species,
                    topic=FAILED_REFITS,
                )
            else:
                fits[species] = own, solution, rows
    return fits


def _resampling(sample: Sample, method: str, dbh_classes: Sequence[float], findings: Findings) -> Resampling:
    name = sample.regression.name
    if method == "bootstrap_site":
        if sample.site.max() > 0:
            return Resampling(sample.site, [np.arange(sample.site.max() + 1)])
        findings.warn(f"The trees behind {name} are from one site, or name none, so they are resampled one by one.")
    size_class = np.zeros(sample.tree.max() + 1, int)
    size_class[sample.tree] = np.searchsorted(sorted(dbh_classes), sample.dbh_cm, "right")
    classes = [np.flatnonzero(size_class == value) for value in np.unique(size_class)]
    if any(len(units) == 1 for units in classes):
        findings.warn(f"A dbh class of {name} has one tree, which is then in every resample. Use wider classes.")
    return Resampling(sample.tree, classes)


def _bootstrap(
    name: str, fits: Fits, resampling: Resampling, draws: int, random: np.random.Generator, findings: Findings
) -> dict[str, np.ndarray]:
    """All equations are refitted on the same resamples. A refit that fails is replaced by one on a spare resample."""
    points = {key: np.full((draws, len(solution.free)), np.nan) for key, (_, solution, _) in fits.items()}
    failed = dict.fromkeys(fits, 0)
    for first in range(0, 2 * draws, _RESAMPLES_AT_ONCE):
        counts = resampling.counts(_RESAMPLES_AT_ONCE, random)
        for key, (fitter, solution, rows) in fits.items():
            wanted = (
                np.arange(first, min(first + len(counts), draws))
                if first < draws
                else np.flatnonzero(np.isnan(points[key][:, 0]))[: len(counts)]
            )
            if len(wanted):
                found, settled = fitter.refit(solution, counts[: len(wanted), rows])
                points[key][wanted[settled]] = found[settled]
                failed[key] += int((~settled).sum())
        if first + len(counts) >= draws and not any(np.isnan(values).any() for values in points.values()):
            break
    if np.isnan(points[""]).any():
        raise InputError(
            f"Most bootstrap refits of {name} failed. Add trees, simplify the formula, or use "
            f"{Option('method', 'bayes')}."
        )
    if total := sum(failed.values()):
        text = (
            f"{total:,} of {draws * len(fits) + total:,} bootstrap refits of {name} failed, and were replaced by new "
            "resamples."
        )
        if max(failed.values()) > 0.05 * draws:
            findings.warn(text)
        else:
            findings.add(text, topic=FAILED_REFITS)
    for key in [key for key, values in points.items() if np.isnan(values).any()]:
        findings.add(
            f"Most refits of {name} failed for SUBJECT, which use the equation from all trees.",
            about=key,
            topic=FAILED_REFITS,
        )
        del points[key]
    return points


def fit_trait_means(sample: Sample, draws: int, random: np.random.Generator) -> Equation:
    """A species with no records takes the mean of its genus's species, and so on up.

    Means are on the trait's log or logit scale. SDs are pooled over the taxa of a rank, so that a taxon with one
    record has one too.
    """
    trait = sample.regression
    if list(trait.parameters) != ["typical", "sigma"]:
        raise InputError(f"Only {Option('method', 'bayes')} can fit {trait.name}, as it has an 'sd' formula.")
    ranks = [rank for rank in reversed(RANKS) if rank in sample.groups]
    records = pd.DataFrame({rank: sample.groups[rank].codes for rank in ranks} | {"all": np.zeros(len(sample), int)})
    units = records.assign(
        value=trait.link.sampled(sample.response), n=sample.weight, scatter=sample.scatter, freedom=sample.freedom
    )
    if units["freedom"].sum() < 2:
        raise InputError(
            f"One record of {trait.name} gives no standard error. Add records, or use {Option('method', 'bayes')}."
        )
    overall, stages, members = _pooled_sd(units, "all", 0.0), {}, units
    for rank in (*ranks, "all"):
        grouped = members.assign(total=members["value"] * members["n"]).groupby(rank)
        sd = _pooled_sd(units, rank, overall)
        means = (
            grouped[list(records.columns.drop(rank))].first().assign(value=grouped["total"].sum() / grouped["n"].sum())
        )
        # A lone member passes on its own error.
        own = _pooled_sd(members, rank, 0.0 if "se" in members else sd) / np.sqrt(grouped["n"].sum())
        means["se"] = (
            np.maximum(own, np.sqrt(grouped["se"].agg(lambda se: (se**2).sum())) / grouped.size())
            if "se" in members
            else own
        )
        stages[rank] = means.assign(sd=sd)
        members = means.reset_index().assign(n=1.0, scatter=0.0, freedom=1.0)
    whole = stages["all"].iloc[0]
    typical = whole["value"] + normal_draws(np.array([[whole["se"] ** 2]]), draws, random)[0]
    effects = []
    for rank, above in zip(ranks, [*ranks[1:], "all"], strict=False):
        taxa, n = stages[rank], len(stages[rank])
        levels = pd.Index(sample.groups[rank].categories, dtype=object)
        parent = taxa[above].to_numpy() if above != "all" else np.full(n, -1)
        # Each taxon's effect cancels what the whole and its ancestors draw, leaving its own mean and error.
        mean = Conditional(
            (taxa["value"] - whole["value"]).to_numpy(), np.tile([-1.0, 0, -1], (n, 1)), taxa["se"].to_numpy(), parent
        )
        spread = Conditional(
            np.log(taxa["sd"] / overall).to_numpy(), np.tile([0.0, 0, -1], (n, 1)), np.zeros(n), parent
        )
        effects += [Effect("typical", rank, levels, mean, None), Effect("sigma", rank, levels, spread, None)]
    return Equation({"typical": typical, "sigma": np.full(draws, np.log(overall))}, tuple(effects))


def _pooled_sd(units: pd.DataFrame, by: str, otherwise: float) -> float:
    """The SD of the units within their groups."""
    sums = units.assign(total=units["value"] * units["n"]).groupby(by)[["total", "n"]].transform("sum")
    means = sums["total"] / sums["n"]
    freedom = units["freedom"].sum() - units[by].nunique()
    squares = (units["n"] * (units["value"] - means) ** 2 + units["scatter"]).sum()
    return max(float(np.sqrt(squares / freedom)), 1e-12) if freedom > 0 else otherwise
