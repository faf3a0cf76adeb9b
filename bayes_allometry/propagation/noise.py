"""Random numbers with an address.

Each is a pure function of (seed, quantity, source, key, draw). So results do not depend on blocks or
threads, and switching one source off leaves the noise of the others as it was.
"""

import hashlib
from functools import cache

import numba
import numpy as np
import pandas as pd
from scipy import special

from ..numerics import even_shares

_SHARES = even_shares(1 << 16)
_NAMES_AT_ONCE = 1 << 16  # as Python strings, which are large
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def stream(*address: object) -> np.uint64:
    digest = hashlib.blake2b("\0".join(map(str, address)).encode(), digest_size=8).digest()
    return np.uint64(int.from_bytes(digest, "little"))


def keys_of(names: pd.Index | np.ndarray) -> np.ndarray:
    """A 64-bit key for each name, the same on every machine."""
    parts = [np.asarray(names[i : i + _NAMES_AT_ONCE], object) for i in range(0, len(names) + 1, _NAMES_AT_ONCE)]
    return np.concatenate([pd.util.hash_array(part, categorize=False) for part in parts])


@cache
def normal_quantiles() -> np.ndarray:
    """65,536 equally likely values with mean 0 and variance 1. The largest is 4.3."""
    values = special.ndtri(_SHARES)
    return (values / values.std()).astype(np.float32)


def draw(keys: np.ndarray, address: np.uint64, draws: range, quantiles: np.ndarray | None = None) -> np.ndarray:
    """Noise of shape (keys, draws): standard normal, or from another table of 65,536 quantiles."""
    first = draws.start // 4
    out = np.empty((len(keys), 4 * (-(-draws.stop // 4) - first)), np.float32)
    _fill(keys, address, first, normal_quantiles() if quantiles is None else quantiles, out)
    return out[:, draws.start - 4 * first :][:, : len(draws)]


@numba.njit(inline="always")
def _mix(x: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64 (Steele, Lea and Flood 2014)."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@numba.njit(cache=True, nogil=True)
def combine_keys(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    out = np.empty_like(first)
    for i in range(len(first)):
        out[i] = _mix(_mix(first[i] + _GOLDEN) ^ second[i])
    return out


@numba.njit(cache=True, nogil=True)
def _fill(keys: np.ndarray, address: np.uint64, first: int, quantiles: np.ndarray, out: np.ndarray) -> None:
    """One hash gives four draws."""
    bits = np.empty(out.shape[1] // 4, np.uint64)
    indices = bits.view(np.uint16)
    for i in range(len(keys)):
        state = _mix(keys[i] ^ address) + np.uint64(first) * _GOLDEN
        for j in range(len(bits)):
            state += _GOLDEN
            bits[j] = _mix(state)
        row = out[i]
        for j in range(len(indices)):
            row[j] = quantiles[indices[j]]


_Z_LIMIT, _Z_STEPS, _CV_STEPS, _CV_KNOTS = 6.0, 256, 128, 120  # CVs up to 15


@cache
def _gamma_quantiles() -> np.ndarray:
    """Quantiles of a gamma with mean 1, by cv / (1 + cv) and by normal score."""
    t = np.arange(1, _CV_KNOTS + 2)[:, None] / _CV_STEPS
    shape = ((1 - t) / t) ** 2
    z = np.linspace(-_Z_LIMIT, _Z_LIMIT, _Z_STEPS + 1)
    table = np.maximum(special.gammainccinv(shape, special.ndtr(-z)) / shape, 1e-12)
    # Each row is scaled so that, as interpolated and drawn, its mean is exactly 1.
    means = [np.interp(normal_quantiles(), z, row).mean() for row in table]
    return np.vstack([np.ones_like(z), table / np.array(means)[:, None]]).astype(np.float32)


def gamma_noise(mean: np.ndarray, sd: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Positive values with this mean and SD, in the same order as the normal scores z."""
    mean, sd, z = (
        np.require(np.broadcast_to(a, z.shape) if np.shape(a) != z.shape else a, z.dtype, ["C", "W"])
        for a in (mean, sd, z)
    )
    out = np.empty_like(z)
    _gamma(mean.ravel(), sd.ravel(), z.ravel(), _gamma_quantiles(), out.ravel())
    return out


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _gamma(mean: np.ndarray, sd: np.ndarray, z: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(z)):
        if not (mean[k] > 0 and 0 <= sd[k] < np.inf):
            out[k] = 0.0 if mean[k] == 0 else np.nan
            continue
        t = min(sd[k] / (mean[k] + sd[k]) * _CV_STEPS, _CV_KNOTS)
        u = min(max((z[k] + _Z_LIMIT) * (_Z_STEPS / (2 * _Z_LIMIT)), 0.0), _Z_STEPS - 1e-3)
        i, j = np.uint32(t), np.uint32(u)
        low = table[i, j] + (u - j) * (table[i, j + 1] - table[i, j])
        high = table[i + 1, j] + (u - j) * (table[i + 1, j + 1] - table[i + 1, j])
        out[k] = mean[k] * (low + (t - i) * (high - low))
