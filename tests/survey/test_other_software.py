"""Clusters, weights, finite populations, grids and two phases against R's survey and forestinventory."""

import numpy as np
import pandas as pd
import pytest
from expect import finding
from fakes import estimate
from pytest import approx


@pytest.fixture(scope="module")
def read(data):
    return lambda name: pd.read_csv(data / "designs" / f"{name}.csv")


@pytest.fixture(scope="module")
def expected(reference):
    return reference["designs"]


def assert_matches(result, wanted, statistic="per_", by_domain=False, se="se_total"):
    rows = result.estimates
    rows = rows[rows.statistic.str.startswith(statistic) & ((rows.domain != "all") == by_domain)]
    assert list(rows.estimate) == approx(np.atleast_1d(wanted["estimate"]), rel=1e-9)
    assert list(rows[se]) == approx(np.atleast_1d(wanted["se"]), rel=1e-9)


def test_clusters_of_unequal_size(read, expected):
    plots, wanted = read("zberg").query("field == 1"), expected["cluster_unequal"]
    columns = ["basal_m2_ha", "stems_per_ha"]
    result = estimate(plots=plots, column=columns)
    assert_matches(result, wanted["survey"])
    assert (result.estimates.degrees_of_freedom == wanted["df"]).all()
    as_random = estimate(plots=plots, column=columns, ignore="cluster", accept="plots-in-groups")
    assert_matches(as_random, wanted["wrongly_as_srs"])
    assert_matches(estimate(plots=plots, column=columns[0], by="stage"), wanted["by_domain"], by_domain=True)


def test_prism_points_in_clusters_and_strata(read, expected):
    plots, trees = read("pref_plots"), read("pref_trees")
    options = {
        "plots": plots,
        "column": ["basal_ft2_acre", "board_ft_acre"],
        "units": "us",
        "accept": "strata-without-areas",
    }
    assert_matches(estimate(**options), expected["cluster_equal"]["survey"])
    finite = estimate(**options, fpc=True, plot_area="0.2ha", area_ha=3124)
    assert_matches(finite, expected["cluster_equal"]["with_fpc"])
    strata = pd.DataFrame({"stratum": plots.stratum.unique(), "area_ha": 50})
    assert_matches(estimate(**options, strata=strata), expected["cluster_stratified_equal_weights"]["survey"])
    trees = trees.assign(one=1, basal_ft2=np.pi / 576 * (trees.dbh_cm / 2.54) ** 2)
    options |= {"trees": trees, "column": ["one", "basal_ft2", "volume_board_ft"]}
    assert_matches(estimate(**options, strata=strata), expected["variable_radius"]["survey"])


@pytest.mark.parametrize("has_areas", [True, False])
def test_fijis_stratified_clusters(read, expected, has_areas):
    design = {"strata": read("fiji_strata")} if has_areas else {"design": "stratified"}
    result = estimate(plots=read("fiji_plots"), column="agb_Mg_ha", by="zone", **design)
    wanted = expected["cluster_stratified"]
    assert_matches(result, wanted["mean"])
    assert_matches(result, wanted["total"], "total")
    assert_matches(result, wanted["by_domain"], by_domain=True)


def test_unequal_weights(read, expected):
    counties, plots = read("idaho_counties").set_index("county"), read("idaho_plots")
    plots["weight_acre"] = plots.county.map(counties.npixels / counties.n)
    for case, options in {
        "weights_idaho": {"plots": plots, "column": "basal_ft2_acre", "units": "us"},
        "weights": {"plots": read("fiji_clusters"), "column": "agb_Mg_ha"},
    }.items():
        result = estimate(**options)
        assert_matches(result, expected[case]["mean"])
        assert_matches(result, expected[case]["total"], "total")
    finding(result, "stratum-column-not-used", fixes=[{"design": "stratified"}])


def test_finite_populations(read, expected):
    options = {"column": "volume_m3", "fpc": True}
    assert_matches(estimate(trees=read("fpc_srs"), area_ha=46.8, **options), expected["fpc_srs"]["survey"], "total")
    plots = read("fpc_stratified")
    result = estimate(trees=plots, strata=plots[["stratum", "area_ha"]].drop_duplicates(), **options)
    assert_matches(result, expected["fpc_stratified"]["survey"], "total")


@pytest.mark.parametrize("left_out", [["x_m", "y_m"], ["row", "col"]])
def test_a_grid_by_its_neighbours_and_as_random(read, expected, left_out):
    plots = read("ufc_plots").drop(columns=left_out).sample(frac=1, random_state=0)
    result = estimate(plots=plots, column=["basal_m2_ha", "trees_per_ha"], design="systematic")
    assert_matches(result, expected["systematic_grid"]["blocks_of_four"])
    assert_matches(result, expected["systematic_grid"]["as_srs"], se="se_as_random")
    caution = finding(result, "answer-rests-on-assumption", assumption="as_random")
    assert result.run["beside_the_answer"] == [caution.message]


def test_two_phases(read, expected):
    def external(form):
        return {"estimate": form["estimate"], "se": form["ext_variance"] ** 0.5}

    points, options = read("grisons_two_phase"), {"column": "volume_m3_ha", "design": "twophase"}
    by_strata = estimate(plots=points, map={"height_class": "stratum"}, **options)
    assert_matches(by_strata, expected["two_phase_stratification"]["cochran"])
    by_lidar = estimate(plots=points, auxiliary=["lidar_mean", "lidar_sd", "lidar_max", "lidar_q75"], **options)
    assert_matches(by_lidar, external(expected["two_phase_regression"]["own_formula_unweighted"]))
    classes = dict.fromkeys(["stage", "cover", "mixture"], "class")
    in_clusters = estimate(plots=read("zberg"), column="basal_m2_ha", design="twophase", auxiliary=classes)
    assert_matches(in_clusters, external(expected["two_phase_cluster_regression"]["own_formula"]))
