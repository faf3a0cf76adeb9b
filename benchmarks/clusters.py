"""How often 95% intervals hold the stock and the change of a simulated population, sampled in stratified clusters.

Each repeat fells new trees, fits them, and draws new clusters. It takes about 15 minutes.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import ACCEPTED

import bayes_allometry as ba

REPEATS, N_FELLED, PLOT_AREA_HA, YEARS = 300, 60, 0.04, 5
# Clusters in the population and in the sample, mean trees on a plot, and mean dbh in cm.
STRATA = {"open": (1500, 15, 10, 16), "closed": (2500, 35, 22, 24)}
READINGS = {
    "default": {},
    "corrected, fpc": {"combine": "corrected", "fpc": True},
    "no clusters": {"ignore": "cluster"},
}
PARTS = ("agb_growth", "agb_recruitment", "agb_mortality", "agb_removals")


def population(random):
    """Plots, and their trees at two visits. Stocking, size, growth and felling all differ between clusters."""
    stratum = np.repeat(list(STRATA), [n for n, *_ in STRATA.values()])
    cluster = np.repeat(np.arange(len(stratum)), random.choice([2, 3, 4, 5], len(stratum), p=[0.1, 0.1, 0.2, 0.6]))
    plots = pd.DataFrame({"plot": np.arange(len(cluster)), "cluster": cluster, "stratum": stratum[cluster]})
    stocking, size = np.array([STRATA[name][2:] for name in stratum]).T * random.gamma(16, 1 / 16, (2, len(stratum)))
    vigour, is_logged = random.gamma(9, 1 / 9, len(stratum)), random.random(len(stratum)) < 0.25

    def standing(counts, dbh_of):
        plot = np.repeat(plots["plot"], counts).to_numpy()
        own = random.lognormal(0, 0.3, len(plot))
        return pd.DataFrame({"plot": plot, "dbh_cm": dbh_of(cluster[plot]), "own": own, "status": "live"})

    first = standing(random.poisson(stocking[cluster]), lambda c: 5 + random.gamma(4, np.maximum(size[c] - 5, 2) / 4))
    of_tree, fate = cluster[first["plot"]], random.random(len(first))
    second = first.assign(
        dbh_cm=first.dbh_cm + YEARS * random.gamma(4, 0.4 * vigour[of_tree] / 4),
        status=np.select([fate < 0.07, is_logged[of_tree] & (fate > 0.85)], ["dead", "cut"], "live"),
    )
    recruits = standing(random.poisson(2 * vigour[cluster]), lambda c: 5 + random.uniform(0, 2, len(c)))
    visits = first.assign(year=2020), pd.concat([second, recruits], ignore_index=True).assign(year=2020 + YEARS)
    trees = pd.concat(visits).rename_axis("tree").reset_index()
    trees["agb_kg"] = 0.1 * trees.dbh_cm**2.4 * trees.pop("own")
    return plots.assign(plot_area_ha=PLOT_AREA_HA), trees


def truths(trees):
    """In Mg, and Mg a year."""
    before, after = (trees[trees.year == year].set_index("tree") for year in (2020, 2020 + YEARS))
    gained = after.agb_kg * (after.status == "live") - before.agb_kg.reindex(after.index, fill_value=0)
    part = after.status.map({"live": PARTS[0], "dead": PARTS[2], "cut": PARTS[3]}).where(after.index.isin(before.index))
    by_part = gained.groupby(part.fillna(PARTS[1])).sum()[list(PARTS)]
    return pd.concat([pd.Series({"stock": before.agb_kg.sum(), "agb": gained.sum() / YEARS}), by_part / YEARS]) / 1000


def intervals(fit, tables, seed, **options):
    options |= {"budget": "none", "seed": seed, "quiet": True, **tables}
    stock = ba.estimate(fit, year=2020, **options).estimates.query("statistic == 'total'").assign(quantity="stock")
    change = ba.change(fit, **options).estimates.query("statistic == 'total_per_year'")
    return pd.concat([stock, change]).set_index("quantity")


def main():
    random = np.random.default_rng(0)
    plots, trees = population(random)
    truth, strata = truths(trees), plots.groupby("stratum").plot_area_ha.sum().rename("area_ha").reset_index()
    held = pd.DataFrame(0, list(READINGS), truth.index)
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder) / "agb.toml"
        model.write_text('outputs = ["agb"]\n[agb]\nmean = "a * dbh**b"')
        for seed in range(REPEATS):
            felled = trees.query("year == 2020").sample(N_FELLED, random_state=random)[["dbh_cm", "agb_kg"]]
            fit = ba.fit(model, felled, draws=2000, accept=ACCEPTED, seed=seed, quiet=True)
            clusters = plots.groupby("stratum").cluster.unique()
            chosen = np.concatenate([random.choice(clusters[name], n, False) for name, (_, n, *_) in STRATA.items()])
            sample = plots[plots.cluster.isin(chosen)]
            tables = {
                "plots": pd.concat([sample.assign(year=year) for year in (2020, 2020 + YEARS)]),
                "trees": trees[trees["plot"].isin(sample["plot"])].drop(columns="agb_kg"),
                "strata": strata,
            }
            for name, options in READINGS.items():
                found = intervals(fit, tables, seed, **options).loc[truth.index]
                held.loc[name] += (found.lower <= truth) & (truth <= found.upper)
    print((held / REPEATS).map("{:.1%}".format).to_string())


if __name__ == "__main__":
    main()
