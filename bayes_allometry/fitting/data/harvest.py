"""The rows, from any of the tables, that inform each regression."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ...findings import Findings, Fix, InputError, Option, count, listing
from ...inventory.stem_profiles import is_profile, with_profiles_joined
from ...model.conditions import rows_where
from ...model.graph import Model, Regression, is_interaction, parts_of
from ...tables.coordinates import read_coordinates
from ...tables.table import Table
from ...tables.units import NO_UNIT, STANDARD_UNITS, column_name, split_unit
from ...tables.vocabulary import is_ruled_out
from .groups import (
    STUDY_OF_SITE,
    Groups,
    Lineage,
    fill_blanks,
    filled,
    groups_of,
    inherit,
    is_stated,
    separate_namesakes,
    studies_at,
    studies_of_sites,
    trace_lineage,
)
from .places import look_up, with_located_sites
from .sample import Measurements, Responses, Sample, read_responses, stated_summary

MOST_LEVELS = 100_000
NO_SITE = "With no 'site' column"


@dataclass(frozen=True)
class Harvest:
    samples: Mapping[str, Sample]  # only of the regressions that have rows
    lineage: Lineage


@dataclass(frozen=True)
class Earlier:
    """What an update keeps of the fit that it starts from."""

    groupings: Mapping[str, list[str]] = field(default_factory=dict)  # of each equation that has had data
    may_gain: Collection[str] = ()  # those equations that can take on further groupings
    lineage: Lineage = field(default_factory=dict)
    predictable: Collection[str] = ()  # the inputs that a row may lack


@dataclass(frozen=True)
class _Part:
    """One table's rows for one regression. The arrays cover the whole table."""

    source: Measurements
    groups: Groups
    rows: np.ndarray
    responses: Responses
    coordinates: np.ndarray


def gather(
    model: Model, tables: list[Table], pooled: bool, findings: Findings, earlier: Earlier | None = None
) -> Harvest:
    tables = [_with_looked_up(model, table, findings) for table in with_profiles_joined(tables, findings)]
    if earlier is None:
        earlier = Earlier()
        by_site = not pooled and any("site" in regression.groupings for regression in model.regressions)
        tables = [with_located_sites(table, findings) if by_site and has_trees(table) else table for table in tables]
    fitted = earlier.groupings
    groupings = {g for r in model.regressions for g in (*fitted.get(r.name, ()), *r.groupings)}
    groups = [groups_of(table, {*groupings, "site"}) for table in tables]
    groups = separate_namesakes(groups, earlier.lineage.get("site", {}), findings)
    lineage = trace_lineage(groups, earlier.lineage, findings)
    sources = [(Measurements(model, t), inherit(labels, lineage)) for t, labels in zip(tables, groups, strict=True)]
    if any("study" in held for held in fitted.values()):
        for source, labels in (each for each in sources if "site" in each[1]):
            labels["study"] = filled(source.table.labels("study"), studies_at(labels["site"], earlier.lineage))
    found: dict[str, list[_Part]] = {}
    for regression in model.regressions:
        if regression.published is not None and not regression.published.refit and regression.name not in fitted:
            continue
        _check_parameter_names(regression, tables)
        by_section = "section_height" in model.ancestry[regression.name]
        parts = [
            _part(regression, source, labels, earlier.predictable, findings)
            for source, labels in sources
            if is_profile(source.table) == by_section
        ]
        if not any(len(p.rows) for p in parts) and regression.summary is not None and regression.name not in fitted:
            # `where` picks among the tables' rows. The summary is of the right ones already.
            summary = Measurements(model, stated_summary(regression))
            parts = [_part(replace(regression, where=None), summary, {}, (), findings)]
        found[regression.name] = parts
    samples = {}
    for name, parts in _with_lacking_inputs(model, found, earlier.predictable).items():
        if parts := [part for part in parts if len(part.rows)]:
            regression = model.regression(name)
            wanted = [] if pooled and (regression.shared or not regression.is_trait) else regression.groupings
            if name in fitted:
                gained = _named(parts, wanted) if name in earlier.may_gain else []
                held = list(dict.fromkeys([*fitted[name], *gained]))
            else:
                held = _named(parts, wanted)
                _say_what_is_absent(regression, [grouping for grouping in wanted if grouping not in held], findings)
            samples[name] = _sample(regression, parts, held)
    studies = studies_of_sites(sample.groups for sample in samples.values())
    if studies := studies | dict(earlier.lineage.get(STUDY_OF_SITE, {})):
        lineage[STUDY_OF_SITE] = studies
    used = {name for sample in samples.values() for name in np.unique(sample.table)}
    for table in tables:
        if table.name not in used:
            findings.warn(f"{table.name} informs nothing in this model. Check its column names.")
    return Harvest(samples, lineage)


def _with_looked_up(model: Model, table: Table, findings: Findings) -> Table:
    if not model.looked_up or not has_trees(table):
        return table
    return table.with_columns(**look_up(model, table, read_coordinates(table, findings), findings))


def no_rows_error(model: Model, regression: Regression, tables: list[Table]) -> InputError:
    needed = [column_name(name, model.quantities[name].unit) for name in regression.inputs]
    needed.insert(0, column_name(regression.observed, regression.unit))
    held = "; ".join(f"{table.name} has {listing(table.headers.values(), 20)}" for table in tables)
    remedy = renaming_advice(model, regression, tables) or f"Rename a column with {Option('map', {'OLD': 'NEW'})}."
    return InputError(
        f"{regression.name} cannot be fitted: no row has all of {listing(needed)}. {held or 'No table was given'}. "
        f"{remedy} For other models, see 'bayes-allometry models'."
    )


def renaming_fixes(model: Model, regression: Regression, tables: list[Table]) -> list[Fix]:
    """If no table has the response, offer the first column that the model does not read and whose unit suits it."""
    if any(table.column_of(regression.observed, regression.unit) for table in tables):
        return []
    for table in tables:
        for column, header in table.headers.items():
            stem, unit = split_unit(column)
            is_read = stem in model.quantities or column in table.aliases.values()
            unit_suits = unit is not NO_UNIT and unit.dimension == regression.unit.dimension
            is_part_of_tree = regression.observed == "agb" and is_ruled_out(header, "whole")
            if unit_suits and not is_read and not is_part_of_tree:
                renaming = {header: column_name(regression.observed, unit)}
                return [Fix("rename", {"map": renaming}, {"header": header, "response": regression.observed})]
    return []


def renaming_advice(model: Model, regression: Regression, tables: list[Table]) -> str:
    """If no table has the response: the first column that the model does not read, and whose unit would suit it."""
    if any(table.column_of(regression.observed, regression.unit) for table in tables):
        return ""
    for table in tables:
        for column, header in table.headers.items():
            stem, unit = split_unit(column)
            is_read = stem in model.quantities or column in table.aliases.values()
            suits = unit is not NO_UNIT and unit.dimension == regression.unit.dimension
            is_part = regression.observed == "agb" and is_ruled_out(header, "whole")
            if suits and not is_read and not is_part:
                new = column_name(regression.observed, unit)
                return f"If '{header}' is {regression.observed}, add {Option('map', {header: new})}."
    return ""


def _check_parameter_names(regression: Regression, tables: list[Table]) -> None:
    for table in tables:
        for name, parameter in regression.parameters.items():
            if len(name) > 2 and name in table and parameter.prior is None and not regression.is_trait:
                raise InputError(
                    f"'{name}' is a column of {table.name}, but [{regression.name}] takes it for a parameter. "
                    f"To use the column, declare it in the model file: [{name}] with its unit."
                )


def _part(
    regression: Regression, source: Measurements, groups: Groups, predictable: Collection[str], findings: Findings
) -> _Part:
    responses = read_responses(regression, source.table, findings)
    rows = _usable(regression, source, responses.values, () if is_profile(source.table) else predictable, findings)
    if is_profile(source.table):
        # Sections of one stem are far from independent, so together they count as one tree.
        tree = source.table.labels("tree").codes
        share = 1 / np.maximum(np.bincount(tree[rows], minlength=len(tree)), 1)[tree]
        responses = replace(responses, weight=share, freedom=share)
    return _Part(source, groups, rows, responses, read_coordinates(source.table, findings))


def _usable(
    regression: Regression, source: Measurements, response: np.ndarray, predictable: Collection[str], findings: Findings
) -> np.ndarray:
    """Positions of the rows that have the response, and every input that cannot be predicted."""
    table, usable = source.table, ~np.isnan(response)
    usable &= _its_own_plants(regression, source, usable, findings)
    if not usable.any():
        return np.flatnonzero(usable)
    prefix = f"{regression.name} is fitted without"
    if (is_blank := np.isnan(response)).any():
        findings.add(
            f"Rows left out for a blank response: SUBJECT in {table.name}.",
            about=f"{is_blank.sum():,} of {regression.name}",
        )
    if regression.where is not None and (excluded := usable & ~rows_where(table, regression.where)).any():
        findings.add(
            f"{prefix} {count(excluded.sum(), 'row')} of {table.name} that fail its condition, {regression.condition}."
        )
        usable &= ~excluded
    for name in regression.inputs:
        lacking = usable & ~np.isfinite(source[name])
        if name in predictable and regression.name not in predictable:
            lacking &= np.any([np.isnan(source[other]) for other in source.model.quantities[name].inputs], axis=0)
        if lacking.any():
            say = findings.notice if regression.name in source.model.outputs else findings.add
            say(f"{prefix} {count(lacking.sum(), 'row')} of {table.name} with no {name} ({table.rows(lacking)}).")
            usable &= ~lacking
    at_bound = usable & ((response <= regression.bounds.lower) | (response >= regression.bounds.upper))
    if not regression.family.takes_bounds and at_bound.any():
        findings.warn(
            f"{prefix} {count(at_bound.sum(), 'row')} of {table.name} where it is {response[at_bound][0]:g} "
            f"({table.rows(at_bound)}). {regression.family.name.capitalize()} errors cannot give that value, so it is "
            'taken as not measured. If the values are real, this overstates the mean: use errors = "normal".'
        )
        usable &= ~at_bound
    elif (zeros := usable & (response == 0)).any():
        findings.warn(
            f"{regression.name} is 0 in {count(zeros.sum(), 'row')} of {table.name} ({table.rows(zeros)}), and is "
            "fitted as such. If 0 means not measured, leave those cells blank."
        )
    return np.flatnonzero(usable)


def _its_own_plants(
    regression: Regression, source: Measurements, has_value: np.ndarray, findings: Findings
) -> np.ndarray:
    """Plants that a substitute is for inform it, and neither the regression that it replaces nor that one's inputs."""
    model, table, is_own = source.model, source.table, np.ones(len(source.table), bool)
    for general in model.regressions:
        for name, condition in general.substitutes.items():
            picked = rows_where(table, condition)
            if regression.name in (name, general.name):
                is_own &= picked if regression.name == name else ~picked
            elif regression.name in set(model.upstream(general.inputs)) - model.ancestry[name] and has_trees(table):
                is_own &= ~picked
                if (unused := picked & has_value).any():
                    text = f"{table.name}, {table.rows(unused)}: these plants have {name}, and do not inform SUBJECT."
                    findings.add(text, about=regression.name)
    return is_own


def has_trees(table: Table) -> bool:
    """A table of traits from the literature has no diameters."""
    return table.column_of("dbh", STANDARD_UNITS["dbh"]) is not None


def _with_lacking_inputs(
    model: Model, found: Mapping[str, list[_Part]], predictable: Collection[str]
) -> dict[str, list[_Part]]:
    """An input's regression also gets the rows in which it must be predicted for another's sake."""

    def widened(name: str, part: _Part) -> _Part:
        users = (found.get(r.name, []) for r in model.regressions if name in r.inputs)
        used = [other.rows for parts in users for other in parts if other.source is part.source]
        rows = np.concatenate([np.zeros(0, int), *used])
        return replace(part, rows=np.union1d(part.rows, rows[np.isnan(part.source[name][rows])]))

    return {name: [widened(name, p) for p in parts] if name in predictable else parts for name, parts in found.items()}


def _named(parts: list[_Part], wanted: list[str]) -> list[str]:
    """Those of the groupings that the rows name. One study alone says nothing of how studies differ."""

    def levels(grouping: str, part: _Part) -> set[str]:
        found = part.groups[grouping][part.rows].dropna().unique() if grouping in part.groups else ()
        return set(filter(is_stated, found))

    def is_named(grouping: str) -> bool:
        by_part = [levels(grouping, part) for part in parts]
        if grouping == "study" and all(by_part):
            return len(set().union(*by_part)) > 1
        return any(by_part)

    return [grouping for grouping in wanted if all(map(is_named, parts_of(grouping)))]


def _say_what_is_absent(regression: Regression, absent: list[str], findings: Findings) -> None:
    implied = {"study", "genus"} if "species" in regression.groupings else {"study"}
    if said := [grouping for grouping in absent if grouping not in implied and not is_interaction(grouping)]:
        findings.add(
            f"The data behind SUBJECT name no {' or '.join(said)}, so no such effect is fitted.", about=regression.name
        )
    if "site" in absent and not regression.is_trait:
        findings.notice(
            f"{NO_SITE}, the trees behind SUBJECT are taken as a sample of the forest that is inventoried. "
            "The intervals will be too narrow anywhere else.",
            travels=True,
            about=regression.name,
        )


def _sample(regression: Regression, parts: list[_Part], held: list[str]) -> Sample:
    def stacked(column: Callable[[_Part], np.ndarray]) -> np.ndarray:
        return np.concatenate([column(part)[part.rows] for part in parts])

    labels = [fill_blanks(part.source.table, part.groups, part.rows, held) for part in parts]
    sample = Sample(
        regression=regression,
        response=stacked(lambda part: part.responses.values),
        inputs={name: np.concatenate([part.source[name][part.rows] for part in parts]) for name in regression.inputs},
        groups={g: pd.Categorical(np.concatenate([levels[g] for levels in labels])) for g in held},
        table=stacked(lambda part: np.full(len(part.source.table), part.source.table.name, object)),
        row=stacked(lambda part: part.source.table.frame.index.to_numpy()),
        tree=pd.factorize(stacked(_trees))[0],
        site=pd.factorize(
            np.concatenate([fill_blanks(p.source.table, p.groups, p.rows, ["site"])["site"] for p in parts])
        )[0],
        coordinates=stacked(lambda part: part.coordinates),
        dbh_cm=stacked(lambda part: part.source.table.measure("dbh", STANDARD_UNITS["dbh"])),
        weight=stacked(lambda part: part.responses.weight),
        freedom=stacked(lambda part: part.responses.freedom),
        scatter=stacked(lambda part: part.responses.scatter),
    )
    for grouping, levels in sample.groups.items():
        if len(levels.categories) > MOST_LEVELS:
            raise InputError(
                f"'{grouping}' has {len(levels.categories):,} classes, and a fit takes {MOST_LEVELS:,} at most. Group "
                "by a coarser column."
            )
    return sample.in_standard_order(stacked(lambda part: np.asarray(part.source.table.labels("tree").astype(str), str)))


def _trees(part: _Part) -> np.ndarray:
    table = part.source.table
    numbers = table.labels("tree").codes if is_profile(table) else np.arange(len(table))
    return np.array([f"{number} {table.name}" for number in numbers], object)
