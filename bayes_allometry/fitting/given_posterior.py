"""Draws that a user brings from `pymc_model`, and the checks that they belong to the tables that come with them."""

import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ..findings import Findings, InputError, threshold
from .data.sample import Sample
from .diagnostics.predictive import standard_residuals
from .fitted_model import Equation

# The endings of the plain model's auxiliary variables, and of the transformed ones that some samplers keep.
_AUXILIARY_ENDING = re.compile(r"(\.(z|unstretched|logit|packed))?(_[a-z-]+__)?$")


@dataclass(frozen=True)
class GivenPosterior:
    """The groups of a user's own draws that a fit takes."""

    posterior: xr.Dataset
    sample_stats: xr.Dataset
    data: xr.Dataset  # the observed and the constant, if the sampler kept them

    @classmethod
    def of(cls, draws: Any) -> "GivenPosterior":
        """Take the draws from an InferenceData, a DataTree, a Dataset of the posterior alone, or a netCDF file."""
        if isinstance(draws, str | os.PathLike):
            try:
                draws = xr.load_datatree(draws, engine="h5netcdf")
            except (OSError, ValueError) as error:
                raise InputError("posterior-unreadable", path=draws) from error
        posterior = draws if isinstance(draws, xr.Dataset) else _group(draws, "posterior")
        if isinstance(draws, xr.DataTree) and not posterior and draws.name == "posterior":
            posterior = draws.to_dataset()
        if not isinstance(posterior, xr.Dataset) or not {"chain", "draw"} <= set(posterior.dims):
            raise InputError("not-a-posterior")
        stats = _group(draws, "sample_stats")
        if stats:  # the posterior alone may have been thinned
            stats = stats.sel(chain=posterior["chain"], draw=posterior["draw"])
        return cls(posterior, stats, xr.Dataset({**_group(draws, "observed_data"), **_group(draws, "constant_data")}))

    @property
    def chains(self) -> int:
        """The number of chains."""
        return self.posterior.sizes["chain"]

    @property
    def n_draws(self) -> int:
        """The number of draws in all chains together."""
        return self.chains * self.posterior.sizes["draw"]

    def check_rows(self, sample: Sample, equation: Equation, findings: Findings) -> None:
        """Refuse draws of other data or far from these rows, and ask if the rows lie to one side of their curve."""
        name = sample.regression.name
        ours = {name: sample.response} | {f"{name}.{other}": values for other, values in sample.inputs.items()}
        ours |= {f"{name}.{grouping}_code": labels.codes for grouping, labels in sample.groups.items()}
        for key, values in ours.items():
            if key in self.data and (self.data[key].shape != values.shape or not np.allclose(self.data[key], values)):
                raise InputError("posterior-of-other-data", variable=key)
        residuals = standard_residuals(sample.regression, equation, sample.frame())
        if not np.median(np.mean(residuals**2, axis=0)) < threshold("posterior-far-from-rows", "mean_square"):
            raise InputError("posterior-far-from-rows", quantity=name)
        # All rows are tested as one group, and then by each grouping that moves the level.
        partitions: list[np.ndarray] = [np.zeros(len(sample))]
        for parameter, grouping in sample.variations:
            if parameter in sample.regression.intercepts:
                partitions.append(sample.groups[grouping].codes)
        if any(_are_off_centre(residuals, sample.weight, codes) for codes in partitions):
            findings.add("posterior-off-centre", quantity=name)

    def describe(self, samples: Mapping[str, Sample], sources: Collection[str], findings: Findings) -> None:
        """Say where the draws came from, and which of their variables the fit does not take.

        Such a variable may be an effect or a correlation, without which the fit is wrong.
        """
        used = {f"correlation.{source}" for source in sources}
        for name, sample in samples.items():
            used |= {f"{name}.{parameter}" for parameter in sample.regression.parameters}
            for parameter, grouping in sample.variations:
                used |= {f"{name}.{parameter}.{grouping}", f"{name}.{parameter}_sd_{grouping}"}
        unused = {_AUXILIARY_ENDING.sub("", str(name), 1) for name in set(self.posterior) - used} - used
        if unused:
            findings.add("posterior-variables-unused", variables=unused)
        unchecked = [name for name in samples if name not in self.data]
        if unchecked:
            findings.add("posterior-without-data", quantities=unchecked)
        findings.add("sampled-elsewhere")


def _group(draws: Any, name: str) -> xr.Dataset:
    """A group of an InferenceData or of a DataTree, which is empty if there is none."""
    found = getattr(draws, name, None)
    if found is None:
        return xr.Dataset()
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def _are_off_centre(residuals: np.ndarray, weight: np.ndarray, codes: np.ndarray) -> bool:
    """Whether the groups' mean residuals fail a chi-squared test, at the median over draws.

    With standardised residuals r, (rows, draws), the statistic is the sum over groups of sum(w r)² / sum(w).
    """
    sums = pd.DataFrame(weight[:, None] * residuals).groupby(codes).sum().to_numpy()
    sizes = pd.Series(weight).groupby(codes).sum().to_numpy()
    statistic = np.median((sums**2 / sizes[:, None]).sum(axis=0))
    return bool(statistic > special.chdtri(len(sums), threshold("posterior-off-centre", "chance")))
