"""Columns of millions of rows, held in little memory.

A column of text is a Categorical: small whole numbers, the codes, that point into its distinct texts, the labels.
A code of -1 is a blank. The labels stay in Arrow, as a Python string for each of five million tags would take a
gigabyte. A column that is the same on every row is a read-only view of one value.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute as pc

_ROWS_AT_ONCE = 1 << 16
_MOST_CELLS = 1 << 22  # of a table with a cell for each possible code, unless there are more rows than that

Column = TypeVar("Column", np.ndarray, pd.Categorical)


class _DistinctLabels(pd.CategoricalDtype):
    """Labels that are known to be distinct. To check that, pandas would make and keep a Python string of each."""

    @staticmethod
    def validate_categories(categories: pd.Index, fastpath: bool = False) -> pd.Index:
        """Take the labels as they are."""
        return categories


def coded(codes: np.ndarray, distinct: pd.Index) -> pd.Categorical:
    """The column with these codes, into labels that are known to be distinct."""
    return pd.Categorical.from_codes(codes, dtype=_DistinctLabels(distinct), validate=False)


def relabel(codes: np.ndarray, names: list[str | None] | pd.Series) -> pd.Categorical:
    """The column with these codes, into names that may repeat or be None."""
    merged, categories = pd.factorize(pd.Series(names, dtype="str"))
    kind = code_type(len(categories))
    if len(categories) == len(merged):
        return coded(codes.astype(kind, copy=False), categories)
    return coded(by_code(np.append(merged, -1).astype(kind), codes), categories)


def same_label(name: str | None, n: int) -> pd.Categorical:
    """A column of n rows that all have this name, or are all blank."""
    codes = np.broadcast_to(np.int8(-1 if name is None else 0), n)
    return coded(codes, pd.Index([] if name is None else [name], dtype="str"))


def code_type(n: int) -> type:
    """The smallest integer type that holds the codes of so many labels, as pandas chooses it."""
    return next((kind for kind in (np.int8, np.int16, np.int32) if n < np.iinfo(kind).max), np.int64)


def in_parts(n: int) -> Iterator[slice]:
    """Slices of n rows, each so short that what is worked out for them stays in the processor's cache."""
    return (slice(start, start + _ROWS_AT_ONCE) for start in range(0, n, _ROWS_AT_ONCE))


def by_code(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Each row's value, `values[codes]`. NumPy would first make a copy of all the codes in a larger type."""
    found = np.empty((len(codes), *values.shape[1:]), values.dtype)
    if len(values) and (values == values[0]).all():
        found[:] = values[0]
    else:
        for rows in in_parts(len(codes)):
            found[rows] = values.take(codes[rows], axis=0)
    return found


def combined(*codes: np.ndarray) -> np.ndarray:
    """One code, from 0 up in order of appearance, for each distinct combination of codes of -1 or more."""
    return kinds_of(*codes)[0].astype(np.int64)


def kinds_of(*codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What `combined` gives, in a type that may be too small for arithmetic, and the first row of each kind."""
    n = len(codes[0])
    varying = [each for each in codes if each.size and each.min() != each.max()]
    if not varying:
        return np.zeros(n, np.int8), np.arange(min(n, 1))
    together, size = varying[0], int(varying[0].max()) + 2
    for each in varying[1:]:
        width = int(each.max()) + 2
        if size * width >= 2**62:
            together, size = pd.factorize(together)[0], n + 1
        together = together.astype(code_type(size * width))
        together += 1
        together *= width
        together += each
        size = size * width
    first = _first_rows(together)
    if first is not None:
        return together, first
    if size > max(_MOST_CELLS, 4 * n):
        together = pd.factorize(together)[0]
        return together.astype(code_type(n)), np.asarray(_first_rows(together))
    return _renumbered(together, size)


def _first_rows(codes: np.ndarray) -> np.ndarray | None:
    """The first row of each code, or None unless the codes count from 0 up in order of appearance."""
    if codes[0] != 0 or codes.min() < 0:
        return None
    highest = -1
    first = []
    for rows in in_parts(len(codes)):
        later = np.flatnonzero(codes[rows] > highest)
        if later.size:
            steps = np.diff(np.maximum.accumulate(codes[rows][later]), prepend=highest)
            if steps.max() > 1:
                return None
            first.append(rows.start + later[steps > 0])
            highest += len(first[-1])
    return np.concatenate(first)


def _renumbered(codes: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Codes below `size` numbered anew in order of appearance, and the first row of each."""
    number: np.ndarray = np.full(size, -1, code_type(min(size, len(codes))))
    kinds = np.empty(len(codes), number.dtype)
    first = []
    n_kinds = 0
    for rows in in_parts(len(codes)):
        part = codes[rows].astype(np.intp)
        kinds[rows] = number.take(part)
        new = np.flatnonzero(kinds[rows] < 0)
        if new.size:
            own = pd.factorize(part[new])[0]
            number[part[new]] = kinds[rows][new] = n_kinds + own
            first.append(rows.start + new[_first_rows(own)])
            n_kinds += len(first[-1])
    return kinds.astype(code_type(n_kinds), copy=False), np.concatenate(first)


def as_they_appear(labels: pd.Categorical) -> pd.Categorical:
    """The column with only the labels that some row has, in the order of the rows."""
    lowest = int(labels.codes.min()) if len(labels) else 0
    if lowest > 0:  # as below a header
        labels = coded(labels.codes - lowest, labels.categories[lowest:])
    kinds, first = kinds_of(labels.codes)
    used = labels.codes[first]
    if len(used) and used[0] >= 0 and (np.diff(used) == 1).all():
        # A slice shares the text, which a column of tags has much of.
        return coded(kinds, labels.categories[int(used[0]) : int(used[-1]) + 1])
    is_blank = used < 0
    if is_blank.any():
        kinds = by_code(np.where(is_blank, -1, np.cumsum(~is_blank) - 1).astype(kinds.dtype), kinds)
    return coded(kinds, labels.categories.take(used[~is_blank]))


def are_used(labels: pd.Categorical) -> np.ndarray:
    """For each label, and last for a blank, whether some row has it."""
    return _are_used(labels.codes, len(labels.categories) + 1)


def _are_used(codes: np.ndarray, size: int) -> np.ndarray:
    found = np.zeros(size, bool)
    for rows in in_parts(len(codes)):
        found[codes[rows].astype(np.intp)] = True
    return found


def sorted_distinct(codes: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """np.unique(codes, return_inverse=True) for codes from 0 to below `size`, with no sort unless they are sparse."""
    if size > 4 * len(codes):
        return np.unique(codes, return_inverse=True)
    used = np.flatnonzero(_are_used(codes, size)).astype(codes.dtype)
    if len(used) == size:
        return used, codes
    position: np.ndarray = np.zeros(size, code_type(len(used)))
    position[used] = np.arange(len(used), dtype=position.dtype)
    return used, by_code(position, codes)


def combinations(columns: Sequence[pd.Categorical]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each row's position among the distinct combinations of these labels, sorted, and each column's codes of those."""
    shape = [len(labels.categories) + 1 for labels in columns]
    size, n = math.prod(shape), len(columns[0])
    cells: np.ndarray = np.zeros(n, code_type(size))
    for labels, width in zip(columns, shape, strict=True):
        cells *= width
        cells += labels.codes
        cells += 1
    used, codes = sorted_distinct(cells, size)
    own = []
    for labels, width in zip(columns[::-1], shape[::-1], strict=True):
        rest = used // width
        own.append((used - rest * width - 1).astype(labels.codes.dtype))
        used = rest
    return codes, own[::-1]


def distinct_rows(columns: Collection[pd.Categorical]) -> tuple[np.ndarray, list[tuple[str, ...]]]:
    """Each row's position among the distinct combinations of these labels, and those, with '' for a blank."""
    kind, first = kinds_of(*(labels.codes for labels in columns))
    texts = [np.append(labels.categories.to_numpy(object), "")[labels.codes[first]] for labels in columns]
    return kind, list(zip(*texts, strict=True))


def as_arrow(texts: pd.Index | pd.Series) -> pa.Array:
    """The texts as one Arrow array, which shares their memory where it can."""
    is_text = isinstance(texts.dtype, pd.StringDtype)  # even a needless conversion is slow
    found = pa.array((texts if is_text else texts.astype("str")).array, pa.large_string())
    if isinstance(found, pa.ChunkedArray):
        return found.chunk(0) if found.num_chunks == 1 else found.combine_chunks()  # which always copies
    return found


def as_index(texts: pa.Array) -> pd.Index:
    """Arrow's texts as an index, which shares their memory where it can."""
    return pd.Index(pd.array(texts.cast(pa.large_string()), dtype="str"), copy=False)


def are_digits(texts: pd.Index | pd.Series) -> np.ndarray:
    """Whether each text is made of digits alone."""
    return np.asarray(pc.ascii_is_decimal(as_arrow(texts)))


def are_matched(texts: pd.Index | pd.Series, pattern: str) -> np.ndarray:
    """Whether the pattern is found in each text. pandas' methods parse it anew in Python, which takes far longer."""
    return np.asarray(pc.match_substring_regex(as_arrow(texts), pattern).fill_null(False))


def are_plain(texts: pd.Index | pd.Series) -> np.ndarray:
    """Whether each text is made of letters and digits, with a digit among them, and so needs no tidying."""
    own = as_arrow(texts)
    return np.asarray(pc.and_not(pc.ascii_is_alnum(own), pc.ascii_is_alpha(own)))


def joined(columns: Sequence[tuple[pd.Index, np.ndarray]]) -> pd.Index:
    """For each row, its texts end to end. Each column is its distinct texts, and the rows' positions among them."""
    parts = [as_arrow(texts).take(codes) for texts, codes in columns]
    return as_index(pc.binary_join_element_wise(*parts, pa.scalar("", pa.large_string())))


def are_among(texts: pd.Index, others: pd.Index) -> np.ndarray:
    """Whether each of these distinct texts is among the others. pandas' `isin` takes a Python call for each."""
    if len(others) <= len(texts):
        return positions_among(texts, others) >= 0
    return _are_used(positions_among(others, texts), len(texts) + 1)[:-1]


def positions_among(texts: pd.Index, others: pd.Index) -> np.ndarray:
    """Each text's position among the others, or -1. pandas' `get_indexer` makes a Python string of each."""
    if not len(others):
        return np.full(len(texts), -1, np.int32)
    return np.asarray(pc.index_in(as_arrow(texts), as_arrow(others)).fill_null(-1))


def are_all_rows(rows: np.ndarray, n: int) -> bool:
    """Whether these positions leave n rows as they are."""
    return len(rows) == n and bool((rows[1:] > rows[:-1]).all())


def compacted(values: np.ndarray) -> np.ndarray:
    """The values as a view of one row, if all their rows are equal."""
    is_constant = len(values) > 1 and (values[-1] == values[0]).all() and (values == values[0]).all()
    return np.broadcast_to(values[:1].copy(), values.shape) if is_constant else values


def taken(column: Column, rows: np.ndarray) -> Column:
    """The rows at these positions. A view of one row stays such a view."""
    if isinstance(column, pd.Categorical):
        return coded(taken(column.codes, rows), column.categories)
    if len(column) and not column.strides[0]:
        return np.broadcast_to(column[:1], (len(rows), *column.shape[1:]))
    return column.take(rows, axis=0)
