"""FIA's evaluations: which ones a run uses, and the strata and plots of each.

An evaluation is a set of plots and strata. Those that a run uses must between them cover each state once.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

from ...findings import Findings, Fix, InputError, threshold
from ...findings.catalogue import Level
from ...options.shared import DesignName
from ...tables.cells import as_text
from ...tables.units import ACRE_HA
from ..inventory import Strata
from .database import Fiadb, FiaRequest, check_all_present, check_filled, join

SUBPLOT, MICROPLOT, MACROPLOT = 1, 2, 3  # FIA's codes
_ADJUSTMENTS = {SUBPLOT: "ADJ_FACTOR_SUBP", MICROPLOT: "ADJ_FACTOR_MICR", MACROPLOT: "ADJ_FACTOR_MACR"}
_PURPOSES = {"volume": ["EXPVOL"], "change": ["EXPCHNG", "EXPGROW"]}
_DESCRIPTIONS = ["EVAL_DESCR", "LOCATION_NM", "TIMBERLAND_ONLY", "ESTN_METHOD"]
_NEARLY_ALL = 0.99  # of an area, which differs a little from one year's map to the next


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A row of POP_EVAL."""

    database: Fiadb
    evalid: int
    state: int
    year: float
    description: str
    location: str
    method: str
    timberland_only: bool
    is_suited: bool  # to the run's purpose
    counts_unsampled: bool  # whether it is that of all land, whose factors do not make up for plots that were missed

    @property
    def name(self) -> str:
        """Its number, with its location and last year."""
        return f"{self.evalid} ({self.location}, {self.year:.0f})" if self.location else str(self.evalid)

    @property
    def place(self) -> frozenset[str]:
        """The words of its location. Those of 'Texas' are among those of its part, 'Texas(EAST)'."""
        return frozenset(re.findall(r"\w+", self.location.lower()))

    @cached_property
    def acres(self) -> float:
        """The area of its estimation units."""
        strata = self.database.read("POP_STRATUM", ["EVALID", "ESTN_UNIT_CN"])
        units = self.database.read("POP_ESTN_UNIT", ["CN", "AREA_USED"])
        own = strata["ESTN_UNIT_CN"][strata["EVALID"] == self.evalid]
        return float(units["AREA_USED"][units["CN"].isin(own)].sum())

    @cached_property
    def visits(self) -> set[str]:
        """The keys of its plots, at this visit and at all earlier ones."""
        assigned = self.database.read("POP_PLOT_STRATUM_ASSGN", ["STRATUM_CN", "PLT_CN", "EVALID"])
        plots = self.database.read("PLOT", ["CN"], ["PREV_PLT_CN"]).reindex(columns=["CN", "PREV_PLT_CN"])
        found: set[str] = set()
        new = set(assigned["PLT_CN"][assigned["EVALID"] == self.evalid])
        while new:
            found |= new
            new = set(plots["PREV_PLT_CN"][plots["CN"].isin(new)].dropna()) - found
        return found

    def overlaps(self, other: "Evaluation") -> bool:
        """Tell whether the two share land. Names count too, as a periodic and an annual inventory may share no plot."""
        if self.state != other.state:
            return False
        return self.place <= other.place or other.place <= self.place or not self.visits.isdisjoint(other.visits)


def choose_evaluations(databases: Sequence[Fiadb], request: FiaRequest, findings: Findings) -> list[Evaluation]:
    """Choose those that are named, or else the latest that cover each state."""
    purpose = "change" if request.remeasured else "volume"
    held = [each for database in databases for each in _evaluations(database, purpose)]
    held.sort(key=lambda each: (-each.year, -each.evalid))
    by_state: dict[int, list[Evaluation]] = {}
    for each in held:
        by_state.setdefault(each.state, []).append(each)
    suited = [each.evalid for each in held if each.is_suited]

    evalids = set(request.evalids)
    if not evalids:
        for own in by_state.values():
            evalids |= {each.evalid for each in _cover([each for each in own if each.is_suited])}
    chosen = [each for each in held if each.evalid in evalids]
    unknown = evalids - {each.evalid for each in held}
    if unknown or not chosen:
        raise InputError("fia-no-evaluation", path=databases[0].path, evalids=unknown, purpose=purpose, suited=suited)
    for one, other in combinations(chosen, 2):
        if one.overlaps(other):
            raise InputError(
                "fia-evaluations-overlap",
                evaluations=[one.name, other.name],
                paths=[one.database.path, other.database.path],
                are_copies=one.evalid == other.evalid,
            )

    for own in by_state.values():
        _report_coverage([each for each in chosen if each in own], own, bool(request.evalids), findings)
    for each in chosen:
        findings.add(
            "fia-evaluation",
            evalid=each.evalid,
            description=each.description,
            latest_for=None if request.evalids else purpose,
            standing=request.standing,
            timberland_only=each.timberland_only,
        )
        if not each.is_suited:
            others = [other.evalid for other in held if other.is_suited and other.place == each.place]
            others.sort(key=lambda evalid: abs(evalid - each.evalid))
            fixes = [Fix("suited", {"evalid": other}, {"other": other}) for other in others[:1] if len(chosen) == 1]
            findings.add(
                "fia-evaluation-unsuited",
                level="question" if each.counts_unsampled else "warning",
                fixes=fixes,
                evalid=each.evalid,
                purpose=purpose,
                suited=suited,
                counts_unsampled=each.counts_unsampled,
            )
        if each.timberland_only:
            findings.add("fia-timberland-only", evalid=each.evalid)
    return chosen


def design_of(chosen: Sequence[Evaluation], request: FiaRequest, findings: Findings) -> DesignName:
    """Name the design by ESTN_METHOD (user guide, 9.2.14). A simple random sample counts as post-stratified."""
    for each in chosen:
        if not each.method or each.method.lower().startswith(("post", "simple", "stratified")):
            continue
        if not request.may_approximate_design:
            fixes = [Fix("stratified", {"design": "stratified"})]
            raise InputError("fia-other-design", fixes=fixes, evalid=each.evalid, method=each.method)
        findings.add("fia-other-design", level="note", evalid=each.evalid, method=each.method)
    return "stratified" if all(each.method.lower().startswith("stratified") for each in chosen) else "poststratified"


def _evaluations(database: Fiadb, purpose: str) -> list[Evaluation]:
    found = database.read("POP_EVAL", ["CN", "EVALID", "END_INVYR", "STATECD"], _DESCRIPTIONS)
    types = database.read("POP_EVAL_TYP", ["EVAL_CN", "EVAL_TYP"])
    suited = set(types["EVAL_CN"][types["EVAL_TYP"].isin(_PURPOSES[purpose])])
    of_all_land = set(types["EVAL_CN"][types["EVAL_TYP"] == "EXPALL"])

    def text(row: pd.Series, column: str) -> str:
        return "" if pd.isna(row.get(column)) else str(row[column]).strip()

    return [
        Evaluation(
            database,
            evalid=int(row["EVALID"]),
            state=row["STATECD"],
            year=0 if pd.isna(row["END_INVYR"]) else row["END_INVYR"],
            description=text(row, "EVAL_DESCR"),
            location=text(row, "LOCATION_NM"),
            method=text(row, "ESTN_METHOD"),
            timberland_only=text(row, "TIMBERLAND_ONLY").upper() == "Y",
            is_suited=row["CN"] in suited,
            counts_unsampled=row["CN"] in of_all_land,
        )
        for _, row in found.iterrows()
    ]


def _cover(newest_first: Sequence[Evaluation]) -> list[Evaluation]:
    """Choose evaluations of one state that do not overlap, and cover the most land, and whose mean acre is newest."""
    by_place: dict[frozenset[str], Evaluation] = {}
    for each in newest_first:
        by_place.setdefault(each.place, each)
    latest = list(by_place.values())
    if len(latest) < 2:
        return latest
    covers = [[first] for first in latest]
    for cover in covers:
        for each in latest:
            if not any(each.overlaps(member) for member in cover):
                cover.append(each)
    widest = [cover for cover in covers if _acres(cover) >= _NEARLY_ALL * max(map(_acres, covers))]
    return max(widest, key=lambda cover: sum(each.year * each.acres for each in cover) / (_acres(cover) or 1))


def _acres(evaluations: Sequence[Evaluation]) -> float:
    return sum(each.acres for each in evaluations)


def _report_coverage(
    chosen: Sequence[Evaluation], held: Sequence[Evaluation], were_named: bool, findings: Findings
) -> None:
    """Say how well the chosen evaluations of one state cover it."""
    level: Level = "warning" if were_named else "question"
    if not chosen:
        findings.add("fia-state-left-out", level=level, state=held[0].state)
        return
    names = [each.name for each in chosen]
    whole = _cover(held)
    has_all_places = {each.place for each in chosen} == {each.place for each in whole}
    if not has_all_places and _acres(chosen) < _NEARLY_ALL * _acres(whole):
        findings.add(
            "fia-part-of-state",
            level=level,
            evaluations=names,
            acres=_acres(chosen),
            whole_acres=_acres(whole),
            locations=[each.location for each in whole],
        )
    if len(chosen) > 1:
        findings.add("fia-state-in-parts", evaluations=names)
    if len({each.year for each in chosen}) > 1:
        findings.add("fia-different-years", evaluations=names)
    newer = [each for each in held if each.is_suited and all(each.year > used.year for used in chosen)]
    if newer and not were_named:
        fixes = [Fix("part", {"evalid": newer[0].evalid})]
        findings.add("fia-newer-evaluation", fixes=fixes, evaluation=newer[0].name)


def read_sample(database: Fiadb, evalid: int, findings: Findings) -> tuple[Strata, pd.DataFrame]:
    """Read an evaluation's strata, and each sampled plot with its stratum's position and adjustment factors."""
    path = database.path
    adjustments = list(_ADJUSTMENTS.values())
    units = database.read("POP_ESTN_UNIT", ["CN", "AREA_USED", "P1PNTCNT_EU"], ["EVALID"])
    fields = ["CN", "ESTN_UNIT_CN", "EVALID", "ESTN_UNIT", "STRATUMCD", "P1POINTCNT", "P2POINTCNT", *adjustments]
    strata = database.read("POP_STRATUM", fields).query("EVALID == @evalid")
    check_all_present(strata["ESTN_UNIT_CN"], units["CN"], "POP_ESTN_UNIT", path)
    strata = join(strata, units.rename(columns={"CN": "ESTN_UNIT_CN"}), ["ESTN_UNIT_CN"], path)
    strata = strata.sort_values(["ESTN_UNIT", "STRATUMCD"]).assign(stratum=np.arange(len(strata)))
    strata = strata.rename(columns={"CN": "STRATUM_CN"})
    for column, key in (("AREA_USED", "ESTN_UNIT_CN"), ("P1PNTCNT_EU", "ESTN_UNIT_CN"), ("P1POINTCNT", "STRATUM_CN")):
        check_filled(strata, column, key, path)
    codes = zip(strata["ESTN_UNIT"], strata["STRATUMCD"], strict=True)
    names = [f"{as_text(unit)}/{as_text(stratum)}" for unit, stratum in codes]

    assigned = database.read("POP_PLOT_STRATUM_ASSGN", ["STRATUM_CN", "PLT_CN", "EVALID"]).query("EVALID == @evalid")
    sample = join(assigned, strata[["STRATUM_CN", "stratum", *adjustments]], ["STRATUM_CN"], path)
    sample = sample.sort_values(["stratum", "PLT_CN"])
    miscounted = np.bincount(sample["stratum"], minlength=len(strata)) != strata["P2POINTCNT"].to_numpy()
    if sample.empty or len(sample) < len(assigned) or miscounted.any() or sample["PLT_CN"].duplicated().any():
        raise InputError(
            "fia-plot-counts", table="POP_STRATUM", path=path, evalid=evalid, strata=np.array(names)[miscounted]
        )
    _ask_of_lost_strata(strata, units, evalid, path, findings)

    area_ha = strata["AREA_USED"] * ACRE_HA * strata["P1POINTCNT"] / strata["P1PNTCNT_EU"]
    return (
        Strata(names, area_ha.to_numpy(float), pd.factorize(strata["ESTN_UNIT_CN"])[0]),
        sample.assign(position=np.arange(len(sample)), name=sample["PLT_CN"]),
    )


def _ask_of_lost_strata(strata: pd.DataFrame, units: pd.DataFrame, evalid: int, path: Path, findings: Findings) -> None:
    """The strata of an estimation unit must share out all its points."""
    own = units[units["CN"].isin(strata["ESTN_UNIT_CN"]) | (units.get("EVALID") == evalid)].set_index("CN")
    share = strata.groupby("ESTN_UNIT_CN")["P1POINTCNT"].sum().reindex(own.index, fill_value=0) / own["P1PNTCNT_EU"]
    short = (share < threshold("fia-lost-strata", "nearly_all")) & (own["AREA_USED"] > 0)
    if short.any():
        acres = (own["AREA_USED"] * (1 - share))[short].sum()
        moves = acres / own["AREA_USED"].sum()
        findings.add(
            "fia-lost-strata", table="POP_STRATUM", path=path, units=own.index[short], acres=acres, moves=moves
        )


def adjustment(rows: pd.DataFrame, plot_size: np.ndarray, path: Path, findings: Findings) -> np.ndarray:
    """Find the factor of each row's stratum that makes up for unsampled land on plots of that row's size."""
    factors = np.zeros(len(rows))
    for size, column in _ADJUSTMENTS.items():
        used = rows.loc[plot_size == size, ["STRATUM_CN", column]]
        check_filled(used, column, "STRATUM_CN", path)
        zero = used["STRATUM_CN"][used[column] == 0].unique()
        if len(zero):
            findings.add("fia-zero-adjustment", table="POP_STRATUM", columns=[column], rows=zero)
        factors[plot_size == size] = used[column]
    return factors
