"""Each row's status, and so which trees count: the live ones, and those that a model has a pool for."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..findings import Findings, Fix, InputError, RowError, threshold
from ..labels import by_code, relabel, same_label
from ..tables.table import NO_TREE, Table
from ..tables.vocabulary import CODES, STATUS_WORDS, STATUSES, squashed, words_in
from .columns import (
    CENSUS,
    EARLIER,
    IS_ALIVE,
    IS_DEAD,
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
from .steps import Draft, not_covered

BLANK, ANY_OTHER = "blank", "*"  # codes that the user may give a meaning
REMOVALS = ("stump", "cut", "harvested", "removed")
DEATHS = ("dead", "fallen", *REMOVALS)
_BY_WORD = {word: status for status, words in STATUSES.items() for word in (status, *words)}
_OWN_TO_A_TREE = ("species", "genus", "tree", "height", "basal_diameter", WRITTEN_STATUS)


def read_statuses(draft: Draft, purpose: Purpose, is_lenient: bool) -> None:
    """Decide what each status code means, and which rows are no tree. Then each row has its `status`.

    A lenient reading takes a code that it does not know as live. It is for columns that only may be a status.
    """
    table, column = draft.table, status_column(draft.table)
    if column is None:
        if purpose.choices.status:
            raise InputError("no-status-column", table=table.name)
        draft.take(AllLive())
    else:
        key = status_key(table, column, purpose, is_lenient)
        meanings = {text: key.meaning(text) for text in (*table.labels(column).categories, BLANK)}
        is_of_last_visit = EARLIER in table and table.aliases.get(column, column) not in table.gathered
        draft.take(StatusCodes(key, meanings, is_lenient, is_of_last_visit))
        if is_of_last_visit:
            draft.findings.add("status-of-last-visit", **table.at(None, column))
    draft.take(RowsOfNoTree(by_zero_count=not purpose.is_per_row))
    diameter = key_of(table, "dbh")
    has_plots = "plot" in table and "plot" not in table.twins and not purpose.is_per_row
    if has_plots and diameter is not None and not is_unwritten(draft.table, diameter).all():
        draft.take(EmptyPlotRows(diameter))
    if column is not None and is_lenient:
        draft.take(TakenAsLive(tuple(code for code, meaning in meanings.items() if meaning is None)))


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
        fixes=[Fix("live", {"status": {BLANK: "live"}})] if codes == [BLANK] else [],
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


def plain_status(text: str) -> str | None:
    """Read 'dead', 'Recently dead' or 'Live, physically damaged' as a status, but not 'dead top' or 'cut vine'.

    In 'Live, cut' or 'dead (harvested)' the first word says only what the tree was when it was felled.
    """
    words = words_in(text)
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
    lead = re.split(r"[,;:(]| - ", text, maxsplit=1)[0]
    is_doubtful = bool(set(words) & set(STATUS_WORDS["doubtful"]))
    return plain_status(lead) if lead != text and len(lead) > 1 and not is_doubtful else None


def yes_or_no(text: str) -> bool | None:
    """Read a cell as yes or no, or give None if it is neither."""
    word = squashed(text)
    if word in STATUS_WORDS["yes"]:
        return True
    return False if word in STATUS_WORDS["no"] else None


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

    def meaning(self, code: str) -> str | None:
        """Look up a code's status, which is None if it is not known."""
        plain = _plain(code, self.column, self.pools) if self.trusts_letters or len(code) > 1 else None
        if code == BLANK and self.blank_is_live:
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
    plain = {text: _plain(text, column, pools) for text in table.labels(column).categories}
    trusts_letters = not is_lenient or all(plain.values())
    says_live = any(status == "live" and (trusts_letters or len(text) > 1) for text, status in plain.items())
    only_dead_are_marked = column == IS_DEAD and not says_live
    return StatusKey(column, listed | own, otherwise, pools, trusts_letters, only_dead_are_marked)


def _plain(text: str, column: str, pools: Collection[str]) -> str | None:
    answer = yes_or_no(text) if column in (IS_ALIVE, IS_DEAD) else None
    if answer is not None:
        return "live" if answer == (column == IS_ALIVE) else "dead"
    words = text.lower().replace("_", " ")
    return plain_status(text) or (words if words in pools else None)


def _given_status(text: str, pools: Collection[str]) -> str:
    status = _plain(text, "", pools)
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
            measured_dead = ~earlier & ~unmeasured & ~_is_live(table)
            if measured_dead.any():
                findings.add("time-of-death-unknown", **table.at(measured_dead, column))
            table, has_no_status = marked(table, earlier, "live"), has_no_status | earlier
        return marked(table, unmeasured & has_no_status, "absent")


@dataclass(frozen=True)
class RowsOfNoTree:
    """Cells other than the status may say that a row is no live tree. Such a row keeps its plot in the sample."""

    by_zero_count: bool  # whether a count or an expansion factor of 0 says so

    def apply(self, table: Table, findings: Findings) -> Table:
        table = _with_statuses_from_other_cells(table, findings)
        for layout in table.layouts:
            for header, values in layout.no_tree.items():
                if header in table:
                    table = marked(table, _has_one_of(table, header, values) & _is_live(table), "absent")
        return _with_zero_counts_marked(table, findings) if self.by_zero_count else table


def _with_statuses_from_other_cells(table: Table, findings: Findings) -> Table:
    """Crews write 'dead' in place of a species or a diameter."""
    for column in (key_of(table, "species"), key_of(table, "dbh")):
        if column is None or not is_text(table, column):
            continue
        labels = table.labels(column)
        for text in labels.categories[labels.categories.str.fullmatch(r"\D{4,30}")]:
            status = plain_status(text)
            if status is not None and status != "live":
                table = replace(marked(table, np.asarray(labels == text), status), blanks=table.blanks | {text})
                findings.add("status-in-other-column", **table.at(None, column), subjects=[text])
    return table


def _with_zero_counts_marked(table: Table, findings: Findings) -> Table:
    for column in (TALLY, "trees_per_ha", "trees_per_acre"):
        if column not in table or column in table.twins:
            continue
        is_zero = (table.readable_numbers(column)[0] == 0) & _is_live(table)
        if column != TALLY and is_zero.any():
            has_diameter = is_zero & (loose_numbers(table, "dbh") > 0)
            if has_diameter.any():
                findings.add("zero-expansion-factor", **table.at(has_diameter, column))
        table = marked(table, is_zero, NO_TREE)
    return table


def _has_one_of(table: Table, column: str, values: Collection[str]) -> np.ndarray:
    numbers = table.readable_numbers(column)[0]
    is_listed = np.isin(numbers, [float(value) for value in values if value != BLANK])
    return is_listed | (np.isnan(numbers) & (BLANK in values))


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


@dataclass(frozen=True)
class TakenAsLive:
    """These codes are not known, and a lenient reading has taken them as live. The trees that have them are told."""

    codes: tuple[str, ...]

    def apply(self, table: Table, findings: Findings) -> Table:
        written = table.labels(WRITTEN_STATUS)
        is_unknown = written.isin(self.codes) | (written.isna() & (BLANK in self.codes))
        rows = is_unknown & np.asarray(table.labels("status") == "live")
        if rows.any():
            findings.add(
                "codes-taken-as-live",
                **table.at(None, WRITTEN_STATUS),
                n_rows=rows.sum(),
                codes=_codes_in(written[rows]),
                fixes=[Fix("live", {"status": {ANY_OTHER: "live"}})],
            )
        return table
