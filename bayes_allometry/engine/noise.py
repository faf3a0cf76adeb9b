"""Random numbers with an address.

Each is a pure function of (seed, quantity, source, key, draw). So results do not depend on blocks or
threads, and switching one source off leaves the noise of the others as it was.

An error that many trees share does not average away, and nor would its Monte Carlo noise, so its draws are stratified.
They are the quantiles at the points of a randomly shifted lattice (Cranley and Patterson 1976):

    u = (m g / 2000 + shift) mod 1,    m = 0, ..., 1999

Every error has its own shift, so in any one draw all are independent and uniform. The errors of one key, such as the
effects of one site, take m in the same order and differ in the multiplier g, which spreads them evenly over their
joint range too. Other keys take m in other orders. The first 125, 250, 500 and 1,000 draws are lattices of their own.
"""

import hashlib
from functools import cache
from typing import NamedTuple

import numba
import numpy as np
import pandas as pd

from ..compiled import kernel
from . import fastmath

# Checksums of the modules that are compiled into this one: see `compiled`.
INLINES = {"fastmath": 4261401025}

U = np.uint64
SMALLEST_LATTICE = 125
_LATTICE = 2000
_N_ORDERS = 1024
# Found by a search, one at a time, for small correlations between all pairs at all five sizes.
_MULTIPLIERS = (1, 847, 589, 391, 829, 177, 721, 831, 951, 341, 899, 731, 543, 179, 729, 619)
_COSETS = np.array([0, 8, 4, 12, 2, 10, 6, 14, 1, 9, 5, 13, 3, 11, 7, 15], np.uint32)  # m mod 16, by 125 draws
_GOLDEN = U(0x9E3779B97F4A7C15)
_TEXTS_AT_ONCE = 1 << 16
_compiled = numba.njit(_nrt=False)


class Axis(NamedTuple):
    """One error's place in a lattice."""

    order: np.uint64  # with a key, it picks the order of the points
    step: int  # g / 2000, in units of 2^-32


def axis(position: int, *group: object) -> Axis:
    """Return the place of one among a group of errors that are stratified together. Each needs its own position."""
    lattice, own = divmod(position, len(_MULTIPLIERS))
    return Axis(stream(*group, lattice), round(_MULTIPLIERS[own] * 2**32 / _LATTICE))


def stream(*address: object) -> np.uint64:
    """Hash an address, such as (seed, quantity, source), to the 64 bits that start its random numbers."""
    digest = hashlib.blake2b("\0".join(map(str, address)).encode(), digest_size=8).digest()
    return U(int.from_bytes(digest, "little"))


def keys_of(texts: pd.Index | np.ndarray) -> np.ndarray:
    """Return a 64-bit key for each name, the same on every machine."""
    keys = np.empty(len(texts), U)
    # pandas makes a Python string of each text, which for five million tags at once would take 700 MB.
    for start in range(0, len(texts), _TEXTS_AT_ONCE):
        part = slice(start, start + _TEXTS_AT_ONCE)
        keys[part] = pd.util.hash_array(np.asarray(texts[part], object), categorize=False)
    return keys


def _mixed(x: np.ndarray) -> np.ndarray:
    """Scramble 64 bits, by the finaliser of SplitMix64 (Steele, Lea and Flood 2014)."""
    x = (x ^ (x >> U(30))) * U(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> U(27))) * U(0x94D049BB133111EB)
    return x ^ (x >> U(31))


mix = numba.njit(inline="always")(_mixed)


@kernel()
def combine_keys(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return a key for each pair of keys, such as a plot's and a tag's."""
    out = np.empty_like(first)
    for i in range(len(first)):
        out[i] = mix(mix(first[i] + _GOLDEN) ^ second[i])
    return out


def shuffled(n: int, address: np.uint64) -> np.ndarray:
    """Return the numbers below n in an order that depends on the address alone."""
    return np.argsort(_mixed(np.arange(n, dtype=U) * _GOLDEN + address))


@cache
def orders() -> np.ndarray:
    """Return shuffles of the smallest lattice's points, one after another."""
    scores = _mixed(np.arange(_N_ORDERS * SMALLEST_LATTICE, dtype=U) * _GOLDEN)
    return np.argsort(scores.reshape(_N_ORDERS, -1)).astype(np.uint8).ravel()


def draw(keys: np.ndarray, address: np.uint64, draws: range, stratified: Axis | None = None) -> np.ndarray:
    """Return standard normals of (keys, draws), which are independent unless an axis stratifies them."""
    out = np.empty((len(keys), len(draws)), np.float32)
    order, step = stratified or Axis(U(0), 0)
    _draw(keys, address, order, step, draws.start, orders(), out)
    return out


@kernel()
def _draw(
    keys: np.ndarray,
    address: np.uint64,
    order: np.uint64,
    step: int,
    first: int,
    orders: np.ndarray,
    out: np.ndarray,
) -> None:
    bits = np.empty(out.shape[1] // 4 + 2, U)
    for i in range(len(keys)):
        if step:
            stratified_shares(keys[i], address, order, step, first, orders, bits.view(np.uint16)[: out.shape[1]])
            normals(bits.view(np.uint16), out[i])
        else:
            independent_shares(keys[i], address, first, bits)
            normals(bits.view(np.uint16)[first % 4 :], out[i])


@_compiled
def independent_shares(key: np.uint64, address: np.uint64, first: int, bits: np.ndarray) -> None:
    """Fill `bits` with uniform shares, four of 16 bits to a hash. They start at the draw `first` // 4 * 4."""
    state = mix(key ^ address) + U(first // 4) * _GOLDEN
    for j in range(len(bits)):
        state += _GOLDEN
        bits[j] = mix(state)


@_compiled
def stratified_shares(
    key: np.uint64, address: np.uint64, order: np.uint64, step: int, first: int, orders: np.ndarray, shares: np.ndarray
) -> None:
    """Fill `shares` with the lattice's points u, in 16 bits, from the draw `first` on."""
    of_shift, of_order, done = mix(key ^ address), mix(key ^ order), 0
    while done < len(shares):
        part, start = (first + done) // SMALLEST_LATTICE, (first + done) % SMALLEST_LATTICE
        shift = np.uint32(mix(of_shift + U(part // len(_COSETS)) * _GOLDEN))
        shift, stride = np.uint32(shift + _COSETS[part % len(_COSETS)] * step), np.uint32(step * len(_COSETS))
        points = orders[np.int64(mix(of_order + U(part) * _GOLDEN) % U(_N_ORDERS)) * SMALLEST_LATTICE + start :]
        own = shares[done : done + SMALLEST_LATTICE - start]
        for j in range(len(own)):
            own[j] = np.uint32(np.uint32(points[j]) * stride + shift) >> np.uint32(16)
        done += len(own)


@_compiled
def normals(shares: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with the normal quantiles at these 16-bit shares."""
    for j in range(len(out)):
        out[j] = fastmath.normal_quantile(shares[j])
