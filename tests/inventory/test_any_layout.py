"""One SIMULATED forest, written down in many ways and under headers in no word list, gives its own total or stops."""

import pytest
from fakes import estimate, fake_fit, row
from layouts import Writer
from pytest import approx

import bayes_allometry as ba

MODEL = 'outputs = ["agb"]\n[height]\nmean = "a * dbh**b"\n[agb]\nmean = "a * dbh**2 * height"'
FIT = fake_fit(MODEL, height={"a": 1.5, "b": 0.7, "sigma": 1e-9}, agb={"a": 0.03, "sigma": 1e-9})


def n_right_of(seeds, made_up):
    """How many layouts give the total. All the others must stop."""
    n_right = 0
    for seed in seeds:
        writer = Writer(seed, made_up)
        trees = writer.write()
        try:
            result = estimate(FIT, trees=trees, sources="none", budget="none", draws=2, **writer.options)
        except ba.InputError as error:
            assert not {column for each in error.findings for column in each.columns} & {"Remarks", "Crew"}, seed
        else:
            assert row(result, "per_ha").estimate == approx(writer.truth, rel=1e-4), seed
            n_right += 1
    return n_right


@pytest.mark.slow
def test_layouts_under_usual_headers_give_the_total_or_stop():
    assert n_right_of(range(50), made_up=0) >= 10


@pytest.mark.slow
def test_layouts_under_made_up_headers_give_the_total_or_stop():
    assert n_right_of(range(50, 150), made_up=0.25) >= 10
