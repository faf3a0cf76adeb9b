"""The columns that say how plots were chosen: their clusters, weights, phases and places on a grid."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from ..findings import Findings, Fix, InputError, threshold
from ..labels import combined, relabel
from ..tables.coordinates import in_space, read_coordinates
from ..tables.table import Table, column_key
from ..tables.units import UNITS, split_unit
from ..tables.vocabulary import is_named, words_in
from .columns import are_mixed
from .expansion_factors import above_zero
from .inventory import Inventory
from .statuses import yes_or_no

_OF_TREES = "_of_trees_"  # starts the name of a plot's column that only the tree table gave
_AXES = (("row", "col"), ("row", "column"), ("x_m", "y_m"), ("easting", "northing"), ("x", "y"))
_PLACES = {*(axis for pair in _AXES for axis in pair), "latitude", "longitude"}
# Words of headers that may name clusters. A tract is one in some countries, and a property in others.
_MAYBE_CLUSTERS = re.compile(r"cluster|clust$|conglomer|^tracts?$|^transects?$|^(sampling|sample)unit$|^su$|^upm$")
_OF_WEIGHTS = {"weight", "weights", "probability", "prob"}
_BESIDE_WEIGHTS = {"area", "plot", "cluster", "sample", "sampling", "survey", "design", "inclusion", "selection"}


def design_role(key: str) -> str | None:
    """Tell whether a column is a 'plot weight', a 'cluster' or the 'field' flag of two phases, or none of them."""
    name, unit = split_unit(key)
    if unit.dimension == "area" and is_named(name, "weight"):
        return "plot weight"
    if any(is_named(each, "cluster") for each in _without_label(key)):
        return "cluster"
    return "field" if key == "field" else None


def _without_label(key: str) -> list[str]:
    """List what a name may be without its 'id' or 'no'. Keys have no capitals, so 'ClusterID' may split anywhere."""
    name = "".join(word for word in words_in(key) if not is_named(word, "label"))
    cuts = [(name[:i], name[i:]) for i in range(1, len(name))]
    before_label = [start for start, end in cuts if is_named(end, "label")]
    after_label = [end for start, end in cuts if is_named(start, "label")]
    return [name, *before_label, *after_label]


def _may_be_clusters(key: str) -> bool:
    return design_role(key) == "cluster" or any(map(_MAYBE_CLUSTERS.search, _without_label(key)))


def _may_be_weights(key: str) -> bool:
    name, unit = split_unit(key)
    words = set(words_in(name))
    is_qualified = bool(words & _OF_WEIGHTS and words & _BESIDE_WEIGHTS) and words <= _OF_WEIGHTS | _BESIDE_WEIGHTS
    is_expansion = "expansion" in words and unit.dimension == "area"
    return is_named(key, "weight") or is_expansion or (is_qualified and unit.dimension != "mass")


def _may_be_of_design(key: str) -> bool:
    is_of_selection = bool(design_role(key)) or _may_be_weights(key) or _may_be_clusters(key)
    return is_of_selection or key in _PLACES or is_named(key, "plot_group")


def _as_written(table: Table, key: str) -> str:
    """Return a grouping of plots to the user's own name for it, as it may be their clusters too."""
    return column_key(table.header(key)) if key.startswith("plot_group") else key


def _ignoring(header: str) -> Fix:
    return Fix("ignore", {"ignore": [header]})


def with_design_columns(plots: Table, trees: Table, tree_plot: np.ndarray, findings: Findings) -> Table:
    """Copy to the plots the design columns that only the tree table has, if each plot's trees agree on them."""
    for key in used_columns(trees):
        name = _as_written(trees, key)
        if key in plots or key in trees.twins or not _may_be_of_design(name):
            continue
        labels = trees.labels(key)
        mixed = are_mixed(tree_plot, labels.codes)
        if not mixed.any():
            is_filled = labels.codes >= 0
            codes = np.full(len(plots), -1)
            codes[tree_plot[is_filled]] = labels.codes[is_filled]
            plots = plots.with_columns(**{_OF_TREES + name: relabel(codes, list(labels.categories))})
        elif design_role(key) in ("cluster", "plot weight"):
            findings.add("varies-within-plot", **trees.at(mixed[tree_plot], key), fixes=[_ignoring(trees.header(key))])
    return plots


def plot_table(inventory: Inventory) -> Table:
    """Return a row for each plot that has a part. Of two visits, the later one's row is taken."""
    last = len(inventory.parts) - 1 - np.unique(inventory.part_plot[::-1], return_index=True)[1]
    return _with_copies_named(inventory.parts.take(last))


def _with_copies_named(parts: Table) -> Table:
    """Give the columns that were copied from the trees, and groupings of plots, their own names."""
    names = {key: _as_written(parts, key).removeprefix(_OF_TREES) for key in parts.columns}
    return parts.with_columns(**{name: parts.frame[key] for key, name in names.items() if name not in parts})


def used_columns(table: Table) -> list[str]:
    """List the user's columns, less those that are ignored and any that was read as 'plot'."""
    unused = {*table.ignored, table.aliases.get("plot")}
    return [key for key in table.columns if key not in unused and not key.startswith("_")]


def plain_spelling(names: pd.Index) -> pd.Index:
    """Write names without capitals, spaces and leading zeros, so that 'A 07' and 'a7' are alike."""
    return names.str.lower().str.replace(" ", "").str.replace(r"(^|[^\d.])0+(\d)", r"\1\2", regex=True)


def read_clusters(plots: Table, stratum: np.ndarray | None, findings: Findings) -> np.ndarray | None:
    """Number each plot's cluster, or return None if every plot is a sampling unit. None spans two of these strata."""
    keys = [key for key in used_columns(plots) if design_role(key) == "cluster"]
    if not keys:
        _warn_of_unused_clusters(plots, findings)
        return None
    key, *others = sorted(keys, key=lambda key: key != "cluster")
    _warn_of_other_clusters(plots, key, others, findings)
    _warn_of_two_spellings(plots, key, findings)
    codes = plots.labels(key).codes.astype(int)
    blank = codes < 0
    if blank.any():
        findings.add("plots-without-cluster", **plots.at(blank, key), plots=plots.labels("plot")[blank])
        codes[blank] = codes.max() + 1 + np.arange(blank.sum())
    if stratum is not None and are_mixed(codes, stratum).any():
        fixes = [Fix("across", {"design": "poststratified"})]
        findings.add("cluster-in-several-strata", **plots.at(None, key), fixes=fixes)
        codes = combined(stratum, codes)
    n_clusters = len(np.unique(codes))
    if n_clusters == len(plots):
        return None
    if n_clusters == 1:
        findings.add("one-cluster", **plots.at(None, key))
        return None
    fixes = [_ignoring(plots.header(key))]
    findings.add("plots-in-clusters", **plots.at(None, key), fixes=fixes, n_plots=len(plots), n_clusters=n_clusters)
    return codes


def _warn_of_unused_clusters(plots: Table, findings: Findings) -> None:
    for key in filter(_may_be_clusters, used_columns(plots)):
        most = len(plots) / threshold("possible-clusters", "plots_in_each")
        if threshold("possible-clusters", "fewest") <= plots.frame[key].nunique() <= most:
            header = plots.header(key)
            fixes = [Fix("clusters", {"map": {header: "cluster"}}), _ignoring(header)]
            findings.add("possible-clusters", **plots.at(None, key), fixes=fixes)


def _warn_of_other_clusters(plots: Table, used: str, others: list[str], findings: Findings) -> None:
    """A code and a name of the same clusters agree, and get no warning."""
    own = plots.labels(used).codes
    for key in others:
        other = plots.labels(key).codes
        if are_mixed(own, other).any() or are_mixed(other, own).any():
            fixes = [
                Fix("unit", {"ignore": [plots.header(ignored)]}, {"unit": plots.header(kept)})
                for kept, ignored in ((key, used), (used, key))
            ]
            findings.add("two-cluster-columns", **plots.at(None, used, key), fixes=fixes)


def _warn_of_two_spellings(plots: Table, key: str, findings: Findings) -> None:
    names = plots.labels(key).remove_unused_categories().categories.astype(str)
    plain = plain_spelling(names)
    if not plain.is_unique:
        examples = names[plain == plain[plain.duplicated()][0]][:2]
        findings.add("cluster-spellings", **plots.at(None, key), examples=examples)


def read_weights(plots: Table, findings: Findings) -> np.ndarray | None:
    """Read the hectares that each plot stands for, or return None if no column gives them."""
    plots = _with_copies_named(plots)
    for key in used_columns(plots):
        if design_role(key) == "plot weight":
            findings.add("plot-weights", **plots.at(None, key))
            plots.complete_labels(key)
            return split_unit(key)[1].factor_to(UNITS["ha"]) * above_zero(plots, plots.numbers(key), key, complete=True)
    for key in filter(_may_be_weights, used_columns(plots)):
        if plots.frame[key].nunique() > 1:
            header = plots.header(key)
            is_probability = "prob" in key
            fixes = [
                Fix("weight", {"map": {header: f"weight_{unit}"}}, {"unit": unit})
                for unit in (() if is_probability else ("ha", "acre"))
            ]
            fixes.append(_ignoring(header))
            findings.add("possible-weights", **plots.at(None, key), fixes=fixes, is_probability=is_probability)
    return None


def field_plots(plots: Table, blank: bool | None = None) -> np.ndarray | None:
    """Find the plots that were measured on the ground, if a column 'field' says yes or no of each.

    `blank` is the answer that a blank cell gives, if it gives one.
    """
    key = next((key for key in ("field", f"{_OF_TREES}field") if key in plots), None)
    if key is None or "field" in plots.ignored:
        return None
    labels = plots.labels(key)
    answers = pd.Series([*map(yes_or_no, labels.categories), blank], dtype=object).to_numpy()[labels.codes]
    return None if pd.isna(answers).any() else answers.astype(bool)


def read_positions(plots: Table, values: Collection[str], findings: Findings) -> np.ndarray:
    """Read the plots' places as (plots, axes), in any one unit.

    The columns of `values` are never taken for axes, as plots that were neighbours by those would seem to vary little.
    """
    used = set(used_columns(plots)) - set(map(column_key, values))
    for pair in _AXES:
        if all(axis in used for axis in pair):
            findings.add("grid-columns", **plots.at(None, *pair))
            for axis in pair:
                plots.complete_labels(axis)
            return np.column_stack([plots.numbers(axis) for axis in pair])
    coordinates = read_coordinates(plots, findings)
    if np.isnan(coordinates).any():
        raise InputError("no-plot-positions", table=plots.name)
    return in_space(coordinates)
