"""Each row's status, and so which trees count: the live ones, and those that a model has a pool for."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ..findings import Findings, Fix, InputError, RowError, threshold
from ..findings.finding import HARDLY
from ..labels import are_matched, by_code, relabel, same_label
from ..tables.table import NO_TREE, Table
from ..tables.units import split_unit
from ..tables.vocabulary import CODES, STATUS_WORDS, STATUSES, squashed, words_in
from .columns import (
    CENSUS,
    EARLIER,
    IS_ALIVE,
    IS_DEAD,
    MARKS,
    TALLY,
    UNMEASURED,
    WRITTEN_STATUS,
    Purpose,
    group_columns,
    is_text,
    is_unwritten,
    key_of,
    loose_numbers,
)
from .needs.evidence import Sheet
from .steps import Draft, Step, not_covered

BLANK, ANY_OTHER = "blank", "*"  # codes that the user may give a meaning
REMOVALS = ("stump", "cut", "harvested", "removed")
DEATHS = ("dead", "fallen", *REMOVALS)
CODES_OF_SNAGS = ("sn", "sd", "mp")  # snag, standing dead, and muerto en pie or morto em pé
INITIALS_OF_DEAD = ("d", "m", "t", *CODES_OF_SNAGS)
_BY_WORD = {word: status for status, words in STATUSES.items() for word in (status, *words)}
_ASIDE = re.compile(r"(?:[(\[,;]| - |\d ) ?([^(\[,;\d]{4,}?)[)\]]?$|\b([Dd]ead|[Ss]nag)$")
_AFTER_NUMBER = r"\d[ (]+\pL{4,}\)?$"
_AND_YEAR = r"[ (]*(?:(?:in|en|em) )?(?:19|20)\d\d\)?$"
_MOST_WAYS = 4  # codes that are each offered as the one for dead trees
_LONG_SCALE = 5
_OWN_TO_A_TREE = ("species", "genus", "tree", "height", "basal_diameter", WRITTEN_STATUS)


Rule = Callable[[Table], np.ndarray]  # marks rows, each by itself or by its plot


def read_statuses(draft: Draft, purpose: Purpose, is_lenient: bool) -> None:
    """Decide what each status code means, and which rows are no tree. Then each row has its `status`.

    A lenient reading takes a code that it does not know as live. It is for columns that only may be a status.
    """
    column, unknown = status_column(draft.table), []
    if column is None and purpose.choices.status:
        raise InputError("no-status-column", table=draft.table.name)
    if column is None:
        draft.take(AllLive())
    else:
        unknown = _read_codes(draft, purpose, column, is_lenient)
    draft.take(RowsOfNoTree(by_zero_count=not purpose.is_per_row))
    diameter = key_of(draft.table, "dbh")
    if diameter is not None:
        if "plot" in draft.table and "plot" not in draft.table.twins and not _have_no_diameter(draft.table).all():
            draft.take(EmptyPlotRows(diameter))
        _leave_out_seedlings(draft, purpose, diameter)
    if unknown:
        written = draft.table.labels(WRITTEN_STATUS)
        rows = having(written, unknown) & _is_live(draft.table)
        if codes := _codes_in(written[rows]):
            _ask(draft, purpose, "codes-taken-as-live", rows, codes=codes, fixes=ways_to_read(written, codes))
    _ask_of_blank_counts(draft, purpose)


def _read_codes(draft: Draft, purpose: Purpose, column: str, is_lenient: bool) -> list[str]:
    """Read a column of statuses, and list the unknown codes that are taken as live, as a few slips always are."""
    table = draft.table
    key = status_key(table, column, purpose, is_lenient)
    meanings = {text: key.meaning(text) for text in (*table.labels(column).categories, BLANK)}
    unknown = [code for code, meaning in meanings.items() if meaning is None]
    rows = having(table.labels(column), unknown)
    if rows.any() and not purpose.is_per_row and (loose_numbers(table, "dbh")[rows] > 0).all():
        is_lenient |= Sheet(table, None, purpose).loss(rows) < HARDLY
    is_of_last_visit = EARLIER in table and table.aliases.get(column, column) not in table.gathered
    draft.take(StatusCodes(key, meanings, is_lenient, is_of_last_visit))
    if is_of_last_visit:
        draft.findings.add("status-of-last-visit", **table.at(None, column))
        _ask(draft, purpose, "time-of-death-unknown", _are_measured_dead(draft.table), DeadThroughout())
    elif EARLIER not in table and not purpose.is_per_row and _may_be_fates(Sheet(draft.table, None, purpose)):
        mend = Marked(_are_dead_before_last_visit, "live")
        _ask(draft, purpose, "status-same-at-all-visits", mend.rule(draft.table), mend)
    return unknown if is_lenient else []


def _ask(draft: Draft, purpose: Purpose, code: str, rows: np.ndarray, mend: Step | None = None, **values: Any) -> None:
    """Ask about the statuses of some rows, if there are any, and take the other reading if the user has chosen it."""
    if rows.any():
        moves = Sheet(draft.table, None, purpose).loss(rows)
        draft.findings.add(code, **draft.table.at(rows, WRITTEN_STATUS), moves=moves, **values)
    draft.take(mend if code in draft.table.answers.mend else None)


def having(labels: pd.Categorical, codes: Collection[str]) -> np.ndarray:
    """Mark the rows with these codes, of which BLANK is an empty cell."""
    return labels.isin(list(codes)) | (labels.isna() & (BLANK in codes))


def _may_be_fates(sheet: Sheet) -> bool:
    """Where some trees were dead at first, others die later. If none does, each row may have the tree's last state."""
    is_live = _is_live(sheet.table)
    if is_live.all():
        return False
    later, first = sheet.revisits
    are_enough = (~is_live[later]).sum() >= threshold("status-same-at-all-visits", "trees")
    return bool(are_enough and (is_live[later] == is_live[first]).all())


def _leave_out_seedlings(draft: Draft, purpose: Purpose, diameter: str) -> None:
    """A tagged tree with no diameter at one of its visits may only have been missed, which a change allows for."""
    table, sheet = draft.table, Sheet(draft.table, None, purpose)
    needs_dbh = "dbh" in purpose.quantities and not purpose.totalled and not sheet.has("basal_diameter")
    if not needs_dbh or purpose.is_per_row or not (_have_no_diameter(table) & _is_live(table)).any():
        return
    if sheet.is_tagged and (sheet.has_visits or len(sheet.repeated_tags[0])):
        return
    seedlings, zeros, n_sized = _are_seedlings(table), _are_zeros(table), (loose_numbers(table, "dbh") > 0).sum()
    if seedlings.any():
        draft.findings.add("seedlings-left-out", **table.at(seedlings, diameter))
    if zeros.any() and not {diameter, "dbh"} & {*purpose.conditioned}:
        draft.findings.add("zero-diameter", **table.at(zeros, diameter), moves=zeros.sum() / max(n_sized, 1))
    for rule in (_are_seedlings, _are_zeros):
        draft.take(Marked(rule, NO_TREE))
    draft.take(ZeroIsUnmeasured(diameter))


def _ask_of_blank_counts(draft: Draft, purpose: Purpose) -> None:
    """Crews leave a count blank for one tree, or for none. A sheet that never writes 1 shows which."""
    table = draft.table
    if TALLY not in table or TALLY in table.twins or any("count" in layout.zero_is_blank for layout in table.layouts):
        return
    rows = _have_no_count(table)
    if rows.any():
        is_in_doubt = (table.readable_numbers(TALLY)[0] == 1).any()
        weight: Any = {"moves": Sheet(table, None, purpose).share(rows)} if is_in_doubt else {"level": "note"}
        draft.findings.add("blank-count", **table.at(rows, TALLY), **weight)
        draft.take(Marked(_have_no_count, NO_TREE) if "blank-count" in table.answers.mend else None)


def ways_to_read(written: pd.Categorical, codes: Sequence[str], likeliest: Sequence[str] = ()) -> list[Fix]:
    """Give a fix for each likely set of dead trees among these codes of a column, from the likeliest."""
    counts = {code: int(having(written, [code]).sum()) for code in codes}
    commonest = max(counts, key=lambda code: counts[code])
    has_most_trees = counts[commonest] >= len(written) - sum(counts.values())  # which are live
    rest = [code for code in codes if code != commonest or not has_most_trees]
    scale = sorted(filter(str.isdecimal, codes), key=int)

    def likelihood(code: str) -> tuple[int, ...]:
        """The code for the dead is a letter for them, or an end of a scale, and is not the commonest."""
        is_usual = code.casefold() in (*INITIALS_OF_DEAD, "0") or is_code_for_dead(code)
        return code in rest, is_usual, scale.index(code) if code in scale else -1

    def fix(dead: Sequence[str]) -> Fix:
        live = [code for code in codes if code not in dead]
        live = [ANY_OTHER] if len(live) > 1 and not any(plain_status(code) in DEATHS for code in live) else live
        return Fix("dead", {"status": dict.fromkeys(dead, "dead") | dict.fromkeys(live, "live")}, {"dead": list(dead)})

    first, *singles = ([code] for code in sorted(codes, key=likelihood, reverse=True)[:_MOST_WAYS])
    # A long scale ends in the newly and the long dead, or has classes of decay after two of live trees.
    ends = [scale[-2:], scale[2:]] if len(scale) >= _LONG_SCALE else []
    ways = likeliest, list(filter(is_code_for_dead, codes)), first, *ends, *singles, rest
    fixes = list(map(fix, dict.fromkeys(tuple(way) for way in ways if way)))
    all_live = Fix("live", {"status": dict.fromkeys(codes, "live")})
    return [all_live, *fixes] if not rest or list(codes) == [BLANK] else [*fixes, all_live]


def counted_rows(trees: Table, statuses: Collection[str], findings: Findings, visit: str | None = None) -> np.ndarray:
    """Find the positions of the rows that count. The rest are reported, and an unknown status stops the run."""
    status = trees.labels("status")
    known = by_code(np.append(status.categories.isin([*STATUSES, *statuses]), False), status.codes)
    if not known.all():
        raise _unknown_status(trees, ~known)
    counted = by_code(np.append(status.categories.isin(list(statuses)), False), status.codes)
    counts = pd.Series(status[~counted]).value_counts()
    left_out = {name: n for name, n in counts.items() if n and name != NO_TREE}
    if left_out:
        subject = {"visit": visit, "counts": left_out}
        findings.add("statuses-left-out", counted=sorted(statuses, reverse=True), subjects=[subject])
    return np.flatnonzero(counted)


def _unknown_status(trees: Table, unknown: np.ndarray) -> InputError:
    written = trees.labels(WRITTEN_STATUS)
    codes = _codes_in(written[unknown])
    read = dict(zip(written[~unknown], trees.labels("status")[~unknown], strict=True))
    # Where most rows have such codes, they are the sheet's way of writing, and no slips to skip.
    kind = InputError if unknown.mean() >= threshold("unknown-status", "share") else RowError
    return kind(
        "unknown-status",
        **trees.at(unknown, WRITTEN_STATUS),
        codes=codes,
        letters={code: status for code, status in read.items() if isinstance(code, str) and len(code) == 1},
        fixes=ways_to_read(written, codes),
    )


def _codes_in(written: pd.Categorical) -> list[str]:
    return [BLANK if pd.isna(code) else code for code in written.unique()]


def status_column(table: Table) -> str | None:
    """Find the column that says which trees are live: one of codes, or else one of yes and no."""
    return next((column for column in ("status", IS_ALIVE, IS_DEAD) if column in table), None)


def marked(table: Table, rows: np.ndarray, status: str) -> Table:
    """Give the rows of a mask another status."""
    if not rows.any():
        return table
    old = table.labels("status")
    return table.with_columns(status=relabel(np.where(rows, len(old.categories), old.codes), [*old.categories, status]))


# What words and codes mean


@lru_cache(maxsize=4096)
def plain_status(text: str) -> str | None:
    """Read 'dead', 'Recently dead' or 'Live, physically damaged' as a status, but not 'dead top' or 'cut vine'.

    In 'Live, cut' or 'dead (harvested)' the first word says only what the tree was when it was felled.
    """
    words = words_in(text.replace("\N{DAGGER}", " dead "))
    if not words or "_".join(words) in _BY_WORD:
        return _BY_WORD.get("_".join(words))
    meant = [_BY_WORD.get(word) if len(word) > 1 else None for word in words if word not in STATUS_WORDS["neutral"]]
    removals = [status for status in meant if status in REMOVALS]
    may_have_sprouted = meant == ["live", "stump"]
    if removals and all(meant) and "live" not in meant[1:] and not may_have_sprouted:
        return removals[0]
    if meant and meant[0] == "live":
        is_contradicted = "dead" in meant and not set(words) & {"top", "branches"}
        return None if is_contradicted else "live"
    if "live" in meant:
        return None
    if meant and all(meant):
        return "fallen" if "fallen" in meant else meant[0]
    has_sprouts = any(word.startswith(tuple(STATUS_WORDS["sprouts"])) for word in words)
    if meant[:1] == ["stump"] and words[1] in STATUS_WORDS["having"] and not has_sprouts:
        return "stump"
    lead = re.split(r"[,;:(]| - ", text, maxsplit=1)[0]
    is_doubtful = bool(set(words) & set(STATUS_WORDS["doubtful"]))
    return plain_status(lead) if lead != text and len(lead) > 1 and not is_doubtful else None


def status_in_remark(text: str) -> str | None:
    """Read a remark such as 'tree dead, no bark' as a status, but not 'dead top' or 'next to a dead tree'."""
    first_clause = re.split("[,;]", text)[0]
    words = set(words_in(first_clause if "dead" in words_in(first_clause) and "?" not in text else text))
    is_qualified = not words.isdisjoint([*STATUS_WORDS["doubtful"], *STATUS_WORDS["negation"], *STATUS_WORDS["near"]])
    meant = {_BY_WORD.get(word) for word in words if len(word) > 3}
    first, second, *_ = *words_in(text), "", ""
    if _BY_WORD.get(first) in set(REMOVALS) - {"stump"} and (second in STATUS_WORDS["how"] or second.isdigit()):
        return _BY_WORD[first]
    return plain_status(text) or ("dead" if "dead" in meant and "live" not in meant and not is_qualified else None)


def status_in_header(header: str) -> str:
    """Say what a flag with this header makes of a tree that is not live: 'Harvested' does not make it dead."""
    meant = {_BY_WORD.get(word) for word in words_in(header) if len(word) > 2} - {None, "live"}
    return str(meant.pop()) if len(meant) == 1 else "dead"


def is_code_for_dead(code: str) -> bool:
    """Say whether a code is like the usual ones for dead trees: D, or DS for 'dead standing'."""
    return len(re.split("[,; ]", code)[0]) <= 2 and code.casefold().startswith("d")


def is_sound(text: str) -> bool:
    """Say whether a text only grades a tree that is taken to be live, as 'good' and 'leaning' do."""
    words = words_in(text)
    return bool(words) and all(word in STATUS_WORDS["grades"] for word in words)


def yes_or_no(text: str) -> bool | None:
    """Read a cell as yes or no, or give None if it is neither."""
    word = text if text in STATUS_WORDS["yes"] else squashed(text)
    if word in STATUS_WORDS["yes"]:
        return True
    is_padding = set(text) <= {",", ";"}  # of a file that was saved again with another separator
    return False if word in STATUS_WORDS["no"] or is_padding else None


def mentioning(table: Table, statuses: Collection[str]) -> np.ndarray:
    """Mark the rows whose status as written has a word for one of these, as 'Live, cut at the base' has for 'cut'."""
    written = table.labels(WRITTEN_STATUS)
    words = {word for word, status in _BY_WORD.items() if status in statuses and len(word) > 1}
    return written.isin([text for text in written.categories if words & set(words_in(text))])


@dataclass(frozen=True)
class StatusKey:
    """How the codes of one column are looked up. The user's word comes first, then a layout's, then the plain one."""

    column: str
    stated: Mapping[str, str]  # by the user or a layout, for codes in lower case
    otherwise: str | None  # what the user says of any code that is not known
    pools: tuple[str, ...]  # the statuses of the model, which may have some of its own
    trusts_letters: bool  # whether L and D are live and dead
    blank_is_live: bool
    flagged: str = "dead"  # what a column of yes and no makes of a tree that is not live

    def meaning(self, code: str) -> str | None:
        """Look up a code's status, which is None if it is not known."""
        plain = _plain(code, self.pools) if self.trusts_letters or len(code) > 1 else None
        if self.column in (IS_ALIVE, IS_DEAD) and yes_or_no(code) is not None:
            plain = "live" if yes_or_no(code) == (self.column == IS_ALIVE) else self.flagged
        elif (code == BLANK and self.blank_is_live) or (plain is None and self.otherwise is None and is_sound(code)):
            plain = "live"
        return self.stated.get(code.casefold()) or self.stated.get(ANY_OTHER) or plain or self.otherwise


def status_key(table: Table, column: str, purpose: Purpose, is_lenient: bool = False) -> StatusKey:
    """Decide how a column's codes are read. A lenient reading trusts no single letter among unknown codes."""
    pools, header = tuple(sorted(purpose.statuses)), squashed(table.header(column))
    own = {code.casefold(): _given_status(text, pools) for code, text in purpose.choices.status.items()}
    otherwise = own.pop(ANY_OTHER, None)
    listed = dict(CODES.get(header, {}))
    for layout in table.layouts:
        if header == "status" or any(squashed(old) == header and new == column for old, new in layout.map.items()):
            listed |= {code.casefold(): status for code, status in layout.status.items()}
    written, flagged = table.labels(column), status_in_header(table.header(column))
    key = StatusKey(column, {}, "", pools, trusts_letters=True, blank_is_live=False, flagged=flagged)
    # The meanings of the words alone, with which a grade such as 'good' has none.
    plain = {text: key.meaning(text) for text in written.categories}
    if column == "status" and not all(plain.values()):
        listed = abbreviations(written) | listed
    trusts_letters = not is_lenient or all(plain.values()) or has_plain_letters(written)
    says_live = any(status == "live" and (trusts_letters or len(text) > 1) for text, status in plain.items())
    are_most_blank = bool(plain and all(plain.values()) and written.isna().mean() >= 0.5)
    only_dead_are_marked = (column == IS_DEAD or are_most_blank) and not says_live
    if column == IS_DEAD and not only_dead_are_marked:  # a tree that is measured, and is not said to be dead
        is_blank = written.isna() & ~table.flags(UNMEASURED)
        only_dead_are_marked = bool(is_blank.any() and (loose_numbers(table, "dbh")[is_blank] > 0).all())
    key = StatusKey(column, listed | own, otherwise, pools, trusts_letters, only_dead_are_marked, flagged)
    return _with_live_code(key, written) if (own or otherwise) and pools == ("live",) else key


def abbreviations(written: pd.Categorical) -> dict[str, str]:
    """Read codes such as Li, Sn and Lo, if each starts words for live trees alone or for others, and most are live."""
    words = _BY_WORD | {word: "live" for word in STATUS_WORDS["grades"] if len(word) > 3}
    meanings = {}
    for code in map(str.casefold, written.categories):
        meant = [status for word, status in words.items() if word.startswith(code) and status != "empty"]
        if len(code) < 2 or not meant or ("live" in meant and set(meant) != {"live"}):
            return {}
        meanings[code] = meant[0]
    live = [code for code in written.categories if meanings[code.casefold()] == "live"]
    return meanings if written.isin(live).mean() > 0.5 else {}


def _with_live_code(key: StatusKey, written: pd.Categorical) -> StatusKey:
    """Some trees are live. If the user names only the others, those are the one code left, or the many blanks."""
    codes = [*written.categories, *[BLANK] * bool(written.isna().any())]
    left = [code for code in codes if replace(key, otherwise=None).meaning(code) is None]
    if "live" in map(key.meaning, codes):
        return key
    live = [BLANK] * (BLANK in left) if key.otherwise else left
    has_most_trees = len(live) == 1 and having(written, live).mean() > 0.5
    return replace(key, stated={**key.stated, live[0].casefold(): "live"}) if has_most_trees else key


def has_plain_letters(written: pd.Categorical) -> bool:
    """Say whether most trees are L or A, and nearly all the rest D, with no B or C to make a scale of them."""
    shares = pd.Series(written).value_counts(normalize=True).groupby(str.casefold).sum()
    live, dead = max(shares.get("l", 0), shares.get("a", 0)), shares.get("d", 0)
    return bool(live > 0.5 and dead > 3 * (1 - live - dead) and not {"b", "c"} & set(shares.index))


def _plain(text: str, pools: Collection[str]) -> str | None:
    words = text.lower().replace("_", " ")
    return plain_status(text) or (words if words in pools else None)


def _given_status(text: str, pools: Collection[str]) -> str:
    status = _plain(text, pools)
    if status is None:
        raise InputError("unknown-choice", name="status", value=text, choices=list(STATUSES))
    return status


# The steps


@dataclass(frozen=True)
class AllLive:
    """No column gives a status."""

    def apply(self, table: Table, findings: Findings) -> Table:
        table = table.with_columns(status=same_label("live", len(table)))
        return marked(table, table.flags(UNMEASURED), "absent")


@dataclass(frozen=True)
class StatusCodes:
    """What each code of the status column means.

    A code whose meaning is None stays as written, unless the column is read leniently. It then stops any run that
    uses its row. A code that is not among the `meanings` must be one that the `key` knows.
    """

    key: StatusKey
    meanings: Mapping[str, str | None]
    is_lenient: bool
    is_of_last_visit: bool  # one status beside the diameters of several visits is the tree's state now

    def apply(self, table: Table, findings: Findings) -> Table:
        column, written = self.key.column, table.labels(self.key.column)
        codes = [*written.categories, BLANK]
        meanings = [self.meanings[code] if code in self.meanings else self.key.meaning(code) for code in codes]
        new = [code for code, meaning in zip(codes, meanings, strict=True) if not meaning and code not in self.meanings]
        if new:
            raise not_covered(table, written.isin(new), column)
        defaults = ["live"] * len(codes) if self.is_lenient else [*written.categories, None]
        statuses = [meaning or default for meaning, default in zip(meanings, defaults, strict=True)]
        has_no_status = written.isna()
        table = table.with_aliases({WRITTEN_STATUS: column})
        table = table.with_columns(status=relabel(np.where(has_no_status, len(codes) - 1, written.codes), statuses))
        if UNMEASURED not in table:
            return table
        earlier, unmeasured = table.flags(EARLIER), table.flags(UNMEASURED)
        if self.is_of_last_visit:
            table, has_no_status = marked(table, earlier, "live"), has_no_status | earlier
        return marked(table, unmeasured & has_no_status, "absent")


@dataclass(frozen=True)
class Marked:
    """The rows that a rule marks have this status."""

    rule: Rule
    status: str

    def apply(self, table: Table, findings: Findings) -> Table:
        return marked(table, self.rule(table), self.status)


def _have_no_count(table: Table) -> np.ndarray:
    return np.isnan(table.readable_numbers(TALLY)[0]) & _is_live(table)


def _have_no_diameter(table: Table) -> np.ndarray:
    return is_unwritten(table, str(key_of(table, "dbh")))


def _are_seedlings(table: Table) -> np.ndarray:
    """They are short, and have no diameter. A height with no unit is at most in metres."""
    height = loose_numbers(table, "height") * split_unit(key_of(table, "height") or "")[1].size
    is_short = (height > 0) & (height < threshold("seedlings-left-out", "height_m"))
    return is_short & _have_no_diameter(table) & _is_live(table)


def _are_zeros(table: Table) -> np.ndarray:
    return (loose_numbers(table, "dbh") == 0) & ~(loose_numbers(table, "height") > 0) & _is_live(table)


def _are_measured_dead(table: Table) -> np.ndarray:
    return ~table.flags(EARLIER) & ~table.flags(UNMEASURED) & ~_is_live(table)


def _are_dead_before_last_visit(table: Table) -> np.ndarray:
    """They have a diameter too. Visits with no numbers are in the order of the rows."""
    key = "year" if "year" in table else CENSUS
    numbers, problems = table.readable_numbers(key)
    visit = pd.Series(table.labels(key).codes if problems else numbers)
    last = visit.groupby([table.labels(name).codes for name in ("plot", *group_columns(table))]).transform("max")
    return (visit < last).to_numpy() & table.labels("status").isin(DEATHS) & (loose_numbers(table, "dbh") > 0)


@dataclass(frozen=True)
class ZeroIsUnmeasured:
    """A diameter of 0 was not measured, if the plant is tall enough to have one."""

    diameter: str

    def apply(self, table: Table, findings: Findings) -> Table:
        rows = (loose_numbers(table, "dbh") == 0) & _is_live(table)
        return table.with_numbers(self.diameter, rows, np.nan) if rows.any() else table


@dataclass(frozen=True)
class DeadThroughout:
    """A tree that is measured at the last visit, and is not live then, had that status at the earlier ones too."""

    def apply(self, table: Table, findings: Findings) -> Table:
        statuses, is_last = table.labels("status"), _are_measured_dead(table)
        for status in statuses[is_last].unique():
            rows = table.frame.index.isin(table.frame.index[is_last & np.asarray(statuses == status)])
            table = marked(table, rows & _is_live(table), status)
        return table


@dataclass(frozen=True)
class MarksFromYear:
    """This column has the year from which a tree has this status. It then holds that status, at those visits."""

    column: str
    status: str

    def apply(self, table: Table, findings: Findings) -> Table:
        visit = table.dates("date") if "date" in table and "year" not in table else loose_numbers(table, "year")
        since = table.readable_numbers(self.column)[0]
        rows = (since > 0) & ~(since > visit)  # with no year for a visit, any that is written counts
        return table.with_columns(**{self.column: relabel(rows - 1, [self.status])})


@dataclass(frozen=True)
class RowsOfNoTree:
    """Cells other than the status may say that a row is no live tree. Such a row keeps its plot in the sample."""

    by_zero_count: bool  # whether a count or an expansion factor of 0 says so, even of a row with a diameter

    def apply(self, table: Table, findings: Findings) -> Table:
        table = with_statuses_from_other_cells(table, findings)
        for marks in [table.labels(key) for key in table.columns if key.startswith(MARKS)]:
            for status in marks.categories:
                is_then = ~table.flags(EARLIER) | (status == "absent")  # a death is noted at the last visit
                table = marked(table, np.asarray(marks == status) & is_then & _is_live(table), status)
        return _with_zero_counts_marked(table, self.by_zero_count, findings)


def with_statuses_from_other_cells(table: Table, findings: Findings) -> Table:
    """Crews write 'dead' in place of a species or a diameter, or after a name or a tag. A year may follow."""
    for column in (key_of(table, name) for name in ("species", "dbh", "tree")):
        if column is None or not is_text(table, column):
            continue
        labels = table.labels(column)
        pattern = _AFTER_NUMBER if column == "tree" else rf"^\D{{4,60}}(?:$|{_AND_YEAR})|{_AFTER_NUMBER}"
        for text in labels.categories[are_matched(labels.categories, pattern)]:
            aside = _ASIDE.search(text.replace("\N{DAGGER}", "(dead)"))
            words = re.sub(_AND_YEAR, "", text)
            status = plain_status(words) or (plain_status(aside[1] or aside[2]) if aside else None)
            if words != text and squashed(words) in STATUS_WORDS["recruited"]:  # at a later visit
                status = "absent"
            if status is not None and status != "live":
                table = replace(marked(table, np.asarray(labels == text), status), blanks=table.blanks | {text})
                findings.add("status-in-other-column", **table.at(None, column), subjects=[text])
    return table


def _with_zero_counts_marked(table: Table, even_if_measured: bool, findings: Findings) -> Table:
    for column in (TALLY, "trees_per_ha", "trees_per_acre"):
        if column not in table or column in table.twins:
            continue
        is_zero = (table.readable_numbers(column)[0] == 0) & _is_live(table)
        is_measured = is_zero & (loose_numbers(table, "dbh") > 0)
        if not even_if_measured:
            is_zero &= ~is_measured
        elif column != TALLY and is_measured.any():
            findings.add("zero-expansion-factor", **table.at(is_measured, column))
        table = marked(table, is_zero, NO_TREE)
    return table


def _is_live(table: Table) -> np.ndarray:
    status = table.labels("status")
    return np.asarray(status == "live") | status.isna()


@dataclass(frozen=True)
class EmptyPlotRows:
    """A plot's only row at a visit, with nothing of a tree on it, marks an empty plot."""

    diameter: str

    def apply(self, table: Table, findings: Findings) -> Table:
        is_blank = is_unwritten(table, self.diameter)
        if not is_blank.any():
            return table
        of_a_tree = list(filter(None, (key_of(table, name) for name in _OWN_TO_A_TREE)))
        for key in of_a_tree:
            is_blank &= table.labels(key).isna() | (table.labels(key) == "0")
        of_a_visit = ("plot", "year", "date", CENSUS, *group_columns(table))
        visits = pd.DataFrame({key: table.labels(key).codes for key in of_a_visit if key in table})
        is_marker = is_blank & _is_live(table) & ~visits.duplicated(keep=False).to_numpy()
        if is_marker.any() and not of_a_tree:
            findings.add("row-marks-empty-plot", **table.at(is_marker, self.diameter))
        return marked(table, is_marker, NO_TREE)
