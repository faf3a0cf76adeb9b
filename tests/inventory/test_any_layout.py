"""One SIMULATED forest, written down in many ways, always gives its own total or a finding that names the column."""

import pytest
from expect import findings_of
from fakes import estimate, fake_fit, row
from layouts import Writer
from pytest import approx

import bayes_allometry as ba

FIT = fake_fit(agb={"a": 0.1, "b": 2.4, "sigma": 1e-9})


@pytest.mark.slow
@pytest.mark.parametrize("first_seed", [0, 50])
def test_every_layout_gives_the_total_or_names_its_column(first_seed):
    n_right = 0
    for seed in range(first_seed, first_seed + 50):
        writer = Writer(seed)
        trees = writer.write()
        try:
            result = estimate(FIT, trees=trees, sources="none", budget="none", draws=2, **writer.options)
        except ba.InputError as error:
            found, findings = None, error.findings
        else:
            found, findings = row(result, "per_ha").estimate, findings_of(result)
        doubted = {column for each in findings if each.level != "note" for column in each.columns}
        assert not doubted & {"Remarks", "Crew"}, seed
        if found == approx(writer.truth, rel=1e-4):
            n_right += 1
        else:
            assert any(column.startswith(tuple(writer.unclear)) for column in doubted), (seed, found, writer.truth)
    assert n_right >= 10
