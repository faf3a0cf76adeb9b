"""From a model file's text to a checked graph."""

import difflib
import graphlib
import keyword
import math
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pydantic

from ..findings import InputError, listing, suggest
from ..tables.units import NO_UNIT, PHYSICAL_LIMITS, STANDARD_UNITS, Unit, split_unit, unit_named
from . import priors, schema
from .algebra import Bindings, Value, scaling_names
from .conditions import parse_condition
from .families import FAMILIES, LOGIT_NORMAL, family_named
from .graph import Derived, Model, Parameter, Quantity, Regression, graph_checks, grouping_named
from .measurement_error import FIELD_ERRORS, parse_error
from .priors import IDENTITY, LOG, Prior, Scale
from .schema import Header, QuantitySection, Section
from .syntax import GRAPH_OPERATIONS, RESERVED, Node, number, parse

_MOST_QUANTITIES = 300
S = TypeVar("S", bound=Section)


def parse_model(text: str, name: str) -> Model:
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        curly = " Type its quote marks as straight ones." if re.search("[\u2018\u2019\u201c\u201d]", text) else ""
        raise InputError(f"{name} is not a valid model file: {error}.{curly}") from None
    if len(document) > _MOST_QUANTITIES:
        raise InputError(f"{name} has more than {_MOST_QUANTITIES} quantities. Split it into several models.")
    return _Loader(text, name).load(document)


class _Loader:
    def __init__(self, text: str, name: str) -> None:
        self.text, self.name = text, name
        self.sections: dict[str, QuantitySection] = {}

    def load(self, document: dict[str, Any]) -> Model:
        if isinstance(document.get("format"), int) and document["format"] > schema.FORMAT:
            raise InputError(
                f"{self.name} is in model format {document['format']}. Upgrade bayes-allometry to read it."
            )
        tables = {k: v for k, v in document.items() if isinstance(v, dict) and k not in Header.model_fields}
        header = self._validate(Header, {k: v for k, v in document.items() if k not in tables}, "")
        self.sections = {name: self._validate(QuantitySection, table, name) for name, table in tables.items()}
        quantities = {n: self._quantity(n, section) for n, section in self.sections.items() if n not in FIELD_ERRORS}
        for name in [name for quantity in quantities.values() for name in quantity.inputs]:
            quantities.setdefault(name, Quantity(name, STANDARD_UNITS.get(name, NO_UNIT)))
        for name, section in self.sections.items():
            if section.replaces is not None:
                with self._at(name, "replaces"):
                    quantities[section.replaces] = _with_substitute(quantities, section.replaces, name)
        with self._at("", "outputs"):
            if not header.outputs or len(set(header.outputs)) < len(header.outputs):
                raise InputError("List each quantity to report, once.")
            for output in header.outputs:
                if output not in quantities:
                    raise InputError(f"'{output}' is not defined. {suggest(output, quantities)}")
        ordered = {name: quantities[name] for name in self._order(quantities)}
        errors = {}
        for name, section in self.sections.items():
            with self._at(name, "error"):
                if section.error is not None and (
                    error := parse_error(section.error, quantities[name].unit if name in quantities else None)
                ):
                    errors[name] = error
        outputs = tuple(header.outputs)
        model = Model(
            self.name, header.title, header.description, self.text, ordered, outputs, errors, header.correlated
        )
        model = replace(model, atlas_name=header.atlas)
        for place, check in graph_checks(model):
            with self._at(*place):
                check()
        return model

    def _order(self, quantities: Mapping[str, Quantity]) -> list[str]:
        try:
            return list(graphlib.TopologicalSorter({n: q.parents for n, q in quantities.items()}).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            with self._at(cycle[0]):
                raise InputError(f"It depends on itself: {' needs '.join(cycle)}. Break the cycle.") from None

    @contextmanager
    def _at(self, section: str, key: str = "") -> Iterator[None]:
        """Give any error its place in the file."""
        try:
            yield
        except InputError as error:
            heading = re.search(rf"^\s*\[\s*{re.escape(section)}\s*[\].]", self.text, re.M) if section else None
            start = heading.end() if heading else 0
            found = re.compile(rf"^[ \t]*{re.escape(key)}\b", re.M).search(self.text, start) if key else None
            line = self.text.count("\n", 0, found.end() if found else start) + 1
            place = " ".join(filter(None, [section and f"[{section}]", key]))
            raise InputError(f"{self.name}, line {line}, {place}: {error.unspelled}") from None

    def _validate(self, kind: type[S], table: dict[str, Any], section: str) -> S:
        try:
            return kind.model_validate(table)
        except pydantic.ValidationError as errors:
            error = min(errors.errors(), key=lambda e: (e["type"] != "extra_forbidden", -len(e["loc"])))
            path = [str(part) for part in error["loc"]]
            if error["type"] == "extra_forbidden":
                known = kind.model_fields if len(path) == 1 else schema.nested_keys()
                message = f"There is no key '{path[-1]}'. {suggest(path[-1], known, 30)}"
            else:
                message = f"{'.'.join(path)}: {error['msg']}."
            with self._at(section, path[0]):
                raise InputError(message) from None

    def _quantity(self, name: str, section: QuantitySection) -> Quantity:
        given = section.model_fields_set
        kinds = [key for key in ("value", "mean", "trait") if key in given]
        with self._at(name):
            if not re.fullmatch(r"[a-z][a-z0-9_]*", name) or name in RESERVED or keyword.iskeyword(name):
                raise InputError("Name a quantity with small letters, digits and _, and not after a function.")
            if len(kinds) > 1:
                raise InputError(f"Give only one of {listing(kinds)}.")
        for key in sorted(given - schema.KEYS_OF[kinds[0] if kinds else "measured"] - set(kinds)):
            with self._at(name, key):
                owners = [f"'{kind}'" for kind, keys in schema.KEYS_OF.items() if key in keys]
                raise InputError(f"It belongs with {' or '.join(owners)}, which this quantity lacks.")
        with self._at(name, "unit"):
            unit = _unit(section.observed or section.replaces or name, section.unit)
        if section.value is not None:
            with self._at(name, "value"):
                value = parse(section.value)
                for unknown in self._unknown(value):
                    raise InputError(f"'{unknown}' is not defined. {suggest(unknown, self._known())}")
            if section.pool is None:
                return Derived(name, unit, value)
            with self._at(name, "pool"):
                pool = parse_condition(section.pool)
                if pool.names:
                    raise InputError("A pool is chosen by text, as in status == 'dead' and growth_form != 'tree fern'.")
            return Derived(name, unit, Node("where", (pool, value, number(0))), pool)
        return self._regression(name, unit, section) if kinds else Quantity(name, unit)

    def _known(self) -> list[str]:
        return [*(name for name in self.sections if name not in FIELD_ERRORS), *STANDARD_UNITS]

    def _unknown(self, formula: Node) -> list[str]:
        return [name for name in formula.names if name not in self._known()]

    def _regression(self, name: str, unit: Unit, section: QuantitySection) -> Regression:
        is_trait = section.trait is not None
        with self._at(name, "errors"):
            family = family_named("lognormal" if section.errors is None else section.errors)
        with self._at(name, "bounds"):
            bounds = Scale(*(section.bounds or _physical_bounds(section.observed or name, unit)))
            if not 0 <= bounds.lower < bounds.upper:
                raise InputError("Give [lowest, highest], from zero up.")
            if section.bounds and not is_trait and not family.takes_bounds:
                able = " or ".join(f'"{other.name}"' for other in FAMILIES.values() if other.takes_bounds)
                raise InputError(f"Only a trait, or a regression with errors = {able}, can have bounds.")
        if is_trait and bounds.kind == "logit":
            family = LOGIT_NORMAL
        elif not family.takes_bounds:
            bounds = LOG
        on_link = family.on_link
        with self._at(name, "mean"):
            mean = parse("typical" if is_trait else str(section.mean))
            in_mean = self._parameter_names(mean)
            if "mean" in mean.names:
                raise InputError("'mean' can be used in 'sd' only.")
        with self._at(name, "sd"):
            constant = on_link or (section.published is not None and "phi1" not in section.published.coefficients)
            sd = parse(sd_formula := section.sd or ("sigma" if constant else "phi1 * mean**phi2"))
            in_sd = [n for n in self._parameter_names(sd) if n not in in_mean]
        scales = dict.fromkeys([*in_mean, *in_sd], IDENTITY)
        scales |= dict.fromkeys(scaling_names(mean, in_mean)[:1], bounds if is_trait else LOG)
        sd_factors = scaling_names(sd, in_sd)[:1]
        scales |= dict.fromkeys(sd_factors, LOG)
        defaults = dict.fromkeys(sd_factors if on_link else (), priors.LOG_RESIDUAL_SD)
        if not constant and section.sd is None:
            defaults["phi2"] = priors.SD_POWER
        varies = {"typical": section.trait} if section.trait is not None else section.varies
        with self._at(name, "varies"):
            for parameter in varies:
                if parameter not in scales:
                    raise InputError(f"'{parameter}' is not a parameter of the formula. {suggest(parameter, scales)}")
            groupings = {p: _groupings(varies.get(p, []), section.genus) for p in scales}
        with self._at(name, "priors"):
            stated = _priors(section, groupings, sd_factors if on_link else [])
            parameters = {}
            for p, scale in scales.items():
                prior = stated.get(p, defaults.get(p))
                if prior is not None and prior.scale != IDENTITY and not (is_trait and p == "typical"):
                    scale = prior.scale
                spreads = {g: stated.get(f"{p}_sd_{g}") for g in groupings[p]}
                parameters[p] = Parameter(p, scale, prior, spreads)
        with self._at(name, "where"):
            where = None if section.where is None else parse_condition(section.where)
        with self._at(name, "summary"):
            if section.summary is not None and not bounds.lower < section.summary.mean < bounds.upper:
                raise InputError(f"Its mean must lie between {bounds.lower:g} and {bounds.upper:g}. Check its unit.")
        regression = Regression(
            name,
            unit,
            mean,
            sd,
            family,
            bounds,
            parameters,
            formula=" ".join((section.mean or "typical").split()),
            sd_formula=sd_formula,
            observed=section.observed or section.replaces or name,
            is_trait=is_trait,
            where=where,
            condition=section.where or "",
            optional=section.optional,
            individual=section.individual,
            shared=section.shared,
            tabled=section.tabled,
            summary=section.summary,
            published=section.published,
        )
        with self._at(name, "pivot"):
            return replace(regression, pivots=_pivots(regression, section.pivot)) if section.pivot else regression

    def _parameter_names(self, formula: Node) -> list[str]:
        """Whatever is not a quantity is a parameter, unless it looks like a quantity misspelt."""
        names = [name for name in self._unknown(formula) if name != "mean"]
        if formula.labels or formula.uses(GRAPH_OPERATIONS):
            raise InputError("A regression cannot test text, solve, or call another quantity. Do that in a 'value'.")
        for name in names:
            stem = split_unit(name.lower())[0]
            close = [known for known in self._known() if len(stem) > 2 and sorted(known) == sorted(stem)]
            close += difflib.get_close_matches(stem, self._known(), cutoff=0.8) if len(stem) > 3 else []
            if close:
                raise InputError(
                    f"'{name}' is not defined. Did you mean '{close[0]}'? If it is a parameter, rename it."
                )
        return names


def _with_substitute(quantities: Mapping[str, Quantity], replaced: str, name: str) -> Regression:
    """The regression that is replaced, which is then no longer fitted to the plants that the other is for."""
    general, special = quantities.get(replaced), quantities[name]
    if not isinstance(general, Regression) or general.is_trait or general.observed != replaced or replaced == name:
        raise InputError(f"'{replaced}' must be another regression of this model.")
    assert isinstance(special, Regression)
    if special.where is None or special.where.names:
        raise InputError("Say by text which plants it is for, as in where = \"known_form == 'palms'\".")
    if special.unit != general.unit:
        raise InputError(f"Give it the unit of {replaced}, '{general.unit.symbol}'.")
    return replace(general, substitutes={**general.substitutes, name: special.where})


def _physical_bounds(name: str, unit: Unit) -> tuple[float, float]:
    highest = PHYSICAL_LIMITS.get(name, math.inf)
    return 0.0, highest * STANDARD_UNITS.get(name, unit).factor_to(unit)


def _unit(name: str, symbol: str | None) -> Unit:
    standard = STANDARD_UNITS.get(name)
    if symbol is None:
        if standard is None:
            raise InputError('Give its unit, such as unit = "kg", or unit = "" for a pure number.')
        return standard
    unit = unit_named(symbol)
    if standard is not None and unit.dimension != standard.dimension:
        raise InputError(f"{name} is a {standard.dimension}, so it cannot be in '{symbol}'. Try '{standard.symbol}'.")
    return unit


def _groupings(listed: list[str], with_genus: bool) -> list[str]:
    keys = [grouping_named(grouping) for grouping in listed]
    if with_genus and "species" in keys and "genus" not in keys:
        keys.insert(keys.index("species"), "genus")
    return list(dict.fromkeys(keys))


def _pivots(regression: Regression, tree: Mapping[str, float]) -> dict[str, float]:
    inputs = [name for name in regression.inputs if name in regression.mean.names]
    if set(tree) != set(inputs) or not regression.intercepts:
        raise InputError(f"Give a typical tree's {listing(inputs)}, for a formula with a factor such as 'a * ...'.")

    def log_mean(sampled: Mapping[str, float]) -> float:
        values = {name: regression.parameters[name].scale.value(value) for name, value in sampled.items()}
        with np.errstate(all="ignore"):
            return Bindings(values | {n: Value(x, positive=True) for n, x in tree.items()})(regression.mean).log

    pivots, points = {}, [dict.fromkeys(regression.mean_parameters, value) for value in (0.5, 1.5)]
    for name in regression.mean_parameters:
        if regression.parameters[name].varies and name not in regression.intercepts:
            first, second = (log_mean(point | {name: point[name] + 1}) - log_mean(point) for point in points)
            if not math.isclose(first, second, abs_tol=1e-9):
                raise InputError(f"Only exponents can turn about a pivot, and '{name}' is not a plain one.")
            pivots[name] = float(first)
    return pivots


def _priors(section: QuantitySection, groupings: Mapping[str, list[str]], log_sds: list[str]) -> dict[str, Prior]:
    spreads = [f"{parameter}_sd_{grouping}" for parameter, listed in groupings.items() for grouping in listed]
    stated = {}
    for key, entry in section.priors.items():
        if key not in groupings and key not in spreads:
            raise InputError(f"'{key}' is not a parameter here. {suggest(key, [*groupings, *spreads])}")
        stated[key] = Prior.of(**entry.model_dump(exclude_none=True))
        if key in (*spreads, *log_sds) and not stated[key].has_light_tail:
            raise InputError(
                f"This prior for the SD '{key}' would give predictions an infinite variance. "
                "Use a Beta, a Uniform from zero, or a HalfNormal with sigma under 0.5."
            )
    return stated
