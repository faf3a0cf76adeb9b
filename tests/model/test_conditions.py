"""Conditions on the rows of a table."""

import pytest
from expect import finding
from sheets import sheet, stand

import bayes_allometry as ba

TREES = sheet("plot,species,dbh_cm\n1,Acer rubrum,20\n1,Picea abies,30\n2,Picea abies,25\n2,Acer rubrum,15")


@pytest.mark.parametrize(("name", "level"), [("Picea abeis", "question"), ("Fagus sylvatica", "note")])
def test_a_name_that_no_row_has_is_asked_about_if_it_looks_like_a_slip(name, level):
    options = {"trees": TREES, "plot_area": "0.1ha", "where": f"species in ('Acer rubrum', '{name}')"}
    finding(ba.check(**options), "condition-text-unmatched", level=level, value=name)
    assert stand(ba.check(**options, accept="condition-text-unmatched"))[:2] == (2, 10)


def test_a_word_for_an_unknown_species_is_matched_as_it_is_written():
    trees = TREES.assign(species=["indet", "unknown", "Picea abies", "indet"])
    assert stand(ba.check(trees=trees, plot_area="0.1ha", where="species != 'indet'"))[:2] == (2, 10)
