import math

import numpy as np
import pytest
from pytest import approx

from bayes_allometry import InputError
from bayes_allometry.model.algebra import Bindings, Value
from bayes_allometry.model.syntax import parse


@pytest.mark.parametrize("positive", [True, False])
@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("2 * x^2 * y**0.5 / 3", 12),
        ("-x**2 + y", -5),
        ("1.3 + y * (1 - exp(-0.1 * x**y))", 1.3 + 4 * (1 - math.exp(-8.1))),
        ("10**(1 + 2 * log10(x))", 90),
        ("(x - y)**2 * sqrt(y) * abs(x - y)", 2),
        ("where(x < y and not x == 1, min(x, y), 0) * max(y, pi)", 12),
        ("where(1 < y <= x | x in (1, 2), 1, ln(x))", math.log(3)),
    ],
)
def test_formulas_mean_what_they_say(formula, expected, positive):
    scope = Bindings(
        {name: Value(np.array([value]), positive=positive) for name, value in {"x": 3.0, "y": 4.0}.items()}
    )
    assert scope(parse(formula)).plain == approx(expected)


@pytest.mark.parametrize(
    "formula",
    [
        "x.real",
        "__import__('os')",
        "x[0]",
        "lambda: 1",
        "9**9**9",
        "x**1000",
        "1/0",
        "'a' * 3",
        "[x]",
        "x;y",
        "-" * 500 + "x",
    ],
)
def test_a_formula_can_only_compute(formula):
    with pytest.raises(InputError):
        parse(formula)
