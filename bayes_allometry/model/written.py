"""Models written in Python. Each class only collects the keys of a model file, and the loader checks them."""

import difflib
import hashlib
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import tomli_w

from ..findings import InputError
from ..io.files import PathLike
from ..options.base import is_formula
from ..tables.units import STANDARD_UNITS, split_unit
from . import graph
from .formulas import formula_section, is_of_logarithm, prior_of, prior_section
from .library import ModelInMemory, load_model, with_priors
from .schema import Header, QuantitySection
from .syntax import check_name

_KEYS = list(QuantitySection.model_fields)


class _Table(Mapping[str, Any]):
    """A table of a model file, which reads as a mapping and prints as the call that makes it."""

    _first: str  # the key that may be given by position
    _keys: dict[str, Any]

    def __getitem__(self, key: str) -> Any:
        return self._keys[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __repr__(self) -> str:
        others = [f"{key}={value!r}" for key, value in self.items() if key != self._first]
        return f"{type(self).__name__}({', '.join([repr(self[self._first]), *others])})"


class Prior(_Table):
    """A prior, by PyMC's names. Text such as ``"Normal(2.4, 0.3)"`` serves wherever one is taken.

    Parameters
    ----------
    dist
        Normal, LogNormal, HalfNormal, Gamma, Beta or Uniform.
    values, arguments
        Its arguments, by position or by name.

    Examples
    --------
    >>> ba.Prior("Normal", 2.4, 0.3)
    Prior('Normal', mu=2.4, sigma=0.3)
    """

    _first = "dist"

    def __init__(self, dist: str, *values: float, **arguments: float) -> None:
        is_whole = not values and not arguments and "(" in dist
        self._keys = prior_section(dist) if is_whole else prior_of(dist, *values, **arguments)


class Regression(_Table):
    """A quantity of a `Model` that is fitted to other quantities.

    Parameters
    ----------
    mean
        Its formula. A name that is neither a quantity nor a column is a parameter.
    keys
        Any other keys of a model file's regression, such as ``unit``, ``errors``, ``sd``, ``varies`` and ``priors``.

    Examples
    --------
    >>> agb = ba.Regression("a * dbh**b", varies={"a": ["site"]}, priors={"b": "Normal(2.4, 0.3)"})
    >>> agb["priors"]
    {'b': {'dist': 'Normal', 'mu': 2.4, 'sigma': 0.3}}
    """

    _first = "mean"

    def __init__(self, mean: str | None = None, *, formula: str | None = None, **keys: Any) -> None:
        self._keys = _section({"mean": mean or formula or "", **keys})


class Trait(_Table):
    """A quantity of a `Model` that is a property of taxa, such as wood density.

    Parameters
    ----------
    trait
        The groupings by which it varies.
    keys
        Any other keys of a model file's trait, such as ``unit``, ``bounds``, ``summary`` and ``priors``.

    Examples
    --------
    >>> ba.Trait(["genus", "species"], bounds=(0, 1.5))
    Trait(['genus', 'species'], bounds=[0, 1.5])
    """

    _first = "trait"

    def __init__(self, trait: str | Sequence[str] = ("family", "genus", "species"), *finer: str, **keys: Any) -> None:
        self._keys = _section({"trait": [*_listed(trait), *finer], **keys})


class Model(ModelInMemory):
    """A model, to give wherever a model's name or file is taken. Models with the same content are equal.

    Parameters
    ----------
    formulas
        Regressions, as in ``"agb ~ a * dbh**b"``.
    name
        What tables and findings call it. Default: its title, or else its formula.
    keys
        Each quantity by its name: a `Regression`, a `Trait`, a formula, a number, or a dict with the keys of its
        section. Beside them go the keys of a model file's header, such as ``outputs`` and ``title``, and any keys for
        the regressions in ``formulas``, such as ``errors`` and ``priors``. By default, the outputs are the regressions
        and formulas that no regression needs.

    Examples
    --------
    >>> simple = ba.Model("agb ~ a * dbh**b", errors="gamma")
    >>> model = ba.Model(agb=ba.Regression("a * dbh**b", varies={"a": ["site"]}), carbon="0.47 * agb")
    >>> model.outputs
    ['agb', 'carbon']
    >>> ba.Model.from_toml(model.to_toml()) == model
    True
    """

    def __init__(self, *formulas: str | Regression, name: str | None = None, **keys: Any) -> None:
        keys = {key: value for key, value in keys.items() if value is not None}
        if "formula" in keys:
            formulas = (*formulas, keys.pop("formula"))
        for each in formulas:
            if not is_formula(each if isinstance(each, str) else each.get("mean")):
                raise InputError("response-lacking", formula=str(each))
        priors = keys.pop("priors", {})
        header = _plain({key: keys.pop(key) for key in Header.model_fields if key in keys})
        shared = {key: keys.pop(key) for key in _KEYS if key in keys}
        sections = _sections(formulas, shared, keys)
        computed = [key for key, section in sections.items() if section.keys() & {"mean", "value", "trait"}]
        header["outputs"] = _listed(header.get("outputs", ())) or _outputs(_parsed(header, sections, computed))
        [built] = with_priors([_parsed(header, sections, header["outputs"])], priors)
        self._graph = replace(built, name=name or built.title or _name_of(built))

    @classmethod
    def from_toml(cls, source: PathLike) -> "Model":
        """Read a model file. Its comments and layout are kept.

        Parameters
        ----------
        source
            The file's text, its path, or a shipped model's name.

        Examples
        --------
        >>> ba.Model.from_toml("biomass_dbh").outputs
        ['agb', 'carbon']
        """
        model = cls.__new__(cls)
        built = load_model(source)
        model._graph = replace(built, name=_name_of(built)) if built.name == "model" else built
        return model

    def to_toml(self) -> str:
        """The text of its model file."""
        return self._graph.text

    def to_dict(self) -> dict[str, Any]:
        """The content of its model file, to edit and give back as ``Model(**content)``."""
        return tomllib.loads(self.to_toml())

    @property
    def name(self) -> str:
        """What tables and findings call it."""
        return self._graph.name

    @property
    def outputs(self) -> list[str]:
        """The quantities that it reports."""
        return list(self._graph.outputs)

    def _content(self) -> dict[str, Any]:
        return {key: value for key, value in self.to_dict().items() if key != "format"}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(frozenset(self._content()))

    def __repr__(self) -> str:
        def shown(value: Any) -> Any:
            keys = value.keys() if isinstance(value, dict) else set()
            if keys & {"mean", "trait"}:
                return Regression(**value) if "mean" in keys else Trait(**value)
            return value["value"] if keys == {"value"} else value

        return "Model(\n" + "".join(f"    {key}={shown(value)!r},\n" for key, value in self.to_dict().items()) + ")"


def _sections(
    formulas: Sequence[str | Regression], shared: Mapping[str, Any], quantities: Mapping[str, Any]
) -> dict[str, dict[str, Any]]:
    """Make each quantity's section. The keys in `shared` go to those of the formulas, or else to every regression."""
    sections: dict[str, dict[str, Any]] = {}
    unnamed = [("", {"mean": each} if isinstance(each, str) else each) for each in formulas]
    responses = [formula_section(section["mean"])[0] for _, section in unnamed]
    known = {*STANDARD_UNITS, *responses, *quantities}
    for name, keys in [*unnamed, *((name, _keys_of(name, given, known)) for name, given in quantities.items())]:
        takes_shared = "mean" in keys and not (name and formulas)
        section = _section({**shared, **keys} if takes_shared else keys)
        formula = section.get("mean")
        if is_formula(formula):
            response, written = formula_section(str(formula))
            section = written | section | {"mean": written["mean"]}
            if name and name != response:
                section["observed"] = response
            if is_of_logarithm(str(formula)) and section.get("errors") == "normal":
                del section["errors"]  # normal errors of a logarithm are the default
            name = name or response
        elif formula is not None and not {name, section.get("observed"), section.get("replaces")} & {*STANDARD_UNITS}:
            name, unit = (name, None) if "unit" in section else split_unit(name)
            section = section if unit is None else {"unit": unit.symbol, **section}  # if blank, the harvest gives it
        if name in sections:
            raise InputError("quantity-defined-twice", name=name)
        sections[name] = section
    return sections


def _keys_of(name: str, given: Any, known: set[str]) -> Mapping[str, Any]:
    """Read what was given for a quantity. A formula that adds names of its own to quantities is a regression."""
    if isinstance(given, Regression | Trait):
        return given
    keys = [*_KEYS, *Header.model_fields]
    if isinstance(given, Mapping):
        if not given.keys() <= {*_KEYS, "classes"} and difflib.get_close_matches(name, keys, cutoff=0.7):
            check_name("key", name, keys)
        return given
    is_a_word = isinstance(given, str) and given.isidentifier() and given not in known
    if is_a_word or isinstance(given, bool) or not isinstance(given, str | Real):
        check_name("key", name, keys)
    names = set(re.findall(r"(?<![\w.])[A-Za-z_]\w*\b(?!\s*[(=])", re.sub("""'[^']*'|"[^"]*\"""", "", str(given))))
    names -= {"pi", "and", "or", "not", "in"}
    has_parameters = not names <= known and not re.search(r"""['"]|\b(solve|coefficient|missing)\(""", str(given))
    return {"mean" if has_parameters or is_formula(given) else "value": str(given)}


def _section(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return a section as TOML holds it."""
    section = {key: value for key, value in keys.items() if value is not None}
    for key in section:
        check_name("key", key, [*_KEYS, "classes"])
    if isinstance(section.get("priors"), Mapping):
        section["priors"] = {name: prior_section(prior) for name, prior in section["priors"].items()}
    if isinstance(section.get("varies"), Mapping):
        section["varies"] = {name: _listed(groupings) for name, groupings in section["varies"].items()}
    if isinstance(section.get("sd"), Real):
        section["sd"] = str(section["sd"])
    return _plain(section)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    return value if isinstance(value, str | int | float) else str(value)


def _listed(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _parsed(header: Mapping[str, Any], sections: Mapping[str, Any], outputs: list[str]) -> graph.Model:
    if not sections:
        raise InputError("outputs-empty-or-repeated")
    return load_model(tomli_w.dumps({**header, "outputs": outputs, **sections}))


def _outputs(model: graph.Model) -> list[str]:
    """Of all that a model computes, list what is no regression's input, no trait, no substitute and no constant."""
    substitutes = {name for regression in model.regressions for name in regression.substitutes}
    final = [name for name in model.outputs if name not in model.predictors | substitutes]
    return [name for name in final if model.quantities[name].inputs] or final


def _name_of(model: graph.Model) -> str:
    """Name a model by its first formula. A mark from its text tells it from others with that formula."""
    fitted = [each for each in model.regressions if each.name in model.outputs] or model.regressions
    if not fitted:
        return ", ".join(model.outputs)
    first = fitted[0]
    document = tomllib.loads(model.text)
    errors = document[first.name].pop("errors", None)
    is_plain = document == {"outputs": [first.name], first.name: {"mean": first.formula}}
    marks = [errors, None if is_plain else "#" + hashlib.sha256(model.text.encode()).hexdigest()[:4]]
    formula = f"{first.name} ~ {first.formula}"
    return f"{formula} ({', '.join(filter(None, marks))})" if any(marks) else formula
