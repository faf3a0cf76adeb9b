"""Reading the tables of an emissions account, so that no column changes its meaning or goes unread in silence.

The uncertain inputs of an emissions account. Each is drawn once, and serves every transition and period.
"""

import itertools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from ..findings import Findings, InputError, Option, RowError, listing, naming
from ..numerics import even_shares
from ..tables.table import Table, column_key
from ..tables.vocabulary import is_ruled_out, words_in

_OTHER_UNITS = {
    "in per cent, or relative": {"pct", "percent", "perc", "rel", "relative", "cv"},
    "per year": {"yr", "year", "annual"},
    "in thousands or millions": {"kha", "mha", "1000", "thousand"},
    "of CO2": {"co", "tco", "mgco", "dioxide"},
}
_NOT_MG_HA = {"in another unit": {"kg", "g", "lb", "acre", "ac", "ton", "tons"}}
_NO_SE = {"ci", "interval", "margin", "variance", "var", "log"}
_SIZES = {
    "ha": {"ha", "hectare", "hectares"},
    "acres": {"ac", "acre", "acres"},
    "km2": {"km", "sqkm"},
    "m2": {"m", "sqm"},
    "pixels": {"pixel", "pixels"},
    "months": {"month", "months"},
    "days": {"day", "days"},
}
_HARMLESS = {
    "source",
    "reference",
    "description",
    "id",
    "name",
    "label",
    "a",
    "b",
}  # a beta's a and b follow from its SE


def first_of(table: Table, *columns: str) -> str:
    """The first of these that the table has, or else the first."""
    return next((column for column in columns if column in table), columns[0])


def other_unit(text: str, is_stock: bool) -> str:
    """What a header or a unit says that the values are, if they are not what is wanted."""
    words = set(words_in(column_key(text)))
    return next(
        (said for said, signs in (_OTHER_UNITS | (_NOT_MG_HA if is_stock else {})).items() if words & signs), ""
    )


def _check_meaning(table: Table, column: str) -> None:
    """Its header must not name another unit than the name that it is read under, nor an SE's another measure."""
    header = table.header(column)
    written, wanted = (set(words_in(column_key(text))) for text in (header, column))
    if "se" in wanted and written & _NO_SE:
        raise InputError(
            f"{table.name}: '{header}' is no standard error in the value's unit. Convert it, and rename it to match. "
            "A 95% interval's half-width is 1.96 SEs, and a variance is the SE squared."
        )
    units = [unit for unit, words in _SIZES.items() if written & words]
    if units and column.startswith(("area", "years")) and not any(wanted & _SIZES[unit] for unit in units):
        raise InputError(
            f"{table.name}: '{header}' is in {units[0]}, but is read as '{column}'. Convert it, and rename it to match."
        )


def amounts(
    table: Table, column: str, purpose: str, is_stock: bool = False, are_shares: np.ndarray | bool = False
) -> np.ndarray:
    """A column of numbers that are all there, and none negative. Renaming a column does not convert it.

    Only rows that `are_shares` may be written as 47%.
    """
    stem = column.split("_")[0]
    headers = (
        [table.header(column)] if column in table else [h for k, h in table.headers.items() if stem in words_in(k)]
    )
    for header in headers if column != "years" else ():
        if said := other_unit(header, is_stock):
            wanted = "Mg of carbon or dry matter a hectare" if is_stock else "hectares over the whole period"
            raise InputError(f"{table.name}: '{header}' is {said}. Convert it to {wanted}, and rename it to match.")
    table.complete_labels(column, purpose)
    _check_meaning(table, column)
    if (is_relative := in_per_cent(table, column) & ~np.asarray(are_shares)).any():
        remedy = "Write the amount itself: an SE of 10% on a value of 200 is 20."
        raise table.column_error(is_relative, f"'{table.header(column)}' is in per cent", remedy)
    values, problems = table.readable_numbers(column)
    if ambiguous := [problem for problem in problems if not isinstance(problem, RowError)]:
        raise ambiguous[0]
    if (bad := ~(values >= 0)).any():
        raise table.column_error(bad, f"'{table.header(column)}' is negative, or no number", "Correct it.")
    return values


def in_per_cent(table: Table, column: str) -> np.ndarray:
    return np.array([str(cell).endswith("%") for cell in table.labels(column)], bool)


def texts(table: Table, column: str, purpose: str) -> np.ndarray:
    labels = np.asarray(table.complete_labels(column, purpose), object)
    distinct = pd.Series(pd.unique(labels))
    if (alike := distinct.str.casefold().duplicated(keep=False)).any():
        names = listing(map(repr, distinct[alike]))
        raise InputError(f"{table.name}: '{table.header(column)}' has {names}. Write each name in one way.")
    return labels


def warn_of_unread(
    table: Table, read: Collection[str], findings: Findings, harmless: Collection[str] = _HARMLESS
) -> None:
    """A column whose name has only `harmless` words needs no warning."""
    known = {*read, *(table.aliases.get(key, key) for key in read), *table.ignored}
    unread = [
        header
        for key, header in table.headers.items()
        if key not in known and not set(words_in(key)) <= set(harmless) and not is_ruled_out(header)
    ]
    if unread:
        findings.warn(
            f"{table.name}: {naming('the column', map(repr, unread), 'is')} not used. Only {listing(read, 20)} count. "
            f"If that is right, add {Option('ignore', unread)}."
        )


Values = Mapping[str, np.ndarray]  # by input, each (values, draws), or (values, 1) at its mean
Formula = Callable[[Values], np.ndarray]  # to (draws,) or (1,)


def _lognormal(shares: np.ndarray, mean: float, se: float) -> np.ndarray:
    variance = np.log1p((se / mean) ** 2)
    return mean * np.exp(np.sqrt(variance) * special.ndtri(shares) - variance / 2)


def _beta(shares: np.ndarray, mean: float, se: float) -> np.ndarray:
    size = mean * (1 - mean) / se**2 - 1
    return special.betaincinv(mean * size, (1 - mean) * size, shares)


# Each one's quantiles, from its mean and SD.
_DISTRIBUTIONS: Mapping[str, Callable[[np.ndarray, float, float], np.ndarray]] = {
    "normal": lambda shares, mean, se: mean + se * special.ndtri(shares),
    "lognormal": _lognormal,
    "gamma": lambda shares, mean, se: se**2 / mean * special.gammaincinv((mean / se) ** 2, shares),
    "beta": _beta,
}


@dataclass
class Inputs:
    """Inputs are independent of one another. The values within one need not be."""

    n_draws: int
    random: np.random.Generator
    drawn: dict[str, np.ndarray] = field(default_factory=dict)
    means: dict[str, np.ndarray] = field(default_factory=dict)

    def add(self, name: str, means: np.ndarray, deviations: np.ndarray) -> str:
        """`deviations` is (values, draws). Gives the name, with a number if it was taken."""
        candidates = itertools.chain([name], (f"{name} ({i})" for i in itertools.count(2)))
        name = next(each for each in candidates if each not in self.drawn)
        self.means[name], self.drawn[name] = means[:, None], means[:, None] + deviations
        return name

    def add_row(self, name: str, table: Table, row: int, mean: float, se: float) -> Formula:
        """One value with its SE, from the row's `distribution`: evenly spaced quantiles, in a random order."""
        written, at_fault = table.labels("distribution")[row], np.array([row])
        kind = written.lower() if isinstance(written, str) else "normal"
        if kind not in _DISTRIBUTIONS:
            raise table.column_error(
                at_fault, f"'{kind}' is no distribution", f"Write one of {', '.join(_DISTRIBUTIONS)}."
            )
        if se > 0 and ((kind != "normal" and mean <= 0) or (kind == "beta" and se**2 >= mean * (1 - mean))):
            raise table.column_error(at_fault, f"no {kind} distribution has this value and SE", "Correct them.")
        draws = _DISTRIBUTIONS[kind](even_shares(self.n_draws), mean, se) if se > 0 else np.full(self.n_draws, mean)
        name = self.add(name, np.array([mean]), self.random.permutation(draws - mean)[None])
        return lambda values: values[name][0]
