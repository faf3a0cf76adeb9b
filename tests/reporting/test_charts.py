import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from bayes_allometry.reporting import charts, pages
from bayes_allometry.reporting.charts import Axis

HOSTILE = '"><script>alert(1)</script> &'


def drawn(macro, chart):
    """Parsing it as XML also shows that text is escaped."""
    html = str(getattr(pages._environment().get_template("charts.html").module, macro)(chart))
    assert not re.search(r"\b(nan|inf)%", html)
    return ElementTree.fromstring(html)


def percents(marks, *names):
    return np.array([[float(mark.get(name).rstrip("%")) for name in names] for mark in marks])


def test_negative_shares_stack_left_of_zero():
    shares = {"sampling": 1.0, "height.site": 0.25, "agb.site": 0.25, "residual": -0.2, "interaction": -0.3}
    budget = pd.DataFrame({"quantity": HOSTILE, "source": list(shares), "share": list(shares.values())})
    budget.loc[len(budget)] = "carbon", "site", 1.0
    figure = drawn("budget", charts.budget_chart(budget))
    # The axis runs from -50 to 150.
    expected = [[25, 50], [75, 25], [15, 10], [0, 15], [25, 50]]
    assert percents(figure.findall("div/svg/rect"), "x", "width").tolist() == expected
    assert [label.text for label in figure.findall("span")] == [HOSTILE, "carbon"]


def test_intervals_are_to_scale_and_may_be_unknown():
    numbers = {"estimate": [50, 20, np.nan], "lower": [0, np.nan, 0], "upper": [100, np.nan, np.inf], "level": 0.9}
    rows = pd.DataFrame({"domain": ["a", HOSTILE, "c"], "quantity": "agb", "unit": "Mg", **numbers})
    figure = drawn("intervals", charts.interval_chart(rows))
    lines = percents(figure.findall(".//line[@stroke-width]"), "x1", "x2")
    assert lines == approx(np.array([[0, 100 / 1.04], [0, 100]]), abs=0.01)
    assert percents(figure.iter("circle"), "cx").ravel() == approx(np.array([50, 20]) / 1.04, abs=0.01)
    assert figure.findtext("figcaption") == "agb (Mg), with its 90% interval"


def test_a_source_is_drawn_only_at_the_scales_that_it_has():
    rows = [("tree", "site", 10), ("plot", "site", 5), ("population", "site", np.nan), ("population", "sampling", 0)]
    figure = drawn("scales", charts.scales_chart(pd.DataFrame(rows, columns=["scale", "source", "se_pct"])))
    heights = 100 - percents(figure.findall("svg/svg"), "y").ravel()
    assert heights == approx(np.array([100, 50, 0]) / 1.04, abs=0.01)
    assert len(figure.findall(".//line[@stroke-width]")) == 1


@pytest.mark.parametrize("values", [[], [0], [7], [-3, -3], [np.nan], [1e-9, 3e-9], [-2e9, 5e10], [1e6, 1e6 + 1]])
def test_an_axis_holds_its_values_and_a_few_ticks(values):
    axis = Axis(values)
    assert 2 <= len(axis.ticks) <= 6
    assert not any(value < axis.low or value > axis.high for value in [*values, *axis.ticks])
