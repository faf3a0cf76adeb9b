"""Real held-out sites: coverage by what the user has, updates, coordinates, and one-site harvests.

Name the studies to run, or none for all. Together they take about an hour.
"""

import re
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import ACCEPTED, DATA

import bayes_allometry as ba

MODELS = {"chave2014": "biomass_density", "enfor_canada": "biomass", "eurasia": "biomass"}
REPORTING_SEED = 0  # `structure.py` chose the models on other folds
FOLDER = Path(tempfile.mkdtemp())
OF_SITES = "no_heights few_heights no_densities few_heights_no_densities no_heights_no_densities five_trees small_trees"


def harvest(name):
    trees = pd.read_csv(DATA / f"harvest/{name}.csv").rename(columns={"province": "region", "country": "region"})
    trees = trees.drop(columns=["year", "plot"], errors="ignore")  # held-out trees are one inventory
    return trees.query("dbh_cm >= 5 and height_m > 0 and agb_kg > 0").reset_index(drop=True)


def biomass_only(name):
    """The shipped model's regression alone, for trees that have its inputs measured."""
    section = re.search(r"(?ms)^\[agb\].*?(?=^\[)", ba.models(MODELS[name]))[0]
    (FOLDER / "agb.toml").write_text('outputs = ["agb"]\n' + section)
    return FOLDER / "agb.toml"


def show(name, result):
    print(name, *result.run["warnings"], sep="\n")
    print(result.cases.drop(columns=["model", "quantity", "level"]).round(3).to_string(index=False), flush=True)


def coverage():
    for name, model in MODELS.items():
        tables, options = [harvest(name)], {"min_trees": 10, "seed": REPORTING_SEED, "quiet": True}
        if model == "biomass_density":
            tables.append(DATA / "traits/wood_density_gwdd.csv")
            options["predictor_only"] = "harvest1:wood_density"
        result = ba.validate(model, *tables, cases=OF_SITES.split(), methods="bayes", **options)
        show(name, result)
        print(result.coverage.query("level == 0.5").coverage.round(2).item(), "in the 50% interval")
        print(result.bias.set_index("dbh_cm").bias_pct.round(1).to_dict())
        usual = ba.validate(model, *tables, cases="as_given", methods="bootstrap", **options)
        print(usual.coverage.query("level in (0.5, 0.95)").round(3).to_string(index=False))
        print(f"least squares on 10 trees: RMS error {ten_trees_alone(harvest(name)):.1%}", flush=True)


def coordinates():
    for name in ("enfor_canada", "eurasia"):
        options = {"hold_out": "region", "min_trees": 10, "methods": "bayes", "seed": REPORTING_SEED, "quiet": True}
        result = ba.validate(MODELS[name], harvest(name), cases="coordinates_alone,one_site", **options)
        show(name, result)
        missed = result.case_totals.query("quantity == 'agb' and not lower <= observed <= upper")
        print(missed[["case", "group", "observed", "lower", "upper"]].to_string(index=False))


def hubbard_brook():
    """`temperate`, updated with 30 of the smaller trees, with and without the saplings."""
    trees = pd.read_csv(DATA / "harvest/hubbard_brook_harvest.csv")
    for least in (5, 0):
        for seed in range(3):
            found = ba.validate("temperate", trees[trees.dbh_cm >= least], cases="small_trees", seed=seed, quiet=True)
            row = found.case_totals.query("case == 'small_trees'").iloc[0]
            print(
                f"From {least} cm: {row.estimate:.1f} ({row.lower:.1f} to {row.upper:.1f}), weighed {row.observed:.1f}"
            )


def ten_trees_alone(trees):
    """The RMS error of a site's total, from a new equation fitted to one tree from each tenth of its diameters."""
    random, errors = np.random.default_rng(REPORTING_SEED), []
    for _, local in trees.groupby("site"):
        for _ in range(20 if len(local) >= 60 else 0):
            felled = [random.choice(part) for part in np.array_split(local.sort_values("dbh_cm").index, 10)]
            errors.append(least_squares_error(local.loc[felled], local.drop(felled)))
    return np.sqrt(np.mean(np.square(errors)))


def least_squares_error(felled, rest):
    def design(trees):
        if "wood_density_g_cm3" in trees:
            return np.column_stack(
                [np.ones(len(trees)), np.log(trees.wood_density_g_cm3 * trees.dbh_cm**2 * trees.height_m)]
            )
        return np.column_stack([np.ones(len(trees)), np.log(trees.dbh_cm), np.log(trees.height_m)])

    slopes, squares, rank, _ = np.linalg.lstsq(design(felled), np.log(felled.agb_kg))
    return np.exp(design(rest) @ slopes + squares.sum() / (len(felled) - rank) / 2).sum() / rest.agb_kg.sum() - 1


def one_site():
    trees, held = harvest("enfor_canada").drop(columns=["latitude", "longitude"]), []
    sites = np.random.default_rng(REPORTING_SEED).choice(
        trees.site.value_counts().loc[lambda n: n >= 20].index, 25, replace=False
    )
    for site in sites:
        local = trees[trees.site == site]
        rest = (
            trees[(trees.site != site) & trees.species.isin(local.species)]
            .groupby("site")
            .filter(lambda rows: len(rows) >= 10)
        )
        if len(rest):
            fit = ba.fit(
                biomass_only("enfor_canada"), local.drop(columns="region"), draws=2000, accept=ACCEPTED, quiet=True
            )
            found = ba.estimate(fit, trees=rest, by="site", budget="none", quiet=True).estimates[1:].set_index("domain")
            held.append((rest.groupby("site").agb_kg.sum() / 1000)[found.index].between(found.lower, found.upper))
    print(
        f"{len(held)} one-site fits cover {pd.concat(held).mean():.1%} of {len(pd.concat(held))} other sites; by fit, "
        f"{min(h.mean() for h in held):.0%} at the worst"
    )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (coverage, coordinates, hubbard_brook, one_site)}
    for chosen in sys.argv[1:] or studies:
        studies[chosen]()
