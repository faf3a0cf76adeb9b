"""Examiners for columns that may say when and where a row was measured, and on how large an area."""

import numpy as np
import pandas as pd

from ...findings import Finding, Fix, threshold
from ...labels import combined
from ...tables.table import SOURCE_FILE
from ...tables.units import NO_UNIT
from ...tables.vocabulary import PLOT_SIZES, is_ruled_out, meaning_of, words_in
from ..columns import CENSUS, GROUP, STEM, SUBPLOT, are_repeats, group_columns
from ..design_columns import design_role
from .evidence import Column, Sheet, Use, Verdict

_SUBPLOT_SIZES = {"area": "subplot_area", "length": "subplot_radius"}  # by the dimension of a column's unit
_OF_FACTORS = {"per", "n", "trees", "stems", "factor", "expansion"}  # words that make 'ha' mean per hectare
_OF_DEGREES = {"deg", "degree", "degrees", "grados", "graus", "degres", "grad"}


def as_visit(column: Column) -> Verdict:
    """Look for a census, a year or a date."""
    trees, purpose = column.sheet.trees, column.sheet.purpose
    if purpose.is_per_row or column.key in purpose.conditioned:
        return None
    if column.is_named("census") and CENSUS not in trees:
        use = Use(CENSUS)
    elif column.is_named("year") and "year" not in trees and column.holds_years:
        use = Use("year")
    elif column.is_named("date") and "date" not in trees and any(map(str.isdigit, "".join(column.texts[:9]))):
        use = Use("date")
    else:
        return None
    if not column.is_taken_in_hand:
        return use
    return _doubt_of_lists(column, visit=use.public_name) if column.varies_within_plots else None


def as_stem_or_subplot(column: Column) -> Verdict:
    """Look for the number of a stem or of a subplot."""
    for role, name in (("stem", STEM), ("subplot", SUBPLOT)):
        if column.is_named(role) and column.unit is NO_UNIT and name not in column.sheet.trees:
            return Use(name)
    return None


def may_group_plots(column: Column) -> bool:
    """Say whether a column is named as a stand, a site or a cluster, in a run that tells plots apart."""
    sheet = column.sheet
    if "plot" not in sheet.trees or sheet.purpose.is_per_row or column.key in sheet.purpose.conditioned:
        return False
    return column.key.startswith("plot_group") or column.is_named("plot_group") or design_role(column.key) == "cluster"


def as_plot_group(column: Column) -> Verdict:
    """Look for a stand or a site, under which the same plot numbers come again."""
    if not may_group_plots(column) or not column.varies_within_plots:
        return None
    sheet = column.sheet
    name = f"{GROUP}{len(group_columns(sheet.trees))}"
    if column.key.startswith("plot_group"):
        return Use(name)
    if column.labels.isna().any():
        return None
    if sheet.plots is None:
        may_be_canopy_layer = column.key == "stratum" and not sheet.has_strata
        is_group = not may_be_canopy_layer and _parts_whole_plots(column)
    else:
        is_group = column.key in sheet.plots and sheet.plots.labels("plot").value_counts().max() > 1
    return Use(name, "plot_group") if is_group else None


def _parts_whole_plots(column: Column) -> bool:
    """Whether it parts plots of one name, and not the trees of a plot that lies across two stands."""
    sheet = column.sheet
    if column.is_in_blocks or column.mixed_plots.mean() < 0.5:
        return column.is_in_blocks
    lists_one_class_after_another = (np.diff(combined(column.labels.codes)) >= 0).all()
    if lists_one_class_after_another and column.mixed_plots.sum() >= 2:
        return True
    tags = sheet.trees.labels("tree").codes
    repeats = are_repeats(combined(sheet.plot, tags)) & (tags >= 0)
    repeats_within_classes = are_repeats(combined(sheet.plot, tags, column.labels.codes)) & (tags >= 0)
    return sheet.is_tagged and bool(repeats_within_classes.sum() < repeats.sum())


def as_second_list(column: Column) -> Verdict:
    """Doubt a column that parts a plot's rows into what may be two visits, or two plots."""
    sheet, trees = column.sheet, column.sheet.trees
    if is_ruled_out(column.name) or column.key in sheet.purpose.conditioned or column.unit is not NO_UNIT:
        return None
    may_be_canopy_layer = column.key == "stratum" and "stratum" in trees.aliases and not sheet.has_strata
    is_named_group = column.is_named("plot_group")
    sounds_like_place = "plot" in trees and (is_named_group or column.hints_at("place", "size"))
    sounds_like_place &= not may_be_canopy_layer
    if not (column.has_classes or sounds_like_place) or not column.varies_within_plots:
        return None
    sounds_like_time = (column.hints_at("visit") or column.holds_years) and not is_ruled_out(column.name, "visit")
    has_few_values = len(column.texts) <= threshold("possible-visit-or-group", "most_visits")
    is_time = sounds_like_time and has_few_values and not sheet.is_tagged and not column.follows("date")
    is_place = sounds_like_place and (is_named_group or column.is_in_blocks or not sheet.is_tagged)
    has_unexplained_blocks = column.is_in_blocks and not column.follows("species") and not column.follows("date")
    parts_untagged_files = column.key == SOURCE_FILE and not sheet.is_tagged
    if not (is_time or is_place or has_unexplained_blocks or parts_untagged_files):
        return None
    if not is_place and column.sizes_by_class is not None:
        return None
    visit = "year" if column.holds_years else "census"
    n_groups = sum(key.startswith("plot_group") for key in trees.columns)
    group = f"plot_group{n_groups + 1}" if n_groups else "plot_group"
    return _doubt_of_lists(column, None if is_place and not is_time else visit, None if is_time else group)


def _doubt_of_lists(column: Column, visit: str | None = None, group: str | None = None) -> Finding:
    """The column may be a visit or a grouping, if the name to map it to is given."""
    fixes = [Fix("visit", column.renamed(visit))] if visit else []
    fixes += [Fix("group", column.renamed(group))] if group else []
    return Finding.of(
        "possible-visit-or-group",
        **column.at(),
        may_be_visit=bool(visit),
        may_be_group=bool(group),
        n_plots=column.mixed_plots.sum(),
        fixes=column.fixes(*fixes),
    )


def as_missing_name(column: Column) -> Verdict:
    """Doubt each of two columns with a usual name for the same thing, neither of which was taken."""
    meaning = meaning_of(column.key)
    if meaning is None or meaning.name not in ("plot", "species", "status") or meaning.name in column.sheet.trees:
        return None
    fixes = column.fixes(Fix("use", column.renamed(meaning.name)))
    return Finding.of("rival-columns", **column.at(), role=meaning.name, fixes=fixes)


def may_size_subplots(column: Column) -> bool:
    """Say whether a column is named as a subplot's area or radius, in a run that has no other source for it."""
    sheet, purpose = column.sheet, column.sheet.purpose
    role = _SUBPLOT_SIZES.get(column.unit.dimension)
    is_given = purpose.choices.plot_area or purpose.choices.baf
    return role is not None and column.is_named(role) and not (sheet.has(role) or is_given or purpose.is_per_row)


def as_subplot_size(column: Column) -> Verdict:
    """Look for the size of the plot on which each tree was tallied."""
    is_only_size = not column.sheet.plot_sizes and SUBPLOT not in column.sheet.trees
    if may_size_subplots(column) and (column.varies_within_plots or is_only_size):
        return Use(f"{_SUBPLOT_SIZES[column.unit.dimension]}_{column.unit.suffixes[0]}", "subplot_size")
    return None


def as_plot_size(column: Column) -> Verdict:
    """Doubt a column that may give a plot size, or show that the plots are not all of the size that they are given."""
    sheet, choices = column.sheet, column.sheet.purpose.choices
    if choices.baf or ":" in (choices.plot_area or "") or is_ruled_out(column.name, "plot_size"):
        return None
    if any(not key.startswith("plot_") or _varies(sheet, key) for key in sheet.plot_sizes):
        return None  # each tree has its own already
    meaning = meaning_of(column.key)
    is_hinted = column.hints_at("plot_size") or (meaning is not None and meaning.name in PLOT_SIZES)
    is_positive = len(column.distinct) > 0 and column.distinct[-1] > 0 and column.distinct[0] >= 0
    if not sheet.plot_sizes and not choices.plot_area:
        return _doubt_of_size(column, "plot") if is_hinted and is_positive else None
    classes = column.sizes_by_class if column.has_classes else None
    if classes is not None and (column.hints_at("nest", "any") or column.hints_at("place", "size")):
        return Finding.of("possible-nested-plots", **column.at(), fixes=column.fixes())
    if column.is_named("subplot") and _sorts_plots_into_kinds(column):
        return Finding.of("possible-plot-kinds", **column.at(), fixes=column.fixes())
    if not is_positive:
        return None
    is_like_a_size = classes is not None and _are_areas_or_factors(classes["value"].to_numpy(float))
    follows_dbh = classes is not None or _falls_with_dbh(column) or len(column.distinct) <= 6
    if (is_like_a_size or (is_hinted and follows_dbh)) and column.varies_within_plots:
        return _doubt_of_size(column, "subplot")
    return None


def _varies(sheet: Sheet, key: str) -> bool:
    return key in sheet.trees and key not in sheet.trees.twins and sheet.column(key).varies_within_plots


def _sorts_plots_into_kinds(column: Column) -> bool:
    has_several_trees_a_plot = len(column.sheet.trees) >= 5 * len(column.mixed_plots)
    return 2 <= len(column.texts) <= 4 and column.mixed_plots.mean() < 0.2 and has_several_trees_a_plot


def _are_areas_or_factors(values: np.ndarray) -> bool:
    """Over the classes of diameter, areas rise and factors fall. The numbers of size classes do neither by much."""
    are_areas = values.max() >= 2 * values.min() > 0 and (values.min() >= 50 or values.max() <= 1)  # in m2 or ha
    are_factors = (np.diff(values) < 0).all() and values.min() >= 4
    return bool(are_areas or are_factors)


def _falls_with_dbh(column: Column) -> bool:
    ranks = pd.DataFrame({"value": column.numbers, "dbh": column.sheet.dbh}).rank()
    return bool(ranks.corr().to_numpy()[0, 1] < threshold("possible-plot-size", "correlation"))


def _doubt_of_size(column: Column, kind: str) -> Finding:
    """The column may give the size of each plot, or of each tree's subplot."""
    unit = column.unit.suffixes[0]
    is_radius = column.unit.dimension == "length"
    is_area = column.unit.dimension == "area" and not _OF_FACTORS & set(words_in(column.name))
    if is_radius:
        fixes = [Fix("radius", column.renamed(f"{kind}_radius_{unit}"))]
    elif is_area:
        fixes = [Fix("area", column.renamed(f"{kind}_area_{unit}"))]
    else:
        fixes = [Fix("per_ha", column.renamed("trees_per_ha")), Fix("per_acre", column.renamed("trees_per_acre"))]
    has_unit = is_radius or is_area
    return Finding.of("possible-plot-size", **column.at(), kind=kind, has_unit=has_unit, fixes=column.fixes(*fixes))


def as_slope(column: Column) -> Verdict:
    """Use a slope if plots were laid out along the ground, and otherwise doubt one that would matter."""
    if not column.hints_at("slope") or not len(column.distinct) or column.unit.dimension != "ratio":
        return None
    name = None
    if _OF_DEGREES & set(words_in(column.key)) or "°" in column.name:
        name = "slope_deg"
    elif column.unit is not NO_UNIT:
        name = "slope_pct"
    sizes, choices = column.sheet.plot_sizes, column.sheet.purpose.choices
    if choices.along_slope:
        return Use(name) if name and name != column.key else None
    has_area = choices.plot_area or any("plot_" in key for key in sizes)
    if not has_area or any(key.startswith("trees_per") for key in sizes):
        return None
    slope = np.abs(np.asarray(column.numbers))
    angle = np.arctan(slope / 100) if name == "slope_pct" else np.radians(np.minimum(slope, 80))
    increase = np.nanmean(1 / np.cos(angle)) - 1
    if increase < threshold("possible-slope", "least_increase"):
        return None
    if name:
        fixes = [Fix("project", {"along_slope": True})]
    else:
        fixes = [
            Fix("degrees", {"along_slope": True, **column.renamed("slope_deg")}),
            Fix("per_cent", {"along_slope": True, **column.renamed("slope_pct")}),
        ]
    return Finding.of("possible-slope", **column.at(), increase=increase if name else None, fixes=column.fixes(*fixes))
