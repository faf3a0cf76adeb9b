import numpy as np
import pandas as pd
import pytest
from expect import answered, refused
from fakes import estimate, fake_fit, forest, row
from pytest import approx

import bayes_allometry as ba
from bayes_allometry.estimation.roots import parse_roots
from bayes_allometry.findings import Findings

CARBON = 'outputs = ["agb", "carbon"]\n[agb]\nmean = "a * dbh**b"\n[carbon]\nunit = "kg"\nvalue = "agb / 2"'
FIT = fake_fit(CARBON, agb={"a": (0.1, 0.05), "b": 2.4, "sigma": 0.2})
PLOTS = pd.DataFrame({"plot": range(4), "agb_Mg_ha": [0, 100, 200, 300]})


def test_the_ratio_is_a_shared_error_with_its_own_row():
    result = estimate(FIT, trees=forest(), roots="0.25+-0.05")
    agb, bgb, total = (row(result, "per_ha", quantity=name) for name in ("agb", "bgb", "total_carbon"))
    assert (bgb.estimate, total.estimate) == approx((0.25 * agb.estimate, 0.625 * agb.estimate), rel=1e-3)
    of_roots = result.budget.query("source == 'roots'").set_index("quantity").variance ** 0.5 / agb.estimate
    assert list(of_roots[["agb", "bgb", "total_carbon"]]) == approx([0, 0.05, 0.025], rel=0.01)
    assert (total.estimate_co2e, total.upper_co2e) == approx((total.estimate * 44 / 12, total.upper * 44 / 12))
    assert np.isnan(agb.estimate_co2e)


@pytest.mark.parametrize(("sources", "cv"), [("roots", 0.2), ("-roots,-residual", 0.05), ("none", 0)])
def test_the_ratios_error_can_be_switched(sources, cv):
    bgb = row(estimate(FIT, trees=forest(3, 2), roots="0.25+-20%", sources=sources), "per_ha", quantity="bgb")
    assert bgb.se_model / bgb.estimate == approx(cv, rel=0.05)


def test_each_plot_has_the_ratio_of_its_own_biomass():
    by_zone = row(
        estimate(plots=PLOTS, column="agb_Mg_ha", roots="ipcc:Tropical moist deciduous forest"),
        "per_ha",
        quantity="bgb",
    )
    assert by_zone.estimate == approx((0.20 * 100 + 0.24 * 500) / 4)
    sds = np.log([0.25 / 0.09, 0.33 / 0.22]) / 3.92
    assert by_zone.se_model == approx(sds @ [0.20 * 100, 0.24 * 500] / 4, rel=0.02)
    by_formula = row(estimate(plots=PLOTS, column="agb_Mg_ha", roots="ar-tool14"), "per_ha", quantity="bgb")
    assert by_formula.estimate == approx(np.exp(-1.085 + 0.9256 * np.log([100, 200, 300])).sum() / 4)


def test_the_shipped_ratios_are_ipccs(data):
    for entry in (
        pd.read_csv(data / "accounting/ipcc2006_table4_4.csv")
        .dropna(subset="ratio")
        .fillna({"forest_type": ""})
        .itertuples()
    ):
        ratio = parse_roots(f"ipcc:{entry.ecological_zone} {entry.forest_type}", Findings())
        ends = np.array([np.nan_to_num(entry.agb_min_t_ha) + 0.1, np.nan_to_num(entry.agb_max_t_ha, nan=900) - 0.1])
        assert list(ratio.by_class(ends).sum(axis=1)) == [entry.ratio] * 2
        if entry.ratio_low > 0:
            assert np.exp(3.92 * ratio.log_sds[ratio.by_class(ends)[0].argmax()]) == approx(
                entry.ratio_high / entry.ratio_low
            )


def test_a_change_in_roots_is_the_difference_of_the_two_stocks():
    trees = pd.DataFrame({"plot": 1, "plot_area_ha": 0.01, "tree": [1, 2] * 2, "year": [2010, 2010, 2020, 2020]})
    trees = trees.assign(agb_kg=[300, 100, 900, None], status=["live"] * 3 + ["dead"])
    sheets = [trees[:2], trees[2:].iloc[:, ::-1]]
    result = ba.change(trees=sheets, column="agb_kg", roots="ipcc:temperate conifers", quiet=True)
    found = result.estimates.query("statistic == 'per_ha_per_year'").set_index("quantity").estimate
    assert (found["bgb"], found["bgb_mortality"]) == approx(((0.29 * 90 - 0.40 * 40) / 10, -0.40))


def test_a_factor_for_the_whole_tree_is_raised():
    options = {"plots": PLOTS, "column": "agb_Mg_ha", "roots": "1.24+-0.05", "draws": 10}
    as_factor = answered(estimate, "root-ratio-above-one", "factor", **options)
    assert row(as_factor, "per_ha", quantity="bgb").estimate == approx(0.24 * PLOTS["agb_Mg_ha"].mean())


def test_stacked_sheets_that_may_be_two_visits_are_raised():
    sheets = [forest(4, 5, seed).drop(columns="tree") for seed in (0, 1)]
    with pytest.raises(ba.InputError) as caught:
        estimate(FIT, trees=sheets, draws=2)
    assert [(each.level, each.columns) for each in caught.value.findings] == [("question", ("source_file",))]


@pytest.mark.parametrize(
    ("roots", "code", "values"),
    [
        ("24+-5", "root-ratio-unreadable", {}),
        ("0.24+-5", "root-sd-too-large", {}),
        (
            "ipcc:temperate",
            "unknown-ipcc-zone",
            {"matches": [f"temperate-{kind}" for kind in ("conifers", "quercus", "eucalyptus", "broadleaf")]},
        ),
        ("ipcc:x", "unknown-ipcc-zone", {"matches": []}),
        ("ipcc:deciduous forest", "unknown-ipcc-zone", {"matches": ["tropical-moist"]}),
        ("ipcc2019:tropical-moist", "unknown-ipcc-edition", {"edition": "ipcc2019"}),
    ],
)
def test_an_unclear_ratio_is_refused(roots, code, values):
    with refused(code, **values):
        estimate(plots=PLOTS, column="agb_Mg_ha", roots=roots)
