"""The columns that say how plots were chosen: their clusters, weights, phases and places on a grid."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from ..findings import Findings, InputError, Option, count, naming
from ..labels import combined
from ..tables.coordinates import in_space, read_coordinates
from ..tables.table import Table, column_key, relabel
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
    name, unit = split_unit(key)
    if unit.dimension == "area" and is_named(name, "weight"):
        return "plot weight"
    if any(is_named(each, "cluster") for each in _without_label(key)):
        return "cluster"
    return "field" if key == "field" else None


def _without_label(key: str) -> list[str]:
    """The name of the thing itself. A key has lost its capitals, so 'ClusterID' may be split at any letter."""
    name = "".join(word for word in words_in(key) if not is_named(word, "label"))
    cuts = [(name[:i], name[i:]) for i in range(1, len(name))]
    return [name, *(a for a, b in cuts if is_named(b, "label")), *(b for a, b in cuts if is_named(a, "label"))]


def _may_be_clusters(key: str) -> bool:
    return design_role(key) == "cluster" or any(map(_MAYBE_CLUSTERS.search, _without_label(key)))


def _may_be_weights(key: str) -> bool:
    words = set(words_in(split_unit(key)[0]))
    is_qualified = bool(words & _OF_WEIGHTS and words & _BESIDE_WEIGHTS) and words <= _OF_WEIGHTS | _BESIDE_WEIGHTS
    is_expansion = "expansion" in words and split_unit(key)[1].dimension == "area"
    return is_named(key, "weight") or is_expansion or (is_qualified and split_unit(key)[1].dimension != "mass")


def _as_written(table: Table, key: str) -> str:
    """A column that the user has called a grouping of plots may be their clusters too."""
    return column_key(table.header(key)) if key.startswith("plot_group") else key


def with_design_columns(plots: Table, trees: Table, tree_plot: np.ndarray, findings: Findings) -> Table:
    """Copy those that only the tree table has, and that are the same for all of a plot's trees."""
    for key in trees.columns:
        is_own = not key.startswith("_") and key not in {*trees.ignored, *trees.twins, trees.aliases.get("plot")}
        name = _as_written(trees, key)
        may_matter = design_role(name) or _may_be_weights(name) or _may_be_clusters(name) or name in _PLACES
        may_matter = may_matter or is_named(name, "plot_group")
        if is_own and key not in plots and may_matter:
            labels, codes = trees.labels(key), np.full(len(plots), -1)
            if not (mixed := are_mixed(tree_plot, labels.codes)).any():
                codes[tree_plot[labels.codes >= 0]] = labels.codes[labels.codes >= 0]
                plots = plots.with_columns(**{_OF_TREES + name: relabel(codes, list(labels.categories))})
            elif design_role(key) in ("cluster", "plot weight"):
                header = trees.header(key)
                findings.warn(
                    f"{trees.name}, {trees.rows(mixed[tree_plot])}: '{header}' differs within a plot, so no plot's "
                    "is used. If a cell is wrong, correct it. If the column does not matter, add "
                    f"{Option('ignore', header)}."
                )
    return plots


def plot_table(inventory: Inventory) -> Table:
    """A row for each plot that has a part. Of two visits, the later one's counts."""
    last = len(inventory.parts) - 1 - np.unique(inventory.part_plot[::-1], return_index=True)[1]
    return _with_copies_named(inventory.parts.take(last))


def _with_copies_named(parts: Table) -> Table:
    names = {key: _as_written(parts, key).removeprefix(_OF_TREES) for key in parts.columns}
    return parts.with_columns(**{name: parts.frame[key] for key, name in names.items() if name not in parts})


def used_columns(plots: Table) -> list[str]:
    unused = {*plots.ignored, plots.aliases.get("plot")}
    return [key for key in plots.columns if key not in unused and not key.startswith("_")]


def read_clusters(plots: Table, stratum: np.ndarray | None, findings: Findings) -> np.ndarray | None:
    """Each plot's cluster as a number, or None if every plot is a sampling unit. None lies in two of these strata."""
    keys = sorted(
        (key for key in used_columns(plots) if design_role(key) == "cluster"), key=lambda key: key != "cluster"
    )
    if not keys:
        _warn_of_unused_clusters(plots, findings)
        return None
    _warn_of_other_clusters(plots, keys, findings)
    _warn_of_two_spellings(plots, keys[0], findings)
    header, codes = plots.header(keys[0]), plots.labels(keys[0]).codes.astype(int)
    if (blank := codes < 0).any():
        findings.warn(
            f"{naming('Plot', plots.labels('plot')[blank], 'has', 3)} no '{header}', so each is taken as a cluster of "
            "its own. Give every plot its cluster, in the plot table."
        )
        codes[blank] = codes.max() + 1 + np.arange(blank.sum())
    if stratum is not None and are_mixed(codes, stratum).any():
        findings.warn(
            f"Some names in '{header}' occur in several strata, and are taken as different clusters there. If clusters "
            f"lie across the strata's borders, use {Option('design', 'poststratified')}."
        )
        codes = combined(stratum, codes)
    n_clusters = len(np.unique(codes))
    if n_clusters == len(plots):
        return None
    if n_clusters == 1:
        findings.warn(
            f"All plots have one '{header}', so they are taken as a sample of that cluster alone. The interval leaves "
            "out how clusters differ."
        )
        return None
    findings.notice(
        f"The {count(len(plots), 'plot')} are in {n_clusters:,} clusters, by '{header}'. If they were placed "
        f"independently, add {Option('ignore', header)}."
    )
    return codes


def _warn_of_unused_clusters(plots: Table, findings: Findings) -> None:
    for key in filter(_may_be_clusters, used_columns(plots)):
        if 5 <= plots.frame[key].nunique() <= len(plots) / 2:
            header = plots.header(key)
            findings.warn(
                f"If the plots of a '{header}' were placed together, the interval is too narrow: add "
                f"{Option('map', {header: 'cluster'})}. If it does not matter, add {Option('ignore', header)}."
            )


def _warn_of_other_clusters(plots: Table, keys: list[str], findings: Findings) -> None:
    """The first is used. A code and a name of the same clusters agree."""
    used, own = plots.header(keys[0]), plots.labels(keys[0]).codes
    for key in keys[1:]:
        other, header = plots.labels(key).codes, plots.header(key)
        if are_mixed(own, other).any() or are_mixed(other, own).any():
            findings.warn(
                f"'{used}' and '{header}' group the plots differently, and '{used}' is taken as the sampling unit. "
                f"That must be the largest group that was drawn as one. If it is '{header}', add "
                f"{Option('ignore', used)}, and if not, {Option('ignore', header)}."
            )


def _warn_of_two_spellings(plots: Table, key: str, findings: Findings) -> None:
    names = plots.labels(key).remove_unused_categories().categories.astype(str)
    plain = names.str.lower().str.replace(" ", "").str.replace(r"(^|[^\d.])0+(\d)", r"\1\2", regex=True)
    if not plain.is_unique:
        one, other = names[plain == plain[plain.duplicated()][0]][:2]
        findings.warn(
            f"Names in '{plots.header(key)}' such as '{one}' and '{other}' are taken as different clusters. If they "
            "are one, the interval is too narrow: write it in one way."
        )


def read_weights(plots: Table, findings: Findings) -> np.ndarray | None:
    """The hectares that each plot stands for."""
    plots = _with_copies_named(plots)
    used = used_columns(plots)
    if key := next((key for key in used if design_role(key) == "plot weight"), None):
        findings.notice(f"Each plot stands for the area in '{plots.header(key)}'.")
        plots.complete_labels(key, "is the area that a plot stands for")
        return split_unit(key)[1].factor_to(UNITS["ha"]) * above_zero(plots, plots.numbers(key), key, complete=True)
    for key in (key for key in used if _may_be_weights(key) and plots.frame[key].nunique() > 1):
        header = plots.header(key)
        if "prob" in key:
            findings.warn(
                f"'{header}' may be each plot's chance of selection, but it is not used. If it is, add a column "
                f"'weight_ha' with the plot's area divided by it. If it does not matter, add "
                f"{Option('ignore', header)}."
            )
            continue
        findings.warn(
            f"'{header}' may be a sampling weight, but it is not used. If it is the hectares that each plot stands "
            f"for, add {Option('map', {header: 'weight_ha'})}, and if acres, {Option('map', {header: 'weight_acre'})}. "
            f"If it does not matter, add {Option('ignore', header)}."
        )
    return None


def field_plots(plots: Table, blank: bool | None = None) -> np.ndarray | None:
    """Which plots were measured on the ground, if a column 'field' says yes or no of each, or `blank` does."""
    key = next((key for key in ("field", f"{_OF_TREES}field") if key in plots), None)
    if key is None or "field" in plots.ignored:
        return None
    labels = plots.labels(key)
    answers = pd.Series([*map(yes_or_no, labels.categories), blank], dtype=object).to_numpy()[labels.codes]
    return None if pd.isna(answers).any() else answers.astype(bool)


def read_positions(plots: Table, values: Collection[str], findings: Findings) -> np.ndarray:
    """(plots, axes), in any one unit. Plots that were neighbours by their `values` would seem to vary little."""
    used = set(used_columns(plots)) - set(map(column_key, values))
    for pair in _AXES:
        if all(axis in used for axis in pair):
            findings.notice(f"Neighbours on the grid are by '{plots.header(pair[0])}' and '{plots.header(pair[1])}'.")
            for axis in pair:
                plots.complete_labels(axis, "places a plot on the grid")
            return np.column_stack([plots.numbers(axis) for axis in pair])
    coordinates = read_coordinates(plots, findings)
    if np.isnan(coordinates).any():
        raise InputError(
            f"{Option('design', 'systematic')} needs every plot's place: 'row' and 'col', 'x_m' and 'y_m', or "
            "'latitude' and 'longitude'."
        )
    return in_space(coordinates)
