"""Draws as the literature makes them, with no random effects.

A regression is fitted by least squares, once to all trees and once more to each species that has enough. Its draws are
bootstrap refits, or else come from a multivariate normal about the solution (the method 'mvn'). A trait is each
taxon's mean, drawn from its standard error.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...findings import Findings, InputError, threshold
from ...numerics import normal_draws
from ...taxonomy.names import RANKS
from ..data.groups import ANONYMOUS
from ..data.sample import Sample
from ..fitted_model import Equation
from ..starting_values import find_start
from ..stored_effects import Conditional, Effect
from .least_squares import LeastSquares, Solution

FAILED_REFITS = ("species-fit-failed", "refits-replaced")  # the codes of the findings on them
_ENOUGH_TREES = 30  # for a species to have its own equation
_RESAMPLES_AT_ONCE = 250
_ALL_TREES = ""  # the key of the general equation, among those of the species


@dataclass(frozen=True)
class _Solved:
    """Least squares on all trees, or on those of one species."""

    fitter: LeastSquares
    solution: Solution
    rows: np.ndarray  # their positions in the whole sample

    def normal_points(self, draws: int, random: np.random.Generator) -> np.ndarray:
        """(draws, free parameters), from the normal approximation."""
        centre = np.array([self.solution.centre[name] for name in self.solution.free])
        return centre + normal_draws(self.solution.covariance, draws, random).T

    def coefficients(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Draws of every parameter, from those of the free ones. The others stay at their estimates."""
        fixed = {name: np.full(len(points), value) for name, value in self.solution.centre.items()}
        return fixed | dict(zip(self.solution.free, points.T, strict=True))


@dataclass(frozen=True)
class _Resampling:
    """Units (trees or sites) are drawn with replacement within each class."""

    unit: np.ndarray  # of each row
    classes: list[np.ndarray]  # the units in each

    def counts(self, n: int, random: np.random.Generator) -> np.ndarray:
        """How often each row is in each of n resamples, (n, rows)."""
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
    """Fit one equation to all trees, and one more to each species with enough. The latter become fixed effects."""
    name = sample.regression.name
    fitter = LeastSquares(sample)
    solution = fitter.solve(dict(zip(sample.regression.parameters, find_start(sample).centre, strict=True)))
    if solution is None:
        raise InputError("classical-fit-failed", method=method, quantity=name, n_trees=sample.n_trees)
    held = [parameter for parameter in sample.regression.mean_parameters if parameter not in solution.free]
    if held:
        findings.add("coefficient-not-estimable", quantity=name, parameters=held)
    solved = {_ALL_TREES: _Solved(fitter, solution, np.arange(len(sample))), **_by_species(sample, solution, findings)}
    if method == "mvn":
        points = {key: each.normal_points(draws, random) for key, each in solved.items()}
    else:
        points = _bootstrap(name, solved, _resampling(sample, method, dbh_classes, findings), draws, random, findings)
    of_species = {key: solved[key].coefficients(values) for key, values in points.items()}
    general = of_species.pop(_ALL_TREES)
    if "species" in sample.groups:
        findings.add(
            "species-with-own-equations", subjects=[name], n_species=len(of_species), least_trees=_ENOUGH_TREES
        )
    if not of_species:
        return Equation(general)
    species = pd.Index(of_species, dtype=object)
    effects = (
        Effect(parameter, "species", species, np.array([own[parameter] - base for own in of_species.values()]), None)
        for parameter, base in general.items()
    )
    return Equation(general, tuple(effects))


def _by_species(sample: Sample, general: Solution, findings: Findings) -> dict[str, _Solved]:
    if "species" not in sample.groups:
        return {}
    solved = {}
    labels = sample.groups["species"]
    for code, species in enumerate(labels.categories):
        rows = np.flatnonzero(labels.codes == code)
        if sample.weight[rows].sum() < _ENOUGH_TREES - 1e-9 or species.startswith(ANONYMOUS):
            continue
        fitter = LeastSquares(sample.take(rows))
        solution = fitter.solve(general.centre)
        if solution is None:
            findings.add("species-fit-failed", quantity=sample.regression.name, subjects=[species], in_refits=False)
        else:
            solved[species] = _Solved(fitter, solution, rows)
    return solved


def _resampling(sample: Sample, method: str, dbh_classes: Sequence[float], findings: Findings) -> _Resampling:
    if method == "bootstrap_site":
        if sample.site.max() > 0:
            return _Resampling(sample.site, [np.arange(sample.site.max() + 1)])
        findings.add("one-site-to-resample", quantity=sample.regression.name)
    size_class = np.zeros(sample.tree.max() + 1, int)
    size_class[sample.tree] = np.searchsorted(sorted(dbh_classes), sample.dbh_cm, "right")
    classes = [np.flatnonzero(size_class == value) for value in np.unique(size_class)]
    if any(len(units) == 1 for units in classes):
        findings.add("class-with-one-tree", quantity=sample.regression.name)
    return _Resampling(sample.tree, classes)


def _bootstrap(
    name: str,
    solved: Mapping[str, _Solved],
    resampling: _Resampling,
    draws: int,
    random: np.random.Generator,
    findings: Findings,
) -> dict[str, np.ndarray]:
    """Refit all the equations on the same resamples, and give each one's (draws, free parameters).

    A refit that fails is replaced by one on a spare resample, of which there are as many as draws.
    """
    points = {key: np.full((draws, len(each.solution.free)), np.nan) for key, each in solved.items()}
    n_failed = dict.fromkeys(solved, 0)
    for first in range(0, 2 * draws, _RESAMPLES_AT_ONCE):
        counts = resampling.counts(_RESAMPLES_AT_ONCE, random)
        for key, each in solved.items():
            if first < draws:
                wanted = np.arange(first, min(first + len(counts), draws))
            else:
                wanted = np.flatnonzero(np.isnan(points[key][:, 0]))[: len(counts)]
            if len(wanted):
                found, settled = each.fitter.refit(each.solution, counts[: len(wanted), each.rows])
                points[key][wanted[settled]] = found[settled]
                n_failed[key] += int((~settled).sum())
        if first + len(counts) >= draws and not any(np.isnan(values).any() for values in points.values()):
            break
    if np.isnan(points[_ALL_TREES]).any():
        raise InputError("most-refits-failed", quantity=name)
    total_failed = sum(n_failed.values())
    if total_failed:
        are_many = max(n_failed.values()) > threshold("refits-replaced", "share") * draws
        findings.add(
            "refits-replaced",
            level="warning" if are_many else "note",
            quantity=name,
            n_failed=total_failed,
            n_tried=draws * len(solved) + total_failed,
        )
    given_up = [key for key, values in points.items() if np.isnan(values).any()]
    if given_up:
        findings.add("species-fit-failed", quantity=name, subjects=given_up, in_refits=True)
    return {key: values for key, values in points.items() if key not in given_up}


def fit_trait_means(sample: Sample, draws: int, random: np.random.Generator) -> Equation:
    """Give each taxon the mean of its members, on the trait's log or logit scale, with that mean's standard error.

    So a species with no records takes the mean of its genus's species, and so on up.
    """
    trait = sample.regression
    if list(trait.parameters) != ["typical", "sigma"]:
        raise InputError("trait-needs-bayes", quantity=trait.name)
    if sample.freedom.sum() < 2:
        raise InputError("trait-with-one-record", quantity=trait.name)
    ranks = [rank for rank in reversed(RANKS) if rank in sample.groups]  # from species upwards
    records = pd.DataFrame({rank: sample.groups[rank].codes for rank in ranks} | {"all": np.zeros(len(sample), int)})
    records = records.assign(
        value=trait.link.sampled(sample.response), n=sample.weight, scatter=sample.scatter, freedom=sample.freedom
    )
    overall_sd = _pooled_sd(records, "all", otherwise=0.0)
    means = _means_by_rank(records, [*ranks, "all"], overall_sd)
    whole = means["all"].iloc[0]
    typical = whole["value"] + normal_draws(np.array([[whole["se"] ** 2]]), draws, random)[0]
    effects = []
    for rank, above in zip(ranks, [*ranks[1:], "all"], strict=False):
        taxa = means[rank]
        n = len(taxa)
        levels = pd.Index(sample.groups[rank].categories, dtype=object)
        parent = taxa[above].to_numpy() if above != "all" else np.full(n, -1)
        # The slopes of -1 cancel what the whole and the taxon's ancestors draw, and leave its own mean and error.
        mean = Conditional(
            (taxa["value"] - whole["value"]).to_numpy(), np.tile([-1.0, 0, -1], (n, 1)), taxa["se"].to_numpy(), parent
        )
        log_sd = Conditional(
            np.log(taxa["sd"] / overall_sd).to_numpy(), np.tile([0.0, 0, -1], (n, 1)), np.zeros(n), parent
        )
        effects += [Effect("typical", rank, levels, mean, None), Effect("sigma", rank, levels, log_sd, None)]
    return Equation({"typical": typical, "sigma": np.full(draws, np.log(overall_sd))}, tuple(effects))


def _means_by_rank(records: pd.DataFrame, ranks: list[str], overall_sd: float) -> dict[str, pd.DataFrame]:
    """For each rank, a row for each taxon: its mean `value`, the `se` of that, and the `sd` of its records.

    The members of the first rank are the records, and those of each later one are the taxa of the rank before.
    SDs are pooled over the taxa of a rank, so that a taxon with one record has one too.
    """
    by_rank = {}
    members = records
    for rank in ranks:
        grouped = members.assign(total=members["value"] * members["n"]).groupby(rank)
        n = grouped["n"].sum()
        sd = _pooled_sd(records, rank, otherwise=overall_sd)
        means = grouped[[other for other in ranks if other != rank]].first().assign(value=grouped["total"].sum() / n)
        if members is records:
            means["se"] = sd / np.sqrt(n)
        else:
            from_scatter = _pooled_sd(members, rank, otherwise=0.0) / np.sqrt(n)
            # A lone member has no scatter, and passes on its own error.
            from_members = np.sqrt(grouped["se"].agg(lambda se: (se**2).sum())) / grouped.size()
            means["se"] = np.maximum(from_scatter, from_members)
        by_rank[rank] = means.assign(sd=sd)
        members = means.reset_index().assign(n=1.0, scatter=0.0, freedom=1.0)
    return by_rank


def _pooled_sd(units: pd.DataFrame, by: str, otherwise: float) -> float:
    """The SD of the units within their groups, or `otherwise` if no group has two."""
    sums = units.assign(total=units["value"] * units["n"]).groupby(by)[["total", "n"]].transform("sum")
    means = sums["total"] / sums["n"]
    freedom = units["freedom"].sum() - units[by].nunique()
    squares = (units["n"] * (units["value"] - means) ** 2 + units["scatter"]).sum()
    return max(float(np.sqrt(squares / freedom)), 1e-12) if freedom > 0 else otherwise
