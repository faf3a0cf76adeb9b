"""FIA's evaluations as one inventory.

The columns of FIADB that a run names, and their units.

Latin names for FIA's species codes.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from ...findings import Findings, InputError, Option, count, listing, suggest
from ...tables.table import Table, as_text, column_key, relabel
from ...tables.units import ACRE_HA, UNITS, Unit
from ...taxonomy.names import with_species_tidied
from ..inventory import BETWEEN_VISITS, STATED_FACTOR, VISIT, Inventory, Strata, join_inventories
from ..remeasurement import pair_visits
from .database import REFERENCE_ZIP, Fiadb, FiaRequest, open_downloads
from .evaluations import Evaluation, choose_evaluations, design_of, read_sample
from .grm import IN_STOCK, parts_from_grm, parts_from_tree_records, why_no_grm, with_factors
from .visit import COORDINATES, DEAD, SAPLING_BELOW_IN, SNAG_COLUMNS, Records, Visit, oddities, read_records, read_visit

_OUR_NAMES = ("plot", "tree", "stratum", "species", "genus", "dbh", "height", "status")
_PER_TREE = {"DRYBIO_": "lb", "CARBON_": "lb", "VOLCF": "ft3", "VOLCS": "ft3", "VOLTS": "ft3"}
# Of COND (user guide, 2.5).
_PER_ACRE = {"CARBON_": "short ton", "BALIVE": "ft2", "MAICF": "ft3", "NBR_LIVE_STEMS": "", "SDI_": "", "SDIMAX_": ""}
# Of TREE: every tree has the first kind, and only timber of sawlog size and form the second.
_OF_WHOLE_TREES = ("DRYBIO_AG", "DRYBIO_BG", "CARBON_AG", "CARBON_BG")
_OF_SAWLOGS = ("VOLCS", "VOLB", "DRYBIO_SAWLOG")


def fiadb_columns(database: Fiadb, names: Collection[str]) -> set[str]:
    """Those of the names that are FIA's own, as FIA writes them."""
    known = [column for table in ("TREE", "COND", "PLOT") for column in database.columns(table)]
    for name in names:
        if name.upper() not in known and not name.startswith(_OUR_NAMES):
            raise InputError(f"FIA's TREE, COND and PLOT tables have no column {name.upper()}. {suggest(name, known)}")
    return {name.upper() for name in names if name not in _OUR_NAMES} & set(known)


def units_per_tree(columns: Collection[str]) -> dict[str, Unit]:
    return _units(columns, _PER_TREE)


def units_per_acre(columns: Collection[str]) -> dict[str, Unit]:
    return _units(columns, _PER_ACRE)


def warn_of_no_amounts(totalled_of_plots: Collection[str], findings: Findings) -> None:
    for column in sorted(totalled_of_plots):
        if not units_per_acre([column]):
            findings.warn(
                f"{column} is not an amount per acre, so its total means nothing. Its mean over the forest is the "
                "row 'per_ha', in metric units only."
            )


def note_blanks(table: Table, column: str, blank: np.ndarray, counted: np.ndarray, findings: Findings) -> None:
    """A blank is a true zero only where the tree has no such part. Elsewhere nothing was recorded."""
    name, expected = column.upper(), counted
    if "dbh_in" in table and not name.startswith(_OF_WHOLE_TREES):
        expected = counted & (table.numbers("dbh_in") >= SAPLING_BELOW_IN)
    if name.startswith(_OF_SAWLOGS) and not blank[counted].all():
        expected = np.zeros(len(table), bool)
    if not (unrecorded := blank & expected).any():
        findings.add(f"{column} is blank for {count(blank.sum(), 'record')}, which FIA counts as zero.")
        return
    remedy = f"For the records that have it, add {Option('where', f'not missing({column})')}."
    if blank[counted].all():
        remedy = "The zero means nothing: choose another column or evaluation."
    elif VISIT in table:
        remedy = "The parts of a change can be far off. Choose another column, or download the state again."
    findings.warn(
        f"{column} is blank for {unrecorded.sum():,} of {count(expected.sum(), 'record')} ({table.rows(unrecorded)}). "
        f"They count as zero, which is too low if it was just not recorded. {remedy}"
    )


def _units(columns: Collection[str], by_prefix: dict[str, str]) -> dict[str, Unit]:
    return {
        column_key(column): UNITS[symbol]
        for column in columns
        for prefix, symbol in by_prefix.items()
        if column.startswith(prefix)
    }


ONLY_CODES = "FIA's species codes"


def species_of(codes: pd.Series, reference: Fiadb | None, findings: Findings) -> pd.Categorical:
    names = {}
    if reference is not None:
        listed = reference.read("REF_SPECIES", ["SPCD", "GENUS", "SPECIES"]).dropna()
        # FIA files trees of unknown genus under "Tree".
        scientific = (listed["GENUS"] + " " + listed["SPECIES"]).mask(listed["GENUS"] == "Tree", "indet")
        names = dict(zip(listed["SPCD"], scientific, strict=True))
    positions, distinct = pd.factorize(codes)
    unnamed = [as_text(code) for code in distinct if code not in names]
    if unnamed:
        remedy = f"To name them, download {REFERENCE_ZIP} and give it as a further {Option('fia')}."
        findings.add(
            f"Species {listing(unnamed, 4)} are known by their FIA codes only, so they match no Latin name. "
            f"{remedy if reference is None else f'REF_SPECIES in {reference.path.name} lacks them.'}",
            topic=ONLY_CODES,
        )
    return relabel(positions, [names.get(code, as_text(code)) for code in distinct])


def read_fia(request: FiaRequest, findings: Findings) -> Inventory:
    """The standing trees on forest land, at one visit or two."""
    databases, reference = open_downloads(request.paths)
    chosen = choose_evaluations(databases, request, findings)
    design = design_of(chosen, request, findings)
    inventory = join_inventories({str(e.evalid): _evaluation(e, reference, request, findings) for e in chosen})
    if reference is not None and reference.digests:
        findings.add(f"Latin names are from REF_SPECIES in {reference.path.name}.")
        inventory = replace(inventory, digests={**inventory.digests, **reference.digests})
    return replace(inventory, default_design=design)


def _evaluation(evaluation: Evaluation, reference: Fiadb | None, request: FiaRequest, findings: Findings) -> Inventory:
    database = evaluation.database
    strata, sample = read_sample(database, evaluation.evalid, findings)
    records = read_records(evaluation, fiadb_columns(database, [*request.totalled, *request.classing]), request)
    totalled = fiadb_columns(database, request.totalled)
    warn_of_no_amounts(totalled & {*records.named_of_plots}, findings)
    latest = read_visit(records, sample, sample["PLT_CN"], request, findings)

    def inventory(visit: Visit) -> Inventory:
        species = species_of(visit.trees["SPCD"], database if "REF_SPECIES" in database else reference, findings)
        return _inventory(records, strata, visit, species, request)

    if not request.remeasured:
        return inventory(latest)
    plots = latest.plots
    if (single := plots["PREV_PLT_CN"].isna() | ~(plots["REMPER"] > 0)).any():
        raise InputError(f"Plot CN {listing(plots['PLT_CN'][single], 3)} was not remeasured. Use a change evaluation.")
    earlier = read_visit(records, sample, plots["PREV_PLT_CN"], request, findings)
    earlier = replace(earlier, trees=earlier.trees.assign(tag=earlier.trees["CN"]))
    earlier = _described_as_later(records, earlier, latest, findings)
    first, second = _with_parts(records, earlier, latest, totalled, findings)
    paired = pair_visits(inventory(first), inventory(second), plots["REMPER"].to_numpy(float))
    in_stock = np.concatenate([first.trees[IN_STOCK], second.trees[IN_STOCK]]).astype(bool)
    visits = np.where(in_stock, paired.trees.numbers(VISIT), BETWEEN_VISITS)
    return replace(paired, trees=paired.trees.with_columns(**{VISIT: visits}))


def _described_as_later(records: Records, earlier: Visit, latest: Visit, findings: Findings) -> Visit:
    """A column of PLOT, such as MEASYEAR, describes the remeasurement, so it chooses both visits of a plot or neither.

    The exception is the one that says whether the plot had forest.
    """
    columns = sorted({*records.named} & {*records.plots.columns} - {"PLOT_STATUS_CD"})
    later = {column: latest.plots[column].to_numpy()[earlier.parts["position"]] for column in columns}
    if differing := [column for column in columns if not earlier.plots[column].equals(latest.plots[column])]:
        findings.notice(f"Both visits of a plot are classed by the later one's {listing(differing)}.")
    return replace(earlier, parts=earlier.parts.assign(**later))


def _with_parts(
    records: Records, first: Visit, second: Visit, totalled: Collection[str], findings: Findings
) -> tuple[Visit, Visit]:
    findings.add(
        "Change is the plain difference of stocks, so it includes land that entered the forest (reversion) or left it "
        "(diversion). net_growth is a subtotal: growth, recruitment and mortality."
    )
    if reason := why_no_grm(records, second, totalled):
        findings.warn(
            f"{reason}, so the parts of the change are from the records of TREE, and differ from FIA's: they include "
            "saplings, and count a lost tree at its earlier size. Removals are trees with STATUSCD 3, or dead with "
            "AGENTCD 80."
        )
        first, second = parts_from_tree_records(records, first, second)
    else:
        findings.notice(
            "The parts of the change are FIA's, from its GRM tables, for trees of 5 inches and more. The part 'other' "
            "is the rest: saplings, less those that became recruits, and changes in what was sampled or recorded."
        )
        first, second = parts_from_grm(records, first, second, totalled, findings)
    return with_factors(first, -1), with_factors(second, 1)


def _inventory(
    records: Records, strata: Strata, visit: Visit, species: pd.Categorical, request: FiaRequest
) -> Inventory:
    trees, parts = visit.trees, visit.parts
    shown = {"CN", "SPCD", "DIA", "HT", *records.named_of_trees, *(SNAG_COLUMNS if request.standing != "live" else ())}
    # The row of a midpoint or a beginning is of a live tree, whatever became of it.
    is_dead = (trees["STATUSCD"] == DEAD) & (not request.remeasured)
    tree_table = _table("TREE", trees, trees["CN"], shown).with_columns(
        tree=trees["tag"].to_numpy(),
        status=np.where(is_dead, "dead", "live"),
        dbh_in=trees["DIA"].to_numpy(float),
        height_ft=trees["HT"].to_numpy(float),
        species=species,
        **oddities(trees),
        **{column: trees[column].to_numpy(float) for column in trees.columns if column.startswith(STATED_FACTOR)},
    )
    part_table = _table("COND", parts, parts["PLT_CN"], records.named).with_columns(
        plot=parts["name"].to_numpy(),
        stratum=np.array(strata.names)[parts["stratum"]],
        **{ours: parts[theirs].to_numpy() for theirs, ours in COORDINATES.items() if theirs in parts},
    )
    per_acre = units_per_acre(records.named_of_plots)
    return Inventory(
        trees=with_species_tidied(tree_table),
        tree_part=trees["part"].to_numpy(int),
        trees_per_ha=trees["per_acre"].to_numpy(float) / ACRE_HA,
        parts=part_table,
        part_plot=parts["position"].to_numpy(),
        part_share=parts["share"].to_numpy(float),
        plot_names=pd.Index(visit.plots["name"], dtype=object),
        plot_area_ha=np.full(len(visit.plots), np.nan),
        strata=strata,
        plot_stratum=visit.plots["stratum"].to_numpy(),
        column_units=units_per_tree(records.named_of_trees) | per_acre,
        per_acre_columns=list(per_acre),
        blank_is_zero=True,
        digests=records.evaluation.database.digests,
    )


def _table(name: str, frame: pd.DataFrame, keys: pd.Series, columns: Collection[str]) -> Table:
    headers = {column_key(column): column for column in frame.columns if column in columns}
    cells = frame[list(headers.values())].set_axis(list(headers), axis=1).set_axis(keys.to_numpy())
    return Table(f"FIA's {name} table", cells, headers, row_word=str(keys.name))
