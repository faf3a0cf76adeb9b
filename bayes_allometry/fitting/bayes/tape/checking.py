"""A model's tape, once it has given the same numbers as PyTensor."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..backends import untraced
from .builder import Program
from .callbacks import CompiledDensity
from .lowering import by_pytensor, on_tape
from .whitening import Whitening

_POINTS, _TOLERANCE = 3, 1e-6


def checked_tape(model: Any) -> tuple[Program, bool]:
    """The tape of the log density and its gradient, and whether they were finite at any of the points tried.

    All of the model's variables are flat, so its density is that of its potentials.
    """
    log_density = sum(term.sum() for term in model.logp(model.potentials, sum=False))
    inputs = model.value_vars
    with untraced():
        outputs = [log_density, *pt.grad(log_density, inputs)]
    program, ends = on_tape(inputs, outputs), np.cumsum([variable.type.shape[0] for variable in inputs])
    evaluate, is_finite = CompiledDensity(program, Whitening.identity(ends[-1])), False
    for point in np.random.default_rng(0).uniform(-1, 1, (_POINTS, ends[-1])):
        ours, theirs = evaluate(point), by_pytensor(inputs, np.split(point, ends[:-1]), outputs)
        # The sampler rejects a point with any value that is not finite, whichever that is.
        if not np.isfinite(ours).all() and not np.isfinite(theirs).all():
            continue
        is_finite = True
        if not np.allclose(ours, theirs, rtol=_TOLERANCE, atol=_TOLERANCE * max(1.0, np.median(np.abs(theirs[1:])))):
            raise ArithmeticError("its density or gradient is not PyTensor's")
    return program, is_finite
