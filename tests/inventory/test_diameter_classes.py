"""Simulated stands in classes, against the same trees with their exact diameters. A tree's mass is 0.1 dbh^2.5."""

import numpy as np
import pandas as pd
import pytest
from expect import answered, asked, has
from fakes import fake_fit, row
from pytest import approx
from scipy import stats

import bayes_allometry as ba

FIT = fake_fit(agb={"a": 0.1, "b": 2.5, "sigma": 1e-9})
SHARES = (np.arange(800) + 0.5) / 800
NATURAL, PLANTED = stats.expon(10, 12).ppf(SHARES), stats.norm(28, 5).ppf(SHARES)


def run(diameters, column="dbh_cm", **options):
    trees = pd.DataFrame({"plot": "a", column: diameters})
    options = {"plot_area": "1ha", "draws": 400, "budget": "none", "sources": "measurement"} | options
    return ba.estimate(FIT, trees=trees, quiet=True, **options)


def total(result):
    return row(result, "per_ha")


def mass(dbh):
    return np.sum(0.1 * dbh**2.5) / 1000


def floors(dbh, width):
    return (10 + (dbh - 10) // width * width).astype(int)


@pytest.mark.parametrize(("dbh", "width", "within"), [(NATURAL, 10, 0.01), (NATURAL, 20, 0.04), (PLANTED, 10, 0.015)])
def test_classes_give_the_mass_of_the_exact_diameters(dbh, width, within):
    found = total(run([f"{low}-{low + width}" for low in floors(dbh, width)]))
    assert found.estimate == approx(mass(dbh), rel=within)
    assert found.lower < mass(dbh) < found.upper < 1.2 * mass(dbh)


def test_an_open_class_is_spread_and_widens_the_interval():
    closed = [f"{low}-{low + 9.9}" for low in floors(NATURAL, 10)]
    found = total(run(np.where(NATURAL < 50, closed, ">50")))
    assert found.lower < mass(NATURAL) < found.upper
    assert found.se_model > 3 * total(run(closed)).se_model


def test_middles_are_read_unasked_and_what_may_be_limits_is_asked():
    lows = floors(NATURAL, 10)
    middles = total(run(lows + 5)).estimate
    assert middles == approx(mass(NATURAL), rel=0.01)
    assert total(answered(run, "class-limits-or-middles", "mend", lows)).estimate == approx(middles)


@pytest.mark.parametrize(("column", "to_cm"), [("dbh_cm", 1), ("dbh_in", 2.54)])
def test_rounded_diameters_are_not_classes(column, to_cm):
    rounded = np.round(NATURAL / to_cm)
    result = run(rounded, column)
    assert total(result).estimate == approx(mass(rounded * to_cm), rel=1e-4)
    assert not has(result, "diameter-classes")


def test_a_prism_keeps_its_basal_area():
    """The trees that a prism tallies have the density d² f(d), and each stands for F / g."""
    grid = np.linspace(10, 120, 5000)
    tallied = np.interp(SHARES[::8], np.cumsum(weights := grid**2 * np.exp(-grid / 12)) / weights.sum(), grid)
    found = total(run(floors(tallied, 10) + 5, plot_area=None, baf="0.5m2/ha"))
    assert found.estimate == approx(np.sum(0.1 * tallied**2.5 * 0.5 / (np.pi * (tallied / 200) ** 2)) / 1000, rel=0.01)


def test_the_change_of_a_plantation_that_grows_within_its_classes():
    visits = [
        pd.DataFrame({"year": year, "dbh_cm": floors(PLANTED + grown, 10) + 5})
        for year, grown in ((2010, 0), (2015, 3))
    ]
    trees = pd.concat(visits).assign(plot="a")
    result = ba.change(FIT, trees=trees, plot_area="1ha", draws=400, sources="measurement", quiet=True)
    found, truth = row(result, "total_over_period", quantity="agb_period"), mass(PLANTED + 3) - mass(PLANTED)
    assert found.estimate == approx(truth, rel=0.05)
    assert found.lower < truth < found.upper


def test_a_single_tree_may_be_anywhere_in_its_class():
    trees = pd.DataFrame({"dbh_cm": [f"{low}-{low + 10}" for low in floors(NATURAL, 10)]})
    first = ba.predict(FIT, trees, draws=1000, quiet=True).iloc[0]
    exact = 0.1 * NATURAL[NATURAL < 20] ** 2.5
    assert (first.agb_kg_mean, first.agb_kg_sd) == (approx(exact.mean(), rel=0.05), approx(exact.std(), rel=0.15))


def in_uneven_classes(values):
    return np.array(values)[np.searchsorted([20, 35, 60, 100], NATURAL, "right")]


@pytest.mark.parametrize(
    ("written", "answer"),
    [
        (np.round((10 * np.pi + (NATURAL - 10) * np.pi // 30 * 30) / np.pi, 1), "mend"),
        (in_uneven_classes([15, 27.5, 47.5, 80, 125]), "accept"),
        (in_uneven_classes([10, 20, 35, 60, 100]), "mend"),
        (np.where(NATURAL < 30, floors(NATURAL, 10), NATURAL.round(1)), "mend"),
    ],
    ids=["converted girths", "uneven middles", "uneven limits", "exact from 30 cm"],
)
def test_other_plain_numbers_that_are_classes_are_asked_about(written, answer):
    found = total(answered(run, "class-limits-or-middles", answer, written))
    assert found.estimate == approx(mass(NATURAL), rel=0.03)
    assert found.lower < mass(NATURAL) < found.upper


def test_a_stand_table_of_trees_per_hectare_is_in_classes():
    def of_table(trees, **options):
        return ba.estimate(FIT, trees=trees, draws=100, budget="none", quiet=True, **options)

    lows, n = np.unique(floors(NATURAL, 10), return_counts=True)
    result = answered(of_table, "class-limits-or-middles", "mend", pd.DataFrame({"dbh_cm": lows, "trees_per_ha": n}))
    assert total(result).estimate == approx(mass(NATURAL), rel=0.02)


def test_only_the_plots_that_have_classes_are_spread():
    trees = pd.DataFrame({"plot": np.repeat(["a", "b"], 800), "dbh_cm": np.append(floors(NATURAL, 10) + 5, NATURAL)})
    result = ba.estimate(FIT, trees=trees, plot_area="1ha", draws=100, budget="none", quiet=True)
    assert total(result).estimate == approx(mass(NATURAL), rel=0.005)


def test_a_liking_for_round_numbers_makes_no_classes():
    liked = np.where(np.arange(800) % 2, NATURAL.round(1), np.round(NATURAL / 5) * 5)
    assert not has(run(liked), "diameter-classes")


@pytest.mark.parametrize(
    ("closed", "top"),
    [("{} \N{EN DASH} {} cm", "50 cm and over"), ("[{},{})", "[50,Inf)"), ("({}, {}]", "over 50"), ("{}<=d<{}", "50+")],
)
def test_a_class_means_the_same_however_it_is_written(closed, top):
    def written(closed, top):
        return total(run([closed.format(low, low + 10) if low < 50 else top for low in floors(NATURAL, 10)])).estimate

    assert written(closed, top) == approx(written("{}-{}", ">50"))


def test_middles_in_millimetres_and_ranges_among_exact_diameters_need_no_answer():
    lows = floors(NATURAL, 10)
    mixed = np.where(NATURAL < 30, [f"{low}-{low + 10}" for low in lows], NATURAL.round(1).astype(str))
    for result in (run(10 * lows + 50, "dbh_mm"), run(mixed)):
        assert total(result).estimate == approx(mass(NATURAL), rel=0.01)


def test_a_header_that_says_class_needs_few_trees():
    few = NATURAL[16::32]
    found = total(answered(run, "class-limits-or-middles", "mend", floors(few, 10), "dbh_class_cm"))
    assert found.lower < mass(few) < found.upper
    assert total(run(floors(few, 10) + 5, "dbh_class_cm")).estimate == approx(found.estimate)
    assert total(run(few, "dbh_class_cm")).estimate == approx(mass(few), rel=1e-4)


def test_a_small_tally_is_in_classes_and_a_typed_example_is_not():
    few = NATURAL[20::40]
    found = total(answered(run, "class-limits-or-middles", "mend", floors(few, 10)))
    assert found.lower < mass(few) < found.upper
    for typed in ([10, 20, 30], [10, 20, 20, 30, 20, 40, 10, 30], [10, 20, 30] * 8, [20] * 30 + [30] * 15):
        assert total(run(typed)).estimate == approx(mass(np.array(typed)), rel=1e-4)


def test_two_classes_show_by_their_shares_on_the_plots():
    def of_plots(dbh, **options):
        trees = pd.DataFrame({"plot": np.arange(len(dbh)) % 4, "dbh_cm": dbh})
        return ba.estimate(FIT, trees=trees, plot_area="0.25ha", draws=400, budget="none", quiet=True, **options)

    dbh = np.random.default_rng(0).triangular(10, 18, 30, 120)
    found = total(answered(of_plots, "class-limits-or-middles", "mend", floors(dbh, 10)))
    assert found.lower < mass(dbh) < found.upper
    wide = np.where(np.isin(np.arange(40), [0, 1, 2, 3, 5, 6]), 30, 10)  # one or two of ten on each plot
    asked(of_plots, "class-limits-or-middles", wide)
