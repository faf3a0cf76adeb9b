import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

from bayes_allometry.engine import noise
from bayes_allometry.engine.noise import keys_of
from bayes_allometry.model.families import gamma_noise

KEYS = np.arange(2000, dtype=np.uint64)


def normals(*address, draws=range(1000)):
    return noise.draw(KEYS, noise.stream(*address), draws).astype(float)


def test_a_number_depends_on_its_address_alone():
    part = noise.draw(KEYS[5:9], noise.stream(0, "agb"), range(3, 10))
    assert (part == normals(0, "agb")[5:9, 3:10]).all()


def test_noise_is_normal_into_the_tails():
    z = normals(0, "agb").ravel()
    assert stats.kstest(z, "norm").pvalue > 0.001
    for limit in (2, 3, 4):
        assert stats.binomtest(int((abs(z) > limit).sum()), z.size, 2 * stats.norm.sf(limit)).pvalue > 0.001


def test_noise_is_independent_across_trees_draws_sources_and_seeds():
    z = normals(0, "agb")
    pairs = [(z[1:], z[:-1]), (z, normals(0, "height")), (z, normals(1, "agb"))]
    pairs += [(z[:, lag:], z[:, :-lag]) for lag in (1, 2, 3, 4)]
    for a, b in pairs:
        for power in (1, 2):
            assert abs(np.corrcoef(a.ravel() ** power, b.ravel() ** power)[0, 1]) < 4 / np.sqrt(a.size)
    assert z.sum(axis=0).var() == approx(len(z), rel=0.15)


def test_gamma_noise_follows_the_gamma_quantiles():
    z = np.linspace(-1.5, 3, 10, dtype=np.float32)[None]
    for spread in (0.03, 0.3, 1.0):
        expected = stats.gamma(spread**-2, scale=5 * spread**2).ppf(stats.norm.cdf(z))
        assert gamma_noise(5.0, 5 * spread, z) == approx(expected, rel=2e-3)


def test_the_polynomial_gives_the_normals_quantiles():
    found = np.empty(65536, np.float32)
    noise.normals(np.arange(65536, dtype=np.uint16), found)
    assert found == approx(stats.norm.ppf((np.arange(65536) + 0.5) / 65536), abs=3e-4)
    assert (found == -found[::-1]).all()
    assert found.astype(float).var() == approx(1, abs=1e-6)


def stratified(position, keys=KEYS[:200], seed=0, draws=range(2000)):
    return noise.draw(keys, noise.stream(seed, position), draws, noise.axis(position, seed)).astype(float)


@pytest.mark.parametrize("n", [125, 250, 500, 1000, 2000, 4000])
def test_a_shared_error_has_one_draw_in_each_stratum_of_its_distribution(n):
    shares = np.sort(stats.norm.cdf(stratified(3, draws=range(n))))
    assert np.abs(shares - (np.arange(n) + 0.5) / n).max() < 1 / min(n, 2000)


def test_a_stratified_number_depends_on_its_address_alone():
    assert (stratified(2, KEYS[5:9], draws=range(123, 2300)) == stratified(2, draws=range(2500))[5:9, 123:2300]).all()


def test_stratified_errors_are_independent_normals_in_any_one_draw():
    z = np.array([stratified(position, KEYS, draws=range(7, 8))[:, 0] for position in range(18)])
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.001
    assert np.abs(np.corrcoef(z) - np.eye(18)).max() < 4 / np.sqrt(len(KEYS))


def test_errors_of_one_key_are_less_correlated_than_by_chance_and_those_of_two_no_more():
    def mean_square(z):
        return np.mean(np.corrcoef(z)[np.triu_indices(len(z), 1)] ** 2) * z.shape[1]

    assert mean_square(np.array([stratified(position, KEYS[:1])[0] for position in range(16)])) < 0.25
    assert mean_square(stratified(0)) == approx(1, abs=0.1)


def test_names_that_are_hashed_in_slices_have_the_keys_that_pandas_gives(monkeypatch):
    names = pd.Index([f"{'é' * (i % 3)}{'x' * i}" for i in range(300)])
    monkeypatch.setattr(noise, "_TEXTS_AT_ONCE", 7)
    assert keys_of(names).tolist() == pd.util.hash_array(names.to_numpy(object)).tolist()
