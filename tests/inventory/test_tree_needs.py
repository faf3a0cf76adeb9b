"""Columns of trees under headers that no list has: each is used, or asked about, or harmless."""

import numpy as np
import pandas as pd
import pytest
from expect import asked, codes, finding
from fakes import estimate, fake_fit, row
from pytest import approx

import bayes_allometry as ba
from bayes_allometry.findings import Findings
from bayes_allometry.fitting.data.columns import with_needs_met
from bayes_allometry.inventory.columns import TALLY, Purpose
from bayes_allometry.inventory.reading import read_sheets
from bayes_allometry.inventory.statuses import status_in_remark
from bayes_allometry.model.library import load_model
from bayes_allometry.options.sheets import Choices, TreeSheetOptions
from bayes_allometry.tables.reader import read_tables
from bayes_allometry.tables.units import STANDARD_UNITS
from bayes_allometry.tables.vocabulary import Match, header_match
from bayes_allometry.taxonomy.names import parse_name
from bayes_allometry.taxonomy.resolver import NameResolver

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


@pytest.mark.parametrize("header", ["TopHeight", "Scheitelhoehe", "measured_ht", "h.t", "42.AT"])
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


def test_heights_that_are_marked_as_those_of_boles_are_not_used():
    trees = TREES.assign(height_m=HEIGHT, height_type=marks("total", "merchantable"))
    assert list(np.isnan(measured(first_answer(trees, "heights-of-boles"), "height"))) == list(IS_DEAD)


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
        ("status", "Li", "Sn", "dead"),
        ("Примечание", "", "сухостой", "dead"),
        ("species", "Picea abies", "Picea abies (dead)", "dead"),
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
        ("kode7", 1, 2, "possible-status", None),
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
    own = RANDOM.uniform(0.3, 0.8, N).round(3)
    assert measured(first_answer(TREES.assign(tiheys=own), "possible-wood-density"), "wood_density") == approx(own)
    rare = np.array(["Bocoa prouacensis", "Iryanthera hostmannii", "Goupia glabra", "Sextonia rubra"])[TAXON]
    assert list(first_answer(TREES.assign(laji=rare), "possible-species").labels("species")) == list(rare)


@pytest.mark.parametrize(("header", "tree", "other"), [("kind", "Tree", "Liana"), ("species", SPECIES[0], "Cipó")])
def test_plants_that_are_no_trees_are_asked_about(header, tree, other):
    trees = TREES.assign(**{header: marks(tree, other)})
    assert are_live(first_answer(trees, "other-plants-counted")) == list(~IS_DEAD)
    assert all(are_live(first_answer(trees, "other-plants-counted", "accept")))


def test_each_doubt_of_a_column_is_raised():
    seasons = pd.concat([TREES.assign(epoca="lluvia"), TREES.assign(epoca="seca", dbh_cm=DBH + 0.2)])
    findings = read(seasons.drop(columns="tree"))[1]
    assert {"possible-dead-trees", "possible-visit-or-group"} <= set(codes(findings, "question"))


@pytest.mark.parametrize(
    ("columns", "code"),
    [
        ({"status": marks("survived", "died")}, "status-same-at-all-visits"),
        ({"year_died": marks("", 2018)}, "possible-dead-trees"),
    ],
)
def test_a_fate_that_is_written_at_every_visit_holds_from_the_later(columns, code):
    trees = pd.concat([TREES.assign(year=year, dbh_cm=DBH + year % 4, **columns) for year in (2016, 2021)])
    assert are_live(first_answer(trees, code, "mend")) == [True] * N + list(~IS_DEAD)


def test_a_diameter_of_zero_is_no_tree():
    trees = TREES.assign(dbh_cm=np.where(IS_DEAD, 0, DBH))
    assert are_live(first_answer(trees, "zero-diameter")) == list(~IS_DEAD)
    assert are_live(unasked(trees.assign(height_m=np.where(IS_DEAD, 0.8, HEIGHT)))) == list(~IS_DEAD)
    assert list(np.isnan(measured(unasked(trees.assign(height_m=HEIGHT)), "dbh"))) == list(IS_DEAD)


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"dbh_cm": ["12.5/11/9", "20", "30"]}, [12.5, 11, 9, 20, 30]),
        ({"dbh_cm": ["12/14", "20/22", "30"]}, [13, 21, 30]),
        ({"dbh_cm": [12, 20, 30], "Other stems": ["11; 9", "8", ""]}, [12, 11, 9, 20, 8, 30]),
        ({"dbh_cm": [12, 20, None], "Girth (cm)": [None, None, 100 * np.pi]}, [12, 20, 100]),
    ],
)
def test_diameters_are_gathered_from_cells_and_columns(columns, expected):
    assert measured(unasked(pd.DataFrame(columns)), "dbh") == approx(expected)


def test_counts_may_be_strokes_words_or_a_sum():
    classes = pd.DataFrame({"dbh_cm": [12, 16, 20, 28]})
    for table in (
        unasked(classes.assign(tally=["|||", "||", "|||| |", "||"])),
        first_answer(classes.assign(notes=["x3", "x2", "5x", "x2"]), "counts-in-columns"),
        first_answer(classes.assign(saw=[0, 1, 5, 2], pulp=[3, 1, 0, 0]), "counts-in-columns"),
    ):
        assert table.numbers(TALLY).tolist() == [3, 2, 5, 2]


def test_a_species_may_be_written_once_for_a_run_of_rows():
    is_first = (np.diff(TAXON, prepend=-1) != 0) | (np.arange(N) % 20 == 0)
    dittos, blanks = (TREES.assign(species=np.where(is_first, SPECIES, mark)) for mark in ('"', ""))
    for table in (unasked(dittos), first_answer(blanks, "species-written-once")):
        assert list(table.labels("species")) == list(SPECIES)


def test_a_latin_name_is_found_beside_another_or_from_its_initial():
    assert parse_name("Bakau (Rhizophora mucronata)") == ("Rhizophora", "Rhizophora mucronata")
    assert parse_name("Quercus robur (English oak)") == parse_name("Q.robur", "Quercus") == ("Quercus", "Quercus robur")
    resolver = NameResolver(species=["Quercus robur", "Pinus nigra", "Populus nigra"])
    assert [resolver.resolve(name).name for name in ("Q. robur", "P. nigra")] == ["Quercus robur", "P. nigra"]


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
        "Top height angle": np.degrees(np.arctan(HEIGHT / 20)),
        "HT CLASS": HEIGHT // 6,
        "form_factor": DENSITY,
        "Density": TREES["plot"] * 50 + 400,
        "Treatment": np.where(is_thinned, "Thinned", "Control"),
        "Thinned": np.where(is_thinned, "Y", "N"),
        "Girdled": marks(0, 1),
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


@pytest.mark.parametrize("sizes", [{"plot_area": "0.05ha"}, {"plot_area": "0.05ha,900cm:1ha"}])
def test_trees_with_no_dbh_are_weighed_and_their_plots_stay(sizes):
    trees = TREES.drop(columns="plot_area_ha")
    trees.loc[N] = [3, N, np.nan]
    result = estimate(LINEAR, trees=trees, **sizes)
    finding(result, "trees-without-size", level="note", rows=[N + 1])
    assert result.estimates.estimate[0] == approx(DBH.sum() / 0.2, rel=1e-4)
    tall = trees.assign(height_m=[*HEIGHT, 35])
    asked(estimate, "trees-without-size", LINEAR, trees=tall, **sizes)
    result = estimate(LINEAR, trees=tall, accept=["trees-without-size"], **sizes)
    assert result.estimates.estimate[0] == approx(DBH.sum() / 0.2, rel=1e-4)


def test_a_column_that_may_be_the_diameter_may_be_a_girth():
    trees = TREES.drop(columns="dbh_cm").assign(LC=(DBH * np.pi).round(1))
    table = unasked(trees, map={"LC": "girth_cm"})
    assert table.numbers("dbh_cm") == approx(DBH, abs=0.02)
    assert {"map": {"LC": "girth"}} in [fix.options for fix in finding(read(trees)[1], "possible-diameter").fixes]


def test_commas_that_pad_a_line_mark_no_tree():
    table = read(TREES.assign(Deadwood=marks(",,", "1,,,")), mend=["possible-dead-trees"])[0]
    assert list(table.labels("status") == "dead") == list(IS_DEAD)


@pytest.mark.parametrize(
    ("column", "options"),
    [
        ({"health_status": np.where(np.arange(N) == DBH.argmin(), "M", marks("L", "D"))}, {}),
        ({"status": marks(1, 2)}, {"status": {"2": "dead"}}),
        ({"status": np.where(IS_DEAD, (1 + TAXON).astype(str), None)}, {"status": {"*": "dead"}}),
    ],
)
def test_the_code_of_live_trees_needs_no_option_of_its_own(column, options):
    assert list(unasked(TREES.assign(**column), **options).labels("status") == "live") == list(~IS_DEAD)


def test_a_bare_dbh_from_europe_is_not_in_inches():
    trees = TREES.drop(columns=["dbh_cm", "plot_area_ha"]).assign(DBH=(DBH / 2).round(1))
    assert "column-without-unit" in codes(read(trees.assign(latitude=44.1, longitude=-72.3))[1], "question")
    assert "dbh_cm" in unasked(trees.assign(latitude=48.2, longitude=7.9), accept="no-plot-size")


@pytest.mark.parametrize(
    "column",
    [
        {"height_m": np.where(IS_DEAD, 0.5, HEIGHT)},
        {"height_m": np.where(IS_DEAD, np.nan, HEIGHT)},
        {"zz": np.where(IS_DEAD, None, np.resize(["I", "II", "III", "IV"], N))},
    ],
)
def test_codes_of_rows_that_lack_what_live_trees_have_are_asked_about(column):
    trees = TREES.assign(xq=np.where(IS_DEAD, 7, 1 + TAXON), **column)
    assert are_live(first_answer(trees, "possible-status")) == list(~IS_DEAD)
    unasked(trees.assign(xq=1 + TAXON))


def test_several_rare_codes_are_weighed_together():
    trees = TREES.assign(xq=np.where(IS_DEAD, 2 + np.arange(N) % 3, 1))[:-1]
    squares = DBH[:-1] ** 2
    assert finding(read(trees)[1], "possible-status").moves == approx(squares[IS_DEAD[:-1]].sum() / squares.sum())


def test_a_status_that_marks_just_the_rows_with_no_diameter_is_used():
    trees = TREES.assign(COD_Status=marks("", 3), dbh_cm=np.where(IS_DEAD, np.nan, DBH))
    assert are_live(unasked(trees)) == list(~IS_DEAD)


def test_stems_in_remarks_are_asked_about():
    notes = np.where(IS_DEAD, [f"2nd stem {size / 2} cm" for size in DBH], "forked at 90 cm, 2 stems")
    table = first_answer(TREES.assign(notes=notes), "stems-in-remarks")
    assert measured(table, "dbh").sum() == approx(DBH.sum() + DBH[IS_DEAD].sum() / 2)


def test_saplings_of_a_class_of_their_own_may_not_be_of_the_prism():
    trees = TREES.drop(columns="plot_area_ha").assign(xq=np.where(IS_DEAD, 2, 0), dbh_cm=np.where(IS_DEAD, 3, DBH))
    fix = asked(ba.estimate, "possible-nested-plots", "world", trees=trees, baf="4m2/ha").fixes[0]
    plots = ba.check(trees=trees, **fix.added_to({"baf": "4m2/ha"})).plots
    assert plots["stems_per_ha"].sum() == approx((4 / (np.pi * (DBH[~IS_DEAD] / 200) ** 2)).sum())


def test_rows_with_no_diameter_are_no_stems_of_the_stand():
    trees = TREES.assign(dbh_cm=np.where(IS_DEAD, np.nan, DBH))
    plots = ba.check(trees=trees, accept=["trees-without-size"]).plots
    assert plots["stems_per_ha"].sum() == approx((~IS_DEAD).sum() / 0.05)


@pytest.mark.parametrize(
    "columns",
    [
        {"wd": 25},
        {"cane": (np.arange(N) < 9) * 1, "plot": 1},
        {"zz": marks(0, 1), "species": np.where(np.arange(N) % 9, SPECIES, "morta")},
        {"zz": np.where(np.quantile(DBH, 0.8) < DBH, "D", np.resize(["CD", "S", "O"], N))},
        {"height_m": HEIGHT / 2, "batch": np.select([DBH < 18, DBH < 28], [11, 14], 22)},
        {"green ht": (100 / HEIGHT).round(1)},
        {"notes": marks("", "scar 20 cm")},
        {"notes": marks("", "crack in stem, 20 cm long")},
    ],
)
def test_a_look_alike_is_left_alone(columns):
    assert "wood_density" not in " ".join(unasked(TREES.assign(**columns)).columns)


def test_a_lone_us_unit_is_asked_about():
    trees = TREES.assign(wood_density=DENSITY * 62.428)
    assert measured(first_answer(trees, "column-without-unit"), "wood_density") == approx(DENSITY, rel=1e-4)


@pytest.mark.parametrize("letter", ["D", "M", "T", "SN", "MP"])
def test_an_initial_of_dead_among_letters_is_asked_about(letter):
    trees = TREES.assign(Class=np.where(IS_DEAD, letter, np.resize(["O", "U", "UU"], N)))
    assert are_live(first_answer(trees, "possible-status")) == list(~IS_DEAD)
    only_dead_have_heights = trees.assign(height_m=np.where(IS_DEAD, HEIGHT, np.nan))
    assert finding(read(only_dead_have_heights)[1], "possible-status").moves is None


@pytest.mark.parametrize(("cell", "status"), [("Muerto 2019", "dead"), ("ingrowth (2021)", "absent")])
def test_a_status_and_its_year_may_stand_for_a_diameter(cell, status):
    table = unasked(TREES.assign(dbh_cm=np.where(IS_DEAD, cell, DBH.astype(str))))
    assert list(table.labels("status")) == list(marks("live", status))


def test_saplings_of_one_size_are_counted():
    counts = np.where(np.arange(N) % 4, 1, 2 + TAXON)
    trees = TREES.drop(columns="tree").assign(StemCount=counts, dbh_cm=np.where(counts > 1, 2, DBH))
    assert list(unasked(trees).numbers(TALLY)) == list(counts)


def test_the_one_species_of_a_title_is_asked_about(tmp_path):
    def titled(title):
        (tmp_path / "trees.csv").write_text(f"{title}\n{TREES.to_csv(index=False)}")
        return tmp_path / "trees.csv"

    table = first_answer(titled("Diameters of Tectona grandis (teak)"), "species-in-title", "mend")
    assert set(table.labels("species")) == {"Tectona grandis"}
    for title in ("Forest reserve", "Pinus plantation", "Pinus nigra and Abies alba"):
        assert "species" not in unasked(titled(title))


def test_a_flag_that_may_be_of_dead_branches_is_settled_by_the_lack_of_growth():
    trees = TREES.drop(columns="dbh_cm").assign(dbh_cm_2015=DBH, Deadwood=marks("", "yes"))
    table = unasked(trees.assign(dbh_cm_2020=DBH + ~IS_DEAD))
    assert are_live(table).count(False) == IS_DEAD.sum()
    finding(read(trees.assign(dbh_cm_2020=DBH + 1))[1], "possible-dead-trees", level="question")


def test_a_code_for_no_diameter_gives_no_weight_to_a_doubt():
    is_shrub = np.arange(N) == 5
    trees = TREES.assign(dbh_cm=np.where(is_shrub, 999, DBH), habit=np.where(is_shrub, "shrub", "tree"))
    finding(read(trees)[1], "other-plants-counted", level="note")


def test_a_stump_with_a_mark_is_a_stump_but_one_with_sprouts_may_live():
    assert are_live(unasked(TREES.assign(condicion=marks("Vivo", "Tocón con marca")))) == list(~IS_DEAD)
    assert status_in_remark("stump with sprouts") is None


def test_the_tag_may_be_headed_id_tree():
    assert "tree" in unasked(TREES.rename(columns={"tree": "id_tree"}))


def test_one_answer_confirms_large_diameters_and_the_basal_area_that_they_give():
    trees = TREES.assign(dbh_cm=(DBH + 20) * np.pi, height_m=HEIGHT / 2)
    question = finding(read(trees)[1], "wrong-unit", level="question")
    assert question.values["basal_area"] == approx((np.pi * (trees.dbh_cm / 200) ** 2).sum() / 0.15)
    assert question.fixes[-1].options == {"accept": ["wrong-unit", "implausible-basal-area"]}


@pytest.mark.parametrize(("others", "n_sites"), [({}, 12), ({"study_location": np.arange(N) // 30}, 2)])
def test_the_stands_of_a_harvest_are_its_sites_unless_wider_places_are_named(others, n_sites):
    harvest = pd.DataFrame(
        {"stand_id": np.repeat([*range(11), 10.1], 5), "dbh_cm": DBH, "agb_kg": 0.1 * DBH**2.4, **others}
    )
    table = with_needs_met(
        read_tables({"harvest": harvest})["harvest"], [load_model("biomass_dbh")], Choices(), Findings()
    )
    assert len(table.labels("site").categories) == n_sites
