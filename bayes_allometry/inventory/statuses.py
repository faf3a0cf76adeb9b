"""Which trees count: the live ones, and those that a model has a pool for."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..findings import Findings, InputError, Option, count, listing, naming, suggest
from ..labels import by_code
from ..tables.table import NO_TREE, Table, relabel, same_label
from ..tables.vocabulary import CODES, STATUS_WORDS, STATUSES, squashed, words_in
from .columns import (
    CENSUS,
    EARLIER,
    GROUP,
    IS_ALIVE,
    IS_DEAD,
    TALLY,
    UNMEASURED,
    WRITTEN_STATUS,
    Purpose,
    is_unwritten,
    key_of,
    loose_numbers,
)

BLANK, ANY_OTHER = "blank", "*"
REMOVALS = ("stump", "cut", "harvested", "removed")
DEATHS = ("dead", "fallen", *REMOVALS)
_BY_WORD = {word: status for status, words in STATUSES.items() for word in (status, *words)}
_OWN_TO_A_TREE = ("species", "genus", "tree", "height", "basal_diameter", WRITTEN_STATUS)


def plain_status(text: str) -> str | None:
    """Of 'dead', 'Recently dead' or 'Live, physically damaged', but not of 'dead top' or 'cut vine'.

    In 'Live, cut' or 'dead (harvested)' the first word says only what the tree was when it was felled.
    """
    words = words_in(text)
    if (whole := _BY_WORD.get("_".join(words))) or not words:
        return whole
    meant = [_BY_WORD.get(word) if len(word) > 1 else None for word in words if word not in STATUS_WORDS["neutral"]]
    is_doubtful = bool(set(words) & set(STATUS_WORDS["doubtful"]))
    if all(meant) and "live" not in meant[1:]:
        felled = [status for status in meant if status in REMOVALS]
        if felled and meant != ["live", "stump"]:  # which may have sprouted
            return felled[0]
    if meant and meant[0] == "live":
        return None if "dead" in meant and not set(words) & {"top", "branches"} else "live"
    if meant and all(meant) and "live" not in meant:
        return "fallen" if "fallen" in meant else meant[0]
    lead = re.split(r"[,;:(]| - ", text, maxsplit=1)[0]
    return plain_status(lead) if lead != text and len(lead) > 1 and not is_doubtful and "live" not in meant else None


def mentioning(table: Table, statuses: Collection[str]) -> np.ndarray:
    """The rows whose status as written has a word for one of these, as 'Live, cut at the base' has for a removal."""
    written = table.labels(WRITTEN_STATUS)
    found = [any(_BY_WORD.get(w) in statuses for w in words_in(text) if len(w) > 1) for text in written.categories]
    return np.append(found, False).astype(bool)[written.codes]


def yes_or_no(text: str) -> bool | None:
    word = squashed(text)
    return True if word in STATUS_WORDS["yes"] else False if word in STATUS_WORDS["no"] else None


def read_codes(table: Table, column: str, purpose: Purpose, is_lenient: bool = False) -> list[str | None]:
    """The status of each of a column's codes, and last that of a blank. None is not known.

    The user's word comes first, then a layout's, then the plain meaning. A lenient reading trusts no single letter
    among codes that it does not know.
    """
    texts = [*table.labels(column).categories, BLANK]
    own = {code.casefold(): _meaning(text, purpose) for code, text in purpose.choices.status.items()}
    listed: dict[str, str] = dict(CODES.get(squashed(table.header(column)), {}))
    for layout in table.layouts:
        if squashed(table.header(column)) in (
            "status",
            *(squashed(old) for old, new in layout.map.items() if new == column),
        ):
            listed |= {code.casefold(): text for code, text in layout.status.items()}
    plain = [_plain(text, column, purpose.statuses) for text in texts]
    if is_lenient and not all(plain[:-1]):
        plain = [status if len(text) > 1 else None for text, status in zip(texts, plain, strict=True)]
    if column == IS_DEAD and "live" not in plain:
        plain[-1] = "live"  # only the dead are marked
    return [
        own.get(code) or listed.get(code) or listed.get(ANY_OTHER) or status or own.get(ANY_OTHER)
        for code, status in zip(map(str.casefold, texts), plain, strict=True)
    ]


def _plain(text: str, column: str, pools: Collection[str]) -> str | None:
    if column in (IS_ALIVE, IS_DEAD) and (answer := yes_or_no(text)) is not None:
        return "live" if answer == (column == IS_ALIVE) else "dead"
    return plain_status(text) or next((pool for pool in pools if pool == text.lower().replace("_", " ")), None)


def _meaning(text: str, purpose: Purpose) -> str:
    if (status := _plain(text, "", purpose.statuses)) is None:
        raise InputError(f"In {Option('status')}, '{text}' is no status. {suggest(text, STATUSES)}")
    return status


def status_column(table: Table) -> str | None:
    return next((column for column in ("status", IS_ALIVE, IS_DEAD) if column in table), None)


def with_statuses(table: Table, purpose: Purpose, is_lenient: bool, findings: Findings) -> Table:
    """With each row's `status`. A code that is not known stays as written, unless the column is read leniently."""
    column = status_column(table)
    if column is None:
        status = same_label("live", len(table))
        is_blank = np.ones(len(table), bool)
    else:
        written, meanings = table.labels(column), read_codes(table, column, purpose, is_lenient)
        is_blank = written.isna()
        others = ["live"] * len(meanings) if is_lenient else [*written.categories, None]
        codes = np.where(is_blank, len(meanings) - 1, written.codes)
        status = relabel(codes, [meaning or other for meaning, other in zip(meanings, others, strict=True)])
        table = table.with_aliases({WRITTEN_STATUS: column})
    table = table.with_columns(status=status)
    if EARLIER in table and column and table.aliases.get(column, column) not in table.gathered:
        table, is_blank = (
            _with_status_of_last_visit_only(table, column, findings),
            is_blank | table.frame[EARLIER].to_numpy(),
        )
    if UNMEASURED in table:
        table = marked(table, table.frame[UNMEASURED].to_numpy() & is_blank, "absent")
    table = _with_rows_of_no_tree(_with_statuses_from_other_cells(table, findings), purpose, findings)
    if column is not None and is_lenient:
        unknown = np.array([meaning is None for meaning in meanings])[codes] & (table.labels("status") == "live")
        _warn_of_codes_taken_as_live(table, column, unknown, findings)
    return table


def _with_status_of_last_visit_only(table: Table, column: str, findings: Findings) -> Table:
    """One status beside the diameters of several visits is the tree's state now."""
    earlier = table.frame[EARLIER].to_numpy()
    measured_dead = ~earlier & ~table.frame[UNMEASURED].to_numpy() & ~_is_live(table)
    say = findings.warn if measured_dead.any() else findings.notice
    say(
        f"{table.name}: '{table.header(column)}' is taken as the status at the last visit, and each tree as live at "
        "the earlier ones at which it has a diameter. If some were dead by then, add a column 'status_YEAR' for each "
        "visit."
    )
    return marked(table, earlier, "live")


def marked(table: Table, rows: np.ndarray, status: str) -> Table:
    if not rows.any():
        return table
    old = table.labels("status")
    return table.with_columns(status=relabel(np.where(rows, len(old.categories), old.codes), [*old.categories, status]))


def _warn_of_codes_taken_as_live(table: Table, column: str, unknown: np.ndarray, findings: Findings) -> None:
    if unknown.any():
        codes = _codes_in(table.labels(WRITTEN_STATUS)[unknown])
        findings.warn(
            f"{table.name}: '{table.header(column)}' is read as the status, and {count(unknown.sum(), 'row')} with "
            f"{listing(map(repr, codes))} are taken as live. If they are, add {Option('status', {ANY_OTHER: 'live'})}. "
            f"For any that is not, add {Option('status', {'CODE': 'dead'})}."
        )


def _codes_in(written: pd.Categorical) -> list[str]:
    return [BLANK if pd.isna(code) else code for code in written.unique()]


def _with_statuses_from_other_cells(table: Table, findings: Findings) -> Table:
    """Crews write 'dead' in place of a species or a diameter."""
    for column in filter(None, (key_of(table, "species"), key_of(table, "dbh"))):
        if pd.api.types.is_numeric_dtype(table.frame[column]):
            continue
        labels = table.labels(column)
        for text in labels.categories[labels.categories.str.fullmatch(r"\D{4,30}")]:
            if (status := plain_status(text)) not in (None, "live"):
                table = replace(marked(table, np.asarray(labels == text), str(status)), blanks=table.blanks | {text})
                findings.notice(
                    f"{table.name}: SUBJECT in '{table.header(column)}' is read as a status.", about=repr(text)
                )
    return table


def _with_rows_of_no_tree(table: Table, purpose: Purpose, findings: Findings) -> Table:
    """Such a row keeps its plot in the sample."""
    for layout in table.layouts:
        for header, values in layout.no_tree.items():
            if header in table:
                table = marked(table, _has_one_of(table, header, values) & _is_live(table), "absent")
    if purpose.is_per_row:
        return table
    for column in (TALLY, "trees_per_ha", "trees_per_acre"):
        if column in table and column not in table.twins and (zero := table.readable_numbers(column)[0] == 0).any():
            if column != TALLY and (sized := zero & _is_live(table) & (loose_numbers(table, "dbh") > 0)).any():
                findings.warn(
                    f"{table.name}, {table.rows(sized)}: '{table.header(column)}' is 0, so these trees are not counted."
                )
            table = marked(table, zero & _is_live(table), NO_TREE)
    return _with_lone_blank_rows(table, findings)


def _has_one_of(table: Table, column: str, values: Collection[str]) -> np.ndarray:
    numbers = table.readable_numbers(column)[0]
    return np.isin(numbers, [float(v) for v in values if v != BLANK]) | (np.isnan(numbers) & (BLANK in values))


def _is_live(table: Table) -> np.ndarray:
    status = table.labels("status")
    return np.asarray(status == "live") | status.isna()


def _with_lone_blank_rows(table: Table, findings: Findings) -> Table:
    """A plot's only row, with nothing of a tree on it."""
    diameter = key_of(table, "dbh")
    if diameter is None or "plot" not in table or "plot" in table.twins:
        return table
    blank = is_unwritten(table, diameter)
    if not blank.any() or blank.all():
        return table
    own = [key for name in _OWN_TO_A_TREE if (key := key_of(table, name))]
    for key in own:
        blank &= table.labels(key).isna() | (table.labels(key) == "0")
    visit = pd.DataFrame({key: table.labels(key).codes for key in table.columns if _names_a_visit(key)})
    blank &= _is_live(table) & ~visit.duplicated(keep=False).to_numpy()
    if blank.any() and not own:
        findings.warn(
            f"{table.name}, {table.rows(blank)}: a plot's only row has no diameter, so it is taken to mark an empty "
            "plot. If it is a tree, fill it in."
        )
    return marked(table, blank, NO_TREE)


def _names_a_visit(key: str) -> bool:
    return key in ("plot", "year", "date") or key.startswith((CENSUS, GROUP))


def counted_rows(trees: Table, statuses: Collection[str], findings: Findings, when: str = "") -> np.ndarray:
    """The positions of the rows that count. The rest are reported, and an unknown status stops the run."""
    status = trees.labels("status")
    known = by_code(np.append(status.categories.isin([*STATUSES, *statuses]), False), status.codes)
    if not known.all():
        # Where most rows have such codes, they are the sheet's way of writing, and no slips to skip.
        error = trees.column_error if known.mean() <= 0.5 else trees.error
        raise error(~known, *_unknown_codes(trees, ~known))
    counted = by_code(np.append(status.categories.isin(list(statuses)), False), status.codes)
    tallies = pd.Series(status[~counted]).value_counts()
    if left_out := [f"{n:,} {name}" for name, n in tallies.items() if n and name != NO_TREE]:
        text = f"Only {listing(sorted(statuses, reverse=True))} trees are counted. Left out: SUBJECT."
        findings.notice(text, about=listing(left_out) + when)
    return np.flatnonzero(counted)


def _unknown_codes(trees: Table, unknown: np.ndarray) -> tuple[str, str]:
    written = trees.labels(WRITTEN_STATUS)
    codes = _codes_in(written[unknown])
    problem = f"the {naming('status', map(repr, codes), 'is')} not known"
    if codes == [BLANK]:
        return (
            f"'{trees.header(WRITTEN_STATUS)}' is blank",
            f"If those trees are live, add {Option('status', {BLANK: 'live'})}.",
        )
    read: Mapping[str, str] = dict(zip(written[~unknown], trees.labels("status")[~unknown], strict=True))
    letters = [f"'{code}' as {status}" for code, status in read.items() if isinstance(code, str) and len(code) == 1]
    return (
        problem,
        f"{how_to_give_codes(codes)}{f' Unless you say so, it reads {listing(letters)}.' if letters else ''}",
    )


def how_to_give_codes(codes: Collection[str]) -> str:
    option = Option("status", dict.fromkeys(list(codes)[:12], "MEANING"))
    return f"Add {option}, where each MEANING is live, dead, fallen, stump, cut, missing or absent."
