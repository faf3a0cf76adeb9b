"""Finding the column of points of measurement, and its unit. A simulated tree's mass in t is its diameter in cm."""

import numpy as np
import pandas as pd
import pytest
from expect import answered, asked
from fakes import fake_fit, row
from pytest import approx

import bayes_allometry as ba

FIT = fake_fit(agb={"a": 1000, "b": 1, "sigma": 1e-9})
DBH = np.geomspace(12, 90, 60)
IS_RAISED = DBH > 55
# Cushman et al. (2021), from 3.3 m to 1.3 m.
LOWERED = np.where(IS_RAISED, DBH * np.exp(2 * (0.156 - 0.023 * np.log(DBH) - 0.021 * np.log(3.3))), DBH)


def run(columns, **options):
    trees = pd.DataFrame({"plot": "a", "dbh_cm": DBH, **columns})
    return ba.estimate(FIT, trees=trees, plot_area="1ha", draws=2, sources="none", budget="none", quiet=True, **options)


def total(columns, **options):
    return row(run(columns, **options), "per_ha").estimate


@pytest.mark.parametrize(
    ("header", "at_breast", "raised"),
    [("altura_medicion_m", 1.3, 3.3), ("hauteur_mesure", 130, 330), ("pom", 4.5, 3.3 / 0.3048), ("pom", np.nan, 3.3)],
)
def test_a_column_of_points_is_found_and_read_in_its_unit(header, at_breast, raised):
    assert total({header: np.where(IS_RAISED, raised, at_breast)}) == approx(LOWERED.sum(), rel=1e-4)


def test_breast_height_in_feet_raises_no_tree():
    assert total({"pom": 4.5}) == approx(DBH.sum(), rel=1e-4)
    asked(run, "pom-in-other-unit", {"pom_m": 4.5})


@pytest.mark.parametrize("header", ["pom", "pom_m"])
@pytest.mark.parametrize("plots", ["aaab", "aaaa"], ids=["on plots of their own", "on one plot"])
def test_crews_may_mix_feet_and_metres(header, plots):
    in_feet = np.arange(60) % 4 == 3
    points = np.where(in_feet, np.where(IS_RAISED, 3.3 / 0.3048, 4.5), np.where(IS_RAISED, 3.3, 1.3))
    found = total({header: points, "plot": np.resize(list(plots), 60)})
    assert found == approx(LOWERED.sum() / len(set(plots)), rel=1e-4)


def test_a_point_at_four_and_a_half_is_in_metres_only_on_thick_trees():
    assert total({"pom": np.where(IS_RAISED, 4.5, 1.3)}) == approx(total({"pom_cm": np.where(IS_RAISED, 450, 130)}))
    assert total({"pom": np.where(IS_RAISED, 4.5, 1.3)}) > 1.03 * DBH.sum()
    in_feet = answered(run, "pom-in-other-unit", "unit", {"dbh_cm": DBH / 2, "pom": np.resize([4.4, 4.6, 4.8], 60)})
    assert row(in_feet, "per_ha").estimate == approx(DBH.sum() / 2, rel=1e-4)


def test_values_alone_are_asked_about_and_other_heights_are_not():
    columns = {"xq": np.where(IS_RAISED, 3.3, 1.3)}
    asked(run, "possible-pom", columns)
    assert total(columns, map={"xq": "pom"}) == approx(LOWERED.sum(), rel=1e-4)
    assert total({"buttress_height_m": np.where(IS_RAISED, 2.8, np.nan)}) == approx(DBH.sum(), rel=1e-4)


@pytest.mark.parametrize(("at_breast", "raised"), [(np.nan, 330), (130, 330)])
def test_points_in_cm_are_not_the_areas_of_nested_plots(at_breast, raised):
    assert total({"pom": np.where(IS_RAISED, raised, at_breast)}) == approx(LOWERED.sum(), rel=1e-4)


def test_points_that_are_too_high_in_metres_are_in_feet_and_doubtful_ones_are_asked_about():
    def points(header, raised):
        return {header: np.where(IS_RAISED, raised, np.nan)}

    assert total(points("pom", 14)) == approx(total(points("pom_ft", 14)))
    in_feet = answered(run, "pom-in-other-unit", "unit", points("pom", 3.3 / 0.3048))
    assert row(in_feet, "per_ha").estimate == approx(LOWERED.sum(), rel=1e-4)
    assert total(points("pom", 7), accept="pom-in-other-unit") == approx(total(points("pom_m", 7)))


@pytest.mark.parametrize("header", ["pom", "pom_cm"])
@pytest.mark.parametrize(("at_breast", "raised"), [("4.5 ft", "3.3 m"), ("130", "3,3m"), (130, 3.3)])
def test_cells_may_have_units_of_their_own(header, at_breast, raised):
    assert total({header: np.where(IS_RAISED, raised, at_breast)}) == approx(LOWERED.sum(), rel=1e-4)


def test_a_point_that_cannot_be_read_stops_the_run():
    with pytest.raises(ba.InputError, match="about 3"):
        run({"pom": np.where(IS_RAISED, "about 3", "1.3")})
