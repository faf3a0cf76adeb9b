"""Draws that a user brings from `pymc_model`, and whether they belong to the tables that come with them."""

import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..findings import Findings, InputError, Option, listing
from .data.sample import Sample
from .diagnostics.at_draws import are_off_centre, standard_residuals
from .fitted_model import Equation

NOT_THESE_TABLES = "Give the model, the tables and the options that made the PyMC model, and keep all of its variables."
# The endings of the plain model's auxiliary variables, and of the transformed ones that some samplers keep.
_HELPER = re.compile(r"(\.(z|unstretched|logit|packed))?(_[a-z-]+__)?$")
_MOST_MEAN_SQUARE = 3  # of residuals in SDs, which is near 1 or below in any posterior of these rows


@dataclass(frozen=True)
class GivenPosterior:
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    data: xr.Dataset  # the observed and the constant, if the sampler kept them

    @classmethod
    def of(cls, draws: Any) -> "GivenPosterior":
        """From an InferenceData, a DataTree, a Dataset of the posterior alone, or a netCDF file."""
        if isinstance(draws, str | os.PathLike):
            try:
                with xr.open_datatree(draws, engine="h5netcdf") as tree:
                    draws = tree.load()
            except (OSError, ValueError) as error:
                raise InputError(f"'{draws}' is not there, or is not a netCDF file of draws.") from error

        def group(name: str) -> xr.Dataset:
            found = getattr(draws, name, None)
            return found.to_dataset() if isinstance(found, xr.DataTree) else xr.Dataset() if found is None else found

        posterior = draws if isinstance(draws, xr.Dataset) else group("posterior")
        if isinstance(draws, xr.DataTree) and not posterior and draws.name == "posterior":
            posterior = draws.to_dataset()
        if not isinstance(posterior, xr.Dataset) or not {"chain", "draw"} <= set(posterior.dims):
            raise InputError(
                f"{Option('posterior')} takes what pymc.sample returns: a group 'posterior' with the dimensions chain "
                "and draw."
            )
        stats = group("sample_stats")
        if stats:  # the posterior alone may have been thinned
            stats = stats.sel(chain=posterior["chain"], draw=posterior["draw"])
        return cls(posterior, stats, xr.Dataset({**group("observed_data"), **group("constant_data")}))

    @property
    def chains(self) -> int:
        return self.posterior.sizes["chain"]

    @property
    def n_draws(self) -> int:
        return self.chains * self.posterior.sizes["draw"]

    def check_rows(self, sample: Sample, equation: Equation, findings: Findings) -> None:
        name = sample.regression.name
        ours = {name: sample.response} | {f"{name}.{other}": values for other, values in sample.inputs.items()}
        ours |= {f"{name}.{grouping}_code": labels.codes for grouping, labels in sample.groups.items()}
        for key, values in ours.items():
            if key in self.data and (self.data[key].shape != values.shape or not np.allclose(self.data[key], values)):
                raise InputError(f"{Option('posterior')} was fitted to other values of '{key}'. {NOT_THESE_TABLES}")
        residuals = standard_residuals(sample.regression, equation, sample.frame())
        if not np.median(np.mean(residuals**2, axis=0)) < _MOST_MEAN_SQUARE:
            raise InputError(
                f"The draws of {Option('posterior')} do not describe these rows of {name}: their residuals are far "
                f"larger than its SD. {NOT_THESE_TABLES} If you did, the sampler has not found the posterior."
            )
        by_level = [sample.groups[g].codes for p, g in sample.variations if p in sample.regression.intercepts]
        if any(are_off_centre(residuals, sample.weight, codes) for codes in (np.zeros(len(sample)), *by_level)):
            findings.warn(
                f"The rows of {name} lie mostly to one side of the draws' curve, in all or in some groups. Either a "
                f"prior conflicts with them, or the draws are of other trees or another formula. {NOT_THESE_TABLES}"
            )

    def describe(self, samples: Mapping[str, Sample], sources: Collection[str], findings: Findings) -> None:
        """A variable that the fit does not take may be an effect or a correlation, which must not go in silence."""
        used = {f"correlation.{source}" for source in sources}
        for name, sample in samples.items():
            used |= {f"{name}.{p}" for p in sample.regression.parameters}
            used |= {f"{name}.{p}{join}{grouping}" for p, grouping in sample.variations for join in (".", "_sd_")}
        if extra := sorted({_HELPER.sub("", str(name), 1) for name in set(self.posterior) - used} - used):
            findings.warn(
                f"The draws have {listing(extra)}, which this fit has no place for. If that is part of the model that "
                f"was sampled, the fit is wrong without it. {NOT_THESE_TABLES}"
            )
        if unchecked := [name for name in samples if name not in self.data]:
            findings.notice(
                f"The draws hold no observed data, so they are taken on trust to be of {listing(unchecked)}."
            )
        findings.add("The draws were sampled outside this package, under priors that it does not know.", travels=True)
