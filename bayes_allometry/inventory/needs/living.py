"""The needs of which rows count: the live trees that stand inside the plot."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ...findings import Finding, Fix, threshold
from ...tables.likely_units import usual_height
from ...tables.units import NO_UNIT
from ...tables.vocabulary import CODES, Match, header_match, is_of_the_past, is_ruled_out, says_only, squashed, words_in
from ...taxonomy.growth_forms import KNOWN_FORM, form_column, form_named, is_no_tree, known_forms
from ..columns import EARLIER, IS_ALIVE, IS_DEAD, MARKS, loose_numbers
from ..statuses import (
    BLANK,
    DEATHS,
    REMOVALS,
    Marks,
    MarksFromYear,
    has_plain_letters,
    having,
    is_code_for_dead,
    is_sound,
    plain_status,
    status_column,
    status_in_header,
    status_in_remark,
    status_key,
    ways_to_read,
    yes_or_no,
)
from ..steps import Step, UnreadWithValues
from .evidence import Candidate, Column, Need, Sheet, Stage, Use, Values, Verdict, shown_by

_LIVE_AND_DEAD = ({"l", "d"}, {"a", "d"}, {"v", "m"})  # letters that may be a status under any header
_FLAGS = {"alive": IS_ALIVE, "dead": IS_DEAD}
_OF_MEASURES = ("other_measure", "other_size")
_MOST_REMARKS = 5000


def _lacks_status(sheet: Sheet) -> bool:
    return status_column(sheet.table) is None


def _is_out_of_question(column: Column) -> bool:
    """Whether the option `where` sees to it, or it is of an earlier visit or of a part of the tree."""
    is_of_another = is_ruled_out(column.name, "status") and not is_ruled_out(column.name) and "class" not in column.key
    is_named = any(map(column.is_named, ("status", *_FLAGS)))
    if column.key in column.sheet.purpose.conditioned or is_of_the_past(column.name):
        return True
    return (is_of_another and not is_named) or (column.numbers is not None and not column.has_classes)


def _is_of_trees(column: Column) -> bool:
    """Whether it tells apart the trees of a plot. Whole plots are 'thinned', 'logged' or 'dry' too."""
    sheet = column.sheet
    has_one_tree_a_plot = len(sheet.table) == sheet.plot.max() + 1
    return has_one_tree_a_plot or bool(column.mixed_with_blanks.any())


def _deaths(column: Column) -> dict[str, str]:
    """Its cells that are words for a dead, fallen or felled tree, and the status of each."""
    if not column.cells.is_text:
        return {}
    read = status_in_remark if is_ruled_out(column.name) or not column.has_classes else plain_status
    texts = column.texts if column.has_classes else _worded(column)
    return {text: str(read(text)) for text in texts if len(text) >= 2 and read(text) in DEATHS}


def _worded(column: Column) -> list[str]:
    """The cells that could be remarks, which leaves out a long column of tags."""
    texts = column.labels.categories
    return texts[texts.str.contains(r"(?:^|\s)\D{3,}(?:\s|$)")][:_MOST_REMARKS].tolist()


def _use(candidate: Candidate, name: str, role: str, is_lenient: bool) -> Verdict:
    """Of two columns whose headers differ only in a number, as those of two visits do, neither is used unasked."""
    column, use = candidate.column, Use(name, role, is_lenient)
    stems = [re.sub(r"\d+", "", each.column.key) for each in (candidate, *candidate.rivals)]
    if column.is_mapped or not (column.is_taken_in_hand or stems[0] in stems[1:]):
        return use
    fixes = column.fixes(Fix("use", column.renamed(use.public_name)))
    return Finding.of("possible-status", **column.at(), codes=column.texts, fixes=fixes)


# A column of statuses in words


def _judge_words(column: Column) -> Values:
    if _is_out_of_question(column) or not column.has_classes or is_ruled_out(column.name):
        return Values.RULE_OUT
    if column.numbers is not None:
        return Values.ALLOW
    meanings = ["live" if is_sound(text) else plain_status(text) for text in column.texts]
    says_live = any(plain_status(text) == "live" and len(text) > 1 for text in column.texts)
    return Values.SHOW if says_live and _deaths(column) and None not in meanings else Values.ALLOW


def _decide_words(candidate: Candidate) -> Verdict:
    column = candidate.column
    given = {code.casefold() for code in column.sheet.purpose.choices.status}
    has_given_codes = any(text.casefold() in given for text in column.texts)
    if squashed(column.header) in CODES or (candidate.header and has_given_codes):
        return _use(candidate, "status", "status", is_lenient=False)
    meanings = {plain_status(text) for text in column.texts}
    are_known = None not in meanings and bool(meanings - {"live"})
    are_letters_plain = are_known and (candidate.header is Match.NAME or "live" in meanings)
    are_letters_plain |= candidate.header >= Match.WORD and has_plain_letters(column.labels)
    is_hinted = bool(_deaths(column) or are_letters_plain) and (_is_of_trees(column) or "dead" in meanings)
    return (
        _use(candidate, "status", "status", is_lenient=True) if candidate.values is Values.SHOW or is_hinted else None
    )


# A column of yes and no, called 'alive', 'dead' or 'harvested'


def _flagged(column: Column, role: str) -> dict[str, str] | None:
    """The cells of a flag that say that a tree is not live, and their statuses. It is None for any other column."""
    if not column.has_classes or not column.says_only(role) or not column.texts:
        return None
    answers = {text: yes_or_no(text) for text in column.texts}
    if not all(answer is not None or plain_status(text) for text, answer in answers.items()):
        return None
    status = status_in_header(column.name)
    in_words = {text: str(plain_status(text)) for text in column.texts if plain_status(text) in DEATHS}
    return {text: status for text, answer in answers.items() if answer == (role == "dead")} | in_words


def _judge_flag(role: str, column: Column) -> Values:
    if column.is_mapped and column.is_named(role):
        return Values.SHOW
    is_flag = not _is_out_of_question(column) and column.match(role) and _flagged(column, role) is not None
    return Values.ALLOW if is_flag else Values.RULE_OUT


def _decide_flag(role: str, candidate: Candidate) -> Verdict:
    """A flag that would make most trees dead may be the other way round, and is asked about with the unknown codes."""
    column = candidate.column
    if not column.is_mapped:
        rows = column.labels.isin(list(_flagged(column, role) or ()))
        if rows.mean() > threshold("possible-status", "most_dead") or _is_a_treatment(column, rows):
            return None
    has_unmarked_trees = role == "alive" and column.labels.isna().any() and not column.is_mapped
    return _use(candidate, _FLAGS[role], role, is_lenient=bool(has_unmarked_trees))


def _is_a_treatment(column: Column, rows: np.ndarray) -> bool:
    """Whether it marks whole plots as thinned or logged, whose trees were then measured."""
    if status_in_header(column.name) not in REMOVALS or _is_of_trees(column) or not rows.any():
        return False
    return bool((loose_numbers(column.sheet.table, "dbh")[rows] > 0).mean() > 0.5)


# Any other column that marks some trees as dead


def _marks_of_death(column: Column) -> dict[str, str]:
    """The cells that may mark a tree as dead or cut: words, a second flag, a cause of death, or a crown of 0."""
    if _is_out_of_question(column):
        return {}
    for role in _FLAGS:
        if column.match(role) and not _lacks_status(column.sheet) and _flagged(column, role):
            return _flagged(column, role) or {}
    deaths = _deaths(column)
    if deaths:
        is_remark = is_ruled_out(column.name) or not column.has_classes
        is_hinted = any(map(column.match, ("status", *_FLAGS)))
        # Under a header that hints at nothing, 'stump' may be a tree's origin, 'log' a product and 'cut' a plan.
        calls_others_trees = any(squashed(text) in ("tree", "trees") for text in column.cells.texts)
        are_plain = is_remark or is_hinted or calls_others_trees or "dead" in deaths.values()
        if not _lacks_status(column.sheet):  # beside which 'SEC' or 'TOT' is a code for something else
            deaths = {text: status for text, status in deaths.items() if not re.match(r"(?!CUT)[A-Z]{3}\b", text)}
        return {text: status for text, status in deaths.items() if are_plain or status == "dead"}
    if not _lacks_status(column.sheet) or not column.has_classes or not column.hints_at("death") or column.holds_years:
        return {}
    filled = [text for text in column.texts if yes_or_no(text) is not False]
    is_of_few = column.labels.isin(filled).mean() <= threshold("possible-status", "most_dead")
    return dict.fromkeys(filled, "dead") if is_of_few else {}


def _has_no_live_crown(column: Column) -> dict[str, str]:
    """The cells of a live crown in per cent that are 0, or those of its loss that are 100."""
    is_loss = column.hints_at("lost_crown")
    if column.is_taken_in_hand or not (is_loss or column.hints_at("live_crown")) or column.unit.dimension != "ratio":
        return {}
    if not _lacks_status(column.sheet) or len(column.distinct) < 4 or not column.varies_within_plots:
        return {}
    is_per_cent = 50 <= np.nanquantile(np.asarray(column.numbers), 0.98) <= 100 or column.distinct[-1] == 100
    bare = column.labels[column.sheet.table.readable_numbers(column.key)[0] == 100 * is_loss].unique()
    return dict.fromkeys(bare, "dead") if is_per_cent else {}


def _has_stopped_growing(column: Column) -> dict[str, str]:
    """The one mark of a column, if its trees have just the diameter of their other visit, and others have grown."""
    is_one_mark = len(column.cells.texts) == 1 and column.cells.labels.isna().mean() > 0.5
    if not is_one_mark or _is_out_of_question(column) or _is_a_trait(column) or not column.sheet.has_visits:
        return {}
    (later, first), is_marked = column.sheet.revisits, ~column.labels.isna()
    dbh = loose_numbers(column.sheet.table, "dbh")
    is_same, is_marked = dbh[later] == dbh[first], is_marked[later] != is_marked[first]
    is_shown = 3 <= is_marked.sum() < len(later) and is_same[is_marked].mean() > 0.9 > 2 * is_same[~is_marked].mean()
    return dict.fromkeys(column.texts, "cut") if is_shown else {}


def _possible_deaths(column: Column) -> dict[str, str]:
    return _marks_of_death(column) or _has_no_live_crown(column) or _has_stopped_growing(column)


def _decide_marks(candidate: Candidate) -> Verdict:
    column, sheet = candidate.column, candidate.column.sheet
    marks = _possible_deaths(column)
    rows = column.labels.isin(list(marks)) & _are_live(sheet) & ~sheet.table.flags(EARLIER)
    if not rows.any() or not _is_of_trees(column):
        return None
    is_a_remark = is_ruled_out(column.name) and _lacks_status(sheet) and not sheet.has_visits
    is_plain = is_a_remark and all(plain_status(text) == "dead" for text in marks)
    if is_plain:
        return Use(_next_marks(sheet), "marking dead trees", steps=(Marks(_next_marks(sheet), marks),))
    others = [text for text in column.texts if text not in marks and plain_status(text) is None and not is_sound(text)]
    fixes = column.fixes()
    if 0 < len(others) <= 2 and _lacks_status(sheet) and column.labels.isna().mean() > 0.5:
        meanings = {BLANK: "live", **dict.fromkeys(column.texts, "live"), **marks, **dict.fromkeys(others, "cut")}
        fixes.insert(0, Fix("others", {**column.renamed("status"), "status": meanings}, {"others": others}))
    return _marking(column, "possible-dead-trees", Marks(_next_marks(sheet), marks), rows, fixes)


def _has_years_of_loss(column: Column) -> bool:
    """Whether it has the year in which some trees died or were cut. Whole stands have a year of logging too."""
    is_named = column.hints_at("death") or any(
        plain_status(word) in DEATHS for word in words_in(column.name) if word[2:]
    )
    return is_named and column.holds_years and not _is_out_of_question(column) and _is_of_trees(column)


def _decide_years_of_loss(candidate: Candidate) -> Verdict:
    column, sheet = candidate.column, candidate.column.sheet
    step = MarksFromYear(column.key, status_in_header(column.name))
    rows = step.rows(sheet.table) & _are_live(sheet)
    step = replace(step, column=_next_marks(sheet))
    return _marking(column, "possible-dead-trees", step, rows, column.fixes()) if rows.any() else None


def _next_marks(sheet: Sheet) -> str:
    return f"{MARKS}{sum(key.startswith(MARKS) for key in sheet.table.columns)}"


def _marking(column: Column, code: str, step: Marks | MarksFromYear, rows: np.ndarray, fixes: list[Fix]) -> Verdict:
    """Ask about the marked rows, and give them their statuses once the user has said so."""
    sheet = column.sheet
    moves = sheet.loss(rows) if code == "possible-dead-trees" else sheet.share(rows)
    place = {**sheet.table.at(rows), **column.at()}
    question = Finding.of(code, **place, cells=list(column.labels[rows].unique()), moves=moves, fixes=fixes)
    # The marks are likelier than not to be meant.
    question = question.with_first("mend")
    return Use(step.column, findings=(question,), steps=(step,)) if code in sheet.table.answers.mend else question


def _are_live(sheet: Sheet) -> np.ndarray:
    column = status_column(sheet.table)
    if column is None or column in sheet.table.twins:
        return np.full(len(sheet.table), column is None)
    key, statuses = status_key(sheet.table, column, sheet.purpose), sheet.table.labels(column)
    return np.array([key.meaning(code) in ("live", None) for code in (*statuses.categories, BLANK)])[statuses.codes]


# Codes that only may be a status


def _codes(column: Column) -> list[str]:
    return [*column.texts, BLANK] if column.labels.isna().any() else column.texts


def _codes_of_stumps(column: Column) -> list[str]:
    """The codes of a minority whose heights are 0, or far too low for their diameters. A blank height says nothing."""
    sheet, limit = column.sheet, partial(threshold, "possible-status")
    height, labels = loose_numbers(sheet.sample, "height"), column.cells.labels
    is_measured = (height >= 0) & (sheet.dbh > 0)
    if not (height[is_measured] > 0).any() or not _is_of_trees(column) or column.sizes_by_class is not None:
        return []
    stature = height[is_measured] / usual_height(sheet.dbh[is_measured])
    is_low = stature < limit("stump_height") * np.median(stature)
    shares = pd.Series(is_low).groupby(labels.codes[is_measured]).mean()
    low = shares.index[shares >= limit("stumps_in_class")]
    is_marked = np.isin(labels.codes[is_measured], low)
    if is_marked.sum() < limit("fewest_stumps") or is_marked.mean() > limit("usually_dead"):
        return []
    are_others_tall = is_low[~is_marked].mean() < 1 - limit("stumps_in_class")
    return [BLANK if code < 0 else labels.categories[code] for code in low] if are_others_tall else []


def _judge_codes(column: Column) -> Values:
    """A status has a few codes, which differ within plots and follow neither the species nor the size."""
    if _is_out_of_question(column) or is_ruled_out(column.name) or column.unit is not NO_UNIT:
        return Values.RULE_OUT
    is_whole_or_text = column.numbers is None or bool((column.distinct % 1 == 0).all())
    if not is_whole_or_text or not column.has_classes or column.holds_years:
        return Values.RULE_OUT
    codes = _codes(column)
    if not 2 <= len(codes) <= threshold("possible-status", "most_codes") or all(map(is_sound, column.texts)):
        return Values.RULE_OUT
    is_named = column.match("alive") or column.match("dead")
    if is_named and _is_a_treatment(column, ~column.labels.isna()):
        return Values.RULE_OUT
    if is_named or column.match("status") is Match.NAME or _codes_of_stumps(column):
        return Values.SHOW
    if not _is_of_trees(column) or _is_a_trait(column):
        return Values.RULE_OUT
    letters = {text.casefold() for text in column.texts}
    marks_with_d = any(map(is_code_for_dead, letters)) and column.hints_at("code", "any")
    return Values.SHOW if letters in _LIVE_AND_DEAD or marks_with_d or _is_a_flag_of_few(column) else Values.ALLOW


def _is_a_trait(column: Column) -> bool:
    """Whether it is named as something that crews note of live trees. English has few such forms that mean dead."""
    words = [word for word in words_in(column.name) if word not in ("standing", "existing", "remaining")]
    is_participle = any(len(word) > 5 and word.endswith(("ing", "ed")) for word in words)
    return bool(column.match("trait", "none")) or (is_participle and not column.match("status"))


def _is_a_flag_of_few(column: Column) -> bool:
    """Whether it holds yes and no, or a few short codes, and all but one for as few trees as are usually dead."""
    are_short = all(len(text) == 1 or yes_or_no(text) is not None for text in column.texts)
    is_flag = are_short and len(_codes(column)) <= threshold("possible-status", "fewest_codes")
    if not is_flag or len(column.labels) < 10 or any(column.match(role, "none") for role in _OF_MEASURES):
        return False
    share = np.bincount(column.labels.codes + 1).max() / len(column.labels)
    if 1 - share > threshold("possible-status", "usually_dead") or column.sizes_by_class is not None:
        return False
    return not (column.follows("species") and not column.labels.isna().any())


def _decide_codes(candidate: Candidate) -> Verdict:
    column, sheet = candidate.column, candidate.column.sheet
    codes = _codes(column)
    unknown = [code for code in codes if len(code) == 1 or not (plain_status(code) or is_sound(code))]
    if not unknown or (unknown == [BLANK] and not _deaths(column) and not column.match("alive")):
        return None
    ways = ways_to_read(column.labels, unknown)
    ways = [way for way in ways if way.name != "live"]
    if stumps := _codes_of_stumps(column):
        meanings = {
            "status": {code: "dead" if code in stumps else "live" for code in codes if code in (*unknown, *stumps)}
        }
        ways = [Fix("dead", meanings, {"dead": stumps}), *(way for way in ways if way.options != meanings)]
    fixes = [Fix(way.name, {**column.renamed("status"), **way.options}, way.values) for way in ways]
    dead = [code for code, status in ways[0].options["status"].items() if status != "live"]
    rows = having(column.labels, dead)
    return Finding.of("possible-status", **column.at(), codes=codes, moves=sheet.loss(rows), fixes=column.fixes(*fixes))


def _guard(column: Column) -> Step | None:
    """A column that says 'live' of all these trees, or marks none, may say more of others."""
    is_named = column.hints_at("status") or any(map(column.is_named, ("status", *_FLAGS)))
    is_in_words = column.numbers is None and bool(column.cells.texts) and all(map(plain_status, column.cells.texts))
    return (
        UnreadWithValues(column.key, frozenset(column.texts))
        if (is_named or is_in_words) and column.has_classes
        else None
    )


# Trees that stand outside the plot, which crews also list


def _marks_of_outside(column: Column) -> dict[str, str]:
    if column.is_taken_in_hand or not column.has_classes:
        return {}
    roles = [role for role in ("outside", "inside") if column.match(role) and len(column.distinct) <= 2]
    if roles:
        return {
            text: "absent" for text in column.texts if yes_or_no(text) == (roles[0] == "outside") or _says_out(text)
        }
    texts = column.texts if column.numbers is None else []
    return {text: "absent" for text in texts if _says_out(text) and (len(text) > 3 or len(texts) == 2)}


def _says_out(text: str) -> bool:
    return len(text) < 40 and says_only(text, "outside") and header_match(text, "outside") >= Match.WORD


def _decide_outside(candidate: Candidate) -> Verdict:
    column = candidate.column
    marks = _marks_of_outside(column)
    rows = column.labels.isin(list(marks)) & _are_live(column.sheet)
    if not rows.any() or not _is_of_trees(column):
        return None
    return _marking(column, "possible-trees-outside", Marks(_next_marks(column.sheet), marks), rows, column.fixes())


# Plants that are no trees


def _marks_of_other_plants(column: Column) -> dict[str, str]:
    """The cells that call a plant a liana, a shrub or the like, or that say yes under such a header."""
    sheet = column.sheet
    named = {*sheet.purpose.conditioned, *sheet.purpose.reported} & {*sheet.table.names_of(column.key)}
    if named - {"species"} or {"species", KNOWN_FORM} & {*sheet.purpose.conditioned}:
        return {}
    if column.has_classes and is_no_tree(column.header):
        return {text: "absent" for text in column.texts if yes_or_no(text)}
    may_name_plants = column.numbers is None and (column.has_classes or column.key == "species")
    return {text: "absent" for text in column.texts if is_no_tree(text)} if may_name_plants else {}


def _decide_other_plants(candidate: Candidate) -> Verdict:
    column, sheet = candidate.column, candidate.column.sheet
    marks, table = _marks_of_other_plants(column), sheet.table
    if {"species", "genus", "family"} & set(table.twins):
        return None
    rows = column.labels.isin(list(marks)) & _are_live(sheet) & ~known_forms(table).isin(list(sheet.purpose.forms))
    if not rows.any() or not _is_of_trees(column) or rows.all():
        return None
    # Lianas are thin. A flag or a remark on stems of the usual size is of those that climb on them.
    is_aside = not {"species", form_column(table)} & {*table.names_of(column.key)}
    are_lianas = all(form_named(text) == "lianas" for text in ([column.header] if is_no_tree(column.header) else marks))
    if is_aside and are_lianas and sheet.share(rows) > rows.mean() * 2 / 3:
        return None
    step = Marks(_next_marks(sheet), dict.fromkeys(column.labels[rows].unique(), "absent"))
    return _marking(column, "other-plants-counted", step, rows, [])


def _is_summed(sheet: Sheet) -> bool:
    return not sheet.purpose.is_per_row


NEEDS = (
    Need("dead", _lacks_status, partial(_judge_flag, "dead"), partial(_decide_flag, "dead"), topic="status"),
    Need("alive", _lacks_status, partial(_judge_flag, "alive"), partial(_decide_flag, "alive"), topic="status"),
    Need("status", _lacks_status, _judge_words, _decide_words, guard=_guard),
    Need("dead", _is_summed, shown_by(_has_years_of_loss), _decide_years_of_loss, topic="status"),
    Need("dead", _is_summed, shown_by(_possible_deaths), _decide_marks, topic="status"),
    Need("outside", _is_summed, shown_by(_marks_of_outside), _decide_outside, topic="status"),
    Need(
        "growth_form",
        lambda sheet: _is_summed(sheet) and not sheet.purpose.totalled,
        shown_by(_marks_of_other_plants),
        _decide_other_plants,
        also=("species",),
        topic="status",
    ),
    Need("status", lambda sheet: _is_summed(sheet) and _lacks_status(sheet), _judge_codes, _decide_codes, Stage.REST),
)
