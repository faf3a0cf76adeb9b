"""Draws as the literature makes them, with no random effects.

A regression is fitted by least squares, once to all trees and once more to each species that has enough. Its draws are
bootstrap refits, or else come from a multivariate normal about the solution (the method 'mvn'). A trait is each
taxon's mean, drawn from its standard error.

On the scale of its link, a regression's coefficients minimise the sum over rows of c w (y - f(x))² / s². Here c is how
often the row is in the resample, w is its weight, and s is its SD by the 'sd' formula, which all resamples share.
With J the slopes of f, (rows, coefficients), and W the diagonal of c w / s², a Gauss-Newton step is

    (J' W J)^-1 J' W (y - f(x))
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize

from ...findings import Findings, Fix, InputError, threshold
from ...numerics import jacobian, normal_draws
from ...taxonomy.names import RANKS
from ..data.groups import ANONYMOUS
from ..data.sample import Sample
from ..fitted_model import Equation
from ..starting_values import find_start
from ..stored_effects import Conditional, Effect

FAILED_REFITS = ("species-fit-failed", "refits-replaced")  # the codes of the findings on them
BY_BAYES = Fix("bayes", {"method": "bayes"})  # for what a classical method cannot do soundly
_ENOUGH_TREES = 30  # for a species to have its own equation
_RESAMPLES_AT_ONCE = 250
_ALL_TREES = ""  # the key of the general equation, among those of the species
_ROWS_IN_A_GROUP = 25  # whose residuals give one SD, for fitting the 'sd' formula
_ROUNDS = 3  # of the coefficients and the SD in turn
_MOST_STEPS = 40
_MOST_HALVINGS = 12
_SETTLED = 1e-2  # a step of this many standard errors, after which the next is far smaller
_ELEMENTS_AT_ONCE = 1 << 17


@dataclass(frozen=True)
class _Solution:
    """The fit to the sample itself, from which the refits start."""

    centre: dict[str, float]  # every parameter, on its sampling scale
    free: list[str]  # those that the data determine
    covariance: np.ndarray  # of the free ones, by the usual linear approximation
    precision: np.ndarray  # (rows,) the weights: 1 / SD²
    slopes: np.ndarray | None  # (rows, free) if the formula is linear in them


@dataclass(frozen=True)
class _Solved:
    """Least squares on all trees, or on those of one species."""

    fitter: "_LeastSquares"
    solution: _Solution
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
    fitter = _LeastSquares(sample)
    solution = fitter.solve(dict(zip(sample.regression.parameters, find_start(sample).centre, strict=True)))
    if solution is None:
        raise InputError("classical-fit-failed", method=method, quantity=name, n_trees=sample.n_trees)
    held = [parameter for parameter in sample.regression.mean_parameters if parameter not in solution.free]
    if held:
        findings.add("coefficient-not-estimable", quantity=name, parameters=held, fixes=[BY_BAYES])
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


def _by_species(sample: Sample, general: _Solution, findings: Findings) -> dict[str, _Solved]:
    if "species" not in sample.groups:
        return {}
    solved = {}
    labels = sample.groups["species"]
    for code, species in enumerate(labels.categories):
        rows = np.flatnonzero(labels.codes == code)
        if sample.weight[rows].sum() < _ENOUGH_TREES - 1e-9 or species.startswith(ANONYMOUS):
            continue
        fitter = _LeastSquares(sample.take(rows))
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
        findings.add("one-site-to-resample", quantity=sample.regression.name, fixes=[BY_BAYES])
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
        are_many = n_failed[_ALL_TREES] > threshold("refits-replaced", "share") * draws
        findings.add(
            "refits-replaced",
            level="question" if are_many else "note",
            fixes=[BY_BAYES] if are_many else [],
            are_many=are_many,
            quantity=name,
            n_failed=total_failed,
            n_tried=draws * len(solved) + total_failed,
        )
    given_up = [key for key, values in points.items() if np.isnan(values).any()]
    if given_up:
        findings.add("species-fit-failed", quantity=name, subjects=given_up, in_refits=True)
    return {key: values for key, values in points.items() if key not in given_up}


class _LeastSquares:
    """The fitter of one sample. Lognormal errors are fitted on the log scale, and others with weights from their SD."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.regression = sample.regression
        self.observed = sample.on_link

    def solve(self, start: Mapping[str, float]) -> _Solution | None:
        """Fit the coefficients and the 'sd' formula in turn. The result is None if the data cannot determine them."""
        centre = dict(start)
        names = self.regression.mean_parameters
        with np.errstate(all="ignore"):
            moves_curve = np.abs(self._slopes(centre, names)).max(axis=0) > 1e-7 * np.abs(self.observed).max()
            free = [name for name, moves in zip(names, moves_curve, strict=True) if moves]
            if self.sample.n_trees <= len(free):
                return None
            for _ in range(_ROUNDS):
                precision = self._sd(centre) ** -2.0
                slopes = self._slopes(centre, free)
                moved = {name: centre[name] * 1.01 + 0.01 for name in free}
                is_linear = np.allclose(slopes, self._slopes(centre | moved, free), rtol=1e-4, atol=1e-6)
                information = slopes.T * precision * self.sample.weight @ slopes
                if not _invertible(information[None])[0]:
                    return None
                solution = _Solution(centre, free, np.linalg.inv(information), precision, slopes if is_linear else None)
                (point,), (settled,) = self.refit(solution, np.ones((1, len(self.sample))))
                if not settled:
                    return None
                centre = self._fit_sd(centre | dict(zip(free, point, strict=True)), len(free))
            precision = self._sd(centre) ** -2.0
            slopes = self._slopes(centre, free)
        covariance = np.linalg.inv(slopes.T * precision * self.sample.weight @ slopes)
        return _Solution(centre, free, covariance, precision, slopes if is_linear else None)

    def refit(self, solution: _Solution, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each resample's free coefficients, (resamples, free), and whether they settled.

        `counts` is how often each row is in each resample, (resamples, rows).
        """
        size = max(1, _ELEMENTS_AT_ONCE // len(self.sample))
        with np.errstate(all="ignore"):
            parts = [self._gauss_newton(solution, counts[i : i + size]) for i in range(0, len(counts), size)]
        return np.concatenate([points for points, _ in parts]), np.concatenate([settled for _, settled in parts])

    def _gauss_newton(self, solution: _Solution, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = counts * (self.sample.weight * solution.precision)
        se = np.sqrt(np.diag(solution.covariance))
        points = np.tile([solution.centre[name] for name in solution.free], (len(counts), 1))
        settled = np.zeros(len(counts), bool)
        active = np.arange(len(counts))  # the resamples that are still moving

        def errors(at: np.ndarray) -> np.ndarray:
            moved = dict(zip(solution.free, at.T[:, :, None], strict=True))
            return self.observed - self.sample.curve(solution.centre | moved).location

        residuals = errors(points[:1])
        for step_number in range(_MOST_STEPS):
            # All resamples start from one point, so the first step needs its slopes only once.
            at = points[active] if step_number else points[:1]
            w = weights[active]
            if solution.slopes is None:
                slopes = np.stack([(residuals - errors(at + h)) / h.sum() for h in np.diag(1e-4 * se)], axis=1)
            else:
                slopes = solution.slopes.T[None]
            weighted = slopes * w[:, None]
            information = weighted @ slopes.swapaxes(1, 2)
            usable = _invertible(information)
            information[~usable] = np.eye(len(se))
            step = np.linalg.solve(information, weighted @ residuals[:, :, None])[:, :, 0]
            done = usable & ((np.abs(step) < _SETTLED * se).all(axis=1) | (solution.slopes is not None))
            points[active[done]] += step[done]
            settled[active[done]] = True
            going = usable & ~done
            cost = (w * residuals**2).sum(axis=1)[going]
            active, step, w = active[going], step[going], w[going]
            if not len(active):
                break
            residuals = errors(points[active] + step)
            for _ in range(_MOST_HALVINGS):
                worse = ~((w * residuals**2).sum(axis=1) <= cost)
                if not worse.any():
                    break
                step[worse] /= 2
                residuals[worse] = errors(points[active[worse]] + step[worse])
            points[active] += step
        return points, settled & np.isfinite(points).all(axis=1)

    def _fit_sd(self, centre: dict[str, float], n_free: int) -> dict[str, float]:
        """Fit the 'sd' formula to the residuals' SD in groups of 25, ordered by prediction.

        With too few rows for the formula's parameters, each row is a group and the SD is taken about zero.
        """
        names = [name for name in self.regression.parameters if name not in self.regression.mean_parameters]
        if not names:
            return centre
        n = len(self.sample)
        location = self._location(centre)
        residuals = self.observed - location
        n_groups = n // _ROWS_IN_A_GROUP
        is_grouped = n_groups > len(names)
        group = np.empty(n, int)
        group[np.argsort(location, kind="stable")] = np.arange(n) * n_groups // n if is_grouped else np.arange(n)
        size = np.bincount(group)
        if is_grouped:
            means = np.bincount(group, residuals) / size
            variance = np.bincount(group, (residuals - means[group]) ** 2) / (size - 1)
        else:
            variance = np.bincount(group, residuals**2) * n / (n - n_free)

        def with_values(values: np.ndarray) -> dict[str, float]:
            return centre | dict(zip(names, values, strict=True))

        def cost(values: np.ndarray) -> float:
            """The normal likelihood of the groups' variances, as a negative logarithm."""
            sd = np.bincount(group, self._sd(with_values(values))) / size
            total = float(size @ (np.log(sd) + variance / (2 * sd**2)))
            return total if np.isfinite(total) else 1e300

        first = np.array([centre[name] for name in names])
        simplex = np.vstack([first, first + 0.1 * np.eye(len(first))])
        options = {"initial_simplex": simplex, "xatol": 1e-4, "fatol": 1e-4}
        return with_values(optimize.minimize(cost, first, method="Nelder-Mead", options=options).x)

    def _location(self, values: Mapping[str, float]) -> np.ndarray:
        return self.sample.each_row(self.sample.curve(values).location)

    def _sd(self, values: Mapping[str, float]) -> np.ndarray:
        return self.sample.each_row(self.sample.curve(values).sd.plain)

    def _slopes(self, centre: dict[str, float], names: list[str]) -> np.ndarray:
        point = np.array([centre[name] for name in names])
        return jacobian(lambda moved: self._location(centre | dict(zip(names, moved, strict=True))), point)


def _invertible(matrices: np.ndarray) -> np.ndarray:
    """Which of these (n, size, size) information matrices can be inverted, whatever the parameters' units."""
    scale = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    correlations = matrices / (scale[:, :, None] * scale[:, None, :])
    return np.linalg.eigvalsh(np.nan_to_num(correlations, nan=0, posinf=0, neginf=0))[:, 0] > 1e-9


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
    records = records.assign(value=sample.on_link, n=sample.weight, scatter=sample.scatter, freedom=sample.freedom)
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
