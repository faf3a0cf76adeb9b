"""From a run's options to its inventory, from field sheets or from FIADB."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..findings import Findings, InputError, Option, naming
from ..inventory.census import build_census
from ..inventory.columns import Purpose
from ..inventory.expansion_factors import check_expansion
from ..inventory.fia.database import FiaRequest
from ..inventory.fia.reader import ONLY_CODES, read_fia
from ..inventory.fia.visit import note_odd_trees
from ..inventory.inventory import Inventory
from ..inventory.remeasurement import build_remeasurement
from ..inventory.stand_checks import check_stands
from ..model.conditions import columns_in, parse_condition
from ..options.base import flatten
from ..options.shared import SurveyOptions
from ..options.sheets import InventoryOptions, OneVisitOptions
from ..tables.choices import with_saved
from ..tables.table import Table, column_key
from ..tables.units import Unit
from ..taxonomy.resolver import NameResolver, with_names_resolved
from .domains import Domains, find_domains

_OF_DEATH = {"status", "statuscd", "standing_dead_cd", "decaycd"}


def purpose_of(
    options: SurveyOptions,
    quantities: Mapping[str, Unit],
    statuses: Collection[str] = ("live",),
    totalled: Sequence[str] = (),
    names: NameResolver | None = None,
) -> Purpose:
    reported = [column_key(name) for name in (options.by, options.site) if name]
    return Purpose(
        with_saved(options.choices, options.reading),
        quantities,
        statuses,
        totalled=[column_key(name) for name in totalled],
        conditioned=conditioned_columns(options.where),
        reported=[name for name in reported if name != "plot"],
        names=names or NameResolver(),
    )


def conditioned_columns(where: str | None) -> list[str]:
    return [column_key(name) for name in columns_in(parse_condition(where))] if where else []


def checked_domains(
    inventory: Inventory, by: str | None, where: str | None, purpose: Purpose, findings: Findings
) -> Domains:
    try:
        condition, is_part = parse_condition(where) if where else None, purpose.visit_of_part is not None
        domains = find_domains(inventory, by, condition, findings, purpose.totalled, is_part)
    except InputError as error:
        if inventory.blank_is_zero and inventory.years_between is None and _OF_DEATH & {*purpose.conditioned}:
            raise InputError(f"{error.unspelled} FIA's dead trees count with {Option('standing', 'dead')}.") from error
        raise
    check_expansion(domains.inventory.trees, domains.inventory.trees_per_ha, purpose.choices)
    if not inventory.blank_is_zero:  # FIADB has been checked by those who keep it
        check_stands(domains.inventory, findings)
    elif not any(column in inventory.parts for column in purpose.totalled):
        note_odd_trees(domains.inventory, not purpose.totalled, findings)
    return domains


def read_inventory(
    tables: Mapping[str, Table], options: InventoryOptions, purpose: Purpose, findings: Findings
) -> Inventory:
    """With the names of its trees resolved."""
    own = Findings()
    try:
        inventory = _as_written(tables, options, purpose, own)
    finally:
        findings.extend(note for note in own if note.topic != ONLY_CODES or not purpose.names.lists)
    (trees,) = with_names_resolved([inventory.trees], purpose.names, findings)
    return replace(inventory, trees=trees)


def _as_written(
    tables: Mapping[str, Table], options: InventoryOptions, purpose: Purpose, findings: Findings
) -> Inventory:
    visits = options.visits
    if options.fia is not None:
        return _from_fia(tables, options, purpose, findings)
    if options.evalid is not None:
        raise InputError(f"{Option('evalid')} chooses an FIA evaluation, so it needs {Option('fia')}.")
    if len(visits) == 1:
        return build_census(tables, visits[0], purpose, findings)
    return build_remeasurement(tables, visits, purpose, findings)


def _from_fia(
    tables: Mapping[str, Table], options: InventoryOptions, purpose: Purpose, findings: Findings
) -> Inventory:
    survey = options if isinstance(options, SurveyOptions) else None
    sheet_choices = options.status, options.plot_area, options.baf, options.along_slope
    if tables or (survey and survey.auxiliary) or any(sheet_choices) or any(v is not None for v in options.visits):
        raise InputError(
            f"{Option('fia')} takes the place of {Option('trees')}, {Option('plots')}, {Option('strata')}, years, plot "
            "sizes, statuses and auxiliaries. Give one or the other."
        )
    request = FiaRequest(
        paths=[Path(path) for path in flatten([options.fia])],
        evalids=flatten([options.evalid]),
        totalled=list(purpose.totalled),
        classing=[*purpose.reported, *purpose.conditioned],
        standing=options.standing if isinstance(options, OneVisitOptions) else "live",
        remeasured=len(options.visits) == 2,
        may_approximate_design=survey is None or survey.design is not None,
    )
    inventory = read_fia(request, findings)
    if survey and survey.design in (None, "stratified", "poststratified"):
        _check_two_plots_a_stratum(inventory, {str(old): str(new) for old, new in (survey.merge_strata or {}).items()})
    if survey and not purpose.totalled and not request.remeasured:
        _note_pools(request.standing != "live", "dead" in purpose.statuses, findings)
    return inventory


def _note_pools(has_dead_trees: bool, has_dead_pool: bool, findings: Findings) -> None:
    if has_dead_pool and not has_dead_trees:
        findings.notice(f"The model's pool of dead trees is empty. To count FIA's, give {Option('standing', 'all')}.")
    if has_dead_trees and not has_dead_pool:
        findings.warn(
            "The model is of live trees, so it takes each dead one as whole and sound. It leaves out decay and lost "
            "tops, bark and branches, and overstates dead wood by more than its interval shows. FIA's own values "
            f"allow for those: give {Option('column', 'DRYBIO_AG')} in place of the fit."
        )


def _check_two_plots_a_stratum(inventory: Inventory, merges: Mapping[str, str]) -> None:
    """FIA's users cannot add plots, and a unit of one plot has no other stratum to merge with."""
    merged = inventory.merge_strata(merges)
    strata, stratum = merged.strata, merged.plot_stratum
    if strata is None or stratum is None:
        return
    if further := strata.merges_for_two_plots(np.bincount(stratum, minlength=len(strata.names))):
        raise InputError(
            f"A stratum needs two plots for a variance, and {naming('stratum', further, 'has')} fewer. Give "
            f"{Option('merge_strata', {**merges, **further})}, or merge with strata that are more alike. Merged "
            "strata share one mean, so the totals will differ from FIA's."
        )
