"""The uncertainty budget: the variance of each estimate, split by source.

`sampling` is the variance with every source off. A source's variance is that between draws when it alone is on, on the
same noise, with its part of W - D: the model error that shows as differences between plots. `rubin` adds that part and
`corrected` takes it off. What is left, of either sign, is the interaction, so the lines add up to the total variance.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..model.sources import INTERACTION, SAMPLING, BudgetLine
from ..survey.combining import between_draws
from .main_rows import KEYS
from .tabulate import Tabulation

Variances = dict[BudgetLine, np.ndarray]  # (domains, outputs)


def budget_table(
    tabulation: Tabulation, exact: Tabulation, lines: Sequence[BudgetLine], totals: Mapping[BudgetLine, np.ndarray]
) -> pd.DataFrame:
    """The table of variances, from each line's `totals` when it alone is on. `exact` has every source off.

    A line that has no totals has no variance.
    """
    columns = {}
    for statistic, combined in tabulation.combined.items():
        alone = {line: np.zeros_like(combined.estimate) for line in lines}
        alone |= {line: variance_alone(tabulation, statistic, draws) for line, draws in totals.items()}
        rubin, corrected = (tabulation.combine(statistic, rule) for rule in ("rubin", "corrected"))
        parts = _shared_out(np.maximum(rubin.sampling_variance - corrected.sampling_variance, 0), alone)
        sign = 1 if tabulation.options.combine == "rubin" else -1
        alone = {line: np.maximum(variance + sign * parts[line], 0) for line, variance in alone.items()}
        sampling = exact.combined[statistic].sampling_variance
        columns[statistic] = {
            SAMPLING.name: sampling,
            **{line.label: variance for line, variance in alone.items()},
            INTERACTION.name: combined.variance - sampling - sum(alone.values()),
        }
    wide = tabulation.frame(columns).set_index(KEYS).rename_axis(columns="source")
    shares = wide.div(wide.sum(axis=1, skipna=False), axis=0)
    return pd.DataFrame({"variance": wide.stack(), "share": shares.stack()}).reset_index()


def variance_alone(tabulation: Tabulation, statistic: str, totals: np.ndarray) -> np.ndarray:
    """A statistic's variance between the draws of the totals with one source on."""
    return between_draws(tabulation.scaled(statistic, totals))


def _shared_out(excess: np.ndarray, between: Mapping[BudgetLine, np.ndarray]) -> Variances:
    """W - D by source, in proportion to their variances between draws.

    An error that is independent between plots adds as much to W as it has between draws. So the errors that average
    out take up to that much first, and then the effects of groups. The rest is from errors that scale all plots alike.
    """
    parts = {line: np.zeros_like(excess) for line in between}
    for lines, most in (
        ([line for line in between if line.source.averages_out], 1),
        ([line for line in between if line.source.groupings], 1),
        (list(between), np.inf),
    ):
        available = sum((between[line] for line in lines), np.zeros_like(excess))
        ratio = np.minimum(excess / np.where(available > 0, available, np.inf), most)
        parts |= {line: parts[line] + ratio * between[line] for line in lines}
        excess = excess - ratio * available
    return parts
