"""Checks of a model that need its whole graph."""

from collections.abc import Callable, Iterator
from functools import partial

from ..messages import InputError, suggest
from .graph import Derived, Model, Regression
from .syntax import GRAPH_OPERATIONS


def graph_checks(model: Model) -> Iterator[tuple[tuple[str, str], Callable[[], None]]]:
    """Each check, with the section and key that it is about."""
    for name, quantity in model.quantities.items():
        if isinstance(quantity, Derived):
            yield (name, "value"), partial(_check_operations, model, quantity)
    if model.correlated is not None:
        yield ("correlated", "quantities"), partial(_check_correlated, model, model.correlated.quantities)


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
            given, depends = str(node.args[1].value), model.upstream(node.args[0].names)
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


def _check_correlated(model: Model, names: list[str]) -> None:
    able = [
        r.name for r in model.regressions if not r.is_trait and r.published is None and "section_height" not in r.inputs
    ]
    for name in names:
        if name not in able or names.count(name) > 1:
            raise InputError(f"'{name}' must be a regression fitted to whole trees, listed once. {suggest(name, able)}")
