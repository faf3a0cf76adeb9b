"""Trees that lie exactly on a formula's threshold."""

import numpy as np
import pandas as pd
import pytest
from fakes import estimate, fake_fit, row
from pytest import approx

SIZES = np.arange(5.0, 41)
HEIGHT = {"a": 3, "b": 0.5, "sigma": 0.1}


def trees(with_a_blank):
    table = pd.DataFrame({"plot": "p", "dbh_cm": SIZES, "height_m": SIZES, "plot_area_ha": 1.0})
    return pd.concat([table, table[:1].assign(dbh_cm=1.0, height_m=np.nan)]) if with_a_blank else table


def total_kg(section, table, **equations):
    text = f'outputs = ["agb"]\n[height]\nmean = "a * dbh**b"\n[agb]\n{section}'
    options = {"design": "census", "sources": "none", "learn": False, "draws": 2, "threads": 1}
    return 1000 * row(estimate(fake_fit(text, height=HEIGHT, **equations), trees=table, **options)).estimate


@pytest.mark.parametrize("with_a_blank", [False, True])
@pytest.mark.parametrize(
    ("test", "count"),
    [
        ("height >= {k}", 36 * 37 / 2),
        ("height - {k} > 0", 35 * 36 / 2),
        ("dbh**2 - {k}**2 > 0", 35 * 36 / 2),
        ("0 <= dbh**2 - {k}**2", 36 * 37 / 2),
        ("height == {k}", 36),
        ("{k}**2 <= dbh**2", 36 * 37 / 2),
        ("2 * {k} < 2 * height", 35 * 36 / 2),
    ],
)
def test_a_tree_on_a_threshold_takes_the_branch_that_is_written(test, count, with_a_blank):
    formula = " + ".join(f"where({test.format(k=k)}, height / height, 0)" for k in SIZES)
    assert total_kg(f'value = "1.0 * ({formula})"', trees(with_a_blank)) == approx(count, rel=1e-5)


def test_and_so_in_a_regression():
    formula = " + ".join(f"where(dbh * height >= {k * k}, 1, 0)" for k in SIZES)
    found = total_kg(f'mean = "a * ({formula})"', trees(False), agb={"a": 1, "sigma": 1e-4})
    assert found == approx(36 * 37 / 2, rel=1e-5)


def test_a_mean_beyond_its_bounds_is_held_there_with_the_residual_off():
    section = 'mean = "a * dbh"\nerrors = "normal"\nsd = "sigma"\nbounds = [10, 30]'
    assert total_kg(section, trees(False), agb={"a": 1, "sigma": 1}) == approx(SIZES.clip(10, 30).sum(), rel=1e-5)
