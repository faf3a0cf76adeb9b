"""Heights that were missed or copied at one visit, under a model that has no height curve to carry them along.

They follow a general curve, which is about that of the ready-made fit. With x = log(dbh / 20 cm) at each visit,

    log(height here / height there) = (b + c (x here + x there) + e) (x here - x there),    e ~ Normal(0, s²)

All trees share e, which is how far this stand's slope departs from the curve's.
"""

import numpy as np

from ..fitting.fitted_model import FittedModel
from ..inventory.columns import IS_CARRIED
from ..inventory.like_with_like import HAD_COPIED_HEIGHT
from ..inventory.tagged_trees import with_lengths
from ..model.graph import Regression
from ..tables.table import Table
from ..tables.units import UNITS

HEIGHT_GROWTH_SD = "_height_growth_sd"  # a column: s (x here - x there), or 0 for any other height
_SLOPE, _CURVATURE = 0.53, -0.08  # b and c: midway between that fit's broadleaves and conifers, and between its zones
_SLOPE_SD = 0.45  # the root mean square of e in ten panels of FIA's remeasured heights in Rhode Island, by mass


def with_heights_grown(fit: FittedModel, table: Table, other_visit: np.ndarray) -> Table:
    """Fill such heights from the same tree's row at the other visit, and record the SD that e gives to each."""
    height = fit.model.quantities.get("height")
    is_lacking = (table.flags(HAD_COPIED_HEIGHT) | table.flags(IS_CARRIED)) & (other_visit >= 0)
    if height is None or isinstance(height, Regression) or not is_lacking.any():
        return table
    cm, dbh = (table.measure(size, UNITS["cm"]) for size in ("height", "dbh"))
    rows = np.flatnonzero(is_lacking & np.isnan(cm) & ~np.isnan(cm[other_visit]))
    if not len(rows):
        return table
    here, there = (np.log(np.where(dbh > 0, dbh, np.nan)[each] / 20) for each in (rows, other_visit[rows]))
    grown = np.nan_to_num((_SLOPE + _CURVATURE * (here + there)) * (here - there))
    sds = np.zeros(len(table))
    sds[rows] = _SLOPE_SD * np.nan_to_num(here - there)
    table = with_lengths(table, "height", rows, cm[other_visit[rows]] * np.exp(grown))
    return table.with_columns(**{HEIGHT_GROWTH_SD: sds})
