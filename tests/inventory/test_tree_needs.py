"""Columns of trees under headers that no list has: each is used, or asked about, or harmless."""

import numpy as np
import pandas as pd
import pytest
from expect import codes, finding
from fakes import estimate, fake_fit, row
from pytest import approx

import bayes_allometry as ba
from bayes_allometry.inventory.columns import Purpose
from bayes_allometry.inventory.reading import read_sheets
from bayes_allometry.inventory.statuses import status_in_remark
from bayes_allometry.options.sheets import TreeSheetOptions
from bayes_allometry.tables.reader import read_tables
from bayes_allometry.tables.units import STANDARD_UNITS
from bayes_allometry.tables.vocabulary import Match, header_match

QUANTITIES = {name: STANDARD_UNITS[name] for name in ("dbh", "height", "wood_density")}
LINEAR = fake_fit(agb={"a": 1000, "b": 1, "sigma": 1e-9})
RANDOM, N = np.random.default_rng(4), 60
DBH = np.exp(RANDOM.normal(3.1, 0.4, N)).round(1)
HEIGHT = (1.3 + 2.2 * DBH**0.62 * np.exp(RANDOM.normal(0, 0.1, N))).round(1)
TAXON = RANDOM.integers(0, 4, N)
SPECIES = np.array(["Quercus robur", "Fagus sylvatica", "Pinus nigra", "Abies alba"])[TAXON]
DENSITY = np.array([0.56, 0.58, 0.42, 0.35])[TAXON]
IS_DEAD = np.arange(N) % 7 == 3
TREES = pd.DataFrame({"plot": np.arange(N) // 20, "plot_area_ha": 0.05, "tree": np.arange(N), "dbh_cm": DBH})


def marks(live, dead):
    return np.where(IS_DEAD, str(dead), str(live))


def read(trees, **options):
    """The table as it is read, and the findings with the answers applied."""
    given = TreeSheetOptions(**options)
    sheets, findings = read_sheets(read_tables({"trees": trees}, given), Purpose(given.choices, QUANTITIES))
    return sheets.tables["trees"], given.choices.answers.applied(findings)


def unasked(trees, **options):
    table, findings = read(trees, **options)
    assert codes(findings, "question") == []
    return table


def first_answer(trees, code, name=None, **options):
    """The table once the question is answered by the fix with this name, or else by its first."""
    fixes = finding(read(trees, **options)[1], code, level="question").fixes
    return unasked(trees, **next(fix for fix in fixes if name in (None, fix.name)).added_to(options))


def measured(table, quantity):
    return table.measure(quantity, STANDARD_UNITS[quantity])


def are_live(table):
    return list(table.labels("status") == "live")


@pytest.mark.parametrize(
    ("header", "role", "match"),
    [
        ("Nome científico", "species", Match.NAME),
        ("NomeCient", "species", Match.LOOSE),
        ("totheight", "height", Match.WORD),
        ("Heigth", "height", Match.LOOSE),
        ("weight", "height", Match.NONE),
        ("previous height", "height", Match.NONE),
    ],
)
def test_headers_match_loosely(header, role, match):
    assert header_match(header, role) is match


@pytest.mark.parametrize("header", ["TopHeight", "Scheitelhoehe", "measured_ht", "h.t"])
def test_a_plain_height_is_used(header):
    assert measured(unasked(TREES.assign(**{header: HEIGHT})), "height") == approx(HEIGHT)


@pytest.mark.parametrize("factor", [1, 10])
def test_a_height_is_found_by_its_values(factor):
    table = first_answer(TREES.assign(magassag=HEIGHT * factor), "possible-height")
    assert measured(table, "height") == approx(HEIGHT)


@pytest.mark.parametrize("wrong", [1.3, HEIGHT * 0.6, np.where(np.arange(N) == 0, 25, np.nan)])
def test_a_mapped_height_gives_way_to_a_likelier_one(wrong):
    trees = TREES.assign(Z=wrong, tree_height_top=HEIGHT)
    table = first_answer(trees, "possible-height", map={"Z": "height_m"})
    assert measured(table, "height") == approx(HEIGHT)


def test_a_diameter_is_found_by_its_values_and_confirmed():
    trees = TREES.drop(columns="dbh_cm").assign(u_cm=RANDOM.uniform(1, 30, N), koko_cm=DBH)
    assert measured(first_answer(trees, "possible-diameter"), "dbh") == approx(DBH)
    assert measured(first_answer(trees, "possible-diameter", "instead"), "dbh") != approx(DBH)


def test_a_girth_is_known_by_a_part_of_its_name():
    trees = TREES.drop(columns="dbh_cm").assign(Circunf_cm=DBH * np.pi)
    assert measured(unasked(trees), "dbh") == approx(DBH)


def test_a_second_diameter_is_weighed_by_what_it_would_change():
    trees = TREES.assign(dbh2_cm=DBH * 1.1)
    assert finding(read(trees)[1], "possible-second-diameter").moves == approx(0.21)
    assert measured(first_answer(trees, "possible-second-diameter", "crosswise"), "dbh") == approx(DBH * 1.05)
    assert measured(first_answer(trees, "possible-second-diameter", "instead"), "dbh") == approx(DBH * 1.1)
    assert len(first_answer(trees, "possible-second-diameter", "stem")) == 2 * N
    unasked(TREES.assign(dbh2_cm=DBH + np.resize([0.5, -0.5], N)))
    forks = TREES.assign(**{"Fuste 2": np.where(IS_DEAD, DBH * np.resize([0.5, 0.9], N), np.nan)})
    assert len(first_answer(forks, "possible-second-diameter")) == N + IS_DEAD.sum()


@pytest.mark.parametrize(
    ("header", "live", "dead", "status"),
    [
        ("IS_TREE_LIVING", 1, 0, "dead"),
        ("Cortado/Muerto", "", "x", "dead"),
        ("Harvested", "no", "yes", "harvested"),
        ("Condition", "Alive", "Thinned", "cut"),
        ("condition", "good", "dead", "dead"),
        ("stan", "żywe", "martwe", "dead"),
        ("status", "", "dead", "dead"),
        ("Notes", "forked", "standing dead", "dead"),
    ],
)
def test_a_plain_status_is_used(header, live, dead, status):
    table = unasked(TREES.assign(**{header: marks(live, dead)}))
    assert list(table.labels("status")) == list(marks("live", status))


@pytest.mark.parametrize(
    ("header", "live", "dead", "code", "fix"),
    [
        ("dead_or_alive", 1, 2, "possible-status", None),
        ("Mortality", 1, 0, "possible-status", None),
        ("q9", "", "x", "possible-status", None),
        ("vigor", 1, 5, "possible-status", None),
        ("Estado", "V", "M", "possible-status", None),
        ("Notes", "", "long since dead and hollow", "possible-dead-trees", "mend"),
        ("Year died", "", 2018, "possible-dead-trees", "mend"),
        ("Crown class", "dominant", "snag", "possible-dead-trees", "mend"),
        ("In", "Y", "N", "possible-trees-outside", "mend"),
        ("Notes", "", "outside plot", "possible-trees-outside", "mend"),
    ],
)
def test_a_doubtful_mark_is_asked_about(header, live, dead, code, fix):
    trees = TREES.assign(**{header: marks(live, dead)})
    assert finding(read(trees)[1], code).moves == approx((DBH[IS_DEAD] ** 2).sum() / (DBH**2).sum())
    assert are_live(first_answer(trees, code, fix)) == list(~IS_DEAD)
    assert all(are_live(first_answer(trees, code, "ignore")))


def test_a_second_status_and_a_crown_of_zero_are_asked_about():
    second = TREES.assign(status="live", fate=marks("ok", "dead"))
    crowns = TREES.assign(crown_pct=np.where(IS_DEAD, 0, RANDOM.integers(20, 90, N)))
    for trees in (second, crowns):
        assert are_live(first_answer(trees, "possible-dead-trees", "mend")) == list(~IS_DEAD)


def test_an_unknown_code_stops_the_run_only_if_its_trees_matter():
    health = np.where(np.arange(N) == 0, "dead", marks("alive", "kaputt"))
    assert sum(are_live(first_answer(TREES.assign(health=health), "codes-taken-as-live"))) == N - 1 - IS_DEAD.sum()
    slip = np.where(DBH.min() == DBH, "lve", "live")
    finding(read(TREES.assign(status=slip))[1], "codes-taken-as-live", level="note", codes=["lve"])


@pytest.mark.parametrize("text", ["dead top", "next to a dead tree", "not dead", "half dead"])
def test_a_remark_may_speak_of_death_and_not_of_this_tree(text):
    assert status_in_remark(text) is None


def test_a_single_status_does_not_tell_when_a_measured_tree_died():
    trees = TREES.drop(columns="dbh_cm").assign(dbh_2015_cm=DBH, dbh_2020_cm=DBH + 1, status=marks("live", "dead"))
    for fix, n_dead in (("accept", 1), ("mend", 2)):
        assert are_live(first_answer(trees, "time-of-death-unknown", fix)).count(False) == n_dead * IS_DEAD.sum()


def test_a_blank_count_is_one_tree_where_no_count_is_written_as_one():
    unasked(TREES.assign(count=marks("", 3)))
    trees = TREES.assign(count=np.where(IS_DEAD, np.nan, np.resize([1, 1, 4], N)))
    assert are_live(first_answer(trees, "blank-count", "mend")) == list(~IS_DEAD)


@pytest.mark.parametrize(
    "columns",
    [
        {"NomCientif": SPECIES, "DensMadera": DENSITY},
        {"Species": TAXON + 100, "laji": SPECIES, "RHO": DENSITY * 1000},
        {"a": [name.split()[0] for name in SPECIES], "b": [name.split()[1] for name in SPECIES], "SG": DENSITY},
    ],
)
def test_names_and_densities_are_known_by_their_values(columns):
    table = unasked(TREES.assign(**columns))
    assert [name.split()[-1] for name in table.labels("species")] == [name.split()[1] for name in SPECIES]
    assert measured(table, "wood_density") == approx(DENSITY)


def test_values_alone_raise_a_question_on_a_density_or_on_rare_names():
    table = first_answer(TREES.assign(species=SPECIES, tiheys=DENSITY), "possible-wood-density")
    assert measured(table, "wood_density") == approx(DENSITY)
    rare = np.array(["Bocoa prouacensis", "Iryanthera hostmannii", "Goupia glabra", "Sextonia rubra"])[TAXON]
    assert list(first_answer(TREES.assign(laji=rare), "possible-species").labels("species")) == list(rare)


def test_growth_forms_are_known_by_their_words():
    assert list(unasked(TREES.assign(kind=marks("Tree", "Liana"))).labels("growth_form")) == list(
        marks("Tree", "Liana")
    )


def test_harmless_look_alikes_are_left_alone():
    is_thinned = TREES["plot"] == 2
    harmless = {
        "dendrometerHeight": np.where(IS_DEAD, 140, np.nan),
        "Main Stem Tag": np.where(IS_DEAD, np.arange(N), np.nan),
        "Kronenansatz": HEIGHT / 2,
        "altura_comercial": HEIGHT * 0.6,
        "alt": TREES["plot"] * 7 + 12,
        "ika": (DBH * 2.5 + RANDOM.normal(0, 8, N)).round(),
        "v": DBH**2 * HEIGHT / 25000,
        "dbh_2010": DBH - 1.5,
        "form_factor": DENSITY,
        "Density": TREES["plot"] * 50 + 400,
        "Treatment": np.where(is_thinned, "Thinned", "Control"),
        "Thinned": np.where(is_thinned, "Y", "N"),
        "hollow": marks("", "x"),
        "dead_branches": marks(0, 1),
        "Product": marks("pulp", "log"),
        "Remarks": marks("dead top", "near a dead tree"),
        "Observer": marks("John Smith", "Ana Lopez"),
        "SampleNo": RANDOM.integers(1, 50, N),
    }
    table = unasked(TREES.assign(species=SPECIES, **harmless))
    assert all(are_live(table))
    assert np.isnan([measured(table, "height"), measured(table, "wood_density")]).all()


def test_a_blank_sd_is_the_common_error_or_else_the_usual_sd():
    trees = pd.DataFrame({"dbh_cm": [10, 20], "dbh_sd_mm": [30, None]})
    for options, sd in (({}, 18**0.5), ({"error": {"dbh": "4cm"}}, 5)):
        assert row(estimate(LINEAR, trees=trees, draws=8000, **options)).se_model == approx(sd, rel=0.04)


def test_predict_passes_over_the_row_of_an_empty_plot():
    trees = pd.DataFrame({"plot": [1, 1, 2], "dbh_cm": [20, 30, None]})
    assert ba.predict(LINEAR, trees, draws=10, quiet=True).agb_kg_mean.isna().tolist() == [False, False, True]


def test_a_lower_height_is_not_taken_for_a_greater_one_in_other_units():
    trees = TREES.drop(columns="dbh_cm").assign(**{"d.bh": DBH / 100, "h.t": HEIGHT, "h.c": HEIGHT / 2})
    assert measured(unasked(trees), "height") == approx(HEIGHT)
