"""Posteriors against R's lm, lme4, nlme and glm: within one SE for coefficients, and 15% for SDs."""

import numpy as np
import pytest
from pytest import approx

import bayes_allometry as ba
from bayes_allometry.fitting.fitted_model import published_draws

CHAVE = 'mean = "a * (wood_density * dbh**2 * height)**b"\n'
POWERS = 'mean = "a * dbh**b * height**c"\n'
CASES = {
    "chave_pooled": ("agb", CHAVE, "chave2014", None),
    "chave_site": ("agb", CHAVE + 'varies.a = ["site"]', "chave2014", None),
    "enfor_site_species": (
        "agb",
        POWERS + 'varies.a = ["site", "species"]\ngenus = false',
        "enfor_canada",
        "dbh_cm >= 5",
    ),
    "loblolly_power_variance": (
        "stem_wood_volume",
        POWERS + 'errors = "normal"',
        "legacy_pine_stems",
        "species == 'Pinus taeda'",
    ),
    "chile_gamma": (
        "stem_volume",
        'mean = "a * (dbh**2 * height)**b"\nerrors = "gamma"\nsd = "cv * mean"',
        "chile_volume",
        None,
    ),
}
SD_NAMES = {"Residual": "sigma", "site": "a_sd_site", "species": "a_sd_species"}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_agrees_with_r(case, data, reference, model_file):
    quantity, body, table, where = CASES[case]
    model = model_file(f'outputs = ["{quantity}"]\n[{quantity}]\n{body}')
    fit = ba.fit(model, data / f"harvest/{table}.csv", where=where, quiet=True)
    draws, expected = published_draws(fit._core, quantity), reference["fits"][case]
    assert fit.converged
    for ours, (theirs, value) in zip("abc", expected["coef"].items(), strict=False):
        found = np.log(draws[ours]) if theirs == "(Intercept)" else draws[ours]
        assert found.mean() == approx(value, abs=expected["se"][theirs])
    sds = expected.get("sd", {})
    sds = {SD_NAMES[name]: sd for name, sd in sds.items()} if isinstance(sds, dict) else {"sigma": sds}
    for name, sd in (sds | {name: expected[name] for name in ("phi1", "phi2", "cv") if name in expected}).items():
        assert draws[name].mean() == approx(sd, rel=0.15)
