"""Real held-out sites: coverage, the choice of structure, updating with five trees, and one-site harvests.

Name the studies to run, or none for all. Together they take about half an hour.
"""

import re
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import DATA

import bayes_allometry as ba

MODELS = {"chave2014": "biomass_density", "enfor_canada": "biomass", "eurasia": "biomass"}
CHOOSING_SEED, REPORTING_SEED = 1, 0
FOLDER = Path(tempfile.mkdtemp())


def harvest(name):
    trees = pd.read_csv(DATA / f"harvest/{name}.csv").rename(columns={"province": "region"})
    trees = trees.drop(columns="year", errors="ignore")  # held-out trees are one inventory, whenever felled
    return trees.query("dbh_cm >= 5 and height_m > 0 and agb_kg > 0").reset_index(drop=True)


def biomass_only(name, label="default", change=lambda text: text):
    """The shipped model's regression alone, as every tree here has its inputs measured."""
    section = re.search(r"(?ms)^\[agb\].*?(?=^\[)", ba.models(MODELS[name]))[0]
    (FOLDER / f"{label}.toml").write_text('outputs = ["agb"]\n' + change(section))
    return FOLDER / f"{label}.toml"


def coverage():
    runs = [(name, "site", 5) for name in MODELS] + [("enfor_canada", "region", 11)]
    for name, column, folds in runs:
        result = ba.validate(
            MODELS[name], harvest(name), hold_out=column, folds=folds, min_trees=10, seed=REPORTING_SEED, quiet=True
        )
        print(name, column, *result.run["warnings"])
        print(result.coverage.query("level in (0.5, 0.95)").round(3).to_string(index=False))
        print(result.bias.query("method == 'bayes'").set_index("dbh_cm").bias_pct.round(1).to_dict(), flush=True)


def structure():
    def constant(text):
        return re.sub(r"(?m)^(sd|priors\.k) .*\n", "", text)

    def with_factor(text, factor):
        return re.sub(r'(?m)^(mean = ".*)"', rf'\1 * {factor}"', text)

    def by_species(text):
        slope = 'priors.e = { dist = "Normal", mu = 0, sigma = 0.001 }\n'
        return with_factor(text, "(dbh / 20)**e").replace('"species"] }', '"species"], e = ["species"] }') + slope

    changes = {
        "default": lambda text: text,
        "constant SD": constant,
        "SD by site": lambda text: text.replace('"species"] }', '"species"], sigma = ["site"] }'),
        "curvature": lambda text: with_factor(text, "exp(e * log(dbh / 20)**2)"),
        "exponent by species": by_species,
    }
    for name in MODELS:
        for label, change in changes.items():
            result = ba.validate(
                biomass_only(name, label, change),
                harvest(name),
                min_trees=10,
                methods="bayes",
                seed=CHOOSING_SEED,
                quiet=True,
            )
            found = result.coverage.iloc[0]
            print(
                f"{name}, {label}: score {found.interval_score:.3f}, coverage {found.coverage:.1%}, bias of the "
                f"largest {result.bias.bias_pct.iloc[-1]:+.0f}%",
                flush=True,
            )


def spread_over_sizes(trees, n, random):
    """One tree at random from each nth of the diameters."""
    return trees.loc[[random.choice(part) for part in np.array_split(trees.sort_values("dbh_cm").index, n)]]


def least_squares_error(felled, rest):
    def design(trees):
        if "wood_density_g_cm3" in trees:
            return np.column_stack(
                [np.ones(len(trees)), np.log(trees.wood_density_g_cm3 * trees.dbh_cm**2 * trees.height_m)]
            )
        return np.column_stack([np.ones(len(trees)), np.log(trees.dbh_cm), np.log(trees.height_m)])

    slopes, squares, rank, _ = np.linalg.lstsq(design(felled), np.log(felled.agb_kg))
    return np.exp(design(rest) @ slopes + squares.sum() / (len(felled) - rank) / 2).sum() / rest.agb_kg.sum() - 1


def total(fit, trees):
    return ba.estimate(fit, trees=trees, budget="none", quiet=True).estimates.iloc[0]


def five_trees():
    random = np.random.default_rng(REPORTING_SEED)
    for name, repeats in {"chave2014": 2, "enfor_canada": 1}.items():
        trees, rows = harvest(name), []
        sites = random.permutation(trees.site.value_counts().loc[lambda n: n >= 60].index)
        for held in np.array_split(sites, 5):
            others = ba.fit(biomass_only(name), trees[~trees.site.isin(held)], quiet=True)
            for site in np.repeat(held, repeats):
                local = trees[trees.site == site].drop(columns=["site", "region"], errors="ignore")
                felled = spread_over_sizes(local, 5, random)
                rest = local.drop(felled.index)
                found, truth = total(ba.fit(others, felled, draws=2000, quiet=True), rest), rest.agb_kg.sum() / 1000
                ten = [spread_over_sizes(local, 10, random) for _ in range(20)]
                squared = np.mean([least_squares_error(each, local.drop(each.index)) ** 2 for each in ten])
                rows.append(((found.estimate / truth - 1) ** 2, squared, found.lower <= truth <= found.upper))
        ours, theirs, held_share = np.mean(rows, axis=0)
        print(
            f"{name}, {len(sites)} sites: RMS error {ours**0.5:.1%} from 5 trees, {theirs**0.5:.1%} by least squares "
            f"on 10; {held_share:.0%} covered",
            flush=True,
        )


def one_site():
    trees, held = harvest("enfor_canada"), []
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
            fit = ba.fit(biomass_only("enfor_canada"), local.drop(columns="region"), draws=2000, quiet=True)
            found = ba.estimate(fit, trees=rest, by="site", budget="none", quiet=True).estimates[1:].set_index("domain")
            held.append((rest.groupby("site").agb_kg.sum() / 1000)[found.index].between(found.lower, found.upper))
    print(
        f"{len(held)} one-site fits cover {pd.concat(held).mean():.1%} of {len(pd.concat(held))} other sites; by fit, "
        f"{min(h.mean() for h in held):.0%} at the worst"
    )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (coverage, five_trees, one_site, structure)}
    for chosen in sys.argv[1:] or studies:
        studies[chosen]()
