"""Reading a sheet as a user would, and taking the fixes that its findings offer."""

import io
import re

import numpy as np
import pandas as pd
from expect import finding, findings_of

import bayes_allometry as ba


def sheet(text):
    return pd.read_csv(io.StringIO(re.sub(r"(?m)^ +", "", text.strip())), dtype=str, keep_default_na=False)


def basal_area(dbh_cm, per_ha):
    return float(np.sum(np.pi * (np.asarray(dbh_cm) / 200) ** 2 * per_ha))


def stand(found):
    """The number of plots of a `Check`, and their mean stems and basal area per hectare."""
    assert not found.problems
    assert found.plots["visit"].nunique() == 1
    return len(found.plots), found.plots["stems_per_ha"].mean(), found.plots["basal_area_m2_ha"].mean()


def doubts(found):
    """The codes of a result's errors, questions and warnings."""
    return [each.code for each in findings_of(found) if each.level != "note"]


def followed(trees, code, fix, **options):
    """Check the trees again with a fix of this finding, which is chosen by its name or by its options."""
    offered = finding(ba.check(trees=trees, **options), code).fixes
    (chosen,) = (each for each in offered if fix in (each.name, each.options))
    return ba.check(trees=trees, **chosen.added_to(options))
