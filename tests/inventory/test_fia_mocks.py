"""Tiny made-up FIADBs, whose totals can be worked out by hand.

A state has 1,000 acres and two like plots, and a tree is 2 to the acre. So each pound on a plot is a short ton in all.
"""

import sqlite3
import zipfile
from contextlib import closing
from pathlib import PureWindowsPath

import numpy as np
import pandas as pd
import pytest
from expect import answered, asked, codes, finding, has, refused
from fakes import estimate, fake_fit, lognormal_cv, row
from pytest import approx

import bayes_allometry as ba
from bayes_allometry.inventory.fia.database import sqlite_uri

YEARS = 5
PARTS = ["growth", "recruitment", "mortality", "removals", "reversion", "diversion", "other"]
SPECIES = pd.DataFrame({"SPCD": [316], "GENUS": "Acer", "SPECIES": "rubrum", "COMMON_NAME": "red maple"})
# Condition 1 stays forest, 2 leaves it and 3 enters it. A tree's DRYBIO_AG is its DIA squared.
HISTORIES = pd.DataFrame(
    [
        ("SURVIVOR", 1, 10, 11, None, 12, 1, None),  # FIA has corrected its earlier diameter
        ("INGROWTH", 1, None, None, None, 6, 1, None),
        ("MORTALITY1", 1, 8, 8, 9, None, 2, 10),
        ("MORTALITY2", 1, None, None, 5, None, 2, 10),
        ("CUT1", 1, 20, None, 21, None, 3, None),  # has no row in TREE_GRM_BEGIN
        ("CUT2", 1, 4, None, 7, None, 2, 80),
        ("DIVERSION1", 2, 13, 13, 14, 15, 1, None),
        ("REVERSION1", 3, None, None, None, 16, 1, None),
        ("NOT USED", 1, 2, None, None, 3, 1, None),
    ],
    columns=["component", "CONDID", "before", "begin", "midpoint", "after", "STATUSCD", "AGENTCD"],
)
NET = (12**2 + 6**2 + 16**2 + 3**2) - (10**2 + 8**2 + 20**2 + 4**2 + 13**2 + 2**2)


def state(evalid=1, location="Mock", year=2020, acres=1000, plots=("a", "b")):
    def on_plots(make):
        return pd.concat([make(plot) for plot in plots], ignore_index=True)

    def sized(plot, moment, **columns):
        keys = [f"{plot}.{i}" for i in HISTORIES.index]
        sizes = {"DIA": HISTORIES[moment], "HT": 50, "DRYBIO_AG": HISTORIES[moment] ** 2}
        return pd.DataFrame({"TRE_CN": keys, "PLT_CN": plot, **sizes, **columns})

    def trees(plot):
        alike = {"CONDID": HISTORIES.CONDID, "SPCD": 316, "TPA_UNADJ": 2.0, "DIAHTCD": 1, "HTCD": 1, "ACTUALHT": 50}
        now = sized(plot, "after", **alike, **HISTORIES[["STATUSCD", "AGENTCD"]], PREVCOND=HISTORIES.CONDID)
        now = now.rename(columns={"TRE_CN": "CN"}).assign(STANDING_DEAD_CD=0)
        before = sized(f"{plot}0", "before", **alike, STATUSCD=1).rename(columns={"TRE_CN": "CN"}).dropna()
        return pd.concat([now.assign(PREV_TRE_CN=before.CN), before])

    def components(plot):
        kind = HISTORIES.component
        fields = {
            "COMPONENT": kind,
            "SUBPTYP_GRM": (kind != "NOT USED").astype(int),
            "TPAGROW_UNADJ": 2.0,
            "TPAMORT_UNADJ": kind.str.match("MORT") * 2 / YEARS,
            "TPAREMV_UNADJ": kind.str.match("CUT|DIV") * 2 / YEARS,
        }
        return sized(plot, "after", **{f"SUBP_{field}_AL_FOREST": cells for field, cells in fields.items()})

    def conditions(plot):
        return pd.DataFrame(
            {"PLT_CN": [plot] * 3 + [f"{plot}0"] * 3, "CONDID": [1, 2, 3] * 2, "COND_STATUS_CD": [1, 2, 1, 1, 1, 2]}
        ).assign(
            CONDPROP_UNADJ=[0.5, 0.25, 0.25] * 2, RESERVCD=[0, 0, 1] * 2, SITECLCD=3, CARBON_SOIL_ORG=40, STDAGE=60
        )

    key = {"CN": [str(evalid)], "EVALID": evalid}
    factors = {"ADJ_FACTOR_SUBP": 1.0, "ADJ_FACTOR_MICR": 1.0, "ADJ_FACTOR_MACR": np.nan}
    stratum = {"ESTN_UNIT": 1, "STRATUMCD": 1, "P1POINTCNT": 9, "P2POINTCNT": len(plots)}
    return {
        "POP_EVAL": pd.DataFrame({**key, "END_INVYR": year, "STATECD": 99, "LOCATION_NM": location}),
        "POP_EVAL_TYP": pd.DataFrame({"EVAL_CN": str(evalid), "EVAL_TYP": ["EXPVOL", "EXPGROW"]}),
        "POP_ESTN_UNIT": pd.DataFrame({**key, "AREA_USED": acres, "P1PNTCNT_EU": 9}),
        "POP_STRATUM": pd.DataFrame({**key, "ESTN_UNIT_CN": str(evalid), **stratum, **factors}),
        "POP_PLOT_STRATUM_ASSGN": pd.DataFrame({"STRATUM_CN": str(evalid), "PLT_CN": plots, "EVALID": evalid}),
        "PLOT": on_plots(lambda p: pd.DataFrame({"CN": [p, f"{p}0"], "PREV_PLT_CN": [f"{p}0", None], "REMPER": YEARS})),
        "COND": on_plots(conditions),
        "TREE": on_plots(trees),
        "TREE_GRM_COMPONENT": on_plots(components),
        "TREE_GRM_BEGIN": on_plots(lambda plot: sized(plot, "begin").dropna()),
        "TREE_GRM_MIDPT": on_plots(lambda plot: sized(plot, "midpoint").dropna()),
    }


STOCK = 12**2 + 6**2 + 16**2 + 3**2
STATE = state()
LOST_TREES = {"accept": ["fia-lost-trees"]}


@pytest.fixture
def written(tmp_path):
    def write(*states, **changes):
        for name in STATE:
            rows = pd.concat([tables[name] for tables in states or [STATE]]).drop_duplicates()
            if (change := changes.get(name, lambda same: same)) is not None:
                change(rows).to_csv(tmp_path / f"XX_{name}.csv", index=False)
        return tmp_path

    return write


def total(fia, **options):
    result = estimate(fia=fia, column="DRYBIO_AG", units="us", **options)
    return row(result).estimate, result


def over_period(fia, **options):
    result = ba.change(fia=fia, column="DRYBIO_AG", units="us", quiet=True, **options)
    rows = result.estimates.query("statistic == 'total_per_year'")
    return dict(zip(rows.quantity.str[len("DRYBIO_AG_") :], YEARS * rows.estimate, strict=True)), result


def test_each_grm_component_goes_to_its_part(written):
    expected = {
        "growth": (12**2 - 11**2) + (9**2 - 8**2) + (21**2 - 20**2),
        "recruitment": 6**2 + 5**2 + 7**2,
        "mortality": -(9**2 + 5**2),
        "removals": -(21**2 + 7**2),
        "reversion": 16**2,
        "diversion": -(14**2),
        # The correction, the sapling that was cut, the diverted tree's growth, and the sapling's.
        "other": (11**2 - 10**2) - 4**2 + (14**2 - 13**2) + (3**2 - 2**2),
    }
    net_growth = expected["growth"] + expected["recruitment"] + expected["mortality"]
    assert over_period(written())[0] == approx({"": NET, **expected, "net_growth": net_growth})


def listed_also_as(prefix, population, changes):
    """Copy the columns of all live trees to those of another population, in which some trees have other components."""

    def change(rows):
        copy = rows.filter(like="_AL_").rename(columns=lambda c: c.replace("SUBP_", prefix).replace("_AL_", population))
        kind = copy.iloc[:, 0].replace(changes)
        copy.iloc[:, 0], copy.iloc[:, 1] = kind, (kind != "NOT USED").astype(int)
        return pd.concat([rows, copy], axis=1)

    return change


def test_sawtimber_has_its_own_components_beside_those_of_all_trees(written):
    def with_sawlogs(rows):
        return rows.assign(DRYBIO_SAWLOG=rows.DIA.where(rows.DIA >= 12))

    small = dict.fromkeys(["INGROWTH", "MORTALITY1", "MORTALITY2", "CUT2"], "NOT USED")
    fia = written(
        TREE_GRM_COMPONENT=listed_also_as("SUBP_", "_SL_", {**small, "SURVIVOR": "INGROWTH"}),
        **dict.fromkeys(["TREE", "TREE_GRM_BEGIN", "TREE_GRM_MIDPT"], with_sawlogs),
    )
    result = ba.change(fia=fia, column="DRYBIO_AG,DRYBIO_SAWLOG", units="us", quiet=True)
    found = YEARS * result.estimates.query("statistic == 'total_per_year'").set_index("quantity").estimate
    assert [found[f"DRYBIO_SAWLOG_{part}"] for part in PARTS[:4]] == approx([21 - 20, 12, 0, -21])
    assert found["DRYBIO_SAWLOG"] == approx(sum(found[f"DRYBIO_SAWLOG_{part}"] for part in PARTS))
    assert (found["DRYBIO_AG"], found["DRYBIO_AG_recruitment"]) == approx((NET, 6**2 + 5**2 + 7**2))
    with refused("fia-sawtimber-apart"):
        ba.change(fia=fia, column="TPA_UNADJ,DRYBIO_SAWLOG", quiet=True)


def test_saplings_have_components_in_a_class_of_diameter(written):
    fia = written(TREE_GRM_COMPONENT=listed_also_as("MICR_", "_AL_", {"NOT USED": "SURVIVOR"}))
    assert over_period(fia, where="DIA < 5")[0]["growth"] == approx(3**2 - 2**2)


def test_a_survivor_that_turns_cull_leaves_the_growing_stock_as_a_transfer(written):
    def graded(rows):
        return rows.assign(TREECLCD=np.where(rows.DIA == 12, 3, 2))

    fia = written(**dict.fromkeys(["TREE", "TREE_GRM_BEGIN", "TREE_GRM_MIDPT"], graded))
    found = over_period(fia, where="TREECLCD == 2")[0]
    assert (found["growth"], found["transfers_out"]) == approx(((9**2 - 8**2) + (21**2 - 20**2), -(10**2)))


def test_fias_parts_take_the_factor_of_their_own_plot_size(written):
    folder = written(
        POP_STRATUM=lambda rows: rows.assign(ADJ_FACTOR_MACR=3),
        TREE_GRM_COMPONENT=lambda rows: rows.replace({"SUBP_SUBPTYP_GRM_AL_FOREST": {1: 3}}),
    )
    found = over_period(folder)[0]
    assert (found["reversion"], found["removals"]) == approx((3 * 16**2, -3 * (21**2 + 7**2)))
    assert sum(found[part] for part in PARTS) == approx(NET)


def test_without_grm_tables_the_parts_come_from_tree_records(written):
    found, result = over_period(written(TREE_GRM_COMPONENT=None))
    expected = [12**2 - 10**2 + 3**2 - 2**2, 6**2, -(8**2), -(20**2 + 4**2), 16**2, -(13**2), 0]
    assert [found[part] for part in PARTS] == approx(expected)
    finding(result, "fia-grm-unusable", reason="absent", names=["TREE_GRM_COMPONENT"])


def test_trees_that_cannot_be_classed_are_named(written):
    folder = written(
        TREE_GRM_MIDPT=lambda rows: rows[rows.DIA != 9],
        TREE_GRM_COMPONENT=lambda rows: rows.replace("CUT1", "UNKNOWN"),
    )
    found, result = over_period(folder, accept=["fia-unclassed-trees"])
    assert [found[part] for part in ("growth", "mortality", "removals")] == approx([12**2 - 11**2, -(5**2), -(7**2)])
    finding(result, "fia-unclassed-trees", reason="incomplete", rows=["a.2", "b.2"])
    finding(result, "fia-unclassed-trees", components=["UNKNOWN"], rows=["a.4", "b.4"])


def test_a_trees_midpoint_shares_its_residual(written):
    """Two trees grow from 20 to 21 inches and are cut. Their growth is then no less certain than their mass."""
    fit = fake_fit('outputs = ["agb"]\n[agb]\nmean = "a * dbh**b"', agb={"a": 0.1, "b": 2, "sigma": 0.1})
    result = ba.change(fit, fia=written(), where="DIA >= 20", draws=500, combine="rubin", budget="none", quiet=True)
    growth, removals = (row(result, "total_per_year", quantity=f"agb_{part}") for part in ("growth", "removals"))
    assert growth.se_model / removals.se_model == approx((21**2 - 20**2) / 21**2, rel=1e-3)
    assert removals.se_model / -removals.estimate == approx(lognormal_cv(0.1) / 2**0.5, rel=4 / 1000**0.5)


def test_standing_dead_trees_and_what_a_fit_leaves_out(written):
    snags = {"DIA": 9, "DRYBIO_AG": 30, "STANDING_DEAD_CD": 1}
    folder = written(TREE=lambda t: t.assign(**{c: t[c].mask(t.CN.str.endswith(".2"), v) for c, v in snags.items()}))
    assert total(folder, standing="all")[0] == approx(STOCK + 30)
    fit = fake_fit(agb={"a": 0.1, "b": 2, "sigma": 0.1})
    asked(estimate, "fia-dead-taken-as-sound", fit, fia=folder, standing="dead", draws=10, budget="none")
    with refused("fia-dead-trees-not-read", fixes=[{"standing": "dead"}]):
        total(folder, where="STATUSCD == 2")
    with refused("standing-needs-fia"):
        estimate(fit, trees="trees.csv", standing="dead")


def test_columns_of_cond_are_per_acre(written):
    result = answered(
        estimate, "fia-not-an-amount", "accept", fia=written(), column="CARBON_SOIL_ORG,STDAGE", units="us"
    )
    assert (row(result, "per_acre").estimate, row(result).estimate) == approx((40, 40 * 750))
    finding(result, "fia-not-an-amount", columns=["STDAGE"])


def test_odd_trees_are_named_with_their_share_of_basal_area(written):
    def odd(trees):
        return trees.assign(DIAHTCD=1 + (trees.DIA == 12), HTCD=1 + 3 * (trees.DIA == 6), ACTUALHT=65 - trees.DIA)

    result = total(written(TREE=odd))[1]
    for kind, diameter in (("root_collar", 12), ("modelled_height", 6), ("lost_top", 16)):
        finding(result, "fia-odd-trees", kind=kind, share=approx(diameter**2 / STOCK))
    fit, options = fake_fit(agb={"a": 0.1, "b": 2, "sigma": 0.1}), {"draws": 10, "budget": "none"}
    fitted = answered(estimate, "diameters-at-root-collar", "where", fit, fia=written(TREE=odd), **options)
    finding(fitted, "fia-trees-misjudged", kind="lost_top", level="note")
    halved = written(TREE=lambda trees: trees.assign(ACTUALHT=25))
    assert asked(estimate, "fia-trees-misjudged", fit, fia=halved, **options).moves == approx(0.25)


def test_the_total_of_the_expansion_factor_is_the_number_of_trees(written):
    fia = written()
    assert row(estimate(fia=fia, column="TPA_UNADJ", units="us")).estimate == approx(4 * 2 * 1000)
    changes = ba.change(fia=fia, column="TPA_UNADJ", quiet=True)
    assert row(changes, "total_per_year", quantity="TPA_UNADJ_mortality").estimate == approx(-2 * 2 * 1000 / YEARS)
    with refused("fia-factor-totalled"):
        estimate(fia=fia, column="TPA_UNADJ", where="TPA_UNADJ > 1")


def test_a_state_in_parts_is_covered_once(written):
    east, west = state(1, "Mock(EAST)", 2022, 400), state(2, "Mock(WEST)", 2012, 600, ("c", "d"))
    folder = written(east, west)
    both, result = total(folder)
    assert both == approx(STOCK)
    assert has(result, "fia-different-years")
    part, result = total(folder, evalid=1)
    assert part == approx(0.4 * STOCK)
    finding(result, "fia-part-of-state", acres=400, whole_acres=1000)
    folder = written(east, west, state(3, "Both halves", 2020, 1000, ("a", "b", "c", "d")))
    whole, result = total(folder)
    assert whole == approx(STOCK)
    finding(result, "fia-evaluation", evalid=3, latest_for="volume")
    finding(result, "fia-newer-evaluation", fixes=[{"evalid": 1}])
    with refused("fia-evaluations-overlap", are_copies=False):
        total(folder, evalid=[1, 3])


def test_a_timberland_evaluation_leaves_out_reserved_forest(written):
    folder = written(
        POP_EVAL=lambda rows: rows.assign(TIMBERLAND_ONLY="Y"),
        TREE_GRM_COMPONENT=lambda rows: rows[rows.DIA != 16].rename(columns=lambda c: c.replace("FOREST", "TIMBER")),
    )
    found, result = over_period(folder)
    assert (found[""], found["mortality"]) == approx((NET - 16**2, -(9**2 + 5**2)))
    assert has(result, "fia-timberland-only")


def test_double_sampling_is_refused_until_a_design_is_named(written):
    folder = written(POP_EVAL=lambda rows: rows.assign(ESTN_METHOD="Double sampling for stratification"))
    with refused("fia-other-design", fixes=[{"design": "stratified"}]):
        total(folder)
    found, result = total(folder, design="stratified")
    assert found == approx(STOCK)
    finding(result, "fia-other-design", level="note")


@pytest.mark.parametrize("column", ["ADJ_FACTOR_SUBP", "ADJ_FACTOR_MICR", "P1POINTCNT"])
def test_a_blank_factor_stops_the_run(written, column):
    with refused("fia-blank-value", columns=[column], key="STRATUM_CN", rows=["1"]):
        total(written(POP_STRATUM=lambda rows: rows.assign(**{column: None})))


def test_a_resaved_table_is_read_or_its_fault_is_named(written):
    assert total(written(TREE=lambda rows: rows.rename(columns=lambda c: f" {c.lower()}")))[0] == approx(STOCK)
    with refused("fia-not-a-number", columns=["DIA"], cell="about 12"):
        total(written(TREE=lambda rows: rows.assign(DIA="about 12")))


def test_a_unit_of_one_plot_is_merged_as_the_message_says(written):
    lone = state(2, acres=500, plots=("c",))
    lone["TREE"]["DRYBIO_AG"] *= 4
    folder = written(
        STATE,
        lone,
        POP_EVAL=lambda rows: rows[:1],
        POP_STRATUM=lambda rows: rows.assign(ESTN_UNIT=rows.EVALID, EVALID=1),
        POP_PLOT_STRATUM_ASSGN=lambda rows: rows.assign(EVALID=1),
    )
    with refused("fia-stratum-too-thin", fixes=[{"merge_strata": {"2/1": "1/1"}}]):
        total(folder)
    found = row(estimate(fia=folder, column="DRYBIO_AG", units="us", merge_strata={"2/1": "1/1"}))
    # A random sample of 1, 1 and 4 has the mean 2 and the standard error 1.
    assert (found.estimate, found.se_total) == approx((1.5 * STOCK * 2, 1.5 * STOCK))


def test_downloads_are_read_as_they_come(tmp_path):
    for name in ("csv", "sqlite"):
        (tmp_path / name).mkdir()
    csv, sqlite, reference = (tmp_path / n for n in ("csv/XX_CSV.zip", "SQLite_FIADB_XX.zip", "sqlite/reference.zip"))
    with zipfile.ZipFile(csv, "w") as archive, closing(sqlite3.connect(tmp_path / "a #1.db")) as database:
        for name, rows in STATE.items():
            archive.writestr(f"XX_{name}.csv", rows.to_csv(index=False))
            rows.astype(object).where(rows.notna(), "").to_sql(name, database, index=False)
    with zipfile.ZipFile(sqlite, "w") as archive:
        archive.write(tmp_path / "a #1.db", "SQLite_FIADB_XX.db")
    for path in (reference, csv.with_name("FIADB_REFERENCE.zip")):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("REF_SPECIES.csv", SPECIES.to_csv(index=False))
            archive.writestr("REF_UNIT.csv", "STATECD,VALUE\n99,1\n")
    maples = {"where": "species == 'Acer rubrum'"}
    assert total(csv.parent, **maples)[0] == approx(STOCK)
    assert total(tmp_path / "a #1.db", names=reference, **maples)[0] == approx(STOCK)
    assert over_period([sqlite, reference], where=f"{maples['where']} and AGENTCD == 10")[0]["mortality"] == approx(
        -(9**2 + 5**2)
    )


def test_a_network_path_gives_sqlite_no_host():
    """SQLite's URIs allow only an empty authority, or localhost."""
    assert sqlite_uri(PureWindowsPath(r"\\server\share\FIA data\RI.db")) == "file:////server/share/FIA%20data/RI.db"
    assert sqlite_uri(PureWindowsPath(r"C:\FIA\RI.db")) == "file:///C:/FIA/RI.db"


def test_a_column_of_the_visit_chooses_both_visits_and_a_new_class_is_a_transfer(written):
    def is_first(keys):
        return keys.str.endswith("0")

    fia = written(
        PLOT=lambda plots: plots.assign(KINDCD=np.where(is_first(plots.CN), 1, 2)),
        TREE=lambda trees: trees.assign(CCLCD=np.where(is_first(trees.PLT_CN) & (trees.DIA == 10), 4, 3)),
    )
    parts, _ = over_period(fia, where="KINDCD == 2 and CCLCD == 3")
    assert [parts[part] for part in ("", "transfers_in", "transfers_out")] == approx([NET + 10**2, 10**2, 0])
    assert parts["other"] == approx((11**2 - 10**2) - 4**2 + (14**2 - 13**2) + (3**2 - 2**2))


def test_blanks_that_are_no_true_zeros_are_raised(written):
    fia = written(
        TREE=lambda trees: trees.assign(VOLCFNET=trees.DIA.where(trees.DIA >= 5)),
        COND=lambda conditions: conditions.assign(BALIVE=np.where(conditions.CONDID == 1, 80, np.nan)),
        TREE_GRM_MIDPT=lambda rows: rows.assign(DRYBIO_AG=np.nan),
    )
    assert not has(estimate(fia=fia, column="VOLCFNET", **LOST_TREES), "fia-not-recorded")
    recorded = answered(estimate, "fia-not-recorded", "recorded", fia=fia, column="BALIVE", units="us", **LOST_TREES)
    assert row(recorded, "per_acre").estimate == approx(80)
    parts, result = over_period(fia, **LOST_TREES)
    assert parts["mortality"] == approx(-(8**2))
    finding(result, "fia-grm-unusable", table="TREE_GRM_MIDPT", reason="blank", names=["DRYBIO_AG"])


def with_basal_area(conditions):
    """That of the later visit's live trees, on each acre of their condition."""
    square_feet = conditions.CONDID.map({1: 12**2 + 6**2 + 3**2, 3: 16**2}) * np.pi / 24**2 * 2
    return conditions.assign(BALIVE=(square_feet / conditions.CONDPROP_UNADJ).where(conditions.PLT_CN.isin(["a", "b"])))


@pytest.mark.slow
def test_tables_that_have_lost_rows_are_raised(written):
    def run(**changes):
        with pytest.raises(ba.InputError) as caught:
            total(written(**changes), standing="all")
        assert set(codes(caught.value, "question")) == set(codes(caught.value))
        return caught.value

    assert codes(total(written(COND=with_basal_area))[1], "warning") == []
    lost_plot = run(COND=with_basal_area, TREE=lambda rows: rows[rows.PLT_CN != "b"])
    finding(lost_plot, "fia-lost-trees", share=approx(0.5), plots=["b"])
    lost_tree = run(COND=with_basal_area, TREE=lambda rows: rows[rows.DIA != 6])
    finding(lost_tree, "fia-lost-trees", share=approx(1 - 6**2 / STOCK))
    for change in (lambda rows: rows[rows.CONDID != 3], lambda rows: rows.replace({"COND_STATUS_CD": {1: np.nan}})):
        finding(run(COND=change), "fia-lost-conditions", plots=["a", "b"])
    finding(run(POP_STRATUM=lambda rows: rows.assign(P1POINTCNT=3)), "fia-lost-strata", acres=approx(2000 / 3))
    finding(run(POP_ESTN_UNIT=lambda rows: pd.concat([rows, rows.assign(CN="2")])), "fia-lost-strata", acres=1000)
    no_status = run(TREE=lambda rows: rows.assign(STATUSCD=rows.STATUSCD.mask(rows.DIA == 6)))
    finding(no_status, "fia-blank-status", columns=["STATUSCD"], rows=["a.1", "b.1"])
    unrecorded = run(TREE=lambda rows: rows.assign(STANDING_DEAD_CD=np.nan, DIA=rows.DIA.fillna(9)))
    assert len(finding(unrecorded, "fia-blank-status", columns=["STANDING_DEAD_CD"]).rows) == 6


def test_a_lost_tree_with_no_component_is_raised(written):
    fia = written(TREE_GRM_COMPONENT=lambda rows: rows[rows.SUBP_COMPONENT_AL_FOREST != "MORTALITY1"])
    with refused("fia-unclassed-trees", level="question", reason="unlisted", rows=["a.2", "b.2"]):
        over_period(fia)
