"""Traced NumPy code against NumPy itself."""

import numpy as np
import pytest
from pytest import approx

from bayes_allometry.engine import interpreter
from bayes_allometry.engine.operations import Op
from bayes_allometry.engine.program import STRIDE, Trace, lower

F = np.float32


def interpreted(function, own=(), shared=(), by_draw=()):
    """(trees, draws) of function(trace, *columns, *rows). `shared` columns may be the same from tree to tree."""
    n, draws, trace = len([*own, *shared, [0]][0]), len([*by_draw, [0]][0]), Trace()
    inputs = [trace.column(i, values.__getitem__, is_own=i < len(own)) for i, values in enumerate([*own, *shared])]
    inputs += [trace.row(values[None], 0) for values in by_draw]
    trace.step(Op.SUM, trace.spread(function(trace, *inputs)), detail=(0, 0), by_draw=True, is_own=True)
    program, steps, _ = lower(trace, F)
    trees = np.arange(n)
    columns = np.array([trace.columns[step](trees) for step in steps], F).reshape(-1, n)
    block = interpreter.Block(
        columns, np.empty((0, n), np.uint64), trees[None], trees[None] + 1, trees, np.ones(n), np.array([1])
    )
    sums = np.zeros((n, draws))
    interpreter.run(program, block, 37, np.zeros(program.n_registers * STRIDE, F), sums, np.zeros((0, 0), bool))
    return sums


@pytest.mark.parametrize("function", [np.exp, np.log])
def test_exp_and_log_agree_with_numpy(function):
    special = [0, -0.0, -1, 1, np.inf, -np.inf, np.nan, 200, -200]
    x = np.concatenate([special, np.linspace(-80, 80, 9999), np.geomspace(1e-30, 1e30, 9999)]).astype(F)
    with np.errstate(all="ignore"):
        expected = function(x.astype(float)).astype(F)
    along_trees, along_draws = (interpreted(lambda _, v: function(v), **{k: [x]}).ravel() for k in ("own", "by_draw"))
    np.testing.assert_allclose(along_trees, expected, rtol=3e-7)
    np.testing.assert_array_equal(along_trees, along_draws)


EXACT = [
    lambda x, y, z: x + y,
    lambda x, y, z: x - y * z,
    lambda x, y, z: 2 - x / y,
    lambda x, y, z: np.maximum(x, y) + np.minimum(z, 1),
    lambda x, y, z: np.where(x > y, y, z),
    lambda x, y, z: np.where((x >= 0) & np.logical_not(y < z), x, 3),
    lambda x, y, z: np.where(np.isnan(x) | np.equal(y, z), -y, np.sign(x)),
    lambda x, y, z: np.sqrt(abs(x)) - np.floor(y) ** 2,
    lambda x, y, z: np.clip(x, -1, 2) * 1 + 0,
]


@pytest.mark.parametrize("seed", range(40))
def test_a_random_program_gives_numpys_very_values_though_steps_are_skipped_and_registers_reused(seed):
    random = np.random.default_rng(seed)
    own = [random.normal(size=600).astype(F)]
    shared = [np.repeat(random.choice([-2, -1, 0.5, 3], 600 // run), run).astype(F) for run in (2, 5, 100)]
    by_draw = list(random.normal(size=(2, 50)).astype(F))
    recipe = [(EXACT[random.integers(len(EXACT))], random.integers(6 + i, size=3)) for i in range(40)]

    def function(_, *inputs):
        values = list(inputs)
        for step, args in recipe:
            values.append(step(*(values[i] for i in args)))
        return np.where(inputs[1] > 0, values[-1], np.where(inputs[2] > 0, values[-2], values[-3] + values[-4]))

    with np.errstate(all="ignore"):
        expected = function(None, *(each[:, None] for each in own + shared), *by_draw)
    np.testing.assert_array_equal(interpreted(function, own, shared, by_draw), np.broadcast_to(expected, (600, 50)))


def test_powers_of_negative_numbers_and_of_zero():
    x = np.array([-2, 0, 3], F)
    for exponent in (0.0, 1.0, 3.0, -2.0, 2.5):
        with np.errstate(all="ignore"):
            found = interpreted(lambda _, v, exponent=exponent: v**exponent + 0 * v, by_draw=[x])
            np.testing.assert_allclose(found[0], x**exponent, rtol=1e-6)


def test_roots():
    target = np.geomspace(1e-3, 999, 50, dtype=F)
    found = interpreted(lambda trace, t: trace.solve(lambda x: x**3 - t, 0, 10), by_draw=[target])
    assert found[0] == approx(np.cbrt(target), abs=1e-3)
    assert interpreted(lambda trace: trace.solve(lambda x: x + 1, 2, 5)) == 2


def test_a_root_within_a_root():
    def function(trace, size, target):
        return trace.solve(lambda x: trace.solve(lambda y: y * y - x * (size + 1), 0, 20) - target, 0, 50)

    size, target = np.array([1, 2, 3], F), np.linspace(2, 9, 60, dtype=F)
    assert interpreted(function, [size], by_draw=[target]) == approx(target**2 / (size[:, None] + 1), rel=2e-3)


def test_a_flat_stretch_is_not_taken_for_a_root():
    roots = np.arange(5, 35, 0.5)
    found = interpreted(lambda trace, root: trace.solve(lambda x: (x - root) ** 3, 0.0, 100.0), own=[roots])
    assert found[:, 0] == approx(roots, abs=0.1)
