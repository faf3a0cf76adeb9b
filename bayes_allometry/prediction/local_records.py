"""The standing trees whose measured height, density or other input can inform those that lack one.

Signs that the measured trees do not speak for those that lack a value.

Trees whose heights were measured apart from the inventory. They inform its height curve, and add to no total.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..findings import Findings, InputError, Option, count, naming
from ..fitting.data.sample import Measurements
from ..fitting.fitted_model import FittedModel
from ..inventory.inventory import VISIT, Inventory
from ..inventory.stand_checks import is_broken
from ..inventory.statuses import counted_rows
from ..labels import combined
from ..model.conditions import columns_in, knows, rows_where
from ..model.graph import Regression
from ..options.shared import SurveyOptions
from ..tables.table import Table
from ..tables.units import STANDARD_UNITS, column_name, split_unit
from ..taxonomy.names import with_species_tidied
from .applicability import growth_forms
from .matching import match_trees
from .tree_list import TreeList

MOST_RECORDS = 10_000


@dataclass(frozen=True)
class Records:
    rows: np.ndarray  # positions in the tree list
    keys: np.ndarray  # of their noise
    values: np.ndarray
    inputs: dict[str, np.ndarray]
    n_found: int  # more than the rows, if there were too many to use
    of_every_visit: np.ndarray  # positions of all that could be used, before each measurement is counted once


def learnable(fit: FittedModel, trees: TreeList) -> list[Regression]:
    """The regressions that some trees need and others have measured."""
    wanted = [r for r in fit.model.regressions if r.name in trees.measured and r.name in trees.needs]
    return [r for r in wanted if trees.needs[r.name].any() and can_learn(fit, r)]


def can_learn(fit: FittedModel, regression: Regression) -> bool:
    return bool(regression.individual and not regression.shared and fit.equations[regression.name].has_scatter)


def records_of(fit: FittedModel, trees: TreeList, regression: Regression, findings: Findings) -> Records:
    values, measurements = trees.measured[regression.name], Measurements(fit.model, trees.table)
    inputs = {n: trees.measured[n] if n in fit.model.looked_up else measurements[n] for n in regression.inputs}
    usable = (values > regression.bounds.lower) & (values < regression.bounds.upper)
    usable &= np.all([np.isfinite(column) for column in (values, *inputs.values())], axis=0)
    usable &= trees.status.isna() | (trees.status == "live")  # a snag has lost its top
    if regression.where is not None and all(knows(trees.table, name) for name in columns_in(regression.where)):
        usable &= rows_where(trees.table, regression.where)
    comparable = _comparable(fit, trees, regression, np.flatnonzero(usable), findings)
    rows = _independent(trees, regression, comparable)
    # Of too many, those on plots that lack values come first, and the rest in no order but that of their keys.
    is_elsewhere = ~np.isin(trees.plots.codes[rows], trees.plots.codes[trees.needs[regression.name]])
    used = rows[np.lexsort([trees.keys[rows], is_elsewhere])[:MOST_RECORDS]]
    inputs = {name: column[used] for name, column in inputs.items()}
    return Records(used, trees.keys[used], values[used], inputs, len(rows), comparable)


def _comparable(
    fit: FittedModel, trees: TreeList, regression: Regression, rows: np.ndarray, findings: Findings
) -> np.ndarray:
    """Those that are whole, and have the growth form of most plants that lack a value."""
    forms = growth_forms(fit, trees)
    unlike = {"of another growth form": forms[rows] != pd.Series(forms[trees.needs[regression.name]]).mode()[0]}
    if not regression.is_trait:
        unlike["broken"] = is_broken(trees.table.take(rows))
    for reason, found in unlike.items():
        if found.any():
            findings.notice(
                f"{trees.table.name}, {trees.table.rows(rows[found])}: {reason}, so {regression.name} is used as "
                "measured, but informs no other tree."
            )
    return rows[~np.any(list(unlike.values()), axis=0)]


def _independent(trees: TreeList, regression: Regression, rows: np.ndarray) -> np.ndarray:
    """Each measurement once: a tree's last visit, one tree of a tally, and the thickest stem of a row.

    A trait that is the same for several trees of a species was looked up, or measured once.
    """
    frame = pd.DataFrame(
        {
            "key": trees.keys[rows],
            "visit": trees.visits[rows],
            "dbh": trees.measured["dbh"][rows] if "dbh" in trees.measured else 0,
            "plot": trees.plots.codes[rows],
            "row": trees.table.frame.index[rows],
            "species": trees.table.labels("species").codes[rows],
            "value": trees.measured[regression.name][rows],
        },
        rows,
    )
    frame = frame.sort_values(["visit", "dbh", "key"], ascending=False)
    frame = frame.drop_duplicates("key").drop_duplicates(["plot", "row"])
    return (frame.drop_duplicates(["species", "value"]) if regression.is_trait else frame).index.to_numpy()


_OUTLYING_SDS, _MATTERS = 4, 0.02  # the second is a shift of the curve on its link, so about 2%
# Choosing trees in proportion to their basal area, which is sound, gives about 0.8.
_LOWEST_RANK, _HIGHEST_RANK, _FEWEST = 0.2, 0.92, 8
_CLEAR_Z, _MAD_OF_A_NORMAL = 3, 0.6745


def warn_of_outliers(
    regression: Regression, trees: TreeList, records: Records, residuals: np.ndarray, sd: np.ndarray, findings: Findings
) -> None:
    """Among many values, a few far ones move nothing."""
    scores = residuals / sd
    scores -= np.median(scores)
    is_far = np.abs(scores) > _OUTLYING_SDS * max(1, np.median(np.abs(scores)) / _MAD_OF_A_NORMAL)
    if np.abs(residuals[is_far]).sum() > _MATTERS * len(residuals):
        findings.warn(
            f"{trees.table.name}, {trees.table.rows(np.sort(records.rows[is_far]))}: {regression.name} is far from "
            "that of like trees, and moves what is learnt for the others. Correct it if it is mistyped. If the tree "
            "has lost its top, write 'broken' in a column of remarks."
        )


def warn_of_selection(regression: Regression, trees: TreeList, records: Records, findings: Findings) -> None:
    """A pole reaches only the short trees, and top height takes only the tall ones. Both show in the diameters."""
    if (sizes := _sizes(regression, trees)) is None or len(records.rows) < _FEWEST:
        return
    lacking, measured = np.sort(sizes[trees.needs[regression.name] & ~np.isnan(sizes)]), sizes[records.rows]
    if len(lacking) < _FEWEST:
        return
    rank = np.mean([np.searchsorted(lacking, measured, side) for side in ("left", "right")]) / len(lacking)
    if not _LOWEST_RANK < rank < _HIGHEST_RANK:
        smaller, picked, way = ("smaller", "low", "low") if rank < 0.5 else ("larger", "great", "high")
        findings.warn(
            f"The trees with a measured {regression.name} are {smaller} than nearly all the rest (median "
            f"{regression.size} {np.median(measured):.3g} against {np.median(lacking):.3g}). If they were picked for "
            f"their {picked} {regression.name}, the result is too {way}: measure trees of all sizes, or give "
            f"{Option('learn', False)}."
        )


def warn_of_drift(regression: Regression, trees: TreeList, records: Records, findings: Findings) -> None:
    """One curve serves both visits. Within plots and species, with x the log size and v the visit,

        link(value) = b x + c x² + delta v + e

    is fitted by least squares. The SE of delta is clustered by tree, as a tree keeps most of its e.
    """
    rows = records.of_every_visit
    fewest = np.bincount(trees.visits[rows].astype(int), minlength=2).min()
    if (sizes := _sizes(regression, trees)) is None or fewest < _FEWEST:
        return
    x, y = np.log(sizes[rows]), regression.link.sampled(trees.measured[regression.name][rows])
    frame = pd.DataFrame({"y": y, "v": trees.visits[rows].astype(float), "x": x, "xx": x**2})
    groups = combined(trees.plots.codes[rows], trees.table.labels("species").codes[rows])
    if frame["v"].groupby(groups).std().fillna(0).eq(0).all():
        groups = np.zeros(len(rows), int)  # each visit measured its own plots
    centred = (frame - frame.groupby(groups).transform("mean")).to_numpy()
    y, design = centred[:, 0], centred[:, 1:]
    weights = np.linalg.pinv(design)
    delta, residuals = weights[0] @ y, y - design @ (weights @ y)
    se = np.linalg.norm(pd.Series(weights[0] * residuals).groupby(trees.keys[rows]).sum())
    if abs(delta) > max(_CLEAR_Z * se, _MATTERS / 2):
        findings.warn(
            f"At the same {regression.size}, the measured {regression.name} is about {abs(np.expm1(delta)):.0%} "
            f"{'greater' if delta > 0 else 'less'} at the second visit. The trees that lack one get the same curve at "
            f"both, so the change and its interval leave that out. If it is real, and no difference between crews, "
            f"take the difference of two estimates, one for each visit."
        )


def warn_of_bare_strata(regression: Regression, trees: TreeList, findings: Findings) -> None:
    """Strata are drawn to differ, and the curve knows only of sites and plots."""
    strata = trees.table.labels("stratum")
    measured = set(strata[~np.isnan(trees.measured[regression.name])].dropna())
    bare = set(strata[trees.needs[regression.name]].dropna()) - measured
    if bare and measured and not regression.is_trait:
        findings.warn(
            f"{naming('Stratum', sorted(bare), 'has')} no measured {regression.name}, and so the curve of the others. "
            "If the forest differs there, the interval is too narrow: measure some trees, or make it a site of its own."
        )


def _sizes(regression: Regression, trees: TreeList) -> np.ndarray | None:
    return None if regression.size is None or regression.is_trait else trees.measured.get(regression.size)


_SIZES = ("dbh", "height")


def with_height_sample(
    fit: FittedModel, trees: TreeList, inventory: Inventory, sample: Table, options: SurveyOptions, findings: Findings
) -> TreeList:
    """The sample's trees follow the inventory's, and nothing is predicted for them."""
    sample = sample.take(counted_rows(sample, ["live"], findings, f" of {sample.name}"))
    if (is_left_out := is_broken(sample)).any():
        findings.notice(f"{sample.name}, {sample.rows(is_left_out)}: broken, and so left out.")
        sample = sample.take(np.flatnonzero(~is_left_out))
    rows = _in_columns_of(trees.table, sample)
    rows = _placed(rows, sample, inventory, findings)
    table = replace(
        trees.table, name=f"{trees.table.name} and {sample.name}", frame=pd.concat([trees.table.frame, rows])
    )
    joined = match_trees(fit, table, options.site, Findings(), options.coordinates)
    is_own = np.arange(len(joined)) < len(trees)
    joined = replace(joined, needs={name: needs & is_own for name, needs in joined.needs.items()})
    if not options.learn or "height" not in [regression.name for regression in learnable(fit, joined)]:
        raise InputError(
            f"{Option('heights')} needs a fit with a height curve, trees that lack a height, and learning to be on."
        )
    sites = joined.groups["site"]
    if not np.isin(sites.codes[~is_own], sites.codes[is_own]).any():
        findings.warn(
            f"No tree of {sample.name} is in a site of the inventory, so it says little of their heights. Give it the "
            f"column '{options.site or 'site'}'."
        )
    return joined


def _in_columns_of(trees: Table, sample: Table) -> pd.DataFrame:
    """With its sizes under the names and in the units that the inventory has."""
    sample = with_species_tidied(sample) if "species" in sample else sample
    others = [key for key in sample.columns if split_unit(key)[0] not in _SIZES and key not in ("tree", VISIT)]
    rows = sample.frame[others].set_axis([f"{row} (heights)" for row in sample.frame.index])
    for size in _SIZES:
        usual = column_name(size, STANDARD_UNITS[size])
        if sample.column_of(size, STANDARD_UNITS[size]) is None:
            sample.require(usual, f"{Option('heights')} needs")
        key, unit = trees.column_of(size, STANDARD_UNITS[size]) or (usual, STANDARD_UNITS[size])
        values = sample.measure(size, unit)
        if (blank := np.isnan(values)).any():
            raise sample.error(blank, f"{size} is blank", "Fill it in, or remove the row.")
        rows[key] = values * (np.pi if key in trees.girths else 1)
    return rows.assign(**{VISIT: 1}) if VISIT in trees else rows


def _placed(rows: pd.DataFrame, sample: Table, inventory: Inventory, findings: Findings) -> pd.DataFrame:
    """A tree on one of the inventory's plots has that plot's site and coordinates."""
    if "plot" not in sample:
        findings.notice(
            f"{sample.name} names no plots, so its trees are taken to stand together, which errs wide. If a column "
            f"names them, add {Option('map', {'heights:OLD': 'plot'})}."
        )
        return rows.assign(plot=sample.name)
    names = np.asarray(sample.complete_labels("plot", "says where each tree stands"), object)
    plots = inventory.parts.frame.set_axis(inventory.plot_names[inventory.part_plot])
    plots = plots[~plots.index.duplicated(keep="last")]
    if n_shared := plots.index.isin(names).sum():
        findings.notice(
            f"{count(n_shared, 'plot')} of {sample.name} are taken to be the inventory's plots of the same name. If "
            "they are not, rename them."
        )
    inherited = plots.reindex(names)[[key for key in plots.columns if key not in rows]].set_axis(rows.index)
    return pd.concat([rows.assign(plot=names), inherited], axis=1)
