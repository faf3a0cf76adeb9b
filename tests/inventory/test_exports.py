"""Made-up rows in the layouts of networks and programs."""

import numpy as np
import pandas as pd
import pytest
from expect import finding, has
from fakes import fake_fit
from pytest import approx
from sheets import basal_area, doubts, sheet, stand

import bayes_allometry as ba
from bayes_allometry.findings import Findings
from bayes_allometry.inventory.exports import FromLambert93
from bayes_allometry.tables.table import Table

ACRE_HA = 0.40468564224
FIT = fake_fit(agb={"a": 0.1, "b": 2, "sigma": 0.1})


def check(trees, **options):
    return ba.check(FIT, trees=trees, **options)


def each_followed(trees, code, fixes, **options):
    """Check the trees again with each of these fixes of a finding, which are chosen by their names or their options."""
    offered = finding(check(trees, **options), code, level="question").fixes
    chosen = [next(each for each in offered if fix in (each.name, each.options)) for fix in fixes]
    return [check(trees, **fix.added_to(options)) for fix in chosen]


def followed(trees, code, fix, **options):
    return each_followed(trees, code, [fix], **options)[0]


def settled(found):
    """The number of plots, and their mean stems and basal area per hectare, of a check that leaves no doubt."""
    assert doubts(found) == []
    return stand(found)


def expected(n_plots, dbh_cm, per_ha):
    per_ha = np.broadcast_to(per_ha, len(dbh_cm))
    return approx((n_plots, per_ha.sum() / n_plots, basal_area(dbh_cm, per_ha) / n_plots), rel=1e-5)


def test_neon_with_no_plot_table_asks_of_small_stems():
    trees = sheet("""plotID,eventID,date,individualID,tempStemID,growthForm,plantStatus,stemDiameter,height,pom
        X_001,vst_X_2019,2019-08-01,N.1,1,single bole tree,Live,30,21,130
        X_001,vst_X_2019,2019-08-01,N.2,1,small tree,"Live,  other damage",4,5,130
        X_001,vst_X_2019,2019-08-01,N.2,2,small tree,Live,3,4,130
        X_001,vst_X_2019,2019-08-01,N.3,1,single bole tree,Standing dead,40,12,130
        X_001,vst_X_2019,2019-08-01,N.4,1,single bole tree,"Lost, fate unknown",,,
        X_001,vst_X_2016,2016-08-01,N.1,1,single bole tree,Live,29,20,130""")
    large = followed(trees, "small-stems-on-subplot", "where", year=2019, plot_area="800m2")
    assert (doubts(large), stand(large)) == ([], approx((1, 12.5, basal_area(30, 12.5))))


def test_forestgeo():
    trees = sheet("""treeID,stemID,tag,StemTag,sp,quadrat,gx,gy,CensusID,dbh,hom,ExactDate,DFstatus,codes,status,date
        1,1,100,100,ABCD,0101,1,2,6,315,1.3,2016-05-02,alive,MAIN,A,20576
        1,2,100,101,ABCD,0101,1,2,6,120,1.3,2016-05-02,alive,SPROUT,A,20576
        1,3,100,102,ABCD,0101,1,2,6,NA,NA,2016-05-02,stem dead,,G,20576
        2,4,103,103,EFGH,0102,3,25,NA,NA,NA,NA,NA,,P,NA
        3,5,104,104,EFGH,0102,4,27,6,NA,NA,2016-05-09,dead,,D,20583""")
    found = check(trees, map={"dbh": "dbh_mm"}, plot_area="20x20m")
    assert (doubts(found), stand(found)) == ([], approx((2, 25, basal_area([31.5, 12], 12.5))))


def test_forestplots():
    trees = sheet("""Plot Code,PlotViewID,TreeID,Species,Census No,Census Date,D0,D1,D2,D3,D4,POM,F1,F2,Height
        ABC-01,7,1,Inga alba,1,2005.5,200,200,200,200,200,1300,a,1,0
        ABC-01,7,2,Inga alba,1,2005.5,400,400,400,400,400,1300,h,1,25
        ABC-01,7,1,Inga alba,2,2010.25,0,0,0,0,0,0,0,a,0
        ABC-01,7,2,Inga alba,2,2010.25,380,380,420,380,400,2300,a,1,0""")
    plots = sheet("PlotViewID,Plot Code,Ground Area (ha)\n7,ABC-01,0.25")
    found = check(trees, plots=plots, visit="latest")
    assert (doubts(found), stand(found)) == ([], approx((1, 4, basal_area(40, 4))))


def test_fvs_input_and_output():
    trees = sheet("""Stand_ID,Plot_ID,Tree_ID,Tree_Count,History,Species,DBH,Ht,Slope
        S1,1,1,1,1,DF,12,70,30
        S1,1,2,3,1,DF,2,0,30
        S1,1,3,1,8,DF,20,0,30
        S2,1,1,,1,PP,16,80,30""")
    assert finding(check(trees), "no-plot-size").values["layout_advice"]
    found = check(trees, plot_area="1/300acre", baf="5in:40ft2/acre")
    per_acre = np.array([40 * 183.3465 / 144, 900, 40 * 183.3465 / 256])
    expected = 2, per_acre.sum() / ACRE_HA / 2, basal_area(2.54 * np.array([12, 2, 16]), per_acre / ACRE_HA) / 2
    assert (doubts(found), stand(found)) == ([], approx(expected, rel=1e-5))
    output = sheet("""CaseID,StandID,Year,TreeId,SpeciesPLANTS,TPA,MortPA,DBH,Ht,PtIndex
        a,S1,2020,1,PSME,10,0,12,70,1
        a,S1,2020,1,PSME,5,0,13,70,2
        a,S1,2020,2,PSME,0,4,20,70,2""")
    assert stand(check(output))[:2] == approx((1, 15 / ACRE_HA))


def test_a_lone_fia_tree_table_is_asked_of_and_takes_each_plot_once():
    trees = sheet("""PLT_CN,INVYR,STATECD,COUNTYCD,PLOT,SUBP,TREE,STATUSCD,DIA,TPA_UNADJ
        101,2010,44,1,7,1,1,1,9,6
        102,2015,44,1,7,1,1,1,10,6
        102,2015,44,1,7,2,1,1,30,
        103,2016,44,3,7,1,1,1,2,75
        103,2016,44,3,7,1,2,2,12,6""")
    found = followed(trees, "fia-tree-table-alone", "accept", visit="latest")
    assert settled(found) == expected(2, [25.4, 5.08], np.array([6, 75]) / ACRE_HA)


def test_paracou():
    trees = sheet("""Forest,Plot,PlotArea,SubPlot,TreeFieldNum,idTree,Genus,Species,CensusYear,CodeAlive,Circ,CircCorr
        Paracou,6,6.25,1,1,1001,Eperua,falcata,2016,TRUE,888,157
        Paracou,6,6.25,2,1,1002,Eperua,falcata,2016,FALSE,90,90""")
    found = check(trees)
    assert (doubts(found), stand(found)) == ([], approx((1, 0.16, basal_area(157 / np.pi, 0.16))))


NEON_TREES = """plotID,eventID,individualID,tempStemID,growthForm,plantStatus,stemDiameter,\
basalStemDiameter,dendrometerHeight
    P1,vst_X_2021,N.1,1,multi-bole tree,Live,30,,
    P1,vst_X_2021,N.1A,1,multi-bole tree,Live,8,,
    P1,vst_X_2021,N.2,1,small tree,Live,5,,
    P1,vst_X_2021,N.2,1,small tree,Live,5,,
    P1,vst_X_2021,N.3,1,sapling,Live,,1.1,
    P1,vst_X_2021,N.4,1,single bole tree,Downed,,,
    P4,vst_X_2021,N.5,1,single bole tree,Live,50,,150"""
NEON_PLOTS = """plotID,eventID,samplingImpractical,dataCollected,treesPresent,totalSampledAreaTrees,\
totalSampledAreaShrubSapling,totalSampledAreaLiana
    P1,vst_X_2021,OK,allGrowthForms,Present - sampled,800,100,400
    P2,vst_X_2021,,allGrowthForms,N,400,400,400
    P3,vst_X_2021,location flooded,,,,,
    P4,vst_X_2021,OK,dendrometerOnly,Present - sampled,,,"""


def test_neon_sizes_by_growth_form_and_asks_of_lianas_and_of_plots_whose_trees_are_lacking():
    trees = sheet(NEON_TREES + "\nP1,vst_X_2021,N.9,1,liana,Live,9,,")
    options = {"plots": sheet(NEON_PLOTS + "\nP5,vst_X_2021,OK,allGrowthForms,Present - sampled,800,100,400")}
    options |= {"mend": ["plots-lack-their-trees"]}
    assert finding(check(trees, plots=options["plots"]), "plots-lack-their-trees", level="question").rows
    without, counted = each_followed(trees, "lianas-counted", ["where", "accept"], **options)
    assert settled(without) == expected(2, [30, 8, 5], [12.5, 12.5, 100])
    assert settled(counted) == expected(2, [30, 8, 5, 9], [12.5, 12.5, 100, 25])


def test_forestplots_counts_a_tree_once_and_not_if_it_has_snapped():
    trees = sheet("""PlotViewID,TreeID,Census No,D4,F1,F2,Voucher Code
        7,1,1,200,a,1,AB12
        7,1,1,200,a,1,AB13
        7,2,1,0,k,1,
        7,3,1,350,bc,1,""")
    plots = sheet("PlotViewID,PlotArea,LatitudeDecimal,LongitudeDecimal,ClusterID\n7,0.5,-12.8,-69.3,4")
    found = check(trees, plots=plots)
    assert settled(found) == expected(1, [20, 35], 2)


def test_fvs_runs_are_neither_plots_nor_added_up():
    def output(second_tpa):
        rows = [(f"{s}{run}", s, 2030, 1, tpa, 0, 10) for s in "AB" for run, tpa in enumerate((100, second_tpa))]
        return pd.DataFrame(rows, columns=["CaseID", "StandID", "Year", "TreeId", "TPA", "MortPA", "DBH"])

    assert settled(check(output(100))) == expected(2, [25.4] * 2, 100 / ACRE_HA)
    found = each_followed(output(60), "fvs-several-runs", ["mend", "run"])
    assert list(map(settled, found)) == [expected(2, [25.4] * 2, tpa / ACRE_HA) for tpa in (100, 60)]
    assert settled(check(output(60), where="CaseID == 'B1' and DBH > 5")) == expected(1, [25.4], 60 / ACRE_HA)
    finding(check(pd.concat([output(100), output(100).assign(Year=2040)])), "fvs-cut-list", level="question")


def fvs_trees(heights=(0, 0, 0, 0), stands="AAAA"):
    columns = {"Stand_ID": list(stands), "Plot_ID": [1, 1, 2, 2], "Tree_Count": 1, "History": 1, "DBH": [20, 4, 30, 25]}
    return pd.DataFrame({**columns, "Ht": heights, "Damage2": [0, 0, 28, 28], "Severity2": [0, 0, 1, 4]})


@pytest.mark.parametrize(("heights", "unit"), [((18, 5, 24, 21), 1), ((90, 25, 110, 100), 2.54)])
def test_heights_tell_metric_fvs_from_the_other(heights, unit):
    assert settled(check(fvs_trees(heights), plot_area="0.05ha")) == expected(2, unit * np.array([20, 4, 30]), 20)


def test_fvs_with_no_heights_is_asked_of():
    found = each_followed(fvs_trees(), "fvs-units", ["metric", "us"], plot_area="0.05ha")
    assert list(map(settled, found)) == [expected(2, unit * np.array([20, 4, 30]), 20) for unit in (1, 2.54)]


def test_fvs_standinit_gives_the_sizes_and_the_empty_points():
    stands = sheet("""Stand_ID,Variant,Region,Basal_Area_Factor,Inv_Plot_Size,Brk_DBH,Num_Plots
        A,PN,6,20,100,5,4
        B,PN,6,-5,100,5,2""")
    dbh, by_prism = 2.54 * np.array([20, 4, 30]), 20 * 183.3465 / np.array([20, 30]) ** 2
    one = expected(4, dbh, np.array([by_prism[0], 100, by_prism[1]]) / ACRE_HA)
    assert settled(check(fvs_trees(), plots=stands[:1])) == one
    both = expected(2, dbh, np.array([by_prism[0] / 4, 100 / 4, 5 / 2]) / ACRE_HA)
    assert settled(check(fvs_trees(stands="AABB"), plots=stands)) == both


def test_france_counts_the_live_trees_of_first_visits():
    trees = sheet("""CAMPAGNE,IDP,A,ESPAR,VEGET,VEGET5,C13,HTOT,HDEC,TIGE,W
        2017,11,1,09,0,,0.6,17,9,1,88.42
        2017,11,2,09,5,,0.9,,,1,39.3
        2022,11,1,,,0,0.66,,,,
        2022,11,3,09,0,,0.25,,,1,88.42
        2017,12,1,03,Z,,1.5,24,12,7,14.15""")
    plots = sheet("CAMPAGNE,VISITE,IDP\n2017,1,11\n2022,2,11\n2017,1,12\n2017,1,13")
    live = np.array([60, 150]) / np.pi, [88.42, 14.15]
    assert settled(check(trees)) == expected(2, *live)
    assert settled(check(trees, plots=plots)) == expected(3, *live)


def test_the_origin_of_lambert_93():
    origin = Table("plots", pd.DataFrame({"xl": [700_000], "yl": [6_600_000]}))
    place = FromLambert93("xl", "yl").apply(origin, Findings()).frame
    assert (place.latitude[0], place.longitude[0]) == approx((46.5, 3), abs=1e-3)


@pytest.mark.parametrize("orders", ["OrdenIf3,OrdenIf4", "OrdenIf2,OrdenIf3"])
def test_spain_has_concentric_circles_and_codes_for_lost_trees(orders):
    trees = sheet(f"""Provincia,Estadillo,Cla,Subclase,{orders},Especie,Dn1,Dn2,Ht,Calidad
        8,1,A,1,000,001,21,120,128,9,2
        8,1,A,1,001,002,21,120,130,10,2
        8,1,A,1,002,888,21,300,300,14,
        8,1,A,1,003,000,21,,,,
        8,1,A,1,004,003,21,250,250,12,6
        17,1,A,3E,000,001,45,420,440,18,3
        17,1,A,3C,001,001,45,600,600,18,3""")
    assert settled(check(trees)) == expected(2, [12.4, 12.5, 43], 1e4 / np.pi / np.array([5, 10, 25]) ** 2)


@pytest.mark.parametrize(
    ("of_trees", "of_plots", "rejected"),
    [
        (
            "g/trees/dbh_cm,g/trees/status,_index,_parent_index,_submission__status",
            "info/plot_id,info/plot_area_m2,_index,_validation_status,_status,_uuid",
            "Not Approved",
        ),
        (
            "size-dbh_cm,status,KEY,PARENT_KEY,x",
            "info-plot_id,info-plot_area_m2,KEY,ReviewState,x,SubmissionDate",
            "rejected",
        ),
    ],
)
def test_a_forms_trees_find_their_plots(of_trees, of_plots, rejected):
    trees = sheet(f"{of_trees}\n20,live,1,1,web\n30,dead,2,1,web\n40,live,3,2,web\n25,live,4,3,web")
    plots = sheet(f"{of_plots}\nN,500,1,,web,a\nS,250,2,{rejected},web,b\nS,1000,3,,web,c\nE,500,4,,web,d")
    assert settled(check(trees, plots=plots)) == expected(3, [20, 25], [20, 10])


def test_a_form_with_two_levels_is_asked_of():
    trees = sheet("dbh_cm,_index,_parent_index,_submission__id\n20,1,1,71\n30,2,2,71\n25,3,3,72")
    found = followed(trees, "form-has-two-levels", {"map": {"_submission__id": "plot"}}, plot_area="0.1ha")
    assert settled(found) == expected(2, [20, 30, 25], 10)


def test_open_foris_states_units_and_spells_out_codes():
    trees = sheet("""plot_no,species,species_scientific_name,status,status_label,dbh,dbh_unit_name
        1,ACA/NIL,Acacia nilotica,1,Alive,20,cm
        1,ACA/NIL,Acacia nilotica,2,Dead,30,cm
        2,ACA/TOR,Acacia tortilis,1,Alive,250,millimeters""")
    assert settled(check(trees, plot_area="0.1ha")) == expected(2, [20, 25], 10)


def test_a_slash_in_a_plain_sheet_is_no_group():
    found = check(sheet("plot,dbh (cm),trees/ha,live/dead\n1,20,50,live\n2,30,25,live\n2,30,25,dead"))
    assert settled(found) == expected(2, [20, 30], [50, 25])
    assert not has(found, "known-export")


def test_a_form_that_was_sent_again_is_another_visit_or_is_asked_of():
    trees = sheet("dbh_cm,_index,_parent_index\n18,1,1\n20,2,2\n30,3,3\n25,4,4")
    plots = sheet("today,plot,_index,_uuid\n2015-06-01,N,1,a\n2020-06-01,N,2,b\n2020-06-02,N,3,c\n2020-06-03,S,4,d")
    found = each_followed(trees, "plot-sent-twice", ["mend", "accept"], plots=plots, year=2020, plot_area="0.1ha")
    assert list(map(settled, found)) == [expected(2, dbh, 10) for dbh in ([30, 25], [20, 30, 25])]


def test_two_views_of_a_plot_count_once():
    trees = sheet("PlotViewID,TreeID,D4,F2\n7,1,200,1\n8,1,200,1\n8,2,300,1\n9,3,250,1")
    assert settled(followed(trees, "plot-in-several-views", "mend", plot_area="0.1ha")) == expected(2, [20, 30, 25], 10)
