"""The headline's advice. A shared SD t, learnt from n values with the scatter s, becomes (1/t² + n/s²)^(-1/2)."""

import re

import numpy as np
import pandas as pd
from fakes import estimate, fake_fit, forest
from pytest import approx

MODEL = """
outputs = ["agb"]
[height]
mean = "a * dbh**b"
varies.a = ["site"]
[agb]
mean = "a * dbh**2 * height"
varies.a = ["site"]
"""
TREES = pd.DataFrame({"dbh_cm": np.linspace(20, 22, 1000)})


def advice(of_height, of_mass, **options):
    height = {"a": 2, "b": 0.6, "sigma": 0.2, "a/site": (of_height, {})}
    fit = fake_fit(MODEL, height=height, agb={"a": 0.03, "sigma": 0.2, "a/site": (of_mass, {})})
    result = estimate(fit, **{"trees": TREES, "draws": 8000} | options)
    assert result.run["next_steps"] in repr(result)
    return result.run["next_steps"]


def test_heights_come_first_and_felling_is_named_if_it_does_more():
    text = advice(0.12, 0.1)
    assert re.match("Measuring 20 heights of large trees would take this from .*; weighing 10 of its trees", text)
    heights = np.hypot((0.12**-2 + 20 / 0.04) ** -0.5, 0.1)
    felling = np.hypot((0.12**-2 + 10 / 0.04) ** -0.5, (0.1**-2 + 10 / 0.04) ** -0.5)
    expected = 196 * np.array([np.hypot(0.12, 0.1), heights, felling])
    assert [float(width) for width in re.findall(r"([\d.]+)%", text)] == approx(expected, rel=0.12)


def test_what_would_not_help_is_not_named():
    assert advice(0.01, 0.2).startswith("Weighing 10 of its trees would")
    assert re.fullmatch("Measuring 12 more plots would[^;]*", advice(0.001, 0.001, trees=forest()))
    assert advice(0.12, 0.1, budget="none") == ""
