"""Trees of a kind that the equation was not fitted on. With agb = dbh, a share of the total is one of the diameters."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from expect import asked, finding, has
from fakes import POWER_LAW, estimate, fake_fit
from pytest import approx

import bayes_allometry as ba
from bayes_allometry.results.fit import unwrap_fit, wrap_fit
from bayes_allometry.taxonomy.growth_forms import form_of

DOUBTS = ["unseen-genera", "other-growth-form"]
LINEAR = {"a": 1, "b": 1, "sigma": 0.1}
MAPLE, PALM, FERN = "Acer rubrum", "Euterpe precatoria", "Cyathea smithii"
TRAIT = '[carbon_fraction]\ntrait = ["genus"]\n[carbon]\nunit = "kg"\nvalue = "agb * carbon_fraction"'
POOLS = """
outputs = ["agb"]
[tree_mass]
unit = "kg"
mean = "a * dbh**b"
[trees]
unit = "kg"
pool = "growth_form != 'tree fern'"
value = "tree_mass"
[ferns]
unit = "kg"
pool = "growth_form == 'tree fern'"
value = "0.1 * dbh**2"
[agb]
value = "trees + ferns"
"""


def fitted_on(*species, text=POWER_LAW, **others):
    return fake_fit(text, agb={**LINEAR, "a/species": (1e-9, dict.fromkeys(species, 0))}, **others)


def run(fit, diameters, by=None, **columns):
    trees = pd.DataFrame({"species": list(diameters), "dbh_cm": list(diameters.values()), **columns})
    return estimate(fit, trees=trees, by=by, draws=10, budget="none", accept=[*DOUBTS, "far-larger-than-fit"])


def accepted(result):
    """The codes of the questions on whether the equation applies, which would have stopped the run."""
    return [found.code for found in result.findings if found.code in DOUBTS and found.answer is not None]


def share(value):
    return approx(value, rel=1e-4)


@pytest.mark.parametrize(
    ("names", "form"),
    [
        ({"genus": "Mauritia"}, "palms"),
        ({"family": "Palmae"}, "palms"),
        ({"species": "Arecaceae sp. 2"}, "palms"),
        ({"species": "Cabbage palm"}, "palms"),
        ({"stated": "tree", "genus": "Cocos"}, "palms"),
        ({"stated": "Tree_Fern"}, "tree ferns"),
        ({"stated": "Cipó", "genus": "Bauhinia"}, "lianas"),
        ({"species": "unknown liana"}, "lianas"),
        ({"genus": "Calamus", "family": "Arecaceae"}, "lianas"),
        ({"genus": "Guadua"}, "bamboos"),
        ({"genus": "Bauhinia"}, None),
        ({"stated": "tree", "genus": "Cissus"}, None),
        ({"species": "Vine maple"}, None),
        ({"species": "Trichilia cipo"}, None),
        ({"species": "SASA"}, None),
    ],
)
def test_a_form_is_known_by_name_or_by_column(names, form):
    assert form_of(**names) == form


def test_a_table_of_traits_does_not_make_a_genus_seen():
    trait = {"typical": 0.5, "sigma": 0.01, "typical/genus": (1e-9, {"Taxodium": 0})}
    fit = fitted_on(MAPLE, text=POWER_LAW.replace('"agb"]', '"agb", "carbon"]') + TRAIT, carbon_fraction=trait)
    result = run(fit, {"Taxodium distichum": 57, "Taxodium ascendens": 38, "Acer saccharum": 5})
    assert result.extrapolation.unseen_genera.tolist() == approx([0.95, 0.95], rel=1e-4)
    finding(
        result,
        "unseen-genera",
        quantity="agb",
        share=share(0.95),
        genera=["Taxodium"],
        better_fit=None,
    )


@pytest.mark.parametrize(
    ("other", "advised"),
    [("Eschweilera coriacea", "world"), ("Picea abies", "world"), ("Sequoia sempervirens", None)],
)
def test_most_of_a_total_is_warned_of_only_if_a_ready_made_fit_knows_better(other, advised):
    result = run(fitted_on("Nyssa sylvatica"), {other: 60, "Nyssa aquatica": 40})
    finding(result, "unseen-genera", share=share(0.6), better_fit=advised, level="warning" if advised else "note")


def test_unnamed_trees_and_codes_are_in_the_total_but_are_not_judged():
    result = run(fitted_on(MAPLE), {"Licania alba": 40, "indet": 30, "ACRU": 20, "Red maple": 10})
    finding(result, "unseen-genera", share=share(0.4), level="warning")


def test_each_form_has_its_share_and_a_negligible_one_is_a_note():
    diameters = {MAPLE: 895, PALM: 100, "Acer sp.": 5}
    result = run(fitted_on(MAPLE), diameters, by="species", habit=["tree", None, "Liana"])
    shares = result.extrapolation.set_index("domain")
    assert shares.other_growth_forms[["all", MAPLE, PALM]].tolist() == approx([0.105, 0, 1], rel=1e-5)
    assert shares.unseen_genera["all"] == 0
    assert finding(result, "other-growth-form", form="palms", share=share(0.1), genera=["Euterpe"]).answer
    finding(result, "other-growth-form", level="note", form="lianas", share=share(0.005))


def test_a_form_that_the_data_hold_is_not_reported_but_one_stray_plant_does_not_hold_it():
    trees = [f"{letter}ia alba" for letter in "ABCDEFGHIJKL"]
    stray = unwrap_fit(fitted_on(*trees, PALM))
    rows = pd.DataFrame({"species": [PALM] * 5, "weight": 1.0, "dbh": 20.0})
    several = replace(stray, equations={"agb": replace(stray.equations["agb"], rows=rows)})
    palms = {"Euterpe oleracea": 30, "Mauritia flexuosa": 10}
    result = run(wrap_fit(stray), palms)
    assert finding(result, "other-growth-form", form="palms", share=share(0.25), genera=["Mauritia"]).answer
    assert not accepted(run(wrap_fit(several), palms))
    assert not accepted(run(fitted_on("Cocos nucifera"), palms))


def test_a_pool_of_its_own_settles_a_form():
    fit, diameters = fake_fit(POOLS, tree_mass=LINEAR), {MAPLE: 30, FERN: 10}
    result = run(fit, diameters)
    pool = ["growth_form", "tree fern"]
    assert finding(result, "other-growth-form", form="tree ferns", share=share(0.25), pool=pool).answer
    assert np.isnan(result.extrapolation.unseen_genera[0])
    assert run(fit, diameters, growth_form=["tree", "tree fern"]).extrapolation.other_growth_forms[0] == 0


def test_compare_judges_a_pooled_equation_by_its_harvest():
    dbh = np.arange(10.0, 40)
    harvest = pd.DataFrame({"species": MAPLE, "dbh_cm": dbh, "agb_kg": 0.1 * dbh**2.4 * np.resize([0.9, 1, 1.1], 30)})
    trees = pd.DataFrame({"species": ["Licania alba"] * 3 + [PALM], "dbh_cm": 20})
    result = ba.compare("biomass_dbh", harvest, trees=trees, methods="mvn", draws=100, quiet=True, accept=DOUBTS)
    finding(result, "unseen-genera", share=share(0.75))
    assert finding(result, "other-growth-form", form="palms", share=share(0.25)).answer


def test_a_few_stout_palms_pass_and_many_stop_the_run():
    def stand(n_palms, species="Elaeis guineensis", dbh=35):
        trees = pd.DataFrame({"species": [species] * n_palms + ["Licania alba"] * 30})
        return {"trees": trees.assign(dbh_cm=[dbh] * n_palms + [*range(50, 80)]), "draws": 10, "budget": "none"}

    finding(estimate("world", **stand(1)), "stout-palms", level="note")
    assert not has(estimate("world", **stand(20, PALM)), "stout-palms")
    for many in (stand(20), stand(20, "Coconut"), stand(20, "Attalea sp.", 70)):
        asked(estimate, "stout-palms", "world", **many)


def test_stout_palms_are_known_by_common_short_and_misspelt_names():
    palms = ["E. guineensis", "Elais guineensis", "Oil palms", "oil palm (tenera)", "dendê", "coco", "Coqueiro anão"]
    trees = ["Coco de mono", "Zanthoxylum coco", "COCO", "Torreya nucifera", "Erythrophleum guineensis"]
    table = pd.DataFrame({"species": palms + trees, "dbh_cm": 30})
    result = ba.predict("world", table, draws=10, quiet=True, accept="stout-palms")
    finding(result, "stout-palms", n_trees=len(palms))


def test_an_estate_of_palms_is_asked_about_as_palms_and_not_as_girths():
    rng = np.random.default_rng(0)
    dbh = 10 + rng.exponential(13, 120)
    forest = pd.DataFrame({"species": "Licania alba", "dbh_cm": dbh, "height_m": 3 * dbh**0.6})
    palms = pd.DataFrame({"dbh_cm": rng.normal(65, 5, 120), "height_m": rng.normal(9, 1, 120)})
    for name in ({"species": "coco"}, {"species": "palma de aceite"}, {"common_name": "oil palm"}):
        for trees in (palms.assign(**name), pd.concat([forest, palms.assign(**name)], ignore_index=True)):
            trees = trees.round(1).assign(plot=trees.index // 20, plot_area_ha=0.15)
            with pytest.raises(ba.InputError) as stop:
                ba.estimate("world", trees=trees, draws=10, budget="none", quiet=True)
            assert [found.code for found in stop.value.findings] == ["stout-palms"]


def test_stout_palms_under_a_code_are_known_by_their_sizes():
    rng = np.random.default_rng(0)
    dbh, thick = 10 + rng.exponential(13, 120), rng.normal(65, 7, 60)
    forest = pd.DataFrame({"species": "LIAL", "dbh_cm": dbh, "height_m": 3 * dbh**0.6})

    def with_thick_stems(heights):
        trees = pd.concat([forest, pd.DataFrame({"species": "ELGU", "dbh_cm": thick, "height_m": heights})])
        accepted = ["stout-palms", "height-out-of-proportion"]  # of the trees, beside so many palms
        return ba.predict("world", trees.round(1), draws=10, quiet=True, accept=accepted)

    found = finding(with_thick_stems(rng.normal(9, 1, 60)), "stout-palms", n_trees=60)
    assert "confirm that they are trees" in found.message
    for of_trees in (rng.normal(30, 2, 60), 0.2 * thick + rng.normal(0, 1, 60)):  # tall, and short but rising
        assert not has(with_thick_stems(of_trees), "stout-palms")


def test_only_a_ready_made_fit_outside_its_zone_asks_about_its_genera():
    stand = {"trees": pd.DataFrame({"species": "Wollemia nobilis", "dbh_cm": [20, 31]}), "draws": 10, "budget": "none"}
    assert not has(estimate("world", **stand), "unseen-genera")
    finding(estimate(fitted_on(MAPLE), **stand), "unseen-genera", level="warning")
    stand["trees"]["species"] = "Eschweilera coriacea"
    asked(estimate, "unseen-genera", "temperate", **stand)


def test_predict_counts_the_trees():
    trees = pd.DataFrame({"species": ["Licania alba"] * 3 + [PALM], "dbh_cm": 20})
    result = ba.predict(fitted_on(MAPLE), trees, draws=10, quiet=True, accept=DOUBTS)
    finding(result, "unseen-genera", n_trees=3, n_all_trees=4)
    finding(result, "other-growth-form", form="palms", n_trees=1, n_all_trees=4)
    asked(ba.predict, "unseen-genera", "temperate", trees, draws=10, quiet=True)


@pytest.mark.parametrize(("site_sd", "is_warned"), [(0.5, False), (1.2, True)])
def test_a_mean_far_above_the_likely_total_is_warned_of(site_sd, is_warned):
    """A lognormal's SD passes its mean where the SD of its log is 0.83."""
    fit = fake_fit(agb=LINEAR | {"a/site": (site_sd, {})})
    result = estimate(fit, trees=pd.DataFrame({"dbh_cm": [20.0] * 30}), budget="none")
    assert has(result, "model-error-exceeds-estimate") == is_warned
