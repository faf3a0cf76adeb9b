"""The forest and the trees on an evaluation's plots at one visit, by the rules of Bechtold and Patterson (2005).

Trees whose diameter or height is not what an equation for whole trees at breast height expects.
"""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ...findings import Findings, InputError, Option, count, listing
from ..inventory import VISIT, Inventory
from .database import FiaRequest, check_all_present, check_filled, join
from .evaluations import (
    MACROPLOT,
    MICROPLOT,
    SUBPLOT,
    Evaluation,
    adjustment,
    warn_of_blank_codes,
    warn_of_lost_conditions,
    warn_of_lost_trees,
)

ODDITY_COLUMNS = ["DIAHTCD", "HTCD", "ACTUALHT"]  # user guide, 3.1.19 to 3.1.22
_ROOT_COLLAR, _MODELLED_HEIGHT, _BROKEN_TOP = "_root_collar", "_modelled_height", "_lost_top"


def oddities(trees: pd.DataFrame) -> dict[str, np.ndarray]:
    """Columns for the tree table, from rows of TREE."""
    held = trees.reindex(columns=["HT", *ODDITY_COLUMNS])
    return {
        _ROOT_COLLAR: (held["DIAHTCD"] == 2).to_numpy(float),
        _MODELLED_HEIGHT: (held["HTCD"] == 4).to_numpy(float),
        _BROKEN_TOP: (held["ACTUALHT"] < held["HT"]).to_numpy(float),
    }


def note_odd_trees(inventory: Inventory, is_for_a_fit: bool, findings: Findings) -> None:
    """Each kind's share of the population's basal area: of the trees that count, at the latest visit."""
    trees, strata, stratum = inventory.trees, inventory.strata, inventory.plot_stratum
    if _ROOT_COLLAR not in trees or strata is None or stratum is None:
        return
    latest = trees.numbers(VISIT) == 1 if VISIT in trees else np.ones(len(trees), bool)
    plot_ha = strata.area_ha[stratum] / np.bincount(stratum)[stratum]
    basal_area = trees.numbers("dbh_in") ** 2 * inventory.trees_per_ha * plot_ha[inventory.tree_plot] * latest
    at_breast_height = Option("where", "DIAHTCD == 1")
    for column, kind, tell, consequence in (
        (
            _ROOT_COLLAR,
            "a diameter at the root collar (DIAHTCD 2)",
            findings.warn,
            f"A fit takes it for dbh, which overstates them. To leave them out, give {at_breast_height}.",
        ),
        (
            _MODELLED_HEIGHT,
            "a height that FIA modelled (HTCD 4)",
            findings.notice,
            "A fit takes it as measured, so the interval leaves out that model's error.",
        ),
        (
            _BROKEN_TOP,
            "a broken top (ACTUALHT below HT)",
            findings.notice,
            "HT is the unbroken height, so a fit that does not use ACTUALHT counts the lost top too.",
        ),
    ):
        if (odd := latest & (trees.numbers(column) == 1)).any():
            share = basal_area[odd].sum() / (basal_area.sum() or 1)
            found = f"{count(odd.sum(), 'tree')} with {kind}: {share:.1%} of the basal area."
            if is_for_a_fit:
                tell(f"{found} {consequence}")
            else:
                findings.add(found)


LIVE, DEAD, REMOVED = 1, 2, 3  # STATUSCD
SAPLING_BELOW_IN = 5
COORDINATES = {"LAT": "latitude", "LON": "longitude"}
SNAG_COLUMNS = ["DECAYCD", "ACTUALHT"]
_TREE_COLUMNS = ["CN", "PLT_CN", "CONDID", "STATUSCD", "SPCD", "DIA", "HT", "TPA_UNADJ"]
_LEAST_PRODUCTIVE_TIMBERLAND = 6  # SITECLCD


@dataclass(frozen=True)
class Records:
    """The rows of PLOT, COND and TREE, of all visits."""

    evaluation: Evaluation
    plots: pd.DataFrame
    conditions: pd.DataFrame
    trees: pd.DataFrame  # with `tag`, which a tree has at both of two visits
    named: Collection[str]  # the columns that the run refers to

    @property
    def path(self) -> Path:
        return self.evaluation.database.path

    @property
    def named_of_plots(self) -> list[str]:
        return sorted(column for column in self.named if column in self.plots or column in self.conditions)

    @property
    def named_of_trees(self) -> list[str]:
        return sorted({*self.named} - {*self.named_of_plots})


@dataclass(frozen=True)
class Visit:
    plots: pd.DataFrame  # in the sample's order
    parts: pd.DataFrame  # the conditions that count, with their plots' columns and their `share`
    trees: pd.DataFrame  # with `part`, a position in `parts`, and `per_acre`

    def part_of(self, plots: pd.Series, conditions: pd.Series) -> np.ndarray:
        """By the plot's name in the sample, and CONDID. It is -1 for a condition that does not count."""
        held = pd.MultiIndex.from_arrays([self.parts["name"], self.parts["CONDID"].astype(float)])
        return held.get_indexer(pd.MultiIndex.from_arrays([plots.to_numpy(), conditions.to_numpy(float)]))


def read_records(evaluation: Evaluation, named: Collection[str], request: FiaRequest) -> Records:
    read = evaluation.database.read
    of_plots, of_conditions, of_trees = (
        ["CN"],
        ["PLT_CN", "CONDID", "COND_STATUS_CD", "CONDPROP_UNADJ"],
        [*_TREE_COLUMNS],
    )
    if evaluation.timberland_only:
        of_conditions += ["RESERVCD", "SITECLCD"]
    if request.remeasured:
        of_plots += ["PREV_PLT_CN", "REMPER"]
        of_trees += ["PREV_TRE_CN"]
    if request.standing != "live":
        of_trees += ["STANDING_DEAD_CD"]
    plots = read("PLOT", of_plots, {"MACRO_BREAKPOINT_DIA", *COORDINATES, *named}).rename(columns={"CN": "PLT_CN"})
    conditions = read("COND", of_conditions, {"PROP_BASIS", "BALIVE", *named})
    trees = read("TREE", of_trees, {"PREVCOND", "AGENTCD", *SNAG_COLUMNS, *ODDITY_COLUMNS, *named})
    tags = trees["PREV_TRE_CN"].fillna(trees["CN"]) if request.remeasured else trees["CN"]
    return Records(evaluation, plots, conditions, trees.assign(tag=tags), named)


def read_visit(
    records: Records, sample: pd.DataFrame, keys: pd.Series, request: FiaRequest, findings: Findings
) -> Visit:
    """`keys` has the PLT_CN of each plot of the sample at this visit."""
    path = records.path
    for table, rows in (("PLOT", records.plots), ("COND", records.conditions)):
        check_all_present(keys, rows["PLT_CN"], table, path)
    plots = join(sample.assign(PLT_CN=keys.to_numpy()), records.plots, ["PLT_CN"], path)
    warn_of_lost_conditions(records.conditions[records.conditions["PLT_CN"].isin(keys)], path, findings)
    parts = join(_forest(records), plots, ["PLT_CN"], path)
    check_filled(parts, "CONDPROP_UNADJ", "PLT_CN", path)
    size = np.where(parts.get("PROP_BASIS", pd.Series("", parts.index)) == "MACR", MACROPLOT, SUBPLOT)
    share = parts["CONDPROP_UNADJ"] * adjustment(parts, size, path, findings)
    parts = parts.assign(part=np.arange(len(parts)), share=share)
    trees = join(records.trees, parts[["PLT_CN", "CONDID", "part"]], ["PLT_CN", "CONDID"], path)
    warn_of_lost_trees(parts, trees, trees["STATUSCD"] == LIVE, path, findings)
    trees = _tallied(trees, request, path, findings)
    own_parts = parts.iloc[trees["part"]]
    per_acre = trees["TPA_UNADJ"] * adjustment(own_parts, _plot_size(trees, own_parts), path, findings)
    return Visit(plots, parts, trees.assign(per_acre=per_acre).reset_index(drop=True))


def _forest(records: Records) -> pd.DataFrame:
    forest = records.conditions[records.conditions["COND_STATUS_CD"] == 1]
    if records.evaluation.timberland_only:
        return forest[(forest["RESERVCD"] == 0) & (forest["SITECLCD"] <= _LEAST_PRODUCTIVE_TIMBERLAND)]
    return forest


def _tallied(trees: pd.DataFrame, request: FiaRequest, path: Path, findings: Findings) -> pd.DataFrame:
    counted = (trees["STATUSCD"] == LIVE) & (request.standing != "dead")
    warn_of_blank_codes(trees, "STATUSCD", path, findings)
    if request.standing != "live":
        warn_of_blank_codes(trees[trees["STATUSCD"] == DEAD], "STANDING_DEAD_CD", path, findings)
        counted |= (trees["STATUSCD"] == DEAD) & (trees["STANDING_DEAD_CD"] == 1)
    kind = {"live": "live", "dead": "standing dead", "all": "live or standing dead"}[request.standing]
    if (~counted).any():
        is_offered = request.standing == "live" and not request.remeasured
        findings.add(
            f"Left out: {count((~counted).sum(), 'tree record')} on forest land with a status other than {kind}."
            + f" For standing dead trees, give {Option('standing', 'dead')}." * is_offered
        )
    if (untallied := counted & trees["TPA_UNADJ"].isna()).any():
        findings.add(f"Left out, as FIA does: {count(untallied.sum(), f'{kind} tree')} with no TPA_UNADJ.")
    trees = trees[counted & ~untallied]
    for bad, problem in ((trees["DIA"].isna(), "has no DIA"), (trees["CN"].duplicated(), "is listed twice")):
        if bad.any():
            raise InputError(f"{path}: {kind} tree CN {listing(trees['CN'][bad])} {problem}. Correct TREE.")
    return trees


def _plot_size(trees: pd.DataFrame, parts: pd.DataFrame) -> np.ndarray:
    """That on which a tree of this diameter is tallied."""
    diameter = trees["DIA"].to_numpy(float)
    breakpoint_in = parts.get("MACRO_BREAKPOINT_DIA", pd.Series(0, parts.index)).to_numpy(float, na_value=0)
    sizes = [diameter < SAPLING_BELOW_IN, (breakpoint_in > 0) & (diameter >= breakpoint_in)]
    return np.select(sizes, [MICROPLOT, MACROPLOT], SUBPLOT)
