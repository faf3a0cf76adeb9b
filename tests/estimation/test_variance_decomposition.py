"""The budget of a large inventory is cut short. Its variances are held to closed forms."""

import numpy as np
import pandas as pd
import pytest
from fakes import POWER_LAW, estimate, fake_fit
from pytest import approx

import bayes_allometry as ba

N, N_PLOTS = 12_000, 300
SITE, LEVEL, SIGMA = 0.15, 0.04, 0.3
FIT = fake_fit(agb={"a": (0.1, LEVEL), "b": 2.4, "sigma": SIGMA, "a/site": (SITE, {})})


@pytest.fixture(scope="module")
def trees():
    dbh = 5 + np.random.default_rng(0).gamma(3, 5, N)
    kind = np.where(np.arange(N) == 7, "lone", np.where(dbh > 25, "large", "small"))
    return pd.DataFrame({"plot": np.arange(N) % N_PLOTS, "tree": range(N), "dbh_cm": dbh, "kind": kind}).assign(
        plot_area_ha=0.1
    )


def masses(trees, site=SITE):
    return 0.1 * trees.dbh_cm**2.4 * np.exp((SIGMA**2 + site**2) / 2) / 1000


def variances(result, domain="all", quantity="agb"):
    rows = result.budget.query("domain == @domain and quantity == @quantity and statistic.str.startswith('total')")
    return rows.set_index("source").variance


def test_shared_and_independent_sources_in_large_and_tiny_domains(trees):
    result = estimate(FIT, trees=trees, design="census", by="kind", error={"dbh": "2%"})
    for domain, rows in [("all", trees), *trees.groupby("kind")]:
        y, found = masses(rows), variances(result, domain)
        assert found["site"] == approx(y.sum() ** 2 * np.expm1(SITE**2), rel=0.04)
        assert found["parameters"] == approx(y.sum() ** 2 * np.expm1(LEVEL**2), rel=0.04 if len(rows) > 1 else 0.4)
        noise = 3 * np.sqrt(2 / (2000 if len(rows) > 1 else 125))
        assert found["residual"] == approx((y**2).sum() * np.expm1(SIGMA**2), rel=noise)
        assert found["measurement"] == approx((y**2).sum() * (2.4 * 0.02) ** 2, rel=noise)


def test_many_sites_are_not_taken_for_the_few_in_the_subsample(trees):
    result = estimate(FIT, trees=trees, design="census", site="plot")
    by_plot = masses(trees).groupby(trees["plot"]).sum()
    assert variances(result)["site"] == approx((by_plot**2).sum() * np.expm1(SITE**2), rel=0.15)


def test_the_other_reading_has_the_half_width_of_its_own_run(trees):
    def half_width(result, assumption):
        return result.half_widths.query("assumption == @assumption and level == 0.95").half_width_pct.iloc[0]

    options = {"trees": trees}
    own = half_width(estimate(FIT, site="plot", budget="none", **options), "all_sources")
    assert half_width(estimate(FIT, **options), "plots_as_sites") == approx(own, rel=0.02)


def test_a_residual_that_trees_share_is_not_taken_as_independent(trees):
    fit = fake_fit(POWER_LAW + "shared = true", agb={"a": 0.1, "b": 2.4, "sigma": SIGMA})
    found = variances(estimate(fit, trees=trees, design="census"))["residual"]
    assert found == approx(masses(trees, site=0).sum() ** 2 * np.expm1(SIGMA**2), rel=0.06)


def test_a_trees_errors_cancel_between_its_visits(trees):
    later = trees.assign(year=2021, dbh_cm=trees.dbh_cm + 0.3)
    both = pd.concat([trees.assign(year=2020), later]).drop(columns="kind")
    found = variances(ba.change(FIT, trees=both, design="census", quiet=True))
    growth = masses(later) - masses(trees)
    assert found["site"] == approx(growth.sum() ** 2 * np.expm1(SITE**2), rel=0.04)
    assert found["residual"] == approx((growth**2).sum() * np.expm1(SIGMA**2), rel=0.1)


@pytest.mark.parametrize("error", [{}, {"plot_area": "1%"}])
def test_a_tree_that_holds_most_of_the_residual_error_has_it_from_all_draws(trees, error):
    trees = trees[:5100].assign(dbh_cm=lambda t: t.dbh_cm.mask(t.tree == 7, 450))
    truth = (masses(trees) ** 2).sum() * np.expm1(SIGMA**2)
    for seed in range(5):
        result = estimate(
            FIT, trees=trees, design="census", error=error, seed=seed, threads=1, accept="suspect-diameter"
        )
        assert variances(result)["residual"] == approx(truth, rel=0.11)
