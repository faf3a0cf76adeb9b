"""Suspect trees: values that are more likely slips than measurements.

`suspect_sizes` marks them in a table, before it is known which rows count and for how much. `report_suspects` weighs
the marks of the rows that do count, and asks if they move the answer. `suspect_growth` does both for a change.
Each finding holds a record of its suspects, and those records make the result's table.
"""

from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ..findings import Finding, Findings, Fix, threshold
from ..tables.table import Table
from ..tables.units import STANDARD_UNITS
from .columns import key_of, loose_numbers

IS_SUSPECT = "_is_suspect"  # its sizes inform no other tree
WAS_MISSED = "_was_missed"  # a recruit that is taken to have been overlooked at the first visit
COLUMNS = ["sheet", "row", "plot", "tree", "column", "value", "reason", "action", "share", "code"]
NINES = (0.99, 0.999, 0.9999, 9.99, 99, 99.9, 99.99, 999, 999.9, 9999, 9999.9, 99_999, 999_999, 9_999_999)
MASS_POWER = 2.5  # a tree's mass goes roughly as this power of its diameter

AS_WRITTEN, ACCEPTED, NOT_MEASURED = "used, and informs no other tree", "confirmed", "taken as not measured"
_UNANSWERED = {"harvest": "fitted as it is", "heights": "left out"}


class Reason(NamedTuple):
    """Why a value is suspect, the finding that says so, and what mending it does."""

    words: str
    code: str
    mending: str = NOT_MEASURED


IMPOSSIBLE = Reason("no tree has it", "value-taken-as-blank")
CODE = Reason("like a code for a missing value", "missing-value-code")
TOO_LARGE = Reason("far above the other trees", "suspect-diameter", "decimal point moved")
TOO_THICK = Reason("far too thick for its height", "suspect-diameter", "decimal point moved")
TOO_THIN = Reason("far too thin for its height", "suspect-diameter", "decimal point moved")
TOO_SMALL = Reason("far below the other trees", "suspect-diameter", "decimal point moved")
OUT_OF_PROPORTION = Reason("out of proportion to the diameter", "height-out-of-proportion")
SHORT = Reason("short for the diameter, as if broken", "calibration-outlier")
BELOW_BREAST_HEIGHT = Reason("below breast height", "below-breast-height")
_REASONS = (IMPOSSIBLE, CODE, TOO_LARGE, TOO_THICK, TOO_THIN, TOO_SMALL, OUT_OF_PROPORTION, SHORT, BELOW_BREAST_HEIGHT)


def are_codes(written: np.ndarray, is_beyond: np.ndarray, least: float = 999, times: float | None = None) -> np.ndarray:
    """Which values are all nines, and either beyond any tree's or, from `least` up, negative or far above the rest."""
    sizes = np.abs(written)
    if not (is_beyond | (sizes >= least)).any():
        return is_beyond
    is_nines = np.isin(sizes, NINES)
    others = sizes[~is_nines & ~is_beyond & (sizes > 0)]
    times = times or threshold("missing-value-code", "times_largest")
    is_far = sizes > times * others.max() if len(others) > 2 else sizes >= 9999
    return np.asarray(is_nines & (is_beyond | ((sizes >= least) & (is_far | (written < 0)))))


def _marks(quantity: str) -> tuple[str, str, str]:
    """A marked quantity's columns: the reason from 1 up, the value as written, and the factor by which it adds mass."""
    return f"_suspect_{quantity}", f"_written_{quantity}", f"_excess_{quantity}"


def with_marks(
    table: Table, quantity: str, rows: np.ndarray, reason: Reason, excess: Any = 1.0, mending: Any = np.nan
) -> Table:
    """Mark a quantity at these positions. If its values are impossible, or if asked, they are times `mending`."""
    if not len(rows):
        return table
    key = str(key_of(table, quantity))
    numbers, written = table.readable_numbers(key)[0][rows], table.written_numbers(key)[rows]
    columns = {}
    for name, values in zip(_marks(quantity), (_REASONS.index(reason) + 1, written, excess), strict=True):
        columns[name] = table.frame[name].to_numpy(copy=True) if name in table else np.zeros(len(table), np.float32)
        columns[name][rows] = values
    if _is_mended(reason, table):
        table = table.with_numbers(key, rows, numbers * mending)
    elif reason.code not in table.answers.accept:
        columns[IS_SUSPECT] = are_suspects(table).copy()
        columns[IS_SUSPECT][rows] = True
    return table.with_columns(**columns)


def without_marks(table: Table, quantity: str, rows: np.ndarray) -> Table:
    """Take the mark off a quantity in the rows of this mask, where better evidence has judged it."""
    reason = _marks(quantity)[0]
    return table.with_columns(**{reason: table.frame[reason].mask(rows, 0)}) if reason in table else table


def has_mark(table: Table, quantity: str, *reasons: Reason) -> np.ndarray:
    """Tell whether each row's quantity is marked for one of these reasons, or with none given for any."""
    column = _marks(quantity)[0]
    if column not in table:
        return np.zeros(len(table), bool)
    marks = table.frame[column].to_numpy()
    return np.isin(marks, [_REASONS.index(reason) + 1 for reason in reasons]) if reasons else marks > 0


def are_suspects(table: Table) -> np.ndarray:
    """Mark the rows that may inform no other tree."""
    return table.frame[IS_SUSPECT].eq(True).to_numpy() if IS_SUSPECT in table else np.zeros(len(table), bool)


def _is_mended(reason: Reason, table: Table) -> bool:
    can_be_mended = reason.code in (TOO_LARGE.code, OUT_OF_PROPORTION.code)
    return reason is IMPOSSIBLE or (can_be_mended and reason.code in table.answers.mend)


def report_suspects(
    trees: Table,
    findings: Findings,
    per_ha: np.ndarray | float = 1,
    is_later: np.ndarray | None = None,
    years: float = 0,
    use: Literal["stock", "rows", "harvest", "heights"] = "stock",
) -> None:
    """Say which of these trees are marked, and ask about those that move the answer.

    The answer is a 'stock' of trees that stand for `per_ha` each, or its change over so many `years` to the rows that
    are `is_later`. The `use` may also be 'rows', which are not added up, or a 'harvest', in which each counts alike.
    The suspects of a sample of 'heights' are left out of it, and so move nothing.
    """
    marked = [quantity for quantity in STANDARD_UNITS if _marks(quantity)[0] in trees.frame]
    if not marked:
        return
    shares, is_of_stock = _shares(trees, marked, per_ha, is_later, years, use), use == "stock" and is_later is None
    for quantity in marked:
        reason, written, _ = (trees.frame[name].to_numpy() for name in _marks(quantity))
        with_mark = np.flatnonzero(reason > 0)
        codes = np.array([each.code for each in _REASONS])[reason[with_mark].astype(int) - 1]
        for code in np.unique(codes).tolist():
            rows = with_mark[codes == code]
            reasons = [_REASONS[int(number) - 1] for number in reason[rows]]
            own, column = shares[quantity][rows], str(key_of(trees, quantity))
            own = own * np.nan if reasons[0] is IMPOSSIBLE else own
            words, values = [each.words for each in reasons], written[rows]
            action = reasons[0].mending if _is_mended(reasons[0], trees) else unmended(code, trees, use)
            moves = max(abs(own.sum()), is_of_stock * np.abs(own).max())
            fixes = _fixes(reasons, trees, column, rows, values, is_of_stock and quantity != "wood_density")
            found = suspects_finding(code, trees, rows, column, values, words, action, own, moves=moves, fixes=fixes)
            findings.extend([found.with_first("mend")])  # as a slip is likelier than a tree that should be left out


def unmended(code: str, table: Table, use: str = "stock") -> str:
    """Say what becomes of the suspects of a finding that is not mended."""
    return ACCEPTED if code in table.answers.accept else _UNANSWERED.get(use, AS_WRITTEN)


def _shares(
    trees: Table, marked: Sequence[str], per_ha: np.ndarray | float, is_later: np.ndarray | None, years: float, use: str
) -> dict[str, np.ndarray]:
    """By what share each mark raises the answer, if it is used as written."""
    excess = {quantity: trees.frame[_marks(quantity)[2]].to_numpy(float) for quantity in marked}
    excess = {quantity: np.where(has_mark(trees, quantity), each, 1) for quantity, each in excess.items()}
    if use == "heights":
        return dict.fromkeys(marked, np.zeros(len(trees)))
    if use == "harvest":  # a far tree moves the curve, and its scatter about as much
        return {quantity: 2 * np.abs(np.log(np.minimum(each, 1e3))) / len(trees) for quantity, each in excess.items()}
    amounts = np.nan_to_num(per_ha * np.abs(loose_numbers(trees, "dbh")) ** MASS_POWER)
    is_as_written = has_mark(trees, "dbh", CODE) | (TOO_LARGE.code not in trees.answers.mend)
    amounts /= np.where(is_as_written, excess.get("dbh", 1), 1)
    whole = amounts.sum()
    if is_later is not None:
        least_change = threshold("suspect-diameter", "least_change") * years * whole / 2
        amounts = np.where(is_later, amounts, -amounts)
        whole = max(abs(amounts.sum()), least_change)
    return {quantity: amounts * (each - 1) / (whole or np.inf) for quantity, each in excess.items()}


def _fixes(
    reasons: Sequence[Reason], trees: Table, column: str, rows: np.ndarray, written: np.ndarray, is_of_stock: bool
) -> list[Fix]:
    """The ways to do without the trees, beside the answers that every such question takes."""
    if reasons[0] is CODE:
        return [blanking(written, column if is_of_stock else None)]
    if is_of_stock and set(reasons) == {TOO_LARGE}:
        limit = float(f"{0.99 * trees.numbers(column)[rows].min():.3g}")
        return [Fix("leave_out", {"where": [f"{column} < {limit:g}"]})]
    if is_of_stock and reasons[0] is BELOW_BREAST_HEIGHT:
        least = threshold("below-breast-height", "height")
        return [Fix("leave_out", {"where": [f"height_m >= {least} or missing(height_m)"]})]
    return []


def blanking(written: np.ndarray, diameter: str | None) -> Fix:
    """The fix that reads these values as blanks. If they are a stock's diameters, the trees are left out."""
    options = {"blank": [f"{value:.6g}" for value in np.unique(written)]}
    return Fix("leave_out", {**options, "where": [f"{diameter} > 0"]}) if diameter else Fix("blank", options)


def suspects_finding(
    code: str,
    table: Table,
    rows: np.ndarray,
    column: str,
    written: np.ndarray,
    reasons: Sequence[str] | str,
    action: str,
    shares: np.ndarray,
    **details: Any,
) -> Finding:
    """Make a finding that holds a record of each suspect. The trees of one tally, or a row's stems, have one record."""
    sheets, numbers = table.sheet_rows(table.frame.index[rows])
    names = {
        key: np.asarray(table.labels(key)[rows], object) if table.has_own(key) else None for key in ("plot", "tree")
    }
    values = [float(f"{value:.6g}") for value in written]
    records = pd.DataFrame({"sheet": sheets, "row": numbers, **names, "value": values, "reason": reasons})
    summed = records.assign(share=shares).groupby(list(records.columns), dropna=False)["share"].sum(min_count=1)
    listed = summed.reset_index().assign(column=table.header(column), action=action, code=code)[COLUMNS]
    suspects = listed.astype(object).where(listed.notna(), None).to_dict("records")
    return Finding.of(code, **table.at(rows, column), suspects=suspects, action=action, **details)


def without_repeats(findings: Iterable[Finding]) -> list[Finding]:
    """Drop each finding whose suspects another names, as a change names those of its stocks. Stops are kept first."""
    findings, repeats = list(findings), set()
    named: set[tuple[str, int, str]] = set()
    for found in sorted(findings, key=lambda each: (not each.is_stop, -len(each.rows))):
        cells = {(each["sheet"], each["row"], each["column"]) for each in found.values.get("suspects", ())}
        if cells and cells <= named:
            repeats.add(id(found))
        named |= cells
    return [found for found in findings if id(found) not in repeats]


def suspects_table(findings: Iterable[Finding]) -> pd.DataFrame:
    """List the suspects of all these findings, those that move the answer most first."""
    records = [record for finding in findings for record in finding.values.get("suspects", ())]
    table = pd.DataFrame(records, columns=COLUMNS).astype({"value": float, "share": float})
    return table.sort_values("share", key=np.abs, ascending=False, kind="stable", ignore_index=True)
