"""Sums by integer key that arrive in pieces and are let go once complete."""

import numpy as np
from scipy import sparse


def sum_by(keys: np.ndarray, values: np.ndarray, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys in order, and the weighted sums of `values` over its first axis for each."""
    distinct, position = np.unique(keys, return_inverse=True)
    factors = np.ones(len(keys)) if weights is None else weights
    members = sparse.csr_array((factors, (position, np.arange(len(keys)))), (len(distinct), len(keys)))
    flat = values.reshape(len(keys), int(np.prod(values.shape[1:])))
    return distinct, (members @ flat).reshape(len(distinct), *values.shape[1:])


class OpenSums:
    def __init__(self) -> None:
        self._keys, self._values = np.empty(0, int), np.empty(0)

    def add(self, keys: np.ndarray, values: np.ndarray, complete_below: float) -> tuple[np.ndarray, np.ndarray]:
        """Add sums with distinct keys in order, and take out those whose keys can come no more."""
        if len(self._keys):
            position = np.minimum(np.searchsorted(keys, self._keys), len(keys) - 1)
            if len(keys) and (keys[position] == self._keys).all():
                values[position] += self._values
            else:
                keys, values = sum_by(np.concatenate([self._keys, keys]), np.concatenate([self._values, values]))
        done = np.searchsorted(keys, complete_below)
        self._keys, self._values = keys[done:], values[done:].copy()
        return keys[:done], values[:done]
