"""Columns that may say when and where a row was measured.

Columns that may bear on the area that a tree was tallied on.
"""

import numpy as np
import pandas as pd

from ...findings import Option, count
from ...labels import combined
from ...tables.table import SOURCE_FILE
from ...tables.units import NO_UNIT
from ...tables.vocabulary import PLOT_SIZES, is_ruled_out, meaning_of, words_in
from ..columns import CENSUS, GROUP, STEM, SUBPLOT, are_repeats, plot_size_columns
from ..design_columns import design_role
from .evidence import Column, Doubt, Sheet, Use, is_taken_in_hand, mapping, mapping_for


def as_visit(column: Column) -> Use | Doubt | None:
    sheet = column.sheet
    if sheet.purpose.is_per_row or column.key in sheet.purpose.conditioned:
        return None
    found = None
    if column.is_named("census") and CENSUS not in sheet.trees:
        found = Use(CENSUS)
    elif column.is_named("year") and "year" not in sheet.trees and column.holds_years:
        found = Use("year")
    elif column.is_named("date") and "date" not in sheet.trees and any(c.isdigit() for c in "".join(column.texts[:9])):
        found = Use("date")
    if found and is_taken_in_hand(column):
        remedy = f"To use one visit, add {mapping_for(column, found)} and choose it."
        return Doubt("a visit, and the whole adds its visits up", remedy) if column.varies_within_plots else None
    return found


def as_stem_or_subplot(column: Column) -> Use | None:
    for role, name in (("stem", STEM), ("subplot", SUBPLOT)):
        if column.is_named(role) and column.unit is NO_UNIT and name not in column.sheet.trees:
            return Use(name)
    return None


def as_plot_group(column: Column) -> Use | None:
    """A stand or a site, under which the same plot numbers come again."""
    sheet, trees = column.sheet, column.sheet.trees
    if "plot" not in trees or sheet.purpose.is_per_row or column.key in sheet.purpose.conditioned:
        return None
    name = f"{GROUP}{sum(key.startswith(GROUP) for key in trees.columns)}"
    if column.key.startswith("plot_group"):
        return Use(name) if column.varies_within_plots else None
    is_group = column.is_named("plot_group") or design_role(column.key) == "cluster"
    if not is_group or not column.varies_within_plots or column.labels.isna().any():
        return None
    is_listed = sheet.plots is not None and column.key in sheet.plots
    is_layer = column.key == "stratum" and not sheet.has_strata  # perhaps of the canopy
    is_plain = sheet.plots is None and not is_layer and _parts_whole_plots(column)
    if is_plain or (is_listed and sheet.plots is not None and sheet.plots.labels("plot").value_counts().max() > 1):
        return Use(name, "a grouping in which plots are numbered anew, so their names are like 'A/1'")
    return None


def _parts_whole_plots(column: Column) -> bool:
    """And not the trees of one plot, as where a plot lies across two stands."""
    sheet = column.sheet
    if column.is_in_blocks or column.mixed_plots.mean() < 0.5:
        return column.is_in_blocks
    if (np.diff(combined(column.labels.codes)) >= 0).all() and column.mixed_plots.sum() >= 2:
        return True  # the sheet lists one class after another
    tags = sheet.trees.labels("tree").codes
    with_it, without = (are_repeats(combined(sheet.plot, tags, *more)) for more in ([column.labels.codes], []))
    return sheet.is_tagged and bool((with_it & (tags >= 0)).sum() < (without & (tags >= 0)).sum())


def as_second_list(column: Column) -> Doubt | None:
    """A column that parts a plot's rows into what may be two visits, or two plots."""
    sheet = column.sheet
    if is_ruled_out(column.name) or column.key in sheet.purpose.conditioned or column.unit is not NO_UNIT:
        return None
    is_place = "plot" in sheet.trees and (column.is_named("plot_group") or column.hints_at("place", "size"))
    is_place = is_place and not (column.key == "stratum" and "stratum" in sheet.trees.aliases and not sheet.has_strata)
    if not (column.has_classes or is_place) or not column.varies_within_plots:
        return None
    is_time = (column.hints_at("visit") or column.holds_years) and not is_ruled_out(column.name, "visit")
    is_time = is_time and len(column.texts) <= 30 and not sheet.is_tagged and not column.follows("date")
    is_place = is_place and (column.is_named("plot_group") or column.is_in_blocks or not sheet.is_tagged)
    is_unexplained = column.is_in_blocks and not (column.follows("species") or column.follows("date"))
    is_unexplained = is_unexplained or (column.key == SOURCE_FILE and not sheet.is_tagged)
    if not (is_time or is_place or is_unexplained) or (column.sizes_by_class is not None and not is_place):
        return None
    remedies = [f"If it names visits, add {mapping(column, 'year' if column.holds_years else 'census')}."] * (
        not is_place
    )
    if not is_time:
        name = f"plot_group{sum(key.startswith('plot_group') for key in sheet.trees.columns) + 1}".removesuffix("1")
        remedies.append(f"If plots are numbered anew in each of its classes, add {mapping(column, name)}.")
    may_be = "a visit" if is_time else "a grouping of plots" if is_place else "a visit or a grouping of plots"
    n_mixed = count(column.mixed_plots.sum(), "plot")
    return Doubt(f"{may_be}: it varies within {n_mixed}, whose rows are added up", " ".join(remedies))


def as_missing_name(column: Column) -> Doubt | None:
    """One of two columns with a usual name for the same thing, neither of which was taken."""
    meaning = meaning_of(column.key)
    if meaning is None or meaning.name not in ("plot", "species", "status") or meaning.name in column.sheet.trees:
        return None
    return Doubt(f"the {meaning.name}", f"If so, add {mapping(column, meaning.name)}.")


def as_subplot_size(column: Column) -> Use | None:
    sheet = column.sheet
    for role, dimension in (("subplot_area", "area"), ("subplot_radius", "length")):
        if column.is_named(role) and column.unit.dimension == dimension and not sheet.has(role):
            sizes = [*plot_size_columns(sheet.trees), *plot_size_columns(sheet.plots)]
            is_given = sheet.purpose.choices.plot_area or sheet.purpose.choices.baf
            is_only = not sizes and SUBPLOT not in sheet.trees
            if not is_given and not sheet.purpose.is_per_row and (column.varies_within_plots or is_only):
                return Use(f"{role}_{column.unit.suffixes[0]}", "the size of the plot on which a tree was tallied")
    return None


def as_plot_size(column: Column) -> Doubt | None:
    sheet, choices = column.sheet, column.sheet.purpose.choices
    sizes = [*plot_size_columns(sheet.trees), *plot_size_columns(sheet.plots)]
    if choices.baf or ":" in (choices.plot_area or "") or is_ruled_out(column.name, "plot_size"):
        return None
    if any(not key.startswith("plot_") or _varies(sheet, key) for key in sizes):
        return None  # each tree has its own already
    meaning = meaning_of(column.key)
    is_hinted = column.hints_at("plot_size") or (meaning is not None and meaning.name in PLOT_SIZES)
    is_positive = len(column.distinct) > 0 and column.distinct[-1] > 0 and column.distinct[0] >= 0
    if not sizes and not choices.plot_area:
        return Doubt("the size of a plot", plot_size_remedy(column)) if is_hinted and is_positive else None
    classes = column.sizes_by_class if column.has_classes else None
    if classes is not None and (column.hints_at("nest", "any") or column.hints_at("place", "size")):
        return Doubt(
            "a set of nested plots, as each of its classes has its own range of diameters, but all are given one size",
            f"If so, give their sizes, as in {Option('plot_area', '0.01ha,20cm:0.1ha')}.",
        )
    if (
        column.is_named("subplot")
        and 2 <= len(column.texts) <= 4
        and column.mixed_plots.mean() < 0.2
        and len(sheet.trees) >= 5 * len(column.mixed_plots)
    ):
        return Doubt(
            "a kind of plot, as each plot has one of its classes, but all are given one size",
            "If their sizes differ, add a column 'plot_area_ha' that gives each its own.",
        )
    if not is_positive:
        return None
    values = np.empty(0) if classes is None else classes["value"].to_numpy(float)
    # Areas rise with diameter and factors fall. The numbers of size classes do neither by much.
    is_like = len(values) > 0 and values.max() >= 2 * values.min() > 0 and (values.min() >= 50 or values.max() <= 1)
    is_like = is_like or (len(values) > 0 and (np.diff(values) < 0).all() and values.min() >= 4)
    follows_dbh = classes is not None or _falls_with_dbh(column) or len(column.distinct) <= 6
    if (is_like or (is_hinted and follows_dbh)) and column.varies_within_plots:
        may_be = "an area or an expansion factor that varies within plots, but all trees are given their plot's area"
        return Doubt(may_be, plot_size_remedy(column, "subplot"))
    return None


def _varies(sheet: Sheet, key: str) -> bool:
    return key in sheet.trees and key not in sheet.trees.twins and sheet.column(key).varies_within_plots


def _falls_with_dbh(column: Column) -> bool:
    ranks = pd.DataFrame({"value": column.numbers, "dbh": column.sheet.dbh}).rank()
    return bool(ranks.corr().to_numpy()[0, 1] < -0.7)


def plot_size_remedy(column: Column, kind: str = "plot") -> str:
    unit = column.unit.suffixes[0]
    if column.unit.dimension == "length":
        return f"If it is the radius on which a tree was tallied, add {mapping(column, f'{kind}_radius_{unit}')}."
    is_per_area = bool({"per", "n", "trees", "stems", "factor", "expansion"} & set(words_in(column.name)))
    if column.unit.dimension == "area" and not is_per_area:
        return f"If it is the area on which a tree was tallied, add {mapping(column, f'{kind}_area_{unit}')}."
    return (
        f"If it is the area on which a tree was tallied, add {mapping(column, f'{kind}_area_UNIT')}, with ha, m2 or "
        f"acre for UNIT. If it is the trees per hectare that a row stands for, add {mapping(column, 'trees_per_ha')}, "
        f"and if per acre, {mapping(column, 'trees_per_acre')}."
    )


def as_slope(column: Column) -> Use | Doubt | None:
    if not column.hints_at("slope") or not len(column.distinct) or column.unit.dimension != "ratio":
        return None
    words = set(words_in(column.key))
    in_degrees = bool(words & {"deg", "degree", "degrees", "grados", "graus", "degres", "grad"}) or "°" in column.name
    name = "slope_deg" if in_degrees else "slope_pct" if column.unit is not NO_UNIT else None
    sheet, choices = column.sheet, column.sheet.purpose.choices
    if choices.along_slope:
        return Use(name) if name and name != column.key else None
    sizes = [*plot_size_columns(sheet.trees), *plot_size_columns(sheet.plots)]
    has_area = choices.plot_area or any("plot_" in key for key in sizes)
    slope = np.abs(np.asarray(column.numbers))
    angle = np.arctan(slope / 100) if name == "slope_pct" else np.radians(np.minimum(slope, 80))
    if not has_area or any(key.startswith("trees_per") for key in sizes) or np.nanmean(1 / np.cos(angle)) < 1.01:
        return None
    remedy = f"If plots were laid out along the ground, add {Option('along_slope', True)}"
    remedy += "." if name else f", with {mapping(column, 'slope_deg')} or {mapping(column, 'slope_pct')}."
    effect = f" That adds {np.nanmean(1 / np.cos(angle)) - 1:.0%}." if name else ""
    return Doubt("a slope, but plot areas are taken as horizontal", f"{remedy}{effect}")
