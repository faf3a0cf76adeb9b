"""FIA's own growth, removals and mortality (GRM) of trees of 5 inches and more (user guide, 3.3, 3.5 and 3.6).

Each part is a sum over trees of sign x value x trees per acre x adjustment factor, with the value at the beginning,
the midpoint or the end of the period. A tree that died or was cut grows until the midpoint, and is lost at that size.

The parts of a change in FIA's live trees, as factors on the rows of the two visits.

    net change = growth + recruitment + mortality + removals + reversion + diversion + other
    net growth = growth + recruitment + mortality

'other' is what the named parts leave of the difference of the two stocks, row by row, so the first sum holds in every
domain and every draw.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ...findings import Findings, count, listing
from ..inventory import STATED_FACTOR
from .database import check_all_present, check_listed_once, join
from .evaluations import MACROPLOT, MICROPLOT, SUBPLOT, adjustment
from .visit import DEAD, REMOVED, SAPLING_BELOW_IN, Records, Visit

PARTS = ["growth", "recruitment", "mortality", "removals", "reversion", "diversion"]
IN_STOCK = "in_stock"
_CUT_BY_PEOPLE = 80  # AGENTCD
_NOT_SAMPLED = 5  # COND_STATUS_CD


def with_factors(visit: Visit, sign: int) -> Visit:
    """Its trees have the columns PARTS and IN_STOCK. `sign` is that of its stock in the net change."""
    trees = visit.trees
    factors = {
        **{part: trees[part] for part in PARTS},
        "other": sign * trees[IN_STOCK] - trees[PARTS].sum(axis=1),
        "net_growth": trees[["growth", "recruitment", "mortality"]].sum(axis=1),
    }
    return replace(visit, trees=trees.assign(**{f"{STATED_FACTOR}_{name}": f for name, f in factors.items()}))


def parts_from_tree_records(records: Records, first: Visit, second: Visit) -> tuple[Visit, Visit]:
    """By what TREE says became of each tree. One that was lost counts at its size at the first visit."""
    revisited = records.trees[records.trees["PLT_CN"].isin(second.plots["PLT_CN"])]
    fate = revisited.drop_duplicates("tag").set_index("tag").reindex(first.trees["tag"])
    fate = fate.reindex(columns=["PLT_CN", "CONDID", "STATUSCD", "AGENTCD"])
    is_dead = fate["STATUSCD"] == DEAD
    lost_to = {
        "growth": first.trees["tag"].isin(second.trees["tag"]),
        "diversion": _is_other_land(records, second, fate["PLT_CN"], fate["CONDID"]),
        "removals": (fate["STATUSCD"] == REMOVED) | (is_dead & (fate["AGENTCD"] == _CUT_BY_PEOPLE)),
        "mortality": is_dead,
    }
    earlier_plots = second.parts["PREV_PLT_CN"].iloc[second.trees["part"]]
    earlier_conditions = second.trees.reindex(columns=["PREVCOND"])["PREVCOND"]
    gained_by = {
        "growth": second.trees["tag"].isin(first.trees["tag"]),
        "reversion": _is_other_land(records, first, earlier_plots, earlier_conditions),
        "recruitment": np.ones(len(second.trees), bool),
    }

    def sorted_into(visit: Visit, tests: Mapping[str, object], sign: int) -> Visit:
        part = np.select([np.asarray(test) for test in tests.values()], list(tests), "other")
        factors = {name: sign * (part == name).astype(float) for name in PARTS}
        return replace(visit, trees=visit.trees.assign(**factors, **{IN_STOCK: True}))

    return sorted_into(first, lost_to, -1), sorted_into(second, gained_by, 1)


def _is_other_land(records: Records, visit: Visit, plots: pd.Series, conditions: pd.Series) -> np.ndarray:
    """Whether each condition was sampled at this visit, and found not to be forest."""

    def among(rows: pd.DataFrame) -> np.ndarray:
        asked = pd.MultiIndex.from_arrays([plots.to_numpy(object), conditions.to_numpy(float)])
        return asked.isin(list(zip(rows["PLT_CN"], rows["CONDID"].astype(float), strict=True)))

    return among(records.conditions[records.conditions["COND_STATUS_CD"] != _NOT_SAMPLED]) & ~among(visit.parts)


_COMPONENTS, _BEGIN, _MIDPOINT, _END = "TREE_GRM_COMPONENT", "TREE_GRM_BEGIN", "TREE_GRM_MIDPT", "TREE"
_SIGNS: dict[str, dict[str, dict[str, int]]] = {
    "SURVIVOR": {_BEGIN: {"growth": -1}, _END: {"growth": 1}},
    "INGROWTH": {_END: {"recruitment": 1}},
    "MORTALITY1": {_BEGIN: {"growth": -1}, _MIDPOINT: {"growth": 1, "mortality": -1}},
    "CUT1": {_BEGIN: {"growth": -1}, _MIDPOINT: {"growth": 1, "removals": -1}},
    # These have no beginning in the estimate: 2 reached 5 inches within the period, and 0 is of periodic inventories.
    **{f"MORTALITY{n}": {_MIDPOINT: {"recruitment": 1, "mortality": -1}} for n in (0, 2)},
    **{f"CUT{n}": {_MIDPOINT: {"recruitment": 1, "removals": -1}} for n in (0, 2)},
    **{f"REVERSION{n}": {_END: {"reversion": 1}} for n in (1, 2)},
    **{f"DIVERSION{n}": {_MIDPOINT: {"diversion": -1}} for n in (0, 1, 2)},
}
_FIELDS = {
    "COMPONENT": "component",
    "SUBPTYP_GRM": "plot_size",
    "TPAGROW_UNADJ": "over_period",
    "TPAMORT_UNADJ": "died_a_year",
    "TPAREMV_UNADJ": "removed_a_year",
}


def why_no_grm(records: Records, second: Visit, totalled: Collection[str]) -> str | None:
    """What keeps the GRM tables from serving this run, if anything."""
    database = records.evaluation.database
    if absent := [table for table in (_COMPONENTS, _MIDPOINT) if table not in database]:
        return f"{database.path.name} lacks {listing(absent)}"
    for table, needed in ((_COMPONENTS, _headers(records)), (_MIDPOINT, {*totalled} & {*records.named_of_trees})):
        if absent := sorted({*needed} - {*database.columns(table)}):
            return f"{table} lacks {listing(absent)}"
    for table in (table for table in (_BEGIN, _MIDPOINT) if table in database):
        if columns := sorted({*totalled} & {*records.named_of_trees} & {*database.columns(table)}):
            stated = database.read(table, columns)
            if len(stated) and (blank := [column for column in columns if stated[column].isna().all()]):
                return f"{table} has only blanks in {listing(blank)}"
    if not _listed(records, second)["plot_size"].isin([SUBPLOT, MICROPLOT, MACROPLOT]).any():
        return f"{_COMPONENTS} counts no tree of evaluation {records.evaluation.evalid}"
    return None


def parts_from_grm(
    records: Records, first: Visit, second: Visit, totalled: Collection[str], findings: Findings
) -> tuple[Visit, Visit]:
    """The visits with the factors of each part, and with further rows for the values that neither stock holds."""
    listed = _listed(records, second)
    large = _later_keys_of_large_trees(records, first, second)
    _warn_of_unclassed(large[~large.isin(listed["TRE_CN"])], f"no row in {_COMPONENTS}", findings)
    counted = listed[listed["plot_size"].fillna(0) != 0]
    is_known = counted["component"].isin(list(_SIGNS))
    unknown = counted[~is_known & (counted["over_period"] > 0)]
    _warn_of_unclassed(unknown["TRE_CN"], f"the component {listing(unknown['component'].unique())}", findings)
    terms = _terms(records, first, second, counted[is_known], totalled, findings)
    incomplete = terms["CN"][terms["DIA"].isna() | terms["per_acre"].isna() | (terms["part"] < 0)].unique()
    _warn_of_unclassed(incomplete, "no diameter, trees per acre or forest condition for its component", findings)
    terms = terms[~terms["CN"].isin(incomplete)].reset_index(drop=True)

    classes = records.named_of_plots
    for column in classes:
        of_both = pd.concat([first.parts[column], second.parts[column]]).to_numpy()
        terms[column] = of_both[terms["part"] + terms["on_second"] * len(first.parts)]
    visits = []
    for visit, moment, key in ((first, _BEGIN, "tag"), (second, _END, "CN")):
        stock = visit.trees.assign(**{c: visit.parts[c].to_numpy()[visit.trees["part"]] for c in classes})
        row = pd.Index(stock["CN"]).get_indexer(terms[key].where(terms["moment"] == moment))
        row = _where_alike(terms, stock, row, ["SPCD", "DIA", "HT", *records.named])
        visits.append(replace(visit, trees=_with_terms(visit.trees, terms[row >= 0], row[row >= 0])))
        terms = terms[row < 0]
    first, second = (
        replace(visit, trees=pd.concat([visit.trees, own[visit.trees.columns]], ignore_index=True))
        for visit, own in zip(visits, (terms[~terms["on_second"]], terms[terms["on_second"]]), strict=True)
    )
    return first, second


def _later_keys_of_large_trees(records: Records, first: Visit, second: Visit) -> pd.Series:
    """Those of the second stock, and those of the first that have died or been cut."""
    before, after = (visit.trees["CN"][visit.trees["DIA"] >= SAPLING_BELOW_IN] for visit in (first, second))
    later = records.trees[records.trees["PLT_CN"].isin(second.plots["PLT_CN"])]
    return pd.concat([after, later["CN"][later["PREV_TRE_CN"].isin(before) & later["STATUSCD"].isin([DEAD, REMOVED])]])


def _headers(records: Records) -> dict[str, str]:
    """Of all live trees (AL) on the land that the evaluation holds for."""
    land = "TIMBER" if records.evaluation.timberland_only else "FOREST"
    return {f"SUBP_{field}_AL_{land}": name for field, name in _FIELDS.items()}


def _listed(records: Records, second: Visit) -> pd.DataFrame:
    headers = _headers(records)
    listed = records.evaluation.database.read(_COMPONENTS, ["TRE_CN", "PLT_CN", *headers]).rename(columns=headers)
    listed = join(listed, second.plots, ["PLT_CN"], records.path)
    check_listed_once(listed, ["TRE_CN"], records.path)
    return listed


def _terms(
    records: Records, first: Visit, second: Visit, listed: pd.DataFrame, totalled: Collection[str], findings: Findings
) -> pd.DataFrame:
    """A row like those of a visit's trees for each tree and moment, with its sign in each part."""
    path = records.path
    check_all_present(listed["TRE_CN"], records.trees["CN"], "TREE", path)
    own = records.trees[records.trees["PLT_CN"].isin([*first.plots["PLT_CN"], *second.plots["PLT_CN"]])]
    check_listed_once(own, ["CN"], path)
    by_key = own.set_index("CN", drop=False)
    now = by_key.reindex(listed["TRE_CN"]).set_axis(listed.index)
    before = by_key.reindex(now["PREV_TRE_CN"]).set_axis(listed.index)
    # FIA classes a tree by its later condition. Land that has left the forest has only its earlier one.
    later = second.part_of(listed["name"], now["CONDID"])
    earlier = first.part_of(listed["name"], now.get("PREVCOND", before["CONDID"]).fillna(before["CONDID"]))
    now = now.assign(on_second=later >= 0, part=np.where(later >= 0, later, earlier), **{IN_STOCK: False})
    factor = adjustment(listed, listed["plot_size"].to_numpy(), path, findings)
    lost = listed[["died_a_year", "removed_a_year"]].sum(axis=1, min_count=1) * listed["REMPER"]
    # A lost tree's later record has its cause of death, and its earlier one the classes of a live tree.
    is_lost = listed["component"].map(lambda name: _MIDPOINT in _SIGNS[name]).astype(bool)
    described = now.fillna(before[records.named_of_trees][is_lost])
    sizes = sorted({"DIA", "HT", *totalled} & {"DIA", "HT", *records.named_of_trees})
    described = described.assign(**{column: before[column] for column in sizes})
    terms = []
    for moment, per_acre in ((_BEGIN, listed["over_period"]), (_MIDPOINT, lost), (_END, listed["over_period"])):
        signs = pd.DataFrame({name: of[moment] for name, of in _SIGNS.items() if moment in of}).T
        signs = signs.reindex(index=listed["component"], columns=PARTS).set_axis(listed.index).dropna(how="all")
        rows = now if moment == _END else _as_at(moment, records, described, findings)
        terms.append(rows.assign(moment=moment, per_acre=per_acre * factor).join(signs.fillna(0.0), how="inner"))
    return pd.concat(terms, ignore_index=True)


def _as_at(moment: str, records: Records, trees: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """With the values of that moment's table. For a beginning that it lacks, FIA keeps the earlier record's."""
    database = records.evaluation.database
    if moment not in database:
        findings.notice(
            f"There is no {moment}, so growth starts from the earlier records of TREE, and differs from FIA's."
        )
        return trees
    stated = database.read(moment, ["TRE_CN", "DIA"], {"HT", *records.named_of_trees} - {"SPCD", "PREV_TRE_CN"})
    stated = stated[stated["TRE_CN"].isin(trees["CN"])]
    check_listed_once(stated, ["TRE_CN"], database.path)
    is_stated = trees["CN"].isin(stated["TRE_CN"]) | (moment == _MIDPOINT)
    stated = stated.set_index("TRE_CN").reindex(trees["CN"]).set_axis(trees.index)
    return trees.assign(**{column: stated[column].where(is_stated, trees[column]) for column in stated.columns})


def _where_alike(terms: pd.DataFrame, stock: pd.DataFrame, row: np.ndarray, columns: list[str]) -> np.ndarray:
    """Each term's row of the stock, or -1 if there is none or it differs in anything that the run reads."""
    stocked = stock.reindex(row).set_axis(terms.index)
    alike = stocked["per_acre"] > 0
    for column in columns:
        alike &= (terms[column] == stocked[column]) | (terms[column].isna() & stocked[column].isna())
    return np.where(alike, row, -1)


def _with_terms(stock: pd.DataFrame, terms: pd.DataFrame, row: np.ndarray) -> pd.DataFrame:
    """A tree that has grown onto a larger plot keeps its first trees per acre in FIA's parts, hence the ratio."""
    ratio = terms["per_acre"].to_numpy() / stock["per_acre"].to_numpy()[row]
    factors = {part: np.bincount(row, terms[part] * ratio, len(stock)).astype(float) for part in PARTS}
    return stock.assign(**factors, **{IN_STOCK: True})


def _warn_of_unclassed(keys: Collection[str], problem: str, findings: Findings) -> None:
    if len(keys):
        findings.warn(
            f"The change in {count(len(keys), 'tree')} with {problem} is in the part 'other', and in none of FIA's "
            f"(CN {listing(keys, 3)}). If a table was cut short, download the state again."
        )
