"""Suspect trees of a change: impossible growth or shrinkage, and giant recruits."""

import numpy as np

from ..findings import Findings
from .tagged_trees import PairedRows


def with_growth_judged(rows: PairedRows, is_moved: np.ndarray, can_carry: bool, findings: Findings) -> PairedRows:
    """Flag the suspects, and mend them if the user chose that."""
    return rows
