import ast
import gc
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from bayes_allometry import InputError
from bayes_allometry.model.algebra import Bindings, Value, log_slope
from bayes_allometry.model.syntax import GRAPH_OPERATIONS, parse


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


TOKENS = [*"xy20()()+-*/^,<[].=:\0", "-1", "1e308", "**", "==", "in", "and", "not", "if", "else", "'a'", "__class__"]
TOKENS += ["exp(", "log(", "where(", "max("]
FORMULAS = st.recursive(
    st.sampled_from(["x", "y", "0", "2", "-1.5", "1e300"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                *(f"({{}} {op} {{}})" for op in ("+", "-", "*", "/", "**")),
                "exp({})",
                "log({})",
                "max({}, {})",
                "where(x < 1, {}, {})",
            ]
        ),
        inner,
        inner,
    ),
)


@settings(max_examples=600)
@given(st.text(max_size=30) | st.lists(st.sampled_from(TOKENS), max_size=12).map(" ".join) | FORMULAS)
def test_any_text_is_refused_or_computes_a_real_number(text):
    try:
        node = parse(text)
    except InputError as error:
        assert error.findings
        return
    if not node.labels and not node.uses(GRAPH_OPERATIONS):
        with np.errstate(all="ignore"):
            assert np.isrealobj(Bindings({name: Value(np.array([0.0, 2])) for name in node.names})(node).plain)


@pytest.mark.parametrize(
    ("formula", "slope"),
    [
        ("a * x**(b + p * x)", 3 * np.log(3)),
        ("a / exp(b - 2 * p)", 2),
        ("a * exp(-p * x) * x**b", -3),
        ("a * (1 - exp(-p * x))", None),
        ("x**p * exp(p)", None),
        ("a * x**(p * p)", None),
        ("a + x**p", None),
    ],
)
def test_the_slope_of_a_logarithm_is_found_only_where_it_is_constant(formula, slope):
    node = log_slope(parse(formula), "p")
    scope = Bindings({name: Value(value, positive=True) for name, value in {"a": 2.0, "b": 5.0, "x": 3.0}.items()})
    assert node is None if slope is None else scope(node).plain == pytest.approx(slope)


def test_a_formula_is_read_while_finalisers_parse_python():
    """Printing a traceback parses Python, and an abandoned asyncio task prints one when it is collected."""

    class Garbage:
        def __init__(self):
            self.cycle = self

        def __del__(self):
            ast.parse("x")
            if is_reading:
                Garbage()

    thresholds, is_reading = gc.get_threshold(), True
    Garbage()
    gc.set_threshold(1)
    try:
        tree = parse("a * b + c")
    finally:
        is_reading = False
        gc.set_threshold(*thresholds)
        gc.collect()
    assert (tree.op, tree.names, gc.isenabled()) == ("add", ["a", "b", "c"], True)
