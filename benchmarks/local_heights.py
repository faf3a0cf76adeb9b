"""Coverage and width of the intervals that local calibration gives, in simulated forests whose heights are known.

    python benchmarks/local_heights.py [REPEATS] [SITUATION ...]

The target is the sum of dbh² x height over the trees with no measured height, each at its expected value, so that
neither sampling error nor measured trees can hide a miss. Widths are half-widths, as shares of the true total or class.
"""

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from fakes import fake_fit

from bayes_allometry.findings import Findings
from bayes_allometry.inventory.inventory import VISIT
from bayes_allometry.options.base import given
from bayes_allometry.options.commands import PredictOptions
from bayes_allometry.prediction.carried_inputs import other_visits, with_inputs_carried
from bayes_allometry.prediction.local_calibration import calibrate_locally
from bayes_allometry.prediction.matching import match_trees
from bayes_allometry.prediction.scenario import choose_scenario, select_parameters
from bayes_allometry.prediction.sums import Blocks, Request, propagate
from bayes_allometry.results.fit import unwrap_fit
from bayes_allometry.tables.reader import read_tables

MODEL = """
outputs = ["cylinder"]
[height]
mean = "a * (dbh / 20)**b"
varies = { a = ["site"], b = ["site"] }
[cylinder]
unit = "m3"
value = "dbh**2 * height / 10000"
"""
SIGMA, SITE_SD, SITE_SLOPE_SD = 0.2, 0.25, 0.1
PLOT_SD, PLOT_SLOPE_SD = 0.1, 0.03
N_PLOTS, PER_PLOT, DRAWS = 40, 25, 400


@dataclass(frozen=True)
class Situation:
    """How the forest's classes and visits differ, and which trees are measured."""

    share: float = 0.2
    picked: str = "at random"  # or "largest", "few plots" or "one class"
    class_sd: float = 0.15  # of the level. That of the slope is a third of it
    idle_columns: int = 0
    shift_sd: float | None = None  # between two visits
    is_carried: bool = False  # whether all heights are measured at the first visit
    turn_sd: float = 0  # of the slope, between the visits. FIA's panels in Rhode Island turn by 0.016


SITUATIONS = {
    "many": Situation(),
    "few": Situation(0.02),
    "largest": Situation(0.12, "largest"),
    "few_plots": Situation(0.15, "few plots"),
    "one_class": Situation(picked="one class"),
    "alike": Situation(class_sd=0),
    "idle_columns": Situation(0.15, "few plots", idle_columns=10),
    "shift": Situation(shift_sd=0.05),
    "shift_few": Situation(0.02, shift_sd=0.05),
    "no_shift": Situation(shift_sd=0),
    "carried": Situation(shift_sd=0.05, is_carried=True, turn_sd=0.016),
    "carried_turned": Situation(shift_sd=0.05, is_carried=True, turn_sd=0.05),
}


def simulate(situation: Situation, random: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """Return an inventory, and each row's true value."""
    plot = np.repeat(np.arange(N_PLOTS), PER_PLOT)
    n, forest = len(plot), plot % 2
    level = random.normal(0, SITE_SD) + random.normal(0, PLOT_SD, N_PLOTS)[plot]
    slope = 0.5 + random.normal(0, SITE_SLOPE_SD) + random.normal(0, PLOT_SLOPE_SD, N_PLOTS)[plot]
    level += random.normal(0, situation.class_sd, 2)[forest]
    slope += random.normal(0, situation.class_sd / 3, 2)[forest]
    dbh, own = 10 + random.exponential(12, n), random.normal(0, SIGMA, n)
    is_measured = {
        "at random": random.random(n) < situation.share,
        "largest": pd.Series(-dbh).groupby(plot).rank().to_numpy() <= situation.share * PER_PLOT,
        "few plots": (random.permutation(N_PLOTS) < situation.share * N_PLOTS)[plot] & (random.random(n) < 0.6),
        "one class": (random.random(n) < 2 * situation.share) & (forest == 0),
    }[situation.picked]
    columns = {f"class_{i}": random.choice(list("abc"), N_PLOTS)[plot] for i in range(situation.idle_columns // 2)}
    columns |= {f"number_{i}": random.random(N_PLOTS)[plot] for i in range(situation.idle_columns // 2)}
    visits, truths = [], []
    for visit in range(1 if situation.shift_sd is None else 2):
        if visit:
            dbh = dbh * random.uniform(1, 1.2, n)
            own = 0.95 * own + random.normal(0, SIGMA * (1 - 0.95**2) ** 0.5, n)
            level = (
                level + random.normal(0, situation.shift_sd) + random.normal(0, situation.shift_sd / 3, N_PLOTS)[plot]
            )
            if situation.is_carried:
                slope = slope + random.normal(0, situation.turn_sd)
        median = 20 * np.exp(level) * (dbh / 20) ** slope
        height = np.where(is_measured | (situation.is_carried and not visit), median * np.exp(own), np.nan)
        trees = {"plot": plot, "tree": np.arange(n), "forest": forest, "dbh_cm": dbh, "height_m": height, VISIT: visit}
        visits.append(pd.DataFrame(trees | columns))
        if not visit:
            kept = np.exp(own) if situation.is_carried else np.exp(SIGMA**2 / 2)
        truths.append(dbh**2 * median * kept / 10_000)
    return pd.concat(visits, ignore_index=True), np.concatenate(truths)


def targets(trees: pd.DataFrame) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each target's weights on the rows, and those of the figure that its width is a share of."""
    lacking, later = trees["height_m"].isna().to_numpy() * 1.0, trees[VISIT].to_numpy()
    if later.any():
        lacking = np.tile(lacking[later == 1], 2)
        return {"change": (lacking * (2 * later - 1), lacking * (2 * later - 1))}
    second = lacking * trees["forest"].to_numpy()
    return {"total": (lacking, lacking), "class": (second, second), "difference": (2 * second - lacking, second)}


def coverage(situation: Situation, repeats: int) -> pd.DataFrame:
    """The share of 95% intervals that hold each target, and their median half-width."""
    height = {"a": 20, "b": 0.5, "sigma": SIGMA, "a/site": (SITE_SD, {}), "b/site": (SITE_SLOPE_SD, {})}
    fit, rows = unwrap_fit(fake_fit(MODEL, height=height)), []
    for seed in range(repeats):
        trees, truth = simulate(situation, np.random.default_rng(seed))
        table = read_tables(given(trees=trees), PredictOptions(fit="world", trees=trees))["trees"]
        tree_list = match_trees(fit, table, None, Findings())
        local, tree_list = calibrate_locally(fit, tree_list, learn=True, seed=seed, findings=Findings(), draws=DRAWS)
        if situation.is_carried:
            tree_list = with_inputs_carried(local, tree_list, other_visits(tree_list.table), Findings())
        wanted = targets(trees)
        request = Request(choose_scenario(local, tree_list, ["-residual"]), sparse.eye_array(len(trees), format="csr"))
        blocks = propagate(tree_list, select_parameters(local, tree_list, DRAWS, seed), [request], DRAWS, Blocks())
        draws = np.concatenate([sums.values[:, 0] for _, (sums,) in blocks])
        for name, (weights, basis) in wanted.items():
            lower, upper = np.quantile(weights @ draws, [0.025, 0.975], method="weibull")
            rows.append((name, lower <= weights @ truth <= upper, (upper - lower) / 2 / abs(basis @ truth)))
    found = pd.DataFrame(rows, columns=["target", "covered", "half_width"])
    return found.groupby("target", sort=False).agg({"covered": "mean", "half_width": "median"})


def table(repeats: int = 400, names: list[str] | None = None) -> pd.DataFrame:
    """The coverage of each target in these situations, or in all."""
    return pd.concat({name: coverage(SITUATIONS[name], repeats) for name in names or SITUATIONS})


if __name__ == "__main__":
    print(table(int(sys.argv[1]) if sys.argv[1:] else 400, sys.argv[2:]).to_string(float_format="{:.1%}".format))
