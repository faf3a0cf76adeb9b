"""Draws for an equation from a paper, from whatever the paper said of its uncertainty.

The joint uncertainty of one published equation, rebuilt from what its paper reports.

Coefficients of an allometry are correlated at about -0.95, so their standard errors alone would overstate the
error of a prediction many times. The correlation follows from the sizes of the felled trees, so a stand-in for
those trees is made from their range or their mean and SD, and least-squares theory is applied to it.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pydantic
from scipy import special

from ...findings import Findings, InputError, listing, suggest
from ...model.graph import Model, Regression
from ...model.priors import LOG
from ...model.schema import PublishedSection, SizeSection
from ...numerics import even_shares, jacobian, normal_draws
from ...tables.reader import read_tables
from ...tables.table import Table
from ...tables.units import STANDARD_UNITS
from ...taxonomy.names import taxa
from ..fitted_model import NO_SCATTER, Equation
from ..starting_values import Curve, as_values, curve
from ..stored_effects import Effect, prior_effects
from .fitted_table import from_fitted_table, is_fitted_table

_STAND_INS = 500
_SIZE_CORRELATION = 0.85  # of diameter and height in a harvest


class Reconstruction:
    def __init__(self, model: Model, regression: Regression, paper: PublishedSection, place: str) -> None:
        self.model = model
        self.regression = regression
        self.paper = paper
        self.place = place
        self.free = regression.mean_parameters
        self.assumptions: list[str] = []
        stated = dict(paper.coefficients)
        self._sd_factor = "sigma" if "sigma" in regression.parameters and "sigma" not in stated else None
        self.centre = self._sampled(stated | ({"sigma": 1.0} if self._sd_factor else {}))
        self.knows_residuals = self._sd_factor is None or paper.sd is not None or paper.r2 is not None
        if paper.n is not None and paper.n <= len(self.free):
            raise self._error(f"n must be more than the {len(self.free)} coefficients.")
        if self._sd_factor:
            self.centre["sigma"] = math.log(self._residual_sd())
        self.covariance = self._covariance()

    def draws(self, n: int, random: np.random.Generator) -> dict[str, np.ndarray]:
        """On the sampling scales. With the paper's n, the residual SD is uncertain too, and widens the rest."""
        drawn = {name: np.full(n, self.centre[name]) for name in self.regression.parameters}
        widening = np.ones(n)
        if self.paper.n is not None and self.knows_residuals:
            widening = self._sd_ratios(random.permutation(even_shares(n)), self.paper.n - len(self.free))
            if self._sd_factor:
                drawn["sigma"] += np.log(widening)
        if self.covariance is not None:
            errors = normal_draws(self.covariance, n, random) * widening
            errors -= errors.mean(axis=1, keepdims=True)  # with parameters off, a run uses the paper's own values
            drawn |= {name: drawn[name] + error for name, error in zip(self.free, errors, strict=True)}
        return drawn

    def reach(self, name: str) -> float:
        """The change in a parameter that changes predictions about e-fold."""
        if name in self.regression.intercepts or name not in self.free:
            return 1.0
        trees = self._stand_ins({**self._usual_sizes(50), **self.paper.sizes})
        slope = jacobian(lambda point: self._curve(trees, point).mean.log, self._point())[:, self.free.index(name)]
        return float(np.mean(slope**2) ** -0.5)

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self.place}: {problem}")

    def _sampled(self, stated: Mapping[str, float]) -> dict[str, float]:
        if lacking := [name for name in self.regression.parameters if name not in stated]:
            raise self._error(f"no value is given for {listing(lacking)}. Add it to the coefficients.")
        for name, parameter in self.regression.parameters.items():
            if not parameter.scale.lower < stated[name] < parameter.scale.upper:
                raise self._error(
                    f"{name} cannot be {stated[name]:g}. If the paper gives its logarithm, write the formula as it "
                    "does: exp(a + b * log(dbh))."
                )
        return {name: float(p.scale.sampled(stated[name])) for name, p in self.regression.parameters.items()}

    def _point(self) -> np.ndarray:
        return np.array([self.centre[name] for name in self.free])

    def _curve(self, trees: Mapping[str, np.ndarray], point: np.ndarray) -> Curve:
        return curve(self.regression, self.centre | dict(zip(self.free, point, strict=True)), as_values(trees))

    def _residual_sd(self) -> float:
        paper = self.paper
        if paper.sd is not None:
            return paper.sd * (math.log(paper.log_base) if self.regression.link == LOG else 1)
        if paper.r2 is None:
            return NO_SCATTER
        explained = np.var(self._curve(self._stand_ins(paper.sizes), self._point()).location)
        return math.sqrt(
            explained * (1 - paper.r2) / paper.r2 * (paper.n / (paper.n - len(self.free)) if paper.n else 1)
        )

    def _covariance(self) -> np.ndarray | None:
        paper, parameters = self.paper, self.regression.parameters
        # A standard error of a is one of log a, once divided by a.
        per_unit = np.array(
            [1e-6 / np.ptp(parameters[p].scale.published(self.centre[p] + np.array([0, 1e-6]))) for p in self.free]
        )
        if paper.covariance is not None:
            order = [name for name in paper.coefficients if name in self.free]
            if len(paper.covariance) != len(order) or any(len(row) != len(order) for row in paper.covariance):
                raise self._error(
                    f"the covariance needs a row and a column for each of {listing(order)}, in that order."
                )
            positions = [order.index(name) for name in self.free]
            matrix = np.array(paper.covariance)[np.ix_(positions, positions)] * np.outer(per_unit, per_unit)
            if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] < -1e-9 * np.trace(matrix):
                raise self._error("this is not a covariance matrix. Check its signs, and give more digits if you can.")
            return matrix
        if paper.se:
            if lacking := [name for name in self.free if name not in paper.se]:
                raise self._error(f"no standard error is given for {listing(lacking)}. Give 0 for a fixed coefficient.")
            return self._with_correlations(np.array([paper.se[name] for name in self.free]) * per_unit)
        if paper.n is None or not self.knows_residuals:
            return None
        return self._least_squares_covariance(paper.sizes, np.ones(len(self.free), bool)) / paper.n

    def _with_correlations(self, se: np.ndarray) -> np.ndarray:
        estimated, correlation = se > 0, np.eye(len(se))
        if estimated.sum() > 1:
            candidates = [self.paper.sizes]
            if any(name not in self.paper.sizes for name in self.regression.inputs):
                # The ratios of standard errors tell how large the trees were.
                candidates = [
                    {**self._usual_sizes(largest), **self.paper.sizes} for largest in np.geomspace(8, 300, 40)
                ]
                self.assumptions.append(
                    "the felled trees' sizes are inferred from the standard errors; give 'sizes' if you can"
                )
            matrices = [self._least_squares_covariance(sizes, estimated) for sizes in candidates]
            best = min(matrices, key=lambda matrix: np.var(np.log(np.diag(matrix) / se[estimated] ** 2)))
            correlation[np.ix_(estimated, estimated)] = best / np.sqrt(np.outer(np.diag(best), np.diag(best)))
        return correlation * np.outer(se, se)

    def _least_squares_covariance(self, sizes: Mapping[str, SizeSection], estimated: np.ndarray) -> np.ndarray:
        """For a harvest of one tree."""
        trees = self._stand_ins(sizes)
        with np.errstate(all="ignore"):
            slopes = jacobian(lambda point: self._curve(trees, point).location, self._point())[:, estimated]
            slopes /= np.broadcast_to(self._curve(trees, self._point()).sd.plain, _STAND_INS)[:, None]
        if (
            not np.isfinite(slopes).all()
            or np.linalg.matrix_rank(slopes / np.abs(slopes).max(axis=0).clip(1e-300), 1e-6) < estimated.sum()
        ):
            raise self._error(
                "the coefficients' correlations cannot be rebuilt for this formula. Give their 'covariance'."
            )
        return np.linalg.inv(slopes.T @ slopes / _STAND_INS)

    def _usual_sizes(self, largest_dbh_cm: float) -> dict[str, SizeSection]:
        dbh = np.array([largest_dbh_cm / 8, largest_dbh_cm])
        usual = {"dbh": dbh, "height": 2.5 * dbh**0.6, "wood_density": np.array([0.3, 0.9])}
        factors = {
            n: STANDARD_UNITS[n].factor_to(self.model.quantities[n].unit) for n in usual if n in self.regression.inputs
        }
        return {n: SizeSection(min=usual[n][0] * factor, max=usual[n][1] * factor) for n, factor in factors.items()}

    def _stand_ins(self, sizes: Mapping[str, SizeSection]) -> dict[str, np.ndarray]:
        random, trees = np.random.default_rng(0), {}
        size = random.standard_normal(_STAND_INS)
        lengths = [name for name in self.regression.inputs if name in ("dbh", "height")]
        if len(lengths) > 1:
            self.assumptions.append(
                f"the felled trees' dbh and height are taken to have a correlation of {_SIZE_CORRELATION}"
            )
        for name in self.regression.inputs:
            if name not in sizes:
                raise self._error(
                    f"give the range of {name} in the paper's trees: sizes.{name} = {{ min = ..., max = ... }}."
                )
            shared = _SIZE_CORRELATION if name in lengths else 0.0
            score = math.sqrt(shared) * size + math.sqrt(1 - shared) * random.standard_normal(_STAND_INS)
            trees[name] = self._quantiles(name, sizes[name], (score.argsort().argsort() + 0.5) / _STAND_INS)
        return trees

    def _quantiles(self, name: str, size: SizeSection, shares: np.ndarray) -> np.ndarray:
        # A paper's SD has the divisor n - 1.
        shrink = math.sqrt(1 - 1 / self.paper.n) if self.paper.n else 1.0
        if size.log_mean is not None and size.log_sd:
            z = special.ndtri(shares)
            return self.paper.log_base ** (size.log_mean + shrink * size.log_sd * z / z.std())
        if size.min and size.max and size.min < size.max:
            if not (size.mean and size.sd):
                # Harvests lie between an even spread of sizes and an even spread of their logarithms.
                return (size.min**0.5 + shares * (size.max**0.5 - size.min**0.5)) ** 2
            width = size.max - size.min
            mean = (size.mean - size.min) / width
            variance = (shrink * size.sd / width) ** 2
            if (count := mean * (1 - mean) / variance - 1) > 0:
                return size.min + width * special.betaincinv(mean * count, (1 - mean) * count, shares)
        elif size.mean and size.sd:
            shape = (size.mean / (shrink * size.sd)) ** 2
            return size.mean / shape * special.gammaincinv(shape, shares)
        raise self._error(
            f"the sizes of {name} need min below max, or mean and sd that fit them, or log_mean and log_sd."
        )

    def _sd_ratios(self, shares: np.ndarray, freedom: int) -> np.ndarray:
        """Quantiles of the true residual SD over the reported one, as a fit to the raw data would give them."""
        log_ratio = np.linspace(-1, 1, 4001) * min(8 / math.sqrt(2 * freedom), math.log(5))
        log_density = -freedom * (log_ratio + np.exp(-2 * log_ratio) / 2)
        if self._sd_factor and (prior := self.regression.parameters["sigma"].prior) is not None:
            log_density += log_ratio + prior.frozen().logpdf(np.exp(self.centre["sigma"] + log_ratio))
        cumulative = np.cumsum(np.exp(log_density - log_density.max()))
        return np.exp(np.interp(shares, cumulative / cumulative[-1], log_ratio))


def from_published(
    model: Model, regression: Regression, pooled: bool, draws: int, random: np.random.Generator, findings: Findings
) -> tuple[Equation, dict[str, str]]:
    """The equation, and the genus of each species that has its own."""
    general = regression.published
    assert general is not None
    place = f"{model.name}, [{regression.name}.published]"
    table = None
    if general.table is not None:
        table = read_tables({"coefficients": model.folder / general.table})["coefficients"]
        if is_fitted_table(table, regression):
            return from_fitted_table(model, regression, table, pooled, draws, random, findings)
    if regression.is_trait:
        raise InputError(f"{place}: a trait can be read only from a table that 'equations' wrote. Give a 'summary'.")
    for name in (*general.coefficients, *general.se):
        if name not in regression.parameters:
            raise InputError(f"{place}: '{name}' is not a parameter. {suggest(name, regression.parameters)}")
    for name in general.sizes:
        if name not in regression.inputs:
            raise InputError(f"{place}: '{name}' is not an input. {suggest(name, regression.inputs)}")
    covers_all = general.table is None or all(p in general.coefficients for p in regression.mean_parameters)
    papers = {("", ""): (general, place)} if covers_all else {}
    genera: dict[str, str] = {}
    if table is not None:
        keys, genera = _keys(table, general.by)
        for row, key in enumerate(keys):
            papers[key] = _row(table, row, regression, general), f"{table.name}, {table.rows(np.array([row]))}"
    rebuilt = {key: Reconstruction(model, regression, *paper) for key, paper in papers.items()}
    drawn = {key: paper.draws(draws, random) for key, paper in rebuilt.items()}
    base = drawn.get(("", "")) or {p: np.mean([d[p] for d in drawn.values()], axis=0) for p in regression.parameters}
    effects = []
    for grouping in sorted({grouping for grouping, _ in drawn} - {""}):
        levels = [level for other, level in drawn if other == grouping]
        for name in regression.parameters:
            offsets = [
                drawn[grouping, level][name] - drawn.get(("genus", genera.get(level, "")), base)[name]
                for level in levels
            ]
            effects.append(Effect(name, grouping, pd.Index(levels, dtype=object), np.array(offsets), None))
    if {effect.grouping for effect in effects} & set(regression.groupings):
        raise InputError(f"{place}: it has a table by {general.by}, so it cannot also vary by that. Remove one.")
    reach = next(iter(rebuilt.values())).reach
    effects += prior_effects(regression, () if pooled else regression.variations, draws, random, reach)
    _say_what_is_missing(regression, rebuilt, any(effect.grouping == "site" for effect in effects), findings)
    sizes = {
        name: [paper.sizes.get(name) or SizeSection() for paper, _ in papers.values()] for name in regression.inputs
    }
    ranges = {
        name: (min(s.min or 0.0 for s in given), max(s.max or 0.0 for s in given))
        for name, given in sizes.items()
        if all(s.min and s.max for s in given)
    }
    n_trees = sum(paper.n or 0 for paper, _ in papers.values())
    return Equation(base, tuple(effects), n_trees, ranges, covers_all=covers_all), genera


def _keys(table: Table, by: str) -> tuple[list[tuple[str, str]], dict[str, str]]:
    """Each row's (grouping, level). 'Acer sp.' is the equation for the rest of its genus."""
    keys = [(by, level) for level in table.complete_labels(by, "says which trees each equation is for")]
    genera: dict[str, str] = {}
    if by in ("species", "genus"):
        found = taxa(table)
        pairs: list[tuple[str, Any]] = list(
            zip(found["genus"], found.get("species", [math.nan] * len(table)), strict=True)
        )
        keys = [("genus", genus) if pd.isna(species) else ("species", species) for genus, species in pairs]
        genera = {species: genus for genus, species in pairs if not pd.isna(species)}
    unusable = pd.Series(keys).duplicated(keep=False).to_numpy() | np.array([pd.isna(level) for _, level in keys], bool)
    if unusable.any() or not keys:
        raise table.error(unusable, f"the {by} is repeated or not named", f"Give one row for each {by}.")
    return keys, genera


def _row(table: Table, row: int, regression: Regression, general: PublishedSection) -> PublishedSection:
    """One row of the table. Where it is blank, the model file's value holds."""
    one = table.take(np.array([row]))

    def cells(columns: dict[str, str]) -> dict[str, float]:
        values = {key: one.numbers(column)[0] for key, column in columns.items() if column in one}
        return {key: value for key, value in values.items() if not np.isnan(value)}

    own = cells({name: name for name in regression.parameters})
    entry: dict[str, Any] = general.model_dump(exclude={"se", "covariance"} if own else None) | cells(
        {k: k for k in ("n", "sd", "r2")}
    )
    entry["coefficients"] |= own
    entry["se"] = entry.get("se", {}) | cells({name: f"{name}_se" for name in regression.parameters})
    for name in regression.inputs:
        if sizes := cells({key: f"{name}_{key}" for key in SizeSection.model_fields}):
            entry["sizes"][name] = sizes
    try:
        return PublishedSection.model_validate(entry)
    except pydantic.ValidationError as errors:
        error = errors.errors()[0]
        raise one.error(np.array([0]), f"{'_'.join(map(str, error['loc']))}: {error['msg']}", "Correct it.") from None


def _say_what_is_missing(
    regression: Regression, rebuilt: dict[tuple[str, str], Reconstruction], has_sites: bool, findings: Findings
) -> None:
    def scope(flags: list[bool]) -> str:
        return (
            ""
            if all(flags)
            else f" for {listing(level or 'other trees' for (_, level), f in zip(rebuilt, flags, strict=True) if f)}"
        )

    papers, name = list(rebuilt.values()), regression.name
    if any(flags := [paper.covariance is None for paper in papers]):
        findings.warn(
            f"Nothing is known of the error of the published coefficients of {name}{scope(flags)}. The intervals "
            "leave it out."
        )
    if any(flags := [not paper.knows_residuals for paper in papers]):
        findings.warn(
            f"Nothing is known of how trees scatter about the published equation of {name}{scope(flags)}. The "
            "intervals leave it out."
        )
    for assumption in dict.fromkeys(text for paper in papers for text in paper.assumptions):
        findings.add(f"For the published equation of {name}, {assumption}.", travels=True)
    if not has_sites:
        findings.add(
            f"The trees behind the published equation of {name} are taken as a sample of the forest that is "
            "inventoried. "
            'For another forest, let its factor vary in the model file: varies = { a = ["site"] }.',
            travels=True,
        )
