import numpy as np
import pytest
from pytest import approx
from scipy import stats

from bayes_allometry.evaluation.audit import Bias, bias_of_total

REPEATS = 1000


@pytest.mark.parametrize(("n_sites", "per_site"), [(1, 10), (1, 40), (5, 20), (20, 10)])
def test_the_interval_covers_a_known_bias_at_its_level(n_sites, per_site):
    random, site = np.random.default_rng(0), np.repeat(np.arange(n_sites), per_site)
    units, site_sd = (site, 0.15) if n_sites > 1 else (np.arange(per_site), 0)
    held = 0
    for _ in range(REPEATS):
        expected = np.exp(random.normal(3, 0.5, len(site))) ** 2.4
        noise = random.normal(0, site_sd, n_sites)[site] + random.normal(0, 0.2, len(site))
        bias = bias_of_total(1.2 * expected, expected * np.exp(noise - (site_sd**2 + 0.2**2) / 2), units, 0.95)
        held += bias.lower <= 20 <= bias.upper
    assert held / REPEATS == approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / REPEATS))


def test_with_trees_of_one_size_it_is_students_interval_for_their_mean():
    observed = 100 + np.array([-0.3, -0.1, 0, 0.1, 0.1, 0.2])
    lower, upper = stats.ttest_1samp(observed, 0).confidence_interval(0.9)
    found = bias_of_total(np.full(6, 100.0), observed, np.arange(6), 0.9)
    assert found == approx((0, 100 * (100 / upper - 1), 100 * (100 / lower - 1)), abs=0.001)


@pytest.mark.parametrize(
    ("bias", "verdict"),
    [
        (Bias(4, 1, 9), "within tolerance"),
        (Bias(8, 1, 16), "overestimates"),
        (Bias(-20, -30, -11), "underestimates"),
        (Bias(0, -12, 9), "too few to tell"),
        (Bias(50), "too few to tell"),
    ],
)
def test_a_verdict_needs_the_whole_interval(bias, verdict):
    assert bias.verdict(10) == verdict
