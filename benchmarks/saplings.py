"""What the term for saplings does for the larger trees of real harvests.

    python benchmarks/saplings.py [MODEL] [SITES] [largest | alternate]

The model must have `saplings = true`.

Each site with saplings is fitted alone, with and without the term. Of its trees of 5 cm and more, the largest third or
every other one is held out, and the target is their total. Sites where no term is added are left out.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from timing import DATA

import bayes_allometry as ba


def sites(held):
    """Yield the felled trees and the held-out ones of each site, in a random order."""
    harvests = [pd.read_csv(DATA / f"harvest/{name}.csv") for name in ("enfor_canada", "eurasia", "baad_part")]
    trees = pd.concat(harvests).query("dbh_cm > 0 and height_m > 1.3 and agb_kg > 0")
    groups = [own[["dbh_cm", "height_m", "agb_kg"]].sort_values("dbh_cm") for _, own in trees.groupby("site")]
    for i in np.random.default_rng(0).permutation(len(groups)):
        own = groups[i].reset_index(drop=True)
        larger = own[own.dbh_cm >= 5][::-1]
        held_out = larger[: len(larger) // 3] if held == "largest" else larger[1::2]
        if (own.dbh_cm < 5).sum() >= 2 and len(larger) >= 16:
            yield own.drop(held_out.index), held_out


def score(fit, held_out):
    """The error of the held-out total, whether its interval holds the truth, and its half-width."""
    trees = held_out.drop(columns="agb_kg").assign(plot=1, plot_area_ha=1)
    found = ba.estimate(fit, trees=trees, design="census", budget="none", draws=400, quiet=True).estimates.iloc[0]
    truth = held_out.agb_kg.sum() / 1000
    return found.estimate / truth - 1, found.lower <= truth <= found.upper, (found.upper - found.lower) / 2 / truth


def main(model="biomass", n_sites=20, held="largest"):
    """Print the errors, coverage and widths."""
    plain, rows = Path(tempfile.mkdtemp()) / "plain.toml", []
    plain.write_text(ba.models(model).replace("saplings = true", ""))
    for felled, held_out in sites(held):
        options = {"felled_here": True, "draws": 400, "quiet": True}
        try:
            quick = ba.fit(model, felled, method="mvn", pooled=True, **options)
            if any(finding.code == "saplings-bend-equation" for finding in quick.findings):
                fits = {"without": ba.fit(plain, felled, **options), "with": ba.fit(model, felled, **options)}
                rows += [(name, *score(fit, held_out)) for name, fit in fits.items()]
        except ba.InputError as error:
            print("Left out:", [finding.code for finding in error.findings])
        if len(rows) >= 2 * int(n_sites):
            break
    scores = pd.DataFrame(rows, columns=["term", "error", "covered", "half_width"]).groupby("term")
    print(scores.mean().assign(rms_error=scores.error.agg(lambda e: np.sqrt(np.mean(e**2))), sites=scores.size()))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*sys.argv[1:])
