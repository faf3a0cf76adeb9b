"""The rules that keep rows out of the ready-made fits, on simulated harvests with one fault each."""

import numpy as np
import pandas as pd
from ready_made.screening import screened


def study(name, seed, n=12, scatter=0.15):
    random = np.random.default_rng(seed)
    dbh = random.uniform(8, 50, n).round(1)
    sizes = {"dbh_cm": dbh, "height_m": (2.5 * dbh**0.6).round(1)}
    trees = pd.DataFrame(sizes | {"agb_kg": 0.1 * dbh**2.4 * random.lognormal(0, scatter, n)})
    parts = dict.fromkeys(["stem_kg", "branch_kg", "leaf_kg"], np.nan)
    return trees.assign(source="simulated", study=name, site=name, species="Picea abies", **parts)


def test_each_rule_takes_its_own_rows_and_no_others():
    sound, parted = study("sound", 0), study("parted", 1, n=3)
    stepped = study("stepped", 2, scatter=0).assign(dbh_cm=np.arange(8, 56, 4.0))
    stepped["agb_kg"] = 0.1 * stepped.dbh_cm**2.4 * np.resize([0.97, 1.03], 12)
    parted[["stem_kg", "branch_kg", "leaf_kg"]] = np.array([[0.7, 0.2, 0.1], [1, np.nan, np.nan], [0.8, 0.2, 0.1]])
    parted[["stem_kg", "branch_kg", "leaf_kg"]] *= parted[["agb_kg"]].to_numpy()
    copied = sound[:8].assign(study="copied", site="copied", agb_kg=sound.agb_kg.round(1))
    faults = [sound[:1].assign(height_m=np.nan), sound[:2], stepped, study("smooth", 3, scatter=0.002), copied, parted]
    kept, counts = screened(pd.concat([sound, *faults], ignore_index=True))
    assert counts["simulated"].tolist() == [1, 2, 24, 8, 2, 13]
    assert kept.study.value_counts().to_dict() == {"sound": 12, "parted": 1}
