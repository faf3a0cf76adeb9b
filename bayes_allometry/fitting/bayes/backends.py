"""The density is written once and run twice: by PyTensor to sample, and by NumPy to read the draws."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import sparse

from ...model.algebra import Array, Value


def untraced() -> Any:
    """A context in which PyTensor does not record where each variable was made, which takes a third of its time."""
    return pytensor.config.change_flags(traceback__limit=0)


class Tensors:
    """Builds the PyMC model in whose context it is used."""

    xp: Any = pt

    def free(self, name: str, size: int) -> Array:
        """Coordinates for the sampler, arranged to be nearly independent and standard normal."""
        return pm.Flat(name, shape=size)

    def column(self, values: np.ndarray) -> Array:
        return pt.constant(np.asarray(values, float))

    def input(self, values: np.ndarray) -> Value:
        return Value(self.column(values), positive=bool((values > 0).all()), xp=pt)

    def total(self, values: Array, codes: np.ndarray, size: int) -> Array:
        return pt.zeros(size)[codes.astype(int)].inc(values)

    def times(self, matrix: np.ndarray, vector: Array) -> Array:
        return (matrix * vector).sum(axis=1)


class Draws:
    """Evaluates at many draws at once. Every array has the draws on its last axis."""

    xp: Any = np

    def __init__(self, point: dict[str, np.ndarray]) -> None:
        self.point = point

    def free(self, name: str, size: int) -> Array:
        return self.point[name]

    def column(self, values: np.ndarray) -> Array:
        return np.asarray(values, float)[:, None]

    def input(self, values: np.ndarray) -> Value:
        return Value(self.column(values), positive=bool((values > 0).all()))

    def total(self, values: Array, codes: np.ndarray, size: int) -> Array:
        members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), (size, len(codes)))
        return members @ np.broadcast_to(values, (len(codes), values.shape[-1]))

    def times(self, matrix: np.ndarray, vector: Array) -> Array:
        return matrix @ vector


Backend = Tensors | Draws
