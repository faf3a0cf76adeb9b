"""Made-up fits with known parameters, and simulated trees, so that most tests need no sampler."""

import numpy as np
import pandas as pd

import bayes_allometry as ba
from bayes_allometry.fitting.fitted_model import Equation, FittedModel
from bayes_allometry.fitting.stored_effects import Effect
from bayes_allometry.model.loader import parse_model
from bayes_allometry.results.fit import wrap_fit

DRAWS = 2000
POWER_LAW = """
outputs = ["agb"]
[agb]
mean = "a * dbh**b"
varies = { a = ["region", "site", "species"] }
"""


def fake_fit(text=POWER_LAW, lineage=None, **equations):
    """Each equation maps a parameter to its value or (value, SD as sampled), and
    'parameter/grouping' to (SD between levels, {seen level: its effect})."""
    model, random, fitted = parse_model(text, "fake"), np.random.default_rng(1), {}
    for quantity, entries in equations.items():
        coefficients, effects = {}, []
        for key, entry in entries.items():
            if "/" in key:
                values = np.tile(np.array(list(entry[1].values()), np.float32)[:, None], DRAWS)
                effects.append(Effect(*key.split("/"), pd.Index(entry[1], object), values, np.full(DRAWS, entry[0])))
            else:
                value, sd = entry if isinstance(entry, tuple) else (entry, 0)
                z = random.standard_normal(DRAWS)
                scale = model.regression(quantity).parameters[key].scale
                coefficients[key] = scale.sampled(float(value)) + sd * (z - z.mean()) / z.std()
        fitted[quantity] = Equation(coefficients, tuple(effects), 100, {"dbh": (5.0, 60.0)})
    lineage = {"species": {}, "genus": {}, "site": {}, **(lineage or {})}
    return wrap_fit(FittedModel(model, fitted, lineage, "bayes", 4, DRAWS, 0))


def full_fit():
    """Every source matters."""
    groups = {
        "a/site": (0.15, {"home": 0.1}),
        "a/species": (0.1, {"Acer rubrum": 0.05}),
        "a/genus": (0.1, {"Acer": 0.1}),
    }
    return fake_fit(agb={"a": (0.1, 0.03), "b": (2.4, 0.005), "sigma": 0.3, **groups})


def forest(n_plots=12, per_plot=20, seed=0):
    random, n = np.random.default_rng(seed), n_plots * per_plot
    return pd.DataFrame(
        {
            "plot": np.repeat([f"p{i}" for i in range(n_plots)], per_plot),
            "tree": np.arange(n),
            "plot_area_ha": 0.05,
            "species": random.choice(["Acer rubrum", "Acer saccharum", "Pinus strobus", "indet"], n),
            "dbh_cm": (5 + random.gamma(3, 6, n)).round(1),
        }
    )


def estimate(fit=None, **options):
    return ba.estimate(fit, quiet=True, **options)


def row(result, statistic="total", domain="all", quantity=None):
    rows = result.estimates.query("statistic == @statistic and domain == @domain")
    return (rows if quantity is None else rows.query("quantity == @quantity")).iloc[0]


def cv(result, **which):
    found = row(result, **which)
    return found.se_model / found.estimate


def lognormal_cv(sd):
    return np.sqrt(np.expm1(sd**2))
