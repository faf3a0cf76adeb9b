"""A model: a graph of tree quantities, each measured, fitted, or a formula of the others.

Checks of a model that need its whole graph.

The groupings by which a parameter may vary: how they nest, and which of them belong to a place.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from pathlib import Path

from ..findings import InputError, listing, suggest
from ..tables.table import column_key
from ..tables.units import NO_UNIT, Unit
from ..taxonomy.names import RANKS
from .algebra import Array, log_offsets
from .atlas import Atlas
from .families import Family
from .measurement_error import MeasurementError
from .priors import IDENTITY, LOG, Prior, Scale
from .schema import CorrelatedSection, PublishedSection, SummarySection
from .sources import MODEL_SOURCES
from .syntax import CONDITIONS, GRAPH_OPERATIONS, Node
from .syntax import name as name_node

# Quantities that cannot be zero or less in any tree.
POSITIVE = frozenset({"dbh", "height", "wood_density", "carbon_fraction"})


@dataclass(frozen=True)
class Parameter:
    name: str
    scale: Scale
    prior: Prior | None  # None: a weak one, scaled to the harvest
    varies: Mapping[str, Prior | None] = field(default_factory=dict)  # each grouping's prior for its SD


@dataclass(frozen=True)
class Quantity:
    """A quantity that is only ever measured. The subclasses can also be computed."""

    name: str
    unit: Unit

    @property
    def inputs(self) -> list[str]:
        return []

    @property
    def parents(self) -> list[str]:
        """The quantities that its value rests on."""
        return self.inputs

    @property
    def is_computed(self) -> bool:
        return type(self) is not Quantity


@dataclass(frozen=True)
class Derived(Quantity):
    value: Node
    pool: Node | None = None  # the rows that it applies to. Its value is already zero for the rest

    @property
    def inputs(self) -> list[str]:
        return self.value.names


@dataclass(frozen=True)
class Regression(Quantity):
    """A quantity with parameters to fit. A trait is a regression with no inputs."""

    mean: Node
    sd: Node
    family: Family  # of its errors, which says on what scale `mean` and `sd` are
    bounds: Scale
    parameters: Mapping[str, Parameter]
    formula: str  # the mean, as it was written
    sd_formula: str
    observed: str  # the quantity whose column it is fitted to
    is_trait: bool = False
    where: Node | None = None  # which rows inform it
    condition: str = ""  # the same, as it was written
    optional: bool = False  # whether the model can do without it
    individual: bool = True  # whether trees differ from its prediction
    shared: bool = False  # whether that difference is drawn once for each species, not for each tree
    tabled: bool = False  # whether the errors of seen taxa and single trees are in the equations that use it
    summary: SummarySection | None = None
    published: PublishedSection | None = None
    # For each exponent whose effects turn the curve about a typical tree: d log(mean) / d exponent at that tree.
    pivots: Mapping[str, float] = field(default_factory=dict)
    # The regressions that take its place for some plants, each with the condition that picks those.
    substitutes: Mapping[str, Node] = field(default_factory=dict)

    @cached_property
    def inputs(self) -> list[str]:  # type: ignore[override]
        names = dict.fromkeys([*self.mean.names, *self.sd.names])
        return [name for name in names if name not in self.parameters and name != "mean"]

    @property
    def parents(self) -> list[str]:
        return [*self.inputs, *self.substitutes]

    @property
    def size(self) -> str | None:
        """The input to plot it against."""
        return "dbh" if "dbh" in self.inputs else next(iter(self.inputs), None)

    @property
    def mean_parameters(self) -> list[str]:
        return [name for name in self.parameters if name in self.mean.names]

    @property
    def link(self) -> Scale:
        """The scale on which residuals are taken."""
        return self.family.link(self.bounds)

    @property
    def groupings(self) -> list[str]:
        return list(dict.fromkeys(g for parameter in self.parameters.values() for g in parameter.varies))

    @property
    def variations(self) -> list[tuple[str, str]]:
        """Each parameter with each grouping by which it varies."""
        return [(name, grouping) for name, parameter in self.parameters.items() for grouping in parameter.varies]

    @property
    def intercepts(self) -> list[str]:
        """Parameters that, as sampled, are simply added to the log or logit of the mean."""
        if self.is_trait:
            return self.mean.names
        multiplied, added = log_offsets(self.mean)
        scales = {name: parameter.scale for name, parameter in self.parameters.items()}
        found = [n for n in multiplied if scales.get(n) == LOG] + [n for n in added if scales.get(n) == IDENTITY]
        return [name for name in found if name not in self.sd.names]

    @property
    def is_bias_corrected(self) -> bool:
        """Whether the formula gives the mean, though its errors are about the median."""
        return self.published is not None and self.published.bias_corrected and self.family.on_link

    def with_effect(self, sampled: Mapping[str, Array], parameter: str, effect: Array) -> dict[str, Array]:
        """Coefficients with a random effect added to one. About a pivot x0, it multiplies the mean by (x / x0)^u."""
        moved = {**sampled, parameter: sampled[parameter] + effect}
        if parameter in self.pivots:
            moved[self.intercepts[0]] = moved[self.intercepts[0]] - self.pivots[parameter] * effect
        return moved


@dataclass(frozen=True)
class Model:
    name: str
    title: str
    description: str
    text: str
    quantities: Mapping[str, Quantity]  # each after all that it needs
    outputs: tuple[str, ...]
    errors: Mapping[str, MeasurementError]
    correlated: CorrelatedSection | None = None
    folder: Path = Path()  # where its tables of coefficients are
    atlas_name: str | None = None  # the ready-made fit whose atlas it uses
    atlas: Atlas | None = None

    @property
    def looked_up(self) -> list[str]:
        """The inputs that the atlas gives."""
        held = self.atlas.unknown if self.atlas else ()
        return [name for name, quantity in self.quantities.items() if name in held and not quantity.is_computed]

    @property
    def regressions(self) -> list[Regression]:
        return [quantity for quantity in self.quantities.values() if isinstance(quantity, Regression)]

    @cached_property
    def ancestry(self) -> dict[str, frozenset[str]]:
        """Each quantity with all that it needs."""
        return {name: frozenset(self.upstream([name])) for name in self.quantities}

    @cached_property
    def predictors(self) -> frozenset[str]:
        """The quantities that some regression needs."""
        return frozenset(self.upstream(name for regression in self.regressions for name in regression.inputs))

    @property
    def pools(self) -> list[Node]:
        return [q.pool for q in self.quantities.values() if isinstance(q, Derived) and q.pool is not None]

    @property
    def statuses(self) -> set[str]:
        """Those of the trees that count."""
        tests = [node for pool in self.pools for node in pool.walk() if node.op == "is" and node.value == "status"]
        return {"live", *(str(text.value).lower() for test in tests for text in test.args)}

    @property
    def inventory_units(self) -> dict[str, Unit]:
        """Of what can be read from standing trees: anything but the outputs, which are always predicted."""
        return {name: q.unit for name, q in self.quantities.items() if not (name in self.outputs and q.is_computed)}

    @property
    def harvest_units(self) -> dict[str, Unit]:
        """Of what can be read from felled trees."""
        return {q.observed if isinstance(q, Regression) else name: q.unit for name, q in self.quantities.items()}

    def regression(self, name: str) -> Regression:
        quantity = self.quantities[name]
        assert isinstance(quantity, Regression)
        return quantity

    def without(self, names: Collection[str]) -> "Model":
        """When these cannot be fitted: an output goes, with all that needs it, and an input must be measured."""
        gone = set(names) & set(self.outputs)
        kept = {
            n: Quantity(n, q.unit) if n in names else q
            for n, q in self.quantities.items()
            if self.ancestry[n].isdisjoint(gone)
        }
        return replace(self, quantities=kept, outputs=tuple(name for name in self.outputs if name in kept))

    def refitted(self, names: Collection[str]) -> "Model":
        """When these are fitted to rows of their own, nothing that a paper said of them holds."""
        refits = {r.name: replace(r, published=None) for r in self.regressions if r.name in names and r.published}
        return replace(self, quantities={**self.quantities, **refits})

    def needed(self, names: Iterable[str], stop: Collection[str] = ()) -> set[str]:
        """Like `upstream`, less the inputs that formulas supply themselves, as in ratio(section_height=0.3)."""

        @cache
        def of(node: Node) -> frozenset[str]:
            if node.op == "name":
                quantity = self.quantities[str(node.value)]
                parts = [quantity.value] if isinstance(quantity, Derived) else map(name_node, quantity.parents)
                return frozenset({quantity.name}).union(*(() if quantity.name in stop else map(of, parts)))
            if node.op in ("at", "solve"):
                return (of(node.args[0]) - {node.args[1].value}).union(*map(of, node.args[2:]))
            return frozenset() if node.op == "coefficient" else frozenset().union(*map(of, node.args))

        return set().union(*(of(name_node(name)) for name in names))

    def upstream(self, names: Iterable[str], stop: Collection[str] = ()) -> list[str]:
        """The given quantities and all that they need, in graph order, not looking behind `stop`."""
        needed = set(names)
        for name, quantity in reversed(list(self.quantities.items())):
            if name in needed and name not in stop:
                needed.update(quantity.parents)
        return [name for name in self.quantities if name in needed]


MAX_GRAPH_DEPTH = 150


def graph_checks(model: Model) -> Iterator[tuple[tuple[str, str], Callable[[], None]]]:
    """Each check, with the section and key that it is about."""
    for name, quantity in model.quantities.items():
        if isinstance(quantity, Derived):
            yield (name, "value"), partial(_check_operations, model, quantity)
            yield (name, "value"), partial(_check_units, model, quantity)
    yield ("", "outputs"), partial(_check_depth, model)
    if model.correlated is not None:
        yield ("correlated", "quantities"), partial(_check_correlated, model, model.correlated.quantities)
        yield ("correlated", "sources"), partial(_check_correlated_sources, model.correlated.sources)


def _check_operations(model: Model, quantity: Derived) -> None:
    if quantity.name in model.predictors and quantity.value.uses(GRAPH_OPERATIONS):
        raise InputError("A regression needs this quantity, so it cannot solve or call another.")
    for node in quantity.value.walk():
        if node.op == "coefficient":
            owner = model.quantities[str(node.args[0].value)]
            parameters = owner.parameters if isinstance(owner, Regression) else {}
            if node.value not in parameters:
                raise InputError(
                    f"{owner.name} has no parameter '{node.value}'. {suggest(str(node.value), parameters)}"
                )
        if node.op in ("at", "solve"):
            given = str(node.args[1].value)
            depends = model.upstream(node.args[0].names)
            if model.quantities[given].is_computed or given not in depends:
                raise InputError(f"'{given}' must be a measured input on which the formula depends.")
        if node.op == "solve":
            inner = [
                q.value
                for name in depends
                if given in model.ancestry[name] and isinstance(q := model.quantities[name], Derived)
            ]
            if any(formula.uses({"solve"}) for formula in (node.args[0], *inner)):
                raise InputError("One solve() cannot be inside another.")


def _check_depth(model: Model) -> None:
    depths: dict[str, int] = {}

    def depth(node: Node) -> int:
        return 1 + (depths.get(str(node.value), 0) if node.op == "name" else max(map(depth, node.args), default=0))

    for name, q in model.quantities.items():
        formulas = [q.value] if isinstance(q, Derived) else [q.mean, q.sd] if isinstance(q, Regression) else []
        depths[name] = 2 + max(map(depth, formulas), default=0)
        if depths[name] > MAX_GRAPH_DEPTH:
            raise InputError(f"{name} rests on operations more than {MAX_GRAPH_DEPTH} deep. Simplify the model.")


def _check_units(model: Model, quantity: Derived) -> None:
    """Where a formula only adds quantities, or scales them by pure ones, their units must agree."""

    def unit_of(node: Node) -> Unit | None:
        if node.op == "name":
            return model.quantities[str(node.value)].unit
        units = [unit_of(arg) for arg in node.args]
        if node.op == "multiply" and NO_UNIT in units:
            return units[1 - units.index(NO_UNIT)]
        if node.op not in ("add", "subtract", "min", "max", "where", "<", "<=", ">", ">=", "=="):
            return None
        known = {unit.symbol: unit for unit in units[node.op == "where" :] if unit is not None}
        if len(known) > 1:
            raise InputError(
                f"It mixes {listing(repr(symbol) for symbol in known)}. Give these quantities one unit, or convert by "
                "a factor."
            )
        return next(iter(known.values()), None) if node.op not in CONDITIONS else None

    if (found := unit_of(quantity.value)) not in (None, quantity.unit):
        assert found is not None
        raise InputError(
            f"The formula gives '{found.symbol}', but the unit is '{quantity.unit.symbol}'. Change the unit, or "
            "convert by a factor."
        )


def _check_correlated_sources(names: list[str]) -> None:
    able = [source.name for source in MODEL_SOURCES if source.can_correlate]
    for name in names:
        if name not in able:
            raise InputError(f"It cannot be '{name}'. {suggest(name, able)}")


def _check_correlated(model: Model, names: list[str]) -> None:
    able = [
        r.name for r in model.regressions if not r.is_trait and r.published is None and "section_height" not in r.inputs
    ]
    for name in names:
        if name not in able or names.count(name) > 1:
            raise InputError(f"'{name}' must be a regression fitted to whole trees, listed once. {suggest(name, able)}")


# Each grouping nests in the one that it maps to.
PARENTS = {"species": "genus", "genus": "family", "site": "region"}
# A study's effect mixes local biology with a crew's protocol. Standing trees have no crew, so there it goes by site.
PLACES = ("site", "study", "region")
_CROSS = ":"


def grouping_named(text: str) -> str:
    """'Species:Site' and 'site:species' are one interaction."""
    parts = {column_key(part) for part in text.split(_CROSS)}
    return _CROSS.join(sorted(parts, key=lambda part: (part not in PLACES, part in RANKS, part)))


def parts_of(grouping: str) -> list[str]:
    return grouping.split(_CROSS)


def is_interaction(grouping: str) -> bool:
    return _CROSS in grouping


def is_of_place(grouping: str) -> bool:
    return parts_of(grouping)[0] in PLACES


def ancestors(grouping: str) -> list[str]:
    """The groupings that it nests in, nearest first. An interaction nests in its first part."""
    parent = parts_of(grouping)[0] if is_interaction(grouping) else PARENTS.get(grouping)
    return [parent, *ancestors(parent)] if parent else []
