"""Whether the stacked average of several forms covers as often as the best single form, beyond a harvest's sizes.

Both are fitted to the same felled trees, and predict the total mass of other trees of the same forest. The best form
is that with the greatest elpd. In a simulated forest the true form is none of the candidates, and the trees reach twice
the harvest's greatest diameter. Of a real harvest of one site or study, the largest quarter of the trees is held out.
Widths and interval scores (Gneiting and Raftery 2007) are of the 95% interval on the log scale, and lower is better.

    BAYES_ALLOMETRY_DATA=... python benchmarks/forms.py [--repeats 100] [--first 0] [--output rows.csv]
"""

import argparse
import itertools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_allometry as ba

FORMS = {
    "power_d": "agb ~ a * dbh**b",
    "log_quadratic_d": "agb ~ a * dbh**b * exp(c * log(dbh / 20)**2)",
    "power_d2h": "agb ~ a * (dbh**2 * height)**b",
    "power_d_h": "agb ~ a * dbh**b * height**c",
}
# Each file's columns that make one harvest.
FILES = {"chave2014": ["site"], "eurasia": ["study", "species"], "baad_part": ["study", "species"]}
COLUMNS = ["dbh_cm", "height_m", "agb_kg"]
FEWEST_TREES, MOST_TREES = 30, 200
SOURCES = {"all": None, "no extrapolation": "-extrapolation"}

Trial = tuple[str, pd.DataFrame, pd.DataFrame]  # its name, the felled trees, and the trees to predict


def simulated(seed: int) -> Trial:
    """A stem with a constant form factor, which large trees lose to rot, and a crown that grows faster than it."""
    random = np.random.default_rng(seed)
    tallest, crown_exponent, rot = random.uniform(25, 45), random.uniform(2.2, 2.9), random.uniform(0, 0.3)

    def trees(dbh: np.ndarray) -> pd.DataFrame:
        height = (1.3 + tallest * (1 - np.exp(-dbh / 25))) * random.lognormal(0, 0.1, len(dbh))
        stem = 0.022 * dbh**2 * height / (1 + rot * (dbh / 60) ** 2)
        mass = (stem + 50 * (dbh / 20) ** crown_exponent) * random.lognormal(0, 0.2, len(dbh))
        return pd.DataFrame(np.column_stack([dbh, height, mass]).round(2), columns=COLUMNS)

    standing = 5 + random.exponential(16, 400)
    return f"forest {seed}", trees(5 * 8 ** random.random(40)), trees(standing[standing < 80])


def real() -> Iterator[Trial]:
    """Yield the harvests in a fixed random order."""
    folder, found = Path(os.environ["BAYES_ALLOMETRY_DATA"]) / "data" / "harvest", []
    for name, keys in FILES.items():
        trees = pd.read_csv(folder / f"{name}.csv", low_memory=False).query("dbh_cm >= 5 & height_m > 0 & agb_kg > 0")
        for key, own in trees.groupby(keys):
            is_large = own["dbh_cm"] > own["dbh_cm"].quantile(0.75)
            if FEWEST_TREES <= len(own) <= MOST_TREES and is_large.any():
                found.append((" ".join([name, *key]), own.loc[~is_large, COLUMNS], own.loc[is_large, COLUMNS]))
    yield from (found[i] for i in np.random.default_rng(0).permutation(len(found)))


def accepting(command: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Run a command, and confirm whatever it asks of the trees."""
    accepted: list[str] = []
    while True:
        try:
            return command(*args, **options, accept=accepted, quiet=True)
        except ba.InputError as error:
            asked = [found.code for found in error.findings if found.level == "question" and found.code not in accepted]
            if not asked:
                raise
            accepted += asked


def scores(felled: pd.DataFrame, standing: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Yield a row for the average and one for the best form, with each set of sources."""
    average = accepting(ba.fit, FORMS, felled, draws=2000, felled_here=True)
    best = average.candidates.iloc[0]
    single = accepting(ba.fit, FORMS[best["form"]], felled, draws=2000, felled_here=True)
    trees = standing.drop(columns="agb_kg").assign(plot=1, plot_area_ha=10)
    truth = standing["agb_kg"].sum() / 1000 / 10
    for (method, fit), (label, sources) in itertools.product(
        {"average": average, "best": single}.items(), SOURCES.items()
    ):
        plot = accepting(ba.estimate, fit, trees=trees, sources=sources, budget="none", draws=1000).plots.iloc[0]
        error, lower, upper = np.log(plot[["estimate", "lower", "upper"]].to_numpy(float) / truth)
        miss = max(lower, -upper, 0)
        found = {"covered": miss == 0, "width": upper - lower, "score": upper - lower + 40 * miss, "error": error}
        yield {"sources": label, "method": method, "weight_of_best": best["weight"], **found}


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    """The means, and the SE of the difference in score between the average and the best form."""
    means = rows.groupby(["kind", "sources", "method"]).agg(
        n=("trial", "size"), **{name: (name, "mean") for name in ("covered", "width", "score", "error")}
    )
    paired = rows.pivot(index=["kind", "sources", "trial"], columns="method", values="score")
    return means.join((paired["average"] - paired["best"]).groupby(["kind", "sources"]).sem().rename("score_diff_se"))


def main() -> None:
    """Run the trials of both kinds in turn, so that a run which is cut short has some of each."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100, help="the number of forests, and the most harvests")
    parser.add_argument("--first", type=int, default=0, help="the number of the first, to add to an earlier run")
    parser.add_argument("--output", type=Path, help="a CSV file for each trial's figures")
    options = parser.parse_args()
    rows, harvests = [], list(real())
    for i in range(options.first, options.first + options.repeats):
        trials = [("simulated", simulated(i)), *(("real", harvest) for harvest in harvests[i : i + 1])]
        for kind, (name, felled, standing) in trials:
            try:
                rows += [{"kind": kind, "trial": name, **row} for row in scores(felled, standing)]
            except ba.InputError as error:
                print(f"{name} was refused: {error}")
        if options.output:
            pd.DataFrame(rows).to_csv(options.output, index=False)
    print(summary(pd.DataFrame(rows)).round(3).to_string())


if __name__ == "__main__":
    main()
