"""A term for saplings, in the equations that allow one and whose harvest shows the need.

A sapling is mostly below breast height, so its mass does not go to zero with its dbh. In a power law it flattens the
curve, and large trees come out light. The term multiplies the mean by exp(s exp(-dbh / 2.5)), which is gone by 15 cm.
"""

import tomllib
from collections.abc import Collection, Mapping
from functools import partial

import numpy as np
import pandas as pd

from ..findings import Findings, Fix, threshold
from ..model.graph import Model, Regression
from ..model.loader import rewritten
from .data.sample import Sample

SAPLINGS = "saplings-bend-equation"
_limit = partial(threshold, SAPLINGS)
_FADES_CM = 2.5
_PRIOR = {"dist": "Normal", "mu": 1, "sigma": 1}
_PRIOR_BY_SITE = {"dist": "Beta", "alpha": 4, "beta": 4, "upper": 2}  # in Canada and Eurasia, an SD of 0.8 to 1.4


def allowing_for_saplings(model: Model, samples: Mapping[str, Sample], findings: Findings) -> Model:
    """The model with the term where it is needed."""
    biases = _biases(samples)
    for name, bias in biases.items():
        findings.add(SAPLINGS, quantity=name, bias=bias)
    return _with_terms(model, biases) if biases else model


def ask_about_saplings(samples: Mapping[str, Sample], findings: Findings) -> None:
    """Ask where the new trees of an update need the term, which a fitted equation cannot gain."""
    larger = Fix("larger", {"where": f"dbh_cm >= {_limit('sapling_cm')}"})
    for name, bias in _biases(samples).items():
        findings.add("saplings-in-update", quantity=name, bias=bias, least_cm=_limit("sapling_cm"), fixes=[larger])


def _biases(samples: Mapping[str, Sample]) -> dict[str, float]:
    biases = {name: _bias(sample) for name, sample in samples.items() if _can_have_term(sample.regression)}
    return {name: bias for name, bias in biases.items() if bias}


def _can_have_term(regression: Regression) -> bool:
    return regression.saplings and "dbh" in regression.inputs and "s" not in regression.parameters


def _bias(sample: Sample) -> float:
    """How far the lack of the term moves the larger trees' total, as a share. It is 0 if that is small or by chance.

    Both curves are by least squares in logs, with a level for each site. The larger trees are the upper half of those
    that are no saplings.
    """
    sample = sample.take(np.flatnonzero(np.min([sample.response, *sample.inputs.values()], axis=0) > 0))
    dbh = sample.inputs["dbh"]
    is_sapling = dbh < _limit("sapling_cm")
    if not is_sapling.any() or (~is_sapling).sum() < _limit("fewest_trees"):
        return 0
    columns = pd.DataFrame(np.log([sample.response, *sample.inputs.values()]).T).assign(term=np.exp(-dbh / _FADES_CM))
    centred = (columns - columns.groupby(sample.site).transform("mean")).to_numpy()
    y, x = centred[:, 0], centred[:, 1:]
    without, with_term = (y - each @ np.linalg.lstsq(each, y)[0] for each in (x[:, :-1], x))  # the residuals
    freedom = len(y) - x.shape[1] - len(set(sample.site))
    is_real = (without @ without - with_term @ with_term) * freedom > _limit("sds") ** 2 * (with_term @ with_term)
    is_large = dbh >= np.median(dbh[~is_sapling])
    bias = (sample.response @ (is_large * np.exp(-without))) / (sample.response @ (is_large * np.exp(-with_term))) - 1
    return float(bias) if is_real and abs(bias) > _limit("least_bias") else 0


def _with_terms(model: Model, names: Collection[str]) -> Model:
    """The model with the term in these regressions. It is written into the text, which is what a fit stores."""
    document = tomllib.loads(model.text)
    for name in names:
        section = document[name]
        del section["saplings"]
        section["mean"] = f"({section['mean']}) * exp(s * exp(-dbh / {_FADES_CM}))"
        section["priors"] = {"s": _PRIOR, **section.get("priors", {})}
        if any("site" in groupings for groupings in section.get("varies", {}).values()):
            section["varies"]["s"] = ["site"]
            section["priors"].setdefault("s_sd_site", _PRIOR_BY_SITE)
    return rewritten(model, document)
