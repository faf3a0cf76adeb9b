"""Made-up rows in the layouts of networks and programs."""

import numpy as np
import pandas as pd
from expect import finding, has
from pytest import approx
from sheets import basal_area, doubts, followed, sheet, stand

import bayes_allometry as ba

ACRE_HA = 0.40468564224


def test_neon():
    trees = sheet("""plotID,eventID,date,individualID,tempStemID,growthForm,plantStatus,stemDiameter,height,pom
        X_001,vst_X_2019,2019-08-01,N.1,1,single bole tree,Live,30,21,130
        X_001,vst_X_2019,2019-08-01,N.2,1,small tree,"Live,  other damage",4,5,130
        X_001,vst_X_2019,2019-08-01,N.2,2,small tree,Live,3,4,130
        X_001,vst_X_2019,2019-08-01,N.3,1,single bole tree,Standing dead,40,12,130
        X_001,vst_X_2019,2019-08-01,N.4,1,single bole tree,"Lost, fate unknown",,,
        X_001,vst_X_2016,2016-08-01,N.1,1,single bole tree,Live,29,20,130""")
    plots = sheet("""plotID,eventID,date,totalSampledAreaTrees,totalSampledAreaShrubSapling
        X_001,vst_X_2016,2016-07-30,800,100
        X_001,vst_X_2019,2019-07-30,800,100
        X_002,vst_X_2019,2019-07-30,400,400""")
    found = ba.check(trees=trees, plots=plots, year=2019)
    assert doubts(found) == []
    assert stand(found) == approx((2, 212.5 / 2, basal_area([30, 4, 3], np.array([12.5, 100, 100])) / 2))
    large = followed(trees, "small-stems-on-subplot", "where", year=2019, plot_area="800m2")
    assert (doubts(large), stand(large)) == ([], approx((1, 12.5, basal_area(30, 12.5))))


def test_forestgeo():
    trees = sheet("""treeID,stemID,tag,StemTag,sp,quadrat,gx,gy,CensusID,dbh,hom,ExactDate,DFstatus,codes,status,date
        1,1,100,100,ABCD,0101,1,2,6,315,1.3,2016-05-02,alive,MAIN,A,20576
        1,2,100,101,ABCD,0101,1,2,6,120,1.3,2016-05-02,alive,SPROUT,A,20576
        1,3,100,102,ABCD,0101,1,2,6,NA,NA,2016-05-02,stem dead,,G,20576
        2,4,103,103,EFGH,0102,3,25,NA,NA,NA,NA,NA,,P,NA
        3,5,104,104,EFGH,0102,4,27,6,NA,NA,2016-05-09,dead,,D,20583""")
    found = followed(trees, "column-without-unit", {"map": {"dbh": "dbh_mm"}}, plot_area="20x20m")
    assert (doubts(found), stand(found)) == ([], approx((2, 25, basal_area([31.5, 12], 12.5))))


def test_forestplots():
    trees = sheet("""Plot Code,PlotViewID,TreeID,Species,Census No,Census Date,D0,D1,D2,D3,D4,POM,F1,F2,Height
        ABC-01,7,1,Inga alba,1,2005.5,200,200,200,200,200,1300,a,1,0
        ABC-01,7,2,Inga alba,1,2005.5,400,400,400,400,400,1300,h,1,25
        ABC-01,7,1,Inga alba,2,2010.25,0,0,0,0,0,0,0,a,0
        ABC-01,7,2,Inga alba,2,2010.25,380,380,420,380,400,2300,a,1,0""")
    plots = sheet("PlotViewID,Plot Code,Ground Area (ha)\n7,ABC-01,0.25")
    found = ba.check(trees=trees, plots=plots, visit="latest")
    assert (doubts(found), stand(found)) == ([], approx((1, 4, basal_area(40, 4))))


def test_fvs_input_and_output():
    trees = sheet("""Stand_ID,Plot_ID,Tree_ID,Tree_Count,History,Species,DBH,Ht,Slope
        S1,1,1,1,1,DF,12,70,30
        S1,1,2,3,1,DF,2,0,30
        S1,1,3,1,8,DF,20,0,30
        S2,1,1,,1,PP,16,80,30""")
    assert finding(ba.check(trees=trees), "no-plot-size").values["layout_advice"]
    found = ba.check(trees=trees, plot_area="1/300acre", baf="5in:40ft2/acre")
    per_acre = np.array([40 * 183.3465 / 144, 900, 40 * 183.3465 / 256])
    expected = 2, per_acre.sum() / ACRE_HA / 2, basal_area(2.54 * np.array([12, 2, 16]), per_acre / ACRE_HA) / 2
    assert (doubts(found), stand(found)) == ([], approx(expected, rel=1e-5))
    output = sheet("""CaseID,StandID,Year,TreeId,SpeciesPLANTS,TPA,MortPA,DBH,Ht,PtIndex
        a,S1,2020,1,PSME,10,0,12,70,1
        a,S1,2020,1,PSME,5,0,13,70,2
        a,S1,2020,2,PSME,0,4,20,70,2""")
    assert stand(ba.check(trees=output))[:2] == approx((1, 15 / ACRE_HA))


def test_a_lone_fia_tree_table_gives_its_plots_sums(data):
    path = data / "inventory/fia_ri/RI_TREE.csv.gz"
    live = pd.read_csv(path, low_memory=False).query("INVYR == 2015 and STATUSCD == 1")
    found = ba.check(path, year=2015)
    expected = basal_area(2.54 * live.DIA, live.TPA_UNADJ.fillna(0) / ACRE_HA)
    assert found.plots.basal_area_m2_ha.sum() == approx(expected)
    assert has(found, "fia-tree-table-alone")


def test_paracou():
    trees = sheet("""Forest,Plot,PlotArea,SubPlot,TreeFieldNum,idTree,Genus,Species,CensusYear,CodeAlive,Circ,CircCorr
        Paracou,6,6.25,1,1,1001,Eperua,falcata,2016,TRUE,888,157
        Paracou,6,6.25,2,1,1002,Eperua,falcata,2016,FALSE,90,90""")
    found = ba.check(trees=trees)
    assert (doubts(found), stand(found)) == ([], approx((1, 0.16, basal_area(157 / np.pi, 0.16))))
