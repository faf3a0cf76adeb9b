"""The cases of what a user has, on fits whose parameters are known."""

import numpy as np
import pandas as pd
from expect import finding, refused
from fakes import fake_fit
from pytest import approx

import bayes_allometry as ba
from bayes_allometry.evaluation import cases

WITH_INPUTS = """
outputs = ["agb"]
[height]
mean = "a * dbh**b"
varies = { a = ["site"] }
[wood_density]
mean = "a * dbh**b"
[agb]
mean = "a * wood_density * height * dbh**b"
varies = { a = ["site"] }
"""


def fit():
    return fake_fit(
        WITH_INPUTS,
        height={"a": 4, "b": 0.5, "sigma": 0.02, "a/site": (0.2, {})},
        wood_density={"a": 0.5, "b": 0, "sigma": 0.02},
        agb={"a": 0.05, "b": 2, "sigma": 0.02, "a/site": (0.05, {})},
    )


def stand(n=80):
    """A quarter taller than the fit expects, and a fifth lighter."""
    dbh = np.linspace(10, 50, n)
    height = 1.25 * 4 * dbh**0.5
    return pd.DataFrame(
        {"dbh_cm": dbh, "height_m": height, "wood_density_g_cm3": 0.4, "agb_kg": 0.05 * 0.4 * height * dbh**2}
    )


def test_a_hidden_input_is_predicted_and_the_weighed_total_stays():
    chosen = "every_height,no_heights,no_densities,no_heights_no_densities"
    totals = ba.validate(fit(), stand(), cases=chosen, draws=2000, quiet=True).case_totals.set_index("case")
    assert totals.observed.tolist() == approx([stand().agb_kg.sum() / 1000] * 5)
    heights, densities = np.exp(0.2**2 / 2) / 1.25, 0.5 / 0.4
    assert (totals.estimate / totals.observed).tolist() == approx([1, 1, heights, densities, heights * densities], 0.02)


def test_updates_predict_only_trees_that_they_were_not_given(monkeypatch):
    felled = []
    monkeypatch.setattr(cases, "update_fit", lambda old, tables, *_: felled.append(tables[0].numbers("dbh_cm")) or old)
    trees = pd.concat([stand().assign(site="large"), stand(59).assign(site="small")], ignore_index=True)
    result = ba.validate(fit(), trees, cases="five_trees,small_trees", draws=200, quiet=True)
    (five, small), large = felled, stand()
    assert ((five - 10) // 8.001).tolist() == [0, 1, 2, 3, 4]
    assert len(set(small)) == 30
    assert small.max() < 30
    expected = [large.agb_kg[~large.dbh_cm.round(6).isin(five.round(6))].sum(), large.agb_kg[large.dbh_cm > 30].sum()]
    assert (1000 * result.case_totals.query("case != 'as_given'").observed).tolist() == approx(expected)


def test_a_case_that_cannot_be_scored_is_named():
    result = ba.validate(fit(), stand(20), cases="five_trees,one_site", draws=200, quiet=True)
    assert result.cases.case.tolist() == ["as_given"]
    finding(result, "cases-not-possible", level="warning", cases=["five_trees", "one_site"])
    with refused("unknown-choice", name="cases", value="no_height"):
        ba.validate(fit(), stand(20), cases="no_height")


def test_each_group_learns_from_its_own_few_heights():
    short = stand(40).eval("height_m = height_m / 1.5").eval("agb_kg = agb_kg / 1.5")
    trees = pd.concat([stand(40).assign(site="tall"), short.assign(site="short")], ignore_index=True)
    totals = ba.validate(fit(), trees, cases="few_heights", draws=400, quiet=True).case_totals
    assert (totals.estimate / totals.observed).tolist() == approx([1] * 4, rel=0.04)


def test_a_fit_gives_each_tree_what_estimate_would():
    trees = stand(40)
    trees.loc[10:, "height_m"] = np.nan
    found = ba.validate(fit(), trees, draws=400, quiet=True).single_trees
    assert found.estimate.to_numpy() == approx(trees.agb_kg.to_numpy(), rel=0.04)
    unlearnt = ba.validate(fit(), trees, learn=False, draws=400, quiet=True).single_trees
    assert unlearnt.estimate[10:].to_numpy() == approx(trees.agb_kg[10:].to_numpy() * np.exp(0.02) / 1.25, rel=0.04)


def test_distant_places_average_their_errors_and_one_site_does_not():
    trees = stand(32).assign(dbh_cm=30, height_m=25, agb_kg=450, latitude=0.5, longitude=np.arange(32) // 2 * 10.0)
    chosen = {"hold_out": "province", "cases": "coordinates_alone,one_site", "draws": 2000, "quiet": True}
    chosen |= {"accept": "felled-trees-repeated"}
    widths = ba.validate(fit(), trees.assign(province="p"), **chosen).cases.set_index("case").median_half_width_pct
    # Sixteen independent sites in place of one, beside 32 residuals.
    assert widths["one_site"] == approx(196 * np.sqrt(0.05**2 + 0.02**2 / 32), rel=0.1)
    assert widths["coordinates_alone"] == approx(196 * np.sqrt(0.05**2 / 16 + 0.02**2 / 32), rel=0.1)
