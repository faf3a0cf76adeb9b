"""Columns of text as codes into their distinct values."""

import numpy as np
import pandas as pd


def coded(codes: np.ndarray, distinct: pd.Index) -> pd.Categorical:
    """For values known to be distinct. pandas' own check keeps a Python string for each, a gigabyte for 5 million."""
    # The shortcut is private to pandas, so a later release may lack it.
    dtype = getattr(pd.CategoricalDtype, "_from_fastpath", pd.CategoricalDtype)(distinct, False)
    return pd.Categorical.from_codes(codes, dtype=dtype, validate=False)
