"""Columns that may say which trees do not count.

Columns that may say how many trees a row stands for.

Columns that may be another diameter or height.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ...findings import Option, count, listing
from ...labels import combined
from ...tables.unit_advice import unit_advice
from ...tables.units import NO_UNIT, STANDARD_UNITS, split_unit
from ...tables.vocabulary import CODES, DIAMETERS, hints_at, is_of_the_past, is_ruled_out, size_meaning, squashed
from ..columns import IS_ALIVE, IS_DEAD, STEM, TALLY, TREE_FACTORS, key_of, loose_numbers
from ..statuses import ANY_OTHER, DEATHS, how_to_give_codes, plain_status, read_codes, status_column, yes_or_no
from .evidence import Column, Doubt, Sheet, Use, is_taken_in_hand, mapping, mapping_for


def as_status(column: Column) -> Use | Doubt | None:
    sheet = column.sheet
    if column.key in sheet.purpose.conditioned or is_of_the_past(column.name):
        return None
    if not column.has_classes and column.numbers is not None:
        return None
    if status_column(sheet.trees):
        return _second_status(column)
    found = _status_of_flags(column) or _status_of_codes(column) or _status_of_deaths_alone(column)
    if isinstance(found, Use) and is_taken_in_hand(column):
        return Doubt(
            "a status, so the whole includes dead trees", f"To count live ones only, add {mapping_for(column, found)}."
        )
    return found


def as_inclusion(column: Column) -> Doubt | None:
    """Crews also list trees that stand outside the plot."""
    if (
        not (column.is_named("inside") or column.is_named("outside"))
        or is_taken_in_hand(column)
        or not column.has_classes
    ):
        return None
    outside = [text for text in column.texts if yes_or_no(text) == column.is_named("outside")]
    if not outside:
        return None
    return Doubt(
        f"a mark of {count(column.labels.isin(outside).sum(), 'row')} outside the plot, but all are counted",
        f"To leave them out, add {Option('where', _is_none_of(column, outside))}.",
    )


def as_live_crown(column: Column) -> Doubt | None:
    """With no status, a dead tree may be one with no live crown."""
    if status_column(column.sheet.trees) or is_taken_in_hand(column) or not column.hints_at("live_crown"):
        return None
    if column.unit.dimension != "ratio" or len(column.distinct) < 4 or column.distinct[0] != 0:
        return None
    if not 50 <= np.nanquantile(np.asarray(column.numbers), 0.98) <= 100 or not column.varies_within_plots:
        return None
    return Doubt(
        "a live crown, and trees with 0 are counted as live",
        f"If they are dead, add {Option('where', f'not ({column.key} == 0)')}.",
    )


def _status_of_flags(column: Column) -> Use | Doubt | None:
    for role, name in (("alive", IS_ALIVE), ("dead", IS_DEAD)):
        is_named = column.is_named(role) or (
            role == "dead" and plain_status(column.name) in DEATHS and len(column.name) > 1
        )
        if is_named and column.has_classes and column.texts:
            if column.is_mapped or all(yes_or_no(text) is not None or plain_status(text) for text in column.texts):
                only_marks = role == "alive" and column.labels.isna().any() and not column.is_mapped
                return Use(name, f"whether a tree is {role}", is_lenient=bool(only_marks))
            if len(column.texts) <= 5 and column.is_named(role):
                return _doubt_of_codes(column)
    return None


def _status_of_deaths_alone(column: Column) -> Doubt | None:
    """A year or a cause of death, or a decay class, which live trees leave blank."""
    if not column.hints_at("death") or column.key in column.sheet.purpose.quantities or not column.has_classes:
        return None
    if not 0 < (n := (~column.labels.isna()).sum()) < len(column.labels):
        return None
    remedy = f"If so, add {Option('where', f'missing({column.key})')}."
    return Doubt(f"a mark of dead trees, but the {count(n, 'tree')} that have it are counted as live", remedy)


def _deaths(column: Column) -> list[str]:
    texts = column.labels.categories
    return [text for text in texts[texts.str.fullmatch(r"\D{3,40}")][:5000] if plain_status(text) in DEATHS]


def _status_of_codes(column: Column) -> Use | Doubt | None:
    sheet, is_remark = column.sheet, is_ruled_out(column.name)
    if not column.has_classes and not is_remark:
        return None
    is_named = column.is_named("status")
    is_hinted = is_named or column.hints_at("status")
    deaths, codes = _deaths(column), {text.casefold() for text in column.texts[:300]}
    given = codes & {code.casefold() for code in sheet.purpose.choices.status}
    meanings = [plain_status(text) for text in column.texts] if column.has_classes else [None]
    says_both = all(meanings) and "live" in meanings and bool(deaths) and not is_ruled_out(column.name, "status")
    if squashed(column.header) in CODES or (is_named and given):
        return Use("status", "the status")
    if says_both or (is_hinted and deaths) or (is_named and all(meanings) and set(meanings) - {"live"}):
        return Use("status", "the status", is_lenient=True)
    # Under a header that hints at nothing, 'stump' may be a tree's origin, and 'cut' a plan.
    deaths = [text for text in deaths if plain_status(text) == "dead"]
    if deaths and (is_remark or "class" in column.key or not is_ruled_out(column.name, "status")):
        return _doubt_of_deaths(column, deaths)
    n_codes = len(codes) + column.labels.isna().any() if column.has_classes else 0
    are_short = all(len(code) <= 3 for code in codes)
    is_of_trees = n_codes and (
        len(codes) == 1 or column.varies_within_plots or len(sheet.trees) == sheet.plot.max() + 1
    )
    is_unknown = not all(meanings) and (is_named or (is_hinted and are_short))
    is_unknown = is_unknown or (column.hints_at("code", "any") and codes == {"d"})
    if 2 <= n_codes <= 12 and is_of_trees and (is_unknown or codes in ({"l", "d"}, {"a", "d"}, {"v", "m"})):
        return None if is_remark else _doubt_of_codes(column)
    return None


def _doubt_of_deaths(column: Column, deaths: list[str]) -> Doubt:
    n = column.labels.isin(deaths).sum()
    return Doubt(
        f"a status: it says {listing(map(repr, deaths), 3)} of {count(n, 'tree')} counted as live",
        f"If so, add {mapping(column, 'status')} {Option('status', {ANY_OTHER: 'live'})}.",
    )


def _doubt_of_codes(column: Column) -> Doubt:
    codes = [*column.texts, *["blank"] * bool(column.labels.isna().any())]
    remedy = f"If so, add {mapping(column, 'status')}. {how_to_give_codes(codes).replace('Add', 'Then add', 1)}"
    return Doubt("a status, and all its trees are counted as live", remedy)


def _second_status(column: Column) -> Doubt | None:
    """One that says that trees are dead where the first says that they are live."""
    trees = column.sheet.trees
    first = str(status_column(trees))
    if not column.has_classes or first in trees.twins or is_ruled_out(column.name, "status"):
        return None
    deaths = _deaths(column)
    if column.is_named("dead") or column.is_named("alive"):
        deaths += [text for text in column.texts if yes_or_no(text) == column.is_named("dead")]
    if not deaths:
        return None
    is_live = np.array([status == "live" for status in read_codes(trees, first, column.sheet.purpose)])
    if not (n := (column.labels.isin(deaths) & is_live[trees.labels(first).codes]).sum()):
        return None
    return Doubt(
        f"a second status: it calls {count(n, 'tree')} dead that '{trees.header(first)}' calls live",
        f"To count only trees that are live in both, add {Option('where', _is_none_of(column, deaths))}.",
    )


def _is_none_of(column: Column, texts: list[str]) -> str:
    return f"not ({column.key} in ({', '.join(map(repr, texts))},))"


def as_count(column: Column) -> Use | Doubt | None:
    sheet = column.sheet
    if TALLY in sheet.trees or sheet.purpose.is_per_row or column.key in sheet.purpose.totalled:
        return None
    if column.is_mapped and column.is_named("count"):
        return Use(TALLY)
    values = column.distinct
    if column.unit is not NO_UNIT or not len(values) or values[0] < 0 or (values == 1).all():
        return None
    is_named, is_hinted = column.is_named("count"), column.is_whole and column.hints_at("count")
    is_tally = column.is_whole and not is_ruled_out(column.name, "count") and _has_diameter_classes(sheet)
    if not (is_named or is_hinted or is_tally) or _numbers_the_rows(column) or _counts_rows(column):
        return None
    if column.holds_years or (STEM in sheet.trees and not is_named) or not (is_named or column.varies_within_plots):
        return None
    if expanded := [key for key in ("trees_per_ha", "trees_per_acre") if key in sheet.trees]:
        return _count_beside_factor(column, expanded[0]) if is_named else None
    is_of_species = sheet.is_tagged and column.follows("species")
    if (
        is_named
        and not sheet.purpose.totalled
        and not is_of_species
        and (column.varies_within_plots or _has_few_rows_a_plot(sheet))
    ):
        return Use(TALLY, "the number of trees that a row stands for")
    return Doubt(
        "a number of trees, but each row is taken as one",
        f"If a row stands for that many trees or stems of its size, add {mapping(column, 'count')}.",
    )


def _has_few_rows_a_plot(sheet: Sheet) -> bool:
    return bool(np.bincount(sheet.plot).max() <= 2)


def _has_diameter_classes(sheet: Sheet) -> bool:
    """Diameters in steps of 2 or more, which no plot has twice for one species."""
    steps = np.diff(np.unique(sheet.dbh[~np.isnan(sheet.dbh)]))
    if sheet.is_tagged or len(steps) < 2 or steps.min() < 2 or (steps % steps.min() > 1e-6).any():
        return False
    keys = {key: sheet.trees.labels(key).codes for key in (str(key_of(sheet.trees, "dbh")), "species", "status")}
    return not pd.DataFrame(keys).assign(plot=sheet.plot).duplicated().any()


def _numbers_the_rows(column: Column) -> bool:
    steps = np.diff(column.sheet.trees.readable_numbers(column.key)[0])[np.diff(column.sheet.plot) == 0]
    return len(steps) >= 3 and bool((steps == 1).mean() > 0.8)


def _counts_rows(column: Column) -> bool:
    """The number of rows of its plot, its tree or its species."""
    trees, plot = column.sheet.trees, column.sheet.plot
    values = trees.readable_numbers(column.key)[0]
    tree, species = (trees.labels(key).codes for key in ("tree", "species"))
    groups = plot, combined(plot, tree), combined(plot, species), combined(species)
    return any((values == np.bincount(group)[group]).all() for group in groups)


def _count_beside_factor(column: Column, factor: str) -> Doubt | None:
    """A factor that rises with the count has the count in it already."""
    sample = column.sheet.sample
    rows = pd.DataFrame({"n": column.numbers, "factor": sample.readable_numbers(factor)[0]}).query(
        "n > 0 and factor > 0"
    )
    if (rows["factor"] / rows["n"]).round(1).nunique() < rows["factor"].round(1).nunique():
        return None
    header, each = sample.header(factor), TREE_FACTORS[factor.endswith("acre")]
    return Doubt(
        f"a number of trees, but '{header}' is taken as the factor of the whole row",
        f"If it is that of one tree, add {Option('map', {header: each, column.header: 'count'})}.",
    )


def as_second_size(column: Column) -> Doubt | None:
    sheet = column.sheet
    if _is_like_a_further_stem(column):
        return second_diameter(column)
    if is_ruled_out(column.name, "size") or column.unit.dimension not in ("length", "ratio") or column.numbers is None:
        return None
    if re.search(r"\d\s*-\s*\d", column.header):  # a class, whose cells count trees
        return None
    meaning = size_meaning(column.key)
    named = meaning.name if meaning else {"d": "dbh", "h": "height"}.get(column.key)
    is_height, is_diameter = column.hints_at("height", "size"), column.hints_at("diameter", "size")
    if named == "height" or (is_height and not is_diameter and not named):
        return _other_height(column) if "height" in sheet.purpose.quantities else None
    if (
        "dbh" not in sheet.purpose.quantities
        or not sheet.has("dbh")
        or is_height
        or (meaning and (meaning.number or 0) > 5)
    ):
        return None
    ratios = column.ratios_to("dbh")
    is_alike = (
        len(ratios) >= 10
        and ((ratios > 0.85) & (ratios < 1.4)).mean() > 0.9
        and np.nanstd(sheet.dbh) > 0.3 * np.nanmean(sheet.dbh)
    )
    if not (named or is_diameter or is_alike) or column.distinct[-1] <= 0 or _is_a_copy(column, "dbh"):
        return None
    return second_diameter(column)


def _is_like_a_further_stem(column: Column) -> bool:
    """Called a stem or nothing at all, and filled for some trees with sizes like their own."""
    sheet = column.sheet
    is_hinted = hints_at(column.key, "stem", "any") and not column.hints_at("height") and not column.hints_at("count")
    if not is_hinted or column.unit.dimension not in ("length", "ratio") or "dbh" not in sheet.purpose.quantities:
        return False
    ratios = column.ratios_to("dbh")
    return bool(0 < len(ratios) < (sheet.dbh > 0).sum() and 0.2 < np.median(ratios) < 1.5)


def _is_a_copy(column: Column, quantity: str) -> bool:
    """The same sizes in another unit, or as girths."""
    ratios = column.ratios_to(quantity)
    if not len(ratios) or len(ratios) < (np.asarray(column.numbers) > 0).sum():
        return False
    units = np.array([1, 10, 100, 1000, 2.54, 25.4, 1 / 0.3048, np.pi, np.pi * 10, 100 / np.pi, np.pi / 2.54])
    near = np.abs(np.log(np.outer(ratios, np.concatenate([units, 1 / units])))) < 0.012
    return bool(near.mean(axis=0).max() >= 0.9)


def second_diameter(column: Column, stops: bool = False) -> Doubt:
    trees = column.sheet.trees
    main = str(key_of(trees, "dbh"))
    meaning = size_meaning(column.key)
    is_girth = meaning.name != "dbh" if meaning else main in trees.girths
    kind = DIAMETERS[is_girth]
    unit = (column.unit if column.unit is not NO_UNIT else split_unit(main)[1]).suffixes[0] or "UNIT"
    number = (meaning and meaning.number) or 2
    earlier, later = (f"{kind}_{year}_{unit}" for year in ("YEAR1", "YEAR2"))
    remedy = (
        f"If it is a further stem, add {mapping(column, f'{kind}_stem{number}_{unit}')}. If it is a second calliper "
        f"reading, add {mapping(column, f'dbh_cross_{unit}')}. If the two are visits, put their years into "
        f"{Option('map', {trees.header(main): earlier, column.header: later})}. To use it instead, add "
        f"{Option('ignore', trees.header(main))} {mapping(column, f'{kind}_{unit}')}."
    )
    return Doubt(f"a second diameter beside '{trees.header(main)}'", remedy, stops)


def _other_height(column: Column) -> Doubt | None:
    sheet, trees = column.sheet, column.sheet.trees
    sizes = column.distinct[column.distinct > 0]
    if not len(sizes) or (column.unit is NO_UNIT and not 1.5 < np.median(sizes) < 400):
        return None
    if column.unit is NO_UNIT:
        as_height = replace(trees, gathered={column.key: {column.header: "height"}})
        remedy = unit_advice(as_height, column.key, "height", STANDARD_UNITS["height"])
    else:
        remedy = f"If it is the tree's total height, add {mapping(column, f'height_{column.unit.suffixes[0]}')}."
    if (main := key_of(trees, "height")) is None:
        return Doubt("a height, but heights are taken as not measured", remedy)
    fills_gaps = ((np.asarray(column.numbers) > 0) & np.isnan(loose_numbers(sheet.sample, "height"))).any()
    if _is_a_copy(column, "height") or not (fills_gaps or size_meaning(column.key)):
        return None
    return Doubt(
        f"a second height beside '{trees.header(main)}'",
        f"To use it instead, add {Option('ignore', trees.header(main))}. {remedy}",
    )
