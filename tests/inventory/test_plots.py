"""Plots, visits, plot sizes and coordinates under headers that no list has, each against its stand by hand."""

import numpy as np
import pandas as pd
import pytest
from expect import finding, has
from pytest import approx
from sheets import basal_area, doubts, stand

import bayes_allometry as ba
from bayes_allometry.tables.coordinates import parse_angles

DBH = np.random.default_rng(0).uniform(10, 50, 48).round(1)
PLOT = np.repeat([11, 12, 13, 14], 12)
TAG = np.tile(np.arange(1, 13), 4)
TREES = pd.DataFrame({"plot": PLOT, "dbh_cm": DBH})
IS_SMALL = DBH < 25


def check(trees, **options):
    return ba.check(trees=trees, column="dbh_cm", **options)


def unaided(trees, **options):
    found = check(trees, **options)
    assert doubts(found) == []
    return stand(found)


def answered(trees, code, fix, **options):
    offered = finding(check(trees, **options), code, level="question").fixes
    chosen = next(each for each in offered if fix in (each.name, each.options))
    return unaided(trees, **chosen.added_to(options))


def expected(per_ha, n_plots=4):
    per_ha = per_ha * np.ones(len(DBH))
    return approx((n_plots, per_ha.sum() / n_plots, basal_area(DBH, per_ha) / n_plots), rel=1e-3)


@pytest.mark.parametrize(
    "columns",
    [
        {"N° de la placette": PLOT},
        {"CODPLOT": PLOT},
        {"plot_id": PLOT, "plot_name": [f"p{plot}" for plot in PLOT]},
        {"UM": PLOT, "k": TAG},
        {"Transect": PLOT},
        {"xq": np.resize([1, 2, 3, 4], 48), "lat": np.resize([5.1, 5.2, 5.3, 5.4], 48), "lon": 20},
    ],
)
def test_plots_are_found(columns):
    assert unaided(pd.DataFrame({**columns, "dbh_cm": DBH}), plot_area="0.04ha") == expected(25)


def test_blocks_of_rows_may_be_plots_or_parts_of_one():
    trees = TREES.rename(columns={"plot": "station"})
    assert answered(trees, "possible-plots", "use", plot_area="0.2ha") == expected(5)
    assert answered(trees, "possible-plots", "accept", plot_area="0.2ha") == expected(5, n_plots=1)
    in_sites = trees.assign(site=PLOT > 12, station=PLOT % 2)
    assert answered(in_sites, "possible-plots", "use", plot_area="0.04ha") == expected(25)
    assert unaided(TREES.rename(columns={"plot": "subplot"}), plot_area="0.2ha") == expected(5, n_plots=1)


def test_two_tables_are_joined_by_the_names_that_they_share():
    plots = pd.DataFrame({"ruta": [11, 12, 13, 14, 15], "Sup. (m2)": 400})
    assert unaided(TREES.rename(columns={"plot": "ruta"}), plots=plots) == expected(25, n_plots=5)
    assert unaided(TREES, plots=plots) == expected(25, n_plots=5)


def test_plots_that_are_numbered_anew():
    trees = TREES.assign(plot=PLOT % 2)
    assert unaided(trees.assign(Bloque=PLOT > 12), plot_area="0.04ha") == expected(25)
    in_two_years = check(trees.assign(site=PLOT > 12, year=2015 + (PLOT > 12)), plot_area="0.04ha")
    assert in_two_years.plots["plot"].nunique() == 4
    assert answered(trees.assign(xq=PLOT > 12), "possible-visit-or-group", "group", plot_area="0.04ha") == expected(25)


def test_a_visit_is_known_by_the_trees_that_come_again():
    trees = pd.concat([TREES.assign(tree=TAG, xq="a", dbh_cm=DBH - 1), TREES.assign(tree=TAG, xq="b")])
    assert unaided(trees, plot_area="0.04ha", visit="b") == expected(25)
    untagged = trees.drop(columns="tree").sort_values("plot", kind="stable")
    finding(check(untagged, plot_area="0.04ha"), "possible-visit-or-group", level="question", may_be_visit=True)


@pytest.mark.parametrize(
    ("columns", "per_ha"),
    [
        ({"Plot_Size": "20x20"}, 25),
        ({"Dimensiones": "20 x 25 m"}, 20),
        ({"plot_area": np.where(PLOT == 11, "0,05 ha", "500 m²")}, 20),
        ({"Tamaño": "radio 10 m"}, 100 / np.pi),
        ({"Largo (m)": 50, "Ancho (m)": 10}, 20),
        ({"Area of the plot (m2)": 400}, 25),
        ({"Rayon (m)": np.where(IS_SMALL, 6, 15)}, 1e4 / np.pi / np.where(IS_SMALL, 36, 225)),
        ({"K7": np.where(IS_SMALL, 88.42, 14.15)}, np.where(IS_SMALL, 88.42, 14.15)),
        ({"TPA_adj": np.where(IS_SMALL, 20, 5)}, np.where(IS_SMALL, 20, 5) / 0.40468564224),
        ({"Prisma": 2}, 2 / (np.pi * (DBH / 200) ** 2)),
    ],
)
def test_plot_sizes_are_found(columns, per_ha):
    assert unaided(TREES.assign(**columns)) == expected(per_ha)


@pytest.mark.parametrize(
    ("options", "per_ha"),
    [
        ({"plot_area": "20 x 25 m"}, 20),
        ({"plot_area": "r10m"}, 100 / np.pi),
        ({"plot_area": "1/10acre"}, 10 / 0.40468564224),
        ({"plot_area": "0.01ha,25cm:0.1ha"}, np.where(IS_SMALL, 100, 10)),
        # With a 10-factor prism, a tree of D inches stands for 1833.465 / D² on an acre.
        ({"baf": "10ft2/acre"}, 1833.465 / (DBH / 2.54) ** 2 / 0.40468564224),
        ({"plot_area": "0.01ha", "baf": "25cm:2m2/ha"}, np.where(IS_SMALL, 100, 2 / (np.pi * (DBH / 200) ** 2))),
    ],
)
def test_plot_sizes_as_options(options, per_ha):
    assert unaided(TREES, **options) == expected(per_ha)


def test_a_column_that_could_give_sizes_stops_a_sum_of_trees():
    trees = pd.DataFrame({"dbh_cm": DBH, "EF": 5})
    assert answered(trees, "possible-plot-size", {"map": {"EF": "trees_per_ha"}}) == expected(5, n_plots=1)
    finding(check(TREES.rename(columns={"plot": "Parcela"})), "no-plot-size", level="question")


def test_an_option_and_a_column_that_disagree():
    options = {"plot_area": "0.04ha"}
    assert unaided(TREES.assign(plot_area_m2=400), **options) == expected(25)
    assert answered(TREES.assign(plot_area_m2=500), "plot-size-twice", "table", **options) == expected(20)
    assert answered(TREES.assign(plot_area_m2=500), "plot-size-twice", "options", **options) == expected(25)
    assert answered(TREES.assign(sup_m2=500), "possible-plot-size", "area", **options) == expected(20)
    nested = np.where(IS_SMALL, 100, 25)
    assert answered(TREES.assign(xq=nested), "possible-plot-size", "factor", **options) == expected(nested)


def test_two_kinds_of_size_are_asked_about():
    trees = TREES.assign(plot_area_ha=0.04)
    of_prism = np.where(IS_SMALL, 25, 2 / (np.pi * (DBH / 200) ** 2))
    assert answered(trees.assign(BAF=np.where(IS_SMALL, np.nan, 2)), "area-and-prism", "mend") == expected(of_prism)
    assert answered(trees.assign(subplot_area_m2=250), "subplot-without-limit", "mend") == expected(40)
    assert answered(trees.assign(Circle=1 + IS_SMALL), "possible-nested-plots", "ignore") == expected(25)


@pytest.mark.parametrize(("header", "slope"), [("slope_deg", 45), ("Pendiente", 100)])
def test_a_steep_slope_is_asked_about(header, slope):
    trees = TREES.assign(plot_area_ha=0.04, **{header: slope})
    assert answered(trees, "possible-slope", "project") == expected(25 * 2**0.5)
    assert answered(trees, "possible-slope", "ignore") == expected(25)


def test_harmless_columns_raise_nothing():
    harmless = {
        "area_basimetrica": np.pi * (DBH / 200) ** 2,
        "MeasCode": np.resize([1, 2, 2, 1, 3], 48),
        "Kraft": 4 - DBH // 15,
        "slenderness": (3000 / DBH).round(),
        "spacing": "3x2",
        "stand_area_ha": 46.8,
        "line": (TAG + 3) // 4,
        "slope_deg": 12,
        "Year of stand": 1970 + 3 * PLOT,
        "x": DBH[::-1] / 3,
        "y": np.roll(DBH, 5) / 3,
    }
    found = check(TREES.assign(**harmless), plot_area="0.04ha")
    assert doubts(found) == []
    assert not has(found, "column-read-as")
    assert doubts(check(TREES.assign(**harmless))) == ["no-plot-size"]


@pytest.mark.parametrize(("n_trees", "is_quartered"), [(4, True), (6, False)])
def test_plotless_methods_are_refused_by_name(n_trees, is_quartered):
    trees = pd.DataFrame({"Punto": np.arange(48) // n_trees, "Distancia": DBH[::-1] / 9, "dbh_cm": DBH})
    finding(check(trees), "plotless-method", level="error", n_trees=n_trees, is_quartered=is_quartered)
    assert not has(check(trees, plot_area="100m2"), "plotless-method")


@pytest.mark.parametrize(
    ("text", "angle"),
    [("3°30'36\"S", -3.51), ("W 60 30.6", -60.51), ("-3,433", -3.433), ("72º15' O", -72.25), ("9d30m36sN", 9.51)],
)
def test_angles_as_people_write_them(text, angle):
    assert parse_angles([text], 0) == approx([angle])


@pytest.mark.parametrize(
    ("columns", "uses"),
    [
        ({"latitude": -3.1, "longitude": -60.2}, ["latitude", "longitude"]),
        ({"GPS_LatDD": -3.1, "LongitudeDecimal": -60.2}, ["latitude", "longitude"]),
        ({"POINT_X": -60.2137, "POINT_Y": -3.1042}, ["longitude", "latitude"]),
        ({"a1": "3°06'S", "a2": "60°12'W"}, ["latitude", "longitude"]),
        ({"where": "-3.1042 -60.2137 85.0 4.9"}, ["latitude and longitude"]),
        ({"Xutm": 313007, "Yutm": 451717}, ["easting", "northing"]),
    ],
)
def test_coordinates_are_found(columns, uses):
    found = check(TREES.assign(**columns), plot_area="0.04ha").columns.set_index("column")["read_as"]
    assert [found[header].split(",")[0] for header in columns] == uses
