"""The needs of which rows count: the live trees that stand inside the plot.

One column may be the status. Any other may mark some rows, by words that are known. Codes that are not known are asked
about if they look like a status, or if their rows lack what live trees have.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ...findings import Finding, Findings, Fix, threshold
from ...findings.finding import HARDLY
from ...numerics import positive_median
from ...tables.likely_units import usual_height
from ...tables.units import NO_UNIT
from ...tables.vocabulary import CODES, Match, header_match, is_of_the_past, is_ruled_out, says_only, squashed, words_in
from ...taxonomy.growth_forms import KNOWN_FORM, form_column, form_named, is_no_tree, known_forms
from ..columns import EARLIER, IS_ALIVE, IS_DEAD, MARKS, key_of, loose_numbers
from ..statuses import (
    BLANK,
    CODES_OF_SNAGS,
    DEATHS,
    INITIALS_OF_DEAD,
    REMOVALS,
    AllLive,
    MarksFromYear,
    abbreviations,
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
    with_statuses_from_other_cells,
    yes_or_no,
)
from ..steps import Recoded, Step, UnreadWithValues
from .evidence import Candidate, Column, Need, Sheet, Stage, Use, Values, Verdict, rank_correlation, shown_by

Marks = Recoded | MarksFromYear  # the step by which a column comes to hold the statuses of the rows that it marks

_LIVE_AND_DEAD = ({"l", "d"}, {"a", "d"}, {"v", "m"})  # letters that may be a status under any header
# D, M and T start words for dead, but not beside the other letters of a scale, of crown classes or of the sexes.
_OF_SCALES = tuple(map(set, ("bc", "ci", "ml", "mf", "mb", "mr", "tf")))
_FLAGS = {"dead": IS_DEAD, "alive": IS_ALIVE}
_OF_MEASURES = ("other_measure", "other_size")
_MOST_REMARKS = 5000
_NOT_COUNTED = "marking trees that do not count"
_limit = partial(threshold, "possible-status")


def _lacks_status(sheet: Sheet) -> bool:
    return status_column(sheet.table) is None


def _is_out_of_question(column: Column) -> bool:
    """Whether the option `where` sees to it, or it is of an earlier visit or of a part of the tree."""
    if column.key in column.sheet.purpose.conditioned or is_of_the_past(column.name):
        return True
    is_of_another = is_ruled_out(column.name, "status") and not is_ruled_out(column.name) and "class" not in column.key
    return (is_of_another and not _is_named(column)) or (column.numbers is not None and not column.has_classes)


def _is_named(column: Column) -> bool:
    return any(map(column.is_named, ("status", *_FLAGS)))


def _is_of_trees(column: Column) -> bool:
    """Whether it tells apart the trees of a plot. Whole plots are 'thinned', 'logged' or 'dry' too."""
    has_one_tree_a_plot = len(column.sheet.table) == column.sheet.plot.max() + 1
    return has_one_tree_a_plot or bool(column.mixed_with_blanks.any())


def _is_a_treatment(column: Column, rows: np.ndarray) -> bool:
    """Whether it marks whole plots as thinned or logged, whose trees were then measured."""
    if status_in_header(column.name) not in REMOVALS or _is_of_trees(column) or not rows.any():
        return False
    return bool((loose_numbers(column.sheet.table, "dbh")[rows] > 0).mean() > 0.5)


def _deaths(column: Column) -> dict[str, str]:
    """Its cells that are words for a dead, fallen or felled tree, and the status of each."""
    if not column.cells.is_text:
        return {}
    texts = column.labels.categories
    if not column.has_classes:  # which leaves out a long column of tags
        texts = texts[texts.str.contains(r"(?:^|\s)\D{3,}(?:\s|$)")][:_MOST_REMARKS]
    read = status_in_remark if is_ruled_out(column.header) or not column.has_classes else plain_status
    return {text: str(read(text)) for text in texts if len(text) >= 2 and read(text) in DEATHS}


# The status, in words or as yes and no under a header such as 'alive' or 'harvested'


def _use(candidate: Candidate, name: str, role: str, is_lenient: bool) -> Verdict:
    """Of two columns whose headers differ only in a number, as those of two visits do, neither is used unasked."""
    column, use = candidate.column, Use(name, role, is_lenient)
    stems = [re.sub(r"\d+", "", each.column.key) for each in (candidate, *candidate.rivals)]
    if column.is_mapped or not (column.is_taken_in_hand or stems[0] in stems[1:]):
        return use
    fixes = column.fixes(Fix("use", column.renamed(use.public_name)))
    return Finding.of("possible-status", **column.at(), codes=column.texts, fixes=fixes)


def _judge_words(column: Column) -> Values:
    if _is_out_of_question(column) or not column.has_classes or is_ruled_out(column.name):
        return Values.RULE_OUT
    says_live = column.numbers is None and any(plain_status(text) == "live" and text[1:] for text in column.texts)
    is_shown = says_live and _deaths(column) and all(is_sound(text) or plain_status(text) for text in column.texts)
    return Values.SHOW if is_shown else Values.ALLOW


def _decide_words(candidate: Candidate) -> Verdict:
    column = candidate.column
    given = {code.casefold() for code in column.sheet.purpose.choices.status}
    if squashed(column.header) in CODES or (candidate.header and given & set(map(str.casefold, column.texts))):
        return _use(candidate, "status", "status", is_lenient=False)
    meanings = set(map(plain_status, column.texts))
    are_known = None not in meanings and meanings - {"live"} and (candidate.header is Match.NAME or "live" in meanings)
    are_short = candidate.header >= Match.WORD and (
        has_plain_letters(column.labels) or set(abbreviations(column.labels).values()) > {"live"}
    )
    are_plain = are_known or are_short or _deaths(column)
    is_used = candidate.values is Values.SHOW or (are_plain and (_is_of_trees(column) or "dead" in meanings))
    return _use(candidate, "status", "status", is_lenient=True) if is_used else None


def _flagged(column: Column, role: str) -> dict[str, str] | None:
    """The cells of a flag that say that a tree is not live, and their statuses. It is None for any other column."""
    if not (column.match(role) and column.says_only(role) and column.has_classes and column.texts):
        return None
    if not all(yes_or_no(text) is not None or plain_status(text) for text in column.texts):
        return None
    in_words = {text: str(plain_status(text)) for text in column.texts if plain_status(text) in DEATHS}
    status = status_in_header(column.name)
    return {text: status for text in column.texts if yes_or_no(text) == (role == "dead")} | in_words


def _is_flag(role: str, column: Column) -> bool:
    """A flag that would make most trees dead may be the other way round, and is asked about with the unknown codes."""
    if column.is_mapped and column.is_named(role):
        return True
    marks = _flagged(column, role)
    if marks is None or _is_out_of_question(column):
        return False
    rows = column.labels.isin(list(marks))
    return column.is_mapped or not (rows.mean() > _limit("most_dead") or _is_a_treatment(column, rows))


def _decide_flag(role: str, candidate: Candidate) -> Verdict:
    has_unmarked_trees = role == "alive" and candidate.column.labels.isna().any() and not candidate.column.is_mapped
    return _use(candidate, _FLAGS[role], role, is_lenient=bool(has_unmarked_trees))


def _guard(column: Column) -> Step | None:
    """A column that says 'live' of all these trees, or marks none, may say more of others."""
    is_in_words = column.numbers is None and column.cells.texts and all(map(plain_status, column.cells.texts))
    is_guarded = (column.hints_at("status") or _is_named(column) or is_in_words) and column.has_classes
    return UnreadWithValues(column.key, frozenset(column.texts)) if is_guarded else None


# Any other column that marks some rows


def _marks_of_death(column: Column) -> dict[str, str]:
    """The cells that may mark a tree as dead or cut: a second flag, words, or any cause of death or class of decay."""
    has_status = not _lacks_status(column.sheet)
    if _is_out_of_question(column) or column.holds_years:
        return {}
    if has_status and (flagged := _flagged(column, "alive") or _flagged(column, "dead")):
        return flagged
    if deaths := _deaths(column):
        # Under a header that hints at nothing, 'stump' may be a tree's origin, 'log' a product and 'cut' a plan.
        is_remark = is_ruled_out(column.header) or not column.has_classes
        calls_others_trees = any(squashed(text) in ("tree", "trees") for text in column.cells.texts)
        is_hinted = any(map(column.match, ("status", *_FLAGS)))
        are_plain = is_remark or is_hinted or calls_others_trees or "dead" in deaths.values()
        is_code = re.compile(r"(?!CUT)[A-Z]{3}\b").match  # beside a status, 'SEC' or 'TOT' is of something else
        return {text: status for text, status in deaths.items() if are_plain and not (has_status and is_code(text))}
    if has_status or not column.has_classes or not column.hints_at("death"):
        return {}
    filled = [text for text in column.texts if yes_or_no(text) is not False]
    return dict.fromkeys(filled, "dead") if column.labels.isin(filled).mean() <= _limit("most_dead") else {}


def _bare_crowns(column: Column) -> dict[str, str]:
    """The cells of a live crown in per cent that are 0, or those of its loss that are 100."""
    is_loss = column.hints_at("lost_crown")
    if column.is_taken_in_hand or not (is_loss or column.hints_at("live_crown")) or column.unit.dimension != "ratio":
        return {}
    if not _lacks_status(column.sheet) or len(column.distinct) < 4:
        return {}
    is_per_cent = 50 <= np.nanquantile(np.asarray(column.numbers), 0.98) <= 100 or column.distinct[-1] == 100
    bare = column.labels[column.sheet.table.readable_numbers(column.key)[0] == 100 * is_loss].unique()
    return dict.fromkeys(bare, "dead") if is_per_cent else {}


def _dead(column: Column) -> Marks | None:
    """A column may also have the year in which a tree died or was cut."""
    is_of_loss = column.hints_at("death") or any(
        plain_status(word) in DEATHS for word in words_in(column.name) if word[2:]
    )
    if is_of_loss and column.holds_years and not _is_out_of_question(column):
        return MarksFromYear(column.key, status_in_header(column.name))
    marks = _marks_of_death(column) or _bare_crowns(column)
    return Recoded(column.key, marks) if marks else None


def _outside(column: Column) -> Marks | None:
    """Crews also list trees that stand just outside the plot."""
    if column.is_taken_in_hand or not column.has_classes or len(column.distinct) > 2:
        return None
    role = next(filter(column.match, ("outside", "inside")), None)
    is_worded = [text for text in column.texts if len(text) < 40 and (role or text[3:] or len(column.texts) == 2)]
    cells = [text for text in is_worded if says_only(text, "outside") and header_match(text, "outside") >= Match.WORD]
    cells += [text for text in column.texts if role and yes_or_no(text) == (role == "outside")]
    return Recoded(column.key, dict.fromkeys(cells, "absent")) if cells else None


def _other_plants(column: Column) -> Marks | None:
    """Cells may call a plant a liana, a shrub or the like, or say yes under such a header."""
    sheet, table, purpose = column.sheet, column.sheet.table, column.sheet.purpose
    names = {*table.names_of(column.key)}
    is_chosen = names & {*purpose.conditioned, *purpose.reported} - {"species"}
    is_chosen |= {"species", KNOWN_FORM} & {*purpose.conditioned}
    if is_chosen or purpose.totalled or {"species", "genus", "family"} & set(table.twins):
        return None
    is_flag = is_no_tree(column.header)
    if not (column.has_classes or column.key == "species") or (column.numbers is not None and not is_flag):
        return None
    cells = list(filter(yes_or_no if is_flag else is_no_tree, column.texts))
    if not cells:
        return None
    rows = column.labels.isin(cells) & ~known_forms(table).isin(list(purpose.forms))
    # Lianas are thin. A flag or a remark on stems of the usual size is of those that climb on them.
    are_lianas = all(form_named(text) == "lianas" for text in ([column.header] if is_flag else cells))
    are_hosts = are_lianas and not {"species", form_column(table)} & names and sheet.share(rows) > rows.mean() * 2 / 3
    marks = dict.fromkeys(column.labels[rows].unique(), "absent")
    return None if are_hosts or rows.all() else Recoded(column.key, marks)


def _decide_marks(code: str, find: Callable[[Column], Marks | None], candidate: Candidate) -> Verdict:
    """Ask about marked rows. A remark that is just 'dead' needs no question, nor do rows with no diameter."""
    column, sheet = candidate.column, candidate.column.sheet
    step = find(column)
    if step is None or not _is_of_trees(column):
        return None
    rows = ~step.apply(sheet.table, Findings()).labels(column.key).isna() & _are_live(sheet)
    if find is _dead:
        rows &= ~sheet.table.flags(EARLIER)
    if not rows.any():
        return None
    cells = list(column.labels[rows].unique())
    is_a_remark = is_ruled_out(column.header) and _lacks_status(sheet) and not sheet.has_visits
    weighed = _would_count(sheet, rows)
    moves = sheet.loss(weighed) if find is _dead else sheet.share(weighed)
    are_unmeasured = weighed.sum() < rows.sum() / 2 and moves < HARDLY
    is_borne_out = find is _dead and all(map(yes_or_no, cells)) and _alone_have_not_grown(sheet, rows)
    if are_unmeasured or is_borne_out or (is_a_remark and all(plain_status(text) == "dead" for text in cells)):
        return _marking(sheet, step, _NOT_COUNTED)
    fixes = [] if find is _other_plants else column.fixes()
    question = Finding.of(code, **sheet.table.at(rows) | column.at(), cells=cells, moves=moves, fixes=fixes)
    return sheet.once_mended(question.with_first("mend"), _marking(sheet, step))


def _alone_have_not_grown(sheet: Sheet, rows: np.ndarray) -> bool:
    """Whether these trees have one diameter at all the visits that stand side by side, while most trees grew."""
    dbh = pd.Series(loose_numbers(sheet.table, "dbh")).groupby(sheet.table.frame.index.to_numpy())
    is_same = ((dbh.transform("nunique") == 1) & (dbh.transform("count") > 1)).to_numpy()
    return bool(EARLIER in sheet.table and is_same[rows].all() and is_same.mean() < 0.5)


def _would_count(sheet: Sheet, rows: np.ndarray) -> np.ndarray:
    """A stock leaves out the rows with no diameter, whatever they are."""
    return rows if sheet.has_visits or not sheet.has("dbh") else rows & (loose_numbers(sheet.table, "dbh") > 0)


def _marking(sheet: Sheet, step: Marks, role: str = "") -> Use:
    name = f"{MARKS}{sum(key.startswith(MARKS) for key in sheet.table.columns)}"
    return Use(name, role, steps=(replace(step, column=name),))


def _are_live(sheet: Sheet) -> np.ndarray:
    column = status_column(sheet.table)
    if column is None or column in sheet.table.twins:
        return np.full(len(sheet.table), column is None)
    key, statuses = status_key(sheet.table, column, sheet.purpose), sheet.table.labels(column)
    return np.array([key.meaning(code) in ("live", None) for code in (*statuses.categories, BLANK)])[statuses.codes]


# Codes that only may be a status


def _codes(column: Column) -> list[str]:
    return [*column.texts, BLANK] if column.labels.isna().any() else column.texts


def _is_a_trait(column: Column) -> bool:
    """Whether it is named as something that crews note of live trees. English has few such forms that mean dead."""
    words = [word for word in words_in(column.name) if word not in ("standing", "existing", "remaining")]
    is_participle = any(len(word) > 5 and word.endswith(("ing", "ed")) for word in words)
    return bool(column.match("trait", "none")) or (is_participle and not column.match("status"))


def _is_of_every_live_tree(column: Column) -> bool:
    """Whether it is a size or a crown's state, or else is nothing that depends on a tree's use, place or name."""
    table = column.sheet.table
    names = {*table.names_of(column.key)}
    if names & {key_of(table, "dbh"), key_of(table, "height")} or column.hints_at("live_crown", "any"):
        return True
    is_of_another = any(column.match(role, "none") for role in ("trait", "species", "wood_density", *_OF_MEASURES))
    return not (is_of_another or names & {"genus", "family"} or column.follows("species") or column.rise_with_dbh > 0.5)


def _signs_of_death(column: Column) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each thing that some rows lack, this column's codes on the rows that could have it, and which of them do not."""
    sheet, codes = column.sheet, column.cells.labels.codes
    height = loose_numbers(sheet.sample, "height")
    is_measured = (height >= 0) & (sheet.dbh > 0)
    if (height[is_measured] > 0).any():
        stature = height[is_measured] / usual_height(sheet.dbh[is_measured])
        yield "stature", codes[is_measured], stature < _limit("stump_height") * np.median(stature)
    if _is_a_trait(column) or any(column.match(role, "none") for role in _OF_MEASURES) or column.follows("species"):
        return
    later, first = sheet.revisits
    if len(later):
        dbh = loose_numbers(sheet.table, "dbh")
        yield "growth", column.labels.codes[later], dbh[later] == dbh[first]
    for other in sheet.written:
        is_gap = other.cells.is_empty & (codes >= 0)  # two columns may be blank together for any reason
        if other.key != column.key and 0 < other.cells.is_empty.mean() < 0.5 and _is_of_every_live_tree(other):
            rows = (sheet.dbh > 0) | (other.header == sheet.table.header(key_of(sheet.table, "dbh") or ""))
            yield other.header, codes[rows], is_gap[rows]


def _codes_unlike_live_trees(column: Column) -> dict[str, str]:
    """The codes of a minority that lacks what the other trees have, and what each lacks, in any language.

    Stumps have no stature, the dead do not grow, and crews leave cells empty for what is not a live tree of the tally.
    Crown classes and grades only shift the sizes.
    """
    found: dict[str, str] = {}
    if not _is_of_trees(column) or column.sizes_by_class is not None:
        return found
    for lack, codes, is_lacking in _signs_of_death(column):
        places = codes.astype(int) + 1
        is_apart = np.bincount(places, is_lacking) >= _limit("lacking") * np.maximum(np.bincount(places), 1)
        rows = is_apart[places]
        are_few = rows.sum() >= _limit("fewest_lacking") and rows.mean() <= _limit("usually_dead")
        has_most_of_them = is_lacking[rows].sum() > is_lacking[~rows].sum()  # which a species of many stumps has not
        if are_few and has_most_of_them:
            names = np.array([BLANK, *(column.labels if lack == "growth" else column.cells.labels).categories])
            found |= {name: lack for name in names[np.flatnonzero(is_apart)].tolist() if not is_sound(name)}
    return found


def _is_a_flag_of_few(column: Column) -> bool:
    """Whether all its short codes but one are as rare as dead trees. Several grades are never all so rare."""
    are_short = all(len(text) == 1 or yes_or_no(text) is not None for text in column.texts)
    if not are_short or len(column.labels) < 10 or any(column.match(role, "none") for role in _OF_MEASURES):
        return False
    most = _limit("usually_dead" if len(_codes(column)) <= _limit("fewest_codes") else "rare")
    are_few = 1 - np.bincount(column.labels.codes + 1).max() / len(column.labels) <= most
    is_rare = column.labels.codes + 1 != np.bincount(column.labels.codes + 1).argmax()
    if column.numbers is not None and is_rare.sum() > _limit("longest_run") * (np.diff(is_rare, prepend=0) > 0).sum():
        return False
    is_of_species = column.follows("species") and not column.labels.isna().any()
    has_height = loose_numbers(column.sheet.table, "height") > 0
    marks_height_trees = 0 < has_height.mean() < 0.5 and (column.labels.isna() != has_height).mean() > 0.98
    marks_height_trees &= rank_correlation(loose_numbers(column.sheet.sample, "height"), column.sheet.dbh) > 0.5
    return bool(are_few and column.sizes_by_class is None and not (is_of_species or marks_height_trees))


def _has_initial_of_dead(column: Column) -> bool:
    """Whether a minority of its codes are D, M, T or a snag's. Trees whose D is for dominant are the thickest."""
    letters, dbh = set(map(str.casefold, column.texts)), column.sheet.dbh
    if not all(text.isalpha() and len(text) <= 2 for text in letters):
        return False
    is_a_scale = any(map(letters.issuperset, _OF_SCALES))
    codes = CODES_OF_SNAGS if is_a_scale else INITIALS_OF_DEAD
    initials = (column.cells.labels == text for text in column.cells.texts if text.casefold() in codes)
    return not column.follows("species") and any(
        rows.mean() <= _limit("usually_dead") and not positive_median(dbh[rows]) > np.nanquantile(dbh, 0.75)
        for rows in initials
    )


def _share_called_dead(sheet: Sheet) -> float:
    """The share of the rows that have a word for dead in place of a species or a diameter."""
    return float(
        with_statuses_from_other_cells(AllLive().apply(sheet.sample, Findings()), Findings())
        .labels("status")
        .isin(DEATHS)
        .mean()
    )


def _judge_codes(column: Column) -> Values:
    """A status has a few codes, which differ within plots and follow neither the species nor the size."""
    if _is_out_of_question(column) or is_ruled_out(column.name) or column.unit is not NO_UNIT:
        return Values.RULE_OUT
    if not column.has_classes or column.holds_years or (column.distinct % 1).any():
        return Values.RULE_OUT
    if not 2 <= len(_codes(column)) <= _limit("most_codes") or all(map(is_sound, column.texts)):
        return Values.RULE_OUT
    if column.match("alive") or column.match("dead"):
        return Values.RULE_OUT if _is_a_treatment(column, ~column.labels.isna()) else Values.SHOW
    if column.match("status") is Match.NAME:
        return Values.SHOW
    if _codes_unlike_live_trees(column) and _share_called_dead(column.sheet) < HARDLY:
        return Values.SHOW
    if not _is_of_trees(column) or _is_a_trait(column):
        return Values.RULE_OUT
    letters = set(map(str.casefold, column.texts))
    marks_with_d = any(map(is_code_for_dead, letters)) and column.hints_at("code", "any")
    if letters in _LIVE_AND_DEAD or marks_with_d or _has_initial_of_dead(column):
        return Values.SHOW
    return Values.SHOW if _is_a_flag_of_few(column) and not _share_called_dead(column.sheet) else Values.ALLOW


def _decide_codes(candidate: Candidate) -> Verdict:
    """A status needs no question if it has one code for the trees with a diameter, and others for those without."""
    column, sheet = candidate.column, candidate.column.sheet
    codes = _codes(column)
    unknown = [code for code in codes if len(code) == 1 or not (plain_status(code) or is_sound(code))]
    if not unknown or (unknown == [BLANK] and not _deaths(column) and not column.match("alive")):
        return None
    unsized = [code for code in codes if not _would_count(sheet, having(column.labels, [code])).any()]
    if candidate.header >= Match.WORD and len(unsized) == len(codes) - 1 and BLANK not in unsized:
        return _marking(sheet, Recoded(column.key, dict.fromkeys(unsized, "dead")), _NOT_COUNTED)
    apart = _codes_unlike_live_trees(column)
    unknown += [code for code in apart if code not in unknown]
    ways = [way for way in ways_to_read(column.labels, unknown, list(apart)) if way.name == "dead"]
    fixes = column.fixes(*(replace(way, options={**column.renamed("status"), **way.options}) for way in ways))
    # Any rare code may be of the dead too.
    rare = [code for code in unknown if having(column.labels, [code]).mean() < _limit("rare")]
    rows = _would_count(sheet, having(column.labels, [*ways[0].values["dead"], *rare]))
    has_height = loose_numbers(sheet.table, "height") > 0
    set_the_curve = has_height[rows].sum() > has_height[~rows].sum()  # from which the other trees get their heights
    moves = None if set_the_curve else sheet.loss(rows)
    return Finding.of("possible-status", **column.at(), codes=codes, apart=apart, moves=moves, fixes=fixes)


def _is_summed(sheet: Sheet) -> bool:
    return not sheet.purpose.is_per_row


def _need_of_marks(role: str, code: str, find: Callable[[Column], Marks | None], *also: str) -> Need:
    return Need(role, _is_summed, shown_by(find), partial(_decide_marks, code, find), also=also, topic="status")


NEEDS = (
    *(
        Need(role, _lacks_status, shown_by(partial(_is_flag, role)), partial(_decide_flag, role), topic="status")
        for role in _FLAGS
    ),
    Need("status", _lacks_status, _judge_words, _decide_words, guard=_guard),
    _need_of_marks("dead", "possible-dead-trees", _dead),
    _need_of_marks("outside", "possible-trees-outside", _outside),
    _need_of_marks("growth_form", "other-plants-counted", _other_plants, "species"),
    Need("status", lambda sheet: _is_summed(sheet) and _lacks_status(sheet), _judge_codes, _decide_codes, Stage.REST),
)
