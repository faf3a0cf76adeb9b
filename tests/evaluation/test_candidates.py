import numpy as np
import pandas as pd
import pytest
from expect import finding
from fakes import POWER_LAW, fake_fit
from pytest import approx

import bayes_allometry as ba
from bayes_allometry.evaluation import candidates, cases
from bayes_allometry.results.fit import unwrap_fit

# Studies A and B share the site b, and B and C the site c.
SITES = [("A", "a"), ("A", "b"), ("B", "b"), ("B", "c"), ("C", "c"), ("C", "d"), ("D", "e"), ("D", "f"), (None, "g")]


def harvest():
    random = np.random.default_rng(0)
    trees = pd.DataFrame(SITES * 5, columns=["study", "site"]).assign(dbh_cm=random.uniform(10, 50, 45))
    return trees.assign(agb_kg=0.1 * trees.dbh_cm**2.4 * np.exp(random.normal(0, 0.1, 45)))


@pytest.fixture
def validate(monkeypatch, model_file):
    """Returns the result, and the sites that each fold left out of its fit."""

    def run(trees, folds=7, **options):
        left_out, fit = [], unwrap_fit(fake_fit(agb={"a": 0.1, "b": 2.4, "sigma": 0.1}))

        def recording(model, tables, settings, notes):
            left_out.append("".join(sorted(set("abcdefg") - set(tables[0].labels("site")))))
            return fit

        monkeypatch.setattr(candidates, "fit_model", recording)
        result = ba.validate(
            model_file(POWER_LAW), trees, methods="bayes", folds=folds, draws=200, quiet=True, **options
        )
        return result, sorted(left_out)

    return run


def test_studies_that_share_a_site_are_held_out_together_and_sites_are_scored(validate):
    result, left_out = validate(harvest())
    assert left_out == ["abcd", "ef", "g"]
    totals = result.validation.set_index("group").observed.sort_index()
    assert totals.to_dict() == approx((harvest().groupby("site").agb_kg.sum() / 1000).to_dict())


def test_single_sites_are_held_out_on_request(validate):
    assert validate(harvest(), split_studies=True)[1] == list("abcdefg")


def test_the_sites_of_a_single_study_are_held_out_one_by_one(validate):
    result, left_out = validate(harvest().assign(study="A"))
    assert left_out == list("abcdefg")
    finding(result, "too-few-studies", n_studies=1)


def test_a_default_run_updates_at_five_sites_and_says_so(validate, monkeypatch):
    monkeypatch.setattr(cases, "update_fit", lambda fit, *_: fit)
    dbh = np.tile(np.linspace(10, 50, 60), 6)
    trees = pd.DataFrame({"site": np.repeat(list("abcdef"), 60), "dbh_cm": dbh, "agb_kg": 0.1 * dbh**2.4})
    by_default, asked = (validate(trees, folds=2, cases=chosen)[0] for chosen in (None, "five_trees"))
    assert by_default.cases.set_index("case").n_groups.to_dict() == {"as_given": 6, "five_trees": 5, "small_trees": 5}
    finding(by_default, "updates-at-some-sites", n_tried=5, n_sites=6, fixes=[{"cases": "all"}])
    assert asked.cases.n_groups.tolist() == [6, 6]
