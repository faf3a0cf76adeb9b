"""Random numbers with an address.

Each is a pure function of (seed, quantity, source, key, draw). So results do not depend on blocks or
threads, and switching one source off leaves the noise of the others as it was.

An error that many trees share does not average away, and nor would its Monte Carlo noise, so its draws are stratified.
They are the quantiles at the points of a randomly shifted lattice (Cranley and Patterson 1976):

    u = (m g / 2000 + shift) mod 1,    m = 0, ..., 1999

Every error has its own shift, so in any one draw all are independent and uniform. The errors of one key, such as the
effects of one site, take m in the same order and differ in the multiplier g, which spreads them evenly over their
joint range too. Other keys take m in other orders. The first 125, 250, 500 and 1,000 draws are lattices of their own.

What `pd.util.hash_array` gives for texts, without a Python string for each.

It is SipHash-2-4 (Aumasson and Bernstein 2012) of their UTF-8 under pandas' key, and then SplitMix64's finaliser.
"""

import hashlib
from functools import cache
from typing import NamedTuple

import numba
import numpy as np
import pandas as pd

from ..compiled import kernel
from ..labels import as_arrow, bytes_of
from . import fastmath

U = np.uint64
SMALLEST_LATTICE = 125
_LATTICE, _N_ORDERS = 2000, 1024
# Found by a search, one at a time, for small correlations between all pairs at all five sizes.
_MULTIPLIERS = (1, 847, 589, 391, 829, 177, 721, 831, 951, 341, 899, 731, 543, 179, 729, 619)
_COSETS = np.array([0, 8, 4, 12, 2, 10, 6, 14, 1, 9, 5, 13, 3, 11, 7, 15], np.uint32)  # m mod 16, by 125 draws
_GOLDEN = U(0x9E3779B97F4A7C15)
_compiled = numba.njit(_nrt=False)


class Axis(NamedTuple):
    """One error's place in a lattice."""

    order: np.uint64  # with a key, it picks the order of the points
    step: int  # g / 2000, in units of 2^-32


def axis(position: int, *group: object) -> Axis:
    """Of errors that are stratified together. Each must have a position of its own."""
    lattice, own = divmod(position, len(_MULTIPLIERS))
    return Axis(stream(*group, lattice), round(_MULTIPLIERS[own] * 2**32 / _LATTICE))


def stream(*address: object) -> np.uint64:
    digest = hashlib.blake2b("\0".join(map(str, address)).encode(), digest_size=8).digest()
    return U(int.from_bytes(digest, "little"))


def _mixed(x: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64 (Steele, Lea and Flood 2014)."""
    x = (x ^ (x >> U(30))) * U(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> U(27))) * U(0x94D049BB133111EB)
    return x ^ (x >> U(31))


mix = numba.njit(inline="always")(_mixed)


@kernel()
def combine_keys(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    out = np.empty_like(first)
    for i in range(len(first)):
        out[i] = mix(mix(first[i] + _GOLDEN) ^ second[i])
    return out


def shuffled(n: int, address: np.uint64) -> np.ndarray:
    return np.argsort(_mixed(np.arange(n, dtype=U) * _GOLDEN + address))


@cache
def orders() -> np.ndarray:
    """Shuffles of the smallest lattice's points, one after another."""
    scores = _mixed(np.arange(_N_ORDERS * SMALLEST_LATTICE, dtype=U) * _GOLDEN)
    return np.argsort(scores.reshape(_N_ORDERS, -1)).astype(np.uint8).ravel()


def draw(keys: np.ndarray, address: np.uint64, draws: range, stratified: Axis | None = None) -> np.ndarray:
    """Standard normals, (keys, draws)."""
    out, (order, step) = np.empty((len(keys), len(draws)), np.float32), stratified or Axis(U(0), 0)
    _draw(keys, address, order, step, draws.start, orders(), out)
    return out


@kernel(fastmath)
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
    """One hash gives four shares of 16 bits. They start at the multiple of four at or before the draw `first`."""
    state = mix(key ^ address) + U(first // 4) * _GOLDEN
    for j in range(len(bits)):
        state += _GOLDEN
        bits[j] = mix(state)


@_compiled
def stratified_shares(
    key: np.uint64, address: np.uint64, order: np.uint64, step: int, first: int, orders: np.ndarray, shares: np.ndarray
) -> None:
    """u, in 16 bits."""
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
    for j in range(len(out)):
        out[j] = fastmath.normal_quantile(shares[j])


State = tuple[np.uint64, np.uint64, np.uint64, np.uint64]
_KEY = np.frombuffer(b"0123456789123456", "<u8")
_START = tuple(np.frombuffer(b"somepseudorandomlygeneratedbytes", ">u8") ^ np.tile(_KEY, 2))
_FEW = 1 << 16  # for which loading the kernel takes longer than pandas does


def keys_of(texts: pd.Index | np.ndarray) -> np.ndarray:
    """A 64-bit key for each name, the same on every machine."""
    if len(texts) <= _FEW or texts.dtype != "str" or pd.Index(texts).hasnans:
        return pd.util.hash_array(np.asarray(texts, object), categorize=False)
    hashes = np.empty(len(texts), U)
    _hash(*bytes_of(as_arrow(pd.Index(texts))), hashes)
    return hashes


@numba.njit
def _rotated(x: np.uint64, bits: int) -> np.uint64:
    return (x << U(bits)) | (x >> U(64 - bits))


@numba.njit
def _after_rounds(a: np.uint64, b: np.uint64, c: np.uint64, d: np.uint64, rounds: int) -> State:
    for _ in range(rounds):
        a, c = a + b, c + d
        a, b, d = _rotated(a, 32), _rotated(b, 13) ^ a, _rotated(d, 16) ^ c
        a, c = a + d, c + b
        b, c, d = _rotated(b, 17) ^ c, _rotated(c, 32), _rotated(d, 21) ^ a
    return a, b, c, d


@kernel()
def _hash(content: np.ndarray, bounds: np.ndarray, hashes: np.ndarray) -> None:
    for i in range(len(hashes)):
        (a, b, c, d), stop = _START, bounds[i + 1]
        for at in range(bounds[i], stop + 1, 8):
            word = U(stop - bounds[i]) << U(56) if stop - at < 8 else U(0)
            for j in range(min(stop - at, 8)):
                word |= U(content[U(at + j)]) << U(8 * j)
            a, b, c, d = _after_rounds(a, b, c, d ^ word, 2)
            a ^= word
        a, b, c, d = _after_rounds(a, b, c ^ U(0xFF), d, 4)
        hashes[i] = mix(a ^ b ^ c ^ d)
