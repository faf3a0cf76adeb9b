"""Table 3 of McRoberts et al. (2016) on a SIMULATED county shaped like theirs, and the bootstrap's speed."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import ACCEPTED, DATA, best_of

import bayes_allometry as ba

# The ten commonest species of their Table 1: felled trees, inventory trees, wood density, carbon fraction.
SPECIES = pd.DataFrame(
    [
        ("Populus tremuloides", 156, 192, 0.4007, 0.4709),
        ("Pinus resinosa", 79, 65, 0.4607, 0.5328),
        ("Abies balsamea", 65, 64, 0.3807, 0.5008),
        ("Fraxinus nigra", 89, 50, 0.5007, 0.4780),
        ("Betula papyrifera", 83, 47, 0.5307, 0.4837),
        ("Populus balsamifera", 102, 41, 0.3607, 0.4779),
        ("Larix laricina", 93, 38, 0.5407, 0.4721),
        ("Acer saccharum", 132, 22, 0.6107, 0.4932),
        ("Picea glauca", 53, 17, 0.4207, 0.5039),
        ("Picea mariana", 90, 13, 0.4307, 0.5040),
    ],
    columns=["species", "felled", "standing", "wood_density_g_cm3", "carbon_fraction"],
)
TRAITS = SPECIES.assign(wood_density_sd_g_cm3=0.0407, wood_density_n=60, carbon_fraction_sd=0.04, carbon_fraction_n=60)
VOLUME, MEASURED = ["stem_volume.parameters", "stem_volume.residual"], ["dbh.measurement", "height.measurement"]
DENSITY, CARBON = ([f"{trait}.parameters", f"{trait}.residual"] for trait in ("wood_density", "carbon_fraction"))
SOURCES = {
    "none": ["none"],
    "parameters, residual": VOLUME,
    "dbh, height": MEASURED,
    "density, carbon": DENSITY + CARBON,
    "density": DENSITY,
    "carbon": CARBON,
    "parameters, residual, dbh, height": VOLUME + MEASURED,
    "parameters, residual, density, carbon": VOLUME + DENSITY + CARBON,
    "dbh, height, density, carbon": MEASURED + DENSITY + CARBON,
    "all six": None,
}


def sized(random, species, dbh):
    return pd.DataFrame(
        {"species": species, "dbh_cm": dbh, "height_m": 3.2 * dbh**0.55 * random.lognormal(0, 0.12, len(dbh))}
    )


def county(random):
    """115 plots of 168 m2, a quarter of them not forest, with a canopy height that explains about 80%."""
    felled = SPECIES.loc[SPECIES.index.repeat(SPECIES.felled)]
    harvest = sized(random, felled.species.to_numpy(), random.uniform(10, 55, len(felled)))
    form = random.lognormal(0, 0.06, len(SPECIES))[felled.index] * random.gamma(70, 1 / 70, len(felled))
    harvest["stem_volume_m3"] = 4.5e-5 * harvest.dbh_cm**1.9 * harvest.height_m * form
    qmh = random.gamma(3, 3, 50_000).clip(max=24) * (random.random(50_000) > 0.25)
    plot = np.repeat(np.arange(115), random.poisson(0.75 * qmh[:115]))
    species = random.choice(SPECIES.species, len(plot), p=SPECIES.standing / SPECIES.standing.sum())
    trees = sized(random, species, 12.7 + random.gamma(3, 0.22 * qmh[plot])).assign(plot=plot)
    plots = pd.DataFrame({"plot": range(115), "plot_area_ha": 0.01683, "qmh": qmh[:115]})
    return harvest, {"trees": trees, "plots": plots}, pd.DataFrame({"qmh": qmh})


def table(folder):
    harvest, inventory, cells = county(np.random.default_rng(0))
    averaging = folder / "averaging.toml"
    averaging.write_text(ba.models("mcroberts2016").replace("shared = true", ""))
    options = {"method": "bootstrap", "dbh_classes": [12.7, 22.86, 33.02, 43.18], "accept": ACCEPTED, "quiet": True}
    print("| Sources | specific, SRS | specific, GREG | non-specific, SRS | non-specific, GREG | (SE in Mg/ha)")
    for model, rows in {"mcroberts2016": SOURCES, averaging: {"all six, with traits that average away": None}}.items():
        fits = [ba.fit(model, harvest, TRAITS, pooled=pooled, felled_here=True, **options) for pooled in (False, True)]
        for label, sources in rows.items():
            results = [
                ba.estimate(
                    fit,
                    sources=sources or "-extrapolation",
                    combine="rubin",
                    budget="none",
                    draws=4000,
                    quiet=True,
                    **inventory,
                    **design,
                ).estimates
                for fit in fits
                for design in ({}, {"cells": cells})
            ]
            print(f"| {label} |", " | ".join(f"{result.se_total[0]:.2f}" for result in results), "|")
    print("means", [round(float(r.estimate[0]), 1) for r in results], "efficiency", results[1].relative_efficiency[0])


def speed(folder):
    model = folder / "loblolly.toml"
    model.write_text(
        'outputs = ["stem_wood_volume"]\n[stem_wood_volume]\nmean = "a * dbh**b * height**c"\nerrors = "normal"'
    )
    options = {"where": "species == 'Pinus taeda'", "draws": 2500, "accept": ACCEPTED, "quiet": True}
    for method in ("bayes", "bootstrap"):
        seconds, fit = best_of(
            2, lambda m=method: ba.fit(model, DATA / "harvest/legacy_pine_stems.csv", method=m, **options)
        )
        print(f"{method}: {seconds:.2f} s; SDs of a, b, c", fit.summary().se[:3].tolist())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        table(Path(name))
        speed(Path(name))
