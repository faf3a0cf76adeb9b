"""The model of docs/methods.md as an ordinary PyMC model, with nothing integrated out.

It shares only the formulas and the priors' figures with the fast path, and so checks it. For a regression `agb`:

    agb.a             a coefficient, as the formula has it
    agb.a_sd_site     its SD between sites, tau
    agb.a.site        the sites' effects, tau z, with z = agb.a.site.z standard normal
    agb.dbh           an input, and agb.site_code each row's site
    agb               the observed response
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from ...messages import InputError, suggest
from ...model.algebra import Array, Value
from ...model.priors import Prior, Scale
from ...model.sources import RESIDUAL
from ..curve import curve
from ..data.sample import Sample
from ..starting_values import find_start
from .links import find_links
from .plain_correlation import Conditionals, correlation_prior
from .plain_likelihood import observed_variable

# Samplers start within 1 of a prior's mean. In a narrow prior that is far out, where a chain can stick.
_NARROW = 0.2
System = tuple[list[Sample], Collection[str]]  # regressions, and the sources in which they are correlated


def plain_model(systems: Sequence[System], priors: Mapping[str, Any] | None = None) -> pm.Model:
    """`priors` are PyMC distributions that replace those of the model file, by variable."""
    builder = _Builder(priors or {})
    with pm.Model() as model:
        for samples, sources in systems:
            builder.add_system(samples, sources)
    for name in set(builder.replacements) - set(builder.priors):
        raise InputError(f"'{name}' has no prior in this model. {suggest(name, builder.priors, 40)}")
    return model


class _Builder:
    def __init__(self, replacements: Mapping[str, Any]) -> None:
        self.replacements = replacements
        self.priors: list[str] = []  # the variables that have one

    def add_system(self, samples: list[Sample], sources: Collection[str]) -> None:
        correlated: list[dict[str, tuple[Conditionals, int]]] = [{} for _ in samples]
        for link in find_links(samples, sources):
            matrix = correlation_prior(link.source, [samples[i].regression.name for i in link.members])
            for kind, units in link.units.items():
                if any(own is not None for own in units):
                    conditionals = Conditionals(matrix, units)
                    for position, member in enumerate(link.members):
                        correlated[member][kind] = conditionals, position
        for sample, own in zip(samples, correlated, strict=True):
            self._add_regression(sample, own)

    def _add_regression(self, sample: Sample, correlated: dict[str, tuple[Conditionals, int]]) -> None:
        regression, start, model = sample.regression, find_start(sample), pm.modelcontext(None)
        name, rows = regression.name, f"{regression.name}.index"
        model.add_coord(rows, list(sample.row_keys))
        codes = {}
        for grouping in dict.fromkeys(grouping for _, grouping in sample.variations):
            model.add_coord(f"{name}.{grouping}", list(sample.groups[grouping].categories))
            codes[grouping] = pm.Data(f"{name}.{grouping}_code", sample.groups[grouping].codes.astype(int), dims=rows)

        by_row = {}
        for p, parameter in regression.parameters.items():
            prior, scale = start.coefficient_prior(sample, p)
            value = self._variable(f"{name}.{p}", prior, parameter.scale, is_of_sampled=scale != parameter.scale)
            by_row[p] = parameter.scale.sampled(value, pt)
        for p, grouping in sample.variations:
            prior = start.spread_prior(sample, p, grouping)
            spread = self._variable(f"{name}.{p}_sd_{grouping}", prior, prior.scale)
            z = pm.Normal(f"{name}.{p}.{grouping}.z", dims=f"{name}.{grouping}")
            if grouping in correlated:  # only the first parameter that varies by it
                conditionals, position = correlated.pop(grouping)
                mean, sd = conditionals.given_earlier(position)
                conditionals.record(position, z)
                z = mean + sd * z
            effect = pm.Deterministic(f"{name}.{p}.{grouping}", spread * z, dims=f"{name}.{grouping}")
            by_row = regression.with_effect(by_row, p, effect[codes[grouping]])

        inputs = {
            other: Value(pm.Data(f"{name}.{other}", values, dims=rows), positive=bool((values > 0).all()), xp=pt)
            for other, values in sample.inputs.items()
        }
        observed_variable(sample, curve(regression, by_row, inputs, pt), correlated.get(RESIDUAL.name))

    def _variable(self, name: str, prior: Prior, within: Scale, is_of_sampled: bool = False) -> Array:
        """A parameter with its prior, cut to its range. A prior `is_of_sampled` if it is of the log or logit."""
        self.priors.append(name)
        if name in self.replacements:
            return _registered(name, self.replacements[name])
        kind, arguments = getattr(pm, prior.dist), {key: float(value) for key, value in prior.arguments.items()}
        if is_of_sampled:
            if within.kind == "log":
                return pm.LogNormal(name, **arguments)
            return pm.Deterministic(name, within.value(kind(f"{name}.logit", **arguments), pt).plain)
        lower, upper = 0.0, 1.0
        if prior.dist == "Beta":
            lower, upper = arguments.pop("lower", lower), arguments.pop("upper", upper)
        limits = {
            key: (limit - lower) / (upper - lower)
            for key, limit, cuts in (
                ("lower", within.lower, within.lower > prior.scale.lower),
                ("upper", within.upper, within.upper < prior.scale.upper),
            )
            if cuts
        }
        if prior.dist == "Normal" and not limits and arguments["sigma"] < _NARROW:
            return pm.Deterministic(name, arguments["mu"] + arguments["sigma"] * pm.Normal(f"{name}.z"))
        own = name if (lower, upper) == (0, 1) else f"{name}.unstretched"
        if limits and prior.dist == "Normal":
            value = pm.TruncatedNormal(own, **arguments, **limits)
        else:
            value = pm.Truncated(own, kind.dist(**arguments), **limits) if limits else kind(own, **arguments)
        return value if own == name else pm.Deterministic(name, lower + (upper - lower) * value)


def _registered(name: str, distribution: Any) -> Array:
    if (
        not isinstance(distribution, pt.TensorVariable)
        or distribution.owner is None
        or distribution.ndim
        or (distribution.name is not None)
    ):
        raise InputError(
            f"The prior of '{name}' must be an unnamed distribution of one number: pm.Normal.dist(2, 0.1)."
        )
    # A copy with a generator of its own, as one distribution may be given for several variables.
    return pm.modelcontext(None).register_rv(change_dist_size(distribution, ()), name)
