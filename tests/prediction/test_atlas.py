"""Inputs that are looked up. With agb = dbh x exp(map_level), a tree's mass shows which value it was given."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from expect import answered, finding, findings_of, has
from fakes import cv, estimate, fake_fit, lognormal_cv, row
from pytest import approx

import bayes_allometry as ba
from bayes_allometry.model.atlas import Atlas
from bayes_allometry.results.fit import unwrap_fit, wrap_fit

MODEL = """
outputs = ["agb"]
[map_level]
unit = ""
[map_spread]
unit = ""
[agb]
mean = "a * dbh * exp(map_level + v * map_spread)"
varies.v = ["site"]
"""
# Cells of 90 degrees: the north has factors 2, 3, 4 and 5 from west to east, and the south is sea but for a desert.
FACTORS = np.array([[2, 3, 4, 5], [np.nan, np.nan, 7, np.nan]])
WEST, EAST, DESERT, SEA = (45, -135), (45, 135), (-45, 45), (-45, -135)
QUIET = {"sources": "none", "quiet": True}
WORLD = ba.load_fit("world")
NAMED = {"Fagaceae": 11, "Quercus": 13, "Quercus alba": 17, "Tectona": 19}


def fit(sites=(), rows=None):
    maps = {"map_level": np.log(FACTORS), "map_spread": (FACTORS == 7) * 0.3, "in_tropics": (FACTORS == 5) * 1.0}
    taxa = pd.DataFrame({"map_level": np.log(list(NAMED.values())), "map_spread": 0.0}, pd.Index(NAMED, object))
    taxa["in_tropics"] = [0.0, 0, 0, 1]
    atlas = Atlas(maps, FACTORS == 7, taxa, {"map_level": np.log(23), "map_spread": 0.0, "in_tropics": 1.0})
    core = unwrap_fit(fake_fit(MODEL, agb={"a": 1, "v": 0, "sigma": 1e-6, "v/site": (1, dict.fromkeys(sites, 0))}))
    equations = {"agb": replace(core.equations["agb"], rows=rows)}
    return wrap_fit(replace(core, model=replace(core.model, atlas=atlas), equations=equations))


def factors(given=None, location=None, **columns):
    trees = pd.DataFrame(columns).assign(dbh_cm=10.0)
    found = ba.predict(given or fit(), trees, location=location, **QUIET)
    return (found.agb_kg_mean / 10).tolist(), [each for each in findings_of(found) if each.level == "warning"]


def test_a_place_gives_its_cell_whichever_way_the_longitude_is_written():
    found, _ = factors(latitude=[45, 90, 1, 45, 45], longitude=[-135, -45, 1, 180, 315], species="Novus arbor")
    assert found == approx([2, 3, 4, 2, 3], rel=1e-4)


def test_with_no_place_the_finest_known_name_serves_and_an_unknown_tree_stands_among_the_others():
    species = ["Quercus alba", "Quercus nova", "Quercus", "Novus arbor", "indet"]
    found, warnings = factors(species=species, family=[None, None, None, "Fagaceae", None])
    assert found == approx([17, 13, 13, 11, (17 * 13 * 13 * 11) ** 0.25], rel=1e-3)
    assert not warnings
    found, warnings = factors(tree=[1])
    assert found == approx([23], rel=1e-4)
    finding(warnings, "climate-unknown")


def test_a_place_wins_over_a_name_also_from_the_option_and_beside_a_column_of_sites():
    assert factors(location=WEST, species=["Quercus alba"])[0] == approx([2], rel=1e-4)
    trees = pd.DataFrame({"species": "Quercus alba", "dbh_cm": [10.0, 10.0], "stand": ["a", "b"]})
    assert row(estimate(fit(), trees=trees, location=WEST, site="stand")).estimate == approx(0.04, rel=1e-4)


def by_world(**options):
    return estimate(WORLD, draws=20, budget="none", sources="none", **options)


def rainforest(**columns):
    return pd.DataFrame({"species": "Virola michelii", "dbh_cm": [20.0, 40], **columns})


@pytest.mark.parametrize(
    ("written", "code", "fix", "right"),
    [
        ({"Lat": 16.3, "Long": 2.2}, "place-in-doubt", "swap", (2.2, 16.3)),
        ({"gps": "16.3000, 2.2000"}, "place-in-doubt", "swap", (2.2, 16.3)),
        ({"Lat": -3.1, "Long": 60.2}, "place-in-doubt", "west", (-3.1, -60.2)),
        ({"Lat": 3.1, "Long": 60.2}, "place-in-doubt", "south_west", (-3.1, -60.2)),
    ],
)
def test_a_slip_in_all_coordinates_is_asked_about(written, code, fix, right):
    found = answered(by_world, code, fix, trees=rainforest(**written))
    assert row(found).estimate == approx(row(by_world(trees=rainforest(), location=right)).estimate)


def test_bare_axes_are_asked_about_if_no_name_tells_their_order():
    trees = pd.DataFrame({"dbh_cm": [20.0, 40], "x": 40.4459, "y": 9.0288})
    right = row(by_world(trees=trees[["dbh_cm"]], location=(40.4459, 9.0288))).estimate
    assert row(answered(by_world, "place-in-doubt", "swap", trees=trees)).estimate == approx(right)
    assert not has(by_world(trees=trees.assign(species="Virola michelii", x=10.1234, y=1.2345)), "place-in-doubt")


def test_with_no_place_and_no_known_name_the_interval_holds_either_zone():
    trees = pd.DataFrame({"species": "sp. 7", "dbh_cm": [15.0, 20, 30, 40] * 5})
    found = row(estimate("world", trees=trees, draws=500, budget="none"))
    for zone in ("temperate", "pantropical"):
        assert found.lower < row(estimate(zone, trees=trees, draws=500, budget="none")).estimate < found.upper


@pytest.mark.parametrize(
    "names",
    [["sugar maple", "ironwood"], ["Rotbuche", "Fichte"], ["PIMA", "LALA"], ["Sallow", "Blackthorn"], ["Сосна", "Ель"]],
)
def test_common_names_of_temperate_trees_settle_the_zone(names):
    options = {"trees": pd.DataFrame({"species": names, "dbh_cm": [20.0, 40]}), "sources": "none", "budget": "none"}
    right = row(estimate("temperate", **options, draws=20)).estimate
    assert row(estimate("world", **options, draws=20)).estimate == approx(right, rel=0.05)


def test_a_latitude_beyond_the_poles_is_a_longitude_and_a_header_may_give_the_sign():
    right = row(by_world(trees=rainforest(), location=(-2, 114))).estimate
    for written in ({"lat": 114, "lon": -2}, {"Lat (S)": 2, "Lon (E)": 114}):
        assert row(by_world(trees=rainforest(**written))).estimate == approx(right)


def test_projected_coordinates_are_asked_about_only_if_heights_rest_on_the_place():
    trees = rainforest(UTM_E=313007, UTM_N=451717)
    found = by_world(trees=trees)
    finding(found, "place-not-read", level="warning")
    assert row(found).estimate == approx(row(by_world(trees=rainforest())).estimate)
    finding(by_world(trees=trees.assign(height_m=[20, 28])), "place-not-read", level="note")
    assert not has(by_world(trees=trees, location=(4, -53)), "place-not-read")


def test_at_sea_the_names_serve():
    found = ba.predict(fit(), pd.DataFrame({"species": ["Quercus alba"], "dbh_cm": 10}), location=SEA, **QUIET)
    assert found.agb_kg_mean.tolist() == approx([170], rel=1e-4)
    finding(found, "place-in-doubt", level="note")


def test_outside_the_climates_of_the_data_the_interval_widens_and_the_run_says_so():
    trees = pd.DataFrame({"species": "Quercus alba", "dbh_cm": [10.0] * 5})
    doubt = "place-in-doubt"
    usual, novel = (estimate(fit(), trees=trees, location=place, accept=doubt) for place in (WEST, DESERT))
    assert cv(usual) < 1e-4
    assert cv(novel) == approx(lognormal_cv(0.3), rel=0.06)
    finding(novel, "climate-outside-data", level="warning")
    assert not has(usual, "climate-outside-data")


def test_a_site_of_the_fit_is_looked_up_as_its_felled_trees_were():
    places = {"latitude": [45, np.nan], "longitude": [-135, np.nan]}
    rows = pd.DataFrame({"site": ["located", "unlocated"], "table": "felled", "weight": 1, **places})
    given, trees = fit(rows.site, rows), {"species": "Quercus alba", "site": ["located", "unlocated", "new"]}
    assert factors(given, **trees)[0] == approx([2, 17, 17], rel=1e-4)
    assert factors(given, WEST, **trees)[0] == approx([2, 17, 2], rel=1e-4)
    assert not factors(given, WEST, site=["unlocated"])[1]


def test_a_plot_that_was_located_at_one_visit_does_not_change():
    trees = pd.DataFrame({"plot": "a", "plot_area_ha": 1, "tree": 1, "year": [2010, 2020], "species": "Quercus alba"})
    trees = trees.assign(dbh_cm=10.0, latitude=[np.nan, 45], longitude=[np.nan, -135])
    found = ba.change(fit(), trees=trees, design="census", draws=50, quiet=True)
    assert row(found, "per_ha_per_year").estimate == approx(0, abs=1e-9)


def test_a_saved_fit_keeps_its_atlas(tmp_path):
    fit().save(tmp_path / "fit.nc")
    found, _ = factors(tmp_path / "fit.nc", species="Quercus alba", latitude=[45, None], longitude=[-135, None])
    assert found == approx([2, 17], rel=1e-4)


def test_with_neither_names_nor_a_place_each_draw_puts_all_trees_in_one_zone():
    text = 'outputs = ["agb"]\n[in_tropics]\nunit = ""\n[agb]\nvalue = "1000 * (1 + 2 * in_tropics) + 0 * dbh"'
    core, atlas = unwrap_fit(fake_fit(text)), unwrap_fit(fit()).model.atlas
    either = wrap_fit(replace(core, model=replace(core.model, atlas=atlas)))
    trees = pd.DataFrame({"dbh_cm": np.linspace(10, 40, 50)})
    # Each tree weighs 1 or 3 Mg, so 50 that go together have a mean of 100 and an SD of 50.
    found = row(estimate(either, trees=trees, draws=2000))
    assert (found.estimate, found.se_model) == approx((100, 50), rel=0.02)
    assert row(estimate(either, trees=trees.assign(species="Tectona"))).estimate == approx(150, rel=1e-4)
    assert row(estimate(either, trees=trees.assign(in_tropics=0.0))).estimate == approx(50, rel=1e-4)


def test_the_trees_of_a_ready_made_fit_were_not_felled_here():
    with pytest.raises(ba.InputError) as caught:
        ba.estimate(WORLD, trees=pd.DataFrame({"dbh_cm": [10.0, 30.0]}), felled_here=True, quiet=True)
    finding(caught.value, "ready-made-not-felled-here")
