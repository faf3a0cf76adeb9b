"""The shape of a regression's curve, found by evaluating its formula, and the signs that this shape implies.

A curve *levels off* if it can rise with size to a finite limit, as Weibull and Michaelis-Menten curves do. It is
*segmented* if `min`, `max` or `where` switches between formulas at some size. No name or list of formulas is used.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from .algebra import Array, Bindings, Value, factors
from .syntax import Node

_SIZES = ("dbh", "height", "age")  # what a curve may rise with, the likeliest first
_SWITCHES = ("min", "max", "<", "<=", ">", ">=")
_MOST_PARAMETERS = 8  # the search over signs doubles with each
_MAGNITUDES = 0.3, 2.0  # of the values that are tried for each parameter
_TRIES = 32
_HUGE = 1e100  # stands for any larger value, and for overflow
# Sizes above those magnitudes, so that a pole among the smallest trees rules no sign out. The last two show a limit.
_PROBED_SIZES = np.append(np.geomspace(2.5, 1e4, 40), [1e20, 1e30])


@dataclass(frozen=True)
class Shape:
    """How a curve that is no plain power law depends on size."""

    size: str  # the input
    switches: tuple[Node, ...]  # those of a segmented curve. One that levels off has none
    breaks: tuple[Node, ...]  # the switches whose place depends on a parameter
    positive: frozenset[str]  # the parameters that only the shape holds above zero


def find_shape(mean: Node, parameters: Collection[str], free: Collection[str], logged: Collection[str]) -> Shape | None:
    """Return the shape of a formula for a size or a mass, or None if it neither levels off nor is segmented.

    `free` are the parameters that have no stated prior, and `logged` those that are already known to be positive.
    """
    size = next((name for name in _SIZES if name in mean.names), None)
    if size is None or not free or mean.labels or len(parameters) > _MOST_PARAMETERS:
        return None
    probe = _Probe(mean, list(parameters), size)
    switches = tuple(dict.fromkeys(node for node in mean.walk() if node.op in _SWITCHES and size in node.names))
    # Switches with the same parameters, as min(dbh, k) and max(dbh / k, 1), are taken as one break.
    placed_by = {frozenset(switch.names).intersection(parameters): switch for switch in switches}
    breaks = tuple(switch for names, switch in placed_by.items() if names)
    if switches:
        positive = set(_branch_factors(mean))
        for switch in breaks:
            own = [name for name in switch.names if name in parameters]
            if len(own) == 1 and not probe.can_switch(switch, negative=own):
                positive.update(own)
    else:
        unsigned = [name for name in parameters if name not in logged]
        patterns = (set(some) for n in range(len(unsigned) + 1) for some in combinations(unsigned, n))
        # The formula is taken to mean the rising curve with the fewest negative parameters.
        negative = next((pattern for pattern in patterns if probe.rising(pattern).size), None)
        if negative is None or not probe.levels_off(negative):
            return None
        positive = {name for name in unsigned if name not in negative and not probe.levels_off(negative | {name})}
    return Shape(size, switches, breaks, frozenset(positive.intersection(free).difference(logged)))


def gap(switch: Node, scope: Bindings) -> Array:
    """Return the difference between a switch's two sides, which changes sign at its break."""
    return scope(switch.args[0]).plain - scope(switch.args[1]).plain


def _branch_factors(node: Node) -> Iterator[str]:
    """Yield the names that multiply a whole branch, as a and c do in where(dbh < 20, a * dbh**b, c * dbh**d)."""
    for part in factors(node):
        if part.op == "name":
            yield str(part.value)
        elif part.op in ("where", "min", "max"):
            for branch in part.args[-2:]:
                yield from _branch_factors(branch)
        elif part.op == "add" and any(arg.op == "number" for arg in part.args):
            for arg in part.args:
                yield from _branch_factors(arg) if arg.op != "name" else ()


class _Probe:
    """Evaluates a formula as (tries, sizes), at many magnitudes of its parameters. Its other inputs are 1."""

    def __init__(self, mean: Node, parameters: list[str], size: str) -> None:
        self.mean = mean
        self.size = size
        magnitudes = np.random.default_rng(0).uniform(*_MAGNITUDES, (len(parameters), _TRIES, 1))
        self.magnitudes = dict(zip(parameters, magnitudes, strict=True))

    def scope(self, negative: Collection[str], sizes: np.ndarray) -> Bindings:
        values = {name: Value(1.0) for name in self.mean.names}
        values |= {name: Value(-each if name in negative else each) for name, each in self.magnitudes.items()}
        return Bindings(values | {self.size: Value(sizes, positive=True)})

    def rising(self, negative: Collection[str]) -> np.ndarray:
        """Return the tried curves that rise to positive values, with these parameters negative and no others."""
        with np.errstate(all="ignore"):
            curves = np.minimum(self.scope(negative, _PROBED_SIZES)(self.mean).plain, _HUGE)
            never_falls = (np.diff(curves) >= -1e-9 * np.abs(curves[:, 1:])).all(axis=1)
        return curves[never_falls & (curves[:, -1] > 0) & (curves[:, 0] < 0.999 * curves[:, -1])]

    def levels_off(self, negative: Collection[str]) -> bool:
        """Whether any such curve has a finite limit."""
        before, last = self.rising(negative)[:, -2:].T
        return bool(((before > 0.999 * last) & (last < _HUGE)).any())

    def can_switch(self, switch: Node, negative: Collection[str]) -> bool:
        """Whether there is still a break at some size, as with a negative k in log(dbh) < k but not in dbh < k."""
        with np.errstate(all="ignore"):
            gaps = gap(switch, self.scope(negative, np.geomspace(1e-6, 1e6, 13)))
        return bool(((gaps > 0).any(axis=1) & (gaps < 0).any(axis=1)).any())
