"""Which evaluations a run uses: between them they cover each state once.

Signs that a table has lost rows or cells. What is lost would count as land without forest, or without trees.

An evaluation's strata and plots, and the factors that make up for parts of plots that were not sampled.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

from ...findings import Findings, InputError, Option, count, listing
from ...options.shared import DesignName
from ...tables.table import as_text
from ...tables.units import ACRE_HA
from ..inventory import Strata
from .database import Fiadb, FiaRequest, check_all_present, check_filled, join

_PURPOSES = {"volume": ["EXPVOL"], "change": ["EXPCHNG", "EXPGROW"]}
_DESCRIPTIONS = ["EVAL_DESCR", "LOCATION_NM", "TIMBERLAND_ONLY", "ESTN_METHOD"]
_NEARLY_ALL = 0.99  # of an area, which differs a little from one year's map to the next


@dataclass(frozen=True, eq=False)
class Evaluation:
    database: Fiadb
    evalid: int
    state: int
    year: float
    description: str
    location: str
    method: str
    timberland_only: bool
    is_suited: bool  # to the run's purpose

    def __str__(self) -> str:
        return f"{self.evalid} ({self.location}, to {self.year:.0f})" if self.location else str(self.evalid)

    @property
    def place(self) -> frozenset[str]:
        """The words of its location. Those of 'Texas' are among those of its part, 'Texas(EAST)'."""
        return frozenset(re.findall(r"\w+", self.location.lower()))

    @cached_property
    def acres(self) -> float:
        strata = self.database.read("POP_STRATUM", ["EVALID", "ESTN_UNIT_CN"])
        units = self.database.read("POP_ESTN_UNIT", ["CN", "AREA_USED"])
        return float(
            units["AREA_USED"][units["CN"].isin(strata["ESTN_UNIT_CN"][strata["EVALID"] == self.evalid])].sum()
        )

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
        # Names count too, as a periodic inventory and an annual one of the same land may share no plot.
        return self.state == other.state and (
            self.place <= other.place or other.place <= self.place or not self.visits.isdisjoint(other.visits)
        )


def choose_evaluations(databases: Sequence[Fiadb], request: FiaRequest, findings: Findings) -> list[Evaluation]:
    """Those that are named, or else the latest that cover each state."""
    purpose = "change" if request.remeasured else "volume"
    held = sorted((e for d in databases for e in _evaluations(d, purpose)), key=lambda e: (-e.year, -e.evalid))
    by_state = [[e for e in held if e.state == state] for state in dict.fromkeys(e.state for e in held)]
    choices = f"The {purpose} evaluations are {listing(e.evalid for e in held if e.is_suited) or 'none'}."
    evalids = set(request.evalids) or {e.evalid for own in by_state for e in _cover([e for e in own if e.is_suited])}
    chosen = [e for e in held if e.evalid in evalids]
    if (unknown := evalids - {e.evalid for e in held}) or not chosen:
        raise InputError(f"{databases[0].path} has no evaluation {listing(unknown) or f'for {purpose}'}. {choices}")
    for one, other in combinations(chosen, 2):
        if one.overlaps(other):
            remedy = f"Name one with {Option('evalid')}."
            if one.evalid == other.evalid:
                remedy = f"Give {Option('fia')} only one of {one.database.path} and {other.database.path}."
            raise InputError(f"Evaluations {one} and {other} share land, which would be counted twice. {remedy}")
    for own in by_state:
        _note_coverage([e for e in chosen if e in own], own, bool(request.evalids), findings)
    trees = {"live": "live trees", "dead": "standing dead trees", "all": "live and standing dead trees"}
    for e in chosen:
        why = "" if request.evalids else f", the latest for {purpose}"
        land = "timberland" if e.timberland_only else "forest land"
        findings.add(f"FIA evaluation {e.evalid}{why} ({e.description}): {trees[request.standing]} on {land}.")
        if not e.is_suited:
            findings.warn(
                f"Evaluation {e.evalid} is not meant for {purpose}, so FIA's own totals will differ. {choices}"
            )
        if e.timberland_only:
            findings.warn(
                f"Evaluation {e.evalid} holds for timberland only. Reserved and unproductive forest is left out of "
                "its totals, and of the area that values per hectare divide by."
            )
    return chosen


def design_of(chosen: Sequence[Evaluation], request: FiaRequest, findings: Findings) -> DesignName:
    """By ESTN_METHOD (user guide, 9.2.14). A simple random sample is a post-stratified one with one stratum."""
    for e in chosen:
        if not e.method or e.method.lower().startswith(("post", "simple", "stratified")):
            continue
        problem = f"Evaluation {e.evalid} was made by '{e.method}', whose variance is not computed here."
        caution = (
            "the totals are FIA's, but the strata's areas are taken as exact and the plots as of one size, so the "
            "intervals may be too narrow."
        )
        if not request.may_approximate_design:
            raise InputError(f"{problem} With {Option('design', 'stratified')}, {caution}")
        findings.warn(f"{problem} With a stratified design, {caution}")
    return "stratified" if all(e.method.lower().startswith("stratified") for e in chosen) else "poststratified"


def _evaluations(database: Fiadb, purpose: str) -> list[Evaluation]:
    found = database.read("POP_EVAL", ["CN", "EVALID", "END_INVYR", "STATECD"], _DESCRIPTIONS)
    types = database.read("POP_EVAL_TYP", ["EVAL_CN", "EVAL_TYP"])
    suited = set(types["EVAL_CN"][types["EVAL_TYP"].isin(_PURPOSES[purpose])])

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
        )
        for _, row in found.iterrows()
    ]


def _cover(newest_first: Sequence[Evaluation]) -> list[Evaluation]:
    """Of one state. Of the sets that do not overlap and cover the most land, the one whose mean acre is newest."""
    latest = [e for i, e in enumerate(newest_first) if all(e.place != newer.place for newer in newest_first[:i])]
    if len(latest) < 2:
        return latest
    covers = [[first] for first in latest]
    for cover in covers:
        for e in latest:
            if not any(e.overlaps(member) for member in cover):
                cover.append(e)
    widest = [cover for cover in covers if _acres(cover) >= _NEARLY_ALL * max(map(_acres, covers))]
    return max(widest, key=lambda cover: sum(e.year * e.acres for e in cover) / (_acres(cover) or 1))


def _acres(evaluations: Sequence[Evaluation]) -> float:
    return sum(e.acres for e in evaluations)


def _note_coverage(
    chosen: Sequence[Evaluation], held: Sequence[Evaluation], were_named: bool, findings: Findings
) -> None:
    """Of one state."""
    if not chosen:
        findings.warn(f"The state with code {held[0].state} has no evaluation among those chosen, and is left out.")
        return
    whole = _cover(held)
    if {e.place for e in chosen} != {e.place for e in whole} and _acres(chosen) < _NEARLY_ALL * _acres(whole):
        findings.warn(
            f"The result is for part of a state: {listing(chosen)}, with {_acres(chosen):,.0f} of the "
            f"{_acres(whole):,.0f} acres of {listing(e.location for e in whole)}."
        )
    if len(chosen) > 1:
        findings.notice(f"The state comes in parts with no plot in common, which are added up: {listing(chosen)}.")
    if len({e.year for e in chosen}) > 1:
        findings.warn(
            f"The parts {listing(chosen)} are of different years. Check that their land does not overlap, or choose "
            f"others with {Option('evalid')}."
        )
    newer = [e for e in held if e.is_suited and all(e.year > used.year for used in chosen)]
    if newer and not were_named:
        findings.notice(
            f"Evaluation {newer[0]} is newer, but covers only part of the state. For that part alone, give "
            f"{Option('evalid', newer[0].evalid)}."
        )


_REMEDY = "If a table was cut short or filtered, download the state again."
_MOST_OF_THE_BASAL_AREA = 0.95  # on Rhode Island's plots of any one year, the two agree within 0.3%


def warn_of_lost_strata(strata: pd.DataFrame, units: pd.DataFrame, evalid: int, path: Path, findings: Findings) -> None:
    """The strata of an estimation unit share out all its points."""
    own = units[units["CN"].isin(strata["ESTN_UNIT_CN"]) | (units.get("EVALID") == evalid)].set_index("CN")
    share = strata.groupby("ESTN_UNIT_CN")["P1POINTCNT"].sum().reindex(own.index, fill_value=0) / own["P1PNTCNT_EU"]
    if (short := (share < _NEARLY_ALL) & (own["AREA_USED"] > 0)).any():
        findings.warn(
            f"{path}: POP_STRATUM has no strata for {(own['AREA_USED'] * (1 - share))[short].sum():,.0f} acres of "
            f"ESTN_UNIT_CN {listing(own.index[short], 3)}, so the totals leave that land out. {_REMEDY}"
        )


def warn_of_lost_conditions(conditions: pd.DataFrame, path: Path, findings: Findings) -> None:
    """Those of a plot, sampled or not, add up to the whole of it."""
    known = conditions["CONDPROP_UNADJ"].fillna(1) * conditions["COND_STATUS_CD"].notna()
    share = known.groupby(conditions["PLT_CN"]).sum()
    if (short := share < _NEARLY_ALL).any():
        findings.warn(
            f"{path}: the conditions with a COND_STATUS_CD cover only part of {count(short.sum(), 'plot')} (CN "
            f"{listing(share.index[short], 3)}). The rest counts as land without forest. {_REMEDY}"
        )


def warn_of_lost_trees(
    forest: pd.DataFrame, trees: pd.DataFrame, is_live: pd.Series, path: Path, findings: Findings
) -> None:
    """COND states the basal area of each condition's live trees. `part` is a tree's position in `forest`."""
    if "BALIVE" not in forest:
        return
    stated = (pd.to_numeric(forest["BALIVE"], errors="coerce") * forest["CONDPROP_UNADJ"]).fillna(0).to_numpy(float)
    square_feet = (np.pi * (trees["DIA"] / 24) ** 2 * trees["TPA_UNADJ"] * is_live).fillna(0).to_numpy(float)
    found = np.bincount(trees["part"], square_feet, len(forest)) * (stated > 0)
    is_bare = (stated > 0) & (found == 0)
    if is_bare.any() or found.sum() < _MOST_OF_THE_BASAL_AREA * stated.sum():
        short = forest["PLT_CN"][found < _MOST_OF_THE_BASAL_AREA * stated].unique()
        findings.warn(
            f"{path}: the live trees in TREE have {found.sum() / stated.sum():.1%} of the basal area that BALIVE "
            f"states in COND, and too little on {count(len(short), 'plot')} (CN {listing(short, 3)}). {_REMEDY}"
        )


def warn_of_blank_codes(trees: pd.DataFrame, column: str, path: Path, findings: Findings) -> None:
    """Of trees that count or not by this column."""
    if (blank := trees[column].isna() & (trees["TPA_UNADJ"] > 0)).any():
        findings.warn(
            f"{path}: {column} is blank for {count(blank.sum(), 'tallied tree')} (CN {listing(trees['CN'][blank], 3)}"
            "), so the totals leave them out. Fill it in, or choose an evaluation that has it."
        )


SUBPLOT, MICROPLOT, MACROPLOT = 1, 2, 3  # FIA's codes
_ADJUSTMENTS = {SUBPLOT: "ADJ_FACTOR_SUBP", MICROPLOT: "ADJ_FACTOR_MICR", MACROPLOT: "ADJ_FACTOR_MACR"}


def read_sample(database: Fiadb, evalid: int, findings: Findings) -> tuple[Strata, pd.DataFrame]:
    """The strata, and each sampled plot with its stratum's position and adjustment factors."""
    path, adjustments = database.path, list(_ADJUSTMENTS.values())
    units = database.read("POP_ESTN_UNIT", ["CN", "AREA_USED", "P1PNTCNT_EU"], ["EVALID"])
    fields = ["CN", "ESTN_UNIT_CN", "EVALID", "ESTN_UNIT", "STRATUMCD", "P1POINTCNT", "P2POINTCNT", *adjustments]
    strata = database.read("POP_STRATUM", fields).query("EVALID == @evalid")
    check_all_present(strata["ESTN_UNIT_CN"], units["CN"], "POP_ESTN_UNIT", path)
    strata = join(strata, units.rename(columns={"CN": "ESTN_UNIT_CN"}), ["ESTN_UNIT_CN"], path)
    strata = strata.sort_values(["ESTN_UNIT", "STRATUMCD"]).assign(stratum=np.arange(len(strata)))
    strata = strata.rename(columns={"CN": "STRATUM_CN"})
    for column, key in (("AREA_USED", "ESTN_UNIT_CN"), ("P1PNTCNT_EU", "ESTN_UNIT_CN"), ("P1POINTCNT", "STRATUM_CN")):
        check_filled(strata, column, key, path)
    names = [f"{as_text(u)}/{as_text(s)}" for u, s in zip(strata["ESTN_UNIT"], strata["STRATUMCD"], strict=True)]
    assigned = database.read("POP_PLOT_STRATUM_ASSGN", ["STRATUM_CN", "PLT_CN", "EVALID"]).query("EVALID == @evalid")
    sample = join(assigned, strata[["STRATUM_CN", "stratum", *adjustments]], ["STRATUM_CN"], path)
    sample = sample.sort_values(["stratum", "PLT_CN"])
    wrong = np.bincount(sample["stratum"], minlength=len(strata)) != strata["P2POINTCNT"].to_numpy()
    if sample.empty or len(sample) < len(assigned) or wrong.any() or sample["PLT_CN"].duplicated().any():
        raise InputError(
            f"{path}: the plots assigned to evaluation {evalid} do not match the counts in POP_STRATUM"
            f"{f' (strata {listing(np.array(names)[wrong])})' if wrong.any() else ''}. Download the state again."
        )
    warn_of_lost_strata(strata, units, evalid, path, findings)
    area = strata["AREA_USED"] * ACRE_HA * strata["P1POINTCNT"] / strata["P1PNTCNT_EU"]
    return (
        Strata(names, area.to_numpy(float), pd.factorize(strata["ESTN_UNIT_CN"])[0]),
        sample.assign(position=np.arange(len(sample)), name=sample["PLT_CN"]),
    )


def adjustment(plots: pd.DataFrame, plot_size: np.ndarray, path: Path, findings: Findings) -> np.ndarray:
    """The factor of each row's stratum, for what was tallied on a plot of that size."""
    factors = np.zeros(len(plots))
    for size, column in _ADJUSTMENTS.items():
        used = plots.loc[plot_size == size, ["STRATUM_CN", column]]
        check_filled(used, column, "STRATUM_CN", path)
        if (zero := used[column] == 0).any():
            findings.warn(
                f"{column} is 0 for STRATUM_CN {listing(used['STRATUM_CN'][zero].unique())}, so what was tallied on "
                "that size of plot counts for nothing, as in FIA's own estimates."
            )
        factors[plot_size == size] = used[column]
    return factors
