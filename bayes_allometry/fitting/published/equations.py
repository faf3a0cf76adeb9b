"""Draws for an equation from a paper, from whatever the paper said of its uncertainty."""

import math
from typing import Any

import numpy as np
import pandas as pd
import pydantic

from ...messages import InputError, Notes, listing, suggest
from ...model.graph import Model, Regression
from ...model.schema import PublishedSection, SizeSection
from ...tables.reader import read_tables
from ...tables.table import Table
from ...tables.taxa import taxa
from ..fitted_model import Equation
from ..prior_effects import prior_effects
from ..stored_effects import Effect
from .fitted_table import from_fitted_table, is_fitted_table
from .reconstruction import Reconstruction


def from_published(
    model: Model, regression: Regression, pooled: bool, draws: int, random: np.random.Generator, notes: Notes
) -> tuple[Equation, dict[str, str]]:
    """The equation, and the genus of each species that has its own."""
    general = regression.published
    assert general is not None
    place = f"{model.name}, [{regression.name}.published]"
    table = None
    if general.table is not None:
        table = read_tables({"coefficients": model.folder / general.table})["coefficients"]
        if is_fitted_table(table, regression):
            return from_fitted_table(model, regression, table, pooled, draws, random, notes)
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
    _say_what_is_missing(regression, rebuilt, any(effect.grouping == "site" for effect in effects), notes)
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
    regression: Regression, rebuilt: dict[tuple[str, str], Reconstruction], has_sites: bool, notes: Notes
) -> None:
    def scope(flags: list[bool]) -> str:
        return (
            ""
            if all(flags)
            else f" for {listing(level or 'other trees' for (_, level), f in zip(rebuilt, flags, strict=True) if f)}"
        )

    papers, name = list(rebuilt.values()), regression.name
    if any(flags := [paper.covariance is None for paper in papers]):
        notes.warn(
            f"Nothing is known of the error of the published coefficients of {name}{scope(flags)}. The intervals "
            "leave it out."
        )
    if any(flags := [not paper.knows_residuals for paper in papers]):
        notes.warn(
            f"Nothing is known of how trees scatter about the published equation of {name}{scope(flags)}. The "
            "intervals leave it out."
        )
    for assumption in dict.fromkeys(text for paper in papers for text in paper.assumptions):
        notes.add(f"For the published equation of {name}, {assumption}.", travels=True)
    if not has_sites:
        notes.add(
            f"The trees behind the published equation of {name} are taken as a sample of the forest that is "
            "inventoried. "
            'For another forest, let its factor vary in the model file: varies = { a = ["site"] }.',
            travels=True,
        )
