"""The needs that say which plot, visit, subplot and stem a row is of.

A plot's rows mostly lie in one block, and its trees are numbered anew. A visit lists the same trees again, a little
thicker. A stand or a site brings the same plot numbers again, with other trees.
"""

import re

import numpy as np
import pandas as pd

from ...findings import Finding, Findings, Fix, InputError, threshold
from ...labels import are_among, combined, kinds_of
from ...tables.coordinates import COLUMNS, PROJECTED
from ...tables.table import SOURCE_FILE, Table
from ...tables.units import NO_UNIT, UNITS, split_unit
from ...tables.vocabulary import Match, hints_at, is_ruled_out, squashed, words_in
from ..columns import CENSUS, GROUP, STEM, SUBPLOT, are_mixed, are_repeats, group_columns, key_of, loose_numbers
from ..design_columns import design_role, lists_full_names
from ..expansion_factors import basal_area_m2, expansion_factors, plot_sizes
from ..statuses import yes_or_no
from ..steps import Step, UnreadWhileUniform
from .evidence import Candidate, Column, Need, Sheet, Stage, Use, Values, Verdict, rank_correlation

_FIRST_ROWS = 5000  # in which numbers are seen to start anew
_NEARLY_ALL = 0.9
_DATE = re.compile(r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d{2,4}\b.*")


def _adds_up_plots(sheet: Sheet) -> bool:
    return not sheet.purpose.is_per_row


# The plot


def _lacks_plot(sheet: Sheet) -> bool:
    return _adds_up_plots(sheet) and "plot" not in sheet.table


def _judge_plot(column: Column) -> Values:
    """A plot's name is shared by several rows, which lie together or are of a plot that the plot table lists."""
    header = _plot_header(column)
    is_something_else = is_ruled_out(column.name, "plot") or column.hints_at("visit") or column.hints_at("subplot")
    if column.is_mapped or (is_something_else and header is not Match.NAME) or column.unit is not NO_UNIT:
        return Values.RULE_OUT
    is_measured = column.numbers is not None and (column.holds_years or not column.is_whole)
    if (is_measured or _holds_dates(column)) and header < Match.WORD:
        return Values.RULE_OUT
    n_rows, n_classes = len(column.sheet.table), len(column.labels.categories)
    if _is_listed(column) and (header or column.key in (column.sheet.other or ())):
        return Values.SHOW
    is_yes_or_no = n_classes == 2 and None not in map(yes_or_no, column.texts)
    is_lopsided = np.bincount(column.labels.codes + 1).max() > _NEARLY_ALL * n_rows
    is_flag = is_lopsided or (is_yes_or_no and not (column.is_whole and _lies_in_blocks(column)))
    if n_classes < 2 or n_classes == n_rows or (is_flag and not header):
        return Values.RULE_OUT
    is_of_trees = column.sizes_by_class is not None or _sorts_species(column)
    if (_lies_in_blocks(column) or _fixes_plot_facts(column)) and not is_of_trees:
        return Values.SHOW
    return Values.SHOW if header >= Match.WORD else Values.ALLOW


def _plot_header(column: Column) -> Match:
    is_glued = "plot" in squashed(column.name) and not is_ruled_out(column.name, "plot")
    return max(column.match("plot"), Match.LOOSE if is_glued else Match.NONE)


def _block_starts(column: Column) -> np.ndarray:
    return np.diff(column.labels.codes, prepend=column.labels.codes[:1]) != 0


def _heads_blocks(column: Column) -> bool:
    """Whether it names a place on the first of its rows only."""
    codes = column.labels.codes
    n_written = (codes >= 0).sum()
    is_sparse = codes[0] >= 0 and 2 <= n_written <= len(codes) / threshold("possible-plots", "rows")
    if not is_sparse or len(column.texts) < _NEARLY_ALL * n_written or column.is_mapped:
        return False
    return _names_places(column) or _restarts_numbers(column, codes >= 0)


def _lies_in_blocks(column: Column) -> bool:
    """Whether its value changes from row to row far less often than it would by chance."""
    codes, n_changes = column.labels.codes, _block_starts(column).sum()
    by_chance = len(codes) * (1 - ((np.bincount(codes + 1) / len(codes)) ** 2).sum())
    are_long = len(codes) >= threshold("possible-plots", "rows") * (n_changes + 1)
    return bool(are_long and n_changes <= by_chance / 2 and (codes >= 0).mean() > _NEARLY_ALL)


def _fixes_plot_facts(column: Column) -> bool:
    """Whether coordinates or plot sizes differ between its classes, and never within one."""
    table = column.sheet.table
    if len(table) < threshold("possible-plots", "rows") * len(column.labels.categories):
        return False
    keys = [
        key for key in ("latitude", "northing", *column.sheet.plot_sizes) if key in table and key not in table.twins
    ]
    facts = [column.sheet.column(key) for key in keys if key != column.key]
    return any(len(fact.cells.texts) > 1 and fact.follows(column.key) for fact in facts)


def _judge_doubtful_plot(column: Column) -> Values:
    """If the trees are too many for one plot, its names may be in any column of codes, in any order."""
    if _heads_blocks(column):
        return Values.SHOW
    values = _judge_plot(column)
    if values is not Values.RULE_OUT and column.sheet.other is None and (_is_on_map(column) or _are_kinds(column)):
        return Values.RULE_OUT
    if values is not Values.ALLOW or column.sizes_by_class is not None or _sorts_species(column):
        return values
    has_several_trees = len(column.sheet.table) >= threshold("possible-plots", "rows") * len(column.texts)
    is_too_dense = _basal_area_as_one_plot(column.sheet) > threshold("possible-plots", "basal_area")[1]
    return Values.SHOW if has_several_trees and is_too_dense else values


def _are_kinds(column: Column) -> bool:
    """Whether its classes are like species in one usual stand: a few common and many rare, or each with its wood."""
    sheet, n_rows = column.sheet, column.labels.value_counts().to_numpy()
    if _plot_header(column) or _names_places(column) or len(n_rows) < threshold("possible-plots", "many"):
        return False
    woods = [each for each in sheet.written if each.unit.dimension == "density" and len(each.distinct) > 1]
    are_unequal = n_rows.mean() >= threshold("possible-plots", "unequal") * np.median(n_rows)
    if not (are_unequal or any(wood.follows(column.key) for wood in woods)) or _restarts_numbers(column):
        return False
    return not _basal_area_as_one_plot(sheet) > threshold("possible-plots", "basal_area")[1]


def _names_places(column: Column) -> bool:
    is_group = _is_named_group(column) and (not _may_be_canopy_layer(column) or _lies_in_blocks(column))
    is_part = column.is_named("subplot") or column.hints_at("subplot", "subplot")
    return (is_group or is_part or column.hints_at("place", "plot")) and column.unit is NO_UNIT


def _is_on_map(column: Column) -> bool:
    """Whether the trees' positions span just the plot's area, and each of its classes only a part of that."""
    sheet = column.sheet
    given = [size.area_ha * UNITS["ha"].size for size in plot_sizes(sheet.purpose.choices)]
    unit = split_unit(key_of(sheet.table, "plot_area") or "area")[1]
    area_m2 = np.fmax.reduce(given or loose_numbers(sheet.sample, "plot_area") * unit.size)
    least, most = threshold("possible-plots", "mapped")
    xs, ys = ([each for each in sheet.written if _is_axis(each, axis)] for axis in ("easting", "northing"))
    for x, y in zip(xs, ys, strict=False):
        points = pd.DataFrame({"x": x.numbers, "y": y.numbers})
        by_class, whole = points.groupby(column.cells.labels.codes), (points.max() - points.min()).prod()
        parts = (by_class.max() - by_class.min()).prod(axis=1).sum()
        if least * area_m2 <= whole <= most * area_m2 and parts <= most * whole:
            return True
    return False


def _is_axis(column: Column, axis: str) -> bool:
    is_global = column.key in {"easting": ("gx", "px"), "northing": ("gy", "py")}[axis]
    return bool(is_global or column.match(axis, "any")) and len(column.distinct) > 1


def ask_of_places_in_one_plot(sheet: Sheet, findings: Findings) -> None:
    """A size that is given may be that of each subplot, block or transect, and not of them all together."""
    is_asked = any(question.code == "possible-plots" for question in findings.questions)
    has_subplot_sizes = any(key.startswith("subplot") for key in sheet.plot_sizes)
    if "plot" in sheet.table or not sheet.has_plot_size or is_asked or has_subplot_sizes:
        return
    named = [each for each in sheet.written if _names_places(each) and not each.is_mapped]
    parting = [each for each in named if 1 < len(each.texts) < len(sheet.table) and each.sizes_by_class is None]
    if columns := [each for each in parting if not _is_on_map(each)]:
        findings.extend([_question_of_plots(columns[:3])])


def _sorts_species(column: Column) -> bool:
    return column.follows("species") and not _restarts_numbers(column)


def _is_listed(column: Column) -> bool:
    """Whether its cells are the names in the plot table, which has them as its plots or under the same header."""
    plots = column.sheet.other
    if plots is None or "plot" in plots.twins or not len(column.labels.categories):
        return False
    if "plot" not in plots and (column.key in plots.twins or plots.labels(column.key).value_counts().max() != 1):
        return False
    names = plots.labels("plot" if "plot" in plots else column.key).categories
    return bool(are_among(column.labels.categories, names).mean() >= _NEARLY_ALL)


def _restarts_numbers(column: Column, is_start: np.ndarray | None = None) -> bool:
    """Whether another column counts the rows, and starts anew where this one changes, or at the marked rows."""
    sheet = column.sheet
    first = sheet.table.take(np.arange(min(len(sheet.table), _FIRST_ROWS)))
    starts = (_block_starts(column) if is_start is None else is_start)[1 : len(first)]
    for key in first.headers:
        if key != column.key and key not in first.twins and starts.any() and sheet.column(key).is_whole:
            steps = np.diff(first.readable_numbers(key)[0])
            is_counter = (steps[~starts] == 1).sum() > (~starts).sum() / 2
            if is_counter and (steps[starts] <= 0).mean() > 0.7 and (steps[~starts] < 0).sum() <= starts.sum() / 10:
                return True
    return False


def _plot_candidates(candidate: Candidate) -> list[Column]:
    """The columns that part the rows in different ways, from the likeliest."""
    columns = [each.column for each in (candidate, *candidate.rivals)]
    columns.sort(key=lambda column: column.key)  # so that every candidate sees ties in one order
    columns.sort(
        key=lambda column: (
            _is_listed(column),
            _plot_header(column) >= Match.WORD,
            _heads_blocks(column) or _restarts_numbers(column),
            _plot_header(column),
            _block_starts(column).sum() if _lies_in_blocks(column) else 0,
            column.hints_at("place"),
        ),
        reverse=True,
    )
    distinct: dict[bytes, Column] = {}
    for column in columns:
        distinct.setdefault(combined(column.labels.codes).tobytes(), column)
    return list(distinct.values())


def _is_best(candidate: Candidate) -> bool:
    return _plot_candidates(candidate)[0].key == candidate.column.key


def _decide_plot(candidate: Candidate) -> Verdict:
    column, sheet = candidate.column, candidate.column.sheet
    if candidate.values is not Values.SHOW or not _is_best(candidate):
        return None
    if _is_listed(column):
        return Use("plot", "the plot")
    if sheet.other is not None and "plot" in sheet.other:
        return None
    if _plot_header(column):
        has_rival = any(_plot_header(other) >= Match.WORD for other in _plot_candidates(candidate)[1:])
        return None if has_rival else Use("plot", "the plot")
    others = [other for other in _plot_candidates(candidate)[1:] if _lies_in_blocks(other)]
    if any(_block_starts(other).sum() > _block_starts(column).sum() for other in others):
        return None  # it may be a stand, with the plots inside it
    restarts = _restarts_numbers(column)
    if not (restarts or column.hints_at("place") or _fixes_plot_facts(column)) or _lists_trees_again(column):
        return None
    # The classes may also be parts of one plot. They are not if that would be denser than any forest.
    basal_area, most = _basal_area_as_one_plot(sheet), threshold("possible-plots", "basal_area")[1]
    n_plots = _block_starts(column).sum() + 1 if restarts else len(column.texts)
    is_too_dense = most < basal_area <= most * n_plots
    has_no_area = not (sheet.purpose.choices.plot_area or any(key.startswith("plot_") for key in sheet.plot_sizes))
    return Use("plot", "the plot") if is_too_dense or (restarts and has_no_area) else None


def _doubt_of_plot(candidate: Candidate) -> Verdict:
    """With no plot size, the trees add up to the same whether or not they are in plots."""
    column, sheet = candidate.column, candidate.column.sheet
    if not (sheet.has_plot_size or sheet.other is not None or _plot_header(column)) or not _is_best(candidate):
        return None
    best, *others = _plot_candidates(candidate)
    if _heads_blocks(best):
        others = [other for other in others if _plot_header(other) or _lies_in_blocks(other)]
    return _question_of_plots([best, *others[:2]])


def _question_of_plots(columns: list[Column]) -> Finding:
    return Finding.of(
        "possible-plots",
        table=columns[0].sheet.table.name,
        columns=[column.header for column in columns],
        fixes=[Fix("use", column.renamed("plot"), {"header": column.header}) for column in columns],
        n_classes=len(columns[0].labels.categories),
    )


def _basal_area_as_one_plot(sheet: Sheet) -> float:
    """In m2/ha, or NaN if the sizes that are read so far do not tell it. Diameters with no unit are taken in cm."""
    trees, one_plot = sheet.table, Table(sheet.table.name, pd.DataFrame({"plot": ["all"]}))
    try:
        dbh = loose_numbers(trees, "dbh") if "dbh" in trees else trees.measure("dbh", UNITS["cm"])
        rows = np.flatnonzero(dbh > 0)
        per_ha, _ = expansion_factors(
            trees, one_plot, np.zeros(len(trees), int), rows, sheet.purpose.choices, Findings()
        )
    except InputError:
        return np.nan
    return np.nan if per_ha is None else float(np.nansum(basal_area_m2(dbh[rows]) * per_ha))


def _judge_listed_plot(column: Column) -> Values:
    """A plot table's names are those that the trees have. With no trees, it has each name once."""
    trees, names = column.sheet.other, column.labels.categories
    if column.is_mapped or column.key in column.sheet.purpose.totalled:
        return Values.RULE_OUT
    if trees is None:
        return Values.ALLOW if len(names) == len(column.sheet.table) else Values.RULE_OUT
    if "plot" not in trees or "plot" in trees.twins or not len(trees):
        return Values.RULE_OUT
    has_their_names = are_among(trees.labels("plot").categories, names).mean() >= _NEARLY_ALL
    return Values.SHOW if has_their_names else Values.RULE_OUT


def _decide_listed_plot(candidate: Candidate) -> Verdict:
    trees = candidate.column.sheet.other
    columns = [each.column for each in (candidate, *candidate.rivals)]
    namesakes = [column for column in columns if trees is not None and column.key == trees.aliases.get("plot")]
    if namesakes:
        return Use("plot", "the plot") if namesakes[0].key == candidate.column.key else None
    return Use("plot", "the plot")


# The visit


def _judge_visit(column: Column) -> Values:
    if column.key in column.sheet.purpose.conditioned or column.unit.dimension not in ("ratio", "time"):
        return Values.RULE_OUT
    return Values.SHOW if _named_visit(column) or _lists_trees_again(column) else Values.RULE_OUT


def _named_visit(column: Column) -> str | None:
    """The standard name that its header and its values agree on."""
    if column.hints_at("other_date", "none") or (
        column.cells.labels.isna().mean() > 0.5 and not _has_usual_name(column)
    ):
        return None
    if column.is_named("census"):
        return CENSUS
    if column.hints_at("visit") and column.holds_years:
        # A plot has one year of its own too, such as that of its planting.
        n_hints = sum(hints_at(word, "visit") for word in words_in(column.name))
        if n_hints > 1 or column.varies_within_plots:
            return "year"
    if column.is_named("year") and column.holds_years:
        return "year"
    if column.is_named("date") and any(map(str.isdigit, "".join(column.cells.texts[:9]))):
        return "date"
    return "date" if column.hints_at("date", "visit") and _holds_dates(column) else None


def _has_usual_name(column: Column) -> bool:
    return any(map(column.is_named, ("census", "year", "date")))


def _holds_dates(column: Column) -> bool:
    texts = column.cells.texts[:9] if column.numbers is None else []
    return bool(texts) and all(map(_DATE.fullmatch, texts))


def _lists_trees_again(column: Column) -> bool:
    """Whether the tags that repeat in a plot do so under another of its values, with diameters that have grown."""
    sheet, limits = column.sheet, {name: threshold("possible-visit-or-group", name) for name in ("share", "alike")}
    later, first = sheet.repeated_tags
    if sheet.role != "trees" or len(later) < limits["share"] * len(sheet.table) or not _has_few_values(column):
        return False
    codes = column.labels.codes
    if are_repeats(combined(first, codes[later])).mean() > 0.1 or (codes[later] == codes[first]).mean() > 0.1:
        return False
    is_free = not (column.is_named("stem") or is_ruled_out(column.name, "visit") or column.follows("date"))
    dbh = loose_numbers(sheet.table, "dbh")
    have_grown = (dbh[later] < dbh[first]).mean() < 1 - limits["alike"] and (dbh[later] > dbh[first]).any()
    return is_free and bool(have_grown and rank_correlation(dbh[first], dbh[later]) > limits["alike"])


def _has_few_values(column: Column) -> bool:
    return column.has_classes and len(column.texts) <= threshold("possible-visit-or-group", "most_visits")


def _decide_visit(candidate: Candidate) -> Verdict:
    column = candidate.column
    name = _named_visit(column)
    if name is None and not _lists_trees_again(column):  # another column has told those visits apart by now
        return None
    name = name or ("year" if column.holds_years else CENSUS)
    if name in column.sheet.table:
        return None
    use = Use(name, "" if _has_usual_name(column) else f"the {'visit' if name == CENSUS else f'{name} of the visit'}")
    if not column.is_taken_in_hand:
        return use
    return _doubt_of_lists(column, visit=use.public_name) if column.varies_within_plots else None


# Stems and subplots


def _judge_part(column: Column) -> Values:
    is_named = column.is_named("stem") or column.is_named("subplot")
    is_hinted = column.hints_at("subplot", "subplot") and column.has_classes and not column.hints_at("area", "any")
    return Values.SHOW if (is_named or is_hinted) and column.unit is NO_UNIT else Values.RULE_OUT


def _decide_part(candidate: Candidate) -> Verdict:
    column, sheet = candidate.column, candidate.column.sheet
    name = STEM if column.is_named("stem") else SUBPLOT
    if name in sheet.table:
        return None
    if name == SUBPLOT and _lacks_plot(sheet) and sheet.has_plot_size and len(column.texts) > 1:
        is_too_dense = _basal_area_as_one_plot(sheet) > threshold("possible-plots", "basal_area")[1]
        if is_too_dense:
            return Use(name, findings=(_question_of_plots([column]),))
    return Use(name)


# Groupings in which plots are numbered anew


def _has_plots(sheet: Sheet) -> bool:
    return _adds_up_plots(sheet) and "plot" in sheet.table


def _is_named_group(column: Column) -> bool:
    return column.key.startswith("plot_group") or column.is_named("plot_group") or design_role(column.key) == "cluster"


def _judge_group(column: Column) -> Values:
    is_hinted = column.hints_at("place", "plot") and column.unit is NO_UNIT
    may_group = (_is_named_group(column) or is_hinted) and column.key not in column.sheet.purpose.conditioned
    return Values.SHOW if may_group else Values.RULE_OUT


def _guard_of_group(column: Column) -> Step | None:
    return UnreadWhileUniform(column.key) if _judge_group(column) and not column.varies_within_plots else None


def _decide_group(candidate: Candidate) -> Verdict:
    column, sheet = candidate.column, candidate.column.sheet
    name = f"{GROUP}{len(group_columns(sheet.table))}"
    if column.key.startswith("plot_group"):
        return Use(name) if are_mixed(_plot_names(sheet), column.labels.codes).any() else None
    if column.labels.isna().any():
        return None
    if not column.varies_within_plots:
        is_group = sheet.other is None and _changes_with_every_visit(column)
    elif sheet.other is not None:
        is_group = column.key in sheet.other and _plots_repeat(sheet.other, sheet.table)
        is_group = is_group or lists_full_names(sheet.other, sheet.table, [column.key])
    elif _is_named_group(column):
        is_group = not _may_be_canopy_layer(column) and _parts_whole_plots(column)
    else:
        is_group = column.is_in_blocks
    return Use(name, "a grouping in which plots are numbered anew, so their names are like 'A/1'") if is_group else None


def _plot_names(sheet: Sheet) -> np.ndarray:
    """Number each row's plot, whatever its visit."""
    return combined(*(sheet.table.labels(key).codes for key in ("plot", *group_columns(sheet.table))))


def _changes_with_every_visit(column: Column) -> bool:
    """Sites that were measured in different years would pass for visits. A stratum or a forest's type may change."""
    sheet = column.sheet
    if not column.hints_at("place", "plot") or not any(key in sheet.table for key in ("year", CENSUS)):
        return False
    names = _plot_names(sheet)
    is_revisited = are_mixed(names, sheet.plot)
    has_moved = are_mixed(names, column.labels.codes)
    is_visit_itself = column.hints_at("visit")
    return bool(has_moved.sum() >= 2 and (has_moved == is_revisited).all() and not is_visit_itself)


def _plots_repeat(plots: Table, trees: Table) -> bool:
    return bool(plots.labels("plot" if "plot" in plots else trees.aliases.get("plot", "plot")).value_counts().max() > 1)


def _may_be_canopy_layer(column: Column) -> bool:
    return column.key == "stratum" and not column.sheet.has_strata


def _parts_whole_plots(column: Column) -> bool:
    """Whether it parts plots of one name, and not the trees of a plot that lies across two stands."""
    sheet = column.sheet
    if column.is_in_blocks or column.mixed_plots.mean() < 0.5:
        return column.is_in_blocks
    lists_one_class_after_another = (np.diff(combined(column.labels.codes)) >= 0).all()
    if lists_one_class_after_another and column.mixed_plots.sum() >= 2:
        return True
    later, first = sheet.repeated_tags
    return bool((column.labels.codes[later] != column.labels.codes[first]).any())


# Any other column that parts a plot's rows into what may be two visits, or two plots


def _judge_lists(column: Column) -> Values:
    is_free = not is_ruled_out(column.name) and column.key not in (
        *column.sheet.purpose.conditioned,
        *COLUMNS,
        *PROJECTED,
    )
    may_part = is_free and column.unit is NO_UNIT and (column.has_classes or _sounds_like_place(column))
    return Values.SHOW if may_part and column.varies_within_plots else Values.RULE_OUT


def _sounds_like_place(column: Column) -> bool:
    sheet = column.sheet
    is_hinted = column.is_named("plot_group") or column.hints_at("place", "plot") or column.hints_at("treatment")
    return (
        "plot" in sheet.table and is_hinted and not (_may_be_canopy_layer(column) and "stratum" in sheet.table.aliases)
    )


def _decide_lists(candidate: Candidate) -> Verdict:
    column, sheet = candidate.column, candidate.column.sheet
    is_unexplained = not column.follows("species") and not column.follows("date")
    is_in_blocks = column.is_in_blocks and is_unexplained
    is_time = not sheet.is_tagged and _looks_like_visits(column)
    is_place = _sounds_like_place(column) and (column.is_named("plot_group") or is_in_blocks or not sheet.is_tagged)
    is_place = is_place or (not is_in_blocks and _brings_plots_again(column))
    # Quadrats are read as plots by their name, but they may lie within the real ones.
    is_plot = sheet.table.aliases.get("plot") == "quadrat" and _plot_header(column) >= Match.WORD
    parts_untagged_files = column.key == SOURCE_FILE and not sheet.is_tagged
    if not (is_time or is_place or is_plot or is_in_blocks or parts_untagged_files):
        return None
    if (not is_place and column.sizes_by_class is not None) or _parts_copies(column):
        return None
    visit = "year" if column.holds_years else "census"
    n_groups = sum(key.startswith("plot_group") for key in sheet.table.columns)
    group = f"plot_group{n_groups + 1}" if n_groups else "plot_group"
    may_be_visit = is_time or not (is_place or is_plot) or column.hints_at("treatment")
    may_be_group = not is_time and "plot" in sheet.table
    return _doubt_of_lists(column, visit if may_be_visit else None, group if may_be_group else None, is_plot)


def _brings_plots_again(column: Column) -> bool:
    """Whether each class is one run of rows, and a plot's name comes again in another, be it only one name."""
    sheet, starts = column.sheet, np.append(0, np.flatnonzero(_block_starts(column)))
    if len(starts) != len(column.texts) or column.labels.isna().any() or not np.ptp(sheet.plot):
        return False
    are_long = np.diff(starts, append=len(sheet.plot)).min() >= threshold("possible-plots", "rows")
    are_tags_unique = sheet.is_tagged and not len(sheet.repeated_tags[0])
    if not are_long or are_tags_unique or column.follows("date") or column.sizes_by_class is not None:
        return False
    # A page or a crew may change within a plot, but the plots and the trees are then numbered on.
    comes_again = are_repeats(sheet.plot[np.diff(sheet.plot, prepend=-1) != 0]).any()
    goes_on = (sheet.plot[starts[1:]] == sheet.plot[starts[1:] - 1]).any()
    starts_anew = are_repeats(sheet.plot[starts]).any() or (comes_again and not goes_on)
    is_sorted_by_species = column.follows("species") and (comes_again or column.match("species"))
    return bool(starts_anew and not is_sorted_by_species) or _restarts_numbers(column)


def _parts_copies(column: Column) -> bool:
    """Whether all that it parts are rows that repeat a tag with its diameter or with none, as a tree's vouchers do."""
    later, first = column.sheet.repeated_tags
    dbh = loose_numbers(column.sheet.table, "dbh")
    adds_nothing = (dbh[later] == dbh[first]) | np.isnan(dbh[later])
    n_copies = (adds_nothing & (column.labels.codes[later] != column.labels.codes[first])).sum()
    return bool(n_copies and n_copies >= _NEARLY_ALL * _second_lists(column).sum())


def _looks_like_visits(column: Column) -> bool:
    """A visit's rows lie together, or else they are a good part of their plot's. A code for a method does neither."""
    is_time_of_day = all(re.fullmatch(r"\d\d?:\d\d.*", text) for text in column.cells.texts[:9])
    if is_ruled_out(column.name, "visit") or is_time_of_day or not _has_few_values(column) or column.follows("date"):
        return False
    lists = combined(column.sheet.plot, column.labels.codes)
    lie_together = np.count_nonzero(np.diff(lists)) == lists.max()
    if not (column.hints_at("visit") or column.holds_years):
        return bool(lie_together) and _repeats_diameters(column, lists)
    are_full = _second_lists(column).mean() >= threshold("possible-visit-or-group", "share")
    return bool(lie_together or (are_full and not column.hints_at("code")))


def _repeats_diameters(column: Column, lists: np.ndarray) -> bool:
    """Whether the lists of a plot, each in one block of rows, have much the same diameters in the same order."""
    position = np.arange(len(lists)) - np.searchsorted(lists, lists)
    tree, first = kinds_of(column.sheet.plot, position)
    later = np.flatnonzero(first[tree] != np.arange(len(lists)))
    dbh = loose_numbers(column.sheet.table, "dbh")
    correlation = rank_correlation(dbh[first[tree[later]]], dbh[later])
    return len(later) >= 20 and correlation > threshold("possible-visit-or-group", "alike_untagged")


def _second_lists(column: Column) -> np.ndarray:
    """Mark the rows that are not in their plot's largest class."""
    plot, codes = column.sheet.plot, column.labels.codes
    lists = combined(plot, codes)
    n_rows = np.bincount(lists, codes >= 0)[lists] - lists / (lists.max() + 1)  # of equal classes, the first
    return (codes >= 0) & (n_rows < pd.Series(n_rows).groupby(plot).transform("max").to_numpy())


def _doubt_of_lists(
    column: Column, visit: str | None = None, group: str | None = None, is_plot: bool = False
) -> Finding:
    """The column may be a visit or a grouping, if the name to map it to is given."""
    names = {"plot": "plot" if is_plot else None, "visit": visit, "group": group}
    return Finding.of(
        "possible-visit-or-group",
        **column.at(),
        may_be_visit=bool(visit),
        may_be_group=bool(group),
        n_plots=column.mixed_plots.sum(),
        moves=column.sheet.share(_second_lists(column)),
        fixes=column.fixes(*(Fix(kind, column.renamed(name)) for kind, name in names.items() if name)),
    )


NEEDS = (
    Need("plot", _lacks_plot, _judge_plot, _decide_plot, Stage.ROWS),
    Need("plot", _lacks_plot, _judge_listed_plot, _decide_listed_plot, Stage.ROWS, tables=("plots",)),
    Need("census", _adds_up_plots, _judge_visit, _decide_visit, Stage.ROWS, tables=("trees", "plots")),
    Need("subplot", lambda sheet: True, _judge_part, _decide_part, Stage.ROWS),
    Need("plot_group", _has_plots, _judge_group, _decide_group, Stage.ROWS, guard=_guard_of_group),
    Need("plot", _lacks_plot, _judge_doubtful_plot, _doubt_of_plot, Stage.REST),
    Need("plot_group", _adds_up_plots, _judge_lists, _decide_lists, Stage.REST),
)
