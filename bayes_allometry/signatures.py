"""Commands that take another's options, without listing them again."""

import inspect
from collections.abc import Callable, Collection
from functools import wraps
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


def with_options_of(other: Callable[..., Any], without: Collection[str] = ()) -> Callable[[F], F]:
    """Put the other function's parameters in the place of ``**options``, which then gets them all, with defaults."""

    def decorate(function: F) -> F:
        own = inspect.signature(function)
        parameters = {name: p for name, p in own.parameters.items() if p.kind is not p.VAR_KEYWORD}
        for name, parameter in inspect.signature(other).parameters.items():
            if name not in without:
                parameters.setdefault(name, parameter.replace(kind=parameter.KEYWORD_ONLY))
        signature = own.replace(parameters=list(parameters.values()))

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            bound = signature.bind(*args, **kwargs)
            bound.apply_defaults()
            return function(*bound.args, **bound.kwargs)

        call.__signature__ = signature  # type: ignore[attr-defined]
        call.__annotations__ = {name: parameter.annotation for name, parameter in parameters.items()}
        return cast(F, call)

    return decorate
