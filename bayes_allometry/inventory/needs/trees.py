"""Examiners for columns that may say which trees count, how many a row stands for, or how large they are."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...findings import Finding, Fix, threshold
from ...findings.catalogue import Level
from ...labels import combined
from ...tables.table import unit_fixes
from ...tables.units import NO_UNIT, STANDARD_UNITS, split_unit
from ...tables.vocabulary import CODES, GIRTH, hints_at, is_of_the_past, is_ruled_out, size_meaning, squashed
from ..columns import IS_ALIVE, IS_DEAD, STEM, TALLY, TREE_FACTORS, key_of, loose_numbers
from ..statuses import ANY_OTHER, BLANK, DEATHS, plain_status, status_column, status_key, yes_or_no
from .evidence import Column, Sheet, Use, Verdict

_LIVE_AND_DEAD = ({"l", "d"}, {"a", "d"}, {"v", "m"})  # letters that are a status under any header
# Between the units of length, and between girths and diameters.
_SIZE_RATIOS = np.array([1, 10, 100, 1000, 2.54, 25.4, 1 / 0.3048, np.pi, np.pi * 10, 100 / np.pi, np.pi / 2.54])


# Which trees count


def as_status(column: Column) -> Verdict:
    """Look for a status. If the table has one, doubt a second that contradicts it."""
    sheet = column.sheet
    if column.key in sheet.purpose.conditioned or is_of_the_past(column.name):
        return None
    if not column.has_classes and column.numbers is not None:
        return None
    if status_column(sheet.trees):
        return _second_status(column)
    verdict = _status_of_flags(column) or _status_of_codes(column) or _status_of_deaths_alone(column)
    if isinstance(verdict, Use) and column.is_taken_in_hand:
        fixes = column.fixes(Fix("use", column.renamed(verdict.public_name)))
        return Finding.of("possible-status", **column.at(), codes=[], fixes=fixes)
    return verdict


def _status_of_flags(column: Column) -> Verdict:
    """A column called 'alive', 'dead' or 'harvested', which holds yes and no."""
    if not column.has_classes:
        return None
    names_a_death = plain_status(column.name) in DEATHS and len(column.name) > 1
    for role, name in (("alive", IS_ALIVE), ("dead", IS_DEAD)):
        is_named = column.is_named(role) or (role == "dead" and names_a_death)
        if not is_named or not column.texts:
            continue
        if column.is_mapped or all(yes_or_no(text) is not None or plain_status(text) for text in column.texts):
            has_unmarked_trees = role == "alive" and column.labels.isna().any() and not column.is_mapped
            return Use(name, role, is_lenient=bool(has_unmarked_trees))
        if len(column.texts) <= 5 and column.is_named(role):
            return _doubt_of_codes(column)
    return None


def _status_of_codes(column: Column) -> Verdict:
    """A column whose header or whose words are those of a status."""
    is_remark = is_ruled_out(column.name)
    if not column.has_classes and not is_remark:
        return None
    is_named = column.is_named("status")
    is_hinted = is_named or column.hints_at("status")
    is_possible = not is_ruled_out(column.name, "status")
    codes = {text.casefold() for text in column.texts[:300]}
    has_given_codes = bool(codes & {code.casefold() for code in column.sheet.purpose.choices.status})
    if squashed(column.header) in CODES or (is_named and has_given_codes):
        return Use("status", "status")
    deaths = _deaths(column)
    meanings = {plain_status(text) for text in column.texts} if column.has_classes else {None}
    are_known = None not in meanings
    says_live_and_dead = are_known and "live" in meanings and bool(deaths) and is_possible
    if says_live_and_dead or (is_hinted and deaths) or (is_named and are_known and meanings - {"live"}):
        return Use("status", "status", is_lenient=True)
    # Under a header that hints at nothing, 'stump' may be a tree's origin, and 'cut' a plan.
    deaths = [text for text in deaths if plain_status(text) == "dead"]
    if deaths and (is_remark or "class" in column.key or is_possible):
        fix = Fix("status", {**column.renamed("status"), "status": {ANY_OTHER: "live"}})
        return _doubt_of_deaths(column, column.labels.isin(deaths), fix, deaths)
    if is_remark or not _has_codes_of_trees(column, len(codes)):
        return None
    are_short = all(len(code) <= 3 for code in codes)
    has_unknown_codes = not are_known and (is_named or (is_hinted and are_short))
    marks_with_d = column.hints_at("code", "any") and codes == {"d"}
    return _doubt_of_codes(column) if has_unknown_codes or marks_with_d or codes in _LIVE_AND_DEAD else None


def _has_codes_of_trees(column: Column, n_filled: int) -> bool:
    """Whether it has a few codes, counting a blank, that describe trees and not plots."""
    n_codes = n_filled + column.labels.isna().any()
    if not 2 <= n_codes <= threshold("possible-status", "most_codes"):
        return False
    has_one_tree_a_plot = len(column.sheet.trees) == column.sheet.plot.max() + 1
    return bool(n_filled == 1 or column.varies_within_plots or has_one_tree_a_plot)


def _status_of_deaths_alone(column: Column) -> Verdict:
    """A year or a cause of death, or a decay class, which live trees leave blank."""
    if not column.hints_at("death") or column.key in column.sheet.purpose.quantities or not column.has_classes:
        return None
    is_filled = ~column.labels.isna()
    if is_filled.all() or not is_filled.any():
        return None
    return _doubt_of_deaths(column, is_filled, Fix("where", {"where": [f"missing({column.key})"]}))


def _second_status(column: Column) -> Verdict:
    """A column that says that trees are dead where the status says that they are live."""
    trees = column.sheet.trees
    first = str(status_column(trees))
    if not column.has_classes or first in trees.twins or is_ruled_out(column.name, "status"):
        return None
    deaths = _deaths(column)
    if column.is_named("dead") or column.is_named("alive"):
        deaths += [text for text in column.texts if yes_or_no(text) == column.is_named("dead")]
    if not deaths:
        return None
    key, statuses = status_key(trees, first, column.sheet.purpose), trees.labels(first)
    is_live = np.array([key.meaning(code) == "live" for code in (*statuses.categories, BLANK)])
    contradicted = column.labels.isin(deaths) & is_live[statuses.codes]
    if not contradicted.any():
        return None
    return _doubt_of_deaths(column, contradicted, Fix("where", _without(column, deaths)), deaths)


def as_live_crown(column: Column) -> Verdict:
    """Doubt a live crown of 0 per cent in a table with no status, as such a tree may be dead."""
    if status_column(column.sheet.trees) or column.is_taken_in_hand or not column.hints_at("live_crown"):
        return None
    if column.unit.dimension != "ratio" or len(column.distinct) < 4 or column.distinct[0] != 0:
        return None
    is_per_cent = 50 <= np.nanquantile(np.asarray(column.numbers), 0.98) <= 100
    if not is_per_cent or not column.varies_within_plots:
        return None
    is_zero = column.sheet.trees.readable_numbers(column.key)[0] == 0
    return _doubt_of_deaths(column, is_zero, Fix("where", {"where": [f"not ({column.key} == 0)"]}), ["0"])


def as_inclusion(column: Column) -> Verdict:
    """Doubt a mark of trees that stand outside the plot, which crews also list."""
    is_named = column.is_named("inside") or column.is_named("outside")
    if not is_named or column.is_taken_in_hand or not column.has_classes:
        return None
    outside = [text for text in column.texts if yes_or_no(text) == column.is_named("outside")]
    if not outside:
        return None
    fixes = column.fixes(Fix("where", _without(column, outside)))
    return Finding.of("possible-trees-outside", **column.at(), n=column.labels.isin(outside).sum(), fixes=fixes)


def _deaths(column: Column) -> list[str]:
    """Its cells that are words for a dead, fallen or felled tree."""
    texts = column.labels.categories
    return [text for text in texts[texts.str.fullmatch(r"\D{3,40}")][:5000] if plain_status(text) in DEATHS]


def _doubt_of_deaths(column: Column, rows: np.ndarray, fix: Fix, cells: Sequence[str] = ()) -> Finding:
    return Finding.of("possible-dead-trees", **column.at(), n=rows.sum(), cells=cells, fixes=column.fixes(fix))


def _doubt_of_codes(column: Column) -> Finding:
    codes = [*column.texts, BLANK] if column.labels.isna().any() else column.texts
    fixes = column.fixes(Fix("use", column.renamed("status")))
    return Finding.of("possible-status", **column.at(), codes=codes, fixes=fixes)


def _without(column: Column, texts: Sequence[str]) -> dict[str, list[str]]:
    """The option that leaves out the rows with these cells."""
    return {"where": [f"not ({column.key} in ({', '.join(map(repr, texts))},))"]}


# How many trees a row stands for


def as_count(column: Column) -> Verdict:
    """Look for the number of trees that each row stands for."""
    sheet, values = column.sheet, column.distinct
    if TALLY in sheet.trees or sheet.purpose.is_per_row or column.key in sheet.purpose.totalled:
        return None
    is_named = column.is_named("count")
    if is_named and column.is_mapped:
        return Use(TALLY)
    if column.unit is not NO_UNIT or not len(values) or values[0] < 0 or (values == 1).all():
        return None
    is_hinted = column.is_whole and column.hints_at("count")
    is_tally = column.is_whole and not is_ruled_out(column.name, "count") and _has_diameter_classes(sheet)
    if not (is_named or is_hinted or is_tally) or _numbers_the_rows(column) or _counts_rows(column):
        return None
    if column.holds_years or (not is_named and (STEM in sheet.trees or not column.varies_within_plots)):
        return None
    factors = [key for key in ("trees_per_ha", "trees_per_acre") if key in sheet.trees]
    if factors:
        return _count_beside_factor(column, factors[0]) if is_named else None
    is_of_species = sheet.is_tagged and column.follows("species")
    is_of_rows = column.varies_within_plots or np.bincount(sheet.plot).max() <= 2  # and not a plot's own count
    if is_named and is_of_rows and not is_of_species and not sheet.purpose.totalled:
        return Use(TALLY, "count")
    return Finding.of("possible-count", **column.at(), fixes=column.fixes(Fix("use", column.renamed("count"))))


def _has_diameter_classes(sheet: Sheet) -> bool:
    """Whether the diameters are in steps of 2 or more, and no plot has one twice for one species."""
    steps = np.diff(np.unique(sheet.dbh[~np.isnan(sheet.dbh)]))
    if sheet.is_tagged or len(steps) < 2 or steps.min() < 2 or (steps % steps.min() > 1e-6).any():
        return False
    keys = {key: sheet.trees.labels(key).codes for key in (str(key_of(sheet.trees, "dbh")), "species", "status")}
    return not pd.DataFrame(keys).assign(plot=sheet.plot).duplicated().any()


def _numbers_the_rows(column: Column) -> bool:
    steps = np.diff(column.sheet.trees.readable_numbers(column.key)[0])[np.diff(column.sheet.plot) == 0]
    return len(steps) >= 3 and bool((steps == 1).mean() > 0.8)


def _counts_rows(column: Column) -> bool:
    """Whether it is the number of rows that each row's plot, tree or species has."""
    trees, plot = column.sheet.trees, column.sheet.plot
    values = trees.readable_numbers(column.key)[0]
    tree, species = trees.labels("tree").codes, trees.labels("species").codes
    groups = plot, combined(plot, tree), combined(plot, species), combined(species)
    return any((values == np.bincount(group)[group]).all() for group in groups)


def _count_beside_factor(column: Column, factor: str) -> Verdict:
    """An expansion factor that rises with the count has the count in it already."""
    sample = column.sheet.sample
    rows = pd.DataFrame({"n": column.numbers, "factor": sample.readable_numbers(factor)[0]})
    rows = rows.query("n > 0 and factor > 0")
    if (rows["factor"] / rows["n"]).round(1).nunique() < rows["factor"].round(1).nunique():
        return None
    header, of_one_tree = sample.header(factor), TREE_FACTORS[factor.endswith("acre")]
    fix = Fix("multiply", {"map": {header: of_one_tree, column.header: "count"}})
    return Finding.of("possible-count", **column.at(), factor=header, fixes=column.fixes(fix))


# How large the trees are


def as_second_size(column: Column) -> Verdict:
    """Doubt a column that may be a height, or another diameter than the one that is read."""
    sheet = column.sheet
    if column.unit.dimension not in ("length", "ratio"):
        return None
    if _is_like_a_further_stem(column):
        return second_diameter(column)
    is_a_class = re.search(r"\d\s*-\s*\d", column.header)  # whose cells count trees
    if is_ruled_out(column.name, "size") or is_a_class or column.numbers is None:
        return None
    meaning = size_meaning(column.key)
    named = meaning.name if meaning else {"d": "dbh", "h": "height"}.get(column.key)
    is_height, is_diameter = column.hints_at("height", "size"), column.hints_at("diameter", "size")
    if named == "height" or (is_height and not is_diameter and not named):
        return _other_height(column) if "height" in sheet.purpose.quantities else None
    is_high_on_the_stem = meaning is not None and (meaning.number or 0) > 5  # as d7, at 7 m
    if "dbh" not in sheet.purpose.quantities or not sheet.has("dbh") or is_height or is_high_on_the_stem:
        return None
    is_suspect = named or is_diameter or _is_close_to_dbh(column)
    return second_diameter(column) if is_suspect and column.distinct[-1] > 0 and not _is_a_copy(column, "dbh") else None


def _is_like_a_further_stem(column: Column) -> bool:
    """Whether it is called a stem or nothing at all, and is filled for some trees with sizes like their own."""
    is_hinted = hints_at(column.key, "stem", "any") and not column.hints_at("height") and not column.hints_at("count")
    if not is_hinted or "dbh" not in column.sheet.purpose.quantities:
        return False
    ratios = column.ratios_to("dbh")
    return bool(0 < len(ratios) < (column.sheet.dbh > 0).sum() and 0.2 < np.median(ratios) < 1.5)


def _is_close_to_dbh(column: Column) -> bool:
    """Whether it is near the diameter for nearly every tree, though the diameters vary widely."""
    ratios, dbh = column.ratios_to("dbh"), column.sheet.dbh
    if len(ratios) < 10:
        return False
    return bool(((ratios > 0.85) & (ratios < 1.4)).mean() > 0.9 and np.nanstd(dbh) > 0.3 * np.nanmean(dbh))


def _is_a_copy(column: Column, quantity: str) -> bool:
    """Whether it holds the same sizes in another unit, or as girths."""
    ratios = column.ratios_to(quantity)
    if not len(ratios) or len(ratios) < (np.asarray(column.numbers) > 0).sum():
        return False
    is_near = np.abs(np.log(np.outer(ratios, np.concatenate([_SIZE_RATIOS, 1 / _SIZE_RATIOS])))) < 0.012
    return bool(is_near.mean(axis=0).max() >= 0.9)


def second_diameter(column: Column, level: Level | None = None) -> Finding:
    """Make the finding on a column that may be a further stem, a second reading, or another visit."""
    trees = column.sheet.trees
    main, meaning = str(key_of(trees, "dbh")), size_meaning(column.key)
    is_girth = meaning.name != "dbh" if meaning else main in trees.girths
    kind = GIRTH if is_girth else "dbh"
    unit = (split_unit(main)[1] if column.unit is NO_UNIT else column.unit).suffixes[0]
    number = (meaning and meaning.number) or 2
    fixes = [
        Fix("stem", column.renamed(f"{kind}_stem{number}_{unit}")),
        Fix("crosswise", column.renamed(f"dbh_cross_{unit}")),
        Fix("instead", {"ignore": [trees.header(main)], **column.renamed(f"{kind}_{unit}")}),
    ]
    return Finding.of(
        "possible-second-diameter",
        level=level,
        **column.at(),
        main=trees.header(main),
        kind=kind,
        unit=unit,
        number=number,
        fixes=column.fixes(*fixes) if unit else column.fixes(),
    )


def _other_height(column: Column) -> Verdict:
    sheet, trees = column.sheet, column.sheet.trees
    sizes = column.distinct[column.distinct > 0]
    if not len(sizes) or (column.unit is NO_UNIT and not 1.5 < np.median(sizes) < 400):
        return None
    if column.unit is NO_UNIT:
        as_height = replace(trees, gathered={column.key: {column.header: "height"}})
        fixes = unit_fixes(as_height, column.key, "height", STANDARD_UNITS["height"])
    else:
        fixes = [Fix("unit", column.renamed(f"height_{column.unit.suffixes[0]}"), {"unit": column.unit.spoken})]
    key = key_of(trees, "height")
    main = None if key is None else trees.header(key)
    if main is not None:
        fills_gaps = ((np.asarray(column.numbers) > 0) & np.isnan(loose_numbers(sheet.sample, "height"))).any()
        if _is_a_copy(column, "height") or not (fills_gaps or size_meaning(column.key)):
            return None
        fixes = [replace(fix, options={"ignore": [main], **fix.options}) for fix in fixes]
    return Finding.of("possible-height", **column.at(), main=main, has_unit=bool(fixes), fixes=column.fixes(*fixes))
